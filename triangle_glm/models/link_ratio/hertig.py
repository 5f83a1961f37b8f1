"""Hertig's model of lognormal link ratios."""

from __future__ import annotations

import numpy as np

from triangle_glm._options import with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.link_ratio.bootstrap import HertigKernel
from triangle_glm.models.link_ratio.chain import HertigVariances, Part, Steps, times
from triangle_glm.models.link_ratio.choices import Choices
from triangle_glm.models.link_ratio.options import LinkRatioModel
from triangle_glm.models.link_ratio.results import LinkRatioResults
from triangle_glm.patterns.averages import LinkRatioAverage
from triangle_glm.patterns.links import log_estimates, name_links
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel


@with_options
class Hertig(LinkRatioModel["HertigResults"]):
    """Independent lognormal link ratios (Neuhaus 2014, 7.9).

    With ``n`` log link ratios of mean ``m`` and variance ``sigma**2`` in a step, its factor is
    ``exp(m + sigma**2 * (1 + 1/n) / 2)``. The errors take the sigmas as known.

    Link ratios must be positive; to drop one, use `Triangle.exclude`. Steps are named as in `Mack`,
    and sigmas are on the log scale.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.Hertig(tg.datasets.load("taylor_ashe")).fit().reserve()
    >>> round(reserve.total, -5), round(reserve.se, -5)
    (19000000.0, 2600000.0)
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choices = Choices.of(self.triangle.grid, LinkRatioAverage(alpha=0.0), self.options)

    def estimate(self) -> HertigResults:
        links, grid = self._choices.selection.links(self.triangle), self.triangle.grid
        live = (links.before > 0) & (links.after > 0)
        if (bad := ~live & ((links.before != 0) | (links.after != 0))).any():
            raise ModelError(
                f"The link ratio into {name_links(grid, bad)} has an amount of zero or less, so it "
                "has no logarithm. Exclude those cells, or use Mack."
            )
        return HertigResults(self, self._choices, links, log_estimates(links))


class HertigResults(LinkRatioResults):
    """A fitted `Hertig`, with the members of `LinkRatioResults`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.Hertig(tg.datasets.load("taylor_ashe")).fit().sigma.round(3).tolist()[:2]
    [0.189, 0.097]
    """

    @property
    def title(self) -> str:
        return "Hertig's lognormal link ratios"

    def _mean_factors(self, variance: FloatArray) -> FloatArray:
        estimates, grid = self._estimates, self.triangle.grid
        if np.isnan(variance).any():
            raise ModelError(
                "Hertig's factors depend on sigma, which needs two link ratios at some age. Use "
                "more origins, or Mack."
            )
        if (wild := variance > 1).any():
            if (variance > 100).any():
                raise ModelError(
                    f"The log link ratios from {grid.name_ages(variance > 100)} have a sigma above "
                    "10, which makes their mean meaningless. Exclude the outliers, or use Mack."
                )
            warn(
                f"The log link ratios from {grid.name_ages(wild)} have a sigma above 1, so the "
                "lognormal's upper tail drives the reserve and its error. Compare them with Mack's."
            )
        logs = estimates.factor + variance * (1 + estimates.imprecision) / 2
        return np.exp(np.where(estimates.ratios > 0, logs, 0.0))

    def _factor_errors(self, factor: FloatArray, variance: FloatArray) -> FloatArray:
        return factor**2 * np.expm1(times(self._estimates.imprecision, variance))

    def _in_macks_terms(self, steps: Steps) -> Steps:
        return steps._replace(variance=steps.factor**2 * np.expm1(steps.variance))

    def _untailed_error(self, ultimate: FloatArray) -> float:
        steps, ahead = self._inner, np.arange(len(self._fixed)) >= self._start[:, None]
        shared = ahead @ np.log1p(steps.error / steps.factor**2)
        logs = np.minimum.outer(shared, shared) + np.diag(ahead @ steps.variance)
        return float(ultimate @ np.expm1(logs) @ ultimate) ** 0.5

    def _link_residuals(self) -> FloatArray:
        (before, after, _), estimates = self._links, self._estimates
        logs = np.log(np.where(before > 0, after, np.nan) / np.where(before > 0, before, 1.0))
        spread = np.sqrt(estimates.variance * (1 - estimates.imprecision))
        return (logs - estimates.factor) / np.where(spread < 1e-12, np.inf, spread)

    def project(self, cells: FutureCells) -> Reserve:
        chain = self._chain(cells)
        joint = HertigVariances(chain)
        return Reserve(
            cells, chain.mean, Part(joint, 0), Part(joint, 1), title=self.title, skewed=True
        )

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return HertigKernel(self._chain(cells))
