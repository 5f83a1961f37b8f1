"""The cost of a review of 200 segments of 10 x 10, with four methods each, over that of its fits.

The fits are the four models and their reserves, called by hand on data that are already read. The
review is timed without its reading, and then with it, from one long file and from a file each.
Run ``python benchmarks/review.py``.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import triangle_glm as tg
from triangle_glm.errors import silenced

SEGMENTS = 200
HEADER = "line,year,age,paid,incurred,premium"
TABLES = """
[segments.{name}]
data = {{ file = "{file}", cumulative = true, {where}paid = "paid", incurred = "incurred", exposure = "premium" }}
methods.paid_cl = {{ model = "mack" }}
methods.incurred_cl = {{ model = "mack", on = "incurred" }}
methods.paid_bf = {{ model = "bornhuetter_ferguson", pattern = "paid_cl", prior = 0.7 }}
methods.cape_cod = {{ model = "cape_cod", pattern = "paid_cl" }}
select = [
  {{ weights = {{ paid_cl = 0.5, incurred_cl = 0.5 }} }},
  {{ latest = 2, weights = {{ paid_bf = 0.5, cape_cod = 0.5 }} }},
]
"""  # noqa: E501


def rows(name, rng):
    paid = rng.gamma(50, 5600 * 0.6 ** np.arange(10), (10, 10)).cumsum(axis=1)
    incurred = paid + rng.gamma(50, 6000 * 0.55 ** np.arange(10), (10, 10))
    return [
        f"{name},{2015 + i},{12 * j + 12},{paid[i, j]:.0f},{incurred[i, j]:.0f},1000000"
        for i in range(10)
        for j in range(10 - i)
    ]


def by_hand(segments):
    for seg in segments:
        paid = tg.Mack(seg).fit()
        for fit in (
            paid,
            tg.Mack(seg.incurred).fit(),
            tg.BornhuetterFerguson(seg, pattern=paid, prior=0.7).fit(),
            tg.CapeCod(seg, pattern=paid).fit(),
        ):
            fit.reserve(earned=True)


def seconds(work):
    times = []
    for _ in range(2):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main(folder):
    rng = np.random.default_rng(1)
    lines = {f"s{k}": rows(f"s{k}", rng) for k in range(SEGMENTS)}
    (folder / "all.csv").write_text("\n".join([HEADER, *(x for y in lines.values() for x in y)]))
    one = each = "format_version = 1\n"
    for name, own in lines.items():
        (folder / f"{name}.csv").write_text("\n".join([HEADER, *own]))
        one += TABLES.format(name=name, file="all.csv", where=f'where.line = "{name}", ')
        each += TABLES.format(name=name, file=f"{name}.csv", where="")

    def run(text, **options):
        result = tg.Review(text, folder / "review.toml").run(**options)
        assert result.total is not None, result.errors
        return result

    first = run(each)
    fits = seconds(lambda: by_hand([x.data.segment for x in first.segments.values()]))
    print(f"{'The fits':28}{fits:6.2f} s")
    for title, work in {
        "Review, data already read": lambda: run(each.replace("0.7 ", "0.71 "), reuse=first),
        "Review, from one file": lambda: run(one),
        "Review, from a file each": lambda: run(each),
    }.items():
        cost = seconds(work)
        print(f"{title:28}{cost:6.2f} s {cost / fits:5.1f} times")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, silenced():
        main(Path(name))
