"""Growth curves fitted to the increments by maximum likelihood (Clark 2003).

An amount ``c`` has the mean ``mu = level * exposure * share`` and the variance ``scale * mu``. In the
LDF form each origin has its own level, and an exposure of 1. The Cape Cod form has one level, the
ELR.

At ``t`` months into an origin period of ``w`` months, the accidents so far have the average age
``x = max(t - w/2, t/2)``, and the share developed is ``min(t/w, 1) G(x)``. With
``z = omega log(x / theta)``::

    loglogistic   G = 1 / (1 + exp(-z))     G' = G (1 - G)        G'' = G' (1 - 2 G)
    Weibull       G = 1 - exp(-exp(z))      G' = exp(z) (1 - G)   G'' = G' (1 - exp(z))

The parameters here are ``log omega`` and ``log theta``, in which ``z`` has the slopes
``(z, -omega)`` and the second derivatives ``[[z, -omega], [-omega, 0]]``.

The over-dispersed Poisson log-likelihood is ``sum(c log mu - mu)``. Given the curve, a level is its
claims ``C`` over its exposure used up ``S``. With the levels profiled out, that leaves::

    sum(c log share) - sum(C log S),

in which every share and every ``S`` is a weighted sum of the periods' shares. So it has the form
``weights @ log(rows @ shares)``, with two parameters however large the triangle.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from triangle_glm._linalg import indicators, psd_root, safe_divide, scaled, standardised
from triangle_glm._options import checked_number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.matrix import standard_errors
from triangle_glm.errors import DataError, ModelError, format_amount, note, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Model, Results
from triangle_glm.models.reasonableness import heaviest_future, heaviest_residuals, warn_if_far
from triangle_glm.models.weights import cells_to_fit, check_exposure, exposure_on
from triangle_glm.patterns.pattern import gather_remainder, horizon, months_of
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Independent, Linear, Sum
from triangle_glm.timeline.periods import label_number, show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import ROUNDING

CURVES = {"loglogistic": "loglogistic", "weibull": "Weibull"}
# Beyond this size of z, a curve is at 0 or 1 for every purpose.
_FLAT = 200.0
FORMS = {"ldf": "LDF", "cape_cod": "Cape Cod"}
# An endless curve is shown for this many periods after the last age, or twice the triangle's.
_PERIODS_SHOWN = 100
# An endless tail below this share of the ultimate is accepted, even if little else is left to pay.
_SMALL_TAIL = 0.01
_MOST_STEPS, _MOST_HALVINGS = 60, 30
# Newton's method squares the error, so the step after one of this size changes nothing.
_CONVERGED = 1e-7
# For a unit of claims: a likelihood flatter than this has no maximum to speak of.
_LEAST_CURVATURE = 1e-9
# The relative error of omega or theta beyond which the reserve is far from linear in it.
_LARGE_ERROR = 0.5
# In months: a later max_age= is probably in the wrong unit.
_CENTURY = 1200
# Gauss-Hermite nodes for each parameter of the curve.
_NODES = 12
# The curves' average reserve over the fitted one, beyond which centring distorts or ruins the draws.
_SKEWED_MEAN, _UNSTABLE_MEAN = 1.25, 10.0


@with_options
class Clark(Model["ClarkResults"]):
    """A growth curve of two parameters, fitted to the increments by likelihood (Clark 2003).

    An increment is over-dispersed Poisson around its origin's ultimate times the curve's growth.

    Notes
    -----
    The growth across an unknown cumulative amount is one observation, and negative increments count as
    they are. An excluded cell is left out of the curve and of its origin's level, though in the LDF
    form an origin that is wholly excluded still takes its level from its own cells. In that form an
    origin that adds up to zero or less is not used for the curve, and its reserve is zero or
    negative.

    Amounts that never slow down, mostly fall, or come at too few ages have no best curve, and are
    refused. A standard error of ``omega`` or ``theta`` over half its estimate draws a warning. The fit
    can be another model's ``tail=`` or ``pattern=``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Clark(tg.datasets.load("taylor_ashe"), curve="loglogistic", max_age=20).fit()
    >>> fit.params[["omega", "theta"]].round(2).tolist(), round(fit.reserve().total, -3)
    ([1.44, 48.5], 28925000.0)
    """

    triangle: Triangle
    curve: str = option(
        "weibull",
        kind="plain",
        label="Growth curve",
        doc="Clark's growth curve. The loglogistic has a much heavier tail than the Weibull.",
        choices=tuple(CURVES),
    )
    form: str = option(
        "ldf",
        kind="plain",
        label="Form",
        doc="""A free ultimate for each origin (``"ldf"``), or one loss ratio times the triangle's
        exposure (``"cape_cod"``), which is steadier in the young origins.""",
        choices=tuple(FORMS),
    )
    max_age: float | None = option(
        None,
        kind="plain",
        label="Development ends at age",
        doc="""The age at which development ends, counted as the triangle's own ages are. It changes the
        projection, and not the fit. By default the curve runs to infinity, and a reserve that is
        mostly tail is refused; ``float("inf")`` accepts it. The total of an endless curve is exact. Its
        cash flows stop within 100 periods of the last age, or twice the triangle's width if that is
        more, and the last holds all that is later.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        exposure = self.triangle.arrays.exposure
        if self.form == "cape_cod" and (exposure is None or np.ptp(exposure, axis=1).any()):
            raise DataError(
                "form='cape_cod' needs one exposure for each origin, such as its earned premium. "
                "Give the triangle an exposure=, or use form='ldf'."
            )
        self._end = np.inf if self.max_age is None else _in_months(self.max_age, self.triangle.grid)

    def estimate(self) -> ClarkResults:
        grid, max_age = self.triangle.grid, self.max_age
        if cape_cod := self.form == "cape_cod":
            check_exposure(self.triangle)
        if _CENTURY < self._end < np.inf and max_age != self._end:
            warn(
                f"max_age={max_age:g} is {self._end / 12:,.0f} years, since it is counted as the "
                f"triangle's ages are, where age {grid.ages[-1]} is {grid.age_months[-1]} months. "
                "If you meant months, convert them."
            )
        return ClarkResults(self, CurveFit(self.triangle, self.curve, cape_cod=cape_cod))


def _in_months(max_age: float, grid: Grid) -> float:
    """Continue the triangle's own ages in a straight line."""
    if isinstance(max_age, float) and max_age == np.inf:
        return np.inf
    numbers_of = [label_number(age) for age in grid.ages[-2:]]
    ages = [age for age in numbers_of if age is not None]
    if len(ages) < 2:
        raise DataError(
            "max_age= is counted as the triangle's ages are, so it needs two or more that are "
            "numbers. Number them, or end the curve with dev_periods=."
        )
    meaning = (
        f"a number of at least {ages[1]:g}, the triangle's last age. It is counted as the ages are"
    )
    checked_number("max_age", max_age, meaning, ages[1])
    periods = (max_age - ages[1]) / (ages[1] - ages[0])
    return float(np.round(grid.age_months[-1] + periods * grid.dev_months, 6))


class GrowthCurve:
    """A curve over consecutive periods from the start of an origin, which end at some months.

    The last may end at infinity.

    Attributes
    ----------
    log_age, earned : ndarray
        At each period's end: the log of the accidents' average age, and their share of the origin.
    """

    def __init__(self, curve: str, ends: FloatArray, origin_months: int) -> None:
        self.curve, self.earned = curve, np.minimum(ends / origin_months, 1.0)
        self.log_age = np.log(np.maximum(ends - origin_months / 2, ends / 2))

    def _at(self, logs: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return ``z``, ``G`` and ``1 - G``, each of the two to full precision."""
        z = np.clip(np.exp(logs[..., :1]) * (self.log_age - logs[..., 1:]), -_FLAT, _FLAT)
        power = np.exp(z)
        if self.curve == "weibull":
            return z, -np.expm1(-power), np.exp(-power)
        return z, power / (1 + power), 1 / (1 + power)

    def shares(self, logs: FloatArray) -> FloatArray:
        """Return each period's share; leading axes of ``logs`` hold many curves."""
        _, grown, left = self._at(logs)
        # Late shares are differences of what is left, which rounding does not swamp.
        developed, to_come = self.earned * grown, 1 - self.earned + self.earned * left
        shares = developed.copy()
        shares[..., 1:] = np.where(
            developed[..., 1:] < 0.5,
            developed[..., 1:] - developed[..., :-1],
            to_come[..., :-1] - to_come[..., 1:],
        )
        return shares

    def expansion(self, logs: FloatArray) -> FloatArray:
        """Return a row for each period: its share, its two slopes, and four second derivatives."""
        (z, grown, left), omega = self._at(logs), np.exp(logs[0])
        if self.curve == "weibull":
            slope, bend = np.exp(z) * left, 1 - np.exp(z)
        else:
            slope, bend = grown * left, left - grown
        both = 1 + bend * z
        parts = [grown, z, np.full(len(z), -omega), z * both, -omega * both, -omega * both]
        table = np.array([*parts, omega**2 * bend]) * (self.earned * slope)
        table[:, 1:] -= table[:, :-1].copy()
        table[0] = self.shares(logs)
        return table.T


def _known_amounts(
    triangle: Triangle, allowed: BoolArray
) -> tuple[FloatArray, IntArray, BoolArray]:
    """Return the known increments, and the growth across each gap in the cumulative amounts.

    Each amount stands in the cell where it ends, with NaN elsewhere. The other two rectangles give the
    period in which each amount begins, and mark the cells that the amounts cover.
    """
    incremental, cumulative = triangle.arrays.incremental, triangle.arrays.cumulative
    unknown, begins = np.isnan(incremental), np.indices(triangle.shape)[1]
    amounts, covered = np.where(allowed, incremental, np.nan), allowed & ~unknown
    for row, last in np.argwhere(unknown & ~np.isnan(cumulative)):
        first = np.flatnonzero(~np.isnan(cumulative[row, :last])).max(initial=-1) + 1
        if (allowed & unknown)[row, first : last + 1].all():
            amounts[row, last] = cumulative[row, last] - (
                cumulative[row, first - 1] if first else 0.0
            )
            begins[row, last], covered[row, first : last + 1] = first, True
    return amounts, begins, covered


class CurveFit:
    """A fit, in which a cell's mean is ``level[group] * exposure * share``.

    The inverse of the whole observed information has two parts: the curve has the ``covariance`` of
    the profile likelihood, and a level depends on the curve as ``claims / used_up`` and has besides an
    independent error of variance ``scale * level / used_up``.

    Attributes
    ----------
    growth : GrowthCurve
        Over the triangle's own ages.
    logs : ndarray
        The logarithms of omega and theta.
    group, exposure : ndarray
        By origin. In the LDF form each is its own group with an exposure of 1; Cape Cod has one.
    cover : ndarray
        By group and age, the exposure behind the group's ``claims``.
    cells : ndarray
        The single increments to which the curve was fitted.
    level, level_slopes, level_variance : ndarray
        By group: the level, the slopes of its logarithm in the curve, and its own variance.
    """

    def __init__(self, triangle: Triangle, curve: str, *, cape_cod: bool) -> None:
        grid, (origins, width) = triangle.grid, triangle.shape
        group = np.zeros(origins, dtype=np.intp) if cape_cod else np.arange(origins)
        exposure = exposure_on(triangle, grid)[:, 0] if cape_cod else np.ones(origins)
        allowed = ~triangle.arrays.excluded & (exposure > 0)[:, None]
        if cape_cod:
            cells_to_fit(triangle)  # Refuses claims that have no exposure.
        excluded = np.zeros(origins, dtype=bool) if cape_cod else _wholly_excluded(triangle)
        members = np.eye(group[-1] + 1)[group]
        amounts, begins, covered = _known_amounts(triangle, allowed | excluded[:, None])
        claims, sizes = (np.nansum(x, axis=1) @ members for x in (amounts, abs(amounts)))
        claims = np.where(np.abs(claims) > ROUNDING * sizes, claims, 0.0)
        cover = members.T @ (covered * exposure[:, None])
        fitted = (claims > 0) & ~excluded[: len(claims)]
        seen = ~np.isnan(amounts) & fitted[group, None]
        (origin, ends), amounts = np.nonzero(seen), amounts[seen]
        # A row of ones and zeros for each distinct run of periods, and each amount's row.
        codes, run = np.unique(begins[seen] * width + ends, return_inverse=True)
        first, last = np.divmod(codes[:, None], width)
        runs = 1.0 * ((first <= np.arange(width)) & (np.arange(width) <= last))
        self.df = len(run) - int(fitted.sum()) - 2
        if len(runs) < 3 or self.df < 1:
            raise ModelError(
                "A growth curve needs origins that add up to more than zero, with amounts at three "
                "ages or more, and more amounts than parameters. Check the data, use a finer grain, "
                "exclude fewer cells, or give Mack a pattern in factors=."
            )
        if not cape_cod:
            _check_levels(grid, claims, cover.sum(axis=1) > 0)

        growth = GrowthCurve(curve, grid.age_months.astype(float), grid.origin_months)
        rows = np.vstack([runs, cover[fitted]])
        weights = np.append(np.bincount(run, amounts).astype(float), -claims[fitted])
        # The search starts from an omega of 1, half way where the average amounts are.
        by_age = safe_divide(np.bincount(ends, amounts, width), np.bincount(ends, None, width))
        to_date = np.maximum(by_age, 0).cumsum()
        start = np.array([0.0, growth.log_age[np.searchsorted(to_date, to_date[-1] / 2)]])
        logs, information = _maximise(growth, rows, weights, start)
        if information is None:
            raise ModelError(_why_no_maximum(grid, growth, logs, by_age))

        shares = growth.expansion(logs)[:, :3]
        used_up = cover @ shares
        self.level, self.level_slopes = claims / used_up[:, 0], -used_up[:, 1:] / used_up[:, :1]
        mean = (self.level[group] * exposure)[origin] * (runs @ shares[:, 0])[run]
        self.scale = float(((amounts - mean) ** 2 / np.maximum(mean, 1e-250)).sum() / self.df)
        if not self.scale < 1e6 * sizes.sum():
            raise ModelError(
                f"The {CURVES[curve]} curve has all but ended where the amounts still move, so it "
                "cannot explain them. Use the other curve, or Mack."
            )
        self.growth, self.logs, self.covariance = (
            growth,
            logs,
            self.scale * np.linalg.inv(information),
        )
        self.level_variance = self.scale * np.abs(self.level) / used_up[:, 0]
        self.group, self.exposure, self.claims, self.cover = group, exposure, claims, cover
        self.cells = seen & (begins == np.arange(width))
        if (errors := np.sqrt(self.covariance.diagonal())).max() > _LARGE_ERROR:
            name = ("omega", "theta")[errors.argmax()]
            warn(
                f"The data hardly fix the curve: the standard error of {name} is {errors.max():.0%} of "
                "its estimate, so the reserve and its error are rough. Use a pattern from other data."
            )

    def means(
        self, growth: GrowthCurve, origin: IntArray, dev: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return some cells' means, and the slopes of those in their level and in the curve."""
        level, level_slopes = self.level[self.group[origin]], self.level_slopes[self.group[origin]]
        volume = self.exposure[origin, None] * growth.expansion(self.logs)[dev, :3]
        on_curve = level[:, None] * (volume[:, 1:] + volume[:, :1] * level_slopes)
        return level * volume[:, 0], volume[:, 0], on_curve


def _maximise(
    growth: GrowthCurve, rows: FloatArray, weights: FloatArray, start: FloatArray
) -> tuple[FloatArray, FloatArray | None]:
    """Return where Newton's method ends, and minus the Hessian there; None if that is no maximum.

    Steps are kept short and uphill. Negative amounts make the likelihood unbounded where their shares
    vanish, so the maximum that is wanted is the local one, near a sensible ``start``.
    """
    size = np.abs(weights).sum()
    rows, weights, logs = rows[weights != 0], weights[weights != 0] / size, start

    def expand(at: FloatArray) -> tuple[float, FloatArray]:
        sums = rows @ growth.expansion(at)
        if not sums[:, 0].min() > 1e-250:
            return -np.inf, sums
        return float(weights @ np.log(sums[:, 0])), sums[:, 1:] / sums[:, :1]

    value, relative = expand(logs)
    for _ in range(_MOST_STEPS if value > -np.inf else 0):
        slopes = relative[:, :2]
        information = (slopes.T * weights) @ slopes - (weights @ relative[:, 2:]).reshape(2, 2)
        curvatures, axes = np.linalg.eigh(information)
        step = axes @ (weights @ slopes @ axes / np.maximum(np.abs(curvatures), 1e-14))
        length = np.abs(step).max()
        if length < _CONVERGED:
            peaked = curvatures[0] > _LEAST_CURVATURE
            return logs + step, information * size if peaked else None
        step *= min(1.0, 0.5 / length)
        for _ in range(_MOST_HALVINGS):
            reached, relative = expand(logs + step)
            if reached >= value - 1e-13:
                break
            step /= 2
        else:
            break
        logs, value = logs + step, reached
    return logs, None


def _wholly_excluded(triangle: Triangle) -> BoolArray:
    """Return the origins that take their level from excluded cells, for want of any other."""
    arrays = triangle.arrays
    known = ~(np.isnan(arrays.incremental) & np.isnan(arrays.cumulative))
    return np.asarray(known.any(axis=1) & ~(known & ~arrays.excluded).any(axis=1))


def _check_levels(grid: Grid, claims: FloatArray, known: BoolArray) -> None:
    remedy = "With an exposure, form='cape_cod' needs no amount of the origin's own."
    if not known.all():
        raise ModelError(f"No amount is known for {grid.name_origins(~known)}. {remedy}")
    # Empty origins before the first claim are from before the business began.
    if (unused := (claims <= 0) & np.logical_or.accumulate(claims != 0)).any():
        warn(
            f"The amounts of {grid.name_origins(unused)} add up to zero or less. They are not used "
            f"to fit the curve, and the reserve there is negative, or zero with no error. {remedy}"
        )


def _why_no_maximum(grid: Grid, growth: GrowthCurve, logs: FloatArray, by_age: FloatArray) -> str:
    falling, rising = by_age < 0, by_age[len(by_age) // 2 :].sum() > 0
    if rising and logs[1] > growth.log_age[-1] + 2:
        cause = "the amounts do not slow down, so the data do not show where they end"
        remedy = "Use Mack with a tail of your own"
    elif falling.any():
        cause = f"the amounts fall at {grid.name_ages(falling)}, and a growth curve only rises"
        remedy = "Fit paid amounts, exclude the cells that fall, or use Mack"
    else:
        cause, remedy = "the amounts come at too few ages", "Use a finer grain, or Mack"
    return f"No {CURVES[growth.curve]} curve fits best: {cause}. {remedy}."


class ClarkResults(Results):
    """A fit of `Clark`.

    Attributes
    ----------
    params, bse : Series
        ``omega``; ``theta``, in months; and ``elr``, or each origin's ultimate on the whole curve.
    scale : float
        An increment's variance over its mean.

    Notes
    -----
    ``checks()`` has a row that tests the curve against a free share at each age. ``bootstrap()`` draws
    lognormal ``omega`` and ``theta``, gamma levels and gamma cells, and scales each cell to its fitted
    mean. It warns if that scaling exceeds 25% in total, and refuses beyond a factor of ten.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> round(tg.Clark(tg.datasets.load("taylor_ashe")).fit().scale)
    62898
    """

    refits_quickly = True

    def __init__(self, model: Clark, fit: CurveFit) -> None:
        self.model, self.triangle, self.scale = model, model.triangle, fit.scale
        self._fit, self._end, self._form = fit, model._end, model.form

    @property
    def title(self) -> str:
        return f"Clark {FORMS[self._form]}, {CURVES[self._fit.growth.curve]}"

    def _labelled(self, curve: FloatArray, levels: FloatArray) -> pd.Series:
        ultimates = [f"ultimate[{show(origin)}]" for origin in self.triangle.grid.origins]
        names = ["omega", "theta", *(ultimates if self._form == "ldf" else ["elr"])]
        return pd.Series(np.append(curve, levels), index=names)

    @property
    def params(self) -> pd.Series:
        return self._labelled(np.exp(self._fit.logs), self._fit.level)

    @property
    def bse(self) -> pd.Series:
        fit = self._fit
        from_curve = fit.level * standard_errors(fit.level_slopes, fit.covariance)
        of_levels = np.sqrt(fit.level_variance + from_curve**2)
        return self._labelled(np.exp(fit.logs) * np.sqrt(fit.covariance.diagonal()), of_levels)

    def _growth(self, periods: int, *, to_the_end: bool) -> GrowthCurve:
        """Return the curve over so many periods, the last of which may hold all that is later."""
        grid = self.triangle.grid
        ends = np.minimum(months_of(grid, periods), self._end)
        ends[-1] = self._end if to_the_end else ends[-1]
        return GrowthCurve(self._fit.growth.curve, ends, grid.origin_months)

    @cached_property
    def _periods(self) -> int:
        """The development periods of the cash flows, tail included."""
        grid, width = self.triangle.grid, self.triangle.shape[1]
        if self._end < np.inf:
            later = math.ceil((self._end - grid.age_months[-1]) / grid.dev_months)
            return width + min(later, horizon(grid))
        later = min(max(_PERIODS_SHOWN, 2 * width), horizon(grid))
        shares = self._growth(width + later, to_the_end=True).shares(self._fit.logs)
        return width + len(gather_remainder(shares[width:]))

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        grid = self.triangle.grid
        periods = self._periods if dev_periods is None else grid.extended(dev_periods).shape[1]
        return super().future_cells(None).with_tail(periods - grid.shape[1])

    def _growth_of(self, cells: FutureCells) -> GrowthCurve:
        """Return the curve over a reserve's cells, with a note on where its tail ends."""
        fit, ages, width = self._fit, cells.grid.ages, self.triangle.shape[1]
        whole = len(ages) == self._periods
        shares = self._growth(len(ages) + 1, to_the_end=True).shares(fit.logs)
        ultimate = float(fit.level[fit.group] @ fit.exposure)
        tail = format_amount(ultimate * shares[width:].sum())
        beyond = format_amount(ultimate * shares[-1])
        if whole and self._end == np.inf:
            if self.model.max_age is None:
                self._refuse_endless_tail(ultimate, ultimate * shares[width:].sum())
            note(
                f"The curve runs to infinity, and {tail} of the reserve comes after age "
                f"{ages[width - 1]}, where there are no data. max_age= ends it sooner."
            )
        if self._end > cells.grid.age_months[-1]:
            note(
                f"The cash flows stop at age {ages[-1]}, which also holds the {beyond} that comes "
                "later, so the total is exact."
                if whole
                else f"dev_periods={len(ages)} ends the curve at age {ages[-1]}, and leaves out the "
                f"{beyond} that comes later."
            )
        return self._growth(len(ages), to_the_end=whole)

    def _refuse_endless_tail(self, ultimate: float, tail: float) -> None:
        grid = self.triangle.grid
        inside = self.expected()[grid.future].sum()
        if tail > max(inside, _SMALL_TAIL * ultimate) > 0:
            raise ModelError(
                f"The curve runs to infinity, and {format_amount(tail)} of the reserve of "
                f"{format_amount(tail + inside)} comes after age {grid.ages[-1]}, where there are "
                "no data. Give the age at which development ends with max_age=."
            )

    def expected(self) -> FloatArray:
        fit = self._fit
        return np.outer(fit.level[fit.group] * fit.exposure, fit.growth.shares(fit.logs))

    def project(self, cells: FutureCells) -> Reserve:
        fit = self._fit
        mean, volume, on_curve = fit.means(self._growth_of(cells), cells.origin, cells.dev)
        on_levels = scaled(indicators(fit.group[cells.origin], len(fit.level)), volume)
        of_levels = Linear(on_levels, np.diag(fit.level_variance))
        estimation = Sum((Linear(on_curve, fit.covariance), of_levels))
        process = Independent(fit.scale * np.abs(mean))
        return Reserve(cells, mean, process, estimation, title=self.title, df=fit.df)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return _CurveDraws(self._fit, self._growth_of(cells), cells)

    def check_reasonableness(self, reserve: Reserve) -> None:
        def cause(figure: str) -> str:
            residuals = heaviest_residuals(self.triangle.grid, self.standardized())
            return (
                f"{heaviest_future(reserve)} {residuals} See whether the curve fits, in .checks()."
            )

        warn_if_far(self.triangle, reserve, cause, fit=self)

    def linearize(self) -> hooks.Linearization:
        fit, expected = self._fit, self.expected()
        # An exact fit leaves only rounding, which is not to be blown up to unit variance.
        scale = max(fit.scale, 1e-18 * expected.max())
        cells = fit.cells & (expected > 1e-250)
        origin, dev = np.nonzero(cells)
        mean, _, on_curve = fit.means(fit.growth, origin, dev)
        deviation = np.sqrt(scale * mean)
        on_levels = np.eye(len(fit.claims))[fit.group[origin]] * mean[:, None]
        root = hooks.orthonormal(np.hstack([on_levels, on_curve]) / deviation[:, None])
        errors = (self.triangle.arrays.incremental[cells] - mean) / deviation
        return hooks.Linearization(cells, root, mean / deviation, errors)

    def standardized(self) -> FloatArray:
        cells, root, _, errors, *_ = self.linearize()
        residuals = np.full(cells.shape, np.nan)
        residuals[cells] = standardised(np.asarray(errors), 1 - (root**2).sum(axis=1))
        return residuals

    def own_checks(self) -> dict[str, hooks.Check]:
        return {"Growth curve": _curve_check(self.linearize())}

    def describe(self) -> hooks.Description:
        max_age = self.model.max_age
        facts: dict[str, object] = {
            "Scale": self.scale,
            "Residual df": self._fit.df,
            "Development ends": "never" if self._end == np.inf else f"at age {max_age:g}",
        }
        table = hooks.coefficient_table(self.params, self.bse, self._fit.df)
        notes = ["theta is in months from the average accident date."]
        return hooks.Description(facts, {"Curve": table.iloc[:2], "Levels": table.iloc[2:]}, notes)


def _curve_check(fit: hooks.Linearization) -> hooks.Check:
    """Test the curve against a free share at each age, by the score test in the form of an F test."""
    from scipy.special import fdtrc

    errors = np.asarray(fit.errors)
    by_age = np.eye(fit.cells.shape[1])[np.nonzero(fit.cells)[1]] * fit.gain[:, None]
    wider = hooks.orthonormal(np.hstack([fit.root, by_age]))
    added, df = wider.shape[1] - fit.root.shape[1], len(errors) - wider.shape[1]
    if min(added, df) < 1:
        return hooks.untested("there are too few cells")
    by_curve, by_ages = (((errors @ root) ** 2).sum() for root in (fit.root, wider))
    left = max(errors @ errors - by_ages, hooks.ROUNDING**2)
    statistic = max(by_ages - by_curve, 0.0) / added / (left / df)
    p_value = float(fdtrc(added, df, statistic))
    verdict = (
        "The curve misses the pattern by age. Try the other curve, or a free pattern as in GLM."
        if p_value < hooks.LEVEL
        else "No sign that the curve misses the pattern by age."
    )
    return hooks.Check(float(statistic), p_value, verdict)


class _CurveDraws:
    """Lognormal omega and theta, then gamma levels given that curve, then gamma cells.

    The reserve is convex in the parameters, so their draws average more than the fit. ``centring``
    is the factor, found by Gauss-Hermite quadrature, that gives each cell its fitted mean back.
    """

    def __init__(self, fit: CurveFit, growth: GrowthCurve, cells: FutureCells) -> None:
        self.fit, self.growth, self.cells, self.centring = fit, growth, cells, np.ones(len(cells))
        self.cost = 6 * (len(cells) + len(growth.log_age))
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        scores = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
        with np.errstate(all="ignore"):
            means = self.means(scores, fit.claims[:, None])
        average = means @ np.outer(weights, weights).ravel() / weights.sum() ** 2
        fitted = fit.means(growth, cells.origin, cells.dev)[0]
        excess = np.abs(average).sum() / (np.abs(fitted).sum() or 1.0)
        cause = "The data leave the curve so uncertain that its draws"
        remedy = "Give an earlier max_age=, or use form='cape_cod'."
        if not excess <= _UNSTABLE_MEAN:
            raise ModelError(f"{cause} have no stable mean. {remedy}")
        if excess > _SKEWED_MEAN:
            warn(
                f"{cause} average {excess:.2f} times the reserve. They are scaled back to it, so "
                f"their quantiles are rough. {remedy}",
                stake=(excess - 1) * fitted.sum(),
            )
        self.centring = fitted / np.where(average != 0, average, 1.0)

    def means(self, scores: FloatArray, claims: FloatArray) -> FloatArray:
        """Return the cells' means, a column a draw, given standard normal scores of the curve."""
        fit, origin = self.fit, self.cells.origin
        logs = fit.logs + (psd_root(fit.covariance) @ scores).T
        level = claims / np.maximum(fit.cover @ fit.growth.shares(logs).T, 1e-100)
        means = level[fit.group[origin]] * self.growth.shares(logs).T[self.cells.dev]
        return np.asarray(means * (fit.exposure[origin] * self.centring)[:, None])

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        claims, scale = np.repeat(self.fit.claims[:, None], size, axis=1), self.fit.scale
        claims *= hooks.unit_gamma(rng, np.abs(claims) / scale)
        expected = self.means(rng.standard_normal((2, size)), claims)
        yield Block(0, expected, expected * hooks.unit_gamma(rng, np.abs(expected) / scale))
