"""The command line's input and output.

Values are read from the text after a flag, and the ``keyword=value`` advice of a message is rewritten
as a flag. Nothing heavy is imported here.
"""

from __future__ import annotations

import ast
import json
import os
import re
import shlex
import sys
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TextIO

from triangle_glm.errors import DataError, with_advice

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


def column_or_numbers(text: str) -> Any:
    value = literal(text)
    return value if isinstance(value, list | dict) else text


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip() not in ("", "none"))


def bounds(text: str) -> list[Any]:
    return [_value(bound) for bound in re.split("[,:]", text.strip("[]() "))]


def cells(text: str) -> list[tuple[str, ...]]:
    pairs = [tuple(part.strip() for part in name.rsplit(":", 1)) for name in names(text)]
    if any(len(pair) != 2 for pair in pairs):
        raise ArgumentTypeError("write each cell as ORIGIN:AGE, as in 2019:24")
    return pairs


def setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise ArgumentTypeError("write it as KEY=VALUE, as in last=5")
    spelt = {"True": True, "False": False, "None": None}
    return key.strip().replace("-", "_"), spelt.get(value, literal(value))


def conditions(text: str) -> list[tuple[Any, Any]]:
    """Read ``line=Motor,company!=A``, or a dictionary as a message shows it."""
    try:
        if text.lstrip().startswith("{"):
            return list(dict(ast.literal_eval(text[:10_000])).items())
        parts = (map(str.strip, re.split("(!=|<>|==?)", x, maxsplit=1)) for x in text.split(","))
        return [(name, x if sign[0] == "=" else {"not": x}) for name, sign, x in parts]
    except (ValueError, SyntaxError, TypeError, RecursionError):
        raise ArgumentTypeError("write it as COLUMN=VALUE or COLUMN!=VALUE") from None


def given(args: Namespace, table: Iterable[str]) -> dict[str, Any]:
    """Return the keywords of a table whose flags were used."""
    return {key: value for key in table if (value := getattr(args, key, None)) is not None}


def refuse(args: Namespace, keywords: Iterable[str], reason: str) -> None:
    """Refuse flags that would otherwise be ignored."""
    for keyword in given(args, keywords):
        raise DataError(f"{flag(keyword)} {reason}. Leave it out.")


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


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


def flags_for(keywords: Mapping[str, Any]) -> list[str]:
    """Return the words of the command line that stand for some keywords and their values."""
    words = []
    for name, value in keywords.items():
        if name == "cumulative":
            words.append("--cumulative" if value else "--incremental")
        elif isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        elif name == "by" and not isinstance(value, str):
            words += ["--by", ",".join(map(str, value))]
        else:
            text = _pairs(value) if isinstance(value, dict) else str(value)
            option = flag("earned_shares" if name == "earned" else name)
            words += [f"{option}={text}"] if text.startswith("-") else [option, text]
    return words


def _pairs(mapping: dict[Any, Any]) -> str:
    """Write a mapping as ``a=1,b!=2``, unless a key or a value would break that form."""
    pairs = [
        f"{name}!={x['not']}" if isinstance(x, dict) and "not" in x else f"{name}={x}"
        for name, x in mapping.items()
    ]
    plain = all(pair.count("=") == 1 and not set(pair) & set(",[{<>") for pair in pairs)
    return ",".join(pairs) if plain else repr(mapping)


def in_flags(message: str, keywords: set[str]) -> str:
    """Rewrite the ``keyword=value`` advice of a message as the flag that a shell user would type."""

    def rewrite(keyword: str, value: Any, written: str) -> str | None:
        if keyword not in keywords and keyword != "cumulative":
            return None
        if value is None:
            return f"{flag(keyword)} {written}".rstrip()
        is_json = isinstance(value, list) and keyword != "by"
        return shell_line(flags_for({keyword: written if is_json else value}))

    return with_advice(message, rewrite)


def for_command(message: str, args: Namespace) -> str:
    """Rewrite the advice of a message in the flags of the command that is running."""
    for keyword, typed in args.renamed.items():
        message = message.replace(f"{keyword}=", f"{typed}=")
    return in_flags(message, set(vars(args)))


class Output(NamedTuple):
    """A command's result: the parts that are printed as text, and the value for ``--json``."""

    shown: list[Any]
    record: dict[str, Any]


def announce(message: str, args: Namespace) -> None:
    """Print a line of progress before the result; on standard error if the result is JSON."""
    with suppress(OSError):
        write_line(for_command(message, args), sys.stderr if args.json else sys.stdout)


def print_error(message: str, args: Namespace) -> None:
    """Write an error or a warning. The work goes on even if that stream is closed."""
    with suppress(OSError):
        write_line(for_command(message, args), sys.stderr)


def write_line(text: str, stream: TextIO | None) -> None:
    if stream is None:
        raise OSError(0, "it is closed")
    try:
        print(text, file=stream, flush=True)
    except OSError:
        # Python would try the unwritten text again on exit, and complain.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise
