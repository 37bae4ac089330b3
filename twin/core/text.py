"""Opening input files, and reading text and TOML in any common encoding."""

import difflib
import re
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import chardet

from twin.core.errors import InputError, InputWarning
from twin.core.files import register_input

MAX_TOML_BYTES = 4 * 2**20
SNIFFED_BYTES = 65536

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""Only one code page, because a short file has too few letters to distinguish several."""
_NON_TEXT_SIGNATURES: dict[bytes | tuple[bytes, ...], str] = {
    b"PK\x03\x04": "a zip archive or an Office document. Unpack it, or save it as CSV or text",
    b"\xd0\xcf\x11\xe0": "an old Office document. Save it as CSV or text",
    b"\x1f\x8b": "a gzip archive. Unpack it",
    b"%PDF": "a PDF document. Save its content as text",
    b"{\\rtf": "rich text. Save it as plain text",
    (b"<!DOCTYPE html", b"<!doctype html"): "a web page, probably from a failed download. Download the raw file",
    b"RIFF": "an audio file. Check the order of the arguments",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with `git lfs pull`",
}
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def warn_input(message: str) -> None:
    """Issue an `InputWarning` about a repair or an assumption made while reading an input."""
    warnings.warn(message, InputWarning, stacklevel=2)


@contextmanager
def open_input(path: Path, *, regular: bool = False) -> Iterator[BinaryIO]:
    """Open an input file in binary mode, and raise any `OSError` as an `InputError`.

    `regular` rejects pipes and devices, for a reader that seeks.
    """
    try:
        if path.is_dir():
            raise InputError(f"{path} is a directory. Specify a file in it.")
        if regular and path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save its content to a file first.")
        with path.open("rb") as file:
            register_input(path)
            yield file
    except FileNotFoundError as error:
        raise InputError(f"Cannot read {path}: no such file. {_suggest_file_name(path)}") from error
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path and its permissions.") from error


def _suggest_file_name(path: Path) -> str:
    try:
        names = [sibling.name for sibling in path.parent.iterdir()]
    except OSError:
        names = []
    close_matches = difflib.get_close_matches(path.name, names, n=1, cutoff=0.8)
    return f"Did you mean {close_matches[0]!r}?" if close_matches else "Check the path."


def detect_encoding(content: bytes) -> str:
    """Return the codec for `content`. ASCII and binary content, such as line noise, give UTF-8."""
    encoding = chardet.detect(
        content, max_bytes=len(content) or 1, include_encodings=_ENCODINGS, compat_names=False, prefer_superset=False
    )["encoding"]
    return encoding if encoding and encoding != "ascii" else "utf-8"


def is_text(head: bytes) -> bool:
    """Return whether a file that starts with `head` is text, allowing 2 % of control characters."""
    encoding = detect_encoding(head)
    text = head.decode(encoding, errors="replace").rstrip("\0")
    # Binary samples decoded as UTF-16 have few control characters, but no line breaks either.
    has_lines = not encoding.startswith("utf-16") or len(text) < 200 or "\n" in text or "\r" in text
    return has_lines and 50 * len(_CONTROL_CHARACTER.findall(text)) <= len(text)


def read_text(path: Path, max_bytes: int, *, allow_noise: bool = False) -> str:
    """Read a file in UTF-8, UTF-16, UTF-32 or (with a warning) Windows-1252, with universal newlines.

    `allow_noise` is for a serial capture, where only ASCII matters: invalid bytes give no warning or error.
    """
    with open_input(path) as file:
        is_too_large = path.stat().st_size > max_bytes
        content = b"" if is_too_large else file.read(max_bytes + 1)
    if is_too_large or len(content) > max_bytes:
        raise InputError(
            f"{path} is over the limit of {max_bytes:,} bytes for this file type. "
            "Check that it is the right file, or split it."
        )
    for signature, description in _NON_TEXT_SIGNATURES.items():
        if content.startswith(signature):
            raise InputError(f"{path} is {description}.")
    if not allow_noise and not is_text(content[:SNIFFED_BYTES]):
        raise InputError(f"{path} is not text. Check that it is the right file.")
    encoding = detect_encoding(content[:SNIFFED_BYTES] if allow_noise else content)
    try:
        text = content.decode(encoding, "replace" if allow_noise or encoding == "cp1252" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is {encoding.upper()} text that is truncated or corrupt at byte {error.start:,}. "
            "Save it again as UTF-8."
        ) from error
    if encoding == "cp1252" and not allow_noise:
        warn_input(f"{path} is not UTF-8, so it was read as Windows-1252. If that is wrong, save it as UTF-8.")
    # A memory card that lost power has NULs after the text, and DOS appends Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file. A syntax error reports the line number, the line and the parser's reason."""
    text = read_text(path, MAX_TOML_BYTES).rstrip("\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = text.split("\n")[error.lineno - 1][:200]
        raise InputError(
            f"{path} is not valid TOML: {error.msg} at line {error.lineno}, column {error.colno}: {line!r}."
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} has brackets nested too deeply or a number too long to read. Correct it.") from error
