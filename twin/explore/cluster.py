"""Runs jobs on a Dask cluster whose workers share no file system with the client."""

import io
import logging
import os
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

from twin.core.errors import InputError, InputWarning, import_optional
from twin.explore import remote
from twin.explore.inputs import InputFiles
from twin.explore.point import Job, Outcome, compute_code_digest

CONNECT_TIMEOUT_S = 10
MAX_INPUT_BYTES = 2 * 2**30
_CHUNK_BYTES = 4 * 2**20  # Dask warns of a task over 10 MB.
_MAX_IN_FLIGHT_JOBS = 2000


class ClusterExecutor:
    """`get_input` returns the `InputFiles` for a path in a job's `digests`."""

    def __init__(self, address: str, get_input: Callable[[str], InputFiles]) -> None:
        self._dask = import_optional("distributed", "explore", "--scheduler")
        self._address, self._get_input, self._token = address, get_input, uuid.uuid4().hex[:12]
        self._uploads: dict[str, tuple[str, str, list[Any]]] = {}
        self._in_flight_jobs: dict[str, tuple[Any, int]] = {}
        try:
            self._client = self._dask.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Cannot connect to a Dask scheduler at {address!r} ({error}). Start one with "
                "`dask scheduler`, and specify the address that it prints."
            ) from None
        if not self._client.nthreads():
            message = f"The scheduler has no workers yet. Waiting for `dask worker {address}`."
            warnings.warn(message, InputWarning, stacklevel=2)

    def run(self, jobs: Sequence[Job], groups: Sequence[Sequence[int]]) -> Iterator[tuple[int, Outcome]]:
        """Yield (index, outcome) in order of completion. Dask reschedules the jobs of a lost worker."""
        pending_indices = chain.from_iterable(groups)
        completed_futures = self._dask.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for index in islice(pending_indices, count):
                job = jobs[index]
                inputs = [self._upload_input(path) for path in job.digests]
                future = self._client.submit(
                    remote.run_job, self._token, compute_code_digest(), job.to_json(), inputs, pure=False
                )
                self._in_flight_jobs[future.key] = future, index
                completed_futures.add(future)

        submit(_MAX_IN_FLIGHT_JOBS)
        for future in completed_futures:
            yield self._in_flight_jobs.pop(future.key)[1], self._get_outcome(future)
            submit(1)

    def _get_outcome(self, future: Any) -> Outcome:
        try:
            return Outcome.from_json(future.result())
        except InputError:
            raise
        except self._dask.KilledWorker:
            return Outcome(error="crashed: every Dask worker that ran it died.")
        except CancelledError:
            raise InputError(
                f"The scheduler at {self._address} is unreachable, or has cancelled the jobs. Check that "
                "it is up, then run the same command again."
            ) from None
        except Exception as error:
            raise InputError(
                f"The cluster at {self._address} failed ({type(error).__name__}: {error}). Check "
                "that it is up and that the scheduler and the workers have this release of "
                "stethoscope-twin, then run the same command again."
            ) from error

    def _upload_input(self, path: str) -> tuple[str, str, list[Any]]:
        """Upload the input at `path` once, as tasks, which Dask can rerun. Scattered data is lost with its worker."""
        if path not in self._uploads:
            name, archive = pack_input(self._get_input(path))
            chunks = [
                self._client.submit(bytes, archive[start : start + _CHUNK_BYTES], pure=False)
                for start in range(0, len(archive), _CHUNK_BYTES)
            ]
            self._uploads[path] = (path, name, chunks)
        return self._uploads[path]

    def close(self) -> None:
        with suppress(Exception):  # An unreachable cluster needs no cleanup.
            if self._client.status == "running":
                self._client.cancel([future for future, _ in self._in_flight_jobs.values()])
                self._client.run(remote.close_session, self._token, on_error="ignore")
        # Closing cancels the client's reconnection attempts, which it would log with a traceback.
        logger = logging.getLogger("distributed.client")
        was_disabled, logger.disabled = logger.disabled, True
        try:
            self._client.close()
        finally:
            logger.disabled = was_disabled


def pack_input(files: InputFiles) -> tuple[str, bytes]:
    """Return the input's name within a ZIP archive of its files, and the archive."""
    size_bytes = sum(member.stat().st_size for member in files.members)
    if size_bytes > MAX_INPUT_BYTES:
        raise InputError(
            f"{files.path} is {size_bytes / 2**30:.1f} GiB, which exceeds the cluster upload limit of "
            f"{MAX_INPUT_BYTES // 2**30} GiB. Use a subset of it."
        )
    root = Path(os.path.commonpath([path.parent for path in (files.path, *files.members)]))
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", strict_timestamps=False) as archive:
        for member in files.members:
            archive.write(member, member.relative_to(root).as_posix())
    return files.path.relative_to(root).as_posix(), content.getvalue()
