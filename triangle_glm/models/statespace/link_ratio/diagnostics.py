"""How the filter of link ratios answers the checks and the influence table."""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import (
    Linearization,
)
from triangle_glm.models.lognormal.moments import square_root
from triangle_glm.models.statespace.link_ratio.curves import Curves


def linearize(fit: Any, residuals: FloatArray) -> Linearization:
    grid, point, cells = fit.triangle.grid, fit.params.to_numpy()[None], ~np.isnan(residuals)
    curves, step = Curves.at(point, grid), np.nonzero(cells)[1] - 1
    effects = square_root(fit._likelihood.effects(point).covariance[0])
    deviation = np.sqrt(fit._smoothed_logs[2][cells[:, 1:]])
    root = (
        curves.pattern[0, step, None] * effects[step]
        + curves.calendar[0, step, None] * effects[grid.shape[1] - 1 + grid.calendar[cells]]
    )
    return Linearization(cells, root / deviation[:, None], np.ones(len(step)))
