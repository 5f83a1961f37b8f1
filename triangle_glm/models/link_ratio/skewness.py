"""The skewness of Mack's reserve (Dal Moro and Krvavych 2017), for any ``alpha``.

A link ratio from an amount ``C`` has variance ``sigma**2 / C**alpha`` and third moment
``kappa / C**(1.5 alpha)``. Each step carries an origin's variance ``V`` and third moment ``M`` on
from its expected amount ``c``. With ``p = 3 - 1.5 alpha``::

    M <- f**3 M + kappa c**p (1 + V / c**2)**(p (p - 1) / 2)     the step's own noise
         + 3 (2 - alpha) f sigma**2 c**(1 - alpha) V             a larger amount is noisier
         + c**3 M(f)                                             the estimated factor
    V <- f**2 V + sigma**2 c**(2 - alpha) + c**2 Var(f)

Origins move together through the factors that both have yet to use. With ``g`` the sum of
``Var(f) / f**2`` over the older one's steps, two ultimates have covariance ``g U1 U2``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.link_ratio.chain import Chain, times
from triangle_glm.patterns.links import Links, variance_scale
from triangle_glm.reserves import Reserve


def _over(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom != 0)


def _before(values: FloatArray) -> FloatArray:
    """Return the sum of the values before each."""
    return values.cumsum() - values


@dataclass(frozen=True, eq=False)
class ThirdMoments:
    """What the skewness is worked out from: ``estimated`` are the factors of ``links``."""

    chain: Chain
    links: Links
    estimated: FloatArray
    alpha: FloatArray

    def _of_step(self, step: int) -> tuple[float, float]:
        """Return kappa and the factor's third moment; 0 for a tail or a single link ratio."""
        if step >= len(self.estimated):
            return 0.0, 0.0
        before, after, used = (values[:, step] for values in self.links)
        used = used & (before != 0)
        if used.sum() < 2:
            return 0.0, 0.0
        weight = np.abs(before[used]) ** self.alpha[step]
        cubes = weight**1.5 @ (after[used] / before[used] - self.estimated[step]) ** 3
        powers, volume = (weight**1.5).sum(), weight.sum()
        kappa = cubes / (used.sum() - powers**2 / volume**3)
        return kappa, kappa * powers / volume**3

    def _of_origins(self) -> tuple[FloatArray, FloatArray]:
        """Return the variance and the third moment of each ultimate."""
        variance, third = np.zeros((2, len(self.chain.base)))
        for step, (factor, error, noise) in enumerate(zip(*self.chain.steps, strict=True)):
            rows, alpha = self.chain.amount[:, step] != 0, self.alpha[step]
            amount, spread = self.chain.amount[rows, step], variance[rows]
            (kappa, of_factor), power = self._of_step(step), 3 - 1.5 * alpha
            process = noise * variance_scale(amount, alpha)
            convexity = (1 + spread / amount**2) ** (power * (power - 1) / 2)
            third[rows] = (
                factor**3 * third[rows]
                + kappa * np.sign(amount) * np.abs(amount) ** power * convexity
                + 3 * (2 - alpha) * factor * process / amount * spread
                + amount**3 * of_factor
            )
            variance[rows] = factor**2 * spread + process + amount**2 * error
        return variance, third

    def by_origin(self) -> FloatArray:
        variance, third = self._of_origins()
        return _over(third, variance**1.5)

    def of_total(self, variances: FloatArray) -> float:
        """Return the skewness of the sum, with each origin rescaled to the given variance."""
        chain, (variance, third) = self.chain, self._of_origins()
        scale, factor = np.sqrt(_over(variances, variance)), chain.steps.factor
        ultimate = scale * chain.base * np.where(chain.active, factor, 1.0).prod(axis=1)
        shared = times(1.0 * (chain.amount != 0), _over(chain.steps.error, factor**2)).sum(axis=1)
        oldest_first = np.argsort(-chain.start, kind="stable")
        u, g, relative = (x[oldest_first] for x in (ultimate, shared, _over(variances, ultimate)))
        pairs = u @ (
            _before(g * u * ((2 + g) * relative + g * u))
            + relative * _before(g * u * (2 + g))
            + u * _before(g**2 * u)
        )
        triples = u @ _before(u * ((1 + g) * _before(g**2 * u) + 2 * g * _before(g * u)))
        spread = variances.sum() + 2 * u @ _before(g * u)
        moment = scale**3 @ third + 3 * pairs + 6 * triples
        return float(moment / spread**1.5) if spread else 0.0


class MackReserve(Reserve):
    """A reserve that knows its skewness. Discounting rescales an origin and keeps its shape."""

    third_moments: ThirdMoments

    def _skewness(self, by: str) -> FloatArray | None:
        if by == "total":
            return np.array([self.third_moments.of_total(self._variances("origin").msep)])
        return self.third_moments.by_origin() if by == "origin" else None
