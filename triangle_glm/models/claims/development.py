"""The development of one claim, and its estimation (Neuhaus 2014, 3.3, 5.4, 6.2 and 6.3).

There are three time axes: the accident period ``j``, the reporting *delay* ``d``, and the *lag* ``t``
since the report. A *cohort* is the claims of one accident period and one delay, and its *age* is the
number of periods from its report to the valuation. Delays are joined into *bands*.

*The model.* Claims are independent. The increments ``X[t]`` of one, which are payments or changes in
its incurred amount, have the mean ``g[j] * m[band, t]``, where ``g`` is an exponential trend. In both
the Dirichlet model of payments (6.8) and the compound Poisson model of incurred amounts (6.3.2),

    Cov(X) = diag(a) + c * m m'.

So the best linear predictor of a later increment, given the lags up to ``age``, is

    m[t] * (1 + gain[age] * sum(loading[s] * (X[s] - m[s]) for s <= age))

with ``loading = m / a`` and ``gain = c / (1 + c * cumsum(m**2 / a))`` (6.9 to 6.14, 6.42 to 6.46). It
is linear in the claims, so a cohort needs only its sums.

*Estimation* is by moments. Each lag is averaged over all the claims that have been through it,
settled or not and zero or not. A sum over lags is therefore free of the bias of settled or immature
claims (5.4). Lags that a band has not reached are completed from the other bands (`BandedSample`),
and those that no claim has reached are a tail.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import psd_root, safe_divide, sparse
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.patterns.pattern import in_periods
from triangle_glm.patterns.tails import Tail
from triangle_glm.timeline.interpolation import SLOWEST_DECAY, USUAL_DECAY
from triangle_glm.triangles.claim_records import Ledger, diagonals, opens_run, run_totals
from triangle_glm.triangles.grid import Grid

# A pattern with this share in its last period has not visibly ended.
NOTABLE_SHARE = 0.01
# Beyond this Dirichlet concentration the shares are as good as fixed.
_MAX_CONCENTRATION = 1e6
# Fewer claims raise a warning. With 150 lognormal ones, 90% intervals held 77% of simulated outcomes.
_ENOUGH_UNITS = 200
# A band of delays needs this many claims, each counted by the share of it that has developed.
_BAND_CLAIMS = 10
# The model's own covariance counts as this many claims beside the sample's.
_PRIOR_CLAIMS = 10
# With fewer claims at a lag, a band borrows its growth there.
_OWN_CLAIMS = 4
# The standard deviation of a year's step in a band's pace.
_ANNUAL_STEP = 0.5
# The greatest pace. It is as far above 1 as 0 is below, so that noise in the pace adds no bias.
_FASTEST = 2.0
# Two patterns are alike if moving this share of one would give the other.
_ALIKE = 0.15
# The trend as an annual rate on the log scale: its prior standard deviation, and its bound.
_TREND_PRIOR, _TREND_BOUND = 0.1, 0.7
# With fewer claims the trend is not estimated.
_TREND_UNITS = 10
# What is left of a tail after this many years is paid then.
_TAIL_YEARS = 10
# A decay that is estimated runs until this share is left, which is paid with its last period.
_TAIL_REMAINDER = 0.01
# The relative error of a fitted tail. It is an extrapolation, which the data cannot test.
_TAIL_CV = 0.5
# Old case estimates look stale above this share of the payments and this multiple of the last ones.
_STALE_SHARE, _STALE_RATIO = 0.05, 30
# The oldest claims are the fewest whole ages that hold this many.
_OLDEST_CLAIMS = 30


# Claims in discrete time


def tabulate(places: IntArray, values: FloatArray | None, shape: tuple[int, ...]) -> FloatArray:
    """Add up values, or count them if None, by their places in a flattened array."""
    return np.bincount(places, values, prod(shape)).reshape(shape).astype(float, copy=False)


def from_end(values: FloatArray, axis: int = -1) -> FloatArray:
    """Return the sums from each position to the end."""
    return np.flip(np.flip(values, axis).cumsum(axis), axis)


class Histories:
    """The records, added up by claim and lag on a grid of whole periods.

    Attributes
    ----------
    origin, delay, age, size, outstanding : ndarray
        One value for each claim, or group of ``size`` claims.
    claim, lag, paid, incurred : ndarray
        One *entry* for each claim and lag with a record, in that order. The amounts are increments.
        Without case estimates, ``incurred`` is ``paid``.
    lags : int
        The number of lags that the oldest claim has been through.
    counts : ndarray
        The number of claims by accident period and delay.
    exposed : ndarray
        The number of claims that have been through each lag.
    """

    def __init__(self, ledger: Ledger, grid: Grid) -> None:
        self.ledger, self.grid = ledger, grid
        self.size, self.outstanding = ledger.size, ledger.outstanding
        self.origin, report = diagonals(grid, ledger.accident), diagonals(grid, ledger.report)
        self.delay, self.age = report - self.origin, grid.valuation - report
        period = diagonals(grid, ledger.day)
        first = ledger.first | opens_run(period)
        starts, entry = np.flatnonzero(first), np.cumsum(first) - 1
        self.claim = ledger.claim[starts]
        self.lag = period[starts] - report[self.claim]
        self.paid = self.incurred = tabulate(entry, ledger.paid, starts.shape)
        if ledger.case is not None:
            self.incurred = tabulate(entry, ledger.incurred, starts.shape)
            # A payment that uses up its case estimate leaves rounding, which is no revision.
            self.incurred[np.abs(self.incurred) < 1e-11 * np.abs(self.paid)] = 0.0
        self.lags = int(self.age.max()) + 1
        self.counts = self.by_cohort(self.size)
        self.exposed = from_end(tabulate(self.age, self.size, (self.lags,)))

    def by_cohort(self, values: FloatArray) -> FloatArray:
        """Add up a value of each claim by accident period and delay."""
        return tabulate(self.origin * self.grid.shape[1] + self.delay, values, self.grid.shape)

    def by_claim(self, values: FloatArray) -> FloatArray:
        """Add up a value of each entry by claim."""
        return tabulate(self.claim, values, self.size.shape)

    def pooled_means(self, amounts: FloatArray) -> FloatArray:
        """Return the mean amount of a claim at each lag, whatever its delay."""
        return np.bincount(self.lag, amounts, self.lags) / self.exposed


def _delay_bands(histories: Histories, pattern: FloatArray) -> IntArray:
    """Return the band of each delay. Neighbours are joined only as far as the data are thin.

    From the eighth period on a band also spans a quarter of its first delay, which bounds their
    number. Delays longer than any seen belong to the last band.
    """
    grid = histories.grid
    developed = np.abs(pattern).cumsum()
    developed = developed / developed[-1] if developed[-1] else np.ones(1)
    ages = np.clip(grid.valuation - grid.calendar, 0, len(developed) - 1)
    weight = (histories.counts * developed[ages]).sum(axis=0)
    later = from_end(weight)
    bands, first = np.zeros(len(weight), dtype=np.intp), 0
    for delay in range(1, len(weight)):
        full = min(later[first] - later[delay], later[delay]) >= _BAND_CLAIMS
        if full and delay - first >= first // 4:
            bands[delay:], first = bands[delay] + 1, delay
    return bands


# The trend in claim sizes


class SizeTrend(NamedTuple):
    """The logarithm of the growth of claim sizes from one accident period to the next.

    Attributes
    ----------
    latest : int
        The origin to whose level all severities refer.
    """

    latest: int
    slope: float = 0.0
    se: float = 0.0

    def levels(self, origins: IntArray) -> FloatArray:
        """Return ``g``, the size of these origins' claims relative to those of the latest."""
        return np.exp(self.slope * (origins - self.latest))


def _estimate_trend(histories: Histories, bands: IntArray) -> SizeTrend:
    """Compare accident periods at the same band of delays and the same lag.

    This is the Poisson score equation for a slope beside a free level for each band and lag, with
    bands weighted to count alike for each claim. Its variance is the sandwich estimate over claims.
    A normal prior around zero shrinks the estimate where there are few claims.
    """
    grid, amounts, band = histories.grid, histories.incurred, bands[histories.delay]
    years = grid.origin_months / 12
    shape = (int(bands[-1]) + 1, grid.shape[0], histories.lags)
    if grid.shape[0] < 2 or len(band) < _TREND_UNITS:
        return SizeTrend(grid.valuation, 0.0, _TREND_PRIOR * years)
    row = (band * shape[1] + histories.origin) * shape[2]
    cell = row[histories.claim] + histories.lag
    claims = from_end(tabulate(row + histories.age, histories.size, shape))
    sums = tabulate(cell, amounts, shape)
    totals = sums.sum(axis=1, keepdims=True)
    scale = np.abs(safe_divide(totals, claims.sum(axis=1, keepdims=True))).sum(
        axis=2, keepdims=True
    )
    weight, time = safe_divide(1.0, scale), np.arange(1.0 - shape[1], 1)[:, None]
    slope = 0.0
    for _ in range(50):
        level = np.exp(slope * time)
        mix = safe_divide(claims * level, (claims * level).sum(axis=1, keepdims=True))
        centred = time - (mix * time).sum(axis=1, keepdims=True)
        information = (weight * totals * mix * centred**2).sum()
        if not information > 1e-9:
            return SizeTrend(grid.valuation, 0.0, _TREND_PRIOR * years)
        step = np.clip((weight * centred * sums).sum() / information, -0.2 * years, 0.2 * years)
        before, slope = (
            slope,
            float(np.clip(slope + step, -_TREND_BOUND * years, _TREND_BOUND * years)),
        )
        if abs(slope - before) < 1e-10:
            break
    scores = weight * centred
    expected = (
        (scores * safe_divide(totals * mix, claims)).cumsum(axis=2).ravel()[row + histories.age]
    )
    residuals = histories.by_claim(scores.ravel()[cell] * amounts) - histories.size * expected
    # The last term is the variance if claims differ by 1%: a perfect fit proves little.
    variance = float(residuals @ residuals / information**2 + 1e-4 / information)
    credibility = (_TREND_PRIOR * years) ** 2 / ((_TREND_PRIOR * years) ** 2 + variance)
    return SizeTrend(grid.valuation, credibility * slope, float(np.sqrt(credibility * variance)))


# The moments of one claim


class ClaimDevelopment:
    """The payments, or changes in the incurred amount, of a claim of the latest accident period.

    Arrays have a row for each band of delays and a column for each lag. This class takes the
    parameters as known; `EstimatedDevelopment` estimates them.

    Parameters
    ----------
    mean, own, shared : ndarray
        ``m``, ``a`` and ``c``. ``own`` is the variance that an increment has by itself, and
        ``shared``, by band, the relative variance of the claim's size, which moves them all.
    concentration : float
        Of the Dirichlet distribution of the shares.
    third : ndarray or float
        The third moment about zero of the ultimate amount, by band; NaN for the lognormal's.

    Attributes
    ----------
    covariance : ndarray
        By band, lag and lag.
    credibility : ndarray
        ``gain * loading`` by band, number of lags passed, and lag; zero on the future lags.
    error : ndarray
        The error of ``mean``, as loadings on independent standard variables along a last axis.
    drift : ndarray
        The derivative of ``mean`` with respect to the trend.
    claims : ndarray
        The number of claims from which each mean is estimated; zero if it is given.
    unscaled : ndarray
        Where ``mean`` is borrowed, the average of the claims from which it is; elsewhere NaN.
    """

    def __init__(
        self,
        mean: FloatArray,
        own: FloatArray,
        shared: FloatArray,
        concentration: float,
        third: FloatArray | float = np.nan,
    ) -> None:
        self.mean, self.concentration, self._third = mean, concentration, third
        shared, lags = shared[:, None], mean.shape[1]
        self.loading = safe_divide(mean, own)
        precision = 1 + shared * (self.loading * mean).cumsum(axis=1)
        self.gain = safe_divide(shared, np.where(precision > 1e-9, precision, 0.0))
        gain_so_far = np.pad(self.gain[:, :-1], ((0, 0), (1, 0)))
        self.credibility = gain_so_far[:, :, None] * self.loading[:, None, :] * np.tri(lags, k=-1)
        outer = mean[:, :, None] * mean[:, None, :]
        self.covariance = shared[:, :, None] * outer + own[:, :, None] * np.eye(lags)
        self.error: FloatArray = np.zeros((*mean.shape, 0))
        self.drift = self.claims = np.zeros_like(mean)
        self.unscaled = np.full_like(mean, np.nan)

    @cached_property
    def moments(self) -> FloatArray:
        """The first three moments about zero of a claim's ultimate amount, by band."""
        mean = self.mean.sum(axis=1)
        second = mean**2 + np.maximum(self.covariance.sum(axis=(1, 2)), 0.0)
        third, lognormal = self._third_moment(mean, second), safe_divide(second, mean) ** 3
        return np.array([mean, second, np.where(np.isnan(third), lognormal, third)])

    def _third_moment(self, mean: FloatArray, second: FloatArray) -> FloatArray | float:
        return self._third

    @cached_property
    def third_cumulants(self) -> FloatArray:
        """The third cumulant of each increment; zero where it is not known."""
        return np.zeros_like(self.mean)

    @property
    def ultimate_error(self) -> FloatArray:
        """The coefficients on ``X`` of the predicted ultimate less the true one.

        They are by band, number of lags passed, and lag: the mean still to come times the
        credibility coefficients on the past lags, and -1 on the future ones.
        """
        return from_end(self.mean)[:, :, None] * self.credibility - np.tri(self.mean.shape[1]).T


def _dirichlet(
    mean: FloatArray, cv2: FloatArray | float, concentration: float
) -> tuple[FloatArray, FloatArray]:
    """Return ``a`` and ``c`` for a claim that is paid in Dirichlet shares (Neuhaus 2014, 6.8).

    ``cv2`` is the squared coefficient of variation of its size.
    """
    scatter, sizes = np.full(len(mean), (1 + cv2) / (1 + concentration)), np.abs(mean)
    return (scatter * sizes.sum(axis=1))[:, None] * sizes, cv2 - scatter


class BandedSample:
    """The amounts of the entries by band and lag, at the level of the latest accident period.

    Late reports are young, so their later lags must be borrowed from earlier reports. The chain
    ladder would give every band the same growth, and so restart payments on a band that has finished.
    Here a band takes that growth times its *pace*: how fast it has lately grown, relative to the
    others. With ``G[t]`` the growth at lag ``t`` for a unit of pace, a band of ``n`` claims and pace
    ``p`` shows

        own growth = p * G[t] + noise of variance v[t] / n,

    where ``v[t]`` is the variance of one claim's growth. The pace starts at 1 and takes a random step
    at each lag, and a Kalman filter follows it. Where a band's claims are few or its payments lumpy,
    it stays near 1, which is the chain ladder. Where they are many, the latest lags decide.

    Attributes
    ----------
    values : ndarray
        Each entry's amount, without the trend.
    claims, averages, pace : ndarray
        By band and lag: the claims that have been through it, their mean amount, and the pace.
    products, df : ndarray
        By band, lag and lag: centred sums of products, and their degrees of freedom.
    """

    def __init__(
        self,
        histories: Histories,
        amounts: FloatArray,
        bands: IntArray,
        trend: SizeTrend,
        lags: int,
    ) -> None:
        self.histories, self.shape = histories, (int(bands[-1]) + 1, lags)
        self.values = amounts / trend.levels(histories.origin)[histories.claim]
        start = bands[histories.delay] * lags
        # Places in the flattened bands by lags: each claim's last, and each entry's own. Entries
        # beyond the last lag have no amount.
        last = start + np.minimum(histories.age, lags - 1)
        self._cell = start[histories.claim] + np.minimum(histories.lag, lags - 1)
        self.claims = from_end(tabulate(last, histories.size, self.shape))
        self.averages = self.average(self.values)
        self.products = self._products(last)
        # A group of claims is one observation.
        units, lag = from_end(tabulate(last, None, self.shape)), np.arange(lags)
        self.df = np.maximum(units[:, np.maximum.outer(lag, lag)] - 1, 0.0)
        self.pace = self._pace()

    def average(self, values: FloatArray) -> FloatArray:
        """Return the average for a claim of a value of each entry, by band and lag."""
        return safe_divide(tabulate(self._cell, values, self.shape), self.claims)

    def _products(self, last: IntArray) -> FloatArray:
        """Return centred sums of products between lags.

        A pair of lags uses the claims that have been through both. A group of n claims has n times
        the covariance of one.
        """
        histories, (bands, lags) = self.histories, self.shape
        moving = np.flatnonzero(self.values)
        claim, cell, values = histories.claim[moving], self._cell[moving], self.values[moving]
        ends = np.append(0, np.bincount(claim, minlength=len(last)).cumsum())
        scaled = values / np.sqrt(histories.size)[claim]
        matrix = sparse((scaled, cell, ends), shape=(len(last), bands * lags))
        gram = (matrix.T @ matrix).tocoo()
        raw = tabulate(gram.row * lags + gram.col % lags, gram.data, (bands, lags, lags))
        # sums[b, t, s] is the total at lag s of the claims that have been through lag t.
        sums = from_end(tabulate(last[claim] * lags + cell % lags, values, raw.shape), axis=1)
        lower = np.tril(sums * self.averages[:, :, None])
        centred = raw - lower - np.tril(lower, -1).transpose(0, 2, 1)
        return np.where(np.abs(centred) < 1e-10 * np.abs(raw), 0.0, centred)

    def _pace(self) -> FloatArray:
        """Return the multiple of all the claims' growth that each band takes at each lag."""
        totals, relative = self.averages.cumsum(axis=1), np.ones(self.shape)
        pace, variance = np.ones(len(totals)), np.zeros(len(totals))
        updated = np.zeros(len(totals), dtype=bool)
        for lag in range(1, self.shape[1]):
            seen = (self.claims[:, lag] >= _OWN_CLAIMS) & (totals[:, lag - 1] > 0)
            number, base = self.claims[seen, lag], totals[seen, lag - 1]
            added = self.averages[seen, lag]
            growth = float(safe_divide(number @ added, number @ (pace[seen] * base)))
            variance[seen] += _ANNUAL_STEP**2 * self.histories.grid.dev_months / 12
            if growth and (df := self.df[seen, lag, lag] @ pace[seen]):
                noise = (self.products[seen, lag, lag] / base**2).sum() / df / (number * growth**2)
                gain = variance[seen] / (variance[seen] + noise)
                innovation = added / base / growth - pace[seen]
                pace[seen] = np.clip(pace[seen] + gain * innovation, 0.0, _FASTEST)
                variance[seen] *= 1 - gain
                updated |= seen
            average = float(safe_divide(number @ (pace[seen] * base), number @ base))
            most = _FASTEST if average else 1.0
            relative[updated, lag] = np.minimum(pace[updated] / (average or 1.0), most)
        return relative

    def complete(
        self, averages: FloatArray, changes: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mean increments of every band and lag, and their first-order changes.

        Where a band is thin or unseen it takes ``pace`` times the chain-ladder growth of all the
        claims at that lag, or times their plain average if they have nothing to grow from.
        ``changes`` holds changes to the averages along a last axis; the pace is held fixed under them.
        """
        mean = averages.copy()
        mean_change = np.zeros((*mean.shape, 0)) if changes is None else changes.copy()
        total, total_change = np.zeros(len(mean)), np.zeros_like(mean_change[:, 0])
        for lag, weight in enumerate(self.claims.T):
            if (thin := weight < _OWN_CLAIMS).any():
                added, base = weight @ mean[:, lag], weight @ total
                added_change = weight @ mean_change[:, lag]
                if base > 1e-9 * abs(added):
                    growth = added / base
                    growth_change = (added_change - growth * (weight @ total_change)) / base
                    mean[thin, lag] = growth * total[thin]
                    mean_change[thin, lag] = growth * total_change[thin] + np.outer(
                        total[thin], growth_change
                    )
                else:
                    mean[thin, lag], mean_change[thin, lag] = (
                        added / weight.sum(),
                        added_change / weight.sum(),
                    )
                mean[thin, lag] *= self.pace[thin, lag]
                mean_change[thin, lag] *= self.pace[thin, lag, None]
            total += mean[:, lag]
            total_change += mean_change[:, lag]
        return mean, mean_change

    def unscaled_averages(self) -> FloatArray:
        """Return the average of all claims at each lag where a band borrows, and NaN elsewhere.

        A band that has developed like the first, over two lags or more, is taken not to borrow.
        """
        own, averages = self.claims >= _OWN_CLAIMS, self.averages
        pattern, first = (
            safe_divide(x, np.abs(x).sum(1, keepdims=True))
            for x in (averages * own, averages[0] * own)
        )
        alike = (own.sum(axis=1) > 1) & (np.abs(pattern - first).sum(axis=1) / 2 < _ALIKE)
        pooled = safe_divide((averages * self.claims).sum(axis=0), self.claims.sum(axis=0))
        return np.where(own | alike[:, None], np.nan, pooled)


def _fit_dirichlet(shares: FloatArray, relative: FloatArray, df: FloatArray) -> tuple[float, float]:
    """Return a claim's squared coefficient of variation and the concentration of its shares.

    The sums of products on and off the diagonal are matched to Neuhaus (2014) 6.8. Unlike the
    likelihood of 6.2.5 this takes no logarithms, so zero payments are data like any other.
    ``shares`` and ``relative`` are the means and the products, in units of each band's mean claim.
    """
    outer = df * shares[:, :, None] * shares[:, None, :]
    squares, on = np.einsum("btt->", outer), np.einsum("btt->", relative)
    exposed = (np.einsum("btt->bt", df) * np.abs(shares)).sum()
    if not exposed:
        return 1.0, 0.0
    pairs = outer.sum() - squares
    shared = max((relative.sum() - on) / pairs, -1.0) if pairs > 1e-9 * squares else 0.0
    scatter = max((on - shared * squares) / exposed, -shared, 1 / _MAX_CONCENTRATION)
    return scatter + shared, min((1 + shared) / scatter, _MAX_CONCENTRATION)


def _fit_revisions(
    shares: FloatArray, relative: FloatArray, df: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return ``a`` and ``c`` of the compound Poisson model of incurred amounts (Neuhaus 2014, 6.3.2).

    The variance of the severity comes from the products between lags, by least squares, and each
    lag's own variance is the rest. That needs no positive pattern, unlike 6.51 to 6.58. The arguments,
    and ``a``, are in the units of `_fit_dirichlet`.
    """
    between = shares[:, :, None] * shares[:, None, :] * (1 - np.eye(shares.shape[1]))
    counts, squares = np.einsum("btt->bt", df), np.einsum("btt->t", relative)
    sizes, explained = (counts * np.abs(shares)).sum(axis=0), (counts * shares**2).sum(axis=0)
    if not sizes.any():
        return _dirichlet(shares, 1.0, 1.0)
    shared = float(safe_divide((relative * between).sum(), (df * between**2).sum()))
    main = explained.argmax()
    shared = float(np.clip(shared, 0.0, 0.99 * squares[main] / explained[main]))
    rest = np.maximum(squares - shared * explained, 0.01 * squares)
    # Where a lag has few claims its variance is shrunk to 6.51, in proportion to the pattern.
    rate = rest.sum() / sizes.sum()
    own = (rest + _PRIOR_CLAIMS * rate * np.abs(shares)) / (counts.sum(axis=0) + _PRIOR_CLAIMS)
    return own * (shares != 0), np.full(len(shares), shared)


class EstimatedDevelopment(ClaimDevelopment):
    """A development whose predictor is the model's and whose errors are the sample's.

    The covariance between lags is taken from the claims themselves, so the errors stay right where
    the model's form is not, for example if large claims settle late.

    Parameters
    ----------
    sample : BandedSample
    tail : ndarray
        The increments after the sample's lags, as shares of the total up to then.
    tail_cv : float
        Their relative error.
    incurred : bool
        Whether the model is the compound Poisson, and not the Dirichlet.
    """

    def __init__(
        self, sample: BandedSample, tail: FloatArray, tail_cv: float, *, incurred: bool
    ) -> None:
        self._sample, self._tail = sample, tail
        beyond = (0, len(tail))
        mean = self._with_tail(sample.complete(sample.averages)[0])
        products, df = (np.pad(x, ((0, 0), beyond, beyond)) for x in (sample.products, sample.df))
        # In units of its own mean claim, each band can be pooled with the others.
        self._unit = unit = np.abs(mean).sum(axis=1, keepdims=True)
        pooled = safe_divide(mean, unit), safe_divide(products, unit[:, :, None] ** 2), df
        if incurred:
            own, shared = _fit_revisions(*pooled)
            super().__init__(mean, own * unit**2, shared, _MAX_CONCENTRATION)
        else:
            cv2, concentration = _fit_dirichlet(*pooled)
            super().__init__(mean, *_dirichlet(mean, cv2, concentration), concentration)

        # Products over different claims need not make a valid covariance. Its negative eigenvalues
        # are dropped, and the variances are then restored.
        blend = (products + _PRIOR_CLAIMS * self.covariance) / (df + _PRIOR_CLAIMS)
        roots, spread = psd_root(blend), np.sqrt(np.maximum(np.einsum("btt->bt", blend), 0.0))
        roots *= safe_divide(spread, np.linalg.norm(roots, axis=2))[:, :, None]
        self.covariance = roots @ roots.transpose(0, 2, 1)

        histories = sample.histories
        back = (histories.grid.valuation - histories.origin)[histories.claim]
        slopes = sample.average(back * sample.values)[:, :, None]
        self.drift = self._with_tail(sample.complete(sample.averages, slopes)[1])[:, :, 0]
        self.error = self._error(tail_cv)
        used = np.where(sample.claims < _OWN_CLAIMS, sample.claims.sum(axis=0), sample.claims)
        self.claims = np.pad(used, ((0, 0), beyond), mode="edge")
        self.unscaled[:, : sample.shape[1]] = sample.unscaled_averages()

    def _with_tail(self, observed: FloatArray) -> FloatArray:
        """Append the tail along the second axis."""
        later = np.einsum("b...,t->bt...", observed.sum(axis=1), self._tail)
        return np.concatenate([observed, later], axis=1)

    def _error(self, tail_cv: float) -> FloatArray:
        """Return the loadings of the means on each band's sampling errors, and on the tail's."""
        from scipy.linalg import block_diag

        sample, (bands, lags) = self._sample, self._sample.shape
        # Two averages share the claims of the later lag, so their covariance is over the larger number.
        claims = sample.claims[:, :, None], sample.claims[:, None, :]
        covariance = safe_divide(self.covariance[:, :lags, :lags], np.maximum(*claims))
        roots = psd_root(covariance * (np.minimum(*claims) > 0))
        columns = [root[:, root.any(axis=1)] for root in roots]
        changes = block_diag(*columns, np.zeros((0, 1))).reshape(bands, lags, -1)
        error = self._with_tail(sample.complete(sample.averages, changes)[1])
        error[:, lags:, -1] = tail_cv * self.mean[:, lags:]
        return error

    def _third_moment(self, mean: FloatArray, second: FloatArray) -> FloatArray | float:
        """Return the mean cube of the ultimate, as the sum over lags of the mean rise in the cube."""
        sample = self._sample
        if sample.histories.ledger.grouped:
            return np.nan
        after = run_totals(sample.values, opens_run(sample.histories.claim))
        rises = sample.average(after**3 - (after - sample.values) ** 3)
        cubed = sample.complete(rises)[0].sum(axis=1) * (1 + self._tail.sum()) ** 3
        # No positive amount has a smaller third moment.
        return np.maximum(cubed, safe_divide(second**2, mean))

    @cached_property
    def third_cumulants(self) -> FloatArray:
        sample = self._sample
        if sample.histories.ledger.grouped:
            return np.zeros_like(self.mean)
        one, two, three = (sample.average(sample.values**k) for k in (1, 2, 3))
        relative = safe_divide(three - 3 * one * two + 2 * one**3, self._unit**3)
        pooled = np.average(relative, axis=0, weights=sample.claims)
        return np.pad(pooled, (0, len(self._tail))) * self._unit**3


# Development after the longest lag that any claim has been through. The tails are those of
# `patterns.tails`, on lags in place of ages. Each is returned as shares of the total up to that lag.


def late_share(increments: FloatArray) -> float:
    """Return the share of a pattern that falls in its last period, or last eighth if longer."""
    late = abs(increments[-max(1, len(increments) // 8) :].sum())
    return float(late / np.abs(increments).sum()) if late else 0.0


def _decay(increments: FloatArray) -> tuple[float, float] | None:
    """Return the ratio between periods over the last half of a pattern, and its last amount.

    A claim's pattern is too noisy for the last step alone to show the decay, so the last two quarters
    of it are compared. None means that it does not fall.
    """
    span = max(1, len(increments) // 4)
    early, late = increments[-2 * span : -span].sum(), increments[-span:].sum()
    if not abs(late) < abs(early) or late * early < 0:
        return None
    ratio = float(late / early) ** (1 / span)
    return ratio, float(late * ratio ** (span - 1) / (ratio ** np.arange(span)).sum())


def _fitted_tail(tail: Tail, increments: FloatArray, grid: Grid) -> FloatArray:
    """Return the tail that follows a pattern by lag, in at most ten years."""
    lags = grid.replace(ages=tuple(range(len(increments))), first_age=grid.dev_months)
    tail = replace(tail, attach=len(increments) - 1)
    parts = tail.fit_shares(increments, lags, decay_shares=True).parts
    return in_periods(parts, min(len(parts), _TAIL_YEARS * 12 // grid.dev_months))


def _run_off(size: float, increments: FloatArray, grid: Grid) -> FloatArray:
    """Spread a share of the total at the rate at which the pattern has been falling."""
    if not size:
        return np.zeros(0)
    decay, years = _decay(increments), grid.dev_months / 12
    ratio = min(decay[0] if decay and decay[0] else USUAL_DECAY**years, SLOWEST_DECAY**years)
    timing = _fitted_tail(Tail(0, given=2.0, decay=ratio), np.ones(1), grid)
    periods = int(np.ceil(np.log(_TAIL_REMAINDER) / np.log(ratio)))
    return size * in_periods(timing, min(periods, len(timing)))


def _chosen_tail(tail: Tail, increments: FloatArray, grid: Grid) -> FloatArray:
    """Return the user's tail on a pattern by lag.

    A claim's pattern is too noisy for a line through its logarithms, so ``"exponential"`` continues
    the decay of the shares, as in Neuhaus (2014) 4.82.
    """
    if tail.given is not None and tail.decay is None:
        return _run_off(tail.given - 1, increments, grid)
    if tail.given is not None:
        return _fitted_tail(tail, np.ones(1), grid)
    if not late_share(increments):
        return np.zeros(0)
    if increments.sum() <= 0:
        raise ModelError("The claims add up to no positive amount, so no tail can continue them.")
    if tail.curve != "exponential":
        return _fitted_tail(tail, increments, grid)
    decay = _decay(increments)
    if decay is None or decay[0] > SLOWEST_DECAY ** (grid.dev_months / 12):
        raise ModelError(
            "The last periods of the development do not fall fast enough for an exponential tail. "
            "Give a factor instead, such as tail=1.05."
        )
    ratio, last = decay
    return _run_off(last * ratio / (1 - ratio) / increments.sum(), increments, grid)


def _payment_tail(histories: Histories, incurred_tail: FloatArray) -> FloatArray:
    """Return the later payments that the oldest claims' case estimates and the incurred tail imply.

    On the incurred basis they only time the reserve.
    """
    oldest = histories.age >= np.count_nonzero(histories.exposed[1:] >= _OLDEST_CLAIMS)
    paid, case = histories.ledger.paid_to_date[oldest].sum(), histories.outstanding[oldest].sum()
    pattern, unpaid = histories.pooled_means(histories.paid), case / paid if paid > 0 else 0.0
    if unpaid > _STALE_SHARE and unpaid > _STALE_RATIO * late_share(pattern):
        warn(
            f"The oldest claims have case estimates of {unpaid:.0%} of their payments, though little "
            "is being paid on them. These are all in the reserve. If they are stale, set them to 0 "
            "or use basis='paid'.",
            stake=case,
        )
    unpaid = max(unpaid, 0.0)
    runs = _run_off(unpaid, pattern, histories.grid), (1 + unpaid) * np.maximum(incurred_tail, 0.0)
    width = max(map(len, runs))
    return np.sum([_padded(run, width) for run in runs], axis=0)


def _padded(values: FloatArray, length: int) -> FloatArray:
    """Append zeros up to a length."""
    return np.pad(values, (0, length - len(values)))


# Everything that is assumed of claim sizes


@dataclass(frozen=True, eq=False)
class Severity:
    """The size of a claim by delay, by accident period and by lag.

    Attributes
    ----------
    bands : ndarray
        The band of each delay; longer delays share the last one's.
    paid, basis : ClaimDevelopment
        That of the payments, and that which sets the amounts. On the paid basis they are one.
    lags : int
        Those observed or given, after which comes the tail.
    """

    bands: IntArray
    trend: SizeTrend
    paid: ClaimDevelopment
    basis: ClaimDevelopment
    lags: int

    @property
    def incurred(self) -> bool:
        """Whether the basis is incurred amounts."""
        return self.basis is not self.paid

    def band(self, delays: IntArray) -> IntArray:
        """Return the band of each of these delays."""
        return self.bands[np.minimum(delays, len(self.bands) - 1)]

    def mean_size(self, delays: IntArray) -> FloatArray:
        """Return the mean ultimate cost of a claim with each delay, at the latest origin's level."""
        return self.basis.mean.sum(axis=1)[self.band(delays)]

    @property
    def firsts(self) -> IntArray:
        """The first delay of each band."""
        return np.flatnonzero(np.diff(self.bands, prepend=-1))

    @property
    def band_index(self) -> pd.Index:
        """The bands' names, such as ``3``, ``8-9`` and ``10+``."""
        names = [
            f"{first}" if after == first + 1 else f"{first}-{after - 1}"
            for first, after in pairwise(self.firsts)
        ]
        return pd.Index([*names, f"{self.firsts[-1]}+"], name="delay")


def estimate_severity(
    histories: Histories, trend: SizeTrend | None, tail: Tail | None, reach: int
) -> Severity:
    """Estimate claim sizes, with room for ``reach`` lags at least.

    The basis is incurred if the histories have case estimates.
    """
    incurred, amounts = histories.ledger.case is not None, histories.incurred
    pooled = histories.pooled_means(amounts)
    bands = _delay_bands(histories, pooled)
    _warn_of_weak_data(histories, pooled, tail, "incurred" if incurred else "paid")
    trend = trend or _estimate_trend(histories, bands)
    # By the number of lags. The tail and the development usually ask for the same one.
    sample_of = cache(partial(BandedSample, histories, amounts, bands, trend))
    later: FloatArray = np.zeros(0)
    if tail is not None and tail.given != 1:
        # Late lags are seen only for short delays, whose claims may be smaller. So the tail follows
        # the total of all the claims, as if each had been through every lag.
        whole = sample_of(histories.lags)
        pooled = whole.claims[:, 0] @ whole.complete(whole.averages)[0]
        later = _chosen_tail(tail, pooled, histories.grid)
    later_paid = _payment_tail(histories, later) if incurred else later
    moving = (histories.paid != 0) | (amounts != 0)
    lags = histories.lags if len(later_paid) else int(histories.lag[moving].max(initial=0)) + 1
    # One more lag lets what is outstanding at the end of the pattern be paid.
    beyond = max(len(later_paid) + 1, reach - lags)
    tail_cv = _TAIL_CV if tail is not None and tail.estimated else 0.0
    sample = sample_of(lags)
    basis = paid = EstimatedDevelopment(sample, _padded(later, beyond), tail_cv, incurred=incurred)
    if incurred:
        sample = BandedSample(histories, histories.paid, bands, trend, lags)
        paid = EstimatedDevelopment(sample, _padded(later_paid, beyond), 0.0, incurred=False)
    return Severity(bands, trend, paid, basis, lags)


def _warn_of_weak_data(histories: Histories, pooled: FloatArray, tail: object, basis: str) -> None:
    """Warn of claims that cost nothing, of too few claims, and of a pattern that has not ended."""
    if not pooled.any():
        warn(f"Nothing has been {basis} on any claim, so the model expects claims to cost nothing.")
    elif len(histories.size) < _ENOUGH_UNITS:
        warn(
            f"The spread of claim sizes rests on {len(histories.size)} claim(s) or group(s), so "
            "the errors are rough, and too low if the sizes are skewed. Use parameters= if you "
            "know them."
        )
    if tail is None and (share := late_share(pooled)) > NOTABLE_SHARE:
        warn(
            f"The {basis} amounts still move {histories.lags - 1} period(s) after the report, the "
            f"longest seen: the end of the pattern holds {share:.1%} of it. Later development is "
            "not in the reserve. Add it with tail='exponential' or a factor, or give tail=1."
        )


def given_severity(parameters: Mapping[str, FloatArray], trend: SizeTrend, reach: int) -> Severity:
    """Build Neuhaus's models from the checked ``parameters=``, with room for ``reach`` lags."""
    by_lag = [
        parameters[k] for k in ("pattern", "revisions", "revision_variance") if k in parameters
    ]
    lags = max(map(len, by_lag))
    by_delay = [parameters.get(k, np.full(1, np.nan)) for k in ("mean", "sd", "skewness")]
    bands = np.arange(max(map(len, by_delay)))
    mean, sd, skewness = (values.take(bands, mode="clip") for values in by_delay)
    payments, *revisions = (np.outer(mean, _padded(x, max(lags + 1, reach))) for x in by_lag)
    concentration = min(float(parameters["concentration"][0]), _MAX_CONCENTRATION)
    cv2, third = (sd / mean) ** 2, skewness * sd**3 + 3 * mean * sd**2 + mean**3
    own, shared = _dirichlet(payments, cv2, concentration)
    basis = paid = ClaimDevelopment(payments, own, shared, concentration, third)
    if revisions:
        # A lag with no variance shows the severity exactly; a tiny one has the same effect.
        own = np.maximum(revisions[1], 1e-9 * revisions[0] ** 2)
        basis = ClaimDevelopment(revisions[0], own, cv2, _MAX_CONCENTRATION, third)
    return Severity(bands, trend, paid, basis, lags)
