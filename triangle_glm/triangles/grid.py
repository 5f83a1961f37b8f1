"""The geometry of a triangle: its labels, its calendar and which cells lie in the future.

Cell ``(i, j)`` belongs to origin ``i`` and development period ``j``, both from 0, and falls on
diagonal ``i * steps + j``. Diagonals after ``valuation`` are the future. The cell is valued at the
age of ``first_age + j * dev_months`` months, counted from the start of its origin.

Every option that names origins, ages, cells or calendar periods is matched to the grid here.
"""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._linalg import as_floats
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, listing
from triangle_glm.timeline.periods import (
    ADJECTIVES,
    GRAINS,
    MAX_PERIODS,
    YEARS,
    Moment,
    label_number,
    moment,
    month_end,
    period_label,
    show,
)

# One number for all origins, a list in time order, or a mapping or Series from their labels.
ByOrigin: TypeAlias = ArrayLike | Mapping[Any, float] | pd.Series
# Numbers by origin, or a table with one for each cell of the whole rectangle.
ByOriginOrCell: TypeAlias = ByOrigin | pd.DataFrame
# One label or several; one (origin, age) pair or several.
Labels: TypeAlias = Hashable | Iterable[Hashable]
LabelPairs: TypeAlias = Iterable[Sequence[Hashable]] | tuple[Hashable, Hashable]
# Variances square the amounts, and some families cube them: this keeps all of that finite.
MAX_AMOUNT = 1e50


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Labels and time scales of a rectangle of cells.

    Attributes
    ----------
    origins, ages : tuple
        The user's labels in time order, with no gaps.
    origin_months, dev_months : int
        Lengths of an origin period and of a development period.
    first_age : int
        Months from the start of an origin to its first valuation.
    start : int or None
        The month in which the first origin begins, if the labels name dates.
    valuation : int
        The latest diagonal.
    interpolated : bool
        Whether the earlier diagonals were moved here from other dates; see `triangles.partial`.
    underwriting : bool
        Whether the origins are the periods in which policies were written, not those of accidents.
    uncut : Grid or None
        In a back-test, the grid from which this one was cut. A changed copy does not keep it.
    """

    origins: tuple[object, ...]
    ages: tuple[object, ...]
    origin_months: int
    dev_months: int
    first_age: int
    start: int | None
    valuation: int
    interpolated: bool = False
    underwriting: bool = False
    uncut: Grid | None = dataclasses.field(default=None, init=False, repr=False)

    @classmethod
    def regular(
        cls,
        shape: tuple[int, int],
        origin_months: int,
        dev_months: int,
        first_age: int,
        start: int | None,
        valuation: int,
    ) -> Grid:
        """Return a grid with ages in months, and origins labelled by period or numbered from 1."""
        origins = tuple(
            k if start is None else period_label(start + k * origin_months - 1, origin_months)
            for k in range(1, shape[0] + 1)
        )
        ages = tuple(first_age + dev_months * j for j in range(shape[1]))
        return cls(origins, ages, origin_months, dev_months, first_age, start, valuation)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.origins), len(self.ages)

    @property
    def steps(self) -> int:
        """Development periods in one origin period."""
        return self.origin_months // self.dev_months

    @cached_property
    def calendar(self) -> IntArray:
        """The diagonal of each cell."""
        origins, ages = self.shape
        return self.steps * np.arange(origins)[:, None] + np.arange(ages)

    @cached_property
    def future(self) -> BoolArray:
        return self.calendar > self.valuation

    @cached_property
    def lengths(self) -> IntArray:
        """The number of past cells of each origin."""
        origins, ages = self.shape
        return np.clip(self.valuation + 1 - self.steps * np.arange(origins), 0, ages)

    @property
    def age_months(self) -> IntArray:
        """Months from the start of an origin to the end of each development period."""
        return self.first_age + self.dev_months * np.arange(self.shape[1])

    @property
    def latest_months(self) -> IntArray:
        """Months from the start of each origin to the valuation."""
        oldest = self.first_age + self.dev_months * self.valuation
        return oldest - self.origin_months * np.arange(self.shape[0])

    @property
    def months_on_risk(self) -> int:
        """The age at which an origin has no exposure left; policies are taken to run for a year."""
        return self.origin_months + 12 * self.underwriting

    @property
    def on_risk(self) -> BoolArray:
        """The origins that may have exposure still to come."""
        return self.latest_months < self.months_on_risk

    @cached_property
    def elapsed(self) -> FloatArray:
        """The share of each origin period that is over at the valuation: 0.5 at mid-year."""
        shares = np.clip(self.latest_months / self.origin_months, 0.0, 1.0)
        shares.flags.writeable = False
        return shares

    def origin_index(self) -> pd.Index:
        index = pd.Index(self.origins, name="origin", tupleize_cols=False)
        # Labels alone do not show the year end, which `on_level` needs.
        vars(index)["grid"] = self
        return index

    def age_index(self) -> pd.Index:
        return pd.Index(self.ages, name="age", tupleize_cols=False)

    def calendar_index(self, diagonals: Iterable[int]) -> pd.Index:
        return pd.Index([self.calendar_label(int(t)) for t in diagonals], name="calendar")

    def frame(self, values: FloatArray | BoolArray) -> pd.DataFrame:
        """Label a rectangle of values; the frame holds a copy."""
        return pd.DataFrame(np.array(values), index=self.origin_index(), columns=self.age_index())

    def calendar_label(self, diagonal: int) -> object:
        """Label a diagonal, in the style of the origins if both have the same grain."""
        first = self.origins[0]
        if self.steps == 1 and self.first_age == self.dev_months:
            if isinstance(first, pd.Period) and moment(first) == (self.start, self.dev_months, 0):
                return first + diagonal
            if isinstance(first, numbers.Integral) and (self.start is None or int(first) in YEARS):
                return int(first) + diagonal
        if self.start is None:
            return diagonal + 1
        return period_label(self.end_month(diagonal), self.dev_months)

    def describe(self) -> str:
        """Describe the grid's origins, ages and valuation in one line."""
        origins, ages = (ADJECTIVES[GRAINS[m]] for m in (self.origin_months, self.dev_months))
        kind = "underwriting origins" if self.underwriting else "origins"
        return (
            f"{self.shape[0]} {origins} {kind} by "
            f"{self.shape[1]} {ages} ages, valued at "
            f"{self.valuation_label()}"
        ) + (" (earlier diagonals interpolated)" if self.interpolated else "")

    def valuation_label(self) -> str:
        """Name the valuation: by its period if that is one of the calendar, else by its date."""
        end = self.end_month(self.valuation)
        if self.start is not None and (end + 1) % self.dev_months:
            return month_end(end)
        if self.start is None and 0 < self.elapsed[-1] < 1:
            last = self.shape[0] - 1
            return f"month {self.latest_months[last]} of origin {show(self.origins[last])}"
        return str(self.calendar_label(self.valuation))

    def end_month(self, diagonal: int) -> int:
        """The month at whose end a diagonal is valued; from month 0 if the origins are undated."""
        return (self.start or 0) + self.first_age + diagonal * self.dev_months - 1

    def extended(self, dev_periods: int | None) -> Grid:
        """Return the grid with ages continued out to ``dev_periods`` columns."""
        width = len(self.ages)
        if dev_periods is None:
            return self
        if not isinstance(dev_periods, numbers.Integral) or not width <= dev_periods <= MAX_PERIODS:
            raise DataError(
                f"dev_periods={dev_periods!r} must be a whole number from {width}, the development "
                f"periods that the triangle has, to {MAX_PERIODS}. It counts them all, tail included."
            )
        if dev_periods == width:
            return self
        last, added = self.ages[-1], range(1, dev_periods - width + 1)
        end = label_number(last)
        if end is None:
            return self.replace(ages=(*self.ages, *(f"{last}+{k}" for k in added)))
        before = label_number(self.ages[-2]) if width > 1 else None
        step = end - before if before is not None else self.dev_months if end >= 3 else 1
        return self.replace(ages=(*self.ages, *(relabel(last, end + step * k) for k in added)))

    def replace(self, **changes: Any) -> Grid:
        return dataclasses.replace(self, **changes)

    def name_cell(self, row: int, column: int) -> str:
        return f"(origin {show(self.origins[row])}, age {self.ages[column]})"

    def name_cells(self, mask: BoolArray) -> str:
        """List the cells of a mask in the user's labels, for a message."""
        rows, columns = np.nonzero(mask)
        names = map(self.name_cell, rows[:4].tolist(), columns[:4].tolist())
        return listing(names, len(rows), most=4)

    def name_origins(self, mask: BoolArray) -> str:
        return _name("origin", self.origins, mask)

    def name_ages(self, mask: BoolArray) -> str:
        return _name("age", self.ages, mask)

    def by_origin(
        self, values: ByOrigin, name: str, *, absent: FloatArray | float | None = None
    ) -> FloatArray:
        """Read the option ``name`` as a number for each origin. The caller checks their range.

        A mapping or Series is matched by label, a list is taken in time order, and one number serves
        all origins. None becomes NaN. With ``absent``, the values of origins that are not listed, a
        mapping may name only some; one number is then refused, since it might be meant as a total.
        """
        count, fill = self.shape[0], np.full(self.shape[0], np.nan if absent is None else absent)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        given: Any = values
        if isinstance(values, Mapping | pd.Series):
            partial = absent is not None
            order = match_labels(values.keys(), self.origins, name, "origin", partial=partial)
            entries = [None if entry is pd.NA else entry for _, entry in values.items()]
            given = [entries[k] if k >= 0 else other for k, other in zip(order, fill, strict=True)]
        try:
            numbers = np.array(given, dtype=float)
        except (TypeError, ValueError):
            numbers = np.zeros(0)
        if numbers.ndim == 0 and absent is None:
            return np.full(count, numbers)
        if numbers.shape not in ((count,), (count, 1)):
            raise DataError(
                f"{name}= must hold numbers, one for each of the {count} origins: a list, or a "
                f"mapping such as {{{show(self.origins[-1])!r}: ...}}."
            )
        if np.isinf(numbers).any():
            raise DataError(
                f"{name}= is infinite at {self.name_origins(np.isinf(numbers))}. Give a finite number."
            )
        return numbers.ravel()

    def find_origin(self, label: object) -> int:
        return find_label("Origin", self.origins, label)

    def find_age(self, label: object) -> int:
        moved = " The last diagonal is short, so the earlier ones were interpolated to its ages."
        return find_label("Age", self.ages, label, moved if self.interpolated else "")

    def step_labels(self) -> list[str]:
        """Name the steps between the ages, like ``"12-24"``."""
        return [f"{start}-{end}" for start, end in pairwise(self.ages)]

    def find_step(self, label: object) -> int:
        """Return the position of a step, named by the age at which it starts or like ``"12-24"``."""
        steps = self.step_labels()
        step = steps.index(label) if label in steps else self.find_age(label)
        if step == len(steps):
            raise DataError(
                f"No step starts at the last age, {label}. Name a step by the age from which it leads."
            )
        return step

    def find_diagonals(self, period: object) -> list[int]:
        """Return the past diagonals that a calendar label, a longer period or a date names."""
        diagonals = range(self.valuation + 1)
        labels = [self.calendar_label(t) for t in diagonals]
        found = [t for t in diagonals if str(labels[t]) == str(period)]
        if not found and (time := self.moment_of(period)) is not None:
            found = [t for t in diagonals if time.month <= self.end_month(t) <= time.last_month]
        if not found:
            raise DataError(
                f"Calendar period {period} is not in the triangle, which runs from {labels[0]} to "
                f"{labels[-1]}. Name one of those periods."
            )
        return found

    def moment_of(self, period: object) -> Moment | None:
        """Place an origin label, a period or a date on the grid's calendar."""
        time = moment(period) if self.start is not None else None
        names = [str(origin) for origin in self.origins]
        if str(period) in names and (time is None or time.months is not None):
            offset = names.index(str(period)) * self.origin_months
            return Moment((self.start or 0) + offset, self.origin_months)
        return time


# Matching labels


def relabel(model: object, number: float) -> object:
    """Write ``number`` in the style of the label ``model``: 36 after ``"Dev24"`` is ``"Dev36"``."""
    if isinstance(model, numbers.Integral):
        return round(number)
    if isinstance(model, numbers.Real):
        return round(float(number), 9)
    old = f"{label_number(model) or 0:g}"
    return str(model).replace(old, f"{number:g}") if old in str(model) else f"{number:g}"


def _name(kind: str, labels: tuple[object, ...], mask: BoolArray) -> str:
    chosen = list(compress(labels, mask.tolist()))
    plural = "s" if len(chosen) > 1 else ""
    return f"{kind}{plural} {listing(map(show, chosen), len(chosen))}"


def _positions(labels: Iterable[object], among: Sequence[object]) -> list[int | None]:
    """Return where each label stands among others; labels match if equal or written alike."""
    known = {key: k for k, x in enumerate(among) for key in (x, str(x), show(x))}
    keys = ([x if isinstance(x, Hashable) else None, str(x), show(x)] for x in labels)
    return [next((known[key] for key in own if key in known), None) for own in keys]


def find_label(kind: str, labels: Sequence[object], label: object, reason: str = "") -> int:
    """Return the position of a label, which may be given as text."""
    [position] = _positions([label], labels)
    if position is None:
        raise DataError(
            f"{kind} {label} is not in the triangle.{reason} Use one of {listing(map(show, labels))}."
        )
    return position


def match_labels(
    given: Iterable[object],
    wanted: Sequence[object],
    name: str,
    kind: str,
    *,
    partial: bool = False,
) -> list[int]:
    """Return where each wanted label stands among the given ones.

    Labels that only count from 0 go by position. Further labels are ignored once all the wanted ones
    are there. With ``partial`` some may be absent, and have the position -1; a further label is then
    refused, since it is likely to be a misspelt one.
    """
    labels, order = list(given), [-1] * len(wanted)
    found = _positions(labels, wanted)
    for position, place in enumerate(found):
        if place is not None:
            if order[place] >= 0:
                raise DataError(
                    f"{name}= lists {kind} {show(wanted[place])} twice. Give each {kind} once."
                )
            order[place] = position
    missing = [label for label, position in zip(wanted, order, strict=True) if position < 0]
    if missing and labels == list(range(len(wanted))):
        return list(range(len(wanted)))
    if missing and not partial:
        raise DataError(
            f"{name}= has nothing for {kind} {listing(missing)}. Label it as the triangle is "
            "labelled, or pass a plain list in time order."
        )
    if missing and None in found:
        find_label(kind.capitalize(), wanted, labels[found.index(None)])
    return order


def as_list(labels: Any) -> list[Any]:
    """Return one label, several or None as a list."""
    if labels is None:
        return []
    many = isinstance(labels, Iterable) and not isinstance(labels, str)
    return list(labels) if many else [labels]


# Finding cells and diagonals


def select_cells(
    grid: Grid,
    cells: LabelPairs | None,
    origins: Labels = None,
    calendars: Labels = None,
    links: LabelPairs | None = None,
) -> BoolArray:
    """Mark the past cells named singly, by origin, by calendar period or by the link ending there."""
    chosen = np.zeros(grid.shape, dtype=bool)
    for origin, age in _pairs("cells", cells):
        chosen[grid.find_origin(origin), grid.find_age(age)] = True
    for origin, age in _pairs("links", links):
        chosen[grid.find_origin(origin), grid.find_step(age) + 1] = True
    if (chosen & grid.future).any():
        raise DataError(
            f"{grid.name_cells(chosen & grid.future)} lies in the future, so there is nothing to "
            "exclude. Name past cells only, and a link ratio by the age at which it starts."
        )
    for origin in as_list(origins):
        chosen[grid.find_origin(origin)] = True
    for period in as_list(calendars):
        chosen |= np.isin(grid.calendar, grid.find_diagonals(period))
    return chosen & ~grid.future


def _pairs(keyword: str, given: Any) -> list[Any]:
    """Return one (origin, age) pair, several or None as a list of pairs."""
    pairs = as_list(given)
    if isinstance(given, tuple) and len(pairs) == 2 and not isinstance(pairs[0], tuple | list):
        pairs = [given]
    for pair in pairs:
        if len(as_list(pair)) != 2:
            raise DataError(f"{keyword}= holds {pair!r}. Give a list of (origin, age) pairs.")
    return pairs


def last_diagonal(grid: Grid, period: object) -> int:
    """Return the last diagonal valued by the end of a period, or on or before a date."""
    time = grid.moment_of(period)
    labels = [str(grid.calendar_label(t)) for t in range(grid.valuation + 1)]
    if time is None or (str(period) in labels and (grid.start is not None or grid.steps == 1)):
        return grid.find_diagonals(period)[-1]
    diagonal = (time.last_whole_month - grid.end_month(0)) // grid.dev_months
    if not 0 <= diagonal <= grid.valuation or time.month >= grid.end_month(grid.valuation + 1):
        raise DataError(
            f"{period} ends outside the triangle, whose valuations run from {labels[0]} to "
            f"{labels[-1]}. Choose a period between them."
        )
    return diagonal


# Numbers by origin, by cell and by calendar period


def per_origin_or_cell(values: Any, grid: Grid, name: str, *, signed: bool = False) -> FloatArray:
    """Return non-negative numbers by origin, shape ``(n, 1)``, or by cell, shape ``(n, m)``.

    Labelled input is matched by label; anything else is taken in time order. A table may be
    wider than the triangle, to reach into a tail. With ``signed`` the numbers may be negative, as
    a premium in a file sometimes is: a model that needs them then refuses.
    """
    origins, ages = grid.shape
    if isinstance(values, pd.DataFrame):
        values = values.iloc[match_labels(values.index, grid.origins, name, "origin")]
        if values.shape[1] > 1:
            wide = grid.extended(max(ages, values.shape[1]))
            values = values.iloc[:, match_labels(values.columns, wide.ages, name, "age")]
    if np.asarray(values, dtype=object).ndim < 2:
        values = grid.by_origin(values, name)[:, None]
    array = as_floats(values)
    if array.ndim != 2 or len(array) != origins or 1 != array.shape[1] < ages:
        raise DataError(
            f"{name}= must hold numbers: one for each of the {origins} origins, or a {origins} by "
            f"{ages} table that covers the future cells too."
        )
    bad = np.asarray(~(((array >= 0) | signed) & (np.abs(array) <= MAX_AMOUNT)).all(axis=1))
    if bad.any():
        negative, least = ("", "") if signed else (", negative", " of zero or more")
        raise DataError(
            f"{name}= is missing{negative} or infinite at {grid.name_origins(bad)}. Give a "
            f"number{least} everywhere, future cells included."
        )
    return array


def spread(values: FloatArray, grid: Grid, name: str) -> FloatArray:
    """Broadcast the result of `per_origin_or_cell` to a grid that may include a tail."""
    width = grid.shape[1]
    if values.shape[1] >= width:
        return values[:, :width]
    if (values == values[:, :1]).all():
        return np.broadcast_to(values[:, :1], grid.shape)
    raise DataError(
        f"{name}= is given by cell for {values.shape[1]} development periods, so it does not "
        f"cover the tail. Give a table {width} columns wide, or one number for each origin."
    )


def to_latest_money(grid: Grid, known: BoolArray, index: Any) -> FloatArray:
    """Return each cell's factor into the latest period's money, from a price index."""
    needed = np.union1d(grid.calendar[known], [grid.valuation])
    labels = [grid.calendar_label(int(t)) for t in needed]
    if isinstance(index, Mapping):
        index = pd.Series(index)
    labelled = isinstance(index, pd.Series) and not (
        isinstance(index.index, pd.RangeIndex) and index.index.start == 0
    )
    values = as_floats(index)
    if labelled and values.ndim:
        prices = values[match_labels(index.index, labels, "index", "calendar period")]
    elif values.shape in ((grid.valuation + 1,), (grid.valuation + 1 - needed[0],)):
        prices = values[needed - grid.valuation - 1]
    else:
        raise DataError(
            f"The index must hold {grid.valuation + 1 - needed[0]} numbers, for the calendar periods "
            f"{labels[0]} to {labels[-1]}. Give one price level for each, or a Series "
            "labelled by period."
        )
    bad = ~(np.isfinite(prices) & (prices > 0))
    if bad.any():
        raise DataError(
            f"The index is not a positive number for {listing(np.array(labels, object)[bad])}. "
            "Give price levels, not rates of change."
        )
    factors = np.ones(max(grid.calendar.max(), grid.valuation) + 1)
    factors[needed] = prices[-1] / prices
    return factors[grid.calendar]


# One grid as the continuation of another


class Continuation(NamedTuple):
    """The alignment of a later grid with an earlier one.

    Attributes
    ----------
    dropped : int
        The oldest origins that the later one lacks, as a rolling window does.
    months : int
        From the earlier valuation to the later; negative if they are the wrong way round.
    same_ages : bool
        Whether their cells stand for the same periods. They do not from a year end to a March.
    """

    dropped: int
    months: int
    same_ages: bool


def continuation(old: Grid, new: Grid) -> Continuation:
    """Line up two grids, refusing those of different books."""
    before, after = ([show(label) for label in grid.origins] for grid in (old, new))
    dropped = before.index(after[0]) if after[0] in before else 0
    same_ages = (old.dev_months, old.first_age) == (new.dev_months, new.first_age)
    labels = list(zip(before[dropped:], after, strict=False))
    if same_ages and old.interpolated == new.interpolated:
        labels += zip(map(show, old.ages), map(show, new.ages), strict=False)
    starts = {
        grid.start - k * old.origin_months for grid, k in ((old, 0), (new, dropped)) if grid.start
    }
    if old.origin_months != new.origin_months or len(starts) > 1 or any(a != b for a, b in labels):
        raise DataError(
            f"The later triangle has origins {listing(after, most=3)} and ages "
            f"{listing(new.ages, most=3)}, which do not continue the fit's origins "
            f"{listing(before, most=3)} and ages {listing(old.ages, most=3)}. Give both the same "
            "labels and grain."
        )
    months = int(new.latest_months[0] - old.latest_months[dropped])
    return Continuation(dropped, months, same_ages)
