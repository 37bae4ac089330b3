import numpy as np
import pytest
from scipy import stats

from twin.acoustics.rhythm import HeartSpec, compute_heart_ground_truth
from twin.core.random import RandomStreams

FIBRILLATION = "atrial-fibrillation"


def compute_truth(until_s, **spec):
    return compute_heart_ground_truth(HeartSpec(**spec), RandomStreams(2), until_s)


@pytest.mark.parametrize("rate_bpm", [60, 90, 130])
def test_fibrillation_has_the_published_statistics(rate_bpm):
    heart = compute_truth(1500, rhythm=FIBRILLATION, rate_bpm=rate_bpm, s4=True)
    intervals_s = np.diff(heart.onsets_s)
    assert 60 / intervals_s.mean() == pytest.approx(rate_bpm, rel=0.02)
    assert intervals_s.std() / intervals_s.mean() == pytest.approx(0.24, abs=0.015)
    assert np.diff(intervals_s).std() / intervals_s.mean() == pytest.approx(0.34, abs=0.02)
    assert stats.skew(intervals_s) > 0.7
    assert (heart.rhythm, heart.label) == ("irregular", "abnormal")
    assert [sound.kind for sound in heart.sounds[:400]] == ["S1", "S2"] * 200


@pytest.mark.parametrize("rate_bpm", [30, 220])
def test_fibrillation_preserves_the_mean_at_extreme_rates(rate_bpm):
    heart = compute_truth(2000, rhythm=FIBRILLATION, rate_bpm=rate_bpm)
    assert heart.heart_rate_bpm == pytest.approx(rate_bpm, rel=0.03)


def test_an_episode_is_irregular_only_while_it_lasts():
    episodes = [{"start_s": 60, "duration_s": 60, "rate_bpm": 110}]
    onsets_s = np.array(compute_truth(180, episodes=episodes).onsets_s)
    intervals_before_s, intervals_during_s, intervals_after_s = (
        np.diff(onsets_s[(onsets_s > start_s) & (onsets_s < start_s + 60)]) for start_s in (0, 60, 120)
    )
    assert max(stats.variation(intervals_before_s), stats.variation(intervals_after_s)) < 0.05
    assert stats.variation(intervals_during_s) > 0.18
    assert 60 / intervals_during_s.mean() == pytest.approx(110, rel=0.07)
    assert compute_truth(59, episodes=episodes).rhythm == "regular"


def test_pause_is_one_interval_of_the_configured_duration():
    heart = compute_truth(30, pauses=[{"start_s": 5, "duration_s": 3, "every_s": 15}])
    intervals_s = np.diff(heart.onsets_s)
    pause_indexes = np.flatnonzero(intervals_s > 1)
    assert intervals_s[pause_indexes] == pytest.approx([3, 3])
    assert np.array(heart.onsets_s)[pause_indexes] == pytest.approx([4.55, 19.55], abs=0.45)
    assert heart.rhythm == "irregular"
