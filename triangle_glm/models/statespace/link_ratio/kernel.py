"""Draws from the predictive distribution, one age at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm.models.statespace.link_ratio.projection import Projection
from triangle_glm.reserves.simulation import Block, Tally


@dataclass(frozen=True, eq=False)
class PredictiveKernel:
    """Draws that take the parameter points in turn, in a random order.

    Arrays are by origin, turn and point, so that what belongs to a point broadcasts.
    """

    projection: Projection

    @property
    def cost(self) -> int:
        return 3 * self.projection.state.shape[1] + self.projection.cells.periods

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        future, cells = self.projection, self.projection.cells
        order = rng.permutation(len(future.state))[:size]
        shape = (-(-size // len(order)), len(order))
        steps, origins, curves = future.steps, len(future.latest), future.curves
        catch_up = curves.catch_up[order, 0]

        # Everything is a deviation from the point's own mean, which `Projection.logs` holds.
        normals = rng.standard_normal((len(order), future.state.shape[1], shape[0]))
        state = np.ascontiguousarray((future.root[order] @ normals).transpose(1, 2, 0))
        shocks = rng.standard_normal((cells.periods, *shape)) * np.sqrt(1 - future.persistence**2)
        for period in range(1, cells.periods):
            shocks[period] += future.persistence * shocks[period - 1]
        wide = rng.random(shape) < future.chances[1]

        known, process, pending = np.zeros((3, origins, *shape))
        before = np.ones((2, origins, *shape))
        # Given the level, an origin's errors are drawn in turn. `pending` is what those so far
        # have added to its surprise, and `precision` is that of the surprise still unexplained.
        first = future.precision[order].T[:, None]
        precision = first.copy()
        for step, here, rows in future.ages():
            ahead, loading = cells.ahead[here], curves.calendar[order, step]
            noise = future.factors[rows, None, None] * curves.noise[order, step]
            coupled = catch_up * noise * (step < future.fitted_steps)
            left = np.maximum(1 - catch_up * coupled * precision[rows], 1e-12)

            error = rng.standard_normal((len(ahead), *shape)) * np.sqrt(noise * left)
            error -= coupled * precision[rows] * pending[rows]
            pending[rows] += catch_up * error
            precision[rows] /= left
            process[rows] += error + loading * shocks[ahead]
            known[rows] += curves.pattern[order, step] * state[step]
            known[rows] += future.persistence ** (ahead[:, None, None] + 1) * loading * state[steps]
            known[rows] -= coupled * first[rows] * state[steps + 1 :][rows]

            mean, _, spread = future.logs[:, order, here].transpose(0, 2, 1)[:, :, None]
            narrow, broad = future.stretches[:, order, here].transpose(0, 2, 1)[:, :, None]
            stretch = np.where(wide, broad, narrow)
            after = np.stack([stretch * (spread / 2), process[rows]])
            after += known[rows]
            after *= stretch
            after += mean
            np.exp(after, out=after)
            increments = (after - before[:, rows]) * future.latest[rows, None, None]
            before[:, rows] = after
            yield Block(here.start, *increments.reshape(2, len(ahead), -1)[:, :, :size])
