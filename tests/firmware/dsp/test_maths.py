import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from twin.compiler.backends.c import SUPPORT_HEADER, CSource
from twin.compiler.kernel import CompiledKernel
from twin.compiler.program import Program
from twin.firmware.dsp import maths

RANDOM = np.random.default_rng(5)
SPECIAL = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-45, 3.4e38, 88.72, 88.73, -103.9, 2**23 - 0.5]
ANY_BITS = RANDOM.integers(0, 2**32, 20_000, np.uint32).view(np.float32)
FLOATS = np.concatenate(
    [ANY_BITS[np.isfinite(ANY_BITS)], RANDOM.uniform(-104, 104, 20_000), RANDOM.uniform(0.4, 2.5, 20_000), SPECIAL]
).astype(np.float32)
FUNCTIONS = ["floor", "log", "log2", "log10", "exp", "sin", "cos"]


def evaluate_kernel(name):
    call = CompiledKernel(getattr(maths, name)).call_unchecked
    return np.array([call(x) for x in FLOATS.tolist()], np.float32)


@pytest.mark.oracle
@pytest.mark.parametrize(
    ("name", "ulps", "absolute"),
    [
        ("floor", 0, 0),
        ("log", 2, 0),
        ("log2", 3, 0),
        ("log10", 3, 0),
        ("exp", 2, 0),
        ("sin", 0, 1.5e-7),
        ("cos", 0, 1.5e-7),
    ],
)
def test_error_against_numpy_is_within_documented_bound(name, ulps, absolute):
    with np.errstate(all="ignore"):
        float64_values = getattr(np, name)(FLOATS.astype(np.float64))
        rounded_values = float64_values.astype(np.float32)
    actual, is_finite = evaluate_kernel(name), np.isfinite(rounded_values)
    np.testing.assert_array_equal(actual[~is_finite], rounded_values[~is_finite])
    tolerance = ulps * np.spacing(np.abs(rounded_values[is_finite])).astype(np.float64) + absolute
    assert np.all(np.abs(actual[is_finite] - float64_values[is_finite]) <= tolerance)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_generated_c_is_bit_exact(tmp_path):
    program = Program([getattr(maths, name) for name in FUNCTIONS])
    names = {function: f"subset_{function.name}" for function in program.entries}
    text = f'#include "{SUPPORT_HEADER}"\n{CSource(program, names=names).format_text()}'
    (tmp_path / "maths.c").write_text(text)
    flags = "-std=c99 -O2 -Wall -Wextra -Wconversion -Werror -pedantic -shared -fPIC"
    subprocess.run(["cc", *flags.split(), "maths.c", "-o", "maths.so"], cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "maths.so"))
    for name in FUNCTIONS:
        call = getattr(library, f"subset_{name}")
        call.argtypes, call.restype = [ctypes.c_float], ctypes.c_float
        np.testing.assert_array_equal([call(x) for x in FLOATS.tolist()], evaluate_kernel(name))


def test_log2_of_power_of_two_is_exact():
    assert [maths.log2(2.0**n) for n in range(-149, 128)] == list(range(-149, 128))


def test_clamp_returns_lower_bound_for_nan():
    inputs = [-np.inf, -3, 0.5, 3, np.inf, np.nan]
    assert [maths.clamp(x, -1, 2) for x in inputs] == [-1, -1, 0.5, 2, 2, -1]


def test_mean_square_and_peak_match_numpy():
    block = RANDOM.normal(size=160).astype(np.float32)
    assert maths.mean_square(block) == pytest.approx(np.mean(block.astype(float) ** 2), rel=1e-6)
    assert maths.peak(block) == maths.peak(-block) == np.abs(block).max()
    assert maths.mean_square(block[:0]) == maths.peak(block[:0]) == 0
