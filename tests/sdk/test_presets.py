"""Presets with custom firmware outperform the plain stream, and built-in applications use only the SDK."""

import ast
import hashlib
import json

import pytest

import twin
from twin.firmware.loading import read_built_in_firmware

PLAIN = {"firmware.preset": None}


def simulate_with_and_without_firmware(preset):
    return (twin.simulate(twin.load(preset, overrides)) for overrides in ({}, PLAIN))


def test_event_stream_lasts_longer_and_still_delivers_the_beats():
    gated_result, baseline_result = simulate_with_and_without_firmware("event-stream")
    assert gated_result.passed
    assert gated_result.power.battery_life_h > 1.4 * baseline_result.power.battery_life_h
    assert gated_result.quality.beats_delivered_pct >= 85
    # It is worn for a third of the time.
    assert gated_result.timing.coverage_pct == pytest.approx(33, abs=5)
    assert gated_result.timing.blocks_captured < 0.7 * baseline_result.timing.blocks_captured


def test_adaptive_stream_loses_fewer_frames():
    adaptive_result, baseline_result = simulate_with_and_without_firmware("adaptive-stream")
    assert adaptive_result.passed
    assert adaptive_result.link.frames_dropped < baseline_result.link.frames_dropped / 10
    assert adaptive_result.quality.end_to_end.snr_db > baseline_result.quality.end_to_end.snr_db + 10
    assert 8 < adaptive_result.firmware.metrics["bitrate_kbps"] < 64


def test_heart_rate_beacon_lasts_longer_on_a_fraction_of_the_bytes():
    beacon_result, baseline_result = simulate_with_and_without_firmware("heart-rate-beacon")
    assert beacon_result.passed
    assert beacon_result.power.battery_life_h > 1.05 * baseline_result.power.battery_life_h
    assert beacon_result.link.throughput_kbps < baseline_result.link.throughput_kbps / 100


@pytest.mark.parametrize("rate_bpm", [50, 72, 110, 150])
def test_the_beacon_sends_the_true_heart_rate(rate_bpm):
    scenario = twin.load("heart-rate-beacon", {"source.rate_bpm": rate_bpm, "duration_s": 15})
    result = twin.simulate(scenario, timing_only=True)
    assert result.firmware.heart_rate_sent_bpm == pytest.approx(rate_bpm, rel=0.05)
    assert result.link.packets_received == pytest.approx(rate_bpm * 12 / 60, rel=0.25)


@pytest.mark.parametrize("kind", ["stream", "record", "flood"])
def test_a_built_in_application_imports_only_the_sdk(kind):
    nodes = ast.walk(ast.parse(read_built_in_firmware(kind).text))
    imports = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports == ["from twin import sdk"]


@pytest.mark.parametrize("preset", ["stm32u5-lc3", "esp32c6-patch-fixed", "adaptive-stream"])
def test_the_file_that_init_writes_runs_as_the_preset_does(cli, tmp_path, preset):
    assert cli("init", preset, "--firmware", "mine.py").status == 0
    arguments = ("run", preset, "--timing-only", "--duration", 12, "--no-report", "--json")
    actual, expected = (json.loads(cli(*arguments, *options).out) for options in (("--firmware", "mine.py"), ()))
    assert (actual["timing"], actual["link"]) == (expected["timing"], expected["link"])
    assert [f["code"] for f in actual["findings"]] == [f["code"] for f in expected["findings"]]
    digest = hashlib.sha256((tmp_path / "mine.py").read_bytes()).hexdigest()
    assert (actual["firmware"]["name"], actual["firmware"]["sha256"]) == ("mine.py", digest)
    assert cli("init", preset, "--firmware", "mine.py").status == 2


def test_a_sweep_varies_a_parameter_and_reruns_after_a_firmware_edit(firmware, tmp_path):
    body = """
    gain = sdk.parameter(1.0)

    def __init__(self, board):
        self.level = sdk.Metric()

    @sdk.task()
    async def work(self) -> None:
        self.level.report(self.gain * {})
    """

    def sweep_levels(factor):
        rows = twin.sweep(
            "bench-rtos",
            {"firmware.parameters.gain": [1, 2.5]},
            {"duration_s": 0.1, "requirements": {"firmware.metrics.level": ">= 4"}},
            firmware=firmware(body.format(factor)),
            timing_only=True,
            jobs=1,
            out=tmp_path / "out",
        )
        return [row["firmware.metrics.level"] for row in rows]

    assert (sweep_levels(2), sweep_levels(4)) == ([2, 5], [4, 10])
