"""Creates findings whose message and fix refer to one stage."""

from pydantic import JsonValue

from twin.core.findings import Finding, Severity
from twin.diagnostics.remedies import create_finding
from twin.firmware.dsp.stage import StageContext


def format_stage_key(context: StageContext, key: str) -> str:
    return f"stages.{context.name}.{key}"


def create_stage_finding(
    context: StageContext, code: str, severity: Severity, message: str, remedy: str, **fix: JsonValue
) -> Finding:
    """Return a finding about the stage of `context`. The keys of `fix` are relative to the stage's table."""
    overrides = {format_stage_key(context, key): value for key, value in fix.items()}
    return create_finding(code, severity, f"Stage {context.name}: {message}", remedy, overrides)
