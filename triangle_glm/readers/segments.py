"""Reading several tables of a file together: the measures of a segment, or a portfolio's members."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, TriangleError, ask, note, settled, warn, within
from triangle_glm.readers.extract import ExtractTable
from triangle_glm.readers.files import DataSource
from triangle_glm.readers.hints import Hints, Keywords, in_file, or_error
from triangle_glm.readers.long import has_long_column
from triangle_glm.readers.overlaps import is_total, overlaps
from triangle_glm.readers.premiums import names_table
from triangle_glm.readers.read import Reader
from triangle_glm.readers.scan import (
    KINDS,
    by_segment,
    is_untitled,
    named,
    place_name,
)
from triangle_glm.readers.sums import FALLS
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import month_end
from triangle_glm.triangles.grid import ByOriginOrCell, as_list
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.tables import has_column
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
    path : path, open file or table
        As in `read_triangle`.
    cumulative : bool
        Whether the amounts accumulate with age.
    paid, incurred, reported_count, closed_count : str
        Each names a column of a long table, a sheet, or the title of a block (or words in it).
        A block with no title is named by its range, as ``"Motor!A1:H8"``.
    case : str, optional
        Case reserves, in place of ``incurred``, which is then paid plus these. Beside
        incremental payments they are read as changes if their name says so or their falls exceed 5%
        of their rises, and otherwise as balances; the incurred triangle's ``source`` says which.
        On dated transactions they are the movements, as ``incurred`` is, and a column that is
        evidently of balances is refused.
    case_balance : str, optional
        On dated transactions, each claim's case reserve after the row; a blank leaves it as it
        was. It needs ``claim``, which also gives the reported and closed counts. Two balances of
        one day are ordered by their times, or else by the rows if those are in order of date.
        PySpark and Ibis tables have no order of rows.
    exposure : str, array-like or dict, optional
        The heading or the sheet of the premiums, a number for each origin, or a second table.
    **hints
        As in `read_triangle`.

    Notes
    -----
    Stacked loss runs have a row for each claim and valuation: give ``valuation=`` and
    ``cumulative=True``. A closed claim that drops out of them keeps its amounts, an open one is
    refused, and the cells before the first run are unknown.

    Paid amounts that are about a thousandth of the incurred ones, or the reverse, are refused.

    Examples
    --------
    >>> import io
    >>> import triangle_glm as tg
    >>> text = "AY,Age,Paid,Case\\n2023,12,40,45\\n2023,24,90,10\\n2024,12,50,60"
    >>> seg = tg.read_segment(io.StringIO(text), cumulative=True, paid="Paid", case="Case")
    >>> seg.incurred.latest.to_dict()
    {2023: 100.0, 2024: 110.0}
    """
    names = dict(zip(KINDS, (paid, incurred, case, reported_count, closed_count), strict=True))
    keywords = {"cumulative": cumulative, "exposure": exposure, "case_balance": case_balance}
    return segment_of(Reader(path), keywords | names | hints)


def segment_of(reader: Reader, keywords: Keywords) -> Segment:
    """Read with the keywords of `read_segment`, or without ``paid`` those of `read_triangle`."""
    if "paid" not in keywords:
        return Segment(reader.triangle(keywords))
    names, keywords = _measure_names(keywords)
    if keywords.get("value") is not None:
        raise DataError("value= names the amounts of one triangle. For a segment, paid= does.")
    with settled():
        places = reader.locate(names, keywords)
        return read_places(reader, {kind: keywords | place for kind, place in places.items()})


def _measure_names(keywords: Keywords) -> tuple[dict[str, Any], Keywords]:
    """Check the names that are given for `KINDS`, and return them apart from the other keywords."""
    given = {kind: keywords[kind] for kind in KINDS if keywords.get(kind) is not None}
    if "paid" not in given:
        raise DataError("A segment needs paid=, the column, sheet or title of the paid amounts.")
    if "incurred" in given and "case" in given:
        raise DataError("Give incurred= or case=, not both: incurred is paid plus case.")
    for (one, name), (other, again) in combinations(given.items(), 2):
        if words.plain(str(name)) == words.plain(str(again)) != "":
            raise DataError(f"{one}= and {other}= both name {name!r}. Give each its own.")
    return given, {key: x for key, x in keywords.items() if key not in KINDS}


def _open_measures(reader: Reader, hints: dict[str, Hints]) -> dict[str, Any]:
    """Open the table of each of a segment's measures. An extract may add its counts of claims."""
    columns = tuple(x.roles.value for x in hints.values() if x.roles.value is not None)
    tables: dict[str, Any] = {}
    for kind, own in hints.items():
        ratio_to = None if "count" in kind else own.ratio_to
        tables[kind] = reader.find(replace(own, beside=columns, ratio_to=ratio_to))
    extracts = all(isinstance(x, ExtractTable) for x in tables.values())
    if extracts and (shared := tables["paid"].measures(tables)):
        return shared
    if isinstance(case := tables.get("case"), ExtractTable):
        case.check_case(case.roles.value)
    return tables


def read_places(reader: Reader, places: dict[str, Keywords]) -> Segment:
    """Read a segment, given the keywords of `read_triangle` for each of its measures."""
    tables = _open_measures(reader, {kind: reader.hints(own) for kind, own in places.items()})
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
    return _assemble(found)


def _compare_units(paid: Triangle, incurred: Triangle) -> None:
    """Ask for the decimal mark if, in the older origins, one measure is a thousandth of the other."""
    older = slice((min(paid.shape[0], incurred.shape[0]) + 1) // 2)
    sizes = np.array([x.arrays.latest[older] for x in (paid, incurred)])
    if not (sizes > 0).all() or not (np.abs(np.abs(np.log10(sizes[0] / sizes[1])) - 3) < 0.6).all():
        return
    small, large = ("paid", "incurred") if sizes[0, 0] < sizes[1, 0] else ("incurred", "paid")
    ask(
        f"The {small} amounts are about a thousandth of the {large} ones. If a mark for thousands "
        "has been misread, give decimal=',' or decimal='.'; otherwise write both in the same units.",
        {"decimal": ","},
        {"decimal": "."},
    )


def _assemble(found: dict[str, Triangle]) -> Segment:
    """Make a segment of triangles by kind, among which may be ``"case"``."""
    # One heading is enough to say that the origins are underwriting periods.
    underwriting = any(triangle.underwriting for triangle in found.values())
    found = {kind: with_period_basis(x, None, underwriting) for kind, x in found.items()}
    paid = found["paid"]
    found = {
        kind: _labelled_like(_with_nil_diagonals(triangle, paid), paid)
        for kind, triangle in found.items()
    }
    if "incurred" in found:
        _compare_units(paid, found["incurred"])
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


def _with_nil_diagonals(triangle: Triangle, paid: Triangle) -> Triangle:
    """Give back the last rows of a long table, if their zeros were taken for the future.

    The paid amounts come from the same rows. Where they are zero too, the claims closed at nil.
    """
    own, grid, how = triangle.grid, paid.grid, triangle.source
    if how is None or not how.layout.startswith("long") or not triangle.arrays.given_cumulative:
        return triangle
    later = (grid.calendar > own.valuation) & ~grid.future
    aligned = own.origins == grid.origins[: own.shape[0]] and own.ages == grid.ages[: own.shape[1]]
    if not aligned or not later.any() or paid.arrays.cumulative[later].any():
        return triangle
    values = np.full(grid.shape, np.nan)
    values[: own.shape[0], : own.shape[1]] = triangle.arrays.cumulative
    values[later] = 0.0
    return altered(on_grid(grid, values, cumulative=True), how, measure=triangle.arrays.measure)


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
    # `ExtractTable.check_case` has seen the rows of payments.
    if source.layout == "payments":
        return case, changes
    plain_case, last_months = as_reported(case)
    given = plain_case.arrays.incremental
    rises, falls = np.nansum(given[given > 0]), -np.nansum(given[given < 0])
    if falls > FALLS * rises or any(title in words.MOVEMENT for title in source.titles[:1]):
        return case, changes
    if falls:
        warn(
            "The case reserves are read as balances, though a few are negative. If they are the "
            "changes in each period, put 'change' in their name."
        )
    return restated(on_grid(plain_case.grid, given, cumulative=True), last_months), balances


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
    names: dict[str, Any] = {}
    if any(keywords.get(kind) is not None for kind in KINDS):
        value = keywords.pop("value", None)
        keywords["paid"] = value if keywords.get("paid") is None else keywords["paid"]
        names, keywords = _measure_names(keywords)
    keywords = {key: x for key, x in keywords.items() if key not in KINDS}
    reader, keys = Reader(path), as_list(by)
    hints = replace(reader.hints(keywords), by=tuple(keys))
    pages = reader.file.pages(hints.form)
    # by="sheet" means the sheets and blocks, unless the only sheet has a column of that name.
    if keys == ["sheet"] and (pages[1:] or not has_long_column(pages[0], "sheet", hints)):
        keys = []
    with settled():
        named_columns = all(
            any(has_long_column(x, name, hints) for x in pages) for name in names.values()
        )
        paid = hints.given({"value": names["paid"]} if names else {})
        if keys and named_columns and reader.tables(paid)[0].column is not None:
            members, source = _members_by_columns(reader, names, hints)
        else:
            members, source = _members_by_tables(reader, names, keys, keywords)
    return _counted_once(members, source, keys)


def _members_by_columns(
    reader: Reader, names: dict[str, Any], hints: Hints
) -> tuple[Members, Source]:
    """Split each measure of a long table by its keys, in one pass."""
    own_hints = replace(hints, exposure=None) if names_table(hints.exposure) else hints
    measures = {kind: own_hints.given({"value": name}) for kind, name in names.items()}
    tables: dict[str, Any] = (
        _open_measures(reader, measures) if names else {"paid": reader.find(own_hints)}
    )
    with in_file(tables["paid"].name):
        columns = {kind: table.triangles() for kind, table in tables.items()}
    members, source = columns["paid"]
    for key, triangle in members.items():
        if names_table(hints.exposure) and isinstance(triangle, Triangle):
            where = {**(hints.where or {}), **dict(zip(hints.by, key, strict=True))}
            members[key] = or_error(
                reader.with_premiums, triangle, tables["paid"], replace(hints, where=where)
            )
    if not names:
        return members, source
    sources = {kind: how for kind, (_, how) in columns.items()}
    for key in dict.fromkeys(key for found, _ in columns.values() for key in found):
        own = {kind: x.get(key, DataError("It has no rows.")) for kind, (x, _) in columns.items()}
        members[key] = or_error(assemble_group, own, sources)
    return members, source


def assemble_group(found: dict[str, Any], sources: dict[str, Source]) -> Segment:
    """Make a segment of one key's triangles by kind, or raise the error that stands for one."""
    for kind, member in found.items():
        if isinstance(member, TriangleError):
            raise DataError(f"In {kind}: {member}")
    return _assemble({kind: altered(x, sources.get(kind)) for kind, x in found.items()})


def _members_by_tables(
    reader: Reader, names: dict[str, Any], keys: list[Any], keywords: Keywords
) -> tuple[Members, Source]:
    """Read a member for each class of business in the file's list of tables."""
    file, listed = reader.file.name, reader.parts(keywords | {"exposure": None, "by": keys})
    claims = [part for part in listed if part.is_claims]
    if all(part.problem or part.questions for part in claims):
        reader.triangle(keywords | (claims or listed)[0].place)
    claims = named(claims, names)
    if names or len({part.measure for part in claims if not is_untitled(part)}) > 1:
        classes = {name: own for name, own in by_segment(claims).items() if "paid" in own}
    else:
        classes = {part.segment: {_ALONE: part} for part in claims}
    if not classes:
        raise DataError(
            f"No paid amounts were found in {file}. Name their sheet, column or title with paid=."
        )
    members: Members = {}
    for name, own in classes.items():
        places = {kind: keywords | part.place for kind, part in own.items()}
        where = next(iter(places.values())).get("where") or {}
        key = tuple(where.get(x) for x in keys) or (name or file,)
        if key in members or None in key:
            raise DataError(
                f"by={keys!r} does not tell the triangles of {file} apart. Leave by= out."
            )
        with within(f"In {name or file}"):
            if _ALONE in own:
                members[key] = or_error(reader.triangle, places[_ALONE])
            else:
                members[key] = or_error(read_places, reader, places)
    for part in claims:
        if part.segment not in classes and (
            part.measure in ("incurred", "case") or is_untitled(part)
        ):
            members[part.segment or place_name(part),] = DataError(
                f"{place_name(part) or part.segment} has no paid amounts beside it, and is not titled "
                "as paid. Add them, or name the measures to read with paid=."
            )
    used = {repr(part.place) for own in classes.values() for part in own.values()}
    sample = next((x.triangle for x in claims if repr(x.place) in used and x.triangle), None)
    kind = "triangle" if _ALONE in next(iter(classes.values())) else "segment"
    return members, Source(
        file,
        f"{len(classes):,} {kind}s" if len(classes) > 1 else f"1 {kind}",
        sample.grain if sample else "",
        sample.dev_grain if sample else "",
        tuple(
            place_name(x) or ", ".join(x.titles)
            for x in listed
            if repr(x.place) not in used and x.measure != "case"
        ),
        cumulative=bool(keywords["cumulative"]),
    )


def _counted_once(
    members: Members, source: Source, keys: list[Any]
) -> tuple[Members, list[Any], Source]:
    """Leave out the members whose amounts are sums or copies of those of others."""
    read = {key: x for key, x in members.items() if not isinstance(x, TriangleError)}
    paid = {key: x.paid if isinstance(x, Segment) else x for key, x in read.items()}
    for overlap in overlaps({key if key[1:] else key[0]: x for key, x in paid.items()}):
        key = overlap.key if isinstance(overlap.key, tuple) else (overlap.key,)
        name = ", ".join(map(str, key))
        if overlap.kind == "sum" and any(map(is_total, key)):
            note(f"In {source.name}, {name} is left out: it is {overlap}.")
        elif overlap.kind == "copy" and keys:
            warn(f"In {source.name}, {name} is {overlap}. Drop it if it is the same business.")
            continue
        else:
            warn(f"In {source.name}, {name} is left out: it is {overlap}.")
        del members[key]
        source = replace(source, set_aside=(*source.set_aside, name))
    for key in members if len(members) > 2 else ():
        if any(map(is_total, key)):
            members[key] = DataError(
                "It is named as a total, but its amounts are not the sum of the others that were "
                "read. Correct them, drop it, or rename it if it is a class of its own."
            )
    return members, keys or ["segment"], source
