"""A Hoerl curve for each origin, whose parameters follow random walks (Verrall 1989, 4.4)."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.design.terms import hoerl, hoerl_names, level_label
from triangle_glm.errors import warn
from triangle_glm.models.statespace.walks.model import WalkModel
from triangle_glm.models.statespace.walks.structure import Block, Structure, Term, dummies, walk
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

_PARAMETERS = ("row", "log", "linear")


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
        Zero for the last two gives all origins one shape.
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

    _title = "Kalman Hoerl curves"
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
        grid, origins = self.triangle._grid, np.arange(self.triangle.shape[0])
        labels = [level_label(grid, "row", k) for k in origins]
        return {
            name: Term(start + origins, grid.origin_index(), [f"{name}[{k}]" for k in labels])
            for name, start in zip(_PARAMETERS, self._structure.starts, strict=False)
        }

    def _check_projection(self, grid: Grid, mean: FloatArray) -> None:
        if grid.shape[1] > 1 and (rising := (mean[:, -1] > mean[:, -2]) & (mean[:, -2] > 0)).any():
            warn(
                f"The expected increments of {grid.name_origins(rising)} still rise at age "
                f"{grid.ages[-1]}: the curve does not decay, or is too uncertain there. Project fewer "
                'periods, or give all origins one shape with variances={"log": 0, "linear": 0}.'
            )
