"""Books simulated by accident month and month of payment, so that what is owed is known."""

import copy

import numpy as np
from scipy import stats

import triangle_glm as tg

DELAYS = 60
# Of a claim's cost, the share paid in each month from that of its accident.
PATTERN = np.diff(stats.gamma(1.3, scale=9).cdf(np.append(0, np.arange(DELAYS) + 0.5)))


class World:
    """Over-dispersed Poisson payments from January 2015, valued after ``months`` months."""

    def __init__(self, rng, months=114, claims=80):
        self.months, self.years = months, -(-months // 12)
        mean = np.tile(claims * PATTERN, (12 * self.years, 1))
        self.amounts = 100.0 * (mean if rng is None else rng.poisson(mean))
        self.began, delay = np.indices(mean.shape)
        self.paid = self.began + delay
        self.date = str(np.datetime64("2015-01") + months + np.timedelta64(0, "D") - 1)

    def to_date(self, months):
        """Each year's payments in the first ``months`` months."""
        known = self.paid < months
        return np.bincount(self.began[known] // 12, self.amounts[known], self.years)

    def owed(self, start=0, stop=np.inf):
        """Each year's later payments on past accidents, between two months from the valuation."""
        ahead = self.paid - self.months
        due = (self.began < self.months) & (ahead >= start) & (ahead < stop)
        return np.bincount(self.began[due] // 12, self.amounts[due], self.years)

    def _triangle(self, valuations, ages):
        known = np.array([self.to_date(months) for months in valuations]).T
        steps = 12 // (ages[1] - ages[0])
        rows = [known[year, steps * year :] for year in range(self.years)]
        origins = range(2015, 2015 + self.years)
        return tg.Triangle(rows, cumulative=True, origins=origins, ages=ages, exposure=1e5)

    def triangle(self, step=12):
        """The triangle whose valuations are counted back from the latest."""
        ages = list(range((self.months - 1) % step + 1, self.months + 1, step))
        return self._triangle(ages, ages)

    def segment(self, layout):
        """All measures, where a claim is reported in full after half its delay to payment."""
        early = copy.copy(self)
        early.paid = (self.began + self.paid) // 2
        paid, incurred = getattr(self, layout)(), getattr(early, layout)()
        return tg.Segment(paid, incurred, incurred * 0.01, paid * 0.01)

    def year_ends(self):
        """The triangle valued at each year end, and then at the valuation."""
        ages = list(range(12, 12 * self.years + 1, 12))
        return self._triangle([*ages[:-1], self.months], ages).valued_at(self.date)
