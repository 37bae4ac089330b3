import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

FAST_OPTIONS = ("--duration", 0.5, "--timing-only")


@pytest.fixture
def slow_scenario(cli):
    Path("slow.toml").write_text('extends = "stm32u5-lc3"\nname = "[b]slow"\nmcu.clock_mhz = 24\n')
    return "slow.toml"


def test_compare_prints_differences_and_writes_a_report(cli, slow_scenario):
    outcome = cli("compare", slow_scenario, "stm32u5-lc3", *FAST_OPTIONS)
    assert outcome.status == 0
    for row in (
        r" +\[b\]slow +stm32u5-lc3",
        r"Verdict +Fails +Works",
        r"  mcu\.clock_mhz +24 +160",
        r"  timing\.blocks_lost +\d+ +0 \(better\)",
        r"  [a-z-]+ +error +gone",
        r"  timing\.blocks_lost == 0 +not met +met",
    ):
        assert re.search(f"^{row}$", outcome.out, re.MULTILINE), row
    assert len(outcome.out.splitlines()) < 45
    report = Path("twin-out/comparison/comparison.html").read_text(encoding="utf-8")
    assert "[b]slow against stm32u5-lc3" in report


def test_saved_results_are_compared_with_scenarios_unmodified(cli):
    for directory in ("old", "older"):
        cli("run", "stm32u5-lc3", *FAST_OPTIONS, "--no-report", "--out", directory)
    original_bytes = Path("old/result.json").read_bytes()
    runs = ("old", "older/result.json", "stm32u5-lc3")
    outcome = cli("compare", *runs, *FAST_OPTIONS, "--set", "seed=5", "--json", "--out", "old")
    document = json.loads(outcome.out)
    assert document["settings"] == {"old": {"seed": 1}, "older": {"seed": 1}, runs[2]: {"seed": 5}}
    assert document == json.loads(Path("old/comparison.json").read_text())
    assert Path("old/result.json").read_bytes() == original_bytes


def test_input_option_applies_to_every_scenario(cli):
    soundfile.write("tone.wav", 0.5 * np.sin(np.arange(1400) / 4), 2000)
    Path("slow.toml").write_text('extends = "stm32u5-lc3"\ncapture.block_samples = 320\n')
    outcome = cli("compare", "stm32u5-lc3", "slow.toml", "--input", "tone.wav", "--timing-only", "--json")
    metrics = json.loads(outcome.out)["figures"]
    assert [column["timing.blocks_captured"] for column in metrics.values()] == [70, 35]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bench-ble"], "takes 2 to 16 runs, but got 1"),
        (["bench-ble", "bench-rtoss"], "Did you mean 'bench-rtos'"),
        (["bench-ble", "missing.json"], "missing.json"),
        (["bench-ble", "."], "result.json"),
        (["bench-ble", "other.json"], "other.json is not a result"),
        (["saved", "saved", "--duration", 3], "apply only to simulated runs"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, arguments, message):
    Path("other.json").write_text("[]")
    cli("run", "bench-rtos", "--duration", 0.01, "--no-report", "--out", "saved")
    outcome = cli("compare", *arguments)
    assert (outcome.status, outcome.out, len(outcome.err.splitlines())) == (2, "", 1)
    assert message in outcome.err
    assert not Path("twin-out").exists()
