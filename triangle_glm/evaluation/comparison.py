"""Several models of one triangle, side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, ModelError, warn
from triangle_glm.evaluation.holdout import check_options, score
from triangle_glm.models import batch
from triangle_glm.models.base import checked_triangle
from triangle_glm.models.credibility.results import CredibilityReserve
from triangle_glm.reserves.engine import fix_seed
from triangle_glm.triangles import Triangle

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

_RESERVE = ("reserve", "se", "process_se", "estimation_se")
_HOLDOUT = ("outcome", "predicted", "percentile", "crps")


def compare(
    triangle: Triangle,
    models: Mapping[str, Callable[[Triangle], Any]] | Iterable[Callable[[Triangle], Any]],
    *,
    holdout: int | None = None,
    dev_periods: int | None = None,
    distribution: str | None = None,
    draws: int = 10_000,
    seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
) -> Comparison:
    """Set the reserves, errors and hold-out scores of several models side by side.

    Parameters
    ----------
    triangle : Triangle
    models : dict or list of callables
        Each from a triangle to a model. A dictionary's keys name the rows.
    holdout : int, optional
        As in `backtest`, for the scores alone: reserves use all the data. 0 skips the scores.
    dev_periods : int, optional
        Project the reserves out to this many development periods in all.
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
    triangle, named = checked_triangle(triangle), _named(models)
    check_options(None if holdout == 0 else holdout, distribution)
    seed = fix_seed(seed)
    work = partial(
        _row, triangle, holdout, dev_periods, distribution, draws, batch.own_seeds(seed, 1)[0]
    )
    attempts = batch.attempt_all(work, [(model,) for model in named.values()], executor)
    columns = _RESERVE if holdout == 0 else _RESERVE + _HOLDOUT
    rows = [one if one.error else one._replace(value=one.value[0]) for one in attempts]
    table = batch.tabulate(rows, pd.Index(list(named), name="model"), columns)
    if table["error"].notna().all():
        raise ModelError(
            f"No model could be fitted. The first, {table.index[0]}: {table['error'].iloc[0]}"
        )
    batch.warn_of_rows(table, "models", "so their rows are NaN")
    partial_errors = [one.error is None and one.value[1] for one in attempts]
    return Comparison(table, seed, table.index[partial_errors].tolist())


def _row(
    triangle: Triangle,
    holdout: int | None,
    dev_periods: int | None,
    distribution: str | None,
    draws: int,
    seed: int,
    model: Any,
) -> tuple[list[float], bool]:
    """Return a model's figures, and whether its errors take an estimated pattern as known."""
    reserve = batch.fit_model(model, triangle).reserve(dev_periods=dev_periods)
    row = [reserve.total, reserve.se, reserve.process_se, reserve.estimation_se]
    understated = isinstance(reserve, CredibilityReserve) and reserve._understated
    if holdout == 0:
        return row, understated
    tried = batch.attempt(partial(score, model, holdout, distribution, draws), (triangle, seed))
    for message in tried.warnings:
        warn(f"In the hold-out fit: {message}")
    if tried.error is not None:
        warn(f"There are no hold-out scores: {tried.error}")
    return row + [getattr(tried.value, name, np.nan) for name in _HOLDOUT], understated


def _named(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        named = dict(models)
    elif isinstance(models, Iterable) and not isinstance(models, str):
        named = {}
        for position, model in enumerate(models, start=1):
            name = _name(model) or f"model {position}"
            named[f"{name} ({position})" if name in named else name] = model
    else:
        named = {}
    if not named:
        raise DataError("Give the models as a list or a dictionary, such as [tg.Mack, tg.GLM].")
    for model in named.values():
        batch.check_model(model)
    return named


def _name(model: Any) -> str:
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
        back-test ``outcome``, ``predicted``, ``percentile`` and ``crps``; ``warnings``; ``error``.
    seed : int

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.compare(tg.datasets.load("uk_motor"), [tg.GLM]).table.index.tolist()
    ['GLM']
    """

    def __init__(self, table: pd.DataFrame, seed: int, understated: list[str]) -> None:
        self.table, self.seed, self._understated = table, seed, understated

    def summary(self) -> Summary:
        """Return the table for people, which prints as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> "28,656" in str(tg.compare(tg.datasets.load("uk_motor"), [tg.GLM]).summary())
        True
        """
        from triangle_glm.reporting.many import comparison_summary

        return comparison_summary(self)

    def plot(self, *, fig: Any = None) -> Figure:
        """Draw each reserve with its errors, beside the hold-out scores.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> figure = tg.compare(tg.datasets.load("uk_motor"), [tg.GLM]).plot()
        """
        from triangle_glm.reporting.plots.scores import plot_comparison

        return plot_comparison(self, fig)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
