"""Every command and function that writes follows one rule for existing files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import twin
from twin.core import ownership
from twin.core.ownership import MANIFEST_FILE

RUN = "run stm32u5-lc3 --duration 0.3 --out out"
# Each command, with outputs that it validates before it starts.
COMMANDS = {
    f"{RUN} --taps": ["report.html", "result.json", "trace.json", "received.wav", "taps/captured.wav"],
    "sweep bench-ble --vary seed=1,2 --duration 0.2 --timing-only --jobs 1 --out out": ["results.csv", "report.html"],
    "explore study.toml --jobs 1 --out out": ["study.json", "results.csv", "report.html"],
    "compare bench-ble bench-rtos --duration 0.2 --timing-only --out out": ["comparison.html", "comparison.json"],
    "analyze data/a/0.wav --denoise wavelet --denoised out/a.wav --figure out/a.png": ["a.wav", "a.png"],
    "analyze data/a/0.wav --figure out/a.svg": ["a.svg"],
    "analyze data/a/0.wav --figure out/a.pdf": ["a.pdf"],
    "decode data/a/0.wav --out out": ["0.wav"],
    "identify data/a/0.wav data/a/0.wav --out out": ["response.json", "response.png"],
    "calibrate nrf52-stream trace.csv --out out": ["calibrated.toml", "calibration.png", "calibration.json"],
    "train data --out out/model.npz": ["model.npz"],
    "export stm32u5-lc3 --set codec.kind=pcm --out out": ["twin_dsp.c"],
    "profile stm32u5-lc3 --set codec.kind=pcm --out out": ["profile.toml"],
}
STUDY = """
kind = "limits"
scenario = "bench-ble"
timing_only = true
set = { duration_s = 0.2 }
lowest = { "link.value_bytes" = [10, 20] }
"""


@pytest.fixture(autouse=True)
def isolate_cached_records(monkeypatch, tmp_path_factory):
    """Records from an earlier test session could name the same temporary paths."""
    directory = tmp_path_factory.mktemp("cache")
    monkeypatch.setattr(ownership, "get_cache_directory", lambda *_, **__: directory)


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture
def output_directory(cli, tmp_path):
    """Create the commands' inputs, and return the path of their output directory."""
    random = np.random.default_rng(0)
    for label in "ab":
        (tmp_path / "data" / label).mkdir(parents=True)
        for index in range(5):
            soundfile.write(tmp_path / "data" / label / f"{index}.wav", random.normal(0, 0.1, 16_000), 2000)
    (tmp_path / "trace.csv").write_text("t (s),I (mA)\n" + "".join(f"{time_s},3\n" for time_s in range(9)))
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "out"


@pytest.mark.parametrize("command", COMMANDS)
def test_a_user_file_is_an_error_and_nothing_changes(cli, output_directory, command):
    for name in COMMANDS[command]:
        (path := output_directory / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
        outcome = cli(*command.split())
        assert (outcome.status, read_files(output_directory)) == (2, {path: b"mine"})
        assert f"{Path(name)}: not written by twin" in outcome.err
        path.unlink()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_rerun_backs_up_only_edited_files_even_without_records(cli, output_directory, command):
    if command.startswith("profile"):
        pytest.importorskip("unicorn")
    assert cli(*command.split()).status == 0
    path = output_directory / COMMANDS[command][0]
    path.write_bytes(edited_content := path.read_bytes() + b"edit")
    outcome = cli(*command.split())
    assert (outcome.status, outcome.err.count("had been edited")) == (0, 1)
    assert [backup.read_bytes() for backup in output_directory.rglob("*.edited*")] == [edited_content]

    # A copy without the manifest is what a release without manifests leaves.
    copy = shutil.copytree(output_directory, output_directory.with_name("copy"))
    (copy / MANIFEST_FILE).unlink(missing_ok=True)
    (copy / path.name).write_bytes(edited_content + b"2")
    assert cli(*command.replace(" out", " copy").split()).status == 0
    assert (copy / f"{path.name}.edited1").read_bytes() == edited_content + b"2"


def test_user_files_with_output_names_survive_runs_that_do_not_write_them(cli, output_directory):
    (output_directory / "taps").mkdir(parents=True)
    for name in ("report.html", "received.wav", "taps/mine.wav"):
        (output_directory / name).write_text("mine")
    expected = read_files(output_directory)
    for _ in range(2):
        outcome = cli(*RUN.split(), "--timing-only", "--no-report")
        assert (outcome.status, outcome.err) == (0, "")
    assert expected.items() < read_files(output_directory).items()


def test_a_sweep_retains_the_files_of_a_study(cli, output_directory):
    assert cli("explore", "study.toml", "--jobs", 1, "--out", "out").status == 0
    expected = {output_directory / "study.json": (output_directory / "study.json").read_bytes()}
    expected |= read_files(output_directory / "limits")
    outcome = cli(*next(command for command in COMMANDS if command.startswith("sweep")).split())
    assert (outcome.status, len(expected), list(output_directory.rglob("*.edited*"))) == (0, 2, [])
    assert expected.items() < read_files(output_directory).items()


def test_calibrate_rejects_replacing_the_scenario_that_it_extends(cli, output_directory):
    assert cli("calibrate", "nrf52-stream", "trace.csv", "--out", "out").status == 0
    expected = read_files(output_directory)
    Path("mine.toml").write_text('extends = "out/calibrated.toml"')
    assert "is the input" in cli("calibrate", "mine.toml", "trace.csv", "--out", "out").err
    assert read_files(output_directory) == expected


@pytest.mark.parametrize(
    "command", ["init bench-ble --out", "init nrf52-stream --firmware", "part battery cr2032 --out"]
)
def test_a_template_never_replaces_a_file(cli, command):
    Path("mine.toml").write_text("mine")
    assert (cli(*command.split(), "mine.toml").status, Path("mine.toml").read_text()) == (2, "mine")


@pytest.mark.parametrize("write", [twin.Result.save, twin.write_report])
def test_python_functions_follow_the_rule(tmp_path, write):
    result, path = twin.simulate(twin.load("bench-ble", {"duration_s": 0.2})), tmp_path / "output"
    path.write_text("mine")
    with pytest.raises(twin.InputError, match="not written by twin"):
        write(result, path)
    path.unlink()
    for _ in range(2):
        write(result, path)
    assert list(tmp_path.iterdir()) == [path]
    path.write_text("edited")
    with pytest.warns(twin.InputWarning, match="had been edited"):
        write(result, path)
    assert (tmp_path / "output.edited").read_text() == "edited"
