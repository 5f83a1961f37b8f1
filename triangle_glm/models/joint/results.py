"""A fitted model of paid and incurred: its reserves on either basis, its effects and residuals."""

from __future__ import annotations

import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, check_choice, note, warn
from triangle_glm.models import hooks
from triangle_glm.models.description import Description
from triangle_glm.models.joint.caveats import prior_checks
from triangle_glm.models.joint.equation import Posterior
from triangle_glm.models.joint.forecast import Forecast
from triangle_glm.models.joint.history import History, Steps
from triangle_glm.models.joint.prior import Prior
from triangle_glm.models.joint.projection import Projection
from triangle_glm.models.joint.smoothing import by_age, fitted_increments
from triangle_glm.models.joint.years import Layout, Sharing
from triangle_glm.models.statespace.base import StateSpaceResults
from triangle_glm.models.yardstick import format_amount, heaviest_future, warn_if_far
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel

if TYPE_CHECKING:
    from triangle_glm.models.joint.model import KalmanPaidIncurred

BASES = ("paid", "incurred")
# Yearly steps still to come; memory grows with the square of this.
MOST_STEPS = 2000
# The parts of the reserve above which case reserves left open draw a note, and a warning.
_LITTLE_OPEN, _MUCH_OPEN = 0.005, 0.5


class KalmanPaidIncurredResults(StateSpaceResults):
    """A fitted `KalmanPaidIncurred`, with the members of every model's results.

    ``params`` and ``bse`` are posterior means and standard deviations. Reserves average over the
    posterior, whereas statsmodels' members, such as ``llf``, hold the parameters at their means.
    ``reserve()`` takes its moments from draws with a fixed seed, so it is the same every time.

    Residuals, checks and plots are those of the payments; ``on_basis("incurred")`` gives the results
    that show the incurred amounts. With one seed, the draws of the two bases are pairs.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> nan = float("nan")
    >>> paid = [[30, 62, 80, 90], [34, 66, 87, nan], [31, 68, nan, nan], [36, nan, nan, nan]]
    >>> case = [[45, 28, 14, 5], [48, 31, 13, nan], [52, 30, nan, nan], [50, nan, nan, nan]]
    >>> paid, case = (tg.Triangle(amounts, cumulative=True) for amounts in (paid, case))
    >>> fit = tg.KalmanPaidIncurred(tg.Segment(paid, paid + case)).fit()
    >>> fit.one_year().se < fit.reserve().se, fit.on_basis("incurred").reserve().measure
    (True, 'incurred')
    """

    predictive = "bootstrap"
    builds_on_latest = True

    def __init__(
        self, model: KalmanPaidIncurred, history: History, posteriors: tuple[Posterior, ...]
    ) -> None:
        means, covariances = zip(*(posterior.parameters() for posterior in posteriors), strict=True)
        params = pd.Series(np.concatenate(means), index=model.param_names)
        covariance = block_diag(*covariances)
        super().__init__(model, params, covariance, fixed=params.index[covariance.diagonal() == 0])
        self._history, self._posteriors, self._measure = history, posteriors, 0
        # The latest projection, which the results of the other basis share.
        self._latest: list[Projection] = []

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_latest": []}

    @property
    def title(self) -> str:
        return "Kalman paid and incurred"

    def on_basis(self, basis: str | None) -> KalmanPaidIncurredResults:
        """Return the results that project and show ``"paid"`` or ``"incurred"`` amounts."""
        check_choice("basis", basis, (None, *BASES))
        if basis is None or basis == BASES[self._measure]:
            return self
        other = copy.copy(self)
        other.triangle, other._measure = getattr(self.model.inputs, basis), BASES.index(basis)
        other._latest = self._latest
        return other

    def _limits(self, deviations: float) -> FloatArray:
        return np.maximum(super()._limits(deviations), 0)

    def _layout(self, ages: int) -> Layout:
        segment = self.model.inputs
        return Layout.of(segment.paid.arrays, segment.incurred.arrays, self._measure, ages)

    def _forecast(self, cells: FutureCells) -> Forecast:
        layout = self._layout(cells.grid.shape[1])
        years, grid = int(layout.age.max()) + 1, self._history.grid
        lengths = grid.valuation + 1 - np.arange(grid.shape[0])
        if (
            steps := int(np.maximum(years - np.minimum(lengths, grid.shape[1]), 0).sum())
        ) > MOST_STEPS:
            raise DataError(
                f"dev_periods={cells.grid.shape[1]} leaves {steps:,} yearly steps to project, and "
                f"this model's limit is {MOST_STEPS:,}. Use a shorter tail."
            )
        projection = next((kept for kept in self._latest if kept.ages == years), None)
        if projection is None:
            projection = Projection(self._history, self._posteriors, years)
            self._latest[:] = [projection]
        return Forecast(projection, Sharing.of(layout, projection.steps, cells), self._measure)

    def project(self, cells: FutureCells) -> Reserve:
        forecast = self._forecast(cells)
        reserve = forecast.reserve(cells, self.title)
        if self._measure == 0 and len(cells):
            self._mention_open_claims(cells, reserve.total)
        return reserve

    def _amounts_by_age(self, dev_periods: int) -> FloatArray:
        """Both bases run on for as long as the payments do."""
        cells = self.future_cells(dev_periods)
        forecast = self.on_basis("paid")._forecast(cells)
        payments = forecast.sharing.shares @ forecast.projection.rough_means()[0]
        return np.bincount(cells.dev, payments, dev_periods).astype(float)

    def _mention_open_claims(self, cells: FutureCells, payments: float) -> None:
        """Say what the reserve leaves out because it stops at the last age."""
        incurred = self.on_basis("incurred")
        case = np.nansum(incurred.triangle.arrays.latest - self.triangle.arrays.latest)
        left = case + incurred._forecast(cells).means().sum() - payments
        text = (
            f"The reserve of {format_amount(payments)} stops at age {cells.grid.ages[-1]}, when case "
            f"reserves of {format_amount(left)} are expected to be still open. dev_periods='auto' runs "
            "them off."
        )
        if left > _MUCH_OPEN * abs(payments):
            warn(text, topic="open at the last age", stake=left)
        elif left > _LITTLE_OPEN * abs(payments):
            note(text, topic="open at the last age")

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return self._forecast(cells)

    def _project_one_year(self, cells: FutureCells) -> Reserve:
        return self._forecast(cells).over_one_year().reserve(cells, f"{self.title}, one-year view")

    def _one_year_sampler(self, cells: FutureCells, method: str) -> Kernel:
        return self._forecast(cells).over_one_year()

    def _emergence(self, cells: FutureCells) -> FloatArray:
        return self._forecast(cells).emergence(cells)

    def _vet(self, reserve: Reserve) -> None:
        # Its error is often a multiple of Mack's, and it is Mack's that real outcomes fall outside.
        warn_if_far(self.triangle, reserve, partial(self._explain, reserve), error=False)

    def _explain(self, reserve: Reserve, figure: str) -> str:
        case = np.nansum(self.model.inputs.incurred.arrays.latest - self.triangle.arrays.latest)
        return (
            f"This model develops the case reserves of {format_amount(case)}, which the chain ladder "
            f"does not see. {heaviest_future(reserve)} Check the case reserves there, or back-test "
            "the two."
        )

    def expected(self) -> FloatArray:
        """Past cells are expected from the amounts a year before; the first year is as observed."""
        triangle, layout = self.triangle, self._layout(self.triangle.shape[1])
        yearly = fitted_increments(self._history, self._posteriors)[self._measure]
        past = (
            layout.shares * yearly[layout.origin[:, None], layout.age.clip(0, yearly.shape[1] - 1)]
        )
        expected = np.where(layout.age == 0, triangle.arrays.incremental, past)
        expected = np.where(np.isnan(expected), past, expected)
        cells = FutureCells.of(triangle.grid, triangle.arrays.latest)
        expected[cells.origin, cells.dev] = self._forecast(cells).means()
        return expected

    @property
    def _shown(self) -> Posterior:
        """The equation that explains this basis: settlement for paid, reporting for incurred."""
        return self._posteriors[1 - self._measure]

    def _places(self, steps: Steps) -> tuple[IntArray, IntArray]:
        """Return the cell that stands for each yearly step: the last one of its first origin."""
        layout = self._layout(self.triangle.shape[1])
        rows = np.searchsorted(layout.origin, steps.origin)
        return rows, (layout.age[rows] <= steps.step[:, None] + 1).sum(axis=1) - 1

    def standardized(self) -> FloatArray:
        errors, root = self._shown.residuals()
        residuals = np.full(self.triangle.shape, np.nan)
        spread = np.sqrt(np.maximum(1 - (root**2).sum(axis=1), 1e-12))
        residuals[self._places(self._shown.data.steps)] = errors / spread
        return residuals

    def linearize(self) -> hooks.Linearization:
        root = self._shown.residuals()[1]
        return hooks.Linearization(~np.isnan(self.standardized()), root, np.ones(len(root)))

    def panels(self) -> list[hooks.Effect]:
        return [*super().panels()[:1], *by_age(self._history, self._posteriors)]

    def own_checks(self) -> dict[str, hooks.Check]:
        return prior_checks(self._posteriors)

    def describe(self) -> Description:
        facts: dict[str, object] = {
            "Exposure": "none" if self.triangle.arrays.exposure is None else "used"
        }
        for name, posterior in zip(Prior._fields, self._posteriors, strict=True):
            facts[f"Steps of {name} fitted"] = len(posterior.data.response)
        parameters = pd.DataFrame({"posterior mean": self.params, "posterior sd": self.bse})
        columns: dict[str, Any] = {}
        for name, effect in zip(
            Prior._fields, by_age(self._history, self._posteriors), strict=True
        ):
            columns |= {
                name: effect.estimate,
                f"{name} sd": effect.se,
                f"{name} prior": effect.prior,
            }
        steps = pd.Index(self._history.grid.step_labels(), name="step")
        notes = [
            "Reporting is the year's change in incurred over the opening case reserve, and "
            "settlement the share paid of what is then outstanding, for a usual origin that takes "
            "the step next year."
        ]
        tables = {"Development by year": pd.DataFrame(columns, steps), "Parameters": parameters}
        return Description(facts, tables, notes)
