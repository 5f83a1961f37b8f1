"""The colours, figures and labelled axes that all plots share."""

from __future__ import annotations

import io
import math
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullFormatter

from triangle_glm import _document
from triangle_glm._document import label, printable
from triangle_glm.errors import DataError

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PINK, GREY = "#56B4E9", "#CC79A7", "#666666"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PINK, SKY)
NAVY = "#003F63"

# Steps between ticks that keep to the same month or quarter of the year.
_STEPS = (1, 2, 4, 6, 12, 24, 36, 48, 60, 120)
# Labels are cut to the first of these lengths, and fit a report's fixed margins up to the second.
_LONGEST, _SHORT_LABEL = 20, 7


class ReportFigure(Figure):
    """A figure for a report, on which a plot chooses the size and leaves the layout alone."""


def rendered(draw: Callable[..., Any], description: str, origins: Any) -> _document.Figure:
    """Return a plot as a PNG file. It takes ``ax=``, or ``fig=`` for panels that name ``origins``.

    Matplotlib's constrained layout measures every label in two trial drawings, which makes a
    review's pack a quarter slower. So margins are fixed, unless the origins have long names.
    """
    measured = any(len(str(origin)) > _SHORT_LABEL for origin in origins or ())
    layout: Any = "constrained" if measured else "none"
    fig = ReportFigure(figsize=(8.0, 4.4), dpi=120, layout=layout)
    draw(**{"fig": fig} if origins else {"ax": _tidy(fig.add_subplot())})
    width, height = fig.get_size_inches()
    left, right, top, bottom = (0.8, 0.45, 0.85, 0.95) if origins else (1.15, 0.3, 0.45, 0.75)
    first: Any = fig.axes[0]
    rows, columns = first.get_subplotspec().get_topmost_subplotspec().get_geometry()[:2]
    shared = len(first.get_shared_y_axes().get_siblings(first)) > 1
    down, across = (0.4, 0.2) if shared else (0.85, 0.75)
    # These are in inches, and matplotlib takes a gap as a share of a panel.
    fig.subplotpars.update(
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=across * columns / (width - left - right - across * (columns - 1)),
        hspace=down * rows / (height - top - bottom - down * (rows - 1)),
    )
    if not measured:
        fig.subplots_adjust()
    stream = io.BytesIO()
    options: Any = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
    FigureCanvasAgg(fig).print_png(stream, **options)
    return _document.Figure(stream.getvalue(), description, round(100 * width), round(100 * height))


def _figure(fig: Any, size: tuple[float, float]) -> Any:
    """Return the user's figure, or a new one."""
    if isinstance(fig, ReportFigure):
        fig.set_size_inches(size)
        return fig
    if fig is not None:
        if not isinstance(fig, FigureBase):
            raise DataError(
                f"fig= must be a matplotlib Figure, not {type(fig).__name__}: this plot has several "
                "panels. Pass plt.figure(), or leave it out."
            )
        if isinstance(fig, Figure) and not fig.axes and fig.get_layout_engine() is None:
            fig.set_layout_engine("constrained")
        return fig
    from matplotlib import pyplot as plt

    fig = plt.figure(figsize=size, layout="constrained")
    if "ipykernel" in sys.modules and "inline" in plt.get_backend():
        fig._ipython_display_ = partial(_show_once, fig)
    return fig


def _show_once(fig: Any) -> None:
    """Display a figure in a notebook and close it, or the end of the cell would show it again."""
    from IPython.display import display
    from matplotlib import pyplot as plt

    del fig._ipython_display_
    plt.close(fig)
    display(fig)


def axes(ax: Any, size: tuple[float, float] = (8.0, 4.4)) -> Any:
    """Return the user's axes, or those of a new figure."""
    if ax is not None and not isinstance(ax, Axes):
        raise DataError(
            f"ax= must be one matplotlib Axes, not {type(ax).__name__}. Pass plt.gca(), or leave "
            "it out."
        )
    return _tidy(_figure(None, size).add_subplot()) if ax is None else ax


def panels(fig: Any, size: tuple[float, float], count: int, across: int, **options: Any) -> Any:
    """Return ``count`` axes, in rows of ``across``, on the user's figure or a new one."""
    grid = (
        _figure(fig, size).subplots(-(-count // across), across, squeeze=False, **options).ravel()
    )
    for spare in grid[count:]:
        spare.remove()
    return [_tidy(ax) for ax in grid[:count]]


def _tidy(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: object) -> str:
    """Write a user's label so that matplotlib does not read it as mathematics."""
    return printable(label(value)).replace("$", r"\$")


def finish(
    ax: Any,
    title: str,
    periods: Sequence[object] | None = None,
    *,
    y: Literal["amount", "share", None] = None,
    most: int = 10,
    size: str = "large",
    **settings: Any,
) -> Any:
    """Give axes their title, ticks and other ``settings``, and return their figure.

    ``periods`` name the whole positions along the x axis, of which at ``most`` so many are shown.
    ``y`` chooses the format of the other axis.
    """
    # With a height given, matplotlib need not measure the ticks to find one.
    ax.set_title(title, loc="left", fontsize=size, y=1.0)
    ax.set(**settings)
    if periods is not None:
        label_ticks(ax.xaxis, periods, most)
    if y == "amount":
        amount_axis(ax.yaxis)
    elif y == "share":
        ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:z.6g}%")
    return ax.figure


def finish_panels(fig: Any, heading: str, keys: Mapping[str, Any] | None = None) -> Any:
    """Put a heading, which may hold a user's formula, above all the panels and a legend below.

    The legend has the ``keys``, or else all that the panels have labelled.
    """
    drawn = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in fig.axes)
    keys = keys or {name: handle for pairs in drawn for handle, name in pairs}
    width = int(fig.bbox.width / fig.dpi * 9.5)
    fig.suptitle(text(textwrap.fill(heading, width, max_lines=2)), x=0.01, ha="left", weight="bold")
    fig.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return fig


def origin_colours(origins: Sequence[object], ax: Any) -> Any:
    """Return a colour for each origin, and draw their scale beside some axes."""
    # The palest end of the scale would vanish on white.
    colours = colormaps["viridis"](np.linspace(0, 0.88, len(origins)))
    scale = ScalarMappable(Normalize(-0.5, len(origins) - 0.5), ListedColormap(colours))
    bar = np.ravel(ax)[0].figure.colorbar(scale, ax=ax, label="Origin", aspect=30, pad=0.02)
    bar.outline.set_visible(False)
    bar.ax.invert_yaxis()
    label_ticks(bar.ax.yaxis, origins, 16)
    return colours


def remark(ax: Any, words: str) -> None:
    """Write in the middle of a panel why it is empty."""
    box = {"facecolor": "white", "edgecolor": "none"}
    ax.text(0.5, 0.6, words, transform=ax.transAxes, ha="center", color=GREY, bbox=box)


def legend_above(ax: Any, keys: Mapping[str, Any]) -> None:
    """Put a legend level with the title, where it hides no data."""
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(keys.values(), keys, ncols=len(keys), frameon=False, fontsize="small", **place)


class _PeriodLocator(Locator):
    """Evenly spaced whole positions, as many as have room for level labels when they are drawn."""

    def __init__(self, count: int, letters: int, most: int) -> None:
        self._count, self._letters, self._most = count, letters, most

    def __call__(self) -> list[float]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        start, stop = max(math.ceil(low), 0), min(math.floor(high) + 1, self._count)
        level, box = axis.axis_name == "x", axis.axes.bbox
        points = (box.width if level else box.height) * 72 / axis.axes.figure.dpi
        setting = rcParams["xtick.labelsize"] if level else rcParams["ytick.labelsize"]
        size = FontProperties(size=setting).get_size()
        room = size * (0.62 * self._letters + 0.8 if level else 1.5)
        least = max(room * (high - low) / max(points, 1), (stop - start) / self._most)
        step = next((step for step in _STEPS if step >= least), math.ceil(least))
        return list(range(start, stop, step))


def label_ticks(axis: Any, labels: Sequence[object], most: int = 10) -> None:
    """Name the whole-number positions, thinned to stay legible."""
    half = _LONGEST // 2
    names = [
        n if len(n) <= _LONGEST else f"{n[: half - 1]}…{n[-half:]}" for n in map(label, labels)
    ]
    axis.set_major_locator(_PeriodLocator(len(names), max(map(len, names), default=1), most))
    by_position = dict(enumerate(map(text, names)))
    axis.set_major_formatter(lambda position, _: by_position.get(position, ""))


def amount_axis(axis: Any) -> None:
    """Space and write the ticks of amounts, on a linear or a log scale."""
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_data_interval())
        decades = math.log10(high / low) if 0 < low < high < math.inf else 0.0
        marks = (1,) if decades > 2.5 else (1, 3) if decades > 1.2 else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=marks, numticks=7))
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axis.set_major_formatter(_short_amount)


def _short_amount(value: float, _: object) -> str:
    """Format an amount as 250k, 1.5m or 2bn."""
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:,.6g}{suffix}"
    return f"{value:z.6g}"
