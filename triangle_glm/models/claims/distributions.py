"""Distributions of a claim's ultimate amount, by band of delays (Neuhaus 2014, 5.4).

Each gives the first three moments about zero of ``min(Y, limit)``, which is all that a table of
severities or an excess of loss needs (13.2 and 13.3).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, check_choice, warn
from triangle_glm.models.claims import norberg
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.histories import Histories, from_end, tabulate
from triangle_glm.models.claims.setup import Setup
from triangle_glm.models.claims.severity import NOTABLE_SHARE, Severity

_ORDERS = np.arange(1, 4)[:, None]
_FEWEST_CLAIMS = 20
# The Pareto shapes that are searched. At the upper end it is as good as exponential.
_SHAPES = (0.1, 1000.0)
# Beyond this part of a band's cost on claims still open, the settled ones do not tell its mean.
_MOSTLY_SETTLED = 0.1


class Sizes(Protocol):
    """A fitted distribution."""

    @property
    def params(self) -> dict[str, Any]: ...

    def moments(self, limit: float) -> FloatArray:
        """Return ``E min(Y, limit)**k``, with a row for k = 1, 2, 3 and a column for each band."""


def fitted(method: str, setup: Setup, severity: Severity) -> Sizes:
    """Return the distribution that ``method`` names."""
    fits: dict[str, Callable[[_Amounts], Sizes]] = {
        "pareto": Pareto.fit,
        "norberg": _fit_norberg,
        "settlement": Settled.fit,
    }
    check_choice("method", method, ("moments", *fits))
    if method == "moments":
        return Lognormal(np.array(severity.basis.moments), severity.band_index)
    if setup.ledger.grouped:
        raise DataError(f"method={method!r} needs single claims, and these records are grouped.")
    return fits[method](_Amounts.of(setup, severity))


def table(sizes: Sizes, share: float, retention: float, bands: pd.Index) -> pd.DataFrame:
    """Return the mean, standard deviation and skewness of ``min(retention, share * Y)``."""
    moments = share**_ORDERS * sizes.moments(retention / share)
    finite = np.isfinite(moments)
    one, two, three = np.where(finite, moments, 0.0)
    sd = np.sqrt(np.where(two - one**2 > 1e-12 * two, two - one**2, 0.0))
    figures = np.array([one, sd, divide(three - 3 * one * two + 2 * one**3, sd**3)])
    names = np.array(["mean", "sd", "skewness"])
    if not finite.all():
        warn(
            f"The fitted tail is so heavy that the {' and '.join(names[~finite.all(axis=1)])} "
            "cannot be finite. With a retention= they are."
        )
    frame = pd.DataFrame(np.where(finite, figures, np.inf).T, index=bands, columns=names.tolist())
    frame.attrs.update(sizes.params)
    return frame


class _Amounts(NamedTuple):
    """Each claim's paid plus case estimate, at the level of the latest accident period.

    Without case estimates only the claims of ``youngest`` lags or more, by when the payment pattern
    has all but ended, count as ultimate.
    """

    histories: Histories
    severity: Severity
    amount: FloatArray
    band: IntArray
    youngest: int
    has_case: bool

    @classmethod
    def of(cls, setup: Setup, severity: Severity) -> _Amounts:
        ledger, grid = setup.ledger, setup.grid
        has_case = ledger.case is not None and bool(ledger.case.any())
        histories = Histories.of(ledger, grid, incurred=has_case)
        amount = histories.by_claim(histories.paid) + histories.outstanding
        amount = amount / severity.trend.levels(histories.origin, grid.valuation)
        band = severity.band(histories.delay)
        left = from_end(np.abs(severity.paid.mean[band].sum(axis=0)))
        youngest = 0 if has_case else int(np.count_nonzero(left[1:] > NOTABLE_SHARE * left[0]))
        return cls(histories, severity, amount, band, youngest, has_case)

    @property
    def bands(self) -> int:
        return len(self.severity.paid.mean)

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
        return chosen, np.where(every > 0, divide(above, every), above.sum() / every.sum())


@dataclass(frozen=True, eq=False)
class Lognormal:
    """The model's own moments, and under a limit the lognormal with the first two of them.

    With ``z = (log(limit) - mu) / s``, the k-th is ``E Y**k * Phi(z - k s) + limit**k * Phi(-z)``.
    """

    gross: FloatArray
    bands: pd.Index
    params: dict[str, Any] = field(default_factory=dict)

    def moments(self, limit: float) -> FloatArray:
        from scipy.special import log_ndtr

        if limit == np.inf:
            return self.gross
        mean, second, _ = self.gross
        if (mean <= 0).any():
            raise ModelError(
                f"The mean claim at delay {self.bands[mean <= 0][0]} is not positive, so it has no "
                "lognormal. Fit the model to claims.net(...) instead."
            )
        spread = np.sqrt(np.maximum(np.log(second / mean**2), 1e-30))
        centre = np.log(mean) - spread**2 / 2
        z, k = (np.log(limit) - centre) / spread, _ORDERS
        below = np.exp(k * centre + (k * spread) ** 2 / 2 + log_ndtr(z - k * spread))
        return np.asarray(below + np.exp(k * np.log(limit) + log_ndtr(-z)))


@dataclass(frozen=True, eq=False)
class Pareto:
    """``P(Y > y) = positive * (1 + y / scale)**-shape``: one shape, and the rest by band."""

    shape: float
    scale: FloatArray
    positive: FloatArray

    @classmethod
    def fit(cls, claims: _Amounts) -> Pareto:
        """Maximise the likelihood of the shape, with each band's scale at its best for that shape."""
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
        return cls(shape, np.array([scale_of(y, shape) for y in groups])[nearest], positive)

    @property
    def params(self) -> dict[str, Any]:
        return {
            "shape": self.shape,
            "scale": self.scale.tolist(),
            "nil": (1 - self.positive).tolist(),
        }

    def moments(self, limit: float) -> FloatArray:
        unit = [[self._of_unit_scale(k, limit / scale) for scale in self.scale] for k in (1, 2, 3)]
        return np.where(self.positive > 0, unit, 0.0) * self.positive * self.scale**_ORDERS

    def _of_unit_scale(self, k: int, limit: float) -> float:
        """Integrate ``k y**(k - 1) (1 + y)**-shape`` up to the limit."""
        from scipy.integrate import quad
        from scipy.special import beta, betainc

        if (spare := self.shape - k) > 0:
            return float(k * beta(k, spare) * betainc(k, spare, 1 / (1 + 1 / limit)))
        if limit == np.inf:
            return np.inf

        def on_log_scale(w: float) -> float:
            return float(k * np.expm1(w) ** (k - 1) * np.exp((1 - self.shape) * w))

        return float(quad(on_log_scale, 0, np.log1p(limit))[0])


def _fit_norberg(claims: _Amounts) -> norberg.Norberg:
    chosen, positive = claims.positive()
    delay = claims.histories.delay[chosen]
    longest = delay + claims.histories.age[chosen] - claims.youngest
    return norberg.fit(claims.amount[chosen], delay, longest, claims.severity.firsts, positive)


@dataclass(frozen=True, eq=False)
class Settled:
    """The settled claims, each weighted by the Kaplan-Meier probability of its time to settlement.

    A claim that is still open passes its weight on to those of its band that lasted longer. That
    is the average, over the settlement pattern, of the severities by time to settlement.
    """

    amount: FloatArray
    band: IntArray
    weight: FloatArray
    params: dict[str, Any]

    @classmethod
    def fit(cls, claims: _Amounts) -> Settled:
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
        staying = (1 - divide(tabulate(place, 1.0 * ~is_open, shape), at_risk)).cumprod(axis=1)
        each = divide(np.pad(staying[:, :-1], ((0, 0), (1, 0)), constant_values=1), at_risk)
        # Open claims that none has outlasted have nobody to pass their weight to.
        longest = time == np.count_nonzero(at_risk, axis=1)[band] - 1
        weight = each.ravel()[place] * (~is_open | longest)
        if (empty := at_risk[:, 0] == 0).any():
            raise ModelError(
                f"No claim has the delay {claims.severity.band_index[empty][0]}. Use another method=."
            )
        cost = np.abs(weight * claims.amount)
        unsettled = divide(*(tabulate(band, x, shape[:1]) for x in (cost * is_open, cost)))
        if (doubtful := unsettled > _MOSTLY_SETTLED).any():
            warn(
                f"At the delay(s) {', '.join(claims.severity.band_index[doubtful])}, up to "
                f"{unsettled.max():.0%} of the mean rests on the case estimates of the oldest open "
                "claims, since none has been seen to settle later."
            )
        pattern = tabulate(place, weight * ~is_open, shape)
        means = divide(tabulate(place, weight * ~is_open * claims.amount, shape), pattern)
        params = {"settled_by_lag": pattern.tolist(), "mean_by_lag": means.tolist()}
        return cls(claims.amount, band, weight, params)

    def moments(self, limit: float) -> FloatArray:
        powers = self.weight * np.minimum(self.amount, limit) ** _ORDERS
        return np.array([np.bincount(self.band, values) for values in powers])
