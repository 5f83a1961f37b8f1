"""Development patterns: each age's share of the ultimate, from the data, a fit or the user."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._findings import Finding, fixed, say
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    Caveat,
    Caveats,
    DataError,
    check_choice,
    collect_warnings,
    relay,
)
from triangle_glm.models.base import Results
from triangle_glm.models.credibility.averaging import Averaging
from triangle_glm.patterns.averages import chain_ladder_shares
from triangle_glm.patterns.pattern import as_pattern, shares_on
from triangle_glm.patterns.tails import FittedTail, Tail
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.link_ratios import ROUNDING

FROM_DATA = ("chain_ladder", "additive")
_EXPOSED = "with exposure"
FOR_FACTORS = "If these are development factors, give tg.Pattern.from_factors of them, by age."


class Shares(NamedTuple):
    """Each age's share of the ultimate, tail included, and where they came from.

    Attributes
    ----------
    source : str
        One of `FROM_DATA`, ``"given"``, or the title of another fit.
    estimator : str or None
        The one of `FROM_DATA` whose error the shares are taken to have; None for no error.
    basis : Triangle
        The data behind that estimate, with its exclusions.
    curved_tail : bool
        Whether the tail was drawn from the shares, and not given.
    """

    values: FloatArray
    source: str
    estimator: str | None
    basis: Triangle
    tail: FittedTail | None
    curved_tail: bool
    averaging: Averaging

    @property
    def own(self) -> bool:
        """Whether the model estimated the shares itself."""
        return self.source in FROM_DATA

    @property
    def borrowed(self) -> bool:
        """Whether the shares are another fit's."""
        return not self.own and self.source != "given"


@dataclass(frozen=True, eq=False)
class PatternChoice:
    """The user's choice of pattern: a ``source`` among `FROM_DATA`, or ``given`` shares.

    ``basis`` is the triangle of a fit that gave the shares, if that has the model's own amounts.
    The ``caveats`` of placing them on the triangle's ages are kept for the fit.
    """

    source: str
    given: FloatArray | None
    tail: Tail | None
    basis: Triangle | None = None
    caveats: tuple[Caveat, ...] = ()
    averaging: Averaging = field(default_factory=Averaging)

    @classmethod
    def of(cls, triangle: Triangle, pattern: Any, tail: Any, tail_decay: Any) -> PatternChoice:
        """Check the options."""
        grid = triangle.grid
        extension = Tail.chosen(grid, tail, tail_decay)
        if isinstance(pattern, str):
            check_choice("pattern", pattern, FROM_DATA)
            return cls(pattern, None, extension)
        source, basis, caught = "given", None, Caveats()
        if (known := as_pattern(pattern)) is None:
            shares = _shares_given(pattern)
        else:
            with collect_warnings(quiet=True) as caught:
                shares = shares_on(known, grid)
        if isinstance(pattern, Results):
            source = pattern.title
            basis = pattern.triangle if _same_amounts(pattern.triangle, triangle) else None
        grid.extended(max(len(shares), grid.shape[1]))
        if len(shares) < grid.shape[1]:
            raise DataError(
                f"pattern= covers {len(shares)} development periods and the triangle has "
                f"{grid.shape[1]}. Give a share for each, with zeros once nothing develops."
            )
        if len(shares) > grid.shape[1]:
            if extension is not None:
                raise DataError(
                    "pattern= already reaches beyond the triangle. Leave out the other tail."
                )
            shares, extension = shares[: grid.shape[1]], Tail.of_shares(shares, grid)
            shares = shares / shares.sum()
        return cls(source, shares, extension, basis, caught.with_notes())

    def shares(self, triangle: Triangle) -> Shares:
        """Estimate the shares, or take those given, and add the tail."""
        relay(self.caveats)
        values, estimator, basis, tail = self.given, None, triangle, None
        if values is None:
            estimator = self.source
            values = (
                additive(triangle, self.averaging)
                if estimator == "additive"
                else chain_ladder_shares(triangle)
            )
        elif self.basis is not None:
            estimator, basis = "chain_ladder", self.basis
        if self.tail is not None:
            decay_shares = self.source != "chain_ladder"
            tail = self.tail.fit_shares(values, triangle.grid, decay_shares=decay_shares)
            values = np.append(values, tail.parts) / tail.factor
        curved = self.tail is not None and self.tail.estimated
        return Shares(values, self.source, estimator, basis, tail, curved, self.averaging)


def additive(triangle: Triangle, averaging: Averaging) -> FloatArray:
    """Return shares in proportion to each age's claims over its exposure (Neuhaus 2014, 4.7)."""
    cells, which = averaging.say(triangle) > 0, "in the average" if averaging.last else _EXPOSED
    shares, findings = shares_of_rates(
        averaging.rates(triangle), triangle.arrays.observed, cells, which
    )
    say(findings, triangle.grid)
    return shares


def shares_of_rates(
    rates: FloatArray, observed: BoolArray, cells: BoolArray, which: str = _EXPOSED
) -> tuple[FloatArray, list[Finding]]:
    """Scale the rates of the origins ``which`` have ``cells``; arrays may have a leading axis."""
    unseen, unexposed = (np.logical_not(x.any(axis=-2)) for x in (observed, cells))
    rates = np.where(np.abs(rates) > 1e-13 * np.abs(rates).sum(axis=-1, keepdims=True), rates, 0.0)
    total, some = rates.sum(axis=-1), rates.any(axis=-1)
    positive = total > ROUNDING * np.abs(rates).sum(axis=-1)
    shares = rates / np.where(positive, total, np.inf)[..., None]
    shares[..., 0] += ~some
    no_total = (
        "The ages' claims for a unit of exposure add up to zero or less, so they have no shares. "
        "Give a pattern, or use Mack."
    )
    return shares, [
        Finding(
            "error",
            unseen.any(axis=-1),
            lambda grid, k: (
                f"No increment is observed at {grid.name_ages(unseen[k])}, so the data give no "
                "share for it. Exclude fewer cells, or give a pattern."
            ),
        ),
        Finding(
            "warning",
            unexposed.any(axis=-1),
            lambda grid, k: (
                f"No origin {which} has reached {grid.name_ages(unexposed[k])}, so the pattern has "
                "no development there. The reserve may be too low: consider giving a pattern."
            ),
        ),
        Finding("error", some & ~positive, fixed(no_total)),
    ]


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
    try:
        values = np.array(pattern, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not len(values) or not (np.abs(values) < 1e9).all():
        raise DataError(
            "pattern= must be 'chain_ladder', 'additive', a Pattern, a fit (call .fit() on a model), "
            "or a finite number for each age in time order."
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
