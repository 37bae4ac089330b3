"""Tests of the behaviour common to all codecs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from twin.core.errors import InputError
from twin.firmware.codec import AdpcmSpec, Lc3LikeSpec, Liblc3Spec, OpusSpec, PcmSpec
from validation.codecs import compute_snr_db, encode_and_decode
from validation.quality import generate_noise_bursts

SOUND = generate_noise_bursts(16000, 1.2).astype(np.float32)
SPECS = [Lc3LikeSpec(), Lc3LikeSpec(noise_shaping="flat"), Liblc3Spec(), AdpcmSpec(), PcmSpec()]


@pytest.fixture(scope="module", params=SPECS, ids=["perceptual", "flat", "liblc3", "adpcm", "pcm"])
def spec(request):
    if request.param.kind == "liblc3":
        pytest.importorskip("lc3")
    return request.param


def encode_test_signal(codec):
    encoder = codec.create_encoder()
    return [encoder.encode(block) for block in SOUND.reshape(-1, codec.block_samples)]


def test_delay_samples_matches_measured_delay(spec):
    sound, decoded_audio = encode_and_decode(spec.build(16000, 160), SOUND)
    by_shift = [compute_snr_db(sound, np.roll(decoded_audio, shift)) for shift in (-1, 0, 1)]
    assert by_shift[1] == max(by_shift) > 20


def test_decoded_output_is_independent_of_block_and_batch_size(spec):
    single_frame_codec, triple_frame_codec = spec.build(16000, 160), spec.build(16000, 480)
    decoder = single_frame_codec.create_decoder()
    one_by_one = np.concatenate([decoder.decode([payload]) for payload in encode_test_signal(single_frame_codec)])
    np.testing.assert_array_equal(
        triple_frame_codec.create_decoder().decode(encode_test_signal(triple_frame_codec)), one_by_one
    )
    assert decoder.decode([]).size == 0


@given(st.lists(st.none() | st.binary(max_size=50) | st.integers(0, 2**32), max_size=30))
def test_any_bytes_decode_to_sound_within_full_scale(spec, blocks):
    codec = spec.build(16000, 160)
    decoder = codec.create_decoder()
    sound = decoder.decode([np.random.default_rng(b).bytes(codec.block_bytes) if type(b) is int else b for b in blocks])
    assert sound.size == 160 * len(blocks)
    assert np.all(np.abs(sound) <= 1)
    assert decoder.lost_count == blocks.count(None)


def test_overload_saturates_and_nan_is_silence(spec):
    codec = spec.build(16000, 160)
    overloaded_encoder, in_range_encoder = codec.create_encoder(), codec.create_encoder()
    block = np.tile(np.float32([3, -np.inf, np.nan, 0.5]), 40)
    assert overloaded_encoder.encode(block) == in_range_encoder.encode(np.tile(np.float32([1, -1, 0, 0.5]), 40))
    assert (overloaded_encoder.clipped, in_range_encoder.clipped) == (120, 0)


@pytest.mark.parametrize("kind", [Lc3LikeSpec, Liblc3Spec])
def test_concealment_fills_a_short_loss_fades_in_a_long_one_and_recovers(kind):
    if kind is Liblc3Spec:
        pytest.importorskip("lc3")
    tone = (0.3 * np.sin(2 * np.pi * 730 / 16000 * np.arange(16000))).astype(np.float32)
    codec = kind().build(16000, 160)
    sound, decoded_blocks = (
        signal[:15840].reshape(-1, 160) for signal in encode_and_decode(codec, tone, range(20, 80))
    )
    assert 0.5 < decoded_blocks[20:23].std() / sound.std() < 1.5
    assert decoded_blocks[75].std() < 1e-3 * sound.std()
    assert compute_snr_db(sound[85:], decoded_blocks[85:]) > compute_snr_db(sound[5:19], decoded_blocks[5:19]) - 3


@pytest.mark.oracle
@pytest.mark.parametrize("frame_ms", [7.5, 10])
@pytest.mark.parametrize("rate_hz", [8000, 16000, 24000, 32000, 48000])
def test_frame_size_and_delay_match_lc3(rate_hz, frame_ms):
    reference = pytest.importorskip("lc3").Encoder(round(1000 * frame_ms), rate_hz)
    samples = reference.get_frame_samples()
    for spec_class in Lc3LikeSpec, Liblc3Spec:
        codec = spec_class(frame_ms=frame_ms, bitrate_kbps=27).build(rate_hz, samples)
        assert (codec.frames_per_block, codec.frame_bytes) == (1, reference.get_frame_bytes(27000))
        assert codec.delay_samples == reference.get_delay_samples()


@pytest.mark.oracle
def test_liblc3_payloads_match_its_python_wrapper():
    reference = pytest.importorskip("lc3").Encoder(10_000, 16000)
    expected = [reference.encode(block.tobytes(), 40) for block in SOUND.reshape(-1, 160)]
    assert encode_test_signal(Liblc3Spec().build(16000, 160)) == expected


@pytest.mark.parametrize(
    ("spec", "rate_hz", "block", "message"),
    [
        (Lc3LikeSpec(frame_ms=7.5), 1000, 15, "7.5 samples at 1000 Hz"),
        (Lc3LikeSpec(), 16000, 200, "capture.block_samples"),
        (Lc3LikeSpec(bitrate_kbps=400), 16000, 160, "Lower it to 320"),
        (Lc3LikeSpec(), 96000, 960, "500 to 48000 Hz"),
        (Liblc3Spec(), 4000, 40, "the codec gets 4000 Hz"),
        (Liblc3Spec(bitrate_kbps=16, frame_ms=7.5), 16000, 120, "at least 21.4 kbit/s"),
    ],
)
def test_unsupported_mode_is_rejected_with_a_remedy(spec, rate_hz, block, message):
    with pytest.raises(InputError, match=message):
        spec.build(rate_hz, block)


@pytest.mark.parametrize("block_samples", [160, 480])
@pytest.mark.parametrize("kind", [Lc3LikeSpec, Liblc3Spec, OpusSpec])
def test_bitrate_change_causes_no_discontinuity(kind, block_samples):
    if library := {Liblc3Spec: "lc3", OpusSpec: "av"}.get(kind):
        pytest.importorskip(library)
    codec = kind(bitrate_kbps=96).build(16000, block_samples)
    assert [codec.compute_frame_bytes(kbps) for kbps in (24.7, 32, 1e9)] == [30, 40, 120]
    assert codec.compute_frame_bytes(0) == codec.min_frame_bytes == (7 if kind is OpusSpec else 20)
    encoder, decoder, sent_frames = codec.create_encoder(), codec.create_decoder(), []
    sizes = [120, 40, 40, 64] * 30
    for size, block in zip(sizes, SOUND.reshape(-1, block_samples), strict=False):
        encoder.set_frame_bytes(size)
        sent_frames.append(encoder.encode(block))
        assert len(sent_frames[-1]) == size * codec.frames_per_block
    decoded_audio = decoder.decode(sent_frames)[codec.delay_samples :]
    min_bitrate_snr_db = compute_snr_db(*encode_and_decode(kind(bitrate_kbps=32).build(16000, block_samples), SOUND))
    assert decoder.damaged_count == 0
    assert compute_snr_db(SOUND[: decoded_audio.size], decoded_audio) > min_bitrate_snr_db - 1
    decoder.decode([b"", bytes(401 * codec.frames_per_block)][: 1 if kind is OpusSpec else 2])
    assert decoder.damaged_count == codec.frames_per_block * (1 if kind is OpusSpec else 2)


def test_reduced_frame_size_matches_encoder_built_for_that_bitrate():
    codec = Lc3LikeSpec(bitrate_kbps=64).build(16000, 160)
    encoder = codec.create_encoder()
    encoder.set_frame_bytes(0)
    low_bitrate_frames = [encoder.encode(block) for block in SOUND.reshape(-1, 160)]
    assert low_bitrate_frames == encode_test_signal(Lc3LikeSpec(bitrate_kbps=16).build(16000, 160))


@pytest.mark.parametrize("fixed", [AdpcmSpec(), PcmSpec()])
def test_fixed_rate_codec_ignores_set_frame_bytes(fixed):
    codec = fixed.build(16000, 160)
    encoder = codec.create_encoder()
    encoder.set_frame_bytes(10)
    assert len(encoder.encode(SOUND[:160])) == codec.compute_frame_bytes(1) == codec.frame_bytes
