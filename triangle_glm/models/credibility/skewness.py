"""Third moments of Poisson counts with gamma frequencies, for the Normal Power approximation."""

from __future__ import annotations

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import FloatArray
from triangle_glm.models.credibility.prediction import Sums
from triangle_glm.reserves.uncertainty import AnalyticUncertainty


def poisson_gamma_skewness(
    variation: FloatArray, moments: AnalyticUncertainty, by: str
) -> FloatArray:
    """Return the skewness of sums of counts with independent gamma frequencies.

    With ``m[k]`` an origin's sum of ``weight**k * mean``, and ``c`` one over the shape of its gamma
    posterior, its third central moment is ``m[3] + 3 c m[1] m[2] + 2 c**2 m[1]**3`` (Neuhaus 2014,
    11.7 and 11.12). The errors of an estimated prior and pattern add to the variance alone.
    """
    cells = moments.cells
    sums = Sums(moments.weights * np.ones(len(cells)), *cells.groups(by))
    first, second, third = (
        sums.by(cells.origin, len(variation), moments.mean * sums.weights**power)
        for power in range(3)
    )
    cubes = third + 3 * variation * first * second + 2 * variation**2 * first**3
    return safe_divide(cubes.sum(axis=1), moments.variances(by).sum(axis=0) ** 1.5)
