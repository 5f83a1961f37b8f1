"""A tail from a curve through the selected factors: `patterns.curves`, as formulas."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from triangle_glm.reporting.pack.ledger import FACTOR, WHOLE, Ledger
from triangle_glm.reporting.pack.terms import Cell, Term, add_up, call, quotient, run, span


class Shape(NamedTuple):
    """A curve on whose scales the factors lie in a line, and the least excess over 1 that counts."""

    position: Callable[[Term], Term]
    height: Callable[[Term], Term]
    factor: Callable[[Term], Term]
    least: float = 1e-12


def _ln(x: Term) -> Term:
    return call("LN", x)


_EXCESS = (lambda f: _ln(f - 1), lambda y: 1 + call("EXP", y))
SHAPES = {
    "exponential": Shape(lambda step: step, *_EXCESS),
    "inverse_power": Shape(_ln, *_EXCESS),
    "weibull": Shape(
        _ln,
        lambda f: _ln(_ln(f / (f - 1))),
        lambda y: 1 / (1 - call("EXP", 0 - call("EXP", y))),
        1e-5,
    ),
}


def write_curve(
    ledger: Ledger, factors: list[Cell], *, kind: str, first: int, periods: int
) -> Cell:
    """Fit a curve from the step ``first`` on, and return its product over further ``periods``."""
    shape, count = SHAPES[kind], len(factors)
    ledger.section(
        f"Tail curve: {kind.replace('_', ' ')}",
        f"A least-squares line through the selected factors above 1, run on for {periods} periods.",
    )
    steps = ledger.line("Step", range(1, count + 1), WHOLE)
    tests = (
        call("IF", f - 1 > shape.least, 1, 0) if k >= first else 0 for k, f in enumerate(factors)
    )
    used = ledger.line("Counts", tests, WHOLE)
    x = span(ledger.line("x", map(shape.position, steps), FACTOR))
    heights = (call("IF", test, shape.height(f), 0) for test, f in zip(used, factors, strict=True))
    y, points = span(ledger.line("y", heights, FACTOR)), add_up(used)

    def figure(name: str, formula: Term) -> Cell:
        return ledger.line(name, [formula], FACTOR)[0]

    mean_x = figure("Mean of x", quotient(call("SUMPRODUCT", span(used), x), points, 0))
    mean_y = figure("Mean of y", quotient(call("SUMPRODUCT", span(used), y), points, 0))
    sums = (call("SUMPRODUCT", span(used), x - mean_x, z) for z in (y - mean_y, x - mean_x))
    slope = figure("Slope", quotient(next(sums), next(sums), 0))
    later = shape.factor(
        mean_y + slope * (shape.position(run(count + 1, count + periods)) - mean_x)
    )
    product = call("EXP", call("SUMPRODUCT", _ln(later)))
    return figure("Fitted tail", call("IF", points > 1, product, 1))
