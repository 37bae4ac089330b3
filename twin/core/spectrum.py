"""Power spectra on a common frequency grid, so that spectra at different sample rates can be multiplied."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from twin.core.arrays import F32, F64

STEP_HZ = 8.0


def build_grid_hz(rate_hz: float) -> F64:
    """Return the grid frequencies between 0 Hz and `rate_hz / 2`, both exclusive."""
    return np.arange(STEP_HZ, rate_hz / 2, STEP_HZ, dtype=np.float64)


def compute_frame_length(rate_hz: float) -> int:
    return max(2, round(rate_hz / STEP_HZ))


def estimate_psd(samples: F32 | F64, rate_hz: float, frequency_hz: F64) -> F64:
    """Return Welch's power spectral density at `frequency_hz`: 0 above Nyquist, or for less than one frame."""
    frame_length = compute_frame_length(rate_hz)
    if samples.size < frame_length:
        return np.zeros(frequency_hz.size)
    frames: NDArray[Any] = np.lib.stride_tricks.sliding_window_view(samples, frame_length)[:: frame_length // 2]
    window = np.hanning(frame_length + 2)[1:-1]
    spectra = scipy.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * window)
    power = np.mean(np.abs(spectra) ** 2, axis=0) * 2 / (rate_hz * (window @ window))
    return np.asarray(np.interp(frequency_hz, scipy.fft.rfftfreq(frame_length, 1 / rate_hz), power, right=0))
