"""The last steps from a table found in a file to a triangle, which wide and long tables share.

`SourceTable.triangle` places the amounts in time, attaches the exposure, applies what the titles
state, and records the `Source`. It also checks that the result is a triangle of amounts, and not of
factors, ratios or projections. Where a title or a sign confirms what the numbers suggest, a check
refuses the file. On the numbers alone it warns.
"""

from __future__ import annotations

import numbers
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ask, listing, open_questions, silenced, warn
from triangle_glm.readers.columns import FileRecords
from triangle_glm.readers.headings import (
    are_steps,
    class_in,
    is_cumulative,
    measure_of,
    period_of,
    valuation_in,
)
from triangle_glm.readers.hints import (
    AmountColumn,
    Hints,
    Keywords,
    NoTable,
    Roles,
    in_file,
    or_error,
    single_valued,
)
from triangle_glm.readers.sheet import NumberParser, Sheet, as_label, rough_amounts
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import age_number, month_end, show
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.cells import LabelledCells, PlacedAmounts, between_known, build
from triangle_glm.triangles.grid import Grid, per_origin_or_cell
from triangle_glm.triangles.link_ratios import last_known
from triangle_glm.triangles.tables import has_column
from triangle_glm.triangles.triangle import (
    Source,
    Triangle,
    Triangles,
    altered,
    check_last_diagonal,
    from_placed,
    lacks_valuation_date,
    with_period_basis,
)

# The sheets and blocks that hold no triangle, on which premiums may stand; read only if need be.
OtherBlocks = Callable[[], Iterable[Sheet]]


class SourceTable(ABC):
    """The base of wide and long tables.

    Attributes
    ----------
    titles
        The words that name the amounts, the nearest first.
    headings
        The names of the other numbers that the table gives by origin, such as premiums.
    premiums
        The cells, or a sample of them, under each of the ``headings`` that names a premium.
    remarks
        The assumptions made in reading it, for the triangle's `Source`.
    cells
        The labelled amounts; None for payments.
    hidden
        The name of the hidden rows and columns among them, if any are.
    origin_headings, captions
        The words that head the origins, and the other words around the amounts that are not titles.
    """

    layout: str
    headings: list[str]
    premiums: Mapping[str, Any] = {}
    remarks: list[str]
    numbers: NumberParser
    cells: LabelledCells | None = None
    hidden = ""
    origin_headings: tuple[object, ...] = ()
    captions: tuple[str, ...] = ()
    shows_errors = True

    def __init__(self, name: str, titles: tuple[str, ...], hints: Hints) -> None:
        self.name, self.titles, self.hints = name, titles, hints

    @abstractmethod
    def build(self) -> PlacedAmounts:
        """Place the amounts in time."""

    def by_origin(self, name: str, built: PlacedAmounts) -> FloatArray | None:
        """Return the numbers under a heading, or None if there is no such heading."""
        return None

    @abstractmethod
    def set_aside(self) -> list[str]:
        """List the rows, columns and titles that are not part of the triangle."""

    def triangle(self, elsewhere: OtherBlocks, *, with_exposure: bool = True) -> Triangle:
        """Build the triangle, check it, and record how it was read."""
        exposure = self.hints.exposure if with_exposure else None
        with in_file(self.name):
            self.check_amounts()
            built = self.build()
            if answer := _projections(built, self.titles, self.hints.options):
                self.hints = self.hints.given(answer)
                built = self.build()
            notes, options = list(built.notes), self.hints.options
            if self.hints.ratio_to is not None:
                built = self._times_premiums(built, elsewhere, notes)
            if isinstance(exposure, str):
                notes.append(f"exposure from {exposure!r}")
                exposure = self._numbers(exposure, built, elsewhere, "exposure")
            _check_shape(built, options, shows_errors=self.shows_errors)
            triangle = from_placed(built, cumulative=options.cumulative)
            if exposure is not None:
                triangle = triangle.with_exposure(exposure)
            triangle = self.title_settings(triangle, notes)(triangle)
        return altered(triangle, self.source(triangle, [triangle.grid.describe(), *notes]))

    def title_settings(self, sample: Triangle, notes: list[str]) -> Callable[[Triangle], Triangle]:
        """Return a function that sets a triangle's date, measure and basis from the titles."""
        hints, date, underwriting = self.hints, self.hints.valued_at, self.hints.underwriting
        if self.cells is not None:
            _check_cumulative(sample, self.titles)
        if date is None and hints.options.as_of is None:
            if date := _date_in_title(sample, self.titles):
                notes.append(f"last diagonal dated {date} by the title")
            else:
                check_last_diagonal(sample, "Give its date as valued_at=")
        if underwriting is None:
            headings = (*self.origin_headings, sample.grid.origins[0])
            underwriting = words.by_underwriting(headings, (*self.titles, *self.captions))
        if underwriting is None:
            ask(
                f"{self.name} names both accident and underwriting periods. Give underwriting=False "
                "if the origins are accident periods, or underwriting=True.",
                {"underwriting": False},
                {"underwriting": True},
            )
        earned = hints.exposure_earned
        if earned is None and sample.arrays.exposure is not None:
            earned = self.is_earned(
                sample if date is None else sample.valued_at(date), hints.exposure
            )

        def apply(triangle: Triangle) -> Triangle:
            triangle = triangle if date is None else triangle.valued_at(date)
            triangle = with_period_basis(triangle, None, bool(underwriting), earned)
            return altered(triangle, measure=measure_of(self.titles))

        return apply

    def is_earned(self, triangle: Triangle, name: object) -> bool | None:
        """Infer from its heading whether the exposure of an unfinished period is earned."""
        grid = triangle.grid
        if not isinstance(name, str):
            return None
        earned, elapsed = words.is_earned(name), grid.elapsed[-1]
        if self.cells is not None and self.hints.options.as_of is not None and elapsed < 1:
            # The exposure is as of the file's own date, which may be later than the one asked for.
            with suppress(DataError), silenced(), open_questions():
                cells = self.cells.take(np.unique(self.cells.label_pairs, return_index=True)[1])
                whole = build(cells, replace(self.hints.options, as_of=None)).grid
                if whole.end_month(whole.valuation) > grid.end_month(grid.valuation):
                    return (
                        False if earned is False or whole.elapsed[grid.shape[0] - 1] == 1 else None
                    )
        sizes = np.asarray(triangle.arrays.given_exposure).mean(axis=1)[-2:]
        if earned is not None and elapsed < 1 and sizes[0] > 0:
            growth = sizes[-1] / sizes[0] / (elapsed if earned else 1)
            if growth > 1.5 if earned else growth < min(elapsed**0.5, 0.8):
                warn(
                    f"{name!r} is taken as {'earned so far' if earned else 'that of whole periods'}, "
                    f"which makes the newest period {growth:.0%} of the one before. Give "
                    f"exposure_earned={not earned} if it is not; exposure_earned={earned} confirms."
                )
        return earned

    def check_amounts(self) -> None:
        """Make the checks that need no calendar."""
        if self.hidden:
            warn(f"The amounts in the {self.hidden} of {self.name} are read like the others.")
        if self.cells is not None and self.hints.ratio_to is None:
            answer = _ratios(self.cells, self.titles, self.premiums, self.numbers)
            self.hints = self.hints.given(answer)

    def source(self, sample: Triangle | None, notes: list[str]) -> Source:
        offers = list(self.premiums)
        if sample is not None and sample.underwriting:
            offers.sort(key=lambda name: name in words.EARNED)
        attached = sample is not None and sample.arrays.exposure is not None
        return Source(
            self.name,
            self.layout,
            sample.grain if sample else "",
            sample.dev_grain if sample else "",
            tuple(self.set_aside()),
            () if attached else tuple(offers),
            tuple(filter(None, (*notes, *self.remarks, self.numbers.note))),
            bool(self.hints.options.cumulative),
            self.titles,
        )

    def _numbers(
        self, name: str, built: PlacedAmounts, elsewhere: OtherBlocks, keyword: str
    ) -> FloatArray:
        found = self.by_origin(name, built)
        if found is None:
            found = _look_up(elsewhere(), name, built.grid, self.titles, self.numbers)
        if found is None:
            known = listing(map(repr, self.headings), most=15)
            raise DataError(
                f"There is no column {name!r} with a number for each origin. "
                + (f"Use one of {known}." if known else f"Give {keyword}= the numbers themselves.")
            )
        return found

    def _times_premiums(
        self, built: PlacedAmounts, elsewhere: OtherBlocks, notes: list[str]
    ) -> PlacedAmounts:
        """Turn ratios into amounts."""
        base: Any = self.hints.ratio_to
        if isinstance(base, numbers.Real):
            notes.append(f"cells multiplied by {base:g}" if base != 1 else "")
            return replace(
                built, values=built.values * per_origin_or_cell(base, built.grid, "ratio_to")
            )
        named = repr(base) if isinstance(base, str) else "the numbers given"
        if isinstance(base, str):
            base = self._numbers(base, built, elsewhere, "ratio_to")
        values = built.values * per_origin_or_cell(base, built.grid, "ratio_to")
        in_hundredths = not self.numbers.percent and _are_per_cent(built.values, self.titles)
        notes.append(f"cells read as {'per cent of' if in_hundredths else 'ratios to'} {named}")
        return replace(built, values=values / np.float64(100 if in_hundredths else 1))


class ColumnTable(SourceTable):
    """The base of tables with named columns: long tables of cells, and extracts.

    ``siblings`` are all the columns of claims, if none was named.
    """

    def __init__(
        self, table: FileRecords, roles: Roles, siblings: tuple[AmountColumn, ...], hints: Hints
    ) -> None:
        self.where = dict(hints.where or {})
        keys = map(str, single_valued(self.where).values())
        super().__init__(table.name, (str(roles.value), *keys, *table.titles), hints)
        self.table, self.roles, self.siblings, self.numbers = table, roles, siblings, table.numbers
        self.hidden, self.origin_headings = table.name_hidden(), (roles.origin,)
        self.remarks = [f"rows with {name} {value!r}" for name, value in self.where.items()]

    @abstractmethod
    def classes(self) -> list[Keywords]:
        """Return the keys of each triangle, by ``hints.by`` or by the columns that divide it."""

    @abstractmethod
    def split(self) -> Triangles:
        """Return the triangle of each key of ``hints.by``, or the error that its rows raise."""

    @abstractmethod
    def tally(self, by: Sequence[Any]) -> pd.DataFrame:
        """Give `Reader.tally` for a table that was opened without ``where`` and ``add_up``."""

    def triangles(self) -> tuple[Triangles, Source]:
        """Split the table, apply what its titles state to each triangle, and give their source."""
        self.check_amounts()
        if self.hints.ratio_to not in (None, 1):
            raise DataError("ratio_to= reads one triangle at a time. Give where= in place of by=.")
        found = self.split()
        notes = [f"{len(found):,} triangles by {', '.join(map(str, self.hints.by))}"]
        read = {key: x for key, x in found.items() if isinstance(x, Triangle)}
        sample = max(read.values(), key=lambda x: np.nansum(x.arrays.latest), default=None)
        if sample is not None:
            stated = self.title_settings(sample, notes)
            found |= {key: or_error(stated, triangle) for key, triangle in read.items()}
        return found, self.source(sample, notes)

    def remark_on_columns(self, columns: Keywords) -> None:
        self.remarks.append("columns: " + ", ".join(f"{k} {x!r}" for k, x in columns.items()))
        self.remarks += self.table.sheet.notes if self.table.sheet else ()

    def set_aside(self) -> list[str]:
        hints = self.hints
        used = [*self.roles.named.values(), *hints.by, *self.where, *hints.beside, *hints.headings]
        unused = self.table.unused([*used, hints.claim, hints.case_balance])
        return [*self.table.set_aside, *(f"column {name[:40]!r}" for name in unused)]


def tally_by(
    lines: pd.DataFrame, by: Sequence[Any], keys: Sequence[tuple[IntArray, list[Any]]]
) -> pd.DataFrame:
    """Add up ``rows``, ``paid`` and ``later`` by keys as `Records.keys` gives them."""
    lines = lines[["rows", "paid", "later"]].assign(bad=lines["paid"].isna())
    sums = lines.groupby([codes for codes, _ in keys] or np.zeros(len(lines))).sum()
    sums["paid"] = sums["paid"].mask(sums.pop("bad") > 0)
    for k, (name, (_, labels)) in enumerate(zip(by, keys, strict=True)):
        own = np.array([*labels, None], dtype=object)[sums.index.get_level_values(k)]
        sums.insert(k, name, pd.Series(own, sums.index, object), allow_duplicates=True)
    return sums.reset_index(drop=True)


# Exposures that stand apart from the triangle, in a small table or on their own sheet


# How many of a table's first columns may hold its origins.
_REACH = 6


def _look_up(
    sheets: Iterable[Sheet], name: str, grid: Grid, titles: Sequence[str], numbers: NumberParser
) -> FloatArray | None:
    """Return the numbers under a heading, or on a sheet, of this name; ``titles`` break a tie."""
    found = [
        (line, heading)
        for sheet in sheets
        for view in (sheet, sheet.turn())
        for line, heading, above in _lines(view, grid)
        if has_column([heading, *above, sheet.title], name)
    ]
    classes = [class_in(title) for title in titles]
    for names in ([name], classes):
        found = [x for x in found if has_column(names, x[1])] or found
    if len(found) > 1:
        places = listing(f"{heading!r} at {line.where(0, 0)}" for line, heading in found)
        raise DataError(f"{name!r} could be any of {places}. Give the heading of one.")
    # A copy, so that these numbers do not settle the amounts' decimal mark.
    return replace(numbers).parse_exposures(found[0][0]) if found else None


def _lines(sheet: Sheet, grid: Grid) -> Iterator[tuple[Sheet, str, list[object]]]:
    """Yield each column of numbers beside all the origins, its heading, and the words above that."""
    wanted = [period_of(origin) or show(origin) for origin in grid.origins]
    for side in np.flatnonzero(sheet.filled.any(axis=0))[:_REACH].tolist():
        labels = [period_of(x) or show(x) for x in map(as_label, sheet.cells[:, side])]
        if any(labels.count(origin) != 1 for origin in wanted):
            continue
        rows = [labels.index(origin) for origin in wanted]
        texts = sheet.part(slice(min(rows)))
        named = np.flatnonzero((texts.filled & ~texts.numeric).any(axis=1)).tolist()
        above = [x for row in named if texts.filled[row].sum() == 1 for x in texts.cells[row] if x]
        for column in np.flatnonzero(sheet.numeric[rows].any(axis=0)).tolist():
            if column != side:
                heads = [str(x) for x in texts.cells[named, column] if x != ""]
                yield sheet.part(rows, [column]), heads[-1] if heads else "", above
        return


# Checks that the cells are amounts


_AS_THEY_ARE = "If they are amounts after all, ratio_to=1 takes them as they are."
# No table of ratios, even in per cent, has typical cells above this.
_LARGEST_RATIO = 300


def _ratios(
    cells: LabelledCells,
    titles: Sequence[str],
    beside: Mapping[str, Any],
    parser: NumberParser,
) -> Keywords:
    """Refuse factors, and ask what ratios are of. ``beside`` has the cells of any premiums."""
    sizes = np.abs(cells.values[np.nan_to_num(cells.values) != 0])
    if not len(sizes) or (size := np.median(sizes)) > _LARGEST_RATIO:
        return {}
    fractions = bool((sizes % 1).any())
    if fractions and size < 5:
        _refuse_factors(cells, titles)
    title = next(filter(_names_ratios, titles), None)
    # Whole numbers beside a premium may be per cent too, unless a title names a measure.
    like_per_cent = 30 < size < sizes.max() < 130 and measure_of(titles) is None
    if not (parser.percent or title or fractions or like_per_cent):
        return {}
    premiums = {k: np.median(rough_amounts(x, parser.separator)) for k, x in beside.items()}
    premium = max(premiums, key=premiums.__getitem__, default=None)
    times_larger = premiums[premium] / size if premium and (fractions or like_per_cent) else 0
    multiply = f"multiply by the premium with {' or '.join(f'ratio_to={x!r}' for x in premiums)}."
    if premium is None:
        multiply = "give ratio_to= the heading of the premiums, or a premium for each origin."
    if parser.percent:
        seen = "are percentages"
    elif title is not None:
        seen = f"are about {size:.3g}, under the title {title[:60]!r}"
    elif times_larger > 50:
        seen = f"are about {size:.3g}, beside {premium!r} of about {size * times_larger:,.0f}"
    else:
        small = sizes.max() < 2 or (measure_of(titles) is None and _end_like_per_cent(cells))
        if fractions and small and len(sizes) > 5:
            warn(
                f"The cells are about {size:.3g} and may be ratios, whose sum is not a reserve. If so, "
                f"{multiply} {_AS_THEY_ARE}"
            )
        return {}
    message = (
        f"The cells {seen}: they seem to be ratios, and a sum of ratios is not a reserve. "
        f"To make amounts of them, {multiply} {'' if parser.percent else _AS_THEY_ARE}"
    ).strip()
    if premium is None:
        raise NoTable(message)
    return ask(
        message, *({"ratio_to": x} for x in sorted(premiums, key=lambda x: x not in words.EARNED))
    )


def _refuse_factors(cells: LabelledCells, titles: Sequence[str]) -> None:
    if are_steps(cells.ages):
        seen = f"pairs of ages such as {cells.ages[0]!r} head them"
    elif title := next((title for title in titles if title in words.RATIO), None):
        seen = f"their title is {title[:60]!r}"
    elif _run_down_to_one(cells):
        seen = "every row runs down to 1"
    else:
        return
    raise NoTable(
        f"The cells are development factors, not amounts: {seen}. Read the amounts that they came "
        f"from; selected factors go to a model as factors=. {_AS_THEY_ARE}"
    )


def _run_down_to_one(cells: LabelledCells) -> bool:
    ages = np.array([age_number(label) or k for k, label in enumerate(cells.ages)])
    known = np.flatnonzero(np.nan_to_num(cells.values))
    known = known[np.lexsort((ages[cells.columns[known]], cells.rows[known]))]
    values, rows = cells.values[known], cells.rows[known]
    steps = np.arange(len(rows)) - np.searchsorted(rows, rows)
    if steps.max() < 2 or values.min() < 0.6:
        return False
    first, late = np.median(values[steps == 0]), values[steps >= 0.7 * steps.max()]
    falls = np.diff(values)[steps[1:] > 0] < 0
    if values.min() > 0.95 and late.max() < 1.35 and len(falls) > 9 and falls.mean() > 0.8:
        return True
    settled = abs(np.median(late) - 1)
    return bool(settled < 0.12 and abs(late - 1).max() < 0.25 and first - 1 > 2 * settled + 0.02)


def _end_like_per_cent(cells: LabelledCells) -> bool:
    """Return whether the older origins all reach much the same level, between 40 and 120."""
    peaks = pd.Series(np.nan_to_num(cells.values)).groupby(cells.rows).max()
    upper = np.sort(peaks)[len(peaks) // 2 :]
    return bool(len(upper) > 2 and 40 < upper[0] <= upper[-1] < min(120, 1.25 * upper[0]))


def _names_ratios(title: str) -> bool:
    return title in words.SHARE or re.search(r"(?<![\d\s])\s*%|^%", title) is not None


def _are_per_cent(values: FloatArray, titles: Sequence[str]) -> bool:
    """Return whether ratios written without a sign are in hundredths, and warn if that is unclear."""
    size = np.median(np.abs(np.nan_to_num(values)).max(axis=1))
    if size < 5:
        return False
    if any(map(_names_ratios, titles)):
        return True
    warn(
        f"Cells of about {size:.3g} are multiplied as they stand, since no title calls them "
        "percentages. If they are, the amounts are 100 times too large: put % in the title."
    )
    return False


# Checks of the triangle against its titles and its shape


def _check_cumulative(triangle: Triangle, titles: Sequence[str]) -> None:
    """Refuse a title that contradicts ``cumulative``, or warn if the amounts agree with the keyword."""
    stated, arrays = is_cumulative(titles), triangle.arrays
    if stated is None or stated[0] == arrays.given_cumulative:
        return
    kinds = ("incremental", "cumulative")
    message = (
        f"The title {stated[1][:80]!r} calls the amounts {kinds[stated[0]]}, but they are read as "
        f"{kinds[not stated[0]]}. Give cumulative={stated[0]}, or correct the title."
    )
    never_falls = not (arrays.incremental < 0).any()
    if not (looks_incremental(arrays.incremental) if stated[0] else never_falls):
        ask(message, {"cumulative": stated[0]})
    else:
        warn(message)


def looks_incremental(amounts: FloatArray) -> bool:
    """Return whether the oldest origins end far below their peaks, as increments do."""
    oldest = amounts[:3]
    latest, _ = last_known(oldest)
    return bool(latest.sum() < 0.5 * np.nan_to_num(oldest).max(axis=1).sum())


def _check_shape(built: PlacedAmounts, options: BuildOptions, *, shows_errors: bool) -> None:
    """Check the placed amounts against a triangle's shape."""
    grid = built.grid
    known = ~np.isnan(built.values)
    unknown = ~known & ~grid.future
    holes = unknown & between_known(known)
    if (
        options.missing is None
        and len(holes) > 2
        and holes[-3:].any(axis=1).all()
        and options.cumulative
    ):
        warn(
            f"The newest origins stop and start again, with nothing at {grid.name_cells(holes)}. If "
            "two triangles stand side by side, choose one with cell_range=; missing='unknown' "
            "confirms that they are one."
        )
    elif options.missing is None and not shows_errors and unknown.any():
        warn(
            f"Nothing was read at {grid.name_cells(unknown)}, and in this format an error such as "
            "#N/A reads as a blank. Check the cells; missing='unknown' confirms."
        )
    if grid.ages[0] in words.LATER and age_number(grid.ages[0]) == 1:
        warn(
            f"The first age is {grid.ages[0]!r}, so the table lacks each origin's own year, and the "
            "reserve does not cover an origin that has had no other."
        )


def _projections(built: PlacedAmounts, titles: Sequence[str], options: BuildOptions) -> Keywords:
    """Ask for the valuation if amounts run past a title such as "as at 30 September 2024"."""
    if options.as_of is not None:
        return {}
    grid, stated = built.grid, valuation_in(titles, bare=not built.grid.future.any())
    if stated is None or grid.start is None:
        return _projected_half(built, titles, options.cumulative)
    times, title = stated
    end, step = grid.end_month(grid.valuation), grid.dev_months
    months = [time.last_month for time in times]
    early, square = end - max(months), not grid.future.any()
    # A bare year may be that of the prices.
    if early <= 0 or min(months) < grid.start or (times[0].months == 12 and not square):
        return _projected_half(built, titles, options.cumulative)
    if early < step:
        return {}
    as_of = month_end(end - early - -early % step)
    message = (
        f"The amounts run to {month_end(end)}, past the date in the title {title[:80]!r}, so the "
        f"later ones may be projections. Leave them out with as_of='{as_of}'; if they are real, "
        f"confirm with as_of='{month_end(end)}'."
    )
    if square or title in words.PROJECTED:
        return ask(message, {"as_of": as_of}, {"as_of": month_end(end)})
    warn(message)
    return {}


def _date_in_title(triangle: Triangle, titles: Sequence[str]) -> str | None:
    """Return the date in a title such as "at 30 June 2024", if it lies inside the last diagonal.

    The years may instead be fiscal ones that end then. Their newest origin would be as large as the
    others, so the date is used only if it is clearly smaller, or is labelled as unfinished.
    """
    grid, stated = triangle.grid, valuation_in(titles, bare=False)
    if stated is None or grid.start is None or grid.interpolated or stated[0][0].months == 12:
        return None
    (time, *others), end = stated[0], grid.end_month(grid.valuation)
    month = max(x.last_month for x in stated[0])
    if not 0 < end - month < grid.dev_months:
        return None
    *earlier, newest = np.nan_to_num(triangle.arrays.cumulative[-4:, 0])
    share = 1 - (end - month) / grid.dev_months
    short = grid.lengths[-1] == 1 and newest < share**0.75 * min(earlier, default=0)
    if (short or lacks_valuation_date(grid)) and not others and not time.days_left:
        return month_end(month)
    ask(
        f"The title {stated[1][:80]!r} is dated before {month_end(end)}, when the labels say that "
        "the last diagonal ends. If that diagonal covers only part of a period, give "
        f"valued_at='{month_end(month)}'; if the years are fiscal, year_end={month % 12 + 1}; if "
        f"the title is wrong, valued_at='{month_end(end)}'.",
        {"valued_at": month_end(month)},
        {"year_end": month % 12 + 1},
        {"valued_at": month_end(end)},
    )
    return month_end(month)


def _projected_half(built: PlacedAmounts, titles: Sequence[str], cumulative: bool) -> Keywords:
    """Ask for the valuation of a full rectangle whose lower half seems to be projected."""
    grid, values = built.grid, built.values
    last = grid.steps * grid.shape[0] - 1
    lower = grid.calendar > last
    if grid.future.any() or min(grid.shape) < 3 or np.isnan(values).any() or not lower.any():
        return {}
    to_date = values if cumulative else values.cumsum(axis=1)
    with np.errstate(all="ignore"):
        links = to_date[:, 1:] / to_date[:, :-1]
        links = np.where(lower[:, 1:], links, links[-1])
        alike = (np.ptp(links, axis=0) < 0.002).all() and (np.abs(links[:, 1:] - 1) > 0.01).any()
    if title := next((title for title in titles if title in words.PROJECTED), None):
        seen = f"the title is {title[:60]!r}"
    elif alike:
        seen = "every origin grows there by the same factors"
    elif (values[lower] % 1).any() and not (values[~lower] % 1).any():
        seen = "only there do the amounts have decimals"
    else:
        return {}
    as_of, end = (str(grid.calendar_label(diagonal)) for diagonal in (last, grid.valuation))
    return ask(
        f"The lower half of the table seems to hold projections ({seen}), so nothing is left to "
        f"reserve. Leave it out with as_of='{as_of}'; if it is real, confirm with as_of='{end}'.",
        {"as_of": as_of},
        {"as_of": end},
    )
