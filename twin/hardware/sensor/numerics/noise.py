"""Spectrally shaped Gaussian noise, and the A-weighting used in datasheets."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from twin.core.arrays import F32, F64

MAX_AUDIO_HZ = 20_000.0
_FLICKER_FLOOR_HZ = 2.0


def compute_a_weighting(frequency_hz: F64) -> F64:
    """Return the power gain of the A curve of IEC 61672-1, which is 1 at 1 kHz."""
    f2 = frequency_hz**2
    poles = (f2 + 20.6**2) ** 2 * (f2 + 107.7**2) * (f2 + 737.9**2) * (f2 + 12194**2) ** 2
    gain: F64 = 10**0.2 * 12194.0**4 * f2**4 / poles
    return gain


def compute_flicker_density(frequency_hz: F64, corner_hz: float) -> F64:
    """Return the relative power density of white plus 1/f noise, constant below `_FLICKER_FLOOR_HZ`."""
    return np.asarray(1 + corner_hz / np.maximum(frequency_hz, _FLICKER_FLOOR_HZ))


def compute_chunk_samples(rate_hz: float) -> int:
    """Return the length of a `ShapedNoise` chunk: 0.4 to 0.9 s, for a resolution of 2 Hz."""
    return 7 << max(math.ceil(math.log2(rate_hz / 16)), 6)


class ShapedNoise:
    """Stationary noise with a one-sided power density, in chunks of a fixed length.

    Each chunk is the inverse FFT of a random spectrum, with an equal-power crossfade over an eighth of its length.
    The output does not depend on `batch_size`, the number of chunks generated at a time.
    """

    def __init__(self, density: Callable[[F64], F64], rate_hz: float, rng: np.random.Generator, batch_size: int = 1):
        self._chunk_samples = compute_chunk_samples(rate_hz)
        overlap = self._chunk_samples // 7
        size = self._chunk_samples + overlap
        frequency_hz = scipy.fft.rfftfreq(size, 1 / rate_hz)
        amplitude = np.sqrt(density(frequency_hz) * size * rate_hz / 4)
        amplitude[0] = 0
        ramp = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap)
        self._fade_in = np.sin(np.pi / 2 * ramp**2)
        self._chunks = self._generate_chunks(rng, np.repeat(amplitude, 2).astype(np.float32), batch_size)
        self._tail = next(self._chunks)[:overlap]

    @staticmethod
    def _generate_chunks(rng: np.random.Generator, amplitude: F32, batch_size: int) -> Iterator[F64]:
        while True:
            spectra = rng.standard_normal((batch_size, amplitude.size), np.float32)
            spectra *= amplitude
            yield from scipy.fft.irfft(spectra.view(np.complex64)).astype(np.float64)

    def generate_chunk(self) -> F64:
        chunk = next(self._chunks)
        head = chunk[: self._tail.size]
        head[:] = head * self._fade_in + self._tail * self._fade_in[::-1]
        self._tail = chunk[self._chunk_samples :]
        return chunk[: self._chunk_samples]
