"""Squares of paid and incurred with a known outcome: from single claims, or from the model itself."""

from typing import NamedTuple

import numpy as np

import triangle_glm as tg

MONTHS = {"Y": 12, "Q": 3, "M": 1}


class Square(NamedTuple):
    """A segment at the valuation, and the paid and incurred increments that followed it."""

    segment: tg.Segment
    later: np.ndarray

    @property
    def outcome(self):
        return self.later.sum(axis=(1, 2))


def cut(cumulative, future, exposure, **labels):
    past = [tg.Triangle(np.where(future, np.nan, x), cumulative=True, **labels) for x in cumulative]
    later = np.where(future, np.diff(cumulative, axis=2, prepend=0), 0)
    return Square(tg.Segment(*past, exposure=exposure), later)


def claims(seed, *, delay=0.5, grain="Y", dev_grain=None, years=10, month=12, count=600):
    """Simulate claims that are reported, reserved roughly, revised once and then paid.

    This is not the model under test. ``delay`` is the mean time to report, in years, ``month`` that
    of the valuation in the last year, and ``count`` the claims in a year. Prices follow a random
    walk, and a case reserve is at the prices of the day on which it was set.
    """
    rng = np.random.default_rng(seed)
    length, step = MONTHS[grain], MONTHS[dev_grain or grain]
    now = 12 * (years - 1) + month
    origins, ages = -(-now // length), np.arange((now - 1) % step + 1, now + 1, step)
    exposure = np.repeat(rng.lognormal(0, 0.1, years), 12 // length)[:origins] * length / 12
    frequency = np.repeat(rng.lognormal(0, 0.07, years), 12 // length)[:origins]
    origin = np.repeat(np.arange(origins), rng.poisson(count * exposure * frequency))
    size = len(origin)
    reported = length * rng.random(size) + 12 * rng.exponential(delay, size)
    settled = reported + 12 * rng.gamma(1.5, 1.0, size)
    revised = rng.uniform(reported, settled)
    index = np.exp(np.cumsum(rng.normal(0, 0.03 / np.sqrt(12), 24 * years + 24)))
    cost = rng.lognormal(0, 1, size)

    def price(months):
        return index[np.minimum((length * origin + months).astype(int), len(index) - 1)]

    def to_date(months, amounts):
        cells = np.zeros((origins, len(ages) + 1))
        np.add.at(cells, (origin, np.searchsorted(ages, months)), amounts)
        return cells[:, :-1].cumsum(axis=1)

    first = 0.8 * cost * price(reported) * rng.lognormal(0, 0.5, size)
    second = cost * price(revised) * rng.lognormal(0, 0.2, size)
    final = cost * price(settled)
    incurred = to_date(reported, first) + to_date(revised, second - first)
    cumulative = np.array([to_date(settled, final), incurred + to_date(settled, final - second)])
    future = length * np.arange(origins)[:, None] + ages > now
    return cut(cumulative, future, exposure, ages=ages, grain=grain, dev_grain=dev_grain or grain)
