"""Quantisation of the spectrum to fit the frame, and selection of the entropy model for each bin.

Bins are coded from the highest non-zero bin down to bin 0. Each uses the model for its expected magnitude, which
is a running mean of the higher bins, in 64ths of a quantiser step.
"""

from twin.compiler.types import Array, f32, i32, size, u32
from twin.firmware.codec.lc3like.tables import COST_PER_BIT, DEAD_ZONE, ESCAPE, UNSHIFTED_MODELS, Tables

STEP_BITS = 8
NOISE_BITS = 3
MAX_MAGNITUDE = 32767
MAX_EXPECTED = (1 << 21) - 1
INITIAL_EXPECTED = 24
SEARCH_SPAN = 128  # The number of step sizes searched below the peak: 16 octaves.
NOISE_CLEARANCE = 3  # Noise fills only bins that are more than this many bins from a non-zero bin.


def count_raw_bits(expected: u32) -> u32:
    """Return the number of low bits of a magnitude that are written raw, for the `expected` magnitude."""
    bit_count: u32 = 0
    while expected >> bit_count >= 8 * UNSHIFTED_MODELS:
        bit_count += 1
    return bit_count


def select_model(expected: u32, shift: u32) -> size:
    return size(expected >> 3 if shift == 0 else UNSHIFTED_MODELS - 4 + (expected >> (shift + 5)))


def predict_magnitude(tables: Tables, expected: u32, level: u32, k: size) -> u32:
    """Return the expected magnitude of bin `k` - 1: the running mean `expected`, updated with bin `k`'s `level`."""
    mean = (expected * (16 - tables.adaptation) + 64 * tables.adaptation * level) >> 4
    scaled_mean = (mean * u32(tables.growth[k])) >> 4
    return scaled_mean if scaled_mean < MAX_EXPECTED else MAX_EXPECTED


def quantize_magnitude(scaled_value: f32) -> u32:
    magnitude = abs(scaled_value)
    if magnitude < DEAD_ZONE:
        return 0
    return u32(i32(magnitude + 0.5)) if magnitude < f32(MAX_MAGNITUDE) else MAX_MAGNITUDE


def count_coded_bins(tables: Tables, spectrum: Array[f32], step: f32) -> size:
    """Return the number of bins up to and including the highest one above the coding threshold."""
    threshold = tables.last_bin_threshold * step
    bin_count: size = tables.bins
    while bin_count > 0 and abs(spectrum[bin_count - 1]) <= threshold:
        bin_count -= 1
    return bin_count


def _is_within_budget(tables: Tables, spectrum: Array[f32], step: f32, cost: u32, budget: u32) -> bool:
    """Return whether `cost` plus the cost of the bins at `step` is within `budget`, in 256ths of a bit.

    Each raw bit costs one extra unit, to cover rounding.
    """
    bin_count, scale = count_coded_bins(tables, spectrum, step), 1 / step
    expected_magnitude: u32 = INITIAL_EXPECTED
    for k in reversed(range(bin_count)):
        shift, level = count_raw_bits(expected_magnitude), quantize_magnitude(spectrum[k] * scale)
        symbol = (level - u32(k == bin_count - 1)) >> shift
        raw_bits = shift + u32(level > 0)
        if symbol >= ESCAPE:
            raw_bits += 1
            excess, symbol = symbol - ESCAPE + 1, ESCAPE
            while excess > 1:
                raw_bits += 2
                excess >>= 1
        cost += u32(tables.costs[select_model(expected_magnitude, shift), size(symbol)])
        cost += raw_bits * (COST_PER_BIT + 1)
        if cost > budget:
            return False
        expected_magnitude = predict_magnitude(tables, expected_magnitude, level, k)
    return True


def find_step(tables: Tables, spectrum: Array[f32], cost: u32, budget: u32) -> size:
    """Bisect for the smallest step size that fits `budget`. Return its index, or the number of steps if none fits."""
    max_magnitude = 0.0
    for k in range(tables.bins):
        max_magnitude = max(max_magnitude, abs(spectrum[k]))
    high_index: size = 0
    for bit in reversed(range(STEP_BITS)):
        if tables.steps[high_index + (1 << bit)] <= max_magnitude:
            high_index += 1 << bit
    # With a step one octave above the peak, every bin is zero, which always fits.
    high_index += 9
    low_index = high_index + 1 - SEARCH_SPAN if high_index >= SEARCH_SPAN else 0
    high_index = min(high_index, len(tables.steps))
    while low_index < high_index:
        middle_index = (low_index + high_index - 1) // 2
        if _is_within_budget(tables, spectrum, tables.steps[middle_index], cost, budget):
            high_index = middle_index
        else:
            low_index = middle_index + 1
    return high_index
