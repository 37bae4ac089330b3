import numpy as np
import pytest
from scipy import signal

from twin.acoustics.response import MeasuredResponse
from twin.core.errors import InputError, InputWarning
from twin.diagnostics.stages.design import check_stage_designs
from validation.dsp import build_chain

SOS = signal.ellip(4, 1, 40, 1500, fs=16000, output="sos")
FREQUENCIES_HZ = np.linspace(0, 8000, 50)
RESPONSE = signal.sosfreqz(SOS, FREQUENCIES_HZ, fs=16000)[1]
ESP = SOS[:, [0, 1, 2, 4, 5]]
CMSIS = ESP * [1, 1, 1, -1, -1]
Q31 = np.rint(CMSIS * 2**29).astype(int)
Q15 = np.insert(np.rint(CMSIS * 2**13).astype(int), 1, 0, axis=1)


def build_sections_chain(**keys):
    return build_chain(x={"kind": "biquad", "design": "sections"} | keys)


def format_c_array(rows):
    lines = "".join(f"    {', '.join(map(repr, row))},\n" for row in rows.tolist())
    return f"const sample_t coeffs[] = {{\n{lines}}};\n"


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (SOS, {}),
        (SOS * 2, {"convention": "matlab"}),
        (ESP, {"convention": "esp-dsp"}),
        (CMSIS, {"convention": "cmsis-f32"}),
        (Q31, {"convention": "cmsis-q31", "post_shift": 2}),
        (Q15, {"convention": "cmsis-q15", "post_shift": 2}),
    ],
)
def test_each_convention_gives_the_same_filter_from_a_list_text_or_file(rows, keys, tmp_path):
    header = tmp_path / "filter.h"
    header.write_text(format_c_array(rows), encoding="utf-16", newline="\r\n")
    sources = [{"sections": rows.tolist()}, {"sections": format_c_array(rows)}]
    sources += [{"sections_file": str(header)}]
    sources += [{"sections": rows.ravel().tolist()}] if keys else []
    for source in sources:
        chain = build_sections_chain(**source, **keys)
        np.testing.assert_allclose(chain.compute_response(FREQUENCIES_HZ), RESPONSE, atol=0.01)
        assert not check_stage_designs(chain)


@pytest.mark.parametrize(("words", "number"), [(Q31, "q31"), (Q15, "q15")])
def test_words_in_the_structure_format_are_used_unchanged(words, number):
    keys = {"convention": f"cmsis-{number}", "structure": f"df1_{number}", "post_shift": 2}
    stage = build_sections_chain(sections=words.tolist(), **keys).stages["x"]
    np.testing.assert_array_equal(stage.coefficients, words.ravel())
    assert (stage.post_shift, stage.headroom_bits) == (2, 0)


def test_a_spreadsheet_with_decimal_commas_is_read(tmp_path):
    rows = "".join(";".join(map(repr, row)).replace(".", ",") + "\n" for row in SOS.tolist())
    (tmp_path / "sos.csv").write_text("b0;b1;b2;a0;a1;a2\n" + rows, encoding="utf-8-sig")
    chain = build_sections_chain(sections_file=str(tmp_path / "sos.csv"))
    np.testing.assert_allclose(chain.compute_response(FREQUENCIES_HZ), RESPONSE, atol=1e-12)


@pytest.mark.parametrize(
    ("rows", "convention", "severity"),
    [
        (ESP, "cmsis-f32", "error"),
        (CMSIS, "esp-dsp", "error"),
        (SOS * [1, 1, 1, 1, -1, -1], "scipy", "error"),
        (signal.butter(2, 0.45, output="sos")[:, [0, 1, 2, 4, 5]], "cmsis-f32", "warning"),
    ],
)
def test_inverted_feedback_signs_are_reported_and_fix_clears_the_finding(rows, convention, severity):
    keys = {"sections": rows.tolist(), "convention": convention}
    finding = check_stage_designs(build_sections_chain(**keys))[0]
    assert (finding.code, finding.severity) == ("filter-sign", severity)
    assert "section 1" in finding.message
    fix = {key.removeprefix("stages.x."): setting for key, setting in finding.fix.items()}
    assert not check_stage_designs(build_sections_chain(**keys | fix))


@pytest.mark.parametrize("order", [1, 2, 3, 6])
@pytest.mark.parametrize("band", [[0.003, 0.05], [0.003, 0.8], [0.3, 0.9], 0.02, 0.5])
def test_correct_feedback_signs_are_not_reported(order, band):
    sections = signal.butter(order, band, "bandpass" if np.ndim(band) else "lowpass", output="sos")
    assert not check_stage_designs(build_sections_chain(sections=sections.tolist()))


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (CMSIS, {}, "libraries differ in the sign"),
        (np.tile(CMSIS, (3, 1)), {"convention": "scipy"}, "Sections of 5 are: cmsis-f32"),
        (np.tile(CMSIS, (3, 1)).ravel(), {"convention": "scipy"}, "look like sections of 5"),
        (np.tile(SOS, (5, 1)).ravel(), {"convention": "esp-dsp"}, "look like sections of 6"),
        (Q31, {"convention": "cmsis-f32"}, "look like fixed-point words"),
        (CMSIS, {"convention": "cmsis-q31", "post_shift": 1}, "not a 32-bit word"),
        (Q15[:, ::-1], {"convention": "cmsis-q15", "post_shift": 1}, "section 1 lacks the 0"),
        (SOS * [1, 1, 1, 0, 1, 1], {"convention": "scipy"}, "a0 = 0"),
        (SOS * [0, 0, 0, 1, 1, 1], {}, "section 1 has zero gain"),
        (np.tile(SOS, (17, 1)), {}, "over the limit of 32"),
    ],
)
def test_coefficients_that_contradict_the_convention_are_rejected(rows, keys, message):
    with pytest.raises(InputError, match=f"stages.x.sections: .*{message}"):
        build_sections_chain(sections=rows.tolist(), **keys)


def test_separate_matlab_gain_warns_unless_gain_is_set():
    text = "sos = [1 2 1 1 0 0.25];\ng = 0.3125;"
    with pytest.warns(InputWarning, match="also sets g"):
        build_sections_chain(sections=text)
    assert build_sections_chain(sections=text, gain=0.3125).compute_response(np.zeros(1)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "text", "keys"),
    [
        ("h.txt", "0.5\n0.25\n-0.125\n", {}),
        ("h.txt", "0.5 0.25 -0.125\n", {}),
        ("h.csv", "n;Coefficient\n0;0,5\n1;0,25\n2;-0,125\n", {}),
        ("h.csv", "left,right\n0,0.5\n0,0.25\n1,-0.125\n", {"array": "right"}),
        ("h.m", "b = [0.5; 0.25; -0.125];", {}),
        ("h.c", "float h[] = {-0.125f, 0.25f,\n0.5f};", {"convention": "cmsis-f32"}),
        ("h.txt", "q15_t h[] = {0xF000, 8192, 16384};", {"convention": "cmsis-q15"}),
    ],
)
def test_taps_are_read_from_common_file_formats(name, text, keys, tmp_path):
    (tmp_path / name).write_text(text)
    chain = build_chain(x={"kind": "fir", "taps_file": str(tmp_path / name)} | keys)
    assert chain.process(signal.unit_impulse(4)).tolist() == [0.5, 0.25, -0.125, 0]


@pytest.mark.parametrize(
    ("text", "message"), [("float h[] = {1, 0.5};", "not symmetric"), ("0 0.5\n1 0.25", "one row or one column")]
)
def test_taps_in_ambiguous_order_are_rejected(text, message):
    with pytest.raises(InputError, match=message):
        build_chain(x={"kind": "fir", "taps": text})


def test_identified_inverse_filter_requires_matching_sample_rate(tmp_path):
    inverse = {"rate_hz": 1000, "band_hz": [30, 400], "delay_samples": 1, "taps": [0.25, 2, -1]}
    path = {"frequency_hz": [0, 500], "gain_db": [0, 0], "phase_deg": [0, 0], "coherence": [1, 1]}
    MeasuredResponse(
        method="division",
        delay_s=0,
        drift_ppm=0,
        transmission_loss=(),
        inverse=inverse | {"flatness_db": 1, "peak_gain_db": 9},
        path=path,
    ).save(tmp_path / "gel.json")
    table = {"kind": "fir", "taps_file": str(tmp_path / "gel.json")}
    assert build_chain(1000, x=table).process(signal.unit_impulse(3)).tolist() == [0.25, 2, -1]
    with pytest.raises(InputError, match="is for 1000 Hz, and this stage runs at 2000 Hz"):
        build_chain(2000, x=table)
