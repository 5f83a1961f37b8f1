"""The numbers of claims still to be reported, from any model of the count triangle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, collect_warnings, silenced, warn
from triangle_glm.models.base import Results
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.severity import NOTABLE_SHARE
from triangle_glm.models.claims.tails import late_share
from triangle_glm.models.credibility import RandomWalkCredibility
from triangle_glm.models.glm import GLM
from triangle_glm.models.weights import exposure_on
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Covariance, Independent, Linear
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.claims.ledger import Ledger, months
from triangle_glm.triangles.grid import Grid

# With fewer claims than this in an origin's first period, the chain ladder multiplies up noise.
_ENOUGH_AT_FIRST = 10
# The chance below which a first period without early accidents is taken to have had no cover then.
_NO_CHANCE = 1e-3
_DRIFTING = "row + column + origin:dev"
_CLEAR_DRIFT = 3.3
# That formula has no closed form, so with more origins its bootstrap would take minutes.
_MOST_REFITTED = 48
# The prior of the frequency's relative change in a year is log-uniform over this range.
_ANNUAL_STEPS = (0.02, 1.0)


@dataclass(frozen=True, eq=False)
class Counts:
    """Expected numbers of claims by accident period and delay, with their errors."""

    origin: IntArray
    delay: IntArray
    mean: FloatArray
    process: Covariance
    estimation: Covariance
    source: Any

    @classmethod
    def unreported(cls, fit: Results) -> Counts:
        reserve = fit.project(fit.future_cells(None))
        cells, errors = reserve.future, reserve.analytic
        return cls(cells.origin, cells.dev, reserve.mean, errors.process, errors.estimation, fit)

    @classmethod
    def unexpired(cls, fit: Results, exposure: FloatArray) -> Counts:
        """Return Poisson counts for future origins, which share one uncertain frequency (4.10)."""
        triangle, total = fit.triangle, float(exposure.sum())
        forecaster: Any = fit if hasattr(fit, "next_period") else _random_walk(triangle)
        reserve = forecaster.next_period(total or 1.0)
        by_delay = reserve.mean
        mean = np.outer(exposure / (total or 1.0), by_delay).ravel()
        variation = max(reserve.msep - reserve.total, 0.0) / (reserve.total or 1.0) ** 2
        origin = triangle.shape[0] + np.arange(len(exposure)).repeat(len(by_delay))
        level = Linear(mean[:, None], np.array([[variation]]))
        delay = np.tile(reserve.future.dev, len(exposure))
        return cls(origin, delay, mean, Independent(mean), level, MixedPoisson(mean, variation))

    def kernel(self) -> Kernel:
        fit = self.source
        if not isinstance(fit, Results):
            return fit
        methods = fit.bootstrap_methods
        method = "parametric" if "parametric" in methods else methods[0]
        return fit.sampler(fit.future_cells(None), method)


@dataclass(frozen=True, eq=False)
class MixedPoisson:
    """Poisson counts whose means share a gamma factor with the given variance."""

    mean: FloatArray
    variation: float

    @property
    def cost(self) -> int:
        return 2 * len(self.mean)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        shape = 1 / max(self.variation, 1e-20)
        expected = np.outer(self.mean, rng.standard_gamma(shape, size) / shape)
        yield Block(0, expected, rng.poisson(expected).astype(float))


def fit_counts(
    triangle: Triangle, model: Callable[[Triangle], Any] | None, ledger: Ledger
) -> Results:
    """Fit the user's count model, or else the default; warn if reports outlast the triangle."""
    fit = (
        _default(triangle, _starts_late(ledger, triangle.grid))
        if model is None
        else model(triangle)
    )
    if not isinstance(fit, Results) and callable(getattr(fit, "fit", None)):
        fit = fit.fit()
    if not isinstance(fit, Results) or fit.triangle.shape != triangle.shape:
        raise DataError(
            "counts= must turn the count triangle into a model of that triangle, as tg.PoissonGamma "
            "or lambda triangle: tg.Mack(triangle, tail=1.02) do."
        )
    if model is not None:
        # Its reserve may have caveats of its own. The default's would be of thin counts, the rule.
        fit.reserve(earned=False)
    share = late_share(np.nanmean(triangle.arrays.incremental, axis=0))
    if model is None and share > NOTABLE_SHARE:
        warn(
            f"Claims are still reported at age {triangle.ages[-1]}, the oldest seen: the end of the "
            f"pattern holds {share:.1%} of them. Later reports are not in the reserve. To add them, "
            "give counts= a model with a tail."
        )
    return fit


def _starts_late(ledger: Ledger, grid: Grid) -> bool:
    """Say whether the records begin well inside their first accident period."""
    origin, into = np.divmod(months(ledger.accident) - (grid.start or 0), grid.origin_months)
    first, later = into[origin == 0], into[origin > 0]
    return bool(len(later) and np.mean(later >= first.min()) ** len(first) < _NO_CHANCE)


def _default(triangle: Triangle, starts_late: bool) -> Results:
    """Return the Poisson chain ladder, or the random walk where the first period is thin.

    If the delays clearly lengthen or shorten over the origins, the chain ladder follows that. A
    first origin that ``starts_late`` has less time to report in, which is no sign of such a drift.
    """
    first, fit = triangle.arrays.incremental[:, 0], None
    if np.median(first[-5:]) >= _ENOUGH_AT_FIRST or len(first) == 1:
        fit = _poisson(triangle, "row + column")
    steady = fit or _random_walk(triangle)
    whole = slice(int(starts_late), None)
    drift = _drift(triangle.arrays.incremental[whole], steady.expected()[whole])
    if abs(drift) < _CLEAR_DRIFT:
        return steady
    if starts_late:
        triangle = triangle.exclude(cells=[(triangle.origins[0], triangle.ages[0])])
    drifting = _poisson(triangle, _DRIFTING) if fit and len(first) <= _MOST_REFITTED else None
    warn(
        f"Claims are reported ever {'later' if drift > 0 else 'sooner'} (t = {drift:.1f}), which "
        f"the model of their numbers {'projects onward' if drifting else 'ignores'}. If the records "
        "mix kinds of claim, fit each apart; or choose that model yourself with counts=."
    )
    return drifting or steady


def _poisson(triangle: Triangle, formula: str) -> Results | None:
    try:
        # Its warnings are of ages with no claims, which are the rule in a count triangle.
        with silenced():
            fit = GLM(triangle, formula).fit()
            # Counts vary at least as much as Poisson ones, whatever a few cells suggest.
            fit.scale = fit.scale if fit.scale > 1 else 1.0
            fit.project(fit.future_cells(None))
    except ModelError:
        return None
    return fit  # type: ignore[no-any-return]


def _drift(counts: FloatArray, expected: FloatArray) -> float:
    """Return the score statistic for ``origin * dev`` beside row and column effects."""
    used = (expected > 0) & ~np.isnan(counts)
    df = used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum()
    if df < 5:
        return 0.0
    weight, miss = np.where(used, expected, 0.0), np.where(used, counts - expected, 0.0)
    term = np.outer(*map(np.arange, counts.shape)).astype(float)
    for axis in (0, 1) * 20:
        term -= divide((weight * term).sum(axis, keepdims=True), weight.sum(axis, keepdims=True))
    score = float(divide((term * miss).sum(), np.sqrt((weight * term**2).sum())))
    return float(score / np.sqrt(max((divide(miss**2, weight).sum() - score**2) / df, 1.0)))


def _random_walk(triangle: Triangle) -> Results:
    if triangle.arrays.exposure is None:
        triangle = triangle.with_exposure(1.0)
    pattern = "chain_ladder"
    with silenced():
        try:
            level = RandomWalkCredibility(triangle, variances={"row": 0.0}).fit()
        except ModelError:
            # The chain ladder has no pattern if the first ages are empty.
            pattern = "additive"
            level = RandomWalkCredibility(triangle, pattern=pattern, variances={"row": 0.0}).fit()
    developed = level.pattern.to_numpy().cumsum()[triangle.grid.lengths - 1]
    expected = level.params.to_numpy() * exposure_on(triangle, triangle.grid)[:, 0] * developed
    step = _step_variance(triangle.arrays.latest, expected, triangle.grid.origin_months / 12)
    variances = {"row": step * float(level.params.iloc[-1]) ** 2}
    with collect_warnings(quiet=True) as messages:
        fit: Results = RandomWalkCredibility(triangle, pattern=pattern, variances=variances).fit()
    for message in messages:
        if message.topic == "not Poisson":
            warn(f"In the model of claim numbers: {message}", topic=message.topic)
    return fit


def _step_variance(counts: FloatArray, expected: FloatArray, years: float) -> float:
    """Return the posterior mean of the variance of a step in ``counts / expected``.

    The likelihood is that of the local-level Kalman filter. An estimate by moments is often zero
    on thin counts, which would ignore the growth of a portfolio.
    """
    steps = np.geomspace(*_ANNUAL_STEPS, 30) ** 2 * years
    level, variance, likelihood = np.ones(len(steps)), np.full(len(steps), 10.0), 0 * steps
    for count, volume in zip(counts, expected, strict=True):
        variance = variance + steps
        if volume > 0:
            miss, spread = count / volume - level, variance + 1 / volume
            likelihood -= (np.log(spread) + miss**2 / spread) / 2
            level, variance = level + variance / spread * miss, variance / (spread * volume)
    return float(np.average(steps, weights=np.exp(likelihood - likelihood.max())))
