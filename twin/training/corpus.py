"""The openly licensed recordings on which the bundled models are trained."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from twin.analysis.bands import RATE_HZ, resample
from twin.analysis.dataset import ABNORMAL_LABELS, ARTIFACT_LABELS, NORMAL_LABELS, Recording, read_dataset
from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.formats.audio import read_audio
from twin.training.folds import HeldOutScores, score_by_subset

CIRCOR, PHYSIONET, ESC10 = "circor2022", "physionet2016", "ambient_esc10"
CREDITS = {
    CIRCOR: "CirCor DigiScope Phonocardiogram Dataset; Oliveira J, Renna F, Costa PD, et al., "
    "IEEE J. Biomed. Health Inform. 26(6):2524-2535, 2022; ODC-By 1.0",
    PHYSIONET: "PhysioNet/CinC Challenge 2016; Liu C, Springer D, Li Q, et al., Physiol. Meas. "
    "37(12):2181-2213, 2016; Goldberger et al., Circulation 101(23):e215, 2000; ODC-By 1.0",
    ESC10: "ESC-10; Piczak KJ, ACM Multimedia 2015, doi:10.1145/2733373.2806390; CC BY 3.0",
}


@dataclass(frozen=True)
class CorpusItem:
    """A recording from the data set `source`, with its `samples` at `RATE_HZ`."""

    source: str
    recording: Recording
    samples: F64

    @property
    def group(self) -> str:
        return f"{self.source}/{self.recording.subject}"

    @property
    def subset_names(self) -> set[str]:
        return {self.source, f"{self.source}/{self.recording.database}".rstrip("/")}

    @property
    def label(self) -> str | None:
        """The label in the default model's classes; None if the data set's label maps to none of them."""
        if self.source == ESC10 or self.recording.label in ARTIFACT_LABELS:
            return "artifact"
        if self.recording.label in NORMAL_LABELS:
            return "normal"
        return "abnormal" if self.recording.label in ABNORMAL_LABELS else None


def is_held_out(recording: Recording) -> bool:
    """Return whether the subject is in the test split: one in four, by a hash of its name."""
    digest = hashlib.sha256(recording.subject.encode()).digest()
    return int.from_bytes(digest[:4], "little") % 4 == 0


def has_ecg(recording: Recording) -> bool:
    return recording.path.with_suffix(".dat").is_file()


def is_excluded_from_training(recording: Recording) -> bool:
    return is_held_out(recording) or has_ecg(recording)


def read_items(data_directory: Path, source: str) -> list[CorpusItem]:
    items = []
    for recording in read_dataset(data_directory / source):
        audio = read_audio(recording.path)
        items.append(CorpusItem(source, recording, resample(audio.samples, audio.rate_hz, RATE_HZ)))
    return items


def read_corpus(data_directory: Path) -> list[CorpusItem]:
    if missing_sources := [name for name in CREDITS if not (data_directory / name).is_dir()]:
        raise InputError(
            f"The default model is trained on {', '.join(CREDITS)}, and {data_directory} has no "
            f"{' or '.join(missing_sources)}. Give the directory that contains all three, or train a custom "
            "model with --kind knn or --kind cnn."
        )
    return [item for source in CREDITS for item in read_items(data_directory, source)]


def filter_by_source(items: Sequence[CorpusItem], source: str) -> list[CorpusItem]:
    return [item for item in items if item.source == source]


def score_held_out_items(items: Sequence[CorpusItem], predict_label: Callable[[F64], str]) -> dict[str, HeldOutScores]:
    """Score `predict_label` on the labelled `items` that are excluded from training, by data set and by database."""
    return score_by_subset(
        (label, predict_label(item.samples), item.group, item.subset_names)
        for item in items
        if (label := item.label) and is_excluded_from_training(item.recording)
    )
