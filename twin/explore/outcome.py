"""The result types of sweeps and studies."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from twin.explore.rows import Rows
from twin.report.charts.base import Chart
from twin.report.verdict import VerdictLine
from twin.scenario import Scenario

FORMAT_VERSION = 1
RESULTS_TABLE = "results"


@dataclass(frozen=True)
class SummaryTable:
    """Selected columns of a table, for display. `rows` hold unformatted values."""

    title: str
    header: list[str]
    rows: list[list[Any]]
    is_collapsed: bool = False


@dataclass(frozen=True)
class Conclusion:
    """The displayable result. `scenarios` maps each output path to the overrides that define its design.

    `charts` is a callable, so that nothing is plotted if there is no output directory.
    """

    headline: VerdictLine
    tables: dict[str, Rows]
    lines: list[VerdictLine] = field(default_factory=list)
    summary_tables: list[SummaryTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    scenarios: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    charts: Callable[[], dict[str, Chart]] = dict


@dataclass(frozen=True)
class StudyResult:
    """The result of `run_study`.

    Each of `tables` is a list of rows, suitable for `pandas.DataFrame`; `results` has one row per point.
    `scenarios` holds the selected designs, keyed by the `scenario` column of their table.
    """

    name: str
    kind: str
    answer: str
    tables: dict[str, Rows] = field(repr=False)
    scenarios: dict[str, Scenario] = field(repr=False)

    def to_json(self) -> str:
        """Serialize the result without the `results` table, which is large and is written as CSV."""
        metadata = {"name": self.name, "kind": self.kind, "answer": self.answer}
        tables = {name: rows for name, rows in self.tables.items() if name != RESULTS_TABLE}
        document = {"format_version": FORMAT_VERSION, **metadata, "tables": tables}
        return json.dumps(document, indent=1, allow_nan=False, default=str) + "\n"
