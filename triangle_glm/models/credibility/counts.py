"""Credibility models of claim counts, which are Poisson given each origin's frequency.

A cell's variance is its mean, so the dispersion is the mean frequency and needs no estimate. The
estimate of the frequencies is that of `buhlmann_straub`, with these covariances ``L`` (Neuhaus 2014):

- `PoissonGamma` (4.6): independent, with ``L = diag(prior**2 / shape)``;
- `RandomWalkCredibility` (4.8): ``L[i, j] = initial + row * min(i, j)`` for origins counted from 1;
- `Credibility` (4.9): any that is given.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._linalg import as_floats, is_covariance
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, warn
from triangle_glm.models.credibility.bornhuetter_ferguson import (
    PRIOR_OPTION,
    checked_levels,
    independent_levels,
)
from triangle_glm.models.credibility.buhlmann_straub import CREDIBILITY_OPTION, LeastErrorModel
from triangle_glm.models.credibility.errors import Assumptions
from triangle_glm.models.credibility.estimation import Experience, noted_if_zero, positive_root
from triangle_glm.models.credibility.results import CredibilityResults
from triangle_glm.triangles.grid import ByOrigin, Grid, match_labels

_FOR_AMOUNTS = "For amounts, or counts that are not Poisson, use BuhlmannStraub."


class CountModel(LeastErrorModel):
    """A model whose dispersion is the mean frequency, with the checks that its cells are counts."""

    _counts = True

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
        return super().estimate()

    def _check_data(self, shares: FloatArray, experience: Experience) -> None:
        grid = self.triangle.grid.extended(len(shares))
        if self._counts and ((shares < 0).any() or (experience.claims < 0).any()):
            place = (
                grid.name_ages(shares < 0)
                if (shares < 0).any()
                else grid.name_origins(experience.claims[:-1] < 0)
            )
            raise ModelError(f"The count expected or seen at {place} is negative. {_FOR_AMOUNTS}")
        super()._check_data(shares, experience)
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


@with_options
class PoissonGamma(CountModel):
    """Poisson counts with independent gamma frequencies (Neuhaus 2014, 4.6).

    The gamma's mean and variance are estimated by maximum likelihood. Its shape is
    ``prior**2 / row`` and its rate ``prior / row``. Errors are conditional on the counts to date.

    Without an exposure, the origins count as equal. The only variance is ``"row"``. If it is
    estimated around priors that differ, the origins share one shape, and their average variance is
    reported. With ``credibility`` the errors are unconditional.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> counts = tg.Triangle([[60, 30, 10], [90, 40], [45]], cumulative=False, exposure=1000)
    >>> fit = tg.PoissonGamma(counts, prior=0.1, variances={"row": 0.0004}).fit()
    >>> fit.credibility.round(2).tolist()
    [0.8, 0.78, 0.71]
    """

    _name = "Poisson-gamma"
    _variance_names = ("row",)
    _gamma = True

    prior: ByOrigin | None = PRIOR_OPTION
    credibility: ByOrigin | None = CREDIBILITY_OPTION

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        seen, mean, estimated = experience.seen, self._mean(experience), self._prior is None
        claims, weight = experience.claims[seen], experience.volumes.weight[seen]
        between: Any = self._variances.get("row")
        if between is not None:
            if estimated:
                mean[:] = _poisson_mean(claims, weight, lambda level: between / level)
            between = between * (mean > 0)
        elif len(claims) <= estimated:
            between = np.nan
        else:
            variation = _gamma_variation(claims, weight, None if estimated else mean[seen])
            if estimated:
                mean[:] = _poisson_mean(claims, weight, lambda level: variation * level)
            between = variation * mean**2
        return independent_levels(mean, between, mean, estimated), {"row": float(np.mean(between))}

    def _row_slope(self, assumptions: Assumptions) -> FloatArray:
        squares = assumptions.mean**2
        return np.diag(squares / (squares.mean() or 1.0))


@with_options
class RandomWalkCredibility(CountModel):
    """Poisson counts whose frequency is a random walk over the origins (Neuhaus 2014, 4.8).

    A young origin borrows from its neighbours, and the next period starts from the latest level.

    The walk starts from ``prior``. The variance ``"row"`` is that of a step, estimated by default,
    and ``"initial"`` is that of the start around a given prior, by default 0.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> counts = tg.Triangle([[60, 30, 10], [90, 40], [95]], cumulative=False, exposure=1000)
    >>> fit = tg.RandomWalkCredibility(counts).fit()
    >>> round(fit.next_period(1000).total) == round(1000 * fit.params.iloc[-1])
    True
    """

    _name = "Random-walk credibility"
    _variance_names = ("row", "initial")

    prior: ByOrigin | None = PRIOR_OPTION
    credibility: ByOrigin | None = CREDIBILITY_OPTION

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        seen, mean = experience.seen, self._mean(experience)
        step, initial = self._variances.get("row"), self._variances.get("initial", 0.0)
        if step is None:
            step, gaps = np.nan, np.diff(np.flatnonzero(seen)) * 1.0
            if len(gaps):
                step = _step_variance(
                    experience.ratio - mean[seen], mean[seen] * experience.noise, gaps
                )
        # An estimated start absorbs the initial variance.
        covariance = step * _walk_covariance(len(mean)) + initial * (self._prior is not None)
        assumptions = Assumptions(mean, covariance, mean, 0 * mean, self._prior is None)
        return assumptions, {"row": step} | self._variances

    def _row_slope(self, assumptions: Assumptions) -> FloatArray:
        return _walk_covariance(len(assumptions.mean))


@with_options
class Credibility(CountModel):
    """Poisson counts whose frequencies have any given mean and covariance (Neuhaus 2014, 4.9).

    With the variance ``"observation"``, the cells are amounts of that dispersion instead of counts.

    Examples
    --------
    >>> import numpy as np
    >>> import triangle_glm as tg
    >>> counts = tg.Triangle([[60, 30, 10], [90, 40], [45]], cumulative=False, exposure=1000)
    >>> lags = np.abs(np.subtract.outer(range(4), range(4)))
    >>> fit = tg.Credibility(counts, mean=0.1, covariance=0.0004 * 0.5**lags).fit()
    >>> round(fit.reserve().total), round(fit.next_period(1000).total)
    (47, 94)
    """

    _name = "General credibility"
    _variance_names = ("observation",)

    mean: ByOrigin = option(
        kind="by_origin",
        label="Mean frequency",
        doc="The a priori claim frequency: one, or one for each origin.",
    )
    covariance: ArrayLike | pd.DataFrame = option(
        kind="shaped",
        label="Covariance",
        doc="""The covariance matrix of the origins' frequencies. One more row and column, and one
        more mean unless they are all the same, describe the next period.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._prior = checked_levels(self.mean, self.triangle.grid, "mean")
        self._covariance = _checked_covariance(self.covariance, self.triangle.grid)
        self._counts = not self._variances

    def _check_next_period(self) -> None:
        if len(self._covariance) == self.triangle.shape[0]:
            raise ModelError(
                "The covariance says nothing of the next period. Give it one more row and column."
            )
        super()._check_next_period()

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        mean = self._mean(experience)
        covariance = np.pad(self._covariance, (0, len(mean) - len(self._covariance)))
        dispersion = mean if self._counts else np.full(len(mean), self._variances["observation"])
        return Assumptions(mean, covariance, dispersion, 0 * mean, False), dict(self._variances)


def _poisson_mean(
    claims: FloatArray, weight: FloatArray, damping: Callable[[float], float]
) -> float:
    """Solve ``sum((N - w t) / (1 + w damping(t))) = 0`` for the mean frequency ``t`` (4.47).

    ``damping(t)`` is the variance of the frequencies over ``t``.
    """

    def excess(mean: float) -> float:
        return float(((claims - weight * mean) / (1 + weight * damping(mean))).sum())

    return positive_root(excess, float(claims.sum() / weight.sum()))


def _gamma_variation(claims: FloatArray, weight: FloatArray, prior: FloatArray | None) -> float:
    """Return ``1 / shape``, the levels' squared coefficient of variation, by maximum likelihood.

    The likelihood is the negative binomial of the counts to date (Neuhaus 2014, 4.33). Without a
    ``prior`` mean, that is estimated too.
    """
    from scipy.special import digamma

    def means(variation: float) -> FloatArray:
        if prior is not None:
            return weight * prior
        return weight * _poisson_mean(claims, weight, lambda mean: variation * mean)

    def excess(variation: float) -> float:
        """The slope of the log-likelihood in ``variation``, times its square."""
        shape, mean = 1 / variation, means(variation)
        if shape > 1e3:
            # The two digammas would cancel to rounding; this is their asymptotic difference.
            rise = np.log1p(claims / shape) + claims / (2 * shape * (shape + claims))
            rise += (shape**-2 - (shape + claims) ** -2.0) / 12
        else:
            rise = digamma(shape + claims) - digamma(shape)
        return -float((rise - np.log1p(mean / shape) + (mean - claims) / (shape + mean)).sum())

    if not claims.any():
        return noted_if_zero(0.0)
    return noted_if_zero(positive_root(excess, 1 / float(claims.max()), smallest=1e-5))


def _step_variance(ratio: FloatArray, noise: FloatArray, gaps: FloatArray) -> float:
    """Return the variance of a random walk's steps from those of the ratios (Neuhaus 2014, 4.65).

    Each squared difference is weighted by the inverse of its expectation, ``gap * s2 + noise``.
    """
    squares, noises = np.diff(ratio) ** 2, noise[1:] + noise[:-1]

    def excess(variance: float) -> float:
        return float((squares / (gaps * variance + noises)).sum() - len(squares))

    return noted_if_zero(positive_root(excess, float(squares.mean())), "of the random walk's steps")


def _walk_covariance(origins: int) -> FloatArray:
    """Return the covariance of a random walk whose steps have a variance of 1."""
    time = np.arange(1.0, origins + 1)
    return np.minimum.outer(time, time)


def _checked_covariance(covariance: Any, grid: Grid) -> FloatArray:
    origins = grid.shape[0]
    if isinstance(covariance, pd.DataFrame) and not isinstance(covariance.index, pd.RangeIndex):
        order = []
        for labels in covariance.axes:
            known = match_labels(labels, grid.origins, "covariance", "origin")
            order.append(known + [k for k in range(len(labels)) if k not in known])
        covariance = covariance.iloc[order[0], order[1]]
    matrix = as_floats(covariance)
    sized = matrix.shape in ((origins,) * 2, (origins + 1,) * 2)
    if not (sized and (np.abs(matrix) < 1e120).all() and is_covariance(matrix)):
        raise DataError(
            f"covariance= must be a symmetric, positive semi-definite {origins} by {origins} matrix of "
            "finite numbers, with a row for each origin, or one larger to cover the next period."
        )
    return (matrix + matrix.T) / 2
