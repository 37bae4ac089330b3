import json
import re

import numpy as np
import pytest

import twin
from twin.export import vectors
from twin.export.firmware import export_firmware
from twin.export.harness import HarnessOutput
from twin.export.verify import compare_outputs
from twin.firmware.plan import AudioPlan
from twin.scenario import list_presets

pytest.importorskip("unicorn")
pytestmark = pytest.mark.oracle

Q31 = ("--set", "stages.prefilter.structure=df1_q31", "--set", "codec.kind=adpcm")
VERIFY = ("export", "stm32u5-lc3", "--out", "fw", *Q31, "--verify", "--duration", 0.1, "--json")


@pytest.mark.parametrize(
    ("core", "build", "ran_on"),
    [
        ("cortex-m33", "debug", "cortex-m33"),
        ("cortex-m4f", "release", "cortex-m4f"),
        ("rv32imac", "release", "rv32imac"),
        ("mips32", "debug", "mips32"),
        ("avr", "release", "host"),
    ],
)
def test_every_stage_matches_twin_bit_for_bit(device, tmp_path, core, build, ran_on):
    run = export_firmware(device(mcu__core=core, mcu__build=build), tmp_path, verify=True).verify
    assert (run.problem, run.ran_on, run.selftest) == (None, ran_on, "exact")
    assert (run.samples, run.samples_differing) == (400, 0)
    assert (run.frames, run.frames_differing) == (40, 0)


@pytest.mark.parametrize("name", [name for name in list_presets() if not name.startswith("bench")])
def test_every_preset_verifies(tmp_path, name):
    result = export_firmware(twin.load(name), tmp_path, verify=True, duration_s=0.05)
    assert result.verify.problem is None
    assert result.passed


def test_configured_zero_cost_does_not_affect_duration(device, tmp_path):
    scenario = device({}, costs__codec__release_cycles=0)
    assert export_firmware(scenario, tmp_path, verify=True).verify.duration_s == 0.1


@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "message"),
    [
        ("twin_coefficients.h", r"-(\d+,\n)", r"\1", "filtered samples differ"),
        ("twin_coefficients.h", r"POST_SHIFT \d+", "POST_SHIFT 7", "filtered samples differ"),
        ("twin_encoder.c", r"\b16, 17, 19,", "116, 117, 119,", "from the twin's"),
        ("twin_dsp.c", r"bytes\[n\] = 0", "bytes[n] = oops", "oops"),
        ("twin_dsp.c", r"\(unsigned char \*\)dsp", "(unsigned char *)0x7000000", "crashed"),
    ],
    ids=["flipped sign", "wrong postShift", "encoder", "does not compile", "crashes"],
)
def test_edited_file_fails_verification(cli, tmp_path, name, pattern, replacement, message):
    assert cli(*VERIFY[:8]).status == 0
    path = tmp_path / "fw" / name
    text, count = re.subn(pattern, replacement, path.read_text(), count=1)
    assert count == 1
    path.write_text(text)
    outcome = cli(*VERIFY, "--check")
    run = json.loads(outcome.out)["verify"]
    assert (outcome.status, run["passed"]) == (1, False)
    assert message in run["problem"]


def test_frames_may_differ_by_a_tenth_of_a_decibel(device):
    plan = AudioPlan(device({}, codec__kind="pcm", codec__bits=8))
    blocks = np.random.default_rng(1).uniform(-0.5, 0.5, (100, 2, 40)).astype(np.float32)
    expected = vectors.compute_reference_outputs(plan, blocks, encode=True)
    # Quantization adds 1/12 LSB^2 of error per sample, and each wrong code adds about 1 LSB^2.
    for error_count, passes in ((2, True), (20, False)):
        payloads = expected.payloads.copy()
        payloads[:error_count, 0] += 1
        actual = HarnessOutput("exact", vectors.DspOutputs(expected.filtered, payloads))
        metrics = compare_outputs(plan.codec, expected, actual)
        assert (metrics["passed"], metrics["frames_differing"]) == (passes, error_count)
        expected_db = -10 * np.log10(1 + 12 * error_count / 4000)
        assert metrics["snr_change_db"] == pytest.approx(expected_db, abs=0.04)


def test_selftest_distinguishes_rounding_from_error(device, program, tmp_path):
    export_firmware(device({"gain": {"kind": "gain"}}), tmp_path)
    header = tmp_path / "twin_coefficients.h"
    text = header.read_text()
    for factor, expected_result in (("1.0f", "0"), ("1.000001f", "1"), ("1.01f", "2")):
        header.write_text(text.replace("1.0f", factor))
        assert program(tmp_path, 'printf("%d", twin_selftest(&dsp));') == [expected_result]


@pytest.mark.parametrize("preset", ["stm32u5-lc3", "nrf52-stream"])
def test_verification_audio_skips_microphone_startup(preset):
    scenario = twin.load(preset)
    first_block = vectors.capture_blocks(scenario, AudioPlan(scenario), 1)[0, 0]
    assert np.count_nonzero(first_block[:16]) > 8
