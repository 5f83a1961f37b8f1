"""Credibility models of amounts, whose factors follow from estimated variances."""

from __future__ import annotations

import numpy as np

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, note
from triangle_glm.models.credibility.estimation import split_dispersion
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.formula import Assumptions
from triangle_glm.models.credibility.model import LeastErrorModel, independent
from triangle_glm.patterns.options import checked_number


@with_options
class BuhlmannStraub(LeastErrorModel):
    """Independent levels around a common mean (Neuhaus 2014, 7.5).

    With ``w`` an origin's exposure times its share developed, its credibility factor is
    ``row * w / (row * w + observation)``. The mean and the row variance are De Vylder's estimates.

    Without an exposure, the origins count as equal.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.BuhlmannStraub(tg.datasets.load("taylor_ashe")).fit()
    >>> fit.credibility.round(2).tolist()[-3:]
    [0.59, 0.46, 0.16]
    """

    _name = "Bühlmann-Straub"


@with_options
class HesselagerWitting(LeastErrorModel):
    """Bühlmann-Straub with a random, Dirichlet, pattern for each origin (Neuhaus 2014, 7.6).

    High claims to date may only have come early, so the credibility factors are lower, and can be
    negative.

    The exposure must be by origin, and no share of the pattern negative.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.HesselagerWitting(tg.datasets.load("taylor_ashe"), concentration=200).fit()
    >>> fit.credibility.round(2).tolist()[-3:]
    [0.63, 0.5, 0.2]
    """

    _name = "Hesselager-Witting"

    concentration: float | None = option(
        None,
        kind="plain",
        label="Concentration",
        doc="""The sum of the random pattern's Dirichlet parameters; infinity is Bühlmann-Straub. By
        default it is estimated, which takes origins of quite different exposures.
        ``fit.variances`` reports it.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        concentration = self.concentration
        self._slope = None
        if concentration is not None:
            meaning = "a number of zero or more"
            self._slope = 1 / (
                1 + checked_number("concentration", concentration, 0, np.inf, meaning)
            )

    def _check_data(self, shares: FloatArray, experience: Experience) -> None:
        grid, exposure = self.triangle.grid.extended(len(shares)), self.triangle.arrays.exposure
        if (shares < 0).any():
            raise ModelError(
                f"The pattern's share is negative at {grid.name_ages(shares < 0)}, and "
                "HesselagerWitting takes only amounts that rise. Give another pattern, or use "
                "BuhlmannStraub."
            )
        if exposure is not None and (exposure != exposure[:, :1]).any():
            raise ModelError(
                "A random pattern shares out one exposure for each origin, and this one varies by "
                "cell. Give it by origin, or use BuhlmannStraub."
            )
        super()._check_data(shares, experience)

    def _assume(self, experience: Experience) -> tuple[Assumptions, dict[str, float]]:
        mean, exposure, seen = self._mean(experience), experience.exposure, experience.seen
        fixed, slope = self._variances.get("observation"), self._slope
        sizes = exposure[experience.df > 0]
        if None in (fixed, slope):
            pooled = experience.squares.sum() / experience.df.sum() if len(sizes) else np.nan
            if np.isnan(pooled + self._dispersion(experience)):
                return independent(mean, np.nan, np.nan, True), {}
        if fixed is None and slope is None and np.ptp(sizes) <= 0.01 * sizes.max():
            slope = 0.0
            note(
                "Origins of equal exposure cannot tell a random pattern from noise, so the pattern "
                "is taken as fixed, as in Bühlmann-Straub. Give a value such as concentration=100."
            )

        def parts(between: float) -> tuple[float, float, FloatArray]:
            """Return the fixed dispersion, ``1 / (concentration + 1)`` and the scatter."""
            square, within, part = between + mean**2, fixed, slope
            if within is None or part is None:
                within, part = split_dispersion(
                    experience.squares, experience.df, exposure * square, fixed, slope
                )
            return within, min(part, 1.0), min(part, 1.0) * square

        def noise(between: float) -> FloatArray:
            within, _, scatter = parts(between)
            added = (within + scatter * exposure)[seen] * experience.noise - scatter[seen]
            return np.maximum(added, 0.0)

        between = self._variances.get("row")
        if between is None:
            between = self._between(experience, noise)
        within, part, scatter = parts(between)
        if slope is None and part == 0:
            note(
                "The origins' patterns differ no more than chance explains, so this is "
                "Bühlmann-Straub. To let them differ, give a value such as concentration=100."
            )
        if fixed is None and part > 0 and within <= 1e-12 * pooled:
            note(
                "A random pattern explains all the noise within origins, so the observation "
                "variance is set to zero."
            )
        assumptions = Assumptions(
            mean,
            np.diag(between - scatter),
            within + scatter * exposure,
            scatter,
            self._prior is None,
        )
        concentration = 1 / part - 1 if part else np.inf
        return assumptions, {
            "row": between,
            "observation": float(within),
            "concentration": concentration,
        }
