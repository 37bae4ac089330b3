"""Hidden staging directories, in which output is built before it is moved to its destination.

The owner locks a file in its staging directory. The operating system releases the lock when the process dies,
which tells a later run that it may remove the directory.
"""

import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import filterfalse
from pathlib import Path

_STAGING_NAME = re.compile(r"\.[0-9a-f]{8}\.part")
_LOCK_FILE, _CONTENT_DIRECTORY = "lock", ".new"
_ABANDONED_AFTER_S = 24 * 3600

# This process's staging directories by name. On a network share, it could acquire its own lock again.
_active_directories: dict[str, Path] = {}


@contextmanager
def create_staging_directory(output_directory: Path) -> Iterator[Path]:
    """Yield an empty directory inside `output_directory`, and remove it afterwards.

    If the block fails, the directories that were created for it are removed too.
    """
    new_directories = list(filterfalse(os.path.lexists, (output_directory, *output_directory.parents)))
    root = output_directory / f".{uuid.uuid4().hex[:8]}.part"
    content_directory = _active_directories[root.name] = root / _CONTENT_DIRECTORY
    try:
        _remove_abandoned_directories(output_directory)
        # Staged files get their final mode only when they are moved. On Windows they would inherit a private ACL.
        root.mkdir(0o777 if sys.platform == "win32" else 0o700, parents=True)
        content_directory.mkdir()
        with (root / _LOCK_FILE).open("wb", buffering=0) as lock_file:
            if _acquire_lock(lock_file.fileno()):
                lock_file.write(b"%d\n" % os.getpid())
            yield content_directory
        new_directories.clear()
    finally:
        shutil.rmtree(root, ignore_errors=True)
        remove_empty_directories(new_directories)
        del _active_directories[root.name]


def remove_empty_directories(directories: Iterable[Path]) -> None:
    for directory in directories:
        with suppress(OSError):
            directory.rmdir()


def find_destination(path: Path) -> tuple[Path, Path] | None:
    """If `path` is in an active staging directory, return the output directory and the path relative to it."""
    for directory in list(_active_directories.values()):
        if path.is_relative_to(directory):
            return directory.parents[1], path.relative_to(directory)
    return None


@contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Wait for exclusive use of `directory`, if its file system supports locks. Leaves no lock file."""
    with ExitStack() as stack:
        with suppress(OSError):
            if sys.platform == "win32":
                descriptor = os.open(directory / ".twin-lock", os.O_CREAT | os.O_RDWR | os.O_TEMPORARY)
            else:
                descriptor = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            _acquire_lock(descriptor, blocking=True)
        yield


def _acquire_lock(descriptor: int, blocking: bool = False) -> bool:
    """Lock `descriptor` until it is closed, and return whether that succeeded."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_LOCK if blocking else msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if blocking else fcntl.LOCK_NB))
    except OSError:
        return False
    return True


def _is_abandoned(root: Path) -> bool:
    """Return whether `root` has no live owner. The lock file is empty until it is locked; then use the age."""
    with suppress(FileNotFoundError), (root / _LOCK_FILE).open("r+b") as lock_file:
        if not _acquire_lock(lock_file.fileno()):
            return False
        if lock_file.read(1):
            return True
    modified_s = max(path.lstat().st_mtime for path in (root, *root.rglob("*")))
    return time.time() - modified_s > _ABANDONED_AFTER_S


def _remove_abandoned_directories(directory: Path) -> None:
    for path in directory.glob(".*.part"):
        if _STAGING_NAME.fullmatch(path.name) and path.name not in _active_directories:
            with suppress(OSError):
                if not path.is_symlink() and _is_abandoned(path):
                    shutil.rmtree(path)
