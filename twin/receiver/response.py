"""The intended response from the skin to the codec's input, as a curve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from twin.core.arrays import C128, F64

_POINT_COUNT = 400
_MIN_FREQUENCY_HZ = 5.0
_DERIVATIVE_STEP_HZ = 1e-3


@dataclass(frozen=True)
class FrequencyResponse:
    """A frequency response: the product of `components`. `pure_delay_s` is its frequency-independent delay."""

    frequency_hz: F64
    components: dict[str, C128]
    group_delay_s: F64
    pure_delay_s: float

    @classmethod
    def from_components(
        cls, components: Mapping[str, Callable[[F64], C128]], rate_hz: float, pure_delay_s: float
    ) -> Self:
        """Evaluate `components` on a logarithmic grid. The group delay is the phase slope over 1 mHz at each point."""
        frequency_hz = np.geomspace(min(_MIN_FREQUENCY_HZ, rate_hz / 200), 0.4995 * rate_hz, _POINT_COUNT)
        evaluated_hz = np.concatenate((frequency_hz, frequency_hz + _DERIVATIVE_STEP_HZ))
        with np.errstate(all="ignore"):
            pairs = {name: component(evaluated_hz).reshape(2, -1) for name, component in components.items()}
            response, shifted_response = np.prod(list(pairs.values()), axis=0)
            delay_s = np.angle(response * shifted_response.conj()) / (2 * np.pi * _DERIVATIVE_STEP_HZ)
        gains = {name: pair[0] for name, pair in pairs.items()}
        return cls(frequency_hz, gains, delay_s, pure_delay_s)

    @property
    def total(self) -> C128:
        return np.asarray(np.prod(list(self.components.values()), axis=0))

    def compute_phase_rad(self) -> F64:
        """Return the unwrapped phase without the pure delay, within ±π at the frequency of maximum gain.

        Adjacent points can differ by more than π, so the group delay guides the unwrapping.
        """
        omega = 2 * np.pi * self.frequency_hz
        wrapped_rad = np.angle(self.total * np.exp(1j * omega * self.pure_delay_s))
        delay_s = self.group_delay_s - self.pure_delay_s
        # Use the smaller delay of two adjacent points, because the delay has a spike at each notch.
        pairs_s = np.array([delay_s[:-1], delay_s[1:]])
        interval_delay_s = np.take_along_axis(pairs_s, np.abs(pairs_s).argmin(axis=0)[None], 0)[0]
        expected_rad = np.concatenate(([0], np.cumsum(-interval_delay_s * np.diff(omega))))
        phase_rad = expected_rad + np.unwrap(wrapped_rad - expected_rad)
        turn_count = np.round(phase_rad[np.abs(self.total).argmax()] / (2 * np.pi))
        return np.asarray(phase_rad - 2 * np.pi * turn_count)
