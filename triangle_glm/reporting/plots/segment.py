"""A segment's diagnostic ratios by age, with a line for each origin."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import PercentFormatter

from triangle_glm.reporting.plots import style
from triangle_glm.triangles.diagnostics import ratios
from triangle_glm.triangles.segment import Segment

_TITLES = {
    "paid_to_incurred": "Paid to incurred",
    "average_case": "Average case reserve",
    "closure_rate": "Closed to reported claims",
    "paid_severity": "Paid per closed claim",
    "incurred_severity": "Incurred per reported claim",
    "paid_loss_ratio": "Paid to exposure",
    "incurred_loss_ratio": "Incurred to exposure",
}
_SHARES = ("paid_to_incurred", "closure_rate")


def plot_segment(segment: Segment, fig: Any) -> Any:
    found, grid = ratios(segment), segment.grid
    columns = 2 if len(found) == 4 else min(len(found), 3)
    rows = math.ceil(len(found) / columns)
    fig = style.figure(fig, (3.4 * columns + 1.2, 2.8 * rows + 0.2))
    shades = ScalarMappable(Normalize(-0.5, grid.shape[0] - 0.5), colormaps[style.SEQUENTIAL])
    colours, panels = shades.to_rgba(np.arange(grid.shape[0])), []
    for place, (name, values) in enumerate(found.items(), 1):
        ax = style.tidy(fig.add_subplot(rows, columns, place))
        ax.set_prop_cycle(color=colours)
        ax.plot(values.T, marker="o", markersize=3 if grid.shape[1] <= 20 else 1, linewidth=1.2)
        style.title(ax, _TITLES[name], "medium")
        style.label_ticks(ax.xaxis, grid.ages)
        ax.set_xlabel("Age")
        if name in _SHARES:
            ax.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            style.amount_axis(ax.yaxis)
        if np.isnan(values).all():
            style.remark(ax, "The divisor is never positive")
        panels.append(ax)
    key = fig.colorbar(shades, ax=panels, label="Origin", aspect=15 * rows)
    style.label_ticks(key.ax.yaxis, grid.origins)
    return fig
