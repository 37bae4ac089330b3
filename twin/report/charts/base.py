"""Plotting helpers that the charts share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from twin.core import style
from twin.core.arrays import F64
from twin.report.errors import UnavailableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_LABEL_LENGTH = 22

_MAX_BARS = 9
_PIXEL_COLUMNS = 900
_MAX_MERGED_PIXELS = 30
_MIN_HEIGHT_FRACTION = 0.15


@dataclass(frozen=True)
class Chart:
    figure: Figure
    title: str
    caption: str = ""


@dataclass
class _Bar:
    """Merged spans. `last_start` is the start of the last span, and `covered_length` is their total length."""

    start: float
    end: float
    last_start: float
    covered_length: float


def truncate_label(text: str) -> str:
    return style.escape_label(text, MAX_LABEL_LENGTH)


def to_decibels(amplitude: ArrayLike) -> F64:
    return np.asarray(20 * np.log10(np.maximum(np.abs(amplitude), 1e-15)))


def add_legend(axes: Axes, column_count: int = 3, handles: Sequence[Any] = ()) -> None:
    """Add a legend above `axes`, where it covers no data."""
    axes.legend(
        handles=handles or axes.get_legend_handles_labels()[0],
        ncols=column_count,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        frameon=False,
        fontsize=9,
        handlelength=1.3,
        handletextpad=0.5,
        columnspacing=1,
    )


def set_frequency_axis(axes: Axes, low_hz: float, high_hz: float) -> None:
    steps = (1, 2, 5) if high_hz / low_hz < 300 else (1,) if high_hz / low_hz > 3000 else (1, 3)
    ticks = [s * 10.0**e for e in range(-2, 6) for s in steps if low_hz <= s * 10.0**e <= high_hz]
    axes.set(xscale="log", xlim=(low_hz, high_hz), xlabel="Frequency (Hz)")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()


def format_compact(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


def create_panels(row_count: int, height_in: float, **subplot_options: Any) -> tuple[Figure, list[Axes]]:
    """Return a full-width figure, and its `row_count` stacked axes."""
    figure, grid = style.create_figure(row_count, size_in=(style.WIDE_IN, height_in), squeeze=False, **subplot_options)
    return figure, list(grid[:, 0])


def draw_labelled_bars(axes: Axes, rows: ArrayLike, sizes: ArrayLike, texts: Iterable[str], **bar_options: Any) -> None:
    axes.bar_label(axes.barh(rows, sizes, **bar_options), list(texts), padding=4, fontsize=9, color=style.TEXT_COLOR)


def plot_ranked_bars(
    amounts: Mapping[str, float], axis_label: str, format_amount: Callable[[float], str] = format_compact
) -> Figure:
    """Plot `amounts` as horizontal bars in descending order. `format_amount` formats the label of each bar."""
    ranked_pairs = sorted((pair for pair in amounts.items() if pair[1] > 0), key=lambda pair: -pair[1])
    if not ranked_pairs:
        raise UnavailableError("Every amount is zero.")
    if len(remainder := ranked_pairs[_MAX_BARS - 1 :]) > 1:
        ranked_pairs[_MAX_BARS - 1 :] = [(f"{len(remainder)} others", sum(amount for _, amount in remainder))]
    names, sizes = zip(*ranked_pairs, strict=True)
    figure, axes = style.create_figure(size_in=style.HALF_IN)
    texts = list(map(format_amount, sizes))
    draw_labelled_bars(axes, range(len(sizes)), sizes, texts, height=0.62, color=style.BLUE)
    label_rows(axes, [truncate_label(name) for name in names], min_rows=5)
    axes.set(xlim=(0, (1.08 + 0.038 * len(texts[0])) * sizes[0]), xlabel=axis_label)
    axes.locator_params("x", nbins=4)
    return figure


def label_rows(axes: Axes, names: Sequence[str], min_rows: int = 1) -> None:
    """Label rows 0, 1, ... from the top. Fewer than `min_rows` rows are centred vertically."""
    padding = max(0, min_rows - len(names)) / 2
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4 + padding, -0.6 - padding)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", visible=False)


def draw_spans(axes: Axes, spans: ArrayLike, y_extent: tuple[float, float], **style_options: Any) -> None:
    """Draw (start, end) `spans` as bars. `y_extent` is (base, height). Set the x limits first.

    Each bar is at least two pixels wide, so that it is visible. Bars that then touch are merged to bound the drawing
    cost, and the height of a merged bar is the fraction of its width that the spans cover.
    """
    from matplotlib.collections import PolyCollection

    low, high = axes.get_xlim()
    pixel_width = (high - low) / _PIXEL_COLUMNS
    bars: list[_Bar] = []
    for start, end in sorted(np.reshape(spans, (-1, 2)).tolist()):
        if end >= low and start <= high:
            start, end = max(start, low), min(end, high)
            if bars and start < max(bars[-1].end, bars[-1].last_start + 2 * pixel_width) + pixel_width:
                bar = bars[-1]
                # The covered fraction may vary with time, so limit the width of a bar that has gaps.
                if start - bar.start > max(_MAX_MERGED_PIXELS * pixel_width, 1.03 * bar.covered_length):
                    bars.append(bar := _Bar(bar.end, bar.end, start, 0))
                bar.covered_length += max(0, end - max(start, bar.end))
                bar.end, bar.last_start = max(bar.end, end), start
            else:
                bars.append(_Bar(start, end, start, end - start))
    base, height = y_extent
    shapes = []
    for bar in bars:
        width = bar.end - bar.start
        fraction = max(bar.covered_length / width, _MIN_HEIGHT_FRACTION) if width > 4 * pixel_width else 1
        end, top = min(bar.start + max(width, 2 * pixel_width), high), base + fraction * height
        shapes.append([(bar.start, base), (end, base), (end, top), (bar.start, top)])
    axes.add_collection(PolyCollection(shapes, linewidth=0, **style_options), autolim=False)


def draw_steps(axes: Axes, times: F64, levels: F64, **style_options: Any) -> None:
    """Draw `levels` as a step function of `times`. Set the x limits first.

    If there are many steps, only the extremes and the final value of each pixel column are drawn.
    """
    low, high = axes.get_xlim()
    start, stop = np.searchsorted(times, (low, high), "right")
    visible_slice = slice(max(start - 1, 0), stop)
    times, levels = np.maximum(times[visible_slice], low), levels[visible_slice]
    if times.size > 3 * _PIXEL_COLUMNS:
        _, start_indices = np.unique(((times - low) / (high - low) * _PIXEL_COLUMNS).astype(int), True)
        end_indices = np.append(start_indices[1:], times.size) - 1
        extremes = [ufunc.reduceat(levels, start_indices) for ufunc in (np.minimum, np.maximum)]
        levels = np.column_stack([*extremes, levels[end_indices]]).ravel()
        times = np.repeat(times[start_indices], 3)
    if times.size:
        axes.step([*times, high], [*levels, levels[-1]], where="post", linewidth=0.9, **style_options)
