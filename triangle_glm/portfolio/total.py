"""The total reserve of a portfolio: a sum of lines, with each triangle's warnings."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from triangle_glm._display.tables import Table, heading, risk_table
from triangle_glm._document import amount_format, blank_or, label, variation
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.batch import row_lines
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.combine import Combination, CombinedSample
from triangle_glm.reserves.reserve import lightened

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class PortfolioTotal(Combination):
    """The sum of a portfolio's reserves, as `Portfolio.total` returns it.

    It has all that a sum from `combine` has.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> motor = tg.datasets.load("uk_motor")
    >>> both = tg.Portfolio({"north": motor, "south": motor}).total(tg.GLM)
    >>> round(both.total), round(both.se / float(both.table["se"].iloc[0]), 3)
    (57312, 1.414)
    """

    def __init__(
        self,
        table: pd.DataFrame,
        parts: Mapping[Hashable, Reserve],
        correlation: FloatArray | None,
        stakes: FloatArray,
    ) -> None:
        Combination.__init__(self, parts, correlation, title="Portfolio, analytic errors")
        self._rows = self.table = table
        self._stakes = stakes

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each triangle, as from `Portfolio.reserve`."""
        table = self._rows.copy()
        table[["reserve", "se"]] = [(x.total, x.se) for x in self.parts.values()]
        return table

    def _lines(self) -> pd.Index:
        return self._rows.index

    # The total and its error come from the table, so that they need no part to be made.
    def _line_totals(self) -> FloatArray:
        return np.asarray(self.table["reserve"])

    def _line_errors(self) -> FloatArray:
        return np.asarray(self.table["se"])

    @property
    def msep(self) -> float:
        """The mean square error of prediction of the total."""
        return float(np.maximum(self._covariances().sum(), 0.0))

    def _with(self, parts: list[Any]) -> Self:
        changed = super()._with(parts)
        vars(changed).pop("table", None)
        return changed

    def _notes(self) -> list[str]:
        return [
            *super()._notes(),
            *row_lines(self._rows.iloc[np.argsort(-self._stakes, kind="stable")]),
        ]

    def summary(self) -> Summary:
        """Return the table by triangle with its total, which prints as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> total = tg.Portfolio({"motor": tg.datasets.load("uk_motor")}).total(tg.GLM)
        >>> "28,656" in str(total.summary())
        True
        """
        from triangle_glm._display.summary import TextSummary

        tables = self._tables(amount_format([self.total, self.se]))
        # The rows' own lines are listed, so what only points to them is left out.
        caveats = [text for text in self.caveats if text.topic != "rows"]
        return TextSummary(self.heading, tables, [*caveats, *self._notes()])

    def _tables(self, write: Callable[[float], str]) -> list[Table]:
        table = self.table
        amounts = [*zip(map(label, table.index), table["reserve"], table["se"], strict=True)]
        rows = [
            (name, blank_or(reserve, write), blank_or(se, write), variation(reserve, se))
            for name, reserve, se in (*amounts, ("Total", self.total, self.se))
        ]
        return [Table("", (heading(table.index), "Reserve", "S.e.", "CV"), rows, total=True)]


class PortfolioSample(PortfolioTotal, CombinedSample):
    """A `PortfolioTotal` from draws, as `Portfolio.bootstrap` returns it: a `ReserveSample` too.

    It holds only each triangle's totals, and repeats the draws for any other figure.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> motor = tg.datasets.load("uk_motor")
    >>> book = tg.Portfolio({"north": motor, "south": motor})
    >>> sample = book.bootstrap(tg.GLM, 2000, seed=1, correlation=0.5)
    >>> round(float(sample.draws_by_triangle.corr().iloc[0, 1]), 1)
    0.5
    """

    def __init__(
        self,
        table: pd.DataFrame,
        parts: Mapping[Hashable, Reserve],
        orders: IntArray,
        seed: int,
        stakes: FloatArray,
    ) -> None:
        CombinedSample.__init__(self, parts, orders, seed, title="Portfolio, bootstrap")
        self._rows = self.table = table
        self._stakes = stakes

    @property
    def draws_by_triangle(self) -> pd.DataFrame:
        """The parts of the draws, with a column for each triangle."""
        return self.draws_by("line")

    def _each(self, change: Callable[[Any], Any], basis: str) -> Self:
        return super()._each(lambda part: lightened(change(part)), basis)

    def _tables(self, write: Callable[[float], str]) -> list[Table]:
        return [*super()._tables(write), risk_table(self, write)]
