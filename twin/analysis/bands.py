"""The band-power spectrogram used by the segmenter and the default classifier."""

from functools import cache

import numpy as np
import scipy
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from twin.core.arrays import F32, F64

RATE_HZ = 2000
FRAME_RATE_HZ = 100
EDGES_HZ = (20, 45, 70, 100, 140, 190, 250, 330, 430, 560, 720, 900)
BAND_COUNT = len(EDGES_HZ) - 1

_HOP_SAMPLES = RATE_HZ // FRAME_RATE_HZ
_WINDOW_SAMPLES = 4 * _HOP_SAMPLES
_FFT_SIZE = 128
_BATCH_FRAMES = 8192


def resample(samples: F64, rate_hz: float, to_hz: float) -> F64:
    """Resample from `rate_hz` to `to_hz` without delay. The mean is removed first, to avoid ringing at the ends."""
    centred_samples: F64 = samples - samples.mean()
    if rate_hz == to_hz:
        return centred_samples
    peak = np.abs(centred_samples).max() or 1.0  # soxr works in float32, which has less range.
    return np.asarray(soxr.resample(centred_samples / peak, rate_hz, to_hz) * peak)


@cache
def _design_filters() -> tuple[F64, F64, F64]:
    high_pass = scipy.signal.butter(2, EDGES_HZ[0], "highpass", fs=RATE_HZ, output="sos")
    step_hz = RATE_HZ / _FFT_SIZE
    centres_hz = np.arange(_FFT_SIZE // 2 + 1)[:, None] * step_hz
    edges_hz = np.array(EDGES_HZ)
    lower_hz, upper_hz = centres_hz - step_hz / 2, centres_hz + step_hz / 2
    overlap_hz = np.minimum(upper_hz, edges_hz[1:]) - np.maximum(lower_hz, edges_hz[:-1])
    return high_pass, scipy.signal.get_window("hann", _WINDOW_SAMPLES), np.maximum(overlap_hz, 0) / step_hz


def compute_band_power(samples: F64) -> F32:
    """Return the (frame, band) power of `samples` at `RATE_HZ`, normalized to their peak amplitude.

    Frame n covers n / `FRAME_RATE_HZ` to (n + 1) / `FRAME_RATE_HZ` seconds, with a 40 ms window.
    """
    high_pass, window, weights = _design_filters()
    filtered_samples = scipy.signal.sosfiltfilt(high_pass, samples / (np.abs(samples).max() or 1.0))
    padded_samples = np.pad(filtered_samples, (_WINDOW_SAMPLES - _HOP_SAMPLES) // 2, mode="reflect")
    frames = sliding_window_view(padded_samples, _WINDOW_SAMPLES)[::_HOP_SAMPLES]
    power = np.empty((len(frames), BAND_COUNT), np.float32)
    for start in range(0, len(frames), _BATCH_FRAMES):
        batch = slice(start, start + _BATCH_FRAMES)
        spectrum = scipy.fft.rfft(frames[batch] * window, _FFT_SIZE)
        power[batch] = (spectrum.real**2 + spectrum.imag**2) @ weights
    return power


def compute_reference_power(power: F32) -> float:
    """Return the 90th percentile of the power per frame, which approximates that of the heart sounds."""
    frame_power = power.sum(axis=1)
    return max(float(np.quantile(frame_power, 0.9)), 1e-6 * float(frame_power.max()), 1e-20)


def compute_contrasts(power: F32) -> F32:
    """Return the segmenter's (frame, channel) inputs, independent of the sensor's frequency response.

    Each band is normalized by its median. A floor far below the heart sounds makes a band that the
    device filtered out constant, regardless of its quantization noise.
    """
    relative_power = power / np.float32(compute_reference_power(power))
    is_active = relative_power.sum(axis=1) > 1e-6
    levels = np.log(relative_power + np.float32(1e-5))
    levels -= np.median(levels[is_active] if is_active.any() else levels, axis=0)
    envelope = np.sqrt(relative_power[:, :7].sum(axis=1, keepdims=True))
    return np.hstack([np.clip(levels, -4, 8) / 2, np.minimum(envelope, 3)]).astype(np.float32)
