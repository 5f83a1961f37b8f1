"""The measures of one class of business on one grid, and the diagnostic ratios between them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, check_choice
from triangle_glm.triangles.grid import ByOriginOrCell, Grid, LabelPairs, Labels, spread
from triangle_glm.triangles.triangle import Triangle, altered, check_one_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure


MEASURES = ("paid", "incurred", "reported_count", "closed_count")
# Each ratio's numerator and denominator.
RATIOS = {
    "paid_to_incurred": ("paid", "incurred"),
    "average_case": ("case", "open_count"),
    "closure_rate": ("closed_count", "reported_count"),
    "paid_severity": ("paid", "closed_count"),
    "incurred_severity": ("incurred", "reported_count"),
    "paid_loss_ratio": ("paid", "exposure"),
    "incurred_loss_ratio": ("incurred", "exposure"),
}


class Segment:
    """Paid and incurred amounts, claim counts and exposure of one class of business.

    The measures share their origins, ages and valuation. A model of one triangle, given a segment,
    fits the paid one.

    Parameters
    ----------
    paid : Triangle
    incurred : Triangle, optional
        Paid plus case reserves, also called reported; without bulk reserves or IBNR.
    reported_count, closed_count : Triangle, optional
        Numbers of claims.
    exposure : array-like, optional
        Premium or another volume, by origin. Every measure carries it. By default it is the one
        that the triangles have, if they agree.

    Attributes
    ----------
    paid, incurred, reported_count, closed_count : Triangle or None

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.Triangle([[40, 90], [50]], cumulative=True, origins=[2023, 2024])
    >>> incurred = tg.Triangle([[80, 100], [110]], cumulative=True, origins=[2023, 2024])
    >>> seg = tg.Segment(paid=paid, incurred=incurred, exposure=[150, 160])
    >>> seg.case.latest.tolist()
    [10.0, 60.0]
    """

    paid: Triangle
    incurred: Triangle | None
    reported_count: Triangle | None
    closed_count: Triangle | None

    def __init__(
        self,
        paid: Triangle,
        incurred: Triangle | None = None,
        reported_count: Triangle | None = None,
        closed_count: Triangle | None = None,
        exposure: ByOriginOrCell | None = None,
    ) -> None:
        given = dict(zip(MEASURES, (paid, incurred, reported_count, closed_count), strict=True))
        triangles = {name: x for name, x in given.items() if isinstance(x, Triangle)}
        for name, value in given.items():
            if name not in triangles and (value is not None or name == "paid"):
                raise DataError(
                    f"{name}= must be a Triangle, not a {type(value).__name__}. Build one with "
                    "tg.Triangle(values, cumulative=...)."
                )
        for name, triangle in triangles.items():
            check_one_grid(paid, triangle, "paid", name)
        holder = _with_the_exposure(triangles) if exposure is None else paid.with_exposure(exposure)
        shared = {
            "exposure": holder.arrays.exposure,
            "exposure_earned": holder.arrays.exposure_earned,
        }
        vars(self).update(given)
        for name, triangle in triangles.items():
            vars(self)[name] = altered(triangle, triangle.source, measure=name, **shared)

    @classmethod
    def example(cls) -> Segment:
        """Return an invented segment of eight years with every measure, to try things on.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> list(tg.Segment.example().measures)
        ['paid', 'incurred', 'reported_count', 'closed_count']
        """
        rng, size = np.random.default_rng(5), 8
        age, exposure = np.arange(1, size + 1), np.linspace(90, 130, size)
        future = np.add.outer(age, age) > size + 1

        def varied(mean: Any, cv: float) -> Any:
            return mean * rng.gamma(cv**-2, cv**2, future.shape)

        volume = (exposure * rng.uniform(0.85, 1.15, size))[:, None]
        paid = varied(10 * volume * age * np.exp(-age / 1.5), 0.1).round().cumsum(axis=1)
        case = varied(16 * volume * np.exp(-age / 1.6), 0.06).round()
        reported = varied(5 * volume * 0.35**age, 0.08).round().cumsum(axis=1)
        closed = reported - varied(reported * 0.55**age, 0.05).round()
        origins = [f"AY{year}" for year in range(2015, 2015 + size)]
        paid, incurred, reported, closed = (
            Triangle(np.where(future, np.nan, x), cumulative=True, origins=origins, ages=12 * age)
            for x in (paid, paid + case, reported, closed)
        )
        return cls(paid, incurred, reported, closed, exposure)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Segment is immutable: {name} cannot be set. Build a new one.")

    @cached_property
    def case(self) -> Triangle | None:
        """The case reserves, incurred less paid: its ``cumulative`` is what was outstanding."""
        return None if self.incurred is None else altered(self.incurred - self.paid, measure="case")

    @property
    def exposure(self) -> pd.Series | pd.DataFrame | None:
        """The exposure, if there is one."""
        return self.paid.exposure

    @property
    def grid(self) -> Grid:
        """The grid that the measures share; for writing models."""
        return self.paid.grid

    @property
    def underwriting(self) -> bool:
        """Whether the origins are underwriting periods, and not accident periods."""
        return self.paid.underwriting

    @property
    def measures(self) -> dict[str, Triangle]:
        """The triangles that the segment has, by name."""
        return {name: vars(self)[name] for name in MEASURES if vars(self)[name] is not None}

    def as_of(self, period: Hashable) -> Segment:
        """Return every measure as it stood at the end of a period; see `Triangle.as_of`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Segment(tg.datasets.load("taylor_ashe")).as_of(7).paid.shape
        (7, 7)
        """
        return each(self, lambda triangle: triangle.as_of(period))

    def regrain(
        self, grain: str | None = None, *, dev_grain: str | None = None, year_end: int | None = None
    ) -> Segment:
        """Return every measure added up to coarser periods; see `Triangle.regrain`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.Triangle([[1, 1], [1]], cumulative=False, origins=["2024H1", "2024H2"])
        >>> tg.Segment(paid, 2 * paid).regrain("Y").incurred.latest.tolist()
        [6.0]
        """
        return each(self, lambda x: x.regrain(grain, dev_grain=dev_grain, year_end=year_end))

    def exclude(
        self,
        *,
        cells: LabelPairs | None = None,
        origins: Labels = None,
        calendars: Labels = None,
        links: LabelPairs | None = None,
    ) -> Segment:
        """Return the segment with the same cells left out of every measure; see `Triangle.exclude`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.datasets.load("taylor_ashe")
        >>> tg.Segment(paid, 2 * paid).exclude(links=[(4, 3)]).incurred.status.loc[4, 4]
        'excluded'
        """
        return each(
            self,
            lambda x: x.exclude(cells=cells, origins=origins, calendars=calendars, links=links),
        )

    def with_exposure(
        self, exposure: ByOriginOrCell | None, *, earned: bool | None = None
    ) -> Segment:
        """Return the segment with another exposure, or none; see `Triangle.with_exposure`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.Triangle([[9, 30], [11]], cumulative=True, origins=[2023, 2024], ages=[6, 18])
        >>> tg.Segment(paid).with_exposure([50, 26], earned=True).exposure.tolist()
        [50.0, 26.0]
        """
        return each(self, lambda triangle: triangle.with_exposure(exposure, earned=earned))

    def valued_at(self, date: Hashable) -> Segment:
        """Return the segment with its last diagonal dated inside its period; see `Triangle.valued_at`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.Triangle([[40, 70], [12]], cumulative=True, origins=[2023, 2024])
        >>> tg.Segment(paid, 2 * paid).valued_at("2024-06-30").incurred.ages.tolist()
        [6, 18]
        """
        return each(self, lambda triangle: triangle.valued_at(date))

    def diagnostics(self) -> pd.DataFrame:
        """Return the ratios between the measures: rows by diagnostic and origin, columns by age.

        They are ``paid_to_incurred``, ``average_case`` (for an open claim), ``closure_rate`` (closed
        over reported), ``paid_severity`` (for a closed claim), ``incurred_severity`` (for a reported
        one), ``paid_loss_ratio`` and ``incurred_loss_ratio``, as far as the segment has the
        measures. A ratio is NaN where its divisor is not positive. Excluded cells are shown too.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.Triangle([[40, 90], [50]], cumulative=True, ages=[12, 24])
        >>> incurred = tg.Triangle([[80, 100], [125]], cumulative=True, ages=[12, 24])
        >>> tg.Segment(paid, incurred).diagnostics().loc["paid_to_incurred"][12].tolist()
        [0.5, 0.4]
        """
        frames = {name: self.grid.frame(values) for name, values in ratios(self).items()}
        return pd.concat(frames, names=["diagnostic"])

    def trends(self) -> pd.DataFrame:
        """Return the yearly growth of each of the `diagnostics` from origin to origin, by age.

        The columns are the ``trend`` of a line through the logs of the positive ratios, its
        ``r_squared`` and the number of ``origins``. Ages with fewer than two have no row.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.Triangle([[40, 90], [50]], cumulative=True)
        >>> tg.Segment(paid, exposure=[100, 100]).trends()["trend"].round(2).tolist()
        [0.25]
        """
        grid, frames = self.grid, {}
        years = np.arange(grid.shape[0]) * grid.origin_months / 12
        for name, values in ratios(self).items():
            rows = [_trend(years[column > 0], np.log(column[column > 0])) for column in values.T]
            frames[name] = pd.DataFrame(rows, grid.age_index(), ["trend", "r_squared", "origins"])
        table = pd.concat(frames, names=["diagnostic"])
        return table[table["origins"] > 1]

    def plot(self, *, fig: Figure | SubFigure | None = None) -> Figure:
        """Plot the `diagnostics` by age, with a line for each origin, and return the figure.

        Parameters
        ----------
        fig : Figure, optional
            An empty figure or subfigure to draw on.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.datasets.load("taylor_ashe")
        >>> tg.Segment(paid, 2 * paid).plot().axes[0].get_title(loc="left")
        'Paid to incurred'
        """
        from triangle_glm.reporting.plots.fit import plot_segment

        return plot_segment(self, fig)

    def __repr__(self) -> str:
        exposure = "" if self.paid.arrays.exposure is None else ", exposure"
        return f"<Segment of {self.grid.describe()}: {', '.join(self.measures)}{exposure}>"


def _with_the_exposure(triangles: dict[str, Triangle]) -> Triangle:
    """Return a triangle that has the exposure, if any has; all that have one must agree."""
    held = {name: x.arrays.exposure for name, x in triangles.items()}
    known = [(name, exposure) for name, exposure in held.items() if exposure is not None]
    for name, exposure in known[1:]:
        if not np.array_equal(exposure, known[0][1]):
            raise DataError(
                f"The {known[0][0]} and {name} triangles have different exposures. Give the "
                "segment's as exposure=."
            )
    return triangles[known[0][0] if known else "paid"]


def each(segment: Segment, change: Callable[[Triangle], Triangle]) -> Segment:
    """Return the segment with one change made to all its measures."""
    return Segment(**{name: change(triangle) for name, triangle in segment.measures.items()})


def measure(segment: Segment, name: str, needed_by: str) -> Triangle:
    """Return one measure of a segment. If it is absent, the error names the model ``needed_by``."""
    check_choice("on", name, (*MEASURES, "case"))
    triangle: Triangle | None = getattr(segment, name)
    if triangle is None:
        lacking = "incurred" if name == "case" else name
        raise DataError(
            f"{needed_by} needs {lacking}, and the segment has only {', '.join(segment.measures)}. "
            f"Give it as {lacking}= when the segment is built or read."
        )
    return triangle


# Ratios that show a change in how claims are handled (Berquist and Sherman 1977)


def ratios(segment: Segment) -> dict[str, FloatArray]:
    """Return the ratios that the segment has the measures for; NaN with no positive divisor."""
    known = {name: triangle.arrays.cumulative for name, triangle in segment.measures.items()}
    if "incurred" in known:
        known["case"] = known["incurred"] - known["paid"]
    if "reported_count" in known and "closed_count" in known:
        known["open_count"] = known["reported_count"] - known["closed_count"]
    if (exposure := segment.paid.arrays.exposure) is not None:
        known["exposure"] = spread(exposure, segment.grid, "exposure")
    found: dict[str, FloatArray] = {
        name: known[top] / np.where(known[bottom] > 0, known[bottom], np.nan)
        for name, (top, bottom) in RATIOS.items()
        if top in known and bottom in known
    }
    if not found:
        raise DataError(
            f"The diagnostics are ratios between measures, and the segment has only "
            f"{', '.join(segment.measures)}. Give it incurred=, closed_count= or exposure= too."
        )
    return found


def _trend(years: FloatArray, logs: FloatArray) -> tuple[float, float, int]:
    """Return the yearly growth of a least-squares line through logs, its R² and their number."""
    if len(logs) < 2:
        return np.nan, np.nan, len(logs)
    years, logs = years - years.mean(), logs - logs.mean()
    slope, squares = years @ logs / (years @ years), logs @ logs
    explained = slope * (years @ logs) / squares if squares > 1e-24 else 0.0
    return float(np.expm1(slope)), float(explained), len(logs)
