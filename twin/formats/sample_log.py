"""Interpretation of a sample log: its audio columns, sample rate and full scale."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from twin.core.arrays import F64, I64
from twin.core.errors import InputError
from twin.core.text import read_text, warn_input
from twin.formats.log_rows import LogRows, parse_log_rows
from twin.formats.log_timestamps import estimate_arrival_rate_hz
from twin.formats.log_timing import (
    MAX_FILLED_SAMPLES,
    fit_sample_grid,
    is_increasing,
    is_time_name,
    parse_declared_rates_hz,
)
from twin.formats.non_audio_detection import reject_non_audio_text

MAX_LOG_BYTES = 256 * 2**20

_ADC_BITS = (8, 10, 12, 14, 16, 24, 32)
_WORD_BITS = (16, 24, 32)
_BITS_DECLARATION = re.compile(r"\b(?:adc_)?bits\W{1,5}(\d\d?)\b", re.IGNORECASE)
_COUNTER_NAMES = {"index", "idx", "i", "n", "no", "row", "sample_index", "sample_number"}


class SampleLog:
    """A text log's unscaled channels, one per column of `values`, on a uniform time grid.

    `rate_hz` comes from the log. If the caller passes `override_rate_hz`, timestamps are ignored and
    `rate_hz` may be None.
    """

    def __init__(
        self, path: Path, override_rate_hz: float | None, has_channels: bool, rate_option: str, text: str | None = None
    ):
        self._path, self._rate_option = path, rate_option
        text = text or read_text(path, MAX_LOG_BYTES, allow_noise=True)
        reject_non_audio_text(path, text[: 2**18])
        rows = _join_byte_pairs(parse_log_rows(text, path, has_channels), path)
        is_invalid = ~(np.abs(rows.values) < 1e30).all(axis=1)
        if is_invalid.any():
            raise InputError(
                f"{path} has {np.count_nonzero(is_invalid):,} row(s) with NaN, infinity or an overflow, "
                f"the first on line {rows.line_numbers[np.argmax(is_invalid)]}. Correct or delete them."
            )
        if any(map(_has_thousands_points, rows.values.T)):
            raise InputError(
                f"{path} has integers up to 999 and numbers such as 1.234, whose point "
                "seems to be a thousands separator. Save it without separators."
            )
        time_column, channels = _classify_columns(rows)
        if not channels:
            raise InputError(f"{path} has a column of time and none of samples. Add the samples.")
        self.values: F64 = np.stack([_restore_sign(rows.values[:, column], path) for column in channels], axis=1)
        self._counter_steps = _find_counter_steps(rows, [*channels, time_column])
        self.names = tuple(rows.names[index] for index in channels)
        bits = (_BITS_DECLARATION.search(line) for line in rows.comments)
        self._bits = next((int(match[1]) for match in bits if match), None)

        declared_rates_hz = parse_declared_rates_hz(rows.comments)
        self.rate_hz = min(declared_rates_hz, default=None)
        if override_rate_hz is not None:
            self._fill_gaps(rows, override_rate_hz)
            return
        if len(declared_rates_hz) > 1:
            rate_list = " and ".join(f"{rate_hz:g}" for rate_hz in sorted(declared_rates_hz))
            raise InputError(f"{path} states rates of {rate_list} Hz. Choose with {rate_option}.")
        has_timestamps = time_column is not None and self._apply_timestamps(rows, time_column)
        if not has_timestamps and rows.arrivals_s is not None:
            self._apply_arrival_times(rows, rows.arrivals_s)
        if self.rate_hz is None:
            raise InputError(
                f"{path} does not state its sample rate. Set it with {rate_option}, or start the file with a line "
                "such as '# rate_hz = 4000', or add a column time_s, time_ms or time_us."
            )
        if len(self.values) == len(rows.values):
            self._fill_gaps(rows, self.rate_hz)

    def _apply_arrival_times(self, rows: LogRows, arrivals_s: F64) -> None:
        if (rate_hz := estimate_arrival_rate_hz(arrivals_s, self._path)) is None:
            return
        if self.rate_hz is None:
            self.rate_hz = rate_hz
            warn_input(
                f"{self._path}: its lines arrived at {rate_hz:.6g} Hz by their time of day, which "
                "was used as the sample rate. That is correct if the board printed each sample "
                f"immediately. Override it with {self._rate_option}."
            )
        elif abs(rate_hz / self.rate_hz - 1) > 0.05 and not rows.gaps:
            warn_input(
                f"{self._path} states {self.rate_hz:g} Hz, which was used, but its lines arrived at {rate_hz:.4g} Hz. "
                f"If printing delayed the sampling, set that rate with {self._rate_option}."
            )

    def _fill_gaps(self, rows: LogRows, rate_hz: float) -> None:
        """Interpolate the gaps that a counter column shows or that the recorder reported, to preserve timing."""
        if self._counter_steps is not None:
            missing_count = int(self._counter_steps.sum()) - self._counter_steps.size
            message = (
                f"{self._path}: its counter skips {missing_count:,} sample(s), first before line "
                f"{rows.line_numbers[np.argmax(self._counter_steps > 1)]}"
            )
            if missing_count > min(MAX_FILLED_SAMPLES, 10 * self._counter_steps.size):
                raise InputError(f"{message}, too many to interpolate. Split the file there.")
            self._interpolate_grid(np.cumsum(self._counter_steps) - 1)
            warn_input(f"{message}. They were linearly interpolated.")
            return
        if not rows.gaps:
            return
        steps = np.ones(len(rows.line_numbers))
        for gap in rows.gaps:
            missing_count = gap.sample_count or round((gap.duration_s or 0) * rate_hz)
            steps[np.searchsorted(rows.line_numbers, gap.line)] += missing_count
        first_gap, filled_count = rows.gaps[0], steps.sum() - steps.size
        message = f"{self._path} marks {len(rows.gaps):,} gap(s), first on line {first_gap.line}"
        if steps.sum() > MAX_FILLED_SAMPLES:
            raise InputError(f"{message}: {first_gap.text!r}, too long to interpolate. Split the file there.")
        self._interpolate_grid((np.cumsum(steps) - 1).astype(np.int64))
        unsized_count = sum(gap.sample_count is None and gap.duration_s is None for gap in rows.gaps)
        warn_input(
            f"{message}: {first_gap.text!r}."
            + f" The {filled_count:,.0f} missing samples were linearly interpolated." * bool(filled_count)
            + f" {unsized_count:,} had no length and were not filled, which distorts the rhythm there. A "
            "line such as '# gap: 128 samples' preserves the timing." * bool(unsized_count)
        )

    def _interpolate_grid(self, indexes: I64) -> None:
        is_integer = (self.values == np.rint(self.values)).all(axis=0)
        grid = np.arange(indexes[-1] + 1)
        grid_values = np.stack([np.interp(grid, indexes, channel) for channel in self.values.T], axis=1)
        self.values = np.where(is_integer, np.rint(grid_values), grid_values)

    def _apply_timestamps(self, rows: LogRows, time_column: int) -> bool:
        timestamps, name = rows.values[:, time_column], rows.names[time_column]
        grid = fit_sample_grid(timestamps, name, rows.line_numbers, self._path, self._rate_option)
        if grid is None:
            return False
        rate_hz, indexes = grid
        if indexes[-1] >= indexes.size:
            self._interpolate_grid(indexes)
        if self.rate_hz is None:
            self.rate_hz = rate_hz
        elif abs(rate_hz - self.rate_hz) > 1e-3 * rate_hz:
            warn_input(
                f"{self._path} states {self.rate_hz:g} Hz, but its timestamps give {rate_hz:.6g} "
                f"Hz, which was used. Override that with {self._rate_option}."
            )
            self.rate_hz = rate_hz
        return True

    def normalize_channel(self, column: int) -> F64:
        """Return one channel as fractions of full scale."""
        values: F64 = self.values[:, column].copy()
        min_value, max_value = float(values.min()), float(values.max())
        peak = max(max_value, -min_value)
        if min_value == max_value and peak > 1:
            return np.zeros(values.size)
        is_adc_codes = peak < 2**32 and bool((values == np.rint(values)).all())
        if is_adc_codes and (peak > 1 or self._bits):
            offset, scale = self._infer_adc_scale(min_value, max_value, float(values.mean()))
        elif peak <= 1:
            return values
        else:
            offset = float(values.mean())
            scale = 2.0 ** math.ceil(math.log2(max(max_value - offset, offset - min_value)))
            warn_input(
                f"{self._path}: values reach {peak:g}, so they are not fractions of full scale. "
                f"Their mean of {offset:.4g} was subtracted and the result divided by {scale:g}."
            )
        return (values - offset) / scale

    def _infer_adc_scale(self, min_value: float, max_value: float, mean: float) -> tuple[float, float]:
        """Return the ADC's zero code and its full-scale amplitude in codes."""
        is_signed = min_value < 0
        span = 2 * max(max_value + 1, -min_value) if is_signed else max_value + 1
        required_bits = math.ceil(math.log2(span))
        if self._bits is not None and self._bits < required_bits:
            raise InputError(
                f"{self._path} states {self._bits} bits, too few for its values of {min_value:.0f} "
                f"to {max_value:.0f}. Correct that line."
            )
        widths = _WORD_BITS if is_signed else _ADC_BITS
        bits = self._bits or next((width for width in widths if width >= required_bits), required_bits)
        full_scale = 2.0 ** (bits - 1)
        offset = 0 if is_signed else full_scale if abs(mean - full_scale) < full_scale / 16 else round(mean)
        if self._bits is None and (bits != 16 or not is_signed):
            warn_input(
                f"{self._path}: values of {min_value:.0f} to {max_value:.0f} were read as {bits}-bit "
                f"counts about {offset:.0f}. A line such as '# bits = {bits}' sets the full scale."
            )
        return offset, full_scale


def _restore_sign(column: F64, path: Path) -> F64:
    """Convert signed samples that were printed as unsigned, and so jump by the full range at each zero crossing."""
    if column.size < 16 or column.min() < 0 or column.max() < 128 or (column % 1).any():
        return column
    bits = math.ceil(math.log2(column.max() + 1))
    signed_codes = np.where(column >= 2.0 ** (bits - 1), column - 2.0**bits, column)
    if bits > 64 or 3 * np.diff(signed_codes).std() >= np.diff(column).std() or signed_codes.max() <= 0:
        return column
    warn_input(
        f"{path}: its values jump between 0 and {2**bits:,}, so they were read as signed "
        f"{bits}-bit samples that were printed as unsigned. Print them with %d from a signed type."
    )
    return signed_codes


def _has_thousands_points(column: F64) -> bool:
    """Return whether `column` mixes codes such as 998 and 1.002, where the point is a thousands separator."""
    magnitudes = np.abs(column)
    hundreds, small_values = magnitudes[magnitudes >= 100], magnitudes[magnitudes < 100]
    if hundreds.size < 10 or hundreds.max() >= 1000 or (hundreds % 1).any():
        return False
    decimals = small_values[small_values % 1 > 0]
    has_three_decimals = (decimals == decimals.round(3)).all() and (decimals != decimals.round(2)).any()
    return bool(has_three_decimals and decimals.min() > 1)


def _is_counter(column: F64) -> bool:
    return column.size > 16 and bool(np.mean(np.diff(column) == 1) > 0.9)


def _find_counter_steps(rows: LogRows, used_columns: list[int | None]) -> I64 | None:
    """Return each row's increment of a counter column, or None if there is no counter or it skips nothing."""
    unused_columns = (values for index, values in enumerate(rows.values.T) if index not in used_columns)
    column = next(filter(_is_counter, unused_columns), None)
    if column is None:
        return None
    steps = np.diff(column, prepend=column[0] - 1)
    if column.max() in (255, 65535):
        steps %= column.max() + 1
    # A decreasing counter has restarted, and a single outlier is a corrupt line.
    is_outlier = (steps > 1) & ((np.roll(steps, 1) < 1) | (np.roll(steps, -1) < 1))
    steps = np.where(is_outlier, 1, steps).clip(1, MAX_FILLED_SAMPLES).astype(np.int64)
    return steps if steps.max() > 1 else None


def _join_byte_pairs(rows: LogRows, path: Path) -> LogRows:
    """Join 16-bit samples that were printed as separate bytes, which shows as noise in every second value."""
    column = rows.values[: len(rows.values) // 2 * 2, 0]
    if rows.values.shape[1] > 1 or column.size < 256 or not np.isfinite(column).all():
        return rows
    if (column % 1).any() or np.ptp(column) > 255 or not -128 <= column.min() <= column.max() < 256:
        return rows
    pairs = column.reshape(-1, 2) % 256
    steps = np.abs((np.diff(pairs, axis=0) + 128) % 256 - 128).mean(axis=0)
    high_index = int(np.argmin(steps))
    if steps[1 - high_index] < 8 * steps[high_index] + 2:
        return rows
    warn_input(
        f"{path}: its values were read in pairs, as the bytes of signed 16-bit samples with the "
        f"{'low' if high_index else 'high'} byte first. If its lines are packets with a header, use "
        "`twin decode` with --codec pcm and --header-bytes."
    )
    codes = (256 * pairs[:, high_index] + pairs[:, 1 - high_index] + 32768) % 65536 - 32768
    return replace(rows, values=codes[:, None], line_numbers=rows.line_numbers[1::2], arrivals_s=None)


def _classify_columns(rows: LogRows) -> tuple[int | None, list[int]]:
    """Return the index of the time column, if any, and those of the audio columns. Counters are neither."""
    columns = range(len(rows.names))
    named_time_columns = [index for index in columns if is_time_name(rows.names[index])]
    if len(columns) == 1:
        return None, [] if named_time_columns and is_increasing(rows.values[:, 0]) else [0]
    monotonic = [index for index in columns if is_increasing(rows.values[:, index])]
    counters = [index for index in columns if rows.names[index] in _COUNTER_NAMES]
    if len(monotonic) == len(columns) and columns[-1] not in named_time_columns:
        monotonic.pop()
    time_columns = [index for index in named_time_columns if index in monotonic] or named_time_columns[:1]
    unnamed_time_columns = [
        index for index in monotonic if index not in counters and (np.diff(rows.values[:, index]) != 1).mean() > 0.01
    ]
    audio_columns = [index for index in columns if index not in time_columns + monotonic + counters]
    # A counter that wraps, such as an 8-bit one, is not monotonic.
    audio_columns = [index for index in audio_columns if not _is_counter(rows.values[:, index])] or audio_columns
    return next(iter(time_columns + unnamed_time_columns), None), audio_columns
