"""The Munich chain ladder of Quarg and Mack (2004).

With X one of paid and incurred, and Y the other, a step's factor is corrected by how far Y/X stands
from its mean q at that age::

    X' = f X + lambda (sigma / rho) (Y - q X)

``f`` and ``sigma`` are Mack's, ``rho`` is to Y/X what sigma is to X'/X, and lambda is the slope of the
standardised link ratios on the standardised Y/X.

The paper has no error. Here X' scatters with the variance ``sigma**2 X`` less the part that lambda
explains, and the paid and incurred scatters are correlated. The level of the factor has variance
``sigma**2 (1 / S - lambda**2 / T)``, where S adds up X over the step's links and T over all origins
known at its start. Its slope has the error of lambda and the sampling errors of sigma and rho.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, note
from triangle_glm.models.paid_incurred.results import (
    ROUNDING,
    MeasurePair,
    PairedModel,
    PairedResults,
    Shocks,
    correlated,
    step_residuals,
)
from triangle_glm.models.results import BASES
from triangle_glm.patterns.averages import Sigmas, most_recent
from triangle_glm.triangles.link_ratios import Links, weighted_factors


@with_options
class Munich(PairedModel[PairedResults]):
    """The Munich chain ladder: paid and incurred chain ladders that correct each other.

    An origin that has paid little of its incurred amount gets higher paid factors and lower
    incurred ones, which draws the two ultimates together (Quarg and Mack 2004). The error is
    simulated from a fixed seed.

    The segment needs paid and incurred amounts. At an age where their ratio does not vary there is
    no correction, so if they are equal throughout this is the paid chain ladder.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Munich(tg.Segment.example()).fit()
    >>> fit.params.index[:2].tolist()
    ['lambda_paid', 'lambda_incurred']
    """

    sigma: str | float | Sequence[float | None] | Mapping[Any, float] = option(
        "mack",
        kind="by_step",
        label="Sigma",
        doc="""The sigma of the steps with one link ratio: ``"mack"``, ``"log-linear"`` or a number.
        It is as in `Mack`, but here it moves the reserve too.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._sigmas = Sigmas.chosen(self.segment.grid, self.sigma)

    def estimate(self) -> PairedResults:
        if not np.nan_to_num(self._pair.case).any():
            note("Incurred equals paid in every cell, so this is the paid chain ladder.")
        self._pair.warn_of_empty_origins()
        return MunichResults(self, self._pair, self._sigmas)


class MunichResults(PairedResults):
    """A fitted `Munich`. Its arrays run by basis and then, where they have one, by step."""

    def __init__(self, model: Munich, pair: MeasurePair, sigmas: Sigmas) -> None:
        links = Links.between(pair.cumulative, pair.linked)
        chain, wanted = weighted_factors(links), pair.needed
        for name, denominator, variance in zip(
            BASES, chain.denominator, chain.variance, strict=True
        ):
            if np.isnan(variance).all():
                raise ModelError(
                    f"Munich needs two {name} link ratios at some age, and no age has two that start "
                    "from an amount other than zero. Use BornhuetterFerguson or ExpectedLoss."
                )
            pair.warn_of_unseen_steps(denominator == 0, name)
        variances = [sigmas.variances(one, wanted, pair.grid, 1.0) for one in chain.variance]
        sigma = np.sqrt(variances)

        # Y/X is estimated just as a link ratio is, but with the latest diagonal.
        known = np.asarray(((pair.cumulative > 0) & ~pair.excluded).all(axis=0))[:, :-1]
        own = np.where(known, pair.cumulative[..., :-1], 0.0)
        ratios = weighted_factors(Links(own, own[::-1], known))
        rho = np.sqrt(np.nan_to_num(ratios.variance))
        rho *= rho > ROUNDING * np.sqrt(own.max(axis=1))

        telling = (chain.ratios > 1) & (sigma > 0) & (rho > 0)
        paired = links.used & known & telling[:, None]
        root = np.sqrt(own) * paired
        link = safe_divide(links.after - chain.factor[:, None] * own, sigma[:, None] * root)
        gap = safe_divide(own[::-1] - ratios.factor[:, None] * own, rho[:, None] * root)
        lambdas = safe_divide(_total(link * gap), _total(gap**2))
        left = link - lambdas[:, None, None] * gap
        freedom = np.maximum(_total(paired) - paired.any(axis=1).sum(axis=1) - 1, 1)
        unexplained = safe_divide(_total(left**2), _total(link**2), 1.0) * (freedom + 1) / freedom
        unexplained = np.where(freedom > 1, np.minimum(unexplained, 1), 1.0)[:, None]
        scale_error = np.sqrt(sum(0.5 / np.maximum(x.ratios - 1, 1) for x in (chain, ratios)))
        if model.last is not None:
            # A factor is that of an origin at the mean Y/X, so both come from the same origins.
            chain = weighted_factors(links.only(most_recent(links.used, model.last)))
            lately = most_recent(known, model.last + 1)
            ratios = weighted_factors(Links(own, own[::-1], known).only(lately))
        level = (
            chain.factor_variance_scale
            - (1 - unexplained) * (rho > 0) * ratios.factor_variance_scale
        )
        lambda_se = np.sqrt(safe_divide(_total(left**2) / freedom, _total(gap**2)))
        level_se = sigma * np.sqrt(np.maximum(level, unexplained * chain.factor_variance_scale))

        self._pair, self._used = pair, links.used & (links.before != 0)
        self._factor, self._mean_ratio, self._level_se = chain.factor, ratios.factor, level_se
        # The amount by which a unit of Y above its expected value raises X; 0 where Y/X never varied.
        self._slope = lambdas[:, None] * safe_divide(sigma, rho)
        # The slope's error from that of lambda, and its relative error from those of sigma and rho.
        self._slope_se = lambda_se[:, None] * safe_divide(sigma, rho)
        self._scale_error = scale_error
        self._scatter = sigma * np.sqrt(np.where(rho > 0, unexplained, 1.0))
        self._correlation = float(
            safe_divide((left[0] * left[1]).sum(), np.sqrt(_total(left**2).prod()))
        )

        steps, parameters = {"paid_to_incurred": ratios.factor[1]}, {}
        for k, name in enumerate(BASES):
            steps |= {
                f"factor_{name}": chain.factor[k],
                f"sigma_{name}": sigma[k],
                f"rho_{name}": rho[k],
            }
            parameters[f"lambda_{name}"] = lambdas[k], lambda_se[k]
        parameters |= {f"factor_{x}": (chain.factor[k], level_se[k]) for k, x in enumerate(BASES)}
        super().__init__(model, "Munich chain ladder", steps, parameters)

    def _develop(self, shocks: Shocks) -> FloatArray:
        amounts, steps = shocks.spread(self._pair.latest), []
        lambda_error = shocks.parameters(2)
        for step, origins in self._pair.future_steps():
            at, now = np.s_[:, step, None], amounts[:, origins]
            level = self._level_se[at] * correlated(shocks.parameters(2), self._correlation)
            slope = self._slope[at] * (1 + self._scale_error[at] * shocks.parameters(2))
            slope = slope + self._slope_se[at] * lambda_error
            noise = correlated(shocks.process(*now.shape[:2]), self._correlation)
            growth = self._factor[at] - 1 + level - slope * self._mean_ratio[at]
            change = growth[:, None] * now + slope[:, None] * now[::-1]
            change += self._scatter[at][:, None] * np.sqrt(abs(now)) * noise
            now += change
            steps.append(change)
        return shocks.joined(steps)

    def _past(self) -> tuple[FloatArray, FloatArray]:
        before = self._pair.cumulative[..., :-1]
        gap = np.nan_to_num(before[::-1] - self._mean_ratio[:, None] * before)
        expected = (self._factor[:, None] - 1) * before + self._slope[:, None] * gap
        size = np.where(self._used, abs(before), 0.0)
        leverage = safe_divide(size, size.sum(axis=1, keepdims=True))
        variances = self._scatter[:, None] ** 2 * size * (1 - leverage)
        errors = np.diff(self._pair.cumulative) - expected
        return expected, step_residuals(errors, variances, self._used)

    def _weak_point(self) -> str:
        strength = abs(self._slope).sum(axis=0) * self._pair.needed
        place = self._pair.grid.name_ages(strength == strength.max())
        return (
            f"The correction is strongest from {place}, where it is {strength.max():.2g} times an "
            "unusual case reserve; above 1 it overshoots. Check the case reserves there, or use "
            "KalmanPaidIncurred."
        )


def _total(values: FloatArray | BoolArray) -> FloatArray:
    return np.asarray(values.sum(axis=(1, 2)))
