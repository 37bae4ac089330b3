"""The current profile of one component, as input to the power model."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol


@dataclass(slots=True, eq=False)
class Load:
    """A piecewise-constant current on the regulated rail, initially 0 mA.

    Steps are appended in time order, at or after the current simulation time, so a radio can schedule a whole
    event at its start. The power model removes steps as it integrates them.
    """

    name: str
    peak_ma: float
    on_chip: bool = False
    """Whether the MCU's internal converter supplies it, so that its current depends on the rail voltage."""
    steps: list[float] = field(default_factory=list)
    """Flat pairs of at_ns and current_ma. Add them only with `extend`, which hot paths bind once."""

    def add_step(self, at_ns: int, current_ma: float) -> None:
        self.steps.extend((at_ns, current_ma))

    def remove_steps_from(self, at_ns: int) -> None:
        """Remove the steps scheduled at or after `at_ns`."""
        steps = self.steps
        while steps and steps[-2] >= at_ns:
            del steps[-2:]


class MonitoredSteps(list[float]):
    """Load steps that call `on_excess` with the time of the first new step if a new current exceeds `threshold_ma`."""

    __slots__ = ("_on_excess", "threshold_ma")

    def __init__(self, on_excess: Callable[[float], None]) -> None:
        self._on_excess = on_excess
        self.threshold_ma = math.inf

    def extend(self, pairs: Iterable[float]) -> None:
        start = len(self)
        list.extend(self, pairs)
        if len(self) > start and max(self[start + 1 :: 2]) > self.threshold_ma:
            self._on_excess(self[start])


class LoadFactory(Protocol):
    """Creates a `Load` and connects it to the supply."""

    def __call__(self, name: str, peak_ma: float, on_chip: bool = False) -> Load: ...
