"""Compare the settings, metrics, findings and requirements of several runs."""

import json
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from twin.assessment import simulate
from twin.core.display import render_html
from twin.core.errors import InputError
from twin.core.requirements import MetricValue
from twin.report.differences import find_differing_metrics, find_differing_settings, has_differences
from twin.report.verdict import build_headline, build_requirement_line
from twin.result import RESULT_FILE, Result, load_result
from twin.scenario import Scenario, list_presets, load

FORMAT_VERSION = 1
MAX_RUNS = 16

RunSource = Result | Scenario | str | os.PathLike[str]


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Each table maps a run's name to its column, so `pandas.DataFrame` accepts it.

    `settings`, `figures` and `findings` contain only the rows that differ. A finding's cell is its severity, and a
    requirement's cell is "met", "not met" or "unknown". A cell is None if the run has no such entry.
    """

    results: dict[str, Result] = field(repr=False)
    settings: dict[str, dict[str, Any]]
    figures: dict[str, dict[str, MetricValue]]
    findings: dict[str, dict[str, str | None]]
    requirements: dict[str, dict[str, str | None]]

    def _repr_html_(self) -> str | None:
        return render_html(self)

    def to_json(self) -> str:
        runs = {
            name: {"verdict": build_headline(result).answer, "passed": result.passed, "timing_only": result.timing_only}
            for name, result in self.results.items()
        }
        document = {
            "format_version": FORMAT_VERSION,
            "runs": runs,
            "settings": self.settings,
            "figures": self.figures,
            "findings": self.findings,
            "requirements": self.requirements,
        }
        return json.dumps(document, indent=1, allow_nan=False) + "\n"


def compare(
    *runs: RunSource,
    overrides: Mapping[str, Any] | None = None,
    recording: str | os.PathLike[str] | None = None,
    firmware: str | os.PathLike[str] | None = None,
    timing_only: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Comparison:
    """Compare two or more runs against the first.

    Args:
        runs: Each is a result, a `result.json` or its directory; or a scenario, preset or scenario file to simulate.
        overrides: Scenario keys and values, applied to every simulated run.
        recording: The input audio file of every simulated run.
        firmware: The firmware file of every simulated run.
        timing_only: Whether the simulated runs omit audio processing.
        progress: Called with the number of completed runs, including the fraction of the current one.
    """
    if not 2 <= len(runs) <= MAX_RUNS:
        raise InputError(
            f"A comparison takes 2 to {MAX_RUNS} runs, but got {len(runs)}. "
            "To vary the keys of one scenario, use a sweep."
        )
    loaded_runs = [_load_run(run, overrides, recording) for run in runs]
    if (overrides or recording or firmware) and all(isinstance(loaded_run, Result) for loaded_run in loaded_runs):
        raise InputError(
            "overrides, recording and firmware apply only to simulated runs, but all runs are saved results. "
            "Pass their scenarios instead."
        )
    results: list[Result] = []

    def report_progress(now_s: float) -> None:
        if progress and isinstance(current_run := loaded_runs[len(results)], Scenario):
            progress(len(results) + now_s / current_run.duration_s)

    for loaded_run in loaded_runs:
        if isinstance(loaded_run, Scenario):
            loaded_run = simulate(loaded_run, timing_only=timing_only, firmware=firmware, progress=report_progress)
        results.append(loaded_run)
    return _build_comparison(dict(zip(_make_unique_names(runs, results), results, strict=True)))


def _load_run(
    run: RunSource, overrides: Mapping[str, Any] | None, recording: str | os.PathLike[str] | None
) -> Result | Scenario:
    if isinstance(run, Result):
        return run
    if not isinstance(run, Scenario | str | os.PathLike):
        raise InputError(
            f"compare() cannot use a {type(run).__name__}. Pass results, scenarios or paths, "
            "each as a separate argument."
        )
    if isinstance(run, Scenario) or run in list_presets() or not _is_result_path(Path(run)):
        return load(run, overrides, recording=recording)
    return load_result(run)


def _is_result_path(path: Path) -> bool:
    # Unlike Path.is_dir, os.path.isdir does not raise on an invalid name.
    return path.suffix.lower() == ".json" or os.path.isdir(path)  # noqa: PTH112


def _make_unique_names(runs: Sequence[RunSource], results: Sequence[Result]) -> list[str]:
    """Return a unique name for each run: its scenario's name, disambiguated by its path and then by its position."""
    names = [result.scenario.name for result in results]
    name_counts = Counter(names)
    for index, run in enumerate(runs):
        if name_counts[names[index]] > 1 and not isinstance(run, Result | Scenario):
            path = Path(run)
            names[index] = (path.parent if path.name == RESULT_FILE else path).as_posix()
    if len(set(names)) < len(names):
        return [f"{position}: {name}" for position, name in enumerate(names, 1)]
    return names


def _build_comparison(results: dict[str, Result]) -> Comparison:
    def group_by_run(rows: Mapping[str, Sequence[Any]]) -> dict[str, dict[str, Any]]:
        return {name: {key: row[i] for key, row in rows.items()} for i, name in enumerate(results)}

    def align_columns(columns: Sequence[Mapping[str, str]]) -> dict[str, list[str | None]]:
        return {key: [source_column.get(key) for source_column in columns] for column in columns for key in column}

    runs = list(results.values())
    # Findings are sorted by severity, so in reverse order the most severe one of each code is written last.
    severities = align_columns([{finding.code: finding.severity for finding in reversed(run.findings)} for run in runs])
    findings = sorted(
        (row for row in severities.items() if has_differences(row[1])),
        key=lambda row: ("error" not in row[1], "warning" not in row[1], row[0]),
    )
    outcomes = [{line.answer: line.topic for line in map(build_requirement_line, run.requirements)} for run in runs]
    return Comparison(
        results,
        group_by_run(find_differing_settings([result.scenario for result in runs])),
        group_by_run(find_differing_metrics(runs)),
        group_by_run(dict(findings)),
        group_by_run(align_columns(outcomes)),
    )
