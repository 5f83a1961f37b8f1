"""Reconciling a review's segments to its data, so that a total counts every claim once.

A file is a list of tables, and a table has a tally: a row for each group of its rows that some
``where`` tells apart. The limits of the layers cut each claim's amount into bands. Every band of
every group must be read by one segment, or be named by an entry of ``leave_out``. Rows that only a
ceded segment reads, with no layer, are recoveries and so are accounted for. If it reads a layer of
them, they are gross claims.

Claims can also be repeated in other rows or other files, which only their amounts can show.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import listing, silenced
from triangle_glm.readers.headings import class_in, measure_of
from triangle_glm.readers.hints import PLACES, Keywords, rows_meeting, single_valued
from triangle_glm.readers.overlaps import overlaps
from triangle_glm.readers.read import Reader
from triangle_glm.readers.scan import KINDS, Contents, FilePart
from triangle_glm.review.data import Files, contents_of
from triangle_glm.review.schema import DataPlan, LeftOut, Plan
from triangle_glm.review.syntax import ReviewError, errors_at, toml
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.tables import find_column, has_column
from triangle_glm.triangles.triangle import as_reported

Status = Literal["read", "left_out", "unread", "other_measure", "later", "difference", "total"]

_WHOLE = (0.0, math.inf)
_MOST_SHOWN = 12
# In leave_out, the cell_range that stands for what the segments' ranges cut off their tables.
_REST = "rest"


@dataclass(frozen=True)
class Line:
    """One line of a reconciliation. A number that is unknown, or does not apply, is None.

    Attributes
    ----------
    name : str
        The segment that reads the data, or else a description of them.
    place : dict
        For data that nothing reads, the keys with which ``leave_out`` would name them.
    """

    file: str
    status: Status
    name: str = ""
    rows: int | None = None
    paid: float | None = None
    why: str = ""
    place: Keywords = field(default_factory=dict)

    @property
    def sized(self) -> str:
        """Its name, with its rows and its amount in brackets."""
        found = [] if self.rows is None else [f"{self.rows:,} rows"]
        found += [] if self.paid is None else [f"paid {self.paid:,.0f}"]
        return f"{self.name} ({', '.join(found)})" if found else self.name

    def entry(self, why: str) -> Keywords:
        """Return the entry of ``leave_out`` that names its data."""
        return {"file": self.file, **self.place, "why": why}


@dataclass
class Reconciliation:
    """The lines of every file, and whatever is wrong with them.

    Attributes
    ----------
    errors : list of ReviewError
        These fail a total in format 2, and are warnings in format 1.
    unused : list of LeftOut
        The entries that name nothing.
    classes : list of tuple
        Each line of which nothing is read, with a title and any keywords for a segment of it.
    """

    lines: list[Line] = field(default_factory=list)
    errors: list[ReviewError] = field(default_factory=list)
    unused: list[LeftOut] = field(default_factory=list)
    classes: list[tuple[Line, str, Keywords | None]] = field(default_factory=list)

    @property
    def unread(self) -> list[Line]:
        return [line for line in self.lines if line.status == "unread"]


class _SegmentRows(NamedTuple):
    """A segment, with the rows and the layer that it takes from its table."""

    name: str
    keywords: Keywords
    where: Keywords
    layer: Sequence[float]
    paid: float
    ceded: bool


@dataclass(eq=False)
class _Table:
    """The paid amounts in one sheet, block or column.

    Attributes
    ----------
    place : dict
        The keys with which ``leave_out`` would name it.
    groups : DataFrame
        The labels of each group of its rows.
    sums : ndarray
        Each group's ``rows``, ``paid`` and ``later``, as in `Reader.tally`.
    readings, recoveries : list
        The gross segments that read it, and the ceded ones.
    found : tuple
        If no segment reads it, the name of its class and the keywords that the scan gives that.
    """

    part: FilePart
    place: Keywords
    groups: pd.DataFrame
    sums: FloatArray
    readings: Sequence[_SegmentRows] = ()
    found: tuple[str, Keywords | None] = ("", None)
    recoveries: Sequence[_SegmentRows] = ()

    def meeting(self, where: Keywords) -> IntArray:
        """Return the groups that meet some conditions."""
        rows = np.arange(len(self.groups))
        for column, wanted in where.items():
            if not has_column([*self.groups], column):
                return rows[:0]
            codes, labels = pd.factorize(
                self.groups.iloc[rows, find_column([*self.groups], column)]
            )
            rows = rows[rows_meeting(codes, labels.tolist(), wanted, "", None)]
        return rows

    def places_of(self, rows: IntArray) -> Iterator[tuple[Keywords, IntArray]]:
        """Divide some groups among conditions that are like the segments' own, and meet no others."""
        left = set(rows.tolist())
        models = {tuple(x.where): x.where for x in self.readings}.values()
        for row in rows:
            if row not in left:
                continue
            own = self.groups.iloc[row].to_dict()
            for where in [*(_where_like(model, own) for model in models), own]:
                found = self.meeting(where)
                if row in found and left.issuperset(found.tolist()):
                    break
            left.difference_update(found.tolist())
            yield self.place | ({"where": where} if where else {}), found

    def class_of(self, place: Keywords) -> tuple[str, Keywords | None]:
        """Return a title and keywords for a new segment of some rows, modelled on an old one."""
        if not self.readings:
            return self.found
        where = place.get("where", {})
        model = max(self.readings, key=lambda x: x.where.keys() == where.keys())
        # A column that holds the names of the measures is left to those names.
        named = model.where.keys() - model.keywords.get("where", {}).keys()
        where = {column: x for column, x in where.items() if column not in named}
        keywords = {key: x for key, x in model.keywords.items() if key != "layer"}
        return ", ".join(map(str, single_valued(where).values())), keywords | {"where": where}

    def line(self, file: str, status: Status, name: str, rows: IntArray, **more: Any) -> Line:
        """Add up some groups, as far as the valuation."""
        count, paid, later = self.sums[rows].sum(axis=0)
        return replace(Line(file, status, name, _count(count - later), _known(paid)), **more)


def _known(amount: float) -> float | None:
    return None if np.isnan(amount) else float(amount)


def _count(rows: float) -> int | None:
    return None if np.isnan(rows) else int(rows)


def _paid(triangle: Triangle | None) -> float:
    return math.nan if triangle is None else float(as_reported(triangle)[0].arrays.latest.sum())


def _where_like(model: Keywords, labels: Keywords) -> Keywords:
    """Return a segment's conditions with a group's labels in place of the values that it asks for."""
    names = list(labels)
    return {
        column: wanted if isinstance(wanted, Mapping) else labels[names[find_column(names, column)]]
        for column, wanted in model.items()
    }


def _names_table(entry: LeftOut, table: FilePart) -> bool:
    """Tell whether an entry's sheet, title, column and range are a table's, where it gives them."""
    own = {"sheet": [table.sheet], "title": table.titles, "value": [table.column]}
    for key, names in own.items():
        if (name := getattr(entry, key)) is not None and not has_column(names, name):
            return False
    # A triangle grows from its first cell.
    corners = {str(span).upper().split(":")[0] for span in (entry.cell_range, table.span)}
    return entry.cell_range is None or len(corners) == 1


def _without_where(place: Keywords) -> Keywords:
    return {key: place[key] for key in PLACES if key != "where" and place.get(key) is not None}


def describe(place: Keywords) -> str:
    """Name some data by the keys of ``leave_out``, as in ``sheet Motor, Line = "Home"``."""
    found = [f"{key} {place[key]}" for key in ("sheet", "title", "value") if key in place]
    found += [f"cells {place['cell_range']}"] if "cell_range" in place else []
    found += [f"{column} = {toml(wanted)}" for column, wanted in place.get("where", {}).items()]
    found += ["layer {:,.0f} to {:,.0f}".format(*place["layer"])] if "layer" in place else []
    return ", ".join(found) or "all of it"


# The tables of a file


def reconcile(
    files: Files,
    segments: Mapping[str, DataPlan],
    leave_out: Sequence[LeftOut] = (),
    read: Mapping[str, Segment] | None = None,
    ceded: Collection[str] = (),
) -> Reconciliation:
    """Account for the files of some segments, whose amounts are taken from what has been ``read``.

    A file that only ``ceded`` segments read need not be covered, and has no lines.
    """
    by_file: dict[Path, dict[str, DataPlan]] = defaultdict(dict)
    for name, data in sorted(segments.items(), key=lambda x: x[0] in ceded):
        path, whole = (
            files.identity(data.file),
            tuple(data.keywords.get("layer") or _WHOLE) == _WHOLE,
        )
        if name not in ceded or (whole and path in by_file):
            by_file[path][name] = data
    found = Reconciliation(unused=list(leave_out))
    for path, plans in by_file.items():
        file = next(iter(plans.values())).file
        entries = [entry for entry in leave_out if files.identity(entry.file) == path]
        try:
            with silenced(), errors_at(("leave_out",)):
                tables, others = _tables(files.open(file), plans, read or {}, entries, ceded)
                lines = [x for table in tables for x in _account(file, table, entries, found)]
        except ReviewError as error:
            found.errors.append(error)
            continue
        names = dict.fromkeys(describe(_without_where(part.place)) for part in others)
        lines = _balanced(file, tables, lines + [Line(file, "other_measure", x) for x in names])
        if any("cell_range" in table.part.place for table in tables if table.readings):
            lines = [_cut_off(x, entries, found) if x.status == "difference" else x for x in lines]
        found.lines += lines
        if unread := [line for line in lines if line.status == "unread"]:
            found.errors.append(_unread_error(file, unread))
        for line in lines:
            if line.status == "difference" and not found.errors:
                cause = (
                    f"The paid amounts of {file} differ by {line.paid:,.0f} from what is read or left "
                    "out. Give all its segments the same as_of, valued_at and cumulative, or put the "
                    "data that need others in a file of their own."
                )
                found.errors.append(ReviewError(("leave_out",), cause))
    return found


def _tables(
    reader: Reader,
    plans: dict[str, DataPlan],
    read: Mapping[str, Segment],
    entries: list[LeftOut],
    ceded: Collection[str],
) -> tuple[list[_Table], list[FilePart]]:
    """Return the tables that must be accounted for, and the parts that are other measures."""
    readings: dict[Hashable, list[_SegmentRows]] = defaultdict(list)
    taken: dict[Hashable, FilePart] = {}
    for name, data in plans.items():
        found = reader.places(data.keywords)
        amount = _paid(read[name].paid) if name in read else math.nan
        where = found[0].place.get("where") or {}
        if where:
            # The rows of all the keys of a wide table are one table.
            found = [replace(table, span="") for table in found]
        layer = data.keywords.get("layer") or _WHOLE
        readings[_identity(found[0])].append(
            _SegmentRows(name, data.keywords, where, layer, amount, name in ceded)
        )
        taken |= {_identity(table): table for table in found}

    contents = contents_of(reader, next(iter(plans.values())).keywords)
    parts: dict[Hashable, list[FilePart]] = defaultdict(list)
    for part in contents.parts:
        parts[next((key for key, x in taken.items() if x.meets(part)), None)].append(part)

    tables = [_read_table(reader, taken[k], x, parts[k], entries) for k, x in readings.items()]
    unread = [part for part in parts[None] if part.may_be_claims]
    paid = [part for part in unread if part.measure in ("paid", None) and part.is_claims]
    with_paid = {x.segment for own in [paid, *(parts[key] for key in readings)] for x in own}
    others = [x for x in unread if x.measure not in ("paid", None) and x.segment in with_paid]
    tables += [_unread_table(x, contents) for x in unread if x not in others and x.is_claims]
    if len({x.part.column for x in tables}) == 1:
        # Rows need no column to name them where only one holds paid amounts.
        for table in tables:
            table.place.pop("value", None)
    return tables, others


def _identity(table: FilePart) -> Hashable:
    """Return what tells a table from the others."""
    return table.sheet, table.column, table.place.get("cell_range") if table.column else table.span


def _read_table(
    reader: Reader,
    table: FilePart,
    readings: list[_SegmentRows],
    parts: list[FilePart],
    entries: list[LeftOut],
) -> _Table:
    """Tally a table by every column that a segment or an entry names."""
    conditions = [x.where for x in readings] + [x.where for x in entries if _names_table(x, table)]
    by: list[str] = []
    for column in (column for where in conditions for column in where):
        if not has_column(by, column):
            by.append(column)
    first, place = readings[0], _without_where(parts[0].place if parts else table.place)
    keywords = first.keywords | dict.fromkeys((*KINDS, "value", "layer", "exposure"))
    keywords |= {"sheet": table.sheet, "paid": table.column}
    tally = reader.tally({key: x for key, x in keywords.items() if x is not None}, by)
    if first.where:
        place.pop("cell_range", None)
    if tally is None:
        groups, sums = pd.DataFrame(index=[0]), np.array([[math.nan, first.paid, 0]])
    else:
        groups, sums = tally.iloc[:, :-3].fillna(""), np.array(tally.iloc[:, -3:], float)
    gross = [x for x in readings if not x.ceded]
    if "cell_range" in table.place and len(sums) == len(gross) == 1 and parts:
        # The whole table counts, so that what the range cuts off shows as a difference.
        sums[0, 1] = sum(_paid(part.triangle) for part in parts)
    return _Table(table, place, groups, sums, gross, recoveries=[x for x in readings if x.ceded])


def _unread_table(part: FilePart, contents: Contents) -> _Table:
    """Return a table that no segment reads. A title names it better than a range, which moves."""
    place = _without_where(part.place)
    if len({x.sheet for x in contents.parts}) > 1:
        place = {"sheet": part.sheet} | place
    if "cell_range" in place:
        beside = [x for x in contents.parts if x.sheet == part.sheet]
        if own := [x for x in part.titles if sum(has_column(y.titles, x) for y in beside) == 1]:
            del place["cell_range"]
            place["title"] = own[0]
    found = part.segment, contents.segments.get(part.segment)
    groups = pd.DataFrame([part.place.get("where", {})], dtype=object)
    return _Table(part, place, groups, np.array([[math.nan, _paid(part.triangle), 0]]), (), found)


# Accounting for one table


def _account(
    file: str, table: _Table, entries: list[LeftOut], found: Reconciliation
) -> Iterator[Line]:
    """Yield a table's lines, and add its faults and its unread classes to what is ``found``."""
    entries = [entry for entry in entries if _names_table(entry, table.part)]
    layers = [_WHOLE, *(x.layer for x in table.readings), *(x.layer or _WHOLE for x in entries)]
    edges = np.unique(np.array(layers, float))
    # For each group and band: the position of the segment that reads it, or -1.
    reader = np.full((len(table.groups), len(edges) - 1), -1)
    for position, own in enumerate(table.readings):
        rows, bands = table.meeting(own.where), slice(*np.searchsorted(edges, own.layer))
        if cause := _clash(table, own, reader[rows], bands):
            shared = table.line(file, "read", file, rows[(reader[rows] >= 0).any(axis=1)])
            text = f"What this reads of {shared.sized} {cause}"
            found.errors.append(ReviewError(("segments", own.name, "data"), text))
        reader[rows, bands] = position
        yield table.line(file, "read", own.name, rows, paid=_known(own.paid))

    free = reader < 0
    if (others := _other_measures(table, free.all(axis=1))).size:
        yield table.line(file, "other_measure", "rows that are not of payments", others, paid=None)
        table.sums[others, 1], free[others] = 0.0, False
    for entry in entries:
        rows, bands = (
            table.meeting(entry.where),
            slice(*np.searchsorted(edges, entry.layer or _WHOLE)),
        )
        if rows.size and entry in found.unused:
            found.unused.remove(entry)
        if names := [x.name for x in _readers(table, reader[rows, bands])]:
            cause = (
                f"This names data that the segment {listing(names)} reads, and leave_out takes "
                "nothing out of a segment. Narrow the entry or delete it, or keep the rows out of "
                'the segment, as with where = { line = { not = "Marine" } }.'
            )
            found.errors.append(ReviewError(entry.key, cause))
        elif (rows := rows[free[rows, bands].any(axis=1)]).size:
            line = table.line(
                file, "left_out", describe(table.place | entry.place), rows, why=entry.why
            )
            yield line if free[rows].all() and entry.layer is None else replace(line, paid=None)
            free[rows, bands] = False

    for own in table.recoveries:
        rows = table.meeting(own.where)
        if (rows := rows[free[rows].all(axis=1)]).size:
            yield table.line(file, "read", own.name, rows)
            free[rows] = False

    free[table.sums[:, 0] == table.sums[:, 2]] = False
    for pattern in np.unique(free[free.any(axis=1)], axis=0):
        gaps = edges[np.flatnonzero(np.diff(pattern, prepend=False, append=False))].reshape(-1, 2)
        for place, rows in table.places_of(np.flatnonzero((free == pattern).all(axis=1))):
            if pattern.all():
                line = table.line(file, "unread", describe(place), rows, place=place)
                found.classes.append((line, *table.class_of(place)))
                yield line
            else:
                for band in (place | {"layer": gap} for gap in gaps.tolist()):
                    yield table.line(file, "unread", describe(band), rows, place=band, paid=None)


def _readers(table: _Table, positions: IntArray) -> list[_SegmentRows]:
    return [table.readings[k] for k in np.unique(positions[positions >= 0])]


def _clash(table: _Table, own: _SegmentRows, reader: IntArray, bands: slice) -> str | None:
    """Say why a segment cannot be added to the earlier ones that read its rows, if it cannot."""
    if twice := _readers(table, reader[:, bands]):
        return (
            f"is also read by the segment {listing(x.name for x in twice)}, so a total counts it "
            "twice. Give each segment its own rows with where, or its own layer."
        )
    claim = own.keywords.get("claim")
    for other in _readers(table, reader):
        if not has_column([other.keywords.get("claim")], claim):
            return (
                f"is cut into layers by {claim} here and by {other.keywords.get('claim')} in the "
                f"segment {other.name}, and such layers do not add up. Give both one claim column."
            )
    return None


def _other_measures(table: _Table, free: Any) -> IntArray:
    """Return the free groups whose labels name another measure of a class that has paid amounts."""
    if not ((table.readings or table.recoveries) and free.any()):
        return np.arange(0)
    measures, classes = [], []
    for labels in table.groups.astype(str).itertuples(index=False):
        measures.append(measure_of(labels))
        classes.append(tuple(class_in(x).strip() if measure_of([x]) else x for x in labels))
    is_paid = np.array([measure in ("paid", None) for measure in measures]) | ~free
    led = {name for name, paid in zip(classes, is_paid, strict=True) if paid}
    return np.flatnonzero(~is_paid & [name in led for name in classes])


def _balanced(file: str, tables: list[_Table], lines: list[Line]) -> list[Line]:
    """Add to a file's lines its rows after the valuation, any difference, and its total."""
    sums = np.vstack([table.sums for table in tables])
    rows, paid, later = sums.sum(axis=0)
    rest = paid - sum(line.paid or 0.0 for line in lines)
    unknown = [line for line in lines if line.paid is None and line.status != "other_measure"]
    if len(unknown) == 1:
        # A layer that no segment reads is the rest of its file.
        lines = [replace(x, paid=_known(rest)) if x in unknown else x for x in lines]
    elif abs(rest) > 1e-9 * np.abs(sums[:, 1]).sum():
        lines.append(Line(file, "difference", paid=float(rest)))
    if later:
        lines.append(Line(file, "later", rows=int(later)))
    lines.append(Line(file, "total", "", _count(rows), _known(paid)))
    return sorted(lines, key=lambda line: get_args(Status).index(line.status))


def _cut_off(line: Line, entries: list[LeftOut], found: Reconciliation) -> Line:
    """Return what the segments' ranges cut off their tables, as left out or as unread."""
    line = replace(line, name="what cell_range cuts off", place={"cell_range": _REST})
    for entry in (x for x in entries if x.cell_range == _REST):
        found.unused.remove(entry)
        return replace(line, status="left_out", why=entry.why, place={})
    return replace(line, status="unread")


def _unread_error(file: str, lines: list[Line]) -> ReviewError:
    named = listing((line.sized for line in lines), most=_MOST_SHOWN)
    entries = ", ".join(toml(line.entry("...")) for line in lines[:_MOST_SHOWN])
    return ReviewError(
        ("leave_out",),
        f"No segment reads this in {file}: {named}. Add a segment for it, or give the reason "
        f"among the entries at the top of the review file: leave_out = [{entries}]",
    )


# Segments that repeat the claims of others


_GROSS = {"gross", "brut", "brutto", "bruto", "lordo"}
_PART = {"net", "netto", "neto", "retained", "ceded"}
# These name a part only beside a class that is named as gross, since reinsurance may be inward.
_MAYBE_PART = {"recoveries", "reinsurance", "ri"}


def repeated(plan: Plan, segments: Mapping[str, Segment]) -> Iterator[ReviewError]:
    """Yield an error for each segment that holds the claims of others, unless it is ``distinct``."""
    found = [
        (x.key, x.of, f"Its paid amounts are {x}", "Take it out")
        for x in overlaps({name: data.paid for name, data in segments.items()})
    ]
    for part, whole in net_and_gross(segments):
        remedy = "Give each basis a review of its own, or give recoveries ceded = true"
        found.append((part, (whole,), f"It is named as a part of {whole}", remedy))
    for name, others, cause, remedy in found:
        if not any(plan.segments[x].distinct for x in (name, *others)):
            yield ReviewError(
                ("segments", name),
                f"{cause}, so a total counts the same claims twice. {remedy}; or if they are other "
                "claims after all, give this segment distinct = true.",
            )


def net_and_gross(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each name of a class's net or ceded amounts, with that of the same class gross."""
    named = {name: frozenset(re.findall(r"[^\W_]+", name.lower())) for name in names}
    wholes = {x - _GROSS: name for name, x in named.items() if x.isdisjoint(_PART | _MAYBE_PART)}
    for name, own in named.items():
        whole = wholes.get(own - _PART - _MAYBE_PART, name)
        if whole != name and (own & _PART or (own & _MAYBE_PART and named[whole] & _GROSS)):
            yield name, whole
