"""The parts from which a model of your own is built, beside `Model`, `Results` and `Reserve`."""

from triangle_glm._options import option, with_options
from triangle_glm.errors import note, warn
from triangle_glm.extending.conformance import check_model
from triangle_glm.models.description import Description
from triangle_glm.models.hooks import Check, Effect, Linearization
from triangle_glm.reserves.simulation import Block
from triangle_glm.reserves.uncertainty import Independent, Linear

__all__ = [
    "Block",
    "Check",
    "Description",
    "Effect",
    "Independent",
    "Linear",
    "Linearization",
    "check_model",
    "note",
    "option",
    "warn",
    "with_options",
]
