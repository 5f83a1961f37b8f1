"""The forecast of `KalmanLinkRatio`: the exact moments of its future cells, and their draws.

At one parameter point, the log growth ``g`` of an origin from its latest amount to a later age is
normal, with a mean ``m`` and a variance ``v`` that follow from `link_ratio_equations`. Its deviation is
multiplied by a stretch ``s``, so that the amount to date is expected to grow by ::

    E[exp(g)] = exp(m + s**2 v / 2),        Cov[exp(g), exp(h)] = E[exp(g)] E[exp(h)] (exp(s t c) - 1)

where ``c`` is the covariance of two such logs and ``t`` the stretch of the second. Every figure is an
average of these over the parameter points and the two values of the stretch.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from triangle_glm._linalg import psd_root
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.models.kalman.base import ar1_correlations
from triangle_glm.models.kalman.link_ratio_equations import (
    AgeCurves,
    LinkRatioLikelihood,
    autoregression,
)
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Tally

# The multipliers of a future deviation in the usual and the wide regime, and the cap on its size.
STRETCHES, MOST_SD = (1.0, 2.0), 1.0
# A sum over more cumulative amounts than this has neighbouring ones pooled. That moves an error
# by about a millionth.
_MOST_TERMS = 200
# A batch of points then stays in the processor's cache.
_BATCH_FLOATS = 2**15
# Points times the square of the state, which a long tail can make too large.
_MOST_FLOATS = 30_000_000


class LinkRatioProjection:
    """The future of a triangle at equally likely parameter points: exact moments, and draws.

    Given a point, an origin's future log growth is normal. Its deviation from the mean is doubled in a
    rare wide regime, the same for the whole triangle, which thickens the tails, and its standard
    deviation is capped, which keeps the mean stable. So every future cumulative amount is a mixture of
    lognormals, and a weighted sum of increments is a weighted sum of those.

    At 40 by 40 it holds some 30 MB, so a fit keeps it only until another fit needs one.

    Attributes
    ----------
    state, covariance : ndarray
        By point, the mean and the covariance of the state. That is the pattern at every step, tail
        included, the latest calendar effect and each origin's level error.
    precision : ndarray
        The inverse of a level error's prior variance; 0 if the origin's first amount is not in the fit.
    logs : ndarray
        By point and cell, the mean, the variance and the process variance of the log growth.
    stretches, growth : ndarray
        By regime, point and cell: the multiplier of the log growth's deviation, and the expected
        cumulative amount over the latest, less 1.
    """

    def __init__(
        self,
        likelihood: LinkRatioLikelihood,
        points: FloatArray,
        effects: tuple[FloatArray, FloatArray],
        cells: FutureCells,
    ) -> None:
        grid, ratios, constants = cells.grid, likelihood.ratios, likelihood.constants
        most = max(int(np.sqrt(_MOST_FLOATS / len(points))) - grid.shape[0], ratios.grid.shape[1])
        if grid.shape[1] > most:
            raise DataError(
                f"dev_periods={grid.shape[1]} is beyond this model's limit of {most} for this "
                "triangle. Use a shorter tail."
            )
        self.cells, self.latest, self.curves = cells, ratios.latest, AgeCurves(points, grid)
        self.steps, self.fitted_steps = grid.shape[1] - 1, ratios.grid.shape[1] - 1
        self.chances = np.array([1 - constants.wide_chance, constants.wide_chance])
        self.persistence = constants.calendar_correlation ** (grid.dev_months / 12)
        self.factors = likelihood.factors
        self.precision = likelihood.started / likelihood.level_variances(
            AgeCurves(points, ratios.grid)
        )
        correlation = autoregression(constants.pattern_correlation, grid, self.steps)
        self.state, self.covariance = _state(
            *effects, correlation, self.fitted_steps, grid.shape[0]
        )

        self.logs = self._cell_logs()
        self.stretches = _stretches(self.logs[1])
        self.growth = np.expm1(self.logs[0] + self.stretches**2 * self.logs[1] / 2)
        self.cost = 3 * self.state.shape[1] + cells.periods

    @cached_property
    def root(self) -> FloatArray:
        """A root of the state's covariance: Cholesky's, which takes a twentieth of the time."""
        try:
            return np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            return psd_root(self.covariance)

    def ages(self) -> Iterator[tuple[int, slice, slice]]:
        """Yield each step that has future cells, with their positions and their origins."""
        starts = np.searchsorted(self.cells.dev, np.arange(1, self.steps + 2))
        for step, (start, stop) in enumerate(pairwise(starts)):
            if start < stop:
                yield step, slice(start, stop), slice(self.cells.origin[start], None)

    def _cell_logs(self) -> FloatArray:
        """Return, by point and cell, the mean, variance and process variance of the log growth.

        This is the diagonal of `_log_covariances` for every cell, as running sums along each origin.
        Arrays are by point, origin and step.
        """
        curves, grid, steps = self.curves, self.cells.grid, self.steps
        future, pattern = 1.0 * grid.future[:, 1:], curves.pattern
        noise = future * self.factors[:, None] * curves.noise[:, None]
        coupled = (noise * (np.arange(steps) < self.fitted_steps)).cumsum(axis=2)
        coupled *= curves.catch_up[:, None]
        # The multiples of the latest calendar effect, and of the origin's level error.
        carried = future * self.persistence ** np.maximum(grid.calendar[:, 1:] - grid.valuation, 0)
        on_calendar = (carried * curves.calendar[:, None]).cumsum(axis=2)
        on_level = -coupled * self.precision[:, :, None]

        def along(values: FloatArray) -> FloatArray:
            """Return the running sums of the future steps' patterns times some values."""
            return (future * pattern[:, None] * values).cumsum(axis=2)

        calendar, level = np.s_[:, steps : steps + 1], np.s_[:, steps + 1 :]
        state, spread = self.state[..., None], self.covariance.diagonal(0, 1, 2)[..., None]
        mean = along(self.state[:, None, :steps]) + on_calendar * state[calendar]
        mean += on_level * state[level]

        # The variance of x + b z is that of x plus b (2 Cov(x, z) + b Var(z)).
        by_step, by_calendar = self.covariance[..., :steps], self.covariance[..., steps, None]
        estimation = _running_variances(future, pattern, by_step[:, :steps])
        estimation += on_calendar * (2 * along(by_step[calendar]) + on_calendar * spread[calendar])
        with_level = along(by_step[level]) + on_calendar * by_calendar[level]
        estimation += on_level * (2 * with_level + on_level * spread[level])

        # The new calendar shocks have the effects' variance, less that of the part carried forward.
        correlation = ar1_correlations(self.persistence, np.arange(steps), np.arange(steps))
        process = _running_variances(future, curves.calendar, correlation) - on_calendar**2
        process += noise.cumsum(axis=2) + coupled * on_level
        cells = self.cells.origin, self.cells.dev - 1
        return np.array([x[:, *cells] for x in (mean, estimation + process, process)])

    def _log_covariances(
        self, origin: IntArray, paths: FloatArray
    ) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
        """Yield batches of points, with the covariances of some origins' ``paths @ log link ratios``.

        The first is the whole, and the second its part from the effects that more data would reveal.
        """
        curves, steps, grid = self.curves, self.steps, self.cells.grid
        coupled = curves.noise[:, : self.fitted_steps] @ paths[:, : self.fitted_steps].T
        coupled *= curves.catch_up * self.factors[origin]
        on_level = -coupled * self.precision[:, origin]

        # Of an origin's own noise, the part that its level has already offset comes off the variance.
        first, second = np.nonzero(origin[:, None] == origin)
        own = curves.noise @ (paths[first] * paths[second]).T * self.factors[origin[first]]
        own += coupled[:, first] * on_level[:, second]

        # Each future calendar effect rests on the latest one, and on the shocks since.
        ahead = grid.calendar[origin, 1:] - grid.valuation - 1
        periods = np.arange(ahead[paths > 0].max() + 1)
        step_in = periods - ahead[:, :1]
        taken = (
            np.take_along_axis(paths, step_in.clip(0, steps - 1), 1)
            * (step_in >= 0)
            * (step_in < steps)
        )
        renewed = np.tril(ar1_correlations(self.persistence, periods, periods))
        renewed *= np.sqrt(1 - self.persistence**2)
        on_calendar = curves.calendar @ (paths * self.persistence ** np.maximum(ahead + 1, 0)).T

        count = max(_BATCH_FLOATS // (len(origin) * max(len(origin), self.state.shape[1])), 1)
        for start in range(0, len(self.state), count):
            part = slice(start, start + count)
            root = self.root[part]
            known = root[:, steps + 1 + origin] * on_level[part, :, None]
            known += (
                np.dstack([paths * curves.pattern[part, None], on_calendar[part]])
                @ root[:, : steps + 1]
            )
            shocks = curves.calendar[part].take(step_in, axis=1, mode="clip") * taken
            estimation = _products(known)
            whole = estimation + _products(shocks @ renewed)
            whole[:, first, second] += own[part]
            yield part, whole, estimation

    def means(self) -> FloatArray:
        """Return the expected increments."""
        growth = self.cells.scatter(self.chances @ self.growth.mean(axis=1))
        return self.cells.pick(np.diff(growth, axis=1, prepend=0) * self.latest[:, None])

    def variance(self, chosen: IntArray, terms: FloatArray) -> tuple[float, float]:
        """Split the variance of ``sum(terms * growth[chosen])`` into process and estimation.

        Two lognormals with means ``a``, ``b`` and log covariance ``v`` have covariance
        ``a * b * (exp(v) - 1)``. The spread of the sum's mean over points and regimes is added.
        """
        cells, ends = self.cells, np.arange(1, self.steps + 1)
        origin = cells.origin[chosen]
        # For each chosen cell, the future steps that lead to it.
        paths = 1.0 * (
            (ends >= cells.grid.lengths[origin, None]) & (ends <= cells.dev[chosen, None])
        )
        means = (self.growth[:, :, chosen] * terms).sum(axis=2)
        amounts: FloatArray = (self.growth[:, :, chosen] + 1) * terms
        if len(chosen) > _MOST_TERMS:
            origin, paths, amounts = _pooled(origin, paths, amounts)
        chances, within = self.chances, np.zeros(2)
        for part, whole, known in self._log_covariances(origin, paths):
            stretches = _stretches(whole.diagonal(axis1=1, axis2=2))
            for chance, stretch, amount in zip(chances, stretches, amounts[:, part], strict=True):
                both = stretch[:, :, None] * stretch[:, None]
                for kind, logs in enumerate((whole, known)):
                    pairs = amount[:, None] @ np.expm1(both * logs) @ amount[:, :, None]
                    within[kind] += chance * pairs.sum() / len(self.state)
        between = chances @ ((means - chances @ means.mean(axis=1)) ** 2).mean(axis=1)
        return max(within[0] - within[1], 0.0), max(within[1], 0.0) + between

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        """Draw one age at a time, taking the parameter points in turn, in a random order.

        Arrays are by origin, turn and point, so that what belongs to a point broadcasts.
        """
        order = rng.permutation(len(self.state))[:size]
        shape = (-(-size // len(order)), len(order))
        steps, origins, curves = self.steps, len(self.latest), self.curves
        catch_up = curves.catch_up[order, 0]

        # Everything is a deviation from the point's own mean, which `logs` holds.
        normals = rng.standard_normal((len(order), self.state.shape[1], shape[0]))
        state = np.ascontiguousarray((self.root[order] @ normals).transpose(1, 2, 0))
        shocks = rng.standard_normal((self.cells.periods, *shape)) * np.sqrt(
            1 - self.persistence**2
        )
        for period in range(1, self.cells.periods):
            shocks[period] += self.persistence * shocks[period - 1]
        wide = rng.random(shape) < self.chances[1]

        known, process, pending = np.zeros((3, origins, *shape))
        before = np.ones((2, origins, *shape))
        # Given the level, an origin's errors are drawn in turn. `pending` is the sum that those so
        # far add to its level error, and `precision` is that of the part still unexplained.
        first = self.precision[order].T[:, None]
        precision = first.copy()
        for step, here, rows in self.ages():
            ahead, loading = self.cells.ahead[here], curves.calendar[order, step]
            noise = self.factors[rows, None, None] * curves.noise[order, step]
            coupled = catch_up * noise * (step < self.fitted_steps)
            left = np.maximum(1 - catch_up * coupled * precision[rows], 1e-12)

            error = rng.standard_normal((len(ahead), *shape)) * np.sqrt(noise * left)
            error -= coupled * precision[rows] * pending[rows]
            pending[rows] += catch_up * error
            precision[rows] /= left
            process[rows] += error + loading * shocks[ahead]
            known[rows] += curves.pattern[order, step] * state[step]
            known[rows] += self.persistence ** (ahead[:, None, None] + 1) * loading * state[steps]
            known[rows] -= coupled * first[rows] * state[steps + 1 :][rows]

            mean, _, spread = self.logs[:, order, here].transpose(0, 2, 1)[:, :, None]
            narrow, broad = self.stretches[:, order, here].transpose(0, 2, 1)[:, :, None]
            stretch = np.where(wide, broad, narrow)
            after = np.stack([stretch * (spread / 2), process[rows]])
            after += known[rows]
            after *= stretch
            after += mean
            np.exp(after, out=after)
            increments = (after - before[:, rows]) * self.latest[rows, None, None]
            before[:, rows] = after
            yield Block(here.start, *increments.reshape(2, len(ahead), -1)[:, :, :size])


def _state(
    mean: FloatArray, covariance: FloatArray, correlation: FloatArray, fitted: int, origins: int
) -> tuple[FloatArray, FloatArray]:
    """Drop the earlier calendar effects, and continue the pattern into the tail."""
    steps, last = len(correlation), max(fitted - 1, 0)
    # A tail's pattern is a multiple of the last fitted step's, plus a part of its own.
    source: IntArray = np.r_[np.minimum(np.arange(steps), last), -origins - 1 : 0]
    carried = correlation[fitted:, last] if fitted else np.zeros(steps)
    scale = np.r_[np.ones(fitted), carried, np.ones(origins + 1)]
    covariance = covariance.take(source, axis=1).take(source, axis=2)
    covariance *= scale[:, None] * scale
    covariance[:, fitted:steps, fitted:steps] += correlation[fitted:, fitted:] - np.outer(
        carried, carried
    )
    return mean[:, source] * scale, covariance


def _running_variances(
    future: FloatArray, scales: FloatArray, covariance: FloatArray
) -> FloatArray:
    """Return, by point and origin, the variance of the running sum of the ``future`` steps' effects.

    The effects have a ``covariance`` between steps, and are multiplied by each point's ``scales``.
    """
    scaled, count = future * scales[:, None], future.shape[1]
    # A step adds its own variance, and twice its covariance with each step before it.
    added = scaled @ (covariance * (2 * np.tri(count).T - np.eye(count)))
    return (scaled * added).cumsum(axis=2)


def _stretches(variance: FloatArray) -> FloatArray:
    """Return the multipliers of a deviation by regime, capped so that it has at most `MOST_SD`."""
    return np.minimum.outer(STRETCHES, MOST_SD / np.sqrt(np.maximum(variance, 1e-300)))


def _products(loadings: FloatArray) -> FloatArray:
    """Return a stack of covariances from loadings on independent standard normals."""
    return loadings @ loadings.transpose(0, 2, 1)


def _pooled(
    origin: IntArray, paths: FloatArray, amounts: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Replace an origin's neighbouring terms of one sign by one lognormal at their mean log.

    That keeps the mean, and the variance to first order. Only discounting or inflating a large
    triangle has so many terms, and then the last of each origin, which stays alone, outweighs
    the rest.
    """
    size, length = amounts.mean(axis=(0, 1)), paths.sum(axis=1)
    longest = np.zeros(origin.max() + 1)
    np.maximum.at(longest, origin, length)
    width = np.ceil(len(origin) / _MOST_TERMS)
    keys = np.column_stack([origin, np.ceil((longest[origin] - length) / width), size > 0])
    _, first, pool = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    belongs = 1.0 * (pool.reshape(-1, 1) == np.arange(len(first)))
    shares = belongs.T * np.maximum(np.abs(size), 1e-300)
    return origin[first], shares / shares.sum(axis=1, keepdims=True) @ paths, amounts @ belongs
