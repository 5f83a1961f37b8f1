"""Opening a path, an open file or a table, within limits on its size.

The format is told by the content and not by the extension: Parquet, a workbook, or else text, which
may be gzipped. A page is one sheet of a workbook, or the only table of any other source. Parquet and
long text files are read by DuckDB, and are not held in memory.
"""

from __future__ import annotations

import gzip
import hashlib
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, TypeAlias

import narwhals as nw
import pandas as pd

from triangle_glm.errors import DataError, TriangleError
from triangle_glm.readers.engines import (
    SAMPLE_ROWS,
    IrregularText,
    LargeTable,
    ParquetFiles,
    TextFile,
    temporary_folder,
)
from triangle_glm.readers.hints import FileFormat
from triangle_glm.readers.sheet import MAX_BYTES, Sheet, TypedTable
from triangle_glm.readers.text import text_sheet
from triangle_glm.readers.workbook import OLE, ZIP, Workbook

# Text of at least the first size is split by DuckDB. From the second size on, rows stay there.
LEAST_BYTES, LARGE_BYTES = 500_000, 16_000_000
# Parquet takes about this share of the size of text.
_PARQUET_SHARE = 0.125
_HEAD_BYTES, _FEWEST_LINES, _MOST_TITLES = 150_000, 100, 20
_DATABASE = (
    "is {} database. Export the table as CSV or Parquet, or in Python pass the table itself in "
    "place of the path, as {}."
)
_UNREADABLE = {
    (0, b"%PDF"): "is a PDF document. Save it as xlsx or as CSV.",
    (0, b"SQLite format 3"): _DATABASE.format("an SQLite", "ibis.sqlite.connect(path).table(name)"),
    (8, b"DUCK"): _DATABASE.format("a DuckDB", "duckdb.connect(path).table(name)"),
}
_ENGINES = ("polars", "duckdb", "ibis", "pyspark", "pyspark[connect]")
Page = Sheet | TypedTable
# Or a table of Polars, DuckDB, PySpark or Ibis.
DataSource: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame | Any


class File:
    """A path, an open file or a table. It is read once, however often its pages are asked for."""

    def __init__(self, source: DataSource) -> None:
        self._table: TypedTable | None = None
        self._book: Workbook | None = None
        self.sheet_names: list[str] = []
        self._texts: dict[str, Page] = {}
        self._paths: list[str] = []
        # The first bytes, which are all those of a small file.
        self.head = b""
        self._is_text = isinstance(source, io.TextIOBase)
        if isinstance(source, pd.DataFrame):
            self.name = "the DataFrame"
            self._table = TypedTable(self.name, source)
        elif isinstance(source, str | os.PathLike):
            path = os.path.expanduser(source)
            self.name = os.path.basename(os.path.normpath(path))
            with _opening(str(source)):
                self._open_path(path)
        elif hasattr(type(source), "read"):
            self.name = os.path.basename(str(getattr(source, "name", "the file")))
            with _opening(self.name):
                self._open_stream(source)
        else:
            self.name = "the table"
            self._table = _engine_table(self.name, source)

    def _open_path(self, path: str) -> None:
        if os.path.isdir(path):
            self._paths = _parquet_files(path)
            self._open_parquet(in_folder=True)
            return
        with open(path, "rb") as file:
            self._paths = [path] if os.path.isfile(path) else []
            self._open_stream(file)

    def _open_stream(self, stream: IO[Any]) -> None:
        """Read the start of a file. What DuckDB is to read needs a path, so a stream is copied."""
        head = _as_bytes(stream.read(LEAST_BYTES))
        self._zipped, parquet = head.startswith(b"\x1f\x8b"), head.startswith(b"PAR1")
        if not self._paths and (self._zipped or parquet or len(head) >= LEAST_BYTES):
            self._paths = [os.path.join(temporary_folder(self), "copy")]
            with open(self._paths[0], "wb") as copy:
                copy.write(head)
                while piece := stream.read(LARGE_BYTES):
                    copy.write(_as_bytes(piece))
        self.head = self._read(LEAST_BYTES) if self._zipped else head
        for (at, start), problem in _UNREADABLE.items():
            if self.head.startswith(start, at):
                raise DataError(f"{self.name} {problem}")
        if parquet:
            self._open_parquet(in_folder=False)
        elif self.head.startswith((ZIP, OLE)):
            self._book = Workbook(self._contents(), self.name)
            self.sheet_names = self._book.titles

    def _open_parquet(self, *, in_folder: bool) -> None:
        self._table = ParquetFiles(self.name, self._paths, in_folder=in_folder)
        small = sum(map(os.path.getsize, self._paths)) < LARGE_BYTES * _PARQUET_SHARE
        # A few bytes may stand for very many rows that are alike.
        if small and self._table.size < LARGE_BYTES // 50:
            self._table = self._table.whole

    def _read(self, most: int) -> bytes:
        with (
            _opening(self.name),
            (gzip.open if self._zipped else open)(self._paths[0], "rb") as file,
        ):
            return file.read(most)

    def _contents(self) -> bytes:
        """Return the whole file, if it is small enough to be held."""
        if len(self.head) < LEAST_BYTES:
            return self.head
        if len(data := self._read(MAX_BYTES + 1)) > MAX_BYTES:
            raise DataError(
                f"{self.name} is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB. There is none "
                "for Parquet, or for plain text with a header and the same fields on every line."
            )
        return data

    @cached_property
    def checksum(self) -> str | None:
        """The SHA-256 of a file's bytes, or of those of a folder's files; None for a table."""
        if not self._paths:
            return None if self._table else hashlib.sha256(self.head).hexdigest()
        digest = hashlib.sha256()
        for path in self._paths:
            with _opening(path), open(path, "rb") as file:
                hashlib.file_digest(file, lambda: digest)
        return digest.hexdigest()

    def pages(self, form: FileFormat) -> list[Page]:
        """Return the sheet that is asked for or every visible one, or else the file's one table."""
        if self._book is not None:
            return [self._book.sheet(title) for title in self._book.choose(form.sheet)]
        if self._table is not None:
            if form.sheet is not None or form.cell_range is not None:
                raise DataError(
                    f"sheet= and cell_range= do not apply to {self.name}. Leave them out."
                )
            return [self._table]
        if form.sheet is not None:
            raise DataError(
                f"{self.name} is not a workbook, so sheet= does not apply. Leave it out."
            )
        encoding = "utf-8" if self._is_text else form.encoding
        long = len(self.head) >= LEAST_BYTES and form.cell_range is None
        key = repr((encoding, form.separator, long))
        if key not in self._texts:
            found = self._long_text(encoding, form.separator) if long else None
            self._texts[key] = found or text_sheet(
                self._contents(), self.name, encoding, form.separator
            )
        return [self._texts[key]]

    def _long_text(self, encoding: str | None, separator: str | None) -> TypedTable | None:
        """Return a long file's table, or None if it is not regular enough for DuckDB."""
        start = self.head[: self.head.rfind(b"\n", 0, _HEAD_BYTES) + 1]
        if encoding not in (None, "utf-8") or b"\0" in start or not start:
            return None
        try:
            head = text_sheet(start, self.name, encoding, separator).part(slice(SAMPLE_ROWS))
        except DataError:
            return None
        if len(head.cells) < _FEWEST_LINES or head.cells.shape[1] < 3 or head.separator == " ":
            return None
        top = head.part(slice(_MOST_TITLES))
        header = int(top.filled[:, 1:].all(axis=1).argmax())
        large = len(self._read(LARGE_BYTES)) == LARGE_BYTES
        # Titles and Windows' letters are read better by `text_sheet`, if the size allows it.
        irregular = not large and (header or head.notes)
        if irregular or not top.filled[header, 1:].all() or top.numeric[header].any():
            return None
        table = TextFile(self._paths[0], head, header, zipped=self._zipped)
        if large:
            return table
        with suppress(IrregularText):
            return TypedTable(self.name, table.frame, table.separator)
        return None


def _as_bytes(data: str | bytes) -> bytes:
    return data.encode(errors="replace") if isinstance(data, str) else data


@contextmanager
def _opening(name: str) -> Iterator[None]:
    try:
        yield
    except TriangleError:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        advice = "Check the path" if getattr(error, "errno", None) else "Check the file"
        if isinstance(error, PermissionError) and os.path.isfile(name):
            advice = "Close it in the program that has it open, or ask for the right to read it"
        raise DataError(f"{name[:300]} cannot be opened: {reason}. {advice}.") from None


def _parquet_files(folder: str) -> list[str]:
    """Return a folder's files, but for those that Spark and the like write beside the data."""
    paths = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    found = [str(x) for x in paths if not any(y[0] in "._" for y in x.relative_to(folder).parts)]
    if not found:
        raise DataError(f"{folder} is a folder with no Parquet files. Check the path.")
    return found


def _engine_table(name: str, source: Any) -> LargeTable:
    found = nw.from_native(source, pass_through=True)
    if (
        not isinstance(found, nw.DataFrame | nw.LazyFrame)
        or found.implementation.value not in _ENGINES
    ):
        raise DataError(
            f"Cannot read a {type(source).__name__}. Give a path, an open file, a DataFrame or a "
            "table of Polars, DuckDB, PySpark or Ibis; for an array use Triangle, and for "
            "chainladder's triangles Triangle.from_chainladder."
        )
    return LargeTable(name, source)
