"""Exceptions for invalid input. A message states the problem, its location and the remedy."""

import difflib
import importlib
import sys
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """A file, option or value from the user is invalid. The command line exits with status 2."""


class InputWarning(UserWarning):
    """An input was read with a repair or an assumption that the user should check."""


def suggest_name(word: str, valid_names: Iterable[str]) -> str:
    """Return a sentence that suggests the closest matches for `word`, or lists `valid_names` if none is close."""
    choices = sorted(valid_names)
    caseless_matches = [choice for choice in choices if choice.lower() == word.lower()]
    close_matches = caseless_matches or difflib.get_close_matches(word, choices, n=2, cutoff=0.6)
    if close_matches:
        return f"Did you mean {' or '.join(map(repr, close_matches))}?"
    return f"Choose from: {', '.join(choices)}."


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import the optional dependency `module`, which `extra` installs and `purpose` needs.

    Raises a one-line `InputError` with the install command, or with the reason why none can help.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        major, minor = sys.version_info[:2]
        if module == "onnxruntime" and (major, minor) >= (3, 15):
            raise InputError(
                f"{purpose} needs onnxruntime, which has no build for Python {major}.{minor}. "
                f"Use Python 3.14, with the [{extra}] extra."
            ) from error
        raise InputError(
            f'{purpose} needs the [{extra}] extra. Install it from the project directory with: pip install ".[{extra}]"'
        ) from error
