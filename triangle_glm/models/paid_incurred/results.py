"""The data, the simulation and the results that the methods of paid and incurred amounts share.

A method writes its projection once, as a function of `Shocks`. With no shocks that is the point
estimate; with those of the parameters alone, the mean given the parameters; with both, the outcome.
Its errors are the second moments of those, from draws that are always the same.

A tail is one more step of Mack's chain ladder on the basis that is projected: its factor, its timing
and its errors are that model's, and it multiplies the method's own amounts at the last age.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide, sparse, standardised
from triangle_glm._options import number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, format_amount, relay, silenced, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Model
from triangle_glm.models.chain_ladder.mack import Mack, MackResults
from triangle_glm.models.reasonableness import FAR, heaviest_future, warn_if_far, warn_or_note
from triangle_glm.models.results import BASES, Results
from triangle_glm.patterns import Pattern
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView, by_regression
from triangle_glm.reserves.simulation import Block, Sampler, Tally, draw_cells, once
from triangle_glm.reserves.uncertainty import Covariance, ErrorPart, Sum
from triangle_glm.triangles.link_ratios import Links, to_ultimate, weighted_factors
from triangle_glm.triangles.segment import Segment, measure

# The part of an amount below which a difference from it is only rounding.
ROUNDING = 1e-10
# The part of the reserve above which negative future payments are refused.
_MATERIAL = 0.25
# Moments come from as many draws as fill `_KEPT` floats, within these limits.
_DRAWS, _KEPT = (500, 5000), 2_000_000

_Fit = TypeVar("_Fit", bound=Results)


@with_options
class PairedModel(Model[_Fit]):
    """The options that the methods of several measures share."""

    needs_segment = True
    _needs_incurred: ClassVar[bool] = True

    segment: Segment
    last: int | None = option(
        None,
        kind="plain",
        group="averaging",
        label="Latest ratios averaged",
        check=number("a whole number of ratios, 1 or more", 1, whole=True),
        doc="""Average only the latest so many origins at each step, among those that are known and
        not excluded. Their scatter is still taken from all.""",
    )
    tail: float | str | Pattern | Results | None = option(
        None,
        kind="tail",
        group="tail",
        label="Tail",
        doc="""The factor from the last age to ultimate, or a curve, a pattern or a fit, as in `Mack`.
        It multiplies whichever of paid and incurred is projected, and a curve is fitted to that
        one's chain ladder. For two different factors, fit the model twice.""",
    )
    tail_se: float | None = Mack.__dataclass_fields__["tail_se"]  # type: ignore[assignment]
    tail_sigma: float | None = Mack.__dataclass_fields__["tail_sigma"]  # type: ignore[assignment]
    tail_from: float | str | None = Mack.__dataclass_fields__["tail_from"]  # type: ignore[assignment]
    tail_to: float | str | None = Mack.__dataclass_fields__["tail_to"]  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._of_ladder: dict[str, Any] = {
            key: x for key, x in self.options.items() if key.startswith("tail")
        }
        # Refuses a tail that cannot be one. Its caveats come with the reserve.
        Mack(self.triangle, **self._of_ladder)
        both = self._needs_incurred or self.segment.incurred is not None
        self._pair = MeasurePair(
            self.segment, type(self).__name__, BASES if both else ("paid", "paid")
        )


class MeasurePair:
    """Two measures of a segment to date, such as paid and then incurred, along a first axis.

    Attributes
    ----------
    cumulative, excluded : ndarray
        By origin and age.
    latest : ndarray
        By origin; known for every origin that has a future.
    linked : ndarray
        The steps with both ends known, less those that end in an excluded cell.
    ahead, needed, open : ndarray
        Without the first axis: the steps that each origin has still to take, those that any origin
        has, and the origins that have a future.
    age : ndarray
        The position of each origin's latest age.
    case : ndarray
        The second measure less the first.
    """

    def __init__(self, segment: Segment, needed_by: str, names: tuple[str, str] = BASES) -> None:
        self.grid = grid = segment.grid
        self.ahead = grid.future[:, 1:]
        self.needed = np.asarray(self.ahead.any(axis=0))
        self.open = np.asarray(self.ahead.any(axis=1))
        self.age = (~self.ahead).sum(axis=1)
        arrays = [measure(segment, name, needed_by).arrays for name in names]
        for name, one in zip(names, arrays, strict=True):
            if (unknown := np.isnan(one.latest) & grid.future.any(axis=1)).any():
                cells = unknown[:, None] & (grid.calendar == grid.valuation)
                raise DataError(
                    f"{needed_by} projects from the latest diagonal, and {name} is unknown at "
                    f"{grid.name_cells(cells)}. Give the figure, or use an earlier valuation."
                )
        self.cumulative = np.stack([one.cumulative for one in arrays])
        self.excluded = np.stack([one.excluded for one in arrays])
        self.latest = np.stack([one.latest for one in arrays])
        self.linked = ~(np.isnan(np.diff(self.cumulative)) | self.excluded[..., 1:])
        if self.linked.sum(axis=1).max(axis=1, initial=0).min() < 2:
            raise ModelError(
                f"{needed_by} needs two origins that are known at two successive ages, to measure "
                "how they vary. Use more origins, or exclude fewer cells."
            )
        first, second = self.cumulative
        self.case = np.where(abs(second - first) <= ROUNDING * abs(first), 0.0, second - first)

    def future_steps(self) -> Iterator[tuple[int, slice]]:
        """Yield each step that lies ahead, with the origins that have to take it."""
        for step, count in enumerate(self.ahead.sum(axis=0)):
            if count:
                yield step, slice(self.grid.shape[0] - count, None)

    def warn_of_unseen_steps(self, unseen: BoolArray, measure_name: str) -> None:
        if (unseen := unseen & self.needed).any():
            warn(
                f"No {measure_name} link ratio can be used from {self.grid.name_ages(unseen)}, so no "
                "development is assumed there. Exclude fewer cells, or fill the holes."
            )

    def warn_of_empty_origins(self) -> None:
        if (empty := self.open & (self.latest == 0).all(axis=0)).any():
            warn(
                f"Nothing is paid or incurred in {self.grid.name_origins(empty)}, so the reserve "
                "there is zero. If there was business, use BornhuetterFerguson for it."
            )


@dataclass(frozen=True)
class Shocks:
    """Standard normals with a last axis of ``size`` draws; zeros where there is no generator."""

    size: int = 1
    of_parameters: np.random.Generator | None = None
    of_process: np.random.Generator | None = None

    def parameters(self, *shape: int) -> FloatArray:
        return self._normals(self.of_parameters, shape)

    def process(self, *shape: int) -> FloatArray:
        return self._normals(self.of_process, shape)

    def spread(self, values: FloatArray) -> FloatArray:
        """Return a copy of some values for each draw."""
        return np.repeat(values[..., None], self.size, axis=-1)

    def _normals(self, rng: np.random.Generator | None, shape: tuple[int, ...]) -> FloatArray:
        return np.zeros((*shape, 1)) if rng is None else rng.standard_normal((*shape, self.size))

    def joined(self, steps: Sequence[FloatArray]) -> FloatArray:
        """Join the increments of successive steps, of which a full square has none."""
        return np.concatenate(steps, axis=1) if steps else np.zeros((2, 0, self.size))


class PairedResults(Results):
    """A fitted `Munich`, `PaidIncurredChain`, `CaseOutstanding` or `FrequencySeverity`.

    It has the members of every model's results. Residuals, checks and plots are those of the
    payments; ``on_basis("incurred")`` gives the results that show the incurred amounts.

    Notes
    -----
    The reserve is the method's own point estimate. Its errors come from up to 5,000 draws with a
    fixed seed, in which the parameters and the future steps are normal, so a very volatile step can
    be negative. `PaidIncurredChain` has exact errors, unless it has a tail or over 2,000 future
    cells. A tail has the timing and the error that `Mack` gives it. Without one, the fit says what
    is still open at the last age, with a warning if that is over a quarter of the reserve.

    The methods take holes, exclusions and any grain, but need the latest diagonal of every origin
    with a future. Those of paid with incurred refuse data in which incurred is mostly below paid.
    They also refuse a reserve of over four times both chain ladders' and the case reserves, or one
    with refunds of over a quarter of its size that neither the paid chain ladder nor the case
    reserves show.

    ``one_year()`` reserves again on next year's paid and incurred amounts, or for
    `FrequencySeverity` on the payments and the reported and closed counts.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.Triangle([[40, 80, 95], [50, 90], [45]], cumulative=True)
    >>> incurred = tg.Triangle([[90, 100, 95], [100, 110], [105]], cumulative=True)
    >>> fit = tg.CaseOutstanding(tg.Segment(paid, incurred)).fit()
    >>> round(fit.reserve().total), round(fit.reserve(basis="incurred").total)
    (81, 1)
    """

    builds_on_latest = True
    _without_tail = "give it one, such as tail=1.05"
    # The rows of `_develop` that a year's experience is read from besides the basis's own. By
    # default that is the other basis.
    _also_observed: tuple[int, ...] = ()
    _lognormal = False
    _basis: int = 0
    _pair: MeasurePair

    def __init__(
        self,
        model: Any,
        title: str,
        steps: dict[str, FloatArray],
        parameters: dict[str, tuple[Any, Any]],
    ) -> None:
        # The parameters are estimates with their standard errors: numbers, or arrays by step.
        self.model, self.triangle, self._title = model, model.triangle, title
        self._steps, self._parameters = steps, parameters
        self._cells = FutureCells.of(self.triangle.grid, self.triangle.arrays.latest)
        self._means = self._point_estimates()
        self._check_ultimates()

    # The hooks that each method supplies.

    def _develop(self, shocks: Shocks) -> FloatArray:
        """Return increments by basis, future cell and draw, in the order of `FutureCells`."""
        raise NotImplementedError

    def _past(self) -> tuple[FloatArray, FloatArray]:
        """Return expected increments and standardised residuals, by basis, origin and past step."""
        raise NotImplementedError

    def _weak_point(self) -> str:
        """Return a sentence on the likeliest cause of an implausible reserve."""
        raise NotImplementedError

    def _point_estimates(self) -> FloatArray:
        return self._develop(Shocks())[..., 0]

    def _errors(self, cells: FutureCells) -> tuple[Covariance, Covariance]:
        """Return the process and the estimation covariance about the point estimate."""
        draws = int(np.clip(_KEPT // max(len(cells), 1), *_DRAWS))
        expected, outcome = draw_cells(
            self.sampler(cells, "parametric"), np.ones(len(cells), bool), draws
        )
        errors = outcome - expected, expected - self._quick_means(cells)[:, None]
        return ErrorPart.pair(partial(_mean_squares, errors))

    @property
    def title(self) -> str:
        return self._title

    @property
    def params(self) -> pd.Series:
        return self._column(0)

    @property
    def bse(self) -> pd.Series:
        return self._column(1)

    def _column(self, column: int) -> pd.Series:
        steps = self.triangle.grid.step_labels()
        values: dict[str, float] = {}
        for name, pair in self._parameters.items():
            labels = [f"{name}[{step}]" for step in steps] if np.ndim(pair[0]) else [name]
            values.update(zip(labels, np.ravel(pair[column]), strict=True))
        return pd.Series(values, dtype=float)

    def steps(self) -> pd.DataFrame:
        """Return the method's estimates for each step from one age to the next.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.CaseOutstanding(tg.Segment.example()).fit().steps().index[:2].tolist()
        ['12-24', '24-36']
        """
        steps = pd.Index(self.triangle.grid.step_labels(), name="step")
        return pd.DataFrame(self._steps, steps, copy=True)

    def _ladder(self) -> MackResults:
        """Return the fit of Mack's model that supplies this basis's tail."""
        with silenced():
            return Mack(self.triangle, last=self.model.last, **self.model._of_ladder).fit()

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        if self.model.tail is None:
            return super().future_cells(dev_periods)
        ladder = self._ladder()
        relay(caveat for caveat in ladder.caveats if "tail" in caveat.message)
        return ladder.future_cells(dev_periods)

    def _with_tail(self, inner: FloatArray, tail: Any, shocks: Shocks) -> FloatArray:
        """Follow this basis's increments, by cell and draw, with those of a tail's periods."""
        steps, parts = tail
        if not len(parts):
            return inner
        amount = shocks.spread(np.nan_to_num(self.triangle.arrays.latest))
        np.add.at(amount, self._cells.origin, inner)
        rise = amount * (parts.sum() + np.sqrt(steps.error[-1]) * shocks.parameters())
        rise += np.sqrt(steps.variance[-1] * abs(amount)) * shocks.process(len(amount))
        timing = safe_divide(parts, parts.sum(), 1 / len(parts))
        return np.vstack([inner, *(share * rise for share in timing)])

    def _tail_for(self, cells: FutureCells) -> Any:
        """Return the ladder's steps, of which the tail is the last, and its parts in these cells."""
        if self.model.tail is None:
            return None, ()
        return self._ladder()._tail_to(cells.grid.shape[1])

    def _quick_means(self, cells: FutureCells) -> FloatArray:
        inner = self._means[self._basis][:, None]
        return self._with_tail(inner, self._tail_for(cells), Shocks())[:, 0]

    def project(self, cells: FutureCells) -> Reserve:
        return Reserve(
            cells,
            self._quick_means(cells),
            *once(self, "errors", cells, partial(self._errors, cells)),
            title=self.title,
            skewed=self._lognormal,
        )

    def sampler(self, cells: FutureCells, method: str, others: Sequence[int] = ()) -> Sampler:
        """With one seed, the draws of the two bases are pairs. Those of ``others`` follow."""
        draw = partial(self._draw, (self._basis, *others), self._tail_for(cells))
        return Sampler(draw, 6 * cells.grid.future.size)

    def _draw(
        self, rows: Sequence[int], tail: Any, rng: np.random.Generator, size: int, tally: Tally
    ) -> Iterator[Block]:
        seed, drawn = rng.integers(2**63), []
        for process in (None, rng):
            shocks = Shocks(size, np.random.Generator(np.random.SFC64(seed)), process)
            inner = self._develop(shocks)
            # Past the last age only this basis is observed, whichever row is asked for.
            later = self._with_tail(inner[self._basis], tail, shocks)[inner.shape[1] :]
            drawn.append(np.vstack([part for row in rows for part in (inner[row], later)]))
        yield Block(0, *drawn)

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        rows = self._also_observed or (1 - self._basis,)
        return by_regression(self, cells, self.sampler(cells, "parametric", rows), 1 + len(rows))

    def expected(self) -> FloatArray:
        """Past cells are expected from the amounts a period before; the first is as observed."""
        expected = self.triangle.arrays.incremental.copy()
        expected[:, 1:] = self._past()[0][self._basis]
        expected[self._cells.origin, self._cells.dev] = self._means[self._basis]
        return expected

    def standardized(self) -> FloatArray:
        return np.insert(self._past()[1][self._basis], 0, np.nan, axis=1)

    def linearize(self) -> hooks.Linearization:
        cells = ~np.isnan(self.standardized())
        return hooks.linearized_by_age(cells, np.ones(cells.sum()))

    def describe(self) -> hooks.Description:
        facts: dict[str, object] = {
            name: f"{estimate:.4g} (s.e. {se:.2g})"
            for name, (estimate, se) in self._parameters.items()
            if not np.ndim(estimate)
        }
        if self.model.tail is not None:
            facts["Tail factor"] = self._ladder().params.get("tail", 1.0)
        return hooks.Description(facts, {"Development": self.steps()})

    def _refuse_absurd(self) -> None:
        """Refuse payments that neither chain ladder nor the case reserves come near to."""
        pair, payments = self._pair, self._cells.add_by_origin(self._means[0])
        if (pair.case < 0).sum() > (pair.case >= 0).sum():
            raise DataError(
                "Incurred is mostly below paid, so the case reserves are negative. Check that the "
                "two are not swapped, and that incurred is not the case reserves alone; or use Mack."
            )
        factors = weighted_factors(Links.between(pair.cumulative, pair.linked)).factor
        ultimates = pair.latest * to_ultimate(factors)[:, pair.age]
        by_paid, by_incurred, case = np.nan_to_num([*ultimates, pair.latest[1]] - pair.latest[0])
        reserve, rounding = payments.sum(), ROUNDING * np.nansum(abs(pair.latest))
        refunds = np.minimum(payments - np.minimum(np.minimum(by_paid, case), 0), 0)
        if reserve > FAR * max(abs(x).sum() for x in (by_paid, by_incurred, case)) + rounding:
            fault = f"The reserve would be {format_amount(reserve)}"
        elif -refunds.sum() > _MATERIAL * abs(reserve) + rounding:
            origins = refunds < -rounding
            fault = (
                f"Future payments would be negative, {format_amount(payments[origins].sum())} in "
                f"all, in {pair.grid.name_origins(origins)}, for a reserve of {format_amount(reserve)}"
            )
        else:
            return
        raise ModelError(
            f"{fault}, where the paid chain ladder's is {format_amount(by_paid.sum())} and the case "
            f"reserves are {format_amount(case.sum())}. {self._weak_point()}"
        )

    def _check_ultimates(self) -> None:
        """Remark on ultimates that contradict each other or the amounts to date."""
        self._refuse_absurd()
        pair, to_come = self._pair, [self._cells.add_by_origin(x) for x in self._means]
        paid, incurred = pair.latest + to_come
        reserve, last = to_come[0].sum(), pair.grid.ages[-1]
        rounding = ROUNDING * np.nansum(abs(pair.latest))
        if abs(left := np.nansum(incurred - paid)) > rounding and self.model.tail is None:
            warn_or_note(
                left,
                reserve,
                f"The reserve of {format_amount(reserve)} stops at age {last}, when incurred is "
                f"projected to be {format_amount(abs(left))} {'above' if left > 0 else 'below'} "
                "paid. Compare the ultimates with basis='incurred', or give tail=.",
                topic="open at the last age",
            )
        refunds = (to_come[0] < -rounding) & (pair.latest[1] >= pair.latest[0])
        if refunds.any():
            warn_or_note(
                to_come[0][refunds].sum(),
                reserve,
                f"Future payments are negative, {format_amount(to_come[0][refunds].sum())} in all, in "
                f"{pair.grid.name_origins(refunds)}, whose case reserves are not. "
                f"{self._weak_point()}",
            )

    def check_reasonableness(self, reserve: Reserve) -> None:
        def cause(of: Reserve, opening: str, figure: str) -> str:
            return f"{opening}{heaviest_future(of)} {self._weak_point()}"

        if self._basis:
            # The two bases share their estimates, so a doubt about the payments holds for both.
            payments = Reserve(self._cells, self._means[0], Sum(), Sum(), title=self.title)
            rests = "That is of the payments, on which the incurred basis rests. "
            if warn_if_far(self.model.triangle, payments, partial(cause, payments, rests)):
                return
        warn_if_far(self.triangle, reserve, partial(cause, reserve, ""), fit=self)


def _mean_squares(
    errors: Sequence[FloatArray], weights: FloatArray, groups: IntArray, count: int
) -> FloatArray:
    """Return the variances of sums, for each kind of simulated error: a row a cell, a column a draw."""
    # A fan asks for many sums of a few cells, so those without weight are passed over.
    cells = np.flatnonzero(weights)
    adding = sparse((weights[cells], (groups[cells], cells)), (count, len(weights)))
    return np.array([((adding @ x) ** 2).mean(axis=1) for x in errors])


def step_residuals(errors: FloatArray, variances: FloatArray, used: BoolArray) -> FloatArray:
    """Return errors over their standard deviations, at the steps with two links or more."""
    shown = used & (used.sum(axis=-2, keepdims=True) > 1)
    return standardised(errors, variances * shown, 0.0)


def borrowed(values: FloatArray, known: BoolArray) -> FloatArray:
    """Fill the last axis, where it is not known, from the nearest earlier entry or else the first."""
    own = np.where(known, np.arange(len(known)), known.argmax())
    return values[..., np.maximum.accumulate(own)]


def correlated(normals: FloatArray, correlation: float) -> FloatArray:
    """Give two independent standard normals, along the first axis, a correlation."""
    first, second = normals
    return np.stack([first, correlation * first + np.sqrt(max(1 - correlation**2, 0)) * second])
