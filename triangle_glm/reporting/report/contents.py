"""What a report holds, whatever its format."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from triangle_glm.errors import DataError, TriangleError
from triangle_glm.models.base import Results
from triangle_glm.models.batch import own_options, valued
from triangle_glm.reporting.report.provenance import provenance
from triangle_glm.reserves import Reserve, ReserveSample

_INFLUENTIAL = 10
INFLUENCE = "Cells that move the reserve most, if 10% larger"
DPI = 120


@dataclass(frozen=True)
class Analysis:
    """A fit with its reserve and bootstrap, and the options that gave them."""

    fit: Results
    reserve: Reserve
    sample: ReserveSample | None
    reserve_options: dict[str, Any]
    sample_options: dict[str, Any]
    rates: dict[str, Any]


def analyse(
    fit: Results, draws: int | None, seed: Any, inflate: Any, discount: Any, options: dict[str, Any]
) -> Analysis:
    """Compute the reserve and, given ``draws``, a bootstrap; each takes the options it knows."""
    analytic = own_options(fit.reserve, options)
    simulated = {} if draws is None else own_options(fit.bootstrap, options)
    if unused := [key for key in options if key not in analytic | simulated]:
        raise DataError(f"{unused[0]}= does not apply to this model's reserve. Leave it out.")
    if seed is not None and draws is None:
        raise DataError("seed= has no effect without a bootstrap. Add draws=, or leave it out.")
    reserve, sample = valued(fit.reserve(**analytic), inflate, discount), None
    if draws is not None:
        sample = valued(fit.bootstrap(draws, seed=seed, **simulated), inflate, discount)
    rates = {"inflate": inflate, "discount": discount}
    return Analysis(fit, reserve, sample, analytic, simulated, rates)


class Contents:
    """An analysis with its diagnostics. A part that this fit cannot give is the text of the reason."""

    def __init__(
        self, analysis: Analysis, warnings: Sequence[str], title: str | None, command: str | None
    ) -> None:
        self.fit, self.reserve, self.sample = analysis.fit, analysis.reserve, analysis.sample
        self.title = "Claims reserve" if title is None else str(title)
        self.model = self.reserve.heading
        self.provenance = provenance(analysis, command)
        self.dev_periods = analysis.reserve_options.get("dev_periods")
        self.checks: pd.DataFrame | str = _or_reason(
            lambda: self.fit.checks()[["verdict", "statistic", "p_value"]]
        )
        self.influence: pd.DataFrame | str = _or_reason(
            lambda: self.fit.influence(change=0.1, dev_periods=self.dev_periods).head(_INFLUENTIAL)
        )
        self._raised = warnings

    @property
    def warnings(self) -> list[str]:
        """Every caveat so far; read it last, since making the other parts can raise more."""
        return list(dict.fromkeys([*self.fit.warnings, *self._raised]))


def picture(draw: Callable[[], Any]) -> bytes | str:
    """Return a plot as a PNG."""
    from matplotlib import pyplot as plt

    with plt.ioff():
        figure = _or_reason(draw)
    if isinstance(figure, str):
        return figure
    stream = io.BytesIO()
    try:
        figure.savefig(stream, format="png", dpi=DPI, metadata={"Software": None})
    finally:
        plt.close(figure)
    return stream.getvalue()


def _or_reason(make: Callable[[], Any]) -> Any:
    try:
        return make()
    except TriangleError as error:
        return f"Not available: {error}"
