"""Generates the labelled, augmented examples on which the default models are trained."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np
from numpy.random import Generator

from twin.acoustics.rhythm import HeartGroundTruth, HeartSpec
from twin.analysis.bands import RATE_HZ, compute_band_power
from twin.analysis.intervals import BeatIntervals
from twin.analysis.network import SegmenterNetwork
from twin.analysis.segmentation import Segmentation, segment_recording
from twin.core.arrays import F64
from twin.training.augment import apply_random_denoiser, degrade_audio
from twin.training.corpus import CIRCOR, ESC10, CorpusItem
from twin.training.devices import DevicePool
from twin.training.hearts import draw_heart_spec, synthesize_heart
from twin.training.noises import draw_excerpt, draw_log_uniform, generate_noise
from twin.training.retiming import RhythmKind, build_retimed_audio

Condition = Literal["clean", "excerpt", "degraded", "dropouts", "denoised", "device", "harsh"]

HEART_SOURCE, RETIMED_SOURCE, NOISE_SOURCE = "synthetic hearts", "retimed", "synthetic noise"
_MIN_CONFIDENCE = 0.8


@dataclass(frozen=True)
class TrainingExample:
    """Audio at `RATE_HZ` with its ground truth. Unknown values are None.

    `label` ignores the rhythm. `beats_s` holds the known S1 centres.
    """

    samples: F64
    label: str | None
    group: str
    source: str
    condition: Condition = "clean"
    beats_s: F64 | None = None
    rate_bpm: float | None = None
    irregular: bool | None = None

    def with_condition(self, condition: Condition, samples: F64) -> Self:
        return replace(self, condition=condition, samples=samples)

    def slice_samples(self, start: int, sample_count: int) -> Self:
        """Return `sample_count` samples from `start`, with `rate_bpm` recomputed if they contain enough known beats."""
        excerpt = replace(self, samples=self.samples[start : start + sample_count], beats_s=None)
        if self.beats_s is None:
            return excerpt
        is_in_slice = (start <= self.beats_s * RATE_HZ) & (self.beats_s * RATE_HZ < start + sample_count)
        return replace(excerpt, rate_bpm=compute_annotated_rate_bpm(self.beats_s[is_in_slice]) or self.rate_bpm)

    def crop(self, duration_s: float, rng: Generator) -> Self:
        """Return a random slice of `duration_s`. An irregular example stays intact, as a slice may be regular."""
        if self.irregular:
            return self
        sample_count = round(duration_s * RATE_HZ)
        return self.slice_samples(int(rng.integers(max(1, len(self.samples) - sample_count))), sample_count)


def compute_annotated_rate_bpm(beats_s: F64) -> float | None:
    """Return the mean rate of `beats_s`, excluding the long intervals that span unannotated beats."""
    if len(lengths_s := np.diff(np.unique(beats_s))) < 2:
        return None
    return 60 / float(lengths_s[lengths_s < 1.75 * np.median(lengths_s)].mean())


def build_recorded_example(item: CorpusItem, segmentation: Segmentation) -> TrainingExample:
    """Return `item` as an example. Its beats are the annotations, or else a confident `segmentation`'s."""
    label, group, beats_s = item.label, item.group, None
    if label == "artifact":
        return TrainingExample(item.samples, label, group, item.source)
    if annotations := item.recording.read_annotations(RATE_HZ):
        beats_s = annotations.s1_s
    elif segmentation.confidence > _MIN_CONFIDENCE:
        beats_s = BeatIntervals.from_segmentation(segmentation).start_s
    rate_bpm = None if beats_s is None else compute_annotated_rate_bpm(beats_s)
    # Adults with heart disease may have an arrhythmia; screened children rarely do.
    irregular = False if label == "normal" or item.source == CIRCOR else None
    return TrainingExample(item.samples, label, group, item.source, "clean", beats_s, rate_bpm, irregular)


def add_dropouts(example: TrainingExample, rng: Generator) -> TrainingExample:
    """Zero random spans of `example`, as link dropouts do. The ground truth is unchanged."""
    excerpt = example.crop(rng.uniform(6, 20), rng)
    samples, dropout_count = excerpt.samples.copy(), int(rng.choice([1, 1, 2, 4]))
    for _ in range(dropout_count):
        dropout_samples = round(len(samples) * rng.uniform(0.03, 0.2 if example.irregular else 0.5) / dropout_count)
        start = rng.integers(len(samples) - dropout_samples)
        samples[start : start + dropout_samples] = 0
    return excerpt.with_condition("dropouts", samples)


def _iter_variants(example: TrainingExample, degraded_count: int, rng: Generator) -> Iterator[TrainingExample]:
    """Yield `example`, then augmented copies. Noise is augmented too, so that augmentation does not leak the label."""
    yield example
    for _ in range(degraded_count):
        excerpt = example.crop(draw_log_uniform(rng, 2, 20), rng)
        yield excerpt.with_condition("degraded", degrade_audio(excerpt.samples, rng))
    if example.label != "artifact" and not example.irregular:
        excerpt = example.crop(draw_log_uniform(rng, 2, 8), rng)
        yield excerpt.with_condition("excerpt", excerpt.samples)
    if rng.random() < 0.5:
        yield add_dropouts(example, rng)
    if rng.random() < 0.5:
        # A denoiser turns stationary noise into bursts, which must not be detected as beats.
        excerpt = example.crop(12, rng)
        yield excerpt.with_condition("denoised", apply_random_denoiser(excerpt.samples, rng))


def apply_device(example: TrainingExample, devices: DevicePool, harsh: bool, rng: Generator) -> TrainingExample:
    excerpt = example.crop(rng.uniform(4, 10), rng)
    received_samples = devices.simulate_recording(excerpt.samples, rng, harsh)
    return excerpt.with_condition("harsh" if harsh else "device", received_samples)


def generate_recorded_examples(
    items: Sequence[CorpusItem], network: SegmenterNetwork, devices: DevicePool, rng: Generator, effort: float
) -> Iterator[TrainingExample]:
    kinds: Sequence[RhythmKind] = get_args(RhythmKind)
    for item in items:
        segmentation = segment_recording(compute_band_power(item.samples), network)
        example = build_recorded_example(item, segmentation)
        yield from _iter_variants(example, 4, rng)
        yield from (apply_device(example, devices, harsh, rng) for harsh in (False, True))
        for _ in range(round(12 * effort) if item.source == ESC10 else 0):
            looped_samples = draw_excerpt(rng, round(RATE_HZ * draw_log_uniform(rng, 2, 12)), item.samples)
            yield from _iter_variants(replace(example, samples=looped_samples), 1, rng)
        for n in rng.choice(len(kinds), 2, replace=False, p=(0.25, 0.25, 0.35, 0.15)):
            is_confident = example.rate_bpm and segmentation.confidence > _MIN_CONFIDENCE
            length_s = draw_log_uniform(rng, 4, 22)
            if is_confident and (retiming := build_retimed_audio(item.samples, segmentation, kinds[n], length_s, rng)):
                samples, beats_s = retiming
                variant = TrainingExample(samples, None, item.group, RETIMED_SOURCE, irregular=kinds[n] != "sinus")
                variant = replace(variant, rate_bpm=60 / float(np.diff(beats_s).mean()))
                yield variant
                yield variant.with_condition("degraded", degrade_audio(samples, rng))


def _build_synthetic_example(spec: HeartSpec, samples: F64, truth: HeartGroundTruth, group: str) -> TrainingExample:
    has_abnormal_sounds = spec.murmur != "none" or spec.s3 or spec.s4
    irregular: bool | None = truth.rhythm == "irregular"
    intervals_s = np.diff([onset_s for onset_s in truth.onsets_s if onset_s < len(samples) / RATE_HZ - 0.4][1:])
    if irregular and (len(intervals_s) < 2 or intervals_s.max() < 1.25 * intervals_s.min()):
        irregular = None  # The irregularity is only at the ends of the clip.
    label = "abnormal" if has_abnormal_sounds else "normal" if irregular is False else None
    beats_s = np.array(truth.onsets_s)
    return TrainingExample(samples, label, group, HEART_SOURCE, "clean", beats_s, truth.heart_rate_bpm, irregular)


def generate_heart_examples(devices: DevicePool, rng: Generator, effort: float) -> Iterator[TrainingExample]:
    for n in range(20 + round(700 * effort)):
        duration_s = draw_log_uniform(rng, 5, 16)
        spec, seed = draw_heart_spec(rng, duration_s), int(rng.integers(2**31))
        heart = synthesize_heart(spec, seed, duration_s, RATE_HZ, at_skin=rng.random() < 0.4)
        yield from _iter_variants(_build_synthetic_example(spec, *heart, f"heart {n}"), 1, rng)
        if rng.random() < 0.55:
            harsh = rng.random() < 0.25
            heart = devices.simulate_heart(spec, min(duration_s, 8), rng, harsh)
            example = _build_synthetic_example(spec, *heart, f"heart {n}")
            yield example.with_condition("harsh" if harsh else "device", example.samples)


def generate_noise_examples(devices: DevicePool, rng: Generator, effort: float) -> Iterator[TrainingExample]:
    for n in range(20 + round(1200 * effort)):
        samples = generate_noise(rng, round(RATE_HZ * draw_log_uniform(rng, 2, 15)))
        example = TrainingExample(samples, "artifact", f"noise {n}", NOISE_SOURCE)
        yield from _iter_variants(example, 1, rng)
        if rng.random() < 0.2:  # A simulated device is slow.
            yield apply_device(example, devices, rng.random() < 0.33, rng)
