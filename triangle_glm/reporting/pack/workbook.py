"""The pack as an Excel workbook, in which the booked figures are formulas on the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm.reporting.attention import Attention
from triangle_glm.reporting.pack import findings, narrative
from triangle_glm.reporting.pack.booking import write_cash_flows, write_selection
from triangle_glm.reporting.pack.ledger import (
    FAILED,
    INPUT,
    LEFT_OUT,
    PLAIN,
    SHARE,
    STRONG,
    VALUE,
    WARNING,
    Block,
    Ledger,
)
from triangle_glm.reporting.pack.methods import Projection, write_method
from triangle_glm.reporting.pack.source import write_source
from triangle_glm.reporting.pack.terms import Cell, Term, call
from triangle_glm.reporting.sheets import LONGEST_NAME, REMARK, Book, abbreviations
from triangle_glm.review.booking import Booking
from triangle_glm.review.results import ReviewResult
from triangle_glm.review.schema import fitting_order

# The room that a segment's name takes in the names of its sheets.
_NAME_LETTERS = 16
_CONCERNS_SHOWN = 5
_TABS = ("#0072B2", "#E69F00")
_KEY = (
    ("Input", INPUT, "A judgement. Overtype it, and all that rests on it follows."),
    ("Formula", PLAIN, "It leads back to a data sheet. A selected factor may be overtyped too."),
    ("Value", VALUE, "The package's figure, which does not follow changes here."),
    ("Left out", LEFT_OUT, "A link ratio that does not count in its average."),
)


class Booked(NamedTuple):
    """A segment's totals by heading, the sheet of its selection, and its methods that are values."""

    totals: dict[object, Cell]
    sheet: str
    fixed: list[str]


def render(result: ReviewResult) -> bytes:
    book = Book()
    bookings = {name: x.booking for name, x in result.segments.items() if x.booking is not None}
    largest = sum(np.abs(x.figures.ultimate).sum() for x in bookings.values())
    front = Ledger(book, "Summary", result.plan.title, largest)
    attention = narrative.write_narrative(book, result, largest)
    rates = _write_rates(Ledger(book, "Rates", "Discount rates", 0), result)
    shorts = abbreviations(bookings, _NAME_LETTERS)
    # A formula's error is a value like any other here; see `terms`.
    with np.errstate(all="ignore"):
        booked = {
            name: _write_segment(book, booking, shorts[name], rates[name], _TABS[k % 2])
            for k, (name, booking) in enumerate(bookings.items())
        }
        _write_summary(front, result, booked, attention)
    return book.content()


def _write_rates(ledger: Ledger, result: ReviewResult) -> dict[str, list[Cell]]:
    """Write the review's rates, and those of the segments that have their own."""
    shared, plans = result.plan.discount, result.plan.segments
    own = {name: plan.discount for name, plan in plans.items() if plan.discount != shared}
    curves = [np.atleast_1d(rate or 0.0) for rate in (shared, *own.values())]
    ledger.section("Annual spot rates", "The last rate of a row serves for all later years.")
    ledger.header(["Segment", *(f"Year {k + 1}" for k in range(max(map(len, curves))))])
    names = ["All others" if own else "All", *own]
    common, *rows = (
        ledger.line(name, curve, SHARE | INPUT) for name, curve in zip(names, curves, strict=True)
    )
    ledger.close()
    return dict.fromkeys(plans, common) | dict(zip(own, rows, strict=True))


def _write_segment(
    book: Book, booking: Booking, short: str, rates: list[Cell], colour: str
) -> Booked:
    plan, largest = booking.plan, np.abs(booking.figures.ultimate).sum()

    def sheet(name: str, title: str) -> Ledger:
        ledger = Ledger(book, f"{short} {name}", f"{plan.title}: {title}", largest)
        ledger.sheet.worksheet.set_tab_color(colour)
        return ledger

    selection, data = sheet("selection", "selection"), sheet("data", "data")
    ends = abbreviations(booking.methods, LONGEST_NAME - 1 - len(short))
    sheets = {
        k: sheet(ends[k], f"{k} ({findings.model_of(x)})") for k, x in booking.methods.items()
    }
    cash = sheet("cash flows", "cash flows")
    source, methods = write_source(data, booking), dict[str, Projection]()
    for name in fitting_order(plan.methods):
        methods[name] = write_method(sheets[name], source, booking.methods[name], methods)
    selected = write_selection(selection, source, booking, methods)
    present = write_cash_flows(cash, source, booking, methods, selected, rates)
    for ledger in (selection, data, *sheets.values(), cash):
        ledger.close()
    fixed = [name for name, method in methods.items() if method.pattern is None]
    return Booked(selected.totals | {"Discounted": present}, selection.name, fixed)


def _write_summary(
    ledger: Ledger, result: ReviewResult, booked: dict[str, Booked], attention: Attention
) -> None:
    ledger.note(findings.basis(result))
    segments = result.segments.values()
    for error in result.errors:
        ledger.note(f"FAILED, so there is no total. {findings.failure(error, segments)}", FAILED)
    ledger.section("Booked figures")
    _write_figures(ledger, result, booked)
    _write_quantiles(ledger, result)
    ledger.section("Needs attention", f"{attention.tally} The sheet Attention has the details.")
    for concern in attention.concerns[len(result.errors) :][:_CONCERNS_SHOWN]:
        ledger.note(f"{concern.heading}. {concern.text}", WARNING)
    for name, own in booked.items():
        if own.fixed:
            ledger.note(f"{name}: the results of {', '.join(own.fixed)} are values.")
    ledger.section("Key")
    for name, look, meaning in _KEY:
        ledger.text(ledger.start_line(name, look), 1, meaning, REMARK)
    ledger.close()


def _write_quantiles(ledger: Ledger, result: ReviewResult) -> None:
    rows = [(name, x.quantiles) for name, x in result.segments.items() if x.quantiles]
    rows += [("Total", result.quantiles)] * bool(result.quantiles)
    if rows:
        ledger.section("Quantiles of the reserve when run", "They are not discounted.")
        ledger.header(["Level", *(f"{100 * level:g}%" for level in rows[0][1])])
        for name, quantiles in rows:
            ledger.line(name, list(quantiles.values()), ledger.amount | VALUE)


def _write_figures(ledger: Ledger, result: ReviewResult, booked: dict[str, Booked]) -> None:
    """Write a row for each segment. One that failed holds an error, and so then does the total."""
    names, missing, sheet = list(result.segments), call("NA"), ledger.sheet
    # Segments that cannot be added, although each has its figures, have a row for that failure.
    names += ["(their sum)"] * (bool(result.errors) and len(booked) == len(names))
    block, columns = Block(ledger, names, corner="Segment"), {}
    for key, heading in findings.FIGURES.items():
        cells = [booked[x].totals.get(heading) if x in booked else missing for x in names]
        if all(cell is not None for cell in cells):
            columns[key] = block.amounts(heading, cells, STRONG if key == "reserve" else {})
            sheet.book.workbook.define_name(f"total_{key}", block.totals[heading].absolute())
        elif any(cell is not None for cell in cells):
            block.column(heading, cells, ledger.amount)
    as_run = (result.segments[x].total.reserve if x in booked else missing for x in names)
    block.amounts(
        "Overtyping adds",
        map(Term.__sub__, columns["reserve"], block.amounts("Reserve when run", as_run, VALUE)),
    )
    reserves = [result.segments[x].booking for x in booked]
    if not result.errors and any(x and x.booked.has_error for x in reserves):
        errors = (x.booked.se if x and x.booked.has_error else None for x in reserves)
        total = result.booked.se if result.booked and result.booked.has_error else None
        block.column("Standard error when run", errors, ledger.amount | VALUE, total)
    for row, name in zip(block.rows, names, strict=True):
        if name in booked:
            ledger.link(row, name, booked[name].sheet)
