"""Checks that every model shares: of the data's ``cumulative=`` flag, and of a reserve's size.

Mack's chain ladder assumes little and takes almost any triangle, so it serves as a benchmark. A
model may differ from it, but not by a multiple without the user being told where that comes from.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    STANDARD_ERROR_TOPIC,
    ModelError,
    Row,
    format_amount,
    note,
    rows_where,
    silenced,
    warn,
)
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import (
    Stack,
    chain_ladder_total,
    missing_factors,
    starting_points,
)

Compared = Literal["reserve", "error"]
# The multiple of Mack's figure that counts as far from it.
FAR = 4.0

# The part of a reserve from which a change in it matters.
MATERIAL = 0.02
# The multiple of all the amounts seen, and of Mack's reserve, at which a formula's reserve is refused.
_RUNAWAY = 1000.0
ALL_ZERO = "Every origin stands at zero, so the reserve is zero, with no error."
# The part of the amounts to date below which a figure is only rounding.
_ROUNDING = 1e-7
# The oldest origins whose shape is read, and the ages that each must have.
_ORIGINS, _LEAST_AGES = 3, 5


# The comparison with Mack


def mack_total(stack: Stack) -> tuple[Any, Any]:
    """Return Mack's reserve and error of each triangle; NaN where his model cannot be fitted."""
    try:
        start, base = starting_points(stack)
    except ModelError:
        return np.float64(np.nan), np.float64(np.nan)
    fit = chain_ladder_total(stack, start, base)
    _, unseen, jumping = missing_factors(fit.links, ~fit.supported, start, base)
    refused = (unseen | jumping).any(axis=-1)
    return np.where(refused, np.nan, fit.reserve), np.where(refused, np.nan, fit.se)


def compare_with_mack(
    stack: Stack,
    total: Any,
    se: Any,
    explain: Callable[[Row, Compared], str],
    noise: float = 0.0,
    fit: Any = None,
) -> BoolArray:
    """Warn of each reserve, or else error, that is far from Mack's, and mark those triangles.

    ``noise`` is the Monte Carlo error of a simulated ``total``. The error of a single ``fit`` is not
    in doubt if it predicts the last diagonals and Mack does not; that is tested only when it matters.
    """
    total, se, (mack, mack_se) = np.asarray(total), np.asarray(se), mack_total(stack)
    gap, rounding = np.abs(total - mack), _ROUNDING * np.nansum(np.abs(stack.latest), axis=-1)
    above = (
        (np.abs(total) > FAR * np.abs(mack)) & (gap > rounding) & (gap > np.fmin(noise, mack_se))
    )
    below = (FAR * total * np.sign(mack) < np.abs(mack)) & (gap > rounding + 2 * mack_se)
    for row in rows_where(above | below):
        warn(
            f"The reserve is {format_amount(total[row])}, where the chain ladder's is "
            f"{format_amount(mack[row])}. {explain(row, 'reserve')}",
            topic="far from the chain ladder",
            stake=gap[row],
            row=row,
        )
    wide = ~(above | below) & (mack_se > rounding) & (se > FAR * mack_se)
    if fit is not None and wide and fit._outpredicts_mack:
        note("Mack's error is far smaller, but his model fails validate() and this one passes.")
    else:
        for row in rows_where(wide):
            warn(
                f"The standard error is {format_amount(se[row])}, which is "
                f"{se[row] / mack_se[row]:,.1f} times Mack's {format_amount(mack_se[row])}. "
                f"{explain(row, 'error')}",
                topic=STANDARD_ERROR_TOPIC,
                row=row,
            )
    return np.asarray(above | below | wide)


def warn_if_far(
    triangle: Triangle,
    reserve: Reserve,
    explain: Callable[[Compared], str],
    *,
    error: bool = True,
    fit: Any = None,
) -> bool:
    """Warn if a reserve, or else its error, is far from Mack's, and return whether it was.

    Parameters
    ----------
    triangle : Triangle
    reserve : Reserve
        Nominal, and of whole origins. It may be a sample.
    explain : callable
        Given the figure that is far, returns sentences on the cause and the remedy.
    error : bool
        Whether to compare the errors too.
    fit : Results, optional
        The source of the reserve, which is validated before its error is doubted.
    """

    with silenced():
        se = reserve.se if error or isinstance(reserve, ReserveSample) else np.nan
    noise = 3 * se / np.sqrt(len(reserve.draws)) if isinstance(reserve, ReserveSample) else 0.0

    def cause(row: Row, figure: Compared) -> str:
        sizes = np.nan_to_num(np.abs(reserve.cells.to_numpy()))
        tail = sizes[:, triangle.shape[1] :].sum()
        if not 2 * tail > sizes.sum():
            return explain(figure)
        return (
            f"The tail beyond age {triangle.grid.ages[-1]}, which the chain ladder lacks, makes up "
            f"{tail / sizes.sum():.0%} of the future amounts and rests on the model's curve alone."
        )

    stack = Stack.of(triangle.arrays)
    return bool(compare_with_mack(stack, reserve.total, se if error else np.nan, cause, noise, fit))


def refuse_runaway(triangle: Triangle, reserve: Reserve) -> None:
    """Refuse a formula's reserve that is out of all proportion to the data.

    With many zero cells a likelihood may have no finite maximum, and a curve through a few cells
    may turn upwards. Either gives a reserve such as 1e17, which no warning would make usable.
    """
    total, seen = abs(reserve.total), np.nansum(np.abs(triangle.arrays.incremental))
    if not total > _RUNAWAY * max(seen, np.nansum(np.abs(triangle.arrays.latest))):
        return
    if not total <= _RUNAWAY * abs(mack_total(Stack.of(triangle.arrays))[0]):
        raise ModelError(
            f"The formula projects {format_amount(reserve.total)} from amounts of only "
            f"{format_amount(seen)}, so the data do not determine it. {heaviest_future(reserve)} Use "
            "fewer terms or a shorter tail, or the Poisson GLM with 'row + column'."
        )


def warn_or_note(
    size: float,
    whole: float,
    text: str,
    *,
    topic: str | None = None,
    shares: tuple[float, float] = (0.001, 0.25),
) -> None:
    """Note an amount above the first of two ``shares`` of a whole, and warn of one above the second."""
    if abs(size) > shares[1] * abs(whole):
        warn(text, topic=topic, stake=size)
    elif abs(size) > shares[0] * abs(whole):
        note(text, topic=topic)


def report_left_out(
    triangle: Triangle, offered: BoolArray, left_out: BoolArray, fact: str, remedy: str
) -> None:
    """State a ``fact`` about zeros and negatives that a fit ignores, and how much that may matter.

    The gauge is rough and needs no fit: each future cell is given the average of its age, first
    without those cells and then with them.
    """
    increments, count = triangle.arrays.incremental, triangle.grid.future.sum(axis=0)
    without, with_all = (
        count @ (np.where(cells, increments, 0.0).sum(axis=0) / np.maximum(cells.sum(axis=0), 1))
        for cells in (offered & ~left_out, offered)
    )
    if without - with_all > MATERIAL * without:
        warn(
            f"{fact} If such amounts recur, the reserve is too high, by roughly "
            f"{format_amount(without - with_all)}: {remedy}.",
            stake=without - with_all,
        )
    else:
        note(f"{fact} That does little to the reserve.")


def name_largest(grid: Grid, values: FloatArray) -> str:
    """Name the cell of a rectangle whose value is largest; NaN counts as least."""
    cell = np.zeros(values.size, dtype=bool)
    cell[np.argmax(np.where(np.isnan(values), -np.inf, values))] = True
    return grid.name_cells(cell.reshape(values.shape))


def heaviest_future(reserve: Reserve) -> str:
    """Return `heaviest_amounts` of a reserve's cells."""
    return heaviest_amounts(reserve.future.grid, reserve.cells.to_numpy())


def heaviest_amounts(grid: Grid, future: FloatArray) -> str:
    """Return a sentence on the origin and the cell that hold most of some future amounts."""
    sizes = np.nan_to_num(np.abs(future))
    if not sizes.any():
        return "Every future cell is projected as zero."
    share, origin = _heaviest(sizes.sum(axis=1))
    return (
        f"Of the future amounts, {share:.0%} are in {grid.name_origins(origin)}, and the largest "
        f"is at {name_largest(grid, sizes)}."
    )


def heaviest_residuals(grid: Grid, residuals: FloatArray) -> str:
    """Return a sentence on the age and the cell that give most of a variance's estimate."""
    squares = np.nan_to_num(residuals**2)
    if not squares.any():
        return "The model fits every past cell exactly."
    share, age = _heaviest(squares.sum(axis=0))
    return (
        f"Of the squared residuals, {share:.0%} are at {grid.name_ages(age)}, and the largest is "
        f"at {name_largest(grid, squares)}."
    )


def _heaviest(sums: FloatArray) -> tuple[float, BoolArray]:
    """Return the largest sum's share of them all, and a mask that marks it."""
    return float(sums.max() / sums.sum()), np.arange(len(sums)) == sums.argmax()


# The cumulative flag


def basis_caveats(triangle: Triangle) -> Iterator[str]:
    """Yield a warning if the amounts look to have been declared with the wrong ``cumulative=``.

    The flag is never guessed, so this changes no figure. It reads only the oldest origins, which
    have had time to settle, and they must all agree. In a small triangle every row must.
    """
    arrays = triangle.arrays
    if _rows_agree(arrays.incremental, _levels_off, lambda row: row == sorted(row) and row[0] > 0):
        yield (
            "The increments of the oldest origins level off near their peak, as amounts to date do. "
            "If the data are cumulative, read them with cumulative=True, or the reserve will be far "
            "too high."
        )
    elif _rows_agree(
        arrays.cumulative, _dies_away, lambda row: len(row) < 3 or row[-1] < 0.8 * max(row)
    ):
        yield (
            "The cumulative amounts of the oldest origins fall to a small part of their peak, as "
            "increments do. If the data are incremental, read them with cumulative=False."
        )


def _rows_agree(
    values: FloatArray, mature: Callable[[list[float]], bool], young: Callable[[list[float]], bool]
) -> bool:
    """Test the oldest rows by ``mature``. In a small triangle, test the first and all by ``young``."""
    if 3 < values.shape[1] < _LEAST_AGES + _ORIGINS - 1:
        rows = [row for row in map(_known, values) if len(row) > 1]
        if len(rows) >= _ORIGINS and len(rows[0]) > 3 and mature(rows[0]) and all(map(young, rows)):
            return True
    oldest = map(_known, values[:_ORIGINS])
    return len(values) >= _ORIGINS and all(
        len(row) >= _LEAST_AGES and mature(row) for row in oldest
    )


def _known(row: FloatArray) -> list[float]:
    return [value for value in row.tolist() if not math.isnan(value)]


def _levels_off(row: list[float]) -> bool:
    """Return whether amounts settle near their peak, as a running total does."""
    last, peak = row[-1], max(row)
    return 0 < 0.7 * peak <= last and abs(last - row[-2]) <= 0.12 * last and min(row) < 0.9 * peak


def _dies_away(row: list[float]) -> bool:
    """Return whether amounts fall to a small part of their peak, as increments do."""
    return max(row) > 0 and row[-1] < 0.4 * max(row)
