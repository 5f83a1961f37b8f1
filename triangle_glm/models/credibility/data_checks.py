"""What a credibility model says of its data and its levels. Arrays may have a leading axis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from triangle_glm._findings import Finding, fixed
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.patterns import FOR_FACTORS
from triangle_glm.models.credibility.solution import GIVE_VARIANCES
from triangle_glm.models.reasonableness import format_amount

# A prior this many times the experience, or this small a part of it, suggests the wrong units.
_FAR_OFF = 10
# A prior that is this large, and this many times claims that look like a loss ratio, is in per cent.
_LEAST_PER_CENT, _PER_CENT_OFF = 3, 20


def nothing_seen(experience: Experience) -> Finding:
    """Refuse to estimate a prior from no experience."""
    text = (
        "No observed cell has both exposure and a share of the pattern, so the level of claims "
        "cannot be estimated. Check the exposure and the pattern, or give a prior."
    )
    return Finding("error", ~experience.seen.any(axis=-1), fixed(text))


def odd_claims(experience: Experience, mean: FloatArray) -> Iterator[Finding]:
    """Flag claims to date that are none, negative, or far from the prior; refuse one in per cent."""
    expected, claims = (mean * experience.volumes.weight).sum(-1), experience.claims.sum(-1)
    volume, largest = experience.volumes.weight.sum(-1), mean.max(-1)
    ratio = claims / np.where(volume > 0, volume, np.inf)
    yield Finding(
        "error",
        (ratio > 0)
        & (ratio < 5)
        & (largest >= np.maximum(_LEAST_PER_CENT, _PER_CENT_OFF * ratio))
        & (largest < 1000),
        lambda grid, k: (
            f"A prior of {largest[k]:g} looks like a per cent, since the claims to date point to "
            f"{ratio[k]:.3g} for a unit of exposure. Write {largest[k]:g}% as {largest[k] / 100:g}."
        ),
    )
    nothing = "No claims are observed or expected, so the reserve is zero."
    yield Finding("warning", (claims == 0) & (expected == 0), fixed(nothing))
    negative = "The claims to date add up to less than zero, so the loss ratios may make no sense."
    yield Finding("warning", claims < 0, fixed(negative))
    yield Finding(
        "warning",
        (claims > 0) & ~((expected / _FAR_OFF <= claims) & (claims <= expected * _FAR_OFF)),
        lambda grid, k: (
            f"The prior expects {format_amount(expected[k])} to date, against the {format_amount(claims[k])} "
            "observed. It must be a ratio to the exposure: write 70% as 0.7, and check the units."
        ),
    )


def negative_shares(shares: FloatArray, *, like_factors: bool = False) -> Finding:
    """Remark on a pattern that falls; warn if it was given and looks like development factors."""
    return Finding(
        "warning" if like_factors else "note",
        (shares < 0).any(axis=-1),
        lambda grid, k: (
            "The pattern's share is negative at "
            f"{grid.extended(shares.shape[-1]).name_ages(shares[k] < 0)}, so amounts are expected "
            "to fall there." + f" {FOR_FACTORS}" * like_factors
        ),
    )


def absurd_error(se: Any, reserve: Any, latest: FloatArray) -> Finding:
    """Flag an error that is out of all proportion to the amounts, and is to be given as NaN."""
    text = (
        f"The standard error would be over {_FAR_OFF} times all the amounts, because a share of the "
        "pattern or an origin's ratio rests on next to nothing, so it is NaN. Give a pattern= or "
        "variances= from similar business, or use Mack."
    )
    size = np.abs(reserve) + np.nansum(np.abs(latest), axis=-1)
    return Finding("warning", (se > _FAR_OFF * size) & (size > 0), fixed(text))


def odd_levels(level: FloatArray, no_error: Any, future: BoolArray) -> Iterator[Finding]:
    """Flag levels, one for each origin, that have no error or are negative with cells to come."""
    few = "There are too few cells to estimate the variances, so the standard errors are NaN."
    yield Finding("warning", no_error, fixed(f"{few} {GIVE_VARIANCES}"))
    negative = np.asarray((level < 0) & future[:, -1])
    yield Finding(
        "warning",
        negative.any(axis=-1),
        lambda grid, k: (
            f"The expected claims of {grid.name_origins(negative[k])} are negative. Check those "
            "origins' amounts, or give a prior to Bornhuetter-Ferguson."
        ),
    )
