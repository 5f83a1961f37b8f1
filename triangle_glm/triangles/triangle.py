"""The immutable run-off triangle, and the record of how it was read.

A `Triangle` is a labelled view of its `Arrays`. The work is done on those, in `arrays` and `partial`,
and tables are turned into them by `cells` and `tables`. The functions after the class are how the
rest of the package makes triangles from amounts that it has already checked.
"""

from __future__ import annotations

import numbers
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    DataError,
    TriangleError,
    check_choice,
    collect_caveats,
    listing,
    settled,
    warn,
    warnings_in,
)
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import GRAINS, show
from triangle_glm.triangles.arrays import Arrays, Regraining, added, cut_at, deflated, scaled
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.cells import PlacedAmounts, build, build_rectangle
from triangle_glm.triangles.grid import (
    ByOriginOrCell,
    Grid,
    LabelPairs,
    Labels,
    continuation,
    last_diagonal,
    per_origin_or_cell,
    select_cells,
)
from triangle_glm.triangles.partial import months_covered, restate, unrestate
from triangle_glm.triangles.tables import (
    GroupBuilder,
    Records,
    exposure_by_origin,
    groups,
    long_cells,
    names_column,
)


@dataclass(frozen=True)
class Source:
    """A record of how a file was read. Its ``str`` is a one-line summary.

    Attributes
    ----------
    name : str
        The file, with the sheet if it is a workbook.
    layout : str
        Such as ``"wide by age"`` or ``"long by valuation"``.
    grain, dev_grain : str
        Lengths of the origin and development periods.
    set_aside : tuple of str
        The titles, totals, other rows and other columns that are not part of the triangle.
    exposures : tuple of str
        Columns that look like premiums or exposures. None is attached unless ``exposure=`` names it.
    notes : tuple of str
        The periods covered, the columns used and the assumptions made.
    cumulative : bool or None
        Whether the file's amounts were read as totals to date.
    titles : tuple of str
        The words that name the amounts: their column's, their block's and their sheet's.
    """

    name: str
    layout: str
    grain: str
    dev_grain: str
    set_aside: tuple[str, ...] = ()
    exposures: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    cumulative: bool | None = None
    titles: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = [f"Read {self.name} as {self.layout}", *self.notes]
        if self.set_aside:
            parts.append(f"set aside: {listing(self.set_aside, most=8)}")
        if self.exposures:
            offers = " or ".join(f"exposure={name!r}" for name in self.exposures)
            parts.append(f"not used, but available with {offers}")
        # A file's own text must not break the line or steer a terminal.
        return "".join(c if c.isprintable() else " " for c in "; ".join(parts)) + "."


class Triangle:
    """Claims by origin period and age. NaN is unknown and zero is data.

    A cell is observed, missing in the past, or future. The latest diagonal with a known amount
    divides the past from the future, and only future cells count toward a reserve.

    Triangles with the same origins and ages can be added and subtracted, and one can be multiplied
    or divided by a number. One divided by another is a DataFrame of the ratios of amounts to date.

    Parameters
    ----------
    values : DataFrame, 2-D array or list of rows
        Origins down and ages across, in any order. Rows of a list may be short. Nothing is set
        aside, so a table with totals or premiums needs `read_triangle`.
    cumulative : bool
        Whether the amounts accumulate along each row. This is never guessed.
    origins, ages : sequence, optional
        Labels; by default a frame's own, or 1, 2, ... Ages that step by 3, 6 or 12 are months.
    exposure : array-like, optional
        One number for each origin, or for each cell of the whole rectangle. For an origin period that
        is not over, `with_exposure` says whether it is the whole period's or that earned so far.
    grain, dev_grain : {"Y", "H", "Q", "M"}, optional
        Lengths of the origin and development periods, where the labels do not show them.
    zeros : {"future", "data"}, optional
        A lower half of zeros, or of repeated amounts to date, is the future unless this is "data".
    underwriting : bool, default False
        Whether the origins are underwriting (policy) periods. Their later accidents have not all
        happened when the period ends, so a reserve for past accidents needs their earned shares.

    Attributes
    ----------
    arrays
        The cells as read-only numpy arrays, for writing models.
    source
        How it was read, if it came from `read_triangle`. Its ``str`` is a one-line summary.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.Triangle(
    ...     [[100, 150, 160], [110, 170], [120]], cumulative=True, origins=[2022, 2023, 2024]
    ... )
    >>> tri.incremental.loc[2023].tolist()
    [110.0, 60.0, nan]
    """

    arrays: Arrays
    source: Source | None = None

    def __init__(
        self,
        values: pd.DataFrame | ArrayLike | Sequence[Sequence[float | None]],
        *,
        cumulative: bool,
        origins: Iterable[Hashable] | None = None,
        ages: Iterable[Hashable] | None = None,
        exposure: ByOriginOrCell | None = None,
        grain: str | None = None,
        dev_grain: str | None = None,
        zeros: str | None = None,
        underwriting: bool = False,
    ) -> None:
        check_choice("underwriting", underwriting, (True, False))
        options = BuildOptions(cumulative, grain, dev_grain, zeros=zeros)
        built, sizes = build_rectangle(values, origins, ages, exposure, options)
        built.grid = built.grid.replace(underwriting=bool(underwriting))
        vars(self)["arrays"] = from_placed(built, cumulative=cumulative, exposure=sizes).arrays

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame,
        *,
        origin: Hashable,
        value: Hashable,
        cumulative: bool,
        dev: Hashable = None,
        valuation: Hashable = None,
        exposure: Hashable | ByOriginOrCell = None,
        grain: str | None = None,
        dev_grain: str | None = None,
        as_of: Hashable = None,
        year_end: int | None = None,
        dayfirst: bool | None = None,
        missing: str | None = None,
        zeros: str | None = None,
        underwriting: bool | None = None,
    ) -> Triangle:
        """Build a triangle from a table with a row for each cell.

        Parameters
        ----------
        frame : DataFrame
        origin, value : column names
        cumulative : bool
        dev, valuation : column name
            One of the two: ages, or valuation dates or periods, which become ages in months.
        exposure : column name or array-like, optional
            One number for each origin.
        grain, dev_grain, as_of, year_end, dayfirst, missing, zeros, underwriting : optional
            As for `read_triangle`. A past cell with no row is unknown unless ``missing="zero"``.

        Examples
        --------
        >>> import pandas as pd
        >>> import triangle_glm as tg
        >>> frame = pd.DataFrame({"ay": [2023, 2023, 2024], "age": [12, 24, 12], "paid": [5, 8, 6]})
        >>> tri = tg.Triangle.from_long(frame, origin="ay", dev="age", value="paid", cumulative=True)
        >>> tri.latest.to_dict()
        {2023: 8.0, 2024: 6.0}
        """
        options = BuildOptions(
            cumulative, grain, dev_grain, as_of, year_end, dayfirst, missing, zeros
        )
        table = Records(frame, dayfirst=dayfirst)
        built = build(long_cells(table, origin, value, dev, valuation), options)
        sizes: Any = exposure
        if names_column(table, exposure):
            sizes = exposure_by_origin(table, exposure, table.unchecked_amounts(exposure), built)
        triangle = from_placed(built, cumulative=cumulative).with_exposure(sizes)
        if as_of is None:
            check_last_diagonal(triangle, "Give its valuation date in a column, as valuation=")
        earned = words.is_earned(exposure) if as_of is None else None
        return with_period_basis(triangle, origin, underwriting, earned)

    @classmethod
    def from_transactions(
        cls,
        frame: pd.DataFrame,
        *,
        origin: Hashable,
        date: Hashable,
        value: Hashable,
        grain: str,
        dev_grain: str | None = None,
        as_of: Hashable = None,
        year_end: int = 12,
        dayfirst: bool | None = None,
        underwriting: bool | None = None,
    ) -> Triangle:
        """Build a triangle by adding up payments; a past cell with none is zero.

        Parameters
        ----------
        frame : DataFrame
        origin, date, value : column names
            Accident dates or periods, payment dates and amounts.
        grain, dev_grain : {"Y", "H", "Q", "M"}
            Lengths of the origin and development periods; the same by default.
        as_of : date or period, optional
            The valuation, at the end of any month. Later payments are left out, and earlier
            valuations are counted back from it: 31 August gives the annual ages 8, 20, 32. It is
            needed unless the payments themselves run to the end of a period.
        year_end : int, default 12
            The month in which years end.
        dayfirst : bool, optional
            Whether 01/02/2024 is 1 February, where the dates do not show it.
        underwriting : bool, optional
            Whether the origins are underwriting periods; by default inferred from their heading.

        Examples
        --------
        >>> import pandas as pd
        >>> import triangle_glm as tg
        >>> rows = [("2023-03-01", "2024-01-15", 7), ("2024-05-09", "2024-06-01", 4)]
        >>> paid = pd.DataFrame(rows, columns=["loss", "on", "sum"])
        >>> tg.Triangle.from_transactions(
        ...     paid, origin="loss", date="on", value="sum", grain="Y", as_of="2024-12-31"
        ... ).incremental.loc[2023].tolist()
        [0.0, 7.0]
        """
        from triangle_glm.readers.read import read_triangle

        return read_triangle(
            frame,
            cumulative=False,
            origin=origin,
            date=date,
            value=value,
            grain=grain,
            dev_grain=dev_grain,
            as_of=as_of,
            year_end=year_end,
            dayfirst=dayfirst,
            underwriting=underwriting,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Triangle is immutable: {name} cannot be set. Build a new one.")

    @property
    def grid(self) -> Grid:
        """The labels, the calendar and which cells lie in the future; for writing models."""
        return self.arrays.grid

    @property
    def incremental(self) -> pd.DataFrame:
        """The amounts of each development period; NaN where unknown or future."""
        return self.grid.frame(self.arrays.incremental)

    @property
    def cumulative(self) -> pd.DataFrame:
        """The amounts to date; NaN where unknown or future."""
        return self.grid.frame(self.arrays.cumulative)

    @property
    def latest(self) -> pd.Series:
        """Each origin's cumulative amount at the valuation; NaN where that is unknown."""
        return pd.Series(self.arrays.latest.copy(), index=self.origins, name="latest")

    @property
    def exposure(self) -> pd.Series | pd.DataFrame | None:
        """The exposure by origin or by cell, if there is one, as it was given."""
        exposure = self.arrays.given_exposure
        if exposure is None:
            return None
        if exposure.shape[1] == 1:
            return pd.Series(exposure[:, 0].copy(), index=self.origins, name="exposure")
        return self.grid.extended(exposure.shape[1]).frame(exposure)

    @property
    def status(self) -> pd.DataFrame:
        """For each increment: ``"observed"``, ``"excluded"``, ``"missing"`` or ``"future"``."""
        kinds = [self.grid.future, np.isnan(self.arrays.incremental), self.arrays.excluded]
        return self.grid.frame(np.select(kinds, ["future", "missing", "excluded"], "observed"))

    @property
    def origins(self) -> pd.Index:
        """Origin labels in time order."""
        return self.grid.origin_index()

    @property
    def ages(self) -> pd.Index:
        """Age labels in time order."""
        return self.grid.age_index()

    @property
    def calendars(self) -> pd.Index:
        """Labels of the diagonals, from the first to the latest."""
        return self.grid.calendar_index(range(self.grid.valuation + 1))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of origins and of ages."""
        return self.grid.shape

    @property
    def grain(self) -> str:
        """The length of an origin period: ``"Y"``, ``"H"``, ``"Q"`` or ``"M"``."""
        return GRAINS[self.grid.origin_months]

    @property
    def dev_grain(self) -> str:
        """The length of a development period."""
        return GRAINS[self.grid.dev_months]

    @property
    def underwriting(self) -> bool:
        """Whether the origins are underwriting periods, and not accident periods."""
        return self.grid.underwriting

    def link_ratios(self) -> pd.DataFrame:
        """Return the link ratios by origin and step, excluded ones too; NaN if unknown or from zero.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> round(float(tg.datasets.load("taylor_ashe").link_ratios().loc[1, "1-2"]), 3)
        3.143
        """
        from triangle_glm.patterns.averages import link_ratio_table

        return link_ratio_table(self)

    def averages(self, *, last: int | Sequence[int] = (3, 5)) -> pd.DataFrame:
        """Return each step's volume-weighted, simple, medial and geometric average link ratio.

        Excluded link ratios are left out.

        Parameters
        ----------
        last : int or sequence of ints
            Add the averages of the latest so many link ratios.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> round(float(tg.datasets.load("taylor_ashe").averages().loc["volume", "1-2"]), 3)
        3.491
        """
        from triangle_glm.patterns.averages import average_table

        return average_table(self, last)

    def as_of(self, period: Hashable) -> Triangle:
        """Return the triangle as it stood at the end of a calendar period or on a date.

        Origins that had not begun and ages that none had reached are left out. Where the earlier
        diagonals are interpolated, the result has the amounts as they were reported.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.datasets.load("taylor_ashe").as_of(7).shape
        (7, 7)
        """
        grid = self.grid
        if self.arrays.reported is not None and str(period) != str(
            grid.calendar_label(grid.valuation)
        ):
            time = grid.moment_of(period)
            if time is not None and time.last_whole_month < grid.end_month(grid.valuation):
                return whole_diagonals(self).as_of(period)
        return cut(self, last_diagonal(grid, period))

    def valued_at(self, date: Hashable) -> Triangle:
        """Return the triangle with its last diagonal valued at a month end inside its period.

        This is for a table headed 12, 24, 36, whose labels cannot show it. The earlier diagonals
        are interpolated to the anniversaries of the date, and `as_of` gives them back as they were.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> rows = [[40, 80, 90], [44, 70], [12]]
        >>> tri = tg.Triangle(rows, cumulative=True, origins=[2022, 2023, 2024], ages=[12, 24, 36])
        >>> june = tri.valued_at("2024-06-30")
        >>> june.ages.tolist(), june.latest.tolist()
        ([6, 18, 30], [90.0, 70.0, 12.0])
        """
        if self.arrays.excluded.any():
            raise DataError("The date changes the cells, so call .valued_at() before .exclude().")
        plain = as_reported(self)[0]
        months = months_covered(plain.grid, date)
        return restated(plain, months if months < plain.grid.dev_months else None)

    def exclude(
        self,
        *,
        cells: LabelPairs | None = None,
        origins: Labels = None,
        calendars: Labels = None,
        links: LabelPairs | None = None,
    ) -> Triangle:
        """Return a triangle with some increments left out of fits, though still counted as paid.

        Parameters
        ----------
        cells : list of (origin, age), optional
        origins, calendars : label or list of labels, optional
        links : list of (origin, age), optional
            Link ratios, each named by the age at which it starts, or as ``"12-24"``. That leaves
            out the increment of the next age.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("taylor_ashe").exclude(cells=[(4, 4)])
        >>> tri.status.loc[4, 4]
        'excluded'
        """
        chosen = select_cells(self.grid, cells, origins, calendars, links)
        return altered(self, self.source, excluded=self.arrays.excluded | chosen)

    def with_exposure(
        self, exposure: ByOriginOrCell | None, *, earned: bool | None = None
    ) -> Triangle:
        """Return the triangle with an exposure for each origin or cell, or with None for none.

        Parameters
        ----------
        exposure : array-like or None
        earned : bool, optional
            The meaning of the exposure of an origin that is not over. With False it is that of the
            whole period. With True it is what has been earned by the valuation, and the rest of the
            period is taken to go on at the same rate. If it is not given, a model that uses the
            exposure refuses, unless the number is plainly that of a whole period. For that it must
            lie on the trend of the two before it (within 7% in June, or 3% in September), or be at
            least 80% of them and too large for earned premium without growth of 60%. A model also
            refuses the earned premium of underwriting years that are still earning.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.datasets.load("christofides_small").with_exposure([5, 6, 7, 8]).exposure.tolist()
        [5.0, 6.0, 7.0, 8.0]
        """
        check_choice("earned", earned, (None, True, False))
        if exposure is not None:
            exposure = per_origin_or_cell(exposure, self.grid, "exposure", signed=True)
        return _wrap(self.arrays.with_exposure(exposure, earned), self.source)

    def regrain(
        self, grain: str | None = None, *, dev_grain: str | None = None, year_end: int | None = None
    ) -> Triangle:
        """Return the triangle added up to coarser periods, with ages in months.

        Valuations are counted back from the latest, so a quarterly triangle valued at the end of
        September gets the annual ages 9, 21, 33, ... No amount is lost. The exposure of a year that
        is not over is then what has been earned so far, and models allow for that.

        Parameters
        ----------
        grain : {"Y", "H", "Q", "M"}, optional
            The new origin period; unchanged by default.
        dev_grain : {"Y", "H", "Q", "M"}, optional
            The new development period; by default that of the origins.
        year_end : int, optional
            The month in which the new origin years end; December by default.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> rows = [[1, 1, 1, 1], [1, 1, 1], [1, 1], [1]]
        >>> halves = ["2023H1", "2023H2", "2024H1", "2024H2"]
        >>> tg.Triangle(rows, cumulative=False, origins=halves).regrain("Y").latest.tolist()
        [7.0, 3.0]
        """
        arrays = Regraining(self.grid, grain, dev_grain, year_end).apply(self.arrays)
        merged = _wrap(arrays, _derived(self.source, f"regrained to {arrays.grid.describe()}"))
        plain, months = as_reported(self)
        if months is None or merged.dev_grain != self.dev_grain:
            return merged
        again = restated(plain.regrain(grain, dev_grain=dev_grain, year_end=year_end), months)
        exposure, earned = arrays.exposure, arrays.exposure_earned
        return altered(again, merged.source, exposure=exposure, exposure_earned=earned)

    def deflate(self, index: pd.Series | Mapping[Any, float] | ArrayLike) -> Triangle:
        """Return the triangle in the money of its latest calendar period.

        Each increment is multiplied by the latest value of the index over that of its own period.

        Parameters
        ----------
        index : Series, mapping or sequence
            A price index by calendar period. A plain sequence runs up to the latest diagonal.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.Triangle([[100, 50], [120]], cumulative=False, origins=[2023, 2024])
        >>> tri.deflate({2023: 100, 2024: 125}).incremental.loc[2023].tolist()
        [125.0, 50.0]
        """
        plain, months = as_reported(self)
        if months is not None:
            return restated(plain.deflate(index), months)
        source = _derived(self.source, f"deflated to the money of {self.grid.valuation_label()}")
        return _wrap(deflated(self.arrays, index), source)

    def to_csv(
        self,
        path: str | os.PathLike[str] | IO[str],
        *,
        cumulative: bool = True,
        layout: str = "wide",
    ) -> None:
        """Write a CSV file that `read_triangle` reads back as the same triangle.

        Anything that the labels do not show, such as exclusions, is noted in brackets in the first
        cell. The note still holds if a spreadsheet saves the file again, as xlsx or in another
        locale; delete it if you edit the table. A label such as ``=1+1`` is written after an
        apostrophe, so that spreadsheets keep it as text. The file is replaced in one step.

        Parameters
        ----------
        path : path or open text file
        cumulative : bool, default True
            Whether to write the amounts to date or the increments.
        layout : {"wide", "long"}

        Examples
        --------
        >>> import sys
        >>> import triangle_glm as tg
        >>> tg.Triangle([[5, 0], [6]], cumulative=False, origins=[2023, 2024]).to_csv(sys.stdout)
        origin,1,2
        2023,5,5
        2024,6,
        """
        from triangle_glm.readers.write import write_csv

        write_csv(self, path, cumulative, layout)

    @staticmethod
    def from_chainladder(triangle: Any, *, missing: str | None = None) -> Triangle:
        """Convert a Triangle of chainladder-python that has one index row and one column.

        That package stores zero as NaN. ``missing="zero"`` or ``"unknown"`` says what its empty
        past cells are; otherwise their position decides, with a warning.

        Examples
        --------
        >>> import chainladder
        >>> import triangle_glm as tg
        >>> tg.Triangle.from_chainladder(chainladder.load_sample("raa")).shape
        (10, 10)
        """
        from triangle_glm.readers.chainladder import from_chainladder

        return from_chainladder(triangle, missing)

    def to_chainladder(self) -> Any:
        """Convert to a Triangle of chainladder-python, with a warning for whatever it cannot hold.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Triangle([[5, 8], [6]], cumulative=True, origins=[2023, 2024]).to_chainladder().shape
        (1, 1, 2, 2)
        """
        from triangle_glm.readers.chainladder import to_chainladder

        return to_chainladder(self)

    # Without this, a numpy number on the left would try to make an array of the triangle.
    __array_ufunc__ = None

    def __add__(self, other: Triangle) -> Triangle:
        if not isinstance(other, Triangle):
            return NotImplemented
        check_one_grid(self, other, "first", "second")
        return _wrap(added(self.arrays, other.arrays, 1))

    def __radd__(self, other: object) -> Triangle:
        """Let ``sum(triangles)`` start from its zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: Triangle) -> Triangle:
        if not isinstance(other, Triangle):
            return NotImplemented
        check_one_grid(self, other, "first", "second")
        return _wrap(added(self.arrays, other.arrays, -1))

    def __mul__(self, factor: float) -> Triangle:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return _wrap(scaled(self.arrays, factor))

    __rmul__ = __mul__

    def __neg__(self) -> Triangle:
        return self * -1

    def __truediv__(self, other: Triangle | float) -> Triangle | pd.DataFrame:
        if isinstance(other, Triangle):
            check_one_grid(self, other, "first", "second")
            return self.grid.frame(
                safe_divide(self.arrays.cumulative, other.arrays.cumulative, np.nan)
            )
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return _wrap(scaled(self.arrays, other, divide=True))

    def __repr__(self) -> str:
        from triangle_glm.reporting.triangle import triangle_text

        return triangle_text(self)

    def _repr_html_(self) -> str:
        from triangle_glm.reporting.triangle import triangle_html

        return triangle_html(self)


# Triangles from checked amounts


def _wrap(arrays: Arrays, source: Source | None = None) -> Triangle:
    triangle = object.__new__(Triangle)
    vars(triangle).update(arrays=arrays, source=source)
    return triangle


def on_grid(
    grid: Grid, values: FloatArray, *, cumulative: bool, exposure: FloatArray | None = None
) -> Triangle:
    """Wrap checked amounts that are NaN in the grid's future; the array is not copied."""
    return _wrap(Arrays.of(grid, values, cumulative, exposure))


def from_placed(
    built: PlacedAmounts, *, cumulative: bool, exposure: FloatArray | None = None
) -> Triangle:
    """Wrap the amounts that were placed from a table."""
    plain = on_grid(built.grid, built.values, cumulative=cumulative, exposure=exposure)
    return restated(plain, built.last_months)


def altered(triangle: Triangle, source: Source | None = None, **changes: Any) -> Triangle:
    """Return a triangle with some of its `Arrays` replaced, unchecked."""
    return _wrap(replace(triangle.arrays, **changes), source)


def _derived(source: Source | None, change: str) -> Source | None:
    """Return a source with a note of a later change to the triangle."""
    return None if source is None else replace(source, notes=(*source.notes, f"then {change}"))


def cut(triangle: Triangle, diagonal: int) -> Triangle:
    """Return the triangle with ``diagonal`` as its latest."""
    if diagonal == triangle.grid.valuation and triangle.grid.interpolated:
        return triangle
    arrays = cut_at(triangle.arrays, diagonal)
    return _wrap(arrays, _derived(triangle.source, f"cut at {arrays.grid.valuation_label()}"))


def with_period_basis(
    triangle: Triangle, origin: object, underwriting: bool | None, earned: bool | None = None
) -> Triangle:
    """Set whether the origins are underwriting periods, and whether the exposure is earned.

    If ``underwriting`` is None it is inferred from ``origin``, the heading of the origins.
    """
    check_choice("underwriting", underwriting, (None, True, False))
    wanted = bool(words.by_underwriting([origin]) if underwriting is None else underwriting)
    if wanted != triangle.underwriting:
        plain, months = as_reported(triangle)
        grid = plain.grid.replace(underwriting=wanted)
        triangle = restated(altered(plain, plain.source, grid=grid), months)
    given = triangle.arrays.given_exposure
    if earned is None or given is None:
        return triangle
    return _wrap(triangle.arrays.with_exposure(given, earned), triangle.source)


# A last diagonal that covers part of a period


def restated(plain: Triangle, last_months: int | None) -> Triangle:
    """Interpolate the history to a last diagonal of ``last_months``; None is a whole period."""
    if last_months is None:
        return plain
    return _wrap(restate(plain.arrays, last_months), plain.source)


def as_reported(triangle: Triangle) -> tuple[Triangle, int | None]:
    """Undo `restated`, and return the months too. The result is for storing and not for fitting."""
    reported = triangle.arrays.reported
    if reported is None:
        return triangle, None
    plain = _wrap(unrestate(triangle.arrays, reported), triangle.source)
    return plain, reported.last_months


def whole_diagonals(triangle: Triangle) -> Triangle:
    """Return the triangle as it was reported, without a last diagonal that covers part of a period."""
    plain, months = as_reported(triangle)
    if months is None:
        return triangle
    plain = altered(plain, plain.source, exposure=triangle.arrays.exposure)
    return cut(plain, plain.grid.valuation - 1)


def lacks_valuation_date(grid: Grid) -> bool:
    """Return whether the newest origin is labelled like "2024 YTD" but has a whole period's age."""
    marked = [origin for origin in grid.origins[-2:] if origin in words.UNFINISHED]
    return marked == [grid.origins[-1]] and grid.elapsed[-1] == 1 and grid.valuation > 0


def check_last_diagonal(triangle: Triangle, advice: str) -> None:
    """Refuse a last diagonal that is labelled as part of a period, and has no date."""
    if lacks_valuation_date(grid := triangle.grid):
        raise DataError(
            f"Origin {grid.origins[-1]} is not over, but its age is a whole period, so the last "
            f"diagonal would be taken as a whole one. {advice}, or drop it with "
            f"as_of='{grid.calendar_label(grid.valuation - 1)}'."
        )


# Comparing two triangles


def check_one_grid(first: Triangle, second: Triangle, first_name: str, second_name: str) -> None:
    """Refuse two triangles unless their cells stand for the same periods."""
    one, other = first.grid, second.grid
    for kind, ours, theirs in (
        ("origins", one.origins, other.origins),
        ("ages", one.ages, other.ages),
    ):
        if list(map(show, ours)) != list(map(show, theirs)):
            raise DataError(
                f"The {first_name} triangle has {len(ours)} {kind}, {listing(map(show, ours), most=3)},"
                f" and the {second_name} one has {len(theirs)}, {listing(map(show, theirs), most=3)}. "
                "Give both the same labels, with .as_of() or .regrain() if need be."
            )
    if vars(one.replace(origins=(), ages=())) != vars(other.replace(origins=(), ages=())):
        raise DataError(
            f"The {first_name} triangle has {one.describe()}, and the {second_name} one has "
            f"{other.describe()}. Give both the same underwriting=, and bring them to one date and "
            "grain with .as_of() or .regrain()."
        )


def changed_past(earlier: Triangle, later: Triangle) -> str | None:
    """Name the cells that both triangles report, and on which they differ, if there are any."""
    dropped = continuation(earlier.grid, later.grid).dropped
    old, new = whole_diagonals(earlier).arrays, whole_diagonals(later).arrays
    rows = max(min(old.grid.shape[0] - dropped, new.grid.shape[0]), 0)
    _, was, now = np.intersect1d(old.grid.age_months, new.grid.age_months, return_indices=True)
    pairs = [(old.cumulative, new.cumulative)]
    if (old.grid.dev_months, old.grid.first_age) == (new.grid.dev_months, new.grid.first_age):
        pairs.append((old.incremental, new.incremental))
    changed: BoolArray = np.zeros(new.grid.shape, dtype=bool)
    for first, second in pairs:
        amounts = first[dropped : dropped + rows, was]
        rounding = 1e-9 * np.nanmax(np.abs(amounts), initial=0)
        changed[:rows, now] |= np.abs(second[:rows, now] - amounts) > rounding
    return new.grid.name_cells(changed) if changed.any() else None


# Many triangles from one table


Triangles = dict[tuple[Any, ...], Triangle | TriangleError]


def split_long(
    frame: pd.DataFrame | Records,
    by: Labels,
    *,
    origin: Hashable,
    value: Hashable,
    cumulative: bool,
    dev: Hashable = None,
    valuation: Hashable = None,
    exposure: Hashable | ByOriginOrCell = None,
    underwriting: bool | None = None,
    **options: Any,
) -> Triangles:
    """Return each group's triangle, or the error that its rows raise, in the order of the keys.

    The other options are those of `Triangle.from_long`; ``exposure`` names a column.
    """
    chosen = BuildOptions(cumulative, **options)
    table = frame if isinstance(frame, Records) else Records(frame, dayfirst=chosen.dayfirst)
    builder = GroupBuilder(long_cells(table, origin, value, dev, valuation), chosen)
    if exposure is not None:
        if not names_column(table, exposure):
            raise DataError("exposure= must name a column when a table holds many triangles.")
        exposures = table.unchecked_amounts(exposure)
    underwriting = words.by_underwriting([origin]) if underwriting is None else underwriting
    triangles: Triangles = {}
    caveats, earned = {}, words.is_earned(exposure) if chosen.as_of is None else None
    for key, rows in groups(table, by).items():
        try:
            with collect_caveats(quiet=True) as caught, settled():
                built = builder.build(rows)
            size = None
            if exposure is not None:
                size = exposure_by_origin(table, exposure, exposures, built)
            triangle = from_placed(built, cumulative=cumulative, exposure=size)
            # A reader passes its own `Records`, and makes this check once it has seen the titles.
            if table is not frame and chosen.as_of is None:
                check_last_diagonal(triangle, "Give its valuation date in a column, as valuation=")
            triangles[key] = with_period_basis(triangle, origin, underwriting, earned)
        except TriangleError as error:
            triangles[key] = error.with_traceback(None)
            continue
        if messages := warnings_in(caught):
            caveats[", ".join(map(str, key))] = " ".join(messages)
    if caveats:
        first, *others = caveats
        more = f" There are caveats too for {listing(f'({key})' for key in others)}."
        warn(f"In the triangle ({first}): {caveats[first]}{more if others else ''}")
    return triangles
