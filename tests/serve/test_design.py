import sys
from typing import get_args

import pytest

import twin
from twin.core.documents import flatten_union, get_default_kind, get_dict_value_type, list_models
from twin.scenario import Scenario, compose_table, list_presets
from twin.serve.controls import DEFAULT_KEYS, build_controls
from twin.serve.design import Design, reject_files_and_code

BASE = Design("stm32u5-lc3")


def iter_text_keys(annotation=Scenario, prefix="", kinds=()):
    """Yield each schema key that accepts a string or a table, with the `kind` values that make it valid."""
    if entries := get_dict_value_type(annotation):
        yield from iter_text_keys(entries, f"{prefix}mine.", kinds)
    for model in list_models(annotation):
        selected_kinds = (*kinds, (f"{prefix}kind", get_default_kind(model))) if get_default_kind(model) else kinds
        for name, field in model.model_fields.items():
            if name != "sources":
                yield from iter_text_keys(field.annotation, f"{prefix}{name}.", selected_kinds)
    types = flatten_union(annotation)
    if prefix and (list_models(annotation) or str in (*types, *sum(map(get_args, types), ()))):
        yield prefix[:-1], dict(kinds)


def test_no_key_of_the_schema_lets_the_page_name_a_file(tmp_path, monkeypatch):
    """Every change that passes the guard is loaded, and must not open the canary file."""
    monkeypatch.chdir(tmp_path)
    opened_paths, rejected_keys, base = [], set(), BASE.build_table()
    sys.addaudithook(lambda event, args: event == "open" and "canary" in str(args[0]) and opened_paths.append(args[0]))
    for name in ("canary.toml", "canary.wav"):
        (tmp_path / name).write_text("")
        opened_paths.clear()
        for key, kinds in iter_text_keys():
            for value in (name, {"value": name, "basis": "assumed", "source": "none"}):
                try:
                    reject_files_and_code(changes := kinds | {key: value})
                    table = compose_table(base, changes)
                    assert str(tmp_path) not in str(table), key
                    Scenario.model_validate(table)
                except ValueError as error:
                    if name.endswith(".wav") and "cannot name a file" in str(error):
                        rejected_keys.add(key)
                assert not opened_paths, key
    assert rejected_keys >= {
        *("source.file", "path.file", "interference.noises.mine.file", "cohort.folder"),
        *("stages.mine.taps_file", "stages.mine.sections_file", "analysis.model_file"),
        *("classifier.model_file", "firmware.preset", "firmware.parameters.mine"),
    }


@pytest.mark.parametrize(
    "changes",
    [
        {"extends": "nrf52-stream"},
        {"source": {"kind": "recording", "file": "a.wav"}},
        {'source."file"': "a.wav"},
        {"source.file.value": "a.wav"},
        {"source.file": 3},
        {"cohort.folder": ["a"]},
        {"link": {"central": "mine.toml"}},
        {"board.regulator": "mine.toml"},
        {"firmware": {"parameters": {"table": "a.npy"}}},
    ],
)
def test_a_file_is_rejected_however_it_is_written(changes):
    with pytest.raises(twin.InputError, match="the page cannot name a file or code"):
        BASE.with_changes(changes)


def test_a_new_kind_drops_only_the_changes_that_it_has_no_key_for():
    design = BASE.with_changes({"codec.bitrate_kbps": 48, "link.interval_ms": 30})
    design = design.with_changes({"codec.kind": "adpcm"}).with_changes({"link.part": "nrf52840"})
    assert list(design.changes) == ["link.interval_ms", "codec.kind", "link.part"]
    assert twin.load(design.scenario, design.changes).codec.kind == "adpcm"
    reverted = design.with_changes({"link.interval_ms": 15}).revert_key("codec.kind")
    assert reverted.changes == {"link.part": "nrf52840"}


def test_the_saved_file_gives_the_same_design_and_replaces_nothing(tmp_path):
    (source := tmp_path / "my patch.toml").write_text('extends = "stm32u5-lc3"')
    changes = {
        "mcu.clock_mhz": 80,
        "rtos.tickless_idle": True,
        "stages.prefilter": None,
        "stages.cut": {"kind": "gain", "gain_db": -3},
        "link.outages": [{"start_s": 1, "duration_s": 0.5}],
        "requirements.timing.blocks_lost": None,
        "requirements.power.battery_life_h": ">= 24",
        "description": 'a "quoted"\nline',
    }
    design = Design(str(source)).with_changes(changes)
    first, second = design.save(), design.save()
    assert (first.name, second.name) == ("my patch-2.toml", "my patch-3.toml")
    assert twin.load(first, {"name": "my patch"}) == twin.load(source, changes)
    assert len(first.read_text().splitlines()) < 15


@pytest.mark.parametrize("changes", [{"mcu.build": None}, {"codec": None, "codec.frame_ms": 7.5}])
def test_changes_that_extends_cannot_express_save_the_complete_scenario(changes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved = BASE.with_changes(changes).save()
    assert twin.load(saved, {"name": "stm32u5-lc3"}) == twin.load("stm32u5-lc3", changes)


def build_controls_by_key(design):
    return {control.key: control for control in build_controls(design.build_table(), design.build_baseline_table(), ())}


@pytest.mark.parametrize("preset", sorted(list_presets()))
def test_controls_show_the_values_that_the_run_uses(preset):
    loaded = twin.load(preset).model_dump(mode="json")
    for key, control in build_controls_by_key(Design(preset)).items():
        if control.type in ("number", "flag", "choice"):
            value = loaded
            for name in key.split("."):
                value = (value or {}).get(name)
            assert control.value == value, key


def test_slider_stops_are_valid_and_independent_of_the_value():
    controls_by_key = build_controls_by_key(BASE)
    assert set(DEFAULT_KEYS) <= controls_by_key.keys()
    intervals = controls_by_key["link.interval_ms"].stops
    assert {7.5, 15, 30, 100} <= set(intervals)
    assert all(stop % 1.25 == 0 for stop in intervals)
    assert max(controls_by_key["mcu.clock_mhz"].stops) == 160
    assert build_controls_by_key(BASE.with_changes({"link.interval_ms": 100}))["link.interval_ms"].stops == intervals


def test_invalid_design_still_has_controls():
    controls_by_key = build_controls_by_key(
        BASE.with_changes({"microphone.part": "electret", "codec.kind": "none such"})
    )
    assert "adc-dma" in controls_by_key["capture.kind"].choices
    assert (controls_by_key["adc.part"].value, controls_by_key["microphone.part"].value) == (None, "electret")
