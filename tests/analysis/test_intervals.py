import numpy as np
import pytest

import twin
from twin.acoustics.rhythm import HeartSpec
from twin.analysis.analyser import Analyser, AnalysisSpec, analyze
from twin.analysis.delivery import compare_intervals, compute_episode_metrics, find_file_splices_s, merge_spans_s
from twin.analysis.schema import Interval
from twin.training.hearts import synthesize_heart

RATE_HZ = 2000
IRREGULAR = {
    "fibrillation": {"rhythm": "atrial-fibrillation"},
    "fast fibrillation": {"rhythm": "atrial-fibrillation", "rate_bpm": 120},
    "extrasystoles": {"extrasystoles_pct": 30},
    "bigeminy": {"extrasystoles_pct": 50},
    "pause": {"pauses": [{"start_s": 6, "duration_s": 3}]},
}


def make_heart(duration_s=15, seed=3, **settings):
    return synthesize_heart(HeartSpec(**settings), seed, duration_s, RATE_HZ)


@pytest.mark.parametrize("name", IRREGULAR)
def test_an_irregular_rhythm_is_not_normal(name):
    samples, truth = make_heart(**IRREGULAR[name])
    analysis = analyze(samples, RATE_HZ)
    assert (analysis.rhythm, analysis.label) == ("irregular", "abnormal")
    assert analysis.heart_rate_bpm == pytest.approx(truth.heart_rate_bpm, rel=0.05)


@pytest.mark.parametrize("name", [name for name in IRREGULAR if name != "bigeminy"])
def test_irregular_intervals_match_ground_truth(name):
    """Bigeminy is excluded: its intervals are a known limitation, documented in docs/analysis.md."""
    samples, truth = make_heart(**IRREGULAR[name])
    analysis = analyze(samples, RATE_HZ)
    true_ms = 1000 * np.diff(truth.onsets_s)
    sent_intervals = [Interval(start_s=a, length_ms=b) for a, b in zip(truth.onsets_s, true_ms, strict=False)]
    assert compare_intervals(sent_intervals, analysis.intervals)[0] > 80
    assert analysis.variability.sdnn_ms == pytest.approx(true_ms.std(ddof=1), rel=0.15)
    assert analysis.variability.rmssd_ms == pytest.approx(np.mean(np.diff(true_ms) ** 2) ** 0.5, rel=0.15)


@pytest.mark.parametrize("settings", [{}, {"variability_pct": 10, "rate_bpm": 95}])
def test_respiratory_variation_is_classified_as_regular(settings):
    assert analyze(make_heart(**settings)[0], RATE_HZ).rhythm == "regular"


@pytest.mark.parametrize("silence_s", [(0, 15), (10, 0)])
def test_off_chest_time_does_not_lower_rhythm_probability(silence_s):
    for settings, rhythm in (({}, "regular"), (IRREGULAR["fibrillation"], "irregular")):
        samples = np.pad(make_heart(**settings)[0], RATE_HZ * np.array(silence_s))
        samples += np.random.default_rng(0).normal(0, 0.01 * samples.std(), samples.size)
        analysis = analyze(samples, RATE_HZ)
        assert (analysis.rhythm, analysis.rhythm_probability > 0.9) == (rhythm, True)


def test_short_episode_in_a_long_recording_is_detected():
    samples = make_heart(70, episodes=[{"start_s": 40, "duration_s": 15}])[0]
    assert analyze(samples, RATE_HZ).rhythm == "irregular"


@pytest.mark.parametrize("lost_s", [0.6, 1.5, 3])
def test_dropout_is_not_detected_as_a_pause(lost_s):
    samples = make_heart()[0]
    samples[6 * RATE_HZ : round((6 + lost_s) * RATE_HZ)] = 0
    analysis = analyze(samples, RATE_HZ)
    assert analysis.rhythm == "regular"
    assert max(interval.length_ms for interval in analysis.intervals) < 1000


def test_no_interval_spans_a_declared_gap():
    analysis = Analyser.from_spec(AnalysisSpec())(make_heart()[0], RATE_HZ, [(7.0, 7.1)])
    assert len(analysis.intervals) > 12
    assert not any(i.start_s < 7.05 < i.start_s + i.length_ms / 1000 for i in analysis.intervals)


def test_file_gaps_are_at_the_splices():
    spans_s = merge_spans_s([(int(1e9 * a), int(1e9 * b)) for a, b in [(13, 30), (0, 11), (11.01, 12)]])
    assert spans_s.tolist() == [[0, 12], [13, 30]]
    assert find_file_splices_s(spans_s, 10, 20) == [(2, 2)]


@pytest.mark.parametrize("episode_s", [5, 30, 120, 600])
def test_episode_capture_probability_matches_brute_force(episode_s):
    spans_s = np.array([[0, 10], [40, 44], [100, 160], [175, 190], [580, 600]], float)
    metrics = compute_episode_metrics(AnalysisSpec(episode_s=episode_s), spans_s, 600)
    delivered_mask = np.zeros(6000, bool)
    for start, end in (10 * spans_s).astype(int):
        delivered_mask[start:end] = True
    required_steps = 10 * min(8, episode_s)
    is_window_delivered = np.convolve(np.tile(delivered_mask, 3), np.ones(required_steps), "valid") == required_steps
    detections = [
        is_window_delivered[onset : onset + 10 * episode_s - required_steps + 1].any() for onset in range(6000)
    ]
    assert metrics.caught_pct == pytest.approx(100 * np.mean(detections), abs=0.2)


def test_duty_cycle_capture_probability_is_independent_of_run_length():
    def simulate_episode(duration_s):
        duty_cycle = {"mode": "duty-cycled", "duty_on_s": 26, "duty_period_s": 100}
        overrides = {"application": duty_cycle, "duration_s": duration_s}
        return twin.simulate(twin.load("esp32c6-patch-fixed", overrides), timing_only=True).episode

    for duration_s in (100, 230):
        # Two recordings of 10 s, with 5 s of sending between them: a gap that an episode spans.
        assert simulate_episode(duration_s).caught_pct == pytest.approx(25 + 30 - 2 * 8, abs=1)
    assert simulate_episode(15).caught_pct is None
    assert "Simulate 100 s" in simulate_episode(15).note


def test_outage_reduces_the_percentage_of_preserved_intervals():
    overrides = {"duration_s": 20, "source.rhythm": "atrial-fibrillation"}
    lossless_result = twin.simulate(twin.load("nrf52-stream", overrides))
    assert lossless_result.analysis.intervals_kept_pct > 90
    assert (lossless_result.analysis.rhythm_kept, lossless_result.episode.caught_pct) == (True, 100)
    outage_overrides = {"duration_s": 20, "link.outages": [{"start_s": 6, "duration_s": 5}]}
    outage_result = twin.simulate(twin.load("stm32u5-lc3", outage_overrides))
    assert outage_result.analysis.after.rhythm == "regular"
    assert outage_result.analysis.intervals_kept_pct == pytest.approx(outage_result.timing.coverage_pct, abs=12)
    assert outage_result.analysis.intervals_kept_pct < 80
