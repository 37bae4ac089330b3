"""Summary statistics for the validation page and the README."""

from collections.abc import Sequence
from statistics import median

from validation.analysis import SEGMENTATION_TITLE
from validation.held_out_scores import ACCURACY_TITLE
from validation.pages import format_markdown_table
from validation.row import Row
from validation.table import format_percent

# Keyed by the rows' unit. A prediction of a new quantity needs a name here.
_QUANTITIES = {
    "mA": "Mean current of a device that captures sound",
    "µA": "Mean current of an advertising radio",
    "µJ": "Energy of an advertising event",
    "kbit/s": "Bluetooth LE throughput",
    "cycles": "Cycles of a filter",
}


def _filter_by_kind(rows: Sequence[Row], kind: str) -> list[Row]:
    return [row for row in rows if row.kind == kind]


def _summarize_errors(rows: Sequence[Row]) -> tuple[str, str, str]:
    """Return the row count, the median absolute error and the worst error, as text."""
    errors_pct = [row.error_pct for row in rows]
    median_pct = median(map(abs, errors_pct))
    return str(len(rows)), f"{median_pct:.0f} %", format_percent(max(errors_pct, key=abs))


def _format_interval_coverage(rows: Sequence[Row]) -> str:
    inside = [low <= row.nearest_expected <= high for row in rows if row.range_90 for low, high in [row.range_90]]
    return f"{sum(inside)} of {len(inside)}"


def _summarize_currents(rows: Sequence[Row]) -> str:
    current_rows = [row for row in _filter_by_kind(rows, "prediction") if row.range_90]
    count, median_error, worst_error = _summarize_errors(current_rows)
    underestimate_count = sum(row.error < 0 for row in current_rows)
    return (
        f"On {count} devices' mean currents that it was not fitted to, the twin's median error is "
        f"{median_error} and its worst {worst_error}. It is too low on {underestimate_count} of them, "
        "which makes battery life too long. "
        f"The measured current is inside its 90 % range for {_format_interval_coverage(current_rows)}."
    )


def format_overview(rows: Sequence[Row]) -> str:
    predictions = _filter_by_kind(rows, "prediction")
    groups: dict[str, list[Row]] = {}
    for row in predictions:
        groups.setdefault(_QUANTITIES[row.unit], []).append(row)
    lines = [[name, *_summarize_errors(group)] for name, group in (groups | {"**All**": predictions}).items()]
    return (
        f"{format_markdown_table([('Predicted', 'Count', 'Median error', 'Worst'), *lines])}\n\n"
        f"{_summarize_currents(rows)} Including the devices that the parts were fitted to, "
        f"it is inside for {_format_interval_coverage(rows)}."
    )


def format_headline(rows: Sequence[Row]) -> str:
    predictions = _filter_by_kind(rows, "prediction")
    count, median_error, worst_error = _summarize_errors(predictions)
    cycles = " and ".join(format_percent(row.error_pct) for row in predictions if row.unit == "cycles")
    return (
        f"Against hardware there are {count} blind predictions, with a median error of {median_error} "
        f"and a worst of {worst_error}. {_summarize_currents(rows)} That leaves out four to which it was "
        "later fitted; on the first seven that it ran, the error was typically 40 %. "
        f"The cycles of two filters are off by {cycles}."
    )


def format_analysis_scores(rows: Sequence[Row]) -> str:
    (f1,) = (row.actual for row in rows if row.title == SEGMENTATION_TITLE)
    accuracies = ", ".join(
        f"{row.actual:.2f} on {row.title.rpartition(' of ')[2]}" for row in rows if row.title.startswith(ACCURACY_TITLE)
    )
    return (
        f"On unseen subjects, S1 and S2 are found with an F1 of {f1:.2f} (CirCor). The balanced "
        f"accuracy of normal against abnormal is {accuracies}, with `unknown` counted as wrong."
    )
