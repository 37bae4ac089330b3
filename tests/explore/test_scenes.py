import numpy as np
import pytest

import twin
from twin.acoustics.scene import Scene
from twin.assessment import simulate_with_scenes
from twin.core.random import RandomStreams
from twin.explore import scenes
from twin.explore.scenes import SceneCache


@pytest.fixture
def created_scenes(monkeypatch):
    arguments = []
    monkeypatch.setattr(scenes, "Scene", lambda *args: arguments.append(args) or Scene(*args))
    return arguments


def build_scene_arguments(seed=1):
    scenario = twin.load("stm32u5-lc3")
    return scenario.source, scenario.path, scenario.interference, 4000, RandomStreams(seed)


def test_points_with_the_same_acoustics_render_once_with_identical_results(created_scenes):
    cache = SceneCache()
    for bitrate_kbps, seed, expected_scene_count in [(16, 1, 2), (32, 1, 2), (32, 2, 4)]:
        changes = {"duration_s": 1.5, "codec.bitrate_kbps": bitrate_kbps, "seed": seed}
        scenario = twin.load("stm32u5-lc3", changes)
        assert simulate_with_scenes(scenario, False, cache) == twin.simulate(scenario)
        assert len(created_scenes) == expected_scene_count  # A run has two scenes: with and without interference.


@pytest.mark.parametrize("budget_bytes", [0, 40_000, 10**9])
def test_cached_reads_equal_uncached_reads_within_the_memory_budget(budget_bytes):
    cache, scene_arguments = SceneCache(budget_bytes), build_scene_arguments()
    expected = Scene(*scene_arguments).read(6000).total_pa
    for counts in ([1000] * 2, [1000] * 6, [1000, 500, 1000, 1000], [1000] * 5, [700]):
        scene = cache(*scene_arguments)
        for start, count in zip(np.cumsum([0, *counts]), counts, strict=False):
            samples = scene.read(count).total_pa
            assert np.array_equal(samples, expected[start : start + count])
            samples[:] = np.nan
        scene.close()
        assert cache.size_bytes <= budget_bytes


def test_oldest_scene_is_evicted(created_scenes):
    cache = SceneCache(3 * 16 * 1000)
    for seed in (*range(20), 19):
        cache(*build_scene_arguments(seed)).read(1000)
    assert len(created_scenes) == 20
    assert 0 < cache.size_bytes <= 3 * 16 * 1000
