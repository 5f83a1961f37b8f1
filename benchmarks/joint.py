"""The evidence for KalmanPaidIncurred.

python benchmarks/joint.py constants   derive the default prior from the upper triangles
python benchmarks/joint.py folds       the 345 squares, with constants from other companies
python benchmarks/joint.py lines       the four large lines, with constants from the line's others
python benchmarks/joint.py awkward     without exposure, with bulk reserves, and the sparse squares
python benchmarks/joint.py simulated   single claims: long delays, other grains and valuations
python benchmarks/joint.py speed       beside chainladder-python's bootstrap
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from joint_scores import HEADER, joint_table, line, mack_table, print_by_line, score_row, upper
from schedule_p import BASES, segments, sparse_squares, squares
from timing import best_time, report

import triangle_glm as tg
from triangle_glm.evaluation.backtest import Backtest
from triangle_glm.models.kalman.paid_incurred_equations import DEFAULT_PRIOR, EQUATIONS

FOLDS, DRAWS, FEW_DRAWS = 5, 4000, 1000
# Round numbers that owe nothing to the data: learning starts here and not from the defaults.
_SHAPE = {"pattern": 0.1, "calendar": 0.1, "noise": 0.2, "noise_spread": 0.5}
_SHAPE |= {"origin_correlation": 0.9, "age_correlation": 0.8, "calendar_correlation": 0.8}
_SLOPES = ("level", "early", "case", "gap", "maturity", "case_power", "exposure_power")
NEUTRAL = {f"{x}_{name}": value for x in EQUATIONS for name, value in _SHAPE.items()}
NEUTRAL |= {f"reporting_{name}": 0.0 for name in _SLOPES} | {"settlement_level": 0.5}


def schedule_p():
    return segments(*map(squares, BASES))


def learn(book):
    return tg.KalmanPaidIncurred.learn_prior(map(upper, book), prior=NEUTRAL)


def constants():
    learnt = learn(schedule_p().values())
    print(pd.DataFrame({"learnt": learnt, "default": DEFAULT_PRIOR}).loc[list(NEUTRAL)])


def out_of_fold(book):
    """Return what gives each square a prior learnt from companies of the other folds."""
    companies = sorted({company for _, company in book})
    fold = {key: companies.index(key[1]) % FOLDS for key in book}
    priors = [learn(book[key] for key in book if fold[key] != k) for k in range(FOLDS)]
    return lambda key: priors[fold[key]]


def print_topics(table):
    counts = Counter(topic for topics in table["topics"].dropna() for topic in topics if topic)
    print("  caveats:", ", ".join(f"{name} {n / len(table):.0%}" for name, n in counts.items()))


def folds():
    book = schedule_p()
    prior_of = out_of_fold(book)
    print(HEADER)
    for basis in BASES:
        table, mack = joint_table(book, basis, DRAWS, prior_of), mack_table(squares(basis))
        print(line(basis, table, mack))
        print_by_line(table, mack)
        print_topics(table)


def lines():
    book, mack = schedule_p(), mack_table(squares("paid"))
    print(HEADER)
    for business, count in Counter(business for business, _ in book).items():
        if count > 50:
            own = {key: square for key, square in book.items() if key[0] == business}
            print_by_line(joint_table(own, "paid", DRAWS, out_of_fold(own)), mack)


def awkward():
    paid, mack = squares("paid"), mack_table(squares("paid"))
    books = {
        "without exposure": {key: x.with_exposure(None) for key, x in schedule_p().items()},
        "with bulk reserves": segments(paid, squares("with bulk")),
    }
    print(HEADER)
    for name, book in books.items():
        print(line(name, table := joint_table(book, "paid", FEW_DRAWS), mack))
        print_topics(table)
    for basis in BASES:
        table = joint_table(segments(*map(sparse_squares, BASES)), basis, FEW_DRAWS)
        test = Backtest(table, seed=1)
        print(
            f"{len(table)} sparse squares, {basis}: failed {test.failures}, inside 90% "
            f"{test.coverage(0.9):.1%}, below 5% {1 - test.exceedance(0.05):.1%}, above 95% "
            f"{test.exceedance(0.95):.1%}, above 99.5% {test.exceedance(0.995):.1%}"
        )
        print_topics(table)


SIMULATED = {
    "delay of 0.3 years": {"delay": 0.3},
    "delay of 1 year": {"delay": 1.0},
    "delay of 2.5 years": {"delay": 2.5},
    "the same, 5,000 claims a year": {"delay": 2.5, "count": 5000},
    "yearly, at 30 June": {"month": 6},
    "quarterly": {"grain": "Q"},
    "quarterly, 60 claims a year": {"grain": "Q", "count": 60},
    "monthly, at 31 July": {"grain": "M", "month": 7},
}


def simulated(runs=100):
    """Score paid forecasts. The comparison is with KalmanLinkRatio on yearly data."""
    sys.path.append(str(Path(__file__).parents[1]))
    from tests.models.kalman.simulator import claims

    def row(model, square, seed):
        fit, outcome = model(square.segment).fit(), square.outcome[0]
        draws = fit.bootstrap(FEW_DRAWS // 2, seed=seed, threads=1, earned=False).draws
        warned = any(caveat.topic == "prior conflict" for caveat in fit.warnings)
        return score_row(draws, outcome, outcome) | {"warned": warned}

    for name, options in SIMULATED.items():
        book = [claims(seed, **options) for seed in range(runs)]
        models = [tg.KalmanPaidIncurred] + [tg.KalmanLinkRatio] * ("grain" not in options)
        for model in models:
            table = pd.DataFrame([row(model, square, seed) for seed, square in enumerate(book)])
            test = Backtest(table, seed=1)
            print(
                f"{name:32}{model.__name__:20}inside 90% {test.coverage(0.9):4.0%}  bias "
                f"{test.bias / np.mean(table['outcome']):+6.1%}  CRPS {test.relative_crps:.1%} of "
                f"the outcome  warned {table['warned'].mean():.0%}",
                flush=True,
            )


def speed():
    import chainladder as cl

    segment = upper(next(iter(schedule_p().values())))
    theirs = cl.load_sample("genins")

    def peer():
        samples = cl.BootstrapODPSample(n_sims=10_000, random_state=1).fit_transform(theirs)
        return cl.Chainladder().fit(samples).ibnr_

    ours = best_time(lambda: tg.KalmanPaidIncurred(segment).fit().bootstrap(seed=1, threads=1))
    work = "KalmanPaidIncurred, 10x10, a fit and 10,000 draws"
    report(work, ours, "chainladder-python's bootstrap", best_time(peer, seconds=3), "10x faster")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (constants, folds, lines, awkward, simulated, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=jobs)
    warnings.simplefilter("ignore", tg.TriangleWarning)
    jobs[parser.parse_args().job]()
