"""A fitted link-ratio model: its reserve, effects and residuals."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import warn
from triangle_glm.models import hooks
from triangle_glm.models.description import Description
from triangle_glm.models.lognormal.moments import square_root
from triangle_glm.models.statespace.base import StateSpaceResults
from triangle_glm.models.statespace.integration import Sample
from triangle_glm.models.statespace.link_ratio.curves import Curves
from triangle_glm.models.statespace.link_ratio.kernel import PredictiveKernel
from triangle_glm.models.statespace.link_ratio.likelihood import Effects, Likelihood
from triangle_glm.models.statespace.link_ratio.prior import ParameterPrior
from triangle_glm.models.statespace.link_ratio.projection import MOST_SD, Projection, Variances
from triangle_glm.models.yardstick import heaviest_future, heaviest_residuals, warn_if_far
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel

if TYPE_CHECKING:
    from triangle_glm.models.statespace.link_ratio.model import KalmanLinkRatio


class KalmanLinkRatioResults(StateSpaceResults):
    """A fitted `KalmanLinkRatio`, with the members of every model's results and those below.

    ``params`` and ``bse`` are posterior means and standard deviations. Reserves average over the
    posterior, whereas statsmodels' members, such as ``llf``, ``forecast`` and ``simulate``, hold
    the parameters at their means.

    Attributes
    ----------
    effective_sample_size : float
        How many independent draws of the parameters the integration is worth.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanLinkRatio(tg.datasets.load("uk_motor")).fit()
    >>> fit.effective_sample_size > 100, fit.forecast(1).shape
    (True, (1, 7))
    """

    predictive = "bootstrap"
    builds_on_latest = True
    _latest: Projection | None = None

    def __init__(
        self,
        model: KalmanLinkRatio,
        prior: ParameterPrior,
        likelihood: Likelihood,
        sample: Sample,
        points: FloatArray,
    ) -> None:
        start = prior.points(np.zeros((1, prior.free)))
        moves = Sample(prior.points(sample.scores) - start, sample.weights)
        params = pd.Series(start[0] + moves.mean, index=model.param_names)
        super().__init__(model, params, moves.covariance, fixed=params.index[prior.sd == 0])
        self._ratios, self._prior = likelihood.ratios, prior
        self._likelihood, self._points = likelihood, points
        self.effective_sample_size = sample.effective_size
        self._warn_of_unseen_ages()

    def _warn_of_unseen_ages(self) -> None:
        ratios, grid = self._ratios, self._ratios.grid
        needed = grid.future[ratios.latest > 0].any(axis=0)
        if (unseen := needed & np.append(False, ~ratios.links.any(axis=0))).any():
            warn(
                f"No link ratio in the fit ends at {grid.name_ages(unseen)}, so development there "
                "comes from the other ages and the prior alone."
            )

    @property
    def title(self) -> str:
        return "Kalman link ratios"

    def _limits(self, deviations: float) -> FloatArray:
        limits = super()._limits(deviations)
        calendar = self.param_names.index("calendar")
        limits[calendar] = np.maximum(limits[calendar], 0)
        return limits

    @cached_property
    def _effects(self) -> Effects:
        return self._likelihood.effects(self._points)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_effects", "_latest")
        return {name: part for name, part in super().__getstate__().items() if name not in rebuilt}

    def _projection(self, cells: FutureCells) -> Projection:
        """Return the projection of some cells. The latest is kept: a report asks for it five times."""
        latest = self._latest
        if latest is None or not latest.covers(cells):
            constants = self._prior.constants
            latest = Projection(self._ratios, constants, self._points, self._effects, cells)
            self._latest = latest
        return latest

    def _checked_projection(self, cells: FutureCells) -> Projection:
        projection = self._projection(cells)
        if projection.capped.any():
            warn(
                f"The data say so little about {cells.grid.name_origins(projection.capped)} that "
                f"the standard deviation of the log ultimate is held at its cap of {MOST_SD:g}. The "
                "upper tail there is understated: compare with an exposure-based model."
            )
        return projection

    def project(self, cells: FutureCells) -> Reserve:
        projection = self._checked_projection(cells)
        process, estimation = (Variances(projection, part) for part in (0, 1))
        mean = projection.means()
        return Reserve(cells, mean, process, estimation, title=self.title, skewed=True)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return PredictiveKernel(self._checked_projection(cells))

    def _vet(self, reserve: Reserve) -> None:
        # Its error is often a multiple of Mack's, and it is Mack's that real outcomes fall outside.
        warn_if_far(self.triangle, reserve, partial(self._explain, reserve), error=False)

    def _explain(self, reserve: Reserve, figure: str) -> str:
        """Return the cause of a reserve that is far from Mack's, and the remedy."""
        grid, logs = self._ratios.grid, self._ratios.logs
        steps = np.column_stack([np.zeros(len(logs)), logs[:, 1:]])
        if (still := self._ratios.links.any(axis=0) & ~(np.abs(logs[:, 1:]) > 0).any(axis=0)).any():
            cause = (
                f"Nothing has moved at {grid.name_ages(np.append(False, still))}. The chain ladder "
                "takes that as certain, whereas this model carries some of the earlier ages' "
                "development and scatter on to them."
            )
        else:
            steps[:, 1:] -= self._smoothed_logs[0]
            cause = (
                "The model smooths the link ratios and their scatter over the ages, and allows for "
                f"calendar effects. {heaviest_residuals(grid, steps)}"
            )
        return (
            f"{cause} {heaviest_future(reserve)} Exclude a link ratio that will not recur, or "
            "back-test the two."
        )

    @cached_property
    def _smoothed_logs(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each past log link ratio's fitted value, that value's variance, and the noise's."""
        grid, point = self._ratios.grid, self._params.to_numpy()[None]
        curves, effects = Curves.at(point, grid), self._likelihood.effects(point)
        mean, covariance = effects.mean[0], effects.covariance[0]
        step = np.arange(grid.shape[1] - 1)
        diagonal = len(step) + np.minimum(grid.calendar[:, 1:], grid.valuation)
        fitted = curves.pattern * mean[step] + curves.calendar * mean[diagonal]
        variance = (
            curves.pattern**2 * covariance[step, step]
            + 2 * curves.pattern * curves.calendar * covariance[step, diagonal]
            + curves.calendar**2 * covariance[diagonal, diagonal]
        )
        return fitted, variance, self._likelihood.factors[:, None] * curves.noise

    def expected(self) -> FloatArray:
        """Past cells are expected from the amount before them; first cells are as observed."""
        fitted, _, noise = self._smoothed_logs
        factors, amounts = np.exp(fitted + np.minimum(noise, 1) / 2), self._ratios.amounts.copy()
        for step in reversed(range(factors.shape[1])):
            earlier = amounts[:, step + 1] / factors[:, step]
            amounts[:, step] = np.where(np.isnan(amounts[:, step]), earlier, amounts[:, step])
        expected = np.column_stack([amounts[:, 0], amounts[:, :-1] * (factors - 1)])
        cells = FutureCells.of(self._ratios.grid, self.triangle.arrays.latest)
        expected[cells.origin, cells.dev] = self._projection(cells).means()
        return expected

    def standardized(self) -> FloatArray:
        fitted, variance, noise = self._smoothed_logs
        spread = np.where(noise - variance > 1e-8 * noise, noise - variance, np.nan)
        residuals = (self._ratios.logs[:, 1:] - fitted) / np.sqrt(spread)
        return np.column_stack([np.full(len(residuals), np.nan), residuals])

    def linearize(self) -> hooks.Linearization:
        grid, point = self._ratios.grid, self._params.to_numpy()[None]
        cells = ~np.isnan(self.standardized())
        curves, step = Curves.at(point, grid), np.nonzero(cells)[1] - 1
        effects = square_root(self._likelihood.effects(point).covariance[0])
        deviation = np.sqrt(self._smoothed_logs[2][cells[:, 1:]])
        root = (
            curves.pattern[0, step, None] * effects[step]
            + curves.calendar[0, step, None] * effects[grid.shape[1] - 1 + grid.calendar[cells]]
        )
        return hooks.Linearization(cells, root / deviation[:, None], np.ones(len(step)))

    def describe(self) -> Description:
        prior = self._prior
        facts: dict[str, object] = {
            "Link ratios in the fit": int(self._ratios.links.sum()),
            "Exposure": "used" if self._ratios.has_exposure else "none",
        }
        if prior.free:
            facts["Effective sample size"] = round(self.effective_sample_size)
        columns = {"posterior mean": self.params, "posterior sd": self.bse}
        table = pd.DataFrame(columns | {"prior mean": prior.mean, "prior sd": prior.sd})
        notes = ["The parameters are per year, and reserves average over their posterior."]
        return Description(facts, {"Parameters": table}, notes)
