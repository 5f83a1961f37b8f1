"""What is needed to repeat an analysis: versions, data, options and seed."""

from __future__ import annotations

import platform
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm import __version__
from triangle_glm.models.base import Model, Results
from triangle_glm.reporting.formats import label
from triangle_glm.triangles import Triangle

if TYPE_CHECKING:
    from triangle_glm.reporting.report.contents import Analysis

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy")
_MOST_NUMBERS = 1000


def provenance(analysis: Analysis, command: str | None) -> dict[str, str]:
    fit, sample, triangle = analysis.fit, analysis.sample, analysis.fit.triangle
    rates = "".join(f".{k}({_code(v)})" for k, v in analysis.rates.items() if v is not None)
    lines = {"Data": str(triangle.source or triangle.grid.describe())}
    if triangle.arrays.excluded.any():
        status = triangle.status.stack()
        lines["Excluded cells"] = _code(status.index[status == "excluded"].tolist())
    if command is not None:
        lines["Command"] = command
    lines["Model"] = f"fit = {_code(fit)}"
    if variables := getattr(getattr(fit.model, "formula", None), "variables", None):
        lines["Formula variables"] = _arguments((), variables)
    lines["Reserve"] = f"fit.reserve({_arguments((), analysis.reserve_options)}){rates}"
    if sample is not None:
        options = {"seed": sample.seed} | analysis.sample_options
        lines["Bootstrap"] = f"fit.bootstrap({_arguments((len(sample.draws),), options)}){rates}"
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    lines["Versions"] = (
        f"triangle_glm {__version__}, Python {platform.python_version()}, {libraries}"
    )
    return lines


def _arguments(args: tuple[Any, ...], options: dict[str, Any]) -> str:
    return ", ".join([*map(_code, args), *(f"{k}={_code(v)}" for k, v in options.items())])


def _code(value: Any) -> str:
    """Write an option as the Python that gives it, or describe it in angle brackets."""
    if isinstance(value, Results):
        return f"{_code(value.model)}.fit()"
    if isinstance(value, Model):
        return f"tg.{type(value).__name__}({_arguments(*value._given)})"
    if isinstance(value, Triangle):
        return "triangle"
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.size > _MOST_NUMBERS:
        return f"<{' by '.join(map(str, value.shape))} numbers>"
    if isinstance(value, pd.DataFrame):
        return f"pd.DataFrame({_code(value.to_dict())})"
    if isinstance(value, pd.Series):
        return f"pd.Series({_code(value.to_dict())})"
    if isinstance(value, np.ndarray | np.generic):
        return _code(value.tolist())
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_code(k)}: {_code(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{_arguments(tuple(value), {})}]"
    if isinstance(value, tuple):
        return f"({_arguments(value, {})}{',' * (len(value) == 1)})"
    if isinstance(value, pd.Period | pd.Timestamp):
        return repr(label(value))
    if isinstance(value, float) and not np.isfinite(value):
        return f"float('{value}')"
    if isinstance(value, str | int | float | range | None):
        return repr(value)
    return f"<{type(value).__name__}>"
