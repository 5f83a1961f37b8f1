"""A reserve known through simulated outcomes."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, check_choice, silenced, warn
from triangle_glm.reserves.covariance import Sum
from triangle_glm.reserves.distributions import probabilities
from triangle_glm.reserves.engine import Rule, Simulation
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

    _chosen: IntArray | slice = slice(None)
    _drawn: dict[str, FloatArray]

    def __init__(self, simulation: Simulation, *, title: str) -> None:
        sums = simulation.run()
        super().__init__(simulation.cells, sums.cell_means, Sum(), Sum(), title=title)
        self._simulation = simulation
        self._start(simulation.draws, simulation.seed, sums.touched)
        self._drawn = {"origin": sums.origin, "calendar": sums.calendar}
        self._warn_of_weak_draws()

    def _start(self, count: int, seed: int, touched: dict[Rule, int]) -> None:
        self._count, self._seed, self._touched, self._drawn = count, seed, touched, {}

    def _draw(self, by: str) -> dict[str, FloatArray]:
        """Return the sums by ``by``, and any others that come with them."""
        if by == "total":
            calendar = self._all_sums("calendar")
            return {by: calendar.sum(axis=1, keepdims=True)}
        # Cells are not kept, so reweighted sums come from the same draws again.
        sums = self._simulation.run(self._weights)
        return {"origin": sums.origin, "calendar": sums.calendar}

    def _all_sums(self, by: str) -> FloatArray:
        if by not in self._drawn:
            self._drawn.update(self._draw(by) | self._drawn)
        return self._drawn[by]

    def _sums(self, by: str) -> FloatArray:
        """Return the draws, indexed by (expected or outcome, group, draw)."""
        return self._all_sums(by)[..., self._chosen]

    def _reweighted(self, factors: FloatArray, basis: str) -> Self:
        changed, calendar = super()._reweighted(factors, basis), self._drawn.get("calendar")
        changed._drawn = {} if calendar is None else {"calendar": calendar * factors[:, None]}
        return changed

    def _scaled(self, scales: FloatArray) -> Self:
        changed = super()._scaled(scales)
        changed._drawn = {}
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
        check_tail(levels, self._count)
        outcomes = self._sums(by)[1]
        if not len(outcomes):
            return np.zeros((0, len(levels)))
        return np.quantile(outcomes, levels, axis=1).T

    def _default_name(self) -> str:
        return "simulated"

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
        return self._seed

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
        check_tail(levels, self._count)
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

        shape, count = evaluate(self), self._count
        rng, resampled, values = np.random.default_rng(self.seed), copy.copy(self), []
        with silenced():
            for _ in range(_RESAMPLES):
                resampled._chosen, resampled._known = rng.integers(count, size=count), {}
                values.append(np.asarray(evaluate(resampled), dtype=float))
        error = np.std(values, axis=0, ddof=1)
        if isinstance(shape, pd.Series | pd.DataFrame):
            return shape * 0 + error
        return tuple(error.tolist()) if isinstance(shape, tuple) else float(error)

    def _warn_of_weak_draws(self) -> None:
        count = self._count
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
        count = self._count
        return [
            *super()._notes(),
            f"{count:,} draws with seed {self.seed}.",
            *(f"In {touched:,} of them, {rule.text}." for rule, touched in self._touched.items()),
        ]


def sums_of(sample: ReserveSample, by: str) -> FloatArray:
    """Return draws by (expected or outcome, group, draw), adding none to those that it keeps."""
    passing = copy.copy(sample)
    passing._drawn = dict(sample._drawn)
    return passing._sums(by)


def repairs_of(sample: ReserveSample) -> dict[Rule, int]:
    """Return the number of draws that each repair rule touched."""
    return sample._touched


def lightened(sample: ReserveSample) -> ReserveSample:
    """Return a sample that holds only its totals, and draws the other sums again on demand."""
    light = copy.copy(sample)
    light._drawn = {"total": sums_of(sample, "total")}
    return light


def check_tail(levels: FloatArray, count: int) -> None:
    tail = float(np.minimum(levels, 1 - levels).min(initial=1))
    if tail * count < 1 - 1e-9:
        raise DataError(
            f"With {count:,} draws, not even one is expected beyond a tail of {tail:.3g}, so they "
            f"do not show this figure. Simulate at least {round(10 / tail):,}."
        )


def tail_means(outcomes: FloatArray, levels: FloatArray) -> FloatArray:
    """Average the worst ``1 - level`` of each row, giving the boundary draw its part weight."""
    count = outcomes.shape[1]
    weights = np.clip(np.arange(1, count + 1)[:, None] - levels * count, 0, 1)
    return np.sort(outcomes, axis=1) @ (weights / weights.sum(axis=0))
