"""A triangle's amounts and link ratios as tables, for a terminal, a notebook or a report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from triangle_glm._document import Document, Table, amount_format
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.triangles import Triangle

# The most that a terminal shows, and the most that a notebook shows.
_TEXT_ROWS, _TEXT_COLUMNS, _HTML_ROWS, _HTML_COLUMNS = 30, 16, 60, 40
# Distances from a step's median, in robust standard deviations, at which the shade deepens.
_SHADES = (0.6, 1.3, 2.5)
_MAD_TO_SD = 1.4826


def triangle_table(triangle: Triangle, cumulative: bool, title: str = "") -> Table:
    """Return the amounts, with ``?`` for an unknown past cell and ``*`` after an excluded one."""
    frame = triangle.cumulative if cumulative else triangle.incremental
    marks = np.select(
        [triangle.grid.future, frame.isna(), triangle.arrays.excluded], ["", "?", "*"], ""
    )
    return Table(frame, title, amount_format(frame), marks=marks.astype(object))


def _displayed(triangle: Triangle) -> tuple[str, pd.DataFrame, str]:
    """Return a title, the amounts as text, and a key.

    The amounts are shown as they were given, unless more is known of the other kind.
    """
    arrays, exposure = triangle.arrays, triangle.exposure
    gaps = np.isnan(arrays.cumulative).sum() - np.isnan(arrays.incremental).sum()
    cumulative = gaps < 0 if gaps else arrays.given_cumulative
    cells = triangle_table(triangle, cumulative).cells
    frame = triangle.grid.frame(cells)
    if isinstance(exposure, pd.Series):
        frame = frame.rename(columns=str)
        frame.insert(0, "exposure", exposure.map(amount_format(exposure)), allow_duplicates=True)
    key = {
        "? unknown": (cells == "?").any(),
        "* increment excluded from fits": arrays.excluded.any(),
        "exposure earned to date": arrays.exposure_earned,
        "exposure by cell": isinstance(exposure, pd.DataFrame),
    }
    measure = f"{arrays.measure.replace('_', ' ')}, " if arrays.measure else ""
    kind = "cumulative" if cumulative else "incremental"
    title = f"Triangle, {measure}{kind}: {triangle.grid.describe()}"
    return title, frame, "; ".join(words for words, applies in key.items() if applies)


def triangle_text(triangle: Triangle) -> str:
    title, frame, key = _displayed(triangle)
    body = frame.to_string(max_rows=_TEXT_ROWS, max_cols=_TEXT_COLUMNS)
    return "\n".join(line.rstrip() for line in f"{title}\n{body}\n{key}".splitlines()).rstrip()


def triangle_html(triangle: Triangle) -> str:
    title, frame, key = _displayed(triangle)
    return _for_notebook(title, Table(frame), key)


def _for_notebook(title: str, table: Table, key: str) -> str:
    shown = table.cut(slice(-_HTML_ROWS - table.footer, None), slice(_HTML_COLUMNS))
    limit = f"At most the latest {_HTML_ROWS} origins and first {_HTML_COLUMNS} columns are shown."
    whole = shown.frame.shape == table.frame.shape
    return Document(title, [shown, key, None if whole else limit]).as_html()


def shades(ratios: FloatArray) -> IntArray:
    """Grade each link ratio from -3 to 3 by its distance from the median of its step.

    This is the rule of every heat map. The distance is in units of the median absolute deviation,
    scaled to a normal's standard deviation, so one outlier does not hide another. Excluded ratios
    count too, so that excluding one does not move the others' grades.
    """
    known = np.ma.masked_invalid(ratios)
    distance = known - np.ma.median(known, axis=0)
    spread = _MAD_TO_SD * np.ma.median(abs(distance), axis=0)
    # Where most ratios are equal, any other stands out; the floor is the last digit shown.
    score = (distance / np.ma.maximum(spread, 1e-4)).filled(0.0)
    return np.asarray(np.sign(score) * np.digitize(np.abs(score), _SHADES), dtype=np.intp)


def heat_table(
    ratios: pd.DataFrame, used: BoolArray, beneath: pd.DataFrame, title: str = ""
) -> Table:
    """Return shaded link ratios, with those not ``used`` struck out, over some rows of factors."""
    values, below = ratios.to_numpy(dtype=float), [(0, len(beneath)), (0, 0)]
    frame = pd.DataFrame(
        np.vstack([values, beneath]), [*ratios.index, *beneath.index], ratios.columns
    )
    grades, struck = np.pad(shades(values), below), np.pad(~used & ~np.isnan(values), below)
    return Table(frame, title, "{:,.3f}".format, footer=len(beneath), shades=grades, struck=struck)


HEAT_KEY = "Orange is high for its step, and blue low. Ratios struck out are not in the factors."


def heat_map(ratios: pd.DataFrame, used: BoolArray, beneath: pd.DataFrame) -> str:
    """Return `heat_table` as HTML for a notebook."""
    return _for_notebook("Link ratios", heat_table(ratios, used, beneath), HEAT_KEY)
