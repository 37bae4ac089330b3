"""Firmware that uses the board in ways that the built-in applications do not."""

import pytest

import twin

CARD = {"storage.part": "sd", "capture.buffers": 64}
RECORD = """
@sdk.task(priority=3)
async def audio(self) -> None:
    board = self.board
    board.microphone.start(50)
    async for block in board.microphone:
        board.stages.process(block)
        await board.storage.append(board.codec.encode(block))
    await board.storage.close()
"""
READ_BACK = """
    data = sdk.zeros(sdk.u8, 400)
    await board.storage.read(1, 1500, data)
    for byte in data:
        self.total.report(sdk.f32(byte))

def __init__(self, board):
    self.board = board
    self.total = sdk.Metric("sum")
"""


def test_reading_stored_files_makes_a_timing_only_run_render_the_sound(run):
    overrides = CARD | {"link": {"kind": "none"}}
    timing_result, full_result = (
        run(RECORD + READ_BACK, overrides, timing_only=timing_only) for timing_only in (True, False)
    )
    assert timing_result.firmware.metrics["total"] == full_result.firmware.metrics["total"] > 0
    assert timing_result.figure("findings.sound-rendered") == 1


def test_closing_the_file_of_another_task_reports_the_source_line(run):
    closer_source = """
@sdk.task(priority=1)
async def closer(self) -> None:
    while True:
        await self.board.storage.open()
        await sdk.sleep(7)
        await self.board.storage.close()
"""
    with pytest.raises(twin.InputError, match=r"app.py:13: another task closed the file"):
        run(RECORD + closer_source, CARD)


def test_a_loaded_task_that_sleeps_is_not_a_busy_wait(run, monkeypatch):
    monkeypatch.setattr("twin.firmware.api.execution._BUSY_WAIT_CHECK_ITERATIONS", 500)
    body = """
    @sdk.measured(14_000)
    def work(self) -> None:
        pass

    @sdk.task()
    async def busy(self) -> None:
        while True:
            self.work()
            await sdk.sleep(1)
    """
    overrides = {"mcu.clock_mhz": 16, "link": {"kind": "none"}}
    assert 87.5 <= run(body, overrides).timing.cpu_load_pct < 100


def test_a_timer_period_below_one_tick_reports_the_source_line(run):
    body = """
    def __init__(self, board):
        self.timer = sdk.Timer(self.tick, 2)

    def tick(self) -> None:
        pass
    """
    with pytest.raises(twin.InputError, match=r"app.py:8: .*tick_hz"):
        run(body, {"rtos.tick_hz": 100})


def test_a_link_without_audio_reports_its_free_slots(firmware):
    body = """
    def __init__(self, board):
        self.link = board.link
        self.slots = sdk.Metric()

    @sdk.task()
    async def report_slots(self) -> None:
        await sdk.sleep(500)
        self.link.send_heart_rate(60)
        self.slots.report(sdk.f32(self.link.room + self.link.backlog))
    """
    scenario = twin.load("bench-ble", {"duration_s": 1, "link.queue_packets": 12})
    assert twin.simulate(scenario, firmware=firmware(body)).firmware.metrics == {"slots": 12}
