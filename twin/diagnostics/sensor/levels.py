"""The threshold for unwanted signals in the samples, and the formatting of levels in findings."""

import math

from twin.scenario import Scenario

# Murmurs are 20 to 40 dB below the heart sounds.
MAX_SOURCE_POWER_RATIO = 1e-4


def format_level(power: float, source_power: float, noise_power: float) -> str:
    """Format `power` (in full scales squared) in dBFS, and relative to the source and the noise floor."""
    has_source = source_power > 1e-6 * noise_power
    source_text = f"{_format_power_ratio(power, source_power)} the source and " if has_source else ""
    level_dbfs = 10 * math.log10(2 * power)
    return f"{level_dbfs:.1f} dBFS, {source_text}{_format_power_ratio(power, noise_power)} the noise floor"


def describe_level_dependence(scenario: Scenario, change_db: float, outcome: str) -> str:
    """Return a sentence with the source level at which a finding clears; empty unless the level is assumed.

    `change_db` is the level change that clears it, and `outcome` ends in "above" or "below".
    """
    source = scenario.source
    level_db: float | None = getattr(source, "peak_db_spl", None)
    provenance = source.sources.get("peak_db_spl")
    is_calibrated = getattr(source, "full_scale_db_spl", None) is not None
    if level_db is None or is_calibrated or (provenance and provenance.basis != "assumed"):
        return ""
    threshold_db = (math.ceil if change_db > 0 else math.floor)(level_db + change_db)
    return f" This depends on the assumed source.peak_db_spl={level_db:g}: {outcome} about {threshold_db} dB SPL."


def _format_power_ratio(power: float, reference_power: float) -> str:
    level_db = 10 * math.log10(power / reference_power)
    return f"{abs(level_db):.1f} dB {'above' if level_db >= 0 else 'below'}"
