"""Warnings that name the cause when a link-ratio fit's figures rest on very little."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from triangle_glm._findings import At, Finding
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import STANDARD_ERROR_TOPIC, remedy, warn
from triangle_glm.patterns.links import (
    Alpha,
    Links,
    multiplier,
    name_links,
    squared_residuals,
    weighted_factors,
)
from triangle_glm.triangles.grid import Grid

# A figure is in doubt if it is this many times what it would be without its cause.
_TIMES_LARGER = 4
_NEARLY_ALL = 1 - 1 / _TIMES_LARGER**2
# No link ratio is named for an error under this part of the ultimate.
_MATERIAL = 0.02


def is_suspect(by_step: FloatArray, ultimate: FloatArray | float) -> BoolArray:
    """Screen fits for `dominant_link`, given what each step adds to the squared error."""
    total = by_step.sum(axis=-1)
    one_step = by_step.max(axis=-1, initial=0.0) > _NEARLY_ALL * total
    return np.asarray((total > ultimate**2) | (one_step & (total > (_MATERIAL * ultimate) ** 2)))


def dominant_link(
    links: Links, alpha: Alpha, by_step: FloatArray, ultimate: Any
) -> Iterator[Finding]:
    """Name the link ratio behind nearly all of the error, or behind one that exceeds the ultimate.

    ``ultimate`` adds up the sizes of the origins' ultimates. A tail has no link ratio to name.
    """
    steps, total = links.used.shape[-1], by_step.sum(axis=-1)
    if not steps:
        return
    inner = by_step.argmax(axis=-1) < steps
    step = by_step[..., :steps].argmax(axis=-1)
    parts = _parts_of_sigma(links, alpha, step)
    share = parts.max(axis=-1) * by_step.max(axis=-1) / total

    def cause(grid: Grid, k: At) -> str:
        link = _link(grid, links.at(k), int(parts[k].argmax()), int(step[k]))
        how = remedy(".exclude()", command="a review's key exclude", review="exclude=")
        return (
            f"{link}. Check its amounts; if it is no guide to the future, leave it out with {how}."
        )

    def of_one_link(grid: Grid, k: At) -> str:
        return f"One link ratio makes up {share[k]:.0%} of the squared error: {cause(grid, k)}"

    def of_the_whole(grid: Grid, k: At) -> str:
        return (
            f"The standard error of {total[k] ** 0.5:,.0f} exceeds the whole ultimate. The step "
            f"from age {grid.ages[step[k]]} adds most to it"
            + (f", above all {cause(grid, k)}" if parts[k].any() else ". Check its sigma.")
        )

    dominant = share > _NEARLY_ALL
    yield Finding("warning", inner & dominant, of_one_link, STANDARD_ERROR_TOPIC, total**0.5)
    yield Finding(
        "warning",
        inner & ~dominant & (total > ultimate**2),
        of_the_whole,
        STANDARD_ERROR_TOPIC,
        total**0.5,
    )


def flag_departure(
    grid: Grid,
    links: Links,
    by_step: FloatArray,
    ours: tuple[float, float],
    plain: tuple[float, float],
) -> None:
    """Flag a reserve and error, ``ours``, far beyond those of the chain ladder on the same links."""
    rounding = 1e-9 * np.abs(links.after).sum()
    far = abs(ours[0]) > _TIMES_LARGER * abs(plain[0]) and abs(ours[0] - plain[0]) > rounding
    if not (far or (ours[1] > rounding and ours[1] > _TIMES_LARGER * plain[1])):
        return
    step = int(by_step.argmax())
    origin = int(_parts_of_sigma(links, 0, step).argmax())
    warn(
        f"The reserve and its error are {ours[0]:,.0f} and {ours[1]:,.0f}, against {plain[0]:,.0f} and "
        f"{plain[1]:,.0f} by the chain ladder, which weights link ratios by volume. The most "
        f"influential is {_link(grid, links, origin, step)}. Check it, or exclude it.",
        stake=max(abs(ours[0] - plain[0]), ours[1] - plain[1]),
    )


def flag_tail_error(by_step: FloatArray, tail: float) -> None:
    """Flag a default error of the tail, the last step, that swamps all the rest."""
    total, rest = by_step.sum() ** 0.5, by_step[:-1].sum() ** 0.5
    if total > _TIMES_LARGER * rest:
        warn(
            f"The tail factor of {tail:.4g} takes the standard error from {rest:,.0f} to {total:,.0f}, "
            "by an error that is only extrapolated from the steps. Give your own tail_se= and "
            "tail_sigma=.",
            stake=total - rest,
        )


def flag_far_selections(grid: Grid, links: Links, selected: FloatArray) -> None:
    """Flag selected factors that lie outside their link ratios by more than those vary."""
    ratios = links.ratios()
    low = np.fmin.reduce(ratios, axis=0, initial=np.nan)
    high = np.fmax.reduce(ratios, axis=0, initial=np.nan)
    margin = np.maximum.reduce([high - low, 0.1 * np.abs(high), np.abs(high - 1) / 2])
    if (far := (selected > high + margin) | (selected < low - margin)).any():
        step = far.argmax()
        warn(
            f"The selected factor from {grid.name_ages(far)} is far outside its link ratios: "
            f"{selected[step]:.4g} for {grid.step_labels()[step]}, where they run from {low[step]:.4g} "
            f"to {high[step]:.4g}. A factor is named by the age at which its step starts."
        )


def _parts_of_sigma(links: Links, alpha: Alpha, step: Any) -> FloatArray:
    """Return the part of a step's sum of squares that would go with each link.

    Leaving out a link of leverage ``h`` removes its own square over ``1 - h``. Of two or three links
    one often removes nearly all by chance, so there each answers for its own square only.
    """
    column = np.asarray(step)[..., None, None]
    before, after = (np.take_along_axis(x, column, -1) for x in (links.before, links.after))
    links = Links(before, after, np.take_along_axis(links.used, column, -1))
    alpha = np.asarray(alpha)[step] if np.ndim(alpha) else alpha
    estimates = weighted_factors(links, alpha)
    parts = _shares(squared_residuals(links, estimates.factor, alpha)[..., 0])
    leverage = _shares(np.abs(multiplier(before, alpha) * before)[..., 0]) * (estimates.ratios > 3)
    return np.asarray(np.minimum(parts / np.maximum(1 - leverage, 1e-12), 1.0))


def _shares(sizes: FloatArray) -> FloatArray:
    total = sizes.sum(axis=-1, keepdims=True)
    return np.asarray(sizes / np.where(total == 0, 1.0, total))


def _link(grid: Grid, links: Links, origin: int, step: int) -> str:
    chosen = np.zeros(links.used.shape, dtype=bool)
    chosen[origin, step] = True
    return (
        f"the link {grid.step_labels()[step]}, from {links.before[origin, step]:,.6g} to "
        f"{links.after[origin, step]:,.6g} at {name_links(grid, chosen)}"
    )
