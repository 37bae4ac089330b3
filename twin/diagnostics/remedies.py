"""Helpers that format remedies and verify them with trials: timing-only reruns with overrides."""

from pydantic import JsonValue

from twin.core.clock import SECOND
from twin.core.findings import Finding, Severity
from twin.simulation.record import FaultPredicate, FirmwareRecord, Rerun

Overrides = dict[str, JsonValue]

_TRIAL_BUFFER_COUNT = 65_536
_TRIAL_MARGIN_S = 30.0


def create_finding(code: str, severity: Severity, message: str, remedy: str, fix: Overrides | None = None) -> Finding:
    return Finding(code=code, severity=severity, message=message, remedy=remedy, fix=fix or {})


def format_overrides(overrides: Overrides) -> str:
    """Format `overrides` in the syntax of `--set`."""
    return ", ".join(
        f"{key}={value:g}" if isinstance(value, float) else f"{key}={'true' if value is True else value}"
        for key, value in overrides.items()
    )


def run_trial(
    rerun: Rerun, firmware: FirmwareRecord, overrides: Overrides, has_fault: FaultPredicate | None = None
) -> FirmwareRecord | None:
    """Rerun with `overrides` until shortly after the worst event; in full if storage may stall at any time."""
    scenario, duration_s = firmware.scenario, firmware.scenario.duration_s
    if scenario.storage is None:
        duration_s = min(duration_s, (firmware.worst_event_ns or 0) / SECOND + _TRIAL_MARGIN_S)
    return rerun({"duration_s": duration_s, **overrides}, base=scenario, has_fault=has_fault)


def find_min_buffers(rerun: Rerun, firmware: FirmwareRecord, overrides: Overrides) -> int | None:
    """Return the smallest lossless ring size with `overrides`, or None if the backlog is unbounded."""
    trial = run_trial(rerun, firmware, {**overrides, "capture.buffers": _TRIAL_BUFFER_COUNT})
    if not (trial and trial.capture) or trial.faults.cpu_overload or (trial.storage and trial.storage.overload):
        return None
    return trial.capture.required_buffers


def build_timer_capture_fix(firmware: FirmwareRecord) -> Overrides:
    return {"capture.kind": "adc-dma" if firmware.scenario.mcu.has_dma else "adc-interrupt"}
