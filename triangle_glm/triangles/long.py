"""Triangles from long tables, which have a row for each cell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, listing
from triangle_glm.triangles.labels import label_span


def pivot(frame: pd.DataFrame, origin: Any, value: Any, dev: Any, valuation: Any) -> pd.DataFrame:
    """Return the amounts with origins down and ages across."""
    if (dev is None) == (valuation is None):
        raise DataError("Give either dev= or valuation=.")
    for name in (origin, value, valuation if dev is None else dev):
        if name not in frame.columns:
            raise DataError(f"There is no column {name!r}. Use one of {listing(frame.columns)}.")
    if dev is None:
        starts = np.array([(label_span(x) or (0, 0))[0] for x in frame[origin]])
        spans = [label_span(x) or (0, 0) for x in frame[valuation]]
        ages = np.array([first + (months or 1) for first, months in spans]) - starts
    else:
        ages = frame[dev].to_numpy()
    cells = pd.Series(frame[value].to_numpy(), index=[frame[origin].to_numpy(), ages])
    if cells.index.has_duplicates:
        raise DataError(f"The cell {cells.index[cells.index.duplicated()][0]} is given twice.")
    return cells.unstack()
