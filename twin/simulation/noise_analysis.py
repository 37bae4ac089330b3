"""Computes the SNR of the received heart or lung sound, and attributes the noise to its origins."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from twin.acoustics.blocks import BlockReader
from twin.acoustics.heart import compute_rumble_density
from twin.acoustics.lung import LUNG_RATE_HZ, LungSpec, synthesize_lung_components
from twin.acoustics.path import build_skin_response
from twin.acoustics.rhythm import HeartSound
from twin.acoustics.scene import SceneStatistics
from twin.analysis.analyser import MIN_RATE_HZ, analyze
from twin.analysis.run_analysis import RunAnalysis
from twin.core import spectrum
from twin.core.arrays import C128, F32, F64
from twin.core.random import RandomStreams
from twin.hardware.sensor.chain import HEART_BAND_HZ as SENSOR_BAND_HZ
from twin.hardware.sensor.chain import SensorChain
from twin.receiver.quality import QualityMetrics, heart
from twin.receiver.quality.lung import LUNG_BAND_HZ, LungMetrics, compute_lung_metrics
from twin.receiver.quality.noise_attribution import compute_noise_breakdown_pct
from twin.receiver.sound_store import SoundExcerpt
from twin.scenario import Scenario

Response = Callable[[F64], C128]

_BREATH_COUNT = 4


@dataclass(frozen=True)
class NoiseAnalysis:
    """The signals and frequency responses of a finished run. Powers are normalised to the gain of `sound.ideal`."""

    scenario: Scenario
    sound: SoundExcerpt
    scored_mask: NDArray[np.bool_]
    """True for each scored sample of the excerpt; false during settling and off-chest intervals."""
    analysis: RunAnalysis
    end_to_end: QualityMetrics
    codec: QualityMetrics
    codec_in: F32
    codec_out: F32
    lost_fraction: float
    scene_statistics: SceneStatistics
    sensor: SensorChain
    coupler_response: Response
    firmware_response: Response
    """The response from the sensor's output to the encoder's input."""
    delay_s: float

    def compute_metrics(self) -> dict[str, object]:
        metrics: dict[str, object] = {}
        has_heart_sounds = self.scenario.source.kind in ("heart", "recording")
        if has_heart_sounds:
            metrics["skin_heart_snr_db"] = heart.measure_band_snr_db(self._skin_band_pa, self.analysis.before.sounds)
        if self.end_to_end.rmse is None:
            return metrics
        metrics["error_share_pct"] = self._split_error_pct(self.end_to_end.rmse**2)
        if isinstance(self.scenario.source, LungSpec):
            metrics["lung"] = self._compute_lung_metrics(self.scenario.source)
        return metrics | (self._compute_heart_metrics() if has_heart_sounds else {})

    @cached_property
    def _skin_band_pa(self) -> F64:
        return heart.extract_band(self.sound.skin_pa, self.sound.skin_rate_hz)

    @cached_property
    def _gain(self) -> float:
        sign = -1 if self.end_to_end.inverted else 1
        return float(sign * 10 ** ((self.end_to_end.gain_db or 0) / 20))

    @cached_property
    def _excerpts(self) -> tuple[F32, F32]:
        """The ideal and the received excerpt, truncated to the same length."""
        sample_count = min(self.sound.ideal.size, self.sound.received.size, self.scored_mask.size)
        return self.sound.ideal[:sample_count], self.sound.received[:sample_count]

    @cached_property
    def _noise_densities(self) -> tuple[F64, dict[str, F64]]:
        """The frequency grid, and the power density at the encoder of each modelled noise origin."""
        sensor, frequency_hz = self.sensor, spectrum.build_grid_hz(self.sound.rate_hz)
        in_band = sensor.compute_heart_band_noise()
        width_hz = min(SENSOR_BAND_HZ[1], sensor.capture_rate_hz / 2) - SENSOR_BAND_HZ[0]
        # In-band analog noise in excess of its density is aliased, and is spread uniformly.
        analog, analog_power = sensor.compute_noise_density(frequency_hz), in_band["microphone"] + in_band["front end"]
        band_mask = (frequency_hz >= SENSOR_BAND_HZ[0]) & (frequency_hz <= SENSOR_BAND_HZ[1])
        analog += max(analog_power - analog[band_mask].sum() * spectrum.STEP_HZ, 0) / width_hz
        microphone_fraction = in_band["microphone"] / analog_power if analog_power else 1.0
        densities = {"microphone": analog * microphone_fraction, "front_end": analog * (1 - microphone_fraction)}
        converter = "adc" if sensor.adc else "microphone"
        white_density = np.full(frequency_hz.size, in_band["converter"] / width_hz)
        densities[converter] = densities.get(converter, 0) + white_density
        sensor_power_gain = np.abs(sensor.compute_response(frequency_hz)) ** 2
        for origin, density in self.scene_statistics.interference.items():
            densities[origin] = density[: frequency_hz.size] * sensor_power_gain
        gain = np.abs(self.firmware_response(frequency_hz)) ** 2
        return frequency_hz, {origin: density * gain for origin, density in densities.items()}

    def _split_error_pct(self, error_power: float) -> dict[str, float | None]:
        _, densities = self._noise_densities
        powers = {name: float(density.sum()) * spectrum.STEP_HZ for name, density in densities.items()}
        powers["codec"] = ((self.codec.rmse or 0) / self._gain) ** 2
        powers["loss"] = self.lost_fraction * error_power * 10 ** ((self.end_to_end.snr_db or 0) / 10)
        return compute_noise_breakdown_pct(error_power, powers)

    def _compute_heart_metrics(self) -> dict[str, object]:
        rate_hz = self.sound.rate_hz
        ideal, received = (heart.extract_band(values, rate_hz) for values in self._excerpts)
        sample_indexes = (np.arange(ideal.size) * (rate_hz / heart.BAND_RATE_HZ)).astype(np.intp)
        scored_mask = self.scored_mask[sample_indexes]
        cycles = (heart.build_cycle_masks(sounds, scored_mask) for sounds in self._iter_segmentations(ideal))
        if (masks := next(filter(None, cycles), None)) is None:
            return {}
        frequency_hz, densities = self._noise_densities
        weight = heart.compute_band_gain(frequency_hz, heart.HEART_BAND_HZ) ** 2 * spectrum.STEP_HZ
        powers = {name: float(values @ weight) for name, values in densities.items()}
        powers["codec"] = self._compute_codec_error_power(masks.noise)
        body_power = heart.compute_mean_power(ideal[masks.noise])
        error = heart.compute_mean_power(received[masks.noise] / self._gain - ideal[masks.noise])
        powers["loss"] = self.lost_fraction * body_power
        signal, floor = (heart.compute_mean_power(received[mask] / self._gain) for mask in (masks.signal, masks.noise))
        # Coarse quantisation can round the interval between beats to zero; its error is then the noise.
        noise = max(floor, error)
        return {
            "heart_snr_db": 10 * math.log10(signal / noise) if signal and noise else None,
            "noise_share_pct": compute_noise_breakdown_pct(error, powers, min(body_power, floor)),
        }

    def _iter_segmentations(self, ideal: F64) -> Iterator[Sequence[heart.HeartSoundSpan]]:
        """Yield candidate S1 and S2 segmentations of the excerpt, most reliable first."""
        # The segmentation at the skin is the same for every device, so designs are comparable.
        delay_s, sounds = self.delay_s, self.analysis.before.sounds
        skin_sounds = [HeartSound(sound.kind, sound.start_s + delay_s, sound.end_s + delay_s) for sound in sounds]
        if heart.is_synchronized(self._skin_band_pa, ideal[round(self.delay_s * heart.BAND_RATE_HZ) :]):
            yield skin_sounds
        # Never segment the received sound, where artefacts can be mistaken for heart sounds.
        if self.sound.rate_hz >= MIN_RATE_HZ:
            yield analyze(self._excerpts[0], self.sound.rate_hz).sounds
        yield skin_sounds

    def _compute_codec_error_power(self, quiet_mask: NDArray[np.bool_]) -> float:
        """Return the codec's error power in `quiet_mask`; in the entire excerpt if lost blocks misalign the mask."""
        if self.codec.exact:
            return 0.0
        error = heart.extract_band(self.codec_out - self.codec_in, self.sound.rate_hz)[: quiet_mask.size]
        if not self.lost_fraction and quiet_mask[: error.size].any():
            error = error[quiet_mask[: error.size]]
        return heart.compute_mean_power(error) / self._gain**2

    def _compute_lung_metrics(self, spec: LungSpec) -> LungMetrics:
        rate_hz, frequency_hz = self.sound.rate_hz, spectrum.build_grid_hz(2 * LUNG_BAND_HZ[1])
        sample_count = round(_BREATH_COUNT * 60 / spec.breaths_per_min * LUNG_RATE_HZ)
        skin_response = build_skin_response(self.scenario.path, "difference")
        skin_power_gain = np.abs(skin_response(frequency_hz)) ** 2 if skin_response else 1.0
        sounds = {
            name: spectrum.estimate_psd(BlockReader(part).read(sample_count), LUNG_RATE_HZ, frequency_hz)
            * skin_power_gain
            for name, part in synthesize_lung_components(spec, RandomStreams(self.scenario.seed)).items()
        }
        response = np.zeros(frequency_hz.size, np.complex128)
        baseband_hz = frequency_hz[frequency_hz < rate_hz / 2]
        response[: baseband_hz.size] = (
            self.coupler_response(baseband_hz)
            * self.sensor.compute_response(baseband_hz)
            * self.firmware_response(baseband_hz)
        )
        ideal, received = self._excerpts
        error = (received / np.float64(self._gain) - ideal)[self.scored_mask[: ideal.size]]
        if error.size < spectrum.compute_frame_length(rate_hz):
            return LungMetrics()
        return compute_lung_metrics(
            frequency_hz,
            np.abs(response) ** 2,
            sounds,
            compute_rumble_density(spec.heart, frequency_hz) * skin_power_gain,
            spectrum.estimate_psd(error, rate_hz, frequency_hz),
        )
