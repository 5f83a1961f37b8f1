"""Running many jobs, here or through an executor, so that one failure never stops the rest."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from itertools import islice
from operator import length_hint
from typing import Any, TypeVar

from triangle_glm.errors import Caveat, DataError, TriangleError, collect_caveats

_Value = TypeVar("_Value")
# Enough tasks to keep a cluster busy, and few enough that sending them costs little.
_MOST_TASKS = 64


def attempt(work: Callable[..., _Value], *arguments: Any) -> tuple[_Value | None, list[Caveat]]:
    """Return the value of a call and its caveats; if it fails, None and a last one that says why."""
    with collect_caveats(quiet=True) as caught:
        try:
            return work(*arguments), caught
        except Exception as error:
            name = "" if isinstance(error, TriangleError) else f"{type(error).__name__}: "
            return None, [*caught, Caveat(f"{name}{error}", "error")]


def run_all(
    work: Callable[..., _Value],
    jobs: Iterable[tuple[Any, ...]],
    executor: Executor | None,
    *,
    progress: bool | None = False,
    unit: str = "",
    count: int = 0,
) -> list[_Value]:
    """Return ``work(*job)`` for each job, in order. The work must return its own failures.

    Work that cannot be sent to the executor is refused; it is never run here in its place.
    ``progress=None`` shows a bar if standard error is a terminal. Jobs that are slow to prepare may
    come from an iterator, with their ``count``: the executor starts on the first at once.
    """
    count = count or length_hint(jobs)
    done: Iterable[_Value] = (work(*job) for job in jobs)
    if executor is not None:
        done = _submitted(work, iter(jobs), executor, -(-count // _MOST_TASKS))
    if progress is None:
        progress = count > 1 and sys.stderr is not None and sys.stderr.isatty()
    if progress:
        from tqdm import tqdm

        done = tqdm(done, total=count, unit=f" {unit}", leave=False)
    return list(done)


def _submitted(
    work: Callable[..., _Value], jobs: Iterator[tuple[Any, ...]], executor: Executor, size: int
) -> Iterator[_Value]:
    if not hasattr(executor, "submit"):
        raise DataError(
            f"executor= must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For a Dask cluster pass client.get_executor()."
        )
    futures = []
    try:
        while batch := list(islice(jobs, size or 1)):
            futures.append(executor.submit(run_all, work, batch, None))
        for future in futures:
            yield from future.result()
    except BrokenExecutor as error:
        raise DataError(f"The executor has stopped: {error}. Run the work without it.") from error
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise DataError(
            f"The work could not be run by the executor: {error}. Other processes need a model "
            "that pickles, such as tg.GLM or functools.partial(tg.GLM, family='gamma'), not a lambda."
        ) from error
    finally:
        for future in futures:
            if not future.done():
                future.cancel()
