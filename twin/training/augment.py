"""Data augmentation: fast random approximations of other sensors and rooms."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from twin.analysis.bands import RATE_HZ, resample
from twin.analysis.denoise import denoise_with_wavelets, subtract_noise_spectrum
from twin.core.arrays import F64
from twin.training.noises import apply_random_equalizer, draw_log_uniform, generate_hiss, generate_noise


def degrade_audio(samples: F64, rng: Generator) -> F64:
    """Return `samples`, at `RATE_HZ`, with random filtering, noise, compression, clipping and quantization."""
    sound = apply_random_equalizer(samples, rng, rng.normal(0, 2.5), 2.5)
    if rng.random() < 0.3:
        corner_hz, order = draw_log_uniform(rng, 25, 180), rng.integers(1, 4)
        sound = signal.sosfilt(signal.butter(order, corner_hz, "high", fs=RATE_HZ, output="sos"), sound)
    sound /= sound.std() or 1.0
    if rng.random() < 0.15:
        # Signal-dependent noise, as from a codec or a rattling diaphragm.
        modulated_noise = ndimage.uniform_filter1d(np.abs(sound), 30) * rng.normal(size=len(sound))
        sound += modulated_noise * draw_log_uniform(rng, 0.01, 0.3)
    if rng.random() < 0.4:
        additive_noise = (generate_noise if rng.random() < 0.5 else generate_hiss)(rng, len(sound))
        sound += additive_noise / additive_noise.std() * draw_log_uniform(rng, 0.01, 0.25)
    if rng.random() < 0.12:
        sound = sound / (ndimage.uniform_filter1d(np.abs(sound), rng.integers(200, 2000)) + 0.3)
    if rng.random() < 0.15:
        # A phone's noise gate, which leaves short clicks in near silence.
        envelope = ndimage.uniform_filter1d(np.abs(sound), rng.integers(20, 100))
        gate_threshold = np.quantile(envelope, rng.uniform(0.75, 0.95)) or 1.0
        sound = sound * np.clip(envelope / gate_threshold, 0.1, 1) ** rng.uniform(0.5, 2)
    if rng.random() < 0.12:
        clip_level = np.quantile(np.abs(sound), rng.uniform(0.93, 0.999))
        sound = np.clip(sound, -clip_level, clip_level)
    if rng.random() < 0.2:
        step_size = np.abs(sound).max() / 2 ** rng.uniform(5, 10)
        sound = step_size * np.round(sound / (step_size or 1.0))
    if rng.random() < 0.3:
        rate_hz = float(rng.choice([500, 500, 700, 1000, 1000]))
        sound = resample(resample(sound, RATE_HZ, rate_hz), rate_hz, RATE_HZ)
    if rng.random() < 0.1:
        sound = apply_random_denoiser(sound, rng)
    return np.resize(sound, len(samples))


def apply_random_denoiser(samples: F64, rng: Generator) -> F64:
    return (denoise_with_wavelets if rng.random() < 0.5 else subtract_noise_spectrum)(samples, RATE_HZ)
