"""Beat-to-beat intervals: their lengths, variability, confidence and features."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from twin.analysis.hsmm import DIASTOLE, GAP, S1, S2, SYSTOLE
from twin.analysis.segmentation import Segmentation
from twin.core.arrays import F64
from twin.core.findings import Metrics
from twin.core.statistics import compute_quantiles

_CYCLE = (S1, SYSTOLE, S2, DIASTOLE, S1)
_MIN_CONFIDENCE = 0.75


class Variability(Metrics):
    """The mean interval, its standard deviation, and the RMS change from one to the next."""

    mean_ms: float | None = None
    sdnn_ms: float | None = None
    rmssd_ms: float | None = None
    cv_pct: float | None = None


@dataclass(frozen=True)
class BeatIntervals:
    """The intervals between the centres of consecutive S1 sounds that span no gap.

    `confidence` is the segmenter's minimum probability over an interval's three sounds. `sound_level` and
    `diastole_level` are the log peak power of its first beat and of its diastole.
    """

    start_s: F64
    length_s: F64
    systole_s: F64
    confidence: F64
    sound_level: F64
    diastole_level: F64

    @classmethod
    def from_segmentation(cls, segmentation: Segmentation) -> Self:
        run_states, starts, ends = segmentation.runs
        complete_runs = segmentation.complete_runs
        s1_runs = complete_runs[(run_states[complete_runs] == S1) & np.isin(complete_runs + 4, complete_runs)]
        s1_runs = s1_runs[(run_states[s1_runs[:, None] + np.arange(5)] == _CYCLE).all(axis=1)]
        run_confidence = np.add.reduceat(segmentation.state_posteriors, starts) / (ends - starts)
        level = np.log(segmentation.power[:, :7].sum(axis=1) / segmentation.reference_power + 1e-5)
        peaks = np.maximum.reduceat(level, starts).astype(np.float64)
        centres_s = segmentation.centres_s
        return cls(
            centres_s[s1_runs],
            centres_s[s1_runs + 4] - centres_s[s1_runs],
            centres_s[s1_runs + 2] - centres_s[s1_runs],
            run_confidence[s1_runs[:, None] + (0, 2, 4)].min(axis=1).astype(np.float64),
            np.maximum(peaks[s1_runs], peaks[s1_runs + 2]),
            peaks[s1_runs + 3],
        )

    def __len__(self) -> int:
        return len(self.start_s)

    def select(self, mask: np.ndarray) -> Self:
        return type(self)(*(column[mask] for column in vars(self).values()))

    @property
    def is_contiguous(self) -> np.ndarray:
        """For each interval but the last, whether the next starts where it ends."""
        return np.asarray(np.isclose(np.diff(self.start_s), self.length_s[:-1], rtol=0, atol=1e-6))

    def compute_variability(self) -> Variability:
        if len(self) < 2:
            return Variability()
        lengths_ms = 1000 * self.length_s
        changes_ms = np.diff(lengths_ms)[self.is_contiguous]
        mean_ms, sdnn_ms = float(lengths_ms.mean()), float(lengths_ms.std(ddof=1))
        rmssd_ms = float(np.sqrt(np.mean(changes_ms**2))) if len(changes_ms) else None
        return Variability(mean_ms=mean_ms, sdnn_ms=sdnn_ms, rmssd_ms=rmssd_ms, cv_pct=100 * sdnn_ms / mean_ms)


def _compute_quantiles_or_zeros(values: F64, *fractions: float) -> F64:
    return compute_quantiles(values, *fractions) if len(values) else np.zeros(len(fractions))


def _extract_pattern_features(beats: BeatIntervals) -> F64:
    """Return features that separate gradual respiratory variation from the abrupt changes of arrhythmia."""
    log_lengths = np.log(beats.length_s)
    steps, is_contiguous = np.diff(log_lengths), beats.is_contiguous
    is_contiguous_triple = is_contiguous[:-1] & is_contiguous[1:]
    deviations = log_lengths - _compute_quantiles_or_zeros(log_lengths, 0.5)
    systoles = np.log(beats.systole_s)
    return np.concatenate(
        [
            [np.log1p(min(len(beats), 40))],
            _compute_quantiles_or_zeros(deviations, 0, 0.1, 0.25, 0.75, 0.9, 1),
            _compute_quantiles_or_zeros(steps[is_contiguous], 0, 0.1, 0.9, 1),
            _compute_quantiles_or_zeros(np.abs(steps[is_contiguous]), 0.25, 0.5, 0.75),
            _compute_quantiles_or_zeros(np.abs(np.diff(steps)[is_contiguous_triple]), 0.25, 0.5, 0.75, 1),
            _compute_quantiles_or_zeros(np.minimum(-steps[:-1], steps[1:])[is_contiguous_triple], 0.75, 1),
            _compute_quantiles_or_zeros(np.minimum(steps[:-1], -steps[1:])[is_contiguous_triple], 0.75, 1),
            [np.sum((deviations[:-1] * deviations[1:])[is_contiguous]) / (np.sum(deviations**2) + 1e-4)],
            _compute_quantiles_or_zeros(np.abs(systoles - _compute_quantiles_or_zeros(systoles, 0.5)), 0.5, 0.9),
        ]
    )


def _extract_extreme_features(beats: BeatIntervals) -> F64:
    """Return features of the shortest and longest intervals, whose levels are typical unless missegmented."""
    if not len(beats):
        return np.zeros(20)
    columns = np.column_stack([np.log(beats.systole_s), beats.sound_level, beats.diastole_level])
    columns -= np.median(columns, axis=0)
    columns = np.column_stack([columns, beats.confidence, np.log(beats.length_s)])
    extreme_indexes = np.array([beats.length_s.argmin(), beats.length_s.argmax()])
    return columns[np.minimum(np.append(extreme_indexes, extreme_indexes + 1), len(beats) - 1)].ravel()


def extract_interval_features(segmentation: Segmentation, beats: BeatIntervals) -> F64:
    """Return features that separate an irregular rhythm from a poorly segmented regular one."""
    median_level = _compute_quantiles_or_zeros(beats.sound_level, 0.5)
    return np.concatenate(
        [
            _extract_pattern_features(beats),
            _extract_pattern_features(beats.select(beats.confidence > _MIN_CONFIDENCE)),
            _extract_extreme_features(beats),
            _compute_quantiles_or_zeros(np.log(beats.length_s), 0.5),
            _compute_quantiles_or_zeros(np.log(beats.systole_s), 0.5),
            _compute_quantiles_or_zeros(beats.confidence, 0, 0.25, 0.5, 0.75),
            _compute_quantiles_or_zeros(beats.diastole_level - median_level, 0.25, 0.5, 0.9, 1),
            _compute_quantiles_or_zeros(beats.sound_level - median_level, 0, 0.25, 0.75, 1),
            [segmentation.confidence, np.mean(segmentation.states == GAP)],
        ]
    )
