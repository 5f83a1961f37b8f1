"""Expected future cells and the errors of their sums."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from triangle_glm._display.tables import readable
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    Caveat,
    DataError,
    ModelError,
    check_choice,
    collect_warnings,
    listing,
    remedy,
    warn,
)
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.covariance import Covariance
from triangle_glm.reserves.distributions import Matched, default_for, probabilities
from triangle_glm.reserves.interest import discount_factors, inflation_factors, names_a_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

_Kind = TypeVar("_Kind", bound="Reserve")

# What a reserve is, where its triangle's amounts are not payments.
_MEANINGS = {
    "incurred": (
        "IBNR on incurred amounts",
        "The amounts are incurred, so this reserve is their future change (IBNR) and leaves out "
        "the case reserves. Add those for all that is unpaid.",
    ),
    "case": (
        "change in case reserves",
        "The amounts are case reserves, so this reserve is their future change, not a payment.",
    ),
    "reported_count": ("claims to be reported", "The amounts are numbers of claims."),
    "closed_count": ("claims to be closed", "The amounts are numbers of claims."),
}
# The measures whose future change may well be negative.
SIGNED = ("incurred", "case")
_NO_ERROR = (
    "A weighted mean of methods has no error of its own. Name the stochastic model that is to lend "
    "one, as in tg.select(..., uncertainty=fit)."
)


def unknown_variance(place: str) -> str:
    """Word the warning for a standard error that is NaN."""
    return (
        f"A variance of {place} is negative, infinite or not estimable from these data, so its "
        "standard error is NaN. Use a model with fewer parameters or another estimator."
    )


class Moments(NamedTuple):
    """The means of the future cells, and the covariances of their two kinds of error."""

    mean: FloatArray
    process: Covariance
    estimation: Covariance


class Variances(NamedTuple):
    """Of the sums of a grouping; NaN where the estimate is negative or does not exist."""

    process: FloatArray
    estimation: FloatArray
    msep: FloatArray


class Reserve:
    """What is still to be paid, and how wrong that estimate may be.

    Every model's ``fit.reserve()`` returns one. Only the writer of a model builds one, in
    `Results.project`.

    Parameters
    ----------
    cells : FutureCells
        As they were given to `Results.project`.
    mean : ndarray
        The expected amount of each of those cells.
    process, estimation : Covariance
        The cells' own noise, and the error of their estimated means.
    title : str
    df : float, optional
        The degrees of freedom of the variances, for the ``"t"`` and ``"log_t"`` distributions.
    skewed : bool, default False
        Whether the model is one of logarithms, whose quantiles are by default lognormal.

    Attributes
    ----------
    measure : str or None
        What the amounts are, such as ``"paid"`` or ``"incurred"``, where that is known.
    caveats : tuple of str
        The warnings and notes that were raised while it was made.
    earned : ndarray or None
        The share of each origin period that it covers, where that is known.
    has_error : bool
        False for a selection that names no stochastic model, and for a sum that holds one.
    may_fall : bool
        Whether its triangle is not named as paid and often falls, as an incurred one does.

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
    measure: str | None = None
    earned: FloatArray | None = None
    has_error: bool = True
    may_fall: bool = False
    _df: float | None = None
    _skewed: bool = False
    _discounts: FloatArray | None = None
    _scales: FloatArray | None = None
    _basis: tuple[str, ...] = ()

    def __init__(
        self,
        cells: FutureCells,
        mean: FloatArray,
        process: Covariance,
        estimation: Covariance,
        *,
        title: str,
        df: float | None = None,
        skewed: bool = False,
    ) -> None:
        finite = np.isfinite(mean)
        if not finite.all():
            place = cells.grid.name_cells(cells.scatter(~finite * 1.0) > 0)
            raise ModelError(
                f"The projection is not finite at {place}. Choose a simpler model or a shorter tail."
            )
        self.future = cells
        self._mean = mean
        self._process = process
        self._estimation = estimation
        self.title = title
        self._df = df
        self._skewed = skewed
        self._factors = np.ones(cells.periods)
        self._known: dict[str, Variances] = {}

    @property
    def _weights(self) -> FloatArray:
        """What a unit in each cell counts for, after inflation and discounting."""
        weights = self._factors[self.future.ahead]
        return weights if self._scales is None else weights * self._scales

    def _cell_means(self) -> FloatArray:
        return self._weights * self._mean

    def _means(self, by: str) -> FloatArray:
        groups, count = self.future.groups(by)
        return np.bincount(groups, self._cell_means(), count).astype(float)

    def _raw_variances(self, by: str) -> tuple[FloatArray, FloatArray]:
        """Return the process and estimation variances of each group."""
        sums = (self._weights, *self.future.groups(by))
        return self._process.variances(*sums), self._estimation.variances(*sums)

    def _skewness(self, by: str) -> FloatArray | None:
        """Return the skewness of each group, for a model that knows third moments."""
        return None

    def _variances(self, by: str) -> Variances:
        if not self.has_error:
            warn(f"{_NO_ERROR} Until then the standard error is NaN.", topic="no_error")
            return Variances(*np.full((3, self.future.groups(by)[1]), np.nan))
        if by not in self._known:
            process, estimation = self._raw_variances(by)
            msep = process + estimation
            # NaN fails these tests too.
            if np.count_nonzero((process >= 0) & (estimation >= 0) & (msep < np.inf)) == len(msep):
                self._known[by] = Variances(process, estimation, msep)
                return self._known[by]
            parts, rounding = np.array([process, estimation, msep]), 1e-13 * self._means(by) ** 2
            parts = np.where((parts < 0) & (parts > -rounding), 0.0, parts)
            parts[~((parts >= 0) & (parts < np.inf))] = np.nan
            self._known[by] = Variances(*parts)
        variances = self._known[by]
        unknown = np.isnan(variances.process + variances.estimation + variances.msep)
        if unknown.any():
            place = (
                "the total" if by == "total" else f"{by} {listing(self.future.index(by)[unknown])}"
            )
            warn(unknown_variance(place))
        return variances

    @property
    def heading(self) -> str:
        """The model, and what has been done to its figures since."""
        meaning = _MEANINGS.get(self.measure or "", ())[:1]
        return ", ".join((self.title, *meaning, *self._basis))

    @property
    def discounted(self) -> bool:
        """Whether the reserve is a present value."""
        return self._discounts is not None

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks under the summary."""
        return (
            *_MEANINGS.get(self.measure or "", ())[1:],
            *["The ultimate is not discounted."] * self.discounted,
            *self._notes(),
            *(caveat for caveat in self.caveats if caveat.kind == "note"),
        )

    @property
    def total(self) -> float:
        """The expected sum of all future cells."""
        return float(self._means("total")[0])

    @property
    def msep(self) -> float:
        """The mean square error of prediction of the total."""
        return float(self._variances("total").msep[0])

    @property
    def se(self) -> float:
        """The root mean square error of prediction of the total."""
        return float(np.sqrt(self.msep))

    @property
    def process_se(self) -> float:
        """The error that would remain if the parameters were known."""
        return float(np.sqrt(self._variances("total").process[0]))

    @property
    def estimation_se(self) -> float:
        """The error that comes from estimating the parameters."""
        return float(np.sqrt(self._variances("total").estimation[0]))

    @property
    def cells(self) -> pd.DataFrame:
        """Expected future increments by origin and age; NaN in the past."""
        return self.future.grid.frame(self.future.scatter(self._cell_means(), np.nan))

    def _columns(self, by: str) -> dict[str, FloatArray]:
        if not self.has_error:
            return {"reserve": self._means(by)}
        mean, variances = self._means(by), self._variances(by)
        se = np.sqrt(variances.msep)
        cv = np.divide(se, np.abs(mean), out=np.where(se == 0, 0.0, np.nan), where=mean != 0)
        return {
            "reserve": mean,
            "se": se,
            "process_se": np.sqrt(variances.process),
            "estimation_se": np.sqrt(variances.estimation),
            "cv": cv,
        }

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
        return readable(pd.DataFrame(self._origin_columns(), index=self.future.index("origin")))

    def _origin_columns(self) -> dict[str, FloatArray]:
        columns, latest, case = self._columns("origin"), self.future.latest, self.future.case
        if np.isnan(latest).any():
            warn(
                f"The amount to date of {self.future.grid.name_origins(np.isnan(latest))} is "
                "unknown, so latest and ultimate are NaN there. The reserve does not need them."
            )
        nominal = columns["reserve"]
        if self.discounted:
            nominal = self.future.add_by_origin(self._nominal()._cell_means())
        first = {"latest": latest}
        if case is not None:
            first |= {"case": case, "ibnr": nominal - case}
            first |= {"discount": columns["reserve"] - nominal} if self.discounted else {}
        return first | {"reserve": columns["reserve"], "ultimate": latest + nominal} | columns

    def by_calendar(self) -> pd.DataFrame:
        """Return the cash flow and its errors for each future calendar period.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> reserve.by_calendar().index.tolist()
        [4, 5, 6]
        """
        return readable(
            pd.DataFrame(self._columns("calendar"), index=self.future.index("calendar"))
        )

    def _matched(self, by: str, distribution: str | None) -> list[Matched]:
        if not self.has_error:
            raise ModelError(_NO_ERROR)
        means, errors = self._means(by), np.sqrt(self._variances(by).msep)
        if distribution is None:
            family = "lognormal" if self._skewed else "gamma"
            signed = self.may_fall or self.measure in SIGNED
            return [default_for(*x, family, signed=signed) for x in zip(means, errors, strict=True)]
        skews = self._skewness(by) if distribution == "normal_power" else None
        return [
            Matched(
                distribution, means[k], errors[k], self._df, None if skews is None else skews[k]
            )
            for k in range(len(means))
        ]

    def _quantiles(self, levels: FloatArray, by: str, distribution: str | None) -> FloatArray:
        """Return quantiles with a row for each group and a column for each level."""
        rows = [matched.quantile(levels) for matched in self._matched(by, distribution)]
        return np.reshape(rows, (len(rows), len(levels)))

    def _default_name(self) -> str:
        matched = self._matched("total", None)[0]
        return "shifted " * bool(matched.shift) + matched.name

    def _labelled(self, values: FloatArray, levels: FloatArray, by: str) -> Any:
        if by == "total":
            return float(values[0, 0]) if levels.ndim == 0 else pd.Series(values[0], index=levels)
        frame = pd.DataFrame(values, index=self.future.index(by), columns=np.atleast_1d(levels))
        return frame.iloc[:, 0] if levels.ndim == 0 else frame

    def quantile(self, q: Any, *, distribution: str | None = None, by: str = "total") -> Any:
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

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve()
        >>> round(reserve.quantile(0.995, distribution="lognormal"), -4)
        27630000.0
        """
        levels = probabilities(q, "q")
        check_choice("by", by, ("total", "origin", "calendar"))
        return self._labelled(self._quantiles(np.atleast_1d(levels), by, distribution), levels, by)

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
        return self._probability(float(booked), distribution)

    def _probability(self, amount: float, distribution: str | None) -> float:
        return self._matched("total", distribution)[0].cdf(amount)

    def inflate(self, rate: Any) -> Self:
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
        return self._at_rate(inflation_factors, rate, "inflated")[0]

    def _at_rate(
        self, rule: Callable[..., FloatArray], rate: Any, verb: str
    ) -> tuple[Self, FloatArray]:
        """Return the reserve times the factors that a rule makes of the rate, and those factors."""
        cells = self.future
        amounts = np.bincount(cells.ahead, self._cell_means(), cells.periods)
        with collect_warnings() as caught:
            factors = rule(rate, amounts, cells.grid.dev_months)
        changed = self._reweighted(factors, f"{verb} {describe_rate(rate)}")
        changed.caveats = (*self.caveats, *caught.notes)
        return changed, factors

    def discount(self, rate: Any) -> Self:
        """Return the present value at the valuation, with payments made in mid-period.

        Parameters
        ----------
        rate : float, sequence of floats or path
            An annual rate, or annual spot rates: the k-th applies to payments in future year k, and
            the last to a tail of up to a fifth of the payments. A CSV file or workbook has two
            columns, the term in years and the rate; per cents need a ``%`` in the cells or the heading.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> reserve = tg.GLM(tg.datasets.load("christofides_small")).fit().reserve()
        >>> round(reserve.discount(0.04).total / reserve.total, 2)
        0.97
        """
        check_cash_flow(self, "present value")
        if self.discounted:
            raise DataError("This reserve is a present value already. Discount the nominal one.")
        changed, factors = self._at_rate(discount_factors, rate, "discounted")
        changed._discounts = factors
        return changed

    def scale_to(self, booked: Any, *, keep: Literal["cv", "se"] = "cv") -> Reserve:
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

        Examples
        --------
        >>> import triangle_glm as tg
        >>> sample = tg.GLM(tg.datasets.load("uk_motor")).fit().bootstrap(2000, seed=1)
        >>> scaled = sample.scale_to({6: 15_000})
        >>> round(scaled.by_origin().loc[6, "reserve"]), scaled.draws.shape
        (15000, (2000,))
        """
        from triangle_glm.reserves.scaling import scale_to

        return scale_to(self, booked, keep)

    def _nominal(self) -> Self:
        """Return the amounts before discounting."""
        if self._discounts is None:
            return self
        changed = self._reweighted(1 / self._discounts, "before discounting")
        changed._discounts = None
        return changed

    def _reweighted(self, factors: FloatArray, basis: str) -> Self:
        changed = copy.copy(self)
        changed._factors = self._factors * factors
        changed._basis = (*self._basis, basis)
        changed._known = {}
        return changed

    def _scaled(self, scales: FloatArray) -> Self:
        """Return the reserve with each cell multiplied by a number."""
        changed = copy.copy(self)
        changed._scales = scales if self._scales is None else scales * self._scales
        changed._known = {}
        return changed

    def summary(self) -> Summary:
        """Return the table by origin with its total, which prints as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> "18,680,856" in str(tg.GLM(tg.datasets.load("taylor_ashe")).fit().reserve().summary())
        True
        """
        from triangle_glm.reporting.reserve import reserve_summary

        return reserve_summary(self)

    def plot_distribution(self, *, distribution: str | None = None, ax: Any = None) -> Figure:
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
        self, *, level: float = 0.95, distribution: str | None = None, ax: Any = None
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
        discount: Any = None,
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

    def _notes(self) -> list[str]:
        """Return the lines under the summary."""
        return []

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def check_cash_flow(reserve: Reserve, figure: str) -> None:
    """Refuse a figure that needs the dates of payments, if the reserve is of something else."""
    if reserve.measure in _MEANINGS:
        booking = remedy("tg.select", command="a review", review="a paid triangle")
        raise ModelError(
            f"This reserve is the {_MEANINGS[reserve.measure][0]}, which is no cash flow, so it has "
            f"no {figure}. Fit the paid amounts, or book all that is unpaid with {booking}."
        )


def only(reserve: _Kind, kept: BoolArray) -> _Kind:
    """Return the reserve of some of its cells, counting the others as zero."""
    return reserve if kept.all() else reserve._scaled(1.0 * kept)


def scaled(reserve: _Kind, scales: FloatArray) -> _Kind:
    """Return the reserve with each cell multiplied by a number."""
    return reserve._scaled(scales)


def nominal(reserve: _Kind) -> _Kind:
    """Return a reserve's amounts before discounting."""
    return reserve._nominal()


def cell_means(reserve: Reserve) -> FloatArray:
    """Return the expected amount of each future cell, after inflation and discounting."""
    return reserve._cell_means()


def variances_of(reserve: Reserve, by: str) -> FloatArray:
    """Return a row of process variances and one of estimation variances, unchecked."""
    return np.array(reserve._raw_variances(by))


def skewness_of(reserve: Reserve, by: str) -> FloatArray | None:
    """Return the skewness of each group, if the model knows third moments."""
    return reserve._skewness(by)


def shaped_like(reserve: _Kind, source: Reserve) -> _Kind:
    """Give a reserve that is being built the degrees of freedom and the skew of another."""
    reserve._df, reserve._skewed = source._df, source._skewed
    return reserve


def discounts_of(reserve: Reserve) -> FloatArray:
    """Return the discount factor that has been applied to each future calendar period."""
    return np.ones(reserve.future.periods) if reserve._discounts is None else reserve._discounts


def on_basis_of(reserve: _Kind, model: Reserve) -> _Kind:
    """Discount a reserve with the factors of another, whose last serves for any later period."""
    if model._discounts is None or not len(model._discounts):
        return reserve
    factors = model._discounts[
        np.minimum(np.arange(reserve.future.periods), model.future.periods - 1)
    ]
    changed = reserve._reweighted(factors, ", ".join(model._basis))
    changed._discounts = factors
    return changed


def moments_of(reserve: Reserve) -> Moments:
    """Return the moments with which a model built a reserve."""
    return Moments(reserve._mean, reserve._process, reserve._estimation)


def with_moments(reserve: _Kind, moments: Moments) -> _Kind:
    """Return a reserve that a model has just built, with other moments for the same cells."""
    changed = copy.copy(reserve)
    changed._mean, changed._process, changed._estimation = moments
    changed._known = {}
    return changed


def means_and_errors(reserve: Reserve, by: str) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the prediction error of each origin, calendar period or the total."""
    return reserve._means(by), np.sqrt(reserve._variances(by).msep)


def matched_to(reserve: Reserve, by: str, distribution: str | None) -> list[Matched]:
    """Return a distribution with the mean and error of each of the reserve's groups."""
    return reserve._matched(by, distribution)


def distribution_name(reserve: Reserve, distribution: str | None = None) -> str:
    """Name what the total's quantiles come from, such as "gamma" or "simulated", for an output."""
    return reserve._default_name() if distribution is None else distribution.replace("_", " ")


def describe_rate(rate: Any) -> str:
    flat = not names_a_file(rate) and np.isscalar(rate)
    return f"at {100 * float(rate):g}% a year" if flat else "on a curve"
