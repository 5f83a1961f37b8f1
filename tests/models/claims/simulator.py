"""Seeded claim histories run to their end, so that what a reserve should have been is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm.errors import silenced

FIRST_YEAR = 2015
COLUMNS = {name: name for name in ("claim", "accident", "report", "date", "paid")}

DELAYS = np.array([0.55, 0.25, 0.13, 0.07])
MEAN = np.array([1000.0, 1500.0, 2200.0, 3000.0])
CV = 1.0
PATTERN = np.array([0.3, 0.35, 0.2, 0.1, 0.05])
CONCENTRATION = 3.0
REVISIONS = np.array([0.8, 0.2, 0.05, -0.07, 0.02])
REVISION_VARIANCE = np.array([120.0, 90.0, 60.0, 40.0, 10.0])
# The severities are gamma.
PAID = {
    "mean": MEAN,
    "sd": CV * MEAN,
    "skewness": 2 * CV,
    "pattern": PATTERN,
    "concentration": CONCENTRATION,
}
INCURRED = PAID | {"revisions": REVISIONS, "revision_variance": REVISION_VARIANCE}


@dataclass
class World:
    """Records of ``years`` accident years and of one more, which is the unexpired risk."""

    records: pd.DataFrame
    years: int
    exposure: np.ndarray

    @property
    def valuation(self):
        return pd.Timestamp(FIRST_YEAR + self.years - 1, 12, 31)

    def claims(self, grain="Y", **options):
        options = COLUMNS | {"case": "case", "as_of": self.valuation} | options
        return tg.Claims.from_records(self.records, grain=grain, **options)

    def outcome(self, rate=0.0):
        """Return the later payments by part, discounted from the middle of each year."""
        date, report, accident = (self.records[name] for name in ("date", "report", "accident"))
        years = date.to_numpy().astype("M8[Y]").astype(int) + 1970 - self.valuation.year
        later = self.records["paid"].to_numpy() * (years > 0) * (1 + rate) ** (0.5 - years)
        part = (report > self.valuation).to_numpy() * 1 + (accident > self.valuation).to_numpy()
        rbns, ibnr, cbni = np.bincount(part, later, 3)
        first = self.records["paid"].to_numpy()[(years == 1) & (part < 2)].sum()
        return {"rbns": rbns, "ibnr": ibnr, "cbni": cbni, "total": rbns + ibnr, "next": first}


def book_world(
    seed, *, years=7, claims=150, incurred=False, frequency_cv=0.0, trend=0.0, exposure=1.0
):
    """Simulate Neuhaus's model in whole years.

    Counts are Poisson, with gamma frequencies if asked. A claim is paid in Dirichlet shares. With
    ``incurred`` its cost is the sum of compound Poisson revisions, with normal jumps.
    """
    rng = np.random.default_rng(seed)
    frequency = np.ones(years + 1)
    if frequency_cv:
        frequency = rng.gamma(frequency_cv**-2, frequency_cv**2, years + 1)
    exposure = exposure * np.ones(years + 1)
    origin = np.repeat(np.arange(years + 1), rng.poisson(claims * frequency * exposure))
    delay = rng.choice(len(DELAYS), len(origin), p=DELAYS)
    size = rng.gamma(CV**-2, MEAN[delay] * CV**2)
    known = size[:, None] * np.ones(len(PATTERN))
    if incurred:
        rate = 1 / 100
        jumps = rng.poisson(rate * known)
        mean, square = REVISIONS / rate, REVISION_VARIANCE / rate
        known = rng.normal(jumps * mean, np.sqrt(jumps * (square - mean**2))).cumsum(axis=1)
    paid = known[:, -1:] * rng.dirichlet(CONCENTRATION * PATTERN, len(origin))
    case = known - paid.cumsum(axis=1)
    case[:, -1] = 0
    level = (1 + trend) ** (origin[:, None] - years + 1.0)
    start = np.datetime64(str(FIRST_YEAR))

    def day(year, offset):
        whole = start + np.broadcast_to(year, paid.shape).ravel().astype("m8[Y]")
        return whole.astype("M8[D]") + np.timedelta64(offset, "D")

    columns = {
        "claim": np.arange(len(origin)).repeat(len(PATTERN)),
        "accident": day(origin[:, None], 40),
        "report": day((origin + delay)[:, None], 100),
        "date": day((origin + delay)[:, None] + np.arange(len(PATTERN)), 200),
        "paid": (level * paid).ravel(),
        "case": (level * case).ravel(),
    }
    return World(pd.DataFrame(columns), years, exposure)


def messy_world(seed, *, years=10, claims=200, sigma=1.0, inflation=0.04):
    """Simulate claims that break the book's assumptions, in continuous time.

    The portfolio grows and payments inflate. Lognormal claims are dearer if reported late and
    slower if large, a fifth close with nothing paid, and case estimates are low and noisy.
    """
    rng = np.random.default_rng(seed)
    exposure = 1.05 ** (np.arange(years + 1) - years / 2)
    volumes = rng.poisson(claims * exposure)
    count = volumes.sum()
    accident = np.repeat(np.arange(years + 1), volumes) + rng.random(count)
    delay = rng.gamma(0.7, 0.8, count)
    luck = rng.standard_normal(count)
    size = np.exp(7 + 0.4 * np.minimum(delay, 3) + sigma * luck)
    duration = np.minimum(rng.gamma(2, 0.5 * np.exp(0.4 * luck)), 7)
    payments = 1 + rng.binomial(3, 0.4, count)
    claim = np.repeat(np.arange(count), payments + 1)
    first = np.diff(claim, prepend=-1) > 0
    last = np.roll(first, -1)
    when = np.sort(claim + np.where(first, 0, np.where(last, 0.99, 0.99 * rng.random(len(claim)))))
    time = (accident + delay)[claim] + (when - claim) * duration[claim]
    parts = rng.exponential(size=len(claim)) * ~first
    parts *= (size / np.bincount(claim, parts))[claim] * (1 + inflation) ** time
    left = np.bincount(claim, parts).cumsum()[claim] - parts.cumsum()
    case = np.where(last, 0.0, np.abs(left) * rng.lognormal(-0.25, 0.4, len(claim)))

    def day(time):
        whole = np.datetime64(str(FIRST_YEAR)) + time.astype(int).astype("m8[Y]")
        return whole.astype("M8[D]") + (365 * (time % 1)).astype(int).astype("m8[D]")

    columns = {
        "claim": claim,
        "accident": day(accident)[claim],
        "report": day(accident + delay)[claim],
        "date": day(time),
        "paid": parts * (rng.random(count) > 0.2)[claim],
        "case": case,
    }
    return World(pd.DataFrame(columns), years, exposure)


def study(make_world, portfolios, *, rate=0.0, **options):
    """Return the reserves, their errors and the outcomes: a row a portfolio, a column a part.

    The part ``next`` is the first calendar year's undiscounted payments.
    """
    rows = []
    for seed in range(portfolios):
        world = make_world(seed)
        with silenced():
            claims = world.claims()
            exposure = world.exposure[-1 - claims.triangle().shape[0] :]
            model = tg.ClaimsModel(
                claims, exposure=exposure[:-1], unexpired=exposure[-1], **options
            )
            plain = model.fit().reserve()
            reserve, first = plain.discount(rate), plain.by_calendar().iloc[0]
            parts = (reserve.rbns, reserve.ibnr, reserve.cbni, reserve)
            figures = [*((part.total, part.se) for part in parts), (first["reserve"], first["se"])]
        outcome = world.outcome(rate)
        rows.append(np.c_[figures, list(outcome.values())])
    return [pd.DataFrame(values, columns=list(outcome)) for values in np.moveaxis(rows, 2, 0)]
