import numpy as np
import pytest
from scipy import signal

from twin.core.errors import InputError
from twin.diagnostics.stages.design import check_stage_designs
from twin.diagnostics.stages.numeric_faults import check_numeric_faults
from validation.dsp import build_chain, count_fir_mismatches, generate_noise, process_in_chunks, run_cmsis_filter


@pytest.mark.oracle
@pytest.mark.parametrize("structure", ["f32", "q31", "q15"])
@pytest.mark.parametrize("rms", [0.1, 2.0])
def test_fir_equals_cmsis_bit_for_bit(cmsis, structure, rms):
    assert count_fir_mismatches(cmsis, structure, rms) == 0


@pytest.mark.oracle
def test_decimator_equals_cmsis_bit_for_bit(cmsis):
    chain = build_chain(stage={"kind": "decimator", "factor": 4, "taps": generate_noise(21).tolist()})
    stage, samples = chain.stages["stage"], generate_noise(1600, seed=1)
    arguments = stage.tap_count, 4, stage.coefficients, np.zeros(stage.state_size, np.float32), chain.block_samples
    expected = run_cmsis_filter(cmsis, stage, "fir_decimate_f32", samples, *arguments)
    np.testing.assert_array_equal(process_in_chunks(chain, samples), expected)


@pytest.mark.parametrize(("structure", "atol"), [("f32", 1e-6), ("q31", 1e-6), ("q15", 1e-3)])
def test_inline_taps_use_scipy_order(structure, atol):
    taps, samples = [2.5, -0.5, 0.25], generate_noise(1000)
    chain = build_chain(stage={"kind": "fir", "taps": taps, "structure": structure})
    np.testing.assert_allclose(chain.process(samples), signal.lfilter(taps, 1, samples), atol=atol)
    assert not check_stage_designs(chain)


def test_a_windowed_design_is_6_db_down_at_its_corners():
    table = {"kind": "fir", "highpass_hz": 100, "lowpass_hz": 300, "length": 101}
    chain = build_chain(1000, stage=table | {"window": "kaiser", "attenuation_db": 70})
    gains = np.abs(chain.compute_response(np.array([20, 100, 200, 300, 400])))
    np.testing.assert_allclose(gains, [0, 0.5, 1, 0.5, 0], atol=1e-3)
    assert chain.delay_s == pytest.approx(0.05)


def test_too_few_taps_for_the_corner_are_reported():
    (finding,) = check_stage_designs(build_chain(stage={"kind": "fir", "highpass_hz": 25}))
    assert finding.code == "filter-off-target"
    assert "gain at 0 Hz is still 0.9" in finding.message


def test_q15_taps_report_rounding_and_saturation():
    small_taps_chain = build_chain(stage={"kind": "fir", "structure": "q15", "taps": [4e-5] * 8})
    assert [finding.code for finding in check_stage_designs(small_taps_chain)] == ["filter-quantised"]
    high_gain_chain = build_chain(stage={"kind": "fir", "structure": "q15", "taps": [0.75] * 4})
    assert high_gain_chain.process(np.full(10, 0.5, np.float32))[-1] == 32767 / 32768
    assert "the sum saturated on 8 samples, first at 2.000 s" in check_numeric_faults(high_gain_chain, float)[0].message


def test_q31_taps_that_can_overflow_are_reported():
    table = {"kind": "fir", "structure": "q31", "convention": "cmsis-q31", "taps": [2**30] * 4}
    (finding,) = check_stage_designs(build_chain(stage=table))
    assert "wraps around for a tone above -6.0 dBFS" in finding.message


@pytest.mark.parametrize("factor", [2, 5, 16])
def test_default_decimator_passes_the_band_and_rejects_aliases(factor):
    chain = build_chain(stage={"kind": "decimator", "factor": factor})
    assert (chain.out_rate_hz, chain.out_block_samples) == (16000 / factor, 160 // factor)
    for rate_fraction, gain in [(0.23, 1), (0.56, 0)]:
        chain.reset()
        tone = np.sin(2 * np.pi * rate_fraction / factor * np.arange(32000))
        assert chain.process(tone)[100:].std() * 2**0.5 == pytest.approx(gain, abs=0.005)
    assert not check_stage_designs(chain)


def test_decimator_with_moving_average_taps_warns_of_aliasing():
    chain = build_chain(stage={"kind": "decimator", "factor": 4, "taps": [0.25] * 4})
    assert [finding.code for finding in check_stage_designs(chain)] == ["decimator-aliasing"]


def test_the_ideal_decimator_keeps_its_phase_across_uneven_batches():
    chain = build_chain(stage={"kind": "decimator", "factor": 8})
    samples = generate_noise(1600)
    ideal_chunks = [chain.process_ideal(part) for part in np.split(samples.astype(float), [3, 5, 5, 701])]
    np.testing.assert_allclose(np.concatenate(ideal_chunks), chain.process(samples), atol=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "decimator", "factor": 3}, r"stages.x.factor: 3 does not divide.*Use 2 or 4"),
        ({"kind": "fir", "highpass_hz": 900, "length": 64}, r"stages.x.length.*Use 63 or 65"),
        ({"kind": "fir", "taps": [0, 0]}, r"stages.x.taps: every tap is zero"),
        ({"kind": "fir", "taps": [0.1] * 9000}, r"over the limit of 8,192"),
        ({"kind": "fir", "taps_file": "absent.csv"}, r"stages.x.taps_file: Cannot read"),
    ],
)
def test_invalid_filter_error_names_the_key(table, message):
    with pytest.raises(InputError, match=message):
        build_chain(x=table)
