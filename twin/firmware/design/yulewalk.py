"""Designs IIR filters with an arbitrary magnitude response by the modified Yule-Walker method.

B. Friedlander and B. Porat, "The Modified Yule-Walker Method of ARMA Spectral Estimation", IEEE
Transactions on Aerospace and Electronic Systems, 1984. The grid, the number of lags and their taper
are those that reproduce MATLAB's `yulewalk`.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy

from twin.core.arrays import F64
from twin.core.errors import InputError

GRID_POINTS = 513
STEP_POINTS = 20
LAGS_PER_ORDER = 4


def fit_yulewalk(
    order: int, frequencies_hz: Sequence[float], gains: Sequence[float], rate_hz: float
) -> tuple[F64, F64]:
    """Return (b, a) of a stable filter whose magnitude approximates the linear interpolation of `gains`.

    `frequencies_hz` run from 0 to `rate_hz` / 2. A repeated frequency specifies a step.
    """
    magnitude = _sample_target_magnitude(frequencies_hz, gains, rate_hz)
    if not magnitude.any():
        raise InputError("the gain is zero at every point of the design grid. Widen the pass band.")
    lag_count = LAGS_PER_ORDER * order
    taper = 0.54 + 0.46 * np.cos(np.linspace(0, np.pi, lag_count))
    correlation = np.fft.irfft(magnitude**2)[:lag_count] * taper
    a = _fit_denominator(correlation, order)

    # The power spectrum is twice the real part of the transform of the correlation's causal half.
    causal_half = np.concatenate(([correlation[0] / 2], correlation[1:]))
    fft_size = 2 * (GRID_POINTS - 1)
    power = 2 * (np.fft.fft(_fit_numerator(causal_half, a), fft_size) / np.fft.fft(a, fft_size)).real
    return _fit_numerator(_compute_minimum_phase(power)[:lag_count], a), a


def _sample_target_magnitude(frequencies_hz: Sequence[float], gains: Sequence[float], rate_hz: float) -> F64:
    """Sample the target magnitude on the design grid. A segment that contains no grid point is ignored."""
    magnitude = np.zeros(GRID_POINTS)
    start = 0
    for (low_hz, start_gain), (high_hz, end_gain) in pairwise(zip(frequencies_hz, gains, strict=True)):
        if low_hz == high_hz:
            start -= STEP_POINTS // 2
            stop = start + STEP_POINTS + 1
        else:
            stop = int(high_hz / (rate_hz / 2) * GRID_POINTS)
        if start < 0 or stop > GRID_POINTS:
            width_hz = STEP_POINTS / GRID_POINTS * rate_hz / 2
            raise InputError(
                f"the step at {low_hz:g} Hz is spread over {width_hz:.0f} Hz and does not fit "
                f"between 0 and {rate_hz / 2:g} Hz. Replace the step with a slope between two frequencies."
            )
        magnitude[start:stop] = np.linspace(start_gain, end_gain, max(stop - start, 0))
        start = stop
    return magnitude


def _fit_denominator(correlation: F64, order: int) -> F64:
    """Solve for the denominator from the lags above `order`, and reflect unstable poles into the unit circle."""
    lag_matrix = scipy.linalg.toeplitz(correlation[order:-1], correlation[order:0:-1])
    feedback = np.linalg.lstsq(lag_matrix, -correlation[order + 1 :])[0]
    poles = np.roots(np.concatenate(([1.0], feedback))).astype(complex)
    is_unstable = np.abs(poles) > 1
    poles[is_unstable] = 1 / poles[is_unstable].conj()
    return np.asarray(np.poly(poles).real, dtype=np.float64)


def _fit_numerator(impulse: F64, a: F64) -> F64:
    """Return the numerator b for which the impulse response of b / a is the least-squares fit to `impulse`."""
    all_pole = scipy.signal.lfilter([1.0], a, scipy.signal.unit_impulse(impulse.size))
    fit = np.linalg.lstsq(scipy.linalg.convolution_matrix(all_pole, a.size)[: impulse.size], impulse)
    return np.asarray(fit[0], dtype=np.float64)


def _compute_minimum_phase(power: F64) -> F64:
    """Return the minimum-phase impulse response for the spectrum `power`, via its cepstrum. `power` may be negative."""
    nonzero_power = np.where(power == 0, np.finfo(float).tiny, power)
    cepstrum = np.fft.ifft(np.log(nonzero_power.astype(complex)))
    cepstrum[0] /= 2
    cepstrum[power.size // 2 :] = 0
    return np.fft.ifft(np.exp(np.fft.fft(cepstrum))).real
