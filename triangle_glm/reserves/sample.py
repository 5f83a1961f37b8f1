"""A reserve known through simulated outcomes."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import check_choice, collect_warnings, warn
from triangle_glm.reserves.covariance import Sum
from triangle_glm.reserves.distributions import probabilities
from triangle_glm.reserves.engine import Simulation
from triangle_glm.reserves.reserve import Reserve

_FIGURES = (
    "total",
    "se",
    "msep",
    "process_se",
    "estimation_se",
    "by_origin",
    "by_calendar",
    "quantile",
    "interval",
    "tvar",
    "risk_adjustment",
    "confidence_level",
)
_RESAMPLES = 200
_NOTABLE_SHARE = 0.01


class ReserveSample(Reserve):
    """The members of a `Reserve`, computed from simulated outcomes.

    Every model's ``fit.bootstrap()`` returns one. ``total`` is the mean of the draws and ``se``
    their standard deviation. The estimation variance is that of each draw's expected value, and
    the process variance is the rest.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> sample = tg.GLM(tg.datasets.load("taylor_ashe")).fit().bootstrap(10_000, seed=1)
    >>> sample.draws.shape, round(sample.total, -6)
    ((10000,), 19000000.0)
    """

    def __init__(self, simulation: Simulation, *, title: str) -> None:
        sums = simulation.run()
        super().__init__(simulation.cells, sums.cell_means, Sum(), Sum(), title=title)
        self._simulation = simulation
        self._touched = sums.touched
        self._calendar = sums.calendar
        self._total: FloatArray = sums.calendar.sum(axis=1, keepdims=True)
        self._origin: FloatArray | None = sums.origin
        self._chosen: IntArray | slice = slice(None)
        self._warn_of_weak_draws()

    def _sums(self, by: str) -> FloatArray:
        """Return the draws, indexed by (expected or outcome, group, draw)."""
        if by != "origin":
            return (self._calendar if by == "calendar" else self._total)[..., self._chosen]
        if self._origin is None:
            # Cells are not kept, so reweighted sums by origin come from the same draws again.
            self._origin = self._simulation.run(self._weights).origin
        return self._origin[..., self._chosen]

    def _reweighted(self, factors: FloatArray, basis: str) -> Self:
        changed = super()._reweighted(factors, basis)
        changed._calendar = self._calendar * factors[:, None]
        changed._total = changed._calendar.sum(axis=1, keepdims=True)
        changed._origin = None
        return changed

    def _only(self, kept: BoolArray) -> Self:
        if kept.all():
            return self
        changed = super()._only(kept)
        sums = self._simulation.run(changed._weights)
        changed._origin, changed._calendar = sums.origin, sums.calendar
        changed._total = sums.calendar.sum(axis=1, keepdims=True)
        return changed

    def _means(self, by: str) -> FloatArray:
        return self._sums(by)[1].mean(axis=1)

    def _raw_variances(self, by: str) -> tuple[FloatArray, FloatArray]:
        expected, outcome = self._sums(by).var(axis=2, ddof=1)
        estimation = np.minimum(expected, outcome)
        return outcome - estimation, estimation

    def _quantiles(self, levels: FloatArray, by: str, distribution: str | None) -> FloatArray:
        if distribution is not None:
            return super()._quantiles(levels, by, distribution)
        warn_of_thin_tail(levels, self._simulation.draws)
        outcomes = self._sums(by)[1]
        if not len(outcomes):
            return np.zeros((0, len(levels)))
        return np.quantile(outcomes, levels, axis=1).T

    def _check_default(self, levels: FloatArray, distribution: str | None) -> None:
        """Accept the default, which is the draws themselves."""

    def _probability(self, amount: float, distribution: str | None) -> float:
        if distribution is not None:
            return super()._probability(amount, distribution)
        return float(np.mean(self.draws <= amount))

    @property
    def draws(self) -> FloatArray:
        """The simulated totals."""
        return self._sums("total")[1, 0].copy()

    @property
    def seed(self) -> int:
        """The seed that repeats these draws, also when none was given."""
        return self._simulation.seed

    @property
    def adjustments(self) -> pd.Series:
        """For each rule that repaired a simulated value, the number of draws that it touched."""
        counts = {rule.text: touched for rule, touched in self._touched.items()}
        return pd.Series(counts, name="draws", dtype=np.int64)

    def draws_by(self, by: str) -> pd.DataFrame:
        """Return the simulated outcomes with a column for each origin or calendar period.

        Parameters
        ----------
        by : {"origin", "calendar"}

        Examples
        --------
        >>> import triangle_glm as tg
        >>> sample = tg.GLM(tg.datasets.load("uk_motor")).fit().bootstrap(500, seed=1)
        >>> sample.draws_by("origin").shape
        (500, 7)
        """
        check_choice("by", by, ("origin", "calendar"))
        return pd.DataFrame(self._sums(by)[1].T.copy(), columns=self.future.index(by))

    def tvar(self, q: Any, *, by: str = "total") -> Any:
        """Return the tail value at risk: the mean of the worst ``1 - q`` of the outcomes.

        ``q`` and ``by`` are as in `quantile`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> sample = tg.GLM(tg.datasets.load("uk_motor")).fit().bootstrap(2000, seed=1)
        >>> sample.tvar(0.99) > sample.quantile(0.99)
        True
        """
        levels = probabilities(q, "q")
        check_choice("by", by, ("total", "origin", "calendar"))
        warn_of_thin_tail(levels, self._simulation.draws)
        return self._labelled(tail_means(self._sums(by)[1], np.atleast_1d(levels)), levels, by)

    def mc_error(self, figure: str = "total", *args: Any, **options: Any) -> Any:
        """Return the Monte Carlo standard error of a figure, by resampling the draws 200 times.

        Parameters
        ----------
        figure : str
            The name of a member, such as ``"total"``, ``"se"``, ``"quantile"`` or ``"by_origin"``.
        *args, **options
            That member's arguments.

        Returns
        -------
        float, tuple, Series or DataFrame
            Shaped like the figure.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> sample = tg.GLM(tg.datasets.load("uk_motor")).fit().bootstrap(2000, seed=1)
        >>> sample.mc_error("total") < sample.mc_error("quantile", 0.995)
        True
        """
        check_choice("figure", figure, _FIGURES)

        def evaluate(sample: ReserveSample) -> Any:
            member = getattr(sample, figure)
            return member(*args, **options) if callable(member) else member

        shape, count = evaluate(self), self._simulation.draws
        rng, resampled, values = np.random.default_rng(self.seed), copy.copy(self), []
        with collect_warnings(quiet=True):
            for _ in range(_RESAMPLES):
                resampled._chosen, resampled._known = rng.integers(count, size=count), {}
                values.append(np.asarray(evaluate(resampled), dtype=float))
        error = np.std(values, axis=0, ddof=1)
        if isinstance(shape, pd.Series | pd.DataFrame):
            return shape * 0 + error
        return tuple(error.tolist()) if isinstance(shape, tuple) else float(error)

    def _warn_of_weak_draws(self) -> None:
        count = self._simulation.draws
        for rule, touched in self._touched.items():
            if touched > _NOTABLE_SHARE * count and not rule.routine:
                warn(
                    f"In {touched:,} of {count:,} draws, {rule.text}. The simulated distribution rests "
                    "partly on that rule: compare it with the analytic reserve."
                )
        squares, few = (self.draws - self.total) ** 2, max(3, count // 1000)
        if count >= 100 and squares.sum() > 1e-20 * count * self.total**2:
            share = np.partition(squares, -few)[-few:].sum() / squares.sum()
            if share > 0.5:
                warn(
                    f"{few} of {count:,} draws make up {share:.0%} of the variance, so the mean and "
                    "standard error are unstable. Rely on quantiles, or use a simpler model."
                )

    def _notes(self) -> list[str]:
        count = self._simulation.draws
        return [
            f"{count:,} draws with seed {self.seed}.",
            *(f"In {touched:,} of them, {rule.text}." for rule, touched in self._touched.items()),
        ]


def warn_of_thin_tail(levels: FloatArray, count: int) -> None:
    tail = float(np.minimum(levels, 1 - levels).min(initial=1))
    if tail * count < 1 - 1e-9:
        warn(
            f"With {count:,} draws, not even one is expected beyond a tail of {tail:.3g}, so "
            f"this figure is too mild. Use at least {round(10 / tail):,} draws."
        )


def tail_means(outcomes: FloatArray, levels: FloatArray) -> FloatArray:
    """Average the worst ``1 - level`` of each row, giving the boundary draw its part weight."""
    count = outcomes.shape[1]
    weights = np.clip(np.arange(1, count + 1)[:, None] - levels * count, 0, 1)
    return np.sort(outcomes, axis=1) @ (weights / weights.sum(axis=0))
