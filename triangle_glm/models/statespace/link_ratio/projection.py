"""The predictive distribution of future amounts, and its exact moments.

Given a parameter point, an origin's future log growth is normal. Its deviation from the mean is
doubled in a rare wide regime, the same for the whole triangle, which thickens the tails, and
its standard deviation is capped, which keeps the mean stable. So every future cumulative amount
is a mixture of lognormals, and a weighted sum of increments is a weighted sum of those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.models.statespace.link_ratio.curves import Curves, autoregression, noise_factors
from triangle_glm.models.statespace.link_ratio.likelihood import Effects
from triangle_glm.models.statespace.link_ratio.prior import Constants
from triangle_glm.models.statespace.link_ratio.ratios import Ratios
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import members

STRETCHES = (1.0, 2.0)
MOST_SD = 1.0
# A sum over more cumulative amounts than this has neighbouring ones pooled.
_MOST_TERMS = 600
# A batch of points then stays in the processor's cache.
_BATCH_FLOATS = 2**15
# Points times the square of the state, which a long tail can make too large.
_MOST_FLOATS = 30_000_000


class _Loadings(NamedTuple):
    """Sums of future log link ratios, by point and sum, in terms of independent standard normals.

    ``known`` are the effects that more data would reveal and ``calendar`` the future shocks.
    ``noise`` is on the origin's own errors, and ``offset`` is the part of it that the level has
    already accounted for, whose square comes off the variance.
    """

    known: FloatArray
    calendar: FloatArray
    noise: FloatArray
    offset: FloatArray


class Projection:
    """The future of a triangle at equally likely parameter points.

    The state is the pattern at every step, tail included, the latest calendar effect and each
    origin's surprise. It has mean ``state`` and covariance ``root @ root.T``, by point.
    """

    def __init__(
        self,
        ratios: Ratios,
        constants: Constants,
        points: FloatArray,
        effects: Effects,
        cells: FutureCells,
    ) -> None:
        grid = cells.grid
        most = max(int(np.sqrt(_MOST_FLOATS / len(points))) - grid.shape[0], ratios.grid.shape[1])
        if grid.shape[1] > most:
            raise DataError(
                f"dev_periods={grid.shape[1]} is beyond this model's limit of {most} for this "
                "triangle. Use a shorter tail."
            )
        self.cells, self.latest, self.curves = cells, ratios.latest, Curves.at(points, grid)
        self.steps, self.fitted_steps = grid.shape[1] - 1, ratios.grid.shape[1] - 1
        self.chances = (1 - constants.wide_chance, constants.wide_chance)
        self.persistence = constants.calendar_correlation ** (grid.dev_months / 12)
        self.factors, self.precision = noise_factors(ratios, constants), effects.precision
        correlation = autoregression(constants.pattern_correlation, grid, self.steps)
        self.state, self.root = _state(effects, correlation, self.fitted_steps, grid.shape[0])

        self.logs = self._cell_logs()
        self._answers: dict[bytes, tuple[float, float]] = {}

    def covers(self, cells: FutureCells) -> bool:
        """Say whether these are the very cells that are projected here."""
        own = self.cells
        same = np.array_equal(own.origin, cells.origin) and np.array_equal(own.dev, cells.dev)
        return (
            same and own.grid.shape == cells.grid.shape and np.array_equal(own.ahead, cells.ahead)
        )

    def ages(self) -> Iterator[tuple[int, slice, slice]]:
        """Yield each step that has future cells, with their positions and their origins."""
        starts = np.searchsorted(self.cells.dev, np.arange(1, self.steps + 2))
        for step, (start, stop) in enumerate(pairwise(starts)):
            if start < stop:
                yield step, slice(start, stop), slice(self.cells.origin[start], None)

    def _cell_logs(self) -> FloatArray:
        """Return, by point and cell, the mean, variance and process variance of the log growth.

        This is `_loadings` for every cell, accumulated age by age because that is far cheaper.
        """
        curves, steps, precision = self.curves, self.steps, self.precision
        logs = np.zeros((3, len(self.state), len(self.cells)))
        # The mean is carried as a first column beside the loadings.
        state = np.dstack([self.state, self.root])
        known = np.zeros_like(state[:, steps + 1 :])
        # `shared` is the covariance of an origin's calendar shocks so far with the next effect.
        process, shared, offset = np.zeros((3, *precision.shape))
        for step, here, rows in self.ages():
            loading = curves.calendar[:, step, None]
            carried = self.persistence ** (self.cells.ahead[here] + 1)
            noise = curves.noise[:, step, None] * self.factors[rows]
            coupled = curves.catch_up * noise * (step < self.fitted_steps)
            known[:, rows] += curves.pattern[:, step, None, None] * state[:, step, None]
            known[:, rows] += (loading * carried)[:, :, None] * state[:, steps, None]
            known[:, rows] -= (coupled * precision[:, rows])[:, :, None] * state[:, steps + 1 :][
                :, rows
            ]
            fresh = loading * (1 - carried**2)
            process[:, rows] += noise + loading * (fresh + 2 * shared[:, rows])
            shared[:, rows] = self.persistence * (shared[:, rows] + fresh)
            offset[:, rows] += coupled
            spread = process[:, rows] - offset[:, rows] ** 2 * precision[:, rows]
            logs[:, :, here] = known[:, rows, 0], _squares(known[:, rows, 1:]) + spread, spread
        return logs

    def _paths(self, chosen: IntArray) -> FloatArray:
        """Mark, for each chosen cell, the future steps that lead to it."""
        ends, cells = np.arange(1, self.steps + 1), self.cells
        first = cells.grid.lengths[cells.origin[chosen]]
        return 1.0 * ((ends >= first[:, None]) & (ends <= cells.dev[chosen, None]))

    def _loadings(self, origin: IntArray, paths: FloatArray, points: slice) -> _Loadings:
        """Describe the sums ``paths @ log link ratios`` of the given origins, at some points."""
        curves, steps, grid = self.curves, self.steps, self.cells.grid
        root, noise, precision = self.root[points], curves.noise[points], self.precision[points]
        row, step = np.nonzero(paths)
        ahead = grid.calendar[origin[row], step + 1] - grid.valuation - 1
        periods = ahead.max() + 1
        shocks = np.zeros((len(root), len(origin), periods))
        shocks[:, row, ahead] = paths[row, step] * curves.calendar[points][:, step]
        carried, renewed = self._calendar_weights

        coupled = noise[:, : self.fitted_steps] @ paths[:, : self.fitted_steps].T
        coupled *= curves.catch_up[points] * self.factors[origin]
        shared = np.dstack([paths * curves.pattern[points, None], shocks @ carried[:periods]])
        known = root[:, steps + 1 + origin]
        known *= -(coupled * precision[:, origin])[:, :, None]
        known += shared @ root[:, : steps + 1]
        return _Loadings(
            known,
            shocks @ renewed[:periods, :periods],
            paths * np.sqrt(self.factors[origin, None]) * np.sqrt(noise)[:, None],
            coupled * np.sqrt(precision[:, origin]),
        )

    @cached_property
    def _calendar_weights(self) -> tuple[FloatArray, FloatArray]:
        """How each future calendar effect rests on the latest one, and on the shocks since."""
        ahead = np.arange(self.cells.periods)
        decay = np.tril(self.persistence ** np.abs(ahead[:, None] - ahead))
        return self.persistence ** (ahead + 1), decay * np.sqrt(1 - self.persistence**2)

    @cached_property
    def stretches(self) -> FloatArray:
        """By regime, point and cell, what multiplies the deviation of the log growth."""
        return _stretches(self.logs[1])

    @cached_property
    def _growth(self) -> FloatArray:
        """By regime, point and cell, the expected cumulative amount over the latest, less 1."""
        return np.asarray(np.expm1(self.logs[0] + self.stretches**2 * self.logs[1] / 2))

    @property
    def capped(self) -> BoolArray:
        """The origins whose standard deviation is capped at most points even in the usual regime."""
        mostly = (self.logs[1] > MOST_SD**2).mean(axis=0) > 0.5
        return (self.cells.scatter(1.0 * mostly) > 0).any(axis=1) & (self.latest > 0)

    def means(self) -> FloatArray:
        """Return the expected increments."""
        growth = self.cells.scatter(np.array(self.chances) @ self._growth.mean(axis=1))
        return self.cells.pick(np.diff(growth, axis=1, prepend=0) * self.latest[:, None])

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the process and the estimation variance of each group's weighted sum."""
        cells, parts = self.cells, np.zeros((2, count))
        position = cells.scatter(np.arange(1.0, len(cells) + 1)).astype(int) - 1
        before = position[cells.origin, cells.dev - 1]
        for group, chosen in enumerate(members(groups, count)):
            # An increment is its cumulative amount less the one before, if that too is future.
            terms = np.zeros(len(cells) + 1)
            terms[chosen] = weights[chosen]
            terms[before[chosen]] -= weights[chosen]
            terms[:-1] *= self.latest[cells.origin]
            terms[-1] = 0
            if len(used := np.flatnonzero(terms)):
                # The two parts, and several tables and plots, ask about the same sums.
                key = blake2b(used.tobytes() + terms[used].tobytes()).digest()
                if key not in self._answers:
                    self._answers[key] = self._variance(used, terms[used])
                parts[:, group] = self._answers[key]
        return parts

    def _variance(self, chosen: IntArray, terms: FloatArray) -> tuple[float, float]:
        """Split the variance of ``sum(terms * growth[chosen])`` into process and estimation.

        Two lognormals with means ``a``, ``b`` and log covariance ``v`` have covariance
        ``a * b * (exp(v) - 1)``. The spread of the sum's mean over points and regimes is added.
        """
        origin, paths = self.cells.origin[chosen], self._paths(chosen)
        means = (self._growth[:, :, chosen] * terms).sum(axis=2)
        amounts: FloatArray = (self._growth[:, :, chosen] + 1) * terms
        if len(chosen) > _MOST_TERMS:
            origin, paths, amounts = _pooled(origin, paths, amounts)
        same = origin[:, None] == origin
        chances, within = np.array(self.chances), np.zeros(2)
        count = max(_BATCH_FLOATS // (len(origin) * max(len(origin), self.state.shape[1])), 1)
        for first in range(0, len(self.state), count):
            part = slice(first, first + count)
            sums = self._loadings(origin, paths, part)
            known = _products(sums.known)
            whole = _products(sums.noise) - sums.offset[:, :, None] * sums.offset[:, None]
            whole *= same
            whole += known + _products(sums.calendar)
            stretches = _stretches(whole.diagonal(axis1=1, axis2=2))
            for chance, stretch, amount in zip(chances, stretches, amounts[:, part], strict=True):
                both = stretch[:, :, None] * stretch[:, None]
                for kind, logs in enumerate((whole, known)):
                    pairs = amount[:, None] @ np.expm1(both * logs) @ amount[:, :, None]
                    within[kind] += chance * pairs.sum() / len(self.state)
        between = chances @ ((means - chances @ means.mean(axis=1)) ** 2).mean(axis=1)
        return max(within[0] - within[1], 0.0), max(within[1], 0.0) + between


@dataclass(frozen=True, eq=False)
class Variances:
    """The process or estimation part of a projection's variances, which are computed together."""

    projection: Projection
    part: int

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        return np.asarray(self.projection.variances(weights, groups, count)[self.part])


def _state(
    effects: Effects, correlation: FloatArray, fitted: int, origins: int
) -> tuple[FloatArray, FloatArray]:
    """Drop the earlier calendar effects, and continue the pattern into the tail."""
    size, steps = effects.mean.shape[1], len(correlation)
    change = np.zeros((steps + 1 + origins, size))
    change[:fitted, :fitted] = np.eye(fitted)
    change[steps:, -origins - 1 :] = np.eye(origins + 1)
    carried = correlation[fitted:, max(fitted - 1, 0) : fitted]
    change[fitted:steps, max(fitted - 1, 0) : fitted] = carried
    covariance = change @ effects.covariance @ change.T
    covariance[:, fitted:steps, fitted:steps] += correlation[fitted:, fitted:] - carried @ carried.T
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(values, 0))[:, None]
    return effects.mean @ change.T, root


def _stretches(variance: FloatArray) -> FloatArray:
    return np.minimum.outer(STRETCHES, MOST_SD / np.sqrt(np.maximum(variance, 1e-300)))


def _squares(loadings: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("psk,psk->ps", loadings, loadings))


def _products(loadings: FloatArray) -> FloatArray:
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
