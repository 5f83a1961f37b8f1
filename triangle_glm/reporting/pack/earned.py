"""When the earned part of an unfinished origin is paid: `reserves.earned`, as formulas."""

from __future__ import annotations

from triangle_glm.reporting.pack.ledger import SHARE, Ledger
from triangle_glm.reporting.pack.terms import Cell, Term, add_up, call, gross, quotient, span, term
from triangle_glm.triangles.grid import Grid


def earned_flows(
    ledger: Ledger, grid: Grid, origin: int, flows: list[Term], owed: Cell
) -> list[Term]:
    """Write the workings that turn a whole origin's ``flows`` into those that add up to ``owed``."""
    count, age = len(flows), int(grid.latest_months[origin])
    whole = ledger.line("Whole period pays", flows, ledger.amount)
    left = ledger.line(
        "Whole period still owes", (add_up(whole[k:]) for k in range(count)), ledger.amount
    )

    # With S what the whole period owes, the earned part owes S(t + L - a) - S(t + L) more at t
    # than at t + L, where L is the period's length and a the part of it that is over.
    ahead, months = divmod(grid.origin_months - age, grid.dev_months)
    row, owing = ledger.start_line("Earned part still owes"), dict[int, Cell]()
    for k in reversed(range(count)):
        formula = _between(left[k + ahead :], months / grid.dev_months)
        if k + grid.steps < count:
            formula = formula - left[k + grid.steps] + owing[k + grid.steps]
        if k == 0 and grid.origin_months < age + grid.dev_months:
            formula = owed
        owing[k] = ledger.put(row, k + 1, formula, ledger.amount)

    paid = [owing[k] - owing[k + 1] if k + 1 < count else owing[k] for k in range(count)]
    parts = (
        call("MAX", 0, call("MIN", 1, quotient(x, y, 0))) for x, y in zip(paid, whole, strict=True)
    )
    shares = ledger.line("Earned share of payment", parts, SHARE)
    rest = owed - call("SUMPRODUCT", span(shares), span(whole))
    (rest,) = ledger.line("Rest, shared in proportion", [rest], ledger.amount)
    base = call("SUMPRODUCT", span(shares), abs(span(whole)))
    (base,) = ledger.line("Earned payments, unsigned", [base], ledger.amount)
    return [
        share * x + rest * abs(x) * quotient(share, base, quotient(term(1), gross(whole), 0))
        for share, x in zip(shares, whole, strict=True)
    ]


def _between(left: list[Cell], part: float) -> Term:
    """Read ``part`` of the way from the first amount to the second, which is zero past the end."""
    if not left or not part:
        return left[0] if left else term(0)
    start, end = left[0], left[1] if len(left) > 1 else term(0)
    decayed = call("SIGN", start) * abs(start) ** (1 - part) * abs(end) ** part
    steady = call("AND", start.differs(0), start * end >= 0)
    return call("IF", steady, decayed, start + (end - start) * part)
