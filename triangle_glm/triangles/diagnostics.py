"""The ratios between a segment's measures that show a change in how claims are handled."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError

if TYPE_CHECKING:
    from triangle_glm.triangles.segment import Segment

# Each ratio's numerator and denominator.
RATIOS = {
    "paid_to_incurred": ("paid", "incurred"),
    "average_case": ("case", "open_count"),
    "closure_rate": ("closed_count", "reported_count"),
    "paid_severity": ("paid", "closed_count"),
    "incurred_severity": ("incurred", "reported_count"),
    "paid_loss_ratio": ("paid", "exposure"),
    "incurred_loss_ratio": ("incurred", "exposure"),
}


def ratios(segment: Segment) -> dict[str, FloatArray]:
    """Return the ratios that the segment has the measures for; NaN with no positive divisor."""
    known = {name: triangle.arrays.cumulative for name, triangle in segment.measures.items()}
    if "incurred" in known:
        known["case"] = known["incurred"] - known["paid"]
    if "reported_count" in known and "closed_count" in known:
        known["open_count"] = known["reported_count"] - known["closed_count"]
    if (exposure := segment.paid.arrays.exposure) is not None:
        known["exposure"] = exposure
    found: dict[str, FloatArray] = {
        name: known[top] / np.where(known[bottom] > 0, known[bottom], np.nan)
        for name, (top, bottom) in RATIOS.items()
        if top in known and bottom in known
    }
    if not found:
        raise DataError(
            f"The diagnostics are ratios between measures, and the segment has only "
            f"{', '.join(segment.measures)}. Give it incurred=, closed_count= or exposure= too."
        )
    return found


def ratio_table(segment: Segment) -> pd.DataFrame:
    frames = {name: segment.grid.frame(values) for name, values in ratios(segment).items()}
    return pd.concat(frames, names=["diagnostic"])


def trend_table(segment: Segment) -> pd.DataFrame:
    grid, frames = segment.grid, {}
    years = np.arange(grid.shape[0]) * grid.origin_months / 12
    for name, values in ratios(segment).items():
        rows = [_trend(years[column > 0], np.log(column[column > 0])) for column in values.T]
        frames[name] = pd.DataFrame(rows, grid.age_index(), ["trend", "r_squared", "origins"])
    table = pd.concat(frames, names=["diagnostic"])
    return table[table["origins"] > 1]


def _trend(years: FloatArray, logs: FloatArray) -> tuple[float, float, int]:
    """Return the yearly growth of a least-squares line through logs, its R² and their number."""
    if len(logs) < 2:
        return np.nan, np.nan, len(logs)
    years, logs = years - years.mean(), logs - logs.mean()
    slope, squares = years @ logs / (years @ years), logs @ logs
    explained = slope * (years @ logs) / squares if squares > 1e-24 else 0.0
    return float(np.expm1(slope)), float(explained), len(logs)
