"""What a user waits for in a review: each whole command, from a cold start, on a made-up book.

python benchmarks/review.py            3 and 30 segments of 40 quarters
python benchmarks/review.py 300        or any other numbers of segments
python benchmarks/review.py --size 10  with that many quarters

Each segment has paid and incurred claims and premiums, and a size and a speed of its own. The review
is the untouched draft, with five methods a segment, 1,000 draws and a discount rate. The CPU time
includes the workers'. The memory is the peak of the largest process. It needs a Unix.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

PACKS = "--report pack.html --report pack.xlsx"
COMMANDS = {
    "init": "init old.csv --cumulative -o old.toml",
    "run": "run old.toml",
    "run, two workers": "run old.toml --workers 2",
    "run, both packs": f"run old.toml {PACKS}",
    "run, both packs, two workers": f"run old.toml {PACKS} --workers 2",
    "run --save": "run old.toml --save old.json",
    "roll": "roll old.toml --data new.csv -o new.toml",
    "run --previous": "run new.toml --previous old.json",
}


def line(name, size, rng):
    """Return the rows of one line of business, with a quarter more than ``size``."""
    count, premium = size + 1, 10 ** rng.uniform(5, 7)
    share = np.diff(1 - np.exp(-((np.arange(count + 1) / count * rng.uniform(3, 6)) ** 1.3)))
    ultimate = premium * rng.normal(0.7, 0.05, (count, 1))
    paid = (ultimate * share * rng.gamma(20, 1 / 20, (count, count))).cumsum(axis=1)
    case = 0.7 * ultimate * (1 - share.cumsum()) * rng.gamma(30, 1 / 30, (count, count))
    origin, age = np.nonzero(np.add.outer(np.arange(count), np.arange(count)) < count)
    rows = {
        "line": name,
        "origin": pd.period_range(end="2025Q1", periods=count, freq="Q").astype(str)[origin],
        "age": 3 * age + 3,
        "paid": paid[origin, age].round(),
        "incurred": (paid + case)[origin, age].round(),
        "premium": round(premium),
    }
    return pd.DataFrame(rows, index=origin + age)


def write_book(folder, segments, size):
    """Write the claims at two valuations, a quarter apart."""
    rng = np.random.default_rng(segments)
    book = pd.concat(line(f"Line {k + 1}", size, rng) for k in range(segments))
    book[book.index < size].to_csv(folder / "old.csv", index=False)
    book.to_csv(folder / "new.csv", index=False)


def cost(words, folder):
    """Return a command's seconds on the clock and of CPU, and its megabytes."""
    start, command = time.perf_counter(), [sys.executable, "-m", "triangle_glm", "review"]
    with tempfile.TemporaryFile("w+") as printed:
        process = subprocess.Popen(
            command + words.split(), cwd=folder, stdout=printed, stderr=printed
        )
        _, status, used = os.wait4(process.pid, 0)
        printed.seek(0)
        assert status == 0, printed.read()
    return time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def main(segments, size, folder):
    write_book(folder, segments, size)
    print(f"{f'{segments} segments of {size} x {size}':30} clock, s  CPU, s      MB")
    for title, words in COMMANDS.items():
        print("{:30}{:9.1f}{:8.1f}{:8.0f}".format(title, *cost(words, folder)), flush=True)
        if title == "init":
            text = (folder / "old.toml").read_text()
            text = text.replace("# draws = 10000", "draws = 1000").replace("# discount", "discount")
            (folder / "old.toml").write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("segments", type=int, nargs="*", default=[3, 30])
    parser.add_argument("--size", type=int, default=40)
    args = parser.parse_args()
    for count in args.segments:
        with tempfile.TemporaryDirectory() as name:
            main(count, args.size, Path(name))
