"""Several measures of one class of business, read from one file."""

from __future__ import annotations

import io
from typing import Any

from triangle_glm.errors import DataError
from triangle_glm.readers.blocks import _all_blocks, _title
from triangle_glm.readers.files import Format, load
from triangle_glm.readers.read import read_triangle
from triangle_glm.readers.sheet import Sheet
from triangle_glm.timeline.words import plain
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import altered


def read_segment(
    path: Any,
    *,
    cumulative: bool,
    paid: Any,
    incurred: Any = None,
    case: Any = None,
    reported_count: Any = None,
    closed_count: Any = None,
    exposure: Any = None,
    **hints: Any,
) -> Segment:
    """Read paid and incurred amounts, claim counts and exposure from one file.

    Parameters
    ----------
    path : path, open file or DataFrame
    cumulative : bool
        Whether the amounts accumulate with age.
    paid, incurred, reported_count, closed_count : str
        Each names a column of a long table, a sheet, or the title of a block.
    case : str, optional
        Case reserves, in place of ``incurred``, which is then paid plus these.
    exposure : str or array-like, optional
        The heading of the premiums, or a number for each origin.
    **hints
        As in `read_triangle`.

    Examples
    --------
    >>> import io
    >>> import triangle_glm as tg
    >>> text = "AY,Age,Paid,Case\\n2023,12,40,45\\n2023,24,90,10\\n2024,12,50,60"
    >>> seg = tg.read_segment(io.StringIO(text), cumulative=True, paid="Paid", case="Case")
    >>> seg.incurred.latest.to_dict()
    {2023: 100.0, 2024: 110.0}
    """
    if incurred is not None and case is not None:
        raise DataError("Give incurred= or case=, not both: incurred is paid plus case.")
    data = path.read() if hasattr(path, "read") else None

    def opened() -> Any:
        if data is None:
            return path
        return io.StringIO(data) if isinstance(data, str) else io.BytesIO(data)

    def read(name: Any, exposure: Any = None) -> Triangle:
        where = {"value": name}
        for sheet in load(opened(), Format(hints.get("sheet"))):
            if not isinstance(sheet, Sheet):
                continue
            title = sheet.name.rpartition(", sheet ")[2].strip("'") if sheet.workbook else None
            if plain(title or "") == plain(str(name)):
                where = {"sheet": title}
            for block in _all_blocks(sheet, None):
                if plain(_title(block)) == plain(str(name)):
                    where = {"sheet": title, "cell_range": block.span}
        return read_triangle(opened(), cumulative=cumulative, exposure=exposure, **hints | where)

    named = {"incurred": incurred, "reported_count": reported_count, "closed_count": closed_count}
    found = {measure: read(name) for measure, name in named.items() if name is not None}
    found["paid"] = read(paid, exposure)
    if case is not None:
        reserves = read(case)
        found["incurred"] = altered(found["paid"] + reserves, reserves.source)
    return Segment(**found)
