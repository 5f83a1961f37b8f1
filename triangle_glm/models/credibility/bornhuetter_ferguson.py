"""Bornhuetter-Ferguson and its relatives, whose credibility factors need no variances.

A future cell of origin ``i`` and age ``j`` is expected to be (Neuhaus 2014, 4.3)::

    exposure[i] * share[j] * level[i]

The shares are the development pattern. With ``developed[i]`` the sum of the shares to date,
``weight[i]`` that times the exposure, and ``claims[i]`` the amount to date, the level is::

    level[i] = prior[i] + z[i] * (claims[i] / weight[i] - prior[i])

=====================  ===========================================  ==============================
Method                 Credibility ``z``                            Prior, unless it is given
=====================  ===========================================  ==============================
Bornhuetter-Ferguson   0                                            the sum over the ages of claims
Benktander (7.7)       ``1 - (1 - developed) ** (iterations - 1)``  over exposure (4.7)
Cape Cod               0                                            ``sum(claims) / sum(weight)``
=====================  ===========================================  ==============================

Cape Cod's sums may be trended to each origin, and may give less weight to distant ones. With the plain
additive pattern the two priors are the same.

Rate changes and a level of claims multiply the exposure, so every level is at the latest origin's
rates and costs. Where origins are pooled, as in Cape Cod or in a prior from a fit's ultimates, the
ratio is that of claims at the latest costs to premium at the latest rates (Friedland 2010, chapter 10).

The errors are those of these weights under the Bühlmann-Straub model (7.10), which `errors` works out
for any weights. So `CredibilityModel`, which sets the order of estimation, serves the whole family: the
other models only change its assumptions and its rule of credibility.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._linalg import safe_divide
from triangle_glm._options import checked_number, number, option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, format_amount, listing, silenced, warn
from triangle_glm.models.adjustments import CLAIM_LEVEL_OPTION, on_level, relative_index
from triangle_glm.models.base import Model
from triangle_glm.models.credibility.errors import Assumptions, CredibilitySolution
from triangle_glm.models.credibility.estimation import (
    FOR_FACTORS,
    Experience,
    SharesByAge,
    Volumes,
    between_variance,
    dispersion_factor,
    row_variance,
)
from triangle_glm.models.credibility.results import CredibilityResults, price_index
from triangle_glm.models.results import BASES, Results
from triangle_glm.models.weights import add_exposure, check_exposure
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.tails import FLOOR_OPTION
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import ByOrigin, Grid, Labels, as_list, per_origin_or_cell
from triangle_glm.triangles.triangle import altered, on_grid

# A prior this many times the experience, or this small a part of it, suggests the wrong units.
_FAR_OFF = 10
# A prior that is this large, and this many times claims that look like a loss ratio, is in per cent.
_LEAST_PER_CENT, _PER_CENT_OFF = 3, 20


@with_options
class CredibilityModel(Model[CredibilityResults]):
    """A blend of each origin's experience with a prior level."""

    _name: ClassVar[str]
    _results: ClassVar[type[CredibilityResults]] = CredibilityResults
    _variance_names: ClassVar[tuple[str, ...]] = ("row", "observation")
    # Whether the credibility factors follow a fixed rule; whether the cells are Poisson counts; and
    # whether the errors are those of a gamma posterior.
    _fixed_weights, _counts, _gamma = True, False, False
    # Annual growth by calendar period, up to the latest diagonal and after it; and by origin.
    _calendar_trend, _origin_trend = (0.0, 0.0), 0.0

    triangle: Triangle
    pattern: str | Pattern | Results | ArrayLike | None = option(
        None,
        kind="pattern",
        label="Pattern",
        doc="""Each age's share of the ultimate: ``"chain_ladder"``, ``"additive"``, or a list of
        shares that add up to 1 or run up to 1. A `Pattern` or a fit, at any ages, serves too. The
        additive pattern is each age's claims over its exposure. It is the default of
        `BornhuetterFerguson` and `Benktander` if they have no prior; otherwise the default is the
        chain ladder's. Shares past the last age are a tail.""",
    )
    cdf_floor: float | None = FLOOR_OPTION
    rate_changes: Mapping[Any, float] | None = option(
        None,
        kind="dated",
        label="Rate changes",
        doc="""Changes in premium rates by the date on which they took effect, such as
        ``{"2022-07-01": 0.05}``. The exposure is brought to the latest rates, as by `on_level`, and
        a prior is then a loss ratio at those rates.""",
    )
    term_months: float | None = option(
        None,
        kind="plain",
        label="Policy term in months",
        doc="The term of the policies over which ``rate_changes`` are earned. See `on_level`.",
    )
    rate_index: ByOrigin | None = option(
        None,
        kind="by_origin",
        label="Rate index",
        doc="""Each origin's average level of premium rates, in place of ``rate_changes``. A prior is
        then a loss ratio at the latest origin's rates.""",
    )
    claim_level: ByOrigin | None = CLAIM_LEVEL_OPTION

    def __post_init__(self) -> None:
        super().__post_init__()
        triangle, options = self.triangle, self.options
        if self._fixed_weights and triangle.arrays.exposure is None:
            raise DataError(
                f"{self._name} needs an exposure, such as the earned premium of each origin. Add it "
                f"with {add_exposure()}; an exposure of 1 works in amounts."
            )
        self._level = relative_index(self.claim_level, triangle.grid, "claim_level")
        self._adjustment, prior = self._exposure_factors(), options.get("prior")
        self._prior: FloatArray | None = None
        if isinstance(prior, Results):
            # The prior itself waits for the fit, before which a back-test replaces a later one.
            trend = options.get("prior_trend", 0.0)
            self._origin_trend = _checked_trend("prior_trend", trend)
        elif options.get("prior_trend") or options.get("prior_origins") is not None:
            raise DataError(
                "prior_trend= and prior_origins= apply to the ultimates of another fit. Give that "
                "fit as prior=, or in a review the name of its method."
            )
        elif isinstance(prior, Pattern):
            raise DataError("prior= needs a fit's ultimates. Name a method without dev_periods.")
        elif prior is not None:
            self._prior = checked_levels(prior, triangle.grid, "prior")
        # Whether the prior is the sum of the ages' rates, and not a pooling of the origins' claims.
        self._adds_rates = self._fixed_weights and prior is None and "prior" in options
        default = "additive" if self._adds_rates else "chain_ladder"
        self._pattern = SharesByAge(
            triangle, default if self.pattern is None else self.pattern, options
        )
        self._plain_average = self._pattern.average == "volume" and self._pattern.last is None
        # With the plain additive pattern, pooling gives the same sum, unless a level weights it.
        self._adds_rates &= not (
            self._pattern.source == "additive" and self._plain_average and self.claim_level is None
        )
        self._variances = _checked_variances(options.get("variances"), self._variance_names)

    def estimate(self) -> CredibilityResults:
        check_exposure(self.triangle)
        triangle = self._deflated()
        if (exposure := triangle.arrays.exposure) is not None:
            triangle = altered(triangle, exposure=exposure * self._adjustment[:, None])
        else:
            warn(
                "The triangle has no exposure, so every origin is given an exposure of 1. If their "
                f"volumes differ, add it with {add_exposure()}."
            )
        pattern = self._pattern.estimated(triangle)
        gross = not (self._counts or "observation" in self._variances)
        experience = Experience(triangle, pattern, gross=gross)
        if isinstance(source := self.options.get("prior"), Results):
            self._prior = self._prior_from(source, experience)
        self._check_data(pattern.values, experience)
        assumptions, variances = self._assume(experience)
        if self._adds_rates:
            prior = np.nansum(pattern.prior_weights(triangle) * triangle.arrays.incremental)
            assumptions = assumptions._replace(mean=np.full(len(assumptions.mean), prior))
        solution = CredibilitySolution(
            triangle,
            pattern,
            experience,
            assumptions,
            self._widened(assumptions, variances, experience),
            self._revise,
            counts=self._counts,
            gamma=self._gamma,
            adds_rates=self._adds_rates,
        )
        return self._results(self, solution, variances)

    def _exposure_factors(self) -> FloatArray:
        """Return the factors that bring each origin's exposure to the latest rates and costs."""
        factors = self._level / relative_index(self.rate_index, self.triangle.grid, "rate_index")
        if self.rate_changes is not None:
            if self.rate_index is not None:
                raise DataError(
                    "rate_changes= and rate_index= would count twice. Give one of them."
                )
            factors *= on_level(self.rate_changes, self.triangle, term_months=self.term_months)
        if self.triangle.arrays.exposure is None and np.ptp(factors) > 0:
            raise DataError(f"Rates and levels adjust an exposure. Add it with {add_exposure()}.")
        return np.asarray(factors)

    def _prior_from(self, fit: Results, experience: Experience) -> FloatArray:
        """Return the loss ratio of a fit's ultimates, trended to each origin and the next period."""
        grid, named = self.triangle.grid, self.options.get("prior_origins")
        theirs, ours = (x.arrays.measure or "paid" for x in (fit.triangle, self.triangle))
        if theirs != ours and not {theirs, ours} <= {*BASES}:
            raise DataError(
                f"prior= is a fit of {theirs}, and this is one of {ours}. Give another."
            )
        with silenced():
            ultimate = grid.by_origin(fit.reserve(earned=False).by_origin()["ultimate"], "prior")
        # Origins that are excluded, or have no exposure, are not seen.
        rows = np.flatnonzero(
            experience.seen[:-1] & (grid.latest_months >= grid.origin_months + 12)
        )
        if named is not None:
            rows = np.unique([grid.find_origin(x) for x in as_list(named)]).astype(int)
        growth, weights = self._growth(), 1 / self._level[rows]
        ratio = safe_divide(
            weights @ (ultimate / growth[:-1])[rows], weights @ experience.exposure[rows]
        )
        if not ratio > 0:
            raise ModelError(
                "prior= gives no loss ratio, since the earlier origins lack ultimates or exposure. "
                "Name others as prior_origins=, or give the prior as a number."
            )
        return np.asarray(ratio * growth)

    def _revise(
        self, assumptions: Assumptions, volumes: Volumes, surprise: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the change in the prior and the further one in the levels; see `CredibilityRule`.

        An estimated prior is claims over volume, trended, and with ``decay ** k`` the weight of an
        origin ``k`` periods away. Both are taken at the latest level of claims.
        """
        weight, pooled = volumes.weight, np.zeros(surprise.shape)
        if assumptions.estimated and not self._adds_rates:
            positions, seen = np.arange(len(weight)), weight[:, 0] != 0
            distance = np.where(seen, np.abs(positions[:, None] - positions), np.inf)
            # Measured from the nearest origin with data, so that a fast decay cannot underflow.
            near = (
                self.options.get("decay", 1.0) ** (distance - distance.min(1, keepdims=True)) * seen
            )
            near = near / np.append(self._level, 1.0)[: len(weight)]
            growth = self._growth()[: len(weight), None]
            pooled = growth * (near @ (surprise / growth)) / (near @ weight)
        own = safe_divide(surprise - weight * pooled, weight)
        return pooled, self._factors(volumes.developed) * own

    def _factors(self, developed: FloatArray) -> FloatArray:
        """Return the credibility factors, given columns of the shares developed."""
        return np.zeros(developed.shape)

    def _growth(self) -> FloatArray:
        """Return the trend's level at each origin and the next period; 1 at the latest origin."""
        years = np.arange(1 - self.triangle.shape[0], 2) * self.triangle.grid.origin_months / 12
        return np.asarray((1 + self._origin_trend) ** years)

    def _deflated(self) -> Triangle:
        """Return the triangle in the latest diagonal's money."""
        grid, arrays = self.triangle.grid, self.triangle.arrays
        if not self._calendar_trend[0]:
            return self.triangle
        real = arrays.incremental / price_index(
            grid.calendar - grid.valuation, grid, self._calendar_trend
        )
        deflated = on_grid(grid, real, cumulative=False, exposure=arrays.exposure)
        return altered(deflated, excluded=arrays.excluded)

    def _mean(self, experience: Experience) -> FloatArray:
        """Return the prior, or else a first estimate of it, for each origin and the next period."""
        size = len(experience.claims)
        if self._prior is None:
            return np.full(size, experience.claims.sum() / experience.volumes.weight.sum())
        return np.append(self._prior, self._prior[-1])[:size]

    def _check_next_period(self) -> None:
        """Warn if a forecast of the next period has no prior of its own."""
        prior = self._prior
        if prior is not None and len(prior) == self.triangle.shape[0] and np.ptp(prior) > 0:
            warn(
                f"The next period has no prior, so it takes the last origin's, {prior[-1]:.4g}. To "
                "set it, give a list of priors with one more entry."
            )

    # The variances, which in the fixed rules enter only the errors.

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        """Return the model's assumptions, and the variances in them by name."""
        within = self._variances.get("observation", experience.dispersion)
        between = self._between(experience, lambda _: within * experience.noise)
        # Pooling reproduces any multiple of the trend, so an estimate may start from zero.
        mean = np.zeros(len(experience.claims)) if self._prior is None else self._mean(experience)
        assumptions = independent_levels(mean, between, within, self._prior is None)
        return assumptions, {"row": between, "observation": within}

    def _between(self, experience: Experience, noise: Callable[[float], FloatArray]) -> float:
        """Return the variance between origins: as given, De Vylder's, or NaN if nothing shows it."""
        if "row" in self._variances:
            return self._variances["row"]
        mean = self._growth() if self._prior is None else self._mean(experience)
        return between_variance(experience.ratio, noise, mean[experience.seen], self._prior is None)

    def _row_slope(self, assumptions: Assumptions) -> FloatArray:
        """Return the derivative of the levels' covariance in the row variance."""
        return np.eye(len(assumptions.mean))

    def _widened(
        self, assumptions: Assumptions, variances: Mapping[str, float], experience: Experience
    ) -> Assumptions:
        """Return the assumptions of the errors, which allow for that of the estimated variances."""
        widened, seen = assumptions, np.ix_(experience.seen, experience.seen)
        if not (self._counts or "observation" in self._variances):
            factor = dispersion_factor(experience.df.sum())
            widened = widened._replace(dispersion=factor * assumptions.dispersion)
        if "row" in variances and "row" not in self._variances:
            slope, estimate = self._row_slope(assumptions), variances["row"]
            noise = widened.dispersion[experience.seen] * experience.noise
            row = row_variance(
                estimate,
                experience.ratio - assumptions.mean[experience.seen],
                assumptions.covariance[seen] + np.diag(noise),
                slope[seen],
                self._growth()[experience.seen] if assumptions.estimated else None,
            )
            widened = widened._replace(covariance=assumptions.covariance + (row - estimate) * slope)
        return widened

    def _check_data(self, shares: FloatArray, experience: Experience) -> None:
        """Check the claims to date against the prior, and warn of factors that are given as shares."""
        if self._prior is None and not experience.seen.any():
            raise ModelError(
                "No observed cell has both exposure and a share of the pattern, so the level of "
                "claims cannot be estimated. Check the exposure and the pattern, or give a prior."
            )
        mean = self._mean(experience)
        weight = experience.volumes.weight
        claims = experience.claims.sum()
        expected, largest, ratio = mean @ weight, mean.max(), claims / (weight.sum() or np.inf)
        if 0 < ratio < 5 and max(_LEAST_PER_CENT, _PER_CENT_OFF * ratio) <= largest < 1000:
            raise ModelError(
                f"A prior of {largest:g} looks like a per cent, since the claims to date point to "
                f"{ratio:.3g} for a unit of exposure. Write {largest:g}% as {largest / 100:g}."
            )
        if claims == 0 and expected == 0:
            warn("No claims are observed or expected, so the reserve is zero.")
        elif claims > 0 and not expected / _FAR_OFF <= claims <= expected * _FAR_OFF:
            warn(
                f"The prior expects {format_amount(float(expected))} to date, against the "
                f"{format_amount(claims)} observed. It must be a ratio to the exposure: write 70% as "
                "0.7, and check the units."
            )
        if self._pattern.source == "given" and shares[0] > 1:
            warn(
                f"The pattern starts above the ultimate, so amounts are expected to fall. {FOR_FACTORS}"
            )


@with_options
class TailedCredibilityModel(CredibilityModel):
    """The options of every model of the family but the expected loss method."""

    variances: Mapping[str, float] | None = option(
        None,
        kind="plain",
        label="Variances",
        doc="""Variances to use in place of estimates, such as ``{"row": 0.03}``. ``"row"`` is the
        variance of the origins' levels around the prior. For amounts, ``"observation"`` is that
        of a cell over its exposure times its share. Those left out are estimated, and an estimate
        below zero is set to zero. A triangle too small for that can take ``fit.variances`` from a
        larger one of similar business.""",
    )
    tail: float | str | Pattern | Results | None = option(
        None,
        kind="tail",
        group="tail",
        label="Tail",
        doc="""A tail factor, or a curve: ``"exponential"``, ``"inverse_power"``, ``"weibull"`` or
        ``"bondy"``. A pattern or a fit supplies its later ages, as in `Mack`.""",
    )
    tail_decay: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail decay",
        doc="""The ratio of each tail payment to the one before. See `Mack`. Alone, it shrinks the
        factors of a chain-ladder pattern, and the shares of any other.""",
    )


# `CapeCod` and `Credibility` lack this option.
PRIOR_OPTION = option(
    None,
    kind="by_origin",
    label="Prior",
    doc="""The a priori loss ratio (ELR), or claim frequency for counts: one, or one for each
    origin. It is ultimate claims for a unit of exposure. A plain list may end with one more,
    for the next period. A fit gives the ratio of its ultimates to the adjusted exposure of
    earlier origins. By default it is estimated. It is a fraction: one from 3 to 1,000 is refused as a
    per cent if it is over 20 times the claims' own ratio.""",
)
PRIOR_ORIGINS_OPTION = option(
    None,
    kind="origins",
    label="Origins behind the prior",
    doc="""The origins whose ultimates give the prior, if that is a fit. By default they are those
    that ended at least a year before the valuation.""",
)
PRIOR_TREND_OPTION = option(
    0.0,
    kind="plain",
    label="Annual trend of the prior",
    doc="The annual growth of the loss ratio from origin to origin, for a prior that is a fit.",
)


@with_options
class BornhuetterFerguson(TailedCredibilityModel):
    """Reserves from exposure, an expected ratio and a pattern, whatever an origin has shown.

    A future cell is ``exposure * prior * share`` (Neuhaus 2014, 4.3): credibility 0.

    The triangle needs an exposure. By default the prior is the sum over the ages of claims over
    exposure, whatever the pattern, raised for any tail.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> round(tg.BornhuetterFerguson(tri, prior=0.7).fit().reserve().total, -3)
    18876000.0
    """

    _name = "Bornhuetter-Ferguson"

    prior: ByOrigin | Results | None = PRIOR_OPTION
    prior_origins: Labels = PRIOR_ORIGINS_OPTION
    prior_trend: float = PRIOR_TREND_OPTION
    trend: float = option(
        0.0,
        kind="plain",
        label="Annual trend",
        doc="""The annual growth of claims by calendar period, such as 0.05, for the additive
        pattern. The prior and the levels are then in the latest diagonal's money.""",
    )
    future_trend: float | None = option(
        None,
        kind="plain",
        label="Future trend",
        doc="The annual growth of claims after the latest diagonal. By default it is ``trend``.",
    )
    average: str = option(
        "volume",
        kind="plain",
        group="averaging",
        label="Average",
        choices=("volume", "simple"),
        doc="""For the additive pattern, ``"volume"`` is an age's claims over its exposure and
        ``"simple"`` the mean of its cells' ratios.""",
    )
    last: int | None = option(
        None,
        kind="plain",
        group="averaging",
        label="Latest origins averaged",
        check=number("a whole number of origins, 1 or more", 1, whole=True),
        doc="For the additive pattern, use only the latest so many origins at each age.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        future = self.trend if self.future_trend is None else self.future_trend
        self._calendar_trend = (
            _checked_trend("trend", self.trend),
            _checked_trend("future_trend", future),
        )
        if any(self._calendar_trend) and isinstance(self.prior, Results):
            raise DataError(
                "A fit's ultimates hold inflation already. Give trend= as prior_trend=."
            )
        if self._pattern.source != "additive" and (
            any(self._calendar_trend) or not self._plain_average
        ):
            raise DataError(
                "average=, last= and a trend belong to the additive method, since any other pattern "
                "already holds the average and the inflation of its data. Give pattern='additive'. "
                "Or give a chain ladder with those options as the pattern, and for a trend in the "
                "origins' loss ratios use prior_trend= or CapeCod(trend=)."
            )


@with_options
class Benktander(TailedCredibilityModel):
    """Bornhuetter-Ferguson again, with its own ultimates as the prior (Neuhaus 2014, 7.7).

    The credibility factor is the share developed so far.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> round(tg.Benktander(tri, prior=0.7).fit().reserve().total, -3)
    18873000.0
    """

    _name = "Benktander"

    prior: ByOrigin | Results | None = PRIOR_OPTION
    prior_origins: Labels = PRIOR_ORIGINS_OPTION
    prior_trend: float = PRIOR_TREND_OPTION
    iterations: int = option(
        2,
        kind="plain",
        label="Iterations",
        check=number("a whole number from 1 to 1,000,000", 1, 10**6, whole=True),
        doc="""How often the method is applied: 1 is Bornhuetter-Ferguson, and many approach the
        chain ladder. The credibility factor is ``1 - (1 - developed) ** (iterations - 1)``.""",
    )

    def _factors(self, developed: FloatArray) -> FloatArray:
        return np.asarray(1 - (1 - developed) ** (self.iterations - 1))

    def _check_data(self, shares: FloatArray, experience: Experience) -> None:
        super()._check_data(shares, experience)
        if self.iterations > 2 and (beyond := experience.volumes.developed[:-1] > 2).any():
            raise ModelError(
                f"The pattern has {self.triangle.grid.name_origins(beyond)} at over twice the "
                "ultimate, where repeating the method diverges. Use iterations=2."
            )


@with_options
class CapeCod(TailedCredibilityModel):
    """Bornhuetter-Ferguson with the ratio of all claims to date to all exposure used up.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> float(tg.CapeCod(tri).fit().prior.iloc[-1].round(3))
    0.648
    """

    _name = "Cape Cod"

    trend: float = option(
        0.0,
        kind="plain",
        label="Annual trend",
        doc="The annual growth of claims for a unit of exposure, by origin, such as 0.05.",
    )
    decay: float = option(
        1.0,
        kind="plain",
        label="Decay",
        check=number("from 0 to 1", 0, 1),
        doc="""In an origin's loss ratio, another origin ``k`` periods away counts ``decay ** k``. With
        0 this is the chain ladder.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._origin_trend = _checked_trend("trend", self.trend)


def independent_levels(mean: FloatArray, between: Any, within: Any, estimated: bool) -> Assumptions:
    """Return the assumptions of independent levels and a fixed pattern."""
    ones = np.ones(len(mean))
    return Assumptions(mean, np.diag(between * ones), within * ones, 0 * ones, estimated)


def checked_levels(values: Any, grid: Grid, name: str) -> FloatArray:
    """Return a number of zero or more for each origin, and for the next period if that is given."""
    origins = grid.shape[0]
    plain = isinstance(values, list | tuple | np.ndarray) and getattr(values, "ndim", 1) == 1
    unlabelled = isinstance(values, pd.Series) and values.index.equals(pd.RangeIndex(origins + 1))
    if (plain or unlabelled) and len(values) == origins + 1:
        grid, values = grid.replace(origins=(*grid.origins, "next")), list(values)
    table = per_origin_or_cell(values, grid, name)
    if table.shape[1] != 1:
        raise DataError(f"{name}= is given by cell. Give one number, or one for each origin.")
    return table[:, 0]


def _checked_variances(variances: Any, names: tuple[str, ...]) -> dict[str, float]:
    if variances is None:
        return {}
    if not isinstance(variances, Mapping) or not set(variances) <= set(names):
        raise DataError(
            f"variances={variances!r} must map some of {listing(map(repr, names))} to numbers."
        )
    return {
        name: checked_number(f"variances[{name!r}]", value, "a number of zero or more", 0, 1e120)
        for name, value in variances.items()
    }


def _checked_trend(name: str, rate: Any) -> Any:
    return checked_number(name, rate, "from -0.5 to 1: write 5% as 0.05", -0.5, 1)
