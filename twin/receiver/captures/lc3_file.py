"""The `.lc3` format of liblc3's `elc3` and `dlc3`: a header, then length-prefixed frames.

All numbers are little-endian. The header's sample count excludes the codec delay.
"""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from twin.core.errors import InputError
from twin.core.files import stage_file
from twin.firmware.codec import Codec
from twin.firmware.codec.framing import LC3_RATES_HZ, LOOK_AHEAD_MS
from twin.firmware.codec.liblc3 import Liblc3

MAGIC = b"\x1c\xcc"
MAX_CHANNELS = 8
# Magic, header size, rate / 100, bitrate / 100, channels, frame duration in 10 µs, error protection, sample count.
_HEADER = struct.Struct("<2sHHHHHHI")
_HEADER_SIZES = (18, 20, 22)
_FILE_RATES_HZ = tuple(rate for rate in LC3_RATES_HZ if rate != 44100)


@dataclass(frozen=True)
class Lc3Header:
    size_bytes: int
    rate_hz: int
    bitrate_kbps: float
    channel_count: int
    frame_ms: float
    sample_count: int


def has_header_at(content: bytes, offset: int = 0) -> bool:
    header_bytes = int.from_bytes(content[offset + 2 : offset + 4], "little")
    return content.startswith(MAGIC, offset) and header_bytes in _HEADER_SIZES


def read_header(content: bytes, offset: int, path: Path) -> Lc3Header:
    if len(content) < offset + _HEADER.size:
        raise InputError(f"{path} ends inside its .lc3 header. Capture it again.")
    _, size, rate, bitrate, channels, frame, protection, samples = _HEADER.unpack_from(content, offset)
    extension = content[offset + _HEADER.size : offset + size]
    if protection or extension[:2] == b"\1\0" or frame in (250, 500):
        raise InputError(
            f"{path} is LC3plus (short frames, high resolution or error protection), and only "
            "Bluetooth LC3 is supported. Decode it with the tool that wrote it."
        )
    is_valid_mode = 100 * rate in LC3_RATES_HZ and frame / 100 in LOOK_AHEAD_MS
    if not is_valid_mode or not 1 <= channels <= MAX_CHANNELS:
        raise InputError(
            f"{path} has a damaged .lc3 header: {100 * rate} Hz, frames of {frame / 100:g} ms and "
            f"{channels} channel(s) are not a valid LC3 mode. Correct the code that writes the header."
        )
    # A published script declares 22 header bytes but writes 20, so the first length prefix falls inside the header.
    if size == 22 and any(extension[2:]):
        size = 20
    return Lc3Header(size, 100 * rate, bitrate / 10, channels, frame / 100, samples)


def get_lc3_rejection_reason(codec: Codec) -> str | None:
    """Return why the frames of `codec` cannot be written to an `.lc3` file, or None if they can."""
    if not isinstance(codec, Liblc3):
        return f"{codec.kind} frames are not LC3"
    if codec.rate_hz not in _FILE_RATES_HZ:
        return f"dlc3 does not play {codec.rate_hz:g} Hz"
    return None


@contextmanager
def open_lc3_writer(
    path: Path, codec: Codec, sample_count: int | None = None
) -> Iterator[Callable[[Iterable[bytes | None]], None]]:
    """Yield a function that appends blocks; None represents a lost block. The file is written atomically.

    `sample_count` is the audio length, if the audio ends before the last frame does.
    """
    if reason := get_lc3_rejection_reason(codec):
        raise InputError(f"Cannot write {path}: {reason}. Write a .wav file instead.")
    assert isinstance(codec, Liblc3)
    frame_count, frames_per_block = 0, codec.frames_per_block
    # A frame of all ones declares more spectral bins than are valid, so a decoder conceals it.
    lost_block = b"\xff" * codec.block_bytes

    def append_blocks(blocks: Iterable[bytes | None]) -> None:
        nonlocal frame_count
        for block in blocks:
            payload = block or lost_block
            frame_bytes = len(payload) // frames_per_block
            for offset in range(0, frame_bytes * frames_per_block, frame_bytes):
                file.write(frame_bytes.to_bytes(2, "little") + payload[offset : offset + frame_bytes])
            frame_count += frames_per_block

    with stage_file(path) as staged_path, staged_path.open("wb") as file:
        file.write(bytes(_HEADER.size))
        yield append_blocks
        if sample_count is None:
            sample_count = max(frame_count * codec.frame_samples - codec.delay_samples, 0)
        mode = codec.rate_hz / 100, codec.bitrate_kbps * 10, 1, codec.frame_ms * 100
        file.seek(0)
        file.write(_HEADER.pack(MAGIC, _HEADER.size, *map(round, mode), 0, min(sample_count, 2**32 - 1)))
