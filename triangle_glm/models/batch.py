"""Running many fits, here or through an executor, so that one failure never stops the rest."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._document import label
from triangle_glm._typing import IntArray
from triangle_glm.errors import (
    Caveat,
    DataError,
    TriangleError,
    collect_warnings,
    listing,
    note,
    relay,
    warn,
)
from triangle_glm.models.run_on import DevPeriods

# Enough tasks to keep a cluster busy, and few enough that sending them costs little.
_MOST_TASKS = 64
_MOST_LINES, _MOST_NOTES = 20, 5


class Attempt(NamedTuple):
    """What became of one piece of work: its value and caveats, or the reason that it has none."""

    value: Any
    warnings: tuple[Caveat, ...] = ()
    error: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class ReserveOptions:
    """What is asked of every fit's reserve, besides the model. None leaves the fit's own default."""

    dev_periods: DevPeriods = None
    earned: Any = None
    basis: str | None = None
    inflate: Any = None
    discount: Any = None

    @property
    def plain(self) -> bool:
        return all(value is None for value in vars(self).values())

    def reserve(self, fit: Any) -> Any:
        return self._valued(fit.reserve(**self._keywords(fit.reserve)))

    def sample(self, fit: Any, draws: int, seed: int) -> Any:
        return self._valued(fit.bootstrap(draws, seed=seed, **self._keywords(fit.bootstrap)))

    def _valued(self, reserve: Any) -> Any:
        if reserve.measure not in (None, "paid"):
            # A row has no summary of its own in which to say what its figure is.
            for text in reserve.notes:
                note(text)
        return valued(reserve, self.inflate, self.discount)

    def _keywords(self, method: Callable[..., Any]) -> dict[str, Any]:
        asked = {"dev_periods": self.dev_periods, "earned": self.earned, "basis": self.basis}
        asked = {key: value for key, value in asked.items() if value is not None}
        for key in asked.keys() - own_options(method, asked).keys():
            raise DataError(f"{key}= does not apply to this model's reserve. Leave it out.")
        return asked


def fit_model(model: Callable[[Any], Any], data: Any) -> Any:
    """Build and fit a model; a callable that has already fitted it is welcome too."""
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
    """Return the reserve of whole origins for a diagnostic, with no word on unexpired risk."""
    with collect_warnings(quiet=True) as caught:
        reserve = fit.reserve(
            dev_periods=dev_periods, **own_options(fit.reserve, {"earned": False})
        )
    relay(caveat for caveat in caught.with_notes() if caveat.topic != "unexpired")
    return reserve


def own_options(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Return those of the options that a function or class takes."""
    taken = inspect.signature(function).parameters if options else {}
    if any(one.kind is one.VAR_KEYWORD for one in taken.values()):
        return dict(options)
    return {key: value for key, value in options.items() if key in taken}


def own_seeds(seed: int, count: int) -> list[int]:
    """Return a seed for each position, so that no two pieces of work share random numbers."""
    return np.random.SeedSequence(seed).generate_state(count, np.uint64).tolist()  # type: ignore[no-any-return]


def attempt(work: Callable[..., Any], arguments: tuple[Any, ...]) -> Attempt:
    """Call ``work``, unless its first argument is the error that came in place of a triangle."""
    if isinstance(arguments[0], TriangleError):
        return Attempt(None, (), str(arguments[0]))
    value, reason = None, None
    with collect_warnings(quiet=True) as messages:
        try:
            value = work(*arguments)
        except TriangleError as error:
            reason = str(error)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
    return Attempt(value, tuple(messages), reason, tuple(messages.notes))


def _attempt_each(work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Attempt]:
    return [attempt(work, arguments) for arguments in jobs]


def attempt_all(
    work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], executor: Any
) -> list[Attempt]:
    """Return the attempt at each tuple of arguments, in order."""
    if executor is None:
        return _attempt_each(work, jobs)
    if not hasattr(executor, "submit"):
        raise DataError(
            f"executor= must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For a Dask cluster pass client.get_executor()."
        )
    size = max(1, -(-len(jobs) // _MOST_TASKS))
    futures = []
    try:
        for first in range(0, len(jobs), size):
            futures.append(executor.submit(_attempt_each, work, jobs[first : first + size]))
        return [outcome for future in futures for outcome in future.result()]
    # `attempt` catches whatever the work raises, so these come from sending it.
    except (pickle.PicklingError, AttributeError, TypeError, BrokenExecutor) as error:
        raise DataError(
            f"The work could not be run by the executor: {error}. Other processes need a model "
            "that pickles, such as tg.GLM or functools.partial(tg.GLM, family='gamma'), not a lambda."
        ) from error
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def tabulate(attempts: Sequence[Attempt], index: pd.Index, columns: Sequence[str]) -> pd.DataFrame:
    """Lay out attempts whose values are rows of numbers; then ``warnings``, ``error`` and ``notes``."""
    blank = (np.nan,) * len(columns)
    rows = [blank if one.error is not None else one.value for one in attempts]
    table = pd.DataFrame(np.reshape(rows, (-1, len(columns))), index=index, columns=list(columns))
    return with_messages(table, attempts)


def outcome_table(outcomes: Sequence[Any], index: pd.Index, columns: Sequence[str]) -> pd.DataFrame:
    """Lay out the outcomes of `attempt`; then their ``warnings``, ``error`` and ``notes``."""
    attempts = []
    for value, caveats in outcomes:
        warned, failed, noted = (
            [x for x in caveats if x.kind == k] for k in ("warning", "error", "note")
        )
        attempts.append(
            Attempt(value, tuple(warned), str(failed[0]) if failed else None, tuple(noted))
        )
    return tabulate(attempts, index, columns)


def with_messages(figures: pd.DataFrame, attempts: Sequence[Attempt]) -> pd.DataFrame:
    """Return the figures with each row's ``warnings``, ``error`` and ``notes``: text or None."""
    texts = {
        "warnings": ["\n".join(one.warnings) or None for one in attempts],
        "error": [one.error for one in attempts],
        "notes": ["\n".join(one.notes) or None for one in attempts],
    }
    return figures.assign(
        **{name: pd.Series(text, index=figures.index, dtype=object) for name, text in texts.items()}
    )


def warn_of_rows(table: pd.DataFrame, noun: str, consequence: str) -> None:
    """Point to the rows of a table that failed and to those with caveats."""

    def attempt_at(row: int) -> Attempt:
        return Attempt(None, (table["warnings"].iloc[row],), table["error"].iloc[row])

    failed, warned = (table[name].notna().to_numpy() for name in ("error", "warnings"))
    rows = np.flatnonzero(failed), np.flatnonzero(warned & ~failed)
    warn_of_attempts(list(table.index), *rows, attempt_at, noun, consequence)


def warn_of_attempts(
    keys: Sequence[Any],
    failed: IntArray,
    flagged: IntArray,
    attempt_at: Callable[[int], Attempt],
    noun: str,
    consequence: str,
) -> None:
    """Count the attempts that failed and those with caveats, and quote the first of each."""

    def names(rows: IntArray) -> str:
        return listing((keys[row] for row in rows), len(rows), most=3)

    if len(failed):
        warn(
            f"{len(failed):,} of {len(keys):,} {noun} failed, {consequence}: {names(failed)}. The "
            f"column error gives each reason. The first: {attempt_at(failed[0]).error}"
        )
    if len(flagged):
        warn(
            f"{len(flagged):,} of {len(keys):,} {noun} came with caveats: {names(flagged)}. Read the "
            f"column warnings. The first: {attempt_at(flagged[0]).warnings[0].splitlines()[0]}"
        )


def row_lines(table: pd.DataFrame) -> list[str]:
    """Give the failures for a summary, then the warnings and the notes, as far as there is room."""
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
