"""Amounts as people write them, in any locale."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.readers.hints import AmbiguousInput
from triangle_glm.triangles.cells import BLANK, DASH, ERROR, NUMBER, TEXT, to_float
from triangle_glm.triangles.grid import MAX_AMOUNT

_CURRENCY = re.compile(
    r"(?:\b(?:us|ca|au|nz|hk|[acrs]))?[$€£¥₹₩₽₺₪₫฿₦₱₴¤]|(?<![a-z])(?:usd|eur|euros?|gbp|chf|jpy|cny|"
    r"rmb|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|ron|brl|mxn|zar|inr|krw|sgd|hkd|aed|sar|ils|try|rub|"
    r"myr|thb|idr|kr|s?fr|rs|rm|rp|r|zł|kč|ft|lei|руб|円|元|원)(?![a-z])\.?"
)
_UNKNOWN = re.compile(r"[(<]?(n[./]?a\.?|nan|null|none|blank)[)>]?|\.{0,3}|\?|\\n")
_ERRORS = re.compile(r"#[^\s\d]{2,}0?[!?]?|err:\d+")
_CORE = re.compile(r"[.,]?\d(?:[\d.,' ]*\d)?(?:e[-+]?\d+|[.,](?!\d))?")
_SIGNS = {"|": 1, "+|": 1, "-|": -1, "|-": -1, "(|)": -1, "<|>": -1, "△|": -1, "▲|": -1}
_FORMS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}' ])(\d{{3}}\2)*\d{{3}}|[1-9]\d?{other}(\d\d{other})+\d{{3}})"
        rf"({mark}\d*)?(e[-+]?\d+)?".replace("(.\\d*)", r"(\.\d*)")
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_TYPOGRAPHY = {"−–—‐‑‒―": "-", "’‘ʼ`": "'", "\t\n\r": " ", "\u200b\u200e\u200f\ufeff": ""}
_DIGITS = str.maketrans("12345678", "99999999")

_PLAIN = str.maketrans("", "", "0123456789.-\0")


class Uncalculated(str):
    """A formula that was saved without its value."""


class Shape(NamedTuple):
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
def _shape(text: str) -> Shape:
    """Find the digits in a text, its sign and the decimal marks with which it can be read."""
    text = text.lower()
    if len(text) > 400:
        return Shape(TEXT if text.strip() else BLANK)
    if _UNKNOWN.fullmatch(text.strip()):
        return Shape(BLANK)
    if _ERRORS.fullmatch(text.strip()):
        return Shape(ERROR)
    # R0200 is the code of a row in a supervisory return, not an amount in rand.
    if re.fullmatch(r"r0\d+", text.strip()):
        return Shape(TEXT)
    currency = "".join(_CURRENCY.findall(text))
    bare = _CURRENCY.sub(lambda match: " " * len(match[0]), text)
    if re.fullmatch(r"-{1,3}|nil", bare.strip()):
        return Shape(DASH)
    core = _CORE.search(bare)
    if core is None:
        return Shape(TEXT)
    around = f"{bare[: core.start()]}|{bare[core.end() :]}".replace(" ", "")
    around, percent = re.subn(r"(?<=[|)])%", "", around, count=1)
    decimals = "".join(mark for mark, form in _FORMS.items() if form.fullmatch(core[0]))
    # "1.234,-" is a round sum, not a negative one.
    sign = 1 if around == "|-" and core[0][-1] in ".," else _SIGNS.get(around)
    if sign is None or not decimals:
        return Shape(TEXT)
    whole = not re.search(r"[.,]", core[0])
    return Shape(NUMBER, core.start(), core.end(), sign, decimals, currency, whole, bool(percent))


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
    """Tell whether a cell takes a number's place in a table."""
    return mark_of(cell) == NUMBER or type(cell) is Uncalculated


def is_currency(cell: object) -> bool:
    return isinstance(cell, str) and _CURRENCY.fullmatch(cell.strip().lower()) is not None


def shown_decimal(amounts: Iterable[Any], factors: Iterable[Any]) -> str | None:
    """Return the one decimal mark that some cells show; a factor such as 1.234 has no thousands."""
    texts = [cell.strip() for cell in factors if isinstance(cell, str)]
    shown = {text[1] for text in texts if re.fullmatch(r"\d[.,]\d{3}", text)}
    shown |= {_shape(_normal(cell)).decimals for cell in amounts if isinstance(cell, str)}
    shown &= {".", ","}
    return shown.pop() if len(shown) == 1 else None


@dataclass
class Numbers:
    """Reads the amounts of one file, all with the same decimal mark."""

    decimal: str | None
    separator: str | None
    note: str = ""
    # The mark that other numbers in the file show, for amounts that leave it open.
    elsewhere: str | None = None
    # Whether percentages have been read, as fractions.
    percent: bool = False

    def parse(
        self, cells: Sequence[Any], where: Callable[[int], str], *, ratios: bool = False
    ) -> tuple[FloatArray, IntArray]:
        """Return each cell's value and its mark; ``where`` names a cell by its position.

        A percentage is no number, unless ``ratios`` is set and most of the numbers are percentages.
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

    def _texts(
        self, cells: Sequence[str], where: Callable[[int], str], ratios: bool
    ) -> tuple[Any, Any]:
        """Study each shape of text once: a million amounts have a few hundred."""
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

        _refuse_mixed_currencies(shapes, first)
        counts = np.bincount(codes)
        # Zero is the same either way.
        sized = [s.mark == NUMBER and "9" in x for s, x in zip(shapes, outlines, strict=True)]
        percent = ratios and 2 * counts[[s.percent for s in shapes]].sum() > counts[sized].sum()
        self.percent |= bool(percent)
        shapes = [
            Shape(TEXT) if own and s.percent != percent else s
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
        shapes: list[Shape],
        outlines: list[str],
        counts: IntArray,
        first: Callable[[list[int]], tuple[str, str]],
    ) -> str:
        """Settle the decimal mark, from a number that can be read in one way only if there is one."""
        if self.decimal is not None:
            return self.decimal
        point, comma = ([k for k, s in enumerate(shapes) if s.decimals == m] for m in ".,")
        if point and comma:
            usual, odd = sorted((point, comma), key=lambda ks: -counts[ks].sum())
            raise DataError(
                f"At {first(odd)[1]}: {first(odd)[0]} has a different decimal mark from "
                f"{first(usual)[0]} at {first(usual)[1]}. Write all numbers the same way."
            )
        doubtful = [k for k, s in enumerate(shapes) if len(s.decimals) == 2 and not s.whole]
        if point or comma:
            self.decimal = "." if point else ","
        elif doubtful:
            self.decimal = self.elsewhere
        self.note = "decimal comma" if self.decimal == "," else ""
        if doubtful and self.decimal is None:
            self.decimal = self._by_habit(shapes, outlines, counts, doubtful, first)
            name, other = ("point", ",") if self.decimal == "." else ("comma", ".")
            self.note = f"decimal {name} assumed (else give decimal={other!r})"
        return self.decimal or "."

    def _by_habit(
        self,
        shapes: list[Shape],
        outlines: list[str],
        counts: IntArray,
        doubtful: list[int],
        first: Callable[[list[int]], tuple[str, str]],
    ) -> str:
        """Judge numbers such as 1.234, in which the mark could part thousands or decimals."""
        cores = [text[s.start : s.stop] for text, s in zip(outlines, shapes, strict=True)]
        used = {sign for k in doubtful for sign in cores[k] if sign in ".,"}
        wholes = [len(cores[k]) for k, s in enumerate(shapes) if s.whole and "9" in cores[k]]
        # Three decimals would hardly show on many amounts and on none of those below 1,000.
        # Beside a lone digit they may be factors that end at 1.
        grouped = 1 < max(wholes, default=0) <= 3 and counts[doubtful].sum() >= 3
        dollars = any(re.match(r"\D*((?<!R)\$|[£¥₹])", outlines[k]) for k in doubtful)
        if used == {","} and (self.separator == "," or grouped or dollars):
            return "."
        if used == {"."} and grouped and not dollars:
            return ","
        if used == {"."} and self.separator == "," and max(wholes, default=0) > 3:
            return "."
        text, place = first(doubtful)
        raise AmbiguousInput.needing(
            f"At {place}: the mark in {text} could part thousands or decimals, and no other "
            "number settles it. Name the decimal mark: decimal='.' or decimal=','.",
            decimal=".",
        )


def rough_amounts(cells: Any, separator: str | None) -> FloatArray:
    """Read an array of cells with whichever decimal mark fits more, and refuse none of them."""
    flat = [
        "" if type(x) is Uncalculated else _CURRENCY.sub("", x.lower()) if isinstance(x, str) else x
        for x in cells.ravel().tolist()
    ]
    marks = ",." if separator == ";" else ".,"
    readings = [Numbers(mark, None).parse(flat, str, ratios=True)[0] for mark in marks]
    return np.nan_to_num(min(readings, key=lambda x: np.isnan(x).sum())).reshape(cells.shape)


def _refuse_mixed_currencies(
    shapes: list[Shape], first: Callable[[list[int]], tuple[str, str]]
) -> None:
    same = {"eur": "€", "euro": "€", "euros": "€", "gbp": "£", "usd": "$", "us$": "$"}
    seen = {
        same.get(s.currency, s.currency.rstrip(".")): k for k, s in enumerate(shapes) if s.currency
    }
    if len(seen) > 1:
        one, other = (first([k]) for k in list(seen.values())[:2])
        raise DataError(
            f"At {other[1]}: {other[0]} is not in the currency of {one[0]} at {one[1]}. Convert "
            "the amounts to one currency."
        )
