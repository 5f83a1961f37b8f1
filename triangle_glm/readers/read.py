"""Finding the tables of a file, and reading the one that the keywords ask for."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import pandas as pd

from triangle_glm.errors import (
    DataError,
    as_keywords,
    ask,
    listing,
    open_questions,
    settled,
    silenced,
    warn,
)
from triangle_glm.readers.blocks import SheetTables, check_lines
from triangle_glm.readers.columns import FileRecords, named_records
from triangle_glm.readers.engines import LargeTable
from triangle_glm.readers.extract import MEASURE_KEYWORDS, ExtractTable
from triangle_glm.readers.files import DataSource, File, Page
from triangle_glm.readers.hints import (
    PLACES,
    AmountColumn,
    FileFormat,
    Hints,
    Keywords,
    NoTable,
    or_error,
    remembered,
    single_valued,
)
from triangle_glm.readers.long import has_long_column, recognise
from triangle_glm.readers.premiums import names_table, source_of, with_premiums
from triangle_glm.readers.saved import SavedTable, is_saved, saved_titles
from triangle_glm.readers.scan import (
    KINDS,
    FilePart,
    Table,
    named,
    read_part,
    titled_places,
)
from triangle_glm.readers.sheet import RANGE, Sheet, shown_decimal
from triangle_glm.readers.table import ColumnTable
from triangle_glm.readers.wide import KeyedSheet, WideTable, split_by_keys
from triangle_glm.triangles.grid import ByOriginOrCell, as_list
from triangle_glm.triangles.tables import find_column, has_column
from triangle_glm.triangles.triangle import Triangle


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
        Premiums or other exposures by origin. They are attached only if they are named here, by a
        heading beside the triangle or in a small table by origin, or by their sheet.

        A second table is given as ``{"file": ..., "origin": ..., "value": ..., "where": ...}``,
        with ``sheet``, ``decimal`` and the other keywords of a file's format if it needs them. In
        Python ``file`` may be a DataFrame. The triangle's own ``where`` applies to the columns that
        both tables have. Months and quarters are added into origins, and none may be missing.
    exposure_earned : bool, optional
        Whether the exposure of an unfinished period is what has been earned so far, or the whole
        period's. By default it is inferred from the heading: "earned" or "to date", and else
        "written", "full-year" or "plan". If nothing says, see `Triangle.with_exposure`.
    underwriting : bool, optional
        Whether the origins are underwriting periods. By default a heading or title says so, as
        "Underwriting year", "Policy year" or "Year of account" does.
    grain, dev_grain : {"Y", "H", "Q", "M"}, optional
        Lengths of the origin and development periods. Payments need ``grain``.
    as_of : date or period, optional
        Leave out whatever is later. For payments it is the valuation date.
    valued_at : date, optional
        The date of a last diagonal that covers part of a period; by default that in a title such
        as "at 30 June 2024". If the newest origin is then not clearly smaller than the others, the
        years may be fiscal, and the reader asks for this or for ``year_end``.
    year_end : int, optional
        The month in which years such as ``FY2020`` or ``2019/20`` end.
    layout : {"wide", "transposed", "grid", "long"}, optional
        Origins down, origins across, amounts with no labels, or a row for each cell or payment.
    sheet : str or int, optional
        A sheet's name, or its position from 0. A hidden sheet is read only if it is named.
    cell_range : str, optional
        Such as ``"B4:H10"``, labels included; for text files too.
    encoding, separator : str, optional
        Of a text file. By default the encoding is UTF-8, UTF-16, UTF-32 or else Windows-1252, and the
        separator is found among commas, semicolons, tabs, bars, ``&``, spaces and a few others.
    decimal : {".", ","}, optional
        The decimal mark, where only numbers such as 1.234 occur. By default the file's other numbers
        show it. Failing that its conventions do: its separator, its currency, and whether amounts
        below 1,000 have a mark. ``source`` then says which was assumed.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February, where the dates do not show it.
    missing : {"unknown", "zero"}, optional
        The meaning of a blank or absent past cell. By default it is unknown, with a warning if it may
        well be a zero; ``"zero"`` means that nothing moved in that period.
    zeros : {"future", "data"}, optional
        The meaning of zeros, or of repeated cumulative amounts, after the last diagonal that
        moves. By default it is inferred from their shape.
    dash : {"zero", "unknown"}, optional
        The meaning of a dash in a past cell: by default zero. Inside a row of amounts to date, or
        across the early diagonals, it is taken as unknown, with a warning.
    ratio_to : column name, array-like or number, optional
        The premiums by which to multiply cells that are loss ratios. 1 confirms that cells which
        look like ratios are amounts. Ratios without a sign are per cent if they are above 5 and a
        title calls them ratios or percentages.
    add_up : bool, optional
        Add the rows of a long table that share a cell, such as payments with a lag but no date.
        In an extract it confirms that rows which are alike in every column are all to be added.
    year_length : float, optional
        For payments whose dates are plain numbers, how many make a year: with 365, days 1 to 365
        are the first. ``as_of`` is then such a number too.
    without_prior : bool, optional
        Leave out a row such as "Prior", whose unpaid claims are then in no reserve. Solvency II's
        template S.19.01 has one.
    where : dict, optional
        The rows to read, of a long table or a wide one: ``{"line": "Motor"}``, a list of values,
        or ``{"line": {"not": "Home"}}``. ``""`` is a blank, and keys that differ only in case or
        spacing are one. In a wide table the keys stand left of the ages, and one that is written
        once holds until the next. Of rows or columns that alternate between measures,
        ``{"Basis": "Paid"}`` reads one, or ``{"measure": "Paid"}`` if their names have no heading.
    claim : column name, optional
        The claim numbers of transactions or of loss runs.
    layer : (float, float), optional
        The part of each claim's amount to date that is read: ``(0, 100_000)`` caps it, and
        ``(100_000, inf)`` is the excess. With a column of events as ``claim``, that of each event.
        It applies to the rows that ``where`` keeps. Layers that meet add up to the whole in every
        cell, and an upper layer counts the claims that stand above its start.

    Notes
    -----
    Titles, two-row headers, blank lines, totals, ultimates, factors and premiums are set aside. The
    reader stops, and names the remedy, if it sees:

    - several triangles, on one sheet or on several;
    - percentages, small cells beside a premium or under a title such as "loss ratio", or
      development factors;
    - a square that runs past the date in its title, or a lower half that looks calculated;
    - a lower half of zeros that may be either the future or data;
    - a last diagonal that is mostly blank, or a newest origin such as "2024 YTD" with the age of a
      whole period;
    - a row or column of amounts that has no period as its label and may belong to the triangle;
    - a row such as "Prior", or a title that names both accident and underwriting years;
    - a title or a heading that contradicts ``cumulative``, unless the amounts' shape contradicts the
      title too.

    In an extract, a bad cell and a payment before its accident are refused. A claim with two accident
    dates draws a warning, and each row keeps its own origin. Rows that are alike in every column
    draw a warning too, since a claim may have two equal payments on one day. They are refused in
    loss runs, if they repeat a transaction's number, or if most of a month's rows are repeated.
    Those checks of claims need ``claim`` beyond 200,000 rows or 16 MB, and in an engine's table.

    A file may have 250 MB, and so may an unpacked workbook; a table 40 million cells; and a triangle
    1,200 periods on either axis. An extract in CSV or Parquet may have any size: DuckDB adds it up,
    within about 1.2 GB of memory and then in the temporary folder. A workbook with a password is not
    read.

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
    return Reader(path).triangle(keywords)


def read_records(
    path: Any, names: Sequence[Any], dates: Sequence[Any], dayfirst: bool | None, hints: Keywords
) -> FileRecords:
    """Return the one table that has some columns, without the totals and notes among its ``dates``."""
    file, form = File(path), FileFormat(**hints)
    find = partial(named_records, names=names, form=form, dayfirst=dayfirst)
    pages = list(_pages_with_data(file, file.pages(form), find))
    if len(pages) > 1:
        raise DataError(_which_table(file.name, "sheet", [{"sheet": x.title} for x in pages], []))
    table = find(pages[0])
    table.drop_other_lines(dates)
    if hidden := table.name_hidden():
        warn(f"The records in the {hidden} of {table.name} are read like the others.")
    return table


# The tables of a file


class Reader:
    """A file, each sheet of which is gone over once, however many triangles are read from it."""

    def __init__(self, source: Any, open_other: Callable[[Any], Reader] | None = None) -> None:
        """``open_other`` opens the ``file`` of an exposure that is a second table."""
        self.file, self._open_other = File(source), open_other or Reader
        self._expected, self._cache = list[Keywords](), dict[Any, Any]()

    def hints(self, keywords: Keywords) -> Hints:
        """Check the keywords of `read_triangle`."""
        hints = Hints.of(keywords)
        text = FileFormat(encoding=hints.form.encoding, separator=hints.form.separator)
        return replace(
            hints,
            expected=self._expected,
            file_decimal=self._cache.setdefault(
                ("decimal", text), cache(partial(self._shown_decimal, text))
            ),
        )

    def triangle(self, keywords: Keywords) -> Triangle:
        """Read with the keywords of `read_triangle`."""
        with settled():
            return self.finish(self.find(self.hints(keywords)))

    def finish(self, table: Table, *, with_exposure: bool = True) -> Triangle:
        elsewhere = partial(self._other_blocks, table.hints)
        if with_exposure and names_table(table.hints.exposure):
            triangle = table.triangle(elsewhere, with_exposure=False)
            return self.with_premiums(triangle, table, table.hints)
        return table.triangle(elsewhere, with_exposure=with_exposure)

    def with_premiums(self, triangle: Triangle, table: Any, hints: Hints) -> Triangle:
        """Attach to a table's triangle the exposure that a second table holds."""
        source = source_of(hints.exposure)
        key = source if isinstance(source, str | os.PathLike) else id(source)
        other = remembered(self._cache, ("premiums", key), partial(self._open_other, source))
        return with_premiums(triangle, table, other.file, hints)

    def expect(self, segments: Iterable[Keywords]) -> None:
        """Announce the keywords of the segments to be read, so that an extract is scanned once."""
        self._expected += segments

    def _paid_table(self, keywords: Keywords) -> Table:
        """Find the paid amounts, with all their keys, given the keywords of `read_segment`."""
        own = {name: x for name, x in keywords.items() if name not in MEASURE_KEYWORDS}
        hints = self.hints(own | {"value": keywords.get("paid", own.get("value"))})
        table = self._claims_tables(hints)[0]
        return table.open(hints.given({"value": table.column}))

    def suggested(self, keywords: Keywords) -> Keywords:
        """Return what an extract's rows settle beyond a segment's keywords; see `ExtractTable`."""
        with suppress(DataError), silenced(), open_questions():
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
                if isinstance(table, ColumnTable):
                    return table.tally(by)
            if by and value is None and isinstance(page, Sheet) and not others:
                keyed = KeyedSheet.of(page.within(hints.form.cell_range), by)
                if keyed:
                    return keyed.tally(by, lambda x: self.triangle(keywords | {"where": x}))
        return None

    def find(self, hints: Hints) -> Table:
        """Return the one table that the hints allow, and ask which is meant if there are several."""
        tables = self._claims_tables(hints)
        for key in ("sheet", "value", "where", "cell_range"):
            distinct = {repr(x.place.get(key)): x for x in tables}
            if len(distinct) > 1:
                answers = [{key: x.place.get(key)} for x in distinct.values()]
                titles = [x.titles for x in distinct.values()]
                name = self.file.name if key == "sheet" else tables[0].name
                ask(_which_table(name, key, answers, titles), *answers, is_choice=True)
                tables = [x for x in tables if x.place.get(key) == answers[0][key]]
        return tables[0].open(hints.given(tables[0].place))

    def _claims_tables(self, hints: Hints) -> list[FilePart]:
        """List the tables of claims, or the others if the hints allow only those."""
        tables = self.tables(hints)
        return [table for table in tables if table.may_be_claims] or tables

    def parts(self, keywords: Keywords) -> list[FilePart]:
        """List the tables that some keywords of `read_triangle`, and ``by``, allow. None is needed.

        Their amounts are read only when they are wanted.
        """
        given = {key: x for key, x in keywords.items() if x is not None}
        return remembered(
            self._cache, ("parts", repr(sorted(given.items()))), lambda: self._find_parts(given)
        )

    def _find_parts(self, given: Keywords) -> list[FilePart]:
        by, parts = tuple(as_list(given.pop("by", None))), []
        typed = {key: given[key] for key in PLACES if key in given}
        for table in self.tables(
            replace(self.hints({"cumulative": True} | given), by=by), every=True
        ):
            place, read = typed | table.place, partial(self._read, table)
            reading = cache(partial(read_part, read, given | place, table))
            parts.append(replace(table, place=place, reading=reading))
        return named(parts)

    def _read(self, table: FilePart, keywords: Keywords) -> Triangle:
        return self.finish(table.open(self.hints(keywords)))

    def locate(self, names: Mapping[str, Any], keywords: Keywords) -> dict[str, Keywords]:
        """Return for each name the keywords that pick its sheet, range, column or titled block."""
        places = {kind: self._plain_place(name, keywords) for kind, name in names.items()}
        titles = {kind: names[kind] for kind, found in places.items() if found is None}
        parts = self.parts(keywords | {"exposure": None}) if titles else []
        return places | titled_places(self.file.name, parts, titles)

    def places(self, keywords: Keywords) -> list[FilePart]:
        """Return the table of each measure that a segment's keywords read, the paid one first.

        Its ``place`` has the segment's own ``where``, with any key that a measure's name picks.
        """
        names = {kind: keywords[kind] for kind in KINDS if keywords.get(kind) is not None}
        given = {key: x for key, x in keywords.items() if key not in (*KINDS, "exposure")}
        found = []
        for place in self.locate(names, given).values() or [{}]:
            table = self._claims_tables(self.hints(given | place))[0]
            typed = {key: x for key, x in (given | place).items() if key in PLACES}
            found.append(replace(table, place=typed))
        return found

    def _plain_place(self, name: Any, keywords: Keywords) -> Any:
        """Return the place of a name that is a sheet, a range or a column, or else None."""
        sheets, hints = self.file.sheet_names, Hints.of(keywords)
        sheet, _, rest = str(name).rpartition("!")
        where = {"sheet": sheet.strip("'")} if has_column(sheets, sheet.strip("'")) else {}
        if RANGE.fullmatch(rest.replace("$", "")) and (where or not sheet):
            return where | {"cell_range": rest}
        if where:
            return where | {"value": rest}
        if hints.form.sheet is None and len(sheets) > 1 and has_column(sheets, name):
            return {"sheet": sheets[find_column(sheets, name)]}
        key = "column", repr((name, hints.form, hints.roles, hints.layout, [*(hints.where or ())]))
        found = (has_long_column(page, name, hints) for page in self.file.pages(hints.form))
        return {"value": name} if remembered(self._cache, key, partial(any, found)) else None

    def tables(self, hints: Hints, *, every: bool = False) -> list[FilePart]:
        """List the tables that the hints allow, in the file's order.

        With ``every``, payments are split by class, and a column that is not the likeliest one for
        the amounts is listed too.
        """
        pages = self.file.pages(hints.form)
        # A saved triangle may have come back from a spreadsheet with workings beside it.
        if pages and is_saved(pages[0]) and not any(map(is_saved, pages[1:])):
            pages = pages[:1]
        tables = []
        found = _pages_with_data(self.file, pages, partial(_on_page, hints=hints, every=every))
        for page, own in found.items():
            if isinstance(own, DataError):
                own = [
                    FilePart(
                        page.name,
                        {},
                        (page.title,) if page.title else (),
                        partial(_unreadable, own),
                    )
                ]
            sheet = {"sheet": page.title} if len(found) > 1 else {}
            tables += [replace(x, place=sheet | x.place, sheet=page.title) for x in own]
        return tables

    def _shown_decimal(self, text: FileFormat) -> str | None:
        """Return the decimal mark that the numbers of the whole file show, if they agree."""
        pages = [page if isinstance(page, Sheet) else page.sample for page in self.file.pages(text)]
        cells = [x.cells if isinstance(x, Sheet) else x.frame.to_numpy(object) for x in pages]
        return shown_decimal(cell for own in cells for cell in own.flat)

    def _other_blocks(self, hints: Hints) -> Iterator[Sheet]:
        """Yield the blocks that are not triangles: of the triangle's sheet, and of sheets with none."""
        everywhere = FileFormat(encoding=hints.form.encoding, separator=hints.form.separator)
        own = self.file.pages(hints.form)
        for page in self.file.pages(everywhere):
            if isinstance(page, LargeTable):
                continue
            try:
                survey = _survey(page, None)
            except NoTable:
                continue
            tables = survey.triangles + survey.others
            spare = [found.block for found in tables if not found.is_triangular]
            if page in own or len(spare) == len(tables):
                yield from spare


# The tables of one page


def _on_page(page: Page, hints: Hints, every: bool) -> list[FilePart]:
    """Work out whether a page holds a saved triangle, a long table or wide ones."""
    cell_range, origin = hints.form.cell_range, hints.roles.origin
    chosen = page.within(cell_range) if isinstance(page, Sheet) else page
    if is_saved(chosen):
        return [FilePart(page.name, {}, saved_titles(chosen), partial(SavedTable, chosen))]
    if hints.may_be_keyed and isinstance(chosen, Sheet) and (keyed := _keyed(chosen, hints)):
        return keyed
    grid = hints.layout == "grid"
    whole = None if cell_range is None or hints.is_long else or_error(_survey, page, origin)
    # A range that was listed gives its block, though alone it might pass for a long table.
    if isinstance(whole, SheetTables) and whole.triangles[1:] and not grid:
        same = [x for x in whole.triangles if x.span == cell_range]
        if same:
            return _wide_parts(SheetTables(whole.sheet, same, []))
    if hints.layout in (None, "long") and (long := _long_tables(chosen, hints, every)):
        return long
    if cell_range is not None and isinstance(whole, SheetTables):
        return _wide_parts(whole.within(cell_range, origin, grid=grid))
    return _wide_parts(
        SheetTables.of(_as_sheet(chosen), grid=True) if grid else _survey(chosen, origin)
    )


def _keyed(sheet: Sheet, hints: Hints) -> list[FilePart]:
    """List the triangles of a wide table that has keys."""
    found = []
    for keys, part in split_by_keys(sheet, hints.where or {}, hints.by):
        titles = tuple(map(str, reversed(single_valued(keys).values())))
        place = {} if keys == hints.where else {"where": keys}
        found += _wide_parts(_survey(part, hints.roles.origin), place, titles)
    return found


def _long_tables(page: Page, hints: Hints, every: bool) -> list[FilePart]:
    """List a long table's triangles: one for each key and column of amounts."""
    open_table: Any = partial(recognise, page)
    # Whatever is asked now is asked again when the table is opened.
    with open_questions(), silenced():
        table = open_table(hints)
    if table is None:
        return []
    columns = table.siblings or [AmountColumn(table.roles.value, table.titles[:1])]
    if not every:
        columns = [x for x in columns if x.is_likely]
    split = every or (table.layout == "long" and not hints.by)
    found = []
    for keys, column in product((split and table.classes()) or [{}], columns):
        place = {"where": table.where | keys} if keys else {}
        place |= {"value": column.name} if len(columns) > 1 else {}
        titles = (
            column.titles[0],
            *map(str, keys.values()),
            *column.titles[1:],
            *table.titles[1:],
        )
        found.append(FilePart(page.name, place, titles, open_table, column.is_claims, column.name))
    return found


def _survey(page: Page, origin: object) -> SheetTables:
    """Return the tables of a page, which is cut into blocks only once."""
    return remembered(
        page.cache, ("survey", repr(origin)), lambda: SheetTables.of(_as_sheet(page), origin)
    )


def _as_sheet(page: Page) -> Sheet:
    if isinstance(page, Sheet):
        return page
    check_lines(page.name, *page.frame.shape)
    return Sheet.of_frame(page.name, page.frame)


def _wide_parts(
    survey: SheetTables, place: Keywords | None = None, keys: tuple[str, ...] = ()
) -> list[FilePart]:
    """List the triangles of a sheet, or of its rows that have some keys."""
    found, sheet = [], survey.sheet
    for block in survey.triangles:
        if isinstance(block.layout, NoTable):
            raise block.layout
        block = replace(block, titles=(*keys, *block.titles))
        own = (place or {}) | ({"cell_range": block.span} if len(survey.triangles) > 1 else {})
        titles = (*block.titles, *filter(None, [sheet.title]))
        open_table = partial(WideTable, block, survey.others)
        found.append(
            FilePart(sheet.name, own, titles, open_table, block.is_claims, span=block.span)
        )
    return found


def _unreadable(error: DataError, hints: Hints) -> Table:
    raise error


def _pages_with_data(
    file: File, pages: Sequence[Page], find: Callable[[Page], Any]
) -> dict[Page, Any]:
    """Return the tables of each page that has any, or the fault that hides them."""
    found = {}
    for page in pages:
        try:
            found[page] = find(page)
        except DataError as error:
            if len(pages) == 1 or not isinstance(error, NoTable):
                found[page] = error
    if not found:
        titles = listing((repr(page.title) for page in pages), most=20)
        raise DataError(
            f"{file.name} has no triangle on its sheets: {titles}. Choose one with sheet= to learn why."
        )
    return found


def _which_table(
    name: str, key: str, answers: list[Keywords], titles: list[tuple[str, ...]]
) -> str:
    """Word the question which of several tables is meant; they differ in the keyword ``key``."""
    values, example = [answer[key] for answer in answers], as_keywords(answers[0])
    if key == "where":
        keys = [x for x in values[0] if any(own.get(x) != values[0][x] for own in values)]
        names = listing(repr(", ".join(str(own.get(x)) for x in keys)) for own in values)
        return (
            f"{name} holds {len(values):,} triangles, told apart by {listing(map(repr, keys))}: "
            f"{names}. Split it into a Portfolio with by={keys if keys[1:] else keys[0]!r}, or "
            f"choose one with {example}."
        )
    kind = {"sheet": "sheets with data", "value": "columns of amounts", "cell_range": "blocks"}[key]
    names = listing(map(repr, values), most=20)
    if key == "cell_range":
        names = "; ".join(
            f"{x} ({own[0][:40]})" if own else x
            for x, own in zip(values[:12], titles, strict=False)
        )
    return f"{name} holds {len(values)} {kind}: {names}. Choose one with {example} or the like."
