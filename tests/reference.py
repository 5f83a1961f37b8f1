"""Published figures, other tools' results, public triangles and slow obvious computations."""

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import triangle_glm as tg

DATA = Path(__file__).parent / "data"
PUBLISHED = json.loads((DATA / "published.json").read_text())
PEERS = json.loads((DATA / "peers.json").read_text())["cases"]


def peer_cases(*methods):
    return [case for case in PEERS if case["method"] in methods]


def case_id(case):
    return f"{case['sample']}-{case['call']}"


def sample_path(name):
    """Locate a CSV of chainladder-python without importing it, which takes seconds."""
    return Path(find_spec("chainladder").origin).parent / "utils" / "data" / f"{name}.csv"


@cache
def sample(name):
    """Return one of chainladder-python's annual triangles: genins, raa, ukmotor, abc or mw2008."""
    long = pd.read_csv(sample_path(name))
    long["age"] = long["development"] - long["origin"] + 1
    return tg.Triangle(long.pivot(index="origin", columns="age", values="values"), cumulative=True)


@cache
def clrd_paid():
    """Return the 779 CAS paid triangles of 1988-1997 as cumulative arrays by company and line."""
    long = pd.read_csv(sample_path("clrd"))
    squares = {}
    for key, rows in long.groupby(["GRCODE", "LOB"]):
        squares[key] = np.full((10, 10), np.nan)
        squares[key][rows["AccidentYear"] - 1988, rows["DevelopmentLag"] - 1] = rows["CumPaidLoss"]
    return squares


def chain_ladder(cumulative):
    """Return reserves by origin from volume-weighted factors, taking 0/0 as 1."""
    square = np.array(cumulative, dtype=float)
    latest = np.array([row[~np.isnan(row)][-1] for row in square])
    for age in range(1, square.shape[1]):
        known = ~np.isnan(square[:, age])
        before, after = square[known, age - 1].sum(), square[known, age].sum()
        for origin in np.flatnonzero(~known):
            grows = square[origin, age - 1] != 0 and (before != 0 or after != 0)
            square[origin, age] = square[origin, age - 1] * (after / before if grows else 1.0)
    return square[:, -1] - latest


def simulated_increments(origins, ages=None, *, seed=0, steps=1, cv=0.2):
    """Return gamma increments around a row-column mean, with NaN in the future."""
    ages = origins * steps if ages is None else ages
    rng = np.random.default_rng(seed)
    time = 6 * (np.arange(ages) + 1) / ages
    mean = 1000 * rng.uniform(0.7, 1.4, (origins, 1)) * time * np.exp(-time / 1.5)
    values = mean * rng.gamma(cv**-2, cv**2, mean.shape)
    values[steps * np.arange(origins)[:, None] + np.arange(ages) >= steps * origins] = np.nan
    return values
