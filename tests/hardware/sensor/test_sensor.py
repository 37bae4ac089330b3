import numpy as np
import pytest
from scipy import signal

from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.path import PathSpec
from twin.acoustics.rhythm import HeartSpec
from twin.acoustics.scene import Scene
from twin.acoustics.source import SilenceSpec, ToneSpec
from twin.core.random import RandomStreams
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.chain import SensorChain, compute_analog_rate_hz
from twin.hardware.sensor.characterize import measure_sensor
from twin.hardware.sensor.frontend import FrontendSpec
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.hardware.sensor.sensor import Sensor
from validation.sensor import build_sensor

NO_FRONTEND = FrontendSpec()
ICS = MicrophoneSpec(part="ics-43434")
# An ideal analog microphone: 1 V at 94 dB SPL, without noise or distortion.
IDEAL_MICROPHONE = MicrophoneSpec(digital=False, sensitivity_db=0, snr_db=200, thd_pct=0, low_corner_hz=0)


def sample_codes(sensor, rate_hz, start_s=0.5, seconds=1):
    return sensor.convert(start_s + np.arange(seconds * rate_hz) / rate_hz).codes.astype(float)


def to_decibels(ratio):
    return 20 * np.log10(ratio)


@pytest.mark.parametrize("frequency_hz", [20, 60, 1000, 6000])
def test_a_digital_microphone_has_its_sensitivity_and_both_high_passes(frequency_hz):
    codes = sample_codes(build_sensor(ICS, NO_FRONTEND, None, 16_000, ToneSpec(frequency_hz=frequency_hz)), 16_000)
    roll_off = frequency_hz**2 / np.hypot(frequency_hz, 60) / np.hypot(frequency_hz, 24)
    level_dbfs = to_decibels(codes.std() * np.sqrt(2) / 2**23)
    assert level_dbfs == pytest.approx(-26 + to_decibels(roll_off), abs=0.05)


@pytest.mark.parametrize(("tone_hz", "alias_hz"), [(300, 300), (700, 300), (2120, 120)])
def test_a_tone_above_nyquist_aliases_at_full_amplitude(tone_hz, alias_hz):
    adc = AdcSpec(bits=16, range_v=4)
    codes = sample_codes(build_sensor(IDEAL_MICROPHONE, NO_FRONTEND, adc, 1000, ToneSpec(frequency_hz=tone_hz)), 1000)
    assert np.abs(np.fft.rfft(codes)).argmax() == alias_hz
    assert codes.std() * 4 / 2**16 == pytest.approx(1, rel=0.005)


def test_a_sigma_delta_converter_suppresses_aliasing():
    adc = AdcSpec(bits=16, range_v=4, passband_ratio=0.42)
    sensor = build_sensor(IDEAL_MICROPHONE, NO_FRONTEND, adc, 1000, ToneSpec(frequency_hz=700))
    assert sample_codes(sensor, 1000).std() * 4 / 2**16 < 1e-3


def test_non_uniform_sampling_matches_the_analytic_tone():
    times_s = np.cumsum(np.random.default_rng(0).uniform(2e-4, 3e-3, 600)) + 0.1
    sensor = build_sensor(IDEAL_MICROPHONE, NO_FRONTEND, AdcSpec(bits=24, range_v=4), 1000, ToneSpec(frequency_hz=333))
    expected = np.sqrt(2) * np.sin(2 * np.pi * 333 * times_s)
    np.testing.assert_allclose(sensor.convert(times_s).codes * 4 / 2**24, expected, atol=1e-3)


def test_an_adc_has_its_offset_and_the_noise_of_its_effective_bits():
    adc = AdcSpec(bits=12, effective_bits=9, range_v=4.096, offset_v=0.05)
    codes = sample_codes(build_sensor(IDEAL_MICROPHONE, NO_FRONTEND, adc, 8000, SilenceSpec()), 8000)
    assert codes.mean() == pytest.approx(50, abs=0.2)
    assert codes.std() == pytest.approx(2**3 / np.sqrt(12), rel=0.03)


def test_self_noise_in_the_codes_is_the_datasheets_when_a_weighted():
    codes = sample_codes(build_sensor(ICS, NO_FRONTEND, None, 48_000, SilenceSpec()), 48_000, seconds=2)
    frequency_hz, density = signal.periodogram(codes / 2**23, 48_000)
    poles = -2 * np.pi * np.array([20.6, 20.6, 107.7, 737.9, 12194, 12194])
    a_weighting = np.abs(signal.freqs_zpk([0] * 4, poles, 1, 2 * np.pi * frequency_hz)[1])
    weighted_power = np.trapezoid(
        density * (a_weighting / np.interp(1000, frequency_hz, a_weighting)) ** 2, frequency_hz
    )
    assert 10 * np.log10(2 * weighted_power) == pytest.approx(-26 - 65, abs=0.3)


@pytest.mark.parametrize("rate_hz", [1000, 8000])
def test_the_noise_by_origin_adds_up_to_that_in_the_codes(rate_hz):
    frontend = FrontendSpec(stages={"amp": {"kind": "gain", "rf_ohm": 200e3}})
    parts = MicrophoneSpec(part="electret"), frontend, AdcSpec(part="stm32u545-adc"), rate_hz
    codes = sample_codes(build_sensor(*parts, SilenceSpec()), rate_hz, seconds=4)
    frequency_hz, density = signal.periodogram(codes / 2**13, rate_hz)
    in_band_power = density[(frequency_hz >= 20) & (frequency_hz <= 400)].sum() * frequency_hz[1]
    assert sum(SensorChain(*parts).compute_heart_band_noise().values()) == pytest.approx(in_band_power, rel=0.1)


def test_hum_has_its_level_and_frequency():
    frontend = FrontendSpec(hum_uv=1000, hum_hz=60)
    sensor = build_sensor(IDEAL_MICROPHONE, frontend, AdcSpec(bits=24, range_v=2), 4000, SilenceSpec())
    volts = sample_codes(sensor, 4000) * 2 / 2**24
    assert volts.std() == pytest.approx(1e-3, rel=0.01)
    assert np.abs(np.fft.rfft(volts)).argmax() == 60


def test_an_op_amp_clips_at_its_rails_and_the_chain_reports_that_overload():
    stages = {"amp": {"kind": "gain", "rf_ohm": 90e3}}
    frontend = FrontendSpec(stages=stages, headroom_low_v=0.5, headroom_high_v=0.5)
    adc = AdcSpec(bits=16, range_v=4)
    volts = sample_codes(build_sensor(IDEAL_MICROPHONE, frontend, adc, 8000, ToneSpec()), 8000) * 4 / 2**16
    assert (volts.min(), volts.max()) == pytest.approx((-1.5, 1.5), abs=0.002)
    metrics = measure_sensor(IDEAL_MICROPHONE, frontend, adc, 8000)
    assert metrics.sensitivity_dbv == pytest.approx(20, abs=0.05)
    # A sine that is clipped 2.3 dB below its peak has 10 % THD.
    assert metrics.overload_db_spl == pytest.approx(94 + to_decibels(0.15 / 2**0.5) + 2.3, abs=0.2)


def test_the_noise_floor_of_a_noiseless_chain_is_its_quantization_noise():
    metrics = measure_sensor(IDEAL_MICROPHONE, NO_FRONTEND, AdcSpec(bits=10, range_v=4), 8000)
    assert metrics.noise_floor_dbfs == pytest.approx(-(6.02 * 10 + 1.76), abs=0.3)


def test_a_chain_saturated_by_its_dc_level_has_no_metrics():
    frontend = FrontendSpec(stages={"amp": {"kind": "gain", "rf_ohm": 1e6}}, bias_v=1.65)
    metrics = measure_sensor(MicrophoneSpec(part="im73a135"), frontend, AdcSpec(), 4000)
    assert (metrics.sensitivity_dbfs, metrics.snr_dba, metrics.overload_db_spl) == (None,) * 3


def test_batching_changes_no_code_even_across_a_pause():
    microphone = MicrophoneSpec(part="electret", second=True, supply_rejection_db=20)
    frontend = FrontendSpec(stages={"rc": {"kind": "rc-lowpass", "r_ohm": 1e3, "c_nf": 100}})
    times_s = np.concatenate([np.arange(900), 4000 + np.arange(900)]) / 1000

    def capture_in_batches(batch_count):
        rate_hz = compute_analog_rate_hz(microphone, 1000)
        scene = Scene(HeartSpec(), PathSpec(), InterferenceSpec(), rate_hz, RandomStreams(3), True)
        adc = AdcSpec(bits=20, effective_bits=16)
        sensor = Sensor(microphone, frontend, adc, 1000, scene, RandomStreams(3), lambda t: 0.01 * np.sin(400 * t))
        parts = [(sensor.convert(t), sensor.sample_ideal(t)) for t in np.array_split(times_s, batch_count)]
        return np.hstack([[samples.codes, samples.second_codes, ideal_samples] for samples, ideal_samples in parts])

    np.testing.assert_array_equal(capture_in_batches(1), capture_in_batches(171))


def test_ripple_is_attenuated_by_the_supply_rejection():
    microphone = IDEAL_MICROPHONE.model_copy(update={"supply_rejection_db": 40})
    scene = Scene(SilenceSpec(), PathSpec(), InterferenceSpec(), 16_000, RandomStreams(1))
    adc = AdcSpec(bits=24, range_v=2)
    sensor = Sensor(microphone, NO_FRONTEND, adc, 2000, scene, RandomStreams(1), lambda t: np.sin(200 * np.pi * t))
    assert sample_codes(sensor, 2000).std() * 2 / 2**24 == pytest.approx(0.01 / 2**0.5, rel=0.01)
    assert sensor.ripple.power == pytest.approx(0.01**2 / 2, rel=0.02)


@pytest.mark.parametrize(
    ("part", "rate_hz", "sensitivity_snr_overload"),
    [
        ("ics-43434", 48_000, (-26, 65, 120)),
        ("ics-43434", 16_000, (-26, 64, 120)),
        ("ics-43434", 6250, (-26, 64, 120)),
        ("inmp441", 16_000, (-26, 61, 120)),
        ("msm261d3526", 48_000, (-26, 64, 120)),
        ("t5838", 48_000, (-41, 68, 133)),
        ("mp34dt05", 48_000, (-26, 64, 122.5)),
        ("im69d130", 48_000, (-36, 69, 130)),
        ("im73a135", 16_000, (-38, 73, 135)),
        ("im73a135", 1000, (-38, 73, 135)),
    ],
)
def test_a_microphone_alone_matches_its_datasheet(part, rate_hz, sensitivity_snr_overload):
    microphone = MicrophoneSpec(part=part)
    metrics = measure_sensor(microphone, NO_FRONTEND, None, rate_hz)
    sensitivity_db = metrics.sensitivity_dbfs if microphone.digital else metrics.sensitivity_dbv
    measured_values = sensitivity_db, metrics.snr_dba, metrics.overload_db_spl
    assert measured_values == pytest.approx(sensitivity_snr_overload, abs=1)
