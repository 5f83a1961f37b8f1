"""A model's predictions against outcomes that it did not see."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, collect_warnings, warn
from triangle_glm.evaluation.holdout import Score, check_options, checked_data, score
from triangle_glm.models import batch
from triangle_glm.models.spec import builder, fits_together
from triangle_glm.portfolio import Portfolio
from triangle_glm.portfolio.book import entries
from triangle_glm.reserves.distributions import probabilities
from triangle_glm.reserves.engine import fix_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


def backtest(
    data: Any,
    model: Any,
    *,
    holdout: int | None = None,
    distribution: str | None = None,
    draws: int = 10_000,
    seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
) -> Backtest:
    """Fit a model to the data as they once stood, and score it on what was paid afterwards.

    The model sees nothing after the cut but exposure. It is scored on the sum of the held-out
    cells whose origin and age were already in the triangle. A fit among its options, such as a
    ``pattern``, is refitted to its own data as they stood at the cut.

    Parameters
    ----------
    data : Triangle, Segment or Portfolio
        A segment's measures are cut together, and the one that the model fits is scored. So are the
        triangles of a portfolio under `MultivariateChainLadder`, which is scored on their sum.
    model : callable or spec
        From a triangle to a model, as in `Portfolio.reserve`.
    holdout : int, optional
        The number of diagonals to hold out. By default a full square is cut back to a triangle,
        and a triangle loses its latest diagonal.
    distribution : str, optional
        ``"bootstrap"``, one of those of `Reserve.quantile`, or ``"lognormal_ultimate"``, a
        lognormal for the cumulative amount. By default the normal, as in the papers, and the
        bootstrap for `KalmanLinkRatio`.
    draws : int
    seed : int or Generator, optional
        Of the bootstrap.
    executor : concurrent.futures.Executor, optional

    Returns
    -------
    Backtest

    Examples
    --------
    >>> import triangle_glm as tg
    >>> test = tg.backtest(tg.datasets.load("taylor_ashe"), tg.GLM, holdout=2)
    >>> test.table[["outcome", "cells"]].iloc[0].tolist()
    [8787080.0, 13.0]
    """
    together = isinstance(data, Mapping) and fits_together(model)
    apart = isinstance(data, Portfolio) and not together
    if apart:
        keys, members = entries(data)
    else:
        keys, members = (
            pd.Index([""], name="triangle"),
            [dict(data) if together else checked_data(data)],
        )
    model = builder(model, earlier=True)
    check_options(holdout, distribution)
    seed = fix_seed(seed)
    jobs = list(zip(members, batch.own_seeds(seed, len(keys)), strict=True))
    work = partial(score, model, holdout, distribution, draws)
    if apart:
        attempts = batch.attempt_all(work, jobs, executor)
    else:
        with collect_warnings() as caught:
            attempts = [batch.Attempt(work(*jobs[0]), notes=tuple(dict.fromkeys(caught.notes)))]
    table = batch.tabulate(attempts, keys, Score._fields)
    if table["error"].notna().all():
        raise ModelError(
            f"No triangle could be scored. The first, {table.index[0]}: {table['error'].iloc[0]}"
        )
    batch.warn_of_rows(table, "triangles", "and the scores cover only the rest")
    return Backtest(table, seed)


class Backtest:
    """The scores of a back-test, over the triangles that did not fail.

    Attributes
    ----------
    table : DataFrame
        A row for each triangle: the held-out ``outcome``, the ``predicted`` amount and its ``se``,
        the outcome's ``percentile`` from 0 to 1, the ``crps``, the triangle's ``size`` (its
        exposure, or else its amount at the cut), the ``cells`` scored, ``warnings``, ``error``
        and ``notes``.
    seed : int

    Examples
    --------
    >>> import triangle_glm as tg
    >>> test = tg.backtest(tg.datasets.load("taylor_ashe"), tg.GLM)
    >>> test.failures, test.coverage(0.9)
    (0, 1.0)
    """

    def __init__(self, table: pd.DataFrame, seed: int) -> None:
        self.table, self.seed = table, seed

    def _scored(self, column: str) -> FloatArray:
        return self.table.loc[self.table["error"].isna(), column].to_numpy(float)  # type: ignore[no-any-return]

    @property
    def failures(self) -> int:
        """The number of triangles that could not be scored."""
        return int(self.table["error"].notna().sum())

    @property
    def bias(self) -> float:
        """The mean of predicted less outcome: positive if the model reserves too much."""
        return float(np.mean(self._scored("predicted") - self._scored("outcome")))

    @property
    def rmse(self) -> float:
        """The root mean square of predicted less outcome."""
        return float(np.sqrt(np.mean((self._scored("predicted") - self._scored("outcome")) ** 2)))

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in currency; lower is better."""
        return float(self._scored("crps").mean())

    @property
    def relative_crps(self) -> float:
        """The mean of each CRPS over its triangle's size, so that large ones do not dominate."""
        sizes = self._scored("size")
        sized = sizes > 0
        if not sized.all():
            warn(f"relative_crps leaves out the {(~sized).sum():,} triangles of size zero.")
        return float(np.mean(self._scored("crps")[sized] / sizes[sized])) if sized.any() else np.nan

    @property
    def ks(self) -> float:
        """The Kolmogorov-Smirnov distance of the percentiles from uniform, from 0 to 1."""
        ordered = np.sort(self._scored("percentile"))
        steps = np.arange(len(ordered) + 1) / len(ordered)
        return float(max((steps[1:] - ordered).max(), (ordered - steps[:-1]).max()))

    @property
    def ks_critical(self) -> float:
        """The distance that a true model would pass one time in 20, on independent triangles."""
        from scipy.stats import kstwo

        return float(kstwo.ppf(0.95, len(self.table) - self.failures))

    def coverage(self, level: float = 0.9) -> float:
        """Return the share of outcomes inside the central interval of a level.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.backtest(tg.datasets.load("taylor_ashe"), tg.GLM).coverage(0.01)
        0.0
        """
        reach = float(probabilities(level, "level")) / 2
        return float(np.mean(np.abs(self._scored("percentile") - 0.5) <= reach))

    def exceedance(self, q: float = 0.995) -> float:
        """Return the share of outcomes above the quantile ``q``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.backtest(tg.datasets.load("taylor_ashe"), tg.GLM).exceedance(0.995)
        0.0
        """
        return float(np.mean(self._scored("percentile") > float(probabilities(q, "q"))))

    def summary(self) -> Summary:
        """Return the scores and the failures, which print as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> "Percentile" in str(tg.backtest(tg.datasets.load("taylor_ashe"), tg.GLM).summary())
        True
        """
        from triangle_glm.evaluation.summaries import backtest_summary

        return backtest_summary(self)

    def plot(self, *, ax: Any = None, label: str | None = None) -> Figure:
        """Draw the P-P plot: a model whose intervals hold stays in the band around the diagonal.

        Parameters
        ----------
        ax : Axes, optional
            Pass the same axes to set several models side by side.
        label : str, optional
            The model's name in the legend.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> figure = tg.backtest(tg.datasets.load("taylor_ashe"), tg.GLM).plot()
        """
        from triangle_glm.reporting.plots.scores import plot_percentiles

        scores = self._scored("percentile"), self.ks, self.ks_critical, self.failures
        return plot_percentiles(*scores, ax, label)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
