"""Development beyond a triangle's last age: its size, timing and error, for every model.

A tail is held as ``parts``: the amount that each later period adds to a unit at the last age. It is
a given factor, the later ages of a pattern, or a curve fitted to the factors (`TailCurve`). A bare
factor is paid at the pace of `timeline.interpolation.monthly_decay`, the one rule for a decay.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from triangle_glm._options import checked_number, number, option
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, TriangleError, note, silenced, warn
from triangle_glm.patterns.averages import FittedLine, factors_of
from triangle_glm.patterns.pattern import (
    Pattern,
    as_pattern,
    gather_remainder,
    horizon,
    in_periods,
    run_off,
    shares_on,
)
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.grid import Grid

CURVES = ("exponential", "inverse_power", "weibull", "bondy")
DevPeriods = int | Literal["auto"] | None
# For dev_periods="auto": the share of the reserve that may be left open, and the longest tail tried.
OPEN, MOST_YEARS = 0.001, 30
# Before this age a factor to ultimate above 10 may be meant.
_YOUNG_MONTHS = 36
_REMEDY = "Fit it from another age, or give a factor such as tail=1.05."

FLOOR_OPTION = option(
    None,
    kind="plain",
    label="Floor on factors to ultimate",
    check=number("from 0.5 to 1; at 1 no amount is expected to fall", 0.5, 1),
    doc="The least factor to ultimate (CDF) at any age. At 1 no origin is expected to fall.",
)


# Curves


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

    def parts(self, last: int, periods: int) -> FloatArray:
        """Return the tail's parts in so many periods from the step ``last`` on."""
        with np.errstate(over="ignore", invalid="ignore"):
            growth = self.factors(last, last + periods).cumprod()
        if not (np.abs(growth) < 1e9).all():
            raise ModelError(
                f"The tail curve falls so slowly that its factor exceeds a billion. {_REMEDY}"
            )
        return np.diff(growth, prepend=1.0)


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


# The choice of a tail, and its fit to a triangle


@dataclass(frozen=True, eq=False)
class FittedTail:
    """A tail on one triangle.

    Attributes
    ----------
    inner : ndarray
        The triangle's own factors, with the tail's in their place from where it attaches.
    parts : ndarray
        The amount that each period after the last age adds to a unit at that age.
    curve : TailCurve or None
        The curve that the parts follow, if they were drawn from the factors.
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

    def at_least(self, floor: float | None) -> FittedTail:
        """Return this tail, shrunk towards 1 if its factor is below a floor."""
        if floor is None or self.factor >= floor:
            return self
        return replace(self, parts=self.parts * (floor - 1) / (self.factor - 1), curve=None)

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
            parts = self.curve.parts(len(self.inner), periods)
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
    """The user's choice of tail. ``fit_from``, ``fit_to`` and ``attach`` count steps from 0.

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
    fit_to: int | None = None

    @classmethod
    def chosen(
        cls,
        grid: Grid,
        tail: Any,
        decay: Any = None,
        fit_from: Any = None,
        attach: Any = None,
        fit_to: Any = None,
    ) -> Tail | None:
        """Check the options ``tail``, ``tail_decay``, ``tail_from``, ``tail_attach``, ``tail_to``."""
        curve = tail if isinstance(tail, str) and tail in CURVES else None
        for name, age in (("tail_from", fit_from), ("tail_to", fit_to)):
            if age is not None and curve is None:
                raise DataError(f"{name}={age!r} needs a curve, such as tail='exponential'.")
        if tail is None and decay is None:
            if attach is not None:
                raise DataError(f"tail_attach={attach!r} needs a tail, such as tail='exponential'.")
            return None
        pattern = as_pattern(tail)
        if decay is not None:
            decay = checked_number("tail_decay", decay, "between 0 and 1", 1e-9, 1 - 1e-9)
            if curve or pattern:
                raise DataError(
                    f"A curve or a pattern has its own decay. Leave out tail_decay={decay!r}."
                )
        joint = grid.shape[1] - 1 if attach is None else grid.find_age(attach)
        if pattern is not None:
            shares = shares_on(pattern, grid, "tail")
            if len(shares) <= joint + 1:
                shares = _extended_shares(tail, shares, grid)
            return cls.of_shares(shares, grid, joint)
        if tail is None or curve is not None:
            first, last = (None if x is None else grid.find_age(x) for x in (fit_from, fit_to))
            if last is not None and last <= (first_full_step(grid) if first is None else first):
                raise DataError(
                    f"tail_to={fit_to!r} leaves the curve fewer than two factors. Give a later age, "
                    "or an earlier tail_from=."
                )
            return cls(joint, curve=curve, decay=decay, fit_from=first, fit_to=last)
        meaning = (
            f"a positive factor such as 1.05, a pattern, or one of {', '.join(map(repr, CURVES))}"
        )
        given = checked_number("tail", tail, meaning, 1e-9, 1e9)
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
        """The source of the tail, in a word or two."""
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
        parts = curve.parts(len(factor), count)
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
        first = first_full_step(grid) if self.fit_from is None else self.fit_from
        if self.fit_to is not None:
            factor = factor[: self.fit_to + 1]
        if self.curve is not None and self.curve != "bondy":
            return regressed(self.curve, factor, first, self.attach, grid)
        step = min(self.attach, len(factor)) - 1 if self.fit_from is None else self.fit_from
        if not first <= step < len(factor):
            raise ModelError(
                "This tail continues the factor before it, and there is none from the end of the "
                "origin period on. Start the tail later, or give a factor such as tail=1.05."
            )
        if self.decay is None:
            return bondy(factor, step, grid)
        return decaying(factor, step, self.decay)


def _extended_shares(tail: Any, shares: FloatArray, grid: Grid) -> FloatArray:
    """Return the shares of a fit or a pattern that was given as a tail, but ends at the last age."""
    if isinstance(tail, Pattern):
        ended = f"tail= is a pattern with no development after age {grid.ages[-1]}"
        # A typed pattern states that claims are complete. A fitted one may only have run out of data.
        if tail.valuation is not None and abs(np.diff(tail.to_date, prepend=0.0)[-1]) > OPEN:
            raise DataError(
                f"{ended}, since its fit stopped while claims were still developing. Take the pattern "
                "of a fit with a tail, or with dev_periods='auto'; or give a factor such as tail=1.05."
            )
        note(f"{ended}, so the tail factor is 1.")
        return shares
    try:
        return shares_on(tail.to_pattern(dev_periods="auto"), grid, "tail")
    except TriangleError as error:
        raise ModelError(
            f"tail= is a fit that cannot be run on after age {grid.ages[-1]}. Give that fit a tail, "
            "or give a factor such as tail=1.05."
        ) from error


# The error of a tail


def tail_error(
    name: str, by_step: FloatArray, factor: FloatArray, tail: float, unit: float
) -> float:
    """Return the default of ``tail_se`` or ``tail_sigma``, given the steps' values and factors.

    No link ratio shows a tail's error, and Mack (1999) suggests reading it off those of the steps. A
    line through ``log(f - 1)`` gives the step at which a factor as large as the tail would stand, and
    a line through the logs of the steps' errors is read there. That can be far from its data, so the
    reading counts only if it stays within what the steps show. ``unit`` is the value that would make
    a typical origin's link ratio uncertain by 1.
    """
    if tail == 1 or (len(by_step) and not by_step.any()):
        return 0.0
    growing, varying = np.flatnonzero(factor > 1 + 1e-12), np.flatnonzero(by_step > 0)
    if min(len(growing), len(varying)) > 1:
        decline = FittedLine.through(growing, np.log(factor[growing] - 1))
        if decline.slope <= -1e-9:
            position = np.clip(
                (np.log(abs(tail - 1)) - decline.intercept) / decline.slope, 0, 2 * len(factor)
            )
            line = FittedLine.through(varying, np.log(by_step[varying]))
            rising = line.slope > 1e-9 and position > varying[-1]
            if not rising and line.at(position) <= np.log(by_step[varying].max()) + 1e-9:
                return float(np.exp(line.at(position)))
    value = np.nan
    if len(by_step):
        value = min(by_step[by_step != 0][-3:].max(), max(abs(tail - 1) * unit, by_step[-1]))
    note(
        f"The factors and sigmas show no trend from which to read {name}, so it is the largest "
        "of the last steps', kept in proportion to the tail. Give your own in place of "
        f"{name}={value:.4g}."
    )
    return float(value)


# The length of tail that dev_periods="auto" stands for


def periods_of(fit: Any, dev_periods: DevPeriods) -> int | None:
    """Return the number of development periods that is asked for; None is the model's default."""
    if not (isinstance(dev_periods, str) and dev_periods == "auto"):
        return dev_periods
    if "_periods_to_settle" not in vars(fit):
        with silenced():
            fit._periods_to_settle = _periods_to_settle(fit)
    return fit._periods_to_settle  # type: ignore[no-any-return]


def _periods_to_settle(fit: Any) -> int | None:
    grid = fit.triangle.grid
    width, year = grid.shape[1], 12 // grid.dev_months
    if fit.future_cells(None).grid.shape[1] > width or width == 1:
        # The default reserve holds a tail of the model's own in full, and refuses a single age.
        return None
    try:
        by_age = fit._amounts_by_age(min(width + MOST_YEARS * year, MAX_PERIODS))
    except ModelError as error:
        raise ModelError(f"dev_periods='auto' needs a model that has a tail. {error}") from error
    later = np.append(np.abs(by_age)[::-1].cumsum()[::-1], 0.0)
    if by_age[-year:].sum() > 10 * OPEN * later[0]:
        raise ModelError(
            f"The model still pays {by_age[-year:].sum() / later[0]:.0%} of its reserve a year, "
            f"{MOST_YEARS} years after the last age, so dev_periods='auto' finds no end. Give a "
            "number of periods, or choose a model whose payments die out."
        )
    return width + int(np.argmax(later[width:] <= OPEN * later[0]))
