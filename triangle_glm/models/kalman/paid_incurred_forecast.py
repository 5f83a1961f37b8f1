"""The forecast of `KalmanPaidIncurred`: draws of the yearly steps, shared out among a reserve's cells.

A draw takes a regime, sigma and every step's effect from each equation's posterior, and then runs
each origin forward a year at a time, since a step's regressors depend on the step before. Its
departures from the posterior mean are all multiplied by one lognormal stretch, which allows for a
future that is less or more volatile than the past. The work is in single precision, whose rounding is
far below the Monte Carlo error, and draws are on the last axis.

The segment may have any grain. Origins are added up to years that end at the valuation, or as soon
after it as their periods allow, and ages are counted back from it. A yearly amount X is shared among
its cells in proportion to their usual movements m, with noise that adds up to nothing::

    cell = X m / sum(m) + e - m / sum(m) * sum(e)        e ~ N(0, dispersion * m)

So the total of whole years has the yearly model's distribution, and the cells scatter about their
shares as they have in the past. On yearly data every share is 1 and the noise vanishes.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from triangle_glm._linalg import dense, group_sums, quadratic_forms, safe_divide
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.kalman.base import ar1_correlations
from triangle_glm.models.kalman.paid_incurred_equations import (
    FLOOR,
    EquationPosterior,
    YearlyHistory,
    YearlySteps,
    movement_of,
    usual_by_age,
    volumes,
)
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import regression_slopes, variance_by_year
from triangle_glm.reserves.simulation import Block, Tally
from triangle_glm.reserves.uncertainty import ErrorPart
from triangle_glm.triangles.arrays import Arrays, Regraining
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import last_known

# The standard deviation of the log of a draw's stretch.
STRETCH = 0.15
# In a year incurred rises by at most this many volumes, and falls by at most as many case reserves.
_MOST_MOVEMENT = 2.0
# The age in years up to which the prior was learnt, and the yearly fading of movements in a tail.
_PRIOR_AGE, _TAIL_FADE = 10, 0.7
_SINGLE = np.float32
# The draws behind a reserve's moments: as many as the work allows, from a seed that never changes.
_SEED, _DRAWS, _WORK, _BATCH = 2004, (2000, 20_000), 4_000_000, 2000
_FEW_DRAWS = 1000
# An age's usual movement is averaged with those within this part of its age on either side.
_WINDOW = 0.2


class EquationShocks(NamedTuple):
    """One equation's draws, by step.

    ``effects`` are the estimation error: more data would reveal them. The ``calendar`` shocks and the
    ``errors``, which are yet to be multiplied by their scales, are process noise.
    """

    effects: FloatArray
    calendar: FloatArray
    errors: FloatArray


class StepMoments(NamedTuple):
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


class _ShockSampler:
    """The matrices from which one equation's `EquationShocks` are drawn."""

    def __init__(self, posterior: EquationPosterior, steps: YearlySteps, valuation: int) -> None:
        self.posterior, own = posterior, posterior.constants
        self.regressions = []
        for regime in posterior.regimes:
            loadings, rest = regime.regression(steps)
            # A Cholesky factor, since the general root is slow for thousands of steps.
            root = np.linalg.cholesky(rest + 1e-9 * np.eye(len(rest)))
            parts = loadings, root, regime.axes.T, *regime.posterior()
            self.regressions.append([np.ascontiguousarray(part, _SINGLE) for part in parts])
        ahead = steps.diagonal - valuation - 1
        years = np.arange(ahead.max(initial=0) + 1)
        carried = ar1_correlations(own.calendar_correlation, ahead, years) * (
            ahead[:, None] >= years
        )
        renewed = own.calendar * np.sqrt(1 - own.calendar_correlation**2)
        self.calendar = (renewed * carried).astype(_SINGLE)

    def draw(self, rng: np.random.Generator, stretch: FloatArray) -> EquationShocks:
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
            # Rotating the normals too keeps the draws free of the eigenvectors' arbitrary signs.
            components = (axes @ past[:, own]) * deviations.take(points[own], axis=1)
            components += means.take(points[own], axis=1)
            effects[:, own] = loadings @ components + root @ rest[:, own]
        errors *= posterior.sigmas[points].astype(_SINGLE)
        calendar *= posterior.drifts[regimes].astype(_SINGLE)
        return EquationShocks(effects, self.calendar @ calendar, errors)


@lru_cache(maxsize=2)
def _shock_samplers(projection: YearlyProjection) -> list[_ShockSampler]:
    """Return each equation's sampler. They are too large for every fit of a review to keep its own."""
    valuation = projection.history.grid.valuation
    return [_ShockSampler(one, projection.steps, valuation) for one in projection.posteriors]


class YearlyProjection:
    """Every origin's steps from its last known amounts up to a number of yearly ages.

    Attributes
    ----------
    steps : YearlySteps
        In order of age. Those before the valuation bridge unknown amounts, and are in no reserve.
    """

    def __init__(
        self, history: YearlyHistory, posteriors: Sequence[EquationPosterior], ages: int
    ) -> None:
        self.history, self.posteriors = history, posteriors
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
        self.steps, self.ages = YearlySteps(origin, step), ages
        self.start = np.nan_to_num(history.amounts[:, origins, start])
        self._tail_age = float(history.years(start.max()))
        self.count, self.volume = len(step), history.volume[origin]
        # Roughly the double-precision floats that a draw holds.
        self.cost = 10 * self.count + len(posteriors[0].data.response)

    def shocks(self, rng: np.random.Generator, size: int) -> list[EquationShocks]:
        """Draw for the reporting equation and for the settlement equation."""
        stretch = np.exp(STRETCH * rng.standard_normal(size, _SINGLE))
        return [sampler.draw(rng, stretch) for sampler in _shock_samplers(self)]

    def develop(
        self, shocks: list[EquationShocks], *, noisy: bool, years: int | None = None
    ) -> FloatArray:
        """Return increments over the volume by measure, step and draw; zero after ``years``."""
        history, (origin, step), size = self.history, self.steps, shocks[0].effects.shape[1]
        (reporting, settlement), (movements, shares) = (
            [x.constants for x in self.posteriors],
            shocks,
        )
        amounts = np.repeat(self.start[:, :, None].astype(_SINGLE), size, axis=2)
        increments = np.zeros((2, self.count, size), _SINGLE)
        ahead = self.steps.diagonal - history.grid.valuation
        for age, (first, last) in enumerate(pairwise(np.searchsorted(step, np.arange(self.ages)))):
            if years is not None:
                last = first + np.searchsorted(ahead[first:last], years, side="right")
            here = slice(first, last)
            paid, incurred = before = amounts[:, origin[here]]
            opening = history.opening(origin[here, None], age, paid, incurred)
            case = self._movement_base(opening.case, age)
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
                self._keep_observed(1, origin[here], age + 1, incurred, change[1])
            due = incurred + change[1] - paid
            # Paid above incurred is recovered at once, so that paid never ends above it.
            change[0] = np.minimum(share.clip(0, 1) * due, due)
            if past:
                self._keep_observed(0, origin[here], age + 1, paid, change[0])
            amounts[:, origin[here]] = before + change
            if age == 0:
                change += before * (1 - history.elapsed)
        return increments

    def _movement_base(self, case: FloatArray, age: int) -> FloatArray:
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

    def _keep_observed(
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
        return self.develop(shocks, noisy=True).mean(axis=2) * self.volume

    @cached_property
    def moments(self) -> StepMoments:
        """The moments in money, from the same draws every time."""
        rng, count = np.random.Generator(np.random.SFC64(_SEED)), 2 * self.count
        batches = int(np.clip(_WORK // max(self.count, 1), *_DRAWS)) // _BATCH
        sums, products = np.zeros((2, count)), np.zeros((2, count, count))
        # Measured from the first draw, a step that is certain has no variance even after rounding.
        first: dict[int, FloatArray] = {}
        for _ in range(batches):
            shocks = self.shocks(rng, _BATCH)
            for kind, noisy in enumerate((True, False)):
                draws = self.develop(shocks, noisy=noisy).reshape(count, _BATCH)
                draws -= first.setdefault(kind, draws[:, :1].copy())
                sums[kind] += draws.sum(axis=1)
                products[kind] += draws @ draws.T
        size, unit = batches * _BATCH, np.tile(self.volume, 2)
        products -= sums[:, :, None] * sums[:, None] / size
        products *= np.outer(unit, unit) / (size - 1)
        return StepMoments(unit * (first[0][:, 0] + sums[0] / size), products[0], products[1])


# Between years and cells


def to_years(grid: Grid) -> Regraining:
    """Return the map from a grid's cells to the model's years."""
    short = -int(grid.latest_months[0]) % 12
    return Regraining(grid.replace(start=short - short % grid.origin_months), "Y", "Y", None)


def yearly(arrays: Arrays) -> Arrays:
    """Return a measure by year, with at least two ages."""
    if arrays.grid.dev_months < 12:
        years = to_years(arrays.grid)
        # A year is not fitted at an age that some of its origins pass after the last column.
        cut_short = years.add_up_origins(1.0 * (years.source >= arrays.grid.shape[1])) > 0
        names = [arrays.grid.origins[k] for k in np.unique(years.group, return_index=True)[1]]
        arrays = years.apply(arrays)
        grid = arrays.grid.replace(origins=tuple(names), start=None)
        arrays = replace(arrays, grid=grid, excluded=arrays.excluded | cut_short)
    if arrays.grid.shape[1] > 1:
        return arrays
    blank = np.full(arrays.grid.shape, np.nan)
    return replace(
        arrays,
        grid=arrays.grid.extended(2),
        incremental=np.hstack([arrays.incremental, blank]),
        cumulative=np.hstack([arrays.cumulative, blank]),
        excluded=np.hstack([arrays.excluded, np.zeros(blank.shape, dtype=bool)]),
    )


class YearLayout:
    """The yearly origin and age of each cell of a grid, and its share of that year's amount.

    Attributes
    ----------
    origin, age : ndarray
        The yearly origin of each row, and the yearly age of each cell.
    shares : ndarray
        By cell. They add up to less than 1 in a year that runs on past the last column.
    variances : ndarray
        By yearly cell, the variance of ``sum(e)``.
    """

    origin: IntArray
    shares: FloatArray
    variances: FloatArray

    def __init__(self, paid: Arrays, incurred: Arrays, measure: int, ages: int) -> None:
        """Lay out the paid (0) or incurred (1) cells up to a number of ages."""
        grid, shape = paid.grid, (paid.grid.shape[0], ages)
        if grid.dev_months == 12:
            self.origin, self.age = np.arange(shape[0]), np.indices(shape)[1]
            self.shares, self.variances = np.ones(shape), np.zeros(shape)
            return
        width = ages + 24 // grid.dev_months
        years = to_years(grid.replace(ages=tuple(range(width))))
        origin, age = years.group, years.column
        position = origin[:, None] * (age.max() + 1) + age

        def by_year(values: FloatArray) -> FloatArray:
            count = (origin[-1] + 1) * (age.max() + 1)
            return np.bincount(position.ravel(), values.ravel(), count).astype(float)

        own = (paid, incurred)[measure]
        movements = _usual_movements(paid, incurred, own, width)
        totals = by_year(movements)
        shares = safe_divide(movements, totals[position])
        seen = np.full(position.shape, np.nan)
        seen[:, : grid.shape[1]] = np.where(own.observed, own.incremental, np.nan)
        misses = seen - shares * by_year(seen)[position]
        freedom = (movements * (1 - shares))[~np.isnan(misses)].sum()
        dispersion = np.nansum(misses**2) / freedom if freedom > 0 else 0.0
        self.variances = (dispersion * totals).reshape(origin[-1] + 1, -1)
        self.origin, self.age, self.shares = origin, age[:, :ages], shares[:, :ages]


def _usual_movements(paid: Arrays, incurred: Arrays, own: Arrays, width: int) -> FloatArray:
    """Return each cell's likely size: by volume and age, and in future by the amount unpaid."""
    grid = paid.grid
    volume = volumes(
        np.fmax(paid.cumulative, incurred.cumulative), paid.exposure, grid.origin_months / 12
    )
    sizes = usual_by_age(np.where(own.observed, np.abs(own.incremental), np.nan), volume)
    ages = np.arange(grid.shape[1])
    window = np.abs(ages[:, None] - ages) <= _WINDOW * ages[:, None]
    pattern = window @ sizes / window.sum(axis=1) + 1e-6
    movements = np.outer(volume, np.pad(pattern, (0, width - len(ages)), mode="edge"))

    cases = incurred.cumulative - paid.cumulative
    case, age = last_known(np.maximum(cases, 0))
    reported = np.append(0.0, usual_by_age(incurred.incremental, volume)[1:]).cumsum()
    to_report = volume * (reported[-1] - reported[age] + FLOOR)
    usual = to_report + volume * usual_by_age(cases, volume)[age]
    unpaid = safe_divide(case + to_report, np.maximum(usual, 0))
    ahead = np.arange(width) >= grid.lengths[:, None]
    return np.where(ahead, movements * unpaid[:, None], movements)


class CellForecast:
    """The cells of the paid (0) or incurred (1) measure, as moments or as a kernel of draws.

    Attributes
    ----------
    shares : sparse array
        Cells by yearly steps; a cell of an origin with no volume has none.
    scatter : ndarray
        By step, the variance of ``sum(e)``.
    slopes : ndarray or None
        In the one-year view, of the measure's steps on next year's increments of both measures.
    """

    slopes: FloatArray | None = None

    def __init__(
        self, projection: YearlyProjection, layout: YearLayout, cells: FutureCells, measure: int
    ) -> None:
        steps, count = projection.steps, projection.count
        position = np.full(layout.variances.shape, -1)
        position[steps.origin, steps.step + 1] = np.arange(count)
        step = position[layout.origin[cells.origin], cells.pick(layout.age)]
        live = np.flatnonzero(step >= 0)
        entries = cells.pick(layout.shares)[live], (live, step[live])
        self.shares = sparse.csr_array(entries, shape=(len(cells), count))
        self.scatter = layout.variances[steps.origin, steps.step + 1]
        self.projection, self.cells, self.measure = projection, cells, measure
        self.cost = projection.cost + 4 * len(cells)
        # Among the steps of both measures: this measure's, and the year in which each becomes known.
        self._own = slice(measure * count, (measure + 1) * count)
        self._year = np.tile(steps.diagonal - projection.history.grid.valuation - 1, 2)

    def means(self) -> FloatArray:
        return np.asarray(self.shares @ self.projection.moments.mean[self._own])

    def reserve(self, title: str) -> Reserve:
        moments, known = self.projection.moments, self._year <= 0
        whole, estimation = (
            matrix[self._own, self._own]
            if self.slopes is None
            else self.slopes @ matrix[np.ix_(known, known)] @ self.slopes.T
            for matrix in (moments.covariance, moments.estimation)
        )
        both = partial(_variances_of_shares, self.shares, self.scatter, whole, estimation)
        return Reserve(self.cells, self.means(), *ErrorPart.pair(both), title=title, skewed=True)

    def over_one_year(self) -> CellForecast:
        """Return the one-year view, in which later steps are their mean given next year's amounts.

        Refitting in every draw would nest one simulation in another, so the mean is a regression on
        next year's paid and incurred increments of all origins. The paid ones alone would miss much.
        """
        covariance = self.projection.moments.covariance
        known = self._year <= 0
        view = copy.copy(self)
        view.slopes = regression_slopes(
            covariance[self._own, known], covariance[np.ix_(known, known)]
        )
        # Only next year's cells will have been seen to scatter about their shares.
        view.scatter = self.scatter * known[self._own]
        return view

    def emergence(self) -> FloatArray:
        """Return the variance that each year's amounts explain: a row an origin, and then the total."""
        cells, covariance, year = self.cells, self.projection.moments.covariance, self._year
        origins = np.arange(cells.grid.shape[0])[:, None] == cells.origin
        crossed = np.vstack([origins, np.ones(len(cells))]) @ self.shares @ covariance[self._own]
        last = int(cells.year.max(initial=0))
        return variance_by_year(crossed, covariance, year.clip(0, last), last + 1)[0]

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        # The same seed gives the same shocks for both measures, so their draws are pairs.
        shocks, shares = self.projection.shocks(rng, size), self.shares
        expected, outcome = (shares @ self._steps(shocks, noisy) for noisy in (False, True))
        if self.scatter.any():
            beyond = self.scatter * np.maximum(1 - shares.sum(axis=0), 0)
            own, rest = (
                np.sqrt(variances)[:, None] * rng.standard_normal((len(variances), size))
                for variances in (shares @ self.scatter, beyond)
            )
            outcome += own - shares @ (shares.T.sign() @ own + rest)
        yield Block(0, expected, outcome)

    def _steps(self, shocks: list[EquationShocks], noisy: bool) -> FloatArray:
        projection, volume = self.projection, self.projection.volume[:, None]
        if self.slopes is None:
            return np.asarray(volume * projection.develop(shocks, noisy=noisy)[self.measure])
        mean, known = projection.moments.mean[:, None], self._year <= 0
        seen = np.concatenate(volume * projection.develop(shocks, noisy=noisy, years=1))[known]
        return np.asarray(mean[self._own] + self.slopes @ (seen - mean[known]))


def _variances_of_shares(
    shares: sparse.csr_array,
    scatter: FloatArray,
    whole: FloatArray,
    estimation: FloatArray,
    weights: FloatArray,
    groups: IntArray,
    count: int,
) -> FloatArray:
    """Return the process and the estimation variances of sums of cells, from those of the steps."""
    on_steps = dense(group_sums(shares, weights, groups, count))
    total, part = (
        np.maximum(quadratic_forms(on_steps, matrix), 0) for matrix in (whole, estimation)
    )
    noise = np.bincount(groups, weights**2 * (shares @ scatter), count) - on_steps**2 @ scatter
    return np.array([np.maximum(total - part, 0) + np.maximum(noise, 0), np.minimum(part, total)])
