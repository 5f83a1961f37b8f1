"""Reserves that split into reported, unreported and unexpired claims."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from triangle_glm._linalg import safe_divide, sparse
from triangle_glm._typing import FloatArray
from triangle_glm.models.claims.bootstrap import ClaimsKernel, PartKernel
from triangle_glm.models.claims.parts import Part
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.simulation import Simulation, simulate
from triangle_glm.reserves.uncertainty import Uncertainty

_NAMES = ("reported claims (RBNS)", "unreported claims (IBNR)", "unexpired risk (CBNI)")


@dataclass(eq=False)
class ClaimsUncertainty(Uncertainty):
    """The errors of the sum of some parts, which share the error of the estimated claim sizes.

    For the one-year view, ``factors`` multiply each cell's process error and its estimation error.
    """

    parts: tuple[Part, ...]
    factors: FloatArray | None = None

    def variances(self, by: str) -> FloatArray:
        cells = self.parts[0].cells
        weights, (groups, count) = self.weights * np.ones(len(cells)), cells.groups(by)
        if not len(weights):
            return np.zeros((2, count))
        if self.factors is not None:
            whole = replace(self, factors=None)
            return np.array([whole.scaled(self.factors[k]).variances(by)[k] for k in (0, 1)])
        process, estimation = np.sum([part.variances(weights, by) for part in self.parts], axis=0)
        sums = sparse((weights, (groups, np.arange(len(weights)))), (count, len(weights)))
        loadings = np.sum([part.sensitivity.loadings(sums) for part in self.parts], axis=0)
        return np.array([process, estimation + (loadings**2).sum(axis=1)])

    def skewness(self, by: str) -> FloatArray:
        factors = np.ones(len(self.parts[0].cells)) if self.factors is None else self.factors[0]
        third = [part.third_cumulants(self.weights * factors, by) for part in self.parts]
        return safe_divide(np.sum(third, axis=0), self.variances(by).sum(axis=0) ** 1.5)


def reserve_of(parts: tuple[Part, ...], title: str, factors: FloatArray | None = None) -> Reserve:
    """Return the sum of some parts; ``factors`` are as in `ClaimsUncertainty`."""
    mean, errors = np.sum([part.mean for part in parts], axis=0), ClaimsUncertainty(parts, factors)
    return Reserve(parts[0].cells, mean, title=title, uncertainty=errors)


class ClaimsReserve(Reserve):
    """The reserve for reported and unreported claims, with the parts ``rbns``, ``ibnr``, ``cbni``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.ClaimsModel(tg.Claims.example()).fit().reserve().discount(0.03)
    >>> round(reserve.rbns.total + reserve.ibnr.total) == round(reserve.total)
    True
    """

    def __init__(self, whole: Reserve, unexpired: Callable[[], Part], tail_note: str = "") -> None:
        super().__init__(whole.future, whole.mean, title=whole.title, uncertainty=whole.uncertainty)
        self._nominal, self._unexpired, self._tail_note = whole.uncertainty, unexpired, tail_note
        # Shared with the inflated and discounted copies, so that each part is simulated once.
        self._parts: dict[int, Reserve] = {}

    def _nominal_part(self, index: int) -> Reserve:
        whole, title = self._nominal, f"{self.title}, {_NAMES[index]}"
        if isinstance(whole, ClaimsUncertainty):
            return reserve_of((whole.parts[index] if index < 2 else self._unexpired(),), title)
        assert isinstance(whole, Simulation)
        assert isinstance(whole.kernel, ClaimsKernel)
        kernel, cells = replace(whole.kernel, wanted=(index,)), whole.cells
        if index == 2:
            part = self._unexpired()
            kernel, cells = ClaimsKernel((PartKernel.of(part),), (0,)), part.cells
        mean, drawn = simulate(kernel, cells, whole.count, whole.seed, whole.threads)
        return ReserveSample(cells, mean, title=title, uncertainty=drawn)

    def _part(self, index: int) -> Reserve:
        """Return a part on the same inflated or discounted basis as the whole."""
        if index not in self._parts:
            self._parts[index] = self._nominal_part(index)
        part = self._parts[index]
        if index == 1:
            part = part.replace(future=replace(part.future, latest=0 * part.future.latest))
        for rates in self.basis.inflation:
            part = part.inflate(rates)
        return part if self.basis.discount is None else part.discount(self.basis.discount)

    @property
    def rbns(self) -> Reserve:
        """The future payments on reported claims."""
        return self._part(0)

    @property
    def ibnr(self) -> Reserve:
        """The cost of claims that have happened but are not yet reported. Its ``latest`` is 0."""
        return self._part(1)

    @property
    def cbni(self) -> Reserve:
        """The cost of claims to come from the unexpired exposure. It is not part of the total."""
        return self._part(2)

    def _notes(self) -> list[str]:
        if isinstance(self._nominal, Simulation):
            return super()._notes()
        split = [
            f"Of the total, {name}: {part.total:,.0f} with s.e. {part.se:,.0f}."
            for name, part in zip(_NAMES, (self.rbns, self.ibnr), strict=False)
        ]
        return [*split, self._tail_note]


@ReserveSample.register
class ClaimsSample(ClaimsReserve):
    """Simulated outcomes with the same parts. The draws of ``rbns`` and ``ibnr`` add up.

    Examples
    --------
    >>> import numpy as np
    >>> import triangle_glm as tg
    >>> sample = tg.ClaimsModel(tg.Claims.example()).fit().bootstrap(1000, seed=1)
    >>> bool(np.allclose(sample.rbns.draws + sample.ibnr.draws, sample.draws))
    True
    """
