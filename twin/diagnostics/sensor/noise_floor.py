"""Checks the source's level against the sensor's noise floor, and identifies the dominant noise."""

import math
from collections.abc import Iterator

from twin.core.findings import Finding
from twin.diagnostics.remedies import Overrides, create_finding
from twin.diagnostics.sensor.levels import describe_level_dependence
from twin.hardware.sensor.chain import HEART_BAND_HZ, SensorChain
from twin.hardware.sensor.readout import Decimator, I2sWord
from twin.scenario import Scenario
from twin.simulation.record import SensorRecord

_MIN_SNR_DB = 10
# A source below this power is silence: no scenario can set so low a level.
_SILENT_POWER = 1e-40
_TARGET_PEAK_FRACTION = 0.35  # of the converter's headroom, after gain is added
_MAX_GAIN = 100
_RG_OHM = 10_000
_CG_NF = 4700  # A 3 Hz corner with _RG_OHM, so that the bias is not amplified.
_REMEDIES = {
    "converter": "Use a converter with more effective bits, or sample faster and decimate.",
    "front end": "Put the gain stage first, with smaller resistors and a lower-noise op-amp, and end with a "
    "low-pass, so that their noise does not alias.",
    "microphone": "Use a microphone with a higher SNR, or increase its input level with a sealed coupler.",
}


def check_noise_floor(scenario: Scenario, sensor: SensorRecord) -> Iterator[Finding]:
    chain, source_power = sensor.chain, sensor.source_power
    if source_power < _SILENT_POWER:
        return
    powers = chain.compute_heart_band_noise()
    noise_power = sum(powers.values())
    if not noise_power or (snr_db := 10 * math.log10(source_power / noise_power)) >= _MIN_SNR_DB:
        return
    origin = max(powers, key=powers.__getitem__)
    remedy = _REMEDIES[origin]
    fix: Overrides = {}
    if origin == "converter":
        peak = max(math.sqrt(source_power), *(meter.peak_level for meter in sensor.clipping))
        if gain_fix := _find_gain_fix(scenario, chain, _TARGET_PEAK_FRACTION * chain.elements[-1].headroom / peak):
            gain, remedy, overrides = gain_fix
            remaining_power = noise_power - powers[origin] * (1 - gain**-2)
            # The 3 dB margin covers the amplifier's noise.
            if 10 * math.log10(source_power / remaining_power) > _MIN_SNR_DB + 3:
                fix = overrides
    message = (
        f"The source is at {10 * math.log10(2 * source_power):.1f} dBFS, "
        f"{abs(snr_db):.1f} dB {'above' if snr_db >= 0 else 'below'} the sensor's noise from "
        f"{HEART_BAND_HZ[0]:g} to {min(HEART_BAND_HZ[1], chain.capture_rate_hz / 2):g} Hz, so "
        f"murmurs are masked. {100 * powers[origin] / noise_power:.0f} % of that noise is the {origin}'s."
    )
    message += describe_level_dependence(scenario, _MIN_SNR_DB - snr_db, f"the SNR reaches {_MIN_SNR_DB} dB above")
    yield create_finding("noise-floor", "warning", message, remedy, fix)


def _find_gain_fix(scenario: Scenario, chain: SensorChain, max_gain: float) -> tuple[float, str, Overrides] | None:
    """Return the available gain before quantisation, up to `max_gain`, with its remedy and fix."""
    readout = chain.readout
    if isinstance(readout, Decimator):
        setting_db = readout.gain_db - scenario.mcu.pdm_gain_db
        gain_db = min(math.floor(setting_db + 20 * math.log10(max_gain)), scenario.mcu.pdm_max_gain_db)
        gain = 10 ** ((gain_db - setting_db) / 20)
        remedy = f"Raise the decimator's gain to {gain_db:g} dB."
        return (gain, remedy, {"capture.gain_db": gain_db}) if gain > 1 else None
    if isinstance(readout, I2sWord):
        bits = chain.microphone.bits
        gain = chain.quantization_step / (readout.gain * 2.0 ** (1 - bits))
        remedy = f"Keep all {bits} bits of the microphone's word."
        fix: Overrides = {"capture.word_bits": bits, "capture.shift_bits": None}
        return (gain, remedy, fix) if gain > 1 else None
    if (gain := math.floor(min(max_gain, _MAX_GAIN))) <= 1:
        return None
    names = chain.frontend.generate_section_names("boost", 1)
    keys: Overrides = {"kind": "gain", "rf_ohm": (gain - 1) * _RG_OHM, "rg_ohm": _RG_OHM, "cg_nf": _CG_NF}
    fix = {f"frontend.stages.{name}.{key}": keys[key] for name in names for key in keys}
    return gain, f"Amplify by {gain} ({20 * math.log10(gain):.0f} dB) before the ADC.", fix
