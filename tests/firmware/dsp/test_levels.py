import numpy as np
import pytest

from validation.dsp import build_chain, generate_noise


def test_dc_blocker_removes_offset_and_is_3_db_down_at_corner():
    chain = build_chain(1000, stage={"kind": "dc-blocker", "highpass_hz": 20})
    assert abs(chain.process(np.full(1000, 0.4))[-1]) < 1e-9
    corner_gain, nyquist_gain = np.abs(chain.compute_response(np.array([20, 500])))
    assert corner_gain / nyquist_gain == pytest.approx(0.5**0.5)


def test_a_gain_of_20_db_is_ten_times_in_float32():
    samples = generate_noise(100)
    output = build_chain(stage={"kind": "gain", "gain_db": 20}).process(samples)
    np.testing.assert_array_equal(output, samples * np.float32(10))


@pytest.mark.parametrize(("level_dbfs", "out_dbfs"), [(-3, -12), (-35, -12), (-60, -30)])
def test_agc_reaches_target_level_within_max_gain(level_dbfs, out_dbfs):
    tone = 10 ** (level_dbfs / 20) * np.sin(2 * np.pi * 100 * np.arange(16000) / 16000)
    output = build_chain(stage={"kind": "agc"}).process(tone)
    assert 20 * np.log10(np.abs(output[8000:]).max()) == pytest.approx(out_dbfs, abs=0.3)


def test_agc_envelope_follows_attack_and_release_time_constants():
    chain = build_chain(1000, stage={"kind": "agc", "attack_ms": 10, "release_ms": 200})
    state = chain.stages["stage"].state
    chain.process(np.ones(10))
    assert state[0] == pytest.approx(1 - 1 / np.e, rel=1e-4)
    assert not chain.process(np.zeros(200)).any()
    assert state[0] == pytest.approx((1 - 1 / np.e) / np.e, rel=1e-4)
