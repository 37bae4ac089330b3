"""The time-of-day prefix that a serial monitor or a phone adds to each line of a log.

It is the line's arrival time, not its sampling time. Lines arrive in bursts, so the timestamps
give only a mean rate.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from twin.core.arrays import F64
from twin.core.text import warn_input
from twin.formats.log_timing import round_rate_hz

_TIME = r"(\d\d?):(\d\d?):(\d\d?)(?:[.:](\d++))?"
_DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4},?[T _])?"
_TIME_SUFFIX = r"(?: ?[AaPp][Mm]\b|Z|[+-]\d\d:\d\d\b)?"
# Zephyr's [00:00:01.234,567] and Python's 10:00:01,234 contain a comma.
LEADING_TIMESTAMP = (
    rf'^[ \t]*+["\[(<]?{_DATE}{_TIME}(?:,\d{{3}}(?=\]| +[^\s,;]))?{_TIME_SUFFIX}'
    r'["\])>]?(?: *+-?>|:(?= ))?'
)
_TIMESTAMP = re.compile(rf"(?<![\d:]){_TIME}(?:,(\d{{3}})(?=\]| +[^\s,;]))?")
_HALF_DAY_S = 12 * 3600
_MIN_BURSTS = 4
_MAX_BURST_INTERVAL_S = 0.25


def parse_timestamps_s(lines: Sequence[str]) -> F64 | None:
    """Return each line's timestamp in seconds after the first, or None if any line has none."""
    matches = [_TIMESTAMP.search(line, 0, 60) for line in lines]
    timestamps = [match.groups("") for match in matches if match]
    if not timestamps or len(timestamps) < len(lines):
        return None
    integer_s = np.array([3600 * int(h) + 60 * int(m) + int(s) for h, m, s, _, _ in timestamps], float)
    digits = [fraction or after_comma or "0" for *_, fraction, after_comma in timestamps]
    # A script may print the milliseconds without zero padding, in which case .5 is 5 ms.
    interpretations = [[float("." + fraction) for fraction in digits]]
    if max(map(len, digits)) == 3:
        interpretations.append([int(fraction) / 1000 for fraction in digits])
    candidates = (np.diff(integer_s + fractions_s) for fractions_s in interpretations)
    steps_s = min(candidates, key=lambda steps: np.sum(steps < 0))
    # The time wraps at midnight, and at one o'clock on a 12-hour clock.
    is_wrapped = steps_s < -_HALF_DAY_S / 2
    steps_s[is_wrapped] %= _HALF_DAY_S
    return np.concatenate([[0.0], np.cumsum(steps_s)])


def estimate_arrival_rate_hz(times_s: F64, path: Path) -> float | None:
    """Return the mean arrival rate of the rows, or None if `times_s` has too few distinct values or decreases."""
    # The last row of a burst was sampled just before its timestamp. The first burst may be a backlog.
    rows = np.flatnonzero(np.diff(times_s))[1:]
    if rows.size < _MIN_BURSTS or (np.diff(times_s) < -1).any():
        return None
    burst_times_s, steps_s = times_s[rows], np.diff(times_s[rows])
    # After a stall, the buffered rows catch up with the fitted line. After a loss, the offset remains.
    period_s = float(np.polyfit(rows, burst_times_s, 1)[0])
    max_step_s = max(_MAX_BURST_INTERVAL_S, 3 * float(np.median(steps_s)))
    pauses = steps_s > max_step_s
    if pauses.any() and np.count_nonzero(~pauses) >= _MIN_BURSTS:
        was_buffered = np.diff(rows)[pauses].sum() * period_s > steps_s[pauses].sum() / 2
        if not was_buffered:
            warn_input(
                f"{path}: its timestamps pause {np.count_nonzero(pauses)} time(s), first at "
                f"{burst_times_s[np.argmax(pauses)]:.2f} s, for {steps_s[pauses].sum():.2f} s in total. The "
                "pauses were not filled, which distorts the heart rhythm there."
            )
            burst_times_s = np.concatenate([[0], np.cumsum(steps_s[~pauses])])
            rows = np.concatenate([[0], np.cumsum(np.diff(rows)[~pauses])])
            period_s = float(np.polyfit(rows, burst_times_s, 1)[0])
    if period_s <= 0:
        return None
    scatter_s = float(np.std(burst_times_s - rows * period_s))
    return round_rate_hz(1 / period_s, min(2 * scatter_s / np.ptp(burst_times_s), 0.02) + 1e-4)
