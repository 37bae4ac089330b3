"""Converts float samples to the integer codes of PCM and ADPCM."""

from twin.compiler.markers import to_bits
from twin.compiler.types import f32, i32, size, u32
from twin.firmware.codec.base import Codec, Coder

FLOAT_ONE = 0x3F800000
FLOAT_INFINITY = 0x7F800000


class IntegerCoder(Coder):
    def __init__(self, codec: Codec, bits: int) -> None:
        super().__init__(codec)
        self.bits, self.max_code, self.min_code = bits, 2 ** (bits - 1) - 1, -(2 ** (bits - 1))

    def set_frame_bytes(self, frame_bytes: size) -> None:
        """Ignore `frame_bytes`, because this codec has a fixed frame size."""

    def to_code(self, sample: f32) -> i32:
        """Saturate `sample` and round it to the nearest code, with ties rounded up.

        It uses integer operations on the float's bits, which is much faster than float arithmetic without an FPU.
        """
        word = to_bits(sample)
        sign_bit, magnitude = word >> 31, word & 0x7FFFFFFF
        if magnitude >= FLOAT_ONE:
            self.clipped += u32(magnitude > FLOAT_ONE)
            return 0 if magnitude > FLOAT_INFINITY else self.min_code if sign_bit else self.max_code
        # The sample is mantissa * 2^(exponent - 158), and half a code is 2^-BITS.
        mantissa, shift = magnitude << 8 | 0x80000000, 158 - self.bits - (magnitude >> 23)
        half_codes = (mantissa - sign_bit) >> shift if shift < 32 else 0
        code = (half_codes >> 1) + (half_codes & 1)
        return i32(0 - code if sign_bit else self.max_code if code > self.max_code else code)
