"""Many triangles, reserved at once."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import label
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    TriangleError,
    collect_warnings,
    listing,
    nearest,
    note,
    remedy,
    warn,
)
from triangle_glm.models import batch
from triangle_glm.models.run_on import DevPeriods
from triangle_glm.portfolio import fitting
from triangle_glm.portfolio.dependence import Dependence
from triangle_glm.portfolio.rows import Rows
from triangle_glm.portfolio.total import PortfolioSample, PortfolioTotal
from triangle_glm.portfolio.valuations import mixed_valuations
from triangle_glm.reserves.combine import common_measure, correlation_matrix, orders
from triangle_glm.reserves.distributions import probabilities
from triangle_glm.reserves.simulation import MAX_KEPT, fix_seed
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment


class Portfolio(Mapping[Hashable, Any]):
    """Triangles or segments under keys, such as company and line. It reads like a dictionary.

    A key whose data were faulty is kept: looking it up raises the error, and `reserve` gives
    the reason in its row. There is no total until it is dropped.

    Parameters
    ----------
    triangles : mapping
        From key to `Triangle` or `Segment`.
    names : list of str, optional
        What the parts of a key stand for.

    Attributes
    ----------
    source
        How the file was read, as on a `Triangle`; None if there was none.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> book = tg.Portfolio({name: tg.datasets.load(name) for name in ["uk_motor", "taylor_ashe"]})
    >>> book.reserve(tg.GLM)["reserve"].round().tolist()
    [28656.0, 18680856.0]
    """

    def __init__(
        self, triangles: Mapping[Any, Any], *, names: Sequence[Hashable] | None = None
    ) -> None:
        if not isinstance(triangles, Mapping) or not triangles:
            raise DataError(
                "A Portfolio needs a dictionary of at least one Triangle. For a long table use "
                "tg.Portfolio.from_long(frame, by=...)."
            )
        self._members: dict[Hashable, Any] = dict(
            triangles._members if isinstance(triangles, Portfolio) else triangles
        )
        for key, member in self._members.items():
            if not isinstance(member, Triangle | Segment | TriangleError):
                raise DataError(
                    f"{key} is a {type(member).__name__}. Make it a tg.Triangle(values, "
                    "cumulative=...) first."
                )
        self._index = _key_index(list(self._members), names)
        self._keys = self._index.tolist()
        self._stacks = fitting.stacked(list(self._members.values()))
        self._grids = {
            key: x.grid for key, x in self._members.items() if not isinstance(x, TriangleError)
        }
        self._one_date = mixed_valuations(self._grids, undated=True) is None
        self.source: object = None
        self._one_table: bool = isinstance(triangles, Portfolio) and triangles._one_table

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame,
        *,
        by: Any,
        origin: Any,
        value: Any,
        cumulative: bool,
        dev: Any = None,
        valuation: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> Portfolio:
        """Build a triangle for each group of a table with a row for each cell.

        Parameters
        ----------
        frame : DataFrame
        by : column name or list of column names
            With one column the keys are its values; with several, tuples.
        origin, value, cumulative, dev, valuation, exposure, **options
            As in `Triangle.from_long`. With ``incurred=``, ``case=``, ``reported_count=`` or
            ``closed_count=``, each naming a column, the members are segments and ``value`` is paid.

        Examples
        --------
        >>> import pandas as pd
        >>> import triangle_glm as tg
        >>> cells = {"year": [2023, 2023, 2024], "age": [1, 2, 1], "paid": [10, 15, 12]}
        >>> frame = pd.concat(pd.DataFrame(cells).assign(line=line) for line in ["fire", "motor"])
        >>> tg.Portfolio.from_long(
        ...     frame, by="line", origin="year", dev="age", value="paid", cumulative=True
        ... )
        <Portfolio of 2: fire, motor>
        """
        from triangle_glm.portfolio import measures
        from triangle_glm.triangles.building.split import split_long

        names = _columns(by)
        options |= {"origin": origin, "dev": dev, "valuation": valuation, "exposure": exposure}
        others = measures.take_columns(options)
        read = partial(split_long, frame, names, **options)
        if others:
            return cls._of_table(
                measures.segments(read, {"paid": value} | others, cumulative), names
            )
        return cls._of_table(read(value=value, cumulative=cumulative), names)

    @classmethod
    def from_file(cls, path: Any, *, by: Any = None, cumulative: bool, **hints: Any) -> Portfolio:
        """Read a triangle for each group of a long file, or for each sheet or block.

        Parameters
        ----------
        path : path
        by : column name or list of column names, optional
            Without it, or with ``"sheet"``, each sheet, block or key that is found gives a member.
        cumulative, **hints
            As in `read_triangle`. With ``paid=`` and the other columns of `read_segment`, the
            members are segments.

        Examples
        --------
        >>> import io
        >>> import triangle_glm as tg
        >>> rows = ["line,origin,age,paid", "fire,2023,1,10", "fire,2023,2,15", "fire,2024,1,12"]
        >>> tg.Portfolio.from_file(io.StringIO("\\n".join(rows)), by="line", cumulative=True)
        <Portfolio of 1: fire>
        """
        from triangle_glm.readers.book import read_book

        members, names, source = read_book(path, by, cumulative=cumulative, **hints)
        book = cls._of_table(members, names)
        book.source, book._one_table = source, by is not None and _columns(by) != ["sheet"]
        return book

    @classmethod
    def _of_table(cls, members: Mapping[tuple[Any, ...], Any], names: list[Any]) -> Portfolio:
        book = cls({key[0] if len(key) == 1 else key: x for key, x in members.items()}, names=names)
        book._one_table = True
        return book

    def __getitem__(self, key: Hashable) -> Any:
        member = self._members[key]
        if isinstance(member, TriangleError):
            raise DataError(f"There is no triangle for {key}. {member}")
        return member

    def __contains__(self, key: object) -> bool:
        return key in self._members

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        faulty = sum(isinstance(member, TriangleError) for member in self._members.values())
        note = f", {faulty:,} with faulty data" if faulty else ""
        return f"<Portfolio of {len(self):,}{note}: {listing(self, len(self), most=4)}>"

    def drop(self, keys: Any) -> Portfolio:
        """Return the portfolio without some triangles, so that a total leaves them out on purpose.

        Parameters
        ----------
        keys : key or list of keys
            As they are, or as a summary writes them.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> motor = tg.datasets.load("uk_motor")
        >>> tg.Portfolio({"north": motor, "south": motor}).drop(["north"])
        <Portfolio of 1: south>
        """
        known: dict[Hashable, Hashable] = {label(key): key for key in self} | {
            key: key for key in self
        }
        one = not np.iterable(keys) or isinstance(keys, str)
        chosen = [keys] if one or (isinstance(keys, tuple) and keys in known) else list(keys)
        for key in chosen:
            if key not in known:
                raise DataError(
                    f"{key!r} is not in the portfolio.{nearest(key, map(label, self))} Its keys are "
                    f"{listing(self)}."
                )
        dropped = {known[key] for key in chosen}
        kept = {key: member for key, member in self._members.items() if key not in dropped}
        if not kept:
            raise DataError("Every triangle would be left out. Keep at least one.")
        book = Portfolio(kept, names=self._index.names)
        book.source, book._one_table = self.source, self._one_table
        return book

    def reserve(
        self,
        model: Any,
        *,
        executor: Executor | None = None,
        dev_periods: DevPeriods = None,
        earned: Any = None,
        basis: str | None = None,
        inflate: Any = None,
        discount: Any = None,
    ) -> pd.DataFrame:
        """Fit a model to every triangle.

        Parameters
        ----------
        model : callable or spec, or a mapping with one for each key
            From a triangle to a model: ``tg.Mack``, or ``partial(tg.GLM, family="gamma")``. A spec
            can name a segment's measure: ``{"model": "mack", "on": "incurred"}``.
        executor : concurrent.futures.Executor, optional
            Threads, processes or, from ``client.get_executor()``, a Dask cluster.
        dev_periods, earned, basis : optional
            As in `Results.reserve`.
        inflate, discount : float or sequence of floats, optional
            Rates, as in `Reserve.inflate` and `Reserve.discount`.

        Returns
        -------
        DataFrame
            A row for each triangle: ``reserve``, ``se``, and the text of its ``warnings``, of
            the ``error`` that stopped it and of its ``notes``, each None if there is none. Where
            the triangles were fitted together, the texts are written when the table is first used
            for anything but taking ``reserve`` and ``se``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Portfolio({"motor": tg.datasets.load("uk_motor")}).reserve(tg.GLM).columns.tolist()
        ['reserve', 'se', 'warnings', 'error', 'notes']
        """
        terms = batch.ReserveOptions(dev_periods, earned, basis, inflate, discount)
        rows = fitting.moments(model, self._members, self._stacks, terms, executor, keep=False)
        rows.warn(self._keys)
        if message := self._mixed_valuations(rows):
            warn(message, topic="valuations")
        return rows.table(self._index)

    def _mixed_valuations(self, rows: Rows) -> str | None:
        """Return what to say if the reserves are not all at one date."""
        if self._one_date:
            return None
        grids = {key: self._grids[key] for key in compress(self._members, ~rows.failed)}
        # Numbered origins are on one clock only if they come from one table.
        return mixed_valuations(grids, undated=self._one_table)

    def _checked(self, correlation: Any) -> FloatArray | str | None:
        if correlation is None or (isinstance(correlation, str) and correlation == "residuals"):
            return correlation
        return correlation_matrix(correlation, self._index)

    def _summed(
        self, model: Any, rows: Rows, correlation: FloatArray | str | None
    ) -> tuple[pd.DataFrame, fitting.Lines, Dependence | FloatArray | None]:
        """Return the table, the lines that can be added up, and how those depend on each other."""
        if len(failed := np.flatnonzero(rows.failed)):
            keys = [self._keys[place] for place in failed]
            leave_out = remedy(
                f".drop([{keys[0]!r}{', ...' * (len(keys) > 1)}])", command="--leave-out"
            )
            raise ModelError(
                f"There is no total, because {len(keys):,} of {len(self):,} triangles failed: "
                f"{listing(keys)}. Mend them, choose another model, or leave them out on purpose "
                f"with {leave_out}. The first: {rows.attempt(failed[0]).error}"
            )
        if message := self._mixed_valuations(rows):
            raise DataError(message)
        table, lines = rows.table(self._index), fitting.Lines(model, self._members, rows)
        lines.measure = common_measure({k: x for k, x in lines.made.items() if x is not None})
        with collect_warnings(quiet=True) as of_rows:
            rows.warn(self._keys)
        for text in of_rows:
            warn(text, topic="rows")
        if (unknown := table["se"].isna().to_numpy()).any():
            note(
                f"The total has no standard error because {listing(table.index[unknown])} has none."
            )
        if correlation is None:
            note("The total takes the triangles as independent; common causes add to its error.")
            return table, lines, None
        if not isinstance(correlation, str):
            return table, lines, correlation
        dependence = Dependence.of({key: self._members[key] for key in lines})
        note(dependence.remark())
        return table, lines, dependence

    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate each pair's correlation from the residuals of the triangles' chain ladders.

        The columns are ``correlation``, its ``se``, the ``low`` and ``high`` ends of its interval
        at ``level``, and ``df``. The triangles must share a grid.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> motor = tg.datasets.load("uk_motor")
        >>> pairs = tg.Portfolio({"north": motor, "south": motor * 2}).correlations()
        >>> pairs["correlation"].round(2).tolist()
        [1.0]
        """
        return Dependence.of(self).table(float(probabilities(level, "level")))

    def total(
        self,
        model: Any,
        *,
        correlation: Any = None,
        executor: Executor | None = None,
        dev_periods: DevPeriods = None,
        earned: Any = None,
        basis: str | None = None,
        inflate: Any = None,
        discount: Any = None,
    ) -> PortfolioTotal:
        """Add up the reserves and their analytic errors.

        The variance is ``se' R se``; for independent triangles, the sum of their variances
        (Christofides 1997, M.a). If a triangle fails there is no total; see `drop`.

        Parameters
        ----------
        correlation : float, matrix, DataFrame or "residuals", optional
            Between the triangles' prediction errors: one number for every pair, a matrix in the
            portfolio's order, or a frame labelled by key. By default they are independent.
            ``"residuals"`` estimates it, and resamples the triangles in step; see `correlations`.
        model, executor, dev_periods, earned, basis, inflate, discount
            As in `reserve`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> motor = tg.datasets.load("uk_motor")
        >>> book = tg.Portfolio({"north": motor, "south": motor})
        >>> book.total(tg.GLM, correlation=0.5).se > book.total(tg.GLM).se
        True
        """
        given = self._checked(correlation)
        terms = batch.ReserveOptions(dev_periods, earned, basis, inflate, discount)
        rows = fitting.moments(model, self._members, self._stacks, terms, executor, keep=True)
        with collect_warnings() as caught:
            table, lines, link = self._summed(model, rows, given)
            matrix = link.of_reserves() if isinstance(link, Dependence) else link
        total = PortfolioTotal(table, lines, matrix, rows.stakes)
        total.caveats, total.measure = (*caught.notes, *caught), lines.measure
        return total

    def bootstrap(
        self,
        model: Any,
        draws: int = 10_000,
        *,
        seed: int | np.random.Generator | None = None,
        correlation: Any = None,
        executor: Executor | None = None,
        dev_periods: DevPeriods = None,
        earned: Any = None,
        basis: str | None = None,
        inflate: Any = None,
        discount: Any = None,
    ) -> PortfolioSample:
        """Simulate every triangle, and add up the draws.

        A correlation is imposed by reordering the draws, which leaves each triangle's own
        distribution as it was. If a triangle fails there is no total; see `drop`.

        Parameters
        ----------
        draws : int
            Times the number of triangles, at most 50 million.
        seed : int or Generator, optional
            The same seed gives the same draws, whatever the executor.
        model, correlation, executor, dev_periods, earned, basis, inflate, discount
            As in `total`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> motor = tg.datasets.load("uk_motor")
        >>> sample = tg.Portfolio({"north": motor, "south": motor}).bootstrap(tg.GLM, 1000, seed=1)
        >>> round(sample.total, -3), sample.draws.shape
        (57000.0, (1000,))
        """
        most = MAX_KEPT // len(self)
        if not isinstance(draws, numbers.Integral) or not 2 <= draws <= most:
            raise DataError(
                f"draws={draws!r} must be a whole number from 2 to {most:,}, the limit for "
                f"{len(self):,} triangles."
            )
        given = self._checked(correlation)
        seed = fix_seed(seed)
        terms = batch.ReserveOptions(dev_periods, earned, basis, inflate, discount)
        rows = fitting.samples(model, self._members, terms, executor, draws, seed)
        with collect_warnings() as caught:
            table, lines, link = self._summed(model, rows, given)
            pairing = _pairing(lines, link, draws, seed)
        sample = PortfolioSample(table, lines, pairing, seed, rows.stakes)
        sample.caveats, sample.measure = (*caught.notes, *caught), lines.measure
        return sample


def entries(book: Portfolio) -> tuple[pd.Index, list[Any]]:
    """Return a portfolio's keys, and its members with an error in place of each faulty one."""
    return book._index, list(book._members.values())


def _pairing(
    lines: fitting.Lines, link: Dependence | FloatArray | None, draws: int, seed: int
) -> IntArray:
    """Return the order of each line's draws."""
    if link is None:
        return np.broadcast_to(np.arange(draws), (len(lines), draws))
    totals, rng = (
        np.array([part.draws for part in lines.made.values()]),
        np.random.default_rng(seed),
    )
    return link.in_step(totals, rng) if isinstance(link, Dependence) else orders(totals, link, rng)


def _columns(by: Any) -> list[Any]:
    return list(by) if isinstance(by, list | tuple | pd.Index) else [by]


def _key_index(keys: list[Any], names: Sequence[Hashable] | None) -> pd.Index:
    lengths = {len(key) if isinstance(key, tuple) else 1 for key in keys}
    parts = lengths.pop() if len(lengths) == 1 else 1
    names = [names] if isinstance(names, str) else names
    if names is not None and len(names) != parts:
        raise DataError(f"names= has {len(names)} for keys of {parts} parts. Give one for each.")
    if parts > 1:
        return pd.MultiIndex.from_tuples(keys, names=names)
    return pd.Index(keys, name=names[0] if names else "triangle", tupleize_cols=False)
