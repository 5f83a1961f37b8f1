"""A method's sheet: formulas where they give the package's figures, and else marked values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import TriangleError
from triangle_glm.models import registry
from triangle_glm.reporting.pack.development import Development
from triangle_glm.reporting.pack.earned import earned_flows
from triangle_glm.reporting.pack.ledger import (
    PLAIN,
    SHARE,
    STRONG,
    VALUE,
    Block,
    Content,
    Ledger,
    Style,
    by_row,
)
from triangle_glm.reporting.pack.projections import FORMULAS, Projector, Whole
from triangle_glm.reporting.pack.source import Source
from triangle_glm.reporting.pack.terms import Cell, Term, agree
from triangle_glm.reserves.reserve import cell_means
from triangle_glm.review.booking import MethodResult
from triangle_glm.triangles.grid import Grid


class Projection(NamedTuple):
    """The cells of a method that other sheets use.

    Attributes
    ----------
    payments : list or None
        By origin and future period, for a method on paid amounts.
    pattern : Development or None
        None if the method's results are values.
    """

    ultimates: list[Cell]
    payments: list[list[Cell]] | None
    pattern: Development | None


def write_method(
    ledger: Ledger, source: Source, method: MethodResult, earlier: Mapping[str, Projection]
) -> Projection:
    """Fill a method's sheet, given the ``earlier`` ones that it may name."""
    if formulas := FORMULAS.get(registry.find(method.plan.spec["model"])):
        named = {option: earlier[name].pattern for option, name in method.plan.nested.items()}
        lent = {option: pattern for option, pattern in named.items() if pattern is not None}
        ledger.note(method.why)
        with suppress(TriangleError):
            whole = formulas(Projector(ledger, source, method, lent))
            if projection := _checked(ledger, source, method, whole):
                return projection
        ledger.clear()
    return _as_values(ledger, source, method)


def future_periods(grid: Grid, count: int) -> list[object]:
    return [grid.calendar_label(grid.valuation + 1 + k) for k in range(count)]


def write_flows(
    block: Block, grid: Grid, rows: Sequence[Sequence[Content]], mark: Style = PLAIN
) -> list[list[Cell]]:
    """Add a column for each future period, and return the cells by origin."""
    columns = list(zip_longest(*rows)) or [(None,) * len(rows)]
    periods = zip(future_periods(grid, len(columns)), columns, strict=True)
    return by_row([block.amounts(period, column, mark) for period, column in periods])


def _checked(
    ledger: Ledger, source: Source, method: MethodResult, whole: Whole
) -> Projection | None:
    """Complete a projection; None if it is not the package's, as with some rare options."""
    block, to_come, expected = whole.block, whole.to_come, _flows(method)
    if source.earned is not None:
        cells = block.amounts("To come, whole period", to_come)
        earned = block.column("Earned share", source.earned, SHARE)
        parts = zip(cells, earned, whole.to_date, strict=True)
        to_come = [rest - (1 - share) * (so_far + rest) for rest, share, so_far in parts]
    owed = block.amounts("To come", to_come)
    ultimates = block.amounts("Ultimate", map(Term.__add__, whole.latest, owed), STRONG)
    size = np.abs(method.ultimate).max()
    if not (ledger.sound and agree(owed, expected.sum(axis=1), size)):
        return None
    if method.measure != "paid":
        return Projection(ultimates, None, whole.pattern)

    # Earned shares that were given are timed by a rule that has no formulas here.
    if source.earned is not None and not agree(source.earned, source.grid.elapsed):
        return Projection(
            ultimates, _payments_as_values(ledger, source.grid, expected), whole.pattern
        )
    rows = _payments(ledger, source, whole, owed)
    values = np.zeros((len(rows), max(expected.shape[1], *map(len, rows))))
    values[:, : expected.shape[1]] = expected
    same = (
        agree(row, figures[: len(row)], size) and not figures[len(row) :].any()
        for row, figures in zip(rows, values, strict=True)
    )
    if not all(same):
        payments = _payments_as_values(ledger, source.grid, expected)
    else:
        ledger.section("Expected payments")
        payments = write_flows(Block(ledger, source.grid.origins), source.grid, rows)
    return Projection(ultimates, payments, whole.pattern) if ledger.sound else None


def _payments(ledger: Ledger, source: Source, whole: Whole, owed: list[Cell]) -> list[list[Term]]:
    grid, rows = source.grid, []
    for i, length in enumerate(grid.lengths):
        flows = [whole.flow(i, period) for period in range(length, len(whole.pattern.shares))]
        share = 1 if source.earned is None else source.earned[i].value
        if 0 < share < 1:
            ledger.section(
                f"Timing of the earned part of {grid.origins[i]}",
                "Accidents that have happened are paid sooner than those of the whole period.",
            )
            ledger.header(["Period", *future_periods(grid, len(flows))])
            flows = earned_flows(ledger, grid, i, flows, owed[i])
        rows.append(flows if share else [])
    return rows


def _as_values(ledger: Ledger, source: Source, method: MethodResult) -> Projection:
    ledger.note(method.why)
    ledger.section(
        "Projection",
        "Values: this model, with these options and data, has no formulas here. Its grey figures "
        "are the package's, and do not follow changes on other sheets.",
    )
    block, flows = Block(ledger, source.grid.origins), _flows(method)
    latest = source.latest.get(method.measure) or method.reserve.future.latest
    to_date = block.amounts("To date", latest)
    owed = block.amounts("To come", flows.sum(axis=1), VALUE)
    ultimates = block.amounts("Ultimate", map(Term.__add__, to_date, owed), STRONG)
    paid = method.measure == "paid"
    return Projection(
        ultimates, _payments_as_values(ledger, source.grid, flows) if paid else None, None
    )


def _payments_as_values(ledger: Ledger, grid: Grid, flows: FloatArray) -> list[list[Cell]]:
    ledger.section("Expected payments", "Values, which give the cash flows their timing.")
    rows = [np.trim_zeros(row, "b").tolist() for row in flows]
    return write_flows(Block(ledger, grid.origins), grid, rows, VALUE)


def _flows(method: MethodResult) -> FloatArray:
    return method.reserve.future.by_period(cell_means(method.reserve))
