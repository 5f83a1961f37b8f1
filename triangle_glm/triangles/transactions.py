"""Triangles from payment transactions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.periods import grain_months, month_of, period_label


def add_up(
    frame: pd.DataFrame,
    origin: Any,
    date: Any,
    value: Any,
    grain: str,
    dev_grain: str | None,
    as_of: Any,
    year_end: int,
) -> tuple[Grid, FloatArray]:
    """Sum payments into increments."""
    months, step = grain_months(grain), grain_months(dev_grain or grain, "dev_grain")
    began, paid = (
        pd.to_datetime(frame[name]).to_numpy().astype("M8[M]").astype(np.int64) + 12 * 1970
        for name in (origin, date)
    )
    start = int(began.min() - (began.min() - year_end) % months)
    end = int(paid.max()) if as_of is None else month_of(pd.Timestamp(as_of))
    valuation = (end - start) // step
    keep = paid <= end
    rows = (began[keep] - start) // months
    columns = (paid[keep] - start) // step - rows * (months // step)
    origins = range((end - start) // months + 1)
    grid = Grid(
        origins=tuple(period_label(start + (k + 1) * months - 1, months) for k in origins),
        ages=tuple(step * (k + 1) for k in range(valuation + 1)),
        origin_months=months,
        dev_months=step,
        first_age=step,
        start=start,
        valuation=valuation,
    )
    values = np.zeros(grid.shape)
    np.add.at(values, (rows, columns), frame[value].to_numpy(float)[keep])
    return grid, np.where(grid.future, np.nan, values)
