"""Autoregression on a lattice: dependence between neighbouring cells (Verrall 1989, 5.2).

The model is ``y[i, j] = sum(a[s, t] * y[i - s, j - t]) + e[i, j]``, where a lag ``(s, t)`` is the cell
``s`` origins and ``t`` ages earlier. The coefficients solve the Yule-Walker equations, and the lags are
chosen by AIC.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._document import described
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice, listing, warn
from triangle_glm.models.base import Results
from triangle_glm.models.hooks import coefficient_table

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

Lag = tuple[int, int]
NEIGHBOURS: tuple[Lag, ...] = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
# Every subset of the candidates is fitted.
MAX_CANDIDATES = 12
MAX_LAGS = 100
_LEAST_PAIRS = 3


def autocovariance(values: FloatArray, lag: Lag) -> float:
    """Return ``sum(y[i, j] * y[i - s, j - t]) / N`` (Verrall 1989, 5.2.1.5).

    The sum is over the pairs with both cells known, and ``N`` counts all the known cells. That
    divisor keeps every matrix of autocovariances positive definite.
    """
    return float(np.nansum(_products(values, lag)) / np.isfinite(values).sum())


def induced_covariance(values: FloatArray, lag: Lag) -> float:
    """Return the mean of `autocovariance` over all shuffles within each origin, or each age.

    Residuals that sum to zero over a line of ``k`` cells have correlation ``-1 / (k - 1)`` at every
    distance along it, although the errors are independent. Other lags have no such part.
    """
    if (lag[0] == 0) == (lag[1] == 0):
        return 0.0
    along = int(lag[0] == 0)
    cells = np.isfinite(values).sum(axis=along)
    products = np.nansum(values, axis=along) ** 2 - np.nansum(values**2, axis=along)
    pairs = np.isfinite(_products(values, lag)).sum(axis=along)
    return float(pairs @ (products / np.maximum(cells * (cells - 1), 1)) / cells.sum())


def _products(values: FloatArray, lag: Lag) -> FloatArray:
    """Return ``y[i, j] * y[i - s, j - t]`` wherever both cells are inside the array."""
    steps = list(zip(lag, values.shape, strict=True))
    later = tuple(slice(max(step, 0), max(size + min(step, 0), 0)) for step, size in steps)
    earlier = tuple(slice(max(-step, 0), max(size - max(step, 0), 0)) for step, size in steps)
    return values[later] * values[earlier]


def _pairs(values: FloatArray, lag: Lag) -> int:
    return int(np.isfinite(_products(values, lag)).sum())


def yule_walker(moments: FloatArray, chosen: list[int]) -> tuple[FloatArray, float]:
    """Return the coefficients of some lags and the innovation variance (Verrall 1989, 5.2.2.11).

    ``moments`` holds the covariances of a cell (first) and its lagged neighbours.
    """
    params = np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[chosen, 0])
    return params, float(moments[0, 0] - params @ moments[chosen, 0])


@dataclass(frozen=True, eq=False, repr=False)
class LatticeAutoregression:
    """The result of `lattice_autoregression`.

    Attributes
    ----------
    lags : tuple of (int, int)
        The lags in the model; empty if AIC prefers independent cells.
    params, bse : Series
        Coefficients and their large-sample standard errors, indexed by lag: ``params[1, 0]``.
    scale : float
        The variance of the innovations.
    aic : float
        ``nobs * log(scale) + 2 * len(lags)``.
    nobs : int
        The number of known cells.
    adjusted : bool
        Whether ``adjust`` applied.
    autocovariances : DataFrame
        ``autocovariance``, ``autocorrelation`` and the number of ``pairs``, at lag (0, 0) and at
        each lag considered.
    table : DataFrame
        The ``lags``, ``scale`` and ``aic`` of every model tried, the best first.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    >>> tg.lattice_autoregression(fit).table.columns.tolist()
    ['lags', 'scale', 'aic']
    """

    lags: tuple[Lag, ...]
    params: pd.Series
    bse: pd.Series
    scale: float
    aic: float
    nobs: int
    adjusted: bool
    autocovariances: pd.DataFrame
    table: pd.DataFrame

    def state_space(self) -> pd.DataFrame:
        """Return the model as a recursion on two states of each cell (Verrall 1989, 5.2.4).

        The ``vertical`` state is the cell's value. The ``horizontal`` one is what the origins before
        add to the forecast of the next age. The rows give the horizontal state of the next origin
        and the vertical state of the next age, from this cell's states and the next age's ``error``.
        Only the lags (1, 0), (0, 1) and (1, 1) have such a form.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> found = tg.lattice_autoregression(tg.GLM(tg.datasets.load("taylor_ashe")).fit())
        >>> found.state_space().loc["vertical"].round(2).to_dict()
        {'horizontal': 1.0, 'vertical': -0.22, 'error': 1.0}
        """
        nearest = ((1, 0), (0, 1), (1, 1))
        if others := [lag for lag in self.lags if lag not in nearest]:
            raise ModelError(
                f"No state-space form is known with the lag {_name(others)}. Fit the model with "
                f"candidates={list(nearest)}."
            )
        above, before, corner = (self.params[lag] if lag in self.lags else 0.0 for lag in nearest)
        states = ["horizontal", "vertical"]
        rows = [[above, corner + above * before, above], [1.0, before, 1.0]]
        return pd.DataFrame(rows, index=states, columns=[*states, "error"])

    def summary(self) -> Summary:
        """Return the autocovariances, the coefficients and the best models, ready to print.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
        >>> "Best models" in str(tg.lattice_autoregression(fit).summary())
        True
        """
        from triangle_glm._summary import DocumentSummary

        tables = {"Autocovariances": self.autocovariances}
        if self.lags:
            tables["Coefficients"] = coefficient_table(self.params, self.bse)
        for title, frame in tables.items():
            tables[title] = frame.set_axis(pd.Index([_name([x]) for x in frame.index], name="lag"))
        if len(self.table) > 1:
            best = self.table.head(8)
            tables["Best models"] = best.assign(lags=best["lags"].map(_name)).set_index("lags")
        facts = {"Cells": self.nobs, "Lags": _name(self.lags), "Innovation variance": self.scale}
        notes = ["Lag (s, t) is the cell s origins and t ages earlier."]
        return DocumentSummary(
            described("Lattice autoregression", facts | {"AIC": self.aic}, tables, notes)
        )

    def __repr__(self) -> str:
        return f"<Lattice autoregression with lags {_name(self.lags)}: call .summary()>"


def lattice_autoregression(
    data: Results | pd.DataFrame | ArrayLike,
    *,
    lags: Sequence[Lag] | None = None,
    candidates: Sequence[Lag] | None = None,
    adjust: bool | None = None,
) -> LatticeAutoregression:
    """Regress each cell on its neighbours, choosing the lags by AIC (Verrall 1989, 5.2).

    The model is ``y[i, j] = sum(a[s, t] * y[i - s, j - t]) + e[i, j]``, about the mean of the cells.

    Parameters
    ----------
    data : results, DataFrame or 2-D array
        A fit, whose standardised residuals are used, or stationary values with NaN where unknown.
    lags : list of (int, int), optional
        Fit these lags and no others. ``(1, 0)`` is the origin before, ``(0, 1)`` the age before,
        and ``(1, -1)`` the neighbour on the same diagonal if origins and ages share a grain.
    candidates : list of (int, int), optional
        Try every subset of these, of which there may be 12. By default they are (1, 0), (0, 1),
        (2, 0), (1, 1) and (0, 2), less any that fewer than three pairs of cells show.
    adjust : bool, optional
        Take off the correlation that all the cells of an origin, or of an age, share whatever their
        distance. Fitting row and column effects creates it, and AIC would mistake it for a lag. By
        default this is done for a fit and not for an array.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    >>> found = tg.lattice_autoregression(fit, lags=[(1, 0), (0, 1)])
    >>> found.nobs, found.params.round(2).tolist()
    (53, [0.01, -0.22])
    """
    if lags is not None and candidates is not None:
        raise DataError("Give lags= to fix the model or candidates= to choose it, not both.")
    check_choice("adjust", adjust, (None, True, False))
    adjust = isinstance(data, Results) if adjust is None else bool(adjust)
    values = _centred(data)
    considered = _considered(values, lags, candidates)
    points, nobs = [(0, 0), *considered], int(np.isfinite(values).sum())
    moments = _moments(values, points, adjust)

    positions = range(1, len(points))
    sizes = range(len(points)) if lags is None else [len(considered)]
    subsets = [list(subset) for size in sizes for subset in combinations(positions, size)]
    scales = np.array([yule_walker(moments, subset)[1] for subset in subsets])
    table = pd.DataFrame(
        {
            "lags": [tuple(points[k] for k in subset) for subset in subsets],
            "scale": scales,
            "aic": nobs * np.log(scales) + 2 * np.array([len(subset) for subset in subsets]),
        }
    ).sort_values("aic", kind="stable")
    best = subsets[table.index[0]]
    params, scale = yule_walker(moments, best)
    errors = np.sqrt(scale / nobs * np.diag(np.linalg.inv(moments[np.ix_(best, best)])))
    index = pd.MultiIndex.from_tuples(points, names=["origins", "ages"])
    columns = {"autocovariance": moments[0], "autocorrelation": moments[0] / moments[0, 0]}
    return LatticeAutoregression(
        lags=table["lags"].iloc[0],
        params=pd.Series(params, index=index[best], name="params"),
        bse=pd.Series(errors, index=index[best], name="bse"),
        scale=scale,
        aic=float(table["aic"].iloc[0]),
        nobs=nobs,
        adjusted=adjust,
        autocovariances=pd.DataFrame(
            columns | {"pairs": [_pairs(values, lag) for lag in points]}, index=index
        ),
        table=table.reset_index(drop=True),
    )


def _moments(values: FloatArray, points: list[Lag], adjust: bool) -> FloatArray:
    """Return the covariance matrix of the cells at these lags."""
    gaps = [[(s - k, t - m) for k, m in points] for s, t in points]
    known = {
        gap: autocovariance(values, gap) - (induced_covariance(values, gap) if adjust else 0.0)
        for gap in {gap for row in gaps for gap in row}
    }
    moments = np.array([[known[gap] for gap in row] for row in gaps])
    if np.linalg.eigvalsh(moments)[0] <= 1e-12 * moments[0, 0]:
        raise ModelError(
            f"The cells cannot tell the lags {_name(points[1:])} apart. Use fewer lags, or for a fit "
            "adjust=False."
        )
    return moments


def _name(lags: Any) -> str:
    return " ".join(f"({s}, {t})" for s, t in lags) or "none"


def _centred(data: Any) -> FloatArray:
    if isinstance(data, Results):
        data = data.standardized()
    try:
        if isinstance(data, pd.DataFrame):
            data = data.to_numpy(dtype=float, na_value=np.nan)
        values: FloatArray = np.ma.asarray(data, dtype=float).filled(np.nan)
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if values.ndim != 2:
        raise DataError(
            "A lattice autoregression needs a fit, or a 2-D array of numbers with NaN where a cell "
            f"is unknown; this {type(data).__name__} is neither. For a triangle, fit a model first."
        )
    if (wild := np.abs(values) > 1e100).any():
        row, column = np.argwhere(wild)[0]
        raise DataError(
            f"The value in row {row}, column {column} (counted from 0) is infinite or above 1e100. "
            "Correct it, or write NaN to leave it out."
        )
    known = values[~np.isnan(values)]
    if len(known) < 2 or np.ptp(known) <= max(1e-12 * np.abs(known).max(), 1e-100):
        raise ModelError(
            f"The {len(known)} known value(s) do not vary, so they have no autocorrelation. Use more "
            "cells, or the residuals of a model with fewer parameters."
        )
    return values - known.mean()


def _considered(values: FloatArray, lags: Any, candidates: Any) -> list[Lag]:
    """Return the lags to work with, each seen in enough pairs of cells."""
    offered = ("candidates", NEIGHBOURS if candidates is None else candidates, MAX_CANDIDATES)
    asked = _checked(*offered) if lags is None else _checked("lags", lags, MAX_LAGS)
    seen = [lag for lag in asked if _pairs(values, lag) >= _LEAST_PAIRS]
    if unseen := [lag for lag in asked if lag not in seen]:
        problem = f"Fewer than {_LEAST_PAIRS} pairs of known cells lie at lag {listing(unseen)}"
        if lags is not None or not seen:
            raise ModelError(f"{problem}. Use shorter lags or more cells.")
        if candidates is not None:
            warn(f"{problem}, so the choice is made without them.")
    return seen


def _checked(option: str, given: Any, most: int) -> list[Lag]:
    try:
        lags = [(operator.index(s), operator.index(t)) for s, t in given]
    except (TypeError, ValueError):
        raise DataError(
            f"{option}= must list pairs of whole numbers, as in {option}=[(1, 0), (0, 1)]."
        ) from None
    if len(lags) > most or len(set(lags)) < len(lags):
        raise DataError(f"{option}= takes at most {most} lags, each once. Shorten the list.")
    if later := [lag for lag in lags if lag <= (0, 0)]:
        raise DataError(
            f"{option}= holds {listing(later)}, but a lag must point to an earlier origin, or to an "
            "earlier age of the same origin: (s, t) with s > 0, or s = 0 and t > 0."
        )
    return lags
