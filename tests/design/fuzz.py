"""Build random formulas that pass the allow-list, under caps on memory and CPU time.

It runs in a process of its own, as a crash is one of the failures: ``fuzz.py COUNT SEED``.
"""

import random
import resource
import sys
import time
import tracemalloc

import triangle_glm as tg
from triangle_glm.design.formula import Formula, check_untrusted
from triangle_glm.design.matrix import Design

ATOMS = ["origin", "dev", "calendar"] * 5 + ["row", "column", "diagonal", "'abc'", "[1, 2]"]
NUMBERS = ["0", "1", "2", "3", "6", "19", "24", "100", "400", "999999999", "0.5"]
SHAPES = [
    *("I({e})", "I({e})", "C({e})", "C({e}*100+{e})", "C({e}, Poly)", "C({e}, {e})"),
    *("I({e}*{n})", "I({e}+{e})", "I({e}>{n})", "I({e}=={e})", "I({e}**{n})", "I({e}%{n})"),
    *("hoerl({e}, {n})", "hankel({e})", "center({e})", "scale({e})", "np.exp({e})"),
    *("bs({e}, df={n}, degree={n})", "bs({e}, df={n})", "cr({e}, df={n})"),
    *("np.where({e})", "np.where({e}, {e}, {e})", "np.minimum({e}, {e})", "np.isin({e}, [1, 2])"),
]


def expression(rng, depth):
    if not depth or rng.random() < 0.25:
        return rng.choice(ATOMS)
    text = rng.choice(SHAPES)
    while "{" in text:
        text = text.replace("{e}", expression(rng, depth - 1), 1)
        text = text.replace("{n}", rng.choice(NUMBERS), 1)
    return text


def formula(rng, depth):
    if not depth or rng.random() < 0.2:
        return expression(rng, rng.choice([1, 1, 2, 3]))
    parts = [formula(rng, depth - 1) for _ in range(rng.choice([2, 2, 3, 5]))]
    return f"({rng.choice('++:*/-').join(parts)}){rng.choice(['', '', '', '**2', '**6'])}"


def costs(count, seed):
    """Yield the CPU seconds and peak bytes of ``count`` accepted formulas, with their text."""
    rng, grid = random.Random(seed), tg.datasets.load("taylor_ashe").grid
    while count:
        text = formula(rng, rng.choice([0, 1, 1, 2]))
        try:
            check_untrusted(text)
        except tg.DataError:
            continue
        count -= 1
        tracemalloc.reset_peak()
        start = time.process_time()
        try:
            Design(Formula(text, {}), grid, ~grid.future).on(grid)
        except tg.ModelError as error:
            cause = error.__cause__
            assert not isinstance(getattr(cause, "__cause__", None) or cause, MemoryError), text
        yield time.process_time() - start, tracemalloc.get_traced_memory()[1], text


if __name__ == "__main__":
    import patsy  # noqa: F401
    import scipy.interpolate  # noqa: F401

    count, seed = map(int, sys.argv[1:])
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (30 + count // 5,) * 2)
    tracemalloc.start()
    measured = list(costs(count, seed))
    print(*max(measured)[::2], sep="\n")
    print(*max(measured, key=lambda row: row[1])[1:], sep="\n")
