"""Link ratios, their averages, the tail and the development pattern, as spreadsheet formulas.

With cumulative amounts ``C[i, j]`` and switches ``s[i, j]`` of 0 or 1, the factor of step ``j`` is::

    f[j] = sum(s * |C[:, j]|**a * C[:, j + 1] / C[:, j]) / sum(s * |C[:, j]|**a)

where ``a`` is 1 for the volume-weighted average and 0 for the simple one. The CDF at an age is the
product of the selected factors from there on, the tail included, and the share developed is its
reciprocal. These repeat `triangle_glm.patterns`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.patterns.averages import LinkRatioAverage
from triangle_glm.patterns.pattern import REMAINDER, horizon
from triangle_glm.reporting.excel import (
    FACTOR,
    INPUT,
    LEFT_OUT,
    PLAIN,
    SHARE,
    STRONG,
    VALUE,
    WHOLE,
    ColumnBlock,
    ExcelSheet,
    Style,
)
from triangle_glm.reporting.formulas.terms import (
    Cell,
    Term,
    add_up,
    agree,
    call,
    quotient,
    span,
    term,
)
from triangle_glm.timeline.interpolation import SLOWEST_DECAY, USUAL_DECAY
from triangle_glm.triangles.grid import Grid

# Each average by the power of the amounts that weights it. None is the geometric mean.
_AVERAGES = {1.0: "Volume-weighted", 0.0: "Simple", 2.0: "Regression", None: "Geometric"}
# The tail curves that have formulas, each with the least excess over 1 of a factor that counts.
CURVES = {"exponential": 1e-12, "inverse_power": 1e-12, "weibull": 1e-5}
# The columns that are kept for a tail which is typed in later.
_SPARE_PERIODS = 12


class LinkCells(NamedTuple):
    """The amounts by origin, and for each step a list of link ratios and one of their switches."""

    amounts: list[list[Cell]]
    ratios: list[list[Cell]]
    switches: list[list[Cell]]

    def average(self, step: int, power: float | None) -> Term:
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


class PatternCells(NamedTuple):
    """The cells of a development pattern.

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
    sheet: ExcelSheet, grid: Grid, amounts: list[list[Cell]], used: BoolArray
) -> LinkCells:
    """Write the link ratios, and the switches that start as ``used``."""
    known = [[not (a.empty or b.empty) for a, b in pairwise(x)] for x in amounts]
    block, ratios, switches = ColumnBlock(sheet, "Link ratios", grid.origins, total=None), [], []
    for j, step in enumerate(grid.step_labels()):
        rows = zip(amounts, known, strict=True)
        column = (x[j + 1] / x[j] if both[j] and x[j].value else None for x, both in rows)
        ratios.append(block.column(step, column, FACTOR))
    block = ColumnBlock(
        sheet,
        "Link ratios that count",
        grid.origins,
        "Type 0 to leave one out, and 1 to use it. The method's options set these once, and are "
        "not applied again.",
        total=None,
    )
    for j, step in enumerate(grid.step_labels()):
        states = [float(used[i, j]) if both[j] else None for i, both in enumerate(known)]
        looks = [WHOLE if state is None else WHOLE | INPUT for state in states]
        switches.append(block.column(step, states, looks))
    if switches:
        first = switches[0][0].address
        for cells in (ratios, switches):
            sheet.mark(cells[0][0], cells[-1][-1], f"AND(ISNUMBER({first}),{first}=0)", LEFT_OUT)
    return LinkCells(amounts, ratios, switches)


def write_averages(sheet: ExcelSheet, links: LinkCells, averaging: LinkRatioAverage) -> list[Cell]:
    """Write the usual averages and those in use, and return each step's estimate."""
    steps = range(len(links.ratios))
    chosen = [
        None if averaging.geometric is not None and averaging.geometric[j] else float(power)
        for j, power in enumerate(averaging.alphas(len(steps)))
    ]
    lines = {
        power: sheet.line(
            f"{_AVERAGES.get(power) or f'Power {power:g}'} average",
            (links.average(j, power) for j in steps),
            FACTOR,
        )
        for power in dict.fromkeys([1.0, 0.0, *chosen])
    }
    return [lines[power][j] for j, power in enumerate(chosen)]


def write_selected(
    sheet: ExcelSheet,
    grid: Grid,
    shares: FloatArray,
    estimates: Sequence[Cell | None],
    typed: Sequence[bool],
    curve: Callable[[list[Cell]], Cell] | None,
) -> PatternCells:
    """Write the factors that give these ``shares`` of the ultimate, and the pattern from them.

    A factor refers to its estimate if it equals that. Otherwise it is a number: an input where the
    review has ``typed`` one, and else a value, such as a point on a fitted curve. A ``curve``
    writes the tail's estimate, given the other factors.
    """
    width, to_date = grid.shape[1], shares.cumsum()
    figures = np.append(to_date[1:width], to_date[-1]) / to_date[:width]
    row, cdf_row = sheet.start_line("Selected factor", STRONG), sheet.start_line("CDF to ultimate")
    factors, cdf, has_values = list[Cell](), list[Cell](), False
    for j, figure in enumerate(figures):
        estimate = curve(factors) if curve and 0 < j == width - 1 else estimates[j]
        look: Style = INPUT if typed[j] else VALUE
        # This undoes the rounding error that a typed factor picks up on its way through a pattern.
        short = round(float(figure), 8)
        content = short if abs(short - figure) < 1e-14 * abs(figure) else figure
        if estimate is not None and agree([estimate], [figure]):
            content, look = estimate, PLAIN
        has_values |= look is VALUE
        factors.append(sheet.put(row, j + 1, content, {**FACTOR, **STRONG, **look}))
    for j in reversed(range(width)):
        cdf.insert(0, sheet.put(cdf_row, j + 1, factors[j] * cdf[0] if cdf else factors[j], FACTOR))
    if has_values:
        sheet.note(
            "Grey factors are values, from a curve, a pattern or an option that has no formula "
            "here. They do not move with the others."
        )
    return PatternCells(factors, cdf, *_write_shares(sheet, grid, cdf, shares[width:]))


def write_curve(
    sheet: ExcelSheet, factors: list[Cell], *, kind: str, first: int, periods: int
) -> Cell:
    """Fit a curve from the step ``first`` on, and return its product over further ``periods``.

    Each curve is a line ``y = a + b x`` in the factor ``f`` of step ``k``. ``x`` is ``k`` for the
    exponential and else ``ln k``. ``y`` is ``ln ln(f / (f - 1))`` for the Weibull and else
    ``ln(f - 1)``.
    """

    def position(step: Term) -> Term:
        return step if kind == "exponential" else call("LN", step)

    def figure(name: str, formula: Term) -> Cell:
        return sheet.line(name, [formula], FACTOR)[0]

    count, weibull = len(factors), kind == "weibull"
    sheet.section(
        f"Tail curve: {kind.replace('_', ' ')}",
        f"A least-squares line through the selected factors above 1, run on for {periods} periods.",
    )
    steps = sheet.line("Step", range(1, count + 1), WHOLE)
    tests = (
        call("IF", f - 1 > CURVES[kind], 1, 0) if k >= first else 0 for k, f in enumerate(factors)
    )
    used = sheet.line("Counts", tests, WHOLE)
    x = span(sheet.line("x", map(position, steps), FACTOR))
    heights = (
        call("IF", test, call("LN", call("LN", f / (f - 1)) if weibull else f - 1), 0)
        for test, f in zip(used, factors, strict=True)
    )
    y, points = span(sheet.line("y", heights, FACTOR)), add_up(used)
    mean_x = figure("Mean of x", quotient(call("SUMPRODUCT", span(used), x), points, 0))
    mean_y = figure("Mean of y", quotient(call("SUMPRODUCT", span(used), y), points, 0))
    sxy, sxx = (call("SUMPRODUCT", span(used), x - mean_x, z) for z in (y - mean_y, x - mean_x))
    slope = figure("Slope", quotient(sxy, sxx, 0))
    # The later steps' numbers, by a formula that inserting rows cannot change.
    rows = f"ROW(INDEX(A:A,{count + 1}):INDEX(A:A,{count + periods}))"
    ahead = position(Term(rows, count + 1.0 + np.arange(periods)))
    excess = call("EXP", mean_y + slope * (ahead - mean_x))
    later = 1 / (1 - call("EXP", 0 - excess)) if weibull else 1 + excess
    product = call("EXP", call("SUMPRODUCT", call("LN", later)))
    return figure("Fitted tail", call("IF", points > 1, product, 1))


def tail_decay(grid: Grid, before: Term, last: Term) -> Term:
    """Return the share of the tail that is left after a period.

    That is the decay of the undeveloped share between the last two ages, at which the developed
    shares are ``before`` and ``last``. If it does not decay there, it is the usual rate.
    """
    usual, slowest = (x ** (grid.dev_months / 12) for x in (USUAL_DECAY, SLOWEST_DECAY))
    falls = call("AND", (1 - before) * (1 - last) > 0, abs(1 - before) > abs(1 - last))
    return call("IF", falls, call("MIN", (1 - last) / (1 - before), slowest), usual)


def tail_paid(grid: Grid, decay: Term, periods: int) -> list[Term]:
    """Return the share of the tail that is paid by each period. The last takes all that is left."""
    never = decay ** horizon(grid)
    left = ((decay**k - never) / (1 - never) for k in range(1, max(periods, _SPARE_PERIODS)))
    return [*(call("IF", x > REMAINDER, 1 - x, 1) for x in left), term(1)]


def _write_shares(
    sheet: ExcelSheet, grid: Grid, cdf: list[Cell], tail: FloatArray
) -> tuple[list[Cell], list[Cell]]:
    """Write the shares developed up to and within each period, given those of the ``tail``."""
    decay = tail_decay(grid, 1 / cdf[-2:][0], 1 / cdf[-1])
    timing: list[Any] = [*tail.cumsum() / tail.sum()] if tail.sum() else []
    width, look = len(cdf), SHARE | VALUE
    sheet.section(
        "Pattern", "A longer tail that is typed in ends in the last column, so it is paid too soon."
    )
    if not timing or agree(tail_paid(grid, decay, len(tail))[: len(tail)], timing):
        (decay,) = sheet.line("Tail left after a period", [decay], SHARE)
        timing, look = tail_paid(grid, decay, len(tail)), dict(SHARE)
    sheet.header(["Age", *grid.extended(width + len(timing)).ages])
    later: list[Term] = []
    if len(timing) > 1:
        row = sheet.start_line("Share of the tail developed")
        for k, share in enumerate(timing[:-1], start=width + 1):
            later.append((1 + (cdf[-1] - 1) * sheet.put(row, k, share, look)) / cdf[-1])
    developed = sheet.line("Developed", [*(1 / x for x in cdf), *later, term(1)], SHARE)
    steps = (b - a for a, b in pairwise(developed))
    return developed, sheet.line("Within the period", [developed[0], *steps], SHARE)
