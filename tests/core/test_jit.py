import importlib.util
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

SOURCE = """
from twin.core.jit import kernel, subroutine

@subroutine
def square(x):
    return x * x

@kernel
def compute_energy(samples):
    total = 0.0
    for x in samples:
        total += square(x)
    return total
"""


def corrupt_machine_code(content):
    """Overwrite the object file's code with 0xCC (a breakpoint on x86). The enclosing pickle stays valid."""
    start = content.find(b"\x7fELF") + 64
    return content[:start] + b"\xcc" * 256 + content[start + 256 :]


CORRUPTIONS = {
    "empty": lambda _: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbled": corrupt_machine_code,
}


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    """Return a function that imports the kernel again, so that only the disk cache is shared."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (path := tmp_path / "energy.py").write_text(SOURCE)

    def import_kernel():
        spec = importlib.util.spec_from_file_location("energy", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "energy", module)
        spec.loader.exec_module(module)
        return module.compute_energy

    return import_kernel


def count_compilations(kernel, dtype=np.float64):
    assert kernel(np.array([3, 4], dtype)) == 25
    return kernel.stats.cache_misses.total()


def test_each_signature_is_compiled_once(load_kernel):
    dtypes = [np.float64, np.float32] * 2
    assert [count_compilations(load_kernel(), dtype) for dtype in dtypes] == [1, 1, 0, 0]


@pytest.mark.parametrize("suffix", [".nbi", ".nbc", ".sha256"])
@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_a_corrupt_cache_file_is_rebuilt(load_kernel, tmp_path, suffix, corruption):
    count_compilations(load_kernel())
    (path,) = tmp_path.rglob(f"*{suffix}")
    path.write_bytes(CORRUPTIONS[corruption](path.read_bytes()))
    assert [count_compilations(load_kernel()) for _ in range(2)] == [1, 0]


FIRMWARE = """
import numpy as np
from twin import sdk

@sdk.kernel
def compute_sum(samples: sdk.Array[sdk.f32]) -> sdk.f32:
    total = 0.0
    for x in samples:
        total += x
    return total

print(compute_sum(np.array([3, 4], np.float32)))
"""


def test_corrupt_generated_firmware_is_rebuilt(tmp_path):
    (script := tmp_path / "firmware.py").write_text(FIRMWARE)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def is_compiled_by_run():
        process = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=True)
        assert float(process.stdout) == 7
        return "Compiling" in process.stderr

    assert is_compiled_by_run()
    (source,), (machine_code,) = ((tmp_path / "cache").rglob(pattern) for pattern in ("*.py", "*.nbc"))
    source.write_bytes(source.read_bytes()[:100])
    machine_code.write_bytes(corrupt_machine_code(machine_code.read_bytes()))
    assert [is_compiled_by_run(), is_compiled_by_run()] == [True, False]
