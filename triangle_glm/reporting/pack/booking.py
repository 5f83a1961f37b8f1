"""A segment's selection, cash flows and present value, as formulas."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.patterns.links import ROUNDING
from triangle_glm.reporting.pack.development import run_off_terms
from triangle_glm.reporting.pack.ledger import (
    FACTOR,
    INPUT,
    LEFT_OUT,
    SHARE,
    STRONG,
    VALUE,
    WHOLE,
    Block,
    Ledger,
    by_row,
)
from triangle_glm.reporting.pack.methods import Projection, future_periods, write_flows
from triangle_glm.reporting.pack.source import Source
from triangle_glm.reporting.pack.terms import Cell, Term, add_up, call, gross, quotient, span, term
from triangle_glm.review.booking import Booking
from triangle_glm.review.schema import WEIGHTS_WITHIN
from triangle_glm.triangles.grid import Grid


class Selected(NamedTuple):
    """The cells of a selection: ``weights`` by method, and ``totals`` by heading."""

    weights: dict[str, list[Term]]
    unpaid: list[Cell]
    totals: dict[object, Cell]


def write_selection(
    ledger: Ledger, source: Source, booking: Booking, methods: Mapping[str, Projection]
) -> Selected:
    work, origins = booking.booked.workings, source.grid.origins
    ledger.note(booking.plan.why)
    ledger.section("Ultimates by method")
    block = Block(ledger, origins)
    ultimates = by_row([block.amounts(name, methods[name].ultimates) for name in work.methods])

    ledger.section(
        "Weights",
        "Each origin's weights must add up to 100%. Until they do, their sum is red and the reserve "
        "is #N/A. A typed ultimate overrules them.",
    )
    block = Block(ledger, origins, total=False)
    columns = zip(work.methods, work.weights.T, strict=True)
    weights = {name: block.column(name, column, SHARE | INPUT) for name, column in columns}
    rows = by_row(list(weights.values()))
    sums = block.column("Sum", map(add_up, rows), SHARE)
    typed = block.column("Typed ultimate", work.typed, ledger.amount | INPUT)
    wrong = f"AND(ABS({sums[0].address}-1)>{WEIGHTS_WITHIN:f},NOT(ISNUMBER({typed[0].address})))"
    ledger.mark(sums[0], sums[-1], wrong, LEFT_OUT | {"font_strikeout": False})

    chosen = []
    for own, shares, amounts, total in zip(typed, rows, ultimates, sums, strict=True):
        blend = call("SUMPRODUCT", span(shares), span(amounts)) / total
        checked = call("IF", abs(total - 1) > WEIGHTS_WITHIN, call("NA"), blend)
        chosen.append(call("IF", own.is_number(), own, checked))
    counted = {
        name: [
            call("IF", own.is_number(), 0, weight / total)
            for own, weight, total in zip(typed, column, sums, strict=True)
        ]
        for name, column in weights.items()
    }
    return Selected(counted, *_write_booked(ledger, source, chosen))


def _write_booked(
    ledger: Ledger, source: Source, chosen: list[Term]
) -> tuple[list[Cell], dict[object, Cell]]:
    ledger.section("Booked")
    block = Block(ledger, source.grid.origins)
    ultimate = block.amounts("Ultimate", chosen)
    paid = block.amounts("Paid", source.latest["paid"])
    unpaid = block.amounts("Reserve", map(Term.__sub__, ultimate, paid), STRONG)
    if "incurred" in source.latest:
        case = block.amounts("Case", map(Term.__sub__, source.latest["incurred"], paid))
        block.amounts("IBNR", map(Term.__sub__, unpaid, case))
    if (whole := source.exposure) is not None:
        covered = whole if source.earned is None else map(Term.__mul__, whole, source.earned)
        exposure = block.amounts("Exposure", covered)
        ratios = (x / y if y.value else None for x, y in zip(ultimate, exposure, strict=True))
        overall = quotient(block.totals["Ultimate"], block.totals["Exposure"], 0)
        block.column("Loss ratio", ratios, SHARE, overall)
    return unpaid, block.totals


def write_cash_flows(
    ledger: Ledger,
    source: Source,
    booking: Booking,
    methods: Mapping[str, Projection],
    selected: Selected,
    rates: list[Cell],
) -> Cell:
    """Spread the reserve over future periods as `select` does, and return its present value."""
    grid, work = booking.data.grid, booking.booked.workings
    names = work.methods if booking.plan.payout is None else [booking.plan.payout]
    offered = {name: cells for name in names if (cells := methods[name].payments) is not None}
    if not offered:
        ledger.section("Timing", "Values: with no paid method, the paid chain ladder's shares.")
        block = Block(ledger, grid.origins, total=False)
        periods = zip(future_periods(grid, work.payout.shape[1]), work.payout.T, strict=True)
        expected = by_row([block.column(*period, SHARE | VALUE) for period in periods])
    elif len(offered) == 1:
        ((name, expected),) = offered.items()
        ledger.note(f"The cash flows follow the expected payments of {name}.")
        choices = [term(1)] * len(expected)
    else:
        expected, choices = _write_followed(ledger, grid, offered, selected)
    if offered:
        mature = np.flatnonzero(~grid.future.any(axis=1))
        left = [sum((add_up(rows[i]) for i in mature), term(0)) for rows in offered.values()]
        reserves = [call("CHOOSE", choice, *left) for choice in choices]
        expected = _extend(ledger, source, expected, reserves, selected.unpaid, work.beyond)
    flows = _spread(ledger, grid, expected, selected.unpaid)
    ledger.section("Cash flows")
    cells = write_flows(Block(ledger, grid.origins), grid, flows)
    return _write_present_value(ledger, grid, cells, rates)


def _write_followed(
    ledger: Ledger, grid: Grid, offered: Mapping[str, list[list[Cell]]], selected: Selected
) -> tuple[list[list[Cell]], list[Term]]:
    ledger.section(
        "The paid method that each origin follows",
        "It is the one with most weight among those that still expect payments there. The weight "
        "over all origins breaks a tie.",
    )
    block = Block(ledger, grid.origins, total=False)
    weights = {x: block.column(f"Weight of {x}", selected.weights[x], SHARE) for x in offered}
    ranks = []
    for k, (name, rows) in enumerate(offered.items(), start=1):
        tie = call("AVERAGE", span(weights[name])) * 1e-9
        pairs = zip(rows, weights[name], strict=True)
        column = (call("IF", gross(row) > 0, weight + tie, -1) for row, weight in pairs)
        ranks.append(block.column(f"Rank of {k}: {name}", column, FACTOR))
    best = (call("MATCH", call("MAX", span(row)), span(row), 0) for row in by_row(ranks))
    choices = block.column("Follows", best, WHOLE)

    ledger.section("Expected payments of that method")
    followed = []
    for i, choice in enumerate(choices):
        options = [_filled(rows[i]) for rows in offered.values()]
        followed.append(
            [
                call("CHOOSE", choice, *(row[k] if k < len(row) else 0 for row in options))
                for k in range(max(map(len, options)))
            ]
        )
    return write_flows(Block(ledger, grid.origins), grid, followed), [*choices]


def _extend(
    ledger: Ledger,
    source: Source,
    expected: list[list[Cell]],
    reserves: list[Term],
    unpaid: list[Cell],
    beyond: FloatArray,
) -> list[list[Cell]]:
    """Repeat `booking.timing._extension`, whose result is ``beyond``, and add it to the payments.

    ``reserves`` has what each origin's pattern still expects of the origins at the last age.
    """
    grid, paid = source.grid, source.latest["paid"]
    ledger.section(
        "Extending the pattern to the booked ultimates",
        "The origins at the last age show by how much it falls short. That part is paid later.",
    )
    count, width = int((~grid.future.any(axis=1)).sum()), grid.shape[1]
    rows = source.cumulative["paid"][:count]
    before, last = (sum((row[j] for row in rows), term(0)) for j in (max(width - 2, 0), -1))
    booked = last + sum(unpaid[:count], term(0))
    pace, paid_by = run_off_terms(grid, quotient(before, booked, 0), quotient(last, booked, 0))
    (pace,) = ledger.line("Tail left after a period", [pace], SHARE)
    used = beyond[:, ::-1].cumsum(axis=1).astype(bool).sum(axis=1)
    periods = int((used - (width - grid.lengths)).max(initial=0))
    shares = [term(0), *ledger.line("Share of the tail paid", paid_by(pace, periods), SHARE)]
    block = Block(ledger, grid.origins)
    factors = (call("IF", last + x > 0, booked / (last + x), 1) for x in reserves)
    tails, amounts = block.column("Shortfall factor", factors, FACTOR), []
    for tail, row, to_date, owed in zip(tails, map(_filled, expected), paid, unpaid, strict=True):
        short = call("MIN", (tail - 1) * (to_date + add_up(row)), owed - add_up(row))
        amounts.append(call("IF", gross(row) > 0, call("MAX", short, 0), abs(owed)))
    flows = []
    for i, amount in enumerate(block.amounts("Paid after the last age", amounts)):
        later = [None] * (width - grid.lengths[i]) + [amount * (b - a) for a, b in pairwise(shares)]
        pairs = zip_longest(_filled(expected[i]), later)
        flows.append([y if x is None else x if y is None else x + y for x, y in pairs])
    ledger.section("Expected payments, extended")
    return write_flows(Block(ledger, grid.origins), grid, flows)


def _filled(row: list[Cell]) -> list[Cell]:
    """Drop the empty cells from the end of a row, but not its first."""
    return row[: max((k for k, cell in enumerate(row) if not cell.empty), default=0) + 1]


def _spread(
    ledger: Ledger, grid: Grid, expected: list[list[Cell]], reserves: list[Cell]
) -> list[list[Term]]:
    """Repeat `reserves.payout.payout_shares`."""
    ledger.section(
        "Scaling the expected payments to the reserve",
        "Where recoveries cancel most payments, a larger reserve follows the payments alone.",
    )
    block, rows = Block(ledger, grid.origins, total=False), [_filled(row) for row in expected]
    unpaid = block.amounts("Reserve", reserves)
    net = block.amounts("Expected, net", map(add_up, rows))
    size = block.amounts("Expected, unsigned", map(gross, rows))
    tests = []
    for owed, x, y in zip(unpaid, net, size, strict=True):
        within = call("AND", owed * x > 0, abs(x) * (1 + 1e-9) >= abs(owed), abs(x) > y * ROUNDING)
        tests.append(call("IF", call("OR", abs(x) >= y / 2, within), 1, 0))
    sound = block.column("Recoveries count", tests, WHOLE)
    scales = (
        quotient(owed, call("IF", test, x, (x + y) / 2), 0)
        for owed, test, x, y in zip(unpaid, sound, net, size, strict=True)
    )
    flows = []
    for i, scale in enumerate(block.column("Scale", scales, FACTOR)):
        first, *later = (scale * call("IF", sound[i], x, call("MAX", x, 0)) for x in rows[i])
        flows.append([call("IF", size[i].equals(0), unpaid[i], first), *later])
    return flows


def _write_present_value(
    ledger: Ledger, grid: Grid, flows: list[list[Cell]], rates: list[Cell]
) -> Cell:
    count = len(flows[0])
    ledger.section("Discount factors", "Payments are made in the middle of each period.")
    ledger.header(["Period", *future_periods(grid, count)])
    middles = (np.arange(count) + 0.5) * grid.dev_months / 12
    years = ledger.line("Years from the valuation", middles, FACTOR)
    spot = ledger.line("Spot rate", (rates[min(int(x), len(rates) - 1)] for x in middles), SHARE)
    factors = (1 / (1 + rate) ** time for rate, time in zip(spot, years, strict=True))
    discount = span(ledger.line("Discount factor", factors, FACTOR))

    ledger.section("Present value")
    block = Block(ledger, grid.origins)
    block.amounts("Reserve", map(add_up, flows))
    block.amounts("Discounted", (call("SUMPRODUCT", span(row), discount) for row in flows), STRONG)
    return block.totals["Discounted"]
