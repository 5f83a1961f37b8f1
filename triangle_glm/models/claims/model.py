"""The claim-level model's options and the order of its estimation."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    check_choice,
    collect_warnings,
    listing,
    note,
    relay,
    warn,
)
from triangle_glm.models.base import Model
from triangle_glm.models.claims import severity
from triangle_glm.models.claims.counts import fit_counts
from triangle_glm.models.claims.histories import Histories
from triangle_glm.models.claims.results import ClaimsResults
from triangle_glm.models.claims.setup import Setup
from triangle_glm.models.claims.tails import checked_tail
from triangle_glm.models.claims.trend import Trend
from triangle_glm.timeline.periods import ADJECTIVES, grain_months
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.claims import Claims
from triangle_glm.triangles.claims.claims import contents
from triangle_glm.triangles.claims.ledger import Ledger, date_of, last_day, month_of_day
from triangle_glm.triangles.grid import ByOrigin, per_origin_or_cell
from triangle_glm.triangles.triangle import on_grid

# Memory grows with the cube of the number of periods.
MAX_ORIGINS = 240
_MANY_WAITING = 20


@with_options
class ClaimsModel(Model):
    """Reserves for reported, unreported and unexpired claims (Neuhaus 2014, chapters 3 to 6).

    Unreported claims are a number times a size that depends on the reporting delay. Reported ones
    develop from their report, with credibility given to what they have cost so far.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.ClaimsModel(tg.Claims.example(), unexpired=0.5).fit().reserve()
    >>> [round(part.total, -4) for part in (reserve, reserve.rbns, reserve.ibnr, reserve.cbni)]
    [910000.0, 540000.0, 370000.0, 310000.0]
    """

    claims: Claims
    basis: str | None = option(
        None,
        kind="plain",
        label="Basis",
        choices=("incurred", "paid"),
        doc="""Whether the cost comes from ``"incurred"`` amounts, by the compound Poisson model, or
        from ``"paid"`` ones alone, by the Dirichlet model. By default incurred, if there are case
        estimates.""",
    )
    counts: Callable[[Triangle], Any] | None = option(
        None,
        kind="plain",
        label="Model of the counts",
        doc="""The model of the count triangle, such as ``tg.PoissonGamma``. By default the Poisson
        chain ladder, or `RandomWalkCredibility` if an origin's first period has under 10 claims.""",
    )
    exposure: ByOrigin | None = option(
        None,
        kind="by_origin",
        label="Exposure",
        doc="The exposure of each accident period. By default each counts as 1.",
    )
    unexpired: float | Sequence[float] | None = option(
        None,
        kind="plain",
        label="Unexpired exposure",
        doc="""The exposure still to run, in the next accident period or in each of several. It is in
        the units of ``exposure``, and ``reserve().cbni`` needs it.""",
    )
    trend: float | None = option(
        None,
        kind="plain",
        label="Annual trend",
        doc="The annual growth of claim sizes between accident periods; estimated by default.",
    )
    tail: float | str | None = option(
        None,
        kind="tail",
        group="tail",
        label="Tail",
        doc="""A tail factor, or a curve: ``"exponential"``, ``"inverse_power"``, ``"weibull"`` or
        ``"bondy"``. It is for development after the longest time since a report that has been seen.
        By default there is none, with a warning if the pattern has not ended.""",
    )
    tail_decay: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail decay",
        doc="""Each period of the tail over the one before. Without it a factor develops in the next
        period. Given alone, it continues the last share of the pattern.""",
    )
    estimates: pd.Series | Mapping[Any, float] | None = option(
        None,
        kind="shaped",
        label="Own estimates",
        doc="""Your own outstanding amounts by claim, taken at face value as the reserve for reported
        claims. A claim that is not listed keeps its case estimate, or else counts as settled.""",
    )
    parameters: Mapping[str, Any] | None = option(
        None,
        kind="shaped",
        label="Known parameters",
        doc="""Known values in place of estimates. By delay, the last going on: the severity's
        ``"mean"``, ``"sd"`` and optional ``"skewness"``. By period from the report: the payment
        ``"pattern"``, with its ``"concentration"``; on the incurred basis also the shares
        ``"revisions"`` and their ``"revision_variance"``.""",
    )

    def __post_init__(self) -> None:
        claims, counts = self.claims, self.counts
        exposure, parameters = self.exposure, self.parameters
        if not isinstance(claims, Claims):
            raise DataError(
                f"ClaimsModel needs Claims, not a {type(claims).__name__}. Build them with "
                "tg.Claims.from_records(frame, claim=..., accident=..., report=..., ...)."
            )
        if counts is not None and not callable(counts):
            raise DataError(f"counts={counts!r} must be a model class, such as tg.PoissonGamma.")
        with collect_warnings(quiet=True) as self._caveats:
            whole = on_whole_periods(claims, exposure_given=exposure is not None)
        ledger, year_end = contents(whole)
        grid = ledger.square(grain_months(claims.grain), year_end)
        if grid.shape[0] > MAX_ORIGINS:
            raise ModelError(
                f"There are {grid.shape[0]} accident periods from {grid.origins[0]} on, and the "
                f"limit is {MAX_ORIGINS}. Use a coarser grain, or leave out old claims."
            )
        # The base class takes the first field for the triangle to fit.
        vars(self)["claims"] = whole.triangle("paid")
        super().__post_init__()
        self.claims, self.inputs = whole, claims
        basis = _checked_basis(self.basis, ledger, parameters)
        if exposure is not None:
            exposure = per_origin_or_cell(exposure, grid, "exposure")
            if exposure.shape[1] > 1:
                raise DataError("exposure= must be one number for each accident period.")
        self._trend = _checked_trend(self.trend, grid.origin_months)
        if parameters is not None:
            if self.tail is not None or self.tail_decay is not None:
                raise DataError(
                    "A given pattern holds its own tail. Lengthen it, and leave out tail=."
                )
            parameters = severity.checked_parameters(parameters, incurred=basis == "incurred")
        self._tail = checked_tail(self.tail, self.tail_decay, grid)
        self._setup = Setup(
            ledger=ledger,
            grid=grid,
            basis=basis,
            counts=counts,
            exposure=exposure,
            unexpired=_checked_unexpired(self.unexpired),
            estimates=None if self.estimates is None else _by_claim(self.estimates, ledger),
            parameters=parameters,
        )

    def estimate(self) -> ClaimsResults:
        setup = self._setup
        grid, incurred = setup.grid, setup.basis == "incurred"
        relay(self._caveats)
        histories = Histories.of(setup.ledger, grid, incurred=incurred)
        _refuse_missing_claims(histories)
        unpaid = histories.outstanding if setup.estimates is None else setup.estimates
        reach = int(histories.age[unpaid != 0].max(initial=0)) + 2
        if setup.parameters is None:
            sizes = severity.estimate(
                histories, incurred=incurred, trend=self._trend, tail=self._tail, reach=reach
            )
        else:
            sizes = severity.given(setup.parameters, self._trend or Trend(), reach)
        reported = np.where(grid.future, np.nan, histories.counts)
        counts = on_grid(grid, reported, cumulative=False, exposure=setup.exposure)
        numbers_fit = fit_counts(counts, setup.counts, setup.ledger)
        return ClaimsResults(self, setup, histories, sizes, numbers_fit)


def on_whole_periods(claims: Claims, *, exposure_given: bool) -> Claims:
    """Return the claims with a valuation that ends a period, and say what that took."""
    whole, year_end = contents(claims)
    ledger, month = whole, month_of_day(whole.end)
    if last_day(month) != whole.end:
        month -= 1
        ledger = whole.cut(last_day(month))
        warn(
            f"The records stand in mid-month, so the reserve is as of {date_of(ledger.end)} and the "
            f"{len(whole.day) - len(ledger.day):,} later record(s) are left out. Choose the "
            "valuation with as_of=."
        )
    if (month + 1 - year_end) % grain_months(claims.grain):
        year_end = month % 12 + 1
        counted_back = (
            f"The valuation, {date_of(ledger.end)}, does not end one of the "
            f"{ADJECTIVES[claims.grain]} periods, so accident periods are counted back from it."
        )
        if exposure_given:
            raise DataError(
                f"{counted_back} If exposure= is that of those periods, say so with "
                f"year_end={year_end}; or choose a finer grain=."
            )
        note(f"{counted_back} The reserve is for accidents up to that date.")
    return Claims(ledger, claims.grain, year_end)


def _refuse_missing_claims(histories: Histories) -> None:
    """Refuse an extract of payments alone, which lacks the claims that still await their first."""
    first = np.full(len(histories.size), -1)
    first[histories.claim[::-1]] = histories.lag[::-1]
    waited = np.count_nonzero((histories.age == 1) & (first > 0))
    if waited >= _MANY_WAITING and not (first[histories.age == 0] < 0).any():
        raise DataError(
            f"Of the claims reported in the period before last, {waited:,} had no record until the "
            "next, yet all those of the last period have one. Claims that await their first payment "
            "are missing: add a row for each reported claim, or reserve the paid triangle."
        )


def _checked_basis(basis: str | None, ledger: Ledger, parameters: Any) -> str:
    if basis is None and isinstance(parameters, Mapping):
        basis = "incurred" if "revisions" in parameters else "paid"
    if basis is None:
        return "incurred" if ledger.case is not None and ledger.case.any() else "paid"
    check_choice("basis", basis, ("incurred", "paid"))
    if basis == "incurred" and ledger.case is None:
        raise DataError(
            "The incurred basis needs case estimates. Name their column with case=, or use "
            "basis='paid'."
        )
    return basis


def _checked_unexpired(unexpired: Any) -> FloatArray | None:
    if unexpired is None:
        return None
    try:
        exposure = np.atleast_1d(np.array(unexpired, dtype=float))
    except (TypeError, ValueError):
        exposure = np.full(1, np.nan)
    valid = ((exposure >= 0) & (exposure < 1e50)).all()
    if exposure.ndim > 1 or not 1 <= len(exposure) <= MAX_ORIGINS or not valid:
        raise DataError(
            "unexpired= must be an exposure of zero or more, or one for each of up to "
            f"{MAX_ORIGINS} future accident periods."
        )
    return exposure


def _checked_trend(trend: Any, months: int) -> Trend | None:
    if trend is None:
        return None
    if not isinstance(trend, numbers.Real) or not -0.5 <= float(trend) < 1:
        raise DataError(f"trend={trend!r} must be an annual rate from -0.5 to 1: write 3% as 0.03.")
    return Trend(float(np.log1p(float(trend))) * months / 12)


def _by_claim(estimates: Any, ledger: Ledger) -> FloatArray:
    """Return every claim's outstanding amount: the user's, or else its case estimate."""
    if not isinstance(estimates, Mapping | pd.Series):
        raise DataError("estimates= must be a Series or mapping of outstanding amounts by claim.")
    given = pd.Series(estimates, dtype=object)
    amounts = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    places = ledger.labels.get_indexer(given.index)
    if (places < 0).any() and (as_text := ledger.labels.map(str)).is_unique:
        places = as_text.get_indexer(given.index.map(str))
    faults = {
        f"was not reported by {date_of(ledger.end)}": places < 0,
        "is listed twice": pd.Index(places).duplicated(),
        "has no finite amount": ~(np.abs(amounts) < 1e50),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise DataError(
                f"In estimates=, claim {listing(given.index[wrong], int(wrong.sum()))} {fault}. "
                "Give one outstanding amount for a claim, labelled as in claims.by_claim()."
            )
    outstanding = ledger.outstanding.copy()
    outstanding[places] = amounts
    return outstanding
