"""Quantiles, and duration statistics in constant memory."""

from collections import Counter

import numpy as np

from twin.core.arrays import F64
from twin.core.clock import MS
from twin.core.findings import Metrics

_BINS_PER_E_FOLD = 10_000
_MIN_FLUSH_COUNT = 2000


def compute_quantiles(values: F64, *fractions: float) -> F64:
    """Return `np.quantile(values, fractions, axis=0)` in a fifth of the time. `values` must not contain NaN."""
    sorted_values, last_index, quantiles = np.sort(values, axis=0), len(values) - 1, []
    for fraction in fractions:
        index, weight = divmod(last_index * fraction, 1)
        low, high = sorted_values[int(index)], sorted_values[min(int(index) + 1, last_index)]
        quantiles.append(low + (high - low) * weight if weight < 0.5 else high - (high - low) * (1 - weight))
    return np.array(quantiles)


class DurationStatistics(Metrics):
    """`mean` and `max` are exact; `p99` is within 0.01 %."""

    mean: float | None = None
    p99: float | None = None
    max: float | None = None


class DurationHistogram:
    """A logarithmic histogram of durations. `add` buffers nanoseconds; call `flush` periodically to bin them."""

    def __init__(self) -> None:
        self._pending_ns: list[int] = []
        self.add = self._pending_ns.append
        self._bins: Counter[int] = Counter()
        self._total_ns = 0
        self._max_ns = 0

    def flush(self, min_count: int = _MIN_FLUSH_COUNT) -> None:
        if len(self._pending_ns) >= min_count:
            durations_ns = np.array(self._pending_ns)
            self._total_ns += sum(self._pending_ns)
            self._max_ns = max(self._max_ns, durations_ns.max().item())
            bins = np.ceil(np.log1p(durations_ns) * _BINS_PER_E_FOLD).astype(np.int64)
            bins, counts = np.unique(bins, return_counts=True)
            self._bins.update(dict(zip(bins.tolist(), counts.tolist(), strict=True)))
            self._pending_ns.clear()

    def summarize_ms(self) -> DurationStatistics:
        self.flush(min_count=1)
        count = self._bins.total()
        if not count:
            return DurationStatistics()
        bins, counts = np.array(sorted(self._bins.items())).T
        p99_bin = bins[np.searchsorted(np.cumsum(counts), 0.99 * count)]
        p99_ns = min(float(np.expm1(p99_bin / _BINS_PER_E_FOLD)), self._max_ns)
        return DurationStatistics(mean=self._total_ns / count / MS, p99=p99_ns / MS, max=self._max_ns / MS)
