"""Choosing the paid pattern that each origin's cash flows follow, and extending it.

A paid pattern may end short of the booked ultimate, as when case reserves are still open at the
last age. The origins that have reached that age show by how much: their booked ultimate over the
pattern's is a tail factor. What any origin is booked at beyond the pattern's own reserve is paid
after the last age, as far as that factor explains it. Any other difference is in the origin's level,
and scales all its payments.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing, note, remedy
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.links import ROUNDING, chain_ladder_shares
from triangle_glm.patterns.pattern import run_off, shares_on
from triangle_glm.reserves.booking.methods import Basis, Method
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.payout import expected_by_pattern, payout_shares
from triangle_glm.triangles.grid import Grid


def payout(
    basis: Basis,
    pattern: Any,
    methods: Mapping[Any, Method],
    weights: FloatArray,
    unpaid: FloatArray,
    earned: FloatArray,
) -> tuple[FloatArray, FloatArray, tuple[Any, ...]]:
    """Return each origin's shares by future period, its pattern's extension, and that one's name.

    An origin follows the paid method that has most weight there. Failing that it follows the one
    with most weight overall, among those that still expect something of it.
    """
    paid = [method.measure == "paid" for method in methods.values()]
    if pattern is None and any(paid):
        sources = {name: x.flows for name, x in methods.items() if x.measure == "paid"}
        priority = weights[:, paid] + 1e-9 * weights[:, paid].mean(axis=0)
    else:
        sources = _given(basis, pattern, methods, unpaid, earned)
        priority = np.zeros((len(unpaid), 1))
    periods = max(x.shape[1] for x in sources.values())
    expected = np.array([_padded(flows, periods) for flows in sources.values()])
    sizes = np.abs(expected).sum(axis=2).T
    live = sizes > 1e-12 * sizes.max(axis=0)
    chosen, running = np.argmax(np.where(live, priority, priority - 2), axis=1), live.any(axis=1)
    flows, labels = expected[chosen, np.arange(len(unpaid))] * running[:, None], list(sources)
    names = tuple(labels[k] if runs else None for k, runs in zip(chosen, running, strict=True))
    beyond = _extension(basis, expected.sum(axis=2)[chosen], flows, unpaid)
    _explain(basis.paid.grid, names, unpaid, beyond)
    return payout_shares(_padded(flows, beyond.shape[1]) + beyond, unpaid), beyond, names


def _padded(flows: FloatArray, periods: int) -> FloatArray:
    return np.pad(flows, ((0, 0), (0, periods - flows.shape[1])))


def _extension(basis: Basis, own: FloatArray, flows: FloatArray, unpaid: FloatArray) -> FloatArray:
    """Return what each origin pays after the last age besides its ``flows``, by future period.

    ``own`` has a row for each origin: the reserves of all origins by the pattern that it follows.
    """
    grid, paid, to_come = basis.paid.grid, basis.latest["paid"], flows.sum(axis=1)
    mature = ~grid.future.any(axis=1)
    to_date, booked = paid[mature].sum(), (paid + unpaid)[mature].sum()
    reached = to_date + own[:, mature].sum(axis=1)
    tail = np.divide(booked, reached, out=np.ones(len(paid)), where=reached > 0)
    amounts = np.maximum(np.minimum((tail - 1) * (paid + to_come), unpaid - to_come), 0.0)
    amounts = np.where(flows.any(axis=1), amounts, np.abs(unpaid))
    amounts[amounts <= ROUNDING * np.abs(paid + unpaid)] = 0.0
    if not amounts.any():
        return np.zeros(flows.shape)
    last = basis.paid.arrays.cumulative[mature, -2:]
    timing = run_off(last.sum(axis=0) / (booked or np.inf), grid)
    cells = FutureCells.of(grid, paid).with_tail(len(timing))
    later = np.append(np.zeros(grid.shape[1]), timing)[cells.dev] * amounts[cells.origin]
    beyond = cells.by_period(later, flows.shape[1])
    return beyond[:, : max(flows.shape[1], np.flatnonzero(beyond.any(axis=0))[-1] + 1)]


def _given(
    basis: Basis,
    pattern: Any,
    methods: Mapping[Any, Method],
    unpaid: FloatArray,
    earned: FloatArray,
) -> dict[Any, FloatArray]:
    """Return, under its name, what ``pattern=`` expects by origin and future period."""
    grid, paid = basis.paid.grid, basis.latest["paid"]

    def amounts(shares: FloatArray) -> FloatArray:
        """Scale the shares as a chain ladder would, or else to the booked ultimate."""
        flows = expected_by_pattern(shares, grid, earned)
        developed, level = earned - flows.sum(axis=1), np.abs(paid + unpaid)
        np.divide(paid, developed, out=level, where=(paid > 0) & (developed > ROUNDING))
        return flows * level[:, None]

    if pattern is None:
        try:
            shares = chain_ladder_shares(basis.paid)
        except ModelError as error:
            advice = remedy(
                "Give a paid fit or a tg.Pattern as pattern=", review="Add a paid method"
            )
            raise ModelError(
                "No method is of the paid amounts, and their chain ladder cannot time the cash "
                f"flows. {advice}."
            ) from error
        return {"the paid chain ladder": amounts(shares)}
    if isinstance(pattern, Pattern):
        return {"the given pattern": amounts(shares_on(pattern, grid))}
    name, method = named_or_given("pattern", pattern, methods, basis)
    if method.measure != "paid":
        raise DataError(
            f"pattern= is {name}, a projection of incurred amounts, which says when claims are "
            "reported and not when they are paid. Name a paid method."
        )
    return {name: method.flows}


def named_or_given(
    option: str, value: Any, methods: Mapping[Any, Method], basis: Basis
) -> tuple[Any, Method]:
    """Return the method that an option names, or that of the fit which it gives."""
    if not isinstance(value, str | int):
        method = basis.method(f"{option}=", value)
        return method.reserve.title, method
    if value not in methods:
        raise DataError(
            f"{option}={value!r} is not a method. Name one of {listing(methods)}, or give a fit."
        )
    return value, methods[value]


def _explain(grid: Grid, names: tuple[Any, ...], unpaid: FloatArray, beyond: FloatArray) -> None:
    owing = np.abs(unpaid) > 1e-9 * np.abs(unpaid).max()
    used = dict.fromkeys(name for name, owes in zip(names, owing, strict=True) if owes)
    if followed := [name for name in used if name is not None]:
        note(f"The cash flows follow {listing(followed)}.")
    if beyond.any():
        note(
            f"The paid pattern ends short of the booked ultimates, so about {beyond.sum():,.0f} is "
            f"paid after age {grid.ages[-1]}, at the pace of the last step."
        )
