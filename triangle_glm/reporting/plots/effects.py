"""A fit's effects of origin, age and calendar period, with 95% bands."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter

from triangle_glm.errors import silenced
from triangle_glm.models.base import Results
from triangle_glm.models.hooks import Effect
from triangle_glm.reporting.plots import style

_Z = 1.959964


def plot_effects(fit: Results, fig: Any) -> Any:
    # What has no estimate or no error is left out of the plot, which says so.
    with silenced():
        found = fit.panels()
    fig = style.figure(fig, size=(11.0 if len(found) > 2 else 10.0, 4.2))
    keys: dict[str, Any] = {}
    for ax, effect in zip(fig.subplots(1, len(found)), found, strict=True):
        _draw(style.tidy(ax), effect)
        handles, names = ax.get_legend_handles_labels()
        keys |= dict(zip(names, handles, strict=True))
    style.heading(fig, f"Effects. {fit.title}")
    style.legend_below(fig, keys)
    return fig


def _draw(ax: Any, effect: Effect) -> None:
    estimate, x = effect.estimate, np.arange(len(effect.estimate))
    low, high = estimate - _Z * effect.se, estimate + _Z * effect.se
    if effect.logged:
        # Past a relative error of 1 the log scale's band says nothing, so it stays symmetric.
        sound = (estimate > 0) & (effect.se < estimate)
        ratio = np.exp(_Z * np.divide(effect.se, estimate, out=np.zeros(len(x)), where=sound))
        low, high = np.where(sound, estimate / ratio, low), np.where(sound, estimate * ratio, high)
    if effect.axis == "Step" and list(effect.labels[-1:]) == ["tail"]:
        # It spans many periods, so it is no part of the curve.
        ax.vlines(x[-1], low[-1], high[-1], color=style.VERMILION, linewidth=1.2)
        ax.plot(x[-1], estimate[-1], "D", color=style.VERMILION, markersize=5, label="Tail")
        x, estimate, low, high = x[:-1], estimate[:-1], low[:-1], high[:-1]
    marker = "o" if len(x) <= 40 else ""
    ax.plot(x, estimate, color=style.BLUE, marker=marker, markersize=4, label="Estimate", zorder=3)
    banded = np.isfinite(effect.se).any()
    if banded:
        ax.fill_between(x, low, high, color=style.BLUE, alpha=0.2, linewidth=0, label="95% band")
        if len(x) == 1:
            ax.vlines(x, low, high, color=style.BLUE, alpha=0.2, linewidth=12)
    if effect.prior is not None:
        ax.plot(x, effect.prior, color=style.VERMILION, linestyle="--", label="Prior")
    if not np.isfinite(estimate).any():
        style.remark(ax, "No estimate")
    if effect.axis != "Origin":
        ax.axhline(int(effect.axis == "Step"), color=style.GREY, linewidth=0.6, zorder=1)
    ax.set(xlabel=effect.axis, xlim=(-0.5, max(len(effect.labels), 1) - 0.5))
    style.title(ax, effect.title + ("" if banded else " (no band)"))
    style.label_ticks(ax.xaxis, effect.labels, most=12)
    if effect.share:
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:z.6g}%"))
    else:
        style.amount_axis(ax.yaxis)
