"""Triangles from long tables, which have a row for each cell or for each payment.

`Records` gives a DataFrame's columns as labels, amounts or dates, with errors that name the row and
the column. Rows that are cells go to `cells.build`, for one triangle or for each group of rows. Rows
that are payments are added up by period of origin and of payment, and a past cell with none is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import (
    DataError,
    collect_caveats,
    listing,
    warnings_in,
)
from triangle_glm.timeline.periods import (
    ADJECTIVES,
    GRAINS,
    MAX_PERIODS,
    MONTHS,
    SHEET_ERROR,
    YEARS,
    LabelError,
    from_serial,
    moment,
    moments,
    month_end,
    names_time,
    parse_dates,
    readings,
    show,
)
from triangle_glm.timeline.words import plain
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.cells import (
    BLANK,
    DASH,
    NUMBER,
    TEXT,
    LabelledCells,
    PlacedAmounts,
    build,
    to_float,
    with_zero_increments,
)
from triangle_glm.triangles.grid import MAX_AMOUNT, Grid, Labels, as_list, per_origin_or_cell

# Typed columns


NO_AMOUNT = "the amount is missing. Give it, write 0, or remove the row."


def tidy(label: Any) -> Any:
    """Return a label as a plain Python value, None if it is blank."""
    if isinstance(label, str):
        return label.strip() or None
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    label = label.item() if isinstance(label, np.generic) else label
    if pd.isna(label) is True:
        return None
    label = float(label) if isinstance(label, Decimal) and label == float(label) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


class Records:
    """A DataFrame with a row for each cell, payment or claim record."""

    name = "the table"
    # Whether serial dates count from 1904, as in some workbooks.
    from_1904 = False
    clean_label: Callable[[Any], Any] = staticmethod(tidy)

    def __init__(self, frame: pd.DataFrame, *, dayfirst: bool | None = None) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"A long table must be a DataFrame, not {type(frame).__name__}. For a file use "
                "read_triangle."
            )
        if frame.empty:
            raise DataError(
                f"There are no rows of data in {self.name}. Check the filter or the export."
            )
        self.row_names = frame.index
        levels = [name for name in frame.index.names if name is not None]
        if levels and not set(levels) & set(frame.columns):
            frame = frame.reset_index(levels)
        self.frame, self.names, self.dayfirst = frame, list(frame.columns), dayfirst
        self._coded: dict[Any, tuple[IntArray, list[Any]]] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return has_column(self.names, name)

    def position(self, name: object) -> int:
        return find_column(self.names, name, self.name)

    def column(self, name: object) -> pd.Series:
        return self.frame.iloc[:, self.position(name)]

    def where(self, row: int, name: object) -> str:
        """Name a cell for a message."""
        return f"row {self.row_names[row]}, column {name!r}"

    def refuse(self, row: int, name: object, problem: str) -> DataError:
        return DataError(f"At {self.where(row, name)}: {problem}")

    def labels(self, name: object, *, blanks: bool = False) -> tuple[IntArray, list[Any]]:
        """Return each row's index among the distinct periods of a column (-1 if blank), and those."""
        return self._distinct(name, self.clean_label, blanks)

    def keys(self, name: object, *, blanks: bool = False) -> tuple[IntArray, list[Any]]:
        """Return the same as `labels` for a column of names or codes, in which "007" is not 7."""
        return self._distinct(name, tidy, blanks)

    def _distinct(
        self, name: object, clean: Callable[[Any], Any], blanks: bool
    ) -> tuple[IntArray, list[Any]]:
        if (key := (self.position(name), clean)) not in self._coded:
            try:
                codes, raw = pd.factorize(self.column(name))
            except TypeError:
                raise DataError(
                    f"Column {name!r} holds lists or the like. Give it labels."
                ) from None
            places: dict[Any, int] = {}
            tidied = map(clean, raw.tolist())
            merged = [-1 if x is None else places.setdefault(x, len(places)) for x in tidied]
            self._coded[key] = np.array([*merged, -1])[codes], list(places)
        codes, labels = self._coded[key]
        if not blanks and codes.min() < 0:
            raise self.refuse(int(codes.argmin()), name, "it is blank. Fill it, or remove the row.")
        return codes, labels

    def marked_amounts(self, name: object) -> tuple[FloatArray, IntArray]:
        """Return a column's numbers, and the mark of each cell: `NUMBER`, `BLANK` and so on."""
        column = self.column(name)
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, copy=True, na_value=np.nan)
            marks = np.isnan(values).astype(np.int8)
        else:
            values, marks = self._parse_amounts(name)
        marks[np.abs(values) > MAX_AMOUNT] = TEXT
        return values, marks

    def _parse_amounts(self, name: object) -> tuple[FloatArray, IntArray]:
        column = self.column(name)
        values = np.array([to_float(cell) for cell in column.tolist()], dtype=float)
        return values, np.where(column.isna(), BLANK, np.where(np.isnan(values), TEXT, NUMBER))

    def amount_error(self, row: int, name: object) -> DataError:
        cell = str(self.column(name).iloc[row]).strip()[:60]
        return self.refuse(
            row, name, f"{cell!r} is not a finite number up to {MAX_AMOUNT:g}. Correct the cell."
        )

    def unchecked_amounts(self, name: object) -> FloatArray:
        """Return a column in which a dash is zero, a blank NaN, and what is no number infinite."""
        values, marks = self.marked_amounts(name)
        values[marks == DASH], values[marks > DASH] = 0.0, np.inf
        return values

    def amounts(self, name: object, *, blanks: bool = False) -> FloatArray:
        """Return a column of numbers, in which a dash is zero and a blank, if allowed, NaN."""
        values = self.unchecked_amounts(name)
        if (bad := np.isinf(values)).any():
            raise self.amount_error(int(bad.argmax()), name)
        if not blanks and (blank := np.isnan(values)).any():
            raise self.refuse(int(blank.argmax()), name, NO_AMOUNT)
        return values

    def dates(
        self, names: Sequence[object], *, blanks: Sequence[object] = (), lenient: bool = False
    ) -> list[Any]:
        """Return columns as arrays of days. They share one order of day and month.

        With ``lenient``, a cell that is no date counts as a blank.
        """
        days = {name: self._typed_dates(name) for name in names}
        written = {n: self.labels(n, blanks=True) for n in names if days[n] is None}
        labels = [label for _, distinct in written.values() for label in distinct]
        try:
            parsed = iter(parse_dates(labels, self.dayfirst))
        except LabelError as error:
            name = next(name for name in written if error.label in written[name][1])
            codes, distinct = written[name]
            row = int((codes == distinct.index(error.label)).argmax())
            raise self.refuse(row, name, str(error)) from None
        for name, (codes, distinct) in written.items():
            found = [next(parsed) or from_serial(label, self.from_1904) for label in distinct]
            if None in found and not lenient:
                at = found.index(None)
                problem = f"{distinct[at]!r} is not a date. Write it like 2024-12-31."
                raise self.refuse(int((codes == at).argmax()), name, problem)
            days[name] = np.array([*found, None], dtype="M8[D]")[codes]
        for name in names:
            if name not in blanks and (blank := np.isnat(days[name])).any():
                problem = "the date is missing. Give it, or remove the row."
                raise self.refuse(int(blank.argmax()), name, problem)
        return [days[name] for name in names]

    def period_days(
        self,
        name: object,
        months: int,
        year_end: int | None,
        *,
        ends: bool = False,
        blanks: bool = False,
        lenient: bool = False,
    ) -> NDArray[np.datetime64] | None:
        """Return the first day of each row's period, or with ``ends`` its last; None for dates.

        Each label must lie within one period of ``months``, in years that end with ``year_end``.
        """
        first = self.column(name).iloc[:100].dropna().iloc[:5].tolist()
        if any(any(readings(x)) or from_serial(x) for x in first) or not any(map(moment, first)):
            return None
        codes, labels = self.labels(name, blanks=blanks)
        year_end = year_end or 12
        try:
            found = moments(labels, dayfirst=self.dayfirst, year_end=year_end)
        except LabelError as error:
            raise DataError(f"In column {name!r}: {error}") from None
        edges: list[int | None] = []
        for code, time in enumerate(found):
            if time is None and lenient:
                edges.append(None)
                continue
            if time is None or (time.month - year_end) % months + (time.months or 1) > months:
                raise self.refuse(
                    int((codes == code).argmax()),
                    name,
                    f"{labels[code]} is not a date within one {ADJECTIVES[GRAINS[months]]} period. "
                    "Correct it, or give a coarser grain=.",
                )
            edges.append((time.last_month + 1 if ends else time.month) - _EPOCH)
        days = np.array([*edges, None], dtype="M8[M]").astype("M8[D]")
        return (days - np.timedelta64(int(ends), "D"))[codes]

    def _typed_dates(self, name: object) -> Any:
        """Return a column of days without reading it label by label, if that can be done."""
        column = self.column(name)
        if column.dtype.kind == "M":
            if isinstance(column.dtype, pd.ArrowDtype) and "date" in column.dtype.name:
                column = column.astype("timestamp[s][pyarrow]")
            return column.dt.tz_localize(None).to_numpy().astype("M8[D]")
        # Times of day make nearly every label distinct.
        if isinstance(column.iloc[0], str) and len(column.iloc[0]) > 15:
            texts = column.astype(str)
            if texts.str.fullmatch(r"(?:19|20)\d\d-\d\d-\d\d[ T][\d:.]+").all():
                days = pd.to_datetime(texts.str[:10], format="%Y-%m-%d", errors="coerce")
                return None if days.hasnans else days.to_numpy().astype("M8[D]")
        return None


def _columns_named(names: Sequence[object], name: object) -> list[int]:
    def loose(label: object) -> str:
        return plain(str(label)).replace(" ", "")

    found = [k for k, known in enumerate(names) if str(known) == str(name)]
    return found or [k for k, known in enumerate(names) if loose(known) == loose(name) != ""]


def has_column(names: Sequence[object], name: object) -> bool:
    return bool(_columns_named(names, name))


def find_column(names: Sequence[object], name: object, place: str = "the table") -> int:
    """Return the position of a column, overlooking letter case, spaces and signs if need be."""
    found = _columns_named(names, name)
    if len(found) > 1:
        raise DataError(
            f"There are {len(found)} columns named {name!r} in {place}. Rename all but one."
        )
    if not found:
        choices = listing((repr(known) for known in names if known != ""), most=15)
        raise DataError(f"There is no column {name!r} in {place}. Use one of {choices}.")
    return found[0]


# A row for each cell


def long_cells(
    table: Records, origin: Hashable, value: Hashable, dev: Hashable, valuation: Hashable
) -> LabelledCells:
    """List a table's cells. A ``dev`` column that holds years or dates is read as valuations."""
    names = {"origin": origin, "age": valuation if dev is None else dev, "value": value}
    if (dev is None) == (valuation is None) or len(set(map(table.position, names.values()))) < 3:
        raise DataError(
            "Name three different columns: origin=, value=, and either the ages with dev= or the "
            "valuation dates with valuation=."
        )
    rows, origins = table.labels(origin)
    columns, ages = table.labels(names["age"])
    for name, codes, labels in ((origin, rows, origins), (names["age"], columns, ages)):
        if len(labels) > 2 * MAX_PERIODS:
            raise DataError(
                f"Column {name!r} has {len(labels):,} different labels and the limit is "
                f"{MAX_PERIODS} periods. If the rows are payments, give date= and grain=."
            )
        for code, label in enumerate(labels):
            if isinstance(label, str) and SHEET_ERROR.match(label):
                problem = f"{label} is a spreadsheet's error, not a period. Correct the formula."
                raise table.refuse(int((codes == code).argmax()), name, problem)
    values, marks = table.marked_amounts(value)
    dated = sum(names_time(age) or from_serial(age) is not None for age in ages)
    return LabelledCells(
        origins,
        ages,
        rows,
        columns,
        values,
        marks,
        entries=np.arange(len(table)),
        by_valuation=dev is None or 2 * dated > len(ages),
        where=lambda entry, part: table.where(entry, names[part]),
        text=lambda entry: table.column(value).iloc[entry],
    )


def names_column(table: Records, exposure: Any) -> bool:
    """Return whether ``exposure`` is the name of a column rather than the numbers themselves."""
    return isinstance(exposure, str) or (isinstance(exposure, Hashable) and exposure in table.names)


def exposure_by_origin(
    table: Records, name: object, column: FloatArray, built: PlacedAmounts
) -> FloatArray:
    """Return the one number that a column gives for each origin, from its `unchecked_amounts`."""
    entries, grid = built.entries, built.grid
    cells = np.where(entries >= 0, column[entries], np.nan)
    most, least = np.fmax.reduce(cells, axis=1), np.fmin.reduce(cells, axis=1)
    if (bad := np.isinf(cells)).any():
        raise table.amount_error(int(entries[bad].min()), name)
    if (most == least).all():
        return most[:, None]
    if (varies := most > least).any():
        row = int(varies.argmax())
        raise table.refuse(
            int(entries[row, np.nanargmax(cells[row])]),
            name,
            f"origin {show(grid.origins[row])} has the exposure {most[row]:g} here and "
            f"{least[row]:g} elsewhere. Give each origin one number, or attach a table of "
            "exposures with Triangle.with_exposure.",
        )
    most[(entries < 0).all(axis=1)] = 0.0
    return per_origin_or_cell(most, grid, "exposure", signed=True)


# Many triangles in one table


def groups(table: Records, by: Labels) -> dict[tuple[Any, ...], IntArray]:
    """Return the rows of each combination of keys, sorted by key."""
    names = as_list(by)
    if not names:
        raise DataError("by= must name at least one column that tells the triangles apart.")
    return rows_by_key([table.keys(name) for name in names])


def rows_by_key(columns: Sequence[tuple[IntArray, list[Any]]]) -> dict[tuple[Any, ...], IntArray]:
    """Give `groups` for columns as `Records.keys` returns them. A blank has the key ``""``."""
    ranks, named = [], [(codes, [*labels, ""]) for codes, labels in columns]
    for codes, labels in named:
        keys = [(0, x, "") if isinstance(x, int | float) else (1, 0, str(x)) for x in labels]
        ranks.append(np.argsort(sorted(range(len(keys)), key=keys.__getitem__))[codes])
    order = np.lexsort(ranks[::-1])
    starts = np.flatnonzero(np.diff(np.array(ranks)[:, order], prepend=-1).any(axis=0))
    keyed = zip(
        *([labels[k] for k in codes[order[starts]]] for codes, labels in named), strict=True
    )
    return dict(zip(keyed, np.split(order, starts[1:]), strict=False))


class GroupBuilder:
    """Builds the triangle of each group of rows, finding the grid once per pattern of known cells."""

    def __init__(self, cells: LabelledCells, options: BuildOptions) -> None:
        self.cells, self.options = cells, options
        self.codes = cells.label_pairs * 8 + cells.marks
        self.patterns: dict[bytes, tuple[PlacedAmounts, IntArray]] = {}
        self.values = np.append(cells.values, np.nan)
        # With missing="zero" a group's absent rows are zeros, so it shares the table's valuation.
        self.everywhere = np.unique(self.codes[cells.marks == NUMBER] // 8)

    def build(self, rows: IntArray) -> PlacedAmounts:
        if self.options.missing == "zero":
            return self._on_common_calendar(rows)
        rows = rows[self.codes[rows].argsort(kind="stable")]
        pattern = self.codes[rows].tobytes()
        if pattern in self.patterns:
            model, places = self.patterns[pattern]
            entries = np.where(places >= 0, rows[places], -1)
            values = self.values[entries]
            if self._zeros_are_data(values, model):
                return PlacedAmounts(model.grid, values, entries, last_months=model.last_months)
        with collect_caveats() as caught:
            built = build(self.cells.take(rows), self.options)
        as_given = np.array_equal(self.values[built.entries], built.values, equal_nan=True)
        whole = (~np.isnan(built.values)).sum() == (self.cells.marks[rows] == NUMBER).sum()
        if as_given and whole and not warnings_in(caught) and self.cells.marks[rows].max() <= BLANK:
            order = rows.argsort()
            places = order[np.searchsorted(rows, built.entries, sorter=order)]
            if self._zeros_are_data(built.values, built):
                self.patterns[pattern] = built, np.where(built.entries >= 0, places, -1)
        return built

    def _zeros_are_data(self, values: Any, model: PlacedAmounts) -> bool:
        """Return whether no zero among the amounts could be padding, so that a grid can be reused."""
        grid = model.grid
        latest = values[grid.calendar == grid.valuation]
        if not grid.future.any():
            return bool(latest.all() and not (values[-1, -1] == values[-1, -2:-1]).any())
        moved = (np.abs(latest) > 0).any()
        return bool(moved or self.options.zeros == "data" or not (np.abs(values) > 0).any())

    def _on_common_calendar(self, rows: IntArray) -> PlacedAmounts:
        """Add the cells that other groups have and this one lacks, as cells with no movement."""
        cells = self.cells
        absent = np.setdiff1d(self.everywhere, self.codes[rows] // 8)
        extra_rows, extra_columns = np.divmod(absent, len(cells.ages))
        filled = replace(
            cells,
            rows=np.append(cells.rows[rows], extra_rows),
            columns=np.append(cells.columns[rows], extra_columns),
            values=np.append(cells.values[rows], np.zeros(len(absent))),
            marks=np.append(cells.marks[rows], np.full(len(absent), NUMBER)),
            entries=np.append(rows, np.full(len(absent), -1)),
        )
        built = build(filled, replace(self.options, zeros="data", missing="unknown"))
        values = np.where(built.entries >= 0, built.values, np.nan)
        values = with_zero_increments(values, built.grid, self.options.cumulative)
        return replace(built, values=values, notes=[])


# A row for each payment


_EPOCH = 12 * 1970
# A period may end with a long weekend on which nothing is paid.
QUIET_DAYS = 4
# A few dates within ten years, and thirty years from the others, are mistyped or placeholders.
_OUTLIER_DAYS = 3650


# Makes the error for a day among those of origins (0) or of payments (1), given the problem.
RefuseDay = Callable[[int, Any, str], DataError]


@dataclass(frozen=True)
class Calendar:
    """The months in which payments' first origin starts and at whose end they are valued.

    Origins are ``months`` long, and development periods ``step``. ``numbered`` origins have no dates.
    """

    start: int
    end: int
    months: int
    step: int
    numbered: bool = False

    @classmethod
    def of(cls, began: Any, paid: Any, options: BuildOptions, refuse: RefuseDay) -> Calendar:
        """Check the days of origins and of payments, and find their calendar."""
        months, step = payment_periods(options)
        edges = [(began, began.min()), (paid, paid.max())]
        for which, (days, day) in enumerate(edges if options.as_of is None else edges[:1]):
            if months_of(np.array([day]))[0] // 12 not in YEARS or is_outlying(days, day):
                problem = f"the date {day} lies decades from all the others."
                raise refuse(which, day, f"{problem} Correct it, or remove the row.")
        first, end = int(months_of(began).min()), _valuation_month(paid, step, options)
        if months_of(paid).min() > end:
            raise DataError(f"Nothing was paid by {month_end(end)}. Give a later as_of=.")
        start = first - (first - (options.year_end or 12)) % months
        if (count := (end - start) // step + 1) > MAX_PERIODS:
            raise refuse(
                0,
                began.min(),
                f"from {month_end(first)[:7]} to {month_end(end)} there are {count} "
                f"periods and the limit is {MAX_PERIODS}. Correct the dates, or use a coarser grain.",
            )
        return cls(start, end, months, step)

    def refuse_split_periods(self, table: Records, name: Hashable, year_end: int | None) -> None:
        """Refuse payments by period if valuations counted back from ``as_of`` fall inside those."""
        edges: list[Any] = [
            table.period_days(name, self.step, year_end, ends=ends, blanks=True, lenient=True)
            for ends in (False, True)
        ]
        rows = np.flatnonzero(~np.isnat(edges[0]))
        first, last = ((self.end - months_of(x[rows])) // self.step for x in edges)
        if (split := first != last).any():
            raise table.refuse(
                int(rows[split.argmax()]),
                name,
                f"the period runs over an anniversary of the valuation, {month_end(self.end)}. Give "
                "dates of payment, or an as_of= that ends such a period.",
            )

    def place(self, began: IntArray, paid: IntArray, amounts: FloatArray) -> PlacedAmounts:
        """Sum amounts by month of origin and of payment; a past cell with no payment is zero.

        Diagonals are counted back from the valuation.
        """
        start, months, step, span = self.start, self.months, self.step, self.end - self.start
        valuation, first_age = span // step, span % step + 1
        shape = span // months + 1, valuation + 1
        grid = Grid.regular(
            shape, months, step, first_age, None if self.numbered else start, valuation
        )
        if self.numbered:
            grid = grid.replace(origins=tuple(range(start // months + 1, self.end // months + 2)))
        # The flat index of a cell is origin * width + age, and its age is diagonal - origin * steps.
        cells = (began - start) // months * (shape[1] - grid.steps)
        cells += (paid + (step - first_age - start)) // step
        kept = paid <= self.end
        sums = np.bincount(cells[kept], amounts[kept], grid.future.size).reshape(shape)
        return PlacedAmounts(grid, np.where(grid.future, np.nan, sums), np.full(shape, -1))


def is_outlying(days: Any, day: Any) -> bool:
    """Return whether the earliest or the latest of some days lies decades from nearly all the rest."""
    away = np.abs((days - day).astype(np.int64))
    near = away <= _OUTLIER_DAYS
    return bool(20 * near.sum() <= len(days) and away[~near].min() > 3 * _OUTLIER_DAYS)


def payment_periods(options: BuildOptions) -> tuple[int, int]:
    """Return the months in an origin period and in a development period; annual by default."""
    grain = options.grain or "Y"
    months, step = MONTHS[grain], MONTHS[options.dev_grain or grain]
    if step > months:
        raise DataError(
            f"dev_grain={options.dev_grain!r} is coarser than grain={grain!r}. "
            "Development must be at least as fine as the origins."
        )
    return months, step


def months_of(days: Any) -> IntArray:
    """Return the month of each day; a look-up is several times faster than numpy's calendar."""
    counts = days.view(np.int64)
    first, last = counts.min(), counts.max()
    if last - first > len(days):
        return days.astype("M8[M]").astype(np.int64) + _EPOCH
    calendar = np.arange(first, last + 1).astype("M8[D]").astype("M8[M]").astype(np.int64)
    return (calendar + _EPOCH)[counts - first]


def _valuation_month(days: Any, step: int, options: BuildOptions) -> int:
    """Return the month at whose end the payments are valued.

    That is the month of ``as_of``. Without it, the dates must run so close to the end of a
    development period of ``step`` months that nothing seems to be left out.
    """
    if options.as_of is not None:
        time = options.as_of_moment()
        if not time.days_left:
            return time.last_month
        raise DataError(
            f"as_of={show(options.as_of)!r} covers only part of a month, so the last diagonal "
            f"would be too small. Give a month end, such as as_of='{month_end(time.last_whole_month)}'."
        )
    last = days.max()
    month = int(last.astype("M8[M]").astype(np.int64)) + _EPOCH
    closing = month + ((options.year_end or 12) - 1 - month) % step
    left = int((np.datetime64(month_end(closing)) - last).astype(int))
    if left <= QUIET_DAYS or (month == closing and left <= _longest_recent_pause(days)):
        return closing
    finer = next(grain for months, grain in GRAINS.items() if (closing - month) % months == 0)
    raise DataError(
        f"The last date, {last}, covers only part of the {ADJECTIVES[GRAINS[step]]} period after "
        f"{month_end(closing - step)}, so the valuation is not clear. Give the month end up to which "
        f"the payments are complete, such as as_of='{month_end(month)}', or drop that period with "
        f"as_of='{month_end(closing - step)}'"
        + (f", or use a finer grain such as dev_grain={finer!r}." if month < closing else ".")
    )


def _longest_recent_pause(days: Any) -> int:
    """Return the most days between successive payments in the last year."""
    recent = np.unique(days[days >= days.max() - np.timedelta64(366, "D")])
    return int(np.diff(recent).astype(int).max()) if len(recent) > 1 else 31
