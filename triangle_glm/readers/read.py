"""The entry point that reads one triangle."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from triangle_glm.readers.doubts import asking_once
from triangle_glm.readers.reader import Reader
from triangle_glm.triangles import Triangle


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
    exposure_earned: bool | None = None,
    underwriting: bool | None = None,
    grain: str | None = None,
    dev_grain: str | None = None,
    as_of: Any = None,
    valued_at: Any = None,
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
    ratio_to: Any = None,
    add_up: bool | None = None,
    year_length: float | None = None,
    without_prior: bool | None = None,
    where: Mapping[Any, Any] | None = None,
) -> Triangle:
    """Read a triangle from a text file, a workbook, a Parquet file or a DataFrame.

    An ordinary file needs only ``cumulative``. Where a file is ambiguous, the error names the
    keywords that settle it. The result's ``source`` says how the file was read.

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
    exposure_earned : bool, optional
        Whether the exposure of an unfinished period is what has been earned so far, or the whole
        period's. By default its heading says: "Earned premium", or "Written" or "Full-year".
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
        What a blank or absent past cell is. By default it is unknown, with a warning if it may
        well be a zero; ``"zero"`` means that nothing moved in that period.
    zeros : {"future", "data"}, optional
        What the zeros, or the repeated amounts to date, after the last diagonal that moves are. By
        default their shape decides.
    dash : {"zero", "unknown"}, optional
        What a dash in a past cell is; by default zero, unless it looks like a gap in the record.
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
        or ``{"line": {"not": "Home"}}``.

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
