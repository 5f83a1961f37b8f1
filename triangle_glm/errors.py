"""Exception and warning classes, and the one way in which the package warns."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_listeners: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("listeners", default=())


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


def warn(message: str) -> None:
    """Issue a `TriangleWarning` that points at the user's own line."""
    for messages, quiet in reversed(_listeners.get()):
        if message not in messages:
            messages.append(message)
        if quiet:
            return
    warnings.warn(message, TriangleWarning, stacklevel=caller_frame()[1] + 1)


@contextmanager
def collect_warnings(*, quiet: bool = False) -> Iterator[list[str]]:
    """Gather the messages of `warn`; with ``quiet`` they go no further.

    Unlike `warnings.catch_warnings`, this is safe in threads.
    """
    messages: list[str] = []
    token = _listeners.set((*_listeners.get(), (messages, quiet)))
    try:
        yield messages
    finally:
        _listeners.reset(token)


def listing(items: Iterable[object], count: int | None = None, *, most: int = 6) -> str:
    """Join the first few items for a message; give ``count`` to avoid walking a long iterable."""
    if count is None:
        items = list(items)
        count = len(items)
    text = ", ".join(str(item) for item in islice(items, most))
    return text if count <= most else f"{text} and {count - most} more"


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option that is not among its choices."""
    allowed = list(choices)
    if not isinstance(value, str | int | float | None) or value not in allowed:
        raise DataError(
            f"{name}={value!r} is not known. Choose one of {', '.join(map(repr, allowed))}."
        )
