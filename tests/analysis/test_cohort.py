import unicodedata

import numpy as np
import pytest
import soundfile

import twin
from twin.acoustics.rhythm import HeartSpec
from twin.analysis.analyser import Analyser, AnalysisSpec
from twin.analysis.cohort import CohortSpec, score_cohort
from twin.analysis.dataset import read_dataset
from twin.core.errors import InputError, InputWarning
from twin.formats.audio import Audio, read_audio
from twin.training.hearts import build_state_intervals, synthesize_heart


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    """Four subjects in two databases, with every beat annotated in CirCor's format."""
    directory = tmp_path_factory.mktemp("cohort")
    rows = ["file,label,group,database,segmentation_file"]
    for n, murmur in enumerate(2 * ["none", "aortic-stenosis"]):
        samples, truth = synthesize_heart(HeartSpec(murmur=murmur, murmur_grade=4), n, 8, 2000)
        soundfile.write(directory / f"{n}.wav", 0.5 * samples / np.abs(samples).max(), 2000)
        annotations = build_state_intervals(truth) + np.array([0, 0, 1])
        np.savetxt(directory / f"{n}.tsv", annotations[annotations[:, 1] < 7.9], "%g", "\t")
        rows.append(f"{n}.wav,{'Murmur' if n % 2 else 'normal'},s{n},{'ab'[n // 2]},{n}.tsv")
    (directory / "labels.csv").write_text("\n".join(rows))
    return directory


def score_directory(directory, device=read_audio, **settings):
    return score_cohort(CohortSpec(folder=str(directory), **settings), Analyser.from_spec(AnalysisSpec()), device)


def test_device_without_output_scores_zero(directory):
    metrics = score_directory(directory, lambda path: Audio(np.zeros(0), 2000))
    clean_scores, device_scores = metrics.clean, metrics.device
    assert (clean_scores.sensitivity, clean_scores.specificity, clean_scores.segmentation_f1) == (1, 1, 1)
    assert (device_scores.sensitivity, device_scores.specificity, device_scores.segmentation_f1) == (0, 0, 0)
    assert clean_scores.sensitivity_low < 0.5 < device_scores.sensitivity_high, "two subjects prove little"
    assert (clean_scores.artifact_recall, device_scores.unknown_pct, metrics.label_kept_pct) == (None, 100, 0)
    assert {name: comparison.recordings for name, comparison in metrics.by_database.items()} == {"a": 2, "b": 2}
    assert metrics.seen_in_training == 0


def test_max_recordings_samples_from_each_class(directory):
    metrics = score_directory(directory, max_recordings=2)
    assert (metrics.recordings, metrics.clean.balanced_accuracy) == (2, 1)


def test_unmapped_and_duplicate_labels_are_reported(directory):
    with pytest.warns(InputWarning, match=r"\['murmur'\].*not scored"):
        assert score_directory(directory, abnormal_labels=["sick"]).clean.sensitivity is None
    with pytest.raises(ValueError, match="in more than one of normal_labels"):
        CohortSpec(folder="x", normal_labels=["Murmur"])


def test_a_run_scores_its_cohort_and_checks_requirements_on_it(directory):
    overrides = {
        "duration_s": 5,
        "cohort": {"folder": str(directory), "max_recordings": 2},
        "requirements": {"cohort.device.segmentation_f1": ">= 0.93"},
    }
    result = twin.simulate(twin.load("stm32u5-lc3", overrides))
    metrics = result.figures()
    assert metrics["cohort.device.segmentation_f1"] >= 0.93
    assert metrics["cohort.device.balanced_accuracy"] == 1
    assert result.analysis.label_kept
    assert result.analysis.heart_rate_error_pct < 1


def test_training_set_overlap_is_counted(data_directory):
    with pytest.warns(InputWarning, match="trained on 4 of the cohort's 4"):
        assert score_directory(data_directory / "circor2022", max_recordings=4).seen_in_training == 4


def test_all_three_dataset_layouts_are_read(tmp_path):
    for name in ("Normal/a.wav", "murmur/deep/b.WAV", "murmur/._b.wav", "murmur/notes.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert sorted(recording.label for recording in read_dataset(tmp_path)) == ["murmur", "normal"]
    (tmp_path / "Normal" / "REFERENCE.csv").write_text("a,1\n")
    assert [(recording.label, recording.database) for recording in read_dataset(tmp_path)] == [("abnormal", "Normal")]
    rows = [f"Normal\\a.wav,x,{unicodedata.normalize(form, 'José')}" for form in ("NFC", "NFD")]
    (tmp_path / "labels.CSV").write_text("\n".join(["file,label,group", *rows]), encoding="utf-8")
    assert {recording.subject for recording in read_dataset(tmp_path)} == {"José"}


def test_unusable_directory_raises_a_specific_error(tmp_path):
    with pytest.raises(InputError, match="is not a directory"):
        read_dataset(tmp_path / "absent")
    with pytest.raises(InputError, match="contains no labelled recordings"):
        read_dataset(tmp_path)
    (tmp_path / "labels.csv").write_text("file,label\ngone.wav,normal\n")
    with pytest.raises(InputError, match=r"do not exist, first .*gone\.wav"):
        read_dataset(tmp_path)
