"""A wide table's cells, whichever way round it lies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.readers import headings
from triangle_glm.readers.cells.numbers import Numbers, rough_amounts
from triangle_glm.readers.hints import Hints
from triangle_glm.readers.reading import Reading
from triangle_glm.readers.wide import orientation
from triangle_glm.readers.wide.layout import Layout
from triangle_glm.readers.wide.margins import Margins
from triangle_glm.readers.wide.survey import Found
from triangle_glm.triangles.amounts import check_size
from triangle_glm.triangles.building.cells import Built, Cells, build
from triangle_glm.triangles.building.table import DASH, find_column, has_column


class WideTable(Reading):
    """One block of a sheet, read as a triangle. ``others`` are the sheet's blocks that are none."""

    def __init__(self, found: Found, others: Sequence[Found], hints: Hints) -> None:
        if isinstance(found.layout, DataError):
            raise found.layout
        margins = Margins.of(found.layout)
        layout, sheet = margins.layout, margins.layout.sheet
        check_size((len(layout.rows), len(layout.columns)))
        super().__init__(sheet.name, (*found.titles, *filter(None, [sheet.title])), hints)
        self.numbers = Numbers(hints.form.decimal, sheet.separator, elsewhere=margins.decimal())
        values, marks = self._parse(layout)
        transposed = hints.layout == "transposed" or (
            hints.layout is None
            and orientation.is_transposed(layout, values, hints.options.cumulative)
        )
        # From here on the rows are origins.
        self._margins = margins.turn() if transposed else margins
        origins, ages = layout.side_labels, layout.top_labels
        if transposed:
            self._margins.refuse_lost_ages()
            origins, ages, values, marks = ages, origins, values.T, marks.T
        self.cells = self._cells(origins, ages, values, marks)
        self.origin_headings, self.captions = _words_round(layout, transposed)
        self._values = values
        self.layout = "a grid with no labels"
        if layout.side is not None or layout.header is not None:
            axis = "valuation" if self.cells.by_valuation else "age"
            self.layout = f"{'transposed' if transposed else 'wide'} by {axis}"
        self.hidden = sheet.name_hidden(layout.rows, layout.columns)
        self.shows_errors = sheet.shows_errors
        self._margins_as_laid, self._others = margins, others

    def _parse(self, layout: Layout) -> tuple[FloatArray, Any]:
        rows, columns = layout.rows, layout.columns
        written = layout.sheet.cells[np.ix_(rows, columns)]

        def where(k: int) -> str:
            return layout.sheet.where(rows[k // len(columns)], columns[k % len(columns)])

        values, marks = self.numbers.parse(written.ravel().tolist(), where, ratios=True)
        return values.reshape(written.shape), marks.reshape(written.shape)

    def _cells(self, origins: list[Any], ages: list[Any], values: FloatArray, marks: Any) -> Cells:
        layout = self._margins.layout

        def place(entry: int, part: str = "value") -> tuple[int, int]:
            row, column = divmod(entry, len(ages))
            header = layout.header if part == "age" else None
            side = layout.side if part == "origin" else None
            return (
                layout.rows[row] if header is None else header,
                layout.columns[column] if side is None else side,
            )

        nonzero = np.nan_to_num(values) != 0
        dated = headings.times(ages) is not None and not headings.are_steps(ages)
        return Cells(
            origins,
            ages,
            *np.divmod(np.arange(values.size), len(ages)),
            values=values.ravel(),
            marks=marks.ravel(),
            entries=np.arange(values.size),
            by_valuation=dated or orientation.is_right_aligned(origins, ages, nonzero),
            where=lambda entry, part: layout.sheet.where(*place(entry, part)),
            text=lambda entry: layout.sheet.cells[place(entry)],
        )

    def build(self) -> Built:
        assert self.cells is not None
        built = build(self.cells, self.hints.options)
        if not self.hints.without_prior:
            self._margins.refuse_prior_row()
        self._margins.warn_of_amounts(self._values, self._used())
        return built

    def _heading(self, name: str) -> int | None:
        """Return the column with a name; of two, the block's own comes after the one it shares."""
        named = {text: column for column, text in self._margins.columns.items()}
        known = list(named)
        return named[known[find_column(known, name)]] if has_column(known, name) else None

    def _used(self) -> list[str]:
        columns = map(self._heading, self.hints.headings)
        return [self._margins.columns[column] for column in columns if column is not None]

    def headings(self) -> list[str]:
        return [name for name in self._margins.columns.values() if name]

    def typical(self, name: str) -> float:
        layout = self._margins.layout
        cells = layout.sheet.cells[layout.rows, self._heading(name)]
        return float(np.median(rough_amounts(cells, self.numbers.separator)))

    def by_origin(self, name: str, built: Built) -> FloatArray | None:
        layout, column = self._margins.layout, self._heading(name)
        if column is None:
            return None
        written = layout.sheet.cells[layout.rows, column].tolist()
        values, marks = self.numbers.parse(
            written, lambda k: layout.sheet.where(layout.rows[k], column)
        )
        values[marks == DASH] = 0.0
        entries = built.entries.max(axis=1)
        rows = entries // len(layout.columns)
        for row in rows[(entries >= 0) & np.isnan(values[rows])]:
            problem = f"the exposure {written[row]!r} is not a number. Correct it."
            raise layout.sheet.refuse(layout.rows[row], column, problem)
        return np.where(entries >= 0, values[rows], 0)

    def set_aside(self) -> list[str]:
        margins, used = self._margins_as_laid, self._used()
        layout = margins.layout
        top = min(layout.rows) if layout.header is None else layout.header
        titles = sum(layout.sheet.filled[k].any() and k not in margins.rows for k in range(top))
        return [
            *[f"{titles} title line(s)"] * bool(titles),
            *margins.column_names(used).values(),
            *(
                f"{'ratios' if isinstance(x.layout, Layout) else 'numbers'} in {x.span}"
                for x in self._others
            ),
            *margins.turn().column_names(used).values(),
        ]

    def notes(self) -> list[str]:
        return [*self._margins.layout.sheet.notes, self.numbers.note]


def _words_round(layout: Layout, transposed: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the words in the corner over the labels, and the lines above and beside those."""
    top, left = min(layout.rows), min(layout.columns)
    cells, start = layout.sheet.cells, max(top - 1 if layout.header is None else layout.header, 0)
    corner = [] if layout.side is None else [*cells[start:top, layout.side]]
    if transposed and start:
        corner += [*cells[start - 1, layout.columns]]
    lines = [*cells[:top][::-1], *cells[layout.rows, :left].T]
    texts = (" ".join(x for x in line if isinstance(x, str) and x) for line in lines)
    return tuple(map(str, corner)), tuple(texts)
