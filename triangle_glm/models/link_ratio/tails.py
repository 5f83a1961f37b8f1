"""Development beyond the triangle's last age: its size, its timing and its error."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, warn
from triangle_glm.patterns.lines import Line
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.grid import Grid

CURVES = ("exponential", "inverse_power")
_HORIZON_MONTHS = 1200
# Once no more than this part of a tail is left, it is paid with the last period shown.
_REMAINDER = 1e-4


def checked_number(name: str, value: Any, low: float, high: float, meaning: str) -> float:
    """Return an option that must be a number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        value_ok = False
    else:
        value_ok = low <= float(value) <= high
    if not value_ok:
        raise DataError(f"{name}={value!r} must be {meaning}.")
    return float(value)


def horizon(grid: Grid) -> int:
    """Return the periods for which a tail runs unless told otherwise: 100 years."""
    return max(min(_HORIZON_MONTHS // grid.dev_months, MAX_PERIODS - grid.shape[1]), 1)


def gather_remainder(parts: FloatArray) -> FloatArray:
    """Shorten a run of amounts by adding its negligible end to the last one kept."""
    left = np.abs(parts)[::-1].cumsum()[::-1]
    kept = max(int((left > _REMAINDER * left[0]).sum()), 1)
    return np.append(parts[: kept - 1], parts[kept - 1 :].sum())


@dataclass(frozen=True)
class Curve:
    """Factors ``1 + sign * exp(line(x))``, where x is the step's number from 1, or its log."""

    line: Line
    sign: float = 1.0
    logged: bool = False

    def factors(self, first: int, stop: int) -> FloatArray:
        x = np.arange(first, stop) + 1.0
        return 1 + self.sign * np.exp(self.line.at(np.log(x) if self.logged else x))


@dataclass(frozen=True)
class Tail:
    """The user's choice of tail. ``fit_from`` and ``attach`` count steps from 0."""

    given: float | None
    curve: str | None
    decay: float | None
    fit_from: int
    attach: int

    @classmethod
    def chosen(
        cls, grid: Grid, tail: Any, decay: Any, fit_from: Any = None, attach: Any = None
    ) -> Tail | None:
        """Check the options; return None for no tail."""
        curve = tail if isinstance(tail, str) and tail in CURVES else None
        if decay is not None:
            decay = checked_number("tail_decay", decay, 1e-9, 1 - 1e-9, "between 0 and 1")
            if curve:
                raise DataError(
                    f"tail={tail!r} fits its own decay. Leave out tail_decay={decay!r}."
                )
        given = None
        if tail is not None and curve is None:
            meaning = "a positive factor such as 1.05, 'exponential' or 'inverse_power'"
            given = checked_number("tail", tail, 1e-9, 1e9, meaning)
        if fit_from is not None and curve is None:
            raise DataError(f"tail_from={fit_from!r} needs a curve, such as tail='exponential'.")
        if attach is not None and (given is not None or (curve is None and decay is None)):
            raise DataError(f"tail_attach={attach!r} needs a curve, such as tail='exponential'.")
        if tail is None and decay is None:
            return None
        first = 0 if fit_from is None else grid.find_age(fit_from)
        joint = grid.shape[1] - 1 if attach is None else grid.find_age(attach)
        return cls(given, curve, decay, first, joint)

    def fit(self, factor: FloatArray, grid: Grid) -> Curve | None:
        """Return the curve that continues the factors; None for a given tail factor."""
        if self.given is not None:
            return None
        if self.decay is not None:
            return self._decaying(factor, self.decay)
        steps = np.arange(len(factor))
        inside = steps >= self.fit_from
        usable = inside & (factor > 1 + 1e-12)
        if usable.sum() < 2:
            if self.attach < len(factor):
                raise ModelError(
                    f"Fewer than two factors from age {grid.ages[self.fit_from]} on exceed 1, so "
                    "there is no curve to attach. Fit it from an earlier age, or give tail=1.05."
                )
            warn(
                f"Fewer than two factors from age {grid.ages[self.fit_from]} on exceed 1, so no "
                "curve can be fitted and the tail factor is 1. Give one, such as tail=1.05."
            )
            return Curve(Line(0.0, -1.0, 0.0), sign=0.0)
        if (inside & ~usable).any():
            warn(
                f"The factor from {grid.name_ages(inside & ~usable)} is not above 1, so the tail "
                "curve leaves it out, which makes the tail longer."
            )
        logged, x = self.curve == "inverse_power", steps[usable] + 1.0
        line = Line.through(np.log(x) if logged else x, np.log(factor[usable] - 1))
        if line.slope > -1e-9:
            raise ModelError(
                f"The factors from age {grid.ages[self.fit_from]} on do not fall, so a fitted tail "
                "would never end. Fit it from another age, or give a factor such as tail=1.05."
            )
        return Curve(line, logged=logged)

    def _decaying(self, factor: FloatArray, decay: float) -> Curve:
        """Return ``f[k] = 1 + decay * (f[k-1] - 1)`` (Neuhaus 2014, 4.81)."""
        if self.attach == 0:
            raise ModelError(
                f"tail_decay={decay!r} continues the factor before the tail, and there is none. "
                "Attach the tail at a later age, or give a factor such as tail=1.05."
            )
        excess = factor[self.attach - 1] - 1
        if excess <= 0:
            warn(
                f"The factor that tail_decay={decay!r} continues is {1 + excess:.4f}, so the tail "
                "adds nothing to the reserve. Attach it at an earlier age if it should."
            )
        intercept = np.log(abs(excess) or 1.0) - self.attach * np.log(decay)
        return Curve(Line(intercept, np.log(decay), 0.0), sign=np.sign(excess))

    def parts(self, curve: Curve | None, grid: Grid, periods: int | None = None) -> FloatArray:
        """Return what each period after the last age adds to a unit at that age.

        A curve is cut after ``periods``; a given factor is spread over them.
        """
        if self.given is not None and periods is None and not 0.5 <= self.given <= 10:
            warn(
                f"tail={self.given:g} multiplies every ultimate by {self.given:g}. For 5% more, "
                "give tail=1.05."
            )
        count, last = horizon(grid) if periods is None else periods, grid.shape[1] - 1
        if curve is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                growth = curve.factors(last, last + count).cumprod()
            if not (np.abs(growth) < 1e9).all():
                raise ModelError(
                    "The tail curve falls so slowly that its factor exceeds a billion. Fit it from "
                    "another age, or give a factor such as tail=1.05."
                )
            parts = np.diff(growth, prepend=1.0)
        else:
            if periods is None and self.decay is None:
                count = 1
            timing = (self.decay or 1.0) ** np.arange(count)
            parts = ((self.given or 1.0) - 1) * timing / timing.sum()
        if periods is not None:
            return parts
        if curve is not None and abs(parts[count // 2 :].sum()) > 0.1 * abs(parts.sum()):
            warn(
                f"The tail curve dies out so slowly that its factor, {1 + parts.sum():.4g}, depends "
                f"on being cut after {count} periods. Choose the end with dev_periods={last + 11}."
            )
        return gather_remainder(parts)


def tail_error(by_step: FloatArray, factor: FloatArray, tail: float) -> float:
    """Read the tail's sigma or standard error off those of the steps (after Mack 1999).

    A line through ``log(f - 1)`` gives the step at which a factor as large as the tail would stand,
    and a line through the logs of ``by_step`` is read there. NaN if either line cannot be drawn.
    """
    if tail == 1 or not by_step.any():
        return 0.0 if tail == 1 or len(by_step) else np.nan
    growing, varying = np.flatnonzero(factor > 1 + 1e-12), np.flatnonzero(by_step > 0)
    if min(len(growing), len(varying)) < 2:
        return np.nan
    decline = Line.through(growing, np.log(factor[growing] - 1))
    if decline.slope > -1e-9:
        return np.nan
    position = np.clip(
        (np.log(abs(tail - 1)) - decline.intercept) / decline.slope, 0, 2 * len(factor)
    )
    return float(np.exp(Line.through(varying, np.log(by_step[varying])).at(position)))


def cells_with_tail(cells: FutureCells, periods: int) -> FutureCells:
    """Add ``periods`` tail cells to every origin.

    An origin that passed the last age some time ago still has its whole tail to come, starting in
    the next period.
    """
    origins, width = cells.grid.shape
    grid = cells.grid.extended(width + periods)
    later, origin = np.divmod(np.arange(periods * origins), origins)
    ahead = np.maximum(grid.steps * origin + width - grid.valuation - 1, 0) + later
    return FutureCells(
        grid,
        cells.latest,
        np.append(cells.origin, origin),
        np.append(cells.dev, width + later),
        np.append(cells.ahead, ahead),
    )
