"""Retrains the bundled models: the segmenter, then the classifier and the beat model that depend on it."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from pydantic import Field

from twin.analysis.analyser import Analyser, AnalysisSpec
from twin.analysis.bands import FRAME_RATE_HZ, RATE_HZ, compute_band_power
from twin.analysis.beats import BEATS_FILE
from twin.analysis.classifiers.default import CLASSIFIER_FILE
from twin.analysis.hsmm import S1, S2
from twin.analysis.network import SEGMENTER_FILE, SegmenterNetwork, load_bundled_network
from twin.analysis.scores import count_matches, estimate_f1
from twin.analysis.segmentation import segment_recording
from twin.core.errors import InputError, import_optional
from twin.core.random import RandomStreams
from twin.core.spec import Spec
from twin.formats.archive import Archive, write_archive
from twin.training import corpus, examples
from twin.training.devices import DevicePool
from twin.training.folds import HeldOutScores


class DefaultSpec(Spec):
    """Settings for retraining the bundled models."""

    segmenter: bool = Field(True, description="Train the segmenter too; else use the bundled one.")
    effort: float = Field(1, gt=0, le=20, description="Multiplier of the synthetic example and training step counts.")


def score_segmenter(items: Sequence[corpus.CorpusItem], network: SegmenterNetwork) -> float | None:
    """Return the F1 score of S1 and S2 detection on the held-out CirCor subjects."""
    counts, groups = [], []
    for item in corpus.filter_by_source(items, corpus.CIRCOR):
        if corpus.is_held_out(item.recording) and (annotations := item.recording.read_annotations(RATE_HZ)):
            run_states, start_frames, end_frames = segment_recording(compute_band_power(item.samples), network).runs
            centres_s = (start_frames + end_frames) / 2 / FRAME_RATE_HZ
            counts.append(count_matches(centres_s[run_states == S1], centres_s[run_states == S2], annotations))
            groups.append(item.recording.subject)
    return estimate_f1(counts, groups)[0]


def train_default_models(
    data_directory: Path, spec: DefaultSpec, output_directory: Path, seed: int, report_progress: Callable[[str], None]
) -> dict[str, HeldOutScores]:
    """Write the models to `output_directory`, and return their scores on the held-out subjects."""
    for module in ("sklearn", "torch") if spec.segmenter else ("sklearn",):
        import_optional(module, "train", "Rebuilding the default model")
    from twin.training.default_classifier import extract_feature_rows, fit_models

    items, streams = corpus.read_corpus(data_directory), RandomStreams(seed)
    training_items = [item for item in items if not corpus.is_excluded_from_training(item.recording)]
    if spec.segmenter:
        from twin.training.default_segmenter import build_segmenter

        network = build_segmenter(items, streams.create_generator("segmenter"), spec.effort, report_progress)
    else:
        network = load_bundled_network()
    if (f1 := score_segmenter(items, network)) is not None:
        report_progress(f"segmenter: F1 {f1:.3f} on unseen subjects")
    rng, rows = streams.create_generator("classifier"), []
    with tempfile.TemporaryDirectory() as temp_directory:
        devices = DevicePool.from_presets(network, Path(temp_directory) / "sound.wav")
        if not devices.working:
            raise InputError(
                f"With effort={spec.effort:g}, the segmenter detects no heart through any preset. Raise effort."
            )
        report_progress(f"classifier: through {', '.join(device.name for device in devices.working)}")
        training_examples = chain(
            examples.generate_recorded_examples(training_items, network, devices, rng, spec.effort),
            examples.generate_heart_examples(devices, rng, spec.effort),
            examples.generate_noise_examples(devices, rng, spec.effort),
        )
        for row in extract_feature_rows(training_examples, network):
            rows.append(row)
            if len(rows) % 1000 == 0:
                report_progress(f"classifier: {len(rows):,} examples so far")
    report_progress(f"classifier: fitting and calibrating on {len(rows):,} examples")
    model, beat_model = fit_models(rows, seed)
    card = {
        "data": list(corpus.CREDITS.values()),
        "recordings": {
            source: " ".join(item.recording.path.stem for item in corpus.filter_by_source(training_items, source))
            for source in corpus.CREDITS
        },
        "recipe": {"seed": seed, **spec.model_dump()},
        "devices": [scenario.name for scenario in devices.working],
    }
    fingerprints = frozenset(item.recording.compute_fingerprint() for item in training_items)
    model = replace(model, trained_on=fingerprints, card=card)
    header = {"kind": "segmenter", "card": {"data": card["data"]}}
    write_archive(output_directory / SEGMENTER_FILE, Archive(header, vars(network)))
    write_archive(output_directory / CLASSIFIER_FILE, model.to_archive())
    write_archive(output_directory / BEATS_FILE, beat_model.to_archive())
    analyser = Analyser(AnalysisSpec(), model, network=network, default_model=model, beat_model=beat_model)
    return corpus.score_held_out_items(items, lambda samples: analyser(samples, RATE_HZ).label)
