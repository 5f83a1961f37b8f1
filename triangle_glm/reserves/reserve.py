"""A reserve: expected future cells, the basis on which they are valued, and their uncertainty.

A `Reserve` is a value. Inflating, discounting or scaling one multiplies its means and its
uncertainty by a factor for each cell, and returns another. Its uncertainty is none, a model's
formulas, or draws (see `uncertainty`), and every figure here is computed from whichever it holds.
"""

from __future__ import annotations

import copy
import os
from abc import ABCMeta
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    Caveat,
    DataError,
    ModelError,
    check_choice,
    collect_caveats,
    listing,
    notes_in,
    silenced,
    warn,
    warnings_in,
)
from triangle_glm.reserves.basis import Basis, FutureCells, RateLike, Rates
from triangle_glm.reserves.uncertainty import (
    AnalyticUncertainty,
    Covariance,
    Matched,
    SimulatedUncertainty,
    Uncertainty,
    default_for,
    probabilities,
)
from triangle_glm.triangles.grid import ByOrigin

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

_GROUPINGS = ("total", "origin", "calendar")
# The members of which `mc_error` gives the Monte Carlo error, and its number of resamples.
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
_NO_ERROR = (
    "A weighted mean of methods has no error of its own. Name the stochastic model that is to give "
    "one, as in tg.select(..., uncertainty=fit)."
)


def unknown_variance(place: str) -> str:
    """Return the warning for a standard error that is NaN."""
    return (
        f"A variance of {place} is negative, infinite or not estimable from these data, so its "
        "standard error is NaN. Use a model with fewer parameters or another estimator."
    )


def variation(mean: FloatArray, se: FloatArray) -> FloatArray:
    """Return the coefficient of variation; for a mean of zero, 0 with no error and NaN with one."""
    return np.where(se == 0, 0.0, safe_divide(se, np.abs(mean), np.nan))


class Reserve:
    """The expected future payments, with the error of that estimate.

    Every model's ``fit.reserve()`` returns one. Only the writer of a model builds one, in
    `Results.project`. `draws`, `seed`, `adjustments`, `draws_by`, `tvar` and `mc_error` need a
    `ReserveSample`.

    Parameters
    ----------
    cells : FutureCells
        As they were given to `Results.project`.
    mean : ndarray
        The expected amount of each of those cells.
    process, estimation : Covariance, optional
        The cells' own noise, and the error of their estimated means.
    title : str
    df : float, optional
        The degrees of freedom of the variances, for the ``"t"`` and ``"log_t"`` distributions.
    skewed : bool, default False
        Whether the model is one of logarithms, whose quantiles are by default lognormal.
    skewness : callable, optional
        For the ``"normal_power"`` distribution. It is given the reserve's ``uncertainty`` and
        ``"total"``, ``"origin"`` or ``"calendar"``, and returns the skewness of those sums or None.
    uncertainty : Uncertainty, optional
        In place of the five arguments that describe the errors. With neither, there is no error.
    basis : Basis, optional

    Attributes
    ----------
    future : FutureCells
    mean : ndarray
        Each future cell's expected amount, after any inflation and discounting.
    basis : Basis
        The measure, earned shares, horizon, inflation and discount.
    uncertainty : Uncertainty or None
    caveats : tuple of str
        The warnings and notes that were raised while it was made.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve()
    >>> round(reserve.total), round(reserve.se)
    (18680856, 2945646)
    >>> reserve.by_origin().columns.tolist()
    ['latest', 'reserve', 'ultimate', 'se', 'process_se', 'estimation_se', 'cv']
    """

    caveats: tuple[Caveat, ...] = ()

    def __init__(
        self,
        cells: FutureCells,
        mean: FloatArray,
        process: Covariance | None = None,
        estimation: Covariance | None = None,
        *,
        title: str,
        df: float | None = None,
        skewed: bool = False,
        skewness: Callable[[AnalyticUncertainty, str], FloatArray | None] | None = None,
        uncertainty: Uncertainty | None = None,
        basis: Basis = Basis(),  # noqa: B008 - it is frozen
    ) -> None:
        if not (finite := np.isfinite(mean)).all():
            place = cells.grid.name_cells(cells.scatter(~finite * 1.0) > 0)
            raise ModelError(
                f"The projection is not finite at {place}. Choose a simpler model or a shorter tail."
            )
        if process is not None and estimation is not None:
            uncertainty = AnalyticUncertainty(
                cells, mean, process, estimation, skewness, df=df, skewed=skewed
            )
        self.future, self.mean, self.uncertainty = cells, mean, uncertainty
        self.title, self.basis = title, basis
        self._kept: dict[str, FloatArray] = {}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other values of some attributes, such as ``title`` or ``basis``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Mack(tg.datasets.load("uk_motor")).fit().reserve().replace(title="Motor").heading
        'Motor'
        """
        changed = copy.copy(self)
        vars(changed).update(changes)
        if changed.uncertainty is not self.uncertainty:
            changed._kept = {}
        return changed

    # The description of the reserve.

    @property
    def heading(self) -> str:
        """The model's name, followed by the reserve's basis."""
        return ", ".join((self.title, *self.basis.words))

    @property
    def measure(self) -> str | None:
        """The kind of amounts, such as ``"paid"`` or ``"incurred"``, where that is known."""
        return self.basis.measure

    @property
    def earned(self) -> FloatArray | None:
        """The share of each origin period that is covered, where that is known."""
        return self.basis.earned

    @property
    def discounted(self) -> bool:
        """Whether the reserve is a present value."""
        return self.basis.discount is not None

    @property
    def has_error(self) -> bool:
        """False for a selection that names no stochastic model, and for a sum that holds one."""
        return self.uncertainty is not None

    @property
    def analytic(self) -> AnalyticUncertainty:
        """The means and the covariances of the cells, for a reserve that was built from those."""
        if not isinstance(moments := self.uncertainty, AnalyticUncertainty):
            raise AttributeError(f"{self.title} was not built from covariances of its cells.")
        if isinstance(moments.weights, float):
            return moments
        return replace(moments.errors_times(moments.weights), mean=self.mean, weights=1.0)

    @property
    def warnings(self) -> tuple[Caveat, ...]:
        """The reasons why a figure of this reserve may be materially wrong."""
        return warnings_in(self.caveats)

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks under the summary."""
        return (*self.basis.notes, *self._notes(), *notes_in(self.caveats))

    def _notes(self) -> list[str]:
        if not isinstance(drawn := self.uncertainty, SimulatedUncertainty):
            return []
        repairs = (f"In {count:,} of them, {rule.text}." for rule, count in drawn.touched.items())
        return [f"{drawn.count:,} draws with seed {drawn.seed}.", *repairs]

    # Means and errors.

    def means(self, by: str) -> FloatArray:
        """Return an array of the expected sums by ``"origin"``, by ``"calendar"`` or in ``"total"``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> reserve.means("origin").round().tolist()
        [0.0, 1050.0, 3767.0, 14698.0]
        """
        if isinstance(self.uncertainty, SimulatedUncertainty):
            return self.uncertainty.sums(by)[1].mean(axis=1)
        return self.future.add(self.mean, by)

    def _variances(self, by: str) -> FloatArray:
        """Return rows of process, estimation and whole variances; NaN, with a warning, if unsound."""
        if self.uncertainty is None:
            warn(f"{_NO_ERROR} Until then the standard error is NaN.", topic="no_error")
            return np.full((3, self.future.groups(by)[1]), np.nan)
        process, estimation = self._kept_variances(by)
        rows = np.array([process, estimation, process + estimation])
        if (rows < 0).any():
            rows[(rows < 0) & (rows > -1e-13 * self.means(by) ** 2)] = 0.0
        rows[(rows < 0) | (rows == np.inf)] = np.nan
        if (unknown := np.isnan(rows).any(axis=0)).any():
            sums = (
                "the total" if by == "total" else f"{by} {listing(self.future.index(by)[unknown])}"
            )
            warn(unknown_variance(sums))
        return rows

    def _kept_variances(self, by: str) -> FloatArray:
        """Return the uncertainty's variances, which are worked out once, also for a sum of lines."""
        assert self.uncertainty is not None
        if by not in self._kept:
            self._kept[by] = self.uncertainty.variances(by)
        return self._kept[by]

    def moments(self, by: str) -> tuple[FloatArray, FloatArray]:
        """Return arrays of the means and standard errors by origin, by calendar or in total.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> reserve.moments("origin")[0].round().tolist()
        [0.0, 1050.0, 3767.0, 14698.0]
        """
        return self.means(by), np.sqrt(self._variances(by)[2])

    @property
    def total(self) -> float:
        """The expected sum of all future cells."""
        return float(self.means("total")[0])

    @property
    def msep(self) -> float:
        """The mean square error of prediction of the total."""
        return float(self._variances("total")[2, 0])

    @property
    def se(self) -> float:
        """The root mean square error of prediction of the total."""
        return float(np.sqrt(self.msep))

    @property
    def process_se(self) -> float:
        """The error that would remain if the parameters were known."""
        return float(np.sqrt(self._variances("total")[0, 0]))

    @property
    def estimation_se(self) -> float:
        """The error that comes from estimating the parameters."""
        return float(np.sqrt(self._variances("total")[1, 0]))

    # Tables.

    @property
    def cells(self) -> pd.DataFrame:
        """Expected future increments by origin and age; NaN in the past."""
        return self.future.grid.frame(self.future.scatter(self.mean, np.nan))

    def amounts(self) -> dict[str, FloatArray]:
        """Return the columns of `by_origin` that need no error, as arrays.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> list(tg.Mack(tg.datasets.load("uk_motor")).fit().reserve().amounts())
        ['latest', 'reserve', 'ultimate']
        """
        reserve, cells = self.means("origin"), self.future
        nominal = cells.add_by_origin(self.nominal().mean) if self.discounted else reserve
        return self._amounts(cells.latest, cells.case, nominal, reserve)

    def _amounts(
        self, latest: FloatArray, case: FloatArray | None, nominal: FloatArray, reserve: FloatArray
    ) -> dict[str, FloatArray]:
        columns = {"latest": latest}
        if case is not None:
            columns |= {"case": case, "ibnr": nominal - case}
            columns |= {"discount": reserve - nominal} if self.discounted else {}
        return columns | {"reserve": reserve, "ultimate": latest + nominal}

    def _errors(self, by: str) -> dict[str, FloatArray]:
        if not self.has_error:
            return {}
        process, estimation, se = np.sqrt(self._variances(by))
        cv = variation(self.means(by), se)
        return {"se": se, "process_se": process, "estimation_se": estimation, "cv": cv}

    def by_origin(self) -> pd.DataFrame:
        """Return the reserve and its errors for every origin.

        The columns are ``latest``, ``reserve``, ``ultimate``, ``se``, ``process_se``,
        ``estimation_se`` and ``cv``, which is ``se / abs(reserve)``; with no reserve, 0 or NaN. The
        ultimate is never discounted. Where the case reserves are known, as in a selection, ``case``
        and ``ibnr`` add up to the reserve before discounting.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> reserve.by_origin()["reserve"].round().tolist()
        [0.0, 1050.0, 3767.0, 14698.0]
        """
        columns = self.amounts() | self._errors("origin")
        if (unknown := np.isnan(self.future.latest)).any():
            warn(
                f"The amount to date of {self.future.grid.name_origins(unknown)} is unknown, so "
                "latest and ultimate are NaN there. The reserve does not need them."
            )
        return pd.DataFrame(columns, index=self.future.index("origin"))

    def by_calendar(self) -> pd.DataFrame:
        """Return the cash flow and its errors for each future calendar period.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> reserve.by_calendar().index.tolist()
        [4, 5, 6]
        """
        columns = {"reserve": self.means("calendar")} | self._errors("calendar")
        return pd.DataFrame(columns, index=self.future.index("calendar"))

    # The distribution of the outcome.

    def matched(self, by: str = "total", distribution: str | None = None) -> list[Matched]:
        """Return for each sum a distribution with its mean and error; see `quantile`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Mack(tg.datasets.load("uk_motor")).fit().reserve().matched()[0].name
        'gamma'
        """
        if (uncertainty := self.uncertainty) is None:
            raise ModelError(_NO_ERROR)
        moments = list(zip(*self.moments(by), strict=True))
        if distribution is None:
            family = "lognormal" if uncertainty.skewed else "gamma"
            return [default_for(*x, family, may_fall=self.basis.may_fall) for x in moments]
        skews = uncertainty.skewness(by) if distribution == "normal_power" else None
        return [
            Matched(distribution, mean, se, uncertainty.df, None if skews is None else skews[k])
            for k, (mean, se) in enumerate(moments)
        ]

    def distribution_name(self, distribution: str | None = None) -> str:
        """Name the distribution of the total's quantiles, such as "gamma" or "simulated".

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.LogNormal(tg.datasets.load("uk_motor")).fit().reserve().distribution_name()
        'lognormal'
        """
        if distribution is not None:
            return distribution.replace("_", " ")
        if isinstance(self.uncertainty, SimulatedUncertainty):
            return "simulated"
        [matched] = self.matched()
        return f"shifted {matched.name}" if matched.shift else matched.name

    def _labelled(self, values: Any, levels: FloatArray, by: str) -> Any:
        """Label figures that have a row for each group and a column for each level."""
        values = np.reshape(values, (len(values), levels.size))
        if by == "total":
            return float(values[0, 0]) if levels.ndim == 0 else pd.Series(values[0], index=levels)
        frame = pd.DataFrame(values, index=self.future.index(by), columns=np.atleast_1d(levels))
        return frame.iloc[:, 0] if levels.ndim == 0 else frame

    def quantile(
        self, q: float | Sequence[float], *, distribution: str | None = None, by: str = "total"
    ) -> Any:
        """Return the amount that the outcome stays below with probability ``q``.

        Parameters
        ----------
        q : float or sequence of floats
        distribution : {"normal", "lognormal", "gamma", "t", "log_t", "normal_power"}, optional
            Matched to the reserve and its error. By default the gamma, or the lognormal for a
            model of logarithms; the normal for a reserve that is not positive; and the draws of a
            `ReserveSample`.
        by : {"total", "origin", "calendar"}

        Returns
        -------
        float, Series or DataFrame
            With an axis for ``by`` and one for ``q``, where there are several.

        Notes
        -----
        ``"t"`` suits regressions with few residual degrees of freedom, and ``"log_t"`` is the
        lognormal with Student's tails. ``"normal_power"`` needs the third moment that `Mack`,
        `ClaimsModel` and `PoissonGamma` give.

        A reserve that is small beside its error can end below zero. So above a coefficient of
        variation of 1, or 1.5 for the lognormal, the default keeps its shape and is shifted down,
        with the same mean and error. For amounts that can fall that starts at a third. Those are
        incurred amounts, case reserves, and unnamed amounts with over 5% of their increments
        negative.

        A sample refuses a level beyond which not even one draw is expected.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve()
        >>> round(reserve.quantile(0.995, distribution="lognormal"), -4)
        27630000.0
        """
        levels = probabilities(q, "q")
        check_choice("by", by, _GROUPINGS)
        if distribution is None and isinstance(self.uncertainty, SimulatedUncertainty):
            values = [np.quantile(row, levels) for row in self._outcomes_reaching(levels, by)]
        else:
            values = [x.quantile(np.atleast_1d(levels)) for x in self.matched(by, distribution)]
        return self._labelled(values, levels, by)

    def interval(
        self, level: float = 0.95, *, distribution: str | None = None
    ) -> tuple[float, float]:
        """Return the central prediction interval of the total; see `quantile`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> low, high = tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve().interval(0.9)
        >>> round(low, -5), round(high, -5)
        (14100000.0, 23800000.0)
        """
        tail = (1 - float(probabilities(level, "level"))) / 2
        low, high = self.quantile([tail, 1 - tail], distribution=distribution)
        return float(low), float(high)

    def risk_adjustment(self, level: float, *, distribution: str | None = None) -> float:
        """Return the margin over the total that makes it enough with probability ``level``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve()
        >>> round(reserve.risk_adjustment(0.75), -4)
        1890000.0
        """
        chosen = float(probabilities(level, "level"))
        return float(self.quantile(chosen, distribution=distribution)) - self.total

    def confidence_level(self, booked: float, *, distribution: str | None = None) -> float:
        """Return the probability that a booked reserve is enough.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve()
        >>> round(reserve.confidence_level(21_000_000), 2)
        0.79
        """
        if not np.isfinite(booked):
            raise DataError(f"booked={booked!r} must be a finite amount.")
        if distribution is None and isinstance(self.uncertainty, SimulatedUncertainty):
            return float(np.mean(self.draws <= booked))
        return self.matched("total", distribution)[0].cdf(float(booked))

    # Figures that need draws.

    @property
    def _simulated(self) -> SimulatedUncertainty:
        if not isinstance(self.uncertainty, SimulatedUncertainty):
            raise AttributeError("This reserve has no draws. Simulate one with fit.bootstrap().")
        return self.uncertainty

    def _outcomes_reaching(self, levels: FloatArray, by: str) -> FloatArray:
        """Return a row of outcomes for each group, if there are enough to show these levels."""
        tail, count = float(np.minimum(levels, 1 - levels).min(initial=1)), self._simulated.count
        if tail * count < 1 - 1e-9:
            raise DataError(
                f"With {count:,} draws, not even one is expected beyond a tail of {tail:.3g}, so "
                f"they do not show this figure. Simulate at least {round(10 / tail):,}."
            )
        return np.asarray(self._simulated.sums(by)[1])

    @property
    def draws(self) -> FloatArray:
        """The simulated totals."""
        return self._simulated.sums("total")[1, 0].copy()

    @property
    def seed(self) -> int:
        """The seed that repeats the draws, also when none was given."""
        return self._simulated.seed

    @property
    def adjustments(self) -> pd.Series:
        """For each rule that repaired a simulated value, the number of draws that it touched."""
        counts = {rule.text: touched for rule, touched in self._simulated.touched.items()}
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
        return pd.DataFrame(self._simulated.sums(by)[1].T.copy(), columns=self.future.index(by))

    def tvar(self, q: float | Sequence[float], *, by: str = "total") -> Any:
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
        check_choice("by", by, _GROUPINGS)
        outcomes, count = np.sort(self._outcomes_reaching(levels, by)), self._simulated.count
        # The draw on the boundary of the tail has its part of a weight.
        weights = np.clip(np.arange(1, count + 1)[:, None] - levels * count, 0, 1)
        return self._labelled(outcomes @ (weights / weights.sum(axis=0)), levels, by)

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

        def evaluate(sample: Reserve) -> Any:
            member = getattr(sample, figure)
            return member(*args, **options) if callable(member) else member

        drawn, shape = self._simulated, evaluate(self)
        drawn.sums("total")
        rng, values = np.random.default_rng(drawn.seed), []
        with silenced():
            for _ in range(_RESAMPLES):
                resampled = drawn.resampled(rng.integers(drawn.count, size=drawn.count))
                values.append(np.asarray(evaluate(self.replace(uncertainty=resampled)), float))
        error = np.std(values, axis=0, ddof=1)
        if isinstance(shape, pd.Series | pd.DataFrame):
            return shape * 0 + error
        return tuple(error.tolist()) if isinstance(shape, tuple) else float(error)

    # The same cells on another basis.

    def scaled(self, factors: FloatArray | BoolArray) -> Self:
        """Return the reserve with each of the ``future`` cells multiplied by its factor.

        A mask keeps some cells, and counts the others as zero. The amounts to date stay as they are.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> round(reserve.scaled(reserve.future.ahead == 0).total)
        14396
        """
        uncertainty = self.uncertainty and self.uncertainty.scaled(np.asarray(factors, dtype=float))
        return self.replace(mean=self.mean * factors, uncertainty=uncertainty)

    def _valued(self, rates: Rates, rule: Callable[[Rates, FutureCells], FloatArray]) -> Self:
        """Multiply the cells by the factors of some rates, keeping any note on the curve's length."""
        with collect_caveats() as caught:
            rates.check_length(self.future.add(self.mean, "calendar"), self.future.grid.dev_months)
        return self.scaled(rule(rates, self.future)).replace(caveats=(*self.caveats, *caught))

    def inflate(self, rate: RateLike) -> Self:
        """Return the reserve with future inflation, in whole periods from the latest diagonal.

        Use it on a deflated triangle: an undeflated one already projects past inflation.

        Parameters
        ----------
        rate : float or sequence of floats
            An annual rate, or the rate of each future year.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> (reserve.inflate(0.1).by_calendar() / reserve.by_calendar())["reserve"].round(3).tolist()
        [1.1, 1.21, 1.331]
        """
        rates = Rates.of(rate)
        basis = replace(self.basis, inflation=(*self.basis.inflation, rates))
        return self._valued(rates, Rates.inflation_factors).replace(basis=basis)

    def discount(self, rate: RateLike) -> Self:
        """Return the present value at the valuation, with payments made in mid-period.

        Parameters
        ----------
        rate : float, sequence of floats or path
            An annual rate, or annual spot rates: the k-th applies to payments in future year k, and
            the last to a tail of up to a fifth of the payments. A CSV file or workbook has two
            columns, the term in years and the rate; per cents need a ``%`` in the cells or the heading.

        Notes
        -----
        The rates are taken as certain. They are fractions, and one of 1 or more is refused. In a
        file, unmarked rates from 0.2 up are refused, as is a column headed ``%`` whose numbers are
        all below 0.2. A present value is not discounted again; `nominal` undoes the discounting.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> round(reserve.discount(0.04).total / reserve.total, 2)
        0.97
        """
        self.basis.check_cash_flow("present value")
        if self.discounted:
            raise DataError("This reserve is a present value already. Discount the nominal one.")
        rates = Rates.of(rate)
        basis = replace(self.basis, discount=rates)
        return self._valued(rates, Rates.discount_factors).replace(basis=basis)

    def nominal(self) -> Self:
        """Return the reserve before discounting.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> round(reserve.discount(0.04).nominal().total)
        19515
        """
        if self.basis.discount is None:
            return self
        changed = self.scaled(1 / self.basis.discount.discount_factors(self.future))
        return changed.replace(basis=replace(self.basis, discount=None))

    def scale_to(self, booked: Reserve | ByOrigin, *, keep: Literal["cv", "se"] = "cv") -> Reserve:
        """Return this distribution, re-centred on a booked reserve origin by origin.

        Its means and cash flows become those of ``booked``. A `ReserveSample` stays one.

        Parameters
        ----------
        booked : Reserve, or amounts by origin
            Usually from `select`. Amounts are reserves, and keep this one's timing; origins that
            a mapping leaves out stay as they are.
        keep : {"cv", "se"}
            Each origin's coefficient of variation, or its standard deviation. A CV of over 50%
            is not carried to an amount that is far from the origin's mean, or of the other sign.

        Notes
        -----
        Correlations between origins stay the model's. Where the booked amount is outside 0.5 to 2
        times the model's and the model's CV is over 50%, the standard error is kept. It is raised
        to half of the booked amount if the CV is under 100%, and limited to the larger of that half
        and the largest error of another origin. An amount booked where the model has no error
        counts as certain, with a warning if it is over a tenth of the total.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> sample = tg.GLM(tg.datasets.load("uk_motor")).fit().bootstrap(2000, seed=1)
        >>> scaled = sample.scale_to({6: 15_000})
        >>> round(scaled.by_origin().loc[6, "reserve"]), scaled.draws.shape
        (15000, (2000,))
        """
        from triangle_glm.reserves.select import scale_to

        return scale_to(self, booked, keep)

    # Output.

    def summary(self) -> Summary:
        """Return the table by origin with its total, which prints as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> "18,680,856" in str(tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve().summary())
        True
        """
        from triangle_glm._summary import DocumentSummary
        from triangle_glm.reporting.reserve import reserve_document

        return DocumentSummary(reserve_document(self))

    def plot_distribution(
        self, *, distribution: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the distribution of the total with its upper quantiles, and return the figure.

        Parameters
        ----------
        distribution : str, optional
            As in `quantile`.
        ax : Axes, optional

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.Mack(tg.datasets.load("taylor_ashe")).fit().reserve()
        >>> reserve.plot_distribution().axes[0].get_legend().texts[0].get_text()
        'Mean: 18,680,856'
        """
        from triangle_glm.reporting.plots.reserve import plot_distribution

        return plot_distribution(self, distribution, ax)

    def plot_cash_flows(
        self, *, level: float = 0.95, distribution: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the amount expected in each future calendar period, and return the figure.

        Parameters
        ----------
        level : float
            The probability of each period's central prediction interval.
        distribution : str, optional
            As in `quantile`.
        ax : Axes, optional

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.Mack(tg.datasets.load("taylor_ashe")).fit().reserve()
        >>> len(reserve.discount(0.03).plot_cash_flows().axes[0].patches)
        9
        """
        from triangle_glm.reporting.plots.reserve import plot_cash_flows

        return plot_cash_flows(self, level, distribution, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        discount: RateLike | None = None,
        level: float = 0.75,
        distribution: str | None = None,
    ) -> None:
        """Write the reserve, its cash flows, any methods or lines, and its warnings to one file.

        A fit's own ``report`` also has the data, the model and its diagnostics.

        Parameters
        ----------
        path : path
            Ending in ``.html`` or ``.xlsx``.
        title : str, optional
        discount : float or sequence of floats, optional
            Adds the present values, as in `discount`.
        level, distribution : optional
            Of the risk adjustment, as in `risk_adjustment`.

        Examples
        --------
        >>> import tempfile, pathlib, triangle_glm as tg
        >>> reserve = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     reserve.report(path := pathlib.Path(folder) / "motor.xlsx", discount=0.03)
        ...     path.exists()
        True
        """
        from triangle_glm.reporting.reserve import report_reserve

        report_reserve(self, path, title, discount, level, distribution)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


class ReserveSample(Reserve, metaclass=ABCMeta):
    """A `Reserve` whose uncertainty is simulated outcomes.

    Every model's ``fit.bootstrap()`` returns one. ``total`` is the mean of the draws and ``se``
    their standard deviation. The estimation variance is that of each draw's expected value, and
    the process variance is the rest. Quantiles are the draws' own, and `draws`, `seed`,
    `adjustments`, `draws_by`, `tvar` and `mc_error` can be used.

    The class adds nothing to `Reserve` but its name. Simulated sums and claim-level samples are
    registered with it, so that ``isinstance`` holds for them too.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> sample = tg.GLM(tg.datasets.load("taylor_ashe")).fit().bootstrap(10_000, seed=1)
    >>> sample.draws.shape, round(sample.total, -6)
    ((10000,), 19000000.0)
    """
