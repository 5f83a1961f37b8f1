"""The one list of models: the package's own, and those that other packages add.

Nothing heavy is imported here, so that the command line can print its help at once.
"""

from __future__ import annotations

import re
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from triangle_glm.errors import DataError, nearest

if TYPE_CHECKING:
    from triangle_glm.models.base import Model

ENTRY_POINTS = "triangle_glm.models"

# From the name in specs and on the command line to the module, under `models`, and the class.
OWN = {
    "glm": "glm:GLM",
    "contingency_table": "glm:ContingencyTable",
    "lognormal": "lognormal:LogNormal",
    "bayes_lognormal": "lognormal:BayesLogNormal",
    "empirical_bayes": "lognormal:EmpiricalBayes",
    "kalman": "statespace.chain_ladder:KalmanChainLadder",
    "kalman_hoerl": "statespace.hoerl:KalmanHoerl",
    "kalman_lattice": "statespace.lattice:KalmanLattice",
    "kalman_link_ratio": "statespace.link_ratio:KalmanLinkRatio",
    "mack": "link_ratio:Mack",
    "hertig": "link_ratio:Hertig",
    "bornhuetter_ferguson": "credibility:BornhuetterFerguson",
    "cape_cod": "credibility:CapeCod",
    "benktander": "credibility:Benktander",
    "buhlmann_straub": "credibility:BuhlmannStraub",
    "hesselager_witting": "credibility:HesselagerWitting",
    "poisson_gamma": "credibility:PoissonGamma",
    "random_walk_credibility": "credibility:RandomWalkCredibility",
    "credibility": "credibility:Credibility",
    "expected_loss": "credibility:ExpectedLoss",
    "kalman_paid_incurred": "joint:KalmanPaidIncurred",
    "munich": "paired:Munich",
    "paid_incurred_chain": "paired:PaidIncurredChain",
    "case_outstanding": "paired:CaseOutstanding",
    "frequency_severity": "paired:FrequencySeverity",
    "clark": "clark:Clark",
    "multivariate": "multivariate:MultivariateChainLadder",
    "claims": "claims:ClaimsModel",
}

# The options that are formulas. From a spec or the command line, these must pass the allow-list.
FORMULAS = ("formula", "negatives")


def own_homes() -> dict[str, str]:
    """Return the module of each of the package's models, by class name."""
    pairs = (target.split(":") for target in OWN.values())
    return {name: f"{__package__}.{module}" for module, name in pairs}


@cache
def _added() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {one.name: one.value for one in entry_points(group=ENTRY_POINTS) if one.name not in OWN}


def names() -> list[str]:
    return [*OWN, *_added()]


def _target(name: str) -> str:
    return f"{__package__}.{OWN[name]}" if name in OWN else _added()[name]


def find(typed: object) -> str:
    """Return the name meant by a model's name or its class's, in any case and with any separators."""
    if isinstance(typed, str) and typed in OWN:
        return typed
    plain = re.sub(r"[-_ ]", "", str(typed)).lower()
    for name in names():
        if plain in (re.sub(r"[-_ ]", "", name).lower(), _target(name).split(":")[-1].lower()):
            return name
    raise DataError(
        f"There is no model {typed!r}.{nearest(typed, names())} Choose one of {', '.join(names())}."
    )


def load(typed: object) -> type[Model]:
    """Return the class of a model, named as for `find`."""
    name = find(typed)
    module, _, attribute = _target(name).partition(":")
    try:
        model: type[Model] = getattr(import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise DataError(
            f"The model {name} cannot be loaded from {module}: {error}. Reinstall the package that "
            "provides it."
        ) from error
    return model


def name_of(model: type) -> str | None:
    """Return the name under which a class is listed, if it is."""
    for table in (lambda: OWN, _added):
        for name in table():
            if _target(name).endswith(f":{model.__name__}") and load(name) is model:
                return name
    return None
