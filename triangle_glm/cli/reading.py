"""The flags that say how to read a file: one for each hint of `read_triangle`."""

from __future__ import annotations

import ast
import re
from argparse import Action, ArgumentTypeError, BooleanOptionalAction
from typing import Any

from triangle_glm.cli.arguments import SWITCH, Table, column_or_numbers, literal


def conditions(text: str) -> list[tuple[Any, Any]]:
    """Read ``line=Motor,company!=A``, or a dictionary as a message shows it."""
    try:
        if text.lstrip().startswith("{"):
            return list(dict(ast.literal_eval(text[:10_000])).items())
        parts = (map(str.strip, re.split("(!=|<>|==?)", x, maxsplit=1)) for x in text.split(","))
        return [(name, x if sign[0] == "=" else {"not": x}) for name, sign, x in parts]
    except (ValueError, SyntaxError, TypeError, RecursionError):
        raise ArgumentTypeError("write it as COLUMN=VALUE or COLUMN!=VALUE") from None


class _Where(Action):
    """Gather the conditions of every use of the flag; a column named twice has both values."""

    def __call__(self, parser: Any, args: Any, values: Any, option: Any = None) -> None:
        where = args.where = args.where or {}
        for name, value in values:
            pair = [where[name], value] if name in where else []
            negated = [x["not"] for x in pair if isinstance(x, dict) and "not" in x]
            if len(negated) == 1:
                parser.error(f"--where has both = and != for {name}. Keep one.")
            both = [x for own in negated or pair for x in (own if isinstance(own, list) else [own])]
            where[name] = {"not": both} if negated else both or value


READING: Table = {
    "origin": {"metavar": "COLUMN", "help": "column of origin periods or accident dates"},
    "dev": {"metavar": "COLUMN", "help": "column of ages"},
    "valuation": {"metavar": "COLUMN", "help": "column of valuation dates"},
    "date": {"metavar": "COLUMN", "help": "column of payment dates"},
    "value": {"metavar": "COLUMN", "help": "column of amounts"},
    "exposure": {"type": column_or_numbers, "help": "column of premiums, or a JSON list by origin"},
    "exposure_earned": {
        "action": BooleanOptionalAction,
        "help": "an unfinished period's exposure is that earned so far (default: as it is headed)",
    },
    "underwriting": {
        "action": BooleanOptionalAction,
        "help": "the origins are underwriting periods (default: as they are headed)",
    },
    "grain": {"metavar": "Y|H|Q|M", "help": "length of an origin period"},
    "dev_grain": {"metavar": "Y|H|Q|M", "help": "length of a development period"},
    "as_of": {"metavar": "DATE", "help": "ignore what came after this date or period"},
    "valued_at": {"metavar": "DATE", "help": "of a last diagonal that covers part of a period"},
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
    "without_prior": {**SWITCH, "help": "leave a row such as Prior out of the reserve"},
    "where": {
        "type": conditions,
        "action": _Where,
        "metavar": "COLUMN=VALUE",
        "help": "read only these rows; COLUMN!=VALUE leaves rows out; may be repeated",
    },
}
