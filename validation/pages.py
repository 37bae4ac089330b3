"""Reads and writes the generated sections of the docs, between `<!-- generated: NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS_DIRECTORY = Path(__file__).parents[1] / "docs"


def format_markdown_table(lines: Iterable[Sequence[str]]) -> str:
    """Format `lines` as a Markdown table. The first line is the header."""
    header, *body = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    separator = "|" + "---|" * len(header)
    return "\n".join([_format_table_row(header), separator, *map(_format_table_row, body)])


def _format_table_row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _compile_section_pattern(name: str) -> re.Pattern[str]:
    return re.compile(rf"(?<=<!-- generated: {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)


def read_section(page: str, name: str) -> str:
    match = _compile_section_pattern(name).search((DOCS_DIRECTORY / page).read_text(encoding="utf-8"))
    if match is None:
        raise LookupError(f"{page} has no section marked `<!-- generated: {name} -->`.")
    return match.group().strip("\n")


def write_section(page: str, name: str, text: str) -> None:
    read_section(page, name)
    page_text = (DOCS_DIRECTORY / page).read_text(encoding="utf-8")
    (DOCS_DIRECTORY / page).write_bytes(
        _compile_section_pattern(name).sub(lambda _: f"\n{text}\n\n", page_text, count=1).encode()
    )
