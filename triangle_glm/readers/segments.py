"""Files with several triangles: listing them, and reading them as a segment or as a portfolio.

`parts_of` lists a file's triangles by following each choice that the reader's errors offer, so every
entry has been read with the keywords that it gives. Titles then give each part its measure and its
class of business. `read_segment` joins the measures of one class, and `read_book` those of each.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from triangle_glm.errors import (
    Caveat,
    DataError,
    TriangleError,
    collect_caveats,
    listing,
    note,
    warn,
    warnings_in,
    within,
)
from triangle_glm.readers.extract import ExtractTable
from triangle_glm.readers.files import DataSource
from triangle_glm.readers.headings import class_in, is_cumulative, measure_of
from triangle_glm.readers.hints import (
    MOST_QUESTIONS,
    AmbiguousInput,
    Choice,
    Hints,
    Keywords,
    asking_once,
    or_error,
    resolving_keywords,
    single_valued,
)
from triangle_glm.readers.long import LongTable, has_long_column
from triangle_glm.readers.premiums import names_table
from triangle_glm.readers.read import Reader
from triangle_glm.readers.sheet import RANGE, Sheet
from triangle_glm.readers.table import looks_incremental
from triangle_glm.readers.wide import KeyedSheet
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import month_end
from triangle_glm.triangles.grid import ByOriginOrCell, as_list
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.tables import find_column, has_column
from triangle_glm.triangles.triangle import (
    Source,
    Triangle,
    altered,
    as_reported,
    check_one_grid,
    on_grid,
    restated,
    with_period_basis,
)

# One segment


KINDS = ("paid", "incurred", "case", "reported_count", "closed_count")


def read_segment(
    path: DataSource,
    *,
    cumulative: bool,
    paid: Hashable,
    incurred: Hashable = None,
    case: Hashable = None,
    case_balance: Hashable = None,
    reported_count: Hashable = None,
    closed_count: Hashable = None,
    exposure: Hashable | ByOriginOrCell = None,
    **hints: Any,
) -> Segment:
    """Read paid and incurred amounts, claim counts and exposure from one file.

    Parameters
    ----------
    path : path, open file or DataFrame
    cumulative : bool
        Whether the amounts accumulate with age.
    paid, incurred, reported_count, closed_count : str
        Each names a column of a long table, a sheet, or the title of a block (or words in it).
        A block with no title is named by its range, as ``"Motor!A1:H8"``.
    case : str, optional
        Case reserves, in place of ``incurred``, which is then paid plus these. Beside
        incremental payments they may be balances or changes; the source records which. On dated
        transactions they are the movements.
    case_balance : str, optional
        On dated transactions, each claim's case reserve after the row; a blank leaves it as it
        was. It needs ``claim``, which also gives the reported and closed counts.
    exposure : str or array-like, optional
        The heading or the sheet of the premiums, or a number for each origin.
    **hints
        As in `read_triangle`.

    Examples
    --------
    >>> import io
    >>> import triangle_glm as tg
    >>> text = "AY,Age,Paid,Case\\n2023,12,40,45\\n2023,24,90,10\\n2024,12,50,60"
    >>> seg = tg.read_segment(io.StringIO(text), cumulative=True, paid="Paid", case="Case")
    >>> seg.incurred.latest.to_dict()
    {2023: 100.0, 2024: 110.0}
    """
    names = measure_names(paid, incurred, case, reported_count, closed_count)
    keywords = {
        "cumulative": cumulative,
        "exposure": exposure,
        "case_balance": case_balance,
        **hints,
    }
    return asking_once(partial(read_named, Reader(path), names), keywords)


def measure_names(*names: Any) -> dict[str, Any]:
    """Check the names that are given for `KINDS`, and return them by kind."""
    given = {kind: name for kind, name in zip(KINDS, names, strict=True) if name is not None}
    if "paid" not in given:
        raise DataError("A segment needs paid=, the column, sheet or title of the paid amounts.")
    if "incurred" in given and "case" in given:
        raise DataError("Give incurred= or case=, not both: incurred is paid plus case.")
    for (one, name), (other, again) in combinations(given.items(), 2):
        if words.plain(str(name)) == words.plain(str(again)) != "":
            raise DataError(f"{one}= and {other}= both name {name!r}. Give each its own.")
    return given


def read_named(reader: Reader, names: dict[str, Any], keywords: Keywords) -> Segment:
    """Read a segment, given the name of each of its measures."""
    if keywords.get("value") is not None:
        raise DataError("value= names the amounts of one triangle. For a segment, paid= does.")
    places = locate(reader, names, keywords)
    return read_places(reader, {kind: keywords | place for kind, place in places.items()})


def read_places(reader: Reader, places: dict[str, Keywords]) -> Segment:
    """Read a segment, given the keywords of `read_triangle` for each of its measures."""
    columns = tuple(own["value"] for own in places.values() if own.get("value") is not None)
    tables = {}
    for kind, own in places.items():
        hints = replace(Hints.of(own), beside=columns)
        tables[kind] = reader.find(replace(hints, ratio_to=None) if "count" in kind else hints)
    if all(isinstance(x, ExtractTable) for x in tables.values()):
        tables = tables["paid"].measures({kind: x.roles.value for kind, x in tables.items()})
    name = places["paid"].get("exposure")
    beside = [
        k for k, x in tables.items() if isinstance(name, str) and has_column(x.headings, name)
    ]
    holder = "paid" if "paid" in beside or not beside else beside[0]
    found = {"paid": reader.finish(tables.pop("paid"), with_exposure=holder == "paid")}
    grid = found["paid"].grid
    for kind, table in tables.items():
        if grid.interpolated:
            # A date in the title of the paid amounts holds for the other measures.
            table.hints = replace(table.hints, valued_at=month_end(grid.end_month(grid.valuation)))
        found[kind] = reader.finish(table, with_exposure=kind == holder)
    return assemble(found)


def locate(reader: Reader, names: dict[str, Any], keywords: Keywords) -> dict[str, Keywords]:
    """Return for each name the keywords that pick its sheet, range, column or titled block."""
    places = {kind: _plain_place(reader, name, keywords) for kind, name in names.items()}
    titles = {kind: names[kind] for kind, found in places.items() if found is None}
    parts = parts_of(reader, keywords | {"exposure": None}, guess=False) if titles else []
    titled = named(parts, titles)
    for kind, name in titles.items():
        ranks = [
            (match_rank(part, name) or (2, 0), part) for part in titled if part.measure == kind
        ]
        found = [part for rank, part in ranks if rank[0] == min(rank for rank, _ in ranks)[0]]
        if len(found) != 1:
            raise _name_error(reader, kind, name, found, parts)
        places[kind] = {key: found[0].keywords[key] for key in PLACES if key in found[0].keywords}
    return {kind: found or {} for kind, found in places.items()}


def _plain_place(reader: Reader, name: Any, keywords: Keywords) -> Keywords | None:
    """Return the place of a name that is a sheet, a range or a column, without reading any."""
    sheets, hints = reader.file.sheet_names, Hints.of(keywords)
    sheet, _, rest = str(name).rpartition("!")
    where = {"sheet": sheet.strip("'")} if has_column(sheets, sheet.strip("'")) else {}
    if RANGE.fullmatch(rest.replace("$", "")) and (where or not sheet):
        return where | {"cell_range": rest}
    if where:
        return where | {"value": rest}
    if hints.form.sheet is None and len(sheets) > 1 and has_column(sheets, name):
        return {"sheet": sheets[find_column(sheets, name)]}
    pages = reader.file.pages(hints.form)
    return {"value": name} if any(has_long_column(page, name, hints) for page in pages) else None


def _name_error(
    reader: Reader, kind: str, name: Any, found: list[FilePart], parts: list[FilePart]
) -> DataError:
    if len(parts) == 1 and parts[0].problem and not parts[0].titles:
        return DataError(parts[0].problem)
    if not found:
        common = set.intersection(*(set(part.titles) for part in parts)) if parts[1:] else ()
        titles = dict.fromkeys(
            next((title for title in part.titles if title not in common), place(part))
            for part in parts
        )
        return DataError(
            f"{reader.file.name} has no column, sheet or block named {name!r}. Give {kind}= one of "
            f"{listing(map(repr, filter(None, titles)), most=15) or 'its titles or ranges'}."
        )
    for key in ("sheet", "where"):
        values = [part.keywords.get(key) for part in found]
        if values.count(values[0]) < len(values):
            return AmbiguousInput(
                f"{reader.file.name} has {len(found)} triangles named {name!r}. Choose one segment "
                f"with {key}={values[0]!r} or the like, or read them all as a Portfolio.",
                [Choice({key: value}) for value in values],
            )
    return DataError(
        f"{reader.file.name} has {len(found)} blocks named {name!r}. Give {kind}= one of the ranges "
        f"{listing(repr(place(part)) for part in found)}, or read them all as a Portfolio."
    )


def assemble(found: dict[str, Triangle]) -> Segment:
    """Make a segment of triangles by kind, among which may be ``"case"``."""
    # One heading is enough to say that the origins are underwriting periods.
    underwriting = any(triangle.underwriting for triangle in found.values())
    found = {kind: with_period_basis(x, None, underwriting) for kind, x in found.items()}
    paid = found["paid"]
    found = {kind: _labelled_like(triangle, paid) for kind, triangle in found.items()}
    if "case" in found:
        given = found.pop("case")
        source, (case, how) = given.source, _outstanding(given)
        check_one_grid(paid, case, "paid", "case")
        source = source and replace(source, notes=(*source.notes, f"{how} and added to paid"))
        holder = (given if paid.arrays.exposure is None else paid).arrays
        found["incurred"] = altered(
            paid + case, source, exposure=holder.exposure, exposure_earned=holder.exposure_earned
        )
    return Segment(**found)


def _labelled_like(triangle: Triangle, model: Triangle) -> Triangle:
    """Give a triangle the model's labels, if its own name the same periods in another style."""
    own, wanted = triangle.grid, model.grid
    if own is wanted or own.start is None or own.shape != wanted.shape:
        return triangle
    if any(getattr(own, x) != getattr(wanted, x) for x in ("start", "first_age", "dev_months")):
        return triangle
    return altered(
        triangle, triangle.source, grid=own.replace(origins=wanted.origins, ages=wanted.ages)
    )


def _outstanding(case: Triangle) -> tuple[Triangle, str]:
    """Return the case reserves with their balances as amounts to date, and how they were read.

    Beside incremental payments a file may hold the balances or their changes. Reserves run off, so
    many changes are negative and few balances are.
    """
    balances, changes = "case reserves read as balances", "case reserves read as changes"
    source = case.source or Source("", "", "", "")
    if case.arrays.given_cumulative:
        return case, balances
    if source.layout == "payments" and case.grid.start is not None:
        return case, changes
    plain_case, last_months = as_reported(case)
    given = plain_case.arrays.incremental
    rises, falls = np.nansum(given[given > 0]), -np.nansum(given[given < 0])
    if falls > 0.05 * rises or any(title in words.MOVEMENT for title in source.titles[:1]):
        return case, changes
    if source.layout == "payments":
        if rises:
            raise DataError(
                "The case reserves hardly ever fall, so each seems to be a claim's whole estimate, and "
                "their sum would be far too high. Give the change in each estimate, in a column with "
                "'change' in its name, or leave case= out."
            )
        return case, changes
    if falls:
        warn(
            "The case reserves are read as balances, though a few are negative. If they are the "
            "changes in each period, put 'change' in their name."
        )
    return restated(on_grid(plain_case.grid, given, cumulative=True), last_months), balances


# Listing the triangles of a file


# The keywords that tell one part of a file from another, from the widest.
PLACES = ("sheet", "where", "value", "cell_range")


@dataclass(frozen=True)
class FilePart:
    """One triangle of a file.

    Attributes
    ----------
    keywords : dict
        With these `read_triangle` reads it. ``cumulative`` is among them.
    guessed : tuple of str
        Those of the keywords whose values the file does not determine, such as ``grain``.
    titles : tuple of str
        The words that name it, the nearest first.
    segment : str
        The class of business: the titles without the measure. It may be empty.
    measure : str or None
        ``"paid"``, ``"incurred"``, ``"case"``, ``"reported_count"`` or ``"closed_count"``.
    triangle : Triangle or None
        None if it cannot be read, and ``problem`` then says why.
    caveats : tuple of Caveat
        The warnings that reading it raises.
    """

    keywords: Keywords
    guessed: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    segment: str = ""
    measure: str | None = None
    triangle: Triangle | None = None
    problem: str | None = None
    caveats: tuple[Caveat, ...] = ()


@dataclass(frozen=True)
class Contents:
    """A file's triangles, and by class of business the keywords of `read_segment`."""

    name: str
    parts: list[FilePart]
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


def parts_of(reader: Reader, hints: Keywords, *, guess: bool = True) -> list[FilePart]:
    """List a file's triangles. Without ``guess``, one that needs a further keyword is not read."""
    given = {name: value for name, value in hints.items() if value is not None}
    start = FilePart({"cumulative": True} | given, () if "cumulative" in given else ("cumulative",))
    # A wrong keyword or sheet is the caller's fault, not a part's.
    reader.file.pages(Hints.of(start.keywords).form)
    return named([_with_basis(reader, part) for part in _walk(reader, start, guess)])


def _walk(reader: Reader, part: FilePart, guess: bool) -> Iterator[FilePart]:
    """Read a part, or else each of the parts among which the reader asks for a choice."""
    choices: Sequence[Choice] = ()
    try:
        with collect_caveats(quiet=True) as caught:
            table = reader.find(Hints.of(part.keywords))
            part = replace(part, titles=table.titles)
            if "value" not in part.keywords and len(table.siblings) > 1:
                choices = table.siblings
            elif not (guess and (choices := table.classes())):
                part = replace(part, triangle=reader.finish(table), caveats=warnings_in(caught))
    except DataError as error:
        more = resolving_keywords(error)
        if isinstance(error, AmbiguousInput) and error.choices:
            choices = error.choices
        elif (
            guess
            and more
            and ("cumulative" not in more or "cumulative" in part.guessed)
            and "add_up" not in more.keys() & part.guessed
            and (len(part.guessed) < MOST_QUESTIONS)
        ):
            # Payments, titles and saved triangles leave no doubt whether they are cumulative.
            guessed = tuple(name for name in (*part.guessed, *more) if name != "cumulative")
            if "cumulative" in part.guessed and "cumulative" not in more:
                guessed += ("cumulative",)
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


def _with_basis(reader: Reader, part: FilePart) -> FilePart:
    """Read a part again as increments, if ``cumulative`` was guessed and it looks incremental."""
    if "cumulative" not in part.guessed or part.triangle is None:
        return part
    stated = is_cumulative(part.titles)
    falls = looks_incremental(part.triangle.arrays.cumulative)
    if stated:
        part = replace(part, guessed=tuple(x for x in part.guessed if x != "cumulative"))
    if stated[0] if stated else not falls or measure_of(part.titles) == "case":
        return part
    keywords = part.keywords | {"cumulative": False}
    return next(_walk(reader, replace(part, keywords=keywords, triangle=None), True))


def named(parts: Sequence[FilePart], names: Mapping[str, Any] | None = None) -> list[FilePart]:
    """Give each part its measure, and the fewest of its titles that tell the segments apart.

    With ``names``, which has the title of each measure, parts with none of those are left out.
    """
    if names:
        titled = [(part, _nearest(part, names)) for part in parts]
        parts = [replace(part, measure=measure) for part, measure in titled if measure]
    else:
        parts = [replace(part, measure=measure_of(part.titles)) for part in parts]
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


def place(part: FilePart) -> str:
    """Name a part by where it is, as ``Motor!A1:G7``."""
    keywords = part.keywords
    found = [keywords.get("sheet"), keywords.get("value"), keywords.get("cell_range")]
    return "!".join(str(name) for name in found if name is not None)


def _levels(part: FilePart, names: Mapping[str, Any]) -> list[str]:
    """Return a part's sheet, keys and titles, each without the words of its measure."""
    sheet = str(part.keywords.get("sheet", ""))
    keys = [str(value) for value in single_valued(part.keywords.get("where")).values()]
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


def _by_segment(parts: Sequence[FilePart]) -> dict[str, dict[str, FilePart]]:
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


def _segment_keywords(reader: Reader, parts: dict[str, FilePart]) -> Keywords:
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


def _name(reader: Reader, kind: str, part: FilePart, shared: Keywords) -> str:
    wanted = {key: part.keywords.get(key) for key in PLACES}
    for name in part.titles[:4]:
        try:
            found = shared | locate(reader, {kind: name}, shared)[kind]
        except DataError:
            continue
        if all(found.get(key) == value for key, value in wanted.items() if value is not None):
            return name
    return place(part) or "A:XFD"


# The members of a portfolio


Members = dict[tuple[Any, ...], Triangle | Segment | TriangleError]
# In place of a measure, for a member that is one triangle.
_ALONE = ""


def read_book(path: Any, by: Any = None, **keywords: Any) -> tuple[Members, list[Any], Source]:
    """Return the members of a portfolio, what the parts of their keys stand for, and the source.

    A table is split by the columns ``by``. Without those, each sheet, block or key is a
    member, and measures of one class are joined as a segment. The keywords are those of
    `read_triangle` or `read_segment`. A member with bad data is its error.
    """
    given = [keywords.pop(kind, None) for kind in KINDS]
    names = {}
    if any(name is not None for name in given):
        value = keywords.pop("value", None)
        names = measure_names(value if given[0] is None else given[0], *given[1:])
    reader, keys = Reader(path), as_list(by)
    # by="sheet" means the sheets and blocks, unless the only sheet has a column of that name.
    if keys == ["sheet"]:
        hints = replace(Hints.of(keywords), by=("sheet",))
        pages = reader.file.pages(hints.form) if len(reader.file.sheet_names) < 2 else []
        keys = keys if any(has_long_column(page, "sheet", hints) for page in pages) else []
    read = partial(_of_groups, reader, names, keys) if keys else partial(_of_parts, reader, names)
    members, source = asking_once(read, keywords)
    return members, keys or ["segment"], source


def _of_groups(
    reader: Reader, names: dict[str, Any], keys: list[Any], keywords: Keywords
) -> tuple[Members, Source]:
    def find(**more: Any) -> LongTable | ExtractTable:
        more |= {"exposure": None} if names_table(hints.exposure) else {}
        table = reader.find(
            replace(Hints.of(keywords | more), by=tuple(keys), beside=tuple(names.values()))
        )
        if not isinstance(table, LongTable | ExtractTable):
            raise DataError("by= needs a long table, with a row for each cell or payment.")
        return table

    def split(table: LongTable | ExtractTable, kind: str = "paid") -> tuple[Members, Source]:
        found, source = table.triangles()
        for key, triangle in (
            found.items() if kind == "paid" and names_table(hints.exposure) else ()
        ):
            if isinstance(triangle, Triangle):
                own = replace(
                    hints, where={**(hints.where or {}), **dict(zip(keys, key, strict=True))}
                )
                found[key] = or_error(reader.with_premiums, triangle, table, own)
        return dict(found), source

    hints = Hints.of(keywords)
    page, *others = reader.file.pages(hints.form)
    if hints.may_be_keyed and isinstance(page, Sheet) and not others:
        keyed = KeyedSheet.of(page.within(hints.form.cell_range), [*keys, *(hints.where or ())])
        if keyed and not any(has_long_column(page, name, hints) for name in names.values()):
            return _of_keyed_rows(reader, keyed, names, keys, keywords)
    if not names:
        return split(find())
    tables = {kind: find(value=name) for kind, name in names.items()}
    if isinstance(paid := tables["paid"], ExtractTable):
        tables = dict(paid.measures(names))
    columns = {kind: split(table, kind) for kind, table in tables.items()}
    members, source = columns["paid"]
    for key in members:
        own = {kind: (found[key], how) for kind, (found, how) in columns.items()}
        members[key] = or_error(_joined, own)
    listed = ", ".join(f"{kind} {name!r}" for kind, name in names.items())
    return members, replace(source, notes=(*source.notes, f"measures: {listed}"))


def _of_keyed_rows(
    reader: Reader, keyed: KeyedSheet, names: dict[str, Any], keys: list[Any], keywords: Keywords
) -> tuple[Members, Source]:
    """Read a member for each key of a wide table."""
    where = dict(keywords.get("where") or {})
    keyed = KeyedSheet.of(keyed.chosen(where), keys) or keyed
    members: Members = {}
    for key in dict.fromkeys(zip(*(keyed.labels(name).values() for name in keys), strict=True)):
        name = ", ".join(map(str, key))
        if any(_is_total(str(part)) for part in key):
            note(f"In {reader.file.name}, {name} is left out: it is a total.")
            continue
        own = keywords | {"where": where | dict(zip(keys, key, strict=True))}
        read = partial(read_named, reader, names) if names else reader.triangle
        members[key] = _member(name, read, own)
    layout = f"wide, {len(members):,} by {', '.join(map(str, keys))}"
    return members, Source(reader.file.name, layout, "", "", cumulative=keywords["cumulative"])


def _joined(own: dict[str, tuple[Any, Source]]) -> Segment:
    for kind, (member, _) in own.items():
        if isinstance(member, TriangleError):
            raise DataError(f"In {kind}: {member}")
    return assemble({kind: altered(x, source) for kind, (x, source) in own.items()})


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
            members[key,] = _member(key, read_places, reader, by_kind)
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
            f"In {source.name}, {listing(source.set_aside)} is left out: it is a total, or not a "
            "measure of a class that has paid amounts."
        )
    return members, source


def _classes(parts: list[FilePart], as_segments: bool) -> dict[str, dict[str, FilePart]]:
    """Return each member's parts by measure. Paid and incurred are never two members."""
    if as_segments or len({part.measure for part in parts} - {None}) > 1:
        classes = {name: own for name, own in _by_segment(parts).items() if "paid" in own}
    else:
        classes = {part.segment: {_ALONE: part} for part in parts}
    return {name: own for name, own in classes.items() if len(classes) < 3 or not _is_total(name)}


def _member(name: str, make: Any, *arguments: Any) -> Any:
    """Read one member, and put its name before its warnings."""
    with within(f"In {name}"):
        return or_error(make, *arguments)


def _source(name: str, classes: dict[str, dict[str, FilePart]], listed: list[FilePart]) -> Source:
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
