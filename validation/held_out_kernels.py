"""Ten kernels that are excluded from the fit of the cycle costs, and were written before it.

Never tune the operation counting on them: if their errors lead to a change, write ten new ones.
`tools/refit/kernels.py` defines the parameter names. docs/subset.md lists the kernels by name.
"""

import numpy as np

from twin.compiler.markers import sqrt, zeros
from twin.compiler.types import Array, f32, i16, i32, i64, size, u8, u16, u32


def teager_energy(x: Array[f32], out: Array[f32]) -> f32:
    max_energy = 0.0
    for n in range(1, len(x) - 1):
        out[n] = x[n] * x[n] - x[n - 1] * x[n + 1]
        max_energy = max(max_energy, out[n])
    return max_energy


class Kalman:
    """A scalar Kalman filter that rejects readings more than two standard deviations from its estimate."""

    def __init__(self) -> None:
        self.level, self.variance = 0.0, 1.0

    def run(self, x: Array[f32], noise: f32 = 0.02) -> f32:
        for reading in x:
            self.variance += 0.003
            innovation = reading - self.level
            if innovation * innovation > 4 * (self.variance + noise):
                continue
            gain = self.variance / (self.variance + noise)
            self.level += gain * innovation
            self.variance *= 1 - gain
        return self.level


def levinson(x: Array[f32], out: Array[f32], order: size = 8) -> f32:
    lags, previous = zeros(f32, 12), zeros(f32, 12)
    for k in range(order + 1):
        lags[k] = x[k + 12] + (2 if k == 0 else 0)
    error = lags[0]
    for n in range(1, order + 1):
        total = lags[n]
        for k in range(1, n):
            total -= out[k] * lags[n - k]
            previous[k] = out[k]
        out[n] = total / error
        for k in range(1, n):
            out[k] -= out[n] * previous[n - k]
        error *= 1 - out[n] * out[n]
    return sqrt(abs(error))


class Cordic:
    def __init__(self) -> None:
        self.angles = np.round(np.arctan(0.5 ** np.arange(12)) * 8192).astype(np.int16)

    def run(self, taps: Array[i16], y: Array[i16], out: Array[i16], steps: size = 12) -> None:
        for n in range(len(taps)):
            real, imaginary, angle = abs(i32(taps[n])), i32(y[n]), i16(0)
            for k in range(steps):
                if imaginary > 0:
                    real, imaginary = real + (imaginary >> k), imaginary - (real >> k)
                    angle += self.angles[k]
                else:
                    real, imaginary = real - (imaginary >> k), imaginary + (real >> k)
                    angle -= self.angles[k]
            out[n] = angle


def cobs(x: Array[u8], out: Array[u8], count: size = 76) -> size:
    """Consistent overhead byte stuffing, with every multiple of 8 treated as a zero byte."""
    code_index, length, run_length = size(0), size(1), u8(1)
    for byte in x[:count]:
        if byte & 7:
            out[length] = byte
            run_length += 1
        else:
            out[code_index] = run_length
            code_index, run_length = length, 1
        length += 1
    out[code_index] = run_length
    return length


class Cvsd:
    """Delta modulation at one bit per sample. The step grows while the last three bits are equal."""

    def __init__(self) -> None:
        self.estimate, self.step = 0, 200
        self.recent_bits: u8 = 0

    def run(self, x: Array[i16], out: Array[u8]) -> None:
        for n, sample in enumerate(x):
            rising = i32(sample) > self.estimate
            self.recent_bits = (self.recent_bits << 1 | u8(rising)) & 7
            if self.recent_bits in (0, 7):
                self.step = min(self.step + 300, 6000)
            else:
                self.step = max(self.step - (self.step >> 4), 100)
            self.estimate += self.step if rising else -self.step
            out[n >> 3] = out[n >> 3] << 1 | u8(rising)


def matching_templates(x: Array[i16], length: size = 24, tolerance: i16 = 1800) -> i32:
    """Count the pairs of two-sample templates that match within `tolerance`, as in sample entropy."""
    count = 0
    for i in range(length):
        for j in range(i + 1, length):
            if abs(x[i] - x[j]) < tolerance and abs(x[i + 1] - x[j + 1]) < tolerance:
                count += 1
    return count


def half_band(x: Array[i32], out: Array[i32]) -> None:
    for n in range(3, len(x) - 3, 2):
        total = i64(x[n]) << 30
        total += i64(x[n - 1] + x[n + 1]) * 603_979_776
        total -= i64(x[n - 3] + x[n + 3]) * 67_108_863
        out[n // 2] = i32(total >> 31)


class Bands:
    """Sums the sample magnitudes per band, with a linear search of the band edges."""

    def __init__(self) -> None:
        self.edges = np.array([200, 500, 1000, 2000, 4000, 8000, 16000, 65535], np.uint16)

    def run(self, x: Array[i16], out: Array[u32]) -> None:
        for sample in x:
            level, band = u16(abs(sample)), size(0)
            while level > self.edges[band]:
                band += 1
            out[band] += u32(level)


def _to_bpm(interval: u16, rate_hz: u32) -> u32:
    return 60 * rate_hz // u32(interval >> 4)


def rate_changes(taps: Array[u16], out: Array[u8], rate_hz: u32 = 2600) -> u32:
    changes, previous_rate = u32(0), _to_bpm(taps[0], rate_hz)
    for n, interval in enumerate(taps):
        rate = _to_bpm(interval, rate_hz)
        out[n] = u8(min(rate, 255))
        if rate > previous_rate + 3 or rate + 3 < previous_rate:
            changes += 1
        previous_rate = rate
    return changes
