"""Outcomes as a table: a list of dictionaries that all have the same keys."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from twin.explore.point import Outcome
from twin.formats.tables import write_csv
from twin.result import iter_metric_names

Rows = list[dict[str, Any]]


def build_rows(points: Sequence[Mapping[str, Any]], outcomes: Sequence[Outcome]) -> Rows:
    """Return one row per point, with columns: varied keys, `passed`, `error`, metrics, requirements, finding codes."""
    metric_names = _list_metric_columns(outcomes)
    checks = _merge_keys(outcome.checks for outcome in outcomes)
    codes = [f"findings.{code}" for code in sorted(_merge_keys(outcome.findings for outcome in outcomes))]
    varied_keys, rows = _merge_keys(points), []
    for point, outcome in zip(points, outcomes, strict=True):
        inputs = {key: point.get(key) for key in varied_keys}
        outputs = {
            "passed": outcome.passed,
            "error": outcome.error,
            **{name: outcome.get_metric(name) for name in metric_names},
            **{f"requirements.{name}": outcome.checks.get(name) for name in checks},
            **{name: outcome.get_metric(name) for name in codes},
        }
        rows.append(inputs | outputs | inputs)
    return rows


def _merge_keys(tables: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for table in tables for name in table))


def _list_metric_columns(outcomes: Sequence[Outcome]) -> list[str]:
    """Return the metric names in the field order of `Result`. A group that is entirely null gets no column."""
    field_indices = {name.partition("*")[0]: index for index, name in enumerate(iter_metric_names())}
    column_indices = {}
    for name in _merge_keys(outcome.figures for outcome in outcomes):
        prefixes = [prefix for prefix in field_indices if prefix.endswith(".") and name.startswith(prefix)]
        if name in field_indices or prefixes:
            column_indices[name] = field_indices[name if name in field_indices else prefixes[-1]]
    column_indices.pop("timing_only", None)
    return sorted(column_indices, key=column_indices.__getitem__)


def to_cell(value: Any) -> Any:
    """Serialize a list, tuple or dictionary as JSON, and return any other value unchanged."""
    return json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else value


def write_rows(path: Path, rows: Rows) -> None:
    write_csv(path, rows[0], (map(to_cell, row.values()) for row in rows))
