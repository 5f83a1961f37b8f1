"""What a booked reserve expected to emerge by a later date."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import TriangleError, silenced
from triangle_glm.evaluation.emergence import expected_within
from triangle_glm.reserves.reserve import Reserve, cell_means
from triangle_glm.review.booking import Booking
from triangle_glm.review.methods import MethodResult, fit_method
from triangle_glm.review.plan import MethodPlan
from triangle_glm.timeline.interpolation import USUAL_DECAY


def expected_emergence(then: Booking, measure: str, months: int) -> FloatArray:
    """Return what each origin's paid or incurred amount was to add in so many months.

    An origin follows the methods of that measure, by their weights, or else the one with most
    weight overall; paid ones are extended as the booked cash flows are. Any other difference from
    the booked reserve emerges in the same proportion. An origin that was not over counts whole,
    since the actual amounts hold its later accidents too.
    """
    with silenced():
        try:
            methods, weights = _followed(then, measure)
            soon, ever = np.zeros((2, len(weights)))
            for method, weight in zip(methods, weights.T, strict=True):
                fit, periods = method.fit, method.plan.dev_periods
                soon += weight * _by_origin(expected_within(fit, months, periods))
                ever += weight * _by_origin(fit.reserve(dev_periods=periods, earned=False))
            whole = _whole_ultimate(then)
        except TriangleError:
            return np.full(then.data.grid.shape[0], np.nan)
    if measure == "paid":
        early, late = _extension(then, months)
        soon, ever = soon + early, ever + late
    # Where the pattern has run out, what is left emerges like a tail whose pace is unknown.
    share = np.full(len(ever), 1 - USUAL_DECAY ** (months / 12))
    share = np.clip(np.divide(soon, ever, out=share, where=ever != 0), 0, 1)
    return np.asarray(soon + share * (whole - then.data.measures[measure].arrays.latest - ever))


def _extension(then: Booking, months: int) -> tuple[FloatArray, FloatArray]:
    """Return what whole origins pay beyond their paid pattern, in so many months and in all."""
    periods, part = divmod(months / then.data.grid.dev_months, 1)
    flows = then.booked.workings.beyond / np.where(then.earned > 0, then.earned, 1.0)[:, None]
    before, after = (flows[:, int(periods) + k :].sum(axis=1) for k in (0, 1))
    return flows.sum(axis=1) - before ** (1 - part) * after**part, flows.sum(axis=1)


def _by_origin(reserve: Reserve) -> FloatArray:
    return reserve.future.add_by_origin(cell_means(reserve))


def _whole_ultimate(then: Booking) -> FloatArray:
    """Return the booked ultimates with the accidents that were still to happen."""
    work, earned = then.booked.workings, then.earned
    if (earned == 1).all():
        return work.ultimate
    whole = work.ultimate.copy()
    for name, weight in zip(work.methods, work.weights.T, strict=True):
        if weight.any():
            method = then.methods[name]
            reserve = method.fit.reserve(dev_periods=method.plan.dev_periods, earned=False)
            whole += weight * (_by_origin(reserve) - _by_origin(method.reserve))
    typed = np.divide(work.typed, earned, out=work.typed.copy(), where=earned > 0)
    return np.where(np.isnan(work.typed), whole, typed)


def _followed(then: Booking, measure: str) -> tuple[list[MethodResult], FloatArray]:
    """Return the methods that time a measure, and their weights by origin."""
    work = then.booked.workings
    own = [k for k, name in enumerate(work.measures) if name == measure]
    if not own:
        plan = MethodPlan.model_validate({"model": "mack", "on": measure}).at(*then.plan.key)
        return [fit_method(plan, then.data, {}, False)], np.ones((len(work.origins), 1))
    if measure == "paid" and then.plan.payout is not None:
        return [then.methods[then.plan.payout]], np.ones((len(work.origins), 1))
    weights = work.weights[:, own]
    weights[~weights.any(axis=1), weights.sum(axis=0).argmax()] = 1.0
    used = weights.any(axis=0)
    methods = [then.methods[work.methods[k]] for k in np.array(own)[used]]
    return methods, weights[:, used] / weights.sum(axis=1, keepdims=True)
