"""Finds the steady-state span of a trace, and compares its periods with those of the model."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from twin.calibrate.bench import CurrentModel
from twin.core.arrays import F64
from twin.formats.current_trace import CurrentTrace, TraceSegment

_SLICE_S = 0.2
_MAX_BOOT_S = 3.0
_POWER_OFF_FRACTION = 0.1
_LEVEL_TOLERANCE = 0.03
_SMOOTHING_S = 1.5e-3
"""The width of the smoothing filter, which makes the comparison insensitive to burst shape."""
_MIN_PERIOD_S, _MAX_PERIOD_S = 5e-3, 4.1
_MAX_SEGMENT_S = 13.0
_BLOCK_TOLERANCE = 0.03
_PERIOD_TOLERANCE = 0.005
_MIN_CORRELATION = 0.3
"""The minimum height and prominence of an autocorrelation peak that counts as a period."""


@dataclass(frozen=True)
class Periodicity:
    """A time scale is the duration in the trace of one simulated second, or None if it cannot be estimated."""

    link_time_scale: float | None = None
    device_time_scale: float | None = None
    period_s: float | None = None
    """The measured burst period, excluding the per-block bursts."""
    expected_period_s: float | None = None
    matches_model: bool = True


def find_steady_span(trace: CurrentTrace, model: CurrentModel, skip_s: float | None) -> tuple[float, float]:
    """Return the start and end in seconds, excluding the boot and the time before power-on and after power-off.

    The boot ends when the current stays within the range of the trace's last third. A duty-cycled load has no steady
    level, so its boot is an initial segment that draws more than the remainder. `skip_s` overrides the start.
    """
    overview = trace.overview
    period_s = model.interval_s or model.block_s or _SLICE_S
    slice_bins = max(1, round(math.ceil(_SLICE_S / period_s) * period_s / overview.step_s))
    slice_count, slice_s = len(overview.current_ma) // slice_bins, slice_bins * overview.step_s
    if slice_count < 4:
        return skip_s or 0.0, trace.duration_s
    levels_ma = fill_gaps(overview.current_ma)[: slice_count * slice_bins].reshape(slice_count, slice_bins).mean(axis=1)
    typical_ma = np.quantile(levels_ma, 0.75)
    if model.is_cyclic:
        typical_ma = min(typical_ma, model.device.combine_rows(np.zeros(len(model.parameters))).resample(0.1).min())
    powered_indices = np.flatnonzero(levels_ma >= _POWER_OFF_FRACTION * typical_ma)
    # A slice adjacent to a powered-off slice may be partly powered off.
    start_index = int(powered_indices[0]) + bool(powered_indices[0])
    end_index = int(powered_indices[-1]) + (powered_indices[-1] == slice_count - 1)
    if end_index - start_index < 3:
        return skip_s or 0.0, trace.duration_s
    if model.is_cyclic:
        head = levels_ma[start_index : start_index + min(round(_MAX_BOOT_S / slice_s), (end_index - start_index) // 3)]
        steady_peak_ma = levels_ma[start_index + len(head) : end_index].max()
        high_indices = np.flatnonzero(head > (1 + _LEVEL_TOLERANCE) * steady_peak_ma)
        start_index += int(high_indices[-1]) + 2 if high_indices.size else 0
    else:
        low_ma, high_ma = np.quantile(levels_ma[end_index - max(2, (end_index - start_index) // 3) : end_index], [0, 1])
        margin_ma = max((high_ma - low_ma) / 2, _LEVEL_TOLERANCE * low_ma)
        steady_mask = (levels_ma > low_ma - margin_ma) & (levels_ma < high_ma + margin_ma)
        settling_slices = max(2, min((end_index - start_index) // 3, round(_MAX_BOOT_S / slice_s)))
        indices = range(start_index, end_index)
        start_index = next((n for n in indices if steady_mask[:end_index][n : n + settling_slices].all()), start_index)
    start_s = start_index * slice_s if skip_s is None else skip_s
    return start_s, trace.duration_s if end_index == slice_count else end_index * slice_s


def fill_gaps(current_ma: F64) -> F64:
    """Replace missing (non-finite) samples with the mean of the valid ones."""
    valid_mask = np.isfinite(current_ma)
    return np.where(valid_mask, current_ma, current_ma[valid_mask].mean() if valid_mask.any() else 0.0)


def compare_periods(segment: TraceSegment, model: CurrentModel) -> Periodicity:
    """Estimate the periods of `segment` and `model` with the same method, at the segment's resolution."""
    step_s = segment.step_s
    measured_ma = fill_gaps(segment.current_ma[-round(_MAX_SEGMENT_S / step_s) :])
    zero_changes = np.zeros(len(model.parameters))
    simulated_ma = sum(waveform.combine_rows(zero_changes).resample(step_s) for waveform in (model.link, model.device))
    smoothing_bins = max(1, round(_SMOOTHING_S / step_s))
    if min(len(measured_ma), np.size(simulated_ma)) < 32:
        return Periodicity()
    signals = [ndimage.uniform_filter1d(series, smoothing_bins) for series in (measured_ma, simulated_ma)]
    device_time_scale = None
    if model.block_s and 4 * step_s < model.block_s < len(measured_ma) * step_s / 8:
        lag = model.block_s / step_s
        measured_lag, model_lag = (_refine_period(_compute_autocorrelation(x), lag, _BLOCK_TOLERANCE) for x in signals)
        device_time_scale = measured_lag / model_lag if measured_lag and model_lag else None
        lags = (lag * (device_time_scale or 1), lag)
        signals = [_apply_comb_filter(series, block_lag) for series, block_lag in zip(signals, lags, strict=True)]
    measured_acf, model_acf = (_compute_autocorrelation(series) for series in signals)
    min_lag = max(3, round(_MIN_PERIOD_S / step_s))
    max_lag = min(len(measured_acf), len(model_acf), round(_MAX_PERIOD_S / step_s))
    measured_period = _find_fundamental_period(measured_acf[:max_lag], min_lag)
    model_period = _find_fundamental_period(model_acf[:max_lag], min_lag)
    if model_period is None:
        return Periodicity(None, device_time_scale)
    if model.interval_s and not _is_period_absent(model_acf, model.interval_s / step_s):
        model_period = model.interval_s / step_s
    expected_period_s = model_period * step_s
    if measured_period is None:
        return Periodicity(None, device_time_scale, None, expected_period_s)
    measured_period = _refine_period(measured_acf, measured_period, _PERIOD_TOLERANCE) or measured_period
    if _is_period_absent(measured_acf, model_period) or _is_period_absent(model_acf, measured_period):
        return Periodicity(None, device_time_scale, measured_period * step_s, expected_period_s, matches_model=False)
    measured_lag, model_lag = (_refine_period(x, model_period, _PERIOD_TOLERANCE) for x in (measured_acf, model_acf))
    time_scale = measured_lag / model_lag if measured_lag and model_lag else None
    return Periodicity(time_scale, device_time_scale, expected_period_s * (time_scale or 1), expected_period_s)


def _apply_comb_filter(current_ma: F64, lag: float) -> F64:
    """Subtract a copy delayed by `lag` samples, which cancels every component with that period."""
    indices = np.arange(len(current_ma))
    delayed_indices = indices[math.ceil(lag) :]
    residual_ma: F64 = current_ma[delayed_indices] - np.interp(delayed_indices - lag, indices, current_ma)
    return residual_ma


def _compute_autocorrelation(current_ma: F64) -> F64:
    """Return the autocorrelation, normalized to 1 at lag 0, for lags up to a third of the length."""
    sample_count, lag_count = len(current_ma), len(current_ma) // 3
    fft_size = fft.next_fast_len(2 * sample_count, real=True)
    sums = fft.irfft(np.abs(fft.rfft(current_ma - current_ma.mean(), fft_size)) ** 2, fft_size)
    if sums[0] < 1e-12 * sample_count:
        return np.zeros(lag_count)
    correlation: F64 = sums[:lag_count] / sums[0] * sample_count / (sample_count - np.arange(lag_count))
    return correlation


def _find_fundamental_period(correlation: F64, min_lag: int) -> float | None:
    peaks, _ = signal.find_peaks(correlation, height=_MIN_CORRELATION, prominence=_MIN_CORRELATION)
    peaks = peaks[peaks >= min_lag]
    if not peaks.size:
        return None
    return float(peaks[np.argmax(correlation[peaks] >= 0.5 * correlation[peaks].max())])


def _build_lag_slice(lag: float, radius: float) -> slice:
    return slice(max(1, math.floor(lag - radius)), math.ceil(lag + radius) + 1)


def _is_period_absent(correlation: F64, lag: float) -> bool:
    neighborhood = correlation[_build_lag_slice(lag, _PERIOD_TOLERANCE * lag)]
    return bool(neighborhood.size and neighborhood.max() < 0.25 * correlation[round(lag / 4) + 1 :].max())


def _refine_period(correlation: F64, lag: float, tolerance: float) -> float | None:
    """Return the period near `lag` in samples, refined on the peaks at doubling multiples; None without a peak."""
    period, radius, multiple = None, max(1.0, tolerance * lag), 1
    while (search_slice := _build_lag_slice(lag * multiple, radius)).stop < len(correlation):
        peak_index = search_slice.start + int(np.argmax(correlation[search_slice]))
        left, peak, right = correlation[peak_index - 1 : peak_index + 2].tolist()
        if peak < _MIN_CORRELATION / 3 or peak < max(left, right) or left + right == 2 * peak:
            break
        period = lag = (peak_index + (right - left) / (2 * (2 * peak - left - right))) / multiple
        multiple *= 2
    return period
