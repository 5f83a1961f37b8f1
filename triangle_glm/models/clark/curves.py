"""Clark's growth curves, as each development period's share of the ultimate.

At ``t`` months into an origin period of ``w`` months, the accidents so far have the average age
``x = max(t - w/2, t/2)``, and the share developed is ``min(t/w, 1) G(x)`` (Clark 2003). With
``z = omega log(x / theta)``,

    loglogistic   G = 1 / (1 + exp(-z))     G' = G (1 - G)        G'' = G' (1 - 2 G)
    Weibull       G = 1 - exp(-exp(z))      G' = exp(z) (1 - G)   G'' = G' (1 - exp(z))

The parameters here are ``log omega`` and ``log theta``, in which ``z`` has the slopes
``(z, -omega)`` and the second derivatives ``[[z, -omega], [-omega, 0]]``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray

CURVES = {"loglogistic": "loglogistic", "weibull": "Weibull"}
# Beyond this size of z, a curve is at 0 or 1 for every purpose.
_FLAT = 200.0


@dataclass(frozen=True, eq=False)
class Growth:
    """A curve over consecutive periods from the start of an origin.

    Attributes
    ----------
    log_age, earned : ndarray
        At each period's end: the log of the accidents' average age, and their share of the origin.
    """

    curve: str
    log_age: FloatArray
    earned: FloatArray

    @classmethod
    def over(cls, curve: str, ends: FloatArray, origin_months: int) -> Growth:
        """Take the months at which the periods end; the last may be infinite."""
        average_age = np.maximum(ends - origin_months / 2, ends / 2)
        return cls(curve, np.log(average_age), np.minimum(ends / origin_months, 1.0))

    def _at(self, logs: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return ``z``, ``G`` and ``1 - G``, each of the two to full precision."""
        z = np.clip(np.exp(logs[..., :1]) * (self.log_age - logs[..., 1:]), -_FLAT, _FLAT)
        power = np.exp(z)
        if self.curve == "weibull":
            return z, -np.expm1(-power), np.exp(-power)
        return z, power / (1 + power), 1 / (1 + power)

    def _differences(self, grown: FloatArray, left: FloatArray) -> FloatArray:
        # Late shares are differences of what is left, which rounding does not swamp.
        developed, to_come = self.earned * grown, 1 - self.earned + self.earned * left
        shares = developed.copy()
        shares[..., 1:] = np.where(
            developed[..., 1:] < 0.5,
            developed[..., 1:] - developed[..., :-1],
            to_come[..., :-1] - to_come[..., 1:],
        )
        return shares

    def shares(self, logs: FloatArray) -> FloatArray:
        """Return each period's share; leading axes of ``logs`` hold many curves."""
        return self._differences(*self._at(logs)[1:])

    def expansion(self, logs: FloatArray) -> FloatArray:
        """Return a row for each period: its share, its two slopes, and four second derivatives."""
        (z, grown, left), omega = self._at(logs), np.exp(logs[0])
        if self.curve == "weibull":
            slope, bend = np.exp(z) * left, 1 - np.exp(z)
        else:
            slope, bend = grown * left, left - grown
        both = 1 + bend * z
        parts = [grown, z, np.full(len(z), -omega), z * both, -omega * both, -omega * both]
        table = np.array([*parts, omega**2 * bend]) * (self.earned * slope)
        table[:, 1:] -= table[:, :-1].copy()
        table[0] = self._differences(grown, left)
        return table.T
