"""A fitted link-ratio model: its factors, tail, projection, pattern and summary.

Each origin's last known amount is carried forward by a chain of factors. A tail is one more step,
whose increment is paid over the tail's periods in fixed shares. `Chain` holds that projection, and
Mack's and Hertig's models each add their own variances and draws.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, collect_caveats, listing, relay, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Results
from triangle_glm.models.chain_ladder.model import (
    LinkRatioModel,
    check_dominant_link,
    check_exclusions,
    check_support,
    describe_link,
    parts_of_sigma,
)
from triangle_glm.models.inference import development_table
from triangle_glm.models.reasonableness import FAR
from triangle_glm.patterns.averages import SIGMA_RULES, LinkRatioAverage, link_ratio_table
from triangle_glm.patterns.pattern import Pattern, from_shares
from triangle_glm.patterns.tails import DevPeriods, first_full_step, periods_of, tail_error
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Sampler, Tally
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.link_ratios import (
    ChainSteps,
    FactorEstimates,
    Links,
    Stack,
    carry_forward,
    macks_rule,
    multiplier,
    origin_reserves,
    squared_errors,
    starting_points,
    to_ultimate,
    variance_times,
    weighted_factors,
)


@dataclass(eq=False)
class Chain:
    """The projection of some future cells.

    Attributes
    ----------
    start, base : ndarray
        Each origin's last known age and its amount there.
    step, share : ndarray
        The step that pays each cell, and the cell's part of that step's increment.
    active, amount : ndarray
        By origin and step: whether the step is still to be taken, and the expected amount before it.
    edges : list of int
        Where each step's cells begin and end among the future cells.
    """

    cells: FutureCells
    steps: ChainSteps
    start: IntArray
    base: FloatArray
    step: IntArray
    share: FloatArray

    @np.errstate(over="ignore", invalid="ignore")
    def __post_init__(self) -> None:
        factor = self.steps.factor
        self.active = np.arange(len(factor)) >= self.start[:, None]
        self.amount = carry_forward(self.base, self.start, factor)
        self.mean = (self.amount * (factor - 1))[self.cells.origin, self.step] * self.share
        self.edges = np.searchsorted(self.step, np.arange(len(factor) + 1)).tolist()

    def sensitivities(
        self, weights: FloatArray, groups: IntArray, count: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield, last step first, the slope of each group's weighted sum in the amounts after it.

        The array has a row a group and a column an origin. It holds the step's own cell, and the
        later cells through their factors.
        """
        origins = len(self.base)
        index, weights = groups * origins + self.cells.origin, weights * self.share
        later = np.zeros((count, origins))
        for step in range(len(self.steps.factor) - 1, -1, -1):
            cells = slice(self.edges[step], self.edges[step + 1])
            own = np.bincount(index[cells], weights[cells], count * origins).reshape(count, origins)
            yield step, own + later
            later = own * (self.steps.factor[step] - 1) + later * self.steps.factor[step]

    @np.errstate(over="ignore", invalid="ignore")
    def product_variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the process and estimation variances of sums, for lognormal link ratios.

        Two cumulative amounts have covariance ``C1 C2 (exp(s) - 1)``, where ``s`` adds up, over the
        steps that both take, ``v = log(1 + Var(f) / f**2)`` and, within one origin, ``sigma**2``
        (Neuhaus 2014, 7.9). That is summed by the last common step, with no cell-by-cell matrix.

        The estimation variance is that of a product of independent factors, whatever their
        distribution. So it is also Mack's with the independence term (Murphy 1994; Buchwalder and
        others 2006).
        """
        steps, order = self.steps, np.argsort(self.start, kind="stable")
        shared = np.log1p(steps.error / steps.factor**2)
        terms = np.where(
            self.active[order], np.array([shared, shared + steps.variance])[:, None], 0.0
        )
        # Each step's addition to exp(s): for a pair of origins, by the younger, and for one origin.
        pair, own = np.exp(terms.cumsum(axis=2) - terms) * np.expm1(terms)
        variances = np.zeros((2, count))
        for step, effect in self.sensitivities(weights, groups, count):
            value = (effect * self.amount[:, step] * steps.factor[step])[:, order]
            variances[0] += variance_times(value**2, own[:, step] - pair[:, step]).sum(axis=1)
            variances[1] += variance_times(
                value * (2 * value.cumsum(axis=1) - value), pair[:, step]
            ).sum(axis=1)
        return variances

    # Simulation, with a row for each origin and a column for each draw

    def sampler(self, draw: Callable[..., Iterator[Block]]) -> Sampler:
        """Return the sampler that runs ``draw``, unless a step that is needed has no sigma."""
        if (np.isnan(self.steps.variance + self.steps.error) & self.amount.any(axis=0)).any():
            raise ModelError(
                "There are too few link ratios to estimate sigma, so nothing can be simulated. Use "
                "more origins, or exclude fewer link ratios."
            )
        return Sampler(draw, 8 * len(self.base) + 2 * int(np.diff(self.edges).max(initial=0)))

    def draw(
        self,
        draw_step: Callable[..., tuple[FloatArray, FloatArray]],
        rng: np.random.Generator,
        size: int,
        tally: Tally,
    ) -> Iterator[Block]:
        """Simulate the steps in turn, to ultimate.

        ``draw_step(step, rows, before, rng, tally)`` returns draws of the true factor around its
        estimate, and of the amounts of those origins after the step.
        """
        expected, outcome, mean_rise, rise = np.zeros((4, len(self.base), size))
        expected[:] = outcome[:] = self.base[:, None]
        for step in np.flatnonzero(self.amount.any(axis=0)).tolist():
            rows = np.flatnonzero(self.active[:, step])
            before = outcome[rows]
            factor, after = draw_step(step, rows, before, rng, tally)
            outcome[rows], rise[rows] = after, after - before
            mean_rise[rows] = growth = expected[rows] * (factor - 1)
            expected[rows] += growth
            yield self.block(step, mean_rise, rise)

    def block(self, step: int, expected: FloatArray, outcome: FloatArray) -> Block:
        """Lay a step's increments, by origin, out over its cells."""
        cells = slice(*self.edges[step : step + 2])
        rows, share = self.cells.origin[cells], self.share[cells, None]
        return Block(cells.start, expected[rows] * share, outcome[rows] * share)


class LinkRatioResults(Results):
    """A fitted link-ratio model, with the members of every model's results and those below.

    A link ratio's residual stands in the cell where the link ends, so the first age has none.
    ``fitted`` expects each increment from the amount before it.

    Attributes
    ----------
    params, bse : Series
        The factors and their standard errors, labelled like ``"12-24"``, and then any ``"tail"``.
    sigma : Series
        The sigma of each of those steps.
    links_used : ndarray of bool
        By origin and step, the link ratios that count in the factors.
    averaging
        The weights of those link ratios: their ``alpha``, and the steps that are ``geometric``.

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
        self,
        model: LinkRatioModel[Any],
        average: LinkRatioAverage,
        links: Links,
        estimates: FactorEstimates,
    ) -> None:
        self.model, self.triangle = model, model.triangle
        self.averaging, self.links_used = average, links.used
        self._links, self._estimates = links, estimates
        self._alpha = average.alpha
        stack, grid, tail = Stack.of(self.triangle.arrays), self.triangle.grid, model._tail
        relay(model._caveats)
        check_exclusions(stack)
        self._start, self._base = starting_points(stack, tail=tail is not None)
        selected = ~np.isnan(model._selected)
        if selected.any():
            self._check_selections(model._selected)
        # The steps whose factor is the user's or the tail's.
        self._fixed = selected.copy()
        if tail is not None:
            self._fixed[tail.attach :] = True
        supported = self._fixed | (estimates.denominator != 0)
        check_support(grid, links, ~supported, self._start, self._base)
        # Sigmas under different alphas have different units, and must share one to be extrapolated.
        units = (np.abs(self._base).mean() or 1.0) ** self._alpha if np.ndim(self._alpha) else 1.0
        variance = model._sigmas.variances(estimates.variance, supported, grid, units)
        factor = np.where(selected, model._selected, self._mean_factors(variance))
        with collect_caveats(quiet=True) as of_tail:
            self._tail = None if tail is None else tail.fit(factor, grid)
        self._tail_parts: FloatArray = np.zeros(0)
        if self._tail is not None:
            factor = np.where(selected, factor, self._tail.inner)
            unfloored, self._tail = self._tail.factor, self._tail.at_least(model.cdf_floor)
            self._tail_parts = self._tail.parts
        if model.cdf_floor is not None:
            cdf = to_ultimate(factor) * (1.0 if tail is None else unfloored)
            raised = cdf < model.cdf_floor
            cdf[raised] = model.cdf_floor
            # A step is changed by the floor at either of its ends, and then counts as selected.
            changed = raised[:-1] | raised[1:]
            factor, self._fixed = (
                np.where(changed, cdf[:-1] / cdf[1:], factor),
                self._fixed | changed,
            )
        self._inner = ChainSteps(factor, self._factor_errors(factor, variance), variance)
        self._steps = self._with_tail(self._tail_parts)
        with np.errstate(over="ignore", invalid="ignore"):
            for caveat in of_tail:
                in_tail = self._amounts(self._steps.factor)[:, -1].sum() * self._tail_parts.sum()
                relay([caveat.replace_fields(stake=float(in_tail) if in_tail > 0 else None)])
            self._check_errors(supported)

    # Hertig's model overrides these five; the defaults are Mack's.

    def _mean_factors(self, variance: FloatArray) -> FloatArray:
        """Return the estimated factors, given sigma squared."""
        return self._estimates.factor

    def _factor_errors(self, factor: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the variances of the factors."""
        return variance_times(self._estimates.factor_variance_scale, variance)

    def _in_macks_terms(self, steps: ChainSteps) -> ChainSteps:
        """Return steps whose variances multiply a power of the amount, as Mack's do."""
        return steps

    def _untailed_error(self, ultimate: FloatArray) -> float:
        """Return the standard error of the sum of the origins' amounts at the last age."""
        amount = self._amounts(self._inner.factor)
        return float(squared_errors(amount, self._inner, self._alpha).sum() ** 0.5)

    @abstractmethod
    def _link_residuals(self) -> FloatArray:
        """Return residuals of unit variance around the estimated factors, by origin and step."""

    def _amounts(self, factor: FloatArray) -> FloatArray:
        return carry_forward(self._base, self._start, factor)

    def _with_tail(self, parts: FloatArray) -> ChainSteps:
        """Return the triangle's steps and then the tail's, whose errors are given or extrapolated."""
        inner, se, sigma = self._inner, self.model.tail_se, self.model.tail_sigma
        if not len(parts):
            return inner
        tail = 1 + float(parts.sum())
        full = slice(max(min(first_full_step(self.triangle.grid), len(inner.factor) - 1), 0), None)
        if se is None:
            se = tail_error("tail_se", np.sqrt(inner.error[full]), inner.factor[full], tail, 1.0)
        if sigma is None:
            typical = np.abs(self._amounts(np.append(inner.factor, tail))[:, -1]).mean() or 1.0
            # The steps' sigmas in the units of the tail's, which has the last step's alpha.
            alpha = self.averaging.alphas(len(inner.factor) + 1)
            by_step = np.sqrt(inner.variance) * typical ** ((alpha[-1] - alpha[:-1]) / 2)
            sigma = tail_error(
                "tail_sigma", by_step[full], inner.factor[full], tail, typical ** (alpha[-1] / 2)
            )
        return ChainSteps._make(map(np.append, inner, (tail, se**2, sigma**2)))

    # Warnings that name the cause when a figure rests on very little

    def _check_selections(self, selected: FloatArray) -> None:
        """Warn of selected factors that lie outside their link ratios by more than those vary."""
        grid, ratios = self.triangle.grid, Links.of(self.triangle).ratios()
        low = np.fmin.reduce(ratios, axis=0, initial=np.nan)
        high = np.fmax.reduce(ratios, axis=0, initial=np.nan)
        margin = np.maximum.reduce([high - low, 0.1 * np.abs(high), np.abs(high - 1) / 2])
        if (far := (selected > high + margin) | (selected < low - margin)).any():
            step = far.argmax()
            warn(
                f"The selected factor from {grid.name_ages(far)} is far outside its link ratios: "
                f"{selected[step]:.4g} for {grid.step_labels()[step]}, where they run from "
                f"{low[step]:.4g} to {high[step]:.4g}. A factor is named by the age at which its step "
                "starts."
            )

    def _check_errors(self, supported: BoolArray) -> None:
        """Warn if the tail's default error, one link ratio or the weights decide the error."""
        model, steps = self.model, self._in_macks_terms(self._steps)
        amount = self._amounts(steps.factor)
        alpha = self.averaging.alphas(len(steps.factor)) if np.ndim(self._alpha) else self._alpha
        by_step = squared_errors(amount, steps, alpha)
        if len(self._tail_parts) and None in (model.tail_se, model.tail_sigma):
            total, rest = by_step.sum() ** 0.5, by_step[:-1].sum() ** 0.5
            if total > FAR * rest:
                warn(
                    f"The tail factor of {steps.factor[-1]:.4g} takes the standard error from "
                    f"{rest:,.0f} to {total:,.0f}, by an error that is only extrapolated from the "
                    "steps. Give your own tail_se= and tail_sigma=.",
                    stake=total - rest,
                )
        if model._sigmas.own is not None:
            return
        ultimate = np.abs(self._base + origin_reserves(amount, steps.factor)).sum()
        named = check_dominant_link(self.triangle.grid, self._links, self._alpha, by_step, ultimate)
        if not named and np.any(self._alpha != 1):
            self._check_against_volume_weights(supported, by_step[: len(supported)])

    def _check_against_volume_weights(self, supported: BoolArray, by_step: FloatArray) -> None:
        """Warn of a reserve or error far beyond the chain ladder's on the same links and selections."""
        links, own, plain = self._links, self._inner.factor, weighted_factors(self._links)
        by_origin = origin_reserves(self._amounts(own), own)
        reserve, se = by_origin.sum(), self._untailed_error(self._base + by_origin)
        factor = np.where(self._fixed, own, plain.factor)
        variance = macks_rule(plain.variance, supported)[0]
        amount = self._amounts(factor)
        steps = ChainSteps(factor, variance * plain.factor_variance_scale, variance)
        usual = origin_reserves(amount, factor).sum()
        usual_se = squared_errors(amount, steps, 1).sum() ** 0.5
        rounding = 1e-9 * np.abs(links.after).sum()
        far = abs(reserve) > FAR * abs(usual) and abs(reserve - usual) > rounding
        if far or (se > rounding and se > FAR * usual_se):
            step = by_step.argmax()
            origin = parts_of_sigma(links, 0, step).argmax()
            warn(
                f"The reserve and its error are {reserve:,.0f} and {se:,.0f}, against {usual:,.0f} and "
                f"{usual_se:,.0f} by the chain ladder, which weights link ratios by volume. The most "
                f"influential is {describe_link(self.triangle.grid, *links[:2], origin, step)}. Check "
                "it, or exclude it.",
                stake=max(abs(reserve - usual), se - usual_se),
            )

    # The projection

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

    def _tail_to(self, width: int) -> tuple[ChainSteps, FloatArray]:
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
        return Chain(cells, steps, self._start, self._base, step, share)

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

    def standardized(self) -> FloatArray:
        return np.column_stack([np.full(len(self._base), np.nan), self._link_residuals()])

    def linearize(self) -> hooks.Linearization:
        residuals = self.standardized()
        cells = ~np.isnan(residuals) & (np.abs(residuals) > hooks.ROUNDING).any(axis=0)
        before = self._links.before
        gain = np.sqrt(np.abs(multiplier(before, self._alpha) * before)[cells[:, 1:]])
        # Each age has its own sigma, so only the gains within an age can be compared.
        dev = np.nonzero(cells)[1]
        gain = gain / np.sqrt(np.bincount(dev, gain**2)[dev] / np.bincount(dev)[dev])
        return hooks.linearized_by_age(cells, gain)

    # Tables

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
        # Given the first age, an amount to date is in proportion to each earlier factor. A tail keeps
        # its timing, so its factor adds the part that is paid so far.
        earlier = np.arange(len(share))[:, None] > np.arange(len(steps.factor))
        slope = earlier * share.cumsum()[:, None] / steps.factor
        if len(parts):
            slope[width:, -1] = share[:width].sum() * parts.cumsum() / (parts.sum() or 1.0)
        return development_table(
            grid, share, np.diff(slope, axis=0, prepend=0.0), np.diag(steps.error)
        )

    def panels(self) -> list[hooks.Effect]:
        factors, se = self.params, self.bse.to_numpy()
        steps = hooks.Effect(
            "Development factor", "Step", list(factors.index), factors.to_numpy(), se
        )
        return [super().panels()[0], steps]

    def describe(self) -> hooks.Description:
        model, grid, ratios = self.model, self.triangle.grid, self._estimates.ratios
        table = pd.DataFrame({"factor": self.params, "std err": self.bse, "sigma": self.sigma})
        table["to ultimate"] = to_ultimate(self._steps.factor)[:-1]
        table["link ratios"] = [*ratios.tolist(), 0][: len(table)]
        facts: dict[str, object] = {"Weights": self.averaging.weights}
        if model.options.get("mse") == "independence":
            facts["Estimation error"] = "with the independence term"
        facts["Link ratios in the fit"] = int(ratios.sum())
        facts["Missing sigmas"] = SIGMA_RULES.get(model._sigmas.rule, model._sigmas.rule)
        if (last := model._rules.last) is not None:
            uniform = len(set(last.tolist())) == 1 and np.isfinite(last[0])
            facts["Latest link ratios used"] = int(last[0]) if uniform else "by step"
        if model._tail is not None:
            facts["Tail"] = f"{model._tail.source}, paid over {len(self._tail_parts)} period(s)"
        notes = []
        if (excluded := (self.triangle.arrays.excluded & ~grid.future)[:, 1:]).any():
            notes.append(f"Link ratios left out: {self._name_links(excluded)}.")
        if (trimmed := model._rules.candidates(self.triangle).used & ~self._links.used).any():
            notes.append(
                f"Link ratios dropped for their size: {self._name_links(trimmed)}. "
                "The sigmas are those of the rest, so the error does not allow for such outcomes."
            )
        if self._fixed.any():
            notes.append(
                f"The factor from {grid.name_ages(self._fixed)} is selected. It keeps the sigma and "
                "the error of the estimate that it replaces, if there is one."
            )
        if (own := model._sigmas.own) is not None and not np.isnan(own).all():
            notes.append(f"The sigma from {grid.name_ages(~np.isnan(own))} is given.")
        return hooks.Description(facts, {"Development factors": table}, notes)

    def _name_links(self, links: BoolArray) -> str:
        grid = self.triangle.grid
        labels = grid.step_labels()
        names = (f"{labels[k]} of {show(grid.origins[i])}" for i, k in np.argwhere(links))
        return listing(names, int(links.sum()), most=12)
