"""The DSP stages' frequency responses and poles."""

from typing import TYPE_CHECKING

import numpy as np

from twin.core import style
from twin.core.arrays import C128, F32, F64
from twin.core.errors import InputError
from twin.firmware.design import sections
from twin.firmware.dsp.biquad import Biquad
from twin.firmware.dsp.chain import Chain
from twin.firmware.dsp.custom import CustomSpec
from twin.firmware.dsp.dc_blocker import DcBlocker
from twin.report.charts.base import Chart, add_legend, set_frequency_axis, to_decibels
from twin.report.errors import UnavailableError
from twin.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELLED_STAGES = 5
_RANGE_DB = 80
_LINE_STYLES = ("--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)))


class _PassThroughStage:
    """A pass-through substitute for a custom stage, whose code a result does not store."""

    def process(self, block: F32) -> F32:
        return block


def _build_chain(result: Result) -> Chain:
    scenario, block_ms = result.scenario, result.timing.block_ms
    if block_ms is None or not scenario.stages:
        raise UnavailableError("The device has no DSP stages.")
    substitutes = {n: _PassThroughStage() for n, spec in scenario.stages.items() if isinstance(spec, CustomSpec)}
    rate_hz, second_microphone = scenario.capture.rate_hz, scenario.microphone and scenario.microphone.second
    try:
        return Chain(scenario.stages, rate_hz, round(block_ms * rate_hz / 1000), bool(second_microphone), substitutes)
    except InputError as error:
        raise UnavailableError(f"The stages cannot be built again: {error}") from None


def plot_stage_responses(result: Result) -> Chart:
    chain = _build_chain(result)
    high_hz = chain.rate_hz / 2
    low_hz = min(5, high_hz / 100)
    frequency_hz = np.geomspace(low_hz, 0.999 * high_hz, 1200)
    gains_db = {name: to_decibels(s.compute_response(frequency_hz)) for name, s in chain.stages.items()}
    filtering_stages = [name for name, gain_db in gains_db.items() if gain_db.any()]
    if not filtering_stages:
        raise UnavailableError("No stage has a fixed response.")
    figure, axes = style.create_figure(size_in=style.HALF_IN)
    total_db = to_decibels(chain.compute_response(frequency_hz))
    axes.plot(frequency_hz, total_db, linewidth=2.5, label="all stages")
    curves_db = [total_db]
    stored_db = total_db + _compute_quantization_error_db(chain, frequency_hz)
    if np.abs(stored_db - total_db)[total_db > total_db.max() - 60].max() > 0.1:
        axes.plot(frequency_hz, stored_db, color=style.TEXT_COLOR, linewidth=1, label="as stored")
        curves_db.append(stored_db)
    if 1 < len(filtering_stages) <= _MAX_LABELLED_STAGES:
        for name, linestyle in zip(filtering_stages, _LINE_STYLES, strict=False):
            below_nyquist = frequency_hz < chain.stages[name].context.rate_hz / 2
            line_style = {"linewidth": 1.1, "linestyle": linestyle, "label": style.escape_label(f" {name}", 13)}
            axes.plot(frequency_hz[below_nyquist], gains_db[name][below_nyquist], **line_style)
            curves_db.append(gains_db[name][below_nyquist])
    all_gains_db = np.concatenate(curves_db)
    bottom_db = max(all_gains_db.min(), total_db.max() - _RANGE_DB)
    axes.set(ylabel="Gain (dB)", ylim=(bottom_db - 3, all_gains_db.max() + 3))
    set_frequency_axis(axes, low_hz, high_hz)
    if len(axes.lines) > 1:
        add_legend(axes)
    caption = f"The stages from input to output, at the nominal {chain.rate_hz:,g} Hz."
    if flat_stages := [name for name in gains_db if name not in filtering_stages]:
        caption += f" Taken as flat, having no fixed response: {', '.join(flat_stages)}."
    return Chart(figure, "Filter response", caption)


def _compute_quantization_error_db(chain: Chain, frequency_hz: F64) -> F64:
    """Return the gain error that coefficient quantisation causes in the biquads on the path to the output."""
    change_db, name = np.zeros(frequency_hz.size), next(reversed(chain.stages))
    while name in chain.stages:
        stage, name = chain.stages[name], chain.inputs[name]
        if isinstance(stage, Biquad):
            angular_frequency = stage.context.to_angular_frequency(frequency_hz)
            responses = sections.compute_section_responses(stage.cascade.stored, angular_frequency)
            change_db += to_decibels(responses.prod(axis=0)) - to_decibels(stage.compute_response(frequency_hz))
    return change_db


def plot_poles(result: Result) -> Chart:
    poles_by_stage: dict[str, C128] = {}
    zeros: list[complex] = []
    for name, stage in _build_chain(result).stages.items():
        if isinstance(stage, Biquad):
            poles_by_stage[name] = sections.compute_poles(stage.cascade.stored).ravel()
            zeros += [zero for row in stage.cascade.stored for zero in np.roots(row[:3])]
        elif isinstance(stage, DcBlocker):
            poles_by_stage[name] = stage.coefficients.astype(np.complex128)
            zeros.append(1)
    if not poles_by_stage:
        raise UnavailableError("No stage is a recursive filter.")
    radii = {name: float(np.abs(stage_poles).max()) for name, stage_poles in poles_by_stage.items()}
    outer_stage = max(radii, key=radii.__getitem__)
    all_poles = np.concatenate(list(poles_by_stage.values()))
    figure, (overview_axes, zoom_axes) = style.create_figure(1, 2, size_in=style.HALF_IN)
    half_width = 1.15 * max(1, radii[outer_stage])
    _draw_z_plane(overview_axes, all_poles, np.array(zeros, complex), 0, half_width)
    # Poles cluster near z = 1, so zoom in to show on which side of the unit circle they lie.
    centre = poles_by_stage[outer_stage][np.abs(poles_by_stage[outer_stage]).argmax()]
    centre = complex(centre.real, abs(centre.imag))
    half_width = float(np.clip(6 * abs(1 - abs(centre)), 2e-3, 0.4))
    _draw_z_plane(zoom_axes, all_poles, np.array(zeros, complex), centre, half_width)
    overview_axes.set_ylabel("Imaginary part")
    overview_axes.set_title("z plane", size=9.5)
    zoom_axes.set_title("Outermost pole", size=9.5)
    stability_text = "inside the unit circle" if radii[outer_stage] < 1 else "so the filter is unstable"
    caption = (
        "Poles (×) and zeros (○) of the coefficients as stored. The outermost pole, of "
        f"{outer_stage}, has a radius of {radii[outer_stage]:.6g}, {stability_text}."
    )
    return Chart(figure, "Poles and zeros", caption)


def _draw_z_plane(axes: Axes, poles: C128, zeros: C128, centre: complex, half_width: float) -> None:
    angles = np.angle(centre) + np.linspace(-1, 1, 181) * min(np.pi, 3 * half_width)
    axes.plot(np.cos(angles), np.sin(angles), color=style.GREY, linewidth=0.9)
    axes.plot(zeros.real, zeros.imag, "o", color=style.BLUE, markerfacecolor="none")
    axes.plot(poles.real, poles.imag, "x", color=style.VERMILION, markeredgewidth=1.5)
    axes.set_xlim(centre.real - half_width, centre.real + half_width)
    axes.set_ylim(centre.imag - half_width, centre.imag + half_width)
    axes.set(aspect="equal", xlabel="Real part")
    axes.locator_params(nbins=3)
    axes.ticklabel_format(useOffset=False)
