"""The sum of several reserves, from their moments or from their draws.

Each part keeps its own grain, and is inflated and discounted on it. With ``s`` the parts' standard
errors and ``R`` their correlation, the variance is ``s' R s``: for the total, and in the same way
within each origin and each calendar period. A part's share of it is ``s[k] (R s)[k]``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from triangle_glm._display.tables import readable
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import check_choice
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.combining.alignment import Placing, align
from triangle_glm.reserves.combining.skewness import third_moment
from triangle_glm.reserves.reserve import (
    Reserve,
    cell_means,
    describe_rate,
    nominal,
    scaled,
    skewness_of,
    variances_of,
)
from triangle_glm.reserves.sample import ReserveSample, sums_of


class Combination(Reserve):
    """A `Reserve` that is the sum of several lines, as `combine` returns it.

    ``by_origin()`` and ``by_calendar()`` have the longest periods that any line has.

    Attributes
    ----------
    parts : mapping
        Each line's reserve, inflated and discounted like the sum.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> line = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()
    >>> both = tg.combine({"north": line, "south": line}, correlation=1)
    >>> round(both.se / line.se, 6), round(both.discount(0.03).parts["north"].total / line.total, 2)
    (2.0, 0.95)
    """

    def __init__(
        self, parts: Mapping[Hashable, Reserve], correlation: FloatArray | None, *, title: str
    ) -> None:
        # A portfolio's parts are made on demand, so nothing here looks at them.
        self.parts, self.title, self._correlation, self._known = parts, title, correlation, {}

    @cached_property
    def _aligned(self) -> tuple[FutureCells, list[Placing]]:
        return align([part.future for part in self.parts.values()])

    @property
    def future(self) -> FutureCells:  # type: ignore[override]
        """The cells of the sum."""
        return self._aligned[0]

    @property
    def discounted(self) -> bool:
        """Whether any line is a present value."""
        return any(part.discounted for part in self.parts.values())

    @property
    def _skewed(self) -> bool:  # type: ignore[override]
        return any(part._skewed for part in self.parts.values())

    def _lines(self) -> pd.Index:
        return pd.Index(list(self.parts), name="line", tupleize_cols=False)

    def _line_totals(self) -> FloatArray:
        return np.array([part.total for part in self.parts.values()])

    def _line_errors(self) -> FloatArray:
        return np.array([part.se for part in self.parts.values()])

    def _placed(self) -> list[tuple[Any, Placing]]:
        return list(zip(self.parts.values(), self._aligned[1], strict=True))

    def _cell_means(self) -> FloatArray:
        sums = [np.bincount(at.cell, cell_means(x), len(self.future)) for x, at in self._placed()]
        return np.asarray(np.sum(sums, axis=0), dtype=float)

    def _means(self, by: str) -> FloatArray:
        if by == "total":
            return self._line_totals().sum(keepdims=True)
        return super()._means(by)

    def _part_variances(self, by: str) -> FloatArray:
        """Return variances by part, process or estimation, and group."""
        if by == "total":
            return np.array([variances_of(part, by) for part in self.parts.values()])
        count = self.future.groups(by)[1]
        return np.array([_regrouped(x, by, at.groups(by), count) for x, at in self._placed()])

    def _spread(self, errors: FloatArray) -> FloatArray:
        """Return ``R s``."""
        return errors if self._correlation is None else self._correlation @ errors

    def _raw_variances(self, by: str) -> tuple[FloatArray, FloatArray]:
        variances = self._part_variances(by)
        own = variances.sum(axis=1)
        errors, independent = np.sqrt(np.where(own >= 0, own, np.nan)), own.sum(axis=0)
        joint = np.maximum((errors * self._spread(errors)).sum(axis=0), 0.0)
        # The correlation is between whole errors, so it widens both kinds alike.
        process, estimation = variances.sum(axis=0) * joint / np.where(joint != 0, independent, 1.0)
        return process, estimation

    def _skewness(self, by: str) -> FloatArray | None:
        known = [skewness_of(part, by) for part in self.parts.values()] if by == "total" else [None]
        if any(skew is None for skew in known):
            return None
        third = third_moment(self._line_errors(), np.ravel(known), self._correlation)  # type: ignore[arg-type]
        return np.array([third / self.se**3 if self.se else 0.0])

    def _covariances(self) -> FloatArray:
        """Return each part's covariance with the total."""
        errors = self._line_errors()
        return errors * self._spread(errors)

    def _with(self, parts: list[Any]) -> Self:
        changed = copy.copy(self)
        changed.parts, changed._known = dict(zip(self.parts, parts, strict=True)), {}
        return changed

    def _each(self, change: Callable[[Any], Any], basis: str) -> Self:
        changed = self._with([change(part) for part in self.parts.values()])
        changed._basis = (*self._basis, basis)
        return changed

    def _scaled(self, scales: FloatArray) -> Self:
        return self._with([scaled(part, scales[at.cell]) for part, at in self._placed()])

    def _nominal(self) -> Self:
        return self._with([nominal(part) for part in self.parts.values()])

    def inflate(self, rate: Any) -> Self:
        """Return the sum with future inflation on every line; see `Reserve.inflate`."""
        return self._each(lambda part: part.inflate(rate), f"inflated {describe_rate(rate)}")

    def discount(self, rate: Any) -> Self:
        """Return the sum of the lines' present values; see `Reserve.discount`."""
        return self._each(lambda part: part.discount(rate), f"discounted {describe_rate(rate)}")

    def by_line(
        self, level: float | None = None, *, distribution: str | None = None
    ) -> pd.DataFrame:
        """Return each line's amounts and error, and with a ``level`` its risk adjustment.

        Parameters
        ----------
        level : float, optional
            Adds ``risk_adjustment``, each line's on its own, and ``diversified``: that of the sum,
            shared out by each line's covariance with the sum.
        distribution : str, optional
            As in `quantile`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> line = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()
        >>> table = tg.combine({"north": line, "south": line}, correlation=0).by_line(0.75)
        >>> (table["diversified"] / table["risk_adjustment"]).round(2).tolist()
        [0.71, 0.71]
        """
        parts, reserve = list(self.parts.values()), self._line_totals()
        unpaid = np.array([cell_means(nominal(part)).sum() for part in parts])
        columns = {"latest": np.array([part.future.latest.sum() for part in parts])}
        if self.future.case is not None:
            case = np.array([np.sum(part.future.case) for part in parts])  # type: ignore[arg-type]
            columns |= {"case": case, "ibnr": unpaid - case}
            columns |= {"discount": reserve - unpaid} if self.discounted else {}
        columns |= {"reserve": reserve, "ultimate": columns["latest"] + unpaid}
        if self.has_error:
            se = self._line_errors()
            cv = np.divide(
                se, np.abs(reserve), out=np.where(se == 0, 0.0, np.nan), where=reserve != 0
            )
            columns |= {"se": se, "cv": cv}
        if level is not None:
            whole, shares = (
                self.risk_adjustment(level, distribution=distribution),
                self._covariances(),
            )
            alone = [part.risk_adjustment(level, distribution=distribution) for part in parts]
            columns["risk_adjustment"] = np.array(alone)
            columns["diversified"] = whole * shares / (shares.sum() or 1.0)
        return readable(pd.DataFrame(columns, index=self._lines()))


def _regrouped(part: Reserve, by: str, groups: IntArray, count: int) -> FloatArray:
    """Return the process and estimation variances of a part's sums over the common groups."""
    variances = np.zeros((2, count))
    if (np.diff(groups) > 0).all():
        variances[:, groups] = variances_of(part, by)
        return variances
    of_cells = groups[part.future.groups(by)[0]]
    for group in np.unique(of_cells):
        variances[:, group] = variances_of(scaled(part, 1.0 * (of_cells == group)), "total")[:, 0]
    return variances


class CombinedSample(ReserveSample, Combination):
    """A `Combination` of samples, which is a `ReserveSample` too.

    Each line keeps its own draws. They are paired so that the lines' totals have the correlation.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> line = tg.GLM(tg.datasets.load("uk_motor")).fit().bootstrap(2000, seed=1)
    >>> both = tg.combine({"north": line, "south": line}, correlation=0.5)
    >>> round(both.se / line.se, 1), both.draws_by("line").shape
    (1.7, (2000, 2))
    """

    def __init__(
        self, parts: Mapping[Hashable, Reserve], orders: IntArray, seed: int, *, title: str
    ) -> None:
        Combination.__init__(self, parts, None, title=title)
        self._start(orders.shape[1], seed, {})
        self._orders = orders

    def _draw(self, by: str) -> dict[str, FloatArray]:
        sums = np.zeros((2, 1 if by == "total" else self.future.groups(by)[1], self._count))
        for k, part in enumerate(self.parts.values()):
            assert isinstance(part, ReserveSample)
            groups = [0] if by == "total" else self._aligned[1][k].groups(by)
            drawn = sums_of(part, by)[..., self._orders[k]]
            for own, group in enumerate(groups):
                sums[:, group] += drawn[:, own]
        return {by: sums}

    def _with(self, parts: list[Any]) -> Self:
        changed = super()._with(parts)
        changed._drawn = {}
        return changed

    def _scaled(self, scales: FloatArray) -> Self:
        return Combination._scaled(self, scales)

    def _line_draws(self) -> FloatArray:
        draws = np.array([part.draws for part in self.parts.values()])  # type: ignore[attr-defined]
        return np.take_along_axis(draws, self._orders[:, self._chosen], axis=1)

    def _covariances(self) -> FloatArray:
        return np.asarray(self._line_draws() @ (self.draws - self.total) / (self._count - 1))

    def draws_by(self, by: str) -> pd.DataFrame:
        """Return the outcomes by ``"origin"``, ``"calendar"`` or ``"line"``, a row for each draw."""
        check_choice("by", by, ("origin", "calendar", "line"))
        if by != "line":
            return super().draws_by(by)
        return pd.DataFrame(self._line_draws().T, columns=self._lines())
