"""A formula model's trends in the three directions, its variances by age, and its future trend.

Each term is a *level* if it only switches on and off, as factors, ``steps()`` and indicators do, and
otherwise a *rate*. A stated future trend holds the calendar rates where they stand at the valuation,
and multiplies a cell ``t`` years later by ``(1 + rate) ** t``. Calendar levels, such as seasons, go on
as the formula has them. Finney's estimate is then unbiased given the rate. The rate's error is a
further lognormal factor of mean 1, whose log has the deviation ``t * se / (1 + rate)``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._options import checked_number, number, option
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import axes_of
from triangle_glm.design.knots import find_knots
from triangle_glm.design.matrix import Design, in_span, standard_errors
from triangle_glm.errors import ModelError, silenced
from triangle_glm.models.hooks import Effect, orthonormal
from triangle_glm.models.weights import cells_to_fit, weights_on
from triangle_glm.timeline.periods import MAX_PERIODS

# Variances by ranges of age

VARIANCE_KNOTS_OPTION = option(
    None,
    kind="age",
    label="Ages at which the variance changes",
    doc="""The ages from which the variance has a new level, as in ``[36, 96]``. The levels are
    estimated by restricted maximum likelihood and act as weights; the last goes on into a tail.
    ``scale`` is then that of the first ages. The errors take the ratios of the levels as known.""",
)
SELECTION_ERROR_OPTION = option(
    0.0,
    kind="plain",
    label="Error of the choice of formula",
    doc="""A further error for having chosen the formula, as a share of the reserve. It multiplies
    all future cells alike and leaves their means. `search_formula` sets it, as does the formula
    ``"auto"``.""",
    check=number("a share of the reserve, from 0 to 10", 0, 10),
)
_MOST_ROUNDS = 300


def fit_by_age(model: Any, fit_with: Callable[[FloatArray | None], Any]) -> Any:
    """Fit a model with a variance for each range of its ``variance_knots``, given its fit by weights.

    A range's variance is its sum of squared residuals over its degrees of freedom, ``sum(1 - h)``
    for the leverages ``h``. The fixed point of that is the REML estimate (Harville 1977).
    """
    given, grid = model._weights, model.triangle.grid
    if model.variance_knots is None:
        return fit_with(given)
    seen = np.nonzero(cells_to_fit(model.triangle, given))[1]
    knots = find_knots(grid, "dev", model.variance_knots, seen, "variance_knots")
    # Weights by cell reach as far as they were given, and any others into every tail.
    width = given.shape[1] if given is not None and np.ptp(given, axis=1).any() else MAX_PERIODS
    weights = weights_on(given, grid.extended(width))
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
            fit = fit_with(weights / ratios[ranges])
            fit._variance_ranges, fit._variance_ratios = ranges, ratios
            return fit
        ratios = ratios * change
    raise ModelError("The variances by age do not settle. Give fewer variance_knots.")


def sums_of_squares(fit: Any, groups: IntArray) -> FloatArray:
    """Return the sum of squares of each group of ages, in units of its variance, and its df."""
    cells, left = fit._solution.design.cells, 1 - fit._solution.leverage()
    squares = np.nan_to_num(fit.standardized()[cells]) ** 2 * left
    own = groups[np.nonzero(cells)[1]]
    return np.array([np.bincount(own, x, groups.max() + 1) for x in (squares, left)])


def variance_table(fit: Any) -> pd.DataFrame:
    """Return the variance of each range of ages, by its first age, with its error."""
    ranges, variance = fit._variance_ranges, fit.scale * fit._variance_ratios
    df = sums_of_squares(fit, ranges)[1]
    ages = fit.triangle.grid.age_index()[np.unique(ranges, return_index=True)[1]]
    se = variance * np.sqrt(_linalg.safe_divide(2, df.clip(0), np.nan))
    return pd.DataFrame({"variance": variance, "se": se, "df": df}, ages.rename("from age"))


# The three directions

_DIRECTIONS = {
    "origin": ("origin", "Origin"),
    "dev": ("development", "Age"),
    "calendar": ("calendar", "Calendar period"),
}


def _columns(design: Design, wanted: Callable[[str], bool]) -> BoolArray:
    """Mark the columns of the terms that are wanted."""
    return np.concatenate([np.full(len(own), wanted(term)) for term, own in design.terms.items()])


def _rates(design: Design) -> BoolArray:
    """Mark the columns of the terms that are not levels."""

    def is_rate(term: str) -> bool:
        values = _linalg.sparse(design.on(design.grid).matrix[:, design.terms[term]]).data.round(9)
        return "hankel(" not in term and ("trend(" in term or not np.isin(values, (-1, 0, 1)).all())

    return _columns(design, is_rate)


def _effects(fit: Any, axis: str) -> tuple[pd.Index, _linalg.Matrix, FloatArray]:
    """Return an axis's labels up to the valuation, their cells, and the gradients of their effects.

    The second has a row for each label and a column for each cell of the rectangle. The third has
    the slopes in the coefficients of each log effect less the first; NaN where there is no estimate.
    """
    design, grid = fit._solution.design, fit.triangle.grid
    labels, position = {
        "origin": (grid.origin_index(), np.indices(grid.shape)[0]),
        "dev": (grid.age_index(), np.indices(grid.shape)[1]),
        "calendar": (grid.calendar_index(range(grid.valuation + 1)), grid.calendar),
    }[axis]
    known = design.on(grid).known & ~np.isnan(fit.expected())
    members = _linalg.indicators(position.ravel(), max(position.max() + 1, len(labels)))
    cells = _linalg.scaled(members, known.ravel())[:, : len(labels)].T
    counts = cells.sum(axis=1)[:, None]
    means = _linalg.safe_divide(_linalg.dense(cells @ design.on(grid).matrix), counts, np.nan)
    own = _columns(design, lambda x: axis in axes_of(x) and not axes_of(x) > {"calendar"})
    return labels, cells, (means - means[np.argmax(counts > 0)]) * own


def trend_table(fit: Any) -> pd.DataFrame:
    """Return the table of `FormulaResults.trends`."""
    grid, rates, found = fit.triangle.grid, _rates(fit._solution.design), []
    for axis, (name, _) in _DIRECTIONS.items():
        labels, _, gradient = _effects(fit, axis)
        known = np.flatnonzero(~np.isnan(gradient[:, 0]))
        years = np.diff(known) * (grid.origin_months if axis == "origin" else grid.dev_months) / 12
        slopes = np.diff(gradient[known], axis=0) / years[:, None]
        for kind, is_rate, rows in (
            ("rate", 1, slopes * rates),
            ("level", 0, gradient[known] * ~rates),
        ):
            for run in _runs(rows):
                factor = np.exp(rows[run[0]] @ fit._solution.params)
                se = factor * standard_errors(rows[run[:1]], fit._covariance)[0]
                # A rate leads from one label to the next, and is the growth beyond a factor of 1.
                start, end = labels[known[[run[0], run[-1] + is_rate]]]
                found.append(
                    {"direction": name, "from": start, "to": end, kind: factor - is_rate, "se": se}
                )
    return pd.DataFrame(found, columns=["direction", "from", "to", "rate", "level", "se"])


def _runs(rows: FloatArray) -> list[IntArray]:
    """Return the positions of each run of equal rows; no run if all are zero."""
    breaks = np.flatnonzero((np.abs(np.diff(rows, axis=0)) > 1e-9).any(axis=1)) + 1
    return np.split(np.arange(len(rows)), breaks) if rows.any() else []


def trend_panels(fit: Any) -> list[Effect]:
    """Return the log effects in each direction, and the variance by age, beside the data's own."""
    grid, fitted, panels = fit.triangle.grid, fit._solution.design.cells, []
    amounts = [np.where(fitted, x, 0.0) for x in (fit.triangle.arrays.incremental, fit.expected())]
    for axis, (name, across) in _DIRECTIONS.items():
        labels, cells, gradient = _effects(fit, axis)
        effect, se = gradient @ fit._solution.params, standard_errors(gradient, fit._covariance)
        ratio = _linalg.safe_divide(*(cells @ x.ravel() for x in amounts))
        actual = effect + np.log(np.where(ratio > 0, ratio, np.nan))
        title = (
            f"Log {name} effect{'' if np.nan_to_num(gradient).any() else ': no term of its own'}"
        )
        panels.append(Effect(title, across, list(labels), effect, se, actual=actual))
    ages = np.arange(grid.shape[1])
    variance, se = variance_table(fit)[["variance", "se"]].to_numpy()[fit._variance_ranges[ages]].T
    squares, df = sums_of_squares(fit, ages)
    actual = variance * squares / np.where(df > 1e-6, df, np.nan)
    return [
        *panels,
        Effect("Variance by age", "Age", grid.ages, variance, se, logged=True, actual=actual),
    ]


# The future trend


def with_future_trend(fit: Any, rate: Any, se: float | None) -> Any:
    """Return a copy of a fit whose every projection has this trend; given none, the fit itself."""
    if rate is not None:
        checked_number("future_trend", rate, "between -1 and 1: 8% is 0.08", -1, 1, strict=True)
    if se is not None:
        checked_number("future_trend_se", se, "from 0 to 0.5: 3 points is 0.03", 0, 0.5)
    if rate is None and not se:
        return fit
    if not hasattr(fit, "trends"):
        raise ModelError(
            f"{type(fit.model).__name__} has no formula, and so takes no future_trend or "
            "future_trend_se. Use a GLM or LogNormal with trend(calendar), or fit to deflated amounts "
            "and inflate the reserve."
        )
    other, design = copy.copy(fit), fit._solution.design
    other._future_trend = rate, se or 0.0
    if rate is None:
        return other
    slopes = _rates(design) & _columns(design, lambda term: "calendar" in axes_of(term))
    calendar = 1.0 * design.grid.calendar[design.cells, None]
    if not slopes.all() and in_span(orthonormal(design.matrix[:, ~slopes]), calendar).all():
        raise ModelError(
            f"future_trend has no slope to replace in {design.formula.text!r}: the past calendar trend "
            "is hidden in its other terms, which continue it, so it would count twice. Write "
            "trend(calendar), with steps(origin, knots=...) in place of row or origin; or fit to "
            "deflated amounts and inflate the reserve."
        )
    other._solution = copy.copy(fit._solution)
    other._solution.design = design.with_growth(
        slopes, np.log1p(rate) * design.grid.dev_months / 12
    )
    # The end of the run-off depends on the trend.
    vars(other).pop("_periods_to_settle", None)
    return other
