"""The k-nearest-neighbour search by DTW distance between MFCCs, and its cost on a device."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pydantic import Field

from twin.core.arrays import F32, F64, I64
from twin.firmware.classifier.dtw import compute_dtw_distance, count_band_cells
from twin.firmware.classifier.mfcc import Mfcc, MfccSpec
from twin.firmware.cost import Workload
from twin.formats.archive import Archive

RANGE_DB = 60


class KnnSpec(MfccSpec):
    """The parameters of the nearest-neighbour search."""

    neighbours: int = Field(4, ge=1, le=100, description="Number of nearest references that vote.")
    warp_s: float = Field(0.5, gt=0, le=600, description="Maximum DTW time shift between two recordings.")

    @property
    def band_frames(self) -> int:
        return round(self.warp_s * 1000 / self.step_ms)


class NeighbourSpec(KnnSpec):
    """The search parameters, with the sample rate and clip length of references and queries."""

    rate_hz: int = Field(2000, ge=500, le=48_000, description="Sample rate of references and queries.")
    clip_s: float = Field(10, ge=1, le=600, description="Duration matched, from the start of a recording.")


@dataclass(frozen=True, eq=False)
class References:
    """Labelled templates of shape (coefficient, frame), and the `spec` that they were computed with."""

    spec: NeighbourSpec
    templates: Sequence[F32]
    classes: Sequence[str]
    trust: float = 1.0
    """The weight of the vote relative to a uniform distribution, from 0 to 1. Training calibrates it."""
    trained_on: frozenset[int] = frozenset()

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.classes)))

    def take_balanced_subset(self, count: int) -> Self:
        """Return a copy with at most `count` references, selected round-robin from the classes."""
        class_counts: Counter[str] = Counter()
        ranks = []
        for index, label in enumerate(self.classes):
            ranks.append((class_counts[label], index))
            class_counts[label] += 1
        indexes = sorted(index for _, index in sorted(ranks)[:count])
        templates, classes = [self.templates[n] for n in indexes], [self.classes[n] for n in indexes]
        return replace(self, templates=templates, classes=classes)

    def to_archive(self) -> Archive:
        spec = self.spec.model_dump(mode="json")
        arrays: dict[str, F32 | I64] = {
            "cepstra": np.hstack(self.templates),
            "frames": np.array([reference.shape[1] for reference in self.templates], np.int64),
            "trained_on": np.array(sorted(self.trained_on), np.int64),
        }
        header = {"kind": "knn", "spec": spec, "classes": list(self.classes), "trust": self.trust}
        return Archive(header, arrays)

    @classmethod
    def from_archive(cls, archive: Archive) -> Self:
        spec = NeighbourSpec.model_validate(archive.header["spec"])
        classes = [str(label) for label in archive.header["classes"]]
        cepstra, frames = archive.arrays["cepstra"], archive.arrays["frames"]
        # The kernel has no bounds checks, so the shapes are validated here.
        if cepstra.shape != (spec.coefficients, frames.sum()) or frames.min() < 1:
            raise ValueError(f"the cepstra of shape {cepstra.shape} do not match the coefficient and frame counts")
        if frames.shape != (len(classes),) or len(set(classes)) < 2:
            raise ValueError("the references need one label each, from at least two classes")
        segments = np.split(cepstra, np.cumsum(frames)[:-1], axis=1)
        if not 0 <= (trust := float(archive.header.get("trust", 1))) <= 1:
            raise ValueError(f"trust={trust:g} is not between 0 and 1")
        templates = [np.ascontiguousarray(segment, np.float32) for segment in segments]
        trained_on = frozenset(archive.arrays["trained_on"].tolist())
        return cls(spec, templates, classes, trust, trained_on)


def count_search_work(spec: KnnSpec, query_frames: int, lengths: Counter[int], in_ram: bool) -> Workload:
    """Return the worst-case work of a search, in which no comparison is abandoned early.

    `lengths` maps a length in frames to the number of references with that length.
    """
    compared_frames = min(query_frames, max(lengths))
    cell_count = sum(n * count_band_cells(min(query_frames, length), spec.band_frames) for length, n in lengths.items())
    terms = {"cell": cell_count, "cell_coefficient": cell_count * spec.coefficients}
    stored_bytes = sum(n * (4 * length * spec.coefficients + 1) for length, n in lengths.items())
    ram_bytes = 4 * 3 * (compared_frames + 1) + 8 * spec.neighbours + stored_bytes * in_ram
    return Workload("dtw", terms, ram_bytes, constant_bytes=0 if in_ram else stored_bytes)


def compute_template(mfcc: Mfcc, samples: F64) -> F32:
    """Return the MFCCs of `samples` as (coefficient, frame). Mean subtraction removes gain and sensor response."""
    log_mel = mfcc.compute_log_mel(samples / (np.abs(samples).max() or 1.0))
    cepstra = mfcc.compute_cepstra(np.maximum(log_mel, log_mel.max() - RANGE_DB))
    return np.ascontiguousarray((cepstra - cepstra.mean(axis=0)).T)


def find_nearest_references(spec: KnnSpec, query: F32, references: Sequence[F32]) -> list[tuple[float, int]]:
    """Return (distance, index) of the `spec.neighbours` references nearest to `query`, in ascending distance."""
    matches: list[tuple[float, int]] = []
    for index, reference in enumerate(references):
        max_distance = matches[-1][0] if len(matches) == spec.neighbours else np.inf
        distance = compute_dtw_distance(query, reference, spec.band_frames, max_distance)
        matches = sorted([*matches, (distance, index)])[: spec.neighbours]
    return matches
