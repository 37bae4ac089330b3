import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from twin.training.folds import assign_folds


def predict_labels(cli, model, *files):
    return [analysis["label"] for analysis in json.loads(cli("analyze", *files, "--model", model, "--json").out)]


def test_folds_are_grouped_by_subject_and_stratified():
    groups = [f"subject {n // 3}" for n in range(60)]
    strata = ["rare"] * 15 + ["common"] * 45
    folds = assign_folds(groups, strata, 1)
    assert (folds.reshape(-1, 3) == folds[::3, None]).all()
    assert np.bincount(folds[:15]).tolist() == [3] * 5


def test_nearest_neighbours_train_on_a_directory(cli, hearts):
    result = json.loads(cli("train", hearts, "--json").out)
    assert result["scores"]["all"]["balanced_accuracy"] == 1
    assert predict_labels(cli, result["model"], hearts / "0.wav", hearts / "1.wav") == ["normal", "murmur"]


def test_a_subject_is_never_scored_against_its_own_recordings(cli, hearts):
    """Each subject is listed twice under a label that has nothing to do with the sound."""
    rows = [f"{hearts / f'{n}.wav'},{'ab'[n // 2 % 2]},{n}" for n in 2 * list(range(8))]
    Path("labels.csv").write_text("\n".join(["file,label,group", *rows]))
    result = json.loads(cli("train", ".", "--set", "neighbours=1", "--json").out)
    assert result["scores"]["all"]["balanced_accuracy"] < 0.8


def test_recordings_without_groups_warn(cli, hearts):
    for n in range(4):
        Path("own", "ab"[n % 2]).mkdir(parents=True, exist_ok=True)
        shutil.copy(hearts / f"{n}.wav", Path("own", "ab"[n % 2]))
    outcome = cli("train", "own")
    assert outcome.status == 0
    assert "have no group" in outcome.err
    assert outcome.out.count("not a diagnosis") == 1
    shutil.rmtree("own/b")
    assert "two or more classes" in cli("train", "own").err


@pytest.mark.parametrize(
    ("options", "message"),
    [(("--kind", "cnn", "--out", "model.npz"), "*.onnx"), (("--set", "neighbors=3"), "neighbours")],
)
def test_invalid_options_are_rejected_before_training(cli, hearts, options, message):
    outcome = cli("train", hearts, *options)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_cnn_learns_and_runs_from_its_onnx_file(cli, hearts):
    pytest.importorskip("onnxruntime", reason="needs onnxruntime: the [train] extra, on Python 3.14")
    for module in ("torch", "onnxscript"):
        pytest.importorskip(module, reason="needs the [train] extra")
    small_settings = ("steps=80", "batch=8", "channels=[8]", "clip_s=2", "learning_rate=0.02")
    options = [word for setting in small_settings for word in ("--set", setting)]
    result = json.loads(cli("train", hearts, "--kind", "cnn", *options, "--json").out)
    assert result["scores"]["all"]["balanced_accuracy"] == 1
    assert predict_labels(cli, result["model"], hearts / "0.wav", hearts / "1.wav") == ["normal", "murmur"]


def test_spec_augment_masks_respect_mask_pct():
    pytest.importorskip("onnxruntime", reason="needs onnxruntime: the [train] extra, on Python 3.14")
    pytest.importorskip("torch", reason="needs the [train] extra")
    from twin.training.cnn import apply_spec_augment

    image = np.random.default_rng(0).standard_normal((40, 100)).astype(np.float32)
    original_image = image.copy()
    masked_images = np.array([apply_spec_augment(image, 10, np.random.default_rng(n)) for n in range(20)])
    for axis, max_width in ((2, 4), (1, 10)):
        assert max_width < (np.ptp(masked_images, axis=axis) == 0).sum(axis=1).max() <= 2 * max_width
    assert (image == original_image).all()
