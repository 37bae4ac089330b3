import json

import pytest

import twin
from twin.hardware.part import load_built_in_parts

DEVICE = {"application": {"kind": "none"}, "link": {"kind": "none"}, "battery": {"part": "lipo"}}


def run_scenario(scenario, changes):
    return twin.simulate(twin.load(scenario, {"duration_s": 2} | changes), timing_only=True)


def get_findings(result):
    return {finding.code: finding for finding in result.findings}


def test_board_currents_are_drawn_on_the_correct_side_of_the_regulator(make_harness):
    board = {"charger_ua": 10, "divider_ua": 20, "led_ma": 1, "pullups_ua": 300, "rest_ma": 0.7}
    buck = {"kind": "buck", "output_v": 1.8, "efficiency_pct": 90, "quiescent_ua": 0}
    metrics = make_harness({"resistance_ohm": 0.001}, buck, board=board).run(1).metrics
    assert metrics.mean_current_ma == pytest.approx(0.03 + 2 * 1.8 / 0.9 / 3, rel=1e-4)
    assert metrics.by_component_mw["board"] == pytest.approx(0.03 * 3 + 2 * 1.8, rel=1e-4)


def test_a_device_without_a_named_board_draws_more_than_its_chip():
    no_board_current_ma = run_scenario("stm32u5-lc3", {"board.part": "none"}).power.mean_current_ma
    assert run_scenario("stm32u5-lc3", {}).power.mean_current_ma > no_board_current_ma + 0.02


@pytest.mark.parametrize("name", sorted(load_built_in_parts()["board"].keys() - {"none"}))
def test_a_board_supplies_its_default_mcu_and_regulator(name):
    scenario, part = twin.load(DEVICE, {"board.part": name}), load_built_in_parts()["board"][name]
    assert (scenario.mcu.part, scenario.regulator.part) == (part["chip"], part.get("regulator"))
    assert twin.Scenario.model_validate_json(scenario.model_dump_json()).board == scenario.board


def test_the_board_s_parts_can_be_varied():
    overrides = {"board.part": "pico", "mcu.clock_mhz": 48, "regulator.quiescent_ua": 5}
    scenario = twin.load(DEVICE, overrides)
    assert (scenario.mcu.core, scenario.mcu.clock_mhz) == ("cortex-m0plus", 48)
    assert (scenario.regulator.kind, scenario.regulator.quiescent_ua) == ("buck-boost", 5)


def test_a_new_board_replaces_the_inherited_regulator_unless_one_is_named_with_it():
    overrides = {"board.part": "feather-nrf52840"}
    regulator = twin.load("nrf52-stream", overrides).regulator
    assert (regulator.part, regulator.output_v) == ("ap2112k", 3.3)
    explicit_scenario = twin.load("nrf52-stream", overrides | {"regulator.part": "mcp1700"})
    assert explicit_scenario.regulator.part == "mcp1700"


@pytest.mark.parametrize("cell", ["lipo", "cr2032"])
def test_a_remedy_keeps_the_rail_that_the_other_parts_need(cell):
    overrides = {"battery.part": cell}
    fixed_result = run_scenario(
        "nrf54l15-patch", overrides | get_findings(run_scenario("nrf54l15-patch", overrides))["overvoltage"].fix
    )
    assert fixed_result.power.rail_v == 1.8
    assert not [finding for finding in fixed_result.findings if finding.severity != "info"]


COIN = {"battery.part": "cr2032", "regulator.part": "direct"}
CARD = {"application.kind": "record", "storage.part": "sd", "link.kind": "none"}
DUTY = {"application.mode": "duty-cycled", "application.duty_period_s": 10, "duration_s": 10}
DUTY |= {"application.duty_on_s": 1, "application.recording_s": 1, "storage.part": "littlefs"}
FAULTS = {
    "board-mismatch": ("warning", {"board.part": "nrf52840-dk"}),
    "cell-overdrawn": ("warning", COIN),
    "regulator-range": ("error", {"regulator.part": "tps62840", "regulator.output_v": 3.5}),
    "undervoltage": ("error", CARD | {"regulator.part": "tps62840", "regulator.output_v": 1.8}),
    "idle-awake": ("info", CARD | DUTY | {"mcu.build": "release"}),
}


@pytest.mark.parametrize("code", FAULTS)
def test_the_fix_clears_the_finding(code):
    severity, overrides = FAULTS[code]
    finding = get_findings(run_scenario("stm32u5-lc3", overrides))[code]
    assert finding.severity == severity
    assert finding.fix
    assert code not in get_findings(run_scenario("stm32u5-lc3", overrides | finding.fix))


@pytest.mark.parametrize(("cells", "is_reported"), [(1, True), (4, False)])
def test_a_coin_cell_far_above_its_rated_0_19_ma_is_reported(cells, is_reported):
    result = run_scenario("nrf52-stream", COIN | {"battery.parallel": cells})
    assert 1 < result.power.mean_current_ma < 3
    assert ("cell-derated" in get_findings(result)) == is_reported


def test_the_idle_awake_finding_predicts_the_life_with_tickless_idle():
    overrides = FAULTS["idle-awake"][1]
    hint = get_findings(run_scenario("stm32u5-lc3", overrides))["idle-awake"]
    predicted_h = float(hint.message.split("up to ")[1].split()[0].replace(",", ""))
    life_h = run_scenario("stm32u5-lc3", overrides | hint.fix).power.battery_life_h
    assert predicted_h == pytest.approx(life_h, rel=0.1)


def test_a_lower_rail_saves_no_power_on_a_chip_with_an_internal_converter():
    power_3v0_mw, power_1v8_mw = (
        run_scenario("nrf52-stream", {"regulator.output_v": rail_v}).power.by_component_mw for rail_v in (3.0, 1.8)
    )
    for name in ("mcu", "radio", "capture"):
        assert power_1v8_mw[name] == pytest.approx(power_3v0_mw[name], rel=1e-3)


def test_unsourced_currents_in_a_part_file_are_listed_as_assumed(tmp_path):
    (tmp_path / "card.toml").write_text('kind = "sd"\ncapacity_bytes = 1000000\nwrite_ma = 30')
    result = run_scenario("stm32u5-lc3", CARD | {"storage.part": str(tmp_path / "card.toml")})
    assert "storage.write_ma" in {assumption.key for assumption in result.assumptions}


def test_a_scenario_stored_before_a_key_was_added_opens_without_its_part_file(tmp_path):
    (tmp_path / "chip.toml").write_text('part = "stm32u545"\nsleep_ua = 9')
    scenario = twin.load("stm32u5-lc3", {"mcu.part": str(tmp_path / "chip.toml")})
    scenario_json = json.loads(scenario.model_dump_json())
    del scenario_json["mcu"]["cores"], scenario_json["board"]
    (tmp_path / "chip.toml").unlink()
    assert twin.Scenario.model_validate(scenario_json).mcu.sleep_ua == 9


def test_a_driver_that_polls_the_card_keeps_the_cpu_busy():
    """32 kB/s is 62.5 pages a second, each 0.2 ms on the bus and 1.3 ms in the card."""
    steady_overrides = {"storage.busy_pct": 0, "duration_s": 4}
    sleeping_result, polled_result = (
        run_scenario("xiao-esp32s3", steady_overrides | {"storage.polled": is_polled}) for is_polled in (False, True)
    )
    added_pct = polled_result.timing.cpu_load_pct - sleeping_result.timing.cpu_load_pct
    assert added_pct == pytest.approx(100 * 62.5 * 1.505e-3, rel=0.06)
    assert polled_result.power.mean_current_ma > sleeping_result.power.mean_current_ma + 1


def test_no_more_ram_is_free_than_an_empty_esp_idf_project_leaves():
    result = run_scenario("xiao-esp32s3", {})
    assert result.scenario.mcu.ram_bytes - result.memory.ram_bytes < 390_684
