"""Heart SNR, noise attribution, settling, and the verdict on degraded audio."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import twin
from twin.acoustics.rhythm import HeartSound
from twin.receiver.quality.heart import measure_heart_snr_db
from twin.receiver.quality.noise_attribution import find_dominant_source
from twin.receiver.quality.settling import SettlingDetector
from twin.report.verdict import build_headline, build_verdict

PCM = {"stages.prefilter": None, "codec.kind": "pcm", "capture.rate_hz": 8000}
ANALOG = PCM | {
    "microphone.part": "im73a135",
    "microphone.supply_v": 2.8,
    "adc.part": "stm32u545-adc",
    "capture.kind": "adc-dma",
    "capture.rate_hz": 2000,
}
NO_BODY_NOISE = {"source.floor_db": -200}


def run_preset(overrides, name="stm32u5-lc3", duration_s=6):
    return twin.simulate(twin.load(name, {"duration_s": duration_s, **overrides}))


def get_finding_codes(result, severity):
    return {finding.code for finding in result.findings if finding.severity == severity}


@pytest.mark.parametrize("rate_hz", [1000, 2000, 44_100])
def test_the_heart_snr_of_bursts_over_a_hum_is_their_ratio_of_powers(rate_hz):
    times_s = np.arange(8 * rate_hz) / rate_hz
    sounds = [
        HeartSound(kind, beat + offset_s, beat + offset_s + 0.1)
        for beat in range(8)
        for kind, offset_s in (("S1", 0.1), ("S2", 0.4))
    ]
    burst_mask = sum((times_s >= sound.start_s) & (times_s < sound.end_s) for sound in sounds)
    samples = burst_mask * np.sin(2 * np.pi * 100 * times_s) + 0.1 * np.sin(2 * np.pi * 200 * times_s)
    drift = 3 + np.sin(2 * np.pi * times_s)
    assert measure_heart_snr_db(samples + drift, rate_hz, sounds) == pytest.approx(20.04, abs=0.1)
    assert measure_heart_snr_db(samples, rate_hz, sounds[:4]) is None


def test_verdict_reports_heart_snr_and_fidelity_separately():
    result = run_preset({})
    quality, lines = result.quality, {line.topic: line for line in build_verdict(result)}
    assert quality.heart_snr_db == pytest.approx(quality.skin_heart_snr_db, abs=1)
    assert quality.end_to_end.snr_db > quality.heart_snr_db + 20
    assert "limited by the body" in lines["Heart SNR"].detail
    assert "limited by the codec" in lines["Fidelity"].detail
    assert quality.settling.count is None


@pytest.mark.parametrize(
    ("origin", "overrides"),
    [
        ("body", {"interference.lung_sounds.level_db_spl": 80}),
        ("room", {"interference.noise_db_spl": 85, "path.kind": "direct"}),
        ("microphone", PCM | {"source.peak_db_spl": 55, "codec.bits": 24}),
        ("adc", ANALOG | {"source.peak_db_spl": 85}),
    ],
)
def test_noise_is_attributed_to_the_dominant_source(origin, overrides):
    quality = run_preset(overrides | NO_BODY_NOISE).quality
    assert quality.error_share_pct[origin] > 70
    assert quality.noise_share_pct[origin] > 70
    assert sum(quality.noise_share_pct.values()) == pytest.approx(100)
    assert quality.heart_snr_db < quality.skin_heart_snr_db - 10


@pytest.mark.parametrize(
    ("origin", "noisy_overrides", "remedy"),
    [
        ("adc", ANALOG | {"source.peak_db_spl": 80}, {"source.peak_db_spl": 110}),
        ("room", {"interference.noise_db_spl": 102}, {"interference.noise_db_spl": 0}),
    ],
)
def test_noise_breakdown_predicts_the_snr_gain_from_removing_a_source(origin, noisy_overrides, remedy):
    quality, improved_quality = run_preset(noisy_overrides).quality, run_preset(noisy_overrides | remedy).quality
    assert quality.noise_share_pct[origin] + quality.noise_share_pct["body"] > 90
    snr_gain_db = -10 * np.log10(quality.noise_share_pct["body"] / 100)
    assert snr_gain_db > 2
    # The heart sounds also contain the noise, so it is SNR - 1 that scales inversely with the noise power.
    snr_before, snr_after = (10 ** (metrics.heart_snr_db / 10) - 1 for metrics in (quality, improved_quality))
    assert 10 * np.log10(snr_after / snr_before) == pytest.approx(snr_gain_db, abs=1)


def test_heart_snr_is_bounded_when_diastole_quantizes_to_zero():
    quality = run_preset(PCM | {"codec.bits": 8, "source.peak_db_spl": 90}).quality
    assert quality.heart_snr_db < quality.skin_heart_snr_db + 3
    assert find_dominant_source(quality.noise_share_pct) == "codec"


def test_lost_blocks_are_attributed_to_loss_without_a_low_fidelity_finding():
    result = run_preset({"link.outages": [{"start_s": 1, "duration_s": 3}]})
    assert find_dominant_source(result.quality.error_share_pct) == "loss"
    assert not result.figure("findings.low-fidelity")
    assert result.quality.settling.count is None


@pytest.mark.parametrize("seed", range(6))
def test_fidelity_depends_on_neither_the_runs_length_nor_the_offset(seed):
    rng = np.random.default_rng(seed)
    overrides = ANALOG | {
        "seed": seed,
        "source.peak_db_spl": rng.uniform(95, 110),
        "stages.dc": {"kind": "dc-blocker", "highpass_hz": float(rng.choice([0.5, 2, 10]))},
    }
    short_quality, long_quality, biased_quality = (
        run_preset(overrides | {"adc.offset_v": offset_v}, duration_s=duration_s).quality
        for duration_s, offset_v in ((8, 0), (24, 0), (8, -rng.uniform(0.2, 0.9)))
    )
    for quality in (long_quality, biased_quality):
        for comparison in ("end_to_end", "codec"):
            snrs_db = [getattr(metrics, comparison).snr_db for metrics in (short_quality, quality)]
            assert snrs_db[0] == pytest.approx(snrs_db[1], abs=1)
    assert short_quality.settling == long_quality.settling
    assert biased_quality.settling.peak_dbfs > short_quality.settling.peak_dbfs


def test_each_reset_counts_as_a_separate_transient():
    blocking_task = {"period_ms": 20_000, "cost_ms": 1200, "priority": 1, "offset_ms": 6000}
    overrides = ANALOG | {"stages.dc": {"kind": "dc-blocker", "highpass_hz": 2}}
    baseline_result = run_preset(overrides, duration_s=10)
    reset_result = run_preset(
        overrides | {"rtos.watchdog_s": 1, "rtos.watchdog_action": "reset", "tasks.hog": blocking_task}, duration_s=10
    )
    assert reset_result.timing.resets == 1
    assert (baseline_result.quality.settling.count, reset_result.quality.settling.count) == (1, 2)
    assert reset_result.quality.codec.snr_db == pytest.approx(baseline_result.quality.codec.snr_db, abs=1)


def measure_settling(time_constant_s, duration_s, batch_blocks=50):
    rng = np.random.default_rng(0)
    times_s = np.arange(duration_s * 1000) / 1000
    ideal_samples = np.float32(0.1 * np.sin(2 * np.pi * 50 * times_s))
    error = 1e-3 * rng.standard_normal(times_s.size) + 0.5 * np.exp(-times_s / time_constant_s)
    blocks = [
        SimpleNamespace(start_ns=n * 10**7, end_ns=(n + 1) * 10**7, filtered_samples=row, after_reset=not n)
        for n, row in enumerate((ideal_samples + error).reshape(-1, 10))
    ]
    detector = SettlingDetector(1000, 0)
    for start in range(0, len(blocks), batch_blocks):
        detector.process_blocks(
            blocks[start : start + batch_blocks], ideal_samples[10 * start : 10 * (start + batch_blocks)]
        )
    return detector.compute_metrics()


@pytest.mark.parametrize("time_constant_s", [0.05, 0.3, 1, 2])
def test_exponential_transient_is_settled_once_below_the_noise(time_constant_s):
    metrics = measure_settling(time_constant_s, 60)
    crossing_s = time_constant_s * np.log(0.5 / 1e-3)
    assert 0.85 * crossing_s < metrics.duration_s < 1.5 * crossing_s
    assert metrics.peak_dbfs == pytest.approx(-6, abs=1.5)
    assert metrics.finished
    assert measure_settling(time_constant_s, 60, batch_blocks=7) == metrics


def test_settling_evaluation_times_out_while_the_microphone_is_off():
    detector, row = SettlingDetector(1000, 0), np.zeros(10, np.float32)
    for at_ns in (0, 3600 * 10**9):
        block = SimpleNamespace(start_ns=at_ns, end_ns=at_ns + 10**7, filtered_samples=row)
        block.after_reset = not at_ns
        detector.process_blocks([block], row)
        assert detector.evaluated_until_s == (np.inf if at_ns else 0)


def test_run_that_ends_during_the_transient_warns_unsettled():
    result = run_preset(ANALOG | {"stages.dc": {"kind": "dc-blocker", "highpass_hz": 0.2}}, duration_s=2)
    assert "unsettled" in get_finding_codes(result, "warning")


def test_time_off_the_chest_is_excluded_from_the_error():
    off_chest_overrides = {"path.off_chest": [{"start_s": 2, "duration_s": 2}]}
    on_chest_quality, off_chest_quality = (
        run_preset({}, duration_s=8).quality,
        run_preset(off_chest_overrides, duration_s=8).quality,
    )
    assert off_chest_quality.end_to_end.compared_s == pytest.approx(5.9, abs=0.05)
    assert off_chest_quality.end_to_end.snr_db == pytest.approx(on_chest_quality.end_to_end.snr_db, abs=1)
    assert off_chest_quality.heart_snr_db == pytest.approx(on_chest_quality.heart_snr_db, abs=1.5)


def test_agc_gain_is_not_distortion_but_fast_release_lowers_heart_snr():
    baseline_quality = run_preset(PCM).quality
    slow_quality, fast_quality = (
        run_preset(PCM | {"stages.level": {"kind": "agc", "max_gain_db": 50, "release_ms": release_ms}}).quality
        for release_ms in (2000, 20)
    )
    assert slow_quality.end_to_end.snr_db == pytest.approx(baseline_quality.end_to_end.snr_db, abs=3)
    assert slow_quality.error_share_pct["microphone"] > 70
    assert fast_quality.heart_snr_db < slow_quality.heart_snr_db - 6


def build_q15_overrides(post_shift):
    """Return overrides for four Q15 biquad sections whose coefficients were quantised for a postShift of 2."""
    b, a = signal.butter(2, 1500, fs=8000)
    words = np.rint(np.array([b[0], 0, b[1], b[2], -a[1], -a[2]]) * 2**13).astype(int).tolist()
    stage = {"kind": "biquad", "design": "sections", "convention": "cmsis-q15"}
    stage |= {"structure": "df1_q15", "sections": [words] * 4, "post_shift": post_shift}
    return PCM | {"stages.low": stage}


def test_wrong_post_shift_gives_a_low_fidelity_finding_that_names_it():
    assert not run_preset(build_q15_overrides(2)).figure("findings.low-fidelity")
    result = run_preset(build_q15_overrides(0))
    (finding,) = (candidate for candidate in result.findings if candidate.code == "low-fidelity")
    assert build_headline(result).answer == "Fails"
    assert "stages.low has a gain of -" in finding.message
    assert "post_shift" in finding.remedy


@pytest.mark.parametrize(
    "stage",
    [
        {"kind": "gain", "gain_db": -62},
        {"kind": "gain", "gain_db": -120},
        {"kind": "agc", "max_gain_db": 60, "attack_ms": 0, "release_ms": 1},
        {"kind": "biquad", "highpass_hz": 900, "order": 8},
    ],
    ids=["quantised", "nothing left", "flattened", "filtered out"],
)
def test_destructive_stages_give_a_low_fidelity_error(stage):
    assert "low-fidelity" in get_finding_codes(run_preset(PCM | {"stages.bad": stage}), "error")


@pytest.mark.parametrize("kind", ["silence", "tone", "noise", "sweep"])
def test_synthetic_signal_has_no_heart_snr_and_no_error_finding(kind):
    result = run_preset({"source.kind": kind}, duration_s=2)
    assert result.quality.heart_snr_db is None
    assert not get_finding_codes(result, "error")


def test_heart_preset_attenuates_crackles_that_the_lung_preset_passes():
    lung_overrides = {"source": {"kind": "lung", "wheeze": True, "crackles": "fine"}}
    lung_overrides["path.chest_piece.shape"] = "cone"
    heart_result, lung_result = (run_preset(lung_overrides, name) for name in ("pic32-knn-fixed", "pic32-knn-lung"))
    assert heart_result.figure("findings.lung-band")
    assert not get_finding_codes(lung_result, "warning") | get_finding_codes(lung_result, "error")
    assert heart_result.quality.lung.kept_pct["crackles"] < 25 < 90 < lung_result.quality.lung.kept_pct["crackles"]
    snr_gain_db = np.subtract(*(r.quality.lung.band_snr_db["800_1600_hz"] for r in (lung_result, heart_result)))
    assert snr_gain_db > 10
    assert {"Lung SNR", "Heard", "Heart SNR"} & {line.topic for line in build_verdict(lung_result)} == {"Lung SNR"}


def test_first_order_lowpass_at_the_wheeze_frequency_passes_half_its_power():
    lung_overrides = PCM | {"source": {"kind": "lung", "wheeze": True, "wheeze_hz": 1000}}
    lung_overrides |= {"path.kind": "direct", "microphone.part": "im73a135", "adc.part": "stm32u545-adc"}
    lung_overrides |= {"capture.kind": "adc-dma", "microphone.supply_v": 2.8}
    lowpass_overrides = {"stages.low": {"kind": "biquad", "lowpass_hz": 1000, "order": 1}}
    assert run_preset(lung_overrides | lowpass_overrides).quality.lung.kept_pct["wheeze"] == pytest.approx(49, abs=4)


def test_wearer_voice_gives_only_an_interference_warning():
    result = run_preset({"interference.own_voice": True})
    assert (get_finding_codes(result, "error"), get_finding_codes(result, "warning")) == (set(), {"interference"})


@pytest.mark.parametrize(
    "late_event",
    [
        {"source.episodes": [{"start_s": 3, "duration_s": 1}]},
        {"source.pauses": [{"start_s": 1, "duration_s": 3}]},
        {"path.off_chest": [{"start_s": 2, "duration_s": 1, "every_s": 5}]},
        {"interference.footsteps": True},
    ],
)
def test_event_after_the_end_of_the_run_is_reported_as_untested(late_event):
    (finding,) = (f for f in run_preset(PCM | late_event, duration_s=0.1).findings if f.code == "untested")
    assert not run_preset(PCM | late_event | finding.fix).figure("findings.untested")


def test_chest_piece_that_is_never_worn_is_reported_as_silent_input():
    off_chest_overrides = {"path.off_chest": [{"start_s": 0, "duration_s": 1}, {"start_s": 1, "duration_s": 1}]}
    assert run_preset(off_chest_overrides, duration_s=2).figure("findings.input-silent")
    assert not run_preset(off_chest_overrides, duration_s=3).figure("findings.input-silent")
