"""`python -m validation`: runs every comparison, and rewrites the generated parts of the docs."""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

from validation import (
    acoustics,
    analysis,
    codecs,
    devices,
    dsp,
    export,
    link,
    measured,
    power,
    preset_table,
    reference,
    sensor,
    summary,
)
from validation.pages import DOCS_DIRECTORY, format_markdown_table, read_section, write_section
from validation.row import Row
from validation.table import format_score_table, format_table, list_stale_rows

PAGE = "validation.md"
ROW_BUILDERS = (
    measured.build_rows,
    link.build_rows,
    export.build_rows,
    devices.build_rows,
    power.build_rows,
    acoustics.build_rows,
    sensor.build_rows,
)
DATASET_ROW_BUILDERS: tuple[Callable[[Path], list[Row]], ...] = (
    analysis.build_dataset_rows,
    acoustics.build_dataset_rows,
    dsp.build_dataset_rows,
    codecs.build_dataset_rows,
)
_DATA_DIRECTORY = Path(os.environ.get("TWIN_DATA", DOCS_DIRECTORY.parents[1] / "shared" / "data"))


def _group_by_kind(rows: list[Row], *kinds: str) -> dict[str, list[Row]]:
    return {kind: [row for row in rows if row.kind == kind] for kind in kinds}


def _group_by_section(rows: list[Row]) -> dict[str, list[Row]]:
    return _group_by_kind(rows, "prediction", "calibration", "loose")


def write_pages(rows: list[Row], dataset_rows: list[Row]) -> None:
    write_section(PAGE, "overview", summary.format_overview(rows))
    write_section("../README.md", "validation", summary.format_headline(rows))
    for kind, kind_rows in _group_by_section(rows).items():
        write_section(PAGE, kind, format_table(kind_rows))
    if dataset_rows:
        write_section("../README.md", "analysis", summary.format_analysis_scores(dataset_rows))
        for kind, kind_rows in _group_by_kind(dataset_rows, "score", "calibration", "loose").items():
            write_section(
                PAGE, f"recorded-{kind}", (format_score_table if kind == "score" else format_table)(kind_rows)
            )


def _check_pages() -> list[str]:
    rows = [row for build_rows in ROW_BUILDERS for row in build_rows()]
    typer.echo(summary.format_headline(rows))
    differences = [
        line
        for kind, kind_rows in _group_by_section(rows).items()
        for line in list_stale_rows(kind_rows, read_section(PAGE, kind))
    ]
    if differences:
        differences.append("If these changes are intended, run `python -m validation --quick`.")
    return _list_unexplained_misses(rows) + differences


def _update_pages(quick: bool) -> list[str]:
    dataset_builders = DATASET_ROW_BUILDERS if _DATA_DIRECTORY.is_dir() and not quick else ()
    if not quick and not dataset_builders:
        typer.echo(
            f"TWIN_DATA={_DATA_DIRECTORY} is not a directory, so the rows that need recordings are not updated.",
            err=True,
        )
    with ProcessPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        dataset_jobs = [pool.submit(build_rows, _DATA_DIRECTORY) for build_rows in dataset_builders]
        preset_job = None if quick else pool.submit(preset_table.build_table)
        jobs = [pool.submit(build_rows) for build_rows in ROW_BUILDERS]
        rows, dataset_rows = ([row for job in group for row in job.result()] for group in (jobs, dataset_jobs))
    write_pages(rows, dataset_rows)
    write_section("reference.md", "keys", reference.format_scenario_keys())
    write_section("reference.md", "figures", reference.format_result_metrics())
    if preset_job:
        write_section("devices.md", "devices", format_markdown_table(preset_job.result()))
    typer.echo(summary.format_headline(rows))
    return _list_unexplained_misses(rows + dataset_rows)


def _list_unexplained_misses(rows: list[Row]) -> list[str]:
    return [
        f"{row.title}: actual={row.actual} is outside the tolerance of expected={row.expected}. "
        "Fix the cause, or document it in the row's `miss_reason`."
        for row in rows
        if row.is_miss and not row.miss_reason
    ]


def main(
    check: Annotated[
        bool, typer.Option("--check", help="Write nothing; compare the rows that need no recordings with the page.")
    ] = False,
    quick: Annotated[
        bool, typer.Option("--quick", help="Skip the rows that need recordings, and the preset table.")
    ] = False,
) -> None:
    """Exit with status 1 if a row is out of tolerance with no documented reason, or the page is stale."""
    if problems := _check_pages() if check else _update_pages(quick):
        typer.echo("\n".join(problems), err=True)
        raise typer.Exit(1)


if __name__ == "__main__":
    typer.run(main)
