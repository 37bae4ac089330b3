"""Training of the bundled network for `[classifier]`. Importing this needs torch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from twin.analysis.bands import RATE_HZ
from twin.analysis.classifiers.default import LABELS
from twin.analysis.classifiers.onnx_model import OnnxModel
from twin.core.arrays import F64
from twin.core.random import RandomStreams
from twin.core.settings import validate_settings
from twin.formats.audio import Audio
from twin.training import corpus
from twin.training.augment import degrade_audio
from twin.training.cnn import CnnSpec, fit_cnn, write_model
from twin.training.folds import HeldOutScores
from twin.training.hearts import draw_heart_spec, synthesize_heart
from twin.training.noises import generate_noise

DEFAULT_SETTINGS = {
    "mel_bands": 20,
    "step_ms": 25,
    "high_hz": 800,
    "channels": (8, 12, 24),
    "steps": 3000,
    "learning_rate": 6e-3,
    "mask_pct": 10,
    "int8": True,
}
_HEART_COUNT, _NOISE_COUNT, _SYNTHETIC_S = 500, 600, 6


def _iter_training_audio(items: Sequence[corpus.CorpusItem], rng: Generator) -> Iterator[tuple[str | None, F64]]:
    """Yield (label, samples). CirCor appears twice: its labels describe audible murmurs, not diagnoses."""
    for item in (*items, *corpus.filter_by_source(items, corpus.CIRCOR)):
        yield item.label, item.samples[: 20 * RATE_HZ]
    for _ in range(_HEART_COUNT):
        spec, seed = draw_heart_spec(rng, _SYNTHETIC_S), int(rng.integers(2**31))
        samples, truth = synthesize_heart(spec, seed, _SYNTHETIC_S, RATE_HZ, rng.random() < 0.3)
        if spec.murmur != "none":
            yield "abnormal", samples
        elif not (spec.s3 or spec.s4 or truth.rhythm == "irregular"):
            yield "normal", samples
    clips = [item.samples for item in corpus.filter_by_source(items, corpus.ESC10)]
    for _ in range(_NOISE_COUNT):
        yield "artifact", generate_noise(rng, _SYNTHETIC_S * RATE_HZ, clips)


def _classify_first_clip(model: OnnxModel, samples: F64) -> str:
    """Return the most probable label of the first clip of `samples`, as a device does."""
    probabilities = model.classify(Audio(samples[: round(model.spec.clip_s * RATE_HZ)], RATE_HZ))
    return max(probabilities, key=probabilities.__getitem__)


def train_device_network(
    data_directory: Path,
    settings: Mapping[str, Any],
    output_path: Path,
    seed: int,
    report_progress: Callable[[str], None],
) -> dict[str, HeldOutScores]:
    """Write the network to `output_path`, and score that file on the held-out subjects."""
    spec = validate_settings(CnnSpec, DEFAULT_SETTINGS | dict(settings), "--set")
    items, rng = corpus.read_corpus(data_directory), RandomStreams(seed).create_generator("device network")
    training_items = [item for item in items if item.label and not corpus.is_excluded_from_training(item.recording)]
    classes: dict[str | None, list[Audio]] = {label: [] for label in LABELS}
    for label, samples in _iter_training_audio(training_items, rng):
        variants = samples, degrade_audio(samples, rng), degrade_audio(samples, rng)
        classes[label] += [Audio(np.asarray(variant), RATE_HZ) for variant in variants]
    report_progress(f"{len(training_items)} recordings to train on, besides synthetic sound")
    model = fit_cnn(spec, list(classes.values()), seed, report_progress)
    write_model(model, spec, LABELS, (item.recording for item in training_items), output_path)
    return corpus.score_held_out_items(items, partial(_classify_first_clip, OnnxModel(output_path)))
