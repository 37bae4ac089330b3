import math
import shutil
import tracemalloc

import numpy as np
import pytest

from twin.core.clock import MS, SECOND
from validation.power import compare_converter_currents_ma, measure_rail_error_v

LDO = {"kind": "ldo", "output_v": 2.0, "quiescent_ua": 500}
BUCK = {"kind": "buck", "output_v": 2.0, "efficiency_pct": 80, "quiescent_ua": 0, "dropout_ohm": 0}
STEADY = {"lamp": {"current_ma": 10}}


def test_an_ldo_dissipates_its_voltage_drop_and_quiescent_current(make_harness):
    metrics = make_harness({"capacitor_uf": 0}, LDO, loads=STEADY).run(2).metrics
    battery_v = 3.0 - 10 * 0.0105
    assert metrics.mean_current_ma == pytest.approx(10.5)
    assert metrics.by_component_mw == pytest.approx(
        {"lamp": 20, "regulator": battery_v * 10.5 - 20, "battery_resistance": 10 * 10.5**2 / 1000}
    )


def test_a_buck_draws_the_load_s_power_over_its_efficiency(make_harness):
    metrics = make_harness({"capacitor_uf": 0}, BUCK, loads=STEADY).run(2).metrics
    current_ma = metrics.mean_current_ma
    assert current_ma * (3.0 - 10 * current_ma / 1000) == pytest.approx(20 / 0.8)
    assert metrics.battery_life_h == pytest.approx(100 / current_ma)


def test_a_buck_without_headroom_passes_the_current_through(make_harness):
    metrics = make_harness({}, BUCK | {"output_v": 3.3}, loads=STEADY).run(2).metrics
    assert metrics.mean_current_ma == pytest.approx(10, rel=1e-3)
    assert metrics.lowest_rail_v == pytest.approx(2.9)


@pytest.mark.parametrize("regulator", [None, LDO, BUCK, {"part": "ht7333"}])
@pytest.mark.parametrize("capacitor_uf", [0, 10, 470, 1e6])
@pytest.mark.parametrize("peak_ma", [20, 400])
def test_component_powers_sum_to_the_battery_power(make_harness, regulator, capacitor_uf, peak_ma):
    solar = {"panel_w": 0.01, "controller_ma": 0.2}
    harness = make_harness({"capacitor_uf": capacitor_uf}, regulator, solar=solar, loads=STEADY)
    harness.add_pulse("cpu", 3, 1.3, 10, base_ma=0.5, schedule_ahead=False).add_pulse("radio", peak_ma, 0.4, 15)
    metrics = harness.run(2.5).metrics
    assert sum(metrics.by_component_mw.values()) == pytest.approx(3.0 * metrics.mean_current_ma, rel=1e-6)
    assert metrics.mean_power_mw == pytest.approx(3.0 * metrics.mean_current_ma)
    assert all(power_mw > 0 for name, power_mw in metrics.by_component_mw.items() if name != "capacitor")


@pytest.mark.parametrize("regulator", [None, LDO | {"quiescent_ua": 500_000}])
def test_no_load_draws_more_than_a_short_circuit(make_harness, regulator):
    metrics = make_harness({"capacitor_uf": 0}, regulator).add_pulse("radio", 900, 1, 10).run(1).metrics
    assert metrics.peak_current_ma == pytest.approx(3.0 / 10 * 1000)


def test_the_capacitor_reduces_the_battery_current_of_a_short_peak(make_harness):
    metrics = make_harness({"capacitor_uf": 100}).add_pulse("radio", 50, 0.5, 100).run(1).metrics
    assert metrics.peak_load_ma == 50
    assert metrics.peak_current_ma == pytest.approx(50 * (1 - math.exp(-0.5)))
    assert metrics.mean_current_ma == pytest.approx(0.25)


def test_cells_in_series_and_parallel(make_harness):
    metrics = make_harness({"series": 3, "parallel": 2}, loads=STEADY).run(1).metrics
    assert metrics.rail_v == pytest.approx(9.0)
    assert metrics.lowest_rail_v == pytest.approx(9.0 - 15 * 0.010)
    assert metrics.battery_life_h == pytest.approx(20)


def test_a_periodic_load_keeps_its_phase_across_seconds(make_harness):
    led = {"led": {"current_ma": 10, "period_ms": 700, "on_ms": 450, "off_ma": 1}}
    metrics = make_harness({"capacitor_uf": 0}, loads=led).run(7).metrics
    assert metrics.mean_current_ma == pytest.approx((10 * 450 + 250) / 700)


@pytest.mark.oracle
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_rail_matches_ngspice():
    assert measure_rail_error_v() < 1e-4


@pytest.mark.oracle
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.parametrize(("kind", "output_v"), [("buck", 1.8), ("boost", 3.3), ("buck-boost", 2.5)])
def test_a_converter_s_current_matches_ngspice(kind, output_v):
    (mean_ma, peak_ma), expected_ma = compare_converter_currents_ma(kind, output_v)
    assert mean_ma == pytest.approx(expected_ma[0], rel=0.002)
    if kind == "buck":  # Stepping up, the current rises through a pulse; the twin holds its mean.
        assert peak_ma == pytest.approx(expected_ma[1], rel=0.01)


def test_an_ldo_rejects_the_battery_s_ripple(make_harness):
    ldo = LDO | {"quiescent_ua": 0, "rejection_db": 40, "output_ohm": 0.1}
    harness = make_harness({"capacitor_uf": 0}, ldo).add_pulse("radio", 50, 1, 10).run(3.5)
    ripple_v = harness.supply.sample_ripple_v(np.array([1.6005, 1.605, 3.4905, 3.499]))
    assert ripple_v == pytest.approx([-0.5 / 100 - 0.005, 0] * 2, abs=1e-12)


@pytest.mark.parametrize("peak_ma", [20, 125, 200])
def test_reading_the_ripple_changes_no_result(make_harness, peak_ma):
    def run(times_s):
        harness = make_harness({"capacitor_uf": 47}, BUCK).add_pulse("cpu", 5, 3.3, 10, schedule_ahead=False)
        harness.add_pulse("radio", peak_ma, 1, 7.5)
        for at_s in times_s:
            harness.run(at_s).supply.sample_ripple_v(np.array([at_s - 0.001, at_s]))
        return harness.run(3).metrics, harness.resets_ns, harness.trace.counts

    assert run([]) == run(np.arange(1, 700) * 0.00413)


def test_the_trace_has_the_current_at_the_start_and_around_the_worst_moment(make_harness):
    harness = make_harness({"capacitor_uf": 0}).add_pulse("radio", 20, 1, 10)
    for end_s in range(1, 9):
        if end_s == 6:
            harness.run(5.9).trace.mark_worst_moment(5_900 * MS, 1.0)
        harness.run(end_s).trace.rotate(end_s * SECOND)
    rises_ms = [at_ns // MS for name, at_ns, current_ma in harness.trace.counts if current_ma == pytest.approx(20)]
    assert rises_ms == [*range(0, 2000, 10), *range(5650, 6150, 10)]
    assert {name for name, _, _ in harness.trace.counts} == {"battery_ma"}


def test_memory_use_does_not_grow_with_run_length(make_harness):
    harness = make_harness({}).add_pulse("cpu", 5, 3, 10).run(20)
    tracemalloc.start()
    harness.run(120)
    allocated_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert allocated_bytes < 50_000
