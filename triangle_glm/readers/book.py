"""A whole file as the members of a portfolio, or as a list of what it holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from triangle_glm.errors import (
    DataError,
    TriangleError,
    listing,
    note,
    warn,
    within,
)
from triangle_glm.readers import segments
from triangle_glm.readers.hints import Hints, Keywords, asking_once
from triangle_glm.readers.long import LongTable, has_long_column
from triangle_glm.readers.read import Reader
from triangle_glm.readers.segments import PLACES, Part, named, parts_of, place
from triangle_glm.readers.sheet import Sheet
from triangle_glm.readers.wide import Keyed
from triangle_glm.timeline import words
from triangle_glm.triangles.grid import as_list
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import Source, Triangle, altered

Members = dict[tuple[Any, ...], Triangle | Segment | TriangleError]
# In place of a measure, for a member that is one triangle.
_ALONE = ""


@dataclass(frozen=True)
class Contents:
    """A file's triangles, and by class of business the keywords of `read_segment`."""

    name: str
    parts: list[Part]
    segments: dict[str, Keywords]


def list_contents(path: Any, **hints: Any) -> Contents:
    """List what a file holds; the hints are those of `read_triangle`, and none is needed."""
    reader = Reader(path)
    parts = parts_of(reader, hints)
    readable = _by_segment([part for part in parts if part.triangle is not None])
    found = {
        name: _segment_keywords(reader, own) for name, own in readable.items() if "paid" in own
    }
    return Contents(reader.file.name, parts, found)


def _by_segment(parts: Sequence[Part]) -> dict[str, dict[str, Part]]:
    """Group parts by class and measure. Where no title names a measure, all count as paid."""
    found: dict[str, dict[str, Part]] = {}
    unnamed = None if any(part.measure for part in parts) else "paid"
    for part in parts:
        if kind := part.measure or unnamed:
            found.setdefault(part.segment, {})[kind] = part
    for own in found.values():
        if "incurred" in own:
            own.pop("case", None)
    return found


def _segment_keywords(reader: Reader, parts: dict[str, Part]) -> Keywords:
    """Name each measure by a title if that finds it, since a range grows with each valuation."""
    paid = parts["paid"]
    basis = paid.keywords["cumulative"]
    parts = {k: x for k, x in parts.items() if k == "case" or x.keywords["cumulative"] == basis}
    shared = {k: v for x in parts.values() for k, v in x.keywords.items() if k not in PLACES}
    shared["cumulative"] = basis
    if all(x.keywords.get("sheet") == paid.keywords.get("sheet") for x in parts.values()):
        shared |= {k: v for k, v in paid.keywords.items() if k == "sheet"}
    keys = paid.keywords.get("where", {}).items()
    if where := {k: v for k, v in keys if all(x.keywords["where"][k] == v for x in parts.values())}:
        shared["where"] = where
    names = {kind: _name(reader, kind, part, shared) for kind, part in parts.items()}
    sources = [x.triangle.source for x in parts.values() if x.triangle and x.triangle.source]
    offers = [name for source in sources for name in source.exposures]
    return shared | names | ({"exposure": offers[0]} if offers else {})


def _name(reader: Reader, kind: str, part: Part, shared: Keywords) -> str:
    wanted = {key: part.keywords.get(key) for key in PLACES}
    for name in part.titles[:4]:
        try:
            found = shared | segments.locate(reader, {kind: name}, shared)[kind]
        except DataError:
            continue
        if all(found.get(key) == value for key, value in wanted.items() if value is not None):
            return name
    return place(part) or "A:XFD"


def read_book(path: Any, by: Any = None, **keywords: Any) -> tuple[Members, list[Any], Source]:
    """Return the members of a portfolio, what the parts of their keys stand for, and the source.

    A table is split by the columns ``by``. Without those, each sheet, block or key is a
    member, and measures of one class are joined as a segment. The keywords are those of
    `read_triangle` or `read_segment`. A member with bad data is its error.
    """
    given = [keywords.pop(kind, None) for kind in segments.KINDS]
    names = {}
    if any(name is not None for name in given):
        value = keywords.pop("value", None)
        names = segments.measure_names(value if given[0] is None else given[0], *given[1:])
    reader, keys = Reader(path), [] if by is None else as_list(by)
    if keys == ["sheet"] and not _has_sheet_column(reader, keywords):
        keys = []
    if not keys:
        members, source = asking_once(partial(_of_parts, reader, names), keywords)
        return members, ["segment"], source
    members, source = asking_once(partial(_of_groups, reader, names, keys), keywords)
    return members, keys, source


def _has_sheet_column(reader: Reader, keywords: Keywords) -> bool:
    """Tell whether ``by="sheet"`` names a column, and not the sheets and blocks."""
    if len(reader.file.sheet_names) > 1:
        return False
    hints = replace(Hints.of(keywords), by=("sheet",))
    return any(has_long_column(page, "sheet", hints) for page in reader.file.pages(hints.form))


def _of_keyed_rows(
    reader: Reader, keyed: Keyed, names: dict[str, Any], keys: list[Any], keywords: Keywords
) -> tuple[Members, Source]:
    """Read a member for each key of a wide table."""
    where = dict(keywords.get("where") or {})
    keyed = Keyed.of(keyed.chosen(where), keys) or keyed
    members: Members = {}
    for key in dict.fromkeys(zip(*(keyed.labels(name).values() for name in keys), strict=True)):
        name = ", ".join(map(str, key))
        if any(_is_total(str(part)) for part in key):
            note(f"In {reader.file.name}, {name} is left out: it is a total.")
            continue
        own = keywords | {"where": where | dict(zip(keys, key, strict=True))}
        read = partial(segments.read_named, reader, names) if names else reader.triangle
        members[key] = _member(name, read, own)
    layout = f"wide, {len(members):,} by {', '.join(map(str, keys))}"
    return members, Source(reader.file.name, layout, "", "", cumulative=keywords["cumulative"])


def _member(name: str, make: Any, *arguments: Any) -> Any:
    """Read one member, and put its name before its warnings."""
    with within(f"In {name}"):
        return _or_error(make, *arguments)


def _of_groups(
    reader: Reader, names: dict[str, Any], keys: list[Any], keywords: Keywords
) -> tuple[Members, Source]:
    def split(**more: Any) -> tuple[Members, Source]:
        hints = replace(Hints.of(keywords | more), by=tuple(keys), beside=tuple(names.values()))
        table = reader.find(hints)
        if not isinstance(table, LongTable):
            raise DataError("by= needs a long table, with a row for each cell or payment.")
        found, source = table.triangles()
        return dict(found), source

    plain = Hints.of(keywords)
    page, *others = reader.file.pages(plain.form)
    if plain.may_be_keyed and isinstance(page, Sheet) and not others:
        keyed = Keyed.of(page.within(plain.form.cell_range), [*keys, *(plain.where or ())])
        if keyed and not any(has_long_column(page, name, plain) for name in names.values()):
            return _of_keyed_rows(reader, keyed, names, keys, keywords)
    if not names:
        return split()
    columns = {kind: split(value=name) for kind, name in names.items()}
    members, source = columns["paid"]
    for key in members:
        own = {kind: (found[key], how) for kind, (found, how) in columns.items()}
        members[key] = _or_error(_joined, own)
    listed = ", ".join(f"{kind} {name!r}" for kind, name in names.items())
    return members, replace(source, notes=(*source.notes, f"measures: {listed}"))


def _joined(own: dict[str, tuple[Any, Source]]) -> Segment:
    for kind, (member, _) in own.items():
        if isinstance(member, TriangleError):
            raise DataError(f"In {kind}: {member}")
    return segments.assemble({kind: altered(x, source) for kind, (x, source) in own.items()})


def _of_parts(reader: Reader, names: dict[str, Any], keywords: Keywords) -> tuple[Members, Source]:
    listed = parts_of(reader, keywords | {"exposure": None}, guess=False)
    if all(part.problem for part in listed):
        reader.triangle(listed[0].keywords)
    classes = _classes(named(listed, names) if names else listed, bool(names))
    if not classes:
        raise DataError(
            f"No paid amounts were found in {reader.file.name}. Name their sheet, column or title "
            "with paid=."
        )
    members: Members = {}
    for name, own in classes.items():
        key, exposure = name or reader.file.name, {"exposure": keywords.get("exposure")}
        places = [part.keywords | exposure for part in own.values()]
        if _ALONE in own:
            members[key,] = _member(key, reader.triangle, places[0])
        else:
            by_kind = dict(zip(own, places, strict=True))
            members[key,] = _member(key, segments.read_places, reader, by_kind)
    source = _source(reader.file.name, classes, listed)
    if source.set_aside and not names:
        left = [x for x in listed if x.segment not in classes and not _is_total(x.segment)]
        for part in left:
            if part.measure in ("incurred", "case"):
                members[part.segment or place(part),] = DataError(
                    f"{place(part) or part.segment} has no paid amounts beside it. Add them, or name "
                    "the measures to read with paid=."
                )
        (warn if any(x.measure not in ("incurred", "case") for x in left) else note)(
            f"In {source.name}, {listing(source.set_aside)} is left out: it is a total, or no "
            "measure of a class that has paid amounts."
        )
    return members, source


def _classes(parts: list[Part], as_segments: bool) -> dict[str, dict[str, Part]]:
    """Return each member's parts by measure. Paid and incurred are never two members."""
    if as_segments or len({part.measure for part in parts} - {None}) > 1:
        classes = {name: own for name, own in _by_segment(parts).items() if "paid" in own}
    else:
        classes = {part.segment: {_ALONE: part} for part in parts}
    return {name: own for name, own in classes.items() if len(classes) < 3 or not _is_total(name)}


def _source(name: str, classes: dict[str, dict[str, Part]], listed: list[Part]) -> Source:
    used = [part for own in classes.values() for part in own.values()]
    taken = [part.keywords for part in used]
    left = [x for x in listed if x.keywords not in taken and x.measure != "case"]
    sample = next((part.triangle for part in used if part.triangle), None)
    kind = "triangle" if _ALONE in next(iter(classes.values())) else "segment"
    return Source(
        name,
        f"{len(classes):,} {kind}s" if len(classes) > 1 else f"1 {kind}",
        sample.grain if sample else "",
        sample.dev_grain if sample else "",
        tuple(place(part) or ", ".join(part.titles) for part in left),
        notes=tuple(f"from {x}" for x in [listing(filter(None, map(place, used)), most=12)] if x),
        cumulative=bool(used[0].keywords["cumulative"]),
    )


def _is_total(name: str) -> bool:
    return name in words.TOTAL and all(
        word in words.TOTAL or word in ("lines", "classes", "grand")
        for word in words.plain(name).split()
    )


def _or_error(make: Any, *arguments: Any) -> Any:
    try:
        return make(*arguments)
    except TriangleError as error:
        return DataError(str(error))
