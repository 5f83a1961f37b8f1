"""A selection beside the methods that it was made from."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, check_choice
from triangle_glm.reporting.plots import style
from triangle_glm.reserves.booking import Workings

_NAMES = {"ultimate": "Ultimate", "reserve": "Reserve", "loss_ratio": "Ultimate loss ratio"}
_PAID, _CASE = "#CFCFCF", "#EBEBEB"
_MARKERS = "osD^vPX<>"


def plot_methods(work: Workings, show: str, ax: Any) -> Any:
    check_choice("show", show, _NAMES)
    if show == "loss_ratio" and work.exposure is None:
        raise DataError("A loss ratio needs an exposure by origin. Give the segment exposure=.")
    base, unit = work.paid * (show == "reserve"), np.ones(len(work.paid))
    if show == "loss_ratio" and work.exposure is not None:
        unit = np.where(work.exposure > 0, work.exposure, np.nan)
    ax, x = style.axes(ax, size=(8.0, 4.4)), np.arange(len(unit))
    size, keys = (6.0 if len(x) <= 30 else 2.5), {}

    selected = (work.ultimate - base) / unit
    keys["Selected"] = ax.hlines(selected, x - 0.4, x + 0.4, color="black", linewidth=2, zorder=3)
    count, handles = len(work.methods), []
    offsets = (np.arange(count) - (count - 1) / 2) * min(0.6 / count, 0.15)
    for k, colour, marker in zip(range(count), cycle(style.COLOURS), cycle(_MARKERS)):
        values, counted = (work.ultimates[:, k] - base) / unit, work.weights[:, k] > 0
        look = {"marker": marker, "color": colour, "markersize": size, "linestyle": "", "zorder": 4}
        ax.plot((x + offsets[k])[~counted], values[~counted], markerfacecolor="white", **look)
        handles += ax.plot((x + offsets[k])[counted], values[counted], **look)
    paid = (work.paid - base) / unit
    if show != "reserve":
        keys["Paid to date"] = ax.bar(x, paid, width=0.8, color=_PAID)
    if work.case is not None:
        keys["Case reserves"] = ax.bar(x, work.case / unit, bottom=paid, width=0.8, color=_CASE)

    # Bars stacked on others would pin the top of the axis to their foot.
    ax.use_sticky_edges = False
    ax.margins(y=0.05)
    low, high = ax.get_ylim()
    ax.set_ylim(0 if ax.dataLim.y0 >= 0 else low, high + 0.09 * (high - low) * ((count + 6) // 4))
    names = [*map(style.text, work.methods), *keys]
    place = {"loc": "upper left", "ncols": 4, "frameon": False, "fontsize": "small"}
    legend = ax.legend([*handles, *keys.values()], [""] * len(names), **place)
    # Set afterwards, since a legend leaves out a name that starts with an underscore.
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set_text(name)
    ax.set(xlabel="Origin", ylabel=_NAMES[show], xlim=(-0.7, len(x) - 0.3))
    style.title(ax, f"{_NAMES[show]} by method; hollow marks have no weight")
    style.label_ticks(ax.xaxis, work.origins, most=16)
    if show == "loss_ratio":
        ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.6g}%")
    else:
        style.amount_axis(ax.yaxis)
    return ax.figure
