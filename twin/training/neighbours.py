"""Builds a nearest-neighbour model from labelled recordings."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from twin.analysis.analyser import AnalysisSpec
from twin.analysis.classifiers.base import choose_label
from twin.analysis.classifiers.neighbours import NeighbourModel, extract_template
from twin.analysis.dataset import Recording
from twin.firmware.classifier.knn import NeighbourSpec, References
from twin.formats.archive import write_archive
from twin.formats.audio import Audio
from twin.training.folds import FOLD_COUNT, HeldOutScores, assign_folds
from twin.training.labelled import score_predictions, validate_classes


def _fit_vote_weight(votes: Sequence[dict[str, float]], labels: Sequence[str]) -> float:
    """Return the mixture weight of `votes` against a uniform prior that maximizes the class-balanced likelihood."""
    class_sizes = Counter(labels)
    true_label_votes = np.array([vote.get(label, 0) for vote, label in zip(votes, labels, strict=True)])
    weights = np.array([1 / class_sizes[label] for label in labels])
    # The upper bound is after Laplace's rule of succession: a small sample never justifies a weight of 1.
    candidates = np.linspace(0, len(labels) / (len(labels) + 2), 101)
    likelihoods = candidates[:, None] * true_label_votes + (1 - candidates[:, None]) / len(class_sizes)
    return float(candidates[np.argmax(np.log(likelihoods) @ weights)])


def train_neighbours(
    labelled_audio: Iterable[tuple[Recording, Audio]],
    spec: NeighbourSpec,
    output_path: Path,
    seed: int,
    report_progress: Callable[[str], None],
) -> dict[str, HeldOutScores]:
    """Write a model with every recording as a reference, and return cross-validated scores."""
    pairs = [(recording, extract_template(spec, audio)) for recording, audio in labelled_audio]
    recordings, templates = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    validate_classes(recordings)
    labels = [member.label for member in recordings]
    fingerprints = frozenset(member.compute_fingerprint() for member in recordings)
    folds = assign_folds([member.subject for member in recordings], labels, seed)
    votes: list[dict[str, float]] = [{}] * len(pairs)
    for fold in range(FOLD_COUNT):
        report_progress(f"{len(pairs)} references; scoring fold {fold + 1} of {FOLD_COUNT}")
        is_training = folds != fold
        references = References(spec, list(compress(templates, is_training)), list(compress(labels, is_training)))
        for index in np.flatnonzero(~is_training):
            votes[index] = NeighbourModel(references).compute_votes(templates[index])
    model = References(spec, templates, labels, _fit_vote_weight(votes, labels), fingerprints)
    write_archive(output_path, model.to_archive())
    margin = AnalysisSpec().unknown_margin
    return score_predictions(recordings, [choose_label(vote, margin) for vote in votes])
