"""A reserve's future cells, and the basis on which they are valued.

The basis is data. Code that must know whether a reserve is of payments, for which accidents, over
which horizon or in which money reads `Basis`, and never a heading or a note.

With annual rates ``r[y]`` for the future years, and periods of ``m`` months numbered from 0::

    inflation factor of period k = product over j <= k of (1 + r[year of j]) ** (m / 12)
    discount factor of period k  = (1 + r[year of k]) ** (-(k + 1/2) m / 12)

So inflation rates are forward rates, applied in whole periods from the latest diagonal, and discount
rates are spot rates, applied to payments in mid-period.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from triangle_glm._linalg import as_floats
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, note, remedy
from triangle_glm.triangles.grid import Grid

Horizon = Literal["ultimate", "one_year"]
# One annual rate, a rate for each future year, or the path of a file that holds a curve.
RateLike: TypeAlias = (
    "float | Sequence[float] | FloatArray | Mapping[int, float] | pd.Series | str"
    " | os.PathLike[str] | Rates"
)

# The part of the amounts that may fall after a curve's last term, and take its last rate.
_MOST_BEYOND = 0.2
# For each measure that is not payments: the words of a heading, and the note under a summary.
_MEANINGS = {
    "incurred": (
        "IBNR on incurred amounts",
        "The amounts are incurred, so this reserve is their future change (IBNR) and leaves out "
        "the case reserves. Add those for all that is unpaid.",
    ),
    "case": (
        "change in case reserves",
        "The amounts are case reserves, so this reserve is their future change, not a payment.",
    ),
    "reported_count": ("claims to be reported", "The amounts are numbers of claims."),
    "closed_count": ("claims to be closed", "The amounts are numbers of claims."),
}


@dataclass(frozen=True, eq=False)
class FutureCells:
    """The cells of a reserve, ordered by development period and then by origin.

    Every vector over future cells follows this order: ``rectangle[cells.origin, cells.dev]``.

    Attributes
    ----------
    grid : Grid
        Reaches as far as the reserve does, tail included.
    latest : ndarray
        Each origin's amount to date.
    origin, dev : ndarray
        Each cell's row and column.
    ahead : ndarray
        The calendar period in which the cell is paid; 0 is the first after the valuation.
    case : ndarray or None
        Each origin's case reserves, where the cells are payments and those are known.
    """

    grid: Grid
    latest: FloatArray
    origin: IntArray
    dev: IntArray
    ahead: IntArray
    case: FloatArray | None = None

    @classmethod
    def of(cls, grid: Grid, latest: FloatArray) -> FutureCells:
        """Return all the future cells of a grid."""
        dev, origin = np.nonzero(grid.future.T)
        return cls(grid, latest, origin, dev, grid.steps * origin + dev - (grid.valuation + 1))

    def with_tail(self, periods: int) -> FutureCells:
        """Add ``periods`` tail cells to every origin.

        An origin that passed the last age some time ago still has its whole tail to come, starting
        in the next period.
        """
        origins, width = self.grid.shape
        grid = self.grid.extended(width + periods)
        later, origin = np.divmod(np.arange(periods * origins), origins)
        ahead = np.maximum(grid.steps * origin + width - grid.valuation - 1, 0) + later
        return FutureCells(
            grid,
            self.latest,
            np.append(self.origin, origin),
            np.append(self.dev, width + later),
            np.append(self.ahead, ahead),
        )

    def covering(self, wanted: BoolArray) -> FutureCells:
        """Add the cells that reach a mask of origins by future calendar periods."""
        grid, used = self.grid, self.by_period(np.ones(len(self)), wanted.shape[1]) > 0
        if not (wanted & ~used[:, : wanted.shape[1]]).any():
            return self
        first = np.minimum(
            grid.valuation + 1 - grid.steps * np.arange(grid.shape[0]), grid.shape[1]
        )
        first[self.origin] = self.dev - self.ahead
        used[:, : wanted.shape[1]] |= wanted
        used = np.logical_or.accumulate(used[:, ::-1], axis=1)[:, ::-1]
        origin, ahead = np.nonzero(used & (first[:, None] + np.arange(used.shape[1]) >= 0))
        dev = first[origin] + ahead
        order = np.lexsort((origin, dev))
        grid = grid.extended(max(int(dev.max()) + 1, grid.shape[1]))
        return replace(self, grid=grid, origin=origin[order], dev=dev[order], ahead=ahead[order])

    def __len__(self) -> int:
        return len(self.origin)

    @cached_property
    def periods(self) -> int:
        """The number of calendar periods up to the last payment."""
        return int(self.ahead.max(initial=-1)) + 1

    def pick(self, rectangle: np.ndarray) -> np.ndarray:
        """Return the future cells of an array whose first two axes are origin and age."""
        return rectangle[self.origin, self.dev]

    def scatter(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        """Lay a vector over the future cells out on the rectangle."""
        rectangle = np.full(self.grid.shape, fill)
        rectangle[self.origin, self.dev] = values
        return rectangle

    def by_period(self, values: FloatArray, periods: int = 0) -> FloatArray:
        """Lay a vector out by origin and future calendar period, with at least ``periods``."""
        table = np.zeros((self.grid.shape[0], max(periods, self.periods)))
        table[self.origin, self.ahead] = values
        return table

    def add_by_origin(self, values: FloatArray) -> FloatArray:
        """Add up a vector over the future cells within each origin."""
        return self.add(values, "origin")

    def add(self, values: FloatArray, by: str) -> FloatArray:
        """Add up a vector over the future cells by origin, by calendar period or in total."""
        groups, count = self.groups(by)
        return np.bincount(groups, values, count).astype(float)

    @property
    def year(self) -> IntArray:
        """The future year in which each cell is paid; 0 is the next twelve months."""
        return self.ahead * self.grid.dev_months // 12

    def groups(self, by: str) -> tuple[IntArray, int]:
        """Return each cell's group and the number of groups: by origin, calendar or total."""
        if by == "origin":
            return self.origin, self.grid.shape[0]
        if by == "calendar":
            return self.ahead, self.periods
        return np.zeros(len(self), dtype=np.intp), 1

    def index(self, by: str) -> pd.Index:
        """Label the groups by origin or by calendar period."""
        if by == "origin":
            return self.grid.origin_index()
        first = self.grid.valuation + 1
        return self.grid.calendar_index(range(first, first + self.periods))


@dataclass(frozen=True)
class Rates:
    """Annual rates of inflation or interest, checked and no longer tied to the user's object.

    Attributes
    ----------
    annual : float, tuple of floats or None
        One rate, or that of each future year. None stands for the unlike rates of a sum's lines.
    """

    annual: float | tuple[float, ...] | None

    @classmethod
    def of(cls, rate: RateLike) -> Rates:
        """Read a number, a list or mapping by future year, or a file of a curve."""
        if isinstance(rate, Rates):
            return rate
        if from_file := names_a_file(rate):
            from triangle_glm.readers.curves import read_curve

            rate = read_curve(rate)  # type: ignore[arg-type]
        if isinstance(rate, Mapping | pd.Series):
            rate = pd.Series(rate).sort_index()
            terms = pd.to_numeric(rate.index, errors="coerce").to_numpy(dtype=float)
            if not (np.diff(terms) == 1).all() or 1 < terms[:1].sum() < 1000:
                raise DataError(
                    f"The curve is labelled {list(rate.index[:6])}. Give one rate for every future "
                    "year, from the first and without gaps."
                )
        curve = as_floats(rate)
        if curve.ndim > 1 or not (np.isfinite(curve) & (curve > -1)).all():
            raise DataError(
                "The rate must be a finite number above -1, or one for each future year: write 3% as "
                "0.03."
            )
        # A file's reader has already decided between fractions and per cents.
        if (curve >= 1).any() and not from_file:
            raise DataError(
                f"A rate of {curve.max():g} would be {curve.max():.0%} a year. Write 3% as 0.03. "
                "Rates of 100% and more can be given in a file, with their % signs."
            )
        return cls(tuple(curve.tolist()) if curve.ndim else float(curve))

    def check_length(self, amounts: FloatArray, months: int) -> None:
        """Refuse a curve that ends before a fifth of the amounts, by period, have been paid."""
        year = np.arange(len(amounts)) * months // 12
        if not isinstance(self.annual, tuple) or year.max(initial=-1) < len(self.annual):
            return
        terms = len(self.annual)
        beyond = np.abs(amounts[year >= terms]).sum() / (np.abs(amounts).sum() or 1.0)
        if beyond > _MOST_BEYOND or not terms:
            raise DataError(
                f"The curve has {terms} annual rate(s) but payments run for {year[-1] + 1} years. "
                "Extend it, by repeating the last rate if that is what you assume."
            )
        note(f"The curve ends at year {terms}. Its last rate serves for the {beyond:.1%} after it.")

    def by_period(self, periods: int, months: int) -> FloatArray:
        """Return the annual rate of each future period; the last goes on after the curve ends."""
        curve = np.array(self.annual, dtype=float, ndmin=1)
        return curve[np.minimum(np.arange(periods) * months // 12, len(curve) - 1)]

    def inflation_factors(self, cells: FutureCells) -> FloatArray:
        """Return each cell's price level, relative to that of the latest diagonal."""
        months = cells.grid.dev_months
        return np.cumprod((1 + self.by_period(cells.periods, months)) ** (months / 12))[cells.ahead]

    def discount_factors(self, cells: FutureCells, later: int = 0) -> FloatArray:
        """Return the present value of a unit that is paid in the middle of each cell's period.

        It is that of some months ``later``, with the same spot rates; what is paid by then counts 1.
        """
        terms = np.maximum((cells.ahead + 0.5) * cells.grid.dev_months - later, 0) / 12
        return (1 + self.by_period(cells.periods, 12)[terms.astype(int)]) ** -terms

    def __str__(self) -> str:
        if isinstance(self.annual, float):
            return f"at {100 * self.annual:g}% a year"
        return "at each line's own rate" if self.annual is None else "on a curve"


def names_a_file(rate: object) -> bool:
    """Return whether a rate is given as a path, and not as a number written in text."""
    return isinstance(rate, os.PathLike) or (
        isinstance(rate, str) and bool(re.search(r"[/\\]|\.[A-Za-z]+$", rate))
    )


@dataclass(frozen=True, eq=False)
class Basis:
    """The measure, cover, horizon and rates of a reserve, as its ``basis`` has them.

    Attributes
    ----------
    measure : str or None
        The kind of amounts, such as ``"paid"`` or ``"incurred"``, where that is known.
    earned : ndarray or None
        The share of each origin period that is covered, where that is known.
    horizon : {"ultimate", "one_year"}
        Whether the errors run to ultimate, or are those of the next twelve months.
    inflation : tuple
        Each set of rates by which the amounts have been inflated; ``annual`` has its numbers.
    discount : optional
        The rates at which they have been discounted; None for nominal amounts.
    negative_share : float
        The share of the triangle's increments that are negative.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> basis = tg.Mack(tg.datasets.load("uk_motor")).fit().one_year().discount(0.03).basis
    >>> basis.horizon, basis.discount.annual, basis.words
    ('one_year', 0.03, ('discounted at 3% a year',))
    """

    measure: str | None = None
    earned: FloatArray | None = None
    horizon: Horizon = "ultimate"
    inflation: tuple[Rates, ...] = ()
    discount: Rates | None = None
    negative_share: float = 0.0

    @property
    def may_fall(self) -> bool:
        """Whether the future change of the amounts may well be negative.

        That holds for incurred amounts and case reserves. Amounts of no stated measure are taken
        to be of that kind if over 5% of their increments are negative.
        """
        if self.measure is None:
            return self.negative_share > 0.05
        return self.measure in ("incurred", "case")

    @property
    def words(self) -> tuple[str, ...]:
        """The phrases that follow the model's name in a heading."""
        phrases = [*_MEANINGS.get(self.measure or "", ())[:1]]
        phrases += [f"inflated {rates}" for rates in self.inflation]
        return (*phrases, f"discounted {self.discount}") if self.discount else tuple(phrases)

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks that explain the basis under a summary."""
        meaning: tuple[str, ...] = _MEANINGS.get(self.measure or "", ())[1:]
        if self.horizon == "one_year":
            meaning += ("The errors are those of the next twelve months alone.",)
        return (*meaning, "The ultimate is not discounted.") if self.discount else meaning

    def check_cash_flow(self, figure: str) -> None:
        """Refuse a figure that needs the dates of payments, if the amounts are something else."""
        if self.measure in _MEANINGS:
            booking = remedy("tg.select", command="a review", review="a paid triangle")
            raise ModelError(
                f"This reserve is the {_MEANINGS[self.measure][0]}, which is not a cash flow, so it "
                f"has no {figure}. Fit the paid amounts, or book all that is unpaid with {booking}."
            )
