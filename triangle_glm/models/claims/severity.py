"""All that is assumed of claim sizes: by delay, by accident period and by lag."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, listing, warn
from triangle_glm.models.claims.development import (
    MAX_CONCENTRATION,
    Development,
    IncrementMoments,
    divide,
)
from triangle_glm.models.claims.estimation import EstimatedDevelopment, Sample
from triangle_glm.models.claims.histories import Histories, delay_bands
from triangle_glm.models.claims.tails import case_tail, chosen_tail, late_share
from triangle_glm.models.claims.trend import Trend, estimate_trend
from triangle_glm.patterns.tails import Tail

# A pattern with this share in its last period has not visibly ended.
NOTABLE_SHARE = 0.01
# With 150 lognormal claims, 90% intervals held 77% of simulated outcomes.
_ENOUGH_UNITS = 200
_PAID_KEYS = ("mean", "sd", "pattern", "concentration")
_INCURRED_KEYS = ("revisions", "revision_variance")


@dataclass(frozen=True, eq=False)
class Severity:
    """The development of payments and, on the incurred basis, of incurred amounts.

    Attributes
    ----------
    bands : ndarray
        The band of each delay; longer delays share the last one's.
    lags : int
        Those observed or given, after which comes the tail.
    """

    bands: IntArray
    trend: Trend
    paid: Development
    incurred: Development | None
    lags: int

    @property
    def basis(self) -> Development:
        """The development that sets the amounts."""
        return self.incurred or self.paid

    def band(self, delays: IntArray) -> IntArray:
        return self.bands[np.minimum(delays, len(self.bands) - 1)]

    @property
    def firsts(self) -> IntArray:
        """The first delay of each band."""
        return np.flatnonzero(np.diff(self.bands, prepend=-1))

    @property
    def band_index(self) -> pd.Index:
        """The bands' names, such as ``3``, ``8-9`` and ``10+``."""
        names = [
            f"{first}" if after == first + 1 else f"{first}-{after - 1}"
            for first, after in pairwise(self.firsts)
        ]
        return pd.Index([*names, f"{self.firsts[-1]}+"], name="delay")

    def coefficients(self, mix: FloatArray, months: int) -> pd.DataFrame:
        """Return the estimates and their errors, with the pattern of this ``mix`` of the bands."""
        basis, trend = self.basis, self.trend
        error = np.concatenate([basis.error, trend.se * basis.drift[:, :, None]], axis=2)
        mean, moved = mix @ basis.mean, np.tensordot(mix, error, 1)
        shares = divide(mean, mean.sum())
        share_error = divide(moved - np.outer(shares, moved.sum(axis=0)), mean.sum())
        lags = int(np.flatnonzero(shares).max(initial=0)) + 1
        yearly = 12 / months
        growth = np.exp(yearly * trend.slope)
        return pd.DataFrame(
            {
                "coef": [*basis.mean.sum(axis=1), growth - 1, *shares[:lags]],
                "std err": [
                    *np.linalg.norm(error.sum(axis=1), axis=1),
                    growth * yearly * trend.se,
                    *np.linalg.norm(share_error[:lags], axis=1),
                ],
            },
            index=[
                *(f"severity[{name}]" for name in self.band_index),
                "trend",
                *(f"share[{lag}]" for lag in range(lags)),
            ],
        )

    def surprises(self, histories: Histories, latest: int) -> FloatArray:
        """Return each cohort's ``sum(loading * (X - mean))`` over its claims and their past."""
        basis, grid = self.basis, histories.grid
        last = basis.mean.shape[1] - 1
        amounts = histories.paid if self.incurred is None else histories.incurred
        row = (self.band(histories.delay) * (last + 1))[histories.claim]
        loaded = basis.loading.ravel()[row + np.minimum(histories.lag, last)] * amounts
        actual = histories.by_cohort(histories.by_claim(loaded))
        ages = np.clip(grid.valuation - grid.calendar, 0, last)
        expected = (basis.loading * basis.mean).cumsum(axis=1)
        expected = expected[self.band(np.arange(grid.shape[1])), ages]
        levels = self.trend.levels(np.arange(grid.shape[0]), latest)[:, None]
        return actual / levels - histories.counts * expected


def estimate(
    histories: Histories,
    *,
    incurred: bool,
    trend: Trend | None,
    tail: Tail | None,
    reach: int,
) -> Severity:
    """Estimate everything from the histories, with room for ``reach`` lags at least."""
    grid = histories.grid
    amounts = histories.incurred if incurred else histories.paid
    pooled = histories.pooled_means(amounts)
    bands = delay_bands(histories, pooled)
    _warn_of_weak_data(histories, pooled, tail, "incurred" if incurred else "paid")
    if trend is None:
        trend = estimate_trend(histories, amounts, bands)
    levels = trend.levels(np.arange(grid.shape[0]), grid.valuation)
    if tail is not None and tail.given != 1:
        # Late lags are seen only for short delays, whose claims may be smaller, so level them first.
        whole = Sample(histories, bands, levels, histories.lags)
        pooled = whole.pooled(amounts / whole.level)
    own = timing = chosen_tail(tail, pooled, grid)
    if incurred:
        timing = case_tail(histories, own)
    longest = max(len(own.shares), len(timing.shares))
    moving = (histories.paid != 0) | (amounts != 0)
    lags = histories.lags if longest else int(histories.lag[moving].max(initial=0)) + 1
    # One more lag lets what is outstanding at the end of the pattern be paid.
    width = max(lags + longest + 1, reach)
    sample = Sample(histories, bands, levels, lags)
    paid = EstimatedDevelopment(sample, histories.paid, timing, width, incurred=False)
    changes = EstimatedDevelopment(sample, amounts, own, width, incurred=True) if incurred else None
    return Severity(bands, trend, paid, changes, lags)


def _warn_of_weak_data(histories: Histories, pooled: FloatArray, tail: object, basis: str) -> None:
    if not pooled.any():
        warn(f"Nothing has been {basis} on any claim, so the model expects claims to cost nothing.")
    elif len(histories.size) < _ENOUGH_UNITS:
        kind = "claim(s)" if (histories.size == 1).all() else "group(s) of claims"
        warn(
            f"The spread of claim sizes rests on {len(histories.size)} {kind}, so the errors "
            "are rough, and too low if the sizes are skewed. Use parameters= if you know them."
        )
    if tail is None and (share := late_share(pooled)) > NOTABLE_SHARE:
        warn(
            f"The {basis} amounts still move {histories.lags - 1} period(s) after the report, the "
            f"longest seen: the end of the pattern holds {share:.1%} of it. Later development is "
            "not in the reserve. Add it with tail='exponential' or a factor, or give tail=1."
        )


def given(parameters: Mapping[str, FloatArray], trend: Trend, reach: int) -> Severity:
    """Build the book's models from checked parameters."""
    by_lag = [name for name in ("pattern", *_INCURRED_KEYS) if name in parameters]
    lags = max(len(parameters[name]) for name in by_lag)
    width = max(lags + 1, reach)
    pattern, *revised = (np.pad(parameters[k], (0, width - len(parameters[k]))) for k in by_lag)
    by_delay = [
        parameters["mean"],
        parameters["sd"],
        parameters.get("skewness", np.full(1, np.nan)),
    ]
    bands = np.arange(max(map(len, by_delay)))
    mean, sd, skewness = (values[np.minimum(bands, len(values) - 1)] for values in by_delay)
    concentration = min(float(parameters["concentration"][0]), MAX_CONCENTRATION)
    cv2, third = (sd / mean) ** 2, skewness * sd**3 + 3 * mean * sd**2 + mean**3
    shares = IncrementMoments.dirichlet(np.outer(mean, pattern), cv2, concentration)
    incurred = None
    if revised:
        steps = np.outer(mean, revised[0])
        # A lag with no variance shows the severity exactly; a tiny one has the same effect.
        own = np.maximum(np.outer(mean, revised[1]), 1e-9 * steps**2)
        incurred = Development(IncrementMoments(steps, own, cv2), MAX_CONCENTRATION, third)
    return Severity(bands, trend, Development(shares, concentration, third), incurred, lags)


def checked_parameters(parameters: Any, *, incurred: bool) -> dict[str, FloatArray]:
    """Return the user's parameters as vectors."""
    needed = _PAID_KEYS + _INCURRED_KEYS * incurred
    keys = set(parameters) if isinstance(parameters, Mapping) else set()
    if keys - {"skewness"} != set(needed):
        raise DataError(
            f"On the {'incurred' if incurred else 'paid'} basis, parameters= must be a mapping with "
            f"the keys {listing(map(repr, needed))} and, if you like, 'skewness'."
        )
    checked = {}
    for name, values in parameters.items():
        try:
            vector = _as_vector(values)
        except (TypeError, ValueError, IndexError):
            vector = np.full(1, np.nan)
        signed, size = name in ("skewness", "revisions"), 1 if name == "concentration" else 240
        valid = (np.abs(vector) < 1e50) & (
            signed | (vector > 0) | ((vector == 0) & (name != "mean"))
        )
        if vector.ndim > 1 or not 1 <= len(vector) <= size or not valid.all():
            kind = "finite" if signed else "positive" if name == "mean" else "non-negative"
            count = "one number" if size == 1 else f"1 to {size} numbers"
            raise DataError(f"parameters[{name!r}] must be {kind}, and {count}.")
        if name in ("pattern", "revisions") and abs(vector.sum() - 1) > 1e-6:
            raise DataError(
                f"parameters[{name!r}] adds up to {vector.sum():g}. Give the share of each period "
                "from the report on, adding up to 1."
            )
        checked[name] = vector
    return checked


def _as_vector(values: Any) -> FloatArray:
    """Return numbers; a column of `ClaimsResults.severity` is repeated over each band's delays."""
    vector = np.atleast_1d(np.array(values, dtype=float))
    if isinstance(values, pd.Series) and values.index.name == "delay":
        firsts = [int(str(band).rstrip("+").split("-")[0]) for band in values.index]
        return vector.repeat(np.diff(firsts, append=firsts[-1] + 1))
    return vector
