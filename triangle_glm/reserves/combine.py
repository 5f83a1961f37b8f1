"""The sum of several lines' reserves, from their moments or from their draws.

Each line keeps its own grain, and is inflated and discounted on it. The sum has a common grid, with
the longest origin period and the longest development period among them. Everything is counted from
the valuation: origins back from it, and calendar periods on from it.

*Moments.* With ``s`` the lines' standard errors and ``R`` their correlation, the variance is
``s' R s``: for the total, and in the same way within each origin and each calendar period. A line's
share of it is ``s[k] (R s)[k]``.

*Skewness* (Dal Moro and Krvavych 2017). A line's standardised error is taken as
``a Z + b (Z**2 - 1)`` of a normal ``Z``. It has variance 1 and skewness ``g`` if
``a**2 + 2 b**2 = 1`` and ``6 b - 4 b**3 = g``. Two lines whose normals have the correlation ``r``
have themselves ``a a' r + 2 b b' r**2``, which is solved for ``r``. With ``v = s a`` and
``Q = diag(s b)``, the sum is a quadratic form in normals, and its third moment is
``6 v' r Q r v + 8 trace((Q r)**3)``.

*Draws.* Each line keeps its own draws, which are reordered so that the lines' totals follow the ranks
of correlated normal scores (Iman and Conover 1982).
"""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._document import label
from triangle_glm._linalg import as_floats, psd_root, safe_divide
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import (
    DataError,
    TriangleError,
    at_stake,
    check_choice,
    collect_caveats,
    listing,
    note,
    ranked,
    remedy,
)
from triangle_glm.reserves.basis import Basis, FutureCells, RateLike, Rates
from triangle_glm.reserves.reserve import Reserve, ReserveSample, variation
from triangle_glm.reserves.simulation import Seed, fix_seed
from triangle_glm.reserves.uncertainty import SimulatedUncertainty, Uncertainty
from triangle_glm.timeline.periods import period_label
from triangle_glm.triangles.grid import Grid

# The positions of one line's groups among those of the sum, by "origin", "calendar" and "cell".
Placement = dict[str, IntArray]

_ROUNDING = 1e-8
_MOST_DATES = 4
# The skewness of a squared normal, which is the most that the quadratic form can have.
_MOST_SKEWNESS = np.sqrt(8)


def combine(
    reserves: Mapping[Any, Reserve],
    *,
    correlation: ArrayLike | pd.DataFrame | None = None,
    seed: Seed = None,
) -> Combination:
    """Add up the reserves of several lines at one valuation.

    Parameters
    ----------
    reserves : mapping
        From a name to a reserve, a selection, a sample or another sum, of any grain and length.
    correlation : float, matrix or DataFrame, optional
        Between the lines' prediction errors: one number for every pair, a matrix in the order of
        ``reserves``, or a frame labelled by name. By default they are independent.
    seed : int or Generator, optional
        For pairing the draws of samples. By default it comes from their own seeds.

    Returns
    -------
    Combination
        A `Reserve`, and a `ReserveSample` too if every line is one. Otherwise the sum uses only
        the lines' means and errors.

    Notes
    -----
    Unlike things are refused: different valuation dates, present values and nominal amounts, unpaid
    claims and an IBNR, one-year errors and those to ultimate, or past accidents and whole origins.
    Lines whose origins have no dates are taken to share the valuation.

    Each line is discounted on its own grain, so the present values add up exactly. Lines may also
    be discounted first, each at its own rate. Where every line has a skewness so has the total, for
    ``distribution="normal_power"``.

    Samples need the same number of draws. They are paired by the ranks of correlated normal scores,
    so for very skewed reserves the linear correlation falls somewhat short of the one given.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> line = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()
    >>> both = tg.combine({"north": line, "south": line}, correlation=0.5)
    >>> round(both.total), round(both.se / line.se, 3)
    (57312, 1.732)
    """
    if not isinstance(reserves, Mapping) or not reserves:
        raise DataError("combine needs reserves under names, as in {'motor': a, 'home': b}.")
    parts, title = dict(reserves), "Sum of the lines"
    for key, part in parts.items():
        if not isinstance(part, Reserve):
            raise DataError(
                f"{label(key)} is a {type(part).__name__}, not a reserve. Give fit.reserve(), "
                "fit.bootstrap() or a selection."
            )
    keys = pd.Index(list(parts), tupleize_cols=False)
    matrix = None if correlation is None else correlation_matrix(correlation, keys)
    certain = [label(key) for key, part in parts.items() if not part.has_error]
    with collect_caveats() as caught:
        if message := mixed_valuations({k: x.future for k, x in parts.items()}, undated=False):
            raise DataError(message)
        undated = [label(key) for key, x in parts.items() if x.future.grid.start is None]
        if undated and len(parts) > 1:
            note(f"The origins of {listing(undated)} have no dates, so one valuation is assumed.")
        _check_cover(parts)
        basis = common_basis(parts)
        if all(isinstance(part, ReserveSample) for part in parts.values()):
            pairing = _pairing(parts, matrix, seed)
            total: Combination = CombinedSample(
                parts, title=f"{title}, simulated", basis=basis, pairing=pairing
            )
        else:
            total = Combination(parts, matrix, title=title, basis=basis)
        if certain:
            note(f"The sum has no error, because no uncertainty= is named for {listing(certain)}.")
            total = total.replace(uncertainty=None)
        elif len(parts) > 1 and matrix is None:
            note("The total takes the lines as independent; common causes add to its error.")
        elif len(parts) > 1:
            pairs = np.asarray(matrix)[np.triu_indices(len(parts), 1)]
            span = f"{pairs.min():g} to {pairs.max():g}" if np.ptp(pairs) else f"{pairs[0]:g}"
            note(f"The lines' errors have a correlation of {span}.")
    # The user has had the lines' warnings, which are only kept for the summary of the sum.
    earlier = [
        caveat.at(label(key)).replace_fields(stake=at_stake(caveat, part.total))
        for key, part in parts.items()
        for caveat in dict.fromkeys(part.warnings)
    ]
    return total.replace(caveats=(*ranked(earlier, 0.0), *caught))


class Combination(Reserve):
    """A `Reserve` that is the sum of several lines, as `combine` returns it.

    ``by_origin()`` and ``by_calendar()`` have the longest periods that any line has. If origin
    periods start in different months, each counts where it starts.

    Attributes
    ----------
    parts : mapping
        Each line's reserve, inflated and discounted like the sum.
    table : DataFrame or None
        Of a portfolio, a row for each line: its ``reserve`` and ``se``, and its caveats.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> line = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()
    >>> both = tg.combine({"north": line, "south": line}, correlation=1)
    >>> round(both.se / line.se, 6), round(both.discount(0.03).parts["north"].total / line.total, 2)
    (2.0, 0.95)
    """

    def __init__(
        self,
        parts: Mapping[Hashable, Reserve],
        correlation: FloatArray | None = None,
        *,
        title: str,
        basis: Basis = Basis(),  # noqa: B008 - it is frozen
        pairing: tuple[IntArray, int] | None = None,
        table: pd.DataFrame | None = None,
    ) -> None:
        # A pairing is each line's order of draws, with its seed. The total and its error come from
        # a table if there is one, so that a portfolio's parts can be fitted on first use.
        self.parts, self.table, self.title, self.basis = parts, table, title, basis
        self._lines, self._kept = CorrelatedLines(parts, correlation), {}
        self.uncertainty = self._lines
        if pairing is not None:
            order, seed = pairing
            self.uncertainty = PairedLines(order.shape[1], seed, {}, self._lines, order)

    @property
    def future(self) -> FutureCells:  # type: ignore[override]
        """The cells of the sum."""
        return self._lines.aligned[0]

    @property
    def mean(self) -> FloatArray:  # type: ignore[override]
        """The expected amount of each of those cells."""
        sums = [np.bincount(at["cell"], x.mean, len(self.future)) for x, at in self._lines.placed()]
        return np.asarray(np.sum(sums, axis=0), dtype=float)

    def _by_line(self, figure: str) -> FloatArray:
        """Return each line's ``"total"`` or ``"se"``."""
        if self.table is not None:
            return np.asarray(self.table["reserve" if figure == "total" else figure])
        return np.array([getattr(part, figure) for part in self.parts.values()])

    def _line_index(self) -> pd.Index:
        if self.table is not None:
            return self.table.index
        return pd.Index(list(self.parts), name="line", tupleize_cols=False)

    def means(self, by: str) -> FloatArray:
        """Return an array of the expected sums; see `Reserve.means`."""
        if by == "total" and not isinstance(self.uncertainty, PairedLines):
            return self._by_line("total").sum(keepdims=True)
        return super().means(by)

    @property
    def msep(self) -> float:
        """The mean square error of prediction of the total."""
        if self.table is not None and self.uncertainty is self._lines:
            return float(np.maximum(self._covariances().sum(), 0.0))
        return super().msep

    def _covariances(self) -> FloatArray:
        """Return each line's covariance with the total."""
        if isinstance(self.uncertainty, PairedLines):
            outcomes = self.draws_by("line").to_numpy().T
            return np.asarray(outcomes @ (self.draws - self.total) / (self.uncertainty.count - 1))
        errors = self._by_line("se")
        return errors * self._lines.correlated(errors)

    def _of_parts(self, changed: Sequence[Reserve], **basis: Any) -> Self:
        """Return the sum of other versions of the parts, with some fields of the basis changed."""
        parts = dict(zip(self.parts, changed, strict=True))
        lines, table = CorrelatedLines(parts, self._lines.correlation), self.table
        uncertainty = self.uncertainty and lines
        if isinstance(self.uncertainty, PairedLines):
            uncertainty = replace(self.uncertainty, lines=lines)
        if table is not None:
            table = table.assign(reserve=[x.total for x in changed], se=[x.se for x in changed])
        fields = {"parts": parts, "_lines": lines, "table": table, "uncertainty": uncertainty}
        return self.replace(**fields, basis=replace(self.basis, **basis))

    def scaled(self, factors: FloatArray | BoolArray) -> Self:
        """Return the sum with each of its cells multiplied by a factor; see `Reserve.scaled`."""
        return self._of_parts([x.scaled(factors[at["cell"]]) for x, at in self._lines.placed()])

    def inflate(self, rate: RateLike) -> Self:
        """Return the sum with future inflation on every line; see `Reserve.inflate`."""
        rates = Rates.of(rate)
        inflated = [part.inflate(rates) for part in self.parts.values()]
        return self._of_parts(inflated, inflation=(*self.basis.inflation, rates))

    def discount(self, rate: RateLike) -> Self:
        """Return the sum of the lines' present values; see `Reserve.discount`."""
        rates = Rates.of(rate)
        return self._of_parts([x.discount(rates) for x in self.parts.values()], discount=rates)

    def nominal(self) -> Self:
        """Return the sum before discounting."""
        return self._of_parts([part.nominal() for part in self.parts.values()], discount=None)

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
        parts, reserve = list(self.parts.values()), self._by_line("total")
        unpaid = np.array([part.nominal().mean.sum() for part in parts])
        latest = np.array([part.future.latest.sum() for part in parts])
        cases = [np.sum(part.future.case) for part in parts if part.future.case is not None]
        case = np.array(cases) if len(cases) == len(parts) else None
        columns = self._amounts(latest, case, unpaid, reserve)
        if self.has_error:
            se = self._by_line("se")
            columns |= {"se": se, "cv": variation(reserve, se)}
        if level is not None:
            whole = self.risk_adjustment(level, distribution=distribution)
            alone = [part.risk_adjustment(level, distribution=distribution) for part in parts]
            shares = self._covariances()
            columns["risk_adjustment"] = np.array(alone)
            columns["diversified"] = whole * safe_divide(shares, shares.sum())
        return pd.DataFrame(columns, index=self._line_index())

    def draws_by(self, by: str) -> pd.DataFrame:
        """Return simulated outcomes by ``"origin"``, ``"calendar"`` or ``"line"``, a row a draw."""
        check_choice("by", by, ("origin", "calendar", "line"))
        if by != "line" or not isinstance(self.uncertainty, PairedLines):
            return super().draws_by("origin" if by == "line" else by)
        draws = np.array([part.draws for part in self.parts.values()])
        paired = np.take_along_axis(draws, self.uncertainty.order, axis=1)
        return pd.DataFrame(paired.T, columns=self._line_index())


@ReserveSample.register
class CombinedSample(Combination):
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


class CorrelatedLines(Uncertainty):
    """The errors of a sum, from its lines' errors and their correlation; None is independence."""

    def __init__(self, parts: Mapping[Hashable, Reserve], correlation: FloatArray | None) -> None:
        self.parts, self.correlation = parts, correlation

    @property
    def skewed(self) -> bool:  # type: ignore[override]
        return any(x.skewed for x in self.errors())

    @cached_property
    def aligned(self) -> tuple[FutureCells, list[Placement]]:
        return _align([part.future for part in self.parts.values()])

    def placed(self) -> Iterator[tuple[Reserve, Placement]]:
        return zip(self.parts.values(), self.aligned[1], strict=True)

    def errors(self) -> list[Any]:
        """Return each line's uncertainty."""
        return [part.uncertainty for part in self.parts.values()]

    def correlated(self, errors: FloatArray) -> FloatArray:
        """Return ``R s``."""
        return errors if self.correlation is None else self.correlation @ errors

    def variances(self, by: str) -> FloatArray:
        if by == "total":
            variances = np.array([x._kept_variances(by) for x in self.parts.values()])
        else:
            count = self.aligned[0].groups(by)[1]
            variances = np.array([_regrouped(x, by, at[by], count) for x, at in self.placed()])
        own = variances.sum(axis=1)
        errors = np.sqrt(np.where(own >= 0, own, np.nan))
        joint = np.maximum((errors * self.correlated(errors)).sum(axis=0), 0.0)
        # The correlation is between whole errors, so it widens both kinds alike.
        return np.asarray(variances.sum(axis=0) * safe_divide(joint, own.sum(axis=0)))

    def skewness(self, by: str) -> FloatArray | None:
        known: list[Any] = [x.skewness(by) for x in self.errors()] if by == "total" else [None]
        if any(skew is None for skew in known):
            return None
        errors = np.array([part.se for part in self.parts.values()])
        third = _third_moment(errors, np.ravel(known), self.correlation)
        return safe_divide([third], self.variances(by).sum() ** 1.5)


def _regrouped(part: Reserve, by: str, groups: IntArray, count: int) -> FloatArray:
    """Return the process and estimation variances of a line's sums over the common groups."""
    variances = np.zeros((2, count))
    if (np.diff(groups) > 0).all():
        variances[:, groups] = part._kept_variances(by)
        return variances
    of_cells = groups[part.future.groups(by)[0]]
    for group in np.unique(of_cells):
        variances[:, group] = part.scaled(of_cells == group)._kept_variances("total")[:, 0]
    return variances


def _third_moment(
    errors: FloatArray, skewness: FloatArray, correlation: FloatArray | None
) -> float:
    """Return the third moment of the sum, given the correlation of the lines' outcomes."""
    if correlation is None:
        return float(skewness @ errors**3)
    reached = np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS)
    square = np.sqrt(2) * np.sin(np.arcsin(reached / _MOST_SKEWNESS) / 3)
    linear = np.sqrt(np.maximum(1 - 2 * square**2, 1e-12))
    first, second = np.outer(linear, linear), 2 * np.outer(square, square)
    root = np.sqrt(np.maximum(first**2 + 4 * second * correlation, 0.0))
    # Lines of unlike skewness cannot be tied perfectly, and are then tied as closely as they can be.
    normals = np.clip(2 * correlation / (first + root), -1.0, 1.0)
    spread, curved = normals @ (errors * linear), (errors * square)[:, None] * normals
    joint = 6 * (errors * square) @ spread**2 + 8 * np.sum((curved @ curved) * curved.T)
    return float(joint + (skewness - reached) @ errors**3)


@dataclass(eq=False)
class PairedLines(SimulatedUncertainty):
    """The draws of a sum: each line's own, taken in its row of ``order``."""

    lines: CorrelatedLines
    order: IntArray

    def _draw(self, by: str) -> FloatArray:
        count = 1 if by == "total" else self.lines.aligned[0].groups(by)[1]
        sums = np.zeros((2, count, self.count))
        for k, line in enumerate(self.lines.errors()):
            groups = [0] if by == "total" else self.lines.aligned[1][k][by]
            drawn = line.sums(by)[..., self.order[k]]
            for own, group in enumerate(groups):
                sums[:, group] += drawn[:, own]
        return sums


# One grid for lines of different grains and lengths.


def _align(parts: Sequence[FutureCells]) -> tuple[FutureCells, list[Placement]]:
    """Return the cells of the sum, and the place of each part in them."""
    grid = _common_grid([part.grid for part in parts])
    rows = [(grid.latest_months[0] - x.grid.latest_months) // grid.origin_months for x in parts]
    periods = [np.arange(x.periods) * x.grid.dev_months // grid.dev_months for x in parts]
    places = [(r[x.origin], t[x.ahead]) for x, r, t in zip(parts, rows, periods, strict=True)]
    wanted = np.zeros((grid.shape[0], max(t.max(initial=-1) for t in periods) + 1), dtype=bool)
    for place in places:
        wanted[place] = True

    def added(amounts: list[FloatArray]) -> FloatArray:
        return np.bincount(np.concatenate(rows), np.concatenate(amounts), grid.shape[0]) * 1.0

    cases = [part.case for part in parts if part.case is not None]
    none = np.zeros(0, dtype=np.intp)
    latest = added([x.latest for x in parts])
    case = added(cases) if len(cases) == len(parts) else None
    cells = FutureCells(grid, latest, none, none, none, case).covering(wanted)
    index = cells.by_period(np.arange(float(len(cells)))).astype(np.intp)
    return cells, [
        {"origin": row, "calendar": period, "cell": index[place]}
        for row, period, place in zip(rows, periods, places, strict=True)
    ]


def _common_grid(grids: Sequence[Grid]) -> Grid:
    length, step = max(x.origin_months for x in grids), max(x.dev_months for x in grids)
    ages = np.concatenate([grid.latest_months for grid in grids])
    lead = max(
        (grid for grid in grids if grid.origin_months == length),
        key=lambda grid: (grid.start is not None, grid.shape[0], grid.dev_months),
    )
    earlier = -int((lead.latest_months[0] - ages.max()) // length)
    oldest = int(lead.latest_months[0]) + earlier * length
    count = int(oldest - ages.min()) // length + 1
    one_date = len({x.end_month(x.valuation) for x in grids if x.start is not None}) == 1
    start = lead.start - earlier * length if lead.start is not None and one_date else None
    if count == lead.shape[0] and start == lead.start:
        origins = lead.origins
    elif start is not None:
        origins = tuple(period_label(start + length * (k + 1) - 1, length) for k in range(count))
    else:
        origins = tuple(range(1, count + 1))
    valuation, months = divmod(oldest - 1, step)
    labels = tuple(months + 1 + step * k for k in range(valuation + 1))
    return Grid(
        origins,
        labels,
        length,
        step,
        months + 1,
        start,
        valuation,
        underwriting=all(x.underwriting for x in grids),
    )


# The dependence between the lines.


def correlation_matrix(given: Any, keys: pd.Index) -> FloatArray:
    """Return a valid matrix in the order of ``keys`` from a number, an array or a labelled frame."""
    count = len(keys)
    if isinstance(given, pd.DataFrame):
        if absent := [key for key in keys if key not in given.index or key not in given.columns]:
            raise DataError(
                f"correlation= has no row and column for {listing(absent)}. Label both axes with "
                "the keys, or pass a plain array in their order."
            )
        given = given.loc[list(keys), list(keys)]
    matrix = as_floats(given)
    if not (np.abs(matrix) <= 1 + _ROUNDING).all():
        raise DataError("correlation= must hold numbers from -1 to 1: write 25% as 0.25.")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise DataError(
            f"correlation= has the shape {matrix.shape} for {count} triangles. Give one number "
            f"for every pair, or a {count} by {count} matrix."
        )
    wrong = (np.abs(matrix - matrix.T) > _ROUNDING) | np.diag(np.diag(matrix) < 1 - _ROUNDING)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"correlation= is {matrix[row, column]:g} for {keys[row]} with {keys[column]}. Make "
            "the matrix symmetric, with ones on its diagonal."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise DataError(
            f"No outcomes can have these correlations: the matrix has the eigenvalue {least:.3g}. "
            "Weaken them, or repair it with statsmodels.stats.correlation_tools.corr_nearest."
        )
    return matrix


def _pairing(
    parts: Mapping[Hashable, Reserve], matrix: FloatArray | None, seed: Seed
) -> tuple[IntArray, int]:
    """Return the order of each line's draws, and the seed of that order."""
    draws = {key: part.draws for key, part in parts.items()}
    if len({len(row) for row in draws.values()}) > 1:
        counts = listing(f"{label(key)} {len(row):,}" for key, row in draws.items())
        raise DataError(f"The numbers of draws differ: {counts}. Simulate as many of each.")
    if seed is None:
        seed = np.random.default_rng([part.seed for part in parts.values()])
    seed = fix_seed(seed)
    # Independent lines are paired afresh too, since samples with one seed share random numbers.
    matrix = np.eye(len(draws)) if matrix is None else matrix
    return orders(np.array(list(draws.values())), matrix, np.random.default_rng(seed)), seed


def orders(draws: FloatArray, correlation: FloatArray, rng: np.random.Generator) -> IntArray:
    """Return the order in which each row of draws follows the ranks of correlated normal scores.

    Every row keeps its own values (Iman and Conover 1982). Given more draws than rows, the scores
    are first freed of their chance correlation, so that they have exactly the one asked for.
    """
    scores = rng.standard_normal(draws.shape)
    if draws.shape[1] > 2 * len(draws):
        scores = np.linalg.qr((scores - scores.mean(axis=1, keepdims=True)).T)[0].T
    return following(draws, psd_root(correlation) @ scores)


def following(draws: FloatArray, scores: FloatArray) -> IntArray:
    """Return the order in which each row of draws has the ranks of that row of scores."""
    order = np.empty(draws.shape, dtype=np.intp)
    np.put_along_axis(order, np.argsort(scores, axis=1), np.argsort(draws, axis=1), axis=1)
    return order


# Checks that the lines can be added up.


def common_basis(parts: Mapping[Hashable, Reserve]) -> Basis:
    """Return the basis of a sum, refusing lines of unlike measures, horizons or discounting."""
    bases = {label(key): part.basis for key, part in parts.items()}
    if 0 < len(present := [name for name, x in bases.items() if x.discount]) < len(bases):
        raise DataError(
            f"Of the lines, only {listing(present)} had been discounted, and a present value cannot "
            "be added to a nominal amount. Discount every line, or none."
        )
    yearly = [name for name, x in bases.items() if x.horizon == "one_year"]
    if 0 < len(yearly) < len(bases):
        raise DataError(
            f"The errors of {listing(yearly)} are for one year, and the others run to ultimate. "
            "Take one_year() of every line, or of none."
        )
    if len(kinds := {x.measure or "paid": name for name, x in bases.items()}) > 1:
        found = listing(f"{name} projects {kind} amounts" for kind, name in kinds.items())
        raise DataError(
            f"The sum would add up unlike things: {found}. Fit the same measure in every line, or "
            f"book each with {remedy('tg.select', command='a review')}, which adds the case reserves."
        )

    def shared(field: str, otherwise: object) -> Any:
        values = {getattr(basis, field) for basis in bases.values()}
        return values.pop() if len(values) == 1 else otherwise

    # The sum is taken to fall only if every line may.
    negative = [x.negative_share if x.may_fall else 0.0 for x in bases.values()]
    return Basis(
        measure=shared("measure", None),
        horizon="one_year" if yearly else "ultimate",
        inflation=shared("inflation", (Rates(None),) if bases else ()),
        discount=shared("discount", Rates(None) if present else None),
        negative_share=min(negative, default=0.0),
    )


def mixed_valuations(members: Mapping[Hashable, Any], *, undated: bool) -> str | None:
    """Return a message if the members' grids differ in valuation; faulty members are passed over.

    With ``undated``, numbered origins are compared too.
    """
    grids = {key: x.grid for key, x in members.items() if not isinstance(x, TriangleError)}
    dates = defaultdict(list)
    for key, grid in grids.items():
        end, first = grid.end_month(grid.valuation), grid.origins[0]
        if grid.start is not None:
            dates[end].append(key)
        elif undated and isinstance(first, numbers.Integral):
            dates[end + int(first) * grid.origin_months].append(key)
    if len(dates) < 2:
        return None
    groups = (
        f"{listing(map(label, keys), most=3)} at {grids[keys[0]].valuation_label()}"
        for _, keys in sorted(dates.items(), reverse=True)[:_MOST_DATES]
    )
    more = ", and others" if len(dates) > _MOST_DATES else ""
    return (
        f"The triangles are valued at different dates: {'; '.join(groups)}{more}. An earlier one's "
        "reserve includes what has been paid since. If periods without a row had no payments, read "
        "the table with missing='zero'; otherwise update the data, or cut them all with as_of=."
    )


def _each_line(parts: Mapping[Hashable, Reserve]) -> Iterator[tuple[str, Reserve]]:
    """Yield each line under its name, also those of a sum within the sum."""
    for key, part in parts.items():
        yield from _each_line(part.parts) if isinstance(part, Combination) else [(label(key), part)]


def _check_cover(parts: Mapping[Hashable, Reserve]) -> None:
    """Refuse to add lines that cover the accidents still to come to lines that leave them out."""
    known = [(k, x.earned, x.future.grid) for k, x in _each_line(parts) if x.earned is not None]
    earned = [name for name, shares, _ in known if shares.min() < 1]
    whole = [(name, grid) for name, shares, grid in known if shares.min() == 1]
    unfinished = [name for name, grid in whole if grid.elapsed[-1] < 1 and not grid.underwriting]
    if earned and unfinished:
        raise DataError(
            f"Accidents after the valuation are in the reserve of {listing(unfinished)}, and not in "
            f"that of {listing(earned)}. Give all the same earned=."
        )
    if written := [name for name, grid in whole if grid.underwriting]:
        note(
            f"The sum has whole underwriting years of {listing(written)}, with their unexpired risk."
        )
