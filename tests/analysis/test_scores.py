import numpy as np
import pytest
from scipy import stats

from twin.analysis.dataset import BeatAnnotations
from twin.analysis.scores import count_matches, estimate_f1, estimate_recall


def test_detection_counts_once_and_only_in_annotated_spans():
    annotations = BeatAnnotations(np.array([1.0, 2.0, 3.0]), np.array([1.3]), np.array([[0.9, 3.1]]))
    s1_s = np.array([0.2, 0.97, 1.05, 2.06, 3.07, 5.0])
    counts = count_matches(s1_s, np.array([2.0]), annotations)
    assert counts.tolist() == [2, 3, 2]
    assert estimate_f1([counts], ["a"]) == (4 / 9, None, None)
    assert estimate_f1([], []) == (None, None, None)


@pytest.mark.parametrize(("right", "count"), [(30, 40), (9, 10), (5, 100)])
def test_one_recording_per_subject_gives_the_jeffreys_interval(right, count):
    predictions = ["x"] * right + ["unknown"] * (count - right)
    estimate, *bounds = estimate_recall(["x"] * count, predictions, list(map(str, range(count))), ["x"])
    assert estimate == right / count
    jeffreys_bounds = stats.beta.ppf([0.025, 0.975], right + 0.5, count - right + 0.5)
    assert bounds == pytest.approx(jeffreys_bounds, abs=0.025)


def test_copies_of_a_subject_do_not_narrow_the_interval():
    truth, predictions, groups = ["x"] * 10, ["x"] * 7 + ["y"] * 3, list("abcdefghij")
    expected = estimate_recall(truth, predictions, groups, ["x"])
    assert estimate_recall(20 * truth, 20 * predictions, 20 * groups, ["x"]) == pytest.approx(expected)


def test_balanced_accuracy_ignores_the_size_of_the_classes():
    truth, groups = ["x"] * 18 + ["y"] * 2, list(map(str, range(20)))
    assert estimate_recall(truth, ["x"] * 20, groups, ["x", "y"])[0] == 0.5
    assert estimate_recall(truth, truth, groups, ["x", "z"]) == (None, None, None)
