"""The base classes of the Kalman models, and integration over their parameters.

Each model is an ``MLEModel`` and its fit an ``MLEResults``. A time step is an origin, whose
observation is its row of the triangle, with NaN in the cells that are still to come::

    y[i] = design[i] @ state[i] + noise,        state[i + 1] = transition @ state[i] + selection @ shock

A model supplies those matrices, and inherits ``loglike``, ``smooth``, ``forecast`` and the rest. A few
members of statsmodels assume that no cell is missing, or that the data are a plain array. They would be
silently wrong here, so they are corrected or refused.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.rng_qrng import check_random_state
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_ALL
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from triangle_glm._options import checked_number
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, listing, nearest, warn
from triangle_glm.models.base import Model, Results
from triangle_glm.models.inference import (
    Hypotheses,
    checked_alpha,
    linear_restrictions,
    statsmodels_inference,
)
from triangle_glm.models.reasonableness import warn_if_far
from triangle_glm.reserves import Reserve
from triangle_glm.triangles.grid import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Fit = TypeVar("_Fit", bound="StateSpaceResults")
# Where a representation keeps its compiled filters and their storage, rebuilt on demand.
_WORKSPACES = (
    "_representations",
    "_statespaces",
    "_kalman_filters",
    "_kalman_smoothers",
    "_simulators",
)
# The attributes that `MLEResults` takes from a pass of the smoother.
_SMOOTHER_OUTPUT = frozenset(
    """filter_results smoother_results nobs_diffuse k_diffuse_states _states
    filtered_state filtered_state_cov predicted_state predicted_state_cov predicted_diffuse_state_cov
    forecasts forecasts_error forecasts_error_cov forecasts_error_diffuse_cov smoothing_error
    scaled_smoothed_estimator scaled_smoothed_estimator_cov smoothed_state smoothed_state_cov
    smoothed_state_autocov smoothed_measurement_disturbance smoothed_measurement_disturbance_cov
    smoothed_state_disturbance smoothed_state_disturbance_cov""".split()  # noqa: SIM905
)
# Importance sampling takes up to this many rounds, of up to this many points each.
_MOST_ROUNDS, _ROUND = 16, 128
_NEWTON_STEPS = 30
# A proposal a little wider than the posterior keeps the weights even.
_WIDENING = 1.15


class UnavailableError(ModelError, AttributeError):
    """A refused member. Being an AttributeError too, it lets ``hasattr`` and inspectors pass."""


def _refused(members: str, advice: str) -> Callable[..., NoReturn]:
    """Return a method that replaces some of statsmodels', and raises an error with the remedy."""

    def refuse(*args: object, **options: object) -> NoReturn:
        raise UnavailableError(f"A Kalman model of a triangle has no {members}. {advice}")

    refuse.__doc__ = f"Not available. {advice}"
    return refuse


def _without_workspaces(representation: Any) -> Any:
    bare = copy.copy(representation)
    vars(bare).update({name: {} for name in _WORKSPACES})
    return bare


class StateSpaceModel(Model[_Fit], MLEModel):  # type: ignore[misc]
    """A reserving model that is an ``MLEModel``.

    ``fit()`` is the package's; statsmodels' optimiser remains as ``MLEModel.fit(self, ...)``. A
    subclass calls `_observe` once it has its observations, and supplies these methods beside
    ``estimate``:

    ``_system(params, steps)``
        The matrices by statsmodels' names, such as ``"design"``, and an ``"initialization"``. One that
        varies has ``steps`` on its last axis; forecasts ask for more than ``nobs``.
    ``_holding(fixed)``
        The options to change so that some parameters are held at given values.
    """

    from_formula = clone = _refused(
        "from_formula() or clone()", "The data come from a Triangle. Fit the model to a new one."
    )
    predict = _refused(
        "predict()", "Use fit().reserve(), fit().predict() or smooth(params).predict()."
    )
    # statsmodels would count the cells still to come as observed.
    information = observed_information_matrix = _score_obs_harvey = _refused(
        "information matrix or score by Harvey's method", "Use hessian(params) and score(params)."
    )
    # `update` would overwrite these.
    initialize_known = initialize_approximate_diffuse = initialize_stationary = _refused(
        "initial state to set",
        "Give what is known as prior=, or pass initial_state= to simulate().",
    )
    initialization = property(MLEModel.initialization.fget, initialize_known)
    loglikelihood_burn = property(
        MLEModel.loglikelihood_burn.fget,
        _refused("loglikelihood_burn to set", "Use the triangle's exclude(origins=...)."),
    )

    def _observe(
        self, endog: FloatArray, start: Mapping[str, float], states: Sequence[str], shocks: int
    ) -> None:
        """Set up the ``MLEModel``, given its parameters' start values and the names of its states.

        A row of ``endog`` is a time step, NaN where nothing is seen.
        """
        self._param_names, self._start_params = list(start), np.array(list(start.values()))
        self._state_names, self._shock_count = list(states), shocks
        MLEModel.__init__(self, endog, len(states))
        self.data.param_names = list(start)

    def fit(self, start_params: None = None, *, disp: object = None, **optimizer: object) -> _Fit:
        """Estimate the model and return its results, holding what ``fix_params`` has fixed.

        Nothing is printed, whatever ``disp`` is. The other arguments of statsmodels' optimiser are
        refused, since it is not used.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> model = tg.KalmanChainLadder(tg.datasets.load("taylor_ashe"))
        >>> with model.fix_params({"row": 0.03}):
        ...     model.fit().params.round(3).to_dict()
        {'observation': 0.105, 'row': 0.03}
        """
        if start_params is not None or optimizer:
            given = listing(f"{name}=" for name in optimizer) or "start_params="
            raise ModelError(
                f"fit() does not take {given}. Options go to {type(self).__name__}(triangle, ...), "
                "and fit() is called with no arguments. statsmodels' optimiser is "
                "MLEModel.fit(model, ...), whose results have no reserve."
            )
        if self._has_fixed_params:
            return type(self)(self.inputs, **self.options | self._holding(self._fixed_params)).fit()
        return super().fit()

    def initialize_statespace(self, **options: Any) -> None:
        """Make a blank representation of the right size, which `update` fills."""
        MLEModel.initialize_statespace(self, **{"k_posdef": self._shock_count} | options)

    def impulse_responses(self, params: ArrayLike, *args: Any, **options: Any) -> Any:
        """Return the responses to a shock, as in statsmodels; they may run past the last origin."""
        return MLEModel.impulse_responses(self, params, *args, **{"extend_model": True} | options)

    def update(self, params: ArrayLike, *args: Any, **options: Any) -> FloatArray:
        """Set the system matrices for these parameters."""
        values: FloatArray = MLEModel.update(self, params, *args, **options)
        for name, part in self._system(values, self.nobs).items():
            if name == "initialization":
                self.ssm.initialize(part)
            else:
                self.ssm[name] = part
        return values

    def _get_extension_time_varying_matrices(
        self,
        params: Any,
        exog: Any,
        out_of_sample: int,
        extend_kwargs: Any = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        **given: Any,
    ) -> dict[str, Any]:
        # statsmodels would clone the model on blank data, which is no triangle.
        values = self.handle_params(params, transformed=transformed, includes_fixed=includes_fixed)
        later = {
            name: part[..., self.nobs :]
            for name, part in self._system(values, self.nobs + out_of_sample).items()
            if name in self.ssm.shapes and np.ndim(part) == len(self.ssm.shapes[name])
        }
        return later | given

    def _run_smoother(self, params: FloatArray, output: int = SMOOTHER_ALL) -> Any:
        """Run statsmodels' smoother on a copy of the system, whatever the settings for saving memory.

        The compiled filter's storage, some hundred megabytes for 120 steps, goes with the copy.
        """
        self.update(params, includes_fixed=True)
        system = _without_workspaces(self.ssm)
        system.conserve_memory, system.smoother_output = 0, output
        return system.smooth()

    def __getstate__(self) -> dict[str, Any]:
        return _without_caches(self) | {"ssm": _without_workspaces(self.ssm)}


def _without_caches(owner: object) -> dict[str, Any]:
    """Return the attributes to pickle: all but the cached properties, which can be very large."""
    return {
        name: value
        for name, value in vars(owner).items()
        if not isinstance(getattr(type(owner), name, None), cached_property)
    }


class StateSpaceResults(Results, MLEResults):  # type: ignore[misc]
    """Results that are also statsmodels' ``MLEResults``, with ``forecast`` and ``simulate``.

    The smoother's output can take a gigabyte, so it is computed when one of statsmodels' members
    first needs it, and is left out of pickles. The information criteria count cells, not origins. A
    subclass supplies ``_limits(deviations)``: each parameter's two limits at a standard normal
    quantile.

    ``fit_constrained`` is the same as giving the values as options. ``predict``, ``resid`` and
    ``standardized_forecasts_error`` look one origin ahead, so the first ``nobs_diffuse`` origins have
    no proper forecast. These members are refused, each with a remedy:

    - those that would replace the data: ``append``, ``extend``, ``apply``, ``news``, ``remove_data``,
      and the model's ``clone`` and ``from_formula``;
    - those that take an origin for one complete observation: ``test_normality`` and its like, ``mse``,
      ``mae``, ``sse``, ``cov_params_oim`` and its like, and the model's information matrices;
    - the model's ``initialize_known`` and its like, and setting ``loglikelihood_burn``.

    Parameters
    ----------
    model : StateSpaceModel
    params : Series
        The model's parameters in the order of ``param_names``, at which the smoother runs.
    covariance : ndarray
        Their covariance matrix.
    fixed : iterable of str
        The parameters that were not estimated.
    diffuse : int
        The number of coefficients that the filter estimates with no prior.
    """

    append = extend = apply = news = _refused(
        "append(), extend(), apply() or news()",
        "Fit the model to the new triangle, or use actual_vs_expected(later).",
    )
    initialize = _refused("initialize()", "For other parameters, use model.fit_constrained().")
    t_test_pairwise = wald_test_terms = _refused(
        "tests by term", 'Name the parameters in t_test() or wald_test(), as in "a = b".'
    )
    remove_data = _refused(
        "remove_data()",
        "The reserve needs the triangle. Use save(path), which leaves out the filter.",
    )
    # These would take each origin for one complete observation, and future cells for errors of zero.
    test_normality = test_heteroskedasticity = test_serial_correlation = _refused(
        "test_normality() or its like", "Use checks(), or test residuals() yourself."
    )
    cov_params_approx = cov_params_oim = cov_params_opg = property(
        _refused("cov_params_oim or its like", "Use cov_params(), the covariance behind bse.")
    )
    cov_params_robust = cov_params_robust_approx = cov_params_robust_oim = cov_params_oim
    mae = mse = sse = property(
        _refused("mae, mse or sse", 'Use residuals("response"), or backtest() out of sample.')
    )

    def __init__(
        self,
        model: StateSpaceModel[Any],
        params: pd.Series,
        covariance: FloatArray,
        *,
        fixed: Iterable[str] = (),
        diffuse: int = 0,
    ) -> None:
        self.model, self.triangle, self._params = model, model.triangle, params
        # These are the attributes of `MLEResults` that need no pass of the filter.
        self.data, self.nobs, self.k_constant = model.data, model.nobs, model.k_constant
        self.param_names, self.fixed_params = list(params.index), list(fixed)
        self.nobs_effective = int(np.isfinite(model.endog).sum())
        self.df_model = len(params) - len(self.fixed_params) + diffuse
        self.df_resid = self.nobs_effective - self.df_model
        self.cov_params_default = self.normalized_cov_params = covariance
        self.cov_type, self.cov_kwds = "custom", {"description": "The model's own covariance."}
        self.scale, self.use_t = 1.0, False
        self._cache: dict[str, Any] = {}

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._params.rename("params").copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates."""
        errors = np.sqrt(np.diag(self.cov_params_default))
        return pd.Series(errors, index=self._params.index, name="bse")

    @property
    def zvalues(self) -> pd.Series:
        """The estimates over their standard errors; NaN for a parameter that has none."""
        return self.params / self.bse.where(self.bse > 0)

    tvalues = zvalues

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided normal probabilities of ``zvalues``."""
        return pd.Series(2 * ndtr(-self.zvalues.abs()))

    def cov_params(self, *args: Any, **options: Any) -> Any:
        """Return the covariance matrix of the estimates; arguments are as in statsmodels."""
        if args or options:
            return MLEResults.cov_params(self, *args, **options)
        names = self._params.index
        return pd.DataFrame(self.cov_params_default.copy(), index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper limits of each parameter, in the columns 0 and 1."""
        return pd.DataFrame(
            self._limits(-ndtri(checked_alpha(alpha) / 2)), index=self._params.index
        )

    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear restriction on the parameters, as in statsmodels."""
        return self._inference.t_test(self._restrictions(r_matrix, cov_p), cov_p, use_t)

    def wald_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, *args: Any, **options: Any
    ) -> ContrastResults:
        """Test linear restrictions on the parameters jointly, as in statsmodels."""
        return self._inference.wald_test(
            self._restrictions(r_matrix, cov_p), cov_p, *args, **options
        )

    @property
    def _inference(self) -> LikelihoodModelResults:
        return statsmodels_inference(
            self._params, self.cov_params_default, self.df_resid, self.use_t
        )

    def _restrictions(
        self, stated: Hypotheses, covariance: object
    ) -> tuple[FloatArray, FloatArray]:
        matrix, constants = linear_restrictions(stated, self.param_names)
        certain = matrix[matrix**2 @ self.bse.to_numpy() == 0].any(axis=0)
        if covariance is None and certain.any():
            raise ModelError(
                f"There is no standard error with which to test {listing(self._params.index[certain])}"
                ", as for any parameter that is given or lies on its boundary. Test the others, or "
                "compare llf with that of model.fit_constrained()."
            )
        return matrix, constants

    def info_criteria(self, criteria: str, method: str = "standard") -> float:
        """Return ``"aic"``, ``"bic"`` or ``"hqic"``."""
        if method != "standard":
            raise ModelError(
                f"method={method!r} suits a model with no noise in its observations. Use "
                "method='standard'."
            )
        return float(MLEResults.info_criteria(self, criteria))

    @property
    def standardized_forecasts_error(self) -> FloatArray:
        """Independent one-step errors by age and origin; NaN off the fit and while diffuse."""
        errors = np.full(self.forecasts_error.shape, np.nan)
        for origin in range(self.nobs_diffuse, self.nobs):
            seen = np.isfinite(self.model.endog[origin])
            root = np.linalg.cholesky(self.forecasts_error_cov[:, :, origin][np.ix_(seen, seen)])
            errors[seen, origin] = np.linalg.solve(root, self.forecasts_error[seen, origin])
        return errors

    def simulate(
        self,
        nsimulations: int,
        measurement_shocks: ArrayLike | None = None,
        state_shocks: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        anchor: Any = None,
        repetitions: int | None = None,
        **options: Any,
    ) -> Any:
        """Simulate the observations of ``nsimulations`` origins, as in statsmodels.

        The seed is ``rng=`` or ``random_state=``. At an ``anchor`` where some effect is still
        diffuse, such as the default start, the first state is drawn given all the data.
        """
        rng = check_random_state(options.pop("rng", options.pop("random_state", None)))
        start = {None: 0, "start": 0, "end": self.nobs}.get(anchor, anchor)
        if start not in range(-self.nobs, self.nobs + 1):
            raise DataError(
                f"anchor={anchor!r} must be 'start', 'end' or an origin's position, from 0 to "
                f"{self.nobs}."
            )
        start += self.nobs * (start < 0)
        if initial_state is None and start < self.nobs_diffuse:
            moments = self.smoothed_state[:, start], self.smoothed_state_cov[:, :, start]
            initial_state = rng.multivariate_normal(*moments, repetitions or 1).T
        given = measurement_shocks, state_shocks, initial_state, start, repetitions
        return super().simulate(nsimulations, *given, rng=rng, **options)

    def plot_diagnostics(
        self, *, fig: Figure | None = None, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Plot the standardised residuals six ways, on ``fig`` or on a new one of ``figsize``."""
        figure = super().plot_diagnostics(fig=fig)
        if fig is None and figsize is not None:
            figure.set_size_inches(figsize)
        return figure

    @cached_property
    def _smoothed(self) -> MLEResults:
        """statsmodels' own results at the estimates."""
        values = self._params.to_numpy()
        return MLEResults(self.model, values, self.model._run_smoother(values), cov_type="none")

    def __getattr__(self, name: str) -> Any:
        if name in _SMOOTHER_OUTPUT:
            return getattr(self._smoothed, name)
        # Python comes here after any AttributeError. Asking again brings back its own message.
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_SMOOTHER_OUTPUT]

    def __getstate__(self) -> dict[str, Any]:
        return _without_caches(self)


# The two Bayesian models


class BayesianKalmanResults(StateSpaceResults):
    """A fit whose ``params`` and ``bse`` are posterior means and standard deviations.

    A subclass supplies ``_nonnegative``, the names of the parameters that cannot be negative, and
    ``_explain(reserve, figure)``, the cause of a reserve that is far from Mack's.
    """

    predictive = "bootstrap"
    builds_on_latest = True

    def _limits(self, deviations: float) -> FloatArray:
        limits = np.asarray(self.params)[:, None] + np.outer(self.bse, [-deviations, deviations])
        lowest = np.where(self._params.index.isin(self._nonnegative), 0.0, -np.inf)
        return np.maximum(limits, lowest[:, None])

    def check_reasonableness(self, reserve: Reserve) -> None:
        # Its error is often a multiple of Mack's, and it is Mack's that real outcomes fall outside.
        warn_if_far(self.triangle, reserve, partial(self._explain, reserve), error=False)


def ar1_correlations(correlation: float, first: IntArray, second: IntArray) -> FloatArray:
    """Return the correlations of an AR(1) between two lists of whole times."""
    lags = np.abs(first[:, None] - second)
    return np.asarray((correlation ** np.arange(lags.max(initial=0) + 1.0))[lags])


def without_business(cumulative: FloatArray, latest_age: IntArray) -> BoolArray:
    """Mark the origins that have had no claim for longer than any other waited for its first.

    With no exposure to say otherwise, they are taken to have no business, and so no reserve.
    """
    begun = np.logical_or.accumulate(cumulative > 0, axis=1)
    waited = np.nonzero(((cumulative <= 0) & ~begun)[begun[:, -1]])[1].max(initial=-1)
    return ~begun[:, -1] & (latest_age > waited)


def warn_of_no_business(grid: Grid, origins: BoolArray) -> None:
    """Name the origins `without_business` that have a future."""
    if (unfinished := origins & grid.future.any(axis=1)).any():
        warn(
            f"Nothing above zero has been recorded for {grid.name_origins(unfinished)}, and no "
            "origin has started later than that, so the reserve there is zero, with no error. If "
            "there is business, give its size with exposure=."
        )


def prior_changes(changes: Any, names: Collection[str]) -> Mapping[str, Any]:
    """Return a ``prior=`` that changes defaults by name."""
    if changes is None:
        return {}
    if not isinstance(changes, Mapping):
        raise DataError(f"prior={changes!r} must be a mapping, with keys among {listing(names)}.")
    for name in changes:
        if name not in names:
            raise DataError(
                f"prior= names {name!r}, which is not known.{nearest(name, names)} Choose from "
                f"{', '.join(map(repr, names))}."
            )
    return changes


def prior_number(name: str, value: Any, low: float, high: float) -> float:
    """Return one number of such a prior, refusing it outside its range."""
    return float(
        checked_number(f"In prior=, {name}", value, f"a number from {low:g} to {high:g}", low, high)
    )


# Integration over the parameters


class WeightedPoints(NamedTuple):
    """Points in rows, with weights that sum to 1."""

    points: FloatArray
    weights: FloatArray

    @property
    def effective_size(self) -> float:
        """The number of independent draws that would be as precise."""
        return float(1 / (self.weights @ self.weights))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the covariance, which are exact for a coordinate that never varies."""
        moves = self.points - self.points[0]
        shift = self.weights @ moves
        return self.points[0] + shift, ((moves - shift).T * self.weights) @ (moves - shift)

    def thinned(self, count: int) -> FloatArray:
        """Return equally weighted points with the sample's means and standard deviations."""
        if not self.points.shape[1]:
            return self.points
        mean, covariance = self.moments()
        picks = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)
        centred = self.points[picks] - self.points[picks].mean(axis=0)
        stretch = np.sqrt(np.diag(covariance)) / np.maximum(centred.std(axis=0), 1e-12)
        return mean + centred * np.minimum(stretch, 1.5)


def integrate(
    log_likelihood: Callable[[FloatArray], FloatArray],
    size: int,
    enough: float,
    *,
    batch: int = _ROUND,
    first_width: float = 1.0,
) -> WeightedPoints:
    """Sample ``size`` scores, ``batch`` points a round, until the effective size is ``enough``.

    This is adaptive importance sampling, with no random numbers. The scores have a standard normal
    prior. Newton's method finds the mode and its curvature, which give a first normal proposal. Each
    round adds Sobol points from a proposal refitted to all the points so far, and weighs every point
    against the mixture of the proposals.

    The first round is ``first_width`` times as wide, to find mass that the curvature at the mode
    misses.
    """
    if not size:
        return WeightedPoints(np.zeros((1, 0)), np.ones(1))

    def log_posterior(scores: FloatArray) -> FloatArray:
        return log_likelihood(scores) - (scores**2).sum(axis=1) / 2

    centre, covariance = _laplace(log_posterior, size)
    scores, log_values = np.zeros((0, size)), np.zeros(0)
    proposals: list[tuple[FloatArray, FloatArray]] = []
    for normals in _sobol_normals(size).reshape(-1, batch, size)[:_MOST_ROUNDS]:
        root = (1.0 if proposals else first_width) * _WIDENING * np.linalg.cholesky(covariance)
        proposals.append((centre, np.linalg.inv(root)))
        scores = np.vstack([scores, centre + normals @ root.T])
        log_values = np.append(log_values, log_posterior(scores[-batch:]))
        densities = [
            np.log(np.diag(whiten)).sum() - (((scores - mean) @ whiten.T) ** 2).sum(axis=1) / 2
            for mean, whiten in proposals
        ]
        logs = log_values - np.logaddexp.reduce(densities, axis=0)
        weights = np.exp(logs - logs.max())
        sample = WeightedPoints(scores, weights / weights.sum())
        if sample.effective_size >= enough:
            break
        # The covariance of a few heavy points is too small, so part of the last one is kept.
        weight = sample.effective_size / (sample.effective_size + 2 * size)
        centre, spread = sample.moments()
        covariance = weight * spread + (1 - weight) * covariance
    return sample


@cache
def _sobol_normals(size: int) -> FloatArray:
    """Return standard normal points by round. The shift keeps the first off the cube's corner."""
    cube = qmc.Sobol(size, scramble=False).random(_ROUND * _MOST_ROUNDS)
    shift = np.arange(1, size + 1) * (np.sqrt(5) - 1) / 2
    return np.asarray(ndtri((cube + shift) % 1).reshape(_MOST_ROUNDS, _ROUND, size))


def _laplace(
    log_density: Callable[[FloatArray], FloatArray], size: int
) -> tuple[FloatArray, FloatArray]:
    """Return the mode and the inverse curvature there, by damped Newton steps.

    Differences are taken along the axes of the last curvature, so they suit any concentration.
    """
    first, second = np.triu_indices(size, 1)
    unit, reach = np.eye(size), 0.2
    stencil = reach * np.vstack([np.zeros(size), unit, -unit, unit[first] + unit[second]])
    lengths = 2.0 ** np.arange(2, -6, -1)[:, None]
    centre, root = np.zeros(size), unit / 4
    for _ in range(_NEWTON_STEPS):
        log_values = log_density(centre + stencil @ root.T)
        if not np.isfinite(log_values).all():
            root = root / 4
            continue
        up, down, both = np.split(log_values[1:] - log_values[0], [size, 2 * size])
        curvature = np.diag(-up - down)
        curvature[first, second] = curvature[second, first] = up[first] + up[second] - both
        inverse = np.linalg.inv(root * reach)
        values, axes = np.linalg.eigh(inverse.T @ curvature @ inverse)
        # Where the density is not concave, no direction is taken as much flatter than the prior.
        root = axes / np.sqrt(np.maximum(np.abs(values), 0.7))
        step = root @ root.T @ inverse.T @ (up - down) / 2
        trials = centre + lengths * step / max(np.abs(step).max() / 2, 1)
        gains = log_density(trials) - log_values[0]
        if gains.max() > 0:
            centre = trials[gains.argmax()]
        if gains.max() < 0.1:
            break
    return centre, root @ root.T
