"""The cells of a wide table, whichever way round it lies, and what surrounds them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, listing, warn
from triangle_glm.readers import headings
from triangle_glm.readers.blocks import Block, find_block, whole_grid
from triangle_glm.readers.margins import count_nonzero, may_be_on_axis
from triangle_glm.readers.numbers import Numbers, mark_of, shown_decimal
from triangle_glm.readers.sheet import NoTable, Sheet, as_label
from triangle_glm.timeline import words
from triangle_glm.timeline.dates import readings
from triangle_glm.timeline.labels import age_number, names_time, show
from triangle_glm.timeline.periods import MAX_PERIODS, month_end, month_of
from triangle_glm.triangles.amounts import check_size, per_origin_or_cell
from triangle_glm.triangles.building.cells import Built, Cells
from triangle_glm.triangles.building.table import DASH, NUMBER, find_column
from triangle_glm.triangles.grid import Grid

# Room for a triangle of the greatest size, with its factors under it or beside it.
_MOST_LINES = 3 * MAX_PERIODS


@dataclass
class Wide:
    """A wide table's cells, and by name the sheet positions of other numbers given by origin."""

    sheet: Sheet
    cells: Cells
    layout: str
    numbers: Numbers
    set_aside: list[str] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    extras: dict[str, list[tuple[int, int]]] = field(default_factory=dict)

    def exposure(self, name: str, built: Built) -> tuple[str, FloatArray]:
        """Return the heading that ``name`` means, and the numbers under it by origin."""
        if not self.extras:
            raise DataError(
                f"There is no column {name!r} beside the triangle. Leave exposure= out."
            )
        name = list(self.extras)[find_column(list(self.extras), name)]
        places = self.extras[name]
        written = [self.sheet.cells[place] for place in places]
        values, marks = self.numbers.parse(written, lambda k: self.sheet.where(*places[k]))
        values[marks == DASH] = 0.0
        entries = built.entries.max(axis=1)
        rows = self.cells.rows[entries]
        for row in rows[(entries >= 0) & ~(values[rows] >= 0)]:
            problem = f"the exposure {written[row]!r} is not a number of zero or more. Correct it."
            raise DataError(f"At {self.sheet.where(*places[int(row)])}: {problem}")
        return name, per_origin_or_cell(
            np.where(entries >= 0, values[rows], 0), built.grid, "exposure"
        )

    def check_title(self, grid: Grid) -> None:
        """Warn if a title such as "as at 30 September 2024" falls inside the last period."""
        end = grid.end_month(grid.valuation)
        for title in self.titles if grid.start is not None else ():
            days = {day for day in readings(title[-60:]) if day} if title in words.AS_AT else set()
            if days and all(0 < end - month_of(day) < grid.dev_months for day in days):
                warn(
                    f"The title {title[:80]!r} is dated before {month_end(end)}, when the labels say "
                    "that the last diagonal ends. If that diagonal covers only part of a period, "
                    f"drop it with as_of='{month_end(end - grid.dev_months)}'; if the years are "
                    "fiscal, give year_end=."
                )


def read_wide(
    sheet: Sheet, layout: str | None, origin: object, cumulative: bool, decimal: str | None
) -> Wide:
    """Find the triangle on a sheet and list its cells."""
    if max(sheet.cells.shape) > _MOST_LINES:
        sheet = _trimmed(sheet)
    if not sheet.filled.any():
        raise NoTable(f"{sheet.name} is empty. Check the export, or the cell_range=.")
    factors: list[str] = []
    if layout == "grid":
        block = whole_grid(sheet)
    else:
        block, factors = find_block(headings.complete_labels(sheet), origin)
    sheet = block.sheet
    other_rows = _other_rows(block, bool(factors))
    other_columns = _other_columns(block)
    rows, columns = block.rows, block.columns
    check_size((len(rows), len(columns)))
    side = _labels(sheet, [(row, block.side) for row in rows])
    top = _labels(sheet, [(block.header, column - block.shift) for column in columns])

    def where(entry: int, part: str) -> str:
        row, column = rows[entry // len(columns)], columns[entry % len(columns)]
        if part != "value" and (part == "origin") != transposed:
            return sheet.where(row, column if block.side is None else block.side)
        labelled = part != "value" and block.header is not None
        return sheet.where(block.header if labelled else row, column)  # type: ignore[arg-type]

    transposed = False
    written = sheet.cells[np.ix_(rows, columns)].ravel().tolist()
    numbers = Numbers(decimal, sheet.separator)
    numbers.elsewhere = _decimal_around(block, other_rows, other_columns)
    values, marks = numbers.parse(written, lambda entry: where(entry, "value"))
    table = values.reshape(len(rows), len(columns))
    if layout is None:
        transposed = _is_transposed(block, side, top, table, cumulative)
    transposed = transposed or layout == "transposed"
    down, across = np.divmod(np.arange(table.size), len(columns))
    origins, ages = (top, side) if transposed else (side, top)
    by_valuation = headings.times(ages) is not None or _is_right_aligned(
        origins, ages, np.nan_to_num(table.T if transposed else table) != 0
    )
    cells = Cells(
        origins,
        ages,
        *((across, down) if transposed else (down, across)),
        values=values,
        marks=marks,
        entries=np.arange(table.size),
        by_valuation=by_valuation,
        where=where,
        text=written.__getitem__,
    )
    kind = f"{'transposed' if transposed else 'wide'} by {'valuation' if by_valuation else 'age'}"
    bare = block.side is None and block.header is None
    wide = Wide(sheet, cells, "a grid with no labels" if bare else kind, numbers)
    if transposed:
        wide.extras = {name: [(row, c) for c in columns] for row, name in other_rows.items()}
    else:
        wide.extras = {name: [(r, column) for r in rows] for column, name in other_columns.items()}
    wide.titles = [x for x in sheet.cells[: min(rows)].ravel() if isinstance(x, str) and len(x) > 9]
    wide.set_aside = _set_aside(block, other_rows, other_columns, factors)
    if earlier := [
        name
        for name in (other_columns if transposed else other_rows).values()
        if headings.is_earlier(name)
    ]:
        warn(
            f"{listing(map(repr, earlier))} in {sheet.name} is no single origin and is left out, so "
            "the reserve does not cover it."
        )
    return wide


def _trimmed(sheet: Sheet) -> Sheet:
    """Drop the empty margins of a large sheet, refusing it if it is still too large."""
    written = sheet.cells != ""
    sheet = sheet.part(written.any(axis=1), written.any(axis=0))
    if max(sheet.cells.shape) > _MOST_LINES:
        raise NoTable(
            f"{sheet.name} has {len(sheet.lines):,} rows and {len(sheet.columns):,} columns, and the "
            f"limit is {MAX_PERIODS} periods on either axis. If it is a long table, name its "
            "columns with origin=, value= and dev=, valuation= or date=."
        )
    return sheet


def _labels(sheet: Sheet, places: list[tuple[Any, Any]]) -> list[object]:
    if None in places[0]:
        return list(range(1, len(places) + 1))
    return [as_label(sheet.cells[place]) for place in places]


def _decimal_around(block: Block, rows: dict[int, str], columns: dict[int, str]) -> str | None:
    """Return the decimal mark that the totals, premiums and factors show."""
    cells = block.sheet.cells
    lines = [(name, cells[row, block.columns]) for row, name in rows.items()]
    lines += [(name, cells[block.rows, column]) for column, name in columns.items()]
    amounts = [
        x for name, line in lines if name in words.TOTAL or name in words.PREMIUM for x in line
    ]
    factors = [x for name, line in lines if name in words.RATIO for x in line]
    return shown_decimal(amounts, factors)


def _count(sheet: Sheet, row: int, columns: list[int]) -> int:
    return sum(mark_of(cell) == NUMBER for cell in sheet.cells[row, columns] if cell != "")


def _other_rows(block: Block, has_factors: bool) -> dict[int, str]:
    """Name the rows of numbers that are no periods; add to the block those that may be periods."""
    sheet, side = block.sheet, block.side
    if side is None:
        return {}
    named = {}
    first = block.rows[0] if block.header is None else block.header + 1
    own = set(block.rows)
    for row in range(max(first - 3, 0), min(block.rows[-1] + 30, len(sheet.cells))):
        count = 0 if row in own or row == block.header else _count(sheet, row, block.columns)
        if not count:
            continue
        label = as_label(sheet.cells[row, side])
        left = [x for x in sheet.cells[row, : block.columns[0]] if isinstance(x, str) and x.strip()]
        name = next((x.strip() for x in left if headings.is_summary(x.strip())), None)
        last = block.rows[-1]
        follows = row > last and sheet.lines[row] == sheet.lines[last] + 1
        # A period carries on the triangle even after blank lines.
        follows |= row > last and not sheet.filled[last + 1 : row].any() and names_time(label)
        again = not has_factors and label in (as_label(sheet.cells[r, side]) for r in own)
        follows = follows and (again or _is_next_step(block, row))
        inside = first <= row < last and not (row < block.rows[0] and _is_subheading(block, row))
        if name in words.CURRENT and follows:
            name = None
        if name is not None or not (inside or follows):
            if row > first or name is not None or label is not None:
                named[row] = name or (show(label) if label is not None else "")
        elif headings.template(label):
            block.rows[:] = sorted([*block.rows, row])
            block.__dict__.pop("numeric", None)
        else:
            what = "has no label" if label is None else f"is labelled {label!r}, which is no period"
            raise sheet.refuse(
                row, side, f"this row of amounts {what}. Label it like the others, or remove it."
            )
    return named


def _is_subheading(block: Block, row: int) -> bool:
    """Say whether a row under the header holds more labels, units or numbers such as (1), (2)."""
    texts = [str(cell).strip() for cell in block.sheet.cells[row, block.columns]]
    units = len(set(texts)) == 1 and re.fullmatch(r"\D*000\D*", texts[0]) is not None
    numbered = all(re.fullmatch(r"\(\d\d?\)", text) for text in texts)
    return units or numbered or bool(headings.axis_in(block.sheet.cells[row]))


def _is_next_step(block: Block, row: int) -> bool:
    """Say whether a row under the block carries on its staircase, whichever way that runs."""
    rows = (block.rows[0], block.rows[-1], row)
    top, above, own = (count_nonzero(block.sheet, r, block.columns) for r in rows)
    return 0 < own < above or top < above < own


def _other_columns(block: Block) -> dict[int, str]:
    """Name the columns of numbers that are not on the axis, refusing any that may belong there."""
    named = {}
    for column in np.flatnonzero(block.numeric.any(axis=0)).tolist():
        if column == block.side or column in block.columns:
            continue
        named[column] = name = block.heading(column)
        if block.header is not None and may_be_on_axis(block, column, name):
            what = f"is headed {name!r}, which is no age or date" if name else "has no heading"
            quotes = block.sheet.separator == "," and not name
            raise block.sheet.refuse(
                block.header,
                column,
                f"this column of amounts {what}. Head it like the others, or remove it"
                + (", and put numbers that hold commas in quotes." if quotes else "."),
            )
    return named


def _set_aside(
    block: Block, rows: dict[int, str], columns: dict[int, str], factors: list[str]
) -> list[str]:
    sheet = block.sheet
    top = min(block.rows) if block.header is None else block.header
    titles = sum(sheet.filled[row].any() and row not in rows for row in range(top))
    shown = [f"{titles} title line(s)"] if titles else []
    shown += [
        f"column {name[:40]!r}" if name else f"column {sheet.columns[k]}"
        for k, name in columns.items()
    ]
    shown += [f"factors in {span}" for span in factors]
    shown += [
        f"row {name[:40]!r}" if name else f"line {sheet.lines[k]}" for k, name in rows.items()
    ]
    return shown


def _is_transposed(
    block: Block, side: list[object], top: list[object], table: FloatArray, cumulative: bool
) -> bool:
    """Say whether the origins run across, from the labels and the words that head them."""
    down, across = headings.times(side), headings.times(top)
    if down and across and (len(down), len(across)) == table.shape:
        later = np.sign(np.subtract.outer(down, across))[np.nan_to_num(table) != 0]
        return bool(later.sum() > 0)
    if across and block.side is None and not np.nan_to_num(table[-1, 0]):
        raise DataError(
            f"In {block.sheet.name} the columns are dates but the rows have no labels. Add a column "
            "of origins, or give layout='transposed' if the rows are ages."
        )
    if down or across:
        dates, others, lines = (down, top, table) if down else (across, side, table.T)
        valued = _age_likeness(others) <= 0 and _fills_with_time(dates or [], lines)
        return bool(down) == valued
    lean = _age_likeness(side) - _age_likeness(top)
    if lean:
        return lean > 0
    corner = "" if block.side is None else re.split(r"[/\\|]", block.heading(block.side))[0]
    over = (
        ""
        if not block.header
        else " ".join(map(str, block.sheet.cells[block.header - 1, block.columns]))
    )
    if corner in words.ORIGIN and (corner not in words.AGE or over not in words.ORIGIN):
        return False
    rises_down = cumulative and _rising(table.T) > max(0.9, _rising(table) + 0.2)
    if over in words.ORIGIN and over not in words.AGE:
        return True
    if corner in words.AGE:
        growth = _first_growth(table.T), _first_growth(table)
        if cumulative and max(growth) > max(0.1, 4 * min(growth)):
            return growth[0] > growth[1]
        raise DataError(
            f"In {block.sheet.name}, {corner!r} could head the labels below it or those beside it. "
            "Give layout='transposed' if the ages run down, or layout='wide' if they run across."
        )
    if rises_down and min(table.shape) > 3:
        warn(
            f"The amounts in {block.sheet.name} grow down the columns, not along the rows, but the "
            "rows are taken as origins. Give layout='transposed' if they are ages, or "
            "layout='wide' to confirm."
        )
    return False


def _fills_with_time(months: list[int], lines: FloatArray) -> bool:
    """Say whether later lines hold more amounts, as valuations do and origins do not."""
    if len(months) != len(lines):
        return False
    counts = (np.nan_to_num(lines) != 0).sum(axis=1)[np.argsort(months)]
    steps = np.sign(np.diff(counts))
    return bool(2 * steps.sum() > len(steps) and 2 * counts[-1] > lines.shape[1] and counts[0])


def _age_likeness(labels: list[object]) -> int:
    if labels[0] in words.AGE or labels[0] in words.ORIGIN:
        return 2 if labels[0] in words.AGE else -2
    ages = [number for number in map(age_number, labels) if number is not None]
    if not ages:
        return -2
    step = headings.usual_step(ages, (1, 12, 6, 3, 0.5, 0.25))
    return 2 if step not in (1, None) else -1 if step == 1 and min(ages) > 2 else 0


def _rising(table: FloatArray) -> float:
    """Return the share of steps along the rows that do not fall."""
    steps = np.diff(np.where(table == 0, np.nan, table), axis=1)
    steps = steps[~np.isnan(steps)]
    return float((steps >= 0).mean()) if len(steps) else 0.0


def _first_growth(table: FloatArray) -> float:
    """Return the least growth from the first column to the second, or 0 unless the rows rise."""
    pairs = table[:, :2][(table[:, :2] > 0).all(axis=1)]
    return (
        float((pairs[:, -1] / pairs[:, 0]).min() - 1)
        if len(pairs) and _rising(table) > 0.9
        else 0.0
    )


def _is_right_aligned(origins: list[object], ages: list[object], nonzero: BoolArray) -> bool:
    """Say whether numbered columns are calendar periods, each row starting at its own number."""
    first, valued = (
        np.array([age_number(x) for x in axis], dtype=float) for axis in (origins, ages)
    )
    if len(origins) < 2 or np.isnan(first).any() or np.isnan(valued).any():
        return False
    lag = valued - first[:, None]
    newest = nonzero[first.argmax()] & (valued == valued.max())
    return bool(
        first.min() == valued.min()
        and newest.any()
        and not nonzero[lag < 0].any()
        and nonzero[lag == 0].mean() > 0.5
    )
