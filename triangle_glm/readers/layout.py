"""The layout of a wide table: which cells are labels and which are amounts, and which way it lies.

`find_layout` looks for a column of period labels (the side), then for the row of labels above it
(the header), then for the columns under that. A table with no labels is accepted only if its filled
cells have a triangle's shape. At this stage the side may hold either origins or ages:
`is_transposed` decides.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ask
from triangle_glm.readers.headings import (
    axis_in,
    commonest,
    is_axis,
    is_heading,
    is_summary,
    template,
    times,
    usual_step,
)
from triangle_glm.readers.hints import NoTable
from triangle_glm.readers.sheet import Sheet, as_label, is_number, rough_amounts
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import age_number, counted_back
from triangle_glm.triangles.axes import row_ends

# How far from the top or the left edge of a block, in filled lines, labels are looked for.
_REACH = 40


@dataclass(frozen=True)
class WideLayout:
    """Rows and columns of a sheet that hold amounts, and the row and column that label them."""

    sheet: Sheet
    rows: list[int]
    columns: list[int] = field(default_factory=list)
    header: int | None = None
    side: int | None = None
    # R writes no corner cell, so each label stands one column to the left of its amounts.
    shift: int = 0

    def turn(self) -> WideLayout:
        return WideLayout(self.sheet.turn(), self.columns, self.rows, self.side, self.header)

    @property
    def numeric(self) -> BoolArray:
        """Which cells of the rows hold numbers, in every column of the sheet."""
        return self.sheet.numeric[self.rows]

    @cached_property
    def rough(self) -> FloatArray:
        """The amounts, good enough to judge their size and shape; zero where there is no number."""
        return rough_amounts(
            self.sheet.cells[np.ix_(self.rows, self.columns)], self.sheet.separator
        )

    @property
    def typical_size(self) -> float:
        sizes = np.abs(self.rough)
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0

    @property
    def side_labels(self) -> list[object]:
        return self._labels([(row, self.side) for row in self.rows])

    @property
    def top_labels(self) -> list[object]:
        return self._labels([(self.header, column - self.shift) for column in self.columns])

    def _labels(self, places: list[tuple[Any, Any]]) -> list[object]:
        if None in places[0]:
            return list(range(1, len(places) + 1))
        found = [as_label(self.sheet.cells[place]) for place in places]
        # N was written as N-0 only to be recognised beside N-1.
        return [re.sub(r"(?<=[^\W\d])[-–−]0$", "", x) if isinstance(x, str) else x for x in found]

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
        named = [str(x).strip() for x in cells if isinstance(x, str) and not is_number(x)]
        return " ".join(" ".join(named).split())


def find_layout(sheet: Sheet, side_name: object = None) -> WideLayout:
    """Lay out a block that holds one table; ``side_name`` heads its column of origins."""
    found = _labelled(sheet, side_name) if min(sheet.cells.shape) > 1 else None
    return found or _unlabelled(sheet)


# Tables with labels


def _labelled(sheet: Sheet, side_name: object) -> WideLayout | None:
    """Find the column of labels, then its rows, the header above them and the columns under that."""
    found = _side(sheet, side_name)
    if found is None:
        return None
    side, rows = found
    header = _header_above(sheet, rows[0], side)
    others = np.delete(sheet.cells[rows[0]], side)
    dated = times([as_label(sheet.cells[rows[0], side])]) is not None
    if (
        header is None
        and len(rows) > 1
        and _starts_axis(others)
        and (not dated or times([as_label(others[k]) for k in axis_in(others)]))
    ):
        if times([as_label(sheet.cells[row, side]) for row in rows[1:]]) is None and (
            sheet.filled[rows[-1]].sum() < 2
        ):
            return None
        header, *rows = rows
    layout = WideLayout(sheet, rows, header=header, side=side)
    if header is None:
        return _unheaded_columns(layout)
    layout = _header_columns(layout)
    return layout if layout.columns and (side_name or not _side_is_an_age(layout)) else None


def _side(sheet: Sheet, name: object) -> tuple[int, list[int]] | None:
    """Return the column of period labels and the rows that it labels."""
    used = np.flatnonzero(sheet.filled.any(axis=0)).tolist()
    if name is not None:
        wanted = words.plain(str(name))
        used = [c for c in used if wanted in (words.plain(str(x)) for x in sheet.cells[:_REACH, c])]
        if not used:
            raise NoTable(f"There is no column {name!r} in {sheet.name}. Check origin=.")
    found = []
    for column in dict.fromkeys(used[:4] + used[-1:]):
        labels = [as_label(cell) for cell in sheet.cells[:, column]]
        rows = _below_titles(sheet, column, commonest(labels))
        own = [labels[row] for row in rows]
        lone = len(own) == 1 and _header_above(sheet, rows[0], column) is not None
        if not (is_axis(own) or (lone and column == used[0])):
            # Amounts to the left would make this a column of amounts too, unless it is the last.
            continue
        if column != used[0] and 2 * len(rows) < sheet.numeric.sum(axis=0).max():
            # The short end of a triangle is not a column of labels, though it holds 2023 under 2024.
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
        if len(left) and not sheet.numeric[header, left[0]]:
            side = int(left[0])
            rows = [
                row
                for row in range(header + 1, len(sheet.cells))
                if sheet.filled[row, side]
                and sheet.numeric[row, places].any()
                and not is_summary(sheet.cells[row, side])
            ]
            return (side, _below_titles(sheet, side, rows)) if len(rows) > 1 else None
    return None


def _below_titles(sheet: Sheet, side: int, rows: list[int]) -> list[int]:
    """Drop the first rows while they are titles, such as a lone year, above the header."""
    while (
        len(rows) > 1
        and sheet.filled[rows[0]].sum() == 1
        and (rows[1] - rows[0] > 1 and _header_above(sheet, rows[1], side, rows[0]) is not None)
    ):
        rows = rows[1:]
    return rows


def _header_above(sheet: Sheet, top: int, side: int, limit: int = -1) -> int | None:
    """Return the nearest row above ``top`` that holds an axis, or failing that, rising labels."""
    near = [row for row in range(top - 1, max(limit, top - 30), -1) if sheet.filled[row].any()][:6]
    # Small premiums can pass for ages, but not for the even ones under "Earned basis".
    near = [
        r for r in near if sheet.cells[r, side] not in words.PREMIUM or is_heading(sheet.cells[r])
    ]
    for row in near:
        if axis_in(np.delete(sheet.cells[row], side)):
            return row
    for row in near[:2]:
        labels = [as_label(cell) for cell in np.delete(sheet.cells[row], side)]
        own = [labels[k] for k in commonest(labels)]
        numbers: list[Any] = times(own) or [age_number(label) or 0 for label in own]
        width = sheet.numeric[top].sum() - 1
        if own and template(as_label(sheet.cells[row, side])) != template(
            as_label(sheet.cells[top, side])
        ):
            small = max(numbers) <= 1500 or times(own) is not None
            if small and numbers == sorted(numbers) and 2 * len(own) >= width:
                return row
    return None


def _starts_axis(cells: Any) -> bool:
    """Return whether cells are exactly the first ages, such as 1, 2, 3 or 12, 24, 36."""
    labels = [as_label(cells[k]) for k in axis_in(cells)]
    if len(labels) < max(2, sum(cell != "" for cell in cells) - 2):
        return False
    if times(labels) or template(labels[0]) != "#":
        return True
    ages = np.array([age_number(label) for label in labels], dtype=float)
    gaps = np.diff(ages)
    return bool((gaps == gaps[0]).all() and ages[0] <= 2 * gaps[0])


def _header_columns(layout: WideLayout) -> WideLayout:
    """Take the columns under the header's labels."""
    assert layout.side is not None
    sheet = layout.sheet
    labels = [as_label(cell) for cell in sheet.cells[layout.header]]
    corner, labels[layout.side] = labels[layout.side], None
    places = commonest(labels)
    if places and template(corner) == template(labels[places[0]]) and places[0] == layout.side + 1:
        beyond = places[-1] + 1
        if beyond < len(labels) and labels[beyond] is None and layout.numeric[:, beyond].any():
            return replace(layout, shift=1, columns=[*places, beyond])
    taken = {age_number(labels[k]) for k in places}
    used = np.flatnonzero(layout.numeric.any(axis=0))
    neighbours = [*used[used < places[0]][-1:], *used[used > places[-1]][:1]] if places else []
    dated = times([labels[k] for k in places])
    for k, label in enumerate(labels):
        # One label in another style, such as "120 months" after 108, is still on the axis.
        if places and k not in places and template(label) and not is_summary(label):
            banded = isinstance(label, str) and len(re.findall(r"\d+", label)) == 2
            inside = places[0] < k < places[-1]
            beside = k in neighbours and k > layout.side
            continues = not banded and age_number(label) not in taken
            # So is a label such as "2024Q3" in the two years after a dated axis.
            own = times([label]) if dated else None
            later = dated and own and 0 < own[0] - max(dated) < 24
            if inside or (beside and ((continues and _continues(layout, places, k)) or later)):
                places = sorted([*places, k])
    return replace(layout, columns=places)


def _continues(layout: WideLayout, places: list[int], column: int) -> bool:
    """Return whether a column next to the amounts carries on their staircase."""
    counts = layout.numeric.sum(axis=0)
    if column > places[-1]:
        return bool(0 < counts[column] <= counts[places[-1]])
    first = age_number(as_label(layout.sheet.cells[layout.header, places[0]]))
    return bool(counts[column] > counts[places[0]] and first not in (0, 1))


def _unheaded_columns(layout: WideLayout) -> WideLayout | None:
    """Take the columns right of the labels when no ages head them; None if those are amounts."""
    assert layout.side is not None
    labels = layout.side_labels
    used = np.flatnonzero(layout.numeric.any(axis=0)).tolist()
    columns = [c for c in used if c > layout.side and not is_summary(layout.heading(c))]
    if not layout.numeric[-1, columns].any():
        return None
    if not (_are_counted(labels) or template(labels[0]) != "#" or times(labels)):
        return None
    layout = replace(layout, columns=columns)
    return layout if len(set(row_ends(layout.rough != 0))) > 1 else None


def _side_is_an_age(layout: WideLayout) -> bool:
    """Return whether the supposed origins are small amounts under the first of the ages."""
    if layout.shift or layout.side not in axis_in(layout.sheet.cells[layout.header]):
        return False
    labels = layout.side_labels
    if template(labels[0]) != "#" or times(labels):
        return False
    # The corner of a table whose origins are numbered may hold a 0.
    return not (_are_counted(labels) and layout.numeric[-1, layout.columns].any())


def _are_counted(labels: list[Any]) -> bool:
    return labels[0] in (0, 1) and labels == list(range(labels[0], labels[0] + len(labels)))


# Tables without labels


def whole_grid(sheet: Sheet) -> WideLayout:
    """Take every row and column from the first number to the last as amounts."""
    numeric = sheet.numeric
    if not numeric.any():
        raise NoTable(
            f"There are no amounts in {sheet.name}. Check that it is the right file; if it is text, "
            "give its separator= or its encoding=."
        )
    rows, columns = np.flatnonzero(numeric.any(axis=1)), np.flatnonzero(numeric.any(axis=0))
    return WideLayout(
        sheet,
        [r for r in range(rows[0], rows[-1] + 1) if sheet.filled[r].any()],
        [c for c in range(columns[0], columns[-1] + 1) if sheet.filled[:, c].any()],
    )


def _above_notes(sheet: Sheet) -> Sheet:
    """Cut off the labelled figures that follow, after a gap, the last step of a staircase."""
    counts = sheet.numeric.sum(axis=1)
    for row in np.flatnonzero(np.diff(sheet.lines) > 1).tolist():
        worded = (sheet.filled & ~sheet.numeric).any(axis=1) | (counts == 0)
        if (
            row > 1
            and counts[row - 2] > counts[row - 1] > counts[row] == 1
            and worded[row + 1 :].all()
        ):
            return sheet.part(slice(row + 1))
    return sheet


def _unlabelled(sheet: Sheet) -> WideLayout:
    """Accept amounts with no origins, or no labels at all, if they have a triangle's shape."""
    layout = replace(whole_grid(_above_notes(sheet)), sheet=sheet)
    first = layout.rows[0]
    above = next((r for r in range(first - 1, -1, -1) if sheet.filled[r].any()), None)
    lengths = sheet.filled[layout.rows[:2]].sum(axis=1)
    if (
        len(layout.rows) > 2
        and _starts_axis(sheet.cells[first])
        and (lengths[0] > 4 or len(set(lengths)) == 1)
    ):
        layout = WideLayout(sheet, layout.rows[1:], axis_in(sheet.cells[first]), header=first)
    elif above is not None and axis_in(sheet.cells[above]):
        layout = WideLayout(sheet, layout.rows, axis_in(sheet.cells[above]), header=above)
    elif (
        above is not None
        and any(
            is_summary(cell) or cell in words.ORIGIN for cell in sheet.cells[above, layout.columns]
        )
        and sheet.filled[above].sum() > 1
    ):
        layout = replace(layout, columns=[])
    for row in layout.rows if layout.columns else ():
        if name := next(filter(is_summary, sheet.cells[row, : layout.columns[0]]), None):
            problem = f"{name!r} stands among rows with no period as their label. Add the periods."
            raise sheet.refuse(row, 0, problem)
    numeric = layout.numeric[:, layout.columns]
    for known in (numeric, layout.rough != 0) if layout.columns else ():
        steps = np.diff(row_ends(known))
        left = known[:, 0].mean() > 0.5
        if len(steps) and left and (steps <= 0).all() and steps[-1] < 0:
            return layout
        if len(steps) and left and (steps >= 0).all() and steps[0] > 0:
            return WideLayout(sheet, layout.rows[::-1], layout.columns, layout.header)
    if layout.header is not None:
        longer = np.flatnonzero(np.diff(row_ends(numeric)) > 0)
        if not len(longer):
            return layout
        problem = (
            "this row is longer than the one above it, and no row has a label. Add the origins."
        )
        raise sheet.refuse(layout.rows[longer[0] + 1], layout.columns[0], problem)
    names = [] if above is None else sheet.cells[above]
    kinds = words.ORIGIN, words.AGE, words.VALUATION, words.DATE
    periods = [k for k, name in enumerate(names) if any(name in kind for kind in kinds)]
    if len(periods) == 2 and {*layout.numeric.nonzero()[1]} <= {*periods}:
        raise NoTable(
            f"There is no column of amounts in {sheet.name}, only {names[periods[0]]!r} and "
            f"{names[periods[1]]!r}, which hold periods. Check the export."
        )
    raise NoTable(
        f"No triangle was found in {sheet.name}: it has no row of evenly spaced ages or dates over "
        "a column of origins, and no known column names. For a long table name the columns with "
        "origin=, dev= and value=; for amounts with no labels give layout='grid'; for text that is "
        "split at the wrong places give separator=."
    )


# Which axis holds the origins, and whether the other holds ages or valuations


def is_transposed(layout: WideLayout, table: FloatArray, cumulative: bool) -> bool:
    """Return whether the origins run across, from the labels and the words that head them."""
    side, top = layout.side_labels, layout.top_labels
    down, across = times(side), times(top)
    if down and across and (len(down), len(across)) == table.shape:
        later = np.sign(np.subtract.outer(down, across))[np.nan_to_num(table) != 0]
        return bool(later.sum() > 0)
    if across and layout.side is None and not np.nan_to_num(table[-1, 0]):
        ask(
            f"In {layout.sheet.name} the columns are dates but the rows have no labels. Add a column "
            "of origins, or give layout='transposed' if the rows are ages.",
            {"layout": "transposed"},
        )
        return True
    if down or across:
        dates, others, lines = (down, top, table) if down else (across, side, table.T)
        valued = _age_likeness(others) <= 0 and _fills_with_time(dates or [], lines)
        return bool(down) == valued
    balance = _age_likeness(side) - _age_likeness(top)
    if balance:
        return balance > 0
    corner = "" if layout.side is None else re.split(r"[/\\|]", layout.heading(layout.side))[0]
    over = (
        ""
        if not layout.header
        else " ".join(map(str, layout.sheet.cells[layout.header - 1, layout.columns]))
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
        ask(
            f"In {layout.sheet.name}, {corner!r} could head the labels below it or those beside it. "
            "Give layout='transposed' if the ages run down, or layout='wide' if they run across.",
            {"layout": "wide"},
            {"layout": "transposed"},
        )
    elif rises_down and min(table.shape) > 3:
        ask(
            f"The amounts in {layout.sheet.name} grow down the columns, not along the rows. Give "
            "layout='transposed' if the rows are ages, or layout='wide' if they are origins.",
            {"layout": "transposed"},
            {"layout": "wide"},
        )
        return True
    return False


def _fills_with_time(months: list[int], lines: FloatArray) -> bool:
    """Return whether later lines hold more amounts, as valuations do and origins do not."""
    if len(months) != len(lines):
        return False
    counts = (np.nan_to_num(lines) != 0).sum(axis=1)[np.argsort(months)]
    steps = np.sign(np.diff(counts))
    return bool(2 * steps.sum() > len(steps) and 2 * counts[-1] > lines.shape[1] and counts[0])


def _age_likeness(labels: list[object]) -> int:
    """Score labels from -3, for certainly origins, to 3, for certainly ages."""
    if labels[-1] in words.LATER or counted_back(labels):
        return 3 if labels[-1] in words.LATER else -3
    if labels[0] in words.AGE or labels[0] in words.ORIGIN:
        return 2 if labels[0] in words.AGE else -2
    ages = [number for number in map(age_number, labels) if number is not None]
    if not ages:
        return -2
    step = usual_step(ages)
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


def is_right_aligned(origins: list[object], ages: list[object], nonzero: BoolArray) -> bool:
    """Return whether numbered columns are calendar periods, each row starting at its own number."""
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
