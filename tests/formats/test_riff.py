"""RIFF pads an odd-sized chunk with one byte, which counts in the file's size but not in the chunk's."""

import struct

import numpy as np
import pytest

from twin.core.errors import InputWarning
from twin.formats.audio import open_wav_writer, read_audio

pytestmark = pytest.mark.filterwarnings("error")

CODES = np.rint(60 * np.sin(np.arange(201) * 0.3))
PCM_U8 = (CODES + 128).astype(np.uint8).tobytes()
ODD_CHUNK = b"JUNK\3\0\0\0abc\0"
EVEN_CHUNK = b"JUNK\2\0\0\0ab"
UNKNOWN_CHUNK = b"priv\4\0\0\0abcd"


def read_codes(directory, data_size, data, before=b"", after=b""):
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, 4000, 4000, 1, 8) + before
    body += b"data" + struct.pack("<I", data_size) + data + after
    (path := directory / "sound.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return (read_audio(path).samples * 128).tolist()


@pytest.mark.parametrize("before", [b"", ODD_CHUNK])
@pytest.mark.parametrize("after", [b"", ODD_CHUNK, UNKNOWN_CHUNK])
def test_the_pad_byte_after_odd_sized_data_is_not_a_sample_or_a_warning(tmp_path, before, after):
    assert read_codes(tmp_path, 201, PCM_U8 + b"\0", before, after) == CODES.tolist()


@pytest.mark.parametrize("before", [b"", ODD_CHUNK, 2 * ODD_CHUNK + EVEN_CHUNK])
@pytest.mark.parametrize("after", [b"", ODD_CHUNK, ODD_CHUNK + EVEN_CHUNK, EVEN_CHUNK + ODD_CHUNK[:-1]])
def test_a_zero_data_size_is_repaired_between_odd_sized_chunks(tmp_path, before, after):
    with pytest.warns(InputWarning, match="holds 200,"):
        assert read_codes(tmp_path, 0, PCM_U8[:200], before, after) == CODES[:200].tolist()


@pytest.mark.parametrize(
    ("samples", "riff_size", "data_chunk"),
    [
        ([0.5], 40, b"data\3\0\0\0" b"\0\0\x40" b"\0"),
        ([0.5, -0.25], 42, b"data\6\0\0\0" b"\0\0\x40\0\0\xe0"),
    ],
)  # fmt: skip
def test_written_data_is_padded_only_if_its_size_is_odd(tmp_path, samples, riff_size, data_chunk):
    with open_wav_writer(tmp_path / "sound.wav", 4000, "PCM_24") as writer:
        writer.write(np.array(samples))
    header = struct.pack("<4sI8sIHHIIHH", b"RIFF", riff_size, b"WAVEfmt ", 16, 1, 1, 4000, 12000, 3, 24)
    assert (tmp_path / "sound.wav").read_bytes() == header + data_chunk
