"""Curves that carry development factors on past the last age."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, note, warn
from triangle_glm.patterns.averages import FittedLine
from triangle_glm.triangles.grid import Grid

CURVES = ("exponential", "inverse_power", "weibull", "bondy")
_REMEDY = "Fit it from another age, or give a factor such as tail=1.05."


@dataclass(frozen=True)
class TailCurve:
    """The factors of the steps ``k = start, start + 1, ...``, from a line ``y = a + b x``.

    ``k`` is the age at which a step starts, in development periods.

    ===============  ===========  ============================
    ``kind``         ``x``        ``sign * exp(y)``
    ===============  ===========  ============================
    exponential      ``k``        ``f - 1``
    inverse_power    ``log(k)``   ``f - 1``
    weibull          ``log(k)``   ``log(f / (f - 1))``
    bondy            ``k``        ``log(f)``
    ===============  ===========  ============================
    """

    kind: str
    line: FittedLine
    sign: float = 1.0
    start: float = 1.0

    @classmethod
    def geometric(cls, kind: str, step: int, size: float, ratio: float) -> TailCurve:
        """Return the curve that has ``size`` at a step, counted from 0, and then falls by ``ratio``."""
        intercept = np.log(abs(size) or 1.0) - (step + 1) * np.log(ratio)
        return cls(kind, FittedLine(intercept, np.log(ratio), 0.0), np.sign(size))

    def factors(self, first: int, stop: int) -> FloatArray:
        """Return the factors of a range of steps, counted from 0."""
        with np.errstate(over="ignore", divide="ignore"):
            ages = self.start + np.arange(first, stop)
            size = self.sign * np.exp(self.line.at(_position(self.kind, ages)))
            if self.kind == "weibull":
                return np.asarray(-1 / np.expm1(-size))
            return np.exp(size) if self.kind == "bondy" else 1 + size


def _position(kind: str, ages: FloatArray) -> FloatArray:
    return np.log(ages) if kind in ("inverse_power", "weibull") else ages


def first_full_step(grid: Grid) -> int:
    """Return the first step that starts once the origin period is over.

    The factors before it are mostly the period filling up, and say nothing of the tail. An
    underwriting period fills up for a year longer, while its annual policies run.
    """
    return int((grid.age_months < grid.months_on_risk).sum())


def regressed(kind: str, factor: FloatArray, first: int, attach: int, grid: Grid) -> TailCurve:
    """Fit a curve's line by least squares to the factors above 1, from the step ``first`` on."""
    steps, age = np.arange(len(factor)), grid.ages[min(first, len(factor))]
    inside = steps >= first
    # On the Weibull scale a factor next to 1 would decide the line alone.
    usable = inside & (factor > 1 + (1e-5 if kind == "weibull" else 1e-12))
    if usable.sum() < 2:
        few = f"Fewer than two factors from age {age} on exceed 1, so no curve can be fitted"
        if attach < len(factor) or not inside.any() or usable[-1]:
            raise ModelError(f"{few}. Give a factor such as tail=1.05, or tail='bondy'.")
        note(f"{few}. The last shows no growth, so the tail factor is 1.")
        return TailCurve.geometric("exponential", 0, 0.0, 0.5)
    if (inside & ~usable).any():
        warn(
            f"The factor from {grid.name_ages(inside & ~usable)} is not above 1, so the tail "
            "curve leaves it out, which makes the tail longer."
        )
    excess = factor[usable] - 1
    size = np.log1p(1 / excess) if kind == "weibull" else excess
    start = grid.first_age / grid.dev_months
    line = FittedLine.through(_position(kind, start + steps[usable]), np.log(size))
    if (line.slope if kind == "weibull" else -line.slope) < 1e-9:
        raise _endless(age)
    return TailCurve(kind, line, start=start)


def bondy(factor: FloatArray, first: int, grid: Grid) -> TailCurve:
    """Continue the factor of the step ``first``, each log being ``B`` times the one before.

    From the last step ``B`` is 1/2, so that the tail repeats the last factor (Bondy 1963). From an
    earlier one it minimises the squares of ``log(f[r]) - A B**r``. For each ``B`` the best ``A``
    is a regression's, which leaves one number to search for.
    """
    from scipy.optimize import minimize_scalar

    if (factor[first:] <= 0).any():
        raise ModelError(
            f"Bondy's tail needs positive factors from age {grid.ages[first]}. {_REMEDY}"
        )
    logs, ratio = np.log(factor[first:]), 0.5

    def misfit(ratio: float) -> float:
        shape = ratio ** np.arange(len(logs))
        return float(((logs - shape * (shape @ logs) / (shape @ shape)) ** 2).sum())

    if len(logs) > 1 and logs.any():
        best = min(np.linspace(0.01, 0.99, 50), key=misfit)
        bounds = max(best - 0.02, 1e-9), min(best + 0.02, 1.0)
        ratio = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-12}).x
        if ratio > 1 - 1e-6:
            raise _endless(grid.ages[first])
    _flag_no_growth("Bondy's tail", factor[first])
    return TailCurve.geometric("bondy", first, logs[0], ratio)


def decaying(factor: FloatArray, step: int, decay: float) -> TailCurve:
    """Continue a step's factor by ``f[k] = 1 + decay * (f[k-1] - 1)`` (Neuhaus 2014, 4.81)."""
    _flag_no_growth(f"tail_decay={decay!r}", factor[step])
    return TailCurve.geometric("exponential", step, factor[step] - 1, decay)


def _flag_no_growth(tail: str, factor: float) -> None:
    if factor <= 1:
        warn(
            f"The factor that {tail} continues is {factor:.4f}, so the tail adds nothing to the "
            "reserve. Attach it at an earlier age if it should."
        )


def _endless(age: object) -> ModelError:
    return ModelError(
        f"The factors from age {age} on do not fall, so a fitted tail would never end. {_REMEDY}"
    )
