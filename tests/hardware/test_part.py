import pytest

import twin
from twin.core.errors import InputError

SCENARIO = 'extends = "stm32u5-lc3"\nduration_s = 1\n[battery]\npart = "parts/cell.toml"\n'
CELL = """
capacity_mah = { value = 40, basis = "measured", source = "our bench" }
open_circuit_pct_v = [[0, 3.5], [100, 4.1]]
cutoff_v = 3.0
peukert_exponent = 1
self_discharge_pct_per_year = 0
"""


@pytest.fixture
def load(tmp_path):
    def load_with_part_file(cell, overrides=None):
        (tmp_path / "parts").mkdir()
        (tmp_path / "parts/cell.toml").write_text(cell)
        (tmp_path / "mine.toml").write_text(SCENARIO)
        return twin.load(tmp_path / "mine.toml", overrides)

    return load_with_part_file


def test_a_part_file_beside_a_scenario_replaces_the_preset_s_part(load):
    scenario = load(CELL)
    power = twin.simulate(scenario, timing_only=True).power
    assert power.battery_life_h == pytest.approx(40 / power.mean_current_ma, rel=1e-3)
    assert scenario.battery.sources["capacity_mah"].source == "our bench"


def test_a_part_file_can_build_on_a_built_in_part(load):
    battery = load('part = "cr2032"\nresistance_ohm = 30', {"battery.parallel": 2}).battery
    assert (battery.capacity_mah, battery.resistance_ohm, battery.parallel) == (235, 30, 2)


def test_a_stored_scenario_no_longer_needs_the_file(load, tmp_path):
    scenario = load(CELL)
    (tmp_path / "parts/cell.toml").unlink()
    assert twin.Scenario.model_validate_json(scenario.model_dump_json()).battery == scenario.battery


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (CELL.replace("cutoff_v", "cutof_v"), "cutof_v"),
        (CELL + "format_version = 2", "format_version 2"),
        ('part = "cr2023"', "cr2032"),
        ("capacity_mah = ", r"cell\.toml"),
    ],
)
def test_an_invalid_part_file_raises_a_descriptive_error(load, cell, message):
    with pytest.raises(InputError, match=message):
        load(cell)


CELL_WITH_RANGE = 'part = "cr2032"\ncapacity_mah = {{ value = 200, basis = "measured", source = "us", {} }}'


def test_a_range_survives_serialization_and_is_cleared_by_an_override(load):
    scenario = load(CELL_WITH_RANGE.format('low = 150, high = 210, reason = "five cells"'))
    restored_scenario = twin.Scenario.model_validate_json(scenario.model_dump_json())
    source = restored_scenario.battery.sources["capacity_mah"]
    assert (source.low, source.high, source.reason) == (150, 210, "five cells")
    changed_scenario = twin.load(restored_scenario, {"battery.capacity_mah": 500})
    assert changed_scenario.battery.sources["capacity_mah"].high is None


@pytest.mark.parametrize(
    ("ends", "message"), [("low = 201", "low <= value"), ("high = 199", "low <= value"), ("low = [[1, 2]]", "shape")]
)
def test_a_range_must_contain_its_value(load, ends, message):
    with pytest.raises(InputError, match=message):
        load(CELL_WITH_RANGE.format(ends))


def test_a_boolean_part_name_is_rejected():
    with pytest.raises(InputError, match="there is no board part 'false'"):
        twin.load("stm32u5-lc3", {"board.part": False})
