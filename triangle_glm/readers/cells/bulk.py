"""Long text files of regular lines, parsed by pyarrow or pandas a piece at a time.

The first lines show what each column holds. A column of plain numbers is parsed as numbers, and is
read again as text only if some cell turns out otherwise. Every other column is text, with dates and
keys as categories, so that each distinct one is examined once. A file with titles, ragged lines or
another encoding is left to `text`, which gives the same result more slowly.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
from pandas.api.types import union_categoricals

from triangle_glm.errors import DataError
from triangle_glm.readers.cells.sheet import Frame
from triangle_glm.readers.cells.text import text_sheet
from triangle_glm.readers.hints import Format
from triangle_glm.timeline.labels import names_time

LEAST_BYTES = 500_000
MAX_BULK_BYTES = 600_000_000
_HEAD_BYTES, _PIECE_BYTES = 60_000, 16_000_000
# With more distinct values than this in the first lines, a column holds no keys or periods.
_FEW = 200


def bulk_frame(data: bytes, name: str, form: Format) -> Frame | None:
    """Return a large file's table, or None if it is not regular enough."""
    if len(data) < LEAST_BYTES or form.encoding not in (None, "utf-8") or b"\0" in data:
        return None
    try:
        head = text_sheet(data[: data.rfind(b"\n", 0, _HEAD_BYTES) + 1], name, None, form.separator)
    except DataError:
        return None
    count, width = head.cells.shape
    if count < 2 * _FEW or width < 3 or head.lines[-1] != count or head.separator in (None, " "):
        return None
    names = [" ".join(cell.split()) for cell in head.cells[0]]
    if head.notes or not all(names) or head.part([0]).numeric.any():
        return None
    kinds = [_kind(head.cells[1:, k].tolist(), form.decimal) for k in range(width)]
    try:
        columns = _columns(data, str(head.separator), kinds)
    except (ValueError, TypeError):
        return None
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)
    frame.index = pd.RangeIndex(2, len(frame) + 2)
    return Frame(name, frame, separator=head.separator)


def _kind(cells: list[str], decimal: str | None) -> str:
    """Return numpy's letter for a column of plain numbers, or else how to hold its text."""
    if len(set(cells)) <= _FEW or (
        len(cells[0]) < 16 and not cells[0].isdecimal() and (all(map(names_time, cells[:20])))
    ):
        return "category"
    joined = "\0".join(cells) + "\0"
    if re.fullmatch(r"(?:(?:0|-?[1-9]\d{0,14})\0)++", joined):
        return "i"
    shows_point = decimal != "," and re.search(r"\.\d\d?\0", joined)
    return "f" if shows_point and re.fullmatch(r"(?:-?\d+(?:\.\d+)?\0)++", joined) else "text"


def _columns(data: bytes, separator: str, kinds: list[str]) -> list[Any]:
    texts = {k: kind for k, kind in enumerate(kinds) if kind not in ("i", "f")}
    pieces = []
    for piece in _pieces(data):
        try:
            pieces.append(_parse_strictly(piece, separator, kinds))
        except (ImportError, ValueError):
            pieces.append(_parse(piece, separator, len(kinds), texts))
    columns = []
    for k, kind in enumerate(kinds):
        parts = [piece.pop(k) for piece in pieces]
        if k not in texts and any(part.dtype.kind not in ("i", kind) for part in parts):
            parts = [_parse(x, separator, len(kinds), {k: "text"}, [k])[k] for x in _pieces(data)]
        joined = union_categoricals(parts) if kind == "category" else pd.concat(parts)
        columns.append(pd.Series(joined, copy=False).reset_index(drop=True))
    return columns


def _pieces(data: bytes) -> Iterator[bytes]:
    """Yield the lines under the header, some megabytes at a time."""
    start, end = data.index(b"\n") + 1, len(data)
    while data[end - 1] in b"\r\n":
        end -= 1
    while start < end:
        stop = data.find(b"\n", start + _PIECE_BYTES, end)
        stop = end if stop < 0 else stop
        yield data[start:stop]
        start = stop + 1


def _parse_strictly(piece: bytes, separator: str, kinds: list[str]) -> pd.DataFrame:
    """Parse with pyarrow, which is twice as fast but allows no odd line or cell."""
    import pyarrow as arrow
    from pyarrow import csv

    types = {"i": arrow.int64(), "f": arrow.float64(), "text": arrow.string()}
    types["category"] = arrow.dictionary(arrow.int32(), arrow.string())
    columns = {str(k): types[kind] for k, kind in enumerate(kinds)}
    table = csv.read_csv(
        arrow.BufferReader(piece),
        csv.ReadOptions(column_names=list(columns), use_threads=False, block_size=len(piece) + 1),
        csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=columns, null_values=[]),
    )
    if b'"' in piece and (len(table) != piece.count(b"\n") + 1 or b' "' in piece):
        raise ValueError("the quotes are not regular")
    return table.to_pandas(use_threads=False).set_axis(range(len(kinds)), axis=1)


def _parse(
    piece: bytes, separator: str, width: int, types: dict[int, str], only: list[int] | None = None
) -> pd.DataFrame:
    frame = pd.read_csv(
        io.BytesIO(piece),
        sep=separator,
        names=range(width),
        usecols=only,
        dtype={k: object if kind == "text" else kind for k, kind in types.items()},
        engine="c",
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    # pandas makes an index of a field too many in the first line, and joins lines within quotes.
    if not isinstance(frame.index, pd.RangeIndex) or len(frame) != piece.count(b"\n") + 1:
        raise ValueError("the lines are not regular")
    return frame
