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

__all__ = [
    "GLM",
    "BayesLogNormal",
    "Benktander",
    "BornhuetterFerguson",
    "BuhlmannStraub",
    "CapeCod",
    "Claims",
    "ClaimsModel",
    "ContingencyTable",
    "Credibility",
    "DataError",
    "EmpiricalBayes",
    "Hertig",
    "HesselagerWitting",
    "KalmanChainLadder",
    "KalmanHoerl",
    "KalmanLattice",
    "KalmanLinkRatio",
    "LogNormal",
    "Mack",
    "MarkovModel",
    "ModelError",
    "PoissonGamma",
    "Portfolio",
    "RandomWalkCredibility",
    "Reserve",
    "ReserveSample",
    "Triangle",
    "TriangleError",
    "TriangleWarning",
    "backtest",
    "compare",
    "datasets",
    "lattice_autoregression",
    "read_triangle",
]

if TYPE_CHECKING:
    from triangle_glm.evaluation.autoregression import lattice_autoregression
    from triangle_glm.evaluation.backtesting import backtest
    from triangle_glm.evaluation.comparison import compare
    from triangle_glm.models.claims import ClaimsModel, MarkovModel
    from triangle_glm.models.credibility import (
        Benktander,
        BornhuetterFerguson,
        BuhlmannStraub,
        CapeCod,
        Credibility,
        HesselagerWitting,
        PoissonGamma,
        RandomWalkCredibility,
    )
    from triangle_glm.models.glm import GLM, ContingencyTable
    from triangle_glm.models.link_ratio import Hertig, Mack
    from triangle_glm.models.lognormal import BayesLogNormal, EmpiricalBayes, LogNormal
    from triangle_glm.models.statespace.chain_ladder import KalmanChainLadder
    from triangle_glm.models.statespace.hoerl import KalmanHoerl
    from triangle_glm.models.statespace.lattice import KalmanLattice
    from triangle_glm.models.statespace.link_ratio import KalmanLinkRatio
    from triangle_glm.portfolio import Portfolio
    from triangle_glm.readers import read_triangle
    from triangle_glm.reserves import Reserve, ReserveSample
    from triangle_glm.triangles.claims import Claims


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
