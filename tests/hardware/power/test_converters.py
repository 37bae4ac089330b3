import numpy as np
import pytest

from twin.core.clock import MS
from twin.hardware.power import RegulatorSpec

CELL = {"open_circuit_pct_v": [[0, 1.5], [100, 1.5]], "cutoff_v": 0.1, "capacitor_uf": 0}
BOOST = {"kind": "boost", "output_v": 3.0, "efficiency_pct": 80, "quiescent_ua": 0}
BOOST["min_input_v"] = 0.5


def run_steady_load(rig, load_ma, battery=None, regulator=None):
    loads = {"lamp": {"current_ma": load_ma}}
    return rig(CELL | (battery or {}), BOOST | (regulator or {}), loads=loads).run(0.5)


def test_a_boost_draws_the_load_s_power_over_its_efficiency(make_harness):
    metrics = run_steady_load(make_harness, 5).metrics
    current_ma = metrics.mean_current_ma
    assert current_ma * (1.5 - 10 * current_ma / 1000) == pytest.approx(5 * 3.0 / 0.8)
    assert (metrics.rail_v, metrics.lowest_rail_v) == (3.0, 3.0)
    assert metrics.battery_life_h == pytest.approx(100 / current_ma)
    assert sum(metrics.by_component_mw.values()) == pytest.approx(metrics.mean_power_mw)


@pytest.mark.parametrize(("load_ma", "runs"), [(14.9, True), (15.1, False)])
def test_a_converter_is_limited_to_the_maximum_power_of_the_cell(make_harness, load_ma, runs):
    """V² / 4R is 56.25 mW, which is 15 mA at 3 V and 80 %."""
    harness = run_steady_load(make_harness, load_ma)
    assert (not harness.resets_ns) == runs
    assert runs or "gives the power for about 15 mA" in harness.findings["brownout"].message


@pytest.mark.parametrize(("load_ma", "runs"), [(6.8, True), (7.0, False)])
def test_the_switch_limits_the_input_current(make_harness, load_ma, runs):
    """At 20 mA the cell is at 1.3 V and delivers 26 mW, which is 6.93 mA on the rail."""
    assert (not run_steady_load(make_harness, load_ma, regulator={"input_limit_ma": 20}).resets_ns) == runs


def test_life_ends_when_the_cell_falls_to_the_minimum_converter_input(make_harness):
    sloping_cell = {"open_circuit_pct_v": [[0, 0.5], [100, 1.5]], "resistance_ohm": 0.001}
    metrics = run_steady_load(make_harness, 1, sloping_cell, {"min_input_v": 1.0}).metrics
    # Half of the charge, at a mean of 1.25 V, into 3.75 mW.
    assert metrics.battery_life_h == pytest.approx(50 * 1.25 / 3.75, rel=1e-3)
    assert metrics.life_ended_by == "brownout"


@pytest.mark.parametrize(
    ("kind", "cell_v", "rail_v", "current_ma"),
    [
        ("buck-boost", 5.0, 3.0, 0.75),
        ("buck-boost", 2.5, 3.0, 1.5),
        ("boost", 3.2, 3.0, 3.75 / 3.2),
        ("boost", 4.2, 4.2, 1.0),
    ],
)
def test_only_a_buck_boost_steps_down(make_harness, kind, cell_v, rail_v, current_ma):
    cell = {"open_circuit_pct_v": [[0, cell_v], [100, cell_v]], "resistance_ohm": 0.001}
    harness = run_steady_load(make_harness, 1, cell, {"kind": kind, "down_mode_v": 0.5})
    metrics = harness.metrics
    assert (metrics.rail_v, metrics.mean_current_ma) == pytest.approx((rail_v, current_ma), 1e-4)
    assert ("overvoltage" in harness.findings) == (rail_v > 3)


def test_a_capacitor_delays_the_brownout_of_an_overloaded_converter(make_harness):
    """The time to the converter's minimum input, by Euler's method on C dV/dt = (E - V)/R - P/V."""
    cell_v, time_s = 1.5, 0.0
    while cell_v > 0.5:
        cell_v += 1e-6 * ((1.5 - cell_v) / 10 - 0.15 / cell_v) / 470e-6
        time_s += 1e-6
    harness = make_harness(CELL | {"capacitor_uf": 470}, BOOST).add_pulse("radio", 40, 50, 1000).run(0.06)
    assert harness.resets_ns[0] / MS == pytest.approx(1000 * time_s, rel=0.15)


@pytest.mark.parametrize("kind", ["ldo", "buck", "boost", "buck-boost"])
def test_unspecified_regulator_losses_default_to_assumed_values(make_harness, kind):
    table = {"kind": kind, "output_v": 2.9 if kind != "boost" else 3.3}
    metrics = make_harness({}, table, loads={"lamp": {"current_ma": 1}}).run(1).metrics
    assert metrics.by_component_mw["regulator"] > 0.04 * metrics.mean_power_mw
    assert RegulatorSpec(**table).sources["quiescent_ua"].basis == "assumed"


@pytest.mark.parametrize(("rail_v", "dcdc", "factor"), [(3, True, 1), (1.8, True, 3 / 1.8), (3, False, 1.8)])
def test_a_chip_on_its_own_converter_takes_constant_power(make_harness, rail_v, dcdc, factor):
    cell = {"open_circuit_pct_v": [[0, rail_v], [100, rail_v]], "resistance_ohm": 0.001}
    harness = make_harness(cell, mcu={"dcdc_supply_v": 3.0, "dcdc": dcdc})
    harness.add_pulse("mcu", 2, 5, 10, on_chip=True).add_pulse("radio", 6, 1, 10, on_chip=True)
    harness.add_pulse("microphone", 1, 5, 10)
    assert harness.run(1).metrics.mean_current_ma == pytest.approx(1.6 * factor + 0.5, rel=1e-3)


def test_life_with_an_internal_converter_follows_cell_energy(make_harness):
    cell = {"open_circuit_pct_v": [[0, 2.0], [100, 3.0]], "resistance_ohm": 0.001}
    metrics = make_harness(cell, mcu={"dcdc_supply_v": 3.0}).add_pulse("mcu", 2, 5, 10, on_chip=True).run(1).metrics
    assert metrics.battery_life_h == pytest.approx(100 * np.mean([2, 3]) / 3.0, rel=1e-3)
