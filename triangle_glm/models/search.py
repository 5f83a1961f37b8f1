"""The search for a formula: knots in three directions, Hoerl curves, and the variance by age.

A formula's score is its deviance over the dispersion, plus ``log(cells)`` for each coefficient, as in
Schwarz's criterion. Calendar knots cost more, because the last slope is carried into every future cell:
the more so the later the last one is, and the larger the changes. A formula also pays for moving the
reserve away from that of its *full* model, which has the same calendar knots and a level for every
origin and age. So parameters are saved where the reserve does not depend on them.

Each round starts from the best fit so far, at first ``row + column``:

1. Its residuals choose the ages at which the variance changes, and so the weights.
2. It is written as one weighted regression: of the logs, or of a GLM's working response. On that,
   `_descend` chooses the knots of each set of terms, such as ``steps(origin) + hoerl(dev)``.
3. The best few formulas are fitted by the model's own class, and ranked by their true deviance.

The winner's own error takes its formula as known, so `_selection_error` adds that of the choice.
"""

from __future__ import annotations

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import beside, condensed, indicators
from triangle_glm._parallel import attempt, run_all
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.design.formula import (
    AUTO,
    CHAIN_LADDER,
    FACTORS,
    cell_positions,
    hoerl,
    level_label,
)
from triangle_glm.design.knots import find_knots
from triangle_glm.errors import DataError, ModelError, format_amount, note, relay, silenced
from triangle_glm.models.hooks import orthonormal
from triangle_glm.models.reasonableness import warn_or_note
from triangle_glm.models.trends import sums_of_squares
from triangle_glm.models.weights import cells_to_fit, weights_on
from triangle_glm.triangles.grid import Grid

# The rounds; the finalists that are kept; the cells from which progress is shown, and the most.
_ROUNDS, _KEPT, _QUICK_CELLS, _MOST_CELLS = 2, 3, 500, 10_000
# Beyond log(cells): the cost of any change in the calendar trend; that of a calendar knot, over the
# square of the diagonals after it; and that of a change of variance.
_CHANGE, _LATE, _VARIANCE = 2.0, 8.0, 4.0
# The change in an annual calendar trend that costs 1; the cost grows with its square.
# And the cost of a reserve that is one standard error from that of the full model.
_USUAL_CHANGE, _FOCUS = 0.1, 3.0
# The degrees of freedom that a variance needs, and the difference in score that decides nothing.
_LEAST_DF, _NEAR = 5, 6.0


class FormulaSearch(NamedTuple):
    """The result of `search_formula`.

    Attributes
    ----------
    formula : str
    fit : Results
        Of that formula, with any ``variance_knots`` that were found and the ``selection_error``. So
        its errors, intervals and draws allow for the choice, which those of the formula alone do not.
        ``fit.model.spec()`` gives all three for a review.
    table : DataFrame
        The rivals, best first: ``formula``, ``parameters``, ``score`` above the best, and ``reserve``
        of whole origins.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.search_formula(tg.datasets.load("taylor_ashe"), tg.GLM).table.columns.tolist()
    ['formula', 'parameters', 'score', 'reserve']
    """

    formula: str
    fit: Any
    table: pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join([self.table.round(1).to_string(index=False), *self.fit.notes])


class _Term(NamedTuple):
    """A term's text, with ``{}`` for its knots; its fixed columns; and a column for each free knot.

    ``last`` holds a knot that is among the fixed columns, and ``cost`` is the further penalty on it.
    """

    text: str
    fixed: np.ndarray
    knots: list[Any]
    columns: np.ndarray
    last: tuple[Any, ...] = ()
    cost: float = 0.0


def _labels(grid: Grid, factor: str, positions: Any) -> list[Any]:
    return [level_label(grid, factor, int(k)) for k in positions]


def _candidates(
    grid: Grid, at: dict[str, IntArray], response: FloatArray, weight: FloatArray
) -> dict[str, float]:
    """Return the best formulas, and the best for each kind of future, with their penalties.

    ``at`` has the positions of the regression's cells. Every column depends on one position alone,
    so the cells are condensed once, to about a row for each origin, age and diagonal.
    """
    levels = {axis: np.unique(positions) for axis, positions in at.items()}
    dummies = [indicators(np.searchsorted(levels[x], at[x]), len(levels[x])) for x in at]
    short = condensed(beside(dummies), weight, response)
    *by_level, response = np.split(short, np.cumsum([len(x) for x in levels.values()]), axis=1)
    (origins, ages, diagonals), rows = levels.values(), dict(zip(at, by_level, strict=True))
    each = float(np.log(len(weight)))
    best = partial(_best_of, rows["dev"].sum(axis=1), response, each)

    def plain(text: str, columns: FloatArray) -> _Term:
        return _Term(text, columns, [], columns[:, :0])

    def trend(factor: str, knots: IntArray) -> _Term:
        axis = FACTORS[factor]
        x, labels = levels[axis][:, None], _labels(grid, factor, knots)
        return _Term(
            f"trend({axis}{{}})", rows[axis] @ x, labels, rows[axis] @ np.maximum(x - knots, 0)
        )

    column = plain("column", rows["dev"][:, 1:])
    curves = [
        column,
        trend("column", ages[1:-1]),
        plain("hoerl(dev)", rows["dev"] @ hoerl(ages)),
        *(plain(f"hoerl(dev, start={k})", rows["dev"] @ hoerl(ages, k)) for k in (1, 2)),
    ]
    # A linear trend can be in only two directions. The origins go without, so that the calendar's
    # can be read as inflation and replaced by a `future_trend`.
    steps = _Term(
        "steps(origin{})",
        short[:, :0],
        _labels(grid, "row", origins[1:]),
        rows["origin"] @ (origins[:, None] >= origins[1:]),
    )

    # The last calendar knot decides the future, so each place for it is tried. It needs two
    # diagonals after it, since one may be a passing shock.
    changes = []
    text, line, labels, hinges, *_ = trend("diagonal", diagonals[1:-2])
    for k, label in enumerate(labels):
        cost = _CHANGE + _LATE / (diagonals[-1] - diagonals[k + 1]) ** 2
        fixed = np.column_stack([line, hinges[:, k]])
        changes.append(_Term(text, fixed, labels[:k], hinges[:, :k], (label,), cost))
    scan = [best(steps, column, change) for change in changes]
    futures = [
        plain("", line[:, :0]),
        plain("trend(calendar)", line),
        *(changes[k] for k in np.argsort([score for score, *_ in scan])[:_KEPT]),
    ]
    found = [sorted(best(steps, curve, future) for curve in curves) for future in futures]
    finalists = [*(each[0] for each in found), *sorted(x for each in found for x in each)[:_KEPT]]
    penalties = {formula: penalty for _, formula, penalty in finalists}
    return penalties | {CHAIN_LADDER: each * (len(origins) + len(ages) - 1)}


def _descend(gram: FloatArray, cost: float) -> tuple[float, list[int]]:
    """Add, drop or move one column at a time, while that lowers the sum of squares plus their cost.

    ``gram`` has the cross products of the columns and, last, the response. With ``B`` the inverse of
    the chosen columns' block and ``P = B @ gram[chosen]``, what the chosen leave of the others is
    ``gram - gram[:, chosen] @ P``. Dropping column ``i`` adds ``outer(P[i], P[i]) / B[i, i]`` to that,
    and adding ``j`` takes ``left[j, -1]**2 / left[j, j]`` from the sum of squares. So one inverse
    scores every move.
    """
    chosen: list[int] = []
    best = np.inf, chosen
    while True:
        inverse = np.linalg.inv(gram[np.ix_(chosen, chosen)])
        slopes = inverse @ gram[chosen]
        # The first row drops nothing, and each other row one chosen column.
        freed = np.vstack([np.zeros(len(gram)), slopes / np.sqrt(np.diag(inverse))[:, None]])
        squares = np.diag(gram) - (gram[chosen] * slopes).sum(axis=0) + freed**2
        products = gram[-1] - slopes[:, -1] @ gram[chosen] + freed * freed[:, -1:]
        kept = squares[:, -1] + cost * (len(chosen) - (np.arange(len(freed)) > 0))
        if not kept[0] < best[0] - 1e-6:
            return best
        best = kept[0], sorted(chosen)
        new = squares > 1e-9 * np.diag(gram) + 1e-9
        changes = cost - products**2 / np.where(new, squares, np.inf)
        # The response's place stands for adding nothing.
        changes[:, -1] = 0.0
        drop, add = np.unravel_index(np.argmin(kept[:, None] + changes), changes.shape)
        chosen = [
            k
            for k in (*chosen[: max(int(drop) - 1, 0)], *chosen[drop:], int(add))
            if k < len(gram) - 1
        ]


def _best_of(
    intercept: FloatArray, response: FloatArray, cost: float, *terms: _Term
) -> tuple[float, str, float]:
    """Choose the knots of some terms. Return the score, the formula, and the penalty in that score.

    Each coefficient has a ``cost``.
    """
    written, first = [], 0
    basis = orthonormal(np.column_stack([intercept, *(x.fixed for x in terms)]))
    free = np.column_stack([*(x.columns for x in terms), response])
    free -= basis @ (basis.T @ free)
    score, chosen = _descend(free.T @ free, cost)
    for term in terms:
        knots = [*(label for k, label in enumerate(term.knots, first) if k in chosen), *term.last]
        written.append(term.text.format(f", knots={knots!r}" if knots else ""))
        first += len(term.knots)
    formula = " + ".join(text for text in written if text not in ("", "steps(origin)"))
    penalty = cost * basis.shape[1] + sum(term.cost for term in terms)
    # Rounding must not choose between two spellings of one model.
    return round(score + penalty, 4), formula, penalty + cost * len(chosen)


def _variance_knots(squares: FloatArray, df: FloatArray) -> list[int]:
    """Split the ages, one knot at a time, while that makes their squared residuals likelier."""

    def score(knots: list[int]) -> float:
        sums, counts = (np.add.reduceat(x, [0, *knots]) for x in (squares, df))
        if counts.min() < _LEAST_DF:
            return np.inf
        return float(counts @ np.log(sums / counts) + (np.log(df.sum()) + _VARIANCE) * len(knots))

    knots: list[int] = []
    for _ in df:
        knots = min([knots, *(sorted({*knots, k}) for k in range(1, len(df)))], key=score)
    return knots


def _figures(model: Any, formula: str, options: dict[str, Any]) -> dict[str, Any]:
    """Fit a formula, and return the fit, its reserve, and the variance of that estimate."""
    fit = type(model)(model.inputs, **options | {"formula": formula}).fit()
    cells = fit.future_cells(None)
    mean = fit.project(cells).mean
    slope = mean @ fit._solution.design.on(cells.grid).rows(cells.origin, cells.dev)
    return {
        "formula": formula,
        "fit": fit,
        "reserve": mean.sum(),
        "variance": slope @ fit._covariance @ slope,
    }


def _ranked(
    model: Any, penalties: dict[str, float], options: dict[str, Any], scale: float
) -> pd.DataFrame:
    """Fit the formulas that can be fitted, each beside its full model, and sort them by score."""
    fitted: Any = cache(lambda formula: attempt(_figures, model, formula, options)[0])
    grid, cells = model.triangle.grid, cells_to_fit(model.triangle, model._weights)
    free = _labels(grid, "row", np.flatnonzero(cells.any(axis=1))[2:])

    def scored(formula: str, penalty: float) -> dict[str, Any] | None:
        changes = formula.partition("trend(calendar, ")[2]
        full = fitted(
            f"steps(origin, knots={free!r}) + column + trend(calendar, {changes}"
            if changes
            else CHAIN_LADDER
        )
        # A change of trend is no rival if it leaves the reserve with an error as large as itself.
        sound = full and (not changes or full["variance"] < full["reserve"] ** 2)
        if not (sound and (own := fitted(formula))):
            return None
        fit, rounding = own["fit"], 1e-12 * full["reserve"] ** 2 or 1.0
        trends = fit.params.filter(like="trend(calendar)") * 12 / grid.dev_months
        score = (
            fit._as_regression()[2] / scale
            + penalty
            + np.sum((np.diff(trends) / _USUAL_CHANGE) ** 2)
            + _FOCUS * (own["reserve"] - full["reserve"]) ** 2 / (full["variance"] + rounding)
        )
        return {**own, "parameters": len(fit.params), "score": round(score, 3), "full": full}

    progress = None if cells.sum() > _QUICK_CELLS else False
    found = run_all(scored, list(penalties.items()), None, progress=progress, unit="formulas")
    rows = [row for row in found if row]
    if not rows:
        raise ModelError(
            f"A search needs a reserve from {CHAIN_LADDER!r}. Fit that, to see why not."
        )
    return pd.DataFrame(sorted(rows, key=lambda row: row["score"]))


def _selection_error(rivals: pd.DataFrame) -> float:
    """Return the error that the choice adds to the first rival's reserve, as a share of it.

    The truth is taken to be a rival's full model, about which the reserve has the mean square error
    ``variance + distance**2``. That is averaged over the rivals (as by Buckland, Burnham and Augustin
    1997). The weights are flatter than Schwarz's ``exp(-score / 2)``, since a penalty that is right
    for choosing a formula is too severe for ruling one out.
    """
    reserve, own = rivals.loc[0, ["reserve", "variance"]]
    errors = [full["variance"] + (full["reserve"] - reserve) ** 2 for full in rivals["full"]]
    added = np.average(errors, weights=np.exp(-rivals["score"] / 6)) - own
    return (
        round(min(float(np.sqrt(added) / abs(reserve)), 10.0), 4) if added > 0 and reserve else 0.0
    )


def search(model: Any) -> Any:
    """Return the fit of the best formula, for a model that has all its other options."""
    if (~model.triangle.grid.future).sum() > _MOST_CELLS:
        raise ModelError(f"A search takes at most {_MOST_CELLS:,} cells. Use a coarser grain.")
    # Zero and negative amounts can leave no fit under variances by age, or an unstable one.
    fit = attempt(_search, model, True)[0] if model.variance_knots is None else None
    with silenced():
        fit = fit or _search(model, False)
    relay(fit.caveats)
    note(
        f"The formula was found by search. It is fitted with "
        f"variance_knots={fit.model.variance_knots or []} and "
        f"selection_error={fit.model.selection_error}, which allows for the choice."
    )
    near = fit.rivals["reserve"][fit.rivals["score"] <= _NEAR]
    warn_or_note(
        near.max() - near.min(),
        near[0],
        f"Formulas that fit about equally well give reserves from {format_amount(near.min())} to "
        f"{format_amount(near.max())}. The error allows for that, but the choice is a judgement.",
        shares=(0.02, 0.1),
    )
    return fit


def _search(model: Any, by_age: bool) -> Any:
    """Run the rounds. Without ``by_age`` the variance has only the knots that were given."""
    grid, options = model.triangle.grid, model.options | {"variance_knots": None}
    fit = type(model)(model.inputs, **options | {"formula": CHAIN_LADDER}).fit()
    if fit.df_resid < _LEAST_DF:
        raise ModelError("The triangle has too few cells to choose a formula. Give one yourself.")
    if options.get("power") == "estimate":
        options["power"] = fit.power
    ages, ratios = np.arange(grid.shape[1]), np.ones(grid.shape[1])
    for _ in range(_ROUNDS):
        at = cell_positions(grid, *np.nonzero(fit._solution.design.cells))
        response, weight, _ = fit._as_regression()
        squares, df = sums_of_squares(fit, ages)
        # An exact fit must not divide by zero: the variance of a log is taken as at least 1e-9.
        squares = (fit.scale * squares + 1e-9 * weight.mean() * np.abs(df)) * ratios
        knots = (
            _variance_knots(squares, df)
            if by_age
            else find_knots(grid, "dev", model.variance_knots, at["dev"], "variance_knots")
        )
        ranges = np.searchsorted(knots, ages, "right")
        variances = (np.bincount(ranges, squares) / np.bincount(ranges, df))[ranges]
        weight = weight * (ratios / variances)[at["dev"]]
        ratios = variances / variances[0]
        options["weights"] = weights_on(model._weights, grid) / ratios if knots else model.weights
        rivals = _ranked(model, _candidates(grid, at, response, weight), options, variances[0])
        fit = rivals["fit"][0]
    best, rivals["score"] = rivals.loc[0], rivals["score"] - rivals["score"][0]
    chosen = {
        "variance_knots": _labels(grid, "column", knots) or None,
        "selection_error": _selection_error(rivals),
    }
    final = _figures(model, best["formula"], model.options | chosen)
    moved = (final["reserve"] - best["reserve"]) ** 2 > best["variance"] / 4
    if by_age and knots and (moved or len(rivals) == 1):
        return None
    rivals.loc[0, "reserve"] = final["reserve"]
    final["fit"].rivals = rivals[["formula", "parameters", "score", "reserve"]]
    return final["fit"]


def search_formula(triangle: Any, model: Any, **options: Any) -> FormulaSearch:
    """Find where the trends change by origin, age and calendar period, and where the variance does.

    The search is deterministic. The formula ``"auto"`` runs it too, wherever a model is given. It
    takes up to 10,000 cells. A calendar knot needs two diagonals after it. A warning says if rivals
    that fit about equally well give reserves that differ by over a tenth.

    Parameters
    ----------
    triangle : Triangle
    model : {GLM, LogNormal}
    **options
        The model's own. ``variance_knots`` are searched for unless given; ``[]`` is one variance.

    Returns
    -------
    FormulaSearch

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.search_formula(tg.datasets.load("uk_motor"), tg.LogNormal).formula
    'steps(origin, knots=[5]) + trend(dev, knots=[1])'
    """
    if not (isinstance(model, type) and hasattr(model, "selection_error")) or "formula" in options:
        raise DataError("Give the class tg.GLM or tg.LogNormal, and any options but the formula.")
    fit = model(triangle, AUTO, **options).fit()
    return FormulaSearch(fit.model.formula.text, fit, fit.rivals)
