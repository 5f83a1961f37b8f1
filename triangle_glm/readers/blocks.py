"""Finding the tables on a sheet: where each lies, its titles, and whether it is a triangle.

A sheet is cut into blocks before anything is known of what they hold. A new table starts where a
heading follows amounts, where the labels start over, or, if there are no labels, where the staircase
of filled cells starts over after a gap. The rules are written for rows, and applied to columns by
transposing the sheet. A table with no heading of its own shares that of the one before.

Each block then has its labels completed and its layout found, and `SheetTables` separates the triangles
from tables of factors and results.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray
from triangle_glm.errors import DataError
from triangle_glm.readers.headings import (
    are_steps,
    axis_in,
    count_nonzero,
    is_caption,
    is_heading,
    is_summary,
    join_parts,
    measure_of,
    names_premiums,
    period_of,
    template,
    times,
)
from triangle_glm.readers.hints import NoTable
from triangle_glm.readers.layout import WideLayout, find_layout, whole_grid
from triangle_glm.readers.sheet import CURRENCY, Sheet, as_label, is_number, mark_of
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import MAX_PERIODS, age_number, with_age_zero
from triangle_glm.triangles.axes import row_ends
from triangle_glm.triangles.cells import TEXT

# Cutting a sheet into blocks


# How many of a sheet's first filled columns may hold the labels of its rows.
_REACH = 12


def _shared(block: Sheet, sheet: Sheet) -> tuple[BoolArray, BoolArray]:
    """Mark the rows and columns of a sheet that a block takes from the heading of another."""
    lines, columns = block.shared
    return np.isin(sheet.lines, [*lines]), np.isin(sheet.columns, [*columns])


def _own_cells(block: Sheet) -> BoolArray:
    lines, columns = _shared(block, block)
    return block.filled & ~lines[:, None] & ~columns


def _split(block: Sheet) -> list[Sheet]:
    """Return the tables of a block."""
    beside = [part.turn() for part in _stacked(block.turn())]
    # Tables that stand apart, each with its own origins, need not be level with each other.
    apart = len(beside) > 1 and all(
        part.shared[1] <= block.shared[1] and not part.filled[:, 0].any() for part in beside[1:]
    )
    below = [block] if apart else _stacked(block)
    parts = below if len(below) > 1 else beside
    return [table for part in parts for table in _split(part)] if len(parts) > 1 else [block]


def _listings(sheet: Sheet) -> BoolArray:
    """Mark the columns of a listing that stands apart, with dates or rows of its own."""
    used = np.asarray(sheet.filled.any(axis=0))
    bands, found = np.cumsum(~used), np.zeros_like(used)
    for band in np.unique(bands[used]):
        own = used & (bands == band)
        part = sheet.part(sheet.filled[:, own].sum(axis=1) > 1, own)
        if own.sum() < 2 or len(part.cells) < 7 or part.filled.mean() < 0.9:
            continue
        alone = sheet.numeric[:, own].any(axis=1) & ~sheet.numeric[:, ~own].any(axis=1)
        dated = [x for x in part.cells[1:].T if times(list(map(as_label, x)))]
        named = not (part.numeric[0].any() or axis_in(part.cells[0]))
        if named and (alone.sum() > 2 or (dated and not any(map(is_heading, dated)))):
            found |= own
    # A sheet's keys and origins may stand apart from its ages too.
    rest = sheet.part(columns=used & ~found)
    return found & (found.any() and _side(rest) is not None)


def _stacked(block: Sheet) -> list[Sheet]:
    """Return the tables that lie one above another."""
    if min(block.cells.shape) < 2:
        return [block]
    rows = _RowKinds(block)
    tables = rows.tables()
    if len(tables) < 2:
        return [block]
    tops = [0, *(rows.top(before[-1], own[0]) for before, own in pairwise(tables))]
    parts, heading = [], list[int]()
    for table, (top, end) in zip(tables, pairwise([*tops, len(rows.labels)]), strict=True):
        borrowed = heading if top and not rows.is_headed(top, table[0]) else []
        heading = borrowed or rows.heading(top, table)
        shared = block.shared[0] | set(block.lines[borrowed].tolist()), block.shared[1]
        parts.append(block.part([*borrowed, *range(top, end)], shared=shared))
    return parts


class _RowKinds:
    """The kind of each row of a sheet: a heading, a row of amounts, or neither."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, side = sheet, _side(sheet)
        self.labelled = side is not None
        self.labels = [None if side is None else as_label(row[side]) for row in sheet.cells]
        self.keys = list(map(period_of, self.labels))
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
        return is_summary(label) and not template(label)

    def _is_heading(self, row: int) -> bool:
        """Return whether a row labels columns. Small counts can look like ages, so a row that
        continues a table is a heading only if it repeats an earlier one.
        """
        cells = self.sheet.cells
        follows = bool(self.data) and self._follows(self.data[-1], row)
        # A dash or an error in a future cell is no label.
        others = cells[row, ~self.sheet.numeric[row]]
        bare = not self.labelled and TEXT not in map(mark_of, others)
        if follows and (bare or self._is_like(self.data[-1], row)):
            return any(cells[row].tolist() == cells[other].tolist() for other in self.headings)
        return is_heading(cells[row])

    def _follows(self, above: int, row: int) -> bool:
        return bool(self.sheet.lines[row] - self.sheet.lines[above] == 1)

    def _is_like(self, above: int, row: int) -> bool:
        """Return whether two rows are labelled in one style."""
        style = template(self.labels[row])
        return style is not None and style == template(self.labels[above])

    def tables(self) -> list[list[int]]:
        """Group the rows of amounts by table."""
        tables: list[list[int]] = []
        for run in self._runs():
            if not tables or self._starts_new_table(tables[-1], run):
                tables.append([])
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

    def _starts_new_table(self, table: list[int], run: list[int]) -> bool:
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
        if not self._follows(table[-1], run[0]):
            # After a gap, a table may start with earlier origins than the one above.
            rest = self.data[self.data.index(run[0]) :]
            own |= {self.keys[b] for _, b in takewhile(lambda x: self._follows(*x), pairwise(rest))}
        again = len(own & seen)
        return again > 1 and 2 * again >= min(len(own), len(seen))

    def _are_staircases(self, first: list[int], second: list[int]) -> bool:
        """Return whether the first rows are a staircase, and the second start afresh."""
        one, other = (
            [count_nonzero(self.sheet.cells[row]) for row in rows] for rows in (first, second)
        )
        if len(one) > 2 and (np.diff(one) <= 0).all() and one[-1] == 1 < min(one[0], other[0]):
            return True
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
        """Return whether the rows above a table's amounts label or name its columns."""
        for row in range(top, first):
            cells = self.sheet.cells[row]
            names = set(cells[self.amounts[first] & self.sheet.filled[row] & ~self.amounts[row]])
            named = len(names) > 1 and 2 * len(names) >= self.counts[first]
            if row in self.headings or (named and not self.sheet.turned) or axis_in(cells):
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
            or _is_dated(self.sheet.cells[row], axis_in(self.sheet.cells[row]))
        ]


def _is_dated(cells: Any, places: list[int]) -> bool:
    return bool(places) and times([as_label(cells[k]) for k in places]) is not None


def _side(sheet: Sheet) -> int | None:
    """Return the column whose labels tell the rows apart: the first of periods, or else of ages."""
    axes = []
    for column in np.flatnonzero(sheet.filled.any(axis=0))[:_REACH].tolist():
        cells = sheet.cells[:, column]
        places = axis_in(cells)
        undated = not _is_dated(cells, places)
        # Small counts can be roughly even too.
        if places and not (undated and is_number(cells[places[0]]) and not is_heading(cells)):
            axes.append((undated, column))
        elif axes:
            break
    return min(axes)[1] if axes else None


# Completing the labels that a printed table abbreviates


# How far from the top or the left edge of a block its labels may stand.
_LABEL_REACH = 30


def _complete(sheet: Sheet) -> Sheet:
    """Return a block in which each period has one label, over or beside its amounts."""
    cells = sheet.cells.copy()
    for lines in (cells, cells.T):
        for k in range(min(len(lines), _LABEL_REACH) - 1):
            join_parts(lines[k], lines[k + 1])
            lines[k] = with_age_zero(lines[k].tolist())
            _name_first_age(lines[k], lines[k + 1 :])
    _join_spanned_cells(cells)
    return replace(sheet, cells=cells)


def _name_first_age(labels: Any, body: Any) -> None:
    """Relabel the line of amounts before "one year later" as age 0, whatever it is called."""
    for k in range(1, len(labels)):
        if not isinstance(labels[k], str) or len(labels[k]) < 8 or labels[k] not in words.LATER:
            continue
        later, before = as_label(labels[k]), as_label(labels[k - 1])
        first = age_number(later) == (12 if later in words.PART_OF_YEAR else 1)
        if not first or not isinstance(before, str) or before.startswith("#"):
            continue
        unnumbered = not template(before) or before == "0 years later"
        own, after = (sum(map(is_number, body[:, line])) for line in (k - 1, k))
        other = before in words.PREMIUM or is_heading(body[:, k - 1])
        if unnumbered and not other and own >= after > 0:
            labels[k - 1] = re.sub(
                r"\d+( year\b)?", lambda m: "0 years" if m[1] else "0", later, count=1
            )


def _join_spanned_cells(cells: Any) -> None:
    """Move amounts under a label that spans several columns, as for "$", "(1,200" and ")"."""
    for header in range(min(len(cells), _LABEL_REACH)):
        places = axis_in(cells[header])
        if places:
            break
    width = min((b - a for a, b in pairwise(places)), default=1)
    if not 1 < width < 5:
        return
    body = cells[header + 1 :]
    spans = [range(k, min(k + width, cells.shape[1])) for k in places]
    if any(cells[header, k] != "" for span in spans for k in span[1:]):
        return
    pieces = [
        [
            [
                x
                for x in row[span]
                if str(x).strip() and not CURRENCY.fullmatch(str(x).strip().lower())
            ]
            for row in body
        ]
        for span in spans
    ]
    if any(
        sum(bool(re.search(r"\d", str(x))) for x in cell) > 1
        for column in pieces
        for cell in column
    ):
        return
    for span, column in zip(spans, pieces, strict=True):
        body[:, span] = ""
        for row, cell in enumerate(column):
            body[row, span[0]] = cell[0] if len(cell) == 1 else "".join(map(str, cell))


# The tables of a sheet, with their ranges and titles


# Room for a triangle of the greatest size, with its factors under it or beside it.
_MOST_LINES = 3 * MAX_PERIODS


@dataclass(frozen=True)
class FoundTable:
    """A block with its layout, or the reason why it has none. Its nearest title comes first."""

    block: Sheet
    layout: WideLayout | DataError
    span: str = ""
    titles: tuple[str, ...] = ()

    @property
    def is_triangular(self) -> bool:
        """Whether it has several origins, and ages or a staircase. A faulty table counts as one."""
        layout = self.layout
        if not isinstance(layout, WideLayout):
            return not isinstance(layout, NoTable)
        ends = row_ends(layout.numeric[:, layout.columns])
        labelled = layout.header is not None and len(layout.columns) > 1
        return len(ends) > 1 and ends.max() > 0 and (labelled or len(set(ends)) > 1)

    @property
    def is_claims(self) -> bool:
        """Whether it may hold claims, and not averages, premiums or the named items of accounts."""
        layout = self.layout
        if not isinstance(layout, WideLayout):
            return True
        named = not any(map(template, layout.side_labels)) or not any(
            map(template, layout.top_labels)
        )
        staircase = len(set(row_ends(layout.rough != 0))) > 2
        above = layout.sheet.part(
            slice(min(layout.rows) if layout.header is None else layout.header)
        )
        alone = above.cells[above.filled & (above.filled.sum(axis=1) == 1)[:, None]]
        premiums = any(map(names_premiums, map(str, alone[-1:]))) and not measure_of(
            self.titles[:1]
        )
        averages = any(title in words.PER_CLAIM for title in (*self.titles[:1], layout.sheet.title))
        return (staircase or not named) and not premiums and not averages


@dataclass(frozen=True)
class SheetTables:
    """A sheet's triangles, and its tables of factors, results and the like."""

    sheet: Sheet
    triangles: list[FoundTable]
    others: list[FoundTable]

    @classmethod
    def of(cls, sheet: Sheet, origin: object = None, *, grid: bool = False) -> SheetTables:
        """Find the tables of a sheet. With ``grid`` all its numbers are one table of amounts."""
        if max(sheet.cells.shape) > _MOST_LINES:
            written = sheet.cells != ""
            sheet = sheet.part(written.any(axis=1), written.any(axis=0))
            check_lines(sheet.name, *sheet.cells.shape)
        if not sheet.filled.any():
            raise NoTable(f"{sheet.name} is empty. Check the export, or the cell_range=.")
        if grid:
            return cls(sheet, [_with_range_and_titles(sheet, whole_grid(sheet), sheet)], [])
        # Worked out once here, this goes with the cells into every block.
        sheet.numeric  # noqa: B018
        found: list[FoundTable] = []
        listed = _listings(sheet)
        for block in _split(sheet.part(columns=~listed)):
            found.append(_with_inherited_titles(_laid_out(block, origin, sheet), found[-1:]))
        triangles = _triangles(found)
        if listed.any():
            beside = sheet.part(columns=listed)
            found.append(FoundTable(beside, NoTable(), beside.span(*beside.filled.nonzero())))
        return cls(sheet, triangles, [x for x in found if not any(x is y for y in triangles)])

    def within(self, cell_range: str, origin: object, *, grid: bool) -> SheetTables:
        """Find the tables in a range. One that lies on a block keeps its titles and labels."""
        rows, columns = self.sheet.inside(cell_range)
        touched = [
            found
            for found in self.triangles + self.others
            if isinstance(found.layout, WideLayout)
            and all(
                mask[own].any()
                for mask, own in zip(
                    found.layout.sheet.inside(cell_range),
                    (found.layout.rows, found.layout.columns),
                    strict=True,
                )
            )
        ]
        if len(touched) != 1:
            return SheetTables.of(self.sheet.part(rows, columns), origin, grid=grid)
        if not grid:
            shared = _shared(touched[0].block, self.sheet)
            rows, columns = rows | shared[0], columns | shared[1]
        inner = SheetTables.of(self.sheet.part(rows, columns), origin, grid=grid)
        return replace(
            inner, triangles=[replace(x, titles=touched[0].titles) for x in inner.triangles]
        )


def check_lines(name: str, rows: int, columns: int) -> None:
    if max(rows, columns) > _MOST_LINES:
        raise NoTable(
            f"{name} has {rows:,} rows and {columns:,} columns, and the limit is {MAX_PERIODS} "
            "periods on either axis. If it is a long table, name its columns with origin=, value= "
            "and dev=, valuation= or date=."
        )


def _laid_out(block: Sheet, origin: object, page: Sheet) -> FoundTable:
    """Return a block with its layout, or with the error that finding the layout raised."""
    try:
        return _with_range_and_titles(block, find_layout(_complete(block), origin), page)
    except DataError as error:
        own = _own_cells(block)
        return FoundTable(block, error, block.span(*np.nonzero(own)) if own.any() else "")


def _with_range_and_titles(block: Sheet, layout: WideLayout, page: Sheet) -> FoundTable:
    """Give a block the range from its heading to its last period, and its titles."""
    own = _own_cells(block)
    first, last = min(layout.rows), max(layout.rows)
    top = first if layout.header is None else layout.header
    top = first if block.lines[top] in block.shared[0] else top
    if top and top != first and block.lines[top] - block.lines[top - 1] == 1:
        top -= bool(own[top - 1].sum() > 1)
    for row in range(last + 1, len(own)):
        label = None if layout.side is None else as_label(layout.sheet.cells[row, layout.side])
        if not (template(label) and layout.sheet.numeric[row, layout.columns].any()):
            break
        last = row
    occupied = np.flatnonzero(own[top : last + 1].any(axis=0))
    span = block.span([top, last], occupied if len(occupied) else layout.columns)
    return FoundTable(block, layout, span, _titles(layout, own, page))


def _titles(layout: WideLayout, own: np.ndarray, page: Sheet) -> tuple[str, ...]:
    """List the words above a block's amounts, and a key that is repeated beside them."""
    sheet, found, captions, under = layout.sheet, [], [], 0
    for column in range(min(layout.columns)):
        keys = set(sheet.cells[layout.rows, column]) - {""}
        if len(keys) == 1 and column != layout.side and own[layout.rows[0], column]:
            found += [x for x in keys if isinstance(x, str) and any(map(str.isalpha, x))]
    repeated = len(found)
    named = [c for c in np.flatnonzero(layout.numeric.any(axis=0)) if c not in layout.columns]
    for row in range(min(layout.rows) - 1, -1, -1):
        columns = np.flatnonzero(own[row]).tolist()
        if row != layout.header and (own & sheet.numeric)[row, max(layout.columns) + 1 :].any():
            # A figure with its label beside the table is a note, not a title.
            columns = [c for c in columns if c <= max(layout.columns)]
        if row == layout.header:
            under = len(found)
            captions += [sheet.cells[row, c] for c in columns if c == layout.side]
        elif layout.header is not None and row >= layout.header - 1 and len(columns) > 1:
            # The other row of a heading names single columns too.
            over = {sheet.cells[row, c] for c in columns if c not in named and c != layout.side}
            found += sorted(map(str, over)) if len(over) < 3 else []
            captions += [sheet.cells[row, c] for c in columns if c == layout.side]
        elif columns:
            found.append(" ".join(str(as_label(cell)) for cell in sheet.cells[row, columns]))
        elif found and sheet.columns[-1] > page.columns[0]:
            # A title further to the left may stand over several blocks in a row.
            left = page.part(
                page.lines == sheet.lines[row], page.columns < sheet.columns[layout.columns[0]]
            )
            found += [] if left.numeric.any() else left.cells[left.filled].tolist()[-1:]
    if under > repeated and measure_of(map(str, found[under:])):
        # A title's measure holds against a note under the heading.
        found = [*found[:repeated], *found[under:], *found[repeated:under]]
    texts = [" ".join(str(as_label(x)).split()) for x in (*found, *captions) if str(x).strip()]
    return tuple(text for text in dict.fromkeys(texts) if not is_caption(text))


def _with_inherited_titles(found: FoundTable, before: list[FoundTable]) -> FoundTable:
    """Add the titles that stand further above the block before, and so above this one too."""
    further = before[0].titles[max(len(found.titles), 1) :] if before else ()
    if measure_of(found.titles):
        further = tuple(title for title in further if not measure_of([title]))
    return replace(found, titles=tuple(dict.fromkeys((*found.titles, *further))))


def _triangles(found: list[FoundTable]) -> list[FoundTable]:
    """Pick the blocks that hold amounts by origin and age; failing those, the likeliest ones."""
    tables = [x for x in found if not isinstance(x.layout, NoTable)]
    if len(tables) < 2:
        return tables or found[:1]
    shaped = [x for x in tables if x.is_triangular]
    largest = max(x.layout.typical_size if isinstance(x.layout, WideLayout) else 0 for x in tables)
    return [x for x in shaped if not _holds_ratios(x, largest)] or shaped or tables


def _holds_ratios(found: FoundTable, largest: float) -> bool:
    """Return whether a block holds factors or ratios, given the ``largest`` typical amount."""
    layout = found.layout
    if not isinstance(layout, WideLayout):
        return False
    size, axes = layout.typical_size, (layout.side_labels, layout.top_labels)
    named = any(title in words.FACTOR for title in found.titles[:1])
    named = named or any(map(are_steps, axes))
    if named:
        # Factors such as 1.693 could be read as thousands.
        cells = layout.sheet.cells[np.ix_(layout.rows, layout.columns)]
        written = [str(x).strip() for x in cells[layout.numeric[:, layout.columns]]]
        if all(re.fullmatch(r"\d([.,]\d+)?", text) for text in written):
            return True
    small = size < 5 and (layout.rough % 1).any() and (named or largest > 20 * size)
    return bool(size == 0 or small)
