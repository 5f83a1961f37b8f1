"""One model's effects on one triangle: what its statsmodels side and its results both work from."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import MAX_ENTRIES
from triangle_glm.errors import DataError, ModelError, listing
from triangle_glm.models.lognormal.nonpositive import Treatment
from triangle_glm.models.lognormal.priors import Prior, parse_prior
from triangle_glm.models.statespace.walks.effects import EffectMap, Factor, Term
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Regression, condensed
from triangle_glm.models.statespace.walks.variances import (
    LEAST_VARIANCE,
    MOST_VARIANCE,
    Estimates,
    estimate,
)
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


class Form:
    """Log increments that are a sum of effects, some of which follow random walks.

    A subclass supplies `title`, `shocks`, `check_size`, `effects_on`, `coefficients` and `terms`.

    Parameters
    ----------
    triangle : Triangle
    walks : sequence of str
        The names of the walks' variances.
    options : mapping
        The model's ``variances``, ``prior``, ``nonpositive`` and ``shift``, which are checked here.
    """

    model_name: ClassVar[str]
    aliases: ClassVar[dict[str, str]] = {}
    # For a variance whose prior should reach less far than usual, the share of that reach.
    leeway: ClassVar[dict[str, float]] = {}

    def __init__(
        self, triangle: Triangle, walks: Sequence[str], options: Mapping[str, Any]
    ) -> None:
        self.triangle, self.grid = triangle, triangle.grid
        self.walks, self.variance_names = tuple(walks), (OBSERVATION, *walks)
        self.check_size(self.grid)
        self.given = self._checked(options["variances"])
        self.logs = Treatment(options["nonpositive"], options["shift"]).apply(triangle)
        self.prior_names = _named(options["prior"])
        self.prior = self.read_prior(options["prior"])
        self.effects = self.effects_on(*triangle.shape)

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def shocks(self) -> int:
        """The most steps that the walks take between one origin and the next."""
        raise NotImplementedError

    def check_size(self, grid: Grid) -> None:
        raise NotImplementedError

    def effects_on(self, origins: int, ages: int) -> EffectMap:
        """Return the effects on a rectangle; forecasts ask for more origins, tails for more ages."""
        raise NotImplementedError

    def coefficients(self) -> dict[str, list[str]]:
        """Return the names of the fixed coefficients, in order, under the terms that priors use."""
        raise NotImplementedError

    def terms(self) -> dict[str, Term]:
        """Return the effects as they are shown to the user."""
        raise NotImplementedError

    def design_on(self, grid: Grid) -> Any:
        """Return the design on the triangle's grid, or on that grid extended by a tail."""
        if grid.shape != self.grid.shape:
            raise ModelError(
                f"{self.model_name} has no column effect beyond age {self.grid.ages[-1]}, so it "
                f"cannot project a tail. Use KalmanHoerl, or leave out dev_periods={grid.shape[1]}."
            )
        return self.effects.design

    def check_projection(self, grid: Grid, mean: FloatArray) -> None:
        """Warn of what is implausible in a rectangle of future lognormal means, zero elsewhere."""

    def estimate(self) -> Estimates:
        return estimate(self.regression, self.variance_names, self.given)

    @cached_property
    def regression(self) -> Regression:
        cells = np.flatnonzero(self.logs.cells)
        matrix, response = condensed(self.effects.design[cells], self.logs.response.ravel()[cells])
        return Regression(self.effects, self.prior, matrix, response, len(cells))

    def limit_entries(self, grid: Grid, effects: int) -> None:
        origins, ages = grid.shape
        if origins * ages * effects > MAX_ENTRIES:
            raise ModelError(
                f"{origins} origins by {ages} ages are too many for {self.model_name}: cells "
                f"times effects may be {MAX_ENTRIES:,} at most. Use a coarser grain."
            )

    def pinned(self, term: str) -> bool:
        """Say whether a prior relies on the term's first level being zero."""
        return any(name.startswith((term, "Intercept")) for name in self.prior_names)

    def factor(self, name: str, *, dynamic: bool) -> Factor:
        return Factor.of(
            name, self.grid, self.logs.cells, dynamic=dynamic, pinned=self.pinned(name)
        )

    def read_prior(self, prior: Any) -> Prior:
        groups = self.coefficients()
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
            name = self.aliases.get(key, key)
            if name not in self.variance_names or name in given:
                raise DataError(
                    f"variances= names {key!r}, but this model takes "
                    f"{listing(map(repr, self.variance_names))}, each once. An effect has a "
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

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "regression"}


def _named(prior: Any) -> set[str]:
    """Return the terms and coefficients that a prior names, without spaces."""
    keys = list(prior) if isinstance(prior, Mapping) else []
    parts = (part for key in keys for part in (key if isinstance(key, tuple) else [key]))
    return {"".join(str(part).split()) for part in parts}
