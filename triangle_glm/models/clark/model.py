"""Clark's model and its options."""

from __future__ import annotations

import numbers

import numpy as np

from triangle_glm._options import option, with_options
from triangle_glm.errors import DataError, warn
from triangle_glm.models.base import Model
from triangle_glm.models.clark.curves import CURVES
from triangle_glm.models.clark.estimates import estimate
from triangle_glm.models.clark.results import FORMS, ClarkResults
from triangle_glm.models.weights import check_exposure
from triangle_glm.timeline.labels import label_number
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

_CENTURY = 1200


@with_options
class Clark(Model):
    """A growth curve of two parameters, fitted to the increments by likelihood (Clark 2003).

    An increment is over-dispersed Poisson around its origin's ultimate times the curve's growth.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Clark(tg.datasets.load("taylor_ashe"), curve="loglogistic", max_age=20).fit()
    >>> fit.params[["omega", "theta"]].round(2).tolist(), round(fit.reserve().total, -3)
    ([1.44, 48.5], 28925000.0)
    """

    triangle: Triangle
    curve: str = option(
        "weibull",
        kind="plain",
        label="Growth curve",
        doc="Clark's growth curve. The loglogistic has a much heavier tail than the Weibull.",
        choices=tuple(CURVES),
    )
    form: str = option(
        "ldf",
        kind="plain",
        label="Form",
        doc="""A free ultimate for each origin (``"ldf"``), or one loss ratio times the triangle's
        exposure (``"cape_cod"``).""",
        choices=tuple(FORMS),
    )
    max_age: float | None = option(
        None,
        kind="plain",
        label="Development ends at age",
        doc="""The age at which development ends, counted as the triangle's own ages are. It changes the
        projection, and not the fit. By default the curve runs to infinity, and a reserve that is
        mostly tail is refused; ``float("inf")`` accepts it.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        form, max_age = self.form, self.max_age
        exposure = self.triangle.arrays.exposure
        if form == "cape_cod" and (exposure is None or np.ptp(exposure, axis=1).any()):
            raise DataError(
                "form='cape_cod' needs one exposure for each origin, such as its earned premium. "
                "Give the triangle an exposure=, or use form='ldf'."
            )
        self._end = np.inf if max_age is None else _in_months(max_age, self.triangle.grid)

    def estimate(self) -> ClarkResults:
        grid, max_age = self.triangle.grid, self.options["max_age"]
        if cape_cod := self.options["form"] == "cape_cod":
            check_exposure(self.triangle)
        if _CENTURY < self._end < np.inf and max_age != self._end:
            warn(
                f"max_age={max_age:g} is {self._end / 12:,.0f} years, since it is counted as the "
                f"triangle's ages are, where age {grid.ages[-1]} is {grid.age_months[-1]} months. "
                "If you meant months, convert them."
            )
        fit = estimate(self.triangle, str(self.options["curve"]), cape_cod=cape_cod)
        return ClarkResults(self, fit, self._end)


def _in_months(max_age: float, grid: Grid) -> float:
    """Continue the triangle's own ages in a straight line."""
    if isinstance(max_age, float) and max_age == np.inf:
        return np.inf
    numbers_of = [label_number(age) for age in grid.ages[-2:]]
    ages = [age for age in numbers_of if age is not None]
    if len(ages) < 2:
        raise DataError(
            "max_age= is counted as the triangle's ages are, so it needs two or more that are "
            "numbers. Number them, or end the curve with dev_periods=."
        )
    if isinstance(max_age, bool) or not isinstance(max_age, numbers.Real) or not max_age >= ages[1]:
        raise DataError(
            f"max_age={max_age!r} must be a number of at least {ages[1]:g}, the triangle's last age. "
            "It is counted as the triangle's own ages are."
        )
    periods = (max_age - ages[1]) / (ages[1] - ages[0])
    return float(np.round(grid.age_months[-1] + periods * grid.dev_months, 6))
