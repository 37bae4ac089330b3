"""Findings about parts whose supply voltages or interfaces are incompatible."""

from collections.abc import Iterator

from twin.core.findings import Finding
from twin.diagnostics.remedies import Overrides, create_finding
from twin.hardware.capture.spec import I2sSpec, PdmSpec
from twin.hardware.mcu import McuSpec
from twin.hardware.sensor.chain import validate_wiring
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.scenario import Scenario

_REGULATOR_OUTPUTS_V = (1.8, 3.0, 2.8, 2.5, 3.3, 1.5, 1.2, 5.0, 9.0, 12.0, 24.0, 48.0)
# A CMOS input reads as high from 0.7 of its supply, and tolerates at most 0.3 V above that supply.
_LOGIC_HIGH_FRACTION = 0.7
_LOGIC_EXCESS_V = 0.3


def check_connections(scenario: Scenario, microphone: MicrophoneSpec, rail_v: float) -> Iterator[Finding]:
    validate_wiring(microphone, scenario.frontend, scenario.adc)
    capture, mcu = scenario.capture, scenario.mcu
    yield from _check_supply(microphone, rail_v)
    if microphone.digital and capture.kind != microphone.interface:
        message = (
            f"The microphone outputs {microphone.interface.upper()}, but capture.kind={capture.kind}. "
            "The simulation ignores the mismatch."
        )
        remedy = f"Set capture.kind={microphone.interface}, or choose another microphone."
        yield create_finding("microphone-interface", "error", message, remedy, {"capture.kind": microphone.interface})
    if isinstance(capture, I2sSpec):
        yield from _check_i2s_port(capture, mcu, microphone)
        yield from _check_alignment(capture)
    elif isinstance(capture, PdmSpec):
        yield from _check_pdm_port(capture, mcu)


def _check_supply(microphone: MicrophoneSpec, rail_v: float) -> Iterator[Finding]:
    supply_v = microphone.supply_v or rail_v
    low_v, high_v = microphone.min_supply_v, microphone.max_supply_v
    if not low_v <= supply_v <= high_v:
        # Allow for a regulator tolerance of 3 %.
        candidates_v = [v for v in _REGULATOR_OUTPUTS_V if low_v <= 0.97 * v and 1.03 * v <= high_v]
        middle_v = round((low_v + high_v) / 2, 2)
        best_v = min(candidates_v, key=lambda v: abs(v - rail_v), default=middle_v)
        needs_level_shifter = microphone.digital and not _is_logic_compatible(best_v, rail_v)
        yield create_finding(
            "microphone-supply",
            "error",
            f"The microphone's supply is {supply_v:.3g} V, outside its specified range of {low_v:g} to "
            f"{high_v:g} V. The simulation ignores this limit.",
            f"Supply it from a dedicated {best_v:g} V regulator"
            + (", and shift the levels of its clock and data." if needs_level_shifter else "."),
            {"microphone.supply_v": best_v},
        )
    elif microphone.digital and not _is_logic_compatible(supply_v, rail_v):
        yield create_finding(
            "level-shifter",
            "info",
            f"The microphone's logic runs at {supply_v:.3g} V and the MCU's at {rail_v:.3g} V, "
            "so their pins cannot be connected directly.",
            "Put a level shifter in the clock and data lines, and its current under [loads]; or "
            "run both from one supply.",
        )


def _is_logic_compatible(first_v: float, second_v: float) -> bool:
    low_v, high_v = sorted((first_v, second_v))
    return low_v >= _LOGIC_HIGH_FRACTION * high_v and high_v <= low_v + _LOGIC_EXCESS_V + 1e-9


def _report_unsupported(mcu: McuSpec, limitation: str, remedy: str, fix: Overrides) -> Finding:
    message = f"The {mcu.part or 'MCU'} {limitation}. The simulation ignores this limit."
    return create_finding("mcu-unsupported", "error", message, remedy, fix)


def _check_i2s_port(capture: I2sSpec, mcu: McuSpec, microphone: MicrophoneSpec) -> Iterator[Finding]:
    if not mcu.has_i2s:
        alternative = "a PDM microphone" if mcu.pdm_ratios else "an analog microphone and an ADC"
        yield _report_unsupported(mcu, "cannot receive I2S", f"Use {alternative}, or an MCU with I2S.", {})
    elif capture.role == "master" and microphone.frame_bits > mcu.i2s_max_frame_bits:
        clock_khz = capture.rate_hz * microphone.frame_bits / 1000
        yield _report_unsupported(
            mcu,
            f"generates at most {mcu.i2s_max_frame_bits} bit clocks per frame as I2S master, but "
            f"the microphone needs {microphone.frame_bits}",
            ("Use a PDM microphone. Or run" if mcu.pdm_ratios else "Run")
            + f" the I2S as a slave: generate the {clock_khz:g} kHz bit clock and the frame clock "
            "externally, such as with two PWM outputs, and add their current under [loads].",
            {"capture.role": "slave"},
        )


def _check_pdm_port(capture: PdmSpec, mcu: McuSpec) -> Iterator[Finding]:
    if not mcu.pdm_ratios:
        alternative = "an I2S microphone" if mcu.has_i2s else "an analog microphone and an ADC"
        limitation = f"has no PDM decimator, so it cannot capture {capture.rate_hz:,} samples/s from this microphone"
        remedy = f"Use {alternative}, or an MCU with PDM. If this MCU has PDM, set mcu.pdm_ratios."
        yield _report_unsupported(mcu, limitation, remedy, {})
        return
    if capture.ratio and capture.ratio not in mcu.pdm_ratios:
        supported_text = ", ".join(map(str, sorted(mcu.pdm_ratios)))
        limitation = f"supports the PDM decimation ratios {supported_text}, but not capture.ratio={capture.ratio}"
        remedy = "Choose a supported ratio, or leave capture.ratio unset."
        yield _report_unsupported(mcu, limitation, remedy, {"capture.ratio": None})
    if capture.clock_hz and abs(capture.clock.hz / capture.clock_hz - 1) > 0.01:
        message = (
            f"The {mcu.part or 'MCU'} cannot generate capture.clock_hz={capture.clock_hz:.0f}. The "
            f"simulation uses its nearest PDM clock, {capture.clock.hz:,.0f} Hz."
        )
        remedy = "Use that clock, or leave capture.clock_hz unset."
        yield create_finding("mcu-unsupported", "error", message, remedy, {"capture.clock_hz": round(capture.clock.hz)})
    low_db, high_db = mcu.pdm_min_gain_db, mcu.pdm_max_gain_db
    if not low_db <= capture.gain_db <= high_db:
        nearest_db = min(max(capture.gain_db, low_db), high_db)
        supported_text = f"from {low_db:g} to {high_db:g} dB" if low_db < high_db else "of 0 dB only"
        limitation = f"supports a PDM gain {supported_text}, but not capture.gain_db={capture.gain_db:g}"
        remedy = f"Set capture.gain_db={nearest_db:g}, and apply the difference in a gain stage."
        yield _report_unsupported(mcu, limitation, remedy, {"capture.gain_db": nearest_db})


def _check_alignment(capture: I2sSpec) -> Iterator[Finding]:
    if capture.alignment == "aligned":
        return
    effect = "late: the sign is lost, so each negative sample reads as nearly full scale"
    if capture.alignment == "bit-early":
        effect = "early: the level doubles, and anything above -6 dBFS wraps"
    message = f"Every I2S word is read 1 bit {effect}."
    remedy = "Set the peripheral to the microphone's framing (usually Philips)."
    yield create_finding("i2s-misaligned", "error", message, remedy, {"capture.alignment": "aligned"})
