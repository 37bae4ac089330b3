"""Findings about the microphone, the front end, the converter and the MCU's audio interface."""

from collections.abc import Iterator

from twin.core.findings import Finding
from twin.diagnostics.sensor.aliasing import check_aliasing
from twin.diagnostics.sensor.clipping import check_clipping
from twin.diagnostics.sensor.clocks import check_clocks
from twin.diagnostics.sensor.noise_floor import check_noise_floor
from twin.diagnostics.sensor.pickup import check_hum, check_ripple
from twin.diagnostics.sensor.wiring import check_connections
from twin.simulation.record import RunRecord


def check_sensor(record: RunRecord) -> Iterator[Finding]:
    scenario = record.scenario
    if not (record.firmware.plan and scenario.microphone):
        return
    yield from check_connections(scenario, scenario.microphone, record.rail_v)
    yield from check_clocks(scenario, scenario.microphone)
    if record.sound:
        for check in (check_clipping, check_noise_floor, check_hum, check_aliasing, check_ripple):
            yield from check(scenario, record.sound.sensor)
