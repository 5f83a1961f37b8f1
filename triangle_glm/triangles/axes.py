"""From labelled amounts to a grid: time order, gaps, grains and the latest diagonal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, listing, warn
from triangle_glm.triangles.grid import Grid, relabel
from triangle_glm.triangles.labels import Origins, parse_ages, parse_origins
from triangle_glm.triangles.periods import (
    ADJECTIVES,
    GRAINS,
    MAX_PERIODS,
    grain_months,
    period_label,
)


@dataclass(frozen=True)
class Placement:
    """Amounts in time order on their grid, and where each given row and column went."""

    grid: Grid
    values: FloatArray
    rows: IntArray
    columns: IntArray


def place(
    values: FloatArray,
    origins: Sequence[object],
    ages: Sequence[object],
    *,
    cumulative: bool,
    grain: str | None = None,
    dev_grain: str | None = None,
) -> Placement:
    """Sort labelled amounts into time order and work out their grid."""
    timing = parse_origins(origins, grain)
    rows = timing.positions
    columns, first_number, age_step = _age_positions(ages)
    _check_positions("Origin", origins, rows)
    _check_positions("Age", ages, columns)

    placed = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    placed[np.ix_(rows, columns)] = values
    known = ~np.isnan(placed)
    if not known.any():
        raise DataError("The triangle has no known amount. Check that the values are numbers.")
    last = np.where(known.any(axis=1), known.shape[1] - 1 - known[:, ::-1].argmax(axis=1), -1)

    in_months = _age_unit(first_number, age_step)
    origin_months, dev_months = _grains(timing, dev_grain, in_months, age_step, last)
    first_age = dev_months
    if in_months and first_number > 0:
        first_age = round(first_number * in_months)
    elif age_step == 1 and first_number > 1:
        first_age = round(first_number) * dev_months
    diagonals = last + origin_months // dev_months * np.arange(len(last))
    grid = Grid(
        origins=_all_origins(origins, timing, origin_months),
        ages=_all_ages(ages, columns, first_number, age_step),
        origin_months=origin_months,
        dev_months=dev_months,
        first_age=first_age,
        start=timing.start,
        valuation=int(diagonals[last >= 0].max()),
    )
    _fill_gaps(placed, grid, rows, columns, cumulative)
    return Placement(grid, placed, rows, columns)


def _age_positions(ages: Sequence[object]) -> tuple[IntArray, float, float]:
    """Return each age's column, the first age and the step between ages."""
    numbers = parse_ages(ages)
    if numbers is None:
        return np.arange(len(ages)), 1.0, 1.0
    first = float(numbers.min())
    gaps = np.diff(np.unique(numbers))
    step = float(gaps.min()) if len(gaps) else first if first in GRAINS else 1.0
    offsets = (numbers - first) / step
    stray = np.abs(offsets - offsets.round()) > 1e-6
    usual = float(np.median(gaps)) if len(gaps) else step
    if stray.any() or (step != 1 and not _age_unit(first, step)) or usual > 2 * step:
        raise DataError(
            f"The ages {listing(sorted(f'{a:g}' for a in numbers), most=12)} are not evenly spaced "
            "periods or months. Correct the labels, or leave out the ages that are out of step."
        )
    return offsets.round().astype(np.int64), first, step


def _age_unit(first: float, step: float) -> int:
    """Return the months in one unit of age, or 0 where ages simply count periods."""
    if step in (3, 6, 12):
        return 1
    return 12 if step in (0.25, 0.5) or (step == 1 and first % 1) else 0


def _check_positions(kind: str, labels: Sequence[object], positions: IntArray) -> None:
    order = np.argsort(positions, kind="stable")
    gaps = np.diff(positions[order])
    if (gaps == 0).any():
        at = int(np.flatnonzero(gaps == 0)[0])
        raise DataError(
            f"{kind} labels {labels[order[at]]} and {labels[order[at + 1]]} name the same period. "
            "Correct one of them, or add the two together."
        )
    # More absent periods than present ones mean a mistyped label, not a sparse book.
    absent = int(positions.max()) + 1 - len(positions)
    if absent > max(len(positions), 2):
        at = int(gaps.argmax())
        raise DataError(
            f"{kind} labels jump from {labels[order[at]]} to {labels[order[at + 1]]}. "
            "Correct the label that is mistyped, or add the periods between them."
        )
    if positions.max() >= MAX_PERIODS:
        raise DataError(
            f"{kind} labels span {positions.max() + 1} periods and the limit is {MAX_PERIODS}. "
            "Use a coarser grain."
        )


def _grains(
    timing: Origins, dev_grain: str | None, in_months: int, age_step: float, last: IntArray
) -> tuple[int, int]:
    """Settle both grains from the labels, then from the slope of the latest diagonal."""
    dev_months = round(age_step * in_months) or None
    if dev_grain is not None:
        given = grain_months(dev_grain, "dev_grain")
        if dev_months not in (None, given):
            raise DataError(
                f"The ages step by {dev_months} months, which contradicts dev_grain={dev_grain!r}. "
                "Leave dev_grain out, or correct the ages."
            )
        dev_months = given
    slope = _diagonal_slope(last)
    origin_months = timing.months
    if origin_months is None:
        undated = dev_months * slope if dev_months and slope else 12
        origin_months = undated if undated in GRAINS else 12
    if dev_months is None:
        dev_months = origin_months // slope if slope and origin_months % slope == 0 else None
        dev_months = dev_months if dev_months in GRAINS else origin_months
    assert dev_months is not None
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
    # Rows that have run to the last age say nothing about the slope.
    open_rows = int((last[rows] < last.max()).sum())
    needed = 2 if len(rows) == 2 else max(3, open_rows // 2 + 1)
    return best if on_diagonal[best] >= needed else None


def _all_origins(labels: Sequence[object], timing: Origins, months: int) -> tuple[object, ...]:
    given = dict(zip(timing.positions.tolist(), labels, strict=True))
    first = given[0]

    def absent(position: int) -> object:
        if isinstance(first, pd.Period):
            return (first.asfreq("M", "start") + position * months).asfreq(first.freq)
        if isinstance(first, pd.Timestamp):
            return first + pd.DateOffset(months=position * months)
        if timing.start is None or (months == 12 and not isinstance(first, str)):
            numbers = parse_ages([first])
            assert numbers is not None
            return relabel(first, numbers[0] + position)
        return str(period_label(timing.start + (position + 1) * months - 1, months))

    return tuple(given[k] if k in given else absent(k) for k in range(max(given) + 1))


def _all_ages(
    labels: Sequence[object], columns: IntArray, first: float, step: float
) -> tuple[object, ...]:
    given = dict(zip(columns.tolist(), labels, strict=True))
    return tuple(
        given[k] if k in given else relabel(given[0], first + k * step)
        for k in range(max(given) + 1)
    )


def _fill_gaps(
    values: FloatArray, grid: Grid, rows: IntArray, columns: IntArray, cumulative: bool
) -> None:
    """Give periods that the labels skip their place, and say how they were read."""
    no_origin, no_age = _absent(rows, grid.shape[0]), _absent(columns, grid.shape[1])
    if no_age.any():
        if not cumulative:
            values[no_age & ~grid.future] = 0.0
        reading = "unknown" if cumulative else "zero; add it with blank amounts if it is unknown"
        warn(f"The data skip {grid.name_ages(no_age)}. Each skipped age is taken as {reading}.")
    if no_origin.any():
        values[no_origin[:, None] & ~grid.future] = 0.0
        warn(
            f"The data skip {grid.name_origins(no_origin)}. Each skipped origin is taken as having "
            "no claims; add it with blank amounts if they are unknown."
        )


def _absent(positions: IntArray, count: int) -> BoolArray:
    absent = np.ones(count, dtype=bool)
    absent[positions] = False
    return absent
