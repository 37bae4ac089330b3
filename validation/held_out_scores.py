"""Scores of the shipped models on recordings of subjects that were excluded from training.

These are one subject in four of CirCor, PhysioNet 2016 and ESC-10, the records with an ECG, and all of PASCAL.
Every score comes from the public `analyze` function.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

import twin
from twin.analysis.analyser import Analysis, analyze
from twin.analysis.bands import RATE_HZ, compute_band_power
from twin.analysis.beats import RATE_TOLERANCE
from twin.analysis.network import load_bundled_network
from twin.analysis.segmentation import segment_recording
from twin.core.arrays import F64
from twin.training.corpus import CIRCOR, ESC10, PHYSIONET, CorpusItem, has_ecg, is_held_out, read_items
from twin.training.devices import DevicePool, simulate_capture
from twin.training.examples import build_recorded_example
from validation.row import Row

TARGET_SOURCE = "The project's target"
ACCURACY_TITLE = "Balanced accuracy"
PHONE_NOTE = "The training's augmentation imitates this set's phone."

_CLIP_DURATION_S = 8
_MIN_PEAK_RATIO = 50
_LABELS = ("normal", "abnormal")


@dataclass(frozen=True)
class AnalyzedItem:
    item: CorpusItem
    analysis: Analysis


def _analyze_items(items: Iterable[CorpusItem]) -> list[AnalyzedItem]:
    return [AnalyzedItem(item, analyze(item.samples, RATE_HZ)) for item in items]


def _compute_true_pct(flags: Iterable[bool]) -> float | None:
    values = list(flags)
    return 100 * sum(values) / len(values) if values else None


def _compute_balanced_accuracy(pairs: Sequence[tuple[str | None, str]]) -> float:
    """Return the mean recall of normal and abnormal; `unknown` counts as wrong."""
    return float(
        np.mean(
            [
                np.mean([predicted == expected for expected, predicted in pairs if expected == label])
                for label in _LABELS
            ]
        )
    )


def _iter_label_rows(name: str, cases: Sequence[AnalyzedItem], target: float, miss_reason: str) -> Iterator[Row]:
    cases = [case for case in cases if case.item.label in _LABELS]
    labelled_cases = [case for case in cases if case.analysis.label in _LABELS]
    description = f"{len(cases)} unseen recordings of {name}"
    accuracy = _compute_balanced_accuracy([(case.item.label, case.analysis.label) for case in cases])
    yield Row(
        f"{ACCURACY_TITLE}, {description}", TARGET_SOURCE, (target, 1), accuracy, "", "score", miss_reason=miss_reason
    )
    labelled_pct = 100 * len(labelled_cases) / len(cases)
    yield Row(
        f"Given a label, {description}",
        TARGET_SOURCE,
        (90, 100),
        labelled_pct,
        "%",
        "score",
        miss_reason="Many are only a few beats long." if "PASCAL" in name else "",
        note="Seen when the thresholds for `unknown` were set.",
    )
    yield Row(
        f"Mean probability of the labels given, against the share that is right, {description}",
        "The share of them that is right",
        round(_compute_true_pct(case.analysis.label == case.item.label for case in labelled_cases) or 0, 1),
        100 * float(np.mean([case.analysis.label_probability or 0.0 for case in labelled_cases])),
        "%",
        "score",
        tolerance=7,
        miss_reason="The calibration does not carry over to every sensor and group of subjects.",
    )


def _iter_rhythm_rows(sets: dict[str, list[AnalyzedItem]]) -> Iterator[Row]:
    for name, cases in sets.items():
        rhythms = [c.analysis.rhythm for c in cases if c.item.label == "normal" and c.analysis.rhythm]
        title = f"Called irregular, of {len(rhythms)} unseen normal recordings of {name} with a rhythm"
        yield Row(title, TARGET_SOURCE, (0, 10), _compute_true_pct(c == "irregular" for c in rhythms), "%", "score")
    extrasystole_rhythms = [c.analysis.rhythm for c in sets["PASCAL B"] if c.item.recording.label == "extrastole"]
    yield Row(
        f"Called irregular, of the {len(extrasystole_rhythms)} extrasystole recordings of PASCAL B",
        "The data set's labels",
        100,
        _compute_true_pct(rhythm == "irregular" for rhythm in extrasystole_rhythms),
        "%",
        "score",
        tolerance=30,
        miss_reason="Those inspected hold an extra sound between evenly spaced beats, and no early beat.",
    )


def _find_r_peaks_s(item: CorpusItem) -> F64:
    """Return the times of the ECG's energy peaks in 8-25 Hz, after Pan and Tompkins (1985).

    The result is empty if the typical peak is less than `_MIN_PEAK_RATIO` times the median energy.
    """
    import wfdb  # Slow to import.

    path = item.recording.path.with_suffix("")
    ecg = wfdb.read_record(path, layout="uniform", channel_names=["ECG"]).signals.values[:, 0]
    valid_indexes = np.flatnonzero(np.isfinite(ecg))[1:]  # The first sample is always 0.
    ecg = np.interp(np.arange(len(ecg)), valid_indexes, ecg[valid_indexes])
    band = signal.sosfiltfilt(signal.butter(3, (8, 25), "band", fs=RATE_HZ, output="sos"), ecg)
    energy = ndimage.gaussian_filter1d(band**2, 0.02 * RATE_HZ)
    median_peak = np.median([window.max() for window in np.array_split(energy, len(ecg) // (2 * RATE_HZ))])
    if median_peak < _MIN_PEAK_RATIO * np.median(energy):
        return np.empty(0)
    peaks, _ = signal.find_peaks(energy, height=0.25 * median_peak, distance=0.3 * RATE_HZ)
    return np.asarray(peaks / RATE_HZ)


def _iter_ecg_rows(cases: Sequence[AnalyzedItem]) -> Iterator[Row]:
    """Score against the ECG. S1 follows the R wave within 0.2 s, and the detected R peak may be up to 50 ms late."""
    has_s1: list[bool] = []
    errors_ms, rate_errors_pct = [], []
    readable = [(peaks_s, case.analysis) for case in cases if len(peaks_s := _find_r_peaks_s(case.item))]
    for peaks_s, analysis in readable:
        lags_s = analysis.get_centres_s("S1")[:, None] - peaks_s
        has_s1 += [bool(np.any(beat)) for beat in ((lags_s > -0.05) & (lags_s < 0.2)).T]
        for interval in analysis.intervals:
            beat = int(np.abs(interval.start_s - 0.075 - peaks_s).argmin())
            if beat + 1 < len(peaks_s):
                errors_ms.append(abs(interval.length_ms - 1000 * np.diff(peaks_s)[beat]))
        if analysis.heart_rate_bpm:
            rate_errors_pct.append(100 * abs(analysis.heart_rate_bpm * np.diff(peaks_s).mean() / 60 - 1))
    source, population = "The ECG's R waves", f"{len(readable)} of {len(cases)} records with a readable ECG"
    yield Row(f"Beats with an S1, {population}", source, (93, 100), _compute_true_pct(has_s1), "%", "score")
    for title, values, quantile, limit, unit in (
        ("Median error of an interval", errors_ms, 0.5, 20, "ms"),
        ("95th percentile of that error", errors_ms, 0.95, 60, "ms"),
        (f"Worst error of the {len(rate_errors_pct)} rates given", rate_errors_pct, 1, 10, "%"),
    ):
        yield Row(f"{title}, {population}", source, (0, limit), float(np.quantile(values, quantile)), unit, "score")


def _iter_degraded_rows(items: Sequence[CorpusItem], wav_path: Path) -> Iterator[Row]:
    """Score the heart rate through devices. The reference is CirCor's annotation, or model-labelled on clean audio."""
    network, rng = load_bundled_network(), np.random.default_rng(1)
    clips = [
        build_recorded_example(item, segment_recording(compute_band_power(item.samples), network)) for item in items
    ]
    clips = [clip.crop(_CLIP_DURATION_S, rng) for clip in clips if clip.rate_bpm]
    devices = DevicePool.from_presets(network, wav_path)
    assignments = zip(clips, cycle([*devices.working, *devices.faulty]))
    conditions = {
        "each preset in turn": [
            (source_clip, simulate_capture(device, wav_path, source_clip.samples, {}))
            for source_clip, device in assignments
        ],
        "a faulty preset, or with talking, walking, rubbing or a loud room": [
            (clip, devices.simulate_recording(clip.samples, rng, harsh=True)) for clip in clips[::2]
        ],
    }
    for name, outputs in conditions.items():
        rates = [(analyze(sound, RATE_HZ).heart_rate_bpm, source_clip.rate_bpm or 1) for source_clip, sound in outputs]
        is_wrong = [abs(actual / expected - 1) > RATE_TOLERANCE for actual, expected in rates if actual]
        title = f"Wrong by over 10 %, of the {len(is_wrong)} rates given for {len(rates)} unseen"
        yield Row(
            f"{title} recordings through {name}", TARGET_SOURCE, (0, 5), _compute_true_pct(is_wrong), "%", "score"
        )


def _build_phantom_row(cases: Sequence[AnalyzedItem], wav_path: Path) -> Row:
    """Reproduce the authors' test: ten recordings per class, played from a buzzer with and without gel."""
    selected = [case for label in _LABELS for case in [c for c in cases if c.item.label == label][:10]]
    phantom = {"stages": None, "path.kind": "phantom", "path.driver": "buzzer"}
    pairs = []
    for case, thickness_mm in zip(selected, cycle((0, 10, 20))):
        patch = twin.load("esp32c6-patch", phantom | {"path.thickness_mm": thickness_mm})
        sound = simulate_capture(patch, wav_path, case.item.samples[: _CLIP_DURATION_S * RATE_HZ], {})
        pairs.append((case.item.label, analyze(sound, RATE_HZ).label))
    control_pct = 100 * _compute_balanced_accuracy([(case.item.label, case.analysis.label) for case in selected])
    labelled_count = sum(label in _LABELS for _, label in pairs)
    return Row(
        "esp32c6-patch: accuracy through the phantom",
        "Toney et al., 2025, table 27: five other classifiers, on other recordings",
        (47, 75),
        100 * _compute_balanced_accuracy(pairs),
        "%",
        "loose",
        note=f"Without the phantom theirs score 60 to 90 %, and ours {control_pct:.0f} %. The buzzer's "
        "response is assumed. A guess gets theirs 50 %; ours may decline, which counts as wrong, "
        f"and answered {labelled_count} of {len(pairs)}.",
    )


def build_dataset_rows(data_directory: Path) -> list[Row]:
    physionet_items = read_items(data_directory, PHYSIONET)
    sets = {
        "CirCor": _analyze_items(item for item in read_items(data_directory, CIRCOR) if is_held_out(item.recording)),
        "PhysioNet 2016": _analyze_items(item for item in physionet_items if is_held_out(item.recording)),
        "PASCAL B": _analyze_items(read_items(data_directory, "pascal_b")),
    }
    pascal_a_cases = _analyze_items(read_items(data_directory, "pascal_a"))
    noises = _analyze_items(item for item in read_items(data_directory, ESC10) if is_held_out(item.recording))
    artifact_pct = _compute_true_pct(case.analysis.label == "artifact" for case in noises)
    held_out_items = [case.item for name in ("CirCor", "PhysioNet 2016") for case in sets[name]]
    with tempfile.TemporaryDirectory() as temp_directory:
        wav_path = Path(temp_directory) / "sound.wav"
        return [
            *_iter_label_rows("CirCor", sets["CirCor"], 0.85, "Missed murmurs, and `unknown`."),
            *_iter_label_rows("PhysioNet 2016", sets["PhysioNet 2016"], 0.75, "Not all diagnoses can be heard."),
            *_iter_label_rows("PASCAL B", sets["PASCAL B"], 0.75, "A short one gets `unknown`."),
            *_iter_label_rows(
                "PASCAL A", pascal_a_cases, 0.75, "No phone was trained on, and extra sounds pass for normal."
            ),
            Row(
                f"Called artifact, {len(noises)} unseen ESC-10 clips",
                TARGET_SOURCE,
                (95, 100),
                artifact_pct,
                "%",
                "score",
            ),
            *_iter_rhythm_rows(sets),
            *_iter_ecg_rows(_analyze_items(item for item in physionet_items if has_ecg(item.recording))),
            *_iter_degraded_rows(held_out_items, wav_path),
            _build_phantom_row(sets["PhysioNet 2016"], wav_path),
        ]
