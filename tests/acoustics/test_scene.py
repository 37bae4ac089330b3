import subprocess
import sys
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
import soundfile
from pydantic import TypeAdapter, ValidationError
from scipy import signal

from twin.acoustics.interference import InterferenceSpec, RoomSpec
from twin.acoustics.path import PathSpec, compute_path_response
from twin.acoustics.room import compute_room_fir
from twin.acoustics.scene import Scene
from twin.acoustics.source import SourceSpec, read_source_duration_s
from twin.core.errors import InputError
from twin.core.random import RandomStreams
from twin.diagnostics.acoustics import check_scene

RATE_HZ = 16_000
SOURCES = TypeAdapter(SourceSpec)
SILENCE = {"kind": "silence"}
DIRECT = {"kind": "direct"}
BODY_INTERFERENCE = {"own_voice": True, "lung_sounds": True, "footsteps": True, "rubbing": True}
ALL_INTERFERENCE = {"noise_db_spl": 60, "talkers": {"nurse": {}}, **BODY_INTERFERENCE}


def build_scene(source=None, path=None, interference=None, rate_hz=RATE_HZ, seed=1, second_microphone=False):
    return Scene(
        SOURCES.validate_python({"kind": "heart", **(source or {})}),
        PathSpec(**path or {}),
        InterferenceSpec(**interference or {}),
        rate_hz,
        RandomStreams(seed),
        second_microphone,
    )


def measure_level_db(samples):
    return 20 * np.log10(np.sqrt(np.mean(samples**2)) / 20e-6)


def list_finding_codes(acoustic_scene):
    findings = check_scene(
        acoustic_scene.source, acoustic_scene.path, acoustic_scene.rate_hz, acoustic_scene.collect_statistics()
    )
    return [finding.code for finding in findings]


@pytest.fixture
def recording(tmp_path):
    def write(samples, rate_hz=4000):
        soundfile.write(tmp_path / "in.wav", samples, rate_hz, subtype="DOUBLE")
        return {"kind": "recording", "file": str(tmp_path / "in.wav")}

    return write


@pytest.mark.parametrize("kind", ["heart", "recording", "noise", "sweep"])
def test_samples_are_independent_of_chunk_size(kind, recording):
    source = {"kind": kind}
    if kind == "recording":
        source = recording(np.random.default_rng(0).uniform(-1, 1, 5000))
    single_read_scene, chunked_scene = (
        build_scene(source, {"build": "obese"}, ALL_INTERFERENCE, 8000, second_microphone=True) for _ in "ab"
    )
    expected = single_read_scene.read(30_000)
    actual = [chunked_scene.read(count) for count in (0, 1, 160, 7, 20_000, 9832)]
    for name in ("skin_pa", "clean_pa", "total_pa", "second_pa"):
        joined_samples = np.concatenate([getattr(sound, name) for sound in actual])
        np.testing.assert_array_equal(joined_samples, getattr(expected, name))


def test_clean_signal_depends_on_the_seed_but_not_on_interference():
    quiet_sound = build_scene().read(RATE_HZ)
    assert quiet_sound.total_pa is quiet_sound.clean_pa
    assert quiet_sound.second_pa is None
    np.testing.assert_array_equal(
        build_scene(interference=BODY_INTERFERENCE).read(RATE_HZ).clean_pa, quiet_sound.clean_pa
    )
    assert not np.allclose(build_scene(seed=2).read(RATE_HZ).clean_pa, quiet_sound.clean_pa)


def test_peak_memory_is_independent_of_duration():
    acoustic_scene = build_scene(interference=ALL_INTERFERENCE, second_microphone=True)
    peaks = []
    tracemalloc.start()
    for duration_s in (10, 60):
        for _ in range(duration_s):
            acoustic_scene.read(RATE_HZ)
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_scene_module_does_not_import_pyroomacoustics():
    code = "import sys, twin.acoustics.scene; sys.exit('pyroomacoustics' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("frequency_hz", [20, 100, 700])
@pytest.mark.parametrize(
    "path",
    [
        DIRECT,
        {},
        {"kind": "phantom", "driver": "buzzer", "material": "polyurethane-foam"},
        {"chest_piece": {"leak_diameter_mm": 0.3, "tube_length_mm": 450}},
    ],
)
def test_tone_gain_and_phase_match_the_path_response(path, frequency_hz):
    acoustic_scene = build_scene({"kind": "tone", "frequency_hz": frequency_hz}, path)
    acoustic_scene.read(2 * RATE_HZ)
    sound = acoustic_scene.read(RATE_HZ)
    skin_spectrum, clean_spectrum = (np.fft.rfft(samples)[frequency_hz] for samples in (sound.skin_pa, sound.clean_pa))
    source_phasor = -1j * np.sqrt(2) * 1.0024 * RATE_HZ / 2
    assert clean_spectrum / skin_spectrum == pytest.approx(
        acoustic_scene.compute_response([frequency_hz])[0], rel=0.005
    )
    path_gain = compute_path_response(PathSpec(**path), [frequency_hz])[0]
    assert clean_spectrum / source_phasor == pytest.approx(path_gain, rel=0.01)


@pytest.mark.oracle
def test_sweep_matches_scipy_chirp():
    expected = signal.chirp(np.arange(5 * RATE_HZ) / RATE_HZ, 10, 5, 2000, "logarithmic", phi=-90)
    actual = build_scene({"kind": "sweep"}, DIRECT).read(expected.size).skin_pa
    np.testing.assert_allclose(actual, 1.0024 * np.sqrt(2) * expected, atol=1e-3)


def test_content_above_nyquist_is_muted_and_reported():
    tone = build_scene({"kind": "tone", "frequency_hz": 9000}, DIRECT)
    assert not tone.read(1000).total_pa.any()
    # An octave in each half second, so it passes 8 kHz at 1.5 s.
    sweep = build_scene({"kind": "sweep", "start_hz": 1000, "stop_hz": 16_000, "period_s": 2}, DIRECT)
    assert measure_level_db(sweep.read(23_000).total_pa) == pytest.approx(94, abs=0.01)
    assert not sweep.read(9000).total_pa[1001:].any()
    for source_scene in (tone, sweep):
        assert list_finding_codes(source_scene) == ["source-above-band"]


@pytest.mark.parametrize("seconds", [1, 20])
def test_recording_is_scaled_and_looped_at_the_skin(recording, seconds):
    source = recording(0.2 + 0.1 * np.sin(2 * np.pi * 50 * np.arange(4000 * seconds) / 4000))
    assert read_source_duration_s(SOURCES.validate_python(source)) == seconds
    count = (seconds + 2) * RATE_HZ
    expected = 2 * np.sin(2 * np.pi * 50 * np.arange(count) / RATE_HZ)
    with closing(build_scene(source, {"build": "obese"})) as acoustic_scene:
        np.testing.assert_allclose(acoustic_scene.read(count).skin_pa[1000:], expected[1000:], atol=1e-3)
        assert list_finding_codes(acoustic_scene) == ["input-repeated"]
    calibrated_pa = build_scene(source | {"full_scale_db_spl": 100}).read(count).skin_pa
    np.testing.assert_allclose(calibrated_pa[1000:], expected[1000:] / 10, atol=1e-3)


@pytest.mark.parametrize(("keys", "path"), [({"tissue": "difference"}, {"build": "obese"}), ({}, {"kind": "phantom"})])
def test_recording_is_attenuated_by_a_thicker_wall_or_a_phantom(recording, keys, path):
    source = recording(np.sin(2 * np.pi * 300 * np.arange(8000) / 4000))
    acoustic_scene = build_scene(source | keys, path)
    assert (
        measure_level_db(acoustic_scene.read(RATE_HZ).skin_pa)
        < measure_level_db(build_scene(source).read(RATE_HZ).skin_pa) - 6
    )
    assert list_finding_codes(acoustic_scene) == ["path-assumed"]


def test_loop_boundary_has_no_discontinuity(recording):
    acoustic_scene = build_scene(recording(np.linspace(-1, 1, 4000)), rate_hz=4000)
    assert np.abs(np.diff(acoustic_scene.read(12_000).skin_pa)).max() < 0.1


@pytest.mark.parametrize("samples", [[0.0] * 100, [0.3] * 1000, [0.5], [0.5, -0.5]])
@pytest.mark.filterwarnings("ignore:.*is silent")
def test_silent_and_very_short_recordings_give_finite_samples(recording, samples):
    acoustic_scene = build_scene(recording(samples))
    assert np.isfinite(acoustic_scene.read(RATE_HZ).total_pa).all()
    assert ("input-silent" in list_finding_codes(acoustic_scene)) == (len(set(samples)) == 1)


def test_empty_recording_is_rejected(recording):
    with pytest.raises(InputError, match=r"in\.wav"):
        build_scene(recording([]))


@pytest.mark.parametrize("interference", [{"noise_db_spl": 70}, {"talkers": {"a": {"level_db_spl": 70}}}])
def test_room_sound_has_its_level_outside_and_is_attenuated_inside(interference):
    sound = build_scene(SILENCE, {}, interference, second_microphone=True).read(40 * RATE_HZ)
    assert measure_level_db(sound.second_pa) == pytest.approx(70, abs=0.7)
    assert measure_level_db(sound.total_pa) == pytest.approx(49, abs=1.5)


@pytest.mark.filterwarnings("ignore:.*is silent")
def test_room_sound_from_a_file_is_scaled_to_its_level(recording):
    file = recording(np.random.default_rng(0).uniform(-0.01, 0.01, 9000))["file"]
    with closing(build_scene(SILENCE, DIRECT, {"noises": {"fan": {"file": file}}})) as acoustic_scene:
        assert measure_level_db(acoustic_scene.read(10 * RATE_HZ).total_pa) == pytest.approx(60, abs=0.2)
    with pytest.raises(InputError, match=r"interference\.noises\.fan\.file.*silent"):
        build_scene(interference={"noises": {"fan": {"file": recording([0.0] * 99)["file"]}}})


def test_talker_has_significant_power_above_500_hz():
    sound = build_scene(SILENCE, {}, {"talkers": {"a": {}}}).read(20 * RATE_HZ)
    frequency_hz, power = signal.welch(sound.total_pa, RATE_HZ, nperseg=1024)
    assert 0.2 < power[frequency_hz > 500].sum() / power.sum() < 0.8


@pytest.mark.parametrize(("key", "expected_db"), [("own_voice", 92), ("lung_sounds", 67)])
def test_body_sounds_have_their_default_level(key, expected_db):
    sound = build_scene(SILENCE, DIRECT, {key: True}).read(40 * RATE_HZ)
    assert measure_level_db(sound.total_pa) == pytest.approx(expected_db, abs=0.7)


@pytest.mark.parametrize(("key", "per_min", "apart_s"), [("footsteps", 105, 0.4), ("rubbing", 12, 1)])
def test_footsteps_and_rubbing_occur_at_their_default_rate(key, per_min, apart_s):
    samples = build_scene(SILENCE, DIRECT, {key: True}, 2000).read(240_000).total_pa
    peaks, _ = signal.find_peaks(np.abs(samples), height=0.5, distance=2000 * apart_s)
    assert peaks.size / 2 == pytest.approx(per_min, abs=3)


def test_second_microphone_coherence_allows_15_db_of_cancellation():
    sound = build_scene(SILENCE, {}, {"noise_db_spl": 80, "talkers": {"a": {}}}, second_microphone=True).read(160_000)
    frequency_hz, coherence = signal.coherence(sound.total_pa, sound.second_pa, RATE_HZ)
    residual_db = 10 * np.log10(1 - coherence[(frequency_hz >= 100) & (frequency_hz <= 600)])
    assert -45 < residual_db.min() < residual_db.max() < -15


def test_second_microphone_receives_the_heart_only_with_crosstalk():
    assert not build_scene(second_microphone=True).read(RATE_HZ).second_pa.any()
    sound = build_scene(interference={"second_crosstalk_db": -40}, second_microphone=True).read(RATE_HZ)
    np.testing.assert_allclose(sound.second_pa, sound.skin_pa / 100)


def test_room_delay_and_reverberation_match_the_spec():
    room = RoomSpec()
    x_m, y_m, z_m = room.wearer_m
    anechoic_fir, reverberant_fir = (
        compute_room_fir(room.size_m, decay_s, (x_m + 1.715, y_m, z_m), room.wearer_m, RATE_HZ) for decay_s in (0, 0.4)
    )
    assert anechoic_fir.taps.argmax() - anechoic_fir.lead_samples == 0.005 * RATE_HZ
    residual_db = 10 * np.log10(np.cumsum(reverberant_fir.taps[::-1] ** 2)[::-1] / np.sum(reverberant_fir.taps**2))
    t20_s = 3 * np.sum((residual_db < -5) & (residual_db > -25)) / RATE_HZ
    assert t20_s == pytest.approx(0.4, rel=0.3)


def test_talker_outside_the_room_is_rejected():
    with pytest.raises(ValidationError, match=r"talkers\.a\.distance_m = 9 is outside the room"):
        InterferenceSpec(talkers={"a": {"distance_m": 9}})


def test_leak_in_a_loud_room_gives_findings():
    assert list_finding_codes(build_scene()) == []
    for leak_mm, expected in ((0, []), (1, ["chest-piece-leak", "interference"])):
        acoustic_scene = build_scene({}, {"chest_piece": {"leak_diameter_mm": leak_mm}}, {"noise_db_spl": 70})
        acoustic_scene.read(5 * RATE_HZ)
        assert list_finding_codes(acoustic_scene) == expected


def test_measured_response_replaces_the_entire_path(tmp_path):
    (file := tmp_path / "response.csv").write_text("frequency_hz,gain_db\n50,-6\n300,-6\n")
    acoustic_scene = build_scene(path={"kind": "measured", "file": str(file)})
    sound = acoustic_scene.read(RATE_HZ)
    np.testing.assert_allclose(sound.clean_pa, 0.5012 * sound.skin_pa, atol=1e-3)
    assert list_finding_codes(acoustic_scene) == ["response-extrapolated"]


@pytest.mark.parametrize(
    "spec",
    [
        InterferenceSpec(**ALL_INTERFERENCE),
        InterferenceSpec(own_voice=False),
        PathSpec(layers={"fat": {"thickness_mm": 9}}),
        *(SOURCES.validate_python({"kind": kind}) for kind in ("heart", "sweep", "silence")),
    ],
)
def test_specs_round_trip(spec):
    assert type(spec).model_validate(spec.model_dump(mode="json")) == spec
