"""Measure the settling time of the audio after power-on or a reset.

A high-pass filter turns an ADC offset into a transient, and a noise canceller needs time to converge. Counting
either as noise would make the SNR depend on the run's duration. They are detected in the samples, as an error that
begins when the firmware starts and is much larger than the later error.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from twin.core.arrays import F32, F64
from twin.core.clock import SECOND
from twin.core.findings import Metrics
from twin.receiver.quality.delay import compute_dot_product

Mask = NDArray[np.bool_]

WINDOW_S = 8.0
# Audio is buffered until settling is evaluated, so limit the wait when the microphone is mostly off.
_MAX_WAIT_NS = 30 * SECOND
_FRAME_S = 0.05
_MIN_FRAMES = 4
_MAX_ONSET_S = 0.1
_MAX_GAP_S = 1.0  # Must span the interval between beats, because the error may occur only during beats.
# Power ratios: to the later error's 95th percentile, to its maximum, and between consecutive quarters.
_PERCENTILE_RATIO, _PEAK_RATIO, _DECAY_RATIO = 2.0, 4.0, 1.5
_RINGING_S = 0.1


class ProcessedBlock(Protocol):
    """An audio block after the DSP stages."""

    start_ns: int
    end_ns: int
    filtered_samples: F32 | None
    after_reset: bool


class SettlingMetrics(Metrics):
    """The startup transients that the other metrics exclude. All fields are None if there was none."""

    count: int | None = None
    """The number of starts (power-on and resets) that caused a transient."""
    duration_s: float | None = None
    """The duration of the longest transient."""
    peak_dbfs: float | None = None
    """The peak error during the transients, at the encoder input."""
    finished: bool | None = None
    """False if the error was still decaying at the end of the run, or at the next reset."""


class SettlingDetector:
    """Detect startup transients. `is_worn` maps (start_s, end_s) rows to whether the chest piece is on the body."""

    def __init__(self, rate_hz: float, delay_s: float, is_worn: Callable[[F64], Mask] | None = None) -> None:
        self._rate_hz, self._delay_s, self._is_worn = rate_hz, delay_s, is_worn
        self._frame_samples = max(2, round(_FRAME_S * rate_hz))
        self._buffered_blocks: list[tuple[ProcessedBlock, F32, F32 | None]] = []
        self._startup_s: float | None = None
        """The time of the power-on or reset whose transient is being evaluated."""
        self._is_decaying = False
        self._transient_spans_s: list[tuple[float, float]] = []
        self._peak_error, self._has_settled = 0.0, True

    @property
    def evaluated_until_s(self) -> float:
        """The time up to which settling has been evaluated."""
        return math.inf if self._startup_s is None else self._startup_s

    def process_blocks(self, blocks: Sequence[ProcessedBlock], ideal: F32) -> None:
        """Process consecutive `blocks`. `ideal` is the expected output of the DSP stages for them."""
        if self._startup_s is None and not any(block.after_reset for block in blocks):
            return
        for block, row in zip(blocks, ideal.reshape(len(blocks), -1), strict=True):
            if self._buffered_blocks and block.start_ns - self._buffered_blocks[0][0].start_ns > _MAX_WAIT_NS:
                self.flush()
            if block.after_reset:
                self.flush()
                self._startup_s = block.start_ns / SECOND
            if self._startup_s is not None:
                self._buffered_blocks.append((block, row, block.filtered_samples))
                if len(self._buffered_blocks) * row.size >= WINDOW_S * self._rate_hz:
                    self._evaluate_window(is_final=False)

    def flush(self) -> None:
        """Evaluate the buffered blocks without waiting for a full window."""
        if self._startup_s is not None:
            self._evaluate_window(is_final=True)

    def is_settled(self, spans_s: F64) -> Mask:
        starts_s, ends_s = np.array([(-1.0, -1.0), *self._transient_spans_s]).T
        transient_indexes = np.searchsorted(starts_s, spans_s[:, 0], "right") - 1
        return np.asarray(spans_s[:, 0] >= ends_s[transient_indexes])

    def is_worn(self, spans_s: F64) -> Mask:
        if self._is_worn is None:
            return np.ones(len(spans_s), bool)
        return self._is_worn(spans_s - (self._delay_s + _RINGING_S, 0))

    def compute_metrics(self) -> SettlingMetrics:
        self.flush()
        if not self._transient_spans_s:
            return SettlingMetrics()
        return SettlingMetrics(
            count=len(self._transient_spans_s),
            duration_s=max(end_s - start_s for start_s, end_s in self._transient_spans_s),
            peak_dbfs=20 * math.log10(self._peak_error),
            finished=self._has_settled,
        )

    def _evaluate_window(self, is_final: bool) -> None:
        entries, startup_s, was_decaying = self._buffered_blocks, self._startup_s, self._is_decaying
        self._buffered_blocks, self._startup_s, self._is_decaying = [], None, False
        spans_s = get_block_spans_s([block for block, _, _ in entries])
        rows = [
            (span_s[1], ideal, filtered)
            for (_, ideal, filtered), span_s, is_worn in zip(entries, spans_s, self.is_worn(spans_s), strict=True)
            if is_worn and filtered is not None
        ]
        if startup_s is None or not rows:
            return
        ends_s, ideal, filtered = zip(*rows, strict=True)
        signals = np.array([np.concatenate(ideal), np.concatenate(filtered)], np.float64)
        frame_count = signals.shape[1] // self._frame_samples
        if frame_count < _MIN_FRAMES or not np.isfinite(signals).all():
            return
        signals = signals[:, : frame_count * self._frame_samples]
        error = _compute_error(signals, fit_segment=signals[:, signals.shape[1] // 2 :])
        if is_decaying := _is_error_decaying(signals):
            unsettled_samples = signals.shape[1] // 2
        else:
            power = np.mean(error.reshape(frame_count, -1) ** 2, axis=1)
            unsettled_samples = self._count_unsettled_frames(power, was_decaying) * self._frame_samples
        if not unsettled_samples:
            return
        end_s = float(ends_s[(unsettled_samples - 1) // ideal[0].size])
        self._transient_spans_s[len(self._transient_spans_s) - was_decaying :] = [(startup_s, end_s)]
        self._peak_error = max(self._peak_error, float(np.abs(error[:unsettled_samples]).max()))
        if is_decaying and is_final:
            self._has_settled = False
        elif is_decaying:
            self._buffered_blocks = [entry for entry in entries if entry[0].end_ns / SECOND > end_s]
            self._startup_s, self._is_decaying = startup_s, True

    def _count_unsettled_frames(self, power: F64, was_decaying: bool) -> int:
        early_power, late_power = power[: power.size // 2], power[power.size // 2 :]
        high_indexes = np.flatnonzero(early_power > _PERCENTILE_RATIO * np.percentile(late_power, 95))
        frame_s = self._frame_samples / self._rate_hz
        start_s = _MAX_GAP_S if was_decaying else self._delay_s + _MAX_ONSET_S
        if not high_indexes.size or high_indexes[0] * frame_s > start_s:
            return 0
        gap_indexes = np.flatnonzero(np.diff(high_indexes) * frame_s > _MAX_GAP_S)
        frame_count = int(high_indexes[gap_indexes[0] if gap_indexes.size else -1]) + 1
        is_significant = early_power[:frame_count].max() > _PEAK_RATIO * late_power.max()
        return frame_count if is_significant or was_decaying else 0


def get_block_spans_s(blocks: Sequence[ProcessedBlock | None]) -> F64:
    """Return a (start_s, end_s) row for each block, with zeros for None."""
    starts_ns = [block.start_ns if block else 0 for block in blocks]
    ends_ns = [block.end_ns if block else 0 for block in blocks]
    return np.array([starts_ns, ends_ns], np.float64).T / SECOND


def _compute_error(pair: F64, fit_segment: F64) -> F64:
    """Return the test row of `pair` minus its reference row, using the gain and offset fitted on `fit_segment`."""
    means = fit_segment.mean(axis=1, keepdims=True)
    reference, test = fit_segment - means
    energy = compute_dot_product(reference, reference)
    gain = compute_dot_product(reference, test) / energy if energy else 0.0
    return np.asarray((pair[1] - means[1]) - gain * (pair[0] - means[0]))


def _is_error_decaying(pair: F64) -> bool:
    """Return whether the error power falls from each quarter of `pair` to the next, and tenfold overall."""
    powers = [np.mean(_compute_error(quarter, quarter) ** 2) for quarter in np.array_split(pair, 4, axis=1)]
    is_monotonic = all(previous > _DECAY_RATIO * current for previous, current in pairwise(powers))
    return bool(is_monotonic and powers[0] > 10 * powers[-1] > 0)
