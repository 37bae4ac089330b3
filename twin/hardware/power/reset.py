"""The MCU's reset circuit: from a brown-out, through reset and boot, back to running."""

from collections.abc import Callable, Generator
from enum import Enum, auto
from typing import Any

import simpy

from twin.core.clock import MS, Clock, to_ns
from twin.core.trace import Trace
from twin.hardware.load import Load
from twin.hardware.mcu import McuSpec
from twin.hardware.power.circuit import Circuit, Sag

HYSTERESIS_V = 0.05
_BROWNOUT_SEVERITY = 4
"""Trace severity, above that of any late job or lost block."""


class Phase(Enum):
    RUNNING = auto()
    RESET = auto()
    BOOTING = auto()
    EMPTY = auto()


class ResetCircuit:
    """A SimPy process that resets the MCU on a sag, and stops it when the battery is empty.

    `load` draws the run current during a boot. Each change of `phase` calls `on_phase` with the previous phase.
    """

    def __init__(
        self, clock: Clock, trace: Trace, mcu: McuSpec, circuit: Circuit, load: Load, on_phase: Callable[[Phase], None]
    ) -> None:
        self._clock, self._trace, self._mcu = clock, trace, mcu
        self._circuit, self._boot_load, self._on_phase = circuit, load, on_phase
        self.phase, self._phase_start_ns = Phase.RUNNING, clock.now
        self.brownout_count = 0
        self.first_sag: Sag | None = None
        self.empty_ns: int | None = None
        self._sag_event = clock.event()
        self._process = clock.process(self._run())

    def _run(self) -> Generator[simpy.Event, Any]:
        try:
            while True:
                yield self._sag_event
                while self._sag_event.triggered:
                    yield from self._wait_in_reset()
                    yield from self._boot_up()
                self._enter_phase(Phase.RUNNING)
        except simpy.Interrupt:
            self._circuit.switch_off(include_quiescent=True)
            self._enter_phase(Phase.EMPTY)

    def _wait_in_reset(self) -> Generator[simpy.Event, Any]:
        """Switch off every load, and wait until the rail exceeds the brown-out threshold plus hysteresis."""
        clock, circuit, mcu = self._clock, self._circuit, self._mcu
        circuit.switch_off()
        self._enter_phase(Phase.RESET)
        while True:
            yield clock.timeout(to_ns(mcu.reset_ms, MS))
            circuit.advance(clock.now)
            circuit.pop_sag()
            if circuit.unloaded_rail_v >= mcu.brownout_v + HYSTERESIS_V:
                return

    def _boot_up(self) -> Generator[simpy.Event, Any]:
        """Draw the run current until the firmware starts, or the rail sags again."""
        clock = self._clock
        self._sag_event = clock.event()
        self._boot_load.add_step(clock.now, self._mcu.run_ma)
        self._enter_phase(Phase.BOOTING)
        yield clock.timeout(to_ns(self._mcu.boot_ms, MS)) | self._sag_event
        self._boot_load.add_step(clock.now, 0.0)

    def on_sag(self, sag: Sag) -> None:
        """Trigger a brown-out reset, unless one is in progress or the battery is empty."""
        if self._sag_event.triggered or self.empty_ns is not None:
            return
        self.brownout_count += 1
        self.first_sag = self.first_sag or sag
        self._trace.add_span(("supply", "brown-out", self._clock.now, self._clock.now))
        self._trace.mark_worst_moment(self._clock.now, _BROWNOUT_SEVERITY)
        self._sag_event.succeed()

    def on_battery_empty(self) -> None:
        """Stop the device permanently because the battery is empty."""
        if self.empty_ns is None:
            self.empty_ns = self._clock.now
            self._process.interrupt()

    def close_span(self) -> None:
        """Record the current phase in the trace, up to the current time."""
        if self.phase is not Phase.RUNNING:
            self._trace.add_span(("supply", self.phase.name.lower(), self._phase_start_ns, self._clock.now))
        self._phase_start_ns = self._clock.now

    def _enter_phase(self, phase: Phase) -> None:
        self.close_span()
        previous_phase, self.phase = self.phase, phase
        self._on_phase(previous_phase)
