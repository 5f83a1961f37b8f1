"""A Hoerl curve for each origin, whose parameters follow random walks (Verrall 1989, 4.4)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import hoerl, hoerl_names, level_label
from triangle_glm.errors import DataError, ModelError, note, warn
from triangle_glm.models.lognormal.moments import square_root
from triangle_glm.models.statespace.walks.effects import EffectGroup, EffectMap, Term, dummies, walk
from triangle_glm.models.statespace.walks.form import Form
from triangle_glm.models.statespace.walks.history import moments
from triangle_glm.models.statespace.walks.model import WalkModel
from triangle_glm.models.statespace.walks.variances import (
    ESTIMATED,
    HELD,
    MOST_VARIANCE,
    Estimates,
    estimate,
)
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

_PARAMETERS = ("row", "log", "linear")
_STEPS = "steps"
# Past this variance of the projected logs, averaged by amount, the mean is 1.6 times the median.
_MOST_SPREAD = 1.0


@with_options
class KalmanHoerl(WalkModel):
    """A development curve for each origin, whose three parameters follow random walks.

    The log of an increment over its exposure is ``row[i] + log[i] * log(dev + 1) + linear[i] * dev``
    plus noise (Verrall 1989, 4.4.1). A young origin inherits its curve from the origins before, and
    ``reserve(dev_periods=...)`` carries the curves into a tail.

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
        doc="""The 3 by 3 covariance matrix of the steps in ``"row"``, ``"log"`` and ``"linear"``. Without
        it they are independent. With it their three variances give way to one multiple of this
        matrix, ``"steps"``. That is 1 unless ``variances=`` gives another, or None to have it
        estimated.""",
    )

    def _new_form(self) -> Form:
        return _Curves(self.triangle, self.options)


class _Curves(Form):
    """``directions`` holds, for each variance, how its independent steps move the parameters."""

    model_name, title = "KalmanHoerl", "Kalman Hoerl curves"
    shocks = len(_PARAMETERS)
    # Steps in the shape that would pass unseen at the early ages are multiplied by the late ones.
    leeway: ClassVar[dict[str, float]] = {"log": 0.3, "linear": 0.3}

    def __init__(self, triangle: Triangle, options: Mapping[str, Any]) -> None:
        if options["step_covariance"] is None:
            self.directions = dict(zip(_PARAMETERS, np.eye(3)[:, :, None], strict=True))
        else:
            self.directions = {_STEPS: square_root(_checked_covariance(options["step_covariance"]))}
        super().__init__(triangle, list(self.directions), options)
        stated = options["variances"]
        if _STEPS in self.walks and (stated is None or _STEPS not in stated):
            self.given[_STEPS] = 1.0

    def check_size(self, grid: Grid) -> None:
        self.limit_entries(grid, len(_PARAMETERS) * grid.shape[0])

    def coefficients(self) -> dict[str, list[str]]:
        curve = [f"hoerl(dev)[{name}]" for name in hoerl_names(2)]
        return {"Intercept": ["Intercept"], "hoerl(dev)": curve}

    def effects_on(self, origins: int, ages: int) -> EffectMap:
        origin = np.indices((origins, ages))[0]
        curve = [np.ones(ages), *hoerl(np.arange(ages)).T]
        parameters = EffectGroup(
            sparse.hstack([dummies(origin, origins, values) for values in curve]),
            np.kron(np.eye(3), np.ones((origins, 1))),
            {name: np.kron(way, walk(origins, 1)) for name, way in self.directions.items()},
            origin[:, :1] + origins * np.arange(3),
            np.arange(3),
        )
        return EffectMap.of([parameters])

    def design_on(self, grid: Grid) -> Any:
        self.check_size(grid)
        return self.effects_on(*grid.shape).design

    def terms(self) -> dict[str, Term]:
        grid, origins = self.grid, np.arange(self.grid.shape[0])
        labels = [level_label(grid, "row", k) for k in origins.tolist()]
        return {
            name: Term(start + origins, grid.origin_index(), [f"{name}[{k}]" for k in labels])
            for name, start in zip(_PARAMETERS, len(origins) * np.arange(3), strict=True)
        }

    def estimate(self) -> Estimates:
        """Hold an estimated walk in the shape at zero if it leaves a young origin's curve wild.

        The steps are learnt at the early ages, and the projection multiplies them by the late ones.
        """
        estimates, held = super().estimate(), {}
        # Holding the second can bring the first back from zero.
        for name in ("linear", "log", "linear"):
            if estimates.status.get(name) == ESTIMATED and (wild := self._wild(estimates)).any():
                note(
                    f"At its estimate of {estimates.values[name]:.3g}, the {name} variance leaves the "
                    f"curve of {self.grid.name_origins(wild)} rising or too uncertain to "
                    "project. It is held at zero, so all origins share that parameter and the error "
                    "allows for no change in it. To overrule this, give its value in variances=."
                )
                held[name] = 0.0
                estimates = estimate(self.regression, self.variance_names, self.given | held)
        return replace(estimates, status=estimates.status | dict.fromkeys(held, HELD))

    def _wild(self, estimates: Estimates) -> BoolArray:
        """Mark the origins whose projection is too uncertain, or rises where the first's falls."""
        grid, posterior = self.grid, self.regression.posterior(estimates.values)
        mean, variance = moments(posterior, self.effects.design).reshape(2, *grid.shape)
        logs = np.nan_to_num(mean + variance / 2)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True)) * grid.future
        uncertain = (shares * (np.nan_to_num(variance) - _MOST_SPREAD)).sum(axis=1) > 0
        rising = logs[:, -1] > logs[:, max(grid.shape[1] - 2, 0)]
        return uncertain | (rising & grid.future[:, -1] & ~rising[0])

    def check_projection(self, grid: Grid, mean: FloatArray) -> None:
        if grid.shape[1] > 1 and (rising := (mean[:, -1] > mean[:, -2]) & (mean[:, -2] > 0)).any():
            text = (
                f"The expected increments of {grid.name_origins(rising)} still rise at age "
                f"{grid.ages[-1]}: the curve does not decay, or is too uncertain there. Project fewer "
                'periods, or give all origins one shape with variances={"log": 0, "linear": 0}.'
            )
            if grid.shape[1] > self.grid.shape[1]:
                raise ModelError(text)
            warn(text)


def _checked_covariance(given: Any) -> FloatArray:
    advice = "Give a 3 by 3 covariance matrix of the steps in 'row', 'log' and 'linear'."
    try:
        if isinstance(given, pd.DataFrame) and set(given.columns) & set(_PARAMETERS):
            given = given.loc[list(_PARAMETERS), list(_PARAMETERS)]
        matrix = np.array(given, dtype=float)
    except (KeyError, TypeError, ValueError):
        raise DataError(f"step_covariance= is not such a matrix. {advice}") from None
    if matrix.shape != (3, 3) or not (np.abs(matrix) <= MOST_VARIANCE).all():
        raise DataError(
            f"step_covariance= must have 3 by 3 finite entries, up to {MOST_VARIANCE:g}. {advice}"
        )
    rounding = 1e-10 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise DataError(
            "step_covariance= is not symmetric, or gives some mix of the steps a negative "
            f"variance. {advice}"
        )
    return matrix
