"""Recognising a long table, and reading one with a row for each cell of one triangle or of many."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ask, open_questions, silenced
from triangle_glm.readers.columns import (
    ColumnSample,
    FileRecords,
    find_roles,
    guessed_header,
    named_header,
)
from triangle_glm.readers.engines import LargeTable
from triangle_glm.readers.extract import (
    ExtractTable,
    are_numbered,
    is_extract,
    refuse_claim_keywords,
)
from triangle_glm.readers.files import Page
from triangle_glm.readers.headings import axis_in, measure_of, template
from triangle_glm.readers.hints import (
    AmountColumn,
    Hints,
    Keywords,
    NoTable,
    Roles,
    remembered,
    single_valued,
)
from triangle_glm.readers.sheet import TypedTable
from triangle_glm.readers.table import ColumnTable, tally_by
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import names_time
from triangle_glm.triangles.cells import BLANK, DASH, NUMBER, LabelledCells, PlacedAmounts, build
from triangle_glm.triangles.tables import (
    exposure_by_origin,
    groups,
    has_column,
    long_cells,
    rows_by_key,
)
from triangle_glm.triangles.triangle import Triangles, from_placed, split_long


def recognise(page: Page, hints: Hints) -> ColumnTable | None:
    """Return a page's long table, or None if it may be a wide one.

    The triangles of one table share the work that is done on all its rows.
    """
    where = hints.where or {}
    key = (
        repr(replace(hints, where=dict.fromkeys(where), exposure=hints.headings)),
        *single_valued(where),
    )
    rows = remembered(page.cache, key, lambda: LongRows.of(page, hints))
    if rows is None and hints.is_long:
        raise NoTable(
            f"No long table was recognised in {page.name}. Name its columns with origin=, value= and "
            "one of dev=, valuation= and date=."
        )
    if rows is None:
        return None
    if rows.is_extract:
        return ExtractTable(page, rows.table, rows.roles, rows.siblings, hints)
    return LongTable(rows.chosen(where), rows.roles, rows.siblings, hints)


@dataclass
class LongRows:
    """All the rows of a long table, without its totals and notes, and the roles of its columns.

    ``by_key`` has the rows of each combination of values in the columns that ``where`` names,
    and ``parts`` the records of those that have been asked for.
    """

    table: FileRecords
    roles: Roles
    siblings: tuple[AmountColumn, ...]
    is_extract: bool = False
    by_key: dict[tuple[Any, ...], IntArray] = field(default_factory=dict)
    parts: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, page: Page, hints: Hints) -> LongRows | None:
        table = _headed_records(page, hints)
        found = None if table is None else find_roles(table, hints)
        if table is not None and found:
            table.numbers.elsewhere = hints.file_decimal
            must_fetch = isinstance(page, LargeTable) and are_numbered(table, found[0], hints)
            if is_extract(table, found[0], hints) and not must_fetch:
                return cls(table, *found, is_extract=True)
        if isinstance(page, LargeTable):
            # Only the rows of an extract with dates are left to the engine.
            return cls.of(page.whole, hints)
        if table is None or not found:
            return None
        roles, siblings = found
        table.drop_other_lines([roles.origin, roles.axis])
        table.fill_down(roles.origin)
        for name in (*hints.by, *(hints.where or ())):
            table.merge_spellings(name)
        keys = [table.keys(name, blanks=True) for name in hints.where or ()]
        return cls(table, roles, siblings, by_key=rows_by_key(keys) if keys else {})

    def chosen(self, where: Mapping[Any, Any]) -> FileRecords:
        """Return the rows that meet the conditions."""
        exact = where == single_valued(where) and all(name in self.table.names for name in where)
        if exact and (key := tuple(where.values())) in self.by_key:
            return remembered(self.parts, key, lambda: self.table.part(self.by_key[key])).part()
        table = self.table.part()
        table.keep_where(where)
        return table


def has_long_column(page: Page, name: object, hints: Hints) -> bool:
    """Return whether a page is a long table with such a column."""
    chosen = page if isinstance(page, TypedTable) else page.within(hints.form.cell_range)
    try:
        table = _headed_records(chosen, hints)
    except NoTable:
        return False
    return table is not None and name in table


def _headed_records(page: Page, hints: Hints) -> FileRecords | None:
    header = None
    if isinstance(page, TypedTable):
        page = page.sample
        names = page.frame.columns
        if not hints.is_long and (names.nlevels > 1 or 2 * len(axis_in(names)) >= len(names) > 0):
            return None
    elif hints.is_long and (
        named := [*hints.roles.named.values(), *hints.by, *(hints.where or ())]
    ):
        header = named_header(page, named)
    elif (found := guessed_header(page)) is not None:
        header = found[0]
    else:
        return None
    return FileRecords(page, header, hints.form.decimal, hints.options.dayfirst)


class LongTable(ColumnTable):
    """A table with a row for each cell."""

    cells: LabelledCells

    def __init__(
        self, table: FileRecords, roles: Roles, siblings: tuple[AmountColumn, ...], hints: Hints
    ) -> None:
        refuse_claim_keywords(table, hints)
        super().__init__(table, roles, siblings, hints)
        self.headings, self.layout = table.unused(roles.named.values()), "long"
        self.premiums = {
            name: table.frame.iloc[:200, k].to_numpy(object)
            for k, name in enumerate(table.names)
            if name in words.PREMIUM and name in self.headings
        }
        table.may_hold_ratios = roles.value

    def _read_cells(self) -> None:
        """Parse the amounts. That waits until they are wanted, so that a fault spoils one triangle."""
        table, roles = self.table, self.roles
        self.cells = long_cells(table, roles.origin, roles.value, roles.dev, roles.valuation)
        if self.cells.by_valuation:
            self.roles = replace(roles, dev=None, valuation=roles.axis)
        self.layout = f"long by {'valuation' if self.cells.by_valuation else 'age'}"

    def check_amounts(self) -> None:
        if not self.hints.add_up:
            self._read_cells()
            self._ask_about_repeats()
        if self.hints.add_up:
            self._add_up()
            self._read_cells()
        self.remark_on_columns(self.roles.named)
        self.remarks += [f"read {names}" for names in self.table.respelt]
        super().check_amounts()

    def classes(self) -> list[Keywords]:
        keys = list(self.hints.by) or (
            [] if self.hints.add_up else _key_columns(self.table, self.roles)
        )
        if not keys:
            return []
        table = self.table.part()
        for name in keys:
            table.merge_spellings(name)
        return [dict(zip(keys, values, strict=True)) for values in groups(table, keys)]

    def _ask_about_repeats(self) -> None:
        """Ask whether to add up rows that share a cell, if there are any."""
        if not self.hints.by and (duplicate := self.cells.describe_duplicate()):
            answer = ask(
                f"{duplicate} Keep one row for each cell. If the rows are payments, or other parts of "
                "their cells, add them up with add_up=True.",
                {"add_up": True},
            )
            self.hints = self.hints.given(answer)

    def _add_up(self) -> None:
        """Leave one row for each cell. Among increments, a cell with no row had no payment."""
        table, roles, options = self.table, self.roles, self.hints.options
        self.remarks.append(f"{len(table):,} rows added up")
        table.read_blanks_as_nil(roles.value, self.hints.beside, options.missing == "zero")
        for name in self.hints.headings:
            if name in table:
                self._add_up_premiums(name)
        table.add_up(roles.value, periods=[roles.origin, roles.axis], keys=self.hints.by)
        if not options.cumulative:
            options = replace(
                options, missing=options.missing or "zero", zeros=options.zeros or "data"
            )
            self.hints = replace(self.hints, options=options)

    def _add_up_premiums(self, name: str) -> None:
        """Give each row the sum of its origin's premiums, of which each class of business has one."""
        table, roles = self.table, self.roles
        premiums = table.amounts(name, blanks=True)
        given, column = ~np.isnan(premiums), table.column(name).name
        origins = [table.labels(roles.origin)[0], *(table.keys(x)[0] for x in self.hints.by)]
        free = {x: codes for x, codes in _possible_keys(table, roles, 1).items() if x != column}
        classes = [free.pop(x) for x in list(free) if x in words.CLASS]

        def surplus(*keys: IntArray) -> int:
            """Count the premiums beyond one for each origin and class."""
            own = [codes[given] for codes in (*origins, *classes, *keys)]
            return _combinations(*own, premiums[given]) - _combinations(*own)

        # A class goes with several origins; a claim's number or a payment's amount does not.
        free = {
            x: c for x, c in free.items() if _combinations(c, origins[0]) >= 1.5 * _combinations(c)
        }
        while surplus():
            best = min(free, key=lambda x: surplus(free[x]), default=None)
            if best is None or surplus(free[best]) == surplus():
                raise DataError(
                    f"In {table.name}, {name!r} differs within an origin, and no column shows which "
                    "of its numbers are to be added. Give the premiums in a table of their own, as "
                    "exposure={'file': 'premium.csv'}."
                )
            classes.append(free.pop(best))
        once = ~pd.MultiIndex.from_arrays([*origins, *classes, given]).duplicated()
        sums = pd.Series(np.where(once, premiums, np.nan)).groupby(origins)
        table.put(table.position(name), sums.transform("sum", min_count=1).to_numpy())

    def build(self) -> PlacedAmounts:
        built = build(self.cells, self.hints.options)
        if self.roles.dev is not None:
            self._check_against_valuations(built)
        return built

    def _check_against_valuations(self, built: PlacedAmounts) -> None:
        """Refuse ages that disagree with a column of valuation dates beside them."""
        table, roles = self.table, self.roles
        for position, name in enumerate(table.names):
            dated = name in words.VALUATION or name in words.AGE
            if name in roles.named.values() or not dated or built.grid.start is None:
                continue
            labels = tuple(tuple(table.column(x).tolist()) for x in (roles.origin, roles.dev))
            labels += (tuple(table.frame.iloc[:, position].tolist()),)
            if labels in table.agreed:
                continue
            column = ColumnSample(table, position)
            if not column.is_time or len(set(map(str, column.labels))) < 2:
                continue
            with silenced(), open_questions():
                cells = long_cells(table, roles.origin, roles.value, None, name)
                other = build(cells, self.hints.options)
            if other.values.shape != built.values.shape or other.last_months != built.last_months:
                differ = built.entries[built.entries >= 0][-1:]
            else:
                differ = np.maximum(built.entries, other.entries)[
                    (built.entries != other.entries) & ~built.grid.future
                ]
            if len(differ):
                last = from_placed(other, cumulative=False).grid.valuation_label()
                raise table.refuse(
                    int(differ[0]),
                    name,
                    f"the valuations, which run to {last}, do not agree with "
                    f"the ages in {roles.dev!r}. Correct one, or read by date with valuation={name!r}.",
                )
            table.agreed.add(labels)

    def split(self) -> Triangles:
        named = self.roles.named | vars(self.hints.options)
        return split_long(self.table, list(self.hints.by), exposure=self.hints.exposure, **named)

    def tally(self, by: Sequence[Any]) -> pd.DataFrame:
        self._read_cells()
        for name in by:
            self.table.merge_spellings(name)
        # Triangles that are labelled in different ways share no grid, but their rows still count.
        lines = pd.DataFrame({"rows": 1, "paid": np.nan, "later": False}, range(len(self.table)))
        with suppress(DataError):
            lines["later"], lines["paid"] = self._paid_by_row()
        return tally_by(lines, by, [self.table.keys(name, blanks=True) for name in by])

    def _paid_by_row(self) -> tuple[Any, FloatArray]:
        """Return which rows come after the valuation, and what each adds to the amount paid by then."""
        cells, options = self.cells, self.hints.options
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
            triangles = [
                cells.rows,
                *(self.table.keys(x)[0] for x in _key_columns(self.table, self.roles)),
            ]
            counted &= age == pd.Series(age).groupby(triangles).transform("max").to_numpy()
        amounts = np.where(cells.marks > DASH, np.nan, np.where(counted, values, 0.0))
        return given & (age < 0) & (options.as_of is not None), amounts

    def by_origin(self, name: str, built: PlacedAmounts) -> FloatArray | None:
        if not has_column(self.headings, name):
            return None
        return exposure_by_origin(self.table, name, self.table.unchecked_amounts(name), built)


# The columns that tell the triangles of one table apart


def _possible_keys(table: FileRecords, roles: Roles, rows_each: int = 3) -> dict[Any, IntArray]:
    """Return the codes of the columns whose values recur enough to be keys, text before numbers."""
    names = [x for x in table.names[:200] if x != "" and x not in roles.named.values()]
    found = {}
    for name in sorted((x for x in names if names.count(x) == 1), key=table.is_numeric):
        try:
            codes, labels = table.keys(name)
        except DataError:
            continue
        named = name in words.AMOUNT or name in words.PREMIUM or measure_of([str(name)])
        coded = all(re.fullmatch(r"\d+", str(label)) for label in labels[:100])
        is_amount = table.is_numeric(name) and name not in words.COUNT and (named or not coded)
        if 1 < len(labels) <= len(table) // rows_each and not is_amount:
            found[name] = codes
    return found


def _combinations(*codes: Any) -> int:
    """Count the distinct combinations of some columns."""
    return len(pd.MultiIndex.from_arrays(codes).unique())


def _key_columns(table: FileRecords, roles: Roles) -> list[Any]:
    """Return the columns that tell apart the triangles of a table, each with several origins."""
    (origins, labels), (ages, distinct_ages) = table.labels(roles.origin), table.labels(roles.axis)
    places = origins * len(distinct_ages) + ages
    repeats = len(np.unique(places)) < len(places)
    if not repeats and len({(template(x), names_time(x)) for x in labels}) == 1:
        return []
    # A premium or a claim number goes with one origin, or nearly.
    found = _possible_keys(table, roles).items()
    free = {
        name: codes
        for name, codes in found
        if _combinations(codes, origins) >= 1.5 * _combinations(codes)
    }
    if not repeats:
        # Origins such as 2019 beside 1 belong to several triangles.
        apart = [
            name for name, codes in free.items() if _combinations(codes, origins) == len(labels)
        ]
        return [name for name in apart if not table.is_numeric(name)][:1]
    chosen: dict[Any, IntArray] = {}
    while (distinct := _combinations(places, *chosen.values())) < len(places):
        gains = {
            name: _combinations(places, *chosen.values(), codes) for name, codes in free.items()
        }
        best = max(gains, key=gains.__getitem__, default=None)
        if best is None or gains[best] == distinct:
            # A row that is given twice spoils its own class only.
            return list(chosen) if distinct > 0.95 * len(places) else []
        chosen[best] = free.pop(best)
    return list(chosen) if 3 * _combinations(*chosen.values()) <= len(places) else []
