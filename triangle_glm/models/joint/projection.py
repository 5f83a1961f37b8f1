"""Draws of the yearly steps still to come, of paid and incurred at once.

A draw takes a regime, sigma and every step's effect from each equation's posterior, and then runs
each origin forward a year at a time, since a step's regressors depend on the step before. Its
departures from the posterior mean are all multiplied by one lognormal stretch, which allows for a
future that is calmer or wilder than the past. The work is in single precision, whose rounding is
far below the Monte Carlo error, and draws are on the last axis.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError
from triangle_glm.models.joint.equation import Posterior, decay
from triangle_glm.models.joint.history import FLOOR, History, Steps, first_elapsed, movement_of
from triangle_glm.models.joint.volumes import last_known

STRETCH = 0.15
# In a year incurred rises by at most this many volumes, and falls by at most as many case reserves.
_MOST_MOVEMENT = 2.0
# The age in years up to which the prior was learnt, and the yearly fading of movements in a tail.
_PRIOR_AGE, _TAIL_FADE = 10, 0.7
_SINGLE = np.float32
# The draws behind a reserve's moments: as many as the work allows, from a seed that never changes.
_SEED, _DRAWS, _WORK, _BATCH = 2004, (2000, 20_000), 4_000_000, 2000
_FEW_DRAWS = 1000


class Shocks(NamedTuple):
    """One equation's draws, by step.

    ``effects`` are what more data would reveal. The ``calendar`` shocks and the ``errors``, which
    are yet to be multiplied by their scales, are process noise.
    """

    effects: FloatArray
    calendar: FloatArray
    errors: FloatArray


class Moments(NamedTuple):
    """Of the steps' increments, all the paid and then all the incurred.

    ``estimation`` is their covariance with the process noise switched off.
    """

    mean: FloatArray
    covariance: FloatArray
    estimation: FloatArray


def standard_normals(rng: np.random.Generator, rows: int, columns: int) -> FloatArray:
    """Draw by Box and Muller's method, which in single precision is twice as fast as numpy's."""
    pairs = rng.random((2, -(-rows // 2), columns), _SINGLE)
    radius, angle = np.sqrt(-2 * np.log(1 - pairs[0])), 2 * np.pi * pairs[1]
    np.multiply(radius, np.cos(angle), out=pairs[0])
    np.multiply(radius, np.sin(angle), out=pairs[1])
    return pairs.reshape(-1, columns)[:rows]


class _Sampler:
    """What draws one equation's `Shocks`."""

    def __init__(self, posterior: Posterior, steps: Steps, valuation: int) -> None:
        self.posterior, own = posterior, posterior.constants
        self.regressions = []
        for regime in posterior.regimes:
            loadings, rest = regime.regression(steps)
            root = np.linalg.cholesky(rest + 1e-9 * np.eye(len(rest)))
            parts = loadings, root, regime.axes.T, regime.means.T, regime.deviations.T
            self.regressions.append([np.ascontiguousarray(part, _SINGLE) for part in parts])
        ahead = steps.diagonal - valuation - 1
        years = np.arange(ahead.max(initial=0) + 1)
        carried = decay(own.calendar_correlation, ahead, years) * (ahead[:, None] >= years)
        renewed = own.calendar * np.sqrt(1 - own.calendar_correlation**2)
        self.calendar = (renewed * carried).astype(_SINGLE)

    def draw(self, rng: np.random.Generator, stretch: FloatArray) -> Shocks:
        posterior, (steps, years), size = self.posterior, self.calendar.shape, len(stretch)
        bounds = posterior.weights.cumsum()[:-1]
        regimes, points = np.divmod(
            np.searchsorted(bounds, rng.random(size)), len(posterior.sigmas)
        )
        normals = standard_normals(rng, 2 * steps + years + len(posterior.data.response), size)
        normals *= stretch
        rest, errors, calendar, past = np.split(normals, np.cumsum([steps, steps, years]))
        effects = np.empty_like(rest)
        # The likeliest regime fills every draw, and the others then overwrite their own.
        for rank, regime in enumerate(np.argsort(-posterior.weights.sum(axis=1))):
            loadings, root, axes, means, deviations = self.regressions[regime]
            own = np.flatnonzero(regimes == regime) if rank else slice(None)
            # Turning the normals too keeps the draws free of the eigenvectors' arbitrary signs.
            components = (axes @ past[:, own]) * deviations.take(points[own], axis=1)
            components += means.take(points[own], axis=1)
            effects[:, own] = loadings @ components + root @ rest[:, own]
        errors *= posterior.sigmas[points].astype(_SINGLE)
        calendar *= posterior.drifts[regimes].astype(_SINGLE)
        return Shocks(effects, self.calendar @ calendar, errors)


class Projection:
    """Every origin's steps from its last known amounts up to a number of yearly ages.

    Attributes
    ----------
    steps : Steps
        In order of age. Those before the valuation bridge unknown amounts, and are in no reserve.
    """

    def __init__(self, history: History, posteriors: tuple[Posterior, ...], ages: int) -> None:
        self.history, self.constants = history, [posterior.constants for posterior in posteriors]
        grid, origins = history.grid, np.arange(len(history.volume))
        _, start = last_known(np.where(history.known, 0.0, np.nan))
        live = (history.volume > 0) & (origins + ages - 1 > grid.valuation)
        if (unknown := live & (start < 0)).any():
            raise ModelError(
                f"There is no age at which both paid and incurred to date are known for "
                f"{grid.name_origins(unknown)}, so there is no case reserve to develop. Give the "
                "amounts, remove the origin, or use an exposure-based model such as CapeCod."
            )
        step, origin = np.nonzero(live & (np.arange(ages - 1)[:, None] >= start))
        self.steps, self.ages = Steps(origin, step), ages
        self.start = np.nan_to_num(history.amounts[:, origins, start])
        self._samplers = [_Sampler(one, self.steps, grid.valuation) for one in posteriors]
        self._tail_age = float(history.years(start.max()))

    def __len__(self) -> int:
        return len(self.steps.step)

    @property
    def cost(self) -> int:
        """Roughly the double-precision floats that a draw holds."""
        return 10 * len(self) + len(self._samplers[0].posterior.data.response)

    def shocks(self, rng: np.random.Generator, size: int) -> list[Shocks]:
        """Draw for the reporting equation and for the settlement equation."""
        stretch = np.exp(STRETCH * rng.standard_normal(size, _SINGLE))
        return [sampler.draw(rng, stretch) for sampler in self._samplers]

    def develop(self, shocks: list[Shocks], *, noisy: bool, years: int | None = None) -> FloatArray:
        """Return increments over the volume by measure, step and draw; zero after ``years``."""
        history, (origin, step), size = self.history, self.steps, shocks[0].effects.shape[1]
        (reporting, settlement), (movements, shares) = self.constants, shocks
        amounts = np.repeat(self.start[:, :, None].astype(_SINGLE), size, axis=2)
        increments = np.zeros((2, len(self), size), _SINGLE)
        ahead = self.steps.diagonal - history.grid.valuation
        for age, (first, last) in enumerate(pairwise(np.searchsorted(step, np.arange(self.ages)))):
            if years is not None:
                last = first + np.searchsorted(ahead[first:last], years, side="right")
            here = slice(first, last)
            paid, incurred = before = amounts[:, origin[here]]
            opening = history.opening(origin[here, None], age, paid, incurred)
            case = self._moving(opening.case, age)
            response = movements.effects[here] + opening.mean(reporting)
            share = shares.effects[here] + settlement.level
            if noisy:
                response += (
                    movements.calendar[here] + opening.scale(reporting) * movements.errors[here]
                )
                share += shares.calendar[here] + shares.errors[here]
            change, past = increments[:, here], bool((ahead[here] <= 0).any())
            lowest = -np.minimum(np.maximum(incurred, 0), _MOST_MOVEMENT * case)
            change[1] = np.maximum(np.minimum(movement_of(response, case), _MOST_MOVEMENT), lowest)
            if past:
                self._keep_what_is_known(1, origin[here], age + 1, incurred, change[1])
            due = incurred + change[1] - paid
            # Paid above incurred is recovered at once, so that paid never ends above it.
            change[0] = np.minimum(share.clip(0, 1) * due, due)
            if past:
                self._keep_what_is_known(0, origin[here], age + 1, paid, change[0])
            amounts[:, origin[here]] = before + change
            if age == 0:
                change += before * (1 - first_elapsed(history.grid))
        return increments

    def _moving(self, case: FloatArray, age: int) -> FloatArray:
        """Return the amount to which a step's movement is proportional: W, up to the prior's age.

        Later the floor is at most the usual case reserve, or the many closed years of a long
        triangle would add up to a reserve. Beyond the data, however soon they end, only open claims
        move: the floor would go on drifting in closed years. They move by less each year, or a draw
        in which they grow faster than they are paid would never end.
        """
        history, years = self.history, float(self.history.years(age))
        if years >= self._tail_age:
            return (case - FLOOR) * _TAIL_FADE ** (years - self._tail_age)
        if years < _PRIOR_AGE:
            return case
        usual = history.usual[1, age] - history.usual[0, age]
        return case - float(np.clip(FLOOR - usual, 0, FLOOR))

    def _keep_what_is_known(
        self, measure: int, origins: np.ndarray, age: int, before: FloatArray, change: FloatArray
    ) -> None:
        """In a past step, replace the draws by any increment or amount to date that was given."""
        if age >= self.history.grid.shape[1]:
            return
        increments = self.history.increments[measure, origins, age, None]
        to_date = self.history.amounts[measure, origins, age, None] - before
        for given in (increments, to_date):
            np.copyto(change, given, where=~np.isnan(given), casting="same_kind")

    def rough_means(self) -> FloatArray:
        """Return the steps' means in money by measure, from a few draws."""
        shocks = self.shocks(np.random.Generator(np.random.SFC64(_SEED)), _FEW_DRAWS)
        return (
            self.develop(shocks, noisy=True).mean(axis=2) * self.history.volume[self.steps.origin]
        )

    @cached_property
    def moments(self) -> Moments:
        """The moments in money, from the same draws every time."""
        rng, count = np.random.Generator(np.random.SFC64(_SEED)), 2 * len(self)
        batches = int(np.clip(_WORK // max(len(self), 1), *_DRAWS)) // _BATCH
        sums, products = np.zeros((2, count)), np.zeros((2, count, count))
        # Measured from the first draw, a step that is certain has no variance even after rounding.
        first: dict[int, FloatArray] = {}
        for _ in range(batches):
            shocks = self.shocks(rng, _BATCH)
            for kind, noisy in enumerate((True, False)):
                draws = self.develop(shocks, noisy=noisy).reshape(count, _BATCH).astype(float)
                draws -= first.setdefault(kind, draws[:, :1].copy())
                sums[kind] += draws.sum(axis=1)
                products[kind] += draws @ draws.T
        size, unit = batches * _BATCH, np.tile(self.history.volume[self.steps.origin], 2)
        products -= sums[:, :, None] * sums[:, None] / size
        products *= np.outer(unit, unit) / (size - 1)
        return Moments(unit * (first[0][:, 0] + sums[0] / size), products[0], products[1])
