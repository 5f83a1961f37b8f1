"""`ClaimsModel` and its results: reserves from the records of single claims (Neuhaus 2014).

    reserve = RBNS + IBNR
    RBNS    = sum over reported claims of their predicted future payments       (chapter 6)
    IBNR    = sum over future count cells of number * trend * severity[delay]   (chapter 5)

Unexpired risk (CBNI) is priced like IBNR, and is not in the total. A fit estimates the development of
one claim (`development`) and the numbers of claims (`counts`). `projection` turns those into future
payments and their errors. This module has the options, and the tables that check a fit (chapter 11).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._options import checked_number, number, option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    collect_caveats,
    format_amount,
    listing,
    note,
    relay,
    remedy,
    warn,
)
from triangle_glm.models.base import Model, Results
from triangle_glm.models.claims.counts import (
    count_sampler,
    fit_counts,
    unexpired_part,
    unreported_cohorts,
    warn_of_mix,
)
from triangle_glm.models.claims.development import (
    Histories,
    Severity,
    SizeTrend,
    estimate_severity,
    given_severity,
    tabulate,
)
from triangle_glm.models.claims.projection import (
    ClaimsReserve,
    ClaimsSample,
    ClaimsUncertainty,
    Cohorts,
    ReservePart,
    add_case_variance,
    claims_sampler,
    emerging_shares,
    error_factors,
    reported_cohorts,
    reserve_of,
)
from triangle_glm.models.claims.severity import (
    fit_sizes,
    reported_excess,
    severity_table,
    unreported_excess,
)
from triangle_glm.models.hooks import Description, Linearization, level_root
from triangle_glm.models.reasonableness import FAR
from triangle_glm.patterns.tails import CURVES, DevPeriods, Tail
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView
from triangle_glm.reserves.simulation import Kernel, errors_scaled
from triangle_glm.timeline.periods import ADJECTIVES, grain_months
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.claim_records import Ledger, date_of, last_day, month_of_day
from triangle_glm.triangles.claims import Claims, checked_treaty
from triangle_glm.triangles.grid import MAX_AMOUNT, ByOrigin, per_origin_or_cell
from triangle_glm.triangles.segment import Segment

# Memory grows with the cube of the number of periods.
MAX_ORIGINS = 240
# This many claims without a record in their first period show that such claims should be expected.
_MANY_WAITING = 20
# The variance of the cells, over the model's, beyond which the errors cannot be trusted.
_OVERDISPERSED = 4.0
# The share of a reserve from which scaled-up development matters.
_MATERIAL = 0.1


@with_options
class ClaimsModel(Model["ClaimsResults"]):
    """Reserves for reported, unreported and unexpired claims (Neuhaus 2014, chapters 3 to 6).

    Unreported claims are a number times a size that depends on the reporting delay. Reported ones
    develop from their report, with credibility given to what they have cost so far.

    Notes
    -----
    The model needs whole periods, so from a valuation inside one it counts them back: at 30 September
    its accident years end in September. With ``exposure``, confirm that by the records' ``year_end``.
    Records that end in mid-month are cut at the month end before. The reserve is always for accidents
    up to the valuation, and later ones are ``cbni``.

    These go beyond Neuhaus:

    - Delays are joined into bands of at least 10 developed claims. At a lag that under 4 of its claims
      have reached, a band borrows the growth of all claims, times its own recent pace, from 0 to 2. The
      errors do not allow for that being wrong. If the scaling to a band's own size moves the reserve by
      over a tenth and over its error, there is a warning; beyond a factor of four the fit is refused.
    - An origin's process variance is at least ``k * sum(case**2)`` over its open claims, where ``k`` is
      the relative squared error of past estimates on claims now closed, or 0.25 until there are some.
      Grouped records and ``parameters`` have no such floor.
    - An old origin that the linear predictor puts below zero keeps its case estimates, or on the paid
      basis its prior mean, unless recoveries are expected. The others give up the difference.
    - Errors use the claims' own covariance between lags, shrunk towards the model's. A warning says if
      the residual variance of the paid triangle is over four times that of independent claims.

    ``quantile(distribution="normal_power")`` uses third cumulants (Neuhaus 2014, 11.4). ``bootstrap()``
    draws normal errors of the estimates, numbers from the count model, and each origin's cost from a
    shifted gamma. Cells follow with normal residuals, so a thin period can draw a negative amount.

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
        chain ladder, with a dispersion of at least 1, or `RandomWalkCredibility` if recent origins have
        under 10 claims in their first period. If delays clearly drift, a warning says so, and up to 48
        origins the chain ladder gains the term ``origin:dev``. Reports beyond the longest delay seen
        need a model with a tail.""",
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
        the units of ``exposure``, and ``reserve().cbni`` needs it. Its frequency is the count model's
        own forecast, or else the random walk's.""",
    )
    trend: float | None = option(
        None,
        kind="plain",
        label="Annual trend",
        check=number("an annual rate from -0.5 to 1: write 3% as 0.03", -0.5, 1 - 1e-9),
        doc="""The annual growth of claim sizes between accident periods. By default it is estimated,
        from origins at equal delay and lag, with a normal prior of 10% a year around zero. To set
        inflation yourself, use ``claims.deflate(index)`` and then ``reserve.inflate(rate)``.""",
    )
    tail: float | str | None = option(
        None,
        kind="tail",
        group="tail",
        label="Tail",
        doc="""A tail factor, or a curve: ``"exponential"``, ``"inverse_power"``, ``"weibull"`` or
        ``"bondy"``. It is for development after the longest time since a report that has been seen.
        By default there is none, with a warning if the end of the pattern holds over 1%. A factor, and
        the exponential curve, run off at the decay of the last half of the pattern. A tail that is not
        a given factor has an error of 50%. Whatever is left after ten years is paid then.""",
    )
    tail_decay: float | None = option(
        None,
        kind="plain",
        group="tail",
        label="Tail decay",
        doc="""Each period of the tail over the one before. Without it a factor runs off as the
        pattern has been falling, or else halves each year. Given alone, it continues the last share
        of the pattern.""",
    )
    estimates: pd.Series | Mapping[Any, float] | None = option(
        None,
        kind="shaped",
        label="Own estimates",
        doc="""Your own outstanding amounts by claim, taken at face value as the reserve for reported
        claims. A claim that is not listed keeps its case estimate, or else counts as settled. The
        error remains that of the model's own prediction.""",
    )
    parameters: Mapping[str, Any] | None = option(
        None,
        kind="shaped",
        label="Known parameters",
        doc="""Known values in place of estimates. By delay, with the last value for longer ones:
        the severity's ``"mean"``, ``"sd"`` and optional ``"skewness"``. By period from the report: the
        payment ``"pattern"``, with its ``"concentration"``; on the incurred basis also the shares
        ``"revisions"`` and their ``"revision_variance"``. The errors are then those of Neuhaus's
        formulas. A column of ``fit.severity()`` can be given as it is.""",
    )

    def _triangle_of(self, data: Any) -> Triangle:
        if not isinstance(data, Claims):
            raise DataError(
                f"ClaimsModel needs Claims, not a {type(data).__name__}. "
                + remedy(
                    "Build them with tg.Claims.from_records(frame, claim=..., accident=..., ...).",
                    review="A review holds triangles, so choose a model of those.",
                )
            )
        with collect_caveats(quiet=True) as self._caveats:
            self.claims = _on_whole_periods(data.ledger, exposure_given=self.exposure is not None)
        return self.claims.triangle("paid")

    def __post_init__(self) -> None:
        super().__post_init__()
        ledger, grid, parameters = self.claims.ledger, self.triangle.grid, self.parameters
        if grid.shape[0] > MAX_ORIGINS:
            raise ModelError(
                f"There are {grid.shape[0]} accident periods from {grid.origins[0]} on, and the "
                f"limit is {MAX_ORIGINS}. Use a coarser grain, or leave out old claims."
            )
        self._incurred = _is_incurred(self.basis, ledger, parameters)
        exposure, unexpired = self.exposure, self.unexpired
        self._exposure = (
            None if exposure is None else per_origin_or_cell(exposure, grid, "exposure")
        )
        if self._exposure is not None and self._exposure.shape[1] > 1:
            raise DataError("exposure= must be one number for each accident period.")
        self._unexpired = None if unexpired is None else _checked_vector("unexpired=", unexpired)
        self._estimates = None if self.estimates is None else _by_claim(self.estimates, ledger)
        if parameters is not None and (self.tail is not None or self.tail_decay is not None):
            raise DataError(
                "A given pattern includes its own tail. Lengthen it, and leave out tail=."
            )
        self._parameters = (
            None if parameters is None else _checked_parameters(parameters, incurred=self._incurred)
        )
        if self.tail is not None and str(self.tail) not in CURVES:
            meaning = (
                f"a factor such as 1.05, or one of {', '.join(map(repr, CURVES))}. A triangle's "
                "pattern cannot serve, as a claim's periods count from its report"
            )
            checked_number("tail", self.tail, meaning)
        self._tail = Tail.chosen(grid, self.tail, self.tail_decay)

    def estimate(self) -> ClaimsResults:
        relay(self._caveats)
        ledger, grid = self.claims.ledger, self.triangle.grid
        # On the paid basis the case estimates play no part.
        histories = Histories(ledger if self._incurred else replace(ledger, case=None), grid)
        _refuse_missing_claims(histories)
        unpaid = histories.outstanding if self._estimates is None else self._estimates
        reach = int(histories.age[unpaid != 0].max(initial=0)) + 2
        trend = SizeTrend(grid.valuation, np.log1p(self.trend or 0.0) * grid.origin_months / 12)
        if self._parameters is None:
            fixed = None if self.trend is None else trend
            severity = estimate_severity(histories, fixed, self._tail, reach)
        else:
            severity = given_severity(self._parameters, trend, reach)
        counts = fit_counts(histories, self._exposure, self.counts)
        return ClaimsResults(self, histories, severity, counts)


# The checks of the data and the options


def _on_whole_periods(whole: Ledger, *, exposure_given: bool) -> Claims:
    """Return the claims with a valuation that ends a period, with a caveat for any change."""
    ledger, month = whole, month_of_day(whole.end)
    if last_day(month) != whole.end:
        month -= 1
        ledger = whole.cut(last_day(month))
        warn(
            f"The records end in mid-month, so the reserve is as of {date_of(ledger.end)} and the "
            f"{len(whole.day) - len(ledger.day):,} later record(s) are left out. Choose the "
            "valuation with as_of=."
        )
    if (month + 1 - ledger.year_end) % grain_months(ledger.grain):
        ledger = replace(ledger, year_end=month % 12 + 1)
        counted_back = (
            f"The valuation, {date_of(ledger.end)}, does not end one of the "
            f"{ADJECTIVES[ledger.grain]} periods, so accident periods are counted back from it."
        )
        if exposure_given:
            raise DataError(
                f"{counted_back} If exposure= is that of those periods, say so with "
                f"year_end={ledger.year_end}; or choose a finer grain=."
            )
        note(f"{counted_back} The reserve is for accidents up to that date.")
    return Claims(ledger)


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


def _is_incurred(basis: str | None, ledger: Ledger, parameters: Any) -> bool:
    """Return whether the basis is incurred: as chosen, or else as the parameters or records suggest."""
    if basis is None and not isinstance(parameters, Mapping):
        return ledger.case is not None and bool(ledger.case.any())
    incurred = basis == "incurred" if basis else "revisions" in parameters
    if incurred and ledger.case is None:
        raise DataError(
            "The incurred basis needs case estimates. Name their column with case=, or use "
            "basis='paid'."
        )
    return incurred


def _checked_vector(
    name: str, values: Any, kind: str = "zero or more", most: int = MAX_ORIGINS
) -> FloatArray:
    """Return 1 to ``most`` numbers that are ``"finite"``, ``"zero or more"`` or ``"positive"``.

    A column of `ClaimsResults.severity` is repeated over each band's delays.
    """
    try:
        vector = np.array(values, dtype=float, ndmin=1)
        if isinstance(values, pd.Series) and values.index.name == "delay":
            firsts = [int(str(band).rstrip("+").split("-")[0]) for band in values.index]
            vector = vector.repeat(np.diff(firsts, append=firsts[-1] + 1))
    except (TypeError, ValueError, IndexError):
        vector = np.full(1, np.nan)
    signs = {"finite": True, "zero or more": vector >= 0, "positive": vector > 0}
    valid = (np.abs(vector) < MAX_AMOUNT) & signs[kind]
    if vector.ndim > 1 or not 1 <= len(vector) <= most or not valid.all():
        count = "one number," if most == 1 else f"1 to {most} numbers, each"
        raise DataError(f"{name} must be {count} {kind}.")
    return vector


def _checked_parameters(parameters: Any, *, incurred: bool) -> dict[str, FloatArray]:
    """Return the user's parameters as vectors."""
    needed = ["mean", "sd", "pattern", "concentration"]
    needed += ["revisions", "revision_variance"] if incurred else []
    if not isinstance(parameters, Mapping) or set(parameters) - {"skewness"} != set(needed):
        raise DataError(
            f"On the {'incurred' if incurred else 'paid'} basis, parameters= must be a mapping with "
            f"the keys {listing(map(repr, needed))} and, if you like, 'skewness'."
        )
    checked, kinds = {}, {"mean": "positive", "skewness": "finite", "revisions": "finite"}
    for name, values in parameters.items():
        kind, most = kinds.get(name, "zero or more"), 1 if name == "concentration" else MAX_ORIGINS
        checked[name] = _checked_vector(f"parameters[{name!r}]", values, kind, most)
        if name in ("pattern", "revisions") and abs(checked[name].sum() - 1) > 1e-6:
            raise DataError(
                f"parameters[{name!r}] adds up to {checked[name].sum():g}. Give the share of each "
                "period from the report on, adding up to 1."
            )
    return checked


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
        "has no finite amount": ~(np.abs(amounts) < MAX_AMOUNT),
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


# The results


class ClaimsResults(Results):
    """A fitted `ClaimsModel`.

    ``params`` holds the mean severity for each band of delays, the annual trend and the share of a
    claim that develops at each lag, which counts periods from the report. ``fitted`` and the
    residuals are those of the paid triangle, given the claims reported.

    Attributes
    ----------
    counts : Results
        The fitted model of the count triangle.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.ClaimsModel(tg.Claims.example()).fit()
    >>> fit.params.index[:2].tolist(), round(fit.counts.reserve().total)
    (['severity[0]', 'severity[1]'], 131)
    """

    # The last origin ends at the valuation, and later accidents are the separate part `cbni`.
    covers_unexpired = False

    def __init__(
        self, model: ClaimsModel, histories: Histories, severity: Severity, counts: Results
    ) -> None:
        self.model, self.triangle, self.counts = model, model.triangle, counts
        self._histories, self._severity = histories, severity
        self._estimated_on = "incurred" if severity.incurred else "paid"
        self._reported = reported_cohorts(severity, histories, model._estimates)
        if (
            model.parameters is None
            and not histories.ledger.grouped
            and histories.outstanding.any()
        ):
            add_case_variance(self._reported, histories)
        self._numbers = counts.project(counts.future_cells(None))
        self._unreported = new = unreported_cohorts(self._numbers, severity)
        claims = np.bincount(
            severity.band(histories.delay), histories.size, len(severity.paid.mean)
        )
        claims += np.bincount(new.band, new.number, len(claims))
        # The share of all claims, reported or not, that each band has.
        self._mix = claims / claims.sum()
        self._past_mean, self._past_variance = _past_moments(histories, severity)
        # Squared residuals over variances, each in sum so that thin cells count less.
        past = ~histories.grid.future
        squares = (self.triangle.arrays.incremental - self._past_mean)[past] ** 2
        self._dispersion = float(safe_divide(squares.sum(), self._past_variance[past].sum()))

        self._check_borrowing()
        if model.counts is None:
            warn_of_mix(histories, new, lambda: self.reserve().se)
        if self._dispersion > _OVERDISPERSED:
            warn(
                f"The residual variance of the paid triangle is {self._dispersion:,.1f} times that of "
                "independent claims, so the errors are too low. Look at the "
                "residuals, and fit different kinds of claim apart."
            )

    def _check_borrowing(self) -> None:
        """Refuse a reserve that rests on the growth of far smaller claims, or warn of a lesser gap.

        In a short history, late reports take their later lags from early ones, scaled up to their own
        size. If the two are different kinds of claim, that starts payments on claims that have ended.
        """
        basis, sums = self._severity.basis, []
        for cohorts in (self._reported, self._unreported):
            borrowed = cohorts.future & ~np.isnan(basis.unscaled[cohorts.band])
            predicted = cohorts is self._unreported or self.model.estimates is None
            volume = (cohorts.number * cohorts.level)[:, None] * (borrowed & predicted)
            amounts = volume * basis.mean[cohorts.band], volume * basis.unscaled[cohorts.band]
            sums.append([np.nansum(each) for each in (*amounts, cohorts.mean)])
        # The reported claims are judged alone too, since they are shown alone.
        to_date = np.cumsum(sums, axis=0)
        if not (np.abs(to_date[:, 0] - to_date[:, 1]) > _MATERIAL * np.abs(to_date[:, 2])).any():
            return
        scaled, unscaled, reserve = to_date[-1]
        text = (
            f"The history is too short to show how late reports develop, so {format_amount(scaled)} "
            f"of the reserve of {format_amount(reserve)} is the growth of earlier reports, scaled to "
            f"their size. Without that scaling it would be {format_amount(unscaled)}. If the "
            "records mix kinds of claim, fit each apart; or use a finer grain=, or give known values "
            "in parameters=."
        )
        beyond_error = abs(scaled - unscaled) > self.reserve().se
        if abs(scaled) > FAR * abs(unscaled) and (
            beyond_error or 2 * abs(scaled - unscaled) > abs(reserve)
        ):
            raise ModelError(text)
        if beyond_error:
            warn(text, stake=scaled - unscaled)

    # The hooks of `Results`.

    @property
    def title(self) -> str:
        return f"Claim-level model, {self._estimated_on} basis"

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        grid = self.triangle.grid
        width = max(grid.shape[1], self._reported.width, self._unreported.width)
        if dev_periods is not None and grid.extended(dev_periods).shape[1] < width:
            raise DataError(
                f"dev_periods={dev_periods} would cut off payments, which run for {width} "
                "periods from the accident. Leave it out."
            )
        return FutureCells.of(grid.extended(dev_periods or width), self.triangle.arrays.latest)

    def on_basis(self, basis: str | None) -> Results:
        if basis == "incurred":
            raise ModelError(
                "This reserve is always future payments. For the change in incurred, take off the "
                "case estimates; to estimate from them, give basis='incurred' to ClaimsModel."
            )
        return super().on_basis(basis)

    def _parts(self, cells: FutureCells) -> tuple[ReservePart, ...]:
        sampler = partial(count_sampler, self.counts)
        unreported = ReservePart(self._unreported, cells, self._numbers, sampler)
        return ReservePart(self._reported, cells), unreported

    def _unexpired(self) -> ReservePart:
        if self.model.unexpired is None:
            raise ModelError(
                "The cost of unexpired risk needs its exposure. Give the model unexpired=, in the "
                "units of exposure=; without those, unexpired=0.5 is half an accident period's."
            )
        return unexpired_part(self.counts, self.model._unexpired, self._severity)

    def project(self, cells: FutureCells) -> ClaimsReserve:
        parts = self._parts(cells)
        return ClaimsReserve(
            reserve_of(parts, self.title), parts, self._unexpired, self._tail_note()
        )

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        parts = self._parts(cells)
        return claims_sampler(parts)._replace(finish=partial(self._with_parts, parts))

    def _with_parts(
        self, parts: tuple[ReservePart, ...], sample: Reserve, analytic: object
    ) -> ClaimsSample:
        return ClaimsSample(sample, parts, self._unexpired)

    @cached_property
    def _emerging(self) -> FloatArray:
        return emerging_shares(self._parts(self.future_cells(None)), self.counts)

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        parts, title = self._parts(cells), f"{self.title}, one-year view"
        ultimate = ClaimsUncertainty(parts)
        factors = error_factors(ultimate, cells, self._emerging[..., 0])
        year = reserve_of(parts, title, factors)

        def by_year() -> FloatArray:
            emerging = np.einsum("koy,ko->oy", self._emerging, ultimate.variances("origin"))
            later = cells.year.max(initial=0) + 1 - emerging.shape[1]
            return np.pad(np.vstack([emerging, emerging.sum(axis=0)]), ((0, 0), (0, later)))

        def sampler(method: str) -> Kernel:
            return errors_scaled(self.sampler(cells, method), year.mean, *factors)

        return OneYearView(lambda: year, sampler, by_year)

    def expected(self) -> FloatArray:
        cells, grid = self.future_cells(None), self.triangle.grid
        future = cells.scatter(self.project(cells).mean)[:, : grid.shape[1]]
        return np.where(grid.future, future, self._past_mean)

    def standardized(self) -> FloatArray:
        spread = np.sqrt(np.where(self._past_variance > 0, self._past_variance, np.nan))
        return (self.triangle.arrays.incremental - self._past_mean) / spread

    def linearize(self) -> Linearization:
        """Approximate the fit by origin and age effects, in place of its severities and pattern."""
        residuals = self.standardized()
        cells = ~np.isnan(residuals) & (self._past_mean != 0)
        gain = self._past_mean[cells] / np.sqrt(self._past_variance[cells])
        root = level_root(cells, gain, origins=True)
        # Claims are more skewed than a gamma: a lognormal has three times its coefficient of variation.
        return Linearization(cells, root, gain, residuals[cells], 3 / np.abs(gain))

    def _tail_note(self) -> str:
        basis, lags = self._severity.basis, self._severity.lags
        mean = self._mix @ basis.mean
        if share := float(safe_divide(mean[lags:].sum(), mean.sum())):
            return f"The tail, from {lags} period(s) after the report, is {share:.1%} of a claim."
        return f"No tail: {self._estimated_on} amounts end {lags - 1} period(s) after the report."

    def describe(self) -> Description:
        model, coefficients = self.model, self._coefficients
        facts: dict[str, object] = {
            "Claims reported": len(model.claims),
            "Valuation": str(model.claims.valuation.date()),
            "Claim numbers": self.counts.title,
            "Claim sizes": "estimated" if model.parameters is None else "given",
            "Annual trend": "{:.2%} (s.e. {:.2%})".format(*coefficients.loc["trend"]),
            "Dirichlet concentration": self._severity.paid.concentration,
            "Dispersion of the paid triangle": self._dispersion,
        }
        severity = self.severity()
        severity.insert(1, "std err", coefficients["std err"].to_numpy()[: len(severity)])
        tables = {
            "Severity by reporting delay, at the latest origin's level": severity,
            "Share of a claim by periods since its report": self.pattern,
            "Implied by the reserve": self.implied()[
                ["reported", "unreported", "reported_severity", "unreported_severity"]
            ],
        }
        notes = [self._tail_note()]
        if model.estimates is not None:
            notes.append(
                "Reported claims are reserved at the estimates given; their error is the model's."
            )
        return Description(facts, tables, notes)

    # The estimates.

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        """The estimates and their errors, with the pattern of the average claim."""
        basis, trend, mix = self._severity.basis, self._severity.trend, self._mix
        error = np.concatenate([basis.error, trend.se * basis.drift[:, :, None]], axis=2)
        mean, moved = mix @ basis.mean, np.tensordot(mix, error, 1)
        shares = safe_divide(mean, mean.sum())
        share_error = safe_divide(moved - np.outer(shares, moved.sum(axis=0)), mean.sum())
        lags = int(np.flatnonzero(shares).max(initial=0)) + 1
        yearly = 12 / self.triangle.grid.origin_months
        growth = np.exp(yearly * trend.slope)
        return pd.DataFrame(
            {
                "coef": [*basis.mean.sum(axis=1), growth - 1, *shares[:lags]],
                "std err": [
                    *np.linalg.norm(error.sum(axis=1), axis=1),
                    growth * yearly * trend.se,
                    *np.linalg.norm(share_error[:lags], axis=1),
                ],
            },
            index=[
                *(f"severity[{name}]" for name in self._severity.band_index),
                "trend",
                *(f"share[{lag}]" for lag in range(lags)),
            ],
        )

    @property
    def params(self) -> pd.Series:
        """The mean severities at the latest origin's level, the trend and the pattern."""
        return self._coefficients["coef"].rename("params")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors; zero for those that were given."""
        return self._coefficients["std err"].rename("bse")

    def severity(
        self, *, share: float = 1.0, retention: float | None = None, method: str = "moments"
    ) -> pd.DataFrame:
        """Return a claim's ultimate ``mean``, ``sd`` and ``skewness`` by reporting delay.

        The amounts are at the level of the latest accident period. A fitted distribution's
        parameters are in the table's ``attrs``.

        Parameters
        ----------
        share, retention : float, optional
            Reinsurance, as in `Claims.net` (Neuhaus 2014, 13.2).
        method : {"moments", "pareto", "norberg", "settlement"}
            By default the moments that the reserve uses; under a retention, a lognormal with those
            moments. The others are fitted to single claims (Neuhaus 2014, 5.4): a Pareto
            distribution, Norberg's gamma sizes that are reported the sooner the larger they are, or
            the settled claims weighted by the Kaplan-Meier pattern of settlement, which needs case
            estimates. None of these changes the reserve.

        Notes
        -----
        ``attrs`` has the Pareto's ``shape``, and its ``scale`` and share of ``nil`` claims by band;
        Norberg's ``shape``, ``rate`` and ``reporting``; or ``settled_by_lag`` and ``mean_by_lag``.
        The Pareto and Norberg's model take paid plus case estimate as the ultimate, and so share any
        bias of the estimates. Without those they use only the claims old enough for 99% of the pattern
        to have been paid. A moment that does not exist is infinite, with a warning.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.ClaimsModel(tg.Claims.example()).fit()
        >>> bool((fit.severity(retention=5000)["mean"] < fit.severity()["mean"]).all())
        True
        >>> fit.severity(method="settlement").columns.tolist()
        ['mean', 'sd', 'skewness']
        """
        share, limit = checked_treaty(share, retention)
        sizes = fit_sizes(method, self.model.claims.ledger, self.triangle.grid, self._severity)
        return severity_table(sizes, share, limit, self._severity.band_index)

    def recoveries(
        self, *, share: float = 1.0, retention: float | None = None, method: str | None = None
    ) -> pd.DataFrame:
        """Return the reserve by origin: ``gross``, the reinsurance recoveries on it, and ``net``.

        The ``recoveries`` add up those of the ``quota_share``, on the whole reserve, and those of
        the excess of loss: ``excess_reported``, on case estimates that are over the retention, and
        ``excess_unreported`` (Neuhaus 2014, chapter 13). All are undiscounted, and an origin's
        recoveries never exceed its reserve. For errors and cash flows, fit a model to
        `Claims.ceded` or `Claims.net`.

        Parameters
        ----------
        share, retention : float, optional
            As in `Claims.net`.
        method : str, optional
            One of those of `severity`, by which to expect unreported claims over the retention.
            By default no credit is taken for them.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.ClaimsModel(tg.Claims.example()).fit()
        >>> total = fit.recoveries(share=0.8, retention=5000).sum()
        >>> round(float(total["quota_share"] / total["gross"]), 6)
        0.2
        """
        share, limit = checked_treaty(share, retention)
        ledger, grid, new = self.model.claims.ledger, self.triangle.grid, self._unreported
        sizes = None if method is None else fit_sizes(method, ledger, grid, self._severity)
        gross = self.project(self.future_cells(None)).amounts()["reserve"]
        on_reported = on_unreported = np.zeros_like(gross)
        if limit < np.inf:
            on_reported = reported_excess(ledger, grid, self.model._estimates, share, limit)
            if sizes is not None:
                excess = unreported_excess(sizes, new, limit / share)
                on_unreported = share * tabulate(new.origin, excess, gross.shape)
        # The model may expect less than the large claims' estimates, and no more can be recovered.
        on_reported = np.minimum(on_reported, np.maximum(share * gross - on_unreported, 0.0))
        ceded = (1 - share) * gross + on_reported + on_unreported
        columns = {
            "gross": gross,
            "quota_share": (1 - share) * gross,
            "excess_reported": on_reported,
            "excess_unreported": on_unreported,
            "recoveries": ceded,
            "net": gross - ceded,
        }
        return pd.DataFrame(columns, index=grid.origin_index())

    @property
    def pattern(self) -> pd.DataFrame:
        """The shares of the average claim ``paid`` and ``incurred`` at each lag.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.ClaimsModel(tg.Claims.example()).fit().pattern.sum().round(6).tolist()
        [1.0, 1.0]
        """
        # On the paid basis the two keys are one.
        developments = {"paid": self._severity.paid, self._estimated_on: self._severity.basis}
        means = {name: self._mix @ development.mean for name, development in developments.items()}
        shares = pd.DataFrame({name: safe_divide(mean, mean.sum()) for name, mean in means.items()})
        last = np.flatnonzero(shares.to_numpy().any(axis=1)).max(initial=0)
        return shares.iloc[: last + 1].rename_axis("lag")

    def implied(self) -> pd.DataFrame:
        """Return each origin's implied frequency and severities (Neuhaus 2014, 11.2).

        The columns are the numbers ``reported`` and ``unreported``; the ultimate ``frequency`` and
        ``risk_premium`` for a unit of exposure; and ``severity``, ``reported_severity`` and
        ``unreported_severity``, which are NaN where there are no such claims. Each should run
        smoothly down the origins.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.ClaimsModel(tg.Claims.example()).fit().implied().shape
        (8, 7)
        """
        histories, new, exposure = self._histories, self._unreported, self.model._exposure
        reported = histories.counts.sum(axis=1)
        cost = _ultimates(histories, self._reported).sum(axis=1)
        unreported = tabulate(new.origin, new.number, cost.shape)
        to_come = tabulate(new.origin, new.mean.sum(axis=1), cost.shape)
        volume = 1.0 if exposure is None else exposure[:, 0]
        columns = {
            "reported": reported,
            "unreported": unreported,
            "frequency": safe_divide(reported + unreported, volume, np.nan),
            "severity": safe_divide(cost + to_come, reported + unreported, np.nan),
            "reported_severity": safe_divide(cost, reported, np.nan),
            "unreported_severity": safe_divide(to_come, unreported, np.nan),
            "risk_premium": safe_divide(cost + to_come, volume, np.nan),
        }
        return pd.DataFrame(columns, index=histories.grid.origin_index())

    def actual_vs_expected(
        self,
        later: Claims | Triangle | Segment,
        *,
        by: str = "origin",
        dev_periods: DevPeriods = None,
    ) -> pd.DataFrame:
        """Compare this fit with the same claims at a later valuation (Neuhaus 2014, 11.3).

        The first columns compare payments, as for any fit. If ``later`` is `Claims`, the tables by
        origin and in total also have the ``expected_claims`` and ``actual_claims`` reported in
        between, and the ``change`` in the ultimate cost on unchanged parameters. That splits into
        ``new_claims`` (their number), ``claim_size`` (their cost) and ``revaluation`` of old ones.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> claims = tg.Claims.example()
        >>> change = tg.ClaimsModel(claims.as_of(2023)).fit().actual_vs_expected(claims)
        >>> change[["expected_claims", "actual_claims"]].sum().round().tolist()
        [98.0, 101.0]
        """
        if not isinstance(later, Claims):
            return super().actual_vs_expected(later, by=by, dev_periods=dev_periods)
        if self.model.estimates is not None:
            raise DataError(
                "Your own estimates have no later values to compare with. Fit without estimates=, "
                "or compare the payments alone by giving later.triangle()."
            )
        own = self.model.claims.ledger
        later = Claims(replace(later.ledger, grain=own.grain, year_end=own.year_end))
        after = _later_histories(self._histories, later.ledger)
        split = _analysis_of_development(self._histories, after, self._reported, self._unreported)
        paid = super().actual_vs_expected(later.triangle(), by=by, dev_periods=dev_periods)
        if by == "origin":
            return paid.join(split).fillna(dict.fromkeys(split.columns, 0.0))
        return paid.assign(**split.sum()) if by == "total" else paid


def _past_moments(histories: Histories, severity: Severity) -> tuple[FloatArray, FloatArray]:
    """Return the mean and variance of the payments by origin and age, given the claims reported."""
    grid, paid = histories.grid, severity.paid
    levels = severity.trend.levels(np.arange(grid.shape[0]))[:, None]
    delay, age = np.triu_indices(grid.shape[1])
    # Lags beyond the model's have no amounts, and neither has its last one.
    place = severity.band(delay), np.minimum(age - delay, paid.mean.shape[1] - 1)
    each = np.zeros((2, grid.shape[1], grid.shape[1]))
    each[:, delay, age] = paid.mean[place], np.einsum("btt->bt", paid.covariance)[place]
    mean, variance = histories.counts @ each
    return levels * mean, levels**2 * variance


def _ultimates(histories: Histories, reported: Cohorts) -> FloatArray:
    """Return the expected ultimate cost of the reported claims by origin and delay."""
    unpaid = histories.by_cohort(histories.outstanding)
    unpaid[reported.origin, reported.delay] = reported.mean.sum(axis=1)
    return histories.by_cohort(histories.ledger.paid_to_date) + unpaid


def _analysis_of_development(
    before: Histories, after: Histories, old: Cohorts, new: Cohorts
) -> pd.DataFrame:
    """Split the change in the ultimate cost, on the fit's own parameters (Neuhaus 2014, 11.3).

    ``old`` and ``new`` are the fit's reported and unreported claims.
    """
    severity, origins = old.severity, before.grid.shape[0]
    known = (after.grid.calendar <= before.grid.valuation)[:origins]
    cost = _ultimates(after, reported_cohorts(severity, after))[:origins]
    counts = after.counts[:origins]
    size = severity.mean_size(np.arange(after.grid.shape[1]))
    size = np.outer(severity.trend.levels(np.arange(origins)), size)
    due = new.origin + new.delay <= after.grid.valuation
    expected_cost = np.bincount(new.origin[due], new.mean.sum(axis=1)[due], origins)
    at_usual_size = (counts * size * ~known).sum(axis=1)
    columns = {
        "expected_claims": np.bincount(new.origin[due], new.number[due], origins),
        "actual_claims": (counts * ~known).sum(axis=1),
        "new_claims": at_usual_size - expected_cost,
        "claim_size": (cost * ~known).sum(axis=1) - at_usual_size,
        "revaluation": (cost * known).sum(axis=1) - _ultimates(before, old).sum(axis=1),
    }
    columns["change"] = columns["new_claims"] + columns["claim_size"] + columns["revaluation"]
    return pd.DataFrame(columns, index=before.grid.origin_index(), dtype=float)


def _later_histories(before: Histories, ledger: Ledger) -> Histories:
    """Return the later records on the fit's periods and basis, if they can be compared with it."""
    grid, incurred = before.grid, before.ledger.case is not None
    end = last_day(grid.end_month(grid.valuation))
    month = month_of_day(ledger.end)
    periods, rest = divmod(month - month_of_day(end), grid.dev_months)
    if periods < 1 or rest or last_day(month) != ledger.end:
        raise DataError(
            f"The later claims are valued at {date_of(ledger.end)}, which is not a whole number of "
            f"periods after {date_of(end)}. Cut them at the end of a period with .as_of()."
        )
    if incurred and ledger.case is None:
        raise DataError("The fit is on the incurred basis, so the later claims need case= too.")
    if month_of_day(ledger.accident.min()) < (grid.start or 0):
        raise DataError(
            f"The later claims include an accident on {date_of(ledger.accident.min())}, before the "
            f"fit's first origin, {grid.origins[0]}. Leave such claims out of the comparison."
        )
    wider = ledger.add_up("count", "accident", grid.dev_months, grid.dev_months, grid.start)[0]
    after = Histories(ledger if incurred else replace(ledger, case=None), wider)
    then = (after.origin + after.delay <= grid.valuation) @ after.size
    if then != before.size.sum():
        warn(
            f"The later records have {then:,.0f} claims reported by {date_of(end)}, and the fit had "
            f"{before.size.sum():,.0f}. The cost of the difference counts as revaluation."
        )
    return after
