"""The regression of the logs, before any way of estimating it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray
from triangle_glm.design.matrix import Design, check_rank
from triangle_glm.errors import ModelError
from triangle_glm.models.lognormal.nonpositive import Logs
from triangle_glm.models.weights import weights_on


@dataclass(frozen=True, eq=False)
class Regression:
    """Logs with mean ``x'b`` and variance ``scale / weight``."""

    logs: Logs
    design: Design
    weights: FloatArray | None

    @cached_property
    def response(self) -> FloatArray:
        return self.logs.response[self.logs.cells]

    @cached_property
    def weight(self) -> FloatArray:
        return weights_on(self.weights, self.design.grid)[self.logs.cells]

    def residuals(self, params: FloatArray) -> FloatArray:
        """Return the residuals, each times the root of its weight."""
        return (self.response - self.design.matrix @ params) * np.sqrt(self.weight)

    def check_vague(self, directions: FloatArray) -> None:
        """Refuse combinations of coefficients, one a column, that have no prior and are aliased."""
        design, grid = self.design, self.design.grid
        names = [design.names[k] for k in np.abs(directions).argmax(axis=0)]
        terms = {t: np.flatnonzero(directions[at].any(axis=0)) for t, at in design.terms.items()}
        try:
            with self.logs.explained():
                check_rank(_linalg.combined(design.matrix, directions), names, terms)
        except ModelError:
            firsts = (
                ("row", "origin", f"origin {grid.origins[0]}", design.cells[0]),
                ("column", "dev", f"age {grid.ages[0]}", design.cells[:, 0]),
            )
            for factor, variable, level, cells in firsts:
                if len(terms.get(factor, ())) and not cells.any():
                    raise ModelError(
                        f"The effects of {factor} are measured from {level}, which has no cell in "
                        f"the fit. Write C({variable}) for {factor} in the formula, which starts "
                        "from the first level that has one."
                    ) from None
            raise

    def degrees_of_freedom(self, rank: int) -> int:
        if len(self.response) <= rank:
            with self.logs.explained():
                raise ModelError(
                    f"The model has as many parameters as cells ({rank}), so there is no estimate "
                    "of the variance, on which a lognormal mean depends. Use a formula with fewer "
                    "parameters, or the GLM."
                )
        return len(self.response) - rank
