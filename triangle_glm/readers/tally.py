"""The rows and the paid amounts of a table of cells by some of its columns, for a reconciliation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.readers.extract import tally_by
from triangle_glm.readers.hints import or_error
from triangle_glm.readers.long import LongTable
from triangle_glm.readers.wide import KeyedSheet
from triangle_glm.triangles.cells import BLANK, DASH, NUMBER, build
from triangle_glm.triangles.triangle import Triangle


def tally_long(long: LongTable, by: Sequence[Any]) -> pd.DataFrame:
    """Tally a long table that was read without ``where`` and without ``add_up``."""
    table = long.table
    long.read_cells()
    for name in by:
        table.merge_spellings(name)
    if long.cells is None:
        payments = long.numbered_payments()
        later = payments.paid > payments.end
        amounts = np.where(later, 0.0, payments.amounts)
    else:
        # Triangles that are labelled in different ways share no grid, but their rows still count.
        later, amounts = np.zeros(len(table), bool), np.full(len(table), np.nan)
        with suppress(DataError):
            later, amounts = _cell_amounts(long)
    lines = pd.DataFrame({"rows": 1, "paid": amounts, "later": later})
    return tally_by(lines, by, [table.keys(name, blanks=True) for name in by])


def _cell_amounts(long: LongTable) -> tuple[Any, FloatArray]:
    """Return which rows come after the valuation, and what each adds to the amount paid by then."""
    cells, options = long.cells, long.hints.options
    assert cells is not None
    # The sum of all the triangles shows where each pair of labels lies.
    _, firsts, pairs = np.unique(cells.label_pairs, return_index=True, return_inverse=True)
    given, values = cells.marks != BLANK, np.where(cells.marks == NUMBER, cells.values, 0.0)
    whole = replace(
        cells.take(firsts),
        values=np.bincount(pairs, values).astype(float),
        marks=np.where(np.bincount(pairs, given) > 0, NUMBER, BLANK),
    )
    built = build(whole, options)
    placed = (built.entries >= 0) & ~built.grid.future
    ages = np.full(len(firsts), -1)
    ages[pairs[built.entries[placed]]] = np.nonzero(placed)[1]
    age = np.where(given, ages[pairs], -1)
    counted = age >= 0
    if options.cumulative:
        # Each triangle's latest amount of an origin, which need not be on the last diagonal.
        triangles = [cells.rows, *long.triangle_keys()]
        counted &= age == pd.Series(age).groupby(triangles).transform("max").to_numpy()
    amounts = np.where(cells.marks > DASH, np.nan, np.where(counted, values, 0.0))
    return given & (age < 0) & (options.as_of is not None), amounts


def tally_keyed(
    keyed: KeyedSheet, by: Sequence[Any], read: Callable[[dict[Any, Any]], Triangle]
) -> pd.DataFrame:
    """Tally a wide table with columns of keys, given what reads the triangle of a ``where``."""
    keys = pd.Series(list(zip(*(keyed.labels(name).values() for name in by), strict=True)))
    lines = []
    for key, count in keys.value_counts(sort=False).items():
        found = or_error(read, {k: "" if x is None else x for k, x in zip(by, key, strict=True)})
        paid = np.nansum(found.arrays.latest) if isinstance(found, Triangle) else np.nan
        lines.append((*key, count, paid, 0))
    return pd.DataFrame(lines, columns=[*by, "rows", "paid", "later"])
