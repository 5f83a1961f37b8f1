"""Plots of a back-test and of a comparison of models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from triangle_glm._typing import FloatArray
from triangle_glm.reporting.plots import style

_BAND, _CURVE = "band", "percentiles"


def plot_percentiles(
    percentiles: FloatArray, ks: float, critical: float, failures: int, ax: Any, label: str | None
) -> Figure:
    ax = style.axes(ax, size=(5.2, 5.0))
    ordered = np.sort(percentiles)
    if not any(drawn.get_gid() == _BAND for drawn in ax.collections):
        ends, reach = np.array([0.0, 1.0]), critical
        shading = {"color": style.GREY, "alpha": 0.15, "linewidth": 0, "gid": _BAND}
        ax.fill_between(ends, ends - reach, ends + reach, label="95% band", **shading)
        ax.plot(ends, ends, color=style.GREY, linewidth=0.8)
    earlier = sum(line.get_gid() == _CURVE for line in ax.lines)
    ax.plot(
        (np.arange(len(ordered)) + 0.5) / len(ordered),
        ordered,
        color=style.COLOURS[earlier % len(style.COLOURS)],
        linestyle=("-", "--", "-.", ":")[earlier % 4],
        marker="o" if len(ordered) <= 50 else "",
        markersize=4,
        gid=_CURVE,
        label=f"{style.text(label or 'Outcomes')}, KS {ks:.3f}"
        + (f", {failures:,} failed" if failures else ""),
    )
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title="P–P plot of the outcomes")
    ax.set(xlabel="Percentile if the model were true", ylabel="Percentile of the outcome")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", frameon=False)
    return ax.figure  # type: ignore[no-any-return]


def plot_comparison(table: pd.DataFrame, fig: Any) -> Figure:
    scored = "crps" in table and table["crps"].notna().any()
    fig = style.figure(fig, size=(9.0 if scored else 6.5, 1.8 + 0.42 * len(table)))
    widths = [2, 1] if scored else [1]
    panels = fig.subplots(1, len(widths), sharey=True, width_ratios=widths, squeeze=False)[0]
    rows, reserves = np.arange(len(table)), panels[0]
    for errors, width in ((2, 1.2), (1, 4)):
        reach = errors * table["se"]
        low, high = table["reserve"] - reach, table["reserve"] + reach
        reserves.hlines(rows, low, high, color=style.BLUE, linewidth=width)
    reserves.plot(table["reserve"], rows, "o", color="white", markeredgecolor=style.BLUE)
    names = [
        style.text(name) + ("" if error is None else " (failed)")
        for name, error in table["error"].items()
    ]
    reserves.set_yticks(rows, names)
    reserves.set(ylim=(len(table) - 0.5, -0.5), title="Reserve")
    reserves.set_xlabel("With 1 and 2 standard errors either side")
    if scored:
        panels[1].barh(rows, table["crps"].fillna(0), height=0.5, color=style.ORANGE)
        panels[1].set(title="Hold-out CRPS", xlabel="Lower is better")
        panels[1].xaxis.set_major_locator(MaxNLocator(4))
        for row in rows[table["crps"].isna()]:
            panels[1].annotate(" no score", (0, row), va="center", color=style.GREY)
    for panel in panels:
        style.amount_ticks(style.tidy(panel).xaxis)
    return fig  # type: ignore[no-any-return]
