"""Future payments of cohorts of claims, and the errors of their weighted sums.

A cohort is the claims of one accident period and one delay. They are independent and alike, so a
cohort's cumulants are its number times those of one claim. Take one claim with increments ``X`` of
mean ``m`` and covariance ``S``, and a sum ``w . X`` whose weights are zero on the past lags.

*Paid basis.* A future payment is predicted by ``m[t] * (1 + c . (X - m))``, where the credibility
coefficients ``c`` are zero on the future lags (see `development`). So, but for a constant, the error is

    w . X - (w . a) * (c . X)                                                             (1)

with ``a = m``: ``c . X`` is one number, and the allocation ``a`` shares it out over the lags.

*Incurred basis.* The amount outstanding is predicted first, and then paid in the shares ``a``. That
makes two errors, taken as independent, and each has the form (1):

- The amount: ``X`` holds the changes in incurred, and the error is their future sum less its
  prediction. It reaches the payments only through ``a``, so the term ``w . X`` is absent, and
  ``c`` is ``sum(future m)`` times the credibility coefficients on the past and -1 on the future.
- The timing: ``X`` holds the payments, and ``c`` is 1 on the future. With equal weights this error
  vanishes, as it should: timing does not change an undiscounted total.

The process variance is that of (1), ``w'Sw - 2 (w . a) w'Sc + (w . a)**2 c'Sc``. As (1) is
linear, an error ``e`` in the estimated means moves the prediction by (1) with ``e`` in place of ``X``,
which is the estimation error. Unreported claims have no past lags, and a random number (see
`ReservePart`).

The reserves for reported claims (RBNS), unreported claims (IBNR) and unexpired risk (CBNI) are all
`Cohorts`, laid out on future cells as a `ReservePart`. The simulation and the one-year view follow
from the same moments. Sections and formulas are those of Neuhaus (2014).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb
from typing import NamedTuple

import numpy as np

from triangle_glm._linalg import Matrix, psd_root, safe_divide, sparse, sums_before
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, silenced
from triangle_glm.models.base import Results
from triangle_glm.models.claims.development import ClaimDevelopment, Histories, Severity, tabulate
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import (
    Block,
    Kernel,
    Sampler,
    Simulation,
    Tally,
    gather,
    simulate,
)
from triangle_glm.reserves.uncertainty import Uncertainty

_PART_NAMES = ("reported claims (RBNS)", "unreported claims (IBNR)", "unexpired risk (CBNI)")
# Until claims have closed, a case estimate is taken to be 50% out. That counts as five of them.
_PRIOR_CASE_ERROR, _PRIOR_CASES = 0.5, 5


# The moments of cohorts


class ErrorForm(NamedTuple):
    """One error of the form (1).

    Attributes
    ----------
    development : ClaimDevelopment
        The moments of ``X``.
    has_payments : bool
        Whether the term ``w . X`` is present.
    allocation : ndarray
        ``a``, by cohort and lag.
    coefficients : ndarray
        ``c``, by band, number of lags passed, and lag.
    """

    development: ClaimDevelopment
    has_payments: bool
    allocation: FloatArray
    coefficients: FloatArray


class Weighting(NamedTuple):
    """Weights by cohort and lag, with the group of the sum in which each counts.

    In a sum by origin or in total a cohort lies in one group. In a sum by calendar period each of
    its lags lies in a different one, which is ``by_lag``. Results have a row for each cohort, and
    accordingly one column or one for each lag.
    """

    weights: FloatArray
    group: IntArray
    groups: int
    by_lag: bool

    def dot(self, values: FloatArray, power: int = 1) -> FloatArray:
        """Return ``sum(w**power * values)`` over each cohort's lags in a group."""
        terms = values * (self.weights if power == 1 else self.weights**power)
        return terms if self.by_lag else terms.sum(axis=1, keepdims=True)

    def quadratic(self, covariance: FloatArray, band: IntArray) -> FloatArray:
        """Return ``w'Sw``, with the covariance ``S`` of each cohort's band."""
        if self.by_lag:
            return self.dot(np.einsum("btt->bt", covariance)[band], 2)
        weighted = np.empty_like(self.weights)
        for which, matrix in enumerate(covariance):
            weighted[band == which] = self.weights[band == which] @ matrix
        return self.dot(weighted)

    def total(self, values: FloatArray) -> FloatArray:
        """Add up the cohorts' results by group."""
        return tabulate(self.group.ravel(), values.ravel(), (self.groups,))


class Cohorts:
    """Cohorts with something left to pay. Arrays have a row for each, and may have a column a lag.

    Parameters
    ----------
    severity : Severity
    valuation : int
    origin, delay, number : ndarray
        Each cohort's accident period and delay, and its claims, reported or expected.

    Attributes
    ----------
    passed, future : ndarray
        The number of lags that lie in the past, and the mask of the others.
    share : ndarray
        How an outstanding amount is paid (12.2): in the next period, if the pattern has ended.
    each : ndarray
        The future payments expected of a claim before its own history is known.
    mean : ndarray
        The cohort's expected payments. `reported_cohorts` allows for the claims' histories in it.
    extra_variance : ndarray
        The variance of one claim's outstanding amount beyond the model's; see `case_variances`.
    case : ndarray
        The case estimates.
    forms : list of ErrorForm
    """

    def __init__(
        self,
        severity: Severity,
        valuation: int,
        origin: IntArray,
        delay: IntArray,
        number: FloatArray,
    ) -> None:
        basis, paid = severity.basis, severity.paid
        self.severity, self.origin, self.delay, self.number = severity, origin, delay, number
        self.band, self.level = severity.band(delay), severity.trend.levels(origin)
        self.lags = np.arange(paid.mean.shape[1])
        # The future period in which lag 0 falls; negative for reported claims.
        self.start = origin + delay - valuation - 1
        self.passed = np.maximum(-self.start, 0)
        self.future = self.lags >= self.passed[:, None]
        rest = np.maximum(paid.mean, 0.0)[self.band] * self.future
        ended = np.flatnonzero(~rest.any(axis=1))
        rest[ended, self.passed[ended]] = 1.0
        self.share = rest / rest.sum(axis=1, keepdims=True)
        self.each = basis.mean[self.band] * self.future * self.level[:, None]
        if severity.incurred:
            self.each = self.each.sum(axis=1, keepdims=True) * self.share
            future = np.triu(np.ones_like(basis.credibility))
            amount = ErrorForm(basis, False, self.share, basis.ultimate_error)
            self.forms = [amount, ErrorForm(paid, True, self.share, future)]
        else:
            self.forms = [ErrorForm(basis, True, basis.mean[self.band], basis.credibility)]
        self.mean = number[:, None] * self.each
        self.case: FloatArray = np.zeros(len(number))
        self.extra_variance: FloatArray = np.zeros(len(number))

    @cached_property
    def active(self) -> BoolArray:
        """Where a payment is expected or may happen."""
        paying = (self.severity.paid.mean != 0)[self.band] & self.future
        return (paying | (self.mean != 0) | (self.each != 0)) & (self.number != 0)[:, None]

    @property
    def width(self) -> int:
        """The number of development periods, counted from the accident, that hold the payments."""
        return int(((self.delay[:, None] + self.lags + 1) * self.active).max(initial=0))

    def variance(self, weighting: Weighting) -> FloatArray:
        """Return the variance that one claim of each cohort adds to its sums."""
        variance, place = np.zeros(weighting.group.shape), (self.band, self.passed)
        for development, has_payments, allocation, coefficients in self.forms:
            weighted = coefficients @ development.covariance
            size = weighting.dot(allocation)
            variance += size**2 * (weighted * coefficients).sum(axis=2)[place][:, None]
            if has_payments:
                variance += weighting.quadratic(development.covariance, self.band)
                variance -= 2 * size * weighting.dot(weighted[place])
        variance = np.maximum(variance, 0.0) * self.level[:, None] ** 2
        return variance + self.extra_variance[:, None] * weighting.dot(self.share) ** 2

    def third_cumulant(self, weighting: Weighting) -> FloatArray:
        """Return the third cumulant that one claim of each cohort adds to its sums.

        The error (1) is the claim's size times ``u . shares``, where ``u = w - (w . a) c``. For
        Dirichlet shares of mean ``v``, the moments of that sum follow from ``sum(v * u**k)``.
        """
        severity, paid, reported = self.severity, self.severity.paid, self.passed.any()
        _, _, allocation, coefficients = self.forms[-1]
        coefficients, size = coefficients[self.band, self.passed], -weighting.dot(allocation)
        shares = safe_divide(np.abs(paid.mean), np.abs(paid.mean).sum(axis=1, keepdims=True))[
            self.band
        ]
        if not reported:
            coefficients, shares = 0 * coefficients, self.share
        u1, u2, u3 = (
            size**k * (shares * coefficients**k).sum(axis=1, keepdims=True)
            + sum(
                comb(k, i) * size ** (k - i) * weighting.dot(shares * coefficients ** (k - i), i)
                for i in range(1, k + 1)
            )
            for k in (1, 2, 3)
        )
        a, moments = paid.concentration, (paid if reported else severity.basis).moments
        one = moments[0, self.band, None] * u1
        two = moments[1, self.band, None] * (a * u1**2 + u2) / (a + 1)
        cube = (a * a * u1**3 + 3 * a * u1 * u2 + 2 * u3) / ((a + 1) * (a + 2))
        third = moments[2, self.band, None] * cube - 3 * one * two + 2 * one**3
        if reported and severity.incurred:
            revisions = severity.basis.third_cumulants[self.band] * self.future
            third -= size**3 * revisions.sum(axis=1, keepdims=True)
        # The extra variance is that of a gamma whose mean is the case estimates.
        gamma = safe_divide(2 * self.number * self.extra_variance**2, self.case)
        return third * self.level[:, None] ** 3 + gamma[:, None] * weighting.dot(self.share) ** 3

    def covariance(self, origin: int, periods: int) -> FloatArray:
        """Return the covariance of an origin's payments by future period, given its claim numbers."""
        total = np.zeros((periods, periods))
        for cohort in np.flatnonzero(self.origin == origin):
            band, passed = self.band[cohort], self.passed[cohort]
            lags = np.flatnonzero(self.active[cohort])
            share, squared_level = self.share[cohort, lags], self.level[cohort] ** 2
            block = self.extra_variance[cohort] * np.outer(share, share)
            for development, has_payments, allocation, coefficients in self.forms:
                size, covariance = allocation[cohort, lags], development.covariance[band]
                weighted = squared_level * covariance @ coefficients[band, passed]
                block += np.outer(size, size * (weighted @ coefficients[band, passed]))
                if has_payments:
                    cross = np.outer(size, weighted[lags])
                    block += squared_level * covariance[np.ix_(lags, lags)] - cross - cross.T
            ahead = lags + self.start[cohort]
            total[np.ix_(ahead, ahead)] += self.number[cohort] * block
        return total


def reported_cohorts(
    severity: Severity, histories: Histories, estimates: FloatArray | None = None
) -> Cohorts:
    """Return the reported claims, predicted by credibility or taken at their ``estimates``.

    A cohort costs its case estimates plus ``revised * each``, where ``revised`` is its number plus
    ``gain * sum(loading * (X - m))`` over its claims and their past lags (see `development`).
    """
    grid, basis = histories.grid, severity.basis
    last = basis.mean.shape[1] - 1
    place = origin, delay = np.nonzero(
        (histories.counts > 0) & (grid.valuation - grid.calendar < last)
    )
    cohorts = Cohorts(severity, grid.valuation, origin, delay, histories.counts[place])
    cohorts.case = histories.by_cohort(histories.outstanding if estimates is None else estimates)[
        place
    ]
    revised: FloatArray = np.zeros(len(origin))
    if estimates is None:
        entries = severity.band(histories.delay)[histories.claim], np.minimum(histories.lag, last)
        actual = histories.by_cohort(
            histories.by_claim(basis.loading[entries] * histories.incurred)
        )
        today = cohorts.band, cohorts.passed - 1
        expected = cohorts.number * (basis.loading * basis.mean).cumsum(axis=1)[today]
        revised = cohorts.number + basis.gain[today] * (actual[place] / cohorts.level - expected)
        revised = _floor_at_zero(cohorts, revised)
    cohorts.mean = revised[:, None] * cohorts.each + cohorts.case[:, None] * cohorts.share
    return cohorts


def _floor_at_zero(cohorts: Cohorts, revised: FloatArray) -> FloatArray:
    """Return ``revised`` with no origin below zero, and adjust the cohorts' ``case`` and ``number``.

    A linear predictor can expect closed claims to be revised downward, and so put an origin below
    zero. Such an origin keeps its case estimates instead, or on the paid basis its prior mean, unless
    recoveries are expected. The other origins give up the difference, so the total stays unbiased.
    A cohort that can cost nothing more is given no claims, so that it adds no error.
    """
    severity, origin, each = cohorts.severity, cohorts.origin, cohorts.each.sum(axis=1)
    amount, has_case = revised * each + cohorts.case, cohorts.case != 0
    prior = cohorts.number * (severity.paid.mean[cohorts.band] * cohorts.future).sum(axis=1)
    own, usual, open_cohorts = (np.bincount(origin, x)[origin] for x in (amount, prior, has_case))
    negative = (own < 0) & (usual >= 0)
    floored = np.where(negative, 0.0 if severity.incurred else cohorts.number, revised)
    factor = np.clip(1 - safe_divide((floored - revised) @ each, amount[own > 0].sum()), 0.5, 1.0)
    factors = np.where(own > 0, factor, 1.0)
    kept = cohorts.each.any(axis=1) | has_case
    if severity.incurred:
        kept &= ~negative | (open_cohorts > 0)
    cohorts.case, cohorts.number = factors * cohorts.case, kept * cohorts.number
    return factors * floored


def case_variances(histories: Histories) -> FloatArray:
    """Return ``k * sum(case**2)`` by origin and delay: the least variance of the open claims.

    The model gives every claim of a cohort the same variance, open or closed. At late lags that is
    nearly nothing, since nearly all have closed, so an origin's few open claims would seem certain.

    ``k = sum((paid later - case)**2) / sum(case**2)``, over the estimates that stood at the end of a
    period on claims that have since closed.
    """
    closed = (histories.outstanding == 0)[histories.claim]
    claim, changes = histories.claim[closed], histories.incurred[closed]
    moves = changes - histories.paid[closed]
    # Running totals over all entries serve, since each closed claim's moves add up to zero.
    case, revised = moves.cumsum(), changes.cumsum()
    last = np.cumsum(np.bincount(claim))[claim] - 1
    standing = np.abs(case) > 1e-9 * np.abs(moves).max(initial=0.0)
    case, errors = case[standing], (revised[last] - revised)[standing]
    weight = len(case) / (len(case) + _PRIOR_CASES)
    own = errors @ errors / (case @ case) if weight else 0.0
    return (weight * own + (1 - weight) * _PRIOR_CASE_ERROR**2) * histories.by_cohort(
        histories.outstanding**2
    )


def add_case_variance(cohorts: Cohorts, histories: Histories) -> None:
    """Set ``extra_variance`` so that no origin's process variance is below its `case_variances`."""
    origin = cohorts.origin
    least = case_variances(histories)[origin, cohorts.delay] * (cohorts.number != 0)
    whole = Weighting(1.0 * cohorts.future, origin[:, None], histories.grid.shape[0], by_lag=False)
    own = whole.total(cohorts.number[:, None] * cohorts.variance(whole))
    short = np.maximum(1 - safe_divide(own, whole.total(least)), 0.0)
    cohorts.extra_variance = safe_divide(short[origin] * least, cohorts.number)


# Cohorts on the cells of a reserve


class ReservePart:
    """The moments of weighted sums of cells, grouped ``by`` total, origin or calendar period.

    A reported cohort's cumulants are its number times one claim's. An unreported cohort is a compound
    sum: its random number ``N`` adds the variance of ``N * w . each`` (5.5 and 5.7).

    Parameters
    ----------
    cohorts : Cohorts
    cells : FutureCells
    counts : Reserve, optional
        For unreported claims, their numbers. The cohorts are those of its cells that are not zero.
    count_sampler : callable, optional
        Returns the sampler of those numbers.

    Attributes
    ----------
    cell : ndarray
        The cell of each cohort and lag; one past the last where nothing is paid.
    mean : ndarray
        Each cell's expected payments.
    """

    def __init__(
        self,
        cohorts: Cohorts,
        cells: FutureCells,
        counts: Reserve | None = None,
        count_sampler: Callable[[], Kernel] | None = None,
    ) -> None:
        self.cohorts, self.cells = cohorts, cells
        self.counts, self.count_sampler = counts, count_sampler
        places = np.full(cells.grid.shape, len(cells))
        places[cells.origin, cells.dev] = np.arange(len(cells))
        ages = np.minimum(cohorts.delay[:, None] + cohorts.lags, cells.grid.shape[1] - 1)
        self.cell = np.where(cohorts.active, places[cohorts.origin[:, None], ages], len(cells))
        self.mean = tabulate(self.cell.ravel(), cohorts.mean.ravel(), (len(cells) + 1,))[:-1]

    def weighting(self, weights: FloatArray, by: str) -> Weighting:
        """Carry the weights of the cells over to the cohorts and lags."""
        groups, count = self.cells.groups(by)
        if by == "calendar":
            group = np.append(groups, 0)[self.cell]
        else:
            group = self.cohorts.origin[:, None] * (by == "origin")
        return Weighting(np.append(weights, 0.0)[self.cell], group, count, by == "calendar")

    def variances(self, weights: FloatArray, by: str) -> FloatArray:
        """Return the process variances, and the estimation variances of the claim numbers."""
        cohorts, weighting = self.cohorts, self.weighting(weights, by)
        variances = np.zeros((2, weighting.groups))
        variances[0] = weighting.total(
            np.abs(cohorts.number)[:, None] * cohorts.variance(weighting)
        )
        if self.counts is not None:
            amount = weighting.dot(cohorts.each)
            if not weighting.by_lag:
                return variances + self.count_variances(amount[:, 0], by)
            for period, each in self._by_period(amount):
                variances[:, period] += self.count_variances(each, "total")[:, 0]
        return variances

    def _by_period(self, values: FloatArray) -> Iterator[tuple[int, FloatArray]]:
        """Yield each calendar period with each cohort's value in it. The last axis is the lag."""
        cohort, width = np.arange(len(self.cohorts.start)), values.shape[-1]
        for period in range(self.cells.periods):
            lag = period - self.cohorts.start
            inside = (lag >= 0) & (lag < width)
            if inside.any():
                yield period, values[..., cohort, lag * inside] * inside

    def count_variances(self, amount: FloatArray, by: str) -> FloatArray:
        """Return the variances of the sums of claim numbers, each worth its cohort's amount."""
        assert self.counts is not None
        if not amount.any():
            return np.zeros((2, self.cells.groups(by)[1]))
        weights = np.zeros(len(self.counts.mean))
        weights[self.counts.mean != 0] = amount
        return self.counts.analytic.scaled(weights).variances(by)

    def third_cumulants(self, weights: FloatArray, by: str) -> FloatArray:
        """Return third cumulants; those of unreported claims follow 11.7."""
        cohorts, weighting = self.cohorts, self.weighting(weights, by)
        number, third = cohorts.number[:, None], cohorts.third_cumulant(weighting)
        if self.counts is None:
            return weighting.total(number * third)
        amount, variance = weighting.dot(cohorts.each), cohorts.variance(weighting)
        cumulants = weighting.total(number * (third + 3 * amount * variance + amount**3))
        if not weighting.by_lag:
            mixing = self._mixing_cumulants(amount[:, 0], variance[:, 0])
            return cumulants + (mixing if by == "origin" else mixing.sum())
        for period, moments in self._by_period(np.array([amount, variance])):
            cumulants[period] += self._mixing_cumulants(*moments).sum()
        return cumulants

    def _mixing_cumulants(self, amount: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the addition to each origin's third cumulant if its frequency is gamma.

        The gamma's variance is whatever the count model has beyond the Poisson's.
        """
        cohorts, origins = self.cohorts, self.cells.grid.shape[0]
        mean, poisson, spread = (
            tabulate(cohorts.origin, cohorts.number * values, (origins,))
            for values in (amount, amount**2, variance)
        )
        extra = np.maximum(self.count_variances(amount, "origin").sum(axis=0) - poisson, 0.0)
        return safe_divide(3 * extra * (poisson + spread) + 2 * extra**2, mean)

    @cached_property
    def gradients(self) -> tuple[FloatArray, list[tuple[Matrix, Matrix]]]:
        """The derivatives of the cells with respect to the estimates.

        The first is the effect of one standard error of the trend. Then, for each `ErrorForm`, come
        two sparse matrices: if its development's means are out by ``e``, the cells are out by
        ``own @ e - allocated @ (coefficients @ e)``.
        """
        cohorts, trend = self.cohorts, self.cohorts.severity.trend
        cohort, lag = np.nonzero(cohorts.active)
        rows, volume = self.cell[cohort, lag], (cohorts.number * cohorts.level)[cohort]
        first = cohorts.band[cohort] * len(cohorts.lags)
        shape = (len(self.cells), cohorts.severity.paid.mean.size)
        of_trend, of_means = np.zeros(len(self.cells)), []
        for development, has_payments, allocation, coefficients in cohorts.forms:
            own = sparse((volume * has_payments, (rows, first + lag)), shape)
            places = rows, first + cohorts.passed[cohort]
            of_means.append((own, sparse((volume * allocation[cohort, lag], places), shape)))
            slope = development.drift[cohorts.band]
            slope += (cohorts.origin - trend.latest)[:, None] * development.mean[cohorts.band]
            offset = (coefficients[cohorts.band, cohorts.passed] * slope).sum(axis=1, keepdims=True)
            change = has_payments * slope - allocation * offset
            of_trend += np.bincount(rows, volume * change[cohort, lag], len(of_trend))
        return trend.se * of_trend, of_means

    def loadings(self, sums: Matrix) -> FloatArray:
        """Return the estimation error of ``sums @ cells``, on independent standard variables."""
        of_trend, of_means = self.gradients
        columns = [(sums @ of_trend)[:, None]]
        for form, (own, allocated) in zip(self.cohorts.forms, of_means, strict=True):
            bands, lags, variables = form.development.error.shape
            by_age = (sums @ allocated).toarray().reshape(-1, bands, lags).transpose(1, 0, 2)
            through = (by_age @ form.coefficients).transpose(1, 0, 2).reshape(-1, bands * lags)
            gradient = (sums @ own).toarray() - through
            columns.append(gradient @ form.development.error.reshape(bands * lags, variables))
        return np.hstack(columns)

    # The simulation draws the estimates, then the claim numbers, and then their cost.

    @cached_property
    def sampler(self) -> Callable[..., tuple[FloatArray, FloatArray]]:
        """`_draw` with its first three arguments, which are worked out once."""
        cohorts, cells, ones = self.cohorts, self.cells, np.ones(len(self.cells))
        weighting = self.weighting(ones, "origin")
        thirds = weighting.total(cohorts.number[:, None] * cohorts.third_cumulant(weighting))
        noises = []
        for origin in np.unique(cohorts.origin[cohorts.active.any(axis=1)]):
            own = np.unique(self.cell[(cohorts.origin == origin)[:, None] & cohorts.active])
            ahead = np.ix_(cells.ahead[own], cells.ahead[own])
            covariance = cohorts.covariance(origin, cells.periods)[ahead]
            noises.append((own, _process_noise(covariance, thirds[origin])))
        if self.counts is None or self.count_sampler is None or not noises:
            return partial(self._draw, noises, None, None)
        if not np.isfinite(self.variances(ones, "total")).all():
            raise ModelError(
                "The count model cannot estimate its error from so few cells, so nothing can be "
                "simulated. Give counts= a model with fewer parameters."
            )
        cohort, lag = np.nonzero(cohorts.active)
        places = self.cell[cohort, lag], np.flatnonzero(self.counts.mean)[cohort]
        cost = sparse((cohorts.each[cohort, lag], places), (len(cells), len(self.counts.mean)))
        return partial(self._draw, noises, self.count_sampler(), cost)

    def _draw(
        self,
        noises: list[tuple[IntArray, Callable[..., FloatArray]]],
        counts: Kernel | None,
        cost: Matrix,
        rng: np.random.Generator,
        shocks: list[FloatArray],
        tally: Tally,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the expected cells and their outcomes, with a column for each draw.

        ``noises`` has each origin's cells and their process noise. ``cost`` turns the cells that
        ``counts`` draws into payments. ``shocks`` holds the errors of the trend and of each form's
        means.
        """
        size, (of_trend, of_means) = len(shocks[0]), self.gradients
        error = np.outer(of_trend, shocks[0])
        for form, (own, allocated), shock in zip(
            self.cohorts.forms, of_means, shocks[1:], strict=True
        ):
            error += own @ shock.reshape(-1, size)
            error -= allocated @ (form.coefficients @ shock).reshape(-1, size)
        if counts is None:
            expected = self.mean[:, None] + error
            outcome = expected.copy()
            for cells, noise in noises:
                outcome[cells] += noise(rng, np.ones(size))
            return expected, outcome
        numbers = np.zeros((2, cost.shape[1], size))
        gather(counts.draw(rng, size, tally), *numbers)
        outcome = cost @ numbers[1]
        for cells, noise in noises:
            volume = np.maximum(
                safe_divide(outcome[cells].sum(axis=0), self.mean[cells].sum()), 0.0
            )
            outcome[cells] += error[cells] * volume + noise(rng, volume)
        return cost @ numbers[0] + error, outcome


def _process_noise(covariance: FloatArray, third: float) -> Callable[..., FloatArray]:
    """Return `_draw_noise` for one origin's cells, given the third cumulant of their total.

    The total is a shifted gamma with the model's three moments. The cells follow it by regression,
    with normal residuals, so that every covariance is the model's.
    """
    spread = np.sqrt(max(covariance.sum(), 0.0))
    slopes = safe_divide(covariance.sum(axis=1), spread)
    root = psd_root(covariance - np.outer(slopes, slopes))
    skewness = float(np.clip(safe_divide(third, spread**3), -50, 50))
    return partial(_draw_noise, slopes, root, skewness if abs(skewness) > 1e-3 else 1e-3)


def _draw_noise(
    slopes: FloatArray,
    root: FloatArray,
    skewness: float,
    rng: np.random.Generator,
    volume: FloatArray,
) -> FloatArray:
    """Draw for ``volume`` times the expected number of claims, which scales every cumulant."""
    shape = volume * (2 / skewness) ** 2
    total = (rng.standard_gamma(shape) - shape) * (skewness / 2)
    residuals = root @ rng.standard_normal((len(root), len(volume)))
    return np.outer(slopes, total) + residuals * np.sqrt(volume)


def claims_sampler(parts: tuple[ReservePart, ...], first: int = 0) -> Sampler:
    """Return a sampler of the sum of ``parts[first:]``.

    The earlier parts are drawn too, so that one seed gives parts that add up to the whole.
    """
    errors = [form.development.error for form in parts[0].cohorts.forms]
    draw = partial(_draw_parts, errors, [part.sampler for part in parts], first)
    return Sampler(draw, len(parts[0].cells) // 2)


def _draw_parts(
    errors: list[FloatArray],
    samplers: list[Callable[..., tuple[FloatArray, FloatArray]]],
    first: int,
    rng: np.random.Generator,
    size: int,
    tally: Tally,
) -> Iterator[Block]:
    # All cohorts share the errors of the estimated means and of the trend.
    of_means = [np.tensordot(x, rng.standard_normal((x.shape[2], size)), 1) for x in errors]
    shocks = [rng.standard_normal(size), *of_means]
    (expected, outcome), *others = [draw(rng, shocks, tally) for draw in samplers][first:]
    for other in others:
        expected += other[0]
        outcome += other[1]
    yield Block(0, expected, outcome)


# The one-year view


def emerging_shares(parts: tuple[ReservePart, ...], counts: Results) -> FloatArray:
    """Return the shares of the process and the estimation variance by origin and future year.

    Once ``p`` lags of a claim have passed, the error of its predicted ultimate is a constant plus
    ``u[p] . X`` (`ClaimDevelopment.ultimate_error`), so a year that takes it to ``q`` lags releases
    the variance of ``(u[q] - u[p]) . X``. The variance of the unreported claims' numbers emerges as
    in the run-off of their own model, ``counts``.

    A lag's mean rests on ``n`` claims and serves ``V`` more, with the variance ``sigma**2 V**2 / n``.
    Once ``m`` of those have passed it too, ``sigma**2 (V - m)**2 / (n + m)`` is left, as in Merz and
    Wüthrich (2008a). All estimation error is taken to emerge at that rate.
    """
    cells, basis, lags = parts[0].cells, parts[0].cohorts.severity.basis, parts[0].cohorts.lags
    years = np.arange(cells.year.max(initial=0) + 2)
    variances = np.zeros((cells.grid.shape[0], len(years) - 1))
    to_come = np.zeros((len(basis.mean), len(years), len(lags)))
    # Adding 1 gives the coefficients of the prediction itself, which lose less to rounding.
    slopes = 1 + basis.ultimate_error
    products = slopes @ basis.covariance @ slopes.transpose(0, 2, 1)
    for cohorts in (part.cohorts for part in parts):
        passed = (years * 12 // cells.grid.dev_months - cohorts.start[:, None]).clip(0, lags[-1])
        to_pass = np.abs(cohorts.number)[:, None, None] * (lags >= passed[..., None])
        np.add.at(to_come, cohorts.band, to_pass)
        band, p, q = cohorts.band[:, None], passed[:, :-1], passed[:, 1:]
        released = products[band, p, p] + products[band, q, q] - 2 * products[band, p, q]
        # What open case estimates add to the variance emerges as they are paid.
        paid = np.take_along_axis(sums_before(cohorts.share), passed, axis=1)
        each = cohorts.level[:, None] ** 2 * np.maximum(released, 0.0)
        each += cohorts.extra_variance[:, None] * np.diff(paid)
        np.add.at(variances, cohorts.origin, np.abs(cohorts.number)[:, None] * each)
    if parts[1].cohorts.active.any():
        with silenced():
            timing = counts.run_off(by="origin", earned=False).to_numpy()[:, : len(years) - 1] ** 2
        of_numbers = (
            parts[1].count_variances(parts[1].cohorts.each.sum(axis=1), "origin").sum(axis=0)
        )
        variances[:, : timing.shape[1]] += (
            timing * safe_divide(of_numbers, timing.sum(axis=1))[:, None]
        )
    variances[~variances.any(axis=1), 0] = 1.0
    process = variances / variances.sum(axis=1, keepdims=True)
    seen = basis.claims[:, None] + to_come[:, :1] - to_come
    left = np.einsum("byt,btt->y", safe_divide(to_come**2, seen), basis.covariance)
    # No origin's estimation error outlasts its process error.
    unknown = (1 - process.cumsum(axis=1)) > 1e-9
    left = np.column_stack([np.ones(len(process)), safe_divide(left[1:], left[0]) * unknown])
    return np.array([process, -np.diff(left) if basis.claims.any() else process])


def error_factors(ultimate: Uncertainty, cells: FutureCells, shares: FloatArray) -> FloatArray:
    """Return factors on the cells' errors that leave each origin these shares of its variances.

    Next year's payments ``A`` keep all theirs, so the later ones ``B`` take the ``f`` that solves
    ``Var(A + f B) = share * Var(A + B)``, or comes nearest. A row is a kind of error.
    """
    later = cells.year > 0
    first, rest, whole = (
        ultimate.scaled(1.0 * kept).variances("origin") for kept in (~later, later, later | ~later)
    )
    shared = (whole - first - rest) / 2
    root = np.sqrt(np.maximum(shared**2 + rest * (shares * whole - first), 0.0))
    return np.where(later, safe_divide(root - shared, rest).clip(0, 1)[:, cells.origin], 1.0)


# The reserves


@dataclass(eq=False)
class ClaimsUncertainty(Uncertainty):
    """The errors of the sum of some parts, which share the error of the estimated claim sizes.

    For the one-year view, ``factors`` multiply each cell's process error and its estimation error.
    """

    parts: tuple[ReservePart, ...]
    factors: FloatArray | None = None

    def variances(self, by: str) -> FloatArray:
        cells = self.parts[0].cells
        weights, (groups, count) = self.weights * np.ones(len(cells)), cells.groups(by)
        if not len(weights):
            return np.zeros((2, count))
        if self.factors is not None:
            whole = replace(self, factors=None)
            return np.array([whole.scaled(self.factors[k]).variances(by)[k] for k in (0, 1)])
        process, estimation = np.sum([part.variances(weights, by) for part in self.parts], axis=0)
        sums = sparse((weights, (groups, np.arange(len(weights)))), (count, len(weights)))
        loadings = np.sum([part.loadings(sums) for part in self.parts], axis=0)
        return np.array([process, estimation + (loadings**2).sum(axis=1)])

    def skewness(self, by: str) -> FloatArray:
        factors = np.ones(len(self.parts[0].cells)) if self.factors is None else self.factors[0]
        third = [part.third_cumulants(self.weights * factors, by) for part in self.parts]
        return safe_divide(np.sum(third, axis=0), self.variances(by).sum(axis=0) ** 1.5)


def reserve_of(
    parts: tuple[ReservePart, ...], title: str, factors: FloatArray | None = None
) -> Reserve:
    """Return the sum of some parts; ``factors`` are as in `ClaimsUncertainty`."""
    mean, errors = np.sum([part.mean for part in parts], axis=0), ClaimsUncertainty(parts, factors)
    return Reserve(parts[0].cells, mean, title=title, uncertainty=errors)


class ClaimsReserve(Reserve):
    """The reserve for reported and unreported claims, with the parts ``rbns``, ``ibnr``, ``cbni``.

    Each part follows ``inflate()`` and ``discount()``, and the first two also ``scaled()``. The parts
    share estimation error, so their variances do not add up.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.ClaimsModel(tg.Claims.example()).fit().reserve().discount(0.03)
    >>> round(reserve.rbns.total + reserve.ibnr.total) == round(reserve.total)
    True
    """

    def __init__(
        self,
        whole: Reserve,
        parts: tuple[ReservePart, ...],
        unexpired: Callable[[], ReservePart],
        tail_note: str = "",
    ) -> None:
        super().__init__(whole.future, whole.mean, title=whole.title, uncertainty=whole.uncertainty)
        self._parts, self._unexpired, self._tail_note = parts, unexpired, tail_note
        # Shared with the inflated and discounted copies, so that each part is simulated once.
        self._nominal: dict[int, Reserve] = {}

    def _nominal_part(self, index: int) -> Reserve:
        """Return RBNS, IBNR or CBNI as the model gives it. A sample's part has the sample's seed."""
        if index not in self._nominal:
            parts = self._parts[: index + 1] if index < 2 else (self._unexpired(),)
            whole, title = self.uncertainty, f"{self.title}, {_PART_NAMES[index]}"
            if isinstance(whole, Simulation):
                sampler, cells = claims_sampler(parts, len(parts) - 1), parts[-1].cells
                mean, drawn = simulate(sampler, cells, whole.count, whole.seed, whole.threads)
                self._nominal[index] = ReserveSample(cells, mean, title=title, uncertainty=drawn)
            else:
                self._nominal[index] = reserve_of(parts[-1:], title)
        return self._nominal[index]

    def _part(self, index: int) -> Reserve:
        """Return RBNS or IBNR, with each cell inflated, discounted or scaled as in the whole."""
        assert self.uncertainty is not None
        factors = np.asarray(self.uncertainty.weights)
        return self._nominal_part(index).scaled(factors).replace(basis=self.basis)

    @property
    def rbns(self) -> Reserve:
        """The future payments on reported claims."""
        return self._part(0)

    @property
    def ibnr(self) -> Reserve:
        """The cost of claims that have happened but are not yet reported. Its ``latest`` is 0."""
        return self._part(1).replace(future=replace(self.future, latest=0 * self.future.latest))

    @property
    def cbni(self) -> Reserve:
        """The cost of claims to come from the unexpired exposure. It is not part of the total."""
        part = self._nominal_part(2)
        for rates in self.basis.inflation:
            part = part.inflate(rates)
        return part if self.basis.discount is None else part.discount(self.basis.discount)

    def _notes(self) -> list[str]:
        if isinstance(self.uncertainty, Simulation):
            return super()._notes()
        split = [
            f"Of the total, {name}: {part.total:,.0f} with s.e. {part.se:,.0f}."
            for name, part in zip(_PART_NAMES, (self.rbns, self.ibnr), strict=False)
        ]
        return [*split, self._tail_note]


@ReserveSample.register
class ClaimsSample(ClaimsReserve):
    """Simulated outcomes with the same parts. The draws of ``rbns`` and ``ibnr`` add up.

    Examples
    --------
    >>> import numpy as np
    >>> import triangle_glm as tg
    >>> sample = tg.ClaimsModel(tg.Claims.example()).fit().bootstrap(1000, seed=1)
    >>> bool(np.allclose(sample.rbns.draws + sample.ibnr.draws, sample.draws))
    True
    """
