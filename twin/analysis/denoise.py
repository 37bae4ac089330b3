"""Wavelet thresholding and spectral subtraction. Both keep the length and add no delay."""

import math
from typing import Literal

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from twin.core.arrays import F64

_APPROXIMATION_HZ = 40.0
_GAUSSIAN_MAD = 0.6745
_FRAME_S = 0.064
_FRAME_HOPS = 4
_NOISE_QUANTILE = 0.25


def denoise_with_wavelets(
    samples: F64,
    rate_hz: float,
    wavelet: str = "db10",
    levels: int | None = None,
    rule: Literal["hard", "soft"] = "hard",
    threshold_sigmas: float = 3.0,
) -> F64:
    """Threshold each detail level against its own noise estimate, which also removes coloured noise.

    The estimate is the level's median absolute coefficient divided by 0.6745 (Donoho and Johnstone, 1994).
    If `levels` is None, the unmodified approximation band ends near 40 Hz. `levels` is limited to the
    maximum that the length of `samples` allows.
    """
    import pywt  # Slow to import, and most runs do not denoise.

    levels = levels or max(1, round(math.log2(rate_hz / 2 / _APPROXIMATION_HZ)))
    levels = min(levels, pywt.dwt_max_level(len(samples), wavelet))
    approximation, *details = pywt.wavedec(np.array(samples), wavelet, level=levels)
    for detail in details:
        magnitude = np.abs(detail)
        threshold = threshold_sigmas * np.median(magnitude) / _GAUSSIAN_MAD
        if rule == "soft":
            detail -= np.sign(detail) * threshold
        detail[magnitude <= threshold] = 0
    return np.asarray(pywt.waverec([approximation, *details], wavelet)[: len(samples)])


def subtract_noise_spectrum(samples: F64, rate_hz: float, oversubtraction: float = 2.0, floor_db: float = -20.0) -> F64:
    """Subtract a steady noise spectrum from the power of each frame (Berouti et al., 1979).

    A heart recording has no noise-only segment, so the noise is estimated from each bin's lower quartile
    over time. Noise power in a bin is exponentially distributed, which relates that quartile to the mean.
    """
    hop_samples = max(2, round(_FRAME_S * rate_hz / _FRAME_HOPS))
    frame_samples, padding = _FRAME_HOPS * hop_samples, (_FRAME_HOPS - 1) * hop_samples
    if len(samples) < frame_samples:
        return samples
    window = scipy.signal.get_window("hann", frame_samples)
    padded_samples = np.pad(samples, (padding, padding + -len(samples) % hop_samples))
    spectrum = scipy.fft.rfft(sliding_window_view(padded_samples, frame_samples)[::hop_samples] * window)
    power = spectrum.real**2 + spectrum.imag**2
    noise_power = np.quantile(power, _NOISE_QUANTILE, axis=0) / -math.log1p(-_NOISE_QUANTILE)
    # Smoothing over time suppresses isolated time-frequency bins, which cause musical noise.
    smoothed_power = scipy.ndimage.uniform_filter1d(power, 3, axis=0)
    noise_ratio = np.divide(noise_power, smoothed_power, out=np.zeros_like(smoothed_power), where=smoothed_power > 0)
    gain = np.sqrt(np.maximum(1 - oversubtraction * noise_ratio, 10 ** (floor_db / 10)))
    spectrum *= gain
    frames = scipy.fft.irfft(spectrum, frame_samples)
    frames *= window * hop_samples / np.sum(window**2)
    frame_hops = frames.reshape(-1, _FRAME_HOPS, hop_samples)
    hop_count = len(frame_hops) - _FRAME_HOPS + 1
    overlap_sum = sum(frame_hops[n : n + hop_count, _FRAME_HOPS - 1 - n] for n in range(_FRAME_HOPS))
    return np.ravel(overlap_sum)[: len(samples)]
