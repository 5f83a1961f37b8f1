"""A book without noise: accidents fall evenly, and each is paid and reported after a gamma delay."""

from dataclasses import dataclass

import pandas as pd
from scipy.special import gammainc

FIRST = 2019
LOSS_RATIO = 0.8


@dataclass(frozen=True)
class World:
    """Time is in months from the start of the first origin, which is January unless ``shift``ed."""

    paid: float = 10
    incurred: float = 3
    shape: float = 1
    size: float = 1000
    growth: float = 1
    shift: int = 0

    def share(self, age, measure="paid"):
        mean, k = getattr(self, measure), self.shape

        def waited(x):
            return x * gammainc(k, k * x / mean) - mean * gammainc(k + 1, k * x / mean)

        return float(waited(age) - waited(max(age - 12, 0))) / 12

    def factor(self, age, measure="paid"):
        return self.share(age + 12, measure) / self.share(age, measure)

    def ultimate(self, row):
        return self.size * self.growth**row

    def ages(self, now):
        """Return each origin's age."""
        return list(range(now, 0, -12))

    def owed(self, now):
        shares = (min(age / 12, 1) - self.share(age) for age in self.ages(now))
        return sum(self.ultimate(row) * share for row, share in enumerate(shares))

    def write(self, folder, now, oldest=0):
        """Write the triangles, with ages that end at the valuation, and return the file."""
        rows = [
            (
                f"{FIRST + row}-{self.shift + 1:02}-01" if self.shift else FIRST + row,
                age,
                *(self.ultimate(row) * self.share(age, x) for x in ("paid", "incurred")),
                self.ultimate(row) / LOSS_RATIO,
            )
            for row, latest in enumerate(self.ages(now))
            for age in range((now - 1) % 12 + 1, latest + 1, 12)
            if row >= oldest
        ]
        file = folder / f"d{now}.csv"
        columns = ["origin", "age", "Paid", "Incurred", "Written premium"]
        pd.DataFrame(rows, columns=columns).to_csv(file, index=False)
        return file


def head(file):
    return f"""format_version = 1
[segments.m.data]
file = "{file.name}"
cumulative = true
paid = "Paid"
incurred = "Incurred"
exposure = "Written premium"
exposure_earned = false
"""
