"""Many triangles, reserved at once and added up.

Mack's model and the Poisson chain ladder, with their defaults, are fitted to all the triangles with
the same labels in one array. Any other model is fitted to each in turn, or through an executor. Either
way a member's outcome is its figures and its caveats, and one failure never stops the rest.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import compress, repeat
from typing import IO, TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._document import Document, amount_format, error_table, label, risk_table
from triangle_glm._linalg import safe_divide
from triangle_glm._options import checked_number, options_of
from triangle_glm._parallel import attempt, run_all
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import (
    STANDARD_ERROR_TOPIC,
    Caveat,
    DataError,
    ModelError,
    Row,
    TriangleError,
    at_stake,
    collect_caveats,
    listing,
    nearest,
    note,
    ranked,
    remedy,
    rows_alike,
    silenced,
    warn,
)
from triangle_glm.models import registry
from triangle_glm.models.base import checked_triangle
from triangle_glm.models.batch import (
    Outcome,
    ReserveOptions,
    fit_model,
    outcome_table,
    own_seeds,
    row_lines,
    warn_of_rows,
)
from triangle_glm.models.chain_ladder.mack import Mack, mack_totals
from triangle_glm.models.chain_ladder.multivariate import LinkResiduals
from triangle_glm.models.glm.margins import has_closed_form
from triangle_glm.models.glm.model import GLM, poisson_totals
from triangle_glm.models.reasonableness import basis_caveats
from triangle_glm.models.spec import builder, model_class
from triangle_glm.patterns.tails import DevPeriods
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import RateLike
from triangle_glm.reserves.combine import (
    Combination,
    common_basis,
    correlation_matrix,
    following,
    mixed_valuations,
    orders,
)
from triangle_glm.reserves.earned import EarnedLike
from triangle_glm.reserves.reserve import ReserveSample, unknown_variance
from triangle_glm.reserves.simulation import MAX_KEPT, Seed, fix_seed
from triangle_glm.reserves.uncertainty import probabilities
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import as_list
from triangle_glm.triangles.link_ratios import Stack, carry_forward, to_ultimate
from triangle_glm.triangles.segment import MEASURES, Segment
from triangle_glm.triangles.triangle import check_one_grid, split_long

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

# Only these very classes are fitted a stack at a time, since a subclass may differ in anything.
_STACKED: dict[Any, Callable[[Stack], tuple[FloatArray, FloatArray]]] = {
    Mack: mack_totals,
    GLM: poisson_totals,
}
# The most cells in one stack, and numbers in one block of draws, which bound the working memory.
_MOST_CELLS, _CHUNK_FLOATS = 2**18, 2**20

# A callable from a member to its model, a model's name or its spec; or a mapping of keys to those.
ModelChoice = Callable[[Any], Any] | str | Mapping[Any, Any]
Correlation: TypeAlias = "ArrayLike | pd.DataFrame | Literal['residuals'] | None"


class Portfolio(Mapping[Hashable, Any]):
    """Triangles or segments under keys, such as company and line. It reads like a dictionary.

    A key whose data were faulty is kept: looking it up raises the error, and `reserve` gives
    the reason in its row. There is no total until it is dropped.

    Parameters
    ----------
    triangles : mapping
        From key to `Triangle` or `Segment`.
    names : list of str, optional
        The names of the parts of a key.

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
        self._stacks = _stacks(list(self._members.values()))
        self._one_date = mixed_valuations(self._members, undated=True) is None
        self.source: object = None
        # Numbered origins are on one clock only if they come from one table.
        self._one_table: bool = isinstance(triangles, Portfolio) and triangles._one_table

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame,
        *,
        by: Hashable | Sequence[Hashable],
        origin: Hashable,
        value: Hashable,
        cumulative: bool,
        dev: Hashable = None,
        valuation: Hashable = None,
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
        names = as_list(by)
        options |= {"origin": origin, "dev": dev, "valuation": valuation, "exposure": exposure}
        named = {name: options.pop(name, None) for name in (*MEASURES, "case")}
        columns = {"paid": value} | {
            name: column for name, column in named.items() if column is not None
        }
        if "case" in columns and "incurred" in columns:
            raise DataError(
                "incurred= is paid plus case=, so one of them is enough. Leave one out."
            )
        parts = {
            name: split_long(frame, names, value=column, cumulative=cumulative, **options)
            for name, column in columns.items()
        }
        members: Mapping[Any, Any] = parts["paid"]
        if any(column is not None for column in named.values()):
            from triangle_glm.readers.hints import or_error
            from triangle_glm.readers.segments import assemble_group

            members = {
                key: or_error(assemble_group, {name: part[key] for name, part in parts.items()}, {})
                for key in members
            }
        return cls._of_table(members, names)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str] | IO[Any],
        *,
        by: Hashable | Sequence[Hashable] = None,
        cumulative: bool,
        **hints: Any,
    ) -> Portfolio:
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
        from triangle_glm.readers.segments import read_book

        members, names, source = read_book(path, by, cumulative=cumulative, **hints)
        book = cls._of_table(members, names)
        book.source, book._one_table = source, by is not None and as_list(by) != ["sheet"]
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
        remark = f", {faulty:,} with faulty data" if faulty else ""
        return f"<Portfolio of {len(self):,}{remark}: {listing(self, len(self), most=4)}>"

    def drop(self, keys: Hashable | Iterable[Hashable]) -> Portfolio:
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
        chosen = [keys] if isinstance(keys, tuple) and keys in known else as_list(keys)
        for key in chosen:
            if key not in known:
                raise DataError(
                    f"{key!r} is not in the portfolio.{nearest(key, map(label, self))} Its keys are "
                    f"{listing(self)}."
                )
        dropped = {known[key] for key in chosen}
        kept = {key: member for key, member in self._members.items() if key not in dropped}
        book = Portfolio(kept, names=self._index.names)
        book.source, book._one_table = self.source, self._one_table
        return book

    def reserve(
        self,
        model: ModelChoice,
        *,
        executor: Executor | None = None,
        dev_periods: DevPeriods = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        inflate: RateLike | None = None,
        discount: RateLike | None = None,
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
            the ``error`` that stopped it and of its ``notes``, each None if there is none.

        Notes
        -----
        A row's warnings are listed with the most money at stake first. Triangles that are valued at
        different dates draw a warning.

        `Mack` and `GLM` with their default options, given as a class, a name, a ``partial`` or a
        spec, are fitted to all the triangles with the same labels at once. Any other model, or any
        keyword here, means one fit for each triangle. So does a triangle that is not of paid
        amounts, is of underwriting years, or has an unfinished origin or an unknown amount to date;
        and for the GLM, one with unknown or excluded cells, or an exposure that is zero or by cell.

        An executor changes no result, and pays only for slow models. Other processes need a model
        that pickles, and so no lambda. In a script, start them under ``if __name__ ==
        "__main__":``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Portfolio({"motor": tg.datasets.load("uk_motor")}).reserve(tg.GLM).columns.tolist()
        ['reserve', 'se', 'warnings', 'error', 'notes']
        """
        options = ReserveOptions(dev_periods, earned, basis, inflate, discount)
        table, order = self._table(self._moments(model, options, executor, keep=False))
        warn_of_rows(table, "triangles", "so their reserves are NaN", order)
        if not self._one_date:
            fitted = {key: self._members[key] for key in table.index[table["error"].isna()]}
            if message := mixed_valuations(fitted, undated=self._one_table):
                warn(message, topic="valuations")
        return table

    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate each pair's correlation from the residuals of the triangles' chain ladders.

        The columns are ``correlation``, its ``se``, the ``low`` and ``high`` ends of its interval
        at ``level``, and ``df``. The triangles must share a grid.

        Notes
        -----
        A pair's residuals are correlated over the links that both have, and the interval is
        Fisher's. Of a segment the paid triangle is used. The estimate leans slightly towards zero.
        The correlations of the reserves under ``correlation="residuals"`` are weaker than these
        where the triangles' risks lie at different origins and ages.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> motor = tg.datasets.load("uk_motor")
        >>> pairs = tg.Portfolio({"north": motor, "south": motor * 2}).correlations()
        >>> pairs["correlation"].round(2).tolist()
        [1.0]
        """
        residuals, names = Dependence(self).residuals, list(self)
        table = residuals.pairs(names, float(probabilities(level, "level")))
        if len(unknown := table.index[table["correlation"].isna()]):
            named = listing((f"{one} with {other}" for one, other in unknown), len(unknown), most=3)
            warn(f"Too few link ratios vary to give the correlation of {named}, so it is NaN.")
        return table

    def total(
        self,
        model: ModelChoice,
        *,
        correlation: Correlation = None,
        executor: Executor | None = None,
        dev_periods: DevPeriods = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        inflate: RateLike | None = None,
        discount: RateLike | None = None,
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
        options = ReserveOptions(dev_periods, earned, basis, inflate, discount)
        outcomes = self._moments(model, options, executor, keep=True)
        with collect_caveats() as caught:
            fields, lines = self._summed(model, outcomes, given)
            matrix = Dependence(self).of_reserves() if isinstance(given, str) else given
        total = PortfolioTotal(correlation=matrix, title="Portfolio, analytic errors", **fields)
        return total.replace(caveats=(*caught, *lines))

    def bootstrap(
        self,
        model: ModelChoice,
        draws: int = 10_000,
        *,
        seed: Seed = None,
        correlation: Correlation = None,
        executor: Executor | None = None,
        dev_periods: DevPeriods = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        inflate: RateLike | None = None,
        discount: RateLike | None = None,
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

        Notes
        -----
        To save memory only each triangle's totals are kept. Discounting the result, or asking for a
        table by origin or calendar period, repeats the draws without the executor. So for a large
        portfolio give ``discount`` here.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> motor = tg.datasets.load("uk_motor")
        >>> sample = tg.Portfolio({"north": motor, "south": motor}).bootstrap(tg.GLM, 1000, seed=1)
        >>> round(sample.total, -3), sample.draws.shape
        (57000.0, (1000,))
        """
        most = MAX_KEPT // len(self)
        meaning = f"a whole number from 2 to {most:,}, the limit for {len(self):,} triangles"
        checked_number("draws", draws, meaning, 2, most, whole=True)
        given, seed = self._checked(correlation), fix_seed(seed)
        work = partial(
            attempt, _sample, ReserveOptions(dev_periods, earned, basis, inflate, discount), draws
        )
        jobs = zip(
            self._members.values(), self._builders(model), own_seeds(seed, len(self)), strict=True
        )
        outcomes = run_all(work, list(jobs), executor)
        with collect_caveats() as caught:
            fields, lines = self._summed(model, outcomes, given)
            order: IntArray = np.broadcast_to(np.arange(draws), (len(self), draws))
            if given is not None:
                totals = np.array([x.draws for x in fields["parts"].values()])
                rng = np.random.default_rng(seed)
                order = (
                    Dependence(self).in_step(totals, rng)
                    if isinstance(given, str)
                    else orders(totals, given, rng)
                )
        sample = PortfolioSample(title="Portfolio, bootstrap", pairing=(order, seed), **fields)
        return sample.replace(caveats=(*caught, *lines))

    def _has_one_model(self, model: Any) -> bool:
        """Return whether one model or spec serves all, as against a mapping with one for each key."""
        if not isinstance(model, Mapping):
            return True
        if "model" in model:
            return "model" not in self or (len(model) == 1 and isinstance(model["model"], str))
        return not any(key in self or callable(value) for key, value in model.items())

    def _builders(self, model: Any) -> list[Any]:
        """Return each member's model."""
        if self._has_one_model(model):
            return [builder(model)] * len(self)
        for key in model:
            if key not in self:
                raise DataError(
                    f"A model is given for {key}, which is not in the portfolio.{nearest(key, self)} "
                    f"Its keys are {listing(self)}."
                )
        sound = [
            key for key, member in self._members.items() if not isinstance(member, TriangleError)
        ]
        if missing := [key for key in sound if key not in model]:
            raise DataError(f"No model is given for {listing(missing)}. Give one for every key.")
        return [builder(model[key]) if key in model else None for key in self]

    def _moments(
        self, model: Any, options: ReserveOptions, executor: Executor | None, *, keep: bool
    ) -> list[Outcome]:
        """Return each member's total and error, with its reserve if that was made and is to be kept."""
        jobs = list(zip(self._members.values(), self._builders(model), strict=True))
        outcomes: dict[int, Outcome] = {}
        if executor is None and options.plain and self._has_one_model(model):
            kind = _class_with_defaults(model)
            for stack in self._stacks if kind in _STACKED else ():
                if kind is Mack or stack.complete:
                    outcomes |= stack.outcomes(_STACKED[kind])
        places = [place for place in range(len(jobs)) if place not in outcomes]
        alone = run_all(
            partial(attempt, _analytic, options, keep), [jobs[k] for k in places], executor
        )
        outcomes |= zip(places, alone, strict=True)
        return [outcomes[place] for place in range(len(jobs))]

    def _table(self, outcomes: Sequence[Outcome]) -> tuple[pd.DataFrame, IntArray]:
        """Return the table of the outcomes, and the order of its rows by the money at stake."""
        stakes, rows = [0.0] * len(outcomes), list(outcomes)
        for place, (value, caveats) in enumerate(outcomes):
            for caveat in caveats if value else ():
                if caveat.kind == "warning":
                    stakes[place] = max(stakes[place], at_stake(caveat, value[0]))
                if caveat.stake is not None:
                    rows[place] = value, ranked(caveats, value[0])
        table = outcome_table(rows, self._index, ("reserve", "se"))
        return table, np.argsort(-np.array(stakes), kind="stable")

    def _checked(self, correlation: Any) -> FloatArray | str | None:
        if correlation is None or (isinstance(correlation, str) and correlation == "residuals"):
            return correlation
        return correlation_matrix(correlation, self._index)

    def _summed(
        self, model: Any, outcomes: Sequence[Outcome], correlation: FloatArray | str | None
    ) -> tuple[dict[str, Any], list[Caveat]]:
        """Check that the members can be added up; return the sum's fields and its rows' caveats."""
        table, order = self._table(outcomes)
        if len(errors := table["error"].dropna()):
            keys = errors.index.tolist()
            leave_out = remedy(
                f".drop([{keys[0]!r}{', ...' if keys[1:] else ''}])", command="--leave-out"
            )
            raise ModelError(
                f"There is no total, because {len(keys):,} of {len(self):,} triangles failed: "
                f"{listing(keys)}. Correct them, choose another model, or leave them out on purpose "
                f"with {leave_out}. The first: {errors.iloc[0]}"
            )
        if message := mixed_valuations(self._members, undated=self._one_table):
            raise DataError(message)
        made = {
            key: value[2]
            for key, (value, _) in zip(self, outcomes, strict=True)
            if value[2] is not None
        }
        parts = made if len(made) == len(self) else LazyReserves(model, self._members, made)
        # The members of a stack all have the plain basis, so one of them stands for the rest.
        stacked = [key for key in self if key not in made][:1] if made else []
        basis = common_basis(made | {key: parts[key] for key in stacked})
        warn_of_rows(table, "triangles", "so their reserves are NaN", order, topic="rows")
        if correlation is None:
            note("The total takes the triangles as independent; common causes add to its error.")
        lines = [Caveat(line, "note") for line in row_lines(table.take(order))]
        return {"parts": parts, "basis": basis, "table": table}, lines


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

    table: pd.DataFrame

    def summary(self) -> Summary:
        """Return the table by triangle with its total, which prints as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> total = tg.Portfolio({"motor": tg.datasets.load("uk_motor")}).total(tg.GLM)
        >>> "28,656" in str(total.summary())
        True
        """
        from triangle_glm._summary import DocumentSummary

        table, write = self.table, amount_format([self.total, self.se])
        index = pd.Index(
            [*map(label, table.index), "Total"], name=", ".join(map(str, table.index.names))
        )
        frame = pd.DataFrame(
            {"reserve": [*table["reserve"], self.total], "se": [*table["se"], self.se]}, index
        )
        risk = risk_table(self, write) if isinstance(self, ReserveSample) else None
        # The rows' own lines are listed, so the warning that only points to them is left out.
        lines = [text for text in self.caveats if text.topic != "rows"]
        return DocumentSummary(
            Document(self.heading, [error_table(frame, write, footer=1), risk, *lines])
        )


@ReserveSample.register
class PortfolioSample(PortfolioTotal):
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

    @property
    def draws_by_triangle(self) -> pd.DataFrame:
        """The parts of the draws, with a column for each triangle."""
        return self.draws_by("line")


def entries(book: Portfolio) -> tuple[pd.Index, list[Any]]:
    """Return a portfolio's keys, and its members with an error in place of each faulty one."""
    return book._index, list(book._members.values())


def _key_index(keys: list[Any], names: Sequence[Hashable] | None) -> pd.Index:
    lengths = {len(key) if isinstance(key, tuple) else 1 for key in keys}
    parts = lengths.pop() if len(lengths) == 1 else 1
    if names is not None and len(names) != parts:
        raise DataError(f"names= has {len(names)} for keys of {parts} parts. Give one for each.")
    if parts > 1:
        return pd.MultiIndex.from_tuples(keys, names=names)
    return pd.Index(keys, name=names[0] if names else "triangle", tupleize_cols=False)


# One member at a time


def _analytic(options: ReserveOptions, keep: bool, member: Any, model: Any) -> tuple[Any, ...]:
    reserve = options.reserve(fit_model(model, member))
    return reserve.total, reserve.se, reserve if keep else None


def _sample(
    options: ReserveOptions, draws: int, member: Any, model: Any, seed: int
) -> tuple[Any, ...]:
    sample = options.sample(fit_model(model, member), draws, seed)
    return (
        sample.total,
        sample.se,
        sample.replace(uncertainty=sample.uncertainty.keeping_totals_only()),
    )


# A stack at a time


class StackedMembers:
    """Members with the same labels and valuation, by their places in the portfolio.

    ``complete`` says whether they have every past increment in the fit and no exposure of zero or less.
    """

    def __init__(self, places: list[int], triangles: list[Triangle], complete: bool) -> None:
        self.places, self.complete = places, complete
        self.stack = Stack.joined([triangle.arrays for triangle in triangles])
        self.data_warnings: list[tuple[Row, str]] = [
            ((row,), text) for row, x in enumerate(triangles) for text in basis_caveats(x)
        ]

    def outcomes(
        self, totals: Callable[[Stack], tuple[FloatArray, FloatArray]]
    ) -> dict[int, Outcome]:
        """Return the outcomes by place. One that overflows is left to a fit of its own to explain."""
        with collect_caveats(quiet=True) as caught:
            for rows, text in self.data_warnings:
                warn(text, row=rows)
            reserve, se = totals(self.stack)
            for rows, _ in rows_alike(np.isnan(se)[:, None]):
                warn(unknown_variance("the total"), row=rows)
        values: list[Any] = list(zip(reserve.tolist(), se.tolist(), repeat(None)))
        caveats: list[list[Caveat]] = [[] for _ in values]
        sound = np.isfinite(reserve) & ~np.isinf(se)
        for caveat in caught:
            for row in caveat.row:
                # A single fit stops at its first error.
                if values[row] is not None:
                    caveats[row].append(caveat)
                if caveat.kind == "error":
                    values[row] = None
            # Only a fit of its own can be validated, which may clear an error far from Mack's.
            if totals is poisson_totals and caveat.topic == STANDARD_ERROR_TOPIC:
                sound[list(caveat.row)] = False
        found = zip(self.places, zip(values, caveats, strict=True), strict=True)
        return dict(compress(found, sound.tolist()))


def _stacks(members: list[Any]) -> list[StackedMembers]:
    """Stack the paid triangles whose reserves need nothing but the model's own figures."""
    alike = defaultdict(list)
    triangles = {
        k: checked_triangle(x) for k, x in enumerate(members) if not isinstance(x, TriangleError)
    }
    for place, triangle in triangles.items():
        grid, arrays = triangle.grid, triangle.arrays
        whole_origins = grid.elapsed[-1] == 1 and not grid.underwriting and arrays.reported is None
        to_project = 0 < grid.lengths[-1] < grid.shape[1] and not np.isnan(arrays.latest).any()
        if whole_origins and to_project and arrays.measure in (None, "paid"):
            complete = has_closed_form(triangle) and (
                arrays.exposure is None or arrays.exposure.min() > 0
            )
            labels = repr((grid.origins, grid.ages))
            alike[grid.shape, bool(complete), grid.steps, grid.valuation, labels].append(place)
    stacks = []
    for ((origins, ages), complete, *_), places in alike.items():
        size = max(_MOST_CELLS // (origins * ages), 1)
        for first in range(0, len(places), size):
            chosen = places[first : first + size]
            stacks.append(StackedMembers(chosen, [triangles[place] for place in chosen], complete))
    return stacks


def _class_with_defaults(model: Any) -> type | None:
    """Return the class of a class, a partial, a name or a spec, if it has only default options."""
    kind, options = registry.load(model) if isinstance(model, str) else model, {}
    if isinstance(model, Mapping):
        kind, options = model_class(model), {key: x for key, x in model.items() if key != "model"}
    elif type(model) is partial and not model.args:
        kind, options = model.func, model.keywords
    if not isinstance(kind, type):
        return None
    declared = options_of(kind)
    defaults = all(key in declared and declared[key].is_default(x) for key, x in options.items())
    return kind if defaults else None


class LazyReserves(Mapping[Hashable, Reserve]):
    """The members' reserves. One that only had its total worked out is fitted when first used."""

    def __init__(
        self, model: Any, members: Mapping[Hashable, Any], made: dict[Hashable, Reserve]
    ) -> None:
        self._model, self._members, self._made = model, members, made

    def __getitem__(self, key: Hashable) -> Reserve:
        if key not in self._made:
            # Its row has the caveats already.
            with silenced():
                self._made[key] = fit_model(builder(self._model), self._members[key]).reserve()
        return self._made[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


# The dependence between the members


class Dependence:
    """The dependence between triangles on one grid, from the residuals of their chain ladders.

    To first order, the error of a chain-ladder reserve is a weighted sum of unit shocks, one for each
    link. With ``F`` the product of the factors after a step, a future link from the amount ``C`` has
    the weight ``sigma sqrt(C) F``. A past link moved the step's factor, and has that weight times
    ``-(amounts yet to take the step) / (amounts behind the factor)``. ``weights`` has a row of these
    for each triangle; a step of one link counts for nothing.

    Resampling in step gives each link the residuals of one observed link, the same in every triangle.
    The triangles' errors then depend on each other as their residuals do, tails included, and less so
    where their weights lie in different links. Any model's own draws can be put in the order of these.
    """

    def __init__(self, members: Mapping[Hashable, Any]) -> None:
        self.names, triangles = list(members), [checked_triangle(x) for x in members.values()]
        for name, triangle in zip(self.names, triangles, strict=True):
            check_one_grid(triangles[0], triangle, str(self.names[0]), str(name))
        self.residuals = LinkResiduals(triangles)
        found = self.residuals.estimates
        latest = np.nan_to_num([x.arrays.latest for x in triangles])
        ahead = carry_forward(latest, triangles[0].grid.lengths - 1, found.factor)
        on_factor = safe_divide(ahead.sum(axis=1), found.denominator)[:, None]
        weights = np.sqrt(np.abs(ahead)) - on_factor * np.sqrt(np.abs(self.residuals.links.before))
        by_step = np.sqrt(np.nan_to_num(found.variance)) * to_ultimate(found.factor)[:, 1:]
        weights *= by_step[:, None]
        self.weights = weights.reshape(len(latest), -1)

    def _pool(self) -> FloatArray:
        """Return a row of residuals for each triangle, centred and of unit length, with a note."""
        text = "The correlations are estimated from the triangles' chain-ladder residuals"
        if np.isnan(se := self.residuals.pairs(self.names, 0.95)["se"].median()):
            raise DataError(f"{text}, which are too few to show them. Give correlation= a number.")
        note(f"{text}, typically with a standard error of {se:.2f}, which the total's leaves out.")
        values = self.residuals.values.reshape(len(self.names), -1)
        pool = values[:, values.any(axis=0)]
        pool = pool - (pool != 0) * safe_divide(pool.sum(axis=1), (pool != 0).sum(axis=1))[:, None]
        if (still := ~(pool.any(axis=1) & self.weights.any(axis=1))).any():
            warn(
                f"The link ratios of {listing(self.names[k] for k in np.flatnonzero(still))} do not "
                "vary, or leave nothing to reserve, so they are taken as independent of the rest."
            )
        return _unit_rows(pool)

    def of_reserves(self) -> FloatArray:
        """Return the correlations of the reserves' errors under resampling in step."""
        pool, weights = self._pool(), _unit_rows(self.weights)
        matrix = (pool @ pool.T) * (weights @ weights.T)
        np.fill_diagonal(matrix, 1.0)
        return np.asarray(matrix)

    def in_step(self, draws: FloatArray, rng: np.random.Generator) -> IntArray:
        """Return the order in which each row of draws follows its errors under resampling in step."""
        pool, weights = self._pool(), _unit_rows(self.weights)
        # A trace of noise breaks ties at random, and orders a triangle that has no residuals.
        errors = 1e-9 * rng.standard_normal(draws.shape)
        size = max(_CHUNK_FLOATS // max(weights.shape[1], 1), 1)
        for first in range(0, draws.shape[1] if pool.size else 0, size):
            part = errors[:, first : first + size]
            links = rng.integers(pool.shape[1], size=(weights.shape[1], part.shape[1]))
            for row, own, weight in zip(part, pool, weights, strict=True):
                row += weight @ own[links]
        return following(draws, errors)


def _unit_rows(rows: FloatArray) -> FloatArray:
    return safe_divide(rows, np.linalg.norm(rows, axis=1, keepdims=True))
