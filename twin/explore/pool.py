"""Runs the points of a sweep or a study on this machine's cores."""

import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from twin.core.errors import InputError
from twin.explore.point import Job, Outcome, compute_code_digest
from twin.workers.pool import Worker, WorkerExitedError, WorkerPool

WORKER_MODULE = "twin.explore.worker"
_MAX_ATTEMPTS = 2
_POLL_INTERVAL_S = 0.2  # On Windows, Ctrl-C does not interrupt a wait without a timeout.


def count_cores() -> int:
    """Count the cores that this process may use, within a container's CPU quota."""
    core_count = os.process_cpu_count() or 1
    with suppress(OSError, ValueError):
        quota_us, period_us = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        core_count = min(core_count, -(-quota_us // period_us))
    return core_count


def run_with_retry(worker: Worker, job: Job) -> Outcome:
    """Retry a job whose worker dies, because the job may not be the cause."""
    for _ in range(_MAX_ATTEMPTS):
        try:
            return Outcome.from_message(worker.run({"job": job.to_json()}))
        except WorkerExitedError as error:
            status = error.args[0]
    if not worker.has_started:
        raise InputError(
            f'A worker could not start (status {status}). To see why, run: {sys.executable} -c "import {WORKER_MODULE}"'
        )
    return Outcome(
        error=f"crashed: its worker died {_MAX_ATTEMPTS} times, last with status {status}. "
        "If memory ran out, use fewer jobs."
    )


class JobScheduler:
    """Assigns each worker a group of jobs. When no group is pending, workers share the longest one."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        self._pending_groups = deque(deque(group) for group in groups)
        self._started_groups: list[deque[int]] = []
        self._lock = threading.Lock()

    def iter_indices(self) -> Iterator[int]:
        """Yield the job indices of one worker."""
        group: deque[int] = deque()
        while True:
            with self._lock:
                if not group:
                    self._started_groups = [started for started in self._started_groups if started]
                    if self._pending_groups:
                        self._started_groups.append(self._pending_groups.popleft())
                        group = self._started_groups[-1]
                    elif self._started_groups:
                        group = max(self._started_groups, key=len)
                    else:
                        return
                index = group.popleft()
            yield index


class LocalExecutor:
    """Starts at most `worker_count` workers, and no more than there are jobs."""

    def __init__(self, worker_count: int) -> None:
        self._worker_count = worker_count
        self._pool = WorkerPool(WORKER_MODULE, worker_count, compute_code_digest())
        self._is_closed = False

    def run(self, jobs: Sequence[Job], groups: Sequence[Sequence[int]]) -> Iterator[tuple[int, Outcome]]:
        """Yield (index, outcome) in order of completion. Each of `groups` indexes jobs with the same acoustics."""
        scheduler = JobScheduler(groups)
        results: queue.SimpleQueue[tuple[int, Outcome] | Exception] = queue.SimpleQueue()

        def run_jobs() -> None:
            try:
                with self._pool.acquire() as worker:
                    for index in scheduler.iter_indices():
                        if self._is_closed:
                            return
                        results.put((index, run_with_retry(worker, jobs[index])))
            except Exception as error:
                results.put(error)

        for _ in range(min(self._worker_count, len(jobs))):
            threading.Thread(target=run_jobs, daemon=True).start()
        remaining_count = len(jobs)
        while remaining_count:
            try:
                result = results.get(timeout=_POLL_INTERVAL_S)
            except queue.Empty:
                continue
            if isinstance(result, Exception):
                raise result
            remaining_count -= 1
            yield result

    def close(self) -> None:
        self._is_closed = True
        self._pool.close()
