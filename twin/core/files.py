"""Writes output atomically, and never deletes or overwrites an input or a user's file.

docs/scenarios.md states the rule. Every output goes through `stage_outputs`, except templates (`create_file`).
"""

import os
import shutil
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path

from twin.core import ownership
from twin.core.errors import InputError, InputWarning
from twin.core.ownership import MANIFEST_FILE, Ownership, Record, compute_digest, get_ownership, read_manifest
from twin.core.staging import create_staging_directory, find_destination, lock_directory, remove_empty_directories

_BACKUP_REASONS = {
    Ownership.EDITED: "had been edited",
    Ownership.UNVERIFIED: "has no recorded checksum, so it may have been edited",
    Ownership.FOREIGN: "was not written by twin",
}

_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def protect_inputs(paths: Iterable[str] = ()) -> Iterator[None]:
    """Within the block, reject any output that would replace or remove `paths`, or a file that the block reads."""
    token = _inputs.set({*(_inputs.get() or ()), *map(Path, paths)})
    try:
        yield
    finally:
        _inputs.reset(token)


def register_input(path: Path) -> None:
    """Add `path` to the files that the enclosing `protect_inputs` block protects."""
    if (inputs := _inputs.get()) is not None:
        inputs.add(path.absolute())


def get_protected_inputs() -> set[Path]:
    """Return the files that the enclosing `protect_inputs` block protects so far."""
    return set(_inputs.get() or ())


def reject_input_overwrite(targets: Iterable[Path]) -> None:
    """Raise `InputError` if one of `targets` is a protected input.

    Files are compared by device and inode, because links and case-insensitive file systems make names unreliable.
    """
    existing_targets = {identity: path for path in targets if (identity := _get_file_identity(path))}
    for path in (_inputs.get() or ()) if existing_targets else ():
        if (identity := _get_file_identity(path)) in existing_targets:
            raise InputError(
                f"{existing_targets[identity]} is the input, and this run's output would replace it. "
                "Choose another output path (--out)."
            )


def _get_file_identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError, ValueError:
        return None
    return (status.st_dev, status.st_ino or path.resolve())


def get_file_version(path: Path) -> object:
    """Return a value that changes when `path` is modified or replaced, or None if it does not exist."""
    try:
        status = path.stat()
    except OSError, ValueError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


def validate_outputs(directory: Path, names: Iterable[str], command: str | None = None) -> None:
    """Raise `InputError` if `names` cannot be written to `directory`. Changes nothing, so call it before long work.

    The earlier outputs of `command` must not be inputs either, because `stage_outputs` removes them.
    """
    if destination := find_destination(directory):
        directory, names = destination[0], [(destination[1] / name).as_posix() for name in names]
    paths, records = {name: directory / name for name in names}, read_manifest(directory)
    earlier_paths = (directory / name for name in _list_outputs(directory, records, command))
    reject_input_overwrite([*paths.values(), *earlier_paths])
    for path in paths.values():
        parent = next((parent for parent in path.parents if os.path.lexists(parent)), path.parent)
        if not (parent.is_dir() and os.access(parent, os.W_OK)):
            raise InputError(f"Cannot write {path}: {parent} is not a writable directory. Choose another output path.")
    if (directory / MANIFEST_FILE).is_dir():
        paths[MANIFEST_FILE] = directory / MANIFEST_FILE
    conflicts = [
        str(path)
        for name, path in paths.items()
        if not _is_absent_or_empty(path) and get_ownership(path, records.get(name)) is Ownership.FOREIGN
    ]
    if conflicts:
        raise InputError(
            f"{', '.join(conflicts)}: not written by twin, so not overwritten; nothing was changed. "
            "Move it, or choose another output path (--out)."
        )


@contextmanager
def stage_outputs(
    directory: Path, names: Collection[str] = (), command: str | None = None, obsolete_names: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a staging directory whose files move to `directory` if the block succeeds.

    Args:
        directory: The output directory. If it is itself being staged, the outer block moves the files.
        names: Outputs to validate before the block. Any other conflict gets a backup, so no finished work is lost.
        command: Record the files under this name in the directory's manifest, and remove the command's earlier
            files that were not written again. With None, the directory gets no manifest.
        obsolete_names: Stale files that have a banner, and are therefore not in the manifest.
    """
    if find_destination(directory):
        validate_outputs(directory, names, command)
        yield directory
        return
    with _convert_os_errors(directory / next(iter(names)) if len(names) == 1 else directory):
        validate_outputs(directory, names, command)
        with create_staging_directory(directory) as staging_directory:
            yield staging_directory
            try:
                with lock_directory(directory):
                    _commit_outputs(staging_directory, directory, command, obsolete_names)
            except (OSError, InputError) as error:
                recovery_directory = staging_directory.rename(_find_unused_path(directory / "twin-unsaved"))
                raise InputError(
                    f"Cannot update {directory}; the new files are in {recovery_directory}. {error}"
                ) from error


def _commit_outputs(
    staging_directory: Path, directory: Path, command: str | None, obsolete_names: Collection[str]
) -> None:
    """Move the staged files in. The records are valid after every step, so a crash needs no recovery."""
    staged_paths = filter(Path.is_file, sorted(staging_directory.rglob("*")))
    sources = {path.relative_to(staging_directory).as_posix(): path for path in staged_paths}
    records = read_manifest(directory)
    stale_names = [name for name in _list_outputs(directory, records, command) if name not in sources]
    stale_names += obsolete_names
    reject_input_overwrite(directory / name for name in (*sources, *stale_names))
    digests = {name: compute_digest(path) for name, path in sources.items() if not ownership.has_banner(path)}

    def write_manifest() -> None:
        if command and digests:
            (staging_directory / MANIFEST_FILE).write_bytes(ownership.format_manifest(records).encode())
            (staging_directory / MANIFEST_FILE).replace(directory / MANIFEST_FILE)

    for name, source in sources.items():
        old_digests = _prepare_replacement(directory / name, source, records.get(name), digests.get(name))
        if name in digests and command:
            records[name] = Record(command, [digests[name], *old_digests])
        elif name in digests:
            ownership.record_in_cache(directory / name, digests[name])
    write_manifest()
    for name, source in sources.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        source.replace(directory / name)
    for name in stale_names:
        _remove_stale_file(directory / name, records.pop(name, None))
        remove_empty_directories(directory / parent for parent in Path(name).parents[:-1])
    if command:
        records |= {name: Record(command, [digest]) for name, digest in digests.items()}
    write_manifest()


def _prepare_replacement(path: Path, source: Path, record: Record | None, new_digest: str | None) -> list[str]:
    """Copy the mode of `path` to `source`, and back `path` up if needed. Return the digest of what remains there."""
    if path.is_file() and not path.is_symlink():
        with suppress(OSError):  # Some file systems have no modes.
            shutil.copymode(path, source)
    if _is_absent_or_empty(path):
        return []
    state = get_ownership(path, record)
    digest = None if state is Ownership.FOREIGN else compute_digest(path)
    if digest and (state is Ownership.GENERATED or digest == new_digest):
        return [digest]
    move_to_backup(path, _BACKUP_REASONS[state])
    return []


def _remove_stale_file(path: Path, record: Record | None) -> None:
    """Remove `path` if it matches `record`, or its banner if it has no record. Another command's output stays."""
    if _is_absent_or_empty(path):
        path.unlink(missing_ok=True)
    elif (state := get_ownership(path, record)) is not Ownership.GENERATED:
        move_to_backup(path, _BACKUP_REASONS[state])
    elif record is None or compute_digest(path) in record.digests:
        path.unlink()


def _list_outputs(directory: Path, records: Mapping[str, Record], command: str | None) -> list[str]:
    """A manifest is untrusted, so a name that is absolute, has `..` or passes through a symlink is ignored."""
    return [
        name
        for name, record in records.items()
        if command is not None
        and record.command == command
        and not Path(name).anchor
        and (directory / name).is_file()
        and (directory / name).resolve() == directory.resolve() / name
    ]


def _is_absent_or_empty(path: Path) -> bool:
    """An empty file, such as one from `tempfile`, has no content to lose."""
    return not os.path.lexists(path) or (not path.is_symlink() and path.is_file() and not path.stat().st_size)


def _find_unused_path(path: Path) -> Path:
    candidates = (path.with_name(f"{path.name}{number or ''}") for number in count())
    return next(candidate for candidate in candidates if not os.path.lexists(candidate))


def move_to_backup(path: Path, reason: str) -> None:
    """Rename `path` to NAME.edited, or NAME.edited1 and so on, with a warning that gives `reason`."""
    backup_path = path.rename(_find_unused_path(path.with_name(f"{path.name}.edited")))
    warnings.warn(f"{path} {reason}. That version is kept as {backup_path.name}.", InputWarning, stacklevel=2)


@contextmanager
def _convert_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another output path.") from error


@contextmanager
def stage_file(path: Path) -> Iterator[Path]:
    """Validate `path` now, and yield a path whose file replaces it if the block succeeds."""
    with stage_outputs(path.parent, [path.name]) as staging_directory:
        staging_directory.mkdir(parents=True, exist_ok=True)
        yield staging_directory / path.name


def write_bytes(path: Path, content: bytes) -> None:
    if find_destination(path):  # The content is finished work, so the commit resolves any conflict.
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return
    with stage_file(path) as staged_path:
        staged_path.write_bytes(content)


def write_text(path: Path, content: str) -> None:
    """Write UTF-8 without translating line endings."""
    write_bytes(path, content.encode())


def create_file(path: Path, content: str) -> None:
    """Create a file for the user to edit. It gets no record, and `path` must not exist."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists already. Choose another name, or remove it first.")
    with _convert_os_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(content.encode())


def list_entries(directory: Path) -> list[str]:
    """Return the sorted names in `directory`, with a slash after each subdirectory."""
    return sorted(path.name + "/" * path.is_dir() for path in directory.iterdir())
