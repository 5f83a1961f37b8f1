"""The options and the order of estimation that the credibility models share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from triangle_glm._findings import say
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing, warn
from triangle_glm.models.base import Model
from triangle_glm.models.credibility import data_checks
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
from triangle_glm.patterns.options import checked_number
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import match_labels, per_origin_or_cell
from triangle_glm.triangles.grid import Grid


class CredibilityModel(Model):
    """A blend of each origin's experience with a prior level.

    A subclass supplies `_assume`, and `_rule` unless it uses the factors of least error.
    """

    _name: ClassVar[str]
    _variance_names: ClassVar[tuple[str, ...]] = ("row", "observation")
    _needs_exposure: ClassVar[bool] = False
    _counts = False
    _inflation = CalendarTrend()

    def __init__(
        self,
        triangle: Triangle,
        *,
        prior: Any = None,
        pattern: Any = None,
        variances: Mapping[str, float] | None = None,
        tail: float | str | None = None,
        tail_decay: float | None = None,
        credibility: Any = None,
    ) -> None:
        self._configure(
            triangle,
            prior=prior,
            pattern=pattern,
            variances=variances,
            tail=tail,
            tail_decay=tail_decay,
            credibility=credibility,
        )

    def _configure(self, data: Triangle, /, **options: Any) -> None:
        """Keep every option of a subclass's constructor, and check those that the family shares."""
        super().__init__(data, **options)
        triangle, prior, pattern = self.triangle, options.get("prior"), options["pattern"]
        if self._needs_exposure and triangle.arrays.exposure is None:
            raise DataError(
                f"{self._name} needs an exposure, such as the earned premium of each origin. Add it "
                f"with {add_exposure()}; an exposure of 1 works in amounts."
            )
        self._prior = None if prior is None else by_origin(prior, triangle.grid, "prior")
        pattern = self._default_pattern() if pattern is None else pattern
        self._pattern = PatternChoice.of(
            triangle, pattern, options.get("tail"), options.get("tail_decay")
        )
        self._variances = _checked_variances(options.get("variances"), self._variance_names)
        self._chosen = _checked_factors(options.get("credibility"), triangle.grid)

    def _default_pattern(self) -> str:
        return "chain_ladder"

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        """Return the model's assumptions, and the variances in them by name."""
        raise NotImplementedError

    def _growth(self) -> FloatArray:
        """Return the shape of an estimated prior over the origins and the next period."""
        return np.ones(self.triangle.shape[0] + 1)

    def _row_slope(self, assumptions: Assumptions) -> FloatArray:
        """Return what a unit of the row variance adds to the covariance of the levels."""
        return np.eye(len(assumptions.mean))

    def _rule(self, assumptions: Assumptions, experience: Experience) -> LeastError | FixedRule:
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
        return False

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
        grid = self.triangle.grid
        if self._prior is None:
            say([data_checks.nothing_seen(experience)], grid)
        say(data_checks.odd_claims(experience, self._mean(experience)), grid)
        like_factors = bool(self._pattern.source == "given" and shares[0] > 1)
        say([data_checks.negative_shares(shares, like_factors=like_factors)], grid)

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
        return CredibilityResults(self, *self._solve(), self._inflation)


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
