"""Tables whose cells have been written as text, ready for any format."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import amount_format, blank_or, fact, label, share

LEVELS = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)
_MOST_ROWS = 60


@dataclass(frozen=True)
class Table:
    """Rows of text whose first cell is a label. ``total`` sets the last row apart."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    total: bool = False

    @property
    def lines(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    @property
    def worded(self) -> list[bool]:
        """For each column, whether it holds labels or sentences, which stand to the left."""
        return [
            position == 0 or not self.header or any(" " in cell for cell in column[1:])
            for position, column in enumerate(zip(*self.lines, strict=True))
        ]


def frame_table(title: str, frame: pd.DataFrame) -> Table:
    """Write a frame with one format for each column, leaving unknown entries blank."""
    columns = [_column(frame.iloc[:, k]) for k in range(frame.shape[1])]
    header = (heading(frame.index), *map(label, frame.columns))
    return Table(title, header, list(zip(map(label, frame.index), *columns, strict=True)))


def described_tables(
    facts: Mapping[str, object], frames: Mapping[str, pd.DataFrame]
) -> list[Table]:
    """Write single statistics and titled frames, leaving out what is empty."""
    tables = [Table("", (), [(name, fact(value)) for name, value in facts.items()])]
    tables += [frame_table(title, frame) for title, frame in frames.items()]
    return [table for table in tables if table.rows]


def heading(index: pd.Index) -> str:
    return ", ".join(str(name) for name in index.names if name is not None)


def _column(values: pd.Series) -> list[str]:
    if values.dtype.kind != "f":
        return ["" if pd.isna(value) else fact(value) for value in values]
    if values.name == "cv":
        return [blank_or(value, share) for value in values]
    if values.name in ("t", "z"):
        return [blank_or(value, "{:z.2f}".format) for value in values]
    largest = values[np.isfinite(values)].abs().max()
    plain = 0.01 <= largest < 100 or str(values.name).startswith("P>")
    write = "{:z.4f}".format if plain else amount_format(values)
    return [blank_or(value, write) for value in values]


def usable_levels(draws: int) -> list[float]:
    """Return the customary confidence levels that so many draws can reach."""
    return [level for level in LEVELS if (1 - level) * draws > 1 - 1e-9]


def risk_table(sample: Any, write: Callable[[float], str]) -> Table:
    """Write the quantiles and tail values at risk of anything that has draws."""
    rows = [
        (f"{100 * level:g}%", write(sample.quantile(level)), write(sample.tvar(level)))
        for level in usable_levels(len(sample.draws))
    ]
    return Table("", ("Level", "Quantile", "Tail value at risk"), rows)


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a notebook show this frame's sentences whole and its amounts without exponents.

    The frame stays a plain DataFrame, as comparisons of frames require, and pandas' options are
    left alone. Frames derived from it display as usual.
    """
    vars(frame)["_repr_html_"] = partial(_notebook_html, frame)
    return frame


def _notebook_html(frame: pd.DataFrame) -> str:
    columns = {k: _column(frame.iloc[:, k]) for k in range(frame.shape[1])}
    written = pd.DataFrame(columns, index=frame.index).set_axis(frame.columns, axis=1)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{written.to_html(max_rows=_MOST_ROWS)}</div>'
    )
