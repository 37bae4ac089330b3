"""Build a report page: one self-contained HTML file without scripts."""

import json
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from twin.core.files import write_bytes
from twin.core.findings import Finding
from twin.report.media import AudioClip, encode_figure
from twin.report.verdict import VerdictLine, format_number

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

MAX_ROWS = 500
MISSING_VALUE_TEXT = "–"

Tone = Literal["", "good", "warn", "bad"]
SEVERITY_TONES: dict[str, Tone] = {"error": "bad", "warning": "warn", "info": ""}
_NUMERIC_PATTERN = re.compile(r"[-+−×]?[\d.,]+(e[-+]?\d+)?( ?\S{1,6})?|exact")
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d) (?=(%|[mµ]?[sA]|h|Hz|dB|KiB|bpm)(\W|$))")


@dataclass(frozen=True)
class Cell:
    """A table cell with formatting. `note` is shown in small type below `value`."""

    value: object
    tone: Tone = ""
    note: str = ""
    is_code: bool = False


@dataclass(frozen=True)
class DiagramNode:
    """A box in a block diagram."""

    title: str
    subtitle: str = ""
    lines: Sequence[str] = ()


DiagramGroup = tuple[str, Iterable[DiagramNode]]


@dataclass
class _Section:
    title: str
    blocks: list[dict[str, Any]] = field(default_factory=list)

    @property
    def anchor(self) -> str:
        return re.sub(r"\W+", "-", self.title.lower()) or "verdict"


def format_value(value: object) -> str:
    """Format `value` for display in a report."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return MISSING_VALUE_TEXT if value is None else format_number(value)


def format_setting(value: object) -> str:
    """Format a scenario value in the syntax of `--set`."""
    return value if isinstance(value, str) else _to_toml(value)


def _to_toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {_to_toml(item)}" for key, item in value.items() if item is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_to_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).removesuffix(".0")


def format_set_arguments(overrides: Mapping[str, object]) -> str:
    """Format `overrides` as shell-quoted `--set` arguments."""
    pairs = (f"{key}={format_setting(value)}" for key, value in overrides.items())
    return " ".join(f"--set {shlex.quote(pair)}" for pair in pairs)


@cache
def _create_environment() -> Environment:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader("twin.report")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "show": format_value,
        "tone": SEVERITY_TONES.get,
        "assignments": format_set_arguments,
        "units": partial(_SPACE_BEFORE_UNIT.sub, "\N{NO-BREAK SPACE}"),
    }
    return environment


def render_template(template: str, **values: object) -> str:
    return _create_environment().get_template(template).render(values)


class Page:
    """A report page. Blocks appear in the order in which they are added, and all strings are HTML-escaped."""

    def __init__(self, title: str, kind: str, subtitle: str = "") -> None:
        self._head = {"title": title, "kind": kind, "subtitle": subtitle}
        self._sections = [_Section("")]

    def _add_block(self, macro: str, **values: object) -> None:
        self._sections[-1].blocks.append({"macro": macro, "arguments": values})

    def add_section(self, title: str) -> None:
        """Start a new section. Empty sections are omitted."""
        self._sections.append(_Section(title))

    def add_banner(self, heading: str, detail: str = "", tone: Tone = "") -> None:
        """Add `heading` in large type, followed by `detail`."""
        self._add_block("banner", heading=heading, detail=detail, tone=tone)

    def add_cards(self, lines: Iterable[VerdictLine]) -> None:
        """Add one summary card for each of `lines`."""
        self._add_block("cards", lines=list(lines))

    def add_text(self, text: str) -> None:
        self._add_block("paragraph", text=text, style="")

    def add_note(self, text: str) -> None:
        """Add a paragraph in small type."""
        self._add_block("paragraph", text=text, style="note")

    def add_code(self, text: str) -> None:
        self._add_block("code", text=text)

    def add_table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "", *, collapsed: bool = False
    ) -> None:
        """Add a table of plain values or `Cell`s, unless `rows` is empty.

        A `collapsed` table expands when its title is clicked. Rows after `MAX_ROWS` are omitted and counted.
        """
        all_rows = list(rows)
        cells = [[c if isinstance(c, Cell) else Cell(c) for c in row] for row in all_rows[:MAX_ROWS]]
        if cells:
            is_numeric = [n > 0 and all(map(_is_numeric, column)) for n, column in enumerate(zip(*cells, strict=True))]
            options = {"title": title, "collapsed": collapsed, "omitted_count": len(all_rows) - len(cells)}
            self._add_block("table", header=header, rows=cells, numeric=is_numeric, **options)

    def add_figure(self, figure: Figure, title: str, caption: str = "") -> None:
        """Add a chart. Charts of size `style.HALF_IN` share a row; wider ones are also rendered at phone width."""
        self._add_block("figure", picture=encode_figure(figure), title=title, caption=caption)

    def add_audio(self, clip: AudioClip, title: str, caption: str = "") -> None:
        self._add_block("audio", clip=clip, title=title, caption=caption)

    def add_finding(self, finding: Finding, context: str = "") -> None:
        """Add a finding. `context` names the run in which it occurred."""
        self._add_block("finding", finding=finding, context=context)

    def add_diagram(self, chain: Iterable[DiagramGroup], lower_group: DiagramGroup) -> None:
        """Add a block diagram: the groups of `chain` joined by arrows, and `lower_group` separately below them."""
        groups = [(name, list(nodes)) for name, nodes in (*chain, lower_group)]
        self._add_block("diagram", chain=[group for group in groups[:-1] if group[1]], lower_group=groups[-1])

    def render_html(self) -> str:
        sections = [section for section in self._sections if section.blocks]
        return render_template("page.html", sections=sections, **self._head)

    def write(self, path: Path) -> None:
        # An undecodable file name contains surrogates, which UTF-8 cannot encode.
        write_bytes(path, self.render_html().encode(errors="replace"))


def _is_numeric(cell: Cell) -> bool:
    return cell.value is None or bool(_NUMERIC_PATTERN.fullmatch(format_value(cell.value)))
