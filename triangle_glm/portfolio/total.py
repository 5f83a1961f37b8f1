"""The total reserve of several triangles, from their moments or from their draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm._display.formats import amount_format, blank_or, label, variation
from triangle_glm._display.tables import Table, heading, risk_table
from triangle_glm._typing import FloatArray
from triangle_glm.models.batch import row_lines
from triangle_glm.reserves.distributions import Matched, probabilities
from triangle_glm.reserves.sample import tail_means, warn_of_thin_tail

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class PortfolioTotal:
    """The sum of a portfolio's reserves, as `Portfolio.total` returns it.

    Attributes
    ----------
    total, se : float
        Over the triangles that did not fail.
    table : DataFrame
        A row for each triangle, as from `Portfolio.reserve`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> motor = tg.datasets.load("uk_motor")
    >>> both = tg.Portfolio({"north": motor, "south": motor}).total(tg.GLM)
    >>> round(both.total), round(both.se / float(both.table["se"].iloc[0]), 3)
    (57312, 1.414)
    """

    _title = "Portfolio, analytic errors"

    def __init__(self, table: pd.DataFrame, total: float, se: float, notes: list[str]) -> None:
        self.table, self.total, self.se, self._notes = table, total, se, notes

    def _quantiles(self, levels: FloatArray, distribution: str | None) -> FloatArray:
        name = "normal" if distribution is None else distribution
        return Matched(name, self.total, self.se).quantile(levels)

    def quantile(self, q: Any, *, distribution: str | None = None) -> Any:
        """Return the amount that the sum stays below with probability ``q``, as `Reserve` does.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> total = tg.Portfolio({"motor": tg.datasets.load("uk_motor")}).total(tg.GLM)
        >>> round(total.quantile(0.5))
        28656
        """
        levels = probabilities(q, "q")
        return _labelled(self._quantiles(np.atleast_1d(levels), distribution), levels)

    def interval(
        self, level: float = 0.95, *, distribution: str | None = None
    ) -> tuple[float, float]:
        """Return the central prediction interval of the sum.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> total = tg.Portfolio({"motor": tg.datasets.load("uk_motor")}).total(tg.GLM)
        >>> low, high = total.interval(0.9)
        >>> low < total.total < high
        True
        """
        tail = (1 - float(probabilities(level, "level"))) / 2
        low, high = self._quantiles(np.array([tail, 1 - tail]), distribution)
        return float(low), float(high)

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
        return TextSummary(self._title, tables, [*self._notes, *row_lines(self.table)])

    def _tables(self, write: Callable[[float], str]) -> list[Table]:
        table = self.table
        amounts = [*zip(map(label, table.index), table["reserve"], table["se"], strict=True)]
        rows = [
            (name, blank_or(reserve, write), blank_or(se, write), variation(reserve, se))
            for name, reserve, se in (*amounts, ("Total", self.total, self.se))
        ]
        return [Table("", (heading(table.index), "Reserve", "S.e.", "CV"), rows, total=True)]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


class PortfolioSample(PortfolioTotal):
    """The members of a `PortfolioTotal` from draws, as `Portfolio.bootstrap` returns them.

    Attributes
    ----------
    draws : ndarray
        The simulated sums.
    draws_by_triangle : DataFrame
        Their parts, with a column for each triangle that did not fail.
    seed : int

    Examples
    --------
    >>> import triangle_glm as tg
    >>> motor = tg.datasets.load("uk_motor")
    >>> book = tg.Portfolio({"north": motor, "south": motor})
    >>> sample = book.bootstrap(tg.GLM, 2000, seed=1, correlation=0.5)
    >>> round(float(sample.draws_by_triangle.corr().iloc[0, 1]), 1)
    0.5
    """

    _title = "Portfolio, bootstrap"

    def __init__(self, table: pd.DataFrame, parts: FloatArray, seed: int, notes: list[str]) -> None:
        self.draws, self.seed = parts.sum(axis=0), seed
        self.draws_by_triangle = pd.DataFrame(parts.T, columns=table.index[table["error"].isna()])
        super().__init__(table, float(self.draws.mean()), float(self.draws.std(ddof=1)), notes)

    def _quantiles(self, levels: FloatArray, distribution: str | None) -> FloatArray:
        if distribution is not None:
            return super()._quantiles(levels, distribution)
        warn_of_thin_tail(levels, len(self.draws))
        return np.asarray(np.quantile(self.draws, levels))

    def _tables(self, write: Callable[[float], str]) -> list[Table]:
        return [*super()._tables(write), risk_table(self, write)]

    def tvar(self, q: Any) -> Any:
        """Return the tail value at risk: the mean of the worst ``1 - q`` of the sums.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> book = tg.Portfolio({"motor": tg.datasets.load("uk_motor")})
        >>> sample = book.bootstrap(tg.GLM, 2000, seed=1)
        >>> sample.tvar(0.99) > sample.quantile(0.99)
        True
        """
        levels = probabilities(q, "q")
        warn_of_thin_tail(levels, len(self.draws))
        return _labelled(tail_means(self.draws[None], np.atleast_1d(levels))[0], levels)


def _labelled(values: FloatArray, levels: FloatArray) -> Any:
    return float(values[0]) if levels.ndim == 0 else pd.Series(values, index=levels)
