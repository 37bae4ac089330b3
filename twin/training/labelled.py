"""Reads and validates the user's labelled recordings for training."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from twin.analysis.analyser import MIN_DURATION_S
from twin.analysis.classifiers.base import UNKNOWN
from twin.analysis.cohort import CohortSpec
from twin.analysis.dataset import UNDECIDED_LABELS, Recording, read_dataset
from twin.core.errors import InputError
from twin.core.text import warn_input
from twin.formats.audio import Audio, read_audio
from twin.training.folds import HeldOutScores, score_by_subset


def read_labelled_recordings(directories: Sequence[Path], merge_labels: bool) -> Iterator[tuple[Recording, Audio]]:
    """Yield the usable recordings in `directories`, and warn about the skipped ones.

    With several directories, each is a database, and a group that appears in two of them is one subject.
    """
    skip_counts: Counter[str] = Counter()
    for directory in directories:
        recordings, cohort_spec = read_dataset(directory), CohortSpec(folder=str(directory))
        if ungrouped_count := sum(recording.group is None for recording in recordings):
            warn_input(
                f"{ungrouped_count} recordings in {directory} have no group, so each counts as a separate subject. "
                "If a subject was recorded more than once, the scores are too high: identify the subjects "
                "in a `group` column of labels.csv."
            )
        for recording in recordings:
            label = cohort_spec.normalize_label(recording.label) if merge_labels else recording.label
            if label in (*UNDECIDED_LABELS, UNKNOWN):
                skip_counts[f"labelled {recording.label!r}"] += 1
                continue
            audio = read_audio(recording.path)
            if len(audio.samples) < MIN_DURATION_S * audio.rate_hz:
                skip_counts[f"shorter than {MIN_DURATION_S} s"] += 1
                continue
            names = [directory.resolve().name] * (len(directories) > 1) + [recording.database]
            yield replace(recording, label=label, database="/".join(filter(None, names))), audio
    if skip_counts:
        warn_input(f"Skipped recordings: {', '.join(f'{count} {reason}' for reason, count in skip_counts.items())}.")


def validate_classes(recordings: Sequence[Recording]) -> tuple[str, ...]:
    """Return the sorted labels. Raises `InputError` unless there are two or more, each with two or more subjects."""
    subject_counts = Counter(label for label, _ in {(recording.label, recording.subject) for recording in recordings})
    if len(subject_counts) < 2 or min(subject_counts.values()) < 2:
        summary = ", ".join(f"{label} has {count}" for label, count in sorted(subject_counts.items()))
        raise InputError(
            "Training needs two or more classes, each with two or more subjects; "
            f"{summary or 'there are none'}. Add recordings, or remove the rare classes."
        )
    return tuple(sorted(subject_counts))


def score_predictions(recordings: Sequence[Recording], predictions: Sequence[str]) -> dict[str, HeldOutScores]:
    scores = score_by_subset(
        (member.label, prediction, member.subject, {"all", member.database, member.database.partition("/")[0]} - {""})
        for member, prediction in zip(recordings, predictions, strict=True)
    )
    return {"all": scores["all"]} | scores
