"""The on-disk cache that shortens start-up. Any of its files may be deleted."""

import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_dir


@cache
def get_cache_directory(name: str, prefer_user_cache: bool = False) -> Path:
    """Return a writable directory `name` in NUMBA_CACHE_DIR or the user's cache, or else a temporary one."""
    roots = [os.environ.get("NUMBA_CACHE_DIR"), user_cache_dir("stethoscope-twin", appauthor=False)]
    for root in filter(None, reversed(roots) if prefer_user_cache else roots):
        with suppress(OSError):
            Path(root, name).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=Path(root, name)):
                return Path(root, name)
    return Path(_create_process_directory().name)


@cache
def _create_process_directory() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="twin-")


def write_cache_file(path: Path, content: bytes) -> None:
    """Write `content` atomically, since other processes may be reading or writing `path`."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as temp_file:
        temp_file.write(content)
    Path(temp_file.name).replace(path)
