"""Development beyond a triangle's last age: its size and its timing, for every model.

A tail is held as ``parts``: what each later period adds to a unit at the last age.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, TriangleError, note, warn
from triangle_glm.patterns import curves
from triangle_glm.patterns.curves import CURVES, TailCurve
from triangle_glm.patterns.links import factors_of
from triangle_glm.patterns.options import checked_number
from triangle_glm.patterns.pattern import (
    Pattern,
    as_pattern,
    gather_remainder,
    horizon,
    in_periods,
    run_off,
    shares_on,
)
from triangle_glm.triangles.grid import Grid

# Before this age a factor to ultimate above 10 may be meant.
_YOUNG_MONTHS = 36


def _run_on(tail: Any, shares: FloatArray, grid: Grid) -> FloatArray:
    """Return the shares of a fit or a pattern that was given as a tail, but ends at the last age."""
    if isinstance(tail, Pattern):
        warn(
            f"tail= is a pattern with no development after age {grid.ages[-1]}, so there is no "
            "tail. The pattern of a fitted curve reaches further with dev_periods='auto'."
        )
        return shares
    try:
        return shares_on(tail.to_pattern(dev_periods="auto"), grid, "tail")
    except TriangleError as error:
        raise ModelError(
            f"tail= is a fit that cannot be run on after age {grid.ages[-1]}. Give that fit a tail, "
            "or give a factor such as tail=1.05."
        ) from error


def _along(curve: TailCurve, last: int, periods: int) -> FloatArray:
    with np.errstate(over="ignore", invalid="ignore"):
        growth = curve.factors(last, last + periods).cumprod()
    if not (np.abs(growth) < 1e9).all():
        raise ModelError(
            "The tail curve falls so slowly that its factor exceeds a billion. Fit it from "
            "another age, or give a factor such as tail=1.05."
        )
    return np.diff(growth, prepend=1.0)


@dataclass(frozen=True, eq=False)
class FittedTail:
    """A tail on one triangle.

    Attributes
    ----------
    inner : ndarray
        The triangle's own factors, with the tail's in their place from where it attaches.
    parts : ndarray
        What each period after the last age adds to a unit at that age.
    curve : TailCurve or None
        What the parts follow, if they were drawn from the factors.
    decay : float or None
        For a given factor that ``dev_periods`` spreads, each period's payment over the one before.
    """

    inner: FloatArray
    parts: FloatArray
    curve: TailCurve | None = None
    decay: float | None = None

    @property
    def factor(self) -> float:
        return 1 + float(self.parts.sum())

    @property
    def untimed(self) -> bool:
        """Whether the tail is a bare factor, which runs off at the pace of the last step."""
        return self.decay == 1

    def over(self, periods: int) -> FloatArray:
        """Return the parts when ``dev_periods`` leaves so many periods after the last age.

        A curve ends there. Any other tail keeps its size: a factor is spread over those periods,
        and a pattern's later payments come in the last of them.
        """
        if periods == len(self.parts):
            return self.parts
        if periods == 0:
            if self.parts.any():
                warn(
                    f"dev_periods={len(self.inner) + 1} ends at the last age, so the figures leave "
                    f"out the tail factor of {self.factor:.4g}. Ask for more periods to include it."
                )
            return np.zeros(0)
        if self.curve is not None:
            parts = _along(self.curve, len(self.inner), periods)
            note(
                f"dev_periods={len(self.inner) + 1 + periods} ends the tail curve at a factor of "
                f"{1 + parts.sum():.4f}, in place of {self.factor:.4f}."
            )
            return parts
        if self.decay is not None:
            timing = self.decay ** np.arange(periods)
            return np.asarray(self.parts.sum() * timing / timing.sum())
        return in_periods(self.parts, periods)


@dataclass(frozen=True, eq=False)
class Tail:
    """The user's choice of tail. ``fit_from`` and ``attach`` count steps from 0.

    Attributes
    ----------
    given : float or None
        A factor from ``attach`` to ultimate.
    curve : str or None
        One of `CURVES`.
    later : ndarray or None
        The factor of every step from ``attach`` on, as a pattern has them.
    """

    attach: int
    given: float | None = None
    curve: str | None = None
    later: FloatArray | None = None
    decay: float | None = None
    fit_from: int | None = None

    @classmethod
    def chosen(
        cls, grid: Grid, tail: Any, decay: Any = None, fit_from: Any = None, attach: Any = None
    ) -> Tail | None:
        """Check the options ``tail``, ``tail_decay``, ``tail_from`` and ``tail_attach``."""
        curve = tail if isinstance(tail, str) and tail in CURVES else None
        if fit_from is not None and curve is None:
            raise DataError(f"tail_from={fit_from!r} needs a curve, such as tail='exponential'.")
        if tail is None and decay is None:
            if attach is not None:
                raise DataError(f"tail_attach={attach!r} needs a tail, such as tail='exponential'.")
            return None
        pattern = as_pattern(tail)
        if decay is not None:
            decay = checked_number("tail_decay", decay, 1e-9, 1 - 1e-9, "between 0 and 1")
            if curve or pattern:
                raise DataError(
                    f"A curve or a pattern has its own decay. Leave out tail_decay={decay!r}."
                )
        joint = grid.shape[1] - 1 if attach is None else grid.find_age(attach)
        if pattern is not None:
            shares = shares_on(pattern, grid, "tail")
            if len(shares) <= joint + 1:
                shares = _run_on(tail, shares, grid)
            return cls.of_shares(shares, grid, joint)
        if tail is None or curve is not None:
            first = None if fit_from is None else grid.find_age(fit_from)
            return cls(joint, curve=curve, decay=decay, fit_from=first)
        meaning = (
            f"a positive factor such as 1.05, a pattern, or one of {', '.join(map(repr, CURVES))}"
        )
        given = checked_number("tail", tail, 1e-9, 1e9, meaning)
        if not 0.5 <= given <= 10:
            text = f"tail={given:g} multiplies ultimates by {given:g}. For 5% more, give tail=1.05."
            if given < 1 or grid.age_months[joint] >= _YOUNG_MONTHS:
                raise DataError(f"{text} If you mean it, give the tail as a pattern.")
            warn(text)
        return cls(joint, given=given, decay=decay)

    @classmethod
    def of_shares(cls, shares: FloatArray, grid: Grid, attach: int | None = None) -> Tail:
        """Return the tail in a pattern's shares by period: by default, those past the last age."""
        attach = grid.shape[1] - 1 if attach is None else attach
        if (shares.cumsum()[attach:] <= 0).any():
            raise ModelError(
                f"The pattern's share developed is not positive at every age from {grid.ages[attach]} "
                "on, so it has no factors there. Use another pattern."
            )
        return cls(attach, later=factors_of(shares)[attach:])

    @property
    def estimated(self) -> bool:
        """Whether the tail moves with the triangle's factors."""
        return self.given is None and self.later is None

    @property
    def source(self) -> str:
        """Where the tail comes from, in a word or two."""
        if self.estimated:
            return (self.curve or "decay").replace("_", " ")
        return "given" if self.later is None else "pattern"

    def fit(self, factor: FloatArray, grid: Grid) -> FittedTail:
        """Return the tail that follows these factors, one for each step of the grid."""
        kept, replaced = factor[: self.attach], len(factor) - self.attach
        if self.given is not None:
            return self._given(self.given, kept, grid)
        if self.later is not None:
            growth = self.later[replaced:].cumprod()
            return FittedTail(np.append(kept, self.later[:replaced]), np.diff(growth, prepend=1.0))
        curve, count = self._curve(factor, grid), horizon(grid)
        parts = _along(curve, len(factor), count)
        if abs(parts[count // 2 :].sum()) > 0.1 * abs(parts.sum()):
            warn(
                f"The tail curve dies out so slowly that its factor, {1 + parts.sum():.4g}, depends "
                f"on being cut after {count} periods. Choose the end with "
                f"dev_periods={len(factor) + 11}."
            )
        inner = np.append(kept, curve.factors(self.attach, len(factor)))
        return FittedTail(inner, gather_remainder(parts), curve)

    def fit_shares(self, shares: FloatArray, grid: Grid, *, decay_shares: bool) -> FittedTail:
        """Return the tail that follows each age's share of the amount at the last age.

        With ``decay_shares``, a lone decay shrinks the shares and not the factors (Neuhaus 2014,
        4.82 and 4.81).
        """
        factor = factors_of(shares)
        if not (decay_shares and self.estimated and self.decay is not None):
            return self.fit(factor, grid)
        if shares[-1] <= 0:
            warn("The last age's share is not positive, so its decay adds nothing to the reserve.")
        parts = shares[-1] / shares.sum() * self.decay ** np.arange(1, horizon(grid) + 1)
        if parts.sum() <= -1:
            raise ModelError(
                "The tail takes back all that has developed. Give one such as tail=0.95."
            )
        return FittedTail(factor, gather_remainder(parts))

    def _given(self, given: float, kept: FloatArray, grid: Grid) -> FittedTail:
        timing = run_off(np.append(1 / kept[-1:][kept[-1:] > 0], 1.0) / given, grid, self.decay)
        # Attached early, its first periods take the place of the triangle's last steps.
        replaced = grid.shape[1] - 1 - self.attach
        added = (given - 1) * np.pad(timing, (0, max(replaced + 1 - len(timing), 0)))
        growth = np.append(1.0, 1 + added[:replaced].cumsum())
        parts = gather_remainder(added[replaced:] / growth[-1])
        return FittedTail(np.append(kept, growth[1:] / growth[:-1]), parts, decay=self.decay or 1.0)

    def _curve(self, factor: FloatArray, grid: Grid) -> TailCurve:
        first = curves.first_full_step(grid) if self.fit_from is None else self.fit_from
        if self.curve is not None and self.curve != "bondy":
            return curves.regressed(self.curve, factor, first, self.attach, grid)
        step = self.attach - 1 if self.fit_from is None else self.fit_from
        if not first <= step < len(factor):
            raise ModelError(
                "This tail continues the factor before it, and there is none from the end of the "
                "origin period on. Start the tail later, or give a factor such as tail=1.05."
            )
        if self.decay is None:
            return curves.bondy(factor, step, grid)
        return curves.decaying(factor, step, self.decay)
