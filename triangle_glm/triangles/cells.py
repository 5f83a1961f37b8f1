"""From labelled amounts, in any layout, to a rectangle on a grid.

Wide and long tables are both reduced to `LabelledCells`, on which `build` takes these steps:

1. Refuse text among the amounts, and cells that are given twice.
2. Turn valuations into ages. A last valuation that covers part of a period gets the age of that
   period's end, and its months are recorded for `triangles.partial`.
3. Sort the cells with `Axes`, and blank the zeros or repeated amounts that only pad the future.
4. Apply ``as_of``, ``dash`` and ``missing``, and check the cells that are still unknown.

`build_rectangle` is the shorter path for the array that is given to `Triangle` itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, warn
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import (
    ADJECTIVES,
    GRAINS,
    MAX_PERIODS,
    LabelError,
    Moment,
    Origins,
    age_number,
    from_serial,
    label_number,
    moments,
    month_end,
    parse_origins,
    show,
)
from triangle_glm.triangles.axes import Axes, BuildOptions, zero_padding
from triangle_glm.triangles.grid import (
    MAX_AMOUNT,
    ByOriginOrCell,
    Grid,
    as_list,
    last_diagonal,
    per_origin_or_cell,
)

# The kinds of content in a cell of amounts, called marks. All but NUMBER come with the value NaN.
NUMBER, BLANK, DASH, ERROR, TEXT = range(5)


@dataclass(frozen=True)
class LabelledCells:
    """Amounts, each with its place among the distinct origin labels and age or valuation labels.

    ``where(entry, part)`` names the place of an entry's ``"origin"``, ``"age"`` or ``"value"``, and
    ``text(entry)`` gives its original text. Both take the numbers in ``entries``. ``marks`` holds
    `NUMBER`, `BLANK` and so on, and with ``by_valuation`` the ``ages`` are valuation labels.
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

    @property
    def label_pairs(self) -> IntArray:
        """One number for each cell's origin and age, so that a cell given twice has it twice."""
        return self.rows.astype(np.int64) * len(self.ages) + self.columns

    def take(self, chosen: IntArray | BoolArray) -> LabelledCells:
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
        """Return an error that starts with the place of the invalid label."""
        axes = [("origin", self.origins, self.rows), ("age", self.ages, self.columns)]
        for part, labels, codes in axes:
            places = [k for k, label in enumerate(labels) if str(label) == str(error.label)]
            if places and error.axis in ("", part):
                return self.refuse(int((codes == places[-1]).argmax()), part, str(error))
        return DataError(str(error))

    def describe_duplicate(self) -> str | None:
        """Name the first cell that is given a second time, with both its places, if there is one."""
        keys = self.label_pairs
        repeated = np.flatnonzero(pd.Index(keys).duplicated())
        if not len(repeated):
            return None
        cells = np.flatnonzero(keys == keys[repeated[0]])
        first, second = (self.where(int(entry), "value") for entry in self.entries[cells[:2]])
        origin, age = self.origins[self.rows[cells[0]]], self.ages[self.columns[cells[0]]]
        return (
            f"At {second}: origin {show(origin)}, {'valuation' if self.by_valuation else 'age'} "
            f"{show(age)} is given twice; the duplicate repeats {first}."
        )

    def refuse_duplicates(self) -> None:
        if duplicate := self.describe_duplicate():
            raise DataError(
                f"{duplicate} Keep one row for each cell. If the rows are payments, add them up "
                "with date= and grain=; if they belong to several triangles, split them with "
                "Portfolio.from_long and by=."
            )


@dataclass
class PlacedAmounts:
    """Amounts on their grid, the entry that filled each cell (or -1), and what was assumed.

    If the last diagonal covers only ``last_months`` of its period, the grid does not show that:
    `from_placed` makes the triangle.
    """

    grid: Grid
    values: FloatArray
    entries: IntArray
    notes: list[str] = field(default_factory=list)
    last_months: int | None = None


def build(cells: LabelledCells, options: BuildOptions) -> PlacedAmounts:
    """Place the cells on a grid, and refuse any that would be misread."""
    if (bad := cells.marks == TEXT).any():
        text = str(cells.text(int(cells.entries[bad.argmax()]))).strip()[:60]
        problem = (
            f"{text!r} is not a finite number. Correct it, or leave it blank if it is unknown."
        )
        raise cells.refuse(int(bad.argmax()), "value", problem)
    cells.refuse_duplicates()
    try:
        timing = parse_origins(
            cells.origins, options.grain, dayfirst=options.dayfirst, year_end=options.year_end
        )
        # Serial dates are shown as dates. Month edges tell them from quarters written like 20191.
        days = [pd.Timestamp(day) for day in map(from_serial, cells.origins) if day]
        edges = sum(day.is_month_start or day.is_month_end for day in days)
        if edges == len(cells.origins) and timing.start is not None:
            cells = replace(cells, origins=list(days))

        by_age, dev_grain, last_months = cells, options.dev_grain, None
        known = cells.marks == NUMBER
        if cells.by_valuation:
            by_age, ages = _by_age(cells, timing, options)
            timing, dev_grain, last_months = ages.timing, ages.dev_grain, ages.last_months
        elif short := _short_diagonal(cells.ages, timing, cells.rows[known], cells.columns[known]):
            if options.as_of is not None and options.as_of_moment().last_whole_month < short.end:
                by_age = cells.take(known).take(~short.on_last)
            else:
                by_age = replace(cells.take(known), ages=short.ages, columns=short.columns)
                last_months = short.months
        if len(by_age.origins) < len(cells.origins):
            timing = timing.take([cells.origins.index(label) for label in by_age.origins])

        axes = Axes(by_age.origins, by_age.ages, timing, dev_grain)
        uncut = last_months is not None and not cells.by_valuation
        built = _place(by_age, axes, replace(options, as_of=None) if uncut else options)
    except LabelError as error:
        raise cells.locate(error) from None
    # A last valuation with nothing but padding in it is not in the grid.
    diagonals = built.grid.steps * axes.rows[by_age.rows] + axes.columns[by_age.columns]
    if (
        last_months is not None
        and diagonals[by_age.marks == NUMBER].max(initial=0) == built.grid.valuation
    ):
        built.last_months = last_months
        built.notes.append(f"the last diagonal covers {last_months} month(s)")
    if options.as_of is not None:
        built.notes.append(f"anything after {show(options.as_of)} left out")
    _check_unknown(built, options)
    return built


def _place(cells: LabelledCells, axes: Axes, options: BuildOptions) -> PlacedAmounts:
    """Fill the grid with the cells, and apply ``zeros``, ``as_of``, ``dash`` and ``missing``."""
    source = np.full(axes.shape, -1)
    source[axes.rows[cells.rows], axes.columns[cells.columns]] = np.arange(len(cells.rows))
    marks = np.append(cells.marks, np.int8(-1))[source]
    values = np.where(marks == DASH, 0.0, np.append(cells.values, np.nan)[source])
    notes = []
    if options.zeros != "data" or (marks == DASH).any():
        padded = zero_padding(values, marks == DASH, axes, options)
        padded &= (marks == DASH) | (options.zeros != "data")
        values[padded] = np.nan
        if (padded & (marks == NUMBER)).any():
            notes.append("zeros after the latest diagonal taken as future cells")
    if options.as_of is None and (padded := axes.constant_future(values, options)).any():
        values[padded] = np.nan
        notes.append("repeated amounts after the latest diagonal taken as future cells")
    grid = axes.grid(~np.isnan(values))
    if options.as_of is not None and not cells.by_valuation:
        grid = grid.replace(valuation=last_diagonal(grid, options.as_of))
        values[grid.future] = np.nan
    _refuse_errors(cells, marks == ERROR, source, grid, options)
    notes += _read_dashes(values, (marks == DASH) & ~grid.future, grid, options)

    rows, columns = slice(grid.valuation // grid.steps + 1), slice(grid.valuation + 1)
    grid = grid.replace(origins=grid.origins[rows], ages=grid.ages[columns])
    values = values[rows, columns]
    if options.missing is None:
        axes.fill_gaps(values, grid, options.cumulative)
    elif options.missing == "zero":
        values = with_zero_increments(values, grid, options.cumulative)
    return PlacedAmounts(grid, values, np.append(cells.entries, -1)[source[rows, columns]], notes)


def _refuse_errors(
    cells: LabelledCells, errors: BoolArray, source: IntArray, grid: Grid, options: BuildOptions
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


def _read_dashes(
    values: FloatArray, dashes: BoolArray, grid: Grid, options: BuildOptions
) -> list[str]:
    """Read a dash as zero, as accountants write it, unless it looks like a gap in the record."""
    unknown = dashes & (options.dash == "unknown")
    if options.dash is None:
        nonzero = np.nan_to_num(values) != 0
        unknown = before_the_record(dashes, nonzero, grid)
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


def _check_unknown(built: PlacedAmounts, options: BuildOptions) -> None:
    """Refuse unknown cells that suggest a mistake, and warn of those that may be omitted zeros."""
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


def with_zero_increments(values: FloatArray, grid: Grid, cumulative: bool) -> FloatArray:
    """Give each unknown past cell an increment of zero."""
    filled = np.nan_to_num(values)
    if cumulative:
        last = np.where(np.isnan(values), 0, np.arange(values.shape[1]))
        filled = np.take_along_axis(filled, np.maximum.accumulate(last, axis=1), axis=1)
    return np.where(grid.future, np.nan, filled)


def before_the_record(empty: BoolArray, recorded: BoolArray, grid: Grid) -> BoolArray:
    """Mark the empty cells on diagonals before the first recorded one, if several origins have them."""
    early = empty & (grid.calendar < grid.calendar[recorded].min(initial=grid.valuation))
    return early & (early.any(axis=1).sum() > 1)


def between_known(known: BoolArray) -> BoolArray:
    """Mark each row's cells from its first known one to its last."""
    return (known.cumsum(axis=1) > 0) & (known[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)


# Ages from valuation dates


# Books often close on the last working day, or the last Friday, of a month.
_DAYS_EARLY = 6


@dataclass(frozen=True)
class CellAges:
    """The age of each cell, which is not positive before its origin begins.

    A last valuation that covers only ``last_months`` of a period has the age of that period's end.
    """

    numbers: IntArray
    wanted: BoolArray
    timing: Origins
    dev_grain: str | None
    last_months: int | None = None


def _by_age(
    cells: LabelledCells, timing: Origins, options: BuildOptions
) -> tuple[LabelledCells, CellAges]:
    """Relabel cells by age, leaving out those before their origin or after ``as_of``."""
    nonzero = (cells.marks == NUMBER) & (cells.values != 0)
    ages = _ages_at(cells, timing, nonzero, options)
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
    # A table by valuation has blank corners at ages that were never recorded: 3 months where the
    # record starts at 15, or beyond the last age of a trapezoid.
    written = ages.numbers[wanted & (cells.marks != BLANK)]
    if options.missing is None and len(written):
        wanted &= (ages.numbers >= written.min()) & (ages.numbers <= written.max())
    relabelled = replace(cells, ages=numbers.tolist(), columns=columns).take(wanted)
    replace(relabelled, by_valuation=False).refuse_duplicates()
    return relabelled, ages


def _ages_at(
    cells: LabelledCells, timing: Origins, nonzero: BoolArray, options: BuildOptions
) -> CellAges:
    """Turn each cell's valuation into its age: months for dated origins, else periods from 1."""
    valuations, columns = cells.ages, cells.columns
    if timing.start is None or timing.months is None:
        return _counted_ages(cells, timing, options)
    year_end = (timing.start - 1) % 12 + 1 if timing.months == 12 else options.year_end
    found = moments(valuations, dayfirst=options.dayfirst, year_end=year_end)
    if None in found:
        label = valuations[found.index(None)]
        problem = f"Valuation {show(label)} is not a date or a period. Correct it; ages need dev=."
        raise LabelError(problem, label, "age")
    times = [time for time in found if time is not None]
    began = timing.start + timing.months * timing.positions[cells.rows]
    counted = nonzero if nonzero.any() else np.ones_like(nonzero)
    ends = _end_months(times, columns[counted], began[counted], timing.months)
    kept = np.ones(len(ends), dtype=bool)
    if options.as_of is not None:
        kept = ends <= options.as_of_moment(year_end).last_whole_month
    if not kept.any():
        raise DataError(
            f"Nothing was known by as_of={options.as_of!r}: the first valuation is "
            f"{month_end(ends.min())}. Choose a later date."
        )
    used = np.unique(columns[counted & kept[columns]])
    used = used if len(used) else np.flatnonzero(kept)
    step, last_months = _valuation_step(
        ends[used], [valuations[k] for k in used.tolist()], timing.months
    )
    latest = int(used[ends[used].argmax()])
    early = [k for k in used if times[k].days_left > _DAYS_EARLY]
    unfinished = [k for k in used.tolist() if valuations[k] in words.UNFINISHED]
    if [latest] in (early, unfinished):
        whole = month_end(ends[latest] - (last_months or step))
        raise LabelError(
            f"The last valuation, {show(valuations[latest])}, covers only part of the "
            f"{ADJECTIVES[GRAINS[step]]} period after {whole}, so no development factor applies to "
            f"it. Drop it with as_of='{whole}', or date it at the end of the last month that it "
            "covers.",
            valuations[latest],
            "age",
        )
    if last_months is not None:
        ends = np.where(ends == ends[latest], ends + step - last_months, ends)
        kept &= np.isin(np.arange(len(ends)), used) | (ends < ends[latest])
    shift = _fiscal_shift(cells.origins, timing.start, int(ends[latest]), step, options)
    return CellAges(
        numbers=ends[columns] + 1 - began - shift,
        wanted=kept[columns] & ((ends[columns] - ends[latest]) % step == 0),
        timing=replace(timing, start=timing.start + shift),
        dev_grain=options.dev_grain or GRAINS[step],
        last_months=last_months,
    )


def _counted_ages(cells: LabelledCells, timing: Origins, options: BuildOptions) -> CellAges:
    """Count the ages from 1, for origins and valuations that are plain numbers."""
    origins, valuations, columns = cells.origins, cells.ages, cells.columns
    first, valued = (
        np.array([label_number(x) for x in axis], float) for axis in (origins, valuations)
    )
    if np.isnan(first).any() or np.isnan(valued).any() or valued.min() - first.max() > 50:
        raise DataError(
            f"Origins such as {show(origins[0])} and valuations such as {show(valuations[0])} are "
            "not on one calendar, so they give no ages. Write both as years, periods or dates."
        )
    ages = (valued[columns] - first[cells.rows] + 1).astype(np.int64)
    last = np.inf if options.as_of is None else label_number(options.as_of)
    if last is None:
        raise DataError(f"as_of={options.as_of!r} must be a number, as the valuations are.")
    return CellAges(ages, valued[columns] <= last, timing, options.dev_grain or options.grain)


def _end_months(times: list[Moment], columns: IntArray, began: IntArray, months: int) -> IntArray:
    """Return the month with which each valuation ends.

    A bare month or the first of a month names the start of a valuation period if an origin is
    valued in its own first month. Otherwise 1 January is the moment at which December ends.
    """
    ends = np.array([time.last_month for time in times])
    if any(time.months or time.day > 1 for time in times):
        late = any(time.day > 1 for time in times)
        return ends - np.array([late and time.day == 1 for time in times])
    youngest = int((ends[columns] - began).min())
    if youngest == 0:
        step = int(np.gcd.reduce(ends - ends.min())) or months
        return ends + (step - 1 if step in GRAINS else 0)
    return ends - (times[0].day == 1 and youngest % 3 == 0)


def _fiscal_shift(
    origins: Sequence[object], start: int, end: int, step: int, options: BuildOptions
) -> int:
    """Move years such as 2019/20 or FY2020, which name no month, to end at the valuations."""
    text = str(origins[0]).upper()
    if options.year_end or step != 12 or not ("FY" in text or "/" in text or "-" in text):
        return 0
    time = moments(origins, dayfirst=options.dayfirst)[0]
    if time is None or time.months != 12 or (time.month % 12 == 0 and "FY" not in text):
        return 0
    month = end % 12
    return 0 if month == 11 else month - (start - 1) % 12


def _valuation_step(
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
    raise LabelError(
        f"Valuation {show(label)} comes {gaps[odd]} month(s) after {show(labels[first[odd]])}, but "
        f"most are {step} months apart. Correct the date, remove the valuations that are out of "
        f"step, or stop before them with as_of='{month_end(distinct[odd])}'.",
        label,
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


def _short_diagonal(
    labels: Sequence[object], timing: Origins, rows: IntArray, columns: IntArray
) -> ShortDiagonal | None:
    """Detect a last valuation inside a period from the known cells' ages, such as 9, 12, 21, 24."""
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


# A rectangle of amounts


def build_rectangle(
    values: object,
    origins: Iterable[object] | None,
    ages: Iterable[object] | None,
    exposure: ByOriginOrCell | None,
    options: BuildOptions,
) -> tuple[PlacedAmounts, FloatArray | None]:
    """Sort the table given to `Triangle`, and its exposure, into time order.

    Unlike `build`, this keeps every row and column, and takes each NaN as it stands.
    """
    table = _as_table(values)
    own = values.axes if isinstance(values, pd.DataFrame) else [None, None]
    origins = _as_labels("origins", origins, own[0], table.shape[0])
    ages = _as_labels("ages", ages, own[1], table.shape[1])
    amounts, timing = _as_amounts(table, origins, ages), parse_origins(origins, options.grain)
    known, last_months = ~np.isnan(amounts), None
    rows, columns = np.nonzero(known)
    has_gaps = (known[:, 1:] & ~known[:, :-1]).any()
    if has_gaps and (short := _short_diagonal(ages, timing, rows, columns)):
        closed = np.full((len(origins), len(short.ages)), np.nan)
        closed[rows, short.columns] = amounts[known]
        amounts, ages, last_months = closed, short.ages, short.months

    axes = Axes(origins, ages, timing, options.dev_grain)
    placed = np.full(axes.shape, np.nan)
    placed[np.ix_(axes.rows, axes.columns)] = amounts
    placed[axes.constant_future(placed, options)] = np.nan
    grid = axes.grid(~np.isnan(placed))
    axes.fill_gaps(placed, grid, options.cumulative)
    built = PlacedAmounts(grid, placed, np.full(grid.shape, -1), last_months=last_months)
    if exposure is None:
        return built, None
    labelled = _in_given_order(exposure, origins, ages)
    return built, per_origin_or_cell(labelled, grid, "exposure", signed=True)


def _as_table(values: Any) -> Any:
    """Return a 2-D array of what the user gave; short rows of a list end in unknown cells."""
    if isinstance(values, list | tuple) and values and all(np.ndim(row) == 1 for row in values):
        width = max(len(row) for row in values)
        check_size((len(values), width))
        values = np.array([[*row, *[None] * (width - len(row))] for row in values], dtype=object)
    shape = np.shape(values) if hasattr(values, "shape") else ()
    if len(shape) != 2 or 0 in shape:
        raise DataError(
            "A triangle needs a 2-D table of amounts, origins down and ages across. For a long "
            "table use Triangle.from_long, and for a file read_triangle."
        )
    check_size(shape)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def check_size(shape: tuple[int, ...]) -> None:
    if max(shape) > MAX_PERIODS:
        raise DataError(
            f"The table is {shape[0]} by {shape[1]} and the limit is {MAX_PERIODS} periods on "
            "either axis. Use a coarser grain, or Triangle.from_long if it is a long table."
        )


def _as_labels(name: str, given: Iterable[Any] | None, own: Any, count: int) -> list[object]:
    """Return the given labels, or a frame's own, or 1, 2, ... as plain Python values."""
    if given is None:
        given = range(1, count + 1) if own is None else own
    if isinstance(given, pd.MultiIndex):
        raise DataError(f"The {name} have several levels of labels. Keep only the period's own.")
    labels = as_list(given)
    if len(labels) != count:
        raise DataError(f"{name}= has {len(labels)} labels for {count} {name}. Give one for each.")
    labels = [pd.Timestamp(x) if isinstance(x, np.datetime64) else x for x in labels]
    if any(pd.isna(label) is True for label in labels):
        raise DataError(f"One of the {name} has no label. Label it, or remove it.")
    return [label.item() if isinstance(label, np.generic) else label for label in labels]


def _as_amounts(table: Any, origins: Sequence[object], ages: Sequence[object]) -> FloatArray:
    """Convert a table to floats, naming the first cell that is not an amount."""
    if table.dtype.kind in "iuf":
        amounts = table.astype(float)
    else:
        amounts, given = np.full(table.shape, np.nan), ~pd.isna(table)
        amounts[given] = [to_float(cell) for cell in table[given]]
    if (bad := ~pd.isna(table) & ~(np.abs(amounts) <= MAX_AMOUNT)).any():
        i, j = np.argwhere(bad)[0]
        raise DataError(
            f"The cell at origin {origins[i]}, age {ages[j]} holds {table[i, j]!s}, which is not a "
            f"finite number up to {MAX_AMOUNT:g}. Correct it, or use NaN if it is unknown."
        )
    return amounts


def to_float(cell: Any) -> float:
    """Return the number in a cell, or NaN if it holds anything else."""
    if isinstance(cell, bool | np.bool_ | complex | np.datetime64 | np.timedelta64):
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _in_given_order(exposure: Any, origins: Sequence[object], ages: Sequence[object]) -> Any:
    """Label a plain exposure as the amounts were labelled, so that it is sorted with them."""
    if isinstance(exposure, pd.Series | pd.DataFrame):
        unlabelled = exposure.index.equals(pd.RangeIndex(len(origins))) and 0 not in origins
        if not unlabelled:
            return exposure
    elif isinstance(exposure, Mapping):
        return exposure
    table = np.asarray(exposure, dtype=object)
    if table.shape in ((len(origins),), (len(origins), 1)):
        return pd.Series(table.ravel(), index=origins)
    if table.shape == (len(origins), len(ages)):
        return pd.DataFrame(table, index=origins, columns=ages)
    return exposure
