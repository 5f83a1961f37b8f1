"""What became of each member of a portfolio, whether it was fitted alone or in a stack."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from triangle_glm.errors import at_stake, ranked
from triangle_glm.models import batch
from triangle_glm.models.stacking import Totals
from triangle_glm.portfolio.lazy_table import lazy_table

_FIGURES = pd.Index(["reserve", "se"])


class Rows:
    """The figures and the state of every member; a stack's messages are worded on request.

    Attributes
    ----------
    alone : dict
        By position, the attempts of the members that had a fit of their own.
    done, failed, warned : ndarray of bool
    stakes : ndarray
        The most that is at stake in any one of a member's warnings.
    """

    def __init__(self, count: int) -> None:
        self.alone: dict[int, batch.Attempt] = {}
        self.done, self.failed, self.warned = np.zeros((3, count), dtype=bool)
        self.stakes = np.zeros(count)
        self._figures = np.full((count, 2), np.nan)
        self._stacked: list[Totals] = []
        # For a member of a stack, which stack and where in it.
        self._stack, self._within = np.zeros((2, count), dtype=int)

    def add_stack(self, totals: Totals) -> None:
        within = np.flatnonzero(totals.settled)
        places, failed = totals.stack.places[within], totals.having("error")[within]
        self.done[places], self.failed[places] = True, failed
        self.warned[places] = totals.having("warning")[within]
        self.stakes[places] = totals.stakes()[within]
        self._figures[places, 0] = totals.reserve[within]
        self._figures[places, 1] = totals.se[within]
        self._figures[places[failed]] = np.nan
        self._stack[places], self._within[places] = len(self._stacked), within
        self._stacked.append(totals)

    def add(self, place: int, attempt: batch.Attempt) -> None:
        self.failed[place], self.warned[place] = attempt.error is not None, bool(attempt.warnings)
        if attempt.error is None:
            self._figures[place] = attempt.value[:2]
            self.stakes[place] = max(
                (at_stake(x, attempt.value[0]) for x in attempt.warnings), default=0
            )
        self.alone[place], self.done[place] = attempt, True

    def attempt(self, place: int) -> batch.Attempt:
        """Return what became of a member, with the most money at stake in its first warning."""
        found = self.alone.get(place)
        if found is None:
            found = self._stacked[self._stack[place]].attempt(int(self._within[place]))
        if len(found.warnings) < 2:
            return found
        reserve = 0.0 if found.error else float(self._figures[place, 0])
        return found._replace(warnings=tuple(ranked(found.warnings, reserve)))

    def table(self, index: pd.Index) -> pd.DataFrame:
        """Return the columns ``reserve``, ``se``, ``warnings``, ``error`` and ``notes``."""
        figures = pd.DataFrame(self._figures, index=index, columns=_FIGURES.copy(), copy=True)
        return lazy_table(figures, self._worded) if self._stacked else self._worded(figures)

    def _worded(self, figures: pd.DataFrame) -> pd.DataFrame:
        attempts = [self.attempt(place) for place in range(len(figures))]
        return batch.with_messages(figures, attempts)

    def warn(self, keys: Sequence[Hashable]) -> None:
        """Point to the members that failed and to those with caveats."""
        flagged = np.flatnonzero(self.warned & ~self.failed)
        flagged = flagged[np.argsort(-self.stakes[flagged], kind="stable")]
        failed, consequence = np.flatnonzero(self.failed), "so their reserves are NaN"
        batch.warn_of_attempts(keys, failed, flagged, self.attempt, "triangles", consequence)
