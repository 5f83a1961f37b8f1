"""How often each model's 90% interval holds the outcome, on triangles simulated from that model.

Run ``python -m benchmarks.intervals [--runs N] [FAMILY ...]`` from the project's root. Each family's
module simulates unequal exposures, and leaves every parameter to be estimated.
"""

import argparse
import math
import pkgutil
import warnings
from importlib import import_module
from pathlib import Path

import triangle_glm as tg

LOWEST, HIGHEST = 0.85, 0.94


def main():
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    families = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=families)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", tg.TriangleWarning)
    print(f"{args.runs:,} runs each: a standard error of {math.sqrt(0.09 / args.runs):.1%}.")
    for family in args.families:
        for name, covered in import_module(f"{__package__}.{family}").CASES.items():
            share = covered(args.runs, args.seed)
            miss = "" if LOWEST <= share <= HIGHEST else f"  outside {LOWEST:.0%} to {HIGHEST:.0%}"
            print(f"{name:<56}{share:6.1%}{miss}", flush=True)


if __name__ == "__main__":
    main()
