"""The options that Mack's and Hertig's models share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from triangle_glm._options import number, option, with_options
from triangle_glm.models.base import Model, Results
from triangle_glm.patterns import Pattern
from triangle_glm.triangles import Triangle

_Value = TypeVar("_Value")
_Fit = TypeVar("_Fit", bound=Results)
# One value for all steps, a list with one for each, or a mapping from the steps' names.
ByStep = _Value | Sequence[_Value | None] | Mapping[Any, _Value]


@with_options
class LinkRatioModel(Model[_Fit]):
    """The options that `Mack` and `Hertig` share."""

    triangle: Triangle
    sigma: str | ByStep[float] = option(
        "mack",
        kind="by_step",
        label="Sigma",
        doc="""The sigma of steps with a single link ratio: ``"mack"`` or ``"log-linear"`` to
        extrapolate it, or a number. A list or mapping holds your own sigmas by step. R ChainLadder
        and chainladder-python default to ``"log-linear"``.""",
    )
    last: ByStep[int] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Latest link ratios",
        doc="Use only this many of the latest link ratios. By step.",
    )
    last_after_exclusions: bool = option(
        False,
        kind="plain",
        group="averaging",
        label="Latest counted after exclusions",
        doc="Let older link ratios take the place of excluded and unknown ones among the ``last``.",
    )
    drop_high: ByStep[int] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Highest dropped",
        doc="Drop this many of each step's highest link ratios, among the ``last``. By step.",
    )
    drop_low: ByStep[int] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Lowest dropped",
        doc="Drop this many of each step's lowest link ratios, among the ``last``. By step.",
    )
    drop_above: ByStep[float] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Dropped above",
        doc="Keep only the link ratios strictly below this. By step.",
    )
    drop_below: ByStep[float] | None = option(
        None,
        kind="by_step",
        group="averaging",
        label="Dropped below",
        doc="Keep only the link ratios strictly above this. By step.",
    )
    preserve: int = option(
        1,
        kind="plain",
        group="averaging",
        label="Fewest link ratios kept",
        doc="A rule that would leave a step fewer link ratios than this drops none there.",
    )
    factors: ByStep[float] | Pattern | Results | None = option(
        None,
        kind="factors",
        group="averaging",
        label="Selected factors",
        doc="""Selected age-to-age factors (LDFs): a list, a mapping by age, a pattern or a fit.
        None keeps an estimate. Any beyond the last age are the tail.""",
    )
    tail: float | str | Pattern | Results | None = option(
        None,
        kind="tail",
        group="tail",
        label="Tail",
        doc="""The factor from the last age to ultimate, or a curve to fit to the factors:
        ``"exponential"``, ``"inverse_power"``, ``"weibull"`` or ``"bondy"``. It may also be a
        pattern or a fit, whose later ages supply it.""",
    )
    tail_se: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail standard error",
        doc="The standard error of the tail factor. By default it is read off the other steps'.",
        check=number("a number of zero or more", 0, 1e60),
    )
    tail_sigma: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail sigma",
        doc="The sigma of the tail. By default it is read off the other steps'.",
        check=number("a number of zero or more", 0, 1e60),
    )
    tail_decay: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail decay",
        doc="""The ratio of each period of the tail to the one before. Alone, it gives a tail in
        which each factor's excess over 1 is this part of the one before. With a given tail factor,
        it is the rate at which the payments fall; by default that of the last step.""",
    )
    tail_from: float | str | None = option(
        None,
        kind="age",
        group="tail",
        label="Tail curve fitted from",
        doc="""Fit the tail curve to the factors from this age on. By default it is fitted from the
        end of the origin period, or for Bondy's to the last factor.""",
    )
    tail_attach: float | str | None = option(
        None,
        kind="age",
        group="tail",
        label="Tail attached at",
        doc="""Let the tail replace the factors from this age on. A given factor then leads from
        this age to ultimate.""",
    )
