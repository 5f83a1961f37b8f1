"""Which columns of a long table hold the origins, the ages or dates, and the amounts."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, listing
from triangle_glm.readers import headings
from triangle_glm.readers.cells.numbers import mark_of
from triangle_glm.readers.cells.sheet import as_label
from triangle_glm.readers.doubts import Choice, Keywords, Unsettled, spelt
from triangle_glm.readers.hints import Hints, Roles, pinned
from triangle_glm.readers.long.table import FileTable
from triangle_glm.readers.meaning import measure_of
from triangle_glm.timeline import words
from triangle_glm.timeline.dates import from_serial, readings
from triangle_glm.timeline.labels import age_number, names_time
from triangle_glm.triangles.building.table import NUMBER, TEXT, has_column

_SAMPLE = 150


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
        self.dated = most(lambda x: any(readings(x)))
        self.whole = most(lambda x: isinstance(x, int))
        self.regular = headings.is_axis(list({str(x): x for x in labels}.values()))

    @classmethod
    def named(cls, table: FileTable, name: object) -> Column:
        return cls(table, table.position(name))

    @property
    def is_label(self) -> bool:
        # Under a known name, the labels may be in the styles of several triangles.
        mixed = self.name in words.ORIGIN and self.name not in words.AMOUNT and self.whole
        return self.timed or self.serial or self.counts or (mixed and self.repeats)

    @property
    def is_numbered(self) -> bool:
        """Whether the cells are plain numbers, such as counts of days, and no dates or years."""
        return self.numeric and not (self.serial or (self.timed and self.regular) or self.dated)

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


def find_roles(table: FileTable, hints: Hints) -> tuple[Roles, tuple[Choice, ...]] | None:
    """Fill in the roles that are not given, or return None if the table is not a long one.

    With them come the column of amounts, if it was chosen unasked, and others that name a measure.
    """
    given, names = hints.roles, table.frame.columns
    roles = replace(given, **{r: names[table.position(n)] for r, n in given.named.items()})
    if not set(given.named) - {"value"}:
        table.join_years()
    free = _free(table, roles, hints) if len(roles.named) < 3 else []
    if len(roles.named) < 3:
        found = _with_days(table, roles, free, hints) or _with_periods(table, roles, free, hints)
        if found is None:
            return None
        roles = found
    if hints.year_length is not None:
        roles = Roles(roles.origin, date=roles.axis, value=roles.value)
    if roles.value is not None:
        return roles, ()
    amounts = _amounts([c for c in free if c.name not in roles.named.values()])
    plain = [c for c in amounts if c.name not in words.COUNT]
    likely = (
        [c for c in plain if c.name in words.AMOUNT]
        or plain
        or [c for c in amounts if c.name in words.AMOUNT]
    )
    choices = tuple(_choice(c) for c in amounts if c in likely or measure_of([str(c.name)]))
    return replace(roles, value=_only(table, likely, "amounts", "value=", choices).name), choices


def _choice(column: Column) -> Choice:
    return Choice({"value": column.name}, (str(column.name),))


def _free(table: FileTable, roles: Roles, hints: Hints) -> list[Column]:
    """Sample the columns that have no role yet."""
    names = list(table.frame.columns)
    others = [name for name in hints.headings if has_column(names, name)]
    keys = [x for x in hints.where or () if x in pinned(hints.where) or x not in words.ORIGIN]
    used = [*roles.named.values(), *hints.by, *keys, *others]
    taken = {table.position(name) for name in used}
    return [Column(table, k) for k, name in enumerate(names[:200]) if k not in taken and name != ""]


def _amounts(free: list[Column]) -> list[Column]:
    def is_axis(c: Column) -> bool:
        named = c.name in words.VALUATION or c.name in words.AGE
        return c.is_label and named and c.name not in words.AMOUNT

    return [
        c
        for c in free
        if c.numeric
        and c.name not in words.PREMIUM
        and not is_axis(c)
        and not (c.is_time and c.name in words.DATE)
    ]


def _with_days(table: FileTable, roles: Roles, free: list[Column], hints: Hints) -> Roles | None:
    """Recognise payments whose two dates are plain numbers, by their names."""
    times = [c for c in free if c.is_numbered and (c.name in words.CLOCK or hints.year_length)]
    times = [c for c in times if c.name not in words.AGE and not (c.regular and c.repeats)]
    origins = [c.name for c in times if c.name in words.ORIGIN]
    dates = [c for c in times if c.name in words.PAYMENT and c.name not in origins]
    dates = [c for c in dates if c.name in words.CLOCK or c.name in words.DATE]
    origins = origins if roles.origin is None else [roles.origin]
    if roles.axis is not None and hints.year_length and len(origins) == 1:
        return replace(roles, origin=origins[0])
    if roles.axis is not None or len(origins) != 1 or len(dates) != 1:
        return None
    return replace(roles, origin=origins[0], date=dates[0].name)


def _with_periods(table: FileTable, roles: Roles, free: list[Column], hints: Hints) -> Roles | None:
    """Find the origins, and the ages or dates, by their names and by what their cells look like."""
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
    if not hints.is_long and not ((origins or roles.origin is not None) and axes):
        return None
    if roles.origin is None:
        roles = replace(roles, origin=_only(table, origins, "origins", "origin=").name)
    if roles.axis is None:
        same = len(axes) > 1 and all(c.counts and c.name in words.AGE for c in axes)
        axes = axes[:1] if same else axes
        example = {_role(axes[0], hints): axes[0].name} if axes else {}
        _only(table, axes, "ages or dates", "dev=, valuation= or date=", example=example)
        roles = replace(roles, **example)
    return roles


def _role(axis: Column, hints: Hints) -> str:
    options = hints.options
    scattered = axis.is_scattered and (axis.name in words.PAYMENT or not options.cumulative)
    paid = axis.name in words.PAYMENT and options.grain is not None and not options.cumulative
    by_name = axis.name in words.VALUATION and axis.name not in words.AGE
    return "date" if scattered or paid else "valuation" if axis.is_time or by_name else "dev"


def _step(column: Column) -> float:
    """Return the spacing of numbered labels: ages may step by 12, origins never do."""
    numbers = [number for number in map(age_number, column.labels) if number is not None]
    return headings.usual_step(numbers, (1, 12, 6, 3)) or 1


def _only(
    table: FileTable,
    columns: list[Column],
    what: str,
    keyword: str,
    choices: Sequence[Choice] = (),
    example: Keywords | None = None,
) -> Column:
    """Return the one candidate. Several are ``choices`` if each of them makes a triangle."""
    if len(columns) == 1:
        return columns[0]
    if columns:
        names = listing((repr(column.name) for column in columns), most=12)
        example = example or {keyword.rstrip("="): columns[0].name}
        message = f"In {table.name} the {what} could be {names}."
        message += f" Choose with {spelt(example)} or the like."
        error = Unsettled.needing(message, **example)
        error.choices = tuple(choices)
        raise error
    names = listing((repr(name) for name in table.frame.columns if name != ""), most=15)
    raise DataError(
        f"In {table.name} no column was recognised as the {what}. Name one of {names} with "
        f"{keyword}."
    )
