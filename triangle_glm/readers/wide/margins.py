"""The rows and columns of numbers around a triangle, and whether it is safe to set them aside."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import listing, warn
from triangle_glm.readers import headings
from triangle_glm.readers.cells.numbers import rough_amounts, shown_decimal
from triangle_glm.readers.cells.sheet import as_label, letters
from triangle_glm.readers.doubts import Unsettled
from triangle_glm.readers.headings import count_nonzero
from triangle_glm.readers.wide.layout import Layout
from triangle_glm.timeline import words
from triangle_glm.timeline.labels import age_number, names_time, show
from triangle_glm.triangles.building.axes import row_ends


@dataclass(frozen=True)
class Margins:
    """A layout with all its periods, and the names of the other rows and columns of numbers."""

    layout: Layout
    rows: dict[int, str]
    columns: dict[int, str]

    @classmethod
    def of(cls, layout: Layout) -> Margins:
        layout, rows = _other_rows(layout)
        used = np.flatnonzero(layout.numeric.any(axis=0)).tolist()
        others = [c for c in used if c != layout.side and c not in layout.columns]
        margins = cls(layout, rows, {column: layout.heading(column) for column in others})
        margins.refuse_lost_ages()
        return margins

    def turn(self) -> Margins:
        return Margins(self.layout.turn(), self.columns, self.rows)

    def refuse_lost_ages(self) -> None:
        """Refuse a column that no age or date heads, if it may belong to the triangle."""
        layout, sheet = self.layout, self.layout.sheet
        for column, name in self.columns.items():
            if layout.header is not None and _may_be_on_axis(layout, column, name):
                what = f"is headed {name!r}, which is no age or date" if name else "has no heading"
                quotes = sheet.separator == "," and not name
                raise sheet.refuse(
                    layout.header,
                    column,
                    f"this {'row' if sheet.turned else 'column'} of amounts {what}. Head it like the "
                    "others, or remove it"
                    + (", and put numbers that hold commas in quotes." if quotes else "."),
                )

    def decimal(self) -> str | None:
        """Return the decimal mark that the totals, premiums and factors show."""
        layout, cells = self.layout, self.layout.sheet.cells
        lines = [(name, cells[row, layout.columns]) for row, name in self.rows.items()]
        lines += [(name, cells[layout.rows, column]) for column, name in self.columns.items()]
        amounts = [
            x for name, line in lines if name in words.TOTAL or name in words.PREMIUM for x in line
        ]
        factors = [x for name, line in lines if name in words.RATIO for x in line]
        return shown_decimal(amounts, factors)

    def column_names(self, leaving: list[str]) -> dict[int, str]:
        """Name the columns for a message, leaving out those that are put to use."""
        sheet = self.layout.sheet
        kind, bare = ("row", "line") if sheet.turned else ("column", "column")
        return {
            k: f"{kind} {name[:40]!r}" if name else f"{bare} {self._number(k)}"
            for k, name in self.columns.items()
            if name not in leaving
        }

    def _number(self, column: int) -> object:
        sheet = self.layout.sheet
        number = int(sheet.columns[column])
        return letters(number) if sheet.title is not None and not sheet.turned else number

    def refuse_prior_row(self) -> None:
        """Refuse to leave out the amounts of earlier origins; the rows here are origins."""
        sheet = self.layout.sheet
        for row, label in self.rows.items():
            amounts = rough_amounts(sheet.cells[row, self.layout.columns], sheet.separator)
            workings = label in words.FACTOR or label in words.LAST_TIME or not amounts.any()
            if headings.is_earlier(label) and not workings:
                raise Unsettled.needing(
                    f"{label!r} in {sheet.name} is no single origin, so no model can project it, and "
                    "its unpaid claims would be missing from the total. Split it by origin, or give "
                    "without_prior=True and reserve for it separately.",
                    without_prior=True,
                )

    def warn_of_amounts(self, table: FloatArray, leaving: list[str]) -> None:
        """Warn of what is set aside though it looks like claims; the rows here are origins."""
        name = self.layout.sheet.name
        known = np.nan_to_num(table)
        lost = [*self._unexplained(known, leaving), *self.turn()._unexplained(known.T, leaving)]
        if lost:
            warn(
                f"In {name}, {listing(lost)} holds amounts like the triangle's but has no period as "
                "its label, and is left out. If they are claims, label them like the others; "
                "otherwise leave them out with cell_range=."
            )

    def _unexplained(self, table: FloatArray, leaving: list[str]) -> list[str]:
        """Name the columns of the amounts' size that neither their heading nor a sum explains."""
        layout, sheet, found = self.layout, self.layout.sheet, []
        latest = table[np.arange(len(table)), row_ends(table != 0)]
        before = table[np.arange(len(table)), np.maximum(row_ends(table != 0) - 1, 0)]
        sizes = np.abs(table[table != 0])
        for column, shown in self.column_names(leaving).items():
            name, cells = self.columns[column], sheet.cells[layout.rows, column]
            if (headings.is_summary(name) and name not in words.BEYOND) or name in words.COUNT:
                continue
            own = rough_amounts(cells, sheet.separator)
            size = np.median(np.abs(own[own != 0])) if own.any() and len(sizes) else 0
            touches = min(layout.columns) - 2 < column < max(layout.columns) + 2
            if not size or not sizes.min() / 2 < size < 3 * sizes.max() or headings.axis_in(cells):
                continue
            derived = [table.sum(axis=1), latest, latest - before]
            if (touches or (own != 0).sum() > 1) and not any(
                np.isclose(own, sums, rtol=0.01, atol=1)[own != 0].mean() > 0.7 for sums in derived
            ):
                found.append(shown)
        return found


def _other_rows(layout: Layout) -> tuple[Layout, dict[int, str]]:
    """Name the rows of numbers that are no periods; add to the layout those that may be periods."""
    sheet, side = layout.sheet, layout.side
    if side is None:
        return layout, {}
    named = {}
    first = layout.rows[0] if layout.header is None else layout.header + 1
    own = set(layout.rows)
    for row in range(max(first - 3, 0), min(layout.rows[-1] + 30, len(sheet.cells))):
        if row in own or row == layout.header or not sheet.numeric[row, layout.columns].any():
            continue
        label = as_label(sheet.cells[row, side])
        left = [
            x for x in sheet.cells[row, : layout.columns[0]] if isinstance(x, str) and x.strip()
        ]
        name = next((x.strip() for x in left if headings.is_summary(x.strip())), None)
        last = layout.rows[-1]
        follows = row > last and sheet.lines[row] == sheet.lines[last] + 1
        # A period carries on the triangle even after blank lines.
        follows |= row > last and not sheet.filled[last + 1 : row].any() and names_time(label)
        again = label in (as_label(sheet.cells[r, side]) for r in own)
        follows = follows and (again or _is_next_step(layout, row))
        inside = first <= row < last and not (row < layout.rows[0] and _is_subheading(layout, row))
        if name in words.CURRENT and follows:
            name = None
        if name is not None or not (inside or follows):
            if row > first or name is not None or label is not None:
                named[row] = name or (show(label) if label is not None else "")
        elif headings.template(label):
            layout = replace(layout, rows=sorted([*layout.rows, row]))
        else:
            what = "has no label" if label is None else f"is labelled {label!r}, which is no period"
            raise sheet.refuse(
                row, side, f"this row of amounts {what}. Label it like the others, or remove it."
            )
    return layout, named


def _is_subheading(layout: Layout, row: int) -> bool:
    """Say whether a row under the header holds more labels, units or numbers such as (1), (2)."""
    texts = [str(cell).strip() for cell in layout.sheet.cells[row, layout.columns]]
    units = len(set(texts)) == 1 and re.fullmatch(r"\D*000\D*", texts[0]) is not None
    numbered = all(re.fullmatch(r"\(\d\d?\)", text) for text in texts)
    return units or numbered or bool(headings.axis_in(layout.sheet.cells[row]))


def _is_next_step(layout: Layout, row: int) -> bool:
    """Say whether a row under the table carries on its staircase, whichever way that runs."""
    rows = (layout.rows[0], layout.rows[-1], row)
    top, above, own = (count_nonzero(layout.sheet.cells[r, layout.columns]) for r in rows)
    return 0 < own < above or top < above < own


def _may_be_on_axis(layout: Layout, column: int, name: str) -> bool:
    """Say whether setting a column aside could lose an age or a valuation."""
    sheet, columns = layout.sheet, layout.columns
    summary = headings.is_summary(name)
    if name in words.PREMIUM:
        return False
    labels = [as_label(cell) for cell in sheet.cells[layout.header, columns]]
    dates, ages = headings.times(labels), [age_number(label) or 0 for label in labels]
    left = column == columns[0] - 1 > (layout.side or 0)
    right = sheet.columns[column] == sheet.columns[columns[-1]] + 1
    order = dates or ages
    backwards = order[0] > order[-1]
    before, after = (right, left) if backwards else (left, right)
    if backwards:
        columns, ages = columns[::-1], ages[::-1]

    # An origin's only amount stands just before the first age or after the last date.
    next_date = after and (not summary or name in words.CURRENT)
    if (next_date if dates else before and ages[0] == 1) and any(
        count_nonzero(sheet.cells[row, [column]]) > count_nonzero(sheet.cells[row, columns])
        for row in layout.rows
    ):
        return True
    if summary:
        return False
    counts = layout.numeric.sum(axis=0)
    shorter = counts[column] < len(layout.rows)
    # The staircase goes on down after the last age, or before the first date.
    lowest = min(counts[columns[0]], counts[columns[-1]])
    steps_down = shorter and (
        (after and counts[column] <= counts[columns[-1]]) or (before and counts[column] <= lowest)
    )
    lacks_first_age = before and not dates and len(ages) > 1 and 3 * ages[0] == 2 * ages[1] > 0
    return bool(min(columns) < column < max(columns) or steps_down or lacks_first_age)
