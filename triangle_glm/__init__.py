"""Claims reserving from run-off triangles, with prediction errors."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from triangle_glm._version import __version__ as __version__
from triangle_glm.models.registry import own_homes as _model_homes

# Every name is loaded on first use: statsmodels alone would cost a second, and pandas half of one.
_HOMES = [
    ("triangle_glm.errors", ["DataError", "ModelError", "TriangleError", "TriangleWarning"]),
    ("triangle_glm.triangles", ["Triangle"]),
    ("triangle_glm.triangles.segment", ["Segment"]),
    ("triangle_glm.triangles.claims", ["Claims"]),
    ("triangle_glm.readers", ["read_triangle", "read_segment"]),
    ("triangle_glm.reserves", ["Reserve", "ReserveSample"]),
    ("triangle_glm.models.base", ["Model", "Results"]),
    ("triangle_glm.models.spec", ["from_spec"]),
    ("triangle_glm.models.search", ["search_formula"]),
    ("triangle_glm.models.claims", ["MarkovModel"]),
    ("triangle_glm.portfolio", ["Portfolio"]),
    ("triangle_glm.evaluation.autoregression", ["lattice_autoregression"]),
    ("triangle_glm.evaluation.backtest", ["backtest"]),
    ("triangle_glm.evaluation.compare", ["compare"]),
    ("triangle_glm.patterns", ["Pattern"]),
    ("triangle_glm.models.adjustments", ["on_level"]),
    ("triangle_glm.reserves.select", ["select"]),
    ("triangle_glm.reserves.combine", ["combine"]),
    ("triangle_glm.models.paid_incurred", ["berquist_sherman"]),
    ("triangle_glm.review", ["Review"]),
]
_MODULES = ["datasets", "extending"]
_LAZY = {name: home for home, names in _HOMES for name in names}
_LAZY |= _model_homes()
__all__ = sorted([*_LAZY, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_LAZY[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
