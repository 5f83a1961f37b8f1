"""Validation of one fit: refit it without its last diagonals, and see how it predicts them.

The model is refitted to the triangle as it stood 1, 2, ... diagonals ago. Each refit predicts the sum
of the cells that have come in since, and passes if ``z = (actual - expected) / se`` is within 2.4.
For three cuts that is a test at 5% or less, by Bonferroni's bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm.errors import ModelError, TriangleError, silenced
from triangle_glm.evaluation.backtest import check_options, cut_back, held_out
from triangle_glm.models import registry
from triangle_glm.models.base import Results
from triangle_glm.models.spec import each_triangle, fitted_like, without_hindsight
from triangle_glm.reserves import Reserve
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.claims import Claims
from triangle_glm.triangles.triangle import whole_diagonals

_LIMIT = 2.4


class Validation(NamedTuple):
    """How a model predicted the diagonals that it did not see; see `Results.validate`.

    Attributes
    ----------
    table : DataFrame
        By valuation, up to today's: the ``actual`` amount since then, the ``expected`` one with its
        ``se``, and ``z``. ``reserve`` is the earliest valuation's reserve as estimated at this one:
        what had been paid of it, plus the rest, whose error is ``reserve_se``.
    residuals : DataFrame
        The prediction error of each dropped cell over its standard error, from the earliest
        valuation, by origin and calendar period.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.Mack(tg.datasets.load("taylor_ashe")).fit().validate().table.index.tolist()
    [7, 8, 9, 10]
    """

    table: pd.DataFrame
    residuals: pd.DataFrame

    @property
    def passed(self) -> bool:
        """Whether every ``z`` is within 2.4, as 19 times in 20 for a sound model and three cuts."""
        return bool((self.table["z"].abs() <= _LIMIT).all())

    def plot(self, *, fig: Any = None) -> Any:
        """Plot the prediction residuals and the reserve's movement, and return the figure.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> len(tg.Mack(tg.datasets.load("taylor_ashe")).fit().validate().plot().axes)
        2
        """
        from triangle_glm.reporting.plots.reserve import plot_validation

        return plot_validation(self.table, self.residuals, fig)


def validate(fit: Results, holdout: int) -> Validation:
    """Return the result of `Results.validate`."""
    check_options(holdout, None)
    if isinstance(fit.model.inputs, Claims):
        raise ModelError(
            "validate() drops the diagonals of a triangle. To test a model of claim records, read "
            "them with an earlier as_of=, fit again and compare."
        )
    refits = [_refit(fit, dropped) for dropped in range(holdout, -1, -1)]
    (first, earliest), today = refits[0], refits[-1][0]
    rows = []
    for past, reserve in refits:
        future = reserve.future
        left = reserve.scaled((future.origin < first.shape[0]) & (future.dev < first.shape[1]))
        paid = _outcome(past, first, earliest)[0]
        rows.append((*_prediction(today, past, reserve), paid + left.total, left.se))
    valuations = today.grid.calendar_index(range(first.grid.valuation, today.grid.valuation + 1))
    table = pd.DataFrame(
        rows, valuations, ["actual", "expected", "se", "z", "reserve", "reserve_se"]
    )
    residuals = np.column_stack([_residuals(today, first, earliest, k) for k in range(holdout)])
    return Validation(
        table.rename_axis("valuation"),
        pd.DataFrame(residuals, first.grid.origin_index(), valuations[1:]),
    )


def _refit(fit: Results, dropped: int) -> tuple[Triangle, Reserve]:
    """Return an earlier triangle and its projection, which skips the comparison with Mack."""
    past = cut_back(each_triangle(fit.model.inputs, whole_diagonals), dropped)
    try:
        with silenced():
            refit = fitted_like(without_hindsight(type(fit.model)(past, **fit.model.options)), fit)
            return refit.triangle, refit.project(refit.future_cells(refit.triangle.shape[1]))
    except TriangleError as error:
        raise ModelError(f"With holdout={dropped} the model has no reserve. {error}") from error


def _outcome(later: Triangle, past: Triangle, reserve: Reserve) -> tuple[float, Reserve]:
    """Return the amount that came in between two valuations, and its part of the earlier reserve."""
    cells, actual = (np.zeros(past.shape, bool), 0.0) if later is past else held_out(later, past)
    return actual, reserve.scaled(_on_future(reserve, cells))


def _on_future(reserve: Reserve, values: np.ndarray) -> np.ndarray:
    """Return a triangle's values at a reserve's cells, and 0 at those that lie beyond the triangle."""
    return reserve.future.pick(np.pad(values, [(0, n) for n in reserve.future.grid.shape]))


@np.errstate(all="ignore")
def _prediction(today: Triangle, past: Triangle, reserve: Reserve) -> tuple[float, ...]:
    """Return the amount that has come in since, the amount expected, its error, and ``z``."""
    actual, since = _outcome(today, past, reserve)
    exact = abs(actual - since.total) <= 1e-9 * abs(since.total)
    return (
        actual,
        since.total,
        since.se,
        0.0 if exact else np.divide(actual - since.total, since.se),
    )


def _misses(fit: Results) -> Iterator[float]:
    """Yield the size of ``z`` with 1, 2 and 3 diagonals held out, refitting only as far as needed."""
    today = whole_diagonals(fit.triangle)
    return (abs(_prediction(today, *_refit(fit, dropped))[-1]) for dropped in (1, 2, 3))


def _residuals(today: Triangle, first: Triangle, reserve: Reserve, ahead: int) -> Any:
    """Return the standardised prediction errors of one diagonal, by origin; NaN if there is none."""
    future, known = reserve.future, _on_future(reserve, today.arrays.incremental)
    chosen = (future.ahead == ahead) & (future.dev < first.shape[1])
    actual = future.add(np.where(chosen, known, 0.0), "origin")
    expected, se = reserve.scaled(chosen).moments("origin")
    return safe_divide(actual - expected, se, np.nan)


def outpredicts_mack(fit: Results) -> bool:
    """Tell whether, with a ``holdout`` of 1, 2 or 3, Mack's model fails and this one passes."""
    with silenced(), suppress(TriangleError):
        for holdout, miss in enumerate(_misses(registry.load("mack")(fit.triangle).fit()), 1):
            if miss > _LIMIT:
                return all(own <= _LIMIT for own in islice(_misses(fit), holdout))
    return False
