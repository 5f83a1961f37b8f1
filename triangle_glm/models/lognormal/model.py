"""What the three lognormal models share."""

from __future__ import annotations

from typing import Any

from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import Formula
from triangle_glm.models.base import Model
from triangle_glm.models.lognormal.nonpositive import Logs, Treatment
from triangle_glm.models.weights import check_exposure
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import per_origin_or_cell


class LogLinearModel(Model):
    """The options that the lognormal models share."""

    def __init__(
        self,
        triangle: Triangle,
        formula: str | Formula,
        weights: Any,
        nonpositive: str,
        shift: float | None,
        **own: Any,
    ) -> None:
        formula = Formula(formula)
        shared = {"weights": weights, "nonpositive": nonpositive, "shift": shift}
        super().__init__(triangle, formula=formula, **own, **shared)
        self._formula = formula
        self._treatment = Treatment(nonpositive, shift, own.get("negatives"))
        if weights is not None:
            weights = per_origin_or_cell(weights, self.triangle.grid, "weights")
        self._weights: FloatArray | None = weights

    def _logs(self, *, free_origins: bool = False) -> Logs:
        check_exposure(self.triangle, free_origins=free_origins)
        return self._treatment.apply(self.triangle, self._weights)
