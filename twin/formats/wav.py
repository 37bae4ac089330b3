"""WAV output. The header is written here because libsndfile adds a timestamp to float files."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from twin.core.arrays import F32, F64
from twin.core.errors import InputError
from twin.core.files import stage_file

Subtype = Literal["FLOAT", "PCM_16", "PCM_24"]

MAX_DATA_BYTES = 2**32 - 64
_SAMPLE_BYTES = {"FLOAT": 4, "PCM_16": 2, "PCM_24": 3}


def check_wav_size(frames: float, rate_hz: float, subtype: Subtype) -> None:
    if frames > (max_frames := MAX_DATA_BYTES / _SAMPLE_BYTES[subtype]):
        raise InputError(
            f"A WAV file holds 4 GiB, which is {max_frames / rate_hz / 3600:.1f} h of this sound. "
            "Shorten the run, or run it without sound (--timing-only)."
        )


class WavWriter:
    """Writes mono samples, in fractions of full scale.

    PCM is rounded to the nearest code and saturates, with NaN as 0. `clipped_count` counts the samples
    that were beyond full scale or NaN. Float samples are stored unchanged.
    """

    def __init__(self, file: BinaryIO, rate_hz: float, subtype: Subtype):
        self._file = file
        self._rate_hz = round(rate_hz)
        self._subtype = subtype
        self._is_float = subtype == "FLOAT"
        self._sample_bytes = _SAMPLE_BYTES[subtype]
        self.frames = 0
        self.clipped_count = 0
        file.write(self._build_header())

    def write(self, samples: F32 | F64) -> None:
        check_wav_size(self.frames + len(samples), self._rate_hz, self._subtype)
        self._file.write(self._encode_samples(samples))
        self.frames += len(samples)

    def _encode_samples(self, samples: F32 | F64) -> bytes:
        if self._is_float:
            with np.errstate(over="ignore"):
                return samples.astype("<f4").tobytes()
        is_in_range = np.abs(samples) <= 1
        if not is_in_range.all():
            self.clipped_count += len(samples) - int(np.count_nonzero(is_in_range))
            samples = np.nan_to_num(np.clip(samples, -1, 1))
        scale = 2 ** (8 * self._sample_bytes - 1)
        codes = np.minimum(np.rint(samples * scale), scale - 1)
        if self._sample_bytes == 2:
            return bytes(codes.astype("<i2").tobytes())
        return bytes(codes.astype("<i4").view(np.uint8).reshape(-1, 4)[:, :3].tobytes())

    def _build_header(self) -> bytes:
        width, data_bytes = self._sample_bytes, self.frames * self._sample_bytes
        format_tag = 3 if self._is_float else 1
        layout = struct.pack("<HHIIHH", format_tag, 1, self._rate_hz, self._rate_hz * width, width, 8 * width)
        # Formats other than PCM need the size of their extension and a count of frames.
        if self._is_float:
            chunks = struct.pack("<4sI16sH4sII", b"fmt ", 18, layout, 0, b"fact", 4, self.frames)
        else:
            chunks = struct.pack("<4sI16s", b"fmt ", 16, layout)
        body = b"WAVE" + chunks + struct.pack("<4sI", b"data", data_bytes)
        return struct.pack("<4sI", b"RIFF", len(body) + data_bytes + data_bytes % 2) + body

    def finalize(self) -> None:
        self._file.write(bytes(self.frames * self._sample_bytes % 2))
        self._file.seek(0)
        self._file.write(self._build_header())


@contextmanager
def open_wav_writer(path: Path, rate_hz: float, subtype: Subtype = "FLOAT") -> Iterator[WavWriter]:
    """Write a mono WAV file atomically. The format holds the rate rounded to whole hertz."""
    with stage_file(path) as staged_path, staged_path.open("wb") as file:
        writer = WavWriter(file, rate_hz, subtype)
        yield writer
        writer.finalize()
