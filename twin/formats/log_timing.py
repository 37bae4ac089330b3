"""The sample rate of a text log, from a declaration in it or from its timestamps."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from twin.core.arrays import F64, I64
from twin.core.errors import InputError
from twin.core.numbers import parse_number
from twin.core.text import warn_input

MIN_RATE_HZ = 100
MAX_RATE_HZ = 384_000
MAX_FILLED_SAMPLES = 2**26

_UNITS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1e-6: "us usec micros microsecond microseconds",
    1e-9: "ns nanos nanosecond nanoseconds",
}
_TIME_WORDS = {"t", "time", "times", "timestamp", "stamp", "elapsed", "zeit", "temps", "tiempo"}

# The range spans less than a factor of 1000, so at most one time unit fits.
_LIKELY_RATES_HZ = (400, 97_000)

_VALUE = r"(?P<number>\d[\d.,' ]*?)\s*(?P<unit>k?(?:hz|sps|s/s)\b|k\b|(?=[,;]?\s+[^\W\d]|[\s\",;]*$))"
_RATE_DECLARATIONS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?:sampl[a-z]*[ _-]?(?:rate|freq[a-z]*|at)|\b(?:fs|sr|rate_(?=k?hz))|(?:^|[^\w ]) *rate)"
        r"[ _(\[]*(?P<key_unit>k?hz)?[)\]]?[\s\":=,;]*" + _VALUE,
        r"(?:^\W*|@ *)(?P<key_unit>)(?=[\d.,]+ *k?hz\W*$)" + _VALUE,
    )
]


def validate_rate(rate_hz: float, path: Path, rate_option: str) -> float:
    """Return `rate_hz`, or raise if it is out of range. `rate_option` names the option that sets it."""
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{path}: a sampling rate of {rate_hz:g} Hz is outside {MIN_RATE_HZ} to "
            f"{MAX_RATE_HZ:,} Hz. Give it in hertz with {rate_option}."
        )
    return rate_hz


def round_rate_hz(rate_hz: float, relative_tolerance: float) -> float:
    """Round an estimated rate to 100 Hz, or else to 1 Hz, if that is within `relative_tolerance`."""
    candidates_hz = (round(rate_hz, -2), round(rate_hz, 0), rate_hz)
    return next(rounded_hz for rounded_hz in candidates_hz if abs(rounded_hz - rate_hz) <= rate_hz * relative_tolerance)


def parse_declared_rates_hz(comments: Iterable[str]) -> set[float]:
    """Return every rate declared in `comments`, as in `# rate_hz = 5000` or `Fs: 4 kHz`."""
    rates = set()
    for line in set(comments):
        match = next(filter(None, (pattern.search(line[:300]) for pattern in _RATE_DECLARATIONS)), None)
        if not match:
            continue
        scale = 1000 if "k" in f"{match['key_unit']}{match['unit']}".lower() else 1
        number = match["number"].rstrip(",. ")
        # 44,100 can be parsed in two ways, and only one is a valid rate.
        interpretations = [parse_number(number, "."), parse_number(number, ",")]
        values = [round(scale * value, 6) for value in interpretations if value is not None]
        valid_values = [value for value in values if MIN_RATE_HZ <= value <= MAX_RATE_HZ]
        rates.update((valid_values or values)[:1])
    return rates


def parse_time_unit_s(name: str) -> float | None:
    words = set(name.split("_"))
    return next((unit for unit, spellings in _UNITS.items() if words & set(spellings.split())), None)


def is_time_name(name: str) -> bool:
    return bool(_TIME_WORDS.intersection(name.split("_"))) or parse_time_unit_s(name) is not None


def is_increasing(column: F64) -> bool:
    """Return whether `column` almost never decreases, as a clock or a counter does and audio does not."""
    steps = np.diff(column)
    return bool(steps.size >= 4 and np.mean(steps < 0) < 0.002 and np.mean(steps > 0) > 0.01)


def fit_sample_grid(
    timestamps: F64, name: str, line_numbers: I64, path: Path, rate_option: str
) -> tuple[float, I64] | None:
    """Return the rate and each sample's index on the uniform grid, or None if the time unit is unknown."""
    steps = np.diff(timestamps)
    # A 32-bit counter of microseconds wraps after 72 minutes.
    steps[(steps < -(2**31)) & (steps > -(2**32))] += 2**32
    if (steps < 0).any():
        raise InputError(
            f"{path}, line {line_numbers[np.argmax(steps < 0) + 1]}: the time goes back, as after a "
            f"reset. Split the file there. Or give the rate with {rate_option} to ignore the timestamps."
        )
    if not steps.any():
        return None
    elapsed = np.concatenate([[0.0], np.cumsum(steps)])
    counts, period = _count_periods(steps, elapsed)
    unit_s = parse_time_unit_s(name) or _infer_time_unit_s(period, name, path)
    if unit_s is None:
        return None
    rate_hz = validate_rate(1 / (period * unit_s), path, rate_option)
    if not counts.sum() < MAX_FILLED_SAMPLES:
        raise InputError(
            f"{path}, line {line_numbers[np.argmax(steps) + 1]}: the time jumps by "
            f"{steps.max() * unit_s:g} s, over the limit of {MAX_FILLED_SAMPLES:,} samples. Split the file there."
        )
    indexes = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    if indexes[-1] > steps.size:
        warn_input(
            f"{path}: the timestamps show {np.count_nonzero(counts > 1):,} gap(s), the longest "
            f"{1000 * steps.max() * unit_s:.3g} ms before line {line_numbers[np.argmax(steps) + 1]}. "
            f"The {indexes[-1] - steps.size:,} missing samples were linearly interpolated."
        )
    max_deviation = float(np.abs(elapsed - indexes * period).max())
    if max_deviation > 2 * period and max_deviation * unit_s > 0.01:
        warn_input(
            f"{path}: the timestamps deviate by up to {1000 * max_deviation * unit_s:.0f} ms from a uniform "
            f"{rate_hz:.6g} Hz. The samples were treated as uniformly spaced."
        )
    return round_rate_hz(rate_hz, 2 * min(max_deviation, period) / elapsed[-1] + 1e-9), indexes


def _count_periods(steps: F64, elapsed: F64) -> tuple[F64, float]:
    """Return how many sampling periods each step spans, and the period."""
    median_step = float(np.median(steps[steps > 0]))
    gaps = steps > 1.5 * median_step
    # Steps that alternate between 1 and 2 ticks, or 0 and 1, come from a coarse clock.
    if gaps.mean() > 0.1 or not steps.all():
        gaps = steps > 2.5 * median_step
    is_drifting = np.abs(elapsed - np.linspace(0, elapsed[-1], elapsed.size)).max() > median_step
    is_uniform_between_gaps = gaps.mean() < 0.01 and np.ptp(steps[~gaps]) < median_step / 4
    counts = np.ones(steps.size)
    if is_drifting or is_uniform_between_gaps:
        counts[gaps] = np.rint(steps[gaps] / steps[~gaps].mean())
    # A clock that ticks more slowly than the sample rate is exact only at the samples where it ticks.
    ticks = np.flatnonzero(steps)
    span = slice(None) if steps.all() or ticks.size < 2 else slice(ticks[0] + 1, ticks[-1] + 1)
    return counts, float(steps[span].sum() / counts[span].sum())


def _infer_time_unit_s(period: float, name: str, path: Path) -> float | None:
    # A step of 1 may be a row index as well as a millisecond.
    if abs(period - 1) < 1e-9:
        return None
    low_hz, high_hz = _LIKELY_RATES_HZ
    for unit_s, spellings in _UNITS.items():
        if low_hz * period * unit_s <= 1 <= high_hz * period * unit_s:
            unit = spellings.split()[0]
            warn_input(
                f"{path}: the column {name or 'with increasing values'} was read as time in {unit}, which "
                f"gives {1 / (period * unit_s):.6g} Hz. Name it time_{unit} to confirm that."
            )
            return unit_s
    return None
