"""A fitted link-ratio model: its factors, tail, pattern and summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from triangle_glm._findings import say
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, collect_warnings, listing, relay, silenced, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Model, Results
from triangle_glm.models.description import Description
from triangle_glm.models.link_ratio import diagnostics, doubts
from triangle_glm.models.link_ratio.chain import (
    Chain,
    Steps,
    carry_forward,
    reserves,
    squared_errors,
    times,
)
from triangle_glm.models.link_ratio.choices import Choices
from triangle_glm.models.link_ratio.data_checks import (
    idle_exclusions,
    lacking_support,
    starting_points,
)
from triangle_glm.models.link_ratio.tail_errors import tail_error
from triangle_glm.models.run_on import DevPeriods, periods_of
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.averages import RULES, complete_variances, link_ratio_table
from triangle_glm.patterns.curves import first_full_step
from triangle_glm.patterns.links import FactorEstimates, Links, weighted_factors
from triangle_glm.patterns.pattern import from_shares
from triangle_glm.reserves.basis import FutureCells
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
    builds_on_latest = True

    def __init__(
        self, model: Model, choices: Choices, links: Links, estimates: FactorEstimates
    ) -> None:
        self.model, self.triangle = model, model.triangle
        self._choices, self._links, self._estimates = choices, links, estimates
        self._alpha = choices.averaging.alpha
        grid, tail = self.triangle.grid, choices.tail
        relay(choices.caveats)
        say(idle_exclusions(grid, self.triangle.arrays.excluded), grid)
        self._start, self._base = starting_points(self.triangle, tail is not None)

        # The steps whose factor is the user's or the tail's.
        self._fixed = np.zeros(len(estimates.factor), dtype=bool)
        if choices.selected is not None:
            self._fixed = ~np.isnan(choices.selected)
            doubts.flag_far_selections(grid, Links.of(self.triangle), choices.selected)
        if tail is not None:
            self._fixed[tail.attach :] = True
        supported = self._fixed | (estimates.denominator != 0)
        say(lacking_support(links, ~supported, self._start, self._base), grid)
        # Sigmas under different alphas have different units, and must share one to be extrapolated.
        units = (np.abs(self._base).mean() or 1.0) ** self._alpha if np.ndim(self._alpha) else 1.0
        variance = choices.sigmas.variances(estimates.variance, supported, grid, units)

        factor = choices.select(self._mean_factors(variance))
        with collect_warnings(quiet=True) as of_tail:
            self._tail = None if tail is None else tail.fit(factor, grid)
        self._tail_parts: FloatArray = np.zeros(0)
        if self._tail is not None:
            factor, self._tail_parts = choices.select(self._tail.inner), self._tail.parts
        self._inner = Steps(factor, self._factor_errors(factor, variance), variance)
        self._steps = self._with_tail(self._tail_parts)
        with np.errstate(over="ignore", invalid="ignore"):
            relay(of_tail.notes)
            for doubt in of_tail:
                in_tail = self._amounts(self._steps.factor)[:, -1].sum() * self._tail_parts.sum()
                warn(doubt, stake=in_tail if in_tail > 0 else None)
            self._flag_doubts(supported)

    def _mean_factors(self, variance: FloatArray) -> FloatArray:
        """Return the estimated factors, given sigma squared."""
        raise NotImplementedError

    def _factor_errors(self, factor: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the variances of the factors."""
        raise NotImplementedError

    def _in_macks_terms(self, steps: Steps) -> Steps:
        """Return steps whose variances multiply a power of the amount, as Mack's do."""
        return steps

    def _amounts(self, factor: FloatArray) -> FloatArray:
        return carry_forward(self._base, np.arange(len(factor)) >= self._start[:, None], factor)

    def _with_tail(self, parts: FloatArray) -> Steps:
        inner, choices = self._inner, self._choices
        if not len(parts):
            return inner
        tail, se, sigma = 1 + float(parts.sum()), choices.tail_se, choices.tail_sigma
        full = slice(max(min(first_full_step(self.triangle.grid), len(inner.factor) - 1), 0), None)
        if se is None:
            se = tail_error("tail_se", np.sqrt(inner.error[full]), inner.factor[full], tail, 1.0)
        if sigma is None:
            typical = np.abs(self._amounts(np.append(inner.factor, tail))[:, -1]).mean() or 1.0
            # The steps' sigmas in the units of the tail's, which has the last step's alpha.
            alpha = choices.averaging.alphas(len(inner.factor) + 1)
            by_step = np.sqrt(inner.variance) * typical ** ((alpha[-1] - alpha[:-1]) / 2)
            sigma = tail_error(
                "tail_sigma", by_step[full], inner.factor[full], tail, typical ** (alpha[-1] / 2)
            )
        last = (tail, se**2, sigma**2)
        return Steps(*(np.append(*pair) for pair in zip(inner, last, strict=True)))

    def _flag_doubts(self, supported: BoolArray) -> None:
        grid, choices, steps = self.triangle.grid, self._choices, self._in_macks_terms(self._steps)
        amount, count = self._amounts(steps.factor), len(supported)
        alpha = choices.averaging.alphas(len(steps.factor)) if np.ndim(self._alpha) else self._alpha
        by_step = squared_errors(amount, steps, alpha)
        if len(self._tail_parts) and None in (choices.tail_se, choices.tail_sigma):
            doubts.flag_tail_error(by_step, steps.factor[-1])
        if choices.sigmas.own is not None:
            return
        ultimate = np.abs(self._base + reserves(amount, steps.factor)).sum()
        if doubts.is_suspect(by_step, ultimate):
            with collect_warnings() as named:
                say(doubts.dominant_link(self._links, self._alpha, by_step, ultimate), grid)
            if named:
                return
        if np.any(self._alpha != 1):
            by_origin = reserves(amount[:, :count], self._inner.factor)
            ours = by_origin.sum(), self._untailed_error(self._base + by_origin)
            doubts.flag_departure(grid, self._links, by_step[:count], ours, self._plain(supported))

    def _untailed_error(self, ultimate: FloatArray) -> float:
        """Return the standard error of the sum of the origins' amounts at the last age."""
        amount = self._amounts(self._inner.factor)
        return float(squared_errors(amount, self._inner, self._alpha).sum() ** 0.5)

    def _plain(self, supported: BoolArray) -> tuple[float, float]:
        """Return the chain ladder's reserve and error from the same links and selections."""
        plain = weighted_factors(self._links)
        with silenced():
            variance = complete_variances(plain.variance, supported, "mack", self.triangle.grid)
        factor = np.where(self._fixed, self._inner.factor, plain.factor)
        amount, steps = self._amounts(factor), Steps(factor, variance * plain.imprecision, variance)
        return reserves(amount, factor).sum(), squared_errors(amount, steps, 1).sum() ** 0.5

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        cells, periods = super().future_cells(None), len(self._tail_parts)
        if dev_periods is not None:
            periods = self.triangle.grid.extended(dev_periods).shape[1] - self.triangle.shape[1]
            if periods and self._tail is None:
                raise ModelError(
                    f"dev_periods={dev_periods} reaches past the last link ratio. Give the model a "
                    "tail, such as tail='exponential' or tail=1.05."
                )
        return cells.with_tail(periods) if periods else cells

    def _tail_to(self, width: int) -> tuple[Steps, FloatArray]:
        """Return the steps up to ``width`` development periods, and the parts of their tail."""
        periods = width - self.triangle.shape[1]
        if self._tail is None or periods == len(self._tail_parts):
            return self._steps, self._tail_parts
        parts = self._tail.over(periods)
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
        labels = [*self.triangle.grid.step_labels(), "tail"][: len(values)]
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

    def link_ratios(self) -> pd.DataFrame:
        """Return the triangle's link ratios by origin and step.

        A notebook shows them as a heat map, with those that this fit left out struck out and its
        factors beneath.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.Mack(tg.datasets.load("taylor_ashe"), drop_high=1).fit()
        >>> fit.link_ratios().loc[1, "1-2"].round(3).item()
        3.143
        """
        return link_ratio_table(self.triangle, self._links.used, self._inner.factor)

    def _shares(self, parts: FloatArray) -> FloatArray:
        """Return each development period's part of the ultimate, given the parts of the tail."""
        growth = np.append(1.0, self._inner.factor.cumprod())
        amounts = np.append(np.diff(growth, prepend=0.0), growth[-1] * parts)
        if (self._inner.factor <= 0).any():
            raise ModelError(
                f"The factor from {self.triangle.grid.name_ages(self._inner.factor <= 0)} is not "
                "positive, so there is no development pattern. Select a factor there."
            )
        return np.asarray(amounts / amounts.sum())

    def to_pattern(self, *, dev_periods: DevPeriods = None) -> Pattern:
        """Return the factors in use, tail included, as a `Pattern` for another model or triangle.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.Mack(tg.datasets.load("taylor_ashe"), tail=1.05).fit().to_pattern()
        >>> pattern.cdf.round(3)[[12, 120]].tolist()
        [15.169, 1.05]
        """
        grid, parts = self.triangle.grid, self._tail_parts
        if (dev_periods := periods_of(self, dev_periods)) is not None:
            parts = self._tail_to(self.future_cells(dev_periods).grid.shape[1])[1]
        elif self._tail is not None and self._tail.untimed:
            return from_shares(self._shares(parts[:0]), grid, self._tail.factor)
        return from_shares(self._shares(parts), grid)

    def development(self, *, dev_periods: DevPeriods = None) -> pd.DataFrame:
        """Return the development pattern by age, tail included, with first-order standard errors.

        The columns are ``factor`` (from the age before), ``share`` of the ultimate, the running
        share ``developed``, an ``_se`` for each, and the name of the factor's ``step``, by which
        ``factors=`` knows it.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.Mack(tg.datasets.load("taylor_ashe")).fit().development()
        >>> pattern["developed"].round(3).tolist()[:3]
        [0.069, 0.242, 0.422]
        """
        grid, width = self.future_cells(periods_of(self, dev_periods)).grid, self.triangle.shape[1]
        steps, parts = self._tail_to(grid.shape[1])
        share = self._shares(parts)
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
        return pd.DataFrame(columns, index=grid.age_index()).assign(step=["", *grid.step_labels()])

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
        choices, grid, tail = self._choices, self.triangle.grid, len(self._tail_parts) > 0
        table = pd.DataFrame({"factor": self.params, "std err": self.bse, "sigma": self.sigma})
        table["to ultimate"] = self._steps.factor[::-1].cumprod()[::-1]
        table["link ratios"] = [*self._estimates.ratios.tolist(), *[0] * tail]
        facts = self._facts() | {"Link ratios in the fit": int(self._estimates.ratios.sum())}
        facts["Missing sigmas"] = RULES.get(str(choices.sigmas.rule), choices.sigmas.rule)
        if (last := choices.selection.last) is not None:
            facts["Latest link ratios used"] = int(last[0]) if _uniform(last) else "by step"
        if choices.tail is not None:
            facts["Tail"] = f"{choices.tail.source}, paid over {len(self._tail_parts)} period(s)"
        notes = []
        excluded = (self.triangle.arrays.excluded & ~grid.future)[:, 1:]
        if excluded.any():
            notes.append(f"Link ratios left out: {self._name_links(excluded)}.")
        if (trimmed := choices.selection.candidates(self.triangle).used & ~self._links.used).any():
            notes.append(
                f"Link ratios dropped for their size: {self._name_links(trimmed)}. The sigmas are "
                "those of the rest, so the error does not allow for such outcomes."
            )
        if self._fixed.any():
            notes.append(
                f"The factor from {grid.name_ages(self._fixed)} is selected. It keeps the sigma and "
                "the error of the estimate that it replaces, if there is one."
            )
        if (own := choices.sigmas.own) is not None and not np.isnan(own).all():
            notes.append(f"The sigma from {grid.name_ages(~np.isnan(own))} is given.")
        return Description(facts, {"Development factors": table}, notes)

    def _name_links(self, links: BoolArray) -> str:
        grid = self.triangle.grid
        labels = grid.step_labels()
        names = (f"{labels[k]} of {show(grid.origins[i])}" for i, k in np.argwhere(links))
        return listing(names, int(links.sum()), most=12)


def _uniform(values: FloatArray) -> bool:
    return len(set(values.tolist())) == 1 and bool(np.isfinite(values[0]))
