"""A rate or a label is reported only when reliable, and the label comes from the configured classifier."""

import json

import numpy as np
import pytest
import soundfile

import twin
from twin.acoustics.rhythm import HeartSpec
from twin.analysis.classifiers import load_classifier, load_default_model
from twin.core.errors import InputError
from twin.firmware.plan import AudioPlan
from twin.formats.archive import Archive, write_archive
from twin.training.command import train_model
from twin.training.hearts import synthesize_heart

STREAM = {"duration_s": 7, "classifier.window_s": 5}


def simulate_and_analyze(preset, overrides):
    return twin.simulate(twin.load(preset, overrides)).analysis.after


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_diverged_filter_output_has_no_heart_rate(seed):
    analysis = simulate_and_analyze("esp32c6-patch", {"duration_s": 11, "seed": seed})
    assert (analysis.heart_rate_bpm, analysis.rhythm) == (None, None)
    assert analysis.label in ("artifact", "unknown")
    assert analysis.note


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_healthy_heart_through_a_stalling_recorder_is_not_abnormal(seed):
    assert simulate_and_analyze("arduino-sd", {"duration_s": 5, "seed": seed}).label in ("normal", "unknown")


@pytest.mark.parametrize("duration_s", [1.5, 2, 3, 4])
def test_an_excerpt_of_a_healthy_heart_is_never_abnormal(duration_s):
    samples = synthesize_heart(HeartSpec(), 5, 20, 2000)[0]
    for start in range(0, 30_000, 3100):
        analysis = twin.analyze(samples[start : start + round(2000 * duration_s)], 2000)
        assert analysis.label == "unknown" or (analysis.label, duration_s > 2) == ("normal", True)
        assert (analysis.label_probability is None) == (analysis.label == "unknown")
        assert analysis.model == "default"
        assert analysis.label != "unknown" or analysis.note


def test_model_without_calibration_returns_the_ensemble_mean(tmp_path):
    archive = load_default_model().to_archive()
    arrays = {key: array for key, array in archive.arrays.items() if "calibration" not in key}
    write_archive(tmp_path / "old.npz", Archive(archive.header, arrays))
    detector = load_classifier(str(tmp_path / "old.npz")).abnormal_detector
    features = detector.mean[None].astype(float)
    probability = detector.apply_calibration(detector.compute_log_odds(features), np.array([[1, -1, 0.1]]))
    assert probability == pytest.approx(np.mean(detector.predict_members(features)), abs=1e-4)


@pytest.fixture(scope="module")
def references(tmp_path_factory):
    """Eight references, in classes whose names the default model does not have."""
    directory = tmp_path_factory.mktemp("references")
    rows = ["file,label,group"]
    for n, murmur in enumerate(4 * ["none", "mitral-regurgitation"]):
        samples = synthesize_heart(HeartSpec(murmur=murmur, murmur_grade=6), n, 5, 2000)[0]
        soundfile.write(directory / f"{n}.wav", 0.5 * samples / np.abs(samples).max(), 2000)
        rows.append(f"{n}.wav,{'leaky' if n % 2 else 'tight'},{n}")
    (directory / "labels.csv").write_text("\n".join(rows))
    train_model("knn", [directory], directory / "valves.npz", {}, False, 1, lambda _: None)
    return {"classifier.model_file": str(directory / "valves.npz")}


@pytest.mark.parametrize("name", ["stm32u5-lc3", "pic32-knn"])
def test_label_comes_from_the_on_device_classifier(name, references):
    murmur = {"source.murmur": "mitral-regurgitation", "source.murmur_grade": 6}
    analysis = simulate_and_analyze(name, STREAM | references | murmur)
    assert (analysis.label, analysis.model) == ("leaky", "valves.npz on the device")
    assert 0.5 < analysis.label_probability < 1


def test_device_classifies_audio_lost_by_the_link(references):
    analysis = simulate_and_analyze(
        "stm32u5-lc3", STREAM | references | {"link.outages": [{"start_s": 0, "duration_s": 6}]}
    )
    assert (analysis.label, analysis.heart_rate_bpm) == ("tight", None)


def test_fewer_than_two_reference_classes_give_no_label(references):
    for overrides, message in (({}, "no references"), (references | {"classifier.references": 1}, "only")):
        analysis = simulate_and_analyze("stm32u5-lc3", STREAM | overrides)
        assert (analysis.label, analysis.probabilities) == ("unknown", {})
        assert message in analysis.note
        assert analysis.heart_rate_bpm == pytest.approx(72, abs=4)


def test_flash_usage_matches_the_model_references(references):
    scenario = twin.load("pic32-knn", references)
    frames = 1 + (5000 - 25) // 10
    flash_bytes = AudioPlan(scenario).classifier_costs["classifier dtw"].flash_bytes
    assert 0 < flash_bytes - 8 * (4 * 13 * frames + 1) < 4000  # The rest is code.


def test_incompatible_references_are_rejected(references, tmp_path):
    with pytest.raises(InputError, match=r"classifier\.mel_bands: 20 .* made with 40"):
        twin.load("pic32-knn", references | {"classifier.mel_bands": 20})
    write_archive(tmp_path / "other.npz", load_default_model().to_archive())
    with pytest.raises(InputError, match="holds no references"):
        twin.load("pic32-knn", {"classifier.model_file": str(tmp_path / "other.npz")})


def test_json_gives_the_rhythm_and_the_model(cli):
    samples = synthesize_heart(HeartSpec(rhythm="atrial-fibrillation"), 1, 12, 2000)[0]
    soundfile.write("heart.wav", 0.5 * samples / np.abs(samples).max(), 2000)
    soundfile.write("short.wav", 0.5 * samples[:4000] / np.abs(samples).max(), 2000)
    long_analysis, short_analysis = json.loads(cli("analyze", "heart.wav", "short.wav", "--json").out)
    assert (long_analysis["rhythm"], long_analysis["model"], short_analysis["rhythm"]) == ("irregular", "default", None)
