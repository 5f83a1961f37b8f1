"""Claims in daily time, written apart from the model and from `simulator`, with the future known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import triangle_glm as tg

START = np.datetime64("2010-01-01")
YEAR = 365.25


class Book(NamedTuple):
    records: pd.DataFrame
    end: np.datetime64

    def claims(self, grain="Y"):
        known = self.records[self.records["date"] <= self.end]
        names = {name: name for name in known.columns}
        return tg.Claims.from_records(known, grain=grain, as_of=str(self.end), **names)

    def outcome(self):
        later = self.records[self.records["date"] > self.end]
        ibnr = later["paid"][later["report"] > self.end].sum()
        return {"rbns": later["paid"].sum() - ibnr, "ibnr": ibnr, "total": later["paid"].sum()}

    def by_origin(self):
        later = self.records["paid"] * (self.records["date"] > self.end)
        return later.groupby(self.records["accident"].dt.year).sum()


def book(
    seed, *, claims=5000, years=10, size="lognormal", case=None, delay=0.5, wait=0.4, growth=0
):
    """Poisson claims, a fifth of them nil, that cost more if late and have one to four payments.

    ``delay`` and ``wait`` are the mean years to the report and between payments. ``case`` is None,
    "noisy" (redrawn at each payment), "biased" (also 30% low) or "stale" (the first estimate stands
    until the claim closes). ``growth`` is the annual rate of the number of claims.
    """
    rng = np.random.default_rng(seed)
    end = np.datetime64(f"{2009 + years}-12-31")
    days = np.arange((end - START).astype(int) + 1)
    rate = (1.0 + growth) ** (days / YEAR)
    accident = days.repeat(rng.poisson(claims * rate / rate.sum()))
    n = len(accident)
    late = rng.exponential(delay, n)
    report = accident + (YEAR * late).astype(int)
    spread = rng.lognormal(-0.5, 1.0, n) if size == "lognormal" else rng.gamma(2, 0.5, n)
    cost = 1000 * (1 + 0.5 * late) * spread
    nil = rng.random(n) < 0.2
    step, last = np.arange(5), rng.integers(1, 5, (n, 1))
    used = step <= last
    date = report[:, None] + (np.ceil(rng.exponential(YEAR * wait, (n, 5))) * (step > 0)).cumsum(1)
    parts = rng.exponential(1, (n, 5)) * used * (step > 0)
    parts *= (cost / parts.sum(axis=1))[:, None]
    claim = np.nonzero(used)[0]
    columns = {
        "claim": claim,
        "accident": START + accident[claim].astype("m8[D]"),
        "report": START + report[claim].astype("m8[D]"),
        "date": START + date[used].astype(int).astype("m8[D]"),
        "paid": (parts * ~nil[:, None])[used],
    }
    if case:
        estimate = (cost[:, None] - parts.cumsum(axis=1)) * rng.lognormal(-0.08, 0.4, (n, 5))
        estimate = {"noisy": estimate, "biased": 0.7 * estimate, "stale": estimate[:, :1]}[case]
        columns["case"] = (estimate * (step < last))[used]
    return Book(pd.DataFrame(columns), end)
