"""How often each model warns on real triangles, and whether an extreme figure ever comes in silence.

Run ``python -m benchmarks.caveats [MODEL ...]`` from the project's root. The triangles are the CAS
ones of 1988-1997 whose amounts are all positive, from chainladder-python's ``clrd.csv``. A figure is
"far" if the reserve or its error is over five times Mack's, and "silent" if no warning came with it.
"""

import argparse
from collections import Counter
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm.errors import collect_caveats, warnings_in
from triangle_glm.models import registry

BASES = ("paid", "reported", "incurred")
MULTIPLE = 5
# These need several triangles, claim records, counts, or variances from the user.
NOT_OF_A_TRIANGLE = ("multivariate", "claims", "frequency_severity", "credibility")
# These are given net earned premium as exposure.
EXPOSED = ("credibility",)
BY_AGE = {"nonpositive": "mixture_by_age"}
# The options with which a model is run first, and then those that --variants adds.
OPTIONS = {
    "glm": [
        {},
        {"formula": "row + hoerl(dev)"},
        *({"family": name} for name in ("gamma", "normal", "inverse_gaussian")),
        {"family": "tweedie", "power": 1.5},
    ],
    "contingency_table": [
        {},
        *({"criterion": name} for name in ("gamma", "inverse_gaussian", "least_squares")),
        {"criterion": "linearized"},
        {"criterion": "zigzag", "c": 0.5},
    ],
    "lognormal": [BY_AGE, {}, *({"nonpositive": how} for how in ("drop", "shift", "mixture"))],
    "bayes_lognormal": [BY_AGE | {"prior": {"row": (0, 0.25)}}],
    "empirical_bayes": [BY_AGE | {"exchangeable": "row"}],
    "kalman": [BY_AGE],
    "kalman_hoerl": [BY_AGE],
    "kalman_lattice": [BY_AGE],
    "expected_loss": [{"prior": 0.7}],
}


@cache
def triangles(basis):
    """Return each triangle by line and company, bare and with its premium as exposure."""
    data = Path(find_spec("chainladder").origin).parent / "utils" / "data" / "clrd.csv"
    table = pd.read_csv(data)
    table["amount"] = {
        "paid": table["CumPaidLoss"],
        "reported": table["IncurLoss"] - table["BulkLoss"],
        "incurred": table["IncurLoss"],
    }[basis]
    found = {}
    for key, rows in table.groupby(["LOB", "GRCODE"]):
        if len(rows) == 55 and (rows["amount"] > 0).all():
            values, premium = np.full((10, 10), np.nan), np.zeros(10)
            values[rows["AccidentYear"] - 1988, rows["DevelopmentLag"] - 1] = rows["amount"]
            premium[rows["AccidentYear"] - 1988] = rows["EarnedPremNet"]
            bare = tg.Triangle(values, cumulative=True, origins=range(1988, 1998))
            found[key] = bare, bare.with_exposure(premium) if (premium > 0).all() else bare
    return found


def figures(model, triangle, options, draws=0, basis=None):
    """Return a model's reserve and error, its warnings, and whether it passed where Mack fails."""
    with collect_caveats(quiet=True) as caught:
        fit = model(triangle, **options).fit().on_basis(basis)
        reserve = fit.bootstrap(draws, seed=1, threads=1) if draws else fit.reserve()
        return (
            np.abs([reserve.total, reserve.se]),
            warnings_in(caught),
            any("validate()" in x for x in caught),
        )


def count(name, options, basis, every, draws):
    """Return the counts of one row of the table, and the keys of its silent triangles."""
    model, counts, silent = registry.load(name), Counter(), []
    exposed = model.__module__.split(".")[2] in EXPOSED
    for key, pair in list(triangles(basis).items())[::every]:
        data, on = pair[exposed], None
        if model.needs_segment:
            if basis == "incurred" or not all(key in triangles(x) for x in BASES[:2]):
                continue
            data = tg.Segment(*(triangles(x)[key][1] for x in BASES[:2]))
            on = "paid" if basis == "paid" else "incurred"
        try:
            own, warnings, validated = figures(model, data, options, draws, on)
        except tg.TriangleError:
            counts["refused"] += 1
            continue
        far = not (own <= MULTIPLE * figures(tg.Mack, pair[0], {})[0] + 1e-6).all()
        counts.update(fitted=1, warned=int(bool(warnings)), far=int(far))
        silent += [key] * (far and not warnings and not validated)
    return counts, silent


def main():
    names = [name for name in registry.OWN if name not in NOT_OF_A_TRIANGLE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=names)
    parser.add_argument("--bases", nargs="+", choices=BASES, default=BASES)
    parser.add_argument("--every", type=int, default=1, help="take every nth triangle")
    parser.add_argument("--draws", type=int, default=0, help="bootstrap, with this many draws")
    parser.add_argument("--variants", action="store_true", help="try other families and options")
    args = parser.parse_args()
    print(f"{'':<58}{'fitted':>7}{'refused':>8}{'warned':>8}{'far':>5}{'silent':>7}")
    for name in args.models:
        for options in OPTIONS.get(name, [{}])[: None if args.variants else 1]:
            for basis in args.bases:
                counts, silent = count(name, options, basis, args.every, args.draws)
                if not counts:
                    continue
                label = " ".join([name, *map(str, options.values())])[:48]
                print(
                    f"{label:<49}{basis:<9}{counts['fitted']:>7}{counts['refused']:>8}"
                    f"{counts['warned'] / max(counts['fitted'], 1):>8.0%}{counts['far']:>5}"
                    f"{len(silent):>7}",
                    *(f"{line} {company}" for line, company in silent[:3]),
                    flush=True,
                )


if __name__ == "__main__":
    main()
