"""Which way round a wide table lies, and whether its other axis is ages or valuations."""

from __future__ import annotations

import re

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.readers import headings
from triangle_glm.readers.doubts import Unsettled
from triangle_glm.readers.wide.layout import Layout
from triangle_glm.timeline import words
from triangle_glm.timeline.labels import age_number, counted_back


def is_transposed(layout: Layout, table: FloatArray, cumulative: bool) -> bool:
    """Say whether the origins run across, from the labels and the words that head them."""
    side, top = layout.side_labels, layout.top_labels
    down, across = headings.times(side), headings.times(top)
    if down and across and (len(down), len(across)) == table.shape:
        later = np.sign(np.subtract.outer(down, across))[np.nan_to_num(table) != 0]
        return bool(later.sum() > 0)
    if across and layout.side is None and not np.nan_to_num(table[-1, 0]):
        raise Unsettled.needing(
            f"In {layout.sheet.name} the columns are dates but the rows have no labels. Add a column "
            "of origins, or give layout='transposed' if the rows are ages.",
            layout="transposed",
        )
    if down or across:
        dates, others, lines = (down, top, table) if down else (across, side, table.T)
        valued = _age_likeness(others) <= 0 and _fills_with_time(dates or [], lines)
        return bool(down) == valued
    lean = _age_likeness(side) - _age_likeness(top)
    if lean:
        return lean > 0
    corner = "" if layout.side is None else re.split(r"[/\\|]", layout.heading(layout.side))[0]
    over = (
        ""
        if not layout.header
        else " ".join(map(str, layout.sheet.cells[layout.header - 1, layout.columns]))
    )
    if corner in words.ORIGIN and (corner not in words.AGE or over not in words.ORIGIN):
        return False
    rises_down = cumulative and _rising(table.T) > max(0.9, _rising(table) + 0.2)
    if over in words.ORIGIN and over not in words.AGE:
        return True
    if corner in words.AGE:
        growth = _first_growth(table.T), _first_growth(table)
        if cumulative and max(growth) > max(0.1, 4 * min(growth)):
            return growth[0] > growth[1]
        raise Unsettled.needing(
            f"In {layout.sheet.name}, {corner!r} could head the labels below it or those beside it. "
            "Give layout='transposed' if the ages run down, or layout='wide' if they run across.",
            layout="wide",
        )
    if rises_down and min(table.shape) > 3:
        raise Unsettled.needing(
            f"The amounts in {layout.sheet.name} grow down the columns, not along the rows. Give "
            "layout='transposed' if the rows are ages, or layout='wide' if they are origins.",
            layout="transposed",
        )
    return False


def _fills_with_time(months: list[int], lines: FloatArray) -> bool:
    """Say whether later lines hold more amounts, as valuations do and origins do not."""
    if len(months) != len(lines):
        return False
    counts = (np.nan_to_num(lines) != 0).sum(axis=1)[np.argsort(months)]
    steps = np.sign(np.diff(counts))
    return bool(2 * steps.sum() > len(steps) and 2 * counts[-1] > lines.shape[1] and counts[0])


def _age_likeness(labels: list[object]) -> int:
    if labels[-1] in words.LATER or counted_back(labels):
        return 3 if labels[-1] in words.LATER else -3
    if labels[0] in words.AGE or labels[0] in words.ORIGIN:
        return 2 if labels[0] in words.AGE else -2
    ages = [number for number in map(age_number, labels) if number is not None]
    if not ages:
        return -2
    step = headings.usual_step(ages)
    return 2 if step not in (1, None) else -1 if step == 1 and min(ages) > 2 else 0


def _rising(table: FloatArray) -> float:
    """Return the share of steps along the rows that do not fall."""
    steps = np.diff(np.where(table == 0, np.nan, table), axis=1)
    steps = steps[~np.isnan(steps)]
    return float((steps >= 0).mean()) if len(steps) else 0.0


def _first_growth(table: FloatArray) -> float:
    """Return the least growth from the first column to the second, or 0 unless the rows rise."""
    pairs = table[:, :2][(table[:, :2] > 0).all(axis=1)]
    return (
        float((pairs[:, -1] / pairs[:, 0]).min() - 1)
        if len(pairs) and _rising(table) > 0.9
        else 0.0
    )


def is_right_aligned(origins: list[object], ages: list[object], nonzero: BoolArray) -> bool:
    """Say whether numbered columns are calendar periods, each row starting at its own number."""
    first, valued = (
        np.array([age_number(x) for x in axis], dtype=float) for axis in (origins, ages)
    )
    if len(origins) < 2 or np.isnan(first).any() or np.isnan(valued).any():
        return False
    lag = valued - first[:, None]
    newest = nonzero[first.argmax()] & (valued == valued.max())
    return bool(
        first.min() == valued.min()
        and newest.any()
        and not nonzero[lag < 0].any()
        and nonzero[lag == 0].mean() > 0.5
    )
