"""Scoring forecasts of full squares, paid and reported, beside Mack's."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm.evaluation.backtest import Backtest, crps, cut_back

MEASURES = {"paid": "paid", "reported": "incurred"}
HEADER = f"{'':30}failed  inside 90%  above 99.5%    KS   CRPS   MAE"


def upper(segment):
    """Return a square as it stood at the end of its last origin."""
    return cut_back(segment, None)


def to_come(square, past, measure):
    return getattr(square, measure).latest.sum() - getattr(past, measure).latest.sum()


def score_row(draws, outcome, size):
    percentile = (np.mean(draws < outcome) + np.mean(draws <= outcome)) / 2
    figures = {"outcome": outcome, "predicted": draws.mean(), "percentile": percentile}
    return figures | {"crps": crps(draws, outcome), "size": size, "error": None}


def joint_table(book, basis, draws, prior_of=lambda key: None):
    """Return the rows of a back-test of KalmanPaidIncurred, with the topics of its warnings."""
    rows = {}
    for seed, (key, square) in enumerate(book.items()):
        past, measure = upper(square), MEASURES[basis]
        size = np.nan if past.exposure is None else past.exposure.sum()
        try:
            fit = tg.KalmanPaidIncurred(past, prior=prior_of(key)).fit()
            sample = fit.bootstrap(draws, seed=seed, threads=1, basis=measure)
        except tg.TriangleError as error:
            rows[key] = {"error": str(error)}
            continue
        rows[key] = score_row(sample.draws, to_come(square, past, measure), size)
        rows[key]["topics"] = {caveat.topic for caveat in (*fit.warnings, *sample.caveats)}
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows))


def table_of(model, book, **options):
    return tg.backtest(tg.Portfolio(book), model, seed=1, **options).table


mack_table = partial(table_of, tg.Mack, distribution="lognormal_ultimate")


def line(name, table, mack):
    """Return a row under `HEADER`. CRPS and mean absolute error are over the premium."""
    test, size = Backtest(table, seed=1), mack["size"].astype(float)
    ours, theirs = ((one["crps"].astype(float) / size).dropna() for one in (table, mack))
    ours, theirs = ours.align(theirs, join="inner")
    error = ((table["predicted"] - table["outcome"]).astype(float).abs() / size).mean()
    return (
        f"{name:30}{test.failures:6}{test.coverage(0.9):12.1%}{test.exceedance(0.995):13.1%}"
        f"{100 * test.ks:6.1f}{ours.sum() / theirs.sum():7.3f}{100 * error:6.2f}"
    )


def print_by_line(table, mack):
    for business, rows in table.groupby(level=0):
        print(line(f"  {business} ({len(rows)})", rows, mack), flush=True)
