"""Training of the default classifier and the beat model. Importing this needs scikit-learn."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.analysis.analyser import MIN_DURATION_S
from twin.analysis.bands import RATE_HZ, compute_band_power
from twin.analysis.beats import MIN_INTERVAL_COUNT, RATE_TOLERANCE, BeatModel, extract_rate_features
from twin.analysis.classifiers.default import DefaultModel
from twin.analysis.detector import Detector, compute_calibration_covariates
from twin.analysis.features import extract_cycle_features, get_presence_features
from twin.analysis.intervals import BeatIntervals, extract_interval_features
from twin.analysis.network import SegmenterNetwork
from twin.analysis.segmentation import segment_recording
from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.training.corpus import CIRCOR
from twin.training.detector import balance_class_weights, fit_detector
from twin.training.examples import HEART_SOURCE, TrainingExample

_REALISTIC_CONDITIONS = ("clean", "device")
# CirCor's labels describe audible murmurs, which generalizes to other sensors; PhysioNet's are
# diagnoses. Synthetic hearts cover the lesions that the recordings lack.
_SOURCE_WEIGHTS = {CIRCOR: 2.0, HEART_SOURCE: 1.0}


@dataclass(frozen=True)
class FeatureRow:
    """An `example` without its samples. `targets` maps each applicable detector to its (features, label)."""

    example: TrainingExample
    covariates: F64
    targets: dict[str, tuple[F64, bool]]


def extract_feature_rows(examples: Iterable[TrainingExample], network: SegmenterNetwork) -> Iterator[FeatureRow]:
    """Yield a row for each of `examples`, except those that the analysis would reject before classification."""
    for example in examples:
        if len(example.samples) < MIN_DURATION_S * RATE_HZ or np.ptp(example.samples) == 0:
            continue
        segmentation = segment_recording(compute_band_power(example.samples), network)
        beats, has_heart = BeatIntervals.from_segmentation(segmentation), example.label != "artifact"
        if has_heart and not segmentation.has_beats:
            continue
        rate_bpm, is_rate_correct = segmentation.estimate_heart_rate_bpm(bool(example.irregular)), None
        targets = {}
        if rate_bpm and (example.rate_bpm or not has_heart):
            is_rate_correct = has_heart and abs(rate_bpm / (example.rate_bpm or 1) - 1) <= RATE_TOLERANCE
            targets["rate"] = extract_rate_features(segmentation, beats), is_rate_correct
        # A harsh device may have masked the heart, which would invalidate the example's labels.
        if example.condition != "harsh" or not has_heart or (is_rate_correct and segmentation.confidence > 0.6):
            targets["heart"] = get_presence_features(segmentation), has_heart
            if has_heart and example.label:
                targets["abnormal"] = extract_cycle_features(segmentation), example.label == "abnormal"
            if example.irregular is not None and len(beats) >= MIN_INTERVAL_COUNT:
                targets["irregular"] = extract_interval_features(segmentation, beats), example.irregular
        yield FeatureRow(replace(example, samples=np.empty(0)), compute_calibration_covariates(segmentation), targets)


def fit_target(rows: Sequence[FeatureRow], target: str, seed: int) -> Detector:
    """Fit the detector for `target` on the `rows` that have it."""
    rows = [row for row in rows if target in row.targets]
    labels = np.array([row.targets[target][1] for row in rows], np.int64)
    if len(set(labels)) < 2:
        raise InputError(f"The training data has fewer than two classes for the {target!r} detector. Add recordings.")
    features = np.array([row.targets[target][0] for row in rows])
    weights = np.array([1.0 + (row.example.condition in _REALISTIC_CONDITIONS) for row in rows])
    if target == "abnormal":
        weights *= [_SOURCE_WEIGHTS.get(row.example.source, 1) for row in rows]
    # The rate detector keeps the class prior of the data; the other detectors use balanced classes.
    weights = weights / weights.mean() if target == "rate" else balance_class_weights(labels, weights)
    covariates, groups = np.array([row.covariates for row in rows]), [row.example.group for row in rows]
    return fit_detector(features, covariates, labels, weights, groups, seed)


def fit_models(rows: Sequence[FeatureRow], seed: int) -> tuple[DefaultModel, BeatModel]:
    targets = ("heart", "abnormal", "rate", "irregular")
    heart, abnormal, rate, irregular = (fit_target(rows, target, seed) for target in targets)
    return DefaultModel(heart, abnormal), BeatModel(rate, irregular)
