"""Reads labelled data sets: recordings, subjects and beat annotations."""

import hashlib
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twin.analysis.hsmm import S1, S2
from twin.core.arrays import F64
from twin.core.errors import InputError
from twin.formats.tables import read_table

NORMAL_LABELS = ("normal", "murmur_absent")
ABNORMAL_LABELS = ("abnormal", "murmur", "murmur_present", "extrahls", "extrastole", "extrasystole")
ARTIFACT_LABELS = ("artifact", "artefact", "noise")
UNDECIDED_LABELS = ("", "unknown", "murmur_unknown", "unlabelled")

_AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".aiff")


@dataclass(frozen=True)
class BeatAnnotations:
    """The annotated centres of S1 and S2, and the (start, end) spans in which every beat is annotated."""

    s1_s: F64
    s2_s: F64
    spans_s: F64


@dataclass(frozen=True)
class Recording:
    """A labelled file. `group` is its subject, or None; `point_annotations` are (state, sample index) pairs."""

    path: Path
    label: str
    group: str | None = None
    database: str = ""
    segmentation_file: Path | None = None
    point_annotations: tuple[tuple[int, float], ...] = ()

    @property
    def subject(self) -> str:
        return self.group or str(self.path)

    def compute_fingerprint(self) -> int:
        """Return a 56-bit hash of the file, which models store to identify their training recordings."""
        with self.path.open("rb") as file:
            return int.from_bytes(hashlib.file_digest(file, "sha256").digest()[:7], "little")

    def read_state_intervals(self) -> F64:
        """Return the annotated rows of a CirCor segmentation file as (start_s, end_s, HSMM state)."""
        if self.segmentation_file is None:
            return np.empty((0, 3))
        table = read_table(self.segmentation_file)
        rows = np.column_stack([table.parse_column(0), table.parse_column(1), table.parse_column(2) - 1])
        return rows[np.isin(rows[:, 2], range(4))]

    def read_annotations(self, rate_hz: float) -> BeatAnnotations | None:
        if len(rows := self.read_state_intervals()):
            centres_s = rows[:, :2].mean(axis=1)
            return BeatAnnotations(centres_s[rows[:, 2] == S1], centres_s[rows[:, 2] == S2], rows[:, :2])
        if not self.point_annotations:
            return None
        states, samples = np.array(self.point_annotations).T
        times_s = samples / rate_hz
        span_s = np.array([[times_s.min(), times_s.max()]])
        return BeatAnnotations(times_s[states == S1], times_s[states == S2], span_s)


def read_dataset(directory: Path) -> list[Recording]:
    """List the recordings in `directory` from `labels.csv`, else PhysioNet's `REFERENCE.csv`, else subdirectories."""
    if not directory.is_dir():
        raise InputError(f"{directory} is not a directory. Give the directory that contains the recordings.")
    if labels_path := _find_file_ignoring_case(directory, "labels.csv"):
        recordings = _read_labels_csv(directory, labels_path)
    elif csv_paths := sorted([*directory.glob("REFERENCE.csv"), *directory.glob("*/REFERENCE.csv")]):
        recordings = [recording for path in csv_paths for recording in _read_reference_csv(path)]
    else:
        recordings = [
            Recording(path, _normalize_unicode(path.relative_to(directory).parts[0]).casefold())
            for path in sorted(directory.glob("*/**/*"))
            if path.suffix.lower() in _AUDIO_SUFFIXES and not path.name.startswith(".")
        ]
    if not recordings:
        raise InputError(
            f"{directory} contains no labelled recordings. Add a labels.csv with the columns file, label "
            "and group, or put the recordings in one subdirectory per class."
        )
    if missing_paths := [recording.path for recording in recordings if not recording.path.is_file()]:
        raise InputError(
            f"{len(missing_paths)} of the {len(recordings)} recordings listed in {directory} do not exist, "
            f"first {missing_paths[0]}. Paths are relative to that directory; correct or remove those rows."
        )
    return recordings


def _find_file_ignoring_case(directory: Path, name: str) -> Path | None:
    """Find the lower-case `name` in `directory` case-insensitively, as Windows and macOS do."""
    matches = (path for path in sorted(directory.iterdir(), reverse=True) if path.name.lower() == name)
    return next(matches, None)


def _normalize_unicode(name: str) -> str:
    """Return `name` in NFC. macOS and Windows encode accents differently, which would split one subject in two."""
    return unicodedata.normalize("NFC", name)


def _read_labels_csv(directory: Path, labels_path: Path) -> list[Recording]:
    table = read_table(labels_path, expected_columns=("file", "label"))

    def read_optional_column(*names: str) -> list[str]:
        index = table.find_column(*names)
        return [""] * len(table.rows) if index is None else table.get_column(index)

    def resolve_path(name: str) -> Path:
        return directory / name.replace("\\", "/")

    annotations_by_file = _read_timing_csv(_find_file_ignoring_case(directory, "timing.csv"))
    columns = (
        table.get_column("file"),
        table.get_column("label"),
        read_optional_column("group", "subject", "patient_id", "patient"),
        read_optional_column("database"),
        read_optional_column("segmentation_file"),
    )
    return [
        Recording(
            resolve_path(file),
            _normalize_unicode(label).casefold(),
            _normalize_unicode(group) or None,
            _normalize_unicode(database),
            resolve_path(segmentation_file) if segmentation_file else None,
            tuple(annotations_by_file[file]),
        )
        for file, label, group, database, segmentation_file in zip(*columns, strict=True)
    ]


def _read_timing_csv(path: Path | None) -> defaultdict[str, list[tuple[int, float]]]:
    annotations_by_file = defaultdict(list)
    if path:
        table = read_table(path, expected_columns=("file", "sound"))
        columns = (table.get_column("file"), table.get_column("sound"), table.parse_column("location"))
        for line, file, sound, sample in zip(table.line_numbers, *columns, strict=True):
            if sound.upper() not in ("S1", "S2"):
                raise InputError(f"{path}, line {line}: sound={sound!r} is invalid. Use S1 or S2.")
            annotations_by_file[file].append((S1 if sound.upper() == "S1" else S2, float(sample)))
    return annotations_by_file


def _read_reference_csv(path: Path) -> list[Recording]:
    table, names = read_table(path), {"-1": "normal", "1": "abnormal"}
    return [
        Recording(path.with_name(f"{record}.wav"), names.get(code, code), None, path.parent.name)
        for record, code in zip(table.get_column(0), table.get_column(1), strict=True)
    ]
