"""A layout as the statsmodels `Summary` that ``summary()`` returns.

Importing statsmodels takes longer than most fits, so what only prints uses `Layout` itself.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from triangle_glm._display.layout import Layout
from triangle_glm._display.tables import Table, described_tables


class TextSummary(Layout, Summary):  # type: ignore[misc]
    """The stock class neither escapes labels nor wraps notes, so `Layout` does the writing."""

    def __init__(self, title: str, sections: Sequence[Table], notes: Sequence[str]) -> None:
        Summary.__init__(self)
        Layout.__init__(self, title, sections, notes)
        self.tables = [
            SimpleTable(
                [list(row[1:]) for row in section.rows],
                headers=list(section.header[1:]) or None,
                stubs=[row[0] for row in section.rows],
                title=section.title,
            )
            for section in self.sections
        ]
        self.extra_txt = "\n".join(notes) or None


def described(
    title: str,
    facts: Mapping[str, object],
    frames: Mapping[str, pd.DataFrame],
    notes: Sequence[str] = (),
) -> TextSummary:
    """Return a summary of single statistics and titled frames."""
    return TextSummary(title, described_tables(facts, frames), notes)
