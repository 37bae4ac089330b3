"""Without onnxruntime, a command that needs it fails before any work, with a remedy for the running Python."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile


@pytest.mark.parametrize(
    "arguments",
    [
        ("analyze", "heart.wav", "--model", "model.onnx"),
        ("run", "nrf52-stream", "--set", "analysis.model_file=model.onnx", "--out", "output"),
        ("train", "recordings", "--kind", "cnn", "--out", "output/model.onnx"),
        ("train", "recordings", "--kind", "device", "--set", "int8=true", "--out", "output/model.onnx"),
    ],
    ids=["analyze", "run", "train cnn", "train device"],
)
@pytest.mark.parametrize(
    ("version", "expected", "unexpected"),
    [((3, 14), 'pip install ".[', "no build"), ((3, 15), "no build for Python 3.15. Use Python 3.14", "pip install")],
)
def test_error_gives_the_remedy_for_the_python_version(cli, monkeypatch, arguments, version, expected, unexpected):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.setattr("twin.core.errors.sys", SimpleNamespace(version_info=version))
    soundfile.write("heart.wav", np.sin(np.arange(8000)) / 2, 2000)
    Path("model.onnx").touch()
    outcome = cli(*arguments)
    assert outcome.status == 2
    assert len(outcome.err.strip().splitlines()) == 1
    assert expected in outcome.err
    assert unexpected not in outcome.err
    assert not list(Path().glob("output/*"))
