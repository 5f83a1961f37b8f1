"""Spreadsheet formulas that know their own values.

Arithmetic on a `Term` builds the formula's text and works out its value in one step. So the value
that is stored with a formula is that formula's, and it can be compared with the package's figure
before the formula is written. What a spreadsheet shows as an error is NaN or infinite here.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from xlsxwriter.utility import xl_rowcol_to_cell_fast

# How tightly a formula holds together, which decides where it needs brackets.
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)


def _operator(sign: str, rank: int, compute: Any, *, swapped: bool = False) -> Callable[..., Term]:
    def apply(own: Term, other: Term | float) -> Term:
        left, right = (term(other), own) if swapped else (own, term(other))
        first = left.text if left.rank >= rank + (rank == _POWER) else f"({left.text})"
        second = right.text if right.rank > rank else f"({right.text})"
        return Term(f"{first}{sign}{second}", compute(left.value, right.value) * 1.0, rank)

    return apply


class Term:
    """A formula without its equals sign, and its value: a numpy number, or an array for a range."""

    __slots__ = ("rank", "text", "value")

    def __init__(self, text: str, value: Any, rank: int = _ATOM) -> None:
        self.text, self.value, self.rank = text, value, rank

    __add__ = _operator("+", _SUM, operator.add)
    __radd__ = _operator("+", _SUM, operator.add, swapped=True)
    __sub__ = _operator("-", _SUM, operator.sub)
    __rsub__ = _operator("-", _SUM, operator.sub, swapped=True)
    __mul__ = _operator("*", _PRODUCT, operator.mul)
    __truediv__ = _operator("/", _PRODUCT, operator.truediv)
    __rtruediv__ = _operator("/", _PRODUCT, operator.truediv, swapped=True)
    __pow__ = _operator("^", _POWER, operator.pow)
    __gt__ = _operator(">", _COMPARISON, operator.gt)
    __ge__ = _operator(">=", _COMPARISON, operator.ge)
    equals = _operator("=", _COMPARISON, operator.eq)
    differs = _operator("<>", _COMPARISON, operator.ne)

    def __abs__(self) -> Term:
        return call("ABS", self)


class Cell(Term):
    """A reference to one cell. An empty one counts as zero."""

    __slots__ = ("address", "empty")

    def __init__(self, sheet: str, row: int, column: int, value: float | None) -> None:
        self.address, self.empty = xl_rowcol_to_cell_fast(row, column), value is None
        self.text, self.value, self.rank = sheet + self.address, np.float64(value or 0.0), _ATOM

    def is_number(self) -> Term:
        return Term(f"ISNUMBER({self.text})", np.float64(not self.empty))


def term(value: Term | float) -> Term:
    if isinstance(value, Term):
        return value
    text = repr(float(value)).removesuffix(".0").upper()
    return Term(text, np.float64(value), _ATOM if value >= 0 else _COMPARISON)


def span(cells: Sequence[Cell]) -> Term:
    """Refer to neighbouring cells of one row or one column."""
    return Term(f"{cells[0].text}:{cells[-1].address}", np.array([cell.value for cell in cells]))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "ABS": np.abs,
    "AND": lambda *tests: all(tests),
    "AVERAGE": np.mean,
    "CHOOSE": lambda position, *options: options[int(position) - 1],
    "EXP": np.exp,
    "IF": lambda test, yes, no: yes if test else no,
    "LN": np.log,
    "MATCH": lambda wanted, values, _: np.argmax(values == wanted) + 1,
    "MAX": lambda *values: np.maximum.reduce(values, axis=None),
    "MIN": lambda *values: np.minimum.reduce(values, axis=None),
    "NA": lambda: np.nan,
    "OR": lambda *tests: any(tests),
    "SIGN": np.sign,
    "SUM": np.sum,
    "SUMPRODUCT": lambda *ranges: np.prod(ranges, axis=0).sum(),
}


def call(name: str, *arguments: Term | float) -> Term:
    """Apply one of the functions that every spreadsheet program has."""
    terms = [term(argument) for argument in arguments]
    value = _FUNCTIONS[name](*[x.value for x in terms])
    return Term(f"{name}({','.join([x.text for x in terms])})", np.float64(value))


def add_up(cells: Sequence[Cell]) -> Term:
    return call("SUM", span(cells))


def gross(cells: Sequence[Cell]) -> Term:
    """Add up amounts without their signs."""
    return call("SUMPRODUCT", abs(span(cells)))


def quotient(top: Term, bottom: Term, otherwise: Term | float) -> Term:
    return call("IF", bottom.equals(0), otherwise, top / bottom)


def agree(terms: Sequence[Term], figures: Any, size: float = 0.0) -> bool:
    """Tell whether formulas give these figures, up to the rounding of amounts of ``size``."""
    figures = np.asarray(figures, dtype=float)
    allowed = 1e-11 * np.abs(figures).max(initial=0.0) + 1e-13 * size
    return bool((np.abs(np.array([x.value for x in terms]) - figures) <= allowed).all())
