"""What every model has in common."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, collect_warnings, warn
from triangle_glm.models.basis import basis_caveats
from triangle_glm.models.results import Results
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment

if TYPE_CHECKING:
    pass

__all__ = ["Model", "Results", "checked_triangle"]

_MUTABLE = (list, dict, np.ndarray, pd.Series, pd.DataFrame)


def checked_triangle(triangle: object) -> Triangle:
    """Return the triangle that a model of one triangle fits: of a segment, the paid one."""
    if isinstance(triangle, Segment):
        return triangle.paid
    if not isinstance(triangle, Triangle):
        raise DataError(
            f"A model needs a Triangle, not a {type(triangle).__name__}. Build one with "
            "tg.Triangle(values, cumulative=...) or tg.read_triangle(path, cumulative=...)."
        )
    return triangle


class Model:
    """A reserving model of one triangle. A subclass checks its options and supplies `estimate`."""

    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        """Keep the options as they were given, so that a report can say how to repeat the fit."""
        model = super().__new__(cls)
        kept = {k: copy.deepcopy(v) if isinstance(v, _MUTABLE) else v for k, v in options.items()}
        model._given = (args, kept)
        return model

    def __init__(self, triangle: Triangle, /, **options: Any) -> None:
        self.triangle = checked_triangle(triangle)
        self.options = {
            name: copy.deepcopy(value) if isinstance(value, _MUTABLE) else value
            for name, value in options.items()
        }

    def estimate(self) -> Results:
        raise NotImplementedError

    def fit(self) -> Any:
        """Estimate the model and return its results.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> round(tg.Mack(tg.datasets.load("taylor_ashe")).fit().reserve().se)
        2447095
        """
        with collect_warnings() as messages:
            for caveat in basis_caveats(self.triangle):
                warn(caveat)
            results = self.estimate()
        results.caveats = (*messages, *messages.notes)
        return results

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            missing = f"{type(self).__name__!r} object has no attribute {name!r}"
            if not name.startswith("_") and hasattr(Results, name):
                missing += f". It belongs to the results: write .fit().{name}"
            raise AttributeError(missing)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.triangle.grid.describe()}: call .fit()>"
