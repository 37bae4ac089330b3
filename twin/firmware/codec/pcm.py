"""Linear PCM, laid out as in a WAV file: little-endian, and unsigned at 8 bits only."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from twin.compiler.types import Array, f32, u8, u32
from twin.core.arrays import F32, U8
from twin.core.spec import Spec
from twin.firmware.codec.base import Codec, Coder, Decoder
from twin.firmware.codec.integer_coder import IntegerCoder
from twin.firmware.cost import Workload


class PcmSpec(Spec):
    """No compression. Each block is one frame, and a lost frame is decoded as silence."""

    kind: Literal["pcm"] = Field("pcm", description="Linear samples, as in a WAV file.")
    bits: Literal[8, 16, 24, 32] = Field(16, description="Bits per sample.")

    def build(self, rate_hz: float, block_samples: int) -> Pcm:
        return Pcm(rate_hz, block_samples, block_samples * self.bits // 8, 1, 0, self.bits)


@dataclass(frozen=True)
class Pcm(Codec):
    kind = "pcm"

    bits: int

    def count_work(self) -> Workload:
        # Each sample width compiles to different code, so each has a separate cost term.
        terms = {"call": 1, f"sample_{self.bits}": self.frame_samples}
        return Workload("pcm", terms, ram_bytes=4)

    def create_coder(self) -> Coder:
        return _Coder(self, self.bits)

    def create_decoder(self) -> Decoder:
        return _Decoder(self)


class _Coder(IntegerCoder):
    """Samples are laid out as in a WAV file: little-endian, and unsigned at 8 bits only."""

    def encode_block(self, samples: Array[f32], payload: Array[u8]) -> None:
        for n in range(self.block_samples):
            code = u32(self.to_code(samples[n]))
            payload[0] = u8(code + 128 if self.bits == 8 else code)
            if self.bits > 8:
                payload[1] = u8(code >> 8)
            if self.bits > 16:
                payload[2] = u8(code >> 16)
            if self.bits > 24:
                payload[3] = u8(code >> 24)
            payload = payload[self.bits // 8 :]


class _Decoder(Decoder):
    def _decode(self, frames: U8, present: U8, out: F32) -> int:
        sample_bytes = self._frame_bytes // self._frame_samples
        words = np.zeros((out.size, 4), np.uint8)
        words[:, 4 - sample_bytes :] = frames.reshape(-1, sample_bytes)
        if sample_bytes == 1:
            words[:, 3] ^= 0x80
        out[:] = words.view("<i4").reshape(out.shape) / 2.0**31
        out[present == 0] = 0
        return 0
