"""The geometry of a triangle: its labels, its calendar and which cells lie in the future.

Cell ``(i, j)`` belongs to origin ``i`` and development period ``j``, both from 0, and falls on
diagonal ``i * steps + j``. Diagonals after ``valuation`` are the future.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, listing
from triangle_glm.timeline.dates import YEARS
from triangle_glm.timeline.labels import label_number, label_span, show
from triangle_glm.timeline.periods import ADJECTIVES, GRAINS, MAX_PERIODS, month_end, period_label

# One number for all origins, a list in time order, or a mapping or Series from their labels.
ByOrigin: TypeAlias = ArrayLike | Mapping[Any, float] | pd.Series


@dataclass(frozen=True, eq=False)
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
        """Name a diagonal, in the style of the origins where they run on the same clock."""
        first = self.origins[0]
        if self.steps == 1 and self.first_age == self.dev_months:
            if isinstance(first, pd.Period) and label_span(first) == (self.start, self.dev_months):
                return first + diagonal
            if isinstance(first, numbers.Integral) and (self.start is None or int(first) in YEARS):
                return int(first) + diagonal
        if self.start is None:
            return diagonal + 1
        return period_label(self.end_month(diagonal), self.dev_months)

    def describe(self) -> str:
        """Describe the grid's origins, ages and valuation in one line."""
        origins, ages = (ADJECTIVES[GRAINS[m]] for m in (self.origin_months, self.dev_months))
        return (
            f"{self.shape[0]} {origins} {'underwriting ' * self.underwriting}origins by "
            f"{self.shape[1]} {ages} ages, valued at "
            f"{self.valuation_label()}{' (earlier diagonals interpolated)' * self.interpolated}"
        )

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
        return self.replace(ages=self.ages + self._later_ages(dev_periods - width))

    def replace(self, **changes: object) -> Grid:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return Grid(**{**fields, **changes})

    def _later_ages(self, count: int) -> tuple[object, ...]:
        last = self.ages[-1]
        end = label_number(last)
        if end is None:
            return tuple(f"{last}+{k}" for k in range(1, count + 1))
        before = label_number(self.ages[-2]) if len(self.ages) > 1 else None
        step = end - before if before is not None else self.dev_months if end >= 3 else 1
        return tuple(relabel(last, end + step * k) for k in range(1, count + 1))

    def name_cells(self, mask: BoolArray) -> str:
        """List the cells of a mask in the user's labels, for a message."""
        rows, columns = np.nonzero(mask)
        names = (
            f"(origin {show(self.origins[i])}, age {self.ages[j]})"
            for i, j in zip(rows, columns, strict=True)
        )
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
        return find_label("Age", self.ages, label, moved * self.interpolated)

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
        if not found and (span := self.span_of(period)) is not None:
            found = [t for t in diagonals if 0 <= self.end_month(t) - span[0] < span[1]]
        if not found:
            raise DataError(
                f"Calendar period {period} is not in the triangle, which runs from {labels[0]} to "
                f"{labels[-1]}. Name one of those periods."
            )
        return found

    def span_of(self, period: object) -> tuple[int, int] | None:
        """Return the first month and the length of an origin label, a period or a date."""
        span = label_span(period) if self.start is not None else None
        names = [str(origin) for origin in self.origins]
        if str(period) in names and (span is None or span[1] is not None):
            offset = names.index(str(period)) * self.origin_months
            return (self.start or 0) + offset, self.origin_months
        return None if span is None else (span[0], span[1] or 1)


def relabel(model: object, number: float) -> object:
    """Write ``number`` in the style of the label ``model``: 36 after ``"Dev24"`` is ``"Dev36"``."""
    if isinstance(model, numbers.Integral):
        return round(number)
    if isinstance(model, numbers.Real):
        return round(float(number), 9)
    old = f"{label_number(model) or 0:g}"
    return str(model).replace(old, f"{number:g}") if old in str(model) else f"{number:g}"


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


def _name(kind: str, labels: tuple[object, ...], mask: BoolArray) -> str:
    chosen = mask.nonzero()[0].tolist()
    plural = "s" if len(chosen) > 1 else ""
    return f"{kind}{plural} {listing((show(labels[k]) for k in chosen), len(chosen))}"
