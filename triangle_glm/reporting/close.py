"""The tables of a review's close, for its summary and both its packs.

The sums here are plain arithmetic on each segment's amounts. Those are numbers for the summary and the
web page, and cells for the workbook, whose tables are therefore the same ones as formulas.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import HEADINGS, Table, amount_format, percent
from triangle_glm.errors import listing
from triangle_glm.review.close import Close
from triangle_glm.review.movement import BASES, History
from triangle_glm.review.schema import Plan
from triangle_glm.review.sensitivity import written

# Some amounts by their keys in `COLUMNS`.
Amounts = dict[str, Any]

COLUMNS = {
    "gross": "Gross",
    "ceded": "Ceded",
    "net": "Net",
    "gross_discounted": "Gross PV",
    "net_discounted": "Net PV",
    "ulae": "ULAE",
    "ulae_discounted": "ULAE PV",
    "gross_risk_adjustment": "Gross RA",
    "net_risk_adjustment": "Net RA",
}
_LINES = {
    "opening": "Opening",
    "current_year": "Current year",
    "prior_years": "Prior years",
    "paid": "Paid",
    "unwind": "Unwind of discount",
    "curve_change": "Change of curve",
    "ulae": "Change in ULAE",
    "risk_adjustment": "Change in risk adjustment",
    "closing": "Closing",
}


def segment_amounts(close: Close) -> dict[str, Amounts]:
    """Return each segment's amounts, with the ceded segments last."""
    found: dict[str, Amounts] = {}
    for name, booking in sorted(close.bookings.items(), key=lambda x: x[1].plan.ceded):
        found[name] = own = {}
        for basis, weight in (("gross", not booking.plan.ceded), ("net", close.retained[name])):
            own[basis] = (weight * booking.figures.reserve).sum()
            own[f"{basis}_discounted"] = (weight * booking.figures.discounted).sum()
            account = getattr(close.total, basis) or close.total.gross
            own[f"{basis}_risk_adjustment"] = account.allocation.get(name, 0.0)
        own["ceded"] = own["gross"] - own["net"]
        own["ulae"], own["ulae_discounted"] = close.ulae.get(name, np.zeros((2, 1))).sum(axis=1)
    return found


def columns_of(plan: Plan) -> dict[str, str]:
    """Return the headings of the amounts that a review asks for."""
    asked: dict[str, Any] = {
        "net": plan.has_reinsurance,
        "ceded": plan.has_reinsurance,
        "ulae": plan.ulae,
        "discounted": plan.is_discounted,
        "risk": plan.ifrs17,
    }
    return {k: x for k, x in COLUMNS.items() if all(asked.get(word, 1) for word in k.split("_"))}


def _totalled(rows: Mapping[str, Amounts], title: str, corner: str = "") -> Table:
    """Tabulate rows of amounts over their sum."""
    amounts = list(rows.values())
    frame = pd.DataFrame([*amounts, _added(amounts)], pd.Index([*rows, "Total"], name=corner))
    return Table(frame, title, amount_format(frame.select_dtypes(float)), footer=1)


def sums_table(plan: Plan, rows: Mapping[str, Amounts], corner: str) -> Table:
    """Return the amounts of some segments or groups."""
    shown = {name: {x: own[k] for k, x in columns_of(plan).items()} for name, own in rows.items()}
    key = {"PV: present value": plan.is_discounted, "RA: risk adjustment": plan.ifrs17}
    title = ". ".join([f"Reserves by {corner.lower()}", *filter(key.get, key)])
    return _totalled(shown, title, corner)


def group_table(plan: Plan, segments: Mapping[str, Amounts]) -> Table:
    groups = {name: x.segments for name, x in plan.groups.items()}
    grouped = {name for own in groups.values() for name in own}
    groups["(in no group)"] = [name for name in segments if name not in grouped]
    rows = {name: _added([segments[x] for x in own]) for name, own in groups.items() if own}
    return sums_table(plan, rows, "Group")


def sums_tables(close: Close) -> list[Any]:
    """Return the amounts by any groups, and by segment if there is more to them than gross claims."""
    plan, segments = close.plan, segment_amounts(close)
    return [
        bool(plan.groups) and group_table(plan, segments),
        bool(plan.has_reinsurance or plan.ulae or plan.ifrs17)
        and replace(sums_table(plan, segments, "Segment"), link="#chapter-"),
    ]


def _added(parts: list[Amounts]) -> Amounts:
    return {key: sum((x[key] for x in parts[1:]), first) for key, first in parts[0].items()}


def statements(close: Close, total: Amounts | None = None) -> Iterator[Table]:
    """Yield the way from the claims reserve to the liability, and to Solvency II's provision."""
    plan, total = close.plan, total or _added(list(segment_amounts(close).values()))

    def row(gross: Any, net: Any) -> Amounts:
        return {"Gross": gross} | (
            {"Ceded": gross - net, "Net": net} if plan.has_reinsurance else {}
        )

    rows, expenses = {"Claims reserve": row(total["gross"], total["net"])}, total["ulae"]
    if plan.ulae:
        rows["Claims handling (ULAE)"] = row(expenses, expenses)
    if plan.is_discounted:
        less = total["ulae_discounted"] - expenses
        rows["Discounting"] = row(*(total[f"{x}_discounted"] - total[x] + less for x in BASES))
    adjusted = dict(rows)
    if plan.ifrs17:
        name = f"Risk adjustment at {percent(plan.ifrs17.confidence)}"
        adjusted[name] = row(*(total[f"{x}_risk_adjustment"] for x in BASES))
    if len(columns_of(plan)) > 1:
        yield _totalled(adjusted, "Liability for incurred claims")
    if plan.solvency2:
        margins = (x and x.risk_margin for x in (close.total.gross, close.total.net))
        yield _totalled(rows | {"Risk margin": row(*margins)}, "Solvency II provision")


def _movement_table(title: str, columns: Mapping[str, Mapping[str, float]]) -> Table:
    """Return some movements side by side. Payments are negative, so that each adds up."""
    frame = pd.DataFrame(columns).reindex(list(_LINES)).dropna(how="all")
    frame.loc["paid"] *= -1
    frame = frame.rename(index=_LINES, columns=lambda x: x.replace("_", " ").capitalize())
    return Table(frame, title, amount_format(frame), footer=1)


def reserve_movement(history: History) -> Table | None:
    """Return the movement of the undiscounted claims reserve, gross and net."""
    columns = {basis: x["reserve"] for basis, x in history.shown(history.movement).items()}
    return _movement_table("Movement of the claims reserve", columns) if columns else None


def movements(history: History) -> Iterator[Table]:
    """Yield the movements since the previous review, and those of the year if they differ."""
    to_date = None if history.year_to_date == history.movement else history.year_to_date
    periods = {"since the previous review": history.movement, "in the year to date": to_date}
    for period, movement in periods.items():
        for basis, tables in history.shown(movement).items():
            yield _movement_table(f"{basis.capitalize()} movement {period}", tables)


def development_tables(history: History, kind: str) -> list[Any]:
    """Return the history's tables whose titles start with ``kind``, over a note on reading them."""
    names = HEADINGS | {"paid": "Paid", "discounting": "Discounting", "ulae": "ULAE"}
    tables = []
    for title, frame in history.tables().items():
        if title.startswith(kind):
            # The amounts at the valuation add up to the liability. The development years have no sum.
            sums = frame.filter([*names, "liability"]).sum()
            shown = pd.concat([frame, sums.to_frame("Total").T]) if len(sums) else frame
            shown = shown.rename(columns=names | {"liability": "Liability"}).rename_axis(
                frame.index.names
            )
            tables.append(Table(shown, title, amount_format(frame), footer=min(len(sums), 1)))
    return tables and [
        *tables,
        "The numbered columns are development years, and the latest diagonal is at the valuation. An "
        "estimate, of the ultimate or of the reserve, is as it was made then, and is blank where no "
        "saved record has it.",
    ]


def explanations(close: Close) -> list[Any]:
    """Say how each part of the close is worked out, and what it leaves out."""
    plan = close.plan
    return [
        plan.has_reinsurance
        and "Treaties apply in this order. Ceded segments are deducted first. A group's quota share "
        "then takes its part of what they leave, origin by origin; a net-to-gross ratio is the part "
        "that is kept. A ceded segment is not in the gross figures. Recoveries move with their claims: "
        "in the net error they are a fixed share of each year's gross reserve, which overstates it "
        "under an excess of loss. Nothing is allowed for reinstatement premiums, commissions or the "
        "default of a reinsurer.",
        plan.ulae
        and f"ULAE is {percent(close.ulae_ratio or 0)} of the gross IBNR and half the gross case "
        "reserves. Any discounting is that of the claims, and none of it is ceded.",
        plan.ifrs17
        and f"IFRS 17: the risk adjustment is the {percent(plan.ifrs17.confidence)} quantile of the "
        "claims' present value, less its mean. Segments share it by their covariance with the total. "
        "Only incurred claims in one currency are covered: not the liability for remaining coverage, "
        "onerous contracts, the contractual service margin, groups of contracts, or the split of "
        "finance expenses between profit and other comprehensive income.",
        plan.solvency2
        and "The risk margin is the cost of the capital for each future year's reserve risk, taken as "
        f"the 99.5% quantile of a normal loss, by the rule of {close.margin_rule}. Not covered are "
        "the premium provision, events not in the data, capital for any other risk, and the standard "
        "formula. Of S.19.01 there are only the gross triangles, in one currency and without "
        "expenses; they are not the template for filing.",
    ]


def ledger_table(close: Close) -> Table:
    """Set the gross amounts beside those that the review file gives from the ledger."""
    sources = {"Review": close.total.gross.figures, "Ledger": close.plan.control}
    amounts = {name: [getattr(x, k, None) for k in ("paid", "case")] for name, x in sources.items()}
    frame = pd.DataFrame(amounts, ["Paid", "Case"], dtype=float).dropna()
    frame["Difference"] = frame["Review"] - frame["Ledger"]
    return Table(frame, "Agreed to the ledger", amount_format(frame))


def effects_of_close(close: Close) -> Iterator[tuple[Any, ...]]:
    """Yield the judgements that are made outside the methods, in the form of those within a segment."""
    plan = close.plan
    total: Any = close.total
    for name, x in close.bookings.items():
        if x.plan.ceded:
            net = float(close.retained[name] @ x.figures.reserve)
            yield name, "ceded", "Recoveries", "", "", 0.0, net, x.plan.why
    for name, group in ((k, x) for k, x in plan.groups.items() if x.treaty or x.why):
        before = sum(
            close.bookings[x].total.reserve * (-1 if plan.segments[x].ceded else 1)
            for x in group.segments
        )
        own = close.groups[name].net or close.groups[name].gross
        kind = (group.treaty or "Subtotal").replace("_", " ").capitalize()
        chosen, net = written(getattr(group, group.treaty or "", "")), own.figures.reserve - before
        yield name, "group", f"{kind} of {listing(group.segments)}", chosen, "", 0.0, net, group.why
    gross, kept = total.gross, total.net or total.gross
    # By key: the judgement, the choice, and the gross and net effects.
    whole: dict[str, Any] = {
        "ulae": plan.ulae and ("ULAE ratio", close.ulae_ratio, total.ulae, total.ulae),
        "discount": plan.is_discounted
        and (
            "Claims discounted",
            gross.discounted.basis.discount,
            *(x.figures.discounted - x.figures.reserve for x in (gross, kept)),
        ),
        "ifrs17": plan.ifrs17
        and (
            "Risk adjustment",
            percent(plan.ifrs17.confidence),
            gross.risk_adjustment,
            kept.risk_adjustment,
        ),
        "correlation": plan.correlation is not None
        and ("Correlation of errors", plan.correlation, 0.0, 0.0),
    }
    for key, (subject, value, *amounts) in ((k, x) for k, x in whole.items() if x):
        yield (
            "All",
            key,
            subject,
            written(value),
            "",
            *amounts,
            getattr(getattr(plan, key), "why", ""),
        )
    # The effect of a shared trend stands with each method that has it.
    for name, trend in plan.inflation.items():
        yield "All", name, "Shared future trend", written(trend.rate), "", np.nan, np.nan, trend.why
