"""Several measures of one class of business, read from one file."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, listing, warn
from triangle_glm.readers.cells.sheet import RANGE
from triangle_glm.readers.contents import PLACES, Part, closeness, named, parts_of, place
from triangle_glm.readers.doubts import Choice, Keywords, Unsettled, asking_once
from triangle_glm.readers.hints import Hints
from triangle_glm.readers.long.rows import has_long_column
from triangle_glm.readers.reader import Reader
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import month_end
from triangle_glm.timeline.words import plain
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.arithmetic import check_one_grid
from triangle_glm.triangles.building.table import find_column, has_column
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.source import Source
from triangle_glm.triangles.triangle import altered, as_headed, as_reported, on_grid, restated

KINDS = ("paid", "incurred", "case", "reported_count", "closed_count")


def read_segment(
    path: Any,
    *,
    cumulative: bool,
    paid: Any,
    incurred: Any = None,
    case: Any = None,
    reported_count: Any = None,
    closed_count: Any = None,
    exposure: Any = None,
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
        incremental payments they may be balances or changes; the source says which was seen.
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
    keywords = {"cumulative": cumulative, "exposure": exposure, **hints}
    return asking_once(partial(read_named, Reader(path), names), keywords)


def measure_names(*names: Any) -> dict[str, Any]:
    """Check the names that are given for `KINDS`, and return them by kind."""
    given = {kind: name for kind, name in zip(KINDS, names, strict=True) if name is not None}
    if "paid" not in given:
        raise DataError("A segment needs paid=, the column, sheet or title of the paid amounts.")
    if "incurred" in given and "case" in given:
        raise DataError("Give incurred= or case=, not both: incurred is paid plus case.")
    for (one, name), (other, again) in combinations(given.items(), 2):
        if plain(str(name)) == plain(str(again)) != "":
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
    name = places["paid"].get("exposure")
    beside = [
        k for k, x in tables.items() if isinstance(name, str) and has_column(x.headings(), name)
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
    if not titles:
        return {kind: found or {} for kind, found in places.items()}
    parts = parts_of(reader, keywords | {"exposure": None}, guess=False)
    titled = named(parts, titles)
    for kind, name in titles.items():
        ranks = [(closeness(part, name) or (2, 0), part) for part in titled if part.measure == kind]
        found = [part for rank, part in ranks if rank[0] == min(rank for rank, _ in ranks)[0]]
        if len(found) != 1:
            raise _not_one(reader, kind, name, found, parts)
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


def _not_one(
    reader: Reader, kind: str, name: Any, found: list[Part], parts: list[Part]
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
            return Unsettled.among(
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
    found = {kind: as_headed(x, None, underwriting) for kind, x in found.items()}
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
    relabelled = own.replace(origins=wanted.origins, ages=wanted.ages)
    same = (own.start, own.first_age, own.dev_months) == (
        wanted.start,
        wanted.first_age,
        wanted.dev_months,
    )
    return altered(triangle, triangle.source, grid=relabelled) if same else triangle


def _outstanding(case: Triangle) -> tuple[Triangle, str]:
    """Return the case reserves with their balances as amounts to date, and how they were read.

    Beside incremental payments a file may hold the balances or their changes. Reserves run off, so
    many changes are negative and few balances are.
    """
    balances, changes = "case reserves read as balances", "case reserves read as changes"
    source = case.source or Source("", "", "", "")
    if case.arrays.given_cumulative:
        return case, balances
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
