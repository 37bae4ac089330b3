import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from twin.analysis.classifiers import load_classifier
from twin.analysis.dataset import read_dataset
from twin.analysis.network import load_bundled_network
from twin.training import devices
from twin.training.corpus import CIRCOR, ESC10, PHYSIONET, is_held_out, read_corpus

torch = pytest.importorskip("torch", reason="needs the [train] extra")
pytest.importorskip("sklearn", reason="needs the [train] extra")

RNG = np.random.default_rng(0)


@pytest.fixture
def corpus(hearts, tmp_path):
    directory = tmp_path / "data"
    shutil.copytree(hearts, directory / CIRCOR)
    for name, label in ((PHYSIONET, "normal"), (ESC10, "rain")):
        (directory / name / label).mkdir(parents=True)
    shutil.copy(hearts / "0.wav", directory / PHYSIONET / "normal")
    soundfile.write(directory / ESC10 / "rain" / "0.wav", RNG.uniform(-1, 1, 8000), 2000)
    return directory


@pytest.mark.oracle
@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
def test_detector_matches_scikit_learn():
    from twin.training.detector import build_estimators, to_detector

    features = RNG.standard_normal((300, 6)).astype(np.float32)
    truth = features[:, 0] * features[:, 1] > 0
    fitted_estimators = [estimator.fit(features[:200], truth[:200]) for estimator in build_estimators(1)]
    actual = to_detector(np.zeros(6), np.ones(6), *fitted_estimators).predict_members(features[200:])
    expected = [estimator.predict_proba(features[200:])[:, 1] for estimator in fitted_estimators]
    assert np.array(actual) == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.oracle
def test_segmenter_matches_torch_and_excludes_held_out_subjects(corpus, monkeypatch):
    from twin.training import default_segmenter

    trainer, messages = default_segmenter.Trainer(RNG), []
    monkeypatch.setattr(default_segmenter, "Trainer", lambda _: trainer)
    monkeypatch.setattr("twin.training.segmenter._BATCH_SIZE", 2)
    network = default_segmenter.build_segmenter(read_corpus(corpus), RNG, 0.001, messages.append)
    inputs = RNG.standard_normal((1, 300, 12)).astype(np.float32)
    expected = trainer.model(torch.from_numpy(inputs)).softmax(2).detach().numpy()
    assert network(inputs[0]) == pytest.approx(expected[0], abs=1e-4)
    held_out_count = sum(map(is_held_out, read_dataset(corpus / CIRCOR)))
    assert held_out_count > 0
    assert f"{10 - held_out_count} annotated recordings" in messages[0]


def test_one_command_rebuilds_the_classifier_through_a_device(cli, corpus, monkeypatch):
    monkeypatch.setattr(devices, "list_presets", lambda: ["stm32u5-lc3", "esp32c6-patch", "bench-rtos"])
    monkeypatch.setattr("twin.training.detector._FOLD_COUNT", 2)
    settings = ("--set", "segmenter=false", "--set", "effort=0.001")
    outcome = cli("train", corpus, "--kind", "default", *settings, "--json")
    assert outcome.status == 0, outcome.err
    result = json.loads(outcome.out)
    recordings = read_dataset(corpus / CIRCOR)
    assert result["scores"][CIRCOR]["recordings"] == sum(map(is_held_out, recordings))
    assert result["scores"][CIRCOR]["balanced_accuracy"] >= 0.75
    assert Path(result["model"], "beats.npz").is_file()
    model = load_classifier(str(Path(result["model"], "classifier.npz")))
    assert model.card["devices"] == ["stm32u5-lc3"]
    for recording in recordings[1:]:  # The first file is also in the PhysioNet directory.
        assert (recording.compute_fingerprint() in model.trained_on) != is_held_out(recording)


def test_presets_are_partitioned_into_working_and_faulty(monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "list_presets", lambda: ["esp32c6-patch", "esp32c6-patch-fixed"])
    pool = devices.DevicePool.from_presets(load_bundled_network(), tmp_path / "x.wav")
    assert [scenario.name for scenario in pool.working] == ["esp32c6-patch-fixed"]
    assert [scenario.name for scenario in pool.faulty] == ["esp32c6-patch"]


def test_directory_without_the_corpus_is_rejected(cli, hearts):
    outcome = cli("train", hearts, "--kind", "default")
    assert outcome.status == 2
    assert "has no circor2022" in outcome.err
