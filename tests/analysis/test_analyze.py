import subprocess
import sys
from functools import cache
from typing import get_args

import numpy as np
import pytest
import soxr

from twin.acoustics.rhythm import HeartSpec, Murmur
from twin.analysis.analyser import AnalysisSpec, analyze, denoise
from twin.analysis.classifiers.base import choose_label
from twin.analysis.classifiers.default import combine_probabilities
from twin.analysis.network import BUNDLED_MODELS_DIRECTORY
from twin.analysis.schema import compare_analyses
from twin.core.errors import InputError
from twin.training.hearts import synthesize_heart
from validation.analysis import build_true_annotations, count_sound_matches

pytestmark = pytest.mark.filterwarnings("error")

RATE_HZ = 2000
METHODS = ("wavelet", "spectral-subtraction")
TIMES_S = np.arange(10 * RATE_HZ) / RATE_HZ
WHITE = np.random.default_rng(1).standard_normal(len(TIMES_S))
NOISES = {
    "white": WHITE,
    "brown": np.cumsum(WHITE),
    "hum": np.sin(2 * np.pi * 50 * TIMES_S) + 0.01 * WHITE,
    "tone": np.sin(2 * np.pi * 100 * TIMES_S),
    "sweep": np.sin(2 * np.pi * 40 * TIMES_S**2),
    "swelling": WHITE * (1.1 + np.sin(2 * np.pi * 1.2 * TIMES_S)),
    "clicks": (np.arange(len(TIMES_S)) % 1700 == 0) + 1e-3 * WHITE,
    "one click": 1.0 * (TIMES_S == 5),
    "last bit": np.round(0.3 * WHITE),
    "ramp": TIMES_S,
}


@cache
def make_heart(duration_s=10, **settings):
    return synthesize_heart(HeartSpec(**settings), 7, duration_s, RATE_HZ)


@pytest.mark.parametrize("rate_bpm", [40, 72, 200])
@pytest.mark.parametrize("rate_hz", [500, 4000, 48000])
def test_every_beat_is_detected(rate_bpm, rate_hz):
    samples, truth = make_heart(rate_bpm=rate_bpm)
    analysis = analyze(soxr.resample(samples, RATE_HZ, rate_hz), rate_hz)
    assert count_sound_matches(analysis, build_true_annotations(truth, 10))[1:].tolist() == [0, 0]
    assert analysis.heart_rate_bpm == pytest.approx(truth.heart_rate_bpm, rel=0.02)
    assert analysis.quality == "good"


@pytest.mark.parametrize("murmur", get_args(Murmur))
def test_a_murmur_changes_the_label_and_not_the_rate(murmur):
    samples, truth = make_heart(murmur=murmur)
    analysis = analyze(samples, RATE_HZ)
    assert analysis.label == truth.label
    assert analysis.heart_rate_bpm == pytest.approx(truth.heart_rate_bpm, rel=0.02)
    assert sum(analysis.probabilities.values()) == pytest.approx(1)


def test_durations_match_ground_truth():
    samples, truth = make_heart()
    analysis, annotations = analyze(samples, RATE_HZ), build_true_annotations(truth, 10)
    durations = analysis.durations
    s1_s2_ms = 1000 * np.mean(annotations.s2_s - annotations.s1_s[: len(annotations.s2_s)])
    assert durations.s1_s2_ms == pytest.approx(s1_s2_ms, abs=15)
    cycle_ms = durations.s1_ms + durations.systole_ms + durations.s2_ms + durations.diastole_ms
    assert cycle_ms == pytest.approx(60_000 / truth.heart_rate_bpm, rel=0.02)


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1e-60, 0), (1e60, 0), (1, 512)])
def test_analysis_is_invariant_to_gain_polarity_and_offset(gain, offset):
    samples = soxr.resample(make_heart()[0], RATE_HZ, 4000)
    baseline_analysis, scaled_analysis = analyze(samples, 4000), analyze(gain * samples + offset, 4000)
    assert scaled_analysis.sounds == baseline_analysis.sounds
    assert scaled_analysis.probabilities == pytest.approx(baseline_analysis.probabilities, abs=0.01)


def test_segmentation_tracks_a_rate_change_across_a_gap():
    (slow_samples, slow_truth), (fast_samples, fast_truth) = make_heart(20, rate_bpm=55), make_heart(20, rate_bpm=120)
    analysis = analyze(np.concatenate([slow_samples, np.zeros(8 * RATE_HZ), fast_samples]), RATE_HZ)
    s1_s = analysis.get_centres_s("S1")
    assert not any((s1_s > 20.5) & (s1_s < 27.5))
    for part_s, truth in ((s1_s[s1_s < 20], slow_truth), (s1_s[s1_s > 28], fast_truth)):
        assert len(part_s) == pytest.approx(len(build_true_annotations(truth, 20).s1_s), abs=1)


@pytest.mark.parametrize("method", ["none", *METHODS])
@pytest.mark.parametrize("name", NOISES)
def test_noise_gets_no_heart_rate(name, method):
    analysis = analyze(NOISES[name], RATE_HZ, {"denoise": method})
    assert (analysis.label, analysis.heart_rate_bpm, analysis.sounds) == ("artifact", None, ())


@pytest.mark.parametrize("method", ["none", *METHODS])
def test_masked_murmur_is_never_labelled_normal(method):
    samples = make_heart(murmur="mitral-regurgitation", murmur_grade=2)[0]
    for snr_db in (-5, -10, -15):
        noisy_samples = samples + samples.std() * 10 ** (-snr_db / 20) * WHITE
        assert analyze(noisy_samples, RATE_HZ, {"denoise": method}).label != "normal"


def test_masking_noise_gives_a_rate_and_an_unknown_label():
    samples, truth = make_heart()
    low_noise_analysis, high_noise_analysis = (
        analyze(samples + gain * samples.std() * WHITE, RATE_HZ) for gain in (0.3, 1.8)
    )
    assert (low_noise_analysis.label, high_noise_analysis.label, high_noise_analysis.quality) == (
        "normal",
        "unknown",
        "poor",
    )
    assert "loud enough to mask one" in high_noise_analysis.note
    assert high_noise_analysis.heart_rate_bpm == pytest.approx(truth.heart_rate_bpm, rel=0.02)


@pytest.mark.parametrize(
    ("samples", "label", "quality"),
    [
        (np.zeros(8000), "artifact", "silent"),
        ([512] * 8000, "artifact", "silent"),
        (WHITE[:2000], "unknown", "too-short"),
        ([], "unknown", "too-short"),
    ],
)
def test_silent_or_short_input_returns_a_quality_and_a_note(samples, label, quality):
    analysis = analyze(samples, RATE_HZ)
    assert (analysis.label, analysis.quality, analysis.heart_rate_bpm) == (label, quality, None)
    assert analysis.note


def test_low_sample_rate_returns_rate_too_low():
    analysis = analyze(WHITE, 100)
    assert (analysis.label, analysis.quality) == ("unknown", "rate-too-low")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.append(WHITE, np.nan), RATE_HZ), "NaN or infinite"),
        ((WHITE, 0), "rate_hz=0 is invalid"),
        ((WHITE.reshape(-1, 2), RATE_HZ), "one channel"),
        (("heart.wav", RATE_HZ), "Read the file"),
        ((WHITE, RATE_HZ, {"wavelet": "db100"}), "Did you mean 'db10'"),
        ((WHITE, RATE_HZ, {"model_file": "absent.npz"}), "no model file at absent.npz"),
    ],
)
def test_invalid_input_raises_a_specific_error(arguments, message):
    with pytest.raises(InputError, match=message):
        analyze(*arguments)


def test_label_is_unknown_within_the_margin():
    assert choose_label({"a": 0.55, "b": 0.45}, 0.09) == "a"
    assert choose_label({"a": 0.55, "b": 0.45}, 0.11) == "unknown"
    assert choose_label(combine_probabilities(heart=0.9, abnormal=0.6), 0) == "abnormal"
    assert choose_label(combine_probabilities(heart=0.45, abnormal=0.99), 0) == "artifact"


def test_errors_are_relative_to_the_first_analysis():
    samples = make_heart()[0]
    baseline_analysis = analyze(samples, RATE_HZ)
    change = compare_analyses(baseline_analysis, analyze(samples, 1.1 * RATE_HZ))
    assert change.heart_rate_error_pct == pytest.approx(10, abs=0.3)
    assert change.s1_s2_error_pct == pytest.approx(100 - 100 / 1.1, abs=1.5)
    noise_change = compare_analyses(baseline_analysis, analyze(WHITE, RATE_HZ))
    assert (noise_change.heart_rate_error_pct, noise_change.label_kept) == (None, False)


@pytest.mark.parametrize("method", METHODS)
def test_denoising_removes_noise_and_is_what_gets_analysed(method):
    clean_samples, spec = make_heart(floor_db=None)[0], AnalysisSpec(denoise=method)
    noisy_samples = clean_samples + clean_samples.std() * WHITE
    denoised_samples = denoise(noisy_samples, RATE_HZ, spec)
    assert np.std(denoised_samples - clean_samples) < 0.5 * clean_samples.std()
    assert (
        analyze(noisy_samples, RATE_HZ, spec) == analyze(denoised_samples, RATE_HZ) != analyze(noisy_samples, RATE_HZ)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [0, 1, 50, 4001])
def test_denoising_with_zero_strength_is_the_identity(method, count):
    spec = AnalysisSpec(denoise=method, wavelet_threshold_sigmas=0, oversubtraction=0)
    assert denoise(WHITE[:count], RATE_HZ, spec) == pytest.approx(WHITE[:count], abs=1e-9)


def test_the_default_model_is_small_and_needs_no_extra():
    assert sum(path.stat().st_size for path in BUNDLED_MODELS_DIRECTORY.iterdir()) < 2e6
    script = (
        "import sys, numpy; from twin.analysis.analyser import analyze;"
        "analyze(numpy.sin(numpy.arange(8000)), 2000);"
        "print({'torch', 'sklearn', 'onnxruntime', 'matplotlib', 'pywt'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
