"""Claims reserving from run-off triangles, with prediction errors."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from triangle_glm import datasets
from triangle_glm.errors import DataError, ModelError, TriangleError, TriangleWarning
from triangle_glm.triangles import Triangle

__version__ = "0.1.0"

# Loaded on first use: the state-space models alone would cost a second of statsmodels.
_HOMES = {
    "readers": ["read_triangle"],
    "reserves": ["Reserve", "ReserveSample"],
    "models.glm": ["GLM", "ContingencyTable"],
    "models.lognormal": ["LogNormal", "BayesLogNormal", "EmpiricalBayes"],
    "models.statespace.chain_ladder": ["KalmanChainLadder"],
    "models.statespace.hoerl": ["KalmanHoerl"],
    "models.statespace.lattice": ["KalmanLattice"],
    "models.statespace.link_ratio": ["KalmanLinkRatio"],
    "models.link_ratio": ["Mack", "Hertig"],
    "models.credibility": [
        "BornhuetterFerguson",
        "CapeCod",
        "Benktander",
        "BuhlmannStraub",
        "HesselagerWitting",
        "PoissonGamma",
        "RandomWalkCredibility",
        "Credibility",
    ],
    "triangles.claims": ["Claims"],
    "models.claims": ["ClaimsModel", "MarkovModel"],
    "portfolio": ["Portfolio"],
    "evaluation.autoregression": ["lattice_autoregression"],
    "evaluation.backtesting": ["backtest"],
    "evaluation.comparison": ["compare"],
}
_LAZY = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["DataError", "ModelError", "Triangle", "TriangleError", "TriangleWarning", "datasets"]

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
