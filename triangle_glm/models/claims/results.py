"""The fitted claim-level model."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, note, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Results
from triangle_glm.models.claims import diagnostics, distributions, experience, reinsurance
from triangle_glm.models.claims.bootstrap import ClaimsKernel, PartKernel
from triangle_glm.models.claims.counts import Counts
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.histories import Histories
from triangle_glm.models.claims.mix import check_borrowing, warn_of_mix
from triangle_glm.models.claims.one_year import emerging_shares, error_factors
from triangle_glm.models.claims.open_claims import case_variances
from triangle_glm.models.claims.parts import Part
from triangle_glm.models.claims.projection import Projection
from triangle_glm.models.claims.reserve import (
    ClaimsReserve,
    ClaimsSample,
    ClaimsUncertainty,
    reserve_of,
)
from triangle_glm.models.claims.setup import Setup
from triangle_glm.models.claims.severity import Severity
from triangle_glm.models.hooks import Description
from triangle_glm.patterns.tails import DevPeriods
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView
from triangle_glm.reserves.simulation import Kernel, errors_scaled
from triangle_glm.timeline.periods import period_label
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.claims import Claims
from triangle_glm.triangles.claims.claims import checked_treaty, contents
from triangle_glm.triangles.segment import Segment

if TYPE_CHECKING:
    from triangle_glm.models.claims.model import ClaimsModel

# The variance of the cells, over the model's, beyond which the errors cannot be trusted.
_OVERDISPERSED = 4.0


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
        self,
        model: ClaimsModel,
        setup: Setup,
        histories: Histories,
        severity: Severity,
        counts: Results,
    ) -> None:
        self.model, self.triangle, self.counts = model, model.triangle, counts
        self._setup, self._histories, self._severity = setup, histories, severity
        latest = histories.grid.valuation
        reported = Projection.reported(severity, histories, latest, setup.estimates)
        estimated = setup.parameters is None and not setup.ledger.grouped
        if estimated and histories.outstanding.any():
            reported = reported.at_least(case_variances(histories))
        unreported = Projection.unreported(severity, Counts.unreported(counts), latest)
        self._projections = reported, unreported
        check_borrowing(self._projections, lambda: self.reserve().se)
        if setup.counts is None:
            warn_of_mix(histories, unreported, lambda: self.reserve().se)
        if (dispersion := self._dispersion()) > _OVERDISPERSED:
            warn(
                f"The paid triangle strays from the model {dispersion:,.1f} times as much, in "
                "variance, as independent claims would, so the errors are too low. Look at the "
                "residuals, and fit different kinds of claim apart."
            )

    @property
    def title(self) -> str:
        return f"Claim-level model, {self._setup.basis} basis"

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        grid = self.triangle.grid
        width = max(grid.shape[1], *(projection.width for projection in self._projections))
        if dev_periods is not None:
            if grid.extended(dev_periods).shape[1] < width:
                raise DataError(
                    f"dev_periods={dev_periods} would cut off payments, which run for {width} "
                    "periods from the accident. Leave it out."
                )
            if dev_periods > width:
                note(f"Nothing is paid after {width} periods. For more, give the model a tail=.")
        return FutureCells.of(grid.extended(dev_periods or width), self.triangle.arrays.latest)

    def on_basis(self, basis: str | None) -> Results:
        if basis == "incurred":
            raise ModelError(
                "This reserve is always future payments. For the change in incurred, take off the "
                "case estimates; to estimate from them, give basis='incurred' to ClaimsModel."
            )
        return super().on_basis(basis)

    def _parts(self, cells: FutureCells) -> tuple[Part, ...]:
        return tuple(Part(projection, cells) for projection in self._projections)

    def project(self, cells: FutureCells) -> ClaimsReserve:
        whole = reserve_of(self._parts(cells), self.title)
        return ClaimsReserve(whole, self._unexpired, self._tail_note())

    def sampler(self, cells: FutureCells, method: str) -> ClaimsKernel:
        return ClaimsKernel(tuple(map(PartKernel.of, self._parts(cells))), (0, 1), self._with_parts)

    def _with_parts(self, sample: Reserve, analytic: object) -> ClaimsSample:
        return ClaimsSample(sample, self._unexpired)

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

    def _unexpired(self) -> Part:
        exposure, grid = self._setup.unexpired, self.triangle.grid
        if exposure is None:
            raise ModelError(
                "The cost of unexpired risk needs its exposure. Give the model unexpired=, in the "
                "units of exposure=; without those, unexpired=0.5 is half an accident period's."
            )
        counts = Counts.unexpired(self.counts, exposure)
        projection = Projection.unreported(self._severity, counts, grid.valuation)
        ends = (grid.end_month(grid.valuation + k + 1) for k in range(len(exposure)))
        grid = grid.extended(max(grid.shape[1], projection.width))
        origins = (*grid.origins, *(period_label(end, grid.origin_months) for end in ends))
        grid = grid.replace(origins=origins)
        return Part(projection, FutureCells.of(grid, np.zeros(len(origins))))

    @cached_property
    def _past(self) -> tuple[FloatArray, FloatArray]:
        return experience.past_moments(self._histories, self._severity)

    def expected(self) -> FloatArray:
        cells, grid = self.future_cells(None), self.triangle.grid
        mean = np.sum([part.mean for part in self._parts(cells)], axis=0)
        future = cells.scatter(mean)[:, : grid.shape[1]]
        return np.where(grid.future, future, self._past[0])

    def standardized(self) -> FloatArray:
        mean, variance = self._past
        spread = np.sqrt(np.where(variance > 0, variance, np.nan))
        return (self.triangle.arrays.incremental - mean) / spread

    def _dispersion(self) -> float:
        """Return the squared residuals over their variances, in sum so that thin cells count less."""
        (mean, variance), past = self._past, ~self.triangle.grid.future
        squares = (self.triangle.arrays.incremental - mean)[past] ** 2
        return float(divide(squares.sum(), variance[past].sum()))

    @cached_property
    def _mix(self) -> FloatArray:
        """The share of all claims, reported or not, that each band has."""
        histories, severity, new = self._histories, self._severity, self._projections[1]
        bands = len(severity.basis.mean)
        claims = np.bincount(severity.band(histories.delay), histories.size, bands)
        claims = claims + np.bincount(new.band, new.number, bands)
        return claims / claims.sum()

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        return self._severity.coefficients(self._mix, self.triangle.grid.origin_months)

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
            moments. The others are second opinions from single claims (Neuhaus 2014, 5.4): a Pareto
            distribution, Norberg's gamma sizes that are reported the sooner the larger they are, or
            the settled claims weighted by the pattern of settlement.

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
        sizes = distributions.fitted(method, self._setup, self._severity)
        return distributions.table(sizes, share, limit, self._severity.band_index)

    def recoveries(
        self, *, share: float = 1.0, retention: float | None = None, method: str | None = None
    ) -> pd.DataFrame:
        """Return the reserve by origin: ``gross``, the reinsurance recoveries on it, and ``net``.

        The ``recoveries`` add up those of the ``quota_share``, on the whole reserve, and those of
        the excess of loss: ``excess_reported``, on case estimates that are over the retention, and
        ``excess_unreported`` (Neuhaus 2014, chapter 13). All are undiscounted. For errors and cash
        flows, fit a model to `Claims.ceded` or `Claims.net`.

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
        sizes = (
            None if method is None else distributions.fitted(method, self._setup, self._severity)
        )
        return reinsurance.recoveries(self._setup, *self._projections, share, limit, sizes)

    @property
    def pattern(self) -> pd.DataFrame:
        """The shares of the average claim ``paid`` and ``incurred`` at each lag.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.ClaimsModel(tg.Claims.example()).fit().pattern.sum().round(6).tolist()
        [1.0, 1.0]
        """
        developments = {"paid": self._severity.paid, "incurred": self._severity.incurred}
        means = {name: self._mix @ own.mean for name, own in developments.items() if own}
        shares = pd.DataFrame({name: divide(mean, mean.sum()) for name, mean in means.items()})
        last = np.flatnonzero(shares.to_numpy().any(axis=1)).max(initial=0)
        return shares.iloc[: last + 1].rename_axis("lag")

    def implied(self) -> pd.DataFrame:
        """Return what the reserve implies for each origin (Neuhaus 2014, 11.2).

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
        return experience.implied(self._histories, *self._projections, self._setup.exposure)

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
        ledger, own = contents(later)[0], self.model.claims
        split = experience.development(self._histories, *self._projections, ledger)
        triangle = Claims(ledger, own.grain, contents(own)[1]).triangle()
        paid = super().actual_vs_expected(triangle, by=by, dev_periods=dev_periods)
        if by == "origin":
            return paid.join(split).fillna(dict.fromkeys(split.columns, 0.0))
        return paid.assign(**split.sum()) if by == "total" else paid

    def _tail_note(self) -> str:
        basis, lags = self._severity.basis, self._severity.lags
        mean = self._mix @ basis.mean
        if share := float(divide(mean[lags:].sum(), mean.sum())):
            return f"The tail, from {lags} period(s) after the report, is {share:.1%} of a claim."
        return f"No tail: {self._setup.basis} amounts end {lags - 1} period(s) after the report."

    def linearize(self) -> hooks.Linearization:
        return diagnostics.linearize(*self._past, self.standardized())

    def describe(self) -> Description:
        model, coefficients = self.model, self._coefficients
        facts: dict[str, object] = {
            "Claims reported": len(model.claims),
            "Valuation": str(model.claims.valuation.date()),
            "Claim numbers": self.counts.title,
            "Claim sizes": "estimated" if self._setup.parameters is None else "given",
            "Annual trend": "{:.2%} (s.e. {:.2%})".format(*coefficients.loc["trend"]),
            "Dirichlet concentration": self._severity.paid.concentration,
            "Dispersion of the paid triangle": self._dispersion(),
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
        if self._setup.estimates is not None:
            notes.append(
                "Reported claims stand at the estimates given; their error is the model's."
            )
        return Description(facts, tables, notes)
