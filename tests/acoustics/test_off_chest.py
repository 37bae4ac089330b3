import numpy as np
import pytest
import soundfile
from pydantic import TypeAdapter, ValidationError

from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.path import PathSpec
from twin.acoustics.scene import Scene
from twin.acoustics.source import SourceSpec
from twin.core.random import RandomStreams

RATE_HZ = 4000
OFF_CHEST = [{"start_s": 3, "duration_s": 4}]


def build_scene(off_chest=OFF_CHEST, source=None, **interference):
    spec = TypeAdapter(SourceSpec).validate_python(source or {"kind": "heart"})
    path = PathSpec(off_chest=off_chest)
    return Scene(spec, path, InterferenceSpec(**interference), RATE_HZ, RandomStreams(1))


def measure_level_db(samples, start_s, end_s):
    window = samples[round(start_s * RATE_HZ) : round(end_s * RATE_HZ)]
    return 10 * np.log10(np.mean(window**2) / 20e-6**2 + 1e-30)


@pytest.mark.parametrize("kind", ["heart", "recording"])
def test_off_chest_signal_contains_only_handling_noise(kind, tmp_path):
    source = {"kind": kind}
    if kind == "recording":
        soundfile.write(tmp_path / "in.wav", np.sin(np.arange(40_000) / 9), RATE_HZ)
        source["file"] = str(tmp_path / "in.wav")
    on_chest_sound, sound = (
        build_scene(off_chest, source, footsteps=True).read(10 * RATE_HZ) for off_chest in ([], OFF_CHEST)
    )
    assert measure_level_db(sound.total_pa, 3.5, 6.5) < 0
    assert measure_level_db(sound.clean_pa, 3.5, 6.9) < 0
    for start_s in (3, 6.7):
        assert measure_level_db(sound.total_pa, start_s, start_s + 0.3) == pytest.approx(91, abs=5)
    for start_s in (0, 7.1):
        difference_db = measure_level_db(sound.total_pa - on_chest_sound.total_pa, start_s, start_s + 2.8)
        assert difference_db < measure_level_db(on_chest_sound.total_pa, start_s, start_s + 2.8) - 60


def test_off_chest_room_sound_is_not_attenuated():
    total_pa = build_scene(source={"kind": "silence"}, noise_db_spl=60).read(10 * RATE_HZ).total_pa
    isolation_db = measure_level_db(total_pa, 3.5, 6.5) - measure_level_db(total_pa, 0.5, 2.9)
    assert isolation_db == pytest.approx(PathSpec().chest_piece.isolation_db, abs=1.5)


def test_no_handling_noise_at_time_zero_or_between_adjacent_spans():
    off_chest = [{"start_s": 0, "duration_s": 2}, {"start_s": 2, "duration_s": 2, "every_s": 5}]
    total_pa = build_scene(off_chest).read(10 * RATE_HZ).total_pa
    assert measure_level_db(total_pa, 0, 3.6) < 0
    assert measure_level_db(total_pa, 7.4, 8.6) < 0
    assert measure_level_db(total_pa, 4.1, 6.9) > 70


def test_beat_spans_exclude_beats_that_overlap_off_chest_time():
    all_beats, on_chest_beats = build_scene([]).list_beat_spans_s(10), build_scene().list_beat_spans_s(10)
    assert all_beats.shape == (12, 2)
    assert on_chest_beats.tolist() == [[a, b] for a, b in all_beats.tolist() if b <= 3 or a >= 7]
    power = build_scene([], {"kind": "heart", "floor_db": None}).read(10 * RATE_HZ).skin_pa ** 2
    energy_in_beats = sum(power[round(a * RATE_HZ) : round(b * RATE_HZ)].sum() for a, b in all_beats)
    assert energy_in_beats / power.sum() > 0.97
    assert build_scene(source={"kind": "tone"}).list_beat_spans_s(10).shape == (0, 2)
    assert build_scene().list_beat_spans_s(0.1).shape == (0, 2)


def test_span_as_long_as_its_period_is_rejected():
    with pytest.raises(ValidationError, match="never ends"):
        PathSpec(off_chest=[{"start_s": 0, "duration_s": 2, "every_s": 2}])
