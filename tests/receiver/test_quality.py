import json
import math
import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from twin.receiver.quality import BANDS_HZ, QualityMetrics, SignalComparison
from validation.quality import compare_streamed_metrics, generate_noise_bursts

pytestmark = pytest.mark.filterwarnings("error")

RATE_HZ = 4000
HEART = generate_noise_bursts(RATE_HZ, 14)
NOISE = np.random.default_rng(5).standard_normal(HEART.size)
LOSSLESS_DB = 20 * math.log10(2**24)


def compare_signals(reference, test, rate_hz=RATE_HZ, remove_gain=False, max_delay_s=0):
    comparison = SignalComparison(rate_hz, remove_gain=remove_gain, max_delay_s=max_delay_s)
    comparison.add_samples(reference, test)
    return comparison.compute_metrics()


def generate_tone(frequency_hz, delay_s=0.0, rate_hz=RATE_HZ):
    return np.sin(2 * np.pi * frequency_hz * (np.arange(4 * rate_hz) / rate_hz - delay_s))


def apply_delay(samples, delay, band_fraction=0.8):
    """Delay `samples` by the shift theorem, and band-limit them to `band_fraction` of the Nyquist frequency."""
    cycles_per_sample = np.fft.rfftfreq(samples.size)
    shift = np.exp(-2j * np.pi * cycles_per_sample * delay) * (cycles_per_sample < band_fraction / 2)
    return np.fft.irfft(np.fft.rfft(samples) * shift, samples.size)


def test_metrics_of_a_tone_with_an_added_tone_match_theory():
    metrics = compare_signals(generate_tone(100), generate_tone(100) + 0.01 * generate_tone(300))
    assert metrics.snr_db == pytest.approx(40)
    assert metrics.prd_pct == pytest.approx(1)
    assert metrics.rmse == pytest.approx(0.01 / math.sqrt(2))
    assert metrics.psnr_db == pytest.approx(40 + 10 * math.log10(2))
    assert metrics.band_energy_change_pct["70_150_hz"] == pytest.approx(0, abs=1e-3)
    assert metrics.band_energy_change_pct["over_1000_hz"] is None
    assert metrics.envelope_correlation is None
    # Two crossings a period, at a quarter of the rate; each level has a gain of sqrt(2).
    assert metrics.reference_zero_crossing_ratio == pytest.approx(200 / 1000, abs=1e-3)
    assert metrics.reference_rmssd == pytest.approx(2 * 2**0.5 * math.sin(0.1 * math.pi), rel=1e-3)


def test_gain_counts_as_error_unless_removed():
    gain_kept_metrics = compare_signals(HEART, 2.5 * HEART)
    assert gain_kept_metrics.prd_pct == pytest.approx(150)
    assert gain_kept_metrics.log_spectral_distance_db == pytest.approx(20 * math.log10(2.5))
    assert gain_kept_metrics.band_energy_change_pct == pytest.approx(dict.fromkeys(BANDS_HZ, 525), rel=1e-4)
    assert gain_kept_metrics.gain_db is None

    gain_removed_metrics = compare_signals(HEART, -2.5 * HEART, remove_gain=True)
    assert gain_removed_metrics.exact
    assert gain_removed_metrics.inverted
    assert gain_removed_metrics.gain_db == pytest.approx(20 * math.log10(2.5))
    assert gain_removed_metrics.band_energy_change_pct == pytest.approx(dict.fromkeys(BANDS_HZ, 0), abs=1e-3)
    assert gain_removed_metrics.rmssd == pytest.approx(gain_removed_metrics.reference_rmssd)


@pytest.mark.parametrize("snr_db", [-10, 0, 30, 130])
def test_gain_removal_preserves_the_snr_of_added_noise(snr_db):
    noisy_samples = HEART + NOISE * HEART.std() * 10 ** (-snr_db / 20)
    assert compare_signals(HEART, 1e-3 * noisy_samples, remove_gain=True).snr_db == pytest.approx(snr_db, abs=0.2)


@pytest.mark.parametrize("intact", [0.9, 0.5, 0.05])
def test_gain_removal_does_not_overestimate_the_snr_of_a_truncated_signal(intact):
    test_samples = np.where(np.arange(4 * RATE_HZ) < intact * 4 * RATE_HZ, generate_tone(100), 0)
    gain_removed_metrics = compare_signals(generate_tone(100), test_samples, remove_gain=True)
    assert gain_removed_metrics.snr_db == pytest.approx(10 * math.log10(intact / (1 - intact)), abs=1e-6)
    assert gain_removed_metrics.snr_db < compare_signals(generate_tone(100), test_samples).snr_db


@pytest.mark.parametrize("max_delay_s", [0, 0.01])
def test_identical_signals_are_exact_with_finite_metrics(max_delay_s):
    metrics = compare_signals(HEART, HEART, max_delay_s=max_delay_s)
    assert metrics.exact
    assert metrics.snr_db == pytest.approx(LOSSLESS_DB)
    assert (metrics.prd_pct, metrics.rmse, metrics.log_spectral_distance_db) == (0, 0, 0)
    assert metrics.coherence == pytest.approx(1)
    assert metrics.envelope_correlation == pytest.approx(1)


@pytest.mark.parametrize("delay", [0, 7, -3, 0.5, 12.37, -0.81, 39.6])
def test_delay_is_estimated_and_removed(delay):
    metrics = compare_signals(apply_delay(HEART, 0), 3 * apply_delay(HEART, delay), RATE_HZ, True, 0.01)
    assert metrics.delay_ms == pytest.approx(1000 * delay / RATE_HZ, abs=1e-4)
    assert metrics.snr_db > 85
    assert metrics.gain_db == pytest.approx(20 * math.log10(3), abs=1e-4)


def test_delay_beyond_the_limit_counts_as_error():
    metrics = compare_signals(HEART, np.roll(HEART, 6), RATE_HZ, True, 0.001)
    assert metrics.delay_ms == pytest.approx(1, abs=1e-3)
    assert metrics.snr_db < 15


def test_periodic_signal_gets_the_smallest_matching_delay():
    metrics = compare_signals(generate_tone(437), generate_tone(437, 0.0003), RATE_HZ, True, 0.02)
    assert metrics.delay_ms == pytest.approx(0.3, abs=1e-4)
    assert not metrics.inverted


def test_delay_is_estimated_after_a_long_silence():
    reference = np.concatenate([np.zeros(25 * RATE_HZ), HEART, np.zeros(9)])
    metrics = compare_signals(reference, np.roll(reference, 9), RATE_HZ, True, 0.01)
    assert metrics.delay_ms == pytest.approx(2.25)
    assert metrics.exact


def test_unrelated_signals_have_no_delay_and_low_correlation():
    metrics = compare_signals(HEART, NOISE, RATE_HZ, True, 0.01)
    assert metrics.delay_ms is None
    assert metrics.snr_db < -30
    assert metrics.coherence < 0.03
    assert abs(metrics.envelope_correlation) < 0.15


@pytest.mark.parametrize("max_delay_s", [0, 0.005])
def test_gain_removal_also_removes_dc_offsets(max_delay_s):
    test_samples = HEART + 0.003 * NOISE
    baseline_metrics = compare_signals(HEART, test_samples, RATE_HZ, True, max_delay_s).model_dump(exclude_none=True)
    biased_metrics = compare_signals(HEART - 3, test_samples + 100, RATE_HZ, True, max_delay_s).model_dump(
        exclude_none=True
    )
    band_key = "band_energy_change_pct"
    assert biased_metrics.pop(band_key) == pytest.approx(baseline_metrics.pop(band_key), abs=1e-3)
    assert biased_metrics == pytest.approx(baseline_metrics, rel=1e-5, abs=1e-6)


@settings(max_examples=10)
@given(st.lists(st.integers(0, HEART.size), max_size=12), st.sampled_from([0, 0.01]))
def test_metrics_are_identical_for_any_chunking(split_indexes, max_delay_s):
    test_samples = (apply_delay(HEART, 2.3) + 0.01 * NOISE).astype(np.float32)
    comparison = SignalComparison(RATE_HZ, remove_gain=True, max_delay_s=max_delay_s)
    for pair in zip(np.split(HEART, sorted(split_indexes)), np.split(test_samples, sorted(split_indexes)), strict=True):
        comparison.add_samples(*pair)
        comparison.compute_metrics()
    assert comparison.compute_metrics() == compare_signals(HEART, test_samples, RATE_HZ, True, max_delay_s)


@pytest.mark.parametrize(("rate_hz", "missing_band_count"), [(500, 2), (1000, 1), (2000, 1), (2222.2, 0)])
def test_bands_above_nyquist_are_none(rate_hz, missing_band_count):
    changes_pct = list(compare_signals(NOISE, NOISE / 2, rate_hz).band_energy_change_pct.values())
    assert changes_pct == pytest.approx([-75] * (6 - missing_band_count) + [None] * missing_band_count)


@pytest.mark.parametrize("remove_gain", [False, True])
def test_a_silent_reference_has_no_snr(remove_gain):
    metrics = compare_signals(np.full(HEART.size, 0.3), NOISE, RATE_HZ, remove_gain, 0.01)
    assert (metrics.snr_db, metrics.prd_pct, metrics.coherence) == (None, None, None)
    assert "silent" in metrics.note


def test_a_silent_signal_is_all_error_and_has_no_gain():
    silence = np.zeros(HEART.size)
    gain_kept_metrics = compare_signals(HEART, silence)
    assert (gain_kept_metrics.snr_db, gain_kept_metrics.prd_pct) == pytest.approx((0, 100))
    assert (gain_kept_metrics.envelope_correlation, gain_kept_metrics.coherence) == (None, None)
    gain_removed_metrics = compare_signals(HEART, silence + 0.1, RATE_HZ, True, 0.01)
    assert (gain_removed_metrics.snr_db, gain_removed_metrics.gain_db) == (None, None)
    assert gain_removed_metrics.band_energy_change_pct == dict.fromkeys(BANDS_HZ, -100)


@pytest.mark.parametrize("non_finite_value", [np.nan, np.inf, -1e300])
def test_non_finite_samples_invalidate_the_metrics(non_finite_value):
    test_samples = HEART.copy()
    test_samples[[0, 30000, -1]] = non_finite_value
    metrics = compare_signals(HEART, test_samples, RATE_HZ, True, 0.01)
    assert (metrics.snr_db, metrics.non_finite_samples) == (None, 3)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_spectra_are_accurate_at_extreme_levels(scale):
    metrics = compare_signals(HEART, scale * HEART, RATE_HZ, True, 0.01)
    assert metrics.exact
    assert metrics.log_spectral_distance_db < 1e-3


@pytest.mark.parametrize("count", [0, 1, 31, 32, 140, 1023, 1024, 1536, 4608])
def test_short_input_omits_metrics_that_need_more_samples(count):
    metrics = compare_signals(HEART[:count], HEART[:count], RATE_HZ, True, 0.05)
    assert (metrics.snr_db is not None) == (count >= 32)
    assert (metrics.log_spectral_distance_db is not None) == (count >= 1024)
    assert (metrics.coherence is not None) == (count >= 4608)


@pytest.mark.parametrize("test", [HEART, NOISE], ids=["aligned", "still searching"])
def test_memory_does_not_grow(test):
    comparison = SignalComparison(RATE_HZ, remove_gain=True, max_delay_s=0.01)
    tracemalloc.start()
    allocated_bytes = []
    for _ in range(20):
        comparison.add_samples(HEART, test)
        allocated_bytes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(allocated_bytes[10:]) < max(allocated_bytes[:10]) + HEART.nbytes


def test_unequal_lengths_are_rejected():
    with pytest.raises(ValueError, match="reference has 3 samples but test has 2"):
        compare_signals(np.zeros(3), np.zeros(2))


def test_dc_offset_counts_as_error_without_gain_removal():
    metrics = compare_signals(generate_tone(100) - 1, generate_tone(100) - 0.9)
    assert metrics.snr_db == pytest.approx(10 * math.log10(1.5 / 0.01))
    assert metrics.rmse == pytest.approx(0.1)
    assert metrics.psnr_db == pytest.approx(20 * math.log10(2 / 0.1))


def test_uncomputed_metrics_are_none():
    metrics = QualityMetrics().model_dump()
    assert {*metrics.pop("band_energy_change_pct").values(), *metrics.values()} == {None}
    assert compare_signals(HEART, HEART).non_finite_samples == 0


@pytest.mark.parametrize("setting", ["seed=1", "link.packet_error_rate=0.5", "mcu.clock_mhz=40"])
def test_codec_snr_matches_the_tap_files(cli, setting):
    options = ["--duration", "1.5", "--taps", "--no-report", "--json", "--out", "o", "--set"]
    quality = json.loads(cli("run", "stm32u5-lc3", *options, setting).out)["quality"]
    x, y = (soundfile.read(f"o/taps/codec_{end}.wav")[0] for end in ("in", "out"))
    snr_db = 10 * np.log10(np.sum(x**2) / np.sum((x - y) ** 2))
    assert quality["codec"]["snr_db"] == pytest.approx(snr_db, abs=1e-9)


# Absolute and relative tolerances. Sums agree to float64 rounding and spectra to float32 rounding. A stream's edges
# differ from those of a complete signal, and a band edge splits a bin.
TOLERANCES = {
    **dict.fromkeys(("snr_db", "prd_pct", "rmse", "psnr_db"), (0, 1e-9)),
    **dict.fromkeys(BANDS_HZ, (0.3, 3e-3)),
    "envelope_correlation": (3e-3, 0),
    "zero_crossing_ratio": (5e-3, 0),
    "rmssd": (0, 3e-3),
    "log_spectral_distance_db": (0, 1e-4),
    "coherence": (1e-5, 0),
}


@pytest.mark.oracle
@pytest.mark.parametrize("rate_hz", [500, 2000, 16000, 44100, 48000])
def test_streamed_metrics_match_scipy_and_pywavelets(rate_hz):
    for name, (actual, expected) in compare_streamed_metrics(rate_hz).items():
        absolute_tolerance, relative_tolerance = TOLERANCES[name]
        assert actual == pytest.approx(expected, abs=absolute_tolerance, rel=relative_tolerance), name
