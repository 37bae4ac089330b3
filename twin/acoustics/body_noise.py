"""Interference that reaches the chest piece through the wearer's body, in pascals at the skin."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from twin.acoustics import blocks
from twin.acoustics.interference import FootstepsSpec, RubbingSpec
from twin.acoustics.levels import to_pascals
from twin.acoustics.tissue import compute_resonance
from twin.core.arrays import C128, F64


def compute_voice_response(frequency_hz: F64) -> C128:
    """Return the trachea-to-chest-wall response: a peak at 143 Hz with a Q of 2 (Wodicka and Shannon)."""
    return compute_resonance(frequency_hz, 143, 2.0)


def draw_first_onset_s(spec: FootstepsSpec | RubbingSpec, rng: np.random.Generator) -> float:
    """Draw the onset of the first step or burst, early enough for a short run to contain it."""
    if isinstance(spec, FootstepsSpec):
        return rng.uniform(0.1, 0.5)
    return rng.uniform(0, min(60 / spec.bursts_per_min, 2))


def synthesize_footsteps(spec: FootstepsSpec, rng: np.random.Generator, rate_hz: int) -> blocks.Blocks:
    """Return the impacts of footsteps on the trunk, mostly below 50 Hz."""
    times_s = np.arange(round(0.4 * rate_hz)) / rate_hz

    def iter_steps() -> Iterator[tuple[int, F64]]:
        onset_s = draw_first_onset_s(spec, rng)
        while True:
            impulse = np.zeros(times_s.size)
            for frequency_hz, peak_s, amplitude in ((13, 0.04, 1), (28, 0.025, 0.7), (60, 0.012, 0.2)):
                normalized_time = times_s / peak_s
                phase = 2 * np.pi * frequency_hz * rng.uniform(0.85, 1.15) * times_s
                impulse += amplitude * (normalized_time * np.exp(1 - normalized_time)) ** 2 * np.sin(phase)
            peak_pa = to_pascals(spec.peak_db_spl) * rng.uniform(0.75, 1.25)
            yield round(onset_s * rate_hz), impulse * (peak_pa / np.abs(impulse).max())
            onset_s += 60 / spec.steps_per_min * rng.uniform(0.96, 1.04)

    return blocks.mix_events(iter_steps())


def synthesize_rubbing(spec: RubbingSpec, rng: np.random.Generator, rate_hz: int) -> blocks.Blocks:
    """Return bursts of broadband noise, amplitude-modulated by stick-slip friction."""
    gain = partial(blocks.compute_bandpass_gain, low_hz=40, high_hz=600, order=1)
    noise = blocks.BlockReader(blocks.generate_shaped_noise(rng.spawn(1)[0], gain, rate_hz))
    mean_gap_s = 60 / spec.bursts_per_min

    def iter_bursts() -> Iterator[tuple[int, F64]]:
        onset_s = draw_first_onset_s(spec, rng)
        while True:
            length_s = rng.uniform(0.15, 0.8)
            progress = np.linspace(0, 1, round(length_s * rate_hz))
            friction = rng.lognormal(0, 0.7, round(length_s * 80))
            envelope = np.interp(progress, np.linspace(0, 1, friction.size), friction) * np.sin(np.pi * progress)
            burst = noise.read(progress.size) * envelope
            rms_pa = to_pascals(spec.level_db_spl) * rng.uniform(0.6, 1.4)
            yield round(onset_s * rate_hz), burst * (rms_pa / burst.std())
            onset_s += rng.gamma(3, mean_gap_s / 3)

    return blocks.mix_events(iter_bursts())
