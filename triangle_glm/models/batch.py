"""Many fits at once: the options of their reserves, and the table of their figures and caveats.

Portfolios, back-tests and comparisons run their fits through `_parallel`, and share these parts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import label
from triangle_glm._typing import IntArray
from triangle_glm.errors import (
    Caveat,
    TriangleError,
    listing,
    note,
    silenced,
    warn,
)
from triangle_glm.patterns.tails import DevPeriods

# The result of `_parallel.attempt`: a value, or None if the work failed, and the caveats.
Outcome = tuple[Any, Sequence[Caveat]]
_MOST_LINES, _MOST_NOTES = 20, 5
_MESSAGE_COLUMNS = {"warning": "warnings", "error": "error", "note": "notes"}


@dataclass(frozen=True)
class ReserveOptions:
    """The options of every fit's reserve. None leaves the fit's own default."""

    dev_periods: DevPeriods = None
    earned: Any = None
    basis: str | None = None
    inflate: Any = None
    discount: Any = None

    @property
    def plain(self) -> bool:
        return all(value is None for value in vars(self).values())

    def reserve(self, fit: Any) -> Any:
        return self._valued(
            fit.reserve(dev_periods=self.dev_periods, earned=self.earned, basis=self.basis)
        )

    def sample(self, fit: Any, draws: int, seed: int) -> Any:
        return self._valued(
            fit.bootstrap(
                draws, seed=seed, dev_periods=self.dev_periods, earned=self.earned, basis=self.basis
            )
        )

    def _valued(self, reserve: Any) -> Any:
        if reserve.measure not in (None, "paid"):
            # A row has no summary of its own in which to say what its figure is.
            for text in reserve.notes:
                note(text)
        return valued(reserve, self.inflate, self.discount)


def fit_model(model: Callable[[Any], Any], data: Any) -> Any:
    """Build and fit a model; the callable may also return a fit."""
    if isinstance(data, TriangleError):
        raise data
    built = model(data)
    return built.fit() if hasattr(built, "fit") else built


def valued(reserve: Any, inflate: Any, discount: Any) -> Any:
    """Apply the rates that were given."""
    if inflate is not None:
        reserve = reserve.inflate(inflate)
    return reserve if discount is None else reserve.discount(discount)


def whole_reserve(fit: Any, dev_periods: DevPeriods = None) -> Any:
    """Return the reserve of whole origins for a diagnostic, with no caveat on unexpired risk."""
    with silenced("unexpired"):
        return fit.reserve(dev_periods=dev_periods, earned=False)


def own_seeds(seed: int, count: int) -> list[int]:
    """Return a seed for each position, so that no two pieces of work share random numbers."""
    return np.random.SeedSequence(seed).generate_state(count, np.uint64).tolist()  # type: ignore[no-any-return]


def outcome_table(
    outcomes: Sequence[Outcome], index: pd.Index, columns: Sequence[str]
) -> pd.DataFrame:
    """Lay out outcomes whose values start with a number for each column.

    After those come each row's ``warnings``, ``error`` and ``notes``: lines of text, or None.
    """
    blank = (np.nan,) * len(columns)
    figures = zip(*[value or blank for value, _ in outcomes], strict=False)
    data: dict[str, Any] = {
        name: np.array(values, dtype=float) for name, values in zip(columns, figures, strict=False)
    }
    texts: dict[str, list[Any]] = {kind: [None] * len(outcomes) for kind in _MESSAGE_COLUMNS}
    for row, (_, caveats) in enumerate(outcomes):
        for caveat in caveats:
            column = texts[caveat.kind]
            column[row] = str(caveat) if column[row] is None else column[row] + "\n" + caveat
    for kind, name in _MESSAGE_COLUMNS.items():
        data[name] = pd.Series(texts[kind], index, dtype=object)
    return pd.DataFrame(data, index, copy=False)


def warn_of_rows(
    table: pd.DataFrame,
    noun: str,
    consequence: str,
    order: IntArray | None = None,
    topic: str | None = None,
) -> None:
    """Count the rows of a table that failed and those with warnings, and quote the first of each.

    Those with warnings are taken in ``order``, if that is given.
    """
    errors, warnings = table["error"].to_numpy(), table["warnings"].to_numpy()
    order = np.arange(len(table)) if order is None else order
    failed = np.flatnonzero(errors)
    flagged = order[(warnings.astype(bool) & ~errors.astype(bool))[order]]

    def names(rows: Any) -> str:
        return listing((table.index[row] for row in rows), len(rows), most=3)

    if len(failed):
        warn(
            f"{len(failed):,} of {len(table):,} {noun} failed, {consequence}: {names(failed)}. The "
            f"column error gives each reason. The first: {errors[failed[0]]}",
            topic=topic,
        )
    if len(flagged):
        warn(
            f"{len(flagged):,} of {len(table):,} {noun} came with caveats: {names(flagged)}. Read the "
            f"column warnings. The first: {warnings[flagged[0]].splitlines()[0]}",
            topic=topic,
        )


def row_lines(table: pd.DataFrame) -> list[str]:
    """Return a summary's lines: the failures, then the warnings and notes, up to a limit."""
    failed, warned, noted = (
        [
            f"{label(key)}{verb}: {line}".removeprefix(": ")
            for key, text in table[column].dropna().items()
            for line in text.splitlines()
        ]
        for column, verb in (("error", " failed"), ("warnings", " warned"), ("notes", ""))
    )
    lines = [*failed, *warned, *noted[:_MOST_NOTES]][:_MOST_LINES]
    if more := len(failed) + len(warned) + len(noted) - len(lines):
        lines.append(f"{more:,} more are in the columns error, warnings and notes of the table.")
    return lines
