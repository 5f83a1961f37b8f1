"""`Claims`: the records of single claims, with three time axes: accident, report and payment.

This module has what a user does with claims: triangles, earlier valuations, reinsurance and
deflation. `claim_records` reads and checks the records, and `models.claims` reserves them.
"""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._options import checked_number
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, check_choice, warn
from triangle_glm.timeline.periods import grain_months
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.claim_records import (
    Ledger,
    date_of,
    diagonals,
    last_day,
    month_of_day,
    read_ledger,
    run_steps,
    run_totals,
    valuation_day,
)
from triangle_glm.triangles.grid import to_latest_money
from triangle_glm.triangles.tables import Records, payment_periods
from triangle_glm.triangles.triangle import Triangle, on_grid

_HINTS = ("sheet", "cell_range", "encoding", "separator", "decimal")


class Claims:
    """Claim records as they stood at a valuation date. Build one with `from_records`.

    Examples
    --------
    >>> import pandas as pd
    >>> import triangle_glm as tg
    >>> records = pd.DataFrame(
    ...     [
    ...         ["A", "2023-03-01", "2023-04-01", "2023-04-01", 0, 900],
    ...         ["A", "2023-03-01", "2023-04-01", "2024-02-10", 1000, 0],
    ...         ["B", "2023-11-20", "2024-01-05", "2024-01-05", 0, 400],
    ...         ["C", "2024-06-02", "2024-06-03", "2024-12-30", 250, 50],
    ...     ],
    ...     columns=["no", "loss", "notified", "on", "paid", "case"],
    ... )
    >>> claims = tg.Claims.from_records(
    ...     records, claim="no", accident="loss", report="notified", date="on",
    ...     paid="paid", case="case", grain="Y",
    ... )
    >>> len(claims), claims.triangle("incurred").latest.to_dict()
    (3, {2023: 1400.0, 2024: 300.0})
    """

    def __init__(self, ledger: Ledger) -> None:
        if not isinstance(ledger, Ledger):
            raise DataError("Build claims with tg.Claims.from_records(frame, claim=..., ...).")
        self.ledger = ledger

    @classmethod
    def from_records(
        cls,
        frame: pd.DataFrame | str | os.PathLike[str],
        *,
        claim: Hashable = None,
        accident: Hashable,
        report: Hashable,
        date: Hashable,
        paid: Hashable,
        case: Hashable = None,
        case_movement: Hashable = None,
        grain: str,
        as_of: object = None,
        count: Hashable = None,
        cumulative: bool = False,
        year_end: int = 12,
        dayfirst: bool | None = None,
        **hints: Any,
    ) -> Claims:
        """Read a row for each payment or change of case estimate (Neuhaus 2014, chapter 14).

        Parameters
        ----------
        frame : DataFrame or path
        claim : column name
            The claim's number. A claim with no payment needs a row too: pay 0, or leave the date
            and the amount blank.
        accident, report, date : column names
            The dates, or periods, of the accident, of its notification and of the row's event.
        paid : column name
            The amount paid on that date; a recovery is negative.
        case : column name, optional
            The estimate outstanding after the event. A blank leaves it unchanged.
        case_movement : column name, optional
            In place of ``case``, the change in that estimate.
        grain : {"Y", "H", "Q", "M"}
            The length of the periods of a model, and of a triangle by default.
        as_of : date or period, optional
            The valuation. Later records, and claims reported later, are left out. By default it is
            the end of the last period, if the records run that far, or else their last date.
        count : column name, optional
            For grouped records, the number of claims in the group, on each of its rows. Without
            ``claim``, a group is a pair of accident and report dates.
        cumulative : bool, default False
            Whether ``paid`` is instead the claim's total to date.
        year_end : int, default 12
            The month in which years end.
        dayfirst : bool, optional
            Whether 01/02/2024 is 1 February, where the dates do not show it.
        **hints
            For a file: ``sheet``, ``cell_range``, ``encoding``, ``separator`` and ``decimal``, as in
            `read_triangle`.

        Notes
        -----
        Dates out of order, and a claim whose accident or report date changes, are errors. So is a
        column of ``case`` that behaves like movements, or the reverse, and a valuation over a month
        after dense records stop. Rows of one day are taken in the table's order. If a claim's rows
        are not in order of date, its lowest estimate of the day counts as the last, with a warning.

        Examples
        --------
        >>> import pandas as pd
        >>> import triangle_glm as tg
        >>> groups = pd.DataFrame(
        ...     {"ay": [2023, 2023, 2024], "ry": [2023, 2023, 2024], "year": [2023, 2024, 2024],
        ...      "n": [40, 40, 45], "paid": [800, 500, 950]}
        ... )
        >>> len(tg.Claims.from_records(
        ...     groups, accident="ay", report="ry", date="year", paid="paid", count="n", grain="Y"
        ... ))
        85
        """
        options = BuildOptions(cumulative, grain, None, as_of, year_end, dayfirst)
        movements = case_movement is not None
        if movements and case is not None:
            raise DataError("Give case= for balances or case_movement= for changes, not both.")
        columns = {
            "claim": claim,
            "accident": accident,
            "report": report,
            "date": date,
            "paid": paid,
            "case": case_movement if movements else case,
            "count": count,
        }
        for name in hints:
            check_choice("option", name, _HINTS)
        if hints or not isinstance(frame, pd.DataFrame):
            from triangle_glm.readers.read import read_records

            names = [name for name in columns.values() if name is not None]
            table: Records = read_records(frame, names, [accident, report], dayfirst, hints)
        else:
            table = Records(frame, dayfirst=dayfirst)
        return cls(read_ledger(table, columns, options, movements=movements))

    def __len__(self) -> int:
        return int(self.ledger.size.sum())

    @property
    def grain(self) -> str:
        """The length of a period: ``"Y"``, ``"H"``, ``"Q"`` or ``"M"``."""
        return self.ledger.grain

    @property
    def valuation(self) -> pd.Timestamp:
        """The date at whose end the records stand."""
        return pd.Timestamp(date_of(self.ledger.end))

    def by_claim(self) -> pd.DataFrame:
        """Return each claim's ``accident``, ``report``, ``paid`` to date and latest ``case``.

        Grouped records also have ``count``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Claims.example().by_claim().columns.tolist()
        ['accident', 'report', 'paid', 'case']
        """
        ledger = self.ledger
        columns: dict[str, Any] = {
            "accident": ledger.accident.astype("M8[D]"),
            "report": ledger.report.astype("M8[D]"),
            "paid": ledger.paid_to_date,
        }
        if ledger.case is not None:
            columns["case"] = ledger.outstanding
        if ledger.grouped:
            columns["count"] = ledger.size
        return pd.DataFrame(columns, index=ledger.labels)

    def as_of(self, period: object) -> Claims:
        """Return the claims as they stood at the end of an earlier period, or on a date.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> str(tg.Claims.example().as_of(2022).valuation.date())
        '2022-12-31'
        """
        end = valuation_day(BuildOptions(False, as_of=period, year_end=self.ledger.year_end))
        if end > self.ledger.end:
            raise DataError(
                f"These records end on {date_of(self.ledger.end)}, before {date_of(end)}. Choose "
                "an earlier date, or read them again with a later as_of=."
            )
        return Claims(self.ledger.cut(end))

    def triangle(
        self,
        value: str = "paid",
        *,
        by: str = "accident",
        grain: str | None = None,
        dev_grain: str | None = None,
    ) -> Triangle:
        """Return the triangle of payments, incurred amounts or numbers of claims reported.

        Ages are months. Valuations are counted back from the latest, so annual periods at the end
        of September have the ages 9, 21, 33, ...

        Parameters
        ----------
        value : {"paid", "incurred", "count"}
        by : {"accident", "report"}
            The date that gives a claim its origin.
        grain, dev_grain : {"Y", "H", "Q", "M"}, optional
            By default the records' grain, and development at the grain of the origins.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Claims.example().triangle("count", dev_grain="Q").shape
        (8, 32)
        """
        check_choice("value", value, ("paid", "incurred", "count"))
        check_choice("by", by, ("accident", "report"))
        ledger = self.ledger
        periods = BuildOptions(False, self.grain if grain is None else grain, dev_grain)
        if value == "incurred" and ledger.case is None:
            raise DataError("Incurred amounts need case estimates. Name their column with case=.")
        if short := last_day(month_of_day(ledger.end)) - ledger.end:
            warn(
                f"The records end on {date_of(ledger.end)}, so the last diagonal is {short} "
                "day(s) short. For a projection, give the end of a month as as_of=."
            )
        return on_grid(*ledger.add_up(value, by, *payment_periods(periods)), cumulative=False)

    def net(self, *, share: float = 1.0, retention: float | None = None) -> Claims:
        """Return the claims net of a quota share and then an excess of loss on each claim.

        A claim's paid and incurred amounts to date become ``min(retention, share * amount)``
        (Neuhaus 2014, 13.1), so the reinsurer pays last.

        Parameters
        ----------
        share : float, default 1
            The part that the insurer keeps: 0.7 if it cedes 30%.
        retention : float, optional
            The most that it pays on one claim.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> net = tg.Claims.example().net(share=0.8, retention=5000)
        >>> round(float(net.by_claim()["paid"].max()))
        5000
        """
        ledger = self.ledger
        share, limit = checked_treaty(share, retention)
        if retention is not None and ledger.grouped:
            raise DataError(
                "A retention applies to single claims, and these records are grouped. Use share= "
                "alone, or the lognormal moments of fit.severity(retention=...)."
            )
        gross = share * run_totals(ledger.paid, ledger.first)
        paid = np.minimum(gross, limit)
        case = (
            None if ledger.case is None else np.minimum(gross + share * ledger.case, limit) - paid
        )
        return Claims(replace(ledger, paid=run_steps(paid, ledger.first), case=case))

    def ceded(self, *, share: float = 1.0, retention: float | None = None) -> Claims:
        """Return the reinsurers' part of each claim: the gross amounts less those of `net`.

        A model of these claims gives the recoveries with their errors and cash flows.

        Parameters
        ----------
        share, retention : float, optional
            What the insurer keeps, as in `net`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> claims = tg.Claims.example()
        >>> ceded = claims.ceded(share=0.8).by_claim()["paid"].sum()
        >>> round(float(ceded / claims.by_claim()["paid"].sum()), 6)
        0.2
        """
        gross, net = self.ledger, self.net(share=share, retention=retention).ledger
        case = None if gross.case is None or net.case is None else _ceded(gross.case, net.case)
        return Claims(replace(gross, paid=_ceded(gross.paid, net.paid), case=case))

    def deflate(self, index: Mapping[Any, float] | pd.Series | Sequence[float]) -> Claims:
        """Return the claims in the money of the latest period; see `Triangle.deflate`.

        A case estimate is in the money of the period in which it was recorded.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> claims = tg.Claims.example()
        >>> real = claims.deflate({year: 1.03**year for year in range(2017, 2025)})
        >>> bool(real.by_claim()["paid"].sum() > claims.by_claim()["paid"].sum())
        True
        """
        ledger, length = self.ledger, grain_months(self.grain)
        grid = ledger.add_up("count", "accident", length, length)[0]
        factors = to_latest_money(grid, ~grid.future, index)[0][diagonals(grid, ledger.day)]
        case = None if ledger.case is None else ledger.case * factors
        return Claims(replace(ledger, paid=ledger.paid * factors, case=case))

    @classmethod
    def example(cls) -> Claims:
        """Return invented records of about 2,000 claims of 2017 to 2024, to try things on.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Claims.example().grain
        'Y'
        """
        names: dict[str, Any] = {
            name: name for name in ("claim", "accident", "report", "date", "paid", "case")
        }
        return cls.from_records(example_records(), grain="Y", as_of="2024-12-31", **names)

    def __repr__(self) -> str:
        ledger = self.ledger
        case = "no case estimates"
        if ledger.case is not None:
            case = f"case estimates {ledger.outstanding.sum():,.0f}"
        return (
            f"<Claims: {len(self):,} with accidents from {date_of(ledger.accident.min())}, as of "
            f"{date_of(ledger.end)}; paid {ledger.paid.sum():,.0f}, {case}>"
        )


def checked_treaty(share: float, retention: float | None) -> tuple[float, float]:
    """Return the retained share and the retention, which is infinite if there is none."""
    meaning = "above 0 and at most 1: write 70% kept as 0.7"
    share = checked_number("share", share, meaning, math.ulp(0), 1)
    if retention is None or np.array_equal(retention, np.inf):
        return share, np.inf
    meaning = "a positive amount for one claim"
    return share, checked_number("retention", retention, meaning, 0, strict=True)


def _ceded(gross: FloatArray, net: FloatArray) -> FloatArray:
    """Subtract, leaving exactly zero of an amount that is wholly kept, or it would count as open."""
    return np.where(np.abs(gross - net) > 1e-9 * np.abs(gross), gross - net, 0.0)


def example_records() -> pd.DataFrame:
    """Return claims that cost more the later they are reported, each paid in three parts."""
    # numpy keeps the stream of this generator, unlike that of its successor, the same for good.
    rng = np.random.RandomState(14)
    count, payments = 2000, 3
    accident = rng.uniform(0, 2922, count)
    delay = rng.gamma(0.8, 250, count)
    cost = rng.lognormal(7.5 + delay / 2000, 0.7)
    waits = np.c_[np.zeros(count), rng.exponential(160, (count, payments))]
    parts = np.c_[np.zeros(count), rng.dirichlet(np.ones(payments), count)]
    left = cost[:, None] * (1 - parts.cumsum(axis=1))
    days = {
        "accident": accident.repeat(payments + 1),
        "report": (accident + delay).repeat(payments + 1),
        "date": ((accident + delay)[:, None] + waits.cumsum(axis=1)).ravel(),
    }
    return pd.DataFrame(
        {
            name: np.datetime64("2017-01-01") + day.astype(int).astype("m8[D]")
            for name, day in days.items()
        }
        | {
            "claim": np.arange(1, count + 1).repeat(payments + 1),
            "paid": (cost[:, None] * parts).ravel().round(),
            "case": np.abs(left * rng.lognormal(-0.2, 0.3, left.shape)).ravel().round(),
        }
    )
