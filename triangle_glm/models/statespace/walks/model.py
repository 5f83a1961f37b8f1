"""A model with random-walk effects as an ``MLEModel``, and its fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import collect_warnings, relay
from triangle_glm.models.lognormal.nonpositive import nonpositive_option, shift_option
from triangle_glm.models.statespace.base import StateSpaceModel, smooth
from triangle_glm.models.statespace.walks.caveats import report_zeros
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Posterior
from triangle_glm.models.statespace.walks.results import KalmanResults
from triangle_glm.models.statespace.walks.system import Layout, coefficient_order, effects_from
from triangle_glm.models.weights import check_exposure
from triangle_glm.triangles import Triangle

# A diffuse cell costs the smoother the cube of the state's size. This many come to about a second.
_SMOOTHER_BUDGET = 4e9
_AGREEMENT = 1e-10


@with_options
class WalkModel(StateSpaceModel):
    """The statsmodels side of a `Form`, which ``form`` builds from the triangle and the options."""

    triangle: Triangle
    variances: Mapping[str, float | None] | None = option(
        None,
        kind="plain",
        label="Variances",
        doc="""Variances on the log scale by name, such as observation=0.12,row=0.03. That of the noise
        is ``"observation"``, and those of the walks' steps are named above. Those not given are
        estimated by maximum likelihood.""",
    )
    prior: Mapping[Any, Any] | None = option(
        None,
        kind="plain",
        label="Prior",
        doc="""Normal priors by the name of a term or a coefficient, as for `BayesLogNormal`. Each is
        ``(mean, variance)``. The other coefficients are diffuse.""",
    )
    nonpositive: str = nonpositive_option()
    shift: float | None = shift_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        # statsmodels needs the logs now, but their caveats belong with the results.
        with collect_warnings(quiet=True) as self._caveats:
            self._form = self._new_form()
        self._order = coefficient_order(self._form.prior, self._form.regression.diffuse)
        states = len(self._order) + len(self._form.effects.parents)
        self._observe(self._form.logs.response, states=states, shocks=max(self._form.shocks, 1))

    @property
    def title(self) -> str:
        return self._form.title

    @property
    def param_names(self) -> list[str]:
        """The names of the variances."""
        return list(self._form.variance_names)

    @property
    def start_params(self) -> FloatArray:
        """The given variances, and typical values of the others."""
        typical = dict.fromkeys(self._form.variance_names, 0.01) | {OBSERVATION: 0.1}
        return np.array(list((typical | self._form.given).values()))

    def transform_params(self, unconstrained: Any) -> FloatArray:
        """Square an optimiser's standard deviations."""
        return np.asarray(unconstrained) ** 2

    def untransform_params(self, constrained: Any) -> FloatArray:
        """Return the standard deviations."""
        return np.asarray(constrained) ** 0.5

    def _layout(self, steps: int) -> Layout:
        form = self._form
        return Layout.of(
            form.effects_on(steps + 1, self.k_endog), form.prior, form.regression.diffuse
        )

    @cached_property
    def _own_layout(self) -> Layout:
        return self._layout(self.nobs)

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        layout = self._own_layout if steps == self.nobs else self._layout(steps)
        return layout.system(dict(zip(self.param_names, params, strict=True)), self.ssm.k_posdef)

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        return {"variances": self._form.given | dict(fixed)}

    def estimate(self) -> KalmanResults:
        check_exposure(self.triangle)
        relay(self._caveats)
        form = self._form
        with form.logs.explained():
            estimates = form.estimate()
        report_zeros(form.regression, estimates)
        direct = form.regression.posterior(estimates.values)
        return KalmanResults(self, form, estimates, self._smooth(estimates.values, direct))

    def _smooth(self, variances: Mapping[str, float], direct: Posterior) -> Posterior:
        """Return the posterior with statsmodels' states and likelihood, if they are to be had.

        The exact diffuse filter has a fixed tolerance, and fails silently at extreme variances. It
        is also slow while any state is diffuse, which for static rows is to the end. In both cases
        the direct solution stands.
        """
        effects, cells = self._form.effects, np.flatnonzero(self._form.logs.cells)
        diffuse = effects.fixed[:, np.flatnonzero(self._form.regression.diffuse)]
        met = effects.design[cells] @ diffuse
        last = abs(met).astype(bool).argmax(axis=0).max(initial=0) if met.shape[1] else 0
        if (last + self.k_endog + self.nobs) * self.k_states**3 > _SMOOTHER_BUDGET:
            return direct
        try:
            with np.errstate(all="ignore"):
                output = smooth(self, np.array(list(variances.values())), SMOOTHER_STATE)
                mean = effects_from(output.smoothed_state, effects, self._order)
                gaps = np.abs(mean - direct.mean).max(), abs(output.llf - direct.llf) / len(cells)
        except (np.linalg.LinAlgError, NotImplementedError):
            return direct
        agree = all(gap <= _AGREEMENT for gap in gaps)
        return replace(direct, mean=mean, llf=float(output.llf)) if agree else direct

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: part for name, part in super().__getstate__().items() if name != "_own_layout"
        }
