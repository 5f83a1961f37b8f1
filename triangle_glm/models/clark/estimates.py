"""From a triangle to the curve, the levels and the scale of Clark's model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, note, warn
from triangle_glm.models.clark.curves import CURVES, Growth
from triangle_glm.models.clark.likelihood import maximise
from triangle_glm.models.clark.observations import Observations
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.patterns.links import ROUNDING
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

# The relative error of omega or theta beyond which the reserve is far from linear in it.
_VAGUE = 0.5


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fit, in which a cell's mean is ``level[group] * exposure * share``.

    The inverse of the whole observed information comes apart: the curve has the ``covariance`` of
    the profile likelihood, and a level follows the curve as ``claims / used_up`` and has besides an
    independent error of variance ``scale * level / used_up``.

    Attributes
    ----------
    growth : Growth
        Over the triangle's own ages.
    logs : ndarray
        The logarithms of omega and theta.
    group, exposure : ndarray
        By origin. In the LDF form each is its own group with an exposure of 1; Cape Cod has one.
    cover : ndarray
        By group and age, the exposure behind the group's ``claims``.
    cells : ndarray
        The single increments to which the curve was fitted.
    """

    growth: Growth
    logs: FloatArray
    covariance: FloatArray
    scale: float
    df: int
    group: IntArray
    exposure: FloatArray
    claims: FloatArray
    cover: FloatArray
    cells: BoolArray

    def levels(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the levels, the slopes of their logarithms in the curve, and their own variances."""
        used_up = self.cover @ self.growth.expansion(self.logs)[:, :3]
        level = self.claims / used_up[:, 0]
        return level, -used_up[:, 1:] / used_up[:, :1], self.scale * np.abs(level) / used_up[:, 0]

    def means(
        self, growth: Growth, origin: IntArray, dev: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return some cells' means, and the slopes of those in their level and in the curve."""
        level, follows, _ = (part[self.group[origin]] for part in self.levels())
        volume = self.exposure[origin, None] * growth.expansion(self.logs)[dev, :3]
        on_curve = level[:, None] * (volume[:, 1:] + volume[:, :1] * follows)
        return level * volume[:, 0], volume[:, 0], on_curve


def estimate(triangle: Triangle, curve: str, *, cape_cod: bool) -> Estimates:
    grid, (origins, width) = triangle.grid, triangle.shape
    group = np.zeros(origins, dtype=np.intp) if cape_cod else np.arange(origins)
    exposure = exposure_on(triangle, grid)[:, 0] if cape_cod else np.ones(origins)
    allowed = ~triangle.arrays.excluded & (exposure > 0)[:, None]
    if cape_cod:
        cells_to_fit(triangle)  # Refuses claims that have no exposure.
    idle = np.zeros(origins, dtype=bool) if cape_cod else _wholly_excluded(triangle)
    seen = Observations.of(triangle, allowed | idle[:, None])

    claims, sizes = (
        np.bincount(group[seen.origin], x, group[-1] + 1).astype(float)
        for x in (seen.amount, abs(seen.amount))
    )
    claims = np.where(np.abs(claims) > ROUNDING * sizes, claims, 0.0)
    cover = seen.cover(grid.shape) * exposure[:, None]
    cover = cover.sum(axis=0, keepdims=True) if cape_cod else cover
    shaping = (claims > 0) & ~idle[: len(claims)]
    seen = seen.only(shaping[group[seen.origin]])
    runs, run = seen.runs(width)
    df = len(run) - int(shaping.sum()) - 2
    _check_enough(claims, len(runs), df)
    if not cape_cod:
        _check_levels(grid, claims, cover.sum(axis=1) > 0)

    growth = Growth.over(curve, grid.age_months.astype(float), grid.origin_months)
    rows = np.vstack([runs, cover[shaping]])
    weights = np.append(np.bincount(run, seen.amount).astype(float), -claims[shaping])
    logs, information = maximise(growth, rows, weights, _start(growth, seen))
    if information is None:
        raise ModelError(_why_no_maximum(grid, growth, logs, seen))

    shares = growth.shares(logs)
    level = claims[shaping] / (cover[shaping] @ shares)
    place = (shaping.cumsum() - 1)[group[seen.origin]]
    mean = level[place] * exposure[seen.origin] * (runs @ shares)[run]
    scale = float(((seen.amount - mean) ** 2 / np.maximum(mean, 1e-250)).sum() / df)
    if not scale < 1e6 * sizes.sum():
        raise ModelError(
            f"The {CURVES[curve]} curve has all but ended where the amounts still move, so it "
            "cannot explain them. Use the other curve, or Mack."
        )
    cells = seen.only(seen.first == seen.last).cover(grid.shape) > 0
    covariance = scale * np.linalg.inv(information)
    _warn_if_vague(covariance)
    return Estimates(growth, logs, covariance, scale, df, group, exposure, claims, cover, cells)


def _wholly_excluded(triangle: Triangle) -> BoolArray:
    """Return the origins that take their level from excluded cells, for want of any other."""
    arrays = triangle.arrays
    known = ~(np.isnan(arrays.incremental) & np.isnan(arrays.cumulative))
    idle = np.asarray(known.any(axis=1) & ~(known & ~arrays.excluded).any(axis=1))
    if idle.any():
        note(
            f"Every cell of {triangle.grid.name_origins(idle)} is excluded. They have no say in the "
            "curve, but the reserve there still builds on them."
        )
    return idle


def _check_enough(claims: FloatArray, runs: int, df: int) -> None:
    if not (claims > 0).any():
        raise ModelError(
            "The amounts to date are not positive, so there is no growth to fit. Check the data, "
            "or use ExpectedLoss."
        )
    if runs < 3 or df < 1:
        raise ModelError(
            "A growth curve needs amounts at three ages or more, and more amounts than parameters. "
            "Use a finer grain, exclude fewer cells, or give Mack a pattern in factors=."
        )


def _check_levels(grid: Grid, claims: FloatArray, known: BoolArray) -> None:
    remedy = "With an exposure, form='cape_cod' needs no amount of the origin's own."
    if not known.all():
        raise ModelError(f"No amount is known for {grid.name_origins(~known)}. {remedy}")
    # Empty origins before the first claim are from before the business began.
    if (empty := (claims == 0) & np.logical_or.accumulate(claims != 0)).any():
        warn(
            f"The amounts of {grid.name_origins(empty)} add up to zero, so the reserve there is "
            f"zero, with no error. {remedy}"
        )
    if (claims < 0).any():
        warn(
            f"The amounts of {grid.name_origins(claims < 0)} add up to less than zero. They have no "
            f"say in the curve, and the reserve there is negative. {remedy}"
        )


def _warn_if_vague(covariance: FloatArray) -> None:
    if (errors := np.sqrt(covariance.diagonal())).max() > _VAGUE:
        name = ("omega", "theta")[errors.argmax()]
        warn(
            f"The data hardly fix the curve: the standard error of {name} is {errors.max():.0%} of "
            "its estimate, so the reserve and its error are rough. Use a pattern from other data."
        )


def _by_age(seen: Observations, width: int) -> FloatArray:
    """Return the average amount that ends at each age."""
    counts = np.bincount(seen.last, minlength=width)
    return np.asarray(np.bincount(seen.last, seen.amount, width) / np.maximum(counts, 1))


def _start(growth: Growth, seen: Observations) -> FloatArray:
    """Return a curve with an omega of 1 that is half way where the average amounts are."""
    to_date = np.maximum(_by_age(seen, len(growth.log_age)), 0).cumsum()
    return np.array([0.0, growth.log_age[np.searchsorted(to_date, to_date[-1] / 2)]])


def _why_no_maximum(grid: Grid, growth: Growth, logs: FloatArray, seen: Observations) -> str:
    by_age = _by_age(seen, grid.shape[1])
    falling, rising = by_age < 0, by_age[len(by_age) // 2 :].sum() > 0
    if rising and logs[1] > growth.log_age[-1] + 2:
        cause = "the amounts do not slow down, so the data say nothing of where they end"
        remedy = "Use Mack with a tail of your own"
    elif falling.any():
        cause = f"the amounts fall at {grid.name_ages(falling)}, and a growth curve only rises"
        remedy = "Fit paid amounts, exclude the cells that fall, or use Mack"
    else:
        cause, remedy = "the amounts come at too few ages", "Use a finer grain, or Mack"
    return f"No {CURVES[growth.curve]} curve fits best: {cause}. {remedy}."
