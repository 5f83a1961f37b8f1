"""Mack's total and its error for many triangles at once, with the warnings of a single fit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from triangle_glm.errors import TriangleError, collect_warnings
from triangle_glm.models.link_ratio.chain import Steps, carry_forward, reserves, squared_errors
from triangle_glm.models.link_ratio.data_checks import (
    check_support,
    warn_of_amounts,
    warn_of_idle_exclusions,
)
from triangle_glm.models.link_ratio.doubts import flag_dominant_link, is_suspect
from triangle_glm.patterns.links import Links, weighted_factors
from triangle_glm.patterns.sigmas import complete_variances
from triangle_glm.triangles import Triangle

_BATCH_CELLS = 2**18


class Total(NamedTuple):
    reserve: float
    se: float
    warnings: Sequence[str]


def totals(triangles: Sequence[Triangle]) -> dict[int, Total]:
    """Return totals by position. Triangles left out need a fit of their own, which says why."""
    alike = defaultdict(list)
    for position, triangle in enumerate(triangles):
        if isinstance(triangle, Triangle) and _is_plain(triangle):
            grid = triangle.grid
            alike[grid.shape, grid.steps, grid.valuation].append(position)
    found: dict[int, Total] = {}
    for ((origins, ages), _, _), positions in alike.items():
        size = max(_BATCH_CELLS // (origins * ages), 1)
        for first in range(0, len(positions), size):
            batch = positions[first : first + size]
            found |= {batch[k]: total for k, total in _alike([triangles[k] for k in batch])}
    return found


def _is_plain(triangle: Triangle) -> bool:
    """Say whether the valuation ends both an origin period and a development period."""
    return bool(triangle.grid.elapsed[-1] == 1 and triangle.arrays.reported is None)


def _alike(triangles: list[Triangle]) -> Iterator[tuple[int, Total]]:
    start = triangles[0].grid.lengths - 1
    if start[-1] < 0:
        return
    cumulative = np.array([triangle.arrays.cumulative for triangle in triangles])
    excluded = np.array([triangle.arrays.excluded for triangle in triangles])
    links = Links.between(cumulative, ~excluded[..., 1:])
    estimates = weighted_factors(links)
    base = cumulative[:, np.arange(len(start)), start]
    supported = estimates.denominator != 0

    jumps = (links.before == 0) & (links.after != 0)
    odd_amounts = ((cumulative < 0).any(axis=(1, 2)) | jumps.any(axis=(1, 2))).tolist()
    thin = (~(base.all(axis=1) & supported.all(axis=1))).tolist()
    first_excluded = excluded[..., 0].max(axis=1).tolist()
    variance, caveats = estimates.variance.copy(), {}
    for k in np.flatnonzero(~np.isnan(base).any(axis=1)).tolist():
        grid = triangles[k].grid
        try:
            with collect_warnings(quiet=True) as messages:
                if odd_amounts[k] or thin[k]:
                    own = Links(links.before[k], links.after[k], links.used[k])
                if odd_amounts[k]:
                    warn_of_amounts(triangles[k], own, 1)
                if first_excluded[k]:
                    warn_of_idle_exclusions(triangles[k])
                if thin[k]:
                    check_support(grid, own, ~supported[k], start, base[k])
                variance[k] = complete_variances(variance[k], supported[k], "mack", grid)
        except TriangleError:
            continue
        caveats[k] = messages

    active = np.arange(variance.shape[1]) >= start[:, None]
    steps = Steps(estimates.factor, variance * estimates.imprecision, variance)
    with np.errstate(over="ignore", invalid="ignore"):
        amount = carry_forward(base, np.broadcast_to(active, links.used.shape), steps.factor)
        by_origin, by_step = reserves(amount, steps.factor), squared_errors(amount, steps, 1)
        reserve, se = by_origin.sum(axis=1), np.sqrt(by_step.sum(axis=1))
        ultimate = np.abs(base + by_origin).sum(axis=1)
        suspect = is_suspect(by_step, ultimate).tolist()
    finite, figures = np.isfinite(reserve + se).tolist(), (reserve.tolist(), se.tolist())
    for k, messages in caveats.items():
        if finite[k]:
            if suspect[k]:
                own = Links(links.before[k], links.after[k], links.used[k])
                with collect_warnings(quiet=True) as more:
                    flag_dominant_link(triangles[k].grid, own, 1, by_step[k], ultimate[k])
                messages.extend(more)
            yield k, Total(figures[0][k], figures[1][k], messages)
