"""Registers the notebook renderers. They import the page code on first use, because it is slow to import."""

from twin.core.display import render_html
from twin.report.comparison import Comparison
from twin.report.verdict import build_headline, build_requirement_line, build_verdict, list_footnotes
from twin.result import Result


@render_html.register
def _render_result(result: Result) -> str:
    """Return a fragment with inline styles, in the notebook's own colours. It draws no chart."""
    from twin.report.page import render_template

    return render_template(
        "notebook.html",
        headline=build_headline(result),
        lines=[*build_verdict(result), *map(build_requirement_line, result.requirements)],
        findings=result.findings,
        footnotes=list_footnotes(result),
    )


@render_html.register
def _render_comparison(comparison: Comparison) -> str:
    from twin.report.comparison_page import build_comparison_tables, build_verdict_row, list_notes
    from twin.report.page import render_template

    return render_template(
        "notebook_comparison.html",
        names=comparison.results,
        verdicts=build_verdict_row(comparison),
        tables=[table for table in build_comparison_tables(comparison) if table.rows],
        remarks=list_notes(comparison),
    )
