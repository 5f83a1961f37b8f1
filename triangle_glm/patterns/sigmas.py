"""Sigmas that the user gives, and those of steps with too few link ratios to show their own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import check_choice, warn
from triangle_glm.patterns.lines import Line
from triangle_glm.patterns.options import by_step, checked_number, is_by_step
from triangle_glm.triangles.grid import Grid

RULES = {"mack": "Mack's rule", "log-linear": "log-linear"}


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
    values, borrowed = _macks_rule(variance.tolist(), wanted.tolist())
    if borrowed and math.isnan(values[borrowed[0]]):
        warn(
            "No age has two link ratios, so sigma and the standard errors are NaN. Use more "
            "origins, or exclude fewer link ratios."
        )
    elif borrowed:
        warn(
            f"The step from {grid.name_ages(np.isin(np.arange(len(values)), borrowed))} has too "
            "few link ratios for a sigma, and too few earlier sigmas for Mack's rule, so it takes "
            "the nearest one. The standard errors are rough."
        )
    return np.array(values)


def _macks_rule(values: list[float], wanted: list[bool]) -> tuple[list[float], list[int]]:
    """Continue with ``min(b**2 / a, a, b)`` after variances ``a`` and ``b`` (Mack 1993).

    Also return the steps that had to borrow a neighbour's variance instead.
    """
    a = b = math.nan
    borrowed = []
    for step, value in enumerate(values):
        if value != value:
            if not wanted[step]:
                values[step] = 0.0
                continue
            if a == a:
                value = min(b * b / a, a, b) if a else 0.0
            else:
                value = b if b == b else next((v for v in values[step:] if v == v), math.nan)
                borrowed.append(step)
            values[step] = value
        a, b = b, value
    return values, borrowed


def _log_linear(variance: FloatArray) -> Line | None:
    from scipy.special import stdtr

    steps = np.flatnonzero(variance > 0)
    if len(steps) < 3 or (variance[steps[-1] :] == 0).any():
        return None
    line = Line.through(steps, np.log(variance[steps]))
    return line if 2 * stdtr(len(steps) - 2, -line.statistic) <= 0.05 else None
