"""What is needed to repeat an analysis: the Python that gives its figures, and the versions."""

from __future__ import annotations

import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm import __version__
from triangle_glm.errors import DataError, TriangleError, silenced
from triangle_glm.models.spec import data_from_json, data_json, to_json
from triangle_glm.reporting.report.analysis import Analysis
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy")
_MOST_CELLS = 2000
_AMOUNTS = ("incremental", "cumulative", "exposure")


def recipe(analysis: Analysis, command: str | None) -> dict[str, str]:
    """Return named lines. Those from ``"Imports"`` to the last but one are Python, to run in order."""
    fit, sample, triangle = analysis.fit, analysis.sample, analysis.fit.triangle
    lines = {"Source": str(triangle.source or triangle.grid.describe())}
    if command is not None:
        lines["Command"] = command
    lines["Imports"] = "import io\nimport pandas as pd\nimport triangle_glm as tg"
    name, lines["Input"] = _data(fit.model.inputs)
    try:
        lines["Model"] = f"fit = tg.from_spec({fit.model.spec()!r}, {name}, trusted=True).fit()"
    except TriangleError as error:
        lines["Model"] = (
            f"# Fit {type(fit.model).__name__} as it was fitted, and name it fit. {error}"
        )
    inflated, discounted = (
        "" if rate is None else f".{method}({_code(rate)})"
        for method, rate in (("inflate", analysis.inflate), ("discount", analysis.discount))
    )
    lines["Reserve"] = f"fit.reserve({_keywords(analysis.reserve_options)}){inflated}"
    if discounted:
        lines["Discounted"] = lines["Reserve"] + discounted
    if sample is not None:
        options = _keywords({"seed": sample.seed} | analysis.sample_options)
        lines["Bootstrap"] = f"fit.bootstrap({len(sample.draws)}, {options}){inflated}{discounted}"
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    lines["Versions"] = (
        f"triangle_glm {__version__}, Python {platform.python_version()}, {libraries}"
    )
    return lines


def _data(data: Any) -> tuple[str, str]:
    """Return a name for the model's data, and the statement that builds them if they are few."""
    if isinstance(data, dict):
        parts = {key: _data(member)[1].partition(" = ")[2] for key, member in data.items()}
        if not all(parts.values()):
            return "triangles", "# Read the triangles that were fitted, and name them triangles."
        entries = ", ".join(f"{str(key)!r}: {code}" for key, code in parts.items())
        return "triangles", f"triangles = {{{entries}}}"
    name = type(data).__name__.lower()
    if isinstance(data, Triangle | Segment) and (~data.grid.future).sum() <= _MOST_CELLS:
        try:
            return name, f"{name} = {_built(data)}"
        except TriangleError:
            pass
    return name, f"# Read the data described under Source, and name them {name}."


def _built(data: Triangle | Segment) -> str:
    if isinstance(data, Segment):
        return f"tg.Segment({', '.join(f'{k}={_built(x)}' for k, x in data.measures.items())})"
    with silenced():
        saved = data_json(data)
    if not _alike(data_from_json(saved), data):
        raise DataError("A CSV file cannot hold this triangle.")
    return f"tg.read_triangle(io.StringIO({saved['csv']!r}), cumulative={saved['cumulative']})"


def _alike(again: Any, data: Triangle) -> bool:
    """Tell whether a triangle came back from its file as it was, but for rounding."""
    pairs = [(getattr(again.arrays, name), getattr(data.arrays, name)) for name in _AMOUNTS]
    return vars(again.grid.replace()) == vars(data.grid.replace()) and all(
        new is old
        if new is None or old is None
        else np.allclose(new, old, 1e-11, 0, equal_nan=True)
        for new, old in pairs
    )


def _keywords(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_code(value)}" for name, value in options.items())


def _code(value: Any) -> str:
    """Write a rate or an option of a reserve as the Python that gives it."""
    if isinstance(value, pd.Series):
        return f"pd.Series({_code(value.tolist())}, index={_code(value.index)})"
    return repr(to_json(value, str))
