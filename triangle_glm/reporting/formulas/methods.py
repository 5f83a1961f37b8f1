"""A segment's data sheet and the sheet of each method, as spreadsheet formulas.

With an origin's amount to date ``C``, its exposure ``E`` and the share ``p`` of the ultimate that it
has reached, the amount to come is:

======================================= =====================================================
Chain ladder                            ``C (1 / p - 1)``
Bornhuetter-Ferguson, Cape Cod          ``E q (1 - p)``, for a given or pooled loss ratio ``q``
Benktander, after ``n`` iterations      the same, with ``q`` blended with ``C / (E p)`` at the
                                        credibility ``1 - (1 - p)**(n - 1)``
Expected loss                           ``E q - C``
======================================= =====================================================

Any other model, and any option under which these do not give the package's figure, is written as
values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._options import options_of
from triangle_glm._typing import FloatArray
from triangle_glm.errors import TriangleError
from triangle_glm.models import registry
from triangle_glm.patterns.averages import LinkRatioAverage
from triangle_glm.patterns.pattern import horizon, shares_on
from triangle_glm.patterns.tails import first_full_step, periods_of
from triangle_glm.reporting.excel import (
    FACTOR,
    INPUT,
    PLAIN,
    SHARE,
    STRONG,
    VALUE,
    WHOLE,
    ColumnBlock,
    Content,
    ExcelSheet,
    Style,
    by_row,
)
from triangle_glm.reporting.formulas.patterns import (
    CURVES,
    LinkCells,
    PatternCells,
    write_averages,
    write_curve,
    write_links,
    write_selected,
)
from triangle_glm.reporting.formulas.terms import (
    Cell,
    Term,
    add_up,
    agree,
    call,
    gross,
    quotient,
    span,
    term,
)
from triangle_glm.review.booking import Booking, MethodResult
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import Links

# The models that have formulas, by the name that a review file gives them.
_WITH_FORMULAS = ("mack", "bornhuetter_ferguson", "cape_cod", "benktander", "expected_loss")


class DataCells(NamedTuple):
    """The cells of a segment's data sheet, to which every formula leads back.

    Attributes
    ----------
    cumulative, latest : dict
        By measure, with an entry for each origin.
    exposure : list or None
        That of whole origin periods; None if there is none, or it varies by cell.
    earned : list or None
        The share of each origin that the reserve covers, unless that is all of every one.
    """

    grid: Grid
    cumulative: dict[str, list[list[Cell]]]
    latest: dict[str, list[Cell]]
    exposure: list[Cell] | None
    earned: list[Cell] | None


class MethodCells(NamedTuple):
    """The cells of a method that other sheets use.

    Attributes
    ----------
    payments : list or None
        By origin and future period, for a method on paid amounts.
    pattern : PatternCells or None
        None if the method's results are values.
    """

    ultimates: list[Cell]
    payments: list[list[Cell]] | None
    pattern: PatternCells | None


def write_data(sheet: ExcelSheet, booking: Booking) -> DataCells:
    grid, arrays, cumulative, latest = booking.data.grid, booking.data.paid.arrays, {}, {}
    sheet.note(f"{grid.describe()}. An empty cell before the latest diagonal is unknown.")
    for measure, triangle in booking.data.measures.items():
        block = ColumnBlock(
            sheet, f"Cumulative {measure.replace('_', ' ')}", grid.origins, total=None
        )
        columns = zip(grid.ages, triangle.arrays.cumulative.T, strict=True)
        cumulative[measure] = by_row([block.column(*column, sheet.amount) for column in columns])

    block = ColumnBlock(sheet, "At the valuation", grid.origins)
    for measure, rows in cumulative.items():
        ends = (row[n - 1] if n else 0.0 for row, n in zip(rows, grid.lengths, strict=True))
        latest[measure] = block.amounts(measure.replace("_", " ").capitalize(), ends)
    exposure, unfinished = None, bool((grid.elapsed < 1).any())
    over = block.column("Share of period over", grid.elapsed, SHARE) if unfinished else None
    if (given := arrays.given_exposure) is not None and given.shape[1] == 1:
        if over is not None and arrays.exposure_earned:
            earned = zip(block.amounts("Exposure earned", given[:, 0]), over, strict=True)
            whole = (quotient(amount, share, 0) for amount, share in earned)
            exposure = block.amounts("Exposure of whole period", whole)
        else:
            exposure = block.amounts("Exposure", given[:, 0])
    if not np.array_equal(shares := booking.earned, grid.elapsed):
        over = block.column("Earned share", shares, SHARE) if min(shares) < 1 else None
    return DataCells(grid, cumulative, latest, exposure, over)


def future_periods(grid: Grid, count: int) -> list[object]:
    return [grid.calendar_label(grid.valuation + 1 + k) for k in range(count)]


def write_flows(
    sheet: ExcelSheet,
    title: str,
    grid: Grid,
    rows: Sequence[Sequence[Content]],
    mark: Style = PLAIN,
    note: str = "",
) -> list[list[Cell]]:
    """Write a block with a column for each future period, and return its cells by origin."""
    block = ColumnBlock(sheet, title, grid.origins, note)
    columns = list(zip_longest(*rows)) or [(None,) * len(rows)]
    periods = zip(future_periods(grid, len(columns)), columns, strict=True)
    return by_row([block.amounts(period, column, mark) for period, column in periods])


def write_method(
    sheet: ExcelSheet, data: DataCells, method: MethodResult, earlier: Mapping[str, MethodCells]
) -> MethodCells:
    """Fill a method's sheet, given the ``earlier`` ones that it may name."""
    model = registry.find(method.plan.spec["model"])
    expected = method.reserve.future.by_period(method.reserve.mean)
    if model in _WITH_FORMULAS and (model == "mack" or data.exposure is not None):
        sheet.note(method.why)
        with suppress(TriangleError):
            if cells := _MethodFormulas(sheet, data, method, earlier).write(model, expected):
                return cells
        sheet.clear()
    sheet.note(method.why)
    block = ColumnBlock(
        sheet,
        "Projection",
        data.grid.origins,
        "Values: this model, with these options and data, has no formulas here. Its grey figures "
        "are the package's, and do not follow changes on other sheets.",
    )
    latest = data.latest.get(method.measure) or method.reserve.future.latest
    to_date = block.amounts("To date", latest)
    owed = block.amounts("To come", expected.sum(axis=1), VALUE)
    ultimates = block.amounts("Ultimate", map(Term.__add__, to_date, owed), STRONG)
    payments = _payment_values(sheet, data.grid, expected) if method.measure == "paid" else None
    return MethodCells(ultimates, payments, None)


def _payment_values(sheet: ExcelSheet, grid: Grid, flows: FloatArray) -> list[list[Cell]]:
    rows = [np.trim_zeros(row, "b").tolist() for row in flows]
    note = "Values, which give the cash flows their timing."
    return write_flows(sheet, "Expected payments", grid, rows, VALUE, note)


class _MethodFormulas:
    """Writes one method's sheet: its pattern, then its projection, then its expected payments.

    Attributes
    ----------
    named : dict
        The patterns of the methods that it names, by option, where those have formulas.
    pattern, block, latest
        Set as the sheet is written: the pattern's cells, the projection's block, and its first
        column.
    """

    pattern: PatternCells
    block: ColumnBlock
    latest: list[Cell]

    def __init__(
        self,
        sheet: ExcelSheet,
        data: DataCells,
        method: MethodResult,
        earlier: Mapping[str, MethodCells],
    ) -> None:
        self.sheet, self.data, self.method, self.grid = sheet, data, method, data.grid
        self.spec, self.options = method.plan.spec, method.fit.model.options
        self.amounts = data.cumulative[method.measure]
        self.periods = periods_of(method.fit, method.plan.dev_periods)
        named = {option: earlier[name].pattern for option, name in method.plan.nested.items()}
        self.named = {option: cells for option, cells in named.items() if cells is not None}

    def write(self, model: str, expected: FloatArray) -> MethodCells | None:
        """Return None if the formulas do not give the ``expected`` flows by origin and period."""
        project = self._chain_ladder if model == "mack" else partial(self._by_exposure, model)
        to_date, to_come, flow = project()
        if self.data.earned is not None:
            whole = self.block.amounts("To come, whole period", to_come)
            earned = self.block.column("Earned share", self.data.earned, SHARE)
            parts = zip(whole, earned, to_date, strict=True)
            to_come = [rest - (1 - share) * (so_far + rest) for rest, share, so_far in parts]
        owed = self.block.amounts("To come", to_come)
        ultimates = self.block.amounts("Ultimate", map(Term.__add__, self.latest, owed), STRONG)
        size = np.abs(self.method.ultimate).max()
        if self.sheet.has_errors or not agree(owed, expected.sum(axis=1), size):
            return None
        paid = self.method.measure == "paid"
        payments = self._payments(flow, owed, expected, size) if paid else None
        return None if self.sheet.has_errors else MethodCells(ultimates, payments, self.pattern)

    # The projections. Each returns, for whole origins, the amounts that it takes them to have
    # reached, the amounts to come, and a function from an origin and a period to the amount there.

    def _chain_ladder(self) -> tuple[Sequence[Term], list[Term], Callable[[int, int], Term]]:
        fit: Any = self.method.fit
        links = None
        if "factors" not in self.named:
            links = write_links(self.sheet, self.grid, self.amounts, fit.links_used)
        self._write_pattern("factors", links, fit.averaging)
        latest, shares = self._start_projection(), self.pattern.shares
        cdf = self.block.column("CDF", self._at_latest(self.pattern.cdf), FACTOR)
        to_come = [amount * (factor - 1) for amount, factor in zip(latest, cdf, strict=True)]
        return latest, to_come, lambda i, k: latest[i] * cdf[i] * shares[k]

    def _by_exposure(
        self, model: str
    ) -> tuple[Sequence[Term], list[Term], Callable[[int, int], Term]]:
        triangle, links = self.method.fit.triangle, None
        usual = "additive" if "prior" not in self.spec and model != "cape_cod" else "chain_ladder"
        own = "pattern" not in self.method.nested
        own &= self.spec.get("pattern", usual) == "chain_ladder"
        if own or triangle.arrays.excluded.any():
            links = write_links(self.sheet, self.grid, self.amounts, Links.of(triangle).used)
        self._write_pattern("pattern", links if own else None, LinkRatioAverage())
        priors, settings = self._priors(), self._settings()
        latest, block, shares = self._start_projection(), self.block, self.pattern.shares
        exposure = block.amounts("Exposure", self.data.exposure or [])
        if ((factors := self.method.fit.adjustment) != 1).any():  # type: ignore[attr-defined]
            factors = block.column("To latest rates and costs", factors, FACTOR | INPUT)
            exposure = block.amounts("Adjusted exposure", map(Term.__mul__, exposure, factors))
        developed = block.column("Developed", self._at_latest(self.pattern.developed), SHARE)
        if priors is None or "iterations" in settings:
            claims, counted = self._experience(links, developed)
            used_up = block.amounts("Exposure used up", map(Term.__mul__, exposure, counted))
        if priors is None:
            level = block.column("Loss ratio", self._pooled(claims, used_up, settings), SHARE)
        else:
            look = SHARE if isinstance(priors[0], Cell) else SHARE | INPUT
            level = block.column("A priori loss ratio", priors, look)
        if (repeats := settings.get("iterations")) is not None:
            weights = (call("IF", repeats > 1, 1 - (1 - x) ** (repeats - 1), 0) for x in counted)
            rows = zip(
                level, block.column("Credibility", weights, SHARE), claims, used_up, strict=True
            )
            blends = (q + z * (quotient(amount, volume, q) - q) for q, z, amount, volume in rows)
            level = block.column("Blended loss ratio", blends, SHARE)
        losses = block.amounts("Expected loss", map(Term.__mul__, exposure, level))
        if model != "expected_loss":
            to_come = [loss * (1 - share) for loss, share in zip(losses, developed, strict=True)]
            to_date = list(map(Term.__mul__, losses, developed))
            return to_date, to_come, lambda i, k: losses[i] * shares[k]
        rest = list(map(Term.__sub__, losses, latest))

        def flow(i: int, period: int) -> Term:
            at_once = float(period == self.grid.lengths[i])
            return rest[i] * quotient(shares[period], 1 - developed[i], at_once)

        return latest, rest, flow

    def _write_pattern(
        self, option: str, links: LinkCells | None, averaging: LinkRatioAverage
    ) -> None:
        """Write the factors, which rest on the method that ``option`` names or on the ``links``."""
        sheet, grid, spec, nested = self.sheet, self.grid, self.spec, self.method.plan.nested
        sheet.section(
            "Factors", "Overtype a selected factor or the tail, and all that rests on it follows."
        )
        sheet.header(["Step", *grid.step_labels(), "Tail"])
        width = grid.shape[1]
        estimates: list[Cell | None] = [None] * width
        if option in self.named:
            estimates[:] = sheet.line(f"From {nested[option]}", self.named[option].factors, FACTOR)
        elif links is not None:
            estimates[:-1] = write_averages(sheet, links, averaging)
        if "tail" in self.named:
            first = grid.find_age(spec["tail_attach"]) if "tail_attach" in spec else width - 1
            later = [*[None] * first, *self.named["tail"].factors[first:]]
            estimates[first:] = sheet.line(f"From {nested['tail']}", later, FACTOR)[first:]
        own = not isinstance(spec.get(option, ""), str) and option not in nested
        fitted = isinstance(spec.get("tail"), str) or ("tail" not in spec and "tail_decay" in spec)
        typed = [own] * (width - 1) + [not fitted and (own or "tail" in spec or bool(links))]
        shares = shares_on(self.method.fit.to_pattern(dev_periods=self.periods), grid)
        self.pattern = write_selected(sheet, grid, shares, estimates, typed, self._curve())

    def _curve(self) -> Callable[[list[Cell]], Cell] | None:
        """Return the writer of a fitted tail, unless that also replaces factors or has no formula."""
        spec, grid = self.spec, self.grid
        replaces = "tail" in self.method.nested or "tail_attach" in spec or "tail_to" in spec
        if replaces or spec.get("tail") not in list(CURVES) or self.periods == grid.shape[1]:
            return None
        return partial(
            write_curve,
            self.sheet,
            kind=spec["tail"],
            first=grid.find_age(spec["tail_from"])
            if "tail_from" in spec
            else first_full_step(grid),
            periods=horizon(grid) if self.periods is None else self.periods - grid.shape[1],
        )

    def _start_projection(self) -> list[Cell]:
        self.block = ColumnBlock(self.sheet, "Projection", self.grid.origins)
        self.latest = self.block.amounts("To date", self.data.latest[self.method.measure])
        return self.latest

    def _at_latest(self, by_age: list[Cell]) -> list[Term]:
        return [by_age[length - 1] if length else term(0) for length in self.grid.lengths]

    def _priors(self) -> list[Any] | None:
        """Return each origin's prior. One for all origins is written once, for them to refer to."""
        if not isinstance(prior := self.options.get("prior"), int | float):
            return None if prior is None else list(self.method.fit.prior)  # type: ignore[attr-defined]
        self.sheet.section("Prior")
        return self.sheet.line("A priori loss ratio", [prior], SHARE | INPUT) * self.grid.shape[0]

    def _settings(self) -> dict[str, Cell]:
        """Write the options that the formulas take as inputs, unless they have no effect."""
        neutral = {"trend": (0, SHARE), "decay": (1, FACTOR), "iterations": (1, WHOLE)}
        given = [x for x, (value, _) in neutral.items() if self.options.get(x, value) != value]
        if given:
            self.sheet.section("Settings")
        declared = options_of(type(self.method.fit.model))
        return {
            x: self.sheet.line(declared[x].label, [self.options[x]], neutral[x][1] | INPUT)[0]
            for x in given
        }

    def _experience(
        self, links: LinkCells | None, developed: list[Cell]
    ) -> tuple[list[Cell], list[Cell]]:
        """Return the claims that count and their share of the pattern: all but excluded cells."""
        if links is None:
            return self.latest, developed
        claims: list[Term] = [*self.latest]
        shares: list[Term] = [*developed]
        for i, length in enumerate(self.grid.lengths):
            row = self.amounts[i][:length]
            if length and self.method.fit.triangle.arrays.excluded[i, 0]:
                claims[i] -= row[0]
                shares[i] -= self.pattern.shares[0]
            if length > 1 and not any(cell.empty for cell in row):
                out = 1 - span([step[i] for step in links.switches[: length - 1]])
                claims[i] -= call("SUMPRODUCT", out, span(row[1:]) - span(row[:-1]))
                shares[i] -= call("SUMPRODUCT", out, span(self.pattern.shares[1:length]))
        counted = self.block.amounts("Claims that count", claims)
        return counted, self.block.column("Share that counts", shares, SHARE)

    def _pooled(
        self, claims: list[Cell], used_up: list[Cell], settings: dict[str, Cell]
    ) -> list[Term]:
        """Return Cape Cod's loss ratios: claims at each origin's cost level, over exposure used."""
        if not {"trend", "decay"} & set(settings):
            return [add_up(claims) / add_up(used_up)] * len(claims)
        back = self.block.column("Periods before latest", np.arange(len(claims))[::-1], WHOLE)
        trend, decay = settings.get("trend", term(0)), settings.get("decay", term(1))
        growth = ((1 + trend) ** (x * (self.grid.origin_months / 12)) for x in back)
        index, ratios = self.block.column("Trend to latest", growth, FACTOR), []
        for own, level in zip(back, index, strict=True):
            # A spreadsheet has no 0^0, so the origin itself is raised from 1.
            near = (decay + span(back).equals(own)) ** abs(span(back) - own)
            trended = call("SUMPRODUCT", near, span(claims), span(index))
            ratios.append(trended / call("SUMPRODUCT", near, span(used_up)) / level)
        return ratios

    def _payments(
        self, flow: Callable[[int, int], Term], owed: list[Cell], expected: FloatArray, size: float
    ) -> list[list[Cell]]:
        """Write the payments by origin and future period, as values if the formulas' differ."""
        sheet, grid, earned, rows = self.sheet, self.grid, self.data.earned, []
        # Earned shares that were given are timed by a rule that has no formulas here.
        if earned is not None and not agree(earned, grid.elapsed):
            return _payment_values(sheet, grid, expected)
        for i, length in enumerate(grid.lengths):
            flows = [flow(i, period) for period in range(length, len(self.pattern.shares))]
            share = 1 if earned is None else earned[i].value
            if 0 < share < 1:
                flows = _earned_flows(sheet, grid, i, flows, owed[i])
            rows.append(flows if share else [])
        padded = np.pad(expected, [(0, 0), (0, max(map(len, rows)))])
        if not all(
            agree(row, figures[: len(row)], size) and not figures[len(row) :].any()
            for row, figures in zip(rows, padded, strict=True)
        ):
            return _payment_values(sheet, grid, expected)
        return write_flows(sheet, "Expected payments", grid, rows)


def _earned_flows(
    sheet: ExcelSheet, grid: Grid, origin: int, flows: list[Term], owed: Cell
) -> list[Term]:
    """Turn an unfinished origin's ``flows`` into those of its earned part, which add up to ``owed``.

    Let ``S(t)`` be the amount that the whole period owes at ``t``, ``L`` the period's length and
    ``a`` the part of it that is over. The earned part owes ``S(t + L - a) - S(t + L)`` more at ``t``
    than at ``t + L``. This repeats the timing of `triangle_glm.reserves`.
    """
    count, age, amount = len(flows), int(grid.latest_months[origin]), sheet.amount
    sheet.section(
        f"Timing of the earned part of {grid.origins[origin]}",
        "Accidents that have happened are paid sooner than those of the whole period.",
    )
    sheet.header(["Period", *future_periods(grid, count)])
    whole = sheet.line("Whole period pays", flows, amount)
    left = sheet.line("Whole period still owes", (add_up(whole[k:]) for k in range(count)), amount)
    ahead, months = divmod(grid.origin_months - age, grid.dev_months)
    row, owing = sheet.start_line("Earned part still owes"), dict[int, Cell]()
    for k in reversed(range(count)):
        formula = _interpolated(left[k + ahead :], months / grid.dev_months)
        if k + grid.steps < count:
            formula = formula - left[k + grid.steps] + owing[k + grid.steps]
        if k == 0 and grid.origin_months < age + grid.dev_months:
            formula = owed
        owing[k] = sheet.put(row, k + 1, formula, amount)

    paid = [owing[k] - owing[k + 1] if k + 1 < count else owing[k] for k in range(count)]
    parts = (
        call("MAX", 0, call("MIN", 1, quotient(x, y, 0))) for x, y in zip(paid, whole, strict=True)
    )
    shares = sheet.line("Earned share of payment", parts, SHARE)
    rest = owed - call("SUMPRODUCT", span(shares), span(whole))
    (rest,) = sheet.line("Rest, shared in proportion", [rest], amount)
    base = call("SUMPRODUCT", span(shares), abs(span(whole)))
    (base,) = sheet.line("Earned payments, unsigned", [base], amount)
    return [
        share * x + rest * abs(x) * quotient(share, base, quotient(term(1), gross(whole), 0))
        for share, x in zip(shares, whole, strict=True)
    ]


def _interpolated(left: list[Cell], part: float) -> Term:
    """Go ``part`` of the way from the first amount to the second, which is zero past the end.

    The interpolation is geometric if they have the same sign, and else linear.
    """
    if not left or not part:
        return left[0] if left else term(0)
    start, end = left[0], left[1] if len(left) > 1 else term(0)
    decayed = call("SIGN", start) * abs(start) ** (1 - part) * abs(end) ** part
    steady = call("AND", start.differs(0), start * end >= 0)
    return call("IF", steady, decayed, start + (end - start) * part)
