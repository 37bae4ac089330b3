"""Supply ripple, coupled into the microphone and filtered by the path to the converter."""

import math
from collections.abc import Callable

import numpy as np

from twin.acoustics.levels import to_amplitude_ratio
from twin.core.arrays import F64
from twin.hardware.sensor.chain import SensorChain
from twin.hardware.sensor.numerics.filters import Filter
from twin.hardware.sensor.numerics.interpolation import get_interpolator

_SETTLING_S = 0.5
_BUFFER_SAMPLES = 4096
# Variations slower than this, such as battery sag, are inaudible and excluded from the ripple power.
_POWER_WINDOW_S = 0.1


class Ripple:
    """Filters supply ripple separately from the sound, because the rail cannot be simulated ahead of time.

    The ripple is delayed by the filter's look-ahead of 1 to 4 ms.
    """

    def __init__(self, chain: SensorChain, rejection_db: float, sample_ripple_v: Callable[[F64], F64]):
        self._chain, self._sample_ripple_v = chain, sample_ripple_v
        self._gain = to_amplitude_ratio(-rejection_db)
        self._interpolator = get_interpolator()
        self._filter = Filter(*chain.filter_designs[1:])
        self._lookahead_samples = self._interpolator.margin_samples + self._filter.lag_samples
        # The filter's output for inputs before `_next_sample` is in `_buffer[:_buffered_count]`.
        self._buffer = np.zeros(self._lookahead_samples)
        self._buffered_count, self._next_sample = self._buffer.size, 0
        self._window_chunks: list[F64] = []
        self._measured_count = self._conversion_count = 0
        self._energy = 0.0

    def read(self, positions: F64) -> F64:
        """Return the ripple at the converter for sample `positions`, which must have no long gap."""
        rate_hz, lookahead_samples, start = self._chain.rate_hz, self._lookahead_samples, positions.item(0)
        settling_start = math.floor(start - _SETTLING_S * rate_hz)
        if settling_start > self._next_sample:
            self._filter = Filter(*self._chain.filter_designs[1:])
            self._buffered_count, self._next_sample = 0, settling_start
        stop = math.ceil(positions.item(-1)) + lookahead_samples
        if stop > self._next_sample:
            times_s = np.arange(self._next_sample - lookahead_samples, stop - lookahead_samples, dtype=np.float64)
            times_s /= rate_hz
            if self._next_sample < lookahead_samples:
                times_s = np.maximum(times_s, 0)
            self._filter.process(self._gain * self._sample_ripple_v(times_s), self._reserve_buffer(times_s.size))
            self._next_sample = stop
        first_sample = self._next_sample - self._filter.lag_samples - self._buffered_count
        ripple = self._interpolator.sample(self._buffer[: self._buffered_count], first_sample, positions)
        self._window_chunks.append(ripple)
        self._conversion_count += ripple.size
        if self._conversion_count - self._measured_count >= _POWER_WINDOW_S * self._chain.capture_rate_hz:
            window = np.concatenate(self._window_chunks)
            self._energy += float(window.var()) * window.size
            self._window_chunks, self._measured_count = [], self._conversion_count
        return ripple

    def _reserve_buffer(self, sample_count: int) -> F64:
        """Return a buffer slice for `sample_count` new outputs, retaining the history that interpolation needs."""
        if self._buffered_count + sample_count > self._buffer.size:
            history = self._buffer[: self._buffered_count][-3 * self._interpolator.margin_samples :]
            self._buffer = np.concatenate([history, np.empty(max(sample_count, _BUFFER_SAMPLES))])
            self._buffered_count = history.size
        self._buffered_count += sample_count
        return self._buffer[self._buffered_count - sample_count : self._buffered_count]

    @property
    def power(self) -> float:
        """The mean power in the samples so far, in full scales squared."""
        return self._energy / max(self._measured_count, 1)
