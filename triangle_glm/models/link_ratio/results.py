"""A fitted link-ratio model: its factors, tail, pattern and summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, listing, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Results
from triangle_glm.models.description import Description
from triangle_glm.models.link_ratio import diagnostics
from triangle_glm.models.link_ratio.chain import Chain, Steps, times
from triangle_glm.models.link_ratio.links import Estimates, Links, complete_variances
from triangle_glm.models.link_ratio.model import (
    LinkRatioModel,
    check_support,
    starting_points,
    step_labels,
    warn_of_idle_exclusions,
)
from triangle_glm.models.link_ratio.tails import (
    cells_with_tail,
    tail_error,
)
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.timeline.labels import show


class LinkRatioResults(Results):
    """A fitted link-ratio model, with the members of every model's results and those below.

    Attributes
    ----------
    params, bse : Series
        The factors and their standard errors, labelled like ``"12-24"``, and then any ``"tail"``.
    sigma : Series
        The sigma of each of those steps.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
    >>> fit.params.round(3).to_dict()
    {'1-2': 3.491, '2-3': 1.747, ..., '9-10': 1.018}
    """

    refits_quickly = True

    def __init__(self, model: LinkRatioModel, links: Links, estimates: Estimates) -> None:
        self.model, self.triangle = model, model.triangle
        self._links, self._estimates = links, estimates
        grid, tail = self.triangle.grid, model._tail
        warn_of_idle_exclusions(self.triangle)
        self._start, self._base = starting_points(self.triangle, tail is not None)

        # The steps whose factor is the user's or the curve's, and so is never re-estimated.
        self._fixed = np.zeros(len(estimates.factor), dtype=bool)
        if model._selected is not None:
            self._fixed = ~np.isnan(model._selected)
        if tail is not None:
            self._fixed[tail.attach :] = True
        supported = self._fixed | (estimates.denominator != 0)
        if not (self._base.all() and supported.all()):
            check_support(grid, links, ~supported, self._start, self._base)
        variance = complete_variances(estimates.variance, supported, model._sigma, grid)

        factor = self._select(self._mean_factors(variance))
        self._curve = None if tail is None else tail.fit(factor, grid)
        if tail is not None and self._curve is not None:
            smoothed = self._curve.factors(tail.attach, len(factor))
            factor = self._select(np.append(factor[: tail.attach], smoothed))
        self._inner = self._steps = Steps(factor, self._factor_errors(factor, variance), variance)
        self._tail_parts: FloatArray = np.zeros(0)
        if tail is not None:
            self._tail_parts = tail.parts(self._curve, grid)
            self._steps = self._with_tail(self._tail_parts)

    def _select(self, factor: FloatArray) -> FloatArray:
        selected = self.model._selected
        return factor if selected is None else np.where(np.isnan(selected), factor, selected)

    def _mean_factors(self, variance: FloatArray) -> FloatArray:
        """Return the estimated factors, given sigma squared."""
        raise NotImplementedError

    def _factor_errors(self, factor: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the variances of the factors."""
        raise NotImplementedError

    def _with_tail(self, parts: FloatArray) -> Steps:
        inner, tail, errors = self._inner, 1 + float(parts.sum()), []
        for (name, given), variances in zip(
            self.model._tail_errors.items(), inner[1:], strict=True
        ):
            value = tail_error(np.sqrt(variances), inner.factor, tail) if given is None else given
            if np.isnan(value):
                value = np.sqrt(variances[variances != 0][-1]) if len(variances) else np.nan
                warn(
                    f"The factors and sigmas show no trend from which to read {name}, so it is that "
                    f"of the last step with any error. Give your own in place of {name}={value:.4g}."
                )
            errors.append(value**2)
        return Steps(*(np.append(*pair) for pair in zip(inner, (tail, *errors), strict=True)))

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        cells, periods = super().future_cells(None), len(self._tail_parts)
        if dev_periods is not None:
            periods = self.triangle.grid.extended(dev_periods).shape[1] - self.triangle.shape[1]
            if periods and self.model._tail is None:
                raise ModelError(
                    f"dev_periods={dev_periods} reaches past the last link ratio. Give the model a "
                    "tail, such as tail='exponential' or tail=1.05."
                )
        return cells_with_tail(cells, periods) if periods else cells

    def _tail_to(self, width: int) -> tuple[Steps, FloatArray]:
        """Return the steps up to ``width`` development periods, and the parts of their tail."""
        periods = width - self.triangle.shape[1]
        if periods == len(self._tail_parts):
            return self._steps, self._tail_parts
        if periods == 0:
            return self._inner, np.zeros(0)
        parts = self.model._tail.parts(self._curve, self.triangle.grid, periods)
        return self._with_tail(parts), parts

    def _chain(self, cells: FutureCells) -> Chain:
        steps, parts = self._tail_to(cells.grid.shape[1])
        step, share = cells.dev - 1, np.ones(len(cells))
        if len(parts):
            width = self.triangle.shape[1]
            timing = parts / parts.sum() if parts.sum() else np.full(len(parts), 1 / len(parts))
            step, share = np.minimum(step, width - 1), np.append(np.ones(width), timing)[cells.dev]
        with np.errstate(over="ignore", invalid="ignore"):
            return Chain(cells, steps, self._start, self._base, step, share)

    def _series(self, values: FloatArray, name: str) -> pd.Series:
        labels = [*step_labels(self.triangle.grid), "tail"][: len(values)]
        return pd.Series(values.copy(), index=pd.Index(labels, name="step"), name=name)

    @property
    def params(self) -> pd.Series:
        """The factors."""
        return self._series(self._steps.factor, "params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the factors."""
        return self._series(np.sqrt(self._steps.error), "bse")

    @property
    def sigma(self) -> pd.Series:
        """The sigma of each step."""
        return self._series(np.sqrt(self._steps.variance), "sigma")

    def _shares(self, width: int | None = None) -> FloatArray:
        """Return each development period's part of the ultimate."""
        parts = self._tail_parts if width is None else self._tail_to(width)[1]
        growth = np.append(1.0, self._inner.factor.cumprod())
        amounts = np.append(np.diff(growth, prepend=0.0), growth[-1] * parts)
        if (self._inner.factor <= 0).any():
            raise ModelError(
                f"The factor from {self.triangle.grid.name_ages(self._inner.factor <= 0)} is not "
                "positive, so there is no development pattern. Select a factor there."
            )
        return np.asarray(amounts / amounts.sum())

    def development(self, *, dev_periods: int | None = None) -> pd.DataFrame:
        """Return the development pattern by age, tail included, with first-order standard errors.

        The columns are ``factor`` (from the age before), ``share`` of the ultimate, the running
        share ``developed``, and an ``_se`` for each.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.Mack(tg.datasets.load("taylor_ashe")).fit().development()
        >>> pattern["developed"].round(3).tolist()[:3]
        [0.069, 0.242, 0.422]
        """
        grid, width = self.future_cells(dev_periods).grid, self.triangle.shape[1]
        (steps, parts), share = self._tail_to(grid.shape[1]), self._shares(grid.shape[1])
        developed = share.cumsum()
        # The slope of each age's log(developed) in each factor; a tail keeps its timing.
        slope = -1.0 * (np.arange(len(developed))[:, None] <= np.arange(len(steps.factor)))
        slope /= steps.factor
        if len(parts):
            paid = parts.cumsum() / (parts.sum() or 1.0)
            slope[width:, -1] = paid / (1 + parts.cumsum()) - 1 / steps.factor[-1]
        before = np.maximum(np.arange(len(developed)) - 1, 0)
        factor, level = developed / developed[before], slope * developed[:, None]
        columns = {}
        for name, value, gradient in (
            ("factor", factor, (slope - slope[before]) * factor[:, None]),
            ("share", share, np.diff(level, axis=0, prepend=0.0)),
            ("developed", developed, level),
        ):
            columns[name] = value
            columns[f"{name}_se"] = np.sqrt(times(gradient**2, steps.error).sum(axis=1))
        return pd.DataFrame(columns, index=grid.age_index())

    def expected(self) -> FloatArray:
        """Expect each increment from the amount before it; the first age is taken as it stands."""
        factor, path = self._inner.factor, self.triangle.arrays.cumulative.copy()
        for step, value in enumerate(factor):
            unknown = np.isnan(path[:, step + 1])
            path[unknown, step + 1] = path[unknown, step] * value
        for step in range(len(factor) - 1, -1, -1):
            unknown = np.isnan(path[:, step])
            path[unknown, step] = path[unknown, step + 1] / (factor[step] or np.nan)
        return np.column_stack([path[:, 0], path[:, :-1] * (factor - 1)])

    def _link_residuals(self) -> FloatArray:
        """Return residuals of unit variance around the estimated factors, by origin and step."""
        raise NotImplementedError

    def standardized(self) -> FloatArray:
        return np.column_stack([np.full(len(self._base), np.nan), self._link_residuals()])

    def _facts(self) -> dict[str, object]:
        return {}

    def linearize(self) -> hooks.Linearization:
        return diagnostics.linearize(self.standardized())

    def panels(self) -> list[hooks.Effect]:
        factors, se = self.params, self.bse.to_numpy()
        steps = hooks.Effect(
            "Development factor", "Step", list(factors.index), factors.to_numpy(), se
        )
        return [super().panels()[0], steps]

    def describe(self) -> Description:
        model, tail = self.model, len(self._tail_parts) > 0
        table = pd.DataFrame({"factor": self.params, "std err": self.bse, "sigma": self.sigma})
        table["to ultimate"] = self._steps.factor[::-1].cumprod()[::-1]
        table["link ratios"] = [*self._estimates.ratios.tolist(), *[0] * tail]
        facts = self._facts() | {"Link ratios in the fit": int(self._estimates.ratios.sum())}
        facts["Missing sigmas"] = "Mack's rule" if model._sigma == "mack" else "log-linear"
        notes = []
        if model._last is not None:
            facts["Latest link ratios used"] = model._last
        grid = self.triangle.grid
        origins, steps = np.nonzero((self.triangle.arrays.excluded & ~grid.future)[:, 1:])
        if len(steps):
            labels = step_labels(grid)
            names = (
                f"{labels[k]} of {show(grid.origins[i])}"
                for i, k in zip(origins, steps, strict=True)
            )
            notes.append(f"Link ratios left out: {listing(names, len(steps), most=12)}.")
        if self._fixed.any():
            notes.append(
                f"The factor from {self.triangle.grid.name_ages(self._fixed)} is selected. It keeps "
                "the sigma and the error of the estimate that it replaces, if there is one."
            )
        if tail:
            source = model._tail.curve or ("decay" if model._tail.given is None else "given")
            facts["Tail"] = (
                f"{source.replace('_', ' ')}, paid over {len(self._tail_parts)} period(s)"
            )
        return Description(facts, {"Development factors": table}, notes)
