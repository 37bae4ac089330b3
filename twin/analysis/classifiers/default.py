"""The default classifier: one detector for the presence of a heart, and one for abnormality."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from twin.analysis.detector import Detector
from twin.analysis.features import FEATURES_VERSION, extract_cycle_features, get_presence_features
from twin.analysis.segmentation import Segmentation
from twin.formats.archive import Archive
from twin.formats.audio import Audio

CLASSIFIER_FILE = "classifier.npz"
LABELS = ("normal", "abnormal", "artifact")


def combine_probabilities(heart: float, abnormal: float) -> dict[str, float]:
    """Return the probability of each label from P(`heart`) and P(`abnormal` | heart)."""
    return dict(zip(LABELS, (heart * (1 - abnormal), heart * abnormal, 1 - heart), strict=True))


@dataclass(frozen=True)
class DefaultModel:
    """The two detectors. `card` (the model card) holds the data set credits and the training settings."""

    heart_detector: Detector
    abnormal_detector: Detector
    trained_on: frozenset[int] = frozenset()
    card: Mapping[str, Any] = field(default_factory=dict)
    labels: tuple[str, ...] = LABELS
    name: str = "default"

    def predict_heart_present(self, segmentation: Segmentation) -> float:
        return self.heart_detector(get_presence_features(segmentation), segmentation) if segmentation.has_beats else 0.0

    def predict_probabilities(self, audio: Audio, segmentation: Segmentation) -> dict[str, float]:
        abnormal = self.abnormal_detector(extract_cycle_features(segmentation), segmentation)
        return combine_probabilities(self.predict_heart_present(segmentation), abnormal)

    def to_archive(self) -> Archive:
        arrays = {"trained_on": np.array(sorted(self.trained_on), np.int64)}
        arrays |= self.heart_detector.to_arrays("heart") | self.abnormal_detector.to_arrays("abnormal")
        return Archive({"kind": "default", "features_version": FEATURES_VERSION, "card": self.card}, arrays)

    @classmethod
    def from_archive(cls, archive: Archive, name: str = "default") -> Self:
        if (version := archive.header["features_version"]) != FEATURES_VERSION:
            raise ValueError(f"its features_version is {version}, and this release needs {FEATURES_VERSION}")
        heart, abnormal = (Detector.from_arrays(archive.arrays, prefix) for prefix in ("heart", "abnormal"))
        trained_on = frozenset(archive.arrays["trained_on"].tolist())
        return cls(heart, abnormal, trained_on, archive.header["card"], name=name)
