"""The estimates that a credibility model starts from: its pattern, experience and variances.

Origin ``i`` has a level ``b[i]``, its ultimate claims for a unit of exposure. A cell's *volume* ``v``
is its exposure times its age's share of the ultimate. Given the level, the cell has mean ``v b`` and
variance ``dispersion * size`` (Neuhaus 2014, 4.9 and 7.5). Its *size* is ``|v|``, or more at an age
whose movements cancel. Vectors have an entry for each origin, and a last one for the next period,
which has no data.

The variances are estimated with the pattern taken as known. Each is the root of a decreasing function.
Iterating toward it, as De Vylder does, reaches the same value, but ever more slowly as that nears zero.

The mean square error of a given estimate is linear in the variances, so their own uncertainty is
counted by putting posterior values in its formula, while the credibility factors keep the point
estimates. Each value is the square of the posterior mean of a standard deviation, under Jeffreys'
prior. That exists on small triangles, where the mean of a variance does not, and for a normal sample it
brings the 90% interval within 4% of Student's from two degrees of freedom on.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import as_floats, safe_divide
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    check_choice,
    collect_caveats,
    note,
    relay,
    remedy,
    warn,
)
from triangle_glm.models.results import Results
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.patterns.averages import chain_ladder_shares, most_recent
from triangle_glm.patterns.pattern import as_pattern, shares_on
from triangle_glm.patterns.tails import FittedTail, Tail
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.link_ratios import ROUNDING
from triangle_glm.triangles.triangle import altered

FROM_DATA = ("chain_ladder", "additive")
FOR_FACTORS = "If these are development factors, give tg.Pattern.from_factors of them, by age."
GIVE_VARIANCES = (
    "Take them from a larger triangle of similar business: fit the model to that, and pass its "
    ".variances as variances=."
)
# Candidate variances, as multiples of the origins' scatter. The upper end matters with two origins.
_GRID = np.geomspace(1e-7, 1e2, 120)


class SharesByAge:
    """The user's choice of pattern, checked; `estimated` gives each age's share of the ultimate.

    Attributes
    ----------
    values : ndarray
        The shares. Once estimated they include the tail.
    source : str
        One of `FROM_DATA`, ``"given"``, or the title of another fit.
    estimator : str or None
        The one of `FROM_DATA` whose error the shares are taken to have; None for no error.
    basis : Triangle
        The data behind that estimate, with its exclusions.
    tail : FittedTail or None
    average, last
        How the additive method takes an age's rate from its cells.
    """

    tail: FittedTail | None = None

    def __init__(self, triangle: Triangle, pattern: Any, options: Mapping[str, Any]) -> None:
        grid, width = triangle.grid, triangle.shape[1]
        # The caveats of the tail, and of placing a pattern on the triangle, are kept for the fit.
        with collect_caveats(quiet=True) as self._caveats:
            self._tail = Tail.chosen(grid, options.get("tail"), options.get("tail_decay"))
            known = as_pattern(pattern)
            placed = None if known is None else shares_on(known, grid)
        self.average, self.last = options.get("average", "volume"), options.get("last")
        self._floor = options.get("cdf_floor")
        self.own, self.basis = isinstance(pattern, str), triangle
        self.estimator: str | None = None
        if self.own:
            check_choice("pattern", pattern, FROM_DATA)
            self.source = self.estimator = pattern
            return
        self.values = _shares_given(pattern) if placed is None else placed
        self.source = pattern.title if isinstance(pattern, Results) else "given"
        if isinstance(pattern, Results) and _same_amounts(pattern.triangle, triangle):
            self.estimator, self.basis = "chain_ladder", pattern.triangle
        # Refuses a pattern that is longer than any grid.
        grid.extended(max(len(self.values), width))
        if len(self.values) < width:
            raise DataError(
                f"pattern= covers {len(self.values)} development periods and the triangle has "
                f"{width}. Give a share for each, with zeros once nothing develops."
            )
        if len(self.values) > width:
            if self._tail is not None:
                raise DataError(
                    "pattern= already reaches beyond the triangle. Leave out the other tail."
                )
            self._tail = Tail.of_shares(self.values, grid)
            self.values = self.values[:width] / self.values[:width].sum()

    def estimated(self, triangle: Triangle) -> SharesByAge:
        """Return a copy with the shares estimated, or as they were given, and with the tail."""
        relay(self._caveats)
        found = copy.copy(self)
        if self.own:
            found.basis = triangle
            additive = self.source == "additive"
            found.values = found._additive() if additive else chain_ladder_shares(triangle)
        elif self.estimator:
            # The levels are for a unit of this model's exposure, which may have been adjusted.
            found.basis = altered(self.basis, exposure=triangle.arrays.exposure)
        if self._tail is not None:
            decay_shares = self.source != "chain_ladder"
            found.tail = self._tail.fit_shares(
                found.values, triangle.grid, decay_shares=decay_shares
            )
            found.values = np.append(found.values, found.tail.parts) / found.tail.factor
            found.tail = found.tail.at_least(self._floor)
        if self._floor is not None:
            found.values = np.diff(np.minimum(found.values.cumsum(), 1 / self._floor), prepend=0.0)
        return found

    def rate_weights(self, triangle: Triangle, added: BoolArray | bool = False) -> FloatArray:
        """Return each cell's weight in its age's claims for a unit of exposure (Neuhaus 2014, 4.3).

        The ``added`` future cells are taken as known too.
        """
        exposure = exposure_on(triangle, triangle.grid)
        cells = (cells_to_fit(triangle) | added) & (exposure > 0)
        cells &= most_recent(~triangle.grid.future | added, self.last)
        simple = self.average == "simple"
        behind = exposure * cells.sum(axis=0) if simple else (exposure * cells).sum(axis=0)
        return safe_divide(cells, behind)

    def prior_weights(self, triangle: Triangle, added: BoolArray | bool = False) -> FloatArray:
        """Return each cell's weight in the sum of the ages' rates, raised for the unseen ages."""
        weights = self.rate_weights(triangle, added)
        seen = self.values[: weights.shape[1]] @ weights.any(axis=0)
        return safe_divide(weights, np.maximum(seen, 0.0))

    def _additive(self) -> FloatArray:
        """Return shares in proportion to each age's claims over its exposure (Neuhaus 2014, 4.7)."""
        grid, arrays, weights = self.basis.grid, self.basis.arrays, self.rate_weights(self.basis)
        if (unseen := np.logical_not(arrays.observed.any(axis=0))).any():
            raise ModelError(
                f"No increment is observed at {grid.name_ages(unseen)}, so the data give no share "
                "for it. Exclude fewer cells, or give a pattern."
            )
        if (unexposed := np.logical_not(weights.any(axis=0))).any():
            warn(
                f"No origin {'in the average' if self.last else 'with exposure'} has reached "
                f"{grid.name_ages(unexposed)}, so the pattern has no development there. The reserve "
                "may be too low: consider giving a pattern."
            )
        rates = (weights * np.nan_to_num(arrays.incremental)).sum(axis=0)
        rates[np.abs(rates) <= 1e-13 * np.abs(rates).sum()] = 0.0
        if not rates.any():
            rates[0] = 1.0
        if not rates.sum() > ROUNDING * np.abs(rates).sum():
            raise ModelError(
                "The ages' claims for a unit of exposure add up to zero or less, so they have no "
                "shares. Give a pattern, or use Mack."
            )
        return np.asarray(rates / rates.sum())


def _same_amounts(one: Triangle, other: Triangle) -> bool:
    return one.shape == other.shape and np.allclose(
        one.arrays.cumulative, other.arrays.cumulative, rtol=1e-9, atol=0, equal_nan=True
    )


def _shares_given(pattern: Any) -> FloatArray:
    if isinstance(pattern, pd.DataFrame) and "share" in pattern:
        pattern = pattern["share"]
    ages = pattern.index if isinstance(pattern, pd.Series) else pd.Index([])
    if pd.api.types.is_numeric_dtype(ages) and not ages.is_monotonic_increasing:
        raise DataError("pattern= is not in order of age. Sort it with .sort_index().")
    values = as_floats(pattern)
    if values.ndim != 1 or not len(values) or not (np.abs(values) < 1e9).all():
        raise DataError(
            "pattern= must be 'chain_ladder', 'additive', "
            + remedy("a Pattern, a fit (call .fit() on a model)", review="the name of a method")
            + ", or a finite number for each age in time order."
        )
    if values[-1] == 1:
        return np.diff(values, prepend=0.0)
    if abs(values.sum() - 1) > 0.005:
        raise DataError(
            f"pattern= adds up to {values.sum():.4g} and ends at {values[-1]:.4g}. Give each age's "
            "share, adding up to 1, or the running shares, ending at 1. Further entries are a tail. "
            + FOR_FACTORS
        )
    return np.asarray(values / values.sum())


class Volumes(NamedTuple):
    """By origin: the sum of the observed cells' volumes, that of their sizes, and of their shares."""

    weight: FloatArray
    size: FloatArray
    developed: FloatArray


class Experience:
    """Each origin's claims to date, measured against its exposure and the pattern.

    Cells that are known only through a cumulative amount count in the claims too. With ``gross``, an
    age's size counts the rises and falls that cancel in its share. Its few residuals would otherwise
    be divided by nearly zero, and make up the whole dispersion.

    Attributes
    ----------
    claims : ndarray
        The claims of the cells that ``volumes`` adds up.
    exposure : ndarray
        That of the origin's first cell.
    squares, df : ndarray
        ``sum((X - v r)**2 / size)`` around the origin's own ratio ``r``, and its degrees of
        freedom: its cells less 1, times ``unfitted``.
    unfitted : float
        The part of the degrees of freedom that an estimated pattern leaves: 36/45 at 10 by 10.
    sizes : ndarray
        By age, tail included: a cell's variance for a unit of exposure and of dispersion.
    cells, counted : ndarray
        The rectangle's cells that enter ``squares``, and those that enter ``claims``.
    seen : ndarray
        The origins that have any volume, and so carry information about their level.
    ratio, noise : ndarray
        The seen origins' own, chain-ladder, estimates of their levels, and the variances of those
        around the levels for a dispersion of 1.
    dispersion : float
        The variance within origins (Neuhaus 2014, 7.5); NaN if nothing shows it.
    """

    def __init__(self, triangle: Triangle, pattern: SharesByAge, *, gross: bool) -> None:
        grid, arrays, observed = triangle.grid, triangle.arrays, cells_to_fit(triangle)
        amount, width = np.where(observed, arrays.incremental, 0.0), grid.shape[1]
        claims, self.counted = amount.sum(axis=1), observed
        unknown = np.isnan(arrays.incremental) & ~grid.future
        # The additive method rests on increments alone.
        if pattern.source != "additive" and unknown.any():
            whole = ~np.isnan(arrays.latest) & ~(unknown & arrays.excluded).any(axis=1)
            hidden = arrays.latest - np.nansum(arrays.incremental, axis=1)
            claims += np.where(whole & unknown.any(axis=1), hidden, 0.0)
            self.counted = observed | (unknown & whole[:, None])

        exposure, shares = exposure_on(triangle, grid), pattern.values[:width]
        volume = exposure * shares
        weight = (volume * self.counted).sum(axis=1)
        weight[np.abs(weight) <= 1e-12 * np.abs(volume * self.counted).sum(axis=1)] = 0.0
        if (weight < 0).any():
            raise ModelError(
                "The pattern's shares add up to less than zero over the observed ages of "
                f"{grid.name_origins(weight < 0)}. Give another pattern."
            )
        self.sizes = np.abs(pattern.values)
        if gross:
            ultimates = safe_divide(np.abs(claims), weight) @ (exposure * observed)
            rises, falls = np.maximum(amount, 0).sum(axis=0), np.maximum(-amount, 0).sum(axis=0)
            self.sizes[:width] += safe_divide(2 * np.minimum(rises, falls), ultimates)
        size = exposure * self.sizes[:width]
        if (stray := (size == 0) & (amount != 0)).any():
            (note if pattern.estimator else warn)(
                f"The pattern expects nothing at {grid.name_cells(stray)}, yet there are claims. "
                "They add nothing to the errors: check the pattern."
            )

        # The residuals are taken around each origin's least-squares ratio.
        self.cells = observed & (size != 0)
        precision = safe_divide(self.cells, size)
        own = safe_divide((precision * volume * amount).sum(1), (precision * volume**2).sum(1))
        residual = amount - own[:, None] * volume
        residual[np.abs(residual) <= 1e-12 * np.abs(amount).max(axis=1, keepdims=True)] = 0.0
        df = np.maximum(self.cells.sum(axis=1) - 1, 0)
        fitted = max(self.cells.any(axis=0).sum() - 1, 0) if pattern.estimator else 0
        self.unfitted = max(1 - fitted / max(df.sum(), 1), 0.0)

        self.claims = np.append(claims * (weight != 0), 0.0)
        self.exposure, self.df = np.append(exposure[:, 0], 0.0), np.append(df * self.unfitted, 0.0)
        self.squares = np.append((precision * residual**2).sum(axis=1), 0.0)
        sums = weight, (size * self.counted).sum(axis=1), (shares * self.counted).sum(axis=1)
        self.volumes = Volumes(*(np.append(values, 0.0) for values in sums))
        self.seen = self.volumes.weight != 0
        self.ratio = self.claims[self.seen] / self.volumes.weight[self.seen]
        self.noise = self.volumes.size[self.seen] / self.volumes.weight[self.seen] ** 2
        unshown = np.nan if self.claims.any() or self.squares.any() else 0.0
        self.dispersion = float(safe_divide(self.squares.sum(), self.df.sum(), unshown))


def positive_root(excess: Callable[[float], float], guess: float, smallest: float = 1e-13) -> float:
    """Return where a decreasing function crosses zero; 0 if that is under ``smallest * guess``."""
    from scipy.optimize import brentq

    if not guess > 0 or excess(smallest * guess) <= 0:
        return 0.0
    high = 1.0
    while excess(high * guess) > 0:
        high *= 4
    root = brentq(lambda x: excess(guess * np.exp(x)), np.log(smallest), np.log(high), xtol=1e-13)
    return float(guess * np.exp(root))


def noted_if_zero(variance: float, name: str = "between origins") -> float:
    """Return an estimated variance, with a note if it is zero."""
    if variance == 0:
        note(
            f"The origins differ no more than chance explains, so the variance {name} is set to "
            "zero. The errors allow for its being larger."
        )
    return variance


def between_variance(
    ratio: FloatArray, noise: Callable[[float], FloatArray], mean: FloatArray, estimated: bool
) -> float:
    """Return De Vylder's fixed point ``L = sum(z (r - m)**2) / (n - 1)`` (Neuhaus 2014, 7.5).

    ``z = L / (L + noise(L))``. If ``estimated``, ``m`` is the multiple of ``mean`` that fits best
    with weights ``z``; otherwise it is ``mean``, and the divisor is ``n``. NaN with too few origins.
    """
    df = len(ratio) - estimated
    if df < 1 or np.isnan(noise(0.0)).any():
        return np.nan

    def squares(weights: FloatArray) -> float:
        multiple = (weights * mean) @ ratio / ((weights * mean) @ mean) if estimated else 1.0
        return float(weights @ (ratio - multiple * mean) ** 2)

    # The first guess is the plain mean square, unless that is only rounding.
    guess = squares(np.ones(len(ratio))) / len(ratio)
    guess = guess if guess > 1e-24 * (ratio**2).mean() else 0.0
    return noted_if_zero(positive_root(lambda x: squares(1 / (x + noise(x))) - df, guess))


def dispersion_factor(df: float) -> float:
    """Return ``E(sigma)**2 / s**2`` for a variance ``s**2`` on ``df`` degrees of freedom."""
    df = max(df, 2.0)
    return df / 2 * math.exp(2 * (math.lgamma((df - 1) / 2) - math.lgamma(df / 2)))


def row_variance(
    estimate: float,
    deviation: FloatArray,
    covariance: FloatArray,
    slope: FloatArray,
    trend: FloatArray | None,
) -> float:
    """Return the variance between origins that the errors use; never under its ``estimate``.

    At a variance ``x`` the origins' own ratios, less the prior, are taken as normal with covariance
    ``covariance + (x - estimate) * slope``. An estimated prior, some multiple of ``trend``, is
    projected out. In the basis that makes both matrices diagonal each candidate costs one sum.
    """
    if trend is not None:
        contrasts = np.linalg.qr(trend[:, None], mode="complete")[0][:, 1:]
        deviation = deviation @ contrasts
        covariance, slope = (contrasts.T @ matrix @ contrasts for matrix in (covariance, slope))
    scatter = covariance.diagonal() + deviation**2
    if not (slope.any() and np.isfinite(covariance).all() and (scatter > 0).all()):
        return estimate
    # The harmonic mean keeps one origin with next to no volume from setting the scale.
    step = len(slope) / (slope.diagonal() / scatter).sum()
    try:
        # The likelihood needs full rank, so a Cholesky factor serves, and is the quickest.
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + step * slope))
    except np.linalg.LinAlgError:
        return estimate
    slopes, basis = np.linalg.eigh(whitening @ slope @ whitening.T)
    squares, candidates = (basis.T @ whitening @ deviation)[:, None] ** 2, (estimate + step) * _GRID
    variances = 1 + np.outer(slopes, candidates - estimate - step)
    possible = (variances > 0).all(axis=0)
    candidates, variances = candidates[possible], variances[:, possible]
    log_likelihood = -(np.log(variances) + squares / variances).sum(axis=0) / 2
    # Jeffreys' density, times the spacing of a geometric grid.
    prior = np.linalg.norm(np.outer(slopes, candidates) / variances, axis=0)
    posterior = prior * np.exp(log_likelihood - log_likelihood.max())
    return float(np.fmax(estimate, (np.sqrt(candidates) @ posterior / posterior.sum()) ** 2))
