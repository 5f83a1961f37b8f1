"""Tables that stay in an engine: large files in DuckDB, and the tables of Polars, PySpark and Ibis.

A `LargeTable` shows a sample of its rows, from which the roles of its columns are found, and gives all
of them as a lazy narwhals frame. There the columns are named by position, ``c0``, ``c1`` and so on, so
that no heading from a file ever reaches an engine.
"""

from __future__ import annotations

import glob
import gzip
import json
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

import narwhals as nw
import pandas as pd

from triangle_glm.errors import DataError
from triangle_glm.readers.sheet import Sheet, TypedTable, check_cells

SAMPLE_ROWS = 2000
# Seconds before a query shows its progress.
_PATIENCE = 1.0
# DuckDB keeps within this by spilling to a temporary folder. Each thread needs a share of it.
_MEMORY, _MOST_THREADS = "1200MB", 4
_DAY_FORMATS = [
    sign.join(f"%{x}" for x in order) for sign in "-/." for order in ("Ymd", "dmY", "mdY")
]
# No label or number is longer. Parquet stores a repeated text once, and it would be unpacked often.
_LONGEST_TEXT = 500


_Read = TypeVar("_Read")


class IrregularText(DataError):
    """DuckDB could not read a text file in the way that its first lines suggested."""


def column_id(position: int) -> str:
    return f"c{position}"


class LargeTable(TypedTable):
    """A table of Polars, DuckDB, PySpark or Ibis."""

    # The name of the first row in messages.
    first_row = 0

    def __init__(self, name: str, native: Any, separator: str | None = None) -> None:
        vars(self).update(name=name, separator=separator, cache={})
        self.native = native

    @cached_property
    def names(self) -> list[Any]:
        return list(nw.from_native(self.native).collect_schema().names())

    @cached_property
    def sample(self) -> TypedTable:  # type: ignore[override]
        return self.fetch(self.rows().head(SAMPLE_ROWS))

    @cached_property
    def size(self) -> int:
        return int(self.collect(self.rows().select(nw.len())).iloc[0, 0])

    @cached_property
    def frame(self) -> pd.DataFrame:  # type: ignore[override]
        """All the rows, for a table whose rows are not added up."""
        check_cells(self.size * len(self.names), self.name)
        return self.fetch(self.rows()).frame

    @cached_property
    def whole(self) -> TypedTable:
        return TypedTable(self.name, self.retrying(lambda: self.frame), self.separator)

    def fetch(self, rows: Any) -> TypedTable:
        """Collect some rows, with their headings, and their places if those are known."""
        found = self.collect(rows)
        frame = found[list(map(column_id, range(len(self.names))))].set_axis(self.names, axis=1)
        frame.index = (pd.Index(found["row"]) if "row" in found else frame.index) + self.first_row
        return TypedTable(self.name, frame.rename_axis(None), self.separator)

    def rows(self, *, numbered: bool = False) -> Any:
        """Return the lazy rows. ``numbered`` adds ``row``, if the engine keeps rows in order."""
        frame = nw.from_native(self.native).lazy()
        names = list(map(column_id, range(len(self.names))))
        if frame.implementation.is_duckdb():
            chosen = [f"#{k + 1} AS {name}" for k, name in enumerate(names)]
            chosen += ["row_number() OVER () - 1 AS row"] if numbered else []
            return nw.from_native(self.native.project(", ".join(chosen)))
        if frame.implementation.is_spark_like():
            return nw.from_native(self.native.toDF(*names))
        frame = frame.rename(dict(zip(self.names, names, strict=True)))
        if numbered and frame.implementation.is_polars():
            return nw.from_native(frame.to_native().with_row_index("row"))
        return frame

    def collect(self, query: Any) -> pd.DataFrame:
        if query.implementation.is_polars():
            # Polars would need pyarrow to make a DataFrame itself.
            return pd.DataFrame(query.collect().to_dict(as_series=False))
        return query.collect(backend="pandas").to_native()

    def lookup(self, rows: Any, columns: Mapping[str, list[Any]]) -> Any:
        """Return a small table in the engine of ``rows``, so that the two can be joined."""
        engine = rows.implementation
        if engine.is_duckdb():
            from duckdb import ConstantExpression, FunctionExpression

            # A relation does not tell its connection, so the table is made from one of its rows.
            lists = [
                FunctionExpression("unnest", ConstantExpression(values)).alias(name)
                for name, values in columns.items()
            ]
            return nw.from_native(self.native.limit(1).select(*lists))
        if engine.is_spark_like():
            return nw.from_native(self.native.sparkSession.createDataFrame(pd.DataFrame(columns)))
        return nw.from_dict(columns, backend=engine if engine.is_polars() else "pandas").lazy(
            engine
        )

    def prepare(
        self,
        dates: Sequence[int],
        amounts: Sequence[int],
        decimal: str | None,
        dayfirst: bool | None,
    ) -> None:
        """Say which columns are about to be read as dates and as amounts."""

    def retrying(self, read: Callable[[], _Read]) -> _Read:
        """Return ``read()``, whose queries may show that less must be assumed of the rows."""
        return read()

    def stored(self, rows: Any) -> Any:
        """Return rows that several queries are to read."""
        return rows


class DuckFile(LargeTable):
    """A file in a DuckDB of its own, which can fetch nothing and spills into a temporary folder."""

    def __init__(self, name: str, separator: str | None = None) -> None:
        import duckdb

        super().__init__(name, None, separator)
        folder = temporary_folder(self)
        self.connection = duckdb.connect(
            config={
                "autoinstall_known_extensions": False,
                "autoload_known_extensions": False,
                "temp_directory": folder,
                "memory_limit": _MEMORY,
                "threads": min(os.cpu_count() or 1, _MOST_THREADS),
            }
        )
        # DuckDB would draw its own bar on standard output. In a notebook it may refuse the setting.
        with suppress(duckdb.InvalidInputException):
            self.connection.execute(
                "SET enable_progress_bar_print = false; SET enable_progress_bar = true"
            )

    def _run(self, query: Callable[[], _Read]) -> _Read:
        """Run a query in a thread, while this one shows its progress and can take Ctrl-C."""
        import duckdb
        from tqdm import tqdm

        bar = tqdm(
            desc=f"Reading {self.name}",
            total=100,
            leave=False,
            delay=_PATIENCE,
            # tqdm hides its bar unless standard error is a terminal, which a notebook's is not.
            disable=False if "ipykernel" in sys.modules else None,
            bar_format="{l_bar}{bar}| {elapsed}",
        )
        with ThreadPoolExecutor(1) as pool, bar:
            job = pool.submit(query)
            try:
                while not wait([job], 0.2).done:
                    bar.update(max(self.connection.query_progress() - bar.n, 0))
                return job.result()
            except duckdb.Error as error:
                raise self._failure(str(error)) from None
            except KeyboardInterrupt:
                self.connection.interrupt()
                raise

    def _failure(self, message: str) -> DataError:
        return DataError(
            f"{self.name} cannot be read as Parquet ({message.splitlines()[0][:300]}). Export it "
            "again; a folder must hold Parquet files alone."
        )

    def collect(self, query: Any) -> pd.DataFrame:
        return self._run(query.to_native().df)

    def stored(self, rows: Any) -> Any:
        # A table would take the memory that the queries need.
        path = os.path.join(temporary_folder(self), "rows.parquet")
        self._run(lambda: rows.to_native().write_parquet(path, compression="uncompressed"))
        return nw.from_native(self.connection.read_parquet(_literally(path)))


class ParquetFiles(DuckFile):
    """A Parquet file, or a folder of them whose subfolders may be named like ``line=Motor``."""

    def __init__(self, name: str, paths: Sequence[str], *, in_folder: bool) -> None:
        super().__init__(name)
        patterns = list(map(_literally, paths))
        self.native = self._run(
            lambda: self.connection.read_parquet(
                patterns, hive_partitioning=in_folder, union_by_name=True
            )
        )
        notes = self.connection.execute(
            "SELECT value FROM parquet_kv_metadata(?) WHERE key = 'pandas'", patterns[:1]
        ).fetchone()
        self._of_pandas = json.loads(notes[0]) if notes else {}
        # Parquet holds instants, whose day depends on the zone in which they were written.
        facts = [column.get("metadata") or {} for column in self._of_pandas.get("columns", ())]
        zone = next((x["timezone"] for x in facts if x.get("timezone")), "UTC")
        self._run(lambda: self.connection.execute("SET TimeZone = ?", [zone]))

    def fetch(self, rows: Any) -> TypedTable:
        kept = (
            f"left({name}, {_LONGEST_TEXT}) AS {name}" if kind == nw.String else name
            for name, kind in rows.collect_schema().items()
        )
        return super().fetch(nw.from_native(rows.to_native().project(", ".join(kept))))

    @cached_property
    def frame(self) -> pd.DataFrame:  # type: ignore[override]
        """All the rows, with the index that pandas may have stored."""
        frame = super().frame
        index = self._of_pandas.get("index_columns", [])
        if index and isinstance(index[0], dict):
            steps = pd.RangeIndex(*(index[0][x] for x in ("start", "stop", "step")))
            return (
                frame.set_axis(steps.rename(index[0]["name"]))
                if len(steps) == len(frame)
                else frame
            )
        names = [None if name.startswith("__index_level_") else name for name in index]
        return frame.set_index(index).rename_axis(names) if index else frame


class TextFile(DuckFile):
    """A text file of regular lines, given its first ones and the position of their header.

    DuckDB is told everything and guesses nothing. It converts a column only if the first lines show
    how it is written, and it fails at any cell that is written otherwise. Then all is read as text.
    """

    def __init__(self, path: str, head: Sheet, header: int, *, zipped: bool) -> None:
        super().__init__(head.name, head.separator)
        self.names = [" ".join(cell.split()) for cell in head.cells[header]]
        self.first_row = int(head.lines[header]) + 1
        cells = pd.DataFrame(head.cells[header + 1 :], head.lines[header + 1 :], self.names, object)
        self.sample = TypedTable(self.name, cells, self.separator)
        self._path, self._converts = path, True
        # By the words of DuckDB's error, the encoding from which a copy may mend it.
        self._copies = {"invalid state": "utf-8"}
        if head.notes or "".join(head.cells.flat).isascii():
            self._copies["Invalid unicode"] = "cp1252"
        self._settings: dict[str, Any] = {
            "compression": "gzip" if zipped else "none",
            "skiprows": self.first_row - 1,
        }
        self._open({})

    def _open(self, types: Mapping[int, str], **formats: Any) -> None:
        self.native = self.connection.read_csv(
            _literally(self._path),
            auto_detect=False,
            header=False,
            hive_partitioning=False,
            columns={column_id(k): types.get(k, "VARCHAR") for k in range(len(self.names))},
            sep=self.separator,
            quotechar='"',
            escapechar='"',
            **self._settings,
            **formats,
        )

    def prepare(
        self,
        dates: Sequence[int],
        amounts: Sequence[int],
        decimal: str | None,
        dayfirst: bool | None,
    ) -> None:
        types: dict[int, str] = {}
        formats = {}
        if self._converts and (decimal is not None or self.separator == ","):
            types |= dict.fromkeys(amounts, "DOUBLE")
            formats["decimal"] = decimal or "."
        for k in dates if self._converts else ():
            cells = self.sample.frame.iloc[:, k]
            fits = [x for x in _DAY_FORMATS if _are_written(cells, x)]
            fits = [x for x in fits if x[1] != {True: "m", False: "d", None: ""}[dayfirst]]
            if len(fits) == 1 and formats.setdefault("date_format", fits[0]) == fits[0]:
                types[k] = "DATE"
        self._open(types, **formats)

    def _recode(self, encoding: str) -> None:
        """Go on with a copy in UTF-8 and with one kind of line end, which is what DuckDB reads."""
        opened: Any = gzip.open if self._settings["compression"] == "gzip" else open
        path = os.path.join(temporary_folder(self), "copy")
        with (
            opened(self._path, "rt", encoding=encoding, errors="surrogateescape") as text,
            open(path, "w", encoding="utf-8", errors="surrogateescape") as copy,
        ):
            shutil.copyfileobj(text, copy)
        self._path, self._settings["compression"] = path, "none"

    def retrying(self, read: Callable[[], _Read]) -> _Read:
        try:
            return read()
        except IrregularText as error:
            if fault := next((words for words in self._copies if words in str(error)), None):
                self._recode(self._copies.pop(fault))
            elif self._converts:
                # A footer has fewer fields than the header.
                self._settings |= {"null_padding": True, "parallel": False}
                self._converts = False
            else:
                raise
        self._open({})
        return self.retrying(read)

    def _failure(self, message: str) -> DataError:
        reason = " ".join(message.split("\nPossible")[0].split("Error: ", 1)[-1].split())
        return IrregularText(
            f"{self.name} cannot be read ({reason[:400]}). A file of this size must have "
            "the same fields on every line. Correct the line, or export the file again."
        )


def _are_written(cells: pd.Series, form: str) -> bool:
    days = pd.to_datetime(cells.iloc[:1], format=form, errors="coerce")
    return not days.hasnans and not pd.to_datetime(cells, format=form, errors="coerce").hasnans


def _literally(path: str) -> str:
    """Return a pattern that DuckDB matches with this one local file, whatever signs its name has."""
    return glob.escape(os.path.abspath(path))


def temporary_folder(owner: object) -> str:
    """Return a new folder, which is removed when its owner is."""
    folder = tempfile.mkdtemp(prefix="triangle_glm_")
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    return folder
