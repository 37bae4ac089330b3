"""The FIR that flattens a measured path over a band."""

import math

import numpy as np
import scipy.fft
import scipy.linalg

from twin.acoustics.response import Inverse
from twin.core.arrays import C128, F64

_OUT_OF_BAND_WEIGHT = 2e-3
_CANDIDATE_DELAY_COUNT = 16
_MAX_SEARCH_TAPS = 2048
_FLATNESS_TIE_DB = 0.1


def design_inverse(
    frequency_hz: F64,
    transfer: C128,
    *,
    rate_hz: float,
    taps: int,
    band_hz: tuple[float, float],
    max_boost_db: float,
    normalize: bool = False,
) -> Inverse:
    """Minimise the sum of W (|HG - delay|² + β|G|²) in `band_hz`, plus a small penalty on |G|² outside it.

    H is `transfer` and G is the FIR. W weights all octaves equally. β keeps |G| within `max_boost_db` of its
    minimum. Among delays of about equal flatness, the shortest is chosen.
    """
    low_hz, high_hz = band_hz
    min_fft_size = max(8 * taps, 2 * rate_hz, 16 * rate_hz / (high_hz - low_hz))
    fft_size = 2 ** math.ceil(math.log2(min_fft_size))
    grid_hz = np.arange(fft_size // 2 + 1) * (rate_hz / fft_size)
    in_band = (grid_hz >= low_hz) & (grid_hz <= high_hz)
    phase_rad = np.interp(grid_hz, frequency_hz, np.unwrap(np.angle(transfer)))
    path_response = np.interp(grid_hz, frequency_hz, np.abs(transfer)) * np.exp(1j * phase_rad)
    power = np.abs(path_response) ** 2
    weight = 1 / np.clip(grid_hz, low_hz, high_hz)
    beta = power[in_band].max() * 10 ** (-max_boost_db / 10) / 4
    out_of_band_penalty = _OUT_OF_BAND_WEIGHT * np.interp(grid_hz, grid_hz[in_band], power[in_band])
    curvature = weight * (np.where(in_band, power, out_of_band_penalty) + beta)
    autocorrelation = scipy.fft.irfft(curvature)[:taps]
    cross_correlation = scipy.fft.irfft(weight * in_band * path_response.conj())

    delays = np.unique(np.arange(_CANDIDATE_DELAY_COUNT) * taps // _CANDIDATE_DELAY_COUNT)
    candidates = []
    for delay in delays if taps <= _MAX_SEARCH_TAPS else (taps // 4,):
        coefficients = scipy.linalg.solve_toeplitz(autocorrelation, np.roll(cross_correlation, delay)[:taps])
        gain = np.abs(scipy.fft.rfft(coefficients, fft_size))
        combined_db = 20 * np.log10(np.maximum(gain * np.abs(path_response), 1e-20)[in_band])
        candidates.append((int(delay), float(np.ptp(combined_db)) / 2, float(gain.max()), coefficients))
    best_flatness_db = min(flatness_db for _, flatness_db, _, _ in candidates)
    flat_candidates = [candidate for candidate in candidates if candidate[1] <= best_flatness_db + _FLATNESS_TIE_DB]
    # A short delay can come with a large out-of-band gain, which would amplify noise.
    min_peak_gain = min(peak_gain for _, _, peak_gain, _ in flat_candidates)
    delay_samples, flatness_db, peak_gain, coefficients = next(
        candidate for candidate in flat_candidates if candidate[2] <= 1.12 * min_peak_gain
    )
    scale = 1 / peak_gain if normalize else 1
    return Inverse(
        rate_hz=rate_hz,
        band_hz=band_hz,
        delay_samples=delay_samples,
        flatness_db=round(flatness_db, 3),
        peak_gain_db=round(20 * math.log10(peak_gain * scale), 3),
        taps=tuple(coefficients * scale),
    )
