"""The standard error and the sigma of a tail, which no link ratio shows.

Mack (1999) suggests reading them off those of the steps. A line through ``log(f - 1)`` gives the
step at which a factor as large as the tail would stand, and a line through the logs of the steps'
errors is read there. A line can be read far from its data, so a reading counts only if it stays
within what the steps show.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import note
from triangle_glm.patterns.averages import FittedLine


def tail_error(
    name: str, by_step: FloatArray, factor: FloatArray, tail: float, unit: float
) -> float:
    """Return the default of the option ``name``, given the steps' values of it and their factors.

    ``unit`` is the value that would make a typical origin's link ratio uncertain by 1.
    """
    if tail == 1 or (len(by_step) and not by_step.any()):
        return 0.0
    value = _reading(by_step, factor, tail)
    if np.isnan(value):
        if len(by_step):
            value = min(by_step[by_step != 0][-3:].max(), max(abs(tail - 1) * unit, by_step[-1]))
        note(
            f"The factors and sigmas show no trend from which to read {name}, so it is the largest "
            "of the last steps', kept in proportion to the tail. Give your own in place of "
            f"{name}={value:.4g}."
        )
    return float(value)


def _reading(by_step: FloatArray, factor: FloatArray, tail: float) -> float:
    growing, varying = np.flatnonzero(factor > 1 + 1e-12), np.flatnonzero(by_step > 0)
    if min(len(growing), len(varying)) < 2:
        return np.nan
    decline = FittedLine.through(growing, np.log(factor[growing] - 1))
    if decline.slope > -1e-9:
        return np.nan
    position = (np.log(abs(tail - 1)) - decline.intercept) / decline.slope
    position = np.clip(position, 0, 2 * len(factor))
    logs = np.log(by_step[varying])
    line = FittedLine.through(varying, logs)
    if line.at(position) > logs.max() + 1e-9 or (line.slope > 1e-9 and position > varying[-1]):
        return np.nan
    return float(np.exp(line.at(position)))
