"""The frequency response of the entire device: gain, phase and group delay."""

import numpy as np

from twin.core import style
from twin.core.arrays import F64
from twin.receiver.response import FrequencyResponse
from twin.report.charts.base import Chart, add_legend, create_panels, set_frequency_axis, to_decibels
from twin.report.errors import UnavailableError
from twin.result import Result

RANGE_DB = 60

_GAIN_LABEL = "Gain (dB re 100 Hz)"
_TITLE = "Response of the whole device"
_COMPONENT_STYLES = ((style.GREEN, "--"), (style.ORANGE, "-."), (style.PURPLE, ":"))


def _get_valid_response(result: Result) -> FrequencyResponse | None:
    curve = result.sound and result.sound.response
    return curve if curve and np.isfinite(curve.total).all() and curve.total.any() else None


def list_gain_points(result: Result, use_saved_points: bool = False) -> list[tuple[float, float]]:
    """Return (frequency_hz, gain_db) points: the full curve, or the few points that a saved result stores."""
    if not use_saved_points and (curve := _get_valid_response(result)):
        return list(zip(curve.frequency_hz, _to_relative_db(curve, np.abs(curve.total)), strict=True))
    gains_db = result.quality.response_db
    return [(float(key.removesuffix("_hz")), db) for key, db in gains_db.items() if db is not None]


def _to_relative_db(curve: FrequencyResponse, gain: F64) -> F64:
    gain_db = to_decibels(gain)
    return gain_db - float(np.interp(100, curve.frequency_hz, gain_db))


def plot_response(result: Result) -> Chart:
    if (curve := _get_valid_response(result)) is None:
        return _plot_saved_points(result)
    frequency_hz, total_db = curve.frequency_hz, _to_relative_db(curve, np.abs(curve.total))
    figure, (gain_axes, phase_axes, delay_axes) = create_panels(3, 5.4, sharex=True, height_ratios=(2, 1, 1))
    gain_axes.plot(frequency_hz, total_db, linewidth=2.5, label="whole")
    for (name, component), (color, linestyle) in zip(curve.components.items(), _COMPONENT_STYLES, strict=True):
        if np.ptp(component_db := _to_relative_db(curve, np.abs(component))) > 0.1:
            gain_axes.plot(frequency_hz, component_db, color=color, ls=linestyle, lw=1.3, label=name)
    bottom_db = max(total_db.min(), total_db.max() - RANGE_DB)
    gain_axes.set(ylabel=_GAIN_LABEL, ylim=(bottom_db - 3, max(total_db.max() + 6, 6)))
    add_legend(gain_axes, column_count=4)
    # In the stop band, the phase varies rapidly and is not meaningful.
    is_stop_band = total_db < total_db.max() - RANGE_DB
    phase_axes.plot(frequency_hz, np.ma.masked_where(is_stop_band, np.degrees(curve.compute_phase_rad())))
    phase_axes.set_ylabel("Phase (°)")
    delay_axes.plot(frequency_hz, np.ma.masked_where(is_stop_band, 1000 * curve.group_delay_s))
    delay_axes.set_ylabel("Group delay\n(ms)")
    low_ms, high_ms = np.percentile(1000 * curve.group_delay_s[~is_stop_band], (1, 99))
    margin_ms = max(0.12 * (high_ms - low_ms), 0.1)
    delay_axes.set_ylim(min(low_ms, 0) - margin_ms, high_ms + margin_ms)
    set_frequency_axis(delay_axes, frequency_hz[0], frequency_hz[-1])
    figure.align_ylabels()
    caption = (
        "From the skin to the codec's input: the acoustic path, the sensor (the microphone and "
        "every analog stage) and the DSP stages. Blocks, the codec and the link add their latency "
        "to this delay, as does a converter's own decimation filter, whose phase is not modelled."
    )
    if curve.pure_delay_s:
        caption += f" The phase leaves out the stages' {1000 * curve.pure_delay_s:.3g} ms of delay."
    return Chart(figure, _TITLE, caption)


def _plot_saved_points(result: Result) -> Chart:
    if len(points := list_gain_points(result)) < 2:
        raise UnavailableError("It needs a run with sound.")
    frequency_hz, gain_db = np.array(points).T
    figure, axes = style.create_figure(size_in=style.HALF_IN)
    axes.plot(frequency_hz, gain_db, marker="o", markersize=4.5)
    set_frequency_axis(axes, frequency_hz[0] / 1.35, frequency_hz[-1] * 1.35)
    axes.set_ylabel(_GAIN_LABEL)
    caption = "A saved result keeps only these frequencies. Run it again for the curve and phase."
    return Chart(figure, _TITLE, caption)
