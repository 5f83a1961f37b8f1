"""The Poisson row and column model, solved from its margins with no formula to evaluate.

The mean of a cell is ``exposure * level[origin] * share[dev]``, and fitted row and column sums equal
the observed ones. On a triangle or trapezoid the solution is the chain ladder (Kuang, Nielsen and
Nielsen 2009, theorem 3). A margin may be zero, which takes its parameter out (their section 4), or
negative, which gives signed means with variance proportional to ``|mean|``. No log-linear solver can
follow a mean through zero, so with holes or weights as well the margins are matched in turn.

The coefficients are the logs of ``|level|`` and ``|share|``, coded as patsy would. The margin
equations have slope ``A = X' diag(mean) X`` and variance ``B = X' diag(|mean|) X``, so by the delta
method the estimates have covariance ``A^-1 B A^-1``. With positive means that is the usual ``A^-1``.
An age with a dispersion of its own enters ``B`` with that multiple.

The closed form, with its total error and its warnings, takes a leading axis of triangles.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import SPELLINGS, level_label
from triangle_glm.design.matrix import Design, linked
from triangle_glm.errors import (
    ModelError,
    format_amount,
    note,
    refuse,
    rows_alike,
    rows_where,
    warn,
)
from triangle_glm.models.glm.solvers import GLMProblem, GLMSolution
from triangle_glm.models.reasonableness import ALL_ZERO
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Covariance
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import (
    ROUNDING,
    Links,
    exact_sums,
    to_ultimate,
    weighted_factors,
)

_OTHER_MODELS = "Use a model that leans on exposure, such as BornhuetterFerguson"
# The part of the future amounts from which cells that are projected as zero matter.
_MATERIAL = 0.1
# An age nearly cancels if its net movement is under this part of its gross movement.
_NET_SHARE = 0.5
# Pooling is kept unless it multiplies the other ages' dispersion by this, and so doubles the error.
_INFLATION = 4.0
_LEAST_DF = 3


def has_closed_form(triangle: Triangle) -> bool:
    """Return whether every past cell is in the fit, with one exposure for each origin."""
    grid, arrays = triangle.grid, triangle.arrays
    by_origin = arrays.exposure is None or arrays.exposure.shape[1] == 1
    complete = not np.count_nonzero(arrays.observed == grid.future)
    return bool(
        by_origin and complete and grid.lengths[0] == grid.shape[1] and grid.lengths[-1] > 0
    )


def match_margins(
    table: FloatArray,
    rows: FloatArray,
    columns: FloatArray,
    start: FloatArray,
    floor: float,
    tolerance: float,
) -> tuple[FloatArray, FloatArray, BoolArray, BoolArray]:
    """Find a factor for each row and column of a table that gives it the totals ``rows``, ``columns``.

    Given the columns' factors, which begin at ``start``, a row's is its wanted total over its total
    at those factors, and likewise for a column. The two steps alternate, for many sets of totals at
    once, each a column of the arguments. No divisor goes below ``floor`` times its size in the table.

    Returns the two sets of factors, and marks the sets that needed the floor and that did not settle.
    """
    row_totals, column_totals = table.sum(axis=1, keepdims=True), table.sum(axis=0)[:, None]
    row_shares, rows = _linalg.safe_divide(table, row_totals), _linalg.safe_divide(rows, row_totals)
    column_shares = _linalg.safe_divide(table.T, column_totals)
    columns = _linalg.safe_divide(columns, column_totals)
    # Rows and columns share one free scale. Holding each at 1 on average keeps the floor fair.
    sizes, by_column = np.abs(table) / np.abs(table).sum(), start
    row_sizes, column_sizes = sizes.sum(axis=1), sizes.sum(axis=0)
    # A line whose total is zero gets the factor zero, whatever its divisor.
    row_floor, column_floor = np.where(rows == 0, 1.0, floor), np.where(columns == 0, 1.0, floor)
    for _ in range(2000 if floor > 0 else 20_000):
        row_base, previous = row_shares @ by_column, by_column
        by_row = rows / np.maximum(row_base, row_floor)
        column_base = column_shares @ by_row / (row_sizes @ np.abs(by_row))
        by_column = columns / np.maximum(column_base, column_floor)
        by_column /= column_sizes @ np.abs(by_column)
        change = np.abs(by_column - previous).max(axis=0)
        if not (change >= tolerance).any():
            break
    floored = ((row_base < floor) & (rows != 0)).any(axis=0) | (
        (column_base < floor) & (columns != 0)
    ).any(axis=0)
    return by_row, by_column, floored, ~(change < tolerance)


class TwoWaySolution(GLMSolution):
    """The solution from the margins: in ``closed`` form, or else by `match_margins`.

    Attributes
    ----------
    level, share : ndarray
        By origin, and by age.
    """

    def __init__(self, problem: GLMProblem, *, closed: bool) -> None:
        self.problem, self.closed = problem, closed
        self.solver = "chain ladder, closed form" if closed else "chain ladder, by its margins"
        negative = problem.amount.min() < 0
        self.level, self.share = self._closed_form(negative) if closed else self._matched()
        self._means = problem.exposure * self.level[..., None] * self.share[..., None, :]
        fitted, zero = self._means * problem.cells, (self.level == 0, self.share == 0)
        self.has_zeros = bool(np.count_nonzero(zero[0]) or np.count_nonzero(zero[1]))
        count = sum(problem.grid.shape) - 1
        if self.has_zeros:
            count = (count - zero[0].sum(axis=-1) - zero[1].sum(axis=-1)) * ~zero[0].all(axis=-1)
            check_zero_lines(problem, self._means, *zero)
        super().__init__(problem, fitted, fitted != 0, count)
        if negative:
            self._note_negative_means()
            self.multiples = self._own_dispersions()
            self.pearson /= np.sqrt(self.multiples)[..., None, :]
            self.dispersion = self._mean_square()

    def _closed_form(self, negative: bool) -> tuple[FloatArray, FloatArray]:
        """Return the chain ladder's levels and shares, built backward from the last age."""
        amount, grid = self.problem.amount, self.problem.grid
        cumulative, used = amount.cumsum(axis=-1), ~grid.future[:, 1:]
        if negative:
            cumulative[np.abs(cumulative) <= ROUNDING * np.abs(amount).cumsum(axis=-1)] = 0.0
        links = Links(cumulative[..., :-1] * used, cumulative[..., 1:] * used, used)
        self._factors = weighted_factors(links)
        before = self._factors.denominator
        after = self._factors.numerator
        paid = amount.sum(axis=-2)
        if negative:
            after, paid = exact_sums(links.after, -2), exact_sums(amount, -2)
        # A sum of zero is held as infinite, so that what it divides is zero.
        self._before, self._after = np.where(before, before, np.inf), np.where(after, after, np.inf)
        self._back = back = np.where(after, before / self._after, 1.0)
        share = to_ultimate(back)
        to_date = share.take(grid.lengths - 1, axis=-1)
        share[..., 1:] *= paid[..., 1:] / self._after
        latest = cumulative[..., -1]
        if negative or np.count_nonzero(back) < back.size:
            unusable = (before != 0) & ~(before / self._after > 0)
            stranded = (to_date == 0) & (latest != 0)
            for row in rows_where(unusable.any(axis=-1)):
                refuse(
                    f"At {grid.name_ages(np.append(False, unusable[row]))} the cumulative total "
                    "falls to zero or changes sign, so the development factor is not positive. Check "
                    f"the data. {_OTHER_MODELS}.",
                    row,
                )
            for row in rows_where(stranded.any(axis=-1)):
                refuse(
                    f"At {grid.name_ages(np.append(False, back[row] == 0))} the cumulative total "
                    "rises from zero, so the development factor is infinite and "
                    f"{grid.name_origins(stranded[row])} cannot be projected. {_OTHER_MODELS}.",
                    row,
                )
        self._to_ultimate = 1 / np.where(to_date, to_date, np.inf)
        ultimate, exposure = latest * self._to_ultimate, self.problem.exposure[:, 0]
        # By step, the sum of the ultimates of the origins that have yet to take it.
        self._ahead = ultimate @ grid.future[:, 1:]
        return ultimate / np.where(exposure, exposure, np.inf), share

    @np.errstate(all="ignore")
    def _matched(self) -> tuple[FloatArray, FloatArray]:
        """Return the levels and shares that solve the margin equations of any pattern of cells."""
        problem = self.problem
        volume = problem.weight * problem.exposure
        rows = problem.margins(-1)
        columns = problem.margins(-2)
        if not (rows.any() or columns.any()):
            return rows, columns
        start = columns[:, None] / np.abs(columns).max()
        level, share, *_ = match_margins(
            volume, rows[:, None], columns[:, None], start, -np.inf, 1e-13
        )
        fitted = volume * level * share.T
        errors = np.append(fitted.sum(axis=1) - rows, fitted.sum(axis=0) - columns)
        if not np.abs(errors).max() <= 1e-10 * np.abs(rows).max():
            raise ModelError(
                f"With sums of zero or less at {problem.grid.name_ages(columns <= 0)} and cells left "
                "out or weighted, the row and column totals could not be matched. Use Mack."
            )
        return level[:, 0], share[:, 0]

    def _note_negative_means(self) -> None:
        rows, columns = self.problem.margins(-1) < 0, self.problem.margins(-2) < 0
        for row in rows_where((self._means < 0).any(axis=(-2, -1))):
            place = name_lines(self.problem.grid, rows[row], columns[row]) or "some ages"
            note(
                f"The increments of {place} sum below zero, so future amounts there are negative too, "
                "as in the chain ladder. The coefficients ignore that sign, and the variance goes with "
                "the size of each amount.",
                row=row,
            )

    def _own_dispersions(self) -> FloatArray:
        """Return `dispersion_multiples`, with a note on the ages that are set apart."""
        multiples = dispersion_multiples(self)
        for row in rows_where((multiples > 1).any(axis=-1)):
            note(
                f"The movements at {self.problem.grid.name_ages(multiples[row] > 1)} "
                "nearly cancel, so their means say little of their variance, and each such age has a "
                "dispersion of its own. The dispersion shown is that of the other ages. One for all, "
                f"as statsmodels gives, would be {format_amount(self.pooled[row])}.",
                row=row,
            )
        return multiples

    def means(self, grid: Grid, needed: BoolArray | None = None) -> FloatArray:
        if grid.shape != self.problem.grid.shape:
            raise ModelError(
                f"The column factor has no estimate beyond age {self.problem.grid.ages[-1]}, so it "
                "gives no tail. Use a curve, as in 'row + hoerl(dev)' or 'row + hoerl(dev, start=2)'."
            )
        return self._means

    # The error of the total, in closed form

    def total_variance(self) -> FloatArray:
        """Return the estimation variance of the reserve at unit dispersion, with no matrix.

        The reserve, ``sum(latest * (1 / to_date - 1))``, is an explicit function of the increments. So
        its variance is the sum of each past cell's times the square of the reserve's slope in it,
        which equals the sandwich. A cell adds to its origin's ``latest``, to the amounts ``after`` the
        step into its age, and to those before and after each later step that its origin has taken.
        A relative change in a factor changes the ultimates still ahead of it in the same proportion.
        """
        used, slopes = ~self.problem.grid.future[:, 1:], np.zeros_like(self.fitted)
        on_after = self._ahead / self._after
        on_before = self._ahead / self._before
        slopes[..., -2::-1] = ((on_after - on_before)[..., None, :] * used)[..., ::-1].cumsum(
            axis=-1
        )
        slopes[..., 1:] += on_after[..., None, :]
        slopes += self._to_ultimate[..., None] - 1
        return np.asarray(
            ((np.abs(self.fitted) * slopes**2).sum(axis=-2) * self.multiples).sum(axis=-1)
        )

    def least_mack_error(self) -> float:
        """Return a lower bound on Mack's squared error: his estimation error where sigma is known."""
        found = self._factors
        return float(
            np.fmax(found.variance * found.factor_variance_scale, 0.0)
            @ (self._ahead * self._back) ** 2
        )

    def estimation(self, cells: FutureCells, mean: FloatArray) -> Covariance:
        return TwoWayEstimation(self, cells, mean)

    # The coefficients

    @cached_property
    def _levels(self) -> dict[str, IntArray]:
        """By term, in the formula's order, the origins or the ages that are not fitted as zero."""
        terms = self.problem.formula.two_way_terms() or ()
        live = (self.level != 0, (self.share != 0) & self.level.any())
        return {term: np.flatnonzero(live[term in SPELLINGS["column"]]) for term in terms}

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        names = ["Intercept"] if self.count else []
        for term, levels in self._levels.items():
            factor = "row" if term in SPELLINGS["row"] else "column"
            labels = (
                level_label(self.problem.grid, factor, k) if factor in term else k
                for k in levels[1:]
            )
            names += [f"{term}[T.{label}]" for label in labels]
        return names

    @cached_property
    def params(self) -> FloatArray:  # type: ignore[override]
        first, second = (
            np.log(np.abs(self.level if term in SPELLINGS["row"] else self.share)[levels])
            for term, levels in self._levels.items()
        )
        return np.concatenate(
            [first[:1] + second[:1], first[1:] - first[:1], second[1:] - second[:1]]
        )

    def rows(self, grid: Grid, origin: IntArray, dev: IntArray) -> _linalg.Matrix:
        parts = [np.ones((len(origin), min(self.count, 1)))]
        for term, levels in self._levels.items():
            codes, size = (
                (origin, grid.shape[0]) if term in SPELLINGS["row"] else (dev, grid.shape[1])
            )
            parts.append(_linalg.indicators(codes, size)[:, levels[1:]])
        return _linalg.beside(parts)

    @cached_property
    def _matrix(self) -> _linalg.Matrix:
        return self.rows(self.problem.grid, *np.nonzero(self.cells))

    @cached_property
    def _inverse_slope(self) -> FloatArray:
        """The inverse of ``A``."""
        try:
            return np.linalg.inv(
                _linalg.gram(self._matrix, self.problem.weight[self.cells] * self.mean)
            )
        except np.linalg.LinAlgError:
            raise ModelError(
                "Positive and negative amounts cancel so that the row and column totals do not "
                "determine the errors of the estimates. Use Mack."
            ) from None

    @cached_property
    def unscaled_covariance(self) -> FloatArray:  # type: ignore[override]
        if self.mean.min(initial=0) >= 0 and self.multiples.max() == 1:
            return self._inverse_slope
        variances = (self.problem.weight * np.abs(self.fitted) * self.multiples)[self.cells]
        return self._inverse_slope @ _linalg.gram(self._matrix, variances) @ self._inverse_slope

    def leverage(self) -> FloatArray:
        # With v = k |m|, a residual's variance is v (1 - 2 m x'A^-1 x + |m| x'A^-1 B A^-1 x / k).
        weighted = self.problem.weight[self.cells] * self.mean
        own = 2 * weighted * _linalg.quadratic_forms(self._matrix, self._inverse_slope)
        return own - self.information * _linalg.quadratic_forms(
            self._matrix, self.unscaled_covariance
        )

    @cached_property
    def design(self) -> Design:  # type: ignore[override]
        return Design(self.problem.formula, self.problem.grid, self.cells)

    def fit_statsmodels(self) -> Any:
        if (self._means < 0).any() or self.problem.amount[~self.cells].any():
            raise self._no_statsmodels(
                "a row or column sums to zero or less, which a log link cannot represent"
            )
        return super().fit_statsmodels()


@dataclass(frozen=True, eq=False)
class TwoWayEstimation:
    """The covariance of estimated future means, which builds no matrix for their plain total."""

    solution: TwoWaySolution
    cells: FutureCells
    mean: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        whole = count == 1 and len(weights) == np.count_nonzero(self.solution.problem.grid.future)
        if whole and self.solution.closed and not np.count_nonzero(weights - 1.0):
            return self.solution.total_variance().reshape(1)
        if not (weights * self.mean).any():
            return np.zeros(count)
        return self._by_matrix.variances(weights, groups, count)

    @cached_property
    def _by_matrix(self) -> Covariance:
        return GLMSolution.estimation(self.solution, self.cells, self.mean)


# Ages whose movements nearly cancel


def nearly_cancelling(amount: FloatArray, axis: int) -> BoolArray:
    """Mark the ages (axis -2) or origins (axis -1) whose increments largely offset each other."""
    return np.abs(amount.sum(axis)) < _NET_SHARE * np.abs(amount).sum(axis)


def dispersion_multiples(fit: GLMSolution) -> FloatArray:
    """Return each age's dispersion over the common one: above 1 where it is set apart, else 1.

    The model gives a cell the variance ``dispersion * |mean|``. Where an age moves up in some origins
    and down in others, its mean is near zero though its amounts are not. Its Pearson residuals are
    then huge, and one pooled dispersion would pass their size on to every other age: increments of
    -50, 60 and -9 can multiply the error of a whole triangle by ten.

    Such an age is given a dispersion of its own, its chi-square over its cells less one (as England
    and Verrall 2006 do for every age), which restores the variance that its amounts show. The other
    ages pool theirs. The estimates of the means do not change.
    """
    chi_square, spare = (fit.pearson**2).sum(axis=-2), fit.cells.sum(axis=-2) - 1
    own, multiples = chi_square / np.maximum(spare, 1), np.ones(spare.shape)
    candidates = nearly_cancelling(fit.problem.weight * fit.problem.amount, -2) & (spare > 0)
    for row in rows_where(candidates.any(axis=-1)):
        apart = np.zeros(own.shape[-1], dtype=bool)
        common = np.inf
        ages = np.flatnonzero(candidates[row])
        # From the worst age down, for as long as the next is well above what the rest would pool to.
        for age in ages[np.argsort(-own[row][ages], kind="stable")]:
            rest = ~apart & (np.arange(len(apart)) != age)
            left = fit.df_resid[row] - spare[row][~rest].sum()
            if left < _LEAST_DF or not 0 < 2 * chi_square[row][rest].sum() / left < own[row][age]:
                break
            apart[age], common = True, chi_square[row][rest].sum() / left
        if fit.pooled[row] >= _INFLATION * common:
            multiples[row] = np.where(apart, own[row] / common, 1.0)
    return multiples


# Rows and columns that are fitted as zero


def name_lines(grid: Grid, rows: BoolArray, columns: BoolArray) -> str:
    """Name some ages and some origins; with none, return no text."""
    lines = (grid.name_ages, columns), (grid.name_origins, rows)
    return " and ".join(name(chosen) for name, chosen in lines if chosen.any())


def check_zero_lines(
    problem: GLMProblem, means: FloatArray, rows: BoolArray, columns: BoolArray
) -> None:
    """Report the origins and ages that are fitted as zero, with a warning if much may be missing."""
    grid, future, some = problem.grid, problem.grid.future, ~rows.all(axis=-1)
    for row in rows_where(~some):
        warn(ALL_ZERO, row=row)
    unsupported = columns & ~(problem.cells & ~rows[..., None]).any(axis=-2)
    for row in rows_where(some & unsupported.any(axis=-1)):
        warn(
            f"No origin with claims has reached {grid.name_ages(unsupported[row])}, so no "
            "development is projected there. The reserve may be too low: consider a tail.",
            row=row,
        )
    ages, sizes = columns & ~unsupported, np.nan_to_num(np.abs(means))
    missed = (_like_neighbours(sizes, problem.exposure > 0, rows, ages) * future).sum(axis=(-2, -1))
    material = missed > _MATERIAL * (sizes * future).sum(axis=(-2, -1))
    lines = np.concatenate([rows, ages], axis=-1) & np.expand_dims(some, -1)

    def fact(marked: BoolArray) -> str:
        return (
            f"The increments of {name_lines(grid, *np.split(marked, grid.shape[:1]))} sum to zero, so "
            "their future cells are projected as zero, with no error."
        )

    for row in rows_where(material & lines.any(axis=-1)):
        warn(
            f"{fact(lines[row])} If they behave like their neighbours, about "
            f"{format_amount(missed[row])} is missing: use a curve or an exposure-based model.",
            stake=missed[row],
            row=row,
        )
    for alike, marked in rows_alike(lines & ~material[..., None]):
        note(fact(marked), row=alike)


def _like_neighbours(
    sizes: FloatArray, exposed: BoolArray | bool, rows: BoolArray, columns: BoolArray
) -> FloatArray:
    """Estimate the amounts of the zero rows and columns, as if they were like the others.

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


# The existence of a maximum


@dataclass(frozen=True)
class Boundary:
    """Whether the Poisson row and column likelihood has a maximum; true if it has none.

    Attributes
    ----------
    outcome : {"interior", "boundary", "outside"}
        On the boundary some means are estimated as zero. Outside, some would have to be negative.
    origins, ages : tuple
        Those whose increments sum to zero or less.
    cells : tuple of (origin, age)
        Other cells that the totals force to zero or less. They make a factor infinite or negative.
    """

    outcome: str
    origins: tuple[object, ...]
    ages: tuple[object, ...]
    cells: tuple[tuple[object, object], ...]

    def __bool__(self) -> bool:
        return self.outcome != "interior"


def find_boundary(problem: GLMProblem) -> Boundary:
    """Apply theorem 2: the row sums, column sums and corner rectangles must all be positive.

    With holes, a cell can have a positive mean if amounts can be moved into it around a cycle of
    rows and columns, taking only from positive cells.
    """
    grid, cells, amount = problem.grid, problem.cells, problem.weight * problem.amount
    by_origin, by_age = problem.margins(1), problem.margins(0)
    rows, columns = (by_origin <= 0) & cells.any(axis=1), (by_age <= 0) & cells.any(axis=0)
    outside = bool((by_origin < 0).any() or (by_age < 0).any())
    forced: BoolArray = np.zeros(grid.shape, dtype=bool)
    if (cells != grid.future).all():
        for age in range(1, grid.shape[1]):
            corner = np.s_[: cells[:, age].sum(), :age]
            total = exact_sums(amount[corner].ravel(), 0)
            forced[corner] |= total <= 0
            outside |= bool(total < 0)
    elif (amount >= 0).all():
        row_group, column_group = linked(cells, amount > 0)
        forced = cells & (row_group[:, None] != column_group)
    elif not outside:
        raise ModelError(
            f"The test needs either every past cell or no negative one, and there are holes as well "
            f"as negative amounts at {grid.name_cells(amount < 0)}. Exclude those too."
        )
    forced &= ~rows[:, None] & ~columns
    touching = rows.any() or columns.any() or forced.any()
    return Boundary(
        "outside" if outside else "boundary" if touching else "interior",
        tuple(grid.origins[i] for i in np.flatnonzero(rows)),
        tuple(grid.ages[j] for j in np.flatnonzero(columns)),
        tuple((grid.origins[i], grid.ages[j]) for i, j in np.argwhere(forced)),
    )
