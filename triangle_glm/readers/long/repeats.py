"""Why a long table gives a cell more than once: it holds several triangles, or payments."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import IntArray
from triangle_glm.errors import DataError, listing
from triangle_glm.readers.doubts import Choice, Unsettled
from triangle_glm.readers.hints import Roles
from triangle_glm.readers.long.table import FileTable
from triangle_glm.timeline import words
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.building.cells import Cells
from triangle_glm.triangles.building.split import groups

# A list of more triangles than this serves nobody; by= reads any number.
_MOST_LISTED = 200


def refuse_repeats(table: FileTable, roles: Roles, cells: Cells, cumulative: bool) -> None:
    """Say what to do about cells that are given twice, if any are."""
    places = cells.rows.astype(np.int64) * len(cells.ages) + cells.columns
    again = pd.Index(places).duplicated()
    if not again.any():
        return
    second = int(again.argmax())
    first = int((places == places[second]).argmax())
    message = (
        f"At {cells.where(second, 'value')}: origin {show(cells.origins[cells.rows[first]])}, "
        f"{'valuation' if cells.by_valuation else 'age'} {show(cells.ages[cells.columns[first]])} "
        f"is given twice; the duplicate repeats {cells.where(first, 'value')}."
    )
    if keys := _keys(table, roles, places, cells.rows):
        raise _several(table, keys, message)
    raise Unsettled.needing(
        f"{message} Keep one row for each cell. If the rows are "
        f"{'parts of their cells' if cumulative else 'payments'}, add them up with add_up=True.",
        add_up=True,
    )


def refuse_mixed(table: FileTable, roles: Roles, cells: Cells, error: DataError) -> None:
    """Say so if labels that make no one triangle are those of several, such as 2019 beside 1."""
    for name, codes in _candidates(table, roles).items():
        origins = pd.DataFrame({"key": codes, "origin": cells.rows}).drop_duplicates()
        apart = not origins["origin"].duplicated().any() and origins["key"].value_counts().min() > 1
        if apart and not table.is_numeric(name):
            raise _several(table, [name], str(error))


def classes_of_payments(table: FileTable, roles: Roles) -> list[Choice]:
    """Offer each value of a column headed as the line of business, among payments."""
    names = [x for x in _candidates(table, roles) if x in words.CLASS] if roles.date else []
    found = _choices(table, names[:1]) if names else []
    return found if len(found) <= _MOST_LISTED else []


def _choices(table: FileTable, keys: list[Any]) -> list[Choice]:
    found = (dict(zip(keys, values, strict=True)) for values in groups(table, keys))
    return [Choice({"where": own}, tuple(map(str, own.values()))) for own in found]


def _several(table: FileTable, keys: list[Any], message: str) -> DataError:
    found = _choices(table, keys)
    by = ",".join(keys) if len(keys) == 1 and isinstance(keys[0], str) else keys
    message += (
        f" The table holds {len(found):,} triangles, told apart by {listing(map(repr, keys))}. Split "
        f"it into a Portfolio with by={by!r}, or choose one with where={found[0].keywords['where']!r}."
    )
    if len(found) > _MOST_LISTED:
        return DataError(message)
    return Unsettled.among(message, found)


def _candidates(table: FileTable, roles: Roles) -> dict[Any, IntArray]:
    """Return the codes of the columns whose values recur enough to be keys, text before numbers."""
    names = [x for x in table.frame.columns[:200] if x != "" and x not in roles.named.values()]
    found = {}
    for name in sorted((x for x in names if names.count(x) == 1), key=table.is_numeric):
        try:
            codes, labels = table.keys(name)
        except DataError:
            continue
        if 1 < len(labels) <= len(table) // 3:
            found[name] = codes
    return found


def _keys(table: FileTable, roles: Roles, places: IntArray, origins: IntArray) -> list[Any]:
    """Return columns that make every cell unique, each group of rows having several origins."""

    def count(*codes: IntArray) -> int:
        return len(pd.MultiIndex.from_arrays(codes).unique())

    # A premium or a claim number goes with one origin, or nearly.
    found = _candidates(table, roles).items()
    free = {name: codes for name, codes in found if count(codes, origins) >= 1.5 * count(codes)}
    chosen: dict[Any, IntArray] = {}
    while (distinct := count(places, *chosen.values())) < len(places):
        gains = {name: count(places, *chosen.values(), codes) for name, codes in free.items()}
        best = max(gains, key=gains.__getitem__, default=None)
        if best is None or gains[best] == distinct:
            return []
        chosen[best] = free.pop(best)
    return list(chosen) if 3 * count(*chosen.values()) <= len(places) else []
