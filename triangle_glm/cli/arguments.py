"""Tables of flags, and the values typed after them.

A table maps a Python keyword to the settings of its flag: ``dev_grain`` is ``--dev-grain``. A flag
that was not used is None.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shlex
from collections.abc import Iterable
from typing import Any

from triangle_glm.errors import DataError

Table = dict[str, dict[str, Any]]
SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
FILE: dict[str, Any] = {"nargs": "?", "metavar": "FILE", "help": "a text, Excel or Parquet file"}
_ITEM = re.compile(r"""("[^"]*"|'[^']*'|[^\s\[\]{},:=][^\[\]{},:=]*)\s*([:=]?)""")


def literal(text: str) -> Any:
    """Read a number, a list or a mapping; anything else is text.

    Windows shells drop inner quotes, so ``{12: 1.9}`` and ``12=1.9`` are read as JSON is.
    """

    def as_json(item: re.Match[str]) -> str:
        word = item[1].strip()
        bare = word.strip("\"'")
        if item[2]:
            return f"{json.dumps(bare)}:"
        return json.dumps(_value(word) if word == bare else bare)

    listed = f"{{{text}}}" if re.match(r"[\w/ -]+=", text) else text
    if isinstance(value := _value(text), str) and listed.startswith(("[", "{")):
        value = _value(_ITEM.sub(as_json, listed))
        return text if isinstance(value, str) else value
    return value


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text


def shell_line(words: Iterable[str]) -> str:
    """Join the words of a command with double quotes, which cmd.exe takes as other shells do."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w=:./+-]+", word):
            return word
        # A POSIX shell acts on these even between double quotes.
        if os.name != "nt" and re.search(r'[$`"]|!(?!=)|\\(\\|$)', word):
            return shlex.quote(word)
        return '"' + word.replace('"', '\\"') + '"'

    return " ".join(map(quoted, words))


def column_or_numbers(text: str) -> Any:
    value = literal(text)
    return value if isinstance(value, list | dict) else text


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip() not in ("", "none"))


def cells(text: str) -> list[tuple[str, ...]]:
    pairs = [tuple(part.strip() for part in name.rsplit(":", 1)) for name in names(text)]
    if any(len(pair) != 2 for pair in pairs):
        raise argparse.ArgumentTypeError("write each cell as ORIGIN:AGE, as in 2019:24")
    return pairs


def setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise argparse.ArgumentTypeError("write it as KEY=VALUE, as in last=5")
    spelt = {"True": True, "False": False, "None": None}
    return key.strip().replace("-", "_"), spelt.get(value, literal(value))


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def add(parser: argparse.ArgumentParser, title: str, table: Table) -> None:
    """Add the flags of a table, under a title in the help."""
    group = parser.add_argument_group(title)
    for keyword, options in table.items():
        group.add_argument(flag(keyword), **options)


def given(args: argparse.Namespace, table: Iterable[str]) -> dict[str, Any]:
    """Return the keywords of a table whose flags were used."""
    return {key: value for key in table if (value := getattr(args, key, None)) is not None}


def refuse(args: argparse.Namespace, keywords: Iterable[str], reason: str) -> None:
    """Refuse flags that would otherwise be ignored."""
    for keyword in given(args, keywords):
        raise DataError(f"{flag(keyword)} {reason}. Leave it out.")
