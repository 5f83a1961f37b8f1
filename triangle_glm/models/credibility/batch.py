"""Bornhuetter-Ferguson and Cape Cod for a stack of triangles, with the findings of single fits.

Both give all origins one level, so the error of the total is simpler than the general one of
`prediction`. The estimate has a slope in each past cell, through a pooled level and through the
pattern. Its error is then made of independent parts: each future cell's noise, each past cell's
noise times that slope, and each origin's departure from the level, times its volume to come less
what the slopes make of its past volume.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from triangle_glm._findings import Finding, fixed
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import TriangleError
from triangle_glm.models.credibility import data_checks
from triangle_glm.models.credibility.caveats import OWN_PATTERN
from triangle_glm.models.credibility.estimation import between_variances, no_scatter
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.fixed_weights import BornhuetterFerguson, CapeCod
from triangle_glm.models.credibility.formula import without_rounding
from triangle_glm.models.credibility.pattern_error import AgeStatistics
from triangle_glm.models.credibility.patterns import shares_of_rates
from triangle_glm.models.credibility.widening import dispersion_factor, row_variance
from triangle_glm.models.stack import Stack
from triangle_glm.models.stacking import Totals, unknown_error
from triangle_glm.models.weights import negative_exposure, unexposed_claims
from triangle_glm.models.yardstick import far_in_stack
from triangle_glm.patterns.links import Links, shares_of_links


def bornhuetter_ferguson_totals(stack: Stack, *, prior: Any = None) -> Totals | None:
    """Fit `BornhuetterFerguson`: to one prior by the chain ladder's pattern, or else additively."""
    if isinstance(prior, str):
        return None
    return _totals(stack, partial(BornhuetterFerguson, prior=prior), prior, additive=prior is None)


def cape_cod_totals(stack: Stack) -> Totals | None:
    """Fit `CapeCod`, with its defaults."""
    return _totals(stack, CapeCod, None, additive=False)


# A refused triangle goes on through the arithmetic with the rest, and its figures are dropped.
@np.errstate(all="ignore")
def _totals(
    stack: Stack, model: Callable[..., Any], prior: float | None, *, additive: bool
) -> Totals | None:
    try:
        model(stack.triangles[0])
    except TriangleError:
        return None
    assert stack.exposure is not None
    future, exposure = stack.grid.future, stack.exposure[..., None]
    amount, complete = stack.complete_increments()
    cells = ~future & (exposure != 0)
    shares, statistics, findings = _pattern(stack, amount, cells, additive=additive)
    experience, of_experience = Experience.measured(
        amount, amount.sum(axis=-1), cells, cells, exposure, shares, estimated=True, gross=True
    )
    findings = [negative_exposure(exposure), *findings, *of_experience]
    weight = experience.volumes.weight
    if prior is None:
        findings.append(data_checks.nothing_seen(experience))
        level = experience.claims.sum(axis=1) / weight.sum(axis=1)
    else:
        level = np.full(len(stack), float(prior))
    estimate, between, dispersion = _variances(experience, prior)

    volume, size = (exposure * by_age[:, None, :] for by_age in (shares, experience.sizes))
    to_come = (volume * future).sum(axis=2)
    pooled = experience.seen[:, :-1] * (to_come.sum(axis=1) / weight.sum(axis=1))[:, None]
    on_claims = pooled if prior is None else np.zeros(to_come.shape)
    on_shares = level[:, None] * (exposure * (future - on_claims[..., None] * cells)).sum(axis=1)
    on_statistics = np.einsum("ka,kas->ks", on_shares, statistics.slopes)
    slopes = on_claims[..., None] * cells + statistics.through(on_statistics)
    missed = without_rounding(
        to_come - on_claims * weight[:, :-1], np.abs(to_come).sum(axis=1, keepdims=True)
    ) - (statistics.loadings(volume) * on_statistics[:, None, :]).sum(axis=2)
    msep = dispersion * (size * (future + slopes**2)).sum(axis=(1, 2))
    msep += between * (missed**2).sum(axis=1)
    reserve = level * to_come.sum(axis=1)
    se = np.sqrt(np.where((size * future).any(axis=(1, 2)), msep, 0.0))

    absurd = data_checks.absurd_error(se, reserve, stack.latest)
    se = np.where(absurd.where, np.nan, se)
    far, compared = far_in_stack(stack, reserve, se, model)
    findings += [
        *data_checks.odd_claims(experience, level[:, None]),
        data_checks.negative_shares(shares),
        no_scatter(estimate),
        *data_checks.odd_levels(level[:, None], np.isnan(between + dispersion), future),
        Finding("note", np.ones(len(stack), dtype=bool), fixed(f"{OWN_PATTERN}.")),
        absurd,
        far,
        unknown_error(np.isnan(se)),
    ]
    totals = Totals(stack, reserve, se, findings, complete & compared)
    totals.settled[~(np.isfinite(reserve) & ~np.isinf(se) | totals.having("error"))] = False
    return totals


def _pattern(
    stack: Stack, amount: FloatArray, cells: BoolArray, *, additive: bool
) -> tuple[FloatArray, AgeStatistics, list[Finding]]:
    """Return the shares, the statistics that they move with, and what estimating them finds."""
    past = ~stack.grid.future
    unexposed = unexposed_claims(past & ~cells, amount)
    if additive:
        assert stack.exposure is not None
        behind = (stack.exposure[..., None] * cells).sum(axis=1, keepdims=True)
        say = cells / np.where(cells, behind, np.inf)
        observed = np.broadcast_to(past, cells.shape)
        shares, findings = shares_of_rates((say * amount).sum(axis=1), observed, cells)
        return shares, AgeStatistics.additive(amount, say, shares), [unexposed, *findings]
    links = Links.between(stack.cumulative, past[:, 1:])
    shares, findings = shares_of_links(stack.cumulative, links)
    used = past & (np.arange(past.shape[1]) > 0)
    return (
        shares,
        AgeStatistics.chain_ladder(stack.cumulative, used, shares),
        [*findings, unexposed],
    )


def _variances(
    experience: Experience, prior: float | None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the estimate between origins, and the variances between and within for the errors."""
    within, seen, weight = experience.dispersion, experience.seen, experience.volumes.weight
    widened = within * [dispersion_factor(df) for df in experience.df.sum(axis=1).tolist()]
    estimate, between = np.full((2, len(within)), np.nan)
    counts = seen.sum(axis=1) * ~np.isnan(within)
    # Triangles with as many origins that show a level make full arrays together.
    for count in np.unique(counts[counts > (prior is None)]).tolist():
        rows = counts == count
        ratio, noise = (
            values[rows[:, None] & seen].reshape(-1, count)
            for values in (experience.claims / weight, experience.volumes.size / weight**2)
        )
        mean, identity = np.full(count, 1.0 if prior is None else prior), np.eye(count)
        estimate[rows] = between_variances(ratio, within[rows, None] * noise, mean, prior is None)
        scatter = estimate[rows, None] + widened[rows, None] * noise
        between[rows] = row_variance(
            estimate[rows],
            ratio - (prior or 0.0),
            scatter[:, :, None] * identity,
            identity,
            mean if prior is None else None,
        )
    return estimate, between, widened
