"""Band-limited interpolation of uniformly sampled signals at fractional positions."""

import math
from collections import deque
from functools import lru_cache

import numpy as np
import scipy

from twin.core.arrays import F64
from twin.core.jit import kernel

_PHASE_COUNT = 4096
_KAISER_BETA = 7.5


class Interpolator:
    """A polyphase windowed-sinc interpolator. If `exact`, integer positions return the samples unchanged.

    It needs `margin_samples` on either side of a position.
    """

    def __init__(self, table: F64, *, exact: bool):
        self._table, self._exact = table, exact
        self.margin_samples: int = table.shape[1] // 2 + 1

    def sample(self, samples: F64, first_sample: int, positions: F64) -> F64:
        """Return the signal at `positions`, where `samples[0]` has the position `first_sample`."""
        out = np.empty(positions.size)
        if not _interpolate(self._table, self._exact, samples, first_sample, positions, out):
            first, last = first_sample + self.margin_samples, first_sample + samples.size - self.margin_samples
            raise ValueError(f"positions must be between {first} and {last}.")
        return out


@lru_cache(maxsize=1)
def get_interpolator() -> Interpolator:
    """Return the interpolator that passes frequencies below 0.4 of the sample rate, with no anti-aliasing."""
    return Interpolator(_build_sinc_table(12, 1, _PHASE_COUNT), exact=True)


@lru_cache(maxsize=4)
def get_antialiasing_interpolator(oversampling: float) -> Interpolator:
    """Return a zero-delay interpolator with an anti-aliasing filter for decimation by `oversampling`."""
    half_width, phase_count = 2 * math.ceil(12 * oversampling), math.ceil(_PHASE_COUNT / oversampling)
    return Interpolator(_build_sinc_table(half_width, 1 / oversampling, phase_count), exact=False)


def _build_sinc_table(half_width: int, cutoff: float, phase_count: int) -> F64:
    # The kernel is an even function, so only one half is computed.
    offsets = np.arange(half_width * phase_count + 1) / phase_count
    half_kernel = np.sinc(cutoff * offsets) * scipy.special.i0(_KAISER_BETA * np.sqrt(1 - (offsets / half_width) ** 2))
    tap_offsets = np.arange(1 - half_width, half_width + 1) * phase_count
    table: F64 = half_kernel[np.abs(tap_offsets - np.arange(phase_count)[:, None])]
    table /= table.sum(axis=1, keepdims=True)
    return table


@kernel
def _interpolate(table: F64, exact: bool, samples: F64, first_sample: int, positions: F64, out: F64) -> bool:
    """Fill `out` and return True, or return False if a position is too near an end of `samples`."""
    phase_count, width = table.shape
    lowest, highest = first_sample + width // 2 + 1, first_sample + samples.size - width // 2 - 1
    for n in range(positions.size):
        if not lowest <= positions[n] <= highest:
            return False
        position = positions[n] + 0.5 / phase_count
        sample_index = math.floor(position)
        phase = int((position - sample_index) * phase_count)
        if exact and phase == 0:
            out[n] = samples[sample_index - first_sample]
            continue
        weights, neighbors = table[phase], samples[sample_index - first_sample - width // 2 + 1 :]
        # Four accumulators avoid a serial dependency between the additions.
        a = b = c = d = 0.0
        for group in range(width // 4):
            k = 4 * group
            a += weights[k] * neighbors[k]
            b += weights[k + 1] * neighbors[k + 1]
            c += weights[k + 2] * neighbors[k + 2]
            d += weights[k + 3] * neighbors[k + 3]
        out[n] = (a + b) + (c + d)
    return True


class SignalBuffer:
    """Buffers the chunks of a signal that are still needed. The signal is zero before its start."""

    def __init__(self, lag_samples: int = 0):
        self._lag_samples = lag_samples
        self._chunks: deque[tuple[int, F64]] = deque()
        self._last_read_chunk: tuple[int, F64] = 0, np.zeros(0)  # most reads hit the same chunk as the previous read

    def append(self, first_sample: int, samples: F64) -> None:
        """Append `samples`, the output of a filter with delay `lag_samples` for the input from `first_sample`."""
        self._chunks.append((first_sample - self._lag_samples, samples))

    def discard_before(self, position: float) -> None:
        while self._chunks and self._chunks[0][0] + self._chunks[0][1].size <= position:
            self._chunks.popleft()

    def read(self, positions: F64, sampler: Interpolator) -> F64:
        start = math.floor(positions.item(0)) - sampler.margin_samples
        stop = math.ceil(positions.item(-1)) + sampler.margin_samples
        first_sample, samples = self._last_read_chunk
        if first_sample <= start and stop <= first_sample + samples.size:
            return sampler.sample(samples, first_sample, positions)
        parts = [np.zeros(min(stop, -self._lag_samples) - start)] if start < -self._lag_samples else []
        for first_sample, samples in self._chunks:
            if first_sample <= start and stop <= first_sample + samples.size:
                self._last_read_chunk = first_sample, samples
                return sampler.sample(samples, first_sample, positions)
            if first_sample < stop and first_sample + samples.size > start:
                parts.append(samples[max(start - first_sample, 0) : stop - first_sample])
        span = np.concatenate(parts) if parts else np.zeros(0)
        if span.size != stop - start:
            raise ValueError(f"samples {start} to {stop} are outside the buffered span around the last conversion.")
        return sampler.sample(span, start, positions)
