"""The spectral envelope that shapes the quantisation noise, following LC3's spectral noise shaping.

Band energies are smoothed, pre-emphasised, floored at 40 dB below their mean, and averaged in the log domain to
one knot per four bands. The quantiser's step size follows 85 % of that curve in decibels.
"""

from twin.compiler.markers import to_bits
from twin.compiler.types import Array, f32, i8, i32, size, u32
from twin.firmware.codec.lc3like.tables import BANDS_PER_KNOT, ESCAPE, Tables

MAX_KNOT_DELTA = ESCAPE // 2
MAX_KNOT_MAGNITUDE = 48  # Knots stay within this many units of the first one.
KNOT_EIGHTHS = 2  # A knot's unit, in eighths of an octave of amplitude: 1.5 dB.
# A knot's unit, in 256ths of an octave of energy, times the weight sum of 12 and over 85 %: 128 * 12 / 0.85.
KNOT_UNIT = 1807
KNOT_OFFSET = MAX_KNOT_MAGNITUDE * KNOT_UNIT + KNOT_UNIT // 2  # Makes a height positive, and rounds it.
UNITY_WEIGHT = 128  # Weights are `steps[UNITY_WEIGHT + i] / steps[UNITY_WEIGHT]`.


def measure_envelope(tables: Tables, spectrum: Array[f32], energy: Array[f32], knots: Array[i8]) -> None:
    """Fill `knots` with the envelope of `spectrum`, relative to the first knot. `energy` is scratch, one per band."""
    for band in range(tables.bands):
        sum_of_squares = 0.0
        for k in range(size(tables.edges[band]), size(tables.edges[band + 1])):
            sum_of_squares += spectrum[k] * spectrum[k]
        energy[band] = sum_of_squares * tables.tilt[band]
    previous_energy, total_energy = energy[0], 0.0
    for band in range(tables.bands):
        current_energy, next_energy = energy[band], energy[min(band + 2, tables.bands) - 1]
        energy[band] = 0.25 * (previous_energy + next_energy) + 0.5 * current_energy
        previous_energy = current_energy
        total_energy += energy[band]
    energy_floor = max(total_energy * 1e-4 / f32(tables.bands), 1e-20)
    first_level: u32 = 0
    previous_knot: i8 = 0
    for knot in range(tables.knot_count):
        level: u32 = 0
        for tap in range(6):
            band_index = min(max(BANDS_PER_KNOT * knot + tap, 1), tables.bands) - 1
            # A float's bit pattern approximates its logarithm plus a constant, within 0.3 dB.
            logarithm = to_bits(max(energy[band_index], energy_floor)) >> 15
            level += u32(tap + 1 if tap < 3 else 6 - tap) * logarithm
        if knot == 0:
            first_level = level
        offset_level = i32(level - first_level + KNOT_OFFSET)
        target_knot = min(max(offset_level, 0) // KNOT_UNIT, 2 * MAX_KNOT_MAGNITUDE) - MAX_KNOT_MAGNITUDE
        min_knot, max_knot = i32(previous_knot) - MAX_KNOT_DELTA, i32(previous_knot) + MAX_KNOT_DELTA
        previous_knot = i8(min(max(target_knot, min_knot), max_knot))
        knots[knot] = previous_knot


def apply_envelope(tables: Tables, knots: Array[i8], direction: i8, spectrum: Array[f32]) -> None:
    """Divide `spectrum` by the envelope if `direction` is -1, or multiply it by the envelope if it is +1.

    The envelope interpolates linearly between the knots, each of which is at the centre of its four bands.
    """
    scale = 1 / tables.steps[UNITY_WEIGHT]
    for band in range(tables.bands):
        knot = max(min((i32(band) - 2) >> 2, tables.knot_count - 2), 0)
        slope = i32(knots[min(knot + 1, tables.knot_count - 1)]) - i32(knots[knot])
        log_gain = KNOT_EIGHTHS * (8 * i32(knots[knot]) + (2 * i32(band) - 8 * knot - 3) * slope)
        weight = tables.steps[UNITY_WEIGHT + i32(direction) * ((log_gain + 4) >> 3)] * scale
        for k in range(size(tables.edges[band]), size(tables.edges[band + 1])):
            spectrum[k] *= weight
