"""The warning for a reserve or an error that is far from the chain ladder's.

Mack's chain ladder assumes little and takes almost any triangle, so it serves as a yardstick. A
model may differ from it, but not by a multiple without the user being told where that comes from.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from triangle_glm._findings import Finding
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    STANDARD_ERROR_TOPIC,
    TriangleError,
    collect_warnings,
    silenced,
    warn,
)
from triangle_glm.models.link_ratio import Mack
from triangle_glm.models.link_ratio.batch import mack_totals
from triangle_glm.models.stack import Stack, stacks
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

Compared = Literal["reserve", "error"]

# The multiple of Mack's figure that counts as far from it.
FAR = 4.0
# The part of the amounts to date below which a figure is only rounding.
_ROUNDING = 1e-7
_TOPIC = "far from the chain ladder"


class Total(NamedTuple):
    reserve: float
    se: float


def mack_total(triangle: Triangle) -> Total | None:
    """Return Mack's reserve and error, or None if he has none for this triangle."""
    for stack in stacks({0: triangle}):
        if (mack := mack_totals(stack)).settled[0]:
            refused = mack.having("error")[0]
            return None if refused else Total(float(mack.reserve[0]), float(mack.se[0]))
    with silenced():
        try:
            reserve = Mack(triangle).fit().reserve(earned=False)
        except TriangleError:
            return None
        return Total(reserve.total, reserve.se)


def _reserve_is_far(total: Any, mack: Any, rounding: Any, noise: float = 0.0) -> Any:
    """Compare one reserve or many with Mack's; ``noise`` is that of a simulation."""
    gap = np.abs(total - mack.reserve)
    above = (np.abs(total) > FAR * np.abs(mack.reserve)) & (gap > rounding)
    below = FAR * total * np.sign(mack.reserve) < np.abs(mack.reserve)
    return (above & (gap > np.fmin(noise, mack.se))) | (below & (gap > rounding + 2 * mack.se))


def _error_is_far(se: Any, mack: Any, rounding: Any) -> Any:
    return (mack.se > rounding) & (se > FAR * mack.se)


def far_in_stack(
    stack: Stack, reserve: FloatArray, se: FloatArray, model: Callable[[Triangle], Any]
) -> tuple[Finding, BoolArray]:
    """Return where `warn_if_far` would warn, and mark the triangles for which that is known.

    The warning explains itself from the whole fit, so ``model`` is fitted to word it.
    """
    mack, rounding = mack_totals(stack), _ROUNDING * np.abs(stack.latest).sum(axis=1)
    far = _reserve_is_far(reserve, mack, rounding) | _error_is_far(se, mack, rounding)

    def words(grid: Grid, k: Any) -> str:
        with collect_warnings(quiet=True) as caught:
            model(stack.triangles[k]).fit().reserve()
        # On the very threshold, rounding can put the single fit on the other side.
        borderline = f"The reserve or its error differs {FAR:g}-fold from the chain ladder's."
        return next(
            (text for text in caught if text.topic in (_TOPIC, STANDARD_ERROR_TOPIC)), borderline
        )

    stake = np.where(_reserve_is_far(reserve, mack, rounding), reserve - mack.reserve, np.nan)
    return Finding("warning", far & ~mack.having("error"), words, stake=stake), mack.settled


def warn_if_far(
    triangle: Triangle,
    reserve: Reserve,
    explain: Callable[[Compared], str],
    *,
    error: bool = True,
) -> bool:
    """Warn if a reserve, or else its error, is far from Mack's, and say whether it was.

    Parameters
    ----------
    triangle : Triangle
    reserve : Reserve
        Nominal, and of whole origins. It may be a sample.
    explain : callable
        Given the figure that is far, returns sentences on the cause and the remedy.
    error : bool
        Whether to compare the errors too.
    """
    if (mack := mack_total(triangle)) is None:
        return False
    total, rounding = reserve.total, _ROUNDING * np.nansum(np.abs(triangle.arrays.latest))
    noise = 0.0
    if isinstance(reserve, ReserveSample):
        noise = 3 * reserve.se / np.sqrt(len(reserve.draws))
    if _reserve_is_far(total, mack, rounding, noise):
        warn(
            f"The reserve is {format_amount(total)}, where the chain ladder's is {format_amount(mack.reserve)}. "
            f"{_tail(triangle, reserve) or explain('reserve')}",
            topic=_TOPIC,
            stake=total - mack.reserve,
        )
        return True
    if not error:
        return False
    with silenced():
        se = reserve.se
    if far := _error_is_far(se, mack, rounding):
        warn(
            f"The standard error is {format_amount(se)}, which is {se / mack.se:,.1f} times Mack's "
            f"{format_amount(mack.se)}. {_tail(triangle, reserve) or explain('error')}",
            topic=STANDARD_ERROR_TOPIC,
        )
    return bool(far)


def format_amount(value: float) -> str:
    """Write an amount for a message."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def _tail(triangle: Triangle, reserve: Reserve) -> str:
    """Name the tail as the cause if it holds most of the reserve, since Mack's figure has none."""
    sizes = np.nan_to_num(np.abs(reserve.cells.to_numpy()))
    tail = sizes[:, triangle.shape[1] :].sum()
    if not 2 * tail > sizes.sum():
        return ""
    return (
        f"The tail beyond age {triangle.grid.ages[-1]}, which the chain ladder lacks, makes up "
        f"{tail / sizes.sum():.0%} of the future amounts and rests on the model's curve alone."
    )


def name_largest(grid: Grid, values: FloatArray) -> str:
    """Name the cell of a rectangle whose value is largest; NaN counts as least."""
    cell = np.zeros(values.size, dtype=bool)
    cell[np.argmax(np.where(np.isnan(values), -np.inf, values))] = True
    return grid.name_cells(cell.reshape(values.shape))


def heaviest_future(reserve: Reserve) -> str:
    """Return a sentence on the origin and the cell that hold most of a reserve."""
    grid, sizes = reserve.future.grid, np.nan_to_num(np.abs(reserve.cells.to_numpy()))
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
