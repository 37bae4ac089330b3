"""More complete kernels for the fit of the cycle costs. `kernels.py` defines the parameter names."""

import numpy as np

from twin.compiler.markers import sqrt, zeros
from twin.compiler.types import Array, f32, i8, i16, i32, i64, size, u8, u16, u32


def compute_goertzel(x: Array[f32], coefficient: f32 = 1.87) -> f32:
    s1, s2 = 0.0, 0.0
    for sample in x:
        s1, s2 = sample + coefficient * s1 - s2, s1
    return sqrt(s1 * s1 + s2 * s2 - coefficient * s1 * s2)


class BeatDetector:
    """Counts the crossings of an adaptive threshold by the signal's envelope."""

    def __init__(self) -> None:
        self.envelope, self.threshold, self.refractory_samples, self.beats = 0.0, 0.1, 0, 0

    def run(self, x: Array[f32]) -> i32:
        for sample in x:
            self.envelope += 0.25 * (abs(sample) - self.envelope)
            if self.refractory_samples > 0:
                self.refractory_samples -= 1
            elif self.envelope > self.threshold:
                self.beats += 1
                self.refractory_samples = 12
                self.threshold = 0.5 * self.threshold + 0.4 * self.envelope
            else:
                self.threshold *= 0.99
        return self.beats


def apply_median_filter(x: Array[i16], out: Array[i16]) -> None:
    window = zeros(i16, 5)
    for n in range(len(x) - 4):
        for k in range(5):
            value, index = x[n + k], k
            while index > 0 and window[index - 1] > value:
                window[index] = window[index - 1]
                index -= 1
            window[index] = value
        out[n] = window[2]


def encode_mu_law(x: Array[i16], out: Array[u8]) -> None:
    for n, sample in enumerate(x):
        magnitude = min(abs(i32(sample)), 32635) + 132
        exponent, mask = 7, 0x4000
        while exponent > 0 and magnitude & mask == 0:
            exponent -= 1
            mask >>= 1
        code = exponent << 4 | magnitude >> exponent + 3 & 15
        out[n] = ~u8(code | 128 if sample < 0 else code)


def compute_fletcher32(x: Array[u16]) -> u32:
    low: u32 = 0
    high: u32 = 0
    for word in x:
        low = (low + u32(word)) % 65535
        high = (high + low) % 65535
    return high << 16 | low


def find_best_lag(x: Array[i16], max_lag: size = 20) -> size:
    """Return the lag that minimises the average magnitude difference function."""
    min_total, min_lag = 2**31 - 1, size(0)
    for lag in range(4, max_lag):
        total = 0
        for n in range(len(x) - max_lag):
            total += abs(i32(x[n]) - i32(x[n + lag]))
        if total < min_total:
            min_total, min_lag = total, lag
    return min_lag


class Resonator:
    """A state-variable filter in Q31."""

    def __init__(self) -> None:
        self.low, self.band = 0, 0

    def run(self, x: Array[i32], out: Array[i32], coefficient: i32 = 400_000_000) -> None:
        for n, sample in enumerate(x):
            self.low += i32(i64(coefficient) * i64(self.band) >> 31)
            high = sample - self.low - (self.band >> 1)
            self.band += i32(i64(coefficient) * i64(high) >> 31)
            out[n] = self.band


class Resampler:
    def __init__(self) -> None:
        self.fades = np.linspace(0.2, 1, 8, dtype=np.float32)

    def run(self, x: Array[f32], out: Array[f32], step: f32 = 1.37) -> size:
        position, count = 0.0, size(0)
        while size(position) + 1 < len(x):
            index = size(position)
            interpolated = x[index] + (position - f32(index)) * (x[index + 1] - x[index])
            out[count] = interpolated * self.fades[min(count, 7)]
            position += step
            count += 1
        return count


def _encode_zigzag(value: i32) -> u32:
    return u32(value << 1 ^ value >> 31)


def encode_varints(x: Array[i16], out: Array[u8]) -> size:
    """Encode the sample differences as zigzag varints, with seven bits per byte."""
    count, previous = size(0), 0
    for sample in x[: len(out) // 3]:
        remainder = _encode_zigzag(i32(sample) - previous)
        previous = i32(sample)
        while remainder >= 128:
            out[count] = u8(remainder) | 128
            remainder >>= 7
            count += 1
        out[count] = u8(remainder)
        count += 1
    return count


def compute_kurtosis(x: Array[f32]) -> f32:
    mean = 0.0
    for sample in x:
        mean += sample
    mean /= f32(len(x))
    second_moment, fourth_moment = 0.0, 0.0
    for sample in x:
        square = (sample - mean) * (sample - mean)
        second_moment += square
        fourth_moment += square * square
    return f32(len(x)) * fourth_moment / (second_moment * second_moment) if second_moment > 0 else 0.0


def sort_by_insertion(taps: Array[f32]) -> None:
    for n in range(1, len(taps)):
        value, index = taps[n], n
        while index > 0 and taps[index - 1] > value:
            taps[index] = taps[index - 1]
            index -= 1
        taps[index] = value


def compute_gcds(taps: Array[u16], y: Array[u16], out: Array[u16]) -> None:
    for n in range(len(taps)):
        a, b = taps[n] >> 8 | 1, y[n] >> 8 | 1
        while a != b:
            if a > b:
                a -= b
            else:
                b -= a
        out[n] = a


def count_headroom_bits(x: Array[i32], out: Array[u8]) -> None:
    for n in range(len(x)):
        remainder, bits = abs(x[n]), u8(0)
        while remainder < 0x200000 and bits < 6:
            remainder = remainder * 2 + 5
            bits += 1
        out[n] = bits


def measure_silent_runs(x: Array[i16], out: Array[u8], threshold: i16 = 2500) -> size:
    index, count = size(0), size(0)
    while index < len(x):
        start = index
        while index < len(x) and abs(x[index]) < threshold:
            index += 1
        out[count] = u8(index - start)
        count += 1
        index += 1
    return count


def merge_sorted(x: Array[i16], y: Array[i16], out: Array[i16], count: size = 38) -> None:
    left, right = size(0), size(0)
    while left < count and right < count:
        if x[left] <= y[right]:
            out[left + right] = x[left]
            left += 1
        else:
            out[left + right] = y[right]
            right += 1


def mix_q31(x: Array[i32], y: Array[i32], out: Array[i32], gain: i32 = 1_500_000_000) -> None:
    for n in range(len(x)):
        mixed = i64(x[n]) * i64(gain) + i64(y[n]) * i64(gain >> 1) >> 30
        out[n] = i32(max(min(mixed, 2**31 - 1), -(2**31)))


class OnePoleQ31:
    def __init__(self) -> None:
        self.level = 0

    def run(self, x: Array[i32], coefficient: i32 = 90_000_000) -> None:
        for n in range(len(x)):
            self.level += i32(i64(x[n] - self.level) * i64(coefficient) >> 31)
            x[n] = self.level


def apply_biquad_df1(x: Array[f32], taps: Array[f32], out: Array[f32]) -> None:
    x1, x2, y1, y2 = 0.0, 0.0, 0.0, 0.0
    b0, b1, b2, a1, a2 = taps[0], taps[1], taps[2], taps[3], taps[4]
    for n, sample in enumerate(x):
        y = b0 * sample + b1 * x1 + b2 * x2 + a1 * y1 + a2 * y2
        x2, x1, y2, y1 = x1, sample, y1, y
        out[n] = y


def apply_pre_emphasis(x: Array[f32], out: Array[f32]) -> None:
    previous = 0.0
    for n, sample in enumerate(x):
        out[n] = sample - 0.97 * previous
        previous = sample


def compute_adler32(x: Array[u8]) -> u32:
    low, high = u32(1), u32(0)
    for byte in x:
        low += u32(byte)
        high += low
        if high >= 65521:
            high -= 65521
    return high << 16 | low


def count_hash_buckets(x: Array[u16], out: Array[u8]) -> None:
    digest: u32 = 5381
    for word in x:
        digest = (digest * 33 + u32(word)) % 8191
        out[digest & 63] += 1


def compute_autocorrelation(x: Array[f32], out: Array[f32], lags: size = 5) -> None:
    for lag in range(lags):
        total = 0.0
        for n in range(lag, len(x)):
            total += x[n] * x[n - lag]
        out[lag] = total


def compute_ranks(x: Array[i8], out: Array[u8]) -> None:
    for n in range(len(x) - 6):
        below: u8 = 0
        for k in range(1, 7):
            if x[n + k] < x[n]:
                below += 1
        out[n] = below


def escape_bytes(x: Array[u8], out: Array[u8], count: size = 36) -> size:
    length: size = 0
    for byte in x[:count]:
        if byte >= 140 or byte < 118:
            out[length] = 0x7D
            out[length + 1] = byte ^ 0x20
            length += 2
        else:
            out[length] = byte
            length += 1
    return length


class SchmittTrigger:
    def __init__(self) -> None:
        self.high, self.edges, self.samples_since_edge, self.period = False, 0, 0, 0

    def run(self, x: Array[f32], upper: f32 = 0.12, lower: f32 = -0.08) -> i32:
        for sample in x:
            self.samples_since_edge += 1
            if self.high:
                if sample < lower:
                    self.high = False
            elif sample > upper:
                self.high, self.period, self.samples_since_edge = True, self.samples_since_edge, 0
                self.edges += 1
        return self.period


def _clamp_step(value: f32, limit: f32) -> f32:
    if abs(value) <= limit:
        return value
    return limit if value > 0 else -limit


def limit_slew_rate(x: Array[f32], limit: f32 = 0.08) -> None:
    level = 0.0
    for n in range(len(x)):
        level += _clamp_step(x[n] - level, limit)
        x[n] = level


class Oscillator:
    def __init__(self) -> None:
        self.wave = np.round(30000 * np.sin(np.arange(33) * np.pi / 16)).astype(np.int16)
        self.phase: u32 = 0

    def run(self, out: Array[i16], step: u32 = 171_798_692) -> None:
        for n in range(len(out)):
            index, fraction = self.phase >> 27, i32(self.phase >> 19 & 255)
            first = i32(self.wave[index])
            out[n] = i16(first + ((i32(self.wave[index + 1]) - first) * fraction >> 8))
            self.phase += step


def _compute_dot_product(x: Array[i16], taps: Array[i16]) -> i32:
    total = 0
    for k in range(len(taps)):
        total += i32(x[k]) * i32(taps[k]) >> 4
    return total


def apply_matched_filter(x: Array[i16], taps: Array[i16], out: Array[i32]) -> None:
    for n in range(0, len(x) - len(taps), 4):
        out[n // 4] = _compute_dot_product(x[n:], taps)


def count_rice_bits(x: Array[i16], shift: u8 = 9) -> u32:
    bits: u32 = 0
    for n in range(1, len(x)):
        step = i32(x[n]) - i32(x[n - 1])
        zigzag = u32(2 * step if step >= 0 else -2 * step - 1)
        bits += (zigzag >> shift) + 1 + u32(shift)
    return bits
