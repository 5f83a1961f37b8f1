"""Paid and incurred amounts forecast together, by developing the case reserves.

Each year an origin's incurred amount moves, and then a share of what is outstanding is paid::

    change in incurred = opening case reserve * reporting
    payment            = (incurred after that change - paid before) * settlement

Each response is a prior mean, plus a pattern by age that drifts over the origins, a calendar effect, a
lasting departure and noise. `paid_incurred_equations` has the exact forms and their posteriors, and
`paid_incurred_forecast` the simulation. Here are the model, its state-space form, its results and the
checks of its data.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtr
from statsmodels.tsa.statespace.initialization import Initialization

from triangle_glm._linalg import safe_divide
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    TriangleError,
    format_amount,
    listing,
    note,
    warn,
)
from triangle_glm.models import hooks
from triangle_glm.models.kalman import link_ratio_model, unreal_case_reserves
from triangle_glm.models.kalman.base import (
    BayesianKalmanResults,
    StateSpaceModel,
    ar1_correlations,
    warn_of_no_business,
)
from triangle_glm.models.kalman.paid_incurred_equations import (
    BEND,
    EQUATIONS,
    EquationPosterior,
    YearlyHistory,
    YearlySteps,
    checked_prior,
    constants_of,
    lasting_covariance,
    learn_equation,
    movement_of,
)
from triangle_glm.models.kalman.paid_incurred_forecast import (
    CellForecast,
    YearLayout,
    YearlyProjection,
    yearly,
)
from triangle_glm.models.reasonableness import basis_caveats, heaviest_future, warn_or_note
from triangle_glm.models.weights import cells_to_fit, check_exposure
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.triangles.grid import as_list
from triangle_glm.triangles.segment import Segment, measure

# Yearly origins and ages; time grows with the cube of their product.
MOST_YEARS = 60
# The parameters that are learnt from each segment, and the change to the prior that fixes each.
_PARAMETERS = {"noise": ("spread", 0.0), "departure": ("chance", 1.0), "drift": ("chance", 1.0)}
_STATES = ("pattern", "calendar", "departure")
# Yearly steps still to come; memory grows with the square of this.
MOST_STEPS = 2000
# A review asks for three: with no tail, with the longest, and with the one that it chooses.
_KEPT_PROJECTIONS = 3
# The parts of the reserve above which case reserves left open draw a note, and a warning.
_OPEN_SHARES = (0.005, 0.5)
_CONFLICTS = {
    "reporting prior": ("Incurred amounts develop less", "Incurred amounts develop more"),
    "settlement prior": ("Case reserves are paid more slowly", "Case reserves are paid faster"),
}
# The p-value at which the data conflict with the prior, and the part of the reserve that must depend
# on the prior for that to draw a warning.
_CONFLICT, _PRIOR_SHARE = 0.02, 0.05
# Bulk reserves show as a first year with less than this share of incurred paid, after which
# incurred moves within these parts of the case reserve.
_SLOW, _FLAT = 0.4, (-0.15, 0.05)
# The share of cells with nothing incurred above which a segment is sparse.
_SPARSE = 0.03
_FEW_STEPS, _FEW_ORIGINS = 6, 3
# Case reserves have changed in strength when they are off their usual ratio to payments by this
# factor, and by this many standard deviations of so many earlier diagonals.
_STRONGER, _DEVIATIONS, _DIAGONALS = 1.5, 2.0, 8


@with_options
class KalmanPaidIncurred(StateSpaceModel["KalmanPaidIncurredResults"]):
    """Paid and incurred amounts forecast together, by developing the case reserves.

    Each year an origin's incurred amount moves in proportion to its case reserve, and then a share
    of what is outstanding is paid. Both have a prior learnt from US insurers, which the segment's
    own history adjusts, or overrules with a warning. ``reserve()`` is the future payments and
    ``reserve(basis="incurred")`` the future change in incurred. Take quantiles from ``bootstrap()``.

    The segment's incurred amounts are paid plus case reserves, without bulk reserves or IBNR. An
    exposure, in any unit, sharpens the youngest origins; one that varies with age is averaged over the
    ages. Quarters and months are added up to years, and the forecast is shared out again.

    Notes
    -----
    As an ``MLEModel`` it steps by origin year. A row of ``endog`` holds the responses of the
    reporting equation at each step, and then those of the settlement equation.

    The reporting response is about the change in incurred over the case reserve ``W``, and the
    settlement response is the share paid of what is then outstanding. A constant's name in ``prior=``
    is ``reporting_`` or ``settlement_`` and then one of these:

    ======================== ===================================================== ========= ==========
    Name                     Meaning                                               Reporting Settlement
    ======================== ===================================================== ========= ==========
    ``level``                The constant of the mean                              -0.029    0.469
    ``early``                The coefficient of ``1 / age``                        0.154
    ``case``                 That of ``log(W) / age``                              -0.208
    ``gap``                  That of the lead of paid over the usual, over the age 0.137
    ``maturity``             That of the log of the usual incurred amount          -0.306
    ``pattern``              The s.d. of the segment's own pattern                 0.107     0.156
    ``origin_correlation``   Its correlation an origin year apart                  0.958     0.991
    ``age_correlation``      Its correlation a year of age apart                   0.768     0.890
    ``calendar``             The s.d. of the calendar effect                       0.069     0.048
    ``calendar_correlation`` Its correlation a year apart                          0.710     0.834
    ``noise``                The median s.d. of the noise                          0.155     0.163
    ``noise_spread``         The s.d. of the log of that                           0.648     0.637
    ``case_power``           The noise falls as this power of ``W``                0.148
    ``exposure_power``       And as this power of the origin's relative volume     0.254
    ``departure``            The s.d. of a lasting departure from the mean         0.3       0.3
    ``departure_chance``     The chance that there is one                          0.15      0.15
    ``drift``                The multiple of pattern and calendar, if steady       0.3       0.3
    ``drift_chance``         The chance of such a steady segment                   0.1       0.1
    ======================== ===================================================== ========= ==========

    ``python benchmarks/joint.py constants`` derives all but the last four from 345 upper triangles of
    1988 to 1997. Those four were chosen with the outcomes of those years in view.

    Without an exposure, an origin's size is a local mean of the chain ladder's ultimates. After a
    valuation inside the year, the first amounts are scaled up to a whole year's. A step is fitted if
    paid and incurred to date are known at both its ends. Excluding an incurred cell leaves its step out
    of the reporting equation, and a paid cell out of the settlement equation. An unknown latest amount
    is simulated from the last known pair. Incurred that equals paid, or lies below it, is refused.

    A warning says if the latest case reserves are 1.5 times more or less than is usual for the amounts
    paid; if incurred seems to include bulk reserves, or is often zero; if there are under six yearly
    steps; and if the history conflicts with the prior at the 2% level while over 5% of the reserve lies
    at ages with few data. ``checks()`` has the tests of the prior.

    Examples
    --------
    >>> import numpy as np
    >>> import triangle_glm as tg
    >>> nan = np.nan
    >>> paid = [[30, 62, 80, 90], [34, 66, 87, nan], [31, 68, nan, nan], [36, nan, nan, nan]]
    >>> case = [[45, 28, 14, 5], [48, 31, 13, nan], [52, 30, nan, nan], [50, nan, nan, nan]]
    >>> paid, case = (tg.Triangle(amounts, cumulative=True) for amounts in (paid, case))
    >>> fit = tg.KalmanPaidIncurred(tg.Segment(paid, paid + case)).fit()
    >>> round(fit.reserve().total, -1), round(fit.reserve(basis="incurred").total, -1)
    (100.0, 30.0)
    """

    needs_segment = True

    segment: Segment
    prior: Mapping[str, float] | None = option(
        None,
        kind="plain",
        label="Prior",
        doc="""Numbers by name, to replace the default constants. Give those that `learn_prior` returns,
        or a few such as ``{"settlement_level": 0.3}``. The notes of the class list them.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        prior, self._history = checked_prior(self.prior), _history(self.segment)
        self._constants = [constants_of(prior, equation) for equation in EQUATIONS]
        self._observations = self._history.observations()
        origins, ages = self._history.grid.shape
        endog = np.full((origins, 2, ages - 1), np.nan)
        for equation, data in enumerate(self._observations):
            endog[data.steps.origin, equation, data.steps.step] = data.response
        start = {f"{x}_{name}": prior[f"{x}_{name}"] for x in EQUATIONS for name in _PARAMETERS}
        steps = self._history.grid.step_labels()
        states = [f"{x}_{name}[{step}]" for x in EQUATIONS for name in _STATES for step in steps]
        self._observe(endog.reshape(origins, -1), start, states, 2 * ages)

    @staticmethod
    def learn_prior(
        segments: Iterable[Segment] | Mapping[Any, Segment],
        *,
        prior: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Return the constants that suit a portfolio, as a plain mapping for ``prior=``.

        They maximise the likelihood of the segments' known amounts, with shrinkage to the starting
        prior where the portfolio is small. To back-test them, cut the segments back first.

        Parameters
        ----------
        segments : Portfolio, or a mapping or list of Segments
            Of any sizes and grains. Those that cannot be fitted are left out, with a warning.
        prior : mapping, optional
            Changes to the default prior from which to start.

        Examples
        --------
        >>> import numpy as np
        >>> import triangle_glm as tg
        >>> nan = np.nan
        >>> paid = tg.Triangle([[10, 25, 40], [12, 28, nan], [11, nan, nan]], cumulative=True)
        >>> case = tg.Triangle([[70, 62, 50], [75, 66, nan], [72, nan, nan]], cumulative=True)
        >>> book = [tg.Segment(paid, paid + case * size) for size in (0.8, 1.0, 1.2)]
        >>> round(tg.KalmanPaidIncurred.learn_prior(book)["settlement_level"], 1)
        0.2
        """
        start, histories, failures = checked_prior(prior), [], {}
        named = segments.items() if isinstance(segments, Mapping) else enumerate(as_list(segments))
        for name, segment in named:
            try:
                histories.append(_history_for_learning(segment))
            except TriangleError as error:
                failures[name] = error
        first = "".join(f" The first, {name}: {error}" for name, error in [*failures.items()][:1])
        if not histories:
            raise DataError(f"There is no segment from which to learn a prior.{first}")
        if failures:
            warn(f"The prior is learnt without the segments {listing(failures)}.{first}")
        reporting, settlement = (learn_equation(name, start, histories) for name in EQUATIONS)
        return {name: round(value, 3) for name, value in (start | reporting | settlement).items()}

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """The two equations are independent, so their systems stand side by side."""
        pairs = zip(self._constants, np.reshape(params, (2, -1)), strict=True)
        first, second = (
            _equation_system(self._history, own, values, steps) for own, values in pairs
        )
        by_step = ("obs_intercept", "obs_cov")
        system = {
            name: block_diag(first[name], second[name]) for name in first if name not in by_step
        }
        means, variances = (np.vstack([first[name], second[name]]) for name in by_step)
        start = Initialization(self.k_states, "known", stationary_cov=system["initialization"])
        noise = np.eye(len(variances))[:, :, None] * variances
        return system | {"obs_intercept": means, "obs_cov": noise, "initialization": start}

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        changes = {name: _PARAMETERS[name.partition("_")[2]] for name in fixed}
        certain = {f"{name}_{suffix}": value for name, (suffix, value) in changes.items()}
        return {"prior": dict(self.prior or {}) | dict(fixed) | certain}

    def estimate(self) -> KalmanPaidIncurredResults:
        check_exposure(self.triangle)
        history, pairs = self._history, zip(self._observations, self._constants, strict=True)
        posteriors = [EquationPosterior(data, constants, history) for data, constants in pairs]
        _check_fit(self.segment, history, posteriors)
        return KalmanPaidIncurredResults(self, history, posteriors)


def _history(segment: Segment) -> YearlyHistory:
    pair = segment.paid, measure(segment, "incurred", "KalmanPaidIncurred")
    for triangle in pair:
        cells_to_fit(triangle)
    paid, incurred = (yearly(triangle.arrays) for triangle in pair)
    if max(paid.grid.shape) > MOST_YEARS:
        raise ModelError(
            f"The segment covers {paid.grid.shape[0]:,} origin years and {paid.grid.shape[1]:,} "
            f"years of development, and this model's limit is {MOST_YEARS} of each. If its periods "
            "are quarters or months, say so with grain=; otherwise leave out the oldest."
        )
    return YearlyHistory(paid, incurred)


def _history_for_learning(segment: object) -> YearlyHistory:
    if not isinstance(segment, Segment):
        raise DataError(
            f"It is a {type(segment).__name__}, and not a Segment of paid and incurred."
        )
    history = _history(segment)
    if not len(history.observations()[0].response):
        raise DataError("No origin with claims has paid and incurred amounts a year apart.")
    if problem := unreal_case_reserves(segment):
        raise DataError(problem)
    return history


def _equation_system(
    history: YearlyHistory, own: SimpleNamespace, params: FloatArray, origins: int
) -> dict[str, FloatArray]:
    """Return one equation's matrices by statsmodels' names, with ``obs_cov`` as its diagonal.

    An origin observes its responses at every step. The state holds, for each step, the segment's
    pattern, the effect of the calendar year that the origin meets there, and the lasting departure.
    """
    sigma, departure, drift = params
    count = history.grid.shape[1] - 1
    steps, same = np.arange(count), np.eye(count)
    pattern = (drift * own.pattern) ** 2 * ar1_correlations(own.age_correlation, steps, steps)
    calendar = (drift * own.calendar) ** 2 * ar1_correlations(
        own.calendar_correlation, steps, steps
    )
    lasting = lasting_covariance(departure, history.elapsed, steps, steps)
    # The next origin meets the same calendar years a step earlier, and one new one.
    shift = np.eye(count, k=1)
    shift[-1, -1] = own.calendar_correlation
    renewed = (drift * own.calendar) ** 2 * (1 - own.calendar_correlation**2)
    # Where a step's opening amounts are unknown, as in origins to come, it is given the usual ones.
    step, origin = np.indices((count, origins))
    like = np.minimum(origin, len(history.volume) - 1)
    amounts = np.where(origin == like, history.filled[:, like, step], history.usual[:, step])
    opening = history.opening(like, step, *amounts)
    return {
        "design": np.hstack([same] * len(_STATES)),
        "transition": block_diag(own.origin_correlation * same, shift, same),
        "selection": np.eye(3 * count)[:, [*steps, 2 * count - 1]],
        "state_cov": block_diag((1 - own.origin_correlation**2) * pattern, renewed),
        "initialization": block_diag(pattern, calendar, lasting),
        "obs_intercept": opening.mean(own),
        "obs_cov": (sigma * opening.scale(own)) ** 2,
    }


class KalmanPaidIncurredResults(BayesianKalmanResults):
    """A fitted `KalmanPaidIncurred`, with the members of every model's results.

    ``params`` and ``bse`` are posterior means and standard deviations. Reserves average over the
    posterior, whereas statsmodels' members, such as ``llf``, hold the parameters at their means.
    ``reserve()`` takes its moments from draws with a fixed seed, so it is the same every time: 20,000
    of them, or as few as 2,000 for a large triangle. Its estimation error is the spread of draws that
    have no noise and no new calendar shocks. Paid never ends above incurred in an origin year.

    Residuals, checks and plots are those of the payments; ``on_basis("incurred")`` gives the results
    that show the incurred amounts. There is one residual for each yearly step.
    With one seed, the draws of the two bases are pairs.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> nan = float("nan")
    >>> paid = [[30, 62, 80, 90], [34, 66, 87, nan], [31, 68, nan, nan], [36, nan, nan, nan]]
    >>> case = [[45, 28, 14, 5], [48, 31, 13, nan], [52, 30, nan, nan], [50, nan, nan, nan]]
    >>> paid, case = (tg.Triangle(amounts, cumulative=True) for amounts in (paid, case))
    >>> fit = tg.KalmanPaidIncurred(tg.Segment(paid, paid + case)).fit()
    >>> fit.one_year().se < fit.reserve().se, fit.on_basis("incurred").reserve().measure
    (True, 'incurred')
    """

    title = "Kalman paid and incurred"
    _basis: int = 0

    def __init__(
        self,
        model: KalmanPaidIncurred,
        history: YearlyHistory,
        posteriors: Sequence[EquationPosterior],
    ) -> None:
        means, covariances = zip(*(posterior.parameters() for posterior in posteriors), strict=True)
        params = pd.Series(np.concatenate(means), index=model.param_names)
        covariance = block_diag(*covariances)
        super().__init__(model, params, covariance, fixed=params.index[covariance.diagonal() == 0])
        self._history, self._posteriors = history, posteriors
        self._nonnegative = self.param_names
        # By the number of yearly ages. Copies on the other basis share these.
        self._projections: dict[int, YearlyProjection] = {}

    def _layout(self, ages: int, basis: int) -> YearLayout:
        segment = self.model.inputs
        return YearLayout(segment.paid.arrays, segment.incurred.arrays, basis, ages)

    def _forecast(self, cells: FutureCells, basis: int | None = None) -> CellForecast:
        """Return the forecast of some cells: paid (0), incurred (1), or on the results' own basis."""
        basis = self._basis if basis is None else basis
        layout = self._layout(cells.grid.shape[1], basis)
        years, grid = int(layout.age.max()) + 1, self._history.grid
        lengths = grid.valuation + 1 - np.arange(grid.shape[0])
        steps = int(np.maximum(years - np.minimum(lengths, grid.shape[1]), 0).sum())
        if steps > MOST_STEPS:
            raise DataError(
                f"dev_periods={cells.grid.shape[1]} leaves {steps:,} yearly steps to project, and "
                f"this model's limit is {MOST_STEPS:,}. Use a shorter tail."
            )
        if years not in self._projections:
            if len(self._projections) >= _KEPT_PROJECTIONS:
                self._projections.clear()
            self._projections[years] = YearlyProjection(self._history, self._posteriors, years)
        return CellForecast(self._projections[years], layout, cells, basis)

    def project(self, cells: FutureCells) -> Reserve:
        reserve = self._forecast(cells).reserve(self.title)
        if self._basis == 0 and len(cells):
            self._report_open_claims(cells, reserve.total)
        return reserve

    def _amounts_by_age(self, dev_periods: int) -> FloatArray:
        """Return the payments by age, which decide the length of the tail on both bases."""
        cells = self.future_cells(dev_periods)
        return np.bincount(cells.dev, self._quick_means(cells, 0), dev_periods).astype(float)

    def _quick_means(self, cells: FutureCells, basis: int | None = None) -> FloatArray:
        forecast = self._forecast(cells, basis)
        return forecast.shares @ forecast.projection.rough_means()[forecast.measure]

    @property
    def _case_reserves(self) -> float:
        inputs = self.model.inputs
        return float(np.nansum(inputs.incurred.arrays.latest - inputs.paid.arrays.latest))

    def _report_open_claims(self, cells: FutureCells, payments: float) -> None:
        """Report the case reserves that are left open because the reserve stops at the last age."""
        left = self._case_reserves + self._forecast(cells, 1).means().sum() - payments
        text = (
            f"The reserve of {format_amount(payments)} stops at age {cells.grid.ages[-1]}, when case "
            f"reserves of {format_amount(left)} are expected to be still open. dev_periods='auto' runs "
            "them off."
        )
        warn_or_note(
            max(left, 0.0), payments, text, topic="open at the last age", shares=_OPEN_SHARES
        )

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return self._forecast(cells)

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        forecast = self._forecast(cells)
        year, title = forecast.over_one_year(), f"{self.title}, one-year view"
        return OneYearView(partial(year.reserve, title), lambda method: year, forecast.emergence)

    def _explain(self, reserve: Reserve, figure: str) -> str:
        return (
            f"This model develops the case reserves of {format_amount(self._case_reserves)}, which "
            f"the chain ladder does not see. {heaviest_future(reserve)} Check the case reserves "
            "there, or back-test the two."
        )

    def expected(self) -> FloatArray:
        """Past cells are expected from the amounts a year before; the first year is as observed."""
        triangle, layout = self.triangle, self._layout(self.triangle.shape[1], self._basis)
        by_year = _fitted_increments(self._history, self._posteriors)[self._basis]
        past = (
            layout.shares
            * by_year[layout.origin[:, None], layout.age.clip(0, by_year.shape[1] - 1)]
        )
        expected = np.where(layout.age == 0, triangle.arrays.incremental, past)
        expected = np.where(np.isnan(expected), past, expected)
        cells = FutureCells.of(triangle.grid, triangle.arrays.latest)
        expected[cells.origin, cells.dev] = self._forecast(cells).means()
        return expected

    def _residuals(self) -> tuple[FloatArray, FloatArray]:
        """Return the standardised residuals by cell, and the root of their hat matrix.

        They are of the equation that explains this basis: settlement for paid, reporting for incurred.
        A yearly step stands at the last cell of its first origin.
        """
        posterior = self._posteriors[1 - self._basis]
        layout = self._layout(self.triangle.shape[1], self._basis)
        (errors, root), steps = posterior.residuals(), posterior.data.steps
        rows = np.searchsorted(layout.origin, steps.origin)
        columns = (layout.age[rows] <= steps.step[:, None] + 1).sum(axis=1) - 1
        residuals = np.full(self.triangle.shape, np.nan)
        residuals[rows, columns] = errors / np.sqrt(np.maximum(1 - (root**2).sum(axis=1), 1e-12))
        return residuals, root

    def standardized(self) -> FloatArray:
        return self._residuals()[0]

    def linearize(self) -> hooks.Linearization:
        residuals, root = self._residuals()
        return hooks.Linearization(~np.isnan(residuals), root, np.ones(len(root)))

    def panels(self) -> list[hooks.Effect]:
        return [*super().panels()[:1], *_effects_by_age(self._history, self._posteriors)]

    def own_checks(self) -> dict[str, hooks.Check]:
        return _prior_checks(self._posteriors)

    def describe(self) -> hooks.Description:
        facts: dict[str, object] = {
            "Exposure": "none" if self.triangle.arrays.exposure is None else "used"
        }
        for name, posterior in zip(EQUATIONS, self._posteriors, strict=True):
            facts[f"Steps of {name} fitted"] = len(posterior.data.response)
        parameters = pd.DataFrame({"posterior mean": self.params, "posterior sd": self.bse})
        columns: dict[str, Any] = {}
        for name, effect in zip(
            EQUATIONS, _effects_by_age(self._history, self._posteriors), strict=True
        ):
            columns |= {
                name: effect.estimate,
                f"{name} sd": effect.se,
                f"{name} prior": effect.prior,
            }
        steps = pd.Index(self._history.grid.step_labels(), name="step")
        notes = [
            "Reporting is the year's change in incurred over the opening case reserve, and "
            "settlement the share paid of what is then outstanding, for a usual origin that takes "
            "the step next year. Quarters and months are added up to years for the fit."
        ]
        tables = {"Development by year": pd.DataFrame(columns, steps), "Parameters": parameters}
        return hooks.Description(facts, tables, notes)


def _fitted_increments(
    history: YearlyHistory, posteriors: Sequence[EquationPosterior]
) -> FloatArray:
    """Return yearly increments in money by measure, origin and age, each step without its noise.

    A step starts from the amounts before it, or the usual ones where those are unknown. Its payment
    is the fitted share of what was outstanding after the step's actual change in incurred.
    """
    origin, step = np.nonzero(~history.grid.future[:, 1:])
    paid, incurred = before = history.filled[:, origin, step]
    opening = history.opening(origin, step, paid, incurred)
    response, share = (
        opening.mean(posterior.constants) + posterior.effects(YearlySteps(origin, step))[0]
        for posterior in posteriors
    )
    movement, actual = movement_of(response, opening.case), history.increments[1, origin, step + 1]
    due = incurred - paid + np.where(np.isnan(actual), movement, actual)
    unexpired = before * (step == 0) * (1 - history.elapsed)
    fitted = np.zeros(history.amounts.shape)
    fitted[:, :, 0] = history.filled[:, :, 0] * history.elapsed
    fitted[:, origin, step + 1] = unexpired + np.array([share.clip(0, 1) * due, movement])
    return fitted * history.volume[:, None]


def _effects_by_age(
    history: YearlyHistory, posteriors: Sequence[EquationPosterior]
) -> list[hooks.Effect]:
    """Return next year's movement and share settled at each step, for the usual amounts."""
    grid = history.grid
    step = np.arange(grid.shape[1] - 1)
    steps = YearlySteps(np.clip(grid.valuation - step, 0, grid.shape[0] - 1), step)
    opening = history.opening(*steps, *history.usual[:, :-1])
    (response, response_se), (share, share_se) = (
        posterior.effects(steps) for posterior in posteriors
    )
    prior, prior_share = (opening.mean(posterior.constants) for posterior in posteriors)
    labels = grid.step_labels()
    return [
        hooks.Effect(
            "Incurred's change over case",
            "Step",
            labels,
            movement_of(prior + response, 1.0),
            response_se * np.cosh((prior + response) / BEND),
            share=True,
            prior=movement_of(prior, 1.0),
        ),
        hooks.Effect(
            "Share of the outstanding paid",
            "Step",
            labels,
            np.clip(prior_share + share, 0, 1),
            share_se,
            share=True,
            prior=prior_share,
        ),
    ]


# Checks of the data and of the prior


def _check_fit(
    segment: Segment, history: YearlyHistory, posteriors: Sequence[EquationPosterior]
) -> None:
    """Raise the warnings and notes of a fit."""
    for caveat in basis_caveats(measure(segment, "incurred", "KalmanPaidIncurred")):
        warn(f"In the incurred triangle: {caveat}")
    if not history.volume.any():
        warn("No paid or incurred amount is above zero, so the reserve is zero, with no error.")
        return
    if problem := unreal_case_reserves(segment):
        raise ModelError(problem)
    _warn_of_few_steps(segment, history)
    _warn_of_gaps(segment, history)
    _warn_of_changed_strength(history)
    _warn_of_few_claims(history)
    _warn_of_bulk_reserves(history)
    _warn_of_conflict(history, posteriors)


def _warn_of_conflict(history: YearlyHistory, posteriors: Sequence[EquationPosterior]) -> None:
    """A conflict with the prior matters if much is still to be paid at ages that have few data."""
    conflicts = [
        check for check in _prior_checks(posteriors).values() if check.p_value <= _CONFLICT
    ]
    steps = np.diff(np.where(history.known, history.amounts[0], np.nan), axis=1)
    seen = np.count_nonzero(~np.isnan(steps), axis=0)
    usual = np.abs(np.nansum(steps, axis=0)) / np.maximum(seen, 1)
    to_come = usual * (history.volume @ history.grid.future[:, 1:])
    oldest = history.amounts[:, history.known[:, -1], -1].sum(axis=1) / max(seen[-1:].sum(), 1)
    beyond = abs(oldest[1] - oldest[0]) * history.volume.sum()
    from_prior = to_come[seen <= _FEW_ORIGINS].sum() + beyond
    for deviation, _, verdict in conflicts:
        text = (
            f"{verdict[:-1]}, by {abs(deviation):.1f} standard deviations. The segment's own history "
            "overrules the prior where it can"
        )
        if from_prior > _PRIOR_SHARE * (to_come.sum() + beyond):
            warn(
                f"{text}, but the oldest ages still depend on it. Compare with {link_ratio_model()}, "
                "or give as prior= one that was learnt from similar business.",
                topic="prior conflict",
                stake=from_prior,
            )
        else:
            note(f"{text}, and little is left to pay where it cannot.", topic="prior conflict")


def _warn_of_few_steps(segment: Segment, history: YearlyHistory) -> None:
    steps = int((history.known[:, :-1] & history.known[:, 1:] & history.allowed[1]).sum())
    if steps < _FEW_STEPS and segment.grid.future.any():
        warn(
            f"Only {steps} yearly steps of development can be fitted, so the reserve rests mostly on "
            "the prior. Check that it suits the business, or give your own as prior=."
        )


def _warn_of_gaps(segment: Segment, history: YearlyHistory) -> None:
    grid, incurred = segment.grid, measure(segment, "incurred", "KalmanPaidIncurred")
    open_origins, arrays = grid.future.any(axis=1), segment.paid.arrays
    if (unknown := open_origins & np.isnan(arrays.latest + incurred.arrays.latest)).any():
        warn(
            f"The latest case reserve of {grid.name_origins(unknown)} is unknown, so it is simulated "
            "from the last age at which both amounts are known. Give the paid and incurred amounts "
            "to date for a sharper reserve."
        )
    if arrays.exposure is None:
        warn_of_no_business(history.grid, history.volume == 0)


def _warn_of_changed_strength(history: YearlyHistory) -> None:
    """Compare each diagonal's case reserves with their usual ratio to paid at the same ages."""
    grid, amounts = history.grid, np.where(history.known, history.amounts, 0.0)
    paid, case = np.maximum([amounts[0], amounts[1] - amounts[0]], 0) * history.volume[:, None]
    earlier = grid.calendar < grid.valuation
    paid_before = (paid * earlier).sum(axis=0)
    usual = safe_divide(paid * (case * earlier).sum(axis=0), paid_before)
    held, expected = (
        np.bincount(grid.calendar.ravel(), x.ravel(), grid.valuation + 1)[: grid.valuation + 1]
        for x in (case * (paid_before > 0), usual)
    )
    known = (held > 0) & (expected > 0)
    if not known[-1] or known.sum() <= _FEW_ORIGINS:
        return
    *before, now = np.log(held[known] / expected[known])[-_DIAGONALS - 1 :]
    unusual = abs(now - np.mean(before)) > _DEVIATIONS * np.std(before, ddof=1)
    if unusual and abs(now) > np.log(_STRONGER):
        warn(
            f"The latest case reserves are {np.exp(now):.2f} times what has been usual for the "
            f"amounts paid. If they are now set {'more' if now > 0 else 'less'} prudently than "
            f"before, the reserve is too {'high' if now > 0 else 'low'}. Ask whether the practice "
            f"has changed, and compare with {link_ratio_model()}, which does not use them.",
            topic="case strength",
            stake=held[-1] - expected[-1],
        )


def _warn_of_few_claims(history: YearlyHistory) -> None:
    incurred = history.amounts[1][history.known]
    if (empty := int((incurred <= 0).sum())) > _SPARSE * len(incurred):
        warn(
            f"Incurred to date is zero or negative in {empty} of {len(incurred)} yearly cells, so the "
            "segment has few claims. On such data the intervals are too narrow: the 90% one holds "
            "about 70% of outcomes. Compare with an exposure-based model, or join similar segments.",
            topic="few claims",
        )


def _warn_of_bulk_reserves(history: YearlyHistory) -> None:
    """Late reports raise the incurred amounts of a slow line, unless those already provide for them."""
    linked = history.known[:, :2].all(axis=1)
    (paid, _), (incurred, later) = history.volume[linked] @ history.amounts[:, linked, :2]
    if linked.sum() < _FEW_ORIGINS or not 0 <= paid < _SLOW * incurred:
        return
    if _FLAT[0] < (later - incurred) / (incurred - paid) < _FLAT[1]:
        warn(
            f"Only {paid / incurred:.0%} of incurred is paid at the first age, yet incurred then "
            f"changes by just {later / incurred - 1:+.1%} in a year, as if it included bulk reserves "
            "or IBNR. The model needs paid plus case reserves: take any others out, or the reserve "
            "is likely to be too high.",
            topic="bulk reserves",
        )


def _prior_checks(posteriors: Sequence[EquationPosterior]) -> dict[str, hooks.Check]:
    """Test each equation's responses against its prior."""
    checks = {}
    for (name, texts), posterior in zip(_CONFLICTS.items(), posteriors, strict=True):
        deviation = posterior.prior_deviation()
        p_value = float(2 * ndtr(-abs(deviation)))
        verdict = f"{texts[deviation > 0]} than the prior expects."
        check = hooks.Check(
            deviation, p_value, verdict if p_value <= hooks.LEVEL else "No sign of conflict."
        )
        checks[name] = (
            check if len(posterior.data.response) else hooks.untested("no step is fitted")
        )
    return checks
