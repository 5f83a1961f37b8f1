"""The link ratios as a heat map, for a notebook or a report."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray

_MOST_ORIGINS, _MOST_STEPS = 60, 40
# Translucent, so that the page's own text colour reads on a light or a dark background.
_HIGH, _LOW, _STRONGEST = "230,97,1", "33,102,172", 0.5
_CELL = "text-align:right;padding:2px 8px;white-space:nowrap"


def heat_map(ratios: pd.DataFrame, used: BoolArray, beneath: pd.DataFrame) -> str:
    """Return a table of link ratios with those not ``used`` struck out, and some rows beneath."""
    values = ratios.to_numpy(dtype=float)
    rows, steps = slice(-_MOST_ORIGINS, None), slice(_MOST_STEPS)
    heat = _ranks(np.where(used, values, np.nan))
    lines = [
        _row("", [f'<th style="{_CELL}">{escape(str(x))}</th>' for x in ratios.columns[steps]])
    ]
    for origin in range(len(values))[rows]:
        cells = map(_cell, values[origin, steps], used[origin, steps], heat[origin, steps])
        lines.append(_row(ratios.index[origin], list(cells)))
    for position, (name, factors) in enumerate(beneath.iterrows()):
        style = "border-top:1px solid;" * (position == 0) + "font-weight:bold" * (
            name == "selected"
        )
        lines.append(_row(name, [_cell(x, True, 0.0) for x in factors.iloc[steps]], style))
    key = "Orange is high for its step, and blue low."
    if (~used & ~np.isnan(values)).any():
        key += " Ratios struck out are left out of the factors."
    if len(values) > _MOST_ORIGINS or values.shape[1] > _MOST_STEPS:
        key += (
            f" At most the latest {_MOST_ORIGINS} origins and first {_MOST_STEPS} steps are shown."
        )
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto"><b>Link ratios</b>'
        f'<table style="border-collapse:collapse">{"".join(lines)}</table><small>{key}</small></div>'
    )


def _ranks(values: FloatArray) -> FloatArray:
    """Return each ratio's place in its step, from -1 to 1, so that an outlier hides no other."""
    table = pd.DataFrame(values.round(12))
    others = (table.count() - 1).clip(lower=1)
    return ((2 * table.rank() - table.count() - 1) / others).fillna(0.0).to_numpy()


def _cell(value: float, used: bool, heat: float) -> str:
    text = "" if np.isnan(value) else f"{value:,.3f}"
    if text and not used:
        return f'<td style="{_CELL};opacity:0.55"><s>{text}</s></td>'
    colour = f";background:rgba({_HIGH if heat > 0 else _LOW},{_STRONGEST * abs(heat):.2f})"
    return f'<td style="{_CELL}{colour if heat else ""}">{text}</td>'


def _row(name: object, cells: list[str], style: str = "") -> str:
    return f'<tr style="{style}"><th style="{_CELL}">{escape(str(name))}</th>{"".join(cells)}</tr>'
