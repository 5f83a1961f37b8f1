"""Weighting several methods' ultimates into one reserve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, check_choice, collect_warnings, note, ranked, relay, warn
from triangle_glm.reserves.booking.methods import Basis, common_cover, pass_on
from triangle_glm.reserves.booking.selection import Selection, Workings
from triangle_glm.reserves.booking.timing import named_or_given, payout
from triangle_glm.reserves.booking.weights import weight_table
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.earned import whole_origins
from triangle_glm.reserves.matching import amounts_by_origin
from triangle_glm.reserves.scaling import Loan
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment

# The multiple of the largest amount to date beyond which an origin's reserve is absurd.
_ABSURD = 20


def select(
    data: Segment | Triangle,
    fits: Mapping[Any, Any],
    *,
    weights: Any,
    ultimates: Any = None,
    earned: Any = None,
    pattern: Any = None,
    uncertainty: Any = None,
    keep: Literal["cv", "se"] = "cv",
) -> Selection:
    """Book a reserve from the ultimates of several methods, weighted by origin.

    Parameters
    ----------
    data : Segment, or Triangle of paid amounts
    fits : mapping
        From a name of your own to a fit of the paid or the incurred amounts, or of both. A reserve
        serves too, such as ``fit.reserve(dev_periods=15)``. Each must have the latest diagonal of
        ``data``, which also tells what an unlabelled triangle is.
    weights : DataFrame or mapping
        Origins by methods; ``{method: weight}`` with one weight or with weights by origin; or
        ``{origin: {method: weight}}``. A blank is zero, and each origin's must add up to 1.
    ultimates : mapping from origin to amount, optional
        Typed in, in place of those origins' weights.
    earned : bool, or shares by origin, optional
        As in `Results.reserve`. A typed ultimate and the exposure are for the same share.
    pattern : name of a method, fit or Pattern, optional
        The paid pattern of the cash flows. By default each origin follows its heaviest paid
        method, and if there is no paid method, the paid chain ladder. A pattern that ends
        short of the booked ultimates is extended past the last age.
    uncertainty : name of a method, fit or reserve, optional
        The stochastic model that lends its errors. Without one the selection has none.
    keep : {"cv", "se"}
        What each origin keeps of that model's error; see `Reserve.scale_to`.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.datasets.load("uk_motor")
    >>> fits = {"all": tg.Mack(paid).fit(), "recent": tg.Mack(paid, last=3).fit()}
    >>> booked = tg.select(paid, fits, weights={"all": 0.5, "recent": 0.5}, uncertainty="all")
    >>> mean = (fits["all"].reserve().total + fits["recent"].reserve().total) / 2
    >>> round(booked.total) == round(mean)
    True
    """
    check_choice("keep", keep, ("cv", "se"))
    if not isinstance(fits, Mapping) or not fits:
        raise DataError("fits must name at least one fit, as in {'paid': tg.Mack(seg).fit()}.")
    with collect_warnings() as caught:
        basis = Basis.of(data, earned)
        grid, paid, names = basis.paid.grid, basis.latest["paid"], list(fits)
        methods = {name: basis.method(f"The method {name}", fit) for name, fit in fits.items()}
        lenders = dict(
            []
            if uncertainty is None
            else [named_or_given("uncertainty", uncertainty, methods, basis)]
        )
        shares = common_cover({f"The method {k}": x for k, x in (methods | lenders).items()}, basis)

        typed = amounts_by_origin({} if ultimates is None else ultimates, grid, "ultimates=")
        table = weight_table(weights, names, grid, ~np.isnan(typed))
        by_method = np.column_stack([method.ultimate for method in methods.values()])
        # Weighting what is unpaid leaves an origin that every method has closed at exactly zero.
        weighted = (table * (by_method - paid[:, None])).sum(axis=1)
        unpaid = np.where(np.isnan(typed), weighted, typed - paid)
        counted = [method for k, method in enumerate(methods.items()) if table[:, k].any()]
        earlier = pass_on([*counted, *lenders.items()])

        case = basis.latest["incurred"] - paid if "incurred" in basis.latest else None
        _doubt(basis, unpaid, typed)
        _explain(grid, paid, case, unpaid, typed, by_method)
        spread, beyond, followed = payout(basis, pattern, methods, table, unpaid, shares)
        cells, flows = replace(FutureCells.of(grid, paid), case=case), unpaid[:, None] * spread
        loan = None
        for name, lender in lenders.items():
            note(
                f"A weighted mean of methods has no error of its own. The errors are those of {name}, "
                f"with each origin's {'CV' if keep == 'cv' else 'standard error'} kept."
            )
            relay(text for text in lender.reserve.caveats if text.topic == "one_year")
            loan = Loan.of(lender.reserve, cells, flows, keep, incurred=lender.measure != "paid")
        if loan is None:
            note("A weighted mean of methods has no error of its own: uncertainty= lends it one.")

    workings = Workings(
        origins=grid.origins,
        methods=tuple(names),
        measures=tuple(method.measure for method in methods.values()),
        titles=tuple(method.reserve.title for method in methods.values()),
        paid=paid,
        case=case,
        exposure=_exposure(basis.paid, shares),
        ultimates=by_method,
        weights=table,
        typed=typed,
        unpaid=unpaid,
        payout=spread,
        beyond=beyond,
        followed=followed,
    )
    booked = Selection(cells, workings, loan)
    warned = ranked(dict.fromkeys([*earlier, *caught]), booked.total)
    if grid.underwriting and (shares == 1).all():
        booked.title += whole_origins(grid)
    booked.earned, booked.caveats = shares, (*warned, *caught.notes)
    return booked


def _exposure(paid: Triangle, earned: FloatArray) -> FloatArray | None:
    """Return the exposure of the accidents that are covered, if there is one by origin."""
    exposure = paid.arrays.exposure
    return None if exposure is None or exposure.shape[1] > 1 else exposure[:, 0] * earned


def _doubt(basis: Basis, unpaid: FloatArray, typed: FloatArray) -> None:
    """Warn of weighted ultimates that are negative, or out of all proportion to the data."""
    grid, paid, weighted = basis.paid.grid, basis.latest["paid"], np.isnan(typed)
    ultimate, known = paid + unpaid, np.abs(list(basis.latest.values())).max()
    negative = weighted & (ultimate < -1e-9 * known) & (paid >= 0)
    # The older origins are the yardstick only if they have had time to develop.
    huge = (
        weighted & (np.abs(unpaid) > _ABSURD * known) & (known > 0) & (grid.latest_months[0] > 36)
    )
    for odd, words in (
        (negative, "is negative"),
        (huge & ~negative, f"is over {_ABSURD} times what any origin has reached"),
    ):
        if odd.any():
            warn(
                f"The booked ultimate of {grid.name_origins(odd)} {words}: "
                f"{ultimate[odd].sum():,.0f}, on {paid[odd].sum():,.0f} paid. Take the weight off "
                "the method that gives this, or type in the ultimate.",
                topic="absurd",
                stake=np.abs(unpaid[odd]).sum(),
            )


def _explain(
    grid: Grid,
    paid: FloatArray,
    case: FloatArray | None,
    unpaid: FloatArray,
    typed: FloatArray,
    by_method: FloatArray,
) -> None:
    """Point out typed ultimates, and selections below what is already on the books."""

    def told(origins: BoolArray, amounts: FloatArray) -> str:
        return f"{grid.name_origins(origins)}, by {-amounts[origins].sum():,.0f} in all"

    rounding = 1e-9 * np.abs(paid)
    if (entered := ~np.isnan(typed)).any():
        note(f"The ultimate of {grid.name_origins(entered)} is typed in.")
    if (slip := (typed < paid - rounding) & (typed < by_method.min(axis=1) - rounding)).any():
        warn(
            f"The typed ultimate is below the amount paid for {told(slip, unpaid)}, and below every "
            "method's. ultimates= takes ultimates, not reserves.",
            stake=paid[slip].sum(),
        )
    elif (overpaid := unpaid < -rounding).any():
        note(f"The ultimate is below the amount paid for {told(overpaid, unpaid)}.")
    if case is not None and (redundant := unpaid - case < -rounding).any():
        note(
            f"IBNR is negative: the ultimate is below incurred for {told(redundant, unpaid - case)}."
        )
