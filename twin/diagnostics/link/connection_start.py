"""Checks the first seconds of a connection, during which the central's initial interval applies.

A run starts after the parameter update, so this phase is simulated in a separate trial.
"""

from collections.abc import Iterator

from twin.core.findings import Finding
from twin.diagnostics.link import trial
from twin.diagnostics.link.link_run import LinkRun
from twin.diagnostics.remedies import create_finding
from twin.hardware.link import BleSpec
from twin.result import Result, evaluate_requirements

_RECOVERY_S = 2.0


def check_connection_start(run: LinkRun, result: Result | None) -> Iterator[Finding]:
    spec = run.spec
    if not (isinstance(spec, BleSpec) and run.offered_kbps and run.link.observations.offered_packets):
        return
    delay_s = spec.get_update_delay_s(run.mcu)
    initial, negotiated = spec.compute_initial_parameters(), spec.negotiate_parameters()
    extra_latency_ms = initial.interval_ms - negotiated.interval_ms
    if not delay_s or extra_latency_ms <= 0 or spec.just_connected:
        return
    trial_spec = spec.model_copy(update={"just_connected": True, "outages": (), "fades": ()})
    if lossy_trial := trial.run_loss_trial(trial_spec, run, delay_s + _RECOVERY_S):
        rejected_count = lossy_trial.rejected_packet_count
        consequence = f"That is too slow: the queue overflows, and {rejected_count:,} packets are rejected."
    elif result and (violations := _find_violated_requirements(result, extra_latency_ms)):
        consequence = f"The latency is up to {extra_latency_ms:g} ms higher, which breaks {', '.join(violations)}."
    else:
        return
    yield create_finding(
        "link-opening",
        "warning",
        f"The stack requests its {negotiated.interval_ms:g} ms interval {delay_s:g} s "
        f"after connecting; until then the central's {initial.interval_ms:g} ms applies. {consequence} "
        "The results exclude this phase; set link.just_connected=true to include it.",
        "Set link.update_delay_s=0 (in Zephyr, CONFIG_BT_CONN_PARAM_UPDATE_TIMEOUT), or "
        "start to send once the interval has changed.",
        {"link.update_delay_s": 0},
    )


def _find_violated_requirements(result: Result, extra_latency_ms: float) -> list[str]:
    """Return the requirements that are met, but fail if the maximum latency rises by `extra_latency_ms`."""
    latency = result.timing.end_to_end_latency_ms
    if latency is None or latency.max is None:
        return []
    delayed_latency = latency.model_copy(update={"max": latency.max + extra_latency_ms})
    timing = result.timing.model_copy(update={"end_to_end_latency_ms": delayed_latency})
    before = evaluate_requirements(result).requirements
    after = evaluate_requirements(result.model_copy(update={"timing": timing})).requirements
    return [f"{old.figure} {old.condition}" for old, new in zip(before, after, strict=True) if old.met and not new.met]
