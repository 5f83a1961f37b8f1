"""How a model of claims answers the checks and the influence table."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import Linearization, level_root


def linearize(mean: FloatArray, variance: FloatArray, residuals: FloatArray) -> Linearization:
    """Take out what a whole origin or age shares: the severities and the pattern do so in part."""
    cells = ~np.isnan(residuals) & (mean != 0)
    gain = mean[cells] / np.sqrt(variance[cells])
    root = level_root(cells, gain, origins=True)
    # Claims are more skewed than a gamma: a lognormal has three times its coefficient of variation.
    return Linearization(cells, root, gain, residuals[cells], 3 / np.abs(gain))
