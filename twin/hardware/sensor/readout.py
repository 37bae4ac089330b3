"""Conversion of a digital microphone's output to sample words in the MCU."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from twin.core.arrays import I32, I64

SLOT_BITS = 32
Alignment = Literal["aligned", "bit-early", "bit-late"]
Overflow = Literal["wrap", "saturate"]


@dataclass(frozen=True)
class Decimator:
    """Decimates a PDM microphone's one-bit stream to saturating PCM samples."""

    clock_hz: float
    gain_db: float
    highpass_hz: float
    bits: int


@dataclass(frozen=True)
class I2sWord:
    """The bits of an I2S slot that the firmware uses as a sample."""

    bits: int
    shift_bits: int
    overflow: Overflow
    alignment: Alignment

    @property
    def lossless_shift_bits(self) -> int:
        return SLOT_BITS - self.bits

    @property
    def shift_gain(self) -> float:
        return 2.0 ** (self.lossless_shift_bits - self.shift_bits)

    @property
    def gain(self) -> float:
        """Gain from the microphone's full scale to the word's full scale."""
        return self.shift_gain * (2 if self.alignment == "bit-early" else 1)

    @property
    def wraps(self) -> bool:
        """Whether an overflowing sample wraps around instead of saturating."""
        return self.overflow == "wrap" if self.shift_gain > 1 else self.alignment == "bit-early"

    def convert_codes(self, codes: I32, microphone_bits: int) -> tuple[I32, NDArray[np.bool_]]:
        """Return (words, overflow mask) for the microphone's `codes`."""
        slots = codes.astype(np.int64) << (SLOT_BITS - microphone_bits)
        overflowed = np.zeros(codes.size, np.bool_)
        if self.alignment == "bit-early":
            doubled = slots << 1
            slots = _wrap_signed(doubled, SLOT_BITS)
            overflowed = slots != doubled
        elif self.alignment == "bit-late":
            slots = (slots & (2**SLOT_BITS - 1)) >> 1
        words = shifted = slots >> self.shift_bits
        if self.shift_gain > 1:
            full_scale = 1 << (self.bits - 1)
            words = _wrap_signed(words, self.bits) if self.wraps else np.clip(words, -full_scale, full_scale - 1)
            overflowed |= words != shifted
        return words.astype(np.int32), overflowed


Readout = Decimator | I2sWord


def _wrap_signed(values: I64, bits: int) -> I64:
    half_range = 1 << (bits - 1)
    return ((values + half_range) & (2 * half_range - 1)) - half_range
