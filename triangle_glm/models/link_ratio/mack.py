"""Mack's distribution-free chain ladder, and its one-year view."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, TriangleError, check_choice, collect_warnings, warn
from triangle_glm.models import hooks
from triangle_glm.models.link_ratio import diagnostics
from triangle_glm.models.link_ratio.batch import Total, totals
from triangle_glm.models.link_ratio.bootstrap import MackKernel, ReReservingKernel
from triangle_glm.models.link_ratio.chain import Chain, MackVariances, Part, Revision, times
from triangle_glm.models.link_ratio.links import (
    ROUNDING,
    most_recent,
    multiplier,
    variance_scale,
    weighted_factors,
)
from triangle_glm.models.link_ratio.model import LinkRatioModel, warn_of_amounts
from triangle_glm.models.link_ratio.results import LinkRatioResults
from triangle_glm.patterns.selection import Selection
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.engine import Kernel, Simulation
from triangle_glm.triangles import Triangle


class Mack(LinkRatioModel):
    """The chain ladder with Mack's (1993, 1999) standard errors.

    Given an origin's cumulative amount ``C``, the next has mean ``f * C`` and variance
    ``sigma**2 * C**(2 - alpha)``. Exposure plays no part.

    To drop link ratios, exclude the cells in which they **end** with `Triangle.exclude`.
    chainladder-python, and a zero in R ChainLadder's ``weights``, name the cell where they start:

    ==========================  =============================================
    chainladder-python          Here, with annual ages in months
    ==========================  =============================================
    ``drop=("2019", 12)``       ``Mack(tri.exclude(cells=[(2019, 24)]))``
    ``drop_valuation="2020"``   ``Mack(tri.exclude(calendars=[2021]))``
    ``n_periods=5``             ``Mack(tri, last=5)``
    ``average="simple"``        ``Mack(tri, alpha=0)``; 2 is ``"regression"``
    ==========================  =============================================

    Parameters
    ----------
    triangle : Triangle
    alpha : {1, 0, 2}
        Link ratios are weighted by volume, equally, or by squared volume.
    sigma : {"mack", "log-linear"}
        How to extrapolate sigma to steps with a single link ratio. The other two tools default to
        ``"log-linear"``.
    last : int, optional
        Use only this many of the latest link ratios in each step.
    factors : sequence or mapping, optional
        Your own factors: one for each step, with None to keep the estimate, or a mapping from the
        age at which a step starts.
    tail : float or {"exponential", "inverse_power"}, optional
        The factor from the last age to ultimate, or a curve to fit to the factors above 1.
    tail_se, tail_sigma : float, optional
        The tail factor's standard error and sigma. By default they are read off the other steps'.
    tail_decay : float, optional
        Alone, a tail in which each factor's excess over 1 is this part of the one before. With a
        given tail factor, the rate at which its payments fall.
    tail_from : age, optional
        Fit the curve to the factors from this age on; by default to all.
    tail_attach : age, optional
        Let the curve or the decay replace the factors from this age on; by default none.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.reserve().total), round(fit.reserve().se), round(fit.one_year().se)
    (18680856, 2447095, 1778968)

    Without origin 4's link ratio from age 1 to age 2:

    >>> edited = tg.datasets.load("taylor_ashe").exclude(cells=[(4, 2)])
    >>> tg.Mack(edited).fit().params["1-2"].round(2).item()
    3.38
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        alpha: int = 1,
        sigma: str = "mack",
        last: int | None = None,
        factors: Any = None,
        tail: float | str | None = None,
        tail_se: float | None = None,
        tail_sigma: float | None = None,
        tail_decay: float | None = None,
        tail_from: Any = None,
        tail_attach: Any = None,
    ) -> None:
        super().__init__(
            triangle,
            sigma=sigma,
            last=last,
            factors=factors,
            tail=tail,
            tail_se=tail_se,
            tail_sigma=tail_sigma,
            tail_decay=tail_decay,
            tail_from=tail_from,
            tail_attach=tail_attach,
        )
        check_choice("alpha", alpha, (0, 1, 2))
        self.options["alpha"] = alpha
        self._alpha = int(alpha)

    def estimate(self) -> MackResults:
        links = Selection.chosen(self.triangle.grid, last=self._last).links(self.triangle)
        if (self.triangle.arrays.cumulative <= 0).any():
            warn_of_amounts(self.triangle, links, self._alpha)
        return MackResults(self, links, weighted_factors(links, self._alpha))

    @classmethod
    def _totals(cls, triangles: Sequence[Triangle], **options: Any) -> list[Total | TriangleError]:
        """Return each triangle's reserve, error and warnings, or why it has none. Never warns.

        With no option but ``alpha``, triangles of one shape are reserved together.
        """

        def alone(triangle: Triangle) -> Total | TriangleError:
            try:
                with collect_warnings(quiet=True) as messages:
                    reserve = cls(triangle, **options).fit().reserve()
                    return Total(reserve.total, reserve.se, messages)
            except TriangleError as error:
                return error

        alpha = options.get("alpha", 1)
        plain = cls is Mack and set(options) <= {"alpha"} and alpha in (0, 1, 2)
        found = totals(triangles, int(alpha)) if plain else {}
        return [found.get(k) or alone(triangle) for k, triangle in enumerate(triangles)]


class MackResults(LinkRatioResults):
    """A fitted `Mack`: the members of `LinkRatioResults`, and `one_year`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.Mack(tg.datasets.load("taylor_ashe")).fit().sigma.round(1).tolist()[-3:]
    [21.1, 33.9, 21.1]
    """

    bootstrap_methods = ("residual", "parametric")

    @property
    def title(self) -> str:
        alpha = self.model._alpha
        return "Mack chain ladder" + (f", alpha {alpha}" if alpha != 1 else "")

    def _facts(self) -> dict[str, object]:
        return {"Weights": ("equal", "volume", "squared volume")[self.model._alpha]}

    def _mean_factors(self, variance: FloatArray) -> FloatArray:
        return self._estimates.factor

    def _factor_errors(self, factor: FloatArray, variance: FloatArray) -> FloatArray:
        return times(self._estimates.imprecision, variance)

    def _link_gains(self) -> FloatArray:
        """Return what a unit more at the end of each link adds to its factor."""
        denominator = self._estimates.denominator
        weight = multiplier(self._links.before, self.model._alpha)
        return weight / np.where(denominator == 0, np.inf, denominator)

    def _link_residuals(self) -> FloatArray:
        (before, after, _), estimates = self._links, self._estimates
        scale = variance_scale(before, self.model._alpha)
        # Var(C' - fC) over sigma squared, which is scale * (1 - leverage) for positive amounts.
        spread = scale * (1 - 2 * self._link_gains() * before) + before**2 * estimates.imprecision
        known = (spread > 1e-8 * scale) & ~np.isnan(estimates.variance)
        residual = after - estimates.factor * before
        residual[np.abs(residual) <= ROUNDING * np.abs(after)] = 0.0
        sigma = np.sqrt(np.where(estimates.variance > 0, estimates.variance, 1.0))
        return residual / sigma / np.sqrt(np.where(known, spread, np.nan))

    def project(self, cells: FutureCells) -> Reserve:
        return self._analytic(self._chain(cells), None, self.title)

    def _analytic(self, chain: Chain, revision: Revision | None, title: str) -> Reserve:
        joint = MackVariances(chain, self.model._alpha, revision)
        return Reserve(chain.cells, chain.mean, Part(joint, 0), Part(joint, 1), title=title)

    def _noise(self, method: str) -> tuple[int, list[FloatArray], FloatArray | None]:
        """Return the fields of a `MackKernel` after its chain."""
        alpha = self.model._alpha
        if method == "parametric":
            return alpha, [], None
        pool = self._link_residuals()[:, self._estimates.variance > 0]
        pool = pool[~np.isnan(pool)]
        if len(pool) < 2 or pool.std() < 1e-6:
            return alpha, [], None
        spread = np.sqrt(times(variance_scale(self._links.before, alpha), self._inner.variance))
        loadings = [column[column != 0] for column in (spread * self._link_gains()).T]
        return alpha, loadings, (pool - pool.mean()) / pool.std()

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return MackKernel(self._chain(cells), *self._noise(method))

    def _revision(self, chain: Chain) -> Revision:
        seen, inner = chain.within_a_year(), len(self._fixed)
        counted, used = np.zeros_like(seen), self._links.used
        counted[:, :inner] = seen[:, :inner] & ~self._fixed
        if self.model._last is not None:
            past = ~self.triangle.grid.future[:, 1:]
            window = most_recent(past | seen[:, :inner], self.model._last)
            counted[:, :inner] &= window
            used = used & window
        before = self._links.before * used
        terms = np.zeros(seen.shape)
        terms[:, :inner] = multiplier(before, self.model._alpha) * before
        return Revision(seen, counted, terms.sum(axis=0), np.abs(terms).sum(axis=0))

    def linearize(self) -> hooks.Linearization:
        before = self._links.before
        return diagnostics.linearize(
            self.standardized(), multiplier(before, self.model._alpha) * before
        )

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        return diagnostics.gradient(self, cells)

    def one_year(
        self,
        draws: int | None = None,
        *,
        seed: int | np.random.Generator | None = None,
        method: str | None = None,
        dev_periods: int | None = None,
        threads: int | None = None,
    ) -> Reserve:
        """Return the reserve with the error of its claims development result over one year.

        The outcome is the next twelve months' payments plus the reserve then, so ``total`` is
        today's reserve, ``se`` the one-year error and ``risk_adjustment(0.995)`` the loss of one
        year in 200. Selected factors and the tail are not re-estimated.

        Parameters
        ----------
        draws : int, optional
            Simulate the year and reserve again this many times, giving a `ReserveSample`. By
            default the error is that of Merz and Wüthrich (2008).
        seed, method, dev_periods, threads
            As in `bootstrap`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
        >>> round(fit.one_year().se), round(fit.one_year(10_000, seed=1).se, -5)
        (1778968, 1800000.0)
        """
        chain, title = self._chain(self.future_cells(dev_periods)), f"{self.title}, one-year view"
        revision = self._revision(chain)
        if self._fixed.any() or len(chain.steps.factor) > len(self._fixed):
            warn(
                "The one-year view holds selected factors and the tail fixed. If next year's data "
                "would change them, its error is too low."
            )
        if draws is None:
            if not (seed is None and method is None and threads is None):
                raise DataError("A seed, method or threads needs a simulation: add draws=10000.")
            return self._analytic(chain, revision, title)
        method = self.bootstrap_methods[0] if method is None else method
        check_choice("method", method, self.bootstrap_methods)
        kernel = ReReservingKernel(chain, *self._noise(method), revision)
        simulation = Simulation.plan(kernel, chain.cells, draws, seed, threads)
        return ReserveSample(simulation, title=f"{title} by re-reserving")
