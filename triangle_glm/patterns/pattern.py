"""The development pattern: how much of an origin's ultimate has emerged at each age.

A `Pattern` is held by age in months, so that it suits any triangle of its grain. The functions after
it place one on a triangle's own development periods, and time a tail whose size alone is known.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._options import checked_number
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing, note, remedy
from triangle_glm.patterns.averages import is_named
from triangle_glm.timeline.interpolation import COMPLETE, developed_at, monthly_decay
from triangle_glm.timeline.periods import (
    ADJECTIVES,
    GRAINS,
    MAX_PERIODS,
    grain_months,
    label_number,
    month_end,
)
from triangle_glm.triangles.grid import Grid, as_list

_MOST_AGES = 10 * MAX_PERIODS
_OLDEST = 12 * MAX_PERIODS
_JSON_FORMS = {
    "developed": {"ages", "developed", "grain", "valuation"},
    "factors": {"factors", "tail", "grain"},
    "cdf": {"cdf", "grain"},
}


@dataclass(frozen=True, repr=False)
class Pattern:
    """A development pattern, for ``factors=``, ``pattern=`` or ``tail=`` of a model.

    Take one from a fit with ``fit.to_pattern()``, or build one with `from_factors` or `from_cdf`.
    It suits any triangle whose origin periods have its ``grain``, at whatever ages.

    Attributes
    ----------
    ages : tuple of numbers
        Months from the start of an origin period.
    to_date : tuple of float
        The share of the ultimate developed at each age. The rest of the ultimate is the tail.
    grain : {"Y", "H", "Q", "M"}
        The length of an origin period.
    valuation : str, int or None
        When the data behind a fitted pattern end: a date, or for undated origins the months since
        the first began.

    Notes
    -----
    Where a pattern is longer than the triangle, the rest is the tail, with its timing. Where it is
    shorter, its tail factor runs off through the later ages. A pattern from a fit keeps its
    ``valuation``, so that a back-test can warn if it has seen the future.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.Pattern.from_factors({12: 2.0, 24: 1.25}, tail=1.02)
    Pattern of annual origins, by age in months
        factor     cdf developed
    12  2.0000  2.5500     39.2%
    24  1.2500  1.2750     78.4%
    36  1.0200  1.0200     98.0%
    """

    ages: tuple[float, ...]
    to_date: tuple[float, ...]
    grain: str = "Y"
    valuation: str | int | None = None

    def __post_init__(self) -> None:
        grain_months(self.grain)
        ages = _checked_ages(self.ages)
        shares = tuple(
            checked_number("developed", share, "a finite share of the ultimate", -1e12, 1e12)
            for share in self.to_date
        )
        if len(shares) != len(ages):
            raise DataError(
                f"A pattern has {len(ages)} age(s) and {len(shares)} share(s). Give one for each."
            )
        if any(a >= b for a, b in pairwise(ages)):
            raise DataError(f"A pattern's ages must rise, each given once, unlike {listing(ages)}.")
        dated = isinstance(self.valuation, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", self.valuation)
        if not (dated or isinstance(self.valuation, int | None)):
            raise DataError(f"valuation={self.valuation!r} must be a date such as '2024-12-31'.")
        object.__setattr__(self, "ages", ages)
        object.__setattr__(self, "to_date", shares)

    @classmethod
    def from_factors(
        cls,
        factors: Mapping[Any, float] | pd.Series,
        *,
        tail: float | None = None,
        grain: str = "Y",
    ) -> Pattern:
        """Build a pattern from age-to-age factors.

        Parameters
        ----------
        factors : mapping or Series
            By the age in months at which each step starts, or by names like ``"12-24"``. A step
            ends where the next starts, and the last is as long as the one before.
        tail : float, optional
            The factor from the end of the last step to ultimate. It may also stand among the
            factors as ``"tail"``.
        grain : {"Y", "H", "Q", "M"}
            The length of an origin period.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Pattern.from_factors({"12-24": 2.0, "24-36": 1.25}).cdf.to_dict()
        {12: 2.5, 24: 1.25, 36: 1.0}
        """
        given = _labelled("factors", factors)
        tails = [value for label, value in given if label == "tail"]
        tails += [] if tail is None else [tail]
        if len(tails) > 1:
            raise DataError(
                "The tail is given twice, among the factors and as tail=. Give it once."
            )
        steps = sorted(
            ((_step(label), value) for label, value in given if label != "tail"),
            key=lambda step: step[0],
        )
        ages = _ages_of_steps([span for span, _ in steps], grain_months(grain))
        values = [_factor(f"factors[{span[0]}]", value) for span, value in steps]
        values.append(_factor("tail", tails[0]) if tails else 1.0)
        with np.errstate(over="ignore", divide="ignore"):
            return cls(ages, tuple(1 / np.cumprod(values[::-1])[::-1]), grain)

    @classmethod
    def from_cdf(cls, cdf: Mapping[Any, float] | pd.Series, *, grain: str = "Y") -> Pattern:
        """Build a pattern from factors to ultimate, by age in months. The last is the tail.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Pattern.from_cdf({12: 2.5, 24: 1.25, 36: 1.0}).developed.tolist()
        [0.4, 0.8, 1.0]
        """
        rows = [(_age(label), value) for label, value in _labelled("cdf", cdf)]
        rows.sort(key=lambda row: row[0])
        shares = (1 / _factor(f"cdf[{age}]", x) for age, x in rows)
        return cls(tuple(age for age, _ in rows), tuple(shares), grain)

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> Pattern:
        """Build a pattern from what `to_dict` gives, or the arguments of `from_factors` or `from_cdf`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Pattern.from_dict({"factors": {"12": 2.0}, "tail": 1.25, "grain": "Y"}).cdf.tolist()
        [2.5, 1.25]
        """
        keys = set(value) if isinstance(value, Mapping) else set()
        form = next((k for k, known in _JSON_FORMS.items() if k in keys and keys <= known), None)
        if form == "factors":
            return cls.from_factors(**value)
        if form == "cdf":
            return cls.from_cdf(**value)
        if form is None or not all(isinstance(value.get(k), list) for k in ("ages", "developed")):
            raise DataError(
                "A pattern holds its 'grain' and one of: 'factors' by age, with any 'tail'; 'cdf' "
                "by age; or the lists 'ages' and 'developed'. This has the keys: "
                f"{listing(sorted(map(str, keys))) or 'none'}."
            )
        return cls(
            value["ages"], value["developed"], value.get("grain", "Y"), value.get("valuation")
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the pattern as a value that `json.dump` can write and `from_dict` reads back.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Pattern.from_cdf({12: 2.0, 24: 1.0}).to_dict()
        {'grain': 'Y', 'ages': [12, 24], 'developed': [0.5, 1.0]}
        """
        value = {"grain": self.grain, "ages": list(self.ages), "developed": list(self.to_date)}
        return value if self.valuation is None else value | {"valuation": self.valuation}

    @property
    def developed(self) -> pd.Series:
        """The share of the ultimate at each age."""
        return pd.Series(self.to_date, index=pd.Index(self.ages, name="months"), name="developed")

    @property
    def cdf(self) -> pd.Series:
        """The factor from each age to ultimate; infinite where nothing has developed yet."""
        return (1 / self.developed).rename("cdf")

    @property
    def factors(self) -> pd.Series:
        """The factor from each age to the next, and then the tail if there is one."""
        developed = self.developed
        following = developed.shift(-1, fill_value=1.0)
        factors = (following / developed).mask(following == developed, 1.0).rename("factor")
        return factors if abs(self.to_date[-1] - 1) > COMPLETE else factors.iloc[:-1]

    def at(self, ages: Iterable[float] | float) -> Pattern:
        """Return the pattern at other ages in months, interpolated and extrapolated.

        Known ages keep their shares, and between two of them the share moves one way only. Inside
        the first origin period it is a share of the whole period's ultimate, so it allows for the
        accidents still to come. A tail runs off at the pace of the last step.

        Notes
        -----
        With origin periods of ``L`` months, the part ``e = min(t / L, 1)`` of the accidents has
        happened at the age ``t``, and the share ``D`` is developed.

        - Before the first known age each accident develops after a gamma delay. Its mean is set to
          meet that age, and its shape, from 0.5 to 4, to come nearest the next.
        - From a known age up to ``L`` to the next, a rising share follows the gamma delay that
          meets both.
        - Between other known ages, time is ``u = e * max(t / 2, t - L / 2)``, and ``log(-log(1 -
          D))`` is linear in ``log(u)``, as on a Weibull curve. If either share is not strictly
          between 0 and 1, ``D`` is linear in ``u``.
        - After the last, ``1 - D`` falls geometrically at its pace over the last step, but by at
          least 15% a year. If that step shows no fall, it halves each year.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.Pattern.from_cdf({12: 2.5, 24: 1.25, 36: 1.05})
        >>> pattern.at([6, 12, 18, 48]).developed.round(3).tolist()
        [0.119, 0.4, 0.654, 0.989]
        """
        wanted = sorted(set(_checked_ages(as_list(ages))))
        knots, shares = np.array(self.ages, dtype=float), np.array(self.to_date)
        found = developed_at(np.array(wanted, dtype=float), knots, shares, grain_months(self.grain))
        return replace(self, ages=tuple(wanted), to_date=tuple(found))

    def to_pattern(self) -> Pattern:
        """Return the pattern itself, so that it can stand wherever a fit can.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.Pattern.from_cdf({12: 2.0, 24: 1.0})
        >>> pattern.to_pattern() is pattern
        True
        """
        return self

    def _display(self) -> tuple[str, pd.DataFrame]:
        title = f"Pattern of {ADJECTIVES[self.grain]} origins, by age in months"
        if isinstance(self.valuation, str):
            title += f", from data to {self.valuation}"
        columns = {
            "factor": self.factors.map("{:.4f}".format).astype(object),
            "cdf": self.cdf.map("{:.4f}".format),
            "developed": self.developed.map("{:.1%}".format),
        }
        return title, pd.DataFrame(columns).fillna("").rename_axis(None)

    def __repr__(self) -> str:
        title, table = self._display()
        return f"{title}\n{table.to_string(max_rows=40)}"

    def _repr_html_(self) -> str:
        title, table = self._display()
        return f"<p>{title}</p>{table.to_html(max_rows=40, border=0)}"


def _labelled(name: str, values: Any) -> list[tuple[Any, Any]]:
    if not is_named(values):
        raise DataError(
            f"{name} must map ages in months to factors, as in {{12: 1.8, 24: 1.2}}, so that the "
            "pattern knows its ages."
        )
    return list(values.items())


def _factor(name: str, value: Any) -> Any:
    return checked_number(name, value, "a positive number", 1e-9, 1e12)


def _age(label: Any) -> float:
    """Return an age in months, as a whole number where it is one."""
    if isinstance(label, str) and re.fullmatch(r"\s*\d+(\.\d+)?\s*", label):
        label = float(label)
    age = checked_number(
        "age", label, f"a number of months above 0, up to {_OLDEST}", 1e-3, _OLDEST
    )
    return int(age) if age.is_integer() else age


def _checked_ages(labels: Iterable[Any]) -> tuple[float, ...]:
    ages = tuple(labels)
    if not 0 < len(ages) <= _MOST_AGES:
        raise DataError(f"A pattern needs from 1 to {_MOST_AGES:,} ages, and has {len(ages):,}.")
    return tuple(map(_age, ages))


def _step(label: Any) -> tuple[float, ...]:
    """Return the age at which a step starts and, if its name has it, that at which it ends."""
    return tuple(map(_age, label.split("-", 1) if isinstance(label, str) else [label]))


def _ages_of_steps(steps: list[tuple[float, ...]], origin_months: int) -> tuple[float, ...]:
    if not steps:
        raise DataError("factors holds no step. Give at least one, as in {12: 1.8}.")
    for step, following in pairwise(steps):
        if len(step) == 2 and step[1] != following[0]:
            raise DataError(
                f"The step {step[0]}-{step[1]} is followed by one from age {following[0]}. Give "
                "steps that join up."
            )
    starts = [step[0] for step in steps]
    length = starts[-1] - starts[-2] if len(starts) > 1 else origin_months
    return (*starts, steps[-1][1] if len(steps[-1]) == 2 else starts[-1] + length)


# The timing of a tail whose size alone is known.


_HORIZON_MONTHS = 1200
# Once no more than this part of a tail is left, it is paid with the last period shown.
REMAINDER = 1e-4


def run_off(developed: FloatArray, grid: Grid, decay: float | None = None) -> FloatArray:
    """Return the part of a tail that falls in each later period; the parts add up to 1.

    ``developed`` is the share of the ultimate, tail included, at the end of each period so far.
    The remainder goes on falling as it did in the last of them, as in `Pattern.at`, or else by
    ``decay`` a period.
    """
    if decay is None:
        months = grid.dev_months * np.arange(float(len(developed)))
        decay = monthly_decay(months, developed) ** grid.dev_months
    timing = decay ** np.arange(max(horizon(grid) - max(len(developed) - grid.shape[1], 0), 1))
    return gather_remainder(timing / timing.sum())


def horizon(grid: Grid) -> int:
    """Return the periods for which a tail runs unless told otherwise: 100 years."""
    return max(min(_HORIZON_MONTHS // grid.dev_months, MAX_PERIODS - grid.shape[1]), 1)


def gather_remainder(parts: FloatArray) -> FloatArray:
    """Shorten a run of amounts by adding its negligible end to the last one kept."""
    left = np.abs(parts)[::-1].cumsum()[::-1]
    return in_periods(parts, max(int((left > REMAINDER * left[0]).sum()), 1))


def in_periods(parts: FloatArray, periods: int) -> FloatArray:
    """Return a run of amounts over so many periods, the last of which takes all the later ones."""
    period = np.minimum(np.arange(len(parts)), periods - 1)
    return np.bincount(period, parts, periods).astype(float)


# Between a `Pattern`, which is in months, and a triangle's own development periods.


def as_pattern(value: Any) -> Pattern | None:
    """Return the pattern of a fit, or a pattern itself; None for anything else."""
    return value.to_pattern() if hasattr(type(value), "to_pattern") else None


def months_of(grid: Grid, periods: int) -> FloatArray:
    """Return the ages in months at which a grid's first development periods end."""
    return grid.first_age + grid.dev_months * np.arange(float(periods))


def from_shares(amounts: FloatArray, grid: Grid, tail: float = 1.0) -> Pattern:
    """Return the pattern estimated from a triangle, given the amount of each development period.

    The ``amounts`` have any scale and may run past the last age. ``tail`` is a further factor.
    """
    to_date = amounts.cumsum()
    if not 0 < to_date[-1] < np.inf:
        raise ModelError(
            "The fit has no positive ultimate to share out, so it has no pattern. Use another fit."
        )
    ages, shares = months_of(grid, len(amounts)), to_date / to_date[-1] / tail
    return Pattern(tuple(ages), tuple(shares), GRAINS[grid.origin_months], _valuation(grid))


def shares_on(pattern: Pattern, grid: Grid, name: str = "pattern") -> FloatArray:
    """Return each development period's share of the ultimate, for the option called ``name``.

    The shares add up to 1. They cover the triangle's ages and, if anything develops later, the rest
    of the pattern's. A tail beyond both runs off at the pace of the pattern's last step.
    """
    _check_suits(pattern, grid, name)
    knots, width = np.array(pattern.ages, dtype=float), grid.shape[1]
    reach = math.ceil((knots[-1] - grid.first_age) / grid.dev_months) + 1
    ages = months_of(grid, max(min(reach, MAX_PERIODS - 1), width))
    developed = developed_at(ages, knots, np.array(pattern.to_date), grid.origin_months)
    if not np.isin(ages[:width], knots).all():
        note(
            f"{name}= is known at {listing(pattern.ages, most=4)} months, and is interpolated or "
            "extrapolated to the triangle's other ages."
        )
    if abs(left := 1 - developed[-1]) > COMPLETE:
        decay = monthly_decay(knots, np.array(pattern.to_date)) ** grid.dev_months
        later = left * run_off(developed, grid, decay)
        return np.append(np.diff(developed, prepend=0.0), later)
    unfinished = np.flatnonzero(np.abs(developed - 1) > COMPLETE)
    periods = max(unfinished.max(initial=-1) + 2, width)
    return np.diff(np.append(developed[: periods - 1], 1.0), prepend=0.0)


def learnt_after(pattern: Pattern, grid: Grid) -> bool:
    """Return whether a pattern comes from data later than a triangle's valuation."""
    theirs, ours = pattern.valuation, _valuation(grid)
    return isinstance(theirs, type(ours)) and theirs > ours  # type: ignore[operator]


def _valuation(grid: Grid) -> str | int:
    month = int(grid.end_month(grid.valuation))
    return month + 1 if grid.start is None else month_end(month)


def _check_suits(pattern: Pattern, grid: Grid, name: str) -> None:
    ours = GRAINS[grid.origin_months]
    if pattern.grain != ours:
        raise DataError(
            f"{name}= is a pattern of {ADJECTIVES[pattern.grain]} origins, and this triangle's are "
            f"{ADJECTIVES[ours]}. At one age they are not equally developed. Bring the triangles to "
            f"one grain with {remedy('.regrain()', command='grain=', review='grain=')}, or give the "
            "pattern its right grain."
        )
    counts = pattern.ages[:2] == (1, 2) and grid.dev_months > 1 and pattern.valuation is None
    if counts and (
        pattern.ages[-1] <= grid.first_age or label_number(grid.ages[0]) != grid.first_age
    ):
        raise DataError(
            f"{name}= has the ages 1, 2, ..., which look like counts of periods. A pattern's ages are "
            f"months: this triangle's first is {grid.first_age}. If they are months, leave out the "
            "first."
        )
