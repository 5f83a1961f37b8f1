"""Errors that a keyword would settle, and one message that asks for all such keywords."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from triangle_glm.errors import DataError, silenced
from triangle_glm.timeline.dates import DayOrderError

Keywords = dict[str, Any]
_Read = TypeVar("_Read")
MOST_DOUBTS = 8


class NoTable(DataError):
    """A sheet or a block holds nothing that looks like claims data."""


class Choice(NamedTuple):
    """The keywords that pick one of a file's triangles, and the words that tell it from the rest."""

    keywords: Keywords
    titles: tuple[str, ...] = ()


class Unsettled(DataError):
    """Reading could go on with ``keywords``. If the file holds several triangles, see ``choices``."""

    keywords: Keywords
    choices: tuple[Choice, ...] = ()

    @classmethod
    def needing(cls, message: str, **keywords: Any) -> Unsettled:
        error = cls(message)
        error.keywords = keywords
        return error

    @classmethod
    def among(cls, message: str, choices: Iterable[Choice]) -> Unsettled:
        error = cls(message)
        error.choices = tuple(choices)
        error.keywords = error.choices[0].keywords
        return error


@contextmanager
def in_file(name: str) -> Iterator[None]:
    """Put the file's name before the errors that lack it."""
    try:
        yield
    except DataError as error:
        if name not in str(error):
            error.args = (f"In {name}: {error}",)
        raise


def spelt(keywords: Keywords) -> str:
    """Write keywords as they would be typed."""
    return ", ".join(f"{name}={value!r}" for name, value in keywords.items())


def remedy(error: BaseException | None) -> Keywords:
    """Return the keywords that would get past an error, or past the one that it restates."""
    while error is not None:
        if isinstance(error, Unsettled):
            return error.keywords
        if isinstance(error, DayOrderError):
            return {"dayfirst": True}
        error = error.__context__ if error.__suppress_context__ else None
    return {}


def asking_once(read: Callable[[Keywords], _Read], keywords: Keywords) -> _Read:
    """Return ``read(keywords)``, or raise an error that also names what would be asked for next."""
    try:
        return read(keywords)
    except DataError as error:
        first = error
    messages, tried, latest, chosen = [str(first)], Keywords(), first, False
    while (more := remedy(latest)) and len(messages) < MOST_DOUBTS:
        tried |= more
        chosen |= isinstance(latest, Unsettled) and bool(latest.choices)
        try:
            with silenced():
                read(keywords | tried)
        except DataError as error:
            # A faulty cell in the first of several triangles may not concern the reader.
            if str(error) in messages or (chosen and not remedy(error)):
                break
            messages.append(str(error))
            latest = error
        else:
            messages[-1] += f" Together, for example: {spelt(tried)}." * (len(messages) > 1)
            break
    raise DataError(" Also: ".join(messages))
