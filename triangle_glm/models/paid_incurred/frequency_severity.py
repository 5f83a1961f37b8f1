"""Payments as claims closed times a trended severity (Friedland 2010, chapter 11).

A payment Y in a cell that closes K claims, t years after the valuation, has mean ``K s g**t``, with a
severity s for each age, and a variance in proportion to ``K g**(2t)``. So ``s = sum(Y g**-t) / sum(K)``
within an age, and the growth g solves ``sum(t (Y g**-t / s - K)) = 0``: a gamma regression of the
average payments, weighted by the counts, which also takes cells that close no claim.
A level of claims by origin multiplies its severities, and divides its payments before all this.

For the incurred basis, a case reserve is in the same way the number of claims left to close times an
average for its age, which has the same trend.

The ultimate count N is the chain ladder of the reported counts. The disposal rate at an age is
``d = sum(K) / sum(N)`` over the origins known there, K now being the closed count to date. In a step,
an origin closes the share ``(d' - d) / (1 - d)`` of its ``N - K`` claims that are open or unreported.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._options import number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, ModelError, format_amount, warn
from triangle_glm.models.adjustments import CLAIM_LEVEL_OPTION, relative_index
from triangle_glm.models.chain_ladder.model import ByStep
from triangle_glm.models.paid_incurred.results import (
    MeasurePair,
    PairedModel,
    PairedResults,
    Shocks,
    borrowed,
    step_residuals,
)
from triangle_glm.models.reasonableness import warn_or_note
from triangle_glm.patterns.averages import complete_variances, most_recent, numbers_by_step
from triangle_glm.triangles.grid import ByOrigin
from triangle_glm.triangles.link_ratios import FactorEstimates, Links, to_ultimate, weighted_factors

COUNTS = ("reported_count", "closed_count")
# The log trend a year that is searched for on either side of zero, and one that draws a warning.
# A selected severity that is `_FAR_OFF` times too large or small is in the wrong units.
_WIDEST, _STEEP, _FAR_OFF = 1.0, 0.2, 100


@with_options
class FrequencySeverity(PairedModel["FrequencySeverityResults"]):
    """Future payments as the claims still to be closed times their trended severity.

    Ultimate counts come from the chain ladder of the reported counts, and disposal rates say when
    they will close. It suits claims that are paid when they close. The error covers the counts,
    the rates, the severities and the trend, and is simulated from a fixed seed.

    The segment needs paid amounts and reported and closed counts, and for ``basis="incurred"`` the
    incurred amounts too. A step in which no claim closes pools its payments with the step before.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.FrequencySeverity(tg.Segment.example(), trend=0.03).fit()
    >>> fit.counts().columns.tolist()
    ['reported', 'closed', 'ultimate', 'closed_at_last_age']
    """

    _needs_incurred = False

    trend: float | None = option(
        None,
        kind="plain",
        label="Annual trend",
        check=number("a yearly rate from -0.5 to 1, such as 0.05", -0.5, 1),
        doc="The annual growth of severity, past and future, such as 0.05. By default it is estimated.",
    )
    claim_level: ByOrigin | None = CLAIM_LEVEL_OPTION
    severity: ByStep[float] | None = option(
        None,
        kind="severity",
        label="Selected severities",
        doc="""Selected payments for each claim closed, by step as in `Mack`. They are those of the
        latest origin, as ``steps()`` shows them, and keep the errors of the estimates. A review
        that is rolled by whole periods trends them; at other ages they lapse.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        grid, amount = self.segment.grid, number("an amount for each claim, 0 or more", 0, 1e15)
        self._level = relative_index(self.claim_level, grid, "claim_level")[:, None]
        self._selected = numbers_by_step(
            "severity", {} if self.severity is None else self.severity, grid, amount, np.nan
        )
        self._counts = MeasurePair(self.segment, "FrequencySeverity", COUNTS)

    def estimate(self) -> FrequencySeverityResults:
        return FrequencySeverityResults(self, self._pair, Disposal(self._counts, self.last))


def ultimate_counts(
    counts: MeasurePair, last: int | None = None
) -> tuple[FloatArray, FactorEstimates]:
    """Return each origin's ultimate number of claims, and the chain ladder that gives it."""
    links = Links.between(counts.cumulative[0], counts.linked[0])
    chain = weighted_factors(links.only(most_recent(links.used, last)))
    chain = chain._replace(variance=weighted_factors(links).variance)
    counts.warn_of_unseen_steps(chain.denominator == 0, "reported count")
    return counts.latest[0] * to_ultimate(chain.factor)[counts.age], chain


def warn_if_more_closed_than_reported(counts: MeasurePair) -> None:
    reported, closed = counts.cumulative
    if (closed > reported).any():
        warn(
            f"More claims are closed than reported at {counts.grid.name_cells(closed > reported)}, "
            "so none is taken to be open there. Check that both counts treat nil and reopened "
            "claims alike."
        )


def _dispersions(errors: FloatArray, sizes: FloatArray, used: BoolArray) -> FloatArray:
    """Return each step's variance for a unit of size; with under two links, the step before's."""
    count, size = used.sum(axis=0), np.where(used, abs(sizes), 0.0)
    total = size.sum(axis=0)
    free = total - safe_divide((size**2).sum(axis=0), total)
    known = (count > 1) & (free > 1e-9 * total)
    return borrowed(
        safe_divide((np.where(used, errors, 0.0) ** 2).sum(axis=0), free * known), known
    )


class Disposal:
    """The ultimate numbers of claims, and the rates at which they are closed.

    Attributes
    ----------
    ultimate : ndarray
        By origin.
    rate : ndarray
        The disposal rate at each age.
    closing, closing_se, closing_variance : ndarray
        By step: the share of the remaining claims that is closed, its error, and a claim's variance.
    left : ndarray
        The claims that were open or unreported at the end of each past step.
    """

    def __init__(self, counts: MeasurePair, last: int | None) -> None:
        warn_if_more_closed_than_reported(counts)
        ultimate, self.chain = ultimate_counts(counts, last)
        self.counts, self.ultimate, closed = counts, ultimate, counts.cumulative[1]
        variance = complete_variances(self.chain.variance, counts.needed, "mack", counts.grid)
        self.reporting_variance = np.nan_to_num(variance)
        self.left = np.maximum(ultimate[:, None] - closed[:, 1:], 0)
        known = most_recent(~(np.isnan(closed + ultimate[:, None]) | counts.excluded[1]), last)
        sums = (np.where(known, x, 0.0).sum(axis=0) for x in (closed, ultimate[:, None]))
        self.rate = borrowed(safe_divide(*sums), np.asarray(known.any(axis=0)))
        # Successive rates come from different origins and can fall, which reopens no claim.
        rising = np.minimum(np.maximum.accumulate(self.rate), 1)
        self.closing = closing = safe_divide(np.diff(rising), 1 - rising[:-1], 1.0)

        used = counts.linked[1] & ~np.isnan(ultimate)[:, None]
        waiting = np.where(used, np.maximum(ultimate[:, None] - closed[:, :-1], 0), 0.0)
        closures, total = np.where(used, np.diff(closed), 0.0), waiting.sum(axis=0)
        seen = np.where(total > 0, safe_divide(closures.sum(axis=0), total).clip(0, 1), closing)
        self.closing_variance = scatter = _dispersions(closures - seen * waiting, waiting, used)
        # The distance from the share that the links themselves show counts as error.
        averaged = (waiting * most_recent(used, last)).sum(axis=0)
        self.closing_se = np.sqrt(
            np.minimum(safe_divide(scatter, averaged) + (closing - seen) ** 2, 0.25)
        )

    def close(
        self, shocks: Shocks
    ) -> Iterator[tuple[int, slice, FloatArray, FloatArray, FloatArray]]:
        """Yield each future step, its origins, their reports and closures, and what is left."""
        reported, chain, reports = shocks.spread(self.counts.latest[0]), self.chain, {}
        for step, origins in self.counts.future_steps():
            now, sigma = reported[origins], np.sqrt(self.reporting_variance[step])
            error = np.sqrt(chain.factor_variance_scale[step]) * shocks.parameters()
            noise = np.sqrt(abs(now)) * shocks.process(len(now))
            reports[step] = now * (chain.factor[step] - 1 + sigma * error) + sigma * noise
            now += reports[step]
        waiting = reported - np.minimum(self.counts.latest[1], self.ultimate)[:, None]
        for step, origins in self.counts.future_steps():
            now = waiting[origins]
            closures = now * (self.closing[step] + self.closing_se[step] * shocks.parameters())
            closures += np.sqrt(self.closing_variance[step] * abs(now)) * shocks.process(len(now))
            now -= closures
            yield step, origins, reports[step], closures, now.copy()

    def closed(self) -> FloatArray:
        """Return the closed counts to date, with their projection."""
        closed = self.counts.cumulative[1].copy()
        for step, origins, _, closures, _ in self.close(Shocks()):
            closed[origins, step + 1] = closed[origins, step] + closures[:, 0]
        return closed


class FrequencySeverityResults(PairedResults):
    """A fitted `FrequencySeverity`, which also has the projected counts.

    In ``steps()``, ``severity`` is at the valuation's prices, and ``latest_origin_severity`` at those
    of the time when the latest origin takes the step. Both are at that origin's level of claims.
    """

    # Simulated case reserves know the ultimate count, so a year's experience is read from the counts.
    _also_observed = (2, 3)

    def __init__(self, model: FrequencySeverity, pair: MeasurePair, disposal: Disposal) -> None:
        grid, used = pair.grid, pair.linked[0] & disposal.counts.linked[1]
        # From the valuation to the end of each origin's steps.
        years = (grid.calendar[:, 1:] - grid.valuation) * grid.dev_months / 12
        paid = np.where(used, np.diff(pair.cumulative[0]) / model._level, 0.0)
        closed = np.where(used, np.diff(disposal.counts.cumulative[1]), 0.0)
        # Steps that close no claim share a severity with the step before.
        group = np.maximum((closed.sum(axis=0) > 0).cumsum() - 1, 0)

        def pooled(values: FloatArray) -> FloatArray:
            return np.bincount(group, values.sum(axis=0))[group]

        count = pooled(closed)
        if (count <= 0).any():
            raise ModelError(
                f"On balance no claim was closed from {grid.name_ages(count <= 0)}, so there is "
                "no severity. Check that closed_count is the number closed to date, or use Mack."
            )
        # The time at which a step's severity is uncorrelated with the trend.
        centre = pooled(closed * years) / count

        def score(growth: float) -> float:
            real = paid * np.exp(-growth * years)
            severity = pooled(real) / count
            return float(safe_divide(real * (years - centre), severity * (severity > 0)).sum())

        growth = _log_trend(score) if model.trend is None else np.log1p(model.trend)
        real = paid * np.exp(-growth * years)
        severity = pooled(real) / count
        # Relative to the severity, so that a step with one link can borrow the variance.
        relative = _dispersions(
            safe_divide(real, severity) - closed * (severity != 0), closed, used
        )
        spread = (abs(closed) * (years - centre) ** 2).sum(axis=0) * (severity > 0)
        growth_se = safe_divide(np.sqrt(spread @ relative), spread.sum()) * (model.trend is None)
        scatter = relative * severity**2
        # The trend and the scatter come from all the origins, and a severity from the latest few,
        # unless those closed no claim.
        recent = most_recent(used, model.last)
        recent = np.where(pooled(closed * recent) > 0, recent, used)
        count, latest_prices = pooled(closed * recent), np.exp(growth * years[-1])
        severity = pooled(real * recent) / count
        selected, usual = model._selected / latest_prices, abs(real).sum() / abs(closed).sum()
        far = (selected > _FAR_OFF * abs(severity).max()) | (selected < usual / _FAR_OFF)
        if (far := far & (selected > 0)).any():
            raise DataError(
                f"severity= is out of all proportion from {grid.name_ages(far)}: the data pay "
                f"{usual:,.4g} for each claim closed. Give it in the units of the amounts."
            )
        severity = np.where(np.isnan(selected), severity, selected)
        self._pair, self._disposal, self._used = pair, disposal, used
        self._years, self._group, self._centre = years, group, centre
        self._growth, self._growth_se = growth, float(growth_se)
        self._severity, self._variance = severity, scatter
        self._se = np.sqrt(self._variance / count)

        # The case reserve for each claim left to close at a step's end: its mean, error and variance.
        case = pair.case[:, 1:] / (np.exp(growth * years) * model._level)
        known = ~(np.isnan(case + disposal.left) | pair.excluded[..., 1:].any(axis=0))
        case, left = np.where(known, case, 0.0), np.where(known, disposal.left, 0.0)
        average = safe_divide(case.sum(axis=0), left.sum(axis=0))
        variance = _dispersions(case - average * left, left, known)
        case, left = np.where(most_recent(known, model.last), [case, left], 0.0)
        average = safe_divide(case.sum(axis=0), left.sum(axis=0))
        self._case = np.array([average, np.sqrt(safe_divide(variance, left.sum(axis=0))), variance])

        steps = {
            "count_factor": disposal.chain.factor,
            "disposal_rate_from": disposal.rate[:-1],
            "disposal_rate_to": disposal.rate[1:],
            "severity": severity,
            "latest_origin_severity": severity * latest_prices,
        }
        parameters = {
            "trend": (np.expm1(growth), np.exp(growth) * growth_se),
            "share_closed": (disposal.closing, disposal.closing_se),
            "severity": (severity, np.hypot(self._se, severity * centre * growth_se)),
        }
        super().__init__(model, "Frequency and severity", steps, parameters)

    def counts(self) -> pd.DataFrame:
        """Return the numbers of claims by origin: to date, ultimate, and closed by the last age.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.FrequencySeverity(tg.Segment.example()).fit().counts().shape
        (8, 4)
        """
        disposal = self._disposal
        reported, closed = disposal.counts.latest
        columns = {"reported": reported, "closed": closed, "ultimate": disposal.ultimate}
        columns["closed_at_last_age"] = disposal.closed()[:, -1]
        return pd.DataFrame(columns, self.triangle.grid.origin_index(), copy=True)

    def _develop(self, shocks: Shocks) -> FloatArray:
        """Return the increments of paid, incurred, and the reported and closed counts."""
        case, steps = shocks.spread(self._pair.latest[1] - self._pair.latest[0]), []
        errors = shocks.parameters(len(self._group))[self._group]
        growth_error = self._growth_se * shocks.parameters()
        for step, origins, reports, closures, left in self._disposal.close(shocks):
            years = self._years[origins, step, None]
            prices = np.exp(self._growth * years + growth_error * (years - self._centre[step]))
            prices *= self.model._level[origins]
            noise = np.sqrt(self._variance[step] * abs(closures)) * shocks.process(len(closures))
            paid = prices * (
                closures * (self._severity[step] + self._se[step] * errors[step]) + noise
            )
            mean, se, variance = self._case[:, step]
            noise = np.sqrt(variance * abs(left)) * shocks.process(len(left))
            closing = prices * (left * (mean + se * shocks.parameters()) + noise)
            steps.append(np.stack([paid, paid + closing - case[origins], reports, closures]))
            case[origins] = closing
        return shocks.joined(steps)

    def _past(self) -> tuple[FloatArray, FloatArray]:
        closed = np.diff(self._disposal.counts.cumulative[1])
        prices = np.exp(self._growth * self._years) * self.model._level
        size = np.where(self._used, abs(closed), 0.0)
        paid = closed * self._severity * prices
        case = self._disposal.left * self._case[0] * prices
        expected = np.stack([paid, paid + case - self._pair.case[:, :-1]])
        errors = np.diff(self._pair.cumulative) - expected
        free = size * (1 - safe_divide(size, size.sum(axis=0))) * prices**2
        of_incurred = _dispersions(np.nan_to_num(errors[1] / prices), size, self._used)
        variances = np.stack([self._variance, of_incurred])[:, None] * free
        return expected, step_residuals(errors, variances, self._used)

    def _weak_point(self) -> str:
        return (
            f"Severity is taken to grow by {np.expm1(self._growth):.1%} a year, and payments to be "
            "made when claims close. Check both in the segment's diagnostics(), or give trend=."
        )

    def _check_ultimates(self) -> None:
        disposal, grid, reserve = self._disposal, self.triangle.grid, self._means[0].sum()
        left = np.nansum(np.maximum(disposal.ultimate - disposal.closed()[:, -1], 0))
        if self.model.tail is None:
            warn_or_note(
                left * self._severity[-1],
                reserve,
                f"The reserve of {format_amount(reserve)} stops at age {grid.ages[-1]}, when "
                f"{format_amount(left)} claims are projected to be still open. At that age's severity "
                f"they would add {format_amount(left * self._severity[-1])}.",
                topic="open at the last age",
            )
        if (empty := grid.future.any(axis=1) & (disposal.ultimate == 0)).any():
            warn(
                f"No claim is reported in {grid.name_origins(empty)}, so the reserve there is zero. "
                "If there was business, use BornhuetterFerguson for it."
            )


def _log_trend(score: Callable[[float], float]) -> float:
    """Return the log trend at which a falling score is zero."""
    from scipy.optimize import brentq

    if not score(-_WIDEST) > 0 > score(_WIDEST):
        raise ModelError(
            "The payments show no trend in severity that can be estimated. Give trend=."
        )
    growth = float(brentq(score, -_WIDEST, _WIDEST, xtol=1e-13))
    if abs(growth) > _STEEP:
        warn(
            f"Severity is estimated to change by {np.expm1(growth):.0%} a year, and the reserve "
            "carries that on. If it will not last, give trend=."
        )
    return growth
