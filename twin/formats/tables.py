"""Reading small tables of text and numbers, and writing CSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from twin.core.arrays import F64
from twin.core.errors import InputError, suggest_name
from twin.core.files import write_text
from twin.core.numbers import detect_decimal_mark, is_number, parse_numbers
from twin.core.text import read_text
from twin.formats.table_parser import (
    SNIFFED_LINES,
    Row,
    append_units,
    build_cell_error,
    detect_delimiter,
    normalize_column_name,
    split_header,
    split_rows,
)

__all__ = ["Table", "normalize_column_name", "read_table", "write_csv"]

MAX_TABLE_BYTES = 64 * 2**20

_COMMENT_PREFIX = re.compile(r"^[\s#/*%!;]+")
_EXCEL_DELIMITER_LINE = re.compile(r'\s*"?sep=(.)"?[,;\t]*\n')
_UNIT = re.compile(r"[(\[]?(?:k?hz|db|deg|degrees|°|rad|m?s|-)?[)\]]?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Rows of equal length, with stripped cells. `header` is empty if the file has none."""

    path: Path
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    line_numbers: tuple[int, ...]
    """The line number at which each row starts."""
    comments: tuple[str, ...] = ()
    """The titles and comments above the rows, without comment prefixes."""

    @property
    def width(self) -> int:
        return len(self.header or self.rows[0])

    def find_column(self, *names: str) -> int | None:
        """Return the index of the first of `names` that is a column, ignoring case and punctuation."""
        keys = [normalize_column_name(cell) for cell in self.header]
        for name in map(normalize_column_name, names):
            if keys.count(name) > 1:
                raise InputError(f"{self.path} has two columns named {name!r}. Rename one.")
            if name in keys:
                return keys.index(name)
        return None

    def get_column(self, name: str | int) -> list[str]:
        """Return the cells of a column, selected by name or by zero-based index."""
        index = name if isinstance(name, int) else self.find_column(name)
        if index is None:
            remedy = suggest_name(str(name), self.header) if self.header else "Add a header row that names it."
            raise InputError(f"{self.path} has no column {name!r}. {remedy}")
        if not -self.width <= index < self.width:
            raise InputError(
                f"{self.path} has {self.width} column(s), and column {index + 1} is required. "
                "Separate columns with commas, semicolons or tabs."
            )
        return [row[index] for row in self.rows]

    def parse_column(self, name: str | int) -> F64:
        """Parse a column, or raise an `InputError` for its first cell that is not a finite number."""
        cells = self.get_column(name)
        values = parse_numbers(cells, detect_decimal_mark(chain(cells, chain.from_iterable(self.rows))))
        for row in np.flatnonzero(~np.isfinite(values)):
            column = name + 1 if isinstance(name, int) else repr(name)
            raise build_cell_error(f"{self.path}, line {self.line_numbers[row]}, column {column}", cells[row])
        return values


def read_table(path: Path, expected_columns: Iterable[str] = ()) -> Table:
    """Read a table, detecting its delimiter and header, and skipping titles, comments and blank lines.

    The header is the first row that contains one of `expected_columns`; or else the first row below the
    titles, if it has no number; or else a comment that contains one of them, as `numpy.savetxt` writes it.
    """
    expected_keys = set(map(normalize_column_name, expected_columns))
    text = read_text(path, MAX_TABLE_BYTES)
    if declaration := _EXCEL_DELIMITER_LINE.match(text):
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    lines = text.split("\n")
    try:
        delimiter = declaration[1] if declaration else detect_delimiter(lines)
        rows = list(split_rows(lines, delimiter, strict=True))
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table: {error}. Check its quotes.") from error
    if not rows:
        raise InputError(f"{path} has no rows. Check that it is the right file.")
    rows = rows[_count_title_rows(rows, expected_keys, delimiter) :]
    header = () if any(map(is_number, rows[0][1])) else tuple(rows[0][1])
    body = [row for row in rows if tuple(row[1]) != header]
    if body and len(body[0][1]) <= len(header) and _is_units_row(body[0][1]):
        header = append_units(header, body.pop(0)[1])
    if not body:
        raise InputError(f"{path} has a header and no rows. Check that it was saved in full.")
    width = len(header) or _find_modal_width(body)
    for line_number, cells in body:
        if len(cells) > width:
            raise InputError(
                f"{path}, line {line_number} has {len(cells)} cells where the table has {width}. If a "
                "cell contains a comma, such as a decimal comma, quote it or separate with semicolons."
            )
    # A table that starts in a spreadsheet's second column has an empty first column.
    first_column = min(next(index for index, cell in enumerate(cells) if cell) for _, cells in rows)
    comments = [_COMMENT_PREFIX.sub("", line) for line in lines[: body[0][0] - 1] if line.strip()]
    return Table(
        path,
        header[first_column:] or _find_commented_header(comments, width - first_column, expected_keys),
        tuple((*cells[first_column:], *[""] * (width - len(cells))) for _, cells in body),
        tuple(line_number for line_number, _ in body),
        tuple(comments),
    )


def _find_commented_header(comments: list[str], width: int, expected_keys: set[str]) -> tuple[str, ...]:
    """Return the last comment that names an expected column, joined with a units comment below it."""
    headers = [[], *(split_header(comment, width) for comment in comments), []]
    for index in range(len(comments), 0, -1):
        prev_row, names, next_row = headers[index - 1 : index + 2]
        units = next_row if _is_units_row(next_row) else []
        keys = {*map(normalize_column_name, names + units)}
        if not (prev_row and _is_units_row(names)) and expected_keys & (keys | {key.partition("_")[0] for key in keys}):
            return append_units(names, units)
    return ()


def _is_units_row(cells: Iterable[str]) -> bool:
    return all(map(_UNIT.fullmatch, cells))


def _find_modal_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _count_title_rows(rows: Sequence[Row], expected_keys: set[str], delimiter: str) -> int:
    """Return the number of rows above the header, or above the data if there is no header."""
    for index, (_, cells) in enumerate(rows[:SNIFFED_LINES]):
        if expected_keys.intersection(map(normalize_column_name, cells)):
            return index
    width = _find_modal_width(rows)
    # Data rows may have empty cells, so only a row with under half of its cells filled is a title.
    min_cells = max(min(width, 2), (width + 1) // 2)
    start = next(i for i, (_, cells) in enumerate(rows) if sum(map(bool, cells)) >= min_cells or len(cells) == width)
    # In a purely numeric table, the header is directly above the data.
    is_numeric = [all(map(is_number, filter(None, cells))) for _, cells in rows[:SNIFFED_LINES]]
    data_start = is_numeric.index(True) if any(is_numeric) else 0
    previous_row = rows[data_start - 1][1]
    if data_start <= start or not all(is_numeric[data_start:]) or any(map(is_number, previous_row)):
        return start
    if data_start - 2 >= start and _is_units_row(previous_row):
        names = rows[data_start - 2][1]
        if len(names) == width and not any(map(is_number, names)):
            return data_start - 2
    # With decimal commas in a comma-delimited file, the header is narrower than the rows.
    return data_start - 1 if len(previous_row) >= (min(width, 2) if delimiter == "," else width) else data_start


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8 CSV atomically, with None as an empty cell.

    Text that a spreadsheet would evaluate as a formula gets a leading apostrophe.
    """
    content = io.StringIO()
    csv.writer(content).writerows(map(_format_cell, row) for row in chain([header], rows))
    write_text(path, content.getvalue())


def _format_cell(value: object) -> str:
    text = "" if value is None else str(value)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula and not isinstance(value, float) and not is_number(text) else text
