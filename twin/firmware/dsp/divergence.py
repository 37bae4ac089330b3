"""Monitors a stage for convergence and divergence. It runs only in the simulation and is not exported."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twin.core.arrays import F32, F64
from twin.core.jit import kernel
from twin.firmware.dsp.adaptive import AdaptiveFilter
from twin.firmware.dsp.stage import Stage

_INITIAL_INTERVAL_S = 0.01
_MAX_SNAPSHOTS = 400


@kernel
def add_energies(samples: F32, out: F32, weights: F32, energies: F64) -> None:
    """Accumulate the energies of `samples` and `out` in `energies[:2]`. Set `energies[2]` to that of `weights`."""
    for n in range(out.size):
        energies[0] += np.float64(samples[n]) ** 2
        energies[1] += np.float64(out[n]) ** 2
    energies[2] = 0
    for weight in weights:
        energies[2] += np.float64(weight) ** 2


@kernel
def find_divergence_index(samples: F32, out: F32, ratio: float, peak: F64) -> int:
    """Return the index of the first output that is NaN or at least `ratio` times the input's running `peak`, or -1."""
    for n in range(out.size):
        if abs(samples[n]) > peak[0]:
            peak[0] = abs(samples[n])
        if not abs(out[n]) < ratio * peak[0]:
            return n
    return -1


@dataclass(frozen=True)
class Convergence:
    """An adaptive filter's history. `mean_squares` has an input and an output row, per interval ending at `time_s`."""

    time_s: F64
    mean_squares: F64
    weights: F64
    """The Euclidean norm of the filter weights at each `time_s`."""
    diverged_s: float | None


class DivergenceMonitor:
    """Wraps a stage's `process` and records the first diverged sample as (index, value).

    For an adaptive stage it also records `snapshots` of (sample count, cumulative input energy, cumulative output
    energy, energy of the weights). Every second snapshot is dropped when there are more than `_MAX_SNAPSHOTS`.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.divergence: tuple[int, float] | None = None
        self._sample_count = 0
        self._peak = np.ones(1)
        self.snapshots: list[tuple[float, ...]] = [(0.0, 0.0, 0.0, 0.0)]
        self._energies = np.zeros(3)
        self._interval_samples = _INITIAL_INTERVAL_S * stage.context.rate_hz

    def process(self, block: F32, reference: F32 | None = None) -> F32:
        out = self.stage.process(block, reference)
        if self.divergence is None:
            index = find_divergence_index(block, out, self.stage.divergence_ratio, self._peak)
            if index >= 0:
                self.divergence = self._sample_count + index, float(out[index])
        self._sample_count += block.size
        if isinstance(self.stage, AdaptiveFilter):
            add_energies(block, out, self.stage.weights, self._energies)
            if self._sample_count >= self.snapshots[-1][0] + self._interval_samples:
                self._record_snapshot()
        return out

    def _record_snapshot(self) -> None:
        self.snapshots.append((self._sample_count, *self._energies.tolist()))
        if len(self.snapshots) > _MAX_SNAPSHOTS:
            self.snapshots = self.snapshots[::2]
            self._interval_samples = self.snapshots[1][0]

    def compute_convergence(self, to_seconds: Callable[[int], float], factor: int) -> Convergence:
        """Return the recorded history. `to_seconds` takes a sample index at `factor` times the stage's rate."""
        sample_counts, *energies, weight_energies = np.array(self.snapshots).T
        with np.errstate(invalid="ignore"):
            mean_squares = np.diff(energies) / np.diff(sample_counts)
        time_s = np.array([to_seconds(factor * int(count) - 1) for count in sample_counts[1:]])
        diverged_s = to_seconds(factor * self.divergence[0]) if self.divergence else None
        return Convergence(time_s, mean_squares, np.sqrt(weight_energies[1:]), diverged_s)
