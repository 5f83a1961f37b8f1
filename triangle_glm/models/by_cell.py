"""statsmodels results whose predictions take a table of cells, as those of a formula would.

Importing this module imports statsmodels.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData
from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper
from statsmodels.regression.linear_model import OLS, WLS, RegressionResultsWrapper

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.design.formula import FACTORS, level_label
from triangle_glm.design.matrix import Design
from triangle_glm.errors import DataError, listing
from triangle_glm.models.weights import exposure_on
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


class _DesignData(ModelData):  # type: ignore[misc]
    """statsmodels' data with the formula's terms, which are rebuilt since they cannot be pickled."""

    design: Design

    @property
    def model_spec(self) -> Any:
        return self.design.description()


class ByCell:
    """Lets ``predict`` and ``get_prediction`` take a table in the formula's variables.

    A cell is named by ``row`` and ``column``, which hold labels, or by ``origin`` and ``dev``, which
    count from 0. Anything else is passed on as rows of the design matrix.
    """

    takes_offset = False

    def __init__(self, results: Any, design: Design, triangle: Triangle) -> None:
        # Wrapping statsmodels' own wrapper again would break the methods that call super().
        super().__init__(results._results)  # type: ignore[call-arg]
        results.model.data.__class__, results.model.data.design = _DesignData, design
        self._plain, self._design, self._triangle = results, design, triangle
        self._has_offset = self.takes_offset and triangle.arrays.exposure is not None

    def predict(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """Return statsmodels' prediction; for a table of cells, a GLM's includes their exposure."""
        if (table := self._table(exog)) is None:
            return self._plain.predict(exog, *args, **options)
        rows, options = self._rows(table, options)
        return pd.Series(self._plain.predict(rows, *args, **options), index=table.index)

    def get_prediction(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """Return statsmodels' prediction with its errors, for the same input as `predict`."""
        if (table := self._table(exog)) is not None:
            exog, options = self._rows(table, {"row_labels": table.index} | options)
        return self._plain.get_prediction(exog, *args, **options)

    def _table(self, exog: Any) -> pd.DataFrame | None:
        if not isinstance(exog, pd.DataFrame | Mapping):
            return None
        if not isinstance(exog, pd.DataFrame):
            exog = pd.DataFrame(exog, index=None if any(map(np.ndim, exog.values())) else [0])
        names_cells = {"row", "column", "origin", "dev"} & set(exog.columns)
        return exog if names_cells and list(exog.columns) != self._design.names else None

    def _rows(
        self, table: pd.DataFrame, options: dict[str, Any]
    ) -> tuple[FloatArray, dict[str, Any]]:
        grid = self._triangle.grid
        origin, dev = (self._positions(table, grid, factor) for factor in ("row", "column"))
        if dev.max(initial=0) >= grid.shape[1]:
            grid = grid.extended(int(dev.max()) + 1)
        asked = np.zeros(grid.shape, dtype=bool)
        asked[origin, dev] = True
        rectangle = self._design.on(grid)
        rectangle.require(asked)
        if self._has_offset and not {"offset", "exposure"} & options.keys():
            with np.errstate(divide="ignore"):
                offset = np.log(exposure_on(self._triangle, grid)[origin, dev])
            options = options | {"offset": offset}
        return _linalg.dense(rectangle.rows(origin, dev)), options

    def _positions(self, table: pd.DataFrame, grid: Grid, factor: str) -> IntArray:
        variable, count = FACTORS[factor], grid.shape[factor == "column"]
        if factor in table:
            known = pd.Index([str(level_label(grid, factor, k)) for k in range(count)])
            given, found = table[factor], known.get_indexer(table[factor].astype(str))
            rule = f"{factor} must be one of {listing(known)}"
        elif variable in table:
            given = table[variable]
            number = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
            most = count - 1 if factor == "row" else np.iinfo(np.int32).max
            found = np.where((number == np.floor(number)) & (number <= most), number, -1)
            rule = f"{variable} counts periods from 0; give labels as {factor}"
        else:
            needing = (factor, variable, "diagonal", "calendar")
            if self._has_offset or any(map(self._design.formula.uses, needing)):
                raise DataError(f"The table of cells needs {factor!r} or {variable!r} as a column.")
            return np.zeros(len(table), dtype=np.intp)
        if (found < 0).any():
            raise DataError(f"There is no cell at {listing(given[found < 0].unique())}: {rule}.")
        return np.asarray(found, dtype=np.intp)


class GLMByCell(ByCell, GLMResultsWrapper):  # type: ignore[misc]
    """statsmodels' GLM results, with predictions by cell."""

    takes_offset = True


class RegressionByCell(ByCell, RegressionResultsWrapper):  # type: ignore[misc]
    """statsmodels' regression results, with predictions of the logs by cell."""


def fit_least_squares(
    design: Design, triangle: Triangle, response: FloatArray, weight: FloatArray | None = None
) -> RegressionByCell:
    """Return statsmodels' OLS fit of a response on the cells of a design, or with weights its WLS."""
    arrays, size = (response, design.for_statsmodels()), len(design.names)
    model = OLS(*arrays) if weight is None else WLS(*arrays, weights=weight)
    model.data.xnames = list(design.names)
    # The design has passed a rank check that, unlike statsmodels', ignores its columns' units.
    model.df_resid, model.df_model = len(response) - size, size - model.k_constant
    return RegressionByCell(model.fit(method="qr"), design, triangle)
