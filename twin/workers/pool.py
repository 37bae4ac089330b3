"""The parent's side of the worker processes. Requests and messages are JSON lines; `child` is the other side.

A worker is a new interpreter that imports only twin. Unlike `concurrent.futures`, that needs no main guard in the
caller's script, works in a notebook, and lets one job be cancelled or killed without breaking the pool.
"""

import json
import math
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from twin.core.errors import InputError

type Message = dict[str, Any]

COMPILE_TIMEOUT_S = 600
_WARM_CANCEL_TIMEOUT_S = 3.0
_COLD_CANCEL_TIMEOUT_S = 20.0
_POLL_INTERVAL_S = 0.02
# Threads would compete for the cores, and their number can change the order of a floating-point sum.
_SINGLE_THREAD_ENVIRONMENT = dict.fromkeys(
    ("MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class WorkerExitedError(Exception):
    """The process ended during a job. The argument is its exit status."""


class Worker:
    """A process that starts with the first job, and restarts after it has died. It runs one job at a time."""

    def __init__(self, command: list[str], expected_version: str | None) -> None:
        self._command, self._expected_version = command, expected_version
        self._process: subprocess.Popen[bytes] | None = None
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._is_closed = False
        self.has_started = False
        self.is_warm = False
        """Whether the current process has finished a job, and so has its modules and kernels loaded."""

    def run(
        self,
        request: Message,
        on_message: Callable[[Message], None] = lambda _: None,
        cancelled: threading.Event | None = None,
        timeout_s: float = math.inf,
    ) -> Message:
        """Run a job, pass its intermediate messages to `on_message`, and return its `done` message.

        Setting `cancelled` asks the job to stop, and shortens the timeout. Compilation time is not counted.
        After `TimeoutError`, `WorkerExitedError` or any other exception, the process is dead.
        """
        try:
            self._start_process()
            self._send_line(json.dumps(request))
            return self._wait_for_result(on_message, cancelled, timeout_s)
        except BaseException:
            self._kill_process()
            raise

    def _wait_for_result(
        self, on_message: Callable[[Message], None], cancelled: threading.Event | None, timeout_s: float
    ) -> Message:
        compile_deadline_s: float | None = None
        while timeout_s > 0 and time.monotonic() < (compile_deadline_s or math.inf):
            if cancelled and cancelled.is_set():
                self._send_line("")
                cancelled, timeout_s = None, _WARM_CANCEL_TIMEOUT_S if self.is_warm else _COLD_CANCEL_TIMEOUT_S
            start_s = time.monotonic()
            try:
                line = self._lines.get(timeout=_POLL_INTERVAL_S)
            except queue.Empty:
                continue
            finally:
                timeout_s -= 0 if compile_deadline_s else time.monotonic() - start_s
            if not line.endswith(b"\n"):
                raise WorkerExitedError(self._kill_process())
            message: Message = json.loads(line)
            match message["type"]:
                case "ready":
                    self._validate_version(message["version"])
                    self.has_started = True
                    continue
                case "done":
                    self.is_warm |= message["error"] is None
                    return message
                case "compiling":
                    compile_deadline_s = time.monotonic() + COMPILE_TIMEOUT_S if message["active"] else None
            on_message(message)
        raise TimeoutError

    def _validate_version(self, version: str) -> None:
        if self._expected_version and version != self._expected_version:
            raise InputError(
                f"A worker runs another stethoscope-twin (code {version[:12]}) than this program "
                f"({self._expected_version[:12]}). Install the same version everywhere, and start again."
            )

    def _start_process(self) -> None:
        with self._lock:
            if self._is_closed:
                raise WorkerExitedError(None)
            if self._process:
                return
            python_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
            # A separate process group, so that Ctrl-C reaches only the parent.
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _SINGLE_THREAD_ENVIRONMENT | {"PYTHONPATH": python_path},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._lines = queue.SimpleQueue()
            threading.Thread(target=_read_lines, args=(self._process.stdout, self._lines), daemon=True).start()

    def _send_line(self, line: str) -> None:
        if (process := self._process) and process.stdin:
            with suppress(OSError, ValueError):  # The reader reports a dead process.
                process.stdin.write(line.encode() + b"\n")
                process.stdin.flush()

    def _kill_process(self) -> int | None:
        with self._lock:
            process, self._process, self.is_warm = self._process, None, False
        if process is None:
            return None
        process.kill()
        if process.stdin:
            with suppress(OSError):
                process.stdin.close()
        return process.wait()

    def close(self) -> None:
        """Kill the process permanently. Any thread may call this, also during a job."""
        self._is_closed = True
        self._kill_process()


def _read_lines(pipe: IO[bytes], lines: queue.SimpleQueue[bytes]) -> None:
    with pipe:
        for line in pipe:
            lines.put(line)
    lines.put(b"")


class WorkerPool:
    """Up to `size` processes that run `module`. Any thread may acquire one.

    Workers that share `lock_directory`, by default a temporary one, take turns to compile. With `expected_version`,
    a worker that reports another version raises `InputError`.
    """

    def __init__(
        self, module: str, worker_count: int, expected_version: str | None = None, lock_directory: Path | None = None
    ) -> None:
        self._temp_directory = tempfile.TemporaryDirectory(prefix="twin-", ignore_cleanup_errors=True)
        lock_path = Path(lock_directory or self._temp_directory.name, "compile.lock")
        command = [sys.executable, "-P", "-m", module, str(lock_path)]
        self._workers = [Worker(command, expected_version) for _ in range(worker_count)]
        self._idle_workers = list(self._workers)
        self._condition = threading.Condition()

    @contextmanager
    def acquire(self, prefer_warm: bool = True) -> Iterator[Worker]:
        """Wait for an idle worker. Among equally warm ones, take the most recently used."""
        with self._condition:
            self._condition.wait_for(lambda: self._idle_workers)
            worker = max(self._idle_workers, key=lambda worker: worker.is_warm == prefer_warm)
            self._idle_workers.remove(worker)
        try:
            yield worker
        finally:
            with self._condition:
                self._idle_workers.insert(0, worker)
                self._condition.notify()

    def warm_up(self, request: Message) -> None:
        """Run `request` on a cold worker, if one is idle and another worker is warm. Ignores the outcome."""
        if any(worker.is_warm for worker in self._workers):
            with self.acquire(prefer_warm=False) as worker, suppress(TimeoutError, WorkerExitedError):
                if not worker.is_warm:
                    worker.run(request, timeout_s=_COLD_CANCEL_TIMEOUT_S)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
        self._temp_directory.cleanup()
