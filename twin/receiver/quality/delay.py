"""Estimate and remove a constant fractional delay between two signals."""

import math

import numpy as np
import scipy

from twin.core.arrays import F64
from twin.receiver.quality.kernels import accumulate_correlation

SEARCH_S = 10.0
MIN_CORRELATION = 0.3

# A Kaiser-windowed sinc whose error is under -120 dB up to 0.85 of the Nyquist frequency.
_HALF_TAPS = 32
_KAISER_BETA = 14.0


def compute_dot_product(a: F64, b: F64) -> float:
    """Return the dot product. Unlike BLAS, einsum sums in the same order for any number of threads."""
    return float(np.einsum("i,i", a, b))


def design_interpolator(delay: float) -> tuple[int, F64]:
    """Return `(offset, taps)` such that y(n + delay) is the sum of taps[k] * y[n + offset + k]."""
    integer_delay = math.floor(delay)
    if delay == integer_delay:
        return integer_delay, np.ones(1)
    distance = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1) - (delay - integer_delay)
    taps = np.sinc(distance) * scipy.special.i0(_KAISER_BETA * np.sqrt(1 - (distance / _HALF_TAPS) ** 2))
    return integer_delay + 1 - _HALF_TAPS, taps / taps.sum()


def estimate_delay(block: F64, max_delay_samples: float) -> float | None:
    """Return the lag of the test row, within ±`max_delay_samples`, that best matches the reference row.

    Return None if the rows are too short, silent or uncorrelated.
    """
    max_lag = min(math.ceil(max_delay_samples), block.shape[1] // 4 - _HALF_TAPS)
    if max_lag < 1:
        return None
    margin = max_lag + _HALF_TAPS
    reference = block[0, margin:-margin] - block[0, margin:-margin].mean()
    test = block[1] - block[1].mean()
    length = reference.size
    sums = np.concatenate([[0.0], np.cumsum(test)])
    square_sums = np.concatenate([[0.0], np.cumsum(test * test)])
    # Normalise each lag by the energy in its window; otherwise edge effects would bias a broad peak.
    energies = square_sums[length:] - square_sums[:-length] - (sums[length:] - sums[:-length]) ** 2 / length
    scale = math.sqrt(compute_dot_product(reference, reference))
    if not scale or energies.min() <= 1e-9 * square_sums[-1]:
        return None
    products = scipy.signal.fftconvolve(test, reference[::-1], "valid") / scale

    def compute_residual(delay: float) -> float:
        offset, taps = design_interpolator(delay)
        span = slice(margin + offset, margin + offset + taps.size)
        return 1 - compute_dot_product(taps, products[span]) ** 2 / compute_dot_product(taps, energies[span])

    def optimize_lag(index: int) -> float:
        lag = index - max_lag
        if compute_residual(lag) < 1e-12:
            return lag
        lag_limit = min(max_delay_samples, max_lag)
        bounds = max(lag - 1, -lag_limit) - lag, min(lag + 1, lag_limit) - lag
        # Optimise relative to the integer lag, because the optimiser's tolerance grows with the argument.
        optimum = scipy.optimize.minimize_scalar(
            lambda fraction: compute_residual(lag + fraction), bounds=bounds, options={"xatol": 1e-7}
        )
        return lag + (float(optimum.x) if abs(optimum.x) > 1e-4 else 0)

    correlation = (products / np.sqrt(energies))[_HALF_TAPS:-_HALF_TAPS]
    if np.abs(correlation).max() < MIN_CORRELATION:
        return None
    optimum = optimize_lag(int(np.argmax(np.abs(correlation))))
    # A tone matches equally well every half period, so prefer the positive peak nearest to zero delay.
    peaks = scipy.signal.find_peaks(correlation, height=MIN_CORRELATION)[0]
    if peaks.size:
        nearest_lag = optimize_lag(int(peaks[np.argmin(np.abs(peaks - max_lag))]))
        if compute_residual(nearest_lag) <= 1.1 * max(compute_residual(optimum), 0) + 1e-6:
            return nearest_lag
    return optimum


class DelayAligner:
    """Align the test row with the reference, using the first segment in which a delay can be estimated.

    Earlier segments are not shifted. Samples at either end that have no counterpart are dropped.
    """

    def __init__(self, rate_hz: float, max_delay_s: float):
        self.delay_samples: float | None = None
        self._max_delay_samples = max_delay_s * rate_hz
        self._margin_samples = math.ceil(self._max_delay_samples) + _HALF_TAPS
        self._search_samples = round(SEARCH_S * rate_hz) + 4 * self._margin_samples
        self._buffered_blocks: list[F64] = []
        self._emitted_count = 0

    def align_block(self, block: F64, is_final: bool) -> F64:
        """Append `block` and return the samples that can be aligned so far, possibly none."""
        self._buffered_blocks.append(block)
        is_searching = self.delay_samples is None
        buffered_count = sum(chunk.shape[1] for chunk in self._buffered_blocks)
        if is_searching and not is_final and buffered_count < self._search_samples:
            return block[:, :0]
        samples = np.concatenate(self._buffered_blocks, axis=1)
        if is_searching:
            self.delay_samples = estimate_delay(samples, self._max_delay_samples)
        offset, taps = design_interpolator(self.delay_samples or 0)
        start = max(self._emitted_count, -offset)
        stop = samples.shape[1] - max(offset + taps.size - 1, 0)
        if stop <= start:
            return block[:, :0]
        output = np.zeros((2, stop - start))
        output[0] = samples[0, start:stop]
        if taps.size == 1:
            output[1] = samples[1, start + offset : stop + offset]
        else:
            accumulate_correlation(samples[1, start + offset :], taps, output[1])
        self._emitted_count = min(stop, self._margin_samples)
        self._buffered_blocks = [samples[:, stop - self._emitted_count :].copy()]
        return output
