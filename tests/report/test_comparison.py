import pandas as pd
import pytest

import twin
from twin.report.comparison_page import build_comparison_tables
from twin.report.differences import find_differing_settings, format_change


def load_variant(overrides):
    return twin.load("stm32u5-lc3", {"duration_s": 0.5, **overrides})


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"name": "other", "description": "other"}, {}),
        ({"mcu.clock_mhz": 80}, {"mcu.clock_mhz": [160, 80]}),
        ({"microphone.snr_db": 60}, {"microphone.snr_db": [65, 60]}),
        ({"microphone.part": "inmp441"}, {"microphone.part": ["ics-43434", "inmp441"]}),
        ({"codec.kind": "adpcm"}, {"codec.kind": ["lc3-like", "adpcm"], "codec.costed_as": ["liblc3", None]}),
        ({"interference.own_voice": {}}, {"interference.own_voice": [None, "present"]}),
        ({"solar.part": "wearable"}, {"solar.part": [None, "wearable"]}),
        ({"frontend.hum_harmonics": []}, {"frontend.hum_harmonics": [[0.1, 0.3, 0.03, 0.15], None]}),
        (
            {"link.outages": [{"start_s": 1, "duration_s": 2}]},
            {"link.outages.0.start_s": [None, 1], "link.outages.0.duration_s": [None, 2]},
        ),
    ],
)
def test_differing_settings_contain_only_the_overridden_keys(overrides, expected):
    assert find_differing_settings([load_variant({}), load_variant(overrides)]) == expected


def test_the_order_of_stages_is_a_setting():
    stages = {"a": {"kind": "gain", "gain_db": 1}, "b": {"kind": "dc-blocker"}}
    orders = (dict(order(stages.items())) for order in (list, reversed))
    differences = find_differing_settings([load_variant({"stages": {"prefilter": None, **o}}) for o in orders])
    assert differences == {"stages": [["a", "b"], ["b", "a"]]}


@pytest.mark.parametrize(
    ("name", "baseline", "value", "expected"),
    [
        ("power.battery_life_h", 50.0, 75.0, "+50 %"),
        ("power.battery_life_h", 50.0, 49.0, "-2.0 %"),
        ("power.battery_life_h", 50.0, 50.1, None),
        ("power.battery_life_h", 50.0, 600.0, "×12"),
        ("power.battery_life_h", 50.0, None, ""),
        ("quality.codec.snr_db", -3.0, 3.0, "+6.0 dB"),
        ("quality.response_db.30_hz", 3.0, 3.02, None),
        ("timing.blocks_lost", 0, 1, ""),
        ("timing.blocks_lost", 1000, 1001, "+0.1 %"),
    ],
)
def test_change_is_formatted_as_percent_ratio_or_decibels(name, baseline, value, expected):
    assert format_change(name, baseline, value) == expected


def test_tables_convert_to_pandas_data_frames():
    fast_scenario, half_clock_scenario, slow_scenario = (
        load_variant({"name": f"{f} MHz", "mcu.clock_mhz": f}) for f in (160, 80, 24)
    )
    comparison = twin.compare(fast_scenario, half_clock_scenario, slow_scenario, timing_only=True)
    figures = pd.DataFrame(comparison.figures)
    assert list(figures.columns) == ["160 MHz", "80 MHz", "24 MHz"]
    assert figures.index[0] == "power.battery_life_h"
    loads = figures.loc["timing.cpu_load_pct"]
    assert loads["80 MHz"] == pytest.approx(2 * loads["160 MHz"], rel=0.01)
    assert "memory.flash_bytes" not in figures.index
    assert figures.loc["timing.lost_by_cause.overrun", "160 MHz"] == 0
    requirement = pd.DataFrame(comparison.requirements).loc["timing.blocks_lost == 0"]
    assert list(requirement) == ["met", "met", "not met"]
    assert "error" in comparison.findings["24 MHz"].values()
    assert "filter-off-target" not in comparison.findings["24 MHz"]  # All three have it.


def test_timing_only_run_changes_no_metric_and_resolves_no_finding():
    loud_scenario = load_variant({"source.peak_db_spl": 130})
    comparison = twin.compare(twin.simulate(loud_scenario), loud_scenario, timing_only=True)
    assert comparison.figures == {
        "1: stm32u5-lc3": comparison.figures["1: stm32u5-lc3"],
        "2: stm32u5-lc3": dict.fromkeys(comparison.figures["1: stm32u5-lc3"], 0),
    }
    assert all(name.startswith("findings.") for name in comparison.figures["1: stm32u5-lc3"])
    findings = build_comparison_tables(comparison)[2].rows
    assert findings
    assert all(row[2].value is None for row in findings)


def test_notebook_tables_escape_run_names(parse_html, unsafe_text):
    slow_scenario = load_variant({"name": unsafe_text, "mcu.clock_mhz": 24})
    fragment = parse_html(twin.compare(load_variant({}), slow_scenario, timing_only=True)._repr_html_())
    assert not fragment.tags.keys() & {"style", "script", "img"}
    assert "mcu.clock_mhz16024" in fragment.text
    assert f"Sound is lost in {unsafe_text}" in fragment.text


def test_list_of_runs_is_rejected():
    with pytest.raises(twin.InputError, match="each as a separate argument"):
        twin.compare(["bench-ble"], "bench-rtos")
