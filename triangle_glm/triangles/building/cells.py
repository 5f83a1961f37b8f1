"""From a list of labelled cells, whatever layout they came in, to amounts on a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, warn
from triangle_glm.timeline.dates import LabelError, from_serial
from triangle_glm.timeline.labels import Origins, parse_origins, show
from triangle_glm.triangles import valuations
from triangle_glm.triangles.building import valued
from triangle_glm.triangles.building.axes import Axes
from triangle_glm.triangles.building.options import Options
from triangle_glm.triangles.building.padding import padding
from triangle_glm.triangles.building.table import BLANK, DASH, ERROR, NUMBER, TEXT
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True)
class Cells:
    """Amounts, each with its place among the distinct origin labels and age or valuation labels.

    ``where(entry, part)`` names the place of an entry's ``"origin"``, ``"age"`` or ``"value"``, and
    ``text(entry)`` gives what was written there. Both take the numbers in ``entries``.
    """

    origins: list[object]
    ages: list[object]
    rows: IntArray
    columns: IntArray
    values: FloatArray
    marks: IntArray
    entries: IntArray
    by_valuation: bool
    where: Callable[[int, str], str]
    text: Callable[[int], object]

    def take(self, chosen: IntArray | BoolArray) -> Cells:
        """Keep some cells, and only the labels that they use."""
        origins, rows = np.unique(self.rows[chosen], return_inverse=True)
        ages, columns = np.unique(self.columns[chosen], return_inverse=True)
        return replace(
            self,
            origins=[self.origins[k] for k in origins],
            ages=[self.ages[k] for k in ages],
            rows=rows,
            columns=columns,
            values=self.values[chosen],
            marks=self.marks[chosen],
            entries=self.entries[chosen],
        )

    def refuse(self, cell: int, part: str, problem: str) -> DataError:
        return DataError(f"At {self.where(int(self.entries[cell]), part)}: {problem}")

    def locate(self, error: LabelError) -> DataError:
        """Put the place of a faulty label before its message."""
        axes = [("origin", self.origins, self.rows), ("age", self.ages, self.columns)]
        for part, labels, codes in axes:
            places = [k for k, label in enumerate(labels) if str(label) == str(error.label)]
            if places and error.axis in ("", part):
                return self.refuse(int((codes == places[-1]).argmax()), part, str(error))
        return DataError(str(error))


@dataclass
class Built:
    """Amounts on their grid, the entry that filled each cell (or -1), and what was assumed.

    If the last diagonal covers only ``last_months`` of its period, the grid does not show that:
    `from_built` makes the triangle.
    """

    grid: Grid
    values: FloatArray
    entries: IntArray
    notes: list[str] = field(default_factory=list)
    last_months: int | None = None


def build(cells: Cells, options: Options) -> Built:
    """Place the cells in time, refusing whatever would otherwise be misread."""
    if (bad := cells.marks == TEXT).any():
        text = str(cells.text(int(cells.entries[bad.argmax()]))).strip()[:60]
        problem = (
            f"{text!r} is not a finite number. Correct it, or leave it blank if it is unknown."
        )
        raise cells.refuse(int(bad.argmax()), "value", problem)
    try:
        _refuse_duplicates(cells)
        timing = _timing(cells, options)
        days = [from_serial(label) for label in cells.origins]
        if all(days) and timing.start is not None and _are_month_edges(days):
            cells = replace(cells, origins=[pd.Timestamp(day) for day in days])
        if cells.by_valuation:
            by_age, ages = _by_age(cells, timing, options)
            timing, dev_grain, last_months = ages.timing, ages.dev_grain, ages.last_months
        else:
            by_age, last_months = _whole_periods(cells, timing, options)
            dev_grain = options.dev_grain
        if len(by_age.origins) < len(cells.origins):
            timing = _fewer_origins(timing, cells.origins, by_age.origins)
        axes = Axes(by_age.origins, by_age.ages, timing, dev_grain)
        uncut = last_months is not None and not cells.by_valuation
        built = _place(by_age, axes, replace(options, as_of=None) if uncut else options)
    except LabelError as error:
        raise cells.locate(error) from None
    # A last valuation with nothing but padding in it is not in the grid.
    if last_months is not None and _ends_grid(by_age, axes, built.grid):
        built.last_months = last_months
        built.notes.append(f"the last diagonal covers {last_months} month(s)")
    if options.as_of is not None:
        built.notes.append(f"anything after {show(options.as_of)} left out")
    _check_unknown(built, options)
    return built


def _ends_grid(cells: Cells, axes: Axes, grid: Grid) -> bool:
    """Say whether the latest of the amounts lie on the grid's last diagonal."""
    diagonals = grid.steps * axes.rows[cells.rows] + axes.columns[cells.columns]
    return bool(diagonals[cells.marks == NUMBER].max(initial=0) == grid.valuation)


def _are_month_edges(days: list[Any]) -> bool:
    """Tell serial dates, which are shown as dates, from quarters written like 20191."""
    return all(day.is_month_start or day.is_month_end for day in map(pd.Timestamp, days))


def _timing(cells: Cells, options: Options) -> Origins:
    return parse_origins(
        cells.origins, options.grain, dayfirst=options.dayfirst, year_end=options.year_end
    )


def _fewer_origins(timing: Origins, before: list[object], after: list[object]) -> Origins:
    positions = timing.positions[[before.index(label) for label in after]]
    first = int(positions.min())
    start = None if timing.start is None else timing.start + first * (timing.months or 0)
    return Origins(positions - first, start, timing.months)


def _refuse_duplicates(cells: Cells) -> None:
    keys = cells.rows.astype(np.int64) * len(cells.ages) + cells.columns
    order = np.argsort(keys, kind="stable")
    again = np.flatnonzero(np.diff(keys[order]) == 0)
    if len(again):
        at = again[order[again + 1].argmin()]
        first, second = int(order[at]), int(order[at + 1])
        raise cells.refuse(
            second,
            "value",
            f"origin {show(cells.origins[cells.rows[first]])}, "
            f"{'valuation' if cells.by_valuation else 'age'} "
            f"{show(cells.ages[cells.columns[first]])} is given twice; the duplicate repeats "
            f"{cells.where(int(cells.entries[first]), 'value')}. Keep one row for each cell. If "
            "the rows are payments, add them up with date= and grain=; if they belong to several "
            "triangles, split them with Portfolio.from_long and by=.",
        )


def _by_age(cells: Cells, timing: Origins, options: Options) -> tuple[Cells, valued.Ages]:
    """Relabel cells by age, leaving out those before their origin or after ``as_of``."""
    nonzero = (cells.marks == NUMBER) & (cells.values != 0)
    ages = valued.ages_at(
        cells.ages, cells.columns, cells.origins, cells.rows, timing, nonzero, options
    )
    if (early := nonzero & (ages.numbers <= 0)).any():
        at = int(early.argmax())
        raise cells.refuse(
            at,
            "value",
            f"origin {show(cells.origins[cells.rows[at]])} has an amount at "
            f"{show(cells.ages[cells.columns[at]])}, before it begins. Correct the labels, or "
            "give year_end= if the years are not calendar years.",
        )
    numbers, columns = np.unique(ages.numbers, return_inverse=True)
    wanted = ages.wanted & (ages.numbers > 0)
    if not wanted.any():
        raise DataError("No valuation falls after its origin begins. Check the labels and as_of=.")
    if options.missing is None:
        wanted &= _recorded_ages(cells, ages.numbers, wanted)
    relabelled = replace(cells, ages=numbers.tolist(), columns=columns).take(wanted)
    _refuse_duplicates(replace(relabelled, by_valuation=False))
    return relabelled, ages


def _recorded_ages(cells: Cells, ages: IntArray, wanted: BoolArray) -> BoolArray:
    """Mark the cells from the first age that is written to the last.

    A table by valuation also has blank corners at other ages: 3 months where the record starts at
    15, or beyond the last age of a trapezoid.
    """
    written = ages[wanted & (cells.marks != BLANK)]
    return (ages >= written.min()) & (ages <= written.max()) if len(written) else wanted


def _whole_periods(cells: Cells, timing: Origins, options: Options) -> tuple[Cells, int | None]:
    """Read ages such as 9, 12, 21, 24, 33: year ends, and then a valuation within a year.

    The cells of that last one get the ages of the year's end. Its months are returned with them.
    """
    known = cells.marks == NUMBER
    short = valued.short_diagonal(cells.ages, timing, cells.rows[known], cells.columns[known])
    if short is None:
        return cells, None
    cells, cutoff = cells.take(known), options.cutoff()
    if cutoff is not None and cutoff < short.end:
        return cells.take(~short.on_last), None
    return replace(cells, ages=short.ages, columns=short.columns), short.months


def _place(cells: Cells, axes: Axes, options: Options) -> Built:
    source = np.full(axes.shape, -1)
    source[axes.rows[cells.rows], axes.columns[cells.columns]] = np.arange(len(cells.rows))
    marks = np.append(cells.marks, np.int8(-1))[source]
    values = np.where(marks == DASH, 0.0, np.append(cells.values, np.nan)[source])
    notes = []
    if options.zeros != "data" or (marks == DASH).any():
        filler = padding(values, marks == DASH, axes, options)
        filler &= (marks == DASH) | (options.zeros != "data")
        values[filler] = np.nan
        if (filler & (marks == NUMBER)).any():
            notes.append("zeros after the latest diagonal taken as future cells")
    if options.as_of is None and (filler := axes.filler(values, options)).any():
        values[filler] = np.nan
        notes.append("repeated amounts after the latest diagonal taken as future cells")
    grid = axes.grid(~np.isnan(values))
    if options.as_of is not None and not cells.by_valuation:
        grid = grid.replace(valuation=valuations.last_diagonal(grid, options.as_of))
        values[grid.future] = np.nan
    _refuse_errors(cells, marks == ERROR, source, grid, options)
    notes += _read_dashes(values, (marks == DASH) & ~grid.future, grid, options)

    rows, columns = slice(grid.valuation // grid.steps + 1), slice(grid.valuation + 1)
    unused = len(grid.origins[rows]), len(grid.ages[columns])
    if options.as_of is None and not cells.by_valuation:
        if unused[0] < grid.shape[0]:
            notes.append(f"origins from {show(grid.origins[unused[0]])} on have not begun")
        if unused[1] < grid.shape[1]:
            notes.append(f"ages from {grid.ages[unused[1]]} on have not been reached")
    grid = grid.replace(origins=grid.origins[rows], ages=grid.ages[columns])
    values = values[rows, columns]
    if options.missing is None:
        axes.fill_gaps(values, grid, options.cumulative)
    elif options.missing == "zero":
        values = no_movement(values, grid, options.cumulative)
    return Built(grid, values, np.append(cells.entries, -1)[source[rows, columns]], notes)


def no_movement(values: FloatArray, grid: Grid, cumulative: bool) -> FloatArray:
    """Give each unknown past cell an increment of zero."""
    filled = np.nan_to_num(values)
    if cumulative:
        last = np.where(np.isnan(values), 0, np.arange(values.shape[1]))
        filled = np.take_along_axis(filled, np.maximum.accumulate(last, axis=1), axis=1)
    return np.where(grid.future, np.nan, filled)


def _refuse_errors(
    cells: Cells, errors: BoolArray, source: IntArray, grid: Grid, options: Options
) -> None:
    """Let errors such as #N/A fill the future, but not stand for a past or the newest amount."""
    later = grid.calendar > grid.valuation + 1
    suspect = errors
    if options.as_of is not None or not (later & (source >= 0)).any() or errors[later].any():
        suspect = errors & ~grid.future
    if suspect.any() and options.missing != "unknown":
        at = int(source[suspect][0])
        raise cells.refuse(
            at,
            "value",
            f"the cell shows the spreadsheet error {cells.text(int(cells.entries[at]))}. Repair it, "
            "or give missing='unknown' to read such cells as unknown.",
        )


def _read_dashes(values: FloatArray, dashes: BoolArray, grid: Grid, options: Options) -> list[str]:
    """Keep a dash as zero, as accountants write it, unless that is plainly not what it means."""
    if not dashes.any():
        return []
    unknown = dashes & (options.dash == "unknown")
    if options.dash is None:
        nonzero = np.nan_to_num(values) != 0
        first = grid.calendar[nonzero].min(initial=grid.valuation)
        early = dashes & (grid.calendar < first)
        unknown = early & (early.any(axis=1).sum() > 1)
        if options.cumulative:
            unknown |= dashes & (nonzero.cumsum(axis=1) > 0)
        if unknown.any():
            warn(
                f"The dashes at {grid.name_cells(unknown)} look like gaps in the record and are "
                "taken as unknown. Give dash='zero' if they are nil, or dash='unknown' to confirm."
            )
    values[unknown] = np.nan
    count = int((dashes & ~unknown).sum())
    return [f"{count} dash(es) read as zero (else give dash='unknown')"] if count else []


def _check_unknown(built: Built, options: Options) -> None:
    """Refuse unknown cells that hide a slip, and warn of those that may be zeros left out."""
    grid = built.grid
    unknown = np.isnan(built.values) & ~grid.future
    if not unknown.any():
        return
    built.notes.append(f"{unknown.sum()} past cell(s) unknown")
    if options.missing is not None:
        return
    if not grid.future.any() and unknown[-1, 0] and not unknown[-1, -1]:
        raise DataError(
            f"The newest origin, {show(grid.origins[-1])}, is known at the last age but not at the "
            "first, so nothing is left to reserve. If the columns are valuations, label them and "
            "the origins with years or dates; missing='unknown' confirms that they are ages."
        )
    latest = grid.calendar == grid.valuation
    if 2 * (unknown & latest).sum() > latest.sum():
        raise DataError(
            f"The latest diagonal, {grid.calendar_label(grid.valuation)}, has amounts only at "
            f"{grid.name_cells(latest & ~unknown)}, so the other origins' latest amounts are "
            "unknown. Remove any stray entry, cut the diagonal off with as_of=, or give "
            "missing='zero' if nothing else moved; missing='unknown' confirms."
        )
    gaps = unknown & (grid.calendar >= grid.calendar[~unknown].min(initial=grid.valuation))
    if not options.cumulative and gaps.any():
        warn(
            f"There is no amount for {grid.name_cells(gaps)}. Such cells are taken as unknown: "
            "give missing='zero' if nothing was paid, or missing='unknown' to confirm."
        )
