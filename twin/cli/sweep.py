"""`twin sweep` and `twin explore`."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from twin.cli.console import create_console, print_rows, print_verdict_lines, show_progress_bar
from twin.cli.options import (
    DurationOption,
    FirmwareOption,
    InputOption,
    JsonOption,
    ScenarioArgument,
    SetOption,
    TimingOnlyOption,
    get_default_directory,
    parse_assignments,
)

if TYPE_CHECKING:
    from twin.explore.outcome import Conclusion, SummaryTable
    from twin.explore.runner import BaseScenario, Runner

JobsOption = Annotated[int | None, typer.Option("--jobs", metavar="N", help="Worker processes. Default: one per core.")]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]
OutOption = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Output directory. Points stored in it are reused.")
]

_MAX_ROWS = 24
_HEADER_WIDTH = 11
_INTERRUPTED_STATUS = 130


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C", help="Values of a key: a list, START:STOP:STEP or START:STOP:xFACTOR. Repeat it."
        ),
    ] = None,
    assignments: SetOption = None,
    recording: InputOption = None,
    firmware: FirmwareOption = None,
    duration: DurationOption = None,
    timing_only: TimingOnlyOption = False,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
) -> None:
    """Run every combination of values, and write results.csv, plots and a report."""
    from twin.explore.grid import run_sweep
    from twin.explore.runner import BaseScenario
    from twin.explore.values import parse_vary

    grid, overrides = parse_vary(vary or []), parse_assignments(assignments, {"duration_s": duration})
    base_scenario = BaseScenario.from_source(scenario, overrides, recording, firmware)
    output_directory = out or get_default_directory(f"{base_scenario.table['name']}-sweep")
    with _open_runner(base_scenario, timing_only, jobs, scheduler, output_directory) as runner:
        conclusion, written_names = run_sweep(runner, grid)
    _print_conclusion(conclusion, output_directory, written_names)


def explore(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A worked study (see `twin list`) or a TOML file.")],
    assignments: SetOption = None,
    recording: InputOption = None,
    firmware: FirmwareOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Optimise a design, find its limits, or study its tolerances and sensitivity."""
    from twin.explore.run import build_base_scenario, execute_study
    from twin.explore.study import load_study

    loaded_study = load_study(study)
    base_scenario = build_base_scenario(loaded_study, parse_assignments(assignments), recording, firmware)
    output_directory = out or get_default_directory(loaded_study.name)
    with _open_runner(base_scenario, loaded_study.timing_only, jobs, scheduler, output_directory) as runner:
        study_result, conclusion, written_names = execute_study(loaded_study, runner)
    if as_json:
        print(study_result.to_json(), end="")
    else:
        _print_conclusion(conclusion, output_directory, written_names)


@contextmanager
def _open_runner(
    base: BaseScenario, timing_only: bool, jobs: int | None, scheduler: str | None, output_directory: Path
) -> Iterator[Runner]:
    """Yield a runner with a progress bar. On exit, print how many points were reused, or how to resume after Ctrl-C."""
    from twin.explore.runner import Runner

    runner = Runner(
        base, timing_only, jobs, scheduler, output_directory, lambda count, total: advance(count / (total or 1))
    )
    try:
        with show_progress_bar("Running points", 1) as advance, runner:
            yield runner
    except KeyboardInterrupt:
        message = f"Stopped after {runner.completed_count:,} points. Run the same command to resume."
        print(message, file=sys.stderr)
        raise typer.Exit(_INTERRUPTED_STATUS) from None
    if runner.reused_count:
        print(f"Reused {runner.reused_count:,} points from {output_directory}.", file=sys.stderr)


def _print_conclusion(conclusion: Conclusion, output_directory: Path, written_names: list[str]) -> None:
    console, headline = create_console(), conclusion.headline
    styled_headline = (f"{headline.answer}.", "bold red" if headline.bad else "bold green")
    console.print(Text.assemble(styled_headline, f" {headline.detail}".rstrip()))
    if conclusion.lines:
        print()
        print_verdict_lines(conclusion.lines)
    for table in conclusion.summary_tables:
        if table.rows and not table.is_collapsed:
            _print_summary_table(table, console.width)
    print()
    if conclusion.notes:
        console.print(Text(" ".join(conclusion.notes), "dim"))
    print(f"Wrote to {output_directory}: {', '.join(written_names)}")


def _wrap_header(name: str) -> str:
    """Wrap `name` after dots and underscores, to keep its column narrow."""
    lines = [""]
    for word in re.split(r"(?<=[._])", name):
        if lines[-1] and len(lines[-1] + word) > _HEADER_WIDTH:
            lines.append("")
        lines[-1] += word
    return "\n".join(lines)


def _print_summary_table(table: SummaryTable, width: int) -> None:
    """Print the first `_MAX_ROWS` rows, and the columns that fit in `width`. The output files are complete."""
    from twin.report.page import format_value

    header = list(map(_wrap_header, table.header))
    rows = [list(map(format_value, row)) for row in table.rows[:_MAX_ROWS]]
    widths = [2 + max(map(len, "\n".join(cells).split("\n"))) for cells in zip(header, *rows, strict=True)]
    column_count = max(2, sum(right_edge <= width for right_edge in accumulate(widths)))
    print(f"\n{table.title}")
    print_rows([[Text(name, "bold") for name in header[:column_count]], *(row[:column_count] for row in rows)])
    omitted_counts = {"rows": len(table.rows) - len(rows), "columns": len(header) - column_count}
    if truncated_axes := [name for name, count in omitted_counts.items() if count > 0]:
        print(f"  The report has more {' and '.join(truncated_axes)}.")
