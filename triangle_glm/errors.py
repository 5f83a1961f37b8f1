"""Exception and warning classes, and the one way in which the package warns."""

from __future__ import annotations

import ast
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Any, Literal

Interface = Literal["python", "command", "review"]

_PACKAGE = os.path.dirname(__file__) + os.sep
_listeners: ContextVar[tuple[tuple[Caveats, bool], ...]] = ContextVar("listeners", default=())
_interface: ContextVar[tuple[Interface, Callable[[str], str]]] = ContextVar(
    "interface", default=("python", str)
)
_ADVICE = re.compile(
    r"""(?<![\w(.-])(\w+)=(?!=)('[^']*'|"[^"]*"|\{.*?\}+|\[.*?\]+|-?\w+(?:\.\d+)?)?"""
)
# A warning that has no amount is ranked as if this share of its reserve were at stake.
DEFAULT_STAKE_SHARE = 0.05
# The topic of a doubt about a model's standard error, which leaves its reserve alone.
STANDARD_ERROR_TOPIC = "error"


class TriangleError(ValueError):
    """Base class of the errors that the package raises on purpose.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> try:
    ...     tg.datasets.load("no_such_triangle")
    ... except tg.TriangleError as error:
    ...     print(type(error).__name__)
    DataError
    """


class DataError(TriangleError):
    """The data or an option cannot be used as given.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> issubclass(tg.DataError, tg.TriangleError)
    True
    """


class ModelError(TriangleError):
    """The model cannot be fitted to this triangle, or cannot give what was asked of it.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> issubclass(tg.ModelError, tg.TriangleError)
    True
    """


class TriangleWarning(UserWarning):
    """A result that needs a caveat.

    Examples
    --------
    >>> import warnings
    >>> import triangle_glm as tg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", tg.TriangleWarning)
    ...     fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    """


def caller_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and its depth below the calling function."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


class Caveat(str):
    """The text of a warning or of a note. Code reads its fields, never its words.

    Attributes
    ----------
    kind : {"warning", "note"}
        A warning says that a figure may be materially wrong. A note only goes in the summary.
    topic : str or None
        A short name, for the caveats that other code must recognise.
    stake : float or None
        The amount by which the reserve may be wrong on this account, if that is known.
    """

    kind: Literal["warning", "note"] = "warning"
    topic: str | None = None
    stake: float | None = None

    def reworded(self, text: str) -> Caveat:
        """Return the same caveat in other words."""
        return _caveat(text, self.kind, self.topic, self.stake)


class Caveats(list[Caveat]):
    """The warnings that were raised, in order and each once, with the ``notes`` beside them."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: list[Caveat] = []

    def with_notes(self) -> tuple[Caveat, ...]:
        """Return the warnings and then the notes, as a result keeps them."""
        return (*self, *self.notes)


def _caveat(
    text: str, kind: Literal["warning", "note"], topic: str | None, stake: float | None = None
) -> Caveat:
    caveat = Caveat(_interface.get()[1](str(text)))
    caveat.kind, caveat.topic = kind, topic or getattr(text, "topic", None)
    caveat.stake = getattr(text, "stake", None) if stake is None else abs(float(stake))
    return caveat


def at_stake(caveat: Caveat, reserve: float) -> float:
    """Return the amount by which a warning about some reserve is ranked."""
    if caveat.stake is None or math.isnan(caveat.stake):
        return DEFAULT_STAKE_SHARE * abs(reserve)
    return caveat.stake


def ranked(caveats: Iterable[Caveat], reserve: float) -> list[Caveat]:
    """Return the caveats of a reserve, with the most money at stake first."""
    return sorted(caveats, key=lambda caveat: -at_stake(caveat, reserve))


def _passes_listeners(caveat: Caveat) -> bool:
    for heard, quiet in reversed(_listeners.get()):
        own = heard if caveat.kind == "warning" else heard.notes
        if caveat not in own:
            own.append(caveat)
        if quiet:
            return False
    return True


def warn(message: str, *, topic: str | None = None, stake: float | None = None) -> None:
    """Raise a doubt that no default could cure, as a `TriangleWarning` at the user's own line.

    A figure that is known to be wrong is mended or refused, and never only warned of.
    """
    if _passes_listeners(caveat := _caveat(message, "warning", topic, stake)):
        warnings.warn(str(caveat), TriangleWarning, stacklevel=caller_frame()[1] + 1)


def note(message: str, *, topic: str | None = None) -> None:
    """Add a remark to the summary of the fit or reserve that is being made."""
    _passes_listeners(_caveat(message, "note", topic))


def relay(caveats: Iterable[Caveat]) -> None:
    """Raise gathered caveats again, each as what it was."""
    for caveat in (*caveats, *getattr(caveats, "notes", ())):
        (warn if caveat.kind == "warning" else note)(caveat)


@contextmanager
def collect_warnings(*, quiet: bool = False) -> Iterator[Caveats]:
    """Gather the messages of `warn` and `note`; with ``quiet`` they go no further.

    Unlike `warnings.catch_warnings`, this is safe in threads.
    """
    heard = Caveats()
    token = _listeners.set((*_listeners.get(), (heard, quiet)))
    try:
        yield heard
    finally:
        _listeners.reset(token)


@contextmanager
def advice_for(interface: Interface, rewrite: Callable[[str], str]) -> Iterator[None]:
    """Set the interface in use, and what rewrites the ``keyword=value`` advice of a caveat for it."""
    token = _interface.set((interface, rewrite))
    try:
        yield
    finally:
        _interface.reset(token)


def remedy(python: str, *, command: str | None = None, review: str | None = None) -> str:
    """Return the advice that suits the interface in use.

    Advice of the form ``keyword=value`` needs none of this, since the command line rewrites it as
    a flag and a review as a key. This is for a call such as ``.valued_at(date)``.
    """
    return {"command": command, "review": review}.get(_interface.get()[0]) or python


def with_advice(message: str, rewrite: Callable[[str, Any, str], str | None]) -> str:
    """Replace each ``keyword=value`` of a message, unless ``rewrite`` returns None.

    That is given the keyword, the value if it is a literal, and the value as it is written.
    """

    def replaced(match: re.Match[str]) -> str:
        value, written = None, match[2] or ""
        with suppress(ValueError, SyntaxError, TypeError):
            value = ast.literal_eval(written)
        return rewrite(match[1], value, written) or match[0]

    return _ADVICE.sub(replaced, message)


def listing(items: Iterable[object], count: int | None = None, *, most: int = 6) -> str:
    """Join the first few items for a message; give ``count`` to avoid walking a long iterable."""
    if count is None:
        items = list(items)
        count = len(items)
    text = ", ".join(str(item) for item in islice(items, most))
    return text if count <= most else f"{text} and {count - most} more"


def nearest(typed: object, known: Iterable[object]) -> str:
    """Return a sentence, after a space, that offers the known name most like a misspelt one."""
    from difflib import get_close_matches

    close = get_close_matches(str(typed), [str(name) for name in known], n=1)
    return f" Did you mean {close[0]}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option that is not among its choices."""
    allowed = list(choices)
    if not isinstance(value, str | int | float | None) or value not in allowed:
        raise DataError(
            f"{name}={value!r} is not known. Choose one of {', '.join(map(repr, allowed))}."
        )
