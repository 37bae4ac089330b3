"""The classifier protocol, and label selection from probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from twin.analysis.segmentation import Segmentation
from twin.formats.audio import Audio

UNKNOWN = "unknown"


class Classifier(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def labels(self) -> tuple[str, ...]: ...

    @property
    def trained_on(self) -> frozenset[int]:
        """The fingerprints of the training recordings; empty if they are unknown."""

    def predict_probabilities(self, audio: Audio, segmentation: Segmentation) -> dict[str, float]:
        """Return a probability for each label; they sum to 1."""


@dataclass(frozen=True)
class UnavailableClassifier:
    """A placeholder for an on-device classifier that cannot produce a label; `reason` explains why."""

    name: str
    reason: str
    labels: tuple[str, ...] = ()
    trained_on: frozenset[int] = frozenset()

    def predict_probabilities(self, audio: Audio, segmentation: Segmentation) -> dict[str, float]:
        return {}


def choose_label(probabilities: Mapping[str, float], margin: float) -> str:
    """Return the most probable label, or `unknown` if the second is within `margin` of it."""
    top_score, second_score, *_ = sorted([*probabilities.values(), 0.0], reverse=True)
    return max(probabilities, key=probabilities.__getitem__) if top_score - second_score >= margin else UNKNOWN
