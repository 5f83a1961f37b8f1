"""Choosing the paid pattern that each origin's cash flows follow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing, note, warn
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.links import chain_ladder_shares
from triangle_glm.patterns.placing import shares_on
from triangle_glm.reserves.booking.methods import Basis, Method
from triangle_glm.reserves.payout import expected_by_pattern, payout_shares
from triangle_glm.triangles.grid import Grid

# The part of the reserve that may lie beyond the pattern before that is a warning.
_MATERIAL = 0.25


def payout(
    basis: Basis,
    pattern: Any,
    methods: Mapping[Any, Method],
    weights: FloatArray,
    unpaid: FloatArray,
    earned: FloatArray,
) -> tuple[FloatArray, tuple[Any, ...]]:
    """Return each origin's shares by future period, and the name of what they come from.

    An origin follows the paid method that has most weight there. Failing that it follows the one
    with most weight overall, among those that still expect something of it.
    """
    grid = basis.paid.grid
    paid = [method.measure == "paid" for method in methods.values()]
    if pattern is None and any(paid):
        sources = {name: x.flows for name, x in methods.items() if x.measure == "paid"}
        priority = weights[:, paid] + 1e-9 * weights[:, paid].mean(axis=0)
    else:
        sources = _given(basis, pattern, methods, earned)
        priority = np.zeros((grid.shape[0], 1))
    expected = np.zeros((len(sources), len(unpaid), max(x.shape[1] for x in sources.values())))
    for layer, flows in zip(expected, sources.values(), strict=True):
        layer[:, : flows.shape[1]] = flows
    sizes = np.abs(expected).sum(axis=2).T
    live = sizes > 1e-12 * sizes.max(axis=0)
    chosen, running = np.argmax(np.where(live, priority, -1.0), axis=1), live.any(axis=1)
    flows, labels = expected[chosen, np.arange(len(unpaid))] * running[:, None], list(sources)
    names = tuple(labels[k] if runs else None for k, runs in zip(chosen, running, strict=True))
    _explain(grid, names, unpaid)
    return payout_shares(flows, unpaid), names


def _given(
    basis: Basis, pattern: Any, methods: Mapping[Any, Method], earned: FloatArray
) -> dict[Any, FloatArray]:
    """Return, under its name, what ``pattern=`` expects by origin and future period."""
    grid = basis.paid.grid
    if pattern is None:
        try:
            shares = chain_ladder_shares(basis.paid)
        except ModelError as error:
            raise ModelError(
                "No method is of the paid amounts, and their chain ladder cannot time the cash "
                "flows. Give a paid fit or a tg.Pattern as pattern=."
            ) from error
        return {"the paid chain ladder": expected_by_pattern(shares, grid, earned)}
    if isinstance(pattern, Pattern):
        return {"the given pattern": expected_by_pattern(shares_on(pattern, grid), grid, earned)}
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


def _explain(grid: Grid, names: tuple[Any, ...], unpaid: FloatArray) -> None:
    owing = np.abs(unpaid) > 1e-9 * np.abs(unpaid).max()
    used = dict.fromkeys(name for name, owes in zip(names, owing, strict=True) if owes)
    if followed := [name for name in used if name is not None]:
        note(f"The cash flows follow {listing(followed)}.")
    if None in used:
        beyond = owing & np.array([name is None for name in names])
        amount = np.abs(unpaid[beyond]).sum()
        (warn if amount > _MATERIAL * np.abs(unpaid).sum() else note)(
            f"The paid pattern has run out for {grid.name_origins(beyond)}, so the "
            f"{unpaid[beyond].sum():,.0f} unpaid there falls in the next period. A pattern with a "
            "tail would pay it later, and discount it more."
        )
