"""What the benchmarks share: timing, memory, synthetic triangles and the report line."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd


def best_time(work: Callable[[], object], *, seconds: float = 1.0) -> float:
    """Return the least CPU time of at least two runs, repeating for about ``seconds``."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def peak_memory(work: Callable[[], object]) -> float:
    """Return the most megabytes that Python and numpy held at once during a run."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def report(work: str, ours: float, peer: str, theirs: float, target: str = "") -> None:
    """Print both times and their ratio."""
    ratio = f"{theirs / ours:.1f}x faster" if ours < theirs else f"{ours / theirs:.2f}x as long"
    aim = f" (target: {target})" if target else ""
    print(f"{work}: {1e3 * ours:,.2f} ms, {peer} {1e3 * theirs:,.2f} ms, {ratio}{aim}", flush=True)


def synthetic(size: int, seed: int = 0) -> np.ndarray:
    """Return a square of positive increments, NaN in the future."""
    rng = np.random.default_rng(seed)
    age = 6 * (np.arange(size) + 1) / size
    mean = 1e5 * rng.uniform(0.8, 1.25, (size, 1)) * age * np.exp(-age)
    values = mean * rng.gamma(25, 1 / 25, mean.shape)
    values[np.add.outer(np.arange(size), np.arange(size)) >= size] = np.nan
    return values


def plain_design(increments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed amounts and their row and column dummies, for plain statsmodels."""
    origin, dev = np.nonzero(~np.isnan(increments))
    rows, columns = np.eye(increments.shape[0]), np.eye(increments.shape[1])
    return increments[origin, dev], np.hstack([rows[origin], columns[dev, 1:]])


def peer_data(name: str) -> pd.DataFrame:
    """Read one of the public data sets that chainladder-python ships."""
    return pd.read_csv(Path(find_spec("chainladder").origin).parent / "utils/data" / f"{name}.csv")
