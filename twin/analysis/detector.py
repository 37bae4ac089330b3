"""A calibrated binary classifier: an ensemble of gradient-boosted trees and a multilayer perceptron."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import NDArray

from twin.analysis.segmentation import Segmentation
from twin.core.arrays import F32, F64, I32

TREE_DEPTH = 5


@dataclass(frozen=True)
class Detector:
    """A binary classifier over features standardised by `mean` and `scale`.

    The trees share one node array. `children[node]` is (left, right), where left is for a feature at or below the
    threshold; a leaf is its own child. The last row of `hidden` and of `output` is the bias. `calibration` times
    the covariates gives the slope and the offset applied to the log odds.
    """

    mean: F32
    scale: F32
    roots: I32
    feature: I32
    threshold: F32
    children: I32
    leaf: F32
    hidden: F32
    output: F32
    calibration: F32 = field(default_factory=lambda: np.array([[1, 0, 0], [0, 0, 0]], np.float32))

    def __post_init__(self) -> None:
        node_count, input_count = len(self.feature), len(self.mean)
        indexes = ((self.roots, node_count), (self.children, node_count), (self.feature, input_count))
        if not (
            self.scale.shape == (input_count,)
            and self.threshold.shape == self.leaf.shape == (node_count,)
            and self.children.shape == (node_count, 2)
            and self.hidden.shape == (input_count + 1, len(self.output) - 1)
            and self.calibration.shape == (2, 3)
            and all(index.dtype.kind == "i" and 0 <= index.min() <= index.max() < end for index, end in indexes)
        ):
            raise ValueError("its detector arrays have inconsistent shapes or indexes")

    def predict_members(self, features: F64) -> tuple[F64, F64]:
        """Return the trees' probability and the perceptron's, for each row of `features`."""
        scaled_inputs = ((features - self.mean) / self.scale).astype(np.float32)
        rows, nodes = np.arange(len(scaled_inputs))[:, None], np.tile(self.roots, (len(scaled_inputs), 1))
        for _ in range(TREE_DEPTH):
            is_above = scaled_inputs[rows, self.feature[nodes]] > self.threshold[nodes]
            nodes = self.children[nodes, is_above.astype(np.int64)]
        activations = np.maximum(scaled_inputs @ self.hidden[:-1] + self.hidden[-1], 0)
        scores = (self.leaf[nodes].sum(axis=1), activations @ self.output[:-1] + self.output[-1])
        trees, perceptron = scipy.special.expit(np.array(scores, np.float64))
        return trees, perceptron

    def compute_log_odds(self, features: F64) -> F64:
        """Return the uncalibrated log odds of the ensemble's mean probability, for each row of `features`."""
        mean = np.mean(self.predict_members(features), axis=0)
        return np.asarray(scipy.special.logit(np.clip(mean, 1e-4, 1 - 1e-4)))

    def apply_calibration(self, log_odds: F64, covariates: F64) -> F64:
        slope, offset = self.calibration @ covariates.T
        return np.asarray(scipy.special.expit(np.maximum(slope, 0) * log_odds + offset))

    def __call__(self, features: F64, segmentation: Segmentation) -> float:
        covariates = compute_calibration_covariates(segmentation)
        return float(self.apply_calibration(self.compute_log_odds(features[None]), covariates[None])[0])

    def to_arrays(self, name: str) -> dict[str, NDArray[Any]]:
        return {f"{name}.{key}": array for key, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]], name: str) -> Self:
        keys = {array_field.name: f"{name}.{array_field.name}" for array_field in fields(cls)}
        return cls(**{field_name: arrays[key] for field_name, key in keys.items() if key in arrays})


def compute_calibration_covariates(segmentation: Segmentation) -> F64:
    """Return (1, log cycle count, confidence), centred. A score is less reliable with few or unclear beats."""
    cycle_count = np.clip(len(segmentation.cycles_s) / 2, 1, 12)
    return np.array([1, np.log(cycle_count / 8), max(segmentation.confidence, 0.4) - 0.85])
