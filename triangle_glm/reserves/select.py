"""From several methods to one booked reserve, with its cash flows and its error.

*Amounts.* An origin's ultimate is typed in, or is the weighted mean of the methods' ultimates. Its
reserve is that less the amount paid.

*Cash flows.* Each origin's reserve follows a paid pattern. That may end short of the booked ultimate,
as when case reserves are still open at the last age. The origins that have reached that age show by
how much: their booked ultimate over the pattern's is a tail factor. What any origin is booked at
beyond the pattern's own reserve is paid after the last age, as far as that factor explains it. Any
other difference is in the origin's level, and scales all its payments.

*Errors.* A weighted mean of methods has no error of its own. It takes that of one stochastic model,
rescaled origin by origin (see `ScaledUncertainty`). `Reserve.scale_to` does the same for any booked
amounts.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import as_floats, safe_divide
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    Caveat,
    DataError,
    ModelError,
    TriangleError,
    check_choice,
    collect_caveats,
    listing,
    nearest,
    note,
    notes_in,
    ranked,
    relay,
    remedy,
    warn,
    warnings_in,
)
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.averages import chain_ladder_shares
from triangle_glm.patterns.pattern import run_off, shares_on
from triangle_glm.reserves.basis import Basis, FutureCells
from triangle_glm.reserves.combine import Combination
from triangle_glm.reserves.earned import (
    DATA_TOPICS,
    EarnedLike,
    earned_shares,
    earned_weights,
    whole_origins,
)
from triangle_glm.reserves.reserve import Reserve, ReserveSample
from triangle_glm.reserves.uncertainty import RecentredDraws, ScaledUncertainty
from triangle_glm.timeline.periods import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import ByOrigin, Grid
from triangle_glm.triangles.link_ratios import ROUNDING
from triangle_glm.triangles.segment import Segment

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from triangle_glm.models.results import Results

# The multiple of the largest amount to date beyond which an origin's reserve is absurd.
_ABSURD = 20
# The part of the reserve up to which negative ultimates are only warned of.
_NEGLIGIBLE = 0.01
_REWEIGHT = "Take the weight off the method that gives this, or type in the ultimate."
# A booked amount is far from the model's beyond this factor. No larger CV is carried to it.
_NEAR, _MOST_CV = 2.0, 0.5
# The part of the booked total that may go without an error before that is a warning.
_MATERIAL = 0.1


def select(
    data: Segment | Triangle,
    fits: Mapping[Any, Results | Reserve],
    *,
    weights: pd.DataFrame | Mapping[Any, Any] | FloatArray,
    ultimates: ByOrigin | None = None,
    earned: EarnedLike = None,
    pattern: str | int | Results | Reserve | Pattern | None = None,
    uncertainty: str | int | Results | Reserve | None = None,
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
        The stochastic model whose errors are used. Without one the selection has none.
    keep : {"cv", "se"}
        Whether each origin keeps that model's CV or its standard error; see `Reserve.scale_to`.

    Returns
    -------
    Selection

    Notes
    -----
    Weights are never rescaled. A weighted ultimate below zero is refused where the claims to date
    are positive, unless it is under 1% of the reserve; otherwise it draws a warning. So does a
    reserve of over 20 times the largest amount that any origin has reached.

    Where expected recoveries cancel over a third of an origin's payments, a reserve beyond the
    method's own follows the payments alone. After discounting, ``case``, ``ibnr`` and ``ultimate``
    stay nominal, and the column ``discount`` leads from them to the reserve.

    A model of incurred amounts gives the error of each ultimate, but knows nothing of when claims
    are paid. Its error is spread like the payments, so that of a single calendar period is too
    small.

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
    with collect_caveats() as caught:
        given = _Inputs(data, fits, earned)
        grid, paid, methods = given.grid, given.latest["paid"], given.methods
        source = None if uncertainty is None else given.named_or_given("uncertainty", uncertainty)
        further = [] if source is None else [source]
        shares = given.common_cover([*methods.values(), *further])

        typed = grid.by_origin({} if ultimates is None else ultimates, "ultimates", absent=np.nan)
        table = weight_table(weights, list(fits), grid, ~np.isnan(typed))
        by_method = np.column_stack([method.ultimate for method in methods.values()])
        # Weighting what is unpaid leaves an origin that every method has closed at exactly zero.
        weighted = (table * (by_method - paid[:, None])).sum(axis=1)
        unpaid = np.where(np.isnan(typed), weighted, typed - paid)
        counted = [method for k, method in enumerate(methods.values()) if table[:, k].any()]
        earlier = _relay_caveats([*counted, *further])

        case = given.latest["incurred"] - paid if "incurred" in given.latest else None
        _check_ultimates(given, unpaid, typed)
        _note_low_ultimates(grid, paid, case, unpaid, typed, by_method)
        payout, beyond, followed = _payout(given, pattern, table, unpaid, shares)
        cells, flows = replace(FutureCells.of(grid, paid), case=case), unpaid[:, None] * payout
        basis, errors = Basis(measure="paid", earned=shares), None
        if source is not None:
            note(
                "A weighted mean of methods has no error of its own. The errors are those of "
                f"{source.name}, with each origin's {_KEPT[keep]} kept."
            )
            basis = replace(basis, horizon=source.reserve.basis.horizon)
            incurred = source.measure != "paid"
            errors = _rescaled(source.reserve, cells, flows, keep, incurred=incurred)

    # The exposure of the accidents that are covered, if there is one by origin.
    exposure = given.paid.arrays.exposure
    workings = Workings(
        origins=grid.origins,
        methods=tuple(fits),
        measures=tuple(method.measure for method in methods.values()),
        titles=tuple(method.reserve.title for method in methods.values()),
        paid=paid,
        case=case,
        exposure=None if exposure is None or exposure.shape[1] > 1 else exposure[:, 0] * shares,
        ultimates=by_method,
        weights=table,
        typed=typed,
        unpaid=unpaid,
        payout=payout,
        beyond=beyond,
        followed=followed,
    )
    whole = grid.underwriting and (shares == 1).all()
    title = f"Selection{whole_origins(grid)}" if whole else "Selection"
    cells, mean = _with_flows(cells if errors is None else errors.cells, flows)
    booked = Selection(cells, mean, title=title, uncertainty=errors, basis=basis)
    warned = ranked(dict.fromkeys([*earlier, *warnings_in(caught)]), booked.total)
    return booked.replace(workings=workings, caveats=(*warned, *notes_in(caught)))


@dataclass(frozen=True, eq=False)
class Workings:
    """A selection's arithmetic before inflation and discounting, as arrays with a row an origin.

    The ultimate is ``typed``, or else the sum of ``weights * ultimates``. ``unpaid`` is that less
    ``paid``, and the cash flows are ``unpaid @ payout``.

    Attributes
    ----------
    origins : tuple
    methods, measures, titles : tuple
        Each method's name, whether it projects ``"paid"`` or ``"incurred"``, and its model.
    paid, unpaid : ndarray
    case, exposure : ndarray or None
        The exposure is that of the accidents which the reserve covers.
    ultimates, weights : ndarray
        With a column for each method.
    typed : ndarray
        NaN where no ultimate was typed in.
    payout : ndarray
        With a column for each future calendar period. Each row adds up to 1.
    beyond : ndarray
        With the same columns: the amounts added after the last age to the payments that the followed
        pattern expects, before they are scaled to ``unpaid``.
    followed : tuple
        The paid pattern behind each row of ``payout``; None where it has run out.
    """

    origins: tuple[object, ...]
    methods: tuple[Any, ...]
    measures: tuple[str, ...]
    titles: tuple[str, ...]
    paid: FloatArray
    case: FloatArray | None
    exposure: FloatArray | None
    ultimates: FloatArray
    weights: FloatArray
    typed: FloatArray
    unpaid: FloatArray
    payout: FloatArray
    beyond: FloatArray
    followed: tuple[Any, ...]

    @property
    def ultimate(self) -> FloatArray:
        """The selected ultimate."""
        return self.paid + self.unpaid

    @property
    def ibnr(self) -> FloatArray | None:
        """The unpaid amounts less the case reserves; they may be negative."""
        return None if self.case is None else self.unpaid - self.case


class Selection(Reserve):
    """A `Reserve` of all that is unpaid, from weighted methods, as `select` returns it.

    ``by_origin()`` has ``paid``, ``case``, ``ibnr``, ``reserve``, ``ultimate``, ``exposure`` and
    ``loss_ratio``, then ``ultimate_NAME`` for each method, the errors, and ``latest``, which is
    ``paid``. Columns that the data or the selection cannot give are left out.

    Attributes
    ----------
    workings : Workings
        The arithmetic, as plain arrays.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.datasets.load("uk_motor")
    >>> booked = tg.select(paid, {"cl": tg.Mack(paid).fit()}, weights={"cl": 1})
    >>> booked.by_origin().columns.tolist()
    ['paid', 'reserve', 'ultimate', 'ultimate_cl', 'latest']
    """

    workings: Workings

    @property
    def weights(self) -> pd.DataFrame:
        """The weights by origin and method; zero where the ultimate was typed in."""
        methods = pd.Index(self.workings.methods, name="method", tupleize_cols=False)
        return pd.DataFrame(self.workings.weights.copy(), self.future.index("origin"), methods)

    def plot_methods(self, *, show: str = "ultimate", ax: Axes | None = None) -> Figure:
        """Plot each method and the selection by origin, over paid and case; return the figure.

        Parameters
        ----------
        show : {"ultimate", "reserve", "loss_ratio"}
            Before any inflation or discounting.
        ax : Axes, optional

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.datasets.load("uk_motor")
        >>> booked = tg.select(paid, {"cl": tg.Mack(paid).fit()}, weights={"cl": 1})
        >>> booked.plot_methods().axes[0].get_legend().texts[0].get_text()
        'cl'
        """
        from triangle_glm.reporting.plots.reserve import plot_methods

        return plot_methods(self.workings, show, ax)

    def amounts(self) -> dict[str, FloatArray]:
        """Return the columns of `by_origin` that need no error, as arrays."""
        columns, work = super().amounts(), self.workings
        columns = {"paid": columns.pop("latest")} | columns
        if work.exposure is not None:
            exposure = np.where(work.exposure > 0, work.exposure, np.nan)
            columns |= {"exposure": work.exposure, "loss_ratio": columns["ultimate"] / exposure}
        return columns | {f"ultimate_{x}": work.ultimates[:, k] for k, x in enumerate(work.methods)}

    def by_origin(self) -> pd.DataFrame:
        """Return the booked amounts, each method's ultimate and the errors, for every origin."""
        return super().by_origin().assign(latest=self.workings.paid)


# The methods, checked against the data.


class _Projected(NamedTuple):
    """One method's projection of the ``"paid"`` or the ``"incurred"`` amounts.

    Attributes
    ----------
    flows : ndarray
        The expected amounts, by origin and future calendar period.
    earlier : tuple of Caveat
        The warnings that the user had when it was made, before the selection.
    caveats : list of Caveat
        Those that were raised in taking its reserve.
    """

    name: Any
    reserve: Reserve
    measure: str
    flows: FloatArray
    ultimate: FloatArray
    earlier: tuple[Caveat, ...]
    caveats: list[Caveat]


class _Inputs:
    """A selection's data, the accidents that it is to cover, and its ``methods`` by name."""

    def __init__(
        self, data: Segment | Triangle, fits: Mapping[Any, Any], earned: EarnedLike
    ) -> None:
        if isinstance(data, Segment):
            self.paid, incurred = data.paid, data.incurred
        elif isinstance(data, Triangle) and data.arrays.measure in (None, "paid"):
            self.paid, incurred = data, None
            note("The triangle is taken as paid. Without incurred amounts, IBNR is not split off.")
        else:
            what = data.arrays.measure if isinstance(data, Triangle) else type(data).__name__
            raise DataError(
                f"A selection starts from a Segment or a paid Triangle, not from {what}. Build one "
                "with tg.Segment(paid=..., incurred=...)."
            )
        triangles, self.grid = {"paid": self.paid, "incurred": incurred}, self.paid.grid
        self.latest = {name: x.arrays.latest for name, x in triangles.items() if x is not None}
        for name, amounts in self.latest.items():
            if np.isnan(amounts).any():
                raise DataError(
                    f"The {name} amount to date of {self.grid.name_origins(np.isnan(amounts))} is "
                    "unknown, so it has no ultimate to select. Give the amount."
                )
        self.earned = earned
        self.methods = {k: self._project(k, fit, f"The method {k}") for k, fit in fits.items()}

    def _project(self, name: Any, given: Any, place: str) -> _Projected:
        """Return the projection of a fit, or a reserve as it stands; messages call it ``place``."""
        if not (isinstance(given, Reserve) or hasattr(type(given), "reserve")):
            raise DataError(
                f"{place} is a {type(given).__name__}, not a fit or a reserve. Call .fit() on a model, "
                "or type amounts in ultimates=."
            )
        try:
            with collect_caveats(quiet=True) as caught:
                reserve = given if isinstance(given, Reserve) else given.reserve(earned=self.earned)
        except TriangleError as error:
            raise type(error)(f"{place}: {error}") from None
        if reserve.discounted or isinstance(reserve, Combination):
            raise DataError(
                f"{place} is discounted, or a sum of lines. Select first, and then discount or combine."
            )
        measure = _measure_of(reserve, self.grid, self.latest, place, "the selection")
        flows = reserve.future.by_period(reserve.mean)
        ultimate = self.latest[measure] + flows.sum(axis=1)
        earlier = warnings_in(getattr(given, "caveats", ()))
        return _Projected(name, reserve, measure, flows, ultimate, earlier, caught)

    def named_or_given(self, option: str, value: Any) -> _Projected:
        """Return the method that an option names, or the projection of the fit that it gives."""
        if not isinstance(value, str | int):
            method = self._project(None, value, f"{option}=")
            return method._replace(name=method.reserve.title)
        if value not in self.methods:
            raise DataError(
                f"{option}={value!r} is not a method. Name one of {listing(self.methods)}, or give "
                "a fit."
            )
        return self.methods[value]

    def common_cover(self, methods: Sequence[_Projected]) -> FloatArray:
        """Return the share of each origin that the methods cover, which must be the same for all."""
        known = [(f"the method {x.name}", x.reserve.earned) for x in methods]
        known = [(name, shares) for name, shares in known if shares is not None]
        if self.earned is not None or not known:
            known.insert(0, ("the selection", earned_shares(self.earned, self.grid)))
        other, earned = known[0]
        for method in methods:
            _check_cover(method.reserve, earned, f"The method {method.name}", other)
        return np.asarray(earned)


def _relay_caveats(methods: Sequence[_Projected]) -> list[Caveat]:
    """Raise the caveats of the methods that count, and return their earlier warnings, all named.

    A caveat about the data that every method would raise, such as that a year is not over, is
    raised once.
    """
    topics = set()
    for method in methods:
        for caveat in method.caveats:
            if caveat.topic not in DATA_TOPICS or (caveat.kind, caveat.topic) not in topics:
                topics.add((caveat.kind, caveat.topic))
                relay([caveat.at(method.name)])
    return [caveat.at(method.name) for method in methods for caveat in method.earlier]


def _measure_of(
    reserve: Reserve, grid: Grid, latest: Mapping[str, FloatArray], name: str, other: str
) -> str:
    """Return which of the ``latest`` diagonals a reserve starts from, refusing one of other data.

    A label on the reserve's triangle must agree with its amounts. Without a label the amounts
    decide, and the first measure wins a tie.
    """
    label, own, ours = reserve.measure, reserve.future.latest, reserve.future.grid
    first, second = (
        (x.origin_months, x.dev_months, x.start, x.latest_months[0], x.origins)
        for x in (ours, grid)
    )
    if first != second:
        raise DataError(
            f"{name} is of {ours.describe()}, from origin {show(ours.origins[0])}, but {other} is of "
            f"{grid.describe()}, from origin {show(grid.origins[0])}. Fit it to the same origins, "
            "grain and valuation."
        )
    if label is not None and label not in latest:
        raise DataError(
            f"{name} projects {label.replace('_', ' ')} amounts, and {other} has only "
            f"{' and '.join(latest)}. Use a model of those, or for incurred amounts select on a "
            "tg.Segment(paid=..., incurred=...)."
        )
    differs = {}
    for measure in latest if label is None else [label]:
        rounding = 1e-9 * np.fmax.reduce(np.abs(latest[measure]), initial=0.0)
        differs[measure] = ~np.isclose(own, latest[measure], 0, rounding, equal_nan=True)
    measure = min(differs, key=lambda measure: differs[measure].sum())
    if differs[measure].any():
        k = int(np.argmax(differs[measure]))
        raise DataError(
            f"{name} is of other data than {other}: it has {own[k]:,.10g} to date for origin "
            f"{show(grid.origins[k])}, where the {measure} amount is {latest[measure][k]:,.10g}. "
            "Fit it to the same data."
        )
    if len(differs) > 1:
        note(f"{name} is taken as {measure}, since its latest diagonal is that one.")
    return measure


def _check_cover(reserve: Reserve, earned: FloatArray | None, name: str, other: str) -> None:
    """Refuse a reserve that covers other shares of the origin periods than ``earned``."""
    if reserve.earned is None or earned is None:
        return
    if (apart := np.abs(reserve.earned - earned) > 1e-9).any():
        k = int(np.argmax(apart))
        raise DataError(
            f"{name} covers {reserve.earned[k]:.0%} of origin "
            f"{show(reserve.future.grid.origins[k])}, and {other} {earned[k]:.0%}. Give both the "
            "same earned=."
        )


# The weights, and the ultimates that they give.


def weight_table(given: Any, names: Sequence[Any], grid: Grid, typed: BoolArray) -> FloatArray:
    """Return weights by origin and method, which are zero where the ultimate is ``typed`` in."""
    table = _table(given, names, grid)
    table[np.isnan(table) | typed[:, None]] = 0.0
    if (table < 0).any():
        row, column = np.argwhere(table < 0)[0]
        raise DataError(
            f"The weight of {names[column]} for origin {show(grid.origins[row])} is "
            f"{table[row, column]:g}. Weights cannot be negative."
        )
    sums = table.sum(axis=1)
    if (wrong := ~(np.abs(sums - 1) <= 1e-6) & ~typed).any():
        found = listing(dict.fromkeys(f"{x:.7g}" for x in sums[wrong]))
        raise DataError(
            f"The weights of {grid.name_origins(wrong)} add up to {found}. Make each origin's add "
            "up to 1, writing 50% as 0.5, or type its ultimate in ultimates=."
        )
    return np.asarray(table / np.where(typed, 1.0, sums)[:, None])


def _table(given: Any, names: Sequence[Any], grid: Grid) -> FloatArray:
    """Read weights in any of the layouts that `select` takes; NaN where there is none."""
    shape = (grid.shape[0], len(names))
    if isinstance(given, Mapping) and _is_by_origin(given, names):
        methods = dict.fromkeys(name for row in given.values() for name in dict(row))
        given = {name: {k: row.get(name) for k, row in given.items()} for name in methods}
    if isinstance(given, Mapping | pd.Series | pd.DataFrame):
        table: FloatArray = np.zeros(shape)
        for name, weights in given.items():
            if name not in names or list(given.keys()).count(name) > 1:
                raise DataError(
                    f"weights= names {name}, which is not a method or is named twice."
                    f"{nearest(name, names)} Give a column to each of {listing(names)}, and a row to "
                    "each origin."
                )
            absent = None if isinstance(weights, numbers.Real) else np.nan
            table[:, names.index(name)] = grid.by_origin(
                weights, f"weights[{name!r}]", absent=absent
            )
        return table
    table = as_floats(given)
    if table.shape != shape:
        raise DataError(
            f"weights= must be a table of {shape[0]} origins by {shape[1]} methods, or a mapping "
            f"such as {{{names[0]!r}: 1}}."
        )
    return table


def _is_by_origin(given: Mapping[Any, Any], names: Sequence[Any]) -> bool:
    rows = [row for row in given.values() if isinstance(row, Mapping | pd.Series)]
    return (
        len(rows) == len(given)
        and not all(key in names for key in given)
        and any(key in names for row in rows for key in dict(row))
    )


def _check_ultimates(given: _Inputs, unpaid: FloatArray, typed: FloatArray) -> None:
    """Refuse weighted ultimates that contradict the data, and warn of those that are only unlikely.

    Claims that stand above zero cannot end well below it. A reserve that dwarfs the amounts to date
    may be right, as on a new or a high layer.
    """
    grid, paid, weighted = given.grid, given.latest["paid"], np.isnan(typed)
    ultimate, known = paid + unpaid, np.abs(list(given.latest.values())).max()
    negative = weighted & (ultimate < -1e-9 * known) & (paid >= 0)
    wrong = negative & (np.min(list(given.latest.values()), axis=0) > 0)
    if -ultimate[wrong].sum() > _NEGLIGIBLE * np.abs(unpaid).sum():
        raise ModelError(
            f"The booked ultimate of {grid.name_origins(wrong)} would be negative: "
            f"{ultimate[wrong].sum():,.0f}, on {paid[wrong].sum():,.0f} paid. {_REWEIGHT}"
        )
    # The older origins show a plausible size only if they have had time to develop.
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
                f"{ultimate[odd].sum():,.0f}, on {paid[odd].sum():,.0f} paid. {_REWEIGHT}",
                stake=np.abs(unpaid[odd]).sum(),
            )


def _note_low_ultimates(
    grid: Grid,
    paid: FloatArray,
    case: FloatArray | None,
    unpaid: FloatArray,
    typed: FloatArray,
    by_method: FloatArray,
) -> None:
    """Note typed ultimates, and ultimates below the paid or the incurred amount."""

    def gap(origins: BoolArray, amounts: FloatArray) -> str:
        return f"{grid.name_origins(origins)}, by {-amounts[origins].sum():,.0f} in all"

    rounding = 1e-9 * np.abs(paid)
    if (entered := ~np.isnan(typed)).any():
        note(f"The ultimate of {grid.name_origins(entered)} is typed in.")
    if (large := (typed > 4 * by_method.max(axis=1)) & (by_method > 0).any(axis=1)).any():
        warn(
            f"The typed ultimate of {grid.name_origins(large)} is over four times every method's. "
            "Check its digits.",
            stake=typed[large].sum(),
        )
    if (mistyped := (typed < paid - rounding) & (typed < by_method.min(axis=1) - rounding)).any():
        warn(
            f"The typed ultimate is below the amount paid for {gap(mistyped, unpaid)}, and below "
            "every method's. ultimates= takes ultimates, not reserves.",
            stake=paid[mistyped].sum(),
        )
    elif (overpaid := unpaid < -rounding).any():
        note(f"The ultimate is below the amount paid for {gap(overpaid, unpaid)}.")
    if case is not None and (redundant := unpaid - case < -rounding).any():
        note(
            f"IBNR is negative: the ultimate is below incurred for {gap(redundant, unpaid - case)}."
        )


# The cash flows.


def _payout(
    given: _Inputs, pattern: Any, weights: FloatArray, unpaid: FloatArray, earned: FloatArray
) -> tuple[FloatArray, FloatArray, tuple[Any, ...]]:
    """Return each origin's shares by future period, its pattern's extension, and that one's name.

    An origin follows the paid method that has most weight there. Failing that it follows the one
    with most weight overall, among those that still expect something of it.
    """
    paid = [method.measure == "paid" for method in given.methods.values()]
    if pattern is None and any(paid):
        sources = {name: x.flows for name, x in given.methods.items() if x.measure == "paid"}
        priority = weights[:, paid] + 1e-9 * weights[:, paid].mean(axis=0)
    else:
        sources, priority = _given_flows(given, pattern, unpaid, earned), np.zeros((len(unpaid), 1))
    periods = max(x.shape[1] for x in sources.values())
    expected = np.array([_padded(flows, periods) for flows in sources.values()])
    sizes = np.abs(expected).sum(axis=2).T
    live = sizes > 1e-12 * sizes.max(axis=0)
    chosen, running = np.argmax(np.where(live, priority, priority - 2), axis=1), live.any(axis=1)
    flows, labels = expected[chosen, np.arange(len(unpaid))] * running[:, None], list(sources)
    names = tuple(labels[k] if runs else None for k, runs in zip(chosen, running, strict=True))
    beyond = _extension(given, expected.sum(axis=2)[chosen], flows, unpaid)
    owing = np.abs(unpaid) > 1e-9 * np.abs(unpaid).max()
    if followed := dict.fromkeys(labels[k] for k in chosen[owing & running]):
        note(f"The cash flows follow {listing(followed)}.")
    if beyond.any():
        note(
            f"The paid pattern ends short of the booked ultimates, so about {beyond.sum():,.0f} is "
            f"paid after age {given.grid.ages[-1]}, at the pace of the last step."
        )
    return payout_shares(_padded(flows, beyond.shape[1]) + beyond, unpaid), beyond, names


def _padded(flows: FloatArray, periods: int) -> FloatArray:
    """Return amounts by origin and period with at least so many periods."""
    return np.pad(flows, ((0, 0), (0, max(periods - flows.shape[1], 0))))


def _extension(
    given: _Inputs, own: FloatArray, flows: FloatArray, unpaid: FloatArray
) -> FloatArray:
    """Return each origin's payments after the last age besides its ``flows``, by future period.

    ``own`` has a row for each origin: the reserves of all origins by the pattern that it follows.
    """
    grid, paid, to_come = given.grid, given.latest["paid"], flows.sum(axis=1)
    mature = ~grid.future.any(axis=1)
    to_date, booked = paid[mature].sum(), (paid + unpaid)[mature].sum()
    reached = to_date + own[:, mature].sum(axis=1)
    tail = safe_divide(booked, np.maximum(reached, 0.0), 1.0)
    amounts = np.maximum(np.minimum((tail - 1) * (paid + to_come), unpaid - to_come), 0.0)
    amounts = np.where(flows.any(axis=1), amounts, np.abs(unpaid))
    amounts[amounts <= ROUNDING * np.abs(paid + unpaid)] = 0.0
    if not amounts.any():
        return np.zeros(flows.shape)
    last = given.paid.arrays.cumulative[mature, -2:]
    timing = run_off(last.sum(axis=0) / (booked or np.inf), grid)
    cells = FutureCells.of(grid, paid).with_tail(len(timing))
    later = np.append(np.zeros(grid.shape[1]), timing)[cells.dev] * amounts[cells.origin]
    beyond = cells.by_period(later, flows.shape[1])
    return beyond[:, : max(flows.shape[1], np.flatnonzero(beyond.any(axis=0))[-1] + 1)]


def _given_flows(
    given: _Inputs, pattern: Any, unpaid: FloatArray, earned: FloatArray
) -> dict[Any, FloatArray]:
    """Return, under its name, the amounts that ``pattern=`` expects by origin and future period."""
    grid, paid = given.grid, given.latest["paid"]
    if isinstance(pattern, Pattern):
        name, shares = "the given pattern", shares_on(pattern, grid)
    elif pattern is None:
        try:
            name, shares = "the paid chain ladder", chain_ladder_shares(given.paid)
        except ModelError as error:
            advice = remedy(
                "Give a paid fit or a tg.Pattern as pattern=", review="Add a paid method"
            )
            raise ModelError(
                "No method is of the paid amounts, and their chain ladder cannot time the cash "
                f"flows. {advice}."
            ) from error
    else:
        method = given.named_or_given("pattern", pattern)
        if method.measure != "paid":
            raise DataError(
                f"pattern= is {method.name}, a projection of incurred amounts, which says when "
                "claims are reported and not when they are paid. Name a paid method."
            )
        return {method.name: method.flows}
    cells = FutureCells.of(grid, paid).with_tail(len(shares) - grid.shape[1])
    mean = shares[cells.dev]
    # An origin that is only partly earned is paid sooner than a whole one.
    for origin in np.flatnonzero((earned > 0) & (earned < 1)):
        own, share = cells.origin == origin, earned[origin]
        if mean[own].any():
            owed, age = mean[own].sum() - (1 - share), int(grid.latest_months[origin])
            mean[own] *= earned_weights(mean[own], owed, age, grid.dev_months, share)
    # The shares are scaled as a chain ladder would scale them, or else to the booked ultimate.
    flows = cells.by_period(mean)
    developed, level = earned - flows.sum(axis=1), np.abs(paid + unpaid)
    np.divide(paid, developed, out=level, where=(paid > 0) & (developed > ROUNDING))
    return {name: flows * level[:, None]}


def payout_shares(expected: FloatArray, unpaid: FloatArray) -> FloatArray:
    """Return the share of each origin's ``unpaid`` that falls in each period; rows add up to 1.

    The shares are those of the ``expected`` payments, by origin and period. Where recoveries cancel
    much of the payments, such shares would magnify both, so an amount beyond the expected one
    follows the payments alone. An origin with nothing expected is paid in the next period.
    """
    expected = np.pad(expected, ((0, 0), (0, 1))) if not expected.shape[1] else expected
    net, gross = expected.sum(axis=1), np.abs(expected).sum(axis=1)
    within = (unpaid * net > 0) & (np.abs(unpaid) <= np.abs(net) * (1 + 1e-9))
    sound = (np.abs(net) >= gross / 2) | (within & (np.abs(net) > ROUNDING * gross))
    shape = np.where(sound[:, None], expected, np.maximum(expected, 0.0))
    shape[gross == 0, 0] = 1.0
    return np.asarray(shape / shape.sum(axis=1, keepdims=True))


def _with_flows(cells: FutureCells, flows: FloatArray) -> tuple[FutureCells, FloatArray]:
    """Return cells that reach all the amounts by origin and period, and the amount of each."""
    cells = cells.covering(flows != 0)
    return cells, _padded(flows, cells.periods)[cells.origin, cells.ahead]


# A model's error around booked amounts.

_KEPT = {"cv": "CV", "se": "standard error"}


def _rescaled(
    source: Reserve, cells: FutureCells, flows: FloatArray, keep: str, *, incurred: bool
) -> ScaledUncertainty:
    """Return a source's error for booked ``flows``, by origin and period. It may add to ``cells``.

    The mean of an ``incurred`` source is taken to include the case reserves.
    """
    if (whole := source.uncertainty) is None:
        raise DataError(f"{source.title} has no error to rescale. Use a stochastic model.")
    own, cells, booked = source.future, cells.covering(flows != 0), flows.sum(axis=1)
    unpaid = own.add_by_origin(source.mean)
    if incurred:
        unpaid += own.latest - cells.latest
    errors = np.sqrt(np.maximum(whole.variances("origin").sum(axis=0), 0.0))
    factors = _error_factors(cells, unpaid, errors, booked, keep)
    if incurred:
        cells, shares = _with_flows(cells, payout_shares(flows, booked) * (errors != 0)[:, None])
    else:
        cells = cells.covering(own.by_period(np.ones(len(own))) > 0)
        shares = np.ones(len(cells))
    weights = factors[cells.origin] * shares
    return ScaledUncertainty(
        whole, own, cells, incurred, weights=weights, df=whole.df, skewed=whole.skewed
    )


def _error_factors(
    cells: FutureCells, mean: FloatArray, errors: FloatArray, booked: FloatArray, keep: str
) -> FloatArray:
    """Return the factor on each origin's error, with a caveat where the rule could not hold."""
    rounding = 1e-9 * (np.abs(np.nan_to_num(cells.latest)) + np.abs(mean))
    certain = (
        (errors <= rounding) & (np.abs(booked - mean) > rounding) & (np.abs(booked) > rounding)
    )
    if certain.any():
        amount = np.abs(booked[certain]).sum()
        (partial(warn, stake=amount) if amount > _MATERIAL * np.abs(booked).sum() else note)(
            f"The model has no error for {cells.grid.name_origins(certain)}, so the {amount:,.0f} "
            "booked there counts as certain. A model with a tail would give it one."
        )
    if keep == "se":
        return np.ones(len(mean))
    ratio = safe_divide(booked, np.where(np.abs(mean) > rounding, mean, 0.0), -1.0)
    far = (ratio < 1 / _NEAR) | (ratio > _NEAR)
    unsound = (ratio < -1e-9) | (far & (_MOST_CV * np.abs(mean) < errors))
    limit = _MOST_CV * np.abs(booked)
    kept = np.where((ratio > 0) & (np.abs(mean) > errors), np.maximum(errors, limit), errors)
    # An implausibly large projection has an error as large, which the booked amount must not take.
    second, first = np.sort(np.append(0.0, errors))[-2:]
    kept = np.minimum(kept, np.maximum(limit, np.where(errors < first, first, second)))
    if (capped := unsound & (errors > rounding)).any():
        note(
            f"The model's reserve for {cells.grid.name_origins(capped)} is far from the booked one, or "
            "near zero, and its CV means little. Its standard error is kept there, up to half of the "
            "booked reserve or the largest error of another origin."
        )
    return np.divide(kept, errors, out=np.where(unsound, 1.0, np.abs(ratio)), where=capped)


def scale_to(reserve: Reserve, booked: Reserve | ByOrigin, keep: str) -> Reserve:
    """Return a reserve's distribution around booked amounts; see `Reserve.scale_to`."""
    check_choice("keep", keep, _KEPT)
    if isinstance(reserve, Combination) or isinstance(booked, Combination):
        raise DataError("A sum of lines cannot be scaled. Scale each line, and then combine them.")
    source, incurred = reserve.nominal(), False
    with collect_caveats() as caught:
        if isinstance(booked, Reserve):
            target, incurred = booked.nominal(), _is_of_incurred(reserve, booked)
            flows = target.future.by_period(target.mean)
        elif reserve.discounted:
            raise DataError("Scale to amounts before discounting, and then discount the result.")
        else:
            target, flows = source, source.future.by_period(source.mean)
            amounts = source.future.grid.by_origin(booked, "booked", absent=np.nan)
            amounts = np.where(np.isnan(amounts), flows.sum(axis=1), amounts)
            flows = amounts[:, None] * payout_shares(flows, amounts)
        errors = _rescaled(source, target.future, flows, keep, incurred=incurred)
    cells, mean = _with_flows(errors.cells, flows)
    title = f"{reserve.title}, scaled to the booked reserve by {_KEPT[keep]}"
    basis = replace(target.basis, horizon=reserve.basis.horizon)
    if isinstance(reserve, ReserveSample):
        drawn: Any = reserve.uncertainty
        draws = RecentredDraws(drawn.count, drawn.seed, drawn.touched, errors, cells, mean)
        result: Reserve = ReserveSample(cells, mean, title=title, uncertainty=draws, basis=basis)
    else:
        result = Reserve(cells, mean, title=title, uncertainty=errors, basis=basis)
    if isinstance(booked, Reserve) and booked.basis.discount:
        # The two curves agree as far as both reach, and the longer reserve's reaches furthest.
        rates: Any = max(booked, reserve, key=lambda x: x.future.periods).basis.discount
        result = result.discount(rates)
    caveats = dict.fromkeys((*target.warnings, *reserve.caveats, *caught))
    return result.replace(caveats=tuple(caveats))


def _is_of_incurred(reserve: Reserve, booked: Reserve) -> bool:
    """Check that a distribution suits a booked reserve, and tell whether it is of incurred amounts."""
    cells, own = booked.future, booked.measure or "paid"
    periods = min(reserve.future.periods, cells.periods)
    rates = [x.basis.discount for x in (reserve, booked)]
    curves = [x.by_period(periods, cells.grid.dev_months) for x in rates if x is not None]
    if len(curves) == 1 or (curves and not np.allclose(curves[0], curves[1])):
        raise DataError(
            "The distribution and the booked reserve are not discounted alike. Scale the one to the "
            "other before discounting, and then discount the result."
        )
    known = {own: cells.latest}
    if cells.case is not None:
        known["incurred"] = cells.latest + cells.case
    measure = _measure_of(reserve, cells.grid, known, "The distribution", "the booked reserve")
    _check_cover(reserve, booked.earned, "The distribution", "the booked reserve")
    return measure != own
