"""Parses the lists and ranges of `--vary`. Ranges use decimal arithmetic, so that a step of 0.1 is exact."""

import os
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from twin.core.documents import parse_value, split_assignment
from twin.core.errors import InputError

MAX_VALUES = 100_000
_NUMBER = r"\s*([-+]?(?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}(?::\s*(x)?{_NUMBER})?")
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|.""", re.DOTALL)


def is_number(value: object) -> bool:
    """Return whether `value` is an int or a float, and not a bool."""
    return type(value) in (int, float)


def to_builtin_types(value: Any) -> Any:
    """Recursively convert NumPy values and paths to TOML-compatible built-in types."""
    if isinstance(value, Mapping):
        return {str(key): to_builtin_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_builtin_types(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def parse_vary(assignments: list[str]) -> dict[str, list[Any]]:
    """Parse the `KEY=VALUES` arguments of `--vary` into a list of values per key."""
    grid: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, text = split_assignment(assignment, "--vary")
        if key in grid:
            raise InputError(f"--vary {key} is specified twice. Put its values in one list.")
        grid[key] = parse_values(key, text)
    return grid


def parse_values(key: str, text: str) -> list[Any]:
    """Parse `A,B,C`, in which an item may be START:STOP, START:STOP:STEP or START:STOP:xFACTOR."""
    values: list[Any] = []
    for item in _split_items(text):
        if not item.strip():
            raise InputError(f"{key}: {text!r} has an empty value. Write A,B,C or START:STOP:STEP.")
        match = _RANGE.fullmatch(item)
        values += _expand_range(key, match) if match else [parse_value(item.strip())]
    return values


def _split_items(text: str) -> Iterator[str]:
    """Split at the commas that are outside brackets and quotes."""
    item, depth = "", 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            yield item
            item = ""
        else:
            item += token
    yield item


def _expand_range(key: str, match: re.Match[str]) -> list[int | float]:
    start, stop, step = (Decimal(text or 1) for text in match.group(1, 2, 4))
    is_geometric, error_prefix = bool(match[3]), f"{key}: the range {match[0].strip()!r}"
    if is_geometric and (min(start, stop, step) <= 0 or step == 1):
        raise InputError(f"{error_prefix} needs positive ends and a positive factor other than 1.")
    if not step:
        raise InputError(f"{error_prefix} has a step of 0. Write START:STOP:STEP, as in 40:160:20.")
    step_count = (stop / start).ln() / step.ln() if is_geometric else (stop - start) / step
    if step_count < 0:
        raise InputError(f"{error_prefix} steps away from its end. Write START:STOP:STEP.")
    if step_count >= MAX_VALUES:
        raise InputError(f"{error_prefix} has over {MAX_VALUES:,} values. Increase the step.")
    indices = range(int(step_count + Decimal("1e-12")) + 1)
    decimals = [start * step**index if is_geometric else start + index * step for index in indices]
    return [int(value) if value == int(value) else float(value) for value in decimals]
