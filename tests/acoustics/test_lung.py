import numpy as np
import pytest
from scipy import signal

from twin.acoustics.blocks import BlockReader
from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.lung import LUNG_RATE_HZ, LungSpec, synthesize_lung_components
from twin.acoustics.path import PathSpec
from twin.acoustics.scene import Scene
from twin.core.random import RandomStreams
from validation import acoustics as validation


def render_breaths(name, **settings):
    """Return ten breaths of 4 s of the component `name`, one per row."""
    component = synthesize_lung_components(LungSpec(**settings), RandomStreams(3))[name]
    return BlockReader(component).read(40 * LUNG_RATE_HZ).reshape(10, -1)


def measure_level_db(samples):
    return 20 * np.log10(samples.std() / 20e-6)


@pytest.mark.parametrize(("breath", "ratio"), [("vesicular", 2.2), ("bronchial", 1)])
def test_breath_level_and_inspiration_ratio_match_the_spec(breath, ratio):
    samples = render_breaths("breath", breath=breath, level_db_spl=70)
    inspiration, expiration = np.split(samples, 2, axis=1)
    assert measure_level_db(samples) == pytest.approx(70, abs=0.3)
    assert inspiration.std() / expiration.std() == pytest.approx(ratio, rel=0.06)


def test_spectra_match_published_values():
    inspiration, expiration = validation.measure_breath_slopes_db_per_octave()
    assert -15.2 < inspiration < -12.7
    assert -20.3 < expiration < -13.4
    assert validation.measure_crackle_pitch_hz("fine") == pytest.approx(650, rel=0.1)
    assert validation.measure_crackle_pitch_hz("coarse") == pytest.approx(350, rel=0.1)


@pytest.mark.parametrize("pitch_hz", [150, 400, 2500])
def test_a_wheeze_is_a_long_tone_in_expiration(pitch_hz):
    samples = render_breaths("wheeze", wheeze=True, wheeze_hz=pitch_hz)
    frequency_hz, power = signal.welch(samples.ravel(), LUNG_RATE_HZ, nperseg=1024)
    assert frequency_hz[power.argmax()] == pytest.approx(pitch_hz, rel=0.06)
    assert not samples[:, : 2 * LUNG_RATE_HZ].any()
    assert np.count_nonzero(samples, axis=1).min() > 0.25 * LUNG_RATE_HZ


@pytest.mark.parametrize(("kind", "length_ms", "late"), [("fine", 5, True), ("coarse", 15, False)])
def test_crackles_are_short_and_occur_during_inspiration(kind, length_ms, late):
    samples = render_breaths("crackles", crackles=kind)
    envelope = np.abs(signal.hilbert(samples.ravel()))
    peaks, _ = signal.find_peaks(envelope, height=envelope.max() / 6, distance=LUNG_RATE_HZ // 50)
    widths_ms = signal.peak_widths(envelope, peaks, rel_height=0.9)[0] * 1000 / LUNG_RATE_HZ
    phase_s = peaks / LUNG_RATE_HZ % 4
    assert np.median(widths_ms) == pytest.approx(length_ms, rel=0.2)
    assert phase_s.max() < 2
    assert (np.median(phase_s) > 1) == late


def test_lung_scene_is_independent_of_chunk_size_and_includes_heartbeats():
    spec = LungSpec(wheeze=True, crackles="coarse")
    single_read_scene, chunked_scene = (
        Scene(spec, PathSpec(), InterferenceSpec(), 6000, RandomStreams(1)) for _ in range(2)
    )
    chunks = [chunked_scene.read(777).total_pa for _ in range(40)]
    np.testing.assert_array_equal(np.concatenate(chunks), single_read_scene.read(777 * 40).total_pa)
    assert len(single_read_scene.list_beat_spans_s(10)) == 12
