import shutil
import subprocess

import pytest

import twin

STRICT_FLAGS = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
BAND = {"order": 2, "highpass_hz": 300, "lowpass_hz": 3000}
# Asymmetric, so that a test detects reversed taps.
TAPS = [0.4, 0.25, -0.15, 0.1, 0.05]
EVERY_STAGE = {
    "dc": {"kind": "dc-blocker"},
    **{
        structure: {"kind": "biquad", "structure": structure, **BAND}
        for structure in ("df1_f32", "df2T_f32", "df2_f32", "df1_q31", "df1_q15")
    },
    **{f"fir_{s}": {"kind": "fir", "structure": s, "taps": TAPS} for s in ("f32", "q31", "q15")},
    "lms": {"kind": "lms", "length": 5, "delay_samples": 3, "step": 0.5},
    "nlms": {"kind": "nlms", "length": 4, "reference": "dc", "reference_delay_samples": 70},
    "running": {"kind": "nlms", "length": 3, "energy": "running", "delay_samples": 50},
    "slow_second": {"kind": "decimator", "factor": 4, "length": 9, "input": "second-microphone"},
    "slow": {"kind": "decimator", "factor": 4, "taps": TAPS, "input": "running"},
    "safe": {"kind": "rls", "length": 4, "reference": "slow_second"},
    "textbook": {"kind": "rls", "length": 3, "form": "textbook", "reference": "slow_second"},
    "sides": {"kind": "rls", "length": 2, "form": "two-sided", "reference": "safe", "output": "prediction"},
    "agc": {"kind": "agc", "release_ms": 20},
    "gain": {"kind": "gain", "gain_db": -3},
}


def load_device(stages=None, **overrides):
    """Return a small scenario with two microphones. The override `a__b=1` sets the key a.b."""
    table = {
        "duration_s": 0.1,
        "mcu": {"part": "stm32u545"},
        "battery": {"part": "lipo"},
        "microphone": {"part": "ics-43434", "second": True, "startup_ms": 0},
        "capture": {"block_samples": 40},
        "stages": EVERY_STAGE if stages is None else stages,
        "codec": {"kind": "adpcm"},
    }
    return twin.load(table, {key.replace("__", "."): value for key, value in overrides.items()})


@pytest.fixture(name="device")
def device_fixture():
    return load_device


@pytest.fixture
def gcc():
    """Return a function that runs GCC in a directory, with warnings as errors, and returns its stderr."""
    if not (shutil.which("gcc") and shutil.which("g++")):
        pytest.skip("needs gcc and g++")

    def run(directory, *arguments, compiler="gcc"):
        command = [compiler, *STRICT_FLAGS, *map(str, arguments)]
        return subprocess.run(command, cwd=directory, capture_output=True, text=True).stderr

    return run


@pytest.fixture
def program(gcc):
    """Return a function that builds a main() body against an export, runs it and splits its output."""

    def run(directory, body, *flags, includes=()):
        headers = ["<stdio.h>", '"twin_selftest.h"', *(f'"{name}"' for name in includes)]
        lines = [f"#include {header}" for header in headers]
        main = f"int main(void) {{ static twin_dsp_t dsp; twin_dsp_init(&dsp); {body} }}\n"
        (directory / "main.c").write_text("\n".join([*lines, main]))
        assert not gcc(directory, "-std=c99", *sorted(directory.glob("*.c")), *flags, "-o", "main")
        return subprocess.check_output([directory / "main"], text=True).split()

    return run
