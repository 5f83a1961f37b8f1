"""Mack's total and its error for a stack of triangles, with the findings of single fits."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.link_ratio.chain import Steps, pooled_errors
from triangle_glm.models.link_ratio.data_checks import idle_exclusions, lacking_support, odd_amounts
from triangle_glm.models.link_ratio.doubts import dominant_link, is_suspect
from triangle_glm.models.stack import Stack
from triangle_glm.models.stacking import Totals, unknown_error
from triangle_glm.patterns.averages import macks_rule
from triangle_glm.patterns.links import Links, weighted_factors


def mack_totals(stack: Stack) -> Totals:
    """Fit `Mack`, with its defaults, to every triangle."""
    start, base = stack.grid.lengths - 1, stack.latest
    links = Links.between(stack.cumulative, ~stack.excluded[..., 1:])
    estimates = weighted_factors(links)
    factor, supported = estimates.factor, estimates.denominator != 0
    variance, of_sigmas = macks_rule(estimates.variance, supported)
    findings = [
        *odd_amounts(stack.cumulative, links, 1),
        *idle_exclusions(stack.grid, stack.excluded),
        *lacking_support(links, ~supported, start, base),
        *of_sigmas,
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        total, size = _carried(base, start, factor), _carried(np.abs(base), start, np.abs(factor))
        total, size, ultimate = total[:, :-1], size[:, :-1], size[:, -1]
        by_step = pooled_errors(
            total, size, Steps(factor, variance * estimates.imprecision, variance)
        )
        reserve, se = (total * (factor - 1)).sum(axis=1), np.sqrt(by_step.sum(axis=1))
        if len(rows := np.flatnonzero(is_suspect(by_step, ultimate))):
            found = dominant_link(links.at(rows), 1, by_step[rows], ultimate[rows])
            findings += [finding.among(rows, len(stack)) for finding in found]
    no_sigma = np.isnan(variance).any(axis=1)
    if no_sigma.any():
        # An unknown sigma matters only where its step has something to multiply.
        steps = Steps(factor[no_sigma], np.zeros(1), 1.0 * np.isnan(variance[no_sigma]))
        needed = pooled_errors(total[no_sigma], size[no_sigma], steps).any(axis=1)
        se[no_sigma] = np.where(needed, np.nan, 0.0)
        findings.append(unknown_error(np.isnan(se)))
    return Totals(stack, reserve, se, findings, np.isfinite(reserve) & (np.isfinite(se) | no_sigma))


def _carried(base: FloatArray, start: IntArray, factor: FloatArray) -> FloatArray:
    """Return, at each age, the projected sum of the origins that stand at or before it."""
    joins = 1.0 * (start == np.arange(factor.shape[1] + 1)[:, None])
    sums = joins @ base.T
    for step, growth in enumerate(factor.T):
        sums[step + 1] += sums[step] * growth
    return np.asarray(sums.T)
