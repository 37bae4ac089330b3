import numpy as np
import pytest
import soundfile
from scipy import signal

import twin
from twin.formats.audio import read_audio

ANALOG = {
    "duration_s": 3,
    "stages": None,
    "microphone": {"part": "im73a135", "supply_v": 2.75},
    "frontend.stages.amp": {"kind": "gain", "rf_ohm": 200e3},
    "adc.part": "stm32u545-adc",
    "capture": {"kind": "adc-dma", "rate_hz": 1000},
    "codec.kind": "pcm",
}


def load_scenario(changes):
    return twin.load(twin.load("stm32u5-lc3", ANALOG), changes)


def get_finding(result, code):
    return next((finding for finding in result.findings if finding.code == code), None)


def test_out_of_band_speech_aliases_at_1_khz_until_the_fix_is_applied(tmp_path):
    bandpass = signal.butter(10, [700, 3000], "bandpass", fs=16_000, output="sos")
    sibilants = signal.sosfilt(bandpass, np.random.default_rng(0).normal(0, 0.1, 32_000))
    soundfile.write(tmp_path / "talker.wav", sibilants, 16_000)
    talker = {"level_db_spl": 85, "file": str(tmp_path / "talker.wav")}
    scenario = load_scenario({"source.kind": "silence", "interference.talkers.nurse": talker})

    def measure_level_dbfs(directory):
        samples = read_audio(tmp_path / directory / "received.wav").samples
        return 20 * np.log10(np.sqrt(2) * samples[300:].std())

    unfiltered_result = twin.simulate(scenario, out=tmp_path / "bare")
    finding = get_finding(unfiltered_result, "aliasing")
    assert finding.severity == "warning"
    assert "mostly interference" in finding.message
    reported_dbfs = float(finding.message.split(" at ")[1].split()[0])
    assert reported_dbfs == pytest.approx(measure_level_dbfs("bare"), abs=1)
    assert measure_level_dbfs("bare") > unfiltered_result.sensor.noise_floor_dbfs + 20

    fixed_result = twin.simulate(twin.load(scenario, finding.fix), out=tmp_path / "cured")
    assert get_finding(fixed_result, "aliasing") is None
    assert measure_level_dbfs("cured") == pytest.approx(fixed_result.sensor.noise_floor_dbfs, abs=1)


def test_without_gain_adc_noise_masks_the_heart_and_the_aliasing():
    scenario = load_scenario({"frontend.stages": None, "adc.part": "esp32c6-adc"})
    result = twin.simulate(scenario)
    finding = get_finding(result, "aliasing")
    assert finding.severity == "info"
    assert "mostly the source itself" in finding.message
    floor_finding = get_finding(result, "noise-floor")
    assert "100 % of that noise is the converter's" in floor_finding.message
    amplified_result = twin.simulate(twin.load(scenario, floor_finding.fix))
    assert {finding.code for finding in amplified_result.findings} == {"aliasing"}
    assert amplified_result.quality.end_to_end.snr_db > result.quality.end_to_end.snr_db + 15


@pytest.mark.parametrize(
    ("preset", "changes", "severity", "words"),
    [
        ("esp32c6-patch", {"interference.own_voice": True, "seed": 3}, "warning", "with bursts"),
        ("esp32c6-patch-fixed", {"source.site": "pulmonic", "seed": 1}, "info", "source masks it"),
    ],
)
def test_aliasing_is_a_warning_only_if_audible(preset, changes, severity, words):
    result = twin.simulate(twin.load(preset, changes | {"duration_s": 4}))
    finding = get_finding(result, "aliasing")
    assert finding.severity == severity
    assert words in finding.message


@pytest.mark.parametrize(
    ("source", "noise_origin"),
    [({"peak_db_spl": 45}, "microphone"), ({"peak_db_spl": 70}, None), ({"kind": "silence"}, None)],
)
def test_only_a_faint_source_is_below_the_noise_floor_of_a_digital_microphone(source, noise_origin):
    result = twin.simulate(twin.load("stm32u5-lc3", {"duration_s": 1, "source": source}))
    finding = get_finding(result, "noise-floor")
    assert (finding and finding.message.split("'s.")[0].split()[-1]) == noise_origin


@pytest.mark.parametrize(
    ("changes", "expected_text"),
    [
        ({"frontend.stages.amp.rf_ohm": 2e6}, "The op-amp of frontend.stages.amp clipped"),
        ({"frontend.bias_v": 1.65}, "DC bias is beyond its limit"),
        ({"adc.gain_db": 20, "microphone.output_dc_v": 1.65}, "The ADC clipped"),
        ({"source.peak_db_spl": 145, "frontend.stages": None}, "overload at 135 dB SPL"),
    ],
)
def test_clipping_is_located_and_its_fix_works(changes, expected_text):
    scenario = load_scenario(changes | {"capture.rate_hz": 4000, "duration_s": 2})
    finding = get_finding(twin.simulate(scenario), "clipping")
    assert expected_text in finding.message
    assert get_finding(twin.simulate(twin.load(scenario, finding.fix)), "clipping") is None


def test_supply_ripple_appears_at_the_connection_interval_until_the_fix_is_applied(tmp_path):
    microphone = {"part": "electret", "supply_rejection_db": 0}
    overrides = {"microphone": microphone, "source.kind": "silence", "capture.rate_hz": 4000}
    scenario = load_scenario(overrides | {"link.interval_ms": 25})
    finding = get_finding(twin.simulate(scenario, out=tmp_path), "supply-ripple")
    samples = read_audio(tmp_path / "received.wav").samples[2000:10_000]
    frequency_hz, power = signal.periodogram(samples, 4000, "hann")
    assert power[frequency_hz == 40] > 1000 * np.median(power[frequency_hz < 100])
    assert get_finding(twin.simulate(twin.load(scenario, finding.fix)), "supply-ripple") is None


def test_hum_is_reported_at_the_level_that_it_has_in_the_file(tmp_path):
    scenario = load_scenario({"source.kind": "silence", "frontend.hum_uv": 300, "capture.rate_hz": 4000})
    finding = get_finding(twin.simulate(scenario, out=tmp_path), "mains-hum")
    samples = read_audio(tmp_path / "received.wav").samples[2000:10_000]
    reported_dbfs = float(finding.message.split(" at ")[1].split()[0])
    assert reported_dbfs == pytest.approx(20 * np.log10(np.sqrt(2) * samples.std()), abs=0.2)
    assert get_finding(twin.simulate(twin.load(scenario, finding.fix)), "mains-hum") is None


def test_a_tone_above_the_heart_band_passes_end_to_end():
    tone = {"kind": "tone", "frequency_hz": 3000}
    overrides = {"duration_s": 1, "source": tone, "path.kind": "direct", "codec.kind": "pcm"}
    result = twin.simulate(twin.load("stm32u5-lc3", overrides | {"stages": None}))
    assert get_finding(result, "source-above-band") is None
    assert result.quality.end_to_end.snr_db > 50
