"""What a GLM says of its fit: a warning where a figure may be materially wrong, else a note."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from triangle_glm._findings import At, Finding, say
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import note, silenced, warn
from triangle_glm.models.glm.dispersion import AgeDispersions, nearly_cancelling
from triangle_glm.models.glm.problem import Problem, Solution
from triangle_glm.models.glm.statistics import Statistics
from triangle_glm.models.link_ratio.data_checks import all_zero
from triangle_glm.models.yardstick import (
    Compared,
    format_amount,
    heaviest_future,
    heaviest_residuals,
    mack_total,
    name_largest,
)
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.triangles.grid import Grid

# The part of the future amounts from which cells that are projected as zero matter.
_MATERIAL = 0.1
# The relative distance from Mack's reserve that someone who expects the chain ladder would notice.
_NOTICEABLE = 0.005
# How many times the scatter that is seen a steep variance function may imply.
_OVERSTATED = 4.0
# With fewer draws, chance alone can move their mean by half an error.
_LEAST_DRAWS = 100
# The ratio of a simulated error to the formula's, or its inverse, that needs explaining.
_DRIFT = 1.5


def name_lines(grid: Grid, rows: BoolArray, columns: BoolArray) -> str:
    """Name some ages and some origins; with none, return no text."""
    names = [grid.name_ages(columns)] * bool(columns.any())
    return " and ".join(names + [grid.name_origins(rows)] * bool(rows.any()))


def signed_means(by_origin: FloatArray, by_age: FloatArray, signed: Any) -> Finding:
    """Remark on a fit with negative means, given the margins."""
    return Finding(
        "note",
        signed,
        lambda grid, k: (
            f"The increments of {name_lines(grid, by_origin[k] < 0, by_age[k] < 0) or 'some ages'} "
            "sum below zero, so future amounts there are negative too, as in the chain ladder. The "
            "coefficients ignore that sign, and the variance goes with the size of each amount."
        ),
    )


def note_signed_means(problem: Problem) -> None:
    say([signed_means(problem.margins(1), problem.margins(0), True)], problem.grid)


def of_dispersions(grid: Grid, dispersions: AgeDispersions) -> str:
    """Word the note on ages with a dispersion of their own."""
    return (
        f"The movements at {grid.name_ages(dispersions.apart)} nearly cancel, so their means say "
        "little of their variance, and each such age has a dispersion of its own. The dispersion "
        f"shown is that of the other ages. One for all, as statsmodels gives, would be "
        f"{format_amount(dispersions.pooled)}, and would multiply their errors by "
        f"{np.sqrt(dispersions.pooled / dispersions.common):,.1f}."
    )


def note_dispersions(grid: Grid, dispersions: AgeDispersions) -> None:
    note(of_dispersions(grid, dispersions))


def saturated(cells: Any, df: Any) -> Finding:
    """Flag a fit of so many cells that has no degree of freedom left."""
    return Finding(
        "warning",
        (cells > 0) & (df <= 0),
        lambda grid, k: (
            f"The model has as many parameters as cells ({np.asarray(cells)[k]}), so the dispersion "
            "and the standard errors are NaN. Use a formula with fewer parameters."
        ),
    )


def report_zeros(problem: Problem, solution: Solution, rows: BoolArray, columns: BoolArray) -> None:
    """Speak of the origins and ages that are fitted as zero."""
    if rows.any() or columns.any():
        grid, exposed = problem.grid, problem.exposure > 0
        sizes = np.zeros(grid.shape) if rows.all() else np.nan_to_num(np.abs(solution.mean(grid)))
        say(zero_lines(problem.cells, grid.future, sizes, exposed, rows, columns), grid)


def zero_lines(
    offered: BoolArray,
    future: BoolArray,
    sizes: FloatArray,
    exposed: BoolArray | bool,
    rows: BoolArray,
    columns: BoolArray,
) -> Iterator[Finding]:
    """Yield what `report_zeros` says, given the cells ``offered`` to the fit and its means' sizes."""
    some = ~rows.all(axis=-1)
    yield all_zero(~some)
    unsupported = columns & ~(offered & ~rows[..., None]).any(axis=-2)
    yield Finding(
        "warning",
        some & unsupported.any(axis=-1),
        lambda grid, k: (
            f"No origin with claims has reached {grid.name_ages(unsupported[k])}, so no "
            "development is projected there. The reserve may be too low: consider a tail."
        ),
    )
    ages = columns & ~unsupported
    missed = (_like_neighbours(sizes, exposed, rows, ages) * future).sum(axis=(-2, -1))

    def fact(grid: Grid, k: At) -> str:
        return (
            f"The increments of {name_lines(grid, rows[k], ages[k])} sum to zero, so their future "
            "cells are projected as zero, with no error."
        )

    zeros = some & (rows.any(axis=-1) | ages.any(axis=-1))
    material = missed > _MATERIAL * (sizes * future).sum(axis=(-2, -1))
    yield Finding(
        "warning",
        zeros & material,
        lambda grid, k: (
            f"{fact(grid, k)} If they behave like their neighbours, about {format_amount(missed[k])} is "
            "missing: use a curve or an exposure-based model."
        ),
        stake=missed,
    )
    yield Finding("note", zeros & ~material, fact)


def _like_neighbours(
    sizes: FloatArray, exposed: BoolArray | bool, rows: BoolArray, columns: BoolArray
) -> FloatArray:
    """Return what the zero lines would hold if they were like the others.

    An origin is given the average origin, unless it has no exposure. An age is given the smaller of
    the nearest ages on either side that are not zero, so a pattern that has ended stays ended.
    """
    others = ~rows[..., None]
    average = (sizes * others).sum(-2, keepdims=True) / np.maximum(others.sum(-2, keepdims=True), 1)
    live, ages = sizes.any(axis=-2, keepdims=True), np.arange(sizes.shape[-1])
    # With no live age on one side, the index falls on the end age there, whose sizes are zero.
    earlier = np.maximum.accumulate(np.where(live, ages, 0), axis=-1)
    later = np.minimum.accumulate(np.where(live, ages, ages[-1])[..., ::-1], axis=-1)[..., ::-1]
    nearest = np.minimum(*(np.take_along_axis(sizes, side, -1) for side in (earlier, later)))
    return np.asarray(average * (~others & exposed) + nearest * columns[..., None, :])


def report_distance_from_chain_ladder(problem: Problem, solution: Solution) -> None:
    """Say by how much, and why, a Poisson row and column model is not the chain ladder here."""
    grid, arrays = problem.grid, problem.triangle.arrays
    if (mack := mack_total(problem.triangle)) is None:
        return
    total = solution.mean(grid)[grid.future].sum()
    if not (gap := abs(total - mack.reserve)) > 1e-6 * abs(mack.reserve):
        return
    unknown = np.isnan(arrays.incremental) & ~grid.future
    if unknown.any():
        cause = f"the increments at {grid.name_cells(unknown)} are unknown"
    elif (left_out := ~problem.cells & ~grid.future).any():
        cause = f"the increments at {grid.name_cells(left_out)} are left out"
    else:
        cause = "the cells differ in weight or exposure"
    tell = (
        partial(warn, stake=gap)
        if unknown.any() and gap > _NOTICEABLE * abs(mack.reserve)
        else note
    )
    tell(
        f"The reserve is {format_amount(total)} and Mack's chain ladder gives {format_amount(mack.reserve)}, a "
        f"difference of {format_amount(gap)}, because {cause}. The GLM matches the row and column totals "
        "of the increments in the fit, while Mack averages ratios of amounts to date."
    )


def warn_of_steep_variance(fit: Statistics) -> None:
    """Warn if a variance beyond the gamma's gives the large cells far more scatter than they show.

    Its dispersion is set by the small cells, and its coefficient of variation grows with the mean.
    """
    if fit.problem.family.power <= 2 or not fit.dispersion > 0 or fit.is_exact:
        return
    large = (fit.mean >= np.quantile(fit.mean, 0.75)) & ~np.isnan(fit.adjusted)
    if large.sum() < 5:
        return
    cv = np.sqrt(fit.problem.family.variance(fit.mean) / fit.precision) / fit.mean
    implied = np.sqrt(fit.dispersion * np.mean(cv[large] ** 2))
    seen = np.sqrt(np.mean((fit.adjusted * cv)[large] ** 2))
    if implied > _OVERSTATED * seen:
        cell = name_largest(fit.problem.grid, fit.on_rectangle(np.abs(fit.pearson)))
        warn(
            f"The {fit.problem.family.name} variance implies a coefficient of variation of "
            f"{implied:.0%} in the largest quarter of the cells, where {seen:.0%} is seen, so the "
            f"errors are unreliable. Small cells set the dispersion, above all {cell}. Use "
            "family='gamma' or family='poisson'."
        )


def explain(fit: Statistics, reserve: Reserve, figure: Compared) -> str:
    """Return the cause of a reserve or an error that is far from Mack's, and the remedy."""
    problem, grid = fit.problem, fit.problem.grid
    if figure == "reserve":
        return (
            f"{heaviest_future(reserve)} {_worst_cell(fit)}Check those cells, or use fewer "
            "parameters, the Poisson family or Mack."
        )
    rows, columns = nearly_cancelling(problem.amount.T), nearly_cancelling(problem.amount)
    if problem.dispersions is not None:
        columns &= ~problem.dispersions.apart
    cancelling = ""
    if place := name_lines(grid, rows, columns):
        cancelling = f"The movements of {place} nearly cancel, which leaves their means too small. "
    return (
        f"{heaviest_residuals(grid, fit.on_rectangle(fit.pearson))} {cancelling}The dispersion "
        f"carries that scatter to the other cells. {heaviest_future(reserve)} Use a link-ratio "
        "model such as Mack, which has a variance for each age."
    )


def _worst_cell(fit: Statistics) -> str:
    """Name the past cell that lies farthest from its mean, as a ratio."""
    with np.errstate(all="ignore"):
        distance = np.abs(np.log(fit.amount / fit.mean))
    distance[~np.isfinite(distance)] = np.nan
    if not np.nan_to_num(distance).max(initial=0) > np.log(2):
        return ""
    worst = np.nanargmax(distance)
    return (
        f"The past is poorly fitted: {name_largest(fit.problem.grid, fit.on_rectangle(distance))} "
        f"has {format_amount(fit.amount[worst])} against a mean of {format_amount(fit.mean[worst])}. "
    )


def warn_of_unseen_movement(fit: Statistics, reserve: Reserve) -> None:
    """Warn if ages that cancel exactly, and so carry no error, would add much to it."""
    problem, grid = fit.problem, fit.problem.grid

    def msep() -> float:
        with silenced():
            return reserve.msep

    say(unseen_movement(problem.amount, problem.cells, fit.solution.cells, grid.future, msep), grid)


def unseen_movement(
    amounts: FloatArray,
    offered: BoolArray,
    fitted: BoolArray,
    future: BoolArray,
    msep: Callable[[], Any],
) -> Iterator[Finding]:
    """Yield what `warn_of_unseen_movement` says, given the cells offered to the fit and kept in it."""
    ages = np.asarray(amounts.any(axis=-2) & ~fitted.any(axis=-2))
    if not ages.any():
        return
    past, to_come = np.maximum(offered.sum(axis=-2), 1), future.sum(axis=0)
    variance = (amounts**2).sum(axis=-2) / np.maximum(past - 1, 1)
    omitted, known = (variance * ages * (to_come + to_come**2 / past)).sum(-1), np.asarray(msep())
    yield Finding(
        "warning",
        omitted > known,
        lambda grid, k: (
            f"The movements at {grid.name_ages(ages[k])} cancel exactly, so the model gives them no "
            f"variance. With theirs, the standard error of {format_amount(np.sqrt(known[k]))} would be about "
            f"{format_amount(np.sqrt(known[k] + omitted[k]))}. Use a link-ratio model such as Mack."
        ),
        stake=np.sqrt(known + omitted) - np.sqrt(known),
    )


def warn_of_drift(fit: Statistics, sample: ReserveSample, analytic: Reserve) -> None:
    """Warn if the refits of a bootstrap have moved its mean or its error far from the formula's."""
    with silenced():
        se = analytic.se
    if not se > 0 or fit.is_exact or len(sample.draws) < _LEAST_DRAWS:
        return
    if abs(sample.total - analytic.total) > se / 2 or not 1 / _DRIFT < sample.se / se < _DRIFT:
        repairs = "".join(f"In {n:,} draws, {rule}. " for rule, n in sample.adjustments.items())
        warn(
            f"The draws have a mean of {format_amount(sample.total)} and an error of "
            f"{format_amount(sample.se)}, against {format_amount(analytic.total)} and {format_amount(se)} by "
            f"formula: the simulated triangles scatter so widely that their reserves are skewed. "
            f"{repairs}"
            f"{heaviest_residuals(fit.problem.grid, fit.on_rectangle(fit.pearson))} Try the "
            "other method=, or fewer parameters.",
            stake=max(abs(sample.total - analytic.total), abs(sample.se - se)),
        )
