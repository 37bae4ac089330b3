"""Formats rows as the tables of the validation page, and detects stale values in a published table."""

import math
import re
from collections.abc import Iterable

from validation.pages import format_markdown_table
from validation.row import Range, Row

HEADER = ("Comparison", "Source", "Published", "Twin", "Error", "Remarks")
STALE_PCT = 3
_TITLE_COLUMN, _ACTUAL_COLUMN = HEADER.index("Comparison"), HEADER.index("Twin")


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def _format_value(value: float | Range | None, unit: str) -> str:
    if value is None:
        return "none"
    if not isinstance(value, tuple):
        text = _format_number(value)
    elif value[1] == math.inf:
        text = f"≥ {_format_number(value[0])}"
    else:
        text = f"{_format_number(value[0])} to {_format_number(value[1])}"
    return f"{text} {unit}".strip()


def format_percent(value: float) -> str:
    digits = 1 if abs(value) < 10 else 0
    return f"{round(value, digits) + 0.0:+.{digits}f} %"


def _format_error(row: Row) -> str:
    if math.isinf(row.error):
        return "–"
    if not row.error:
        return "inside" if isinstance(row.expected, tuple) else "0"
    if row.unit in ("", "%") or row.unit.startswith("dB") or not row.nearest_expected:
        unit = {"%": "points", "dBFS": "dB"}.get(row.unit, row.unit)
        return f"{row.error:+.2g} {unit}".strip()
    return format_percent(row.error_pct)


def _format_remarks(row: Row) -> str:
    return f"**Miss.** {row.miss_reason} {row.note}".strip() if row.is_miss else row.note


def format_cells(row: Row) -> list[str]:
    actual = _format_value(row.actual, row.unit)
    if row.range_90:
        actual += f" ({_format_value(row.range_90, '')})"
    return [
        row.title,
        row.source,
        _format_value(row.expected, row.unit),
        actual,
        _format_error(row),
        _format_remarks(row),
    ]


def format_table(rows: Iterable[Row]) -> str:
    return format_markdown_table([HEADER, *map(format_cells, rows)])


def format_score_table(rows: Iterable[Row]) -> str:
    lines = (
        [row.title, _format_value(row.actual, row.unit), _format_value(row.expected, row.unit), _format_remarks(row)]
        for row in rows
    )
    return format_markdown_table([("Score", "Measured", "Target", "Remarks"), *lines])


def _parse_numbers(cell: str) -> list[float]:
    return [float(text) for text in re.findall(r"-?\d[\d.]*(?:e[+-]\d+)?", cell.replace(",", ""))]


def list_stale_rows(rows: Iterable[Row], published: str) -> list[str]:
    """Describe each row that was added, was removed, or differs from `published` by more than `STALE_PCT`."""
    lines = [line[2:].split(" | ") for line in published.splitlines() if line.startswith("| ")]
    published_cells = {line[_TITLE_COLUMN]: line[_ACTUAL_COLUMN] for line in lines[1:]}
    differences = []
    for row in rows:
        new_cell, old_cell = format_cells(row)[_ACTUAL_COLUMN], published_cells.pop(row.title, "nothing")
        new, old = _parse_numbers(new_cell), _parse_numbers(old_cell)
        if old_cell == "nothing" or len(new) != len(old) or not all(map(_is_close, new, old, strict=True)):
            differences.append(f"{row.title}: the twin gives {new_cell}, but the page has {old_cell}")
    return differences + [f"{title}: on the page, but no longer generated" for title in published_cells]


def _is_close(new: float, old: float) -> bool:
    return math.isclose(new, old, rel_tol=STALE_PCT / 100)
