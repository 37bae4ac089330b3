"""Checks the power above the Nyquist frequency at the ADC, and designs an anti-aliasing filter."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from twin.core.arrays import F64
from twin.core.findings import Finding
from twin.diagnostics.remedies import Overrides, create_finding
from twin.diagnostics.sensor.levels import MAX_SOURCE_POWER_RATIO, format_level
from twin.hardware.sensor.chain import SensorChain
from twin.hardware.sensor.frontend import SallenKeySection
from twin.scenario import Scenario
from twin.simulation.record import SensorRecord

# Speech is audible 10 dB below broadband noise. It is reported down to 30 dB below, because
# more gain or a better converter would expose it.
_AUDIBLE_NOISE_RATIO = 0.1
_REPORTED_NOISE_RATIO = 1e-3
# Aliases of the source are simultaneous with it, so it masks those more than 35 dB below.
_AUDIBLE_SOURCE_RATIO = 3e-4
_SEARCH_BAND_COUNT = 200
_E12 = (10, 12, 15, 18, 22, 27, 33, 39, 47, 56, 68, 82, 100)
_E24 = (*_E12, 11, 13, 16, 20, 24, 30, 36, 43, 51, 62, 75, 91)


def check_aliasing(scenario: Scenario, sensor: SensorRecord) -> Iterator[Finding]:
    if (meter := sensor.aliasing) is None:
        return
    chain, rate_hz, source_power = sensor.chain, scenario.capture.rate_hz, sensor.source_power
    spectrum, source_spectrum = meter.compute_mean_spectra()
    aliased_power, noise_power = float(spectrum.sum()), chain.noise_power
    max_power = max(MAX_SOURCE_POWER_RATIO * source_power, _REPORTED_NOISE_RATIO * noise_power)
    if aliased_power <= max_power:
        return
    strongest_hz = float(meter.frequency_hz[spectrum.argmax()])
    alias_hz = abs(strongest_hz - rate_hz * round(strongest_hz / rate_hz))
    is_from_source = source_spectrum.sum() > aliased_power / 2
    # Speech is intermittent, so its audibility depends on the peak level.
    peak_power = aliased_power if is_from_source else max(aliased_power, meter.max_aliased_power)
    burst_db = 10 * math.log10(peak_power / aliased_power)
    is_audible = peak_power > _AUDIBLE_NOISE_RATIO * noise_power
    verdict = "No later filter can remove it." if is_audible else "Only the noise masks it."
    if is_audible and is_from_source and aliased_power < _AUDIBLE_SOURCE_RATIO * source_power:
        is_audible, verdict = False, "The source masks it."
    burst_text = f", with bursts {burst_db:.0f} dB louder" if burst_db >= 2 else ""
    origin = "the source itself" if is_from_source else "interference or distortion"
    message = (
        f"Sound above {rate_hz / 2:g} Hz reaches the ADC and aliases into the band at "
        f"{format_level(aliased_power, source_power, noise_power)}{burst_text}. It is mostly {origin}, and "
        f"strongest at {strongest_hz:.0f} Hz, which aliases to {alias_hz:.0f} Hz. {verdict}"
    )
    remedy, fix = _find_remedy(chain, meter.frequency_hz, spectrum, max_power / 2)
    yield create_finding("aliasing", "warning" if is_audible else "info", message, remedy, fix)


def _find_remedy(chain: SensorChain, frequency_hz: F64, spectrum: F64, max_power: float) -> tuple[str, Overrides]:
    """Return the remedy and fix that reduce the aliases to `max_power`: a Butterworth filter, else a higher rate."""
    rate_hz, stages = chain.capture_rate_hz, chain.frontend.stages
    names = chain.frontend.generate_section_names("antialias", 4)
    edges = np.unique(np.geomspace(1, spectrum.size, _SEARCH_BAND_COUNT).astype(int) - 1)
    band_hz, band_power = frequency_hz[edges], np.add.reduceat(spectrum, edges)
    old_gain = np.abs(chain.compute_response(band_hz))
    for corner_ratios in ((0.4, 0.35, 0.3), (0.25, 0.2)):
        for section_count, corner_ratio in product(range(1, len(names) + 1), corner_ratios):
            sections = dict(zip(names, _design_butterworth(section_count, corner_ratio * rate_hz), strict=False))
            frontend = chain.frontend.model_copy(update={"stages": stages | sections})
            new_response = SensorChain(chain.microphone, frontend, chain.adc, rate_hz).compute_response(band_hz)
            if band_power @ (np.abs(new_response) / old_gain) ** 2 <= max_power:
                low_pass = f"a low-pass of order {2 * section_count} at {corner_ratio * rate_hz:g} Hz"
                return f"Put {low_pass} before the ADC, or sample faster and decimate in firmware.", {
                    f"frontend.stages.{name}.{key}": setting
                    for name, section in sections.items()
                    for key, setting in section.model_dump(exclude={"gain"}).items()
                }
    max_alias_hz = frequency_hz[np.argmax(spectrum.sum() - np.cumsum(spectrum) <= max_power)]
    new_rate_hz = rate_hz * 2 ** math.ceil(math.log2(2.1 * max_alias_hz / rate_hz))
    if chain.adc and new_rate_hz * chain.adc.conversion_us * (1 + chain.microphone.second) > 1e6:
        return f"The aliases are too close to the band to filter. Use an ADC that supports {new_rate_hz:g} Hz.", {}
    remedy = f"The aliases are too close to the band to filter. Set capture.rate_hz={new_rate_hz:g}, and decimate."
    return remedy, {"capture.rate_hz": round(new_rate_hz)}


def _design_butterworth(section_count: int, corner_hz: float) -> list[SallenKeySection]:
    """Return unity-gain sections in E24 values, the most damped first so that none clips early."""
    sections = []
    for index in range(section_count):
        q = 1 / (2 * math.cos((2 * index + 1) * math.pi / (4 * section_count)))
        time_ohm_nf = 1e9 / (2 * math.pi * corner_hz)
        c2_nf = _round_to_e24(time_ohm_nf / (2 * q * 10_000))
        c1_nf = _round_to_e24(4 * q * q * c2_nf)
        r_ohm = _round_to_e24(time_ohm_nf / math.sqrt(c1_nf * c2_nf))
        sections.append(SallenKeySection(r1_ohm=r_ohm, r2_ohm=r_ohm, c1_nf=c1_nf, c2_nf=c2_nf))
    return sections


def _round_to_e24(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value) - 1)
    return float(f"{decade * min(_E24, key=lambda step: abs(math.log(step * decade / value))):.2g}")
