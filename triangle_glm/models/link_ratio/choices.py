"""The options that the link-ratio models share, checked against a triangle's ages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import Caveats, DataError, collect_warnings
from triangle_glm.patterns.averages import LinkRatioAverage, LinkRatioRules, Sigmas
from triangle_glm.patterns.options import by_step, checked_number, is_by_step, is_named
from triangle_glm.patterns.pattern import as_pattern, shares_on
from triangle_glm.patterns.tails import Tail
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class Choices:
    """The user's judgements, which `Mack` describes.

    Attributes
    ----------
    selected : ndarray or None
        The user's factor for each step, or NaN.
    caveats : Caveats
        What was said of the options, which the fit records.
    """

    selection: LinkRatioRules
    averaging: LinkRatioAverage
    sigmas: Sigmas
    selected: FloatArray | None
    tail: Tail | None
    tail_se: float | None
    tail_sigma: float | None
    caveats: Caveats

    @classmethod
    def of(cls, grid: Grid, averaging: LinkRatioAverage, options: Mapping[str, Any]) -> Choices:
        selection = LinkRatioRules.chosen(
            grid, **{name: options[name] for name in LinkRatioRules.__dataclass_fields__}
        )
        with collect_warnings() as caveats:
            selected, tail = _factors_and_tail(grid, options)
        for name in ("tail_se", "tail_sigma"):
            if options[name] is not None:
                checked_number(name, options[name], 0, 1e60, "a number of zero or more")
                if tail is None:
                    raise DataError(f"{name}={options[name]!r} needs a tail, such as tail=1.05.")
        sigmas = Sigmas.chosen(grid, options["sigma"])
        errors = options["tail_se"], options["tail_sigma"]
        return cls(selection, averaging, sigmas, selected, tail, *errors, caveats)

    def select(self, factor: FloatArray) -> FloatArray:
        """Put the user's factors in the place of these."""
        if self.selected is None:
            return factor
        return np.where(np.isnan(self.selected), factor, self.selected)


def _factors_and_tail(
    grid: Grid, options: Mapping[str, Any]
) -> tuple[FloatArray | None, Tail | None]:
    tail = Tail.chosen(
        grid, options["tail"], options["tail_decay"], options["tail_from"], options["tail_attach"]
    )
    if options["factors"] is None:
        return None, tail
    selected, later = np.split(_selected_factors(options["factors"], grid), [grid.shape[1] - 1])
    if not len(later):
        return selected, tail
    if tail is not None:
        raise DataError(
            f"factors= reaches beyond the last age, {grid.ages[-1]}, and so holds a tail of "
            f"{later.prod():.4g} already. Leave out the other tail, or shorten factors=."
        )
    factors = options["factors"]
    if len(later) == 1 and is_by_step(factors) and ("tail" in factors or not is_named(factors)):
        return selected, Tail(len(selected), given=float(later[0]))
    return selected, Tail(len(selected), later=later)


def _selected_factors(factors: Any, grid: Grid) -> FloatArray:
    """Return the user's factor for each step, or NaN, and then those beyond the last age."""
    if (pattern := as_pattern(factors)) is not None:
        return np.asarray(Tail.of_shares(shares_on(pattern, grid, "factors"), grid, 0).later)
    if not is_by_step(factors):
        raise DataError(
            f"factors={factors!r} must hold numbers: a list with one for each step, a mapping such as "
            f"{{{grid.ages[0]!r}: 1.8}}, a Pattern or a fit."
        )
    steps, width = grid.shape[1] - 1, grid.shape[1]
    if is_named(factors):
        _refuse_labels_by_end(factors, grid)
        longer = grid.extended(min(width + len(factors) + 1, MAX_PERIODS))
        if "tail" in factors:
            last_step = longer.step_labels()[steps]
            factors = pd.Series(factors, dtype=object).rename({"tail": last_step})
    else:
        longer = grid.extended(min(max(len(factors) + 1, width), MAX_PERIODS))
    try:
        selected = np.array(by_step("factors", factors, longer), dtype=float)
        selected = selected.reshape(longer.shape[1] - 1)
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError("factors= must hold numbers, or None to keep an estimate.") from None
    if (bad := (selected <= 0) | (selected > 1e9)).any():
        raise DataError(
            f"factors= must be positive and finite, and is not at {longer.name_ages(bad)}."
        )
    selected = selected[: max(np.flatnonzero(~np.isnan(selected)).max(initial=-1) + 1, steps)]
    if (gaps := np.isnan(selected) & (np.arange(len(selected)) >= steps)).any():
        raise DataError(
            f"factors= has none from {longer.name_ages(gaps)}, where the triangle has no estimate to "
            "keep. Give every factor from the last age on, or their product as tail=1.05."
        )
    return selected


def _refuse_labels_by_end(factors: Any, grid: Grid) -> None:
    labels = (factors.name, factors.index.name) if isinstance(factors, pd.Series) else None
    if labels == ("factor", grid.age_index().name):
        raise DataError(
            "factors= reads each label as the age at which a step starts, and development() labels "
            "a factor by the age at which it ends. To reuse a fit's factors, take its .params."
        )
