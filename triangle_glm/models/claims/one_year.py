"""How an origin's error emerges year by year, as claims are reported, revised and paid.

Once ``p`` lags of a claim have passed, the model predicts its ultimate by a constant plus ``u[p] . X``
(see `projection`), so a year that takes it to ``q`` lags releases the variance of
``(u[q] - u[p]) . X``. The numbers of unreported claims emerge as in their own model's run-off.

A lag's mean rests on ``n`` claims and serves ``V`` more, with the variance ``sigma**2 V**2 / n``.
Once ``m`` of those have passed it too, ``sigma**2 (V - m)**2 / (n + m)`` is left, as in Merz and
Wüthrich (2008). All estimation error is taken to emerge at that pace.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import silenced
from triangle_glm.models.base import Results
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.parts import Part
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Uncertainty


def emerging_shares(parts: tuple[Part, ...], counts: Results) -> FloatArray:
    """Return the shares of the process and the estimation variance by origin and future year."""
    cells = parts[0].cells
    years = np.arange(cells.year.max(initial=0) + 2)
    variances = np.zeros((cells.grid.shape[0], len(years) - 1))
    basis, lags = parts[0].projection.severity.basis, parts[0].projection.lags
    waiting = np.zeros((len(basis.mean), len(years), len(lags)))
    for part in parts:
        cohorts = part.projection
        ahead = (basis.mean[:, None, :] * (lags >= lags[:, None])).sum(axis=2, keepdims=True)
        slopes = (lags < lags[:, None]) + ahead * cohorts.credibility
        products = slopes @ basis.covariance @ slopes.transpose(0, 2, 1)
        today = cohorts.valuation + 1 - cohorts.origin - cohorts.delay
        passed = (today[:, None] + years * 12 // cells.grid.dev_months).clip(0, lags[-1])
        to_pass = np.abs(cohorts.number)[:, None, None] * (lags >= passed[..., None])
        np.add.at(waiting, cohorts.band, to_pass)
        band, p, q = cohorts.band[:, None], passed[:, :-1], passed[:, 1:]
        released = products[band, p, p] + products[band, q, q] - 2 * products[band, p, q]
        # What open case estimates add to the variance emerges as they are paid.
        paid = np.take_along_axis(cohorts.share.cumsum(axis=1) - cohorts.share, passed, axis=1)
        each = cohorts.level[:, None] ** 2 * np.maximum(released, 0.0)
        each += cohorts.extra_variance[:, None] * np.diff(paid)
        np.add.at(variances, cohorts.origin, np.abs(cohorts.number)[:, None] * each)
    if parts[1].projection.active.any():
        with silenced():
            timing = counts.run_off(by="origin", earned=False).to_numpy()[:, : len(years) - 1] ** 2
        of_numbers = parts[1].of_numbers(parts[1].projection.each.sum(axis=1), "origin").sum(axis=0)
        variances[:, : timing.shape[1]] += timing * divide(of_numbers, timing.sum(axis=1))[:, None]
    variances[~variances.any(axis=1), 0] = 1.0
    process = variances / variances.sum(axis=1, keepdims=True)
    seen = basis.claims[:, None] + waiting[:, :1] - waiting
    left = np.einsum("byt,btt->y", divide(waiting**2, seen), basis.covariance)
    # No origin's estimation error outlasts its process error.
    unknown = (1 - process.cumsum(axis=1)) > 1e-9
    left = np.column_stack([np.ones(len(process)), divide(left[1:], left[0]) * unknown])
    return np.array([process, -np.diff(left) if basis.claims.any() else process])


def error_factors(ultimate: Uncertainty, cells: FutureCells, shares: FloatArray) -> FloatArray:
    """Return what multiplies each cell's error so that each origin keeps shares of its variances.

    Next year's payments ``A`` keep all theirs, so the later ones ``B`` take the ``f`` that solves
    ``Var(A + f B) = share * Var(A + B)``, or comes nearest. A row is a kind of error.
    """
    later = cells.year > 0
    first, rest, whole = (
        ultimate.scaled(1.0 * kept).variances("origin") for kept in (~later, later, later | ~later)
    )
    shared = (whole - first - rest) / 2
    root = np.sqrt(np.maximum(shared**2 + rest * (shares * whole - first), 0.0))
    return np.where(later, divide(root - shared, rest).clip(0, 1)[:, cells.origin], 1.0)
