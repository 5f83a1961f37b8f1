"""Credibility factors of least error: Bühlmann-Straub, and Hesselager and Witting's random pattern.

With ``L`` the covariance of the origins' levels, and ``noise`` the variance of each origin's own ratio
around its level, the best linear estimate gives the ratios the weights (Neuhaus 2014, 4.74)::

    Z = L (L + diag(noise))^-1

An estimated prior is the generalised least-squares mean, which for independent levels weights the
origins by their credibility factors (4.47). Under Bühlmann-Straub (7.5) the levels are independent with
the variance ``row``, and ``noise`` is ``observation / w`` for an origin of volume ``w``.

Under Hesselager-Witting (7.6) each origin's pattern is Dirichlet around the common one. With
``scatter = (row + prior**2) / (concentration + 1)``, a cell's dispersion grows by ``scatter`` times the
exposure (7.19), and the variance of the levels falls by ``scatter`` (7.20).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._options import checked_number, option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, note
from triangle_glm.models.credibility.bornhuetter_ferguson import (
    PRIOR_OPTION,
    TailedCredibilityModel,
    independent_levels,
)
from triangle_glm.models.credibility.errors import Assumptions
from triangle_glm.models.credibility.estimation import GIVE_VARIANCES, Experience, Volumes
from triangle_glm.triangles.grid import ByOrigin

# `Credibility` lacks this option.
CREDIBILITY_OPTION = option(
    None,
    kind="by_origin",
    label="Credibility factors",
    doc="""Your own weight on each origin's experience: one, or one for each origin. The errors
    are then those of these factors under the model (Neuhaus 2014, 4.35 and 7.22), and an
    estimated prior is Cape Cod's.""",
)


class LeastErrorModel(TailedCredibilityModel):
    """A model that uses the best linear estimate, unless the user gives the credibility factors."""

    def __post_init__(self) -> None:
        # An exposure is needed only by the methods that always have fixed weights.
        self._fixed_weights = False
        super().__post_init__()
        if (factors := self.options.get("credibility")) is not None:
            self._chosen = np.append(self.triangle.grid.by_origin(factors, "credibility"), 0.0)
            if not (np.abs(self._chosen) <= 1).all():
                raise DataError("credibility= must hold factors from -1 to 1: write 40% as 0.4.")
            self._fixed_weights, self._gamma = True, False

    def _factors(self, developed: FloatArray) -> FloatArray:
        return self._chosen[: len(developed), None]

    def _revise(
        self, assumptions: Assumptions, volumes: Volumes, surprise: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """All columns of the volumes must have weight in the same origins."""
        if self._fixed_weights:
            return super()._revise(assumptions, volumes, surprise)
        if np.isnan(assumptions.covariance).any() or np.isnan(assumptions.dispersion).any():
            raise ModelError(
                f"There are too few cells to estimate the variances that {self._name} rests on. "
                f"{GIVE_VARIANCES} Or use Benktander, whose reserve needs none."
            )
        seen = np.flatnonzero(volumes.weight[:, 0])
        weight, covariance = volumes.weight[seen], assumptions.covariance[: len(surprise), seen]
        among = covariance[seen]
        noise = assumptions.dispersion[seen, None] * volumes.size[seen] / weight**2
        total = among.diagonal()[:, None] + noise
        scale = np.sqrt(np.where(total > 0, total, np.inf))
        # Solve (L + diag(noise)) x = b, on the scale of correlations, for the ratios and for ones.
        sides = np.array(np.broadcast_arrays(surprise[seen] / weight, 1.0)) / scale
        if (between := among - np.diag(among.diagonal())).any():
            matrix = between / (scale.T[:, :, None] * scale.T[:, None, :]) + np.eye(len(seen))
            if len(matrix) == 1:
                sides = (np.linalg.pinv(matrix, 1e-13, hermitian=True) @ sides.T).T
            else:
                # For many draws a ridge keeps a singular matrix solvable, at a tenth of the cost.
                sides = np.linalg.solve(matrix + 1e-13 * np.eye(len(seen)), sides.T).T
        own, precision = sides / scale
        mean = np.zeros(surprise.shape[1])
        if assumptions.estimated and precision.any():
            mean = own.sum(axis=0) / precision.sum(axis=0)
        elif assumptions.estimated:
            mean = surprise[seen].sum(axis=0) / weight.sum(axis=0)
        return np.broadcast_to(mean, surprise.shape), covariance @ (own - precision * mean)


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

    prior: ByOrigin | None = PRIOR_OPTION
    credibility: ByOrigin | None = CREDIBILITY_OPTION


def _check_concentration(name: str, value: Any) -> None:
    if not (isinstance(value, float) and value == np.inf):
        checked_number(name, value, "a number of zero or more", 0)


@with_options
class HesselagerWitting(BuhlmannStraub):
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
        check=_check_concentration,
        doc="""The sum of the random pattern's Dirichlet parameters; infinity is Bühlmann-Straub. By
        default it is estimated, which takes origins of quite different exposures.
        ``fit.variances`` reports it: infinite if the patterns differ no more than by chance.""",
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
        fixed = self._variances.get("observation")
        slope = None if self.concentration is None else 1 / (1 + self.concentration)
        sizes = exposure[experience.df > 0]
        if None in (fixed, slope) and not len(sizes):
            return independent_levels(mean, np.nan, np.nan, True), {}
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
                within, part = _split_dispersion(
                    experience.squares, experience.df, exposure * square, fixed, slope
                )
            return within, min(part, 1.0), min(part, 1.0) * square

        def noise(between: float) -> FloatArray:
            within, _, scatter = parts(between)
            added = (within + scatter * exposure)[seen] * experience.noise - scatter[seen]
            return np.maximum(added, 0.0)

        between = self._between(experience, noise)
        within, part, scatter = parts(between)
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


def _split_dispersion(
    squares: FloatArray, df: FloatArray, size: FloatArray, fixed: float | None, slope: float | None
) -> tuple[float, float]:
    """Fit ``E(squares) = df * (fixed + slope * size)``, with neither part below zero.

    This is the variance within an origin under a random pattern (Neuhaus 2014, 7.19), where the
    slope is ``1 / (concentration + 1)``. A part that is given is kept.
    """
    pooled, centre = squares.sum() / df.sum(), df @ size / df.sum()
    if slope is None and not centre > 0:
        slope = 0.0
    if slope is None and fixed is None:
        slope = np.clip(squares @ (size - centre) / (df @ (size - centre) ** 2), 0, pooled / centre)
    elif slope is None:
        slope = max((pooled - fixed) / centre, 0.0)
    return max(pooled - slope * centre, 0.0) if fixed is None else fixed, float(slope)
