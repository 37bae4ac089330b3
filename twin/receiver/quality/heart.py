"""Heart SNR: the power of the heart sounds relative to the noise in diastole, as a listener perceives it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy
import soxr
from numpy.typing import NDArray

from twin.core.arrays import F32, F64

HEART_BAND_HZ = (20.0, 800.0)
MIN_BEATS = 2
BAND_RATE_HZ = 2000
_FRAME_SAMPLES = BAND_RATE_HZ // 50
_MIN_ENVELOPE_CORRELATION = 0.6  # minimum correlation of two synchronised envelopes
# The part of diastole that counts as noise: S2 decays into its start, and S4 occurs at its end.
_NOISE_WINDOW_FRACTIONS = (0.25, 0.8)
_MAX_DIASTOLE_RATIO = 2.5  # times the median; a longer one is a pause, or contains undetected beats


class HeartSoundSpan(Protocol):
    """The time span of an S1 or S2, from a segmenter or an annotation."""

    @property
    def kind(self) -> str: ...
    @property
    def start_s(self) -> float: ...
    @property
    def end_s(self) -> float: ...


@dataclass(frozen=True)
class CycleMasks:
    """Masks at `BAND_RATE_HZ`: `signal` selects S1 and S2, and `noise` selects the middle of diastole."""

    signal: NDArray[np.bool_]
    noise: NDArray[np.bool_]


def compute_mean_power(samples: F64) -> float:
    return float(np.mean(samples**2)) if samples.size else 0.0


def compute_band_gain(frequency_hz: F64, band_hz: tuple[float, float]) -> F64:
    """Return the gain of fourth-order Butterworth edges, applied forwards and backwards."""
    highpass_term = np.square(np.square(np.square(frequency_hz / band_hz[0])))
    return np.asarray(highpass_term / (1 + highpass_term) / (1 + highpass_term * (band_hz[0] / band_hz[1]) ** 8))


def extract_band(samples: F32 | F64, rate_hz: float, band_hz: tuple[float, float] = HEART_BAND_HZ) -> F64:
    """Return `samples` band-pass filtered to `band_hz` with zero phase, and resampled to `BAND_RATE_HZ`."""
    output_count = math.floor(samples.size * BAND_RATE_HZ / rate_hz)
    if output_count < 2:
        return np.empty(0)
    waveform = np.nan_to_num(samples - samples[-1], posinf=1, neginf=-1).astype(np.float32)
    if rate_hz != BAND_RATE_HZ:
        waveform = soxr.resample(waveform, rate_hz, BAND_RATE_HZ)
    # The cosine transform mirrors the signal at its ends, so drift causes no discontinuity there.
    dct_length = scipy.fft.next_fast_len(output_count + 1, real=True)
    spectrum = scipy.fft.dct(np.pad(waveform, (0, dct_length - waveform.size), "symmetric"))
    spectrum *= compute_band_gain(np.arange(dct_length) * (BAND_RATE_HZ / 2 / dct_length), band_hz)
    return np.asarray(scipy.fft.idct(spectrum)[:output_count], np.float64)


def build_cycle_masks(sounds: Sequence[HeartSoundSpan], valid_mask: NDArray[np.bool_]) -> CycleMasks | None:
    """Mask each S2, diastole and following S1 entirely in `valid_mask`. Return None for fewer than `MIN_BEATS`."""
    pairs = [(a, b) for a, b in pairwise(sounds) if (a.kind, b.kind) == ("S2", "S1")]
    if len(pairs) < MIN_BEATS:
        return None
    max_diastole_s = _MAX_DIASTOLE_RATIO * np.median([b.start_s - a.end_s for a, b in pairs])
    signal_mask, noise_mask = np.zeros((2, valid_mask.size), bool)
    beat_count = 0
    for s2, s1 in pairs:
        diastole_s = s1.start_s - s2.end_s
        beat_slice = _to_sample_slice(s2.start_s, s1.end_s)
        if 0 < diastole_s <= max_diastole_s and beat_slice.stop <= valid_mask.size and valid_mask[beat_slice].all():
            signal_mask[_to_sample_slice(s2.start_s, s2.end_s)] = True
            signal_mask[_to_sample_slice(s1.start_s, s1.end_s)] = True
            noise_span_s = (s2.end_s + fraction * diastole_s for fraction in _NOISE_WINDOW_FRACTIONS)
            noise_mask[_to_sample_slice(*noise_span_s)] = True
            beat_count += 1
    return CycleMasks(signal_mask, noise_mask) if beat_count >= MIN_BEATS else None


def is_synchronized(first_signal: F64, second_signal: F64) -> bool:
    """Return whether two signals that start together still have correlated envelopes in their last third."""
    frame_count = min(first_signal.size, second_signal.size) // _FRAME_SAMPLES
    last_third = slice(2 * frame_count // 3 * _FRAME_SAMPLES, frame_count * _FRAME_SAMPLES)
    signals = first_signal[last_third], second_signal[last_third]
    envelopes = np.array([samples.reshape(-1, _FRAME_SAMPLES).std(axis=1) for samples in signals])
    is_modulated = frame_count > 30 and envelopes.std(axis=1).all()
    return bool(is_modulated and np.corrcoef(envelopes)[0, 1] > _MIN_ENVELOPE_CORRELATION)


def _to_sample_slice(start_s: float, end_s: float) -> slice:
    return slice(round(start_s * BAND_RATE_HZ), round(end_s * BAND_RATE_HZ))


def measure_heart_snr_db(
    samples: F32 | F64, rate_hz: float, sounds: Sequence[HeartSoundSpan], band_hz: tuple[float, float] = HEART_BAND_HZ
) -> float | None:
    """Return the ratio of the mean power in S1 and S2 to that in the middle of diastole, within `band_hz`."""
    return measure_band_snr_db(extract_band(samples, rate_hz, band_hz), sounds)


def measure_band_snr_db(band: F64, sounds: Sequence[HeartSoundSpan]) -> float | None:
    """Return the heart SNR of `band`, an output of `extract_band`."""
    masks = build_cycle_masks(sounds, np.ones(band.size, bool))
    if masks is None:
        return None
    signal_power, noise_power = compute_mean_power(band[masks.signal]), compute_mean_power(band[masks.noise])
    return 10 * math.log10(signal_power / noise_power) if signal_power and noise_power else None
