"""Filtered and smoothed effects of the Kalman models, with their bands."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from triangle_glm.errors import DataError, check_choice
from triangle_glm.reporting.plots import style

_KINDS = {
    "filtered": (style.VERMILION, "--", "Filtered: as first estimated"),
    "smoothed": (style.BLUE, "-", "Smoothed: from all the cells"),
}
# The lattice has an effect for each cell. A component is drawn along the way in which it steps, on
# the longest line that is not an edge: the level to fix, and its position.
_LINES = {"horizontal": ("age", 1), "vertical": ("origin", 2)}


def plot_states(
    effects: Callable[..., pd.DataFrame],
    axes: Mapping[str, pd.Index],
    term: Any,
    level: float,
    fig: Any,
) -> Figure:
    """Draw a fit's ``effects(term, kind=)``, given the labels along which each term runs."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise DataError(f"level={level!r} must be a probability between 0 and 1, such as 0.9.")
    terms = {name: index for name, index in axes.items() if name != "Intercept"}
    chosen = list(term) if isinstance(term, list | tuple) and term else [term]
    chosen = list(terms) if term is None else chosen
    for name in chosen:
        check_choice("term", name, terms)
    fig = style.figure(fig, size=(max(4.2 * len(chosen), 7.0), 4.2))
    panels = fig.subplots(1, len(chosen), squeeze=False)[0]
    for ax, name in zip(panels, chosen, strict=True):
        index, title = terms[name], f"{name.capitalize()} effect"
        if name in _LINES:
            fixed, position = _LINES[name]
            lines = index.get_level_values(fixed)
            line = lines.unique()[: position + 1][-1]
            index, title = index[lines == line], f"{title}, {fixed} {style.text(line)}"
        for kind in _KINDS:
            _band(ax, effects(name, kind=kind).reindex(index), kind, ndtri((1 + level) / 2))
        along = index.droplevel(_LINES[name][0]) if name in _LINES else index
        style.label_ticks(style.tidy(ax).xaxis, list(along))
        ax.set(title=title, xlabel=str(along.name).capitalize())
    panels[0].set_ylabel(f"Log scale, with {100 * level:g}% bands")
    handles, labels = panels[0].get_legend_handles_labels()
    fig.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return fig  # type: ignore[no-any-return]


def _band(ax: Any, table: pd.DataFrame, kind: str, errors: float) -> None:
    colour, dashes, label = _KINDS[kind]
    places, effect, reach = np.arange(len(table)), table["effect"], errors * table["se"]
    ax.fill_between(places, effect - reach, effect + reach, color=colour, alpha=0.15, linewidth=0)
    marker = "o" if len(table) <= 40 else ""
    ax.plot(places, effect, dashes, color=colour, marker=marker, markersize=3.5, label=label)
