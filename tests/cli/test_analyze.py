import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from twin.acoustics.rhythm import HeartSpec
from twin.report.analysis import compute_scalogram
from twin.training.hearts import synthesize_heart

SAMPLES, TRUTH = synthesize_heart(HeartSpec(floor_db=-31), 1, 6, 8000)
SAMPLES *= 0.5 / np.abs(SAMPLES).max()


@pytest.fixture(autouse=True)
def _write_recording(cli):
    soundfile.write("heart.wav", SAMPLES, 8000)


def test_json_has_one_entry_per_file_for_every_format(cli):
    soundfile.write("heart.flac", SAMPLES, 8000, "PCM_24")
    soundfile.write("heart.ogg", SAMPLES, 8000)
    np.savetxt("heart.txt", np.round(2048 + 4000 * SAMPLES), "%d")
    files = ["heart.wav", "heart.flac", "heart.ogg", "heart.txt"]
    outcome = cli("analyze", *files, "--rate", 8000, "--json")
    entries = json.loads(outcome.out)
    assert [entry["file"] for entry in entries] == files
    for entry in entries:
        assert entry["heart_rate_bpm"] == pytest.approx(TRUTH.heart_rate_bpm, rel=0.01)
        assert entry["label"] == "normal"
        assert list(entry["probabilities"]) == ["normal", "abnormal", "artifact"]
        assert list(entry["sounds"][0]) == ["kind", "start_s", "end_s"]
    assert outcome.err.count("not a diagnosis") == 1


def test_table_notes_a_recording_that_is_too_short(cli):
    soundfile.write("short.wav", SAMPLES[:4000], 8000)
    outcome = cli("analyze", "heart.wav", "short.wav")
    assert outcome.status == 0
    assert "short.wav: 0.50 s is too short" in outcome.out
    assert outcome.out.count("not a diagnosis") == 1


def test_unreadable_file_does_not_abort_the_other_files(cli):
    outcome = cli("analyze", "absent.wav", "heart.wav", "--json")
    failed_entry, analyzed_entry = json.loads(outcome.out)
    assert (outcome.status, failed_entry["label"], analyzed_entry["label"]) == (2, None, "normal")
    assert "absent.wav" in failed_entry["error"]


def test_lc3_input_is_rejected_with_a_decode_hint(cli):
    Path("clip.lc3").write_bytes(b"\x1c\xcc")
    outcome = cli("analyze", "clip.lc3")
    assert outcome.status == 2
    assert "twin decode" in outcome.err


def test_figures_and_denoised_sound_are_written(cli):
    soundfile.write("silent.wav", np.zeros(16000), 8000)
    outputs = ("--figure", "out", "--denoised", "out")
    assert cli("analyze", "heart.wav", "silent.wav", "--denoise", "wavelet", *outputs).status == 0
    names = sorted(path.name for path in Path("out").iterdir())
    assert names == ["heart.png", "heart.wav", "silent.png", "silent.wav"]
    cleaned_audio, rate_hz = soundfile.read("out/heart.wav")
    assert rate_hz == 8000
    assert 0.001 < np.std(cleaned_audio - SAMPLES) / SAMPLES.std() < 0.3


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        (("--denoise", "wavlet"), "wavelet"),
        (("--denoised", "new.wav"), "needs a method"),
        (("--denoise", "wavelet", "--denoised", "."), "heart.wav is the input"),
        (("--model", "heart.wav"), "is not a model"),
    ],
)
def test_bad_options_get_one_message(cli, options, expected_message):
    outcome = cli("analyze", "heart.wav", *options)
    assert (outcome.status, outcome.out) == (2, "")
    assert expected_message in outcome.err


def test_the_scalogram_shows_equal_tones_equally_bright_at_their_frequencies():
    phase_rad = 2 * np.pi * np.arange(4000) / 2000
    frequency_hz, level_db = compute_scalogram(np.sin(50 * phase_rad) + np.sin(200 * phase_rad), 2000)
    tone_levels_db = np.interp([50, 100, 200], frequency_hz, level_db[:, 2000])
    assert tone_levels_db[[0, 2]] == pytest.approx(0, abs=1)
    assert tone_levels_db[1] < -20
