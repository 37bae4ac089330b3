"""Opus (RFC 6716) through libopus, which is bundled with PyAV in the `[opus]` extra.

The library is called through ctypes, because PyAV cannot conceal a lost frame. The encoder is configured as on
wearables: CELT only, with a constant number of bytes per frame.
"""

import ctypes
import ctypes.util
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from twin.core.arrays import F32
from twin.core.errors import InputError, import_optional
from twin.core.spec import Spec
from twin.firmware.codec.base import Codec, Coder, Decoder, Encoder, LibraryCoder, LibraryDecoder, LibraryEncoder
from twin.firmware.codec.framing import count_frames_per_block
from twin.firmware.cost import Workload

RATES_HZ = (8000, 12_000, 16_000, 24_000, 48_000)
MIN_FRAME_BYTES = 3  # libopus treats a shorter frame as lost.
MAX_FRAME_BYTES = 1275
MIN_BITRATE_KBPS = 6
COMPLEXITY = 3
STATE_BYTES = 7180  # For a mono, fixed-point, CELT-only build.
STACK_BYTES = 20_000  # The smallest encoder thread stack in published firmware.
_LOOK_AHEAD_S = 0.0025

_RESTRICTED_LOW_DELAY = 2051
_SET_BITRATE, _SET_VBR, _SET_COMPLEXITY = 4002, 4006, 4010
_BITRATE_MAX = -1  # OPUS_BITRATE_MAX: the size of the output buffer sets the bit rate.


class OpusSpec(Spec):
    """Opus in its low-delay mode (CELT) at a constant bit rate, with the library's packet loss concealment."""

    kind: Literal["opus"] = Field("opus", description="Opus; encoding and decoding require the [opus] extra.")
    frame_ms: Literal[5, 10, 20] = Field(10, description="Frame duration. The look-ahead is 2.5 ms.")
    bitrate_kbps: float = Field(
        32, ge=MIN_BITRATE_KBPS, le=256, description="Payload bit rate, rounded down to whole bytes per frame."
    )

    def build(self, rate_hz: float, block_samples: int) -> Opus:
        if rate_hz not in RATES_HZ:
            raise InputError(
                f'codec.kind = "opus" cannot be used: Opus takes {", ".join(map(str, RATES_HZ))} '
                f"Hz, and the codec gets {rate_hz:g} Hz. Change capture.rate_hz or the "
                'decimation, or set codec.kind = "lc3-like".'
            )
        frame_samples = round(rate_hz * self.frame_ms / 1000)
        frames_per_block = count_frames_per_block(self.frame_ms, frame_samples, block_samples)
        frame_bytes = math.floor(self.bitrate_kbps * self.frame_ms / 8 + 1e-9)
        return Opus(rate_hz, frame_samples, frame_bytes, frames_per_block, round(rate_hz * _LOOK_AHEAD_S))


@dataclass(frozen=True)
class Opus(Codec):
    kind = "opus"

    @property
    def min_frame_bytes(self) -> int:
        min_bytes = math.floor(MIN_BITRATE_KBPS * 125 * self.frame_samples / self.rate_hz)
        return min(min_bytes, self.frame_bytes)

    def count_work(self) -> Workload:
        # CELT transforms at 48 kHz for every input rate, so the cost depends on duration, not on the sample count.
        block_ms = 1000 * self.block_samples / self.rate_hz
        terms = {"call": self.frames_per_block, "millisecond": block_ms, "byte": self.block_bytes}
        return Workload("libopus", terms, STATE_BYTES + STACK_BYTES)

    def create_coder(self) -> Coder:
        return LibraryCoder(self)

    def create_encoder(self) -> Encoder:
        return _Encoder(self)

    def create_decoder(self) -> Decoder:
        return _Decoder(self)


@cache
def _load_library() -> ctypes.CDLL:
    """Load the libopus in PyAV's wheel, or the system's if PyAV was built against that."""
    package_path = Path(import_optional("av", "opus", "The sound of Opus").__path__[0])
    directories = (package_path.with_name("av.libs"), package_path / ".dylibs")
    bundled_paths = (str(path) for directory in directories for path in sorted(directory.glob("*opus*")))
    if (library_path := next(bundled_paths, None) or ctypes.util.find_library("opus")) is None:
        raise InputError(
            "This PyAV was built without libopus. Install its wheel: pip install --force-reinstall --only-binary av av"
        )
    library = ctypes.CDLL(library_path)
    pointer, integer = ctypes.c_void_p, ctypes.c_int
    library.opus_encoder_init.argtypes = [pointer, integer, integer, integer]
    # Only the fixed arguments: Apple's arm64 has a different calling convention for variadic ones.
    library.opus_encoder_ctl.argtypes = [pointer, integer]
    library.opus_encode_float.argtypes = [pointer, pointer, integer, pointer, integer]
    library.opus_decoder_init.argtypes = [pointer, integer, integer]
    library.opus_decode_float.argtypes = [pointer, pointer, integer, pointer, integer, integer]
    library.opus_packet_get_nb_samples.argtypes = [pointer, integer, integer]
    return library


def _create_state(direction: str, *settings: int) -> ctypes.Array[ctypes.c_uint64]:
    """Return the initial mono state for `direction`, "encoder" or "decoder". Its address is libopus's handle."""
    size_bytes: int = getattr(_load_library(), f"opus_{direction}_get_size")(1)
    state = (ctypes.c_uint64 * (size_bytes // 8 + 1))()
    if status := getattr(_load_library(), f"opus_{direction}_init")(state, *settings):
        raise RuntimeError(f"libopus rejected the settings {settings} with status {status}.")
    return state


class _Encoder(LibraryEncoder):
    def __init__(self, codec: Opus):
        super().__init__(codec)
        self._handle = _create_state("encoder", round(codec.rate_hz), 1, _RESTRICTED_LOW_DELAY)
        settings = {_SET_VBR: 0, _SET_BITRATE: _BITRATE_MAX, _SET_COMPLEXITY: COMPLEXITY}
        for request, value in settings.items():
            _load_library().opus_encoder_ctl(self._handle, request, ctypes.c_int(value))
        self._library_encode = _load_library().opus_encode_float

    def _encode_frame(self, samples_address: int, frame_address: int, frame_bytes: int) -> None:
        sample_count = self._codec.frame_samples
        encoded_bytes = self._library_encode(self._handle, samples_address, sample_count, frame_address, frame_bytes)
        if encoded_bytes != frame_bytes:
            raise RuntimeError(f"opus_encode_float returned {encoded_bytes} for a frame of {frame_bytes} bytes.")


class _Decoder(LibraryDecoder):
    def __init__(self, codec: Opus):
        super().__init__(codec)
        self._rate_hz = round(codec.rate_hz)
        self._state = _create_state("decoder", self._rate_hz, 1)

    def _decode_frames(self, frames: Sequence[bytes | None], out: F32) -> int:
        """Opus has no checksum, so a frame is rejected only if its duration differs or libopus cannot decode it."""
        decode, count_samples = _load_library().opus_decode_float, _load_library().opus_packet_get_nb_samples
        state, samples, address, rejected_count = self._state, self._frame_samples, out.ctypes.data, 0
        for frame in frames:
            if not (
                frame
                and count_samples(frame, len(frame), self._rate_hz) == samples
                and decode(state, frame, len(frame), address, samples, 0) == samples
            ):
                rejected_count += frame is not None
                decode(state, None, 0, address, samples, 0)
            address += 4 * samples
        np.clip(out, -1, 1, out=out)
        return rejected_count
