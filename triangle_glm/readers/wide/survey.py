"""The tables on a sheet: which are triangles, where they lie and what their titles say."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from triangle_glm.errors import DataError
from triangle_glm.readers import headings, meaning
from triangle_glm.readers.cells.sheet import Sheet, as_label
from triangle_glm.readers.doubts import NoTable
from triangle_glm.readers.wide import blocks, labels
from triangle_glm.readers.wide.blocks import Block
from triangle_glm.readers.wide.layout import Layout, locate, whole_grid
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.building.axes import row_ends

# Room for a triangle of the greatest size, with its factors under it or beside it.
_MOST_LINES = 3 * MAX_PERIODS


@dataclass(frozen=True)
class Found:
    """A block with its layout, or the reason why it has none. Its nearest title comes first."""

    block: Block
    layout: Layout | DataError
    span: str = ""
    titles: tuple[str, ...] = ()

    @property
    def is_triangular(self) -> bool:
        """Whether it has several origins, and either ages or a staircase; a faulty one may have."""
        layout = self.layout
        if not isinstance(layout, Layout):
            return not isinstance(layout, NoTable)
        ends = row_ends(layout.numeric[:, layout.columns])
        labelled = layout.header is not None and len(layout.columns) > 1
        return len(ends) > 1 and ends.max() > 0 and (labelled or len(set(ends)) > 1)

    @property
    def place(self) -> str:
        return self.span + "".join(f" ({title[:40]})" for title in self.titles[:1])


@dataclass(frozen=True)
class Survey:
    """A sheet's triangles, and its tables of factors, results and the like."""

    sheet: Sheet
    triangles: list[Found]
    others: list[Found]

    @classmethod
    def of(cls, sheet: Sheet, origin: object = None, *, grid: bool = False) -> Survey:
        """Look at a sheet; with ``grid`` all its numbers are taken as one table of amounts."""
        if max(sheet.cells.shape) > _MOST_LINES:
            sheet = _trimmed(sheet)
        if not sheet.filled.any():
            raise NoTable(f"{sheet.name} is empty. Check the export, or the cell_range=.")
        if grid:
            return cls(sheet, [_described(Block(sheet), whole_grid(sheet), sheet)], [])
        # Worked out once here, this goes with the cells into every block.
        sheet.numeric  # noqa: B018
        found: list[Found] = []
        for block in blocks.split(Block(sheet)):
            found.append(_inheriting(_examined(block, origin, sheet), found[-1:]))
        triangles = _triangles(found)
        return cls(sheet, triangles, [x for x in found if not any(x is y for y in triangles)])

    def spanning(self, cell_range: str) -> Found | None:
        """Return the one of several blocks for which an error or a list of contents gave this range."""
        typed = str(cell_range).upper().replace("$", "").strip()
        blocks = self.triangles + self.others
        return next((x for x in blocks if x.span == typed and len(blocks) > 1), None)

    def within(self, cell_range: str, origin: object, *, grid: bool) -> Survey:
        """Look again at a range. If it lies on one block, it keeps that block's titles and labels."""
        rows, columns = self.sheet.inside(cell_range)
        touched = [
            found
            for found in self.triangles + self.others
            if isinstance(found.layout, Layout)
            and all(
                mask[own].any()
                for mask, own in zip(
                    found.layout.sheet.inside(cell_range),
                    (found.layout.rows, found.layout.columns),
                    strict=True,
                )
            )
        ]
        if len(touched) != 1:
            return Survey.of(self.sheet.part(rows, columns), origin, grid=grid)
        if not grid:
            shared = touched[0].block.shared(self.sheet)
            rows, columns = rows | shared[0], columns | shared[1]
        inner = Survey.of(self.sheet.part(rows, columns), origin, grid=grid)
        return replace(
            inner, triangles=[replace(x, titles=touched[0].titles) for x in inner.triangles]
        )


def _trimmed(sheet: Sheet) -> Sheet:
    """Drop the empty margins of a large sheet, refusing it if it is still too large."""
    written = sheet.cells != ""
    sheet = sheet.part(written.any(axis=1), written.any(axis=0))
    check_lines(sheet.name, *sheet.cells.shape)
    return sheet


def check_lines(name: str, rows: int, columns: int) -> None:
    if max(rows, columns) > _MOST_LINES:
        raise NoTable(
            f"{name} has {rows:,} rows and {columns:,} columns, and the limit is {MAX_PERIODS} "
            "periods on either axis. If it is a long table, name its columns with origin=, value= "
            "and dev=, valuation= or date=."
        )


def _examined(block: Block, origin: object, page: Sheet) -> Found:
    try:
        return _described(block, locate(labels.complete(block.sheet), origin), page)
    except DataError as error:
        lines, columns = block.shared(block.sheet)
        own = block.sheet.filled & ~lines[:, None] & ~columns
        return Found(block, error, block.sheet.span(*np.nonzero(own)) if own.any() else "")


def _described(block: Block, layout: Layout, page: Sheet) -> Found:
    """Give a block the range from its heading to its last period, and its titles."""
    sheet = block.sheet
    lines, columns = block.shared(sheet)
    own = sheet.filled & ~lines[:, None] & ~columns
    first, last = min(layout.rows), max(layout.rows)
    top = first if layout.header is None or lines[layout.header] else layout.header
    if top and top != first and sheet.lines[top] - sheet.lines[top - 1] == 1:
        top -= bool(own[top - 1].sum() > 1)
    while last + 1 < len(own) and _is_period(layout, last + 1):
        last += 1
    inked = np.flatnonzero(own[top : last + 1].any(axis=0))
    span = sheet.span([top, last], inked if len(inked) else layout.columns)
    return Found(block, layout, span, _titles(layout, own, page))


def _is_period(layout: Layout, row: int) -> bool:
    label = None if layout.side is None else as_label(layout.sheet.cells[row, layout.side])
    return bool(headings.template(label) and layout.sheet.numeric[row, layout.columns].any())


def _titles(layout: Layout, own: np.ndarray, page: Sheet) -> tuple[str, ...]:
    """List the words above a block's amounts, and a key that is repeated beside them."""
    sheet, found, captions = layout.sheet, [], []
    for column in range(min(layout.columns)):
        keys = set(sheet.cells[layout.rows, column]) - {""}
        if len(keys) == 1 and column != layout.side and own[layout.rows[0], column]:
            found += [x for x in keys if isinstance(x, str) and any(map(str.isalpha, x))]
    named = [c for c in np.flatnonzero(layout.numeric.any(axis=0)) if c not in layout.columns]
    for row in range(min(layout.rows) - 1, -1, -1):
        columns = np.flatnonzero(own[row]).tolist()
        if row == layout.header:
            captions += [sheet.cells[row, c] for c in columns if c == layout.side]
        elif layout.header is not None and row >= layout.header - 1 and len(columns) > 1:
            # The other row of a heading names single columns too.
            over = {sheet.cells[row, c] for c in columns if c not in named and c != layout.side}
            found += sorted(map(str, over)) if len(over) < 3 else []
            captions += [sheet.cells[row, c] for c in columns if c == layout.side]
        elif columns:
            found.append(" ".join(str(as_label(cell)) for cell in sheet.cells[row, columns]))
        elif found and sheet.columns[-1] > page.columns[0]:
            found += _to_the_left(page, sheet.lines[row], sheet.columns[layout.columns[0]])
    texts = [" ".join(str(as_label(x)).split()) for x in (*found, *captions) if str(x).strip()]
    return tuple(text for text in dict.fromkeys(texts) if not meaning.is_caption(text))


def _to_the_left(page: Sheet, line: int, column: int) -> list[str]:
    """Return the title, if there is one, that stands over several blocks in a row."""
    row = page.part(page.lines == line, page.columns < column)
    return [] if row.numeric.any() else row.cells[row.filled].tolist()[-1:]


def _inheriting(found: Found, before: list[Found]) -> Found:
    """Add the titles that stand further above the block before, and so above this one too."""
    further = before[0].titles[max(len(found.titles), 1) :] if before else ()
    if meaning.measure_of(found.titles):
        further = tuple(title for title in further if not meaning.measure_of([title]))
    return replace(found, titles=tuple(dict.fromkeys((*found.titles, *further))))


def _triangles(found: list[Found]) -> list[Found]:
    """Pick the blocks that hold amounts by origin and age; failing those, the likeliest ones."""
    tables = [x for x in found if not isinstance(x.layout, NoTable)]
    if len(tables) < 2:
        return tables or found[:1]
    shaped = [x for x in tables if x.is_triangular]
    largest = max(x.layout.typical_size if isinstance(x.layout, Layout) else 0 for x in tables)
    return [x for x in shaped if not _holds_ratios(x, largest)] or shaped or tables


def _holds_ratios(found: Found, largest: float) -> bool:
    layout = found.layout
    if not isinstance(layout, Layout):
        return False
    size, axes = layout.typical_size, (layout.side_labels, layout.top_labels)
    named = any(title in words.FACTOR for title in found.titles[:1])
    named = named or any(map(headings.are_steps, axes))
    if named:
        # Factors such as 1.693 could be read as thousands.
        cells = layout.sheet.cells[np.ix_(layout.rows, layout.columns)]
        written = [str(x).strip() for x in cells[layout.numeric[:, layout.columns]]]
        if all(re.fullmatch(r"\d([.,]\d+)?", text) for text in written):
            return True
    small = size < 5 and (layout.rough % 1).any() and (named or largest > 20 * size)
    return bool(size == 0 or small)
