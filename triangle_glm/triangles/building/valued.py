"""Ages from valuation dates, and the check that those dates are whole periods apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.timeline import words
from triangle_glm.timeline.dates import LabelError
from triangle_glm.timeline.labels import (
    Moment,
    Origins,
    age_number,
    label_number,
    moments,
    parse_origins,
    show,
)
from triangle_glm.timeline.periods import ADJECTIVES, GRAINS, month_end
from triangle_glm.triangles.building.options import Options

# Books often close on the last working day, or the last Friday, of a month.
_DAYS_EARLY = 6


@dataclass(frozen=True)
class Ages:
    """The age of each cell, which is not positive before its origin begins.

    A last valuation that covers only ``last_months`` of a period has the age of that period's end.
    """

    numbers: IntArray
    wanted: BoolArray
    timing: Origins
    dev_grain: str | None
    last_months: int | None = None


def ages_at(
    valuations: Sequence[object],
    columns: IntArray,
    origins: Sequence[object],
    rows: IntArray,
    timing: Origins,
    nonzero: BoolArray,
    options: Options,
) -> Ages:
    """Turn each cell's valuation into its age: months for dated origins, else periods from 1."""
    if timing.start is None or timing.months is None:
        return _counted(valuations, columns, origins, rows, timing, options)
    year_end = (timing.start - 1) % 12 + 1
    found = moments(
        valuations,
        dayfirst=options.dayfirst,
        year_end=year_end if timing.months == 12 else options.year_end,
    )
    if None in found:
        label = valuations[found.index(None)]
        problem = f"Valuation {show(label)} is no date or period. Correct it; ages need dev=."
        raise LabelError.of(label, problem, "age")
    times = [time for time in found if time is not None]
    began = timing.start + timing.months * timing.positions[rows]
    counted = nonzero if nonzero.any() else np.ones_like(nonzero)
    ends = _end_months(times, columns[counted], began[counted], timing.months)
    cutoff = options.cutoff(year_end if timing.months == 12 else None)
    kept = np.ones(len(ends), dtype=bool) if cutoff is None else ends <= cutoff
    if not kept.any():
        raise DataError(
            f"Nothing was known by as_of={options.as_of!r}: the first valuation is "
            f"{month_end(ends.min())}. Choose a later date."
        )
    used = np.unique(columns[counted & kept[columns]])
    used = used if len(used) else np.flatnonzero(kept)
    step, last_months = valuation_step(
        ends[used], [valuations[k] for k in used.tolist()], timing.months
    )
    latest = int(used[ends[used].argmax()])
    early = [k for k in used if times[k].days_left > _DAYS_EARLY]
    unfinished = [k for k in used.tolist() if valuations[k] in words.UNFINISHED]
    if [latest] in (early, unfinished):
        raise part_period(valuations[latest], ends[latest] - (last_months or step), step)
    if last_months is not None:
        ends = np.where(ends == ends[latest], ends + step - last_months, ends)
        kept &= np.isin(np.arange(len(ends)), used) | (ends < ends[latest])
    shift = _fiscal_shift(origins, timing, int(ends[latest]), step, options)
    return Ages(
        numbers=ends[columns] + 1 - began - shift,
        wanted=kept[columns] & ((ends[columns] - ends[latest]) % step == 0),
        timing=replace(timing, start=timing.start + shift),
        dev_grain=options.dev_grain or GRAINS[step],
        last_months=last_months,
    )


def _counted(
    valuations: Sequence[object],
    columns: IntArray,
    origins: Sequence[object],
    rows: IntArray,
    timing: Origins,
    options: Options,
) -> Ages:
    first, valued = (
        np.array([label_number(x) for x in axis], float) for axis in (origins, valuations)
    )
    if np.isnan(first).any() or np.isnan(valued).any() or valued.min() - first.max() > 50:
        raise DataError(
            f"Origins such as {show(origins[0])} and valuations such as {show(valuations[0])} are "
            "not on one calendar, so they give no ages. Write both as years, periods or dates."
        )
    ages = (valued[columns] - first[rows] + 1).astype(np.int64)
    last = np.inf if options.as_of is None else label_number(options.as_of)
    if last is None:
        raise DataError(f"as_of={options.as_of!r} must be a number, as the valuations are.")
    return Ages(ages, valued[columns] <= last, timing, options.dev_grain or options.grain)


def _end_months(times: list[Moment], columns: IntArray, began: IntArray, months: int) -> IntArray:
    """Return the month with which each valuation ends.

    A bare month or the first of a month names the start of a valuation period if an origin is
    valued in its own first month. Otherwise 1 January is the moment at which December ends.
    """
    ends = np.array([time.month + (time.months or 1) - 1 for time in times])
    if any(time.months or time.day > 1 for time in times):
        late = any(time.day > 1 for time in times)
        return ends - np.array([late and time.day == 1 for time in times])
    youngest = int((ends[columns] - began).min())
    if youngest == 0:
        step = int(np.gcd.reduce(ends - ends.min())) or months
        return ends + (step - 1 if step in GRAINS else 0)
    return ends - (times[0].day == 1 and youngest % 3 == 0)


def _fiscal_shift(
    origins: Sequence[object], timing: Origins, end: int, step: int, options: Options
) -> int:
    """Move years such as 2019/20 or FY2020, which name no month, to end at the valuations."""
    assert timing.start is not None
    text = str(origins[0]).upper()
    if options.year_end or step != 12 or not ("FY" in text or "/" in text or "-" in text):
        return 0
    time = moments(origins, dayfirst=options.dayfirst)[0]
    if time is None or time.months != 12 or (time.month % 12 == 0 and "FY" not in text):
        return 0
    month = end % 12
    return 0 if month == 11 else month - (timing.start - 1) % 12


def valuation_step(
    ends: IntArray, labels: Sequence[object], origin_months: int
) -> tuple[int, int | None]:
    """Return the months between valuations, and those that the last covers if they are fewer."""
    distinct, first = np.unique(ends, return_index=True)
    gaps = np.diff(distinct).tolist()
    if not gaps:
        return origin_months, None
    earlier = gaps[:-1] or [gaps[0] if gaps[0] in GRAINS else origin_months]
    step = max(sorted(set(earlier)), key=earlier.count)
    step = step if step in GRAINS else max(m for m in GRAINS if step % m == 0)
    odd = next((k for k, gap in enumerate(gaps) if gap % step), None)
    if odd is None:
        return step, None
    if odd == len(gaps) - 1:
        return step, gaps[odd] % step
    label = labels[first[odd + 1]]
    raise LabelError.of(
        label,
        f"Valuation {show(label)} comes {gaps[odd]} month(s) after {show(labels[first[odd]])}, but "
        f"most are {step} months apart. Correct the date, remove the valuations that are out of "
        f"step, or stop before them with as_of='{month_end(distinct[odd])}'.",
        "age",
    )


class ShortDiagonal(NamedTuple):
    """Cells whose last valuation, in the month ``end``, covers only ``months`` of a period.

    ``columns`` places each cell among the ``ages`` at the ends of whole periods.
    """

    end: int
    months: int
    on_last: BoolArray
    ages: list[object]
    columns: IntArray


def short_diagonal(
    labels: Sequence[object], timing: Origins, rows: IntArray, columns: IntArray
) -> ShortDiagonal | None:
    """Tell from the known cells' ages, such as 9, 12, 21, 24, 33, whether the last date is early."""
    numbers = np.array([age_number(label) for label in labels], dtype=float)
    if timing.start is None or timing.months is None or (numbers % 1).any():
        return None
    ages = numbers.astype(np.int64)[columns]
    ends = timing.start + timing.months * timing.positions[rows] + ages - 1
    gaps = np.diff(np.unique(ends)).tolist()
    if len(set(gaps[:-1])) != 1 or gaps[-1] >= gaps[0]:
        return None
    if gaps[0] not in GRAINS or timing.months % gaps[0]:
        return None
    on_last = ends == ends.max()
    whole, places = np.unique(ages + on_last * (gaps[0] - gaps[-1]), return_inverse=True)
    return ShortDiagonal(int(ends.max()), gaps[-1], on_last, whole.tolist(), places)


def on_whole_periods(
    values: FloatArray, origins: Sequence[object], ages: Sequence[object], grain: str | None
) -> tuple[FloatArray, Sequence[object], int | None]:
    """Close up a rectangle whose last diagonal has ages of its own; also return its months."""
    known = ~np.isnan(values)
    if not (known[:, 1:] & ~known[:, :-1]).any():
        return values, ages, None
    rows, columns = np.nonzero(known)
    short = short_diagonal(ages, parse_origins(origins, grain), rows, columns)
    if short is None:
        return values, ages, None
    closed = np.full((len(origins), len(short.ages)), np.nan)
    closed[rows, short.columns] = values[known]
    return closed, short.ages, short.months


def part_period(label: object, whole: int, step: int, *, end: int | None = None) -> LabelError:
    """Describe a last valuation, ending with month ``end``, that falls inside a period."""
    date = show(label)
    if end is not None and date != month_end(end):
        date = f"{date} ({month_end(end)})"
    finer = [m for m in GRAINS if m < step and end is not None and (end - whole) % m == 0]
    return LabelError.of(
        label,
        f"The last valuation, {date}, covers only part of the {ADJECTIVES[GRAINS[step]]} period "
        f"after {month_end(whole)}, so no development factor applies to it. Drop it with "
        f"as_of='{month_end(whole)}'"
        + (
            f", or use a finer grain, with {ADJECTIVES[GRAINS[max(finer)]]} valuations throughout."
            if finer
            else ", or date it at the end of the last month that it covers."
        ),
        "age",
    )
