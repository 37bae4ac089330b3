import shutil
import subprocess
from pathlib import Path

import pytest

import twin

STRICT_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Werror", "-pedantic"]


@pytest.fixture
def every_part():
    """Return a scenario, and a firmware file that uses every SDK feature except storage."""
    table = {
        "duration_s": 0.6,
        "mcu": {"part": "stm32u545", "build": "release"},
        "battery": {"part": "lipo"},
        "microphone": {"part": "ics-43434", "second": True},
        "capture": {"buffers": 4},
        "stages": {"slow": {"kind": "decimator", "factor": 4, "length": 9}},
        "codec": {"kind": "adpcm"},
        "link": {"kind": "ble"},
        "loads": {"led": {"current_ma": 1}},
        "firmware": {"commands": [{"at_s": 0.17, "code": 9, "value": 77}]},
    }
    return twin.load(table), Path(__file__).with_name("every_part.py")


@pytest.fixture
def cc():
    """Return a function that runs GCC in an export directory, with warnings as errors."""
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")

    def run(directory, *arguments):
        command = ["gcc", *STRICT_FLAGS, *map(str, arguments)]
        process = subprocess.run(command, cwd=directory, capture_output=True, text=True)
        assert (process.returncode, process.stderr) == (0, "")

    return run
