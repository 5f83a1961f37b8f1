"""The paid-incurred chain of Merz and Wüthrich (2010).

The logs of the paid and incurred link ratios are independent normals, with a mean and a variance
for each step, and paid meets incurred at the last age. So an open origin's gap ``g = log(I / P)`` is
one more observation: its future paid logs less its future incurred logs, with variance ``S + T``,
the sum of all their variances. With flat priors the means have a normal posterior.

Given the means and the gap, each future log moves from its mean by its variance's share of the
surprise in the gap: up for paid and down for incurred. The log of every future amount to date is
therefore linear in the means, plus a normal bridge, and its moments are the lognormal's. The paper
gives them for the ultimate; the same algebra gives the earlier ages, and so the cash flows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm._options import with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, note, warn
from triangle_glm.models.base import Model
from triangle_glm.models.paired.pair import BASES, ROUNDING, Pair, borrowed, quotient
from triangle_glm.models.paired.results import PairedResults, Past, doubt, standardised
from triangle_glm.models.paired.simulation import Shocks
from triangle_glm.models.reasonableness import format_amount
from triangle_glm.patterns.averages import FittedLine
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Covariance, Linear
from triangle_glm.triangles.segment import Segment

# A variance of logs that stands for none, and the most future cells whose covariance is formed.
_NO_VARIANCE, _MOST_CELLS = 1e-16, 2000
_SIGN = np.array([1.0, -1.0])


@with_options
class PaidIncurredChain(Model):
    """One ultimate from paid and incurred link ratios, with an exact error.

    This is the lognormal model of Merz and Wüthrich (2010). It takes every claim to be settled by
    the last age, and needs positive amounts on the latest diagonal.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.PaidIncurredChain(tg.Segment.example()).fit()
    >>> paid, incurred = (fit.reserve(basis=x).by_origin() for x in ("paid", "incurred"))
    >>> round(paid["ultimate"].iloc[-1]) == round(incurred["ultimate"].iloc[-1])
    True
    """

    needs_segment = True

    segment: Segment

    def __post_init__(self) -> None:
        super().__post_init__()
        self._pair = Pair.of(self.segment, "PaidIncurredChain")

    def estimate(self) -> PairedResults:
        if not np.nan_to_num(self._pair.case).any():
            raise ModelError(
                "Incurred equals paid in every cell, so each link ratio would count twice. Check "
                "that incurred includes the case reserves, or use Mack."
            )
        self._pair.warn_of_empty_origins()
        return PaidIncurredChainResults(self, Chain.of(self._pair))


class PaidIncurredChainResults(PairedResults):
    """A fitted `PaidIncurredChain`, whose moments are by formula."""

    _lognormal = True

    def __init__(self, model: PaidIncurredChain, chain: Chain) -> None:
        self._chain = chain
        super().__init__(model, "Paid-incurred chain", chain)

    def _point_estimates(self) -> FloatArray:
        return self._chain.increments(self._chain.mean_amounts[..., None])[..., 0]

    def _errors(self, cells: FutureCells) -> tuple[Covariance, Covariance]:
        if len(cells) > _MOST_CELLS:
            return super()._errors(cells)
        return self._chain.covariances(self._basis)

    def _check_ultimates(self) -> None:
        self._refuse_absurd()
        pair, reserve = self._chain.pair, self._means[0].sum()
        paid, incurred = np.nansum(pair.latest[:, ~pair.open], axis=1)
        if incurred > 0 and pair.ahead.any():
            share = 1 - paid / incurred
            size = share * (np.nansum(pair.latest[0]) + reserve)
            doubt(
                size,
                reserve,
                f"The model takes every claim to be settled at age {pair.grid.ages[-1]}, but case "
                f"reserves are {share:.1%} of incurred there. That share of all the ultimates is "
                f"{format_amount(size)}, beside a reserve of {format_amount(reserve)}: compare KalmanPaidIncurred.",
                topic="open at the last age",
            )


@dataclass(frozen=True, eq=False)
class Chain:
    """The posterior of the mean log link ratios, by basis and step.

    Attributes
    ----------
    ahead : ndarray
        The steps to come of the origins that have any amounts.
    root : ndarray
        Times its transpose, the covariance of the flattened means.
    """

    pair: Pair
    logs: FloatArray
    ahead: BoolArray
    gap: FloatArray
    variance: FloatArray
    mean: FloatArray
    root: FloatArray

    @classmethod
    def of(cls, pair: Pair) -> Chain:
        ahead = pair.ahead & np.asarray(pair.latest.any(axis=0))[:, None]
        levels = np.log(np.where(pair.cumulative > 0, pair.cumulative, np.nan))
        logs = np.where(pair.linked, np.diff(levels), np.nan)
        _check_signs(pair, ahead, pair.linked & np.isnan(logs))
        first = np.where(pair.excluded[0, :, :1], np.nan, levels[0, :, :1])
        # The paper's line through the paid variances starts from that of the first log amount.
        variance = np.stack([_variances(np.hstack([first, logs[0]]))[1:], _variances(logs[1])])
        count = (~np.isnan(logs)).sum(axis=1)
        for name, own in zip(BASES, count, strict=True):
            pair.warn_of_unseen_steps(own == 0, name)
        latest = np.where(ahead.any(axis=1), pair.latest, 1.0)
        gap = np.log(latest[1] / latest[0])
        # Late steps are settled if nothing moves in them and no origin starts one with a case reserve.
        starts = np.diff(ahead, prepend=False) & (abs(gap) > ROUNDING)[:, None]
        active = np.nan_to_num(logs).any(axis=(0, 1)) | starts.any(axis=0)
        variance[:, ~np.logical_or.accumulate(active[::-1])[::-1]] = _NO_VARIANCE
        design = np.hstack([ahead, -1.0 * ahead])
        weighted = design.T * quotient(np.ones(len(gap)), ahead @ variance.sum(axis=0))
        precision = np.diag((np.maximum(count, 1) / variance).ravel()) + weighted @ design
        scale = precision.diagonal() ** -0.5
        factor = np.linalg.cholesky(precision * np.outer(scale, scale))
        root = scale[:, None] * np.linalg.inv(factor).T
        mean = root @ (root.T @ ((np.nansum(logs, axis=1) / variance).ravel() + weighted @ gap))
        return cls(pair, logs, ahead, gap, variance, mean.reshape(2, -1), root)

    @cached_property
    def _places(self) -> tuple[IntArray, IntArray]:
        """The origin and step of each future cell."""
        step, origin = np.nonzero(self.pair.ahead.T)
        return origin, step

    @cached_property
    def _bridge(self) -> tuple[FloatArray, FloatArray]:
        """The variance that each basis has gathered by each cell, and its share of the gap's."""
        origin, step = self._places
        gathered = (self.variance[:, None] * self.ahead).cumsum(axis=2)
        whole = gathered[:, origin, -1].sum(axis=0)
        return gathered[:, origin, step], quotient(gathered[:, origin, step], whole)

    def _growth(self, logs: FloatArray, gap: FloatArray) -> FloatArray:
        """Return each cell's log growth, given logs by basis, origin, step and draw."""
        origin, step = self._places
        sums = (logs * self.ahead[..., None]).cumsum(axis=2)
        surprise = (gap[:, None] - sums[0, :, -1] + sums[1, :, -1])[origin]
        pull = _SIGN[:, None] * self._bridge[1]
        return np.asarray(sums[:, origin, step] + pull[..., None] * surprise)

    @cached_property
    def _loadings(self) -> FloatArray:
        """What each independent error of the means adds to each cell's log."""
        return self._growth(self.root.reshape(2, 1, -1, len(self.root)), 0 * self.gap)

    @property
    def _process_variance(self) -> FloatArray:
        gathered, share = self._bridge
        return gathered * (1 - share)

    @cached_property
    def mean_amounts(self) -> FloatArray:
        """The expected amount to date at each future cell."""
        variance = self._process_variance + (self._loadings**2).sum(axis=2)
        centre = self._growth(self.mean[:, None, :, None], self.gap)[..., 0]
        if (wild := (centre + variance > 100).any(axis=0)).any():
            origins = np.isin(np.arange(len(self.gap)), self._places[0][wild])
            raise ModelError(
                f"The projection of {self.pair.grid.name_origins(origins)} is beyond any amount. "
                f"{self.weak_point()}"
            )
        return np.asarray(self.pair.latest[:, self._places[0]] * np.exp(centre + variance / 2))

    def increments(self, amounts: FloatArray) -> FloatArray:
        """Difference amounts to date, by basis, future cell and draw."""
        origin, previous = self._places[0], self._previous[:, None]
        before = amounts[:, self._previous]
        return amounts - np.where(previous < 0, self.pair.latest[:, origin, None], before)

    @cached_property
    def _previous(self) -> IntArray:
        """The future cell before each one in its origin, or -1."""
        origin, step = self._places
        number = np.full(self.pair.grid.shape, -1)
        number[origin, step + 1] = np.arange(len(origin))
        return number[origin, step]

    def covariances(self, basis: int) -> tuple[Covariance, Covariance]:
        """Return the process and the estimation covariance of one basis's increments."""
        origin, loadings = self._places[0], self._loadings[basis]
        gathered, share = (part[basis] for part in self._bridge)
        bridge = np.minimum.outer(gathered, gathered) - np.outer(gathered, share)
        sizes = np.outer(self.mean_amounts[basis], self.mean_amounts[basis])
        estimation = sizes * np.expm1(loadings @ loadings.T)
        process = (sizes + estimation) * np.expm1(bridge * (origin[:, None] == origin))
        differences = np.eye(len(origin)) - (self._previous[:, None] == np.arange(len(origin)))
        return Linear(differences, process), Linear(differences, estimation)

    def develop(self, shocks: Shocks) -> FloatArray:
        errors = (self.root @ shocks.parameters(len(self.root))).reshape(2, 1, -1, shocks.size)
        noise = np.sqrt(self.variance)[:, None, :, None] * shocks.process(2, *self.ahead.shape)
        growth = self._growth(self.mean[:, None, :, None] + errors + noise, self.gap)
        if shocks.of_process is None:
            growth += self._process_variance[..., None] / 2
        return self.increments(self.pair.latest[:, self._places[0], None] * np.exp(growth))

    def past(self) -> Past:
        growth = np.expm1(self.mean + self.variance / 2)[:, None]
        left = np.maximum(self.variance - self._se**2, 0) * (self.variance > _NO_VARIANCE)
        residuals = standardised(self.logs - self.mean[:, None], left[:, None], self.logs < np.inf)
        return Past(growth * self.pair.cumulative[..., :-1], residuals)

    @property
    def _se(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.root, axis=1).reshape(2, -1))

    def by_step(self) -> dict[str, FloatArray]:
        paid, incurred = self.variance[:, ::-1].cumsum(axis=1)[:, ::-1]
        columns: dict[str, FloatArray] = {}
        for basis, mean, variance in zip(BASES, self.mean, self.variance, strict=True):
            columns |= {f"log_factor_{basis}": mean, f"sigma_{basis}": np.sqrt(variance)}
        return columns | {"weight_of_incurred": paid / (paid + incurred)}

    def parameters(self) -> dict[str, tuple[Any, Any]]:
        return {f"log_factor_{name}": (self.mean[k], self._se[k]) for k, name in enumerate(BASES)}

    def weak_point(self) -> str:
        distance = np.nan_to_num(abs(self.logs - self.mean[:, None])).max(axis=0)
        place = self.pair.name_links(distance == distance.max())
        return f"The most unusual link ratio starts at {place}. If it is not typical, exclude it."


def _check_signs(pair: Pair, ahead: BoolArray, lost: BoolArray) -> None:
    """Refuse amounts that cannot be projected, and name the link ratios that have no log."""
    grid = pair.grid
    for name, latest, amounts, links in zip(BASES, pair.latest, pair.cumulative, lost, strict=True):
        if (stuck := ahead.any(axis=1) & (latest <= 0)).any():
            cells = stuck[:, None] & (grid.calendar == grid.valuation)
            raise ModelError(
                f"PaidIncurredChain works on logs, and {name} is zero or less at "
                f"{grid.name_cells(cells)}. Use Munich or KalmanPaidIncurred, which take it."
            )
        if (links := links & (np.diff(amounts) != 0)).any():
            warn(
                f"The {name} link ratios from {pair.name_links(links)} have an amount of zero or "
                "less, so they have no log and are left out. The reserve may be too low: compare "
                "Munich."
            )


def _variances(logs: FloatArray) -> FloatArray:
    """Return each column's variance, from a log-linear trend where it has under two entries."""
    count = (~np.isnan(logs)).sum(axis=0)
    squares = np.nansum((logs - quotient(np.nansum(logs, axis=0), count)) ** 2, axis=0)
    variance = squares / np.maximum(count - 1, 1)
    varied = variance > _NO_VARIANCE
    if not varied.any():
        return np.full(len(count), _NO_VARIANCE)
    if (~varied & (count > 1)).any():
        note(
            "A step whose link ratios are all equal takes the least variance of the others, "
            "unless all claims are settled by then."
        )
    if varied.sum() > 1:
        line = FittedLine.through(np.flatnonzero(varied), np.log(variance[varied]))
        guess = np.exp(line.at(np.arange(len(count))))
    else:
        guess = borrowed(variance, varied)
    otherwise = np.where(
        count > 1, variance[varied].min(), guess.clip(_NO_VARIANCE, variance.max())
    )
    return np.where(varied, variance, otherwise)
