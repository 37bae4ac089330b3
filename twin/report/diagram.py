"""The block diagram of a device, from the sound source to the receiver."""

from collections.abc import Iterator
from pathlib import PureWindowsPath

from pydantic import BaseModel

from twin.report.page import DiagramNode
from twin.report.verdict import format_number
from twin.result import Result
from twin.scenario import Scenario

# The scenario keys that a node shows if its table has them, and the format of each.
_DETAIL_FORMATS = {
    "rate_bpm": "{} bpm",
    "frequency_hz": "{} Hz",
    "peak_db_spl": "peak {} dB SPL",
    "level_db_spl": "{} dB SPL",
    "noise_db_spl": "room at {} dB SPL",
    "structure": "{}",
    "highpass_hz": "high-pass {} Hz",
    "lowpass_hz": "low-pass {} Hz",
    "notch_hz": "notch {} Hz",
    "factor": "by {}",
    "length": "{} taps",
    "gain_db": "{} dB",
    "snr_db": "SNR {} dB",
    "bits": "{} bits",
    "bitrate_kbps": "{} kbit/s",
    "rate_kbps": "{} kbit/s",
    "phy": "{} PHY",
    "interval_ms": "every {} ms",
    "iso_interval_ms": "every {} ms",
    "protocol": "{}",
    "baud": "{} baud",
    "references": "{} references",
    "panel_w": "{} W",
}


def _build_node(title: str, spec: BaseModel, *extra_lines: str) -> DiagramNode:
    values = dict(spec)
    if values.get("digital") is False or values.get("interface") == "pdm":
        del values["bits"]
    if values.get("full_scale_db_spl") is not None:
        del values["peak_db_spl"]
    names = dict.fromkeys(values.get(key) for key in ("kind", "part", "file"))
    # PureWindowsPath splits at both separators, so it handles results from any platform.
    subtitle = ", ".join(PureWindowsPath(name).name for name in names if name)
    details = [text.format(format_number(values[key])) for key, text in _DETAIL_FORMATS.items() if values.get(key)]
    return DiagramNode(title, subtitle, [line for line in (", ".join(details), *extra_lines) if line])


def _iter_body_nodes(scenario: Scenario) -> Iterator[DiagramNode]:
    yield _build_node("Source", scenario.source)
    yield _build_node("Path", scenario.path)
    tables = (key for key, value in scenario.interference if isinstance(value, BaseModel))
    noise_sources = [key.replace("_", " ") for key in tables if key != "room"]
    if noise_sources or scenario.interference.noise_db_spl is not None:
        yield _build_node("Interference", scenario.interference, ", ".join(noise_sources))


def _iter_sensor_nodes(scenario: Scenario) -> Iterator[DiagramNode]:
    if microphone := scenario.microphone:
        yield _build_node("Two microphones" if microphone.second else "Microphone", microphone)
    if sections := scenario.frontend.stages:
        yield DiagramNode("Front end", "", [", ".join(section.kind for section in sections.values())])
    if scenario.adc:
        yield _build_node("ADC", scenario.adc)
    capture = scenario.capture
    clock_text = f" from {capture.pdm_clock_hz / 1e6:.4g} MHz" if capture.pdm_clock_hz else ""
    yield _build_node("Capture", capture, f"{capture.rate_hz:,} Hz{clock_text}")


def _iter_firmware_nodes(result: Result) -> Iterator[DiagramNode]:
    scenario, cycles = result.scenario, result.timing.cycles_per_block

    def format_cost(name: str) -> str:
        return f"{cycles[name]:,} cycles a block" if name in cycles else ""

    for name, stage in scenario.stages.items():
        connections = {"reads": stage.input, "reference": getattr(stage, "reference", None)}
        yield _build_node(name, stage, ", ".join(f"{k}: {v}" for k, v in connections.items() if v), format_cost(name))
    yield _build_node("Codec", scenario.codec, format_cost("codec"))
    if scenario.storage:
        yield _build_node("Storage", scenario.storage)
    if scenario.classifier:
        yield _build_node("Classifier", scenario.classifier)


def _iter_delivery_nodes(result: Result) -> Iterator[DiagramNode]:
    scenario = result.scenario
    if scenario.link.kind != "none":
        # Show the negotiated connection parameters, which may differ from the requested ones.
        link_parameters = {k: v for k, v in result.link.negotiated or () if k in ("phy", "interval_ms")}
        yield _build_node("Link", scenario.link.model_copy(update=link_parameters))
        yield DiagramNode("Receiver", "decodes and analyses" if scenario.has_audio else "")


def iter_power_nodes(result: Result) -> Iterator[DiagramNode]:
    scenario, battery, mcu = result.scenario, result.scenario.battery, result.scenario.mcu
    if scenario.solar:
        yield _build_node("Solar panel", scenario.solar)
    capacity_text = f"{format_number(battery.capacity_mah)} mAh"
    if battery.series * battery.parallel > 1:
        capacity_text += f" a cell, {battery.series}S{battery.parallel}P"
    yield _build_node("Battery", battery, capacity_text)
    yield _build_node("Regulator", scenario.regulator, f"rail at {format_number(result.power.rail_v)} V")
    yield _build_node("MCU", mcu, f"{mcu.clock_mhz:g} MHz, {mcu.build} build")


def iter_signal_groups(result: Result) -> Iterator[tuple[str, Iterator[DiagramNode]]]:
    if result.scenario.has_audio:
        yield "Body", _iter_body_nodes(result.scenario)
        yield "Sensor", _iter_sensor_nodes(result.scenario)
        yield "Firmware", _iter_firmware_nodes(result)
    yield "Delivery", _iter_delivery_nodes(result)
