"""`twin compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table
from rich.text import Text

from twin.cli.console import create_console, print_trimmed, replace_control_characters, show_progress_bar
from twin.cli.options import (
    DurationOption,
    FirmwareOption,
    InputOption,
    JsonOption,
    SetOption,
    TimingOnlyOption,
    get_default_directory,
    parse_assignments,
)
from twin.core.files import register_input, stage_outputs, validate_outputs, write_text

if TYPE_CHECKING:
    from twin.report.comparison import Comparison

_MIN_COLUMN_WIDTH = 12
_STYLES = {"good": "green", "warn": "yellow", "bad": "bold red", "": ""}


def compare(
    runs: Annotated[
        list[str],
        typer.Argument(
            metavar="A B...", help="Presets, scenario files, result.json files or their directories. A is the baseline."
        ),
    ],
    recording: InputOption = None,
    firmware: FirmwareOption = None,
    duration: DurationOption = None,
    assignments: SetOption = None,
    timing_only: TimingOnlyOption = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Output directory. Default: twin-out/comparison.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Put scenarios or saved results side by side. Options apply to every scenario."""
    from twin.report import comparison
    from twin.report.run import write_report

    overrides = parse_assignments(assignments, {"duration_s": duration})
    output_directory = out or get_default_directory("comparison")
    if recording:
        register_input(recording)
    validate_outputs(output_directory, ("comparison.json", "comparison.html"))
    with show_progress_bar("Simulating", len(runs)) as progress:
        result = comparison.compare(
            *runs,
            overrides=overrides,
            recording=recording,
            firmware=firmware,
            timing_only=timing_only,
            progress=progress,
        )
    with stage_outputs(output_directory, command="compare") as staging_directory:
        write_text(staging_directory / "comparison.json", result.to_json())
        write_report(result, staging_directory / "comparison.html")
    if as_json:
        print(result.to_json(), end="")
    else:
        _print_comparison(result)
        print(f"Wrote to {output_directory}: comparison.html, comparison.json")


def _print_comparison(comparison: Comparison) -> None:
    from twin.report.comparison_page import build_comparison_tables, build_verdict_row, list_notes
    from twin.report.page import Cell, format_value

    def format_cell(cell: Cell, indent: str = "") -> Text:
        value, note = replace_control_characters(format_value(cell.value)), f" ({cell.note})" if cell.note else ""
        return Text.assemble(indent, (value, _STYLES[cell.tone]), (note, "dim"))

    rows = [
        [Text(replace_control_characters(name), "bold") for name in ("", *comparison.results)],
        [format_cell(cell) for cell in build_verdict_row(comparison)],
    ]
    for section in build_comparison_tables(comparison):
        if section.rows or section.empty_text:
            rows += [[Text()], [Text(section.title, "bold")]]
            rows += [[format_cell(key, "  "), *map(format_cell, cells)] for key, *cells in section.rows]
            if section.collapsed_rows:
                rows.append([Text(f"  and {len(section.collapsed_rows)} more, in the report", "dim")])
            elif not section.rows:
                rows.append([Text(f"  {section.empty_text}")])
    grid, console = Table.grid(padding=(0, 2)), create_console()
    grid.add_column(no_wrap=True)  # Keys are not wrapped, so that they can be copied and searched for.
    for _ in comparison.results:
        grid.add_column(overflow="fold")
    for row in rows:
        grid.add_row(*row)
    keys_width = max(row[0].cell_len for row in rows)
    console.width = max(console.width, keys_width + _MIN_COLUMN_WIDTH * len(comparison.results))
    print_trimmed(console, grid, Text(), Text(replace_control_characters(" ".join(list_notes(comparison))), "dim"))
