"""Input files in the formats of real tools. The files in `cases/` are synthetic."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from twin.acoustics.tabulated_response import read_response
from twin.core.errors import InputError, InputWarning
from twin.formats.audio import read_audio

CASES = Path(__file__).with_name("cases")


@pytest.mark.parametrize(
    ("name", "options", "frames", "duration_s", "warned"),
    [
        ("nrf-pcm.txt", "--codec pcm --rate 1000", 30, 3.0, ""),
        ("omi.txt", "--codec pcm --rate 8000", 70, 1.4, "--layout omi"),
        ("omi.txt", "--layout omi --rate 8000", 70, 1.4, ""),
        ("omi.txt", "--layout omi", 70, 1.4, "8000 Hz was assumed"),
        ("omi.txt", "--codec pcm --rate 8000 --header-bytes 3", 70, 1.4, ""),
        ("thingy.txt", "--codec adpcm --rate 16000 --header-bytes 3", 150, 2.4, "of state"),
        ("thingy.txt", "--layout thingy52", 150, 2.4, ""),
        ("thingy.txt", "--codec adpcm --rate 16000", 150, 2.4, "--layout thingy52"),
    ],
)
def test_captures_decode_to_the_expected_frames(cli, name, options, frames, duration_s, warned):
    outcome = cli("decode", CASES / name, *options.split(), "--json")
    summary = json.loads(outcome.out)
    assert (summary["frames"], summary["packets"], summary["duration_s"]) == (frames, frames, duration_s)
    assert outcome.err.count("warning:") == bool(warned)
    assert warned in outcome.err
    sound = soundfile.read(summary["out"])[0]
    assert np.diff(sound).std() < 0.8 * sound.std()  # Noise gives 1.4.


def test_coded_frames_decoded_as_pcm_give_a_warning(cli):
    outcome = cli("decode", CASES / "thingy.txt", "--codec", "pcm", "--rate", 16000)
    assert "full-scale noise" in outcome.err


def test_bursty_serial_monitor_timestamps_give_the_rate(cli):
    with pytest.warns(InputWarning):
        audio = read_audio(CASES / "monitor-unpadded.txt")
    assert audio.rate_hz == 500
    assert (512 * audio.samples[:3] + 512).tolist() == [508, 509, 517]
    (summary,) = json.loads(cli("analyze", CASES / "monitor-unpadded.txt", "--json").out)
    assert 71.5 < summary["heart_rate_bpm"] < 73.5


@pytest.mark.parametrize("command", ["analyze", "run nrf52-stream --input", "decode"])
def test_a_current_trace_is_rejected_with_its_mean(cli, command):
    outcome = cli(*command.split(), CASES / "ppk2.csv")
    assert outcome.status == 2
    assert "is a current trace, not sound. Its mean is 3.405 mA" in outcome.err
    assert "twin calibrate" in outcome.err


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nrf-pcm.txt", "nRF Connect.*twin decode"),
        ("omi.txt", "hex.*twin decode"),
        ("thingy.txt", "twin decode"),
        ("rew.txt", "frequency response"),
        ("loss.csv", "frequency response"),
    ],
)
def test_a_non_audio_file_is_rejected_with_its_type(name, message):
    with pytest.raises(InputError, match=message):
        read_audio(CASES / name, rate_hz=4000)


def read_gain_db(path, *frequency_hz):
    return 20 * np.log10(np.abs(read_response(path)(np.array(frequency_hz, float))))


def test_room_eq_wizards_level_is_normalised():
    with pytest.warns(InputWarning, match="a level, not a gain"):
        assert read_gain_db(CASES / "rew.txt", 20, 300) == pytest.approx([0, -3], abs=0.1)


def test_a_commented_header_is_used():
    assert read_gain_db(CASES / "loss.csv", 100, 400) == pytest.approx([-6, -20])


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        ("# frequency_hz loss_db\n10 0\n400 20", None),
        ("% Frequency (kHz), Attenuation (dB)\n% 5 Jan\n0.01\t0\n0.4\t20", None),
        ("// freq;loss\n// Hz;dB\n10;0\n400;20", None),
        ("# columns: f_hz, gain_linear\n10,1\n400,0.1", None),
        ("Frequency (Hz),Input (dB),Gain (dB)\n10,80,0\n400,80,-20", None),
        (f"omega (rad/s),gain_db\n{20 * np.pi},0\n{800 * np.pi},-20", None),
        ("# Transmission loss of the pad, in dB\n10,0\n400,20", "read as frequency_hz, loss_db"),
        ("Frequency (Hz)\tLevel (dB)\n10\t-30\n20\t-30\n400\t-50", "a level"),
        ("freq,dBFS\n10,-12\n20,-12\n400,-32", "a level"),
        ("freq,Magnitude (dB)\n10,94\n20,94\n400,74", "a level"),
        ("10 110\n20 110\n400 90", "a level"),
        ("freq,left (dB),right (dB)\n10,0,5\n400,-20,5", "2 columns in decibels"),
    ],
)
def test_a_response_is_read_in_the_units_of_its_header(tmp_path, recwarn, text, warned):
    (path := tmp_path / "response.txt").write_text(text)
    assert read_gain_db(path, 10, 400) == pytest.approx([0, -20], abs=1e-3)
    assert [warned in str(warning.message) for warning in recwarn] == [True] * bool(warned)


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        ("10,1\n400,20", "no header"),
        ("freq,loss_db\n10,-1\n400,-20", "every loss is negative"),
        ("freq,gain_db\n10,75\n400,60", "implausible for a chest piece"),
    ],
)
def test_an_implausible_response_gives_a_warning(tmp_path, text, warned):
    (path := tmp_path / "response.txt").write_text(text)
    with pytest.warns(InputWarning, match=warned):
        read_response(path)


def test_a_spreadsheet_error_cell_is_not_a_comment(tmp_path):
    (path := tmp_path / "response.csv").write_text("freq,gain_db\n#DIV/0!,1\n100,0\n400,-20")
    with pytest.raises(InputError, match="line 2"):
        read_response(path)
