"""Findings about the taps of an FIR filter or a decimator."""

from collections.abc import Iterator

import numpy as np

from twin.core.findings import Finding
from twin.diagnostics.stages.findings import create_stage_finding
from twin.firmware.design.cascade import RESPONSE_TOLERANCE
from twin.firmware.dsp.decimator import CUTOFF_NYQUIST_FRACTION, Decimator
from twin.firmware.dsp.fir import Fir, FixedFir

MIN_REJECTION_DB = 30.0


def check_fir(stage: Fir) -> Iterator[Finding]:
    if not stage.spec.has_explicit_taps:
        yield from _check_stopband(stage)
    if isinstance(stage, FixedFir):
        yield from _check_quantization(stage)
    if isinstance(stage, Decimator):
        yield from _check_aliasing(stage)


def _check_stopband(stage: Fir) -> Iterator[Finding]:
    """Report a design with too few taps to attenuate its stopband."""
    spec, context = stage.spec, stage.context
    stopband_hz = [sum(spec.bandstop_hz) / 2] if spec.bandstop_hz else []
    stopband_hz += [0.0] if spec.highpass_hz else []
    if spec.lowpass_hz:
        stopband_hz.append(min(2 * spec.lowpass_hz, context.rate_hz / 2))
    stopband_gains = np.abs(stage.compute_response(np.array(stopband_hz)) / spec.gain)
    if stopband_gains.max() >= 0.25:
        message = (
            f"{stage.taps.size} taps at {context.rate_hz:g} Hz are too few for these corners: the "
            f"gain at {stopband_hz[stopband_gains.argmax()]:g} Hz is still {stopband_gains.max():.2f}."
        )
        remedy = "Raise `length`, decimate first, or use a biquad stage."
        yield create_stage_finding(context, "filter-off-target", "warning", message, remedy)


def _check_quantization(stage: FixedFir) -> Iterator[Finding]:
    designed_gains, stored_gains = (
        np.abs(np.fft.rfft(taps, 16 * stage.tap_count)[:-1])
        for taps in (stage.taps, stage.coefficients[::-1] * stage.output_scale)
    )
    deviation = np.abs(stored_gains - designed_gains).max() / designed_gains.max()
    if deviation > RESPONSE_TOLERANCE:
        message = f"rounding to {stage.structure} changes the response by {deviation:.0%} of its peak."
        remedy = "Use floating point, or larger taps with a gain stage after them."
        yield create_stage_finding(stage.context, "filter-quantised", "warning", message, remedy, structure="f32")
    if stage.bits == 32 and (peak := stored_gains.max() / 2**stage.post_shift) > 1 + RESPONSE_TOLERANCE:
        message = f"the sum wraps around for a tone above {-20 * np.log10(peak):.1f} dBFS."
        remedy = "Scale the taps down, or use floating point."
        yield create_stage_finding(stage.context, "filter-overflow", "error", message, remedy, structure="f32")


def _check_aliasing(stage: Decimator) -> Iterator[Finding]:
    gains = np.abs(np.fft.rfft(stage.taps, 16 * max(stage.taps.size, stage.factor)))
    frequencies_hz = np.linspace(0, stage.context.rate_hz / 2, gains.size)
    out_rate_hz = stage.context.rate_hz / stage.factor
    # Frequencies just above the new Nyquist frequency alias into the filter's transition band.
    alias_gains = np.where(frequencies_hz >= (1 - CUTOFF_NYQUIST_FRACTION / 2) * out_rate_hz, gains, 0)
    if alias_gains.max() > gains.max() * 10 ** (-MIN_REJECTION_DB / 20):
        worst_hz = frequencies_hz[alias_gains.argmax()]
        alias_hz = abs(worst_hz - round(worst_hz / out_rate_hz) * out_rate_hz)
        message = (
            f"its filter attenuates {worst_hz:.0f} Hz by only {20 * np.log10(gains.max() / alias_gains.max()):.0f} dB "
            f"(limit {MIN_REJECTION_DB:g} dB), and that frequency aliases to {alias_hz:.0f} Hz."
        )
        remedy = "Lower lowpass_hz or raise `length`, unless that band is removed earlier."
        yield create_stage_finding(stage.context, "decimator-aliasing", "warning", message, remedy)
