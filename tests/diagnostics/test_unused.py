import numpy as np
import pytest
import soundfile

import twin

CODES = {"unused-key", "filter-unused-key", "path-setting-unused"}
DUTY = {"application.duty_on_s": 1, "application.duty_period_s": 2}


def get_unused_key_messages(scenario, timing_only=True):
    result = twin.simulate(scenario, timing_only=timing_only)
    return {finding.code: finding.message for finding in result.findings if finding.code in CODES}


def load_short(preset, overrides=()):
    return twin.load(preset, {"duration_s": 0.3, **dict(overrides)})


@pytest.mark.parametrize(
    ("preset", "inactive_overrides", "enabling_overrides"),
    [
        ("stm32u5-lc3", {"regulator.efficiency_pct": 77}, {"regulator.kind": "buck"}),
        ("stm32u5-lc3", {"link.burst_ms": 80}, {"link.burst_every_s": 0.1}),
        ("stm32u5-lc3", {"rtos.watchdog_action": "reset"}, {"rtos.watchdog_s": 5}),
        (
            "stm32u5-lc3",
            {"rtos.priority_inheritance": False},
            {"tasks.a": {"period_ms": 50, "cost_ms": 1, "mutex": "m"}},
        ),
        ("stm32u5-lc3", {"link.central.initial_supervision_timeout_s": 9}, {"link.central.initial_interval_ms": 30}),
        ("phone-electret", {"link.retry_ms": 50}, {"link.packet_error_rate": 0.1}),
        ("xiao-esp32s3", DUTY, {"application.mode": "duty-cycled"}),
        ("xiao-esp32s3", {"application.text_digits": 7}, {"application.file_format": "text"}),
        ("xiao-esp32s3", {"storage.stall_every_s": 0.1}, {"storage.stall_ms": 5}),
    ],
)
def test_inactive_key_is_reported_until_its_condition_is_met(preset, inactive_overrides, enabling_overrides):
    assert all(
        key in get_unused_key_messages(load_short(preset, inactive_overrides))["unused-key"]
        for key in inactive_overrides
    )
    assert not get_unused_key_messages(load_short(preset, inactive_overrides | enabling_overrides))


def test_unselected_microphone_mode_is_reported():
    mode = {"min_clock_hz": 100_000, "max_clock_hz": 200_000, "current_ratio": 0.5}
    messages = get_unused_key_messages(load_short("xiao-nrf52840", {"microphone.modes.slow": mode}), False)
    assert "microphone.modes.slow.current_ratio" in messages["unused-key"]


def test_unused_table_is_reported_once():
    overrides = {"link.kind": "le-audio", "link.host.part": "nimble"}
    assert get_unused_key_messages(load_short("stm32u5-lc3", overrides))["unused-key"].endswith(" link.host.")


def test_stage_and_path_keys_have_separate_codes():
    butterworth = {"stages.prefilter.design": "butterworth", "stages.prefilter.lowpass_hz": 600}
    messages = get_unused_key_messages(load_short("stm32u5-lc3", butterworth | {"path.thickness_mm": 10}), False)
    assert "prefilter.frequencies_hz, stages.prefilter.gains" in messages["filter-unused-key"]
    assert "path.thickness_mm" in messages["path-setting-unused"]


def test_a_build_has_no_effect_on_a_recording_that_enters_at_the_skin(tmp_path):
    soundfile.write(tmp_path / "a.wav", 0.1 * np.sin(np.arange(2000) / 10), 4000)
    scenario = twin.load("stm32u5-lc3", {"path.build": "obese"}, recording=tmp_path / "a.wav")
    assert "path.build" in get_unused_key_messages(scenario, False)["path-setting-unused"]


@pytest.mark.parametrize("preset", ["nrf52-stream", "esp32c6-patch-fixed", "arduino-sd-fixed"])
def test_preset_and_its_stored_scenario_have_no_unused_keys(preset):
    assert not get_unused_key_messages(load_short(preset))
    assert not get_unused_key_messages(twin.load(load_short(preset).model_dump(mode="json")))


@pytest.mark.parametrize(
    ("key", "condition_key", "overrides"),
    [
        ("storage.awake_ma", "storage.awake_ms", {}),
        ("solar.daylight_h", "solar.sun_h_per_day", {"solar.panel_w": 1}),
    ],
)
def test_key_is_reported_if_its_condition_is_zero(key, condition_key, overrides):
    inactive_scenario, active_scenario = (
        load_short("xiao-esp32s3", overrides | {key: 7, condition_key: value}) for value in (0, 5)
    )
    assert key in get_unused_key_messages(inactive_scenario)["unused-key"]
    assert not get_unused_key_messages(active_scenario)
