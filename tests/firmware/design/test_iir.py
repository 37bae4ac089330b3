import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from twin.core.errors import InputError
from twin.diagnostics.stages.design import check_stage_designs
from validation import dsp
from validation.dsp import build_chain

pytestmark = pytest.mark.filterwarnings("error")


def compute_gains_db(frequencies_hz, rate_hz=4000, /, **keys):
    response = build_chain(rate_hz, x={"kind": "biquad"} | keys).compute_response(np.array(frequencies_hz))
    return 20 * np.log10(np.abs(response) + 1e-15)


def test_yulewalk_equals_matlabs():
    assert dsp.measure_yulewalk_error() < 1e-8


def test_the_preset_has_the_gains_of_a_matlab_design():
    expected = list(dsp.CARDIAC_CLASSIC_GAINS.values())
    np.testing.assert_allclose(dsp.compute_cardiac_classic_gains(), expected, atol=5e-4)


def test_yulewalk_makes_a_step_at_a_repeated_frequency():
    keys = {"frequencies_hz": [0, 1200, 1200, 2000], "gains": [1, 1, 0, 0], "order": 8}
    passband_db, stopband_db = compute_gains_db([800, 1600], design="yulewalk", **keys)
    assert passband_db == pytest.approx(0, abs=0.3)
    assert stopband_db < -25


@pytest.mark.parametrize("rate_hz", [4000, 8000, 32000])
def test_preset_design_meets_its_gains_at_other_rates(rate_hz):
    passband_db, stopband_db = compute_gains_db([150, 1900], rate_hz, **dsp.CARDIAC_CLASSIC)
    assert passband_db == pytest.approx(20 * np.log10(2.5), abs=1)
    assert stopband_db < -10


def test_butterworth_has_its_closed_form_magnitude():
    frequencies_hz = np.array([10, 300, 600, 1200])
    ratio = np.tan(np.pi * frequencies_hz / 4000) / np.tan(np.pi * 600 / 4000)
    expected = -10 * np.log10(1 + ratio**10)
    np.testing.assert_allclose(compute_gains_db(frequencies_hz, order=5, lowpass_hz=600), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("design", "corner_db"), [("butterworth", -3.0103), ("chebyshev1", -0.5), ("chebyshev2", -50), ("elliptic", -0.5)]
)
@pytest.mark.parametrize(
    ("band", "passed_hz"), [({"highpass_hz": 25, "lowpass_hz": 400}, 100), ({"bandstop_hz": [25, 400]}, 1990)]
)
def test_gain_at_corners_matches_the_design_type(design, corner_db, band, passed_hz):
    keys = {"design": design, "order": 5, "ripple_db": 0.5, "attenuation_db": 50} | band
    np.testing.assert_allclose(compute_gains_db([25, 400], **keys), corner_db, atol=1e-3)
    assert -0.5 < compute_gains_db([passed_hz], **keys)[0] < 1e-6


def test_notches_have_equal_width_at_each_harmonic():
    keys = {"design": "notch", "notch_hz": 50, "q": 25, "harmonics": 3}
    assert compute_gains_db([50, 100, 150], **keys).max() < -100
    np.testing.assert_allclose(compute_gains_db([49, 51, 149, 151], **keys), -3, atol=0.1)


def test_a_narrow_filter_of_high_order_does_not_underflow_float32():
    chain = build_chain(x={"kind": "biquad", "order": 24, "lowpass_hz": 60})
    assert chain.process(np.full(32000, 0.5))[-1] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs one of highpass_hz, lowpass_hz"),
        ({"highpass_hz": 400, "lowpass_hz": 25}, "nothing would pass"),
        ({"design": "notch"}, "needs notch_hz"),
        ({"design": "yulewalk", "frequencies_hz": [0, 9], "gains": [1]}, "2 frequencies_hz and 1"),
        ({"design": "yulewalk", "frequencies_hz": [1, 9], "gains": [1, 1]}, "must start at 0"),
        ({"sections": [[1, 0, 0, 1, 0, 0]]}, 'Set design="sections"'),
        ({"design": "sections", "sections": [1], "convention": "cmsis-q15"}, "post_shift"),
    ],
)
def test_incomplete_design_error_names_the_missing_key(keys, message):
    with pytest.raises(ValidationError, match=message):
        build_chain(x={"kind": "biquad"} | keys)


@given(
    design=st.sampled_from(["butterworth", "chebyshev1", "chebyshev2", "elliptic", "yulewalk"]),
    structure=st.sampled_from(["df1_f32", "df2_f32", "df1_q31", "df1_q15"]),
    order=st.integers(1, 10),
    corner_hz=st.floats(1e-3, 2100),
    band=st.sampled_from(["lowpass_hz", "highpass_hz"]),
)
def test_any_design_is_rejected_or_runs(design, structure, order, corner_hz, band):
    points = {"frequencies_hz": [0, corner_hz, corner_hz], "gains": [1, 1, 0]}
    table = {"kind": "biquad", "design": design, "structure": structure, "order": order}
    try:
        chain = build_chain(4000, x=table | points | {band: corner_hz})
    except InputError:
        return
    assert all("nan" not in finding.message.split() for finding in check_stage_designs(chain))
    assert np.isfinite(chain.process_ideal(np.ones(500))).all()
    assert chain.process(np.ones(500)).size == 500
