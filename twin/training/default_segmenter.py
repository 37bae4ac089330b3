"""The training procedure of the bundled segmenter. Importing this needs torch."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from twin.analysis.bands import FRAME_RATE_HZ, RATE_HZ, compute_band_power
from twin.analysis.hsmm import GAP
from twin.analysis.network import SegmenterNetwork
from twin.analysis.segmentation import segment_recording
from twin.core.arrays import F32, F64, I64
from twin.training import hearts
from twin.training.augment import degrade_audio
from twin.training.corpus import CIRCOR, ESC10, PHYSIONET, CorpusItem, filter_by_source, is_excluded_from_training
from twin.training.noises import generate_noise
from twin.training.segmenter import UNLABELLED, SegmenterExample, Trainer

_SYNTHETIC_S = 8
_MIN_CONFIDENCE = 0.65


def _compute_power_variants(samples: F64, rng: Generator, degraded_count: int) -> list[F32]:
    variants = [samples, *(degrade_audio(samples, rng) for _ in range(degraded_count))]
    return [compute_band_power(variant) for variant in variants]


def _build_annotated_example(variants: list[F32], intervals: F64) -> SegmenterExample:
    states = np.full(len(variants[0]), UNLABELLED, np.int64)
    for start_s, end_s, state in intervals:
        states[round(start_s * FRAME_RATE_HZ) : round(end_s * FRAME_RATE_HZ)] = state
    return SegmenterExample(variants, states)


def _predict_pseudo_labels(power: F32, network: SegmenterNetwork) -> I64 | None:
    """Return the decoded states of a recording known to contain a heart; None if the confidence is too low."""

    def predict_without_gap(contrasts: F32) -> F32:
        posteriors = network(contrasts) + np.float32(1e-12)
        posteriors[:, GAP] = 0
        return np.asarray(posteriors / posteriors.sum(axis=1, keepdims=True))

    segmentation = segment_recording(power, predict_without_gap)
    is_silent = power.sum(axis=1) < 1e-6 * power.max()
    return np.where(is_silent, UNLABELLED, segmentation.states) if segmentation.confidence > _MIN_CONFIDENCE else None


def build_segmenter(
    items: Sequence[CorpusItem], rng: Generator, effort: float, report_progress: Callable[[str], None]
) -> SegmenterNetwork:
    """Train on CirCor's annotations and synthetic hearts, then also on PhysioNet's adults.

    PhysioNet has no annotations, so the network pseudo-labels it in two rounds. `effort` scales the data and steps.
    """
    items = [item for item in items if not is_excluded_from_training(item.recording)]
    circor_examples = [
        _build_annotated_example(_compute_power_variants(item.samples, rng, 5), rows)
        for item in filter_by_source(items, CIRCOR)
        if len(rows := item.recording.read_state_intervals())
    ]
    generated_hearts = (hearts.synthesize_random_heart(rng, _SYNTHETIC_S) for _ in range(round(400 * effort) + 1))
    synthetic_examples = [
        _build_annotated_example(_compute_power_variants(samples, rng, 1), hearts.build_state_intervals(truth))
        for samples, truth in generated_hearts
    ]
    clips = [item.samples for item in filter_by_source(items, ESC10)]
    noises = []
    for _ in range(round(1500 * effort) + 1):
        variants = _compute_power_variants(generate_noise(rng, _SYNTHETIC_S * RATE_HZ, clips), rng, 1)
        noises.append(SegmenterExample(variants, np.full(len(variants[0]), GAP, np.int64)))
    physionet_variants = [_compute_power_variants(item.samples, rng, 2) for item in filter_by_source(items, PHYSIONET)]

    trainer = Trainer(rng)
    report_progress(f"segmenter: {len(circor_examples)} annotated recordings")
    network = trainer.fit([(0.65, circor_examples), (0.15, synthetic_examples)], noises, 10 + round(1200 * effort))
    for step_count in (1000, 3000):
        pseudo_examples = [
            SegmenterExample(variants, states)
            for variants in physionet_variants
            if (states := _predict_pseudo_labels(variants[0], network)) is not None
        ]
        report_progress(f"segmenter: with {len(pseudo_examples)} model-labelled recordings")
        pools = [(0.4, circor_examples), (0.1, synthetic_examples), (0.32, pseudo_examples or circor_examples)]
        network = trainer.fit(pools, noises, 10 + round(step_count * effort))
    return network
