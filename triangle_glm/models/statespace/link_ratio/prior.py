"""The default prior, stated per year, and the user's changes to it."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.models.statespace.priors import checked_changes, checked_number


class Parameters(NamedTuple):
    """What is learnt from each triangle, each a column with a row for each point."""

    log_pattern: FloatArray
    log_pattern_decay: FloatArray
    log_noise: FloatArray
    log_noise_decay: FloatArray
    noise_power: FloatArray
    calendar: FloatArray
    log_origin: FloatArray
    catch_up: FloatArray


class Constants(NamedTuple):
    """What one triangle says too little about. docs/calibrated.rst gives the evidence."""

    pattern_correlation: float = 0.95
    calendar_correlation: float = 0.85
    level_step: float = 0.09
    exposure_power: float = 0.5
    wide_chance: float = 0.1


# Each parameter's normal prior, as mean and variance.
DEFAULTS = {
    "log_pattern": (-0.8, 0.64),
    "log_pattern_decay": (-1.0, 0.49),
    "log_noise": (-1.6, 1.0),
    "log_noise_decay": (-1.3, 0.36),
    "noise_power": (0.5, 0.09),
    "calendar": (0.2, 0.04),
    "log_origin": (-2.0, 1.0),
    "catch_up": (0.7, 0.0625),
}
_RANGES = {
    "pattern_correlation": (0.0, 0.999),
    "calendar_correlation": (0.0, 0.999),
    "level_step": (0.001, 10.0),
    "exposure_power": (0.0, 2.0),
    "wide_chance": (0.0, 1.0),
}
_MEANS = {"calendar": (-3.0, 3.0), "noise_power": (-3.0, 3.0), "catch_up": (-2.0, 2.0)}
_LOG_MEANS = (-20.0, 3.0)
_MOST_VARIANCE = 25.0


@dataclass(frozen=True, eq=False)
class ParameterPrior:
    """Independent normal priors in the order of `Parameters`, and the constants."""

    mean: FloatArray
    sd: FloatArray
    constants: Constants

    @classmethod
    def of(cls, changes: Any) -> ParameterPrior:
        """Return the default prior with the user's changes, checked."""
        wanted = "a mean and a variance by name, as in prior={'calendar': (0.3, 0.01)}"
        normals, constants = dict(DEFAULTS), {}
        for name, value in checked_changes(changes, [*DEFAULTS, *_RANGES], wanted).items():
            if name in DEFAULTS:
                normals[name] = _normal(name, value)
            else:
                constants[name] = checked_number(f"{name!r}", value, *_RANGES[name])
        mean, variance = np.array([normals[name] for name in Parameters._fields]).T
        return cls(mean, np.sqrt(variance), Constants(**constants))

    @property
    def free(self) -> int:
        """The number of parameters that are not fixed."""
        return int(np.count_nonzero(self.sd))

    def points(self, scores: FloatArray) -> FloatArray:
        """Turn standard normal scores of the free parameters into rows of all the parameters."""
        points = np.tile(self.mean, (len(scores), 1))
        points[:, self.sd > 0] += scores * self.sd[self.sd > 0]
        # The prior's mass below zero is the chance that there is no calendar effect at all.
        calendar = Parameters._fields.index("calendar")
        points[:, calendar] = np.maximum(points[:, calendar], 0)
        return points


def _normal(name: str, value: Any) -> tuple[float, float]:
    pair = (value, 0.0) if isinstance(value, numbers.Real) else value
    if not isinstance(pair, tuple | list | np.ndarray) or np.shape(np.array(pair, object)) != (2,):
        raise DataError(
            f"In prior=, {name!r} is {value!r}. Give a mean and a variance, such as "
            f"{DEFAULTS[name]}, or one number to fix it."
        )
    return (
        checked_number(f"the mean of {name!r}", pair[0], *_MEANS.get(name, _LOG_MEANS)),
        checked_number(f"the variance of {name!r}", pair[1], 0.0, _MOST_VARIANCE),
    )
