"""The options and the order of estimation that the credibility models share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._findings import say
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing, warn
from triangle_glm.models.base import Model, Results
from triangle_glm.models.credibility import data_checks
from triangle_glm.models.credibility.averaging import Averaging
from triangle_glm.models.credibility.blending import FixedRule, LeastError
from triangle_glm.models.credibility.estimation import between_variance
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.formula import Assumptions
from triangle_glm.models.credibility.inflation import CalendarTrend
from triangle_glm.models.credibility.next_period import NextPeriod
from triangle_glm.models.credibility.patterns import PatternChoice
from triangle_glm.models.credibility.results import CredibilityResults, Labels
from triangle_glm.models.credibility.solution import GIVE_VARIANCES, Solution
from triangle_glm.models.credibility.widening import dispersion_factor, row_variance
from triangle_glm.models.weights import add_exposure, check_exposure
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.options import checked_number
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import per_origin_or_cell
from triangle_glm.triangles.grid import ByOrigin, Grid, match_labels

_FOR_AMOUNTS = "For amounts, or counts that are not Poisson, use BuhlmannStraub."


@with_options
class CredibilityModel(Model):
    """A blend of each origin's experience with a prior level.

    A subclass supplies `_assume`, and `_rule` unless it uses the factors of least error.
    """

    _name: ClassVar[str]
    _variance_names: ClassVar[tuple[str, ...]] = ("row", "observation")
    # Whether the credibility factors need no variances, as in Bornhuetter-Ferguson.
    _fixed_weights: ClassVar[bool] = False
    _trend, _decay, _iterations = 0.0, 1.0, 1
    _counts = False
    _inflation = CalendarTrend()

    triangle: Triangle
    pattern: str | Pattern | Results | ArrayLike | None = option(
        None,
        kind="pattern",
        label="Pattern",
        doc="""Each age's share of the ultimate: ``"chain_ladder"``, ``"additive"``, or a list of
        shares that add up to 1 or run up to 1. A `Pattern` or a fit, at any ages, serves too. The
        additive pattern is each age's claims over its exposure. It is the default of
        `BornhuetterFerguson` and `Benktander` if they have no prior; otherwise the default is the
        chain ladder's.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        triangle, options = self.triangle, self.options
        if self._fixed_weights and triangle.arrays.exposure is None:
            raise DataError(
                f"{self._name} needs an exposure, such as the earned premium of each origin. Add it "
                f"with {add_exposure()}; an exposure of 1 works in amounts."
            )
        prior = options.get("prior")
        self._prior = None if prior is None else by_origin(prior, triangle.grid, "prior")
        pattern = self._default_pattern() if self.pattern is None else self.pattern
        self._pattern = PatternChoice.of(
            triangle, pattern, options.get("tail"), options.get("tail_decay")
        )
        self._variances = _checked_variances(options.get("variances"), self._variance_names)
        self._chosen = _checked_factors(options.get("credibility"), triangle.grid)

    def _default_pattern(self) -> str:
        return "additive" if self._fixed_weights and self._prior is None else "chain_ladder"

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        """Return the model's assumptions, and the variances in them by name."""
        estimated, within = self._prior is None, self._dispersion(experience)
        mean = self._growth() if estimated else self._mean(experience)
        between = self._variances.get("row")
        if between is None:
            noise = within * experience.noise
            between = between_variance(
                experience.ratio, lambda _: noise, mean[experience.seen], estimated
            )
        # Pooling reproduces any multiple of the trend, so the estimate may start from zero.
        assumptions = independent(mean * (not estimated), between, within, estimated)
        return assumptions, {"row": between, "observation": within}

    def _growth(self) -> FloatArray:
        """Return the shape of an estimated prior over the origins and the next period."""
        grid = self.triangle.grid
        years = np.arange(1 - grid.shape[0], 2) * grid.origin_months / 12
        return np.asarray((1 + self._trend) ** years)

    def _row_slope(self, assumptions: Assumptions) -> FloatArray:
        """Return what a unit of the row variance adds to the covariance of the levels."""
        return np.eye(len(assumptions.mean))

    def _rule(self, assumptions: Assumptions, experience: Experience) -> LeastError | FixedRule:
        if self._fixed_weights:
            if self._iterations > 2 and (beyond := experience.volumes.developed[:-1] > 2).any():
                raise ModelError(
                    f"The pattern has {self.triangle.grid.name_origins(beyond)} at over twice the "
                    "ultimate, where repeating the method diverges. Use iterations=2."
                )
            return FixedRule(
                self._growth(), self._decay, self._iterations, pools=not self._adds_rates()
            )
        if self._chosen is not None:
            return FixedRule(self._growth(), chosen=self._chosen)
        if np.isnan(assumptions.covariance).any() or np.isnan(assumptions.dispersion).any():
            raise ModelError(
                f"There are too few cells to estimate the variances that {self._name} rests on. "
                f"{GIVE_VARIANCES} Or use Benktander, whose reserve needs none."
            )
        return LeastError()

    def _adds_rates(self) -> bool:
        """Whether the prior is the sum of the ages' rates, not a pooling of the origins' claims."""
        # With the plain additive pattern, pooling gives the same sum.
        plain = self._pattern.source == "additive" and self._pattern.averaging == Averaging()
        return self._fixed_weights and self._prior is None and not plain

    def _is_gamma(self) -> bool:
        """Whether the errors are those of a gamma posterior."""
        return False

    def _next_period(self) -> NextPeriod:
        """Say what is missing to forecast the next period."""
        prior = self._prior
        if prior is None or len(prior) > self.triangle.shape[0] or np.ptp(prior) == 0:
            return NextPeriod()
        return NextPeriod(
            warning=f"The next period has no prior, so it takes the last origin's, {prior[-1]:.4g}. "
            "To set it, give a list of priors with one more entry."
        )

    def _mean(self, experience: Experience) -> FloatArray:
        """Return the prior, or else a first estimate of it, for each origin and the next period."""
        size = len(experience.claims)
        if self._prior is None:
            return np.full(size, experience.pooled)
        return np.append(self._prior, self._prior[-1])[:size]

    def _dispersion(self, experience: Experience) -> float:
        """Return the variance within origins (Neuhaus 2014, 7.5); NaN if nothing shows it."""
        if "observation" in self._variances:
            return self._variances["observation"]
        return float(experience.dispersion)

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

    def _between(self, experience: Experience, noise: Callable[[float], FloatArray]) -> float:
        """Return De Vylder's estimate of the variance between origins; NaN if nothing shows it."""
        estimated = self._prior is None
        mean = np.ones(len(experience.claims)) if estimated else self._mean(experience)
        return between_variance(experience.ratio, noise, mean[experience.seen], estimated)

    def _check_data(self, shares: FloatArray, experience: Experience) -> None:
        grid = self.triangle.grid.extended(len(shares))
        if self._counts and ((shares < 0).any() or (experience.claims < 0).any()):
            place = (
                grid.name_ages(shares < 0)
                if (shares < 0).any()
                else grid.name_origins(experience.claims[:-1] < 0)
            )
            raise ModelError(f"The count expected or seen at {place} is negative. {_FOR_AMOUNTS}")
        if self._prior is None:
            say([data_checks.nothing_seen(experience)], grid)
        say(data_checks.odd_claims(experience, self._mean(experience)), grid)
        like_factors = bool(self._pattern.source == "given" and shares[0] > 1)
        say([data_checks.negative_shares(shares, like_factors=like_factors)], grid)
        if not self._counts:
            return
        if (impossible := (self._mean(experience) == 0) & (experience.claims > 0)).any():
            raise ModelError(
                f"The prior frequency of {grid.name_origins(impossible[:-1])} is zero, yet there are "
                "claims. Give a positive one."
            )
        some = experience.ratio > 0
        df = experience.df[experience.seen][some].sum()
        pearson = (experience.squares[experience.seen][some] / experience.ratio[some]).sum()
        if df and pearson > max(2 * df, df + 6 * np.sqrt(2 * df)):
            warn(
                f"The cells vary {pearson / df:,.1f} times as much as Poisson counts do, so the "
                f"errors are too low and the credibility factors too high. {_FOR_AMOUNTS}",
                topic="not Poisson",
            )

    def _solve(self) -> tuple[Solution, Labels]:
        check_exposure(self.triangle)
        triangle = self._inflation.removed_from(self.triangle)
        if triangle.arrays.exposure is None:
            warn(
                "The triangle has no exposure, so every origin is given an exposure of 1. If their "
                f"volumes differ, add it with {add_exposure()}."
            )
        pattern = self._pattern.shares(triangle)
        gross = not (self._counts or "observation" in self._variances)
        experience = Experience.of(triangle, pattern, gross=gross)
        self._check_data(pattern.values, experience)
        assumptions, variances = self._assume(experience)
        if self._adds_rates():
            say = pattern.averaging.on_ultimate(triangle, pattern.values)
            prior = (say * np.nan_to_num(triangle.arrays.incremental)).sum()
            assumptions = assumptions._replace(mean=np.full(len(assumptions.mean), prior))
        rule = self._rule(assumptions, experience)
        widened = self._widened(assumptions, variances, experience)
        solution = Solution(
            triangle,
            pattern,
            experience,
            assumptions,
            widened,
            rule,
            self._counts,
            self._is_gamma(),
            self._adds_rates(),
        )
        return solution, Labels(self._name, variances, self._next_period())

    def estimate(self) -> CredibilityResults:
        grid, arrays = self.triangle.grid, self.triangle.arrays
        amount = np.where(arrays.observed, arrays.incremental, 0)
        if self._counts and (amount < 0).any():
            raise ModelError(
                f"The count is negative at {grid.name_cells(amount < 0)}. Exclude those cells. "
                + _FOR_AMOUNTS
            )
        if self._counts and (broken := np.abs(amount - amount.round()) > 1e-6).any():
            warn(f"The count is not a whole number at {grid.name_cells(broken)}. {_FOR_AMOUNTS}")
        return CredibilityResults(self, *self._solve(), self._inflation)


@with_options
class TailedCredibilityModel(CredibilityModel):
    """The options of every model of the family but the expected loss method."""

    variances: Mapping[str, float] | None = option(
        None,
        kind="plain",
        label="Variances",
        doc="""Variances to use in place of estimates, such as ``{"row": 0.03}``. ``"row"`` is the
        variance of the origins' levels around the prior. For amounts, ``"observation"`` is that
        of a cell over its exposure times its share.""",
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
        doc="The ratio of each tail payment to the one before. See `Mack`.",
    )


def prior_option() -> Any:
    """Declare ``prior``, which `CapeCod` and `Credibility` lack."""
    return option(
        None,
        kind="by_origin",
        label="Prior",
        doc="""The a priori loss ratio (ELR), or claim frequency for counts: one, or one for each
        origin. It is ultimate claims for a unit of exposure. A plain list may end with one more,
        for the next period. By default it is estimated.""",
    )


@with_options
class LeastErrorModel(TailedCredibilityModel):
    """The options of the models whose credibility factors follow from estimated variances."""

    prior: ByOrigin | None = prior_option()
    credibility: ByOrigin | None = option(
        None,
        kind="by_origin",
        label="Credibility factors",
        doc="""Your own weight on each origin's experience: one, or one for each origin. The errors
        are then those of these factors under the model (Neuhaus 2014, 4.35 and 7.22), and an
        estimated prior is Cape Cod's.""",
    )


def independent(mean: FloatArray, between: Any, within: Any, estimated: bool) -> Assumptions:
    """Return the assumptions of independent levels and a fixed pattern."""
    ones = np.ones(len(mean))
    return Assumptions(mean, np.diag(between * ones), within * ones, 0 * ones, estimated)


def by_origin(values: Any, grid: Grid, name: str) -> FloatArray:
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


def _checked_factors(credibility: Any, grid: Grid) -> FloatArray | None:
    """Return chosen credibility factors, with a zero for the next period."""
    if credibility is None:
        return None
    if isinstance(credibility, Mapping):
        credibility = pd.Series(credibility)
    if isinstance(credibility, pd.Series):
        order = match_labels(credibility.index, grid.origins, "credibility", "origin")
        credibility = credibility.iloc[order]
    try:
        factors = np.broadcast_to(np.array(credibility, dtype=float), grid.shape[:1])
    except (TypeError, ValueError):
        factors = np.array(np.nan)
    if not (np.abs(factors) <= 1).all():
        raise DataError(
            f"credibility= must be one factor, or one for each of the {grid.shape[0]} origins, from "
            "-1 to 1: write 40% as 0.4."
        )
    return np.append(factors, 0.0)


def _checked_variances(variances: Any, names: tuple[str, ...]) -> dict[str, float]:
    if variances is None:
        return {}
    if not isinstance(variances, Mapping) or not set(variances) <= set(names):
        raise DataError(
            f"variances={variances!r} must map some of {listing(map(repr, names))} to numbers."
        )
    return {
        name: checked_number(f"variances[{name!r}]", value, 0, 1e120, "a number of zero or more")
        for name, value in variances.items()
    }
