"""A fitted growth curve: its projection, errors and diagnostics."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.design.effects import standard_errors
from triangle_glm.errors import ModelError, note
from triangle_glm.models import hooks
from triangle_glm.models.clark.curves import CURVES, Growth
from triangle_glm.models.clark.estimates import Estimates
from triangle_glm.models.clark.uncertainty import CurveDraws
from triangle_glm.models.description import Description, coefficient_table
from triangle_glm.models.results import Results
from triangle_glm.models.yardstick import (
    Compared,
    format_amount,
    heaviest_future,
    heaviest_residuals,
    warn_if_far,
)
from triangle_glm.patterns.pattern import gather_remainder, horizon, months_of
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.reserves.uncertainty import Independent, Linear, OneParameterEach, Sum
from triangle_glm.timeline.labels import show

FORMS = {"ldf": "LDF", "cape_cod": "Cape Cod"}
# An endless curve is shown for this many periods after the last age, or twice the triangle's.
_PERIODS_SHOWN = 100
# An endless tail below this share of the ultimate is accepted, even if little else is left to pay.
_SMALL_TAIL = 0.01


class ClarkResults(Results):
    """A fit of `Clark`.

    Attributes
    ----------
    params, bse : Series
        ``omega``; ``theta``, in months; and ``elr``, or each origin's ultimate on the whole curve.
    scale : float
        An increment's variance over its mean.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> round(tg.Clark(tg.datasets.load("taylor_ashe")).fit().scale)
    62898
    """

    refits_quickly = True

    def __init__(self, model: Any, fit: Estimates, end: float) -> None:
        self.model, self.triangle, self.scale = model, model.triangle, fit.scale
        self._fit, self._end, self._form = fit, end, model.options["form"]

    @property
    def title(self) -> str:
        return f"Clark {FORMS[self._form]}, {CURVES[self._fit.growth.curve]}"

    def _labelled(self, curve: FloatArray, levels: FloatArray) -> pd.Series:
        ultimates = [f"ultimate[{show(origin)}]" for origin in self.triangle.grid.origins]
        names = ["omega", "theta", *(ultimates if self._form == "ldf" else ["elr"])]
        return pd.Series(np.append(curve, levels), index=names)

    @property
    def params(self) -> pd.Series:
        return self._labelled(np.exp(self._fit.logs), self._fit.levels()[0])

    @property
    def bse(self) -> pd.Series:
        fit = self._fit
        level, follows, own = fit.levels()
        of_levels = np.sqrt(own + (level * standard_errors(follows, fit.covariance)) ** 2)
        return self._labelled(np.exp(fit.logs) * np.sqrt(fit.covariance.diagonal()), of_levels)

    def _growth(self, periods: int, *, to_the_end: bool) -> Growth:
        """Return the curve over so many periods, the last of which may hold all that is later."""
        grid = self.triangle.grid
        ends = np.minimum(months_of(grid, periods), self._end)
        ends[-1] = self._end if to_the_end else ends[-1]
        return Growth.over(self._fit.growth.curve, ends, grid.origin_months)

    @cached_property
    def _periods(self) -> int:
        """The development periods of the cash flows, tail included."""
        grid, width = self.triangle.grid, self.triangle.shape[1]
        if self._end < np.inf:
            later = math.ceil((self._end - grid.age_months[-1]) / grid.dev_months)
            return width + min(later, horizon(grid))
        later = min(max(_PERIODS_SHOWN, 2 * width), horizon(grid))
        shares = self._growth(width + later, to_the_end=True).shares(self._fit.logs)
        return width + len(gather_remainder(shares[width:]))

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        grid = self.triangle.grid
        periods = self._periods if dev_periods is None else grid.extended(dev_periods).shape[1]
        return super().future_cells(None).with_tail(periods - grid.shape[1])

    def _growth_of(self, cells: FutureCells) -> Growth:
        """Return the curve over a reserve's cells, and say what becomes of its far end."""
        fit, ages, width = self._fit, cells.grid.ages, self.triangle.shape[1]
        whole = len(ages) == self._periods
        shares = self._growth(len(ages) + 1, to_the_end=True).shares(fit.logs)
        ultimate = float(fit.levels()[0][fit.group] @ fit.exposure)
        tail, beyond = (
            format_amount(ultimate * shares[width:].sum()),
            format_amount(ultimate * shares[-1]),
        )
        if whole and self._end == np.inf:
            if self.model.options["max_age"] is None:
                self._refuse_endless_tail(ultimate, ultimate * shares[width:].sum())
            note(
                f"The curve runs to infinity, and {tail} of the reserve comes after age "
                f"{ages[width - 1]}, where there are no data. max_age= ends it sooner."
            )
        if self._end > cells.grid.age_months[-1]:
            note(
                f"The cash flows stop at age {ages[-1]}, which also holds the {beyond} that comes "
                "later, so the total is exact."
                if whole
                else f"dev_periods={len(ages)} ends the curve at age {ages[-1]}, and leaves out the "
                f"{beyond} that comes later."
            )
        return self._growth(len(ages), to_the_end=whole)

    def _refuse_endless_tail(self, ultimate: float, tail: float) -> None:
        grid = self.triangle.grid
        inside = self.expected()[grid.future].sum()
        if tail > max(inside, _SMALL_TAIL * ultimate) > 0:
            lighter = " Or use curve='weibull'." * (self._fit.growth.curve != "weibull")
            raise ModelError(
                f"The curve runs to infinity, and {format_amount(tail)} of the reserve of "
                f"{format_amount(tail + inside)} comes after age {grid.ages[-1]}, where there are no data. "
                f"Give the age at which development ends with max_age=.{lighter}"
            )

    def expected(self) -> FloatArray:
        fit = self._fit
        return np.outer(fit.levels()[0][fit.group] * fit.exposure, fit.growth.shares(fit.logs))

    def project(self, cells: FutureCells) -> Reserve:
        fit = self._fit
        mean, volume, on_curve = fit.means(self._growth_of(cells), cells.origin, cells.dev)
        of_levels = OneParameterEach(fit.group[cells.origin], volume, fit.levels()[2])
        estimation = Sum((Linear(on_curve, fit.covariance), of_levels))
        process = Independent(fit.scale * np.abs(mean))
        return Reserve(cells, mean, process, estimation, title=self.title, df=fit.df)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return CurveDraws.of(self._fit, self._growth_of(cells), cells)

    def _vet(self, reserve: Reserve) -> None:
        def cause(figure: Compared) -> str:
            if figure == "reserve":
                return f"{heaviest_future(reserve)} See whether the curve fits, in .checks()."
            return heaviest_residuals(self.triangle.grid, self.standardized())

        warn_if_far(self.triangle, reserve, cause)

    @cached_property
    def _regression(self) -> hooks.Linearization:
        fit, expected = self._fit, self.expected()
        # An exact fit leaves only rounding, which is not to be blown up to unit variance.
        scale = max(fit.scale, 1e-18 * expected.max())
        cells = fit.cells & (expected > 1e-250)
        origin, dev = np.nonzero(cells)
        mean, _, on_curve = fit.means(fit.growth, origin, dev)
        deviation = np.sqrt(scale * mean)
        on_levels = np.eye(len(fit.claims))[fit.group[origin]] * mean[:, None]
        root = hooks.orthonormal(np.hstack([on_levels, on_curve]) / deviation[:, None])
        errors = (self.triangle.arrays.incremental[cells] - mean) / deviation
        return hooks.Linearization(cells, root, mean / deviation, errors)

    def linearize(self) -> hooks.Linearization:
        return self._regression

    def standardized(self) -> FloatArray:
        cells, root, _, errors, *_ = self._regression
        free, residuals = 1 - (root**2).sum(axis=1), np.full(cells.shape, np.nan)
        residuals[cells] = errors / np.sqrt(np.where(free > 1e-8, free, np.nan))
        return residuals

    def own_checks(self) -> dict[str, hooks.Check]:
        return {"Growth curve": _curve_check(self._regression)}

    def describe(self) -> Description:
        max_age = self.model.options["max_age"]
        facts: dict[str, object] = {
            "Scale": self.scale,
            "Residual df": self._fit.df,
            "Development ends": "never" if self._end == np.inf else f"at age {max_age:g}",
        }
        table = coefficient_table(self.params, self.bse, self._fit.df)
        notes = ["theta is in months from the average accident date."]
        return Description(facts, {"Curve": table.iloc[:2], "Levels": table.iloc[2:]}, notes)


def _curve_check(fit: hooks.Linearization) -> hooks.Check:
    """Test the curve against a free share at each age, by the score test in the form of an F test."""
    from scipy.special import fdtrc

    errors = np.asarray(fit.errors)
    by_age = np.eye(fit.cells.shape[1])[np.nonzero(fit.cells)[1]] * fit.gain[:, None]
    wider = hooks.orthonormal(np.hstack([fit.root, by_age]))
    added, df = wider.shape[1] - fit.root.shape[1], len(errors) - wider.shape[1]
    if min(added, df) < 1:
        return hooks.untested("there are too few cells")
    by_curve, by_ages = (((errors @ root) ** 2).sum() for root in (fit.root, wider))
    left = max(errors @ errors - by_ages, hooks.ROUNDING**2)
    statistic = max(by_ages - by_curve, 0.0) / added / (left / df)
    p_value = float(fdtrc(added, df, statistic))
    verdict = (
        "The curve misses the pattern by age. Try the other curve, or a free pattern as in GLM."
        if p_value < hooks.LEVEL
        else "No sign that the curve misses the pattern by age."
    )
    return hooks.Check(float(statistic), p_value, verdict)
