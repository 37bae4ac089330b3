"""The rule for existing files, on the shared mechanism. tests/cli/test_outputs.py applies it to each command."""

import hashlib
import json
import shutil
import stat
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from twin import InputError, InputWarning
from twin.core import ownership
from twin.core.files import create_file, stage_outputs, write_text
from twin.core.ownership import MANIFEST_FILE

pytestmark = pytest.mark.filterwarnings("error::twin.InputWarning")


@pytest.fixture(autouse=True)
def isolate_cached_records(monkeypatch, tmp_path_factory):
    """Records from an earlier test session could name the same temporary paths."""
    directory = tmp_path_factory.mktemp("cache")
    monkeypatch.setattr(ownership, "get_cache_directory", lambda *_, **__: directory)


def write_outputs(directory, files, command="run"):
    with stage_outputs(directory, files, command) as staging_directory:
        for name, text in files.items():
            write_text(staging_directory / name, text)


def read_files(directory):
    paths = (path for path in directory.rglob("*") if path.is_file() and path.name != MANIFEST_FILE)
    return {path.relative_to(directory).as_posix(): path.read_text() for path in paths}


def test_only_unmodified_stale_files_of_the_same_command_are_removed(tmp_path):
    write_outputs(tmp_path, {"a.json": "1", "taps/b.wav": "1", "c.html": "1"})
    write_outputs(tmp_path, {"d.toml": "1"}, "calibrate")
    (tmp_path / "c.html").write_text("edited")
    shutil.copy(tmp_path / "taps/b.wav", tmp_path / "taps/copy.wav")
    with pytest.warns(InputWarning, match="c.html had been edited"):
        write_outputs(tmp_path, {"a.json": "2"})
    assert read_files(tmp_path) == {"a.json": "2", "taps/copy.wav": "1", "c.html.edited": "edited", "d.toml": "1"}


def test_a_copied_directory_with_crlf_line_endings_is_recognized(tmp_path):
    write_outputs(tmp_path / "original", {"a.json": "1\n2\n", "b.csv": "1\n"})
    copy = shutil.copytree(tmp_path / "original", tmp_path / "copy")
    for path in copy.iterdir():
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    write_outputs(copy, {"a.json": "3"})
    assert read_files(copy) == {"a.json": "3"}


@pytest.mark.parametrize("manifest", [None, b"", b"\xff{", b"[]", b'{"format_version": 1, "files": {"a.json": 1}}'])
def test_a_missing_or_damaged_manifest_causes_a_backup_and_no_removal(tmp_path, manifest):
    write_outputs(tmp_path, {"a.json": '{"format_version": 1}', "b.wav": "1"})
    (tmp_path / MANIFEST_FILE).unlink()
    if manifest is not None:
        (tmp_path / MANIFEST_FILE).write_bytes(manifest)
    with pytest.warns(InputWarning, match="no recorded checksum"):
        write_outputs(tmp_path, {"a.json": "2"})
    write_outputs(tmp_path, {"a.json": "3"})
    assert read_files(tmp_path) == {"a.json": "3", "a.json.edited": '{"format_version": 1}', "b.wav": "1"}


@pytest.mark.parametrize("content", [b"mine", b"other"])
def test_manifest_entries_outside_the_directory_are_ignored(tmp_path, content):
    (outside := tmp_path / "mine.txt").write_text("mine")
    (directory := tmp_path / "out").mkdir()
    (directory / "parent").symlink_to(tmp_path)
    (directory / "link.txt").symlink_to(outside)
    names = ["../mine.txt", str(outside), "parent/mine.txt", "link.txt", "", ".", "..", "a\0b"]
    entry = {"command": "run", "digests": [hashlib.sha256(content).hexdigest()]}
    (directory / MANIFEST_FILE).write_text(json.dumps({"format_version": 1, "files": dict.fromkeys(names, entry)}))
    write_outputs(directory, {"a.json": "1"})
    assert (outside.read_text(), (directory / "link.txt").is_symlink()) == ("mine", True)


def test_a_symlink_is_neither_replaced_nor_followed(tmp_path):
    write_outputs(tmp_path, {"a.json": "1"})
    (tmp_path / "a.json").rename(tmp_path / "target.json")
    (tmp_path / "a.json").symlink_to("target.json")
    (tmp_path / "dangling.toml").symlink_to("absent.toml")
    with pytest.raises(InputError, match="not written by twin"):
        write_outputs(tmp_path, {"a.json": "2"})
    with pytest.raises(InputError, match="exists already"):
        create_file(tmp_path / "dangling.toml", "2")
    assert read_files(tmp_path) == {"a.json": "1", "target.json": "1"}


def test_a_user_file_created_during_the_run_gets_a_backup(tmp_path):
    with pytest.warns(InputWarning, match="not written by twin"), stage_outputs(tmp_path, ["a.json"]) as staging:  # noqa: PT031
        (tmp_path / "a.json").write_text("mine")
        write_text(staging / "a.json", "1")
    assert read_files(tmp_path) == {"a.json": "1", "a.json.edited": "mine"}


def test_a_failed_commit_keeps_the_new_files(tmp_path):
    (tmp_path / "plots").write_text("mine")
    with pytest.raises(InputError, match="twin-unsaved"), stage_outputs(tmp_path, command="run") as staging:
        write_text(staging / "plots/a.png", "1")
    assert read_files(tmp_path) == {"plots": "mine", "twin-unsaved/plots/a.png": "1"}


@pytest.mark.parametrize("completed_moves", range(4))
def test_the_run_after_an_interrupted_commit_needs_no_backup(tmp_path, monkeypatch, completed_moves):
    write_outputs(tmp_path, {"a.json": "1", "b.json": "1", "c.json": "1"})
    replace, moves = Path.replace, []

    def interrupt_replace(source, target):
        if len(moves) == completed_moves:
            raise KeyboardInterrupt
        moves.append(replace(source, target))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Path, "replace", interrupt_replace)
        write_outputs(tmp_path, {"a.json": "2", "b.json": "2"})
    write_outputs(tmp_path, {"a.json": "3"})
    assert read_files(tmp_path) == {"a.json": "3"}


def test_concurrent_commits_leave_the_files_of_one_run(tmp_path):
    barrier = Barrier(4)

    def write_run(run_index):
        with stage_outputs(tmp_path, command="run") as staging_directory:
            for index in range(run_index, run_index + 20):
                write_text(staging_directory / f"{index}.json", str(run_index))
            barrier.wait()

    with ThreadPoolExecutor(4) as executor:
        list(executor.map(write_run, range(4)))
    files = read_files(tmp_path)
    assert (len(files), len(set(files.values()))) == (20, 1)


def test_a_single_file_is_replaced_without_a_manifest(tmp_path):
    with tempfile.NamedTemporaryFile(dir=tmp_path, delete=False) as file:
        path = Path(file.name)
    for text in ("1", "2"):
        write_text(path, text)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "2")


def test_a_stale_file_that_another_command_replaced_is_retained(tmp_path):
    write_outputs(tmp_path, {"a.json": "1", "received.wav": "simulated"})
    write_text(tmp_path / "received.wav", "denoised")
    for _ in range(2):
        write_outputs(tmp_path, {"a.json": "2"})
        assert read_files(tmp_path) == {"a.json": "2", "received.wav": "denoised"}


def test_a_single_file_is_recognized_by_name_and_content_in_any_directory(tmp_path):
    write_text(tmp_path / "original/noext", "1")
    copy = shutil.copytree(tmp_path / "original", tmp_path / "copy")
    shutil.copy(copy / "noext", copy / "renamed")
    write_text(copy / "noext", "2")
    (tmp_path / "noext").write_text("mine")
    for path in (copy / "renamed", tmp_path / "noext"):
        with pytest.raises(InputError, match="not written by twin"):
            write_text(path, "3")
    assert read_files(copy) == {"noext": "2", "renamed": "1"}


def test_a_renamed_result_without_a_suffix_gets_a_backup(tmp_path):
    write_text(tmp_path / "noext", '{"format_version": 1}')
    path = (tmp_path / "noext").rename(tmp_path / "renamed")
    with pytest.warns(InputWarning, match="no recorded checksum"):
        write_text(path, "2")
    assert read_files(tmp_path) == {"renamed": "2", "renamed.edited": '{"format_version": 1}'}


def test_removing_stale_files_removes_only_the_subdirectories_that_become_empty(tmp_path):
    write_outputs(tmp_path, {"a.json": "1", "taps/left/b.wav": "1", "plots/c.png": "1"})
    (tmp_path / "plots/mine.png").write_text("mine")
    (tmp_path / "empty").mkdir()
    write_outputs(tmp_path, {"a.json": "2"})
    assert {path.name for path in tmp_path.iterdir()} == {MANIFEST_FILE, "a.json", "plots", "empty"}


@pytest.mark.parametrize("name", ["existing", "existing/new/out"])
def test_a_failed_run_removes_only_the_directories_that_it_created(tmp_path, name):
    (tmp_path / "existing").mkdir()
    with pytest.raises(KeyboardInterrupt), stage_outputs(tmp_path / name, command="run"):
        raise KeyboardInterrupt
    assert list(tmp_path.rglob("*")) == [tmp_path / "existing"]


def test_a_manifest_with_a_newer_format_version_is_an_error(tmp_path):
    (tmp_path / MANIFEST_FILE).write_text(manifest := '{"format_version": 2}')
    with pytest.raises(InputError, match="has format_version 2, and this release reads 1"):
        write_outputs(tmp_path, {"a.json": "1"})
    assert [path.read_text() for path in tmp_path.iterdir()] == [manifest]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no POSIX modes")
@pytest.mark.parametrize("command", ["run", None])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_retains_its_mode(tmp_path, command, mode):
    write_outputs(tmp_path, {"a.wav": "1"}, command)
    (path := tmp_path / "a.wav").chmod(mode)
    write_outputs(tmp_path, {"a.wav": "2"}, command)
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("2", mode)
