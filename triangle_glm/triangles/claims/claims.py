"""The public face of claim records."""

from __future__ import annotations

import numbers
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, check_choice, warn
from triangle_glm.timeline.periods import grain_months
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.claims.ledger import (
    Ledger,
    add_up,
    date_of,
    diagonals,
    last_day,
    month_of_day,
    months,
)
from triangle_glm.triangles.claims.records import Columns, read_ledger, valuation_day
from triangle_glm.triangles.grid import to_latest_money
from triangle_glm.triangles.tables import Records
from triangle_glm.triangles.triangle import Triangle, on_grid

# A period may end with a long weekend on which nothing is recorded.
_QUIET_DAYS = 4
# So few records in the same days of the period before are no sign that any are missing.
_FEW_RECORDS = 3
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

    def __init__(self, ledger: Ledger, grain: str, year_end: int) -> None:
        if not isinstance(ledger, Ledger):
            raise DataError("Build claims with tg.Claims.from_records(frame, claim=..., ...).")
        self._ledger, self._grain, self._year_end = ledger, grain, year_end

    @classmethod
    def from_records(
        cls,
        frame: pd.DataFrame | str | os.PathLike[str],
        *,
        claim: Any = None,
        accident: Any,
        report: Any,
        date: Any,
        paid: Any,
        case: Any = None,
        case_movement: Any = None,
        grain: str,
        as_of: Any = None,
        count: Any = None,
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
        length = grain_months(grain)
        options = BuildOptions(cumulative, grain, None, as_of, year_end, dayfirst)
        if (moves := case_movement is not None) and case is not None:
            raise DataError("Give case= for balances or case_movement= for changes, not both.")
        columns = Columns(
            claim, accident, report, date, paid, case_movement if moves else case, count
        )
        ledger = read_ledger(_table(frame, columns, dayfirst, hints), columns, options, moves=moves)
        year_end = options.year_end or 12
        if as_of is None:
            return cls(ledger.cut(_implied_end(ledger, length, year_end)), grain, year_end)
        ledger = ledger.cut(valuation_day(options))
        _check_silence(ledger, length)
        return cls(ledger, grain, year_end)

    def __len__(self) -> int:
        return int(self._ledger.size.sum())

    @property
    def grain(self) -> str:
        """The length of a period: ``"Y"``, ``"H"``, ``"Q"`` or ``"M"``."""
        return self._grain

    @property
    def valuation(self) -> pd.Timestamp:
        """The date at whose end the records stand."""
        return pd.Timestamp(date_of(self._ledger.end))

    def _with(self, ledger: Ledger) -> Claims:
        return Claims(ledger, self._grain, self._year_end)

    def by_claim(self) -> pd.DataFrame:
        """Return each claim's ``accident``, ``report``, ``paid`` to date and latest ``case``.

        Grouped records also have ``count``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Claims.example().by_claim().columns.tolist()
        ['accident', 'report', 'paid', 'case']
        """
        ledger = self._ledger
        columns: dict[str, Any] = {
            "accident": ledger.accident.astype("M8[D]"),
            "report": ledger.report.astype("M8[D]"),
            "paid": np.bincount(ledger.claim, ledger.paid, len(ledger.size)).astype(float),
        }
        if ledger.case is not None:
            columns["case"] = ledger.outstanding
        if ledger.grouped:
            columns["count"] = ledger.size
        return pd.DataFrame(columns, index=ledger.labels)

    def as_of(self, period: Any) -> Claims:
        """Return the claims as they stood at the end of an earlier period, or on a date.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> str(tg.Claims.example().as_of(2022).valuation.date())
        '2022-12-31'
        """
        end = valuation_day(BuildOptions(False, as_of=period, year_end=self._year_end))
        if end > self._ledger.end:
            raise DataError(
                f"These records end on {date_of(self._ledger.end)}, before {date_of(end)}. Choose "
                "an earlier date, or read them again with a later as_of=."
            )
        return self._with(self._ledger.cut(end))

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
        ledger, length = self._ledger, grain_months(self._grain if grain is None else grain)
        step = length if dev_grain is None else grain_months(dev_grain, "dev_grain")
        if step > length:
            raise DataError(
                f"dev_grain={dev_grain!r} is coarser than the origins. Development must be at "
                "least as fine as they are."
            )
        if value == "incurred" and ledger.case is None:
            raise DataError("Incurred amounts need case estimates. Name their column with case=.")
        if short := last_day(month_of_day(ledger.end)) - ledger.end:
            warn(
                f"The records stand at {date_of(ledger.end)}, so the last diagonal is {short} "
                "day(s) short. For a projection, give the end of a month as as_of=."
            )
        began = months(ledger.accident if by == "accident" else ledger.report)
        grid = ledger.grid(int(began.min()), length, step, self._year_end)
        if value == "count":
            sums = add_up(grid, began, ledger.report, ledger.size)
        else:
            amounts = ledger.paid if value == "paid" else ledger.incurred
            sums = add_up(grid, began[ledger.claim], ledger.day, amounts)
        return on_grid(grid, sums, cumulative=False)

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
        return self._with(self._retained(share, retention))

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
        return self._with(self._ledger.less(self._retained(share, retention)))

    def _retained(self, share: float, retention: float | None) -> Ledger:
        share, limit = checked_treaty(share, retention)
        if retention is not None and self._ledger.grouped:
            raise DataError(
                "A retention applies to single claims, and these records are grouped. Use share= "
                "alone, or the lognormal moments of fit.severity(retention=...)."
            )
        return self._ledger.retained(share, limit)

    def deflate(self, index: Any) -> Claims:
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
        ledger, grid = self._ledger, self._ledger.square(grain_months(self._grain), self._year_end)
        factors = to_latest_money(grid, ~grid.future, index)[0][diagonals(grid, ledger.day)]
        case = None if ledger.case is None else ledger.case * factors
        return self._with(replace(ledger, paid=ledger.paid * factors, case=case))

    @classmethod
    def example(cls) -> Claims:
        """Return invented records of about 2,000 claims of 2017 to 2024, to try things on.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Claims.example().grain
        'Y'
        """
        from triangle_glm.triangles.claims.example import example_records

        names = {name: name for name in ("claim", "accident", "report", "date", "paid", "case")}
        return cls.from_records(example_records(), grain="Y", as_of="2024-12-31", **names)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        ledger = self._ledger
        case = "no case estimates"
        if ledger.case is not None:
            case = f"case estimates {ledger.outstanding.sum():,.0f}"
        return (
            f"<Claims: {len(self):,} with accidents from {date_of(ledger.accident.min())}, as of "
            f"{date_of(ledger.end)}; paid {ledger.paid.sum():,.0f}, {case}>"
        )


def contents(claims: Claims) -> tuple[Ledger, int]:
    """Return the records of claims and the month in which their years end, for the models."""
    return claims._ledger, claims._year_end


def checked_treaty(share: Any, retention: Any) -> tuple[float, float]:
    """Return the retained share and the retention, which is infinite if there is none."""
    if not isinstance(share, numbers.Real) or not 0 < float(share) <= 1:
        raise DataError(f"share={share!r} must be above 0 and at most 1: write 70% kept as 0.7.")
    if retention is not None and not (isinstance(retention, numbers.Real) and float(retention) > 0):
        raise DataError(f"retention={retention!r} must be a positive amount for one claim.")
    return float(share), np.inf if retention is None else float(retention)


def _table(frame: Any, columns: Columns, dayfirst: bool | None, hints: dict[str, Any]) -> Records:
    for name in hints:
        check_choice("option", name, _HINTS)
    if isinstance(frame, pd.DataFrame) and not hints:
        return Records(frame, dayfirst=dayfirst)
    from triangle_glm.readers.read import read_records

    def named(*names: Any) -> list[Any]:
        return [name for name in dict.fromkeys(names) if name is not None]

    claim, *dates, paid, case, count = columns
    hints = hints | {"amounts": named(count, paid, case), "optional": named(dates[2], paid, case)}
    try:
        frame = read_records(
            frame, keys=named(claim), dates=named(*dates), dayfirst=dayfirst, **hints
        )
    except DataError:
        # The dates may be periods. If they are faulty, reading them as labels leads to that fault.
        frame = read_records(frame, keys=named(claim, *dates), **hints)
    return Records(frame, dayfirst=dayfirst)


def _records_a_period_before(ledger: Ledger, first: int, last: int, length: int) -> int:
    """Count the records of the days after ``first`` up to ``last``, one period earlier."""
    back = round(365.25 * length / 12)
    return int(np.count_nonzero((ledger.day > first - back + 1) & (ledger.day < last - back)))


def _implied_end(ledger: Ledger, length: int, year_end: int) -> int:
    """Return the end of the last period or month that the records seem to fill."""
    last, month = ledger.end, month_of_day(ledger.end)
    for closing in (month + (year_end - 1 - month) % length, month):
        end = last_day(closing)
        if end - last <= _QUIET_DAYS:
            return end
        if _records_a_period_before(ledger, last, end, length) <= _FEW_RECORDS:
            if end - last > 31:
                warn(
                    f"The last record is of {date_of(last)}, and the valuation is taken to be "
                    f"{date_of(end)}. Give the date of the extract with as_of=."
                )
            return end
    return last


def _check_silence(ledger: Ledger, length: int) -> None:
    """Flag a valuation later than the records can have been drawn."""
    last = int(max(ledger.report.max(), ledger.day.max(initial=ledger.report.min())))
    quiet = ledger.end - last > 3 * _QUIET_DAYS
    if quiet and _records_a_period_before(ledger, last, ledger.end, length) > 10 * _FEW_RECORDS:
        text = (
            f"Nothing is recorded from {date_of(last)} to the valuation, {date_of(ledger.end)}. If "
            "the records stop early, the reserve will be too low: give their date with as_of=."
        )
        # A shorter silence may be a holiday.
        if ledger.end - last > 31:
            raise DataError(text)
        warn(text)
