"""The figure of an identified acoustic path and its inverse filter."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import signal

from twin.acoustics.identify import Identification
from twin.core.arrays import C128, F64
from twin.core.style import BLUE, GREEN, GREY, VERMILION, create_figure, escape_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_identification(identification: Identification, title: str = "") -> Figure:
    """Plot gain, phase, coherence and the equalised response against frequency."""
    figure, panels = create_figure(4, 1, size_in=(8, 9), sharex=True, height_ratios=(3, 2, 1.6, 3))
    gain_axes, phase_axes, coherence_axes, eq_axes = panels
    response, frequency_hz, valid_mask = (
        identification.response,
        identification.frequency_hz,
        identification.is_measured,
    )
    gain_db = _to_decibels(identification.transfer)

    def mask_unmeasured(values: F64) -> F64:
        padded_values = np.full(frequency_hz.size, np.nan)
        padded_values[valid_mask] = values
        return padded_values

    gain_axes.plot(frequency_hz, mask_unmeasured(gain_db[valid_mask]), color=BLUE, label="measured")
    if not valid_mask.all():
        gain_axes.plot(frequency_hz, gain_db, color=GREY, alpha=0.4, lw=0.7, zorder=1, label="uncertain")
    gain_axes.set(ylabel="Gain (dB)", ylim=(gain_db[valid_mask].min() - 8, gain_db[valid_mask].max() + 5))
    gain_axes.legend(frameon=False, fontsize=9)
    loss_axis = gain_axes.secondary_yaxis("right", functions=(np.negative, np.negative))
    loss_axis.set_ylabel("Transmission loss (dB)")
    loss_axis.tick_params(labelsize=9)

    phase_axes.plot(frequency_hz, mask_unmeasured(np.array(response.path.phase_deg)), color=BLUE)
    phase_axes.set_ylabel("Phase (degrees)")
    phase_axes.set_title(f"A delay of {1000 * response.delay_s:.1f} ms is left out", loc="left", size=9)

    coherence_axes.plot(frequency_hz, identification.coherence, color=BLUE, lw=1)
    coherence_axes.axhline(identification.min_coherence, color=GREY, ls="--", lw=1)
    coherence_axes.set(ylabel="Coherence", ylim=(0, 1.05))

    inverse = response.inverse
    low_hz, high_hz = inverse.band_hz
    below_nyquist = frequency_hz <= inverse.rate_hz / 2
    inverse_db = _to_decibels(signal.freqz(inverse.taps, worN=frequency_hz, fs=inverse.rate_hz)[1])
    inverse_db[~below_nyquist] = np.nan
    combined_db = mask_unmeasured((inverse_db + gain_db)[valid_mask])
    eq_axes.axvspan(low_hz, high_hz, color=GREEN, alpha=0.08, lw=0)
    eq_axes.plot(frequency_hz, inverse_db, color=VERMILION, label="inverse")
    eq_axes.plot(frequency_hz, combined_db, color=GREEN, label="path and inverse")
    eq_axes.set_ylim(bottom=max(eq_axes.get_ylim()[0], min(np.nanmax(combined_db), 0) - 25))
    flatness_text = f"flat to ±{inverse.flatness_db:.1f} dB from {low_hz:.4g} to {high_hz:.4g} Hz"
    eq_axes.set_title(f"{len(inverse.taps)} taps at {inverse.rate_hz:g} Hz: {flatness_text}", loc="left", size=9)
    eq_axes.set(xscale="log", xlabel="Frequency (Hz)", ylabel="Gain (dB)", xlim=frequency_hz[[0, -1]])
    eq_axes.xaxis.set_major_formatter("{x:g}")
    eq_axes.legend(frameon=False, fontsize=9)
    figure.suptitle(escape_label(title))
    figure.align_ylabels()
    return figure


def _to_decibels(gain: C128) -> F64:
    return np.asarray(20 * np.log10(np.maximum(np.abs(gain), 1e-20)))
