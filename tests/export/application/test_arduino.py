import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

import twin

HARDWARE, TOOLS = Path("/usr/share/arduino/hardware"), "/usr/share/arduino-builder"
RATE_HZ, FILE_SAMPLES = 5000, 1000


def build_sketch(sketch, build_directory):
    build_directory.mkdir()
    command = [
        *("arduino-builder", "-hardware", HARDWARE, "-hardware", TOOLS, "-tools", "/usr/bin"),
        *("-fqbn", "arduino:avr:mega:cpu=atmega2560", "-build-path", build_directory),
        # Debian's core does not compile without it.
        "-prefs=compiler.cpp.extra_flags=-DDECIMAL_DIG=9",
        sketch,
    ]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return build_directory / f"{sketch.name}.elf"


def read_serial_lines(program, count):
    """Return the first `count` UART lines. simavr prints each in color, with a trailing dot."""
    command = ["timeout", "120", "simavr", "-m", "atmega2560", "-f", "16000000", program]
    lines = []
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        for line in process.stderr:
            lines.append(re.sub(r"\x1b\[\d+m", "", line.decode()).strip().rstrip("."))
            if len(lines) == count:
                break
        process.terminate()
    return lines


@pytest.mark.oracle
def test_the_sketch_records_every_sample_on_a_simulated_atmega(tmp_path):
    if not (shutil.which("arduino-builder") and shutil.which("simavr") and HARDWARE.is_dir()):
        pytest.skip("needs arduino-builder, arduino-core-avr and simavr")
    # Exact 10-bit ADC codes. The length is not a multiple of the block or file length.
    codes = np.random.default_rng(1).integers(-512, 512, 1650)
    soundfile.write(tmp_path / "in.wav", codes / 512, RATE_HZ, "FLOAT")
    scenario = twin.load("arduino-sd-fixed", {"application.recording_s": FILE_SAMPLES / RATE_HZ})
    directory = tmp_path / "recorder"
    twin.export_firmware(scenario, directory, application=True, inject=tmp_path / "in.wav")

    program = build_sketch(directory / "recorder.ino", tmp_path / "build")
    files = np.reshape(read_serial_lines(program, 3 * (3 + FILE_SAMPLES)), (3, -1))
    assert files[:, 0].tolist() == ["# REC00001.TXT", "# REC00002.TXT", "# REC00003.TXT"]
    assert (files[:, 1:3] == ["# rate_hz = 5000", "sample"]).all()
    assert files[:, 3:].astype(int).ravel().tolist() == (64 * np.resize(codes, 3000)).tolist()
