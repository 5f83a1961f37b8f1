"""What a fit says about each origin, age and calendar period, with standard errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.design.effects import standard_errors
from triangle_glm.errors import ModelError, collect_warnings
from triangle_glm.models.base import Results
from triangle_glm.models.credibility.results import CredibilityResults
from triangle_glm.models.glm.results import GLMResults
from triangle_glm.models.link_ratio.results import LinkRatioResults
from triangle_glm.models.lognormal.results import LogLinearResults
from triangle_glm.models.weights import exposure_on


class Effect(NamedTuple):
    """Estimates along one axis of the triangle.

    Attributes
    ----------
    se : ndarray
        NaN where there is none.
    share : bool
        Whether the estimates read best as percentages.
    logged : bool
        Whether the errors are symmetric on the log scale.
    """

    title: str
    axis: str
    labels: Sequence[object]
    estimate: FloatArray
    se: FloatArray
    share: bool = False
    logged: bool = False
    prior: FloatArray | None = None


def effects(fit: Results) -> list[Effect]:
    """Return the effects of origin and age, and of calendar period if the model has them."""
    # What has no estimate or no error is left out of the plot, which says so.
    with collect_warnings(quiet=True):
        return [_of_origins(fit), _of_ages(fit), *_of_calendar(fit)]


def _of_origins(fit: Results) -> Effect:
    triangle, grid = fit.triangle, fit.triangle._grid
    exposure = exposure_on(triangle, grid).mean(axis=1)
    exposure = np.where(exposure > 0, exposure, np.nan)
    unit = "" if triangle._exposure is None else " per unit of exposure"
    if isinstance(fit, CredibilityResults):
        level, se, prior = (part.to_numpy() for part in (fit.params, fit.bse, fit.prior))
        return Effect(f"Level{unit}", "Origin", grid.origins, level, se, prior=prior)
    if isinstance(fit, GLMResults | LogLinearResults) and len(fit.params):
        design = fit._solution.design if isinstance(fit, GLMResults) else fit._design
        mean = fit._expected()
        moving = mean - fit._logs.line(grid)[1] if isinstance(fit, LogLinearResults) else mean
        slopes = np.einsum("ij,ijp->ip", moving, np.nan_to_num(design.on(grid).matrix))
        level, se = mean.sum(axis=1) / exposure, standard_errors(slopes, fit._covariance) / exposure
        return Effect(f"Fitted total{unit}", "Origin", grid.origins, level, se, logged=True)
    table = fit.reserve().by_origin()
    ultimate, se = (table[name].to_numpy() / exposure for name in ("ultimate", "se"))
    return Effect(f"Ultimate{unit}", "Origin", grid.origins, ultimate, se)


def _of_ages(fit: Any) -> Effect:
    title, ages = "Share of the ultimate", fit.triangle._grid.ages
    if isinstance(fit, LinkRatioResults):
        factors, se = fit.params, fit.bse.to_numpy()
        return Effect("Development factor", "Step", list(factors.index), factors.to_numpy(), se)
    if hasattr(type(fit), "development"):
        try:
            table = fit.development().iloc[: len(ages)]
            share, se = table["share"].to_numpy(), table["share_se"].to_numpy()
            return Effect(title, "Age", ages, share, se, share=True, logged=True)
        except ModelError:
            pass
    if isinstance(fit, CredibilityResults):
        share = fit._pattern[: len(ages)]
    else:
        expected = fit._expected()
        amounts = expected[~np.isnan(expected).any(axis=1)].sum(axis=0)
        share = amounts / (amounts.sum() or np.nan)
    return Effect(title, "Age", ages, share, np.full(len(ages), np.nan), share=True)


def _of_calendar(fit: Any) -> list[Effect]:
    if not hasattr(type(fit), "calendar_effects"):
        return []
    try:
        table = fit.calendar_effects()
    except ModelError:
        return []
    effect, se = table["effect"].to_numpy(), table["se"].to_numpy()
    return [Effect("Log calendar effect", "Calendar period", list(table.index), effect, se)]
