"""Typed columns from any file that holds a long table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.readers.files import Format, Frame, load
from triangle_glm.readers.sheet import Sheet
from triangle_glm.readers.tables import FileTable, named_header
from triangle_glm.readers.workbook import only_one


def read_records(
    path: Any,
    *,
    dates: Sequence[Any] = (),
    amounts: Sequence[Any] = (),
    keys: Sequence[Any] = (),
    optional: Sequence[Any] = (),
    dayfirst: bool | None = None,
    **form: Any,
) -> pd.DataFrame:
    """Return the named columns as dates, floats and labels, indexed by their line in the file.

    A blank cell is an error unless its column is among ``optional``. The other keywords are
    ``sheet``, ``cell_range``, ``encoding``, ``separator`` and ``decimal`` of `read_triangle`.
    """
    chosen = Format(**form)
    names = [*keys, *dates, *amounts]

    def find(source: Sheet | Frame) -> FileTable:
        header = named_header(source, names) if isinstance(source, Sheet) else None
        return FileTable(source, header, chosen.decimal, dayfirst)

    table = only_one(load(path, chosen), find)
    table.drop_other_lines([name for name in dates if name not in optional] or amounts[:1])
    columns = {}
    for name in keys:
        codes, labels = table.keys(name, blanks=name in optional)
        columns[name] = np.array([*labels, None], dtype=object)[codes]
    for name, days in zip(dates, table.dates(dates, blanks=optional), strict=True):
        columns[name] = days.astype("M8[s]")
    for name in amounts:
        columns[name] = table.amounts(name, blanks=name in optional)
    index = table.row_names if table.sheet is None else pd.Index(table.sheet.lines, name="line")
    return pd.DataFrame(columns, index=index)
