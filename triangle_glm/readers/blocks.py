"""Finding the triangle on a sheet, among titles, totals, factors and other blocks."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray
from triangle_glm.errors import DataError
from triangle_glm.readers.headings import (
    axis_in,
    commonest,
    is_axis,
    is_summary,
    template,
    times,
)
from triangle_glm.readers.numbers import Numbers, mark_of
from triangle_glm.readers.sheet import NoTable, Sheet, Uncalculated, as_label
from triangle_glm.timeline import words
from triangle_glm.timeline.labels import age_number
from triangle_glm.triangles.building.axes import row_ends
from triangle_glm.triangles.building.table import NUMBER

# How far from the top or the left edge of a sheet, in filled lines, labels are looked for.
_REACH = 40


@dataclass
class Block:
    """Rows and columns of a sheet that hold amounts, and the row and column that label them."""

    sheet: Sheet
    rows: list[int]
    columns: list[int] = field(default_factory=list)
    header: int | None = None
    side: int | None = None
    # R writes no corner cell, so each label stands one column to the left of its amounts.
    shift: int = 0

    @property
    def span(self) -> str:
        rows = self.rows if self.header is None else [self.header, *self.rows]
        return self.sheet.span(
            rows, self.columns if self.side is None else [self.side, *self.columns]
        )

    @cached_property
    def numeric(self) -> BoolArray:
        """Which cells of the block's rows hold numbers, in every column of the sheet."""
        return np.array([_numeric(self.sheet.cells[row]) for row in self.rows])

    def heading(self, column: int) -> str:
        """Join the words above a column, from the header and the rows next to it."""
        top = self.rows[0]
        near = [row for row in range(max(top - 3, 0), top) if self.sheet.filled[row].sum() > 1]
        if self.header is not None:
            near = [
                row
                for row in range(max(self.header - 1, 0), top)
                if row in near or row >= self.header
            ]
        cells = [self.sheet.cells[row, column - self.shift] for row in near]
        named = [str(x).strip() for x in cells if isinstance(x, str) and mark_of(x) != NUMBER]
        return " ".join(" ".join(named).split())


def _numeric(cells: Any) -> list[bool]:
    return [
        cell != "" and (mark_of(cell) == NUMBER or type(cell) is Uncalculated) for cell in cells
    ]


def find_block(sheet: Sheet, side_name: object = None) -> tuple[Block, list[str]]:
    """Return the one triangle on a sheet, and the ranges of the blocks of factors beside it."""
    blocks = _all_blocks(sheet, side_name) or [_unlabelled(sheet)]
    sizes = [_typical_size(block) for block in blocks] if len(blocks) > 1 else [1.0]
    factors = [
        len(blocks) > 1 and _holds_factors(block, size, max(sizes))
        for block, size in zip(blocks, sizes, strict=True)
    ]
    main = [block for block, factor in zip(blocks, factors, strict=True) if not factor] or blocks
    if len(main) > 1:
        found = "; ".join(f"{block.span}{_title(block)}" for block in main[:12])
        raise DataError(
            f"{sheet.name} holds {len(main)} blocks that look like triangles: {found}. Choose one "
            f"with cell_range={main[0].span!r} or the like."
        )
    return main[0], [block.span for block in blocks if block is not main[0]]


def _all_blocks(sheet: Sheet, side_name: object, most: int = 12, first: bool = True) -> list[Block]:
    """Find a labelled block, then look above it, to its right and below it for more."""
    block = _labelled(sheet, side_name) if min(sheet.cells.shape) > 1 and most else None
    if block is None or not (first or _is_triangular(block)):
        return []
    top, end = block.rows[0] if block.header is None else block.header, block.rows[-1] + 1
    right = list(range(block.columns[-1] + 1, sheet.cells.shape[1]))
    level = slice(max(top - 1, 0), end)
    beside = _all_blocks(sheet.part(level, right), None, most - 1, False)
    if not beside and block.header is not None and axis_in(sheet.cells[block.header, right]):
        beside = _all_blocks(sheet.part(level, [block.side, *right]), None, most - 1, False)
    above = _all_blocks(sheet.part(slice(top)), None, most // 4, False)
    return [
        *above,
        block,
        *beside,
        *_all_blocks(sheet.part(slice(end, None)), None, most - 1, False),
    ]


def _is_triangular(block: Block) -> bool:
    ends = row_ends(block.numeric[:, block.columns])
    labelled = block.header is not None and len(block.columns) > 1
    # Rows that follow on at once with the same origins are another segment, whatever their shape.
    stepped = (np.diff(ends) <= 0).all() and (ends[0] > ends[-1] or block.rows[0] == 0)
    return len(ends) > 1 and ends.max() > 0 and (labelled or stepped or len(set(ends)) > 2)


def _labelled(sheet: Sheet, side_name: object) -> Block | None:
    """Find the column of labels, then its rows, the header above them and the columns under that."""
    found = _side(sheet, side_name)
    if found is None:
        return None
    side, rows = found
    block = Block(sheet, rows, side=side)
    block.header = _header_above(sheet, rows[0], side)
    others = np.delete(sheet.cells[rows[0]], side)
    dated = times([as_label(sheet.cells[rows[0], side])]) is not None
    if (
        block.header is None
        and len(rows) > 1
        and _starts_axis(others)
        and (not dated or times([as_label(others[k]) for k in axis_in(others)]))
    ):
        if times([as_label(sheet.cells[row, side]) for row in rows[1:]]) is None and (
            sheet.filled[rows[-1]].sum() < 2
        ):
            return None
        block.header = rows.pop(0)
    if block.header is None:
        return block if _unheaded_columns(block) else None
    _header_columns(block)
    return block if block.columns else None


def _starts_axis(cells: Any) -> bool:
    """Say whether cells are exactly the first ages, such as 1, 2, 3 or 12, 24, 36."""
    labels = [as_label(cells[k]) for k in axis_in(cells)]
    if len(labels) < max(2, sum(cell != "" for cell in cells) - 2):
        return False
    if times(labels) or template(labels[0]) != "#":
        return True
    ages = np.array([age_number(label) for label in labels], dtype=float)
    gaps = np.diff(ages)
    return bool((gaps == gaps[0]).all() and ages[0] <= 2 * gaps[0])


def _side(sheet: Sheet, name: object) -> tuple[int, list[int]] | None:
    """Return the column of period labels and its first unbroken run of rows."""
    used = np.flatnonzero(sheet.filled.any(axis=0)).tolist()
    if name is not None:
        wanted = words.plain(str(name))
        used = [c for c in used if wanted in (words.plain(str(x)) for x in sheet.cells[:_REACH, c])]
        if not used:
            raise DataError(f"There is no column {name!r} in {sheet.name}. Check origin=.")
    found = []
    for column in dict.fromkeys(used[:4] + used[-1:]):
        labels = [as_label(cell) for cell in sheet.cells[:, column]]
        rows = _first_run(sheet, column, labels, commonest(labels))
        own = [labels[row] for row in rows]
        lone = len(own) == 1 and _header_above(sheet, rows[0], column) is not None
        if not (is_axis(own) or (lone and column == used[0])):
            # Amounts to the left would make this a column of amounts too, unless it is the last.
            continue
        dated = times(own) is not None or times(own[1:] or own) is not None
        above = sheet.cells[max(rows[0] - 3, 0) : rows[0], column]
        named = any(cell in words.ORIGIN for cell in above)
        headed = _header_above(sheet, rows[0], column)
        under_age = headed is not None and column in axis_in(sheet.cells[headed])
        if (
            column == used[0]
            or ((dated or named) and not under_age)
            or not sheet.filled[rows, :column].any()
        ):
            found.append((not dated, not named, column, rows))
    return min(found)[2:] if found else _side_by_header(sheet)


def _side_by_header(sheet: Sheet) -> tuple[int, list[int]] | None:
    """Take whatever stands to the left of a row of ages as labels, however irregular."""
    for header in np.flatnonzero(sheet.filled.any(axis=1))[:_REACH].tolist():
        places = axis_in(sheet.cells[header])
        left = np.flatnonzero(sheet.filled[header + 1 :, : min(places, default=0)].any(axis=0))
        left = (
            left[[sheet.cells[header, c] not in words.PREMIUM for c in left]] if len(left) else left
        )
        if len(left) and not _numeric(sheet.cells[header, left[:1]])[0]:
            side = int(left[0])
            rows = [
                row
                for row in range(header + 1, len(sheet.cells))
                if sheet.filled[row, side]
                and any(_numeric(sheet.cells[row, places]))
                and not is_summary(sheet.cells[row, side])
            ]
            labels = [as_label(cell) for cell in sheet.cells[:, side]]
            return (side, _first_run(sheet, side, labels, rows)) if len(rows) > 1 else None
    return None


def _first_run(sheet: Sheet, side: int, labels: list[Any], rows: list[int]) -> list[int]:
    """Cut rows where a second header comes, or where the labels start over."""
    while (
        len(rows) > 1
        and sheet.filled[rows[0]].sum() == 1
        and (rows[1] - rows[0] > 1 and _header_above(sheet, rows[1], side, rows[0]) is not None)
    ):
        rows = rows[1:]
    seen: set[str] = set()
    for k, row in enumerate(rows):
        again = [str(labels[r]) in seen for r in rows[k : k + 2]]
        between = range(rows[k - 1] + 1, row) if k else range(0)
        headed = any(
            not is_summary(labels[r]) and _starts_axis(np.delete(sheet.cells[r], side))
            for r in between
        )
        apart = k > 0 and sheet.lines[row] - sheet.lines[rows[k - 1]] > 1
        if headed or again == [True, True] or (again[0] and apart):
            return rows[:k]
        seen.add(str(labels[row]))
    return rows


def _header_above(sheet: Sheet, top: int, side: int, limit: int = -1) -> int | None:
    """Return the nearest row above ``top`` that holds an axis, or failing that, rising labels."""
    near = [row for row in range(top - 1, max(limit, top - 30), -1) if sheet.filled[row].any()][:6]
    for row in near:
        if axis_in(np.delete(sheet.cells[row], side)):
            return row
    for row in near[:2]:
        labels = [as_label(cell) for cell in np.delete(sheet.cells[row], side)]
        own = [labels[k] for k in commonest(labels)]
        numbers: list[Any] = times(own) or [age_number(label) or 0 for label in own]
        width = sum(_numeric(sheet.cells[top])) - 1
        if own and template(as_label(sheet.cells[row, side])) != template(
            as_label(sheet.cells[top, side])
        ):
            small = max(numbers) <= 1500 or times(own) is not None
            if small and numbers == sorted(numbers) and 2 * len(own) >= width:
                return row
    return None


def _header_columns(block: Block) -> None:
    """Take the columns under the header's labels, up to where those labels start over."""
    assert block.header is not None
    assert block.side is not None
    sheet = block.sheet
    labels = [as_label(cell) for cell in sheet.cells[block.header]]
    corner, labels[block.side] = labels[block.side], None
    places = commonest(labels)
    if places and template(corner) == template(labels[places[0]]) and places[0] == block.side + 1:
        beyond = places[-1] + 1
        if beyond < len(labels) and labels[beyond] is None and block.numeric[:, beyond].any():
            block.shift, block.columns = 1, [*places, beyond]
            return
    texts = [str(labels[k]) for k in places]
    for k in range(2, len(places) - 1):
        if texts[k] == texts[0] and texts[k + 1] == texts[1] != texts[0]:
            places = places[:k]
            break
    taken = {age_number(labels[k]) for k in places}
    used = np.flatnonzero(block.numeric.any(axis=0))
    neighbours = [*used[used < places[0]][-1:], *used[used > places[-1]][:1]] if places else []
    dated = times([labels[k] for k in places])
    for k, label in enumerate(labels):
        # One label in another style, such as "120 months" after 108, is still on the axis.
        if places and k not in places and template(label) and not is_summary(label):
            banded = isinstance(label, str) and len(re.findall(r"\d+", label)) == 2
            inside = places[0] < k < places[-1]
            beside = k in neighbours and k > block.side
            continues = not banded and age_number(label) not in taken
            if inside or (
                beside
                and (
                    (continues and _continues(block, places, k))
                    or (dated and _extends(dated, label))
                )
            ):
                places = sorted([*places, k])
    block.columns = places


def _extends(months: list[int], label: object) -> bool:
    """Say whether a label such as "2024Q3" names a time in the two years after those of an axis."""
    own = times([label])
    return own is not None and 0 < own[0] - max(months) < 24


def _continues(block: Block, places: list[int], column: int) -> bool:
    """Say whether a column next to the amounts carries on their staircase."""
    counts = block.numeric.sum(axis=0)
    if column > places[-1]:
        return bool(0 < counts[column] <= counts[places[-1]])
    first = age_number(as_label(block.sheet.cells[block.header, places[0]]))
    return bool(counts[column] > counts[places[0]] and first not in (0, 1))


def _unheaded_columns(block: Block) -> bool:
    """Take the columns right of the labels when no ages head them; False if those are amounts."""
    assert block.side is not None
    labels = [as_label(block.sheet.cells[row, block.side]) for row in block.rows]
    used = np.flatnonzero(block.numeric.any(axis=0))
    columns = range(block.side + 1, used.max(initial=0) + 1)
    block.columns = [c for c in columns if c in used and not is_summary(block.heading(c))]
    if not block.columns or not block.numeric[-1, block.columns].any():
        return False
    counted = labels[0] in (0, 1) and labels == list(range(labels[0], labels[0] + len(labels)))
    if not (counted or template(labels[0]) != "#" or times(labels)):
        return False
    return len(set(row_ends(_amounts(block) != 0))) > 1


def _amounts(block: Block) -> Any:
    """Return a block's rough amounts, with zero for whatever is no number."""
    cells = block.sheet.cells[np.ix_(block.rows, block.columns)]
    flat = ["" if type(cell) is Uncalculated else cell for cell in cells.ravel().tolist()]
    places = [(row, column) for row in block.rows for column in block.columns]
    readings = [
        Numbers(decimal, None).parse(flat, lambda k: block.sheet.where(*places[k]))[0]
        for decimal in (",." if block.sheet.separator == ";" else ".,")
    ]
    return np.nan_to_num(min(readings, key=lambda values: np.isnan(values).sum())).reshape(
        cells.shape
    )


def whole_grid(sheet: Sheet) -> Block:
    """Take every row and column from the first number to the last as amounts."""
    numeric = np.array([_numeric(row) for row in sheet.cells]).reshape(sheet.cells.shape)
    if not numeric.any():
        advice = "" if sheet.separator is None else ", or give its separator="
        raise NoTable(
            f"There are no amounts in {sheet.name}. Check that it is the right file{advice}."
        )
    rows, columns = np.flatnonzero(numeric.any(axis=1)), np.flatnonzero(numeric.any(axis=0))
    return Block(
        sheet,
        [r for r in range(rows[0], rows[-1] + 1) if sheet.filled[r].any()],
        [c for c in range(columns[0], columns[-1] + 1) if sheet.filled[:, c].any()],
    )


def _unlabelled(sheet: Sheet) -> Block:
    """Accept amounts with no origins, or no labels at all, if they have a triangle's shape."""
    block = whole_grid(sheet)
    first = block.rows[0]
    above = next((r for r in range(first - 1, -1, -1) if sheet.filled[r].any()), None)
    lengths = sheet.filled[block.rows[:2]].sum(axis=1)
    if (
        len(block.rows) > 2
        and _starts_axis(sheet.cells[first])
        and (lengths[0] > 4 or len(set(lengths)) == 1)
    ):
        block = Block(sheet, block.rows[1:], axis_in(sheet.cells[first]), header=first)
    elif above is not None and axis_in(sheet.cells[above]):
        block = Block(sheet, block.rows, axis_in(sheet.cells[above]), header=above)
    elif (
        above is not None
        and any(
            is_summary(cell) or cell in words.ORIGIN for cell in sheet.cells[above, block.columns]
        )
        and sheet.filled[above].sum() > 1
    ):
        block.columns = []
    numeric = block.numeric[:, block.columns]
    for known in (numeric, _amounts(block) != 0) if block.columns else ():
        steps = np.diff(row_ends(known))
        left = known[:, 0].mean() > 0.5
        if len(steps) and left and (steps <= 0).all() and steps[-1] < 0:
            return block
        if len(steps) and left and (steps >= 0).all() and steps[0] > 0:
            return Block(sheet, block.rows[::-1], block.columns, block.header)
    if block.header is not None:
        longer = np.flatnonzero(np.diff(row_ends(numeric)) > 0)
        if not len(longer):
            return block
        problem = (
            "this row is longer than the one above it, and no row has a label. Add the origins."
        )
        raise sheet.refuse(block.rows[longer[0] + 1], block.columns[0], problem)
    raise NoTable(
        f"No triangle was found in {sheet.name}: it has no row of evenly spaced ages or dates over "
        "a column of origins, and no known column names. For a long table name the columns with "
        "origin=, dev= and value=; for amounts with no labels give layout='grid'."
    )


def _typical_size(block: Block) -> float:
    sizes = np.abs(_amounts(block))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def _holds_factors(block: Block, size: float, largest: float) -> bool:
    named = _title(block) in words.FACTOR or block.heading(block.side or 0) in words.FACTOR
    first = block.heading(block.columns[0])
    named = named or re.search(r"\b[1-9]\d* ?(-|–|to|:|/) ?\d", first) is not None
    fractions = (_amounts(block) % 1).any()
    return size == 0 or (size < 5 and fractions and (named or largest > 20 * size))


def _title(block: Block) -> str:
    """Return the words just above a block, in brackets."""
    top = block.rows[0] if block.header is None else block.header
    left = block.columns[0] if block.side is None else block.side
    for row in range(top - 1, max(top - 3, -1), -1):
        cells = block.sheet.cells[row, left : block.columns[-1] + 1]
        if texts := [x.strip() for x in cells if isinstance(x, str) and x.strip()]:
            return "" if any(_numeric(cells)) else f" ({texts[-1][:40]})"
    return ""
