"""Section order, scaling and postShift for a cascade that runs in Q31 or Q15."""

from itertools import combinations

import numpy as np

from twin.core.arrays import F64, I64
from twin.firmware.design.sections import (
    build_angle_grid,
    compute_pole_radii,
    compute_section_responses,
    evaluate_polynomials,
    scale_sections,
)

STORED_COLUMNS = [0, 1, 2, 4, 5]
CMSIS_SIGNS = np.array([1, 1, 1, -1, -1])
# The assumed signal power. It weights coefficient error, which scales with the signal, against round-off noise.
SIGNAL_POWER = 0.01
MAX_SWAP_DISTANCE = 4
MAX_PASSES = 3


def to_cmsis_rows(sections: F64) -> F64:
    """Return rows of b0, b1, b2, a1, a2 with a1 and a2 negated, because CMSIS-DSP adds the feedback terms."""
    return np.asarray(sections[:, STORED_COLUMNS] * CMSIS_SIGNS + 0.0, dtype=np.float64)


def find_min_shift(values: F64, bits: int) -> int:
    """Return the smallest right shift after which all `values` round to a signed word of `bits` bits."""
    shift, limit = 0, 2.0 ** (bits - 1)
    while True:
        words = np.rint(values * limit / 2.0**shift)
        if words.max() < limit and words.min() >= -limit:
            return shift
        shift += 1


def to_words(values: F64, bits: int, shift: int) -> I64:
    return np.asarray(np.rint(values * 2.0 ** (bits - 1 - shift)), dtype=np.int64)


def round_sections(sections: F64, bits: int, shift: int) -> F64:
    """Return `sections` rounded to the values that words of `bits` bits with a postShift of `shift` represent."""
    step = 2.0 ** (shift + 1 - bits)
    rounded_sections = sections.copy()
    rounded_sections[:, STORED_COLUMNS] = np.rint(sections[:, STORED_COLUMNS] / step) * step
    return rounded_sections


def estimate_round_off(sections: F64, bits: int, angles: F64) -> tuple[F64, F64]:
    """Return the noise power and the DC offset that each section's truncation causes at the output.

    Truncation is modelled as white noise with a width of 1 LSB and a mean of -1/2 LSB, injected into the section's
    feedback path. Both results are relative to full scale.
    """
    section_responses = compute_section_responses(sections, angles)
    downstream_responses = np.ones_like(section_responses)
    downstream_responses[:-1] = np.cumprod(section_responses[:0:-1], axis=0)[::-1]
    noise_responses = downstream_responses / evaluate_polynomials(sections[:, 3:], angles)
    step = 2.0 ** (1 - bits)
    power = step**2 / 12 * np.trapezoid(np.abs(noise_responses) ** 2, angles, axis=1) / np.pi
    return np.asarray(power, dtype=np.float64), -step / 2 * noise_responses[:, 0].real


def optimize_section_order(sections: F64, bits: int) -> F64:
    """Reorder and scale stable `sections` to minimise the error power at the output.

    The greedy search starts with the largest pole radius last, and accepts each swap that reduces the error.
    """
    angles = build_angle_grid(sections)
    exact_response = compute_section_responses(sections, angles).prod(axis=0)

    def estimate_error_power(order: list[int]) -> float:
        candidate = scale_sections(sections[order], angles)
        stored = round_sections(candidate, bits, find_min_shift(to_cmsis_rows(candidate), bits))
        noise, offsets = estimate_round_off(candidate, bits, angles)
        with np.errstate(all="ignore"):
            squared_error = np.abs(compute_section_responses(stored, angles).prod(axis=0) - exact_response) ** 2
        response_error_power = np.trapezoid(np.where(np.isfinite(squared_error), squared_error, 1.0), angles) / np.pi
        return float(noise.sum() + offsets.sum() ** 2 + SIGNAL_POWER * response_error_power)

    best_order = np.argsort(compute_pole_radii(sections), kind="stable").tolist()
    min_power = estimate_error_power(best_order)
    for _ in range(MAX_PASSES):
        previous_power = min_power
        for i, j in combinations(range(len(best_order)), 2):
            if j - i > MAX_SWAP_DISTANCE:
                continue
            order = best_order.copy()
            order[i], order[j] = order[j], order[i]
            # The 1 % margin keeps the host's floating-point rounding from deciding a tie.
            if (power := estimate_error_power(order)) < 0.99 * min_power:
                best_order, min_power = order, power
        if min_power == previous_power:
            break
    return scale_sections(sections[best_order], angles)
