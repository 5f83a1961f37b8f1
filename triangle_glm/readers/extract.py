"""A claims extract as triangles: dated transactions, or loss runs with a row for each claim and date.

The rows are scanned once, by `sums.Extract`. An `ExtractTable` is one reading of that scan: some rows,
some measures and perhaps a layer.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, IntArray
from triangle_glm.errors import DataError, ask, listing
from triangle_glm.readers.columns import ColumnSample, FileRecords
from triangle_glm.readers.engines import LargeTable
from triangle_glm.readers.files import Page
from triangle_glm.readers.hints import (
    AmountColumn,
    Hints,
    Keywords,
    Roles,
    or_error,
    single_valued,
)
from triangle_glm.readers.rows import Columns, EngineRows, HeldRows, NumberedRows, days_of
from triangle_glm.readers.sums import FALLS, ClaimSums, Extract, days_left
from triangle_glm.readers.table import ColumnTable, tally_by
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import month_end
from triangle_glm.triangles.cells import PlacedAmounts
from triangle_glm.triangles.tables import QUIET_DAYS, Calendar, rows_by_key
from triangle_glm.triangles.triangle import Triangle, Triangles, from_placed

_CLAIM = words.Words("claim* clm* schaden* schade* sinistr* siniestro* dossier* loss file case")
MEASURE_KEYWORDS = ("paid", "incurred", "case", "case_balance", "reported_count", "closed_count")
_AMOUNTS = ("value", *MEASURE_KEYWORDS)
# A column of movements that is named as such may do without a fall for this many rows.
_FEW_ROWS = 100
# The checks of each claim take ten times as long as the sums, so a longer table must ask for them.
_CHECKED_ROWS = 200_000


def is_extract(table: FileRecords, roles: Roles, hints: Hints) -> bool:
    """Return whether a long table's rows are payments, or claims in loss runs."""
    if roles.valuation is None:
        return roles.date is not None
    return hints.claim is not None or (
        ColumnSample(table, table.position(roles.origin)).is_scattered
        and claim_column(table, roles) is not None
    )


def are_numbered(table: FileRecords, roles: Roles, hints: Hints) -> bool:
    """Return whether the dates of the rows are plain numbers, such as days from the book's start."""
    is_typed = table.column(roles.axis).dtype.kind == "M"
    return hints.year_length is not None or (
        not is_typed and ColumnSample(table, table.position(roles.axis)).is_numbered
    )


def refuse_claim_keywords(table: FileRecords, hints: Hints) -> None:
    for keyword in hints.of_claims:
        raise DataError(
            f"{keyword}= needs a row for each dated transaction of a claim, or for each claim "
            f"and valuation. Name the dates of {table.name} with date= or valuation=."
        )


def claim_column(table: FileRecords, roles: Roles) -> Any:
    """Return the one column that is headed as claim numbers, nearly each with one accident date."""
    found, head = [], table.frame.iloc[:5000]
    for k, name in enumerate(head.columns):
        numbered = name in words.COUNT or len(words.plain(str(name)).split()) == 1
        other = name in roles.named.values() or "count" in words.plain(str(name))
        if name in _CLAIM and numbered and not other and name not in words.CASE:
            origins = head.iloc[:, table.position(roles.origin)].astype(str)
            dates = origins.groupby(head.iloc[:, k].astype(str).to_numpy()).nunique()
            found += [name] if len(dates) > 1 and (dates == 1).mean() > 0.6 else []
    return found[0] if len(found) == 1 else None


def _extract(page: Page, table: FileRecords, roles: Roles, hints: Hints) -> Extract:
    """Return the one `Extract` of a page's rows, which all readings with these dates share."""
    options = replace(hints.options, as_of=None, missing=None, cumulative=False)
    dates = roles.origin, roles.axis
    key = "extract", repr((hints.form, dates, options, hints.year_length))
    if key not in page.cache:
        table.drop_other_lines(dates)
        rows: HeldRows | EngineRows = HeldRows(table, dates, options)
        if hints.year_length is not None:
            rows = NumberedRows(table, dates, options, hints.year_length)
        elif isinstance(page, LargeTable):
            rows = EngineRows(page, table, dates, options)
        page.cache[key] = Extract(rows)
    return page.cache[key]


class ExtractTable(ColumnTable):
    """One measure of some rows of an extract. `measures` gives a segment's, which share their sums."""

    def __init__(
        self,
        page: Page,
        table: FileRecords,
        roles: Roles,
        siblings: tuple[AmountColumn, ...],
        hints: Hints,
    ) -> None:
        self.runs = roles.date is None and hints.options.cumulative
        if not self.runs and roles.date is None:
            roles = Roles(roles.origin, date=roles.valuation, value=roles.value)
        hints = _ask_about_payments(table, roles, hints, runs=self.runs)
        if hints.year_length is not None:
            refuse_claim_keywords(table, hints)
        self.extract = _extract(page, table, roles, hints)
        super().__init__(self.extract.table, roles, siblings, hints)
        self.layout, self.headings = "loss runs" if self.runs else "payments", []
        # Claim numbers that were not named serve to follow loss runs, and to check a small table.
        self.claim, self.layer = hints.claim, _checked_layer(hints.layer)
        small = type(self.extract.rows) is HeldRows and len(self.table) <= _CHECKED_ROWS
        if self.claim is None and (self.runs or small):
            self.claim = claim_column(self.table, roles)
        for keyword in ("layer", "case_balance") if hints.claim is None else ():
            if getattr(hints, keyword) is not None:
                raise DataError(
                    f"{keyword}= applies to each claim. Name their numbers with claim=."
                )
        self._added: tuple[pd.DataFrame, BoolArray] | None = None
        self.kind, self.names = "paid", {"paid": roles.value}
        if self.layer:
            self.remarks.append(f"each claim from {self.layer[0]:,.15g} to {self.layer[1]:,.15g}")
        self.remark_on_columns(
            roles.named | ({} if hints.claim is None else {"claim": hints.claim})
        )

    def measures(self, tables: Mapping[str, Any]) -> dict[str, Any]:
        """Return a segment's tables, of which this is the paid one, with the counts that it gives.

        They share their sums. The result is empty if they are of different rows or sheets.
        """
        hints, names = self.hints, {kind: x.roles.value for kind, x in tables.items()}
        if any((x.extract, x.where) != (self.extract, self.where) for x in tables.values()):
            if self.layer or hints.case_balance is not None:
                raise DataError(
                    f"layer= and case_balance= need all the amounts of a claim in the same rows of "
                    f"{self.name}. Give each measure a column there."
                )
            return {}
        self.names = names
        if hints.case_balance is not None:
            if tables.keys() & {"case", "incurred"}:
                raise DataError("Give only one of incurred=, case= and case_balance=.")
            self.names["case"] = hints.case_balance
        if self.layer and any("count" in kind for kind in tables):
            raise DataError("A layer counts its own claims. Leave the columns of counts out.")
        found = {}
        for kind in filter(self._sums[0].columns.__contains__, MEASURE_KEYWORDS):
            found[kind] = own = copy(self)
            name = str(self.names.get(kind, kind.replace("_", " ")))
            own.kind, own.titles = kind, (name, *self.titles[1:])
        if hints.case_balance is not None:
            found["case"].hints = hints.given({"cumulative": True})
        return found

    def _scan(self, keys: Sequence[Any] = ()) -> None:
        """Have the rows scanned for this reading's columns, and those that later ones will want."""
        table, expected = self.table, self.hints.expected

        def positions(own: list[Any], later: set[str]) -> frozenset[int]:
            return frozenset(map(table.position, [*own, *(x for x in later if x in table)]))

        amounts = positions(
            [*self.names.values(), *(x.name for x in self.siblings)],
            {str(x[kind]) for x in expected for kind in _AMOUNTS if x.get(kind)},
        )
        wheres = [x["where"] for x in expected if isinstance(x.get("where"), Mapping)]
        named = positions(
            [*self.where, *self.hints.by, *keys], {str(name) for x in wheres for name in x}
        )
        claims = positions([], {str(x["claim"]) for x in expected if x.get("claim")})
        claim = min(claims, default=None) if self.claim is None else table.position(self.claim)
        self.extract.require(Columns(amounts, named, claim))

    def classes(self) -> list[Keywords]:
        names = self.hints.by or [x for x in self.table.names if x in words.CLASS][:1]
        fixed = any(name in words.CLASS for name in single_valued(self.where))
        if not names or (fixed and not self.hints.by):
            return []
        self._scan(names)
        cells = self.extract.cells[self.extract.chosen(self.where)]
        keys = rows_by_key(self.extract.keys_of(cells, names))
        found = [dict(zip(names, key, strict=True)) for key in keys]
        return found if len(found) > 1 or self.hints.by else []

    @cached_property
    def calendar(self) -> Calendar:
        return self.extract.calendar(self.where, self.hints.options)

    def _claim_sums(self, by: Sequence[Any]) -> ClaimSums:
        balances = self.hints.case_balance is not None and "case" in self.names and not self.runs
        return ClaimSums(
            self.extract, self.calendar, self.names, self.claim, by, self.layer, balances, self.runs
        )

    def _check(self, chosen: BoolArray) -> None:
        claim = self.claim if self.runs else self.hints.claim
        blank_is_nil = self.hints.options.missing == "zero"
        self.extract.check(chosen, [*self.names.values()], claim, blank_is_nil=blank_is_nil)

    @property
    def _sums(self) -> tuple[pd.DataFrame, BoolArray]:
        # A cached_property would be named in warnings in place of the user's line.
        self._added = self._added or self._add_up()
        return self._added

    def _add_up(self) -> tuple[pd.DataFrame, BoolArray]:
        """Return the movements of each measure by keys and months, and the cells of their rows."""
        extract, hints = self.extract, self.hints
        self._scan()
        chosen = extract.chosen(self.where)
        if not hints.by:
            self._check(chosen)
        self.check_case(self.names.get("case"))
        for kind, name in self.names.items() if hints.options.missing != "zero" else ():
            extract.check_blanks(name, are_nil=kind != "case" or hints.case_balance is None)
        if self.runs:
            self._run_months()
        claims = self._claim_sums(hints.by)
        if self.claim is not None and not hints.add_up:
            moving = [
                x for kind, x in self.names.items() if not (kind == "case" and claims.balances)
            ]
            extract.check_copies(chosen, moving, self.calendar.end, runs=self.runs)
        if self.runs or hints.claim is not None:
            sums = claims.cells(chosen)
            made = [] if hints.claim is not None else ["reported_count", "closed_count"]
            given = {f"given_{kind}": kind for kind in self.names if "count" in kind}
            sums = sums.drop(columns=[*made, *given.values()], errors="ignore")
            return sums.rename(columns=given), chosen
        if self.claim is not None:
            claims.check_accident_dates(chosen)
        names = {f"amount{self.table.position(x)}": kind for kind, x in self.names.items()}
        return extract.cells[chosen].rename(columns=names), chosen

    def check_case(self, name: Any) -> None:
        """Refuse balances that are given as movements, and movements that are given as balances."""
        if name is None or self.runs:
            return
        self._scan()
        falls, many = self.extract.falls(name), self.extract.cells["rows"].sum() > _FEW_ROWS
        if self.hints.case_balance is not None:
            if falls > 2 * FALLS:
                raise DataError(
                    f"In {self.name}, much of {name!r} is negative, so it seems to hold movements "
                    f"and not each claim's balance. Give case={name!r} in place of case_balance=."
                )
        elif (falls == 0 and many) if name in words.MOVEMENT else falls <= FALLS:
            claim = "claim=" if self.claim is None else f"claim={self.claim!r}"
            raise DataError(
                f"In {self.name}, the case reserves in {name!r} hardly ever fall, so each seems to be "
                "a claim's whole estimate, and their sum would be far too high. Give "
                + (
                    "their changes."
                    if self.hints.year_length
                    else f"case_balance={name!r} with {claim}."
                )
                + (
                    ""
                    if name in words.MOVEMENT
                    else " If they are movements, put 'change' in its name."
                )
            )

    def _run_months(self) -> Any:
        """Return the months of the loss runs that are read; they must be a regular series."""
        calendar, cells = self.calendar, self.extract.cells.dropna(subset=["month"])
        for day in cells["dated"].unique():
            if days_left(day) > QUIET_DAYS and day // 32 <= calendar.end:
                raise DataError(
                    f"The loss run of {days_of(day)} in {self.name} is not at the end of a month. "
                    "Date each run with the last day that it covers."
                )
        months = np.arange(calendar.end, int(cells["month"].min()) - 1, -calendar.step)
        if len(absent := np.setdiff1d(months, cells["month"])):
            raise DataError(
                f"{self.name} has no loss run at {listing(month_end(x) for x in absent.tolist())}. "
                "Add it, or give a dev_grain= and an as_of= at which there are runs."
            )
        return months

    def _place(self, sums: pd.DataFrame) -> PlacedAmounts:
        calendar = self.calendar
        made = "count" in self.kind and self.kind not in self.names
        began, paid = (sums[x].to_numpy(np.int64) for x in ("home" if made else "origin", "month"))
        built = calendar.place(began, paid, sums[self.kind].to_numpy(float, na_value=0.0))
        # An engine adds in any order. Sums that are whole cents but for that are made the same.
        cents, noise = built.values.round(2), 1e-12 * np.nanmax(np.abs(built.values))
        built = replace(
            built, values=np.where(abs(cents - built.values) < noise, cents, built.values)
        )
        if not self.hints.options.cumulative:
            return built
        # What stood before the first loss run is not known.
        count = len(self._run_months()) if self.runs else np.inf
        known = built.grid.calendar > built.grid.valuation - count
        return replace(built, values=np.where(known, built.values.cumsum(axis=1), np.nan))

    def build(self) -> PlacedAmounts:
        sums, chosen = self._sums
        cells = self.extract.cells[chosen]
        late = cells["rows"][cells["month"] > self.calendar.end].sum()
        count = f"{cells['rows'].sum() - late:,} {'rows' if self.runs else 'payments'}"
        count += f", and {late:,} later ones left out" if late else ""
        return replace(self._place(sums), notes=[count])

    def split(self) -> Triangles:
        extract, by = self.extract, self.hints.by
        if self.hints.exposure is not None:
            raise DataError(
                "Payments carry no exposure column. Give exposure= a table of premiums."
            )
        sums, chosen = self._sums
        keys = extract.keys_of(extract.cells, by)
        for name, (codes, _) in zip(by, keys, strict=True):
            if (blank := chosen & (codes < 0)).any():
                problem = "it is blank. Fill it, or remove the row."
                raise extract.refuse(extract.condition(blank), name, problem)
        own = rows_by_key(extract.keys_of(sums, by))

        def member(key: tuple[Any, ...], rows: IntArray) -> Triangle:
            self._check(chosen & np.isin(np.arange(len(chosen)), rows))
            built = self._place(sums.iloc[own.get(key, [])])
            return from_placed(built, cumulative=self.hints.options.cumulative)

        groups = rows_by_key(keys).items()
        return {key: or_error(member, key, rows) for key, rows in groups if chosen[rows].any()}

    def tally(self, by: Sequence[Any]) -> pd.DataFrame:
        extract, k = self.extract, self.table.position(self.roles.value)
        self._scan(by)
        cells = extract.cells
        later = cells["month"] > self.calendar.end
        bad = (extract.bad_sums(k) & ~later) | cells[["origin", "month"]].isna().any(axis=1)
        paid = cells[f"amount{k}"].fillna(0.0).mask(later | self.runs, 0.0).mask(bad)
        lines = cells.assign(paid=paid, later=cells["rows"] * later)
        if self.runs:
            lines = pd.concat([lines, self._claim_sums(by).paid_in_runs().assign(rows=0, later=0)])
        return tally_by(lines, by, extract.keys_of(lines, by))

    def suggested(self, case: Any) -> Keywords:
        """Return ``claim``, the keyword for the column ``case``, and a ``large`` amount of a claim."""
        table, claim = self.table.part(), self.hints.claim or claim_column(self.table, self.roles)
        if claim is None or self.hints.year_length:
            return {}
        found = {"claim": claim}
        paid = pd.Series(np.nan_to_num(table.marked_amounts(self.roles.value)[0]))
        sizes = paid.groupby(table.keys(claim, blanks=True)[0]).agg("max" if self.runs else "sum")
        if (large := sizes.quantile(0.98)) >= 1:
            unit = 10 ** int(np.log10(large))
            found["large"] = int(large // unit) * unit
        if case is not None and not self.runs and case not in words.MOVEMENT:
            self.names = self.names | {"case": case}
            self._scan()
            if self.extract.falls(case) <= FALLS / 10:
                found |= {"case": None, "case_balance": case}
        return found


def _checked_layer(layer: Any) -> tuple[float, float] | None:
    if layer is None:
        return None
    pair = list(layer) if isinstance(layer, list | tuple | np.ndarray) else []
    if len(pair) == 2 and all(isinstance(x, numbers.Real) for x in pair) and 0 <= pair[0] < pair[1]:
        return float(pair[0]), float(pair[1])
    raise DataError(
        f"layer={layer!r} must be a lower and a higher amount of each claim, such as "
        "layer=[0, 100000], or from 100000 to inf for the excess."
    )


def _ask_about_payments(table: FileRecords, roles: Roles, hints: Hints, *, runs: bool) -> Hints:
    """Ask for the keywords that payments need, and return the hints with the first answers."""
    date, answer = roles.axis, Keywords()
    opening = f"The rows of {table.name} are {'claims' if runs else 'payments'} dated by {date!r}."
    if hints.options.cumulative and not runs:
        answer |= ask(
            f"{opening} They are added up, so give cumulative=False; if they are amounts to date, "
            "name the column with valuation=.",
            {"cumulative": False},
        )
    if hints.year_length is None and are_numbered(table, roles, hints):
        answer |= ask(
            f"The dates under {date!r} in {table.name} are plain numbers. Say how many make a year: "
            "year_length=365 for days counted from the start of the first year, 12 for months.",
            {"year_length": 365},
            {"year_length": 12},
        )
    if hints.options.grain is None and hints.year_length is None:
        answer |= ask(
            f"{opening} Say how long a period is with grain='Y', 'H', 'Q' or 'M'.",
            *({"grain": grain} for grain in "YHQM"),
        )
    return hints.given(answer)
