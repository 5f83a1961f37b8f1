"""The methods of a selection: each one's reserve, checked against the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import Caveat, DataError, TriangleError, collect_warnings, note, relay
from triangle_glm.reserves.combining import Combination
from triangle_glm.reserves.earned import earned_shares
from triangle_glm.reserves.matching import check_cover, measure_of
from triangle_glm.reserves.reserve import Reserve, cell_means
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment


class Method(NamedTuple):
    """A projection of the ``"paid"`` or the ``"incurred"`` amounts.

    Attributes
    ----------
    flows : ndarray
        What it expects, by origin and future calendar period.
    earlier : tuple of Caveat
        The warnings that the user had when it was made, before the selection.
    caveats : tuple of Caveat
        What was raised in taking its reserve.
    """

    reserve: Reserve
    measure: str
    flows: FloatArray
    ultimate: FloatArray
    earlier: tuple[Caveat, ...]
    caveats: tuple[Caveat, ...]


@dataclass(frozen=True)
class Basis:
    """The data that every method must share, and the accidents that it is to cover."""

    paid: Triangle
    latest: Mapping[str, FloatArray]
    earned: Any

    @classmethod
    def of(cls, data: Any, earned: Any) -> Basis:
        if isinstance(data, Segment):
            triangles = {"paid": data.paid, "incurred": data.incurred}
        elif isinstance(data, Triangle) and data.arrays.measure in (None, "paid"):
            triangles = {"paid": data}
            note("The triangle is taken as paid. Without incurred amounts, IBNR is not split off.")
        else:
            what = data.arrays.measure if isinstance(data, Triangle) else type(data).__name__
            raise DataError(
                f"A selection starts from a Segment or a paid Triangle, not from {what}. Build one "
                "with tg.Segment(paid=..., incurred=...)."
            )
        latest = {name: x.arrays.latest for name, x in triangles.items() if x is not None}
        paid = data.paid if isinstance(data, Segment) else data
        for name, amounts in latest.items():
            if np.isnan(amounts).any():
                raise DataError(
                    f"The {name} amount to date of {paid.grid.name_origins(np.isnan(amounts))} is "
                    "unknown, so it has no ultimate to select. Give the amount."
                )
        return cls(paid, latest, earned)

    def method(self, name: str, given: Any) -> Method:
        """Return the projection of a fit, or a reserve as it stands."""
        with collect_warnings(quiet=True) as caught:
            reserve = self._reserve(name, given)
        if reserve.discounted or isinstance(reserve, Combination):
            raise DataError(
                f"{name} is discounted, or a sum of lines. Select first, and then discount or combine."
            )
        measure = measure_of(reserve, self.paid.grid, self.latest, name, "the selection")
        flows = reserve.future.by_period(cell_means(reserve))
        earlier = tuple(text for text in getattr(given, "caveats", ()) if text.kind == "warning")
        ultimate = self.latest[measure] + flows.sum(axis=1)
        return Method(reserve, measure, flows, ultimate, earlier, caught.with_notes())

    def _reserve(self, name: str, given: Any) -> Reserve:
        if isinstance(given, Reserve):
            return given
        if not hasattr(type(given), "reserve"):
            remedy = "Call .fit() on it" if hasattr(given, "fit") else "Type amounts in ultimates="
            raise DataError(
                f"{name} is a {type(given).__name__}, not a fit or a reserve. {remedy}."
            )
        try:
            return given.reserve(earned=self.earned)  # type: ignore[no-any-return]
        except TriangleError as error:
            raise type(error)(f"{name}: {error}") from None


def common_cover(methods: Mapping[str, Method], basis: Basis) -> FloatArray:
    """Return the share of each origin that the methods cover, which must be the same for all."""
    grid = basis.paid.grid
    known = [
        (name, x.reserve.earned) for name, x in methods.items() if x.reserve.earned is not None
    ]
    if basis.earned is not None or not known:
        known.insert(0, ("the selection", earned_shares(basis.earned, grid)))
    other, earned = known[0]
    for name, method in methods.items():
        check_cover(method.reserve, earned, name, other[0].lower() + other[1:])
    return earned


def pass_on(methods: Iterable[tuple[str, Method]]) -> list[Caveat]:
    """Raise the caveats of the methods that count, and return their earlier warnings, all named.

    What every method would say of the data, such as that a year is not over, is said once.
    """
    topics = set()
    earlier: list[Caveat] = []
    for name, method in methods:
        for caveat in method.caveats:
            of_data = caveat.topic in ("unexpired", "interpolated")
            if not of_data or (caveat.kind, caveat.topic) not in topics:
                topics.add((caveat.kind, caveat.topic))
                relay([caveat.reworded(f"{name}: {caveat}")])
        earlier += [caveat.reworded(f"{name}: {caveat}") for caveat in method.earlier]
    return earlier
