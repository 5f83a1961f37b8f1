"""What a user waits for on the command line: help, a reserve and a report, each in a new process.

    python benchmarks/startup.py [FOLDER]

FOLDER holds another version of the package, with which the times are then compared. Compile
both first (python -m compileall), as an installation does.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parents[1]
COMMAND = "import sys; from triangle_glm.cli import main; sys.exit(main())"


def cost(program: str, *arguments: str, package: Path = HERE, repeats: int = 3):
    """Return the least CPU time of some runs, and the peak memory in MB."""
    runs = []
    for _ in range(repeats):
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", program, *arguments],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"},
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            raise SystemExit(f"{' '.join(arguments)} failed.")
        runs.append((usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024))
    return min(runs)


def write_triangle(path: Path, size: int) -> str:
    from random import Random

    random = Random(size)
    lines = ["origin," + ",".join(str(age + 1) for age in range(size))]
    for origin in range(size):
        means = (1e4 * 0.02 ** (age / size) for age in range(size - origin))
        cells = (f"{random.gammavariate(20, mean / 20):.0f}" for mean in means)
        lines.append(f"{origin + 1},{','.join(cells)}")
    path.write_text("\n".join(lines))
    return str(path)


def compared(title: str, arguments, other: Path | None, repeats: int = 3) -> str:
    seconds = cost(COMMAND, *arguments, repeats=repeats)[0]
    line = f"{title}: {seconds:.2f} s"
    if other is not None:
        theirs = cost(COMMAND, *arguments, package=other, repeats=repeats)[0]
        line += f", {seconds / theirs:.2f} of the other's"
    return line


def main(other: Path | None) -> None:
    pandas, helped = cost("import pandas")[0], cost(COMMAND, "--help")[0]
    print(f"--help: {helped:.3f} s, {helped / pandas:.2f} of the time of importing pandas")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small, large = (write_triangle(folder / f"{size}.csv", size) for size in (10, 360))
        reports = {kind: ["--report", str(folder / f"out.{kind}")] for kind in ("html", "xlsx")}
        for kind, flags in ({"no": []} | reports).items():
            arguments = ("reserve", small, "--incremental", *flags)
            print(compared(f"10 by 10, {kind} report", arguments, other))
        arguments = ("reserve", write_triangle(folder / "40.csv", 40), "--incremental")
        arguments += ("--model", "kalman_link_ratio", *reports["html"])
        print(compared("40 by 40, KalmanLinkRatio, html report", arguments, other, repeats=1))
        for kind, flags in reports.items():
            seconds, memory = cost(COMMAND, "reserve", large, "--incremental", *flags, repeats=1)
            print(f"360 by 360, {kind} report: {seconds:.1f} s, {memory:.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
