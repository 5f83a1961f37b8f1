"""The limits on a formula's size, which are checked before patsy spends anything on it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from triangle_glm.errors import ModelError
from triangle_glm.triangles.grid import Grid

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
# scipy's B-splines have a work array for this degree, and overrun it at a higher one.
MAX_DEGREE = 19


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
    """Count what a tree from patsy's ``parse_formula`` stands for, without multiplying it out."""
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


def check_statsmodels(cells: int, columns: int) -> None:
    """Refuse to hand statsmodels a design on which it would need gigabytes of memory."""
    if cells * columns > MAX_STATSMODELS_ENTRIES:
        raise ModelError(
            f"The fit is too large for .statsmodels: {cells:,} cells times {columns:,} coefficients "
            f"is over the limit of {MAX_STATSMODELS_ENTRIES:,}, and would take gigabytes of memory. "
            "Use .params, .bse, .cov_params() and .residuals() of this fit, curves in place of "
            "factors, or a coarser grain."
        )
