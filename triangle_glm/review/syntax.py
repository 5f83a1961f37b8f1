"""The review file's TOML: reading it, writing values and comments, and errors that name a key."""

from __future__ import annotations

import datetime
import json
import math
import re
import textwrap
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import tomlkit

from triangle_glm.errors import Caveat, DataError, TriangleError, advice_for, warn, with_advice

MAX_BYTES = 5_000_000
MAX_DEPTH = 24
_MOST_WARNINGS = 20

Key = tuple[str | int, ...]

# Keywords of running or rolling a review, which no file holds.
_RUN_KEYWORDS = ("allow_data", "previous", "executor", "force")
# Keys that differ from the keyword which they stand for.
_RENAMED = {"ultimates": "ultimate"}


class ReviewError(DataError):
    """An error at one key of a review file.

    Attributes
    ----------
    key : tuple
        Such as ``("segments", "motor", "select", 0, "weights")``. Entries count from 0 here, and
        from 1 in the message.
    cause : str
    """

    def __init__(self, key: Key, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.cause}" if self.key else self.cause


def dotted(key: Key) -> str:
    """Write a key as the file does, with the number of an entry in brackets."""

    def part(name: str | int) -> str:
        if isinstance(name, int):
            return f"[{name + 1}]"
        bare = re.fullmatch(r"[A-Za-z0-9_-]+", name)
        return "." + (name if bare else json.dumps(name, ensure_ascii=False))

    return "".join(map(part, key)).removeprefix(".")


def in_keys(message: str) -> str:
    """Rewrite the ``keyword=value`` advice of a message as a review file would have it."""

    def rewrite(keyword: str, value: Any, written: str) -> str | None:
        key = _RENAMED.get(keyword, keyword)
        if key in _RUN_KEYWORDS:
            return None
        return (
            f"{key} = {written if value is None else toml(value)}" if written else f"the key {key}"
        )

    text = re.sub(r" (no|an?) the key ", r" \1 ", with_advice(message, rewrite))
    return re.sub(r"(^|\. )the key", r"\1The key", text)


@contextmanager
def errors_at(key: Key) -> Iterator[None]:
    """Turn a failure into a `ReviewError` at a key, and word all advice for a review file."""
    try:
        with advice_for("review", in_keys):
            yield
    except ReviewError:
        raise
    except TriangleError as error:
        raise ReviewError(key, in_keys(str(error))) from error
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
        # A file can hold any value under any option, which no model's own checks all foresee.
        cause = f"A value here cannot be used ({type(error).__name__}: {error}). Check its form."
        raise ReviewError(key, cause) from error


def warn_of_first(ranked: Sequence[Caveat], where: str) -> None:
    """Raise the first of some ranked warnings, and say ``where`` the others are."""
    for caveat in ranked[:_MOST_WARNINGS]:
        warn(caveat)
    if rest := len(ranked[_MOST_WARNINGS:]):
        warn(f"{rest:,} more warnings, with less at stake, are {where}.", stake=0)


def parse(text: str) -> dict[str, Any]:
    """Return the values of a TOML text, with dates as text."""
    if len(text) > MAX_BYTES:
        raise ReviewError((), f"A review file may hold {MAX_BYTES / 1e6:g} MB. Split the review.")
    # The parser's time grows with the square of the parts of a dotted key.
    if re.search(
        rf"""(?m)^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+') *+\. *+){{{MAX_DEPTH}}}""", text
    ):
        raise _too_deep(())
    try:
        return dict(_plain(tomllib.loads(text), ()))
    except RecursionError:
        raise _too_deep(()) from None
    except ReviewError:
        raise
    except ValueError as error:
        raise ReviewError(
            (),
            f"The review file is not valid TOML: {error}. Text needs quotes, a Windows path single "
            "quotes, and each key may stand once in its table.",
        ) from None


def _too_deep(key: Key) -> ReviewError:
    return ReviewError(key[:4], f"Values are nested more than {MAX_DEPTH} deep. Nest fewer.")


def _plain(value: Any, key: Key) -> Any:
    if len(key) > MAX_DEPTH:
        raise _too_deep(key)
    if isinstance(value, dict):
        return {name: _plain(part, (*key, name)) for name, part in value.items()}
    if isinstance(value, list):
        return [_plain(part, (*key, k)) for k, part in enumerate(value)]
    if isinstance(value, float) and math.isinf(value) and key[-2:] != ("layer", 1):
        raise ReviewError(key, "A number must be finite. Give one, or leave the key out.")
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


# Writing values and comments as TOML.


def toml(value: Any) -> str:
    """Write a value on one line."""
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(str(key)).as_string()} = {toml(x)}" for key, x in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    plain = value.item() if hasattr(value, "item") else value
    return str(tomlkit.item(plain if isinstance(plain, int | float) else str(plain)).as_string())


def bare(text: str) -> str:
    """Return a review file without its comments, which may be those of an earlier valuation."""
    strings = r""""{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*\'"""
    kept = re.sub(rf"(?ms)({strings})|^[ \t]*+#[^\n]*\n?|(?<![ \t])[ \t]*+#[^\r\n]*", r"\1", text)
    return re.sub(r"(\r?\n){3,}", r"\1\1", kept).strip()


def comment(text: str, mark: str = "# ", indent: str = "") -> str:
    """Write any text as lines of comment, from which it cannot escape."""
    safe = "".join(character if character.isprintable() else " " for character in text)
    lines = textwrap.wrap(
        safe, 98, initial_indent=mark, subsequent_indent=mark + indent, break_on_hyphens=False
    )
    return "".join(f"{line}\n" for line in lines)
