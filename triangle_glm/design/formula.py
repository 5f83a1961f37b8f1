"""The formula language: its variables and functions, a formula's text, and the limits on both.

A formula is patsy's right-hand side, in the cell's ``row``, ``column`` and ``diagonal`` (factors) and
its ``origin``, ``dev`` and ``calendar`` (positions from 0), with `hoerl`, `Hankel` and those of
`knots` as further terms.
A caller's variable may be an array, a list, a dict, a Series or a DataFrame. A Series labelled with the
triangle's origins is read as ``x[origin]`` or ``x[row]``, and one labelled with its ages as
``x[dev]`` or ``x[column]``. A Series whose index holds 0 is read by that index.

`Formula` holds the text with the caller's variables that it uses. One that comes from a file or the
command line must also pass `check_untrusted`. patsy is imported only when a formula is parsed.
"""

from __future__ import annotations

import ast
import copy
import math
import numbers
import pickle
import re
from collections.abc import Mapping
from enum import IntEnum
from functools import lru_cache, partial
from importlib import import_module
from tokenize import TokenError
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, caller_frame
from triangle_glm.triangles.grid import Grid

# The variables and functions that a formula may use.


FACTORS = {"row": "origin", "column": "dev", "diagonal": "calendar"}
VARIABLES = (*FACTORS, *FACTORS.values())
# The names under which a rewritten factor finds every cell's label, and `by_cell`.
LABELS = {factor: f"_label_of_{factor}" for factor in FACTORS}
BY_CELL = "_by_cell"
# Given the bare type, pandas enters warnings.catch_warnings(), which is not safe in threads.
_OBJECT = np.dtype(object)


def level_label(grid: Grid, factor: str, position: int) -> object:
    """Return a factor's level as patsy should print it: whole numbers stay so, the rest is text."""
    if factor == "diagonal":
        label = grid.calendar_label(position)
    else:
        label = (grid.origins if factor == "row" else grid.ages)[position]
    if isinstance(label, pd.Timestamp):
        return label.date().isoformat()
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def cell_positions(
    grid: Grid, origin: IntArray, dev: IntArray, *, until: int | None = None
) -> dict[str, IntArray]:
    """Return some cells' three positions, with a calendar that stops at the diagonal ``until``."""
    return {"origin": origin, "dev": dev, "calendar": (grid.steps * origin + dev).clip(0, until)}


def cell_variables(
    grid: Grid, positions: dict[str, IntArray], levels: dict[str, IntArray]
) -> dict[str, Any]:
    """Return the formula's variables; a factor is missing where its level is not in ``levels``."""
    variables: dict[str, Any] = {**positions, BY_CELL: partial(by_cell, grid)}
    last = cell_positions(grid, *(np.array([size - 1]) for size in grid.shape))
    for factor, known in levels.items():
        place, count = positions[FACTORS[factor]], int(last[FACTORS[factor]][0]) + 1
        labels = pd.Index([level_label(grid, factor, k) for k in range(count)], dtype=_OBJECT)
        variables[factor] = _ordered(pd.Index(known).get_indexer(place), labels[known])
        # Rising numbers can be compared with any number; other labels only with one another.
        if labels.inferred_type == "integer" and labels.is_monotonic_increasing:
            variables[LABELS[factor]] = pd.Series(labels.to_numpy(np.int64)[place])
        else:
            variables[LABELS[factor]] = _ordered(place, labels)
    return variables


def _ordered(codes: IntArray, labels: pd.Index) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))


def by_cell(grid: Grid, values: Any, index: Any, typed: str) -> Any:
    """Return ``values[index]`` for a caller's variable, where ``typed`` is the index's code."""
    if isinstance(values, list | tuple | range):
        values = np.asarray(values)
    elif isinstance(values, pd.DataFrame) and isinstance(index, tuple):
        values = values.to_numpy()
    elif isinstance(values, Mapping) and np.ndim(index) == 1:
        values = pd.Series(values)
    if isinstance(values, pd.Series) and typed in ("origin", "dev") and 0 not in values.index:
        # It is labelled as the triangle is, while origin and dev count from 0.
        labels = grid.origins if typed == "origin" else grid.ages
        values = values.loc[list(labels)].reset_index(drop=True)
    found = values[index]
    return found.reset_index(drop=True) if isinstance(found, pd.Series | pd.DataFrame) else found


def hoerl(dev: Any, start: int = 0) -> FloatArray:
    """Return the Hoerl curve's columns ``log(dev + 1)`` and ``dev``, with free earlier levels."""
    if not isinstance(start, numbers.Integral) or not 0 <= start <= 1000:
        raise ModelError(f"hoerl(start={start!r}) needs a development period, counted from 0.")
    dev = np.asarray(dev, dtype=float)
    on_curve = dev >= start
    free = [dev == period for period in range(start)]
    return np.column_stack([*free, np.log1p(dev) * on_curve, dev * on_curve])


def hoerl_names(width: int) -> list[str]:
    return [*(f"dev {period}" for period in range(width - 2)), "log", "linear"]


def hankel_free(diagonals: IntArray, seasons: int = 1) -> BoolArray:
    """Mark the diagonals with a coefficient: all but the last and the first of each season."""
    free = np.ones(len(diagonals), dtype=bool)
    free[np.unique(diagonals % seasons, return_index=True)[1]] = False
    free[np.flatnonzero(free)[-1:]] = False
    return free


def hankel_basis(diagonals: IntArray, seasons: int = 1) -> FloatArray:
    """Map the effects of the free diagonals to all of them, with zero sum and zero trend.

    The other effects follow from the constraints (ter Berg 2005, section 7). With annual origins
    and quarterly ages, a column factor also absorbs whatever repeats every fourth diagonal, so
    the effects then sum to zero within each of the four ``seasons``.
    """
    season, free = diagonals % seasons, hankel_free(diagonals, seasons)
    constraints = np.vstack([np.unique(season)[:, None] == season, diagonals - diagonals[0]])
    basis = np.eye(len(diagonals))[:, free]
    basis[~free] = -np.linalg.solve(constraints[:, ~free], constraints[:, free])
    return basis


class Hankel:
    """The ``hankel(calendar)`` term, as a patsy stateful transform.

    Later diagonals have the last effect if it ``walks``. Any other outside the fit has none.
    """

    def __init__(self, seasons: int, walks: bool) -> None:
        self.seasons, self.walks = seasons, walks
        self.diagonals: IntArray = np.empty(0, dtype=np.int64)

    def memorize_chunk(self, calendar: Any, *options: Any, **named: Any) -> None:
        whole = np.asarray(calendar).dtype.kind in "iu" and not isinstance(calendar, pd.Series)
        if options or named or not whole:
            raise ModelError(
                "hankel() takes the whole numbers of calendar, and has one option. Write "
                "hankel(calendar), or add future='walk' or future='zero'."
            )
        self.diagonals = np.union1d(self.diagonals, calendar)

    def memorize_finish(self) -> None:
        if not hankel_free(self.diagonals, self.seasons).any():
            raise ModelError(
                f"hankel() needs {self.seasons + 2} observed diagonals and there are "
                f"{len(self.diagonals)}. Leave the term out."
            )

    def transform(self, calendar: Any) -> FloatArray:
        if self.walks:
            calendar = np.minimum(calendar, self.diagonals[-1])
        position = pd.Index(self.diagonals).get_indexer(np.asarray(calendar))
        # Other diagonals have position -1, which is the added row of zeros.
        return np.pad(hankel_basis(self.diagonals, self.seasons), ((0, 1), (0, 0)))[position]


# The limits on a formula's size, which are checked before patsy spends anything on it.


# Cells of the rectangle times coefficients: 1 GB. Rows and columns for 30 years of months fit.
MAX_ENTRIES = 125_000_000
# Cells in the fit times coefficients, for statsmodels, which keeps several dense copies of 160 MB.
# Rows and columns for 22 years of months fit.
MAX_STATSMODELS_ENTRIES = 20_000_000
# The rank check takes the cube of the coefficients. A design may have twice as many as there are
# cells, within these bounds: priors can identify what cells do not.
_FEWEST_ALLOWED, MAX_COLUMNS = 400, 2000
MAX_TERMS = 1000
# patsy examines every subset of the factors in a term.
MAX_FACTORS = 8


class Expansion(NamedTuple):
    """Upper bounds for a formula once its products are multiplied out.

    Attributes
    ----------
    terms : int
        The number of terms, counting those that are subtracted.
    order : int
        The most factors in one term.
    factors : frozenset of str
        The code of each factor.
    """

    terms: int
    order: int
    factors: frozenset[str]


def expansion(node: Any) -> Expansion:
    """Count the terms of a tree from patsy's ``parse_formula``, without multiplying it out."""
    if node.type == "PYTHON_EXPR":
        return Expansion(1, 1, frozenset([node.token.extra]))
    if not node.args:
        return Expansion(0, 0, frozenset())
    left, *rest = map(expansion, node.args)
    if not rest:
        return left
    right, factors = rest[0], left.factors | rest[0].factors
    terms, order = left.terms + right.terms, max(left.order, right.order)
    if node.type in (":", "*"):
        # An intercept has no term here, but 1:a is a.
        crossed = max(left.terms, 1) * max(right.terms, 1)
        terms, order = crossed + (terms if node.type == "*" else 0), left.order + right.order
    elif node.type == "/":
        order = len(left.factors) + right.order
    elif node.type == "**" and (power := _whole_number(node.args[1])):
        power = min(power, left.terms, MAX_TERMS)
        terms = sum(math.comb(left.terms, k) for k in range(1, min(power, MAX_FACTORS) + 1))
        order = left.order * power
    return Expansion(min(terms, 10**9), min(order, len(factors)), factors)


def _whole_number(node: Any) -> int:
    text = node.token.extra if node.type in ("ONE", "NUMBER") else ""
    return int(text) if text.isdecimal() and len(text) < 100 else 0


def check_terms(tree: Any, text: str) -> None:
    """Refuse a formula that multiplies out to too many terms, or to too high an interaction."""
    terms, order, _ = expansion(tree)
    if terms > MAX_TERMS or order > MAX_FACTORS:
        raise ModelError(
            f"The formula {text!r} multiplies out to as many as {terms:,} terms, of up to {order} "
            f"factors each. The limits are {MAX_TERMS:,} and {MAX_FACTORS}. Use fewer interactions."
        )


def check_columns(columns: int, grid: Grid, text: str) -> None:
    """Refuse a design with this many coefficients, if it is too large for the grid."""
    cells = math.prod(grid.shape)
    most = min(max(2 * cells, _FEWEST_ALLOWED), MAX_COLUMNS, MAX_ENTRIES // cells)
    if columns > most:
        raise ModelError(
            f"The formula {text!r} has about {columns:,} coefficients, and the limit on {cells:,} "
            f"cells is {most:,}. Use curves in place of factors, fewer interactions, or a coarser "
            "grain."
        )


# In place of a formula, this asks `GLM` or `LogNormal` to search for one.
AUTO = "auto"
CHAIN_LADDER = "row + column"
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_TEXT_OR_KEYWORD = re.compile(r"""(Q\s*\(\s*)?('[^']*'|"[^"]*")|\w+\s*=(?!=)""")
_FUTURE = re.compile(r"""(hankel\([^()]*?)\s*,\s*future\s*=\s*['"](walk|zero)['"]\s*\)""")
_OWN_NAMES = frozenset((*VARIABLES, "hoerl", "hankel"))
# The caller may have an identity matrix I or a constant C; called in a formula, these are patsy's,
# or ours.
_CALLED_NAMES = frozenset(("I", "C", "Q", "trend", "steps"))
# The caller's data are copied. Functions and other objects are shared.
_DATA = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical, set, dict, list, tuple)
# The ways in which each of the two factors may be written.
SPELLINGS = {"row": ("row", "C(row)", "C(origin)"), "column": ("column", "C(column)", "C(dev)")}


class Formula:
    """The right-hand side of a patsy formula.

    The caller's variables are looked up once, here, so that the model does not change when they
    are rebound or altered, and can be pickled without their frame.
    """

    text: str
    variables: dict[str, Any]

    def __init__(self, text: str | Formula, variables: Mapping[str, Any] | None = None) -> None:
        if isinstance(text, Formula):
            variables, text = text.variables, text.text
        if not isinstance(text, str) or not text.strip():
            raise DataError(f"formula={text!r} must be text, such as {CHAIN_LADDER!r}.")
        response, tilde, terms = text.partition("~")
        if tilde and re.fullmatch(r"\s*\w*\s*", response):
            text = terms
        elif tilde and response.count("(") == response.count(")"):
            raise ModelError(
                f"The formula {text!r} transforms the response, but the model sets that: it is "
                "always the triangle's increments. Give the right-hand side only."
            )
        self.text = " ".join(text.split())
        self.variables = {}
        if names := _names_read(self.text) - _OWN_NAMES:
            frame = caller_frame()[0]
            scope = {**frame.f_globals, **frame.f_locals} if variables is None else variables
            self.variables = {
                name: copy.deepcopy(scope[name]) if isinstance(scope[name], _DATA) else scope[name]
                for name in names & scope.keys()
                if name not in _CALLED_NAMES or not re.search(rf"\b{name}\s*\(", self.text)
            }

    def two_way_terms(self) -> tuple[str, str] | None:
        """Return the two terms, as written, if this is a row and a column factor and no more."""
        terms = [term for term in self.text.replace(" ", "").split("+") if term != "1"]
        rows, columns = (sum(term in names for term in terms) for names in SPELLINGS.values())
        return (terms[0], terms[1]) if (len(terms), rows, columns) == (2, 1, 1) else None

    def uses(self, name: str) -> bool:
        return name in _names_read(self.text)

    @property
    def calendar_walks(self) -> bool:
        """Whether ``hankel()`` goes on from its last effect, and is not zero in the future."""
        return self.uses("hankel") and all(how != "zero" for _, how in _FUTURE.findall(self.text))

    def has_factor(self, axis: str) -> bool:
        """Return whether every ``"row"``, or every ``"column"``, has a level of its own."""
        if self.two_way_terms() is not None:
            return True
        by = FACTORS[axis]
        pattern = rf"{axis}|C\(({axis}|{by})(,.*)?\)"
        codes = (factor.code for term in parse_terms(self.text) for factor in term.factors)
        return any(re.fullmatch(pattern, code) for code in codes)

    def __getstate__(self) -> dict[str, Any]:
        # A lambda cannot cross processes. It is left behind, and only a new tail would miss it.
        modules = {k: v.__name__ for k, v in self.variables.items() if isinstance(v, ModuleType)}
        values = {k: v for k, v in self.variables.items() if k not in modules and _pickles(v)}
        return {"text": self.text, "modules": modules, "values": values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.text = state["text"]
        modules = {name: import_module(module) for name, module in state["modules"].items()}
        self.variables = modules | state["values"]


@lru_cache(maxsize=256)
def parse_terms(text: str) -> tuple[Any, ...]:
    """Return patsy's terms of a formula, refusing its two misleading operators."""
    import patsy
    from patsy.parse_formula import parse_formula

    try:
        parsed = parse_formula(text)
        _refuse_silent_powers(parsed, text)
        check_terms(parsed, text)
        # The term has one name, and so have its coefficients, whatever its future.
        description = patsy.ModelDesc.from_formula(_FUTURE.sub(r"\1)", text))
        codes = [factor.code for term in description.rhs_termlist for factor in term.factors]
        trees = [ast.parse(code, mode="eval") for code in codes]
    except (patsy.PatsyError, SyntaxError, TokenError, AssertionError, RecursionError) as error:
        reason = getattr(error, "message", None) or getattr(error, "msg", error)
        raise ModelError(
            f"The formula {text!r} cannot be read: {str(reason) or 'bad syntax'}. Write "
            "terms joined by +, as in 'row + hoerl(dev)'."
        ) from None
    if any(isinstance(node, ast.BitXor) for tree in trees for node in ast.walk(tree)):
        raise ModelError(f"In {text!r}, ^ is Python's exclusive or, not a power. Write I(dev**2).")
    return tuple(description.rhs_termlist)


@lru_cache(maxsize=256)
def _names_read(text: str) -> frozenset[str]:
    """Return the variables in a formula: no keyword, attribute or label, but what Q() quotes."""
    code = _TEXT_OR_KEYWORD.sub(lambda found: found[0] if found[1] else " ", text)
    return frozenset(_NAME.findall(code))


def axes_of(term: str) -> set[str]:
    """Return those of ``origin``, ``dev`` and ``calendar`` on which a term depends."""
    return {FACTORS.get(name, name) for name in _names_read(term) if name in VARIABLES}


def _pickles(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _refuse_silent_powers(node: Any, text: str) -> None:
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        base, power = node.args[0].token.extra, node.args[1].origin.relevant_code()
        raise ModelError(
            f"In {text!r}, {base}**{power} is patsy's interaction of {base} with itself, which is "
            f"just {base}. For the power write I({base}**{power})."
        )
    for argument in node.args:
        _refuse_silent_powers(argument, text)


# The check of a formula that is not trusted code: from the command line, a spec or a review file.
#
# It must be harmless and cheap. Harmless, because only listed functions can be called, with listed
# arguments. Cheap, because the terms are counted before they are multiplied out, and each factor is
# given a `ValueKind` that rules out the ways in which Python makes much from little: text or a list
# times a number, a spline of a spline, and broadcasting. What depends on the data, such as the levels
# of ``C()``, is limited for every formula by `check_columns`.


class ValueKind(IntEnum):
    """The type of an expression's value in each cell. Mixing two kinds gives the later."""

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
    **dict.fromkeys(("trend", "steps"), _Signature(_X, ("knots",))),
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


def check_untrusted(formula: str, variables: Mapping[str, Any] | None = None) -> None:
    """Refuse a formula that uses anything but the listed names, arithmetic and comparisons.

    ``variables`` holds the data that come with it, which it may index by cell: ``vol[origin]``.
    """
    from patsy import PatsyError
    from patsy.parse_formula import parse_formula

    if len(formula) > _MOST_CHARACTERS:
        raise _refusal(f"a length over {_MOST_CHARACTERS} characters")
    if not _CHARACTERS.fullmatch(formula):
        raise _refusal(f"the character {_CHARACTERS.sub('', formula)[0]!r}")
    checker = _Checker(variables or {})
    try:
        terms, order, factors = expansion(parse_formula(re.sub(r"^\s*\w*\s*~", "", formula)))
        for code in sorted(factors):
            checker.kind(ast.parse(code, mode="eval").body)
    except DataError:
        raise
    # patsy's tokenizer asserts, or passes on Python's own errors, at a stray quote.
    except (PatsyError, SyntaxError, ValueError, AssertionError, TokenError, RecursionError):
        raise _refusal("this syntax") from None
    if terms > _MOST_TERMS or order > _MOST_FACTORS:
        raise _refusal(
            f"more than {_MOST_TERMS} terms, once multiplied out, or an interaction of more than "
            f"{_MOST_FACTORS} factors"
        )


def _refusal(what: str) -> DataError:
    return DataError(
        f"A formula on the command line or in a file may not have {what}. It may use numbers, "
        f"arithmetic, comparisons and these names: {', '.join((*VARIABLES, *_FUNCTIONS))}, "
        f"{', '.join(_CONTRASTS)}. For anything else use Python."
    )


class _Checker:
    """Walks the factors of one formula, and keeps count of the columns that its curves make."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self.data = {name: value for name, value in variables.items() if name not in VARIABLES}
        self.curve_columns = 0.0

    def kind(self, node: ast.expr, depth: int = 0) -> ValueKind:
        """Return an expression's kind, or refuse it. ``depth`` counts the calls around it."""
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
