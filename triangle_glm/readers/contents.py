"""Everything that a file holds, with the keywords that read each part.

The list is made by following each choice that the reader's own errors offer, so what it gives has
been tried.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from triangle_glm.errors import Caveats, DataError, collect_warnings
from triangle_glm.readers import checks, meaning
from triangle_glm.readers.doubts import MOST_DOUBTS, Choice, Keywords, Unsettled, remedy
from triangle_glm.readers.hints import Hints, pinned
from triangle_glm.readers.reader import Reader
from triangle_glm.timeline import words
from triangle_glm.triangles import Triangle

# The keywords that tell one part of a file from another, from the widest.
PLACES = ("sheet", "where", "value", "cell_range")


@dataclass(frozen=True)
class Part:
    """One triangle of a file.

    Attributes
    ----------
    keywords : dict
        With these `read_triangle` reads it. ``cumulative`` is among them.
    guessed : tuple of str
        Those of the keywords whose values the file does not settle, such as ``grain``.
    titles : tuple of str
        The words that name it, the nearest first.
    segment : str
        The class of business: what the titles say beside the measure. It may be empty.
    measure : str or None
        ``"paid"``, ``"incurred"``, ``"case"``, ``"reported_count"`` or ``"closed_count"``.
    triangle : Triangle or None
        None if it cannot be read, and ``problem`` then says why.
    caveats : list of str
        The warnings that reading it raises.
    """

    keywords: Keywords
    guessed: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    segment: str = ""
    measure: str | None = None
    triangle: Triangle | None = None
    problem: str | None = None
    caveats: Caveats = field(default_factory=Caveats)


def parts_of(reader: Reader, hints: Keywords, *, guess: bool = True) -> list[Part]:
    """List a file's triangles. Without ``guess``, one that needs a further keyword is not read."""
    given = {name: value for name, value in hints.items() if value is not None}
    start = Part({"cumulative": True} | given, ("cumulative",) * ("cumulative" not in given))
    # A wrong keyword or sheet is the caller's fault, not a part's.
    reader.file.pages(Hints.of(start.keywords).form)
    return named([_with_basis(reader, part) for part in _walk(reader, start, guess)])


def _walk(reader: Reader, part: Part, guess: bool) -> Iterator[Part]:
    """Read a part, or else each of the parts into which the reader says that it falls."""
    choices: Sequence[Choice] = ()
    try:
        with collect_warnings(quiet=True) as caught:
            table = reader.find(Hints.of(part.keywords))
            part = replace(part, titles=table.titles)
            if "value" not in part.keywords and len(table.siblings) > 1:
                choices = table.siblings
            elif not (guess and (choices := table.classes())):
                part = replace(part, triangle=reader.finish(table), caveats=caught)
    except DataError as error:
        more = remedy(error)
        if isinstance(error, Unsettled) and error.choices:
            choices = error.choices
        elif (
            guess
            and more
            and ("cumulative" not in more or "cumulative" in part.guessed)
            and "add_up" not in more.keys() & part.guessed
            and (len(part.guessed) < MOST_DOUBTS)
        ):
            # Payments, titles and saved triangles leave no doubt whether they are cumulative.
            guessed = tuple(name for name in (*part.guessed, *more) if name != "cumulative")
            guessed += ("cumulative",) * ("cumulative" in set(part.guessed) - set(more))
            tried = replace(part, keywords=part.keywords | more, guessed=guessed)
            if tried.keywords != part.keywords:
                yield from _walk(reader, tried, guess)
                return
        part = replace(part, problem=None if choices else str(error))
    for choice in choices:
        keywords = part.keywords | choice.keywords
        if "where" in choice.keywords:
            keywords["where"] = {**part.keywords.get("where", {}), **choice.keywords["where"]}
        own = replace(part, keywords=keywords, titles=(*choice.titles, *part.titles))
        yield from _walk(reader, own, guess)
    if not choices:
        yield part


def _with_basis(reader: Reader, part: Part) -> Part:
    """Read a part again as increments, if nobody has said what it is and it looks like them."""
    if "cumulative" not in part.guessed or part.triangle is None:
        return part
    said = meaning.is_cumulative(part.titles)
    dies_away = checks.dies_away(part.triangle.arrays.cumulative)
    if said:
        part = replace(part, guessed=tuple(x for x in part.guessed if x != "cumulative"))
    if said[0] if said else not dies_away or meaning.measure_of(part.titles) == "case":
        return part
    keywords = part.keywords | {"cumulative": False}
    return next(_walk(reader, replace(part, keywords=keywords, triangle=None), True))


def named(parts: Sequence[Part], names: Mapping[str, Any] | None = None) -> list[Part]:
    """Give each part its measure, and the fewest of its titles that tell the segments apart.

    With ``names``, which has the title of each measure, parts with none of those are left out.
    """
    if names:
        titled = [(part, _nearest(part, names)) for part in parts]
        parts = [replace(part, measure=measure) for part, measure in titled if measure]
    else:
        parts = [replace(part, measure=meaning.measure_of(part.titles)) for part in parts]
    levels = [_levels(part, names or {}) for part in parts]
    chosen: list[list[str]] = [[] for _ in parts]

    def clashes(segments: list[list[str]]) -> int:
        pairs = zip(map(tuple, segments), (part.measure for part in parts), strict=True)
        return len(parts) - len(Counter(pairs))

    for depth in range(max(map(len, levels), default=0)):
        texts = [own[depth] if depth < len(own) else "" for own in levels]
        longer = [[*own, text] if text else own for own, text in zip(chosen, texts, strict=True)]
        # Sheets or keys with names of their own are never one class of business.
        distinct = depth < 2 and len(set(texts)) > 1 and all(x[:1].isalpha() for x in texts)
        if distinct or clashes(longer) < clashes(chosen):
            chosen = longer
    if clashes(chosen):
        counts = Counter((tuple(own), x.measure) for own, x in zip(chosen, parts, strict=True))
        chosen = [
            [*own, place(part)] if counts[tuple(own), part.measure] > 1 else own
            for own, part in zip(chosen, parts, strict=True)
        ]
    return [replace(x, segment=", ".join(own)) for x, own in zip(parts, chosen, strict=True)]


def place(part: Part) -> str:
    """Name a part by where it is, as ``Motor!A1:G7``."""
    keywords = part.keywords
    found = [keywords.get("sheet"), keywords.get("value"), keywords.get("cell_range")]
    return "!".join(str(name) for name in found if name is not None)


def _levels(part: Part, names: Mapping[str, Any]) -> list[str]:
    """Return what a part's sheet, keys and titles say, apart from its measure."""
    sheet = str(part.keywords.get("sheet", ""))
    keys = [str(value) for value in pinned(part.keywords.get("where")).values()]
    titles = [title for title in part.titles if title != sheet and title not in keys]
    typed = {word for name in names.values() for word in words.plain(str(name)).split()}

    def rest(title: str) -> str:
        if not part.measure or not (
            meaning.measure_of([title]) or typed & set(words.plain(title).split())
        ):
            return title
        return " ".join(x for x in meaning.class_in(title).split() if words.plain(x) not in typed)

    return [rest(sheet), ", ".join(filter(None, map(rest, keys))), *map(rest, titles)]


def closeness(part: Part, name: object) -> tuple[int, int] | None:
    """Rank how well a name fits a part, the best lowest: as a whole title, or as words in one."""
    wanted = words.plain(str(name))
    titles = [words.plain(title) for title in part.titles]
    ranks = [
        (title != wanted, k) for k, title in enumerate(titles) if f" {wanted} " in f" {title} "
    ]
    return min(ranks, default=None) if wanted else None


def _nearest(part: Part, names: Mapping[str, Any]) -> str | None:
    ranks = {kind: rank for kind, name in names.items() if (rank := closeness(part, name))}
    # Of "Reported" and "Reported count", the longer name says more.
    return min(ranks, key=lambda x: (ranks[x], -len(str(names[x]))), default=None)
