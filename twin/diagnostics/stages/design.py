"""Static checks of the stages' designs, which need no sound."""

from collections.abc import Iterator

from twin.core.findings import Finding
from twin.diagnostics.stages.biquad import check_biquad
from twin.diagnostics.stages.findings import create_stage_finding
from twin.diagnostics.stages.fir import check_fir
from twin.firmware.dsp.adaptive import MAX_DELAY_SAMPLES, AdaptiveFilter
from twin.firmware.dsp.biquad import Biquad
from twin.firmware.dsp.chain import Chain
from twin.firmware.dsp.fir import Fir


def check_stage_designs(chain: Chain) -> list[Finding]:
    findings: list[Finding] = []
    for name, stage in chain.stages.items():
        if isinstance(stage, Biquad):
            findings += check_biquad(stage)
        elif isinstance(stage, Fir):
            findings += check_fir(stage)
        elif isinstance(stage, AdaptiveFilter):
            findings += _check_tap_span(stage, chain.compute_lag_samples(name, stage.reference))
    message = "no later stage reads its output, so it only consumes CPU time."
    remedy = "Name it as a later stage's input or reference, or remove it."
    for name in chain.unused_stages:
        findings.append(create_stage_finding(chain.stages[name].context, "filter-unused", "warning", message, remedy))
    return findings


def _check_tap_span(stage: AdaptiveFilter, lag_samples: int) -> Iterator[Finding]:
    """Report an adaptive filter whose taps span less than `lag_samples`, the input's delay after the reference."""
    span_samples = stage.reference_delay_samples + stage.tap_count
    if lag_samples >= span_samples:
        delay_samples = min(lag_samples - stage.tap_count // 2, MAX_DELAY_SAMPLES)
        message = (
            f"its input is {lag_samples} samples later than its reference, but its taps cover "
            f"delays up to {span_samples - 1} samples only, so they cannot predict it."
        )
        remedy = f"Set reference_delay_samples={delay_samples}, or increase `length`."
        yield create_stage_finding(
            stage.context, "filter-too-short", "warning", message, remedy, reference_delay_samples=delay_samples
        )
