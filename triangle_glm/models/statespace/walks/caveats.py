"""What to refuse, and what to warn of, in a fit, its update and its projection."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, ModelError, listing, note, warn
from triangle_glm.models.lognormal.nonpositive import Logs
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Regression
from triangle_glm.models.statespace.walks.variances import AT_ZERO, Estimates
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.continuation import changed_past, continuation

# An origin is named if it holds this share of the reserve, at this multiple of its own level.
_MATERIAL, _MULTIPLE = 0.05, 3.0


def report_zeros(regression: Regression, estimates: Estimates) -> None:
    """Note the variances that are estimated at zero, and warn if the cells rule out any noise."""
    zeros, values = [k for k, how in estimates.status.items() if how == AT_ZERO], estimates.values
    if OBSERVATION in zeros:
        noisier = values | {OBSERVATION: 100 * values[OBSERVATION]}
        if regression.posterior(noisier).llf < regression.posterior(values).llf - 1:
            zeros.remove(OBSERVATION)
            warn(
                "The observation variance is estimated at zero: the effects account for every "
                "cell exactly, and the error allows for no noise in future cells. Check that "
                'these are real amounts, or give a value, as in variances={"observation": 0.1}.'
            )
    if zeros:
        note(
            f"The variance of {listing(zeros)} is estimated at zero, a boundary with no standard "
            "error. The reserve's error allows for its being larger, and conf_int() says how large."
        )


def check_update(old: Triangle, new: Triangle) -> None:
    """Refuse a triangle to which a fit's variances do not carry over, and warn of a changed past."""
    before, after = old.grid, new.grid
    dropped, months, same_ages = continuation(before, after)
    if not same_ages:
        raise DataError(
            "update() needs the same triangle at a later date, but this one has other ages or "
            "another grain. Fit a new model to it instead."
        )
    if months < 0:
        raise DataError(
            f"The new triangle ends at {after.valuation_label()}, before the fitted one "
            f"({before.valuation_label()}). For earlier estimates use effects(as_of=...)."
        )
    if (old.arrays.exposure is None) != (new.arrays.exposure is None):
        raise DataError(
            "One triangle has an exposure and the other has none, so the variances do not carry "
            "over. Add or remove it with .with_exposure(), or fit a new model."
        )
    if changed := changed_past(old, new):
        warn(
            f"The past has changed at {changed}. The update uses the new amounts, with the "
            "variances from the old ones."
        )
    excluded = old.arrays.excluded[dropped:][: new.shape[0], : new.shape[1]]
    freed = np.zeros(new.shape, dtype=bool)
    freed[: excluded.shape[0], : excluded.shape[1]] = excluded
    if (freed := freed & ~new.arrays.excluded).any():
        warn(
            f"The earlier fit excluded {after.name_cells(freed)} and the new triangle does not, so "
            "the update uses them. Call .exclude() on it to leave them out again."
        )


def require_known(cells: FutureCells, known: BoolArray) -> None:
    if not known.all():
        raise ModelError(
            f"There is no estimate for {cells.grid.name_cells(cells.scatter(~known * 1.0) > 0)}: "
            "the cells in the fit do not determine the effects there. Supply or stop excluding "
            "those data, give the effects a prior, or let them follow a walk with "
            "KalmanChainLadder's dynamic=."
        )


def warn_of_borrowed_levels(logs: Logs, predictor: FloatArray) -> None:
    """Warn of an origin projected far from what its own cells show, as when the volume jumps.

    Both are measured against the average over the origins of the rectangle of linear predictors.
    """
    grid, known = logs.triangle.grid, ~np.isnan(predictor)
    ahead = grid.future & known
    with np.errstate(all="ignore"):
        profile = np.nansum(predictor, axis=0) / known.sum(axis=0)
        own = np.nansum(logs.response - profile, axis=1) / logs.cells.sum(axis=1)
        slope = logs.line(grid)[0]
        projected = np.where(ahead, slope * np.exp(predictor), 0.0).sum(axis=1)
        implied = np.where(ahead, slope * np.exp(profile + own[:, None]), 0.0).sum(axis=1)
        ratio = projected / implied
        material = np.maximum(projected, implied) > _MATERIAL * projected.sum()
        far = material & (np.abs(np.log(ratio)) > np.log(_MULTIPLE))
    if far.any():
        worst = ratio[far][np.argmax(np.abs(projected - implied)[far])]
        warn(
            f"The projection of {grid.name_origins(far)} is far from the level of the amounts seen "
            f"there (a factor of {worst:.2g}), because it borrows from other origins. If the volume "
            "of business has changed, give the triangle an exposure that shows it.",
            stake=(projected - implied)[far].sum(),
        )
