"""Detectors on segmented beats: whether the heart rate is correct, and whether the rhythm is irregular."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Self

import numpy as np

from twin.analysis.bands import FRAME_RATE_HZ
from twin.analysis.detector import Detector
from twin.analysis.features import get_presence_features
from twin.analysis.hsmm import GAP
from twin.analysis.intervals import BeatIntervals, extract_interval_features
from twin.analysis.network import BUNDLED_MODELS_DIRECTORY
from twin.analysis.segmentation import Segmentation
from twin.core.arrays import F64
from twin.formats.archive import Archive, read_archive

BEATS_FILE = "beats.npz"
RATE_TOLERANCE = 0.1
MIN_INTERVAL_COUNT = 4

_CHUNK_FRAMES = 24 * FRAME_RATE_HZ
_OFF_CHEST_FRAMES = 3 * FRAME_RATE_HZ


def extract_rate_features(segmentation: Segmentation, beats: BeatIntervals) -> F64:
    """Concatenate the interval features, the presence features and the fraction of the recording covered by cycles."""
    coverage = segmentation.cycles_s.sum() / 2 / (len(segmentation.states) / FRAME_RATE_HZ)
    interval_features = extract_interval_features(segmentation, beats)
    return np.concatenate([interval_features, get_presence_features(segmentation), [coverage]])


@dataclass(frozen=True)
class BeatModel:
    rate: Detector
    irregular: Detector

    def predict_rate_correct(self, segmentation: Segmentation, beats: BeatIntervals) -> float:
        """Return the probability that the estimated rate is within `RATE_TOLERANCE` of the true rate."""
        return self.rate(extract_rate_features(segmentation, beats), segmentation)

    def predict_irregular(self, segmentation: Segmentation) -> float | None:
        """Return the probability of an irregular rhythm; None if no chunk has `MIN_INTERVAL_COUNT` intervals.

        It is the 90th percentile over chunks, not the maximum, because a long recording always has segmentation errors.
        """
        segmentation = _trim_off_chest_gaps(segmentation)
        frame_count = len(segmentation.states)
        boundaries = np.linspace(0, frame_count, max(1, round(frame_count / _CHUNK_FRAMES)) + 1).astype(int)
        probabilities = []
        for start, end in pairwise(boundaries):
            chunk = segmentation.slice_frames(max(0, start - 4 * FRAME_RATE_HZ), end)
            if len(beats := BeatIntervals.from_segmentation(chunk)) >= MIN_INTERVAL_COUNT:
                probabilities.append(self.irregular(extract_interval_features(chunk, beats), chunk))
        return float(np.quantile(probabilities, 0.9, method="higher")) if probabilities else None

    def to_archive(self) -> Archive:
        return Archive({"kind": "beats"}, self.rate.to_arrays("rate") | self.irregular.to_arrays("irregular"))

    @classmethod
    def from_archive(cls, archive: Archive) -> Self:
        return cls(*(Detector.from_arrays(archive.arrays, name) for name in ("rate", "irregular")))


def _trim_off_chest_gaps(segmentation: Segmentation) -> Segmentation:
    """Trim a long gap before the first beat or after the last, so that it does not count as a pause."""
    beat_frames, frame_count = np.flatnonzero(segmentation.states != GAP), len(segmentation.states)
    if not beat_frames.size:
        return segmentation
    start, end = int(beat_frames[0]), int(beat_frames[-1]) + 1
    return segmentation.slice_frames(
        start if start >= _OFF_CHEST_FRAMES else 0, end if frame_count - end >= _OFF_CHEST_FRAMES else frame_count
    )


@cache
def load_bundled_beat_model() -> BeatModel:
    return BeatModel.from_archive(read_archive(BUNDLED_MODELS_DIRECTORY / BEATS_FILE))
