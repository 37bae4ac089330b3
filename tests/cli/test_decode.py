import json
import shutil
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from twin.core.errors import InputError
from twin.firmware.codec import AdpcmSpec, Lc3LikeSpec, Liblc3Spec, PcmSpec
from twin.receiver.captures import decode_capture

TIME_S = np.arange(8000) / 16000
SOUND = (0.3 * np.sin(2 * np.pi * (100 + 900 * TIME_S) * TIME_S)).astype(np.float32)
HEADER = bytes.fromhex("1CCC 1200 A000 4001 0100 E803 0000 0000 0000")
RATE = "--rate", 16000


def encode_frames(spec):
    encoder = spec.build(16000, 160).create_encoder()
    return [encoder.encode(block) for block in SOUND.reshape(-1, 160)]


def add_length_prefixes(frames):
    return [len(frame).to_bytes(2, "little") + frame for frame in frames]


def write_dump(rows, encoding="utf-8"):
    lines = ["Boot OK", *(f"[{n / 100:8.3f}] {row.hex(' ').upper()}" for n, row in enumerate(rows))]
    Path("log.txt").write_bytes("\r\n".join(lines).encode(encoding))


def run_decode(cli, *arguments):
    outcome = cli("decode", *arguments, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out), outcome.err


def measure_snr_db(path):
    sound = soundfile.read(path)[0]
    return 10 * np.log10(np.sum(SOUND[: sound.size] ** 2) / np.sum((SOUND[: sound.size] - sound) ** 2))


@pytest.fixture
def lc3_frames():
    pytest.importorskip("lc3")
    return encode_frames(Liblc3Spec())


@pytest.fixture
def run_tool(lc3_frames):
    if not shutil.which("dlc3"):
        pytest.skip("needs elc3 and dlc3, from liblc3-tools")
    return lambda line: subprocess.run(line.split(), check=True, capture_output=True)


@pytest.mark.oracle
@pytest.mark.parametrize(
    ("rate_hz", "options", "channel"), [(16000, "-b 32000", 1), (8000, "-b 24000 -m 7.5", 1), (48000, "-b 128000", 2)]
)
def test_elc3s_files_decode_as_in_dlc3(cli, run_tool, rate_hz, options, channel):
    soundfile.write("in.wav", np.c_[SOUND, SOUND[::-1]][:7777, :channel], rate_hz)
    run_tool(f"elc3 {options} in.wav in.lc3")
    run_tool("dlc3 in.lc3 theirs.wav")
    summary, stderr = run_decode(cli, "in.lc3", "--channel", channel)
    actual, rate = soundfile.read(summary["out"])
    expected = soundfile.read("theirs.wav", always_2d=True)[0][:, channel - 1]
    assert (rate, actual.size, stderr) == (rate_hz, 7777, "")
    np.testing.assert_allclose(actual, expected, atol=2**-14)


@pytest.mark.oracle
def test_a_dump_becomes_a_file_that_dlc3_plays_with_the_same_concealment(cli, run_tool, lc3_frames):
    write_dump([frame[:17] if n == 20 else frame for n, frame in enumerate(lc3_frames)])
    summary, _ = run_decode(cli, "log.txt", "--codec", "liblc3", *RATE, "--out", "ours.lc3")
    run_decode(cli, "log.txt", "--codec", "liblc3", *RATE, "--out", "ours.wav")
    run_tool("dlc3 ours.lc3 theirs.wav")
    assert (summary["frames"], summary["frames_missing"]) == (50, 1)
    actual, expected = (soundfile.read(name)[0] for name in ("ours.wav", "theirs.wav"))
    np.testing.assert_allclose(actual, expected, atol=2**-14)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
def test_hex_dump_with_a_header_needs_no_options(cli, lc3_frames, encoding):
    rows = [HEADER, *add_length_prefixes(lc3_frames)]
    write_dump([*rows[:-1], rows[-1][:30]], encoding)
    summary, stderr = run_decode(cli, "log.txt")
    assert (summary["codec"], summary["frames"], summary["lines_ignored"]) == ("liblc3", 49, 1)
    assert "30 byte(s)" in stderr
    assert measure_snr_db(summary["out"]) > 20


def test_a_header_that_misstates_its_size_and_the_length_loses_no_frame(cli, lc3_frames):
    header = struct.pack("<10H", 0xCC1C, 22, 160, 320, 1, 1000, 0, 160, 0, 0)
    Path("in.lc3").write_bytes(b"".join([header, *add_length_prefixes(lc3_frames)]))
    summary, stderr = run_decode(cli, "in.lc3")
    assert (summary["frames"], summary["frames_missing"]) == (50, 0)
    assert "header declares 0.01 s" in stderr


def test_header_applies_to_unprefixed_frames_and_overrides_the_options(cli, lc3_frames):
    write_dump([HEADER, *lc3_frames])
    summary, stderr = run_decode(cli, "log.txt", "--codec", "liblc3", "--rate", 8000)
    assert "no lengths" in stderr
    assert "overrides the options" in stderr
    assert measure_snr_db(summary["out"]) > 20


def test_restarts_are_joined_and_reported(cli, lc3_frames):
    rows = add_length_prefixes(lc3_frames)
    write_dump([*rows[:10], HEADER, *rows, rows[0][:9], HEADER, *rows])
    summary, stderr = run_decode(cli, "log.txt")
    assert (summary["frames"], summary["frames_missing"]) == (110, 0)
    assert "restarted 2 time(s), first at 0.10 s" in stderr


@pytest.mark.parametrize("form", ["bare", "lengths", "dump"])
@pytest.mark.parametrize("spec", [Lc3LikeSpec(), AdpcmSpec(), PcmSpec()], ids=lambda s: s.kind)
def test_decoded_audio_is_aligned_with_the_source_for_each_codec(cli, spec, form):
    frames = encode_frames(spec)
    if form == "dump":
        write_dump(frames)
    else:
        has_length_prefix = form == "lengths" and spec.kind != "pcm"
        Path("log.txt").write_bytes(b"".join(add_length_prefixes(frames) if has_length_prefix else frames))
    summary, stderr = run_decode(cli, "log.txt", "--codec", spec.kind, *RATE)
    assert (summary["frames"], stderr) == (50, "")
    assert measure_snr_db(summary["out"]) > 20


def test_a_scenario_names_the_codec(cli):
    Path("in.bin").write_bytes(b"".join(encode_frames(Lc3LikeSpec(bitrate_kbps=24))))
    outcome = cli("decode", "in.bin", "--scenario", "stm32u5-lc3", "--set", "codec.bitrate_kbps=24")
    assert "lc3-like at 24 kbit/s; 50 frames, 0 concealed" in outcome.out
    assert measure_snr_db("twin-out/decode/in.wav") > 15


def test_pcm_keeps_its_last_short_block(cli):
    Path("in.bin").write_bytes(np.arange(1001, dtype="<i2").tobytes())
    summary, _ = run_decode(cli, "in.bin", "--codec", "pcm", *RATE)
    assert soundfile.read(summary["out"], dtype="int16")[0].tolist() == list(range(1001))


def test_a_sample_log_becomes_a_wav(cli):
    Path("sd.txt").write_text("\n".join(str(round(32768 * sample)) for sample in SOUND))
    summary, _ = run_decode(cli, "sd.txt", *RATE)
    assert (summary["layout"], summary["frames"], summary["duration_s"]) == ("sample log", None, 0.5)
    assert measure_snr_db(summary["out"]) > 80


@pytest.mark.parametrize("has_liblc3", [True, False])
@pytest.mark.parametrize("declared_codec", ["lc3-like", "liblc3", "header"])
def test_lc3_like_frames_are_never_written_as_an_lc3_file(cli, monkeypatch, declared_codec, has_liblc3):
    if not has_liblc3:
        monkeypatch.setitem(sys.modules, "lc3", None)
    frames = encode_frames(Lc3LikeSpec())
    write_dump([HEADER, *add_length_prefixes(frames)] if declared_codec == "header" else frames)
    options = () if declared_codec == "header" else ("--codec", declared_codec, *RATE)
    outcome = cli("decode", "log.txt", *options, "--out", "out.lc3")
    assert outcome.status == 2
    assert "lc3-like frames" in outcome.err
    assert not Path("out.lc3").exists()


def test_an_lc3_file_is_written_without_liblc3(cli, lc3_frames, monkeypatch):
    monkeypatch.setitem(sys.modules, "lc3", None)
    write_dump([HEADER, *add_length_prefixes(lc3_frames)])
    run_decode(cli, "log.txt", "--out", "out.lc3")
    assert Path("out.lc3").read_bytes()[18:] == b"".join(add_length_prefixes(lc3_frames))


def test_options_suggested_by_a_wrong_codec_error_decode_the_capture(cli):
    write_dump([HEADER, *add_length_prefixes(encode_frames(Lc3LikeSpec(noise_shaping="flat")))])
    suggested_command = cli("decode", "log.txt").err.partition("Decode it with ")[2].rstrip(".\n")
    assert measure_snr_db(run_decode(cli, "log.txt", *suggested_command.split())[0]["out"]) > 30


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", (), "is empty"),
        (bytes(range(256)), (), "no header"),
        (bytes(range(256)), ("--codec", "lc3like"), "lc3-like"),
        (bytes(range(256)), ("--codec", "pcm", "--rate", 0), "sampling rate of 0"),
        (bytes(range(256)), ("--set", "codec.bits=8"), "Add --codec"),
        (bytes(range(256)) * 9, ("--codec", "lc3-like", *RATE), "of them are invalid"),
        (b"\1\2\3", ("--codec", "adpcm", *RATE), "no complete frame"),
        (HEADER[:10], (), "ends inside"),
        (HEADER, ("--channel", 2), "no channel 2"),
        (HEADER.replace(b"\xe8\x03", b"\xf4\x01"), (), "LC3plus"),
        (HEADER.replace(b"\xa0", b"\xa1"), (), "damaged .lc3 header"),
        (HEADER, ("--out", "in.lc3"), "is the input"),
        (HEADER, ("--out", "out.mp3"), "must be .wav or .lc3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, content, options, message):
    Path("in.lc3").write_bytes(content)
    outcome = cli("decode", "in.lc3", *options)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert [path.name for path in Path().rglob("*.*")] == ["in.lc3"]
    assert Path("in.lc3").read_bytes() == content


@given(edits=st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=3)), max_size=4))
def test_a_damaged_lc3_file_is_decoded_or_rejected(tmp_path_factory, edits):
    pytest.importorskip("lc3")
    content = bytearray().join([HEADER, *add_length_prefixes(encode_frames(Liblc3Spec())[:6])])
    for offset, replacement in edits:
        content[offset : offset + 2] = replacement
    path = tmp_path_factory.getbasetemp() / "damaged.lc3"
    path.write_bytes(content)
    with warnings.catch_warnings(action="ignore"):
        try:
            summary = decode_capture(path, path.with_suffix(".wav"))
        except InputError:
            assert edits
        else:
            assert soundfile.info(summary.out).duration == pytest.approx(summary.duration_s)
