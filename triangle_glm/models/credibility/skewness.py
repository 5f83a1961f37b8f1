"""Third moments of Poisson counts with gamma frequencies, for the Normal Power approximation."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.credibility.prediction import Sums
from triangle_glm.reserves import Reserve


class CredibilityReserve(Reserve):
    """A reserve that has a skewness if it is of counts with independent gamma frequencies.

    The errors of an estimated prior and pattern add to its variance and not to its third moment.

    Attributes
    ----------
    variation : ndarray or None
        One over the shape of each origin's gamma posterior.
    """

    variation: FloatArray | None = None

    def _skewness(self, by: str) -> FloatArray | None:
        """Add up the origins' third central moments (Neuhaus 2014, 11.7 and 11.12).

        With ``m[k]`` an origin's sum of ``weight**k * mean`` and ``c`` its variation, that is
        ``m[3] + 3 c m[1] m[2] + 2 c**2 m[1]**3``.
        """
        if (variation := self.variation) is None:
            return None
        sums = Sums(self._weights, *self.future.groups(by))
        first, second, third = (
            sums.by(self.future.origin, len(variation), self._mean * sums.weights**power)
            for power in range(3)
        )
        moments = third + 3 * variation * first * second + 2 * variation**2 * first**3
        msep = self._variances(by).msep
        return np.asarray(moments.sum(axis=1) / np.where(msep > 0, msep, np.inf) ** 1.5)
