"""Repair of WAV files with wrong size fields, as written by recorders that stream or crash."""

import io
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

_CHUNK_HEADER = struct.Struct("<4sI")
_CHUNK_ID = re.compile(rb"[A-Za-z_][\w ]{3}")
_METADATA = re.compile(rb"LIST|id3 |ID3 |cue |smpl|bext|iXML|_PMX|JUNK")
_TAIL_BYTES = 2**20
_MAX_CHUNKS = 1000


class Repair(NamedTuple):
    """A description of the defect, and the corrected size fields by file offset."""

    message: str
    size_fields: dict[int, int]


def find_repair(file: BinaryIO) -> Repair | None:
    """Check the size fields against the file's length. Other defects are left to the decoder."""
    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = file.read(12)
    if head[:4] != b"RIFF" or head[8:] != b"WAVE":
        return None
    start = 12
    for _ in range(_MAX_CHUNKS):
        file.seek(start)
        start += _CHUNK_HEADER.size
        if start > length:
            return None
        chunk_id, declared_size = _CHUNK_HEADER.unpack(file.read(_CHUNK_HEADER.size))
        if chunk_id == b"data":
            break
        start += declared_size + declared_size % 2
    else:
        return None

    tail_start = max(start, length - _TAIL_BYTES)
    file.seek(tail_start)
    actual_size = tail_start + _find_metadata_offset(file.read()) - start
    if start + declared_size > length or (declared_size == 0 and actual_size):
        return Repair(
            f"its header gives {declared_size:,} bytes of sound and it holds {actual_size:,}, as when a "
            "recording is not closed or is truncated. All stored samples were recovered.",
            {4: length - 8, start - 4: actual_size},
        )
    file.seek(start + declared_size + declared_size % 2)
    next_chunk_id = file.read(4)
    has_next_chunk = _CHUNK_ID.match(next_chunk_id) or next_chunk_id.startswith((b"TAG", b"ID3"))
    if actual_size > declared_size + 1 and not has_next_chunk:
        return Repair(
            f"{actual_size - declared_size:,} bytes follow the {declared_size:,} that its header gives, and were left "
            f"out. If they are sound, set the four bytes at offset {start - 4} to 0 to read them.",
            {},
        )
    riff_size = int.from_bytes(head[4:8], "little")
    # Many writers are off by a few bytes, because they miscount the pad byte or the header.
    if riff_size < declared_size or riff_size > length + 8:
        return Repair(
            f"its header gives a size of {riff_size:,} bytes and it has {length - 8:,}. "
            "The audio is complete and was recovered.",
            {4: length - 8},
        )
    return None


def _find_metadata_offset(tail: bytes) -> int:
    """Return the offset of the metadata chunks that end `tail`, which would otherwise be played as a click."""
    for candidate in _METADATA.finditer(tail):
        offset = candidate.start()
        while offset + _CHUNK_HEADER.size <= len(tail) and _CHUNK_ID.match(tail, offset):
            chunk_bytes = _CHUNK_HEADER.unpack_from(tail, offset)[1]
            offset += _CHUNK_HEADER.size + chunk_bytes + chunk_bytes % 2
            if len(tail) in (offset, offset - chunk_bytes % 2):
                return candidate.start()
    return len(tail)


class RepairedFile(io.FileIO):
    """A read-only file that returns the corrected `sizes` at their offsets. The file on disk is unchanged."""

    def __init__(self, path: Path, sizes: dict[int, int]):
        super().__init__(path)
        self.name = ""
        self._patched_bytes = {
            offset + index: byte
            for offset, size in sizes.items()
            for index, byte in enumerate(size.to_bytes(4, "little"))
        }

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        for offset, byte in self._patched_bytes.items():
            if start <= offset < start + count:
                memoryview(buffer)[offset - start] = byte
        return count
