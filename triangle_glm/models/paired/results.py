"""The results of a method that projects paid and incurred amounts together."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice, note, warn
from triangle_glm.models import hooks
from triangle_glm.models.description import Description
from triangle_glm.models.paired.pair import BASES, ROUNDING, Pair, quotient
from triangle_glm.models.paired.simulation import Development, Draws, Shocks, sampled_errors
from triangle_glm.models.reasonableness import FAR, format_amount, heaviest_future, warn_if_far
from triangle_glm.models.results import Results
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.reserves.uncertainty import Covariance, Sum
from triangle_glm.triangles.link_ratios import Links, weighted_factors
from triangle_glm.triangles.segment import measure

# The parts of the reserve above which a doubt about it is a warning, and below which it is nothing.
_MATERIAL, _TRIVIAL = 0.25, 0.001


class Past(NamedTuple):
    """Expected increments and standardised residuals, by basis, origin and step."""

    expected: FloatArray
    residuals: FloatArray


class Estimates(Development, Protocol):
    """What a method has estimated."""

    @property
    def pair(self) -> Pair: ...

    def past(self) -> Past:
        """Return the fit of each past step, given the amounts that it started from."""
        ...

    def by_step(self) -> dict[str, FloatArray]:
        """Return the columns of ``steps()``."""
        ...

    def parameters(self) -> dict[str, tuple[Any, Any]]:
        """Return estimates with their standard errors: numbers, or arrays by step."""
        ...

    def weak_point(self) -> str:
        """Return a sentence on what most likely lies behind an implausible reserve."""
        ...


class PairedResults(Results):
    """A fitted `Munich`, `PaidIncurredChain`, `CaseOutstanding` or `FrequencySeverity`.

    It has the members of every model's results. Residuals, checks and plots are those of the
    payments; ``on_basis("incurred")`` gives the results that show the incurred amounts.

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
    _lognormal = False

    def __init__(self, model: Any, title: str, estimates: Estimates) -> None:
        self.model, self.triangle = model, model.triangle
        self._title, self._estimates, self._basis = title, estimates, 0
        self._cells = FutureCells.of(self.triangle.grid, self.triangle.arrays.latest)
        self._means = self._point_estimates()
        self._check_ultimates()

    def _point_estimates(self) -> FloatArray:
        return self._estimates.develop(Shocks())[..., 0]

    def _errors(self, cells: FutureCells) -> tuple[Covariance, Covariance]:
        return sampled_errors(self.sampler(cells, "parametric"), self._means[self._basis])

    @property
    def title(self) -> str:
        return self._title

    @property
    def params(self) -> pd.Series:
        return self._parameter_table()["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        return self._parameter_table()["se"].rename(None)

    def _parameter_table(self) -> pd.DataFrame:
        steps = self.triangle.grid.step_labels()
        rows: dict[str, FloatArray] = {}
        for name, (estimate, se) in self._estimates.parameters().items():
            labels = [f"{name}[{step}]" for step in steps] if np.ndim(estimate) else [name]
            rows.update(zip(labels, np.column_stack([estimate, se]), strict=True))
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se"])

    def steps(self) -> pd.DataFrame:
        """Return the method's estimates for each step from one age to the next.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.CaseOutstanding(tg.Segment.example()).fit().steps().index[:2].tolist()
        ['12-24', '24-36']
        """
        steps = pd.Index(self.triangle.grid.step_labels(), name="step")
        return pd.DataFrame(self._estimates.by_step(), steps, copy=True)

    def on_basis(self, basis: str | None) -> PairedResults:
        """Return the results that project and show ``"paid"`` or ``"incurred"`` amounts."""
        check_choice("basis", basis, (None, *BASES))
        if basis is None or basis == BASES[self._basis]:
            return self
        other = copy.copy(self)
        other.triangle = measure(self.model.inputs, basis, f"basis={basis!r}")
        other._basis = BASES.index(basis)
        return other

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        cells = super().future_cells(dev_periods)
        if cells.grid.shape != self.triangle.shape:
            raise ModelError(
                f"{type(self.model).__name__} stops at age {self.triangle.grid.ages[-1]} and has no "
                "tail. Leave dev_periods out, or use KalmanPaidIncurred, which runs off the case "
                "reserves."
            )
        return cells

    def project(self, cells: FutureCells) -> Reserve:
        mean, errors = self._means[self._basis], self._errors(cells)
        return Reserve(cells, mean, *errors, title=self.title, skewed=self._lognormal)

    def sampler(self, cells: FutureCells, method: str) -> Draws:
        return Draws(self._estimates, self._basis, cost=6 * cells.grid.future.size)

    def _in_step(self, cells: FutureCells, method: str) -> tuple[Kernel, ...]:
        return (self.on_basis(BASES[1 - self._basis]).sampler(cells, method),)

    def expected(self) -> FloatArray:
        """Past cells are expected from the amounts a period before; the first is as observed."""
        expected = self.triangle.arrays.incremental.copy()
        expected[:, 1:] = self._estimates.past().expected[self._basis]
        expected[self._cells.origin, self._cells.dev] = self._means[self._basis]
        return expected

    def standardized(self) -> FloatArray:
        return np.insert(self._estimates.past().residuals[self._basis], 0, np.nan, axis=1)

    def linearize(self) -> hooks.Linearization:
        cells = ~np.isnan(self.standardized())
        gain = np.ones(cells.sum())
        root = hooks.level_root(cells, gain, origins=False)
        return hooks.Linearization(cells, root, gain, scale_by_age=True)

    def describe(self) -> Description:
        facts: dict[str, object] = {
            name: f"{estimate:.4g} (s.e. {se:.2g})"
            for name, (estimate, se) in self._estimates.parameters().items()
            if not np.ndim(estimate)
        }
        return Description(facts, {"Development": self.steps()})

    def _refuse_absurd(self) -> None:
        """Refuse payments that neither chain ladder nor the case reserves come near to."""
        pair, payments = self._estimates.pair, self._cells.add_by_origin(self._means[0])
        if (pair.case < 0).sum() > (pair.case >= 0).sum():
            raise DataError(
                "Incurred is mostly below paid, so the case reserves are negative. Check that the "
                "two are not swapped, and that incurred is not the case reserves alone; or use Mack."
            )
        factors = weighted_factors(Links.between(pair.cumulative, pair.linked)).factor
        ultimates = pair.latest * np.where(pair.ahead, factors[:, None], 1.0).prod(axis=2)
        by_paid, by_incurred, case = np.nan_to_num([*ultimates, pair.latest[1]] - pair.latest[0])
        reserve, rounding = payments.sum(), ROUNDING * np.nansum(abs(pair.latest))
        refunds = np.minimum(payments - np.minimum(np.minimum(by_paid, case), 0), 0)
        if reserve > FAR * max(abs(x).sum() for x in (by_paid, by_incurred, case)) + rounding:
            fault = f"The reserve would be {format_amount(reserve)}"
        elif -refunds.sum() > _MATERIAL * abs(reserve) + rounding:
            origins = refunds < -rounding
            fault = (
                f"Future payments would be negative, {format_amount(payments[origins].sum())} in all, in "
                f"{pair.grid.name_origins(origins)}, for a reserve of {format_amount(reserve)}"
            )
        else:
            return
        raise ModelError(
            f"{fault}, where the paid chain ladder's is {format_amount(by_paid.sum())} and the case "
            f"reserves are {format_amount(case.sum())}. {self._estimates.weak_point()}"
        )

    def _check_ultimates(self) -> None:
        """Remark on ultimates that contradict each other or the amounts to date."""
        self._refuse_absurd()
        pair, to_come = self._estimates.pair, [self._cells.add_by_origin(x) for x in self._means]
        paid, incurred = pair.latest + to_come
        reserve, last = to_come[0].sum(), pair.grid.ages[-1]
        rounding = ROUNDING * np.nansum(abs(pair.latest))
        if abs(np.nansum(incurred - paid)) > rounding:
            left = np.nansum(incurred - paid)
            doubt(
                left,
                reserve,
                f"The reserve of {format_amount(reserve)} stops at age {last}, when incurred is projected "
                f"to be {format_amount(abs(left))} {'above' if left > 0 else 'below'} paid. Compare the "
                "ultimates with basis='incurred'.",
                topic="open at the last age",
            )
        refunds = (to_come[0] < -rounding) & (pair.latest[1] >= pair.latest[0])
        if refunds.any():
            doubt(
                to_come[0][refunds].sum(),
                reserve,
                f"Future payments are negative, {format_amount(to_come[0][refunds].sum())} in all, in "
                f"{pair.grid.name_origins(refunds)}, whose case reserves are not. "
                f"{self._estimates.weak_point()}",
            )

    def _vet(self, reserve: Reserve) -> None:
        if self._basis:
            # The two bases share their estimates, so a doubt about the payments holds for both.
            payments = Reserve(self._cells, self._means[0], Sum(), Sum(), title=self.title)
            rests = "That is of the payments, on which the incurred basis rests. "
            if warn_if_far(self.model.triangle, payments, partial(self._explain, payments, rests)):
                return
        warn_if_far(self.triangle, reserve, partial(self._explain, reserve, ""))

    def _explain(self, reserve: Reserve, opening: str, figure: str) -> str:
        return f"{opening}{heaviest_future(reserve)} {self._estimates.weak_point()}"


def doubt(size: float, whole: float, text: str, *, topic: str | None = None) -> None:
    """Warn of an amount that is a large part of a whole, and note one that is a small part."""
    if abs(size) > _MATERIAL * abs(whole):
        warn(text, topic=topic, stake=size)
    elif abs(size) > _TRIVIAL * abs(whole):
        note(text, topic=topic)


def standardised(errors: FloatArray, variances: FloatArray, used: Any) -> FloatArray:
    """Return errors over their standard deviations, at the steps with two links or more."""
    shown = used & (used.sum(axis=-2, keepdims=True) > 1)
    return quotient(errors, np.sqrt(np.where(shown & (variances > 0), variances, 0.0)), np.nan)
