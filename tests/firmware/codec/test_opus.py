import sys

import numpy as np
import pytest
import soundfile
from typer.testing import CliRunner

import twin
from twin.cli import app
from twin.core.errors import InputError
from twin.firmware.codec import OpusSpec, opus
from validation.codecs import compute_snr_db, encode_and_decode

av = pytest.importorskip("av")

DEVICE = {"codec.kind": "opus", "mcu.build": "release", "duration_s": 1}


def generate_chirp(rate_hz):
    times_s = np.arange(rate_hz) / rate_hz
    return (0.3 * np.sin(2 * np.pi * (200 + 400 * times_s) * times_s)).astype(np.float32)


def encode_frames(codec, sound):
    return list(map(codec.create_encoder().encode, sound.reshape(-1, codec.block_samples)))


@pytest.mark.parametrize("frame_ms", [5, 10, 20])
@pytest.mark.parametrize("rate_hz", opus.RATES_HZ)
def test_delay_samples_matches_measured_delay(rate_hz, frame_ms):
    codec = OpusSpec(frame_ms=frame_ms, bitrate_kbps=96).build(rate_hz, rate_hz // 25)
    sound, decoded_audio = encode_and_decode(codec, generate_chirp(rate_hz))
    by_shift = [compute_snr_db(sound, np.roll(decoded_audio, shift)) for shift in (-1, 0, 1)]
    assert by_shift[1] == max(by_shift) > 20


@pytest.mark.parametrize("bitrate_kbps", [6, 32, 256])
@pytest.mark.parametrize("frame_ms", [5, 20])
def test_frame_size_is_constant_even_for_silence(frame_ms, bitrate_kbps):
    codec = OpusSpec(frame_ms=frame_ms, bitrate_kbps=bitrate_kbps).build(8000, 8 * frame_ms)
    frames = encode_frames(codec, np.concatenate([generate_chirp(8000), np.zeros(8000, np.float32)]))
    assert set(map(len, frames)) == {bitrate_kbps * frame_ms // 8}


@pytest.mark.oracle
def test_decoded_output_matches_ffmpeg_decoder():
    codec = OpusSpec().build(48_000, 480)
    frames = encode_frames(codec, generate_chirp(48_000))
    ffmpeg_decoder = av.CodecContext.create("opus", "r")
    ffmpeg_decoder.layout = "mono"
    expected = [
        audio_frame.to_ndarray()[0] for frame in frames for audio_frame in ffmpeg_decoder.decode(av.Packet(frame))
    ]
    assert compute_snr_db(np.concatenate(expected), codec.create_decoder().decode(frames)) > 60


def test_concealment_fills_a_short_loss_and_recovers():
    codec = OpusSpec().build(16_000, 160)
    frames = encode_frames(codec, generate_chirp(16_000))
    lossless_audio, concealed_audio = (
        codec.create_decoder().decode(payloads).reshape(-1, 160)
        for payloads in (frames, [*frames[:20], None, None, *frames[22:]])
    )
    assert 0.5 < concealed_audio[20:22].std() / lossless_audio.std() < 1.5
    assert compute_snr_db(lossless_audio[40:], concealed_audio[40:]) > 40


def test_a_frame_of_another_duration_is_rejected():
    decoder = OpusSpec().build(16_000, 160).create_decoder()
    frames_20_ms = encode_frames(OpusSpec(frame_ms=20).build(16_000, 320), generate_chirp(16_000))
    assert decoder.decode([*frames_20_ms[:5], None, b""]).size == 7 * 160
    assert (decoder.damaged_count, decoder.lost_count) == (6, 1)


def test_opus_extra_is_required_only_for_audio_simulation(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    opus._load_library.cache_clear()
    scenario = twin.load("stm32u5-lc3", DEVICE)
    timing = twin.simulate(scenario, timing_only=True).timing
    assert timing.blocks_delivered == 100
    with pytest.raises(InputError, match=r'pip install "\.\[opus\]"'):
        twin.simulate(scenario)


def test_unsupported_sample_rate_is_rejected():
    with pytest.raises(InputError, match="the codec gets 32000 Hz"):
        twin.load("stm32u5-lc3", DEVICE | {"capture.rate_hz": 32_000})


def test_capture_decodes_and_random_bytes_are_rejected(tmp_path):
    def decode(content):
        (tmp_path / "frames.bin").write_bytes(content)
        options = ["--codec", "opus", "--rate", "16000", "--out", str(tmp_path)]
        return CliRunner().invoke(app, ["decode", str(tmp_path / "frames.bin"), *options])

    codec = OpusSpec().build(16_000, 160)
    frames = encode_frames(codec, generate_chirp(16_000))
    assert decode(b"".join(frames)).exit_code == 0
    expected = codec.create_decoder().decode(frames)[40:]  # less the look-ahead of 2.5 ms
    np.testing.assert_allclose(soundfile.read(tmp_path / "frames.wav")[0], expected, atol=1e-4)
    assert "does not decode as opus" in str(decode(np.random.default_rng(0).bytes(4000)).exception)
