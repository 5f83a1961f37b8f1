"""The colours, figures and labelled axes that all plots share."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.ticker import FuncFormatter, MaxNLocator

from triangle_glm.reporting.formats import label

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PINK, GREY = "#56B4E9", "#CC79A7", "#666666"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PINK, SKY)
SEQUENTIAL, DIVERGING = "viridis", "PuOr_r"


def figure(fig: Any = None, size: tuple[float, float] = (7.0, 4.2)) -> Any:
    """Return the user's figure, or a new one."""
    if fig is not None:
        return fig
    fig = plt.figure(figsize=size, layout="constrained")
    if "ipykernel" in sys.modules and "inline" in plt.get_backend():
        # A notebook would show it twice: as an open figure, and as the value returned.
        plt.close(fig)
    return fig


def axes(ax: Any = None, size: tuple[float, float] = (7.0, 4.2)) -> Any:
    """Return the user's axes, or those of a new figure."""
    return tidy(figure(size=size).add_subplot()) if ax is None else ax


def tidy(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: object) -> str:
    """Write a user's label so that matplotlib does not read it as mathematics."""
    return label(value).replace("$", r"\$")


def label_ticks(axis: Any, labels: Sequence[object], *, first: int = 0, most: int = 10) -> None:
    """Name the whole-number positions from ``first`` on, thinned to stay legible."""
    names = [text(value) for value in labels]
    longest = max(map(len, names), default=1)

    def name(position: float, _: object) -> str:
        index = round(position) - first
        return names[index] if position == round(position) and 0 <= index < len(names) else ""

    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 4, 6, 10]))
    axis.set_major_formatter(FuncFormatter(name))
    if axis.axis_name == "x" and longest > 3:
        axis.set_tick_params(labelrotation=45 if longest < 9 else 90)


def amount_ticks(axis: Any) -> None:
    """Write amounts as 250k, 1.5m or 2bn."""

    def short(value: float, _: object) -> str:
        for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
            if abs(value) >= size:
                return f"{value / size:,.6g}{suffix}"
        return f"{value:z.6g}"

    axis.set_major_formatter(FuncFormatter(short))
