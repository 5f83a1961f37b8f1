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

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._options import with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, format_amount, warn
from triangle_glm.models.paid_incurred.results import (
    ROUNDING,
    MeasurePair,
    PairedModel,
    PairedResults,
    Shocks,
    borrowed,
    step_residuals,
)
from triangle_glm.models.reasonableness import warn_or_note
from triangle_glm.models.results import BASES
from triangle_glm.patterns.averages import FittedLine, most_recent
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Covariance, Linear

# A variance of logs that stands for none, and the most future cells whose covariance is formed.
_NO_VARIANCE, _MOST_CELLS = 1e-16, 2000


@with_options
class PaidIncurredChain(PairedModel[PairedResults]):
    """One ultimate from paid and incurred link ratios, with an exact error.

    This is the lognormal model of Merz and Wüthrich (2010). It takes every claim to be settled by
    the last age, and needs positive amounts on the latest diagonal, unless an origin is empty. Earlier
    link ratios with an amount of zero or less are left out, with a warning. A step whose link ratios
    are all equal takes the least variance of the others, or none once all claims are settled.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.PaidIncurredChain(tg.Segment.example()).fit()
    >>> paid, incurred = (fit.reserve(basis=x).by_origin() for x in ("paid", "incurred"))
    >>> round(paid["ultimate"].iloc[-1]) == round(incurred["ultimate"].iloc[-1])
    True
    """

    def estimate(self) -> PairedResults:
        if not np.nan_to_num(self._pair.case).any():
            raise ModelError(
                "Incurred equals paid in every cell, so each link ratio would count twice. Check "
                "that incurred includes the case reserves, or use Mack."
            )
        self._pair.warn_of_empty_origins()
        return PaidIncurredChainResults(self, self._pair)


class PaidIncurredChainResults(PairedResults):
    """A fitted `PaidIncurredChain`, whose moments are by formula. Arrays run first by basis."""

    _lognormal = True

    def __init__(self, model: PaidIncurredChain, pair: MeasurePair) -> None:
        # The steps to come of the origins that have any amounts.
        ahead = pair.ahead & np.asarray(pair.latest.any(axis=0))[:, None]
        levels = np.log(np.where(pair.cumulative > 0, pair.cumulative, np.nan))
        logs = np.where(pair.linked, np.diff(levels), np.nan)
        _check_signs(pair, ahead, pair.linked & np.isnan(logs))
        first = np.where(pair.excluded[0, :, :1], np.nan, levels[0, :, :1])
        # The paper's line through the paid variances starts from that of the first log amount.
        variance = np.stack([_variances(np.hstack([first, logs[0]]))[1:], _variances(logs[1])])
        averaged = most_recent(~np.isnan(logs), model.last)
        count = averaged.sum(axis=1)
        for name, own in zip(BASES, count, strict=True):
            pair.warn_of_unseen_steps(own == 0, name)
        latest = np.where(ahead.any(axis=1), pair.latest, 1.0)
        gap = np.log(latest[1] / latest[0])
        # Late steps are settled if nothing moves in them and no origin starts one with a case reserve.
        starts = np.diff(ahead, prepend=False) & (abs(gap) > ROUNDING)[:, None]
        active = np.nan_to_num(logs).any(axis=(0, 1)) | starts.any(axis=0)
        variance[:, ~np.logical_or.accumulate(active[::-1])[::-1]] = _NO_VARIANCE
        design = np.hstack([ahead, -1.0 * ahead])
        weighted = design.T * safe_divide(np.ones(len(gap)), ahead @ variance.sum(axis=0))
        precision = np.diag((np.maximum(count, 1) / variance).ravel()) + weighted @ design
        scale = precision.diagonal() ** -0.5
        factor = np.linalg.cholesky(precision * np.outer(scale, scale))
        # Times its transpose, this is the posterior covariance of the flattened means.
        root = scale[:, None] * np.linalg.inv(factor).T
        mean = root @ (
            root.T @ ((logs.sum(axis=1, where=averaged) / variance).ravel() + weighted @ gap)
        )
        self._pair, self._logs, self._ahead, self._gap = pair, logs, ahead, gap
        self._variance, self._mean, self._root = variance, mean.reshape(2, -1), root
        self._se = np.linalg.norm(root, axis=1).reshape(2, -1)

        # Each future cell's step and origin, and the future cell before it in its origin, or -1.
        self._step, self._origin = np.nonzero(pair.ahead.T)
        number = np.full(pair.grid.shape, -1)
        number[self._origin, self._step + 1] = np.arange(len(self._origin))
        self._previous = number[self._origin, self._step]
        # The variance that each basis has gathered by each cell, and its share of the gap's.
        gathered = (variance[:, None] * ahead).cumsum(axis=2)
        self._gathered = gathered[:, self._origin, self._step]
        self._share = safe_divide(self._gathered, gathered[:, self._origin, -1].sum(axis=0))
        self._process_variance = self._gathered * (1 - self._share)
        # The effect of each independent error of the means on each cell's log.
        self._loadings = self._growth(root.reshape(2, 1, -1, len(root)), 0 * gap)
        self._amounts = self._expected_amounts()

        steps: dict[str, FloatArray] = {}
        parameters = {f"log_factor_{x}": (self._mean[k], self._se[k]) for k, x in enumerate(BASES)}
        for k, name in enumerate(BASES):
            steps |= {f"log_factor_{name}": self._mean[k], f"sigma_{name}": np.sqrt(variance[k])}
        paid, incurred = variance[:, ::-1].cumsum(axis=1)[:, ::-1]
        steps["weight_of_incurred"] = paid / (paid + incurred)
        super().__init__(model, "Paid-incurred chain", steps, parameters)

    def _growth(self, logs: FloatArray, gap: FloatArray) -> FloatArray:
        """Return each cell's log growth, given logs by basis, origin, step and draw."""
        sums = (logs * self._ahead[..., None]).cumsum(axis=2)
        surprise = (gap[:, None] - sums[0, :, -1] + sums[1, :, -1])[self._origin]
        pull = np.array([[1.0], [-1.0]]) * self._share
        return np.asarray(sums[:, self._origin, self._step] + pull[..., None] * surprise)

    def _expected_amounts(self) -> FloatArray:
        """Return the expected amount to date at each future cell."""
        variance = self._process_variance + (self._loadings**2).sum(axis=2)
        centre = self._growth(self._mean[:, None, :, None], self._gap)[..., 0]
        return np.asarray(self._pair.latest[:, self._origin] * np.exp(centre + variance / 2))

    def _increments(self, amounts: FloatArray) -> FloatArray:
        """Difference amounts to date, by basis, future cell and draw."""
        latest, before = self._pair.latest[:, self._origin, None], amounts[:, self._previous]
        return amounts - np.where(self._previous[:, None] < 0, latest, before)

    def _point_estimates(self) -> FloatArray:
        return self._increments(self._amounts[..., None])[..., 0]

    def _errors(self, cells: FutureCells) -> tuple[Covariance, Covariance]:
        if len(cells) > min(len(self._cells), _MOST_CELLS):
            return super()._errors(cells)
        origin = self._origin
        loadings = self._loadings[self._basis]
        amounts = self._amounts[self._basis]
        gathered, share = self._gathered[self._basis], self._share[self._basis]
        bridge = np.minimum.outer(gathered, gathered) - np.outer(gathered, share)
        sizes = np.outer(amounts, amounts)
        estimation = sizes * np.expm1(loadings @ loadings.T)
        process = (sizes + estimation) * np.expm1(bridge * (origin[:, None] == origin))
        differences = np.eye(len(origin)) - (self._previous[:, None] == np.arange(len(origin)))
        return Linear(differences, process), Linear(differences, estimation)

    def _develop(self, shocks: Shocks) -> FloatArray:
        errors = (self._root @ shocks.parameters(len(self._root))).reshape(2, 1, -1, shocks.size)
        noise = np.sqrt(self._variance)[:, None, :, None] * shocks.process(2, *self._ahead.shape)
        growth = self._growth(self._mean[:, None, :, None] + errors + noise, self._gap)
        if shocks.of_process is None:
            growth += self._process_variance[..., None] / 2
        return self._increments(self._pair.latest[:, self._origin, None] * np.exp(growth))

    def _past(self) -> tuple[FloatArray, FloatArray]:
        growth = np.expm1(self._mean + self._variance / 2)[:, None]
        left = np.maximum(self._variance - self._se**2, 0) * (self._variance > _NO_VARIANCE)
        residuals = step_residuals(
            self._logs - self._mean[:, None], left[:, None], self._logs < np.inf
        )
        return growth * self._pair.cumulative[..., :-1], residuals

    def _weak_point(self) -> str:
        distance = np.nan_to_num(abs(self._logs - self._mean[:, None])).max(axis=0)
        place = self._pair.grid.name_cells(distance == distance.max())
        return f"The most unusual link ratio starts at {place}. If it is not typical, exclude it."

    def _check_ultimates(self) -> None:
        self._refuse_absurd()
        pair, reserve = self._pair, self._means[0].sum()
        paid, incurred = np.nansum(pair.latest[:, ~pair.open], axis=1)
        if incurred > 0 and pair.ahead.any() and self.model.tail is None:
            share = 1 - paid / incurred
            size = share * (np.nansum(pair.latest[0]) + reserve)
            warn_or_note(
                size,
                reserve,
                f"The model takes every claim to be settled at age {pair.grid.ages[-1]}, but case "
                f"reserves are {share:.1%} of incurred there. That share of all the ultimates is "
                f"{format_amount(size)}, beside a reserve of {format_amount(reserve)}: compare "
                "KalmanPaidIncurred.",
                topic="open at the last age",
            )


def _check_signs(pair: MeasurePair, ahead: BoolArray, lost: BoolArray) -> None:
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
                f"The {name} link ratios from {pair.grid.name_cells(links)} have an amount of zero or "
                "less, so they have no log and are left out. The reserve may be too low: compare "
                "Munich."
            )


def _variances(logs: FloatArray) -> FloatArray:
    """Return each column's variance, from a log-linear trend where it has under two entries."""
    count = (~np.isnan(logs)).sum(axis=0)
    squares = np.nansum((logs - safe_divide(np.nansum(logs, axis=0), count)) ** 2, axis=0)
    variance = squares / np.maximum(count - 1, 1)
    varied = variance > _NO_VARIANCE
    if not varied.any():
        return np.full(len(count), _NO_VARIANCE)
    if varied.sum() > 1:
        line = FittedLine.through(np.flatnonzero(varied), np.log(variance[varied]))
        guess = np.exp(line.at(np.arange(len(count))))
    else:
        guess = borrowed(variance, varied)
    otherwise = np.where(
        count > 1, variance[varied].min(), guess.clip(_NO_VARIANCE, variance.max())
    )
    return np.where(varied, variance, otherwise)
