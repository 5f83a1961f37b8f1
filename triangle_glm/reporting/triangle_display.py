"""How a triangle shows itself in a terminal and in a notebook."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

from triangle_glm._document import amount_format
from triangle_glm.triangles import Triangle

_MOST_ROWS, _MOST_COLUMNS = 30, 16


def triangle_text(triangle: Triangle) -> str:
    title, table, key = _parts(triangle)
    body = table.to_string(max_rows=_MOST_ROWS, max_cols=_MOST_COLUMNS)
    return "\n".join(line.rstrip() for line in f"{title}\n{body}\n{key}".splitlines()).rstrip()


def triangle_html(triangle: Triangle) -> str:
    title, table, key = _parts(triangle)
    body = table.to_html(max_rows=_MOST_ROWS, max_cols=_MOST_COLUMNS, border=0, escape=True)
    note = f"<small>{escape(key)}</small>" if key else ""
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>{body}{note}</div>'


def _parts(triangle: Triangle) -> tuple[str, pd.DataFrame, str]:
    """Show the amounts as they were given, unless more is known of the other kind."""
    grid = triangle.grid
    gaps = np.isnan(triangle.arrays.cumulative).sum() - np.isnan(triangle.arrays.incremental).sum()
    cumulative = gaps < 0 if gaps else triangle.arrays.given_cumulative
    values = triangle.arrays.cumulative if cumulative else triangle.arrays.incremental
    missing = np.isnan(values) & ~grid.future
    write = amount_format(values)
    cells = np.full(grid.shape, "", dtype=object)
    known = ~np.isnan(values)
    cells[known] = [write(value) for value in values[known]]
    cells[missing] = "?"
    cells[triangle.arrays.excluded & known] += "*"
    table = grid.frame(cells)
    exposure = triangle.exposure
    if isinstance(exposure, pd.Series):
        table = table.rename(columns=str)
        table.insert(0, "exposure", exposure.map(amount_format(exposure)), allow_duplicates=True)
    key = [
        "? unknown" if missing.any() else "",
        "* increment excluded from fits" if triangle.arrays.excluded.any() else "",
        "exposure earned to date" if triangle.arrays.exposure_earned else "",
        "exposure by cell" if isinstance(exposure, pd.DataFrame) else "",
    ]
    measure = f"{triangle.arrays.measure.replace('_', ' ')}, " if triangle.arrays.measure else ""
    title = f"Triangle, {measure}{'cumulative' if cumulative else 'incremental'}: {grid.describe()}"
    return title, table, "; ".join(filter(None, key))
