"""The check of a formula that comes from the command line, where it is not trusted code."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable

from triangle_glm.design.terms import VARIABLES
from triangle_glm.errors import DataError

_FUNCTIONS = (
    *("hoerl", "hankel", "I", "C", "bs", "cr", "center", "standardize", "scale"),
    *("Treatment", "Sum", "Diff", "Helmert", "Poly"),
    *("np.log", "np.log1p", "np.exp", "np.sqrt", "np.abs"),
    *("np.minimum", "np.maximum", "np.clip", "np.where", "np.isin"),
)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.MatMult),
    *(ast.BitAnd, ast.BitOr, ast.BitXor, ast.UAdd, ast.USub, ast.Invert),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_CHARACTERS = re.compile(r"""[A-Za-z0-9_ .,+\-*/%&|^~:=!<>()\[\]'"]*""")
_MOST_CHARACTERS, _LARGEST_POWER, _LARGEST_OPTION, _LARGEST_NUMBER = 1000, 6, 400, 1e9
_MOST_INTERACTIONS = 8


def check_untrusted(formula: str, variables: Iterable[str] = ()) -> None:
    """Refuse a formula that uses anything but the listed names, arithmetic and comparisons.

    ``variables`` names the data that come with it, which it may index by cell: ``vol[origin]``.
    """
    if len(formula) > _MOST_CHARACTERS:
        raise _refusal(f"a length over {_MOST_CHARACTERS} characters")
    if not _CHARACTERS.fullmatch(formula):
        raise _refusal(f"the character {_CHARACTERS.sub('', formula)[0]!r}")
    terms = re.sub(r"^\s*\w*\s*~", "", formula).strip()
    try:
        # Python has no ":" operator; "@" stands in for it, and cannot come from the user.
        tree = ast.parse(terms.replace(":", "@"), mode="eval")
        _check(tree.body, frozenset(variables))
    except (SyntaxError, RecursionError, MemoryError):
        raise _refusal("this syntax") from None
    products = (ast.Mult, ast.MatMult, ast.Pow)
    if sum(isinstance(node, products) for node in ast.walk(tree)) > _MOST_INTERACTIONS:
        raise _refusal(f"more than {_MOST_INTERACTIONS} products and powers")


def _refusal(what: str) -> DataError:
    return DataError(
        f"A formula on the command line may not have {what}. It may use numbers, arithmetic, "
        f"comparisons and these names: {', '.join((*VARIABLES, *_FUNCTIONS))}. For anything else "
        "use Python."
    )


def _check(node: ast.expr, data: frozenset[str]) -> None:
    match node:
        case ast.Name() | ast.Attribute() if ast.unparse(node) in (*VARIABLES, *_FUNCTIONS):
            pass
        case ast.Name() if node.id in data:
            pass
        case ast.Subscript(value=ast.Name(id=name), slice=index) if name in data:
            for position in index.elts if isinstance(index, ast.Tuple) else [index]:
                _check(position, data)
        case ast.Constant(value=int() | float() as number) if abs(number) <= _LARGEST_NUMBER:
            pass
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() | float() as power)) if (
            power <= _LARGEST_POWER and "**" not in ast.unparse(node.left)
        ):
            _check(node.left, data)
        case ast.BinOp() if isinstance(node.op, _OPERATORS):
            _check(node.left, data)
            _check(node.right, data)
        case ast.UnaryOp() if isinstance(node.op, _OPERATORS):
            _check(node.operand, data)
        case ast.Compare() if all(isinstance(op, _OPERATORS) for op in node.ops):
            _check(node.left, data)
            for operand in node.comparators:
                _check_argument(operand, data)
        case ast.Call() if (name := ast.unparse(node.func)) in _FUNCTIONS:
            if any(keyword.arg in (None, "out") for keyword in node.keywords):
                raise _refusal(repr(ast.unparse(node)))
            options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            for argument in node.args[:1] + options:
                _check_argument(argument, data)
            if name in ("bs", "cr", "hoerl") and not all(map(_is_small_literal, options)):
                raise _refusal(f"an option of {name}() but plain numbers up to {_LARGEST_OPTION}")
        case _:
            raise _refusal(repr(ast.unparse(node).replace("@", ":")))


def _check_argument(node: ast.expr, data: frozenset[str]) -> None:
    """Labels and lists may be passed or compared, but take no part in arithmetic."""
    if isinstance(node, ast.List | ast.Tuple):
        for element in node.elts:
            _check_argument(element, data)
    elif not (isinstance(node, ast.Constant) and re.fullmatch(r"[\w/ .-]+", str(node.value))):
        _check(node, data)


def _is_small_literal(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return all(map(_is_small_literal, node.elts))
    if not isinstance(node, ast.Constant):
        return False
    return not isinstance(node.value, int | float) or node.value <= _LARGEST_OPTION
