"""Which columns of a long table hold the origins, the ages or dates, and the amounts."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, listing
from triangle_glm.readers import headings
from triangle_glm.readers.numbers import mark_of
from triangle_glm.readers.sheet import as_label
from triangle_glm.readers.tables import FileTable
from triangle_glm.timeline import words
from triangle_glm.timeline.dates import from_serial, readings
from triangle_glm.timeline.labels import age_number, names_time
from triangle_glm.triangles.building.options import Options
from triangle_glm.triangles.building.table import NUMBER, TEXT

_SAMPLE = 150


@dataclass(frozen=True)
class Roles:
    """Column names; at most one of ``dev``, ``valuation`` and ``date`` is set."""

    origin: Any = None
    dev: Any = None
    valuation: Any = None
    date: Any = None
    value: Any = None

    def __post_init__(self) -> None:
        if sum(name is not None for name in (self.dev, self.valuation, self.date)) > 1:
            raise DataError("Give only one of dev=, valuation= and date=.")

    @property
    def named(self) -> dict[str, Any]:
        return {role: name for role, name in vars(self).items() if name is not None}

    @property
    def axis(self) -> Any:
        return next((x for x in (self.dev, self.valuation, self.date) if x is not None), None)


class Column:
    """What a sample of a column's cells looks like."""

    def __init__(self, table: FileTable, position: int) -> None:
        self.name = table.frame.columns[position]
        column = table.frame.iloc[:, position]
        ends = (
            column
            if len(column) <= _SAMPLE
            else column.iloc[np.linspace(0, len(column) - 1, _SAMPLE).astype(int)]
        )
        cells = [cell for cell in ends.tolist() if as_label(cell) is not None]
        self.labels = labels = [x for x in map(as_label, cells) if headings.template(x)]
        self.repeats = len(set(map(str, labels))) < len(labels)

        def most(test: Any) -> bool:
            # One slip must not hide a short column, or the error would blame the layout.
            passed = sum(map(test, labels))
            return 2 * passed > len(cells) and passed >= min(0.8 * len(labels), len(labels) - 1)

        marks = [mark_of(cell) for cell in cells]
        self.numeric = marks.count(NUMBER) > marks.count(TEXT)
        self.serial = most(lambda x: from_serial(x) is not None)
        self.timed = most(names_time)
        self.counts = most(
            lambda x: (age := age_number(x)) is not None and age <= 1500 and not age % 0.25
        )
        self.regular = headings.is_axis(list({str(x): x for x in labels}.values()))

    @property
    def is_label(self) -> bool:
        return self.timed or self.serial or self.counts

    @property
    def is_time(self) -> bool:
        """Whether the cells are periods or dates and could hardly be amounts."""
        named = self.name in words.DATE and self.name not in words.SPAN
        dated = named or (self.regular and self.repeats and self.name not in words.AMOUNT)
        return (self.timed and not self.numeric) or ((self.timed or self.serial) and dated)

    @property
    def is_scattered(self) -> bool:
        """Whether the cells are dates that fall all over the month."""
        pairs = [(from_serial(x),) if self.serial else readings(x) for x in self.labels]
        inner = [
            all(
                day.day > 1 and (day + datetime.timedelta(7)).month == day.month
                for day in pair
                if day
            )
            for pair in pairs
            if any(pair)
        ]
        return 3 * sum(inner) > len(self.labels)

    def months(self) -> float:
        found = headings.times(
            [from_serial(x) or x for x in self.labels] if self.serial else self.labels
        )
        return float(np.mean(found)) if found else np.nan


def find_roles(table: FileTable, given: Roles, others: list[Any], options: Options) -> Roles | None:
    """Fill in the roles that are not given, or return None if the table is not a long one.

    ``others`` are columns that serve as keys or exposure.
    """
    names = table.frame.columns
    roles = replace(given, **{r: names[table.position(n)] for r, n in given.named.items()})
    if len(roles.named) == 3:
        return roles
    if not set(given.named) - {"value"}:
        table.join_years()
    taken = {table.position(name) for name in [*roles.named.values(), *others]}
    free = [
        Column(table, k) for k in range(min(len(names), 200)) if k not in taken and names[k] != ""
    ]
    sure = bool(set(given.named) - {"origin"})
    labels = [
        c
        for c in free
        if c.is_label
        and (c.name not in words.COUNT or c.name in words.AGE or c.name in words.ORIGIN)
    ]
    origins = [c for c in labels if c.name in words.ORIGIN and c.name not in words.AGE]
    origins = [c for c in origins if c.is_time] or origins
    rest = [c for c in labels if c not in origins and c.name not in words.PREMIUM]
    timed = [
        c for c in rest if c.is_time or (c.name not in words.AMOUNT and not c.counts and c.regular)
    ]
    axes = (
        [
            c
            for c in rest
            if c.name in words.AGE and c.counts and not c.is_time and c.name not in words.AMOUNT
        ]
        or [
            c
            for c in rest
            if (c.name in words.AGE or c.name in words.VALUATION)
            and (c in timed or c.name not in words.AMOUNT)
        ]
        or [c for c in timed if c.name in words.PAYMENT]
    )
    if any(c.is_time for c in axes):
        axes = [c for c in axes if c.is_time]
    unnamed = [c for c in rest if c not in axes and (c.is_time or (c.regular and c.repeats))]
    unnamed.sort(key=lambda c: (not c.is_time, c.months() if c.is_time else _step(c)))
    if roles.origin is None and not origins:
        spare = unnamed if axes or roles.axis is not None else unnamed[:-1]
        origins = [c for c in spare if c.is_time] or spare
        unnamed = [c for c in unnamed if c not in origins]
    if roles.axis is None and not axes:
        axes = [c for c in unnamed if c.is_time] or unnamed
    if not sure and not ((origins or roles.origin is not None) and axes):
        return None
    if roles.origin is None:
        roles = replace(roles, origin=_only(table, origins, "origins", "origin=").name)
    if roles.axis is None:
        same = len(axes) > 1 and all(c.counts and c.name in words.AGE for c in axes)
        axis = _only(
            table, axes[:1] if same else axes, "ages or dates", "dev=, valuation= or date="
        )
        scattered = axis.is_scattered and (axis.name in words.PAYMENT or not options.cumulative)
        paid = axis.name in words.PAYMENT and options.grain is not None and not options.cumulative
        by_name = axis.name in words.VALUATION and axis.name not in words.AGE
        role = "date" if scattered or paid else "valuation" if axis.is_time or by_name else "dev"
        roles = replace(roles, **{role: axis.name})
    if roles.value is None:
        amounts = [
            c
            for c in free
            if c.numeric
            and c.name not in roles.named.values()
            and c.name not in words.PREMIUM
            and not (
                c.is_label
                and (c in axes or c.name in words.VALUATION or c.name in words.AGE)
                and c.name not in words.AMOUNT
            )
            and not (c.is_time and c.name in words.DATE)
        ]
        plain = [c for c in amounts if c.name not in words.COUNT]
        amounts = (
            [c for c in plain if c.name in words.AMOUNT]
            or plain
            or [c for c in amounts if c.name in words.AMOUNT]
        )
        roles = replace(roles, value=_only(table, amounts, "amounts", "value=").name)
    return roles


def _step(column: Column) -> float:
    """Return the spacing of numbered labels: ages may step by 12, origins never do."""
    numbers = [number for number in map(age_number, column.labels) if number is not None]
    return headings.usual_step(numbers, (1, 12, 6, 3)) or 1


def _only(table: FileTable, columns: list[Column], what: str, keyword: str) -> Column:
    if len(columns) == 1:
        return columns[0]
    if columns:
        names = listing((repr(column.name) for column in columns), most=12)
        raise DataError(f"In {table.name} the {what} could be {names}. Choose with {keyword}.")
    names = listing((repr(name) for name in table.frame.columns if name != ""), most=15)
    raise DataError(
        f"In {table.name} no column was recognised as the {what}. Name one of {names} with {keyword}."
    )
