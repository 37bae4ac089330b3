"""Findings about stages that diverged or overflowed during the run."""

import math
from collections.abc import Callable

from twin.core.findings import Finding, Severity
from twin.diagnostics.remedies import Overrides
from twin.diagnostics.stages.findings import create_stage_finding
from twin.firmware.design.cascade import compute_safe_headroom_bits
from twin.firmware.design.sections import find_unstable_sections
from twin.firmware.dsp.biquad import FixedBiquad
from twin.firmware.dsp.chain import Chain
from twin.firmware.dsp.custom import CustomStage
from twin.firmware.dsp.fir import FixedFir
from twin.firmware.dsp.lms import Lms
from twin.firmware.dsp.nlms import Nlms
from twin.firmware.dsp.rls import Rls
from twin.firmware.dsp.stage import Stage


def check_numeric_faults(chain: Chain, get_time_s: Callable[[int], float]) -> list[Finding]:
    """Report divergence and overflow. `get_time_s` maps an input sample index of `chain` to its capture time."""

    def to_time_s(name: str, sample_index: int) -> float:
        return get_time_s(sample_index * (chain.block_samples // chain.stages[name].context.block_samples))

    findings = []
    if diverged_s := {name: to_time_s(name, sample) for name, (sample, _) in chain.divergences.items()}:
        # Report only the earliest, because the divergence propagates to later stages.
        name = min(diverged_s, key=diverged_s.__getitem__)
        findings.append(_report_divergence(chain.stages[name], diverged_s[name], *chain.divergences[name]))
    for name, stage in chain.stages.items():
        if isinstance(stage, FixedBiquad | FixedFir) and stage.overflows.first_sample is not None:
            findings.append(_report_overflow(stage, to_time_s(name, stage.overflows.first_sample)))
    return findings


def _report_divergence(stage: Stage, at_s: float, sample_index: int, level: float) -> Finding:
    output_text = f"{abs(level):.3g} times full scale" if math.isfinite(level) else "not a number"
    message = f"it diverged at {at_s:.3f} s, after {sample_index:,} samples: its output became {output_text}."
    remedy, fix = suggest_divergence_remedy(stage)
    return create_stage_finding(stage.context, "filter-diverged", "error", message, remedy, **fix)


def suggest_divergence_remedy(stage: Stage) -> tuple[str, Overrides]:
    """Return the remedy for a divergence of `stage`, and new values for its keys."""
    match stage:
        case Lms():
            safe_step = 1 / stage.tap_count
            remedy = f"A step of {safe_step:.3g} is stable for any reference within full scale. "
            remedy += 'Kind "nlms" is stable at any level.'
            return remedy, {"step": safe_step} if safe_step < stage.spec.step else {}
        case Nlms(uses_running_energy=True):
            remedy = 'A running energy sum can become negative after a loud sound. Set energy = "summed".'
            return remedy, {"energy": "summed"}
        case Nlms():
            return "Raise epsilon or lower the step: the weight updates are large while the reference is near zero.", {}
        case Rls(form="safe"):
            return "Lower max_covariance, or set `forgetting` closer to 1.", {}
        case Rls():
            fix: Overrides = {"form": "safe"}
            if stage.spec.initial_covariance > stage.spec.max_covariance:
                fix["max_covariance"] = stage.spec.initial_covariance
            remedy = (
                "In float32 the matrix P loses symmetry and positive definiteness, and it grows without "
                'bound on silent or band-limited sound. Set form = "safe".'
            )
            return remedy, fix
        case CustomStage():
            return "Check the arithmetic of its process().", {}
    return "Move the filter's poles inside the unit circle.", {}


def _report_overflow(stage: FixedBiquad | FixedFir, first_s: float) -> Finding:
    counts = stage.overflows.counts
    fix: Overrides = {}
    if isinstance(stage, FixedFir):
        nodes, alternative, fix = ["the sum"], "use floating point", {"structure": "f32"}
    else:
        nodes = [f"section {index + 1}" for index in range(stage.section_count)]
        alternative = "raise its headroom_bits"
        if not counts[0] and not find_unstable_sections(stage.cascade.stored):
            fix["headroom_bits"] = compute_safe_headroom_bits(stage.cascade.stored)
    wraps = stage.bits == 32 and counts[1:].any()
    verb = "wrapped around" if wraps else "saturated"
    events = ["the input saturated", *(f"{node} {verb}" for node in nodes)]
    descriptions = [f"{event} on {n:,} samples" for event, n in zip(events, counts, strict=True) if n]
    message = f"{', '.join(descriptions)}, first at {first_s:.3f} s."
    severity: Severity = "error" if wraps else "warning"
    remedy = f"Lower the gain before this stage, or {alternative}."
    return create_stage_finding(stage.context, "filter-clipping", severity, message, remedy, **fix)
