"""The constants of the two equations, their defaults, and the user's changes to them."""

from __future__ import annotations

from typing import Any, NamedTuple

from triangle_glm.models.statespace.priors import checked_changes, checked_number


class Constants(NamedTuple):
    """What one equation takes as known. docs/models/paid_and_incurred.rst has the formulas."""

    # The mean: a constant, and the coefficients of the other regressors of `History.opening`.
    level: float
    early: float
    case: float
    gap: float
    maturity: float
    # The segment's own pattern: its standard deviation, and its correlations a year apart.
    pattern: float
    origin_correlation: float
    age_correlation: float
    # The calendar effects, likewise.
    calendar: float
    calendar_correlation: float
    # The median of sigma, the standard deviation of its log, and how the noise falls with size.
    noise: float
    noise_spread: float
    case_power: float
    exposure_power: float
    # The standard deviation of a lasting departure from the mean, and the chance that there is one.
    departure: float
    departure_chance: float
    # What multiplies the pattern and the calendar effects of a steady segment, and its chance.
    drift: float
    drift_chance: float

    @property
    def coefficients(self) -> tuple[float, ...]:
        return self.level, self.early, self.case, self.gap, self.maturity

    @property
    def powers(self) -> tuple[float, float]:
        return self.case_power, self.exposure_power


class Prior(NamedTuple):
    """The constants of both equations."""

    reporting: Constants
    settlement: Constants

    @classmethod
    def of(cls, changes: Any) -> Prior:
        """Return the default prior with the user's changes, checked."""
        values = DEFAULT.as_mapping()
        wanted = "numbers by name, as learn_prior() does, or as in prior={'settlement_level': 0.3}"
        for name, value in checked_changes(changes, values, wanted).items():
            values[name] = checked_number(repr(name), value, *RANGES[name.partition("_")[2]])
        return cls._make(
            Constants._make(values.get(f"{equation}_{name}", 0.0) for name in Constants._fields)
            for equation in cls._fields
        )

    def as_mapping(self) -> dict[str, float]:
        """Return the constants by the names that ``prior=`` takes."""
        return {
            f"{equation}_{name}": getattr(constants, name)
            for equation, constants in zip(self._fields, self, strict=True)
            for name in NAMES[equation]
        }


# The share settled has a constant mean and noise of one size; its other constants are zero.
_REPORTING_ONLY = ("early", "case", "gap", "maturity", "case_power", "exposure_power")
NAMES = {
    "reporting": Constants._fields,
    "settlement": tuple(name for name in Constants._fields if name not in _REPORTING_ONLY),
}
RANGES = {
    **dict.fromkeys(("level", "early", "case", "gap", "maturity"), (-5.0, 5.0)),
    **dict.fromkeys(("pattern", "calendar", "departure", "drift", "noise_spread"), (0.0, 2.0)),
    **dict.fromkeys(("origin_correlation", "age_correlation", "calendar_correlation"), (0.0, 1.0)),
    **dict.fromkeys(("case_power", "exposure_power"), (-1.0, 1.0)),
    "noise": (0.001, 2.0),
    **dict.fromkeys(("departure_chance", "drift_chance"), (0.0, 1.0)),
}

# `python benchmarks/joint.py constants` derives these from the upper triangles of 1988-1997, all but
# the departure, the drift and their chances, which were chosen by hand.
DEFAULT = Prior(
    reporting=Constants(
        level=-0.029,
        early=0.154,
        case=-0.208,
        gap=0.137,
        maturity=-0.306,
        pattern=0.107,
        origin_correlation=0.958,
        age_correlation=0.768,
        calendar=0.069,
        calendar_correlation=0.71,
        noise=0.155,
        noise_spread=0.648,
        case_power=0.148,
        exposure_power=0.254,
        departure=0.3,
        departure_chance=0.15,
        drift=0.3,
        drift_chance=0.1,
    ),
    settlement=Constants(
        level=0.469,
        early=0.0,
        case=0.0,
        gap=0.0,
        maturity=0.0,
        pattern=0.156,
        origin_correlation=0.991,
        age_correlation=0.89,
        calendar=0.048,
        calendar_correlation=0.834,
        noise=0.163,
        noise_spread=0.637,
        case_power=0.0,
        exposure_power=0.0,
        departure=0.3,
        departure_chance=0.15,
        drift=0.3,
        drift_chance=0.1,
    ),
)
