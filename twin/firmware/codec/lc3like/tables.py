"""Computes the constant tables of `lc3-like` from closed-form expressions."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twin.core.arrays import F32, F64, I16

U16 = NDArray[np.uint16]

PROBABILITY_BITS = 12
COST_PER_BIT = 256
ESCAPE = 16  # The last symbol of each model. Lower symbols are literal values.
UNSHIFTED_MODELS, SHIFTED_MODELS = 32, 4
ENVELOPE_MODEL = UNSHIFTED_MODELS + SHIFTED_MODELS

DEAD_ZONE = np.float32(0.6)  # Magnitudes under this many steps become zero.
UNITY_STEP = 208
STEPS = (2.0 ** ((np.arange(256) - UNITY_STEP) / 8)).astype(np.float32)

BANDS_PER_KNOT = 4
MAX_KNOTS = 16
MAX_BANDWIDTH_HZ = 20_000
NOISE_START_HZ = 1200

# Sine-series coefficients by frame length in ms. They maximise the coding gain (the mean log variance of the bins)
# for model spectra that fall by 12 and 24 dB an octave from 100 Hz, and one cut off at 1 kHz.
WINDOW_SINES = {
    7.5: (1.05638, -0.1015, 0.02406, -0.09053, -0.1197, -0.02416, -0.03671, 0.08151, -0.01206,
          -0.00082, -0.00312, -0.00285),
    10.0: (1.08787, -0.17892, 0.05266, -0.15624, -0.10381, -0.0787, 0.04463, 0.07631, 0.12035,
           -0.05219, -0.1368, 0.04035, -0.02888, 0.052, -0.01374, 0.00734),
}  # fmt: skip


class Tables(NamedTuple):
    """The constants of one mode. `knot_count` is 0 for flat shaping, which has no envelope."""

    window: F32  # The analysis window, oldest sample first; synthesis uses it reversed.
    rotations: F32  # Pre- and post-FFT twiddle factors as (re, im), or the DCT's cosines for an odd frame length.
    roots: F32  # The FFT's roots of unity, as (re, im).
    radices: I16
    edges: I16  # The first bin of each band, and the end of the last.
    tilt: F32  # Pre-emphasis divided by the band's width, to convert a sum of squares to a weighted mean.
    growth: U16  # The expected ratio of a bin's magnitude to that of the higher bins, in 16ths.
    starts: U16  # Cumulative frequencies, one row per model.
    costs: U16  # An upper bound on each symbol's code length, in 256ths of a bit.
    steps: F32  # Quantiser steps and band weights, an eighth of an octave apart.
    samples: int
    bins: int
    bands: int
    count_bits: int
    knot_count: int
    noise_start_bin: int
    adaptation: int  # The weight of the latest magnitude in the expected one, in 16ths.
    last_bin_threshold: np.float32  # The magnitude, in quantiser steps, that the highest coded bin must exceed.


@lru_cache(maxsize=32)
def build_tables(
    rate_hz: float, frame_ms: float, samples: int, half_look_ahead: int, frame_bytes: int, is_perceptual: bool
) -> Tables:
    """Return the tables of one mode. `samples` is the frame length, and `half_look_ahead` is in samples."""
    bin_hz = rate_hz / 2 / samples
    bins = min(samples, round(MAX_BANDWIDTH_HZ / bin_hz))
    # A knot takes about four bits. Small frames have fewer knots, so the envelope uses at most 40 % of the frame.
    knot_count = min(MAX_KNOTS, bins // BANDS_PER_KNOT, frame_bytes * 8 // 10) if is_perceptual else 0
    edges = compute_band_edges(bins, knot_count * BANDS_PER_KNOT)
    tilt_db = np.interp(rate_hz, [0, 8e3, 16e3, 24e3, 32e3, 48e3], [0, 14, 18, 22, 26, 30])
    tilt = 10 ** (np.linspace(0, tilt_db, edges.size - 1) / 10) / np.diff(edges)
    k = np.arange(bins)
    growth = np.round(16 * ((k + 2.5) / (k + 1.5)) ** 2)
    starts, costs = build_entropy_models()
    rotations, roots, radices = _build_transform_tables(samples)
    return Tables(
        window=build_low_delay_window(samples, half_look_ahead, WINDOW_SINES[frame_ms]).astype(np.float32),
        rotations=rotations,
        roots=roots,
        radices=radices,
        edges=edges,
        tilt=tilt.astype(np.float32),
        growth=growth.astype(np.uint16),
        starts=starts,
        costs=costs,
        steps=STEPS,
        samples=samples,
        bins=bins,
        bands=tilt.size,
        count_bits=bins.bit_length(),
        knot_count=knot_count,
        noise_start_bin=min(bins, round(NOISE_START_HZ / bin_hz)) if is_perceptual else bins,
        # Faster adaptation would code band-limited signals 2 dB better than LC3, which this mode models.
        adaptation=1 if is_perceptual else 6,
        last_bin_threshold=DEAD_ZONE if is_perceptual else np.float32(0.8),
    )


def build_low_delay_window(samples: int, half_look_ahead: int, sines: tuple[float, ...]) -> F64:
    """Return a window that spans from half a frame before the frame to `half_look_ahead` samples after it.

    With the reversed window for synthesis, aliasing cancels for any shape. Unity gain requires
    w[j] w[N-1-j] + w[-1-j] w[N+j] = 1, indexed from the frame's first sample, so the sum of `sines` is normalised
    in groups of four samples to satisfy that.
    """
    half_frame = samples // 2
    window_samples = half_frame + samples + half_look_ahead
    phase = np.pi * (np.arange(window_samples) + 0.5) / window_samples
    prototype = np.zeros(samples + 2 * half_frame)
    prototype[:window_samples] = np.sin(np.outer(phase, np.arange(1, len(sines) + 1))) @ sines
    gain = prototype * prototype[::-1]
    overlap_gain = gain + np.pad(gain[samples:], (0, samples)) + np.pad(gain[:-samples], (samples, 0))
    window: F64 = (prototype / np.sqrt(overlap_gain))[:window_samples]
    return window


def compute_band_edges(bin_count: int, band_count: int) -> I16:
    """Return the edges of `band_count` bands: one bin wide at low frequencies, then of constant relative width."""
    edges = [0]
    for remaining_bands in range(band_count, 0, -1):
        start = max(edges[-1], 1)
        width = math.floor(start * ((bin_count / start) ** (1 / remaining_bands) - 1) + 0.25)
        edges.append(bin_count if remaining_bands == 1 else edges[-1] + max(1, width))
    return np.array(edges, np.int16)


def build_entropy_models() -> tuple[U16, U16]:
    """Return the cumulative frequencies and the costs of all models.

    A bin is modelled as Gaussian with an unknown variance, which gives Student's t-distribution.
    """
    magnitudes = np.arange(1, ESCAPE + 1)
    unshifted_means = (np.arange(UNSHIFTED_MODELS)[:, None] + 0.5) / 8
    shifted_means = 2 + (np.arange(SHIFTED_MODELS)[:, None] + 0.5) / 2
    unshifted_bounds = (magnitudes - 0.5) / (0.95 * unshifted_means + 0.2 / (1 + unshifted_means))
    bounds = np.vstack([unshifted_bounds, magnitudes / (0.95 * shifted_means)])
    # The closed form of the probability within a bound, for four degrees of freedom.
    sines = bounds / np.sqrt(4 + bounds**2)
    cdf = sines * (3 - sines**2) / 2
    probabilities = np.diff(cdf, prepend=0, append=1)
    delta_weights = 0.75 ** np.abs(np.arange(ESCAPE + 1) - ESCAPE // 2)
    probabilities = np.vstack([probabilities, delta_weights / delta_weights.sum()])
    total_count = 1 << PROBABILITY_BITS
    counts = 1 + np.floor(probabilities * (total_count - ESCAPE - 1)).astype(np.int64)
    counts[np.arange(len(counts)), counts.argmax(axis=1)] += total_count - counts.sum(axis=1)
    starts = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
    # The extra 0.1 covers the range coder's rounding error, which is below 2**-12 of the range.
    costs = np.ceil(COST_PER_BIT * np.log2(total_count / counts) + 0.1)
    return starts.astype(np.uint16), costs.astype(np.uint16)


def _build_transform_tables(samples: int) -> tuple[F32, F32, I16]:
    """Return the rotations, roots and radices of an orthonormal DCT-IV."""
    if samples % 2:
        cosines = np.cos(np.pi * (np.arange(4 * samples) + 0.5) / (2 * samples))
        scaled_cosines = (cosines * math.sqrt(2 / samples)).astype(np.float32)
        return scaled_cosines, np.zeros(0, np.float32), np.zeros(0, np.int16)
    n = np.arange(samples // 2)
    rotations = np.exp(-1j * np.pi * (n + 1 / 8) / samples) * (2 / samples) ** 0.25
    # Rounding removes near-zero residues, which differ between maths libraries.
    roots = np.round(np.exp(-2j * np.pi * n / n.size), 12) + 0j
    radices, remainder = [], n.size
    for prime in range(2, n.size + 1):
        while remainder % prime == 0:
            radices.append(prime)
            remainder //= prime
    rotation_pairs, root_pairs = (values.astype(np.complex64).view(np.float32) for values in (rotations, roots))
    return rotation_pairs, root_pairs, np.array(radices[::-1], np.int16)
