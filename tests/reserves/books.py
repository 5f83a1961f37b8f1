"""Simulated segments for the tests of selections and sums."""

import numpy as np

import triangle_glm as tg
from tests.reference import simulated_increments


def segment(seed=0, origins=7, ages=None, last=2024):
    """Return paid and incurred amounts, with case reserves that are still open at the last age."""
    paid = simulated_increments(origins, ages, seed=seed).cumsum(axis=1)
    noise = np.random.default_rng([seed, 1]).uniform(0.9, 1.1, paid.shape)
    incurred = paid * (1 + 2 * noise / np.arange(1, paid.shape[1] + 1) ** 2)
    years = range(last - origins + 1, last + 1)
    both = (tg.Triangle(x, cumulative=True, origins=years) for x in (paid, incurred))
    return tg.Segment(*both, exposure=np.full(origins, 4000.0))


def fits_of(seg):
    return {"paid": tg.Mack(seg).fit(), "incurred": tg.Mack(seg.incurred).fit()}


SEG = segment()
FITS = fits_of(SEG)
HALVES = {"paid": 0.5, "incurred": 0.5}
