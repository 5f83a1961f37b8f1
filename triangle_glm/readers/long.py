"""A long table's rows, as the cells or the payments of one triangle or of many."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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
from triangle_glm.readers.extract import Extracts, ExtractTable, check_payments, is_extract
from triangle_glm.readers.files import Page
from triangle_glm.readers.headings import axis_in, measure_of, template
from triangle_glm.readers.hints import (
    Choice,
    Hints,
    Keywords,
    NoTable,
    Roles,
    or_error,
    single_valued,
)
from triangle_glm.readers.sheet import TypedTable
from triangle_glm.readers.table import SourceTable
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import MAX_PERIODS, names_time
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.cells import PlacedAmounts, build, to_float
from triangle_glm.triangles.tables import (
    Records,
    exposure_of,
    groups,
    has_column,
    long_cells,
    payment_periods,
    sum_payments,
)
from triangle_glm.triangles.triangle import Source, Triangles, from_placed, split_long


def recognise(
    page: Page, hints: Hints, extracts: Extracts, cache: dict[Any, Any]
) -> LongTable | ExtractTable | None:
    """Return a page's long table, or None if it may be a wide one.

    With the ``cache``, the triangles of one table share the work that is done on all its rows.
    """
    where = hints.where or {}
    key = (
        page,
        repr(replace(hints, where=dict.fromkeys(where), exposure=hints.headings)),
        *single_valued(where),
    )
    if key not in cache:
        with open_questions() as asked:
            cache[key] = LongRows.of(page, hints), asked
    rows, asked = cache[key]
    for question in asked:
        ask(question.text, *question.answers)
    if rows is None and hints.is_long:
        raise NoTable(
            f"No long table was recognised in {page.name}. Name its columns with origin=, value= and "
            "one of dev=, valuation= and date=."
        )
    if rows is not None and rows.is_extract:
        return ExtractTable(extracts, page, rows.table, rows.roles, rows.siblings, hints)
    return rows and LongTable(rows.chosen(where), rows.roles, rows.siblings, hints)


@dataclass
class LongRows:
    """All the rows of a long table, without its totals and notes, and the roles of its columns."""

    table: FileRecords
    roles: Roles
    siblings: tuple[Choice, ...]
    is_extract: bool = False
    by_key: dict[tuple[Any, ...], IntArray] | None = None

    @classmethod
    def of(cls, page: Page, hints: Hints) -> LongRows | None:
        table = _table(page, hints)
        found = None if table is None else find_roles(table, hints)
        if table is not None and found:
            table.numbers.elsewhere = hints.file_decimal
            if is_extract(table, found[0], hints):
                return cls(table, *found, is_extract=True)
        if isinstance(page, LargeTable):
            # Only an extract's rows are left to the engine.
            return cls.of(page.whole, hints)
        if table is None or not found:
            return None
        roles, siblings = found
        table.drop_other_lines([roles.origin, roles.axis])
        if roles.date is None:
            table.fill_down(roles.origin)
        for name in (*hints.by, *(hints.where or ())):
            table.merge_spellings(name)
        return cls(table, roles, siblings)

    def chosen(self, where: Mapping[Any, Any]) -> FileRecords:
        """Return the rows that meet the conditions. The keys are split once for all single values."""
        if self.by_key is None:
            self.by_key = {}
            with suppress(DataError):
                self.by_key = groups(self.table, list(where))
        exact = where == single_valued(where) and all(name in self.table.frame for name in where)
        if exact and (key := tuple(where.values())) in self.by_key:
            return self.table.part(self.by_key[key])
        table = self.table.part()
        table.keep_where(where)
        return table


def has_long_column(page: Page, name: object, hints: Hints) -> bool:
    """Return whether a page is a long table with such a column."""
    chosen = page if isinstance(page, TypedTable) else page.within(hints.form.cell_range)
    try:
        table = _table(chosen, hints)
    except NoTable:
        return False
    return table is not None and has_column([*table.frame.columns], name)


def _table(page: Page, hints: Hints) -> FileRecords | None:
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


class LongTable(SourceTable):
    """A table with a row for each cell or payment."""

    def __init__(
        self, table: FileRecords, roles: Roles, siblings: tuple[Choice, ...], hints: Hints
    ) -> None:
        where = hints.where or {}
        self.siblings = siblings
        for keyword in hints.of_claims:
            raise DataError(
                f"{keyword}= needs a row for each dated transaction of a claim, or for each claim "
                f"and valuation. Name the dates of {table.name} with date= or valuation=."
            )
        titles = (str(roles.value), *map(str, single_valued(where).values()), *table.titles)
        super().__init__(table.name, titles, hints)
        self.table, self.roles, self.numbers = table, roles, table.numbers
        self.hidden, self.origin_headings = table.name_hidden(), (roles.origin,)
        self.remarks = [f"rows with {name} {value!r}" for name, value in where.items()]
        self.headings = [] if roles.date is not None else table.unused(roles.named.values())
        self.layout = "long" if roles.date is None else "payments"
        if roles.date is not None:
            self.hints = check_payments(table, roles, hints)
        else:
            table.may_hold_ratios = roles.value

    def read_cells(self) -> None:
        """Parse the amounts. That waits until they are wanted, so that a fault spoils one triangle."""
        table, roles, hints = self.table, self.roles, self.hints
        if roles.date is not None:
            table.read_blanks_as_nil(roles.value, hints.beside, hints.options.missing == "zero")
        else:
            if hints.add_up:
                self._add_up()
            self.cells = long_cells(table, roles.origin, roles.value, roles.dev, roles.valuation)
            if self.cells.by_valuation:
                self.roles = replace(roles, dev=None, valuation=roles.axis)
            self.layout = f"long by {'valuation' if self.cells.by_valuation else 'age'}"
        columns = ", ".join(f"{role} {name!r}" for role, name in self.roles.named.items())
        self.remarks += [f"columns: {columns}", *(table.sheet.notes if table.sheet else ())]
        self.remarks += [f"read {names}" for names in table.respelt]

    def check_amounts(self) -> None:
        hints = self.hints
        if self.roles.date is None and not (hints.add_up or hints.by):
            self.hints = hints.given(self._ask_about_repeats())
        self.read_cells()
        super().check_amounts()

    def classes(self) -> list[Choice]:
        table, roles, keys = self.table, self.roles, list(self.hints.by)
        if keys:
            return _choices(table, keys)
        if roles.date is None and not self.hints.add_up:
            keys = _keys(table, roles)
        elif roles.date is not None and not single_valued(self.hints.where):
            keys = [x for x in _candidates(table, roles) if x in words.CLASS][:1]
        return _choices(table, keys) if keys else []

    def _ask_about_repeats(self) -> Keywords:
        """Ask whether to add up rows that share a cell, if there are any."""
        table, roles = self.table, self.roles
        places = _places(table, roles)
        if len(np.unique(places)) == len(places):
            return {}
        cells = long_cells(table, roles.origin, roles.value, roles.dev, roles.valuation)
        kind = "parts of their cells" if self.hints.options.cumulative else "payments"
        return ask(
            f"{cells.describe_duplicate()} Keep one row for each cell. If the rows are {kind}, add "
            "them up with add_up=True.",
            {"add_up": True},
        )

    def _add_up(self) -> None:
        """Leave one row for each cell. Among increments, a cell with no row had no payment."""
        table, roles, options = self.table, self.roles, self.hints.options
        self.remarks.append(f"{len(table):,} rows added up")
        table.read_blanks_as_nil(roles.value, self.hints.beside, options.missing == "zero")
        for name in self.hints.headings:
            if has_column([*table.frame.columns], name):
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
        free = {x: codes for x, codes in _candidates(table, roles, 1).items() if x != column}
        classes = [free.pop(x) for x in list(free) if x in words.CLASS]

        def surplus(*keys: IntArray) -> int:
            """Count the premiums beyond one for each origin and class."""
            own = [codes[given] for codes in (*origins, *classes, *keys)]
            return _count(*own, premiums[given]) - _count(*own)

        # A class goes with several origins; a claim's number or a payment's amount does not.
        free = {x: c for x, c in free.items() if _count(c, origins[0]) >= 1.5 * _count(c)}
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
        table.replace_amounts(name, sums.transform("sum", min_count=1).to_numpy())

    def triangle_keys(self) -> list[IntArray]:
        """Return the codes of the columns that tell the table's triangles apart."""
        names = _keys(self.table, self.roles)
        return [self.table.keys(name)[0] for name in names]

    def numbered_payments(self) -> NumberedPayments:
        assert self.hints.year_length is not None
        return NumberedPayments(self.table, self.roles, self.hints.options, self.hints.year_length)

    def build(self) -> PlacedAmounts:
        if self.cells is None:
            payments = self.numbered_payments()
            late = int((payments.paid > payments.end).sum())
            count = f"{len(self.table) - late:,} payments"
            count += f", and {late:,} later ones left out" if late else ""
            return replace(payments.add_up(), notes=[count])
        built = build(self.cells, self.hints.options)
        if self.roles.dev is not None:
            self._check_against_valuations(built)
        return built

    def _check_against_valuations(self, built: PlacedAmounts) -> None:
        """Refuse ages that disagree with a column of valuation dates beside them."""
        table, roles = self.table, self.roles
        for position, name in enumerate(table.frame.columns):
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

    def triangles(self) -> tuple[Triangles, Source]:
        """Split the table by ``hints.by``. A group with bad data has its error for a triangle."""
        self.check_amounts()
        hints, roles, keys = self.hints, self.roles, list(self.hints.by)
        if hints.ratio_to not in (None, 1):
            raise DataError("ratio_to= reads one triangle at a time. Give where= in place of by=.")
        if self.cells is not None:
            named = roles.named | vars(hints.options)
            found = split_long(self.table, keys, exposure=hints.exposure, **named)
        elif hints.exposure is not None:
            raise DataError("Payments carry no exposure column. Leave exposure= out.")
        else:
            found, payments = {}, self.numbered_payments()
            for key, rows in groups(self.table, keys).items():
                found[key] = or_error(
                    lambda x: from_placed(payments.add_up(x), cumulative=False), rows
                )
        return self.finish_all(found)

    def cells_under(self, heading: str) -> NDArray[np.object_]:
        position = list(map(str, self.table.frame.columns)).index(heading)
        return self.table.frame.iloc[:200, position].to_numpy(object)

    def by_origin(self, name: str, built: PlacedAmounts) -> FloatArray | None:
        return exposure_of(self.table, name, built) if has_column(self.headings, name) else None

    def set_aside(self) -> list[str]:
        hints = self.hints
        used = [*self.roles.named.values(), *hints.by, *(hints.where or ()), *hints.beside]
        return self.table.left_out(used + hints.headings)


# Cells that are given more than once: the table holds several triangles, or payments


def _choices(table: FileRecords, keys: list[Any]) -> list[Choice]:
    table = table.part()
    for name in keys:
        table.merge_spellings(name)
    found = (dict(zip(keys, values, strict=True)) for values in groups(table, keys))
    return [Choice({"where": own}, tuple(map(str, own.values()))) for own in found]


def _places(table: FileRecords, roles: Roles) -> IntArray:
    """Return one number for each row's cell."""
    (origins, _), (ages, labels) = table.labels(roles.origin), table.labels(roles.axis)
    return origins * len(labels) + ages


def _candidates(table: FileRecords, roles: Roles, rows_each: int = 3) -> dict[Any, IntArray]:
    """Return the codes of the columns whose values recur enough to be keys, text before numbers."""
    names = [x for x in table.frame.columns[:200] if x != "" and x not in roles.named.values()]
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


def _count(*codes: Any) -> int:
    """Count the distinct combinations of some columns."""
    return len(pd.MultiIndex.from_arrays(codes).unique())


def _keys(table: FileRecords, roles: Roles) -> list[Any]:
    """Return the columns that tell apart the triangles of a table, each with several origins."""

    places, (origins, labels) = _places(table, roles), table.labels(roles.origin)
    repeats = len(np.unique(places)) < len(places)
    if not repeats and len({(template(x), names_time(x)) for x in labels}) == 1:
        return []
    # A premium or a claim number goes with one origin, or nearly.
    found = _candidates(table, roles).items()
    free = {name: codes for name, codes in found if _count(codes, origins) >= 1.5 * _count(codes)}
    if not repeats:
        # Origins such as 2019 beside 1 belong to several triangles.
        apart = [name for name, codes in free.items() if _count(codes, origins) == len(labels)]
        return [name for name in apart if not table.is_numeric(name)][:1]
    chosen: dict[Any, IntArray] = {}
    while (distinct := _count(places, *chosen.values())) < len(places):
        gains = {name: _count(places, *chosen.values(), codes) for name, codes in free.items()}
        best = max(gains, key=gains.__getitem__, default=None)
        if best is None or gains[best] == distinct:
            # A row that is given twice spoils its own class only.
            return list(chosen) if distinct > 0.95 * len(places) else []
        chosen[best] = free.pop(best)
    return list(chosen) if 3 * _count(*chosen.values()) <= len(places) else []


# Payments whose dates are numbers of days, or of other units, from the start of the book


class NumberedPayments:
    """Payments by numbered period. With a year of 365, days 1 to 365 are the first year."""

    def __init__(
        self, table: Records, roles: Roles, options: BuildOptions, year_length: float
    ) -> None:
        self.months, self.step = payment_periods(options)
        self.amounts = table.amounts(roles.value)
        began, paid = table.amounts(roles.origin), table.amounts(roles.date)
        for row in np.flatnonzero((paid < began) | (began < 0))[:1].tolist():
            problem = f"a payment at {paid[row]:g} has its origin at {began[row]:g}. Correct them."
            raise table.refuse(row, roles.date, problem)
        # Whole days that start at 0 are counted from 0.
        self.first = int(began.min() > 0 or (began % 1).any() or (paid % 1).any())
        self.length = year_length * self.step / 12
        self.began = self._period(began) // (self.months // self.step)
        self.paid = self._period(paid)
        self.end = self._valuation(paid, options.as_of)
        if self.end >= MAX_PERIODS:
            raise DataError(
                f"With year_length={year_length:g} there are {self.end + 1:,} periods and the limit "
                f"is {MAX_PERIODS}. Check the numbers, or use a coarser grain."
            )

    def _period(self, times: FloatArray) -> IntArray:
        """Return the development period, from 0, in which each time falls."""
        periods = np.ceil(np.round((times + 1 - self.first) / self.length, 9))
        return np.clip(periods, 1, 1e9).astype(np.int64) - 1

    def _valuation(self, paid: FloatArray, as_of: Any) -> int:
        """Return the last period. Without ``as_of``, the payments must run close to its end."""
        last = paid.max() if as_of is None else to_float(as_of)
        if not last >= 0:
            raise DataError(f"With year_length=, as_of={as_of!r} must be a number like the dates.")
        period = int(self._period(np.array([last]))[0])
        closing = (period + 1) * self.length - 1 + self.first
        recent = np.unique(paid[paid >= last - self.length])
        pause = min(np.diff(recent).max(initial=0), self.length / 12) if as_of is None else 0
        if closing - last <= max(pause, self.length / (90 if as_of is None else 400)):
            return period
        ask(
            f"The payments stop at {last:g}, before their last period ends, so its diagonal may be "
            f"too small. Give as_of={closing:g} if nothing happened after them, or drop that period "
            f"with as_of={closing - self.length:g}.",
            {"as_of": closing},
            {"as_of": closing - self.length},
        )
        return period

    def add_up(self, rows: IntArray | slice = slice(None)) -> PlacedAmounts:
        """Sum payments into increments; a past cell with no payment is zero."""
        kept = self.paid[rows] <= self.end
        if not kept.any():
            raise DataError("Nothing was paid by then. Give a later as_of=.")
        began, paid = self.began[rows][kept] * self.months, self.paid[rows][kept] * self.step
        start, end = int(began.min()), (self.end + 1) * self.step - 1
        times, amounts = (began - start, paid - start), self.amounts[rows][kept]
        built = sum_payments(*times, amounts, end - start, self.months, self.step, None)
        origins = range(start // self.months + 1, end // self.months + 2)
        return replace(built, grid=built.grid.replace(origins=tuple(origins)))
