"""A nearest-neighbour classifier over the user's recordings, using the firmware's arithmetic."""

from collections import Counter
from dataclasses import dataclass

from twin.analysis.bands import resample
from twin.analysis.segmentation import Segmentation
from twin.core.arrays import F32
from twin.core.errors import InputError
from twin.firmware.classifier.knn import NeighbourSpec, References, compute_template, find_nearest_references
from twin.firmware.classifier.mfcc import Mfcc
from twin.formats.audio import Audio


def extract_template(spec: NeighbourSpec, audio: Audio) -> F32:
    clip = audio.samples[: round(spec.clip_s * audio.rate_hz)]
    mfcc, samples = Mfcc(spec, spec.rate_hz), resample(clip, audio.rate_hz, spec.rate_hz)
    if mfcc.count_frames(len(samples)) == 0:
        duration_ms = 1000 * len(samples) / spec.rate_hz
        raise InputError(
            f"window_ms={spec.window_ms:g} exceeds the clip length of {duration_ms:.0f} ms. Reduce window_ms."
        )
    return compute_template(mfcc, samples)


@dataclass(frozen=True)
class NeighbourModel:
    references: References
    name: str = "knn"

    @property
    def labels(self) -> tuple[str, ...]:
        return self.references.labels

    @property
    def trained_on(self) -> frozenset[int]:
        return self.references.trained_on

    def compute_votes(self, query: F32) -> dict[str, float]:
        """Return the label probabilities for `query`. A neighbour's weight is 1 / (rank * class size).

        The rank breaks ties. The class size stops a majority class from winning nearly every vote.
        """
        references, votes = self.references, dict.fromkeys(self.labels, 0.0)
        class_sizes = Counter(references.classes)
        for rank, (_, index) in enumerate(find_nearest_references(references.spec, query, references.templates), 1):
            votes[references.classes[index]] += 1 / rank / class_sizes[references.classes[index]]
        vote_sum, uniform_probability = sum(votes.values()), (1 - references.trust) / len(votes)
        return {label: uniform_probability + references.trust * vote / vote_sum for label, vote in votes.items()}

    def predict_probabilities(self, audio: Audio, segmentation: Segmentation) -> dict[str, float]:
        return self.compute_votes(extract_template(self.references.spec, audio))
