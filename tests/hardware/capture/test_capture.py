import numpy as np
import pytest
import soundfile

import twin

PASSTHROUGH = {"stages.prefilter": None, "codec": {"kind": "pcm", "bits": 24}, "path.kind": "direct"}
ANALOG = {"microphone.part": "im73a135", "microphone.supply_v": 2.8, "adc.part": "stm32u545-adc"}


def run_scenario(overrides, **options):
    return twin.simulate(twin.load("stm32u5-lc3", {"duration_s": 2, **PASSTHROUGH, **overrides}), **options)


def make_tone_overrides(frequency_hz=200, level_db_spl=94):
    return {"source": {"kind": "tone", "frequency_hz": frequency_hz, "level_db_spl": level_db_spl}}


def measure_pitch_hz(sound):
    samples = sound.received[len(sound.received) // 4 :].astype(float)
    spectrum = np.abs(np.fft.rfft((samples - samples.mean()) * np.hanning(samples.size), 2**20))
    return np.argmax(spectrum) * sound.rate_hz / 2**20


def get_finding_codes(result):
    return {finding.code for finding in result.findings}


def test_each_bit_less_of_shift_doubles_the_amplitude():
    levels = [
        run_scenario(make_tone_overrides() | {"capture.shift_bits": n}).sound.received[8000:].std() for n in (8, 6)
    ]
    assert levels[1] / levels[0] == pytest.approx(4, rel=1e-3)


def test_an_overflowing_shift_wraps_or_saturates():
    loud_overrides = make_tone_overrides() | {"capture.shift_bits": 3}
    wrapped_result, saturated_result = (
        run_scenario(loud_overrides | {"capture.overflow": overflow}) for overflow in ("wrap", "saturate")
    )
    expected = 32 * run_scenario(make_tone_overrides()).sound.received.astype(float)
    np.testing.assert_allclose(saturated_result.sound.received, expected.clip(-1, 1), atol=1e-5)
    np.testing.assert_allclose(wrapped_result.sound.received, (expected + 1) % 2 - 1, atol=1e-5)


@pytest.mark.parametrize("alignment", ["bit-early", "bit-late"])
def test_a_misaligned_word_is_shifted_by_one_bit_and_reported(alignment):
    aligned_samples = run_scenario(make_tone_overrides()).sound.received.astype(float)
    result = run_scenario(make_tone_overrides() | {"capture.alignment": alignment})
    expected = 2 * aligned_samples if alignment == "bit-early" else aligned_samples / 2 + (aligned_samples < 0)
    np.testing.assert_allclose(result.sound.received, expected, atol=1e-6)
    assert "i2s-misaligned" in get_finding_codes(result)


def test_a_fast_clock_lowers_the_pitch():
    result = run_scenario(make_tone_overrides() | {"capture.clock_error_ppm": 20_000})
    assert result.timing.sample_rate_hz == pytest.approx(16_320)
    assert measure_pitch_hz(result.sound) == pytest.approx(200 / 1.02, abs=0.05)
    assert "sample-rate-error" in get_finding_codes(result)


def test_a_divider_generates_the_nearest_available_rate():
    result = run_scenario({"capture.source_clock_hz": 1e6 + 1}, timing_only=True)
    assert result.timing.sample_rate_hz == pytest.approx(1_000_001 / 63)


def test_jitter_limits_snr_to_the_theoretical_value():
    result = run_scenario(make_tone_overrides(1000, 110) | ANALOG | {"capture": {"kind": "adc-dma", "jitter_ns": 3000}})
    expected_db = -20 * np.log10(2 * np.pi * 1000 * 3e-6)
    assert result.quality.end_to_end.snr_db == pytest.approx(expected_db, abs=1)


@pytest.mark.parametrize(
    ("pacing", "cycles", "rate_hz"),
    [("delay", 1000, 1000), ("delay", 200_000, 500), ("delay-until", 200_000, 797), ("loop", 80_000, 1990)],
)
def test_polled_sample_rate_follows_from_pacing_and_loop_time(pacing, cycles, rate_hz):
    """200,000 cycles are 1.25 ms: a delay of one tick then ends at every second tick."""
    capture = {"kind": "polled", "rate_hz": 1000, "pacing": pacing, "cycles_per_sample": cycles}
    result = run_scenario(make_tone_overrides(50, 110) | ANALOG | {"capture": capture, "adc.conversion_us": 2})
    assert result.timing.sample_rate_hz == pytest.approx(rate_hz, rel=0.003)
    assert measure_pitch_hz(result.sound) == pytest.approx(50 * 1000 / rate_hz, rel=0.005)


def test_a_sample_rate_error_scales_the_measured_heart_rate():
    capture = {"kind": "polled", "rate_hz": 1000, "delay_ms": 2}
    overrides = {"capture": capture, "source.rate_bpm": 60, "source.peak_db_spl": 115}
    analysis = run_scenario(ANALOG | overrides | {"duration_s": 16}).analysis
    assert analysis.before.heart_rate_bpm == pytest.approx(60, abs=2)
    assert analysis.after.heart_rate_bpm == pytest.approx(120, abs=4)


def test_a_higher_priority_task_makes_polled_sampling_non_uniform():
    polled_overrides = make_tone_overrides(200, 110) | ANALOG | {"capture": {"kind": "polled", "rate_hz": 1000}}
    baseline_result = run_scenario(polled_overrides)
    preempted_result = run_scenario(polled_overrides | {"tasks.imu": {"period_ms": 7, "cost_ms": 0.4, "priority": 9}})
    assert preempted_result.timing.longest_sample_interval_us == pytest.approx(1400, abs=30)
    assert preempted_result.quality.end_to_end.snr_db < baseline_result.quality.end_to_end.snr_db - 10
    assert "uneven-sampling" in get_finding_codes(preempted_result) - get_finding_codes(baseline_result)


def test_a_torn_block_holds_the_samples_that_overwrote_it(tmp_path):
    """The task is preempted from 95 ms to 114 ms, when the DMA is 4 ms into the block after next."""
    noise_overrides = {"source.kind": "noise", "capture.on_overrun": "read", "duration_s": 0.5}
    busy_task = {"tasks.hog": {"period_ms": 1000, "cost_ms": 19, "offset_ms": 95, "priority": 9}}
    intact_samples = run_scenario(noise_overrides).sound.received
    result = run_scenario(noise_overrides | busy_task, out=tmp_path)
    torn_samples = soundfile.read(tmp_path / "received.wav", dtype="float32")[0]
    assert result.timing.lost_by_cause == {"torn": 1}
    np.testing.assert_array_equal(np.flatnonzero(torn_samples != intact_samples), np.arange(1440, 1504))
    np.testing.assert_array_equal(torn_samples[1440:1504], intact_samples[1760:1824])


def test_a_third_buffer_prevents_overruns_under_the_same_preemption():
    busy_task = {"tasks.hog": {"period_ms": 100, "cost_ms": 18, "offset_ms": 5, "priority": 9}}
    lost_counts = [
        run_scenario(busy_task | {"capture.buffers": n}, timing_only=True).timing.blocks_lost for n in (2, 3)
    ]
    assert lost_counts == [20, 0]


def test_each_dma_interrupt_takes_its_cycles_from_the_cpu():
    def measure_load_pct(cycles):
        return run_scenario({"mcu.interrupt_cycles": cycles}, timing_only=True).timing.cpu_load_pct

    # At 160 MHz, 16,000 cycles are 1 % of a block of 10 ms.
    assert measure_load_pct(16_000) - measure_load_pct(0) == pytest.approx(1, rel=0.01)
