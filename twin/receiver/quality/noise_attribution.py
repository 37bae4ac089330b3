"""Attribute measured noise to its sources.

The total and the body's and codec's contributions are measured. The other sources cannot be separated in the
samples, so each is assigned the power that its spectrum predicts, limited by the total.
"""

from collections.abc import Mapping

NOISE_SOURCES = {
    "body": "the body",
    "room": "the room",
    "microphone": "the microphone",
    "front_end": "the front end",
    "adc": "the ADC",
    "codec": "the codec",
    "loss": "lost blocks",
    "other": "distortion",
}
"""`other` is the unexplained remainder: arithmetic error, clipping, hum, aliasing and sampling jitter."""

# The maximum ratio of attributed to predicted power. It is higher for interference and losses, which are bursty.
_MAX_POWER_RATIOS = {"microphone": 1.5, "front_end": 1.5, "adc": 1.5, "codec": 1.0}
_MAX_BURSTY_POWER_RATIO = 3.0


def compute_noise_breakdown_pct(
    error_power: float, predicted_powers: Mapping[str, float], body_power: float = 0.0
) -> dict[str, float | None]:
    """Return each source's percentage of `error_power` + `body_power`. `predicted_powers` apportion the former."""
    powers = dict.fromkeys(NOISE_SOURCES, 0.0)
    steady_powers = {name: power for name, power in predicted_powers.items() if name in _MAX_POWER_RATIOS}
    bursty_powers = {name: power for name, power in predicted_powers.items() if name not in _MAX_POWER_RATIOS}
    # A canceller removes part of the room noise, so the device's noise is attributed first.
    remaining_power = error_power
    for group in (steady_powers, bursty_powers):
        if group_power := sum(group.values()):
            attributed_power = min(group_power, remaining_power)
            powers |= {name: power * attributed_power / group_power for name, power in group.items()}
            remaining_power -= attributed_power
    headroom = {
        name: power * (_MAX_POWER_RATIOS.get(name, _MAX_BURSTY_POWER_RATIO) - 1)
        for name, power in predicted_powers.items()
    }
    if 0 < remaining_power <= sum(headroom.values()):
        for name, extra_power in headroom.items():
            powers[name] += extra_power * remaining_power / sum(headroom.values())
    else:
        powers["other"] = remaining_power
    powers["body"] += body_power
    if not (total_power := error_power + body_power) > 0:
        return dict.fromkeys(NOISE_SOURCES)
    return {name: 100 * power / total_power for name, power in powers.items()}


def find_dominant_source(breakdown_pct: Mapping[str, float | None]) -> str | None:
    nonzero_pct = {name: percentage for name, percentage in breakdown_pct.items() if percentage}
    return max(nonzero_pct, key=nonzero_pct.__getitem__, default=None)
