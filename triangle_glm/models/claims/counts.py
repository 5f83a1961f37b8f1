"""The numbers of claims still to be reported, and of those from unexpired risk (Neuhaus 2014, ch. 4).

With ``N[j, d]`` the claims of accident period ``j`` that are reported after a delay ``d``, the cost of
unreported claims is

    sum(N[j, d] * g[j] * severity[d])

over the future cells of the count triangle. Any model of that triangle can project ``N``, and its
`Reserve` carries the errors. The default is the Poisson chain ladder, or a random walk of the
frequency where counts are thin. A future accident period with the exposure ``p`` has Poisson counts
of mean ``p * frequency * share[d]``, and all such periods share one gamma frequency (4.10).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import FloatArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    collect_caveats,
    relay,
    silenced,
    warn,
    within,
)
from triangle_glm.models.base import Results
from triangle_glm.models.claims.development import NOTABLE_SHARE, Histories, Severity, late_share
from triangle_glm.models.claims.projection import Cohorts, ReservePart
from triangle_glm.models.credibility import RandomWalkCredibility
from triangle_glm.models.glm import GLM
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Sampler, Tally
from triangle_glm.reserves.uncertainty import Independent, Linear
from triangle_glm.timeline.periods import period_label
from triangle_glm.triangles.claim_records import months
from triangle_glm.triangles.triangle import Triangle, on_grid

# With fewer claims in an origin's first period, the chain ladder's projection is mostly noise.
_MIN_FIRST_PERIOD_CLAIMS = 10
# The p-value below which a first period without early accidents is taken to have begun late.
_LATE_START_P = 1e-3
# The count model whose delays lengthen or shorten over the origins, and the score statistic from
# which it is used.
_DRIFT_FORMULA = "row + column + origin:dev"
_DRIFT_THRESHOLD = 3.3
# That formula has no closed form, so with more origins its bootstrap would take minutes.
_MAX_DRIFT_ORIGINS = 48
# The prior of the frequency's relative change in a year is log-uniform over this range.
_ANNUAL_STEPS = (0.02, 1.0)
# Unreported claims this many times as costly as their origins' reported ones may be another kind.
_COST_CONTRAST = 2.0
# The log likelihood ratio, 20 to 1, that shows the numbers of late reports to follow early ones.
_DECISIVE_LOG_RATIO = 3.0


# The model of the count triangle


def fit_counts(
    histories: Histories, exposure: FloatArray | None, model: Callable[[Triangle], Any] | None
) -> Results:
    """Fit the user's count model, or else the default."""
    reported = np.where(histories.grid.future, np.nan, histories.counts)
    triangle = on_grid(histories.grid, reported, cumulative=False, exposure=exposure)
    if model is None:
        fit = _default_fit(triangle, _starts_late(histories))
        if (share := late_share(np.nanmean(reported, axis=0))) > NOTABLE_SHARE:
            warn(
                f"Claims are still reported at age {triangle.ages[-1]}, the oldest seen: the end of "
                f"the pattern holds {share:.1%} of them. Later reports are not in the reserve. To "
                "add them, give counts= a model with a tail."
            )
        return fit
    fit = model(triangle) if callable(model) else None
    if not isinstance(fit, Results) and callable(getattr(fit, "fit", None)):
        fit = fit.fit()
    if not isinstance(fit, Results) or fit.triangle.shape != triangle.shape:
        raise DataError(
            "counts= must turn the count triangle into a model of that triangle, as tg.PoissonGamma "
            "or lambda triangle: tg.Mack(triangle, tail=1.02) do."
        )
    # Raise the caveats of its reserve. Those of the default's would be of thin counts, which are usual.
    fit.reserve(earned=False)
    return fit


def _starts_late(histories: Histories) -> bool:
    """Test whether the records begin well inside their first accident period."""
    ledger, grid = histories.ledger, histories.grid
    origin, into = np.divmod(months(ledger.accident) - (grid.start or 0), grid.origin_months)
    first, later = into[origin == 0], into[origin > 0]
    return bool(len(later) and np.mean(later >= first.min()) ** len(first) < _LATE_START_P)


def _default_fit(triangle: Triangle, starts_late: bool) -> Results:
    """Return the Poisson chain ladder, or the random walk where the first period is thin.

    If the delays clearly lengthen or shorten over the origins, the chain ladder follows that. A
    first origin that ``starts_late`` has less time to report in, which is no sign of such a drift.
    """
    first, fit = triangle.arrays.incremental[:, 0], None
    if np.median(first[-5:]) >= _MIN_FIRST_PERIOD_CLAIMS or len(first) == 1:
        fit = _poisson(triangle, "row + column")
    steady = fit or _random_walk(triangle)
    whole = slice(int(starts_late), None)
    drift = _drift_score(triangle.arrays.incremental[whole], steady.expected()[whole])
    if abs(drift) < _DRIFT_THRESHOLD:
        return steady
    if starts_late:
        triangle = triangle.exclude(cells=[(triangle.origins[0], triangle.ages[0])])
    drifting = (
        _poisson(triangle, _DRIFT_FORMULA) if fit and len(first) <= _MAX_DRIFT_ORIGINS else None
    )
    warn(
        f"Claims are reported ever {'later' if drift > 0 else 'sooner'} (t = {drift:.1f}), which "
        f"the model of their numbers {'projects onward' if drifting else 'ignores'}. If the records "
        "mix kinds of claim, fit each apart; or choose that model yourself with counts=."
    )
    return drifting or steady


def _poisson(triangle: Triangle, formula: str) -> Results | None:
    """Fit an over-dispersed Poisson model; None if the counts do not support it."""
    try:
        # Its warnings are of ages with no claims, which are usual in a count triangle.
        with silenced():
            fit = GLM(triangle, formula).fit()
            # Counts vary at least as much as Poisson ones, whatever a few cells suggest.
            fit.scale = fit.scale if fit.scale > 1 else 1.0
            fit.project(fit.future_cells(None))
    except ModelError:
        return None
    return fit


def _drift_score(counts: FloatArray, expected: FloatArray) -> float:
    """Return the score statistic for ``origin * dev`` beside row and column effects."""
    used = (expected > 0) & ~np.isnan(counts)
    df = used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum()
    if df < 5:
        return 0.0
    weight, residual = np.where(used, expected, 0.0), np.where(used, counts - expected, 0.0)
    term = np.outer(*map(np.arange, counts.shape)).astype(float)
    for axis in (0, 1) * 20:
        term -= safe_divide(
            (weight * term).sum(axis, keepdims=True), weight.sum(axis, keepdims=True)
        )
    score = float(safe_divide((term * residual).sum(), np.sqrt((weight * term**2).sum())))
    return float(
        score / np.sqrt(max((safe_divide(residual**2, weight).sum() - score**2) / df, 1.0))
    )


def _random_walk(triangle: Triangle) -> Results:
    """Fit a random walk of the frequency, with the variance of its steps from `_step_variance`."""
    exposure = np.ones((1, 1)) if triangle.arrays.exposure is None else triangle.arrays.exposure
    triangle = triangle.with_exposure(exposure[:, 0] * np.ones(triangle.shape[0]))
    pattern = "chain_ladder"
    with silenced():
        try:
            level = RandomWalkCredibility(triangle, variances={"row": 0.0}).fit()
        except ModelError:
            # The chain ladder has no pattern if the first ages are empty.
            pattern = "additive"
            level = RandomWalkCredibility(triangle, pattern=pattern, variances={"row": 0.0}).fit()
    developed = level.pattern.to_numpy().cumsum()[triangle.grid.lengths - 1]
    expected = level.params.to_numpy() * exposure[:, 0] * developed
    step = _step_variance(triangle.arrays.latest, expected, triangle.grid.origin_months / 12)
    variances = {"row": step * float(level.params.iloc[-1]) ** 2}
    with collect_caveats(quiet=True) as caught:
        fit: Results = RandomWalkCredibility(triangle, pattern=pattern, variances=variances).fit()
    with within("claim numbers"):
        relay(caveat for caveat in caught if caveat.topic == "not Poisson")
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
            innovation, spread = count / volume - level, variance + 1 / volume
            likelihood -= (np.log(spread) + innovation**2 / spread) / 2
            level, variance = level + variance / spread * innovation, variance / (spread * volume)
    return float(np.average(steps, weights=np.exp(likelihood - likelihood.max())))


def warn_of_mix(histories: Histories, unreported: Cohorts, se: Callable[[], float]) -> None:
    """Warn if costly late reports are projected from cheap early ones, with over ``se()`` at stake.

    A count model takes an origin's early reports as the measure of its late ones. If the records mix
    kinds of claim whose numbers grow differently, that is wrong long before a test of drift can show
    it, because the late claims of the origins that matter have not been seen.
    """
    counts, past, delay = histories.counts, ~histories.grid.future, unreported.delay
    size = unreported.severity.mean_size(np.arange(counts.shape[1]))
    seen = safe_divide(counts @ size, counts.sum(axis=1))[unreported.origin]
    # An origin with nothing reported is compared with the claims of all origins.
    seen = np.where(seen != 0, seen, counts.sum(axis=0) @ size / counts.sum())
    contrast = float(safe_divide(unreported.number @ size[delay], unreported.number @ seen))
    if contrast < _COST_CONTRAST:
        return
    usual, each = counts.sum(axis=0) / past.sum(axis=0), unreported.each.sum(axis=1)
    cost = np.bincount(delay, unreported.number * each).cumsum()
    late, steady = int(np.argmax(cost >= cost[-1] / 2)), usual[delay] @ each
    if (
        _log_likelihood_ratio(counts, past * usual, late) <= _DECISIVE_LOG_RATIO
        and abs(cost[-1] - steady) > se()
    ):
        warn(
            f"Unreported claims cost {contrast:.1f} times as much as the reported ones from which "
            "their number is projected, and the records do not show that the two move in step. If "
            f"late claims stay at their past average number, IBNR is {steady:,.0f}, not "
            f"{cost[-1]:,.0f}. If the records mix kinds of claim, fit each apart; or choose the "
            "model of their numbers yourself with counts=.",
            stake=cost[-1] - steady,
        )


def _log_likelihood_ratio(counts: FloatArray, expected: FloatArray, late: int) -> float:
    """Return the log likelihood ratio of late numbers that follow early ones, against level ones.

    Both are multinomial over the origins, for the claims with a delay of ``late`` or more.
    ``expected`` holds the average number at each delay, in the cells of the past.
    """
    actual, level = counts[:, late:].sum(axis=1), expected[:, late:].sum(axis=1)
    # Half a claim keeps an origin without early reports possible.
    ratio = (counts[:, :late].sum(axis=1) + 0.5) / (expected[:, :late].sum(axis=1) + 0.5)
    return float(actual @ np.log(ratio / np.average(ratio, weights=level))) if level.any() else 0.0


# From numbers to cohorts


def unreported_cohorts(counts: Reserve, severity: Severity) -> Cohorts:
    """Return a cohort for each cell in which a projection of claim numbers expects any."""
    cells, chosen = counts.future, counts.mean != 0
    origin, delay = cells.origin[chosen], cells.dev[chosen]
    return Cohorts(severity, severity.trend.latest, origin, delay, counts.mean[chosen])


def count_sampler(fit: Results) -> Kernel:
    """Return the count model's own sampler, the parametric one if it has that."""
    method = "parametric" if "parametric" in fit.bootstrap_methods else fit.bootstrap_methods[0]
    return fit.sampler(fit.future_cells(None), method)


def unexpired_part(fit: Results, exposure: FloatArray, severity: Severity) -> ReservePart:
    """Return the claims of the next accident periods, on a grid that has those origins added."""
    grid, total = fit.triangle.grid, float(exposure.sum()) or 1.0
    forecaster: Any = fit if hasattr(fit, "next_period") else _random_walk(fit.triangle)
    forecast = forecaster.next_period(total)
    mean = np.outer(exposure / total, forecast.mean).ravel()
    # The relative variance of the frequency is what the forecast has beyond the Poisson's.
    variation = max(forecast.msep - forecast.total, 0.0) / (forecast.total or 1.0) ** 2
    later = np.arange(len(exposure)).repeat(len(forecast.mean))
    origin, delay = grid.shape[0] + later, np.tile(forecast.future.dev, len(exposure))
    ends = (grid.end_month(grid.valuation + k + 1) for k in range(len(exposure)))
    labels = (*grid.origins, *(period_label(end, grid.origin_months) for end in ends))
    cells = FutureCells(
        grid.replace(origins=labels), np.zeros(len(labels)), origin, delay, later + delay
    )
    frequency = Linear(mean[:, None], np.array([[variation]]))
    counts = Reserve(cells, mean, Independent(mean), frequency, title=forecast.title)
    cohorts = unreported_cohorts(counts, severity)
    wide = grid.extended(max(grid.shape[1], cohorts.width)).replace(origins=labels)
    sampler = partial(Sampler, partial(_draw_mixed_poisson, mean, variation), 2 * len(mean))
    return ReservePart(cohorts, FutureCells.of(wide, cells.latest), counts, sampler)


def _draw_mixed_poisson(
    mean: FloatArray, variation: float, rng: np.random.Generator, size: int, tally: Tally
) -> Iterator[Block]:
    """Draw Poisson counts whose means share a gamma factor with the variance ``variation``."""
    shape = 1 / max(variation, 1e-20)
    expected = np.outer(mean, rng.standard_gamma(shape, size) / shape)
    yield Block(0, expected, rng.poisson(expected).astype(float))
