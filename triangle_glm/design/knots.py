"""The terms ``trend()`` and ``steps()``, whose knots are the triangle's own labels.

With knots at the positions ``k[1] < k[2] < ...`` and ``k[0] = 0``, the columns are::

    trend:  min(max(x, k[j]), k[j + 1]) - k[j]    the slope of each stretch; the last has no end
    steps:  x >= k[j]                             the change of level at each knot

This is the coding of Barnett and Zehnwirth's trend models, so a coefficient of ``trend`` is the log
growth in one period.
"""

from __future__ import annotations

import re
from ast import literal_eval
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.design.formula import FACTORS, level_label
from triangle_glm.errors import DataError, ModelError, note
from triangle_glm.triangles.grid import Grid, as_list

_FACTOR_OF = {axis: factor for factor, axis in FACTORS.items()}
_WRITTEN = re.compile(r"(\b(?:trend|steps)\(\s*(\w+)\s*,\s*(?:knots\s*=\s*)?)(\(.*?\)|[^()]*)")


def position_of(grid: Grid, axis: str, label: object, *, at_end: bool = False) -> int:
    """Return where a label stands. A year of quarterly diagonals gives its first, or its last."""
    if axis == "calendar":
        return grid.find_diagonals(label)[-1 if at_end else 0]
    return grid.find_origin(label) if axis == "origin" else grid.find_age(label)


def find_knots(
    grid: Grid, axis: str, knots: Any, seen: IntArray, name: str, *, slopes: bool = False
) -> list[int]:
    """Return the positions of knots, in order, given those that are ``seen`` in the fit.

    The cell at a knot ends a stretch of ``slopes``, and otherwise starts a new level. In a back-test
    a knot lapses if its data have been held out, since nobody could then have known of it.
    """
    found: dict[int, object] = {}
    for label in as_list(knots):
        try:
            position = position_of(grid.uncut or grid, axis, label, at_end=slopes)
        except DataError as error:
            raise ModelError(f"The knot {label} of {name} is unknown. {error}") from None
        beyond = seen.max() >= position + slopes
        if position in found:
            raise ModelError(f"The knot {label} of {name} repeats {found[position]}. Give it once.")
        if beyond and seen.min() < position:
            found[position] = label
        elif grid.uncut and not beyond:
            note(f"The knot {label} of {name} is left out, since the data beyond it are held out.")
        else:
            raise ModelError(
                f"The knot {label} of {name} has no data {'before' if beyond else 'beyond'} it, so "
                "no change can be estimated there. Move it, or leave it out."
            )
    return sorted(found)


class Knotted:
    """``trend()`` or ``steps()``, as a patsy stateful transform.

    ``seen`` has the positions, by axis, of the cells that were offered to the fit. ``axis`` is added
    to each call when its code is rewritten.
    """

    def __init__(self, name: str, grid: Grid, seen: dict[str, IntArray]) -> None:
        self.name, self.grid, self.seen = name, grid, seen

    def memorize_chunk(
        self, x: Any = None, knots: Any = None, *more: Any, axis: str = "", **named: Any
    ) -> None:
        if more or named or axis not in _FACTOR_OF or (self.name == "steps" and knots is None):
            raise ModelError(
                f"{self.name}() takes origin, dev or calendar, and then only knots among the "
                f"triangle's labels, as in {self.name}(dev, knots=[24, 60])."
            )
        self.term, slopes = f"{self.name}({axis})", self.name == "trend"
        self.knots = find_knots(self.grid, axis, knots, self.seen[axis], self.term, slopes=slopes)
        labels = [level_label(self.grid, _FACTOR_OF[axis], k) for k in (0, *self.knots)]
        self.labels = [f"from {label}" for label in labels[1:]]
        if slopes:
            self.labels = [*(f"{a} to {b}" for a, b in pairwise(labels)), f"from {labels[-1]}"]

    def memorize_finish(self) -> None:
        """All is known after one pass."""

    def transform(self, x: IntArray, knots: Any = None, *, axis: str) -> FloatArray:
        if self.name == "steps":
            return 1.0 * (x[:, None] >= self.knots)
        return np.clip(x[:, None], [0, *self.knots], [*self.knots, np.inf]) - [0, *self.knots]


def with_knots(formula: str, change: Callable[[str, list[Any]], list[Any]]) -> str:
    """Return a formula whose knots, where they are written out, are ``change(axis, knots)``."""

    def rewritten(found: re.Match[str]) -> str:
        with suppress(ValueError, SyntaxError):
            knots = as_list(literal_eval(found[3].strip().rstrip(",")))
            if (changed := change(FACTORS.get(found[2], found[2]), knots)) != knots:
                return f"{found[1]}{changed!r}"
        return found[0]

    return _WRITTEN.sub(rewritten, formula)
