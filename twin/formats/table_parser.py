"""The syntax of delimited text: delimiter detection, cells, headers, and streaming of numeric columns."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import BinaryIO

import numpy as np

from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.core.numbers import DecimalMark, detect_decimal_mark, is_number, parse_numbers
from twin.core.text import SNIFFED_BYTES, detect_encoding, warn_input

SNIFFED_LINES = 200

# In order of preference. The comma ranks low because it is also a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(?:#(?![,;\t|]|N/A\b|[A-Z/0]++[!?])|//|\*\s|%\s|```)")
_DATE = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d")
_MISSING_VALUES = {"", "nan", "-nan", "inf", "-inf"}
_CHUNK_CHARACTERS = 1 << 20
_MAX_LINE_CHARACTERS = 1 << 16
_MAX_INVALID_FRACTION = 0.01

type Row = tuple[int, list[str]]
"""A line number and the cells of the row that starts there."""


def normalize_column_name(name: str) -> str:
    """Normalise a column name to lower-case words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold().replace("\u03bc", "u")))


def split_rows(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    """Yield the non-empty rows, without comments and trailing empty cells. `strict` rejects an unclosed quote."""
    is_inside_row = is_exhausted = False

    def iter_uncommented_lines() -> Iterator[str]:
        nonlocal is_inside_row, is_exhausted
        for line in lines:
            is_comment, is_inside_row = not is_inside_row and _COMMENT.match(line), True
            yield "\n" if is_comment else line + "\n"
        is_exhausted = True

    reader, line_number = csv.reader(iter_uncommented_lines(), delimiter=delimiter, skipinitialspace=True), 1
    for raw_cells in reader:
        is_inside_row = False
        # csv.reader closes an open quote at the end of the input, which would merge the remaining rows.
        if strict and is_exhausted:
            raise csv.Error(f"the quote on line {line_number} is never closed")
        cells = [cell.strip() for cell in raw_cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line_number, cells
        line_number = reader.line_num + 1


def detect_delimiter(lines: Iterable[str]) -> str:
    """Return the delimiter that splits the most rows into the most numbers, skipping a long preamble."""
    sample = [*islice(filter(str.strip, lines), 2 * SNIFFED_LINES)][-SNIFFED_LINES:]

    def score_delimiter(delimiter: str) -> float:
        rows = [cells for _, cells in split_rows(sample, delimiter)]
        wide_rows = [cells for cells in rows if len(cells) > 1]
        numeric_score = sum(sum(map(is_number, cells)) / len(cells) for cells in wide_rows)
        if delimiter == " ":
            mixed_count = sum(any(mark in " ".join(cells) for mark in (";", "\t", ", ")) for cells in wide_rows)
            # Prose contains spaces too, so they are delimiters only if most cells are numbers.
            return 2 * numeric_score - mixed_count if numeric_score >= 0.4 * len(rows) else 0
        return len(wide_rows) + numeric_score if 2 * len(wide_rows) >= len(rows) else 0

    best_delimiter = max(_DELIMITERS, key=score_delimiter)
    return best_delimiter if score_delimiter(best_delimiter) > 0 else "\t"


def split_header(line: str, width: int) -> list[str]:
    """Split `line` into `width` column names with any separator. Return [] if it is not such a header."""
    line = re.sub(r"^(?:columns?|fields?|format)\s*[:=]", "", line, flags=re.IGNORECASE).strip()
    for separator in (r"[\t;|,]", r"\s{2,}", r"\s+(?![\s(\[/])(?<!/ )", r"\s+"):
        cells = [cell.strip(' "') for cell in re.split(separator, line.rstrip(",;\t"))]
        if len(cells) == width and not re.search("[:=]", line) and not any(map(is_number, cells)):
            return cells
    return []


def append_units(names: Sequence[str], units: Sequence[str]) -> tuple[str, ...]:
    """Append each cell of a units row to the name above it, unless the name already contains it."""
    return tuple(
        name if normalize_column_name(unit) in ["", *normalize_column_name(name).split("_")] else f"{name} {unit}"
        for name, unit in zip_longest(names, units, fillvalue="")
    )


def build_cell_error(location: str, cell: str) -> InputError:
    """Return the error for a `cell` that should be a finite number."""
    if not cell:
        return InputError(f"{location} is empty. Fill in a number or delete the row.")
    if is_number(cell) and ("," in cell or "." in cell):
        return InputError(
            f"{location}: cannot determine whether {cell!r} has a decimal mark or a thousands "
            "separator. Write all numbers with a decimal point and no separator."
        )
    return InputError(f"{location}: {cell!r} is not a finite number. Correct it or delete the row.")


class NumericTable:
    """A table of any length, read in constant memory. Its data rows start with a number or an ISO date.

    `header` holds the column names from the line above the data, which is `header_line`, or from the
    two lines above it if the second holds units.
    """

    def __init__(self, path: Path, file: BinaryIO) -> None:
        encoding = detect_encoding(file.read(SNIFFED_BYTES))
        file.seek(0)
        self._path, self._stream = path, io.TextIOWrapper(file, encoding, errors="replace")
        chunks = _iter_chunks(self._stream, path)
        lines = next(chunks, [])
        head = [line for line in lines[: 2 * SNIFFED_LINES] if line.strip(" \t,;")]
        self._delimiter = detect_delimiter(head)
        start = next((index for index, line in enumerate(head) if self._is_data(line)), None)
        if start is None:
            raise InputError(f"{path} has no rows of numbers. Check that it was saved in full.")
        first_row = self._split_line(head[start])
        self.date_column = next((index for index, cell in enumerate(first_row) if _DATE.match(cell)), None)
        upper_line, self.header_line = ["", "", *head[:start]][-2:]
        names, units = (self._split_names(line, len(first_row)) for line in (upper_line, self.header_line))
        has_units_row = len(names) >= len(units) > 0 and not any("_" in normalize_column_name(unit) for unit in units)
        self.header = append_units(names, units) if has_units_row else tuple(units)
        self._line_count = lines.index(head[start])
        self._chunks = chain([lines[self._line_count :]], chunks)
        self._mark: DecimalMark | None = None
        self._epoch: datetime | None = None
        self._invalid_count = self._first_invalid_line = 0

    def iter_columns(self, columns: list[int]) -> Iterator[F64]:
        """Yield `columns` in chunks of rows, with dates as seconds since the first.

        A row whose first requested cell is empty is skipped. Invalid rows are NaN: up to 1 % of
        them give a warning at the end, and more raise.
        """
        row_count = 0
        with self._stream:
            for lines in self._chunks:
                self._mark = self._mark or self._detect_decimal_mark(lines, columns)
                values = self._parse_regular_rows(lines, columns)
                values = self._parse_irregular_rows(lines, columns) if values is None else values
                self._line_count += len(lines)
                row_count += len(values)
                yield values
        if self._invalid_count:
            message = (
                f"{self._path}: {self._invalid_count:,} of {row_count:,} rows do not have numbers "
                f"in the header's columns, the first on line {self._first_invalid_line:,}."
            )
            if self._invalid_count > max(1, _MAX_INVALID_FRACTION * row_count):
                raise InputError(f"{message} Export the file again.")
            warn_input(f"{message} They were ignored.")

    def _split_line(self, line: str) -> list[str]:
        """Split lines one by one, so that the open quote of a truncated row does not affect the next."""
        return next(split_rows([line], self._delimiter), (0, []))[1]

    def _is_data(self, line: str) -> bool:
        first_cell = next(filter(None, self._split_line(line)), "")
        return is_number(first_cell) or bool(_DATE.match(first_cell))

    def _split_names(self, line: str, width: int) -> list[str]:
        line = line.lstrip("#/% ")
        if self._delimiter == " " or self._delimiter not in line:
            return split_header(line, width) or self._split_line(re.sub(r"\s+(?=[(\[])", "", line))
        return self._split_line(line)

    def _detect_decimal_mark(self, lines: list[str], columns: list[int]) -> DecimalMark | None:
        """Return the decimal mark of the numbers in `columns`. If they are ambiguous, the delimiter decides."""
        marks = ".," if self._delimiter != "," or any('"' in line for line in lines) else "."
        rows = (self._split_line(line) for line in lines if any(map(line.__contains__, marks)))
        cells = (cell for row in rows for index, cell in enumerate(row) if index in columns)
        marked_cells = (cell for cell in cells if ("." in cell or "," in cell) and is_number(cell))
        if (first_cell := next(marked_cells, None)) is None:
            return None
        default: DecimalMark = "," if self._delimiter == ";" else "."
        if (mark := detect_decimal_mark(chain([first_cell], marked_cells))) or default in first_cell:
            return mark or default
        raise build_cell_error(str(self._path), first_cell)

    def _parse_regular_rows(self, lines: list[str], columns: list[int]) -> F64 | None:
        """The fast path, for a chunk as an instrument writes it. Return None if any row is irregular."""
        text, row_count = "\n".join(lines).replace('"', ""), len(lines) - lines.count("")
        if self._delimiter == " ":
            has_extra_cells = len(text.split()) > row_count * len(self.header)
        else:
            comma_count = text.count(",") - row_count * all(line.endswith(",") for line in lines if line)
            has_extra_cells = self._delimiter == "," and comma_count > row_count * (len(self.header) - 1)
        if self.date_column is not None or has_extra_cells or not text.strip():
            return None
        if self._mark == ",":
            if "." in text or self._delimiter == ",":
                return None
            text = text.replace(",", ".")
        with suppress(ValueError):
            delimiter = self._delimiter.strip(" ") or None
            return np.loadtxt(text.split("\n"), delimiter=delimiter, usecols=columns, ndmin=2, comments=None)
        return None

    def _parse_irregular_rows(self, lines: list[str], columns: list[int]) -> F64:
        rows = {}
        for line_number, line in enumerate(lines, self._line_count + 1):
            if line.startswith("#") or not (cells := self._split_line(line)):
                continue
            is_truncated = len(cells) <= max(columns) and line.count(self._delimiter) < max(columns)
            # A comma or a space inside a number shifts the following cells.
            is_shifted = self._delimiter in ", " and len(cells) > len(self.header)
            cells += [""] * (max(columns) + 1 - len(cells))
            if is_truncated or is_shifted:
                rows[line_number] = ["invalid"] * len(columns)
            elif cells[columns[0]]:
                rows[line_number] = [cells[index] for index in columns]
        values, is_invalid = np.empty((len(rows), len(columns))), np.zeros(len(rows), bool)
        for index, column_cells in enumerate(zip(*rows.values(), strict=True)):
            if columns[index] == self.date_column:
                values[:, index] = [*map(self._parse_date_s, column_cells)]
            else:
                values[:, index] = parse_numbers(column_cells, self._mark or ".")
            is_invalid |= np.isnan(values[:, index]) & [cell.lower() not in _MISSING_VALUES for cell in column_cells]
        if is_invalid.any():
            self._invalid_count += int(is_invalid.sum())
            self._first_invalid_line = self._first_invalid_line or list(rows)[np.argmax(is_invalid)]
        values[is_invalid] = math.nan
        return values

    def _parse_date_s(self, cell: str) -> float:
        try:
            timestamp = datetime.fromisoformat(cell.removesuffix(" UTC"))
        except ValueError:
            return math.nan
        timestamp = timestamp if timestamp.tzinfo else timestamp.replace(tzinfo=UTC)
        self._epoch = self._epoch or timestamp
        return (timestamp - self._epoch).total_seconds()


def _iter_chunks(stream: io.TextIOWrapper, path: Path) -> Iterator[list[str]]:
    while text := stream.read(_CHUNK_CHARACTERS):
        lines = (text + stream.readline(_MAX_LINE_CHARACTERS)).removesuffix("\n").split("\n")
        if max(map(len, lines)) >= _MAX_LINE_CHARACTERS:
            raise InputError(f"{path} has a line of over {_MAX_LINE_CHARACTERS:,} characters. Export it again.")
        yield lines
