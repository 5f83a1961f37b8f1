"""Opening whatever the user points at, by its content rather than its extension."""

from __future__ import annotations

import io
import os
import stat
from dataclasses import dataclass
from typing import Any

import pandas as pd

from triangle_glm.errors import DataError, TriangleError, check_choice
from triangle_glm.readers.sheet import MAX_BYTES, Sheet, check_cells
from triangle_glm.readers.text import text_sheet
from triangle_glm.readers.workbook import workbook_sheets

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF document",
}


@dataclass(frozen=True)
class Frame:
    """A table that arrived with typed columns."""

    name: str
    frame: pd.DataFrame


@dataclass(frozen=True)
class Format:
    """The hints that say how a file is written."""

    sheet: str | int | None = None
    cell_range: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")


def load(source: Any, form: Format) -> list[Sheet] | list[Frame]:
    """Return the sheets of a path or an open file, or the table of a DataFrame or Parquet file."""
    if isinstance(source, pd.DataFrame):
        return _typed("the DataFrame", source, form)
    name, data = _contents(source)
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise DataError(f"{name} is {kind}. Save it as xlsx or as CSV.")
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return _typed(name, _parquet(data, name), form)
    if data.startswith(b"PK\x03\x04"):
        sheets = workbook_sheets(data, name, form.sheet)
    elif form.sheet is not None:
        raise DataError(f"{name} is not a workbook, so sheet= does not apply. Leave it out.")
    else:
        encoding = "utf-8" if isinstance(source, io.TextIOBase) else form.encoding
        sheets = [text_sheet(data, name, encoding, form.separator)]
    return [sheet if form.cell_range is None else sheet.within(form.cell_range) for sheet in sheets]


def _typed(name: str, frame: pd.DataFrame, form: Format) -> list[Frame]:
    if form.sheet is not None or form.cell_range is not None:
        raise DataError(f"sheet= and cell_range= do not apply to {name}. Leave them out.")
    if frame.empty:
        raise DataError(f"There are no rows of data in {name}. Check the filter or the export.")
    return [Frame(name, frame)]


def _contents(source: Any) -> tuple[str, bytes]:
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(
            f"Cannot read a {type(source).__name__}. Give a path, an open file or a DataFrame; for "
            "an array use Triangle, and for chainladder's triangles Triangle.from_chainladder."
        )
    name = str(getattr(source, "name", "the file") if hasattr(source, "read") else source)
    try:
        if hasattr(source, "read"):
            data = source.read(MAX_BYTES + 1)
        else:
            with open(os.path.expanduser(source), "rb") as file:
                facts = os.fstat(file.fileno())
                _check_size(facts.st_size if stat.S_ISREG(facts.st_mode) else 0, name)
                data = file.read(facts.st_size + 1 if facts.st_size else MAX_BYTES + 1)
    except TriangleError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{name[:300]} cannot be opened: {reason}. Check the path.") from None
    _check_size(len(data), name)
    data = data.encode(errors="replace") if isinstance(data, str) else data
    return os.path.basename(name), data


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"{name} is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB. Load it yourself and "
            "pass the DataFrame."
        )


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError(
            f"{name} is a Parquet file, which needs pyarrow: pip install pyarrow."
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_cells(file.metadata.num_rows * file.metadata.num_columns, name)
        table = file.read()
        try:
            return table.to_pandas()
        except TypeError:  # pandas cannot restore periods as column labels.
            return table.to_pandas(ignore_metadata=True)
    except TriangleError:
        raise
    except Exception as error:  # Arrow has many exception types for a damaged file.
        raise DataError(
            f"{name} cannot be read as Parquet ({str(error)[:100]}). Export it again."
        ) from None
