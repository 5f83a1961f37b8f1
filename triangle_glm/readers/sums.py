"""Adding up an extract: one scan for all its segments, and the checks of its rows.

The engine reduces the rows to ``cells``: sums by the keys that any segment names, by the months of
accident and of payment, and by the faults that a row may have. The choice of rows, the calendar and the
checks then work on that small table. Only what needs each claim's history goes back to the engine.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, IntArray
from triangle_glm.errors import DataError, Question, ask, listing, open_questions, warn
from triangle_glm.readers import claim_sums
from triangle_glm.readers.engines import column_id
from triangle_glm.readers.hints import remembered, rows_meeting
from triangle_glm.readers.rows import Columns, EngineRows, HeldRows, NumberedRows, days_of
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import month_end, show
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.grid import MAX_AMOUNT
from triangle_glm.triangles.tables import NO_AMOUNT, QUIET_DAYS, Calendar, tidy

EVENT = words.Words("event* cat catastrophe* storm* occurrence* ereignis* evenement*")
# Case reserves run off, so the falls among their movements are more than this share of the rises.
FALLS = 0.05
# Blanks in less than this share of the rows are not how the source writes zero.
_RARE = 0.01
# Copies above this share of a month's rows are no coincidence, if so many of those are copied.
_MOSTLY_COPIES, _FEWEST_COPIED = 1 / 3, 4
_TRANSACTION = words.Words(
    "trans transaction* txn payment* posting booking voucher cheque beleg* row"
)


class Extract:
    """The rows of an extract, reduced to ``cells``.

    The cells have the keys ``c{k}``, ``origin`` and ``month``; the flags ``early``, ``blank{k}`` and
    ``unclaimed``; the ``rows`` in them, the first day ``began`` and the last day ``dated``; and the
    sums ``amount{k}`` and, of the amounts without their signs, ``size{k}``.
    """

    def __init__(self, rows: HeldRows | EngineRows) -> None:
        self.rows, self.table, self.columns = rows, rows.table, Columns()
        self.cells, self._questions = pd.DataFrame(), list[Question]()

    def require(self, wanted: Columns) -> None:
        """Scan the rows, unless the last scan had these columns."""
        have = self.columns
        claim = have.claim if wanted.claim is None else wanted.claim
        columns = Columns(have.amounts | wanted.amounts, have.keys | wanted.keys, claim)
        # What a scan left open is asked of every reading, since each uses its provisional answer.
        try:
            with open_questions() as asked:
                if columns != have:
                    self._rescan(columns)
        finally:
            self._questions += asked
            for question in self._questions:
                ask(question.text, *question.answers)

    def _rescan(self, columns: Columns) -> None:
        self.columns, rows = Columns(), self.rows
        if isinstance(rows, EngineRows):
            rows.page.retrying(lambda: self._scan(columns))
        else:
            self._scan(columns)
        undated = self.cells[["origin", "month"]].isna().any(axis=1)
        if undated.any() and isinstance(rows, EngineRows) and rows.drop_other_lines():
            self.cells = self.cells[~undated].reset_index(drop=True)
        self.keys = {k: self._spelt_alike(*rows.keys(self.cells, k)) for k in columns.keys}
        self.columns = columns
        self._calendars: dict[Any, Any] = {}
        self._copies: pd.DataFrame | None = None

    def _spelt_alike(self, codes: IntArray, labels: list[Any]) -> tuple[IntArray, list[Any]]:
        """Make one key of those that differ only in letter case, spacing or Unicode form."""
        counts = np.bincount(codes + 1, self.cells["rows"], len(labels) + 1)[1:].astype(int)
        merged, usual = pd.factorize(pd.Series(words.spelt_alike(labels, counts), dtype=object))
        return np.append(merged, -1)[codes], usual.tolist()

    def _scan(self, columns: Columns) -> None:
        self.rows.read(columns)
        flags = {"early": nw.col("dated") < nw.col("began")}
        if columns.claim is not None:
            flags["unclaimed"] = nw.col("claim").is_null()
        sums = {"rows": nw.len(), "began": nw.col("began").min(), "dated": nw.col("dated").max()}
        sizes = {}
        for k in columns.amounts:
            amount = nw.col(f"amount{k}")
            flags[f"blank{k}"] = amount.is_null()
            sizes[f"size{k}"] = amount.abs()
            sums |= {name: nw.col(name).sum() for name in (f"amount{k}", f"size{k}")}
        keys = [*map(column_id, columns.keys), "origin", "month", *flags]
        query = self.rows.frame.with_columns(**flags, **sizes).group_by(keys).agg(**sums)
        self.cells = self.rows.collect(query)
        self.cells[[*flags]] = self.cells[[*flags]].astype("boolean").fillna(False).astype(bool)

    # Choosing rows

    def chosen(self, where: Mapping[Any, Any]) -> BoolArray:
        """Mark the cells that meet a condition on each of some columns."""
        chosen = np.ones(len(self.cells), dtype=bool)
        for name, wanted in where.items():
            codes, labels = self.keys[self.table.position(name)]
            chosen &= rows_meeting(codes, labels, wanted, name, self.table.name)
        if not chosen.any():
            raise DataError(
                f"No row of {self.table.name} meets all of where={where!r}. Correct it."
            )
        return chosen

    def condition(self, chosen: BoolArray) -> nw.Expr:
        """Return the condition for the rows that have the keys of some cells."""
        condition = nw.col("dated").is_null() | ~nw.col("dated").is_null()
        for name in map(column_id, self.columns.keys):
            cells = self.cells[name][chosen].drop_duplicates()
            if len(cells) < self.cells[name].nunique(dropna=False):
                values = [x if isinstance(x, str) else tidy(x) for x in cells.dropna()]
                parts = [nw.col(name).is_null()] if cells.hasnans else []
                parts += [nw.col(name).is_in(values)] if values else []
                condition &= nw.any_horizontal(*parts, ignore_nulls=True)
        return condition

    def keys_of(self, found: pd.DataFrame, by: Sequence[Any]) -> list[tuple[IntArray, list[Any]]]:
        """Return some keys of any collected rows, coded as in ``keys``."""
        coded = []
        for k in map(self.table.position, by):
            cells, (codes, labels) = self.cells[column_id(k)], self.keys[k]
            both = pd.factorize(pd.concat([cells, found[column_id(k)]]), use_na_sentinel=False)[0]
            firsts = np.unique(both[: len(cells)], return_index=True)[1]
            coded.append((codes[firsts[both[len(cells) :]]], labels))
        return coded

    def calendar(self, where: Mapping[Any, Any], options: BuildOptions) -> Calendar:
        """Return the calendar that all segments share; only a condition on periods narrows it."""
        dates = list(map(self.table.position, self.rows.dates))
        timed = {
            name: wanted
            for name, wanted in where.items()
            if name in words.DATE or self.table.position(name) in dates
        }
        key = repr((timed, options))
        return remembered(self._calendars, key, lambda: self._calendar(self.chosen(timed), options))

    def _calendar(self, chosen: BoolArray, options: BuildOptions) -> Calendar:
        rows, cells = self.rows, self.cells[chosen].dropna(subset=["origin", "month"])
        if cells.empty:
            self._refuse_undated(chosen)
        if isinstance(rows, NumberedRows):
            return rows.calendar(self.condition(chosen), options.as_of)
        began, dated = days_of(cells["began"]), days_of(cells["dated"])
        if options.as_of is None and days_left(cells["dated"].max()) > QUIET_DAYS:
            # The pauses between payments then decide whether the month is complete.
            days = rows.frame.filter(self.condition(chosen)).select("dated").unique()
            dated = days_of(rows.collect(days)["dated"].dropna())

        def refuse(which: int, day: Any, problem: str) -> DataError:
            name = ("began", "dated")[which]
            number = cells[name][days_of(cells[name]) == day].iloc[0]
            return self.refuse(nw.col(name) == int(number), rows.dates[which], problem)

        calendar = Calendar.of(began, dated, options, refuse)
        if rows.periods is not None:
            calendar.refuse_split_periods(rows.periods, rows.dates[1], options.year_end)
        return calendar

    # Faults

    def refuse(self, condition: nw.Expr, name: object, problem: str) -> DataError:
        table, row = self.rows.first(condition)
        return table.refuse(row, name, problem)

    def check(
        self, chosen: BoolArray, names: Sequence[Any], claim: Any, *, blank_is_nil: bool
    ) -> None:
        """Refuse the first bad cell of some rows, given the columns of their amounts and any claims."""
        cells, positions = self.cells[chosen], list(map(self.table.position, names))
        for name, k in zip(names, positions, strict=True):
            if self.bad_sums(k)[chosen].any():
                bad = ~(
                    nw.col(f"amount{k}").fill_null(0.0).abs() <= MAX_AMOUNT / cells["rows"].sum()
                )
                table, row = self.rows.first(self.condition(chosen) & bad)
                raise table.amount_error(row, name)
        # A row that holds one measure may leave the others blank.
        if not blank_is_nil and cells[[f"blank{k}" for k in positions]].all(axis=1).any():
            blank = nw.coalesce(f"amount{k}" for k in positions).is_null()
            raise self.refuse(self.condition(chosen) & blank, names[0], NO_AMOUNT)
        self._refuse_undated(chosen)
        if len(early := cells[cells["early"]]):
            condition = self.condition(chosen) & (nw.col("dated") < nw.col("began"))
            table, row = self.rows.first(condition)
            began, dated = (show(table.column(name).iloc[row]) for name in self.rows.dates)
            amounts = _amounts(names, [early[f"amount{k}"].sum() for k in positions])
            problem = (
                f"the payment on {dated} comes before its origin, {began} ({early['rows'].sum():,} "
                f"such row(s), with {amounts}). Correct the dates, or check origin= and date=."
            )
            raise table.refuse(row, self.rows.dates[1], problem)
        if claim is not None and cells["unclaimed"].any():
            raise self.refuse(
                self.condition(chosen) & nw.col("claim").is_null(),
                claim,
                "it is blank, so the row belongs to no claim. Fill it, or leave such rows out with "
                f"where={ {claim: {'not': ''}}!r}.",
            )

    def check_blanks(self, name: object, *, are_nil: bool) -> None:
        """Refuse an empty column of amounts, and ask about blanks too rare to be the custom."""
        rows, k = self.cells["rows"], self.table.position(name)
        blanks = rows[self.cells[f"blank{k}"]].sum()
        if blanks == rows.sum():
            raise DataError(
                f"Column {name!r} of {self.table.name} is empty. Check the export, or give "
                "missing='zero' if there are no such amounts."
            )
        if are_nil and 0 < blanks < _RARE * rows.sum():
            table, row = self.rows.first(nw.col(f"amount{k}").is_null())
            ask(
                f"At {table.where(row, name)}: there is no amount ({blanks:,} such cell(s)). Fill "
                "it in, or give missing='zero' if it is 0.",
                {"missing": "zero"},
            )

    def bad_sums(self, position: int) -> BoolArray:
        """Mark the cells that hold an amount which is no number."""
        sums = self.cells[f"amount{position}"].to_numpy(float)
        return ~(np.abs(sums) <= MAX_AMOUNT) & ~self.cells[f"blank{position}"].to_numpy()

    def _refuse_undated(self, chosen: BoolArray) -> None:
        for name, day in zip(self.rows.dates, ("began", "dated"), strict=True):
            if self.cells[day][chosen].hasnans:
                table, row = self.rows.first(self.condition(chosen) & nw.col(day).is_null())
                cell = show(table.clean_label(table.column(name).iloc[row]) or "")
                raise table.refuse(
                    row,
                    name,
                    f"{cell!r} is not a date. Write it like {self.rows.date_form}, or remove the row.",
                )

    def falls(self, name: object) -> float:
        """Return the sum of a column's negative amounts as a share of that of its positive ones."""
        k = self.table.position(name)
        net, size = self.cells.loc[~self.bad_sums(k), [f"amount{k}", f"size{k}"]].sum()
        return (size - net) / (size + net) if size + net > 0 else np.nan

    def check_copies(
        self, chosen: BoolArray, names: Sequence[Any], end: int, *, runs: bool
    ) -> None:
        """Report the rows that are alike in every column, the claim's number among them.

        A claim may have two equal payments on one day, so that is only a warning. Where the rows
        cannot well be anything but copies, they are not added unless the user says so.
        """
        if self._copies is None:
            cells = list(map(column_id, range(len(self.table.names))))
            amounts = [f"amount{k}" for k in self.columns.amounts]
            rows = self.rows.frame.filter(~nw.col("claim").is_null())
            self._copies = self.rows.collect(claim_sums.repeated_rows(rows, cells, amounts))
        amounts = [f"amount{self.table.position(name)}" for name in names]
        copies = self._copies[(self._copies["month"] <= end) & self._copies[amounts].any(axis=1)]
        if len(copies):
            copies = nw.from_native(copies).filter(self.condition(chosen)).to_native()
        if copies.empty:
            return
        copies = copies.sort_values(amounts[0], key=abs, ascending=False)
        label = self.rows.claim_label
        first = (f"claim {label(x.claim)} on {days_of(x.dated)}" for x in copies.itertuples())
        seen = (
            f"{self.table.name} has {copies['copies'].sum():,} duplicated row(s), with "
            f"{_amounts(names, copies[amounts].sum())}: {listing(first, len(copies), most=3)}."
        )
        remedy = "Remove them if they are copies; add_up=True confirms that they are not."
        proof = "A loss run has each claim once" if runs else self._proof_of_copying(copies, chosen)
        if proof:
            ask(f"{seen} {proof}, so they would be counted twice. {remedy}", {"add_up": True})
        else:
            stake = copies[amounts[0]].abs().sum()
            warn(f"{seen} They are added like the others. {remedy}", stake=stake)

    def _proof_of_copying(self, copies: pd.DataFrame, chosen: BoolArray) -> str | None:
        """Say what shows that repeated transactions are copies, if anything does."""
        sample = self.table.frame.iloc[:5000].astype(str).drop_duplicates()
        for k, name in enumerate(self.table.names):
            if name in words.COUNT and name in _TRANSACTION and sample.iloc[:, k].is_unique:
                return f"They repeat the transaction's own {name!r}"
        # Exports that overlap, or one that was loaded twice, repeat nearly all of some months.
        months = copies.groupby("month")["copies"].agg(["size", "sum"])
        rows = self.cells[chosen].groupby("month")["rows"].sum().reindex(months.index)
        copied = (months["size"] >= _FEWEST_COPIED) & (months["sum"] > _MOSTLY_COPIES * rows)
        if copied.any():
            names = listing((month_end(int(x))[:7] for x in months.index[copied]), most=3)
            return f"Most of the rows of {names} are there more than once"
        return None


def _amounts(names: Sequence[Any], sums: Any) -> str:
    return " and ".join(f"{x:,.2f} in {name!r}" for name, x in zip(names, sums, strict=True))


def days_left(day: float) -> int:
    return int((np.datetime64(month_end(int(day // 32))) - days_of(day)).astype(int))


@dataclass(frozen=True)
class ClaimSums:
    """The sums of an extract that follow each claim.

    ``names`` has the column of each measure. With ``runs`` every amount is one to date, and with
    ``balances`` the case reserve is.
    """

    extract: Extract
    calendar: Calendar
    names: Mapping[str, Any]
    claim: Any
    by: Sequence[Any] = ()
    layer: tuple[float, float] | None = None
    balances: bool = False
    runs: bool = False

    @property
    def _claim_keys(self) -> list[str]:
        """The columns that tell one claim from another."""
        return [*dict.fromkeys(column_id(self.extract.table.position(x)) for x in self.by), "claim"]

    @property
    def _measures(self) -> list[str]:
        return ["paid", "case"] if self.names.keys() & {"case", "incurred"} else ["paid"]

    def _rows(self, chosen: BoolArray) -> Any:
        """Return the rows up to the valuation, with a column for each measure."""
        extract, end = self.extract, self.calendar.end
        rows = extract.rows.frame.filter(
            extract.condition(chosen),
            nw.col("month") <= end,
            nw.col("began") <= nw.col("dated"),
            ~nw.col("claim").is_null(),
        )
        if self.runs:
            rows = rows.filter((end - nw.col("month")) % self.calendar.step == 0)
        given = {
            kind: nw.col(f"amount{extract.table.position(x)}") for kind, x in self.names.items()
        }
        filled = {kind: amount.fill_null(0.0) for kind, amount in given.items()}
        if "incurred" in filled:
            filled["case"] = filled.pop("incurred") - filled["paid"]
        if self.balances:
            filled["case"] = given["case"]
        return rows.with_columns(**{_given(kind): amount for kind, amount in filled.items()})

    def cells(self, chosen: BoolArray) -> pd.DataFrame:
        """Return the movement of each measure by the keys ``by``, ``origin`` and ``month``.

        The counts have the origin ``home``, which is that of the claim's earliest accident date.
        """
        own, measures, rows = self._claim_keys, self._measures, self._rows(chosen)
        counts = [_given(kind) for kind in self.names if "count" in kind]
        several = self.check_accident_dates(chosen)
        if self.runs:
            runs = claim_sums.by_run(rows, own, measures + counts)
            self._check_dropped(runs)
            steps = claim_sums.run_movements(runs, own, measures + counts)
        else:
            steps = self._movements(rows) if self.balances else rows
            steps = claim_sums.by_month(steps, own, measures + counts)
        steps = claim_sums.in_layer(steps, own, measures, self.layer or (0, inf))
        steps = steps.with_columns(home=nw.col("origin").min().over(*own) if several else "origin")
        summed = [*measures, *counts, "reported_count", *(["closed_count"] if measures[1:] else [])]
        query = steps.group_by(*own[:-1], "origin", "home", "month").agg(nw.col(summed).sum())
        return self.extract.rows.collect(query).astype(dict.fromkeys(summed, float))

    def paid_in_runs(self) -> pd.DataFrame:
        """Return what all the claims of loss runs have paid, by the keys ``by``."""
        own, rows = self._claim_keys, self._rows(np.ones(len(self.extract.cells), dtype=bool))
        steps = claim_sums.run_movements(claim_sums.by_run(rows, own, ["paid"]), own, ["paid"])
        return self.extract.rows.collect(
            steps.group_by(*own[:-1], "origin").agg(nw.col("paid").sum())
        )

    def check_accident_dates(self, chosen: BoolArray) -> bool:
        """Report the claims that have more than one accident date, and say whether any has."""
        extract, name = self.extract, self.extract.table.name
        if self.claim in EVENT and (self.balances or self.runs):
            raise DataError(
                f"A balance belongs to one claim, and {self.claim!r} names events. Give claim= the "
                "column of claim numbers; a layer of each event needs movements."
            )
        if self.claim in EVENT:
            return True
        claims = claim_sums.accident_dates(self._rows(chosen), self._claim_keys, ["paid"])
        several = nw.col("first") < nw.col("last")
        found = self.extract.rows.collect(claims.filter(several)).sort_values(
            "paid", key=abs, ascending=False
        )
        if found.empty:
            return False
        examples = (
            f"{extract.rows.claim_label(x.claim)} ({days_of(x.first)} and {days_of(x.last)})"
            for x in found.itertuples()
        )
        seen = f"{len(found):,} claim(s) of {name} have more than one accident date"
        seen += (
            "" if self.runs else f", with {_amounts([self.names['paid']], [found['paid'].sum()])}"
        )
        seen += f": {listing(examples, len(found), most=3)}."
        if self.balances or self.runs:
            count = self.extract.rows.collect(claims.select(nw.len())).iloc[0, 0]
            if len(found) > max(count / 5, 2):
                raise DataError(
                    f"{seen} A balance belongs to one claim. Give claim= a column that tells all "
                    "claims apart, or read one class of business at a time with where=."
                )
        warn(
            f"{seen} Each movement is put under the date of its own row. Correct the dates, or give "
            "different claims different numbers.",
            stake=None if self.runs else found["paid"].abs().sum(),
        )
        return True

    def _movements(self, rows: Any) -> Any:
        """Turn balances into movements. Those of one day are in the order of their times or rows."""
        own, names = self._claim_keys, rows.collect_schema().names()
        order = ["dated", *(["time"] if "time" in names else [])]
        ties = self.extract.rows.collect(claim_sums.unordered_balances(rows, own, order).head(1))
        if len(ties):
            rises, falls = 0, 0
            if "row" in names:
                rises, falls = (
                    self.extract.rows.collect(claim_sums.directions(rows, own)).fillna(0).iloc[0]
                )
            if "row" not in names or min(rises, falls) > 0.1 * max(rises, falls):
                tie = ties.iloc[0]
                claim = self.extract.rows.claim_label(tie["claim"])
                raise DataError(
                    f"In {self.extract.table.name}, claim {claim} has the balances "
                    f"{tie['least']:,.2f} and {tie['most']:,.2f} in {self.names['case']!r} on "
                    f"{days_of(tie['dated'])}, and the rows are in no order that shows the later "
                    "one. Give the dates their times, or give the movements with case=."
                )
            rows = rows.with_columns(row=nw.col("row") * (-1 if falls > rises else 1))
            order.append("row")
        return claim_sums.balance_movements(rows, own, order)

    def _check_dropped(self, runs: Any) -> None:
        """Refuse claims that leave the loss runs while they are open."""
        calendar, name, has_case = self.calendar, self.extract.table.name, "case" in self._measures
        dropped = claim_sums.dropped_out(runs, self._claim_keys, calendar.step, calendar.end)
        everyone = self.extract.rows.frame.select(
            "claim", "origin", month=nw.col("month") - calendar.step
        )
        moved = dropped.join(everyone, on=["claim", "origin", "month"], how="semi")
        for claim in self.extract.rows.collect(moved.head(1)).itertuples():
            raise DataError(
                f"In {name}, claim {self.extract.rows.claim_label(claim.claim)} leaves the chosen rows "
                f"after {month_end(int(claim.month))} but stays in the loss runs, so it could be "
                "counted twice. Choose rows by what is the same for a claim in every run."
            )
        if has_case:
            dropped = dropped.filter(nw.col("case").abs() > claim_sums.NIL)
        found = self.extract.rows.collect(dropped).sort_values("month")
        if found.empty:
            return
        examples = (
            f"{self.extract.rows.claim_label(x.claim)} after {month_end(int(x.month))}"
            for x in found.itertuples()
        )
        seen = f"{len(found):,} claim(s) drop out of the loss runs of {name}"
        seen += f" ({listing(examples, len(found), most=3)})"
        if has_case:
            raise DataError(
                f"{seen} with case reserves of {found['case'].sum():,.2f}, so what became of them is "
                "not known. Add the row with which each was closed."
            )
        warn(
            f"{seen}. They are taken as closed at the {found['paid'].sum():,.2f} that had been paid. "
            "Name the case reserves with case= to have that checked."
        )


def _given(kind: str) -> str:
    """Name the column of a measure; a count that the source holds differs from one that is made."""
    return f"given_{kind}" if "count" in kind else kind
