import pytest

import twin

NRF5340 = {"mcu.part": "nrf5340", "link.part": "nrf5340", "duration_s": 2}
HEAVY = {"period_ms": 10, "cost_cycles": 384_000, "priority": 9}


def simulate_timing(overrides, preset="nrf52-stream"):
    return twin.simulate(twin.load(preset, overrides), timing_only=True)


def test_the_radio_stack_runs_on_the_second_core_unless_pinned():
    dual_core, single_core = simulate_timing(NRF5340), simulate_timing(NRF5340 | {"rtos.stack_core": 0})
    assert single_core.timing.second_core_load_pct is None
    assert "second_core" not in single_core.power.by_component_mw
    stack_pct = single_core.timing.tasks["link-stack"].cpu_load_pct
    offloaded_pct = single_core.timing.cpu_load_pct - dual_core.timing.cpu_load_pct
    assert offloaded_pct == pytest.approx(stack_pct, rel=0.1)
    assert dual_core.timing.second_core_load_pct > 0


def test_a_pinned_task_uses_the_clock_and_current_of_the_second_core():
    # 384,000 cycles in 10 ms are 60 % of 64 MHz; the network core draws 2.4 mA at 3 V.
    baseline = NRF5340 | {"mcu.clock_mhz": 128}
    baseline_result, loaded_result = (
        simulate_timing(baseline),
        simulate_timing(baseline | {"tasks.ml": HEAVY | {"core": 1}}),
    )
    assert loaded_result.timing.cpu_load_pct == pytest.approx(baseline_result.timing.cpu_load_pct, abs=0.05)
    added_pct = loaded_result.timing.second_core_load_pct - baseline_result.timing.second_core_load_pct
    assert added_pct == pytest.approx(60, abs=0.5)
    added_mw = loaded_result.power.by_component_mw["second_core"] - baseline_result.power.by_component_mw["second_core"]
    assert added_mw == pytest.approx(0.6 * 2.4 * 3, rel=0.02)
    assert "mcu.second_core_mhz_ma" in [candidate.key for candidate in loaded_result.power.worth_measuring]


def test_a_load_that_overruns_one_core_fits_on_two():
    full_load_overrides = {"tasks.ml": {"period_ms": 10, "cost_ms": 9.6, "priority": 9}}
    assert simulate_timing(NRF5340 | full_load_overrides).timing.blocks_lost
    assert not simulate_timing(NRF5340 | full_load_overrides | {"tasks.ml.core": 1}).timing.blocks_lost


def test_a_missing_core_and_a_cross_core_mutex_are_rejected():
    with pytest.raises(twin.InputError, match=r"tasks\.ml\.core: nrf52840 has only core 0"):
        twin.load("nrf52-stream", {"tasks.ml": HEAVY | {"core": 1}})
    bus = HEAVY | {"mutex": "bus"}
    with pytest.raises(twin.InputError, match="between cores"):
        twin.load("nrf52-stream", NRF5340 | {"tasks.a": bus, "tasks.b": bus | {"core": 1}})
