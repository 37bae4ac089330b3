"""Findings about keys that are set but have no effect."""

from collections import defaultdict
from collections.abc import Iterator

from twin.core.findings import Finding, Severity
from twin.core.spec import walk_specs
from twin.diagnostics.key_conditions import list_key_conditions
from twin.diagnostics.remedies import create_finding
from twin.scenario.overridden import find_overridden_keys
from twin.simulation.record import RunRecord

_SOUND_TABLES = {
    *("source", "path", "interference", "microphone", "frontend", "adc"),
    *("capture", "codec", "classifier", "analysis", "cohort"),
}
"""The tables whose keys a timing-only run does not check."""
_AUDIO_TABLES = {"source", "path", "interference", "frontend", "capture", "stages", "codec", "receiver", "analysis"}
"""The tables that have no effect in a device without audio."""
_CODES_BY_TABLE: dict[str, tuple[str, Severity]] = {
    "stages": ("filter-unused-key", "info"),
    "path": ("path-setting-unused", "warning"),
}
_MAX_LISTED_KEYS = 8


def check_unused_keys(record: RunRecord) -> Iterator[Finding]:
    unused_keys = _find_inactive_keys(record) & find_overridden_keys(record.scenario)
    keys_by_code = defaultdict(list)
    for key in sorted(unused_keys):
        if not any(key.startswith(f"{table}.") for table in unused_keys):
            keys_by_code[_CODES_BY_TABLE.get(key.partition(".")[0], ("unused-key", "info"))].append(key)
    for (code, severity), keys in keys_by_code.items():
        suffix = f" and {len(keys) - _MAX_LISTED_KEYS} more" if len(keys) > _MAX_LISTED_KEYS else ""
        message = f"No effect in this run from {', '.join(keys[:_MAX_LISTED_KEYS])}{suffix}."
        remedy = (
            "Remove the key, or set the kind, mode or key that enables it, or simulate "
            "the event that it applies to, such as a reset or an outage."
        )
        yield create_finding(code, severity, message, remedy)


def _find_inactive_keys(record: RunRecord) -> set[str]:
    scenario, inactive_keys = record.scenario, set[str]()
    for prefix, spec in walk_specs(scenario):
        table = prefix.partition(".")[0]
        if table in _SOUND_TABLES and scenario.has_audio and record.sound is None:
            continue
        if table == "application" and not record.firmware.is_built_in:
            continue  # The user's firmware may read any of these keys.
        if table in _AUDIO_TABLES and not scenario.has_audio:
            keys = list(type(spec).model_fields)
        else:
            keys = [key for names, applies in list_key_conditions(spec, record) if not applies for key in names.split()]
        inactive_keys |= {prefix + key for key in keys}
    return inactive_keys
