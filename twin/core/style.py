"""The common style of all plots. matplotlib is imported only when a figure is created."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twin.core.errors import InputError
from twin.core.files import write_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
ORANGE = "#e69f00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
GREY = "#6b7280"
TEXT_COLOR = "#1f2937"
COLORS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY, TEXT_COLOR)
HEART_SOUND_COLORS = {"S1": SKY, "S2": ORANGE}
COLORMAP = "viridis"

# Figure sizes in inches. Two half-width figures fit side by side on a laptop, and one fills a phone's width.
HALF_IN = (4.6, 3.0)
WIDE_IN = 9.6

# These formats embed a timestamp by default, which would make the output non-reproducible.
_SAVE_OPTIONS: dict[str, Any] = {"svg": {"metadata": {"Date": None}}, "pdf": {"metadata": {"CreationDate": None}}}
_INVALID_XML_CHARACTER = re.compile(r"[\x00-\x09\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def create_figure(
    rows: int = 1, columns: int = 1, *, size_in: tuple[float, float] | None = None, **subplot_options: Any
) -> tuple[Figure, Any]:
    """Return a styled figure and its axes. `subplot_options` are those of `pyplot.subplots`.

    It avoids pyplot's global state, so no window opens and the figure need not be closed.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=size_in or (8.0, 0.8 + 2.4 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **subplot_options)
    for subplot in figure.axes:
        _apply_axes_style(subplot)
    return figure, axes


def _apply_axes_style(axes: Axes) -> None:
    axes.set_prop_cycle(color=COLORS)
    axes.set_axisbelow(True)
    axes.set_title("", y=1)  # Automatic title placement measures every label on every draw.
    axes.grid(color="#e5e7eb", linewidth=0.7)
    axes.tick_params(which="both", color=GREY, labelcolor=TEXT_COLOR, labelsize=9)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set(color=TEXT_COLOR, size=9.5)
    for side, spine in axes.spines.items():
        spine.set_color(GREY)
        spine.set_visible(side not in ("top", "right"))


def escape_label(text: str, max_length: int | None = None) -> str:
    """Shorten `text` to `max_length`, and escape mathtext and characters that are invalid in SVG."""
    if max_length and len(text) > max_length:
        text = f"{text[: max_length // 2]}…{text[len(text) - (max_length - 1) // 2 :]}"
    return _INVALID_XML_CHARACTER.sub("?", text).replace("$", r"\$")


def render_figure(figure: Figure, file_format: str, dpi: float = 130) -> bytes:
    """Render `figure` in `file_format`. The output is reproducible."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    content, options = io.BytesIO(), _SAVE_OPTIONS.get(file_format, {})
    with rc_context({"svg.hashsalt": "twin", "svg.fonttype": "none", "svg.image_inline": True}):
        if file_format == "svg":
            figure.set_dpi(dpi)
            canvas: Any = FigureCanvasSVG(figure)
            canvas.print_svg(content, **options)  # savefig would draw twice.
        else:
            figure.savefig(content, format=file_format, dpi=dpi, **options)
    return content.getvalue()


def save_figure(figure: Figure, path: Path, dpi: float = 130) -> None:
    """Write `figure` atomically, in the format of the suffix of `path`."""
    file_format = path.suffix.lower().removeprefix(".")
    if file_format not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} does not have the suffix of an image format. End it in .png, .svg or .pdf.")
    write_bytes(path, render_figure(figure, file_format, dpi))
