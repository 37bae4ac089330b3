"""A measured current trace of any length, reduced to a few megabytes.

The overview includes every sample, in bins that widen with the trace's length. Excerpts retain full
resolution: all of a short trace, or evenly spaced segments of a long one.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.core.text import open_input, warn_input
from twin.formats.current_trace_binary import JLS_MAGIC, ZIP_MAGIC, iter_jls_samples, iter_ppk2_samples
from twin.formats.current_trace_table import TraceChunk, read_otii_voltage_v, read_trace_table

MIN_STEP_S = 50e-6
"""Shorter sample periods are averaged to about this, a third of the gap between two Bluetooth packets."""
_OVERVIEW_BINS = 1 << 16
_EXCERPT_BINS = 1 << 17
_MAX_EXCERPTS = 8
_MAX_BINS = 1 << 35
_MIN_POWERED_V = 0.5
_GAP_STEPS = 1.75


@dataclass(frozen=True)
class TraceSegment:
    """Mean currents in bins of `step_s`. A bin whose samples were lost is NaN."""

    start_s: float
    step_s: float
    current_ma: F64

    @property
    def end_s(self) -> float:
        return self.start_s + self.step_s * len(self.current_ma)

    def slice_time(self, start_s: float, end_s: float) -> TraceSegment:
        """Return the bins that lie entirely between `start_s` and `end_s`."""
        start = max(0, math.ceil((start_s - self.start_s) / self.step_s - 1e-6))
        end = max(start, math.floor((min(end_s, self.end_s) - self.start_s) / self.step_s + 1e-6))
        return TraceSegment(self.start_s + start * self.step_s, self.step_s, self.current_ma[start:end])


@dataclass(frozen=True)
class CurrentTrace:
    """A reduced trace. Times are relative to the first sample, and `voltage_v` is None if the file has none."""

    path: Path
    tool: str
    rate_hz: float
    duration_s: float
    lost_s: float
    voltage_v: float | None
    excerpts: tuple[TraceSegment, ...]
    overview: TraceSegment
    measured_s: F64
    """The time covered by samples in each bin of `overview`."""

    def compute_mean_ma(self, start_s: float = 0.0, end_s: float = math.inf) -> float:
        """Return the mean current between `start_s` and `end_s`, at the resolution of `overview`."""
        segment = self.overview.slice_time(start_s, end_s if end_s < self.duration_s else math.inf)
        weights = self.measured_s[round(segment.start_s / segment.step_s) :][: len(segment.current_ma)]
        return float(np.nan_to_num(segment.current_ma) @ weights / weights.sum())


def read_current_trace(
    path: Path, rate_hz: float | None = None, progress: Callable[[float], None] | None = None
) -> CurrentTrace:
    """Read a table, a `.ppk2` or `.jls` file, or the directory of an Otii export.

    `rate_hz` is used if the table has no time column. `progress` receives the fraction read so far.
    """
    if path.is_dir():
        path = next(iter(sorted(path.glob("Main current*.csv"))), path)
    with open_input(path, regular=True) as file:
        magic = file.read(8)
        file.seek(0)
        chunks: Iterable[TraceChunk]
        if magic.startswith(ZIP_MAGIC):
            tool, chunks = "PPK2", iter_ppk2_samples(path, file)
        elif magic.startswith(JLS_MAGIC):
            tool, chunks = "Joulescope", iter_jls_samples(path)
        else:
            tool, chunks = read_trace_table(path, file, rate_hz)
        reducer = _TraceReducer(path)
        for chunk in chunks:
            reducer.add_chunk(chunk)
            if progress:
                progress(chunk.fraction_read)
    return reducer.build_trace(tool, read_otii_voltage_v(path) if tool == "Otii" else None)


class _TraceReducer:
    """Bins samples with a zero-order hold. With uniform sampling, an interval over `_GAP_STEPS` periods is a gap."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._pending_rows = np.empty((2, 0))
        self._origin_s = self._sample_s = self._step_s = self._end_s = 0.0
        self._is_uniform = True
        self._overview = np.zeros((2, _OVERVIEW_BINS))
        """Row 0 is the charge in each bin and row 1 the time covered by samples, as in each excerpt."""
        self._overview_steps = 1
        self._excerpts: dict[int, F64] = {}
        self._stride = 1
        self._voltage_sum_v, self._voltage_count = 0.0, 0

    def add_chunk(self, chunk: TraceChunk) -> None:
        if chunk.voltage_v is not None:
            powered_v = chunk.voltage_v[chunk.voltage_v > _MIN_POWERED_V]
            self._voltage_sum_v += float(powered_v.sum())
            self._voltage_count += len(powered_v)
        rows = np.array([chunk.time_s, chunk.current_ma])[:, np.isfinite(chunk.time_s)]
        rows = np.hstack([self._pending_rows, rows])
        if (backward_steps := np.flatnonzero(np.diff(rows[0]) < 0)).size:
            raise InputError(
                f"{self._path}: time goes back from {rows[0, backward_steps[0]]:.9g} to "
                f"{rows[0, backward_steps[0] + 1]:.9g} s. Save each recording in a separate file."
            )
        # The samples at the last timestamp stay pending, because the next timestamp gives their duration.
        pending_start = int(np.searchsorted(rows[0], rows[0, -1])) if rows.size else 0
        self._pending_rows = rows[:, pending_start:]
        if pending_start:
            self._accumulate_samples(rows[0, : pending_start + 1], rows[1, :pending_start])
        elif self._pending_rows.shape[1] > _EXCERPT_BINS:
            raise InputError(
                f"{self._path}: over {_EXCERPT_BINS:,} rows share one timestamp. Export it with more digits."
            )

    def _accumulate_samples(self, edges_s: F64, current_ma: F64) -> None:
        if not self._step_s:
            self._choose_step(edges_s)
        if self._is_uniform and not np.diff(edges_s).all():
            timestamps_s, first_indexes = np.unique(edges_s, return_index=True)  # The timestamps are rounded.
            edges_s = np.interp(np.arange(len(edges_s)), first_indexes, timestamps_s)
        edges_s = edges_s - self._origin_s
        if edges_s[-1] > _MAX_BINS * self._step_s:
            raise InputError(
                f"{self._path}: its time jumps to {edges_s[-1]:.3g} s after the start. "
                "Check the column of time, and its unit."
            )
        lengths_s = np.diff(edges_s)
        gaps = np.flatnonzero(self._is_uniform & (lengths_s > _GAP_STEPS * self._sample_s))
        edges_s = np.insert(edges_s, gaps + 1, edges_s[gaps] + self._sample_s)
        current_ma = np.insert(current_ma, gaps + 1, np.nan)
        is_valid = np.isfinite(current_ma)
        lengths_s = np.diff(edges_s) * is_valid
        sums = np.zeros((2, len(edges_s)))
        np.cumsum([np.where(is_valid, current_ma, 0) * lengths_s, lengths_s], axis=1, out=sums[:, 1:])
        self._end_s = float(edges_s[-1])
        self._update_overview(edges_s, sums)
        self._update_excerpts(edges_s, sums)

    def _choose_step(self, edges_s: F64) -> None:
        intervals_s = np.diff(np.unique(edges_s))
        median_s = float(np.median(intervals_s))
        is_near_median = np.abs(intervals_s - median_s) < 0.6 * median_s
        self._is_uniform = bool(is_near_median.mean() > 0.9)
        self._origin_s = float(edges_s[0])
        if self._is_uniform:
            self._sample_s = float(intervals_s[is_near_median].mean()) * len(intervals_s) / (len(edges_s) - 1)
            self._step_s = self._sample_s * max(1, round(MIN_STEP_S / self._sample_s))
        else:  # One row per level change, or a logger with irregular timing.
            self._sample_s = float(intervals_s.mean())
            self._step_s = max(MIN_STEP_S, float(np.quantile(intervals_s, 0.1)))

    def _update_overview(self, edges_s: F64, sums: F64) -> None:
        while edges_s[-1] > _OVERVIEW_BINS * self._overview_steps * self._step_s:
            merged_bins = self._overview.reshape(2, -1, 2).sum(axis=2)
            self._overview = np.hstack([merged_bins, np.zeros_like(merged_bins)])
            self._overview_steps *= 2
        _add_to_bins(self._overview, 0.0, self._overview_steps * self._step_s, edges_s, sums)

    def _update_excerpts(self, edges_s: F64, sums: F64) -> None:
        length_s = _EXCERPT_BINS * self._step_s
        first_index, last_index = int(edges_s[0] / length_s), int(edges_s[-1] / length_s)
        while last_index // self._stride >= _MAX_EXCERPTS:
            self._stride *= 2
            self._excerpts = {index: excerpt for index, excerpt in self._excerpts.items() if not index % self._stride}
        for index in range(first_index + -first_index % self._stride, last_index + 1, self._stride):
            if index not in self._excerpts:
                self._excerpts[index] = np.zeros((2, _EXCERPT_BINS))
            _add_to_bins(self._excerpts[index], index * length_s, self._step_s, edges_s, sums)

    def build_trace(self, tool: str, voltage_v: float | None) -> CurrentTrace:
        if self._step_s:
            time_s, current_ma = self._pending_rows
            edges_s = time_s[0] + np.arange(len(time_s) + 1) * self._sample_s * self._is_uniform
            self._accumulate_samples(edges_s, current_ma)
        charge_mc, measured_s = self._overview.sum(axis=1).tolist()
        if not measured_s:
            raise InputError(f"{self._path} has under two samples. Check that it was saved in full.")
        sign = math.copysign(1, charge_mc)
        if sign < 0:
            warn_input(f"{self._path}: the mean current is negative, so its sign was inverted.")

        def build_segment(start_s: float, step_s: float, sums: F64, min_coverage: float) -> TraceSegment:
            sums = sums[:, : max(0, math.ceil((self._end_s - start_s) / step_s - 1e-3))]
            means = np.full(sums.shape[1], np.nan)
            np.divide(sign * sums[0], sums[1], out=means, where=sums[1] > min_coverage * step_s)
            return TraceSegment(start_s, step_s, means)

        runs: dict[int, list[F64]] = {}
        for index, sums in sorted(self._excerpts.items()):
            runs.setdefault(0 if self._stride == 1 else index, []).append(sums)
        overview = build_segment(0.0, self._overview_steps * self._step_s, self._overview, 0.0)
        return CurrentTrace(
            self._path,
            tool,
            1 / self._sample_s,
            self._end_s,
            max(0.0, self._end_s - measured_s),
            self._voltage_sum_v / self._voltage_count if self._voltage_count else voltage_v,
            tuple(
                build_segment(index * _EXCERPT_BINS * self._step_s, self._step_s, np.hstack(run), 0.5)
                for index, run in runs.items()
            ),
            overview,
            self._overview[1, : len(overview.current_ma)],
        )


def _add_to_bins(bins: F64, start_s: float, step_s: float, edges_s: F64, sums: F64) -> None:
    """Add the increase of the cumulative `sums` within each bin to `bins`."""
    start_index = max(0, math.floor((edges_s[0] - start_s) / step_s))
    end_index = min(bins.shape[1], math.ceil((edges_s[-1] - start_s) / step_s))
    if start_index < end_index:
        bin_edges_s = start_s + step_s * np.arange(start_index, end_index + 1)
        for row, cumulative_sum in zip(bins, sums, strict=True):
            row[start_index:end_index] += np.diff(np.interp(bin_edges_s, edges_s, cumulative_sum))
