"""Synthetic heart recordings for training, with their ground truth."""

from typing import get_args

import numpy as np
from numpy.random import Generator

from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.path import PathSpec
from twin.acoustics.rhythm import HeartGroundTruth, HeartSpec, Murmur, Site, compute_heart_ground_truth
from twin.acoustics.scene import Scene
from twin.analysis.bands import RATE_HZ
from twin.analysis.hsmm import S1, S2
from twin.core.arrays import F64
from twin.core.random import RandomStreams
from twin.training.noises import draw_log_uniform


def synthesize_heart(
    spec: HeartSpec, seed: int, duration_s: float, rate_hz: int, at_skin: bool = False
) -> tuple[F64, HeartGroundTruth]:
    """Return the samples and ground truth of `spec` at the microphone or, if `at_skin`, at the skin."""
    scene = Scene(spec, PathSpec(), InterferenceSpec(), rate_hz, RandomStreams(seed))
    sound = scene.read(round(duration_s * rate_hz))
    samples = sound.skin_pa if at_skin else sound.clean_pa
    scene.close()
    return samples, compute_heart_ground_truth(spec, RandomStreams(seed), duration_s)


def draw_heart_spec(rng: Generator, duration_s: float) -> HeartSpec:
    """Draw a heart that is normal with a probability of about 0.5. Any abnormality is audible."""
    settings: dict[str, object] = {
        "rate_bpm": draw_log_uniform(rng, *((35, 215) if rng.random() < 0.6 else (55, 100))),
        "variability_pct": draw_log_uniform(rng, 1, 9),
    }
    if rng.random() < 0.4:
        settings["floor_db"] = rng.uniform(-48, -23) if rng.random() < 0.9 else None
    abnormality = rng.choice(["none", "murmur", "extra", "rhythm"], p=[0.48, 0.24, 0.04, 0.24])
    if abnormality == "none":
        settings["site"] = rng.choice(get_args(Site)) if rng.random() < 0.6 else None
    elif abnormality == "murmur":
        settings["murmur"] = rng.choice(get_args(Murmur)[1:])
        settings["murmur_grade"] = int(rng.integers(2, 7))
    elif abnormality == "extra":
        settings["floor_db"] = rng.uniform(-48, -30)  # A higher floor would mask S3 and S4.
        settings |= {"rate_bpm": rng.uniform(50, 110), str(rng.choice(["s3", "s4"])): True}
    else:
        pause = {"start_s": rng.uniform(0.15, 0.4) * duration_s}
        rhythms = (
            {"extrasystoles_pct": min(50, rng.uniform(8, 60)), "rate_bpm": rng.uniform(50, 120)},
            {"rhythm": "atrial-fibrillation", "rate_bpm": rng.uniform(50, 165)},
            {"pauses": [pause | {"duration_s": rng.uniform(2, 2 + duration_s / 4)}]}
            | {"rate_bpm": rng.uniform(60, 120)},
        )
        settings |= rhythms[rng.choice(3, p=[0.4, 0.4, 0.2])]
    return HeartSpec.model_validate(settings)


def synthesize_random_heart(rng: Generator, duration_s: float) -> tuple[F64, HeartGroundTruth]:
    spec = draw_heart_spec(rng, duration_s)
    return synthesize_heart(spec, int(rng.integers(2**31)), duration_s, RATE_HZ)


def build_state_intervals(truth: HeartGroundTruth) -> F64:
    """Return a row (start_s, end_s, state) for each S1, systole, S2 and diastole in `truth`."""
    sounds = [sound for sound in truth.sounds if sound.kind in ("S1", "S2")]
    rows = []
    for sound, next_sound in zip(sounds, [*sounds[1:], None], strict=True):
        state = S1 if sound.kind == "S1" else S2
        rows.append((sound.start_s, sound.end_s, state))
        if next_sound:
            rows.append((sound.end_s, next_sound.start_s, state + 1))
    return np.array(rows)
