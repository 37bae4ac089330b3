"""Segmentation and classification scores, with confidence intervals that resample by subject."""

from collections.abc import Sequence

import numpy as np

from twin.analysis.dataset import BeatAnnotations
from twin.core.arrays import F64, I64

type Estimate = tuple[float | None, float | None, float | None]  # (value, lower bound, upper bound)

TOLERANCE_S = 0.06

_RESAMPLE_COUNT = 2000


def _match_sounds(detected_s: F64, annotated_s: F64, spans_s: F64, tolerance_s: float) -> tuple[int, int, int]:
    is_unmatched = np.ones(len(detected_s), bool)
    for time_s in np.sort(annotated_s):
        candidates = np.flatnonzero(is_unmatched & (np.abs(detected_s - time_s) <= tolerance_s + 1e-9))
        is_unmatched[candidates[:1]] = False
    true_positives = int(np.sum(~is_unmatched))
    unmatched_s = detected_s[is_unmatched, None]
    in_annotated_span = ((spans_s[:, 0] <= unmatched_s) & (unmatched_s <= spans_s[:, 1])).any(axis=1)
    return true_positives, int(in_annotated_span.sum()), len(annotated_s) - true_positives


def count_matches(s1_s: F64, s2_s: F64, annotations: BeatAnnotations, tolerance_s: float = TOLERANCE_S) -> I64:
    """Return (true positives, false positives, false negatives). Only annotated spans can have false positives."""
    s1_counts = _match_sounds(s1_s, annotations.s1_s, annotations.spans_s, tolerance_s)
    s2_counts = _match_sounds(s2_s, annotations.s2_s, annotations.spans_s, tolerance_s)
    return np.asarray(np.add(s1_counts, s2_counts), np.int64)


def _sum_by_group(values: F64, groups: Sequence[str]) -> F64:
    names, index = np.unique(groups, return_inverse=True)
    sums = np.zeros((len(names), *values.shape[1:]))
    np.add.at(sums, index, values)
    return sums


def estimate_mean_ratio(numerators: F64, denominators: F64, groups: Sequence[str], confidence: float) -> Estimate:
    """Return the mean over columns of sum(numerators) / sum(denominators), and its `confidence` bounds.

    Rows are recordings. `groups` are resampled as units, because one subject's results are correlated. The weights
    are Dirichlet-distributed (Rubin's Bayesian bootstrap). Each column also gets half a correct and half an incorrect
    group (Jeffreys' prior), because otherwise five correct groups of five would give an interval of zero width.
    """
    numerators, denominators = _sum_by_group(numerators, groups), _sum_by_group(denominators, groups)
    estimate = float(np.mean(numerators.sum(axis=0) / denominators.sum(axis=0)))
    group_counts = np.count_nonzero(denominators, axis=0)
    if group_counts.min() < 2:
        return estimate, None, None
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(_RESAMPLE_COUNT, len(numerators)))
    priors = rng.gamma(0.5, size=(2, _RESAMPLE_COUNT, len(group_counts)))
    prior_correct, prior_incorrect = priors * denominators.sum(0) / group_counts
    ratios = (weights @ numerators + prior_correct) / (weights @ denominators + prior_correct + prior_incorrect)
    draws = np.mean(ratios, axis=1)
    lower_bound, upper_bound = np.quantile(draws, [(1 - confidence) / 2, (1 + confidence) / 2])
    return estimate, min(float(lower_bound), estimate), max(float(upper_bound), estimate)


def estimate_f1(counts: Sequence[I64], groups: Sequence[str], confidence: float = 0.95) -> Estimate:
    """Return (F1, low, high) of the pooled `count_matches` results; all None if nothing is annotated."""
    true_positives, false_positives, false_negatives = np.reshape(np.array(counts, float), (-1, 3)).T[:, :, None]
    if not (true_positives + false_negatives).any():
        return None, None, None
    denominators = 2 * true_positives + false_positives + false_negatives
    return estimate_mean_ratio(2 * true_positives, denominators, groups, confidence)


def estimate_recall(
    true_labels: Sequence[str],
    predictions: Sequence[str],
    groups: Sequence[str],
    classes: Sequence[str],
    confidence: float = 0.95,
) -> Estimate:
    """Return (mean recall, low, high) over `classes`; all None if a class is absent from `true_labels`."""
    in_class = np.array(true_labels, str)[:, None] == np.array(classes, str)
    if not in_class.any(axis=0).all():
        return None, None, None
    is_correct = in_class & (np.array(true_labels) == np.array(predictions))[:, None]
    return estimate_mean_ratio(is_correct.astype(float), in_class.astype(float), groups, confidence)
