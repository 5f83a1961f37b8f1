"""Distributions of a claim's ultimate amount by band of delays, and reinsurance recoveries.

The reserve needs only the moments of `development`. The distributions here are the alternatives of
Neuhaus (2014) 5.4. Each gives

    E min(Y, limit)**k        for k = 1, 2, 3,

which is all that a table of severities or an excess of loss needs. Under a quota share that keeps
``q`` and then a retention ``M``, the insurer pays ``min(M, q Y) = q min(Y, M / q)`` (13.1 to 13.3).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, check_choice, warn
from triangle_glm.models.claims.development import (
    NOTABLE_SHARE,
    Histories,
    Severity,
    from_end,
    tabulate,
)
from triangle_glm.models.claims.projection import Cohorts
from triangle_glm.triangles.claim_records import Ledger, diagonals
from triangle_glm.triangles.grid import Grid

_ORDERS = np.arange(1, 4)[:, None]
_FEWEST_CLAIMS = 20
# The Pareto shapes that are searched. At the upper end it is as good as exponential.
_SHAPES = (0.1, 1000.0)
# Beyond this part of a band's cost on claims still open, the settled ones do not tell its mean.
_MOSTLY_SETTLED = 0.1
# Norberg's model: the nodes of its integrals, and the bound of its log parameters, with amounts in
# units of their mean.
_NODES, _LOG_BOUND = 48, 12.0
# A rank correlation of size with delay this many standard errors above zero contradicts the model.
_CONTRADICTED = 2.0


class SizeDistribution(NamedTuple):
    """A fitted distribution.

    Attributes
    ----------
    moments : callable
        From a limit to ``E min(Y, limit)**k``, with a row for k = 1, 2, 3 and a column for each band.
    params : dict
    """

    moments: Callable[[float], FloatArray]
    params: dict[str, Any]


def fit_sizes(method: str, ledger: Ledger, grid: Grid, severity: Severity) -> SizeDistribution:
    """Return the distribution that ``method`` names."""
    fits = {"pareto": _pareto, "norberg": _norberg, "settlement": _settled}
    check_choice("method", method, ("moments", *fits))
    if method == "moments":
        return SizeDistribution(partial(_lognormal_moments, severity), {})
    if ledger.grouped:
        raise DataError(f"method={method!r} needs single claims, and these records are grouped.")
    return fits[method](_Ultimates(Histories(ledger, grid), severity))


def severity_table(
    sizes: SizeDistribution, share: float, retention: float, bands: pd.Index
) -> pd.DataFrame:
    """Return the mean, standard deviation and skewness of ``min(retention, share * Y)``."""
    moments = share**_ORDERS * sizes.moments(retention / share)
    finite = np.isfinite(moments)
    one, two, three = np.where(finite, moments, 0.0)
    sd = np.sqrt(np.where(two - one**2 > 1e-12 * two, two - one**2, 0.0))
    figures = np.array([one, sd, safe_divide(three - 3 * one * two + 2 * one**3, sd**3)])
    names = np.array(["mean", "sd", "skewness"])
    if not finite.all():
        warn(
            f"The fitted tail is so heavy that the {' and '.join(names[~finite.all(axis=1)])} "
            "cannot be finite. With a retention= they are."
        )
    frame = pd.DataFrame(np.where(finite, figures, np.inf).T, index=bands, columns=names.tolist())
    frame.attrs.update(sizes.params)
    return frame


def _lognormal_moments(severity: Severity, limit: float) -> FloatArray:
    """Return the model's own moments, or under a limit those of the lognormal with the first two.

    With ``z = (log(limit) - mu) / s``, the k-th is ``E Y**k * Phi(z - k s) + limit**k * Phi(-z)``.
    """
    from scipy.special import log_ndtr

    if limit == np.inf:
        return severity.basis.moments
    mean, second, _ = severity.basis.moments
    if (mean <= 0).any():
        raise ModelError(
            f"The mean claim at delay {severity.band_index[mean <= 0][0]} is not positive, so it has "
            "no lognormal. Fit the model to claims.net(...) instead."
        )
    spread = np.sqrt(np.maximum(np.log(second / mean**2), 1e-30))
    centre = np.log(mean) - spread**2 / 2
    z, k = (np.log(limit) - centre) / spread, _ORDERS
    below = np.exp(k * centre + (k * spread) ** 2 / 2 + log_ndtr(z - k * spread))
    return np.asarray(below + np.exp(k * np.log(limit) + log_ndtr(-z)))


class _Ultimates:
    """Each claim's paid plus case estimate, at the level of the latest accident period.

    Without case estimates only the claims of ``youngest`` lags or more, by when the payment pattern
    has all but ended, count as ultimate.
    """

    def __init__(self, histories: Histories, severity: Severity) -> None:
        ledger = histories.ledger
        self.histories, self.severity = histories, severity
        self.has_case = ledger.case is not None and bool(ledger.case.any())
        levels = severity.trend.levels(histories.origin)
        self.amount = (ledger.paid_to_date + ledger.outstanding) / levels
        self.band, self.bands = severity.band(histories.delay), len(severity.paid.mean)
        left = from_end(np.abs(severity.paid.mean[self.band].sum(axis=0)))
        self.youngest = 0 if self.has_case else np.count_nonzero(left[1:] > NOTABLE_SHARE * left[0])

    def positive(self) -> tuple[BoolArray, FloatArray]:
        """Mark the ultimate amounts above zero, and return their share of each band's claims."""
        ultimate = self.histories.age >= self.youngest
        scale = np.abs(self.amount).max(initial=0.0)
        chosen = ultimate & (self.amount > 1e-12 * scale)
        if chosen.sum() < _FEWEST_CLAIMS:
            raise ModelError(
                f"Only {chosen.sum()} claim(s) have a positive amount that can be taken as ultimate, "
                f"and a distribution needs {_FEWEST_CLAIMS}. Give case estimates, or use "
                "method='moments'."
            )
        if negative := int(np.count_nonzero(ultimate & (self.amount < -1e-12 * scale))):
            warn(f"{negative:,} claim(s) with a negative total count as nil, so the mean is high.")
        above, every = (tabulate(self.band, 1.0 * x, (self.bands,)) for x in (chosen, ultimate))
        return chosen, np.where(every > 0, safe_divide(above, every), above.sum() / every.sum())


def _pareto(claims: _Ultimates) -> SizeDistribution:
    """Fit ``P(Y > y) = positive * (1 + y / scale)**-shape``: one shape, and the rest by band.

    The likelihood of the shape is maximised, with each band's scale at its best for that shape.
    """
    from scipy.optimize import brentq, minimize_scalar

    chosen, positive = claims.positive()
    amount, band = claims.amount[chosen], claims.band[chosen]
    seen = np.unique(band)
    groups = [amount[band == which] for which in seen]

    def scale_of(y: FloatArray, shape: float) -> float:
        def score(log_scale: float) -> float:
            return float((1 + shape) * np.mean(y / (y + np.exp(log_scale))) - 1)

        return float(np.exp(brentq(score, *np.log([y.min() * shape / 2, y.max() * shape * 2]))))

    def loss(log_shape: float) -> float:
        shape, total = float(np.exp(log_shape)), 0.0
        for y in groups:
            scale = scale_of(y, shape)
            total += (1 + shape) * np.log1p(y / scale).sum() - len(y) * np.log(shape / scale)
        return total

    best = minimize_scalar(loss, bounds=np.log(_SHAPES), method="bounded")
    shape = float(np.exp(best.x))
    if shape > _SHAPES[1] / 2:
        warn(
            "The claims vary no more than exponential ones, which is the lightest tail that a "
            "Pareto has, so it overstates their spread. Use another method=."
        )
    # A band with no ultimate amounts takes the scale of the nearest one that has some.
    nearest = np.abs(np.arange(claims.bands)[:, None] - seen).argmin(axis=1)
    scales = np.array([scale_of(y, shape) for y in groups])[nearest]

    def moments(limit: float) -> FloatArray:
        unit = [[_pareto_moment(shape, k, limit / scale) for scale in scales] for k in (1, 2, 3)]
        return np.where(positive > 0, unit, 0.0) * positive * scales**_ORDERS

    params = {"shape": shape, "scale": scales.tolist(), "nil": (1 - positive).tolist()}
    return SizeDistribution(moments, params)


def _pareto_moment(shape: float, k: int, limit: float) -> float:
    """Integrate ``k y**(k - 1) (1 + y)**-shape`` up to the limit."""
    from scipy.integrate import quad
    from scipy.special import beta, betainc

    if (spare := shape - k) > 0:
        return float(k * beta(k, spare) * betainc(k, spare, 1 / (1 + 1 / limit)))
    if limit == np.inf:
        return np.inf

    def on_log_scale(w: float) -> float:
        return float(k * np.expm1(w) ** (k - 1) * np.exp((1 - shape) * w))

    return float(quad(on_log_scale, 0, np.log1p(limit))[0])


def _norberg(claims: _Ultimates) -> SizeDistribution:
    """Fit Norberg's joint model of size and reporting delay, in whole periods (Neuhaus 2014, 5.4).

    A claim ``Y`` is gamma with shape ``a`` and rate ``b``, and is reported after an exponential time of
    rate ``mu * Y``, so large claims come first. If the accident is uniform within its period, the delay
    ``D`` in periods has

        P(D > d | Y) = integral of exp(-mu * Y * u) over u from d to d + 1.                    (1)

    The gamma density times ``exp(-mu * y * u)`` is ``(1 + c u)**-a`` times a gamma density of rate
    ``b (1 + c u)``, where ``c = mu / b``. So the claims with ``D > d`` are a mixture of gammas over
    ``u``, and a band of delays is the difference of two such mixtures.

    A claim is seen only if its delay is at most its origin's age, so the likelihood of each is divided
    by the probability of that. Otherwise the small claims, which are still to come, would be missed.
    """
    from scipy.optimize import minimize
    from scipy.special import exprel, gammaln
    from scipy.stats import rankdata

    chosen, positive = claims.positive()
    amount, delay = claims.amount[chosen], claims.histories.delay[chosen]
    # The greatest delay that each claim could have shown.
    longest = delay + claims.histories.age[chosen] - claims.youngest
    if not delay.any() or not longest[delay == 0].any():
        raise ModelError(
            "Norberg's model needs claims reported both in their accident period and after it. Use "
            "a finer or coarser grain, or another method=."
        )
    unit = float(amount.mean())
    y, late = amount / unit, delay > 0
    log_y, horizons = np.log(y).mean(), np.bincount(longest) / len(y)

    def loss(logs: FloatArray) -> float:
        shape, rate, reporting = np.exp(logs)
        size = shape * logs[1] - gammaln(shape) + (shape - 1) * log_y - rate
        # From (1): with r = mu * y and s = (1 - exp(-r)) / r, P(D = 0) is 1 - s, and later
        # delays have r * s**2 * exp(-r (d - 1)).
        r = reporting * y
        s = exprel(-r)
        at_once = np.log(np.where(r < 1e-8, r / 2, 1 - s))
        timing = np.where(late, np.log(r * s**2) - r * (delay - 1), at_once).mean()
        unseen = _mixture(shape, reporting / rate, np.arange(len(horizons)))[1].sum(axis=1)
        return float(horizons @ np.log(np.maximum(1 - unseen, 1e-300)) - size - timing)

    simplex = np.vstack([np.zeros(3), 0.5 * np.eye(3)])
    options = {"xatol": 1e-6, "fatol": 1e-10, "maxiter": 2000, "initial_simplex": simplex}
    best = minimize(
        loss,
        np.zeros(3),
        method="Nelder-Mead",
        bounds=[(-_LOG_BOUND, _LOG_BOUND)] * 3,
        options=options,
    )
    if not best.success or np.abs(best.x).max() > _LOG_BOUND - 1:
        raise ModelError("Norberg's model has no best fit to these claims. Use another method=.")
    correlation = np.corrcoef(rankdata(y), rankdata(delay))[0, 1] if np.ptp(y) else 0.0
    if correlation * np.sqrt(len(y)) > _CONTRADICTED:
        warn(
            f"Claims reported late are the larger ones here (rank correlation {correlation:.2f}), "
            "and Norberg's model makes them the smaller, so its late severities are too low."
        )
    shape, rate, reporting = (np.exp(best.x) / [1.0, unit, unit]).tolist()

    def moments(limit: float) -> FloatArray:
        stretch, weights = _mixture(shape, reporting / rate, claims.severity.firsts[1:] - 1)
        later = (weights * _gamma_moments(shape, rate * stretch, limit)).sum(axis=2)
        from_first = np.column_stack([_gamma_moments(shape, np.array(rate), limit), later])
        by_band = -np.diff(from_first, axis=1, append=0.0)
        return np.asarray(positive * by_band[1:] / by_band[0])

    return SizeDistribution(moments, {"shape": shape, "rate": rate, "reporting": reporting})


def _mixture(shape: float, ratio: float, delays: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return ``1 + c u`` and the weights of the gammas that make up ``D > d``; a row for each d.

    The nodes are Gauss-Legendre's in ``log(1 + c u)``, in which the weights vary slowly.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    low, high = (np.log1p(ratio * (delays[:, None] + end)) for end in (0, 1))
    logs = low + (high - low) * (nodes + 1) / 2
    return np.exp(logs), weights * (high - low) / 2 * np.exp((1 - shape) * logs) / ratio


def _gamma_moments(shape: float, rate: FloatArray, limit: float) -> FloatArray:
    """Return ``E min(Y, limit)**k`` of gammas, for k from 0 to 3 along a new first axis."""
    from scipy.special import gammainc, gammaincc, poch

    k = np.arange(4.0).reshape(4, *[1] * rate.ndim)
    below = poch(shape, k) / rate**k * gammainc(shape + k, rate * limit)
    above = limit**k * gammaincc(shape, rate * limit) if limit < np.inf else 0.0
    return np.asarray(below + above)


def _settled(claims: _Ultimates) -> SizeDistribution:
    """Weight the settled claims by the Kaplan-Meier probability of their time to settlement.

    A claim that is still open passes its weight on to those of its band that lasted longer. That
    is the average, over the settlement pattern, of the severities by time to settlement.
    """
    histories, band = claims.histories, claims.band
    if not claims.has_case:
        raise DataError(
            "method='settlement' needs case estimates, to tell settled claims from open ones. "
            "Name their column with case=."
        )
    moving = (histories.paid != 0) | (histories.incurred != 0)
    last_move = np.zeros(len(band), dtype=np.intp)
    np.maximum.at(last_move, histories.claim[moving], histories.lag[moving])
    is_open = histories.outstanding != 0
    time, shape = np.where(is_open, histories.age, last_move), (claims.bands, histories.lags)
    place = band * histories.lags + time
    at_risk = from_end(tabulate(place, None, shape))
    survival = (1 - safe_divide(tabulate(place, 1.0 * ~is_open, shape), at_risk)).cumprod(axis=1)
    each = safe_divide(np.pad(survival[:, :-1], ((0, 0), (1, 0)), constant_values=1), at_risk)
    # The longest-lasting open claims keep their weight, as no later claim can take it.
    longest = time == np.count_nonzero(at_risk, axis=1)[band] - 1
    weight = each.ravel()[place] * (~is_open | longest)
    if (empty := at_risk[:, 0] == 0).any():
        raise ModelError(
            f"No claim has the delay {claims.severity.band_index[empty][0]}. Use another method=."
        )
    cost = np.abs(weight * claims.amount)
    unsettled = safe_divide(np.bincount(band, cost * is_open), np.bincount(band, cost))
    if (mostly_open := unsettled > _MOSTLY_SETTLED).any():
        warn(
            f"At the delay(s) {', '.join(claims.severity.band_index[mostly_open])}, up to "
            f"{unsettled.max():.0%} of the mean rests on the case estimates of the oldest open "
            "claims, since none has been seen to settle later."
        )
    pattern = tabulate(place, weight * ~is_open, shape)
    means = safe_divide(tabulate(place, weight * ~is_open * claims.amount, shape), pattern)

    def moments(limit: float) -> FloatArray:
        powers = weight * np.minimum(claims.amount, limit) ** _ORDERS
        return np.array([np.bincount(band, values) for values in powers])

    params = {"settled_by_lag": pattern.tolist(), "mean_by_lag": means.tolist()}
    return SizeDistribution(moments, params)


# Reinsurance recoveries: the rules of chapter 13, with 13.2 as an option in place of the third


def reported_excess(
    ledger: Ledger, grid: Grid, estimates: FloatArray | None, share: float, retention: float
) -> FloatArray:
    """Return by origin the excess of paid plus outstanding over the retention, less that of paid."""
    if ledger.grouped or (ledger.case is None and estimates is None):
        raise DataError(
            "Recoveries over a retention need each claim's own estimate: single claims with case=, "
            "or estimates=. With payments alone, fit claims.ceded(...)."
        )
    paid, unpaid = ledger.paid_to_date, ledger.outstanding if estimates is None else estimates
    before, after = np.maximum(share * np.array([paid, paid + unpaid]) - retention, 0.0)
    return tabulate(diagonals(grid, ledger.accident), after - before, grid.shape[:1])


def unreported_excess(sizes: SizeDistribution, cohorts: Cohorts, limit: float) -> FloatArray:
    """Return each cohort's expected cost above a limit on each claim."""
    whole, part = sizes.moments(np.inf)[0], np.zeros(len(cohorts.origin))
    if not np.isfinite(whole).all():
        raise ModelError("The fitted distribution has no mean to share. Choose another method=.")
    # The sizes are at the latest origin's level, so a fixed limit is higher for an earlier one.
    for level in np.unique(cohorts.level):
        own = cohorts.level == level
        part[own] = safe_divide(whole - sizes.moments(limit / level)[0], whole)[cohorts.band[own]]
    return part * cohorts.mean.sum(axis=1)
