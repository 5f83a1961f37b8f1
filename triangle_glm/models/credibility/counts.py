"""Credibility models of claim counts, which are Poisson given each origin's frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.models.credibility.estimation import gamma_variation, poisson_mean, step_variance
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.formula import Assumptions
from triangle_glm.models.credibility.model import (
    LeastErrorModel,
    TailedCredibilityModel,
    by_origin,
    independent,
)
from triangle_glm.models.credibility.next_period import NextPeriod
from triangle_glm.triangles.grid import ByOrigin, Grid, match_labels


@with_options
class PoissonGamma(LeastErrorModel):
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
    _counts = True
    _variance_names = ("row",)

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        seen, mean, estimated = experience.seen, self._mean(experience), self._prior is None
        claims, weight = experience.claims[seen], experience.volumes.weight[seen]
        between: Any = self._variances.get("row")
        if between is not None:
            if estimated:
                mean[:] = poisson_mean(claims, weight, lambda level: between / level)
            between = between * (mean > 0)
        elif len(claims) <= estimated:
            between = np.nan
        else:
            variation = gamma_variation(claims, weight, None if estimated else mean[seen])
            if estimated:
                mean[:] = poisson_mean(claims, weight, lambda level: variation * level)
            between = variation * mean**2
        return independent(mean, between, mean, estimated), {"row": float(np.mean(between))}

    def _row_slope(self, assumptions: Assumptions) -> FloatArray:
        squares = assumptions.mean**2
        return np.diag(squares / (squares.mean() or 1.0))

    def _is_gamma(self) -> bool:
        return self._chosen is None


@with_options
class RandomWalkCredibility(LeastErrorModel):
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
    _counts = True
    _variance_names = ("row", "initial")

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        seen, mean = experience.seen, self._mean(experience)
        step, initial = self._variances.get("row"), self._variances.get("initial", 0.0)
        if step is None:
            step, gaps = np.nan, np.diff(np.flatnonzero(seen)) * 1.0
            if len(gaps):
                step = step_variance(
                    experience.ratio - mean[seen], mean[seen] * experience.noise, gaps
                )
        # An estimated start absorbs the initial variance.
        covariance = step * _steps_shared(len(mean)) + initial * (self._prior is not None)
        assumptions = Assumptions(mean, covariance, mean, 0 * mean, self._prior is None)
        return assumptions, {"row": step} | self._variances

    def _row_slope(self, assumptions: Assumptions) -> FloatArray:
        return _steps_shared(len(assumptions.mean))


@with_options
class Credibility(TailedCredibilityModel):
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
        self._prior = by_origin(self.mean, self.triangle.grid, "mean")
        self._covariance = _checked_covariance(self.covariance, self.triangle.grid)
        self._counts = not self._variances

    def _next_period(self) -> NextPeriod:
        if len(self._covariance) > self.triangle.shape[0]:
            return super()._next_period()
        return NextPeriod(
            refusal="The covariance says nothing of the next period. Give it one more row and column."
        )

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        mean = self._mean(experience)
        covariance = np.pad(self._covariance, (0, len(mean) - len(self._covariance)))
        dispersion = mean if self._counts else np.full(len(mean), self._variances["observation"])
        return Assumptions(mean, covariance, dispersion, 0 * mean, False), dict(self._variances)


def _steps_shared(origins: int) -> FloatArray:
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
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if (
        matrix.shape not in ((origins,) * 2, (origins + 1,) * 2)
        or not (np.abs(matrix) < 1e120).all()
    ):
        raise DataError(
            f"covariance= must be a {origins} by {origins} matrix of finite numbers, with a row for "
            "each origin, or one larger to cover the next period."
        )
    rounding = 1e-9 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise DataError(
            "covariance= is not symmetric, or gives some sum of the frequencies a negative "
            "variance. Give a positive semi-definite matrix."
        )
    return (matrix + matrix.T) / 2
