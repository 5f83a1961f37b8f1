"""The close: the sums of a review's segments, gross and net, and what is added to them.

`reinsurance` gives the part of each segment that is kept.

*Expenses.* ULAE is a ratio times the gross IBNR and half the case reserves, since half the work on a
claim is taken to be done when it is opened. It is discounted like those claims.

*The risk adjustment* is the quantile of the claims' present value, less its mean. Segments share it
in proportion to their covariance with the total.

*The risk margin* is the cost of the capital for each future year's reserve risk. A segment's variance
emerges over the years as that of its uncertainty's model does, and the segments' one-year errors have
the review's correlation. The capital is the 99.5% quantile of a normal loss.

*Shared inflation.* A future trend that several segments name has one error. With ``a`` its correlation
with each segment, two of them have the correlation ``a a' + r sqrt((1 - a**2) (1 - a'**2))``, so that
the review's own ``r`` applies to the rest of their errors.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from triangle_glm._document import usable_levels
from triangle_glm._linalg import safe_divide
from triangle_glm._typing import FloatArray
from triangle_glm.errors import listing, note, silenced, warn
from triangle_glm.models.inference import trend_deviations
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.combine import Combination, combine, correlation_matrix
from triangle_glm.reserves.one_year import MarginRule, cost_of_capital, margin_rule
from triangle_glm.reserves.uncertainty import AnalyticUncertainty, Linear, ScaledUncertainty, Sum
from triangle_glm.review.booking import Booking, Figures, total_of
from triangle_glm.review.reinsurance import BySegment, retention
from triangle_glm.review.schema import Control, Plan
from triangle_glm.review.syntax import ReviewError, errors_at
from triangle_glm.review.years import FinancialYears

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.995)


@dataclass(frozen=True, eq=False)
class Account:
    """The figures of one segment, or the gross, the ceded or the net figures of several.

    Attributes
    ----------
    booked, discounted, sample : Reserve or None
        The sums that give its errors. A ceded account has none.
    risk_adjustment, risk_margin : float or None
        Where the review asks for them. The ceded ones are the gross less the net.
    allocation : dict
        Each gross segment's part of the risk adjustment.
    """

    figures: Figures[float]
    booked: Reserve | None = None
    discounted: Reserve | None = None
    sample: ReserveSample | None = None
    risk_adjustment: float | None = None
    risk_margin: float | None = None
    allocation: dict[str, float] = field(default_factory=dict)

    @property
    def se(self) -> float | None:
        """The standard error of the undiscounted reserve, if every segment has an uncertainty."""
        return self.booked.se if self.booked is not None and self.booked.has_error else None

    @property
    def distribution(self) -> Reserve | None:
        """The draws if they reach the highest of `LEVELS`, or else the reserve if it has an error."""
        if self.sample is not None and LEVELS[-1] in usable_levels(len(self.sample.draws)):
            return self.sample
        return self.booked if self.booked is not None and self.booked.has_error else None

    @cached_property
    def quantiles(self) -> dict[float, float]:
        """Those of that distribution, about the reserve in ``figures``."""
        if (source := self.distribution) is None:
            return {}
        # The run has already raised the warnings about the error.
        with silenced():
            amounts = source.quantile(LEVELS) + (self.figures.reserve - source.total)
        return dict(zip(LEVELS, amounts.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Subtotal:
    """The accounts of a group, or of the whole review. What the review does not ask for is None."""

    gross: Account
    ceded: Account | None = None
    net: Account | None = None
    ulae: float | None = None
    ulae_discounted: float | None = None

    def liability(self, account: Account) -> float:
        """Return the present value of the gross or the net claims and of ULAE, with the adjustment."""
        additions = (self.ulae_discounted or 0.0) + (account.risk_adjustment or 0.0)
        return account.figures.discounted + additions


class Close:
    """The totals of a review whose segments have all been booked.

    Attributes
    ----------
    total : Subtotal
    groups : dict of Subtotal
        A group's risk adjustment is its part of the total's, and it has no risk margin.
    retained : dict
        Each segment's weight in the net amounts, by origin.
    ulae_ratio : float or None
    ulae : dict
        For each gross segment, rows of its ULAE by origin and of the present value of that.
    margin_rule : MarginRule or None
    years : FinancialYears
    """

    def __init__(
        self, plan: Plan, bookings: Mapping[str, Booking], samples: Mapping[str, ReserveSample]
    ) -> None:
        self.plan, self.bookings, self.samples = plan, bookings, samples
        if not plan.gross:
            raise ReviewError(("segments",), "All of these are ceded. Add the gross segments.")
        grids = [booking.data.grid for booking in bookings.values()]
        self.years = FinancialYears.of(grids)
        self.margin_rule: MarginRule | None = None
        if plan.solvency2 is not None:
            dated = next((x for x in grids if x.start is not None), grids[0])
            self.margin_rule = margin_rule(dated, **plan.solvency2.model_dump(exclude={"why"}))
        if len(plan.gross) < len(bookings):
            # This refuses a ceded segment of another valuation, or of other accidents.
            with errors_at(("segments",)), silenced():
                combine({name: booking.booked for name, booking in bookings.items()})
        self.retained, self._at_risk = retention(plan, bookings, self.years)
        self.ulae_ratio = self._ulae_ratio()
        self.ulae = {name: self._ulae(name) for name in plan.gross}
        self.total = self._subtotal(bookings, None)
        if plan.control is not None:
            self._check_control(plan.control)
        with silenced():
            self.groups = {
                k: self._subtotal(x.segments, self.total) for k, x in plan.groups.items()
            }

    def _subtotal(self, names: Collection[str], whole: Subtotal | None) -> Subtotal:
        gross = [name for name in names if name in self.ulae]
        with errors_at(("segments",)):
            found = Subtotal(self._account(gross, None, whole.gross if whole else None))
            if self.plan.has_reinsurance:
                with silenced():
                    net = self._account(names, self.retained, whole.net if whole else None)
                found = replace(found, net=net, ceded=_difference(found.gross, net))
        if self.ulae_ratio is None:
            return found
        ulae, present = sum(self.ulae[name].sum(axis=1) for name in gross).tolist()  # type: ignore[union-attr]
        return replace(found, ulae=ulae, ulae_discounted=present)

    def _account(
        self, names: Collection[str], weights: BySegment | None, whole: Account | None
    ) -> Account:
        """Add up some segments, with ``weights`` if it is to be net. ``whole`` is the review's."""
        figures = total_of(
            *(self.bookings[x].figures.times(weights[x] if weights else 1) for x in names)
        )
        gross = {name: self.bookings[name] for name in names if name in self.ulae}
        correlation = self._correlation(gross)

        def added(reserves: Mapping[str, Reserve]) -> Combination:
            if weights:
                reserves = {
                    k: x.scaled(self._at_risk[k][x.future.origin]) for k, x in reserves.items()
                }
            return combine(reserves, correlation=correlation, seed=self.plan.seed)

        booked = added({name: x.booked for name, x in gross.items()})
        present: Any = booked
        # Among segments that are discounted, one that has no rate counts at a rate of zero.
        rates = {name: x.plan.discount or 0 for name, x in gross.items()}
        if discounted := any(x.discounted.discounted for x in gross.values()):
            present = added(
                {k: x.discounted if rates[k] else x.booked.discount(0) for k, x in gross.items()}
            )
        drawn = {name: self.samples[name] for name in gross if name in self.samples}
        sample: Any = added(drawn) if len(drawn) == len(gross) else None
        account = Account(figures, booked, present, sample)
        if whole is not None:
            shares = {name: whole.allocation[name] for name in gross if name in whole.allocation}
            return replace(
                account, allocation=shares, risk_adjustment=sum(shares.values()) if shares else None
            )
        if self.plan.ifrs17 is not None:
            if account.distribution is sample:
                present = (
                    added({k: x.discount(rates[k]) for k, x in drawn.items()})
                    if discounted
                    else sample
                )
            with errors_at(("ifrs17", "confidence")):
                shares = present.by_line(self.plan.ifrs17.confidence)["diversified"].to_dict()
            account = replace(account, allocation=shares, risk_adjustment=sum(shares.values()))
        return replace(account, risk_margin=self._risk_margin(booked, correlation))

    def _correlation(self, gross: Mapping[str, Booking]) -> FloatArray | None:
        """Return the correlations of some segments' errors, or None if nothing links them."""
        shared = np.array(
            [[_loading(x, name) for name in self.plan.inflation] for x in gross.values()]
        )
        if self.plan.correlation is None and not shared.any():
            return None
        names = pd.Index(self.plan.segments)
        rows, rest = names.get_indexer(list(gross)), np.sqrt(1 - (shared**2).sum(axis=1))
        stated = correlation_matrix(self.plan.correlation or 0, names)[np.ix_(rows, rows)]
        return np.asarray(shared @ shared.T + stated * np.outer(rest, rest))

    def _risk_margin(self, booked: Combination, correlation: FloatArray | None) -> float | None:
        if self.margin_rule is None or self.plan.discount is None:
            return None
        sources: dict[Any, Any] = {name: x.uncertainty for name, x in self.bookings.items()}
        by_year = [x.se * np.sqrt(sources[name].emerging) for name, x in booked.parts.items()]
        errors = pd.DataFrame(map(pd.Series, by_year)).fillna(0.0).to_numpy()
        variances = (errors * (errors if correlation is None else correlation @ errors)).sum(axis=0)
        run_off = pd.DataFrame({"reserve": 0.0, "se": np.sqrt(variances.clip(0))})
        with errors_at(("discount",)):
            return float(
                cost_of_capital(run_off, self.margin_rule, 0.995, self.plan.discount, "normal")
            )

    def _ulae_ratio(self) -> float | None:
        """Return the given ratio, or that of the expenses to the claims paid in their years."""
        ulae, claims = self.plan.ulae, 0.0
        if ulae is None or ulae.paid is None:
            return ulae.ratio if ulae else None
        data = [self.bookings[name].data for name in self.plan.gross]
        for year in ulae.paid:
            ends = [
                self.years.standing(x, int(year) - k)[0] * sign
                for x in data
                for k, sign in ((0, 1), (1, -1))
            ]
            if not (paid := sum(x.sum() for x in ends)) > 0:
                cause = "The data show no claims paid in this year. Leave it out, or give ratio."
                raise ReviewError(("ulae", "paid", year), cause)
            claims += paid
        if (ratio := sum(ulae.paid.values()) / claims) > 1:
            cause = f"These are more than the {claims:,.0f} of claims paid. Check their unit."
            raise ReviewError(("ulae", "paid"), cause)
        return ratio

    def _ulae(self, name: str) -> FloatArray:
        own = self.bookings[name].figures
        if own.case is None and self.ulae_ratio:
            note(f"{name} has no case reserves, so all of its reserve counts as IBNR for ULAE.")
        ulae = (self.ulae_ratio or 0.0) * (own.reserve - (0 if own.case is None else own.case / 2))
        return np.array([ulae, ulae * safe_divide(own.discounted.sum(), own.reserve.sum(), 1.0)])

    def _check_control(self, control: Control) -> None:
        """Refuse gross amounts that are not the ledger's."""
        if control.paid is None and control.case is None:
            warn("control has no totals, so nothing is agreed to the ledger. Add paid and case.")
        for key in ("paid", "case"):
            ledger, booked = getattr(control, key), getattr(self.total.gross.figures, key)
            if ledger is not None and booked is None:
                bare = [name for name in self.plan.gross if self.bookings[name].total.case is None]
                cause = (
                    f"{listing(bare)} has no case reserves to agree. Read them, or leave this out."
                )
                raise ReviewError(("control", key), cause)
            if ledger is not None and abs(booked - ledger) > control.tolerance + 1e-12 * abs(
                ledger
            ):
                raise ReviewError(
                    ("control", key),
                    f"The ledger has {ledger:,.2f} and the gross segments {booked:,.2f}, a difference "
                    f"of {booked - ledger:+,.2f}. Correct the data, or the ledger's figure, which is "
                    "without anything in leave_out.",
                )


def _loading(booking: Booking, name: str) -> float:
    """Return the correlation of a booked reserve with the error of a shared future trend."""
    source: Any = booking.uncertainty
    if source is None or source.plan._inflation != name or not booking.booked.se > 0:
        return 0.0
    plan, cells, mean = source.plan, source.reserve.future, source.reserve.mean
    moves = mean * trend_deviations(plan.future_trend, plan.future_trend_se, cells)[cells.ahead]
    alone = AnalyticUncertainty(cells, mean, Sum(), Linear(moves[:, None], np.eye(1)))
    errors = replace(cast(ScaledUncertainty, booking.booked.uncertainty), source=alone)
    return float(min(np.sqrt(errors.variances("total").sum()) / booking.booked.se, 1.0))


def _difference(gross: Account, net: Account) -> Account:
    margins = {
        key: None if getattr(net, key) is None else getattr(gross, key) - getattr(net, key)
        for key in ("risk_adjustment", "risk_margin")
    }
    return Account(total_of(gross.figures, net.figures.times(-1)), **margins)  # type: ignore[arg-type]
