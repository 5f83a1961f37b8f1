"""The sums that need each claim's history: balances, layers and counts. Any engine can run them.

Each function takes and returns a lazy narwhals frame with the columns that `rows` describes, and uses
only what pandas, Polars, DuckDB, PySpark and Ibis all have. ``own`` names the columns that tell one
claim from another, and ``measures`` are among ``paid`` and ``case``.

With P a claim's payments to date and I those plus its case reserve, the layer from a to b holds
``min(max(P, a), b) - a`` of the payments and likewise of I. A movement in the layer is that figure
after it less that figure before it. Layers that meet therefore add up to the whole in every cell.
The layer from 0 has no floor, so that it takes the claims whose recoveries exceed their payments.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import Any

import narwhals as nw

# An amount to date that is within this of another is equal to it, but for rounding in the sums.
NIL = 1e-5


def balance_movements(rows: Any, own: Sequence[str], order: Sequence[str]) -> Any:
    """Turn ``case`` from balances into movements. A blank leaves the balance as it was."""
    case = nw.col("case")
    before = case.shift(1).over(*own, "blank", order_by=order)
    rows = rows.with_columns(blank=case.is_null()).with_columns(before=before)
    return rows.with_columns(case=case - nw.col("before").fill_null(0.0))


def unordered_balances(rows: Any, own: Sequence[str], order: Sequence[str]) -> Any:
    """Return each claim's last moments of a month at which it has more than one balance."""
    case = nw.col("case")
    moments = rows.filter(~case.is_null()).group_by(*own, "month", *order)
    moments = moments.agg(least=case.min(), most=case.max()).with_columns(one=nw.lit(1))
    later = nw.col("one").shift(-1).over(*own, "month", order_by=order)
    return moments.with_columns(later=later).filter(
        nw.col("later").is_null(), nw.col("least") < nw.col("most")
    )


def directions(rows: Any, own: Sequence[str]) -> Any:
    """Count how often the date rises, and how often it falls, from a claim's row to its next."""
    dated, before = nw.col("dated"), nw.col("before")
    rows = rows.with_columns(before=dated.shift(1).over(*own, order_by="row"))
    rows = rows.filter(~before.is_null())
    return rows.select(rises=_ones(dated > before).sum(), falls=_ones(dated < before).sum())


def by_month(rows: Any, own: Sequence[str], measures: Sequence[str]) -> Any:
    """Return the movements of each claim in each month."""
    return rows.group_by(*own, "month", "origin").agg(nw.col(*measures).sum())


def by_run(rows: Any, own: Sequence[str], measures: Sequence[str]) -> Any:
    """Return each claim's amounts to date in each loss run."""
    return rows.group_by(*own, "month").agg(nw.col("origin").min(), nw.col(*measures).sum())


def run_movements(runs: Any, own: Sequence[str], measures: Sequence[str]) -> Any:
    """Turn the amounts of `by_run` into movements. A claim that drops out keeps its last ones."""
    before = {f"{x}_before": nw.col(x).shift(1).over(*own, order_by="month") for x in measures}
    changes = {x: nw.col(x) - nw.col(f"{x}_before").fill_null(0.0) for x in measures}
    return runs.with_columns(**before).with_columns(**changes)


def dropped_out(runs: Any, own: Sequence[str], step: int, end: int) -> Any:
    """Return the rows of `by_run` whose claims are not in the run ``step`` months later."""
    month, later = nw.col("month"), nw.col("later")
    runs = runs.with_columns(later=month.shift(-1).over(*own, order_by="month"))
    return runs.filter(month < end, later.is_null() | (later > month + step))


def in_layer(
    steps: Any, own: Sequence[str], measures: Sequence[str], layer: tuple[float, float]
) -> Any:
    """Keep a layer of the movements, and add those of ``reported_count`` and ``closed_count``.

    A claim is reported from its first row, and in an upper layer while it is above the layer's
    start. It is closed while it has no case reserve.
    """
    lower, upper = layer
    steps = steps.with_columns(one=nw.lit(1))
    to_date = {
        f"{x}_to_date": nw.col(x).cum_sum().over(*own, order_by=["month", "origin"])
        for x in (*measures, "one")
    }

    def inside(amount: nw.Expr) -> nw.Expr:
        amount = amount.clip(lower_bound=lower) if lower else amount
        return amount.clip(upper_bound=upper) if upper < inf else amount

    def standing(seen: nw.Expr, paid: nw.Expr, case: nw.Expr | None = None) -> dict[str, nw.Expr]:
        incurred = paid if case is None else paid + case
        reported = incurred > lower + NIL if lower else seen > 0
        found = {"paid": inside(paid), "reported_count": _ones(reported)}
        if case is not None:
            found["case"] = inside(incurred) - inside(paid)
            found["closed_count"] = _ones(reported & (case.abs() < NIL))
        return found

    after = standing(*(nw.col(f"{x}_to_date") for x in ("one", *measures)))
    before = standing(*(nw.col(f"{x}_to_date") - nw.col(x) for x in ("one", *measures)))
    # The whole of a claim is its own movements, which need no rounding.
    changed = [x for x in after if x not in measures or layer != (0, inf)]
    return steps.with_columns(**to_date).with_columns(**{x: after[x] - before[x] for x in changed})


def accident_dates(rows: Any, own: Sequence[str], measures: Sequence[str]) -> Any:
    """Return each claim's ``first`` and ``last`` accident date, and its amounts."""
    began = nw.col("began")
    return rows.group_by(*own).agg(nw.col(*measures).sum(), first=began.min(), last=began.max())


def repeated_rows(rows: Any, cells: Sequence[str], measures: Sequence[str]) -> Any:
    """Return the rows that are alike in all ``cells``, with the number and sums of their ``copies``."""
    alike = rows.group_by(*cells, *measures, "claim", "dated", "month").agg(copies=nw.len())
    alike = alike.with_columns(copies=nw.col("copies") - 1).filter(nw.col("copies") > 0)
    return alike.with_columns(nw.col(*measures).fill_null(0.0) * nw.col("copies"))


def _ones(condition: nw.Expr) -> nw.Expr:
    return nw.when(condition).then(1).otherwise(0)
