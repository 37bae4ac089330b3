"""Reads a measured frequency response from a file, and interpolates it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twin.acoustics.response import load_response
from twin.core.arrays import C128, F64
from twin.core.errors import InputError
from twin.core.text import warn_input
from twin.formats.tables import Table, normalize_column_name, read_table

MIN_GAIN_DB = -200.0
MAX_GAIN_DB = 100.0
_PHASE_POINTS = 1 << 16
_FREQUENCY_COLUMNS = ("frequency_hz", "frequency", "freq_hz", "freq", "f_hz", "f_khz", "hz", "khz")
_FREQUENCY_WORDS = {"frequency", "freq", "hz", "khz"}
_LOSS_WORDS = {"loss", "tl", "il", "attenuation", "atten", "att"}
_LEVEL_WORDS = {"spl", "dbspl", "dba", "dbc", "dbfs", "dbv", "dbu", "dbm", "level", "lp", "leq"}
_GAIN_WORDS = {"gain", "transfer", "transmission", "ratio"}
_HEART_BAND_HZ = np.geomspace(20, 400, 64)
# Above the resonance gain of any chest piece, and below any measured sound pressure level.
_MAX_PLAUSIBLE_GAIN_DB = 45.0


@dataclass(frozen=True, eq=False)
class TabulatedResponse:
    """Interpolates gain and unwrapped phase; both are constant outside `band_hz`."""

    frequency_hz: F64
    gain_db: F64
    phase_hz: F64
    phase_rad: F64

    @property
    def band_hz(self) -> tuple[float, float]:
        return float(self.frequency_hz[0]), float(self.frequency_hz[-1])

    def __call__(self, frequency_hz: F64) -> C128:
        gain_db = _interpolate_gain_db(frequency_hz, self.frequency_hz, self.gain_db)
        phase_rad = np.interp(frequency_hz, self.phase_hz, self.phase_rad)
        return np.asarray(10 ** (gain_db / 20) * np.exp(1j * phase_rad), np.complex128)


def read_response(path: Path) -> TabulatedResponse:
    """Read the JSON output of `twin identify`, or a table. A table without phase is taken as minimum-phase."""
    phase_rad: F64 | None
    is_level = False
    if path.suffix.lower() == ".json":
        response = load_response(path)
        frequency_hz = response.frequency_hz
        gain_db, phase_rad = _to_decibels(response.transfer), np.angle(response.transfer)
    else:
        table = read_table(path, expected_columns=_FREQUENCY_COLUMNS)
        frequency_hz, gain_db, phase_rad, is_level = _parse_columns(table)
    sort_indexes = np.argsort(frequency_hz)
    frequency_hz, gain_db = frequency_hz[sort_indexes], gain_db[sort_indexes]
    if frequency_hz.size < 2 or frequency_hz[0] < 0 or not np.diff(frequency_hz).all():
        raise InputError(
            f"{path} needs at least two frequencies, with no negative or duplicate values. "
            "Keep one row for each frequency."
        )
    if is_level:
        peak_db = float(_interpolate_gain_db(_HEART_BAND_HZ, frequency_hz, gain_db).max())
        gain_db = gain_db - peak_db
        warn_input(
            f"{path} holds a level, not a gain. It was normalised: its highest value from 20 to "
            f"400 Hz, {peak_db:.1f} dB, is taken as a gain of 0 dB, so the path's own loss is "
            "not included. To include it, subtract the level measured without the path, and name the column gain_db."
        )
    elif _MAX_PLAUSIBLE_GAIN_DB < gain_db.max() <= MAX_GAIN_DB:
        warn_input(
            f"{path} has a gain of {gain_db.max():.1f} dB, which is implausible for a chest piece. If it is a "
            "sound pressure level, name the column level_db."
        )
    if gain_db.max() > MAX_GAIN_DB:
        raise InputError(
            f"{path} has a gain of {gain_db.max():g} dB, above the limit of {MAX_GAIN_DB:g}. "
            "Give the ratio of output to input, not a sound pressure level."
        )
    gain_db = np.maximum(gain_db, MIN_GAIN_DB)
    if phase_rad is None:
        return TabulatedResponse(frequency_hz, gain_db, *_compute_minimum_phase(frequency_hz, gain_db))
    phase_hz, phase_rad = frequency_hz, np.unwrap(phase_rad[sort_indexes])
    if phase_hz[0] > 0:
        # A real system's phase at 0 Hz is an integer multiple of π.
        phase_hz = np.append(0.0, phase_hz)
        phase_rad = np.append(np.pi * np.round(phase_rad[0] / np.pi), phase_rad)
    return TabulatedResponse(frequency_hz, gain_db, phase_hz, phase_rad)


def _parse_columns(table: Table) -> tuple[F64, F64, F64 | None, bool]:
    """Return (frequency_hz, gain_db, phase_rad, is_level), converted from the units in the header."""
    words = [set(normalize_column_name(name).split("_")) for name in table.header or _infer_header(table)]

    def find_columns(*keywords: str) -> list[int]:
        return [index for index, column_words in enumerate(words) if column_words.intersection(keywords)]

    frequency_index = next(iter(find_columns(*_FREQUENCY_WORDS, "omega")), 0)
    if frequency_index in find_columns("time", "timestamp", "t", "ms") and frequency_index not in find_columns("hz"):
        raise InputError(
            f"{table.path} is a time series, not a frequency response. Give a table of frequency_hz and "
            "gain_db, or measure the path from two recordings with `twin identify`."
        )
    hz_per_unit = 1000 if "khz" in words[frequency_index] else 1 / (2 * np.pi) if "rad" in words[frequency_index] else 1
    frequency_hz = table.parse_column(frequency_index) * hz_per_unit
    decibel_columns = [n for n in find_columns("db", *_LEVEL_WORDS - {"level"}) if n != frequency_index]
    decibel_columns.sort(key=lambda n: not words[n] & (_GAIN_WORDS | _LOSS_WORDS))
    if decibel_columns:
        gain_db, is_level = _parse_decibel_column(table, decibel_columns, words[decibel_columns[0]])
    elif linear_columns := find_columns("linear", "ratio", "lin"):
        gain_db, is_level = _to_decibels(table.parse_column(linear_columns[0])), False
        gain_db *= 0.5 if "power" in words[linear_columns[0]] else 1
        gain_db *= -1 if words[linear_columns[0]] & _LOSS_WORDS else 1
    else:
        raise InputError(
            f"{table.path} has no gain with a unit among its columns ({', '.join(table.header)}). "
            "Name that column gain_db, loss_db, level_db or gain_linear."
        )
    if not (phase_columns := find_columns("phase", "angle", "deg", "degrees")):
        return frequency_hz, gain_db, None, is_level
    in_radians = words[phase_columns[0]] & {"rad", "radians"}
    phase_rad = table.parse_column(phase_columns[0]) * (1 if in_radians else np.pi / 180)
    # Room EQ Wizard writes a column of zeros for a measurement that has no phase.
    return frequency_hz, gain_db, None if is_level and not phase_rad.any() else phase_rad, is_level


def _parse_decibel_column(table: Table, columns: list[int], words: set[str]) -> tuple[F64, bool]:
    values_db = table.parse_column(columns[0])
    gain_or_loss_words = words & (_GAIN_WORDS | _LOSS_WORDS)
    if len(columns) > 1 and not gain_or_loss_words:
        warn_input(
            f"{table.path} has {len(columns)} columns in decibels, and the first, "
            f"{table.header[columns[0]]!r}, was used. Rename the intended column to gain_db."
        )
    if words & _LOSS_WORDS:
        if values_db.max() <= 0 > values_db.min():
            warn_input(
                f"{table.path}: every loss is negative, which is a gain of up to "
                f"{-values_db.min():.1f} dB. If the path attenuates, name the column gain_db."
            )
        return -values_db, False
    return values_db, not gain_or_loss_words and bool(words & _LEVEL_WORDS or values_db.max() > _MAX_PLAUSIBLE_GAIN_DB)


def _infer_header(table: Table) -> list[str]:
    """Infer the column names of a `table` without a header from its comment lines."""
    comment_words = set(normalize_column_name(" ".join(table.comments)).split("_"))
    values = table.parse_column(1)
    names = ["frequency_khz" if "khz" in comment_words and "hz" not in comment_words else "frequency_hz", "db"]
    if comment_words & (_LOSS_WORDS - {"il", "att"}) and values.min() >= 0:
        names[1] = "loss_db"
    elif comment_words & {"spl", "dbspl", "dbfs", "dbv", "dbu"}:
        names[1] = "level_db"
    elif "linear" in comment_words and "db" not in comment_words and values.min() >= 0:
        names[1] = "gain_linear"
    names += ["phase_rad" if comment_words & {"rad", "radians"} else "phase_deg"][: table.width - 2]
    # Values that are all non-negative could equally be a loss or a linear ratio.
    is_ambiguous = names[1] == "db" and 0 <= values.min() < values.max() <= _MAX_PLAUSIBLE_GAIN_DB
    if is_ambiguous or names[:2] != ["frequency_hz", "db"]:
        warn_input(
            f"{table.path} has no header, and was read as "
            f"{', '.join(names).replace(' db', ' gain_db')}. Add a header to confirm that, or to "
            "specify loss_db, level_db or gain_linear."
        )
    return names


def _to_decibels(gain: F64 | C128) -> F64:
    return np.asarray(20 * np.log10(np.maximum(np.abs(gain), 10 ** (MIN_GAIN_DB / 20))))


def _interpolate_gain_db(query_hz: F64, frequency_hz: F64, gain_db: F64) -> F64:
    """Interpolate linearly on a Bode plot, so that a few corner frequencies describe a response."""
    return np.asarray(np.interp(np.log(query_hz + 1e-3), np.log(frequency_hz + 1e-3), gain_db))


def _compute_minimum_phase(frequency_hz: F64, gain_db: F64) -> tuple[F64, F64]:
    """Return (frequency_hz, phase_rad) of the minimum-phase response, by folding the real cepstrum."""
    grid_hz = np.linspace(0, 4 * frequency_hz[-1], _PHASE_POINTS + 1)
    cepstrum = np.fft.irfft(_interpolate_gain_db(grid_hz, frequency_hz, gain_db) * np.log(10) / 20)
    cepstrum[_PHASE_POINTS:] = 0
    return grid_hz, 2 * np.fft.rfft(cepstrum).imag
