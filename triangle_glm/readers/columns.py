"""The columns of a long table: their heading row, their cells as text, and the role of each.

`FileRecords` cleans the rows of a file. `find_roles` chooses the columns of origins, of ages or dates
and of amounts that the user has not named, from their headings and a sample of their cells. Where two
columns fit one role, it asks.
"""

from __future__ import annotations

import copy
import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, as_keywords, ask, listing
from triangle_glm.readers.headings import (
    axis_in,
    class_in,
    is_axis,
    is_cumulative,
    join_parts,
    measure_of,
    template,
    times,
    usual_step,
)
from triangle_glm.readers.hints import (
    AmountColumn,
    FileFormat,
    Hints,
    Keywords,
    NoTable,
    Roles,
    rows_meeting,
    single_valued,
)
from triangle_glm.readers.sheet import (
    NumberParser,
    Sheet,
    TypedTable,
    as_label,
    mark_of,
    rough_amounts,
)
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import age_number, from_serial, names_time, readings
from triangle_glm.triangles.cells import NUMBER, TEXT
from triangle_glm.triangles.tables import Records, has_column

# The rows of a file as records


_HEAD = 60
_DATE_LIKE = re.compile(r"\d[\d\-/.: T]*")


class FileRecords(Records):
    """A table whose cells may be text in any locale, and whose rows have places in a file."""

    clean_label = staticmethod(as_label)

    def __init__(
        self,
        source: Sheet | TypedTable,
        header: int | None,
        decimal: str | None,
        dayfirst: bool | None,
    ) -> None:
        self.name, self.sheet, self.set_aside = source.name, None, []
        self.titles: list[str] = []
        self.respelt: list[str] = []
        # The ages and valuations that have been found to agree, in this table or any part of it.
        self.agreed: set[tuple[Any, ...]] = set()
        # The one column that may hold percentages.
        self.may_hold_ratios: object = None
        if isinstance(source, TypedTable):
            frame = source.frame
        else:
            start = 0 if header is None else header + 1
            self.sheet, self.from_1904 = source.part(slice(start, None)), source.from_1904
            names = [f"column {number}" for number in source.columns]
            if header is not None:
                names = [" ".join(str(cell).split()) for cell in source.cells[header]]
                if not names[-1] and _has_row_names(self.sheet):
                    names = ["", *names[:-1]]
            frame = pd.DataFrame(self.sheet.cells, columns=names, dtype=object, copy=False)
            above = [" ".join(map(str, row)).strip() for row in source.cells[: header or 0]]
            self.titles = [" ".join(line.split()) for line in above[::-1] if line]
            if self.titles:
                self.set_aside.append(f"{len(self.titles)} title line(s)")
            self.titles += filter(None, [source.title])
        super().__init__(frame, dayfirst=dayfirst)
        self.numbers = NumberParser(decimal, source.separator)

    def where(self, row: int, name: object) -> str:
        if self.sheet is None and self.numbers.separator is None:
            return f"{self.name}, {super().where(row, name)}"
        column = self.position(name)
        in_bulk = f"{self.name}, line {self.row_names[row]}, column {column + 1}"
        place = in_bulk if self.sheet is None else self.sheet.where(row, column)
        return f"{place} ({self.names[column]!r})"

    def keys(self, name: object, *, blanks: bool = False) -> tuple[IntArray, list[Any]]:
        codes, labels = super().keys(name, blanks=blanks)
        text = self.numbers.separator is not None and self.column(name).dtype.kind not in "if"
        if text and all(re.fullmatch(r"0|[1-9][0-9]{0,17}", str(x)) for x in labels):
            return codes, [int(label) for label in labels]
        return codes, labels

    def _parse_amounts(self, name: object) -> tuple[FloatArray, IntArray]:
        return self.numbers.parse(
            self.column(name).tolist(),
            lambda row: self.where(row, name),
            ratios=name == self.may_hold_ratios,
        )

    def unused(self, used: Iterable[Any]) -> list[str]:
        """Return the names of the columns other than these."""
        taken = {self.position(name) for name in used if name in self}
        return [str(name) for k, name in enumerate(self.names) if k not in taken and name != ""]

    def name_hidden(self) -> str:
        return "" if self.sheet is None else self.sheet.name_hidden(slice(None), [])

    def is_numeric(self, name: object) -> bool:
        return mark_of(self.column(name).iloc[0]) == NUMBER

    def _keep(self, rows: IntArray) -> None:
        self.frame, self.row_names, self._coded = self.frame.iloc[rows], self.row_names[rows], {}
        self.sheet = None if self.sheet is None else self.sheet.part(rows)

    def put(self, position: int, cells: Any) -> None:
        """Replace a column, leaving the caller's frame as it is."""
        self.frame, self._coded = self.frame.copy(deep=False), {}
        self.frame.isetitem(position, pd.Series(cells, self.frame.index, cells.dtype))

    def keep_where(self, wanted: Mapping[Any, Any]) -> None:
        """Keep the rows that meet a condition on each of some columns."""
        for name, value in wanted.items():
            kept = rows_meeting(*self.keys(name, blanks=True), value, name, self.name)
            self._keep(np.flatnonzero(kept))

    def part(self, rows: IntArray | None = None) -> FileRecords:
        """Return some or all of the rows, which can be changed without changing these."""
        part = copy.copy(self)
        part.numbers = replace(self.numbers)
        if rows is not None:
            part._keep(rows)
        return part

    def merge_spellings(self, name: object) -> None:
        """Make one key of those that differ only in letter case, spacing or Unicode form."""
        codes, labels = self.keys(name, blanks=True)
        usual = words.spelt_alike(labels, np.bincount(codes[codes >= 0]).tolist())
        if changed := [f"{x!r} as {y!r}" for x, y in zip(labels, usual, strict=True) if x != y]:
            self.put(self.position(name), np.array([*usual, None], dtype=object)[codes])
            self.respelt.append(f"under {name!r}, {listing(changed)}")

    def read_blanks_as_nil(self, name: object, beside: Sequence[object], always: bool) -> None:
        """Write 0 for a blank payment, always or in the rows that hold another measure."""
        others = [x for x in beside if x in self]
        if not always and len(others) < 2:
            return
        values = self.unchecked_amounts(name)
        nil = np.isnan(values)
        if not always and nil.any():
            nil &= np.any([self.marked_amounts(x)[1] == NUMBER for x in others], axis=0)
        if nil.any() and not np.isinf(values).any():
            self.put(self.position(name), np.where(nil, 0.0, values))

    def add_up(self, name: object, *, periods: Sequence[object], keys: Sequence[object]) -> None:
        """Keep the first of the rows that share their periods and keys, with the sum of a column."""
        codes = [*(self.labels(x)[0] for x in periods), *(self.keys(x)[0] for x in keys)]
        groups = pd.MultiIndex.from_arrays(codes).factorize()[0]
        sums = np.bincount(groups, self.amounts(name))
        self._keep(np.unique(groups, return_index=True)[1])
        self.put(self.position(name), sums)

    def drop_other_lines(self, anchors: Sequence[object]) -> None:
        """Drop blank lines, totals, repeated headers and notes; ``anchors`` hold periods or dates."""
        odd = np.zeros(len(self), dtype=bool)
        for name in anchors:
            if self.column(name).dtype.kind in "iufM":
                odd |= self.column(name).isna().to_numpy()
                continue
            codes, labels = pd.factorize(self.column(name))
            flags = [
                isinstance(x, str) and not _DATE_LIKE.fullmatch(x) and _is_remark(x)
                for x in labels.tolist()
            ]
            if any(flags) or codes.min() < 0:
                odd |= np.array([*flags, True])[codes]
        rows = np.flatnonzero(odd)
        first, last = odd.argmin(), len(odd) - 1 - odd[::-1].argmin()
        dropped, header = [], [str(name) for name in self.names if name != ""]
        for row, cells in zip(rows, self.frame.iloc[rows].to_numpy(object).tolist(), strict=True):
            texts = [str(x).strip() for x in cells if pd.isna(x) is not True and str(x).strip()]
            is_data = NUMBER in map(mark_of, texts) or (first < row < last and len(texts) > 1)
            says_total = any(text in words.TOTAL and len(text) < 40 for text in texts)
            if not is_data or texts == header or (says_total and self._is_total(cells, anchors)):
                dropped.append(row)
        if len(dropped) == len(self):
            raise DataError(f"{self.name} has column names but no rows of data. Check the export.")
        if dropped:
            self.set_aside.append(f"{len(dropped)} line(s) with a total, a note or nothing")
            self._keep(np.delete(np.arange(len(self)), dropped))
        self._refuse_overflow()

    def _is_total(self, cells: list[Any], anchors: Sequence[object]) -> bool:
        """Return whether a row is a total, and not a claim with "total loss" among its remarks."""
        own = [as_label(cells[self.position(name)]) for name in anchors]
        return any(label in words.TOTAL for label in own) or all(label is None for label in own)

    def _refuse_overflow(self) -> None:
        """Refuse numbers beyond the last name: an unquoted 1,234 has been split in two."""
        if self.sheet is None or self.sheet.separator is None:
            return
        named = max((k for k, name in enumerate(self.names) if name), default=0)
        beyond = self.sheet.part(columns=slice(named + 1, None))
        beyond.refuse_any(
            beyond.filled,
            "the line has more fields than the header has names, such as {!r:.60}. Name the column, "
            "or put quotes round any value that holds the separator.",
        )

    def join_years(self) -> None:
        """Where a column of years is followed by one of their quarters or months, join the two."""
        for k, (year, part) in enumerate(pairwise(self.names)):
            alike = any(year in kind and part in kind for kind in (words.ORIGIN, words.VALUATION))
            if not alike or part not in words.PART_OF_YEAR or part in words.AGE:
                continue
            pairs = pd.MultiIndex.from_arrays(
                [self.frame.iloc[:, c].astype(str) for c in (k, k + 1)]
            )
            codes, distinct = pairs.factorize()
            years, parts = (
                np.array([name, *distinct.get_level_values(level)], dtype=object)
                for level, name in enumerate((year, part))
            )
            join_parts(years, parts)
            joined = years[1:] == ""
            if joined.sum() > 1:
                self.put(k, np.where(joined, parts[1:], years[1:])[codes])

    def fill_down(self, name: object) -> None:
        """Repeat labels that are written once for each group of rows, as merged cells are."""
        codes, labels = self.labels(name, blanks=True)
        if codes[0] >= 0 and (codes >= 0).sum() == len(labels) <= 0.7 * len(codes):
            filled = np.array(labels, dtype=object)[np.maximum.accumulate(codes)]
            self.put(self.position(name), filled)


def _has_row_names(body: Sheet) -> bool:
    """Return whether the rows are numbered in a field that has no name, as by R's write.table."""
    if body.separator in (None, ",") or not len(body.cells):
        return False
    numbers = body.cells[:_HEAD, 0].tolist()
    counted = numbers[0] == "1" and all(map(str.isdecimal, numbers))
    return counted and len(set(numbers)) == len(numbers) and all(body.cells[:_HEAD, -1])


def _is_remark(text: str) -> bool:
    """Return whether text in a column of periods is a total, a note or a page footer."""
    return (
        not re.search(r"\d", text)
        or text in words.TOTAL
        or len(text.split()) > 4
        or (re.search(r"(?i)\b(rows?|records?|page|source|note)\b", text) is not None)
    )


# Finding the row of column names


_KINDS = (words.ORIGIN, words.AGE, words.VALUATION, words.PAYMENT, words.AMOUNT)


def named_header(sheet: Sheet, names: Sequence[object]) -> int:
    """Return the row that has most of the given column names."""
    head = sheet.part(slice(_HEAD))
    if not head.filled.any():
        raise NoTable(f"{sheet.name} is empty. Check the export, or the cell_range=.")
    scores = [
        (
            sum(has_column(head.cells[row].tolist(), name) for name in names),
            int(head.filled[row].sum()),
            -row,
        )
        for row in range(len(head.cells))
    ]
    found, _, row = max(scores)
    if not found:
        shown = ", ".join(repr(str(cell)[:30]) for cell in sheet.cells[-row, :15] if cell != "")
        raise NoTable(f"There is no column {names[0]!r} in {sheet.name}. Use one of {shown}.")
    return -row


def named_records(
    page: Sheet | TypedTable, names: Sequence[object], form: FileFormat, dayfirst: bool | None
) -> FileRecords:
    """Return the rows of a page under the heading that has most of the given column names."""
    if isinstance(page, TypedTable):
        return FileRecords(page, None, form.decimal, dayfirst)
    page = page.within(form.cell_range)
    return FileRecords(page, named_header(page, names), form.decimal, dayfirst)


def guessed_header(sheet: Sheet) -> tuple[int | None, int] | None:
    """Return the row of column names (None if there is none) and the first row of a long table."""
    head = sheet.part(slice(_HEAD), slice(200))
    counts = head.filled.sum(axis=1)
    numeric = (sum(map(_is_number_or_period, row)) for row in head.cells)
    first = next((row for row, count in enumerate(numeric) if count > 1 and counts[row] > 2), None)
    if first is None:
        return None
    candidates = []
    for row in [row for row in range(first) if counts[row] > 2][-3:]:
        covered = (head.filled[row] & head.filled[first]).sum() >= counts[first] - 1
        ages = axis_in(head.cells[row])
        # Names such as V1, V2, V3 are not ages if periods recur under one of them.
        if covered and (
            2 * len(ages) < counts[row]
            or any(_periods_recur(head.cells[first:, k]) for k in ages[:3])
        ):
            known = sum(any(cell in kind for kind in _KINDS) for cell in head.cells[row])
            candidates.append((known, int(counts[row]), row))
    if candidates:
        return max(candidates)[2], first
    bare = (
        not first
        and counts[0] == counts.max() <= 4
        and all(map(_is_number_or_period, head.cells[0, : counts[0]]))
    )
    return (None, first) if bare else None


def _periods_recur(cells: Any) -> bool:
    labels = [as_label(cell) for cell in cells]
    distinct = list(dict.fromkeys(labels))
    dated = None not in labels and times(distinct) is not None
    return dated and 3 * len(distinct) <= 2 * len(labels) and is_axis(distinct)


def _is_number_or_period(cell: object) -> bool:
    """Return whether a cell is a number or a period rather than a name."""
    if not isinstance(cell, str):
        return True
    return (
        bool(cell)
        and (mark_of(cell) == NUMBER or times([cell]) is not None)
        and not (
            any(cell in kind for kind in _KINDS)
            and len(cell.split()) > 1
            and cell not in words.ORIGIN
        )
    )


# Finding the columns of origins, of ages or dates, and of amounts


_SAMPLE = 150


class ColumnSample:
    """A summary of a sample of a column's cells."""

    def __init__(self, table: FileRecords, position: int) -> None:
        self.name = table.names[position]
        column = table.frame.iloc[:, position]
        ends = (
            column
            if len(column) <= _SAMPLE
            else column.iloc[np.linspace(0, len(column) - 1, _SAMPLE).astype(int)]
        )
        cells = [cell for cell in ends.tolist() if as_label(cell) is not None]
        self.labels = labels = [x for x in map(as_label, cells) if template(x)]
        self.repeats = len(set(map(str, labels))) < len(labels)

        def most(test: Any) -> bool:
            # One typing error must not hide a short column, or the error would blame the layout.
            passed = sum(map(test, labels))
            return 2 * passed > len(cells) and passed >= min(0.8 * len(labels), len(labels) - 1)

        marks = [mark_of(cell) for cell in cells]
        self.numeric = marks.count(NUMBER) > marks.count(TEXT)
        self.serial = most(lambda x: from_serial(x) is not None)
        self.timed = most(names_time)
        self.counts = most(
            lambda x: (age := age_number(x)) is not None and age <= 1500 and not age % 0.25
        )
        self.dated = most(lambda x: any(readings(x)))
        self.whole = most(lambda x: isinstance(x, int))

    @cached_property
    def regular(self) -> bool:
        """Whether the distinct cells are evenly spaced, as periods and ages are."""
        return is_axis(list({str(x): x for x in self.labels}.values()))

    @property
    def is_label(self) -> bool:
        # Under a known name, the labels may be in the styles of several triangles.
        mixed = self.name in words.ORIGIN and self.name not in words.AMOUNT and self.whole
        return self.timed or self.serial or self.counts or (mixed and self.repeats)

    @property
    def is_numbered(self) -> bool:
        """Whether the cells are plain numbers, such as counts of days, and not dates or years."""
        plain = self.numeric and not (self.serial or self.dated)
        return plain and not (self.timed and (self.regular or len(set(self.labels)) < 3))

    @property
    def is_time(self) -> bool:
        """Whether the cells are periods or dates and could hardly be amounts."""
        named = self.name in words.DATE and self.name not in words.SPAN
        dated = named or (self.repeats and self.name not in words.AMOUNT and self.regular)
        return (self.timed and not self.numeric) or ((self.timed or self.serial) and dated)

    @property
    def is_scattered(self) -> bool:
        """Whether the cells are dates that fall all over the month."""
        pairs = [(from_serial(x),) if self.serial else readings(x) for x in self.labels]
        inner = [
            all(
                day.day > 1 and (day + datetime.timedelta(7)).month == day.month
                for day in pair
                if day
            )
            for pair in pairs
            if any(pair)
        ]
        return 3 * sum(inner) > len(self.labels)

    def months(self) -> float:
        found = times([from_serial(x) or x for x in self.labels] if self.serial else self.labels)
        return float(np.mean(found)) if found else np.nan


def find_roles(table: FileRecords, hints: Hints) -> tuple[Roles, tuple[AmountColumn, ...]] | None:
    """Fill in the roles that are not given, or return None if the table is not a long one.

    If the column of amounts was not given, the first likely one is taken, and all are returned.
    """
    given, names = hints.roles, table.names
    roles = replace(given, **{r: names[table.position(n)] for r, n in given.named.items()})
    if not set(given.named) - {"value"}:
        table.join_years()
    free: list[ColumnSample] = []
    if len(roles.named) < 3:
        free = _unassigned(table, roles, hints)
        found = _with_days(table, roles, free, hints) or _with_periods(table, roles, free, hints)
        if found is None:
            return None
        roles = found
    if hints.year_length is not None:
        roles = Roles(roles.origin, date=roles.axis, value=roles.value)
    if roles.value is not None:
        return roles, ()
    free = [c for c in free if c.name not in roles.named.values()]
    choices = _claims_columns(table, roles, free)
    if choices and choices[0].is_likely:
        return replace(roles, value=choices[0].name), choices
    raise DataError(
        f"There is no column of amounts in {table.name}, or none was recognised beside the periods "
        f"in {roles.origin!r} and {roles.axis!r}. Check the export, or name it with value=; the "
        f"columns are {listing(map(repr, table.unused([])), most=15)}."
    )


def _unassigned(table: FileRecords, roles: Roles, hints: Hints) -> list[ColumnSample]:
    """Sample the columns that have no role yet."""
    others = [name for name in hints.headings if name in table]
    keys = [
        x for x in hints.where or () if x in single_valued(hints.where) or x not in words.ORIGIN
    ]
    others += [name for name in (hints.claim, hints.case_balance) if name is not None]
    used = [*roles.named.values(), *hints.by, *keys, *others]
    taken = {table.position(name) for name in used}
    return [
        ColumnSample(table, k)
        for k, name in enumerate(table.names[:200])
        if k not in taken and name != ""
    ]


def _amounts(free: list[ColumnSample]) -> list[ColumnSample]:
    """Return the numeric columns that are not premiums, dates, valuations or ages."""
    named = [c for c in free if c.name in words.VALUATION or c.name in words.AGE]
    axes = [c for c in named if c.is_label and c.name not in words.AMOUNT]
    others = [c for c in free if c.numeric and c not in axes and c.name not in words.PREMIUM]
    return [c for c in others if not (c.is_time and c.name in words.DATE)]


def _with_days(
    table: FileRecords, roles: Roles, free: list[ColumnSample], hints: Hints
) -> Roles | None:
    """Recognise payments whose two dates are plain numbers, by their names."""
    times = [c for c in free if c.is_numbered and (c.name in words.CLOCK or hints.year_length)]
    times = [c for c in times if c.name not in words.AGE and not (c.regular and c.repeats)]
    origins = [c.name for c in times if c.name in words.ORIGIN]
    dates = [c for c in times if c.name in words.PAYMENT and c.name not in origins]
    dates = [c for c in dates if c.name in words.CLOCK or c.name in words.DATE]
    origins = origins if roles.origin is None else [roles.origin]
    if roles.axis is not None and hints.year_length and len(origins) == 1:
        return replace(roles, origin=origins[0])
    if roles.axis is not None or len(origins) != 1 or len(dates) != 1:
        return None
    return replace(roles, origin=origins[0], date=dates[0].name)


def _with_periods(
    table: FileRecords, roles: Roles, free: list[ColumnSample], hints: Hints
) -> Roles | None:
    """Find the origins, and the ages or dates, by their names and by what their cells look like."""
    labels = [
        c
        for c in free
        if c.is_label
        and (c.name not in words.COUNT or c.name in words.AGE or c.name in words.ORIGIN)
    ]
    origins = [c for c in labels if c.name in words.ORIGIN and c.name not in words.AGE]
    origins = [c for c in origins if c.is_time] or origins
    rest = [c for c in labels if c not in origins and c.name not in words.PREMIUM]
    timed = [
        c for c in rest if c.is_time or (c.name not in words.AMOUNT and not c.counts and c.regular)
    ]
    axes = (
        [
            c
            for c in rest
            if c.name in words.AGE and c.counts and not c.is_time and c.name not in words.AMOUNT
        ]
        or [
            c
            for c in rest
            if (c.name in words.AGE or c.name in words.VALUATION)
            and (c in timed or c.name not in words.AMOUNT)
        ]
        or [c for c in timed if c.name in words.PAYMENT]
    )
    if any(c.is_time for c in axes):
        axes = [c for c in axes if c.is_time]
    unnamed = [c for c in rest if c not in axes and (c.is_time or (c.regular and c.repeats))]
    unnamed.sort(key=lambda c: (not c.is_time, c.months() if c.is_time else _step(c)))
    if roles.origin is None and not origins:
        spare = unnamed if axes or roles.axis is not None else unnamed[:-1]
        origins = [c for c in spare if c.is_time] or spare
        unnamed = [c for c in unnamed if c not in origins]
    if roles.axis is None and not axes:
        axes = [c for c in unnamed if c.is_time] or unnamed
    if not hints.is_long and not ((origins or roles.origin is not None) and axes):
        return None
    if roles.origin is None:
        roles = replace(
            roles, **_only_candidate(table, [{"origin": c.name} for c in origins], "origins")
        )
    if roles.axis is None:
        same = len(axes) > 1 and all(c.counts and c.name in words.AGE for c in axes)
        axes = axes[:1] if same else axes
        answers = [{_role(axis, hints): axis.name} for axis in axes]
        roles = replace(roles, **_only_candidate(table, answers, "ages or dates"))
    return roles


def _role(axis: ColumnSample, hints: Hints) -> str:
    """Return whether a column holds payment dates, valuations or ages, as the keyword's name."""
    options = hints.options
    scattered = axis.is_scattered and (axis.name not in words.VALUATION or not options.cumulative)
    scattered |= axis.is_scattered and axis.name in words.PAYMENT
    paid = axis.name in words.PAYMENT and options.grain is not None and not options.cumulative
    by_name = axis.name in words.VALUATION and axis.name not in words.AGE
    return "date" if scattered or paid else "valuation" if axis.is_time or by_name else "dev"


def _step(column: ColumnSample) -> float:
    """Return the spacing of numbered labels: ages may step by 12, origins never do."""
    numbers = [number for number in map(age_number, column.labels) if number is not None]
    return usual_step(numbers, (1, 12, 6, 3)) or 1


_KEYWORDS = {"origins": "origin=", "ages or dates": "dev=, valuation= or date="}


def _only_candidate(table: FileRecords, answers: list[Keywords], what: str) -> Keywords:
    """Return the keyword that names the one candidate for a role, and ask if there are several."""
    if not answers:
        names = listing((repr(name) for name in table.names if name != ""), most=15)
        raise DataError(
            f"In {table.name} no column was recognised as the {what}. Name one of {names} with "
            f"{_KEYWORDS[what]}."
        )
    if len(answers) > 1:
        names = listing((repr(name) for answer in answers for name in answer.values()), most=12)
        example = as_keywords(answers[0])
        ask(
            f"In {table.name} the {what} could be {names}. Choose with {example} or the like.",
            *answers,
        )
    return answers[0]


# Which of the columns of numbers hold claims


# So many rows are enough to tell, and a count is at least so many times smaller than an amount.
_ROWS_TESTED, _LEAST_AVERAGE = 3000, 20
# Every three columns are compared, so only the first of very many are.
_MOST_TESTED = 15


def _claims_columns(
    table: FileRecords, roles: Roles, free: list[ColumnSample]
) -> tuple[AmountColumn, ...]:
    """List the columns of claims, the likeliest first, and then those of averages and the like."""
    columns = _amounts(free)
    plain = [c for c in columns if c.name not in words.COUNT]
    names = [c.name for c in columns if table.names.count(c.name) == 1][:_MOST_TESTED]
    odd, small = _odd_and_small(table, roles, names) if len(names) > 1 else (set(), set())
    odd |= {c.name for c in columns if c.timed and c.regular and c.repeats}
    odd |= {c.name for c in columns if c.name in words.NO_MEASURE or c.name in words.SHARE}
    if len(odd) == len(columns):
        odd = set()
    plain = [c for c in plain if c.name not in odd]
    named = [c for c in columns if c.name in words.AMOUNT and c.name not in odd]
    likely = [c for c in plain if c in named] or plain or named
    # Beside payments that are all called cumulative, the incurred amounts are so too.
    paid = [is_cumulative([str(c.name)]) for c in likely if measure_of([str(c.name)]) == "paid"]
    to_date = bool(paid) and all(stated and stated[0] for stated in paid)
    by_class = roles.date is None and any(class_in(str(c.name)) for c in likely)
    choices = []
    for column in sorted(columns, key=lambda c: (c not in likely, c.name in odd)):
        title = str(column.name)
        is_count = column.name in small and (
            title in words.NOTIFIED or title in words.CLOSED or words.plain(title) == "claims"
        )
        titles: tuple[str, ...] = (
            (f"{title} count", title) if is_count and title not in words.NUMBER_OF else (title,)
        )
        if to_date and measure_of(titles) == "incurred" and title not in words.MOVEMENT:
            titles += ("cumulative",)
        # Beside "Motor paid", a column with no measure in its name may be another class.
        rival = by_class and column in plain and column.name not in small
        if column in likely or rival or measure_of(titles) or title in words.NO_MEASURE:
            choices.append(
                AmountColumn(column.name, titles, column.name not in odd, column in likely)
            )
    return tuple(choices)


def _odd_and_small(table: FileRecords, roles: Roles, names: list[Any]) -> tuple[set[Any], set[Any]]:
    """Return the columns whose numbers are not those of claims, and those that are like counts."""
    head = table.frame.iloc[:_ROWS_TESTED]
    cells = head.iloc[:, [table.position(name) for name in names]].to_numpy(object)
    numbers = {x: rough_amounts(cells[:, k], table.numbers.separator) for k, x in enumerate(names)}
    origins, axis = (
        pd.factorize(head.iloc[:, table.position(x)])[0] for x in (roles.origin, roles.axis)
    )
    sizes = {name: np.abs(x[x != 0]).mean() for name, x in numbers.items() if x.any()}
    small = {
        name
        for name, size in sizes.items()
        if _LEAST_AVERAGE * size < max(sizes.values()) and not (numbers[name] % 1).any()
    }
    odd = set()
    for name in sizes:
        own, distinct = numbers[name], np.unique(numbers[name])
        recur = 3 * len(distinct) <= len(own)
        unnamed = name not in words.AMOUNT and not measure_of([str(name)])
        are_codes = recur and unnamed and name in small and distinct[0] > 0 and len(distinct) < 13
        by_origin = roles.date is None and measure_of([str(name)]) in (None, "case")
        if are_codes or (by_origin and _is_constant(own, origins, axis)):
            odd.add(name)
    for amount, count in product(sizes.keys() - small, small - odd):
        known = (numbers[count] > 1) & (numbers[amount] != 0)
        average = numbers[amount][known] / numbers[count][known]
        for name in sizes.keys() - {amount, count} if known.sum() > 4 else ():
            if name not in words.NUMBER_OF and np.allclose(
                numbers[name][known], average, 0.005, 0.51
            ):
                odd.add(name)
    return odd, small


def _is_constant(numbers: FloatArray, origins: IntArray, axis: IntArray) -> bool:
    """Return whether each number is repeated at all the ages of its origin, as a premium is."""
    rows = pd.DataFrame({"origin": origins, "axis": axis, "number": numbers})
    ages = rows.groupby("origin")["axis"].transform("nunique")
    own = rows.groupby(["origin", "number"])["axis"].transform("nunique")
    tested = (ages > 2) & (numbers != 0)
    return bool(tested.sum() > 5 and (own == ages)[tested].mean() > 0.95)
