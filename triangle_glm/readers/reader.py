"""Finding in a file the one table that the keywords ask for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from triangle_glm.errors import DataError, collect_warnings, listing, relay
from triangle_glm.readers import saved
from triangle_glm.readers.cells.files import File, Page
from triangle_glm.readers.cells.sheet import Sheet
from triangle_glm.readers.doubts import Choice, Keywords, NoTable, Unsettled
from triangle_glm.readers.hints import Format, Hints, pinned
from triangle_glm.readers.long.rows import recognise
from triangle_glm.readers.reading import Reading
from triangle_glm.readers.wide.keyed import narrowed
from triangle_glm.readers.wide.survey import Found, Survey, check_lines
from triangle_glm.readers.wide.table import WideTable
from triangle_glm.triangles import Triangle

_Table = TypeVar("_Table")
Table = Reading | saved.SavedTable


class Reader:
    """A file from which several triangles may be read, without going over any sheet twice."""

    def __init__(self, source: Any) -> None:
        self.file = File(source)
        self._surveys: dict[tuple[Page, str], Survey] = {}

    def triangle(self, keywords: Keywords) -> Triangle:
        """Read with the keywords of `read_triangle`."""
        return self.finish(self.find(Hints.of(keywords)))

    def finish(self, table: Table, *, with_exposure: bool = True) -> Triangle:
        return table.triangle(partial(self._spare, table.hints), with_exposure=with_exposure)

    def find(self, hints: Hints) -> Table:
        pages = self.file.pages(hints.form)
        # A saved triangle may have come back from a spreadsheet with workings beside it.
        if pages and saved.is_marked(pages[0]) and not any(map(saved.is_marked, pages[1:])):
            pages = pages[:1]
        return only_one(self.file, pages, partial(self._on_page, hints=hints))

    def _on_page(self, page: Page, hints: Hints) -> Table:
        """Work out whether a page holds a saved triangle, a long table or wide ones."""
        cell_range, origin = hints.form.cell_range, hints.roles.origin
        chosen = page.within(cell_range) if isinstance(page, Sheet) else page
        if saved.is_marked(chosen):
            return saved.SavedTable(chosen, hints)
        grid, whole = hints.layout == "grid", None
        where = hints.where or {}
        if hints.may_be_keyed and isinstance(chosen, Sheet) and (sheet := narrowed(chosen, where)):
            survey = Survey.of(sheet, origin)
            block = _only_block(survey)
            titles = (*map(str, reversed([*pinned(where).values()])), *block.titles)
            return WideTable(replace(block, titles=titles), survey.others, hints)
        if cell_range is not None and not hints.is_long:
            with suppress(NoTable):
                whole = self._survey(page, origin)
            if whole and not grid and (found := whole.spanning(cell_range)):
                return WideTable(found, [], hints)
        if hints.layout in (None, "long") and (table := recognise(chosen, hints)):
            return table
        if whole and cell_range is not None:
            survey = whole.within(cell_range, origin, grid=grid)
        elif grid:
            survey = Survey.of(_as_sheet(chosen), grid=True)
        else:
            survey = self._survey(chosen, origin)
        return WideTable(_only_block(survey), survey.others, hints)

    def _survey(self, page: Page, origin: object) -> Survey:
        key = page, repr(origin)
        if key not in self._surveys:
            self._surveys[key] = Survey.of(_as_sheet(page), origin)
        return self._surveys[key]

    def _spare(self, hints: Hints) -> Iterator[Sheet]:
        """Yield the blocks that are no triangles: of the triangle's sheet, and of sheets with none."""
        everywhere = Format(encoding=hints.form.encoding, separator=hints.form.separator)
        own = self.file.pages(hints.form)
        for page in self.file.pages(everywhere):
            try:
                survey = self._survey(page, None)
            except NoTable:
                continue
            tables = survey.triangles + survey.others
            spare = [found.block.sheet for found in tables if not found.is_triangular]
            if page in own or len(spare) == len(tables):
                yield from spare


def _as_sheet(page: Page) -> Sheet:
    if isinstance(page, Sheet):
        return page
    check_lines(page.name, *page.frame.shape)
    return Sheet.of_frame(page.name, page.frame)


def _only_block(survey: Survey) -> Found:
    found = survey.triangles
    if len(found) > 1:
        raise Unsettled.among(
            f"{survey.sheet.name} holds {len(found)} blocks that look like triangles: "
            f"{'; '.join(block.place for block in found[:12])}. Choose one with "
            f"cell_range={found[0].span!r} or the like.",
            (Choice({"cell_range": block.span}, block.titles) for block in found),
        )
    return found[0]


def only_one(file: File, pages: Sequence[Page], find: Callable[[Any], _Table]) -> _Table:
    """Return what ``find`` makes of the one page that holds claims data."""
    if len(pages) == 1:
        return find(pages[0])
    found: dict[Any, tuple[_Table | DataError, Any]] = {}
    for page in pages:
        with collect_warnings(quiet=True) as caught:
            try:
                found[page.title] = find(page), caught
            except NoTable:
                continue
            except DataError as error:
                found[page.title] = error, caught
    titles = listing(map(repr, found or [page.title for page in pages]), most=20)
    if not found:
        raise DataError(
            f"{file.name} has no triangle on its sheets: {titles}. Choose one with sheet= to learn why."
        )
    if len(found) > 1:
        raise Unsettled.among(
            f"{file.name} has {len(found)} sheets with data: {titles}. Choose one with "
            f"sheet={next(iter(found))!r} or the like.",
            (Choice({"sheet": title}, (title,)) for title in found),
        )
    [(outcome, caught)] = found.values()
    if isinstance(outcome, DataError):
        raise outcome
    relay(caught)
    return outcome
