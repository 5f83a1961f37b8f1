"""Cutting a sheet into its tables, before anything is known of what they hold.

A new table starts where a heading follows amounts, where the labels start over, or, if there are no
labels, where the staircase starts over after a gap. The rules are written for rows, and applied to
columns by turning the sheet. A table with no heading of its own shares that of the one before.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from triangle_glm.readers import headings
from triangle_glm.readers.cells.numbers import is_number
from triangle_glm.readers.cells.sheet import Sheet, as_label
from triangle_glm.timeline import words

# How many of a sheet's first filled columns may hold the labels of its rows.
_REACH = 12


@dataclass(frozen=True)
class Block:
    """The cells of one table, and the numbers of the lines and columns that it only shares."""

    sheet: Sheet
    shared_lines: frozenset[int] = frozenset()
    shared_columns: frozenset[int] = frozenset()

    def turn(self) -> Block:
        return Block(self.sheet.turn(), self.shared_columns, self.shared_lines)

    def shared(self, sheet: Sheet) -> tuple[Any, Any]:
        """Mark the shared rows and columns on a sheet that has them."""
        return (
            np.isin(sheet.lines, list(self.shared_lines)),
            np.isin(sheet.columns, list(self.shared_columns)),
        )


def split(block: Block) -> list[Block]:
    """Return the tables of a block."""
    beside = [part.turn() for part in _stacked(block.turn())]
    # Tables that stand apart, each with its own origins, need not be level with each other.
    apart = len(beside) > 1 and all(
        part.shared_columns <= block.shared_columns and not part.sheet.filled[:, 0].any()
        for part in beside[1:]
    )
    below = [block] if apart else _stacked(block)
    parts = below if len(below) > 1 else beside
    return [table for part in parts for table in split(part)] if len(parts) > 1 else [block]


def _stacked(block: Block) -> list[Block]:
    """Return the tables that lie one above another."""
    if min(block.sheet.cells.shape) < 2:
        return [block]
    rows = _Rows(block.sheet)
    tables = rows.tables()
    if len(tables) < 2:
        return [block]
    tops = [0, *(rows.top(before[-1], own[0]) for before, own in pairwise(tables))]
    parts, heading = [], list[int]()
    for table, (top, end) in zip(tables, pairwise([*tops, len(rows.labels)]), strict=True):
        borrowed = heading if top and not rows.is_headed(top, table[0]) else []
        heading = borrowed or rows.heading(top, table)
        shared = block.shared_lines | set(block.sheet.lines[borrowed].tolist())
        sheet = block.sheet.part([*borrowed, *range(top, end)])
        parts.append(Block(sheet, shared, block.shared_columns))
    return parts


class _Rows:
    """What each row of a sheet is: a heading, a row of amounts, or neither."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, side = sheet, _side(sheet)
        self.labelled = side is not None
        self.labels = [None if side is None else as_label(row[side]) for row in sheet.cells]
        self.keys = list(map(headings.period_of, self.labels))
        self.amounts = sheet.numeric.copy()
        if side is not None:
            self.amounts[:, side] = False
        self.counts = self.amounts.sum(axis=1)
        self.headings: set[int] = set()
        self.data: list[int] = []
        for row in np.flatnonzero(sheet.filled.any(axis=1)).tolist():
            if self._is_heading(row):
                self.headings.add(row)
            elif self.counts[row] and not self._is_summary(row):
                self.data.append(row)

    def _is_summary(self, row: int) -> bool:
        label = self.labels[row] if self.labelled else self.sheet.cells[row, 0]
        return headings.is_summary(label) and not headings.template(label)

    def _is_heading(self, row: int) -> bool:
        """Small counts can look like ages, so a row that carries on a table must repeat a heading."""
        cells = self.sheet.cells
        follows = bool(self.data) and self._follows(self.data[-1], row)
        bare = not self.labelled and (self.sheet.numeric[row] == self.sheet.filled[row]).all()
        if follows and (bare or self._is_like(self.data[-1], row)):
            return any(cells[row].tolist() == cells[other].tolist() for other in self.headings)
        return headings.is_heading(cells[row])

    def _follows(self, above: int, row: int) -> bool:
        return bool(self.sheet.lines[row] - self.sheet.lines[above] == 1)

    def _is_like(self, above: int, row: int) -> bool:
        """Say whether two rows are labelled in one style."""
        style = headings.template(self.labels[row])
        return style is not None and style == headings.template(self.labels[above])

    def tables(self) -> list[list[int]]:
        """Group the rows of amounts by table."""
        tables: list[list[int]] = []
        for run in self._runs():
            if tables and self._starts_anew(tables[-1], run):
                tables.append([])
            tables = tables or [[]]
            tables[-1] += run
        return tables

    def _runs(self) -> list[list[int]]:
        """Cut the rows of amounts at gaps, at steps against the staircase and at a label's return."""
        steps = np.diff(self.counts[self.data])
        against = steps * (1 if np.sign(steps).sum() > 0 else -1) < 0
        runs: list[list[int]] = []
        for k, row in enumerate(self.data):
            returns = k and self._is_same(runs[-1][0], row)
            if not k or against[k - 1] or returns or not self._follows(self.data[k - 1], row):
                runs.append([])
            runs[-1].append(row)
        return runs

    def _is_same(self, above: int, row: int) -> bool:
        one, other = (self.keys[k] or self.labels[k] for k in (above, row))
        return one is not None and one == other

    def _starts_anew(self, table: list[int], run: list[int]) -> bool:
        seen = {self.keys[row] for row in table} - {None}
        ahead = self.data[self.data.index(run[0]) :][:2]
        if len(ahead) < 2:
            return False
        if any(table[-1] < row < run[0] for row in self.headings):
            # Beside each other, the columns before a table's origins may be its own.
            return len(seen if self.labelled else table) > 1 or not self.sheet.turned
        if not self.labelled:
            return not self._follows(table[-1], run[0]) and self._are_staircases(table, run)
        own = {self.keys[row] for row in (run if len(run) > 1 else ahead)}
        again = len(own & seen)
        return again > 1 and 2 * again >= min(len(own), len(seen))

    def _are_staircases(self, first: list[int], second: list[int]) -> bool:
        """Say whether both sets of rows step the same way, and the second starts afresh."""
        one, other = (
            [headings.count_nonzero(self.sheet.cells[row]) for row in rows]
            for rows in (first, second)
        )
        way = np.sign(one[-1] - one[0])
        return bool(way == np.sign(other[-1] - other[0]) == -np.sign(other[0] - one[-1]) != 0)

    def top(self, last: int, first: int) -> int:
        """Return where a table begins, from its first row of amounts and the last of the one above."""
        while last + 1 < first and self._follows(last, last + 1) and self._is_like(last, last + 1):
            if last + 1 in self.headings:
                break
            last += 1
        top = min([first, *(row for row in self.headings if last < row < first)])
        if top - 2 > last and self.labels[top - 1] in words.PREMIUM and not self.counts[top - 2]:
            top -= 1
        while top - 1 > last and not self.counts[top - 1]:
            top -= 1
        return top

    def is_headed(self, top: int, first: int) -> bool:
        """Say whether the rows above a table's amounts label or name its columns."""
        for row in range(top, first):
            cells = self.sheet.cells[row]
            names = set(cells[self.amounts[first] & self.sheet.filled[row] & ~self.amounts[row]])
            named = len(names) > 1 and 2 * len(names) >= self.counts[first]
            if row in self.headings or (named and not self.sheet.turned) or headings.axis_in(cells):
                return True
        return False

    def heading(self, top: int, table: list[int]) -> list[int]:
        """Return the rows that a later table would share: the labels, and premiums beside them."""
        first = next((row for row in table if self.keys[row] is not None), table[0])
        return [
            row
            for row in range(top, first)
            if row in self.headings
            or self.labels[row] in words.PREMIUM
            or _is_dated(self.sheet.cells[row], headings.axis_in(self.sheet.cells[row]))
        ]


def _is_dated(cells: Any, places: list[int]) -> bool:
    return bool(places) and headings.times([as_label(cells[k]) for k in places]) is not None


def _side(sheet: Sheet) -> int | None:
    """Return the column whose labels tell the rows apart: the first of periods, or else of ages."""
    axes = []
    for column in np.flatnonzero(sheet.filled.any(axis=0))[:_REACH].tolist():
        cells = sheet.cells[:, column]
        places = headings.axis_in(cells)
        undated = not _is_dated(cells, places)
        # Small counts can be roughly even too.
        if places and not (
            undated and is_number(cells[places[0]]) and not headings.is_heading(cells)
        ):
            axes.append((undated, column))
        elif axes:
            break
    return min(axes)[1] if axes else None
