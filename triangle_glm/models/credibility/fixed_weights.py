"""Methods whose credibility factors need no variances: Bornhuetter-Ferguson and its relatives.

Their errors are those of their weights under the Bühlmann-Straub model (Neuhaus 2014, 7.10).
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError
from triangle_glm.models.credibility.averaging import Averaging
from triangle_glm.models.credibility.blending import FixedRule
from triangle_glm.models.credibility.estimation import between_variance
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.formula import Assumptions
from triangle_glm.models.credibility.inflation import CalendarTrend, checked_trend
from triangle_glm.models.credibility.model import CredibilityModel, independent
from triangle_glm.patterns.options import checked_number
from triangle_glm.triangles import Triangle


class FixedWeights(CredibilityModel):
    """A prior, given or pooled over the origins, blended with experience by a fixed rule."""

    _needs_exposure = True
    _trend, _decay, _iterations = 0.0, 1.0, 1

    def _default_pattern(self) -> str:
        return "additive" if self._prior is None else "chain_ladder"

    def _adds_rates(self) -> bool:
        # With the plain additive pattern, pooling gives the same sum.
        plain = self._pattern.source == "additive" and self._pattern.averaging == Averaging()
        return self._prior is None and not plain

    def _growth(self) -> FloatArray:
        """Return the trend's level at each origin and the next period; 1 at the latest origin."""
        grid = self.triangle.grid
        years = np.arange(1 - grid.shape[0], 2) * grid.origin_months / 12
        return np.asarray((1 + self._trend) ** years)

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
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

    def _rule(self, assumptions: Assumptions, experience: Experience) -> FixedRule:
        if self._iterations > 2 and (beyond := experience.volumes.developed[:-1] > 2).any():
            raise ModelError(
                f"The pattern has {self.triangle.grid.name_origins(beyond)} at over twice the "
                "ultimate, where repeating the method diverges. Use iterations=2."
            )
        return FixedRule(
            self._growth(), self._decay, self._iterations, pools=not self._adds_rates()
        )


class BornhuetterFerguson(FixedWeights):
    """Reserves from exposure, an expected ratio and a pattern, whatever an origin has shown.

    A future cell is ``exposure * prior * share`` (Neuhaus 2014, 4.3): credibility 0.

    Parameters
    ----------
    triangle : Triangle
        With an exposure.
    prior : float, mapping or array-like, optional
        The a priori loss ratio, of ultimate claims to exposure: one, or one for each origin. A
        plain list may end with one more, for the next period. By default it is the sum over the
        ages of claims over exposure, whatever the pattern, raised for any tail.
    pattern : {"chain_ladder", "additive"}, Pattern, fit or array-like, optional
        The source of each age's share of the ultimate: the data, a `Pattern` or a fit at any ages, or
        your own shares, which add up to 1 or run up to 1. By default the chain ladder's if there is a
        prior, and otherwise additive: each age's claims over its exposure.
    variances : mapping, optional
        ``"row"`` is the variance of the origins' ratios around the prior, and ``"observation"``
        that of a cell over its exposure times its share. Those left out are estimated.
    tail, tail_decay : optional
        As in `Mack`.
    trend, future_trend : float, optional
        For the additive pattern: the annual growth of claims by calendar period, such as 0.05, up
        to the latest diagonal and after it. By default the second is the first. The prior and the
        levels are then in the latest diagonal's money.
    average : {"volume", "simple"}
        For the additive pattern: an age's claims over its exposure, or the mean of its cells' ratios.
    last : int, optional
        For the additive pattern: use only the latest so many origins at each age.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> round(tg.BornhuetterFerguson(tri, prior=0.7).fit().reserve().total, -3)
    18876000.0
    """

    _name = "Bornhuetter-Ferguson"

    def __init__(
        self,
        triangle: Triangle,
        *,
        prior: Any = None,
        pattern: Any = None,
        variances: Mapping[str, float] | None = None,
        tail: float | str | None = None,
        tail_decay: float | None = None,
        trend: float = 0.0,
        future_trend: float | None = None,
        average: str = "volume",
        last: int | None = None,
    ) -> None:
        self._configure(
            triangle,
            prior=prior,
            trend=trend,
            future_trend=future_trend,
            average=average,
            last=last,
            pattern=pattern,
            variances=variances,
            tail=tail,
            tail_decay=tail_decay,
        )
        grid = self.triangle.grid
        past = checked_trend("trend", trend, grid)
        future = past if future_trend is None else checked_trend("future_trend", future_trend, grid)
        self._inflation = CalendarTrend(past, future)
        self._pattern = replace(self._pattern, averaging=Averaging(average, last))
        if self._pattern.averaging != Averaging() and self._pattern.source != "additive":
            raise DataError(
                "average= and last= belong to the additive method. Give pattern='additive', or for "
                "link ratios give a chain ladder that has those options as the pattern."
            )
        if (past or future) and self._pattern.source != "additive":
            raise DataError(
                "A trend belongs to the additive method, since any other pattern already holds the "
                "inflation of its data. Give pattern='additive', or use CapeCod(trend=) for a trend "
                "in the origins' loss ratios."
            )


class Benktander(FixedWeights):
    """Bornhuetter-Ferguson again, with its own ultimates as the prior (Neuhaus 2014, 7.7).

    The credibility factor is the share developed so far.

    Parameters
    ----------
    triangle, prior, pattern, variances, tail, tail_decay
        As in `BornhuetterFerguson`.
    iterations : int
        How often the method is applied: 1 is Bornhuetter-Ferguson, and many approach the chain
        ladder. The credibility factor is ``1 - (1 - developed) ** (iterations - 1)``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> round(tg.Benktander(tri, prior=0.7).fit().reserve().total, -3)
    18873000.0
    """

    _name = "Benktander"

    def __init__(
        self,
        triangle: Triangle,
        *,
        prior: Any = None,
        iterations: int = 2,
        pattern: Any = None,
        variances: Mapping[str, float] | None = None,
        tail: float | str | None = None,
        tail_decay: float | None = None,
    ) -> None:
        self._configure(
            triangle,
            prior=prior,
            iterations=iterations,
            pattern=pattern,
            variances=variances,
            tail=tail,
            tail_decay=tail_decay,
        )
        if not isinstance(iterations, numbers.Integral) or not 1 <= int(iterations) <= 10**6:
            raise DataError(
                f"iterations={iterations!r} must be a whole number from 1 to 1,000,000."
            )
        self._iterations = int(iterations)


class CapeCod(FixedWeights):
    """Bornhuetter-Ferguson with the ratio of all claims to date to all exposure used up.

    Parameters
    ----------
    triangle, variances, tail, tail_decay
        As in `BornhuetterFerguson`.
    trend : float
        The annual growth of claims for a unit of exposure, such as 0.05.
    decay : float
        In an origin's ratio, another origin ``k`` periods away counts ``decay ** k``.
    pattern : optional
        As in `BornhuetterFerguson`; by default the chain ladder's.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> float(tg.CapeCod(tri).fit().prior.iloc[-1].round(3))
    0.648
    """

    _name = "Cape Cod"

    def __init__(
        self,
        triangle: Triangle,
        *,
        trend: float = 0.0,
        decay: float = 1.0,
        pattern: Any = None,
        variances: Mapping[str, float] | None = None,
        tail: float | str | None = None,
        tail_decay: float | None = None,
    ) -> None:
        self._configure(
            triangle,
            trend=trend,
            decay=decay,
            pattern=pattern,
            variances=variances,
            tail=tail,
            tail_decay=tail_decay,
        )
        self._trend = checked_trend("trend", trend, self.triangle.grid)
        self._decay = checked_number("decay", decay, 0, 1, "from 0 to 1")

    def _adds_rates(self) -> bool:
        return False

    def _default_pattern(self) -> str:
        return "chain_ladder"
