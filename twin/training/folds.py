"""Cross-validation folds grouped by subject, and held-out scores."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from twin.analysis.scores import estimate_recall
from twin.core.arrays import I64
from twin.core.findings import Metrics

FOLD_COUNT = 5


def assign_folds(groups: Sequence[str], strata: Sequence[str], seed: int, fold_count: int = FOLD_COUNT) -> I64:
    """Return the fold index of each row, assigning `groups` round-robin within each of `strata`.

    A group that spans several strata is assigned by its most common one.
    """
    strata_by_group: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for group, stratum in zip(groups, strata, strict=True):
        strata_by_group[group][stratum] += 1

    def compute_sort_key(group: str) -> tuple[str, bytes]:
        digest = hashlib.sha256(f"{seed} {group}".encode(errors="replace")).digest()
        return strata_by_group[group].most_common(1)[0][0], digest

    folds = {group: index % fold_count for index, group in enumerate(sorted(strata_by_group, key=compute_sort_key))}
    return np.array([folds[group] for group in groups], np.int64)


class HeldOutScores(Metrics):
    """The mean recall of the classes present, with its 95 % interval. An `unknown` prediction is incorrect."""

    recordings: int
    balanced_accuracy: float | None
    low: float | None
    high: float | None
    recall: dict[str, float | None]


def compute_held_out_scores(
    true_labels: Sequence[str], predictions: Sequence[str], groups: Sequence[str]
) -> HeldOutScores:
    classes = sorted(set(true_labels))
    accuracy, low, high = estimate_recall(true_labels, predictions, groups, classes)
    recalls = {label: estimate_recall(true_labels, predictions, groups, [label])[0] for label in classes}
    return HeldOutScores(recordings=len(true_labels), balanced_accuracy=accuracy, low=low, high=high, recall=recalls)


def score_by_subset(rows: Iterable[tuple[str, str, str, set[str]]]) -> dict[str, HeldOutScores]:
    """Return the scores of each subset. `rows` are (true label, prediction, group, names of the row's subsets)."""
    subset_rows = defaultdict(list)
    for *row, subset_names in rows:
        for subset in subset_names:
            subset_rows[subset].append(row)
    return {subset: compute_held_out_scores(*zip(*subset_rows[subset], strict=True)) for subset in sorted(subset_rows)}
