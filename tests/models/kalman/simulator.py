"""Squares of paid and incurred with a known outcome: from single claims, or from the model itself."""

from typing import NamedTuple

import numpy as np

import triangle_glm as tg
from triangle_glm.models.kalman.paid_incurred_equations import (
    EQUATIONS,
    checked_prior,
    constants_of,
)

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
    return Square(tg.Segment(*past).with_exposure(exposure, earned=False), later)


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


def from_the_model(seed, prior=None, size=10):
    """Simulate the two equations cell by cell, as the manual states them, with one regime drawn.

    An origin's volume and the usual amounts are functions of the finished triangle, so the draw is
    repeated with the same shocks until they agree with it.
    """
    rng = np.random.default_rng(seed)
    constants = [constants_of(checked_prior(prior), equation) for equation in EQUATIONS]
    exposure = rng.lognormal(0, 0.3, size)
    origin, step = (x.ravel() for x in np.indices((size, size - 1)))

    def apart(correlation, times):
        return correlation ** np.abs(times[:, None] - times)

    def shocks(own):
        departure = own.departure * (rng.random() < own.departure_chance)
        drift = own.drift if rng.random() < own.drift_chance else 1.0
        covariance = own.pattern**2 * apart(own.origin_correlation, origin)
        covariance *= apart(own.age_correlation, step)
        covariance += own.calendar**2 * apart(own.calendar_correlation, origin + step)
        covariance = drift**2 * covariance + departure**2 * apart(0.95, step)
        root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(step)))
        errors = own.noise * rng.lognormal(0, own.noise_spread) * rng.standard_normal(len(step))
        return np.reshape([root @ rng.standard_normal(len(step)), errors], (2, size, -1))

    (effect, error), (share_effect, share_error) = map(shocks, constants)
    own, future = constants[0], np.add.outer(*[np.arange(size)] * 2) >= size
    paid, incurred = amounts = np.zeros((2, size, size))
    incurred[:, 0] = rng.lognormal(-0.5, 0.15, size)
    paid[:, 0] = incurred[:, 0] * rng.uniform(0.25, 0.5, size)
    weights = exposure[:, None] * ~future
    for _ in range(20):
        for j in range(1, size):
            p, r = amounts[:, :, j - 1]
            usual_p, usual_r = np.array([p, r]) @ weights[:, j - 1] / weights[:, j - 1].sum() + 0.1
            case = r - p + 0.015
            gap = (r + 0.1) / case * np.log((p + 0.1) / (r + 0.1) * usual_r / usual_p)
            z = own.level + own.maturity * np.log(usual_r) + effect[:, j - 1]
            z += (own.early + own.case * np.log(case) + own.gap * gap.clip(-2, 2)) / j
            relative = exposure / np.exp(np.log(exposure).mean())
            z += error[:, j - 1] * case**-own.case_power * relative**-own.exposure_power
            incurred[:, j] = r + np.clip(0.4 * case * np.sinh(z / 0.4), -np.minimum(r, 2 * case), 2)
            share = constants[1].level + share_effect[:, j - 1] + share_error[:, j - 1]
            due = incurred[:, j] - p
            paid[:, j] = p + np.where(due > 0, share.clip(0, 1), 1) * due
        level = np.average(np.fliplr(incurred).diagonal(), weights=exposure)
        if abs(level - 1) < 1e-3:
            break
        amounts /= level
    return cut(1000 * exposure[:, None] * amounts, future, exposure)
