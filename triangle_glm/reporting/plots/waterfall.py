"""From last time's ultimates to this time's, cause by cause."""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._document import amount_format
from triangle_glm.reporting.plots import style
from triangle_glm.review.change import Change


def plot_waterfall(change: Change, ax: Any = None) -> Any:
    """Draw a total's change. Its ends are levels, since bars from zero would dwarf the steps."""
    steps = {"Experience": change.experience}
    if change.restated:
        steps = {
            "Experience:\nrestated history": change.restated,
            "Experience:\nnew data": change.experience - change.restated,
        }
    steps |= {"Assumptions": change.assumptions, "New exposure": change.new_exposure}
    sizes = np.array(list(steps.values()))
    levels = change.opening + np.append(0.0, sizes.cumsum())
    ax, x, write = style.axes(ax, size=(8.0, 4.4)), np.arange(len(sizes) + 2), amount_format(levels)

    colours = np.where(sizes > 0, style.VERMILION, style.BLUE)
    ax.bar(x[1:-1], sizes, bottom=levels[:-1], width=0.6, color=colours)
    ax.hlines(levels, x[:-1] - 0.3, x[1:] + 0.3, color=style.GREY, linewidth=0.7)
    ends = x[[0, -1]]
    ax.hlines(levels[[0, -1]], ends - 0.3, ends + 0.3, color=style.NAVY, linewidth=5)
    tops = [levels[0], *np.maximum(levels[:-1], levels[1:]), levels[-1]]
    signed = (f"{'+' * bool(size > 0)}{write(size)}" for size in sizes)
    for place, top, words in zip(
        x, tops, [write(levels[0]), *signed, write(levels[-1])], strict=True
    ):
        ax.annotate(words, (place, top), xytext=(0, 5), textcoords="offset points", ha="center")
    ax.use_sticky_edges = False
    ax.margins(y=0.12)
    ax.set_xticks(x, ["Opening", *steps, "Closing"])
    style.title(ax, "Change in ultimates")
    style.amount_axis(ax.yaxis)
    return ax.figure
