"""Converts the sound at the microphone to codes at arbitrary sampling times."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twin.acoustics.scene import Scene
from twin.core.arrays import C128, F64, I32
from twin.core.random import RandomStreams
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.chain import SensorChain, SignalPath
from twin.hardware.sensor.frontend import FrontendSpec
from twin.hardware.sensor.meters import AliasingMeter, ClippingMeter, PressureChunk
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.hardware.sensor.numerics import interpolation
from twin.hardware.sensor.numerics.filters import Filter
from twin.hardware.sensor.numerics.interpolation import Interpolator, SignalBuffer, get_interpolator
from twin.hardware.sensor.numerics.noise import ShapedNoise, compute_chunk_samples
from twin.hardware.sensor.readout import Readout
from twin.hardware.sensor.ripple import Ripple

_RETAINED_S = 1.0
_GAP_S = 0.25
_STRIDE = 128


class Samples(NamedTuple):
    """Signed codes: ADC codes minus mid-scale, or the words of a digital microphone."""

    codes: I32
    second_codes: I32 | None = None


class _Channel:
    """One microphone with its own analog path and noise."""

    def __init__(self, chain: SensorChain, streams: RandomStreams, name: str):
        self.path = SignalPath(chain)
        # SciPy transforms four chunks in little more time than one.
        rng = streams.create_generator(f"{name}.noise")
        self.noise = ShapedNoise(chain.compute_noise_density, chain.rate_hz, rng, batch_size=4)
        self.converter_rng = streams.create_generator(f"{name}.converter")
        self.buffer = SignalBuffer(self.path.lag_samples)
        self.clipping = ClippingMeter(chain)


class Sensor:
    """A microphone, its front end and its converter, sampling a scene.

    The scene must run at `compute_analog_rate_hz`. It is read ahead in fixed-length chunks, so the codes do not
    depend on how calls are batched, and the simulation adds no delay to that of the modelled filters.
    """

    def __init__(
        self,
        microphone: MicrophoneSpec,
        frontend: FrontendSpec,
        adc: AdcSpec | None,
        capture_rate_hz: float,
        scene: Scene,
        streams: RandomStreams,
        sample_ripple_v: Callable[[F64], F64] | None = None,
        readout: Readout | None = None,
    ):
        self.chain = chain = SensorChain(microphone, frontend, adc, capture_rate_hz, readout)
        if scene.rate_hz != chain.rate_hz:
            raise ValueError(f"scene.rate_hz={scene.rate_hz} must equal the sensor's rate of {chain.rate_hz} Hz.")
        self._scene = scene
        names = ("microphone", "second microphone")[: 1 + microphone.second]
        self._channels = [_Channel(chain, streams, name) for name in names]
        self.clipping = [channel.clipping for channel in self._channels]
        self._clean_filter = Filter(*chain.filter_designs)
        self._clean_buffer = SignalBuffer(self._clean_filter.lag_samples)
        self._skin_buffer, self._pressure_buffer = SignalBuffer(), SignalBuffer()
        can_alias = chain.can_alias and chain.rate_hz > capture_rate_hz + 1
        self.aliasing = AliasingMeter(chain) if can_alias else None
        self.ripple = None
        if sample_ripple_v is not None and microphone.supply_rejection_db is not None:
            self.ripple = Ripple(chain, microphone.supply_rejection_db, sample_ripple_v)
        oversampling = chain.rate_hz / capture_rate_hz
        self._ideal_sampler = get_interpolator()
        if chain.can_alias and oversampling > 1.5:
            self._ideal_sampler = interpolation.get_antialiasing_interpolator(oversampling)
        self._lookahead_samples = self._ideal_sampler.margin_samples + self._clean_filter.lag_samples
        # Samples retained on either side of a sampling time, for `sample_ideal` and `probe`.
        self._retained_samples = _RETAINED_S * chain.rate_hz + self._lookahead_samples
        self._chunk_samples = compute_chunk_samples(chain.rate_hz)
        self._simulated_count = self._recorded_count = 0
        self._source_energy = self._retain_from_position = 0.0
        self.bits = chain.bits

    def convert(self, times_s: F64) -> Samples:
        """Return the codes at `times_s`, which must increase within and across calls."""
        segments = self._split_at_gaps(times_s)
        if segments:
            self._retain_from_position = segments[0].item(0) - self._retained_samples
        if len(segments) == 1:
            return Samples(*self._convert_segment(segments[0]))
        empty_codes = [np.zeros(0, np.int32) for _ in self._channels]
        return Samples(*map(np.concatenate, zip(empty_codes, *map(self._convert_segment, segments), strict=True)))

    def sample_ideal(self, times_s: F64) -> F64:
        """Return the source alone through the linear response, without noise, `chain.dc_offset` or aliasing.

        `times_s` must be within one second of the last converted times.
        """
        return self._read_buffer(self._clean_buffer, times_s, self._ideal_sampler)

    def probe(self, times_s: F64) -> dict[str, F64]:
        """Return the band-limited skin and microphone pressures, and the unfiltered ADC input voltage, at `times_s`."""
        signals = {
            "skin": self._read_buffer(self._skin_buffer, times_s, self._ideal_sampler),
            "microphone": self._read_buffer(self._pressure_buffer, times_s, self._ideal_sampler),
        }
        if (adc := self.chain.adc) is not None:
            signal = self._read_buffer(self._channels[0].buffer, times_s, get_interpolator())
            signals["adc_in"] = (signal + self.chain.dc_offset + 1) * (adc.range_v / 2) - adc.offset_v
        return signals

    def compute_response(self, frequency_hz: F64) -> C128:
        """Return the complex gain in full scales per pascal at `frequency_hz`."""
        return self.chain.compute_response(np.asarray(frequency_hz, np.float64))

    @property
    def source_power(self) -> float:
        """The mean power of the source alone in the samples so far, in full scales squared."""
        return self._source_energy / max(self._recorded_count, 1)

    def _split_at_gaps(self, times_s: F64) -> list[F64]:
        """Convert `times_s` to scene sample positions, split at gaps longer than `_GAP_S`."""
        positions = np.asarray(times_s, np.float64) * self.chain.rate_hz
        if not positions.size:
            return []
        gap = _GAP_S * self.chain.rate_hz
        # Fast path: no gap can be longer than the stride that contains it.
        span = positions.item(-1) - positions.item(0)
        if span <= gap or np.diff(positions[::_STRIDE], append=positions[-1]).max() <= gap:
            return [positions]
        return np.split(positions, np.flatnonzero(np.diff(positions) > gap) + 1)

    def _convert_segment(self, positions: F64) -> list[I32]:
        self._simulate(positions)
        if self.aliasing:
            self.aliasing.accumulate_span(positions.item(0), positions.item(-1))
        ripple = self.ripple.read(positions) if self.ripple else None
        converted = []
        for channel in self._channels:
            signal = channel.buffer.read(positions, get_interpolator())
            if ripple is not None:
                signal += ripple
            codes, saturated = self.chain.quantize(signal, channel.converter_rng)
            channel.clipping.count_conversions(positions, signal, saturated)
            converted.append(codes)
        return converted

    def _read_buffer(self, buffer: SignalBuffer, times_s: F64, sampler: Interpolator) -> F64:
        parts = []
        for positions in self._split_at_gaps(times_s):
            self._simulate(positions)
            parts.append(buffer.read(positions, sampler))
        return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])

    def _simulate(self, positions: F64) -> None:
        """Simulate the analog path beyond the last of `positions`, and buffer the chunks near them."""
        stop = math.ceil(positions.item(-1)) + self._lookahead_samples
        while self._simulated_count < stop:
            first_sample, sound = self._simulated_count, self._scene.read(self._chunk_samples)
            self._simulated_count += self._chunk_samples
            channel_buffers = [channel.buffer for channel in self._channels]
            for buffer in (self._clean_buffer, self._skin_buffer, self._pressure_buffer, *channel_buffers):
                buffer.discard_before(self._retain_from_position)
            pressures = [sound.total_pa]
            if len(self._channels) > 1:
                if sound.second_pa is None:
                    raise ValueError("microphone.second is set, but the scene has no second microphone signal.")
                pressures.append(sound.second_pa)
            channel_inputs = list(zip(self._channels, pressures, strict=True))
            outputs = [channel.path.process(pressure_pa) for channel, pressure_pa in channel_inputs]
            clean = self._clean_filter.process(sound.clean_pa)
            if self._simulated_count < positions[0] - self._retained_samples:
                continue
            for (channel, pressure_pa), output in zip(channel_inputs, outputs, strict=True):
                # The second microphone receives ambient sound only.
                source_pa = sound.clean_pa if channel is self._channels[0] else 0 * pressure_pa
                channel.clipping.add_chunk(channel.path.clips, PressureChunk(pressure_pa, source_pa), output)
                channel.buffer.append(first_sample, output + channel.noise.generate_chunk())
            self._clean_buffer.append(first_sample, clean)
            self._recorded_count += clean.size
            self._source_energy += float(clean @ clean)
            self._skin_buffer.append(first_sample, sound.skin_pa)
            self._pressure_buffer.append(first_sample, sound.total_pa)
            if self.aliasing:
                self.aliasing.add_chunk(first_sample, outputs[0], clean)
