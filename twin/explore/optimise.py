"""Multi-objective optimisation, constrained by the requirements, which returns a Pareto front."""

import math
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from twin.core.arrays import F64
from twin.core.errors import InputError, import_optional
from twin.core.requirements import parse_condition
from twin.explore.charts import plot_pareto_front
from twin.explore.outcome import RESULTS_TABLE, Conclusion, SummaryTable
from twin.explore.point import Outcome
from twin.explore.rows import build_rows, to_cell
from twin.explore.runner import Changes, Runner, raise_if_all_errored
from twin.explore.study import Optimisation, Range
from twin.explore.values import is_number
from twin.report.page import format_value
from twin.report.verdict import VerdictLine, format_count

# The batch size is fixed, so that the search does not depend on the number of workers.
BATCH_SIZE = 8
MAX_COST = sys.float_info.max**0.125  # The sampler multiplies objectives, and the product must not overflow.
_MAX_PROPOSALS_PER_TRIAL = 5


def run_optimisation(study: Optimisation, runner: Runner, requirements: dict[str, str]) -> Conclusion:
    points, outcomes = _search_designs(study, runner, requirements)
    raise_if_all_errored(outcomes)
    for name in study.objectives:
        if all(outcome.get_score(name) is None for outcome in outcomes):
            raise InputError(f"{study.name}: objectives: no design has a numeric value for {name}.")
    baseline = runner.run([{}])[0]
    costs = np.array([_compute_costs(study, outcome) for outcome in outcomes])
    is_feasible = np.array([outcome.passed for outcome in outcomes]) & (costs < MAX_COST).all(axis=1)
    non_dominated = np.flatnonzero(is_feasible)[find_pareto_front(costs[is_feasible])].tolist()
    front_indices = [non_dominated[position] for position in remove_ties(costs[non_dominated], study.tie_pct / 100)]
    rows = build_rows(points, outcomes)
    digit_count = max(2, len(str(len(front_indices))))
    files = {f"front/{n:0{digit_count}}.toml": index for n, index in enumerate(front_indices, 1)}
    columns = [*study.objectives, *study.vary]
    front = [{"scenario": file, **{name: rows[index].get(name) for name in columns}} for file, index in files.items()]
    detail = f"{len(rows):,} designs were tried, and {is_feasible.sum():,} meet the requirements."
    if not front:
        unmet_counts = Counter(name for outcome in outcomes for name, is_met in outcome.checks.items() if not is_met)
        detail += "".join(f" {n:,} miss {name}." for name, n in unmet_counts.most_common(3))
        error_codes = Counter(code for outcome in outcomes for code in outcome.faults)
        detail += "".join(f" {n:,} fail with {code}." for code, n in error_codes.most_common(3))
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        detail += f" {len(errors):,} did not run; the first: {errors[0]}"
    notes = ["The front is the best of the designs tried. More trials may find better ones."]
    if tie_count := len(non_dominated) - len(front_indices):
        notes.append(
            f"{tie_count:,} more non-dominated designs are omitted as ties: "
            f"they gain less than tie_pct={study.tie_pct:g} % of the front's span."
        )
    headline = f"{format_count(len(front), 'design')} on the Pareto front"
    files_by_index, lines = {index: file for file, index in files.items()}, []
    for column, name in enumerate(study.objectives if front else ()):
        index = min([*front_indices, *non_dominated], key=costs[:, column].item)
        # The best design for an objective gets a scenario file even if it was omitted as a tie.
        file = files_by_index.setdefault(index, f"front/{len(files_by_index) + 1:0{digit_count}}.toml")
        best_value = format_value(rows[index].get(name))
        lines.append(VerdictLine(f"Best {name}", best_value, file + _describe_baseline(baseline, name)))
    front_cells = [[*map(to_cell, row.values())] for row in front]
    return Conclusion(
        VerdictLine("", headline if front else "No design meets the requirements", detail, not front),
        {RESULTS_TABLE: rows, "front": front},
        lines=lines,
        summary_tables=[SummaryTable("The front", ["scenario", *columns], front_cells)],
        notes=notes,
        scenarios={file: points[index] for index, file in files_by_index.items()},
        charts=lambda: plot_pareto_front(study.objectives, rows, front_indices, baseline),
    )


def _describe_baseline(baseline: Outcome, name: str) -> str:
    if (value := baseline.figures.get(name)) is None:
        return ""
    return f"; the starting design has {format_value(value)}" + ", and does not pass" * (not baseline.passed)


def find_pareto_front(costs: F64) -> list[int]:
    """Return the indices of the non-dominated rows of `costs` (lower is better), sorted by the first column.

    Of equal rows, only the first is included.
    """
    front: list[int] = []
    for index in np.lexsort(costs.T[::-1]).tolist():
        if not (costs[front] <= costs[index]).all(axis=1).any():
            front.append(index)
    return front


def remove_ties(front: F64, tolerance: float) -> list[int]:
    """Return the indices of the rows that improve on every better row by more than `tolerance` times a column's span.

    Otherwise a design with a microsecond less latency would stay on the front despite a third of the battery life.
    """
    if not (tolerance and front.size):
        return list(range(len(front)))
    finite_costs = np.ma.masked_where(np.abs(front) >= MAX_COST, front)
    spans = np.ma.filled(finite_costs.max(axis=0) - finite_costs.min(axis=0), 0)
    scaled_costs = front / np.where(spans > 0, spans, 1)
    retained_indices: list[int] = []
    for index in np.argsort(scaled_costs.sum(axis=1), kind="stable").tolist():
        if not (scaled_costs[retained_indices] <= scaled_costs[index] + tolerance).all(axis=1).any():
            retained_indices.append(index)
    return sorted(retained_indices)


def _search_designs(
    study: Optimisation, runner: Runner, requirements: dict[str, str]
) -> tuple[list[Changes], list[Outcome]]:
    """Return the distinct designs evaluated, and their outcomes. A repeated proposal does not count as a trial."""
    optuna = import_optional("optuna", "explore", "Optimisation")
    design_count = math.prod(values.count for values in study.vary.values())
    trial_count = runner.expected_count = min(study.trials, design_count)
    outcomes: dict[tuple[int, ...], Outcome] = {}

    def to_changes(indices: tuple[int, ...]) -> Changes:
        return {key: r.get_value(i) for (key, r), i in zip(study.vary.items(), indices, strict=True)}

    if trial_count == design_count:
        points = list(map(to_changes, np.ndindex(*(entry.count for entry in study.vary.values()))))
        return points, runner.run(points)
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        sampler = optuna.samplers.TPESampler(
            seed=study.seed, n_startup_trials=max(BATCH_SIZE, trial_count // 4), constant_liar=True
        )
        search = optuna.create_study(sampler=sampler, directions=["minimize"] * len(study.objectives))
        for _ in range(math.ceil(_MAX_PROPOSALS_PER_TRIAL * trial_count / BATCH_SIZE)):
            trials = [search.ask() for _ in range(min(BATCH_SIZE, trial_count - len(outcomes)))]
            proposals = [tuple(_suggest_index(t, *entry) for entry in study.vary.items()) for t in trials]
            new_proposals = [indices for indices in dict.fromkeys(proposals) if indices not in outcomes]
            outcomes.update(zip(new_proposals, runner.run(list(map(to_changes, new_proposals))), strict=True))
            for trial, indices in zip(trials, proposals, strict=True):
                trial.set_constraint("requirements", _compute_violation(outcomes[indices], requirements))
                search.tell(trial, _compute_costs(study, outcomes[indices]))
    finally:
        optuna.logging.set_verbosity(verbosity)
    return list(map(to_changes, outcomes)), list(outcomes.values())


def _suggest_index(trial: Any, key: str, values: Range) -> int:
    if values.log:
        return values.find_index(trial.suggest_float(key, 0, 1))
    if all(map(is_number, values.values or ())):
        return int(trial.suggest_int(key, 0, values.count - 1))
    return int(trial.suggest_categorical(key, range(values.count)))


def _compute_costs(study: Optimisation, outcome: Outcome) -> Sequence[float]:
    costs = []
    for name, direction in study.objectives.items():
        score = outcome.get_score(name)
        cost = MAX_COST if score is None else score if direction == "min" else -score
        costs.append(max(-MAX_COST, min(cost, MAX_COST)))
    return costs


def _compute_violation(outcome: Outcome, requirements: dict[str, str]) -> float:
    """Return the constraint violation that guides the sampler: 0 for a passing design, and larger for a worse one."""
    if outcome.error:
        return 2.0 * (1 + len(requirements))
    violation = 0.0 if outcome.passed else float(len(outcome.faults))
    for name in (name for name, is_met in outcome.checks.items() if not is_met):
        score = outcome.get_score(name)
        limit = parse_condition(requirements[name]).limit if name in requirements else None
        if isinstance(limit, float) and score is not None and math.isfinite(score):
            relative_error = abs(score - limit) / (abs(limit) or 1)
            violation += 1 + relative_error / (1 + relative_error)
        else:
            violation += 2
    return violation
