"""Quantises second-order sections for one library's filter structure."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from twin.core.arrays import F64
from twin.firmware.design.band import DesignError
from twin.firmware.design.quantization import find_min_shift, optimize_section_order, round_sections, to_cmsis_rows
from twin.firmware.design.sections import compute_worst_case_gains, find_unstable_sections

Structure = Literal["df1_f32", "df2T_f32", "df2_f32", "df1_q31", "df1_q15"]
STRUCTURE_BITS: dict[Structure, int] = {"df1_q31": 32, "df1_q15": 16}
# The maximum response error due to coefficient rounding, as a fraction of the peak gain.
RESPONSE_TOLERANCE = 0.03
MAX_POST_SHIFT = 13
MAX_HEADROOM_BITS = 14


@dataclass(frozen=True)
class Cascade:
    """Sections in execution order, in SciPy's format: `exact` before rounding and `stored` after it."""

    structure: Structure
    exact: F64
    stored: F64
    post_shift: int = 0
    headroom_bits: int = 0

    @property
    def bits(self) -> int | None:
        """The word length in bits, or None for a floating-point structure."""
        return STRUCTURE_BITS.get(self.structure)


def quantize_cascade(
    sections: F64,
    structure: Structure,
    *,
    arrange: bool = True,
    post_shift: int | None = None,
    headroom_bits: int | None = None,
) -> Cascade:
    """Quantise `sections` for `structure`. `post_shift` and `headroom_bits` are chosen automatically if None.

    The overall gain is unchanged, because headroom is obtained by shifting the samples.
    """
    bits = STRUCTURE_BITS.get(structure)
    if bits is None:
        return Cascade(structure, sections, sections.astype(np.float32).astype(np.float64))
    is_stable = not find_unstable_sections(sections)
    if arrange and is_stable:
        sections = optimize_section_order(sections, bits)
    rows = to_cmsis_rows(sections)
    post_shift = max(post_shift or 0, find_min_shift(rows, bits))
    if post_shift > MAX_POST_SHIFT:
        raise DesignError(
            "structure",
            f"a coefficient of {np.abs(rows).max():.3g} does not fit {structure}, whose maximum postShift "
            f"is {MAX_POST_SHIFT}. Move some of the gain to a gain stage.",
        )
    stored = round_sections(sections, bits, post_shift)
    if headroom_bits is None:
        # Q15 saturates and needs all its bits for precision. Q31 wraps on overflow and can afford headroom.
        can_wrap = structure == "df1_q31" and not find_unstable_sections(stored)
        headroom_bits = compute_safe_headroom_bits(stored) if can_wrap and arrange else 0
    return Cascade(structure, sections, stored, post_shift, headroom_bits)


def compute_safe_headroom_bits(sections: F64) -> int:
    """Return the headroom at which no input within full scale overflows a section, at most `MAX_HEADROOM_BITS`."""
    max_gain = max(float(compute_worst_case_gains(sections).max()), 0.5)
    return min(math.floor(math.log2(max_gain)) + 1, MAX_HEADROOM_BITS)
