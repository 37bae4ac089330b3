from itertools import pairwise
from typing import get_args

import numpy as np
import pytest
from scipy import signal

from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.path import PathSpec
from twin.acoustics.rhythm import HeartSpec, Murmur, compute_heart_ground_truth
from twin.acoustics.scene import Scene
from twin.core.random import RandomStreams

RATE_HZ = 4000


def render_heart(duration_s=10, seed=1, **settings):
    scene = Scene(HeartSpec(**settings), PathSpec(), InterferenceSpec(), RATE_HZ, RandomStreams(seed))
    return scene.read(duration_s * RATE_HZ).skin_pa, scene.compute_ground_truth(duration_s - 1)


def filter_sounds(truth, kind):
    return [sound for sound in truth.sounds if sound.kind == kind]


def slice_sound(samples, sound):
    return samples[round(sound.start_s * RATE_HZ) : round(sound.end_s * RATE_HZ)]


def compute_rms(samples, truth, kind):
    return np.concatenate([slice_sound(samples, sound) for sound in filter_sounds(truth, kind)]).std()


@pytest.mark.parametrize("rate_bpm", [40, 72, 130, 200])
def test_waveform_timing_and_rate_match_ground_truth(rate_bpm):
    samples, truth = render_heart(31, rate_bpm=rate_bpm, floor_db=None)
    samples = samples[: 30 * RATE_HZ]
    energy_in_sounds = sum(np.sum(slice_sound(samples, sound) ** 2) for sound in truth.sounds)
    assert 0.97 < energy_in_sounds / np.sum(samples**2) < 1.0001
    assert truth.heart_rate_bpm == pytest.approx(rate_bpm, rel=0.02)
    assert len(filter_sounds(truth, "S1")) == pytest.approx(rate_bpm / 2, abs=2)
    assert all(previous_sound.end_s < next_sound.start_s for previous_sound, next_sound in pairwise(truth.sounds))
    assert truth.label == "normal"


@pytest.mark.parametrize(
    ("rate_bpm", "shortest_s", "longest_s"), [(40, 0.37, 0.45), (72, 0.3, 0.36), (200, 0.14, 0.19)]
)
def test_systole_is_physiological(rate_bpm, shortest_s, longest_s):
    s1_sound, s2_sound = compute_heart_ground_truth(HeartSpec(rate_bpm=rate_bpm), RandomStreams(0), 5).sounds[:2]
    assert shortest_s < s2_sound.start_s - s1_sound.start_s < longest_s


def test_s1_peaks_at_the_configured_level_and_leaves_headroom():
    samples, truth = render_heart(peak_db_spl=94)
    peaks = [np.abs(slice_sound(samples, sound)).max() for sound in filter_sounds(truth, "S1")]
    assert np.mean(peaks) == pytest.approx(1.0, rel=0.2)
    # An ICS-43434 is at full scale with a sine of 120 dB SPL, and a gain of 2.5 follows.
    loudest_samples, _ = render_heart(murmur="mitral-stenosis", murmur_grade=6, extrasystoles_pct=30)
    assert 2.5 * np.abs(loudest_samples).max() < 20 * np.sqrt(2)


def test_s1_is_the_louder_at_the_apex_and_s2_at_the_base():
    for site in ("mitral", "tricuspid", "aortic", "pulmonic"):
        rendered_heart = render_heart(site=site)
        assert (compute_rms(*rendered_heart, "S1") > compute_rms(*rendered_heart, "S2")) == (
            site in ("mitral", "tricuspid")
        )


def test_s2_splitting_follows_respiration():
    def measure_splits_ms(splitting):
        sounds = filter_sounds(compute_heart_ground_truth(HeartSpec(splitting=splitting), RandomStreams(0), 60), "S2")
        inflation = [-np.cos(2 * np.pi * (sound.start_s - 0.345) / 4) for sound in sounds]
        splits_ms = [
            1000 * (dict(heart_sound.components)["P2"] - dict(heart_sound.components)["A2"]) for heart_sound in sounds
        ]
        return np.array(splits_ms), inflation

    normal_splits_ms, inflation = measure_splits_ms("physiological")
    assert np.corrcoef(normal_splits_ms, inflation)[0, 1] > 0.99
    assert (normal_splits_ms.min(), normal_splits_ms.max()) == pytest.approx((0, 30), abs=1)
    np.testing.assert_allclose(measure_splits_ms("fixed")[0], 30, atol=0.1)
    assert measure_splits_ms("reversed")[0].min() == pytest.approx(-30, abs=1)


@pytest.mark.parametrize(
    ("murmur", "after", "far"),
    [
        ("aortic-stenosis", "S1", "mitral"),
        ("mitral-regurgitation", "S1", "aortic"),
        ("aortic-regurgitation", "S2", "mitral"),
        ("mitral-stenosis", "S2", "aortic"),
    ],
)
def test_murmur_follows_its_phase_site_and_grade(murmur, after, far):
    def measure_murmur_rms(**keys):
        samples, truth = render_heart(murmur=murmur, floor_db=None, **keys)
        return np.std(
            np.concatenate(
                [
                    np.array_split(slice_sound(samples, murmur_sound), 3)[1]
                    for murmur_sound in filter_sounds(truth, "murmur")
                ]
            )
        )

    grade_1_rms, grade_3_rms, grade_6_rms = (measure_murmur_rms(murmur_grade=grade) for grade in (1, 3, 6))
    assert 2 * grade_1_rms < grade_3_rms < grade_6_rms / 2
    assert measure_murmur_rms(site=far) < grade_3_rms / 2
    _, truth = render_heart(murmur=murmur)
    kinds = [sound.kind for sound in truth.sounds if sound.kind != "snap"]
    assert {previous_kind for previous_kind, next_kind in pairwise(kinds) if next_kind == "murmur"} == {after}
    assert truth.label == "abnormal"


def test_s3_and_s4_are_low_frequency_and_above_the_floor():
    samples, truth = render_heart(s3=True, s4=True, floor_db=-31)
    baseline_samples, _ = render_heart(floor_db=-31)
    assert [sound.kind for sound in truth.sounds[:4]] == ["S4", "S1", "S2", "S3"]
    for kind in ("S3", "S4"):
        assert compute_rms(samples, truth, kind) > 3 * compute_rms(baseline_samples, truth, kind)
        frequency_hz, power = signal.periodogram(slice_sound(samples, filter_sounds(truth, kind)[0]), RATE_HZ)
        assert frequency_hz[power.argmax()] < 70


def test_an_extrasystole_is_early_and_fully_compensated():
    truth = compute_heart_ground_truth(HeartSpec(extrasystoles_pct=20, variability_pct=0), RandomStreams(0), 900)
    onsets_s = [sound.start_s for sound in filter_sounds(truth, "S1")]
    assert len(truth.extrasystoles_s) / len(onsets_s) == pytest.approx(0.2, abs=0.03)
    index = onsets_s.index(truth.extrasystoles_s[0])
    assert onsets_s[index] - onsets_s[index - 1] < 0.8 * 60 / 72
    assert onsets_s[index + 1] - onsets_s[index - 1] == pytest.approx(2 * 60 / 72)


@pytest.mark.parametrize("breaths_per_min", [0, 15])
def test_interval_variability_matches_the_spec(breaths_per_min):
    spec = HeartSpec(variability_pct=8, breaths_per_min=breaths_per_min)
    intervals_s = np.diff(
        [
            heart_sound.start_s
            for heart_sound in filter_sounds(compute_heart_ground_truth(spec, RandomStreams(0), 900), "S1")
        ]
    )
    assert intervals_s.std() / intervals_s.mean() == pytest.approx(0.08, rel=0.1)


@pytest.mark.parametrize("murmur", get_args(Murmur))
@pytest.mark.parametrize("rate_bpm", [30, 220])
def test_extreme_settings_give_a_bounded_waveform(murmur, rate_bpm):
    keys = {"s3": True, "s4": True, "split_ms": 80, "splitting": "reversed"}
    samples, _ = render_heart(20, murmur=murmur, rate_bpm=rate_bpm, variability_pct=25, extrasystoles_pct=40, **keys)
    assert 0.5 < np.abs(samples).max() < 10
