"""Sigmas that the user gives, and those of steps with too few link ratios to show their own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._findings import Finding, fixed, say
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import STANDARD_ERROR_TOPIC, check_choice, warn
from triangle_glm.patterns.lines import FittedLine
from triangle_glm.patterns.options import by_step, checked_number, is_by_step
from triangle_glm.triangles.grid import Grid

RULES = {"mack": "Mack's rule", "log-linear": "log-linear"}
_NO_SIGMA = (
    "No age has two link ratios, so sigma and the standard errors are NaN. Use more origins, or "
    "exclude fewer link ratios."
)


@dataclass(frozen=True, eq=False)
class Sigmas:
    """The option ``sigma``.

    Attributes
    ----------
    rule : str or float
        For the steps without an estimate: one of `RULES`, or their sigma.
    own : ndarray or None
        The user's sigma at each step, or NaN.
    """

    rule: str | float = "mack"
    own: FloatArray | None = None

    @classmethod
    def chosen(cls, grid: Grid, sigma: Any) -> Sigmas:
        if isinstance(sigma, str):
            check_choice("sigma", sigma, RULES)
            return cls(sigma)
        if not is_by_step(sigma):
            return cls(_sigma(sigma))
        own = [np.nan if one is None else _sigma(one) for one in by_step("sigma", sigma, grid)]
        return cls(own=np.array(own))

    def variances(
        self, estimated: FloatArray, wanted: BoolArray, grid: Grid, units: FloatArray | float
    ) -> FloatArray:
        """Return sigma squared at every step, given NaN where it has no estimate.

        A rule extrapolates the variances over their ``units``.
        """
        if self.own is not None:
            estimated = np.where(np.isnan(self.own), estimated, self.own**2)
        if isinstance(self.rule, str):
            completed = complete_variances(estimated / units, wanted, self.rule, grid) * units
            return np.where(np.isnan(estimated), completed, estimated)
        return np.where(np.isnan(estimated), self.rule**2 * wanted, estimated)


def _sigma(value: Any) -> float:
    return checked_number(
        "sigma", value, 0, 1e60, "'mack', 'log-linear' or a number of zero or more"
    )


def complete_variances(
    variance: FloatArray, wanted: BoolArray, rule: str, grid: Grid
) -> FloatArray:
    """Supply sigma squared at the ``wanted`` steps that have none; at other such steps it is 0."""
    if rule == "log-linear" and (np.isnan(variance) & wanted).any():
        line = _log_linear(variance)
        if line is not None:
            fitted = np.exp(line.at(np.arange(len(variance)))) * wanted
            return np.where(np.isnan(variance), fitted, variance)
        warn(
            "The sigmas have no log-linear trend (it is not significant at 5%, or they end at "
            "zero), so Mack's rule gives the missing ones."
        )
    completed, findings = macks_rule(variance, wanted)
    say(findings, grid)
    return completed


def macks_rule(variance: FloatArray, wanted: BoolArray) -> tuple[FloatArray, list[Finding]]:
    """Continue with ``min(b**2 / a, a, b)`` after variances ``a`` and ``b`` (Mack 1993).

    A step with fewer than two before it borrows the nearest. The arrays may have a leading axis.
    """
    missing = np.isnan(variance)
    gaps = np.flatnonzero(missing.any(axis=tuple(range(missing.ndim - 1))))
    if not len(gaps):
        return variance, []
    values, borrowed = np.where(missing, 0.0, variance), np.zeros_like(missing)
    earliest = np.take_along_axis(variance, missing.argmin(axis=-1)[..., None], -1)[..., 0]
    a, b = (variance[..., k] if k >= 0 else np.nan * earliest for k in (gaps[0] - 2, gaps[0] - 1))
    with np.errstate(all="ignore"):
        for step in range(gaps[0], gaps[-1] + 1):
            lacking, alone = missing[..., step] & wanted[..., step], np.isnan(a)
            continued = np.fmin(b * b / a, np.minimum(a, b))
            supplied = np.where(alone, np.where(np.isnan(b), earliest, b), continued)
            values[..., step] = value = np.where(lacking, supplied, values[..., step])
            borrowed[..., step] = lacking & alone
            counts = lacking | ~missing[..., step]
            a, b = np.where(counts, b, a), np.where(counts, value, b)
    rough, none = borrowed.any(axis=-1), np.isnan(earliest)
    return values, [
        Finding("warning", rough & none, fixed(_NO_SIGMA), STANDARD_ERROR_TOPIC),
        Finding(
            "warning",
            rough & ~none,
            lambda grid, k: (
                f"The step from {grid.name_ages(borrowed[k])} has too few link ratios for a sigma, "
                "and too few earlier sigmas for Mack's rule, so it takes the nearest one. The "
                "standard errors are rough."
            ),
            STANDARD_ERROR_TOPIC,
        ),
    ]


def _log_linear(variance: FloatArray) -> FittedLine | None:
    from scipy.special import stdtr

    steps = np.flatnonzero(variance > 0)
    if len(steps) < 3 or (variance[steps[-1] :] == 0).any():
        return None
    line = FittedLine.through(steps, np.log(variance[steps]))
    return line if 2 * stdtr(len(steps) - 2, -line.statistic) <= 0.05 else None
