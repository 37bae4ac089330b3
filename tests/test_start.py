"""The imports and compilations that a run avoids at start-up. No test measures time."""

import inspect
import json
import os
import subprocess
import sys
import uuid

import numpy as np
import pytest
from numba.core import event
from scipy import signal

import twin
from twin.compiler.machine_code import _load_entry
from twin.firmware.design import disk_cache
from twin.firmware.design.iir import compute_butterworth_sections

# Not scipy.linalg: numba imports it whenever it loads a cached kernel.
SLOW_TO_IMPORT = {
    *(f"scipy.{name}" for name in ("signal", "stats", "special", "fft", "ndimage")),
    *("pywt", "jinja2", "matplotlib", "dpkt", "av", "rich.progress"),
}

RUN = """
import json, sys
from twin.cli import main
try:
    main()
except SystemExit as stop:
    assert not stop.code
print(json.dumps(list(sys.modules)))
"""


def list_imported_modules(output_directory, *arguments):
    process = subprocess.run(
        [sys.executable, "-c", RUN, *arguments, "--out", str(output_directory)],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"FORCE_COLOR": ""},
    )
    return set(json.loads(process.stdout.splitlines()[-1]))


def test_a_second_timing_only_run_imports_nothing_slow_and_gives_the_same_result(tmp_path):
    arguments = ("run", "stm32u5-lc3", "--timing-only", "--duration", "1", "--no-report")
    list_imported_modules(tmp_path / "first", *arguments)
    assert not list_imported_modules(tmp_path / "second", *arguments) & SLOW_TO_IMPORT
    first_json, second_json = ((tmp_path / name / "result.json").read_text() for name in ("first", "second"))
    assert first_json == second_json


@pytest.mark.parametrize("files", [1, 1024])
def test_a_cached_filter_equals_scipys_after_collisions_and_corruption(files, tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "get_cache_directory", lambda _: tmp_path)
    monkeypatch.setattr(disk_cache, "_SLOT_COUNT", files)

    def check():
        for corner_hz in (100.0, 100.0, np.nextafter(100, 101), 400.0):
            sections = compute_butterworth_sections(4, np.array(corner_hz), "lowpass", 8000)
            assert np.array_equal(sections, signal.butter(4, corner_hz, fs=8000, output="sos"))
            sections[:] = 0

    check()
    for retained_bytes, suffix in ((-3, b"bad"), (100, b""), (0, b"")):
        for path in tmp_path.iterdir():
            path.write_bytes(path.read_bytes()[:retained_bytes] + suffix)
        check()
    monkeypatch.setattr(signal, "butter", None)
    assert compute_butterworth_sections(4, np.array(400.0), "lowpass", 8000).shape == (2, 6)


TWO_KERNELS = """
from twin import sdk


def total(samples: sdk.Array[sdk.f32]) -> sdk.f32:
    result = 0.0
    for x in samples:
        result += x
    return result


def largest(samples: sdk.Array[sdk.f32]) -> sdk.f32:
    result = 0.0
    for x in samples:
        result = max(result, x)
    return result


class Meter(sdk.Application):
    def __init__(self, board: sdk.Board) -> None:
        self.board = board
        self.level = sdk.Metric()

    @sdk.task()
    async def audio(self) -> None:
        async for block in self.board.microphone:
            self.board.stages.process(block)
            self.level.report(total(block) + largest(block))
            self.board.link.send(self.board.codec.encode(block))
"""


def test_an_edit_to_firmware_compiles_only_the_function_that_changed(tmp_path):
    def list_compiled_sources(text):
        path = tmp_path / "meter.py"
        path.write_text(text)
        scenario = twin.load("stm32u5-lc3", {"duration_s": 0.2, "codec": {"kind": "pcm"}})
        with event.install_recorder("numba:compile") as recorder:
            twin.simulate(scenario, firmware=path, timing_only=True)
        compiled_functions = (entry.data["dispatcher"].py_func for _, entry in recorder.buffer if entry.is_start)
        return [
            inspect.getsource(function) for function in compiled_functions if function.__module__.startswith("twin")
        ]

    list_compiled_sources(TWO_KERNELS)
    _load_entry.cache_clear()  # Leave only the disk cache, as in a new process.
    assert not list_compiled_sources("# Moved down a line.\n" + TWO_KERNELS.replace(") + larg", ") - larg"))
    _load_entry.cache_clear()
    unique_name = f"v{uuid.uuid4().hex}"  # No earlier run of this test has compiled it.
    (compiled_source,) = list_compiled_sources(
        TWO_KERNELS.replace("result += x", f"{unique_name} = x\n        result -= {unique_name}")
    )
    assert unique_name in compiled_source
