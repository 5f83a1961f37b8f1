"""One long table split by key columns into many triangles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import IntArray
from triangle_glm.errors import DataError, TriangleError, collect_warnings, listing, warn
from triangle_glm.timeline import words
from triangle_glm.triangles.building import long
from triangle_glm.triangles.building.cells import Built, Cells, build, no_movement
from triangle_glm.triangles.building.options import Options
from triangle_glm.triangles.building.table import BLANK, DASH, NUMBER, Table
from triangle_glm.triangles.triangle import Triangle, as_headed, check_last_diagonal, from_built
from triangle_glm.triangles.valuations import as_list

Triangles = dict[tuple[Any, ...], Triangle | TriangleError]


def split_long(
    frame: Any,
    by: Any,
    *,
    origin: Any,
    value: Any,
    cumulative: bool,
    dev: Any = None,
    valuation: Any = None,
    exposure: Any = None,
    underwriting: bool | None = None,
    **options: Any,
) -> Triangles:
    """Return each group's triangle, or the error that its rows raise, in the order of the keys.

    The other options are those of `Triangle.from_long`; ``exposure`` names a column.
    """
    chosen = Options(cumulative, **options)
    table = frame if isinstance(frame, Table) else Table(frame, dayfirst=chosen.dayfirst)
    builder = _Builder(long.long_cells(table, origin, value, dev, valuation), chosen)
    if exposure is not None:
        if not long.names_column(table, exposure):
            raise DataError("exposure= must name a column when a table holds many triangles.")
        exposures, marks = table.marked_amounts(exposure)
        exposures[marks == DASH] = 0.0
    triangles: Triangles = {}
    caveats, earned = {}, words.is_earned(exposure) if chosen.as_of is None else None
    for key, rows in groups(table, by).items():
        try:
            with collect_warnings(quiet=True) as messages:
                built = builder.build(rows)
            size = None
            if exposure is not None:
                if marks[rows].max() > DASH:
                    raise table.no_amount(int(rows[marks[rows].argmax()]), exposure)
                size = long.by_origin(exposures, built.entries, built.grid, table, exposure)
            triangle = from_built(built, cumulative=cumulative, exposure=size)
            if table is not frame and chosen.as_of is None:
                check_last_diagonal(triangle, "Give its valuation date in a column, as valuation=")
            triangles[key] = as_headed(triangle, origin, underwriting, earned)
        except TriangleError as error:
            triangles[key] = error.with_traceback(None)
            continue
        if messages:
            caveats[", ".join(map(str, key))] = " ".join(messages)
    if caveats:
        first, *others = caveats
        more = f" There are caveats too for {listing(f'({key})' for key in others)}." * bool(others)
        warn(f"In the triangle ({first}): {caveats[first]}{more}")
    return triangles


def groups(table: Table, by: Any) -> dict[tuple[Any, ...], IntArray]:
    """Return the rows of each combination of keys, sorted by key."""
    names = as_list(by)
    if not names:
        raise DataError("by= must name at least one column that tells the triangles apart.")
    columns = [table.keys(name) for name in names]
    ranks = []
    for codes, labels in columns:
        numeric = [isinstance(label, int | float) for label in labels]
        keys = [(0, x, "") if n else (1, 0, str(x)) for x, n in zip(labels, numeric, strict=True)]
        ranks.append(np.argsort(sorted(range(len(keys)), key=keys.__getitem__))[codes])
    order = np.lexsort(ranks[::-1])
    changes = np.diff(np.array(ranks)[:, order], axis=1).any(axis=0)
    starts = [0, *(np.flatnonzero(changes) + 1).tolist(), len(order)]
    firsts = order[starts[:-1]]
    keyed = zip(*([labels[k] for k in codes[firsts]] for codes, labels in columns), strict=True)
    return {key: order[starts[k] : starts[k + 1]] for k, key in enumerate(keyed)}


class _Builder:
    """Builds groups of cells, working out the grid once for each pattern of known cells."""

    def __init__(self, cells: Cells, options: Options) -> None:
        self.cells, self.options = cells, options
        self.codes = (cells.rows * len(cells.ages) + cells.columns) * 8 + cells.marks
        self.patterns: dict[bytes, tuple[Built, IntArray]] = {}
        self.values = np.append(cells.values, np.nan)
        # With missing="zero" a group's silence is data, so it shares the table's valuation.
        self.everywhere = np.unique(self.codes[cells.marks == NUMBER] // 8)

    def build(self, rows: IntArray) -> Built:
        if self.options.missing == "zero":
            return self._on_common_calendar(rows)
        rows = rows[self.codes[rows].argsort(kind="stable")]
        pattern = self.codes[rows].tobytes()
        if pattern in self.patterns:
            model, places = self.patterns[pattern]
            entries = np.where(places >= 0, rows[places], -1)
            values = self.values[entries]
            if self._needs_no_judgement(values, model):
                return Built(model.grid, values, entries, last_months=model.last_months)
        with collect_warnings() as messages:
            built = build(self.cells.take(rows), self.options)
        as_given = np.array_equal(self.values[built.entries], built.values, equal_nan=True)
        whole = (~np.isnan(built.values)).sum() == (self.cells.marks[rows] == NUMBER).sum()
        if as_given and whole and not messages and self.cells.marks[rows].max() <= BLANK:
            order = rows.argsort()
            places = order[np.searchsorted(rows, built.entries, sorter=order)]
            if self._needs_no_judgement(built.values, built):
                self.patterns[pattern] = built, np.where(built.entries >= 0, places, -1)
        return built

    def _needs_no_judgement(self, values: Any, model: Built) -> bool:
        """Say whether the amounts leave no doubt that the zeros among them are data."""
        grid = model.grid
        latest = values[grid.calendar == grid.valuation]
        if not grid.future.any():
            return bool(latest.all() and not (values[-1, -1] == values[-1, -2:-1]).any())
        return self.options.zeros == "data" or bool(
            np.nansum(np.abs(latest)) or not np.nansum(np.abs(values))
        )

    def _on_common_calendar(self, rows: IntArray) -> Built:
        """Add the cells that other groups have and this one lacks, as cells with no movement."""
        cells = self.cells
        own = cells.take(rows)
        absent = np.setdiff1d(self.everywhere, self.codes[rows] // 8)
        extra_rows, extra_columns = np.divmod(absent, len(cells.ages))
        filled = replace(
            cells,
            rows=np.append(cells.rows[rows], extra_rows),
            columns=np.append(cells.columns[rows], extra_columns),
            values=np.append(own.values, np.zeros(len(absent))),
            marks=np.append(own.marks, np.full(len(absent), NUMBER)),
            entries=np.append(rows, np.full(len(absent), -1)),
        )
        built = build(filled, replace(self.options, zeros="data", missing="unknown"))
        values = np.where(built.entries >= 0, built.values, np.nan)
        values = no_movement(values, built.grid, self.options.cumulative)
        return Built(built.grid, values, built.entries, last_months=built.last_months)
