"""Sound pressure levels."""

from typing import Any

REFERENCE_PA = 20e-6
DB_SPL_LIMITS: dict[str, Any] = {"ge": -20.0, "le": 160.0}  # constraints of every field in dB SPL


def to_amplitude_ratio(gain_db: float) -> float:
    """Convert `gain_db` to a linear amplitude ratio."""
    return float(10 ** (gain_db / 20))


def to_pascals(level_db_spl: float) -> float:
    """Convert `level_db_spl` to pascals: RMS for an RMS level, peak for a peak level."""
    return REFERENCE_PA * to_amplitude_ratio(level_db_spl)
