"""Methods whose credibility factors need no variances: Bornhuetter-Ferguson and its relatives.

Their errors are those of their weights under the Bühlmann-Straub model (Neuhaus 2014, 7.10).
"""

from __future__ import annotations

from dataclasses import replace

from triangle_glm._options import number, option, with_options
from triangle_glm.errors import DataError
from triangle_glm.models.credibility.averaging import Averaging
from triangle_glm.models.credibility.inflation import CalendarTrend, checked_trend
from triangle_glm.models.credibility.model import (
    TailedCredibilityModel,
    prior_option,
)
from triangle_glm.triangles.grid import ByOrigin


@with_options
class BornhuetterFerguson(TailedCredibilityModel):
    """Reserves from exposure, an expected ratio and a pattern, whatever an origin has shown.

    A future cell is ``exposure * prior * share`` (Neuhaus 2014, 4.3): credibility 0.

    The triangle needs an exposure. By default the prior is the sum over the ages of claims over
    exposure, whatever the pattern, raised for any tail.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> round(tg.BornhuetterFerguson(tri, prior=0.7).fit().reserve().total, -3)
    18876000.0
    """

    _fixed_weights = True
    _name = "Bornhuetter-Ferguson"

    prior: ByOrigin | None = prior_option()
    trend: float = option(
        0.0,
        kind="plain",
        label="Annual trend",
        doc="""The annual growth of claims by calendar period, such as 0.05, for the additive
        pattern. The prior and the levels are then in the latest diagonal's money.""",
    )
    future_trend: float | None = option(
        None,
        kind="plain",
        label="Future trend",
        doc="The annual growth of claims after the latest diagonal. By default it is ``trend``.",
    )
    average: str = option(
        "volume",
        kind="plain",
        group="averaging",
        label="Average",
        choices=("volume", "simple"),
        doc="""For the additive pattern, ``"volume"`` is an age's claims over its exposure and
        ``"simple"`` the mean of its cells' ratios.""",
    )
    last: int | None = option(
        None,
        kind="plain",
        group="averaging",
        label="Latest origins averaged",
        check=number("a whole number of origins, 1 or more", 1, whole=True),
        doc="For the additive pattern, use only the latest so many origins at each age.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        trend, future_trend, average, last = self.trend, self.future_trend, self.average, self.last
        grid = self.triangle.grid
        past = checked_trend("trend", trend, grid)
        future = past if future_trend is None else checked_trend("future_trend", future_trend, grid)
        self._inflation = CalendarTrend(past, future)
        self._pattern = replace(self._pattern, averaging=Averaging(average, last))
        if self._pattern.averaging != Averaging() and self._pattern.source != "additive":
            raise DataError(
                "average= and last= belong to the additive method. Give pattern='additive', or for "
                "link ratios give a chain ladder that has those options as the pattern."
            )
        if (past or future) and self._pattern.source != "additive":
            raise DataError(
                "A trend belongs to the additive method, since any other pattern already holds the "
                "inflation of its data. Give pattern='additive', or use CapeCod(trend=) for a trend "
                "in the origins' loss ratios."
            )


@with_options
class Benktander(TailedCredibilityModel):
    """Bornhuetter-Ferguson again, with its own ultimates as the prior (Neuhaus 2014, 7.7).

    The credibility factor is the share developed so far.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> round(tg.Benktander(tri, prior=0.7).fit().reserve().total, -3)
    18873000.0
    """

    _fixed_weights = True
    _name = "Benktander"

    prior: ByOrigin | None = prior_option()
    iterations: int = option(
        2,
        kind="plain",
        label="Iterations",
        check=number("a whole number from 1 to 1,000,000", 1, 10**6, whole=True),
        doc="""How often the method is applied: 1 is Bornhuetter-Ferguson, and many approach the
        chain ladder. The credibility factor is ``1 - (1 - developed) ** (iterations - 1)``.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._iterations = int(self.iterations)


@with_options
class CapeCod(TailedCredibilityModel):
    """Bornhuetter-Ferguson with the ratio of all claims to date to all exposure used up.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> float(tg.CapeCod(tri).fit().prior.iloc[-1].round(3))
    0.648
    """

    _fixed_weights = True
    _name = "Cape Cod"

    trend: float = option(
        0.0,
        kind="plain",
        label="Annual trend",
        doc="The annual growth of claims for a unit of exposure, by origin, such as 0.05.",
    )
    decay: float = option(
        1.0,
        kind="plain",
        label="Decay",
        check=number("from 0 to 1", 0, 1),
        doc="In an origin's loss ratio, another origin ``k`` periods away counts ``decay ** k``.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._trend = checked_trend("trend", self.trend, self.triangle.grid)
        self._decay = float(self.decay)

    def _adds_rates(self) -> bool:
        return False

    def _default_pattern(self) -> str:
        return "chain_ladder"
