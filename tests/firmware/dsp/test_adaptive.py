import numpy as np
import pytest

from twin.diagnostics.stages.design import check_stage_designs
from twin.diagnostics.stages.numeric_faults import check_numeric_faults
from validation import dsp
from validation.dsp import (
    build_chain,
    generate_band_limited_noise,
    generate_noise,
    process_in_chunks,
    simulate_unknown_system,
)


@pytest.mark.oracle
@pytest.mark.parametrize(
    ("kind", "form"), [("lms", ""), ("nlms", ""), ("rls", "textbook"), ("rls", "two-sided"), ("rls", "safe")]
)
def test_adaptive_filters_match_padasip(kind, form):
    pytest.importorskip("padasip")
    assert dsp.measure_padasip_error(kind, form) < 1e-5


@pytest.mark.oracle
@pytest.mark.parametrize(
    ("name", "keys"), [("lms", {"kind": "lms"}), ("lms_norm", {"kind": "nlms", "energy": "running"})]
)
def test_lms_and_running_nlms_equal_cmsis_bit_for_bit(cmsis, name, keys):
    desired_signal, reference = simulate_unknown_system(1600)
    weights, state, expected, error = (np.zeros(size, np.float32) for size in (14, 1613, 1600, 1600))
    instance = cmsis.create_instance(f"{name}_f32", 14, weights, state, 0.1, 1600)
    cmsis.call(f"{name}_f32", instance, reference, desired_signal, expected, error, 1600)
    chain = build_chain(stage=keys | {"length": 14, "step": 0.1, "output": "prediction"})
    np.testing.assert_array_equal(process_in_chunks(chain, desired_signal, reference), expected)


def test_textbook_rls_diverges_at_the_predicted_float32_overflow():
    assert 8000 < dsp.find_rls_divergence_index("textbook", 0.999, generate_noise(30_000)) < 25_000
    overflow = np.log(np.finfo(np.float32).max / 100.0) / -np.log(0.998)
    on_silence = dsp.find_rls_divergence_index("textbook", 0.998, generate_noise(50_000, 0))
    assert on_silence == pytest.approx(overflow, abs=3)


def test_two_sided_rls_is_stable_on_white_noise_but_not_band_limited_noise():
    assert dsp.find_rls_divergence_index("two-sided", 0.999, generate_noise(100_000)) is None
    assert dsp.find_rls_divergence_index("two-sided", 0.999, generate_band_limited_noise(100_000)) is not None


def test_divergence_is_reported_once_with_its_time_and_a_fix():
    rls = {"kind": "rls", "form": "textbook", "forgetting": 0.998, "reference": "slow"}
    decimator_table = {"kind": "decimator", "factor": 4}
    chain = build_chain(4000, slow=decimator_table, first=rls, later=rls | {"forgetting": 1})
    process_in_chunks(chain, generate_noise(200_000, 0))
    (finding,) = check_numeric_faults(chain, lambda samples: samples / 4000)
    assert finding.code == "filter-diverged"
    assert "Stage first: it diverged at 42.018 s" in finding.message
    assert finding.fix == {"stages.first.form": "safe"}


def test_safe_rls_is_stable_for_an_hour_of_noise_tones_and_silence():
    chain = build_chain(
        1000,
        skin={"kind": "fir", "taps": [0.5, 0.3, -0.2]},
        rls={"kind": "rls", "reference": "input", "forgetting": 0.998},
    )
    one_minute_signals = {
        "sound": generate_band_limited_noise(60_000),
        "silence": np.zeros(60_000),
        "tone": 0.9 * np.sin(0.3 * np.arange(60_000)),
    }
    for name in ["sound"] * 20 + ["silence"] * 20 + ["tone"] * 10 + ["silence", "sound"] * 5:
        error = chain.process(one_minute_signals[name])
        assert np.abs(error[5000:]).max() < 1e-3
    assert np.isfinite(chain.stages["rls"].matrix).all()
    assert not check_numeric_faults(chain, float)


def test_excessive_lms_step_diverges_and_suggested_fix_converges():
    desired_signal, reference = simulate_unknown_system(2000)
    chain = build_chain(stage={"kind": "lms", "step": 5})
    chain.process(desired_signal, reference)
    (finding,) = check_numeric_faults(chain, float)
    fixed_chain = build_chain(stage={"kind": "lms", "step": finding.fix["stages.stage.step"]})
    assert fixed_chain.process(desired_signal, reference)[-200:].std() < 0.01


def test_rls_predicts_the_firs_output_from_the_biquads_output():
    chain = build_chain(
        1000,
        band={"kind": "biquad", "structure": "df2_f32", "highpass_hz": 25, "lowpass_hz": 400},
        skin={"kind": "fir", "taps": generate_noise(10, 0.5).tolist()},
        rls={"kind": "rls", "reference": "band", "output": "prediction", "forgetting": 0.999},
    )
    samples = generate_noise(10_000)
    output = chain.process(samples)
    np.testing.assert_allclose(output[5000:], chain.outputs["skin"][5000:], atol=1e-4)
    np.testing.assert_allclose(output[5000:], chain.process_ideal(samples.astype(float))[5000:], atol=1e-4)


def test_filter_shorter_than_fir_delay_is_reported_and_fix_reduces_error():
    skin = {"kind": "fir", "length": 65, "lowpass_hz": 450}
    rls = {"kind": "rls", "reference": "input", "output": "prediction"}
    samples = generate_noise(4000)

    def measure_relative_error(chain):
        return (chain.process(samples) - chain.outputs["skin"])[2000:].std() / samples.std()

    chain = build_chain(1000, skin=skin, rls=rls)
    (finding,) = check_stage_designs(chain)
    assert finding.code == "filter-too-short"
    assert "32 samples later" in finding.message
    assert measure_relative_error(chain) > 0.8
    delay = finding.fix["stages.rls.reference_delay_samples"]
    fixed_chain = build_chain(1000, skin=skin, rls=rls | {"reference_delay_samples": delay})
    assert not check_stage_designs(fixed_chain)
    assert measure_relative_error(fixed_chain) < 0.15


def test_input_delay_cancels_noise_when_the_reference_lags():
    primary_signal = generate_noise(4000)
    delayed_reference = np.roll(primary_signal, 3)
    assert build_chain(stage={"kind": "rls"}).process(primary_signal, delayed_reference)[3000:].std() > 0.09
    delayed_chain = build_chain(stage={"kind": "rls", "delay_samples": 5})
    assert delayed_chain.process(primary_signal, delayed_reference)[3000:].std() < 1e-3
    np.testing.assert_array_equal(delayed_chain.process_ideal(primary_signal.astype(float))[5:], primary_signal[:-5])


def test_delayed_input_as_reference_removes_a_tone():
    expected = generate_noise(8000, 0.01)
    chain = build_chain(stage={"kind": "rls", "reference": "input", "reference_delay_samples": 1})
    output = chain.process(expected + 0.5 * np.sin(0.9 * np.arange(8000)))
    assert (output - expected)[4000:].std() < 0.006


@pytest.mark.parametrize(("kind", "min_db"), [("rls", 15), ("nlms", 3)])
def test_second_microphone_cancels_intermittent_speech(kind, min_db):
    interference = {"talkers": {"a": {"level_db_spl": 85}}}
    assert dsp.measure_cancellation_db({"kind": kind}, interference, rate_hz=8000) > min_db
