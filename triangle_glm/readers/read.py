"""The entry points that read a file into one triangle or into many."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, check_choice, collect_warnings
from triangle_glm.readers import exact
from triangle_glm.readers.files import Format, Frame, load
from triangle_glm.readers.headings import axis_in
from triangle_glm.readers.roles import Column, Roles, find_roles
from triangle_glm.readers.sheet import NoTable, Sheet
from triangle_glm.readers.tables import FileTable, guessed_header, named_header
from triangle_glm.readers.wide import Wide, read_wide
from triangle_glm.readers.workbook import only_one
from triangle_glm.timeline import words
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.building import long, split
from triangle_glm.triangles.building.cells import Built, build
from triangle_glm.triangles.building.options import Options
from triangle_glm.triangles.building.transactions import Payments
from triangle_glm.triangles.source import Source
from triangle_glm.triangles.triangle import altered, from_built, on_grid
from triangle_glm.triangles.valuations import as_list

_LAYOUTS = ("wide", "transposed", "grid", "long")


def read_triangle(
    path: Any,
    *,
    cumulative: bool,
    origin: Any = None,
    dev: Any = None,
    valuation: Any = None,
    date: Any = None,
    value: Any = None,
    exposure: Any = None,
    grain: str | None = None,
    dev_grain: str | None = None,
    as_of: Any = None,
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
) -> Triangle:
    """Read a triangle from a text file, an xlsx workbook, a Parquet file or a DataFrame.

    An ordinary file needs only ``cumulative``. Where a file is ambiguous, the error names the
    keyword that settles it. The result's ``source`` says how the file was read.

    Parameters
    ----------
    path : path, open file or DataFrame
    cumulative : bool
        Whether the amounts accumulate with age. This is never guessed.
    origin, value : column names, optional
        A long table's origins and amounts. Letter case and spacing do not matter.
    dev, valuation, date : column name, optional
        One of the three: ages, valuation dates, or the dates of payments that are to be added up.
    exposure : column name or array-like, optional
        Premiums or other exposures by origin. A column is attached only if it is named here.
    grain, dev_grain : {"Y", "H", "Q", "M"}, optional
        Lengths of the origin and development periods. Payments need ``grain``.
    as_of : date or period, optional
        Leave out whatever is later. For payments it is the valuation date.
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
        What a blank or absent past cell is. By default it is unknown, with a warning if it may
        well be a zero; ``"zero"`` means that nothing moved in that period.
    zeros : {"future", "data"}, optional
        What the zeros after the last diagonal with an amount are; by default their shape decides.
    dash : {"zero", "unknown"}, optional
        What a dash in a past cell is; by default zero, unless it looks like a gap in the record.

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
    options = Options(cumulative, grain, dev_grain, as_of, year_end, dayfirst, missing, zeros, dash)
    form = Format(sheet, cell_range, encoding, separator, decimal)
    roles = Roles(origin, dev, valuation, date, value)
    sources = load(path, form)
    if exact.is_marked(sources[0]):
        return exact.read(sources[0], options, exposure, form.decimal)
    others = [exposure] if isinstance(exposure, str) else []
    found = only_one(sources, lambda source: _find(source, layout, roles, others, form, options))
    if isinstance(found, Wide):
        return _from_wide(found, exposure, options)
    return _from_long(*found, exposure, options)


def read_triangles(
    path: Any,
    by: Any,
    *,
    cumulative: bool,
    exposure: Any = None,
    layout: str | None = None,
    **hints: Any,
) -> tuple[split.Triangles, Source]:
    """Split a long file by the columns ``by``; the hints are those of `read_triangle`.

    A group with bad data has its error in place of a triangle.
    """
    parts = [
        {f.name: hints.pop(f.name) for f in fields(kind) if f.name in hints}
        for kind in (Options, Format, Roles)
    ]
    if hints:
        raise TypeError(f"unexpected keyword argument {next(iter(hints))!r}")
    if layout not in (None, "long"):
        raise DataError("by= needs a long table, with a row for each cell or payment.")
    options, form, keys = Options(cumulative, **parts[0]), Format(**parts[1]), as_list(by)
    others = keys if exposure is None else [*keys, exposure]
    found = only_one(
        load(path, form),
        lambda source: _find(source, "long", Roles(**parts[2]), others, form, options),
    )
    assert not isinstance(found, Wide)
    table, roles = found
    if roles.date is not None:
        _check_payments(table, roles, exposure, options)
        triangles = split.split_payments(
            table, keys, roles.origin, roles.date, roles.value, options
        )
    else:
        triangles = split.split_long(table, keys, exposure=exposure, **roles.named, **vars(options))
    sample = next((x for x in triangles.values() if isinstance(x, Triangle)), None)
    notes = [f"{len(triangles):,} triangles by {', '.join(map(str, keys))}"]
    return triangles, _long_source(table, roles, others, sample, notes)


def _find(
    source: Sheet | Frame,
    layout: str | None,
    given: Roles,
    others: list[Any],
    form: Format,
    options: Options,
) -> Wide | tuple[FileTable, Roles]:
    """Work out whether a sheet is long or wide, and where its data are."""
    if layout is not None:
        check_choice("layout", layout, _LAYOUTS)
    columns_named = bool(set(given.named) - {"origin"})
    if columns_named and layout not in (None, "long"):
        raise DataError(
            f"layout={layout!r} has no named columns. Leave out dev=, value= and the like."
        )
    if layout in (None, "long"):
        table = _table(source, given, others, columns_named or layout == "long", form, options)
        roles = None if table is None else find_roles(table, given, others, options)
        if table is not None and roles is not None:
            table.drop_other_lines([roles.origin, roles.axis])
            if roles.date is None:
                table.fill_down(roles.origin)
            return table, roles
        if layout == "long":
            raise NoTable(
                f"No long table was recognised in {source.name}. Name its columns with origin=, "
                "value= and one of dev=, valuation= and date=."
            )
    sheet = source if isinstance(source, Sheet) else Sheet.of_frame(source.name, source.frame)
    return read_wide(sheet, layout, given.origin, options.cumulative, form.decimal)


def _table(
    source: Sheet | Frame,
    given: Roles,
    others: list[Any],
    sure: bool,
    form: Format,
    options: Options,
) -> FileTable | None:
    if isinstance(source, Frame):
        names = source.frame.columns
        wide = names.nlevels > 1 or 2 * len(axis_in(names)) >= len(names) > 0
        return (
            None if wide and not sure else FileTable(source, None, form.decimal, options.dayfirst)
        )
    if sure and (given.named or others):
        header: int | None = named_header(source, [*given.named.values(), *others])
    elif (found := guessed_header(source)) is not None:
        header = found[0]
    else:
        return None
    return FileTable(source, header, form.decimal, options.dayfirst)


def _finish(built: Built, cumulative: bool, exposure: Any) -> Triangle:
    return from_built(built, cumulative=cumulative, exposure=exposure)


def _from_wide(wide: Wide, exposure: Any, options: Options) -> Triangle:
    try:
        built = build(wide.cells, options)
    except DataError as error:
        raise _in_file(error, wide.sheet.name) from None
    wide.check_title(built.grid)
    offers = [name for name in wide.extras if name in words.PREMIUM]
    notes = [*built.notes, *wide.sheet.notes, wide.numbers.note]
    set_aside = wide.set_aside
    if isinstance(exposure, str):
        name, exposure = wide.exposure(exposure, built)
        set_aside = [text for text in set_aside if not text.endswith(repr(name[:40]))]
        notes.append(f"exposure from {name!r}")
    triangle = _finish(built, options.cumulative, None).with_exposure(exposure)
    source = Source(
        wide.sheet.name,
        wide.layout,
        triangle.grain,
        triangle.dev_grain,
        tuple(set_aside),
        tuple(offers if exposure is None else ()),
        (triangle.grid.describe(), *filter(None, notes)),
    )
    return altered(triangle, source=source)


def _from_long(table: FileTable, roles: Roles, exposure: Any, options: Options) -> Triangle:
    try:
        if roles.date is not None:
            _check_payments(table, roles, exposure, options)
            payments = Payments(table, roles.origin, roles.date, roles.value, options)
            triangle = on_grid(*payments.add_up(), cumulative=False).with_exposure(exposure)
            late = int((payments.paid > payments.end).sum())
            notes = [
                f"{len(table) - late:,} payments"
                + f", and {late:,} later ones left out" * bool(late)
            ]
        else:
            cells = long.long_cells(table, roles.origin, roles.value, roles.dev, roles.valuation)
            if cells.by_valuation:
                roles = replace(roles, dev=None, valuation=roles.axis)
            built = build(cells, options)
            if roles.dev is not None:
                _check_against_valuations(table, roles, built, options)
            triangle = _finish(built, options.cumulative, long.exposure_of(table, exposure, built))
            notes = built.notes
    except DataError as error:
        raise _in_file(error, table.name) from None
    used = [exposure] if isinstance(exposure, str) else []
    notes = [triangle.grid.describe(), *notes, *(f"exposure from {name!r}" for name in used)]
    return altered(triangle, source=_long_source(table, roles, used, triangle, notes))


def _check_payments(table: FileTable, roles: Roles, exposure: Any, options: Options) -> None:
    if options.cumulative:
        raise DataError(
            f"The rows of {table.name} are payments dated by {roles.date!r}, which are added up, so "
            "give cumulative=False. If they are amounts to date, name the column with valuation=."
        )
    if options.grain is None:
        raise DataError(
            f"The rows of {table.name} are payments dated by {roles.date!r}. Say how long a period "
            "is with grain='Y', 'H', 'Q' or 'M'."
        )
    if isinstance(exposure, str):
        raise DataError(
            "Payments carry no exposure column. Give exposure= a number for each origin."
        )


def _check_against_valuations(
    table: FileTable, roles: Roles, built: Built, options: Options
) -> None:
    """Where a table has dates beside its ages, one diagonal must have one date, a period apart."""
    for position, name in enumerate(table.frame.columns):
        dated = name in words.VALUATION or name in words.AGE
        if name in roles.named.values() or not dated or built.grid.start is None:
            continue
        column = Column(table, position)
        if not column.is_time or len(set(map(str, column.labels))) < 2:
            continue
        with collect_warnings(quiet=True):
            other = build(long.long_cells(table, roles.origin, roles.value, None, name), options)
        if other.values.shape != built.values.shape:
            differ = built.entries[built.entries >= 0][-1:]
        else:
            differ = np.maximum(built.entries, other.entries)[
                (built.entries != other.entries) & ~built.grid.future
            ]
        if len(differ):
            raise table.refuse(
                int(differ[0]),
                name,
                f"the valuations do not agree with the ages in {roles.dev!r}. Correct one, or "
                "remove the column that is wrong.",
            )


def _long_source(
    table: FileTable, roles: Roles, used: list[Any], sample: Triangle | None, notes: list[str]
) -> Source:
    taken = {table.position(name) for name in [*roles.named.values(), *used]}
    unused = [
        str(name) for k, name in enumerate(table.frame.columns) if k not in taken and name != ""
    ]
    offered = roles.date is None and (sample is None or sample.arrays.exposure is None)
    columns = ", ".join(f"{role} {name!r}" for role, name in roles.named.items())
    facts = [*(table.sheet.notes if table.sheet else ()), table.numbers.note]
    return Source(
        table.name,
        "payments"
        if roles.date is not None
        else f"long by {'age' if roles.valuation is None else 'valuation'}",
        sample.grain if sample else "",
        sample.dev_grain if sample else "",
        (*table.set_aside, *(f"column {name[:40]!r}" for name in unused)),
        tuple(name for name in unused if offered and name in words.PREMIUM),
        (*notes, f"columns: {columns}", *filter(None, facts)),
    )


def _in_file(error: DataError, name: str) -> DataError:
    return error if name in str(error) else DataError(f"In {name}: {error}")
