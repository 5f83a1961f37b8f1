"""Six views of a fit's standardised residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import ndtri

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.evaluation.residuals import SimulatedResiduals
from triangle_glm.models.base import Results
from triangle_glm.reporting.plots import style
from triangle_glm.triangles.grid import Grid

_MOST_BINS = 24
# The colours of the heat map end here, so that every model's map reads alike.
_REACH = 3.0
_NO_RESIDUAL = "#BDBDBD"


def plot_diagnostics(fit: Results, fig: Any) -> Any:
    grid, rectangle = fit.triangle.grid, fit.standardized()
    cells = np.isfinite(rectangle)
    values, (origin, dev) = rectangle[cells], np.nonzero(cells)
    fig = style.figure(fig, size=(11.0, 7.0))
    panels = [style.tidy(ax) for ax in fig.subplots(2, 3).ravel()]
    style.heading(fig, f"Standardised residuals. {fit.title}")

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
    _quantiles(panels[4], values, SimulatedResiduals.of(fit))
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
    style.legend_below(fig, keys)
    return fig


def _dots(ax: Any, x: Any, y: FloatArray) -> None:
    count = max(len(y), 1)
    size, alpha = np.clip(160 / count**0.5, 2.5, 24), np.clip(9 / count**0.45, 0.18, 0.8)
    # In a crowd the dots fade, but those far out must not.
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
    ax.fill_between(centre[several], low, high, color=style.VERMILION, alpha=0.14, linewidth=0)
    if len(values) > 500:
        for edge in (low, high):
            ax.plot(centre[several], edge, color=style.VERMILION, linewidth=0.8, zorder=3)
    ax.plot(centre, mean, color=style.VERMILION, linewidth=2, zorder=3)


def _by_period(
    ax: Any, position: IntArray, values: FloatArray, labels: Sequence[object], name: str
) -> None:
    _dots(ax, position, values)
    _trend(ax, position * 1.0, values, position // -(-len(labels) // _MOST_BINS))
    margin = max(0.5, 0.02 * len(labels))
    ax.set(xlim=(-margin, len(labels) - 1 + margin), xlabel=name)
    style.title(ax, f"By {name.lower()}")
    style.label_ticks(ax.xaxis, labels)


def _by_fitted(ax: Any, fitted: FloatArray, values: FloatArray) -> None:
    fitted, values = fitted[np.isfinite(fitted)], values[np.isfinite(fitted)]
    logged = len(fitted) > 0 and 0 < 20 * fitted.min() < fitted.max()
    if logged:
        ax.set_xscale("log")
    _dots(ax, fitted, values)
    count = min(int(np.sqrt(len(fitted)) * 0.8), _MOST_BINS // 2)
    bins = np.searchsorted(np.sort(fitted), fitted) * count // max(len(fitted), 1)
    _trend(ax, np.log(fitted) if logged else fitted, values, bins, np.exp if logged else None)
    ax.set_xlabel("Fitted increment" + " (log scale)" * bool(logged))
    style.title(ax, "By fitted value")
    style.amount_axis(ax.xaxis)


def _normal_scores(count: int) -> FloatArray:
    """Return Blom's approximation to the expected order statistics of a normal sample."""
    return np.asarray(ndtri((np.arange(count) + 0.625) / (count + 0.25)))


def _quantiles(ax: Any, values: FloatArray, simulated: SimulatedResiduals | None) -> None:
    if simulated is not None:
        low, high = np.quantile(np.sort(simulated.values[1:], axis=1), [0.025, 0.975], axis=0)
        scores = _normal_scores(len(low))
        ax.fill_between(scores, low, high, color=style.BLUE, alpha=0.18, linewidth=0)
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8, zorder=1)
    size = np.clip(160 / max(len(values), 1) ** 0.5, 6, 24)
    dots = {"color": style.BLUE, "linewidths": 0, "rasterized": len(values) > 1500}
    ax.scatter(_normal_scores(len(values)), np.sort(values), s=size, **dots)
    ax.set(xlabel="Normal quantile", ylabel="Ordered residual")
    style.title(ax, "Normal Q–Q")


def _heat_map(ax: Any, grid: Grid, rectangle: FloatArray) -> None:
    layout = {"aspect": "auto", "interpolation": "nearest"}
    blank = np.where(~np.isfinite(rectangle) & ~grid.future, 1.0, np.nan)
    ax.imshow(blank, cmap=ListedColormap([_NO_RESIDUAL]), vmin=0, vmax=1, **layout)
    image = ax.imshow(rectangle, cmap=style.DIVERGING, vmin=-_REACH, vmax=_REACH, **layout)
    ends = np.repeat(grid.lengths - 0.5, 2)
    edge = np.repeat(np.arange(grid.shape[0] + 1) - 0.5, 2)[1:-1]
    ax.plot(ends, edge, color=style.GREY, linewidth=0.5, scalex=False, scaley=False)
    bar = ax.figure.colorbar(image, ax=ax, extend="both", ticks=[-2, 0, 2], aspect=25, pad=0.02)
    bar.outline.set_visible(False)
    ax.set(xlabel="Age", ylabel="Origin")
    style.title(ax, "On the triangle")
    style.label_ticks(ax.xaxis, grid.ages)
    style.label_ticks(ax.yaxis, grid.origins)
