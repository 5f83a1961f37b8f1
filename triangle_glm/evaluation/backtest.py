"""Back-tests: a model's predictions against outcomes that it did not see.

A triangle is cut back by some diagonals, the model is fitted to what is left, and its distribution for
the sum of the held-out cells is scored against their outcome ``y``. The scores are the percentile
``F(y)``, which is uniform over many triangles if the model is right, and the continuous
ranked probability score ``E|X - y| - E|X - X'| / 2`` (Gneiting and Raftery 2007).
"""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from triangle_glm._document import amount_format, described, share
from triangle_glm._options import checked_number
from triangle_glm._parallel import attempt, run_all
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    TriangleError,
    check_choice,
    collect_caveats,
    notes_in,
    warn,
)
from triangle_glm.models import batch
from triangle_glm.models.base import Results, checked_triangle
from triangle_glm.models.spec import (
    ModelLike,
    builder,
    each_triangle,
    fits_together,
    fitted_like,
    without_hindsight,
)
from triangle_glm.portfolio import Portfolio, entries
from triangle_glm.reserves.simulation import fix_seed
from triangle_glm.reserves.uncertainty import DISTRIBUTIONS, Matched, probabilities
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment, measure
from triangle_glm.triangles.triangle import cut, whole_diagonals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


# Evenly spaced quantiles stand in for a distribution; its CRPS is then right to about 1e-4.
_LEVELS = (np.arange(4000) + 0.5) / 4000


class Score(NamedTuple):
    """One prediction of the held-out amount beside its outcome."""

    outcome: float
    predicted: float
    se: float
    percentile: float
    crps: float
    size: float
    cells: int


def check_options(holdout: Any, distribution: Any) -> None:
    if holdout is not None:
        checked_number("holdout", holdout, "a whole number of diagonals, 1 or more", 1, whole=True)
    choices = (None, "bootstrap", *DISTRIBUTIONS, "lognormal_ultimate")
    check_choice("distribution", distribution, choices)


def checked_data(data: Any) -> Triangle | Segment:
    return data if isinstance(data, Segment) else checked_triangle(data)


def cut_back(data: Any, holdout: int | None) -> Any:
    """Remove the last diagonals: by default all that follow the last origin period, or else one."""
    if isinstance(data, dict):
        return {key: cut_back(member, holdout) for key, member in data.items()}
    grid = data.grid
    if holdout is None:
        holdout = max(grid.valuation + 1 - grid.steps * grid.shape[0], 1)
    if holdout > grid.valuation:
        raise DataError(
            f"holdout={holdout} leaves nothing to fit: the triangle has {grid.valuation + 1} "
            "diagonals. Hold out fewer."
        )
    return each_triangle(data, partial(_cut, diagonal=grid.valuation - holdout))


def _cut(triangle: Triangle, diagonal: int) -> Triangle:
    past = cut(triangle, diagonal=diagonal)
    # A formula's knots may name periods that are now held out.
    vars(past.grid)["uncut"] = triangle.grid.uncut or triangle.grid
    return past


def held_out(triangle: Triangle, past: Triangle) -> tuple[BoolArray, float]:
    """Return the future cells of ``past`` whose outcome ``triangle`` knows, and their sum.

    An origin with unknown increments still counts whole if its cumulative amount is known at both
    ends of the held-out stretch.
    """
    rows, columns = past.shape
    cells = past.grid.future & ~triangle.grid.future[:rows, :columns]
    increments = np.where(cells, triangle.arrays.incremental[:rows, :columns], 0.0)
    ends = np.minimum(triangle.grid.lengths[:rows], columns) - 1
    stretches = triangle.arrays.cumulative[np.arange(rows), ends] - past.arrays.latest
    bridged = np.isnan(increments).any(axis=1) & ~np.isnan(stretches)
    unknown = np.isnan(increments) & ~bridged[:, None]
    if unknown.any():
        warn(f"The outcome at {past.grid.name_cells(unknown)} is unknown, so it is not scored.")
    if not (cells & ~unknown).any():
        raise DataError(
            "No held-out cell has both a known outcome and an origin and age that were in the "
            "triangle at the cut. Use a smaller holdout= or a larger triangle."
        )
    outcome = np.where(bridged, stretches, np.nansum(increments, axis=1)).sum()
    return cells & ~unknown, float(outcome)


def score(
    model: Any,
    holdout: int | None,
    distribution: str | None,
    draws: int,
    data: Any,
    seed: int,
) -> Score:
    """Fit the model to the data as they stood at the cut, and score it on what came after.

    Of a segment, the outcome is that of the measure which the model fitted. Of a dictionary of
    triangles that are fitted together, it is that of their sum.
    """
    if isinstance(data, TriangleError):
        raise data
    data = each_triangle(data, whole_diagonals)
    past = cut_back(data, holdout)
    built = model(past)
    inner = built.model if isinstance(built, Results) else built
    if isinstance(data, dict):
        data, past = model(data).triangle, inner.triangle
    elif isinstance(data, Segment):
        on = built.triangle.arrays.measure or "paid"
        data, past = (measure(part, on, "The back-test") for part in (data, past))
    cells, outcome = held_out(data, past)
    fair = without_hindsight(inner)
    if fair is not inner:
        built = fitted_like(fair, built) if isinstance(built, Results) else fair
    fit = built.fit() if hasattr(built, "fit") else built
    if distribution is None:
        distribution = "bootstrap" if fit.predictive == "bootstrap" else "normal"
    predict = (
        partial(fit.bootstrap, draws, seed=seed) if distribution == "bootstrap" else fit.reserve
    )
    # The outcome includes the accidents that an incomplete origin still had to come.
    whole = predict(earned=False)
    reserve = whole.scaled(_among(whole.future, past, cells))
    if not np.isfinite(reserve.se):
        raise ModelError("The prediction has no standard error to score. Use a simpler model.")
    if distribution == "bootstrap":
        values = reserve.draws
        percentile = (np.mean(values < outcome) + np.mean(values <= outcome)) / 2
    else:
        matched, paid = _matched(reserve, distribution, past)
        values = matched.quantile(_LEVELS) - paid
        percentile = matched.cdf(outcome + paid)
        if reserve.se == 0 and np.isclose(outcome, reserve.total, rtol=1e-9, atol=0):
            percentile = 0.5
    figures = (outcome, reserve.total, reserve.se, float(percentile), crps(values, outcome))
    # The size makes scores comparable between triangles: the exposure, or else the amount to date.
    exposure, latest = past.arrays.exposure, np.abs(past.arrays.latest)
    size = (
        np.nansum(latest) if exposure is None else exposure[:, : past.shape[1]].mean(axis=1).sum()
    )
    return Score(*figures, float(size), int(cells.sum()))


def crps(values: FloatArray, outcome: float) -> float:
    """Return the continuous ranked probability score of equally likely values.

    That is ``E|X - outcome| - E|X - X'| / 2`` (Gneiting and Raftery 2007), here by sorting.
    """
    misses, count = np.sort(values) - outcome, len(values)
    return float(2 * np.mean(misses * ((misses > 0) - (np.arange(count) + 0.5) / count)))


def _among(future: Any, past: Triangle, cells: BoolArray) -> BoolArray:
    """Mark the scored cells among a reserve's own, which may run on into a tail."""
    grid, width = future.grid, past.shape[1]
    if (grid.origins, grid.ages[:width], grid.valuation) != (
        past.grid.origins,
        past.grid.ages,
        past.grid.valuation,
    ):
        raise ModelError(
            "The model changed the triangle's periods, so its cells cannot be set against the "
            "outcomes. Regrain or cut the triangle before the back-test."
        )
    return (future.dev < width) & cells[future.origin, np.minimum(future.dev, width - 1)]  # type: ignore[no-any-return]


def _matched(reserve: Any, distribution: str, past: Triangle) -> tuple[Matched, float]:
    """Return the distribution of the held-out amount plus a constant, and that constant."""
    if distribution != "lognormal_ultimate":
        return reserve.matched("total", distribution)[0], 0.0
    paid = float(past.arrays.latest.sum())
    if np.isnan(paid):
        raise ModelError("An amount to date is unknown, so use distribution='normal'.")
    return Matched("lognormal", paid + reserve.total, reserve.se), paid


def backtest(
    data: Triangle | Segment | Portfolio,
    model: ModelLike,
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
        bootstrap for `KalmanLinkRatio` and `KalmanPaidIncurred`.
    draws : int
    seed : int or Generator, optional
        Of the bootstrap.
    executor : concurrent.futures.Executor, optional

    Returns
    -------
    Backtest

    Notes
    -----
    A held-out cell whose outcome is unknown is left out of both sides, with a warning. A fixed
    `Pattern` that was learnt from later data draws a warning, and factors and priors that are plain
    numbers are taken as known at the cut. At mid-year the prediction covers whole origins, as the
    outcome does. A last diagonal that covers only part of a period is not used.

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
        keys, members = entries(cast(Portfolio, data))
    else:
        keys = pd.Index([""], name="triangle")
        members = [dict(cast(Portfolio, data)) if together else checked_data(data)]
    model = builder(model, earlier=True)
    check_options(holdout, distribution)
    seed = fix_seed(seed)
    jobs = list(zip(members, batch.own_seeds(seed, len(keys)), strict=True))
    work = partial(score, model, holdout, distribution, draws)
    if apart:
        outcomes = run_all(partial(attempt, work), jobs, executor)
    else:
        # A single triangle raises its warnings and its error, and keeps only its notes.
        with collect_caveats() as caught:
            outcomes = [(work(*jobs[0]), list(notes_in(caught)))]
    table = batch.outcome_table(outcomes, keys, Score._fields)
    if table["error"].notna().all():
        raise ModelError(
            f"No triangle could be scored. The first, {table.index[0]}: {table['error'].iloc[0]}"
        )
    batch.warn_of_rows(table, "triangles", "and the scores cover only the rest")
    return Backtest(table, seed)


class Backtest:
    """The scores of a back-test, over the triangles that did not fail.

    So compare two models only on the triangles that both answer.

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
        from scipy.stats import kstest

        return float(kstest(self._scored("percentile"), "uniform").statistic)

    @property
    def ks_critical(self) -> float:
        """The distance that a true model would pass one time in 20, on independent triangles.

        It is too strict for triangles that share calendar years.
        """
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
        from triangle_glm._summary import DocumentSummary

        if len(self.table) == 1:
            row, write = self.table.iloc[0], amount_format(self.table[["outcome", "predicted"]])
            facts = {
                "Cells scored": int(row["cells"]),
                "Outcome": write(row["outcome"]),
                "Predicted": write(row["predicted"]),
                "Predicted less outcome": write(self.bias),
                "Standard error": write(row["se"]),
                "Percentile of the outcome": share(row["percentile"]),
                "Inside the 90% interval": "yes" if self.coverage(0.9) else "no",
                "CRPS": write(self.crps),
            }
            verdict = "One outcome says little about an interval: back-test a portfolio for that."
        else:
            write = amount_format([self.bias, self.rmse])
            facts = {
                "Triangles": len(self.table),
                "Failures": self.failures,
                "Inside the 50% interval": share(self.coverage(0.5)),
                "Inside the 90% interval": share(self.coverage(0.9)),
                "Above the 99.5% quantile": share(self.exceedance(0.995)),
                "KS distance": f"{self.ks:.3f} (5% critical value {self.ks_critical:.3f})",
                "Bias (predicted less outcome)": write(self.bias),
                "Root mean square error": write(self.rmse),
                "CRPS": write(self.crps),
                "CRPS over size": self.relative_crps,
            }
            fits = "do not fit" if self.ks > self.ks_critical else "are consistent with"
            verdict = f"At the 5% level the outcomes {fits} the predicted distributions."
        return DocumentSummary(
            described("Back-test", facts, {}, [verdict, *batch.row_lines(self.table)])
        )

    def plot(self, *, ax: Axes | None = None, label: str | None = None) -> Figure:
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
        from triangle_glm.reporting.plots.reserve import plot_percentiles

        scores = self._scored("percentile"), self.ks, self.ks_critical, self.failures
        return plot_percentiles(*scores, ax, label)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
