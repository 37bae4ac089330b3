"""Frame size calculations: the division of a block into frames, and LC3's framing for `liblc3` and `lc3-like`."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from twin.core.errors import InputError
from twin.core.spec import Spec
from twin.firmware.codec.base import Codec
from twin.firmware.cost import Workload

LC3_RATES_HZ = (8000, 16000, 24000, 32000, 44100, 48000)
LC3_MIN_FRAME_BYTES = 20
MAX_FRAME_BYTES = 400
MIN_BITRATE_KBPS = 4
LOOK_AHEAD_MS = {7.5: 4.0, 10.0: 2.5}


def to_core_rate_hz(rate_hz: float) -> float:
    """Return LC3's internal rate for `rate_hz`. It codes 44.1 kHz as 48 kHz, so those frames last 8.8 % longer."""
    return 48000 if rate_hz == 44100 else rate_hz


def count_frames_per_block(frame_ms: float, frame_samples: int, block_samples: int) -> int:
    """Return the number of frames in a block. Raise InputError if it is not an integer."""
    if block_samples % frame_samples:
        raise InputError(
            f"codec.frame_ms = {frame_ms:g} gives frames of {frame_samples} samples, and a block of {block_samples} is "
            f"not a multiple of that. Set capture.block_samples so that a multiple of {frame_samples} "
            "reaches the codec."
        )
    return block_samples // frame_samples


@dataclass(frozen=True)
class FramedCodec(Codec):
    frame_ms: float

    def count_work(self) -> Workload:
        """Return the operation counts and memory of Google's liblc3 for encoding one block."""
        frame_count, samples = self.frames_per_block, self.frame_samples
        terms = {"call": frame_count, "sample": self.block_samples, "byte": self.block_bytes}
        # `lc3_encoder_size`: a fixed part, 1.25 ms and a frame of int16, and two float buffers.
        history_samples = round(to_core_rate_hz(self.rate_hz) * 1.25e-3)
        overlap_samples = (samples + self.delay_samples) // 2
        return Workload("liblc3", terms, 1200 + 2 * (history_samples + samples) + 4 * (samples + overlap_samples))


class FramedSpec(Spec):
    frame_ms: Literal[7.5, 10] = Field(  # type: ignore[valid-type]
        10, description="Frame duration. The look-ahead is 4 ms for 7.5 ms frames and 2.5 ms for 10 ms frames."
    )
    bitrate_kbps: float = Field(
        32, ge=MIN_BITRATE_KBPS, le=427, description="Payload bit rate, rounded down to whole bytes per frame."
    )

    def _compute_framing(self, rate_hz: float, block_samples: int) -> tuple[int, int, int, int]:
        """Return (samples per frame, bytes per frame, frames per block, look-ahead in samples)."""
        exact_samples = to_core_rate_hz(rate_hz) * self.frame_ms / 1000
        frame_samples = round(exact_samples)
        if exact_samples != frame_samples:
            raise InputError(
                f"codec.frame_ms = {self.frame_ms:g} is {exact_samples:g} samples at {rate_hz:g} Hz, not an "
                "integer. Use frame_ms = 10 at a multiple of 100 Hz, or 7.5 at a multiple of "
                '400 Hz, or codec.kind = "adpcm" or "pcm".'
            )
        frames_per_block = count_frames_per_block(self.frame_ms, frame_samples, block_samples)
        kbps_per_byte = 8 * rate_hz / frame_samples / 1000
        frame_bytes = math.floor(self.bitrate_kbps / kbps_per_byte + 1e-9)
        if frame_bytes > MAX_FRAME_BYTES:
            raise InputError(
                f"codec.bitrate_kbps = {self.bitrate_kbps:g} gives frames of {frame_bytes} bytes, and the "
                f"maximum is {MAX_FRAME_BYTES}. Lower it to {MAX_FRAME_BYTES * kbps_per_byte:.0f}."
            )
        # The look-ahead is symmetric about the frame boundary, so it is an even number of samples.
        half_look_ahead = max(1, math.floor(frame_samples * LOOK_AHEAD_MS[self.frame_ms] / self.frame_ms / 2 + 0.5))
        return frame_samples, frame_bytes, frames_per_block, 2 * half_look_ahead

    def _get_lc3_rejection_reason(self, rate_hz: float, block_samples: int) -> str | None:
        """Return the reason why the LC3 standard does not support this mode, or None if it does."""
        if rate_hz not in LC3_RATES_HZ:
            return f"LC3 takes {', '.join(map(str, LC3_RATES_HZ))} Hz, and the codec gets {rate_hz:g} Hz"
        frame_samples, frame_bytes, *_ = self._compute_framing(rate_hz, block_samples)
        if frame_bytes < LC3_MIN_FRAME_BYTES:
            min_kbps = math.ceil(LC3_MIN_FRAME_BYTES * 8 * rate_hz / frame_samples / 100) / 10
            return (
                f"LC3 needs at least {min_kbps:g} kbit/s ({LC3_MIN_FRAME_BYTES} bytes a frame), "
                f"and codec.bitrate_kbps is {self.bitrate_kbps:g}"
            )
        return None
