"""Worker processes that end with the command."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from triangle_glm.errors import DataError

_MOST = 60


@contextmanager
def pool(workers: int) -> Iterator[Executor]:
    """Start the workers, and end them at once on leaving, whatever they are doing."""
    if not 1 <= workers <= _MOST:
        raise DataError(f"--workers {workers} must be from 1 to {_MOST}.")
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    # Workers inherit this, so Ctrl-C is left to the parent even while they import.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        for _ in range(workers):
            executor.submit(int)
    finally:
        signal.signal(signal.SIGINT, handler)
    try:
        yield executor
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        executor.shutdown()


def _follow_parent() -> None:
    """Make a worker end when its parent does, even if that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_after_parent, daemon=True).start()


def _exit_after_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
