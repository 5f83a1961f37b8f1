"""Reserves that split into reported, unreported and unexpired claims."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.models.claims.bootstrap import ClaimsKernel, PartKernel
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.parts import Part
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.covariance import Sum
from triangle_glm.reserves.engine import Simulation
from triangle_glm.reserves.reserve import scaled, variances_of

_NAMES = ("reported claims (RBNS)", "unreported claims (IBNR)", "unexpired risk (CBNI)")


class PartReserve(Reserve):
    """The sum of some parts, which share the error of the estimated claim sizes.

    For the one-year view, ``factors`` multiply each cell's process error and its estimation error.
    """

    def __init__(self, parts: tuple[Part, ...], title: str, factors: Any = None) -> None:
        mean = np.sum([part.mean for part in parts], axis=0)
        super().__init__(parts[0].cells, mean, Sum(), Sum(), title=title)
        self._parts, self._error_factors = parts, factors

    def _raw_variances(self, by: str) -> tuple[FloatArray, FloatArray]:
        from scipy import sparse

        weights, (groups, count) = self._weights, self.future.groups(by)
        if not len(weights):
            return np.zeros(count), np.zeros(count)
        if self._error_factors is not None:
            whole, factors = PartReserve(self._parts, self.title), self._error_factors * weights
            process, estimation = (variances_of(scaled(whole, factors[k]), by)[k] for k in (0, 1))
            return process, estimation
        process, estimation = np.sum([part.variances(weights, by) for part in self._parts], axis=0)
        sums = sparse.csr_array((weights, (groups, np.arange(len(weights)))), (count, len(weights)))
        loadings = np.sum([part.sensitivity.loadings(sums) for part in self._parts], axis=0)
        return process, estimation + (loadings**2).sum(axis=1)

    def _skewness(self, by: str) -> FloatArray:
        weights = self._weights * (1 if self._error_factors is None else self._error_factors[0])
        third = np.sum([part.third_cumulants(weights, by) for part in self._parts], axis=0)
        return divide(third, self._variances(by).msep ** 1.5)


class Split:
    """The parts of a reserve, on the same inflated or discounted basis as the whole."""

    _history: tuple[tuple[str, Any], ...] = ()

    def _part(self, index: int) -> Reserve:
        raise NotImplementedError

    def _on_same_basis(self, index: int) -> Reserve:
        part = self._part(index)
        for method, rate in self._history:
            part = getattr(part, method)(rate)
        return part

    def inflate(self, rate: Any) -> Any:
        """Return the reserve and its parts with future inflation; see `Reserve.inflate`."""
        changed = super().inflate(rate)  # type: ignore[misc]
        changed._history = (*self._history, ("inflate", _frozen(rate)))
        return changed

    def discount(self, rate: Any) -> Any:
        """Return the present value of the reserve and its parts; see `Reserve.discount`."""
        changed = super().discount(rate)  # type: ignore[misc]
        changed._history = (*self._history, ("discount", _frozen(rate)))
        return changed

    @property
    def rbns(self) -> Reserve:
        """What is still to be paid on reported claims."""
        return self._on_same_basis(0)

    @property
    def ibnr(self) -> Reserve:
        """The cost of claims that have happened but are not yet reported. Its ``latest`` is 0."""
        return self._on_same_basis(1)

    @property
    def cbni(self) -> Reserve:
        """The cost of claims to come from the unexpired exposure. It is no part of the total."""
        return self._on_same_basis(2)


class ClaimsReserve(Split, PartReserve):
    """The reserve for reported and unreported claims, with the parts ``rbns``, ``ibnr``, ``cbni``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.ClaimsModel(tg.Claims.example()).fit().reserve().discount(0.03)
    >>> round(reserve.rbns.total + reserve.ibnr.total) == round(reserve.total)
    True
    """

    def __init__(
        self, parts: tuple[Part, ...], unexpired: Callable[[], Part], title: str, tail_note: str
    ) -> None:
        super().__init__(parts, title)
        self._unexpired, self._tail_note = unexpired, tail_note

    def _part(self, index: int) -> Reserve:
        part = self._parts[index] if index < 2 else self._unexpired()
        reserve = PartReserve((part,), f"{self.title}, {_NAMES[index]}")
        if index == 1:
            reserve.future = replace(part.cells, latest=0 * part.cells.latest)
        return reserve

    def _notes(self) -> list[str]:
        parts = (self.rbns, self.ibnr)
        return [
            *(
                f"Of the total, {name}: {part.total:,.0f} with s.e. {part.se:,.0f}."
                for name, part in zip(_NAMES, parts, strict=False)
            ),
            self._tail_note,
        ]


class ClaimsSample(Split, ReserveSample):
    """Simulated outcomes with the same parts. The draws of ``rbns`` and ``ibnr`` add up.

    Examples
    --------
    >>> import numpy as np
    >>> import triangle_glm as tg
    >>> sample = tg.ClaimsModel(tg.Claims.example()).fit().bootstrap(1000, seed=1)
    >>> bool(np.allclose(sample.rbns.draws + sample.ibnr.draws, sample.draws))
    True
    """

    def __init__(
        self, simulation: Simulation, *, title: str, unexpired: Callable[[], Part]
    ) -> None:
        super().__init__(simulation, title=title)
        self._unexpired = unexpired
        self._samples: dict[int, ReserveSample] = {}

    def _part(self, index: int) -> Reserve:
        if index not in self._samples:
            simulation = self._simulation
            kernel, cells = simulation.kernel, simulation.cells
            assert isinstance(kernel, ClaimsKernel)
            if index == 2:
                part = self._unexpired()
                kernel, cells = ClaimsKernel((PartKernel.of(part),), (0,)), part.cells
            else:
                kernel = replace(kernel, wanted=(index,))
                cells = replace(cells, latest=cells.latest * (index == 0))
            self._samples[index] = ReserveSample(
                replace(simulation, kernel=kernel, cells=cells),
                title=f"{self.title}, {_NAMES[index]}",
            )
        return self._samples[index]


def _frozen(rate: Any) -> Any:
    """Copy a curve, so that later changes to the user's do not reach the parts."""
    return rate if np.isscalar(rate) else pd.Series(rate).copy()
