"""Runs the exported coefficients and calls against the vendors' DSP libraries."""

import subprocess

import pytest

from twin.export.firmware import export_firmware
from validation.cmsis import list_compiler_flags

pytestmark = pytest.mark.oracle

FUNCTIONS = [
    *(f"biquad_cascade_{s}" for s in ("df1_f32", "df2T_f32", "df1_q31", "df1_q15")),
    *(f"fir_{s}" for s in ("f32", "q31", "q15", "decimate_f32")),
]
SELFTEST = 'printf("%d", twin_selftest(&dsp));'
# No registry has ESP-DSP. This is its documented prototype and difference equation.
ESP_DSP = """
static int dsps_biquad_f32(const float *input, float *output, int len, float *coef, float *w)
{
    for (int n = 0; n < len; n++) {
        const float d = input[n] - coef[3] * w[0] - coef[4] * w[1];
        output[n] = coef[0] * d + coef[1] * w[0] + coef[2] * w[1];
        w[1] = w[0];
        w[0] = d;
    }
    return 0;
}
"""


def test_selftest_is_exact_with_cmsis_dsp(cmsis, device, program, tmp_path):
    export_firmware(device(), tmp_path)
    flags = ["-DTWIN_USE_CMSIS_DSP", *list_compiler_flags(cmsis.directory)]
    sources = [cmsis.directory / f"Source/FilteringFunctions/arm_{name}.c" for name in FUNCTIONS]
    assert program(tmp_path, SELFTEST, *flags, *sources) == ["0"]
    process = subprocess.run(["gcc", "-E", "-P", *flags, tmp_path / "twin_kernels.c"], capture_output=True, text=True)
    assert all(f"arm_{name}(&" in process.stdout for name in FUNCTIONS)


def test_selftest_is_exact_with_esp_dsp_prototype(device, program, tmp_path):
    export_firmware(device(), tmp_path)
    (tmp_path / "esp_dsp.h").write_text(ESP_DSP)
    assert program(tmp_path, SELFTEST, "-DTWIN_USE_ESP_DSP") == ["0"]
