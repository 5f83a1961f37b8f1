"""The options, the state-space form and the fit of a model with random-walk effects."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE

from triangle_glm._typing import FloatArray
from triangle_glm.design.matrices import MAX_ENTRIES
from triangle_glm.errors import DataError, ModelError, collect_warnings, listing, relay, warn
from triangle_glm.models.lognormal.nonpositive import Treatment
from triangle_glm.models.lognormal.priors import Prior, parse_prior
from triangle_glm.models.statespace.base import StateSpaceModel, smooth
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Posterior, Regression
from triangle_glm.models.statespace.walks.results import KalmanResults
from triangle_glm.models.statespace.walks.structure import Factor, Structure, Term
from triangle_glm.models.statespace.walks.system import Layout, coefficient_order, effects_from
from triangle_glm.models.statespace.walks.variances import (
    AT_ZERO,
    LEAST_VARIANCE,
    MOST_VARIANCE,
    Estimates,
    estimate,
)
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

# A diffuse cell costs the smoother the cube of the state's size. This many come to about a second.
_SMOOTHER_BUDGET = 4e9
_AGREEMENT = 1e-10


class WalkModel(StateSpaceModel):
    """Log increments that are a sum of effects, some of which follow random walks.

    A subclass supplies `title`, `_shocks`, `_check_size`, `_blocks`, `_coefficients` and `_terms`.
    """

    # What a variance estimated at zero means for the reserve, where that needs a caveat.
    _at_zero: ClassVar[dict[str, str]] = {}
    _aliases: ClassVar[dict[str, str]] = {}

    def __init__(self, triangle: Triangle, walks: Sequence[str], **options: Any) -> None:
        super().__init__(triangle, **options)
        self._variance_names = (OBSERVATION, *walks)
        self._check_size(self.triangle.grid)
        self._stated = self._checked(options["variances"])
        # statsmodels needs the logs now, but their caveats belong with the results.
        with collect_warnings(quiet=True) as self._caveats:
            self._logs = Treatment(options["nonpositive"], options["shift"]).apply(self.triangle)
            self._prior = self._read_prior(options["prior"])
        self._structure = self._blocks(*self.triangle.shape)
        self._diffuse = self._regression.diffuse
        self._order = coefficient_order(self._prior, self._diffuse)
        states = len(self._order) + len(self._structure.parents)
        self._observe(self._logs.response, states=states, shocks=max(self._shocks, 1))

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def _shocks(self) -> int:
        """The most steps that the walks take between one origin and the next."""
        raise NotImplementedError

    def _blocks(self, origins: int, ages: int) -> Structure:
        """Return the effects on a rectangle; forecasts ask for more origins, tails for more ages."""
        raise NotImplementedError

    def _coefficients(self) -> dict[str, list[str]]:
        """Return the names of the fixed coefficients, in order, under the terms that priors use."""
        raise NotImplementedError

    def _terms(self) -> dict[str, Term]:
        raise NotImplementedError

    def _design_on(self, grid: Grid) -> Any:
        """Return the design on the triangle's grid, or on that grid extended by a tail."""
        if grid.shape != self.triangle.shape:
            raise ModelError(
                f"{type(self).__name__} has no column effect beyond age "
                f"{self.triangle.grid.ages[-1]}, so it cannot project a tail. Use KalmanHoerl, or "
                f"leave out dev_periods={grid.shape[1]}."
            )
        return self._structure.design

    def _check_projection(self, grid: Grid, mean: FloatArray) -> None:
        """Warn of what is implausible in a rectangle of future lognormal means, zero elsewhere."""

    def _check_size(self, grid: Grid) -> None:
        raise NotImplementedError

    def _limit(self, grid: Grid, effects: int) -> None:
        origins, ages = grid.shape
        if origins * ages * effects > MAX_ENTRIES:
            raise ModelError(
                f"{origins} origins by {ages} ages are too many for {type(self).__name__}: cells "
                f"times effects may be {MAX_ENTRIES:,} at most. Use a coarser grain."
            )

    @property
    def _prior_names(self) -> set[str]:
        """The terms and coefficients that the prior names, without spaces."""
        prior = self.options["prior"]
        keys = list(prior) if isinstance(prior, Mapping) else []
        parts = (part for key in keys for part in (key if isinstance(key, tuple) else [key]))
        return {"".join(str(part).split()) for part in parts}

    def _pinned(self, term: str) -> bool:
        """Say whether a prior relies on the term's first level being zero."""
        return any(name.startswith((term, "Intercept")) for name in self._prior_names)

    def _factor(self, name: str, *, dynamic: bool) -> Factor:
        grid, cells = self.triangle.grid, self._logs.cells
        return Factor.of(name, grid, cells, dynamic=dynamic, pinned=self._pinned(name))

    def _read_prior(self, prior: Any) -> Prior:
        groups = self._coefficients()
        names = [name for group in groups.values() for name in group]
        terms = {
            term: np.array([names.index(name) for name in group], dtype=np.intp)
            for term, group in groups.items()
        }
        return parse_prior(prior, names, terms)

    def _checked(self, variances: Any) -> dict[str, float]:
        if isinstance(variances, pd.Series):
            variances = variances.to_dict()
        if not isinstance(variances, Mapping | None):
            raise DataError(
                'variances= must map names to numbers, as in variances={"observation": 0.1}.'
            )
        given: dict[str, float] = {}
        for key, value in (variances or {}).items():
            name = self._aliases.get(key, key)
            if name not in self._variance_names or name in given:
                raise DataError(
                    f"variances= names {key!r}, but this model takes "
                    f"{listing(map(repr, self._variance_names))}, each once. An effect has a "
                    "variance only if it is dynamic."
                )
            if value is None:
                continue
            least = LEAST_VARIANCE if name == OBSERVATION else 0
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (number and least <= value <= MOST_VARIANCE):
                raise DataError(
                    f"variances= gives {value!r} for {key!r}. Give a variance on the log scale, from "
                    f"{least:g} to {MOST_VARIANCE:g}, or leave it out to have it estimated."
                )
            given[name] = float(value)
        return given

    @cached_property
    def _regression(self) -> Regression:
        cells = np.flatnonzero(self._logs.cells)
        matrix, response = self._structure.design[cells], self._logs.response.ravel()[cells]
        return Regression(self._structure, self._prior, matrix, response, len(cells))

    @property
    def param_names(self) -> list[str]:
        """The names of the variances."""
        return list(self._variance_names)

    @property
    def start_params(self) -> FloatArray:
        """The given variances, and typical values of the others."""
        typical = dict.fromkeys(self._variance_names, 0.01) | {OBSERVATION: 0.1}
        return np.array(list((typical | self._stated).values()))

    def transform_params(self, unconstrained: Any) -> FloatArray:
        """Square an optimiser's standard deviations."""
        return np.asarray(unconstrained) ** 2

    def untransform_params(self, constrained: Any) -> FloatArray:
        """Return the standard deviations."""
        return np.asarray(constrained) ** 0.5

    def _layout(self, steps: int) -> Layout:
        structure = self._blocks(steps + 1, self.triangle.shape[1])
        return Layout.of(structure, self._prior, self._diffuse)

    @cached_property
    def _own_layout(self) -> Layout:
        return self._layout(self.nobs)

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        layout = self._own_layout if steps == self.nobs else self._layout(steps)
        variances = dict(zip(self._variance_names, params, strict=True))
        return layout.system(variances, self.ssm.k_posdef)

    def _estimate(self) -> Estimates:
        return estimate(self._regression, self._variance_names, self._stated)

    def estimate(self) -> KalmanResults:
        relay(self._caveats)
        with self._logs.explained():
            estimates = self._estimate()
        for name, status in estimates.status.items():
            if status == AT_ZERO and name == OBSERVATION:
                warn(
                    "The observation variance is estimated at zero: the effects account for every "
                    "cell exactly, and the error allows for no noise in future cells. Check that "
                    'these are real amounts, or give a value, as in variances={"observation": 0.1}.'
                )
            elif status == AT_ZERO and name in self._at_zero:
                warn(
                    f"The {name} variance is estimated at zero: {self._at_zero[name]}. To allow for "
                    f'some movement give a value, as in variances={{"{name}": 0.01}}.'
                )
        direct = self._regression.posterior(estimates.values)
        return KalmanResults(self, estimates, self._smooth(estimates.values, direct))

    def _smooth(self, variances: Mapping[str, float], direct: Posterior) -> Posterior:
        """Return the posterior with statsmodels' states and likelihood, if they are to be had.

        The exact diffuse filter has a fixed tolerance, and fails silently at extreme variances. It
        is also slow while any state is diffuse, which for static rows is to the end. In both cases
        the direct solution stands.
        """
        cells = np.flatnonzero(self._logs.cells)
        met = (
            self._structure.design[cells] @ self._structure.fixed[:, np.flatnonzero(self._diffuse)]
        )
        last = abs(met).astype(bool).argmax(axis=0).max(initial=0) if met.shape[1] else 0
        if (last + self.k_endog + self.nobs) * self.k_states**3 > _SMOOTHER_BUDGET:
            return direct
        try:
            with np.errstate(all="ignore"):
                output = smooth(self, np.array(list(variances.values())), SMOOTHER_STATE)
                mean = effects_from(output.smoothed_state, self._structure, self._order)
                gaps = np.abs(mean - direct.mean).max(), abs(output.llf - direct.llf) / len(cells)
        except (np.linalg.LinAlgError, NotImplementedError):
            return direct
        agree = all(gap <= _AGREEMENT for gap in gaps)
        return replace(direct, mean=mean, llf=float(output.llf)) if agree else direct

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        return {"variances": self._stated | dict(fixed)}

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_regression", "_own_layout")
        return {name: part for name, part in super().__getstate__().items() if name not in rebuilt}
