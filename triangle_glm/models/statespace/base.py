"""What joins statsmodels' state-space classes to the package's models and results."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError
from triangle_glm.models.base import Model, Results

# Where a representation keeps its compiled filters and their storage, rebuilt on demand.
_WORKSPACES = (
    "_representations",
    "_statespaces",
    "_kalman_filters",
    "_kalman_smoothers",
    "_simulators",
)


class StateSpaceModel(Model, MLEModel):  # type: ignore[misc]
    """A reserving model that is an ``MLEModel``.

    A subclass calls ``super().__init__(triangle, **options)`` as every model does, and `_observe`
    once it has its observations. It supplies `estimate`, `_system`, ``param_names`` and
    ``start_params``. ``fit()`` is the package's; statsmodels' optimiser remains as
    ``MLEModel.fit(self, ...)``.
    """

    def _observe(self, endog: FloatArray, *, states: int, shocks: int) -> None:
        """Set up the ``MLEModel``: a row of ``endog`` is a time step, NaN where nothing is seen."""
        MLEModel.__init__(self, endog, states, k_posdef=shocks)

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """Return the system by statsmodels' names, such as ``"design"`` and ``"obs_cov"``.

        A matrix that varies has ``steps`` on its last axis; forecasts ask for more than ``nobs``.
        An ``"initialization"``, if there is one, is a statsmodels ``Initialization``.
        """
        raise NotImplementedError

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
        """Refuse statsmodels' ``append``, ``extend`` and ``apply``, which bypass the triangle."""
        raise ModelError(
            f"{type(self).__name__} takes its data from a Triangle, so it cannot be given a plain "
            "array. Fit the model to the new triangle."
        )

    def _release(self) -> None:
        """Free the compiled filters' storage, which for 120 steps is some hundred megabytes."""
        for name in _WORKSPACES:
            setattr(self.ssm, name, {})

    def __getstate__(self) -> dict[str, Any]:
        ssm = copy.copy(self.ssm)
        vars(ssm).update({name: {} for name in _WORKSPACES})
        return vars(self) | {"ssm": ssm}


class StateSpaceResults(Results, MLEResults):  # type: ignore[misc]
    """Results that are also statsmodels' ``MLEResults``, with ``forecast`` and ``simulate``.

    The smoother's output can take a gigabyte, so it is computed when one of statsmodels' members
    first needs it, and is left out of pickles. Attributes that a subclass sets are kept.

    Parameters
    ----------
    model : StateSpaceModel
    params : Series
        The model's parameters in the order of ``param_names``, at which the smoother runs.
    covariance : ndarray
        Their covariance matrix.
    """

    def __init__(self, model: StateSpaceModel, params: pd.Series, covariance: FloatArray) -> None:
        self.model, self.triangle = model, model.triangle
        self._params, self._params_covariance = params, covariance
        self._cache: dict[str, Any] = {}

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._params.rename("params").copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates."""
        errors = np.sqrt(np.diag(self._params_covariance))
        return pd.Series(errors, index=self._params.index, name="bse")

    def cov_params(self, *args: Any, **options: Any) -> Any:
        """Return the covariance matrix of the estimates; arguments are as in statsmodels."""
        if args or options:
            return MLEResults.cov_params(self, *args, **options)
        names = self._params.index
        return pd.DataFrame(self._params_covariance.copy(), index=names, columns=names)

    @cached_property
    def _smoothed(self) -> MLEResults:
        """statsmodels' own results at the estimates."""
        values = self._params.to_numpy()
        output = self.model.smooth(values, includes_fixed=True, return_ssm=True)
        stock = MLEResults(self.model, values, output, cov_type="none")
        stock.cov_type, stock.cov_params_default = "custom", self._params_covariance
        stock.cov_kwds = {"description": "The covariance matrix is the model's own."}
        return stock

    def __getattr__(self, name: str) -> Any:
        # Notebooks and pickle probe for names like _repr_html_, which must not start the smoother.
        probe = name.startswith("_") and (name.endswith("_") or name.startswith("_ipython"))
        if not probe and "model" in vars(self) and not hasattr(type(self), name):
            return getattr(self._smoothed, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_smoothed"}
