"""Plots as PNG files, for pages and workbooks.

Matplotlib's automatic layout measures every label in two trial drawings, which is most of the cost
of a plot. Here the margins are fixed in inches and the figure is drawn once, without pyplot.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any, NamedTuple

DPI = 120
# Room, in inches, for the labels and titles of one panel and of several.
_ONE = {"left": 1.15, "right": 0.3, "top": 0.45, "bottom": 0.75}
_SEVERAL = {"left": 0.8, "right": 0.45, "top": 0.85, "bottom": 0.95}
_BETWEEN_ROWS, _BETWEEN_COLUMNS = 0.85, 0.75
_BETWEEN_SHARED_ROWS, _BETWEEN_SHARED_COLUMNS = 0.4, 0.2


class Picture(NamedTuple):
    """A PNG, what it shows, and its width in CSS pixels."""

    png: bytes
    description: str
    width: int


def of_axes(draw: Callable[..., Any], description: str) -> Picture:
    """Draw a plot that takes ``ax=``."""
    from triangle_glm.reporting.plots import style

    plate = _plate("none")
    draw(ax=style.tidy(plate.add_subplot()))
    _set_margins(plate, _ONE)
    return _saved(plate, description)


def of_panels(draw: Callable[..., Any], description: str, *, measured: bool = False) -> Picture:
    """Draw a plot that takes ``fig=``; ``measured`` pays for a layout that fits long labels."""
    plate = _plate("constrained" if measured else "none")
    draw(fig=plate)
    if not measured:
        _set_margins(plate, _SEVERAL)
    return _saved(plate, description)


def _plate(layout: Any) -> Any:
    from triangle_glm.reporting.plots import style

    return style.Plate(figsize=(8.0, 4.4), dpi=DPI, layout=layout)


def _set_margins(plate: Any, inches: dict[str, float]) -> None:
    (width, height), first = plate.get_size_inches(), plate.axes[0]
    rows, columns = first.get_subplotspec().get_topmost_subplotspec().get_gridspec().get_geometry()
    shared = len(first.get_shared_y_axes().get_siblings(first)) > 1

    def gap(between: float, room: float, count: int) -> float:
        """Matplotlib takes a gap as a share of a panel."""
        return between * count / (room - between * (count - 1))

    plate.subplots_adjust(
        left=inches["left"] / width,
        right=1 - inches["right"] / width,
        bottom=inches["bottom"] / height,
        top=1 - inches["top"] / height,
        wspace=gap(
            _BETWEEN_SHARED_COLUMNS if shared else _BETWEEN_COLUMNS,
            width - inches["left"] - inches["right"],
            columns,
        ),
        hspace=gap(
            _BETWEEN_SHARED_ROWS if shared else _BETWEEN_ROWS,
            height - inches["top"] - inches["bottom"],
            rows,
        ),
    )


def _saved(plate: Any, description: str) -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    stream = io.BytesIO()
    canvas = FigureCanvasAgg(plate)
    canvas.print_png(stream, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Picture(stream.getvalue(), description, round(100 * plate.get_figwidth()))
