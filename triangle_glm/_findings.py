"""Rules that are written once, and serve one triangle or a stack of them.

A rule takes arrays that may have a leading axis of triangles, and yields a `Finding` for each thing
that it might say: a mask of the triangles that it concerns, and a function that words it for one of
them. A single fit passes its findings to `say`. A portfolio counts them by their masks, and words
only those that are read.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from triangle_glm._typing import IntArray
from triangle_glm.errors import ModelError, note, warn

if TYPE_CHECKING:
    from triangle_glm.triangles.grid import Grid

# A triangle's place on the leading axis. Without that axis it is (), which takes the whole array.
At = int | tuple[()]


class Finding(NamedTuple):
    """Something to say ``where`` a mask holds. An error ends the fit, so nothing later is said.

    ``stake`` is the amount at stake in a warning, with the shape of the mask.
    """

    kind: Literal["error", "warning", "note"]
    where: Any
    words: Callable[[Grid, At], str]
    topic: str | None = None
    stake: Any = None

    def among(self, rows: IntArray, count: int) -> Finding:
        """Return what was found in some ``rows``, in rising order, as a finding of all ``count``."""
        where = np.zeros(count, dtype=bool)
        where[rows] = self.where
        stake = np.full(count, np.nan)
        stake[rows] = np.nan if self.stake is None else self.stake
        return self._replace(
            where=where,
            words=lambda grid, k: self.words(grid, int(rows.searchsorted(k))),
            stake=stake,
        )


def fixed(text: str) -> Callable[[Grid, At], str]:
    """Return the words of a finding that is the same for every triangle."""
    return lambda grid, k: text


def say(findings: Iterable[Finding], grid: Grid) -> None:
    """Raise the findings of a single triangle."""
    for kind, where, words, topic, stake in findings:
        if not where:
            continue
        if kind == "error":
            raise ModelError(words(grid, ()))
        if kind == "warning":
            warn(words(grid, ()), topic=topic, stake=stake)
        else:
            note(words(grid, ()), topic=topic)
