"""A sensor as a series of elements, each a linear transfer function followed by clipping."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from twin.acoustics.levels import to_amplitude_ratio, to_pascals
from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.frontend import FrontendSpec
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.hardware.sensor.numerics.circuit import GROUND, Circuit
from twin.hardware.sensor.numerics.filters import TransferFunction, make_gain, make_highpass, make_lowpass
from twin.hardware.sensor.numerics.noise import MAX_AUDIO_HZ, compute_flicker_density
from twin.hardware.sensor.readout import Decimator, Readout

REFERENCE_DB_SPL = 94.0
OVERLOAD_THD = 0.1
LAST_HARMONIC = 5
_DC_HZ = 1e-9


@dataclass(frozen=True, eq=False)
class Element:
    """One stage of the sensor. Signals and limits are relative to the DC operating point.

    The unit is volts, or full scales after the last element and in a digital microphone. `key` is the scenario table
    that determines the limits.
    """

    key: str
    transfer: TransferFunction
    lower_limit: float
    upper_limit: float
    square_coefficient: float = 0.0  # after clipping, the output is x + square_coefficient * x²
    noise: Callable[[F64], F64] | None = None  # power density that it adds at its output

    @property
    def headroom(self) -> float:
        """The largest unclipped amplitude; negative if the DC operating point is beyond a limit."""
        return min(self.upper_limit, -self.lower_limit)


def compute_microphone_gain(microphone: MicrophoneSpec) -> float:
    """Return the microphone's gain at 1 kHz, in volts or full scales per pascal."""
    full_scale_rms = math.sqrt(0.5) if microphone.digital else 1
    return to_amplitude_ratio(microphone.sensitivity_db) * full_scale_rms / to_pascals(REFERENCE_DB_SPL)


def build_transducer(microphone: MicrophoneSpec) -> Element:
    """Return the element for the microphone's diaphragm and buffer.

    A condenser has second-order distortion. The clipping limit is chosen so that the total THD is 10 % at
    `overload_db_spl`.
    """
    shape = make_highpass(microphone.low_corner_hz)
    if microphone.high_corner_hz is not None:
        shape *= make_lowpass(microphone.high_corner_hz)
    gain = compute_microphone_gain(microphone)
    peak = math.sqrt(2) * gain * to_pascals(microphone.overload_db_spl)
    thd = microphone.thd_pct / 100 * to_amplitude_ratio(microphone.overload_db_spl - REFERENCE_DB_SPL)
    square_ratio = 2 * min(thd, OVERLOAD_THD / 2)
    limit = peak * _compute_overload_limit(square_ratio)
    transfer = shape * make_gain(gain / abs(shape.evaluate(1000)))
    return Element("microphone", transfer, -limit, limit, square_ratio / peak)


@lru_cache(maxsize=64)
def _compute_overload_limit(square_ratio: float) -> float:
    limits = np.linspace(1, 0.5, 26)
    waves = np.clip(np.sin(np.arange(128) * (2 * np.pi / 128)), -limits[:, None], limits[:, None])
    spectra = np.abs(np.fft.rfft(waves + square_ratio * waves**2))
    thd = np.linalg.norm(spectra[:, 2 : LAST_HARMONIC + 1], axis=1) / spectra[:, 1]
    return float(np.interp(OVERLOAD_THD, thd, limits))


def build_digital_output(microphone: MicrophoneSpec, capture_rate_hz: float) -> Element:
    """Return the element for a digital microphone's high-pass filter and full-scale limit."""
    scale = capture_rate_hz / (microphone.digital_highpass_at_rate_hz or capture_rate_hz)
    return Element("microphone", make_highpass(microphone.digital_highpass_hz * scale), -1, 1)


def build_digital_input(readout: Readout | None) -> list[Element]:
    """Return the element for the MCU's decimator or I2S word, or no element if `readout` has no effect."""
    if isinstance(readout, Decimator):
        transfer = make_highpass(readout.highpass_hz) * make_gain(to_amplitude_ratio(readout.gain_db))
        return [Element("capture", transfer, -1, 1)]
    if readout is None or readout.gain == readout.shift_gain == 1:
        return []
    limit = min(readout.shift_gain, 1)
    return [Element("capture", make_gain(readout.gain), -limit, limit)]


def compute_opamp_swing_v(frontend: FrontendSpec, adc: AdcSpec) -> tuple[float, float]:
    supply_v = frontend.supply_v or adc.range_v
    return frontend.headroom_low_v, supply_v - frontend.headroom_high_v


def build_analog_path(microphone: MicrophoneSpec, frontend: FrontendSpec, adc: AdcSpec) -> list[Element]:
    """Return an element for each op-amp with the passive sections before it, and one for the ADC.

    An op-amp has a low output impedance, so only sections within one element load each other.
    """
    circuits = _build_circuits(microphone, frontend, adc)
    transfers = {key: _build_transfer(key, circuit) for key, circuit in circuits.items()}
    dc_gains = np.cumprod([transfer.evaluate(_DC_HZ).real for transfer in transfers.values()])
    bias_v = frontend.bias_v
    if bias_v is None and np.all(np.abs(dc_gains) > 1e-3):  # DC-coupled
        bias_v = microphone.output_dc_v
    if bias_v is None:
        bias_v = adc.range_v / 2
    offset_v = 0 if microphone.output_dc_v is None else microphone.output_dc_v - bias_v
    *dc_levels_v, adc_dc_level_v = map(float, bias_v + offset_v * dc_gains)

    def make_noise_density(key: str) -> Callable[[F64], F64]:
        white_density = (frontend.opamp_noise_nv_rthz * 1e-9) ** 2
        corner_hz = frontend.opamp_noise_corner_hz
        return lambda hz: circuits[key].compute_noise_v2_hz(hz, white_density * compute_flicker_density(hz, corner_hz))

    low_v, high_v = compute_opamp_swing_v(frontend, adc)
    if dc_levels_v and low_v >= high_v:
        raise InputError(
            f"frontend.headroom_low_v={frontend.headroom_low_v:g} and headroom_high_v={frontend.headroom_high_v:g} "
            f"take all of the op-amps' supply of {high_v + frontend.headroom_high_v:g} V. Raise frontend.supply_v."
        )
    elements = [
        Element(key, transfers[key], low_v - dc_level_v, high_v - dc_level_v, noise=make_noise_density(key))
        for key, dc_level_v in zip(circuits, dc_levels_v, strict=False)
    ]

    half_v = adc.range_v / 2
    adc_transfer = make_highpass(adc.highpass_hz) * make_gain(to_amplitude_ratio(adc.gain_db) / half_v)
    dc_offset = (adc_dc_level_v - half_v) * adc_transfer.evaluate(0).real + adc.offset_v / half_v

    def compute_adc_noise(frequency_hz: F64) -> F64:
        amplifier_density = (adc.input_noise_nv_rthz * 1e-9) ** 2 * (frequency_hz <= MAX_AUDIO_HZ)
        input_density = make_noise_density("adc")(frequency_hz) + amplifier_density
        return np.asarray(input_density * np.abs(adc_transfer.response(frequency_hz)) ** 2)

    transfer = transfers["adc"] * adc_transfer
    return [*elements, Element("adc", transfer, -1 - dc_offset, 1 - dc_offset, noise=compute_adc_noise)]


def _build_circuits(microphone: MicrophoneSpec, frontend: FrontendSpec, adc: AdcSpec) -> dict[str, Circuit]:
    circuits = {}
    circuit = Circuit()
    if microphone.output_ohm:
        # Its thermal noise is included in the microphone's specified self-noise.
        circuit.output = circuit.add_node()
        circuit.add_resistor(0, circuit.output, microphone.output_ohm, noisy=False)
    for name, section in frontend.stages.items():
        circuit.output = section.add_to_circuit(circuit, circuit.output, frontend.opamp_bandwidth_mhz * 1e6)
        if section.active:
            circuits[f"frontend.stages.{name}"] = circuit
            circuit = Circuit()
    if adc.input_ohm is not None:
        circuit.add_resistor(circuit.output, GROUND, adc.input_ohm, noisy=False)
    return circuits | {"adc": circuit}


def _build_transfer(key: str, circuit: Circuit) -> TransferFunction:
    zeros, poles = circuit.compute_roots_rad_s()
    # A root above 1e11 rad/s is a root at infinity with rounding error.
    unstable_poles = poles[(poles.real > 1e-7 * np.abs(poles) + 1e-6) & (np.abs(poles) < 1e11)]
    if unstable_poles.size:
        raise InputError(
            f"{key} oscillates near {abs(unstable_poles[0]) / (2 * math.pi):.0f} Hz with these values, so "
            "it has no response to simulate. Lower its gain: with equal parts, below 3."
        )
    return TransferFunction(circuit.compute_response, tuple(zeros), tuple(poles))
