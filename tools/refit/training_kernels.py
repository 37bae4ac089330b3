"""Complete kernels for the fit of the cycle costs. `kernels.py` defines the parameter names."""

import numpy as np

from twin.compiler.markers import copy, from_bits, sqrt, to_bits, zeros
from twin.compiler.types import Array, f32, i8, i16, i32, i64, size, u8, u16, u32, u64


def apply_fir(x: Array[f32], taps: Array[f32], out: Array[f32]) -> None:
    for n in range(24):
        total = 0.0
        for k in range(len(taps)):
            total += taps[k] * x[n + len(taps) - k]
        out[n] = total


def apply_fir_q15(x: Array[i16], taps: Array[i16], out: Array[i16]) -> None:
    for n in range(len(x) - len(taps)):
        total = 0
        for k, tap in enumerate(taps):
            total += i32(tap) * i32(x[n + k])
        out[n] = i16(max(min(total >> 15, 32767), -32768))


def apply_fir_q31(x: Array[i32], taps: Array[i32], out: Array[i32], count: size = 20) -> None:
    for n in range(count):
        total: i64 = 0
        for k in range(len(taps)):
            total += i64(taps[k]) * i64(x[n + k])
        out[n] = i32(total >> 31)


class Biquads:
    def __init__(self) -> None:
        self.c = np.array([[0.2, 0.41, 0.21, -0.37, 0.19], [0.3, 0.57, 0.31, -0.2, 0.4]], "f4")
        self.s = np.zeros((2, 2), np.float32)

    def run(self, x: Array[f32]) -> None:
        for section in range(2):
            c, s = self.c[section], self.s[section]
            for n, sample in enumerate(x):
                y = c[0] * sample + s[0]
                s[0] = c[1] * sample - c[3] * y + s[1]
                s[1] = c[2] * sample - c[4] * y
                x[n] = y


def apply_biquad_q15(x: Array[i16], taps: Array[i16], out: Array[i16]) -> None:
    x1, x2, y1, y2 = 0, 0, 0, 0
    b0, b1, b2, a1, a2 = i32(taps[0]), i32(taps[1]), i32(taps[2]), i32(taps[3]), i32(taps[4])
    for n in range(len(x)):
        y = b0 * i32(x[n]) + b1 * x1 + b2 * x2 + a1 * y1 + a2 * y2 >> 15
        x2, x1, y2, y1 = x1, i32(x[n]), y1, y
        out[n] = i16(y)


def update_lms(x: Array[f32], y: Array[f32], taps: Array[f32], rate: f32 = 0.05) -> None:
    for n in range(12):
        estimate = 0.0
        for k in range(len(taps)):
            estimate += taps[k] * x[n + k]
        error = y[n] - estimate
        for k in range(len(taps)):
            taps[k] += rate * error * x[n + k]


class Agc:
    def __init__(self) -> None:
        self.level, self.target = 0.05, 0.3

    def run(self, x: Array[f32]) -> None:
        for n, sample in enumerate(x):
            coefficient = 0.3 if abs(sample) > self.level else 0.02
            self.level += coefficient * (abs(sample) - self.level)
            x[n] = sample * min(self.target / self.level, 8.0)


def compute_crc16(x: Array[u8]) -> u16:
    crc: u16 = 0xFFFF
    for byte in x:
        crc ^= u16(byte) << 8
        for _ in range(8):
            crc = crc << 1 ^ 0x1021 if crc & 0x8000 else crc << 1
    return crc


class Crc32:
    def __init__(self) -> None:
        self.table = np.arange(16, dtype=np.uint32) * np.uint32(0x0DB71064)

    def run(self, x: Array[u8]) -> u32:
        crc: u32 = 0xFFFFFFFF
        for byte in x:
            crc = self.table[(crc ^ u32(byte)) & 15] ^ crc >> 4
            crc = self.table[(crc ^ u32(byte >> 4)) & 15] ^ crc >> 4
        return ~crc


class Adpcm:
    def __init__(self) -> None:
        self.steps = np.round(7 * 1.3 ** np.arange(32)).astype(np.int16)
        self.index_deltas = np.array([-1, -1, 1, 3], np.int8)
        self.predicted, self.step_index = 0, 0

    def run(self, x: Array[i16], out: Array[u8]) -> None:
        for n, sample in enumerate(x):
            step, remainder = i32(self.steps[self.step_index]), i32(sample) - self.predicted
            code, delta = 0, step >> 2
            if remainder < 0:
                code, remainder = 4, -remainder
            if remainder >= step:
                code |= 2
                remainder -= step
                delta += step
            if remainder >= step >> 1:
                code |= 1
                delta += step >> 1
            self.predicted += -delta if code & 4 else delta
            self.step_index = max(0, min(31, self.step_index + i32(self.index_deltas[code & 3])))
            out[n] = u8(code)


def count_zero_crossings(x: Array[i16]) -> i32:
    count = 0
    for n in range(1, len(x)):
        if (x[n] < 0) != (x[n - 1] < 0):
            count += 1
    return count


def find_local_peaks(x: Array[f32], out: Array[u16], threshold: f32 = 0.05) -> size:
    count: size = 0
    for n in range(1, len(x) - 1):
        if x[n] > threshold and x[n] > x[n - 1] and x[n] >= x[n + 1]:
            out[count] = u16(n)
            count += 1
    return count


def find_peak_index(x: Array[f32]) -> size:
    peak, peak_index = 0.0, size(0)
    for n, sample in enumerate(x):
        if abs(sample) > peak:
            peak, peak_index = abs(sample), n
    return peak_index


def build_histogram(x: Array[i16], out: Array[u16]) -> None:
    for sample in x:
        out[(sample >> 11) + 16] += 1


def sort_by_swapping(taps: Array[i32]) -> None:
    for end in reversed(range(len(taps))):
        for k in range(end):
            if taps[k] > taps[k + 1]:
                taps[k], taps[k + 1] = taps[k + 1], taps[k]


def search_sorted(x: Array[u16], y: Array[u16]) -> size:
    total: size = 0
    for target in y:
        low, high = size(0), len(x)
        while low < high:
            middle = (low + high) // 2
            if x[middle] < target:
                low = middle + 1
            else:
                high = middle
        total += low
    return total


def _compute_integer_sqrt(value: u32) -> u32:
    root, bit = u32(0), u32(1 << 30)
    while bit:
        if value >= root + bit:
            value -= root + bit
            root = (root >> 1) + bit
        else:
            root >>= 1
        bit >>= 2
    return root


def compute_magnitudes(taps: Array[i16], y: Array[i16], out: Array[u16]) -> None:
    for n, real in enumerate(taps):
        out[n] = u16(_compute_integer_sqrt(u32(i32(real) * i32(real) + i32(y[n]) * i32(y[n]))))


class MovingAverage:
    def __init__(self) -> None:
        self.ring = np.zeros(12, np.int16)
        self.total = 0
        self.index: size = 0

    def run(self, x: Array[i16]) -> None:
        for n, sample in enumerate(x):
            self.total += i32(sample) - i32(self.ring[self.index])
            self.ring[self.index] = sample
            self.index += 1
            if self.index == len(self.ring):
                self.index = 0
            x[n] = i16(self.total // 12)


class Comb:
    def __init__(self) -> None:
        self.delay_line = np.full(16, 0.01, np.float32)
        self.index: size = 0

    def run(self, x: Array[f32], feedback: f32 = 0.6) -> None:
        for n in range(len(x)):
            x[n] += feedback * self.delay_line[self.index]
            self.delay_line[self.index] = x[n]
            self.index = (self.index + 1) % len(self.delay_line)


class Cic:
    def __init__(self) -> None:
        self.integrator_1, self.integrator_2, self.comb_1, self.comb_2 = 0, 0, 0, 0

    def run(self, x: Array[i16], out: Array[i32]) -> None:
        for n, sample in enumerate(x):
            self.integrator_1 += i32(sample)
            self.integrator_2 += self.integrator_1
            if n % 4 == 3:
                step = self.integrator_2 - self.comb_1
                out[n // 4] = step - self.comb_2
                self.comb_1, self.comb_2 = self.integrator_2, step


def pack_24(x: Array[i32], out: Array[u8], count: size = 26) -> None:
    for n in range(count):
        for k in range(3):
            out[3 * n + k] = u8(x[n] >> 8 * k)


def pack_bits(x: Array[u16], out: Array[u8], width: u32 = 5) -> size:
    bit_buffer, bits, count = u32(0), u32(0), size(0)
    for word in x:
        bit_buffer |= (u32(word) & (1 << width) - 1) << bits
        bits += width
        while bits >= 8:
            out[count] = u8(bit_buffer)
            bit_buffer, bits, count = bit_buffer >> 8, bits - 8, count + 1
    return count


def encode_run_lengths(x: Array[i8], out: Array[u8]) -> size:
    count, length = size(0), u8(0)
    for sample in x:
        if -10 < sample < 10:
            length += 1
            continue
        out[count] = length
        count, length = count + 1, 0
    return count


def to_pcm(x: Array[f32], out: Array[i16]) -> None:
    for n, sample in enumerate(x):
        out[n] = i16(max(-32768.0, min(32767.0, sample * 32768 + 0.5)))


def _compute_log2(value: f32) -> f32:
    bits = to_bits(value)
    m = from_bits(bits & 0x7FFFFF | 0x3F800000) - 1
    return f32(i32(bits >> 23) - 127) + m * (1.4380 + m * (-0.6747 + m * (0.3179 - m * 0.0812)))


def compute_shannon_energy(x: Array[f32]) -> f32:
    total = 0.0
    for sample in x:
        total -= sample * sample * _compute_log2(sample * sample + 1e-9)
    return total


def apply_fft_butterflies(x: Array[f32], y: Array[f32], taps: Array[f32], points: size = 16) -> None:
    half: size = 1
    while half < points:
        for start in range(0, points, 2 * half):
            for k in range(half):
                a, b = start + k, start + k + half
                real = x[b] * taps[k] - y[b] * taps[k + 8]
                imaginary = x[b] * taps[k + 8] + y[b] * taps[k]
                x[b], y[b] = x[a] - real, y[a] - imaginary
                x[a] += real
                y[a] += imaginary
        half *= 2


def compute_dtw_distance(x: Array[f32], taps: Array[f32], rows: size = 6) -> f32:
    costs = zeros(f32, 17)
    for row in range(rows):
        diagonal = costs[0]
        for k in range(len(taps)):
            best = min(diagonal, costs[k], costs[k + 1])
            diagonal = costs[k + 1]
            costs[k + 1] = best + abs(x[row] - taps[k])
    return f32(costs[16])


def apply_dense_layer(x: Array[i8], taps: Array[i8], out: Array[i8], rows: size = 5) -> None:
    for row in range(rows):
        total = 0
        for k in range(len(taps)):
            total += i32(x[row * len(taps) + k]) * i32(taps[k])
        out[row] = i8(min(max(total >> 7, 0), 127))


def compute_block_rms(x: Array[f32], out: Array[f32], width: size = 10) -> None:
    for block in range(len(x) // width):
        total = 0.0
        for sample in x[block * width : block * width + width]:
            total += sample * sample
        out[block] = sqrt(total / f32(width))


class Dither:
    def __init__(self) -> None:
        self.seed: u32 = 2463534242

    def _generate_random(self) -> u32:
        self.seed ^= self.seed << 13
        self.seed ^= self.seed >> 17
        self.seed ^= self.seed << 5
        return self.seed

    def run(self, x: Array[i32], out: Array[i16]) -> None:
        for n, sample in enumerate(x):
            out[n] = i16(sample + i32(self._generate_random() & 255) >> 8)


class Gate:
    def __init__(self) -> None:
        self.is_open, self.hold, self.open_count = False, 0, 0

    def _step(self, level: i16) -> bool:
        if level > 6000:
            if not self.is_open:
                self.open_count += 1
            self.is_open, self.hold = True, 5
        elif self.hold > 0:
            self.hold -= 1
        else:
            self.is_open = False
        return self.is_open

    def run(self, x: Array[i16]) -> None:
        for n in range(len(x)):
            if not self._step(abs(x[n])):
                x[n] = 0


def compute_statistics(x: Array[i16], out: Array[i64]) -> None:
    total, squares, low, high = 0, u64(0), x[0], x[0]
    for sample in x:
        total += i32(sample)
        squares += u64(i32(sample) * i32(sample))
        low, high = min(low, sample), max(high, sample)
    out[0], out[1], out[2] = i64(total // i32(len(x))), i64(squares), i64(high) - i64(low)


def format_digits(taps: Array[u16], out: Array[u8]) -> None:
    for n, word in enumerate(taps):
        remainder = word
        for position in reversed(range(5)):
            out[5 * n + position] = 48 + u8(remainder % 10)
            remainder //= 10


def shift_history(x: Array[f32], out: Array[f32], retained_count: size = 30) -> None:
    copy(out[:retained_count], x[len(x) - retained_count :])
    copy(x[retained_count:], x[: len(x) - retained_count])


def copy_bytes(x: Array[u8], out: Array[u8]) -> None:
    copy(out, x)


def read_zeroed_buffer(x: Array[i32], index: size = 3) -> i32:
    buffer = zeros(i32, 48)
    buffer[index] = x[0]
    return i32(buffer[x[1] & 31])


class Header:
    def __init__(self) -> None:
        self.sequence_number: u16 = 7
        self.sent_bytes: u32 = 100

    def run(self, out: Array[u8], length: u16 = 40, last: bool = True) -> None:
        out[0], out[1] = u8(self.sequence_number), u8(self.sequence_number >> 8)
        out[2] = u8(length) | (128 if last else 0)
        self.sequence_number += 1
        self.sent_bytes += u32(length)


def compute_heart_rate(taps: Array[u16], rate_hz: f32 = 2000.0) -> f32:
    interval = f32(taps[1]) + f32(taps[2])
    return 120 * rate_hz / interval if interval > 0 else 0.0


def smooth_binomial(x: Array[i16], out: Array[i16]) -> None:
    for n in range(2, len(x) - 2):
        near, far = i32(x[n - 1]) + i32(x[n + 1]), i32(x[n - 2]) + i32(x[n + 2])
        out[n] = i16(6 * i32(x[n]) + 4 * near + far >> 4)


class DcBlocker:
    def __init__(self) -> None:
        self.accumulator: i64 = 0
        self.previous_sample = 0

    def run(self, x: Array[i32], pole: i32 = 2_100_000_000) -> None:
        for n, sample in enumerate(x):
            self.accumulator = (i64(sample - self.previous_sample) << 31) + i64(pole) * i64(i32(self.accumulator >> 31))
            self.previous_sample = sample
            x[n] = i32(self.accumulator >> 31)


def count_set_bits(x: Array[u8]) -> u16:
    count: u16 = 0
    for byte in x:
        remainder = byte
        while remainder:
            count += u16(remainder & 1)
            remainder >>= 1
    return count


def find_first_difference(x: Array[u8], y: Array[u8]) -> size:
    for n in range(len(x)):
        if x[n] == 255 and y[n] == 0:
            return n
    return len(x)


def apply_soft_clip(x: Array[f32], knee: f32 = 0.2) -> None:
    for n, sample in enumerate(x):
        if sample > knee:
            x[n] = knee + (sample - knee) / (1 + sample)
        elif sample < -knee:
            x[n] = -knee + (sample + knee) / (1 - sample)


def apply_haar_transform(x: Array[i32], out: Array[i32]) -> None:
    half = len(x) // 2
    for n in range(half):
        step = x[2 * n + 1] - x[2 * n]
        out[n], out[half + n] = x[2 * n] + (step >> 1), step
