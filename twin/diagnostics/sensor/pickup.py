"""Findings about mains hum and supply ripple that exceed the noise floor and could mask a murmur."""

import math
from collections.abc import Iterator

import numpy as np

from twin.core.findings import Finding
from twin.diagnostics.remedies import Overrides, create_finding
from twin.diagnostics.sensor.levels import MAX_SOURCE_POWER_RATIO, describe_level_dependence, format_level
from twin.scenario import Scenario
from twin.simulation.record import SensorRecord

_MAX_REJECTION_DB = 140  # A dedicated low-noise regulator plus a good microphone's rejection.


def _compute_max_power(sensor: SensorRecord) -> float:
    return max(MAX_SOURCE_POWER_RATIO * sensor.source_power, sensor.chain.noise_power)


def _describe_level(scenario: Scenario, sensor: SensorRecord, power: float) -> str:
    text = f"{format_level(power, sensor.source_power, sensor.chain.noise_power)}."
    if not sensor.source_power:
        return text
    level_change_db = 10 * math.log10(power / (MAX_SOURCE_POWER_RATIO * sensor.source_power))
    return text + describe_level_dependence(scenario, level_change_db, "it would be negligible above")


def check_hum(scenario: Scenario, sensor: SensorRecord) -> Iterator[Finding]:
    chain, frontend = sensor.chain, scenario.frontend
    if not frontend.hum_uv:
        return
    amplitudes_v = chain.hum_amplitudes_v[1:]
    frequency_hz = frontend.hum_hz * np.arange(1.0, amplitudes_v.size + 1)
    gain = np.abs(chain.compute_response(frequency_hz) / chain.elements[0].transfer.response(frequency_hz))
    power = float(np.sum((amplitudes_v * gain) ** 2)) / 2
    if power <= (max_power := _compute_max_power(sensor)):
        return
    max_uv = float(f"{frontend.hum_uv * math.sqrt(max_power / power) / 2:.2g}")
    yield create_finding(
        "mains-hum",
        "warning",
        f"Before any stage, {frontend.hum_hz:g} Hz hum and its harmonics are in the samples at "
        + _describe_level(scenario, sensor, power),
        f"Reduce frontend.hum_uv from {frontend.hum_uv:g} to {max_uv:g} with a short, shielded lead or an "
        "amplifier at the microphone. A notch filter in firmware also attenuates the heart sounds.",
        {"frontend.hum_uv": max_uv},
    )


def check_ripple(scenario: Scenario, sensor: SensorRecord) -> Iterator[Finding]:
    if (power := sensor.ripple_power) is None or power <= (max_power := _compute_max_power(sensor)):
        return
    extra_db = math.ceil(10 * math.log10(power / max_power)) + 6
    required_db = (sensor.chain.microphone.supply_rejection_db or 0) + extra_db
    message = "Load changes cause supply ripple, which reaches the samples through the microphone at "
    message += _describe_level(scenario, sensor, power)
    remedy = f"Add {extra_db} dB of rejection: supply the microphone through an RC filter or a dedicated regulator."
    fix: Overrides = {"microphone.supply_rejection_db": required_db}
    if required_db > _MAX_REJECTION_DB:
        remedy, fix = f"No filter rejects {required_db:.0f} dB. Supply the microphone from a separate cell.", {}
    yield create_finding("supply-ripple", "warning", message, remedy, fix)
