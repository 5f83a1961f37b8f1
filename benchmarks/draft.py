"""An untouched draft review against real outcomes: the first table of docs/validation/outcomes.rst.

python benchmarks/draft.py 1988    the accident years on which the draft was designed
python benchmarks/draft.py 1998    the hold-out. Change nothing on account of what it shows.

Each square's upper half goes through `review init` and `review run`. The outcome is the reported
amount at age 10 less what was paid to date.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from schedule_p import squares

from triangle_glm.cli import main as command

ORIGIN, AGE = np.nonzero(np.add.outer(np.arange(10), np.arange(10)) <= 9)


def drafted(table):
    """Return the total of a table's draft, with its quantiles; nothing if it does not run."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        data, review = str(Path(folder, "data.csv")), str(Path(folder, "review.toml"))
        table.to_csv(data, index=False)
        for words in (["init", data, "--cumulative", "-o", review], ["run", review, "--json"]):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if command(["review", *words]):
                    return {}
    (segment,) = json.loads(printed.getvalue())["segments"].values()
    total = segment["total"]
    return {"reserve": total["reserve"], "se": total.get("se"), **total.get("quantiles", {})}


def scores(first_year, columns, every=1):
    years, rows = range(first_year, first_year + 10), {}
    reported = squares("reported", years)
    for key, square in list(squares("paid", years).items())[::every]:
        paid, incurred = square.cumulative.to_numpy(), reported[key].cumulative.to_numpy()
        premium = square.exposure.to_numpy()
        table = pd.DataFrame({"origin": first_year + ORIGIN, "age": 12 * AGE + 12})
        amounts = {"paid": paid[ORIGIN, AGE], "incurred": incurred[ORIGIN, AGE]}
        table = table.assign(**amounts, premium=premium[ORIGIN])[["origin", "age", *columns]]
        outcome = incurred[:, -1].sum() - np.fliplr(paid).diagonal().sum()
        rows[key] = {"outcome": outcome, "premium": premium.sum(), **drafted(table)}
    return pd.DataFrame.from_dict(rows, orient="index")


def summary(table):
    ran = table.dropna(subset="reserve")
    outcome, ranged = ran["outcome"], ran.reindex(columns=["0.05", "0.95", "0.995"])
    return {
        "squares": len(table),
        "failed": len(table) - len(ran),
        "MAE, % of premium": 100 * ((ran["reserve"] - outcome).abs() / ran["premium"]).mean(),
        "median reserve/outcome": (ran["reserve"] / outcome)[outcome > 0].median(),
        "inside 90%": 100 * outcome.between(ranged["0.05"], ranged["0.95"]).mean(),
        "above 99.5%": 100 * (outcome > ranged["0.995"]).mean(),
    }


def main(first_year):
    data = {
        "paid, incurred and premium": ["paid", "incurred", "premium"],
        "paid and incurred": ["paid", "incurred"],
        "paid and premium": ["paid", "premium"],
        "paid alone": ["paid"],
    }
    rows = {name: summary(scores(first_year, columns)) for name, columns in data.items()}
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first_year", type=int, choices=(1988, 1998))
    main(**vars(parser.parse_args()))
