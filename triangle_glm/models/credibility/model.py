"""The options and the order of estimation that the credibility models share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing, warn
from triangle_glm.models.base import Model
from triangle_glm.models.credibility.estimation import between_variance
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.formula import (
    Forecast,
    Structure,
    Volumes,
    Weights,
    best_revisions,
    best_weights,
)
from triangle_glm.models.credibility.patterns import FOR_FACTORS, Pattern
from triangle_glm.models.credibility.results import CredibilityResults
from triangle_glm.models.link_ratio.tails import checked_number
from triangle_glm.reserves.engine import Tally
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import per_origin_or_cell
from triangle_glm.triangles.grid import Grid

# A prior this many times the experience, or this small a part of it, suggests the wrong units.
_FAR_OFF = 10


class CredibilityModel(Model):
    """A blend of each origin's experience with a prior level.

    A subclass supplies `_structure`, and `_weights` and `_revisions` unless it uses the weights of
    least error.
    """

    _name: ClassVar[str]
    _variance_names: ClassVar[tuple[str, ...]] = ("row", "observation")
    _needs_exposure: ClassVar[bool] = False
    _counts = False

    def __init__(
        self,
        triangle: Triangle,
        *,
        prior: Any = None,
        pattern: Any = None,
        variances: Mapping[str, float] | None = None,
        tail: float | str | None = None,
        tail_decay: float | None = None,
    ) -> None:
        self._configure(
            triangle,
            prior=prior,
            pattern=pattern,
            variances=variances,
            tail=tail,
            tail_decay=tail_decay,
        )

    def _configure(self, data: Triangle, /, **options: Any) -> None:
        """Keep every option of a subclass's constructor, and check those that the family shares."""
        super().__init__(data, **options)
        triangle, prior, pattern = self.triangle, options.get("prior"), options["pattern"]
        if self._needs_exposure and triangle.arrays.exposure is None:
            raise DataError(
                f"{self._name} needs an exposure, such as the earned premium of each origin. Add it "
                "with .with_exposure(premium), or .with_exposure(1) to work in amounts."
            )
        self._prior = None if prior is None else by_origin(prior, triangle.grid, "prior")
        pattern = self._default_pattern() if pattern is None else pattern
        self._pattern = Pattern.chosen(triangle, pattern, options["tail"], options["tail_decay"])
        self._variances = _checked_variances(options["variances"], self._variance_names)

    def _default_pattern(self) -> str:
        return "chain_ladder"

    def _structure(self, experience: Experience) -> tuple[Structure, dict[str, float]]:
        """Return the model's assumptions, and the variances in them by name."""
        raise NotImplementedError

    def _weights(self, structure: Structure, volumes: Volumes) -> Weights:
        if np.isnan(structure.covariance).any() or np.isnan(structure.dispersion).any():
            wanted = (f"{name!r}: ..." for name in self._variance_names if name != "initial")
            raise ModelError(
                f"There are too few cells to estimate the variances that {self._name} rests on. Give "
                f"variances={{{listing(wanted)}}}, or use Benktander."
            )
        return best_weights(structure, volumes)

    def _revisions(
        self, structure: Structure, volumes: Volumes, surprise: FloatArray, tally: Tally
    ) -> FloatArray:
        """Return what `_weights` would add to the prior in many triangles, a column each."""
        return best_revisions(structure, volumes, surprise)

    def _level_covariance(self, structure: Structure, level: FloatArray) -> FloatArray:
        """Return the covariance around the prior with which to simulate levels of this size."""
        return structure.covariance + np.diag(structure.scatter)

    def _conditional(self, forecast: Forecast, weights: Weights) -> Forecast:
        """Return the forecast whose error is reported; a Bayesian model conditions on the data."""
        return forecast

    def _check_next_period(self) -> None:
        """Flag what had to be assumed about the next period."""
        prior = self._prior
        if prior is not None and len(prior) == self.triangle.shape[0] and np.ptp(prior) > 0:
            warn(
                f"The next period has no prior, so it takes the last origin's, {prior[-1]:.4g}. To "
                "set it, give a list of priors with one more entry."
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
        df = experience.df.sum()
        if df > self._fitted_shares(experience):
            return float(experience.squares.sum() / df)
        return np.nan if experience.claims.any() or experience.squares.any() else 0.0

    def _fitted_shares(self, experience: Experience) -> int:
        """Return the degrees of freedom that the pattern has taken from the cells."""
        ages = int(experience.cells.any(axis=0).sum())
        return max(ages - 1, 0) if self._pattern.given is None else 0

    def _dispersion_correction(self, experience: Experience) -> float:
        """Return the factor that makes up for those degrees of freedom in `_dispersion`."""
        df, fitted = experience.df.sum(), self._fitted_shares(experience)
        if self._counts or "observation" in self._variances or df <= fitted:
            return 1.0
        return float(df / (df - fitted))

    def _between(self, experience: Experience, noise: Callable[[float], FloatArray]) -> float:
        """Return De Vylder's estimate of the variance between origins; NaN if nothing shows it."""
        estimated = self._prior is None
        mean = np.ones(len(experience.claims)) if estimated else self._mean(experience)
        return between_variance(experience.ratio, noise, mean[experience.seen], estimated)

    def _check_data(self, shares: FloatArray, experience: Experience) -> None:
        if self._prior is None and not experience.seen.any():
            raise ModelError(
                "No observed cell has both exposure and a share of the pattern, so the level of "
                "claims cannot be estimated. Check the exposure and the pattern, or give a prior."
            )
        expected = float(self._mean(experience) @ experience.volumes.weight)
        claims = experience.claims.sum()
        if not (claims or expected):
            warn("No claims are observed or expected, so the reserve is zero.")
        elif claims < 0:
            warn("The claims to date add up to less than zero, so the levels may make no sense.")
        elif claims and not expected / _FAR_OFF <= claims <= expected * _FAR_OFF:
            warn(
                f"The prior expects {_amount(expected)} to date, against the {_amount(claims)} "
                "observed. It must be a ratio to the exposure: write 70% as 0.7, and check the units."
            )
        if (shares < 0).any():
            like_factors = self._pattern.source == "given" and shares[0] > 1
            warn(
                f"The pattern's share is negative at "
                f"{self.triangle.grid.extended(len(shares)).name_ages(shares < 0)}, so amounts are "
                "expected to fall there, with variance in proportion to the share's size."
                + f" {FOR_FACTORS}"
                * bool(like_factors)
            )

    def estimate(self) -> CredibilityResults:
        triangle = self.triangle
        if triangle.arrays.exposure is None:
            warn(
                "The triangle has no exposure, so every origin is given an exposure of 1. If their "
                "volumes differ, add it with .with_exposure()."
            )
        shares = self._pattern.shares(triangle)
        experience = Experience.of(triangle, shares, totals=self._pattern.source != "additive")
        self._check_data(shares, experience)
        structure, variances = self._structure(experience)
        return CredibilityResults(self, shares, experience, structure, variances)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def independent(mean: FloatArray, between: Any, within: Any, estimated: bool) -> Structure:
    """Return the structure of independent levels and a fixed pattern."""
    ones = np.ones(len(mean))
    return Structure(mean, np.diag(between * ones), within * ones, 0 * ones, estimated)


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
