"""Opening a path, an open file or a DataFrame, within limits on its size.

The format is told by the content and not by the extension: Parquet, a workbook, or else text. A
page is one sheet of a workbook, or the only table of any other source.
"""

from __future__ import annotations

import io
import os
import stat
from typing import IO, Any, TypeAlias

import pandas as pd

from triangle_glm.errors import DataError, TriangleError
from triangle_glm.readers.hints import FileFormat
from triangle_glm.readers.sheet import MAX_BYTES, Sheet, TypedTable, check_cells
from triangle_glm.readers.text import MAX_BULK_BYTES, bulk_frame, text_sheet
from triangle_glm.readers.workbook import OLE, ZIP, Workbook

# Numbers take 8 bytes a cell, and a table may hold the greatest number of cells.
_MOST_UNPACKED = 4 * MAX_BYTES
_UNREADABLE = {b"\x1f\x8b": "compressed", b"%PDF": "a PDF document"}
Page = Sheet | TypedTable
DataSource: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame


class File:
    """A path, an open file or a DataFrame. It is read once, however often its pages are asked for."""

    def __init__(self, source: DataSource) -> None:
        self._frame: TypedTable | None = None
        self._book: Workbook | None = None
        self.sheet_names: list[str] = []
        self._texts: dict[str, Sheet] = {}
        self._bulks: dict[str, TypedTable | None] = {}
        self._is_text = isinstance(source, io.TextIOBase)
        if isinstance(source, pd.DataFrame):
            self.name = "the DataFrame"
            self._frame = TypedTable(self.name, source)
            return
        self.name, self.data = _contents(source)
        for start, kind in _UNREADABLE.items():
            if self.data.startswith(start):
                raise DataError(f"{self.name} is {kind}. Save it as xlsx or as CSV.")
        if self.data.startswith(b"PAR1") and self.data.endswith(b"PAR1"):
            self._frame = TypedTable(self.name, _parquet_frame(self.data, self.name))
        elif self.data.startswith((ZIP, OLE)):
            _check_size(len(self.data), self.name, MAX_BYTES)
            self._book = Workbook(self.data, self.name)
            self.sheet_names = self._book.titles

    def pages(self, form: FileFormat) -> list[Page]:
        """Return the sheet that is asked for or every visible one, or else the file's one table."""
        if self._book is not None:
            return [self._book.sheet(title) for title in self._book.choose(form.sheet)]
        if self._frame is not None:
            if form.sheet is not None or form.cell_range is not None:
                raise DataError(
                    f"sheet= and cell_range= do not apply to {self.name}. Leave them out."
                )
            if self._frame.frame.empty:
                raise DataError(
                    f"There are no rows of data in {self.name}. Check the filter or the export."
                )
            return [self._frame]
        if form.sheet is not None:
            raise DataError(
                f"{self.name} is not a workbook, so sheet= does not apply. Leave it out."
            )
        key = repr((form.encoding, form.separator, form.decimal))
        if form.cell_range is None and key not in self._bulks:
            self._bulks[key] = bulk_frame(self.data, self.name, form)
        if form.cell_range is None and (bulk := self._bulks[key]):
            return [bulk]
        _check_size(len(self.data), self.name, MAX_BYTES)
        encoding = "utf-8" if self._is_text else form.encoding
        key = repr((encoding, form.separator))
        if key not in self._texts:
            self._texts[key] = text_sheet(self.data, self.name, encoding, form.separator)
        return [self._texts[key]]


def _contents(source: Any) -> tuple[str, bytes]:
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(
            f"Cannot read a {type(source).__name__}. Give a path, an open file or a DataFrame; for "
            "an array use Triangle, and for chainladder's triangles Triangle.from_chainladder."
        )
    name = str(getattr(source, "name", "the file") if hasattr(source, "read") else source)
    try:
        if hasattr(source, "read"):
            data = source.read(MAX_BULK_BYTES + 1)
        else:
            with open(os.path.expanduser(source), "rb") as file:
                facts = os.fstat(file.fileno())
                _check_size(facts.st_size if stat.S_ISREG(facts.st_mode) else 0, name)
                data = file.read(facts.st_size + 1 if facts.st_size else MAX_BULK_BYTES + 1)
    except TriangleError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        advice = "Check the path"
        if isinstance(error, PermissionError) and os.path.isfile(name):
            advice = "Close it in the program that has it open, or ask for the right to read it"
        raise DataError(f"{name[:300]} cannot be opened: {reason}. {advice}.") from None
    _check_size(len(data), name)
    data = data.encode(errors="replace") if isinstance(data, str) else data
    return os.path.basename(name), data


def _check_size(size: int, name: str, limit: int = MAX_BULK_BYTES) -> None:
    if size > limit:
        raise DataError(
            f"{name} is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB, or "
            f"{MAX_BULK_BYTES / 1e6:,.0f} MB for a long table of regular lines in UTF-8. Load it "
            "yourself and pass the DataFrame."
        )


def _parquet_frame(data: bytes, name: str) -> pd.DataFrame:
    """Return a file's table; text is kept as categories, so that a repeated string is held once."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError(
            f"{name} is a Parquet file, which needs pyarrow: pip install pyarrow."
        ) from None
    try:
        facts = parquet.read_metadata(io.BytesIO(data))
        columns = [facts.schema.column(k) for k in range(facts.num_columns)]
        groups = [facts.row_group(k) for k in range(facts.num_row_groups)]
        chunks = [(group.column(k), own) for group in groups for k, own in enumerate(columns)]
        check_cells(sum(chunk.num_values for chunk, _ in chunks), name)
        size = sum(
            max(chunk.total_uncompressed_size, chunk.num_values * own.length)
            for chunk, own in chunks
        )
        if size > _MOST_UNPACKED:
            raise DataError(
                f"{name} unpacks to {size / 1e6:,.0f} MB and the limit is {_MOST_UNPACKED / 1e6:,.0f} "
                "MB. Export only the columns that are needed."
            )
        texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read()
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
