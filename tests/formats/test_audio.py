import contextlib
import io
import struct
import warnings
import wave

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from twin.core.errors import InputError, InputWarning
from twin.formats.audio import AudioReader, open_wav_writer, read_audio

pytestmark = pytest.mark.filterwarnings("error")

# On the 8-bit grid, so that every lossless format holds it exactly.
SOUND = np.rint(60 * np.sin(np.arange(20000) * 0.05) * np.sin(np.arange(20000) * 0.001)) / 128
PCM = (SOUND * 32768).astype("<i2").tobytes()
LIST = b"LIST" + struct.pack("<I", 14) + b"INFOINAM" + struct.pack("<I", 2) + b"a\0"


def build_wav(data_size=None, riff_size=None, before=b"", after=b""):
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, 4000, 8000, 2, 16) + before + b"data"
    body += struct.pack("<I", len(PCM) if data_size is None else data_size) + PCM + after
    return b"RIFF" + struct.pack("<I", len(body) if riff_size is None else riff_size) + body


def encode_audio(samples, file_format, subtype=None, rate_hz=16000):
    content = io.BytesIO()
    soundfile.write(content, samples, rate_hz, subtype, format=file_format)
    return content.getvalue()


@pytest.fixture(scope="module")
def save_file(tmp_path_factory):
    directory = tmp_path_factory.mktemp("audio")

    def write_file(content, name="sound.wav"):
        (directory / name).write_bytes(content)
        return directory / name

    return write_file


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        *[("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")],
        *[(container, "PCM_24") for container in ("WAVEX", "FLAC", "RF64", "AIFF")],
    ],
)
@pytest.mark.parametrize("rate_hz", [500, 192000])
def test_lossless_formats_give_the_same_samples(save_file, kind, subtype, rate_hz):
    audio = read_audio(save_file(encode_audio(SOUND, kind, subtype, rate_hz)))
    assert audio.rate_hz == rate_hz
    assert np.array_equal(audio.samples, SOUND)


@pytest.mark.parametrize("kind", ["OGG", "MP3"])
def test_lossy_formats_read_the_same_in_chunks_and_after_rewinding(save_file, kind):
    with AudioReader(save_file(encode_audio(SOUND, kind), f"sound.{kind}")) as reader:
        all_samples = reader.read(10**6)
        reader.rewind()
        chunks = np.concatenate([reader.read(333) for _ in range(70)])
    assert np.allclose(chunks, all_samples, atol=1e-6)
    assert np.corrcoef(all_samples, SOUND)[0, 1] > 0.99


@pytest.mark.parametrize("name", ["sound.txt", "sound.raw", "sound", "söund.mp3"])
def test_the_format_is_detected_from_content_not_suffix(save_file, name):
    assert np.array_equal(read_audio(save_file(build_wav(), name)).samples, SOUND)


def test_extra_chunks_are_skipped(save_file):
    odd_length_chunk = b"junk" + struct.pack("<I", 3) + b"abc\0"
    assert np.array_equal(read_audio(save_file(build_wav(before=LIST + odd_length_chunk, after=LIST))).samples, SOUND)


@pytest.mark.parametrize("size", [0, 10**6, 0x7FFFFFFF, 0xFFFFFFFF])
@pytest.mark.parametrize("fields", [["data_size"], ["riff_size"], ["data_size", "riff_size"]])
@pytest.mark.parametrize("extra", [b"", LIST], ids=["plain", "tagged"])
def test_unfinished_size_fields_are_recovered(save_file, size, fields, extra):
    path = save_file(build_wav(**dict.fromkeys(fields, size), before=extra, after=extra))
    with pytest.warns(InputWarning, match="recovered"):
        assert np.array_equal(read_audio(path).samples, SOUND)


def test_data_beyond_the_declared_size_gives_a_warning(save_file):
    with pytest.warns(InputWarning, match="39,000 bytes follow"):
        assert read_audio(save_file(build_wav(data_size=1000))).samples.size == 500


@pytest.mark.parametrize("content", [build_wav(), encode_audio(SOUND, "FLAC")], ids=["wav", "flac"])
def test_a_truncated_file_gives_its_remaining_samples(save_file, content):
    with pytest.warns(InputWarning, match="truncated"):
        samples = read_audio(save_file(content[: len(content) * 3 // 4 | 1])).samples
    assert samples.size > 8000
    assert np.array_equal(samples, SOUND[: samples.size])


def test_channel_selection(save_file):
    path = save_file(encode_audio(np.stack([0 * SOUND, SOUND, -SOUND], axis=1), "WAV"))
    with pytest.warns(InputWarning, match="3 channels; channel 2, the first that is not silent"):
        assert np.array_equal(read_audio(path).samples, SOUND)
    assert np.array_equal(read_audio(path, channel=3).samples, -SOUND)
    with pytest.warns(InputWarning, match="Channel 1 of .* is silent"):
        read_audio(path, channel=1)
    for channel in (0, 4):
        with pytest.raises(InputError, match=f"counted from 1, and no channel {channel}"):
            read_audio(path, channel=channel)


def test_rate_hz_overrides_the_file_with_a_warning(save_file):
    with pytest.warns(InputWarning, match="states 4000 Hz"):
        assert read_audio(save_file(build_wav()), rate_hz=2000).rate_hz == 2000
    for rate_hz in (0, 4, float("nan")):
        with pytest.raises(InputError, match="outside 100 to 384,000 Hz"):
            read_audio(save_file(build_wav()), rate_hz=rate_hz)


def test_headerless_samples_need_a_rate(save_file):
    with pytest.raises(InputError, match="--rate"):
        read_audio(save_file(PCM, "sound.raw"))
    with pytest.warns(InputWarning, match="16-bit little-endian"):
        assert np.array_equal(read_audio(save_file(PCM, "sound.raw"), rate_hz=4000).samples, SOUND)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (encode_audio(SOUND[:0], "WAV"), "no sound"),
        (build_wav()[:30], "damaged or in another format"),
        (bytes(5000), "damaged or in another format"),
        (encode_audio(np.append(SOUND, np.nan), "WAV", "FLOAT"), "NaN or infinity, first at 1.250 s"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 1234\n", "git lfs pull"),
    ],
    ids=["empty", "header", "cut", "zeros", "nan", "lfs"],
)
def test_invalid_files_are_rejected_with_the_cause(save_file, content, message):
    with pytest.raises(InputError, match=message):
        read_audio(save_file(content))


def test_a_missing_file_or_a_directory_is_rejected(save_file):
    path = save_file(build_wav())
    with pytest.raises(InputError, match=r"Did you mean 'sound\.wav'"):
        read_audio(path.with_name("sounds.wav"))
    with pytest.raises(InputError, match="is a directory"):
        read_audio(path.parent)


INTACT = {
    "wav": build_wav(before=LIST),
    "flac": encode_audio(SOUND, "FLAC"),
    "float": encode_audio(SOUND, "WAV", "FLOAT"),
}


@given(
    st.sampled_from(sorted(INTACT)),
    st.dictionaries(st.integers(0, 90), st.integers(0, 255), max_size=4),
    st.integers(0, 50000),
)
def test_a_corrupt_file_is_fully_readable_or_rejected(save_file, kind, changes, length):
    corrupt_content = bytes(changes.get(offset, byte) for offset, byte in enumerate(INTACT[kind][:length]))
    with (
        warnings.catch_warnings(action="ignore", category=InputWarning),
        contextlib.suppress(InputError),
        AudioReader(save_file(corrupt_content)) as reader,
    ):
        samples = reader.read(10**7)
        assert samples.size == reader.frames > 0
        assert np.isfinite(samples).all()


def test_every_real_recording_opens(data_directory):
    paths = [*data_directory.rglob("*.wav"), *data_directory.rglob("*.ogg")]
    assert paths
    for path in paths:
        with AudioReader(path) as reader:
            assert reader.frames == soundfile.info(path).frames


@pytest.mark.parametrize("subtype", ["FLOAT", "PCM_16", "PCM_24"])
def test_written_files_round_trip_and_are_reproducible(tmp_path, subtype):
    for name, chunk_count in (("whole.wav", 1), ("pieces.wav", 7)):
        with open_wav_writer(tmp_path / name, 4000, subtype) as writer:
            for chunk in np.array_split(SOUND[:-1], chunk_count):
                writer.write(chunk)
    assert (tmp_path / "whole.wav").read_bytes() == (tmp_path / "pieces.wav").read_bytes()
    assert b"PEAK" not in (tmp_path / "whole.wav").read_bytes()
    assert soundfile.info(tmp_path / "whole.wav").subtype == subtype
    assert np.array_equal(read_audio(tmp_path / "whole.wav").samples, SOUND[:-1])


def test_written_pcm_saturates_and_counts_it(tmp_path):
    with open_wav_writer(tmp_path / "a.wav", 4000, "PCM_16") as writer:
        writer.write(np.array([1, -1, 2, -np.inf, np.nan], np.float32))
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert struct.unpack("<5h", file.readframes(9)) == (32767, -32768, 32767, -32768, 0)
    assert writer.clipped_count == 3


def test_an_interrupted_write_keeps_the_earlier_file(tmp_path):
    with open_wav_writer(tmp_path / "a.wav", 8000) as writer:
        writer.write(SOUND[:10])
    earlier_content = (tmp_path / "a.wav").read_bytes()
    with contextlib.suppress(KeyboardInterrupt), open_wav_writer(tmp_path / "a.wav", 4000) as writer:
        writer.write(SOUND)
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier_content]
