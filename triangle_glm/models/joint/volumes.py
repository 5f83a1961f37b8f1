"""The size of each origin in money, and the amounts that are usual for a unit of it."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray, IntArray

# Without exposure, what an origin's claims count for in the size of one that is a year away.
_NEIGHBOUR = 0.5


def last_known(amounts: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return each row's last amount that is not NaN and its column; 0 and -1 if it has none."""
    column = np.where(np.isnan(amounts), -1, np.arange(amounts.shape[1])).max(axis=1)
    return np.nan_to_num(amounts[np.arange(len(amounts)), column]), column


def volumes(amounts: FloatArray, exposure: FloatArray | None, origin_years: float) -> FloatArray:
    """Share the latest amounts out over the origins by exposure, whose unit then drops out."""
    positive = np.maximum(amounts, 0)
    if exposure is None:
        exposure = _implied_exposure(positive, origin_years)
    latest, column = last_known(positive)
    counted = (column >= 0) & (exposure > 0)
    if not counted.any():
        return np.zeros(len(amounts))
    # Where every claim has closed at nothing, the earlier estimates still give a size.
    total = latest[counted].sum() or np.nanmax(positive[counted], axis=1).sum()
    return np.asarray(exposure * (total / exposure[counted].sum()))


def _implied_exposure(amounts: FloatArray, origin_years: float) -> FloatArray:
    """Return a local mean of the chain ladder's ultimates, as in Gluck's (1997) Cape Cod.

    An origin gets none if it has had no claim for longer than any other waited for its first.
    """
    linked = ~np.isnan(amounts[:, :-1] + amounts[:, 1:])
    before, after = (np.where(linked, x, 0).sum(axis=0) for x in (amounts[:, :-1], amounts[:, 1:]))
    backwards = np.divide(before, after, out=np.ones(len(after)), where=after > 0).clip(0.05, 20)
    developed = np.append(np.cumprod(backwards[::-1])[::-1], 1.0)
    latest, column = last_known(amounts)
    origin = np.arange(len(amounts))
    weights = _NEIGHBOUR ** (origin_years * np.abs(origin[:, None] - origin))

    begun = np.logical_or.accumulate(amounts > 0, axis=1)
    waited = np.nonzero(((amounts == 0) & ~begun)[begun[:, -1]])[1].max(initial=-1)
    live = begun[:, -1] | (column <= waited)
    behind = weights @ (developed[column] * (live & (column >= 0)))
    return np.divide(weights @ latest, behind, out=np.zeros(len(behind)), where=live & (behind > 0))


def usual_by_age(amounts: FloatArray, volume: FloatArray) -> FloatArray:
    """Return the positive amounts for a unit of volume, carried over ages that have none known."""
    behind = volume @ ~np.isnan(amounts)
    if not (seen := behind > 0).any():
        return np.zeros(len(behind))
    sums, ages = np.nansum(np.maximum(amounts[volume > 0], 0), axis=0), np.arange(len(behind))
    return np.asarray(np.interp(ages, ages[seen], sums[seen] / behind[seen]))
