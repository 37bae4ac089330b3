"""Meters that record clipping and aliasing while a sensor runs."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy

from twin.core.arrays import F64, I64
from twin.hardware.sensor.chain import ClippingEvent, SensorChain
from twin.hardware.sensor.numerics.noise import compute_chunk_samples


@dataclass
class ClippingStatistics:
    """Count and time span of the conversions that one element clipped, and its unclipped peak."""

    first_s: float
    last_s: float = 0.0
    count: int = 0
    peak: float = 0.0


@dataclass(frozen=True)
class PressureChunk:
    """A chunk of sound pressure at the microphone: the total, and the source's component."""

    total_pa: F64
    source_pa: F64


class ClippingMeter:
    """Counts, for one microphone, the conversions made while an element was at its limit."""

    def __init__(self, chain: SensorChain):
        self._chain = chain
        self._pending: list[ClippingEvent] = []
        self._previous = PressureChunk(np.zeros(0), np.zeros(0))
        self.peak_level = 0.0
        """The estimated unclipped peak at the converter."""
        self.peak_chunks = (self._previous, PressureChunk(np.zeros(1), np.zeros(1)))
        """The chunk before the peak, for filters to settle, and the chunk with the peak."""
        self.statistics_by_element: dict[int, ClippingStatistics] = {}
        """Clipping statistics by element index."""
        self.conversion_count = 0

    def add_chunk(self, clips: list[ClippingEvent], pressure: PressureChunk, output: F64) -> None:
        """Register a simulated chunk and its `clips`, which count only if they are later sampled."""
        self._pending += clips
        peak_level = max(float(output.max()), -float(output.min()))
        for clip in clips:
            element = self._chain.elements[clip.element_index]
            peak_level *= max(2 * clip.peak / (element.upper_limit - element.lower_limit), 1)
        if peak_level > self.peak_level:
            self.peak_level, self.peak_chunks = peak_level, (self._previous, pressure)
        self._previous = pressure

    def count_conversions(self, positions: F64, signal: F64, saturated: I64) -> None:
        """Count the conversions of `signal` at `positions`; `saturated` indexes those that the converter clipped."""
        self.conversion_count += positions.size
        if saturated.size:
            peak = float(np.abs(signal[saturated]).max())
            self._record_clipping(len(self._chain.elements) - 1, positions[saturated], peak)
        if self._pending:
            nearest = np.rint(positions).astype(np.int64)
            for clip in self._pending:
                self._record_clipping(clip.element_index, positions[np.isin(nearest, clip.sample_indexes)], clip.peak)
            self._pending = [clip for clip in self._pending if clip.sample_indexes[-1] >= nearest[-1]]

    def _record_clipping(self, element_index: int, positions: F64, peak: float) -> None:
        if positions.size:
            first_s, last_s = positions[[0, -1]] / self._chain.rate_hz
            statistics = self.statistics_by_element.setdefault(element_index, ClippingStatistics(first_s))
            statistics.last_s, statistics.peak = last_s, max(statistics.peak, peak)
            statistics.count += positions.size


class AliasingMeter:
    """Sums the spectrum at the ADC's input, without noise, over the chunks that were sampled."""

    def __init__(self, chain: SensorChain):
        self._chain = chain
        self._chunk_samples = size = compute_chunk_samples(chain.rate_hz)
        edge = np.sin(np.linspace(0, np.pi / 2, size // 8)) ** 2
        window = np.concatenate([edge, np.ones(size - 2 * edge.size), edge[::-1]])
        self._window = window * math.sqrt(2 / (size * float(window @ window)))
        frequency_hz = scipy.fft.rfftfreq(size, 1 / chain.rate_hz)
        self._first_bin = int(np.searchsorted(frequency_hz, chain.capture_rate_hz / 2, "right"))
        self.frequency_hz = frequency_hz[self._first_bin :]
        self._pending: deque[tuple[int, tuple[F64, F64]]] = deque()
        # Row 0 is the total sound, and row 1 the source alone.
        self._aliased_power = np.zeros((2, self.frequency_hz.size))
        self.max_aliased_power = 0.0  # maximum aliased power of one chunk, excluding the source
        self._chunk_count = 0

    def add_chunk(self, first_sample: int, total: F64, clean: F64) -> None:
        """Register a simulated chunk that starts at `first_sample`; it counts only if it is later sampled."""
        self._pending.append((first_sample, (total, clean)))

    def accumulate_span(self, first_position: float, last_position: float) -> None:
        """Accumulate the chunks that overlap a contiguous capture from `first_position` to `last_position`."""
        while self._pending and self._pending[0][0] <= last_position:
            first_sample, signals = self._pending.popleft()
            if first_sample + self._chunk_samples > first_position:
                spectra = scipy.fft.rfft(np.multiply(signals, self._window, dtype=np.float32))
                power = np.abs(spectra[:, self._first_bin :]) ** 2
                total_power, source_power = power.sum(axis=1).tolist()
                self._aliased_power += power
                self.max_aliased_power = max(self.max_aliased_power, total_power - source_power)
                self._chunk_count += 1

    def compute_mean_spectra(self) -> F64:
        """Return the mean power at each of `frequency_hz`, in rows for the total sound and the source alone."""
        return self._aliased_power / max(self._chunk_count, 1)
