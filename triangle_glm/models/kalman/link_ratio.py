"""Log link ratios with random calendar and origin effects, their variances integrated out.

    log link ratio = pattern by age + calendar effect + noise
    log first amount over exposure = the origin's level - catch_up * its later noise + its own error

Eight parameters give the sizes of these terms at each age, and every figure is averaged over their
posterior. `link_ratio_equations` has the exact forms and their likelihood, and `link_ratio_forecast`
the moments and draws of the future. Here are the model, its state-space form and its results.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization

from triangle_glm._linalg import psd_root, standardised
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError, collect_caveats, relay, warn
from triangle_glm.models import hooks
from triangle_glm.models.kalman.base import (
    BayesianKalmanResults,
    StateSpaceModel,
    WeightedPoints,
    integrate,
)
from triangle_glm.models.kalman.link_ratio_equations import (
    DEFAULTS,
    GROWTH_VARIANCE,
    LEVEL_VARIANCE,
    AgeCurves,
    LinkRatioLikelihood,
    LogLinkRatios,
    ParameterPrior,
    autoregression,
)
from triangle_glm.models.kalman.link_ratio_forecast import MOST_SD, LinkRatioProjection
from triangle_glm.models.reasonableness import heaviest_future, heaviest_residuals
from triangle_glm.models.weights import check_exposure
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Sampler, once
from triangle_glm.reserves.uncertainty import ErrorPart, members
from triangle_glm.triangles import Triangle

# Origins, ages and diagonals together; time grows with the cube of this.
MOST_EFFECTS = 1200
# With more effects than this, the parameters are so well known that fewer points will do.
_LARGE = 150
# An effective sample below this draws a warning.
_FEW_POINTS = 30


@with_options
class KalmanLinkRatio(StateSpaceModel["KalmanLinkRatioResults"]):
    """Log link ratios with random calendar and origin effects, for intervals that hold.

    Each log link ratio is a smooth pattern by age, plus a calendar effect that persists from year
    to year, plus noise. An origin that has run behind its neighbours partly catches up. The sizes
    of these effects and the speed of their decay with age are learnt from the triangle, and their
    uncertainty is part of the prediction error. Take quantiles from ``bootstrap()``.

    The triangle is paid or reported. An exposure such as premium sharpens the youngest origins. One
    that varies with age is averaged over the ages.

    Notes
    -----
    As an ``MLEModel`` it steps by origin. A row of ``endog`` holds the log of the first amount
    over the exposure, less its mean over the origins, and then the log link ratios.

    With ``x`` the claims' mean age in years, an annual step's pattern has the prior standard deviation
    ``h = a exp(-b (x - 1)) / x``, and its noise ``sigma = a' exp(-b' (x - 1)) / x**p``. Eight
    parameters are learnt under normal priors, and five constants are fixed:

    ======================== =========================================================== ==========
    Name                     Meaning                                                     Mean, s.d.
    ======================== =========================================================== ==========
    ``log_pattern``          ``log(a)``                                                  -0.8, 0.8
    ``log_pattern_decay``    ``log(b)``                                                  -1.0, 0.7
    ``log_noise``            ``log(a')``                                                 -1.6, 1.0
    ``log_noise_decay``      ``log(b')``                                                 -1.3, 0.6
    ``noise_power``          ``p``                                                       0.5, 0.3
    ``calendar``             The calendar effect's s.d. over ``hypot(h, sigma)``, or 0   0.2, 0.2
    ``log_origin``           The log of an origin's s.d. about its level                 -2.0, 1.0
    ``catch_up``             The share of later noise that the first amount has offset   0.7, 0.25
    ``pattern_correlation``  Of the pattern, a year apart                                0.95
    ``calendar_correlation`` Of the calendar effects, a year apart                       0.85
    ``level_step``           The s.d. of the yearly step in the origins' level           0.09
    ``exposure_power``       The noise's variance falls as this power of the exposure    0.5
    ``wide_chance``          The chance that all future deviations are doubled           0.1
    ======================== =========================================================== ==========

    These are round figures, chosen on 345 Schedule P squares of 1988 to 1997.
    ``python benchmarks/calibration.py folds`` sets them beside those of empirical Bayes.

    A tenth of what is usual at its age stands in for a cumulative amount that is not positive, and the
    chain ladder's fitted values for increments that are unknown. Both draw a warning, and neither adds
    to the error. The standard deviation of a projected log is capped at 1, which keeps the mean
    stable, with a warning if that binds.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanLinkRatio(tg.datasets.load("uk_motor")).fit()
    >>> round(fit.reserve().total, -3)
    28000.0
    """

    triangle: Triangle
    prior: Mapping[str, float | tuple[float, float]] | None = option(
        None,
        kind="plain",
        label="Prior",
        doc="""Changes by name to the default prior, which is stated per year and suits any grain.
        Give a ``(mean, variance)``, or one number to fix it, for any of ``"log_pattern"``,
        ``"log_pattern_decay"``, ``"log_noise"``, ``"log_noise_decay"``, ``"noise_power"``,
        ``"calendar"``, ``"log_origin"`` and ``"catch_up"``; and one number for any of
        ``"pattern_correlation"``, ``"calendar_correlation"``, ``"level_step"``,
        ``"exposure_power"`` and ``"wide_chance"``.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        grid = self.triangle.grid
        self._prior = ParameterPrior(self.prior)
        if (size := sum(grid.shape) + grid.valuation) > MOST_EFFECTS:
            raise ModelError(
                f"The triangle has {size:,} origins, ages and diagonals together, and this model's "
                f"limit is {MOST_EFFECTS:,}. Use a coarser grain."
            )
        with collect_caveats(quiet=True) as self._caveats:
            self._ratios = LogLinkRatios(self.triangle)
        effects = [f"{name}[{age}]" for name in ("pattern", "calendar") for age in grid.ages[1:]]
        start = dict(zip(DEFAULTS, self._prior.mean, strict=True))
        shocks = min(grid.steps + 1, grid.shape[1])
        self._observe(self._ratios.logs, start, [*effects, "level", "growth"], shocks)

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """The state is the pattern, the calendar effects that the origin meets, level and growth."""
        ratios, constants = self._ratios, self._prior.constants
        grid, curves = ratios.grid, AgeCurves(params[None], ratios.grid)
        links, years = grid.shape[1] - 1, grid.origin_months / 12
        loadings = np.hstack([np.diag(curves.pattern[0]), np.diag(curves.calendar[0])])
        design = np.roll(block_diag(loadings, [[1.0, 0.0]]), 1, axis=0)

        errors = np.vstack([-curves.catch_up * np.ones(links), np.eye(links)])
        factors = np.append(ratios.size**-constants.exposure_power, np.ones(steps - self.nobs))
        noise = ((errors * curves.noise) @ errors.T)[:, :, None] * factors
        noise[0, 0] += curves.origin[0, 0]

        # The next origin's window of diagonals overlaps this one's; the rest continues the AR(1).
        calendar = autoregression(constants.calendar_correlation, grid, links + grid.steps)
        window, kept = calendar[:links, :links], max(links - grid.steps, 0)
        shift = np.eye(links, k=grid.steps)
        shift[kept:, -1:] = calendar[grid.steps + kept :, links - 1 : links]
        fresh = (window - shift @ window @ shift.T)[kept:, kept:]

        pattern = autoregression(constants.pattern_correlation, grid, links)
        growth = 0.0 if ratios.has_exposure else GROWTH_VARIANCE
        start = block_diag(pattern, window, LEVEL_VARIANCE, growth)
        return {
            "design": design,
            "obs_cov": noise,
            "transition": block_diag(np.eye(links), shift, [[1.0, years], [0.0, 1.0]]),
            "selection": np.eye(self.k_states)[:, links + kept : -1],
            "state_cov": block_diag(fresh, constants.level_step**2 * years),
            "initialization": Initialization(self.k_states, "known", stationary_cov=start),
        }

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        return {"prior": {**(self.prior or {}), **fixed}}

    def estimate(self) -> KalmanLinkRatioResults:
        check_exposure(self.triangle)
        relay(self._caveats)
        prior, ratios, grid = self._prior, self._ratios, self.triangle.grid
        likelihood = LinkRatioLikelihood(ratios, prior.constants)
        count = 32 if likelihood.size > _LARGE else 128
        sample = integrate(lambda scores: likelihood(prior.points(scores)), prior.free, 1.5 * count)
        if prior.free and sample.effective_size < _FEW_POINTS:
            warn(
                f"The integration over the variances has an effective sample of only "
                f"{sample.effective_size:.0f} points, so the reserve and its error are imprecise. "
                "Look for outlying cells to exclude, or narrow the priors with prior=."
            )
        needed = grid.future[ratios.latest > 0].any(axis=0)
        if (unseen := needed & np.append(False, ~ratios.links.any(axis=0))).any():
            warn(
                f"No link ratio in the fit ends at {grid.name_ages(unseen)}, so development there "
                "comes from the other ages and the prior alone."
            )

        return KalmanLinkRatioResults(self, likelihood, sample, prior.points(sample.thinned(count)))


class KalmanLinkRatioResults(BayesianKalmanResults):
    """A fitted `KalmanLinkRatio`, with the members of every model's results and those below.

    ``params`` and ``bse`` are posterior means and standard deviations. Reserves average over the
    posterior, whereas statsmodels' members, such as ``llf``, ``forecast`` and ``simulate``, hold
    the parameters at their means.

    Attributes
    ----------
    effective_sample_size : float
        How many independent draws of the parameters the integration is worth. Under 30 draws a warning.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanLinkRatio(tg.datasets.load("uk_motor")).fit()
    >>> fit.effective_sample_size > 100, fit.forecast(1).shape
    (True, (1, 7))
    """

    model: KalmanLinkRatio
    title = "Kalman link ratios"
    _nonnegative = ("calendar",)

    def __init__(
        self,
        model: KalmanLinkRatio,
        likelihood: LinkRatioLikelihood,
        sample: WeightedPoints,
        points: FloatArray,
    ) -> None:
        prior = model._prior
        mean, covariance = WeightedPoints(prior.points(sample.points), sample.weights).moments()
        params = pd.Series(mean, index=model.param_names)
        super().__init__(model, params, covariance, fixed=params.index[prior.sd == 0])
        self._ratios, self._likelihood, self._points = likelihood.ratios, likelihood, points
        self.effective_sample_size = sample.effective_size

    def _new_projection(self, cells: FutureCells) -> LinkRatioProjection:
        effects = once(self, "effects", None, partial(self._likelihood.effects, self._points))
        return LinkRatioProjection(self._likelihood, self._points, effects, cells)

    def _projection(self, cells: FutureCells) -> LinkRatioProjection:
        """Return the projection, which is too large for each reserve and sampler to hold."""
        return once(self, "projection", cells, partial(self._new_projection, cells))

    def _checked_projection(self, cells: FutureCells) -> LinkRatioProjection:
        projection = self._projection(cells)
        # The cells whose standard deviation is capped at most points, even in the usual regime.
        mostly = (projection.logs[1] > MOST_SD**2).mean(axis=0) > 0.5
        if (capped := (cells.add_by_origin(1.0 * mostly) > 0) & (self._ratios.latest > 0)).any():
            warn(
                f"The data hold so little information on {cells.grid.name_origins(capped)} that "
                f"the standard deviation of the log ultimate is held at its cap of {MOST_SD:g}. The "
                "upper tail there is understated: compare with an exposure-based model."
            )
        return projection

    def project(self, cells: FutureCells) -> Reserve:
        projection = self._checked_projection(cells)
        errors = ErrorPart.pair(partial(self._variances, cells, {}))
        return Reserve(cells, projection.means(), *errors, title=self.title, skewed=True)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return Sampler(partial(self._draw, cells), self._checked_projection(cells).cost)

    def _draw(self, cells: FutureCells, *chunk: Any) -> Iterator[Block]:
        return self._projection(cells).draw(*chunk)

    def _variances(
        self,
        cells: FutureCells,
        answers: dict[bytes, tuple[float, float]],
        weights: FloatArray,
        groups: IntArray,
        count: int,
    ) -> FloatArray:
        """Return the process and the estimation variance of each group's weighted sum.

        ``answers`` keeps them, since tables and plots ask about the same sums, or multiples of them.
        """
        parts = np.zeros((2, count))
        position = cells.scatter(np.arange(1.0, len(cells) + 1)).astype(int) - 1
        before = position[cells.origin, cells.dev - 1]
        for group, chosen in enumerate(members(groups, count)):
            # An increment is its cumulative amount less the one before, if that too is future.
            terms, unit = np.zeros(len(cells) + 1), np.abs(weights[chosen]).max(initial=0) or 1.0
            terms[chosen] = relative = (weights[chosen] / unit).round(12)
            terms[before[chosen]] -= relative
            terms = terms[:-1] * self._ratios.latest[cells.origin]
            if len(used := np.flatnonzero(terms)):
                key = used.tobytes() + terms[used].tobytes()
                if key not in answers:
                    answers[key] = self._projection(cells).variance(used, terms[used])
                parts[:, group] = unit**2 * np.array(answers[key])
        return parts

    def _explain(self, reserve: Reserve, figure: str) -> str:
        """Return the cause of a reserve that is far from Mack's, and the remedy."""
        return (
            "The model smooths the link ratios over the ages, and so carries development on to any "
            f"at which nothing has moved. {heaviest_future(reserve)} "
            f"{heaviest_residuals(self._ratios.grid, self.standardized())} Exclude a link ratio that "
            "will not recur, or back-test the two."
        )

    @cached_property
    def _smoothed_logs(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each past log link ratio's fitted value, that value's variance, and the noise's."""
        grid, point = self._ratios.grid, self._params.to_numpy()[None]
        curves, ((mean,), (covariance,)) = AgeCurves(point, grid), self._likelihood.effects(point)
        step = np.arange(grid.shape[1] - 1)
        diagonal = len(step) + np.minimum(grid.calendar[:, 1:], grid.valuation)
        fitted = curves.pattern * mean[step] + curves.calendar * mean[diagonal]
        variance = (
            curves.pattern**2 * covariance[step, step]
            + 2 * curves.pattern * curves.calendar * covariance[step, diagonal]
            + curves.calendar**2 * covariance[diagonal, diagonal]
        )
        return fitted, variance, self._likelihood.factors[:, None] * curves.noise

    def expected(self) -> FloatArray:
        """Past cells are expected from the amount before them; first cells are as observed."""
        fitted, _, noise = self._smoothed_logs
        factors, amounts = np.exp(fitted + np.minimum(noise, 1) / 2), self._ratios.amounts.copy()
        for step in reversed(range(factors.shape[1])):
            earlier = amounts[:, step + 1] / factors[:, step]
            amounts[:, step] = np.where(np.isnan(amounts[:, step]), earlier, amounts[:, step])
        expected = np.column_stack([amounts[:, 0], amounts[:, :-1] * (factors - 1)])
        # The projection that is kept may have a tail, and is not to be displaced by this one.
        cells = FutureCells.of(self._ratios.grid, self.triangle.arrays.latest)
        expected[cells.origin, cells.dev] = self._new_projection(cells).means()
        return expected

    def standardized(self) -> FloatArray:
        fitted, variance, noise = self._smoothed_logs
        residuals = standardised(self._ratios.logs[:, 1:] - fitted, noise - variance, 1e-8 * noise)
        return np.column_stack([np.full(len(residuals), np.nan), residuals])

    def linearize(self) -> hooks.Linearization:
        grid, point = self._ratios.grid, self._params.to_numpy()[None]
        cells = ~np.isnan(self.standardized())
        curves, step = AgeCurves(point, grid), np.nonzero(cells)[1] - 1
        effects = psd_root(self._likelihood.effects(point)[1][0])
        deviation = np.sqrt(self._smoothed_logs[2][cells[:, 1:]])
        root = (
            curves.pattern[0, step, None] * effects[step]
            + curves.calendar[0, step, None] * effects[grid.shape[1] - 1 + grid.calendar[cells]]
        )
        return hooks.Linearization(cells, root / deviation[:, None], np.ones(len(step)))

    def describe(self) -> hooks.Description:
        prior = self.model._prior
        facts: dict[str, object] = {
            "Link ratios in the fit": int(self._ratios.links.sum()),
            "Exposure": "used" if self._ratios.has_exposure else "none",
            "Effective sample size": round(self.effective_sample_size),
        }
        columns = {"posterior mean": self.params, "posterior sd": self.bse}
        table = pd.DataFrame(columns | {"prior mean": prior.mean, "prior sd": prior.sd})
        notes = ["The parameters are per year, and reserves average over their posterior."]
        return hooks.Description(facts, {"Parameters": table}, notes)
