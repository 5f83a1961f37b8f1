"""Development patterns: each age's share of the ultimate, from the data, a fit or the user."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice, warn
from triangle_glm.models.base import Results
from triangle_glm.models.link_ratio.links import ROUNDING, Links, weighted_factors
from triangle_glm.models.link_ratio.tails import Tail, gather_remainder, horizon
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.triangles import Triangle

FROM_DATA = ("chain_ladder", "additive")
FOR_FACTORS = "If these are development factors, give the fit of Mack with them as its factors."


@dataclass(frozen=True, eq=False)
class Pattern:
    """The user's choice of pattern: a ``source`` among `FROM_DATA`, or ``given`` shares."""

    source: str
    given: FloatArray | None
    tail: Tail | None

    @classmethod
    def chosen(cls, triangle: Triangle, pattern: Any, tail: Any, tail_decay: Any) -> Pattern:
        """Check the options."""
        grid = triangle.grid
        extension = Tail.chosen(grid, tail, tail_decay)
        if isinstance(pattern, str):
            check_choice("pattern", pattern, FROM_DATA)
            return cls(pattern, None, extension)
        if isinstance(pattern, Results):
            source, shares = pattern.title, _shares_of_fit(pattern, triangle)
        else:
            source, shares = "given", _shares_given(pattern)
        grid.extended(max(len(shares), grid.shape[1]))
        if len(shares) < grid.shape[1]:
            raise DataError(
                f"pattern= covers {len(shares)} development periods and the triangle has "
                f"{grid.shape[1]}. Give a share for each, with zeros once nothing develops."
            )
        if extension is not None and len(shares) > grid.shape[1]:
            raise DataError(
                "pattern= already reaches beyond the triangle. Leave out the other tail."
            )
        return cls(source, shares, extension)

    @property
    def borrowed(self) -> bool:
        """Whether the shares are another fit's."""
        return self.source not in (*FROM_DATA, "given")

    def shares(self, triangle: Triangle) -> FloatArray:
        """Return shares that add up to 1, tail included."""
        shares, grid, tail = self.given, triangle.grid, self.tail
        if shares is None:
            shares = (additive if self.source == "additive" else chain_ladder)(triangle)
        if tail is None:
            return shares
        if tail.given is None and tail.decay is not None and self.source != "chain_ladder":
            # Here it is the shares that decay, not the factors (Neuhaus 2014, 4.82).
            parts = gather_remainder(shares[-1] * tail.decay ** np.arange(1, horizon(grid) + 1))
            if shares[-1] <= 0:
                warn(
                    "The last age's share is not positive, so its decay adds nothing to the reserve."
                )
        else:
            developed = shares.cumsum()
            factor = 1 + shares[1:] / np.where(developed[:-1] > 0, developed[:-1], np.inf)
            parts = tail.parts(tail.fit(factor, grid), grid)
        if parts.sum() <= -1:
            raise ModelError(
                "The tail takes back all that has developed. Give one such as tail=0.95."
            )
        return np.append(shares, parts) / (1 + parts.sum())


def chain_ladder(triangle: Triangle) -> FloatArray:
    """Return the shares of volume-weighted factors (Neuhaus 2014, 4.4).

    They are built backward from the last age, so early ages without claims get a share of zero.
    """
    grid, links = triangle.grid, Links.of(triangle)
    estimates = weighted_factors(links, 1)
    before, after = estimates.denominator, estimates.numerator
    empty = (before == 0) & (np.abs(after) <= ROUNDING * np.abs(links.after).sum(axis=0))
    back = np.divide(before, after, out=empty * 1.0, where=~empty & (after > 0))
    developed = np.append(back[::-1].cumprod()[::-1], 1.0)
    claimed = np.logical_or.accumulate((np.abs(triangle.arrays.cumulative) > 0).any(axis=0))[:-1]
    for steps, cause in (
        (links.used.sum(axis=0) == 0, "every link ratio there is unknown or excluded"),
        ((back < 0) | ((back == 0) & (claimed | (after < 0))), "its sums are not both positive"),
    ):
        if steps.any():
            raise ModelError(
                f"The chain ladder has no factor from {grid.name_ages(steps)}: {cause}. Use "
                "pattern='additive', or give a pattern."
            )
    if (guessed := empty & claimed).any():
        warn(
            f"No amounts lie behind the factor from {grid.name_ages(guessed)}, so the pattern has "
            "no development there. The reserve may be too low: consider giving a pattern."
        )
    return np.diff(developed, prepend=0.0)


def additive(triangle: Triangle) -> FloatArray:
    """Return shares in proportion to each age's claims over its exposure (Neuhaus 2014, 4.7)."""
    grid, cells = triangle.grid, cells_to_fit(triangle)
    if (unseen := triangle.arrays.observed.sum(axis=0) == 0).any():
        raise ModelError(
            f"No increment is observed at {grid.name_ages(unseen)}, so the data give no share for "
            "it. Exclude fewer cells, or give a pattern."
        )
    if (unexposed := cells.sum(axis=0) == 0).any():
        warn(
            f"No origin with exposure has reached {grid.name_ages(unexposed)}, so the pattern has no "
            "development there. The reserve may be too low: consider giving a pattern."
        )
    claims = np.where(cells, triangle.arrays.incremental, 0.0).sum(axis=0)
    rates = claims / ((exposure_on(triangle, grid) * cells).sum(axis=0) + unexposed)
    if not rates.any():
        return np.eye(1, len(rates))[0]
    if rates.sum() <= ROUNDING * np.abs(rates).sum():
        raise ModelError(
            "The ages' claims for a unit of exposure add up to zero or less, so they have no shares. "
            "Give a pattern, or use Mack."
        )
    return np.asarray(rates / rates.sum())


def _shares_of_fit(fit: Results, triangle: Triangle) -> FloatArray:
    theirs, ours = fit.triangle.grid, triangle.grid
    if (theirs.dev_months, theirs.first_age) != (ours.dev_months, ours.first_age):
        raise DataError(
            f"pattern= is a fit to ages of {theirs.first_age}, {theirs.first_age + theirs.dev_months}"
            f", ... months, and this triangle's are {ours.first_age}, "
            f"{ours.first_age + ours.dev_months}, ... Bring them to one grain with .regrain()."
        )
    if hasattr(fit, "_shares"):
        return np.asarray(fit._shares())
    amounts = fit.expected()
    amounts = amounts[~np.isnan(amounts).any(axis=1)].sum(axis=0)
    if not amounts.sum() > 0:
        raise ModelError(
            "pattern= is a fit with no positive ultimate to share out. Use another fit."
        )
    return np.asarray(amounts / amounts.sum())


def _shares_given(pattern: Any) -> FloatArray:
    if isinstance(pattern, pd.DataFrame) and "share" in pattern:
        pattern = pattern["share"]
    ages = pattern.index if isinstance(pattern, pd.Series) else pd.Index([])
    if pd.api.types.is_numeric_dtype(ages) and not ages.is_monotonic_increasing:
        raise DataError("pattern= is not in order of age. Sort it with .sort_index().")
    try:
        values = np.array(pattern, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not len(values) or not (np.abs(values) < 1e9).all():
        raise DataError(
            "pattern= must be 'chain_ladder', 'additive', a fit (call .fit() on a model), or a "
            "finite number for each age in time order."
        )
    if values[-1] == 1:
        return np.diff(values, prepend=0.0)
    if abs(values.sum() - 1) > 0.005:
        raise DataError(
            f"pattern= adds up to {values.sum():.4g} and ends at {values[-1]:.4g}. Give each age's "
            "share, adding up to 1, or the running shares, ending at 1. Further entries are a tail."
            + f" {FOR_FACTORS}"
            * bool(values[0] > 1 and values.min() > 0.5 and values[-1] < 2)
        )
    return np.asarray(values / values.sum())
