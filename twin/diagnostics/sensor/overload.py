"""Finds the bias, microphone, chest piece or gain overrides that remove sensor clipping."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from twin.acoustics.levels import to_amplitude_ratio
from twin.core.arrays import F64
from twin.diagnostics.remedies import Overrides
from twin.diagnostics.sensor.alternatives import iter_compatible_microphones, try_overrides
from twin.diagnostics.sensor.clocks import check_clocks
from twin.hardware.sensor.chain import SensorChain
from twin.hardware.sensor.elements import Element, compute_opamp_swing_v
from twin.hardware.sensor.frontend import GainSection
from twin.hardware.sensor.meters import ClippingMeter
from twin.hardware.sensor.numerics.filters import Filter
from twin.hardware.sensor.readout import Decimator, I2sWord
from twin.scenario import Scenario

_MARGIN_RATIO = to_amplitude_ratio(3)
_DEPTHS_MM = (4, 8, 16)
_VENT_DIAMETERS_MM = (0.3, 0.5, 0.7, 1, 1.5, 2)

RemedyStep = tuple[str, Overrides]


def is_biased(element: Element) -> bool:
    return element.headroom > 0.02 * (element.upper_limit - element.lower_limit)


def compute_peaks(chain: SensorChain, pressure_pa: F64, settling_samples: int) -> F64:
    """Return each element's unclipped peak for the input `pressure_pa`, after the first `settling_samples`."""
    element_peaks, signal = [], pressure_pa
    for design in chain.filter_designs:
        signal = Filter(design).process(signal)
        element_peaks.append(np.abs(signal[settling_samples:]).max())
    return np.array(element_peaks)


class OverloadTrial:
    """Evaluates variants of a design on the loudest segments of a run."""

    def __init__(self, scenario: Scenario, chain: SensorChain, meters: Sequence[ClippingMeter]) -> None:
        self.scenario, self.chain = scenario, chain
        self._segments = [
            (np.concatenate([previous_chunk.total_pa, peak_chunk.total_pa]), previous_chunk.total_pa.size)
            for previous_chunk, peak_chunk in (meter.peak_chunks for meter in meters)
        ]
        # Hum, ripple, noise and other segments can peak higher, so scale to the meters' peaks.
        self._peak_corrections = np.ones(len(chain.elements))
        simulated_peaks = self._compute_peaks(chain, None)
        for meter in meters:
            for index, counter in meter.statistics_by_element.items():
                correction = counter.peak / (simulated_peaks[index] or 1e-30)
                self._peak_corrections[index] = max(self._peak_corrections[index], correction)

    def compute_overdrives(self, variant: Scenario | None = None) -> F64:
        """Return each element's peak-to-headroom ratio, in this design or in a `variant` with the same rate."""
        chain = self.chain if variant is None else _build_chain(variant)
        simulated_peaks = self._compute_peaks(chain, variant) * np.resize(self._peak_corrections, len(chain.elements))
        return np.asarray(simulated_peaks / [element.headroom for element in chain.elements])

    def set_scenario(self, variant: Scenario) -> None:
        self._segments = [(self._apply_chest_piece(pa, variant), skip) for pa, skip in self._segments]
        self.scenario, self.chain = variant, _build_chain(variant)

    def _compute_peaks(self, chain: SensorChain, variant: Scenario | None) -> F64:
        peaks = [compute_peaks(chain, self._apply_chest_piece(pa, variant), skip) for pa, skip in self._segments]
        return np.asarray(np.max(peaks, axis=0))

    def _apply_chest_piece(self, pressure_pa: F64, variant: Scenario | None) -> F64:
        old_piece = self.scenario.path.chest_piece
        if variant is None or (new_piece := variant.path.chest_piece) == old_piece:
            return pressure_pa
        fft_length = 2 * pressure_pa.size
        frequency_hz = np.fft.rfftfreq(fft_length, 1 / self.chain.rate_hz).astype(np.float64)
        response_ratio = new_piece.compute_response(frequency_hz) / old_piece.compute_response(frequency_hz)
        return np.fft.irfft(np.fft.rfft(pressure_pa, fft_length) * response_ratio)[: pressure_pa.size]


def _build_chain(scenario: Scenario) -> SensorChain:
    assert scenario.microphone is not None
    capture = scenario.capture
    return SensorChain(scenario.microphone, scenario.frontend, scenario.adc, capture.rate_hz, capture.readout)


def find_clipping_remedy(trial: OverloadTrial, is_from_source: bool) -> RemedyStep:
    """Return the remedy and its fix. `is_from_source` is whether the source causes the clipping."""
    steps: list[RemedyStep] = []
    if not all(map(is_biased, trial.chain.elements)):
        if (step := _find_bias_fix(trial)) is None:
            return "Match the op-amps' output swing to the ADC's range and offset.", {}
        steps.append(step)
    if (overdrive := _compute_microphone_overdrive(trial, None)) > 1:
        if (step := _find_microphone_fix(trial, is_from_source)) is None:
            return (
                "No built-in microphone of this kind accepts this level, which exceeds the overload point "
                f"by {math.ceil(20 * math.log10(overdrive))} dB. Check that "
                "the level is realistic; if so, shield the microphone or reduce its acoustic coupling."
            ), {}
        steps.append(step)
    steps += _iter_gain_fixes(trial)
    advice = "; ".join(text for text, _ in steps) or "reduce the noise, hum or ripple that saturates the range"
    fix = {key: value for _, changes in steps for key, value in changes.items()}
    return f"{advice[0].upper()}{advice[1:]}.", fix


def _find_bias_fix(trial: OverloadTrial) -> RemedyStep | None:
    chain = trial.chain
    assert chain.adc is not None, "a digital chain has no DC bias"
    low_v, high_v = 0.0, math.inf
    if len(chain.elements) > 2:
        low_v, high_v = compute_opamp_swing_v(chain.frontend, chain.adc)
    middle_v = round((low_v + min(high_v, chain.adc.range_v)) / 2, 3)
    fix: Overrides = {"frontend.bias_v": middle_v}
    if chain.microphone.output_dc_v is not None:
        fix["microphone.output_dc_v"] = middle_v
    variant = try_overrides(trial.scenario, fix)
    if variant is None or not all(map(is_biased, _build_chain(variant).elements)):
        return None
    trial.set_scenario(variant)
    return f"bias the signal at {middle_v:g} V, with a coupling capacitor if necessary", fix


def _compute_microphone_overdrive(trial: OverloadTrial, variant: Scenario | None) -> float:
    """Return the microphone's overdrive. A digital one has two limits: its diaphragm and its full scale."""
    return float(trial.compute_overdrives(variant)[: 1 + trial.chain.microphone.digital].max())


def _find_microphone_fix(trial: OverloadTrial, is_from_source: bool) -> RemedyStep | None:
    for advice, fix in _iter_microphone_fixes(trial.scenario, trial.chain, is_from_source):
        variant = try_overrides(trial.scenario, fix)
        if not (variant and variant.microphone) or _MARGIN_RATIO * _compute_microphone_overdrive(trial, variant) > 1:
            continue
        faults = (finding for finding in check_clocks(variant, variant.microphone) if finding.severity == "error")
        is_new_part = "microphone.part" in fix
        if all(map(is_biased, _build_chain(variant).elements)) and not (is_new_part and any(faults)):
            trial.set_scenario(variant)
            return advice, fix
    return None


def _iter_microphone_fixes(scenario: Scenario, chain: SensorChain, is_from_source: bool) -> Iterator[RemedyStep]:
    for name in iter_compatible_microphones(chain.microphone):
        yield f"use the {name}, which has a higher overload point", {"microphone.part": name}
    if not is_from_source or scenario.path.kind not in ("chest", "phantom"):
        return
    for depth_mm in _DEPTHS_MM:
        yield f"deepen the chest piece's cavity to {depth_mm:g} mm", {"path.chest_piece.depth_mm": depth_mm}
    for bore_mm in _VENT_DIAMETERS_MM:
        advice = f"vent the chest piece through a bore of {bore_mm:g} mm, which attenuates low frequencies"
        yield advice, {"path.chest_piece.leak_diameter_mm": bore_mm}


def _iter_gain_fixes(trial: OverloadTrial) -> Iterator[RemedyStep]:
    chain, overdrives = trial.chain, trial.compute_overdrives()
    if chain.adc is None:
        if chain.elements[-1].key == "capture" and overdrives[-1] * _MARGIN_RATIO > 1:
            yield _reduce_digital_gain(trial, float(overdrives[-1]))
        return
    for key, attenuation in _compute_attenuations(chain, overdrives).items():
        attenuation_db = math.ceil(20 * math.log10(attenuation))
        section = chain.frontend.stages.get(key.removeprefix("frontend.stages."))
        if key == "microphone":
            advice = f"attenuate the microphone's output by {attenuation_db} dB with a resistive divider"
            yield advice, {"microphone.sensitivity_db": chain.microphone.sensitivity_db - attenuation_db}
        elif key == "adc":
            yield f"lower the ADC's gain by {attenuation_db} dB", {"adc.gain_db": chain.adc.gain_db - attenuation_db}
        elif isinstance(section, GainSection):
            gain = section.gain / attenuation
            rf_ohm = max(math.floor(section.rf_ohm - (section.gain - gain) * section.rg_ohm), 0)
            yield f"lower the gain of {key} from {section.gain:.3g} to {gain:.3g}", {f"{key}.rf_ohm": rf_ohm}


def _reduce_digital_gain(trial: OverloadTrial, overdrive: float) -> RemedyStep:
    readout, mcu = trial.chain.readout, trial.scenario.mcu
    if isinstance(readout, Decimator):
        setting_db = readout.gain_db - mcu.pdm_gain_db
        target_db = math.floor(setting_db - 20 * math.log10(_MARGIN_RATIO * overdrive) + 1e-9)
        gain_db = max(target_db, mcu.pdm_min_gain_db)
        if overdrive * to_amplitude_ratio(gain_db - setting_db) > 1:
            return "use a less sensitive microphone, as the decimator's minimum gain is too high", {}
        return f"lower the decimator's gain to {gain_db:g} dB", {"capture.gain_db": gain_db}
    assert isinstance(readout, I2sWord)
    if readout.shift_gain <= 1:
        return "align the word", {"capture.alignment": "aligned"}
    lossless_bits = readout.lossless_shift_bits
    shift = min(readout.shift_bits + max(math.ceil(math.log2(overdrive * to_amplitude_ratio(1))), 1), lossless_bits)
    advice = f"shift by {shift}" + f" for this sound, or by {lossless_bits} for any" * (shift < lossless_bits)
    return advice, {"capture.shift_bits": shift}


def _compute_attenuations(chain: SensorChain, overdrives: F64) -> dict[str, float]:
    """Return the attenuation factor by table key. Later stages are attenuated first, which preserves most SNR."""
    available_gains = {"microphone": math.inf}
    attenuations: dict[str, float] = {}
    for element, overdrive in zip(chain.elements[1:], overdrives[1:].tolist(), strict=True):
        section = chain.frontend.stages.get(element.key.removeprefix("frontend.stages."))
        if element.key == "adc" and chain.adc is not None:
            available_gains["adc"] = to_amplitude_ratio(max(chain.adc.gain_db, 0))
        elif isinstance(section, GainSection):
            available_gains[element.key] = max(section.gain, 1)
        required_attenuation = _MARGIN_RATIO * overdrive / math.prod(attenuations.values())
        for key in reversed(available_gains):
            attenuation = min(required_attenuation, available_gains[key])
            if attenuation > 1.001:
                attenuations[key] = attenuations.get(key, 1) * attenuation
                available_gains[key] /= attenuation
                required_attenuation /= attenuation
    return attenuations
