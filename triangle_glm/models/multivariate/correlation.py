"""Correlations between triangles on one grid, from the residuals of their own chain ladders.

A link's residual is Mack's ``(C' - f C) / (sigma sqrt(C))``, so every step has one scale, and a pair's
correlation is that of their residuals in the links that both have. Its degrees of freedom are those
links, less one for each step's factor. The interval is Fisher's, on ``atanh`` of the correlation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import listing, warn
from triangle_glm.patterns.links import FactorEstimates, Links, squared_residuals, weighted_factors
from triangle_glm.triangles import Triangle

_FEWEST_DF = 4


@dataclass(frozen=True, eq=False)
class Residuals:
    """Separate chain ladders, with ``values`` by triangle, origin and step; 0 where there is none."""

    links: Links
    estimates: FactorEstimates
    values: FloatArray

    @classmethod
    def of(cls, triangles: Sequence[Triangle], left_out: BoolArray | bool = False) -> Residuals:
        """Fit the triangles without their own exclusions, and without the cells ``left_out``."""
        amounts = np.array([triangle.arrays.cumulative for triangle in triangles])
        excluded = np.array([triangle.arrays.excluded for triangle in triangles]) | left_out
        links = Links.between(amounts, ~excluded[..., 1:])
        found = weighted_factors(links)
        variance = np.where(found.variance > 0, found.variance, np.inf)[:, None]
        sizes = np.sqrt(squared_residuals(links, found.factor, 1) / variance)
        return cls(
            links, found, np.sign(links.after - found.factor[:, None] * links.before) * sizes
        )

    def correlations(self) -> tuple[FloatArray, FloatArray]:
        """Return the matrix, with NaN for a pair that shares too few links, and each entry's df."""
        moving = (self.links.before != 0) & (self.estimates.variance > 0)[:, None]
        df = np.zeros((len(moving), len(moving)))
        for step in (moving * 1.0).transpose(2, 0, 1):
            df += np.maximum(step @ step.T - 1, 0)
        values, known = (x.reshape(len(moving), -1) for x in (self.values, moving * 1.0))
        squares = values**2 @ known.T
        scale = np.sqrt(squares * squares.T)
        matrix = values @ values.T / np.where((df >= _FEWEST_DF) & (scale > 0), scale, np.nan)
        np.fill_diagonal(matrix, 1.0)
        return np.clip(matrix, -1.0, 1.0), df

    def pairs(self, names: Sequence[object], level: float) -> pd.DataFrame:
        """Return each pair's correlation, standard error, interval and degrees of freedom."""
        from scipy.special import ndtri

        first, second = np.triu_indices(len(names), 1)
        correlation, df = (matrix[first, second] for matrix in self.correlations())
        labels = pd.Index(names, tupleize_cols=False)
        index = pd.MultiIndex.from_arrays([labels[first], labels[second]], names=["one", "other"])
        spread = 1 / np.sqrt(np.maximum(df, _FEWEST_DF) - 2)
        reach = np.tanh(ndtri((1 + level) / 2) * spread)
        columns = {"correlation": correlation, "se": (1 - correlation**2) * spread}
        for name, shift in ("low", -reach), ("high", reach):
            columns[name] = (correlation + shift) / (1 + correlation * shift)
        return pd.DataFrame(columns | {"df": df.astype(int)}, index=index)


def warn_of_unknown(matrix: FloatArray, names: Sequence[object], consequence: str) -> None:
    """Name the pairs whose correlation is NaN."""
    if len(pairs := np.argwhere(np.triu(np.isnan(matrix)))):
        named = listing((f"{names[i]} with {names[j]}" for i, j in pairs), len(pairs), most=3)
        warn(f"Too few link ratios vary to give the correlation of {named}, {consequence}.")
