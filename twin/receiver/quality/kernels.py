"""Compiled per-sample loops. Blocks have two rows: reference and test.

A long sum is accumulated as `LANE_COUNT` interleaved partial sums, which vectorises without fastmath.
"""

import numpy as np

from twin.core.arrays import F32, F64
from twin.core.jit import kernel, subroutine

LANE_COUNT = 64
_TILE_SAMPLES = 512


@subroutine
def _reduce_lanes(lanes: F64) -> float:
    """Return the sum of the lanes, and clear them."""
    lane_sum = 0.0
    for n in range(lanes.size):
        lane_sum += lanes[n]
        lanes[n] = 0
    return lane_sum


@kernel
def fit_line(block: F64, lanes: F64) -> tuple[float, float, float, float, float]:
    """Return both means, the reference's energy, and the least-squares gain and its residual.

    `lanes` is two rows of zeros.
    """
    length, first_sums, second_sums = block.shape[1], lanes[0], lanes[1]
    for start in range(0, length, LANE_COUNT):
        reference, test = block[0, start : start + LANE_COUNT], block[1, start:]
        for n in range(reference.size):
            first_sums[n] += reference[n]
            second_sums[n] += test[n]
    reference_mean, test_mean = _reduce_lanes(first_sums) / length, _reduce_lanes(second_sums) / length
    for start in range(0, length, LANE_COUNT):
        reference, test = block[0, start : start + LANE_COUNT], block[1, start:]
        for n in range(reference.size):
            deviation = reference[n] - reference_mean
            first_sums[n] += deviation * deviation
            second_sums[n] += deviation * (test[n] - test_mean)
    energy, product = _reduce_lanes(first_sums), _reduce_lanes(second_sums)
    gain = product / energy if energy else 0.0
    for start in range(0, length, LANE_COUNT):
        reference, test = block[0, start : start + LANE_COUNT], block[1, start:]
        for n in range(reference.size):
            error = test[n] - test_mean - gain * (reference[n] - reference_mean)
            first_sums[n] += error * error
    return reference_mean, test_mean, energy, gain, _reduce_lanes(first_sums)


@kernel
def accumulate_correlation(samples: F64, taps: F64, out: F64) -> None:
    """Add to out[n] the sum of taps[k] * samples[n + k], for a multiple of four taps."""
    # With the outputs in the inner loop, it vectorises without reordering any sum.
    for start in range(0, out.size, 1024):
        sums = out[start : start + 1024]
        for k in range(0, taps.size, 4):
            a, b, c, d = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
            x = samples[start + k :]
            for n in range(sums.size):
                sums[n] += a * x[n] + b * x[n + 1] + c * x[n + 2] + d * x[n + 3]


def decimate_by_four(samples: F64, taps: F64, out: F64) -> None:
    """Add to out[n] the sum of taps[k] * samples[4 * n + k], for 24 taps."""
    _decimate_by_four(samples, taps, np.empty((4, _TILE_SAMPLES + 5)), out)


@kernel
def _decimate_by_four(samples: F64, taps: F64, phases: F64, out: F64) -> None:
    # Each of the four phases is a filter of six taps on consecutive samples, which vectorises.
    for start in range(0, out.size, _TILE_SAMPLES):
        sums, x = out[start : start + _TILE_SAMPLES], samples[4 * start :]
        for n in range(sums.size + 5):
            for phase in range(4):
                phases[phase, n] = x[4 * n + phase]
        for phase in range(4):
            x, h = phases[phase], taps[phase:]
            a, b, c, d, e, f = h[0], h[4], h[8], h[12], h[16], h[20]
            for n in range(sums.size):
                partial_sum = a * x[n] + b * x[n + 1] + c * x[n + 2]
                sums[n] += partial_sum + d * x[n + 3] + e * x[n + 4] + f * x[n + 5]


@kernel
def measure_roughness(samples: F64, previous: float, level: float) -> tuple[int, float]:
    """Return the number of times that `samples` cross `level`, and the sum of their squared successive differences."""
    crossing_count, sum_of_squares = 0, 0.0
    for n in range(samples.size):
        sample = samples[n]
        crossing_count += (sample > level) != (previous > level)
        sum_of_squares += (sample - previous) * (sample - previous)
        previous = sample
    return crossing_count, sum_of_squares


@kernel
def extract_windowed_frames(samples: F64, scale: float, window: F32, frames: F32) -> None:
    """Fill `frames` from `samples` with 50 % overlap. Each frame is mean-subtracted, scaled and windowed."""
    hop = window.size // 2
    previous_sum = 0.0
    for hop_index in range(frames.shape[0] + 1):
        x = samples[hop_index * hop :]
        a = b = c = d = 0.0
        for n in range(hop // 4):
            a, b, c, d = a + x[4 * n], b + x[4 * n + 1], c + x[4 * n + 2], d + x[4 * n + 3]
        current_sum = (a + b) + (c + d)
        if hop_index:
            mean = (previous_sum + current_sum) / window.size
            x, frame = samples[(hop_index - 1) * hop :], frames[hop_index - 1]
            for n in range(window.size):
                frame[n] = np.float32((x[n] - mean) * scale) * window[n]
        previous_sum = current_sum
