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


def heat_map(
    ratios: pd.DataFrame,
    used: BoolArray,
    beneath: pd.DataFrame,
    *,
    title: str = "Link ratios",
    spaced: bool = True,
) -> str:
    """Return a table of link ratios with those not ``used`` struck out, and some rows beneath.

    A page that lays its own tables out needs no cell to be ``spaced``, which saves most of the size.
    """
    values = ratios.to_numpy(dtype=float)
    rows, steps = slice(-_MOST_ORIGINS, None), slice(_MOST_STEPS)
    heat = _ranks(np.where(used, values, np.nan)[:, steps], rows)
    look = _CELL * spaced
    header = [_tag("th", escape(str(x)), look) for x in ratios.columns[steps]]
    lines = [_row("", header, look)]
    for origin, places in zip(range(len(values))[rows], heat, strict=True):
        parts = zip(values[origin, steps], used[origin, steps], places, strict=True)
        lines.append(_row(ratios.index[origin], [_cell(*part, look) for part in parts], look))
    for position, (name, factors) in enumerate(zip(beneath.index, beneath.to_numpy(), strict=True)):
        style = "border-top:1px solid;" * (position == 0) + "font-weight:bold" * (
            name == "selected"
        )
        lines.append(_row(name, [_cell(x, True, 0.0, look) for x in factors[steps]], look, style))
    key = "Orange is high for its step, and blue low."
    if (~used & ~np.isnan(values)).any():
        key += " Ratios struck out are left out of the factors."
    if len(values) > _MOST_ORIGINS or values.shape[1] > _MOST_STEPS:
        key += (
            f" At most the latest {_MOST_ORIGINS} origins and first {_MOST_STEPS} steps are shown."
        )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto"><b>{escape(title)}</b>'
        f'<table style="border-collapse:collapse">{"".join(lines)}</table><small>{key}</small></div>'
    )


def _ranks(values: FloatArray, rows: slice) -> FloatArray:
    """Return some rows' places in their steps, from -1 to 1, so no outlier hides another."""
    values = values.round(12)
    above = np.nansum(np.sign(values[rows, None] - values), axis=1)
    return np.asarray(above / np.maximum((~np.isnan(values)).sum(axis=0) - 1, 1))


def _cell(value: float, used: bool, heat: float, look: str) -> str:
    text = "" if np.isnan(value) else f"{value:,.3f}"
    if text and not used:
        return _tag("td", f"<s>{text}</s>", look, "opacity:0.55")
    colour = f"background:rgba({_HIGH if heat > 0 else _LOW},{_STRONGEST * abs(heat):.2f})"
    return _tag("td", text, look, colour if heat else "")


def _row(name: object, cells: list[str], look: str, style: str = "") -> str:
    return _tag("tr", _tag("th", escape(str(name)), look) + "".join(cells), style)


def _tag(name: str, content: str, *styles: str) -> str:
    style = ";".join(filter(None, styles))
    return f'<{name} style="{style}">{content}</{name}>' if style else f"<{name}>{content}</{name}>"
