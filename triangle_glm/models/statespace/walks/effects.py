"""Effects as a sum of fixed coefficients and random walks, and the cells that they act on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import level_label
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class EffectGroup:
    """Some effects: ``fixed @ coefficients + sum(sqrt(variance[k]) * walks[k] @ steps[k])``.

    The steps are independent and standard normal. Every matrix may be sparse.

    Attributes
    ----------
    design : matrix
        A row for each cell, origin by origin, and a column for each effect.
    fixed : matrix
        A row for each effect and a column for each coefficient.
    walks : dict of matrix
        By the name of the variance, a row for each effect and a column for each step.
    slots : ndarray
        For each origin, the walking effects that the state holds.
    parents : ndarray
        The slot of the origin before from which each slot carries on.
    """

    design: Any
    fixed: Any
    walks: dict[str, Any]
    slots: IntArray
    parents: IntArray

    @classmethod
    def static(cls, design: Any, fixed: Any, origins: int) -> EffectGroup:
        return cls(design, fixed, {}, np.zeros((origins, 0), np.intp), np.zeros(0, np.intp))


@dataclass(frozen=True, eq=False)
class EffectMap(EffectGroup):
    """All the blocks of a model, end to end; ``starts`` holds each one's first effect."""

    starts: IntArray

    @classmethod
    def of(cls, blocks: Sequence[EffectGroup]) -> EffectMap:
        sizes = [block.design.shape[1] for block in blocks]
        starts = np.cumsum([0, *sizes])
        places = np.cumsum([0, *(len(block.parents) for block in blocks)])
        walks = {}
        for block, start in zip(blocks, starts, strict=False):
            for name, root in block.walks.items():
                own = sparse.coo_array(root)
                shape = (starts[-1], own.shape[1])
                walks[name] = sparse.csr_array((own.data, (own.row + start, own.col)), shape)
        return cls(
            sparse.hstack([sparse.csr_array(block.design) for block in blocks], format="csr"),
            sparse.block_diag([sparse.csr_array(block.fixed) for block in blocks], format="csr"),
            walks,
            np.hstack([block.slots + k for block, k in zip(blocks, starts, strict=False)]),
            np.hstack([block.parents + k for block, k in zip(blocks, places, strict=False)]),
            starts,
        )

    @property
    def pinned(self) -> BoolArray:
        """The effects that are zero by definition."""
        return np.asarray(sum(abs(m).sum(axis=1) for m in (self.fixed, *self.walks.values())) == 0)


@dataclass(frozen=True, eq=False)
class Term:
    """The effects that are shown under one name: their positions, labels and long names."""

    positions: IntArray
    index: pd.Index
    names: list[str]


def dummies(levels: IntArray, count: int, values: FloatArray | float = 1.0) -> Any:
    """Return the design that gives each cell of a rectangle the effect of its level."""
    entries = np.broadcast_to(values, levels.shape).ravel()
    return sparse.csr_array(
        (entries, (np.arange(levels.size), levels.ravel())), (levels.size, count)
    )


def walk(count: int, first: int) -> FloatArray:
    """Map steps to ``count`` levels, of which the first to take a step is at position ``first``."""
    return np.tril(np.ones((count, count)))[:, first:]


def intercept(origins: int, ages: int) -> EffectGroup:
    return EffectGroup.static(np.ones((origins * ages, 1)), np.ones((1, 1)), origins)


@dataclass(frozen=True, eq=False)
class Factor:
    """The ``row`` or ``column`` effects, which are zero at the level ``base``.

    Static effects have a coefficient each. A walk has one, for its start at the second level: it is
    not tied to the first (Verrall 1989, 4.3.3).
    """

    name: str
    grid: Grid
    dynamic: bool
    base: int

    @classmethod
    def of(cls, name: str, grid: Grid, cells: BoolArray, *, dynamic: bool, pinned: bool) -> Factor:
        """Take the first level that has data as the base, unless a prior has ``pinned`` it."""
        first = int(cells.any(axis=int(name == "row")).argmax())
        return cls(name, grid, dynamic, 0 if pinned else min(first, 1) if dynamic else first)

    @property
    def index(self) -> pd.Index:
        return self.grid.origin_index() if self.name == "row" else self.grid.age_index()

    @property
    def _free(self) -> list[int]:
        count = min(len(self.index), 2) if self.dynamic else len(self.index)
        return [level for level in range(count) if level != self.base]

    def _names(self, levels: Sequence[int]) -> list[str]:
        return [f"{self.name}[T.{level_label(self.grid, self.name, k)}]" for k in levels]

    @property
    def coefficients(self) -> list[str]:
        return self._names(self._free)

    def fixed(self, count: int) -> FloatArray:
        """Map the coefficients to ``count`` levels; origins to come follow the latest."""
        last = min(len(self.index) - 1, 1) if self.dynamic else len(self.index) - 1
        return 1.0 * (np.minimum(np.arange(count), last)[:, None] == np.array(self._free))

    def block(self, origins: int) -> EffectGroup:
        ages, by_row = self.grid.shape[1], self.name == "row"
        levels = np.indices((origins, ages))[0 if by_row else 1]
        count = origins if by_row else ages
        design, fixed = dummies(levels, count), self.fixed(count)
        if not self.dynamic:
            return EffectGroup.static(design, fixed, origins)
        slots = levels[:, :1] if by_row else levels
        return EffectGroup(
            design, fixed, {self.name: walk(count, 2)}, slots, np.arange(slots.shape[1])
        )

    def term(self, start: int) -> Term:
        levels = range(len(self.index))
        return Term(start + np.array(levels), self.index, self._names(levels))


INTERCEPT = Term(np.array([0]), pd.Index(["Intercept"]), ["Intercept"])
