"""Findings about the quality of the received sound."""

import math
from collections.abc import Iterator

import numpy as np

from twin.acoustics.path import build_microphone_response
from twin.core.findings import Finding, Severity
from twin.diagnostics.remedies import create_finding
from twin.receiver.quality.noise_attribution import NOISE_SOURCES, find_dominant_source
from twin.result import Result
from twin.simulation.record import RunRecord

ERROR_SNR_DB = 6.0
WARNING_SNR_DB = 12.0
MIN_HEART_SNR_DB = 3.5
MIN_LUNG_POWER_PCT = 50.0
_MIN_STAGE_GAIN_DB = -20.0
_SENSOR_ORIGINS = ("microphone", "front_end", "adc")
_REMEDIES = {
    "microphone": "Use a microphone with a higher SNR, or increase its input level with a sealed coupler.",
    "front_end": "Put the gain stage first, with smaller resistors and a lower-noise op-amp.",
    "adc": "Amplify before the ADC, or filter out its noise above the band.",
    "codec": "Increase the codec's bit rate, or the gain before the codec.",
    "other": "Resolve the other findings first. Then run with --taps, and find the first tap at "
    "which the sound is distorted.",
}


def check_quality(record: RunRecord) -> Iterator[Finding]:
    if record.sound:
        fidelity = _check_fidelity(record) or _check_heart_attenuation(record.result)
        yield from filter(None, (fidelity, _check_lung_band(record), _check_settling(record.result)))


def _check_fidelity(record: RunRecord) -> Finding | None:
    """Check the error that the device adds. Interference and lost blocks have separate findings."""
    result = record.result
    quality, end_to_end = result.quality, result.quality.end_to_end
    device_error_pct = {name: quality.error_share_pct[name] for name in _REMEDIES}
    if end_to_end.snr_db is None:
        # A band's energy is compared only if the reference has some.
        has_reference = any(pct is not None for pct in end_to_end.band_energy_change_pct.values())
        if not (has_reference and result.timing.blocks_delivered):
            return None
        severity: Severity = "error"
        origin, message = "other", "Blocks are delivered, but they contain no signal from the source."
    else:
        if (dominant_origin := find_dominant_source(device_error_pct)) is None:
            return None
        origin = dominant_origin
        # Interference is part of the device's input, so it counts as signal here.
        error = 10 ** (-end_to_end.snr_db / 10) / 100
        input_power = 1 + error * sum(quality.error_share_pct[name] or 0 for name in ("body", "room"))
        snr_db = 10 * math.log10(input_power / (error * sum(filter(None, device_error_pct.values()))))
        limit_db = ERROR_SNR_DB if origin in _SENSOR_ORIGINS else WARNING_SNR_DB
        if snr_db >= limit_db:
            return None
        # Sensor noise may lie mostly above the heart band, where it masks nothing.
        in_band_snr_db = quality.heart_snr_db or quality.lung.snr_db or 0
        is_out_of_band_noise = origin in _SENSOR_ORIGINS and in_band_snr_db >= ERROR_SNR_DB
        severity = "error" if snr_db < ERROR_SNR_DB and not is_out_of_band_noise else "warning"
        message = (
            f"The device alone reduces the SNR to {snr_db:.1f} dB (limit {limit_db:g} dB). "
            f"Most of the error is from {NOISE_SOURCES[origin]}."
        )
        if origin in _SENSOR_ORIGINS:
            message += " The SNR applies at the assumed source level, and changes with it dB for dB."
    # A test signal may lie in a stopband intentionally.
    if record.scenario.source.kind not in ("heart", "lung", "recording"):
        severity = "warning"
    remedy = _REMEDIES[origin]
    if lowest_gain_stage := _find_lowest_gain_stage(record):
        stage_name, gain_db = lowest_gain_stage
        message += f" stages.{stage_name} has a gain of {gain_db:.0f} dB at best from 20 to 800 Hz."
        remedy = (
            f"Check the scale of stages.{stage_name}. Q15 or Q31 coefficients require the post_shift "
            "that they were designed with: each missing bit attenuates each section by 6 dB."
        )
    return create_finding("low-fidelity", severity, message, remedy)


def _find_lowest_gain_stage(record: RunRecord) -> tuple[str, float] | None:
    """Return the name and peak gain in dB of the stage that attenuates most, if below `_MIN_STAGE_GAIN_DB`."""
    assert record.firmware.plan is not None
    chain = record.firmware.plan.chain
    frequency_hz = np.geomspace(20, max(20, min(800, chain.out_rate_hz / 2)), 60)
    gains_db = {
        name: 20 * math.log10(max(float(np.abs(stage.compute_response(frequency_hz)).max()), 1e-15))
        for name, stage in chain.stages.items()
    }
    name = min(gains_db, key=gains_db.__getitem__, default=None)
    return (name, gains_db[name]) if name and gains_db[name] < _MIN_STAGE_GAIN_DB else None


def _check_heart_attenuation(result: Result) -> Finding | None:
    """Report a device whose intended response, reproduced accurately, removes the heart sounds."""
    quality = result.quality
    received_db, skin_db = quality.heart_snr_db, quality.skin_heart_snr_db
    if received_db is None or skin_db is None or (quality.end_to_end.snr_db or 0) < ERROR_SNR_DB:
        return None
    if received_db >= MIN_HEART_SNR_DB or skin_db < received_db + ERROR_SNR_DB:
        return None
    message = (
        f"The heart sounds are {skin_db:.1f} dB above the level between beats at the skin, but {received_db:.1f} "
        f"dB as received (limit {MIN_HEART_SNR_DB:g} dB). The device's intended response removes them."
    )
    remedy = "Pass at least 30 to 200 Hz, and make any AGC's release time longer than a beat."
    return create_finding("low-fidelity", "error", message, remedy)


def _check_lung_band(record: RunRecord) -> Finding | None:
    passed_pct = record.result.quality.lung.kept_pct
    descriptions = [
        f"{pct:.0f} % of the {name}" for name, pct in passed_pct.items() if pct is not None and pct < MIN_LUNG_POWER_PCT
    ]
    if not descriptions:
        return None
    response = build_microphone_response(record.scenario.path)
    low_gain, high_gain = np.abs(response(np.array([100.0, 800.0]))) if response else (1.0, 1.0)
    return create_finding(
        "lung-band",
        "warning",
        f"By power, the device's response passes only {' and '.join(descriptions)}. From 100 to "
        f"800 Hz the chest piece alone changes the gain by {20 * np.log10(high_gain / low_gain):+z.0f} dB.",
        "Pass 100 to 2,500 Hz: sample at 6 kHz or more, raise the low-pass corners, and "
        "use a shallow, conical chest piece. quality.response_db lists the gain by frequency.",
    )


def _check_settling(result: Result) -> Finding | None:
    settling = result.quality.settling
    if settling.finished is not False:
        return None
    return create_finding(
        "unsettled",
        "warning",
        f"The output had not settled when the run ended or the device reset. The transient peaked at "
        f"{settling.peak_dbfs:.0f} dBFS, and the quality metrics include part of it.",
        "Increase duration_s. To settle faster, raise the corner of the high-pass filter, or "
        "subtract the ADC's offset before it.",
    )
