"""The length of tail that ``dev_periods="auto"`` stands for."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from triangle_glm.errors import ModelError, silenced
from triangle_glm.timeline.periods import MAX_PERIODS

DevPeriods = int | Literal["auto"] | None

# The share of the reserve that may be left open, and the longest tail that is tried.
OPEN, MOST_YEARS = 0.001, 30


def periods_of(fit: Any, dev_periods: DevPeriods) -> int | None:
    """Return the number of development periods that is asked for; None is the model's default."""
    if not (isinstance(dev_periods, str) and dev_periods == "auto"):
        return dev_periods
    if "_run_on" not in vars(fit):
        with silenced():
            fit._run_on = _run_on(fit)
    return fit._run_on  # type: ignore[no-any-return]


def _run_on(fit: Any) -> int | None:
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
