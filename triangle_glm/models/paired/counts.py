"""Ultimate numbers of claims, and the rates at which they are closed (Friedland 2010, chapter 11).

The ultimate count N is the chain ladder of the reported counts. The disposal rate at an age is
``d = sum(K) / sum(N)`` over the origins known there, K being the closed count. In a step, an origin
closes the share ``(d' - d) / (1 - d)`` of its ``N - K`` claims that are open or unreported.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import warn
from triangle_glm.models.paired.pair import Pair, borrowed, quotient
from triangle_glm.models.paired.simulation import Shocks
from triangle_glm.patterns.averages import complete_variances
from triangle_glm.triangles.link_ratios import FactorEstimates, Links, weighted_factors

COUNTS = ("reported_count", "closed_count")


def reporting(counts: Pair) -> FactorEstimates:
    """Return the chain ladder of the reported counts."""
    chain = weighted_factors(Links.between(counts.cumulative[0], counts.linked[0]))
    counts.warn_of_unseen_steps(chain.denominator == 0, "reported count")
    return chain


def ultimate_counts(counts: Pair, chain: FactorEstimates) -> FloatArray:
    return np.asarray(counts.latest[0] * np.where(counts.ahead, chain.factor, 1.0).prod(axis=1))


def warn_if_more_closed_than_reported(counts: Pair) -> None:
    reported, closed = counts.cumulative
    if (closed > reported).any():
        warn(
            f"More claims are closed than reported at {counts.grid.name_cells(closed > reported)}, "
            "so none is taken to be open there. Check that both counts treat nil and reopened "
            "claims alike."
        )


def dispersions(errors: FloatArray, sizes: FloatArray, used: BoolArray) -> FloatArray:
    """Return each step's variance for a unit of size; with under two links, the step before's."""
    count, size = used.sum(axis=0), np.where(used, abs(sizes), 0.0)
    total = size.sum(axis=0)
    free = total - quotient((size**2).sum(axis=0), total)
    known = (count > 1) & (free > 1e-9 * total)
    return borrowed(quotient((np.where(used, errors, 0.0) ** 2).sum(axis=0), free * known), known)


@dataclass(frozen=True, eq=False)
class Disposal:
    """The counts' estimates: by origin for ``ultimate``, by age for ``rate``, else by step."""

    counts: Pair
    chain: FactorEstimates
    reporting_variance: FloatArray
    ultimate: FloatArray
    rate: FloatArray
    closing: FloatArray
    closing_se: FloatArray
    closing_variance: FloatArray

    @classmethod
    def of(cls, counts: Pair) -> Disposal:
        warn_if_more_closed_than_reported(counts)
        chain, wanted = reporting(counts), counts.needed
        variance = np.nan_to_num(complete_variances(chain.variance, wanted, "mack", counts.grid))
        ultimate, closed = ultimate_counts(counts, chain), counts.cumulative[1]
        known = ~(np.isnan(closed + ultimate[:, None]) | counts.excluded[1])
        sums = (np.where(known, x, 0.0).sum(axis=0) for x in (closed, ultimate[:, None]))
        rate = borrowed(quotient(*sums), known.any(axis=0))
        # Successive rates come from different origins and can fall, which reopens no claim.
        rising = np.minimum(np.maximum.accumulate(rate), 1)
        closing = quotient(np.diff(rising), 1 - rising[:-1], 1.0)

        used = counts.linked[1] & ~np.isnan(ultimate)[:, None]
        waiting = np.where(used, np.maximum(ultimate[:, None] - closed[:, :-1], 0), 0.0)
        closures, total = np.where(used, np.diff(closed), 0.0), waiting.sum(axis=0)
        seen = np.where(total > 0, quotient(closures.sum(axis=0), total).clip(0, 1), closing)
        scatter = dispersions(closures - seen * waiting, waiting, used)
        # The distance from the share that the links themselves show counts as error.
        se = np.sqrt(np.minimum(quotient(scatter, total) + (closing - seen) ** 2, 0.25))
        return cls(counts, chain, variance, ultimate, rate, closing, se, scatter)

    @property
    def left(self) -> FloatArray:
        """The claims that were open or unreported at the end of each past step."""
        return np.maximum(self.ultimate[:, None] - self.counts.cumulative[1, :, 1:], 0)

    def close(
        self, shocks: Shocks
    ) -> Iterator[tuple[int, slice, FloatArray, FloatArray, FloatArray]]:
        """Yield each future step, its origins, their reports and closures, and what is left."""
        reported, chain, reports = shocks.spread(self.counts.latest[0]), self.chain, {}
        for step, origins in self.counts.future_steps():
            now, sigma = reported[origins], np.sqrt(self.reporting_variance[step])
            error = np.sqrt(chain.factor_variance_scale[step]) * shocks.parameters()
            noise = np.sqrt(abs(now)) * shocks.process(len(now))
            reports[step] = now * (chain.factor[step] - 1 + sigma * error) + sigma * noise
            now += reports[step]
        waiting = reported - np.minimum(self.counts.latest[1], self.ultimate)[:, None]
        for step, origins in self.counts.future_steps():
            now = waiting[origins]
            closures = now * (self.closing[step] + self.closing_se[step] * shocks.parameters())
            closures += np.sqrt(self.closing_variance[step] * abs(now)) * shocks.process(len(now))
            now -= closures
            yield step, origins, reports[step], closures, now.copy()

    def closed(self) -> FloatArray:
        """Return the closed counts to date, with their projection."""
        closed = self.counts.cumulative[1].copy()
        for step, origins, _, closures, _ in self.close(Shocks()):
            closed[origins, step + 1] = closed[origins, step] + closures[:, 0]
        return closed
