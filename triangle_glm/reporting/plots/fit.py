"""Plots of a fit and of its data: development, fans, residuals, effects and a segment's ratios.

The methods that call these functions, such as `Results.plot_fan`, describe their arguments.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import ndtri

from triangle_glm._options import checked_number
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, check_choice, silenced
from triangle_glm.evaluation.checks import SimulatedResiduals, simulated_residuals
from triangle_glm.models.base import Results
from triangle_glm.models.batch import whole_reserve
from triangle_glm.models.hooks import Effect
from triangle_glm.patterns.tails import DevPeriods
from triangle_glm.reporting.plots import style
from triangle_glm.reserves import Reserve
from triangle_glm.triangles.grid import Grid, as_list
from triangle_glm.triangles.segment import Segment, ratios

_SCALES = {
    "cumulative": "Cumulative amount",
    "incremental": "Increment",
    "log": "Increment (log scale)",
}
_PANELS, _MOST_PANELS = 12, 48
# Each horizon costs one evaluation of the reserve's variances.
_HORIZONS = 16
_BANDS = {0.95: "#D3E6F2", 0.8: "#A3CBE3", 0.5: "#6BADD2"}
_DASHES = (0, (3, 2))


def plot_development(fit: Results, scale: str, ax: Any) -> Any:
    check_choice("scale", scale, _SCALES)
    triangle, grid = fit.triangle, fit.triangle.grid
    expected, ages = np.where(grid.future, fit.expected(), 0.0), np.arange(grid.shape[1])
    seen = triangle.arrays.cumulative if scale == "cumulative" else triangle.arrays.incremental
    ahead = np.where(grid.future, expected, seen)
    if scale == "cumulative":
        ahead = triangle.arrays.latest[:, None] + expected.cumsum(axis=1)
    ahead = np.where(ages >= grid.lengths[:, None] - 1, ahead, np.nan)
    ax, xlabel = style.axes(ax, size=(8.0, 4.8)), "Age"
    if scale == "log":
        if hidden := int((seen <= 0).sum() + (ahead[grid.future] <= 0).sum()):
            xlabel += (
                f"\n{hidden:,} zero or negative increment{'s' if hidden > 1 else ''} not shown"
            )
        seen, ahead = (np.where(part > 0, part, np.nan) for part in (seen, ahead))
        ax.set_yscale("linear" if np.isnan(seen).all() else "log")
    width = float(np.clip(6 / grid.shape[0] ** 0.55, 0.5, 1.7))
    for origin, colour in enumerate(style.origin_colours(grid.origins, ax)):
        line = {"color": colour, "linewidth": width}
        ax.plot(ages, ahead[origin], linestyle=_DASHES, zorder=2, **line)
        marks = _dots_on(seen[origin], max(grid.shape), 1.5 + 1.3 * width)
        ax.plot(seen[origin], label=style.text(grid.origins[origin]), zorder=3, **line, **marks)
    dashes = {"Observed": "-", "Projected": _DASHES}
    style.legend_above(ax, {k: Line2D([], [], color=style.GREY, ls=x) for k, x in dashes.items()})
    if scale != "log":
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=1)
    names: Any = {"xlabel": xlabel, "ylabel": _SCALES[scale]}
    return style.finish(ax, "Development by origin", grid.ages, y="amount", most=16, **names)


def _dots_on(values: FloatArray, periods: int, size: float) -> dict[str, Any]:
    """Return a line's markers. With many ``periods``, only values that no line reaches have one."""
    known = np.pad(~np.isnan(values), 1)
    marked = (known[1:-1] & ~known[:-2] & ~known[2:]) | (periods <= 20)
    return {"marker": "o", "markersize": size, "markevery": marked.tolist()}


def plot_fan(
    fit: Results, origins: Any, distribution: str | None, dev_periods: DevPeriods, fig: Any
) -> Any:
    reserve = whole_reserve(fit, dev_periods)
    cells, grid = reserve.future, reserve.future.grid
    rows, open_rows = _chosen(grid, origins), int(grid.future.any(axis=1).sum())
    horizons, bounds = _bounds(reserve, rows, distribution)
    mean = np.nan_to_num(reserve.cells.to_numpy()).cumsum(axis=1)

    across = len(rows) if len(rows) <= 3 else 2 if len(rows) == 4 else 3 if len(rows) <= 9 else 4
    down = -(-len(rows) // across)
    size = (max(2.7 * across, 7.0), 1.6 + 2.0 * down + (down == 1))
    panels = style.panels(fig, size, len(rows), across, sharey=True)
    for ax, origin, bound in zip(panels, rows, bounds, strict=True):
        seen, last = fit.triangle.arrays.cumulative[origin], grid.lengths[origin] - 1
        base, later = cells.latest[origin], horizons > last
        name = f"Origin {style.text(grid.origins[origin])}"
        if np.isnan(base):
            base, name = 0.0, f"{name}, future only"
        x = np.append(last, horizons[later])
        for (low, high), colour in zip(bound, _BANDS.values(), strict=True):
            ends = (base + np.append(0.0, end[later]) for end in (low, high))
            ax.fill_between(x, *ends, color=colour, linewidth=0)
        x = np.arange(max(last, 0), grid.shape[1])
        ax.plot(x, base + mean[origin, x], color=style.NAVY, linestyle=_DASHES, linewidth=1.3)
        ax.plot(seen, color="black", linewidth=1.4, **_dots_on(seen, grid.shape[1], 3))
        style.finish(ax, name, grid.ages, size="medium", xlim=(-0.5, grid.shape[1] - 0.5))
    _outer_axes(panels, across)
    keys: dict[str, Any] = {
        "Observed": Line2D([], [], color="black"),
        "Expected": Line2D([], [], color=style.NAVY, linestyle=_DASHES),
    }
    for level, colour in reversed(_BANDS.items()):
        kind = f" ({reserve.distribution_name(distribution)})" if level == max(_BANDS) else ""
        keys[f"{level:.0%}{kind}"] = Patch(color=colour, linewidth=0)
    thinned = origins is None and len(rows) < open_rows
    some = f", {len(rows)} of {open_rows} open origins" if thinned else ""
    return style.finish_panels(panels[0].figure, f"Projection by origin{some}. {fit.title}", keys)


def _outer_axes(panels: Any, across: int) -> None:
    """Scale the left and bottom panels alone, since ticks are most of the cost of drawing."""
    first = panels[0]
    style.amount_axis(first.yaxis)
    low, high = first.set_ylim(first.get_ylim())
    levels = [level for level in first.yaxis.get_majorticklocs() if low <= level <= high]
    for position, ax in enumerate(panels):
        ax.hlines(levels, *ax.get_xlim(), color="#E6E6E6", linewidth=0.6, zorder=0)
        ax.yaxis.set_visible(position % across == 0)
        ax.xaxis.set_visible(position >= len(panels) - across)
        ax.set(xlabel="Age", ylabel="Cumulative amount")


def _chosen(grid: Grid, origins: Any) -> IntArray:
    """Return the rows asked for, or else the open ones, evenly thinned."""
    if origins is None:
        rows = np.flatnonzero(grid.future.any(axis=1))
        rows = rows if len(rows) else np.arange(grid.shape[0])
        return rows[np.unique(np.linspace(len(rows) - 1, 0, _PANELS).round().astype(int))]
    rows = np.array([grid.find_origin(label) for label in as_list(origins)])
    if not 1 <= len(rows) <= _MOST_PANELS:
        raise DataError(f"origins= names {len(rows)} origins. Name from 1 to {_MOST_PANELS}.")
    return rows


def _bounds(
    reserve: Reserve, rows: IntArray, distribution: str | None
) -> tuple[IntArray, FloatArray]:
    """Return some ages, and the bounds of the payments up to each by (row, band, side, age)."""
    cells, width = reserve.future, reserve.future.grid.shape[1]
    horizons = np.arange(width)
    if width > _HORIZONS:
        # Closer together at early ages, where the paths bend, and never far from a fan's start.
        spaced = np.round((width - 1) * np.linspace(0, 1, _HORIZONS) ** 1.5).astype(int)
        horizons = np.union1d(spaced, np.minimum(cells.grid.lengths[rows], width - 1))
    levels = np.array([[(1 - level) / 2, (1 + level) / 2] for level in _BANDS])
    wanted = np.isin(cells.origin, rows)
    bounds = np.zeros((len(rows), *levels.shape, len(horizons)))
    for position, age in enumerate(horizons):
        matched = reserve.scaled(wanted & (cells.dev <= age)).matched("origin", distribution)
        for panel, origin in enumerate(rows):
            bounds[panel, ..., position] = matched[origin].quantile(levels)
    return horizons, bounds


# Residuals


_MOST_BINS = 24
# The colours of the heat map end here, so that every model's map reads alike.
_REACH = 3.0
_NO_RESIDUAL = "#BDBDBD"


def plot_diagnostics(fit: Results, fig: Any) -> Any:
    grid, rectangle = fit.triangle.grid, fit.standardized()
    cells = np.isfinite(rectangle)
    values, (origin, dev) = rectangle[cells], np.nonzero(cells)
    panels = style.panels(fig, (11.0, 7.0), 6, 3)
    diagonals = grid.calendar_index(range(grid.valuation + 1))
    _by_period(panels[0], origin, values, grid.origins, "Origin")
    _by_period(panels[1], dev, values, grid.ages, "Age")
    _by_period(panels[2], grid.calendar[cells], values, list(diagonals), "Calendar period")
    _by_fitted(panels[3], fit.expected()[cells], values)
    reach = 1.08 * max(np.abs(values).max(initial=0.0), 2.5)
    for ax in panels[:4]:
        ax.set_ylim(-reach, reach)
        ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=1)
        for line in (-2, 2):
            ax.axhline(line, color=style.GREY, linewidth=0.6, linestyle=":", zorder=1)
    for ax in (panels[0], panels[3]):
        ax.set_ylabel("Standardised residual")
    _quantiles(panels[4], values, simulated_residuals(fit))
    _heat_map(panels[5], grid, rectangle)
    if not len(values):
        for ax in panels[:5]:
            style.remark(ax, "The fit leaves no residuals")
    keys = {
        "Local mean": Line2D([], [], color=style.VERMILION, linewidth=2),
        "One local standard deviation": Patch(color=style.VERMILION, alpha=0.14, linewidth=0),
        "95% range under the model": Patch(color=style.BLUE, alpha=0.18, linewidth=0),
        "Past cell with no residual": Patch(color=_NO_RESIDUAL, linewidth=0),
    }
    return style.finish_panels(panels[0].figure, f"Standardised residuals. {fit.title}", keys)


def _dots(ax: Any, x: Any, y: FloatArray) -> None:
    count = max(len(y), 1)
    size, alpha = np.clip(160 / count**0.5, 2.5, 24), np.clip(9 / count**0.45, 0.18, 0.8)
    # Many dots are drawn translucent, except for the outliers.
    far = np.abs(y) > _REACH
    colours = to_rgba_array(style.BLUE, np.where(far, 0.9, alpha)) if len(y) else None
    sizes = np.where(far, max(size, 8), size)
    ax.scatter(x, y, s=sizes, c=colours, linewidths=0, rasterized=count > 1500, zorder=2)


def _trend(ax: Any, x: FloatArray, values: FloatArray, bins: IntArray, back: Any = None) -> None:
    """Draw the mean and standard deviation of the residuals in each bin."""
    bins = np.unique(bins, return_inverse=True)[1]
    counts = np.bincount(bins)
    if len(counts) < 2:
        return
    centre, mean = (np.bincount(bins, part) / counts for part in (x, values))
    centre, several = (centre if back is None else back(centre)), counts > 2
    deviation = np.sqrt(np.bincount(bins, (values - mean[bins]) ** 2) / np.maximum(counts - 1, 1))
    low, high = (mean - deviation)[several], (mean + deviation)[several]
    ax.fill_between(centre[several], low, high, color=style.VERMILION, alpha=0.14, lw=0, zorder=3)
    ax.plot(centre, mean, color=style.VERMILION, linewidth=2, zorder=3)


def _by_period(
    ax: Any, position: IntArray, values: FloatArray, labels: Sequence[object], name: str
) -> None:
    _dots(ax, position, values)
    _trend(ax, position * 1.0, values, position // -(-len(labels) // _MOST_BINS))
    margin = max(0.5, 0.02 * len(labels))
    style.finish(
        ax, f"By {name.lower()}", labels, xlim=(-margin, len(labels) - 1 + margin), xlabel=name
    )


def _by_fitted(ax: Any, fitted: FloatArray, values: FloatArray) -> None:
    fitted, values = fitted[np.isfinite(fitted)], values[np.isfinite(fitted)]
    logged = len(fitted) > 0 and 0 < 20 * fitted.min() < fitted.max()
    ax.set_xscale("log" if logged else "linear")
    _dots(ax, fitted, values)
    count = min(int(np.sqrt(len(fitted)) * 0.8), _MOST_BINS // 2)
    bins = np.searchsorted(np.sort(fitted), fitted) * count // max(len(fitted), 1)
    _trend(ax, np.log(fitted) if logged else fitted, values, bins, np.exp if logged else None)
    name = "Fitted increment (log scale)" if logged else "Fitted increment"
    style.finish(ax, "By fitted value", xlabel=name)
    style.amount_axis(ax.xaxis)


def _normal_scores(count: int) -> FloatArray:
    """Return Blom's approximation to the expected order statistics of a normal sample."""
    return np.asarray(ndtri((np.arange(count) + 0.625) / (count + 0.25)))


def _quantiles(ax: Any, values: FloatArray, simulated: SimulatedResiduals | None) -> None:
    if simulated is not None:
        low, high = np.quantile(simulated.ordered()[:, 1:], [0.025, 0.975], axis=1)
        scores = _normal_scores(len(low))
        ax.fill_between(scores, low, high, color=style.BLUE, alpha=0.18, linewidth=0)
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8, zorder=1)
    size = np.clip(160 / max(len(values), 1) ** 0.5, 6, 24)
    dots = {"color": style.BLUE, "linewidths": 0, "rasterized": len(values) > 1500}
    ax.scatter(_normal_scores(len(values)), np.sort(values), s=size, **dots)
    style.finish(ax, "Normal Q–Q", xlabel="Normal quantile", ylabel="Ordered residual")


def _heat_map(ax: Any, grid: Grid, rectangle: FloatArray) -> None:
    layout = {"aspect": "auto", "interpolation": "nearest"}
    blank = np.where(~np.isfinite(rectangle) & ~grid.future, 1.0, np.nan)
    ax.imshow(blank, cmap=ListedColormap([_NO_RESIDUAL]), vmin=0, vmax=1, **layout)
    image = ax.imshow(rectangle, cmap="PuOr_r", vmin=-_REACH, vmax=_REACH, **layout)
    ends = np.repeat(grid.lengths - 0.5, 2)
    edge = np.repeat(np.arange(grid.shape[0] + 1) - 0.5, 2)[1:-1]
    ax.plot(ends, edge, color=style.GREY, linewidth=0.5, scalex=False, scaley=False)
    bar = ax.figure.colorbar(image, ax=ax, extend="both", ticks=[-2, 0, 2], aspect=25, pad=0.02)
    bar.outline.set_visible(False)
    style.finish(ax, "On the triangle", grid.ages, xlabel="Age", ylabel="Origin")
    style.label_ticks(ax.yaxis, grid.origins)


# Effects of origin, age and calendar period, with 95% bands


_Z = 1.959964


def plot_effects(fit: Results, fig: Any) -> Any:
    # The plot itself shows which effects have no estimate or no error.
    with silenced():
        found = fit.panels()
    size, across = ((10.0, 7.5), 2) if len(found) > 3 else ((8.0 + len(found), 4.2), len(found))
    panels = style.panels(fig, size, len(found), across)
    for ax, effect in zip(panels, found, strict=True):
        _draw_effect(ax, effect)
    return style.finish_panels(panels[0].figure, f"Effects. {fit.title}")


def _draw_effect(ax: Any, effect: Effect) -> None:
    estimate, x = effect.estimate, np.arange(len(effect.estimate))
    low, high = estimate - _Z * effect.se, estimate + _Z * effect.se
    if effect.logged:
        # Past a relative error of 1 a band on the log scale is too wide, so it stays symmetric.
        on_log = (estimate > 0) & (effect.se < estimate)
        ratio = np.exp(_Z * np.divide(effect.se, estimate, out=np.zeros(len(x)), where=on_log))
        low = np.where(on_log, estimate / ratio, low)
        high = np.where(on_log, estimate * ratio, high)
    if effect.axis == "Step" and list(effect.labels[-1:]) == ["tail"]:
        # The tail spans many periods, so it is drawn apart from the curve.
        ax.vlines(x[-1], low[-1], high[-1], color=style.VERMILION, linewidth=1.2)
        ax.plot(x[-1], estimate[-1], "D", color=style.VERMILION, markersize=5, label="Tail")
        x, estimate, low, high = x[:-1], estimate[:-1], low[:-1], high[:-1]
    marker = "o" if len(x) <= 40 and effect.actual is None else ""
    ax.plot(x, estimate, color=style.BLUE, marker=marker, markersize=4, label="Estimate", zorder=3)
    banded = np.isfinite(effect.se).any()
    if banded:
        ax.fill_between(x, low, high, color=style.BLUE, alpha=0.2, linewidth=0, label="95% band")
    if effect.actual is not None:
        ax.plot(x, effect.actual, "o", color=style.VERMILION, markersize=3.5, label="Actual")
    if effect.prior is not None:
        ax.plot(x, effect.prior, color=style.VERMILION, linestyle="--", label="Prior")
    if effect.axis != "Origin":
        ax.axhline(int(effect.axis == "Step"), color=style.GREY, linewidth=0.6, zorder=1)
    style.finish(
        ax,
        effect.title if banded else f"{effect.title} (no band)",
        effect.labels,
        y="share" if effect.share else "amount",
        most=12,
        xlabel=effect.axis,
        xlim=(-0.5, max(len(effect.labels), 1) - 0.5),
    )


# Filtered and smoothed effects of the Kalman models, with their bands.


_KINDS = {
    "filtered": (style.VERMILION, "--", "Filtered: as first estimated"),
    "smoothed": (style.BLUE, "-", "Smoothed: from all the cells"),
}
# The lattice has an effect for each cell. A component is drawn in the direction of its random walk,
# along the longest line that is not an edge. This gives the index level to fix, and its position.
_LINES = {"horizontal": ("age", 1), "vertical": ("origin", 2)}


def plot_states(
    effects: Callable[..., pd.DataFrame],
    axes: Mapping[str, pd.Index],
    term: Any,
    level: float,
    fig: Any,
) -> Any:
    """Draw a fit's ``effects(term, kind=)``, given the labels along which each term runs."""
    checked_number("level", level, "a probability between 0 and 1, such as 0.9", 0, 1, strict=True)
    terms = {name: index for name, index in axes.items() if name != "Intercept"}
    chosen = as_list(term) or list(terms)
    for name in chosen:
        check_choice("term", name, terms)
    panels = style.panels(fig, (max(4.2 * len(chosen), 7.0), 4.2), len(chosen), len(chosen))
    for ax, name in zip(panels, chosen, strict=True):
        index, title = terms[name], f"{name.capitalize()} effect"
        if name in _LINES:
            fixed, position = _LINES[name]
            lines = index.get_level_values(fixed)
            line = lines.unique()[: position + 1][-1]
            index, title = index[lines == line], f"{title}, {fixed} {style.text(line)}"
        x, marker = np.arange(len(index)), "o" if len(index) <= 40 else ""
        for kind, (colour, dashes, label) in _KINDS.items():
            table = effects(name, kind=kind).reindex(index)
            effect, reach = table["effect"], ndtri((1 + level) / 2) * table["se"]
            ax.fill_between(x, effect - reach, effect + reach, color=colour, alpha=0.15, lw=0)
            ax.plot(x, effect, dashes, color=colour, marker=marker, markersize=3.5, label=label)
        along = index.droplevel(_LINES[name][0]) if name in _LINES else index
        style.finish(ax, title, list(along), xlabel=str(along.name).capitalize())
    panels[0].set_ylabel(f"Log scale, with {100 * level:g}% bands")
    return style.finish_panels(panels[0].figure, "Filtered and smoothed effects")


# The completion of a contingency table across the zigzag family.


_TOTALS = {"completion": "Completion", "future": "Reserve", "reconstructed": "Reconstructed past"}
_NAMED = {-1.0: "gamma", 0.0: "Poisson", 1.0: "least squares"}
_ZIGZAG_ID = "zigzag"


def plot_zigzag(fit: Any, c: Any, total: str, ax: Any, label: str | None) -> Any:
    """Draw one curve, with a dot at each named criterion (ter Berg 2005, section 4.6)."""
    check_choice("total", total, _TOTALS)
    curve = fit.zigzag(c)[total].sort_index()
    ax = style.axes(ax)
    earlier = sum(line.get_gid() == _ZIGZAG_ID for line in ax.lines)
    ax.plot(
        curve.index,
        curve.to_numpy(),
        color=style.COLOURS[earlier % len(style.COLOURS)],
        marker="o",
        markevery=list(curve.index.isin(list(_NAMED)) | (len(curve) == 1)),
        label=None if label is None else style.text(label),
        gid=_ZIGZAG_ID,
    )
    if not earlier:
        shown = {k: name for k, name in _NAMED.items() if curve.index[0] <= k <= curve.index[-1]}
        for member in shown:
            ax.axvline(member, color=style.GREY, linewidth=0.6, linestyle=":", zorder=0)
        top = ax.secondary_xaxis("top")
        top.set_xticks(list(shown), list(shown.values()))
        top.tick_params(length=0, labelcolor=style.GREY)
        top.spines["top"].set_visible(False)
    if label is not None:
        ax.legend(frameon=False)
    return style.finish(ax, "", y="amount", xlabel="c", ylabel=_TOTALS[total])


# A segment's diagnostic ratios by age, with a line for each origin.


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
    size = (3.4 * columns + 1.2, 2.8 * -(-len(found) // columns) + 0.2)
    panels = style.panels(fig, size, len(found), columns)
    colours = style.origin_colours(grid.origins, panels)
    for ax, (name, values) in zip(panels, found.items(), strict=True):
        ax.set_prop_cycle(color=colours)
        ax.plot(values.T, marker="o", markersize=3 if grid.shape[1] <= 20 else 1, linewidth=1.2)
        unit: Any = "share" if name in _SHARES else "amount"
        style.finish(ax, _TITLES[name], grid.ages, y=unit, size="medium", xlabel="Age")
    return panels[0].figure
