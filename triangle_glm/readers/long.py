"""A long table's rows, as the cells or the payments of one triangle or of many."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, listing, silenced
from triangle_glm.readers.columns import (
    ColumnSample,
    FileRecords,
    find_roles,
    guessed_header,
    named_header,
)
from triangle_glm.readers.files import Page
from triangle_glm.readers.headings import axis_in
from triangle_glm.readers.hints import (
    AmbiguousInput,
    Choice,
    Hints,
    NoTable,
    Roles,
    in_file,
    or_error,
    single_valued,
)
from triangle_glm.readers.sheet import TypedTable
from triangle_glm.readers.table import SourceTable
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import MAX_PERIODS, LabelError
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.cells import LabelledCells, PlacedAmounts, build, to_float
from triangle_glm.triangles.tables import (
    Payments,
    Records,
    exposure_of,
    groups,
    has_column,
    long_cells,
    payment_periods,
    sum_payments,
)
from triangle_glm.triangles.triangle import Source, Triangle, Triangles, from_placed, split_long


def recognise(page: Page, hints: Hints) -> LongTable | None:
    """Return a page's long table, or None if it may be a wide one."""
    table = _table(page, hints)
    if table is not None and (found := find_roles(table, hints)):
        return LongTable(table, *found, hints)
    if hints.is_long:
        raise NoTable(
            f"No long table was recognised in {page.name}. Name its columns with origin=, value= and "
            "one of dev=, valuation= and date=."
        )
    return None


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
        table.drop_other_lines([roles.origin, roles.axis])
        if roles.date is None:
            table.fill_down(roles.origin)
        table.keep_where(where)
        titles = (str(roles.value), *map(str, single_valued(where).values()), *table.titles)
        super().__init__(table.name, titles, hints)
        self.table, self.roles, self.numbers = table, roles, table.numbers
        self.hidden, self.origin_headings = table.name_hidden(), (roles.origin,)
        self.remarks = [f"rows with {name} {value!r}" for name, value in where.items()]
        if roles.date is not None:
            self.layout, self.headings = "payments", []
            self._check_payments()
            table.read_blanks_as_nil(roles.value, hints.beside, hints.options.missing == "zero")
        else:
            table.may_hold_ratios = roles.value
            if hints.add_up:
                self._add_up()
            with in_file(self.name):
                self.cells = long_cells(
                    table, roles.origin, roles.value, roles.dev, roles.valuation
                )
            if self.cells.by_valuation:
                self.roles = replace(roles, dev=None, valuation=roles.axis)
            self.layout = f"long by {'valuation' if self.cells.by_valuation else 'age'}"
            self.headings = self._unused(list(roles.named.values()))
        columns = ", ".join(f"{role} {name!r}" for role, name in self.roles.named.items())
        self.remarks += [f"columns: {columns}", *(table.sheet.notes if table.sheet else ())]

    def classes(self) -> list[Choice]:
        if single_valued(self.hints.where) or not self.roles.date:
            return []
        names = [x for x in _candidates(self.table, self.roles) if x in words.CLASS]
        found = _choices(self.table, names[:1]) if names else []
        return found if len(found) <= _MOST_LISTED else []

    def _check_payments(self) -> None:
        """Raise one error that asks for all the keywords that payments need."""
        options, date, needs, asks = self.hints.options, self.roles.date, dict[str, Any](), []
        if options.cumulative:
            needs["cumulative"] = False
            asks.append(
                "They are added up, so give cumulative=False; if they are amounts to date, name the "
                "column with valuation=."
            )
        if (
            self.hints.year_length is None
            and ColumnSample(self.table, self.table.position(date)).is_numbered
        ):
            needs["year_length"] = 365
            asks.append(
                "Its dates are plain numbers. Say how many make a year: year_length=365 for days "
                "counted from the start of the first year, 12 for months."
            )
        if options.grain is None and self.hints.year_length is None:
            needs["grain"] = "Y"
            asks.append("Say how long a period is with grain='Y', 'H', 'Q' or 'M'.")
        if needs:
            opening = f"The rows of {self.name} are payments dated by {date!r}."
            raise AmbiguousInput(" ".join([opening, *asks]), **needs)

    def _add_up(self) -> None:
        """Leave one row for each cell. Among increments, a cell with no row had no payment."""
        table, roles, options = self.table, self.roles, self.hints.options
        self.remarks.append(f"{len(table):,} rows added up")
        table.read_blanks_as_nil(roles.value, self.hints.beside, options.missing == "zero")
        table.add_up(roles.value, periods=[roles.origin, roles.axis], keys=self.hints.by)
        if not options.cumulative:
            options = replace(
                options, missing=options.missing or "zero", zeros=options.zeros or "data"
            )
            self.hints = replace(self.hints, options=options)

    def _payments(self) -> Payments | NumberedPayments:
        roles, hints = self.roles, self.hints
        if hints.year_length is not None:
            return NumberedPayments(self.table, roles, hints.options, hints.year_length)
        return Payments(self.table, roles.origin, roles.date, roles.value, hints.options)

    def build(self) -> PlacedAmounts:
        if self.cells is None:
            payments = self._payments()
            late = int((payments.paid > payments.end).sum())
            count = f"{len(self.table) - late:,} payments"
            count += f", and {late:,} later ones left out" if late else ""
            return replace(payments.add_up(), notes=[count])
        options = self.hints.options
        _refuse_repeats(self.table, self.roles, self.cells, options.cumulative)
        try:
            built = build(self.cells, options)
        except DataError as error:
            if isinstance(error.__context__, LabelError):
                _refuse_mixed(self.table, self.roles, self.cells, error)
            raise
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
            column = ColumnSample(table, position)
            if not column.is_time or len(set(map(str, column.labels))) < 2:
                continue
            with silenced():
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

    def triangles(self) -> tuple[Triangles, Source]:
        """Split the table by ``hints.by``. A group with bad data has its error for a triangle."""
        hints, roles, keys = self.hints, self.roles, list(self.hints.by)
        if hints.ratio_to not in (None, 1):
            raise DataError("ratio_to= reads one triangle at a time. Give where= in place of by=.")
        self.check_amounts()
        if self.cells is not None:
            named = roles.named | vars(hints.options)
            found = split_long(self.table, keys, exposure=hints.exposure, **named)
        elif hints.exposure is not None:
            raise DataError("Payments carry no exposure column. Leave exposure= out.")
        else:
            found, payments = {}, self._payments()
            for key, rows in groups(self.table, keys).items():
                found[key] = or_error(
                    lambda x: from_placed(payments.add_up(x), cumulative=False), rows
                )
        notes = [f"{len(found):,} triangles by {', '.join(map(str, keys))}"]
        read = {key: x for key, x in found.items() if isinstance(x, Triangle)}
        sample = max(read.values(), key=lambda x: np.nansum(x.arrays.latest), default=None)
        if sample is not None:
            stated = self.title_settings(sample, notes)
            found |= {key: or_error(stated, triangle) for key, triangle in read.items()}
        return found, self.source(sample, notes)

    def _unused(self, used: list[Any]) -> list[str]:
        names = list(self.table.frame.columns)
        taken = {self.table.position(name) for name in used if has_column(names, name)}
        return [str(name) for k, name in enumerate(names) if k not in taken and name != ""]

    def cells_under(self, heading: str) -> NDArray[np.object_]:
        position = list(map(str, self.table.frame.columns)).index(heading)
        return self.table.frame.iloc[:200, position].to_numpy(object)

    def by_origin(self, name: str, built: PlacedAmounts) -> FloatArray | None:
        return exposure_of(self.table, name, built) if has_column(self.headings, name) else None

    def set_aside(self) -> list[str]:
        hints = self.hints
        used = [*self.roles.named.values(), *hints.by, *(hints.where or ()), *hints.beside]
        unused = self._unused(used + hints.headings)
        return [*self.table.set_aside, *(f"column {name[:40]!r}" for name in unused)]


# Cells that are given more than once: the table holds several triangles, or payments


# The most triangles that are listed as choices; by= reads any number.
_MOST_LISTED = 200


def _refuse_repeats(
    table: FileRecords, roles: Roles, cells: LabelledCells, cumulative: bool
) -> None:
    """Refuse cells that are given twice, with the keyword that would tell them apart."""
    message = cells.describe_duplicate()
    if message is None:
        return
    if keys := _keys(table, roles, cells.label_pairs, cells.rows):
        raise _several_triangles_error(table, keys, message)
    raise AmbiguousInput(
        f"{message} Keep one row for each cell. If the rows are "
        f"{'parts of their cells' if cumulative else 'payments'}, add them up with add_up=True.",
        add_up=True,
    )


def _refuse_mixed(table: FileRecords, roles: Roles, cells: LabelledCells, error: DataError) -> None:
    """Refuse labels that belong to several triangles, such as 2019 beside 1."""
    for name, codes in _candidates(table, roles).items():
        origins = pd.DataFrame({"key": codes, "origin": cells.rows}).drop_duplicates()
        apart = not origins["origin"].duplicated().any() and origins["key"].value_counts().min() > 1
        if apart and not table.is_numeric(name):
            raise _several_triangles_error(table, [name], str(error))


def _several_triangles_error(table: FileRecords, keys: list[Any], message: str) -> DataError:
    found = _choices(table, keys)
    by = ",".join(keys) if len(keys) == 1 and isinstance(keys[0], str) else keys
    message += (
        f" The table holds {len(found):,} triangles, told apart by {listing(map(repr, keys))}. Split "
        f"it into a Portfolio with by={by!r}, or choose one with where={found[0].keywords['where']!r}."
    )
    return DataError(message) if len(found) > _MOST_LISTED else AmbiguousInput(message, found)


def _choices(table: FileRecords, keys: list[Any]) -> list[Choice]:
    found = (dict(zip(keys, values, strict=True)) for values in groups(table, keys))
    return [Choice({"where": own}, tuple(map(str, own.values()))) for own in found]


def _candidates(table: FileRecords, roles: Roles) -> dict[Any, IntArray]:
    """Return the codes of the columns whose values recur enough to be keys, text before numbers."""
    names = [x for x in table.frame.columns[:200] if x != "" and x not in roles.named.values()]
    found = {}
    for name in sorted((x for x in names if names.count(x) == 1), key=table.is_numeric):
        try:
            codes, labels = table.keys(name)
        except DataError:
            continue
        if 1 < len(labels) <= len(table) // 3:
            found[name] = codes
    return found


def _keys(table: FileRecords, roles: Roles, places: IntArray, origins: IntArray) -> list[Any]:
    """Return columns that make every cell unique, each group of rows having several origins."""

    def count(*codes: IntArray) -> int:
        return len(pd.MultiIndex.from_arrays(codes).unique())

    # A premium or a claim number goes with one origin, or nearly.
    found = _candidates(table, roles).items()
    free = {name: codes for name, codes in found if count(codes, origins) >= 1.5 * count(codes)}
    chosen: dict[Any, IntArray] = {}
    while (distinct := count(places, *chosen.values())) < len(places):
        gains = {name: count(places, *chosen.values(), codes) for name, codes in free.items()}
        best = max(gains, key=gains.__getitem__, default=None)
        if best is None or gains[best] == distinct:
            return []
        chosen[best] = free.pop(best)
    return list(chosen) if 3 * count(*chosen.values()) <= len(places) else []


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
        raise AmbiguousInput(
            f"The payments stop at {last:g}, before their last period ends, so its diagonal may be "
            f"too small. Give as_of={closing:g} if nothing happened after them, or drop that period "
            f"with as_of={closing - self.length:g}.",
            as_of=closing,
        )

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
