import pytest
from pydantic import ValidationError

from twin.hardware.mcu import McuSpec
from twin.hardware.part import load_built_in_parts
from twin.hardware.power import BatterySpec, ExtraLoadSpec, RegulatorSpec, SolarSpec
from twin.hardware.storage import StorageSpec

SPECS = (McuSpec, BatterySpec, RegulatorSpec, SolarSpec, StorageSpec)


@pytest.mark.parametrize(
    ("kind", "part"), [(kind, part) for kind in SPECS for part in load_built_in_parts()[kind.category]]
)
def test_every_part_works_alone_and_round_trips(kind, part):
    spec = kind(part=part)
    assert spec.description
    assert kind.model_validate(spec.model_dump(mode="json")) == spec


@pytest.mark.parametrize(
    ("kind", "table", "wording"),
    [
        (McuSpec, {"part": "nrf52840", "clock_mhz": 160}, "above the 64 MHz"),
        (McuSpec, {"part": "nrf52840", "run_mhz_ma": [[64, 3], [8, 1]]}, "must rise"),
        (McuSpec, {"part": "nrf52840", "brownout_v": 5}, "below max_supply_v"),
        (BatterySpec, {"part": "aa", "series": 4, "cutoff_v": 3.6}, "of one cell, not of the pack"),
        (BatterySpec, {"part": "aa", "open_circuit_pct_v": [[100, 2], [0, 1]]}, "empty cell first"),
        (RegulatorSpec, {"output_v": 3.3}, "does not apply to a direct connection"),
        (RegulatorSpec, {"kind": "ldo"}, "needs output_v"),
        (SolarSpec, {"panel_w": 1, "sun_h_per_day": 13}, "more than daylight_h"),
        (ExtraLoadSpec, {"current_ma": 1, "period_ms": 5}, "needs period_ms and on_ms"),
        (ExtraLoadSpec, {"current_ma": 1, "period_ms": 5, "on_ms": 6}, "longer than period_ms"),
        (StorageSpec, {"part": "sd", "busy_min_ms": 50}, "above busy_max_ms"),
        (StorageSpec, {"part": "spiffs", "page_bytes": 300}, "not a multiple of page_bytes=300"),
    ],
)
def test_inconsistent_values_are_rejected(kind, table, wording):
    with pytest.raises(ValidationError, match=wording):
        kind(**table)


def test_lipo_resistance_follows_capacity_unless_specified(make_harness):
    def measure_resistance_ohm(**battery):
        harness = make_harness({"part": "lipo"} | battery, loads={"lamp": {"current_ma": 100}})
        return (4.2 - harness.run(0.5).metrics.lowest_rail_v) / 0.1

    assert 0.7 < measure_resistance_ohm(capacity_mah=100) < 1.0
    assert 0.15 < measure_resistance_ohm(capacity_mah=500) < 0.25
    assert measure_resistance_ohm(capacity_mah=500, resistance_ohm=2) == pytest.approx(2)
