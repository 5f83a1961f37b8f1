"""Mack's distribution-free chain ladder, and its one-year view."""

from __future__ import annotations

import numpy as np

from triangle_glm._findings import say
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, note
from triangle_glm.models import hooks
from triangle_glm.models.link_ratio import diagnostics
from triangle_glm.models.link_ratio.bootstrap import MackKernel, ReReservingKernel
from triangle_glm.models.link_ratio.chain import (
    Chain,
    HertigVariances,
    MackVariances,
    Part,
    Revision,
    times,
)
from triangle_glm.models.link_ratio.choices import Choices
from triangle_glm.models.link_ratio.data_checks import odd_amounts
from triangle_glm.models.link_ratio.options import ByStep, LinkRatioModel
from triangle_glm.models.link_ratio.results import LinkRatioResults
from triangle_glm.models.link_ratio.skewness import MackReserve, ThirdMoments
from triangle_glm.patterns.averages import LinkRatioAverage
from triangle_glm.patterns.links import ROUNDING, multiplier, variance_scale
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import years_ahead
from triangle_glm.reserves.simulation import Kernel


@with_options
class Mack(LinkRatioModel["MackResults"]):
    """The chain ladder with Mack's (1993, 1999) standard errors.

    Given an origin's cumulative amount ``C``, the next has mean ``f * C`` and variance
    ``sigma**2 * C**(2 - alpha)``. Exposure plays no part.

    A step is named by the age at which it starts, or like ``"12-24"``. An option marked *by step*
    takes one value for all steps, a list with one for each, or a mapping from their names. To drop
    single link ratios, use ``Mack(tri.exclude(links=[(2019, 12)]))``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.reserve().total), round(fit.reserve().se), round(fit.one_year().se)
    (18680856, 2447095, 1778968)

    Without origin 4's link ratio from age 1 to age 2:

    >>> edited = tg.datasets.load("taylor_ashe").exclude(links=[(4, 1)])
    >>> tg.Mack(edited).fit().params["1-2"].round(2).item()
    3.38
    """

    alpha: ByStep[float] = option(
        1,
        kind="by_step",
        group="averaging",
        label="Weights",
        doc="""Weight the link ratios by this power of the amounts that they start from: 1 is by
        volume. By step.""",
    )
    average: ByStep[str] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Average",
        doc="""The average of the link ratios: ``"volume"``, ``"simple"``, ``"regression"`` or
        ``"geometric"``. The first three are ``alpha`` 1, 0 and 2. The geometric mean has the errors
        of the simple one. By step.""",
    )
    mse: str = option(
        "mack",
        kind="plain",
        label="Estimation error",
        choices=("mack", "independence"),
        doc="""The formula for the estimation error. ``"independence"`` keeps the products of the
        factors' variances, which Mack leaves out.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        grid = self.triangle.grid
        self._choices = Choices.of(
            grid, LinkRatioAverage.chosen(grid, self.alpha, self.average), self.options
        )

    def estimate(self) -> MackResults:
        triangle, averaging = self.triangle, self._choices.averaging
        links = self._choices.selection.links(triangle, averaging.alpha)
        say(odd_amounts(triangle.arrays.cumulative, links, averaging.alpha), triangle.grid)
        return MackResults(self, self._choices, links, averaging.estimates(links, triangle.grid))


class MackResults(LinkRatioResults):
    """A fitted `Mack`: the members of `LinkRatioResults`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.Mack(tg.datasets.load("taylor_ashe")).fit().sigma.round(1).tolist()[-3:]
    [21.1, 33.9, 21.1]
    """

    bootstrap_methods = ("residual", "parametric")

    @property
    def title(self) -> str:
        averaging = self._choices.averaging
        if averaging.geometric is not None or np.ndim(self._alpha):
            return f"Mack chain ladder, {averaging.weights} averages"
        return "Mack chain ladder" + (f", alpha {self._alpha:g}" if self._alpha != 1 else "")

    def _facts(self) -> dict[str, object]:
        error = {"Estimation error": "with the independence term"} if self._independence else {}
        return {"Weights": self._choices.averaging.weights, **error}

    @property
    def _independence(self) -> bool:
        return bool(self.model.options["mse"] == "independence")

    @property
    def _alphas(self) -> FloatArray:
        return self._choices.averaging.alphas(len(self._steps.factor))

    def _mean_factors(self, variance: FloatArray) -> FloatArray:
        return self._estimates.factor

    def _factor_errors(self, factor: FloatArray, variance: FloatArray) -> FloatArray:
        return times(self._estimates.imprecision, variance)

    def _link_gains(self) -> FloatArray:
        """Return what a unit more at the end of each link adds to its factor."""
        denominator = self._estimates.denominator
        weight = multiplier(self._links.before, self._alpha)
        return weight / np.where(denominator == 0, np.inf, denominator)

    def _link_residuals(self) -> FloatArray:
        (before, after, _), estimates = self._links, self._estimates
        scale = variance_scale(before, self._alpha)
        # Var(C' - fC) over sigma squared, which is scale * (1 - leverage) for positive amounts.
        spread = scale * (1 - 2 * self._link_gains() * before) + before**2 * estimates.imprecision
        known = (spread > 1e-8 * scale) & ~np.isnan(estimates.variance)
        residual = after - estimates.factor * before
        residual[np.abs(residual) <= ROUNDING * np.abs(after)] = 0.0
        sigma = np.sqrt(np.where(estimates.variance > 0, estimates.variance, 1.0))
        return residual / sigma / np.sqrt(np.where(known, spread, np.nan))

    def project(self, cells: FutureCells) -> Reserve:
        chain = self._chain(cells)
        joint = MackVariances(chain, self._alphas)
        estimation = Part(joint, 1)
        if self._independence:
            if not chain.steps.factor.all():
                raise ModelError(
                    "A factor is zero, which mse='independence' cannot take. Leave it out."
                )
            estimation = Part(HertigVariances(chain), 1)
        reserve = MackReserve(cells, chain.mean, Part(joint, 0), estimation, title=self.title)
        reserve.third_moments = ThirdMoments(
            chain, self._links, self._estimates.factor, self._alphas
        )
        return reserve

    def _noise(self, method: str) -> tuple[FloatArray, list[FloatArray], FloatArray | None]:
        """Return the fields of a `MackKernel` after its chain."""
        alpha = self._alphas
        if method == "parametric":
            return alpha, [], None
        pool = self._link_residuals()[:, self._estimates.variance > 0]
        pool = pool[~np.isnan(pool)]
        if len(pool) < 2 or pool.std() < 1e-6:
            return alpha, [], None
        spread = np.sqrt(
            times(variance_scale(self._links.before, self._alpha), self._inner.variance)
        )
        loadings = [column[column != 0] for column in (spread * self._link_gains()).T]
        return alpha, loadings, (pool - pool.mean()) / pool.std()

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return MackKernel(self._chain(cells), *self._noise(method))

    def _revision(self, chain: Chain, years: int) -> Revision:
        seen, inner = chain.known_within(years), len(self._fixed)
        counted, used = np.zeros_like(seen), self._links.used
        # A selection keeps the error of the estimate that it replaces, and so its revision too.
        counted[:, :inner] = seen[:, :inner] & (~self._fixed | (self._estimates.denominator != 0))
        if self._choices.selection.last is not None:
            window = self._choices.selection.window(self.triangle, seen[:, :inner])
            counted[:, :inner] &= window
            used = used & window
        before = self._links.before * used
        terms = np.zeros(seen.shape)
        terms[:, :inner] = multiplier(before, self._alpha) * before
        return Revision(seen, counted, terms.sum(axis=0), np.abs(terms).sum(axis=0))

    def linearize(self) -> hooks.Linearization:
        before = self._links.before
        return diagnostics.linearize(self.standardized(), multiplier(before, self._alpha) * before)

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        # A tail drawn from the factors, or run off at their pace, moves with them.
        tail, geometric = self._choices.tail, self._choices.averaging.geometric is not None
        moving = tail is not None and (tail.estimated or tail.attach < len(self._fixed))
        if moving or geometric or np.isnan(self.triangle.arrays.latest).any():
            return None
        chain = self._chain(cells)
        return diagnostics.gradient(
            chain, self._links, self._link_gains(), self._alpha, ~self._fixed
        )

    def _next_year(self, chain: Chain) -> Revision:
        if len(chain.steps.factor) > len(self._fixed):
            note(
                "In the one-year view an origin's whole tail becomes known in the year in which it "
                "starts, and the tail factor of the others is not revised."
            )
        return self._revision(chain, 1)

    def _project_one_year(self, cells: FutureCells) -> Reserve:
        chain = self._chain(cells)
        joint = MackVariances(chain, self._alphas, self._next_year(chain))
        title = f"{self.title}, one-year view"
        return Reserve(cells, chain.mean, Part(joint, 0), Part(joint, 1), title=title)

    def _one_year_sampler(self, cells: FutureCells, method: str) -> Kernel:
        chain = self._chain(cells)
        return ReReservingKernel(chain, *self._noise(method), self._next_year(chain))

    def _emergence(self, cells: FutureCells) -> FloatArray:
        # What emerges within t years less that within t - 1 is Merz and Wüthrich's (2014) error.
        chain, ones = self._chain(cells), np.ones(len(cells))
        within = [np.zeros(len(chain.base) + 1)]
        for years in range(1, int(years_ahead(cells).max(initial=0)) + 2):
            joint = MackVariances(chain, self._alphas, self._revision(chain, years))
            parts = [joint.both(ones, *cells.groups(by)) for by in ("origin", "total")]
            within.append(np.hstack(parts).sum(axis=0))
        return np.diff(np.maximum.accumulate(within), axis=0).T
