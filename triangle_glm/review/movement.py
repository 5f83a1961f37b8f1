"""The movement of the reserve between reviews, and its history over the years.

Each record keeps a *position*: the amounts by basis, line and year of origin at its valuation, and
at every earlier year end that it was compared with. A movement is the difference of two::

    opening + current_year + prior_years - paid = closing

``current_year`` and ``prior_years`` are the changes in the ultimates of the valuation year's origins
and of the older ones. For present values, two more lines are taken out of those. ``unwind`` is the
interest on the opening cash flows: their value now, on the opening curve with shorter terms, less
their value then. ``curve_change`` is the closing cash flows' value on the new curve less that on the
old, so it is zero if the spot rates are the same. The liability adds the changes in ULAE and in the
risk adjustment.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm.review.booking import Figures
from triangle_glm.review.change import SegmentChange
from triangle_glm.review.close import Close
from triangle_glm.review.record import Record
from triangle_glm.review.years import FinancialYears
from triangle_glm.triangles.grid import Grid

# By basis, by table and by line.
Movement = dict[str, dict[str, dict[str, float]]]

BASES = ("gross", "net")
_AMOUNTS = ["paid", "case", "reserve", "discounted", "ulae", "risk_adjustment"]
_KEYS = ["month", "basis", "line", "year"]


def _rows(
    close: Close, name: str, grid: Grid, years: FinancialYears, **columns: Any
) -> pd.DataFrame:
    """Return a segment's rows of a position. Its line is its group."""
    line = next((k for k, x in close.plan.groups.items() if name in x.segments), "")
    return pd.DataFrame(
        {"month": years.end, "line": line, "year": years.of_origins(grid), **columns}
    )


def _amounts(figures: Figures[Any]) -> dict[str, Any]:
    return {key: np.nan if (x := getattr(figures, key, 0.0)) is None else x for key in _AMOUNTS}


def _added(rows: list[pd.DataFrame]) -> pd.DataFrame:
    """Add up rows by `_KEYS`. An amount that is unknown in any of them is unknown."""
    frame = pd.concat(rows).set_index(_KEYS)
    unknown = frame.isna().groupby(_KEYS).any()
    return frame.groupby(_KEYS).sum().mask(unknown).reset_index()


def position_of(close: Close, changes: Mapping[str, SegmentChange]) -> pd.DataFrame:
    """Return a review's position, with the ``unwind`` and ``curve_change`` since the one before.

    ``dropped`` is what was paid on the origins that have left the data.
    """
    rows = []
    for name, booking in close.bookings.items():
        own, moved = booking.figures, changes.get(name)
        for basis, account in zip(BASES, (close.total.gross, close.total.net), strict=True):
            weights = close.retained[name] if basis == "net" else float(name in close.ulae)
            columns = _amounts(own.times(weights))
            columns |= {k: weights * x for k, x in (moved.finance if moved else {}).items()}
            if name in close.ulae:
                sizes = np.abs(columns["discounted"])
                share = (account or close.total.gross).allocation.get(name, 0.0)
                columns["risk_adjustment"] = share * safe_divide(sizes, sizes.sum(), 1 / len(sizes))
                columns["ulae"] = close.ulae[name][1]
            elif basis == "gross":
                continue
            finance = dict.fromkeys(("unwind", "curve_change", "dropped"), 0.0)
            rows.append(
                _rows(close, name, booking.data.grid, close.years, basis=basis, **finance | columns)
            )
    return _added(rows)


def _recorded(record: Record, close: Close) -> pd.DataFrame:
    """Return a record's positions. One of format 1 has its own alone, and nothing ceded."""
    if record.positions:
        return pd.DataFrame(record.positions).astype(dict.fromkeys(_AMOUNTS, float))
    grids = {name: segment.data.grid for name, segment in record.segments.items()}
    years = FinancialYears.of(grids.values())
    return _added(
        [
            _rows(close, name, grid, years, basis=basis, **_amounts(record.segments[name].figures))
            for name, grid in grids.items()
            for basis in BASES
        ]
    )


class History:
    """A review's positions over time, and its movements.

    Attributes
    ----------
    positions : DataFrame
        At the earlier year ends that the records reach, and at the valuation.
    movement, year_to_date : dict or None
        The lines of the tables ``"reserve"``, ``"discounted"``, ``"risk_adjustment"`` and
        ``"liability"``, for ``"gross"`` and ``"net"``. The second needs every review since the last
        year end to have been compared with the one before it.
    """

    def __init__(
        self,
        close: Close,
        changes: Mapping[str, SegmentChange],
        previous: Record | None,
        record: Record | None,
    ) -> None:
        """``record`` is the review's own, if it is that which is being run."""
        now, years = position_of(close, changes), close.years
        self.close, self.positions = close, now[_KEYS + _AMOUNTS]
        self.movement: Movement | None = None
        self.year_to_date: Movement | None = None
        if (source := previous or record) is None:
            return
        past = _recorded(source, close)
        year_ends = past[(past["month"] < years.end) & ((past["month"] + 1) % 12 == years.first)]
        self.positions = pd.concat([year_ends, self.positions], ignore_index=True)
        if previous is None:
            return
        month, year = past["month"].max(), years.year(years.end)
        then = past[past["month"] == month]
        self.movement = {
            x: _tables(then[then["basis"] == x], now[now["basis"] == x], year) for x in BASES
        }
        if years.year(month) == year and previous.year_to_date:
            self.year_to_date = {
                basis: {k: _joined(previous.year_to_date[basis][k], x) for k, x in tables.items()}
                for basis, tables in self.movement.items()
            }
        elif month == years.last_month(year - 1):
            self.year_to_date = self.movement

    def shown(self, movement: Movement | None) -> Movement:
        """Return the bases and the tables of a movement that this review has any use for."""
        plan = self.close.plan
        wanted: dict[str, object] = {
            "reserve": True,
            "discounted": plan.is_discounted,
            "risk_adjustment": plan.ifrs17,
            "liability": plan.ifrs17 or plan.ulae,
        }
        return {
            basis: {name: lines for name, lines in tables.items() if wanted[name]}
            for basis, tables in (movement or {}).items()
            if basis == "gross" or plan.has_reinsurance
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return by title the tables of IFRS 17 and of Solvency II, if the review asks for those."""
        plan = self.close.plan
        tables = dict(self._claims_development()) if plan.ifrs17 else {}
        return tables | (dict(self._s1901()) if plan.solvency2 else {})

    def _triangle(self, rows: pd.DataFrame, amount: str, by: list[str]) -> pd.DataFrame:
        """Lay an amount out by origin and by development year, which is 0 in the origin's own."""
        rows = rows.assign(age=self.close.years.year(rows["month"]) - rows["year"])
        groups = rows[rows["age"] >= 0].groupby([*by, "age"])[amount]
        return groups.agg(lambda x: x.sum(skipna=False)).unstack().rename_axis(columns=None)

    def _claims_development(self) -> Iterator[tuple[str, pd.DataFrame]]:
        for basis in BASES[: 1 + self.close.plan.has_reinsurance]:
            rows = self.positions[self.positions["basis"] == basis]
            table = self._triangle(
                rows.assign(ultimate=rows["paid"] + rows["reserve"]), "ultimate", ["year"]
            )
            now = rows[rows["month"] == self.close.years.end].groupby("year")[_AMOUNTS].sum()
            now["discounting"] = now["discounted"] - now["reserve"]
            now["liability"] = now["discounted"] + now["ulae"] + now["risk_adjustment"]
            columns = ["paid", "reserve", "discounting", "ulae", "risk_adjustment", "liability"]
            yield f"Claims development, {basis}", table.join(now[columns])

    def _s1901(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Amounts paid and case reserves come from the data, at the year ends that those show."""
        close, years = self.close, self.close.years
        recorded = self.positions[self.positions["basis"] == "gross"]
        rows = [
            _rows(close, name, data.grid, years, basis="gross", paid=paid, case=case).assign(
                month=years.last_month(year)
            )
            for name, data in ((x, close.bookings[x].data) for x in close.plan.gross)
            for year in range(recorded["year"].min(), years.year(years.end) + 1)
            for paid, case in [years.standing(data, year)]
        ]
        known = _added(rows).set_index(_KEYS).combine_first(recorded.set_index(_KEYS)).reset_index()
        by = ["line", "year"] if close.plan.groups else ["year"]
        paid, case, reserve = (self._triangle(known, x, by) for x in ("paid", "case", "reserve"))
        yield "S.19.01: gross claims paid in each year", paid - paid.shift(axis=1, fill_value=0.0)
        yield "S.19.01: gross case reserves (RBNS)", case
        yield "S.19.01: gross undiscounted best estimate", reserve


def _tables(then: pd.DataFrame, now: pd.DataFrame, year: int) -> dict[str, dict[str, float]]:
    """Return the movements between two positions of one basis."""
    opening, closing = then[_AMOUNTS].sum(), now.drop(columns=_KEYS).sum()
    changes = pd.concat([now.set_index("year")[closing.index], -then.set_index("year")[_AMOUNTS]])
    current = changes[changes.index == year].sum()
    paid = closing["paid"] + closing["dropped"] - opening["paid"]

    def table(amount: str, finance: tuple[str, ...] = (), *, pays: bool = True) -> dict[str, float]:
        lines = ({"paid": paid} if pays else {}) | {key: closing[key] for key in finance}
        own = current[amount] + (current["paid"] if pays else 0) - current[list(finance)].sum()
        cost = (
            closing[amount] - opening[amount] + lines.get("paid", 0) - closing[list(finance)].sum()
        )
        start = {"opening": opening[amount], "current_year": own, "prior_years": cost - own}
        return {k: float(x) for k, x in (start | lines | {"closing": closing[amount]}).items()}

    present, added = table("discounted", ("unwind", "curve_change")), ["ulae", "risk_adjustment"]
    liability = {key: x for key, x in present.items() if key != "closing"}
    liability["opening"] += opening[added].sum()
    liability |= (closing - opening)[added].to_dict()
    liability["closing"] = present["closing"] + closing[added].sum()
    return {
        "reserve": table("reserve"),
        "discounted": present,
        "risk_adjustment": table("risk_adjustment", pays=False),
        "liability": liability,
    }


def _joined(earlier: dict[str, float], later: dict[str, float]) -> dict[str, float]:
    """Return the movement over two periods that follow one another."""
    sums = {key: earlier[key] + amount for key, amount in later.items()}
    return sums | {"opening": earlier["opening"], "closing": later["closing"]}
