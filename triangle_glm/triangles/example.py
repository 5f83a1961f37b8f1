"""An invented segment for examples."""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm.triangles.triangle import Triangle


def example_measures() -> dict[str, Any]:
    """Return tidy amounts and counts, on which any sound model has small errors."""
    rng, size = np.random.default_rng(5), 8
    age, exposure = np.arange(1, size + 1), np.linspace(90, 130, size)
    future = np.add.outer(age, age) > size + 1

    def varied(mean: Any, cv: float) -> Any:
        return mean * rng.gamma(cv**-2, cv**2, future.shape)

    volume = (exposure * rng.uniform(0.85, 1.15, size))[:, None]
    paid = varied(10 * volume * age * np.exp(-age / 1.5), 0.1).round().cumsum(axis=1)
    case = varied(16 * volume * np.exp(-age / 1.6), 0.06).round()
    reported = varied(5 * volume * 0.35**age, 0.08).round().cumsum(axis=1)
    closed = reported - varied(reported * 0.55**age, 0.05).round()
    origins = [f"AY{year}" for year in range(2015, 2015 + size)]
    paid, incurred, reported, closed = (
        Triangle(np.where(future, np.nan, x), cumulative=True, origins=origins, ages=12 * age)
        for x in (paid, paid + case, reported, closed)
    )
    counts = {"reported_count": reported, "closed_count": closed}
    return {"paid": paid, "incurred": incurred, **counts, "exposure": exposure}
