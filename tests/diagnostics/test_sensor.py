"""Incompatible or misconfigured sensors produce findings whose fixes use existing parts."""

import re

import pytest

import twin
from twin.hardware.part import load_built_in_parts

MINIMAL = {"duration_s": 0.1, "stages": None, "codec.kind": "pcm", "mcu.build": "release"}


def build_pdm_overrides(mcu, microphone, **capture):
    return {"mcu.part": mcu, "microphone.part": microphone, "capture": {"kind": "pdm", **capture}}


def build_analog_overrides(microphone, adc, rate_hz):
    capture = {"kind": "adc-dma", "rate_hz": rate_hz}
    return {"microphone": microphone, "adc.part": adc, "capture": capture}


def simulate_finding(code, *layers, sound=False):
    scenario = twin.load("stm32u5-lc3", MINIMAL | ({"duration_s": 1.5} if sound else {}))
    for layer in layers:
        scenario = twin.load(scenario, layer)
    findings = twin.simulate(scenario, timing_only=not sound).findings
    return next((f for f in findings if f.code == code and f.severity != "info"), None)


UNBUILDABLE = {
    "48 bit clocks": ("mcu-unsupported", {"mcu.part": "nrf52840"}),
    "no such ratio": ("mcu-unsupported", build_pdm_overrides("nrf52832", "im69d130", ratio=80)),
    "no such clock": ("mcu-unsupported", build_pdm_overrides("nrf52840", "mp34dt05", clock_hz=2.4e6)),
    "no gain": ("mcu-unsupported", build_pdm_overrides("esp32s3", "mp34dt05", gain_db=12)),
    "PDM on I2S": ("microphone-interface", {"microphone.part": "mp34dt05"}),
    "I2S on PDM": ("microphone-interface", {"capture.kind": "pdm"}),
    "the default ratio": ("microphone-clock", build_pdm_overrides("esp32s3", "msm261d3526", ratio=64)),
    "no reachable mode": ("microphone-clock", build_pdm_overrides("nrf52840", "t5838")),
    "between its modes": ("microphone-clock", build_pdm_overrides("nrf52832", "im69d130")),
    "no 8 kHz": ("sample-rate-error", build_pdm_overrides("nrf52840", "mp34dt05", rate_hz=8000)),
    "slow I2S": ("microphone-rate", {"capture.rate_hz": 4000}),
    "between modes": ("microphone-rate", {"capture.rate_hz": 22_050}),
    "fast I2S": ("microphone-rate", {"microphone.part": "inmp441", "capture.rate_hz": 96_000}),
    "1.8 V only": ("microphone-supply", build_pdm_overrides("nrf54l15", "t5838")),
    "3 V at most": ("microphone-supply", build_analog_overrides("im73a135", "esp32c6-adc", 1000)),
    "slow ADC": ("adc-too-slow", build_analog_overrides("electret", "atmega2560-adc", 10_000)),
    "shared ADC": (
        "adc-too-slow",
        build_analog_overrides({"part": "electret", "second": True}, "atmega2560-adc", 5000),
    ),
}


@pytest.mark.parametrize(("code", "fault"), UNBUILDABLE.values(), ids=UNBUILDABLE)
def test_incompatible_parts_are_an_error_that_the_fix_clears(code, fault):
    finding = simulate_finding(code, fault)
    assert finding.severity == "error"
    assert simulate_finding(code, fault, finding.fix) is None


@pytest.mark.parametrize(
    ("fault", "words"),
    [({"mcu.part": "atmega2560"}, "cannot receive I2S"), (build_pdm_overrides("rp2040", "mp34dt05"), "no PDM")],
)
def test_a_missing_peripheral_is_an_error(fault, words):
    scenario = twin.load("stm32u5-lc3", MINIMAL | fault)
    findings = twin.simulate(scenario, timing_only=True).findings
    assert [f.severity for f in findings if words in f.message] == ["error"]


def test_divider_error_proposes_a_standard_crystal():
    fault = {"capture.source_clock_hz": 500_000}
    finding = simulate_finding("sample-rate-error", fault)
    assert "12.288 MHz" in finding.remedy
    assert simulate_finding("sample-rate-error", fault, finding.fix) is None


def test_two_logic_levels_need_a_shifter():
    scenario = twin.load("stm32u5-lc3", MINIMAL | {"microphone.supply_v": 1.8})
    codes = [
        {f.code for f in twin.simulate(twin.load(scenario, rail), timing_only=True).findings}
        for rail in ({}, {"regulator.output_v": 1.8})
    ]
    assert "level-shifter" in codes[0] - codes[1]


MISCONFIGURED = {
    "decimator clips": (
        "clipping",
        build_pdm_overrides("nrf52840", "mp34dt05", gain_db=20) | {"source.peak_db_spl": 110},
        "above",
    ),
    "word wraps": ("clipping", {"capture": {"word_bits": 16, "shift_bits": 8}}, "above"),
    "microphone clips": ("clipping", {"source.peak_db_spl": 132}, "above"),
    "stages clip": ("clipping", {"stages.boost": {"kind": "gain", "gain_db": 36}}, "above"),
    "word too short": ("noise-floor", {"capture.word_bits": 8, "source.peak_db_spl": 80}, "below"),
    "decimator too low": (
        "noise-floor",
        build_pdm_overrides("nrf52840", "im69d130", gain_db=-20) | {"source.peak_db_spl": 65},
        "below",
    ),
}


@pytest.mark.parametrize(("code", "fault", "direction"), MISCONFIGURED.values(), ids=MISCONFIGURED)
def test_finding_clears_at_the_reported_level_and_with_its_fix(code, fault, direction):
    finding = simulate_finding(code, fault, sound=True)
    threshold_db = int(re.search(r"assumed source\.peak_db_spl.* about (\d+) dB SPL", finding.message)[1])
    sign = 1 if direction == "above" else -1
    assert simulate_finding(code, fault, {"source.peak_db_spl": threshold_db + 2 * sign}, sound=True)
    assert not simulate_finding(code, fault, {"source.peak_db_spl": threshold_db - sign}, sound=True)
    assert finding.fix
    assert not simulate_finding(code, fault, finding.fix, sound=True)


def test_a_measured_level_is_not_called_assumed():
    level_overrides = {"source.peak_db_spl": {"value": 132, "basis": "measured", "source": "a probe"}}
    assert "assumed" not in simulate_finding("clipping", level_overrides, sound=True).message


def test_only_a_microphone_that_exists_is_proposed():
    loud_overrides = build_pdm_overrides("esp32s3", "msm261d3526") | {"source.peak_db_spl": 126}
    finding = simulate_finding("clipping", loud_overrides, sound=True)
    assert finding.fix["microphone.part"] in load_built_in_parts()["microphone"]
    assert not simulate_finding("clipping", loud_overrides, finding.fix, sound=True)
    unfixable_finding = simulate_finding("clipping", {"source.peak_db_spl": 160, "path.kind": "direct"}, sound=True)
    assert unfixable_finding.fix == {}
    assert "No built-in microphone" in unfixable_finding.remedy


def test_rate_below_the_mcu_minimum_proposes_decimation():
    finding = simulate_finding("sample-rate-error", build_pdm_overrides("nrf52840", "mp34dt05", rate_hz=8000))
    assert finding.fix == {"capture.rate_hz": 16_000}
    assert "decimate by 2" in finding.remedy
