"""Finds the lowest or highest value of a key that still meets the requirements."""

import re
from dataclasses import dataclass, field
from typing import Any

from twin.core.errors import InputError
from twin.explore.charts import plot_limit
from twin.explore.outcome import RESULTS_TABLE, Conclusion, SummaryTable
from twin.explore.point import Outcome
from twin.explore.rows import build_rows, to_cell
from twin.explore.runner import BaseScenario, Runner, raise_if_all_errored
from twin.explore.study import Limits, Range
from twin.report.page import format_setting, format_value
from twin.report.verdict import VerdictLine

SCAN_POINT_COUNT = 13
_SPLIT_COUNT = 2  # Values evaluated per iteration between the last failing and the first passing index.


@dataclass
class LimitSearch:
    """Scans the whole range coarsely, then subdivides the interval before the first passing value."""

    key: str
    direction: str
    values: Range
    outcomes: dict[int, Outcome] = field(default_factory=dict)

    def _sort_indices(self) -> list[int]:
        return sorted(self.outcomes, reverse=self.direction == "highest")

    def list_trials(self) -> list[tuple[Any, Outcome]]:
        """Return each evaluated value and its outcome, in the order of the range."""
        return [(self.values.get_value(index), self.outcomes[index]) for index in sorted(self.outcomes)]

    def find_boundary(self) -> tuple[int | None, int | None]:
        """Return the last failing index before the first passing one, and that passing index. Either can be None."""
        failing_index = None
        for index in self._sort_indices():
            if self.outcomes[index].passed:
                return failing_index, index
            failing_index = index
        return failing_index, None

    def select_next_indices(self) -> list[int]:
        if not self.outcomes:
            return sorted({self.values.find_index(step / (SCAN_POINT_COUNT - 1)) for step in range(SCAN_POINT_COUNT)})
        failing, passing = self.find_boundary()
        if failing is None or passing is None:
            return []
        split_indices = (failing + (passing - failing) * n // (_SPLIT_COUNT + 1) for n in range(1, _SPLIT_COUNT + 1))
        return sorted(set(split_indices) - self.outcomes.keys())

    def to_row(self) -> dict[str, Any]:
        failing_index, passing_index = self.find_boundary()
        sorted_indices = self._sort_indices()
        remaining_indices = [] if passing_index is None else sorted_indices[sorted_indices.index(passing_index) :]
        next_failing = next((index for index in remaining_indices if not self.outcomes[index].passed), None)
        name = re.sub(r"[^\w.-]", "_", self.key)

        def get_value(index: int | None) -> Any:
            return None if index is None else self.values.get_value(index)

        return {
            "key": self.key,
            "seeks": self.direction,
            "limit": get_value(passing_index),
            "fails_at": get_value(failing_index),
            "because": None if failing_index is None else _describe_failure(self.outcomes[failing_index]),
            "fails_again_at": get_value(next_failing),
            "scenario": None if passing_index is None else f"limits/{self.direction}-{name}.toml",
        }


def _describe_failure(outcome: Outcome) -> str:
    """Return the error, or else the values of the unmet metrics and the error codes."""
    unmet_names = (name for name, is_met in outcome.checks.items() if not is_met and name != "findings.errors")
    metrics = {name: outcome.get_metric(name) for name in unmet_names}
    descriptions = [f"{n} is {'not computed' if v is None else format_value(v)}" for n, v in metrics.items()]
    return outcome.error or ", ".join([*descriptions, *outcome.faults])


def _reject_invalid_gaps(study: Limits, search: LimitSearch, base: BaseScenario) -> None:
    """Reject an invalid value between valid ones, such as one off the key's grid, which would give a false limit."""
    errors_by_index: dict[int, InputError] = {}
    indices = sorted({*search.outcomes, *search.select_next_indices()})
    for index in indices:
        try:
            base.build_scenario({search.key: search.values.get_value(index)})
        except InputError as error:
            errors_by_index[index] = error
    valid_indices = [index for index in indices if index not in errors_by_index]
    if not valid_indices:
        raise errors_by_index[indices[0]]
    for index, validation_error in errors_by_index.items():
        if valid_indices[0] < index < valid_indices[-1]:
            raise InputError(
                f"{study.name}: {search.direction}: {search.key}: {format_setting(search.values.get_value(index))}"
                f" is invalid between valid values. Specify a step or a list that excludes it. {validation_error}"
            )


def find_limits(study: Limits, runner: Runner, requirements: dict[str, str]) -> Conclusion:
    searches = [
        LimitSearch(key, direction, values)
        for direction, keys in (("lowest", study.lowest), ("highest", study.highest))
        for key, values in keys.items()
    ]
    runner.expected_count = len(searches) * (SCAN_POINT_COUNT + 2 * _SPLIT_COUNT)
    while batch := [(search, index) for search in searches for index in search.select_next_indices()]:
        for search in searches:
            _reject_invalid_gaps(study, search, runner.base)
        outcomes = runner.run([{search.key: search.values.get_value(i)} for search, i in batch])
        for (search, index), outcome in zip(batch, outcomes, strict=True):
            search.outcomes[index] = outcome
    trials = [(search.key, value, outcome) for search in searches for value, outcome in search.list_trials()]
    points, outcomes = [{key: value} for key, value, _ in trials], [outcome for *_, outcome in trials]
    raise_if_all_errored(outcomes)
    limits, baseline_values = [search.to_row() for search in searches], runner.base.get_baseline_values()
    limit_count = sum(row["scenario"] is not None for row in limits)
    detail = "Each key is varied alone, so the limits may not hold in combination."
    header = ["key", "value", "passed", "why not"]
    trial_rows = [
        [key, to_cell(value), outcome.passed, "" if outcome.passed else _describe_failure(outcome)]
        for key, value, outcome in trials
    ]
    return Conclusion(
        VerdictLine("", f"{limit_count} of {len(limits)} limits found", detail, limit_count < len(limits)),
        {RESULTS_TABLE: build_rows(points, outcomes), "limits": limits},
        lines=list(map(_format_limit, limits)),
        summary_tables=[SummaryTable("The values tried", header, trial_rows, is_collapsed=True)],
        notes=["A limit has no margin, and holds for this duration and seed."],
        scenarios={r["scenario"]: {r["key"]: r["limit"]} for r in limits if r["scenario"]},
        charts=lambda: {
            f"limit-{number}": plot_limit(row, search.list_trials(), search.values.log, requirements, baseline_values)
            for number, (row, search) in enumerate(zip(limits, searches, strict=True), 1)
        },
    )


def _format_limit(row: dict[str, Any]) -> VerdictLine:
    topic = f"{row['seeks'].capitalize()} {row['key']}"
    failure = f"{format_setting(row['fails_at'])} fails: {row['because']}"
    if row["scenario"] is None:
        return VerdictLine(topic, "none passes", failure, bad=True)
    detail = failure if row["because"] else "the end of the range; widen it to find the limit"
    if row["fails_again_at"] is not None:
        detail += f"; {format_setting(row['fails_again_at'])} fails again"
    return VerdictLine(topic, format_setting(row["limit"]), detail)
