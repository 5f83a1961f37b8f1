"""Link ratios, their averages and the selected pattern, as formulas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.patterns.averages import LinkRatioAverage
from triangle_glm.patterns.pattern import REMAINDER, horizon
from triangle_glm.reporting.pack.ledger import (
    FACTOR,
    INPUT,
    LEFT_OUT,
    PLAIN,
    SHARE,
    STRONG,
    VALUE,
    WHOLE,
    Block,
    Ledger,
    Style,
)
from triangle_glm.reporting.pack.terms import Cell, Term, agree, call, quotient, span, term
from triangle_glm.timeline.interpolation import SLOWEST_DECAY, USUAL_DECAY
from triangle_glm.triangles.grid import Grid

# One average of the link ratios: the power of the amounts that weights them, or None for geometric.
_Average = float | None
_NAMES = {1.0: "Volume-weighted", 0.0: "Simple", 2.0: "Regression", None: "Geometric"}
_SPARE_PERIODS = 12


class LinkCells(NamedTuple):
    """The link ratios and their switches, as a list of origins for each step."""

    amounts: list[list[Cell]]
    ratios: list[list[Cell]]
    switches: list[list[Cell]]

    def average(self, step: int, power: _Average) -> Term:
        """Return the formula of a factor, which is 1 where no link ratio counts."""
        before, after = (span([row[j] for row in self.amounts]) for j in (step, step + 1))
        used, ratios = span(self.switches[step]), span(self.ratios[step])
        if power == 1:
            return quotient(call("SUMPRODUCT", used, after), call("SUMPRODUCT", used, before), 1)
        weights = used * before.differs(0)
        if power:
            weights *= (abs(before) + before.equals(0)) ** power
        count = call("SUMPRODUCT", weights)
        if power is None:
            logs = call("SUMPRODUCT", call("LN", 1 + weights * (ratios - 1)))
            return call("EXP", quotient(logs, count, 0))
        return quotient(call("SUMPRODUCT", weights, ratios), count, 1)


class Development(NamedTuple):
    """The cells of a pattern.

    Attributes
    ----------
    factors, cdf : list
        From each age of the triangle. The last factor is the tail.
    developed, shares : list
        The part of the ultimate up to, and within, each development period, the tail's included.
    """

    factors: list[Cell]
    cdf: list[Cell]
    developed: list[Cell]
    shares: list[Cell]


def write_links(
    ledger: Ledger, grid: Grid, amounts: list[list[Cell]], used: BoolArray, remark: str = ""
) -> LinkCells:
    known = [[not (a.empty or b.empty) for a, b in pairwise(x)] for x in amounts]
    ledger.section("Link ratios")
    block, ratios, switches = Block(ledger, grid.origins, total=False), [], []
    for j, step in enumerate(grid.step_labels()):
        rows = zip(amounts, known, strict=True)
        column = (x[j + 1] / x[j] if both[j] and x[j].value else None for x, both in rows)
        ratios.append(block.column(step, column, FACTOR))
    ledger.section("Link ratios that count", f"Type 0 to leave one out, and 1 to use it. {remark}")
    block = Block(ledger, grid.origins, total=False)
    for j, step in enumerate(grid.step_labels()):
        states = [float(used[i, j]) if both[j] else None for i, both in enumerate(known)]
        looks = [WHOLE if state is None else WHOLE | INPUT for state in states]
        switches.append(block.column(step, states, looks))
    if switches:
        first = switches[0][0].address
        for cells in (ratios, switches):
            ledger.mark(cells[0][0], cells[-1][-1], f"AND(ISNUMBER({first}),{first}=0)", LEFT_OUT)
    return LinkCells(amounts, ratios, switches)


def start_factors(ledger: Ledger, grid: Grid) -> None:
    ledger.section(
        "Factors", "Overtype a selected factor or the tail, and all that rests on it follows."
    )
    ledger.header(["Step", *grid.step_labels(), "Tail"])


def write_averages(ledger: Ledger, links: LinkCells, averaging: LinkRatioAverage) -> list[Cell]:
    """Write the usual averages and those in use, and return each step's estimate."""
    steps = range(len(links.ratios))
    chosen: list[_Average] = [
        None if averaging.geometric is not None and averaging.geometric[j] else float(power)
        for j, power in enumerate(averaging.alphas(len(steps)))
    ]
    lines = {
        power: ledger.line(
            f"{_NAMES.get(power) or f'Power {power:g}'} average",
            (links.average(j, power) for j in steps),
            FACTOR,
        )
        for power in dict.fromkeys([1.0, 0.0, *chosen])
    }
    return [lines[power][j] for j, power in enumerate(chosen)]


def write_pattern(
    ledger: Ledger,
    grid: Grid,
    shares: FloatArray,
    estimates: Sequence[Cell | None],
    typed: Sequence[bool],
    curve: Callable[[list[Cell]], Cell] | None,
) -> Development:
    """Write the factors that give these ``shares`` of the ultimate, and the pattern from them.

    A factor refers to its estimate if it is that. Otherwise it is a number: an input where the
    review has ``typed`` one, and else a value, such as a point on a fitted curve. A ``curve``
    writes the tail's estimate, given the other factors.
    """
    width, to_date = grid.shape[1], shares.cumsum()
    figures = np.append(to_date[1:width], to_date[-1]) / to_date[:width]
    row, cdf_row = (
        ledger.start_line("Selected factor", STRONG),
        ledger.start_line("CDF to ultimate"),
    )
    factors, cdf, fixed = list[Cell](), list[Cell](), False
    for j, figure in enumerate(figures):
        estimate = curve(factors) if curve and 0 < j == width - 1 else estimates[j]
        look: Style = INPUT if typed[j] else VALUE
        content = _as_typed(figure)
        if estimate is not None and agree([estimate], [figure]):
            content, look = estimate, PLAIN
        fixed |= look is VALUE
        factors.append(ledger.put(row, j + 1, content, {**FACTOR, **STRONG, **look}))
    for j in reversed(range(width)):
        cdf.insert(
            0, ledger.put(cdf_row, j + 1, factors[j] * cdf[0] if cdf else factors[j], FACTOR)
        )
    if fixed:
        ledger.note(
            "Grey factors come from a curve or a pattern that has no formula here. They do not "
            "move with the others."
        )
    return Development(factors, cdf, *_write_shares(ledger, grid, cdf, shares[width:]))


def _as_typed(figure: float) -> Term | float:
    """Undo the rounding that a typed factor suffers on its way through a pattern."""
    short = round(float(figure), 8)
    return short if abs(short - figure) < 1e-14 * abs(figure) else figure


def run_off_terms(grid: Grid, before: Term, last: Term) -> tuple[Term, Callable[..., list[Term]]]:
    """Repeat `patterns.run_off`, given the shares of the ultimate at the last two ages.

    Return the pace, and what makes of it the share of the tail that is paid by each of some periods.
    """
    usual, slowest = (x ** (grid.dev_months / 12) for x in (USUAL_DECAY, SLOWEST_DECAY))
    falls = call("AND", (1 - before) * (1 - last) > 0, abs(1 - before) > abs(1 - last))

    def paid_by(pace: Term, periods: int) -> list[Term]:
        never = pace ** horizon(grid)
        # There is room for a tail that is typed in later. The last period takes all after it.
        count = max(periods, _SPARE_PERIODS)
        left = ((pace**k - never) / (1 - never) for k in range(1, count))
        return [*(call("IF", x > REMAINDER, 1 - x, 1) for x in left), term(1)]

    return call("IF", falls, call("MIN", (1 - last) / (1 - before), slowest), usual), paid_by


def _write_shares(
    ledger: Ledger, grid: Grid, cdf: list[Cell], tail: FloatArray
) -> tuple[list[Cell], list[Cell]]:
    pace, paid_by = run_off_terms(grid, 1 / cdf[-2:][0], 1 / cdf[-1])
    timing: list[Any] = [*tail.cumsum() / tail.sum()] if tail.sum() else []
    width, look = len(cdf), SHARE | VALUE
    ledger.section(
        "Pattern", "A longer tail that is typed in ends in the last column, so it is paid too soon."
    )
    if not timing or agree(paid_by(pace, len(tail))[: len(tail)], timing):
        (pace,) = ledger.line("Tail left after a period", [pace], SHARE)
        timing, look = paid_by(pace, len(tail)), dict(SHARE)
    ledger.header(["Age", *grid.extended(width + len(timing)).ages])
    later: list[Term] = []
    if len(timing) > 1:
        row = ledger.start_line("Share of the tail developed")
        for k, share in enumerate(timing[:-1], start=width + 1):
            later.append((1 + (cdf[-1] - 1) * ledger.put(row, k, share, look)) / cdf[-1])
    developed = ledger.line("Developed", [*(1 / x for x in cdf), *later, term(1)], SHARE)
    steps = (b - a for a, b in pairwise(developed))
    return developed, ledger.line("Within the period", [developed[0], *steps], SHARE)
