"""Log increments whose effects follow random walks: Verrall's Kalman models (1989, chapters 4 and 5).

    log(increment / exposure) = design @ effects + e,        e ~ N(0, variance["observation"])
    effects = fixed @ coefficients + sum(sqrt(variance[k]) * walks[k] @ standard normal steps)

`chain_ladder`, `hoerl` and `lattice` each describe their effects in that form, as an `EffectGroup`.
Here it becomes statsmodels' matrices, with an origin as the time step. The state holds the diffuse
coefficients, then those with a prior, then the walks' current values. For dynamic rows that is about
one element for each age, half of what diagonals as time steps need.

statsmodels' exact diffuse filter gives the likelihood of a fit, and its smoother the effects.
`variances` writes the same model as a regression, for what they do not give.
`RandomWalkModel.estimate` states the two cases in which the regression also stands in for them.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE

from triangle_glm import _linalg
from triangle_glm._options import checked_number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import MAX_ENTRIES, level_label
from triangle_glm.errors import (
    DataError,
    ModelError,
    check_choice,
    collect_caveats,
    listing,
    relay,
    warn,
)
from triangle_glm.models import hooks
from triangle_glm.models.base import checked_triangle
from triangle_glm.models.finney import Gaussian
from triangle_glm.models.kalman.base import StateSpaceModel, StateSpaceResults
from triangle_glm.models.kalman.variances import (
    AT_ZERO,
    ESTIMATED,
    LEAST_VARIANCE,
    MOST_VARIANCE,
    NO_STEPS,
    OBSERVATION,
    VarianceEstimates,
    WalkPosterior,
    WalkRegression,
    estimate_variances,
    plausible_variances,
    profile_limits,
)
from triangle_glm.models.lognormal.bayes import parse_prior
from triangle_glm.models.lognormal.nonpositive import (
    NONPOSITIVE_OPTION,
    SHIFT_OPTION,
    Logs,
    check_treatment,
)
from triangle_glm.models.weights import check_exposure
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel, once
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid, continuation
from triangle_glm.triangles.triangle import changed_past

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Origins times the square of states plus ages, up to which the smoother takes a fraction of a second.
MAX_SMOOTHER_SIZE = 1_200_000
# The filter is accurate to rounding if the observation variance is above the first of these, and no
# other variance is more than the second times as large.
_LEAST_FILTERED_VARIANCE, _MOST_FILTERED_RATIO = 1e-6, 1e4
# An origin is named if it holds this share of the reserve, at this multiple of its own level.
_MATERIAL, _MULTIPLE = 0.05, 3.0


class EffectGroup(NamedTuple):
    """Some effects: ``fixed @ coefficients + sum(sqrt(variance[k]) * walks[k] @ steps[k])``.

    The steps are independent and standard normal. Every matrix may be sparse.

    Attributes
    ----------
    design : matrix
        A row for each cell, origin by origin, and a column for each effect.
    fixed : matrix
        A row for each effect and a column for each coefficient.
    walks : dict of matrix
        By the name of the variance, a row for each effect and a column for each step.
    slots : ndarray
        For each origin, the walking effects that the state holds.
    transition : ndarray
        The slots' expected values, as multiples of those of the origin before.
    """

    design: _linalg.Matrix
    fixed: _linalg.Matrix
    walks: dict[str, _linalg.Matrix]
    slots: IntArray
    transition: FloatArray


class EffectLabels(NamedTuple):
    """The effects that are shown under one term: their positions, labels and long names."""

    positions: IntArray
    index: pd.Index  # type: ignore[assignment]
    names: list[str]


def static_effects(design: _linalg.Matrix, fixed: _linalg.Matrix, origins: int) -> EffectGroup:
    """Return effects that follow no walk."""
    return EffectGroup(design, fixed, {}, np.zeros((origins, 0), np.intp), np.eye(0))


def stacked(groups: Sequence[EffectGroup]) -> EffectGroup:
    """Join groups of effects end to end, as sparse matrices."""
    starts = np.cumsum([0, *(group.design.shape[1] for group in groups)])
    walks = {}
    for group, start in zip(groups, starts, strict=False):
        for name, root in group.walks.items():
            walks[name] = sparse.eye_array(starts[-1], root.shape[0], k=-start) @ sparse.csr_array(
                root
            )
    return EffectGroup(
        sparse.hstack([sparse.csr_array(group.design) for group in groups], format="csr"),
        sparse.block_diag([sparse.csr_array(group.fixed) for group in groups], format="csr"),
        walks,
        np.hstack([group.slots + k for group, k in zip(groups, starts, strict=False)]),
        block_diag(*(group.transition for group in groups)),
    )


def dummies(levels: IntArray, count: int, values: FloatArray | float = 1.0) -> _linalg.Matrix:
    """Return the design that gives each cell of a rectangle the effect of its level."""
    entries = np.broadcast_to(values, levels.shape).ravel()
    return sparse.csr_array(
        (entries, (np.arange(levels.size), levels.ravel())), (levels.size, count)
    )


def walk(count: int, first: int) -> FloatArray:
    """Map steps to ``count`` levels, of which the first to take a step is at position ``first``."""
    return np.tril(np.ones((count, count)))[:, first:]


class LevelEffects:
    """The ``"row"`` or ``"column"`` effects, which are zero at one base level.

    Static effects have a coefficient each. A walk has one, for its start at the second level: it is
    not tied to the first (Verrall 1989, 4.3.3). The base is the first level that has ``cells`` in the
    fit, unless a prior has ``pinned`` it to the first of all.
    """

    def __init__(
        self, name: str, grid: Grid, cells: BoolArray, *, dynamic: bool, pinned: bool
    ) -> None:
        self.name, self.dynamic, self._ages = name, dynamic, grid.shape[1]
        self.index = grid.origin_index() if name == "row" else grid.age_index()
        self.names = [f"{name}[T.{level_label(grid, name, k)}]" for k in range(len(self.index))]
        # The last level that has a coefficient of its own; origins to come follow it too.
        self._last = min(len(self.index) - 1, 1) if dynamic else len(self.index) - 1
        base = 0 if pinned else min(int(cells.any(axis=int(name == "row")).argmax()), self._last)
        self._free = [level for level in range(self._last + 1) if level != base]
        self.coefficients = [self.names[level] for level in self._free]

    def group(self, origins: int) -> EffectGroup:
        by_row = self.name == "row"
        levels = np.indices((origins, self._ages))[0 if by_row else 1]
        count = origins if by_row else self._ages
        design = dummies(levels, count)
        fixed = 1.0 * (np.minimum(np.arange(count), self._last)[:, None] == np.array(self._free))
        if not self.dynamic:
            return static_effects(design, fixed, origins)
        slots = levels[:, :1] if by_row else levels
        return EffectGroup(
            design, fixed, {self.name: walk(count, 2)}, slots, np.eye(slots.shape[1])
        )

    def labels(self, start: int) -> EffectLabels:
        return EffectLabels(start + np.arange(len(self.index)), self.index, self.names)


INTERCEPT = EffectLabels(np.array([0]), pd.Index(["Intercept"]), ["Intercept"])


@with_options
class RandomWalkModel(StateSpaceModel["KalmanResults"]):
    """Log increments that are a sum of effects, some of which follow random walks.

    A subclass supplies three methods:

    ``_set_up()``
        Checks its own options and size, and sets ``title``; ``_walks``, the names of the walks'
        variances; ``_shocks``, the most steps that they take from one origin to the next; and
        ``_coefficients``, the names of the fixed coefficients, in order, under the terms that priors
        use.
    ``_effects_on(origins, ages)``
        The `EffectGroup` on a rectangle. Forecasts ask for more origins, and tails for more ages.
    ``_terms()``
        The `EffectLabels` by term.
    """

    triangle: Triangle
    variances: Mapping[str, float | None] | None = option(
        None,
        kind="plain",
        label="Variances",
        doc="""Variances on the log scale by name, such as observation=0.12,row=0.03. That of the noise
        is ``"observation"``, and those of the walks' steps are named above. Those not given are
        estimated by the diffuse likelihood, which is REML, and the reserve's error allows for that.
        Given ones are taken as known. One that the cells cannot determine is an error.""",
    )
    prior: Mapping[Any, Any] | None = option(
        None,
        kind="plain",
        label="Prior",
        doc="""Normal priors by the name of a term or a coefficient, as for `BayesLogNormal`. Each is
        ``(mean, variance)``. The other coefficients are diffuse.""",
    )
    nonpositive: str = NONPOSITIVE_OPTION
    shift: float | None = SHIFT_OPTION

    # Other names that ``variances=`` takes.
    _aliases: ClassVar[dict[str, str]] = {}
    # For a variance whose prior should reach less far than usual, the share of that reach.
    _prior_reach: ClassVar[dict[str, float]] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_treatment(self.options)
        keys = list(self.prior) if isinstance(self.prior, Mapping) else []
        parts = (part for key in keys for part in (key if isinstance(key, tuple) else [key]))
        self._prior_names = {"".join(str(part).split()) for part in parts}
        # statsmodels needs the logs now, but their caveats belong with the results.
        with collect_caveats(quiet=True) as self._caveats:
            self._logs = Logs(self.triangle, self.options)
            self._set_up()
        start = {OBSERVATION: 0.1} | dict.fromkeys(self._walks, 0.01)
        self._given = self._checked_variances(start)
        names = [name for group in self._coefficients.values() for name in group]
        terms = {
            term: np.flatnonzero(np.isin(names, own)) for term, own in self._coefficients.items()
        }
        self._prior = parse_prior(self.prior, names, terms)
        self._effects = self._effects_on(*self.triangle.shape)
        # The coefficients in the state; one that nothing informs is left out.
        in_state = self._regression.diffuse, self._prior.informed
        self._order = np.concatenate([np.flatnonzero(mask) for mask in in_state])
        states = [f"state.{k}" for k in range(len(self._order) + len(self._effects.transition))]
        self._observe(self._logs.response, start | self._given, states, max(self._shocks, 1))

    def _design_on(self, grid: Grid) -> _linalg.Matrix:
        """Return the design on the triangle's grid, or on that grid extended by a tail."""
        if grid.shape != self.triangle.shape:
            raise ModelError(
                f"{type(self).__name__} has no column effect beyond age {self.triangle.grid.ages[-1]}, "
                f"so it cannot project a tail. Use KalmanHoerl, or leave out "
                f"dev_periods={grid.shape[1]}."
            )
        return self._effects.design

    def _check_projection(self, grid: Grid, mean: FloatArray) -> None:
        """Warn of implausible future lognormal means, given in a rectangle that is zero elsewhere."""

    def _check_size(self, grid: Grid, effects: int) -> None:
        origins, ages = grid.shape
        if origins * ages * effects > MAX_ENTRIES:
            raise ModelError(
                f"{origins} origins by {ages} ages are too many for {type(self).__name__}: cells "
                f"times effects may be {MAX_ENTRIES:,} at most. Use a coarser grain."
            )

    def _pinned(self, term: str) -> bool:
        """Return whether a prior relies on the term's first level being zero."""
        return any(name.startswith((term, "Intercept")) for name in self._prior_names)

    def _checked_variances(self, names: Collection[str]) -> dict[str, float]:
        if not isinstance(self.variances, Mapping | pd.Series | None):
            raise DataError(
                'variances= must map names to numbers, as in variances={"observation": 0.1}.'
            )
        given: dict[str, float] = {}
        for key, value in ({} if self.variances is None else self.variances).items():
            name = self._aliases.get(key, key)
            if name not in names or name in given:
                raise DataError(
                    f"variances= names {key!r}, but this model takes "
                    f"{listing(map(repr, names))}, each once. An effect has a "
                    "variance only if it is dynamic."
                )
            least = LEAST_VARIANCE if name == OBSERVATION else 0
            meaning = (
                f"a variance on the log scale, from {least:g} to {MOST_VARIANCE:g}. Leave it out to "
                "have it estimated"
            )
            if value is not None:
                given[name] = checked_number(
                    f"In variances=, {key}", value, meaning, least, MOST_VARIANCE
                )
        return given

    def _regression_of(self, cells: BoolArray) -> WalkRegression:
        effects, rows = self._effects, np.flatnonzero(cells)
        data = effects.design[rows], self._logs.response[cells]
        return WalkRegression(*data, effects.fixed, effects.walks, self._prior)

    @cached_property
    def _regression(self) -> WalkRegression:
        return self._regression_of(self._logs.cells)

    # The state-space form

    def transform_params(self, unconstrained: ArrayLike) -> FloatArray:
        """Square an optimiser's standard deviations."""
        return np.asarray(unconstrained) ** 2

    def untransform_params(self, constrained: ArrayLike) -> FloatArray:
        """Return the standard deviations."""
        return np.asarray(constrained) ** 0.5

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        return {"variances": self._given | dict(fixed)}

    def _layout(self, steps: int) -> tuple[EffectGroup, FloatArray, dict[str, FloatArray]]:
        """Return the parts of the system that do not depend on the variances.

        They are the effects, the design, and each walk's innovations to the slots, as slots by
        steps by time. The effects have one more origin, which only receives the last transition.
        """
        effects = self._effects_on(steps + 1, self.k_endog)
        ages = self.k_endog
        count = len(self._order)
        fixed, slots = effects.design @ effects.fixed[:, self._order], effects.slots
        design = np.zeros((ages, self.k_states, steps), order="F")
        for t in range(steps):
            cells = slice(t * ages, (t + 1) * ages)
            design[:, :count, t] = fixed[cells].toarray()
            design[:, count:, t] = effects.design[cells].toarray()[:, slots[t]]
        innovations, carry = {}, sparse.kron(sparse.eye_array(steps), effects.transition, "csr")
        for name, root in effects.walks.items():
            change = (root[slots[1:].ravel()] - carry @ root[slots[:-1].ravel()]).tocoo()
            time, slot = np.divmod(change.row, slots.shape[1])
            pairs, pair = np.unique(time * root.shape[1] + change.col, return_inverse=True)
            step = pair - np.searchsorted(pairs, time * root.shape[1])
            innovations[name] = np.zeros((slots.shape[1], step.max(initial=-1) + 1, steps))
            innovations[name][slot, step, time] = change.data
        return effects, design, innovations

    @cached_property
    def _own_layout(self) -> tuple[EffectGroup, FloatArray, dict[str, FloatArray]]:
        return self._layout(self.nobs)

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """Return the matrices. The variances may be complex, for statsmodels' derivatives."""
        effects, design, innovations = (
            self._own_layout if steps == self.nobs else self._layout(steps)
        )
        variances, prior = dict(zip(self.param_names, params, strict=True)), self._prior
        count, size, kind = len(self._order), len(effects.transition), np.result_type(float, params)
        # A singular state_cov breaks the simulation smoother, so the variances scale the selection.
        selection = np.zeros((self.k_states, self.ssm.k_posdef, steps), kind, order="F")
        first, used = np.zeros((size, size), kind), 0
        for name, change in innovations.items():
            selection[count:, used : used + change.shape[1]] = np.sqrt(variances[name]) * change
            used += change.shape[1]
            root = effects.walks[name][effects.slots[0]].toarray()
            first += variances[name] * root @ root.T
        start, diffuse = Initialization(self.k_states), count - int(prior.informed.sum())
        if diffuse:
            start.set((0, diffuse), "diffuse")
        if self.k_states > diffuse:
            mean = np.append(prior.mean[prior.informed], np.zeros(size))
            covariance = block_diag(prior.covariance[np.ix_(prior.informed, prior.informed)], first)
            start.set((diffuse, self.k_states), "known", constant=mean, stationary_cov=covariance)
        return {
            "design": design,
            "obs_cov": variances[OBSERVATION] * np.eye(self.k_endog),
            "transition": block_diag(np.eye(count), effects.transition),
            "selection": selection,
            "state_cov": np.eye(self.ssm.k_posdef),
            "initialization": start,
        }

    # The fit

    def _estimate_variances(self) -> VarianceEstimates:
        return estimate_variances(self._regression, self.param_names, self._given)

    def estimate(self) -> KalmanResults:
        """Estimate the variances, and run statsmodels' filter and smoother at them.

        The regression gives the likelihood and the effects in their place in two cases, and the
        summary then says so:

        - beyond about 60 origins, where it is far faster: 2 ms against 700 at 120 by 120;
        - where the exact diffuse filter, whose tolerance is fixed, would be silently inaccurate. That
          is at variances of very different sizes, or if the first cells hardly tell two effects
          apart.
        """
        check_exposure(self.triangle)
        relay(self._caveats)
        with self._logs.explained():
            estimates = self._estimate_variances()
        posterior = WalkPosterior(self._regression, estimates.values)
        if smoothed := self._smoothed_effects(np.array(list(estimates.values.values()))):
            posterior.mean, posterior.llf = smoothed
        self._warn_of_no_noise(estimates, posterior.llf)
        solver = (
            "statsmodels' Kalman filter and smoother" if smoothed else "generalised least squares"
        )
        return KalmanResults(self, estimates, posterior, solver)

    @np.errstate(all="ignore")
    def _smoothed_effects(self, params: FloatArray) -> tuple[FloatArray, float] | None:
        """Return the smoother's effects and the filter's likelihood, if they are quick and accurate."""
        largest = max(params.max(), self._prior.covariance.max(initial=0.0))
        too_large = self.nobs * (self.k_states + self.k_endog) ** 2 > MAX_SMOOTHER_SIZE
        if too_large or params[0] < max(_LEAST_FILTERED_VARIANCE, largest / _MOST_FILTERED_RATIO):
            return None
        output = self._run_smoother(params, SMOOTHER_STATE)
        effects, count, cells = self._effects, len(self._order), self._logs.cells
        mean = effects.fixed[:, self._order] @ output.smoothed_state[:count, -1]
        mean[effects.slots] += output.smoothed_state[count:].T
        # The right effects leave residuals that are orthogonal to every diffuse coefficient.
        matrix = effects.design[np.flatnonzero(cells)]
        residuals = self._logs.response[cells] - matrix @ mean
        scores = residuals @ matrix @ effects.fixed[:, np.flatnonzero(self._regression.diffuse)]
        return (
            (mean, float(output.llf)) if (np.abs(scores) <= 1e-9 * len(residuals)).all() else None
        )

    def _warn_of_no_noise(self, estimates: VarianceEstimates, llf: float) -> None:
        """Warn if the observation variance is estimated at zero, and the cells rule out more."""
        at_zero = estimates.status[OBSERVATION] == AT_ZERO
        noisier = estimates.values | {OBSERVATION: 100 * estimates.values[OBSERVATION]}
        if at_zero and WalkPosterior(self._regression, noisier).llf < llf - 1:
            warn(
                "The observation variance is estimated at zero: the effects account for every "
                "cell exactly, and the error allows for no noise in future cells. Check that "
                'these are real amounts, or give a value, as in variances={"observation": 0.1}.'
            )


class KalmanResults(StateSpaceResults):
    """A fitted `KalmanChainLadder`, `KalmanHoerl` or `KalmanLattice`.

    It has the members of every model's results and those of statsmodels' ``MLEResults``. The latter
    work on the logs with an origin as the time step: ``forecast(1)`` is the next origin, and
    ``nobs`` counts origins. With static rows a new origin is given the latest one's effect. Those
    members, and the errors of ``effects()``, take the variances as known. ``residuals`` also has the
    kinds ``"log"`` and ``"one_step"``.

    Attributes
    ----------
    params, bse : Series
        The variances and their standard errors. The summary marks each as given, estimated, at zero,
        held at zero, or with no steps. Only an estimated one has a ``bse`` above 0. ``conf_int()`` has
        profile-likelihood limits, for a variance at zero too.
    variances : Series
        The same as ``params``, under the name that other models use.
    llf : float
        The diffuse log-likelihood of the logs. Like ``aic``, it compares only models with the same
        diffuse effects.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanChainLadder(tg.datasets.load("taylor_ashe")).fit()
    >>> fit.params.round(4).to_dict()
    {'observation': 0.1037, 'row': 0.0093}
    """

    model: RandomWalkModel

    def __init__(
        self,
        model: RandomWalkModel,
        estimates: VarianceEstimates,
        posterior: WalkPosterior,
        solver: str,
    ) -> None:
        params, diffuse = pd.Series(estimates.values), int(model._regression.diffuse.sum())
        super().__init__(
            model, params, estimates.covariance, fixed=estimates.given, diffuse=diffuse
        )
        self._estimates, self._posterior, self._logs = estimates, posterior, model._logs
        self._noise, self._solver = estimates.values[OBSERVATION], solver
        # With no walk the model is `LogNormal`, and has its predictive error.
        self._counts_variances = bool(model._walks) and len(self.fixed_params) < len(params)

    @property
    def title(self) -> str:
        return self.model.title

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
        return profile_limits(self.model._regression, self._estimates, deviations)

    @cached_property
    def _smoothed(self) -> Any:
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
        _check_update(self.triangle, checked_triangle(new_triangle))
        values, status = self._estimates.values, self._estimates.status
        kept = {name: value for name, value in values.items() if status[name] != NO_STEPS}
        options: dict[str, Any] = self.model.options | {"variances": kept}
        return type(self.model)(new_triangle, **options).fit()

    @cached_property
    def _history(self) -> tuple[FloatArray, FloatArray]:
        """The estimates at each past diagonal, and the forecasts from them (Verrall 1989, 4.2).

        Each holds a mean and a variance, NaN where there was no estimate. The first is by diagonal and
        effect. The second is by cell, for the linear predictor, from the diagonals before its own.
        """
        grid, design, cells = self.triangle.grid, self.model._effects.design, self._logs.cells
        each = sparse.eye_array(design.shape[1], format="csr")
        effects = np.full((2, grid.valuation + 1, design.shape[1]), np.nan)
        forecasts = np.full((2, *grid.shape), np.nan)
        for diagonal in range(grid.calendar[cells].min(), grid.valuation + 1):
            regression = self.model._regression_of(cells & (grid.calendar <= diagonal))
            posterior = WalkPosterior(regression, self._estimates.values)
            effects[:, diagonal] = posterior.moments(each)
            following = cells & (grid.calendar == diagonal + 1)
            forecasts[:, following] = posterior.moments(design[np.flatnonzero(following)])
        return effects, forecasts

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
        terms = self.model._terms()
        check_choice("term", term, (*terms, None))
        check_choice("kind", kind, ("smoothed", "filtered"))
        mean, variance = self._effect_moments(kind, as_of)
        shown = ~np.isnan(mean)
        if term is None:
            positions = np.concatenate([each.positions for each in terms.values()])
            index = pd.Index([name for each in terms.values() for name in each.names])
            # Effects that are zero by definition are left out of the whole list.
            sources = sparse.hstack(
                [self.model._effects.fixed, *self.model._effects.walks.values()]
            )
            shown &= abs(sources).sum(axis=1) > 0
        else:
            positions, index = terms[term].positions, terms[term].index
        columns = {"effect": mean[positions], "se": np.sqrt(variance[positions])}
        return pd.DataFrame(columns, index=index)[shown[positions]]

    def calendar_effects(self) -> pd.DataFrame:
        """Return each past diagonal's log ``effect`` under a dynamic calendar, and its ``se``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("taylor_ashe")
        >>> len(tg.KalmanChainLadder(tri, dynamic=("calendar",)).fit().calendar_effects())
        10
        """
        if "calendar" not in self.model._terms():
            raise ModelError(
                "This model has no calendar effects. Use KalmanChainLadder with 'calendar' among "
                "its dynamic= effects."
            )
        return self.effects("calendar")

    def _effect_moments(self, kind: str, as_of: object) -> FloatArray:
        grid, design = self.triangle.grid, self.model._effects.design
        if kind == "smoothed" and as_of is None:
            return self._posterior.moments(sparse.eye_array(design.shape[1], format="csr"))
        diagonal = grid.valuation if as_of is None else grid.find_diagonals(as_of)[-1]
        history = self._history[0][:, : diagonal + 1]
        if kind == "smoothed":
            # Stored entries count even if zero: a curve's slope exists before it acts on a cell.
            begun = design[np.flatnonzero(grid.calendar <= diagonal)].indices
            return np.where(
                np.bincount(begun, minlength=design.shape[1]) > 0, history[:, -1], np.nan
            )
        # A filtered effect is the first estimate that has seen a cell on which it acts.
        seen = grid.calendar.ravel() <= np.arange(diagonal + 1)[:, None]
        # A calendar trend acts only through the levels. Its stored zeros mark its diagonal's cells.
        acts = abs(design)
        acts.data[(acts.sum(axis=0) == 0)[acts.indices]] = 1.0
        ready = ((seen & self._logs.cells.ravel()) @ acts > 0) & ~np.isnan(history[0])
        first = history[:, ready.argmax(axis=0), np.arange(design.shape[1])]
        return np.where(ready.any(axis=0), first, np.nan)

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
        grid, (mean, variance) = self.triangle.grid, self._history[1]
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

    def plot_effects(
        self,
        term: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        fig: Figure | None = None,
    ) -> Figure:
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

        axes = {name: each.index for name, each in self.model._terms().items()}
        return plot_states(self.effects, axes, term, level, fig)

    @cached_property
    def _predicted(self) -> FloatArray:
        """The mean of each cell's linear predictor, which costs far less than its variance."""
        design, posterior = self.model._effects.design, self._posterior
        mean = np.where(posterior.known(design), design @ posterior.mean, np.nan)
        return mean.reshape(self.triangle.shape)

    @cached_property
    def _predictor(self) -> FloatArray:
        """The mean and variance of each cell's linear predictor."""
        return self._posterior.moments(self.model._effects.design).reshape(2, *self.triangle.shape)

    @np.errstate(over="ignore")
    def expected(self) -> FloatArray:
        mean, variance = self._predictor
        return self._logs.expected(np.exp(mean + (variance + self._noise) / 2))

    def _log_residuals(self) -> FloatArray:
        return self._logs.response - self._predicted

    def standardized(self) -> FloatArray:
        """Each log residual has the observation variance less that of its linear predictor."""
        variance = self._noise - self._predictor[1]
        return _linalg.standardised(self._log_residuals(), variance, 1e-10 * self._noise)

    def _one_step(self) -> FloatArray:
        mean, variance = self._history[1]
        return (self._logs.response - mean) / np.sqrt(variance + self._noise)

    def _residual_kinds(self) -> dict[str, Any]:
        return super()._residual_kinds() | {"log": self._log_residuals, "one_step": self._one_step}

    def _future(self, cells: FutureCells) -> Gaussian:
        return once(
            self,
            "future",
            cells,
            partial(self._distribution, cells, widened=self._counts_variances),
        )

    def _distribution(self, cells: FutureCells, *, widened: bool) -> Gaussian:
        """Return the joint distribution of the future cells' logs.

        It is that at the estimated variances, unless it is ``widened`` by their error.

        At variances ``v`` the effects are normal, with mean ``m(v)`` and covariance ``C(v)``. The
        projection uses ``m`` at the estimates ``u``. Over the posterior of ``v``, its mean squared
        error is ``E[C(v)] + E[(m(v) - m(u)) (m(v) - m(u))']``, and the noise of a future cell has the
        variance ``E[v["observation"]]``. The future logs are taken as normal with those moments, and
        keep their lognormal means. The exact mixture would be a log-t, which has no mean or variance
        at all.
        """
        grid, posterior = cells.grid, self._posterior
        design = self.model._design_on(grid)[cells.origin * grid.shape[1] + cells.dev]
        matrix = sparse.diags_array(1.0 * (cells.pick(self._logs.slope(grid)) > 0)) @ design
        if (unknown := ~posterior.known(matrix)).any():
            with self._logs.explained():
                raise ModelError(
                    f"There is no estimate for {grid.name_cells(cells.scatter(1.0 * unknown) > 0)}: "
                    "the cells in the fit do not determine the effects there. Supply or stop excluding "
                    "those data, give the effects a prior, or let them follow a walk with "
                    "KalmanChainLadder's dynamic=."
                )
        # The distribution is held by cell or by effect, whichever are fewer.
        identity = sparse.eye_array(min(matrix.shape), format="csr")
        rows, sums = (identity, matrix) if len(cells) < matrix.shape[1] else (matrix, identity)
        rows = _linalg.compact(rows)
        likelihood, noise = None, self._noise
        changes: FloatArray = np.zeros((0, 0))
        if widened:
            likelihood, changes = plausible_variances(
                self.model._regression, self._estimates, self.model._prior_reach
            )
            noise += float(changes.mean(axis=0) @ likelihood.noise)
        covariance, error = posterior.errors(sums, likelihood, changes)
        plain = Gaussian(rows, sums @ posterior.mean, covariance, self._noise)
        return Gaussian(rows, plain.params, error, noise, centre=plain.mean)

    def _checked_future(self, cells: FutureCells) -> Gaussian:
        future, needed = self._future(cells), self._logs.slope(cells.grid) > 0
        self._logs.warn_of_wide_errors(cells, future, "Give smaller variances=")
        _warn_of_distant_levels(self._logs, self._predicted)
        self.model._check_projection(cells.grid, np.where(needed, cells.scatter(future.mean), 0.0))
        return future

    def project(self, cells: FutureCells) -> Reserve:
        return self._logs.reserve(cells, self._checked_future(cells), title=self.title)

    def _quick_means(self, cells: FutureCells) -> FloatArray:
        future = self._distribution(cells, widened=False)
        return self._logs.reserve(cells, future, title=self.title).mean

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return self._logs.kernel(cells, self._checked_future(cells))

    def check_reasonableness(self, reserve: Reserve) -> None:
        self._logs.compare_with_mack(reserve, self._log_residuals, self)

    def linearize(self) -> hooks.Linearization:
        cells = self._logs.cells
        design = self.model._effects.design[np.flatnonzero(cells)]
        root = design @ (self._posterior.loading / np.sqrt(self._noise))
        return hooks.Linearization(cells, root, np.ones(len(root)))

    def describe(self) -> hooks.Description:
        status = pd.Series(self._estimates.status)
        facts: dict[str, object] = {"Cells in the fit": self.nobs_effective, **self._logs.facts}
        facts |= {
            "Diffuse log-likelihood": self.llf,
            "AIC": float(self.aic),
            "Solver": self._solver,
        }
        columns = {
            "variance": self.params.where(status != AT_ZERO, 0.0).map("{:.4g}".format),
            "std err": self.bse.map("{:.4g}".format).where(status == ESTIMATED, ""),
        }
        tables = {"Variances": pd.DataFrame(columns | {"status": status})}
        terms = self.model._terms()
        by_cell = [name for name, term in terms.items() if term.index.nlevels > 1]
        effects = self.effects().drop(
            [name for term in by_cell for name in terms[term].names], errors="ignore"
        )
        tables["Smoothed effects"] = effects.rename(columns={"se": "std err"})
        if (prior := self.model._prior).informed.any():
            tables["Priors"] = prior.table()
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
        return hooks.Description(facts, tables, notes)


def _check_update(old: Triangle, new: Triangle) -> None:
    """Refuse a triangle to which a fit's variances do not carry over, and warn of a changed past."""
    before, after = old.grid, new.grid
    dropped, months, same_ages = continuation(before, after)
    if months < 0 or not same_ages:
        raise DataError(
            f"update() needs the fitted triangle ({before.describe()}) at the same or a later date, "
            f"and this one is {after.describe()}. Fit a new model to it, or for earlier estimates use "
            "effects(as_of=...)."
        )
    if (old.arrays.exposure is None) != (new.arrays.exposure is None):
        raise DataError(
            "One triangle has an exposure and the other has none, so the variances do not carry "
            "over. Add or remove it with .with_exposure(), or fit a new model."
        )
    if changed := changed_past(old, new):
        warn(
            f"The past has changed at {changed}. The update uses the new amounts, with the "
            "variances from the old ones."
        )
    excluded = old.arrays.excluded[dropped:][: new.shape[0], : new.shape[1]]
    freed = np.zeros(new.shape, dtype=bool)
    freed[: excluded.shape[0], : excluded.shape[1]] = excluded
    if (freed := freed & ~new.arrays.excluded).any():
        warn(
            f"The earlier fit excluded {after.name_cells(freed)} and the new triangle does not, so "
            "the update uses them. Call .exclude() on it to leave them out again."
        )


@np.errstate(all="ignore")
def _warn_of_distant_levels(logs: Logs, predictor: FloatArray) -> None:
    """Warn of an origin projected far from the level of its own cells, as when the volume jumps.

    Both are measured against the average over the origins of the rectangle of linear predictors.
    """
    grid, known = logs.triangle.grid, ~np.isnan(predictor)
    ahead = grid.future & known
    profile = np.nansum(predictor, axis=0) / known.sum(axis=0)
    own = np.nansum(logs.response - profile, axis=1) / logs.cells.sum(axis=1)
    slope = logs.slope(grid)
    projected = np.where(ahead, slope * np.exp(predictor), 0.0).sum(axis=1)
    implied = np.where(ahead, slope * np.exp(profile + own[:, None]), 0.0).sum(axis=1)
    ratio = projected / implied
    material = np.maximum(projected, implied) > _MATERIAL * projected.sum()
    far = material & (np.abs(np.log(ratio)) > np.log(_MULTIPLE))
    if far.any():
        warn(
            f"The projection of {grid.name_origins(far)} is far from the level of the amounts seen "
            f"there (by over {_MULTIPLE:g} times), because it borrows from other origins. If the "
            "volume of business has changed, give the triangle an exposure that shows it.",
            stake=(projected - implied)[far].sum(),
        )
