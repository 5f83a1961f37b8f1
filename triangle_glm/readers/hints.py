"""The keywords of `read_triangle`, and what they choose among a file's tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from triangle_glm._options import checked_number
from triangle_glm._typing import BoolArray, IntArray
from triangle_glm.errors import (
    DataError,
    TriangleError,
    ask,
    check_choice,
    listing,
    nearest,
    open_questions,
    settled,
)
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.grid import as_list
from triangle_glm.triangles.tables import has_column

# The keywords


Keywords = dict[str, Any]
# The keywords that tell one table of a file from another, from the widest.
PLACES = ("sheet", "where", "value", "cell_range")
_LAYOUTS = ("wide", "transposed", "grid", "long")


@dataclass(frozen=True)
class FileFormat:
    """The keywords for a file's format, and for the sheet and range to read."""

    sheet: str | int | None = None
    cell_range: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")


@dataclass(frozen=True)
class Roles:
    """Column names; at most one of ``dev``, ``valuation`` and ``date`` is set."""

    origin: Any = None
    dev: Any = None
    valuation: Any = None
    date: Any = None
    value: Any = None

    def __post_init__(self) -> None:
        if sum(name is not None for name in (self.dev, self.valuation, self.date)) > 1:
            raise DataError("Give only one of dev=, valuation= and date=.")

    @property
    def named(self) -> dict[str, Any]:
        return {role: name for role, name in vars(self).items() if name is not None}

    @property
    def axis(self) -> Any:
        return next((x for x in (self.dev, self.valuation, self.date) if x is not None), None)


@dataclass(frozen=True)
class Hints:
    """The keywords with which a file is read.

    The last four are not keywords. ``by`` holds the columns that split a table, ``beside`` those of
    a segment's measures, and ``expected`` the keywords of all the segments that are to be read.
    ``file_decimal`` finds the decimal mark that the whole file shows.
    """

    options: BuildOptions
    form: FileFormat
    roles: Roles
    layout: str | None = None
    exposure: Any = None
    exposure_earned: bool | None = None
    underwriting: bool | None = None
    valued_at: Any = None
    without_prior: bool | None = None
    ratio_to: Any = None
    add_up: bool | None = None
    year_length: float | None = None
    where: Mapping[Any, Any] | None = None
    claim: Any = None
    layer: Any = None
    case_balance: Any = None
    by: tuple[Any, ...] = ()
    beside: tuple[Any, ...] = ()
    expected: Sequence[Keywords] = field(default=(), repr=False)
    file_decimal: Callable[[], str | None] | None = None

    @classmethod
    def of(cls, keywords: Keywords) -> Hints:
        kinds: tuple[Any, ...] = (BuildOptions, FileFormat, Roles)
        names = [[x.name for x in fields(kind)] for kind in (*kinds, cls)]
        names[-1] = names[-1][len(kinds) : -4]
        known = [name for group in names for name in group]
        for name in keywords.keys() - known:
            raise DataError(f"Unknown argument {name!r}.{nearest(name, known)}")
        *parts, own = ({k: keywords[k] for k in group if k in keywords} for group in names)
        return cls(*(kind(**part) for kind, part in zip(kinds, parts, strict=True)), **own)

    def given(self, answer: Keywords) -> Hints:
        """Return these hints with some more keywords."""

        def updated(part: Any) -> Any:
            return replace(part, **{key: x for key, x in answer.items() if key in vars(part)})

        parts = {name: updated(getattr(self, name)) for name in ("options", "form", "roles")}
        return replace(updated(self), **parts)

    def __post_init__(self) -> None:
        for name in ("add_up", "exposure_earned", "underwriting", "without_prior"):
            check_choice(name, getattr(self, name) or False, (True, False))
        if self.layout is not None:
            check_choice("layout", self.layout, _LAYOUTS)
        if self.layout not in (None, "long") and (needless := self.of_long_tables):
            raise DataError(
                f"layout={self.layout!r} has no named columns, and {needless[0]}= needs a long "
                "table, with a row for each cell or payment. Leave one of them out."
            )
        if self.year_length is not None:
            checked_number(
                "year_length",
                self.year_length,
                "a positive number, such as 365",
                0,
                1e9,
                strict=True,
            )
        if self.where is not None and not isinstance(self.where, Mapping):
            raise DataError("where= must map columns to their values, like {'line': 'Motor'}.")

    @property
    def of_long_tables(self) -> list[str]:
        """The keywords given that only a long table takes."""
        own = [name for name in ("by", "where", "add_up", "year_length") if getattr(self, name)]
        return [*(role for role in self.roles.named if role != "origin"), *own, *self.of_claims]

    @property
    def of_claims(self) -> list[str]:
        """The keywords given that need the rows of single claims."""
        return [x for x in ("claim", "layer", "case_balance") if getattr(self, x) is not None]

    @property
    def is_long(self) -> bool:
        return self.layout == "long" or bool(self.of_long_tables)

    @property
    def may_be_keyed(self) -> bool:
        """Whether the keywords allow a wide table from which ``where`` picks a triangle."""
        return self.layout not in ("long", "grid") and set(self.of_long_tables) <= {"by", "where"}

    @property
    def headings(self) -> list[str]:
        """The names given for numbers by origin."""
        return [name for name in (self.exposure, self.ratio_to) if isinstance(name, str)]


def single_valued(where: Mapping[Any, Any] | None) -> dict[Any, Any]:
    """Return the conditions of ``where`` that allow one value only, and so act as titles."""
    return {
        k: x for k, x in (where or {}).items() if not isinstance(x, Mapping | list | tuple | set)
    }


def rows_meeting(
    codes: IntArray, labels: Sequence[Any], wanted: Any, column: Any, file: str | None
) -> BoolArray:
    """Mark the rows that a value, a list or ``{"not": either}`` allows; see `Records.keys`.

    Without the name of a ``file``, the condition may name labels that no row has, and leave none.
    """
    negated = isinstance(wanted, Mapping) and list(wanted) == ["not"]
    # Names are matched without their signs, so a comparison would pass for an equality.
    if isinstance(wanted, Mapping) != negated or str(column).rstrip().endswith(tuple("!<>~")):
        raise DataError(
            f"The condition on {column!r} is not known. Give where= a value, several, or those to "
            "leave out, as in where={'line': {'not': 'Home'}}."
        )
    texts = {k: "" if k < 0 else str(labels[k]) for k in pd.unique(codes).tolist()}
    found = []
    for value in as_list(wanted["not"] if negated else wanted):
        same = [k for k, text in texts.items() if text == str(value)]
        if negated:
            same += [k for k, text in texts.items() if text.casefold() == str(value).casefold()]
        if not str(value).startswith(tuple("!<>~")):
            same = same or [k for k, text in texts.items() if has_column([text], value)]
        if file and not same:
            known = listing(map(repr, texts.values()), most=12)
            raise NotInFile(
                f"No row of {file} has {value!r} under {column!r}. Give where= one of {known}."
            )
        found += same
    kept = np.isin(codes, found, invert=negated)
    if file and not kept.any():
        raise DataError(f"The condition on {column!r} leaves no row of {file}. Correct where=.")
    return kept


# Errors, and columns of amounts


_Read = TypeVar("_Read")


class NoTable(DataError):
    """A sheet or a block has no amounts of claims. It may hold factors or ratios."""


class NotInFile(DataError):
    """The file has no such key, sheet, column or title."""


class AmountColumn(NamedTuple):
    """A long table's column of numbers. One that ``is_likely`` may be read without being named."""

    name: Any
    titles: tuple[str, ...]
    is_claims: bool = True
    is_likely: bool = True


@contextmanager
def in_file(name: str) -> Iterator[None]:
    """Put the file's name before the errors that lack it."""
    try:
        yield
    except DataError as error:
        if name not in str(error):
            error.args = (f"In {name}: {error}",)
        raise


def remembered(cache: dict[Any, Any], key: Any, make: Callable[[], _Read]) -> _Read:
    """Return a result that is worked out once. What it left open is asked of every caller."""
    if key not in cache:
        with open_questions() as asked:
            cache[key] = make(), asked
    found, asked = cache[key]
    for question in asked:
        ask(question.text, *question.answers)
    return found


def or_error(make: Callable[..., _Read], *arguments: Any) -> _Read | TriangleError:
    """Return the result of a call, or its error, so that one bad triangle does not stop a book."""
    try:
        with settled():
            return make(*arguments)
    except TriangleError as error:
        return DataError(str(error))
