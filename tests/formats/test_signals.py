"""WFDB records written by wfdb, and voice memos written by FFmpeg."""

import sys

import numpy as np
import pytest
import soundfile

from twin.core.errors import InputError, InputWarning
from twin.formats.audio import read_audio

pytestmark = [pytest.mark.oracle, pytest.mark.filterwarnings("error::DeprecationWarning", "error::FutureWarning")]

CODES = np.rint(1500 * np.sin(np.arange(2000) / 7)).astype(int)


def write_record(directory, fmt="16", sound=CODES):
    pytest.importorskip("wfdb").write_signals(
        directory / "rec", np.ma.masked_equal(np.c_[CODES[::-1] // 2, sound], -32768), fs=2000,
        kind="digital", formats=fmt, channel_names=["ECG", "PCG"],
        units=["mV", "au"], adc_gain=[200.0, 50.0], baseline=[0, 0],
    )  # fmt: skip


@pytest.mark.parametrize(
    ("name", "fmt", "bits"), [("rec.hea", "16", 16), ("rec.dat", "212", 12), ("rec.hea", "24", 24)]
)
def test_the_audio_channel_of_a_record_is_selected_by_name(tmp_path, name, fmt, bits):
    write_record(tmp_path, fmt)
    with pytest.warns(InputWarning, match=r"channel 2 \(PCG\) was used.*1 ECG, 2 PCG"):
        audio = read_audio(tmp_path / name)
    assert audio.rate_hz == 2000
    assert audio.samples * 2 ** (bits - 1) == pytest.approx(CODES)
    ecg = read_audio(tmp_path / name, channel=1)
    assert ecg.samples * 2 ** (bits - 1) == pytest.approx(CODES[::-1] // 2)


def test_invalid_samples_are_interpolated(tmp_path):
    write_record(tmp_path, sound=np.where(np.arange(2000) // 100 == 5, -32768, CODES))
    with pytest.warns(InputWarning, match="100 sample.* invalid, the first at 0.250 s"):
        assert np.abs(read_audio(tmp_path / "rec.hea", 2).samples).max() <= 1500 / 32768 + 1e-9


def test_a_record_without_its_signal_file_is_rejected(tmp_path):
    write_record(tmp_path)
    (tmp_path / "rec.dat").unlink()
    with pytest.raises(InputError, match=r"rec\.dat, which is not in its directory"):
        read_audio(tmp_path / "rec.hea")


def write_memo(path, container="mp4", codec="aac", rate_hz=16000):
    av = pytest.importorskip("av")
    time_s = np.arange(6 * rate_hz) / rate_hz
    beats = np.exp(-(((time_s % (60 / 72) - 0.1) / 0.02) ** 2))
    beats += 0.6 * np.exp(-(((time_s % (60 / 72) - 0.42) / 0.015) ** 2))
    sound = (0.5 * beats * np.sin(2 * np.pi * 70 * time_s)).astype(np.float32)
    with av.open(str(path), "w", format=container) as output_container:
        stream = output_container.add_stream(codec, rate=rate_hz, layout="mono")
        frame = av.AudioFrame.from_ndarray(sound[None], format="fltp", layout="mono")
        frame.sample_rate, frame.pts = rate_hz, 0
        output_container.mux([*stream.encode(frame), *stream.encode(None)])
    return sound


@pytest.mark.parametrize(("name", "codec"), [("memo.m4a", "aac"), ("memo.wav", "alac")])
def test_a_voice_memo_keeps_its_length_and_its_timing(cli, tmp_path, name, codec):
    sound = write_memo(tmp_path / name, codec=codec)
    audio = read_audio(tmp_path / name)
    assert (audio.rate_hz, audio.samples.size) == (16000, sound.size)
    assert np.std(audio.samples - sound) < 0.1 * sound.std()
    assert cli("decode", name, "--out", "out.wav").status == 0
    assert soundfile.info("out.wav").duration == 6


@pytest.mark.parametrize("container", ["adts", "matroska"])
def test_adts_and_matroska_are_read(tmp_path, container):
    write_memo(tmp_path / "memo", container)
    assert read_audio(tmp_path / "memo").samples.size / 16000 == pytest.approx(6, abs=0.15)


def test_a_truncated_memo_or_a_missing_extra_is_an_input_error(tmp_path, monkeypatch):
    write_memo(path := tmp_path / "memo.m4a")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="unfinished or damaged"):
        read_audio(path)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r'pip install ".\[m4a\]"'):
        read_audio(path)
