"""Runs the live page's jobs on the worker pool, from the event loop."""

import asyncio
import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from twin.workers.pool import Message, WorkerExitedError, WorkerPool


@dataclass(frozen=True)
class Job:
    """One run of the page's design. `pinned` is the JSON of the result to compare with."""

    scenario: str
    changes: dict[str, Any]
    firmware: str | None
    with_sound: bool
    pinned: str | None = None


class JobRunner:
    """With two workers, a new job need not wait for a cancelled one to stop."""

    def __init__(self, timeout_s: float = 120.0, worker_count: int = 2) -> None:
        self.timeout_s = timeout_s
        self._pool = WorkerPool("twin.serve.worker", worker_count)

    async def run(self, job: Job, listener: Callable[[Message], None]) -> Message:
        """Return the `done` message. Cancelling the calling task cancels the job."""
        loop, cancelled = asyncio.get_running_loop(), threading.Event()

        def deliver_message(message: Message) -> None:
            if not cancelled.is_set():
                listener(message)

        def forward_message(message: Message) -> None:
            if not cancelled.is_set():
                loop.call_soon_threadsafe(deliver_message, message)

        def run_job() -> Message:
            with self._pool.acquire() as worker:
                return {} if cancelled.is_set() else worker.run(asdict(job), forward_message, cancelled, self.timeout_s)

        try:
            done_message = await asyncio.to_thread(run_job)
        except TimeoutError:
            return {
                "error": f"The run timed out after {self.timeout_s:g} s. Reduce duration_s, look for an infinite "
                "loop in the firmware, or use `twin run`."
            }
        except WorkerExitedError:
            return {"error": "The run's process died. Run the design with `twin run` to see why."}
        finally:
            cancelled.set()
        if job.with_sound and not done_message["error"]:
            # A short run loads the kernels in the other worker, so that its first job is fast.
            warm_up_job = replace(job, changes=job.changes | {"duration_s": 2, "cohort": None}, pinned=None)
            loop.run_in_executor(None, self._pool.warm_up, asdict(warm_up_job))
        return done_message

    def close(self) -> None:
        self._pool.close()
