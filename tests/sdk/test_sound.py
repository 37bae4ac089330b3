"""Firmware whose control flow depends on the samples, and the accounting of its blocks."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

GATE = """
threshold: sdk.f32 = sdk.parameter(1e-5)

def __init__(self, board: sdk.Board) -> None:
    self.board = board
    self.band = sdk.Biquad.bandpass(25, 400, board.microphone.rate_hz)
    self.frames = sdk.Queue(board.codec.Frame, depth=8)

@sdk.task(priority=3, deadline_ms=10)
async def listen(self) -> None:
    hold: sdk.i32 = 0
    async for block in self.board.microphone:
        self.band.process(block)
        if sdk.mean_square(block) > self.threshold:
            hold = 10
        if hold > 0:
            hold -= 1
            await self.frames.put(self.board.codec.encode(block))

@sdk.task(priority=2)
async def send(self) -> None:
    async for frame in self.frames:
        await self.board.link.notify(frame)
"""
BY_NUMBER = """
on: sdk.u32 = sdk.parameter(50)
period: sdk.u32 = sdk.parameter(100)
waits = sdk.parameter(False)
copies = sdk.parameter(1)

def __init__(self, board):
    self.board = board
    self.frames = sdk.Queue(sdk.Frame, depth=3)

@sdk.task(priority=3)
async def listen(self) -> None:
    async for block in self.board.microphone:
        self.board.stages.process(block)
        frame = self.board.codec.encode(block)
        if block.number % self.period < self.on:
            for _ in range(self.copies):
                if self.waits:
                    await self.frames.put(frame)
                else:
                    self.frames.try_put(frame)

@sdk.task(priority=2)
async def send(self) -> None:
    async for frame in self.frames:
        await self.board.link.notify(frame)
        self.board.link.flush()
"""


def get_block_counts(timing):
    return timing.blocks_delivered, timing.blocks_skipped, timing.blocks_pending, timing.blocks_lost


def test_timing_only_renders_the_sound_that_a_gate_reads_and_reports_it(run):
    timing_result, full_result = run(GATE), run(GATE, timing_only=False)
    assert 0 < full_result.timing.blocks_skipped < full_result.timing.blocks_captured
    assert (timing_result.timing, timing_result.power, timing_result.link) == (
        full_result.timing,
        full_result.power,
        full_result.link,
    )
    assert timing_result.figure("findings.sound-rendered") == 1
    assert run(BY_NUMBER).figure("findings.sound-rendered") == 0


def test_a_higher_gate_threshold_saves_power_and_delivers_fewer_beats(run):
    open_gate_result, gated_result, closed_gate_result = (
        run(GATE, {"firmware.parameters.threshold": threshold, "duration_s": 5}, timing_only=False)
        for threshold in (0, 1e-5, 1)
    )
    assert (
        open_gate_result.power.battery_life_h
        < gated_result.power.battery_life_h
        < closed_gate_result.power.battery_life_h
    )
    assert [result.quality.beats_delivered_pct for result in (open_gate_result, closed_gate_result)] == [100, 0]
    assert gated_result.quality.beats_delivered_pct < 100
    assert get_block_counts(closed_gate_result.timing) == (0, 500, 0, 0)


def test_received_blocks_keep_their_time_and_skipped_blocks_are_not_concealed(run):
    gated_result = run(BY_NUMBER, timing_only=False)
    ungated_result = run(BY_NUMBER, {"firmware.parameters.on": 100}, timing_only=False)
    assert get_block_counts(gated_result.timing) == (100, 100, 0, 0)
    actual, expected = gated_result.sound.received, ungated_result.sound.received
    assert not actual[8_000:15_900].any()
    assert np.corrcoef(actual[17_000:23_500], expected[17_000:23_500])[0, 1] > 0.9999


@pytest.mark.parametrize("waits", [True, False])
def test_blocks_lost_during_an_outage_are_attributed_to_the_link(run, waits):
    overrides = {
        "firmware.parameters": {"on": 100, "waits": waits},
        "link.outages": [{"start_s": 0.5, "duration_s": 1}],
    }
    result = run(BY_NUMBER, overrides)
    # 100 frames are captured during the outage; the stack buffers 32, the driver 8 and the firmware about 5.
    assert result.timing.lost_by_cause == {"link-queue-full": pytest.approx(55, abs=5)}
    assert result.timing.blocks_skipped == 0
    assert result.figure("findings.deadline-miss") == 0


def test_blocks_rejected_by_a_full_firmware_queue_count_as_lost(run):
    cpu_load_overrides = {"tasks.hog": {"period_ms": 500, "cost_ms": 100, "priority": 2}, "rtos.time_slicing": False}
    result = run(BY_NUMBER.replace("priority=2", "priority=1"), cpu_load_overrides | {"firmware.parameters.on": 100})
    assert result.timing.lost_by_cause["queue-full"] >= 4 * (10 - 3)
    assert result.figure("findings.queue-full") == 1


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    parameters=st.fixed_dictionaries(
        {"on": st.integers(0, 30), "period": st.integers(1, 30), "waits": st.booleans(), "copies": st.integers(1, 2)}
    ),
    faults=st.fixed_dictionaries(
        {},
        optional={
            "link.mtu_bytes": st.just(23),
            "application.blocks_per_packet": st.integers(2, 5),
            "link.outages": st.just([{"start_s": 0.3, "duration_s": 0.9}]),
            "link.supervision_timeout_s": st.just(0.3),
            "tasks.hog": st.just({"period_ms": 700, "cost_ms": 300, "priority": 9}),
            "rtos": st.just({"watchdog_s": 0.2, "watchdog_action": "reset"}),
        },
    ),
)
def test_every_block_has_exactly_one_outcome(run, parameters, faults):
    timing = run(BY_NUMBER, faults | {"firmware.parameters": parameters}).timing
    assert sum(get_block_counts(timing)) == timing.blocks_captured
    if not faults:
        expected_count = sum(n % parameters["period"] < parameters["on"] for n in range(200))
        assert get_block_counts(timing) == (expected_count, 200 - expected_count, 0, 0)


def test_a_user_filter_is_not_distortion_if_the_firmware_defines_ideal(run):
    body = """
    def __init__(self, board):
        self.board = board
        self.low = sdk.Biquad.lowpass(60, board.stages.rate_hz)
        self.past = [[0.0, 0.0]]

    @sdk.task()
    async def audio(self) -> None:
        async for block in self.board.microphone:
            self.board.stages.process(block)
            self.low.process(block)
            self.board.link.send(self.board.codec.encode(block))
    """
    ideal_source = """
    def ideal(self, samples):
        from scipy import signal
        out, self.past = signal.sosfilt(self.low.sections, samples, zi=self.past)
        return out
    """
    without_ideal, with_ideal = (run(source, timing_only=False) for source in (body, body + ideal_source))
    assert without_ideal.quality.end_to_end.snr_db < 10 < 30 < with_ideal.quality.end_to_end.snr_db
