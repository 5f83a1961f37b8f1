"""The colours, figures and labelled axes that all plots share."""

from __future__ import annotations

import io
import math
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from triangle_glm import _document
from triangle_glm._document import label, printable
from triangle_glm.errors import DataError

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PINK, GREY = "#56B4E9", "#CC79A7", "#666666"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PINK, SKY)
SEQUENTIAL, DIVERGING = "viridis", "PuOr_r"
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
    fig = ReportFigure(figsize=(8.0, 4.4), dpi=120, layout="constrained" if measured else "none")
    draw(**{"fig": fig} if origins else {"ax": tidy(fig.add_subplot())})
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


def figure(fig: Any = None, size: tuple[float, float] = (7.0, 4.2)) -> Any:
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


def axes(ax: Any = None, size: tuple[float, float] = (7.0, 4.2)) -> Any:
    """Return the user's axes, or those of a new figure."""
    if ax is not None and not isinstance(ax, Axes):
        raise DataError(
            f"ax= must be one matplotlib Axes, not {type(ax).__name__}. Pass plt.gca(), or leave "
            "it out."
        )
    return tidy(figure(size=size).add_subplot()) if ax is None else ax


def tidy(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: object) -> str:
    """Write a user's label so that matplotlib does not read it as mathematics."""
    return printable(label(value)).replace("$", r"\$")


def title(ax: Any, words: str, size: str = "large") -> None:
    # With a height given, matplotlib need not measure the ticks to find one.
    ax.set_title(words, loc="left", fontsize=size, y=1.0)


def heading(fig: Any, words: str) -> None:
    """Put a line, which may hold a user's formula, above all the panels."""
    width = int(fig.bbox.width / fig.dpi * 9.5)
    fig.suptitle(text(textwrap.fill(words, width, max_lines=2)), x=0.01, ha="left", weight="bold")


def remark(ax: Any, words: str) -> None:
    """Say in the middle of a panel why it is empty."""
    box = {"facecolor": "white", "edgecolor": "none"}
    ax.text(0.5, 0.6, words, transform=ax.transAxes, ha="center", color=GREY, bbox=box)


def legend_above(ax: Any, keys: Mapping[str, Any]) -> None:
    """Put a legend level with the title, where it hides no data."""
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(keys.values(), keys, ncols=len(keys), frameon=False, fontsize="small", **place)


def legend_below(fig: Any, keys: Mapping[str, Any]) -> None:
    fig.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), frameon=False)


class _PeriodLocator(Locator):
    """Evenly spaced whole positions, as many as have room for level labels when they are drawn."""

    def __init__(self, first: int, count: int, letters: int, most: int) -> None:
        self._first, self._count, self._letters, self._most = first, count, letters, most

    def __call__(self) -> list[float]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        start = max(math.ceil(low), self._first)
        stop = min(math.floor(high) + 1, self._first + self._count)
        level, box = axis.axis_name == "x", axis.axes.bbox
        points = (box.width if level else box.height) * 72 / axis.axes.figure.dpi
        setting = rcParams["xtick.labelsize"] if level else rcParams["ytick.labelsize"]
        size = FontProperties(size=setting).get_size()
        room = size * (0.62 * self._letters + 0.8 if level else 1.5)
        least = max(room * (high - low) / max(points, 1), (stop - start) / self._most)
        step = next((step for step in _STEPS if step >= least), math.ceil(least))
        return list(range(start, stop, step))


def label_ticks(axis: Any, labels: Sequence[object], *, first: int = 0, most: int = 10) -> None:
    """Name the whole-number positions from ``first`` on, thinned to stay legible."""
    names = [label(value) for value in labels]
    half = _LONGEST // 2
    names = [n if len(n) <= _LONGEST else f"{n[: half - 1]}…{n[-half:]}" for n in names]

    def name(position: float, _: object) -> str:
        index = round(position) - first
        return text(names[index]) if position == round(position) and 0 <= index < len(names) else ""

    axis.set_major_locator(_PeriodLocator(first, len(names), max(map(len, names), default=1), most))
    axis.set_major_formatter(FuncFormatter(name))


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
    amount_ticks(axis)


def amount_ticks(axis: Any) -> None:
    """Write amounts as 250k, 1.5m or 2bn."""

    def short(value: float, _: object) -> str:
        for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
            if abs(value) >= size:
                return f"{value / size:,.6g}{suffix}"
        return f"{value:z.6g}"

    axis.set_major_formatter(FuncFormatter(short))
