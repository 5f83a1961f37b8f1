"""The flags that say how to read a file: one for each hint of `read_triangle`."""

from __future__ import annotations

import ast
from argparse import ArgumentTypeError, BooleanOptionalAction
from typing import Any

from triangle_glm.cli.arguments import SWITCH, Table, column_or_numbers, literal


def column_values(text: str) -> dict[Any, Any]:
    """Read ``line=Motor,company=A``, or a dictionary as a message shows it."""
    try:
        if text.lstrip().startswith("{"):
            return dict(ast.literal_eval(text[:10_000]))
        return dict(map(str.strip, pair.split("=", 1)) for pair in text.split(","))  # type: ignore[misc]
    except (ValueError, SyntaxError, TypeError, RecursionError):
        raise ArgumentTypeError("write it as COLUMN=VALUE, as in line=Motor") from None


READING: Table = {
    "origin": {"metavar": "COLUMN", "help": "column of origin periods or accident dates"},
    "dev": {"metavar": "COLUMN", "help": "column of ages"},
    "valuation": {"metavar": "COLUMN", "help": "column of valuation dates"},
    "date": {"metavar": "COLUMN", "help": "column of payment dates"},
    "value": {"metavar": "COLUMN", "help": "column of amounts"},
    "exposure": {"type": column_or_numbers, "help": "column of premiums, or a JSON list by origin"},
    "grain": {"metavar": "Y|H|Q|M", "help": "length of an origin period"},
    "dev_grain": {"metavar": "Y|H|Q|M", "help": "length of a development period"},
    "as_of": {"metavar": "DATE", "help": "ignore what came after this date or period"},
    "year_end": {"type": int, "metavar": "MONTH", "help": "last month of the year, 1 to 12"},
    "layout": {"help": "wide, transposed, grid or long"},
    "sheet": {"help": "name of the worksheet, or its position from 0"},
    "cell_range": {"metavar": "A4:G10", "help": "the block of cells to read"},
    "encoding": {"help": "of a text file, such as cp1252"},
    "separator": {"metavar": "CHARACTER", "help": "between the fields of a text file"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, '.' or ','"},
    "dayfirst": {"action": BooleanOptionalAction, "help": "01/02/2024 is 1 February"},
    "missing": {"help": "blank or absent past cells are: unknown or zero"},
    "zeros": {"help": "zeros below the diagonal are: future or data"},
    "dash": {"help": "a dash in a cell is: zero or unknown"},
    "ratio_to": {
        "type": literal,
        "metavar": "COLUMN",
        "help": "the cells are ratios to this premium",
    },
    "add_up": {**SWITCH, "help": "add the rows of each cell, such as payments by lag"},
    "year_length": {
        "type": float,
        "metavar": "365",
        "help": "dates are numbers, so many to a year",
    },
    "where": {"type": column_values, "metavar": "COLUMN=VALUE", "help": "read only these rows"},
}
