"""Cutting a triangle back, predicting what was cut off, and scoring that prediction."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice, warn
from triangle_glm.models.base import Results, checked_triangle
from triangle_glm.models.batch import own_options
from triangle_glm.models.spec import fitted_like, without_hindsight
from triangle_glm.reserves.distributions import DISTRIBUTIONS, Matched
from triangle_glm.reserves.reserve import matched_to, only
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment, each, measure
from triangle_glm.triangles.triangle import cut, whole_diagonals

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
    if holdout is not None and not (isinstance(holdout, numbers.Integral) and int(holdout) >= 1):
        raise DataError(f"holdout={holdout!r} must be a whole number of diagonals, 1 or more.")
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
    return _each_triangle(data, partial(cut, diagonal=grid.valuation - holdout))


def _each_triangle(data: Any, change: Callable[[Triangle], Triangle]) -> Any:
    if isinstance(data, dict):
        return {key: _each_triangle(member, change) for key, member in data.items()}
    return each(data, change) if isinstance(data, Segment) else change(checked_triangle(data))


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
    data = _each_triangle(data, whole_diagonals)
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
        simulated = getattr(fit, "predictive", None) == "bootstrap"
        distribution = "bootstrap" if simulated else "normal"
    predict = (
        partial(fit.bootstrap, draws, seed=seed) if distribution == "bootstrap" else fit.reserve
    )
    # The outcome includes the accidents that an incomplete origin still had to come.
    whole = predict(**own_options(predict, {"earned": False}))
    reserve = only(whole, _among(whole.future, past, cells))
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
    return Score(*figures, _size(past), int(cells.sum()))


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
        return matched_to(reserve, "total", distribution)[0], 0.0
    paid = float(past.arrays.latest.sum())
    if np.isnan(paid):
        raise ModelError("An amount to date is unknown, so use distribution='normal'.")
    return Matched("lognormal", paid + reserve.total, reserve.se), paid


def _size(past: Triangle) -> float:
    """Return what makes scores comparable between triangles: exposure, or the amount to date."""
    if past.arrays.exposure is not None:
        return float(past.arrays.exposure[:, : past.shape[1]].mean(axis=1).sum())
    return float(np.nansum(np.abs(past.arrays.latest)))
