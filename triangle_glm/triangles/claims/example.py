"""Invented claim records for examples."""

from __future__ import annotations

import numpy as np
import pandas as pd

_CLAIMS = 2000
_PAYMENTS = 3


def example_records() -> pd.DataFrame:
    """Return claims that cost more the later they are reported, each paid in three parts."""
    # numpy keeps the stream of this generator, unlike that of its successor, the same for good.
    rng = np.random.RandomState(14)
    accident = rng.uniform(0, 2922, _CLAIMS)
    delay = rng.gamma(0.8, 250, _CLAIMS)
    cost = rng.lognormal(7.5 + delay / 2000, 0.7)
    waits = np.c_[np.zeros(_CLAIMS), rng.exponential(160, (_CLAIMS, _PAYMENTS))]
    parts = np.c_[np.zeros(_CLAIMS), rng.dirichlet(np.ones(_PAYMENTS), _CLAIMS)]
    left = cost[:, None] * (1 - parts.cumsum(axis=1))
    days = {
        "accident": accident.repeat(_PAYMENTS + 1),
        "report": (accident + delay).repeat(_PAYMENTS + 1),
        "date": ((accident + delay)[:, None] + waits.cumsum(axis=1)).ravel(),
    }
    return pd.DataFrame(
        {
            name: np.datetime64("2017-01-01") + day.astype(int).astype("m8[D]")
            for name, day in days.items()
        }
        | {
            "claim": np.arange(1, _CLAIMS + 1).repeat(_PAYMENTS + 1),
            "paid": (cost[:, None] * parts).ravel().round(),
            "case": np.abs(left * rng.lognormal(-0.2, 0.3, left.shape)).ravel().round(),
        }
    )
