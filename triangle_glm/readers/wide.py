"""Wide tables: their cells, the numbers in their margins, and those that hold several triangles.

Rows and columns of numbers around the triangle, such as totals and premiums, are set aside. One that
could be part of the triangle is refused, because dropping it would understate the reserve.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ask, listing, warn
from triangle_glm.readers.blocks import FoundTable
from triangle_glm.readers.headings import (
    are_steps,
    axis_in,
    count_nonzero,
    is_earlier,
    is_heading,
    is_summary,
    template,
    times,
)
from triangle_glm.readers.hints import Hints, or_error, remembered, rows_meeting, single_valued
from triangle_glm.readers.layout import WideLayout, is_right_aligned, is_transposed
from triangle_glm.readers.sheet import (
    NumberParser,
    Sheet,
    as_label,
    letters,
    rough_amounts,
    shown_decimal,
)
from triangle_glm.readers.table import SourceTable
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import age_number, names_time, show
from triangle_glm.triangles.axes import row_ends
from triangle_glm.triangles.cells import LabelledCells, PlacedAmounts, build, check_size
from triangle_glm.triangles.tables import find_column, has_column
from triangle_glm.triangles.triangle import Triangle


class WideTable(SourceTable):
    """One block of a sheet, read as a triangle. ``others`` are the blocks that are not triangles."""

    def __init__(self, found: FoundTable, others: Sequence[FoundTable], hints: Hints) -> None:
        if isinstance(found.layout, DataError):
            raise found.layout
        margins = Margins.of(found.layout)
        layout, sheet = margins.layout, margins.layout.sheet
        check_size((len(layout.rows), len(layout.columns)))
        super().__init__(sheet.name, (*found.titles, *filter(None, [sheet.title])), hints)
        self.numbers = NumberParser(
            hints.form.decimal,
            sheet.separator,
            elsewhere=partial(margins.decimal, hints.file_decimal),
        )
        values, marks = self.numbers.parse_sheet(
            sheet.part(layout.rows, layout.columns), ratios=True
        )
        transposed = hints.layout == "transposed" or (
            hints.layout is None and is_transposed(layout, values, hints.options.cumulative)
        )
        # From here on the rows are origins.
        self._margins = margins.turn() if transposed else margins
        origins, ages = layout.side_labels, layout.top_labels
        if transposed:
            self._margins.refuse_lost_ages()
            origins, ages, values, marks = ages, origins, values.T, marks.T
        self.cells = self._cells(origins, ages, values, marks)
        self.origin_headings, self.captions = _surrounding_text(layout, transposed)
        self._values, self.remarks = values, list(sheet.notes)
        self.headings = [name for name in self._margins.columns.values() if name]
        self.premiums = {
            name: self._margins.layout.sheet.cells[self._margins.layout.rows, column]
            for column, name in self._margins.columns.items()
            if name in words.PREMIUM
        }
        self.layout = "a grid with no labels"
        if layout.side is not None or layout.header is not None:
            axis = "valuation" if self.cells.by_valuation else "age"
            self.layout = f"{'transposed' if transposed else 'wide'} by {axis}"
        self.hidden = sheet.name_hidden(layout.rows, layout.columns)
        self.shows_errors = sheet.shows_errors
        self._margins_as_laid, self._others = margins, others

    def _cells(
        self, origins: list[Any], ages: list[Any], values: FloatArray, marks: Any
    ) -> LabelledCells:
        layout = self._margins.layout

        def place(entry: int, part: str = "value") -> tuple[int, int]:
            row, column = divmod(entry, len(ages))
            header = layout.header if part == "age" else None
            side = layout.side if part == "origin" else None
            return (
                layout.rows[row] if header is None else header,
                layout.columns[column] if side is None else side,
            )

        nonzero = np.nan_to_num(values) != 0
        dated = times(ages) is not None and not are_steps(ages)
        return LabelledCells(
            origins,
            ages,
            *np.divmod(np.arange(values.size), len(ages)),
            values=values.ravel(),
            marks=marks.ravel(),
            entries=np.arange(values.size),
            by_valuation=dated or is_right_aligned(origins, ages, nonzero),
            where=lambda entry, part: layout.sheet.where(*place(entry, part)),
            text=lambda entry: layout.sheet.cells[place(entry)],
        )

    def build(self) -> PlacedAmounts:
        assert self.cells is not None
        built = build(self.cells, self.hints.options)
        if not self.hints.without_prior:
            self._margins.ask_about_prior_row()
        self._margins.warn_of_amounts(self._values, self._used())
        return built

    def _heading(self, name: str) -> int | None:
        """Return the column with a name; of two, the block's own comes after the one it shares."""
        named = {text: column for column, text in self._margins.columns.items()}
        known = list(named)
        return named[known[find_column(known, name)]] if has_column(known, name) else None

    def _used(self) -> list[str]:
        columns = map(self._heading, self.hints.headings)
        return [self._margins.columns[column] for column in columns if column is not None]

    def by_origin(self, name: str, built: PlacedAmounts) -> FloatArray | None:
        layout, column = self._margins.layout, self._heading(name)
        if column is None:
            return None
        # An origin that the table skips has no row, and no exposure.
        entries, exposures = built.entries.max(axis=1), np.zeros(built.grid.shape[0])
        exposures[entries >= 0] = self.numbers.parse_exposures(
            layout.sheet.part(layout.rows, [column]), entries[entries >= 0] // len(layout.columns)
        )
        return exposures

    def set_aside(self) -> list[str]:
        margins, used = self._margins_as_laid, self._used()
        layout = margins.layout
        top = min(layout.rows) if layout.header is None else layout.header
        titles = sum(layout.sheet.filled[k].any() and k not in margins.rows for k in range(top))
        return [
            *([f"{titles} title line(s)"] if titles else []),
            *margins.column_names(used).values(),
            *(
                f"{'ratios' if isinstance(x.layout, WideLayout) else 'numbers'} in {x.span}"
                for x in self._others
            ),
            *margins.turn().column_names(used).values(),
        ]


def _surrounding_text(
    layout: WideLayout, transposed: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the words in the corner over the labels, and the lines above and beside those."""
    top, left = min(layout.rows), min(layout.columns)
    cells, start = layout.sheet.cells, max(top - 1 if layout.header is None else layout.header, 0)
    corner = [] if layout.side is None else [*cells[start:top, layout.side]]
    if transposed and start:
        corner += [*cells[start - 1, layout.columns]]
    lines = [*cells[:top][::-1], *cells[layout.rows, :left].T]
    texts = (" ".join(x for x in line if isinstance(x, str) and x) for line in lines)
    return tuple(map(str, corner)), tuple(texts)


# The rows and columns of numbers around a triangle, and whether it is safe to set them aside


@dataclass(frozen=True)
class Margins:
    """A layout with all its periods, and the names of the other rows and columns of numbers."""

    layout: WideLayout
    rows: dict[int, str]
    columns: dict[int, str]

    @classmethod
    def of(cls, layout: WideLayout) -> Margins:
        layout, rows = _other_rows(layout)
        used = np.flatnonzero(layout.numeric.any(axis=0)).tolist()
        others = [c for c in used if c != layout.side and c not in layout.columns]
        margins = cls(layout, rows, {column: layout.heading(column) for column in others})
        margins.refuse_lost_ages()
        return margins

    def turn(self) -> Margins:
        return Margins(self.layout.turn(), self.columns, self.rows)

    def refuse_lost_ages(self) -> None:
        """Refuse a column that no age or date heads, if it may belong to the triangle."""
        layout, sheet = self.layout, self.layout.sheet
        for column, name in self.columns.items():
            if layout.header is not None and _may_be_on_axis(layout, column, name):
                raise sheet.refuse(
                    layout.header,
                    column,
                    "these amounts have no heading that is an age or a date "
                    f"({name or 'it is blank'}). Head them like the others, or remove them. In CSV, "
                    "numbers that hold commas need quotes.",
                )

    def decimal(self, in_file: Callable[[], str | None] | None) -> str | None:
        """Return the decimal mark that the factors in the margins show, or else the file's."""
        layout, cells = self.layout, self.layout.sheet.cells
        lines = [(name, cells[row, layout.columns]) for row, name in self.rows.items()]
        lines += [(name, cells[layout.rows, column]) for column, name in self.columns.items()]
        factors = [x for name, line in lines if name in words.RATIO for x in line]
        return shown_decimal((), factors) or (in_file() if in_file else None)

    def column_names(self, leaving: list[str]) -> dict[int, str]:
        """Name the columns for a message, leaving out those that are put to use."""
        sheet = self.layout.sheet
        kind, bare = ("row", "line") if sheet.turned else ("column", "column")
        spelt = letters if sheet.title is not None and not sheet.turned else str
        return {
            k: f"{kind} {name[:40]!r}" if name else f"{bare} {spelt(int(sheet.columns[k]))}"
            for k, name in self.columns.items()
            if name not in leaving
        }

    def ask_about_prior_row(self) -> None:
        """Ask before leaving out the amounts of earlier origins; the rows here are origins."""
        sheet = self.layout.sheet
        for row, label in self.rows.items():
            amounts = rough_amounts(sheet.cells[row, self.layout.columns], sheet.separator)
            workings = label in words.FACTOR or label in words.LAST_TIME or not amounts.any()
            if is_earlier(label) and not workings:
                ask(
                    f"{label!r} in {sheet.name} is not a single origin, so no model can project it, "
                    "and its unpaid claims would be missing from the total. Split it by origin, or "
                    "give without_prior=True and reserve for it separately.",
                    {"without_prior": True},
                )

    def warn_of_amounts(self, table: FloatArray, leaving: list[str]) -> None:
        """Warn of numbers that are set aside but look like claims; the rows here are origins."""
        name = self.layout.sheet.name
        known = np.nan_to_num(table)
        lost = [*self._unexplained(known, leaving), *self.turn()._unexplained(known.T, leaving)]
        if lost:
            warn(
                f"In {name}, {listing(lost)} holds amounts like the triangle's but has no period as "
                "its label, and is left out. If they are claims, label them like the others; "
                "otherwise leave them out with cell_range=."
            )

    def _unexplained(self, table: FloatArray, leaving: list[str]) -> list[str]:
        """Name the columns of the amounts' size that neither their heading nor a sum explains."""
        layout, sheet, found = self.layout, self.layout.sheet, []
        latest = table[np.arange(len(table)), row_ends(table != 0)]
        before = table[np.arange(len(table)), np.maximum(row_ends(table != 0) - 1, 0)]
        sizes = np.abs(table[table != 0])
        for column, shown in self.column_names(leaving).items():
            name, cells = self.columns[column], sheet.cells[layout.rows, column]
            if (is_summary(name) and name not in words.BEYOND) or name in words.COUNT:
                continue
            own = rough_amounts(cells, sheet.separator)
            size = np.median(np.abs(own[own != 0])) if own.any() and len(sizes) else 0
            touches = min(layout.columns) - 2 < column < max(layout.columns) + 2
            if not size or not sizes.min() / 2 < size < 3 * sizes.max() or axis_in(cells):
                continue
            derived = [table.sum(axis=1), latest, latest - before]
            if (touches or (own != 0).sum() > 1) and not any(
                np.isclose(own, sums, rtol=0.01, atol=1)[own != 0].mean() > 0.7 for sums in derived
            ):
                found.append(shown)
        return found


def _other_rows(layout: WideLayout) -> tuple[WideLayout, dict[int, str]]:
    """Name the rows of numbers that are not periods; add to the layout those that may be periods."""
    sheet, side = layout.sheet, layout.side
    if side is None:
        return layout, {}
    named = {}
    first = layout.rows[0] if layout.header is None else layout.header + 1
    own = set(layout.rows)
    for row in range(max(first - 3, 0), min(layout.rows[-1] + 30, len(sheet.cells))):
        if row in own or row == layout.header or not sheet.numeric[row, layout.columns].any():
            continue
        label = as_label(sheet.cells[row, side])
        left = [
            x for x in sheet.cells[row, : layout.columns[0]] if isinstance(x, str) and x.strip()
        ]
        name = next((x.strip() for x in left if is_summary(x.strip())), None)
        last = layout.rows[-1]
        follows = row > last and sheet.lines[row] == sheet.lines[last] + 1
        # A period carries on the triangle even after blank lines.
        follows |= row > last and not sheet.filled[last + 1 : row].any() and names_time(label)
        again = label in (as_label(sheet.cells[r, side]) for r in own)
        follows = follows and (again or _is_next_step(layout, row))
        inside = first <= row < last and not (row < layout.rows[0] and _is_subheading(layout, row))
        if name in words.CURRENT and follows:
            name = None
        if name is not None or not (inside or follows):
            if row > first or name is not None or label is not None:
                named[row] = name or (show(label) if label is not None else "")
        elif template(label):
            layout = replace(layout, rows=sorted([*layout.rows, row]))
        else:
            raise sheet.refuse(
                row,
                side,
                f"this row of amounts has no label that is a period ({label or 'it is blank'}). "
                "Label it like the others, or remove it.",
            )
    return layout, named


def _is_subheading(layout: WideLayout, row: int) -> bool:
    """Return whether a row under the header holds more labels, units or numbers such as (1), (2)."""
    texts = [str(cell).strip() for cell in layout.sheet.cells[row, layout.columns]]
    units = len(set(texts)) == 1 and re.fullmatch(r"\D*000\D*", texts[0]) is not None
    numbered = all(re.fullmatch(r"\(\d\d?\)", text) for text in texts)
    return units or numbered or bool(axis_in(layout.sheet.cells[row]))


def _is_next_step(layout: WideLayout, row: int) -> bool:
    """Return whether a row under the table carries on its staircase, whichever way that runs."""
    rows = (layout.rows[0], layout.rows[-1], row)
    top, above, own = (count_nonzero(layout.sheet.cells[r, layout.columns]) for r in rows)
    return 0 < own < above or top < above < own


def _may_be_on_axis(layout: WideLayout, column: int, name: str) -> bool:
    """Return whether setting a column aside could lose an age or a valuation."""
    sheet, columns = layout.sheet, layout.columns
    summary = is_summary(name)
    if name in words.PREMIUM:
        return False
    labels = [as_label(cell) for cell in sheet.cells[layout.header, columns]]
    dates, ages = times(labels), [age_number(label) or 0 for label in labels]
    left = column == columns[0] - 1 > (layout.side or 0)
    right = sheet.columns[column] == sheet.columns[columns[-1]] + 1
    order = dates or ages
    backwards = order[0] > order[-1]
    before, after = (right, left) if backwards else (left, right)
    if backwards:
        columns, ages = columns[::-1], ages[::-1]

    # An origin's only amount stands just before the first age or after the last date.
    next_date = after and (not summary or name in words.CURRENT)
    if (next_date if dates else before and ages[0] == 1) and any(
        count_nonzero(sheet.cells[row, [column]]) > count_nonzero(sheet.cells[row, columns])
        for row in layout.rows
    ):
        return True
    if summary:
        return False
    counts = layout.numeric.sum(axis=0)
    shorter = counts[column] < len(layout.rows)
    # The staircase goes on down after the last age, or before the first date.
    lowest = min(counts[columns[0]], counts[columns[-1]])
    steps_down = shorter and (
        (after and counts[column] <= counts[columns[-1]]) or (before and counts[column] <= lowest)
    )
    lacks_first_age = before and not dates and len(ages) > 1 and 3 * ages[0] == 2 * ages[1] > 0
    return bool(min(columns) < column < max(columns) or steps_down or lacks_first_age)


# Several triangles in one table: in alternating rows, or told apart by key columns


# How many of the first columns may hold the names, and how many names may alternate.
_NAME_REACH, _MOST_NAMES = 4, 8
# What where= calls a column of names that has no heading.
_UNHEADED = "measure"
# How far from the top the ages may stand.
_REACH = 30


def split_by_keys(
    sheet: Sheet, where: Mapping[Any, Any], by: Sequence[Any] = ()
) -> list[tuple[dict[Any, Any], Sheet]]:
    """Return the triangles that ``where`` allows, each with all its keys; none if there are no keys."""
    turns, rest = remembered(sheet.cache, "turns", partial(AlternatingRows.of, sheet)), dict(where)
    parts: list[tuple[dict[Any, Any], Sheet]] = [({}, sheet)]
    if turns is not None:
        key = next((key for key in (*rest, *by) if has_column([turns.heading], key)), turns.heading)
        names = [rest.pop(key)] if key in rest else turns.names
        parts = [
            ({key: x}, remembered(sheet.cache, ("turn", str(x)), partial(turns.chosen, x)))
            for x in names
        ]
        by = [name for name in by if not has_column([turns.heading], name)]
    elif not (rest or by):
        return []
    found: list[tuple[dict[Any, Any], Sheet]] = []
    for keys, part in parts:
        keyed = KeyedSheet.of(part, [*rest, *by])
        if keyed is None and (rest or by):
            return []
        chosen = keyed.chosen(rest) if keyed and rest else part
        found += _divided(
            chosen, rest | keys, [name for name in by if name not in single_valued(rest)]
        )
    return found


def _divided(
    sheet: Sheet, keys: dict[Any, Any], by: Sequence[Any]
) -> Iterator[tuple[dict[Any, Any], Sheet]]:
    """Split a sheet by some columns, and then by any other whose names still divide its rows."""
    keyed = KeyedSheet.of(sheet)
    name = keyed and (by[0] if by else keyed.dividing_column())
    if keyed is None or name is None:
        yield keys, sheet
        return
    for label in keyed.keys(name)[2]:
        yield from _divided(keyed.chosen({name: label}), keys | {name: label}, by[1:])


@dataclass(frozen=True)
class AlternatingRows:
    """The ``rows`` of a sheet whose ``names`` in one ``column`` repeat in a cycle: paid, incurred."""

    sheet: Sheet
    column: int
    header: int
    heading: str
    rows: list[int]
    names: list[str]

    @classmethod
    def of(cls, sheet: Sheet) -> AlternatingRows | None:
        """Find such rows, or else such columns."""
        for view in (sheet, sheet.turn()):
            for column in range(min(view.cells.shape[1], _NAME_REACH)):
                if found := cls._in_column(view, column):
                    return found
        return None

    @classmethod
    def _in_column(cls, sheet: Sheet, column: int) -> AlternatingRows | None:
        top = range(min(len(sheet.cells), _REACH))
        line = sheet.part(columns=[column])
        named = np.flatnonzero(line.filled[:, 0] & ~line.numeric[:, 0])
        texts = [str(x).strip() for x in line.cells[named, 0]]
        if len(set(texts[:60])) > len(texts[:60]) - 3:
            return None
        header = next(
            (row for row in top if len(axis_in(sheet.cells[row, column + 1 :])) > 2), None
        )
        if header is None:
            return None
        heading = str(sheet.cells[header, column]).strip()
        if texts.count(heading) > 1:
            # This is a row of a long table, whose small numbers passed for ages.
            return None
        rows = [
            row
            for row in named[named > header].tolist()
            if not any(map(is_summary, sheet.cells[row, :column]))
        ]
        own = [str(x).strip() for x in sheet.cells[rows, column]]
        names = list(dict.fromkeys(own))
        cycles = all(name == names[k % len(names)] for k, name in enumerate(own))
        if not (cycles and 1 < len(names) <= _MOST_NAMES and len(own) >= 3 * len(names)):
            return None
        # In stacked triangles the origins repeat too, but with different numbers of amounts.
        counts = sheet.numeric[rows[: len(names)], column + 1 :].sum(axis=1)
        if axis_in(names) or np.ptp(counts) > 1:
            return None
        return cls(sheet, column, header, heading or _UNHEADED, rows, names)

    def chosen(self, wanted: Any) -> Sheet:
        """Return the sheet with only the rows of one name."""
        sheet, count = self.sheet, len(self.names)
        fits = [
            k for k, name in enumerate(self.names) if words.plain(name) == words.plain(str(wanted))
        ]
        if len(fits) != 1:
            raise DataError(
                f"{wanted!r} names none of the measures in {sheet.name}. Give {self.heading!r} "
                f"one of {listing(map(repr, self.names))}."
            )
        own, cells = self.rows[fits[0] :: count], sheet.cells.copy()
        # An origin's label and premium are often written once, beside the first of its rows.
        shared = [k < self.column or x in words.PREMIUM for k, x in enumerate(cells[self.header])]
        for row, first in zip(own, self.rows[::count], strict=False):
            blank = np.flatnonzero(shared & ~sheet.filled[row])
            cells[row, blank] = cells[first, blank]
        kept = np.setdiff1d(np.arange(len(cells)), np.setdiff1d(self.rows, own))
        others = np.arange(cells.shape[1]) != self.column
        part = replace(sheet, cells=cells).part(kept, others)
        return part.turn() if sheet.turned else part


@dataclass(frozen=True)
class KeyedSheet:
    """A sheet with its row of ages, and by their headings the columns to the left of those."""

    sheet: Sheet
    header: int
    columns: dict[str, int]

    @classmethod
    def of(cls, sheet: Sheet, names: Iterable[Any] = ()) -> KeyedSheet | None:
        """Return None unless the sheet is a wide table with columns of all these names."""
        wanted = frozenset(words.plain(str(name)) for name in names)
        return remembered(sheet.cache, ("keyed", wanted), partial(cls._find, sheet, wanted))

    @classmethod
    def _find(cls, sheet: Sheet, names: frozenset[str]) -> KeyedSheet | None:
        for header, cells in enumerate(sheet.cells[:_REACH]):
            if is_heading(cells) and len(ages := axis_in(cells)) > 1:
                left = sheet.part([header], slice(ages[0]))
                named = np.flatnonzero(left.filled & ~left.numeric).tolist()
                columns = {words.plain(str(cells[k])): k for k in named}
                if columns and names <= columns.keys():
                    return cls(sheet, header, columns)
        return None

    def keys(self, name: Any) -> tuple[IntArray, IntArray, list[Any]]:
        """Return the rows of amounts, and their keys in one column as `Records.keys` gives them."""
        key = "keys", self.header, name
        return remembered(self.sheet.cache, key, partial(self._read_keys, name))

    def _read_keys(self, name: Any) -> tuple[IntArray, IntArray, list[Any]]:
        """A key that is written once holds until the next."""
        sheet, column = self.sheet, self.columns[words.plain(str(name))]
        found, label = {}, None
        for row in range(self.header + 1, len(sheet.cells)):
            if sheet.cells[row, column] == sheet.cells[self.header, column]:
                continue
            label = as_label(sheet.cells[row, column]) if sheet.filled[row, column] else label
            if sheet.numeric[row, column + 1 :].any():
                if label is None:
                    raise sheet.refuse(row, column, f"this row has no {name!r}. Fill it in.")
                found[row] = label
        codes, labels = pd.factorize(pd.Series(words.spelt_alike([*found.values()]), dtype=object))
        return np.array([*found], dtype=int), codes, labels.tolist()

    def chosen(self, where: Mapping[Any, Any]) -> Sheet:
        """Return the heading and the rows with these keys, without the columns of single keys."""
        sheet = self.sheet
        rows: IntArray = np.arange(self.header + 1, len(sheet.cells))
        for name, value in where.items():
            own, codes, labels = self.keys(name)
            left = np.isin(own, rows)
            rows = own[left][rows_meeting(codes[left], labels, value, name, sheet.name)]
        used = [self.columns[words.plain(str(name))] for name in single_valued(where)]
        others = np.delete(np.arange(sheet.cells.shape[1]), used)
        # The same rows are the same sheet, so that it is laid out only once.
        cut_out = partial(sheet.part, [*range(self.header + 1), *rows], others)
        return remembered(sheet.cache, ("rows", *used, rows.tobytes()), cut_out)

    def tally(self, by: Sequence[Any], read: Callable[[dict[Any, Any]], Triangle]) -> pd.DataFrame:
        """Give `Reader.tally` for a wide table, given what reads the triangle of a ``where``."""
        columns = [np.array(labels, object)[codes] for _, codes, labels in map(self.keys, by)]
        keys = pd.Series(list(zip(*columns, strict=True)))
        lines = []
        for key, count in keys.value_counts(sort=False).items():
            found = or_error(read, dict(zip(by, key, strict=True)))
            paid = np.nansum(found.arrays.latest) if isinstance(found, Triangle) else np.nan
            lines.append((*key, count, paid, 0))
        return pd.DataFrame(lines, columns=[*by, "rows", "paid", "later"])

    def dividing_column(self) -> str | None:
        """Return the heading of a column whose names divide the rows into triangles."""
        sheet = self.sheet
        for name, column in self.columns.items():
            below = np.s_[self.header + 1 :, column]
            if name in words.ORIGIN or sheet.numeric[below].any() or not sheet.filled[below].any():
                continue
            rows, _, keys = self.keys(name)
            if 1 < len(keys) <= len(rows) / 2 and not axis_in(keys):
                return str(sheet.cells[self.header, column])
        return None
