"""Candidates for a remedy: valid overrides and compatible built-in microphones."""

import warnings
from collections.abc import Iterator

from twin.core.errors import InputError, InputWarning
from twin.diagnostics.remedies import Overrides
from twin.hardware.part import load_built_in_parts
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.scenario import Scenario, load


def try_overrides(scenario: Scenario, overrides: Overrides) -> Scenario | None:
    """Return `scenario` with `overrides`, or None if the result is invalid."""
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return load(scenario, overrides)
    except InputError:
        return None


def iter_compatible_microphones(microphone: MicrophoneSpec) -> Iterator[str]:
    """Yield the names of the other built-in microphones with the same interface, highest SNR first."""
    parts = [MicrophoneSpec(part=name) for name in load_built_in_parts()[MicrophoneSpec.category]]
    for candidate in sorted(parts, key=lambda part: -part.snr_db):
        is_compatible = (candidate.digital, candidate.is_pdm) == (microphone.digital, microphone.is_pdm)
        if is_compatible and candidate.part and candidate.part != microphone.part:
            yield candidate.part
