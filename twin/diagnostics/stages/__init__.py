"""Findings about the DSP stages."""

import math
from collections.abc import Iterator

from twin.core.findings import Finding
from twin.diagnostics.remedies import Overrides, create_finding
from twin.diagnostics.sensor.clipping import is_peak_from_source
from twin.diagnostics.sensor.levels import describe_level_dependence
from twin.diagnostics.stages.design import check_stage_designs
from twin.diagnostics.stages.numeric_faults import check_numeric_faults
from twin.simulation.record import RunRecord


def check_stages(record: RunRecord) -> Iterator[Finding]:
    plan, sound = record.firmware.plan, record.sound
    if plan is None:
        return
    yield from check_stage_designs(plan.chain)
    if sound is None:
        return
    yield from check_numeric_faults(plan.chain, sound.stage_fault_times_s.__getitem__)
    if sound.clipped_sample_count and 1 < sound.stage_peak < math.inf and not plan.chain.divergences:
        # After an AGC stage, the peak is not proportional to the source level.
        is_linear = all(stage.kind != "agc" for stage in record.scenario.stages.values())
        follows_source = is_linear and is_peak_from_source(sound.sensor)
        yield _report_clipping(record, sound.clipped_sample_count, sound.stage_peak, follows_source)


def _report_clipping(record: RunRecord, clipped_count: int, peak: float, follows_source: bool) -> Finding:
    excess_db = 20 * math.log10(peak)
    attenuation_db = math.ceil(excess_db + 1)
    message = (
        f"The stages' output peaks {excess_db:.1f} dB above full scale: {clipped_count:,} samples were "
        "saturated before the codec."
    )
    if follows_source:
        message += describe_level_dependence(record.scenario, -excess_db, "nothing would clip below")
    remedy = f"Reduce the stages' total gain by {attenuation_db} dB."
    fix: Overrides = {"stages.headroom.kind": "gain", "stages.headroom.gain_db": -attenuation_db}
    return create_finding("clipping", "warning", message, remedy, fix)
