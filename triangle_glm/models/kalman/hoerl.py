"""A Hoerl curve for each origin, whose parameters follow random walks (Verrall 1989, 4.4).

    log(increment / exposure) = row[i] + log[i] * log(dev + 1) + linear[i] * dev + noise
    (row, log, linear)[i + 1] = (row, log, linear)[i] + steps

`random_walk` has the fit.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from triangle_glm._linalg import Matrix, as_floats, is_covariance, psd_root
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import hoerl, hoerl_names, level_label
from triangle_glm.errors import DataError, ModelError, note, warn
from triangle_glm.models.kalman.random_walk import (
    EffectGroup,
    EffectLabels,
    RandomWalkModel,
    dummies,
    stacked,
    walk,
)
from triangle_glm.models.kalman.variances import (
    ESTIMATED,
    HELD,
    MOST_VARIANCE,
    VarianceEstimates,
    WalkPosterior,
    estimate_variances,
)
from triangle_glm.triangles.grid import Grid

_PARAMETERS = ("row", "log", "linear")
# Past this variance of the projected logs, averaged by amount, the mean is 1.6 times the median.
_MOST_SPREAD = 1.0


@with_options
class KalmanHoerl(RandomWalkModel):
    """A development curve for each origin, whose three parameters follow random walks.

    The log of an increment over its exposure is ``row[i] + log[i] * log(dev + 1) + linear[i] * dev``
    plus noise (Verrall 1989, 4.4.1). A young origin inherits its curve from the origins before, and
    ``reserve(dev_periods=...)`` carries the curves into a tail.

    The variances of the steps are named ``"row"``, ``"log"`` and ``"linear"``. Zero for the last two
    gives all origins one shape. Those steps are learnt at early ages and multiplied by late ones. So
    an estimate of either is held at zero, with a note, if it leaves an origin's projected logs with a
    variance above 1, or its curve rising at the last age while the first origin's falls. A variance
    that is given is never changed. Priors are for the first origin's ``"Intercept"``,
    ``"hoerl(dev)[log]"`` and ``"hoerl(dev)[linear]"``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanHoerl(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.reserve().total, -5), round(fit.reserve(dev_periods=15).total, -5)
    (19700000.0, 21800000.0)
    """

    step_covariance: ArrayLike | None = option(
        None,
        kind="plain",
        label="Covariance of the steps",
        doc="""The 3 by 3 covariance matrix of the steps in ``"row"``, ``"log"`` and ``"linear"``.
        Without it they are independent. With it their three variances give way to one multiple of
        this matrix, ``"steps"``. That is 1 unless ``variances=`` gives another, or None to have it
        estimated.""",
    )

    # Steps in the shape that would pass unseen at the early ages are multiplied by the late ones.
    _prior_reach: ClassVar[dict[str, float]] = {"log": 0.3, "linear": 0.3}

    def _set_up(self) -> None:
        # For each variance, how its independent steps move the three parameters.
        self._directions = dict(zip(_PARAMETERS, np.eye(3)[:, :, None], strict=True))
        if self.step_covariance is not None:
            self._directions = {"steps": psd_root(_checked_covariance(self.step_covariance))}
        self._check_size(self.triangle.grid, 3 * self.triangle.shape[0])
        self.title, self._walks, self._shocks = "Kalman Hoerl curves", list(self._directions), 3
        curve = [f"hoerl(dev)[{name}]" for name in hoerl_names(2)]
        self._coefficients = {"Intercept": ["Intercept"], "hoerl(dev)": curve}

    def _checked_variances(self, names: Collection[str]) -> dict[str, float]:
        given = super()._checked_variances(names)
        if "steps" in self._walks and (self.variances is None or "steps" not in self.variances):
            given["steps"] = 1.0
        return given

    def _effects_on(self, origins: int, ages: int) -> EffectGroup:
        origin = np.indices((origins, ages))[0]
        curve = [np.ones(ages), *hoerl(np.arange(ages)).T]
        parameters = EffectGroup(
            sparse.hstack([dummies(origin, origins, values) for values in curve]),
            np.kron(np.eye(3), np.ones((origins, 1))),
            {name: np.kron(way, walk(origins, 1)) for name, way in self._directions.items()},
            origin[:, :1] + origins * np.arange(3),
            np.eye(3),
        )
        return stacked([parameters])

    def _design_on(self, grid: Grid) -> Matrix:
        self._check_size(grid, 3 * grid.shape[0])
        return self._effects_on(*grid.shape).design

    def _terms(self) -> dict[str, EffectLabels]:
        grid, origins = self.triangle.grid, np.arange(self.triangle.grid.shape[0])
        labels = [level_label(grid, "row", k) for k in origins.tolist()]
        return {
            name: EffectLabels(
                start + origins, grid.origin_index(), [f"{name}[{k}]" for k in labels]
            )
            for name, start in zip(_PARAMETERS, len(origins) * np.arange(3), strict=True)
        }

    def _estimate_variances(self) -> VarianceEstimates:
        """Hold an estimated walk in the shape at zero if it leaves some origin's curve implausible.

        The steps are learnt at the early ages, and the projection multiplies them by the late ones.
        """
        estimates, held = super()._estimate_variances(), {}
        # Holding the second can bring the first back from zero.
        for name in ("linear", "log", "linear"):
            if (
                estimates.status.get(name) == ESTIMATED
                and (bad := self._implausible_curves(estimates)).any()
            ):
                note(
                    f"At its estimate of {estimates.values[name]:.3g}, the {name} variance leaves the "
                    f"curve of {self.triangle.grid.name_origins(bad)} rising or too uncertain to "
                    "project. It is held at zero, so all origins share that parameter and the error "
                    "allows for no change in it. To overrule this, give its value in variances=."
                )
                held[name] = 0.0
                estimates = estimate_variances(
                    self._regression, self.param_names, self._given | held
                )
        return estimates._replace(status=estimates.status | dict.fromkeys(held, HELD))

    def _implausible_curves(self, estimates: VarianceEstimates) -> BoolArray:
        """Mark the origins whose projection is too uncertain, or rises where the first's falls."""
        grid, posterior = self.triangle.grid, WalkPosterior(self._regression, estimates.values)
        mean, variance = posterior.moments(self._effects.design).reshape(2, *grid.shape)
        logs = np.nan_to_num(mean + variance / 2)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True)) * grid.future
        uncertain = (shares * (np.nan_to_num(variance) - _MOST_SPREAD)).sum(axis=1) > 0
        rising = logs[:, -1] > logs[:, max(grid.shape[1] - 2, 0)]
        return uncertain | (rising & grid.future[:, -1] & ~rising[0])

    def _check_projection(self, grid: Grid, mean: FloatArray) -> None:
        if grid.shape[1] > 1 and (rising := (mean[:, -1] > mean[:, -2]) & (mean[:, -2] > 0)).any():
            text = (
                f"The expected increments of {grid.name_origins(rising)} still rise at age "
                f"{grid.ages[-1]}: the curve does not decay, or is too uncertain there. Project fewer "
                'periods, or give all origins one shape with variances={"log": 0, "linear": 0}.'
            )
            if grid.shape[1] > self.triangle.grid.shape[1]:
                raise ModelError(text)
            warn(text)


def _checked_covariance(given: object) -> FloatArray:
    if isinstance(given, pd.DataFrame) and set(given.columns) & set(_PARAMETERS):
        given = given.reindex(index=_PARAMETERS, columns=_PARAMETERS)
    matrix = as_floats(given)
    if matrix.shape != (3, 3) or not is_covariance(matrix) or matrix.max() > MOST_VARIANCE:
        raise DataError(
            "step_covariance= must be the 3 by 3 covariance matrix of the steps in 'row', 'log' and "
            f"'linear': symmetric, positive semi-definite, and with entries up to {MOST_VARIANCE:g}."
        )
    return matrix
