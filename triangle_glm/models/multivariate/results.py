"""A fitted multivariate chain ladder: the sum of its triangles, and each of them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, listing, silenced
from triangle_glm.models import hooks
from triangle_glm.models.description import Description, coefficient_table
from triangle_glm.models.multivariate import projection
from triangle_glm.models.multivariate.correlation import Residuals
from triangle_glm.models.multivariate.regression import with_constant
from triangle_glm.models.multivariate.steps import Steps
from triangle_glm.models.results import Results
from triangle_glm.models.yardstick import Compared, heaviest_future, warn_if_far
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Covariance, Sum
from triangle_glm.triangles import Triangle


class MultivariateResults(Results):
    """A fit of `MultivariateChainLadder`, whose ``triangle`` and reserves are those of the sum.

    Attributes
    ----------
    params, bse : Series
        By step and triangle: the factor, and any intercept and factors on the other triangles.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.datasets.load("taylor_ashe")
    >>> other = tg.Triangle(paid.incremental**0.5, cumulative=False)
    >>> tg.MultivariateChainLadder({"one": paid, "other": other}).fit().params.index[0]
    'one[1-2]'
    """

    builds_on_latest = True

    def __init__(
        self,
        model: Any,
        triangles: Mapping[Hashable, Triangle],
        steps: Steps,
        only: Hashable | None = None,
    ) -> None:
        self.model, self.triangle = model, model.triangle if only is None else triangles[only]
        self._triangles, self._steps, self._only = triangles, steps, only
        self._share = np.array([only is None or name == only for name in triangles], dtype=float)
        amounts = np.stack([x.arrays.cumulative for x in triangles.values()], axis=-1)
        self._square = projection.completed(amounts, steps.each, self.triangle.grid.future)

    @property
    def title(self) -> str:
        options = self.model.options
        name = "General multivariate" if options["general"] else "Multivariate"
        part = "" if self._only is None else f", {self._only}"
        return f"{name} chain ladder{' with intercepts' * options['intercept']}{part}"

    def _labelled(self, values: list[FloatArray]) -> pd.Series:
        names, labels = list(self._triangles), []
        terms = [" intercept", *(f" on {name}" for name in names)]
        for label, step in zip(self.triangle.grid.step_labels(), self._steps.each, strict=True):
            labels += [
                f"{names[row]}{terms[term] * (term != row + 1)}[{label}]"
                for row, term in np.argwhere(step.free).tolist()
            ]
        return pd.Series(np.concatenate(values), index=labels)

    @property
    def params(self) -> pd.Series:
        return self._labelled([step.coefficients[step.free] for step in self._steps.each])

    @property
    def bse(self) -> pd.Series:
        return self._labelled([np.sqrt(step.covariance.diagonal()) for step in self._steps.each])

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation of the triangles' link-ratio residuals, NaN if too few vary."""
        names = pd.Index(list(self._triangles), tupleize_cols=False)
        matrix = self._residuals().correlations()[0]
        return pd.DataFrame(matrix, index=names, columns=names)

    def _residuals(self) -> Residuals:
        excluded = self.model.triangle.arrays.excluded
        return Residuals.of(list(self._triangles.values()), excluded)

    def reserves(self, *, earned: Any = None) -> dict[Hashable, Reserve]:
        """Return each triangle's own reserve, by name; ``earned`` is as in `reserve`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.datasets.load("taylor_ashe")
        >>> other = tg.Triangle(paid.incremental**0.5, cumulative=False)
        >>> fit = tg.MultivariateChainLadder({"one": paid, "other": other}).fit()
        >>> round(fit.reserve().total - sum(part.total for part in fit.reserves().values()))
        0
        """
        return {
            name: type(self)(self.model, self._triangles, self._steps, name).reserve(earned=earned)
            for name in self._triangles
        }

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        cells = super().future_cells(dev_periods)
        if cells.grid.shape != self.triangle.shape:
            raise ModelError(
                "The multivariate chain ladder ends at the last age. Leave out dev_periods=, or fit "
                "each triangle with Mack and a tail."
            )
        return cells

    def expected(self) -> FloatArray:
        """Return each increment given the amounts before it; at the first age, the amount itself."""
        square = self._square
        increments = square.copy()
        for k, step in enumerate(self._steps.each):
            increments[:, k + 1] = with_constant(square[:, k]) @ step.coefficients.T - square[:, k]
        return np.asarray(increments @ self._share)

    def standardized(self) -> FloatArray:
        variance = np.full(self.triangle.shape, np.nan)
        for k, step in enumerate(self._steps.each):
            used = self._steps.used[:, k]
            before = self._square[used, k]
            noise = projection.noise_variance(step, before, self._share)
            fitted = projection.mean_variance(step, projection.slopes(step, before, self._share))
            if used.sum() > 1:
                variance[used, k + 1] = np.where(
                    fitted < (1 - 1e-8) * noise, noise - fitted, np.nan
                )
        return np.asarray(self._response_residuals() / np.sqrt(variance))

    def linearize(self) -> hooks.Linearization:
        residuals = self.standardized()
        cells = ~np.isnan(residuals)
        gain = np.sqrt(np.abs(np.roll(self._square @ self._share, 1, axis=1)[cells]))
        root = hooks.level_root(cells, gain, origins=False)
        return hooks.Linearization(cells, root, gain, scale_by_age=True)

    def project(self, cells: FutureCells) -> Reserve:
        future = self.sampler(cells, "parametric")
        estimation: Covariance = projection.EstimationError(future)
        if self.model.options["mse"] == "independence":
            estimation = Sum((estimation, projection.ProductError(future)))
        process = projection.ProcessError(future)
        return Reserve(cells, future.mean, process, estimation, title=self.title)

    def sampler(self, cells: FutureCells, method: str) -> projection.Projection:
        measures = {x.arrays.measure for x in self._triangles.values()} - {None}
        if self._only is None and len(measures) > 1:
            raise ModelError(
                f"The triangles hold different measures ({listing(sorted(map(str, measures)))}), so "
                "their reserves cannot be added up. Read each one's own from reserves()."
            )
        return projection.Projection(self._steps.each, self._square, cells, self._share)

    def _in_step(self, cells: FutureCells, method: str) -> tuple[projection.Projection, ...]:
        whole, shares = self.sampler(cells, method), np.eye(len(self._share))
        return tuple(
            replace(whole, share=one) for one in np.delete(shares, self._share.argmax(), 0)
        )

    def _vet(self, reserve: Reserve) -> None:
        def cause(figure: Compared) -> str:
            return (
                f"{heaviest_future(reserve)} Compare the {figure} of each triangle with Mack's, and "
                "try a larger separate_last= or fewer coefficients."
            )

        warn_if_far(self.triangle, reserve, cause)

    def describe(self) -> Description:
        with silenced():
            parts = {str(k): (x.total, x.se) for k, x in self.reserves(earned=False).items()}
        tables = {
            "Triangles": pd.DataFrame(parts, index=["reserve", "se"]).T,
            "Estimates": coefficient_table(self.params, self.bse)[["coef", "std err"]],
        }
        pairs = self._residuals().pairs(list(parts), 0.95).dropna()
        if len(pairs):
            pairs.index = [" with ".join(pair) for pair in pairs.index]
            tables["Correlations, with 95% intervals"] = pairs
        facts: dict[str, object] = {"Triangles": len(parts)}
        facts["Joint steps"] = f"{self._steps.joint.sum()} of {len(self._steps.joint)}"
        return Description(facts, tables)
