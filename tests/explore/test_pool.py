"""Real worker processes."""

import subprocess
import sys
import time

import psutil
import pytest

from twin.explore import grid
from twin.explore.pool import JobScheduler

# No main guard, and none of the extras.
SCRIPT = """
import os, sys
sys.modules.update(dict.fromkeys(["optuna", "dask", "distributed", "pandas", "SALib"]))
from twin.explore.grid import sweep

def progress(done, total):
    print(done, flush=True)
    if done == 4:
        sys.stdin.read()

sweep("stm32u5-lc3", {"mcu.clock_mhz": "90:160:10"}, {"duration_s": 0.5}, jobs=2, out="o",
      progress=progress)
"""


@pytest.mark.usefixtures("no_plots")
def test_killed_sweep_leaves_no_worker_and_resumes_to_the_same_table(executed_tables, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, **pipes) as script:
        assert b"4" in (line.strip() for line in script.stdout)
        workers = psutil.Process(script.pid).children()
        assert {worker.environ()["OPENBLAS_NUM_THREADS"] for worker in workers} == {"1"}
        script.kill()
    assert len(workers) == 2
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    arguments = ("stm32u5-lc3", {"mcu.clock_mhz": "90:160:10"}, {"duration_s": 0.5})
    grid.sweep(*arguments, out=tmp_path / "o")
    assert len(executed_tables) == 4
    grid.sweep(*arguments, out=tmp_path / "whole")
    resumed_csv, uninterrupted_csv = ((tmp_path / name / "results.csv").read_bytes() for name in ("o", "whole"))
    assert resumed_csv == uninterrupted_csv


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_workers_finish_their_group_before_stealing_jobs():
    scheduler = JobScheduler([[0, 1, 2, 3, 4], [5, 6]])
    first_iterator, second_iterator = scheduler.iter_indices(), scheduler.iter_indices()
    indices = [
        next(iterator)
        for iterator in (
            first_iterator,
            second_iterator,
            second_iterator,
            first_iterator,
            second_iterator,
            first_iterator,
            second_iterator,
        )
    ]
    assert indices == [0, 5, 6, 1, 2, 3, 4]
    assert [*first_iterator, *second_iterator] == []
