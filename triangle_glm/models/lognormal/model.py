"""What the three lognormal models share."""

from __future__ import annotations

from numpy.typing import ArrayLike

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula
from triangle_glm.models.base import Model
from triangle_glm.models.lognormal.nonpositive import (
    Logs,
    Treatment,
    nonpositive_option,
    shift_option,
)
from triangle_glm.models.weights import check_exposure
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import per_origin_or_cell


@with_options
class LogLinearModel(Model):
    """The options that the lognormal models share."""

    triangle: Triangle
    formula: str | Formula = option(
        CHAIN_LADDER,
        kind="formula",
        label="Formula",
        doc="""The terms of the linear predictor, as for `GLM`. ``"row * hoerl(dev)"`` gives each
        origin a curve of its own.""",
        kw_only=False,
    )
    weights: ArrayLike | None = option(
        None,
        kind="shaped",
        label="Weights",
        doc="Prior weights, by origin or by cell with the future cells included.",
    )
    nonpositive: str = nonpositive_option()
    shift: float | None = shift_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._formula = Formula(self.formula)
        self._treatment = Treatment(self.nonpositive, self.shift, self.options.get("negatives"))
        self._weights: FloatArray | None = None
        if self.weights is not None:
            self._weights = per_origin_or_cell(self.weights, self.triangle.grid, "weights")

    def _logs(self, *, free_origins: bool = False) -> Logs:
        check_exposure(self.triangle, free_origins=free_origins)
        return self._treatment.apply(self.triangle, self._weights)
