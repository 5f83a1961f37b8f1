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
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, note
from triangle_glm.models.base import Model
from triangle_glm.models.paired.pair import BASES, ROUNDING, Pair, correlated, quotient
from triangle_glm.models.paired.results import PairedResults, Past, standardised
from triangle_glm.models.paired.simulation import Shocks, joined
from triangle_glm.patterns.averages import Sigmas
from triangle_glm.triangles.link_ratios import Links, weighted_factors
from triangle_glm.triangles.segment import Segment


@with_options
class Munich(Model):
    """The Munich chain ladder: paid and incurred chain ladders that correct each other.

    An origin that has paid little of its incurred amount gets higher paid factors and lower
    incurred ones, which draws the two ultimates together (Quarg and Mack 2004). The error is
    simulated from a fixed seed.

    The segment needs paid and incurred amounts.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Munich(tg.Segment.example()).fit()
    >>> fit.params.index[:2].tolist()
    ['lambda_paid', 'lambda_incurred']
    """

    needs_segment = True

    segment: Segment
    sigma: str | float | Sequence[float | None] | Mapping[Any, float] = option(
        "mack",
        kind="by_step",
        label="Sigma",
        doc="""The sigma of the steps with one link ratio: ``"mack"``, ``"log-linear"`` or a number.
        It is as in `Mack`, but here it moves the reserve too.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._pair = Pair.of(self.segment, "Munich")
        self._sigmas = Sigmas.chosen(self.segment.grid, self.sigma)

    def estimate(self) -> PairedResults:
        if not np.nan_to_num(self._pair.case).any():
            note("Incurred equals paid in every cell, so this is the paid chain ladder.")
        self._pair.warn_of_empty_origins()
        return PairedResults(self, "Munich chain ladder", Corrections.of(self._pair, self._sigmas))


@dataclass(frozen=True, eq=False)
class Corrections:
    """The estimates by basis and then, where they have one, by step."""

    pair: Pair
    used: BoolArray
    factor: FloatArray
    sigma: FloatArray
    mean_ratio: FloatArray
    rho: FloatArray
    lambdas: FloatArray
    lambda_se: FloatArray
    level_se: FloatArray
    scale_error: FloatArray
    scatter: FloatArray
    correlation: float

    @classmethod
    def of(cls, pair: Pair, sigmas: Sigmas) -> Corrections:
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
        link = quotient(links.after - chain.factor[:, None] * own, sigma[:, None] * root)
        gap = quotient(own[::-1] - ratios.factor[:, None] * own, rho[:, None] * root)
        lambdas = quotient(_total(link * gap), _total(gap**2))
        left = link - lambdas[:, None, None] * gap
        freedom = np.maximum(_total(paired) - paired.any(axis=1).sum(axis=1) - 1, 1)
        unexplained = quotient(_total(left**2), _total(link**2), 1.0) * (freedom + 1) / freedom
        unexplained = np.where(freedom > 1, np.minimum(unexplained, 1), 1.0)[:, None]
        level = (
            chain.factor_variance_scale
            - (1 - unexplained) * (rho > 0) * ratios.factor_variance_scale
        )
        return cls(
            pair,
            used=links.used & (links.before != 0),
            factor=chain.factor,
            sigma=sigma,
            mean_ratio=ratios.factor,
            rho=rho,
            lambdas=lambdas,
            lambda_se=np.sqrt(quotient(_total(left**2) / freedom, _total(gap**2))),
            level_se=sigma * np.sqrt(np.maximum(level, unexplained * chain.factor_variance_scale)),
            scale_error=np.sqrt(sum(0.5 / np.maximum(x.ratios - 1, 1) for x in (chain, ratios))),
            scatter=sigma * np.sqrt(np.where(rho > 0, unexplained, 1.0)),
            correlation=float(quotient((left[0] * left[1]).sum(), np.sqrt(_total(left**2).prod()))),
        )

    @property
    def slope(self) -> FloatArray:
        """What a unit of Y above its expected amount adds to X; nothing where Y/X never varied."""
        return self.lambdas[:, None] * quotient(self.sigma, self.rho)

    def develop(self, shocks: Shocks) -> FloatArray:
        amounts, steps = shocks.spread(self.pair.latest), []
        lambda_error = self.lambda_se[:, None] * shocks.parameters(2)
        slopes, scales = self.slope, quotient(self.sigma, self.rho)
        for step, origins in self.pair.future_steps():
            at, now = np.s_[:, step, None], amounts[:, origins]
            level = self.level_se[at] * correlated(shocks.parameters(2), self.correlation)
            slope = slopes[at] * (1 + self.scale_error[at] * shocks.parameters(2))
            slope = slope + scales[at] * lambda_error
            noise = correlated(shocks.process(*now.shape[:2]), self.correlation)
            growth = self.factor[at] - 1 + level - slope * self.mean_ratio[at]
            change = growth[:, None] * now + slope[:, None] * now[::-1]
            change += self.scatter[at][:, None] * np.sqrt(abs(now)) * noise
            now += change
            steps.append(change)
        return joined(steps, shocks)

    def past(self) -> Past:
        before = self.pair.cumulative[..., :-1]
        gap = np.nan_to_num(before[::-1] - self.mean_ratio[:, None] * before)
        expected = (self.factor[:, None] - 1) * before + self.slope[:, None] * gap
        size = np.where(self.used, abs(before), 0.0)
        leverage = quotient(size, size.sum(axis=1, keepdims=True))
        variances = self.scatter[:, None] ** 2 * size * (1 - leverage)
        errors = np.diff(self.pair.cumulative) - expected
        return Past(expected, standardised(errors, variances, self.used))

    def by_step(self) -> dict[str, FloatArray]:
        columns = {"factor": self.factor, "sigma": self.sigma, "rho": self.rho}
        return {"paid_to_incurred": self.mean_ratio[1]} | {
            f"{name}_{basis}": values[k]
            for k, basis in enumerate(BASES)
            for name, values in columns.items()
        }

    def parameters(self) -> dict[str, tuple[Any, Any]]:
        kinds = {"lambda": (self.lambdas, self.lambda_se), "factor": (self.factor, self.level_se)}
        return {
            f"{name}_{basis}": (estimate[k], se[k])
            for name, (estimate, se) in kinds.items()
            for k, basis in enumerate(BASES)
        }

    def weak_point(self) -> str:
        strength = abs(self.slope).sum(axis=0) * self.pair.needed
        return (
            f"The correction is strongest {self.pair.name_steps(strength == strength.max())}, where "
            f"it is {strength.max():.2g} times an unusual case reserve; above 1 it overshoots. Check "
            "the case reserves there, or use KalmanPaidIncurred."
        )


def _total(values: FloatArray | BoolArray) -> FloatArray:
    return np.asarray(values.sum(axis=(1, 2)))
