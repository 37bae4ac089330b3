import csv
import os
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import twin
from twin import InputError, InputWarning
from twin.explore import runner, worker
from twin.explore.grid import sweep

pytestmark = pytest.mark.usefixtures("executed_tables")
SHORT_DURATION = {"duration_s": 0.3}
CLOCKS = {"mcu.clock_mhz": [80, 120, 160]}


def run_short_sweep(vary=CLOCKS, scenario="stm32u5-lc3", overrides=SHORT_DURATION, **options):
    return sweep(scenario, vary, overrides, timing_only=True, **options)


def test_rows_are_in_grid_order_and_equal_individual_runs():
    rows = run_short_sweep({"mcu.clock_mhz": np.array([40, 160]), "link.phy": "1M,2M"})
    points = [(row["mcu.clock_mhz"], row["link.phy"]) for row in rows]
    assert points == [(40, "1M"), (40, "2M"), (160, "1M"), (160, "2M")]
    for row, (clock_mhz, phy) in zip(rows, points, strict=True):
        scenario = twin.load("stm32u5-lc3", SHORT_DURATION | {"mcu.clock_mhz": clock_mhz, "link.phy": phy})
        result = twin.simulate(scenario, timing_only=True)
        metrics = {k: v for k, v in result.figures().items() if "." in k and v is not None}
        assert metrics.items() <= row.items()
        assert row["passed"] == result.passed == (clock_mhz == 160)
        assert row["requirements.timing.blocks_lost"] == (clock_mhz == 160)
        assert row["findings.deadline-miss"] == (clock_mhz == 40)
    frame = pd.DataFrame(rows)
    assert frame["power.battery_life_h"].dtype == float
    assert "storage" not in frame


def test_invalid_and_crashing_points_are_rows(monkeypatch):
    def simulate(scenario, *rest, real=worker.simulate_with_scenes):
        return 1 / 0 if scenario.mcu.clock_mhz == 100 else real(scenario, *rest)

    monkeypatch.setattr(worker, "simulate_with_scenes", simulate)
    invalid_row, crashed_row, valid_row = run_short_sweep({"mcu.clock_mhz": [999, 100, 160]})
    assert "above the 160 MHz" in invalid_row["error"]
    assert "ZeroDivisionError" in crashed_row["error"]
    assert (crashed_row["passed"], crashed_row["findings.errors"], valid_row["error"]) == (False, None, None)
    assert list(invalid_row) == list(valid_row)


def test_base_scenario_can_be_invalid_without_the_varied_keys():
    rows = run_short_sweep({"battery.part": ["lipo", 14500]}, overrides=SHORT_DURATION | {"battery": {"part": "x"}})
    assert [row["error"] for row in rows] == [None, None]


def test_part_override_is_applied_before_its_varied_keys(executed_tables):
    run_short_sweep({"link.central.scan_duty_pct": [40]}, overrides=SHORT_DURATION | {"link.central": "ios"})
    assert executed_tables[0]["link"]["central"] == {"part": "ios", "scan_duty_pct": 40}


@pytest.mark.parametrize(
    ("vary", "overrides"),
    [
        ({"link.central": ["ios"]}, {"link.central.scan_duty_pct": 40}),
        ({"link.central.scan_duty_pct": [40], "link.central": ["ios"]}, {}),
    ],
)
def test_override_inside_a_varied_part_is_retained(executed_tables, vary, overrides):
    run_short_sweep(vary, overrides=SHORT_DURATION | overrides)
    assert executed_tables[0]["link"]["central"] == {"part": "ios", "scan_duty_pct": 40}


def test_a_point_may_remove_a_table_that_the_overrides_change(executed_tables):
    run_short_sweep({"stages.prefilter": [None]}, overrides=SHORT_DURATION | {"stages.prefilter.order": 4})
    assert executed_tables[0]["stages"] == {}


@pytest.mark.usefixtures("no_plots")
def test_numpy_values_and_paths_reach_the_report(tmp_path):
    (tmp_path / "phone.toml").write_text('part = "ios"')
    overrides = {"duration_s": np.float32(0.25), "link.central": tmp_path / "phone.toml"}
    run_short_sweep({"seed": [1]}, overrides=overrides, jobs=np.int64(1), out=tmp_path)
    assert "--set duration_s=0.25" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("vary", "options", "expected_message"),
    [
        ({"mcu.clok_mhz": [1, 2]}, {}, "Did you mean 'clock_mhz'"),
        ({}, {}, "Nothing is varied"),
        ({"seed": []}, {}, "is empty"),
        ({"seed": 3}, {}, "not a list"),
        ({"seed": range(10**15)}, {}, "over the limit"),
        ({"seed": range(1000), "mcu.clock_mhz": range(1000)}, {}, "1,000,000 points"),
        ({"duration_s": [1, 2]}, {}, "both set and varied"),
        ({1: [1]}, {}, "unknown key"),
        (CLOCKS, {"overrides": ["seed=1"]}, "not a mapping"),
        (CLOCKS, {"jobs": 0}, "out of range"),
        (CLOCKS, {"jobs": 2, "scheduler": "unused"}, "Specify only one"),
        (CLOCKS, {"recording": "absent.wav"}, "absent.wav"),
    ],
)
def test_bad_input_is_rejected_before_anything_runs(executed_tables, vary, options, expected_message):
    with pytest.raises(InputError, match=expected_message):
        run_short_sweep(vary, **options)
    assert not executed_tables


@pytest.mark.usefixtures("no_plots")
class TestResume:
    def test_interrupted_sweep_runs_only_the_remaining_points(self, executed_tables, tmp_path):
        def interrupt(done, total):
            if (done, total) == (2, 3):
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            run_short_sweep(out=tmp_path, progress=interrupt)
        assert not (tmp_path / "results.csv").exists()
        rows = run_short_sweep(out=tmp_path)
        assert len(executed_tables) == 3
        assert rows == run_short_sweep()

    def test_a_wider_grid_runs_only_what_is_new(self, executed_tables, tmp_path):
        run_short_sweep(out=tmp_path)
        run_short_sweep({"mcu.clock_mhz": [100, 160]}, out=tmp_path)
        assert len(executed_tables) == 4
        assert list(pd.read_csv(tmp_path / "results.csv")["mcu.clock_mhz"]) == [100, 160]

    @pytest.mark.parametrize("change", ["scenario", "part", "recording", "code", "nothing"])
    def test_changed_input_invalidates_stored_points(self, executed_tables, tmp_path, write_tone, monkeypatch, change):
        cell = "capacity_mah = {}\ncutoff_v = 3\nopen_circuit_pct_v = [[0, 3.0], [100, 4.2]]"
        text = 'extends = "stm32u5-lc3"\nseed = {}\n[battery]\npart = "cell.toml"'
        (tmp_path / "cell.toml").write_text(cell.format(100))
        (tmp_path / "mine.toml").write_text(text.format(1))
        wav = write_tone(tmp_path / "in.wav")
        options = {"recording": wav, "out": tmp_path / "out"}
        run_short_sweep({"mcu.clock_mhz": [160]}, tmp_path / "mine.toml", **options)
        before = wav.stat()
        (tmp_path / "cell.toml").write_text(cell.format(200 if change == "part" else 100))
        (tmp_path / "mine.toml").write_text(text.format(2 if change == "scenario" else 1))
        write_tone(wav, 150 if change == "recording" else 100)
        os.utime(wav, ns=(before.st_atime_ns, before.st_mtime_ns))
        if change == "code":
            monkeypatch.setattr(runner, "compute_code_digest", lambda: "another release")
        run_short_sweep({"mcu.clock_mhz": [160]}, tmp_path / "mine.toml", **options)
        assert len(executed_tables) == (1 if change == "nothing" else 2)

    def test_an_input_that_changes_midway_stops_the_sweep(self, tmp_path, write_tone):
        wav = write_tone(tmp_path / "in.wav")
        with pytest.raises(InputError, match=r"in\.wav changed"):
            run_short_sweep(recording=wav, progress=lambda done, _: done and write_tone(wav, duration_s=2))

    def test_user_files_are_preserved(self, tmp_path):
        (tmp_path / "report.html").write_text("mine")
        with pytest.raises(InputError, match=r"report\.html: not written by twin"):
            run_short_sweep(out=tmp_path)
        assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
        (tmp_path / "report.html").unlink()
        run_short_sweep(out=tmp_path)
        (tmp_path / "results.csv").write_text("edited")
        with pytest.warns(InputWarning, match=r"results\.csv\.edited"):
            run_short_sweep(out=tmp_path)
        run_short_sweep({"seed": [1]}, out=tmp_path)
        backups = {path.name: path.read_text()[:8] for path in tmp_path.glob("*.edited*")}
        assert backups == {"results.csv.edited": "edited"}

    @pytest.mark.parametrize("is_database", [False, True])
    def test_a_user_file_named_like_the_journal_is_an_error(self, tmp_path, is_database):
        path = tmp_path / "points.sqlite"
        if is_database:
            with closing(sqlite3.connect(path)) as connection:
                connection.execute("CREATE TABLE points (x, y)")
        else:
            path.write_text("mine" * 100)
        expected = path.read_bytes()
        with pytest.raises(InputError, match=r"points\.sqlite: not written by twin"):
            run_short_sweep(out=tmp_path)
        assert [file.read_bytes() for file in tmp_path.iterdir()] == [expected]

    def test_a_damaged_journal_gets_a_backup(self, tmp_path):
        run_short_sweep(out=tmp_path)
        path = tmp_path / "points.sqlite"
        path.write_bytes(truncated_content := path.read_bytes()[:5000])
        with pytest.warns(InputWarning, match="is damaged"):
            run_short_sweep(out=tmp_path)
        assert (tmp_path / "points.sqlite.edited").read_bytes() == truncated_content


def test_command_writes_a_table_plots_and_a_report_with_escaped_text(cli, tmp_path):
    names = "name==1+1,<b>$^$"
    arguments = ("--vary", "link.value_bytes=10:30:10", "--vary", names, "--duration", 0.3)
    outcome = cli("sweep", "bench-ble", *arguments, "--timing-only", "--out", "o")
    assert (outcome.status, outcome.out.split("\n")[0]) == (0, "6 of 6 points pass.")
    with (tmp_path / "o" / "results.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["link.value_bytes"] for row in rows] == ["10", "10", "20", "20", "30", "30"]
    assert (rows[0]["name"], rows[0]["quality.codec.snr_db"]) == ("'=1+1", "")
    assert (tmp_path / "o" / "plots" / "link.throughput_kbps.png").stat().st_size > 5000
    assert "&lt;b&gt;$^$" in (tmp_path / "o" / "report.html").read_text()


def test_a_misspelt_key_is_bad_input_and_writes_nothing(cli, tmp_path):
    outcome = cli("sweep", "stm32u5-lc3", "--vary", "link.intervall_ms=10,20", "--out", "o")
    assert outcome.status == 2
    assert "Did you mean 'interval_ms'" in outcome.err
    assert not list(tmp_path.iterdir())
