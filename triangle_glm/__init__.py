"""Claims reserving from run-off triangles, with prediction errors."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from triangle_glm.models.registry import own_homes as _model_homes

__version__ = "0.3.0.dev0"

# Every name is loaded on first use: statsmodels alone would cost a second, and pandas half of one.
_HOMES = {
    "errors": ["DataError", "ModelError", "TriangleError", "TriangleWarning"],
    "triangles": ["Triangle"],
    "triangles.segment": ["Segment"],
    "triangles.claims": ["Claims"],
    "readers": ["read_triangle", "read_segment"],
    "reserves": ["Reserve", "ReserveSample"],
    "models.base": ["Model", "Results"],
    "models.spec": ["from_spec"],
    "models.claims": ["MarkovModel"],
    "portfolio": ["Portfolio"],
    "evaluation.autoregression": ["lattice_autoregression"],
    "evaluation.backtesting": ["backtest"],
    "evaluation.comparison": ["compare"],
    "patterns": ["Pattern"],
    "models.credibility": ["on_level"],
    "reserves.booking": ["select"],
    "reserves.combining": ["combine"],
    "models.paired": ["berquist_sherman"],
    "review": ["Review"],
}
_MODULES = ["datasets", "extending"]
_LAZY = {name: f"{__name__}.{home}" for home, names in _HOMES.items() for name in names}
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
