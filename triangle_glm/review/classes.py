"""The classes of business in a user's file, with the keywords that read each."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

from triangle_glm.errors import DataError, listing, note, warn
from triangle_glm.readers import book, read_segment, read_triangle
from triangle_glm.readers.contents import PLACES, Part, place
from triangle_glm.readers.contents import named as by_names
from triangle_glm.readers.doubts import spelt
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
    measures = {kind: name for kind, name in named.items() if kind in KINDS}
    contents = book.list_contents(file, **{k: x for k, x in hints.items() if k not in named})
    readable = [part for part in contents.parts if part.triangle is not None]
    if not readable:
        raise DataError(contents.parts[0].problem or f"{contents.name} holds no triangle.")
    classes = _of_named(readable, measures, hints) if "paid" in named else contents.segments
    with_amounts = set(classes)
    if not classes:
        held = listing(dict.fromkeys(str(part.measure) for part in readable))
        raise DataError(
            f"{contents.name} seems to hold only {held} amounts, and a review starts from paid "
            "ones. Name their column, sheet or title with paid=. For the IBNR of an incurred "
            "triangle alone, use: triangle-glm reserve"
        )
    if len(classes) > 2 and (totals := [name for name in classes if name in words.TOTAL]):
        note(f"{listing(totals)} is left out of the draft, as the total of the other segments.")
        classes = {name: own for name, own in classes.items() if name not in totals}
    unread: dict[str, Found] = {}
    for part in by_names(contents.parts, measures) if "paid" in named else contents.parts:
        alone = "paid" not in named and part.segment not in with_amounts
        if part.problem or alone:
            cause = part.problem or "No paid amounts go with it, or another is named like it."
            keyed = "where" in part.keywords and not part.measure
            claims = keyed or part.measure in ("paid", "incurred", "case")
            if claims and part.problem and part.segment not in with_amounts:
                # It is drafted all the same, and so fails the total until it is mended.
                unread.setdefault(part.segment, Found(part.segment or _name(part), part.keywords))
            elif claims and part.segment not in unread:
                raise DataError(
                    f"{_name(part)} cannot be drafted, so the total may not be whole. {cause} Name "
                    "the amounts to use with paid= and incurred=, or choose with sheet= or where=."
                )
            elif not claims:
                warn(f"{_name(part)} is left out of the draft. {cause}")
    keys = (key for part in readable for key in part.keywords.get("where", ()))
    known = any(key in words.CLASS for key in keys) or any(part.measure for part in readable)
    if len(classes) > 1 and "paid" not in named and not known:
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
    guesses = {key: x.keywords[key] for x in found for key in x.guessed if key in x.keywords}
    if guesses.pop("cumulative", None) is not None:
        raise DataError(
            f"{contents.name} does not say whether its amounts are cumulative, and that is never "
            "guessed. Give cumulative=True or cumulative=False."
        )
    # The length of the periods is a choice. Any other guess would move the total.
    for each in found:
        if unsettled := [key for key in each.guessed if key in guesses and key != "grain"]:
            _refuse_guesses(file, each, unsettled)
    if guesses:
        note(f"The draft has {spelt(guesses)}. Change it for periods of another length.")
    return [*found, *unread.values()]


def _refuse_guesses(file: str | os.PathLike[str], found: Found, keys: list[str]) -> None:
    """Raise the reader's own error, which says what each of the guessed keywords settles."""
    sure = {key: x for key, x in found.keywords.items() if key not in keys}
    (read_segment if "paid" in sure else read_triangle)(file, **sure)


def _name(part: Part) -> str:
    return ", ".join(part.titles[:2]) or place(part) or "A table"


def _offered(part: Part) -> dict[str, str]:
    source = part.triangle.source if part.triangle else None
    return {"exposure": source.exposures[0]} if source and source.exposures else {}


def _of_named(parts: list[Part], measures: dict[str, Any], hints: dict[str, Any]) -> dict[str, Any]:
    """Return a class for each triangle that bears the name given for the paid amounts."""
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
