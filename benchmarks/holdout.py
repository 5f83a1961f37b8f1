"""Four models against real outcomes: the main tables of docs/validation/outcomes.rst.

python benchmarks/holdout.py 1988    the accident years on which the Kalman models were designed
python benchmarks/holdout.py 1998    the hold-out. Change no model on account of what it shows.
"""

from __future__ import annotations

import argparse
import warnings

from joint_scores import HEADER, joint_table, line, mack_table, print_by_line, table_of
from schedule_p import BASES, segments, squares

import triangle_glm as tg
from triangle_glm.evaluation.backtest import Backtest


def main(first_year, draws):
    books = {basis: squares(basis, range(first_year, first_year + 10)) for basis in BASES}
    for basis, book in books.items():
        mack = mack_table(book)
        tables = {
            "Mack": mack,
            "Poisson bootstrap": table_of(tg.GLM, book, distribution="bootstrap", draws=draws),
            "KalmanLinkRatio": table_of(tg.KalmanLinkRatio, book, draws=draws),
            "KalmanPaidIncurred": joint_table(segments(*books.values()), basis, draws),
        }
        critical = 100 * Backtest(mack, seed=1).ks_critical
        print(f"{basis}: {len(book)} squares, KS critical {critical:.1f}\n{HEADER}")
        for name, table in tables.items():
            print(line(name, table, mack))
        print_by_line(tables["KalmanPaidIncurred"], mack)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first_year", type=int, choices=(1988, 1998))
    parser.add_argument("--draws", type=int, default=10_000)
    warnings.simplefilter("ignore", tg.TriangleWarning)
    main(**vars(parser.parse_args()))
