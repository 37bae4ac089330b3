"""The convergence chart of adaptive filters."""

from itertools import batched

import numpy as np

from twin.core import style
from twin.report.charts.base import Chart, add_legend, create_panels, truncate_label
from twin.report.charts.sound import require_sound
from twin.report.errors import UnavailableError
from twin.result import Result

_MAX_STAGES = 3
_MIN_DURATION_S = 0.3
_FLOOR_DBFS = -140
_CEILING_DBFS = 40


def plot_convergence(result: Result) -> Chart:
    stages = list(require_sound(result).convergence.items())
    if not stages:
        raise UnavailableError("No adaptive stage ran.")
    visible_stages = stages[:_MAX_STAGES]
    stage_count = len(visible_stages)
    figure, panels = create_panels(
        2 * stage_count, 0.6 + 3.0 * stage_count, sharex=True, height_ratios=[3, 2] * stage_count
    )
    caption = (
        "The RMS level into and out of the stage, and the size (Euclidean norm) of its weights, "
        "which levels off once it has converged."
    )
    ends_s = [
        stage.time_s[-1] if stage.diverged_s is None else max(3 * stage.diverged_s, _MIN_DURATION_S)
        for _, stage in visible_stages
    ]
    panels[-1].set(xlim=(0, min(max(ends_s), visible_stages[0][1].time_s[-1])), xlabel="Time (s)")
    for (name, stage), (level_axes, weight_axes) in zip(visible_stages, batched(panels, 2, strict=True), strict=True):
        with np.errstate(all="ignore"):
            input_db, output_db = np.maximum(10 * np.log10(stage.mean_squares), _FLOOR_DBFS)
        level_axes.plot(stage.time_s, input_db, color=style.GREY, linewidth=1, label="in")
        level_axes.plot(stage.time_s, output_db, color=style.BLUE, linewidth=1.3, label="out")
        level_axes.set_ylim(top=min(level_axes.get_ylim()[1], _CEILING_DBFS))
        level_axes.set_ylim(bottom=np.nanmin([*input_db, *output_db, 0]) - 3)
        level_axes.set_ylabel("Level (dBFS)")
        level_axes.set_title(truncate_label(name), loc="left", size=10, color=style.TEXT_COLOR)
        # Omit the weights after a divergence, which would flatten the earlier curve.
        is_stable = stage.time_s <= (np.inf if stage.diverged_s is None else stage.diverged_s)
        weight_axes.plot([0, *stage.time_s[is_stable]], [0, *stage.weights[is_stable]], color=style.GREEN)
        weight_axes.set(ylabel="Weights (norm)", ylim=(0, None))
        if stage.diverged_s is not None:
            for axes in (level_axes, weight_axes):
                axes.axvline(stage.diverged_s, color=style.VERMILION, ls="--", label="diverges")
                axes.axvspan(stage.diverged_s, stage.time_s[-1], color=style.VERMILION, alpha=0.08)
            caption += f" {name} diverges at {stage.diverged_s:.3g} s."
        add_legend(level_axes)
    figure.align_ylabels()
    if omitted_count := len(stages) - len(visible_stages):
        caption += f" {omitted_count} more stages are not drawn."
    return Chart(figure, "Convergence", caption)
