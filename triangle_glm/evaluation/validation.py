"""Validation of one fit: refit it without its last diagonals, and see how it predicts them.

The model is refitted to the triangle as it stood 1, 2, ... diagonals ago. Each refit predicts the sum
of the cells that have come in since, and passes if ``z = (actual - expected) / se`` is within 2.4.
For three cuts that is a test at 5% or less, by Bonferroni's bound.
"""

from __future__ import annotations

from contextlib import suppress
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
    refits = [_refit(fit, dropped) for dropped in range(holdout, -1, -1)]
    (first, earliest), today = refits[0], refits[-1][0]
    rows = []
    for past, reserve in refits:
        future = reserve.future
        actual, since = _outcome(today, past, reserve)
        left = reserve.scaled((future.origin < first.shape[0]) & (future.dev < first.shape[1]))
        paid = _outcome(past, first, earliest)[0]
        rows.append((actual, since.total, since.se, paid + left.total, left.se))
    valuations = today.grid.calendar_index(range(first.grid.valuation, today.grid.valuation + 1))
    table = pd.DataFrame(rows, valuations, ["actual", "expected", "se", "reserve", "reserve_se"])
    exact = np.isclose(table["actual"], table["expected"], rtol=1e-9, atol=0)
    table.insert(3, "z", table.eval("(actual - expected) / se").mask(exact, 0.0))
    residuals = np.column_stack([_residuals(today, earliest, ahead) for ahead in range(holdout)])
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
    return actual, reserve.scaled(reserve.future.pick(cells))


def _residuals(today: Triangle, reserve: Reserve, ahead: int) -> Any:
    """Return the standardised prediction errors of one diagonal, by origin; NaN if there is none."""
    future, chosen = reserve.future, reserve.future.ahead == ahead
    actual = future.add(np.where(chosen, future.pick(today.arrays.incremental), 0.0), "origin")
    expected, se = reserve.scaled(chosen).moments("origin")
    return safe_divide(actual - expected, se, np.nan)


def outpredicts_mack(fit: Results) -> bool:
    """Tell whether, with a ``holdout`` of 1, 2 or 3, Mack's model fails and this one passes."""
    with silenced(), suppress(TriangleError):
        mack = registry.load("mack")(fit.triangle).fit()
        for holdout in (1, 2, 3):
            if (validate(mack, holdout).table["z"].abs() > _LIMIT).any():
                return validate(fit, holdout).passed
    return False
