"""CSV that reads back exactly, because its first cell states what the labels do not show.

The first cell is like ``origin [cumulative wide grain=Q dev_grain=Q ...]``. The file stays a plain
table for other programs, and may come back from a spreadsheet as a workbook or in another locale.
"""

from __future__ import annotations

import ast
import datetime
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, ask
from triangle_glm.readers.headings import measure_of
from triangle_glm.readers.hints import Hints
from triangle_glm.readers.sheet import NumberParser, Sheet, as_label
from triangle_glm.timeline.periods import (
    MONTHS,
    from_serial,
    moment,
    month_end,
    month_of,
    readings,
    show,
)
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.cells import BLANK, NUMBER, check_size
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.tables import tidy
from triangle_glm.triangles.triangle import (
    Source,
    Triangle,
    altered,
    as_reported,
    on_grid,
    restated,
    with_period_basis,
)

# The first cell


_MARK = re.compile(r"origin \[(cumulative|incremental) (wide|long) (grain=.*)\]")


def first_cell(triangle: Triangle, cumulative: bool, layout: str) -> str:
    """Write the first cell."""
    arrays, unfinished = triangle.arrays, triangle.grid.elapsed[-1] < 1
    unsaid = unfinished and arrays.exposure is not None and arrays.exposure_earned is None
    triangle, last_months = as_reported(triangle)
    grid = triangle.grid
    facts = {
        "grain": triangle.grain,
        "dev_grain": triangle.dev_grain,
        "first_age": grid.first_age,
        "start": "" if grid.start is None else month_end(grid.start)[:7],
        "diagonals": grid.valuation + 1,
        "ages": grid.shape[1],
        "origin_type": label_types(grid.origins),
        "age_type": label_types(grid.ages),
        "excluded": "/".join(f"{i}:{j}" for i, j in np.argwhere(triangle.arrays.excluded)),
        "last_months": last_months,
        "earned": "unsaid" if unsaid else arrays.exposure_earned,
        "underwriting": grid.underwriting or None,
        "measure": triangle.arrays.measure if layout else None,
    }
    stated = " ".join(f"{key}={value}" for key, value in facts.items() if value not in ("", None))
    return f"origin [{'cumulative' if cumulative else 'incremental'} {layout} {stated}]"


def is_saved(source: object) -> TypeGuard[Sheet]:
    return isinstance(source, Sheet) and any(
        _MARK.fullmatch(str(x)) for x in source.cells[:1, :1].flat
    )


def saved_titles(sheet: Sheet) -> tuple[str, ...]:
    return tuple(filter(None, [sheet.title, *re.findall(r" measure=(\w+)", sheet.cells[0, 0])]))


# Reading the table back


class SavedTable:
    """A table that `Triangle.to_csv` wrote."""

    def __init__(self, sheet: Sheet, hints: Hints) -> None:
        kind, self._layout, stated = _MARK.findall(sheet.cells[0, 0])[0]
        if (kind == "cumulative") != hints.options.cumulative:
            answer = ask(
                f"{sheet.name} says that it is {kind}. Give cumulative={kind == 'cumulative'}.",
                {"cumulative": kind == "cumulative"},
            )
            hints = hints.given(answer)
        for name in ("ratio_to", "where", "by"):
            if getattr(hints, name) is not None and getattr(hints, name) != ():
                raise DataError(f"{sheet.name} is one saved triangle. Leave {name}= out.")
        self._sheet = sheet.trimmed()
        self._facts = dict(re.findall(r"(\w+)=(\S+)", stated))
        self.hints = hints
        self.headings = [name for name in self._sheet.cells[0, -1:] if "exposure" in str(name)]
        self.titles = saved_titles(sheet)

    def triangle(self, elsewhere: object, *, with_exposure: bool = True) -> Triangle:
        sheet, hints, options = self._sheet, self.hints, self.hints.options
        decimal = hints.form.decimal or ("." if sheet.separator == "," else None)
        numbers = NumberParser(decimal, sheet.separator)
        cells, first = sheet.cells.copy(), 1 if self._layout == "wide" else 2
        body = sheet.part(slice(1, None), slice(first, None))
        cells[1:, first:], marks = numbers.parse_sheet(body)
        body.refuse_any(
            (marks != NUMBER) & (marks != BLANK),
            "{!r:.60} is not an amount. Write a number, or leave the cell empty if it is unknown.",
        )
        try:
            triangle = _rebuild(cells, self._layout, self._facts, options)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            raise DataError(
                f"{sheet.name} no longer matches the note in its first cell ({str(error)[:200]}). If "
                "it has been edited, delete the part in brackets."
            ) from None
        if options.as_of is not None:
            triangle = triangle.as_of(options.as_of)
        exposure = hints.exposure if with_exposure else None
        if exposure is not None and not (isinstance(exposure, str) and self.headings):
            triangle = triangle.with_exposure(exposure)
        if hints.valued_at is not None:
            triangle = triangle.valued_at(hints.valued_at)
        underwriting = triangle.underwriting if hints.underwriting is None else hints.underwriting
        triangle = with_period_basis(triangle, None, underwriting, hints.exposure_earned)
        notes = (
            triangle.grid.describe(),
            "grains and labels as its first cell states",
            numbers.note,
        )
        source = Source(
            sheet.name,
            f"{self._layout} by age",
            triangle.grain,
            triangle.dev_grain,
            notes=tuple(filter(None, notes)),
            cumulative=bool(options.cumulative),
            titles=self.titles,
        )
        return altered(triangle, source, measure=measure_of(self.titles[::-1]))


def _rebuild(cells: Any, layout: str, facts: dict[str, str], options: BuildOptions) -> Triangle:
    """Rebuild a triangle from its cells and the ``facts`` of the first one, or raise if they differ."""
    width, body = int(facts["ages"]), cells[1:]
    if layout == "wide":
        origins, ages = body[:, 0], cells[0, 1 : width + 1]
        table, extra = body[:, 1 : width + 1], body[:, width + 1 :]
    else:
        (rows, origins), (columns, ages) = pd.factorize(body[:, 0]), pd.factorize(body[:, 1])
        check_size((len(origins), len(ages)))
        if len(set(zip(rows, columns, strict=True))) < len(body):
            raise ValueError("a cell is given twice")
        both = np.full((len(origins), len(ages), body.shape[1] - 2), np.nan)
        both[rows, columns] = body[:, 2:]
        table, extra, ages = both[:, :width, 0], both[:, :, 1:], ages[:width]
        extra = extra[:, 0] if cells[0, -1] != "cell exposure" else extra[:, :, 0]
    check_size(table.shape)
    start, months = facts.get("start"), MONTHS[facts["grain"]]
    first = None if start is None else 12 * int(start[:4]) + int(start[5:]) - 1
    spans = None if first is None else [(first + k * months, months) for k in range(len(origins))]
    grid = Grid(
        origins=restore_labels(origins, facts["origin_type"], spans),
        ages=restore_labels(ages, facts["age_type"]),
        origin_months=months,
        dev_months=MONTHS[facts["dev_grain"]],
        first_age=int(facts["first_age"]),
        start=first,
        valuation=int(facts["diagonals"]) - 1,
        underwriting=facts.get("underwriting") == "True",
    )
    values = table.astype(float)
    known = ~np.isnan(values)
    sound = grid.steps and 0 <= grid.valuation <= grid.calendar.max() + grid.steps * grid.shape[1]
    if not sound or len(ages) != width or not known.any() or known[grid.future].any():
        raise ValueError("the amounts do not end on the stated diagonal")
    excluded = np.zeros(grid.shape, dtype=bool)
    for i, j in re.findall(r"(\d+):(\d+)", facts.get("excluded", "")):
        excluded[int(i), int(j)] = True
    plain = on_grid(grid, values, cumulative=options.cumulative)
    plain = altered(plain, excluded=excluded & ~grid.future)
    triangle = restated(plain, int(facts["last_months"]) if "last_months" in facts else None)
    if not extra.size:
        return triangle
    # A file that does not mention it holds the whole period's exposure.
    whole = False if triangle.grid.elapsed[-1] < 1 else None
    earned = {"True": True, "False": False, "unsaid": None, None: whole}[facts.get("earned")]
    return triangle.with_exposure(extra.astype(float), earned=earned)


# How each type of label is written and restored


# An origin's first month and its length in months.
Span = tuple[int, int]
_PLAIN: dict[str, Callable[[str], object]] = {
    "int": lambda text: int(str(as_label(text))),
    "float": float,
    "text": str,
    "literal": lambda text: ast.literal_eval(text[:1000]),
}


def _label_type(label: object) -> str:
    """Name a label's type. A label that a line of CSV cannot hold is written as a Python literal."""
    if isinstance(label, pd.Period):
        return str(label.freqstr)
    if isinstance(label, datetime.datetime):
        zone = "" if label.tzinfo is None else f"@{label.tzinfo}".replace("/", "|").replace(" ", "")
        return f"timestamp{zone}"
    if isinstance(label, tuple) or (isinstance(label, str) and not label.isprintable()):
        return "literal"
    named = ((numbers.Integral, "int"), (numbers.Real, "float"), (datetime.date, "date"))
    return next((name for kind, name in named if isinstance(label, kind)), "text")


def label_types(labels: Sequence[object]) -> str:
    names = list(map(_label_type, labels))
    return names[0] if len(set(names)) == 1 else "/".join(names)


def write_label(label: object) -> str:
    """Write a label so that no spreadsheet runs it as a formula."""
    text = repr(label) if _label_type(label) == "literal" else show(label)
    risky = isinstance(label, str) and (text[:1] in "=+-@'" or text[:1].isspace())
    return f"'{text}" if risky else text


def restore_labels(
    cells: Sequence[object], types: str, spans: Sequence[Span] | None = None
) -> tuple[object, ...]:
    """Undo `write_label`, or raise a ValueError. ``spans`` locate the labels, if they are dated."""
    names = types.split("/") if "/" in types else [types] * len(cells)
    if len(names) != len(cells):
        raise ValueError(f"it has {len(cells)} labels where {len(names)} were saved")
    return tuple(map(_restore_label, cells, names, spans or [(0, 0)] * len(cells)))


def _restore_label(cell: object, kind: str, span: Span) -> object:
    text = show(tidy(cell) if isinstance(cell, float) else cell).removeprefix("'")
    kind, _, zone = kind.partition("@")
    try:
        if kind in _PLAIN:
            return _PLAIN[kind](text)
        if not text[:4].isdecimal() or (len(text) > 4 and text[4].isdecimal()):
            text = _reformatted_date(text, span).isoformat()
        if kind == "date":
            return datetime.date.fromisoformat(text)
        if kind != "timestamp":
            return pd.Period(text, freq=kind)
        time = pd.Timestamp(text)
        return time.tz_localize(None).tz_localize(zone.replace("|", "/")) if zone else time
    except (ValueError, SyntaxError, LookupError):
        raise ValueError(f"the label {text!r} is not the period that was saved there") from None


def _reformatted_date(text: str, span: Span) -> datetime.date:
    """Read a date such as 01/07/2023 or Jul-23 in the one way that puts it in its own period."""
    days = {day for day in (*readings(text), from_serial(text)) if day}
    if not days and (time := moment(text)):
        days = {datetime.date(time.month // 12, time.month % 12 + 1, 1)}
    first, months = span
    [day] = [day for day in days if month_of(day) in (first, first + months - 1)] or [
        day for day in days if 0 <= month_of(day) - first < months
    ]
    return day
