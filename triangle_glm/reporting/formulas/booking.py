"""The workbook of a review: each segment's selection, cash flows and present value, and the summary.

An origin's selected ultimate is the one that is typed in, or else the weighted mean of the methods'.
Its reserve is that less the amount paid. The reserve is spread over future periods in proportion to
the expected payments of a paid method, and discounted from the middle of each period. These formulas
repeat `triangle_glm.select` and `Reserve.discount`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise, zip_longest
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from xlsxwriter.exceptions import FileCreateError

from triangle_glm._document import Document, Table, percent
from triangle_glm._parallel import run_all
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.reporting import close as tables
from triangle_glm.reporting.excel import (
    FACTOR,
    INPUT,
    LEFT_OUT,
    LONGEST_NAME,
    PLAIN,
    REMARK,
    SHARE,
    STRONG,
    VALUE,
    WHOLE,
    ColumnBlock,
    ExcelBook,
    ExcelSheet,
    abbreviations,
    by_row,
)
from triangle_glm.reporting.formulas.methods import (
    DataCells,
    MethodCells,
    future_periods,
    write_data,
    write_flows,
    write_method,
)
from triangle_glm.reporting.formulas.patterns import tail_decay, tail_paid
from triangle_glm.reporting.formulas.terms import (
    Cell,
    Term,
    add_up,
    call,
    gross,
    quotient,
    span,
    term,
)
from triangle_glm.reporting.parts import BOOKED, model_of
from triangle_glm.review.booking import Booking
from triangle_glm.review.results import ReviewResult
from triangle_glm.review.schema import WEIGHTS_WITHIN, fitting_order
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import ROUNDING

# The room that a segment's name takes in the names of its sheets.
_NAME_LETTERS = 16
_TABS = ("#0072B2", "#E69F00")
_FAILED, _WARNING = {"bold": True, "font_color": "#C00000"}, {"font_color": "#9C5700"}
_LINK = {"font_color": "#005A8E", "underline": 1}
_KEY = (
    ("Input", INPUT, "A judgement. Overtype it, and all that rests on it follows."),
    ("Formula", PLAIN, "It leads back to a data sheet. A selected factor may be overtyped too."),
    ("Value", VALUE, "The package's figure, which does not follow changes here."),
    ("Left out", LEFT_OUT, "A link ratio that does not count in its average."),
)


class SegmentCells(NamedTuple):
    """A segment's totals by heading, the sheet of its selection, and its methods that are values."""

    totals: dict[object, Cell]
    sheet: str
    as_values: list[str]


def pack_workbook(result: ReviewResult, record: Document, progress: bool | None) -> bytes:
    """Return the live summary and close, the ``record`` of the run, and each segment's sheets."""
    try:
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _write_workbook(ExcelBook(folder), result, record, progress)
    except (OSError, FileCreateError) as error:
        raise DataError(
            f"The workbook cannot be put together in the folder for temporary files: {error}. Free "
            "some space there, or name another folder in the environment variable TMPDIR."
        ) from error


def _write_workbook(
    book: ExcelBook, result: ReviewResult, record: Document, progress: bool | None
) -> bytes:
    bookings = {name: x.booking for name, x in result.segments.items() if x.booking is not None}
    largest = sum(np.abs(x.figures.ultimate).sum() for x in bookings.values())
    front = book.sheet("Summary", result.plan.title, largest)
    sums = result.history and book.sheet("Close", "Subtotals and movements", largest)
    book.write(replace(record, parts=()))
    rates = _write_rates(book.sheet("Rates", "Discount rates"), result)
    retained = result.close.retained if result.close and result.plan.has_reinsurance else {}
    shorts = abbreviations(bookings, _NAME_LETTERS)
    jobs = [
        (book, x, shorts[name], rates[name], retained.get(name), _TABS[k % 2])
        for k, (name, x) in enumerate(bookings.items())
    ]
    # A formula's error is a value like any other here; see `terms`.
    with np.errstate(all="ignore"):
        written = run_all(_write_segment, jobs, None, progress=progress, unit="segments written")
        booked = dict(zip(bookings, written, strict=True))
        closing = _write_close(sums, result.history, booked) if sums else []
        _write_summary(front, result, booked, closing, *record.parts)
    return book.content()


def _write_rates(sheet: ExcelSheet, result: ReviewResult) -> dict[str, list[Cell]]:
    """Write the review's rates, and those of the segments that have their own."""
    shared, plans = result.plan.discount, result.plan.segments
    own = {name: plan.discount for name, plan in plans.items() if plan.discount != shared}
    curves = [np.atleast_1d(rate or 0.0) for rate in (shared, *own.values())]
    sheet.section("Annual spot rates", "The last rate of a row serves for all later years.")
    sheet.header(["Segment", *(f"Year {k + 1}" for k in range(max(map(len, curves))))])
    names = ["All others" if own else "All", *own]
    common, *rows = (
        sheet.line(name, curve, SHARE | INPUT) for name, curve in zip(names, curves, strict=True)
    )
    sheet.close()
    return dict.fromkeys(plans, common) | dict(zip(own, rows, strict=True))


def _write_segment(
    book: ExcelBook,
    booking: Booking,
    short: str,
    rates: list[Cell],
    retained: FloatArray | None,
    colour: str,
) -> SegmentCells:
    plan, largest = booking.plan, np.abs(booking.figures.ultimate).sum()
    sheets, methods = [], dict[str, MethodCells]()

    def added(end: str, title: str = "") -> ExcelSheet:
        sheets.append(book.sheet(f"{short} {end}", f"{plan.title}: {title or end}", largest))
        return sheets[-1]

    front = added("manual reserve" if plan.manual else "selection")
    nothing: Any = dict.fromkeys(["paid", "incurred"], [term(0)] * booking.data.grid.shape[0])
    data = (
        write_data(added("data"), booking)
        if plan.data
        else DataCells(booking.data.grid, {}, nothing, None, None)
    )
    if plan.manual:
        unpaid, totals = _write_booked(front, data, _write_manual(front, data, booking))
        payout = zip(unpaid, booking.booked.workings.payout, strict=True)
        flows = write_flows(
            front,
            "Cash flows",
            data.grid,
            [[x * share for share in np.trim_zeros(row, "b")] for x, row in payout],
            note="They follow the payout in the review file.",
        )
    else:
        ends = abbreviations(booking.methods, LONGEST_NAME - 1 - len(short))
        by_method = {k: added(ends[k], f"{k} ({model_of(x)})") for k, x in booking.methods.items()}
        for name in fitting_order(plan.methods):
            methods[name] = write_method(by_method[name], data, booking.methods[name], methods)
        weights, ultimates = _write_selection(front, booking, methods)
        unpaid, totals = _write_booked(front, data, ultimates)
        flows = _write_cash_flows(added("cash flows"), data, booking, methods, weights, unpaid)
    last = front if plan.manual else sheets[-1]
    totals = _write_present_value(last, data.grid, flows, rates, retained) | totals
    for sheet in sheets:
        sheet.worksheet.set_tab_color(colour)
        sheet.close()
    as_values = [name for name, cells in methods.items() if cells.pattern is None]
    return SegmentCells(totals, front.worksheet.name, as_values)


def _write_manual(sheet: ExcelSheet, data: DataCells, booking: Booking) -> list[Term]:
    """Write the amount that is set by judgement, and return the ultimates."""
    spec = booking.methods["manual"].plan.spec
    (amount,) = sheet.line(f"IBNR of {spec['origin']}", [spec["reserve"]], sheet.amount | INPUT)
    ultimates: list[Term] = [*data.latest.get("incurred", data.latest["paid"])]
    ultimates[data.grid.find_origin(spec["origin"])] += amount
    return ultimates


# The close and the summary


def _write_sums(sheet: ExcelSheet, table: Table) -> dict[str, list[Cell]]:
    """Write a table whose last row is the sum of the others, and return its columns with that sum."""
    frame, columns = table.frame, {}
    block = ColumnBlock(
        sheet, table.title, frame.index[:-1], corner=frame.index.name or "", total=frame.index[-1]
    )
    for name, column in frame.iloc[:-1].items():
        styles = [sheet.amount if isinstance(x, Term) else sheet.amount | VALUE for x in column]
        columns[name] = [*block.column(name, column, styles, "sum"), block.totals[name]]
    return columns


def _write_close(sheet: ExcelSheet, history: Any, booked: dict[str, SegmentCells]) -> list[Any]:
    """Add up the segments' cells, and return the tables of the first sheet, which use those sums."""
    close, plan = history.close, history.close.plan
    (ratio,) = (
        sheet.line("ULAE ratio", [close.ulae_ratio], SHARE | INPUT) if plan.ulae else [term(0)]
    )
    segments = tables.segment_amounts(close)
    for name, own in segments.items():
        cells = booked[name].totals
        reserve, present = cells["Reserve"], cells["Discounted"]
        if name in close.ulae:
            ulae = ratio * (reserve - cells["Case"] / 2 if "Case" in cells else reserve)
            own |= {"gross": reserve, "gross_discounted": present}
            own |= {"ulae": ulae, "ulae_discounted": ulae * quotient(present, reserve, 1)}
        if plan.has_reinsurance:
            own |= {"net": cells["Net"], "net_discounted": cells["Net discounted"]}
            own["ceded"] = own["gross"] - cells["Net"]
    columns = _write_sums(sheet, tables.sums_table(plan, segments, "Segment"))
    # The sums refer to these cells. What the review does not ask for is not shown, and counts as 0.
    *rows, total = (
        {key: columns[x][k] if x in columns else 0.0 for key, x in tables.COLUMNS.items()}
        for k in range(len(segments) + 1)
    )
    groups = (
        [tables.group_table(plan, dict(zip(segments, rows, strict=True)))] if plan.groups else []
    )
    for table in (*groups, *tables.movements(history)):
        _write_sums(sheet, table)
    sheet.close()
    return [*tables.statements(close, total), tables.reserve_movement(history)]


def _write_summary(
    sheet: ExcelSheet,
    result: ReviewResult,
    booked: dict[str, SegmentCells],
    closing: list[Table | None],
    subtitle: Any,
    matters: Any,
) -> None:
    """Write the first sheet."""
    sheet.note(subtitle.pairs[0][1])
    for table in filter(None, closing):
        _write_sums(sheet, table)
    sheet.section(matters.title, matters.note)
    for heading, text in matters.pairs:
        sheet.note(f"{heading}. {text}", _FAILED if heading == "Failed" else _WARNING)
    _write_figures(sheet, result, booked)
    named: list[tuple[str, Any]] = [*result.segments.items(), ("Total", result)]
    if rows := [(name, x.quantiles) for name, x in named if x.quantiles]:
        sheet.section(
            "Quantiles of the reserve when run", "They are not discounted. The total is gross."
        )
        sheet.header(["Level", *map(percent, rows[0][1])])
        for name, quantiles in rows:
            sheet.line(name, quantiles.values(), sheet.amount | VALUE)
    sheet.section("Key")
    for name, look, meaning in _KEY:
        sheet.text(sheet.start_line(name, look), 1, meaning, REMARK)
    for name, own in booked.items():
        if own.as_values:
            sheet.note(f"{name}: the results of {', '.join(own.as_values)} are values.")
    sheet.close()


def _write_figures(
    sheet: ExcelSheet, result: ReviewResult, booked: dict[str, SegmentCells]
) -> None:
    """Write a row for each gross segment. One that failed holds an error, as then does the total."""
    names, missing, columns = result.plan.gross, call("NA"), {}
    reserves = [result.segments[x].booked for x in names] + [result.booked]
    if result.errors and booked.keys() >= set(names):
        # Each segment has its figures, but they cannot be added.
        names.append("(their sum)")
    block = ColumnBlock(sheet, "Gross claims", names, corner="Segment")
    for key, heading in BOOKED.items():
        cells = [booked[x].totals.get(heading) if x in booked else missing for x in names]
        if all(cell is not None for cell in cells):
            columns[key] = block.amounts(heading, cells, STRONG if key == "reserve" else PLAIN)
            address = re.sub("([A-Z]+)", r"$\1$", block.totals[heading].address)
            sheet.book.workbook.define_name(f"total_{key}", f"='{sheet.worksheet.name}'!{address}")
        elif any(cell is not None for cell in cells):
            block.column(heading, cells, sheet.amount)
    as_run = (result.segments[x].total.reserve if x in booked else missing for x in names)
    when_run = block.amounts("Reserve when run", as_run, VALUE)
    block.amounts("Overtyping adds", map(Term.__sub__, columns["reserve"], when_run))
    *errors, total = (x.se if x and x.has_error else None for x in reserves)
    if not result.errors and any(error is not None for error in errors):
        block.column("Standard error when run", errors, sheet.amount | VALUE, total)
    for row, name in zip(block.rows, names, strict=True):
        if name in booked:
            sheet.links[row, 0] = booked[name].sheet
            sheet.text(row, 0, name, _LINK)


# A segment's selection and cash flows


def _write_selection(
    sheet: ExcelSheet, booking: Booking, methods: Mapping[str, MethodCells]
) -> tuple[dict[str, list[Term]], list[Term]]:
    """Return each method's weights, which are 0 under a typed ultimate, and the ultimates."""
    work, origins = booking.booked.workings, booking.data.grid.origins
    sheet.note(booking.plan.why)
    block = ColumnBlock(sheet, "Ultimates by method", origins)
    ultimates = by_row([block.amounts(name, methods[name].ultimates) for name in work.methods])

    block = ColumnBlock(
        sheet,
        "Weights",
        origins,
        "Each origin's weights must add up to 100%. Until they do, their sum is red and the reserve "
        "is #N/A. A typed ultimate overrules them.",
        total=None,
    )
    columns = zip(work.methods, work.weights.T, strict=True)
    weights = {name: block.column(name, column, SHARE | INPUT) for name, column in columns}
    rows = by_row(list(weights.values()))
    sums = block.column("Sum", map(add_up, rows), SHARE)
    typed = block.column("Typed ultimate", work.typed, sheet.amount | INPUT)
    wrong = f"AND(ABS({sums[0].address}-1)>{WEIGHTS_WITHIN:f},NOT(ISNUMBER({typed[0].address})))"
    sheet.mark(sums[0], sums[-1], wrong, LEFT_OUT | {"font_strikeout": False})

    chosen = []
    for own, shares, amounts, total in zip(typed, rows, ultimates, sums, strict=True):
        blend = call("SUMPRODUCT", span(shares), span(amounts)) / total
        checked = call("IF", abs(total - 1) > WEIGHTS_WITHIN, call("NA"), blend)
        chosen.append(call("IF", own.is_number(), own, checked))
    counted = {
        name: [
            call("IF", own.is_number(), 0, weight / total)
            for own, weight, total in zip(typed, column, sums, strict=True)
        ]
        for name, column in weights.items()
    }
    return counted, chosen


def _write_booked(
    sheet: ExcelSheet, data: DataCells, chosen: list[Term]
) -> tuple[list[Cell], dict[object, Cell]]:
    block = ColumnBlock(sheet, "Booked", data.grid.origins)
    ultimate = block.amounts("Ultimate", chosen)
    paid = block.amounts("Paid", data.latest["paid"])
    unpaid = block.amounts("Reserve", map(Term.__sub__, ultimate, paid), STRONG)
    if "incurred" in data.latest:
        case = block.amounts("Case", map(Term.__sub__, data.latest["incurred"], paid))
        block.amounts("IBNR", map(Term.__sub__, unpaid, case))
    if (whole := data.exposure) is not None:
        covered = whole if data.earned is None else map(Term.__mul__, whole, data.earned)
        exposure = block.amounts("Exposure", covered)
        ratios = (x / y if y.value else None for x, y in zip(ultimate, exposure, strict=True))
        overall = quotient(block.totals["Ultimate"], block.totals["Exposure"], 0)
        block.column("Loss ratio", ratios, SHARE, overall)
    return unpaid, block.totals


def _write_cash_flows(
    sheet: ExcelSheet,
    data: DataCells,
    booking: Booking,
    methods: Mapping[str, MethodCells],
    weights: Mapping[str, list[Term]],
    unpaid: list[Cell],
) -> list[list[Cell]]:
    """Spread each origin's reserve over future periods, as `select` does."""
    grid, work = booking.data.grid, booking.booked.workings
    names = work.methods if booking.plan.payout is None else [booking.plan.payout]
    payments = {name: cells for name in names if (cells := methods[name].payments) is not None}
    if not payments:
        block = ColumnBlock(
            sheet,
            "Timing",
            grid.origins,
            "Values: with no paid method, the paid chain ladder's shares.",
            total=None,
        )
        periods = zip(future_periods(grid, work.payout.shape[1]), work.payout.T, strict=True)
        expected = by_row([block.column(*period, SHARE | VALUE) for period in periods])
    elif len(payments) == 1:
        ((name, expected),) = payments.items()
        sheet.note(f"The cash flows follow the expected payments of {name}.")
        choices = [term(1)] * len(expected)
    else:
        expected, choices = _write_followed(sheet, grid, payments, weights)
    if payments:
        mature = np.flatnonzero(~grid.future.any(axis=1))
        left = [sum((add_up(rows[i]) for i in mature), term(0)) for rows in payments.values()]
        reserves = [call("CHOOSE", choice, *left) for choice in choices]
        expected = _extend(sheet, data, expected, reserves, unpaid, work.beyond)
    flows = _spread(sheet, grid, expected, unpaid)
    return write_flows(sheet, "Cash flows", grid, flows)


def _write_followed(
    sheet: ExcelSheet,
    grid: Grid,
    payments: Mapping[str, list[list[Cell]]],
    counted: Mapping[str, list[Term]],
) -> tuple[list[list[Cell]], list[Term]]:
    block = ColumnBlock(
        sheet,
        "The paid method that each origin follows",
        grid.origins,
        "It is the one with most weight among those that still expect payments there. The weight "
        "over all origins breaks a tie.",
        total=None,
    )
    weights = {x: block.column(f"Weight of {x}", counted[x], SHARE) for x in payments}
    ranks = []
    for k, (name, rows) in enumerate(payments.items(), start=1):
        tie = call("AVERAGE", span(weights[name])) * 1e-9
        pairs = zip(rows, weights[name], strict=True)
        column = (call("IF", gross(row) > 0, weight + tie, -1) for row, weight in pairs)
        ranks.append(block.column(f"Rank of {k}: {name}", column, FACTOR))
    best = (call("MATCH", call("MAX", span(row)), span(row), 0) for row in by_row(ranks))
    choices = block.column("Follows", best, WHOLE)

    followed = []
    for i, choice in enumerate(choices):
        options = [_trimmed(rows[i]) for rows in payments.values()]
        followed.append(
            [
                call("CHOOSE", choice, *(row[k] if k < len(row) else 0 for row in options))
                for k in range(max(map(len, options)))
            ]
        )
    return write_flows(sheet, "Expected payments of that method", grid, followed), [*choices]


def _extend(
    sheet: ExcelSheet,
    data: DataCells,
    expected: list[list[Cell]],
    reserves: list[Term],
    unpaid: list[Cell],
    beyond: FloatArray,
) -> list[list[Cell]]:
    """Add a tail to the payments, for the part of the booked ultimates that the pattern lacks.

    The package's own figures for it are ``beyond``, which gives the number of periods.
    ``reserves`` has what each origin's pattern still expects of the origins at the last age.
    """
    grid, paid = data.grid, data.latest["paid"]
    sheet.section(
        "Extending the pattern to the booked ultimates",
        "The origins at the last age show the shortfall of the pattern, which is paid as a tail.",
    )
    count, width = int((~grid.future.any(axis=1)).sum()), grid.shape[1]
    rows = data.cumulative["paid"][:count]
    before, last = (sum((row[j] for row in rows), term(0)) for j in (max(width - 2, 0), -1))
    booked = last + sum(unpaid[:count], term(0))
    decay = tail_decay(grid, quotient(before, booked, 0), quotient(last, booked, 0))
    (decay,) = sheet.line("Tail left after a period", [decay], SHARE)
    used = beyond[:, ::-1].cumsum(axis=1).astype(bool).sum(axis=1)
    periods = int((used - (width - grid.lengths)).max(initial=0))
    shares = [
        term(0),
        *sheet.line("Share of the tail paid", tail_paid(grid, decay, periods), SHARE),
    ]
    block = ColumnBlock(sheet, "", grid.origins)
    factors = (call("IF", last + x > 0, booked / (last + x), 1) for x in reserves)
    tails, amounts = block.column("Shortfall factor", factors, FACTOR), []
    for tail, row, to_date, owed in zip(tails, map(_trimmed, expected), paid, unpaid, strict=True):
        short = call("MIN", (tail - 1) * (to_date + add_up(row)), owed - add_up(row))
        amounts.append(call("IF", gross(row) > 0, call("MAX", short, 0), abs(owed)))
    flows = []
    for i, amount in enumerate(block.amounts("Paid after the last age", amounts)):
        later = [None] * (width - grid.lengths[i]) + [amount * (b - a) for a, b in pairwise(shares)]
        pairs = zip_longest(_trimmed(expected[i]), later)
        flows.append([y if x is None else x if y is None else x + y for x, y in pairs])
    return write_flows(sheet, "Expected payments, extended", grid, flows)


def _trimmed(row: list[Cell]) -> list[Cell]:
    """Drop the empty cells from the end of a row, but not its first."""
    return row[: max((k for k, cell in enumerate(row) if not cell.empty), default=0) + 1]


def _spread(
    sheet: ExcelSheet, grid: Grid, expected: list[list[Cell]], reserves: list[Cell]
) -> list[list[Term]]:
    """Scale each origin's expected payments so that they add up to its reserve."""
    note = "Where recoveries cancel most payments, a larger reserve follows the payments alone."
    block = ColumnBlock(
        sheet, "Scaling the expected payments to the reserve", grid.origins, note, total=None
    )
    rows = [_trimmed(row) for row in expected]
    unpaid = block.amounts("Reserve", reserves)
    net = block.amounts("Expected, net", map(add_up, rows))
    size = block.amounts("Expected, unsigned", map(gross, rows))
    tests = []
    for owed, x, y in zip(unpaid, net, size, strict=True):
        within = call("AND", owed * x > 0, abs(x) * (1 + 1e-9) >= abs(owed), abs(x) > y * ROUNDING)
        tests.append(call("IF", call("OR", abs(x) >= y / 2, within), 1, 0))
    counts_recoveries = block.column("Recoveries count", tests, WHOLE)
    scales = (
        quotient(owed, call("IF", test, x, (x + y) / 2), 0)
        for owed, test, x, y in zip(unpaid, counts_recoveries, net, size, strict=True)
    )
    flows = []
    for i, scale in enumerate(block.column("Scale", scales, FACTOR)):
        first, *later = (
            scale * call("IF", counts_recoveries[i], x, call("MAX", x, 0)) for x in rows[i]
        )
        flows.append([call("IF", size[i].equals(0), unpaid[i], first), *later])
    return flows


def _write_present_value(
    sheet: ExcelSheet,
    grid: Grid,
    flows: list[list[Cell]],
    rates: list[Cell],
    retained: FloatArray | None,
) -> dict[object, Cell]:
    """Return the totals of the present value, and of the net amounts if any are ``retained``."""
    count = len(flows[0])
    sheet.section("Discount factors", "Payments are made in the middle of each period.")
    sheet.header(["Period", *future_periods(grid, count)])
    middles = (np.arange(count) + 0.5) * grid.dev_months / 12
    years = sheet.line("Years from the valuation", middles, FACTOR)
    spot = sheet.line("Spot rate", (rates[min(int(x), len(rates) - 1)] for x in middles), SHARE)
    factors = (1 / (1 + rate) ** time for rate, time in zip(spot, years, strict=True))
    discount = span(sheet.line("Discount factor", factors, FACTOR))

    block = ColumnBlock(sheet, "Present value", grid.origins)
    unpaid = block.amounts("Reserve", map(add_up, flows))
    values = (call("SUMPRODUCT", span(row), discount) for row in flows)
    present = block.amounts("Discounted", values, STRONG)
    if retained is not None:
        weights = block.column("Weight in the net", retained, SHARE | INPUT)
        block.amounts("Net", map(Term.__mul__, weights, unpaid))
        block.amounts("Net discounted", map(Term.__mul__, weights, present))
    return block.totals
