"""Tolerances, summary statistics and stale-page detection of the validation page."""

import math

import pytest

from validation import summary
from validation.row import Row
from validation.table import format_cells, format_table, list_stale_rows


def make_row(expected, actual, kind="calibration", title="current", unit="mA", **keys):
    return Row(title, "a paper", expected, actual, unit, kind, **keys)


@pytest.mark.parametrize(
    ("row", "should_pass"),
    [
        (make_row(100, 109, tolerance_pct=10), True),
        (make_row(100, 111, tolerance_pct=10), False),
        (make_row((1, 2), 2.4, tolerance=0.5), True),
        (make_row((1, math.inf), 0.9), False),
        (make_row(100, None, tolerance=1e9), False),
        (make_row(100, math.nan, tolerance=1e9), False),
    ],
)
def test_calibration_row_passes_only_within_its_tolerance(row, should_pass):
    assert row.is_miss is not should_pass


def test_prediction_row_shows_its_error_and_is_never_marked_as_a_miss():
    assert format_cells(make_row(8, 3, "prediction", note="why"))[-2:] == ["-62 %", "why"]
    assert format_cells(make_row(8, 3, miss_reason="why"))[-1] == "**Miss.** why"
    assert format_cells(make_row(8, 8, miss_reason="why"))[-1] == ""


def test_summary_error_statistics_count_only_predictions():
    rows = [
        make_row(10, 11, "prediction", range_90=(9, 13)),
        make_row(10, 7, "prediction", range_90=(6, 9)),
        make_row(10, 4, "prediction", range_90=(3, 11)),
        make_row(100, 102, "prediction", unit="cycles"),
        make_row(10, 10, range_90=(9, 11)),
        make_row(10, 100, "loose"),
    ]
    text = summary.format_overview(rows)
    assert "sound | 3 | 30 % | -60 % |" in text
    assert "| **All** | 4 | 20 % | -60 % |" in text
    assert "too low on 2 of them" in text
    assert "inside its 90 % range for 2 of 3" in text
    assert text.endswith("inside for 3 of 4.")


@pytest.mark.parametrize(
    ("rows", "expected_message"),
    [
        ([make_row(10, 1212, range_90=(900, 1500))], None),
        ([make_row(10, 1300, range_90=(900, 1500))], "gives 1,300 mA (900 to 1,500)"),
        ([make_row(10, 1200, range_90=(1000, 1500))], "the page has 1,200 mA (900 to 1,500)"),
        ([make_row(10, None)], "gives none"),
        ([], "no longer generated"),
        ([make_row(10, 1200, range_90=(900, 1500)), make_row(1, None, title="new")], "the page has nothing"),
    ],
)
def test_changed_added_and_removed_rows_are_reported_as_stale(rows, expected_message):
    differences = list_stale_rows(rows, format_table([make_row(10, 1200, range_90=(900, 1500))]))
    assert [expected_message in line for line in differences] == ([True] if expected_message else [])
