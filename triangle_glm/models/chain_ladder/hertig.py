"""Hertig's model of lognormal link ratios (Neuhaus 2014, 7.9).

The logs of a step's ``n`` link ratios are independent and normal, with mean ``m`` and variance
``sigma**2``. Allowing for the error of ``m``, the factor and its variance are ::

    f = exp(m + sigma**2 (1 + 1/n) / 2),        Var(f) = f**2 (exp(sigma**2 / n) - 1).

The reserves have the variances of `Chain.product_variances`, with the sigmas taken as known.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from triangle_glm._options import with_options
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.chain_ladder.model import LinkRatioModel
from triangle_glm.models.chain_ladder.results import LinkRatioResults
from triangle_glm.patterns.averages import LinkRatioAverage
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel, Tally
from triangle_glm.reserves.uncertainty import ErrorPart
from triangle_glm.triangles.link_ratios import ChainSteps, log_estimates, name_links, variance_times


@with_options
class Hertig(LinkRatioModel["HertigResults"]):
    """Independent lognormal link ratios (Neuhaus 2014, 7.9).

    With ``n`` log link ratios of mean ``m`` and variance ``sigma**2`` in a step, its factor is
    ``exp(m + sigma**2 * (1 + 1/n) / 2)``. The errors take the sigmas as known.

    Link ratios must be positive, unless both amounts are zero; to drop one, use `Triangle.exclude`.
    Steps are named as in `Mack`, and sigmas are on the log scale. The bootstrap is lognormal
    throughout, and the one-year view is simulated.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.Hertig(tg.datasets.load("taylor_ashe")).fit().reserve()
    >>> round(reserve.total, -5), round(reserve.se, -5)
    (19000000.0, 2600000.0)
    """

    def estimate(self) -> HertigResults:
        links, grid = self._rules.links(self.triangle), self.triangle.grid
        live = (links.before > 0) & (links.after > 0)
        if (bad := ~live & ((links.before != 0) | (links.after != 0))).any():
            raise ModelError(
                f"The link ratio into {name_links(grid, bad)} has an amount of zero or less, so it "
                "has no logarithm. Exclude those cells, or use Mack."
            )
        return HertigResults(self, LinkRatioAverage(alpha=0.0), links, log_estimates(links))


class HertigResults(LinkRatioResults):
    """A fitted `Hertig`, with the members of `LinkRatioResults`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.Hertig(tg.datasets.load("taylor_ashe")).fit().sigma.round(3).tolist()[:2]
    [0.189, 0.097]
    """

    title = "Hertig's lognormal link ratios"

    def _mean_factors(self, variance: FloatArray) -> FloatArray:
        estimates, grid = self._estimates, self.triangle.grid
        if np.isnan(variance).any():
            raise ModelError(
                "Hertig's factors depend on sigma, which needs two link ratios at some age. Use "
                "more origins, or Mack."
            )
        if (variance > 100).any():
            raise ModelError(
                f"The log link ratios from {grid.name_ages(variance > 100)} have a sigma above "
                "10, which makes their mean meaningless. Exclude the outliers, or use Mack."
            )
        if (variance > 1).any():
            warn(
                f"The log link ratios from {grid.name_ages(variance > 1)} have a sigma above 1, so the "
                "lognormal's upper tail drives the reserve and its error. Compare them with Mack's."
            )
        logs = estimates.factor + variance * (1 + estimates.factor_variance_scale) / 2
        return np.exp(np.where(estimates.ratios > 0, logs, 0.0))

    def _factor_errors(self, factor: FloatArray, variance: FloatArray) -> FloatArray:
        return factor**2 * np.expm1(variance_times(self._estimates.factor_variance_scale, variance))

    def _in_macks_terms(self, steps: ChainSteps) -> ChainSteps:
        return steps._replace(variance=steps.factor**2 * np.expm1(steps.variance))

    def _untailed_error(self, ultimate: FloatArray) -> float:
        steps, ahead = self._inner, np.arange(len(self._fixed)) >= self._start[:, None]
        shared = ahead @ np.log1p(steps.error / steps.factor**2)
        logs = np.minimum.outer(shared, shared) + np.diag(ahead @ steps.variance)
        return float(ultimate @ np.expm1(logs) @ ultimate) ** 0.5

    def _link_residuals(self) -> FloatArray:
        (before, after, _), estimates = self._links, self._estimates
        logs = np.log(np.where(before > 0, after, np.nan) / np.where(before > 0, before, 1.0))
        spread = np.sqrt(estimates.variance * (1 - estimates.factor_variance_scale))
        return (logs - estimates.factor) / np.where(spread < 1e-12, np.inf, spread)

    def project(self, cells: FutureCells) -> Reserve:
        chain = self._chain(cells)
        errors = ErrorPart.pair(chain.product_variances)
        return Reserve(cells, chain.mean, *errors, title=self.title, skewed=True)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        chain = self._chain(cells)
        return chain.sampler(partial(chain.draw, partial(_draw_step, chain.steps)))


def _draw_step(
    steps: ChainSteps,
    step: int,
    rows: IntArray,
    before: FloatArray,
    rng: np.random.Generator,
    tally: Tally,
) -> tuple[FloatArray, FloatArray]:
    """Draw a lognormal factor, and lognormal link ratios around it; see `Chain.draw`."""
    of_factor, of_link = np.log1p(steps.error[step] / steps.factor[step] ** 2), steps.variance[step]
    factor = steps.factor[step] * rng.lognormal(-of_factor / 2, np.sqrt(of_factor), before.shape[1])
    return factor, before * factor * rng.lognormal(-of_link / 2, np.sqrt(of_link), before.shape)
