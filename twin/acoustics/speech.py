"""Speech-like sound from a source-filter model: voiced syllables, fricatives and pauses."""

from functools import lru_cache

import numpy as np
import scipy

from twin.acoustics.blocks import Blocks, compute_bandpass_gain
from twin.acoustics.tissue import compute_resonance
from twin.core.arrays import C128, F64

# The first three formants of typical vowels, in Hz.
_FORMANTS_HZ = (
    (290, 2250, 2950),
    (400, 1950, 2550),
    (540, 1820, 2480),
    (680, 1700, 2420),
    (730, 1120, 2450),
    (580, 860, 2420),
    (320, 900, 2250),
    (500, 1450, 2450),
)
_BANDWIDTHS_HZ = (90, 120, 170, 250)


def synthesize_speech(rng: np.random.Generator, pitch_hz: float, rate_hz: int) -> Blocks:
    """Yield phrases, each with an RMS of 1 including its pause, so that the long-term level is constant."""
    while True:
        # The pitch falls through a phrase.
        pitches_hz = pitch_hz * np.linspace(1.12, 0.88, rng.integers(4, 11))
        syllables = [_synthesize_syllable(rng, syllable_pitch_hz, rate_hz) for syllable_pitch_hz in pitches_hz]
        phrase = np.concatenate([*syllables, np.zeros(round(rng.uniform(0.2, 0.6) * rate_hz))])
        yield phrase / np.sqrt(np.mean(phrase**2))


def _synthesize_syllable(rng: np.random.Generator, pitch_hz: float, rate_hz: int) -> F64:
    sample_count = 256 * round(rng.uniform(0.12, 0.28) * rate_hz / 256)
    contour_hz = pitch_hz * np.linspace(rng.uniform(0.92, 1.08), rng.uniform(0.92, 1.08), sample_count)
    phase = np.pi * (np.cumsum(contour_hz) / rate_hz % 1) + 1e-9
    # A Dirichlet kernel: equal harmonics, none of them above Nyquist.
    harmonic_count = int(0.5 * rate_hz / contour_hz.max())
    pulses = np.sin((2 * harmonic_count + 1) * phase) / np.sin(phase) - 1
    tract_response = _compute_vocal_tract_response(int(rng.integers(len(_FORMANTS_HZ))), sample_count, rate_hz)
    vowel = _apply_envelope(scipy.fft.irfft(scipy.fft.rfft(pulses) * tract_response))
    noise_spectrum = scipy.fft.rfft(rng.standard_normal(sample_count))
    fricative = scipy.fft.irfft(noise_spectrum * _compute_fricative_gain(sample_count, rate_hz))
    consonant = _apply_envelope(fricative[: sample_count // 3]) * rng.uniform(0, 0.25)
    return np.asarray(np.concatenate([consonant, vowel]) * rng.uniform(0.5, 1))


@lru_cache(maxsize=128)
def _compute_vocal_tract_response(vowel_index: int, sample_count: int, rate_hz: int) -> C128:
    frequency_hz = scipy.fft.rfftfreq(sample_count, 1 / rate_hz)
    # The glottal source falls by 12 dB per octave, and lip radiation adds 6 dB per octave.
    response: C128 = 1 / (1 + 1j * frequency_hz / 200)
    for formant_hz, bandwidth_hz in zip((*_FORMANTS_HZ[vowel_index], 3500), _BANDWIDTHS_HZ, strict=True):
        response *= compute_resonance(frequency_hz, formant_hz, formant_hz / bandwidth_hz)
    return response


@lru_cache(maxsize=32)
def _compute_fricative_gain(sample_count: int, rate_hz: int) -> F64:
    return compute_bandpass_gain(scipy.fft.rfftfreq(sample_count, 1 / rate_hz), 2500, 6000)


@lru_cache(maxsize=32)
def _make_half_sine_envelope(sample_count: int) -> F64:
    return np.sin(np.linspace(0, np.pi, sample_count))


def _apply_envelope(samples: F64) -> F64:
    return np.asarray(samples / samples.std() * _make_half_sine_envelope(samples.size))
