"""From origin and age labels to a grid: time order, skipped periods, grains and the latest diagonal.

The labels fix the order of rows and columns, and usually the grains. What they leave open is taken
from the known cells: the step from one row's end to the next is the number of development periods in
an origin period, and the last diagonal with an amount is the valuation.

Spreadsheets often fill the future with zeros, or with the latest cumulative amount. Read as data,
those would leave nothing to reserve, so `zero_padding` and `Axes.constant_future` look for them first.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ask, check_choice, listing, warn
from triangle_glm.timeline.periods import (
    ADJECTIVES,
    GRAINS,
    MAX_PERIODS,
    MONTHS,
    YEARS,
    LabelError,
    Moment,
    Origins,
    age_number,
    label_number,
    moment,
    names_time,
    period_label,
    show,
    with_age_zero,
)
from triangle_glm.triangles.grid import Grid, relabel


@dataclass(frozen=True)
class BuildOptions:
    """The checked keywords with which labelled amounts or payments become a triangle."""

    cumulative: bool
    grain: str | None = None
    dev_grain: str | None = None
    as_of: object = None
    year_end: int | None = None
    dayfirst: bool | None = None
    missing: str | None = None
    zeros: str | None = None
    dash: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cumulative, bool | np.bool_):
            raise DataError(
                f"cumulative={self.cumulative!r} must be True or False; it is not guessed."
            )
        if isinstance(self.year_end, np.integer):
            object.__setattr__(self, "year_end", int(self.year_end))
        choices: dict[str, Iterable[object]] = {
            "grain": MONTHS,
            "dev_grain": MONTHS,
            "year_end": range(1, 13),
            "dayfirst": [True, False],
            "missing": ["unknown", "zero"],
            "zeros": ["future", "data"],
            "dash": ["zero", "unknown"],
        }
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), allowed)

    def as_of_moment(self, year_end: int | None = None) -> Moment:
        """Place ``as_of`` in time, in years that end with ``year_end`` if that is given."""
        time = moment(self.as_of, dayfirst=self.dayfirst, year_end=year_end or self.year_end)
        if time is None:
            raise DataError(
                f"as_of={self.as_of!r} is not a date or a period. Write it like 2024-12-31."
            )
        return time


class Axes:
    """The rows and columns, in time order, to which given origin and age labels belong."""

    def __init__(
        self,
        origins: Sequence[object],
        ages: Sequence[object],
        timing: Origins,
        dev_grain: str | None,
    ) -> None:
        self.origins, self.ages, self.timing, self.dev_grain = origins, ages, timing, dev_grain
        self.rows = timing.positions
        _check_positions("Origin", origins, self.rows)
        self.columns, self.first_number, self.age_step = _age_positions(ages)
        _check_positions("Age", ages, self.columns)
        self.shape = int(self.rows.max()) + 1, int(self.columns.max()) + 1
        self.in_months = _age_unit(self.first_number, self.age_step)
        # The months in a development period, or 0 if neither the ages nor dev_grain= state them.
        by_labels = round(self.age_step * self.in_months)
        self.dev_months = by_labels if dev_grain is None else MONTHS[dev_grain]
        if by_labels not in (0, self.dev_months):
            raise DataError(
                f"The ages step by {by_labels} months, which contradicts dev_grain={dev_grain!r}. "
                "Leave dev_grain out, or correct the ages."
            )

    def steps(self, known: BoolArray) -> int:
        """Return the development periods in an origin period, without checking the labels."""
        if self.dev_months and self.timing.months:
            return max(self.timing.months // self.dev_months, 1)
        return _diagonal_slope(row_ends(known)) or 1

    def grid(self, known: BoolArray) -> Grid:
        """Work out the grains and the latest diagonal from which cells are known."""
        if not known.any():
            raise DataError("The triangle has no known amount. Check that the values are numbers.")
        last, first = row_ends(known), self.first_number
        origin_months, dev_months = _grains(self.timing, self.dev_grain, self.dev_months, last)
        first_age = dev_months
        if self.in_months and first > 0:
            first_age = round(first * self.in_months)
        elif self.age_step == 1 and first > 1:
            first_age = round(first) * dev_months
        given = dict(zip(self.columns.tolist(), self.ages, strict=True))
        diagonals = last + origin_months // dev_months * np.arange(len(last))
        return Grid(
            origins=_all_origins(self.origins, self.timing, origin_months),
            ages=tuple(
                given[k] if k in given else relabel(given[0], first + k * self.age_step)
                for k in range(self.shape[1])
            ),
            origin_months=origin_months,
            dev_months=dev_months,
            first_age=first_age,
            start=self.timing.start,
            valuation=int(diagonals[last >= 0].max()),
        )

    def constant_future(self, values: FloatArray, options: BuildOptions) -> BoolArray:
        """Mark the corner of a full rectangle that only holds zeros, or repeats the amounts to date.

        It lies after the last diagonal on which anything moves. It is data if few of its cells would
        be expected to move, going by the earlier cells of their ages.
        """
        known = ~np.isnan(values)
        full = min(values.shape) > 2 and known[-1, -1] and np.nan_to_num(values).any()
        if options.zeros == "data" or not full:
            return np.zeros(values.shape, dtype=bool)
        moves = [values, np.diff(values, prepend=0)] if options.cumulative else [values]
        # A square that was really observed may stop developing in its last cells, but not fall to zero.
        for amounts, least in zip(moves, (3, 10) if options.cumulative else (10,), strict=True):
            moving = np.nan_to_num(amounts) != 0
            steps, (origins, ages) = self.steps(moving if moving.any() else known), values.shape
            # Where the labels leave it open, a few scattered moves can suggest any slope.
            steps = steps if self.in_months or self.dev_grain or ages > steps * (origins - 1) else 1
            calendar = steps * np.arange(origins)[:, None] + np.arange(ages)
            latest = int(calendar[moving].max(initial=-1))
            latest = latest if latest >= steps * (origins - 1) else steps * origins - 1
            after, live = calendar > latest, known & moving.any(axis=1)[:, None]
            rates = moving.sum(axis=0) / np.maximum((live & ~after).sum(axis=0), 1)
            expected, edge = (rates * (live & after)).sum(), live & (calendar == latest)
            late = latest >= steps * origins
            is_future = expected >= (max(least, (live & after).sum()) if late else 2)
            is_future = is_future and moving[edge].sum() >= 2
            if is_future or (options.zeros == "future" and after.any()):
                return after
        if expected >= 1 and not late:
            ask(
                "Nothing moves below the diagonal, so nothing is left to reserve. Give "
                "zeros='future' if those cells are the future, or zeros='data' to confirm.",
                {"zeros": "future"},
                {"zeros": "data"},
            )
            return after
        return np.zeros(values.shape, dtype=bool)

    def fill_gaps(self, values: FloatArray, grid: Grid, cumulative: bool) -> None:
        """Fill in the periods that the labels skip, in place, and warn how they were read."""
        no_origin = ~np.isin(np.arange(grid.shape[0]), self.rows)
        no_age = ~np.isin(np.arange(grid.shape[1]), self.columns)
        if no_age.any():
            if not cumulative:
                values[no_age & ~grid.future] = 0.0
            how, other = ("unknown", "zero") if cumulative else ("zero", "unknown")
            warn(
                f"The data skip {grid.name_ages(no_age)}. Each skipped age is taken as {how}. "
                f"Add it, or read the table with missing={other!r} if "
                f"{'nothing moved' if cumulative else 'it is unknown'}; missing={how!r} confirms."
            )
        if no_origin.any():
            values[no_origin[:, None] & ~grid.future] = 0.0
            warn(
                f"The data skip {grid.name_origins(no_origin)}. Each skipped origin is taken as "
                "having no claims. Add it, or read the table with missing='unknown' if they are "
                "unknown; missing='zero' confirms."
            )


def row_ends(mask: BoolArray) -> IntArray:
    """Return the last marked column of each row, or -1."""
    return np.where(mask.any(axis=1), mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1), -1)


# Positions and labels


def _age_positions(ages: Sequence[object]) -> tuple[IntArray, float, float]:
    """Return each age's column, the first age and the step between ages."""
    values = [age_number(label) for label in with_age_zero(ages)]
    if all(value is None for value in values) and not any(map(names_time, ages)):
        return np.arange(len(ages)), 1.0, 1.0
    if None in values:
        label = ages[values.index(None)]
        raise LabelError(
            f"Column {show(label)!r} is not an age. Remove it, or pass it as exposure= if it holds "
            "premiums; read_triangle sets such columns aside, and reads valuation dates.",
            label,
            "age",
        )
    numbers = np.array(values, dtype=float)
    first = float(numbers.min())
    if first >= YEARS.start:
        raise DataError(
            f"The ages {listing(ages)} look like calendar periods. Give origins down and ages "
            "across, or use read_triangle, which reads transposed tables and valuation dates."
        )
    gaps = np.diff(np.unique(numbers))
    step = float(gaps.min()) if len(gaps) else first if first in GRAINS else 1.0
    offsets = (numbers - first) / step
    stray = np.abs(offsets - offsets.round()) > 1e-6
    usual = float(np.median(gaps)) if len(gaps) else step
    if stray.any() or (step != 1 and not _age_unit(first, step)) or usual > 2 * step:
        odd = (numbers - first) % (usual or step) != 0
        raise LabelError(
            f"The ages {listing((f'{a:g}' for a in sorted(numbers)), most=12)} are not evenly spaced "
            "periods or months. Correct the labels, or leave out the ages that are out of step.",
            ages[int(odd.argmax() if odd.any() else numbers.argmax())],
            "age",
        )
    return offsets.round().astype(np.int64), first, step


def _age_unit(first: float, step: float) -> int:
    """Return the months in one unit of age, or 0 where ages simply count periods."""
    if step in (3, 6, 12):
        return 1
    return 12 if step in (0.25, 0.5) or (step == 1 and first % 1) else 0


def _check_positions(kind: str, labels: Sequence[object], positions: IntArray) -> None:
    """Refuse labels that name one period twice, leave a large gap or span too many periods."""
    order = np.argsort(positions, kind="stable")
    gaps = np.diff(positions[order])
    if (gaps == 0).any():
        at = int(np.flatnonzero(gaps == 0)[0])
        raise LabelError(
            f"{kind} labels {show(labels[order[at]])} and {show(labels[order[at + 1]])} name the "
            "same period. Correct one of them, or add the two together.",
            labels[order[at + 1]],
            kind.lower(),
        )
    # More absent periods than present ones mean a mistyped label, not a sparse book.
    absent = int(positions.max()) + 1 - len(positions)
    if absent > max(len(positions), 2):
        at = int(gaps.argmax())
        raise LabelError(
            f"{kind} labels jump from {show(labels[order[at]])} to {show(labels[order[at + 1]])}. "
            "Correct the label that is mistyped, or add the periods between them.",
            labels[order[at + (2 * at + 2 >= len(order))]],
            kind.lower(),
        )
    if positions.max() >= MAX_PERIODS:
        raise DataError(
            f"{kind} labels span {positions.max() + 1} periods and the limit is {MAX_PERIODS}. "
            "Use a coarser grain."
        )


def _all_origins(labels: Sequence[object], timing: Origins, months: int) -> tuple[object, ...]:
    """Return the origin labels in time order, with labels in the same style for skipped ones."""
    given = dict(zip(timing.positions.tolist(), labels, strict=True))
    first = given[0]

    def absent(position: int) -> object:
        if isinstance(first, pd.Period):
            return (first.asfreq("M", "start") + position * months).asfreq(first.freq)
        if isinstance(first, pd.Timestamp):
            later = first + pd.DateOffset(months=position * months)
            return later + pd.offsets.MonthEnd(0) if first.is_month_end else later
        number = label_number(first)
        if timing.start is None or (months == 12 and number in YEARS):
            return relabel(first, (number or 0) + position)
        return str(period_label(timing.start + (position + 1) * months - 1, months))

    return tuple(given[k] if k in given else absent(k) for k in range(max(given) + 1))


# Grains


def _grains(
    timing: Origins, dev_grain: str | None, dev_months: int, last: IntArray
) -> tuple[int, int]:
    """Return the months in an origin and a development period, from the labels or the diagonal."""
    slope = _diagonal_slope(last)
    origin_months = timing.months
    if origin_months is None:
        undated = dev_months * slope if dev_months and slope else 12
        origin_months = undated if undated in GRAINS else 12
    if not dev_months:
        implied = origin_months // slope if slope and origin_months % slope == 0 else 0
        dev_months = implied if implied in GRAINS else origin_months
    if origin_months % dev_months:
        raise DataError(
            f"Development is {ADJECTIVES[GRAINS[dev_months]]} but origins are "
            f"{ADJECTIVES[GRAINS[origin_months]]}. Development must be at least as fine as the "
            "origins: check the labels, or give grain= and dev_grain=."
        )
    if slope and slope != origin_months // dev_months:
        message = (
            f"Each origin has {slope} development period(s) more than the next, but "
            f"{ADJECTIVES[GRAINS[origin_months]]} origins with {ADJECTIVES[GRAINS[dev_months]]} "
            f"development should differ by {origin_months // dev_months}."
        )
        if dev_grain is None:
            raise DataError(f"{message} Check the labels, or give grain= and dev_grain=.")
        warn(f"{message} The cells short of the latest diagonal are taken as unknown.")
    return origin_months, dev_months


def _diagonal_slope(last: IntArray) -> int | None:
    """Return the development periods per origin that the rows' ends show, if they show any."""
    rows = np.flatnonzero(last >= 0)
    on_diagonal = {}
    for steps in (1, 2, 3, 4, 6, 12):
        diagonals = last[rows] + steps * rows
        on_diagonal[steps] = int((diagonals == diagonals.max()).sum())
    best = max(on_diagonal, key=on_diagonal.__getitem__)
    # Rows that have reached the last age carry no information on the slope.
    open_rows = int((last[rows] < last.max()).sum())
    needed = 2 if len(rows) == 2 else max(3, open_rows // 2 + 1)
    return best if on_diagonal[best] >= needed else None


# Zeros in place of the future


def zero_padding(
    values: FloatArray, dashes: BoolArray, axes: Axes, options: BuildOptions
) -> BoolArray:
    """Mark the zeros that lie after the latest diagonal; ``values`` has zeros for the dashes.

    They are amounts where the table leaves its future blank, or where it is a full square whose
    late payments decline to zero. ``zeros="future"`` marks all after the last diagonal with an amount.
    """
    known, cumulative = ~np.isnan(values), options.cumulative
    nonzero = known & (values != 0)
    if not nonzero.any() or (nonzero == known).all():
        return np.zeros(values.shape, dtype=bool)
    origins, ages = values.shape
    steps = axes.steps(nonzero if known[-1, -1] or cumulative else known)
    calendar = steps * np.arange(origins)[:, None] + np.arange(ages)
    latest = int(calendar[nonzero].max())
    after = calendar > latest
    if options.zeros == "future" or not (known & after).any():
        return known & after

    ends = row_ends(nonzero)
    on_latest = int((nonzero & (calendar == latest)).any(axis=1).sum())
    cut_short = (ends >= 0) & after.any(axis=1)
    reaching = int((cut_short & (ends + steps * np.arange(origins) == latest)).sum())
    # Amounts to date do not all fall to nothing on one diagonal.
    collapses = cumulative and reaching >= 2 and 2 * reaching > cut_short.sum()
    # Where the future is blank and few origins have any claim, those few may well close at nil.
    if collapses and (known[-1, -1] or 2 * (ends >= 0).sum() > origins):
        return known & after
    # Written zeros beside a future of dashes are amounts.
    written = known & ~dashes
    if dashes[-1, -1] and not written[-1, -1]:
        latest = int(calendar[written].max())
    elif not known[-1, -1]:
        last = int(calendar[known].max())
        if known[after & (calendar <= last)].all() or last < steps * origins:
            if last >= steps * origins > latest and reaching >= 3:
                _warn_of_empty_diagonal(options)
            return np.zeros(values.shape, dtype=bool)
    if latest >= steps * origins and not dashes[-1, -1]:
        staircase = on_latest >= 3 and reaching >= max(2, 0.8 * cut_short.sum())
        return known & after & bool(staircase)
    if latest < steps * (origins - 1):
        # The newest origin has a row, so it is taken to have begun.
        latest = steps * origins - 1
        if reaching >= 3:
            _warn_of_empty_diagonal(options)
    return known & (calendar > latest)


def _warn_of_empty_diagonal(options: BuildOptions) -> None:
    if options.as_of is not None or options.zeros is not None:
        return
    warn(
        "The latest diagonal holds only zeros, which are taken as amounts. If they stand for the "
        "future, give zeros='future'; if they are amounts, confirm the valuation with as_of=."
    )
