"""The check of a formula that is not trusted code: from the command line, a spec or a review file.

It must be harmless and cheap. Harmless, because only listed functions can be called, with listed
arguments. Cheap, because the terms are counted before they are multiplied out, and each factor is
given a `ValueKind` that rules out the ways in which Python makes much from little: text or a list times
a number, a spline of a spline, and broadcasting. What depends on the data, such as the levels of
``C()``, is limited for every formula in `size`.
"""

from __future__ import annotations

import ast
import numbers
import re
from collections.abc import Iterable, Mapping
from enum import IntEnum
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from triangle_glm.design.size import MAX_DEGREE, expansion
from triangle_glm.design.terms import FACTORS, VARIABLES
from triangle_glm.errors import DataError


class ValueKind(IntEnum):
    """What an expression gives for each cell. Mixing two kinds gives the later."""

    NUMBER = 0
    COLUMNS = 1
    LABEL = 2


class _Signature(NamedTuple):
    """A function's arguments: those that vary by cell, then options, which are written out."""

    operands: tuple[str, ...]
    options: tuple[str, ...] = ()


_X = ("x",)
_BOUNDS = ("lower_bound", "upper_bound")
_CURVES = {
    "hoerl": _Signature(("dev",), ("start",)),
    "hankel": _Signature(("calendar",), ("future",)),
    "bs": _Signature(_X, ("df", "knots", "degree", "include_intercept", *_BOUNDS)),
    "cr": _Signature(_X, ("df", "knots", *_BOUNDS, "constraints")),
}
_CONTRASTS = {
    "Treatment": _Signature((), ("reference",)),
    "Sum": _Signature((), ("omit",)),
    "Diff": _Signature(()),
    "Helmert": _Signature(()),
    "Poly": _Signature((), ("scores",)),
}
_FUNCTIONS = {
    **_CURVES,
    "I": _Signature(_X),
    "C": _Signature(("data",), ("contrast", "levels")),
    "center": _Signature(_X),
    **dict.fromkeys(("standardize", "scale"), _Signature(_X, ("center", "rescale", "ddof"))),
    **dict.fromkeys(("np.log", "np.log1p", "np.exp", "np.sqrt", "np.abs"), _Signature(_X)),
    **dict.fromkeys(("np.minimum", "np.maximum"), _Signature(("x1", "x2"))),
    "np.clip": _Signature(("a", "a_min", "a_max")),
    "np.where": _Signature(("condition", "x", "y")),
    "np.isin": _Signature(("element",), ("test_elements", "assume_unique", "invert")),
}
_SYNONYMS = {"min": "a_min", "max": "a_max"}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod),
    *(ast.BitAnd, ast.BitOr, ast.BitXor, ast.UAdd, ast.USub, ast.Invert),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_CHARACTERS = re.compile(r"""[A-Za-z0-9_ .,+\-*/%&|^~:=!<>()\[\]'"]*""")
_MOST_CHARACTERS, _LARGEST_POWER, _LARGEST_NUMBER = 1000, 6, 1e9
_MOST_TERMS, _MOST_FACTORS, _DEEPEST_CALL, _MOST_CURVE_COLUMNS = 150, 5, 8, 400


def check_untrusted(formula: str, variables: Iterable[str] = ()) -> None:
    """Refuse a formula that uses anything but the listed names, arithmetic and comparisons.

    ``variables`` names the data that come with it, which it may index by cell: ``vol[origin]``.
    Give a mapping to their values, unless they are known to be numbers or vectors of numbers.
    """
    from patsy import PatsyError
    from patsy.parse_formula import parse_formula

    if len(formula) > _MOST_CHARACTERS:
        raise _refusal(f"a length over {_MOST_CHARACTERS} characters")
    if not _CHARACTERS.fullmatch(formula):
        raise _refusal(f"the character {_CHARACTERS.sub('', formula)[0]!r}")
    checker = _Checker(variables)
    try:
        terms, order, factors = expansion(parse_formula(re.sub(r"^\s*\w*\s*~", "", formula)))
        for code in sorted(factors):
            checker.kind(ast.parse(code, mode="eval").body)
    except DataError:
        raise
    # patsy's tokenizer asserts, or passes on Python's own errors, at a stray quote.
    except (PatsyError, SyntaxError, ValueError, AssertionError, TokenError, RecursionError):
        raise _refusal("this syntax") from None
    if terms > _MOST_TERMS:
        raise _refusal(f"more than {_MOST_TERMS} terms, once multiplied out")
    if order > _MOST_FACTORS:
        raise _refusal(f"an interaction of more than {_MOST_FACTORS} factors")


def _refusal(what: str) -> DataError:
    return DataError(
        f"A formula on the command line or in a file may not have {what}. It may use numbers, "
        f"arithmetic, comparisons and these names: {', '.join((*VARIABLES, *_FUNCTIONS))}, "
        f"{', '.join(_CONTRASTS)}. For anything else use Python."
    )


class _Checker:
    """Walks the factors of one formula, and keeps count of the columns that its curves make."""

    def __init__(self, variables: Iterable[str]) -> None:
        known = variables if isinstance(variables, Mapping) else dict.fromkeys(variables, 0.0)
        self.data = {name: value for name, value in known.items() if name not in VARIABLES}
        self.curve_columns = 0.0

    def kind(self, node: ast.expr, depth: int = 0) -> ValueKind:
        """Return what an expression gives, or refuse it. ``depth`` counts the calls around it."""
        match node:
            case ast.Name(id=name) if name in VARIABLES:
                return ValueKind.LABEL if name in FACTORS else ValueKind.NUMBER
            case ast.Name(id=name) if isinstance(self.data.get(name), numbers.Real | str):
                return ValueKind.LABEL if isinstance(self.data[name], str) else ValueKind.NUMBER
            case ast.Constant(value=value) if _is_plain(value):
                return ValueKind.LABEL if isinstance(value, str) else ValueKind.NUMBER
            case ast.Subscript(value=ast.Name(id=name), slice=index) if name in self.data:
                positions = index.elts if isinstance(index, ast.Tuple) else [index]
                return self._looked_up(self.data[name], positions, depth)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() | float() as power)) if (
                power <= _LARGEST_POWER and "**" not in ast.unparse(node.left)
            ):
                return self._numeric([node.left], depth)
            case ast.BinOp() if isinstance(node.op, _OPERATORS):
                return self._numeric([node.left, node.right], depth)
            case ast.UnaryOp() if isinstance(node.op, _OPERATORS):
                return self._numeric([node.operand], depth)
            case ast.Compare() if all(isinstance(op, _OPERATORS) for op in node.ops):
                kinds = [self.kind(side, depth) for side in (node.left, *node.comparators)]
                return ValueKind.COLUMNS if ValueKind.COLUMNS in kinds else ValueKind.NUMBER
            case ast.Call() if (name := ast.unparse(node.func)) in _FUNCTIONS:
                if depth >= _DEEPEST_CALL:
                    raise _refusal(f"functions nested more than {_DEEPEST_CALL} deep")
                return self._called(name, node, depth + 1)
        raise _refusal(repr(ast.unparse(node)))

    def _numeric(self, operands: list[ast.expr], depth: int) -> ValueKind:
        kinds = [self.kind(operand, depth) for operand in operands]
        if ValueKind.LABEL in kinds:
            raise _refusal(f"arithmetic on {ast.unparse(operands[kinds.index(ValueKind.LABEL)])}")
        return max(kinds)

    def _looked_up(self, data: Any, positions: list[ast.expr], depth: int) -> ValueKind:
        if any(self.kind(position, depth) == ValueKind.COLUMNS for position in positions):
            raise _refusal("several columns as an index")
        values = np.asarray(data)
        if values.ndim > len(positions):
            raise _refusal(f"{len(positions)} index(es) for data of {values.ndim} dimensions")
        return ValueKind.NUMBER if values.dtype.kind in "biuf" else ValueKind.LABEL

    def _called(self, name: str, call: ast.Call, depth: int) -> ValueKind:
        operands, options = _arguments(call, _FUNCTIONS[name])
        if name == "C" and _is_contrast(options.get("contrast")):
            del options["contrast"]
        values = {key: self._option(node) for key, node in options.items()}
        kinds = [self.kind(operand, depth) for operand in operands]
        if ValueKind.COLUMNS in kinds and (
            name in _CURVES or name == "C" or ValueKind.LABEL in kinds
        ):
            raise _refusal(f"several columns inside {name}()")
        if name in _CURVES:
            self._count_columns(name, values)
            return ValueKind.COLUMNS
        if name == "np.isin" and ValueKind.COLUMNS not in kinds:
            return ValueKind.NUMBER
        return ValueKind.LABEL if name == "C" else max(kinds)

    def _option(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and node.id in self.data:
            return self.data[node.id]
        return _literal(node)

    def _count_columns(self, name: str, options: dict[str, Any]) -> None:
        sizes = [options.get(key) or 0 for key in ("start", "df", "degree")]
        if not all(isinstance(size, numbers.Real) and float(size) >= 0 for size in sizes):
            raise _refusal(f"a size of {name}() that is not a positive number")
        if sizes[2] > MAX_DEGREE:
            raise _refusal(f"a degree over {MAX_DEGREE}")
        self.curve_columns += max(*sizes, np.size(options.get("knots", ())))
        if self.curve_columns > _MOST_CURVE_COLUMNS:
            raise _refusal(f"curves with more than {_MOST_CURVE_COLUMNS} columns in all")


def _arguments(call: ast.Call, signature: _Signature) -> tuple[list[ast.expr], dict[str, ast.expr]]:
    """Return a call's operands and options, refusing any other: numpy's next would be ``out``."""
    names = (*signature.operands, *signature.options)
    given = dict(zip(names, call.args, strict=False))
    given |= {_SYNONYMS.get(k.arg or "", k.arg or ""): k.value for k in call.keywords}
    operands = [given.pop(name) for name in signature.operands if name in given]
    needed = 1 if signature is _FUNCTIONS["np.clip"] else len(signature.operands)
    counted = len(operands) + len(given) == len(call.args) + len(call.keywords)
    if not counted or len(operands) < needed or given.keys() - set(signature.options):
        raise _refusal(f"{ast.unparse(call)!r}, which takes ({', '.join(names)})")
    return operands, given


def _is_contrast(node: ast.expr | None) -> bool:
    if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in _CONTRASTS:
        for option in _arguments(node, _CONTRASTS[name])[1].values():
            _literal(option)
        return True
    return isinstance(node, ast.Name) and node.id in _CONTRASTS


def _is_plain(value: object) -> bool:
    if isinstance(value, str):
        return bool(re.fullmatch(r"[\w/ .:-]+", value))
    return value is None or (isinstance(value, int | float) and abs(value) <= _LARGEST_NUMBER)


def _literal(node: ast.expr) -> Any:
    """Return a number, a label or a list of them, written out."""
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_literal(item) for item in items]
        case ast.Constant(value=value) if _is_plain(value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
    raise _refusal(f"{ast.unparse(node)!r} as an option, which must be numbers or labels")
