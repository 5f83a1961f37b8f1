"""What joins statsmodels' state-space classes to the package's models and results.

Every public member of ``MLEModel`` and ``MLEResults`` is inherited as it is, mended here, or refused
with a remedy. Most that need care assume one observation for each time step and none missing,
whereas here a step is an origin, and half of its cells are still to come.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_ALL
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing
from triangle_glm.models.base import Model, Results
from triangle_glm.models.statespace.refusals import (
    RefusedAttribute,
    RefusedMethod,
    refuse_arguments,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

# Where a representation keeps its compiled filters and their storage, rebuilt on demand.
_WORKSPACES = (
    "_representations",
    "_statespaces",
    "_kalman_filters",
    "_kalman_smoothers",
    "_simulators",
)
# What `MLEResults` takes from a pass of the smoother.
_SMOOTHER_OUTPUT = frozenset(
    """filter_results smoother_results nobs_diffuse k_diffuse_states _states
    filtered_state filtered_state_cov predicted_state predicted_state_cov predicted_diffuse_state_cov
    forecasts forecasts_error forecasts_error_cov forecasts_error_diffuse_cov smoothing_error
    scaled_smoothed_estimator scaled_smoothed_estimator_cov smoothed_state smoothed_state_cov
    smoothed_state_autocov smoothed_measurement_disturbance smoothed_measurement_disturbance_cov
    smoothed_state_disturbance smoothed_state_disturbance_cov""".split()  # noqa: SIM905
)
# statsmodels 0.15 renamed it.
_SEED = "rng" if "rng" in inspect.signature(MLEModel.simulate).parameters else "random_state"

_OWN_START = (
    "The model sets its own initial state. Give what is known beforehand as prior=, or pass "
    "initial_state= to simulate()."
)
_NEW_DATA = "The data come from a Triangle, not a plain array. Fit the model to the new triangle."
_OWN_COVARIANCE = (
    "statsmodels would take each origin for one complete observation. Use cov_params(), which is "
    "the covariance behind bse."
)
_OWN_CHECKS = (
    "statsmodels would take the cells still to come for errors of zero. Use checks(), or test "
    "residuals() yourself."
)
_OWN_ERRORS = (
    "It would count cells still to come, and forecasts made before any data. Compute it from "
    'residuals("response"), or use backtest() for the error out of sample.'
)
_NO_TERMS = 'The parameters form no terms. Name them in t_test() or wald_test(), as in "a = b".'


def _without_workspaces(representation: Any) -> Any:
    bare = copy.copy(representation)
    vars(bare).update({name: {} for name in _WORKSPACES})
    return bare


def smooth(model: MLEModel, params: FloatArray, output: int = SMOOTHER_ALL) -> Any:
    """Run the smoother on a copy of the system, whatever the user's settings for saving memory.

    The compiled filter's storage, some hundred megabytes for 120 steps, goes with the copy.
    """
    model.update(params, includes_fixed=True)
    system = _without_workspaces(model.ssm)
    system.conserve_memory, system.smoother_output = 0, output
    return system.smooth()


class StateSpaceModel(Model, MLEModel):  # type: ignore[misc]
    """A reserving model that is an ``MLEModel``.

    A subclass calls ``super().__init__(triangle, **options)`` as every model does, and `_observe`
    once it has its observations. It supplies `estimate`, `_system`, ``param_names`` and
    ``start_params``, and `_holding` if its options can fix a parameter. ``fit()`` is the package's;
    statsmodels' optimiser remains as ``MLEModel.fit(self, ...)``.
    """

    from_formula = RefusedMethod("This model has no formula. For one, use GLM or LogNormal.")
    predict = RefusedMethod("Use fit().reserve(), fit().predict() or smooth(params).predict().")
    information = RefusedMethod("Use -nobs * hessian(params), or fit().cov_params().")
    observed_information_matrix = RefusedMethod(
        "statsmodels would count the cells still to come as observed. Use -hessian(params)."
    )
    initialize_known = RefusedMethod(_OWN_START)
    initialize_approximate_diffuse = RefusedMethod(_OWN_START)
    initialize_stationary = RefusedMethod(_OWN_START)

    def _observe(self, endog: FloatArray, *, states: int, shocks: int) -> None:
        """Set up the ``MLEModel``: a row of ``endog`` is a time step, NaN where nothing is seen."""
        self._shock_count = shocks
        MLEModel.__init__(self, endog, states)
        self.data.param_names = list(self.param_names)

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """Return the system by statsmodels' names, such as ``"design"`` and ``"obs_cov"``.

        A matrix that varies has ``steps`` on its last axis; forecasts ask for more than ``nobs``.
        An ``"initialization"``, if there is one, is a statsmodels ``Initialization``.
        """
        raise NotImplementedError

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        """Return the options to change so that these parameters are held at these values."""
        raise ModelError(
            f"{type(self).__name__} cannot hold {listing(fixed)} fixed in fit(). For statsmodels' own "
            "estimates of the other parameters, use MLEModel.fit(model) inside fix_params()."
        )

    def fit(self, *placed: Any, disp: Any = None, **optimizer: Any) -> Any:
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
        advice = (
            "The model has a search of its own: call fit() with no arguments. statsmodels' optimiser "
            "is MLEModel.fit(model, ...), whose results have no reserve."
        )
        refuse_arguments(MLEModel.fit, placed, optimizer, advice)
        if optimizer:
            raise ModelError(
                f"fit() does not take {listing(f'{name}=' for name in optimizer)}. Options go to "
                f"{type(self).__name__}(triangle, ...), and fit() is called with no arguments."
            )
        if self._has_fixed_params:
            return type(self)(self.inputs, **self.options | self._holding(self._fixed_params)).fit()
        return super().fit()

    def fit_constrained(self, constraints: Any, start_params: Any = None, **options: Any) -> Any:
        """Fit the model with some parameters held at given values, by name."""
        if start_params is not None:
            options["start_params"] = start_params
        with self.fix_params(dict(constraints)):
            return self.fit(**options)

    def _validate_can_fix_params(self, param_names: Iterable[str]) -> None:
        if unknown := sorted(map(repr, set(param_names) - set(self.param_names))):
            raise ModelError(
                f"There is no parameter {listing(unknown)} to fix. Choose from "
                f"{', '.join(map(repr, self.param_names))}."
            )

    def initialize_statespace(self, **options: Any) -> None:
        """Make a blank representation of the right size, which `update` fills."""
        MLEModel.initialize_statespace(self, **{"k_posdef": self._shock_count} | options)

    @property
    def initialization(self) -> Any:
        """The distribution of the first state, as `update` last set it."""
        return self.ssm.initialization

    @initialization.setter
    def initialization(self, value: object) -> None:
        raise ModelError(f"initialization cannot be set. {_OWN_START}")

    @property
    def loglikelihood_burn(self) -> int:
        """The number of origins left out of the likelihood, which is none."""
        return 0

    @loglikelihood_burn.setter
    def loglikelihood_burn(self, value: int) -> None:
        if value:
            raise ModelError(
                "loglikelihood_burn cannot be set. To leave origins out of the fit, use the "
                "triangle's exclude(origins=...)."
            )

    def _score_obs_harvey(self, *args: Any, **options: Any) -> Any:
        raise ModelError(
            "method='harvey' cannot pass over the cells still to come. Use method='approx'."
        )

    def impulse_responses(self, params: Any, *args: Any, **options: Any) -> Any:
        """Return the responses to a shock, as in statsmodels; they may run past the last origin."""
        return MLEModel.impulse_responses(self, params, *args, **{"extend_model": True} | options)

    def update(self, params: Any, *args: Any, **options: Any) -> FloatArray:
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

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Any:
        """Refuse a copy on other observations, which would bypass the triangle."""
        raise ModelError(f"clone() is not available. {_NEW_DATA}")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"ssm": _without_workspaces(self.ssm)}


class StateSpaceResults(Results, MLEResults):  # type: ignore[misc]
    """Results that are also statsmodels' ``MLEResults``, with ``forecast`` and ``simulate``.

    The smoother's output can take a gigabyte, so it is computed when one of statsmodels' members
    first needs it, and is left out of pickles. The information criteria count cells, not origins.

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

    append = RefusedMethod(_NEW_DATA)
    extend = RefusedMethod(_NEW_DATA)
    apply = RefusedMethod(_NEW_DATA)
    news = RefusedMethod("For what a new diagonal brought, use actual_vs_expected(later).")
    initialize = RefusedMethod("For other parameters, use model.fit_constrained({name: value}).")
    remove_data = RefusedMethod(
        "The reserve needs the triangle. Use save(path), which leaves out the filter's output, or "
        "keep only params and the reserve's tables."
    )
    test_normality = RefusedMethod(_OWN_CHECKS)
    test_heteroskedasticity = RefusedMethod(_OWN_CHECKS)
    test_serial_correlation = RefusedMethod(_OWN_CHECKS)
    t_test_pairwise = RefusedMethod(_NO_TERMS)
    wald_test_terms = RefusedMethod(_NO_TERMS)
    cov_params_approx = RefusedAttribute(_OWN_COVARIANCE)
    cov_params_oim = RefusedAttribute(_OWN_COVARIANCE)
    cov_params_opg = RefusedAttribute(_OWN_COVARIANCE)
    cov_params_robust = RefusedAttribute(_OWN_COVARIANCE)
    cov_params_robust_approx = RefusedAttribute(_OWN_COVARIANCE)
    cov_params_robust_oim = RefusedAttribute(_OWN_COVARIANCE)
    mae = RefusedAttribute(_OWN_ERRORS)
    mse = RefusedAttribute(_OWN_ERRORS)
    sse = RefusedAttribute(_OWN_ERRORS)

    def __init__(
        self,
        model: StateSpaceModel,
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
        if not 0 < alpha < 1:
            raise DataError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives 95% intervals.")
        return pd.DataFrame(self._limits(-ndtri(alpha / 2)), index=self._params.index)

    def _limits(self, deviations: float) -> FloatArray:
        """Return a row for each parameter, with limits at this quantile of the standard normal."""
        return np.asarray(self.params)[:, None] + np.outer(self.bse, [-deviations, deviations])

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction on the parameters, as in statsmodels."""
        return self._plain.t_test(self._restrictions(r_matrix, cov_p), cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **options: Any) -> Any:
        """Test linear restrictions on the parameters jointly, as in statsmodels."""
        return self._plain.wald_test(self._restrictions(r_matrix, cov_p), cov_p, *args, **options)

    @property
    def _plain(self) -> LikelihoodModelResults:
        """The estimates as the unlabelled arrays that statsmodels' tests expect."""
        plain = LikelihoodModelResults(self.model, self._params.to_numpy(), self.cov_params_default)
        plain.df_resid, plain.use_t = self.df_resid, self.use_t
        return plain

    def _restrictions(self, stated: Any, covariance: Any) -> tuple[FloatArray, FloatArray]:
        from patsy import DesignInfo, PatsyError

        try:
            parsed = DesignInfo(self.param_names).linear_constraint(stated)
        except (PatsyError, ValueError) as error:
            raise ModelError(
                f"The restriction cannot be read ({error}). Give a matrix with a column for each "
                f'of {", ".join(self.param_names)}, or text such as "{self.param_names[-1]} = 0".'
            ) from None
        certain = parsed.coefs[parsed.coefs**2 @ self.bse.to_numpy() == 0].any(axis=0)
        if covariance is None and certain.any():
            raise ModelError(
                f"There is no standard error with which to test {listing(self._params.index[certain])}"
                ", as for any parameter that is given or lies on its boundary. Test the others, or "
                "compare llf with that of model.fit_constrained()."
            )
        return parsed.coefs, parsed.constants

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
        measurement_shocks: Any = None,
        state_shocks: Any = None,
        initial_state: Any = None,
        anchor: Any = None,
        repetitions: int | None = None,
        **options: Any,
    ) -> Any:
        """Simulate the observations of ``nsimulations`` origins, as in statsmodels.

        The seed is ``rng=`` or ``random_state=``. At an ``anchor`` where some effect is still
        diffuse, such as the default start, the first state is drawn given all the data.
        """
        rng = options.pop("rng", options.pop("random_state", None))
        if not isinstance(rng, np.random.RandomState):
            rng = np.random.default_rng(rng)
        start = {None: 0, "start": 0, "end": self.nobs}.get(anchor, anchor)
        if start not in range(-self.nobs, self.nobs + 1):
            raise DataError(
                f"anchor={anchor!r} must be 'start', 'end' or an origin's position, from 0 to "
                f"{self.nobs}."
            )
        start += self.nobs * (start < 0)
        if initial_state is None:
            mean, covariance = self.predicted_state, self.predicted_state_cov
            if start < self.nobs_diffuse:
                mean, covariance = self.smoothed_state, self.smoothed_state_cov
            moments = mean[:, start], covariance[:, :, start]
            initial_state = rng.multivariate_normal(*moments, repetitions or 1).T
        given = measurement_shocks, state_shocks, initial_state, start, repetitions
        return self.model.simulate(
            self.params, nsimulations, *given, includes_fixed=True, **options | {_SEED: rng}
        )

    def summary(self, *placed: Any, **options: Any) -> Summary:
        """Return the estimates and fit statistics, which print as text, HTML or LaTeX."""
        advice = "Call it with no arguments, and use conf_int(alpha) for intervals."
        refuse_arguments(MLEResults.summary, placed, options, advice)
        return super().summary(**options)

    def plot_diagnostics(
        self, *placed: Any, fig: Any = None, figsize: Any = None, **options: Any
    ) -> Figure:
        """Plot the standardised residuals six ways, on ``fig`` or on a new one of ``figsize``."""
        advice = "The plots cover all ages at once: give only fig= or figsize=."
        refuse_arguments(MLEResults.plot_diagnostics, placed, options, advice)
        figure = super().plot_diagnostics(fig=fig, **options)
        if fig is None and figsize is not None:
            figure.set_size_inches(figsize)
        return figure

    @cached_property
    def _smoothed(self) -> MLEResults:
        """statsmodels' own results at the estimates."""
        values = self._params.to_numpy()
        return MLEResults(self.model, values, smooth(self.model, values), cov_type="none")

    def __getattr__(self, name: str) -> Any:
        if name in _SMOOTHER_OUTPUT:
            return getattr(self._smoothed, name)
        # Python comes here after any AttributeError. Asking again brings back its own message.
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_SMOOTHER_OUTPUT]

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_smoothed"}
