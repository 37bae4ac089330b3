import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import twin
from twin.core.files import stage_outputs, write_text

STAGING_SCRIPT = """
import sys
from pathlib import Path
from twin.core import files
directory = Path(sys.argv[1])
with files.stage_outputs(directory) as staging_directory, files.stage_file(directory / "one.txt") as staged_path:
    (staging_directory / "other.txt").write_text("complete")
    staged_path.write_text("complete")
    print(flush=True)
    sys.stdin.read()
"""


def list_hidden_paths(directory):
    return list(directory.glob(".*"))


@pytest.fixture
def concurrent_process(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    root = Path(twin.__file__).parents[1]
    with subprocess.Popen([sys.executable, "-c", STAGING_SCRIPT, tmp_path], cwd=root, **pipes) as process:
        process.stdout.readline()
        yield process


def test_next_run_removes_the_staging_directories_of_a_killed_run(tmp_path, concurrent_process):
    concurrent_process.kill()
    concurrent_process.wait()
    assert len(list_hidden_paths(tmp_path)) == 2
    write_text(tmp_path / "new.txt", "")
    assert [path.name for path in tmp_path.iterdir()] == ["new.txt"]


def test_locked_staging_directory_is_retained_regardless_of_age(tmp_path, concurrent_process):
    for path in tmp_path.rglob("*"):
        os.utime(path, (0, 0))
    with stage_outputs(tmp_path) as outer, stage_outputs(tmp_path):
        assert outer.is_dir()
    concurrent_process.communicate()
    assert (concurrent_process.returncode, list_hidden_paths(tmp_path)) == (0, [])
    assert (tmp_path / "other.txt").read_text() == (tmp_path / "one.txt").read_text() == "complete"


def test_staging_directory_without_a_lock_is_removed_only_when_old(tmp_path):
    for name in (".0123abcd.part", ".4567abcd.part", ".mine.part"):
        (tmp_path / name).mkdir()
    for name in (".0123abcd.part", ".mine.part"):
        os.utime(tmp_path / name, (0, 0))
    write_text(tmp_path / "new.txt", "")
    assert sorted(path.name for path in list_hidden_paths(tmp_path)) == [".4567abcd.part", ".mine.part"]


def write_recording(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.random.default_rng(0).normal(0, 0.1, 8000), 4000, format="WAV")
    return path.read_bytes()


@pytest.mark.parametrize("key", ["source.file", "interference.noises.fan.file", "link to it"])
@pytest.mark.parametrize("name", ["received.wav", "taps/captured.wav", "result.json"])
def test_simulate_rejects_overwriting_an_input(tmp_path, key, name):
    file = tmp_path / "out" / name
    before = write_recording(file)
    if key == "link to it":
        (tmp_path / "link.wav").symlink_to(file)
        key, file = "source.file", tmp_path / "link.wav"
    overrides = {key: str(file), "duration_s": 0.1}
    if key == "source.file":
        overrides["source.kind"] = "recording"
    scenario = twin.load("nrf52-stream", overrides)
    with pytest.raises(twin.InputError, match="is the input"):
        twin.simulate(scenario, taps=True, out=tmp_path / "out")
    assert file.read_bytes() == before


def test_saving_rejects_overwriting_a_scenario_input(tmp_path):
    before = write_recording(file := tmp_path / "heart.wav")
    scenario = twin.load("nrf52-stream", {"duration_s": 0.1}, recording=file)
    result = twin.simulate(scenario, timing_only=True)
    for write in (result.save, lambda path: twin.write_report(result, path)):
        with pytest.raises(twin.InputError, match="is the input"):
            write(file)
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("a.png", "analyze a.png --figure a.png"),
        ("a.json", "identify a.json a.json --out a.json"),
        ("comparison.html", "compare nrf52-stream stm32u5-lc3 --input comparison.html "
         "--duration 0.1 --timing-only --out ."),
    ],
)  # fmt: skip
def test_no_command_replaces_what_it_read(cli, name, command):
    before = write_recording(Path(name))
    outcome = cli(*command.split())
    assert (outcome.status, Path(name).read_bytes()) == (2, before)
    assert "is the input" in outcome.err


def test_cached_records_do_not_depend_on_numba_cache_dir(tmp_path):
    script = "import sys, pathlib, twin.core.files as files; files.write_text(pathlib.Path(sys.argv[1]), sys.argv[2])"
    path, root = tmp_path / "out" / "a.txt", Path(twin.__file__).parents[1]
    for name in ("first", "second"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / name), "XDG_CACHE_HOME": str(tmp_path / "user")}
        subprocess.run([sys.executable, "-c", script, path, name], cwd=root, env=environment, check=True)
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "second")
