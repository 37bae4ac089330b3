"""The presets of published devices reproduce the faults that their authors reported or overlooked."""

from functools import cache

import numpy as np
import pytest
import soundfile
from scipy import signal

import twin

FAULTY_PRESETS = ["esp32c6-patch", "pic32-knn", "arduino-sd", "phone-electret"]


def run_preset(name, overrides=None, timing_only=False):
    return twin.simulate(twin.load(name, overrides), timing_only=timing_only)


@cache
def run_default_preset(name):
    return run_preset(name)


def get_fault_codes(result):
    return {finding.code for finding in result.findings if finding.severity != "info"}


@pytest.mark.parametrize(
    "name",
    [
        *(f"{n}-fixed" for n in [*FAULTY_PRESETS, "stm32u5-lc3"]),
        "nrf52-stream",
        "nrf54l15-patch",
        "xiao-nrf52840",
        "xiao-esp32s3",
    ],
)
def test_fault_free_preset_passes_and_preserves_the_heart_rate(name):
    result = run_default_preset(name)
    assert get_fault_codes(result) == set()
    assert result.passed
    assert result.analysis.after.heart_rate_bpm == pytest.approx(72, abs=3)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("esp32c6-patch", {"artifact", "unknown"}),  # its filters diverge
        ("pic32-knn", {"unknown"}),  # its classifier has no references
        ("arduino-sd", {"abnormal"}),
        ("phone-electret", {"abnormal"}),
        ("nrf52-stream", {"abnormal"}),
    ],
)
def test_recorded_murmur_is_delivered_with_the_expected_label(name, labels, data_directory):
    recording = data_directory / "pascal_a" / "audio" / "murmur__201108222231.wav"
    result = twin.simulate(twin.load(name, recording=recording))
    assert result.timing.blocks_delivered > 0
    assert result.analysis.after.label in labels
    assert result.quality.end_to_end.compared_s > 3


def test_a_release_build_and_a_lower_clock_each_save_power():
    debug_result, release_result, slow_result = (
        run_preset("stm32u5-lc3", {"duration_s": 2, **overrides}, timing_only=True)
        for overrides in ({}, {"mcu.build": "release"}, {"mcu.build": "release", "mcu.clock_mhz": 24})
    )
    assert debug_result.power.battery_life_h < release_result.power.battery_life_h < slow_result.power.battery_life_h
    assert slow_result.timing.blocks_lost == 0


def test_esp32c6_patch_lasts_about_a_day_and_stops_capturing_while_sending():
    result = run_default_preset("esp32c6-patch")
    assert 12 < result.power.battery_life_h < 48
    # 20,044 bytes are 80 indications of 253, each taking two intervals of 30 ms.
    sending_s = 80 * 0.060
    assert result.timing.coverage_pct == pytest.approx(100 * 10 / (10 + sending_s), abs=5)


def test_esp32c6_patch_browns_out_on_two_coin_cells():
    cells = {"battery.part": "cr2032", "battery.parallel": 2, "regulator.part": "direct"}
    result_on_cells = run_preset("esp32c6-patch", {**cells, "duration_s": 5}, timing_only=True)
    assert "brownout" in get_fault_codes(result_on_cells) - get_fault_codes(run_default_preset("esp32c6-patch"))


def test_stm32u5_lc3_matches_the_published_load_latency_and_buffer_sizes():
    result = run_preset("stm32u5-lc3", {"duration_s": 5}, timing_only=True)
    assert result.timing.tasks["audio"].cpu_load_pct == pytest.approx(34, rel=0.02)
    assert result.timing.device_latency_ms.mean == pytest.approx(15.9, rel=0.02)
    ram = result.memory.ram_by_use_bytes
    assert ram["capture buffers"] == ram["work buffers"] == 2 * 160 * 4


def test_esp32c6_patch_filters_dominate_cpu_load_and_diverge():
    filtered_result = run_default_preset("esp32c6-patch")
    unfiltered_result = run_preset("esp32c6-patch", {"duration_s": 20, "stages": None})
    assert "filter-diverged" in get_fault_codes(filtered_result) - get_fault_codes(unfiltered_result)
    assert filtered_result.timing.cpu_load_pct > 5 * unfiltered_result.timing.cpu_load_pct
    assert filtered_result.quality.end_to_end.snr_db < -10 < unfiltered_result.quality.end_to_end.snr_db


def test_esp32c6_patch_aliases_a_tone_above_500_hz(tmp_path):
    tone = np.sin(2 * np.pi * 700 * np.arange(8000) / 8000)
    soundfile.write(tmp_path / "voice.wav", tone / 2, 8000)
    voice = {"file": str(tmp_path / "voice.wav"), "level_db_spl": 85}
    overrides = {"duration_s": 4, "stages": None, "interference.talkers.nurse": voice}
    result = run_preset("esp32c6-patch", overrides)
    frequencies_hz, power = signal.welch(result.sound.received, 1000)
    is_above_200_hz = frequencies_hz > 200
    assert frequencies_hz[is_above_200_hz][power[is_above_200_hz].argmax()] == pytest.approx(1000 - 700, abs=5)
    assert "aliasing" in get_fault_codes(result)


def test_duty_cycled_esp32c6_patch_records_one_minute_in_ten():
    overrides = {"application.mode": "duty-cycled", "duration_s": 600, "rtos.tickless_idle": True}
    result = run_preset("esp32c6-patch-fixed", overrides, timing_only=True)
    assert 5 < result.timing.coverage_pct <= 10
    assert result.recorder.files_sent == result.recorder.files_recorded > 0
    assert result.power.battery_life_h > 3 * run_default_preset("esp32c6-patch-fixed").power.battery_life_h


def test_pic32_knn_overflows_flash_and_misses_the_classifier_deadline():
    result = run_default_preset("pic32-knn")
    assert {"memory-overflow", "deadline-miss"} <= get_fault_codes(result)
    assert result.memory.flash_bytes > 256 * 1024
    assert result.timing.tasks["classifier"].worst_response_ms > 4000


def test_arduino_sd_has_uneven_sampling_and_regulator_dropout():
    result = run_default_preset("arduino-sd")
    assert {"uneven-sampling", "regulator-dropout"} <= get_fault_codes(result)
    assert result.timing.sample_rate_hz == pytest.approx(5000, rel=0.1)
    assert result.timing.longest_sample_interval_us > 10 * 200


def test_loud_talker_gives_arduino_sd_a_negative_snr():
    loud_result = run_preset("arduino-sd", {"duration_s": 4, "interference.talkers.speaker.level_db_spl": 110})
    assert "interference" in get_fault_codes(loud_result)
    assert loud_result.quality.end_to_end.snr_db < 0


def test_phone_electret_attenuation_matches_a_first_order_high_pass():
    def compute_gain_db(frequency_hz, corner_hz):
        return -10 * np.log10(1 + (corner_hz / frequency_hz) ** 2)

    original_quality, fixed_quality = (
        run_default_preset(name).quality for name in ("phone-electret", "phone-electret-fixed")
    )
    expected_db = (
        compute_gain_db(30, 50) - compute_gain_db(100, 50) - (compute_gain_db(30, 20) - compute_gain_db(100, 20))
    )
    actual_db = original_quality.response_db["30_hz"] - fixed_quality.response_db["30_hz"]
    assert actual_db == pytest.approx(expected_db, abs=0.5)


def test_room_noise_masks_the_murmur_on_phone_electret():
    murmur = {"duration_s": 10, "source.murmur": "mitral-regurgitation", "source.murmur_grade": 2}
    quiet_result = run_preset("phone-electret", murmur)
    loud_result = run_preset("phone-electret", {**murmur, "interference.noise_db_spl": 110})
    assert quiet_result.analysis.after.label == "abnormal"
    assert loud_result.analysis.after.label != "abnormal"


def test_deadline_misses_is_none_if_the_classifier_never_ran():
    result = run_preset("pic32-knn", {"duration_s": 2}, timing_only=True)
    assert result.timing.tasks["classifier"].deadline_misses is None
