"""Typed columns from any file that holds a long table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import warn
from triangle_glm.readers.cells.files import File, Page
from triangle_glm.readers.cells.sheet import Sheet
from triangle_glm.readers.hints import Format
from triangle_glm.readers.long.header import named_header
from triangle_glm.readers.long.table import FileTable
from triangle_glm.readers.reader import only_one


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

    def find(page: Page) -> FileTable:
        if not isinstance(page, Sheet):
            return FileTable(page, None, chosen.decimal, dayfirst)
        page = page.within(chosen.cell_range)
        return FileTable(page, named_header(page, names), chosen.decimal, dayfirst)

    file = File(path)
    table = only_one(file, file.pages(chosen), find)
    table.drop_other_lines([name for name in dates if name not in optional] or amounts[:1])
    if hidden := table.name_hidden():
        warn(f"The records in the {hidden} of {table.name} are read like the others.")
    columns = {}
    for name in keys:
        codes, labels = table.keys(name, blanks=name in optional)
        columns[name] = np.array([*labels, None], dtype=object)[codes]
    for name, days in zip(dates, table.dates(dates, blanks=optional), strict=True):
        columns[name] = days.astype("M8[s]")
    for name in amounts:
        columns[name] = table.amounts(name, blanks=name in optional)
    index = table.row_names if table.sheet is None else pd.Index(table.sheet.lines)
    if table.sheet is not None or table.numbers.separator is not None:
        index = index.rename("line")
    return pd.DataFrame(columns, index=index)
