import numpy as np
import pytest
from scipy import signal

from twin.diagnostics.stages.design import check_stage_designs
from twin.diagnostics.stages.numeric_faults import check_numeric_faults
from twin.firmware.cost import compute_cost
from validation.dsp import CARDIAC_CLASSIC, build_chain, count_biquad_mismatches, generate_noise, process_in_chunks

STRUCTURES = ["df1_f32", "df2T_f32", "df2_f32", "df1_q31", "df1_q15"]
LOWPASS = {"kind": "biquad", "order": 4, "lowpass_hz": 2000}


def measure_snr_db(chain, samples):
    expected = chain.process_ideal(samples.astype(float))
    return 10 * np.log10(np.sum(expected**2) / np.sum((chain.process(samples) - expected) ** 2))


def group_by_code(findings):
    return {finding.code: finding for finding in findings}


def apply_fix(table, finding):
    return table | {key.rpartition(".")[2]: setting for key, setting in finding.fix.items()}


@pytest.mark.oracle
@pytest.mark.parametrize("structure", ["df1_f32", "df2T_f32", "df1_q31", "df1_q15"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"seed": 1, "design": "elliptic", "order": 5, "highpass_hz": 300, "lowpass_hz": 2000},
        {"seed": 2, "rms": 2.0, "headroom_bits": 0},
    ],
    ids=["preset", "elliptic", "overflowing"],
)
def test_cascades_equal_cmsis_bit_for_bit_for_any_block_split(cmsis, structure, keys):
    assert count_biquad_mismatches(cmsis, structure, **keys) == 0


def test_direct_form_2_follows_esp_dsps_equations_bit_for_bit():
    chain = build_chain(stage=CARDIAC_CLASSIC | {"structure": "df2_f32"})
    samples = generate_noise(500)
    expected = samples.copy()
    for b0, b1, b2, a1, a2 in chain.stages["stage"].coefficients.reshape(-1, 5):
        d1 = d2 = np.float32(0)
        for n, x in enumerate(expected):
            d = x - a1 * d1 - a2 * d2
            expected[n] = b0 * d + b1 * d1 + b2 * d2
            d1, d2 = d, d1
    np.testing.assert_array_equal(process_in_chunks(chain, samples), expected)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_each_structure_matches_scipy(structure):
    samples = generate_noise(4000)
    expected = signal.sosfilt(signal.butter(4, 2000, fs=16000, output="sos"), samples)
    chain = build_chain(stage=LOWPASS | {"structure": structure})
    atol = 1e-3 if structure == "df1_q15" else 1e-6
    np.testing.assert_allclose(chain.process(samples), expected, atol=atol)
    np.testing.assert_allclose(chain.process_ideal(samples.astype(float)), expected, atol=1e-12)
    assert not check_stage_designs(chain)


def test_preset_cycle_count_matches_measurement():
    operation_counts = build_chain(stage=CARDIAC_CLASSIC).count_work()["stage"]
    assert compute_cost(operation_counts, "cortex-m33", "debug").cycles == pytest.approx(34_970, rel=0.01)


def test_arranging_sections_restores_q15_snr():
    sections = signal.butter(8, 1000, fs=16000, output="sos").tolist()
    table = {"kind": "biquad", "design": "sections", "sections": sections, "structure": "df1_q15"}
    unarranged_chain = build_chain(stage=table | {"arrange": False})
    quantisation_finding = group_by_code(check_stage_designs(unarranged_chain))["filter-quantised"]
    assert quantisation_finding.severity == "error"
    assert "section 1" in quantisation_finding.message
    assert measure_snr_db(unarranged_chain, generate_noise(8000)) < 3
    assert measure_snr_db(build_chain(stage=table), generate_noise(8000)) > 35


def test_worst_case_input_does_not_overflow_arranged_q31_cascade():
    table = CARDIAC_CLASSIC | {"structure": "df1_q31"}
    worst_case_input = np.sign(build_chain(stage=table).process_ideal(signal.unit_impulse(500)))[::-1].astype(
        np.float32
    )
    chain = build_chain(stage=table)
    assert measure_snr_db(chain, worst_case_input) > 100
    assert not check_numeric_faults(chain, float)


def test_overflow_is_predicted_and_detected_and_both_fixes_remove_it():
    table = CARDIAC_CLASSIC | {"structure": "df1_q31", "headroom_bits": 0}
    chain = build_chain(stage=table)
    predicted_finding = group_by_code(check_stage_designs(chain))["filter-overflow"]
    assert "section 4 wraps around for a tone above -8.0 dBFS" in predicted_finding.message
    step = np.repeat(np.float32([0, 0.5]), 1600)
    process_in_chunks(chain, step)
    (observed_finding,) = check_numeric_faults(chain, lambda samples: samples / 16000)
    assert (observed_finding.code, observed_finding.severity) == ("filter-clipping", "error")
    assert "section 4 wrapped around" in observed_finding.message
    assert "first at 0.10" in observed_finding.message
    for finding in (predicted_finding, observed_finding):
        fixed_chain = build_chain(stage=apply_fix(table, finding))
        fixed_chain.process(step)
        assert "filter-overflow" not in group_by_code(check_stage_designs(fixed_chain))
        assert not check_numeric_faults(fixed_chain, float)


@pytest.mark.parametrize(
    ("keys", "code"),
    [
        ({"highpass_hz": 5}, "filter-unstable"),
        ({"lowpass_hz": 50}, "filter-quantised"),
        ({"highpass_hz": 200}, "filter-noise"),
    ],
)
def test_q15_findings_name_the_section_and_suggest_a_valid_structure(keys, code):
    table = {"kind": "biquad", "structure": "df1_q15"} | keys
    finding = group_by_code(check_stage_designs(build_chain(stage=table)))[code]
    assert "section 1" in finding.message
    assert not check_stage_designs(build_chain(stage=apply_fix(table, finding)))


def test_predicted_round_off_noise_matches_simulation():
    chain = build_chain(stage={"kind": "biquad", "structure": "df1_q15", "highpass_hz": 200})
    message = group_by_code(check_stage_designs(chain))["filter-noise"].message
    samples = generate_noise(16000)
    error = chain.process(samples) - signal.sosfilt(chain.stages["stage"].cascade.stored, samples)
    assert f"about {10 * np.log10(np.mean(error**2)):.0f} dBFS" in message


def test_unstable_design_diverges_while_ideal_output_stays_finite():
    sections = [[1, 0, 0, 1, -0.5, 0], [1, 0, 0, 1, -1, 1.1]]
    chain = build_chain(stage={"kind": "biquad", "design": "sections", "sections": sections})
    assert "section 2 of 2" in group_by_code(check_stage_designs(chain))["filter-unstable"].message
    chain.process(generate_noise(8000))
    assert [finding.code for finding in check_numeric_faults(chain, float)] == ["filter-diverged"]
    assert np.abs(chain.process_ideal(generate_noise(8000).astype(float))).max() < 10


def test_fixed_point_output_is_finite_for_nan_and_infinite_input():
    chain = build_chain(stage=LOWPASS | {"structure": "df1_q15"})
    assert np.isfinite(chain.process(np.float32([np.nan, np.inf, -np.inf, 0]))).all()
    assert "the input saturated on 3 samples" in check_numeric_faults(chain, float)[0].message


def test_preset_dc_gain_error_is_reported():
    (finding,) = check_stage_designs(build_chain(stage=CARDIAC_CLASSIC))
    assert "at 0 Hz is 2.5, not the 0.1" in finding.message
