"""The list of a file's tables: what each holds, and which of them are measures of one class.

`read.Reader` finds the tables. Their titles give each its measure and its class of business, and its
amounts are read when they are first wanted, with the first answer to whatever the file leaves open.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from triangle_glm.errors import (
    Caveat,
    DataError,
    Question,
    ask,
    collect_caveats,
    listing,
    open_questions,
    warnings_in,
)
from triangle_glm.readers.headings import class_in, is_cumulative, measure_of
from triangle_glm.readers.hints import (
    PLACES,
    Hints,
    Keywords,
    NoTable,
    NotInFile,
    single_valued,
)
from triangle_glm.readers.saved import SavedTable
from triangle_glm.readers.sheet import ranges_meet
from triangle_glm.readers.table import SourceTable, looks_incremental
from triangle_glm.timeline import words
from triangle_glm.triangles.triangle import Triangle

KINDS = ("paid", "incurred", "case", "reported_count", "closed_count")
Table = SourceTable | SavedTable


@dataclass(frozen=True)
class Reading:
    """What came of reading a table; see `FilePart`."""

    keywords: Keywords
    questions: tuple[Question, ...]
    triangle: Triangle | None
    error: DataError | None
    caveats: tuple[Caveat, ...]


def read_part(read: Callable[[Keywords], Triangle], keywords: Keywords, table: FilePart) -> Reading:
    """Read a table. Unless ``cumulative`` is given or the file states it, that is a question."""
    if "cumulative" in keywords:
        return _reading(read, keywords)
    stated = is_cumulative(table.titles)
    reading = _reading(read, {"cumulative": stated[0] if stated else True} | keywords)
    # Payments and saved triangles leave no doubt either.
    others = tuple(x for x in reading.questions if "cumulative" not in x.answers[0])
    if stated or others != reading.questions or reading.triangle is None:
        return replace(reading, questions=others)
    if looks_incremental(reading.triangle.arrays.cumulative) and measure_of(table.titles) != "case":
        reading = _reading(read, {"cumulative": False} | keywords)
    likely = reading.keywords["cumulative"]
    question = Question(
        f"{table.name} does not say whether its amounts are cumulative, and that is never guessed. "
        "Give cumulative=True or cumulative=False.",
        ({"cumulative": likely}, {"cumulative": not likely}),
    )
    return replace(reading, questions=(question, *reading.questions))


def _reading(read: Callable[[Keywords], Triangle], keywords: Keywords) -> Reading:
    triangle, fault = None, None
    with open_questions() as asked, collect_caveats(quiet=True) as caught:
        try:
            triangle = read(keywords)
        except DataError as error:
            fault = error
    answers = {key: x for question in asked for key, x in question.answers[0].items()}
    return Reading(keywords | answers, tuple(asked), triangle, fault, warnings_in(caught))


@dataclass(frozen=True, eq=False)
class FilePart:
    """One table of a file.

    Attributes
    ----------
    name : str
        Its file and sheet, for messages.
    place : dict
        The keywords among `PLACES` that pick it. ``column``, ``span`` and ``sheet`` say where it is
        even where no keyword is needed.
    titles : tuple of str
        The words that name it, the nearest first.
    may_be_claims : bool
        What can be told of `is_claims` before the amounts are read.
    reading : callable
        Reads it, once. `Reader.parts` sets this and the next two.
    segment : str
        The class of business: the titles without the measure. It may be empty.
    measure : str or None
        One of `KINDS`.
    """

    name: str
    place: Keywords
    titles: tuple[str, ...]
    open: Callable[[Hints], Table] = field(repr=False)
    may_be_claims: bool = True
    column: Any = None
    span: str = ""
    sheet: str | None = None
    reading: Any = field(default=None, repr=False)
    segment: str = ""
    measure: str | None = None

    def meets(self, other: FilePart) -> bool:
        """Return whether two tables take their amounts from one column or one block."""
        same = (self.sheet, self.column) == (other.sheet, other.column)
        return same and (not (self.span and other.span) or ranges_meet(self.span, other.span))

    @property
    def is_claims(self) -> bool:
        """False for factors, ratios, averages, premiums and accounts, which no total needs."""
        return self.may_be_claims and not isinstance(self.reading().error, NoTable)

    @property
    def keywords(self) -> Keywords:
        """With these `read_triangle` reads it. They hold the first answer to each question."""
        return self.reading().keywords

    @property
    def questions(self) -> tuple[Question, ...]:
        return self.reading().questions

    @property
    def triangle(self) -> Triangle | None:
        """Provisional if there are questions. None if it cannot be read; ``problem`` says why."""
        return self.reading().triangle

    @property
    def problem(self) -> str | None:
        return None if self.triangle is not None else str(self.reading().error)

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        return self.reading().caveats


@dataclass(frozen=True)
class Contents:
    """Some of a file's tables, or all of them, which are ``everything``."""

    name: str
    parts: list[FilePart]
    everything: list[FilePart] = field(repr=False)

    @cached_property
    def segments(self) -> dict[str, Keywords]:
        """By class of business, the keywords of `read_segment`."""
        readable = [x for x in self.parts if x.is_claims and x.triangle is not None]
        classes = by_segment(readable).items()
        return {
            name: _segment_keywords(own, self.everything) for name, own in classes if "paid" in own
        }


# Measures and classes of business


def named(parts: Sequence[FilePart], names: Mapping[str, Any] | None = None) -> list[FilePart]:
    """Give each part its measure, and the fewest of its titles that tell the segments apart.

    With ``names``, which has the title of each measure, parts with none of those are left out.
    """
    if names:
        titled = [(part, _nearest(part, names)) for part in parts]
        parts = [replace(part, measure=measure) for part, measure in titled if measure]
    else:
        parts = [
            replace(part, measure=measure_of(part.titles) if part.may_be_claims else None)
            for part in parts
        ]
    levels = [_levels(part, names or {}) for part in parts]
    chosen: list[list[str]] = [[] for _ in parts]

    # Claims with no measure may be the paid amounts of a class of their own.
    kinds = [part.measure or ("paid" if is_untitled(part) else None) for part in parts]

    def clashes(segments: list[list[str]]) -> int:
        pairs = zip(map(tuple, segments), kinds, strict=True)
        return len(parts) - len(Counter(pairs))

    for depth in range(max(map(len, levels), default=0)):
        texts = [own[depth] if depth < len(own) else "" for own in levels]
        longer = [[*own, text] if text else own for own, text in zip(chosen, texts, strict=True)]
        # Sheets or keys with names of their own are never one class of business.
        distinct = depth < 2 and len(set(texts)) > 1 and all(x[:1].isalpha() for x in texts)
        if distinct or clashes(longer) < clashes(chosen):
            chosen = longer
    counts = Counter(zip(map(tuple, chosen), kinds, strict=True))
    chosen = [
        [*own, place_name(part)] if counts[tuple(own), kind] > 1 else own
        for own, part, kind in zip(chosen, parts, kinds, strict=True)
    ]
    return [replace(x, segment=", ".join(own)) for x, own in zip(parts, chosen, strict=True)]


def is_untitled(part: FilePart) -> bool:
    """Return whether a part holds claims, and nothing says what they are."""
    other = any(title in words.NO_MEASURE or title in words.NUMBER_OF for title in part.titles)
    return part.may_be_claims and part.measure is None and not other


def place_name(part: FilePart) -> str:
    """Name a part by where it is, as ``Motor!A1:G7``."""
    found = map(part.place.get, ("sheet", "value", "cell_range"))
    return "!".join(str(name) for name in found if name is not None)


def _levels(part: FilePart, names: Mapping[str, Any]) -> list[str]:
    """Return a part's sheet, keys and titles, each without the words of its measure."""
    sheet = str(part.place.get("sheet", ""))
    keys = [str(value) for value in single_valued(part.place.get("where")).values()]
    titles = [title for title in part.titles if title != sheet and title not in keys]
    typed = {word for name in names.values() for word in words.plain(str(name)).split()}

    def rest(title: str) -> str:
        if not part.measure or not (measure_of([title]) or typed & set(words.plain(title).split())):
            return title
        return " ".join(x for x in class_in(title).split() if words.plain(x) not in typed)

    return [rest(sheet), ", ".join(filter(None, map(rest, keys))), *map(rest, titles)]


def match_rank(part: FilePart, name: object) -> tuple[int, int] | None:
    """Rank how well a name fits a part, the best lowest: as a whole title, or as words in one."""
    wanted = words.plain(str(name))
    titles = [words.plain(title) for title in part.titles]
    ranks = [
        (title != wanted, k) for k, title in enumerate(titles) if f" {wanted} " in f" {title} "
    ]
    return min(ranks, default=None) if wanted else None


def _nearest(part: FilePart, names: Mapping[str, Any]) -> str | None:
    ranks = {kind: rank for kind, name in names.items() if (rank := match_rank(part, name))}
    # Of "Reported" and "Reported count", the longer name is more specific.
    return min(ranks, key=lambda x: (ranks[x], -len(str(names[x]))), default=None)


def by_segment(parts: Sequence[FilePart]) -> dict[str, dict[str, FilePart]]:
    """Group parts by class and measure. Where no title names a measure, all count as paid."""
    found: dict[str, dict[str, FilePart]] = {}
    unnamed = None if any(part.measure for part in parts) else "paid"
    for part in parts:
        if kind := part.measure or unnamed:
            found.setdefault(part.segment, {})[kind] = part
    for own in found.values():
        if "incurred" in own:
            own.pop("case", None)
    return found


def _segment_keywords(parts: dict[str, FilePart], everything: list[FilePart]) -> Keywords:
    """Return the keywords that read some parts as a segment."""
    paid = parts["paid"]
    basis = paid.keywords["cumulative"]
    parts = {k: x for k, x in parts.items() if k == "case" or x.keywords["cumulative"] == basis}
    shared = {k: v for x in parts.values() for k, v in x.keywords.items() if k not in PLACES}
    shared["cumulative"] = basis
    if all(x.place.get("sheet") == paid.place.get("sheet") for x in parts.values()):
        shared |= {k: v for k, v in paid.place.items() if k == "sheet"}
    keys, others = (
        paid.place.get("where", {}).items(),
        [x.place.get("where", {}) for x in parts.values()],
    )
    if where := {k: v for k, v in keys if all(own.get(k) == v for own in others)}:
        shared["where"] = where
    names = {kind: _name(part, shared, everything) for kind, part in parts.items()}
    sources = [x.triangle.source for x in parts.values() if x.triangle and x.triangle.source]
    offers = [name for source in sources for name in source.exposures]
    return shared | names | ({"exposure": offers[0]} if offers else {})


def _name(part: FilePart, shared: Keywords, everything: list[FilePart]) -> Any:
    """Name a measure by a title if that finds it, since a range grows with each valuation."""
    if part.column is not None and all(
        part.place.get(k) == shared.get(k) for k in ("sheet", "where")
    ):
        return part.column
    rivals = [
        x
        for x in everything
        if shared.get("sheet") in (None, x.place.get("sheet"))
        and shared.get("where", {}).items() <= x.place.get("where", {}).items()
    ]
    for title in part.titles[:4]:
        if [x.place for x in _best_named(rivals, title)] == [part.place]:
            return title
    return place_name(part) or "A:XFD"


def _best_named(parts: Sequence[FilePart], name: Any) -> list[FilePart]:
    """Return the parts that have a name as a whole title, or else as words in one."""
    ranks = [(rank[0], part) for part in parts if (rank := match_rank(part, name))]
    best = min((rank for rank, _ in ranks), default=None)
    found = [part for rank, part in ranks if rank == best]
    return [part for part in found if part.may_be_claims] or found


def titled_places(
    file: str, parts: list[FilePart], names: Mapping[str, Any]
) -> dict[str, Keywords]:
    """Return the place of the one part that has each measure's title."""
    places, titled = {}, named(parts, names)
    for kind, name in names.items():
        found = _best_named([part for part in titled if part.measure == kind], name)
        if not found:
            raise _unknown_name(file, kind, name, parts)
        places[kind] = found[0].place
        if len(found) == 1:
            continue
        key = next(
            (k for k in ("sheet", "where") if len({repr(x.place.get(k)) for x in found}) > 1), None
        )
        if key is None:
            raise DataError(
                f"{file} has {len(found)} blocks named {name!r}. Give {kind}= one of the ranges "
                f"{listing(repr(place_name(part)) for part in found)}, or read them all as a Portfolio."
            )
        ask(
            f"{file} has {len(found)} triangles named {name!r}. Choose one segment with "
            f"{key}={found[0].place.get(key)!r} or the like, or read them all as a Portfolio.",
            *({key: part.place.get(key)} for part in found),
            is_choice=True,
        )
    return places


def _unknown_name(file: str, kind: str, name: Any, parts: list[FilePart]) -> DataError:
    if len(parts) == 1 and not parts[0].titles and parts[0].problem:
        return DataError(parts[0].problem)
    common = set.intersection(*(set(part.titles) for part in parts)) if parts[1:] else ()
    titles = dict.fromkeys(
        next((title for title in part.titles if title not in common), place_name(part))
        for part in parts
    )
    return NotInFile(
        f"{file} has no column, sheet or block named {name!r}. Give {kind}= one of "
        f"{listing(map(repr, filter(None, titles)), most=15) or 'its titles or ranges'}."
    )
