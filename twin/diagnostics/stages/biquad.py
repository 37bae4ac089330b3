"""Findings about a biquad cascade. Messages number the sections from 1, in processing order."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from twin.core.arrays import F64
from twin.core.findings import Finding, Severity
from twin.diagnostics.remedies import Overrides
from twin.diagnostics.stages.findings import create_stage_finding, format_stage_key
from twin.firmware.design.band import DesignError
from twin.firmware.design.cascade import RESPONSE_TOLERANCE, Cascade, compute_safe_headroom_bits
from twin.firmware.design.iir import IirDesign
from twin.firmware.design.quantization import estimate_round_off
from twin.firmware.design.sections import (
    build_angle_grid,
    compute_peak_gains,
    compute_pole_radii,
    compute_section_responses,
    find_unstable_sections,
)
from twin.firmware.dsp.biquad import Biquad
from twin.firmware.dsp.stage import StageContext

# Fractions of the peak gain.
SEVERE_RESPONSE_ERROR = 0.5
FIT_TOLERANCE = 0.3
ROUND_OFF_LIMIT_DBFS = -60.0
# The typical level of heart sounds at a MEMS microphone.
SEVERE_ROUND_OFF_DBFS = -40.0
# Coefficient rounding can raise a peak gain of exactly 1 slightly.
OVERFLOW_GAIN = 1 + RESPONSE_TOLERANCE


def check_biquad(stage: Biquad) -> Iterator[Finding]:
    """Check the designed sections and, if they are stable, the quantised cascade."""
    context, spec, sections = stage.context, stage.spec, stage.designed_sections
    sign_findings = list(_check_feedback_signs(context, spec, sections)) if spec.design == "sections" else []
    yield from sign_findings
    if unstable_indexes := find_unstable_sections(sections):
        message = (
            f"section {unstable_indexes[0] + 1} of {len(sections)} has a pole at radius "
            f"{compute_pole_radii(sections)[unstable_indexes[0]]:.6g} (limit 1), so its output does not decay."
        )
        remedy = "Lower the order, or decimate first."
        if spec.design == "sections":
            remedy = "Check the coefficients, their convention and any post_shift."
        fix = _build_sign_fix(spec) if sign_findings else {}
        yield create_stage_finding(context, "filter-unstable", "error", message, remedy, **fix)
        return
    if spec.design == "yulewalk":
        yield from _check_fit(context, spec, sections)
    findings = list(_check_precision(context, stage.cascade))
    if findings and (structure := _find_precise_structure(stage)):
        remedy = f'Use structure "{structure}", or decimate before this stage.'
        fix = {format_stage_key(context, "structure"): structure}
        findings = [finding.model_copy(update={"remedy": remedy, "fix": fix}) for finding in findings]
    yield from findings
    if stage.cascade.bits and not find_unstable_sections(stage.cascade.stored):
        yield from _check_tone_overflow(context, stage.cascade)


def _build_sign_fix(spec: IirDesign) -> Overrides:
    if spec.convention in ("cmsis-f32", "esp-dsp") and not spec.negate_feedback:
        return {"convention": "esp-dsp" if spec.convention == "cmsis-f32" else "cmsis-f32"}
    return {"negate_feedback": not spec.negate_feedback}


def _check_feedback_signs(context: StageContext, spec: IirDesign, sections: F64) -> Iterator[Finding]:
    """Report wrong feedback signs if negating a1 and a2 stabilises `sections` or makes their poles complex."""
    negated_sections = sections * [1, 1, 1, 1, -1, -1]
    if find_unstable_sections(negated_sections):
        return
    a1, a2 = negated_sections[:, 4], negated_sections[:, 5]
    # A wide band-pass section legitimately has a real pole and a zero at each end of the band.
    is_diagnostic = (a2 != 0) & (sections[:, 0] * sections[:, 2] >= 0)
    if unstable_indexes := find_unstable_sections(sections):
        evidence = f"section {unstable_indexes[0] + 1} is unstable, while with a1 and a2 negated all are stable"
    elif is_diagnostic.any() and (a1 * a1 < 4 * a2)[a2 != 0].all():
        evidence = (
            f"section {is_diagnostic.argmax() + 1} has two real poles of opposite sign, while with "
            "a1 and a2 negated it has the complex pair of a typical design"
        )
    else:
        return
    message = f'the feedback signs look wrong. Read as "{spec.convention or "scipy"}", {evidence}.'
    remedy = (
        "CMSIS-DSP adds the feedback terms; SciPy, MATLAB and ESP-DSP subtract them. Set the "
        "correct convention, or if the board runs these exact coefficients, negate a1 and a2 there."
    )
    severity: Severity = "error" if unstable_indexes else "warning"
    yield create_stage_finding(context, "filter-sign", severity, message, remedy, **_build_sign_fix(spec))


def _check_fit(context: StageContext, spec: IirDesign, sections: F64) -> Iterator[Finding]:
    frequencies_hz, gains = map(np.array, spec.get_yulewalk_points(context.rate_hz))
    # A repeated frequency is a step, whose two gains no filter can both match.
    is_unique = np.array([np.count_nonzero(frequencies_hz == point) == 1 for point in frequencies_hz])
    responses = compute_section_responses(sections, context.to_angular_frequency(frequencies_hz))
    actual = np.abs(responses.prod(axis=0) / spec.gain)
    deviation = np.abs(actual - gains) * is_unique
    worst_index = int(deviation.argmax())
    if deviation[worst_index] > FIT_TOLERANCE * gains.max():
        message = (
            f"the gain at {frequencies_hz[worst_index]:g} Hz is {actual[worst_index]:.3g}, not the "
            f"{gains[worst_index]:g} specified. An order-{spec.order} yulewalk at {context.rate_hz:g} Hz "
            f"has a frequency resolution of about {context.rate_hz / (4 * spec.order):.0f} Hz."
        )
        remedy = "Implement that edge in a separate stage, such as a Butterworth filter or a DC blocker."
        yield create_stage_finding(context, "filter-off-target", "info", message, remedy)


def _find_precise_structure(stage: Biquad) -> str | None:
    """Return the first structure in which the stage has no precision finding, or None."""
    for structure in ("df1_q31", "df1_f32"):
        variant = stage.spec.model_copy(update={"structure": structure})
        with suppress(DesignError):
            if not any(_check_precision(stage.context, variant.quantize_sections(stage.designed_sections))):
                return structure
    return None


def _check_precision(context: StageContext, cascade: Cascade) -> Iterator[Finding]:
    designed, stored = cascade.exact, cascade.stored
    remedy = "Decimate before this stage, or move its corners away from 0 Hz."
    if unstable_indexes := find_unstable_sections(stored):
        index = unstable_indexes[0]
        message = (
            f"rounding to {cascade.structure} moves a pole of section {index + 1} from radius "
            f"{compute_pole_radii(designed)[index]:.8g} to {compute_pole_radii(stored)[index]:.8g}."
        )
        yield create_stage_finding(context, "filter-unstable", "error", message, remedy)
        return
    angles = build_angle_grid(np.vstack((designed, stored)))
    designed_gains, stored_gains = (np.abs(compute_section_responses(rows, angles)) for rows in (designed, stored))
    target, actual = designed_gains.prod(axis=0), stored_gains.prod(axis=0)
    worst_index = int(np.abs(actual - target).argmax())
    deviation = abs(actual[worst_index] - target[worst_index])
    if deviation > RESPONSE_TOLERANCE * target.max():
        ratios = np.log((stored_gains[:, worst_index] + 1e-30) / (designed_gains[:, worst_index] + 1e-30))
        message = (
            f"rounding to {cascade.structure} makes the gain at "
            f"{angles[worst_index] / (2 * np.pi) * context.rate_hz:.4g} Hz {actual[worst_index]:.3g} instead of "
            f"{target[worst_index]:.3g}, mostly through section {np.abs(ratios).argmax() + 1}."
        )
        is_severe = deviation > SEVERE_RESPONSE_ERROR * target.max()
        yield create_stage_finding(context, "filter-quantised", "error" if is_severe else "warning", message, remedy)
    if cascade.bits:
        noise, offsets = estimate_round_off(stored, cascade.bits - cascade.headroom_bits, angles)
        level_dbfs = 10 * math.log10(noise.sum() + offsets.sum() ** 2)
        if level_dbfs > ROUND_OFF_LIMIT_DBFS:
            message = (
                f"truncation in {cascade.structure} leaves noise and offset of about {level_dbfs:.0f} dBFS "
                f"at the output, mostly from section {(noise + offsets**2).argmax() + 1}."
            )
            is_severe = level_dbfs > SEVERE_ROUND_OFF_DBFS
            yield create_stage_finding(context, "filter-noise", "error" if is_severe else "warning", message, remedy)


def _check_tone_overflow(context: StageContext, cascade: Cascade) -> Iterator[Finding]:
    sections = cascade.stored
    peaks = compute_peak_gains(sections, build_angle_grid(sections)) / 2**cascade.headroom_bits
    wraps = cascade.bits == 32
    # Q15 saturation at the output is ordinary clipping, so only the inner sections count.
    overflow_indexes = np.flatnonzero((peaks if wraps else peaks[:-1]) > OVERFLOW_GAIN)
    if not overflow_indexes.size:
        return
    worst_index = int(overflow_indexes[peaks[overflow_indexes].argmax()])
    bits = compute_safe_headroom_bits(sections)
    message = (
        f"section {worst_index + 1} {'wraps around' if wraps else 'saturates'} for a tone above "
        f"{-20 * math.log10(peaks[worst_index]):.1f} dBFS at the input."
    )
    remedy = (
        f"Set headroom_bits={bits} to attenuate the samples before the cascade, or scale the sections with `arrange`."
    )
    severity: Severity = "error" if wraps else "warning"
    yield create_stage_finding(context, "filter-overflow", severity, message, remedy, headroom_bits=bits)
