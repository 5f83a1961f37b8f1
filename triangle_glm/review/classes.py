"""The classes of business in a user's file, with the keywords that read each."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

from triangle_glm.errors import DataError, listing, warn
from triangle_glm.readers import book
from triangle_glm.readers.contents import PLACES, Part, place
from triangle_glm.readers.contents import named as by_names
from triangle_glm.readers.segments import KINDS
from triangle_glm.timeline import words


class Found(NamedTuple):
    """A class of business: its name, its keywords, and those of them that are guesses."""

    title: str
    keywords: dict[str, Any]
    guessed: tuple[str, ...] = ()


def classes_in(file: str | os.PathLike[str], hints: dict[str, Any]) -> list[Found]:
    """Recognise a file's segments. ``hints`` are keywords of `read_segment`, and prevail."""
    named = {kind: hints[kind] for kind in (*KINDS, "exposure") if kind in hints}
    contents = book.list_contents(file, **{k: x for k, x in hints.items() if k not in named})
    if "paid" not in named and not contents.segments:
        # The incurred triangle then stands alone, and is found by its title.
        named.pop("incurred", None)
    readable = [part for part in contents.parts if part.triangle is not None]
    if not readable:
        raise DataError(contents.parts[0].problem or f"{contents.name} holds no triangle.")
    classes = _of_named(readable, named, hints) if "paid" in named else contents.segments
    classes = classes or _of_incurred(readable)
    with_amounts = set(classes)
    if not classes:
        measures = listing(dict.fromkeys(str(part.measure) for part in readable))
        raise DataError(
            f"{contents.name} seems to hold only {measures} amounts, and a review starts from paid "
            "ones. Name their column, sheet or title with paid=."
        )
    if len(classes) > 2 and (totals := [name for name in classes if name in words.TOTAL]):
        warn(f"{listing(totals)} is left out of the draft, as the total of the other segments.")
        classes = {name: own for name, own in classes.items() if name not in totals}
    for part in contents.parts:
        if part.problem:
            warn(f"{_name(part)} cannot be read, so it is left out of the draft: {part.problem}")
        elif "paid" not in named and part.segment not in with_amounts:
            warn(f"{_name(part)} is left out of the draft: it has no paid amounts beside it.")
    if len(classes) > 1 and "paid" not in named and not any(part.measure for part in readable):
        warn(
            f"Nothing says what {listing(classes)} hold, so the draft adds them up as the paid "
            "amounts of separate segments. If they are measures of one, name them with paid= and "
            "incurred=."
        )
    found = []
    for name, keywords in classes.items():
        own = [part for part in readable if part.segment == name] or readable
        if len(own) == 1 and "paid" not in named:
            # One triangle needs no name, and a range would not grow with the data.
            keywords = own[0].keywords | {k: x for k, x in keywords.items() if k == "exposure"}
        keywords = {key: x for key, x in (keywords | named).items() if x is not None}
        if "case" in named:
            keywords.pop("incurred", None)
        elif "incurred" in named:
            keywords.pop("case", None)
        guessed = tuple(dict.fromkeys(key for part in own for key in part.guessed))
        found.append(Found(name or Path(file).stem, keywords, guessed))
    if guesses := {
        f"{key}={x.keywords[key]!r}": 0 for x in found for key in x.guessed if key in x.keywords
    }:
        warn(f"The file does not settle {listing(guesses)}. Check what the draft marks with CHECK.")
    return found


def _name(part: Part) -> str:
    return ", ".join(part.titles[:2]) or place(part) or "A table"


def _of_incurred(parts: list[Part]) -> dict[str, Any]:
    """Return a class for each incurred triangle of a file that has no payments."""
    return {x.segment: x.keywords | _offered(x) for x in parts if x.measure == "incurred"}


def _offered(part: Part) -> dict[str, str]:
    source = part.triangle.source if part.triangle else None
    return {"exposure": source.exposures[0]} if source and source.exposures else {}


def _of_named(parts: list[Part], named: dict[str, Any], hints: dict[str, Any]) -> dict[str, Any]:
    """Return a class for each triangle that bears the name given for the paid amounts."""
    measures = {kind: name for kind, name in named.items() if kind in KINDS}
    paid = [part for part in by_names(parts, measures) if part.measure == "paid"]
    if not paid:
        shared = {k: x for k, x in parts[0].keywords.items() if k not in PLACES}
        return {"": shared | hints}
    classes = {}
    for part in paid:
        places = ("where", "sheet") if len(paid) > 1 else ()
        keywords = {k: x for k, x in part.keywords.items() if k not in PLACES or k in places}
        classes[part.segment] = keywords | _offered(part) | hints
    return classes
