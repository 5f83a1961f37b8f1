"""Payments as claims closed times a trended severity (Friedland 2010, chapter 11).

A payment Y in a cell that closes K claims, t years after the valuation, has mean ``K s g**t``, with a
severity s for each age, and a variance in proportion to ``K g**(2t)``. So ``s = sum(Y g**-t) / sum(K)``
within an age, and the growth g solves ``sum(t (Y g**-t / s - K)) = 0``: a gamma regression of the
average payments, weighted by the counts, which also takes cells that close no claim.

For the incurred basis, a case reserve is in the same way the number of claims left to close times an
average for its age, which has the same trend.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._options import number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.base import Model
from triangle_glm.models.paired.counts import COUNTS, Disposal, dispersions
from triangle_glm.models.paired.pair import Pair, quotient
from triangle_glm.models.paired.results import PairedResults, Past, doubt, standardised
from triangle_glm.models.paired.simulation import Shocks, joined
from triangle_glm.models.reasonableness import format_amount
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.triangles.segment import Segment

# The log trend a year that is searched for on either side of zero, and one that draws a warning.
_WIDEST, _STEEP = 1.0, 0.2


@with_options
class FrequencySeverity(Model):
    """Future payments as the claims still to be closed times their trended severity.

    Ultimate counts come from the chain ladder of the reported counts, and disposal rates say when
    they will close. It suits claims that are paid when they close. The error covers the counts,
    the rates, the severities and the trend, and is simulated from a fixed seed.

    The segment needs paid amounts and reported and closed counts, and for ``basis="incurred"`` the
    incurred amounts too.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.FrequencySeverity(tg.Segment.example(), trend=0.03).fit()
    >>> fit.counts().columns.tolist()
    ['reported', 'closed', 'ultimate', 'closed_at_last_age']
    """

    needs_segment = True

    segment: Segment
    trend: float | None = option(
        None,
        kind="plain",
        label="Annual trend",
        check=number("a yearly rate from -0.5 to 1, such as 0.05", -0.5, 1),
        doc="The annual growth of severity, past and future, such as 0.05. By default it is estimated.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._counts = Pair.of(self.segment, "FrequencySeverity", COUNTS)
        second = "paid" if self.segment.incurred is None else "incurred"
        self._pair = Pair.of(self.segment, "FrequencySeverity", ("paid", second))

    def estimate(self) -> FrequencySeverityResults:
        severities = Severities.of(self._pair, Disposal.of(self._counts), self.trend)
        return FrequencySeverityResults(self, severities)


class FrequencySeverityResults(PairedResults):
    """A fitted `FrequencySeverity`, which also has the projected counts."""

    def __init__(self, model: FrequencySeverity, severities: Severities) -> None:
        self._severities = severities
        super().__init__(model, "Frequency and severity", severities)

    def counts(self) -> pd.DataFrame:
        """Return the numbers of claims by origin: to date, ultimate, and closed by the last age.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.FrequencySeverity(tg.Segment.example()).fit().counts().shape
        (8, 4)
        """
        disposal = self._severities.disposal
        reported, closed = disposal.counts.latest
        columns = {"reported": reported, "closed": closed, "ultimate": disposal.ultimate}
        columns["closed_at_last_age"] = disposal.closed()[:, -1]
        return pd.DataFrame(columns, self.triangle.grid.origin_index(), copy=True)

    def _in_step(self, cells: FutureCells, method: str) -> tuple[Kernel, ...]:
        # Simulated case reserves know the ultimate count, so the news is in the counts instead.
        return tuple(replace(self.sampler(cells, method), basis=count) for count in (2, 3))

    def _check_ultimates(self) -> None:
        severities, reserve = self._severities, self._means[0].sum()
        disposal, grid = severities.disposal, self.triangle.grid
        left = np.nansum(np.maximum(disposal.ultimate - disposal.closed()[:, -1], 0))
        doubt(
            left * severities.severity[-1],
            reserve,
            f"The reserve of {format_amount(reserve)} stops at age {grid.ages[-1]}, when {format_amount(left)} "
            "claims are projected to be still open. At that age's severity they would add "
            f"{format_amount(left * severities.severity[-1])}.",
            topic="open at the last age",
        )
        if (empty := grid.future.any(axis=1) & (disposal.ultimate == 0)).any():
            warn(
                f"No claim is reported in {grid.name_origins(empty)}, so the reserve there is zero. "
                "If there was business, use BornhuetterFerguson for it."
            )


class CaseAverages(NamedTuple):
    """The case reserve for each claim left to close at a step's end, at the valuation's prices."""

    mean: FloatArray
    se: FloatArray
    variance: FloatArray

    @classmethod
    def of(cls, pair: Pair, disposal: Disposal, prices: FloatArray) -> CaseAverages:
        case, left = pair.case[:, 1:] / prices, disposal.left
        used = ~(np.isnan(case + left) | pair.excluded[..., 1:].any(axis=0))
        case, left = np.where(used, case, 0.0), np.where(used, left, 0.0)
        mean = quotient(case.sum(axis=0), left.sum(axis=0))
        variance = dispersions(case - mean * left, left, used)
        return cls(mean, np.sqrt(quotient(variance, left.sum(axis=0))), variance)


@dataclass(frozen=True, eq=False)
class Severities:
    """Average payments for a claim closed in each step, at the valuation's prices.

    Attributes
    ----------
    years : ndarray
        From the valuation to the end of each origin's steps.
    group : ndarray
        Steps that close no claim share a severity with the step before.
    centre : ndarray
        The time at which a step's severity is uncorrelated with the trend.
    """

    pair: Pair
    disposal: Disposal
    used: BoolArray
    years: FloatArray
    group: IntArray
    severity: FloatArray
    se: FloatArray
    variance: FloatArray
    centre: FloatArray
    growth: float
    growth_se: float
    case: CaseAverages

    @classmethod
    def of(cls, pair: Pair, disposal: Disposal, trend: float | None) -> Severities:
        grid, used = pair.grid, pair.linked[0] & disposal.counts.linked[1]
        years = (grid.calendar[:, 1:] - grid.valuation) * grid.dev_months / 12
        paid = np.where(used, np.diff(pair.cumulative[0]), 0.0)
        closed = np.where(used, np.diff(disposal.counts.cumulative[1]), 0.0)
        group = np.maximum((closed.sum(axis=0) > 0).cumsum() - 1, 0)

        def pooled(values: FloatArray) -> FloatArray:
            return np.bincount(group, values.sum(axis=0))[group]

        count = pooled(closed)
        if (count <= 0).any():
            raise ModelError(
                f"On balance no claim was closed {pair.name_steps(count <= 0)}, so there is no "
                "severity. Check that closed_count is the number closed to date, or use Mack."
            )
        centre = pooled(closed * years) / count

        def score(growth: float) -> float:
            real = paid * np.exp(-growth * years)
            severity = pooled(real) / count
            return float(quotient(real * (years - centre), severity * (severity > 0)).sum())

        growth = _growth(score) if trend is None else np.log1p(trend)
        real = paid * np.exp(-growth * years)
        severity = pooled(real) / count
        # Relative to the severity, so that a step with one link can borrow the variance.
        relative = dispersions(quotient(real, severity) - closed * (severity != 0), closed, used)
        spread = (abs(closed) * (years - centre) ** 2).sum(axis=0) * (severity > 0)
        growth_se = quotient(np.sqrt(spread @ relative), spread.sum()) * (trend is None)
        variance = relative * severity**2
        estimates = severity, np.sqrt(variance / count), variance, centre
        case = CaseAverages.of(pair, disposal, np.exp(growth * years))
        return cls(pair, disposal, used, years, group, *estimates, growth, float(growth_se), case)

    def develop(self, shocks: Shocks) -> FloatArray:
        """Return the increments of paid, incurred, and the reported and closed counts."""
        case, steps = shocks.spread(self.pair.latest[1] - self.pair.latest[0]), []
        errors = shocks.parameters(len(self.group))[self.group]
        growth_error = self.growth_se * shocks.parameters()
        for step, origins, reports, closures, left in self.disposal.close(shocks):
            years = self.years[origins, step, None]
            prices = np.exp(self.growth * years + growth_error * (years - self.centre[step]))
            noise = np.sqrt(self.variance[step] * abs(closures)) * shocks.process(len(closures))
            paid = prices * (
                closures * (self.severity[step] + self.se[step] * errors[step]) + noise
            )
            mean, se, variance = (values[step] for values in self.case)
            noise = np.sqrt(variance * abs(left)) * shocks.process(len(left))
            closing = prices * (left * (mean + se * shocks.parameters()) + noise)
            steps.append(np.stack([paid, paid + closing - case[origins], reports, closures]))
            case[origins] = closing
        return joined(steps, shocks)

    def past(self) -> Past:
        closed = np.diff(self.disposal.counts.cumulative[1])
        prices, size = np.exp(self.growth * self.years), np.where(self.used, abs(closed), 0.0)
        paid = closed * self.severity * prices
        case = self.disposal.left * self.case.mean * prices
        expected = np.stack([paid, paid + case - self.pair.case[:, :-1]])
        errors = np.diff(self.pair.cumulative) - expected
        free = size * (1 - quotient(size, size.sum(axis=0))) * prices**2
        of_incurred = dispersions(np.nan_to_num(errors[1] / prices), size, self.used)
        variances = np.stack([self.variance, of_incurred])[:, None] * free
        return Past(expected, standardised(errors, variances, self.used))

    def by_step(self) -> dict[str, FloatArray]:
        disposal = self.disposal
        return {
            "count_factor": disposal.chain.factor,
            "disposal_rate_from": disposal.rate[:-1],
            "disposal_rate_to": disposal.rate[1:],
            "severity": self.severity,
        }

    def parameters(self) -> dict[str, tuple[Any, Any]]:
        return {
            "trend": (np.expm1(self.growth), np.exp(self.growth) * self.growth_se),
            "share_closed": (self.disposal.closing, self.disposal.closing_se),
            "severity": (
                self.severity,
                np.hypot(self.se, self.severity * self.centre * self.growth_se),
            ),
        }

    def weak_point(self) -> str:
        return (
            f"Severity is taken to grow by {np.expm1(self.growth):.1%} a year, and payments to be "
            "made when claims close. Check both in the segment's diagnostics(), or give trend=."
        )


def _growth(score: Callable[[float], float]) -> float:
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
