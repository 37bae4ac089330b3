import io

import numpy as np
import pytest
import soundfile

from twin.firmware.codec import AdpcmSpec, PcmSpec
from validation.codecs import count_adpcm_mismatches


@pytest.mark.oracle
@pytest.mark.parametrize("bits", [8, 16, 24, 32])
def test_pcm_is_laid_out_as_libsndfile_reads_it_and_rounds_to_the_nearest_code(bits):
    sound = np.append(np.random.default_rng(0).uniform(-0.99, 0.99, 98), [-1, 1]).astype(np.float32)
    codec = PcmSpec(bits=bits).build(8000, 100)
    payload = codec.create_encoder().encode(sound)
    subtype = "PCM_U8" if bits == 8 else f"PCM_{bits}"
    expected, _ = soundfile.read(io.BytesIO(payload), format="RAW", subtype=subtype, samplerate=8000, channels=1)
    assert np.abs(expected - sound)[:-1].max() <= 2.0**-bits
    assert expected[-1] == 1 - 2.0 ** (1 - bits)
    np.testing.assert_array_equal(codec.create_decoder().decode([payload]), expected.astype(np.float32))


@pytest.mark.oracle
def test_adpcm_equals_libsndfile_from_silence_to_overload():
    noise = np.random.default_rng(0).standard_normal(4088) * np.geomspace(1, 1e5, 4088)
    assert count_adpcm_mismatches(np.clip(np.round(noise), -32768, 32767)) == (0, 0)


@pytest.mark.parametrize("spec", [AdpcmSpec(), PcmSpec(bits=8)], ids=["adpcm", "pcm"])
def test_lost_frame_is_silence_and_does_not_affect_the_next(spec):
    codec = spec.build(8000, 41)
    encoder = codec.create_encoder()
    frames = [encoder.encode(row) for row in np.sin(np.arange(123, dtype="f4") / 9).reshape(3, 41)]
    expected = codec.create_decoder().decode(frames)
    expected[41:82] = 0
    np.testing.assert_array_equal(codec.create_decoder().decode([frames[0], None, frames[2]]), expected)
