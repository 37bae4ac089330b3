"""Measures a sensor's datasheet metrics by simulating test tones and silence."""

import math
from functools import lru_cache

import numpy as np
import scipy

from twin.acoustics.levels import REFERENCE_PA, to_pascals
from twin.core.arrays import F64
from twin.core.findings import Metrics
from twin.core.random import RandomStreams
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.chain import HEART_BAND_HZ, SensorChain, SignalPath
from twin.hardware.sensor.elements import LAST_HARMONIC, OVERLOAD_THD, REFERENCE_DB_SPL
from twin.hardware.sensor.frontend import FrontendSpec
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.hardware.sensor.numerics.interpolation import get_interpolator
from twin.hardware.sensor.numerics.noise import ShapedNoise, compute_a_weighting
from twin.hardware.sensor.readout import I2sWord, Readout

_TONES_HZ = np.array([1000.0, 630, 400, 315, 250, 160, 100, 63, 40, 25, 10, 2.5])
_ANALYSER_RATE_HZ = 48_000
_COMPRESSION_GAIN = 10 ** (-2 / 20)
_SETTLING_S = 0.06
_CYCLE_COUNT = 12


class SensorMetrics(Metrics):
    """Metrics of the sensor from pressure to codes. A full-scale sine is 0 dBFS."""

    tone_hz: float  # 1 kHz, or the highest tone that the chain passes
    sensitivity_dbfs: float | None  # extrapolated linearly to 94 dB SPL
    sensitivity_dbv: float | None  # the same in volts, after any gain inside the ADC
    noise_floor_dbfs: float | None  # unweighted, in the captured codes
    noise_floor_dba_spl: float | None  # input-referred, over the audio band, as in a datasheet
    heart_band_noise_db_spl: float | None  # at the input, 20 to 400 Hz, in the captured codes
    snr_dba: float | None
    thd_pct: float | None  # at 94 dB SPL
    overload_db_spl: float | None  # 10 % THD, or 2 dB of compression if that comes first
    dynamic_range_db: float | None  # from the A-weighted floor to overload


def measure_sensor(
    microphone: MicrophoneSpec,
    frontend: FrontendSpec,
    adc: AdcSpec | None,
    capture_rate_hz: float,
    readout: Readout | None = None,
) -> SensorMetrics:
    """Measure the chain. An analog microphone with no ADC is measured with an ideal analyser."""
    if adc is None and not microphone.digital:
        adc = AdcSpec(bits=32, range_v=60, highpass_hz=0.1)
    frontend_json = frontend.model_copy(update={"hum_uv": 0.0}).model_dump_json()
    adc_json = adc.model_dump_json() if adc else None
    return _measure_cached(microphone.model_dump_json(), frontend_json, adc_json, capture_rate_hz, readout)


@lru_cache(maxsize=256)
def _measure_cached(
    microphone_json: str, frontend_json: str, adc_json: str | None, capture_rate_hz: float, readout: Readout | None
) -> SensorMetrics:
    microphone = MicrophoneSpec.model_validate_json(microphone_json)
    frontend = FrontendSpec.model_validate_json(frontend_json)
    adc = AdcSpec.model_validate_json(adc_json) if adc_json else None
    chain = SensorChain(microphone, frontend, adc, capture_rate_hz, readout)
    tone = _ToneAnalyzer(chain)
    onset_db = tone.compute_clipping_onset_db_spl()
    frequency_hz, power = _measure_noise_spectrum(chain)
    floor_dbfs = _to_decibels(2 * power.sum())
    if onset_db is None or (isinstance(readout, I2sWord) and readout.alignment == "bit-late"):
        empty_metrics = dict.fromkeys(SensorMetrics.model_fields)
        return SensorMetrics.model_validate(empty_metrics | {"tone_hz": tone.frequency_hz})
    gain, _ = tone.measure(min(REFERENCE_DB_SPL, onset_db - 10))
    overload_db = tone.find_overload_db_spl(onset_db, gain)

    to_spl_db = -_to_decibels((gain * REFERENCE_PA) ** 2)
    in_band = (frequency_hz >= HEART_BAND_HZ[0]) & (frequency_hz <= HEART_BAND_HZ[1])
    heart_band_db = _to_decibels(power[in_band].sum()) + to_spl_db
    if chain.adc is not None:
        frequency_hz, power = _measure_noise_spectrum(SensorChain(microphone, frontend, adc, _ANALYSER_RATE_HZ))
    floor_dba = _to_decibels(float(power @ compute_a_weighting(frequency_hz))) + to_spl_db
    sensitivity_db = _to_decibels((gain * to_pascals(REFERENCE_DB_SPL)) ** 2)
    return SensorMetrics(
        tone_hz=tone.frequency_hz,
        sensitivity_dbfs=sensitivity_db + _to_decibels(2),
        sensitivity_dbv=chain.adc and sensitivity_db + _to_decibels((chain.adc.range_v / 2) ** 2),
        noise_floor_dbfs=floor_dbfs,
        noise_floor_dba_spl=floor_dba,
        heart_band_noise_db_spl=heart_band_db,
        snr_dba=REFERENCE_DB_SPL - floor_dba,
        thd_pct=100 * tone.measure(REFERENCE_DB_SPL)[1],
        overload_db_spl=overload_db,
        dynamic_range_db=overload_db - floor_dba,
    )


def _to_decibels(power: float) -> float:
    return 10 * math.log10(power) if power > 0 else math.nan


def _measure_noise_spectrum(chain: SensorChain) -> tuple[F64, F64]:
    """Return (frequencies in Hz, power per bin) of the codes for about one second of silence."""
    rng = RandomStreams(0).create_generator("characterize")
    source = ShapedNoise(chain.compute_noise_density, chain.rate_hz, rng)
    chunk_count = 1 if chain.rate_hz > 20_000 else 3
    analog = np.concatenate([source.generate_chunk() for _ in range(chunk_count)])
    sampler, step = get_interpolator(), chain.rate_hz / chain.capture_rate_hz
    sample_count = scipy.fft.prev_fast_len(max(int((analog.size - 2 * sampler.margin_samples) / step), 2), True)
    analog = np.resize(analog, max(analog.size, math.ceil(sample_count * step) + 2 * sampler.margin_samples))
    signal = sampler.sample(analog, -sampler.margin_samples, np.arange(sample_count) * step)
    # Subtractive dither of a few codes exposes the quantization noise of a noiseless converter.
    full_scale = 2 ** (chain.bits - 1)
    dither = rng.uniform(-2, 2, sample_count) * chain.quantization_step - chain.dc_offset
    noise = chain.quantize(signal + dither, rng)[0] / full_scale - (dither + chain.dc_offset)
    power = 2 * np.abs(scipy.fft.rfft(noise)[1:] / sample_count) ** 2
    return np.arange(1, power.size + 1) * (chain.capture_rate_hz / sample_count), power


class _ToneAnalyzer:
    """Measures the chain with test tones. Noise is omitted, since it would mask the THD."""

    def __init__(self, chain: SensorChain):
        self._chain = chain
        self._wraps = isinstance(chain.readout, I2sWord) and chain.readout.wraps
        # With a decimation filter the harmonics must be in the pass band; without one they alias into it.
        ratio = 0.3 if chain.passband_ratio is None else chain.passband_ratio / LAST_HARMONIC
        tones_hz = _TONES_HZ[ratio * chain.capture_rate_hz >= _TONES_HZ]
        tones_hz = tones_hz if tones_hz.size else np.array([ratio * chain.capture_rate_hz])
        gains = np.abs(chain.compute_response(tones_hz))
        self.frequency_hz = float(tones_hz[np.argmax(gains >= 0.95 * gains.max())])
        # An odd length prevents one harmonic from aliasing onto another.
        self._length = round(_CYCLE_COUNT * chain.rate_hz / self.frequency_hz) | 1
        samples = np.arange(round(_SETTLING_S * chain.rate_hz) + self._length + SignalPath(chain).lag_samples)
        phase = 2 * np.pi * _CYCLE_COUNT / self._length * samples
        fade = np.sin(np.pi / 2 * np.minimum(samples / (_SETTLING_S / 3 * chain.rate_hz), 1)) ** 2
        self._wave = math.sqrt(2) * np.sin(phase) * fade
        self._window = np.sin(np.pi * np.arange(self._length) / self._length) ** 4

    def measure(self, level_db_spl: float) -> tuple[float, float]:
        """Return the gain from pascals to full scales, and the THD."""
        pressure_pa, converter = to_pascals(level_db_spl), self._chain.elements[-1]
        lower_limit, upper_limit = converter.lower_limit, converter.upper_limit
        out = SignalPath(self._chain).process(pressure_pa * self._wave)[-self._length :]
        if self._wraps:
            out = (out - lower_limit) % (upper_limit - lower_limit) + lower_limit
        out = np.clip(out, lower_limit, upper_limit)
        spectrum = np.abs(scipy.fft.fft(out * self._window))
        fundamental, *harmonics = spectrum[_CYCLE_COUNT * np.arange(1, LAST_HARMONIC + 1) % self._length]
        gain = math.sqrt(2) * fundamental / self._window.sum() / pressure_pa
        return float(gain), float(math.hypot(*harmonics) / fundamental) if fundamental else math.nan

    def compute_clipping_onset_db_spl(self) -> float | None:
        """Return the level at which the first element clips; None if its DC level is already beyond a limit."""
        gain, lowest_pa = 1.0, math.inf
        for element in self._chain.elements:
            gain *= abs(element.transfer.evaluate(self.frequency_hz))
            lowest_pa = min(lowest_pa, element.headroom / (math.sqrt(2) * gain))
        return 20 * math.log10(lowest_pa / REFERENCE_PA) if lowest_pa > 0 else None

    def find_overload_db_spl(self, onset_db_spl: float, linear_gain: float) -> float:
        def measure_excess(level_db_spl: float) -> float:
            gain, thd = self.measure(level_db_spl)
            return max(thd / OVERLOAD_THD, (1 - gain / linear_gain) / (1 - _COMPRESSION_GAIN)) - 1

        # The microphone's distortion raises its peaks, so a later element clips slightly before the onset.
        low_db, high_db = onset_db_spl - self._wraps, onset_db_spl + 8
        low_excess, high_excess = -1.0, measure_excess(high_db)
        if high_excess <= 0:
            return math.nan
        for _ in range(8 if self._wraps else 4):
            middle_db = (low_db + high_db) / 2
            if (middle_excess := measure_excess(middle_db)) > 0:
                high_db, high_excess = middle_db, middle_excess
            else:
                low_db, low_excess = middle_db, middle_excess
        return low_db + (high_db - low_db) * low_excess / (low_excess - high_excess)
