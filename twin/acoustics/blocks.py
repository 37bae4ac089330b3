"""Infinite signals as iterators of sample blocks.

Each producer chooses its block lengths, and only a `BlockReader` re-chunks them for a consumer, so the output is
bit-identical for any read size. A producer can be read ahead, which lets a filter compensate for its delay.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import soxr

from twin.core.arrays import C128, F64

Blocks = Iterator[F64]
Response = Callable[[F64], C128]

BLOCK_SAMPLES = 8192
MIN_FIT_HZ = 5.0
MAX_FIR_DURATION_S = 4.0
_MIN_FFT_SIZE = 2048


class BlockReader:
    """Re-chunks an infinite signal into the sample counts passed to `read`."""

    def __init__(self, blocks: Blocks):
        self._blocks = blocks
        self._buffer: F64 = np.empty(0)

    def read(self, sample_count: int) -> F64:
        chunks = []
        while sample_count > self._buffer.size:
            chunks.append(self._buffer)
            sample_count -= self._buffer.size
            self._buffer = next(self._blocks)
        final_chunk, self._buffer = self._buffer[:sample_count], self._buffer[sample_count:]
        return np.concatenate([*chunks, final_chunk]) if chunks else final_chunk


@dataclass(frozen=True)
class Fir:
    """An impulse response; `lead_samples` is the index in `taps` of time zero."""

    taps: F64
    lead_samples: int = 0


def design_fir(response: Response, rate_hz: float) -> Fir:
    """Return the shortest power-of-two FIR that matches the gain and phase of `response`.

    The error is within 0.2 % (or 80 dB below the peak) from 5 Hz to 0.9 of Nyquist, unless that needs
    more than `MAX_FIR_DURATION_S` of taps.
    """
    tap_count = max(64, _round_up_to_power_of_two(rate_hz / 64))
    while True:
        frequency_hz = np.fft.rfftfreq(4 * tap_count, 1 / rate_hz).astype(np.float64)
        # A spring's impedance is infinite at exactly 0 Hz, so evaluate the limit instead.
        target = response(np.maximum(frequency_hz, 1e-6))
        lead_samples = tap_count // 4
        taps = np.roll(np.fft.irfft(target), lead_samples)[:tap_count]
        taper = np.sin(np.linspace(0, np.pi / 2, tap_count // 8)) ** 2
        taps[: taper.size] *= taper
        taps[-taper.size :] *= taper[::-1]
        fir_response = np.fft.rfft(np.roll(np.pad(taps, (0, 3 * tap_count)), -lead_samples))
        in_band = (frequency_hz >= MIN_FIT_HZ) & (frequency_hz <= 0.45 * rate_hz)
        tolerance = 2e-3 * np.abs(target) + 1e-4 * np.abs(target).max()
        if np.all((np.abs(fir_response - target) <= tolerance)[in_band]) or tap_count >= MAX_FIR_DURATION_S * rate_hz:
            return Fir(taps, lead_samples)
        tap_count *= 2


def convolve(blocks: Blocks, fir: Fir) -> Blocks:
    """Filter by overlap-save. The signal is zero before its first sample."""
    overlap = fir.taps.size - 1
    fft_size = max(_MIN_FFT_SIZE, _round_up_to_power_of_two(3 * overlap))
    hop_samples = fft_size - overlap
    spectrum = scipy.fft.rfft(fir.taps, fft_size)
    reader = BlockReader(blocks)
    # Several short transforms in one call are faster than one long one: SciPy does two at a time.
    buffer = np.zeros(overlap + hop_samples * 2 * math.ceil(BLOCK_SAMPLES / fft_size / 2))
    windows = np.lib.stride_tricks.sliding_window_view(buffer, fft_size)[::hop_samples]
    skip_count = fir.lead_samples
    while True:
        buffer[:overlap] = buffer[buffer.size - overlap :]
        buffer[overlap:] = reader.read(buffer.size - overlap)
        spectra = scipy.fft.rfft(windows)
        spectra *= spectrum
        yield scipy.fft.irfft(spectra, overwrite_x=True)[:, overlap:].ravel()[skip_count:]
        skip_count = 0


def apply_response(blocks: Blocks, response: Response | None, rate_hz: float) -> Blocks:
    """Filter `blocks` by `response` with no added delay; return them unchanged if `response` is None."""
    return blocks if response is None else convolve(blocks, design_fir(response, rate_hz))


def resample(blocks: Blocks, from_hz: float, to_hz: float) -> Blocks:
    """Resample from `from_hz` to `to_hz` without delay, removing content above the lower Nyquist frequency."""
    if from_hz == to_hz:
        yield from blocks
        return
    stream = soxr.ResampleStream(from_hz, to_hz, 1, dtype="float64")
    reader = BlockReader(blocks)
    chunk_samples = math.ceil(from_hz / 2)
    while True:
        yield stream.resample_chunk(reader.read(chunk_samples))


def generate_white_noise(rng: np.random.Generator) -> Blocks:
    while True:
        yield rng.standard_normal(BLOCK_SAMPLES)


def generate_shaped_noise(rng: np.random.Generator, gain: Callable[[F64], F64], rate_hz: float) -> Blocks:
    """Return Gaussian noise of RMS 1 whose amplitude spectrum follows `gain`, to about 4 Hz."""
    tap_count = _round_up_to_power_of_two(rate_hz / 4)
    frequency_hz = np.fft.rfftfreq(tap_count, 1 / rate_hz).astype(np.float64)
    taps = np.fft.fftshift(np.fft.irfft(gain(frequency_hz))) * np.hanning(tap_count)
    # With all taps ahead of time zero, the noise is at full strength from its first sample.
    return convolve(generate_white_noise(rng), Fir(taps / np.linalg.norm(taps), tap_count - 1))


def compute_bandpass_gain(frequency_hz: F64, low_hz: float, high_hz: float, order: float = 2) -> F64:
    """Return the magnitude of a Butterworth high-pass at `low_hz` and low-pass at `high_hz`, each of `order`."""
    highpass_term = (frequency_hz / low_hz) ** (2 * order)
    return np.asarray(np.sqrt(highpass_term / (1 + highpass_term) / (1 + (frequency_hz / high_hz) ** (2 * order))))


def mix_events(events: Iterable[tuple[int, F64]]) -> Blocks:
    """Sum an infinite sequence of (start sample, waveform) `events`, sorted by start sample."""
    buffer_start = 0
    pending_samples = np.zeros(0)
    for event_start, waveform in events:
        offset = event_start - buffer_start
        buffer = np.zeros(max(pending_samples.size, offset + waveform.size))
        buffer[: pending_samples.size] = pending_samples
        buffer[offset : offset + waveform.size] += waveform
        yield buffer[:offset]
        buffer_start, pending_samples = event_start, buffer[offset:]


def apply_gain(blocks: Blocks, gain: float) -> Blocks:
    return (block * gain for block in blocks)


def mix_signals(signals: Sequence[Blocks]) -> Blocks:
    """Sum `signals`. An empty sequence gives silence."""
    readers = [BlockReader(signal) for signal in signals]
    while True:
        mixed_block = np.zeros(BLOCK_SAMPLES)
        for reader in readers:
            mixed_block += reader.read(BLOCK_SAMPLES)
        yield mixed_block


def split_signal(blocks: Blocks) -> tuple[Blocks, Blocks]:
    """Return two copies of `blocks`, buffering only the blocks that one copy has not yet read.

    `itertools.tee` would free its blocks only in groups of several dozen.
    """

    def iter_branch(queue: deque[F64], other_queue: deque[F64]) -> Blocks:
        while True:
            if not queue:
                queue.append(next(blocks))
                other_queue.append(queue[0].copy())
            yield queue.popleft()

    first_queue: deque[F64] = deque()
    second_queue: deque[F64] = deque()
    return iter_branch(first_queue, second_queue), iter_branch(second_queue, first_queue)


def _round_up_to_power_of_two(minimum: float) -> int:
    return 1 << math.ceil(math.log2(max(minimum, 2)))
