"""Several models of one triangle, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm._document import Document, Table, amount_format, error_table, share
from triangle_glm._parallel import attempt, run_all
from triangle_glm.errors import DataError, ModelError, warn, warnings_in
from triangle_glm.evaluation.backtest import check_options, checked_data, score
from triangle_glm.models import batch
from triangle_glm.models.spec import ModelLike, builder
from triangle_glm.patterns.tails import DevPeriods
from triangle_glm.reserves.earned import EarnedLike
from triangle_glm.reserves.simulation import fix_seed
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


_RESERVE = ("reserve", "se", "process_se", "estimation_se")
_HOLDOUT = ("outcome", "predicted", "percentile", "crps")


def compare(
    triangle: Triangle | Segment,
    models: Mapping[str, ModelLike] | Iterable[ModelLike],
    *,
    holdout: int | None = None,
    dev_periods: DevPeriods = None,
    earned: EarnedLike = None,
    basis: str | None = None,
    distribution: str | None = None,
    draws: int = 10_000,
    seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
) -> Comparison:
    """Set the reserves, errors and hold-out scores of several models side by side.

    Parameters
    ----------
    triangle : Triangle or Segment
    models : dict or list of callables or specs
        Each from a triangle to a model. A dictionary's keys name the rows.
    holdout : int, optional
        As in `backtest`, for the scores alone: reserves use all the data. 0 skips the scores.
    dev_periods, earned, basis : optional
        As in `Results.reserve`, for the reserves alone.
    distribution, draws, seed, executor
        As in `backtest`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from functools import partial
    >>> import triangle_glm as tg
    >>> models = {"Poisson": tg.GLM, "gamma": partial(tg.GLM, family="gamma")}
    >>> tg.compare(tg.datasets.load("taylor_ashe"), models).table["reserve"].round().tolist()
    [18680856.0, 18085772.0]
    """
    data, named = checked_data(triangle), _named(models)
    check_options(None if holdout == 0 else holdout, distribution)
    seed = fix_seed(seed)
    options = batch.ReserveOptions(dev_periods, earned, basis)
    scoring = (holdout, distribution, draws)
    work = partial(_row, data, options, scoring, batch.own_seeds(seed, 1)[0])
    jobs = [(builder(model), builder(model, earlier=True)) for model in named.values()]
    outcomes = run_all(partial(attempt, work), jobs, executor)
    columns = _RESERVE if holdout == 0 else _RESERVE + _HOLDOUT
    rows = [(value and value[0], caveats) for value, caveats in outcomes]
    table = batch.outcome_table(rows, pd.Index(list(named), name="model"), columns)
    if table["error"].notna().all():
        raise ModelError(
            f"No model could be fitted. The first, {table.index[0]}: {table['error'].iloc[0]}"
        )
    batch.warn_of_rows(table, "models", "so their rows are NaN")
    measures = {name: value[1] for name, (value, _) in zip(named, outcomes, strict=True) if value}
    if len(set(measures.values())) == 1:
        return Comparison(table, seed, [])
    kinds = ", ".join(f"{kind} by {name}" for name, kind in measures.items())
    message = (
        f"The models project different measures ({kinds}), so their reserves and scores are not "
        "comparable. A projection of incurred leaves out the case reserves."
    )
    warn(message, topic="measures")
    return Comparison(table, seed, [message])


def _row(
    data: Triangle | Segment,
    options: batch.ReserveOptions,
    scoring: tuple[int | None, str | None, int],
    seed: int,
    model: Any,
    at_the_cut: Any,
) -> tuple[list[float], str]:
    """Return a model's figures, and the measure that it projects."""
    fit = batch.fit_model(model, data)
    reserve, measure = options.reserve(fit), options.basis or fit.triangle.arrays.measure or "paid"
    row = [reserve.total, reserve.se, reserve.process_se, reserve.estimation_se]
    if scoring[0] == 0:
        return row, measure
    scores, caveats = attempt(score, at_the_cut, *scoring, data, seed)
    for caveat in warnings_in(caveats):
        warn(f"In the hold-out fit: {caveat}")
    if scores is None:
        warn(f"There are no hold-out scores: {caveats[-1]}")
    return row + [getattr(scores, name, np.nan) for name in _HOLDOUT], measure


def _named(models: Any) -> dict[str, Any]:
    named = dict(models) if isinstance(models, Mapping) else {}
    if isinstance(models, Iterable) and not isinstance(models, str | Mapping):
        for position, model in enumerate(models, start=1):
            name = _name(model) or f"model {position}"
            named[f"{name} ({position})" if name in named else name] = model
    if not named:
        raise DataError("Give the models as a list or a dictionary, such as [tg.Mack, tg.GLM].")
    return named


def _name(model: Any) -> str:
    if isinstance(model, str):
        return model
    if isinstance(model, Mapping):
        return " on ".join(str(model[key]) for key in ("model", "on") if key in model)
    if isinstance(model, partial):
        simple = [(k, v) for k, v in model.keywords.items() if isinstance(v, str | int | float)]
        return f"{_name(model.func)}({', '.join(f'{k}={v!r}' for k, v in simple)})"
    name = getattr(model, "__name__", "")
    return "" if name == "<lambda>" else name


class Comparison:
    """Several models of one triangle.

    Attributes
    ----------
    table : DataFrame
        A row for each model: ``reserve``, ``se``, ``process_se`` and ``estimation_se``; from the
        back-test ``outcome``, ``predicted``, ``percentile`` and ``crps``; ``warnings``, ``error``
        and ``notes``.
    seed : int

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.compare(tg.datasets.load("uk_motor"), [tg.GLM]).table.index.tolist()
    ['GLM']
    """

    def __init__(self, table: pd.DataFrame, seed: int, notes: list[str]) -> None:
        self.table, self.seed, self._notes = table, seed, notes

    def summary(self) -> Summary:
        """Return the table for people, which prints as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> "28,656" in str(tg.compare(tg.datasets.load("uk_motor"), [tg.GLM]).summary())
        True
        """
        from triangle_glm._summary import DocumentSummary

        table, notes = self.table, self._notes
        tables = [error_table(table, amount_format(table[["reserve", "se"]]))]
        if "crps" in table:
            formats = dict.fromkeys(_HOLDOUT, amount_format(table[["outcome", "predicted"]]))
            headings = {name: name.capitalize() for name in _HOLDOUT} | {"crps": "CRPS"}
            tables.append(Table(table, "Hold-out", formats | {"percentile": share}, headings))
            notes = [*notes, "A lower CRPS is better, but one hold-out is weak evidence."]
        parts: list[Any] = [*tables, *notes, *batch.row_lines(table)]
        return DocumentSummary(Document("Comparison of models", parts))

    def plot(self, *, fig: Figure | None = None) -> Figure:
        """Draw each reserve with its errors, beside the hold-out scores.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> figure = tg.compare(tg.datasets.load("uk_motor"), [tg.GLM]).plot()
        """
        from triangle_glm.reporting.plots.reserve import plot_comparison

        return plot_comparison(self.table, fig)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
