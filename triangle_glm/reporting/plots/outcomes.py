"""A reserve's distribution and its cash flows."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import ndtr

from triangle_glm._document import amount_format
from triangle_glm.reporting.plots import style
from triangle_glm.reporting.wording import words_for
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.distributions import probabilities
from triangle_glm.reserves.reserve import distribution_name, matched_to

_MARKS = {0.75: (0, (1, 1.5)), 0.95: (0, (4, 2)), 0.995: (0, (6, 2, 1, 2))}
_FILL = "#A3CBE3"
_MOST_BARS = 48


def plot_distribution(reserve: Reserve, distribution: str | None, ax: Any) -> Any:
    drawn = isinstance(reserve, ReserveSample) and distribution is None
    matched, total = matched_to(reserve, "total", distribution)[0], reserve.total
    ax, xlabel = style.axes(ax, size=(8.0, 4.4)), _with_basis("Total outstanding", reserve)
    source = f"{distribution_name(reserve, distribution)} with the reserve's mean and error"
    marks = {}
    if not matched.se > 1e-9 * abs(total):
        style.remark(ax, "The error is unknown" if np.isnan(matched.se) else "There is no error")
    elif isinstance(reserve, ReserveSample) and drawn:
        draws = reserve.draws
        source = f"{len(draws):,} draws"
        # A level with no draw expected beyond it would mislead.
        marks = {q: float(np.quantile(draws, q)) for q in _MARKS if (1 - q) * len(draws) > 0.999}
        if beyond := _histogram(ax, draws):
            xlabel += f"\n{beyond:,} extreme draw{'s' * (beyond > 1)} not shown"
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
    ax.set(xlabel=xlabel, yticks=[])
    ax.spines["left"].set_visible(False)
    style.title(ax, f"Distribution of the outcome: {source}" if marks else "The outcome")
    style.amount_axis(ax.xaxis)
    return ax.figure


def _histogram(ax: Any, draws: np.ndarray) -> int:
    """Draw the draws, and return how many lie so far out that they would flatten the rest."""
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
    mean = low = high = reserve.by_calendar()["reserve"].to_numpy()
    if reserve.has_error:
        bounds = reserve.quantile([tail, 1 - tail], by="calendar", distribution=distribution)
        low, high = bounds.to_numpy().T
    ax = style.axes(ax, size=(8.0, 4.4))
    x = np.arange(len(mean))
    source = distribution_name(reserve, distribution) if reserve.has_error else ""
    name = f"{100 * float(level):g}% interval ({source})"
    if len(x) <= _MOST_BARS:
        ax.bar(x, mean, width=0.75, color=_FILL)
        ax.vlines(x, low, high, color=style.NAVY, linewidth=1.4)
        keys = {"Expected": Patch(color=_FILL), name: Line2D([], [], color=style.NAVY)}
    else:
        band = ax.fill_between(x, low, high, color=_FILL, linewidth=0)
        keys = {"Expected": ax.plot(x, mean, color=style.NAVY, linewidth=1.4)[0], name: band}
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    if len(x):
        style.legend_above(ax, keys if reserve.has_error else {"Expected": keys["Expected"]})
    else:
        style.remark(ax, "No cell lies in the future")
    ax.set(xlabel="Calendar period", ylabel=_with_basis("Amount", reserve, "\n"))
    ax.set_xlim(-0.7, max(len(x), 1) - 0.3)
    style.title(ax, words_for(reserve.measure).flows)
    style.label_ticks(ax.xaxis, list(reserve.future.index("calendar")), most=16)
    style.amount_axis(ax.yaxis)
    return ax.figure


def _with_basis(name: str, reserve: Reserve, gap: str = " ") -> str:
    return name + reserve.heading.removeprefix(reserve.title).replace(", ", f",{gap}")
