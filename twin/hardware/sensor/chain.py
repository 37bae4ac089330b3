"""The sensor's signal chain at one simulation rate: signal path, noise and quantization."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from twin.acoustics.levels import to_pascals
from twin.core.arrays import C128, F64, I32, I64
from twin.core.errors import InputError
from twin.core.jit import kernel
from twin.hardware.sensor import elements
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.frontend import FrontendSpec
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.hardware.sensor.numerics.filters import Filter, FilterDesign, design_decimation_taps, design_filter
from twin.hardware.sensor.numerics.noise import MAX_AUDIO_HZ, compute_a_weighting, compute_flicker_density
from twin.hardware.sensor.readout import Decimator, I2sWord, Readout

HEART_BAND_HZ = (20.0, 400.0)
_MIN_ANALOG_RATE_HZ = 16_000
_AUDIO_RATE_HZ = 32_000
# Noise is integrated up to 1 MHz, which represents the bandwidth of a sample-and-hold.
_NOISE_GRID_HZ = np.geomspace(1, 1e6, 361)
_NO_NOISE = np.zeros(0)
_NO_SAMPLES = np.zeros(0, np.int64)


def compute_analog_rate_hz(microphone: MicrophoneSpec, capture_rate_hz: float) -> int:
    """Return the simulation rate: `capture_rate_hz`, oversampled if an ADC could alias audio frequencies."""
    if microphone.digital or capture_rate_hz >= _AUDIO_RATE_HZ:
        return round(capture_rate_hz)
    return round(capture_rate_hz * max(2, math.ceil(_MIN_ANALOG_RATE_HZ / capture_rate_hz)))


def validate_wiring(microphone: MicrophoneSpec, frontend: FrontendSpec, adc: AdcSpec | None) -> None:
    """Raise InputError for a digital microphone with an analog front end, or an analog one without an ADC."""
    if not microphone.digital and adc is None:
        raise InputError('An analog microphone needs an ADC. Add one, such as adc.part = "stm32u545-adc".')
    if microphone.digital and (frontend.stages or frontend.hum_uv):
        raise InputError(
            "A digital microphone has no analog signal for frontend.stages or frontend.hum_uv to "
            'act on. Remove them, or choose an analog microphone such as part = "im73a135".'
        )


class SensorChain:
    """The immutable model of a sensor. An analog microphone uses `adc`, a digital one `readout`.

    Output values are fractions of the full scale of the `bits`-bit words that the firmware reads.
    """

    def __init__(
        self,
        microphone: MicrophoneSpec,
        frontend: FrontendSpec,
        adc: AdcSpec | None,
        capture_rate_hz: float,
        readout: Readout | None = None,
    ):
        validate_wiring(microphone, frontend, adc)
        self.readout = readout = readout if microphone.digital else None
        pdm_clock_hz = readout.clock_hz if isinstance(readout, Decimator) else None
        self._mode = microphone.select_mode(capture_rate_hz, pdm_clock_hz)
        self.microphone = microphone = microphone.with_mode(self._mode)
        self.frontend = frontend
        self.adc = adc = None if microphone.digital else adc
        self.capture_rate_hz = capture_rate_hz
        self.rate_hz = compute_analog_rate_hz(microphone, capture_rate_hz)
        self.bits = (adc or readout or microphone).bits
        self.quantization_step = 2.0 ** (1 - self.bits)
        """The quantization step: one code, or several if a shift leaves the low bits zero."""
        if isinstance(readout, I2sWord):
            self.quantization_step = max(self.quantization_step, readout.gain * 2.0 ** (1 - microphone.bits))
        self.passband_ratio = (adc or microphone).passband_ratio
        self.elements = [elements.build_transducer(microphone)]
        if adc is None:
            self.elements.append(elements.build_digital_output(microphone, capture_rate_hz))
            self.elements += elements.build_digital_input(readout)
        else:
            self.elements += elements.build_analog_path(microphone, frontend, adc)
        self.dc_offset = 0.0 if adc is None else 1 - self.elements[-1].upper_limit
        self._decimation_taps = np.ones(1)
        if self.passband_ratio is not None:
            edges_hz = self.passband_ratio * capture_rate_hz, capture_rate_hz / 2
            self._decimation_taps = design_decimation_taps(*edges_hz, self.rate_hz)

    @property
    def can_alias(self) -> bool:
        """Whether the converter samples its input without a decimation filter."""
        return self.passband_ratio is None

    @cached_property
    def filter_designs(self) -> list[FilterDesign]:
        *leading, last = (design_filter(element.transfer, self.rate_hz) for element in self.elements)
        return [*leading, FilterDesign(last.sections, np.convolve(last.taps, self._decimation_taps))]

    def compute_response(self, frequency_hz: F64) -> C128:
        """Return the complex gain in full scales per pascal at `frequency_hz`, before aliasing."""
        response = self._compute_decimation_gain(frequency_hz).astype(np.complex128)
        for element in self.elements:
            response *= element.transfer.response(frequency_hz)
        return response

    def _compute_decimation_gain(self, frequency_hz: F64) -> F64:
        if self.can_alias:
            return np.ones(frequency_hz.size)
        size = 64 * 2 ** self._decimation_taps.size.bit_length()
        gain = np.abs(np.fft.rfft(self._decimation_taps, size))
        return np.asarray(np.interp(frequency_hz * (size / self.rate_hz), range(gain.size), gain))

    @cached_property
    def _noise_densities(self) -> F64:
        """Noise densities at the converter, before any decimation filter.

        Row 0 is the microphone's and row 1 the circuit's, both on `_NOISE_GRID_HZ`.
        """
        grid_hz, microphone = _NOISE_GRID_HZ, self.microphone
        density = compute_flicker_density(grid_hz, microphone.noise_corner_hz) * (grid_hz <= MAX_AUDIO_HZ)
        # The datasheet's SNR applies at the microphone's output, within its output bandwidth.
        weight = compute_a_weighting(grid_hz)
        if microphone.is_pdm:
            weight *= grid_hz <= self._mode.snr_band_hz
        elif microphone.digital:
            weight *= self._compute_decimation_gain(grid_hz) ** 2
            weight *= np.abs(self.elements[1].transfer.response(grid_hz)) ** 2
        floor_db_spl = elements.REFERENCE_DB_SPL - microphone.snr_db
        floor = to_pascals(floor_db_spl) * elements.compute_microphone_gain(microphone)
        density *= floor**2 / np.trapezoid(density * weight, grid_hz)
        densities = np.array([density, np.zeros(grid_hz.size)])
        for element in self.elements[1:]:
            densities *= np.abs(element.transfer.response(grid_hz)) ** 2
            if element.noise is not None:
                densities[1] += element.noise(grid_hz)
        return densities

    def compute_noise_density(self, frequency_hz: F64) -> F64:
        """Return the noise power density at the converter, in full scales squared per hertz."""
        density = np.interp(frequency_hz, _NOISE_GRID_HZ, self._noise_densities.sum(axis=0))
        return np.asarray(density * self._compute_decimation_gain(frequency_hz) ** 2)

    def compute_heart_band_noise(self) -> dict[str, float]:
        """Return the noise power of the codes in `HEART_BAND_HZ`, by noise source."""
        grid_hz, nyquist_hz = _NOISE_GRID_HZ, self.capture_rate_hz / 2
        low_hz, high_hz = HEART_BAND_HZ[0], min(HEART_BAND_HZ[1], nyquist_hz)
        # Wideband noise above Nyquist aliases almost uniformly over the band, like the converter's noise.
        band_fraction = (high_hz - low_hz) / nyquist_hz
        weight = ((grid_hz >= low_hz) & (grid_hz <= high_hz)) + band_fraction * (grid_hz > nyquist_hz)
        weight = weight * self._compute_decimation_gain(grid_hz) ** 2
        microphone, circuit = np.trapezoid(self._noise_densities * weight, grid_hz).tolist()
        excess_codes = self.adc.excess_noise_codes if self.adc else 0.0
        converter = band_fraction * (excess_codes**2 + 1 / 12) * self.quantization_step**2
        return {"microphone": microphone, "front end": circuit, "converter": converter}

    @cached_property
    def white_noise_rms(self) -> float:
        """RMS noise that is independent per conversion: the ADC's noise plus noise above the simulated band."""
        if self.adc is None:
            return 0.0
        power = (self.adc.excess_noise_codes / 2 ** (self.bits - 1)) ** 2
        if self.can_alias:
            above_hz = np.geomspace(self.rate_hz / 2, _NOISE_GRID_HZ[-1] + self.rate_hz, 200)
            power += float(np.trapezoid(self.compute_noise_density(above_hz), above_hz))
        return math.sqrt(power)

    @cached_property
    def noise_power(self) -> float:
        """Total noise power in the codes, in full scales squared."""
        grid_hz = np.geomspace(1, self.rate_hz / 2, 400)
        shaped_power = float(np.trapezoid(self.compute_noise_density(grid_hz), grid_hz))
        return shaped_power + self.white_noise_rms**2 + self.quantization_step**2 / 12

    @cached_property
    def hum_amplitudes_v(self) -> F64:
        """Peak amplitude of each simulated mains harmonic, starting at 0 Hz."""
        frontend = self.frontend
        amplitudes = np.array([0.0, 1.0, *frontend.hum_harmonics])
        amplitudes *= frontend.hum_uv * 1e-6 * math.sqrt(2) / np.linalg.norm(amplitudes)
        return amplitudes[np.arange(amplitudes.size) * frontend.hum_hz < self.rate_hz / 2]

    def quantize(self, signal: F64, rng: np.random.Generator) -> tuple[I32, I64]:
        """Return (signed codes of `signal`, indexes of the samples that exceeded the last element's range)."""
        word = self.readout
        if not isinstance(word, I2sWord):
            return self._round_to_codes(signal, self.bits, rng)
        if self.elements[-1].key == "microphone":
            codes, saturated = self._round_to_codes(signal, self.microphone.bits, rng)
            return word.convert_codes(codes, self.microphone.bits)[0], saturated
        codes, _ = self._round_to_codes(signal / word.gain, self.microphone.bits, rng)
        words, overflowed = word.convert_codes(codes, self.microphone.bits)
        return words, np.flatnonzero(overflowed)

    def _round_to_codes(self, signal: F64, bits: int, rng: np.random.Generator) -> tuple[I32, I64]:
        noise = _NO_NOISE if self.adc is None else rng.standard_normal(signal.size)
        codes, is_clipped = np.empty(signal.size, np.int32), np.empty(signal.size, np.bool_)
        full_scale = 2.0 ** (bits - 1)
        any_clipped = _quantize(signal, full_scale, self.dc_offset, self.white_noise_rms, noise, codes, is_clipped)
        return codes, np.flatnonzero(is_clipped) if any_clipped else _NO_SAMPLES


@kernel
def _quantize(
    signal: F64,
    full_scale: float,
    dc_offset: float,
    noise_rms: float,
    noise: F64,
    codes: I32,
    is_clipped: NDArray[np.bool_],
) -> bool:
    """Round `signal` to `codes` in [-full_scale, full_scale - 1], and flag `is_clipped`. Return whether any clipped."""
    any_clipped = False
    for n in range(signal.size):
        code = signal[n] * full_scale
        if noise.size:
            code += dc_offset * full_scale + noise_rms * full_scale * noise[n]
        code = np.rint(code)
        clamped = min(max(code, -full_scale), full_scale - 1)
        codes[n], is_clipped[n] = clamped, clamped != code
        any_clipped |= clamped != code
    return any_clipped


@dataclass(frozen=True, eq=False)
class ClippingEvent:
    """The simulation sample indexes at which one element clipped, and the unclipped peak."""

    element_index: int
    sample_indexes: I64
    peak: float


class SignalPath:
    """A stateful instance of the signal path, with clipping and distortion, but no noise or quantization."""

    def __init__(self, chain: SensorChain):
        self._chain = chain
        self._filters = [Filter(design) for design in chain.filter_designs]
        self._lags: list[int] = np.cumsum([element_filter.lag_samples for element_filter in self._filters]).tolist()
        self._position = 0
        self.lag_samples = self._lags[-1]
        self.clips: list[ClippingEvent] = []

    def process(self, signal: F64) -> F64:
        """Return the output for `signal`, delayed by `lag_samples`, and store its clipping events in `clips`."""
        self.clips = []
        for index, (element_filter, lag) in enumerate(zip(self._filters, self._lags, strict=True)):
            signal = element_filter.process(signal)
            # The last element is clipped during quantization.
            if element_filter is not self._filters[-1]:
                self._apply_nonlinearity(index, signal, self._position - lag)
        self._position += signal.size
        return signal

    def _apply_nonlinearity(self, index: int, signal: F64, first_sample: int) -> None:
        element = self._chain.elements[index]
        lowest, highest = float(signal.min()), float(signal.max())
        if lowest < element.lower_limit or highest > element.upper_limit:
            clipped_indexes = np.flatnonzero((signal < element.lower_limit) | (signal > element.upper_limit))
            self.clips.append(ClippingEvent(index, first_sample + clipped_indexes, max(highest, -lowest)))
            np.clip(signal, element.lower_limit, element.upper_limit, out=signal)
        if element.square_coefficient:
            signal += element.square_coefficient * signal * signal
        if index == 0 and self._chain.frontend.hum_uv:
            signal += self._generate_hum_v(first_sample + np.arange(signal.size))

    def _generate_hum_v(self, samples: I64) -> F64:
        frontend, rate_hz = self._chain.frontend, self._chain.rate_hz
        phasor = np.exp(2j * np.pi * frontend.hum_hz / rate_hz * samples)
        return np.asarray(np.polyval(self._chain.hum_amplitudes_v[::-1], phasor).imag)
