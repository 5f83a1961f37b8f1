"""The factor exhibit: a triangle's link ratios and their usual averages, as tables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import silenced
from triangle_glm.patterns.links import Links, log_estimates, weighted_factors
from triangle_glm.patterns.selection import LinkRatioRules
from triangle_glm.triangles import Triangle


def _steps(triangle: Triangle) -> pd.Index:
    return pd.Index(triangle.grid.step_labels(), name="step")


class LinkRatioTable(pd.DataFrame):
    """Link ratios that a notebook shows as a heat map. Whatever is made from them is a plain frame."""

    _metadata = ["_shown"]  # noqa: RUF012
    _shown: tuple[pd.DataFrame, BoolArray, pd.DataFrame]

    def __init__(self, ratios: pd.DataFrame, used: BoolArray, beneath: pd.DataFrame) -> None:
        super().__init__(ratios.copy())  # type: ignore[call-arg]
        self._shown = ratios, used, beneath

    def _repr_html_(self) -> str | None:
        from triangle_glm.reporting.exhibit import heat_map

        unchanged = self.equals(self._shown[0])
        return heat_map(*self._shown) if unchanged else super()._repr_html_()  # type: ignore[misc]


def link_ratio_table(
    triangle: Triangle, used: BoolArray | None = None, selected: FloatArray | None = None
) -> pd.DataFrame:
    """Return every link ratio by origin and step, excluded ones too; NaN where there is none.

    A fit gives the links that it ``used`` and the factors that it ``selected``, for the display.
    """
    every, counted = (
        Links.between(triangle.arrays.cumulative, ~triangle.grid.future[:, 1:]),
        Links.of(triangle),
    )
    ratios = pd.DataFrame(every.ratios(), index=triangle.origins, columns=_steps(triangle))
    rows = {"volume": _mean(counted, 1), "simple": _mean(counted, 0)}
    if selected is not None:
        rows["selected"] = selected
    return LinkRatioTable(ratios, counted.used if used is None else used, pd.DataFrame(rows).T)


def average_table(triangle: Triangle, last: Any = (3, 5)) -> pd.DataFrame:
    """Return four averages of the link ratios that are not excluded: of all, then of the latest.

    A link from zero counts in the volume average alone, and an average that cannot be taken is NaN.
    """
    grid = triangle.grid
    rows: dict[str, FloatArray] = {}
    counts = last if isinstance(last, Iterable) and not isinstance(last, str) else [last]
    for count in (None, *counts):
        links = LinkRatioRules.chosen(grid, last=count).links(triangle)
        with silenced():
            middle = LinkRatioRules.chosen(grid, last=count, drop_high=1, drop_low=1).links(
                triangle, 0
            )
        logs = log_estimates(links)
        positive = (logs.ratios > 0) & ~(links.ratios() <= 0).any(axis=0)
        averages = {
            "volume": _mean(links, 1),
            "simple": _mean(links, 0),
            "medial": _mean(middle, 0),
            "geometric": np.where(positive, np.exp(logs.factor), np.nan),
        }
        suffix = "" if count is None else f", last {count}"
        rows |= {name + suffix: values for name, values in averages.items()}
    index = pd.Index(list(rows), name="average")
    return pd.DataFrame(np.array(list(rows.values())), index=index, columns=_steps(triangle))


def _mean(links: Links, alpha: int) -> FloatArray:
    estimates = weighted_factors(links, alpha)
    return np.where(estimates.denominator != 0, estimates.factor, np.nan)
