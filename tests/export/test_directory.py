import json

import pytest

EXPORT = ("export", "stm32u5-lc3", "--out", "fw", "--set", "codec.kind=pcm")


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_check_lists_stale_files_and_writes_nothing(cli, tmp_path):
    assert cli(*EXPORT, "--check").status == 1
    assert not (tmp_path / "fw").exists()
    assert cli(*EXPORT).status == 0
    header = tmp_path / "fw" / "twin_config.h"
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))
    assert cli(*EXPORT, "--check").status == 0

    header.write_text(header.read_text() + "#define MINE\n")
    (tmp_path / "fw" / "twin_dsp.c").unlink()
    original_files = read_files(tmp_path / "fw")
    outcome = cli(*EXPORT, "--check", "--json", "--set", "mcu.sdk=zephyr")
    expected = {"twin_config.h": "edited", "twin_dsp.c": "missing", "twin_dsp.h": "outdated"}
    assert outcome.status == 1
    assert expected.items() <= json.loads(outcome.out)["stale"].items()
    assert json.loads(outcome.out)["stale"]["twin_FreeRTOSConfig.h"] == "left over"
    assert read_files(tmp_path / "fw") == original_files


@pytest.mark.parametrize("name", ["CMakeLists.txt", "twin_dsp.c"])
def test_conflicting_user_file_aborts_the_export(cli, tmp_path, name):
    (tmp_path / "fw").mkdir()
    (tmp_path / "fw" / name).write_text("mine")
    outcome = cli(*EXPORT)
    assert outcome.status == 2
    assert f"{name}: not written by twin" in outcome.err
    assert read_files(tmp_path / "fw") == {name: b"mine"}


def test_repeated_export_preserves_user_files_and_edits(cli, tmp_path):
    directory = tmp_path / "fw"
    cli(*EXPORT)
    (directory / "twin_copy.h").write_bytes((directory / "twin_dsp.h").read_bytes())
    for edit in ("first", "second"):
        (directory / "twin_dsp.c").write_text((directory / "twin_dsp.c").read_text() + edit)
        outcome = cli(*EXPORT, "--set", "mcu.sdk=zephyr")
        assert "had been edited" in outcome.err
    assert (directory / "twin_dsp.c.edited").read_text().endswith("first")
    assert (directory / "twin_dsp.c.edited1").read_text().endswith("second")
    assert (directory / "twin_copy.h").exists()
    assert not (directory / "twin_FreeRTOSConfig.h").exists()
    assert cli(*EXPORT, "--set", "mcu.sdk=zephyr", "--check").status == 0


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (("export", "bench-ble"), "captures no audio"),
        (("profile", "bench-rtos"), "captures no audio"),
        (("profile", "arduino-sd"), "has no emulator"),
        (("profile", "stm32u5-lc3", "--gcc", "no-such-gcc"), "Cannot run no-such-gcc"),
        ((*EXPORT, "--inject", "none.wav"), "none.wav"),
        ((*EXPORT, "--duration", "1"), "--verify"),
        ((*EXPORT, "--verify", "--duration", "0"), "--duration is 0"),
    ],
)
def test_bad_input_is_one_message(cli, tmp_path, arguments, expected_message):
    outcome = cli(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert expected_message in outcome.err
    assert not list(tmp_path.iterdir())
