"""Extraction of table rows from a text log that also holds labels, messages and line noise.

A line's template is the line with its numbers masked, such as `N,N` or `adc: N`. The lines with the
most common template are the rows.
"""

import re
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import batched, pairwise
from pathlib import Path

import numpy as np

from twin.core.arrays import F64, I64
from twin.core.errors import InputError
from twin.core.numbers import DecimalMark, detect_decimal_mark, is_number, parse_numbers
from twin.core.text import warn_input
from twin.formats.gap_marks import Gap, find_reported_gaps
from twin.formats.log_timestamps import LEADING_TIMESTAMP, parse_timestamps_s
from twin.formats.table_parser import build_cell_error, normalize_column_name

MAX_COLUMNS = 64

# ANSI colour codes, and Zephyr's log level `<inf>`, which would parse as infinity.
_MARKUP = re.compile(r"\x1b\[[\d;]*+[A-Za-z]|<inf>")
_LEADING_TIMESTAMP = re.compile(LEADING_TIMESTAMP, re.MULTILINE)
_INNER_TIMESTAMP = re.compile(LEADING_TIMESTAMP.removeprefix("^"))
_NON_FINITE = r"(?i:nan|inf(?:inity)?|ovf)"
_PLAIN_NUMBER = rf"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?|{_NON_FINITE})"
_NUMBER_WITH_COMMAS = rf"[+-]?(?:[.,]?\d++(?:[.,]\d++)*+\.?(?:[eE][+-]?\d++)?|{_NON_FINITE})"
_NON_COMMA_DELIMITER = re.compile(r'\d"?[;\t| ]++"?[+-]?\d|"[+-]?\d++,\d++"|^[;\t]|\d;;|\d\t\t')
_COMMA_PAIR = re.compile(r"([+-]?\d++)(?:,(\d++(?:[eE][+-]?\d++)?))?")
_ONLY_NUMBERS = re.compile(r"[\d\s.,;+\-eE\[\]{}]*+")
_COMMENT = r"[ \t]*+(?:#|//|%)"
_TIME_UNIT = re.compile(r"^ ?[mnuµ]?s\b")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))")
_QUOTED_THOUSANDS = re.compile(r'"[+-]?[1-9]\d{0,2}(?:,\d{3})++(?:\.\d++)?"')
_PLACEHOLDER = "\0"
_SAMPLED_CHARACTERS = 20_000
_BATCH_ROWS = 4096

type _NumberedLines = list[tuple[int, str]]


@dataclass(frozen=True)
class LogRows:
    """The numeric rows of a log. `names` has a name for each column, or "" if it has none."""

    values: F64
    names: tuple[str, ...]
    line_numbers: I64
    comments: tuple[str, ...]
    """The non-blank lines that are not rows."""
    gaps: tuple[Gap, ...] = ()
    arrivals_s: F64 | None = None
    """Each row's time-of-day prefix relative to the first row's, if all rows have one."""


def parse_log_rows(text: str, path: Path, has_channels: bool) -> LogRows:
    """Parse the rows of `text`. With `has_channels`, an ambiguous comma is a column delimiter."""
    text = text.replace(_PLACEHOLDER, "")
    if not text.isascii():
        text = _THOUSANDS_SPACE.sub("", text).replace("\u2212", "-").replace("\u00a0", " ")
    timestamped_text = text = _MARKUP.sub("", text) if "\x1b" in text or "<" in text else text
    text, timestamp_count = _LEADING_TIMESTAMP.subn("", text) if ":" in text else (text, 0)
    lines = _sample_lines(text)
    # A spreadsheet quotes "1,003". In a file with decimal points, that comma is a thousands separator.
    if '"' in text and 2 * sum(bool(re.search(r"\d\.\d", line)) for line in lines) > len(lines):
        text = _QUOTED_THOUSANDS.sub(lambda cell: cell[0][1:-1].replace(",", ""), text)
        lines = _sample_lines(text)
    has_commas = _has_commas_in_numbers(lines, path, has_channels)
    number_pattern = _NUMBER_WITH_COMMAS if has_commas else _PLAIN_NUMBER
    token = re.compile(rf"(?<![\w.]){number_pattern}(?![\d.]|(?<=[A-Za-z])[A-Za-z])")
    delimiter = re.compile(r"[;\t|]|(?<![\d]),|,(?!\d)" if has_commas else r"[;\t|,]")
    templates = Counter(_build_template(token.sub(_PLACEHOLDER, line), delimiter) for line in lines)
    del templates[()]
    if not templates:
        raise InputError(f"{path} is text with no samples in it. Write one decimal number per line.")
    template = max(templates, key=lambda cells: (templates[cells], -len("".join(cells).replace(_PLACEHOLDER, ""))))
    if any(":".join(3 * _PLACEHOLDER) in cell for cell in template):
        text, timestamp_count = _INNER_TIMESTAMP.subn("", text)
        if timestamp_count:
            rows = parse_log_rows(text, path, has_channels)
            return replace(rows, arrivals_s=_parse_arrivals_s(timestamped_text, rows.line_numbers))
    width = "".join(template).count(_PLACEHOLDER)
    if width > MAX_COLUMNS or (width > 8 and not has_channels and not _has_header(lines, width)):
        return _parse_printed_array(text, token, path)

    values, line_numbers, non_rows = _match_rows(text, _compile_row_pattern(template, number_pattern), path, has_commas)
    gaps = find_reported_gaps(row for row in non_rows if line_numbers[0] < row[0] < line_numbers[-1])
    gap_lines = {gap.line for gap in gaps}
    _report_skipped_lines([(number, line) for number, line in non_rows if number not in gap_lines], line_numbers, path)
    names = _find_column_names(template, [line for number, line in non_rows if number < line_numbers[0]], delimiter)
    arrivals_s = _parse_arrivals_s(timestamped_text, line_numbers) if timestamp_count else None
    return LogRows(values, names, line_numbers, tuple(line for _, line in non_rows), tuple(gaps), arrivals_s)


def _parse_arrivals_s(text: str, line_numbers: I64) -> F64 | None:
    lines = text.split("\n")
    return parse_timestamps_s([lines[number - 1] for number in line_numbers])


def _has_header(lines: list[str], width: int) -> bool:
    return any(len(re.findall(r"[^\W\d_]\w*", line)) >= width for line in lines[:50])


def _sample_lines(text: str) -> list[str]:
    """Return complete lines from the start, middle and end of `text`, without comments."""
    char_count, midpoint = _SAMPLED_CHARACTERS, len(text) // 2
    if len(text) <= 3 * char_count:
        lines = text.split("\n")
    else:
        lines = text[:char_count].split("\n")[:-1] or [text[:char_count]]
        lines += text[midpoint : midpoint + char_count].split("\n")[1:-1] + text[-char_count:].split("\n")[1:]
    return [line.strip(" ") for line in lines if line.strip() and not re.match(_COMMENT, line)]


def _has_commas_in_numbers(lines: list[str], path: Path, has_channels: bool) -> bool:
    """Return whether a comma between digits belongs to the number, instead of delimiting columns."""
    numeric_lines = [line for line in lines if re.search(r"\d", line)]
    matches = [match for line in numeric_lines if (match := _COMMA_PAIR.fullmatch(line.strip(" ;\t")))]
    pairs = [match for match in matches if match[2]]
    if not pairs or len(matches) < 0.8 * len(numeric_lines):
        delimited_count = sum(bool(_NON_COMMA_DELIMITER.search(line)) for line in numeric_lines)
        has_labelled_decimal = any(re.search(r"[:=] *-0,\d", line) for line in numeric_lines)
        return has_labelled_decimal or 2 * delimited_count > len(numeric_lines)

    # A line such as 512,498 holds either two integers or one decimal number.
    if any(pair[1] == "-0" for pair in pairs) or 2 * len(pairs) < len(matches):
        return True
    if len(pairs) < 0.95 * len(matches) and all(len(pair[2]) == 3 for pair in pairs):
        return True
    has_header = any(re.fullmatch(r"[^\d,][^,]*, ?[^\d, ][^,]*", line) for line in lines[:50])
    left_values = [float(pair[1]) for pair in pairs]
    if has_header or (len(set(left_values)) > 10 and left_values == sorted(left_values)):
        return False
    is_padded = any(re.match(r"[+-]?0\d", pair[1]) for pair in pairs)
    if not is_padded and (not any(left_values) or any(re.match(r"0\d|.*[eE]", pair[2]) for pair in pairs)):
        return True
    if is_padded or has_channels:
        return False
    raise InputError(
        f"{path}: cannot determine whether {pairs[0][0]!r} is two columns or a number with a decimal "
        "comma. For columns, add a header row or choose a channel; for decimals, use a point."
    )


def _build_template(masked_line: str, delimiter: re.Pattern[str]) -> tuple[str, ...]:
    """Return the line's cells with normalised spaces. A cell without a number becomes empty."""
    cells = [" ".join(cell.split()) if _PLACEHOLDER in cell else "" for cell in delimiter.split(masked_line)]
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def _compile_row_pattern(template: tuple[str, ...], number_pattern: str) -> re.Pattern[str]:
    def build_cell_pattern(cell: str) -> str:
        if not cell:
            return r"[^,;\t|\n]*+"
        # Spaces may be fixed-width padding, so they are optional except between two numbers.
        pattern = ' *+"?+'
        for token in re.findall(rf'{_PLACEHOLDER} (?={_PLACEHOLDER})|[^ "]', cell):
            pattern += " *+" + (f"({number_pattern})" if token[0] == _PLACEHOLDER else re.escape(token))
            pattern += '"?+ ' * (len(token) - 1) + '"?+'
        return pattern + " *+"

    cells = r"[,;\t|]".join(map(build_cell_pattern, template))
    trailing_text_cells = r"(?:[,;\t|] *+(?:[^\W\d_][^,;\t|\n]*+)?)*+"
    return re.compile(rf"^(?!{_COMMENT}){cells}{trailing_text_cells}(?:\n|\Z)", re.MULTILINE)


def _match_rows(text: str, pattern: re.Pattern[str], path: Path, has_commas: bool) -> tuple[F64, I64, _NumberedLines]:
    """Return the values of the lines that match `pattern`, their line numbers, and the other non-blank lines."""
    all_cells = (cell for match in pattern.finditer(text) for cell in match.groups())
    mark = detect_decimal_mark(all_cells) if has_commas and "," in text else None
    batches, line_numbers = [], array("q")
    non_rows: _NumberedLines = []
    line_number, end = 1, 0
    for matches in batched(pattern.finditer(text), _BATCH_ROWS, strict=False):
        for match in matches:
            if match.start() != end:
                non_rows += enumerate(text[end : match.start() - 1].split("\n"), line_number)
                line_number = non_rows[-1][0] + 1
            line_numbers.append(line_number)
            line_number, end = line_number + 1, match.end()
        cells = [cell for match in matches for cell in match.groups()]
        batches.append(_parse_cells(cells, mark, line_numbers[-len(matches) :], path))
    if not batches:
        raise InputError(f"{path} has no lines with a common format. Write one sample per line.")
    non_rows += enumerate(text[end:].split("\n"), line_number)
    non_rows = [(number, line) for number, line in non_rows if line.strip(" \t,;")]
    return np.concatenate(batches), np.array(line_numbers, np.int64), non_rows


def _parse_cells(cells: list[str], mark: DecimalMark | None, line_numbers: Sequence[int], path: Path) -> F64:
    """Return a row for each line number. `nan` and `ovf` give NaN, and an ambiguous number raises."""
    values = parse_numbers(cells, mark).reshape(len(line_numbers), -1)
    for index in np.flatnonzero(np.isnan(values)).tolist():
        if not cells[index].lstrip("+-").isalpha():
            raise build_cell_error(f"{path}, line {line_numbers[index // values.shape[1]]}", cells[index])
    return values


def _find_corrupt_first_row(non_rows: _NumberedLines, first_line: int) -> int | None:
    """Return the line between the header and `first_line`, if it has the header's width and contains a number."""
    cells = {number: re.split(r"[,;\t|]", line) for number, line in non_rows if first_line - 2 <= number < first_line}
    header, row = cells.get(first_line - 2, []), cells.get(first_line - 1, [])
    matches_header = len(header) == len(row) > 1 and not any(map(is_number, header))
    return first_line - 1 if matches_header and any(map(is_number, row)) else None


def _report_skipped_lines(non_rows: _NumberedLines, line_numbers: I64, path: Path) -> None:
    """Warn about lines that may be corrupt samples, or raise if there are many. Titles and comments are ignored."""
    corrupt_line = _find_corrupt_first_row(non_rows, int(line_numbers[0]))
    skipped_lines = [
        (number, line)
        for number, line in non_rows
        if number == corrupt_line
        or (not re.match(_COMMENT, line) and (number > line_numbers[0] or _ONLY_NUMBERS.fullmatch(line)))
    ]
    with_digits = [(number, line) for number, line in skipped_lines if re.search(r"\d", line)]
    only_numbers = [(number, line) for number, line in with_digits if _ONLY_NUMBERS.fullmatch(line.replace('"', ""))]
    if len(only_numbers) > 2 + line_numbers.size / 100 or len(with_digits) > line_numbers.size / 4:
        number, line = (only_numbers or with_digits)[0]
        raise InputError(
            f"{path} has {len(with_digits):,} line(s) with numbers that do not match the format of its "
            f"{line_numbers.size:,} rows, such as line {number}: {line[:60]!r}. A sample log needs the same "
            "columns of decimal numbers on every line."
        )
    if skipped_lines:
        number, line = skipped_lines[0]
        warn_input(
            f"{path}: skipped {len(skipped_lines):,} line(s) that are not samples, first line {number}: {line[:60]!r}."
        )


def _find_column_names(template: tuple[str, ...], preamble: list[str], delimiter: re.Pattern[str]) -> tuple[str, ...]:
    """Name each column from the last header line in `preamble`, or else from the label in its cell."""
    cell_indexes = [index for index, cell in enumerate(template) for _ in range(cell.count(_PLACEHOLDER))]
    is_space_delimited = len(template) < len(cell_indexes)
    indexes = range(len(cell_indexes)) if is_space_delimited else cell_indexes
    for line in reversed(preamble[-3:]):
        line = line.lstrip("#/% ")
        header = re.split(r"\s+(?![(\[])", line.strip()) if is_space_delimited else delimiter.split(line)
        if len(header) > indexes[-1] and not any(re.search(r"[:=]|^\W*\d", cell) for cell in header):
            return tuple(normalize_column_name(header[index]) for index in indexes)
    return tuple(
        normalize_column_name(_TIME_UNIT.sub("", prefix) + " " + "".join(_TIME_UNIT.findall(suffix)))
        for cell in template
        for prefix, suffix in pairwise(cell.split(_PLACEHOLDER))
    )


def _has_leading_counter(rows: list[list[str]], path: Path) -> bool:
    """Return whether the first cells increase and the second cells do not, and warn if so."""
    values = parse_numbers([cell for row in rows if len(row) > 1 for cell in row[:2]], ".").reshape(-1, 2)
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 16:
        return False
    counter_steps, sample_steps = np.diff(values, axis=0).T
    if np.mean(counter_steps > 0) < 0.95 or np.mean(sample_steps > 0) > 0.8:
        return False
    gap_count = np.count_nonzero(counter_steps > 1.5 * np.median(counter_steps))
    warn_input(
        f"{path}: the first number of each line is a counter or a timestamp, and was ignored."
        + f" Its {gap_count:,} gap(s) were not filled, which distorts the rhythm there." * bool(gap_count)
    )
    return True


def _parse_printed_array(text: str, token: re.Pattern[str], path: Path) -> LogRows:
    """Parse one channel that has many consecutive samples on each line."""
    lines = text.split("\n")
    rows = {
        number: cells
        for number, line in enumerate(lines, 1)
        if _ONLY_NUMBERS.fullmatch(line) and (cells := token.findall(line))
    }
    if not rows:
        raise InputError(f"{path} has over {MAX_COLUMNS} columns. Write one sample per line.")
    warn_input(f"{path} has many numbers on a line. They were read as one channel, in order.")
    start = int(_has_leading_counter(list(rows.values()), path))
    cells = [cell for row in rows.values() for cell in row[start:]]
    line_numbers = [number for number, row in rows.items() for _ in row[start:]]
    comments = tuple(line for line in lines if not _ONLY_NUMBERS.fullmatch(line))
    values = _parse_cells(cells, detect_decimal_mark(cells), line_numbers, path)
    return LogRows(values, ("",), np.array(line_numbers), comments)
