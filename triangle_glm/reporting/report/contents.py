"""What a report holds, whatever its format."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from triangle_glm._display.tables import usable_levels
from triangle_glm.errors import Caveats, ModelError, TriangleError, collect_warnings, ranked
from triangle_glm.evaluation.checks import too_large
from triangle_glm.reporting import pictures
from triangle_glm.reporting.attention import Attention, attention
from triangle_glm.reporting.report.analysis import Analysis
from triangle_glm.reporting.report.recipe import recipe
from triangle_glm.reporting.wording import words_for
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment

_Part = TypeVar("_Part")

INFLUENCE = "Cells that move the reserve most, if 10% larger"
_INFLUENTIAL = 10
# A slow model is refitted for the table of influence only up to about 24 origins by 24 ages.
_MOST_CELLS_TO_REFIT = 300
# Origins named in more letters than this do not fit the plots' fixed margins.
_SHORT_LABEL = 7


class Headline(NamedTuple):
    name: str
    amount: float
    remark: str = ""


class Contents:
    """An analysis with its diagnostics. A part that this fit cannot give is the text of the reason.

    ``raised`` is a live list, which also receives the caveats of making the parts.
    """

    def __init__(
        self, analysis: Analysis, raised: Caveats, title: str | None, command: str | None
    ) -> None:
        self.fit = analysis.fit.on_basis(analysis.reserve_options.get("basis"))
        self.sample, self.calibrated = analysis.sample, analysis.calibrated
        self.reserve, self.discounted = analysis.nominal, analysis.discounted
        self.title = "Claims reserve" if title is None else str(title)
        self.words = words_for(self.reserve.measure)
        self.recipe = recipe(analysis, command)
        self.dev_periods = analysis.reserve_options.get("dev_periods")
        self._raised = raised
        self.checks = or_reason(lambda: self.fit.checks()[["verdict", "statistic", "p_value"]])
        with collect_warnings(quiet=True) as caught:
            self.influence = or_reason(self._influence)
        # These bear on that table alone, and not on the reserve.
        self.influence_notes = [text for text in caught if text not in raised]

    def _influence(self) -> pd.DataFrame:
        fit = self.fit
        many = fit.triangle.arrays.observed.sum() > _MOST_CELLS_TO_REFIT
        if too_large(fit) or (
            many and not fit.refits_quickly and fit.gradient(self.reserve.future) is None
        ):
            raise ModelError(
                "It is too costly for a report on a triangle of this size. Ask for the cells that "
                "matter with fit.influence(cells=[(origin, age)])."
            )
        return fit.influence(change=0.1, dev_periods=self.dev_periods).head(_INFLUENTIAL)

    def headlines(self) -> list[Headline]:
        reserve, words, data = self.reserve, self.words, self.fit.model.inputs
        origins, remarks = reserve.by_origin(), []
        if reserve.measure == "incurred":
            remarks.append("case reserves are not included")
        elif isinstance(data, Segment) and data.case is not None:
            case = data.case.arrays.latest.sum()
            remarks += [] if np.isnan(case) else [f"case reserves stand at {case:,.0f}"]
        if self.discounted is not None:
            remarks.append("not discounted")
        figures = [
            Headline(words.latest, origins["latest"].sum(skipna=False)),
            Headline(words.reserve, reserve.total, "; ".join(remarks)),
            Headline("Standard error", reserve.se),
            Headline("Ultimate", origins["ultimate"].sum(skipna=False)),
        ]
        if self.discounted is not None:
            basis = self.discounted.heading.removeprefix(f"{reserve.heading}, ")
            figures.append(Headline("Discounted", self.discounted.total, basis))
        if self.calibrated is not None:
            for level in (0.05, 0.95, 0.995):
                amount = self.calibrated.quantile(level)
                figures.append(
                    Headline(f"{100 * level:g}% quantile", amount, self.calibrated.heading)
                )
        elif self.sample is not None and 0.995 in usable_levels(len(self.sample.draws)):
            remark = "" if self.discounted is None else "discounted"
            figures.append(
                Headline("99.5% quantile of the draws", self.sample.quantile(0.995), remark)
            )
        return figures

    def triangles(self) -> dict[str, Triangle]:
        """Return the fitted triangle, with no name, and then a segment's other measures."""
        data, fitted = self.fit.model.inputs, self.fit.triangle
        others = data.measures if isinstance(data, Segment) else {}
        return {"": fitted} | {
            name.replace("_", " "): triangle
            for name, triangle in others.items()
            if name != fitted.arrays.measure
        }

    def exposure(self) -> pd.DataFrame | None:
        triangle = self.fit.triangle
        if triangle.exposure is None:
            return None
        name = "exposure earned to date" if triangle.arrays.exposure_earned else "exposure"
        return pd.DataFrame(triangle.exposure).rename(columns={"exposure": name})

    def panels(self, draw: Callable[..., Any], description: str) -> pictures.Picture | str:
        """Return a plot of several panels."""
        long = any(len(str(origin)) > _SHORT_LABEL for origin in self.fit.triangle.grid.origins)
        return or_reason(lambda: pictures.of_panels(draw, description, measured=long), description)

    def residual_plots(self) -> pictures.Picture | str:
        return self.panels(self.fit.plot_diagnostics, "Standardised residuals")

    def attention(self) -> Attention:
        """Return every concern so far; ask last, since making the other parts can raise more."""
        return attention(
            ranked([*self.fit.warnings, *self._raised], self.reserve.total), self.checks
        )

    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self.reserve.notes, *self.fit.notes, *self._raised.notes]))


def or_reason(make: Callable[[], _Part], name: str = "") -> _Part | str:
    """Return a part of a report, or the reason that it cannot be made."""
    try:
        return make()
    except TriangleError as error:
        reason = str(error)
    except MemoryError:
        reason = "There is not enough memory for it on a triangle of this size."
    return f"{name}{'. ' * bool(name)}Not available: {reason}"
