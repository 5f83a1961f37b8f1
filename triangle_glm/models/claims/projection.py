"""Future payments of cohorts of claims, and the errors of their weighted sums.

The prediction error of a claim, in a sum with weights ``w``, is a linear form in its increments:

    w . X - (w . spread) * (key . X)

On the paid basis ``spread`` is the mean and ``key`` the credibility weights on the past. On the
incurred basis there are two such forms, taken as independent: the error of the amount outstanding,
and that of the shares in which it is paid. The variance of a form is process error, and its value
at the error of the estimated means is estimation error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.claims.counts import Counts
from triangle_glm.models.claims.development import Development, dirichlet_moments, divide
from triangle_glm.models.claims.histories import Histories
from triangle_glm.models.claims.severity import Severity


class Form(NamedTuple):
    """One source of error. ``key`` is by band, age + 1 and lag; ``spread`` by cohort and lag."""

    development: Development
    direct: bool
    spread: FloatArray
    key: FloatArray


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights by cohort and lag, with the group of the sum in which each counts.

    A cohort lies either in one group, or with each lag in a different one. Results have a row for
    each cohort and accordingly one column, or one for each lag.
    """

    weights: FloatArray
    group: IntArray
    count: int
    apart: bool

    def dot(self, values: FloatArray, power: int = 1) -> FloatArray:
        terms = values * (self.weights if power == 1 else self.weights**power)
        return terms if self.apart else terms.sum(axis=1, keepdims=True)

    def quadratic(self, covariance: FloatArray, band: IntArray) -> FloatArray:
        if self.apart:
            return self.dot(np.einsum("btt->bt", covariance)[band], 2)
        moved = np.empty_like(self.weights)
        for which, matrix in enumerate(covariance):
            moved[band == which] = self.weights[band == which] @ matrix
        return self.dot(moved)

    def total(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.group.ravel(), values.ravel(), self.count).astype(float)


@dataclass(frozen=True, eq=False)
class Projection:
    """Cohorts with something left to pay. Vectors have an entry for each.

    Attributes
    ----------
    number : ndarray
        The claims reported, or expected from ``counts``, of which they are the cells ``chosen``.
    revised : ndarray
        The number plus the credibility adjustment for the development so far.
    case : ndarray
        The case estimates, which are the whole prediction if ``face_value``.
    doubt : ndarray
        What one claim's outstanding amount has in variance beyond the model's; see `at_least`.
    """

    severity: Severity
    latest: int
    valuation: int
    origin: IntArray
    delay: IntArray
    number: FloatArray
    revised: FloatArray
    case: FloatArray
    doubt: FloatArray
    face_value: bool = False
    counts: Counts | None = None
    chosen: IntArray | None = None

    @classmethod
    def reported(
        cls, severity: Severity, histories: Histories, latest: int, estimates: FloatArray | None
    ) -> Projection:
        """Return the reported claims; ``latest`` is the origin to which severities refer."""
        grid, width = histories.grid, severity.basis.mean.shape[1]
        ages = grid.valuation - grid.calendar
        place = origin, delay = np.nonzero((histories.counts > 0) & (ages < width - 1))
        number, gain = (
            histories.counts[place],
            severity.basis.gain[severity.band(delay), ages[place]],
        )
        revised = number + gain * severity.surprises(histories, latest)[place]
        case = histories.by_cohort(histories.outstanding if estimates is None else estimates)[place]
        given = estimates is not None
        cohorts = (origin, delay, number, revised, case, 0 * number)
        linear = cls(severity, latest, grid.valuation, *cohorts, face_value=given)
        return linear if given else linear._repaired()

    def _repaired(self) -> Projection:
        """Return the cohorts that can still cost something, with no origin below zero.

        A linear predictor can expect closed claims to be revised downward. Such an origin keeps its
        case estimates instead, or on the paid basis its prior mean, unless recoveries are expected.
        The other origins give up the difference, so that the total stays unbiased.
        """
        incurred, amount = self.severity.incurred is not None, self.mean.sum(axis=1)
        prior = self.number * (self.severity.paid.mean[self.band] * self.future).sum(axis=1)
        own, usual, unclosed = (
            np.bincount(self.origin, values)[self.origin]
            for values in (amount, prior, self.case != 0)
        )
        repaired = (own < 0) & (usual >= 0)
        revised = np.where(repaired, 0.0 if incurred else self.number, self.revised)
        added = (revised - self.revised) @ self.each.sum(axis=1)
        factor = np.clip(1 - divide(added, amount[own > 0].sum()), 0.5, 1.0)
        factors = np.where(own > 0, factor, 1.0)
        kept = self.each.any(axis=1) | (self.case != 0)
        if incurred:
            kept &= ~repaired | (unclosed > 0)
        cohorts: dict[str, Any] = {
            "origin": self.origin,
            "delay": self.delay,
            "number": self.number,
            "doubt": self.doubt,
        }
        cohorts |= {"revised": factors * revised, "case": factors * self.case}
        return replace(self, **{name: values[kept] for name, values in cohorts.items()})

    def at_least(self, variances: FloatArray) -> Projection:
        """Raise each origin's process variance to its sum of these, given by origin and delay."""
        least = variances[self.origin, self.delay]
        whole = Weighting(1.0 * self.future, self.origin[:, None], len(variances), apart=False)
        own = whole.total(self.number[:, None] * self.variance(whole))
        short = np.maximum(1 - divide(own, whole.total(least)), 0.0)
        return replace(self, doubt=short[self.origin] * least / self.number)

    @classmethod
    def unreported(cls, severity: Severity, counts: Counts, valuation: int) -> Projection:
        chosen = np.flatnonzero(counts.mean)
        origin, delay, number = counts.origin[chosen], counts.delay[chosen], counts.mean[chosen]
        cohorts = (origin, delay, number, number, 0 * number, 0 * number)
        return cls(severity, valuation, valuation, *cohorts, counts=counts, chosen=chosen)

    @cached_property
    def band(self) -> IntArray:
        return self.severity.band(self.delay)

    @cached_property
    def level(self) -> FloatArray:
        return self.severity.trend.levels(self.origin, self.latest)

    @cached_property
    def passed(self) -> IntArray:
        """The number of lags that lie in the past."""
        return np.maximum(self.valuation + 1 - self.origin - self.delay, 0)

    @property
    def lags(self) -> IntArray:
        return np.arange(self.severity.paid.mean.shape[1])

    @cached_property
    def future(self) -> BoolArray:
        return self.lags >= self.passed[:, None]

    @cached_property
    def share(self) -> FloatArray:
        """How the outstanding is paid (12.2): in the next period, if the pattern has ended."""
        rest = np.maximum(self.severity.paid.mean, 0.0)[self.band] * self.future
        ended = np.flatnonzero(~rest.any(axis=1))
        rest[ended, self.passed[ended]] = 1.0
        return rest / rest.sum(axis=1, keepdims=True)

    @cached_property
    def each(self) -> FloatArray:
        """The future payments expected of a claim before its own history is known."""
        ahead = self.severity.basis.mean[self.band] * self.future * self.level[:, None]
        if self.severity.incurred is None:
            return ahead
        return ahead.sum(axis=1, keepdims=True) * self.share

    @cached_property
    def mean(self) -> FloatArray:
        """The expected payments by cohort and lag."""
        if self.face_value:
            return self.case[:, None] * self.share
        if self.severity.incurred is None:
            return self.revised[:, None] * self.each
        return self.revised[:, None] * self.each + self.case[:, None] * self.share

    @cached_property
    def active(self) -> BoolArray:
        """Where a payment is expected or may happen."""
        paying = (self.severity.paid.mean != 0)[self.band] & self.future
        return paying | (self.mean != 0) | (self.each != 0)

    @property
    def width(self) -> int:
        """The number of development periods, counted from the accident, that hold the payments."""
        return int(((self.delay[:, None] + self.lags + 1) * self.active).max(initial=0))

    @cached_property
    def forms(self) -> list[Form]:
        severity, basis = self.severity, self.severity.basis
        future = self.lags >= self.lags[:, None]
        gain = np.pad(basis.gain[:, :-1], ((0, 0), (1, 0)))[:, :, None]
        credibility = gain * basis.loading[:, None, :] * ~future
        if severity.incurred is None:
            return [Form(basis, True, basis.mean[self.band], credibility)]
        ahead = (basis.mean[:, None, :] * future).sum(axis=2, keepdims=True)
        return [
            Form(basis, False, self.share, ahead * credibility - future),
            Form(severity.paid, True, self.share, np.broadcast_to(future * 1.0, credibility.shape)),
        ]

    def variance(self, weighting: Weighting) -> FloatArray:
        """Return the variance that one claim of each cohort adds to its sums."""
        variance, place = np.zeros(weighting.group.shape), (self.band, self.passed)
        for development, direct, spread, key in self.forms:
            moved = key @ development.covariance
            size = weighting.dot(spread)
            variance += size**2 * (moved * key).sum(axis=2)[place][:, None]
            if direct:
                variance += weighting.quadratic(development.covariance, self.band)
                variance -= 2 * size * weighting.dot(moved[place])
        variance = np.maximum(variance, 0.0) * self.level[:, None] ** 2
        if self.doubt.any():
            variance += self.doubt[:, None] * weighting.dot(self.share) ** 2
        return variance

    def third_cumulant(self, weighting: Weighting) -> FloatArray:
        """Return the same for the third cumulant, with shares that are Dirichlet."""
        severity, paid = self.severity, self.severity.paid
        shares = divide(np.abs(paid.mean), np.abs(paid.mean).sum(axis=1, keepdims=True))[self.band]
        _, _, spread, key = self.forms[-1]
        key, size = key[self.band, self.passed], -weighting.dot(spread)
        if self.counts is not None:
            key, shares = 0 * key, self.share
        powers = [
            size**k * (shares * key**k).sum(axis=1, keepdims=True)
            + sum(
                comb(k, i) * size ** (k - i) * weighting.dot(shares * key ** (k - i), i)
                for i in range(1, k + 1)
            )
            for k in (1, 2, 3)
        ]
        moments = (paid if self.counts is None else severity.basis).moments
        one, two, three = (
            moment[self.band, None] * of_shares
            for moment, of_shares in zip(
                moments, dirichlet_moments(powers, paid.concentration), strict=True
            )
        )
        third = three - 3 * one * two + 2 * one**3
        if self.counts is None and severity.incurred is not None:
            revisions = (severity.incurred.cubes[self.band] * self.future).sum(
                axis=1, keepdims=True
            )
            third -= size**3 * revisions
        third = third * self.level[:, None] ** 3
        if self.doubt.any():
            # It is that of a gamma whose mean is the case estimates.
            gamma = divide(2 * self.number * self.doubt**2, self.case)
            third += gamma[:, None] * weighting.dot(self.share) ** 3
        return np.asarray(third)

    def covariance(self, origin: int, periods: int) -> FloatArray:
        """Return the covariance of an origin's payments by future period, given its claim numbers."""
        total = np.zeros((periods, periods))
        for cohort in np.flatnonzero(self.origin == origin):
            band, passed = self.band[cohort], self.passed[cohort]
            lags = np.flatnonzero(self.active[cohort])
            ahead = lags + origin + self.delay[cohort] - self.valuation - 1
            block = np.zeros((len(lags), len(lags)))
            for development, direct, spread, key in self.forms:
                size, moved = spread[cohort, lags], development.covariance[band] @ key[band, passed]
                block += np.outer(size, size * (moved @ key[band, passed]))
                if direct:
                    cross = np.outer(size, moved[lags])
                    block += development.covariance[band][np.ix_(lags, lags)] - cross - cross.T
            share = self.share[cohort, lags]
            block = self.level[cohort] ** 2 * block + self.doubt[cohort] * np.outer(share, share)
            total[np.ix_(ahead, ahead)] += self.number[cohort] * block
        return total

    def sensitivity(self, cell: IntArray, cells: int) -> Sensitivity:
        """Return how the cells move with the estimates; ``cell`` is by cohort and lag."""
        from scipy import sparse

        cohort, lag = np.nonzero(self.active)
        rows, width = cell[cohort, lag], len(self.lags)
        volume, band = (self.number * self.level)[cohort], self.band[cohort]
        shape = (cells, self.severity.paid.mean.size)
        parts, trend = [], np.zeros(cells)
        for development, direct, spread, key in self.forms:
            own = sparse.csr_array((volume * direct, (rows, band * width + lag)), shape=shape)
            columns = band * width + self.passed[cohort]
            keyed = sparse.csr_array((volume * spread[cohort, lag], (rows, columns)), shape=shape)
            parts.append((development, own, keyed, key))
            slope = development.drift[self.band]
            slope += (self.origin - self.latest)[:, None] * development.mean[self.band]
            offset = (key[self.band, self.passed] * slope).sum(axis=1, keepdims=True)
            change = direct * slope - spread * offset
            trend += np.bincount(rows, volume * change[cohort, lag], cells)
        return Sensitivity(parts, self.severity.trend.se * trend)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The estimation error of future cells, linear in independent standard variables."""

    parts: list[tuple[Development, Any, Any, FloatArray]]
    trend: FloatArray

    def loadings(self, sums: Any) -> FloatArray:
        """Return the loadings of the sums that the rows of a sparse matrix make of the cells."""
        columns = [(sums @ self.trend)[:, None]]
        for development, own, keyed, key in self.parts:
            (bands, lags), error = development.mean.shape, development.error
            by_age = (sums @ keyed).toarray().reshape(-1, bands, lags).transpose(1, 0, 2)
            through = (by_age @ key).transpose(1, 0, 2).reshape(-1, bands * lags)
            gradient = (sums @ own).toarray() - through
            columns.append(gradient @ error.reshape(bands * lags, error.shape[2]))
        return np.hstack(columns)

    def shocks(self, rng: np.random.Generator, size: int) -> list[FloatArray]:
        """Draw errors of the trend and of each development's means, to be shared by all cohorts."""
        errors = (development.error for development, *_ in self.parts)
        moves = [np.tensordot(e, rng.standard_normal((e.shape[2], size)), 1) for e in errors]
        return [rng.standard_normal(size), *moves]

    def response(self, shocks: list[FloatArray]) -> FloatArray:
        """Return the change of each cell in each draw."""
        change, size = np.outer(self.trend, shocks[0]), len(shocks[0])
        for (_, own, keyed, key), move in zip(self.parts, shocks[1:], strict=True):
            change += own @ move.reshape(-1, size) - keyed @ (key @ move).reshape(-1, size)
        return change
