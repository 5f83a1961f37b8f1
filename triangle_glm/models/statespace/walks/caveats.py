"""What to refuse, and what to warn of, in a fit and its projection."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, listing, note, warn
from triangle_glm.models.lognormal.nonpositive import Logs
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Regression
from triangle_glm.models.statespace.walks.variances import AT_ZERO, Estimates
from triangle_glm.reserves.cells import FutureCells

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
            "of business has changed, give the triangle an exposure that shows it."
        )
