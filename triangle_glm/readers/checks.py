"""Whether what has been read is a triangle of amounts, and agrees with its titles.

These look at the result, so they hold for every layout. Where words or signs confirm what the
numbers suggest, the reader stops; on the numbers alone it warns.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, warn
from triangle_glm.readers import headings
from triangle_glm.readers.headings import is_cumulative, measure_of, valuation_in
from triangle_glm.readers.hints import AmbiguousInput
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import age_number, month_end
from triangle_glm.triangles.axes import BuildOptions, row_ends
from triangle_glm.triangles.cells import Built, LabelledCells, between_known
from triangle_glm.triangles.triangle import Triangle, is_undated

_AS_THEY_ARE = "If they are amounts after all, ratio_to=1 takes them as they are."
# No table of ratios, even in per cent, has typical cells above this.
_LARGEST_RATIO = 300


def dies_away(amounts: FloatArray) -> bool:
    """Tell whether the oldest origins end far below their peaks, as increments do."""
    oldest = np.nan_to_num(amounts[:3])
    latest = oldest[np.arange(len(oldest)), row_ends(~np.isnan(amounts[:3]))]
    return bool(latest.sum() < 0.5 * oldest.max(axis=1).sum())


def of_basis(triangle: Triangle, titles: Sequence[str]) -> None:
    """Refuse a title that contradicts ``cumulative``, or warn if the amounts side with the user."""
    stated, arrays = is_cumulative(titles), triangle.arrays
    if stated is None or stated[0] == arrays.given_cumulative:
        return
    kinds = ("incremental", "cumulative")
    message = (
        f"The title {stated[1][:80]!r} calls the amounts {kinds[stated[0]]}, but they are read as "
        f"{kinds[not stated[0]]}. Give cumulative={stated[0]}, or correct the title."
    )
    never_falls = not (arrays.incremental < 0).any()
    if not (dies_away(arrays.incremental) if stated[0] else never_falls):
        raise AmbiguousInput.needing(message, cumulative=stated[0])
    warn(message)


def of_amounts(
    cells: LabelledCells, titles: Sequence[str], premiums: dict[str, float], *, percent: bool
) -> None:
    """Stop at factors and at ratios; ``premiums`` has the typical size of each such column."""
    sizes = np.abs(cells.values[np.nan_to_num(cells.values) != 0])
    if not len(sizes) or (size := np.median(sizes)) > _LARGEST_RATIO:
        return
    fractions = bool((sizes % 1).any())
    if fractions and size < 5:
        _refuse_factors(cells, titles)
    title = next(filter(_names_ratios, titles), None)
    premium = max(premiums, key=premiums.__getitem__, default=None)
    # Whole numbers beside a premium may be per cent too, unless they are said to be claims.
    like_per_cent = 30 < size < sizes.max() < 130 and measure_of(titles) is None
    times_larger = premiums[premium] / size if premium and (fractions or like_per_cent) else 0
    if percent:
        seen = "are percentages"
    elif title is not None:
        seen = f"are about {size:.3g}, under the title {title[:60]!r}"
    elif size < 3 and times_larger > 50:
        seen = f"are about {size:.3g}, beside {premium!r} of about {size * times_larger:,.0f}"
    else:
        small = sizes.max() < 2 or (measure_of(titles) is None and _end_like_per_cent(cells))
        if (fractions and small and len(sizes) > 5) or times_larger > 50:
            warn(
                f"The cells are about {size:.3g} and may be ratios, whose sum is no reserve. If so, "
                f"{_to_multiply(premium)} {_AS_THEY_ARE}"
            )
        return
    message = (
        f"The cells {seen}: they are ratios, and a sum of ratios is no reserve. To make amounts of "
        f"them, {_to_multiply(premium)} {'' if percent else _AS_THEY_ARE}"
    ).strip()
    raise AmbiguousInput.needing(message, ratio_to=premium) if premium else DataError(message)


def _end_like_per_cent(cells: LabelledCells) -> bool:
    """Tell whether the older origins all reach much the same level, between 40 and 120."""
    peaks = np.zeros(cells.rows.max() + 1)
    np.maximum.at(peaks, cells.rows, np.nan_to_num(cells.values))
    upper = np.sort(peaks)[len(peaks) // 2 :]
    return bool(len(upper) > 2 and 40 < upper[0] <= upper[-1] < min(120, 1.25 * upper[0]))


def _names_ratios(title: str) -> bool:
    return title in words.SHARE or re.search(r"(?<![\d\s])\s*%|^%", title) is not None


def _to_multiply(premium: str | None) -> str:
    if premium is None:
        return "give ratio_to= the heading of the premiums, or a premium for each origin."
    return f"multiply by the premium with ratio_to={premium!r}."


def are_per_cent(values: FloatArray, titles: Sequence[str]) -> bool:
    """Tell whether ratios written without a sign are in hundredths, and warn if that is unclear."""
    size = np.median(np.abs(np.nan_to_num(values)).max(axis=1))
    if size < 5:
        return False
    if not any(map(_names_ratios, titles)):
        warn(
            f"Cells of about {size:.3g} are multiplied as they stand, since no title calls them "
            "percentages. If they are, the amounts are 100 times too large: put % in the title."
        )
    return any(map(_names_ratios, titles))


def _refuse_factors(cells: LabelledCells, titles: Sequence[str]) -> None:
    if headings.are_steps(cells.ages):
        seen = f"pairs of ages such as {cells.ages[0]!r} head them"
    elif title := next((title for title in titles if title in words.RATIO), None):
        seen = f"their title is {title[:60]!r}"
    elif _run_down_to_one(cells):
        seen = "every row runs down to 1"
    else:
        return
    raise DataError(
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
    settled = abs(np.median(late) - 1)
    return bool(settled < 0.12 and abs(late - 1).max() < 0.25 and first - 1 > 2 * settled + 0.02)


def of_triangle(
    built: Built, titles: Sequence[str], options: BuildOptions, *, shows_errors: bool
) -> None:
    """Hold the placed amounts against the date in the title, and against a triangle's shape."""
    grid = built.grid
    if options.as_of is None and not _check_date(built, titles):
        _refuse_projections(built, titles, options.cumulative)
    known = ~np.isnan(built.values)
    unknown = ~known & ~grid.future
    holes = unknown & between_known(known)
    if (
        options.missing is None
        and len(holes) > 2
        and holes[-3:].any(axis=1).all()
        and (options.cumulative)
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


def date_in_title(triangle: Triangle, titles: Sequence[str]) -> str | None:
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
    if (short or is_undated(grid)) and not others and not time.days_left:
        return month_end(month)
    raise AmbiguousInput.needing(
        f"The title {stated[1][:80]!r} is dated before {month_end(end)}, when the labels say that "
        "the last diagonal ends. If that diagonal covers only part of a period, give "
        f"valued_at='{month_end(month)}'; if the years are fiscal, year_end={month % 12 + 1}; if "
        f"the title is wrong, valued_at='{month_end(end)}'.",
        valued_at=month_end(month),
    )


def _check_date(built: Built, titles: Sequence[str]) -> bool:
    """Compare the last diagonal with a title such as "as at 30 September 2024", if there is one."""
    grid, stated = built.grid, valuation_in(titles, bare=not built.grid.future.any())
    if stated is None or grid.start is None:
        return False
    times, title = stated
    end, step = grid.end_month(grid.valuation), grid.dev_months
    months = [time.last_month for time in times]
    early, square = end - max(months), not grid.future.any()
    # A bare year may be that of the prices.
    if early <= 0 or min(months) < grid.start or (times[0].months == 12 and not square):
        return False
    if early < step:
        return True
    as_of = month_end(end - early - -early % step)
    message = (
        f"The amounts run to {month_end(end)}, past the date in the title {title[:80]!r}, so the "
        f"later ones may be projections. Leave them out with as_of='{as_of}'; if they are real, "
        f"confirm with as_of='{month_end(end)}'."
    )
    if square or title in words.PROJECTED:
        raise AmbiguousInput.needing(message, as_of=as_of)
    warn(message)
    return True


def _refuse_projections(built: Built, titles: Sequence[str], cumulative: bool) -> None:
    """Refuse a rectangle whose lower half shows the marks of a calculation."""
    grid, values = built.grid, built.values
    last = grid.steps * grid.shape[0] - 1
    lower = grid.calendar > last
    if grid.future.any() or min(grid.shape) < 3 or np.isnan(values).any() or not lower.any():
        return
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
        return
    as_of, end = (str(grid.calendar_label(diagonal)) for diagonal in (last, grid.valuation))
    raise AmbiguousInput.needing(
        f"The lower half of the table seems to hold projections ({seen}), so nothing is left to "
        f"reserve. Leave it out with as_of='{as_of}'; if it is real, confirm with as_of='{end}'.",
        as_of=as_of,
    )
