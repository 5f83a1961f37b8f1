"""Finding, from their amounts, the triangles that repeat the claims of others.

Each triangle is a row of increments, on the cells of all of them. Two rows agree if they differ in
no cell by more than their rounding. Which rows add up to another is a subset-sum problem, so likely
subsets are proposed and each is then checked cell by cell: every subset of a few triangles, a
non-negative regression on some dozens, and for any number the rest of the file, the neighbours of
a subtotal, and the keys that differ in one column only.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import listing
from triangle_glm.timeline import words
from triangle_glm.triangles.triangle import Triangle

# The most triangles of which every subset is tried, and the most for a regression.
_MOST_ENUMERATED, _MOST_REGRESSED = 14, 120
# Small or sparse amounts agree by chance. A triangle is tested only if its increments hold this
# many significant digits in all, beyond their rounding.
_FEWEST_DIGITS = 6
_UNITS = (1, 1e3, 1e6)
_WHOLE = words.Words("whole overall combined consolidated aggregate company group book")
_FILLERS = words.Words("lines classes segments business account grand sub of the")


class Overlap(NamedTuple):
    """The triangle ``key`` is a ``"copy"``, the ``"running sum"`` or the ``"sum"`` of those ``of``."""

    key: Any
    kind: str
    of: tuple[Any, ...]

    def __str__(self) -> str:
        return f"{'a' if self.kind == 'copy' else 'the'} {self.kind} of {listing(self.of)}"


def overlaps(triangles: Mapping[Any, Triangle]) -> list[Overlap]:
    """Return the triangles without which every claim is counted once.

    A copy may be rounded, or in thousands or millions; the finer one is kept, or else the earlier.
    A sum is given in terms of the triangles that are kept. Keys should be in the file's order, and
    tuples if there are several key columns.
    """
    if len(triangles) < 2:
        return []
    keys, (steps, to_date, rounding) = list(triangles), _aligned(list(triangles.values()))
    digits = np.log10(np.maximum(np.abs(steps) / rounding[:, None], 1)).sum(axis=1)
    tested, totals = np.flatnonzero(digits >= _FEWEST_DIGITS), steps.sum(axis=1)
    kept, found = np.asarray(steps.any(axis=1)), []

    def repeats(row: np.intp, kind: str, others: FloatArray, unit: float, slack: float) -> None:
        tolerance = unit * rounding[row] + slack * rounding
        near = np.abs(sums[kind] - unit * totals[row]) <= tolerance * steps.shape[1]
        for other in np.flatnonzero(near & kept & (digits >= _FEWEST_DIGITS)):
            same = (np.abs(others[other] - unit * steps[row]) <= tolerance[other]).all()
            if same and other != row and kept[row]:
                kept[row] = False
                found.append(Overlap(keys[row], kind, (keys[other],)))

    sums = {"copy": totals, "running sum": to_date.sum(axis=1)}
    for row in tested[::-1]:
        for unit in _UNITS:
            repeats(row, "copy", steps, unit, 1)
    for row in tested:
        repeats(row, "running sum", to_date, 1, steps.shape[1] ** 0.5)

    families = defaultdict(list)
    for row, key in enumerate(keys):
        for family in _families(key):
            families[family].append(row)
    for row in sorted(tested[kept[tested]], key=lambda k: abs(totals[k])):
        kept[row] = False
        relatives = [np.array(families[family]) for family in _families(keys[row])]
        proposed = [x[kept[x]] for x in relatives]
        for parts in (*proposed, *_subsets(row, np.flatnonzero(kept), steps, totals)):
            tolerance = rounding[row] + rounding[parts].sum()
            if len(parts) < 2 or abs(totals[parts].sum() - totals[row]) > tolerance * steps[0].size:
                continue
            agree = (np.abs(steps[parts].sum(axis=0) - steps[row]) <= tolerance).all()
            if agree and _is_evidence(keys[row], steps[row], steps[parts], tolerance):
                found.append(Overlap(keys[row], "sum", tuple(keys[k] for k in parts)))
                break
        else:
            kept[row] = True
    return found


def _aligned(triangles: list[Triangle]) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return a row of increments and one of amounts to date for each triangle, and its rounding.

    A cell that a triangle does not reach is zero. One that is unknown in some is left out of all.
    """
    origins = pd.Index([str(origin) for x in triangles for origin in x.grid.origins]).unique()
    amounts = np.zeros((2, len(triangles), len(origins), max(x.shape[1] for x in triangles)))
    for row, triangle in enumerate(triangles):
        grid, both = triangle.grid, [triangle.arrays.incremental, triangle.arrays.cumulative]
        own = origins.get_indexer(pd.Index(map(str, grid.origins)))
        amounts[:, row, own, : grid.shape[1]] = np.where(grid.future, 0, both)
    used = amounts.any(axis=(0, 1)) & (np.isnan(amounts[0]).mean(axis=0) <= 0.01)
    steps, to_date = np.nan_to_num(amounts[:, :, used])
    # An increment is the difference of two rounded amounts, so it may be out by a whole unit.
    rounding = 1e-9 * np.abs(to_date).max(axis=1, initial=1)
    for decimals in (4, 3, 2, 1, 0):
        rounded = (np.abs(steps - steps.round(decimals)) < 1e-6).all(axis=1)
        rounding[rounded] = np.maximum(rounding[rounded], 1.001 * 10.0**-decimals)
    return steps, to_date, rounding


def is_total(name: object) -> bool:
    """Tell whether a name says only "total", as "All lines" does and "All other" does not."""
    named = _FILLERS.removed_from(str(name)).split()
    return bool(named) and all(word in words.TOTAL or word in _WHOLE for word in named)


def _families(key: Any) -> list[Hashable]:
    """Return a mark for each part of a key, which is shared by the keys that differ only there."""
    return [(k, key[:k], key[k + 1 :]) for k in range(len(key))] if isinstance(key, tuple) else []


def _subsets(
    row: int, others: IntArray, steps: FloatArray, totals: FloatArray
) -> Iterator[IntArray]:
    """Propose the subsets of the other rows that may add up to one."""
    yield others
    if len(others) <= _MOST_ENUMERATED:
        chosen = (np.arange(2 ** len(others))[:, None] >> np.arange(len(others))) & 1 == 1
        gaps = np.abs(chosen @ totals[others] - totals[row])
        yield from (others[chosen[k]] for k in np.argsort(gaps)[:20])
        return
    for side in (others[others > row], others[others < row][::-1]):
        if len(side):
            yield np.sort(side[: np.abs(totals[side].cumsum() - totals[row]).argmin() + 1])
    if len(others) <= _MOST_REGRESSED:
        from scipy.optimize import nnls

        cells = np.argsort(-np.abs(steps[row]))[: 2 * _MOST_REGRESSED]
        shares, _ = nnls(steps[others][:, cells].T, steps[row, cells], maxiter=100 * len(others))
        yield others[shares > 0.5]


def _is_evidence(key: Any, whole: FloatArray, parts: FloatArray, tolerance: float) -> bool:
    """Tell whether a sum that holds could not well hold by chance.

    It could if all but one part are lost in the rounding. It could also among small multiples of
    one triangle, as 1 + 2 = 3; there a sum counts only if it is called one.
    """
    if (np.abs(parts).max(axis=1) > 2 * tolerance).sum() < 2:
        return False
    shares = parts @ whole / (whole @ whole)
    proportional = (np.abs(parts - np.outer(shares, whole)) <= tolerance).all()
    multiples = np.outer(np.arange(2, 41), shares)
    simple = (np.abs(multiples - multiples.round()) < 2e-3).all(axis=1).any()
    return not (proportional and simple) or any(map(is_total, key if type(key) is tuple else [key]))
