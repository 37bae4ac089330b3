"""The k-nearest-neighbour search as firmware."""

import math
from collections import Counter

import numpy as np

from twin.compiler.types import f32, size
from twin.firmware.classifier.description import NetworkSpec
from twin.firmware.classifier.dtw import compute_path_cost
from twin.firmware.classifier.features import Normalization
from twin.firmware.classifier.knn import RANGE_DB, References
from twin.firmware.classifier.mfcc import MfccSpec
from twin.firmware.classifier.tensors import Step, Tensor


class NeighbourSearch(Step):
    """Finds the nearest references. Each votes with weight 1 / (rank * class size), as in the receiver's k-NN model."""

    def __init__(self, query: Tensor, references: References) -> None:
        labels, class_sizes = references.labels, Counter(references.classes)
        super().__init__([query], Tensor.create([len(labels)]))
        self.query, (self.coefficients, self.frames) = query, query.shape
        self.band, self.label_count = references.spec.band_frames, len(labels)
        self.neighbours = min(references.spec.neighbours, len(references.classes))
        self.references = np.concatenate([template.ravel() for template in references.templates])
        self.lengths = np.array([template.shape[1] for template in references.templates], np.uint32)
        self.classes = np.array([labels.index(label) for label in references.classes], np.uint8)
        self.class_weights = np.array([1 / class_sizes[label] for label in labels], np.float32)
        self.trust, self.uniform_probability = float(references.trust), (1 - references.trust) / len(labels)
        self.rows = np.zeros(3 * (min(self.frames, int(self.lengths.max())) + 1), np.float32)
        self.distances = np.zeros(self.neighbours, np.float32)
        self.neighbour_classes = np.zeros(self.neighbours, np.uint8)

    def run(self) -> None:
        query = self.query.arena.data[self.query.start :]
        for rank in range(self.neighbours):
            self.distances[rank] = math.inf
        start: size = 0
        for n in range(len(self.lengths)):
            length = size(self.lengths[n])
            compared_frames = f32(min(length, self.frames))
            max_cost = self.distances[self.neighbours - 1] * compared_frames
            total = compute_path_cost(
                query, self.frames, self.references[start:], length, self.coefficients, self.band,
                max_cost, self.rows,
            )  # fmt: skip
            self.insert_neighbour(n, total / compared_frames)
            start += length * self.coefficients
        self.count_votes()

    def insert_neighbour(self, reference: size, distance: f32) -> None:
        index: size = self.neighbours
        while index > 0 and distance < self.distances[index - 1]:
            if index < self.neighbours:
                self.distances[index], self.neighbour_classes[index] = (
                    self.distances[index - 1],
                    self.neighbour_classes[index - 1],
                )
            index -= 1
        if index < self.neighbours:
            self.distances[index], self.neighbour_classes[index] = distance, self.classes[reference]

    def count_votes(self) -> None:
        votes, total = self.target.arena.data[self.target.start :], 0.0
        for label in range(self.label_count):
            votes[label] = 0
        for rank in range(self.neighbours):
            weight = self.class_weights[self.neighbour_classes[rank]] / f32(rank + 1)
            votes[self.neighbour_classes[rank]] += weight
            total += weight
        for label in range(self.label_count):
            votes[label] = self.uniform_probability + self.trust * votes[label] / total


class KnnModel:
    """A `Model` that matches against `references`. The clip is shortened to `window_s` if that is shorter."""

    def __init__(self, references: References, name: str, window_s: float) -> None:
        self.references, self.name = references, name
        self.labels, self.trained_on = references.labels, references.trained_on
        features = {key: getattr(references.spec, key) for key in MfccSpec.model_fields}
        self.spec = NetworkSpec(
            **features, input="mfcc", rate_hz=references.spec.rate_hz, range_db=RANGE_DB, scaling="peak"
        )
        self.clip_samples = int(min(references.spec.clip_s, window_s) * references.spec.rate_hz)

    def build_steps(self, features: Tensor) -> tuple[list[Step], Tensor]:
        search = NeighbourSearch(features, self.references)
        return [Normalization(features, features.shape[0], False), search], search.target
