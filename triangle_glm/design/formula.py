"""A formula's text, with the caller's variables that it uses."""

from __future__ import annotations

import ast
import copy
import pickle
import re
from collections.abc import Mapping
from functools import lru_cache
from importlib import import_module
from tokenize import TokenError
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.design.size import check_terms
from triangle_glm.design.terms import FACTORS, VARIABLES
from triangle_glm.errors import DataError, ModelError, caller_frame

CHAIN_LADDER = "row + column"
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_TEXT_OR_KEYWORD = re.compile(r"""(Q\s*\(\s*)?('[^']*'|"[^"]*")|\w+\s*=(?!=)""")
_FUTURE = re.compile(r"""(hankel\([^()]*?)\s*,\s*future\s*=\s*['"](walk|zero)['"]\s*\)""")
_OWN_NAMES = frozenset((*VARIABLES, "hoerl", "hankel"))
# The caller may have an identity matrix I or a constant C; called in a formula, these are patsy's.
_PATSY_NAMES = frozenset(("I", "C", "Q"))
_ROW = ("row", "C(row)", "C(origin)")
_COLUMN = ("column", "C(column)", "C(dev)")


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
                name: _snapshot(scope[name])
                for name in names & scope.keys()
                if name not in _PATSY_NAMES or not re.search(rf"\b{name}\s*\(", self.text)
            }

    def two_way_terms(self) -> tuple[str, str] | None:
        """Return the two terms, as written, if this is a row and a column factor and no more."""
        return _two_way_terms(self.text)

    def uses(self, name: str) -> bool:
        return name in _names_read(self.text)

    @property
    def calendar_walks(self) -> bool:
        """Whether ``hankel()`` goes on from its last effect, and is not zero in the future."""
        return self.uses("hankel") and all(how != "zero" for _, how in _FUTURE.findall(self.text))

    def parse(self) -> Any:
        """Return patsy's description of the terms, refusing its two misleading operators."""
        import patsy
        from patsy.parse_formula import parse_formula

        try:
            parsed = parse_formula(self.text)
            _refuse_silent_powers(parsed, self.text)
            check_terms(parsed, self.text)
            # The term has one name, and so have its coefficients, whatever its future.
            description = patsy.ModelDesc.from_formula(_FUTURE.sub(r"\1)", self.text))
            codes = [factor.code for term in description.rhs_termlist for factor in term.factors]
            trees = [ast.parse(code, mode="eval") for code in codes]
        except (patsy.PatsyError, SyntaxError, TokenError, AssertionError, RecursionError) as error:
            reason = getattr(error, "message", None) or getattr(error, "msg", error)
            raise ModelError(
                f"The formula {self.text!r} cannot be read: {str(reason) or 'bad syntax'}. Write "
                "terms joined by +, as in 'row + hoerl(dev)'."
            ) from None
        if any(isinstance(node, ast.BitXor) for tree in trees for node in ast.walk(tree)):
            raise ModelError(
                f"In {self.text!r}, ^ is Python's exclusive or, not a power. Write I(dev**2)."
            )
        return description

    def has_factor(self, axis: str) -> bool:
        """Say whether every ``"row"``, or every ``"column"``, has a level of its own."""
        if self.two_way_terms() is not None:
            return True
        by = FACTORS[axis]
        pattern = rf"{axis}|C\(({axis}|{by})(,.*)?\)"
        codes = (factor.code for term in self.parse().rhs_termlist for factor in term.factors)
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


def is_row_term(term: str) -> bool:
    return term in _ROW


@lru_cache(maxsize=256)
def _two_way_terms(text: str) -> tuple[str, str] | None:
    terms = [term for term in text.replace(" ", "").split("+") if term != "1"]
    rows, columns = (sum(term in names for term in terms) for names in (_ROW, _COLUMN))
    return (terms[0], terms[1]) if (len(terms), rows, columns) == (2, 1, 1) else None


@lru_cache(maxsize=256)
def _names_read(text: str) -> frozenset[str]:
    """Return the variables in a formula: no keyword, attribute or label, but what Q() quotes."""
    code = _TEXT_OR_KEYWORD.sub(lambda found: found[0] if found[1] else " ", text)
    return frozenset(_NAME.findall(code))


def _snapshot(value: Any) -> Any:
    """Copy data, and the data inside containers. Functions and other objects are shared."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | set):
        return value.copy()
    if isinstance(value, dict):
        copied = copy.copy(value)
        copied.update({key: _snapshot(item) for key, item in value.items()})
        return copied
    return type(value)(map(_snapshot, value)) if type(value) in (list, tuple) else value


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
