"""Standard LC3 through Google's liblc3, from the `[lc3]` extra.

The library is called through ctypes, because its Python wrapper cannot conceal a lost frame.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Literal

from pydantic import Field

from twin.core.arrays import F32
from twin.core.errors import InputError, import_optional
from twin.firmware.codec.base import Coder, Decoder, Encoder, LibraryCoder, LibraryDecoder, LibraryEncoder
from twin.firmware.codec.framing import LC3_MIN_FRAME_BYTES, MAX_FRAME_BYTES, FramedCodec, FramedSpec, to_core_rate_hz

_PCM_FORMAT_FLOAT = 3


class Liblc3Spec(FramedSpec):
    """Bluetooth's LC3 codec, with the library's packet loss concealment."""

    kind: Literal["liblc3"] = Field("liblc3", description="Standard LC3; requires the [lc3] extra.")
    noise_shaping: Literal["perceptual"] = Field("perceptual", description="LC3 always uses perceptual noise shaping.")

    def build(self, rate_hz: float, block_samples: int) -> Liblc3:
        if reason := self._get_lc3_rejection_reason(rate_hz, block_samples):
            raise InputError(
                f'codec.kind = "liblc3" cannot be used: {reason}. Change that, or set codec.kind = "lc3-like".'
            )
        return Liblc3(rate_hz, *self._compute_framing(rate_hz, block_samples), self.frame_ms)


@dataclass(frozen=True)
class Liblc3(FramedCodec):
    kind = "liblc3"

    @property
    def min_frame_bytes(self) -> int:
        return LC3_MIN_FRAME_BYTES

    def create_coder(self) -> Coder:
        return LibraryCoder(self)

    def create_encoder(self) -> Encoder:
        return _Encoder(self)

    def create_decoder(self) -> Decoder:
        return _Decoder(self)


def is_installed() -> bool:
    return find_spec("lc3") is not None


@cache
def _load_library() -> ctypes.CDLL:
    library: ctypes.CDLL = import_optional("lc3", "lc3", "The real LC3 (liblc3)").Encoder(10_000, 8000).lib
    pointer, integer = ctypes.c_void_p, ctypes.c_int
    for setup_function in (library.lc3_setup_encoder, library.lc3_setup_decoder):
        setup_function.argtypes, setup_function.restype = [integer, integer, integer, pointer], pointer
    library.lc3_encode.argtypes = [pointer, integer, pointer, integer, integer, pointer]
    library.lc3_decode.argtypes = [pointer, pointer, integer, integer, pointer, integer]
    return library


def _create_state(codec: Liblc3, direction: str) -> ctypes.Array[ctypes.c_uint64]:
    """Allocate and initialize the state for `direction`, "encoder" or "decoder". Its address is liblc3's handle."""
    mode = round(codec.frame_ms * 1000), round(to_core_rate_hz(codec.rate_hz))
    size_bytes: int = getattr(_load_library(), f"lc3_{direction}_size")(*mode)
    state = (ctypes.c_uint64 * (size_bytes // 8 + 1))()
    getattr(_load_library(), f"lc3_setup_{direction}")(*mode, 0, state)
    return state


class _Encoder(LibraryEncoder):
    def __init__(self, codec: Liblc3):
        super().__init__(codec)
        self._library_state = _create_state(codec, "encoder")
        self._library_encode = _load_library().lc3_encode

    def _encode_frame(self, samples_address: int, frame_address: int, frame_bytes: int) -> None:
        self._library_encode(self._library_state, _PCM_FORMAT_FLOAT, samples_address, 1, frame_bytes, frame_address)


class _Decoder(LibraryDecoder):
    def __init__(self, codec: Liblc3):
        super().__init__(codec)
        self._state = _create_state(codec, "decoder")

    def _decode_frames(self, frames: Sequence[bytes | None], out: F32) -> int:
        decode, address, rejected_count = _load_library().lc3_decode, out.ctypes.data, 0
        for frame in frames:
            if frame is not None and LC3_MIN_FRAME_BYTES <= len(frame) <= MAX_FRAME_BYTES:
                rejected_count += decode(self._state, frame, len(frame), _PCM_FORMAT_FLOAT, address, 1)
            else:
                rejected_count += frame is not None
                decode(self._state, None, self._frame_bytes, _PCM_FORMAT_FLOAT, address, 1)
            address += 4 * self._frame_samples
        return rejected_count
