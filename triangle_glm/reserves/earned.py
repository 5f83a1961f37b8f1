"""The part of a reserve that is for accidents up to the valuation.

A development pattern projects the whole of an origin period. Let a share ``e`` of the period be
earned, and let the model expect ``D`` to date and ``R`` still to come. The accidents so far cost
``e (D + R)``, and all of ``D`` belongs to them, so ``e (D + R) - D`` is owed. For the chain ladder
that is ``e`` times the ultimate less the latest amount.

*Timing.* Let accidents fall evenly over ``L`` months, of which ``a = e L`` are over, and let
``S(t)`` be what the whole period still owes at age ``t``. The accidents of months ``L`` to
``L + a`` would owe at ``t + L`` what the earned ones owe at ``t``. So the earned ones owe
``S(t + L - a) - S(t + L)`` more at ``t`` than at ``t + L``, and in all::

    sum over k = 1, 2, ... of  S(t + k L - a) - S(t + k L)

*Errors.* A cell of mean ``m`` has the earned share ``w``. Claims fall on either side of the
valuation independently, so the earned amount is ``w`` times the cell, plus a noise of variance
``phi m w (1 - w)``, where ``phi`` is the model's process variance for a unit of mean. For an
over-dispersed Poisson cell that adds up to ``phi m w``, as it should. The shares themselves rest on
the estimate of ``G = D / (D + R)``, whose error is taken as binomial in the older origins' amounts.

*An interpolated history.* Amounts that were split and joined again at other dates (see
`triangles.partial`) are smoother than real ones, so a model fitted to them finds too small a
variance. How much too small is worked out for increments whose variance is proportional to their
mean. With ``b`` the reported shares of the ultimate and ``w`` their parts before the anniversary, a
restated increment is ``(1 - w[j-1]) X[j-1] + w[j] X[j]``. Its variance is
``(1 - w[j-1])**2 b[j-1] + w[j]**2 b[j]``, where a real one's has no squares.

`Coverage` applies both adjustments to any model's projection of whole origins, or to its sampler.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    format_amount,
    listing,
    note,
    remedy,
    silenced,
    warn,
)
from triangle_glm.reserves.basis import Basis, FutureCells, Horizon
from triangle_glm.reserves.reserve import Reserve
from triangle_glm.reserves.simulation import Block, Kernel, errors_scaled, wrapped
from triangle_glm.reserves.uncertainty import AnalyticUncertainty, Independent, Linear, Sum
from triangle_glm.timeline.interpolation import developed_at
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.arrays import Reported
from triangle_glm.triangles.grid import ByOrigin, Grid
from triangle_glm.triangles.partial import pattern_of

# The argument earned=: True, False, or the earned share of each origin.
EarnedLike: TypeAlias = bool | ByOrigin | None

# The topics of the caveats here that describe the data, and so are alike for every model.
DATA_TOPICS = ("unexpired", "interpolated")
# The part of the amount to date by which noise may carry it past the earned share of the ultimate.
_NOISE = 0.1


def earned_shares(earned: EarnedLike, grid: Grid) -> FloatArray:
    """Return the share of each origin that a reserve is to cover."""
    whole = np.ones(grid.shape[0])
    default = whole if grid.underwriting else grid.elapsed
    if earned is None:
        return default
    if isinstance(earned, bool | np.bool_):
        if earned and grid.underwriting:
            newest = show(grid.origins[-1])
            raise DataError(
                "The origins are underwriting periods, so their dates do not show how much is "
                "earned. Give the share of each that is not fully earned, as in "
                f"earned={{{newest!r}: 0.5}}, or earned=False for whole origins."
            )
        return default if earned else whole
    shares = grid.by_origin(earned, "earned", absent=default)
    if (bad := ~((shares >= 0) & (shares <= 1))).any():
        raise DataError(
            f"earned= must lie from 0 to 1, and does not at {grid.name_origins(bad)}. Write 50% as "
            "0.5."
        )
    if (early := (shares > 0) & (shares < 1) & (grid.elapsed == 0)).any():
        raise DataError(f"earned= gives a share to {grid.name_origins(early)}, not yet begun.")
    return shares


def whole_origins(grid: Grid) -> str:
    """Return the end of the title of a reserve for whole underwriting periods."""
    return f", whole underwriting {'years' if grid.origin_months == 12 else 'periods'}"


def unexpired(shares: FloatArray, to_date: FloatArray, to_come: FloatArray) -> FloatArray:
    """Return each origin's expected cost of accidents after the valuation."""
    return np.where(shares < 1, (1 - shares) * (to_date + to_come), 0.0)


def earned_weights(mean: FloatArray, owed: float, age: int, step: int, share: float) -> FloatArray:
    """Return the earned share of each future cell of one origin, so that they add up to ``owed``.

    The origin is ``age`` months old, and its cells follow every ``step`` months.
    """
    ages = age + step * np.arange(len(mean) + 1)
    left = np.append(mean[::-1].cumsum()[::-1], 0.0)
    length = age / share
    later = ages[:, None] + length * np.arange(1, ages[-1] // length + 2)
    earned_left = (_unpaid_at(ages, left, later - age) - _unpaid_at(ages, left, later)).sum(axis=1)
    if length < ages[1]:
        # No curve is needed for the part of the first cell in which accidents still happen.
        earned_left[0] = owed
    flows = -np.diff(earned_left)
    weights = np.clip(safe_divide(flows, mean), 0.0, 1.0)
    # The rounding of a rough pattern is shared out in proportion to the amounts.
    slack = weights if (weights * mean).any() else np.ones(len(mean))
    return weights + (owed - weights @ mean) * slack * np.sign(mean) / (slack @ np.abs(mean))


def _unpaid_at(ages: IntArray, left: FloatArray, at: FloatArray) -> FloatArray:
    """Interpolate the unpaid amount: as a steady decay, or in a line where it changes sign."""
    place = np.clip((at - ages[0]) / (ages[1] - ages[0]), 0, len(ages) - 1)
    before = np.minimum(place.astype(int), len(ages) - 2)
    part, start, end = place - before, left[before], left[before + 1]
    decayed = np.sign(start) * np.abs(start) ** (1 - part) * np.abs(end) ** part
    return np.where((start != 0) & (start * end >= 0), decayed, start + part * (end - start))


def _thinned(
    whole: AnalyticUncertainty, weights: FloatArray, dispersion: FloatArray
) -> AnalyticUncertainty:
    """Return the moments of cells that keep each claim with the probability ``weights``."""
    share = np.clip(weights, 0.0, 1.0)
    noise = Independent(dispersion * np.abs(whole.mean) * share * (1 - share))
    return replace(whole.errors_times(weights).plus(noise, Sum()), mean=weights * whole.mean)


class EarnedSplit:
    """The split of the future cells of whole origins into past accidents and later ones.

    Attributes
    ----------
    mean, weights : ndarray
        Each cell's whole mean, and its earned share.
    dispersion : ndarray
        Each cell's ``phi``; zero where the split of the cell adds no error.
    loadings : ndarray
        Cells by split origins: the effect of one standard error in that origin's shares.
    """

    def __init__(
        self,
        whole: AnalyticUncertainty,
        shares: FloatArray,
        to_date: FloatArray,
        *,
        builds_on_latest: bool,
    ) -> None:
        """Split a projection to ultimate, given each origin's earned share and amount to date."""
        cells, grid, mean = whole.cells, whole.cells.grid, whole.mean
        to_come, size = cells.add_by_origin(mean), cells.add_by_origin(np.abs(mean))
        process, estimation = whole.variances("origin")
        owed, total = to_come - unexpired(shares, to_date, to_come), to_date + to_come
        weights, dispersion = np.where(shares > 0, 1.0, 0.0)[cells.origin], np.zeros(len(cells))
        split = np.flatnonzero((shares > 0) & (shares < 1) & (size > 0))
        loadings = np.zeros((len(cells), len(split)))
        for column, origin in enumerate(split):
            own, age = cells.origin == origin, int(grid.latest_months[origin])
            weights[own] = earned_weights(
                mean[own], owed[origin], age, grid.dev_months, shares[origin]
            )
            developed = abs(to_date[origin]) / (abs(to_date[origin]) + size[origin])
            # A chain of factors also counts the noise in the latest amount as process variance.
            phi = process[origin] / size[origin] * (developed if builds_on_latest else 1.0)
            dispersion[own] = phi
            error = _error_of_split(
                shares[origin],
                developed,
                abs(total[origin]),
                phi / (np.nansum(np.abs(total[:origin])) or np.inf),
                estimation[origin],
            )
            earned = np.abs(weights[own] * mean[own])
            loadings[own, column] = error * earned / (earned.sum() or 1.0)
        self.mean, self.weights = mean, weights
        self.dispersion, self.loadings = dispersion, loadings

    def moments(self, whole: AnalyticUncertainty) -> AnalyticUncertainty:
        """Return the means and covariances of the earned cells."""
        of_shares = Linear(self.loadings, np.eye(self.loadings.shape[1]))
        return _thinned(whole, self.weights, self.dispersion).plus(Sum(), of_shares)

    def thin(self, blocks: Iterator[Block], rng: np.random.Generator, size: int) -> Iterator[Block]:
        """Take a beta share of each drawn cell, which splits a gamma amount into two gamma ones."""
        # A stream of its own leaves the draws of the complete origins as they were.
        own = rng.spawn(1)[0]
        errors = own.standard_normal((self.loadings.shape[1], size))
        for block in blocks:
            weights, dispersion = self.weights[block.cells], self.dispersion[block.cells]
            claims = safe_divide(np.abs(self.mean[block.cells]), dispersion)
            split = (claims > 0) & (weights > 0) & (weights < 1)
            shares = np.repeat(weights[:, None], size, axis=1)
            before, after = ((claims * part)[split, None] for part in (weights, 1 - weights))
            shares[split] = own.beta(before, after, (len(before), size))
            shift = np.nan_to_num(self.loadings[block.cells]) @ errors
            expected = weights[:, None] * block.expected + shift
            yield Block(block.start, expected, shares * block.outcome + shift)


def _error_of_split(
    share: float, developed: float, total: float, precision: float, estimation: float
) -> float:
    """Return the standard error that estimating ``G`` adds to that of the weighted cells.

    ``precision`` is the dispersion over the older origins' amounts. The error in ``G`` moves the
    earned share ``(e - G) / (1 - G)``, and moves the whole reserve the same way: in proportion to
    ``1 / G``, but by no more than the model's own estimation error.
    """
    if not 0 < developed < 1:
        return 0.0
    of_pattern = total * np.sqrt(precision * developed * (1 - developed))
    of_share = of_pattern * (1 - share) / (1 - developed)
    weight = max(share - developed, 0.0) / (1 - developed)
    of_whole = weight * min(of_pattern / developed, np.sqrt(max(estimation, 0.0)))
    return float(np.sqrt(of_share * (of_share + 2 * of_whole)))


def emerging_within(reserve: Reserve, months: int, *, builds_on_latest: bool) -> Reserve:
    """Return the part of a reserve of whole origins that is expected in the next ``months``.

    A period that ends after them is split along the origin's own interpolated development. Its
    claims fall on either side independently; the error of the interpolation is not counted.
    """
    cells = reserve.future
    periods, rest = divmod(months, cells.grid.dev_months)
    weights, dispersion = 1.0 * (cells.ahead < periods), np.zeros(len(cells))
    if not rest:
        return reserve.scaled(weights)
    whole, split = reserve.analytic, cells.ahead == periods
    origins, size = cells.origin[split], np.abs(whole.mean[split])
    weights[split] = [_early_part(cells, whole.mean, int(k), rest) for k in np.flatnonzero(split)]
    variance = whole.process.variances(1.0 * split, *cells.groups("origin"))[origins]
    # A chain of factors also counts the noise in the latest amount as process variance.
    to_date = np.abs(np.nan_to_num(cells.latest[origins])) if builds_on_latest else 0.0
    dispersion[split] = safe_divide(variance, size * (1 + safe_divide(size, to_date)))
    early = _thinned(whole, weights, dispersion)
    return reserve.replace(mean=early.mean, uncertainty=early)


def _early_part(cells: FutureCells, mean: FloatArray, cell: int, months: int) -> float:
    """Return the share of a cell that falls in its first ``months``."""
    grid, origin = cells.grid, cells.origin[cell]
    own, latest = cells.origin == origin, np.nan_to_num(cells.latest[origin])
    start = grid.latest_months[origin] + grid.dev_months * cells.ahead[cell]
    before = latest + mean[own & (cells.dev < cells.dev[cell])].sum()
    ultimate = latest + mean[own].sum()
    if start <= 0 or not ultimate or abs(mean[cell]) <= 1e-9 * abs(ultimate):
        return months / grid.dev_months
    knots = start + np.array([0.0, grid.dev_months])
    shares = np.array([before, before + mean[cell]]) / ultimate
    reached = developed_at(knots[:1] + months, knots, shares, grid.origin_months)[0]
    return float((reached * ultimate - before) / mean[cell])


def _interpolation_factors(reported: Reported, grid: Grid, *, builds_on_latest: bool) -> FloatArray:
    """Return the factor on each origin's errors for a history interpolated to ``grid``.

    A note gives the factors. It is a warning if a whole origin rests on the interpolation.
    """
    shares, early = pattern_of(reported)
    old, shares = reported.arrays.grid, np.maximum(np.abs(shares), 1e-12)
    if builds_on_latest:
        factors = _for_link_ratios(old, shares, early)
    else:
        factors = np.full(old.shape[0], _for_increments(old, shares, early))
    note(
        f"The last diagonal covers {reported.last_months} of {old.dev_months} months, so the earlier "
        "ones are interpolated to its anniversaries. That smooths them, and the errors are "
        f"multiplied by up to {factors.max():.1f} to allow for it.",
        topic="interpolated",
    )
    if grid.lengths[-1] == 1 and grid.first_age < old.first_age == old.origin_months:
        warn(
            f"No earlier origin was valued at {grid.first_age} months. The reserve of origin "
            f"{show(grid.origins[-1])} assumes that {early[0]:.0%} of the amount "
            f"at {old.first_age} months has come by then, and its error leaves out that this may be "
            "wrong. Valuations at the same time of earlier years, or the payments, would settle it.",
            topic="interpolated",
        )
    return factors


def _for_increments(grid: Grid, shares: FloatArray, early: FloatArray) -> float:
    """Compare the Pearson statistic about each origin's level with its degrees of freedom."""
    carried, carried_variance = (np.append(0.0, ((1 - early) ** k * shares)[:-1]) for k in (1, 2))
    # On the last diagonal, the part before the anniversary is a real amount.
    own_variance = np.where(grid.calendar == grid.valuation, early, early**2) * shares
    mean = carried + early * shares
    cells = ~grid.future & (mean > 0)
    pearson = ((carried_variance + own_variance) / np.where(mean > 0, mean, 1.0))[cells].sum()
    origins = cells.any(axis=1).sum()
    return float(np.sqrt((cells.sum() - origins) / (pearson - origins))) if pearson > origins else 1


def _for_link_ratios(grid: Grid, shares: FloatArray, early: FloatArray) -> FloatArray:
    """Compare the variance of each step's residual ``C' - f C`` with a real one's."""
    before = shares.cumsum() - shares
    developed = np.maximum(before + early * shares, 1e-12)
    factor, start, end = developed[1:] / developed[:-1], slice(None, -1), slice(1, None)
    real = developed[start] * factor * (factor - 1)
    last_of = 1 / np.maximum((~grid.future[:, end]).sum(axis=0), 1)
    seen = (factor - 1) ** 2 * before[start] + (1 - factor * early[start]) ** 2 * shares[start]
    seen += (last_of * early[end] + (1 - last_of) * early[end] ** 2) * shares[end]
    ahead = grid.future[:, end] & (early[start] + before[start] > 0)
    real, seen = (ahead @ (variance / developed[end] ** 2) for variance in (real, seen))
    return np.sqrt(np.maximum(safe_divide(real, seen, 1.0), 1.0))


class Coverage:
    """The accidents that a fit's reserve is to cover, and the changes that follow from that.

    Parameters
    ----------
    fit : Results
    cells : FutureCells
    earned : bool or shares by origin, optional
    horizon : {"ultimate", "one_year"}
    """

    def __init__(self, fit: Any, cells: FutureCells, earned: EarnedLike, horizon: Horizon) -> None:
        self.fit, self.cells, self.horizon, self.grid = fit, cells, horizon, fit.triangle.grid
        if not (fit.covers_unexpired or isinstance(earned, bool | np.bool_ | None)):
            raise DataError(
                "The model's reserve is of past accidents, by their own dates, and needs no earned "
                "shares. Leave out earned=; for claims, later accidents are reserve().cbni."
            )
        self.shares = earned_shares(earned, self.grid)
        self.splits = fit.covers_unexpired and bool((self.shares < 1).any())
        self.widening: FloatArray | None = None
        if (reported := fit.triangle.arrays.reported) is not None:
            on_latest = fit.builds_on_latest
            factors = _interpolation_factors(reported, self.grid, builds_on_latest=on_latest)
            self.widening = factors[cells.origin]
        self.adjusts = self.splits or self.widening is not None

    def reserve(self, whole: Reserve) -> Reserve:
        """Return the reserve that was asked for, from a projection of whole origins."""
        ultimate = whole if self.horizon == "ultimate" else self._to_ultimate
        self.fit.check_reasonableness(ultimate)
        if not self.adjusts:
            return self._labelled(whole, whole.mean)
        moments = self._widened(whole)
        if self.splits:
            moments = self._split(ultimate).moments(moments)
        return self._labelled(whole.replace(mean=moments.mean, uncertainty=moments), whole.mean)

    def sample(self, kernel: Kernel, run: Callable[[Kernel], Reserve]) -> Reserve:
        """Return the sample that was asked for, from a sampler of whole origins."""
        if not self.adjusts:
            sample = run(kernel)
            ultimate = sample if self.horizon == "ultimate" else self._to_ultimate
            self.fit.check_reasonableness(ultimate)
            return self._labelled(sample, sample.mean)
        whole = self._to_ultimate
        self.fit.check_reasonableness(whole)
        if self.widening is not None:
            kernel = errors_scaled(kernel, whole.mean, self.widening, self.widening)
        if self.splits:
            split = self._split(whole)
            if np.isnan(split.dispersion).any():
                raise ModelError(
                    "The model has no process variance for the unfinished origin, so its earned "
                    "part cannot be simulated. Use a simpler model, or earned=False."
                )
            kernel = wrapped(kernel, split.thin)
        return self._labelled(run(kernel), whole.mean)

    def _widened(self, whole: Reserve) -> AnalyticUncertainty:
        return (
            whole.analytic if self.widening is None else whole.analytic.errors_times(self.widening)
        )

    @cached_property
    def _to_ultimate(self) -> Reserve:
        """The analytic reserve of whole origins, whose caveats are not those of the result."""
        with silenced():
            return self.fit.project(self.cells)  # type: ignore[no-any-return]

    @cached_property
    def _to_date(self) -> FloatArray:
        """The amount that the projection takes each origin to have reached by the valuation."""
        latest: FloatArray = self.fit.triangle.arrays.latest
        if self.fit.builds_on_latest and not np.isnan(latest).any():
            return latest
        expected = np.where(self.grid.future, 0.0, self.fit.expected()).sum(axis=1)
        first, second = (latest, expected) if self.fit.builds_on_latest else (expected, latest)
        return np.where(np.isnan(first), second, first)

    def _split(self, ultimate: Reserve) -> EarnedSplit:
        if (unknown := (self.shares < 1) & np.isnan(self._to_date)).any():
            raise ModelError(
                f"The amount to date of {self.grid.name_origins(unknown)} is unknown, so its earned "
                "part cannot be separated from the rest. Give the amount, or use earned=False."
            )
        whole, on_latest = self._widened(ultimate), self.fit.builds_on_latest
        split = EarnedSplit(whole, self.shares, self._to_date, builds_on_latest=on_latest)
        if self.horizon == "one_year":
            split.dispersion[self.cells.year > 0] = 0.0
        return split

    def _labelled(self, reserve: Reserve, whole_mean: FloatArray) -> Reserve:
        """Give the reserve its basis, and note which accidents it is for."""
        grid, arrays, title = self.grid, self.fit.triangle.arrays, reserve.title
        known = int(np.count_nonzero(~np.isnan(arrays.incremental))) or 1
        basis = replace(
            reserve.basis,
            measure=arrays.measure,
            earned=self.shares if self.fit.covers_unexpired else grid.elapsed,
            horizon=self.horizon,
            negative_share=int(np.count_nonzero(arrays.incremental < 0)) / known,
        )
        if not len(self.cells):
            _explain_full_square(grid)
        if not (self.splits or grid.underwriting or grid.elapsed[-1] < 1):
            return reserve.replace(basis=basis)
        to_come = self.cells.add_by_origin(whole_mean)
        if not self.fit.covers_unexpired:
            note(f"The reserve is for accidents up to {grid.valuation_label()}.", topic="unexpired")
        elif self.splits:
            title += ", earned"
            self._explain_earned(to_come, basis)
        elif grid.underwriting:
            title += whole_origins(grid)
            note(
                "The reserve includes accidents that are still to happen on policies of these "
                "origins. Shares by origin in earned= leave them out.",
                topic="unexpired",
            )
        elif to_come[grid.elapsed < 1].any():
            amount = unexpired(grid.elapsed, self._to_date, to_come).sum()
            note(
                f"At {grid.valuation_label()} {_progress(grid, grid.elapsed, 'over')}, so "
                f"{format_amount(amount)} of the reserve of {format_amount(to_come.sum())} is for "
                "accidents that have not happened yet.",
                topic="unexpired",
            )
        return reserve.replace(basis=basis, title=title)

    def _explain_earned(self, to_come: FloatArray, basis: Basis) -> None:
        """Note the cost that is left out, and refuse shares that are below the share developed.

        Amounts that may fall, such as incurred ones, can rightly have a negative reserve.
        """
        grid, shares, to_date = self.grid, self.shares, self._to_date
        left_out = unexpired(shares, to_date, to_come)
        note(
            f"Accidents after {grid.valuation_label()} are left out: "
            f"{_progress(grid, shares, 'earned')}, and the rest is expected to cost "
            f"{format_amount(left_out.sum())}.",
            topic="unexpired",
        )
        outrun = (to_come > 0) & (left_out > to_come * (1 + 1e-9))
        if outrun.any() and not basis.may_fall:
            excess = (left_out - to_come)[outrun]
            text = (
                f"The model expects more to date for {grid.name_origins(outrun)} than the earned share "
                f"of its ultimate, which leaves a reserve of {format_amount(-excess.sum())} there. If "
                "accidents are seasonal or the business is shrinking, give the true shares by origin "
                f"in {remedy('earned=', command='--earned-shares')}, or earned=False for whole origins."
            )
            if (excess > _NOISE * np.abs(to_date[outrun])).any():
                raise ModelError(text)
            warn(text, stake=excess.sum())


def _explain_full_square(grid: Grid) -> None:
    """Explain why a full rectangle has no reserve.

    One of real years may hold projections, but a closed book looks the same and rightly has none.
    """
    if grid.shape[1] == 1:
        raise ModelError(
            "The triangle has one age, so it shows no development and gives no reserve. Give the "
            "amounts at earlier valuations too, or a tail= that completes them."
        )
    diagonal = grid.steps * grid.shape[0] - 1
    if min(grid.shape) > 2 and grid.valuation > diagonal:
        (note if grid.start is None else warn)(
            "Every origin has reached the last age, so nothing is left to reserve. If the lower "
            "half holds projections or later outcomes, cut it off with "
            f"as_of='{grid.calendar_label(diagonal)}'."
        )


def _progress(grid: Grid, shares: FloatArray, word: str) -> str:
    return listing(
        f"origin {show(grid.origins[k])} is {shares[k]:.0%} {word}"
        for k in np.flatnonzero(shares < 1)
    )
