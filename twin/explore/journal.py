"""Stores completed points in the output directory, so that a sweep or a study can resume."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from twin.core.errors import InputError
from twin.core.files import move_to_backup
from twin.explore.point import Outcome

FORMAT_VERSION = 1
JOURNAL_FILE = "points.sqlite"
_APPLICATION_ID = b"twin"
_APPLICATION_ID_OFFSET = 68  # In the SQLite file header.
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS points (key TEXT PRIMARY KEY, outcome BLOB NOT NULL);
    PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""


class Journal:
    """Stores each outcome on completion, keyed by a digest of the job, its inputs and the software versions."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / JOURNAL_FILE
        with self._convert_errors():
            if self._is_foreign():
                raise InputError(f"{self._path}: not written by twin. Move it, or choose another output path (--out).")
            directory.mkdir(parents=True, exist_ok=True)
            if not self._open():
                self._connection.close()
                move_to_backup(self._path, "is damaged")
                self._open()

    def _is_foreign(self) -> bool:
        """Read the application ID from the file header, because SQLite cannot read it from a damaged database."""
        if self._path.is_symlink() or not self._path.is_file():
            return self._path.exists(follow_symlinks=False)
        with self._path.open("rb") as file:
            header = file.read(_APPLICATION_ID_OFFSET + len(_APPLICATION_ID))
        return bool(header) and header[_APPLICATION_ID_OFFSET:] != _APPLICATION_ID

    def _open(self) -> bool:
        """Connect and create the schema. Return False if the database is damaged."""
        self._connection = connection = sqlite3.connect(self._path, timeout=30, isolation_level=None)
        try:
            [[version]] = connection.execute("PRAGMA user_version")
            [[integrity]] = connection.execute("PRAGMA quick_check(1)")
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError:
            return False
        if integrity != "ok":
            return False
        if version not in (0, FORMAT_VERSION):  # A new database has version 0.
            connection.close()
            raise InputError(
                f"{self._path} has format version {version}, and this release reads "
                f"{FORMAT_VERSION}. Upgrade stethoscope-twin, or choose another output directory."
            )
        connection.executescript(_SCHEMA)
        return True

    @contextmanager
    def _convert_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot write {self._path}: {reason}. Choose another output path (--out).") from error

    def read_outcome(self, key: str) -> Outcome | None:
        with self._convert_errors():
            row = self._connection.execute("SELECT outcome FROM points WHERE key = ?", [key]).fetchone()
        try:
            return Outcome.from_json(zlib.decompress(row[0])) if row else None
        except zlib.error, TypeError, ValueError:
            return None  # A damaged point is run again.

    def write_outcome(self, key: str, outcome: Outcome) -> None:
        blob = zlib.compress(outcome.to_json().encode())
        with self._convert_errors():
            self._connection.execute("REPLACE INTO points VALUES (?, ?)", [key, blob])

    def close(self) -> None:
        self._connection.close()
