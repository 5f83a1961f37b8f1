"""The fit of a model with random-walk effects."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tsa.statespace.mlemodel import MLEResults

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, check_choice, listing, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import checked_triangle
from triangle_glm.models.description import Description
from triangle_glm.models.lognormal.caveats import widest_log
from triangle_glm.models.lognormal.moments import Gaussian
from triangle_glm.models.lognormal.results import warn_of_wide_errors
from triangle_glm.models.statespace.base import StateSpaceResults
from triangle_glm.models.statespace.walks.caveats import (
    check_update,
    require_known,
    warn_of_borrowed_levels,
)
from triangle_glm.models.statespace.walks.form import Form
from triangle_glm.models.statespace.walks.history import History, moments, replay
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Posterior
from triangle_glm.models.statespace.walks.uncertainty import (
    Widened,
    mean_squared_error,
    plausible_variances,
)
from triangle_glm.models.statespace.walks.variances import (
    AT_ZERO,
    ESTIMATED,
    IDLE,
    Estimates,
    profile_limits,
)
from triangle_glm.models.yardstick import heaviest_future, heaviest_residuals, warn_if_far
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.triangles import Triangle

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from triangle_glm.models.statespace.walks.model import WalkModel

# A smaller design is quicker dense. The error of more cells is worked out only when it is asked for.
_DENSE_ENTRIES, _QUICK_CELLS = 50_000, 2500


class KalmanResults(StateSpaceResults):
    """A fitted `KalmanChainLadder`, `KalmanHoerl` or `KalmanLattice`.

    It has the members of every model's results and those of statsmodels' ``MLEResults``. The latter
    work on the logs with an origin as the time step: ``forecast(1)`` is the next origin, and
    ``nobs`` counts origins.

    Attributes
    ----------
    params, bse : Series
        The variances and their standard errors. One that is given or at zero has a ``bse`` of 0.
    variances : Series
        The same as ``params``, under the name that other models use.
    llf : float
        The diffuse log-likelihood of the logs.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanChainLadder(tg.datasets.load("taylor_ashe")).fit()
    >>> fit.params.round(4).to_dict()
    {'observation': 0.1037, 'row': 0.0093}
    """

    model: WalkModel

    def __init__(
        self, model: WalkModel, form: Form, estimates: Estimates, posterior: Posterior
    ) -> None:
        params, diffuse = pd.Series(estimates.values), int(form.regression.diffuse.sum())
        super().__init__(
            model, params, estimates.covariance, fixed=estimates.given, diffuse=diffuse
        )
        self._estimates, self._posterior, self._logs = estimates, posterior, form.logs
        self._form, self._noise = form, estimates.values[OBSERVATION]

    @property
    def title(self) -> str:
        return self._form.title

    @property
    def llf(self) -> float:
        """The diffuse log-likelihood of the logs."""
        return self._posterior.llf

    @property
    def variances(self) -> pd.Series:
        """The variances, which are also ``params``."""
        return self.params.rename("variances")

    @property
    def cov_params_approx(self) -> pd.DataFrame:
        """The inverse of the observed information, which is ``cov_params()``."""
        return pd.DataFrame(self.cov_params())

    def _limits(self, deviations: float) -> FloatArray:
        return profile_limits(self._form.regression, self._estimates, deviations)

    @cached_property
    def _smoothed(self) -> MLEResults:
        stock = super()._smoothed
        if not abs(stock.llf - self.llf) <= 1e-6 * self.nobs_effective:
            warn(
                "statsmodels' filter loses accuracy at these variances or priors, so its own members, "
                "such as forecast and simulate, are unreliable. The reserve and effects() are not "
                "affected. Use less extreme values."
            )
        return stock

    def update(self, new_triangle: Triangle) -> KalmanResults:
        """Take in new diagonals, keeping the variances and options of this fit.

        The result equals a fit of the new triangle with ``variances=self.params``. Past amounts that
        have changed are taken in too, with a warning. Its error takes the variances as known; a new
        fit would estimate them again, and count their error.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("taylor_ashe")
        >>> before = tg.KalmanChainLadder(tri.as_of(9)).fit()
        >>> after = before.update(tri)
        >>> after.params.equals(before.params), len(after.reserve().by_origin())
        (True, 10)
        """
        check_update(self.triangle, checked_triangle(new_triangle))
        values, status = self._estimates.values, self._estimates.status
        kept = {name: value for name, value in values.items() if status[name] != IDLE}
        options: dict[str, Any] = self.model.options | {"variances": kept}
        updated: KalmanResults = type(self.model)(new_triangle, **options).fit()
        return updated

    @cached_property
    def _history(self) -> History:
        form = self._form
        return replay(
            form.effects, form.prior, form.grid, form.logs.response, self._estimates.values
        )

    def effects(
        self, term: str | None = None, *, kind: str = "smoothed", as_of: object = None
    ) -> pd.DataFrame:
        """Return each ``effect`` on the log scale, with its ``se``.

        An effect that the cells cannot estimate has no row.

        Parameters
        ----------
        term : str, optional
            One kind of effect, such as ``"row"``, indexed by the triangle's labels. By default all
            are listed, under names such as ``row[T.2019]``.
        kind : {"smoothed", "filtered"}
            Smoothed effects use all the cells. Filtered ones are each as first estimated, on the
            diagonal that brought their first cell.
        as_of : label, optional
            A past calendar period: use only the cells up to it, at this fit's variances.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.KalmanChainLadder(tg.datasets.load("taylor_ashe")).fit()
        >>> then = fit.effects("row", as_of=5)
        >>> then.index.tolist()
        [1, 2, 3, 4, 5]
        >>> bool(then.loc[5].equals(fit.effects("row", kind="filtered").loc[5]))
        True
        """
        terms = self._form.terms()
        check_choice("term", term, (*terms, None))
        check_choice("kind", kind, ("smoothed", "filtered"))
        mean, variance = self._effects(kind, as_of)
        if term is None:
            positions = np.concatenate([each.positions for each in terms.values()])
            index = pd.Index([name for each in terms.values() for name in each.names])
        else:
            positions, index = terms[term].positions, terms[term].index
        shown = ~np.isnan(mean[positions])
        if term is None:
            shown &= ~self._form.effects.pinned[positions]
        columns = {"effect": mean[positions], "se": np.sqrt(variance[positions])}
        return pd.DataFrame(columns, index=index)[shown]

    def calendar_effects(self) -> pd.DataFrame:
        """Return each past diagonal's log ``effect`` under a dynamic calendar, and its ``se``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("taylor_ashe")
        >>> len(tg.KalmanChainLadder(tri, dynamic=("calendar",)).fit().calendar_effects())
        10
        """
        if "calendar" not in self.params:
            raise ModelError(
                "This model has no calendar effects. Use KalmanChainLadder with 'calendar' among "
                "its dynamic= effects."
            )
        return self.effects("calendar")

    def _effects(self, kind: str, as_of: object) -> FloatArray:
        if kind == "smoothed" and as_of is None:
            size = len(self._posterior.mean)
            return moments(self._posterior, sparse.eye_array(size, format="csr"))
        grid = self.triangle.grid
        diagonal = grid.valuation if as_of is None else grid.find_diagonals(as_of)[-1]
        if kind == "filtered":
            return self._history.filtered(diagonal)
        reached = np.flatnonzero(grid.calendar.ravel() <= diagonal)
        # Stored entries count even if zero: a curve's slope exists before it acts on a cell.
        design = self._form.effects.design[reached]
        begun = np.bincount(design.indices, minlength=design.shape[1]) > 0
        return np.where(begun, self._history.effects[:, diagonal], np.nan)

    def one_step_errors(self) -> pd.DataFrame:
        """Return how far each cell's log fell from its forecast one diagonal earlier.

        There is a row for each cell that could be forecast, by ``calendar``, ``origin`` and ``age``.
        The columns are ``actual``, ``forecast``, ``error``, its ``se``, and their ratio
        ``standardized``. ``residuals("one_step")`` lays the ratio out as a triangle.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> errors = tg.KalmanChainLadder(tg.datasets.load("taylor_ashe")).fit().one_step_errors()
        >>> len(errors.loc[10])
        9
        """
        grid, (mean, variance) = self.triangle.grid, self._history.forecasts
        origin, dev = np.nonzero(~np.isnan(mean))
        order = np.argsort(grid.calendar[origin, dev], kind="stable")
        cells = origin[order], dev[order]
        labels = [
            grid.calendar_index(grid.calendar[cells]),
            grid.origin_index()[cells[0]],
            grid.age_index()[cells[1]],
        ]
        actual, se = self._logs.response[cells], np.sqrt(variance[cells] + self._noise)
        error = actual - mean[cells]
        columns = {"actual": actual, "forecast": mean[cells], "error": error, "se": se}
        return pd.DataFrame(
            columns | {"standardized": error / se}, index=pd.MultiIndex.from_arrays(labels)
        )

    def plot_states(self, term: Any = None, *, level: float = 0.95, fig: Any = None) -> Figure:
        """Plot the smoothed and filtered effects with their bands, a panel for each term.

        Parameters
        ----------
        term : str or list of str, optional
            By default all but the intercept.
        level : float
            The probability that a band covers.
        fig : Figure, optional

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.KalmanChainLadder(tg.datasets.load("taylor_ashe")).fit()
        >>> len(fit.plot_effects().axes)
        2
        """
        from triangle_glm.reporting.plots.fit import plot_states

        axes = {name: each.index for name, each in self._form.terms().items()}
        return plot_states(self.effects, axes, term, level, fig)

    @cached_property
    def _predictor(self) -> FloatArray:
        """The mean and variance of each cell's linear predictor."""
        both = moments(self._posterior, self._form.effects.design)
        return both.reshape(2, *self.triangle.shape)

    def expected(self) -> FloatArray:
        mean, variance = self._predictor
        with np.errstate(over="ignore"):
            lognormal = np.exp(mean + (variance + self._noise) / 2)
        expected = self._logs.expected(self.triangle.grid, lognormal)
        return np.where(np.isfinite(expected), expected, np.nan)

    def _log_residuals(self) -> FloatArray:
        return self._logs.response - self._predictor[0]

    def standardized(self) -> FloatArray:
        """Each log residual has the observation variance less that of its linear predictor."""
        variance = self._noise - self._predictor[1]
        free = variance > 1e-10 * self._noise
        return self._log_residuals() / np.sqrt(np.where(free, variance, np.nan))

    def _one_step(self) -> FloatArray:
        mean, variance = self._history.forecasts
        return (self._logs.response - mean) / np.sqrt(variance + self._noise)

    def _residual_kinds(self) -> dict[str, Any]:
        return super()._residual_kinds() | {"log": self._log_residuals, "one_step": self._one_step}

    @property
    def _counts_variances(self) -> bool:
        """With no walk the model is `LogNormal`, and has its predictive error."""
        return bool(self._form.walks) and len(self.fixed_params) < len(self.param_names)

    @cached_property
    def _plausible(self) -> list[dict[str, float]]:
        return plausible_variances(self._form.regression, self._estimates, self._form.leeway)

    def _future(self, cells: FutureCells) -> Gaussian:
        """Return the joint distribution of the future cells' logs."""
        grid, posterior = cells.grid, self._posterior
        needed = cells.pick(self._logs.needed(grid))
        design = self._form.design_on(grid)[cells.origin * grid.shape[1] + cells.dev]
        matrix = sparse.diags_array(needed * 1.0) @ design
        with self._logs.explained():
            require_known(cells, posterior.known(matrix))
        # The distribution is held by cell or by effect, whichever are fewer.
        by_cell = len(cells) < matrix.shape[1]
        sums = matrix if by_cell else sparse.eye_array(matrix.shape[1], format="csr")
        rows = sparse.eye_array(len(cells), format="csr") if by_cell else matrix
        rows = rows.toarray() if np.prod(rows.shape) < _DENSE_ENTRIES else rows
        plain = Gaussian(rows, sums @ posterior.mean, posterior.covariance(sums), self._noise)
        if not self._counts_variances:
            return plain
        errors = mean_squared_error(self._form.regression, self._plausible, posterior, sums)
        return Widened(rows, plain.params, *errors, plain.mean)

    def _checked_future(self, cells: FutureCells) -> Gaussian:
        future, needed = self._future(cells), self._logs.needed(cells.grid)
        warn_of_wide_errors(self._logs, cells, future, "Give smaller variances=")
        warn_of_borrowed_levels(self._logs, self._predictor[0])
        self._form.check_projection(cells.grid, np.where(needed, cells.scatter(future.mean), 0.0))
        return future

    def project(self, cells: FutureCells) -> Reserve:
        return self._logs.reserve(cells, self._checked_future(cells).moments(), title=self.title)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return self._logs.kernel(cells, self._checked_future(cells))

    def _vet(self, reserve: Reserve) -> None:
        quick = isinstance(reserve, ReserveSample) or len(reserve.future) <= _QUICK_CELLS
        warn_if_far(self.triangle, reserve, partial(self._explain, reserve), error=quick)

    def _explain(self, reserve: Reserve, figure: str) -> str:
        """Return the cause of a reserve or an error that is far from Mack's, and the remedy."""
        cells = reserve.future
        if not len(cells):
            return heaviest_future(reserve)
        future = self._future(cells)
        size = cells.pick(self._logs.line(cells.grid)[0]) * future.mean
        return (
            f"{self._logs.remark}{heaviest_future(reserve)} The logs' "
            f"{widest_log(cells, future, size)}, and a lognormal {figure} grows steeply with that. "
            f"{heaviest_residuals(self.triangle.grid, self._log_residuals())} Exclude outlying "
            "small cells, give variances=, or use KalmanLinkRatio."
        )

    def linearize(self) -> hooks.Linearization:
        cells = self._logs.cells
        design = self._form.effects.design[np.flatnonzero(cells)]
        root = design @ (self._posterior.loading / np.sqrt(self._noise))
        return hooks.Linearization(cells, root, np.ones(len(root)))

    def panels(self) -> list[hooks.Effect]:
        return [*super().panels(), *hooks.calendar_panels(self)]

    def describe(self) -> Description:
        status, prior = pd.Series(self._estimates.status), self._form.prior
        facts: dict[str, object] = {"Cells in the fit": self.nobs_effective, **self._logs.facts}
        facts |= {"Diffuse log-likelihood": self.llf, "AIC": float(self.aic)}
        columns = {
            "variance": self.params.where(status != AT_ZERO, 0.0).map("{:.4g}".format),
            "std err": self.bse.map("{:.4g}".format).where(status == ESTIMATED, ""),
        }
        tables = {"Variances": pd.DataFrame(columns | {"status": status})}
        terms = self._form.terms()
        by_cell = [name for name, term in terms.items() if term.index.nlevels > 1]
        effects = self.effects().drop(
            [name for term in by_cell for name in terms[term].names], errors="ignore"
        )
        tables["Smoothed effects"] = effects.rename(columns={"se": "std err"})
        if prior.informed.any():
            names = [name for group in self._form.coefficients().values() for name in group]
            stated = {"mean": prior.mean, "variance": np.diag(prior.covariance)}
            tables["Priors"] = pd.DataFrame(stated, index=names)[prior.informed]
        notes = [
            "Effects and variances are on the log scale. The errors of the effects take the "
            "variances as known"
            + (
                ", but that of the reserve allows for the error of those that are estimated."
                if self._counts_variances
                else ", and so does that of the reserve."
            ),
            "The likelihood and AIC compare only models with the same diffuse effects.",
        ]
        if by_cell:
            notes.append(f"effects() has the {listing(by_cell)} effects of each cell.")
        return Description(facts, tables, notes)
