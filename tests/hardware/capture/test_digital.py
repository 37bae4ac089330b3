"""PDM and I2S capture: MCU clocks, microphone modes, and the effect of the word format on sensor metrics."""

import numpy as np
import pytest

import twin
from twin.hardware.sensor.characterize import measure_sensor

PASSTHROUGH = {"stages": None, "codec": {"kind": "pcm", "bits": 24}, "path.kind": "direct"}
TONE = {"source": {"kind": "tone", "frequency_hz": 1000, "level_db_spl": 94}}


def load_scenario(changes):
    return twin.load("stm32u5-lc3", {"duration_s": 0.5, **PASSTHROUGH, **changes})


def make_pdm_overrides(mcu, microphone, **capture):
    return {"mcu.part": mcu, "microphone.part": microphone, "capture": {"kind": "pdm", **capture}}


def measure_scenario_sensor(changes):
    scenario = load_scenario(changes)
    return measure_sensor(
        scenario.microphone, scenario.frontend, None, scenario.capture.rate_hz, scenario.capture.readout
    )


@pytest.mark.parametrize(
    ("changes", "clock_hz", "rate_hz"),
    [
        (make_pdm_overrides("nrf52832", "mp34dt05"), 32e6 / 31, 16_129),
        (make_pdm_overrides("nrf52840", "msm261d3526"), 1.28e6, 16_000),
        (make_pdm_overrides("nrf52840", "msm261d3526", ratio=64), 32e6 / 31, 16_129),
        (make_pdm_overrides("nrf52840", "msm261d3526", clock_hz=1.333e6), 32e6 / 24, 16_667),
        (make_pdm_overrides("nrf52840", "msm261d3526", rate_hz=8000), 1e6, 12_500),
        (make_pdm_overrides("nrf5340", "mp34dt05", rate_hz=48_000), 3.072e6, 48_000),
        (make_pdm_overrides("nrf54l15", "t5838"), 800e3, 16_000),
        (make_pdm_overrides("esp32s3", "msm261d3526"), 2.048e6, 16_000),
    ],
)
def test_pdm_uses_a_clock_that_the_mcu_can_generate(changes, clock_hz, rate_hz):
    result = twin.simulate(load_scenario(changes), timing_only=True)
    assert result.scenario.capture.pdm_clock_hz == pytest.approx(clock_hz)
    assert result.timing.sample_rate_hz == pytest.approx(rate_hz, abs=0.5)
    restored_scenario = twin.Scenario.model_validate_json(result.scenario.model_dump_json())
    assert restored_scenario.capture.actual_rate_hz == result.timing.sample_rate_hz


@pytest.mark.parametrize(
    ("changes", "rate_hz"),
    [
        ({"mcu.part": "nrf54l15"}, 32e6 / 31 / 64),
        ({"mcu.part": "nrf54l15", "capture.role": "slave"}, 16_000),
        ({"mcu.part": "nrf5340"}, 16_000),
    ],
)
def test_an_i2s_master_derives_its_rate_from_the_mcu_clocks(changes, rate_hz):
    assert load_scenario(changes).capture.actual_rate_hz == pytest.approx(rate_hz)


@pytest.mark.parametrize(
    ("clock_hz", "current_ma", "sensitivity_dbfs", "snr_db", "overload_db_spl"),
    [(768e3, 0.12, -26, 65, 119), (3.072e6, 0.31, -41, 68, 133)],
)
def test_the_clock_selects_the_datasheets_mode(clock_hz, current_ma, sensitivity_dbfs, snr_db, overload_db_spl):
    overrides = make_pdm_overrides(
        "stm32u545", "t5838", clock_hz=clock_hz, rate_hz=48_000 if clock_hz > 1e6 else 16_000
    )
    sensor_metrics = measure_scenario_sensor(overrides)
    assert sensor_metrics.sensitivity_dbfs == pytest.approx(sensitivity_dbfs, abs=0.1)
    assert sensor_metrics.snr_dba == pytest.approx(snr_db, abs=1)
    assert sensor_metrics.overload_db_spl == pytest.approx(overload_db_spl, abs=0.3)
    power = twin.simulate(load_scenario(overrides | {"regulator.output_v": 1.8}), timing_only=True).power
    assert power.by_component_mw["microphone"] == pytest.approx(1.8 * current_ma, rel=0.02)


def test_the_decimator_has_its_gain_its_high_pass_and_16_bits():
    overrides = make_pdm_overrides("nrf52840", "msm261d3526", gain_db=6) | {"mcu.pdm_highpass_hz": 1000}
    received_samples = twin.simulate(load_scenario(overrides | TONE)).sound.received[4000:].astype(float)
    level_dbfs = 20 * np.log10(np.sqrt(2) * received_samples.std())
    assert level_dbfs == pytest.approx(-26 + 3.2 + 6 - 3.01, abs=0.05)
    np.testing.assert_array_equal(received_samples * 2**15, np.rint(received_samples * 2**15))


@pytest.mark.parametrize(
    ("changes", "startup_s"),
    [(make_pdm_overrides("nrf54l15", "t5838"), 0.006), ({"microphone.part": "inmp441"}, 2**18 / (64 * 16_000))],
)
def test_a_microphone_is_silent_until_it_has_started(changes, startup_s):
    received_samples = twin.simulate(load_scenario(changes | TONE)).sound.received
    assert np.flatnonzero(received_samples)[0] == pytest.approx(startup_s * 16_000, abs=1)


# Full scale is 120 dB SPL at -26 dBFS. A sine has 10 % THD when clipped 2.3 dB below its peak,
# and as soon as it wraps.
@pytest.mark.parametrize(
    ("changes", "gain_db", "overload_db_spl"),
    [
        ({"capture": {"word_bits": 16, "shift_bits": 8}}, 48.16, 71.84),
        ({"capture": {"word_bits": 16, "shift_bits": 8, "overflow": "saturate"}}, 48.16, 74.14),
        ({"capture": {"word_bits": 16, "shift_bits": 18}}, -12.04, 120),
        ({"capture.alignment": "bit-early"}, 6.02, 113.98),
        (make_pdm_overrides("nrf52840", "msm261d3526", gain_db=20), 23.2, 120 - 23.2 + 2.3),
    ],
)
def test_sensitivity_and_overload_follow_the_shift_and_the_gain(changes, gain_db, overload_db_spl):
    sensor_metrics = measure_scenario_sensor(changes)
    assert sensor_metrics.sensitivity_dbfs == pytest.approx(-26 + gain_db, abs=0.05)
    assert sensor_metrics.overload_db_spl == pytest.approx(overload_db_spl, abs=0.3)
    assert sensor_metrics.dynamic_range_db == sensor_metrics.overload_db_spl - sensor_metrics.noise_floor_dba_spl


def test_the_noise_floor_of_a_short_word_is_its_quantization_noise():
    floor_dbfs = measure_scenario_sensor({"capture.word_bits": 10}).noise_floor_dbfs
    assert floor_dbfs == pytest.approx(-(6.02 * 10 + 1.76), abs=0.3)


def test_a_word_without_its_sign_bit_has_no_overload_level():
    assert measure_scenario_sensor({"capture.alignment": "bit-late"}).overload_db_spl is None
