"""The link-ratio model in state-space form, and its fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, collect_warnings, relay, warn
from triangle_glm.models.statespace.base import StateSpaceModel
from triangle_glm.models.statespace.integration import integrate
from triangle_glm.models.statespace.link_ratio.curves import (
    GROWTH_VARIANCE,
    LEVEL_VARIANCE,
    Curves,
    autoregression,
    noise_factors,
)
from triangle_glm.models.statespace.link_ratio.likelihood import Likelihood
from triangle_glm.models.statespace.link_ratio.prior import ParameterPrior, Parameters
from triangle_glm.models.statespace.link_ratio.ratios import Ratios
from triangle_glm.models.statespace.link_ratio.results import KalmanLinkRatioResults
from triangle_glm.models.weights import check_exposure
from triangle_glm.triangles import Triangle

# Origins, ages and diagonals together; time grows with the cube of this.
MOST_EFFECTS = 1200
_LARGE = 150
_FEW_POINTS = 30


@with_options
class KalmanLinkRatio(StateSpaceModel):
    """Log link ratios with random calendar and origin effects, for intervals that hold.

    Each log link ratio is a smooth pattern by age, plus a calendar effect that persists from year
    to year, plus noise. An origin that has run behind its neighbours partly catches up. The sizes
    of these effects and the speed of their decay with age are learnt from the triangle, and their
    uncertainty is part of the prediction error. Take quantiles from ``bootstrap()``.

    The triangle is paid or reported. An exposure such as premium sharpens the youngest origins.

    Notes
    -----
    As an ``MLEModel`` it steps by origin. A row of ``endog`` holds the log of the first amount
    over the exposure, less its mean over the origins, and then the log link ratios.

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
        doc="""Changes by name to the default prior, which is stated per year and suits any grain. Give a
        ``(mean, variance)``, or one number to fix it, for any of ``"log_pattern"``,
        ``"log_pattern_decay"``, ``"log_noise"``, ``"log_noise_decay"``, ``"noise_power"``,
        ``"calendar"``, ``"log_origin"`` and ``"catch_up"``; and one number for any of
        ``"pattern_correlation"``, ``"calendar_correlation"``, ``"level_step"``,
        ``"exposure_power"`` and ``"wide_chance"``.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        grid = self.triangle.grid
        self._prior = ParameterPrior.of(self.prior)
        if (size := sum(grid.shape) + grid.valuation) > MOST_EFFECTS:
            raise ModelError(
                f"The triangle has {size:,} origins, ages and diagonals together, and this model's "
                f"limit is {MOST_EFFECTS:,}. Use a coarser grain."
            )
        with collect_warnings(quiet=True) as self._caveats:
            self._ratios = Ratios.of(self.triangle)
        steps = grid.shape[1] - 1
        shocks = min(grid.steps, steps) + 1
        self._observe(self._ratios.logs, states=2 * steps + 2, shocks=shocks)

    @property
    def param_names(self) -> list[str]:
        return list(Parameters._fields)

    @property
    def start_params(self) -> FloatArray:
        return self._prior.mean.copy()

    @property
    def state_names(self) -> list[str]:
        ages = self.triangle.grid.ages[1:]
        effects = [f"{name}[{age}]" for name in ("pattern", "calendar") for age in ages]
        return [*effects, "level", "growth"]

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """The state is the pattern, the calendar effects that the origin meets, level and growth."""
        ratios, constants = self._ratios, self._prior.constants
        grid, curves = ratios.grid, Curves.at(params[None], ratios.grid)
        links, years = grid.shape[1] - 1, grid.origin_months / 12
        loadings = np.hstack([np.diag(curves.pattern[0]), np.diag(curves.calendar[0])])
        design = np.roll(block_diag(loadings, [[1.0, 0.0]]), 1, axis=0)

        errors = np.vstack([-curves.catch_up * np.ones(links), np.eye(links)])
        factors = np.append(noise_factors(ratios, constants), np.ones(steps - self.nobs))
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
        stated: Any = self.options["prior"] or {}
        return {"prior": {**stated, **fixed}}

    def estimate(self) -> KalmanLinkRatioResults:
        check_exposure(self.triangle)
        relay(self._caveats)
        prior, likelihood = self._prior, Likelihood(self._ratios, self._prior.constants)
        # A large triangle leaves little doubt about the parameters, so fewer points will do.
        count = 32 if likelihood.size > _LARGE else 128
        sample = integrate(lambda scores: likelihood(prior.points(scores)), prior.free, 1.5 * count)
        if prior.free and sample.effective_size < _FEW_POINTS:
            warn(
                f"The integration over the variances has an effective sample of only "
                f"{sample.effective_size:.0f} points, so the reserve and its error are imprecise. "
                "Look for outlying cells to exclude, or narrow the priors with prior=."
            )
        points = prior.points(sample.thinned(count))
        return KalmanLinkRatioResults(self, prior, likelihood, sample, points)
