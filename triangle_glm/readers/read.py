"""Finding in a file the one table that the keywords ask for: `read_triangle` and `read_records`."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, collect_caveats, listing, relay, silenced, warn
from triangle_glm.readers.blocks import FoundTable, SheetTables, check_lines
from triangle_glm.readers.columns import FileRecords, named_header
from triangle_glm.readers.engines import LargeTable
from triangle_glm.readers.extract import MEASURE_KEYWORDS, Extracts, ExtractTable
from triangle_glm.readers.files import DataSource, File, Page
from triangle_glm.readers.hints import (
    AmbiguousInput,
    Choice,
    FileFormat,
    Hints,
    Keywords,
    NoTable,
    asking_once,
    or_error,
    single_valued,
)
from triangle_glm.readers.long import LongTable, has_long_column, recognise
from triangle_glm.readers.premiums import names_table, read_premiums, source_of
from triangle_glm.readers.saved import SavedTable, is_saved
from triangle_glm.readers.sheet import Sheet
from triangle_glm.readers.table import SourceTable
from triangle_glm.readers.tally import tally_keyed, tally_long
from triangle_glm.readers.wide import KeyedSheet, WideTable, select_by_keys
from triangle_glm.triangles.grid import ByOriginOrCell
from triangle_glm.triangles.triangle import Triangle, altered, with_period_basis


def read_triangle(
    path: DataSource,
    *,
    cumulative: bool,
    origin: Hashable = None,
    dev: Hashable = None,
    valuation: Hashable = None,
    date: Hashable = None,
    value: Hashable = None,
    exposure: Hashable | ByOriginOrCell = None,
    exposure_earned: bool | None = None,
    underwriting: bool | None = None,
    grain: str | None = None,
    dev_grain: str | None = None,
    as_of: Hashable = None,
    valued_at: Hashable = None,
    year_end: int | None = None,
    layout: str | None = None,
    sheet: str | int | None = None,
    cell_range: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | None = None,
    zeros: str | None = None,
    dash: str | None = None,
    ratio_to: Hashable | ByOriginOrCell = None,
    add_up: bool | None = None,
    year_length: float | None = None,
    without_prior: bool | None = None,
    where: Mapping[str, object] | None = None,
    claim: Hashable = None,
    layer: tuple[float, float] | None = None,
) -> Triangle:
    """Read a triangle from a text file, a workbook, a Parquet file or a DataFrame.

    An ordinary file needs only ``cumulative``. Where a file is ambiguous, the error names the
    keywords that resolve it. The result's ``source`` says how the file was read.

    Parameters
    ----------
    path : path, open file or table
        A text file, which may be gzipped; a workbook; a Parquet file or folder; or a table of
        pandas, Polars, DuckDB, PySpark or Ibis, whose own engine adds up its transactions.
    cumulative : bool
        Whether the amounts accumulate with age. This is never guessed.
    origin, value : column names, optional
        A long table's origins and amounts. Letter case and spacing do not matter.
    dev, valuation, date : column name, optional
        One of the three: ages, valuation dates, or the dates of payments that are to be added up.
    exposure : column name, array-like or dict, optional
        Premiums or other exposures by origin. A column is attached only if it is named here. A
        second table is given as ``{"file": ..., "origin": ..., "value": ..., "where": ...}``; see
        :doc:`/guides/extracts`.
    exposure_earned : bool, optional
        Whether the exposure of an unfinished period is what has been earned so far, or the whole
        period's. By default it is inferred from the heading: "Earned premium", or "Written" or
        "Full-year".
    underwriting : bool, optional
        Whether the origins are underwriting periods. By default a heading or title says so, as
        "Underwriting year", "Policy year" or "Year of account" does.
    grain, dev_grain : {"Y", "H", "Q", "M"}, optional
        Lengths of the origin and development periods. Payments need ``grain``.
    as_of : date or period, optional
        Leave out whatever is later. For payments it is the valuation date.
    valued_at : date, optional
        The date of a last diagonal that covers part of a period; by default that in the title.
    year_end : int, optional
        The month in which years such as ``FY2020`` or ``2019/20`` end.
    layout : {"wide", "transposed", "grid", "long"}, optional
        Origins down, origins across, amounts with no labels, or a row for each cell or payment.
    sheet : str or int, optional
        A sheet's name, or its position from 0.
    cell_range : str, optional
        Such as ``"B4:H10"``, labels included; for text files too.
    encoding, separator : str, optional
        Of a text file.
    decimal : {".", ","}, optional
        The decimal mark, where only numbers such as 1.234 occur.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February, where the dates do not show it.
    missing : {"unknown", "zero"}, optional
        The meaning of a blank or absent past cell. By default it is unknown, with a warning if it may
        well be a zero; ``"zero"`` means that nothing moved in that period.
    zeros : {"future", "data"}, optional
        The meaning of zeros, or of repeated cumulative amounts, after the last diagonal that
        moves. By default it is inferred from their shape.
    dash : {"zero", "unknown"}, optional
        The meaning of a dash in a past cell: by default zero, unless it looks like a gap in the
        record.
    ratio_to : column name, array-like or number, optional
        The premiums by which to multiply cells that are loss ratios. 1 confirms that cells which
        look like ratios are amounts.
    add_up : bool, optional
        Add the rows of a long table that share a cell, such as payments with a lag but no date.
    year_length : float, optional
        For payments whose dates are plain numbers, how many make a year: with 365, days 1 to 365
        are the first. ``as_of`` is then such a number too.
    without_prior : bool, optional
        Leave out a row such as "Prior", whose unpaid claims are then in no reserve.
    where : dict, optional
        The rows to read, of a long table or a wide one: ``{"line": "Motor"}``, a list of values,
        or ``{"line": {"not": "Home"}}``. ``""`` is a blank.
    claim : column name, optional
        The claim numbers of transactions or of loss runs.
    layer : (float, float), optional
        The part of each claim's amount to date that is read: ``(0, 100_000)`` caps it, and
        ``(100_000, inf)`` is the excess. With a column of events as ``claim``, that of each event.

    Examples
    --------
    >>> import io
    >>> import triangle_glm as tg
    >>> text = "Motor\\nAY;Premium;12;24\\n2023;900;410,5;620\\n2024;950;433;\\nTotal;1850;843,5;620"
    >>> tri = tg.read_triangle(io.StringIO(text), cumulative=True)
    >>> tri.latest.to_dict()
    {2023: 620.0, 2024: 433.0}
    >>> tri.source.layout, tri.source.exposures
    ('wide by age', ('Premium',))
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    return asking_once(Reader(path).triangle, keywords)


def read_records(
    path: Any,
    *,
    dates: Sequence[Any] = (),
    amounts: Sequence[Any] = (),
    keys: Sequence[Any] = (),
    optional: Sequence[Any] = (),
    dayfirst: bool | None = None,
    **form: Any,
) -> pd.DataFrame:
    """Return the named columns as dates, floats and labels, indexed by their line in the file.

    A blank cell is an error unless its column is among ``optional``. The other keywords are
    ``sheet``, ``cell_range``, ``encoding``, ``separator`` and ``decimal`` of `read_triangle`.
    """
    chosen = FileFormat(**form)
    names = [*keys, *dates, *amounts]

    def find(page: Page) -> FileRecords:
        if not isinstance(page, Sheet):
            return FileRecords(page, None, chosen.decimal, dayfirst)
        page = page.within(chosen.cell_range)
        return FileRecords(page, named_header(page, names), chosen.decimal, dayfirst)

    file = File(path)
    table = only_one(file, file.pages(chosen), find)
    table.drop_other_lines([name for name in dates if name not in optional] or amounts[:1])
    if hidden := table.name_hidden():
        warn(f"The records in the {hidden} of {table.name} are read like the others.")
    columns = {}
    for name in keys:
        codes, labels = table.keys(name, blanks=name in optional)
        columns[name] = np.array([*labels, None], dtype=object)[codes]
    for name, days in zip(dates, table.dates(dates, blanks=optional), strict=True):
        columns[name] = days.astype("M8[s]")
    for name in amounts:
        columns[name] = table.amounts(name, blanks=name in optional)
    index = table.row_names if table.sheet is None else pd.Index(table.sheet.lines)
    if table.sheet is not None or table.numbers.separator is not None:
        index = index.rename("line")
    return pd.DataFrame(columns, index=index)


# Choosing the one table that the keywords ask for


_Table = TypeVar("_Table")


class Reader:
    """A file from which several triangles may be read, without going over any sheet twice."""

    def __init__(self, source: Any, open_other: Callable[[Any], Reader] | None = None) -> None:
        """``open_other`` opens the ``file`` of an exposure that is a second table."""
        self.file, self._open_other = File(source), open_other or Reader
        self._extracts, self._others = Extracts(), dict[Any, Reader]()
        self._surveys: dict[tuple[Page, str], SheetTables] = {}

    def triangle(self, keywords: Keywords) -> Triangle:
        """Read with the keywords of `read_triangle`."""
        return self.finish(self.find(Hints.of(keywords)))

    def finish(self, table: SourceTable | SavedTable, *, with_exposure: bool = True) -> Triangle:
        elsewhere = partial(self._other_blocks, table.hints)
        if with_exposure and names_table(table.hints.exposure):
            triangle = table.triangle(elsewhere, with_exposure=False)
            return self.with_premiums(triangle, table, table.hints)
        return table.triangle(elsewhere, with_exposure=with_exposure)

    def with_premiums(self, triangle: Triangle, table: Any, hints: Hints) -> Triangle:
        """Attach to a table's triangle the exposure that a second table holds."""
        source = source_of(hints.exposure)
        key = source if isinstance(source, str | os.PathLike) else id(source)
        if key not in self._others:
            self._others[key] = self._open_other(source)
        file, has_claims = (
            self._others[key].file,
            np.nan_to_num(triangle.arrays.cumulative).any(axis=1),
        )
        amounts, heading, earned = read_premiums(file, hints, triangle.grid, has_claims)
        triangle = triangle.with_exposure(amounts)
        earned = earned if hints.exposure_earned is None else hints.exposure_earned
        if earned is None and isinstance(table, SourceTable):
            earned = table.is_earned(triangle, heading)
        if how := triangle.source:
            notes = (*how.notes, f"exposure from {heading!r} of {file.name}")
            how = replace(how, exposures=(), notes=notes)
        return altered(with_period_basis(triangle, None, triangle.underwriting, earned), how)

    def expect(self, segments: Iterable[Keywords]) -> None:
        """Announce the keywords of the segments to be read, so that an extract is scanned once."""
        self._extracts.expected += segments

    def _paid_table(self, keywords: Keywords) -> SourceTable | SavedTable:
        """Find the paid amounts, given the keywords of `read_segment`."""
        own = {name: x for name, x in keywords.items() if name not in MEASURE_KEYWORDS}
        return self.find(Hints.of(own | {"value": keywords.get("paid", own.get("value"))}))

    def suggested(self, keywords: Keywords) -> Keywords:
        """Return what an extract's rows settle beyond a segment's keywords; see `ExtractTable`."""
        with suppress(DataError), silenced():
            if isinstance(table := self._paid_table(keywords), ExtractTable):
                return table.suggested(keywords.get("case"))
        return {}

    def tally(self, keywords: Keywords, by: Sequence[Any]) -> pd.DataFrame | None:
        """Account for all the rows of a segment's table, whatever its ``where`` says.

        There is a row for each combination of the columns ``by``, with None for a blank. It has the
        number of ``rows``, the amount ``paid`` by the valuation (NaN if a cell is bad), and the
        number of rows that are ``later``. The result is None unless the table is long or has keys.
        """
        hints = Hints.of(
            {k: x for k, x in keywords.items() if k not in (*MEASURE_KEYWORDS, "layer")}
        )
        page, *others = self.file.pages(hints.form)
        value = keywords.get("paid", hints.roles.value)
        with silenced():
            if value is None or any(has_long_column(x, value, hints) for x in (page, *others)):
                table = or_error(
                    self._paid_table, keywords | dict.fromkeys(("where", "add_up", "layer"))
                )
                if isinstance(table, ExtractTable):
                    return table.tally(by)
                if isinstance(table, LongTable):
                    return tally_long(table, by)
            if by and value is None and isinstance(page, Sheet) and not others:
                keyed = KeyedSheet.of(page.within(hints.form.cell_range), by)
                if keyed:
                    return tally_keyed(keyed, by, lambda x: self.triangle(keywords | {"where": x}))
        return None

    def find(self, hints: Hints) -> SourceTable | SavedTable:
        pages = self.file.pages(hints.form)
        # A saved triangle may have come back from a spreadsheet with workings beside it.
        if pages and is_saved(pages[0]) and not any(map(is_saved, pages[1:])):
            pages = pages[:1]
        return only_one(self.file, pages, partial(self._on_page, hints=hints))

    def _on_page(self, page: Page, hints: Hints) -> SourceTable | SavedTable:
        """Work out whether a page holds a saved triangle, a long table or wide ones."""
        cell_range, origin = hints.form.cell_range, hints.roles.origin
        chosen = page.within(cell_range) if isinstance(page, Sheet) else page
        if is_saved(chosen):
            return SavedTable(chosen, hints)
        grid, whole = hints.layout == "grid", None
        where = hints.where or {}
        if (
            hints.may_be_keyed
            and isinstance(chosen, Sheet)
            and (sheet := select_by_keys(chosen, where))
        ):
            survey = SheetTables.of(sheet, origin)
            block = _only_block(survey)
            titles = (*map(str, reversed([*single_valued(where).values()])), *block.titles)
            return WideTable(replace(block, titles=titles), survey.others, hints)
        if cell_range is not None and not hints.is_long:
            with suppress(NoTable):
                whole = self._survey(page, origin)
            if whole and not grid and (found := whole.spanning(cell_range)):
                return WideTable(found, [], hints)
        if hints.layout in (None, "long") and (table := recognise(chosen, hints, self._extracts)):
            return table
        if whole and cell_range is not None:
            survey = whole.within(cell_range, origin, grid=grid)
        elif grid:
            survey = SheetTables.of(_as_sheet(chosen), grid=True)
        else:
            survey = self._survey(chosen, origin)
        return WideTable(_only_block(survey), survey.others, hints)

    def _survey(self, page: Page, origin: object) -> SheetTables:
        key = page, repr(origin)
        if key not in self._surveys:
            self._surveys[key] = SheetTables.of(_as_sheet(page), origin)
        return self._surveys[key]

    def _other_blocks(self, hints: Hints) -> Iterator[Sheet]:
        """Yield the blocks that are not triangles: of the triangle's sheet, and of sheets with none."""
        everywhere = FileFormat(encoding=hints.form.encoding, separator=hints.form.separator)
        own = self.file.pages(hints.form)
        for page in self.file.pages(everywhere):
            if isinstance(page, LargeTable):
                continue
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


def _only_block(survey: SheetTables) -> FoundTable:
    found = survey.triangles
    if len(found) > 1:
        raise AmbiguousInput(
            f"{survey.sheet.name} holds {len(found)} blocks that look like triangles: "
            f"{'; '.join(block.place for block in found[:12])}. Choose one with "
            f"cell_range={found[0].span!r} or the like.",
            (Choice({"cell_range": block.span}, block.titles) for block in found),
        )
    return found[0]


def only_one(file: File, pages: Sequence[Page], find: Callable[[Any], _Table]) -> _Table:
    """Return the result of ``find`` on the one page that holds claims data."""
    if len(pages) == 1:
        return find(pages[0])
    found: dict[Any, tuple[_Table | DataError, Any]] = {}
    for page in pages:
        with collect_caveats(quiet=True) as caught:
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
        raise AmbiguousInput(
            f"{file.name} has {len(found)} sheets with data: {titles}. Choose one with "
            f"sheet={next(iter(found))!r} or the like.",
            (Choice({"sheet": title}, (title,)) for title in found),
        )
    [(outcome, caught)] = found.values()
    if isinstance(outcome, DataError):
        raise outcome
    relay(caught)
    return outcome
