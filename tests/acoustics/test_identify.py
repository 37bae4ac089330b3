import json

import numpy as np
import pytest
import soundfile
import soxr
from scipy import signal

import twin
from twin.acoustics.identify import IdentifyOptions, identify_path
from twin.acoustics.identify_spectra import solve_rls_weights
from twin.core.errors import InputError, InputWarning
from twin.formats.audio import Audio, read_audio

RATE_HZ = 8000
PATH = signal.butter(3, [40, 300], "bandpass", fs=RATE_HZ, output="sos")
AT_1_KHZ = IdentifyOptions(rate_hz=1000)


def generate_noise(duration_s, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, round(duration_s * RATE_HZ))


def make_signal_pair(reference, rate_hz=2000, delay_s=0.25, drift_ppm=0):
    recording = soxr.resample(signal.sosfilt(PATH, reference), RATE_HZ, rate_hz * (1 + drift_ppm / 1e6))
    delay_samples = round(delay_s * rate_hz)
    recording = np.pad(recording, (delay_samples, 0)) if delay_samples > 0 else recording[-delay_samples:]
    recording += np.random.default_rng(9).normal(0, 0.01 * recording.std(), recording.size)
    return Audio(reference, RATE_HZ), Audio(recording, rate_hz)


def compute_true_response(frequency_hz):
    return signal.sosfreqz(PATH, frequency_hz, fs=RATE_HZ)[1]


def measure_max_error_db(response):
    coherent_mask = np.array(response.path.coherence) > 0.95
    assert coherent_mask.sum() > 150
    ratio = response.transfer / compute_true_response(response.frequency_hz)
    return np.abs(20 * np.log10(np.abs(ratio[coherent_mask]))).max()


@pytest.mark.parametrize("method", ["cross-spectra", "division", "rls"])
@pytest.mark.parametrize(("rate_hz", "delay_s"), [(1000, 0.731), (22_050, -1.3)])
def test_a_path_is_recovered_across_rates_and_delays(method, rate_hz, delay_s):
    options = IdentifyOptions(method=method, rate_hz=1000)
    response = identify_path(*make_signal_pair(generate_noise(12), rate_hz, delay_s), options).response
    assert measure_max_error_db(response) < 1
    assert response.delay_s == pytest.approx(delay_s, abs=0.004)
    at_hz = response.frequency_hz[(response.frequency_hz > 40) & (response.frequency_hz < 300)]
    actual = np.interp(at_hz, response.frequency_hz, response.transfer)
    actual *= np.exp(-2j * np.pi * at_hz * (response.delay_s - delay_s))
    assert np.abs(np.angle(actual / compute_true_response(at_hz), deg=True)).max() < 6


@pytest.mark.parametrize("method", ["cross-spectra", "division", "rls"])
def test_loud_hum_does_not_bias_coherent_bins(method):
    reference, recording = make_signal_pair(generate_noise(12))
    hum = 0.3 * np.sin(2 * np.pi * 50 / recording.rate_hz * np.arange(recording.samples.size))
    options = IdentifyOptions(method=method, rate_hz=1000, band_hz=(100, 400))
    response = identify_path(reference, Audio(recording.samples + hum, recording.rate_hz), options).response
    assert measure_max_error_db(response) < 1


@pytest.mark.parametrize("start_hz", [10, 20, 21])
def test_biased_bins_at_the_start_of_a_sweep_are_excluded(start_hz):
    sweep = signal.chirp(np.arange(80_000) / RATE_HZ, start_hz, 10, 1000, "logarithmic")
    options = IdentifyOptions(rate_hz=1000, band_hz=(40, 400))
    assert measure_max_error_db(identify_path(*make_signal_pair(sweep), options).response) < 1


def test_clock_drift_is_estimated_and_compensated():
    response = identify_path(*make_signal_pair(generate_noise(20), drift_ppm=150), AT_1_KHZ).response
    assert response.drift_ppm == pytest.approx(150, abs=5)
    assert measure_max_error_db(response) < 1


@pytest.mark.parametrize("taps", [63, 512])
def test_inverse_flatness_matches_the_reported_value(taps):
    options = IdentifyOptions(rate_hz=1000, taps=taps, band_hz=(30, 400))
    response = identify_path(*make_signal_pair(generate_noise(12)), options).response
    band_hz = np.arange(30.0, 401)
    inverse = signal.freqz(response.inverse_taps, worN=band_hz, fs=1000)[1]
    combined_db = 20 * np.log10(np.abs(inverse * compute_true_response(band_hz)))
    assert response.inverse_taps.size == taps
    assert np.abs(combined_db).max() < 2
    assert np.ptp(combined_db) / 2 == pytest.approx(response.inverse.flatness_db, abs=0.3)


def test_boost_is_limited_and_poor_flatness_warns():
    options = IdentifyOptions(rate_hz=1000, max_boost_db=6)
    with pytest.warns(InputWarning, match="flatten the path only to"):
        inverse = identify_path(*make_signal_pair(generate_noise(8)), options).response.inverse
    # The bound applies to the target response, around which a 64-tap FIR ripples.
    assert inverse.peak_gain_db == pytest.approx(6, abs=1)


@pytest.mark.oracle
def test_rls_weights_match_the_recursive_filter():
    filters = pytest.importorskip("padasip.filters")
    reference = generate_noise(0.05)
    recording = np.convolve(reference, [0.5, 0.3, -0.2, 0, 0.1]) + 0.1 * generate_noise(0.0505, 1)
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(reference, 4), 5)[:, ::-1]
    rls_filter = filters.FilterRLS(5, mu=1, eps=0.01, w="zeros")
    rls_filter.run(recording, rows)
    np.testing.assert_allclose(solve_rls_weights(reference, recording, 5, 0.01), rls_filter.w, atol=1e-9)


@pytest.mark.parametrize(
    ("reference", "recorded", "message"),
    [
        (generate_noise(5), generate_noise(5, 1), "coherent with the reference at too few frequencies"),
        (generate_noise(5), np.zeros(8000), "recording is silent"),
        (generate_noise(0.01), generate_noise(5), "reference lasts 0.01 s"),
    ],
    ids=["unrelated", "silent", "short"],
)
def test_unusable_signal_pair_is_rejected(reference, recorded, message):
    with pytest.raises(InputError, match=message):
        identify_path(Audio(reference, RATE_HZ), Audio(recorded, RATE_HZ))


@pytest.fixture
def files(tmp_path):
    for name, audio in zip(("played.wav", "heard.wav"), make_signal_pair(generate_noise(8), 1000), strict=True):
        soundfile.write(tmp_path / name, audio.samples, audio.rate_hz, "FLOAT")
    return "played.wav", "heard.wav"


def test_identify_output_loads_as_a_path_and_as_its_inverse_fir(cli, files, tmp_path):
    outcome = cli("identify", *files, "--band", 30, 400, "--out", "gel.json", "--json")
    assert outcome.status == 0
    assert json.loads(outcome.out) == json.loads((tmp_path / "gel.json").read_text())
    assert (tmp_path / "gel.png").read_bytes().startswith(b"\x89PNG")
    overrides = {
        "duration_s": 4,
        "source": {"kind": "noise", "level_db_spl": 100},
        "path": {"kind": "measured", "file": "gel.json"},
        "stages.prefilter": None,
        "stages.slow": {"kind": "decimator", "factor": 16, "length": 801, "lowpass_hz": 460},
        "stages.inverse": {"kind": "fir", "taps_file": "gel.json"},
        "microphone": {"low_corner_hz": 0, "digital_highpass_hz": 0},
        "mcu.build": "release",
        "codec.kind": "pcm",
    }
    twin.simulate(twin.load("stm32u5-lc3", overrides), out="run", taps=True)
    reference, received_audio = (read_audio(tmp_path / "run" / f) for f in ("taps/skin.wav", "received.wav"))
    path = identify_path(reference, received_audio).response.path
    band_gains_db = [db for hz, db in zip(path.frequency_hz, path.gain_db, strict=True) if 30 <= hz <= 400]
    assert np.ptp(band_gains_db) / 2 < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--method", "rsl"), "rls"),
        (("--taps", 0), "--taps is 0"),
        (("--band", 400, 30), "lower edge"),
        (("--band", 600, 900), "--band 600 900 is outside that range"),
    ],
)
def test_invalid_option_is_reported_and_no_file_is_written(cli, files, tmp_path, options, message):
    outcome = cli("identify", *files, *options, "--out", "out")
    assert outcome.status == 2
    assert message in " ".join(outcome.err.split())
    assert not (tmp_path / "out").exists()
