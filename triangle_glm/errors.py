"""Exception and warning classes, and the one way in which the package warns."""

from __future__ import annotations

import ast
import math
import os
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from types import FrameType
from typing import Any, Literal, TypeVar

Interface = Literal["python", "command", "review"]
Kind = Literal["warning", "note", "error"]
# The positions of some triangles in a stack. Of one, or of none, it is also an index of the arrays.
Row = tuple[int, ...]
# A handler passes a caveat outwards, changed or not, or stops it by returning None.
Handler = Callable[["Caveat"], "Caveat | None"]
_Value = TypeVar("_Value")

_PACKAGE = os.path.dirname(__file__) + os.sep
_handlers: ContextVar[tuple[Handler, ...]] = ContextVar("handlers", default=())
_questions: ContextVar[list[Question] | None] = ContextVar("questions", default=None)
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
# That of the warning that a chain ladder projects nothing for an origin with nothing to date.
NOTHING_TO_DATE_TOPIC = "nothing_to_date"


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
    """The data or an option cannot be used as given."""


@dataclass(frozen=True)
class Question:
    """Something that the data leave open. Each answer holds keywords that settle it.

    One that ``is_choice`` asks which of several tables is meant.
    """

    text: str
    answers: tuple[dict[str, Any], ...]
    is_choice: bool = False


class AmbiguousInput(DataError):
    """The data can be read in several ways; ``questions`` has all that they leave open."""

    questions: tuple[Question, ...] = ()

    @classmethod
    def of(cls, questions: Iterable[Question], fault: str = "") -> AmbiguousInput:
        """Ask the questions in one message, with any ``fault`` that their first answers leave."""
        asked = tuple(questions)
        message = " Also: ".join(filter(None, [*(x.text for x in asked), fault]))
        if len(asked) > 1 and not fault:
            example = {key: x for question in asked for key, x in question.answers[0].items()}
            typed = as_keywords(example, remedy(", ", command=" "))
            message += f" Together, for example: {typed}."
        error = cls(message)
        error.questions = asked
        return error


class ModelError(TriangleError):
    """The model cannot be fitted to this triangle, or cannot give what was asked of it."""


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
    while frame.f_back is not None:
        file, name = frame.f_code.co_filename, frame.f_code.co_name
        # A dataclass's constructor is generated, and so has no file.
        if not (file.startswith(_PACKAGE) or (file, name) == ("<string>", "__init__")):
            break
        frame, depth = frame.f_back, depth + 1
    return frame, depth


class Caveat(str):
    """The text of a warning, a note or a failure. Code reads its fields, never its words.

    Attributes
    ----------
    kind : {"warning", "note", "error"}
        A warning says that a figure may be materially wrong. A note only goes in the summary. An
        error is the reason that one of many fits has no figure.
    topic : str or None
        A short name, for the caveats that other code must recognise.
    stake : float or None
        The amount by which the reserve may be wrong on this account, if that is known.
    place : tuple of str
        The segment, method or line that it concerns, outermost first. The text starts with these.
    message : str
        The text without its place.
    row : tuple of int
        The triangles of a stack that it concerns; ``()`` for a single triangle.
    """

    kind: Kind
    topic: str | None
    stake: float | None
    place: tuple[str, ...]
    message: str
    row: Row

    def __new__(
        cls,
        message: str,
        kind: Kind = "warning",
        topic: str | None = None,
        stake: float | None = None,
        place: tuple[str, ...] = (),
        row: Row = (),
    ) -> Caveat:
        self = super().__new__(cls, ": ".join([*place, message]) if place else message)
        self.message, self.kind, self.topic, self.stake = str(message), kind, topic, stake
        self.place, self.row = place, row
        return self

    def replace_fields(self, **changes: Any) -> Caveat:
        """Return a copy with other values of some attributes."""
        return Caveat(**vars(self) | changes)

    def at(self, place: object) -> Caveat:
        """Return the same caveat with the name of a segment, method or line in front."""
        return self.replace_fields(place=(str(place), *self.place))


def warnings_in(caveats: Iterable[Caveat]) -> tuple[Caveat, ...]:
    return tuple(caveat for caveat in caveats if caveat.kind == "warning")


def notes_in(caveats: Iterable[Caveat]) -> tuple[Caveat, ...]:
    return tuple(caveat for caveat in caveats if caveat.kind == "note")


def at_stake(caveat: Caveat, reserve: float) -> float:
    """Return the amount by which a warning about some reserve is ranked."""
    if caveat.stake is None or math.isnan(caveat.stake):
        return DEFAULT_STAKE_SHARE * abs(reserve)
    return caveat.stake


def ranked(caveats: Iterable[Caveat], reserve: float) -> list[Caveat]:
    """Return the caveats of a reserve, with the most money at stake first."""
    return sorted(caveats, key=lambda caveat: -at_stake(caveat, reserve))


def relay(caveats: Iterable[Caveat]) -> None:
    """Raise caveats that were collected earlier, each as the kind that it is."""
    for caveat in caveats:
        passed: Caveat | None = caveat
        for handler in reversed(_handlers.get()):
            if passed is not None:
                passed = handler(passed)
        if passed is not None and passed.kind == "warning":
            warnings.warn(str(passed), TriangleWarning, stacklevel=caller_frame()[1] + 1)


def _raise(message: str, kind: Kind, topic: str | None, stake: float | None, row: Row) -> None:
    # A caveat that is raised again keeps its topic and its stake.
    if isinstance(message, Caveat):
        topic, stake = topic or message.topic, message.stake if stake is None else stake
    text = _interface.get()[1](str(message))
    relay([Caveat(text, kind, topic, stake if stake is None else abs(float(stake)), (), row)])


def warn(
    message: str, *, topic: str | None = None, stake: float | None = None, row: Row = ()
) -> None:
    """Raise a doubt that no default could cure, as a `TriangleWarning` at the user's own line.

    A figure that is known to be wrong is corrected or refused, and never only warned of.

    Parameters
    ----------
    message : str
    topic : str, optional
        A short name by which other code can recognise the warning.
    stake : float, optional
        The amount of reserve in doubt, by which warnings are ranked.
    row : tuple, optional
        For the package's own code that fits a stack of triangles at once. A model leaves it out.
    """
    _raise(message, "warning", topic, stake, row)


def note(message: str, *, topic: str | None = None, row: Row = ()) -> None:
    """Add a remark to the summary of the fit or reserve that is being made; see `warn`."""
    _raise(message, "note", topic, None, row)


def refuse(message: str, row: Row = ()) -> None:
    """Raise `ModelError` for a single triangle. In a stack, record that one row has failed."""
    if row == ():
        raise ModelError(message)
    _raise(message, "error", None, None, row)


def rows_where(mask: Any) -> list[Row]:
    """Return the index of each triangle for which a condition holds.

    Checks are written once, as ``for row in rows_where(bad): warn(..., row=row)``, on arrays that
    may have a leading axis of triangles. Without that axis the index is ``()``, the whole array.
    """
    if getattr(mask, "ndim", 0):
        return [(row,) for row in mask.nonzero()[0].tolist()]
    return [()] if mask else []


def rows_alike(masks: Any, axes: int = 1) -> list[tuple[Row, Any]]:
    """Return each distinct mask that marks something, after the triangles that have it.

    A mask takes the last ``axes``. Most of a book's messages repeat, and are thus worded once.
    """
    if masks.ndim == axes:
        return [((), masks)] if masks.any() else []
    marked = masks.any(axis=tuple(range(1, masks.ndim))).nonzero()[0]
    flat = masks[marked].tobytes()
    size, alike = masks[0].size, defaultdict(list)
    for start, row in zip(range(0, len(flat), size or 1), marked.tolist(), strict=True):
        alike[flat[start : start + size]].append(row)
    return [(tuple(rows), masks[rows[0]]) for rows in alike.values()]


@contextmanager
def holding(variable: ContextVar[_Value], value: _Value) -> Iterator[_Value]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def _handled_by(handler: Handler) -> AbstractContextManager[Any]:
    return holding(_handlers, (*_handlers.get(), handler))


@contextmanager
def collect_caveats(*, quiet: bool = False) -> Iterator[list[Caveat]]:
    """Collect warnings and notes, in order and each once. With ``quiet`` they go no further.

    Unlike `warnings.catch_warnings`, this is safe in threads.
    """
    caught: list[Caveat] = []
    seen = set()

    def collect(caveat: Caveat) -> Caveat | None:
        if (key := (caveat, caveat.kind, caveat.row)) not in seen:
            seen.add(key)
            caught.append(caveat)
        return None if quiet else caveat

    with _handled_by(collect):
        yield caught


def silenced(*topics: str) -> AbstractContextManager[None]:
    """Drop the caveats that have one of these topics, or all of them if none is given."""
    return _handled_by(lambda caveat: caveat if topics and caveat.topic not in topics else None)


def within(place: object) -> AbstractContextManager[None]:
    """Put the name of a segment, method or line in front of each caveat that is raised."""
    return _handled_by(lambda caveat: caveat.at(place))


def ask(text: str, *answers: dict[str, Any], is_choice: bool = False) -> dict[str, Any]:
    """Record a question and return its first answer, so that one pass finds all the questions.

    Outside `open_questions` and `settled` it is raised at once.
    """
    question, asked = Question(text, answers, is_choice), _questions.get()
    if asked is None:
        raise AmbiguousInput.of([question])
    if all(answers[0] != other.answers[0] for other in asked):
        asked.append(question)
    return answers[0]


def open_questions() -> AbstractContextManager[list[Question]]:
    """Collect what is asked. Whatever is worked out after a question is only provisional."""
    return holding(_questions, [])  # type: ignore[arg-type]


@contextmanager
def settled() -> Iterator[None]:
    """Raise one `AmbiguousInput` at the end if anything was asked, so that no guess gets out."""
    with open_questions() as asked, _handled_by(lambda caveat: None if asked else caveat):
        try:
            yield
        except DataError as error:
            if not asked:
                raise
            # A faulty cell in the first of several tables may not concern the user.
            fault = "" if any(question.is_choice for question in asked) else str(error)
            raise AmbiguousInput.of(asked, fault) from None
    if asked:
        raise AmbiguousInput.of(asked)


def as_keywords(keywords: dict[str, Any], between: str = ", ") -> str:
    """Write keywords as they would be typed."""
    return between.join(f"{name}={value!r}" for name, value in keywords.items())


def advice_for(interface: Interface, rewrite: Callable[[str], str]) -> AbstractContextManager[Any]:
    """Set the interface in use, and what rewrites the ``keyword=value`` advice of a caveat for it."""
    return holding(_interface, (interface, rewrite))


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
    text = ", ".join(map(str, islice(items, most)))
    return text if count <= most else f"{text} and {count - most} more"


def format_amount(value: Any) -> str:
    """Write an amount for a message."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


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
