import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import twin
from twin.core.documents import iter_leaves, parse_value
from twin.scenario import list_presets, to_table

PRESET = "stm32u5-lc3"


def write_file(directory, name, text):
    (directory / name).parent.mkdir(exist_ok=True)
    (directory / name).write_text(text)
    return directory / name


def test_tables_merge_through_a_chain_of_files(tmp_path):
    write_file(tmp_path, "base/slow.toml", f'extends = "{PRESET}"\n[mcu]\nclock_mhz = 80\n')
    top_level_file = write_file(tmp_path, "top.toml", 'extends = "base/slow.toml"\n[stages]\nprefilter = false\n')
    scenario = twin.load(top_level_file, {"link.interval_ms": 30})
    assert (scenario.name, scenario.mcu.clock_mhz, scenario.mcu.part) == ("top", 80, "stm32u545")
    assert (scenario.stages, scenario.link.interval_ms) == ({}, 30)


def test_a_scenario_is_frozen():
    with pytest.raises(ValueError, match="frozen"):
        twin.load(PRESET).mcu.clock_mhz = 1


def test_changing_kind_or_part_discards_the_previous_keys():
    changes = {"codec.kind": "adpcm", "battery.part": 14500, "mcu.part": "nrf52840"}
    scenario = twin.load(PRESET, changes | {"link.kind": "wifi"})
    assert (scenario.codec.kind, scenario.mcu.clock_mhz) == ("adpcm", 64)
    assert scenario.battery.capacity_mah > 700
    assert scenario.mcu.build == "debug"


def test_provenance_follows_the_value():
    def get_basis(overrides):
        return twin.load(PRESET, overrides).mcu.sources["ram_bytes"].basis

    assert get_basis({}) == "datasheet"
    assert get_basis({"mcu.ram_bytes": 1000}) == "assumed"
    assert get_basis({"mcu.ram_bytes": {"value": 9, "basis": "measured", "source": "me"}}) == "measured"


def test_a_part_file_beside_the_scenario_is_not_needed_by_its_result(tmp_path):
    part = write_file(
        tmp_path,
        "parts/my-ldo.toml",
        'kind = "ldo"\noutput_v = 3.0\nquiescent_ua = { value = 1000, basis = "measured", source = "bench" }\n',
    )
    file = write_file(tmp_path, "s.toml", f'extends = "{PRESET}"\nregulator.part = "parts/my-ldo.toml"')
    result = twin.simulate(twin.load(file, {"duration_s": 1}), timing_only=True, out=tmp_path / "o")
    assert result.power.rail_v == 3.0
    part.unlink()
    assert twin.load_result(tmp_path / "o") == result


@pytest.mark.parametrize("name", list_presets())
@pytest.mark.parametrize(
    "changes", [{}, {"battery.part": "cr2032", "battery.parallel": 2}, {"mcu.ram_bytes": 12345, "seed": 4}]
)
def test_varying_a_loaded_scenario_equals_loading_with_the_changes(name, changes):
    assert twin.load(twin.load(name), changes) == twin.load(name, changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mcu]\nclock_mzh = 80", r"mine\.toml: mcu\.clock_mzh: unknown key.*'clock_mhz'"),
        ("[mcuu]\nx = 1", r"mine\.toml: mcuu: unknown key.*'mcu'"),
        ("[capture]\nrate_hz = -1", r"capture\.rate_hz: -1 .* at least 100 and at most 192,000"),
        ("[mcu]\nclock_mhz = 200", r"mine\.toml: mcu: clock_mhz=200 is above the 160"),
        ("[mcu]\nclock_mhz = true", r"mcu\.clock_mhz: 'true' cannot be used.*number"),
        ("[mcu]\nclock_mhz = nan", r"mcu\.clock_mhz: nan"),
        ("[mcu]\npart = 'stm32u54'", r"mine\.toml: mcu: .*'stm32u545'"),
        ("[link]\nphy = '2m '", r"link\.phy: '2m ' is not allowed.*2M"),
        ("[codec]\nkind = 'lc3like'", r"codec\.kind: 'lc3like' is not a kind.*'lc3-like'"),
        ("[tasks.imu]\ncost_ms = 1", r"tasks\.imu\.period_ms: missing"),
        ("[stages.prefilter]\nordr = 2", r"stages\.prefilter\.ordr: .*'order'"),
        ("[[link.outages]]\nstart = 1", r"link\.outages\.0\.start: .*'start_s'"),
        ("[capture]\nblock_samples = 100", r"codec\.frame_ms"),
        ("[capture]\nkind = 'polled'", r"capture\.kind: .*digital microphone"),
        ("clock_mhz = 80", r"Did you mean 'mcu\.clock_mhz'"),
        ("[mcu]\nduration_s = 5", r"mcu\.duration_s: .*above the first \[table\]"),
        ("[mcu]\nextends = 'a'", r"Put `extends` above"),
        ("extend = 'a'", r"extend: .*Did you mean 'extends'"),
        ("[source]\nfile = 'a.wav'", r"source\.file: .*belongs to kind = 'recording'"),
        ("[link]\nphy = '2m'", r"Did you mean '2M'"),
        ("[[tasks]]\nperiod_ms = 1", r"tasks: .*single brackets"),
        ("[stages.x]\nkind = 'custom'", r"mine\.toml: stages\.x\.cycles_per_sample: missing"),
        ("[battery]\ncapacity_mah = {value = 3}", r"mine\.toml: battery\.capacity_mah: .*basis"),
        ("kind = 'limits'\nscenario = 'a'", "is a study.*twin explore"),
        ("mcu = 3", r"mcu: 3 is not a table"),
        ("format_version = 2", r"format_version: this release reads 1"),
        ("[requirements]\n'timing.blocks_lost' = 'few'", r"blocks_lost: 'few' is not a condition"),
        ("[mcu\n", r"mine\.toml.*line 2"),
    ],
)
def test_input_error_names_the_file_the_key_and_the_remedy(tmp_path, text, message):
    with pytest.raises(twin.InputError, match=message):
        twin.load(write_file(tmp_path, "mine.toml", f'extends = "{PRESET}"\n{text}'))


def test_input_error_names_the_base_file_with_the_invalid_key(tmp_path):
    write_file(tmp_path, "base.toml", f'extends = "{PRESET}"\n[link]\nmtu_bytes = 5')
    with pytest.raises(twin.InputError, match=r"base\.toml: link\.mtu_bytes"):
        twin.load(write_file(tmp_path, "top.toml", 'extends = "base.toml"\n[link]\nphy = "1M"'))


def test_circular_and_too_deep_extends_are_rejected(tmp_path):
    write_file(tmp_path, "a.toml", 'extends = "b.toml"')
    with pytest.raises(twin.InputError, match=r"b\.toml -> a\.toml -> b\.toml"):
        twin.load(write_file(tmp_path, "b.toml", 'extends = "a.toml"'))
    for n in range(40):
        write_file(tmp_path, f"{n}.toml", f'extends = "{n + 1}.toml"')
    with pytest.raises(twin.InputError, match="over 32 files deep"):
        twin.load(tmp_path / "0.toml")


def test_too_many_events_are_rejected_before_the_run():
    high_rate_overrides = {"duration_s": 600_000, "tasks.a": {"period_ms": 0.01, "cost_ms": 0.001}}
    with pytest.raises(twin.InputError, match=r"duration_s: .* over the limit"):
        twin.simulate(twin.load("bench-rtos", high_rate_overrides))


@pytest.mark.parametrize(
    ("text", "value"), [("80", 80), ("7.5", 7.5), ("2M", "2M"), ("true", True), ("[1, 2]", [1, 2]), ("null", None)]
)
def test_command_line_values_are_parsed(text, value):
    assert parse_value(text) == value


def _list_keys():
    tables = (twin.load(name).model_dump(mode="json") for name in list_presets())
    keys = {key for table in tables for key, _ in iter_leaves(table)}
    return sorted({*keys, *(key.rpartition(".")[0] for key in keys)} - {""})


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-5, 10**6) | st.floats() | st.text(max_size=6),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["kind", "part", "value", "sources", "x"]), inner)
    ),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore:.*none to remove")
@pytest.mark.parametrize("name", list_presets())
@given(st.dictionaries(st.deferred(lambda: st.sampled_from(_list_keys())), VALUES, max_size=2))
def test_any_override_loads_or_raises_input_error(name, overrides):
    try:
        scenario = twin.load(name, overrides)
    except twin.InputError:
        return
    assert twin.Scenario.model_validate(json.loads(json.dumps(to_table(scenario)))) == scenario


def test_changing_kind_discards_an_unsupported_mode():
    assert twin.load("esp32c6-patch", {"application.kind": "stream"}).application.mode == "on"


def test_a_bare_part_file_is_found_beside_its_scenario(tmp_path):
    (tmp_path / "cell.toml").write_text('part = "cr2032"\ncapacity_mah = 111')
    (tmp_path / "mine.toml").write_text('extends = "stm32u5-lc3"\nbattery = "cell.toml"')
    assert twin.load(tmp_path / "mine.toml").battery.capacity_mah == 111


def test_digital_microphone_has_no_frontend_assumptions():
    result = twin.simulate(twin.load("stm32u5-lc3", {"duration_s": 0.1}), timing_only=True)
    tables = {assumption.key.partition(".")[0] for assumption in result.assumptions}
    assert "battery" in tables
    assert "frontend" not in tables


def test_a_file_named_without_its_suffix_is_suggested(tmp_path):
    write_file(tmp_path, "mine.toml", f'extends = "{PRESET}"')
    with pytest.raises(twin.InputError, match=r"Did you mean .*mine\.toml"):
        twin.load(tmp_path / "mine")


@pytest.mark.parametrize(
    ("key", "meant"), [("stages.prefiltre", "prefilter"), ("requirements.timing.block_lost", "timing.blocks_lost")]
)
def test_removing_a_missing_key_warns(key, meant):
    with pytest.warns(twin.InputWarning, match=f"to remove. Did you mean '{meant}'"):
        twin.load(PRESET, {key: None})


def test_override_with_a_newer_format_version_is_rejected():
    with pytest.raises(twin.InputError, match="format_version"):
        twin.load(PRESET, {"format_version": 2})


def test_multiple_overrides_of_one_table_are_merged():
    mcu = twin.load(PRESET, {"mcu.build": "release", "mcu": {"clock_mhz": 80}}).mcu
    assert (mcu.build, mcu.clock_mhz) == ("release", 80)
    replaced_scenario = twin.load(PRESET, {"stages": None, "stages.dc.kind": "dc-blocker"})
    assert list(replaced_scenario.stages) == ["dc"]


def test_too_many_tasks_are_rejected():
    tasks = {f"tasks.t{n}": {"period_ms": 5, "cost_ms": 0.01} for n in range(300)}
    with pytest.raises(twin.InputError, match="tasks: 300 entries are over the limit of 256"):
        twin.load(PRESET, tasks)
