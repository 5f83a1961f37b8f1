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
which is the estimation error. Unreported claims have no past lags, and a random number (see `parts`).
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
from triangle_glm.models.claims.sums import Sensitivity, Weighting


class ErrorForm(NamedTuple):
    """One error of the form (1).

    Attributes
    ----------
    development : Development
        The moments of ``X``.
    has_payments : bool
        Whether the term ``w . X`` is present.
    allocation : ndarray
        ``a``, by cohort and lag.
    coefficients : ndarray
        ``c``, by band, number of lags passed, and lag.
    """

    development: Development
    has_payments: bool
    allocation: FloatArray
    coefficients: FloatArray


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
    extra_variance : ndarray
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
    extra_variance: FloatArray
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
            "extra_variance": self.extra_variance,
        }
        cohorts |= {"revised": factors * revised, "case": factors * self.case}
        return replace(self, **{name: values[kept] for name, values in cohorts.items()})

    def at_least(self, variances: FloatArray) -> Projection:
        """Raise each origin's process variance to its sum of these, given by origin and delay."""
        least = variances[self.origin, self.delay]
        whole = Weighting(1.0 * self.future, self.origin[:, None], len(variances), by_lag=False)
        own = whole.total(self.number[:, None] * self.variance(whole))
        short = np.maximum(1 - divide(own, whole.total(least)), 0.0)
        return replace(self, extra_variance=short[self.origin] * least / self.number)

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

    @property
    def credibility(self) -> FloatArray:
        """The credibility coefficients by band, number of lags passed, and lag."""
        basis = self.severity.basis
        gain = np.pad(basis.gain[:, :-1], ((0, 0), (1, 0)))[:, :, None]
        return np.asarray(gain * basis.loading[:, None, :] * (self.lags < self.lags[:, None]))

    @cached_property
    def forms(self) -> list[ErrorForm]:
        severity, basis = self.severity, self.severity.basis
        future, credibility = self.lags >= self.lags[:, None], self.credibility
        if severity.incurred is None:
            return [ErrorForm(basis, True, basis.mean[self.band], credibility)]
        ahead = (basis.mean[:, None, :] * future).sum(axis=2, keepdims=True)
        return [
            ErrorForm(basis, False, self.share, ahead * credibility - future),
            ErrorForm(
                severity.paid, True, self.share, np.broadcast_to(future * 1.0, credibility.shape)
            ),
        ]

    def variance(self, weighting: Weighting) -> FloatArray:
        """Return the variance that one claim of each cohort adds to its sums."""
        variance, place = np.zeros(weighting.group.shape), (self.band, self.passed)
        for development, has_payments, allocation, coefficients in self.forms:
            moved = coefficients @ development.covariance
            size = weighting.dot(allocation)
            variance += size**2 * (moved * coefficients).sum(axis=2)[place][:, None]
            if has_payments:
                variance += weighting.quadratic(development.covariance, self.band)
                variance -= 2 * size * weighting.dot(moved[place])
        variance = np.maximum(variance, 0.0) * self.level[:, None] ** 2
        if self.extra_variance.any():
            variance += self.extra_variance[:, None] * weighting.dot(self.share) ** 2
        return variance

    def third_cumulant(self, weighting: Weighting) -> FloatArray:
        """Return the same for the third cumulant, with shares that are Dirichlet."""
        severity, paid = self.severity, self.severity.paid
        shares = divide(np.abs(paid.mean), np.abs(paid.mean).sum(axis=1, keepdims=True))[self.band]
        _, _, allocation, coefficients = self.forms[-1]
        coefficients, size = coefficients[self.band, self.passed], -weighting.dot(allocation)
        if self.counts is not None:
            coefficients, shares = 0 * coefficients, self.share
        powers = [
            size**k * (shares * coefficients**k).sum(axis=1, keepdims=True)
            + sum(
                comb(k, i) * size ** (k - i) * weighting.dot(shares * coefficients ** (k - i), i)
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
        if self.extra_variance.any():
            # It is that of a gamma whose mean is the case estimates.
            gamma = divide(2 * self.number * self.extra_variance**2, self.case)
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
            for development, has_payments, allocation, coefficients in self.forms:
                size, moved = (
                    allocation[cohort, lags],
                    development.covariance[band] @ coefficients[band, passed],
                )
                block += np.outer(size, size * (moved @ coefficients[band, passed]))
                if has_payments:
                    cross = np.outer(size, moved[lags])
                    block += development.covariance[band][np.ix_(lags, lags)] - cross - cross.T
            share = self.share[cohort, lags]
            block = self.level[cohort] ** 2 * block + self.extra_variance[cohort] * np.outer(
                share, share
            )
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
        for development, has_payments, allocation, coefficients in self.forms:
            own = sparse.csr_array((volume * has_payments, (rows, band * width + lag)), shape=shape)
            columns = band * width + self.passed[cohort]
            allocated = sparse.csr_array(
                (volume * allocation[cohort, lag], (rows, columns)), shape=shape
            )
            parts.append((development, own, allocated, coefficients))
            slope = development.drift[self.band]
            slope += (self.origin - self.latest)[:, None] * development.mean[self.band]
            offset = (coefficients[self.band, self.passed] * slope).sum(axis=1, keepdims=True)
            change = has_payments * slope - allocation * offset
            trend += np.bincount(rows, volume * change[cohort, lag], cells)
        return Sensitivity(parts, self.severity.trend.se * trend)
