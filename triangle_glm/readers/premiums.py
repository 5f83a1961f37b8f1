"""Premiums from a second table, which has a row for each period or for each part of one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import (
    AmbiguousInput,
    DataError,
    check_choice,
    listing,
    settled,
    with_advice,
)
from triangle_glm.readers.columns import FileRecords, named_records
from triangle_glm.readers.files import File
from triangle_glm.readers.hints import FileFormat, Hints, in_file
from triangle_glm.readers.overlaps import is_total
from triangle_glm.readers.sheet import Sheet
from triangle_glm.readers.table import SourceTable
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import month_end, parse_origins, show
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.triangle import Triangle, altered, with_period_basis

_FORMAT = ("sheet", "cell_range", "encoding", "separator", "decimal")
_KEYS = ("file", "origin", "value", "where", "dayfirst", *_FORMAT)


def names_table(exposure: Any) -> bool:
    """Return whether ``exposure`` describes a second table, and is not numbers by origin."""
    return isinstance(exposure, Mapping) and any(key in _KEYS for key in exposure)


def with_premiums(triangle: Triangle, table: Any, file: File, hints: Hints) -> Triangle:
    """Give a table's triangle the exposure that ``hints.exposure`` describes in a second file."""
    try:
        with settled():
            amounts, heading, earned = _premiums(file, hints, triangle)
    except AmbiguousInput as error:
        # The segment's own keywords are those of its claims.
        text = with_advice(str(error), lambda key, _, written: f"the key {key!r} as {written}")
        raise DataError(f"{text} That key goes in exposure=.") from None
    triangle = triangle.with_exposure(amounts)
    earned = earned if hints.exposure_earned is None else hints.exposure_earned
    if earned is None and isinstance(table, SourceTable):
        earned = table.is_earned(triangle, heading)
    if how := triangle.source:
        how = replace(
            how, exposures=(), notes=(*how.notes, f"exposure from {heading!r} of {file.name}")
        )
    return altered(with_period_basis(triangle, None, triangle.underwriting, earned), how)


def _premiums(file: File, hints: Hints, triangle: Triangle) -> tuple[FloatArray, str, bool | None]:
    """Return each origin's premium, its heading, and whether the rows' periods show it as earned."""
    given, grid = hints.exposure, triangle.grid
    table = _table(file, given, hints.options.dayfirst)
    names = table.names
    origin = _column(
        table, given, "origin", [x for x in names if x in words.ORIGIN or x in words.DATE]
    )
    value = _column(table, given, "value", [x for x in names if x in words.PREMIUM])
    table.drop_other_lines([origin])
    # The premiums follow the claims' rows wherever the two tables have a column in common.
    where = {table.position(k): x for k, x in (hints.where or {}).items() if k in table}
    where |= {table.position(k): x for k, x in given.get("where", {}).items()}
    for k in where:
        table.merge_spellings(names[k])
    table.keep_where({names[k]: wanted for k, wanted in where.items()})
    _refuse_totals(table, [x for x in names if x not in (origin, value) and names.count(x) == 1])
    codes, labels = table.labels(origin)
    with in_file(table.name):
        places, earned = _origins_of(labels, grid, table.dayfirst, hints.options.year_end)
    inside = places[codes] >= 0
    rows, amounts = places[codes][inside], table.amounts(value, blanks=True)[inside]
    for row in np.flatnonzero(inside)[np.isnan(amounts)][:1]:
        raise table.refuse(int(row), value, "the premium is missing. Give it, or write 0.")
    has_claims = np.nan_to_num(triangle.arrays.cumulative).any(axis=1)
    lacking = (np.bincount(rows, minlength=grid.shape[0]) == 0) & has_claims
    if lacking.any():
        origins = listing(show(grid.origins[k]) for k in np.flatnonzero(lacking))
        raise DataError(
            f"{table.name} has no premium for {origins}, in which there are claims. Add the rows, "
            f"or check the column {origin!r}."
        )
    return np.bincount(rows, amounts, grid.shape[0]).astype(float), str(value), earned


def source_of(exposure: Mapping[str, Any]) -> Any:
    """Check the keys of an exposure that is a table, and return its ``file``."""
    for key in exposure:
        check_choice("exposure", key, _KEYS)
    if exposure.get("file") is None or not isinstance(exposure.get("where", {}), Mapping):
        raise DataError(
            "Describe a table of premiums like exposure={'file': 'premium.csv', 'origin': 'year', "
            "'value': 'earned', 'where': {'line': 'Auto'}}."
        )
    return exposure["file"]


def _table(file: File, given: Mapping[str, Any], dayfirst: bool | None) -> FileRecords:
    form = FileFormat(**{key: given[key] for key in _FORMAT if key in given})
    page, *others = file.pages(form)
    if others:
        raise DataError(
            f"{file.name} has the sheets {listing(map(repr, file.sheet_names))}. Name that of the "
            "premiums with the key 'sheet' of exposure=."
        )
    names = [given[key] for key in ("origin", "value") if key in given]
    if not names and isinstance(page, Sheet):
        names = [x for x in page.within(form.cell_range).cells[:20].flat if x in words.PREMIUM]
    return named_records(page, names or ["premium"], form, given.get("dayfirst", dayfirst))


def _column(table: FileRecords, given: Mapping[str, Any], key: str, likely: list[Any]) -> Any:
    """Return the column that is named, or else the only one that is headed suitably."""
    if key in given:
        return table.names[table.position(given[key])]
    if key == "origin":
        likely = [name for name in likely if name not in words.PREMIUM] or likely
    if len(likely) == 1:
        return likely[0]
    raise DataError(
        f"Name the {'periods' if key == 'origin' else 'premiums'} of {table.name} with the key "
        f"{key!r} of exposure=: one of {listing(map(repr, likely or table.names), most=15)}."
    )


def _refuse_totals(table: FileRecords, names: list[Any]) -> None:
    """Refuse a row that is named as a total beside the rows that it would be added to."""
    for name in names:
        codes, labels = table.keys(name, blanks=True)
        for code, label in enumerate(labels):
            if len(labels) > 1 and is_total(str(label)):
                raise table.refuse(
                    int((codes == code).argmax()),
                    name,
                    f"{label!r} would be added to the other rows. Choose the rows with the key "
                    "'where' of exposure=.",
                )


def _origins_of(
    labels: list[Any], grid: Grid, dayfirst: bool | None, year_end: int | None
) -> tuple[IntArray, bool | None]:
    """Return the origin of each label, or -1, and whether the last origin's are those so far."""
    origins = [show(origin) for origin in grid.origins]
    if grid.start is None or {*origins} == {*map(show, labels)}:
        return np.array([origins.index(x) if x in origins else -1 for x in map(show, labels)]), None
    timing = parse_origins(labels, dayfirst=dayfirst, year_end=year_end)
    start, step, months = timing.start, timing.months or 0, grid.dev_months * grid.steps
    if start is None or step > months or (start - grid.start) % step:
        raise DataError(
            f"The periods of the premiums, such as {show(labels[0])}, do not lie within origins such "
            f"as {origins[0]}. Give them by origin, or by quarter or month."
        )
    firsts = start + step * timing.positions
    places = (firsts - grid.start) // months
    places[(places < 0) | (places >= grid.shape[0])] = -1
    end, closing = grid.end_month(grid.valuation), grid.start + months * grid.shape[0] - 1
    if step == months or places.max() < 0:
        # A table that runs on past the last origin has the whole of that.
        return places, False if firsts.max() > closing > end else None
    # A class may start or stop in any month, but premiums that stop just short are incomplete.
    last, own = firsts[places >= 0].max() + step - 1, firsts[places >= 0]
    due = closing if last > end else min(end, closing)
    due = due if places.max() == grid.shape[0] - 1 else last
    if len(absent := np.setdiff1d(np.arange(own.min(), due + 1, step), own)):
        raise DataError(
            f"There is no premium for the period that ends on {month_end(int(absent[0]) + step - 1)}. "
            "Give a row for each period, with 0 if there was none."
        )
    return places, None if end >= closing else bool(last < closing)
