"""A formula model's trends in the three directions, its variances by age, and its future trend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from triangle_glm._options import option
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.design.knots import find_knots
from triangle_glm.errors import ModelError, silenced
from triangle_glm.models.weights import cells_to_fit
from triangle_glm.timeline.periods import MAX_PERIODS

_Fit = TypeVar("_Fit")

# Variances by ranges of age

VARIANCE_KNOTS_OPTION = option(
    None,
    kind="age",
    label="Ages at which the variance changes",
    doc="""The ages from which the variance has a new level, as in ``[36, 96]``. The levels are
    estimated by restricted maximum likelihood and act as weights; the last goes on into a tail.
    ``scale`` is then that of the first ages. The errors take the ratios of the levels as known.""",
)
_MOST_ROUNDS = 300


def fit_by_age(model: Any, fit_with: Callable[[FloatArray | None], _Fit]) -> _Fit:
    """Fit a model with a variance for each range of its ``variance_knots``, given its fit by weights.

    A range's variance is its sum of squared residuals over its degrees of freedom, ``sum(1 - h)``
    for the leverages ``h``. The fixed point of that is the REML estimate (Harville 1977).
    """
    given, grid = model._weights, model.triangle.grid
    if model.variance_knots is None:
        return fit_with(given)
    seen = np.nonzero(cells_to_fit(model.triangle, given))[1]
    knots = find_knots(grid, "dev", model.variance_knots, seen, "variance_knots")
    weights = np.ones((grid.shape[0], 1)) if given is None else given
    # Weights by cell reach as far as they were given, and any others into every tail.
    width = weights.shape[1] if np.ptp(weights, axis=1).any() else MAX_PERIODS
    weights = weights if weights.shape[1] == width else weights[:, :1]
    ranges, ratios = np.searchsorted(knots, np.arange(width), "right"), np.ones(len(knots) + 1)
    for _ in range(_MOST_ROUNDS):
        with silenced():
            squares, df = sums_of_squares(fit_with(weights / ratios[ranges]), ranges)
        if (poor := (df < 1 - 1e-9) | (squares < 1e-9)).any():
            raise ModelError(
                f"The formula fits {grid.name_ages(poor[ranges[: grid.shape[1]]])} almost exactly, "
                "which leaves no variance to estimate there. Join them to other ages by dropping one "
                "of the variance_knots, or use fewer parameters."
            )
        change = squares / df / (squares[0] / df[0])
        if np.abs(change - 1).max() < 1e-7:
            fit: Any = fit_with(weights / ratios[ranges])
            fit._variance_ranges, fit._variance_ratios = ranges, ratios
            return fit  # type: ignore[no-any-return]
        ratios = ratios * change
    raise ModelError("The variances by age do not settle. Give fewer variance_knots.")


def sums_of_squares(fit: Any, groups: IntArray) -> FloatArray:
    """Return the sum of squares of each group of ages, in units of its variance, and its df."""
    cells, left = fit._solution.design.cells, 1 - fit._leverage
    squares = np.nan_to_num(fit.standardized()[cells]) ** 2 * left
    own = groups[np.nonzero(cells)[1]]
    return np.array([np.bincount(own, x, groups.max() + 1) for x in (squares, left)])
