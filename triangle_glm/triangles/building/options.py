"""The choices that turn labelled cells into a triangle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm.errors import DataError, check_choice
from triangle_glm.timeline.labels import moment
from triangle_glm.timeline.periods import MONTHS


def check_cumulative(cumulative: object) -> None:
    if not isinstance(cumulative, bool | np.bool_):
        raise DataError(f"cumulative={cumulative!r} must be True or False; it is not guessed.")


@dataclass(frozen=True)
class Options:
    """Checked keywords of `read_triangle`, `Triangle.from_long` and `Triangle.from_transactions`."""

    cumulative: bool
    grain: str | None = None
    dev_grain: str | None = None
    as_of: object = None
    year_end: int | None = None
    dayfirst: bool | None = None
    missing: str | None = None
    zeros: str | None = None
    dash: str | None = None

    def __post_init__(self) -> None:
        check_cumulative(self.cumulative)
        if isinstance(self.year_end, np.integer):
            object.__setattr__(self, "year_end", int(self.year_end))
        choices: dict[str, list[object]] = {
            "grain": [*MONTHS],
            "dev_grain": [*MONTHS],
            "year_end": [*range(1, 13)],
            "dayfirst": [True, False],
            "missing": ["unknown", "zero"],
            "zeros": ["future", "data"],
            "dash": ["zero", "unknown"],
        }
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), allowed)

    def cutoff(self, year_end: int | None = None) -> int | None:
        """Return the last month that is over by ``as_of``, in years that end with ``year_end``."""
        if self.as_of is None:
            return None
        time = moment(self.as_of, dayfirst=self.dayfirst, year_end=year_end or self.year_end)
        if time is None:
            raise DataError(f"as_of={self.as_of!r} is no date or period. Write it like 2024-12-31.")
        return time.last_whole_month
