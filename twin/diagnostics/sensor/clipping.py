"""Reports which sensor elements clipped, how often and when, and whether the assumed source level is the cause."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from twin.core.arrays import F64
from twin.core.findings import Finding
from twin.diagnostics.remedies import create_finding
from twin.diagnostics.sensor.levels import describe_level_dependence
from twin.diagnostics.sensor.overload import OverloadTrial, compute_peaks, find_clipping_remedy, is_biased
from twin.hardware.sensor.chain import SensorChain
from twin.hardware.sensor.meters import ClippingMeter
from twin.hardware.sensor.readout import I2sWord
from twin.scenario import Scenario
from twin.simulation.record import SensorRecord

_ERROR_CLIPPED_FRACTION = 0.01
_MIN_SOURCE_PEAK_FRACTION = 0.7


def check_clipping(scenario: Scenario, sensor: SensorRecord) -> Iterator[Finding]:
    """Yield one finding for all elements, because one gain change affects them all."""
    chain, meters = sensor.chain, sensor.clipping
    wrapping_index = len(chain.elements) - 1 if isinstance(chain.readout, I2sWord) and chain.readout.wraps else None
    descriptions, is_severe = [], False
    for meter, channel_suffix in zip(meters, ("", " (second microphone)"), strict=False):
        for index, counter in sorted(meter.statistics_by_element.items()):
            element, clipped_fraction = chain.elements[index], counter.count / meter.conversion_count
            is_severe |= clipped_fraction >= _ERROR_CLIPPED_FRACTION or index == wrapping_index
            cause = "its DC bias is beyond its limit"
            if is_biased(element):
                excess_db = 20 * math.log10(max(counter.peak / element.headroom, 1))
                cause = f"peaks are up to {excess_db:.1f} dB too high"
            verb = "wrapped" if index == wrapping_index else "clipped"
            descriptions.append(
                f"{_describe_element(chain, index)}{channel_suffix} {verb} "
                f"{counter.count:,} of {meter.conversion_count:,} samples ({100 * clipped_fraction:.3g} %) from "
                f"{counter.first_s:.2f} s to {counter.last_s:.2f} s: {cause}."
            )
    if not descriptions:
        return
    trial, message = OverloadTrial(scenario, chain, meters), " ".join(descriptions)
    is_from_source = _is_clipped_by_source(chain, meters)
    if is_from_source and all(map(is_biased, chain.elements)):
        level_change_db = -20 * math.log10(max(float(trial.compute_overdrives().max()), 1))
        message += describe_level_dependence(scenario, level_change_db, "nothing would clip below")
    remedy, fix = find_clipping_remedy(trial, is_from_source)
    yield create_finding("clipping", "error" if is_severe else "warning", message, remedy, fix)


def _is_clipped_by_source(chain: SensorChain, meters: Sequence[ClippingMeter]) -> bool:
    """Return whether the source dominates the clipped peaks, rather than interference, hum or ripple."""
    if any(meter.statistics_by_element for meter in meters[1:]):
        return False
    source_peaks, counters = _compute_source_peaks(chain, meters[0]), meters[0].statistics_by_element
    return all(source_peaks[index] >= _MIN_SOURCE_PEAK_FRACTION * counter.peak for index, counter in counters.items())


def is_peak_from_source(sensor: SensorRecord) -> bool:
    """Return whether the source dominates the peak output sample, rather than interference or an offset."""
    meter = sensor.clipping[0]
    if meter.statistics_by_element:
        return False  # A clipped output is not proportional to the source level.
    output_peak = meter.peak_level + abs(sensor.chain.dc_offset)
    return bool(_compute_source_peaks(sensor.chain, meter)[-1] >= _MIN_SOURCE_PEAK_FRACTION * output_peak)


def _compute_source_peaks(chain: SensorChain, meter: ClippingMeter) -> F64:
    previous_chunk, peak_chunk = meter.peak_chunks
    source_pa = np.concatenate([previous_chunk.source_pa, peak_chunk.source_pa])
    return compute_peaks(chain, source_pa, previous_chunk.source_pa.size)


def _describe_element(chain: SensorChain, index: int) -> str:
    key, readout = chain.elements[index].key, chain.readout
    if index == 0:
        return f"The microphone (overload at {chain.microphone.overload_db_spl:g} dB SPL)"
    if key == "capture" and isinstance(readout, I2sWord):
        return f"The {readout.bits}-bit I2S word, shifted right by {readout.shift_bits},"
    names = {"microphone": "The microphone's output", "capture": "The PDM decimator", "adc": "The ADC"}
    return names.get(key, f"The op-amp of {key}")
