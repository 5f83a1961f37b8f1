"""Lending one model's errors to a reserve that was booked at other amounts.

With ``X`` an origin's outcome under the model, ``m`` its mean and ``b`` the booked amount, the
outcome becomes ``b + f (X - m)``. ``f = 1`` keeps the standard deviation and ``f = b / m`` the
coefficient of variation. Correlations between origins are the model's either way.

A model of payments lends each cell's own error. A model of incurred amounts knows the error of an
origin's ultimate but not when it is paid, so that error is spread like the booked payments, and its
``m`` includes the case reserves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, check_choice, collect_warnings, note, warn
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.combining import Combination
from triangle_glm.reserves.covariance import Sum
from triangle_glm.reserves.matching import amounts_by_origin, check_cover, measure_of
from triangle_glm.reserves.payout import payout_shares, with_flows
from triangle_glm.reserves.reserve import (
    Reserve,
    cell_means,
    discounts_of,
    nominal,
    on_basis_of,
    scaled,
    shaped_like,
    skewness_of,
    variances_of,
)
from triangle_glm.reserves.sample import ReserveSample, repairs_of, sums_of

# A booked amount is far from the model's beyond this factor. No larger CV is carried to it.
_NEAR, _MOST_CV = 2.0, 0.5
# The part of the booked total that may go without an error before that is a warning.
_MATERIAL = 0.1


@dataclass(frozen=True, eq=False)
class Loan:
    """A source's errors, as those of other cells.

    Attributes
    ----------
    source : Reserve
    cells : FutureCells
        The borrower's.
    factors : ndarray
        ``f`` for each origin.
    shares : ndarray or None
        Each cell's part of its origin's error; None if every cell takes the source's own.
    """

    source: Reserve
    cells: FutureCells
    factors: FloatArray
    shares: FloatArray | None

    @classmethod
    def of(
        cls, source: Reserve, cells: FutureCells, flows: FloatArray, keep: str, *, incurred: bool
    ) -> Loan:
        """Lend to ``flows``, by origin and period. The loan's cells may be more than ``cells``."""
        check_choice("keep", keep, ("cv", "se"))
        if not source.has_error:
            raise DataError(f"{source.title} has no error to lend. Use a stochastic model.")
        own, cells = source.future, cells.covering(flows != 0)
        unpaid = own.add_by_origin(cell_means(source))
        if incurred:
            unpaid += own.latest - cells.latest
        errors = np.sqrt(np.maximum(variances_of(source, "origin").sum(axis=0), 0.0))
        factors = _factors(cells, unpaid, errors, flows.sum(axis=1), keep)
        if not incurred:
            return cls(source, cells.covering(own.by_period(np.ones(len(own))) > 0), factors, None)
        shares = payout_shares(flows, flows.sum(axis=1)) * (errors != 0)[:, None]
        cells, spread = with_flows(cells, shares)
        return cls(source, cells, factors, spread)

    def _cell_by_cell(self, weights: FloatArray) -> Any:
        own = self.source.future
        table = self.cells.by_period(weights) * self.factors[:, None]
        return scaled(self.source, table[own.origin, own.ahead])

    def _loadings(self, weights: FloatArray, by: str) -> FloatArray:
        """Return what each group holds of each origin's error."""
        assert self.shares is not None
        table = self.cells.by_period(weights * self.shares) * self.factors[:, None]
        if by == "calendar":
            return table.T
        return np.diag(table.sum(axis=1)) if by == "origin" else table.sum(axis=1)[None]

    def _padded(self, values: FloatArray, by: str) -> FloatArray:
        """Add the periods after the source's last, along the second axis."""
        padded = np.zeros((len(values), self.cells.groups(by)[1], *values.shape[2:]))
        padded[:, : values.shape[1]] = values
        return padded

    def variances(self, weights: FloatArray, by: str) -> FloatArray:
        """Return the process and estimation variances of the weighted sums."""
        if self.shares is None:
            return self._padded(variances_of(self._cell_by_cell(weights), by), by)
        loadings, origin = self._loadings(weights, by), self.source.future.origin
        if by == "origin":
            return variances_of(self.source, by) * np.diag(loadings) ** 2
        sums = [variances_of(scaled(self.source, row[origin]), "total") for row in loadings]
        return np.reshape(sums, (-1, 2)).T

    def skewness(self, weights: FloatArray, by: str) -> FloatArray | None:
        known = None if self.shares is not None else skewness_of(self._cell_by_cell(weights), by)
        return None if known is None else self._padded(known[None], by)[0]

    def deviations(self, weights: FloatArray, by: str) -> FloatArray:
        """Return a simulated source's draws of the weighted sums, less their means."""
        assert isinstance(self.source, ReserveSample)
        if self.shares is None:
            sums = self._padded(sums_of(self._cell_by_cell(weights), by), by)
        else:
            sums = self._loadings(weights, by) @ sums_of(self.source, "origin")
        return np.asarray(sums - sums[1].mean(axis=1, keepdims=True))


def _factors(
    cells: FutureCells, mean: FloatArray, errors: FloatArray, booked: FloatArray, keep: str
) -> FloatArray:
    """Return what each origin's error is multiplied by, and say where the rule could not hold."""
    rounding = 1e-9 * (np.abs(np.nan_to_num(cells.latest)) + np.abs(mean))
    certain = (
        (errors <= rounding) & (np.abs(booked - mean) > rounding) & (np.abs(booked) > rounding)
    )
    if certain.any():
        amount = np.abs(booked[certain]).sum()
        (partial(warn, stake=amount) if amount > _MATERIAL * np.abs(booked).sum() else note)(
            f"The model has no error for {cells.grid.name_origins(certain)}, so the {amount:,.0f} "
            "booked there counts as certain. A model with a tail would give it one."
        )
    if keep == "se":
        return np.ones(len(mean))
    ratio = np.divide(booked, mean, out=np.full(len(mean), -1.0), where=np.abs(mean) > rounding)
    far = (ratio < 1 / _NEAR) | (ratio > _NEAR)
    unsound = (ratio < -1e-9) | (far & (_MOST_CV * np.abs(mean) < errors))
    limit = _MOST_CV * np.abs(booked)
    kept = np.where((ratio > 0) & (np.abs(mean) > errors), np.maximum(errors, limit), errors)
    # An origin whose projection has run wild has an error to match, which is not the booked one's.
    second, first = np.sort(np.append(0.0, errors))[-2:]
    kept = np.minimum(kept, np.maximum(limit, np.where(errors < first, first, second)))
    if (told := unsound & (errors > rounding)).any():
        note(
            f"The model's reserve for {cells.grid.name_origins(told)} is far from the booked one, or "
            "near zero, and its CV means little. Its standard error is kept there, up to half of the "
            "booked reserve or the largest error of another origin."
        )
    return np.divide(kept, errors, out=np.where(unsound, 1.0, np.abs(ratio)), where=told)


class Recentred(Reserve):
    """Expected cells with the errors of a `Loan`, or with none."""

    def __init__(
        self, cells: FutureCells, flows: FloatArray, loan: Loan | None, title: str
    ) -> None:
        cells, mean = with_flows(cells if loan is None else loan.cells, flows)
        Reserve.__init__(self, cells, mean, Sum(), Sum(), title=title)
        self._loan, self.has_error = loan, loan is not None
        if loan is not None:
            shaped_like(self, loan.source)

    def _raw_variances(self, by: str) -> tuple[FloatArray, FloatArray]:
        assert self._loan is not None
        process, estimation = self._loan.variances(self._weights, by)
        return process, estimation

    def _skewness(self, by: str) -> FloatArray | None:
        return None if self._loan is None else self._loan.skewness(self._weights, by)


class RecentredSample(ReserveSample, Recentred):
    """Expected cells with the draws of a `Loan` around them."""

    def __init__(self, cells: FutureCells, flows: FloatArray, loan: Loan, title: str) -> None:
        Recentred.__init__(self, cells, flows, loan, title)
        source = loan.source
        assert isinstance(source, ReserveSample)
        self._start(len(source.draws), source.seed, repairs_of(source))

    def _draw(self, by: str) -> dict[str, FloatArray]:
        if by == "total":
            return super()._draw(by)
        assert self._loan is not None
        means = Reserve._means(self, by)[:, None]
        return {by: means + self._loan.deviations(self._weights, by)}


def scale_to(reserve: Reserve, booked: Any, keep: str) -> Reserve:
    """Do the work of `Reserve.scale_to`."""
    if isinstance(reserve, Combination) or isinstance(booked, Combination):
        raise DataError("A sum of lines cannot be scaled. Scale each line, and then combine them.")
    source = nominal(reserve)
    with collect_warnings() as caught:
        if isinstance(booked, Reserve):
            target, incurred = _checked_target(reserve, booked)
            cells, flows = target.future, target.future.by_period(cell_means(target))
        else:
            target, incurred, (cells, flows) = source, False, _at_amounts(reserve, booked)
        loan = Loan.of(source, cells, flows, keep, incurred=incurred)
    kind = RecentredSample if isinstance(source, ReserveSample) else Recentred
    kept = "CV" if keep == "cv" else "standard error"
    result = kind(cells, flows, loan, f"{reserve.title}, scaled to the booked reserve by {kept}")
    result.measure, result.earned = target.measure, target.earned
    warned = [text for text in target.caveats if text.kind == "warning"]
    result.caveats = tuple(dict.fromkeys((*warned, *reserve.caveats, *caught, *caught.notes)))
    if not reserve.discounted:
        return result
    # The longer of the two has a factor for every period.
    return on_basis_of(result, max(booked, reserve, key=lambda x: x.future.periods))


def _checked_target(reserve: Reserve, booked: Reserve) -> tuple[Reserve, bool]:
    """Return the booked amounts before discounting, and whether the reserve is of incurred."""
    periods = min(reserve.future.periods, booked.future.periods)
    ours, theirs = (discounts_of(x)[:periods] for x in (reserve, booked))
    if reserve.discounted != booked.discounted or not np.allclose(ours, theirs):
        raise DataError(
            "The distribution and the booked reserve are not discounted alike. Scale the one to the "
            "other before discounting, and then discount the result."
        )
    cells, own = booked.future, booked.measure or "paid"
    known = {own: cells.latest}
    if cells.case is not None:
        known["incurred"] = cells.latest + cells.case
    measure = measure_of(reserve, cells.grid, known, "The distribution", "the booked reserve")
    check_cover(reserve, booked.earned, "The distribution", "the booked reserve")
    return nominal(booked), measure != own


def _at_amounts(reserve: Reserve, booked: Any) -> tuple[FutureCells, FloatArray]:
    """Return the cells and the flows of reserves that were given by origin."""
    if reserve.discounted:
        raise DataError("Scale to amounts before discounting, and then discount the result.")
    cells = reserve.future
    flows = cells.by_period(cell_means(reserve))
    amounts = amounts_by_origin(booked, cells.grid, "booked")
    amounts = np.where(np.isnan(amounts), flows.sum(axis=1), amounts)
    return cells, amounts[:, None] * payout_shares(flows, amounts)
