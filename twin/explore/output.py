"""The files of a sweep or a study: tables, scenarios, plots and the report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from twin.core.documents import Table
from twin.core.files import list_entries, stage_outputs, validate_outputs, write_text
from twin.core.style import save_figure
from twin.core.toml_output import format_toml
from twin.explore.outcome import RESULTS_TABLE, Conclusion
from twin.explore.rows import write_rows
from twin.explore.runner import BaseScenario, Runner
from twin.report.page import Cell, Page, format_set_arguments


def validate_output_directory(runner: Runner, command: str, *extra_names: str) -> None:
    """Reject conflicts with the user's files before any point runs."""
    if runner.output_directory is not None:
        validate_outputs(runner.output_directory, (f"{RESULTS_TABLE}.csv", "report.html", *extra_names), command)


def write_outputs(runner: Runner, command: str, conclusion: Conclusion, page: Page, **texts: str) -> list[str]:
    """Write the files of `command` to the runner's output directory, if it has one, and return their names.

    `page` is an empty report with a title. `texts` maps the names of additional files to their content.
    """
    if runner.output_directory is None:
        return []
    with stage_outputs(runner.output_directory, command=command) as staging_directory:
        for name, rows in conclusion.tables.items():
            if rows:
                write_rows(staging_directory / f"{name}.csv", rows)
        for name, changes in conclusion.scenarios.items():
            table = build_design_table(runner.base, name, changes)
            comment = "Found by `twin explore`: " + " ".join(format_set_arguments(changes).splitlines())
            # Written without `extends`, so that the design does not change with its base scenario.
            write_text(staging_directory / name, format_toml(table, [comment]))
        for name, text in texts.items():
            write_text(staging_directory / name, text)
        _fill_report(page, conclusion, staging_directory)
        if runner.base.overrides:
            page.add_section("Set for every point")
            page.add_code(format_set_arguments(runner.base.overrides))
        page.write(staging_directory / "report.html")
        return list_entries(staging_directory)


def build_design_table(base: BaseScenario, file: str, changes: Mapping[str, Any]) -> Table:
    """Return the design's scenario table, named after `file`. The possibly stale description is replaced."""
    table = base.build_table(changes)
    base_name = str(table.get("name", "scenario"))[:100]
    metadata = {"name": f"{base_name}-{Path(file).stem[:99]}", "description": f"A variant of {base_name}"}
    return {**table, **metadata}


def _fill_report(page: Page, conclusion: Conclusion, directory: Path) -> None:
    headline = conclusion.headline
    page.add_banner(headline.answer, headline.detail, "bad" if headline.bad else "good")
    if conclusion.lines:
        page.add_cards(conclusion.lines)
    for note in conclusion.notes:
        page.add_note(note)
    page.add_section("Plots")
    for name, chart in conclusion.charts().items():
        save_figure(chart.figure, directory / "plots" / f"{name}.png")
        chart.figure.set_layout_engine("none")  # Saving computed the layout, which is half of the rendering time.
        page.add_figure(chart.figure, chart.title, chart.caption)
    page.add_section("Tables")
    for table in conclusion.summary_tables:
        rows = ([_format_cell(value) for value in row] for row in table.rows)
        page.add_table(table.header, rows, table.title, collapsed=table.is_collapsed)


def _format_cell(value: Any) -> Any:
    return Cell(value, "good" if value else "bad") if isinstance(value, bool) else value
