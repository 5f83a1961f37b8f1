"""How a fit of random walks answers the checks and the influence table."""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm.models.hooks import (
    Linearization,
)


def linearize(fit: Any) -> Linearization:
    cells = fit._logs.cells
    design = fit.model._structure.design[np.flatnonzero(cells)]
    root = design @ fit._posterior.loading / np.sqrt(fit._noise)
    return Linearization(cells, root, np.ones(len(root)))
