"""Parsing of numbers with locale-dependent decimal marks and thousands separators."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Literal

import numpy as np

from twin.core.arrays import F64

DecimalMark = Literal[".", ","]

_GROUP_SEPARATOR = re.compile(r"(?<=\d)[ '\u2019\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_NUMBER_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def parse_number(cell: str, mark: DecimalMark) -> float | None:
    """Parse `cell` with the decimal `mark` and the other mark as thousands separator. Return None if it is invalid."""
    cell = _GROUP_SEPARATOR.sub("", cell.strip()).replace("\u2212", "-").replace("\u2013", "-")
    if not _NUMBER_PATTERNS[mark].fullmatch(cell):
        return None
    return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))


def parse_numbers(cells: Sequence[str], mark: DecimalMark | None) -> F64:
    """Parse `cells`, with NaN for invalid ones. If `mark` is None, a cell with a comma is ambiguous and invalid."""
    if mark != ",":
        with suppress(ValueError):
            return np.array(cells, np.float64)
    values = [parse_number(cell, mark or ".") if mark or "," not in cell else None for cell in cells]
    return np.array(values, np.float64)


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def detect_decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """Return the decimal mark of the first unambiguous cell, or None if there is none."""
    for cell in cells:
        if "." in cell or "," in cell:
            point_value, comma_value = parse_number(cell, "."), parse_number(cell, ",")
            if (point_value is None) != (comma_value is None):
                return "." if comma_value is None else ","
    return None
