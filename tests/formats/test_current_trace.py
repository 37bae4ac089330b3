import json
import tracemalloc
import zipfile

import numpy as np
import pytest

from twin.core.errors import InputError, InputWarning
from twin.formats.current_trace import read_current_trace

# 2.5 mA, and 9 mA more for 3 ms in every 30: a mean of 3.4 mA.
MA = np.tile(np.r_[np.full(3, 11.5), np.full(27, 2.5)], 20)
MS = np.arange(len(MA))


def format_table(header, format_row, separator="\n"):
    return header + separator + separator.join(map(format_row, MS, MA, strict=True)) + separator


TABLES = {
    "ppk2": format_table("Timestamp(ms),Current(uA),D0-D7", lambda t, i: f"{t + 5000},{i * 1e3},0X-10000"),
    "waveform": format_table("# time,JS220-1.i,JS220-1.v", lambda t, i: f"{t / 1e3:e},{i / 1e3:e},3.7"),
    "statistics": format_table(
        "#time,current,voltage,power,charge,energy", lambda t, i: f"20260102T030405.{t:03}Z,{i / 1e3},3.7,0,0,0"
    ),
    "Main current - Arc": format_table('"Timestamp","Value"', lambda t, i: f"{t / 1e3},{i / 1e3}"),
    "otii": format_table(
        '"Wall-clock time (UTC)","Arc ADC Current (A)","Arc Main Current (A)"',
        lambda t, i: f'"2026-01-02T03:04:05.{t:03}000Z","0","{i / 1e3}"',
    ),
    "spreadsheet": format_table(
        "Board B\nZeit [µs];Strom [mA]", lambda t, i: f"{t * 1000};{i}".replace(".", ","), "\r\n"
    ),
    "units below": format_table("Time\tCurrent\nms\tnA", lambda t, i: f"{t}\t{i * 1e6}"),
    "spaces": format_table("# time (s) current (Amps)", lambda t, i: f" {t / 1e3}  {i / 1e3}"),
    "snake": format_table("current_max_ma,current_ma,time_ms", lambda t, i: f"99,{i},{t}"),
    "thousands": format_table("t (us),I (uA)", lambda t, i: f'"{t * 1000:,}","{i * 1e3:,.3f}"'),
    "quoted commas": format_table("t (ms),I (mA)", lambda t, i: f'{t},"{i}"'.replace(".", ",")),
    "points of thousands": format_table("t (ms);I (uA)", lambda t, i: f"{t};{i:.3f},0"),
    "parted prefix": format_table("Timestamp(M S),Current(U A)", lambda t, i: f"{t},{i * 1e3},"),
    "spelt prefix": format_table("time_milli_seconds,Current (micro amps)", lambda t, i: f"{t},{i * 1e3}"),
}


def read_trace(tmp_path, text, name="trace", encoding="utf-8", **options):
    (path := tmp_path / f"{name}.csv").write_bytes(text.encode(encoding))
    return read_current_trace(path, **options)


def write_ppk2(path, current_ma, rate_hz, version=2):
    rows = np.zeros(len(current_ma), [("ua", "<f4"), ("pins", ">u2")])
    rows["ua"], rows["pins"] = 1000 * current_ma, 0x5555
    metadata = {"metadata": {"samplesPerSecond": rate_hz}, "formatVersion": version}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("session.raw", rows.tobytes())
        archive.writestr("metadata.json", json.dumps(metadata))
    return path


@pytest.mark.parametrize("name", TABLES)
def test_each_layout_gives_the_same_samples(tmp_path, name):
    trace = read_trace(tmp_path, TABLES[name], name)
    assert (trace.compute_mean_ma(), trace.duration_s, trace.rate_hz) == pytest.approx((3.4, 0.6, 1000))
    np.testing.assert_allclose(trace.excerpts[0].current_ma, MA, rtol=1e-6)
    assert trace.voltage_v == (pytest.approx(3.7) if name in ("waveform", "statistics") else None)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_micro_sign_is_read_in_every_encoding(tmp_path, encoding):
    trace = read_trace(tmp_path, TABLES["spreadsheet"], encoding=encoding)
    assert trace.duration_s == pytest.approx(0.6)


def test_the_voltage_file_of_an_otii_directory_is_read(tmp_path):
    read_trace(tmp_path, TABLES["Main current - Arc"], "Main current - Arc")
    (tmp_path / "Main voltage - Arc.csv").write_text('"Timestamp","Value"\n0,3.3\n1,3.3\n')
    assert read_current_trace(tmp_path).voltage_v == 3.3


def test_lost_samples_are_excluded_from_the_mean(tmp_path):
    lines = TABLES["ppk2"].splitlines()
    trace = read_trace(tmp_path, "\n".join(lines[:32] + lines[332:]))
    assert (trace.compute_mean_ma(), trace.lost_s) == pytest.approx((3.4, 0.3))


def test_a_row_for_each_change_of_level_holds_until_the_next(tmp_path):
    rows = "".join(f"{30 * n},11.5\n{30 * n + 3},2.5\n" for n in range(20))
    assert read_trace(tmp_path, f"t (ms),I (mA)\n{rows}600,0").compute_mean_ma() == pytest.approx(3.4)


def test_samples_with_equal_timestamps_are_all_used(tmp_path):
    trace = read_trace(tmp_path, format_table("t (s),I (mA)", lambda t, i: f"{t // 10 / 100},{i}"))
    np.testing.assert_allclose(trace.excerpts[0].current_ma, MA)


def test_reversed_polarity_and_a_truncated_row_are_repaired_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="negative"):
        assert read_trace(tmp_path, "t_ms,i_ma\n0,-2\n1,-4").compute_mean_ma() == pytest.approx(3)
    with pytest.warns(InputWarning, match="line 602"):
        assert read_trace(tmp_path, TABLES["ppk2"] + "56").compute_mean_ma() == pytest.approx(3.4)


def test_a_table_without_time_needs_its_rate(tmp_path):
    text = format_table("Current(uA)", lambda _, i: f"{i * 1e3}")
    with pytest.raises(InputError, match="--rate"):
        read_trace(tmp_path, text)
    assert read_trace(tmp_path, text, rate_hz=100).duration_s == pytest.approx(6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("0,1\n1,2\n", "no header"),
        ("time (s),current\n0,1\n1,2\n", "with a unit"),
        ("time,current (mA)\n0,1\n1,2\n", "time without a unit"),
        ('"Timestamp","Value"\n0,1\n1,2\n', "Otii"),
        ("t_s,i_ma\n0,1\n", "under two samples"),
        ("t_s,i_ma\n0,1\n1,1\n0,1\n", "goes back"),
        ("t_s,i_ma\n0,1\n1,1\n2,1\n1e300,1\n", "jumps"),
        ("t_s,i_ma\n0,1\n1,x\n2,y\n3,1\n", "line 3"),
        ("t_s,Current (?A)\n0,1\n1,2\n", "with a unit"),
        ("t_s,Current (10 mA)\n0,1\n1,2\n", "with a unit"),
        ("t_s,i_ua\n0,11,561.2\n1,2,482.9\n", "header's columns, the first on line 2"),
        ("t_s\ti_ua\n0\t11,561\n1\t982\n", "'11,561' has a decimal mark or a thousands separator"),
        ("\x01\x02\x03" * 99, "export the trace as CSV"),
        ("PK\x03\x04 torn", "damaged"),
    ],
)
def test_an_invalid_trace_is_rejected_with_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path, text)


def test_a_ppk2_archive_of_another_version_is_rejected(tmp_path):
    with pytest.raises(InputError, match="version 2"):
        read_current_trace(write_ppk2(tmp_path / "a.ppk2", MA, 1000, version=3))


def test_memory_is_constant_and_excerpts_span_a_long_trace(tmp_path):
    peaks = []
    for repeats in (2000, 8000):
        path, fractions = write_ppk2(tmp_path / "a.ppk2", np.tile(MA, repeats), 20_000), []
        tracemalloc.start()
        trace = read_current_trace(path, progress=fractions.append)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.15 * peaks[0]
    assert (trace.compute_mean_ma(), trace.duration_s, fractions[-1]) == pytest.approx((3.4, 240, 1))
    last_excerpt = trace.excerpts[-1]
    assert last_excerpt.start_s > 180
    expected = np.roll(MA, -round(last_excerpt.start_s / last_excerpt.step_s))
    np.testing.assert_allclose(last_excerpt.current_ma[: len(MA)], expected, rtol=1e-4)


@pytest.mark.oracle
def test_a_file_written_by_pyjls_is_read(tmp_path):
    pyjls = pytest.importorskip("pyjls")
    with pyjls.Writer(str(tmp_path / "a.jls")) as writer:
        writer.source_def(source_id=1, name="JS220")
        for n, (unit, samples) in enumerate((("V", 0 * MA + 3.7), ("A", MA / 1000)), 1):
            writer.signal_def(signal_id=n, source_id=1, sample_rate=1000, name=unit, units=unit)
            writer.fsr_f32(n, 0, samples.astype(np.float32))
    trace = read_current_trace(tmp_path / "a.jls")
    assert (trace.compute_mean_ma(), trace.voltage_v, trace.duration_s) == pytest.approx((3.4, 3.7, 0.6))
