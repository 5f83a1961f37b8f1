"""The Poisson row and column model's total and error for a stack, with the findings of single fits.

Its reserve is the chain ladder's, ``sum(latest * (1 / to_date - 1))``, an explicit function of the
increments. So the estimation variance is the sum of each past cell's variance times the square of
the reserve's slope in it, which equals the sandwich of `chain_ladder` and needs no matrix. A cell
adds to its origin's ``latest``, and to the amounts ``after`` and ``before`` each later age that its
origin has reached. A part more in that age's factor adds as much to the ultimates still ``ahead``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._findings import Finding
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.glm import caveats
from triangle_glm.models.glm.dispersion import (
    AgeDispersions,
    nearly_cancelling,
    separate_dispersions,
)
from triangle_glm.models.glm.margins import Margins, fit_margins, over
from triangle_glm.models.glm.model import GLM
from triangle_glm.models.glm.problem import exact_sums
from triangle_glm.models.stack import Stack
from triangle_glm.models.stacking import Totals, unknown_error
from triangle_glm.models.yardstick import far_in_stack


def poisson_totals(stack: Stack) -> Totals | None:
    """Fit `GLM`, with its defaults, to the triangles whose every past increment is in the fit."""
    future, past = stack.grid.future, ~stack.grid.future
    if future[0, -1]:
        return None
    amount, settled = stack.complete_increments()
    if stack.exposure is not None:
        # A positive exposure by origin changes no mean.
        settled &= (stack.exposure > 0).all(axis=1)
    fit = fit_margins(amount, stack.grid)
    rows, columns = fit.ultimate == 0, fit.share == 0
    mean = fit.ultimate[:, :, None] * fit.share[:, None, :]
    size, cells = np.abs(mean), past & (mean != 0)

    count, live = cells.sum(axis=(1, 2)), (~rows).sum(axis=1)
    df = count - (live + (~columns).sum(axis=1) - 1) * (live > 0)
    pearson = over(amount - mean, np.sqrt(size)) * past
    apart = _ages_apart(amount, pearson, cells, df)
    multiples = np.ones(fit.share.shape)
    for k, dispersions in apart.items():
        multiples[k] = dispersions.multiples
    dispersion = ((pearson**2).sum(axis=1) / multiples).sum(axis=1) / np.where(df > 0, df, np.nan)
    weights = np.where(future, 1.0, _slopes(fit, future) ** 2)
    unscaled = ((size * weights).sum(axis=1) * multiples).sum(axis=1)
    msep = np.where(unscaled == 0, 0.0, dispersion * unscaled)
    reserve, se = (mean * future).sum(axis=(1, 2)), np.sqrt(msep)

    far, compared = far_in_stack(stack, reserve, se, GLM)
    unseen = caveats.unseen_movement(amount, past, cells, future, lambda: msep)
    findings = [
        *fit.refusals,
        *caveats.zero_lines(past, future, size, True, rows, columns),
        caveats.signed_means(
            exact_sums(amount, -1), exact_sums(amount, -2), (mean < 0).any((1, 2))
        ),
        _of_dispersions(apart, len(stack)),
        caveats.saturated(count, df),
        far,
        *(one._replace(where=one.where & ~far.where) for one in unseen),
        unknown_error(np.isnan(se)),
    ]
    finite = np.isfinite(reserve + unscaled) & ~np.isinf(se)
    return Totals(stack, reserve, se, findings, settled & compared & finite)


def _slopes(fit: Margins, future: BoolArray) -> FloatArray:
    """Return the reserve's slope in each past cell."""
    ahead = fit.ultimate @ (1.0 * future)
    on_after, on_before = (
        over(ahead, sums)[:, None, :] * ~future for sums in (fit.after, fit.before)
    )
    from_here = (on_after - on_before)[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.asarray(over(1 - fit.to_date, fit.to_date)[..., None] + from_here + on_before)


def _ages_apart(
    amount: FloatArray, pearson: FloatArray, cells: BoolArray, df: Any
) -> dict[int, AgeDispersions]:
    """Return the dispersions of the triangles in which some ages have their own."""
    candidates = np.flatnonzero(nearly_cancelling(amount.swapaxes(0, 1)).any(axis=1)).tolist()
    found = {
        k: separate_dispersions(amount[k], np.where(cells[k], pearson[k], np.nan), df[k])
        for k in candidates
    }
    return {k: dispersions for k, dispersions in found.items() if dispersions is not None}


def _of_dispersions(apart: dict[Any, AgeDispersions], count: int) -> Finding:
    where = np.isin(np.arange(count), list(apart))
    return Finding("note", where, lambda grid, k: caveats.of_dispersions(grid, apart[k]))
