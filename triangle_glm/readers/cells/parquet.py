"""Parquet files, refused if they would unpack too large."""

from __future__ import annotations

import io
from typing import Any

import pandas as pd

from triangle_glm.errors import DataError, TriangleError
from triangle_glm.readers.cells.sheet import MAX_BYTES, check_cells

# Numbers take 8 bytes a cell, and a table may hold the greatest number of cells.
_MOST_UNPACKED = 4 * MAX_BYTES


def parquet_frame(data: bytes, name: str) -> pd.DataFrame:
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
        _check_unpacked(facts, columns, name)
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


def _check_unpacked(facts: Any, columns: list[Any], name: str) -> None:
    groups = [facts.row_group(k) for k in range(facts.num_row_groups)]
    chunks = [(group.column(k), own) for group in groups for k, own in enumerate(columns)]
    check_cells(sum(chunk.num_values for chunk, _ in chunks), name)
    size = sum(
        max(chunk.total_uncompressed_size, chunk.num_values * own.length) for chunk, own in chunks
    )
    if size > _MOST_UNPACKED:
        raise DataError(
            f"{name} unpacks to {size / 1e6:,.0f} MB and the limit is {_MOST_UNPACKED / 1e6:,.0f} "
            "MB. Export only the columns that are needed."
        )
