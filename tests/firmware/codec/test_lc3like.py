import hashlib

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import dct

from twin.core.errors import InputWarning
from twin.firmware.codec import Lc3LikeSpec, Liblc3Spec
from twin.firmware.codec.lc3like import BITSTREAM_VERSION
from twin.firmware.codec.lc3like.mdct import compute_even_dct4, compute_odd_dct4, fold_frame, unfold_frame
from validation.codecs import (
    FLAT_16_KBPS,
    build_lc3_codec,
    compute_snr_db,
    encode_and_decode,
    measure_mean_snr_db,
    synthesize_hearts,
)
from validation.quality import generate_noise_bursts

SHAPINGS = ["perceptual", "flat"]


def build_codec(rate_hz, frame_ms=10, kbps=32, shaping="perceptual"):
    spec = Lc3LikeSpec(frame_ms=frame_ms, bitrate_kbps=kbps, noise_shaping=shaping)
    return spec.build(rate_hz, round(rate_hz * frame_ms / 1000))


@pytest.mark.parametrize(("rate_hz", "frame_ms"), [(16000, 10), (8000, 7.5), (2000, 7.5), (1400, 10)])
def test_the_transform_is_a_dct_iv_and_its_windows_reconstruct(rate_hz, frame_ms):
    codec = build_codec(rate_hz, frame_ms)
    tables, size, delay = codec.get_tables(), codec.frame_samples, codec.delay_samples
    sound = np.random.default_rng(0).uniform(-0.9, 0.9, (5, size)).astype(np.float32)
    history, overlap = np.zeros_like(tables.window), np.zeros(size + delay // 2, np.float32)
    folded_samples, work_buffer, output = (np.zeros(size, np.float32), np.zeros(size, np.float32), np.zeros_like(sound))
    for frame, row in zip(sound, output, strict=True):
        history = np.concatenate([history[size:], frame])
        fold_frame(tables, history, folded_samples)
        unfold_frame(tables, overlap, folded_samples, row)
    np.testing.assert_allclose(output.ravel()[delay:], sound.ravel()[:-delay], atol=1e-5)
    expected = dct(folded_samples.astype(float), 4, norm="ortho")
    (compute_odd_dct4 if size % 2 else compute_even_dct4)(tables, folded_samples, work_buffer)
    np.testing.assert_allclose(folded_samples, expected, atol=1e-5)


modes = st.builds(
    lambda hundreds, frame_ms, kbps, shaping: build_codec(
        hundreds * (100 if frame_ms == 10 else 400), frame_ms, kbps, shaping
    ),
    st.integers(5, 120),
    st.sampled_from([7.5, 10]),
    st.integers(4, 20) | st.integers(4, 320),
    st.sampled_from(SHAPINGS),
)


@settings(max_examples=150)
@given(modes, st.integers(0, 2**32))
def test_every_frame_has_its_exact_size_and_is_accepted(codec, seed):
    rng = np.random.default_rng(seed)
    sound = rng.standard_normal((24, codec.frame_samples))
    sound[:8] = sound[:8].cumsum(axis=1)
    sound[8:12] = np.sin(rng.uniform(0, 3) * np.arange(sound[8:12].size)).reshape(4, -1)
    sound[12:15] = 0
    sound *= 10 ** rng.uniform(-8, 1, (12, 1)).repeat(2, axis=0)
    encoder, decoder = codec.create_encoder(), codec.create_decoder()
    frames = [encoder.encode(row) for row in sound.astype(np.float32)]
    assert {len(frame) for frame in frames} == {codec.frame_bytes}
    decoder.decode(frames)
    assert decoder.damaged_count == 0


@given(modes, st.integers(0, 2**32))
def test_random_frames_decode_within_full_scale_in_every_mode(codec, seed):
    frames = np.random.default_rng(seed).integers(0, 256, (200, codec.frame_bytes), np.uint8)
    frames[:, 0] >>= np.arange(200, dtype=np.uint8) % 8
    assert np.all(np.abs(codec.create_decoder().decode([row.tobytes() for row in frames])) <= 1)


@pytest.mark.parametrize("shaping", SHAPINGS)
@pytest.mark.parametrize(("rate_hz", "frame_ms"), [(1000, 10), (2000, 7.5), (3000, 10), (4000, 7.5)])
def test_snr_increases_with_bitrate_at_low_sample_rates(rate_hz, frame_ms, shaping):
    sound = generate_noise_bursts(rate_hz, 2).astype(np.float32)
    snrs = [compute_snr_db(*encode_and_decode(build_codec(rate_hz, frame_ms, k, shaping), sound)) for k in (4, 8, 16)]
    assert 0 < snrs[0] < snrs[1] - 3 < snrs[2] - 6


def test_flat_shaping_is_within_one_bit_per_sample_of_shannon_bound():
    sound = np.random.default_rng(0).normal(0, 0.1, 16000).astype(np.float32)
    bound_db = 6.02 * 4
    assert bound_db - 6.02 < compute_snr_db(*encode_and_decode(build_codec(16000, 10, 64, "flat"), sound)) < bound_db


@pytest.mark.parametrize("shaping", SHAPINGS)
def test_silence_decodes_to_zero_and_snr_is_independent_of_level(shaping):
    codec, sound = build_codec(16000, shaping=shaping), generate_noise_bursts(16000, 1).astype(np.float32)
    assert not encode_and_decode(codec, 0 * sound)[1].any()
    assert compute_snr_db(*encode_and_decode(codec, sound / 1000)) == pytest.approx(
        compute_snr_db(*encode_and_decode(codec, sound)), abs=1
    )


def test_frame_decodes_independently_of_earlier_frames():
    codec, sound = build_codec(16000, shaping="flat"), generate_noise_bursts(16000, 0.5).astype(np.float32)
    lossless_audio, lossy_audio = (encode_and_decode(codec, sound, lost_indices)[1] for lost_indices in ((), range(10)))
    np.testing.assert_array_equal(lossless_audio[11 * 160 :], lossy_audio[11 * 160 :])


def test_bitstream_hash_matches_its_version():
    """Deployed boards keep their encoder, so a change to this hash requires a new BITSTREAM_VERSION."""
    steps = np.frombuffer(hashlib.shake_128(b"twin").digest(4800), np.int8).cumsum()
    sound, digest = (steps % 8192 / 16384).astype(np.float32), hashlib.sha256()
    for mode in (16000, 10, 32), (16000, 7.5, 16), (2000, 7.5, 8), (48000, 10, 96):
        for shaping in SHAPINGS:
            codec = build_codec(*mode, shaping)
            encoder = codec.create_encoder()
            digest.update(b"".join(map(encoder.encode, sound.reshape(-1, codec.frame_samples))))
    assert (BITSTREAM_VERSION, digest.hexdigest()[:16]) == (1, "7e0067f967c95e47")


def test_liblc3_cost_is_not_used_for_a_mode_unsupported_by_lc3():
    assert Lc3LikeSpec(costed_as="liblc3").build(16000, 160).count_work().kernel == "liblc3"
    with pytest.warns(InputWarning, match="LC3 takes 8000"):
        assert Lc3LikeSpec(costed_as="liblc3").build(4000, 40).count_work().kernel == "lc3_like"


def test_codec_snr_in_a_simulation_matches_or_exceeds_liblc3(cli, data_directory):
    pytest.importorskip("lc3")

    def run(*settings):
        recording = data_directory / "pascal_a/audio/murmur__201108222231.wav"
        options = [word for setting in settings for word in ("--set", f"codec.{setting}")]
        arguments = "--input", recording, "--taps", "--no-report", "--out", "out", *options
        assert cli("run", "stm32u5-lc3", *arguments).status == 0
        return compute_snr_db(*(soundfile.read(f"out/taps/codec_{end}.wav")[0] for end in ("in", "out")))

    liblc3_snr_db = run("kind=liblc3")
    assert run() == pytest.approx(liblc3_snr_db, abs=3)
    assert run("noise_shaping=flat", "bitrate_kbps=16") >= liblc3_snr_db


@pytest.fixture(scope="module")
def hearts():
    return synthesize_hearts()


@pytest.mark.oracle
@pytest.mark.parametrize(("kbps", "frame_ms"), [(16, 10), (24, 10), (32, 10), (48, 10), (32, 7.5)])
def test_the_snr_on_hearts_is_within_3_db_of_liblc3s(hearts, kbps, frame_ms):
    pytest.importorskip("lc3")
    actual_db, expected_db = (
        measure_mean_snr_db(spec(bitrate_kbps=kbps, frame_ms=frame_ms), hearts) for spec in (Lc3LikeSpec, Liblc3Spec)
    )
    assert actual_db == pytest.approx(expected_db, abs=3)


@pytest.mark.oracle
def test_snr_with_frame_loss_is_within_3_db_of_liblc3(hearts):
    pytest.importorskip("lc3")
    lost_indices = np.flatnonzero(np.random.default_rng(0).random(500) < 0.05).tolist()
    actual_db, expected_db = (
        np.mean([compute_snr_db(*encode_and_decode(build_lc3_codec(spec), heart, lost_indices)) for heart in hearts])
        for spec in (Lc3LikeSpec(), Liblc3Spec())
    )
    assert actual_db == pytest.approx(expected_db, abs=3)


@pytest.mark.oracle
def test_flat_shaping_at_half_bitrate_exceeds_liblc3_snr_and_preserves_murmur_energy(hearts):
    pytest.importorskip("lc3")
    assert measure_mean_snr_db(FLAT_16_KBPS, hearts) > measure_mean_snr_db(Liblc3Spec(), hearts)
    for heart in hearts:
        pair = np.stack(encode_and_decode(build_lc3_codec(FLAT_16_KBPS, 10), heart))
        frequency_hz = np.fft.rfftfreq(pair.shape[1], 1 / 16_000)
        murmurs = (frequency_hz >= 150) & (frequency_hz < 1000)
        input_energy, output_energy = np.sum(np.abs(np.fft.rfft(pair)[:, murmurs]) ** 2, axis=1)
        assert output_energy == pytest.approx(input_energy, rel=0.1)
