"""Runs a study of any kind, and writes its outputs."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from twin.core.documents import iter_leaves
from twin.core.errors import InputError
from twin.core.files import protect_inputs
from twin.explore.limits import find_limits
from twin.explore.optimise import run_optimisation
from twin.explore.outcome import Conclusion, StudyResult
from twin.explore.output import build_design_table, validate_output_directory, write_outputs
from twin.explore.runner import BaseScenario, Progress, Runner
from twin.explore.study import AnyStudy, Limits, Optimisation, load_study
from twin.explore.tolerances import analyze_tolerances
from twin.report.differences import AUDIO_METRIC_PREFIXES
from twin.report.page import Page
from twin.result import validate_metric_name
from twin.scenario import compose_table, load

# A brown-out or a RAM overflow violates no requirement unless one names it, so without this default a search could
# converge on such a design.
_NO_ERRORS_REQUIREMENT = {"findings.errors": "== 0"}
_PROBE_COUNT = 64


@protect_inputs()
def run_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    recording: str | os.PathLike[str] | None = None,
    firmware: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> StudyResult:
    """Run an optimisation, limits or tolerances study.

    Args:
        study: A built-in study's name, a study file, or a dictionary of the same keys, in which `scenario` may be a
            loaded scenario.
        overrides: Values for every point, as for `load`.
        recording: An input audio file, as for `load`.
        firmware: A firmware file, as for `simulate`.
        jobs: The number of worker processes. Default: one per core.
        scheduler: The address of a Dask scheduler to use instead of local processes.
        out: A directory for the files of `twin explore`. Points already stored in it are reused.
        progress: Called with the number of completed points and the expected total.
    """
    loaded_study = load_study(study)
    base = build_base_scenario(loaded_study, overrides or {}, recording, firmware)
    with Runner(base, loaded_study.timing_only, jobs, scheduler, out, progress) as runner:
        return execute_study(loaded_study, runner)[0]


def build_base_scenario(
    study: AnyStudy,
    overrides: Mapping[str, Any],
    recording: str | os.PathLike[str] | None,
    firmware: str | os.PathLike[str] | None = None,
) -> BaseScenario:
    table = compose_table(study.scenario, recording=recording)
    requirements = table.get("requirements", {})
    needs_default = isinstance(requirements, dict) and "findings.errors" not in requirements
    defaults = _NO_ERRORS_REQUIREMENT if needs_default else {}
    table = compose_table(table, {"requirements": defaults | study.requirements})
    return BaseScenario(table, {**study.set, **overrides}, firmware)


def execute_study(study: AnyStudy, runner: Runner) -> tuple[StudyResult, Conclusion, list[str]]:
    """Run `study`, and return its result, its displayable conclusion and the written file names."""
    validate_output_directory(runner, "explore", "study.json")
    conclusion = _dispatch_study(study, runner)
    headline = conclusion.headline
    sentences = [f"{headline.answer}.", *(f"{line.topic}: {line.answer}." for line in conclusion.lines)]
    designs = conclusion.scenarios.items()
    scenarios = {name: load(build_design_table(runner.base, name, changes)) for name, changes in designs}
    result = StudyResult(study.name, study.kind, " ".join(sentences), conclusion.tables, scenarios)
    requirements = iter_leaves(runner.base.build_table({}).get("requirements", {}))
    conditions = "; ".join(f"{name} {condition}" for name, condition in requirements)
    conclusion = replace(conclusion, notes=[f"Requirements: {conditions}.", *conclusion.notes])
    page = Page(study.name, "Study report", study.description)
    written_names = write_outputs(runner, "explore", conclusion, page, **{"study.json": result.to_json()})
    return result, conclusion, written_names


def _dispatch_study(study: AnyStudy, runner: Runner) -> Conclusion:
    base = runner.base
    if isinstance(study, Optimisation):
        base.reject_overridden_keys(study.vary)
        # Each key advances by a different irrational stride, so the probes cover varied combinations.
        probes = [
            {
                key: values.get_value(values.find_index(probe_index * (key_index + 2) ** 0.49 % 1))
                for key_index, (key, values) in enumerate(study.vary.items())
            }
            for probe_index in range(_PROBE_COUNT)
        ]
        requirements = base.find_valid_scenario(probes).requirements
        _validate_metrics(study, [*study.objectives, *requirements])
        return run_optimisation(study, runner, requirements)
    requirements = base.build_scenario({}).requirements
    if isinstance(study, Limits):
        _validate_metrics(study, requirements)
        return find_limits(study, runner, requirements)
    _validate_metrics(study, [*study.figures, *requirements])
    return analyze_tolerances(study, runner)


def _validate_metrics(study: AnyStudy, names: Iterable[str]) -> None:
    for name in names:
        try:
            validate_metric_name(name)
        except InputError as error:
            raise InputError(f"{study.name}: {error}") from None
        if study.timing_only and name.startswith(AUDIO_METRIC_PREFIXES):
            raise InputError(f"{study.name}: {name} needs audio processing. Set timing_only = false.")
