"""The columns and units of a current trace in a table: PPK2, Joulescope, Otii or generic.

    Timestamp(ms),Current(uA),D0-D7                      Nordic's Power Profiler
    # time,JS220-001234.i,JS220-001234.v                 Joulescope's waveform, in s, A and V
    #time,current,voltage,power,charge,energy            Joulescope's statistics
    "Timestamp","Value"                                  Otii, in "Main current - Arc.csv"
    "Wall-clock time (UTC)","Arc Main Current (A)"       Otii, in one file

The unit of current is never guessed: the header states it, or is one of the above.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.core.text import is_text, open_input, warn_input
from twin.formats.table_parser import NumericTable

_TIME_SCALES_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_CURRENT_SCALES_MA = {"a": 1e3, "ma": 1.0, "ua": 1e-3, "na": 1e-6}
_VOLTAGE_SCALES_V = {"v": 1.0, "mv": 1e-3}
_UNIT_SYMBOLS = {"milli": "m", "micro": "u", "nano": "n", "sec(ond)?s?$": "s", "amp(ere)?s?$": "a", "volts?$": "v"}
_SEPARATED_PREFIX = re.compile(
    r"(?<![^\W_])([munpk]|milli|micro|nano|pico|kilo)[ _-]+(?=(?:[asv]|(?:amp|sec|volt)\w*)\W*$)"
)
# A scale factor, as in "(10 mA)", or a prefix lost in transcoding, as in "(?A)".
_UNKNOWN_SCALE = re.compile(r"(?:[(\[]\W*x?\W*\d[\d.,e^*x -]*|\?)(?=[a-z]+\W*$)")
_STATISTIC_WORDS = {"min", "max", "std", "peak", "limit"}
_TIME_WORDS = {"time", "timestamp", "t"}
_JOULESCOPE_HEADER = re.compile(r"\s*#\s*(time,\S+\.[ivp]\b|(time,)?current,voltage,power)")
_JOULESCOPE_UNITS = {"time": "s", "i": "a", "current": "a", "v": "v", "voltage": "v"}


class TraceChunk(NamedTuple):
    """A chunk of a trace. A lost sample is NaN."""

    time_s: F64
    current_ma: F64
    voltage_v: F64 | None
    fraction_read: float


class _Column(NamedTuple):
    position: int
    scale: float


def read_trace_table(path: Path, file: BinaryIO, rate_hz: float | None) -> tuple[str, Iterator[TraceChunk]]:
    """Return the instrument's name and the samples. `rate_hz` is used if the table has no time column."""
    if not is_text(file.read(4096)):
        raise InputError(
            f"{path} is not a supported current trace. Use a .ppk2 or .jls file, or export the trace as CSV."
        )
    file.seek(0)
    table = NumericTable(path, file)
    tool, names = _identify_instrument(path, table)
    currents = _find_columns(names, _CURRENT_SCALES_MA, {"current", "i"})
    if not currents:
        header = f"Its header is {table.header_line[:100]!r}" if table.header_line else "It has no header"
        raise InputError(f"{path} has no current column with a unit. {header}. Add one such as: time (s),current (mA)")
    if len(currents) > 1:
        warn_input(f"{path} has {len(currents)} current columns, and {table.header[currents[0].position]!r} was read.")
    date_column = table.date_column
    times = _find_columns(names, _TIME_SCALES_S, _TIME_WORDS) if date_column is None else [_Column(date_column, 1)]
    if not times and any(_TIME_WORDS.intersection(words) for words in names):
        raise InputError(f"{path} has a column of time without a unit. Add one to the header, as in: time (ms)")
    if not times and rate_hz is None:
        raise InputError(f"{path} has no time column. Export it with timestamps, or set its sample rate with --rate.")
    voltages = _find_columns(names, _VOLTAGE_SCALES_V, {"voltage"})
    columns = currents[:1] + times[:1] + voltages[:1]

    def iter_samples() -> Iterator[TraceChunk]:
        row_count, size_bytes = 0, max(1, path.stat().st_size)
        for values in table.iter_columns([column.position for column in columns]):
            values *= [column.scale for column in columns]
            time_s = values[:, 1] if times else (row_count + np.arange(len(values))) / (rate_hz or 1)
            row_count += len(values)
            yield TraceChunk(time_s, values[:, 0], values[:, -1] if voltages else None, file.tell() / size_bytes)

    return tool, iter_samples()


def _identify_instrument(path: Path, table: NumericTable) -> tuple[str, list[list[str]]]:
    """Return the instrument's name, and the words of each column name with any implied unit appended."""
    names = [_split_words(name) for name in table.header]
    if _JOULESCOPE_HEADER.match(table.header_line):
        return "Joulescope", [[*words, _JOULESCOPE_UNITS.get(words[-1], "")] if words else [] for words in names]
    if names == [["timestamp"], ["value"]]:
        if "current" in _split_words(path.stem):
            return "Otii", [["s"], ["a"]]
        raise InputError(
            f"{path} looks like one channel of an Otii export, and its file name does not contain "
            "'current'. Use 'Main current - Arc.csv', or add the units to the header."
        )
    if "Current(uA)" in table.header:
        return "PPK2", names
    return "Otii" if any(words[1:3] == ["main", "current"] for words in names) else "table", names


def _split_words(name: str) -> list[str]:
    # U+FFFD is a µ that was lost in transcoding.
    name = _SEPARATED_PREFIX.sub(r"\1", re.sub("[\u00b5\u03bc\ufffd]", "u", name.lower()))
    return re.findall(r"[^\W_]+", _UNKNOWN_SCALE.sub(" unknown", name))


def _find_columns(names: list[list[str]], scales: dict[str, float], keywords: set[str]) -> list[_Column]:
    """Return the best-ranked columns with a unit in `scales`: a main channel first, then those with `keywords`."""
    columns_by_rank: dict[tuple[bool, bool], list[_Column]] = {}
    for position, words in enumerate(names):
        unit = "".join(words[-1:])
        for pattern, symbol in _UNIT_SYMBOLS.items():
            unit = re.sub(pattern, symbol, unit)
        if unit in scales and _STATISTIC_WORDS.isdisjoint(words):
            rank = "main" not in words, keywords.isdisjoint(words)
            columns_by_rank.setdefault(rank, []).append(_Column(position, scales[unit]))
    return columns_by_rank[min(columns_by_rank)] if columns_by_rank else []


def read_otii_voltage_v(current_path: Path) -> float | None:
    """Return the median of the first rows of the voltage file that Otii writes beside `current_path`."""
    path = current_path.with_name(current_path.name.replace("current", "voltage"))
    if path != current_path:
        with suppress(InputError), open_input(path) as file:
            voltage_v = next(NumericTable(path, file).iter_columns([1]))
            voltage_v = voltage_v[np.isfinite(voltage_v)]
            return float(np.median(voltage_v)) if voltage_v.size else None
    return None
