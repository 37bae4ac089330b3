import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from twin.cli import main
from validation.cmsis import CmsisDsp

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_directory():
    """The directory of real recordings, which are not in the repository."""
    directory = Path(os.environ.get("TWIN_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not directory.is_dir():
        pytest.skip(f"{directory} is not a directory. Set TWIN_DATA to the directory of the recordings.")
    return directory.resolve()


@pytest.fixture(scope="session")
def cmsis(pytestconfig):
    """CMSIS-DSP, built without fast math in pytest's cache."""
    try:
        return CmsisDsp(pytestconfig.cache.mkdir("cmsis"))
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"CMSIS-DSP needs gcc and a package index: {error}")


@dataclass
class CliResult:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the `twin` command in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)

    def run_cli(*arguments):
        monkeypatch.setattr(sys, "argv", ["twin", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        return CliResult(exit_info.value.code or 0, *capsys.readouterr())

    return run_cli


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Report a skipped oracle test as failed if TWIN_REQUIRE_ORACLES is set."""
    report = yield
    if report.skipped and os.environ.get("TWIN_REQUIRE_ORACLES") and "oracle" in item.keywords:
        report.outcome = "failed"
        report.longrepr = f"oracle test skipped: {report.longrepr[2]}"
    return report
