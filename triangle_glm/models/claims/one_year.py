"""How an origin's error emerges year by year, as claims are reported, revised and paid.

Once ``p`` lags of a claim have passed, the model predicts its ultimate by a constant plus ``u[p] . X``
(see `projection`), so a year that takes it to ``q`` lags releases the variance of
``(u[q] - u[p]) . X``. The numbers of unreported claims emerge as in their own model's run-off. The
error of the estimated claim sizes is taken to emerge in the same shares as these two.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import collect_warnings
from triangle_glm.models.base import Results
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.parts import Part
from triangle_glm.models.one_year.regression import years_ahead
from triangle_glm.reserves.engine import Block, Kernel, Tally


def emerging_shares(parts: tuple[Part, ...], counts: Results) -> FloatArray:
    """Return the share of each origin's variance that emerges in each future year."""
    cells = parts[0].cells
    years = np.arange(years_ahead(cells).max(initial=0) + 2)
    variances = np.zeros((cells.grid.shape[0], len(years) - 1))
    for part in parts:
        cohorts = part.projection
        basis, lags = cohorts.severity.basis, cohorts.lags
        ahead = (basis.mean[:, None, :] * (lags >= lags[:, None])).sum(axis=2, keepdims=True)
        slopes = (lags < lags[:, None]) + ahead * cohorts.credibility
        products = slopes @ basis.covariance @ slopes.transpose(0, 2, 1)
        today = cohorts.valuation + 1 - cohorts.origin - cohorts.delay
        passed = (today[:, None] + years * 12 // cells.grid.dev_months).clip(0, lags[-1])
        band, p, q = cohorts.band[:, None], passed[:, :-1], passed[:, 1:]
        released = products[band, p, p] + products[band, q, q] - 2 * products[band, p, q]
        # What open case estimates add to the variance emerges as they are paid.
        paid = np.take_along_axis(cohorts.share.cumsum(axis=1) - cohorts.share, passed, axis=1)
        each = cohorts.level[:, None] ** 2 * np.maximum(released, 0.0)
        each += cohorts.extra_variance[:, None] * np.diff(paid)
        np.add.at(variances, cohorts.origin, np.abs(cohorts.number)[:, None] * each)
    if parts[1].projection.active.any():
        with collect_warnings(quiet=True):
            timing = counts.run_off(by="origin", earned=False).to_numpy()[:, : len(years) - 1] ** 2
        of_numbers = parts[1].of_numbers(parts[1].projection.each.sum(axis=1), "origin").sum(axis=0)
        variances[:, : timing.shape[1]] += timing * divide(of_numbers, timing.sum(axis=1))[:, None]
    variances[~variances.any(axis=1), 0] = 1.0
    return np.asarray(variances / variances.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Narrowed:
    """Draws whose distances from the ``mean`` are multiplied by ``factors``; both are columns."""

    kernel: Kernel
    mean: FloatArray
    factors: FloatArray

    @property
    def cost(self) -> int:
        return self.kernel.cost

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        ((_, *draws),) = self.kernel.draw(rng, size, tally)
        yield Block(0, *(self.mean + self.factors * (drawn - self.mean) for drawn in draws))
