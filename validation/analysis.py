"""Scores of segmentation and classification on held-out recordings, and the esp32c6-patch activity tests."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

import twin
from twin.acoustics.rhythm import HeartGroundTruth
from twin.analysis.analyser import Analysis, analyze
from twin.analysis.bands import resample
from twin.analysis.dataset import BeatAnnotations, Recording, read_dataset
from twin.analysis.scores import count_matches, estimate_f1
from twin.core.arrays import I64
from twin.formats.audio import read_audio
from twin.training.corpus import CIRCOR, is_held_out
from validation import held_out_scores
from validation.held_out_scores import TARGET_SOURCE
from validation.row import Row

SEGMENTATION_TITLE = "F1 of S1 and S2, unseen CirCor subjects"
F1_TARGET = (0.93, 1.0)


def build_true_annotations(truth: HeartGroundTruth, duration_s: float) -> BeatAnnotations:
    """Return the ground-truth annotations of the sounds that end at least 0.1 s before `duration_s`."""
    complete_sounds = [sound for sound in truth.sounds if sound.end_s < duration_s - 0.1]
    s1_s, s2_s = (
        np.array([(sound.start_s + sound.end_s) / 2 for sound in complete_sounds if sound.kind == kind])
        for kind in ("S1", "S2")
    )
    return BeatAnnotations(s1_s, s2_s, np.array([[s1_s[0], max(s1_s[-1], s2_s[-1])]]))


def count_sound_matches(analysis: Analysis, marks: BeatAnnotations) -> I64:
    return count_matches(analysis.get_centres_s("S1"), analysis.get_centres_s("S2"), marks)


def _classify_patch_runs(interference: dict[str, bool]) -> list[object]:
    """Return the labels of five runs with the filters disabled, as in the authors' test on a healthy wearer."""
    overrides = {"stages": None, "duration_s": 11, **interference}
    results = (twin.simulate(twin.load("esp32c6-patch", overrides | {"seed": n})) for n in range(5))
    return [result.figure("analysis.after.label") for result in results]


def _iter_activity_rows() -> Iterator[Row]:
    for name, overrides, expected, note in (
        ("sitting", {}, 5, "The published wearer is a person; the twin uses the synthetic heart."),
        ("walking", {"interference.footsteps": True}, 5, "The level of the steps is assumed."),
        ("talking", {"interference.own_voice": True}, 3, "The level of the voice is assumed."),
    ):
        labels = _classify_patch_runs(overrides)
        other_labels = [f"{n} `{label}`" for label, n in Counter(labels).items() if label != "normal"]
        yield Row(
            f"esp32c6-patch: recordings in five called normal, {name}",
            "Toney et al., 2025, table 28: another classifier",
            expected,
            labels.count("normal"),
            "",
            "loose",
            note=f"{note} The twin also gave {' and '.join(other_labels)}." if other_labels else note,
        )


def _compute_segmentation_f1(recordings: Iterable[Recording], rate_hz: int | None = None) -> float | None:
    counts = []
    for recording in recordings:
        audio = read_audio(recording.path)
        if marks := recording.read_annotations(audio.rate_hz):
            samples = resample(audio.samples, audio.rate_hz, rate_hz or audio.rate_hz)
            counts.append(count_sound_matches(analyze(samples, rate_hz or audio.rate_hz), marks))
    return estimate_f1(counts, [""] * len(counts))[0]


def _iter_segmentation_rows(data_directory: Path) -> Iterator[Row]:
    def build_f1_row(title: str, f1: float | None, miss_reason: str = "", note: str = "") -> Row:
        return Row(title, TARGET_SOURCE, F1_TARGET, f1, "", "score", miss_reason=miss_reason, note=note)

    circor = [recording for recording in read_dataset(data_directory / CIRCOR) if is_held_out(recording)]
    yield build_f1_row(SEGMENTATION_TITLE, _compute_segmentation_f1(circor))
    yield build_f1_row(f"{SEGMENTATION_TITLE}, resampled to 500 Hz", _compute_segmentation_f1(circor, 500))
    yield build_f1_row(
        "F1 of S1 and S2, PASCAL A",
        _compute_segmentation_f1(
            recording for recording in read_dataset(data_directory / "pascal_a") if recording.point_annotations
        ),
        miss_reason="A few of the phone recordings give most of the errors.",
        note=held_out_scores.PHONE_NOTE,
    )


def build_dataset_rows(data_directory: Path) -> list[Row]:
    return [
        *_iter_segmentation_rows(data_directory),
        *held_out_scores.build_dataset_rows(data_directory),
        *_iter_activity_rows(),
    ]
