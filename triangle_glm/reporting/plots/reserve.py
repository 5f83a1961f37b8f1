"""Plots of reserves: a distribution, cash flows, a selection, a review's change, and scores.

The methods that call these functions, such as `Reserve.plot_distribution`, describe their arguments.
"""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtr

from triangle_glm._document import amount_format, usable_levels
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, check_choice
from triangle_glm.reporting.parts import words_for
from triangle_glm.reporting.plots import style
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.uncertainty import probabilities

_MARKS = {0.75: (0, (1, 1.5)), 0.95: (0, (4, 2)), 0.995: (0, (6, 2, 1, 2))}
_FILL = "#A3CBE3"
_MOST_BARS = 48


def plot_distribution(reserve: Reserve, distribution: str | None, ax: Any) -> Any:
    matched, total = reserve.matched("total", distribution)[0], reserve.total
    ax, xlabel = style.axes(ax), ", ".join(["Total outstanding", *reserve.basis.words])
    source = f"{reserve.distribution_name(distribution)} with the reserve's mean and error"
    marks = {}
    if not matched.se > 1e-9 * abs(total):
        style.remark(ax, "The error is unknown" if np.isnan(matched.se) else "There is no error")
    elif isinstance(reserve, ReserveSample) and distribution is None:
        draws = reserve.draws
        source = f"{len(draws):,} draws"
        # A level with no draw expected beyond it would mislead.
        marks = {q: float(np.quantile(draws, q)) for q in _MARKS if q in usable_levels(len(draws))}
        if beyond := _histogram(ax, draws):
            xlabel += f"\n{beyond:,} extreme draw{'s' if beyond > 1 else ''} not shown"
    else:
        scores = np.linspace(-3.4, 3.2, 401)
        levels = ndtr(scores[scores * (matched.skewness or 0.0) > -2.99])
        amounts = matched.quantile(levels)
        middle, gaps = (amounts[1:] + amounts[:-1]) / 2, np.diff(amounts)
        density = np.diff(levels) / np.where(gaps > 0, gaps, np.nan)
        ax.fill_between(middle, density, color=_FILL, linewidth=0)
        ax.plot(middle, density, color=style.BLUE, linewidth=1.2)
        # A gamma's density may be infinite at zero.
        ax.set_ylim(0, 1.08 * np.nanmax(density[levels[1:] > 0.05], initial=1e-300))
        marks = dict(zip(_MARKS, matched.quantile(np.array(list(_MARKS))), strict=True))
    write = amount_format([total, *marks.values()])
    lines = [ax.axvline(total, color="black", linewidth=1.4, label=f"Mean: {write(total)}")]
    for level, amount in marks.items():
        name = f"{100 * level:g}%: {write(amount)}"
        lines.append(ax.axvline(amount, color=style.VERMILION, linestyle=_MARKS[level], label=name))
    ax.legend(handles=lines, loc="upper right", edgecolor="none", framealpha=0.92)
    if marks:
        # Room for the legend, clear of the last line.
        left, right = ax.get_xlim()
        ax.set_xlim(left, max(right, left + (max(marks.values()) - left) / 0.74))
    ax.spines["left"].set_visible(False)
    style.amount_axis(ax.xaxis)
    title = f"Distribution of the outcome: {source}" if marks else "The outcome"
    return style.finish(ax, title, xlabel=xlabel, yticks=[])


def _histogram(ax: Any, draws: np.ndarray) -> int:
    """Draw a histogram, and return the number of extreme draws that are left out of it."""
    low, high = np.quantile(draws, [0.005, 0.995])
    reach = 0.4 * (high - low) or np.inf
    shown = draws[(draws >= low - reach) & (draws <= high + reach)]
    counts, edges = np.histogram(shown, int(np.clip(len(draws) ** 0.5 * 0.7, 8, 70)))
    density = counts / len(draws) / np.diff(edges)
    ax.stairs(density, edges, fill=True, color=_FILL)
    ax.stairs(density, edges, color=style.BLUE, linewidth=1.0)
    return len(draws) - len(shown)


def plot_cash_flows(reserve: Reserve, level: float, distribution: str | None, ax: Any) -> Any:
    tail = (1 - float(probabilities(level, "level"))) / 2
    mean = low = high = reserve.means("calendar")
    if reserve.has_error:
        bounds = reserve.quantile([tail, 1 - tail], by="calendar", distribution=distribution)
        low, high = bounds.to_numpy().T
    ax, x = style.axes(ax), np.arange(len(mean))
    source = reserve.distribution_name(distribution) if reserve.has_error else ""
    name = f"{100 * float(level):g}% interval ({source})"
    if len(x) <= _MOST_BARS:
        ax.bar(x, mean, width=0.75, color=_FILL)
        ax.vlines(x, low, high, color=style.NAVY, linewidth=1.4)
        keys = {"Expected": Patch(color=_FILL), name: Line2D([], [], color=style.NAVY)}
    else:
        band = ax.fill_between(x, low, high, color=_FILL, linewidth=0)
        keys = {"Expected": ax.plot(x, mean, color=style.NAVY, linewidth=1.4)[0], name: band}
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    style.legend_above(ax, keys if reserve.has_error else {"Expected": keys["Expected"]})
    return style.finish(
        ax,
        words_for(reserve.measure).flows,
        list(reserve.future.index("calendar")),
        y="amount",
        most=16,
        xlabel="Calendar period",
        ylabel=",\n".join(["Amount", *reserve.basis.words]),
        xlim=(-0.7, max(len(x), 1) - 0.3),
    )


# A selection beside the methods that it was made from.


_NAMES = {"ultimate": "Ultimate", "reserve": "Reserve", "loss_ratio": "Ultimate loss ratio"}
_PAID, _CASE = "#CFCFCF", "#EBEBEB"
_MARKERS = "osD^vPX<>"


def plot_methods(work: Any, show: str, ax: Any) -> Any:
    """Draw a selection's ``workings``."""
    check_choice("show", show, _NAMES)
    base, unit = work.paid if show == "reserve" else 0.0, np.ones(len(work.paid))
    if show == "loss_ratio":
        if work.exposure is None:
            raise DataError("A loss ratio needs an exposure by origin. Give the segment exposure=.")
        unit = np.where(work.exposure > 0, work.exposure, np.nan)
    ax, x = style.axes(ax), np.arange(len(unit))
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
    return style.finish(
        ax,
        f"{_NAMES[show]} by method; hollow marks have no weight",
        work.origins,
        y="share" if show == "loss_ratio" else "amount",
        most=16,
        xlabel="Origin",
        ylabel=_NAMES[show],
        xlim=(-0.7, len(x) - 0.3),
    )


# Plots of a back-test and of a comparison of models.


_BAND, _CURVE = "band", "percentiles"


def plot_percentiles(
    percentiles: FloatArray, ks: float, critical: float, failures: int, ax: Any, label: str | None
) -> Any:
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
    ax.set(xlabel="Percentile if the model were true", ylabel="Percentile of the outcome")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", frameon=False)
    return style.finish(
        ax, "P–P plot of the outcomes", y="share", xlim=(0, 1), ylim=(0, 1), aspect=1
    )


def plot_validation(table: pd.DataFrame, residuals: pd.DataFrame, fig: Any) -> Any:
    left, right = style.panels(fig, (9.0, 4.2), 2, 2)
    left.axhspan(-2, 2, color=style.GREY, alpha=0.12, linewidth=0, label="Within two errors")
    left.plot(residuals.to_numpy().T, "o", color=style.BLUE, markersize=4, alpha=0.6)
    left.plot(
        residuals.mean().to_numpy(),
        "D-",
        markersize=4,
        color=style.VERMILION,
        label="Mean residual",
    )
    style.finish(
        left, "Prediction residuals", list(residuals.columns), xlabel="Calendar period", xmargin=0.2
    )
    right.errorbar(
        np.arange(len(table)),
        table["reserve"],
        2 * table["reserve_se"],
        fmt="o-",
        color=style.NAVY,
        capsize=3,
        label="Paid since, plus the rest, ± 2 errors",
    )
    style.finish(
        right, "That reserve, estimated again", list(table.index), y="amount", xlabel="Valuation"
    )
    return style.finish_panels(
        left.figure, f"Validation of the fit as at {style.text(table.index[0])}"
    )


def plot_comparison(table: pd.DataFrame, fig: Any) -> Any:
    scored = "crps" in table and table["crps"].notna().any()
    size, widths = (9.0 if scored else 6.5, 1.8 + 0.42 * len(table)), [2, 1] if scored else [1]
    panels = style.panels(fig, size, len(widths), len(widths), sharey=True, width_ratios=widths)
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
    xlabel = "With 1 and 2 standard errors either side"
    reserves.set(ylim=(len(table) - 0.5, -0.5), title="Reserve", xlabel=xlabel)
    if scored:
        panels[1].barh(rows, table["crps"].fillna(0), height=0.5, color=style.ORANGE)
        panels[1].set(title="Hold-out CRPS", xlabel="Lower is better")
        for row in rows[table["crps"].isna()]:
            panels[1].annotate(" no score", (0, row), va="center", color=style.GREY)
    for panel in panels:
        style.amount_axis(panel.xaxis)
    return reserves.figure
