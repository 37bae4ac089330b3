"""Breath sounds, wheezes and crackles at the skin of an average chest.

The spectra and timing follow published descriptions, which docs/models/acoustics.md lists.
"""

from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Literal

import numpy as np
from pydantic import Field

from twin.acoustics import blocks
from twin.acoustics.heart import HEART_RATE_HZ, synthesize_heart_blocks
from twin.acoustics.levels import DB_SPL_LIMITS, to_amplitude_ratio, to_pascals
from twin.acoustics.rhythm import RESTING_BREATHS_PER_MIN, HeartSpec
from twin.core.arrays import F64
from twin.core.random import RandomStreams
from twin.core.spec import Spec, declare_sourced_field

Breath = Literal["vesicular", "bronchial"]
Crackles = Literal["none", "fine", "coarse"]

LUNG_RATE_HZ = 8000
LEVEL_SOURCE = "65 to 70 dB SPL in a coupler: Patel et al., J Acoust Soc Am 1998, doi:10.1121/1.422769"

_FLOW_EXPONENT = 1.66
_HIGHPASS_HZ = 75.0
# For inspiration and expiration: corner frequency in Hz, roll-off in dB per octave, and amplitude.
_BREATH_SPECTRA: dict[Breath, tuple[tuple[float, float, float], ...]] = {
    "vesicular": ((200, 14, 1.0), (200, 17, 1 / 2.2)),
    "bronchial": ((900, 36, 1.0), (900, 36, 1.0)),
}
# Frequency in Hz, duration in s, mean count per breath, and the (start, end) fractions of inspiration.
_CRACKLE_PARAMETERS: dict[Crackles, tuple[float, float, float, tuple[float, float]]] = {
    "fine": (650, 0.005, 10, (0.5, 0.95)),
    "coarse": (350, 0.015, 6, (0.05, 0.5)),
}
_WHEEZE_HARMONICS = (1.0, 0.25, 0.08)


class LungSpec(Spec):
    """Synthetic lungs, as they sound at the skin of an average chest."""

    kind: Literal["lung"] = Field(default="lung", description="Breath sounds, with an attenuated heart.")
    level_db_spl: float = declare_sourced_field(
        67.0, "published", LEVEL_SOURCE, "Long-term RMS level of the breath sounds.", **DB_SPL_LIMITS
    )
    breaths_per_min: float = Field(default=RESTING_BREATHS_PER_MIN, ge=2, le=80, description="Rate of breathing.")
    breath: Breath = Field(
        default="vesicular", description="Breath spectrum: vesicular rolls off from 200 Hz, bronchial from 900 Hz."
    )
    wheeze: bool = Field(default=False, description="Add a wheeze to each expiration.")
    wheeze_hz: float = Field(default=400.0, ge=100, le=2500, description="Fundamental frequency of the wheeze.")
    wheeze_db: float = declare_sourced_field(
        6.0,
        "assumed",
        "plainly heard over the breath; unverified",
        "Maximum RMS level of the wheeze, relative to `level_db_spl`.",
        ge=-40,
        le=40,
    )
    crackles: Crackles = Field(
        default="none", description="Inspiratory crackles: fine (650 Hz, 5 ms, late) or coarse (350 Hz, 15 ms, early)."
    )
    crackle_db: float = declare_sourced_field(
        20.0,
        "assumed",
        "plainly seen over the breath in a waveform; unverified",
        "Peak of a typical crackle, relative to `level_db_spl`.",
        ge=-40,
        le=60,
    )
    heart_peak_db_spl: float = declare_sourced_field(
        85.0,
        "assumed",
        "15 dB under the heart at the apex; unverified",
        "Peak level of the heart at this site. The body's rumble scales with it.",
        **DB_SPL_LIMITS,
    )

    @property
    def heart(self) -> HeartSpec:
        return HeartSpec(peak_db_spl=self.heart_peak_db_spl, breaths_per_min=self.breaths_per_min)


def synthesize_lung_blocks(spec: LungSpec, streams: RandomStreams) -> blocks.Blocks:
    """Return the sum of the lung and heart sounds at the skin, in pascals at `LUNG_RATE_HZ`."""
    heart = blocks.resample(synthesize_heart_blocks(spec.heart, streams), HEART_RATE_HZ, LUNG_RATE_HZ)
    return blocks.mix_signals([heart, *synthesize_lung_components(spec, streams).values()])


def synthesize_lung_components(spec: LungSpec, streams: RandomStreams) -> dict[str, blocks.Blocks]:
    """Return the signals "breath" and, if `spec` enables them, "wheeze" and "crackles", in pascals."""
    rng = streams.create_generator("lung.breath")
    components = {"breath": synthesize_breath(spec.breath, spec.breaths_per_min, rng, LUNG_RATE_HZ)}
    if spec.wheeze:
        wheezes = _synthesize_wheezes(spec, streams.create_generator("lung.wheeze"))
        components["wheeze"] = blocks.apply_gain(wheezes, to_amplitude_ratio(spec.wheeze_db))
    if spec.crackles != "none":
        crackles = _synthesize_crackles(spec, streams.create_generator("lung.crackles"))
        components["crackles"] = blocks.apply_gain(crackles, to_amplitude_ratio(spec.crackle_db))
    return {name: blocks.apply_gain(signal, to_pascals(spec.level_db_spl)) for name, signal in components.items()}


def synthesize_breath(kind: Breath, breaths_per_min: float, rng: np.random.Generator, rate_hz: int) -> blocks.Blocks:
    """Yield noise modulated by the airflow, with a long-term RMS of 1."""
    phases = _BREATH_SPECTRA[kind]
    gains = [partial(_compute_breath_gain, corner_hz, rolloff) for corner_hz, rolloff, _ in phases]
    inspiration, expiration = (
        blocks.BlockReader(blocks.generate_shaped_noise(phase_rng, gain, rate_hz))
        for phase_rng, gain in zip(rng.spawn(2), gains, strict=True)
    )
    expiration_gain = phases[1][2]
    half_cycle = np.sin(np.linspace(0, np.pi, 1000, endpoint=False)) ** (2 * _FLOW_EXPONENT)
    rms = np.sqrt(half_cycle.mean() * (1 + expiration_gain**2) / 2)
    block_samples = blocks.BLOCK_SAMPLES
    for block_start in count(0, block_samples):
        # The lungs are empty at time zero, as they are for the synthetic heart.
        flow = np.sin(2 * np.pi * breaths_per_min / 60 * (block_start + np.arange(block_samples)) / rate_hz)
        noise = np.where(flow > 0, inspiration.read(block_samples), expiration_gain * expiration.read(block_samples))
        yield noise * np.abs(flow) ** _FLOW_EXPONENT / rms


def _compute_breath_gain(corner_hz: float, rolloff_db_per_octave: float, frequency_hz: F64) -> F64:
    return blocks.compute_bandpass_gain(frequency_hz, _HIGHPASS_HZ, corner_hz, rolloff_db_per_octave / 6.02)


def _synthesize_wheezes(spec: LungSpec, rng: np.random.Generator) -> blocks.Blocks:
    """Return a harmonic tone whose frequency falls during each expiration, with a maximum RMS of 1."""
    cycle_s = 60 / spec.breaths_per_min

    def iter_wheezes() -> Iterator[tuple[int, F64]]:
        for breath_index in count():
            progress = np.linspace(0, 1, round(rng.uniform(0.25, 0.35) * cycle_s * LUNG_RATE_HZ))
            pitch_hz = spec.wheeze_hz * rng.uniform(0.97, 1.03) * (1.06 - 0.12 * progress)
            phase = 2 * np.pi * np.cumsum(pitch_hz) / LUNG_RATE_HZ
            waveform = np.zeros(progress.size)
            for order, amplitude in enumerate(_WHEEZE_HARMONICS, 1):
                if order * pitch_hz[0] < 0.45 * LUNG_RATE_HZ:
                    waveform += amplitude * np.sin(order * phase)
            start_s = (breath_index + rng.uniform(0.55, 0.62)) * cycle_s
            yield round(start_s * LUNG_RATE_HZ), waveform / waveform.std() * np.sin(np.pi * progress)

    return blocks.mix_events(iter_wheezes())


def _synthesize_crackles(spec: LungSpec, rng: np.random.Generator) -> blocks.Blocks:
    """Return damped sinusoids with a median peak of 1."""
    pitch_hz, length_s, mean_count, onset_range = _CRACKLE_PARAMETERS[spec.crackles]
    cycle_s = 60 / spec.breaths_per_min

    def iter_crackles() -> Iterator[tuple[int, F64]]:
        for breath_index in count():
            for onset_fraction in np.sort(rng.uniform(*onset_range, 1 + rng.poisson(mean_count - 1))):
                time_scale = rng.lognormal(0, 0.12)
                times_s = np.arange(0, 2 * length_s, 1 / (LUNG_RATE_HZ * time_scale))
                # The envelope is 20 dB below its peak at `length_s`.
                normalized_time = 4.9 * times_s / length_s
                waveform = normalized_time * np.exp(-normalized_time) * np.sin(2 * np.pi * pitch_hz * times_s)
                gain = rng.lognormal(0, 0.4) / np.abs(waveform).max()
                yield round((breath_index + onset_fraction / 2) * cycle_s * LUNG_RATE_HZ), waveform * gain

    return blocks.mix_events(iter_crackles())
