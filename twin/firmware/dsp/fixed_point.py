"""Conversions between float samples and Q31 or Q15 words, and overflow counters for fixed-point stages."""

import numpy as np

from twin.compiler.markers import SIMULATION
from twin.compiler.types import Array, f32, i16, i32, i64, size
from twin.core.arrays import I64

SCALE_MACROS = {"INPUT_SCALE": "input_scale", "OUTPUT_SCALE": "output_scale"}
SCALE_NOTE = "Input word = sample * INPUT_SCALE; output sample = word * OUTPUT_SCALE."
_SAMPLE_COUNT_INDEX, _FIRST_OVERFLOW_INDEX, _NODE_COUNTS_INDEX = 0, 1, 2
_NO_OVERFLOW = 2**63 - 1


class OverflowCounters:
    """A stage's overflow counts by node. Node 0 is the input conversion, and node n is the nth accumulator."""

    def __init__(self, accumulator_count: int) -> None:
        self.counters = np.zeros(_NODE_COUNTS_INDEX + 1 + accumulator_count, np.int64)
        self.counters[_FIRST_OVERFLOW_INDEX] = _NO_OVERFLOW

    @property
    def counts(self) -> I64:
        return self.counters[_NODE_COUNTS_INDEX:]

    @property
    def first_sample(self) -> int | None:
        index = int(self.counters[_FIRST_OVERFLOW_INDEX])
        return None if index == _NO_OVERFLOW else index


def record_overflow(overflows: Array[i64], node: size, n: size) -> None:
    overflows[_NODE_COUNTS_INDEX + node] += 1
    overflows[_FIRST_OVERFLOW_INDEX] = min(overflows[_FIRST_OVERFLOW_INDEX], overflows[_SAMPLE_COUNT_INDEX] + i64(n))


def twin_float_to_q31(samples: Array[f32], scale: f32, words: Array[i32], count: size, overflows: Array[i64]) -> None:
    """Scale, truncate towards zero and saturate. NaN becomes 0."""
    for n in range(count):
        x = samples[n] * scale
        if x >= 2.0**31:
            words[n] = 2**31 - 1
        elif x >= -(2.0**31):
            words[n] = i32(x)
        else:
            words[n] = -(2**31) if x < 0 else 0
        if SIMULATION:
            if not abs(x) <= 2.0**31:
                record_overflow(overflows, 0, n)


def twin_float_to_q15(samples: Array[f32], scale: f32, words: Array[i16], count: size, overflows: Array[i64]) -> None:
    """Scale, truncate towards zero and saturate. NaN becomes 0."""
    for n in range(count):
        x = samples[n] * scale
        if x >= 32768:
            words[n] = 32767
        elif x >= -32768:
            words[n] = i16(x)
        else:
            words[n] = -32768 if x < 0 else 0
        if SIMULATION:
            if not abs(x) <= 32768:
                record_overflow(overflows, 0, n)


def twin_q31_to_float(words: Array[i32], scale: f32, out: Array[f32], count: size, overflows: Array[i64]) -> None:
    """Convert Q31 words to fractions of full scale by multiplying by `scale`."""
    for n in range(count):
        out[n] = f32(words[n]) * scale
    if SIMULATION:
        overflows[_SAMPLE_COUNT_INDEX] += i64(count)


def twin_q15_to_float(words: Array[i16], scale: f32, out: Array[f32], count: size, overflows: Array[i64]) -> None:
    """Convert Q15 words to fractions of full scale by multiplying by `scale`."""
    for n in range(count):
        out[n] = f32(words[n]) * scale
    if SIMULATION:
        overflows[_SAMPLE_COUNT_INDEX] += i64(count)


CONVERSIONS = {32: (twin_float_to_q31, twin_q31_to_float), 16: (twin_float_to_q15, twin_q15_to_float)}
"""The (float to word, word to float) kernels, by word length in bits."""
