"""A rectangle of cells as a file holds them, and each cell read as a label or as a number.

A `Sheet` keeps the line and column of every cell through slicing and transposing, so that a message
can name the place in the file.

Amounts may be in any locale, with currency signs, separators of thousands and accountants' negatives.
All those of one table must share a decimal mark. It is taken from a number that can be read in one
way only; if there is none, from other numbers in the file or from convention; and otherwise the user
is asked. Texts that differ only in their digits have one `NumberShape`, which is analysed once.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ask, listing
from triangle_glm.timeline.periods import age_in_words
from triangle_glm.triangles.cells import BLANK, DASH, ERROR, NUMBER, TEXT, to_float
from triangle_glm.triangles.grid import MAX_AMOUNT
from triangle_glm.triangles.tables import tidy

MAX_BYTES = 250_000_000
MAX_CELLS = 40_000_000
RANGE = re.compile(r"([A-Z]{1,3})(\d{0,8}):([A-Z]{1,3})(\d{0,8})")
_BY_CELL = {"filled", "numeric"}


@dataclass(frozen=True, eq=False)
class Sheet:
    """Cells, blank ones as ``""``, with the line and column number of each in its file.

    ``separator`` is None unless the file is text, and ``title`` unless it is a workbook. ``hidden``
    has the numbers of the hidden lines and columns, and ``shared`` of those that a block takes from
    the heading of another. Without ``shows_errors``, a cell such as #N/A has come as a blank. A
    ``turned`` sheet has the file's columns as its rows, so that one rule can serve for both.
    ``cache`` keeps what has been worked out from these cells; a copy starts afresh.
    """

    name: str
    cells: Any
    lines: IntArray
    columns: IntArray
    separator: str | None = None
    title: str | None = None
    notes: tuple[str, ...] = ()
    hidden: tuple[frozenset[int], frozenset[int]] = (frozenset(), frozenset())
    shared: tuple[frozenset[int], frozenset[int]] = (frozenset(), frozenset())
    from_1904: bool = False
    shows_errors: bool = True
    turned: bool = False
    cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, name: str, rows: Sequence[list[Any]], lines: Any, **facts: Any) -> Sheet:
        """Build a sheet from rows of any length."""
        lengths = np.array([len(row) for row in rows], dtype=int)
        width = int(lengths.max(initial=0))
        check_cells(width * len(rows), name)
        cells = np.full((len(rows), width), "", dtype=object)
        cells[np.arange(width) < lengths[:, None]] = np.fromiter(chain.from_iterable(rows), object)
        return cls(name, cells, np.asarray(lines, dtype=int), np.arange(1, width + 1), **facts)

    @classmethod
    def of_frame(cls, name: str, frame: pd.DataFrame) -> Sheet:
        """Lay a frame out as it would be printed, with its labels above and to the left."""
        levels, rows = [], []
        if not isinstance(frame.index, pd.RangeIndex) or frame.index.name or frame.index.start:
            levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        if levels or not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
            for k in range(frame.columns.nlevels):
                rows.append([*(x.name for x in levels), *frame.columns.get_level_values(k)])
        body = frame.astype(object).to_numpy().tolist()
        rows += [[*labels, *row] for *labels, row in zip(*levels, body, strict=True)]
        rows = [
            [
                "" if pd.isna(cell) is True or str(cell).startswith("Unnamed: ") else cell
                for cell in row
            ]
            for row in rows
        ]
        return cls.of(name, rows, range(1, len(rows) + 1))

    @cached_property
    def filled(self) -> BoolArray:
        flags = [not (isinstance(x, str) and not x.strip()) for x in self.cells.ravel().tolist()]
        return np.array(flags, dtype=bool).reshape(self.cells.shape)

    @cached_property
    def numeric(self) -> BoolArray:
        flags = np.zeros(self.cells.shape, dtype=bool)
        flags[self.filled] = list(map(is_number, self.cells[self.filled].tolist()))
        return flags

    def _rearranged(self, move: Callable[[Any], Any], **changes: Any) -> Sheet:
        """Return a sheet with its cells, and the cached masks of them, sliced or transposed."""
        sheet = replace(self, cells=move(self.cells), **changes)
        vars(sheet).update({k: move(vars(self)[k]) for k in vars(self).keys() & _BY_CELL})
        return sheet

    def part(self, rows: Any = slice(None), columns: Any = slice(None), **changes: Any) -> Sheet:
        return self._rearranged(
            lambda x: x[rows][:, columns],
            lines=self.lines[rows],
            columns=self.columns[columns],
            **changes,
        )

    def turn(self) -> Sheet:
        return self._rearranged(
            np.transpose,
            lines=self.columns,
            columns=self.lines,
            shared=self.shared[::-1],
            turned=not self.turned,
        )

    def trimmed(self) -> Sheet:
        """Return the sheet without its empty rows and columns."""
        return self.part(self.filled.any(axis=1), self.filled.any(axis=0))

    def inside(self, cell_range: str) -> tuple[BoolArray, BoolArray]:
        """Mark the rows and the columns of a range such as ``"B4:H10"``."""
        match = RANGE.fullmatch(str(cell_range).upper().replace("$", "").strip())
        if not match:
            raise DataError(f"cell_range={cell_range!r} must be written like 'B4:H10'.")
        left, right = sorted(map(column_number, match.group(1, 3)))
        top, bottom = sorted((int(match[2] or 0), int(match[4] or 10**9)))
        return (
            (self.lines >= top) & (self.lines <= bottom),
            (self.columns >= left) & (self.columns <= right),
        )

    def within(self, cell_range: str | None) -> Sheet:
        if cell_range is None:
            return self
        if (key := ("within", str(cell_range))) not in self.cache:
            self.cache[key] = self.part(*self.inside(cell_range))
        return self.cache[key]

    def where(self, row: int, column: int) -> str:
        if self.turned:
            return self.turn().where(column, row)
        line, number = self.lines[row], int(self.columns[column])
        if self.title is not None:
            return (
                f"{self.name}, row {line}, column {letters(number)} (cell {letters(number)}{line})"
            )
        return f"{self.name}, line {line}, column {number}"

    def span(self, rows: Any, columns: Any) -> str:
        """Name the range that covers some rows and columns."""
        left, right = (letters(int(self.columns[k])) for k in (min(columns), max(columns)))
        return f"{left}{self.lines[min(rows)]}:{right}{self.lines[max(rows)]}"

    def name_hidden(self, rows: Any, columns: Any) -> str:
        """Name those of some rows and columns that a spreadsheet does not show."""
        lines = sorted(self.hidden[0].intersection(self.lines[rows].tolist()))
        others = sorted(self.hidden[1].intersection(self.columns[columns].tolist()))
        kinds = (("row", lines), ("column", list(map(letters, others))))
        return " and ".join(f"hidden {kind}(s) {listing(found)}" for kind, found in kinds if found)

    def refuse(self, row: int, column: int, problem: str) -> DataError:
        return DataError(f"At {self.where(row, column)}: {problem}")

    def refuse_any(self, bad: BoolArray, problem: str) -> None:
        """Refuse the first cell of a mask. ``problem`` has a format field for its content."""
        for row, column in np.argwhere(bad)[:1].tolist():
            raise self.refuse(row, column, problem.format(self.cells[row, column]))


@dataclass(frozen=True, eq=False)
class TypedTable:
    """A table that arrived with typed columns. If it has a ``separator``, its index is its lines."""

    name: str
    frame: pd.DataFrame
    separator: str | None = None
    title: None = None
    cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def sample(self) -> TypedTable:
        """The rows that can be looked at without reading any more; here, all of them."""
        return self


def check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise DataError(
            f"{name} has more than the limit of {MAX_CELLS:,} cells. Remove stray cells and the "
            "columns that are not needed, or load it yourself and pass the DataFrame."
        )


def ranges_meet(*spans: str) -> bool:
    """Return whether ranges such as ``"B4:H10"`` have a cell in common."""
    left, top, right, bottom = zip(*(RANGE.findall(span)[0] for span in spans), strict=True)
    across = max(map(column_number, left)) <= min(map(column_number, right))
    return across and max(map(int, top)) <= min(map(int, bottom))


def letters(column: int) -> str:
    """Name a column, counted from 1, as a spreadsheet does."""
    return letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


@lru_cache(maxsize=2**14)
def column_number(name: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(name[::-1]))


# Cells as labels


def as_label(cell: Any) -> Any:
    """Return a cell as a label: whole numbers as integers, dates as timestamps, None if blank."""
    if isinstance(cell, datetime.date) and cell is not pd.NaT and 1700 < cell.year < 2250:
        return pd.Timestamp(cell)
    if not isinstance(cell, str):
        return tidy(cell)
    return _text_label(cell.strip())


@lru_cache(maxsize=16384)
def _text_label(text: str) -> Any:
    if later := age_in_words(text):
        return later
    if not text[:1].isdecimal():
        # An apostrophe marks text that a spreadsheet would take for a formula.
        return re.sub(r"^'(?=[-=+@'])|^=\"(.*)\"$", lambda match: match[1] or "", text) or None
    if re.fullmatch(r"(0|[1-9]\d{0,14})([.,]00?)?", text):
        return int(re.split(r"[.,]", text)[0])
    if re.fullmatch(r"(1[,.\s]9|2[,.\s]0)\d\d", text):
        return int(text[0] + text[2:])
    if re.fullmatch(r"[1-9]?\d[.,](25|50?|75)|\d(\.\d{1,15})?[eE]\+?0?\d", text):
        return tidy(float(text.replace(",", ".")))
    return text


# Cells as numbers


CURRENCY = re.compile(
    r"(?:\b(?:us|ca|au|nz|hk|[acrs]))?[$€£¥₹₩₽₺₪₫฿₦₱₴¤]|(?<![a-z])(?:usd|eur|euros?|gbp|chf|jpy|cny|"
    r"rmb|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|ron|brl|mxn|zar|inr|krw|sgd|hkd|aed|sar|ils|try|rub|"
    r"myr|thb|idr|kr|s?fr|rs|rm|rp|r|zł|kč|ft|lei|руб|円|元|원)(?![a-z])\.?"
)
_SYMBOLS = {"eur": "€", "euro": "€", "euros": "€", "gbp": "£", "usd": "$", "us$": "$"}
_UNKNOWN = re.compile(r"[(<]?(n[./]?a\.?|nan|null|none|blank)[)>]?|\.{0,3}|\?|\\n")
_ERRORS = re.compile(r"#[^\s\d]{2,}0?[!?]?|err:\d+")
_CORE = re.compile(r"[.,]?\d(?:[\d.,' ]*\d)?(?:e[-+]?\d+|[.,](?!\d))?")
_SIGNS = {"|": 1, "+|": 1, "-|": -1, "|-": -1, "(|)": -1, "<|>": -1, "△|": -1, "▲|": -1}
_FORMS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}' ])(\d{{3}}\2)*\d{{3}}|[1-9]\d?{other}(\d\d{other})+\d{{3}})"
        rf"({re.escape(mark)}\d*)?(e[-+]?\d+)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_TYPOGRAPHY = {"−–—‐‑‒―": "-", "’‘ʼ`": "'", "\t\n\r": " ", "\u200b\u200e\u200f\ufeff": ""}
_DIGITS = str.maketrans("12345678", "99999999")
# Periods such as 2019.1, 01.2019 and 31.12, and the numbers of sections and versions, are not amounts.
_DOTTED_LABEL = re.compile(r"\s*((19|20)\d\d\.\d+|\d\d?\.(\d{4}|\d\d?)|\d+\.|0\d.*)\s*")
_PLAIN = str.maketrans("", "", "0123456789.-\0")


class Uncalculated(str):
    """A formula that was saved without its value."""


class NumberShape(NamedTuple):
    """The format shared by all texts that differ only in their digits from 1 to 9."""

    mark: int
    start: int = 0
    stop: int = 0
    sign: int = 1
    decimals: str = ""
    currency: str = ""
    whole: bool = False
    percent: bool = False


@lru_cache(maxsize=65536)
def _shape(text: str) -> NumberShape:
    """Find the digits in a text, its sign and the decimal marks with which it can be read."""
    text = text.lower()
    if len(text) > 400:
        return NumberShape(TEXT if text.strip() else BLANK)
    if _UNKNOWN.fullmatch(text.strip()):
        return NumberShape(BLANK)
    if _ERRORS.fullmatch(text.strip()):
        return NumberShape(ERROR)
    # R0200 is the code of a row in a supervisory return, not an amount in rand.
    if re.fullmatch(r"r0\d+", text.strip()):
        return NumberShape(TEXT)
    currency = "".join(CURRENCY.findall(text))
    bare = CURRENCY.sub(lambda match: " " * len(match[0]), text)
    if re.fullmatch(r"-{1,3}|nil", bare.strip()):
        return NumberShape(DASH)
    core = _CORE.search(bare)
    if core is None:
        return NumberShape(TEXT)
    around = f"{bare[: core.start()]}|{bare[core.end() :]}".replace(" ", "")
    around, percent = re.subn(r"(?<=[|)])%", "", around, count=1)
    decimals = "".join(mark for mark, form in _FORMS.items() if form.fullmatch(core[0]))
    # "1.234,-" is a round sum, not a negative one.
    sign = 1 if around == "|-" and core[0][-1] in ".," else _SIGNS.get(around)
    if sign is None or not decimals:
        return NumberShape(TEXT)
    whole = not re.search(r"[.,]", core[0])
    return NumberShape(
        NUMBER, core.start(), core.end(), sign, decimals, currency, whole, bool(percent)
    )


def _normal(text: str) -> str:
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    for signs, simple in _TYPOGRAPHY.items():
        for sign in signs:
            text = text.replace(sign, simple)
    return text.replace("\u0130", "I")


@lru_cache(maxsize=65536)
def _outline_mark(outline: str) -> int:
    return _shape(_normal(outline).translate(_DIGITS)).mark


def mark_of(cell: object) -> int:
    """Classify one cell: a number, a blank, a dash or text."""
    if isinstance(cell, str):
        return _outline_mark(cell.translate(_DIGITS))
    return TEXT if np.isnan(to_float(cell)) else NUMBER


def is_number(cell: object) -> bool:
    """Return whether a cell takes a number's place in a table."""
    return mark_of(cell) == NUMBER or type(cell) is Uncalculated


def shown_decimal(cells: Iterable[Any], factors: Iterable[Any] = ()) -> str | None:
    """Return the one decimal mark that some cells show; a factor such as 1.234 has no thousands."""
    texts = [cell.strip() for cell in factors if isinstance(cell, str)]
    shown = {text[1] for text in texts if re.fullmatch(r"\d[.,]\d{3}", text)}
    written = {
        cell for cell in cells if isinstance(cell, str) and not _DOTTED_LABEL.fullmatch(cell)
    }
    outlines = {text.translate(_DIGITS) for text in written}
    shown |= {_shape(_normal(outline)).decimals for outline in outlines}
    shown &= {".", ","}
    return shown.pop() if len(shown) == 1 else None


@dataclass
class NumberParser:
    """Reads the amounts of one file, all with the same decimal mark."""

    decimal: str | None
    separator: str | None
    note: str = ""
    # Finds the mark that other numbers in the file show, for amounts that leave it open.
    elsewhere: Callable[[], str | None] | None = None
    # Whether percentages have been read, as fractions.
    percent: bool = False

    def parse(
        self, cells: Sequence[Any], where: Callable[[int], str], *, ratios: bool = False
    ) -> tuple[FloatArray, IntArray]:
        """Return each cell's value and its mark; ``where`` names a cell by its position.

        A percentage is read as text, unless ``ratios`` is set and most of the numbers are percentages.
        """
        values, marks = np.full(len(cells), np.nan), np.full(len(cells), BLANK, dtype=np.int8)
        kinds = set(map(type, cells))
        if Uncalculated in kinds:
            at = [type(cell) for cell in cells].index(Uncalculated)
            raise DataError(
                f"At {where(at)}: the formula {cells[at][:60]} was saved without its value. Open "
                "the workbook in a spreadsheet program, let it calculate and save it."
            )
        written, texts = np.arange(len(cells)), cells
        if kinds != {str}:
            is_text = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
            written, others = np.flatnonzero(is_text), np.flatnonzero(~is_text)
            texts = [cells[k] for k in written.tolist()]
            values[others] = [to_float(cells[k]) for k in others.tolist()]
            marks[others] = NUMBER
            for k in others[np.isnan(values[others])]:
                marks[k] = BLANK if pd.isna(cells[k]) is True else TEXT
        if len(written):
            values[written], marks[written] = self._texts(
                texts, lambda k: where(int(written[k])), ratios and 2 * len(written) > len(cells)
            )
        marks[np.abs(values) > MAX_AMOUNT] = TEXT
        return np.where(marks == NUMBER, values, np.nan), marks

    def parse_sheet(self, sheet: Sheet, *, ratios: bool = False) -> tuple[FloatArray, IntArray]:
        """Return the value and the mark of every cell of a sheet, or of a part of one."""
        shape = sheet.cells.shape
        values, marks = self.parse(
            sheet.cells.ravel().tolist(), lambda k: sheet.where(*divmod(k, shape[1])), ratios=ratios
        )
        return values.reshape(shape), marks.reshape(shape)

    def parse_exposures(self, column: Sheet, rows: IntArray | slice = slice(None)) -> FloatArray:
        """Return some rows of a column of exposures. A dash is zero, and a blank is refused."""
        values, marks = self.parse_sheet(column)
        values = np.where(marks == DASH, 0.0, values)[rows]
        column.part(rows).refuse_any(
            np.isnan(values), "the exposure {!r} is not a number. Correct it."
        )
        return values[:, 0]

    def _texts(
        self, cells: Sequence[str], where: Callable[[int], str], ratios: bool
    ) -> tuple[Any, Any]:
        """Parse texts, analysing each shape once: a million amounts have a few hundred shapes."""
        joined = _normal("\0".join(cells))
        if joined.count("\0") >= len(cells):
            joined = _normal("\0".join(cell.replace("\0", "") for cell in cells))
        if (values := self._plain(joined, cells)) is not None:
            return values, np.full(len(values), NUMBER)
        texts = joined.split("\0")
        codes, outlines = pd.factorize(
            np.array(joined.translate(_DIGITS).split("\0"), dtype=object)
        )
        shapes = [_shape(outline) for outline in outlines]

        def first(chosen: list[int]) -> tuple[str, str]:
            at = int((codes == chosen[0]).argmax())
            return repr(texts[at].strip()), where(at)

        currencies = {
            _SYMBOLS.get(s.currency, s.currency.rstrip(".")): k
            for k, s in enumerate(shapes)
            if s.currency
        }
        if len(currencies) > 1:
            one, other = (first([k]) for k in list(currencies.values())[:2])
            raise DataError(
                f"At {other[1]}: {other[0]} is not in the currency of {one[0]} at {one[1]}. Convert "
                "the amounts to one currency."
            )
        counts = np.bincount(codes)
        # Zero is the same either way.
        sized = [s.mark == NUMBER and "9" in x for s, x in zip(shapes, outlines, strict=True)]
        percent = ratios and 2 * counts[[s.percent for s in shapes]].sum() > counts[sized].sum()
        self.percent |= bool(percent)
        shapes = [
            NumberShape(TEXT) if own and s.percent != percent else s
            for s, own in zip(shapes, sized, strict=True)
        ]
        decimal = self._decimal(shapes, list(outlines), counts, first)
        marks = [s.mark if s.mark != NUMBER or decimal in s.decimals else TEXT for s in shapes]
        cuts = [
            slice(s.start, s.stop) if m == NUMBER else None
            for s, m in zip(shapes, marks, strict=True)
        ]
        cores = "\0".join(
            [
                text[cut] if (cut := cuts[k]) else "nan"
                for text, k in zip(texts, codes.tolist(), strict=True)
            ]
        )
        for thousands in " '.,".replace(decimal, ""):
            cores = cores.replace(thousands, "")
        values = np.array(cores.replace(",", ".").split("\0"), dtype=object).astype(float)
        values /= 100 if percent else 1
        return values * np.array([s.sign for s in shapes])[codes], np.array(marks)[codes]

    def _plain(self, joined: str, cells: Sequence[str]) -> FloatArray | None:
        """Convert at once numbers that are all like -1234.5, if one of them shows the decimal point."""
        if self.decimal == "," or joined.translate(_PLAIN) or not re.search(r"\.\d\d?\0", joined):
            return None
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            return None
        self.decimal = "."
        return values

    def _decimal(
        self,
        shapes: list[NumberShape],
        outlines: list[str],
        counts: IntArray,
        first: Callable[[list[int]], tuple[str, str]],
    ) -> str:
        """Choose the decimal mark, from a number that can be read in one way only if there is one."""
        if self.decimal is not None:
            return self.decimal
        point, comma = ([k for k, s in enumerate(shapes) if s.decimals == m] for m in ".,")
        if point and comma:
            usual, odd = sorted((point, comma), key=lambda ks: -counts[ks].sum())
            raise DataError(
                f"At {first(odd)[1]}: {first(odd)[0]} has a different decimal mark from "
                f"{first(usual)[0]} at {first(usual)[1]}. Write all numbers the same way."
            )
        ambiguous = [k for k, s in enumerate(shapes) if len(s.decimals) == 2 and not s.whole]
        if point or comma:
            self.decimal = "." if point else ","
        elif ambiguous:
            shown = self.elsewhere() if self.elsewhere else None
            self.decimal = self._by_convention(shapes, outlines, counts, ambiguous, first, shown)
            if shown is None:
                name, other = ("point", ",") if self.decimal == "." else ("comma", ".")
                self.note = f"decimal {name} assumed (else give decimal={other!r})"
        self.note = self.note or ("decimal comma" if self.decimal == "," else "")
        return self.decimal or "."

    def _by_convention(
        self,
        shapes: list[NumberShape],
        outlines: list[str],
        counts: IntArray,
        ambiguous: list[int],
        first: Callable[[list[int]], tuple[str, str]],
        shown: str | None,
    ) -> str:
        """Choose the decimal mark for numbers such as 1.234, given any that others have ``shown``."""
        cores = [text[s.start : s.stop] for text, s in zip(outlines, shapes, strict=True)]
        used = {sign for k in ambiguous for sign in cores[k] if sign in ".,"}
        wholes = [len(cores[k]) for k, s in enumerate(shapes) if s.whole and "9" in cores[k]]
        # Three decimals would hardly show on many amounts and on none of those below 1,000.
        # Beside a lone digit they may be factors that end at 1.
        grouped = 1 < max(wholes, default=0) <= 3 and counts[ambiguous].sum() >= 3
        dollars = any(re.match(r"\D*((?<!R)\$|[£¥₹])", outlines[k]) for k in ambiguous)
        # One stray number elsewhere does not outweigh that.
        if shown is not None and not (grouped and used == {shown}):
            return shown
        if shown is None and used == {","} and (self.separator == "," or grouped or dollars):
            return "."
        if shown is None and used == {"."} and grouped and not dollars:
            return ","
        if used == {"."} and self.separator == "," and max(wholes, default=0) > 3:
            return "."
        text, place = first(ambiguous)
        ask(
            f"At {place}: the mark in {text} could separate thousands or decimals, and the other "
            "numbers do not settle which. Name the decimal mark: decimal='.' or decimal=','.",
            {"decimal": "."},
            {"decimal": ","},
        )
        return "."


def rough_amounts(cells: Any, separator: str | None) -> FloatArray:
    """Read an array of cells with whichever decimal mark fits more, and refuse none of them."""
    flat = [
        "" if type(x) is Uncalculated else CURRENCY.sub("", x.lower()) if isinstance(x, str) else x
        for x in cells.ravel().tolist()
    ]
    marks = ",." if separator == ";" else ".,"
    readings = [NumberParser(mark, None).parse(flat, str, ratios=True)[0] for mark in marks]
    return np.nan_to_num(min(readings, key=lambda x: np.isnan(x).sum())).reshape(cells.shape)
