"""The multivariate chain ladder and its options."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from triangle_glm._options import number, option, with_options
from triangle_glm.errors import DataError, ModelError, note
from triangle_glm.models.base import Model, checked_triangle
from triangle_glm.models.multivariate.regression import Regression, free_entries
from triangle_glm.models.multivariate.results import MultivariateResults
from triangle_glm.models.multivariate.steps import estimate_steps
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.arithmetic import check_one_grid
from triangle_glm.triangles.segment import Segment

_MOST_TRIANGLES, _MOST_ITERATIONS = 40, 100


@with_options
class MultivariateChainLadder(Model[MultivariateResults]):
    """Chain ladders of several triangles, whose link ratios of one origin and step are correlated.

    The reserve is that of the triangles' sum, and its error allows for the correlation (Pröhl and
    Schmidt 2005; Merz and Wüthrich 2008; Zhang 2010). A link ratio that is excluded from one
    triangle is left out of all.

    ``triangles`` is a `Portfolio`, or a mapping from names to 2 to 40 triangles with the same
    origins, ages and valuation.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.datasets.load("taylor_ashe")
    >>> other = tg.Triangle(paid.incremental**0.5, cumulative=False)
    >>> fit = tg.MultivariateChainLadder({"one": paid, "other": 500 * other}).fit()
    >>> bool(fit.correlation.loc["one", "other"] > 0.9), list(fit.reserves())
    (True, ['one', 'other'])
    """

    needs_portfolio = True

    triangles: Mapping[Any, Triangle | Segment]
    separate_last: int = option(
        3,
        kind="plain",
        label="Last steps fitted separately",
        check=number("a whole number from 0 up", 0, whole=True),
        doc="""Fit this many last steps, which have too few link ratios for a covariance, as
        separate chain ladders. Any other step whose covariance is singular is too, with a
        warning.""",
    )
    general: bool = option(
        False,
        kind="plain",
        label="General form",
        doc="Let a triangle's next amount depend on every triangle's last, and not only its own.",
    )
    intercept: bool = option(
        False, kind="plain", label="Intercepts", doc="Add a constant in each joint step."
    )
    divisor: str = option(
        "geomean",
        kind="plain",
        label="Divisor",
        choices=("geomean", "theil"),
        doc="""The divisor of the residuals' products: the degrees of freedom (``"geomean"``), or
        Theil's unbiased one (``"theil"``).""",
    )
    iterations: int = option(
        1,
        kind="plain",
        label="Iterations",
        check=number("a whole number from 1 to 100", 1, 100, whole=True),
        doc="The number of times that the coefficients are estimated from the residuals' covariance.",
    )
    mse: str = option(
        "mack",
        kind="plain",
        label="Estimation error",
        choices=("mack", "independence"),
        doc="""The formula for the estimation error, as in Mack's model. ``"independence"`` needs
        plain factors: neither ``general`` nor ``intercept``.""",
    )

    def __post_init__(self) -> None:
        triangles = self._triangles = _checked_triangles(self.triangles)
        # The base class takes one triangle from the first field.
        self.triangles = reduce(operator.add, triangles.values())
        super().__post_init__()
        self.inputs = self.triangles = dict(triangles)
        mse, general, intercept = self.mse, self.general, self.intercept
        separate_last, divisor, iterations = self.separate_last, self.divisor, self.iterations
        if mse == "independence" and (general or intercept):
            raise DataError(
                "mse='independence' is for plain factors. Leave it out, or general= and intercept=."
            )
        free = free_entries(len(triangles), general=bool(general), intercept=bool(intercept))
        self._separate_last = int(separate_last)
        self._form = Regression(free, divisor == "theil", int(iterations))

    def estimate(self) -> MultivariateResults:
        triangles, total = self._triangles, self.triangle
        for name, triangle in triangles.items():
            if (unknown := np.isnan(triangle.arrays.latest) | (total.grid.lengths == 0)).any():
                raise ModelError(
                    f"In {name} the amount to date of {total.grid.name_origins(unknown)} is unknown, "
                    "so there is nothing to project. Give it, or leave that origin out."
                )
        if any((x.arrays.excluded != total.arrays.excluded).any() for x in triangles.values()):
            note("A link ratio that is excluded from one triangle is left out of all.")
        steps = estimate_steps(triangles, total, self._form, self._separate_last)
        return MultivariateResults(self, triangles, steps)


def _checked_triangles(triangles: object) -> dict[Hashable, Triangle]:
    if not isinstance(triangles, Mapping):
        raise DataError(
            f"MultivariateChainLadder fits several triangles at once, not a {type(triangles).__name__}"
            ". Give it a Portfolio, or a dictionary such as {'motor': motor, 'home': home}."
        )
    if not 2 <= len(triangles) <= _MOST_TRIANGLES:
        raise DataError(
            f"MultivariateChainLadder takes from 2 to {_MOST_TRIANGLES} triangles, and has "
            f"{len(triangles):,}. Use Mack for one, and Portfolio.total for many."
        )
    found = {name: checked_triangle(member) for name, member in triangles.items()}
    first = next(iter(found))
    for name, triangle in found.items():
        check_one_grid(found[first], triangle, str(first), str(name))
    if found[first].shape[1] < 2:
        raise DataError("A chain ladder needs two ages or more. Use ExpectedLoss.")
    return found
