"""A fit's reserve and bootstrap, with the options that gave them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from triangle_glm.errors import DataError
from triangle_glm.models.base import Results
from triangle_glm.models.batch import own_options, valued
from triangle_glm.reserves import Reserve, ReserveSample


@dataclass(frozen=True)
class Analysis:
    """The figures that a report or a command gives.

    Attributes
    ----------
    nominal : Reserve
        After any inflation, and before discounting.
    discounted : Reserve or None
    sample : ReserveSample or None
        After both.
    calibrated : Reserve or None
        Another model's reserve, after both, from which the range and the quantiles are taken.
    """

    fit: Results
    nominal: Reserve
    discounted: Reserve | None
    sample: ReserveSample | None
    reserve_options: dict[str, Any]
    sample_options: dict[str, Any]
    inflate: Any
    discount: Any
    calibrated: Reserve | None = None


def analyse(
    fit: Results, draws: int | None, seed: Any, inflate: Any, discount: Any, options: dict[str, Any]
) -> Analysis:
    """Compute the reserve and, given ``draws``, a bootstrap; each takes the options it knows."""
    analytic = own_options(fit.reserve, options)
    simulated = {} if draws is None else own_options(fit.bootstrap, options)
    if unused := [key for key in options if key not in analytic | simulated]:
        raise DataError(f"{unused[0]}= does not apply to this model's reserve. Leave it out.")
    if seed is not None and draws is None:
        raise DataError("seed= has no effect without a bootstrap. Add draws=, or leave it out.")
    nominal, sample = valued(fit.reserve(**analytic), inflate, None), None
    discounted = None if discount is None else nominal.discount(discount)
    if draws is not None:
        sample = valued(fit.bootstrap(draws, seed=seed, **simulated), inflate, discount)
    return Analysis(fit, nominal, discounted, sample, analytic, simulated, inflate, discount)
