"""A Hoerl curve for each origin, whose parameters follow random walks (Verrall 1989, 4.4)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.terms import hoerl, hoerl_names, level_label
from triangle_glm.errors import warn
from triangle_glm.models.statespace.walks.history import moments
from triangle_glm.models.statespace.walks.model import WalkModel
from triangle_glm.models.statespace.walks.structure import Block, Structure, Term, dummies, walk
from triangle_glm.models.statespace.walks.variances import ESTIMATED, HELD, Estimates, estimate
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

_PARAMETERS = ("row", "log", "linear")
# Past this variance of the projected logs, averaged by amount, the mean is 1.6 times the median.
_MOST_SPREAD = 1.0


class KalmanHoerl(WalkModel):
    """A development curve for each origin, whose three parameters follow random walks.

    The log of an increment over its exposure is ``row[i] + log[i] * log(dev + 1) + linear[i] * dev``
    plus noise (Verrall 1989, 4.4.1). A young origin inherits its curve from the origins before, and
    ``reserve(dev_periods=...)`` carries the curves into a tail.

    Parameters
    ----------
    triangle : Triangle
    variances : dict, optional
        Of the noise, as ``"observation"``, and of the steps from one origin to the next in
        ``"row"``, ``"log"`` and ``"linear"``. Those not given are estimated by maximum likelihood.
        Zero for the last two gives all origins one shape. An estimate of either that would leave a
        projection wild is held at zero, with a warning.
    prior : dict, optional
        ``(mean, variance)`` for the first origin's ``"Intercept"``, ``"hoerl(dev)[log]"`` and
        ``"hoerl(dev)[linear]"``, as for `BayesLogNormal`. By default they are diffuse.
    nonpositive, shift
        The treatment of zero and negative increments, as for `LogNormal`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanHoerl(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.reserve().total, -5), round(fit.reserve(dev_periods=15).total, -5)
    (19700000.0, 21800000.0)
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        variances: Any = None,
        prior: Any = None,
        nonpositive: str = "raise",
        shift: float | None = None,
    ) -> None:
        super().__init__(
            triangle,
            _PARAMETERS,
            variances=variances,
            prior=prior,
            nonpositive=nonpositive,
            shift=shift,
        )

    title = "Kalman Hoerl curves"
    _shocks = len(_PARAMETERS)

    def _check_size(self, grid: Grid) -> None:
        self._limit(grid, len(_PARAMETERS) * grid.shape[0])

    def _coefficients(self) -> dict[str, list[str]]:
        curve = [f"hoerl(dev)[{name}]" for name in hoerl_names(2)]
        return {"Intercept": ["Intercept"], "hoerl(dev)": curve}

    def _blocks(self, origins: int, ages: int) -> Structure:
        origin, start = np.indices((origins, ages))[0], np.ones((origins, 1))
        curve = [np.ones(ages), *hoerl(np.arange(ages)).T]
        return Structure.of(
            [
                Block(
                    dummies(origin, origins, values),
                    start,
                    {name: walk(origins, 1)},
                    origin[:, :1],
                    np.array([0]),
                )
                for name, values in zip(_PARAMETERS, curve, strict=True)
            ]
        )

    def _design_on(self, grid: Grid) -> Any:
        self._check_size(grid)
        return self._blocks(*grid.shape).design

    def _terms(self) -> dict[str, Term]:
        grid, origins = self.triangle.grid, np.arange(self.triangle.shape[0])
        labels = [level_label(grid, "row", k) for k in origins.tolist()]
        return {
            name: Term(start + origins, grid.origin_index(), [f"{name}[{k}]" for k in labels])
            for name, start in zip(_PARAMETERS, self._structure.starts, strict=False)
        }

    def _estimate(self) -> Estimates:
        """Hold an estimated walk in the shape at zero if it leaves a young origin's curve wild.

        The steps are learnt at the early ages, and the projection multiplies them by the late ones.
        """
        estimates, held = super()._estimate(), {}
        # Holding the second can bring the first back from zero.
        for name in ("linear", "log", "linear"):
            if estimates.status[name] == ESTIMATED and (wild := self._wild(estimates)).any():
                warn(
                    f"At its estimate of {estimates.values[name]:.3g}, the {name} variance leaves the "
                    f"curve of {self.triangle.grid.name_origins(wild)} rising or too uncertain to "
                    "project. It is held at zero, so all origins share that parameter and the error "
                    "allows for no change in it. To overrule this, give its value in variances=."
                )
                held[name] = 0.0
                estimates = estimate(self._regression, self._variance_names, self._stated | held)
        return replace(estimates, status=estimates.status | dict.fromkeys(held, HELD))

    def _wild(self, estimates: Estimates) -> BoolArray:
        """Mark the origins whose projection is too uncertain, or rises where the first's falls."""
        grid, posterior = self.triangle.grid, self._regression.posterior(estimates.values)
        mean, variance = moments(posterior, self._structure.design).reshape(2, *grid.shape)
        logs = np.nan_to_num(mean + variance / 2)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True)) * grid.future
        uncertain = (shares * (np.nan_to_num(variance) - _MOST_SPREAD)).sum(axis=1) > 0
        rising = logs[:, -1] > logs[:, max(grid.shape[1] - 2, 0)]
        return uncertain | (rising & grid.future[:, -1] & ~rising[0])

    def _check_projection(self, grid: Grid, mean: FloatArray) -> None:
        if grid.shape[1] > 1 and (rising := (mean[:, -1] > mean[:, -2]) & (mean[:, -2] > 0)).any():
            warn(
                f"The expected increments of {grid.name_origins(rising)} still rise at age "
                f"{grid.ages[-1]}: the curve does not decay, or is too uncertain there. Project fewer "
                'periods, or give all origins one shape with variances={"log": 0, "linear": 0}.'
            )
