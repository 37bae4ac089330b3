"""Synthetic noise at `RATE_HZ`: the negative examples, which contain no heart sound."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import fft

from twin.analysis.bands import RATE_HZ, resample
from twin.core.arrays import F64


def draw_log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def apply_random_equalizer(samples: F64, rng: Generator, tilt_db: float, ripple_db: float) -> F64:
    """Filter `samples` by `tilt_db` per octave, plus a Gaussian gain per octave with a deviation of `ripple_db`."""
    fft_size = fft.next_fast_len(len(samples), real=True)
    octaves = np.log2(np.maximum(fft.rfftfreq(fft_size, 1 / RATE_HZ), 15) / 125)
    gain_db = tilt_db * octaves + np.interp(octaves, range(-3, 4), rng.normal(0, ripple_db, 7))
    return np.asarray(fft.irfft(fft.rfft(samples, fft_size) * 10 ** (gain_db / 20), fft_size))[: len(samples)]


def _generate_smooth_noise(rng: Generator, sample_count: int, step_s: float) -> F64:
    knots = rng.normal(size=int(sample_count / RATE_HZ / step_s) + 2)
    return np.interp(np.arange(sample_count) / RATE_HZ / step_s, np.arange(len(knots)), knots)


def generate_hiss(rng: Generator, sample_count: int) -> F64:
    return apply_random_equalizer(rng.normal(size=sample_count), rng, rng.uniform(-12, 4), rng.uniform(0, 6))


def _generate_rustle(rng: Generator, sample_count: int) -> F64:
    modulation = _generate_smooth_noise(rng, sample_count, draw_log_uniform(rng, 0.03, 1.5))
    return generate_hiss(rng, sample_count) * np.exp(rng.uniform(0.3, 1.8) * modulation)


def _generate_breath(rng: Generator, sample_count: int) -> F64:
    cycles = np.arange(sample_count) / RATE_HZ * draw_log_uniform(rng, 0.2, 2.5)
    modulation = np.abs(np.sin(np.pi * cycles + 0.4 * _generate_smooth_noise(rng, sample_count, 2)))
    return np.asarray(generate_hiss(rng, sample_count) * modulation ** rng.uniform(1, 3))


def _generate_burst_envelope(rng: Generator, sample_count: int, gap_s: float, regularity: float, decay_s: float) -> F64:
    """Return an envelope of exponential decays, with gamma-distributed gaps of mean `gap_s` and shape `regularity`."""
    envelope = np.zeros(sample_count)
    onset_s = rng.uniform(0, min(gap_s, sample_count / RATE_HZ / 2))
    while (start := int(onset_s * RATE_HZ)) < sample_count:
        normalized_times = np.arange(min(sample_count - start, int(10 * decay_s * RATE_HZ))) / RATE_HZ / decay_s
        amplitude = np.exp(rng.normal(0, regularity**-0.3))
        burst = amplitude * np.exp(-normalized_times) * -np.expm1(-5 * normalized_times)
        envelope[start : start + len(burst)] += burst
        onset_s += rng.gamma(regularity, gap_s / regularity)
    return envelope


def _generate_impacts(rng: Generator, sample_count: int) -> F64:
    gap_s, decay_s = draw_log_uniform(rng, 0.15, 3), draw_log_uniform(rng, 0.005, 0.15)
    carrier = generate_hiss(rng, sample_count)
    return carrier * _generate_burst_envelope(rng, sample_count, gap_s, rng.uniform(0.6, 2), decay_s)


def _generate_ticks(rng: Generator, sample_count: int) -> F64:
    """Return ticks like a clock's or a drip's: as regular as a heartbeat, but of higher frequency."""
    gap_s, decay_s = draw_log_uniform(rng, 0.1, 1.5), draw_log_uniform(rng, 0.002, 0.04)
    carrier = apply_random_equalizer(rng.normal(size=sample_count), rng, rng.uniform(0, 8), 3)
    return carrier * _generate_burst_envelope(rng, sample_count, gap_s, draw_log_uniform(rng, 100, 1e5), decay_s)


def _generate_footsteps(rng: Generator, sample_count: int) -> F64:
    gap_s, decay_s = rng.uniform(0.3, 1.0), draw_log_uniform(rng, 0.04, 0.2)
    carrier = generate_hiss(rng, sample_count)
    return carrier * _generate_burst_envelope(rng, sample_count, gap_s, rng.uniform(50, 1000), decay_s)


def _generate_harmonics(rng: Generator, pitch_hz: F64) -> F64:
    phase = 2 * np.pi * np.cumsum(pitch_hz) / RATE_HZ
    waveform = np.zeros(len(phase))
    for n in range(1, rng.integers(2, 9)):
        waveform += rng.uniform(0.1, 1) / n * np.sin(n * phase) * (n * pitch_hz < RATE_HZ / 2)
    return waveform


def _generate_voice(rng: Generator, sample_count: int) -> F64:
    pitch_hz = draw_log_uniform(rng, 80, 450) * np.exp(0.12 * _generate_smooth_noise(rng, sample_count, 0.25))
    syllables = np.maximum(_generate_smooth_noise(rng, sample_count, draw_log_uniform(rng, 0.07, 0.4)) + 0.3, 0)
    return _generate_harmonics(rng, pitch_hz) * syllables * (_generate_smooth_noise(rng, sample_count, 1.0) > -0.7)


def _generate_music(rng: Generator, sample_count: int) -> F64:
    beats = np.arange(sample_count) / RATE_HZ / draw_log_uniform(rng, 0.15, 1.2)
    notes = rng.integers(0, rng.choice([1, 13]), int(beats[-1]) + 1)
    pitch_hz = draw_log_uniform(rng, 90, 480) * 2 ** (notes[beats.astype(int)] / 12)
    envelope = np.exp(-rng.uniform(0, 4) * (beats % 1)) * (beats % 1 < rng.uniform(0.4, 1.2))
    return np.asarray(_generate_harmonics(rng, pitch_hz) * envelope)


def _generate_hum(rng: Generator, sample_count: int) -> F64:
    log_sweep = rng.choice([0, 0, 1]) * np.linspace(-1, 1, sample_count) * rng.normal()
    pitch_hz = np.minimum(draw_log_uniform(rng, 20, 900) * np.exp(log_sweep), 990)
    return _generate_harmonics(rng, pitch_hz)


def draw_excerpt(rng: Generator, sample_count: int, clip: F64) -> F64:
    """Return `sample_count` samples of `clip`, looped from a random offset at a random speed."""
    resampled_clip = resample(clip, RATE_HZ, round(RATE_HZ * draw_log_uniform(rng, 0.6, 1.7)))
    return np.resize(np.roll(resampled_clip, rng.integers(len(resampled_clip))), sample_count)


def generate_noise(rng: Generator, sample_count: int, clips: Sequence[F64] = ()) -> F64:
    """Return one or two random noise types plus a noise floor, at unit RMS. `clips` are recorded noises."""
    generators = (
        generate_hiss,
        _generate_rustle,
        _generate_rustle,
        _generate_breath,
        _generate_impacts,
        _generate_impacts,
        _generate_ticks,
        _generate_footsteps,
        _generate_voice,
        _generate_music,
        _generate_hum,
    )

    def draw_component() -> F64:
        if clips and rng.random() < 0.25:
            return _normalize_rms(draw_excerpt(rng, sample_count, clips[int(rng.integers(len(clips)))]))
        return _normalize_rms(generators[int(rng.integers(len(generators)))](rng, sample_count))

    waveform = draw_component() + draw_log_uniform(rng, 1e-3, 0.5) * _normalize_rms(generate_hiss(rng, sample_count))
    if rng.random() < 0.35:
        waveform += draw_log_uniform(rng, 0.1, 1) * draw_component()
    return _normalize_rms(waveform)


def _normalize_rms(samples: F64) -> F64:
    return np.asarray(samples / (samples.std() or 1.0))
