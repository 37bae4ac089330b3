"""Findings about clocks outside the microphone's or the ADC's range, and rates that no divider produces."""

import math
from collections.abc import Iterable, Iterator

from twin.core.findings import Finding
from twin.diagnostics.remedies import Overrides, create_finding, format_overrides
from twin.diagnostics.sensor.alternatives import iter_compatible_microphones, try_overrides
from twin.hardware.capture.clocks import is_clock_supported, iter_candidate_clocks_hz, select_pdm_clock
from twin.hardware.capture.spec import I2sSpec, PdmSpec, RingCapture
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.scenario import Scenario

RATE_TOLERANCE_PCT = 0.5
_STANDARD_RATES_HZ = (8000, 16_000, 24_000, 32_000, 48_000, 96_000)
_ROUND_RATES_HZ = (*_STANDARD_RATES_HZ, 4000, 10_000, 12_000, 12_500, 15_625, 20_000, 25_000, 31_250)
_CRYSTAL_RATES_HZ = (12_288_000, 16_000_000, 11_289_600, 32_000_000, 24_576_000, 24_000_000)


def check_clocks(scenario: Scenario, microphone: MicrophoneSpec) -> Iterator[Finding]:
    capture = scenario.capture
    if scenario.adc:
        yield from _check_adc_rate(scenario.adc, capture.rate_hz, 2 if microphone.second else 1)
    elif not microphone.is_pdm:
        yield from _check_i2s_rate(microphone, capture.rate_hz)
    elif isinstance(capture, PdmSpec) and scenario.mcu.pdm_ratios:
        yield from _check_pdm_clock(scenario, capture, microphone)


def _check_adc_rate(adc: AdcSpec, rate_hz: float, channel_count: int) -> Iterator[Finding]:
    max_rate_hz = 1e6 / (adc.conversion_us * channel_count)
    if rate_hz <= max_rate_hz * (1 + 1e-9):
        return
    step_hz = 10 ** max(math.floor(math.log10(max_rate_hz)), 0)
    fixed_rate_hz = max(math.floor(max_rate_hz / step_hz) * step_hz, 1)
    message = (
        f"capture.rate_hz={rate_hz:g} exceeds the ADC's maximum of {max_rate_hz:.0f} samples/s"
        f"{' for each of two microphones' * (channel_count - 1)} at adc.conversion_us={adc.conversion_us:g}."
    )
    remedy = f"Set capture.rate_hz={fixed_rate_hz}, or increase the ADC's clock."
    yield create_finding("adc-too-slow", "error", message, remedy, {"capture.rate_hz": fixed_rate_hz})


def _is_rate_valid(microphone: MicrophoneSpec, rate_hz: float) -> bool:
    return any(low <= rate_hz <= high for low, high in microphone.rate_ranges_hz)


def _check_i2s_rate(microphone: MicrophoneSpec, rate_hz: float) -> Iterator[Finding]:
    if _is_rate_valid(microphone, rate_hz):
        return
    ranges = microphone.rate_ranges_hz
    standard_rates_hz = [rate for rate in _STANDARD_RATES_HZ if _is_rate_valid(microphone, rate)]
    valid_rates_hz = standard_rates_hz or [math.ceil(low) for low, _ in ranges]
    nearest_hz = min((rate for rate in valid_rates_hz if rate > rate_hz), default=max(valid_rates_hz))
    spans = " and ".join(f"{low:g} to {high:g} Hz" for low, high in ranges)
    suffix = ", and decimate in firmware if a lower rate is sufficient" if nearest_hz > rate_hz else ""
    message = (
        f"capture.rate_hz={rate_hz:g} is outside the microphone's range of {spans}. The simulation ignores this limit."
    )
    remedy = f"Set capture.rate_hz={nearest_hz}{suffix}."
    yield create_finding("microphone-rate", "error", message, remedy, {"capture.rate_hz": nearest_hz})


def _check_pdm_clock(scenario: Scenario, capture: PdmSpec, microphone: MicrophoneSpec) -> Iterator[Finding]:
    clock, modes = capture.clock, sorted(microphone.clock_modes, key=lambda mode: mode.min_clock_hz)
    spans = ", ".join(f"{mode.min_clock_hz / 1e6:g} to {mode.max_clock_hz / 1e6:g}" for mode in modes)
    if not is_clock_supported(microphone, clock.hz):
        automatic_fixes, rate_fixes = _list_automatic_clock_fixes(capture), _iter_rate_fixes(scenario, capture)
        microphone_fixes: list[Overrides] = [{"microphone.part": n} for n in iter_compatible_microphones(microphone)]
        fix = _find_valid_clock_fix(scenario, [*automatic_fixes, *rate_fixes, *microphone_fixes])
        message = (
            f"The PDM clock is {clock.hz / 1e6:.4g} MHz ({clock.ratio} cycles per sample), but the microphone "
            f"is specified for {spans} MHz. It is simulated in its nearest mode."
        )
        remedy = _describe_fix(fix, capture) or "Choose a microphone with a mode at that clock, or another MCU."
        yield create_finding("microphone-clock", "error", message, remedy, fix)
        return
    default_clock = select_pdm_clock(scenario.mcu, microphone, capture.rate_hz, ratio=scenario.mcu.pdm_ratios[0])
    is_automatic = not (capture.clock_hz or capture.ratio or capture.source_clock_hz)
    if is_automatic and default_clock != clock:
        is_unsupported = not is_clock_supported(microphone, default_clock.hz)
        message = (
            f"The PDM clock is simulated at {clock.hz / 1e6:.4g} MHz with a ratio of "
            f"{clock.ratio}. A driver with the default ratio of {default_clock.ratio} produces about "
            f"{default_clock.rate_hz:,.0f} samples/s from {default_clock.hz / 1e6:.4g} MHz"
            + (f", outside the microphone's {spans} MHz." if is_unsupported else ".")
        )
        remedy = "Set that clock and ratio in the firmware."
        fix = {"capture.clock_hz": round(clock.hz), "capture.ratio": clock.ratio}
        yield create_finding("microphone-clock", "info", message, remedy, fix)


def diagnose_divider_error(scenario: Scenario, capture: RingCapture) -> tuple[str, str, Overrides]:
    """Return the cause of the dividers' rate error, the remedy and its fix."""
    if capture.source_clock_hz:
        cause = f"No divider of capture.source_clock_hz={capture.source_clock_hz:.0f} produces that rate."
        frame_bits = scenario.microphone.frame_bits if scenario.microphone and not scenario.adc else 1
        crystal_hz = min(_CRYSTAL_RATES_HZ, key=lambda hz: _compute_divider_error(hz / frame_bits, capture.rate_hz))
        if 100 * _compute_divider_error(crystal_hz / frame_bits, capture.rate_hz) <= RATE_TOLERANCE_PCT:
            remedy = f"Clock the peripheral from a {crystal_hz / 1e6:g} MHz crystal."
            return cause, remedy, {"capture.source_clock_hz": crystal_hz // frame_bits}
    elif isinstance(capture, PdmSpec):
        hz, ratio = capture.clock
        cause = f"The decimator produces one sample per {ratio} cycles of its {hz / 1e6:.4g} MHz clock."
    else:
        cause = f"That is the closest rate that the dividers of the {scenario.mcu.part or 'MCU'} produce."
    fix = _find_valid_clock_fix(scenario, [*_list_automatic_clock_fixes(capture), *_iter_rate_fixes(scenario, capture)])
    fallback_remedy = f"Set the receiver's playback rate to {capture.divided_rate_hz:,.0f} Hz."
    return cause, _describe_fix(fix, capture) or fallback_remedy, fix


def _compute_divider_error(source_hz: float, rate_hz: float) -> float:
    return abs(source_hz / max(round(source_hz / rate_hz), 1) / rate_hz - 1)


def _list_automatic_clock_fixes(capture: RingCapture) -> list[Overrides]:
    """Return the fix that unsets `clock_hz` and `ratio`, so that the twin selects them; none if both are unset."""
    explicit_keys = [key for key in ("clock_hz", "ratio") if getattr(capture, key, None)]
    return [{f"capture.{key}": None for key in explicit_keys}] if explicit_keys else []


def _iter_rate_fixes(scenario: Scenario, capture: RingCapture) -> Iterator[Overrides]:
    """Yield `capture.rate_hz` overrides, nearest first. Integer multiples come first, as they can be decimated."""
    (automatic_fix,) = _list_automatic_clock_fixes(capture) or [{}]
    rates_hz = {*_ROUND_RATES_HZ, round(capture.divided_rate_hz)}
    if isinstance(capture, PdmSpec):
        for ratio in scenario.mcu.pdm_ratios:
            rates_hz |= {round(hz / ratio) for hz in iter_candidate_clocks_hz(scenario.mcu, capture.rate_hz * ratio)}
    rates_hz.discard(capture.rate_hz)
    sorted_rates_hz = sorted(rates_hz, key=lambda hz: abs(math.log(hz / capture.rate_hz)))
    for rate_hz in sorted(sorted_rates_hz, key=lambda hz: hz % capture.rate_hz > 0):
        yield {**automatic_fix, "capture.rate_hz": rate_hz}


def _find_valid_clock_fix(scenario: Scenario, candidates: Iterable[Overrides]) -> Overrides:
    """Return the first candidate that produces the nominal rate in a mode of the microphone, else an empty dict."""
    for overrides in candidates:
        if (variant := try_overrides(scenario, overrides)) and _has_valid_clock(variant):
            return overrides
    return {}


def _has_valid_clock(scenario: Scenario) -> bool:
    capture, microphone = scenario.capture, scenario.microphone
    assert microphone is not None
    assert isinstance(capture, RingCapture)
    if 100 * abs(capture.divided_rate_hz / capture.rate_hz - 1) > RATE_TOLERANCE_PCT:
        return False
    if isinstance(capture, PdmSpec):
        return is_clock_supported(microphone, capture.clock.hz)
    return not isinstance(capture, I2sSpec) or _is_rate_valid(microphone, capture.rate_hz)


def _describe_fix(fix: Overrides, capture: RingCapture) -> str:
    unset_keys = " and ".join(key for key, value in fix.items() if value is None)
    assignments = format_overrides({key: value for key, value in fix.items() if value is not None})
    steps = [f"leave {unset_keys} unset"] * bool(unset_keys) + [f"set {assignments}"] * bool(assignments)
    suffix = ""
    if isinstance(rate_hz := fix.get("capture.rate_hz"), int):
        factor, remainder = divmod(rate_hz, capture.rate_hz)
        suffix = "; design the stages for that rate" if remainder else f"; decimate by {factor} in firmware"
    return f"For a clock that both parts support, {' and '.join(steps)}{suffix}." if steps else ""
