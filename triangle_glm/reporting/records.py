"""Results as plain Python values, ready for JSON."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.reporting.formats import label
from triangle_glm.reserves import Reserve, ReserveSample

FORMAT_VERSION = 1
LEVELS = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)


def plain(value: Any) -> Any:
    """Return a JSON value: an unknown number is null, and a label that is no number is text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if np.isfinite(float(value)) else None
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if pd.isna(value) is True else label(value)


def frame_records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    rows = frame.reset_index().to_dict("records")
    return [{str(name): plain(value) for name, value in row.items()} for row in rows]


def total_row(reserve: Reserve) -> dict[str, float]:
    """Return the total under the column names of ``by_origin()``."""
    columns = {name: float(values[0]) for name, values in reserve._columns("total").items()}
    latest = float(reserve._cells.latest.sum())
    first = {"latest": latest, "reserve": reserve.total, "ultimate": latest + reserve.total}
    return first | columns


def usable_levels(sample: ReserveSample) -> list[float]:
    """Return the customary confidence levels that the sample has enough draws to reach."""
    return [level for level in LEVELS if (1 - level) * len(sample.draws) > 1 - 1e-9]


def reserve_record(reserve: Reserve) -> dict[str, Any]:
    record: dict[str, Any] = {
        "total": {name: plain(value) for name, value in total_row(reserve).items()},
        "by_origin": frame_records(reserve.by_origin()),
        "by_calendar": frame_records(reserve.by_calendar()),
    }
    if isinstance(reserve, ReserveSample):
        levels = usable_levels(reserve)
        record |= {
            "draws": len(reserve.draws),
            "seed": reserve.seed,
            "quantiles": {str(level): reserve.quantile(level) for level in levels},
            "tvar": {str(level): reserve.tvar(level) for level in levels},
            "adjustments": {rule: int(count) for rule, count in reserve.adjustments.items()},
        }
    return record
