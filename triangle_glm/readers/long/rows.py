"""A long table's rows, as the cells or the payments of one triangle or of many."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, TriangleError, silenced
from triangle_glm.readers.cells.files import Page
from triangle_glm.readers.cells.numbers import rough_amounts
from triangle_glm.readers.cells.sheet import Frame
from triangle_glm.readers.doubts import Choice, NoTable, Unsettled, in_file
from triangle_glm.readers.headings import axis_in
from triangle_glm.readers.hints import Hints, Roles, pinned
from triangle_glm.readers.long import repeats
from triangle_glm.readers.long.days import NumberedPayments
from triangle_glm.readers.long.header import guessed_header, named_header
from triangle_glm.readers.long.roles import Column, find_roles
from triangle_glm.readers.long.table import FileTable
from triangle_glm.readers.reading import Reading
from triangle_glm.timeline import words
from triangle_glm.timeline.dates import LabelError
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.building import long, split
from triangle_glm.triangles.building.cells import Built, build
from triangle_glm.triangles.building.table import has_column
from triangle_glm.triangles.building.transactions import Payments
from triangle_glm.triangles.source import Source
from triangle_glm.triangles.triangle import from_built, on_grid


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
    """Say whether a page is a long table with such a column."""
    chosen = page if isinstance(page, Frame) else page.within(hints.form.cell_range)
    try:
        table = _table(chosen, hints)
    except NoTable:
        return False
    return table is not None and has_column([*table.frame.columns], name)


def _table(page: Page, hints: Hints) -> FileTable | None:
    header = None
    if isinstance(page, Frame):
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
    return FileTable(page, header, hints.form.decimal, hints.options.dayfirst)


class LongTable(Reading):
    """A table with a row for each cell or payment."""

    def __init__(
        self, table: FileTable, roles: Roles, siblings: tuple[Choice, ...], hints: Hints
    ) -> None:
        where = hints.where or {}
        self.siblings = siblings
        table.drop_other_lines([roles.origin, roles.axis])
        if roles.date is None:
            table.fill_down(roles.origin)
        table.keep_where(where)
        titles = (str(roles.value), *map(str, pinned(where).values()), *table.titles)
        super().__init__(table.name, titles, hints)
        self.table, self.roles, self.numbers = table, roles, table.numbers
        self.hidden, self.origin_headings = table.name_hidden(), (roles.origin,)
        self._added = ""
        if roles.date is not None:
            self.layout = "payments"
            self._check_payments()
            table.read_blanks_as_nil(roles.value, hints.beside, hints.options.missing == "zero")
            return
        table.may_hold_ratios = roles.value
        if hints.add_up:
            self._add_up()
        with in_file(self.name):
            self.cells = long.long_cells(
                table, roles.origin, roles.value, roles.dev, roles.valuation
            )
        if self.cells.by_valuation:
            self.roles = replace(roles, dev=None, valuation=roles.axis)
        self.layout = f"long by {'valuation' if self.cells.by_valuation else 'age'}"

    def classes(self) -> list[Choice]:
        return (
            [] if pinned(self.hints.where) else repeats.classes_of_payments(self.table, self.roles)
        )

    def _check_payments(self) -> None:
        """Ask at once for all that payments need."""
        options, date, needs, asks = self.hints.options, self.roles.date, dict[str, Any](), []
        if options.cumulative:
            needs["cumulative"] = False
            asks.append(
                "They are added up, so give cumulative=False; if they are amounts to date, name the "
                "column with valuation=."
            )
        if self.hints.year_length is None and Column.named(self.table, date).is_numbered:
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
            raise Unsettled.needing(" ".join([opening, *asks]), **needs)

    def _add_up(self) -> None:
        """Leave one row for each cell. Among increments, a cell with no row had no payment."""
        table, roles, options = self.table, self.roles, self.hints.options
        self._added = f"{len(table):,} rows added up"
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

    def build(self) -> Built:
        if self.cells is None:
            payments = self._payments()
            grid, values = payments.add_up()
            late = int((payments.paid > payments.end).sum())
            count = f"{len(self.table) - late:,} payments"
            count += f", and {late:,} later ones left out" * bool(late)
            return Built(grid, values, np.full(grid.shape, -1), [count])
        options = self.hints.options
        repeats.refuse_repeats(self.table, self.roles, self.cells, options.cumulative)
        try:
            built = build(self.cells, options)
        except DataError as error:
            if isinstance(error.__context__, LabelError):
                repeats.refuse_mixed(self.table, self.roles, self.cells, error)
            raise
        if self.roles.dev is not None:
            self._check_against_valuations(built)
        return built

    def _check_against_valuations(self, built: Built) -> None:
        """Where a table has dates beside its ages, one diagonal must have one date, a period apart."""
        table, roles = self.table, self.roles
        for position, name in enumerate(table.frame.columns):
            dated = name in words.VALUATION or name in words.AGE
            if name in roles.named.values() or not dated or built.grid.start is None:
                continue
            column = Column(table, position)
            if not column.is_time or len(set(map(str, column.labels))) < 2:
                continue
            with silenced():
                cells = long.long_cells(table, roles.origin, roles.value, None, name)
                other = build(cells, self.hints.options)
            if other.values.shape != built.values.shape or other.last_months != built.last_months:
                differ = built.entries[built.entries >= 0][-1:]
            else:
                differ = np.maximum(built.entries, other.entries)[
                    (built.entries != other.entries) & ~built.grid.future
                ]
            if len(differ):
                last = from_built(other, cumulative=False).grid.valuation_label()
                raise table.refuse(
                    int(differ[0]),
                    name,
                    f"the valuations, which run to {last}, do not agree with "
                    f"the ages in {roles.dev!r}. Correct one, or read by date with valuation={name!r}.",
                )

    def triangles(self) -> tuple[split.Triangles, Source]:
        """Split the table by ``hints.by``. A group with bad data has its error for a triangle."""
        hints, roles, keys = self.hints, self.roles, list(self.hints.by)
        if hints.ratio_to not in (None, 1):
            raise DataError("ratio_to= reads one triangle at a time. Give where= in place of by=.")
        self.check_amounts()
        if self.cells is not None:
            named = roles.named | vars(hints.options)
            found = split.split_long(self.table, keys, exposure=hints.exposure, **named)
        elif hints.exposure is not None:
            raise DataError("Payments carry no exposure column. Leave exposure= out.")
        else:
            found, payments = {}, self._payments()
            for key, rows in split.groups(self.table, keys).items():
                try:
                    found[key] = on_grid(*payments.add_up(rows), cumulative=False)
                except TriangleError as error:
                    found[key] = error.with_traceback(None)
        notes = [f"{len(found):,} triangles by {', '.join(map(str, keys))}"]
        read = {key: x for key, x in found.items() if isinstance(x, Triangle)}
        sample = max(read.values(), key=lambda x: np.nansum(x.arrays.latest), default=None)
        if sample is not None:
            said = self.meanings(sample, notes)
            for key, triangle in read.items():
                try:
                    found[key] = said(triangle)
                except TriangleError as error:
                    found[key] = error.with_traceback(None)
        return found, self.source(sample, notes)

    def _unused(self, used: list[Any]) -> list[str]:
        names = list(self.table.frame.columns)
        taken = {self.table.position(name) for name in used if has_column(names, name)}
        return [str(name) for k, name in enumerate(names) if k not in taken and name != ""]

    def headings(self) -> list[str]:
        return [] if self.cells is None else self._unused(list(self.roles.named.values()))

    def typical(self, name: str) -> float:
        position = list(map(str, self.table.frame.columns)).index(name)
        cells = self.table.frame.iloc[:200, position].to_numpy(object)
        return float(np.median(rough_amounts(cells, self.numbers.separator)))

    def by_origin(self, name: str, built: Built) -> FloatArray | None:
        if not has_column(self.headings(), name):
            return None
        return long.exposure_of(self.table, name, built)

    def set_aside(self) -> list[str]:
        hints = self.hints
        used = [*self.roles.named.values(), *hints.by, *(hints.where or ()), *hints.beside]
        unused = self._unused(used + hints.headings)
        return [*self.table.set_aside, *(f"column {name[:40]!r}" for name in unused)]

    def notes(self) -> list[str]:
        columns = ", ".join(f"{role} {name!r}" for role, name in self.roles.named.items())
        kept = [f"rows with {name} {value!r}" for name, value in (self.hints.where or {}).items()]
        return [*kept, self._added, f"columns: {columns}", *self.table.notes, self.numbers.note]
