"""Third-party packet and sample formats decode to exactly the audio that was encoded."""

import base64
import gzip
import io
import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

from twin.core.errors import InputError, InputWarning
from twin.firmware.codec import AdpcmSpec, OpusSpec
from twin.formats.audio import read_audio

NOISE = signal.lfilter(*signal.butter(2, 0.08), np.random.default_rng(0).normal(size=9600))
CODES = np.rint(6000 * NOISE).astype("<i2")
PAYLOADS = [row.tobytes() for row in CODES.reshape(-1, 120)]
PCM = "--codec pcm --rate 4000"
SERIALIZERS = {
    "lines": lambda packets: "\n".join(packet.hex(" ") for packet in packets).encode(),
    "binary": b"".join,
    "narrow dump": lambda packets: b"".join(packets).hex("\n", -16).encode(),
    "printed": lambda packets: "\n".join(f"rx {bytearray(packet)}" for packet in packets).encode(),
    "lists": lambda packets: "\n".join(f"flutter: {list(packet)}" for packet in packets).encode(),
}
FRAMINGS = {
    "u8": lambda n, body: bytes([n % 256]) + body,
    "u16be": lambda n, body: struct.pack(">H", n + 230) + body,
    "sync, count": lambda n, body: struct.pack("<2sH", b"\xaa\x55", n) + body,
    "sample count": lambda n, body: struct.pack("<BI", 7, 120 * n) + body,
    "checksum": lambda n, body: struct.pack("<H", n) + body + struct.pack("<I", zlib.crc32(body)),
}


@pytest.fixture
def decode(cli):
    def run_decode(content, options=PCM):
        Path("capture").write_bytes(content)
        outcome = cli("decode", "capture", *options.split(), "--json")
        assert outcome.status == 0, outcome.err
        summary = json.loads(outcome.out)
        return soundfile.read(summary["out"])[0] * 32768, outcome.err

    return run_decode


@pytest.mark.parametrize("serializer", SERIALIZERS)
@pytest.mark.parametrize("framing", FRAMINGS)
def test_framing_is_detected_and_a_lost_packet_preserves_timing(decode, framing, serializer):
    packets = [FRAMINGS[framing](n, body) for n, body in enumerate(PAYLOADS) if n != 30]
    expected = np.where(np.arange(CODES.size) // 120 == 30, 0, CODES)
    samples, stderr = decode(SERIALIZERS[serializer](packets))
    assert np.array_equal(samples, expected)
    suggested_options = stderr.partition("Confirm that with ")[2].partition(", or keep")[0]
    samples, stderr = decode(SERIALIZERS[serializer](packets), f"{PCM} {suggested_options}")
    assert np.array_equal(samples, expected)
    assert stderr.count("warning") == 1


@pytest.mark.parametrize("serializer", SERIALIZERS)
@pytest.mark.parametrize("shift", [0, 7, 11])
def test_no_framing_is_detected_in_plain_audio_at_any_level(decode, serializer, shift):
    codes = (CODES >> shift) + np.int16(2048)
    samples, stderr = decode(SERIALIZERS[serializer]([row.tobytes() for row in codes.reshape(-1, 120)]))
    assert (samples.tolist(), stderr) == (codes.tolist(), "")


def test_duplicates_are_dropped_and_late_packets_are_reordered(decode):
    order = [0, 1, 1, 2, 4, 3, *range(5, 80)]
    packets = [FRAMINGS["u16be"](n, PAYLOADS[n]) for n in order]
    samples, stderr = decode(SERIALIZERS["lines"](packets), f"{PCM} --counter u16be")
    assert np.array_equal(samples, CODES)
    assert "1 repeated" in stderr


def test_too_small_header_bytes_gives_a_warning_with_the_correct_size(decode):
    packets = [FRAMINGS["sync, count"](n, body) for n, body in enumerate(PAYLOADS)]
    assert "Try --header-bytes 4" in decode(SERIALIZERS["lines"](packets), f"{PCM} --header-bytes 2")[1]


def test_line_with_a_lost_byte_does_not_misalign_later_samples(decode):
    lines = [body[1:] if n == 30 else body for n, body in enumerate(PAYLOADS)]
    samples, stderr = decode(SERIALIZERS["lines"](lines))
    assert np.array_equal(samples[31 * 120 :], CODES[31 * 120 :])
    assert "missing or broken" in stderr


@pytest.mark.parametrize(
    ("content", "expected_warning"),
    [
        (CODES.tobytes().hex("\n", -61).encode(), "not whole samples"),
        (SERIALIZERS["lines"]([body for body in PAYLOADS for _ in "12"]), "twice"),
        (b"--- 12 messages dropped ---\n" + SERIALIZERS["lines"](PAYLOADS), "marks 1 gap"),
        (b"\x55" + CODES.tobytes(), "from byte 1 on"),
        (CODES.astype(">i2").tobytes(), "s16be"),
        ((CODES.astype(int) + 32768).astype("<u2").tobytes(), "u16le"),
        ((CODES.astype("<i4") << 16).tobytes(), "s32le"),
        ((CODES.astype("<i4") << 8 & 0xFFFFFF).tobytes(), "s24in32le"),
        ((CODES.astype("<i4") << 16).view("u1").reshape(-1, 4)[:, 1:].tobytes(), "s24le"),
        ((CODES / 32768).astype("<f4").tobytes(), "f32le"),
        (np.c_[CODES, CODES[::-1]].tobytes(), "--channels 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_automatic_corrections_give_a_warning(decode, content, expected_warning):
    samples, stderr = decode(content)
    assert np.array_equal(samples, CODES)
    assert expected_warning in stderr


@pytest.mark.parametrize(
    ("content", "options", "expected_warning"),
    [
        ((CODES.astype("<i4") << 8).tobytes(), "--set codec.bits=32", "s24in32le"),
        (CODES.repeat(2).tobytes(), "", "--channels 2"),
        (CODES[:6000].tobytes() + CODES[6000:].tobytes()[1:], "", "out of step"),
        (np.random.default_rng(0).bytes(9000), "", "full-scale noise"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_suspected_format_errors_give_a_warning(decode, content, options, expected_warning):
    assert expected_warning in decode(content, f"{PCM} {options}")[1]


def test_samples_printed_over_bluetooth_are_a_log(decode):
    text = "".join(f"{code}\r\n" for code in CODES[:500]).encode()
    packets = [text[offset : offset + 20] for offset in range(0, len(text), 20)]
    assert np.array_equal(decode(SERIALIZERS["printed"](packets))[0], CODES[:500])


def build_omi_packets(frames, max_payload_bytes):
    parts = [
        (offset // max_payload_bytes, f[offset : offset + max_payload_bytes])
        for f in frames
        for offset in range(0, len(f), max_payload_bytes)
    ]
    return [struct.pack("<HB", (n - 9) % 65536, i) + part for n, (i, part) in enumerate(parts)]


@pytest.mark.parametrize("lost", [30, 31, 32])
def test_fragmented_omi_frames_are_reassembled(decode, lost):
    packets = build_omi_packets(PAYLOADS, 97)
    del packets[lost]
    samples, _ = decode(SERIALIZERS["lines"](packets), "--layout omi --rate 16000")
    assert np.array_equal(samples, np.where(np.arange(CODES.size) // 120 == 10, 0, CODES))


@pytest.mark.oracle
@pytest.mark.parametrize(
    ("frame_ms", "options"),
    [(10, "--layout omi"), (20, "--layout omi --codec opus"), (10, "--codec opus --rate 16000")],
)
def test_variable_size_omi_opus_frames_are_decoded(decode, frame_ms, options):
    av = pytest.importorskip("av")
    encoder = av.CodecContext.create("libopus", "w")
    encoder.sample_rate, encoder.layout, encoder.format, encoder.bit_rate = 16000, "mono", "s16", 32000
    encoder.options = {"frame_duration": str(frame_ms), "application": "lowdelay", "vbr": "on"}
    block = av.AudioFrame.from_ndarray(CODES[None], format="s16", layout="mono")
    block.sample_rate = 16000
    frames = [bytes(packet) for packet in (*encoder.encode(block), *encoder.encode(None))]
    assert len(set(map(len, frames))) > 2
    samples = decode(SERIALIZERS["lines"](build_omi_packets(frames, 241)), options)[0][: CODES.size]
    assert np.std(samples - CODES) < 0.2 * CODES.std()


def encode_frames(spec, samples=160):
    encoder = spec.build(16000, samples).create_encoder()
    return [encoder.encode(row) for row in (CODES / 32768).astype("f4").reshape(-1, samples)]


@pytest.mark.parametrize("spec", [AdpcmSpec(), OpusSpec()], ids=lambda spec: spec.kind)
@pytest.mark.parametrize("form", ["detected", "binary", "fragmented"])
def test_codec_frames_after_a_packet_header_are_decoded(decode, spec, form):
    pytest.importorskip("av")
    frames, options = encode_frames(spec), f"--codec {spec.kind} --rate 16000"
    expected = decode(b"".join(frames), options)[0]
    packets = [FRAMINGS["sync, count"](n, frame) for n, frame in enumerate(frames)]
    if form == "fragmented":
        parts = [frame[offset : offset + 18] for frame in frames for offset in range(0, len(frame), 18)]
        packets = [struct.pack("<H", n) + part for n, part in enumerate(parts)]
    if form == "binary":
        assert np.array_equal(decode(b"".join(packets), f"{options} --header-bytes 4")[0], expected)
    else:
        assert np.array_equal(decode(SERIALIZERS["lines"](packets), options)[0], expected)


def test_adpcm_in_wav_byte_and_nibble_order_is_detected(decode):
    frames, options = encode_frames(AdpcmSpec()), "--codec adpcm --rate 16000"
    swapped_frames = [f[1::-1] + f[2:4] + bytes(b >> 4 | b << 4 & 255 for b in f[4:]) for f in frames]
    samples, stderr = decode(b"".join(swapped_frames), options)
    assert np.array_equal(samples, decode(b"".join(frames), options)[0])
    assert "little-endian prediction and the earlier sample in the low nibble" in stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--layout omy", "Did you mean 'omi'"),
        ("--layout omi --rate 8000", "no counter"),
        ("--layout thingy52 --codec pcm --rate 8000", "no pcm frames"),
        (f"{PCM} --counter short", "such as u8"),
        (f"{PCM} --counter u32 --header-bytes 2", "too few"),
        (f"{PCM} --header-bytes 240", "nothing but framing"),
        (f"{PCM} --handle 3", "no handles"),
        (f"{PCM} --sample-format s17", "no format"),
    ],
)
def test_inconsistent_options_are_rejected(cli, options, message):
    Path("capture").write_bytes(SERIALIZERS["lines"](PAYLOADS))
    outcome = cli("decode", "capture", *options.split())
    assert (outcome.status, message in outcome.err) == (2, True)


@pytest.mark.parametrize("framing", FRAMINGS)
def test_packet_framing_in_an_audio_file_is_reported(tmp_path, framing):
    content = b"".join(FRAMINGS[framing](n, body) for n, body in enumerate(PAYLOADS))
    soundfile.write(tmp_path / "a.wav", np.frombuffer(content, "<i2"), 4000)
    with pytest.warns(InputWarning, match="twin decode"):
        read_audio(tmp_path / "a.wav")
    (tmp_path / "a.raw").write_bytes(content)
    with pytest.warns(InputWarning), pytest.raises(InputError, match="--header-bytes"):
        read_audio(tmp_path / "a.raw", rate_hz=4000)


@pytest.mark.parametrize("framing", [*FRAMINGS, None])
def test_only_framing_is_removed_from_variable_size_packets(decode, framing):
    split_indexes = np.cumsum(np.random.default_rng(1).integers(40, 80, 150))
    frame = FRAMINGS.get(framing, lambda _, body: body)
    packets = [frame(n, body.tobytes()) for n, body in enumerate(np.split(CODES, split_indexes))]
    samples, stderr = decode(SERIALIZERS["lines"](packets))
    assert np.array_equal(samples, CODES)
    assert ("are framing" in stderr) == bool(framing)


def test_decimal_bytes_without_brackets_are_read_when_framing_is_specified(decode):
    packets = [FRAMINGS["u8"](n, body) for n, body in enumerate(PAYLOADS)]
    text = "\n".join(" ".join(map(str, packet)) for packet in packets)
    assert np.array_equal(decode(text.encode(), f"{PCM} --header-bytes 1")[0], CODES)


@pytest.mark.parametrize("kind", ["WAV", "FLAC"])
def test_a_sound_file_sent_in_packets_is_read_as_that_file(decode, kind):
    soundfile.write(file := io.BytesIO(), CODES, 4000, format=kind)
    samples, _ = decode(file.getvalue().hex("\n", -180).encode(), "")
    assert np.array_equal(samples, CODES)


def test_archives_and_numpy_files_are_rejected(cli):
    np.save("array.npy", CODES)
    np.savez("report.npz", CODES)
    Path("log.bin").write_bytes(gzip.compress(CODES.tobytes()))
    for name, kind in {"array.npy": "NumPy", "report.npz": "a zip", "log.bin": "gzip"}.items():
        outcome = cli("decode", name, *PCM.split())
        assert (outcome.status, kind in outcome.err) == (2, True)


@pytest.mark.parametrize("form", ["{}", 'LOG {{"value": "{}"}}'])
def test_packets_printed_in_base64_are_read(decode, form):
    packets = [FRAMINGS["u16be"](n, body) for n, body in enumerate(PAYLOADS)]
    text = "\n".join(form.format(base64.b64encode(packet).decode()) for packet in packets)
    assert np.array_equal(decode(text.encode())[0], CODES)


def test_quiet_audio_in_unpadded_hex_is_rejected_with_a_format_hint(cli):
    rows = (CODES >> 7).view(np.uint8).reshape(-1, 120)
    Path("log.txt").write_text("\n".join(" ".join(f"{x:X}" for x in row) for row in rows))
    outcome = cli("decode", "log.txt", *PCM.split())
    assert (outcome.status, '"%02X"' in outcome.err) == (2, True)
