"""Least-squares lines, by which factors and sigmas are extrapolated."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray, IntArray


class FittedLine(NamedTuple):
    """A least-squares line, with the t statistic of its slope."""

    intercept: float
    slope: float
    statistic: float

    @classmethod
    def through(cls, x: FloatArray | IntArray, y: FloatArray) -> FittedLine:
        """Fit two points or more."""
        dx, dy = x - x.mean(), y - y.mean()
        slope = float(dx @ dy / (dx @ dx))
        noise = math.sqrt(((dy - slope * dx) ** 2).sum() / max(len(x) - 2, 1) / (dx @ dx))
        statistic = abs(slope) / noise if noise else math.inf
        return cls(float(y.mean() - slope * x.mean()), slope, statistic)

    def at(self, x: FloatArray | IntArray | float) -> FloatArray:
        return np.asarray(self.intercept + self.slope * x)
