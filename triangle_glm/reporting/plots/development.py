"""Each origin's path through the ages: as curves together, and as a fan of its own."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, check_choice
from triangle_glm.models.base import Results
from triangle_glm.models.batch import whole_reserve
from triangle_glm.models.run_on import DevPeriods
from triangle_glm.reporting.plots import style
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.reserve import distribution_name, matched_to, only
from triangle_glm.triangles.grid import Grid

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
    if scale == "cumulative":
        seen, ahead = (
            triangle.arrays.cumulative,
            triangle.arrays.latest[:, None] + expected.cumsum(axis=1),
        )
    else:
        seen, ahead = (
            triangle.arrays.incremental,
            np.where(grid.future, expected, triangle.arrays.incremental),
        )
    ahead = np.where(ages >= grid.lengths[:, None] - 1, ahead, np.nan)
    ax, xlabel = style.axes(ax, size=(8.0, 4.8)), "Age"
    if scale == "log":
        if hidden := int((seen <= 0).sum() + (ahead[grid.future] <= 0).sum()):
            xlabel += f"\n{hidden:,} zero or negative increment{'s' * (hidden > 1)} not shown"
        seen, ahead = (np.where(part > 0, part, np.nan) for part in (seen, ahead))
        if not np.isnan(seen).all():
            ax.set_yscale("log")

    origins = grid.shape[0]
    # The palest end of the scale would vanish on white.
    colours = colormaps[style.SEQUENTIAL](np.linspace(0, 0.88, origins))
    width = float(np.clip(6 / origins**0.55, 0.5, 1.7))
    for origin, colour in enumerate(colours):
        line = {"color": colour, "linewidth": width}
        ax.plot(ages, ahead[origin], linestyle=_DASHES, zorder=2, **line)
        dots = np.ones(len(ages), bool) if max(grid.shape) <= 20 else _isolated(seen[origin])
        name = style.text(grid.origins[origin])
        marks = {"marker": "o", "markersize": 1.5 + 1.3 * width, "markevery": dots.tolist()}
        ax.plot(ages, seen[origin], label=name, zorder=3, **line, **marks)

    scale_of_origins = ScalarMappable(Normalize(-0.5, origins - 0.5), ListedColormap(colours))
    bar = ax.figure.colorbar(scale_of_origins, ax=ax, label="Origin", aspect=30, pad=0.02)
    bar.outline.set_visible(False)
    bar.ax.invert_yaxis()
    style.label_ticks(bar.ax.yaxis, grid.origins, most=16)
    keys = [Line2D([], [], color=style.GREY, linestyle=dashes) for dashes in ("-", _DASHES)]
    style.legend_above(ax, dict(zip(("Observed", "Projected"), keys, strict=True)))
    if scale != "log":
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=1)
    ax.set(xlabel=xlabel, ylabel=_SCALES[scale])
    style.title(ax, "Development by origin")
    style.label_ticks(ax.xaxis, grid.ages, most=16)
    style.amount_axis(ax.yaxis)
    return ax.figure


def _isolated(values: FloatArray) -> np.ndarray:
    """Mark the known values that no line would reach."""
    known = np.pad(~np.isnan(values), 1)
    return np.asarray(known[1:-1] & ~known[:-2] & ~known[2:])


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
    fig = style.figure(fig, size=(max(2.7 * across, 7.0), 1.6 + 2.0 * down + (down == 1)))
    panels = fig.subplots(down, across, sharey=True, squeeze=False).ravel()
    for ax, origin, bound in zip(panels, rows, bounds, strict=False):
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
        dots = np.ones(len(seen), bool) if grid.shape[1] <= 20 else _isolated(seen)
        ax.plot(
            seen, color="black", linewidth=1.4, marker="o", markersize=3, markevery=dots.tolist()
        )
        ax.set_xlim(-0.5, grid.shape[1] - 0.5)
        style.title(style.tidy(ax), name, size="medium")
        style.label_ticks(ax.xaxis, grid.ages)
    for ax in panels[len(rows) :]:
        ax.remove()
    _outer_axes(panels[: len(rows)], across)
    some = f", {len(rows)} of {open_rows} open origins" * (
        origins is None and len(rows) < open_rows
    )
    style.heading(fig, f"Projection by origin{some}. {fit.title}")
    keys: dict[str, Any] = {
        "Observed": Line2D([], [], color="black"),
        "Expected": Line2D([], [], color=style.NAVY, linestyle=_DASHES),
    }
    for level, colour in reversed(_BANDS.items()):
        kind = f" ({distribution_name(reserve, distribution)})" * (level == max(_BANDS))
        keys[f"{level:.0%}{kind}"] = Patch(color=colour, linewidth=0)
    style.legend_below(fig, keys)
    return fig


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
    several = np.iterable(origins) and not isinstance(origins, str)
    rows = np.array([grid.find_origin(label) for label in (origins if several else [origins])])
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
        matched = matched_to(only(reserve, wanted & (cells.dev <= age)), "origin", distribution)
        for panel, origin in enumerate(rows):
            bounds[panel, ..., position] = matched[origin].quantile(levels)
    return horizons, bounds
