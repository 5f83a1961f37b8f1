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

# From the name in specs and on the command line to the module and the class.
OWN = {
    "glm": "triangle_glm.models.glm:GLM",
    "contingency_table": "triangle_glm.models.glm:ContingencyTable",
    "lognormal": "triangle_glm.models.lognormal:LogNormal",
    "bayes_lognormal": "triangle_glm.models.lognormal:BayesLogNormal",
    "empirical_bayes": "triangle_glm.models.lognormal:EmpiricalBayes",
    "kalman": "triangle_glm.models.kalman.chain_ladder:KalmanChainLadder",
    "kalman_hoerl": "triangle_glm.models.kalman.hoerl:KalmanHoerl",
    "kalman_lattice": "triangle_glm.models.kalman.lattice:KalmanLattice",
    "kalman_link_ratio": "triangle_glm.models.kalman.link_ratio:KalmanLinkRatio",
    "mack": "triangle_glm.models.chain_ladder:Mack",
    "hertig": "triangle_glm.models.chain_ladder:Hertig",
    "bornhuetter_ferguson": "triangle_glm.models.credibility:BornhuetterFerguson",
    "cape_cod": "triangle_glm.models.credibility:CapeCod",
    "benktander": "triangle_glm.models.credibility:Benktander",
    "buhlmann_straub": "triangle_glm.models.credibility:BuhlmannStraub",
    "hesselager_witting": "triangle_glm.models.credibility:HesselagerWitting",
    "poisson_gamma": "triangle_glm.models.credibility:PoissonGamma",
    "random_walk_credibility": "triangle_glm.models.credibility:RandomWalkCredibility",
    "credibility": "triangle_glm.models.credibility:Credibility",
    "expected_loss": "triangle_glm.models.credibility:ExpectedLoss",
    "kalman_paid_incurred": "triangle_glm.models.kalman.paid_incurred:KalmanPaidIncurred",
    "munich": "triangle_glm.models.paid_incurred:Munich",
    "paid_incurred_chain": "triangle_glm.models.paid_incurred:PaidIncurredChain",
    "case_outstanding": "triangle_glm.models.paid_incurred:CaseOutstanding",
    "frequency_severity": "triangle_glm.models.paid_incurred:FrequencySeverity",
    "berquist_sherman": "triangle_glm.models.paid_incurred:BerquistSherman",
    "count_severity": "triangle_glm.models.paid_incurred:CountSeverity",
    "clark": "triangle_glm.models.clark:Clark",
    "multivariate": "triangle_glm.models.chain_ladder:MultivariateChainLadder",
    "claims": "triangle_glm.models.claims:ClaimsModel",
}

# A review's manual reserve is built like a model, but is not one to choose.
_UNLISTED = {"manual": "triangle_glm.models.manual:ManualReserve"}

# The models that reserves are booked on, which the help lists first. The others come from papers.
USUAL = {
    "mack": "the chain ladder, with selected factors, a tail and Mack's error",
    "bornhuetter_ferguson": "an a priori loss ratio for what is not yet developed",
    "cape_cod": "the same, with the loss ratio estimated from the triangle",
    "benktander": "between Bornhuetter-Ferguson and the chain ladder",
    "expected_loss": "the a priori loss ratio alone",
    "glm": "a formula on the increments; by default the ODP chain ladder",
    "lognormal": "a formula on the log increments, with unbiased reserves",
    "clark": "a growth curve",
    "munich": "paid and incurred chain ladders that converge",
    "kalman_link_ratio": "link ratios that drift, with calibrated intervals",
    "kalman_paid_incurred": "payments and case reserves, with calibrated intervals",
}


def own_homes() -> dict[str, str]:
    """Return the module of each of the package's models, by class name."""
    pairs = (target.split(":") for target in OWN.values())
    return {name: module for module, name in pairs}


@cache
def _added() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {one.name: one.value for one in entry_points(group=ENTRY_POINTS) if one.name not in OWN}


def names() -> list[str]:
    return [*OWN, *_added()]


def _target(name: str) -> str:
    return OWN.get(name) or _UNLISTED.get(name) or _added()[name]


def find(typed: object) -> str:
    """Return the name meant by a model's name or its class's, in any case and with any separators."""
    if isinstance(typed, str) and (typed in OWN or typed in _UNLISTED):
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
