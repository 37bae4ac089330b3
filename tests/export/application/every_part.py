"""Uses every SDK feature, and transmits the result of each. */ ??/"""

from typing import NamedTuple

from twin import sdk


class Reading(NamedTuple):
    number: sdk.u32
    level: sdk.f32
    loud: bool


class Unread(NamedTuple):
    wide: sdk.i64


class EveryPart(sdk.Application):
    ticks: sdk.Shared[sdk.u32]
    beeps: sdk.Shared[sdk.u32]
    threshold = sdk.parameter(1e-4)

    def __init__(self, board: sdk.Board) -> None:
        self.board, self.led = board, board.load("led")
        self.blocks = sdk.Queue(sdk.Block, depth=3)
        self.frames = sdk.Queue(sdk.Frame, depth=3)
        self.readings = sdk.Queue(Reading, depth=4)
        self.unread = sdk.Queue(Unread, depth=1)
        self.codes = sdk.Queue(sdk.i16, depth=2)
        self.floats = [sdk.Queue(sdk.f32, depth=2), sdk.Queue(sdk.u64, depth=2)]
        self.ticked = sdk.Notification()
        self.lock = sdk.Mutex()
        self.beep = sdk.Timer(self.on_beep, period_ms=77)
        self.once = sdk.Timer(self.stop_beep, period_ms=333, repeating=False)
        self.level = sdk.Metric("mean")
        self.total = 0.0
        self.ticks = self.beeps = 0
        self.packet = sdk.zeros(sdk.u8, 8)

    @sdk.task(priority=5)
    async def capture(self) -> None:
        self.beep.start()
        self.once.start()
        async for block in self.board.microphone:
            self.board.stages.process(block)
            level = sdk.mean_square(block) + sdk.mean_square(block.second)
            async with self.lock:
                self.total += sdk.sqrt(level)
            if block.number % 10 == 3:
                self.readings.try_put(Reading(block.number, level, level > self.threshold))
            await self.blocks.put(block, 50)

    @sdk.task(priority=4)
    async def encode(self) -> None:
        async for block in self.blocks:
            await self.frames.put(self.board.codec.encode(block))

    @sdk.task(priority=3)
    async def send(self) -> None:
        while True:
            first = await self.frames.get()
            await self.board.link.notify(first)
            second = self.frames.try_get(first)
            if second.number != first.number:
                await self.board.link.notify(second)

    @sdk.task(priority=2)
    async def report_readings(self) -> None:
        reading = Reading(0, 0.0, False)
        while True:
            reading = await self.readings.get_within(500, Reading(0, 0.0, False))
            if reading.number == 0:
                return
            async with self.lock:
                total = self.total
            self.level.report(total)
            self.floats[0].try_put(reading.level)
            self.floats[1].try_put(sdk.u64(reading.number) << 40)
            self.packet[0] = sdk.u8(self.floats[1].try_get(0) >> 40)
            self.packet[1] = sdk.u8(sdk.to_bits(self.floats[0].try_get(0.0)) >> 16)
            self.packet[2] = sdk.u8(reading.loud)
            self.packet[3] = sdk.u8(self.codes.try_get(-1))
            self.packet[4] = sdk.u8(len(self.unread))
            with sdk.critical:
                self.packet[5] = sdk.u8(self.ticks)
                self.packet[6] = sdk.u8(self.beeps)
            self.packet[7] = sdk.u8(self.board.battery_v > 2)
            await self.board.link.write(self.packet)
            self.unread.discard()

    @sdk.task(priority=1)
    async def send_heart_rates(self) -> None:
        at_ms = sdk.now_ms()
        for beat in range(4):
            at_ms += 115
            await sdk.sleep_until(at_ms)
            ticked = await self.ticked.wait(200)
            self.board.link.send_heart_rate(60.0 + sdk.f32(beat) + sdk.f32(ticked))
            await sdk.sleep(1)

    @sdk.interrupt("timer", every_ms=47)
    def on_tick(self) -> None:
        self.ticks += 1
        self.ticked.give()

    @sdk.interrupt("command")
    # The name collides with a parameter of twin_app_on_command, which the export must resolve.
    def value(self, code: sdk.u8, value: sdk.u32) -> None:
        if code == 9:
            self.codes.try_put(sdk.i16(value))

    def on_beep(self) -> None:
        self.beeps += 1
        self.led.switch(self.beeps % 2 == 1)

    def stop_beep(self) -> None:
        self.beep.stop()
